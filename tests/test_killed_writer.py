"""A writer that is killed outright, before each of the things that it does to the file system."""

import json
import os
import shutil
import subprocess
import sys
import threading

import pytest

import edsdp
from edsdp.results.files import recover
from tests.small_case import contents, write_case

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs fork and SIGKILL")

# For each step, copy the folder `start` to WORK/STEP/out, and fork a process that is killed
# at that step.
KILLER = """
import itertools, os, shutil, signal, sys
from pathlib import Path
import edsdp
from edsdp.results.files import recover

work, start, *source = map(Path, sys.argv[1:])
new = edsdp.load_result(*source) if source else None
if new:
    new.save(work / "warm")  # After this, saving needs nothing more of OpenDSS or of an import.
for step in itertools.count():
    folder = work / str(step) / "out"
    shutil.copytree(start, folder) if start.exists() else folder.parent.mkdir(parents=True)
    if not (child := os.fork()):
        steps = itertools.count()
        def kill(event, arguments):
            writes = event == "open" and arguments[1] == "w" and str(work) in str(arguments[0])
            writes |= event in ("os.mkdir", "os.rename", "os.remove", "os.rmdir")
            if writes and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(kill)
        new.save(folder) if new else recover(folder, "summary.json")
        os._exit(0)
    if (code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        print(step)
        sys.exit(code)
"""


def killed(work, start, *source):
    """A folder for each step, as a writer of `source` left it when it was killed there.

    With no `source`, the killed process was mending the folder.
    """
    command = [sys.executable, "-c", KILLER, work, start, *source]
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [work / str(step) / "out" for step in range(int(done.stdout))]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """Two results: an old one with its report and its user's files, and a new one.

    The new one has other inputs and fewer files.
    """
    home = tmp_path_factory.mktemp("results")
    scenario = edsdp.load_scenario(write_case(home))
    old = edsdp.solve(scenario)
    old.save(home / "old")
    old.report(home / "old")
    for name in ("notes.txt", "inputs/prices.csv"):
        (home / "old" / name).write_text("mine")
    edsdp.solve(scenario.replace({"loads.scale": 3.5})).save(home / "new")
    return home / "old", home / "new"


@pytest.fixture(scope="module")
def wrecks(folders, tmp_path_factory):
    """The folder after a kill at each step of a replacement. A test changes only copies of them."""
    return killed(tmp_path_factory.mktemp("killed"), *folders)


@pytest.fixture(scope="module")
def outcomes(folders, tmp_path_factory):
    """All that the folder holds before a replacement, and after one that ends."""
    after = shutil.copytree(folders[0], tmp_path_factory.mktemp("after") / "out")
    edsdp.load_result(folders[1]).save(after)
    return [contents(folders[0]), contents(after)]


def without_summary(wrecks):
    return [wreck for wreck in wrecks if not (wreck / "summary.json").exists()]


def test_the_old_or_the_new_result_loads_and_verifies(wrecks, outcomes, tmp_path):
    found = []
    for step, wreck in enumerate(wrecks):
        folder = shutil.copytree(wreck, tmp_path / str(step))
        assert edsdp.verify(folder).ok
        found.append(outcomes.index(contents(folder)))
    assert found == sorted(found) and set(found) == {0, 1} and len(without_summary(wrecks)) > 20


def test_a_summary_never_stands_beside_a_mixed_set(wrecks, outcomes):
    for wreck in set(wrecks) - set(without_summary(wrecks)):
        assert {name: data for name, data in contents(wreck).items() if name[0] != "."} in outcomes


def test_the_folder_can_be_replaced_again_without_being_read(folders, wrecks, outcomes, tmp_path):
    new = edsdp.load_result(folders[1])
    for step, wreck in enumerate(wrecks):
        new.save(folder := shutil.copytree(wreck, tmp_path / str(step)))
        assert contents(folder) == outcomes[1]


@pytest.mark.parametrize(("place", "outcome"), [(8, 0), (-5, 1)], ids=["back", "forward"])
def test_a_kill_while_the_folder_is_mended_does_no_harm(wrecks, outcomes, tmp_path, place, outcome):
    again = killed(tmp_path, without_summary(wrecks)[place])
    for folder in again:
        recover(folder, "summary.json")
        assert contents(folder) == outcomes[outcome]
    assert len(again) > 5


def test_a_new_folder_appears_whole_or_not_at_all(folders, tmp_path):
    new = edsdp.load_result(folders[1])
    for folder in killed(tmp_path, tmp_path / "nothing", folders[1]):
        if folder.exists():
            assert edsdp.load_result(folder).status == new.status
        else:
            new.save(folder)
            assert list(folder.parent.iterdir()) == [folder]


def test_a_report_can_be_written_while_the_last_one_waits_in_a_stage(folders, wrecks, tmp_path):
    folder = shutil.copytree(
        next(w for w in wrecks if not (w / "report.html").exists()), tmp_path / "out"
    )
    edsdp.load_result(folders[0]).report(folder)
    assert edsdp.verify(folder).ok


def test_a_file_that_the_user_puts_in_the_gap_is_kept(wrecks, tmp_path):
    folder = shutil.copytree(without_summary(wrecks)[0], tmp_path / "out")
    (folder / "summary.json").write_text("mine")
    with pytest.raises(edsdp.InputError, match=r"your own summary\.json"):
        edsdp.load_result(folder)
    assert (folder / "summary.json").rename(folder / "mine.json").read_text() == "mine"
    assert edsdp.verify(folder).ok


def test_a_link_in_place_of_a_stage_moves_no_file(folders, tmp_path):
    folder = shutil.copytree(folders[0], tmp_path / "out")
    elsewhere = tmp_path / "elsewhere"
    (elsewhere / "old").mkdir(parents=True)
    (elsewhere / "old" / "thesis.tex").write_text("mine")
    (folder / ".edsdp-stage-0").symlink_to(elsewhere)
    assert edsdp.verify(folder).ok and (elsewhere / "old" / "thesis.tex").exists()


def test_a_reader_waits_for_a_writer_that_is_alive(folders, tmp_path, monkeypatch):
    folder = shutil.copytree(folders[0], tmp_path / "out")
    new = edsdp.load_result(folders[1])
    move = shutil.move
    reader = threading.Thread(target=recover, args=(folder, "summary.json"))

    def read_meanwhile(source, target):
        move(source, target)
        if reader.ident is None:
            reader.start()
            reader.join(0.2)

    monkeypatch.setattr(shutil, "move", read_meanwhile)
    new.save(folder)
    reader.join()
    assert json.loads((folder / "summary.json").read_text())["status"] == "infeasible"
    assert edsdp.verify(folder).ok
