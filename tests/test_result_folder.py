import csv
import dataclasses
import errno
import json
import shutil
import signal
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from opendss_oracle import assert_replays

import edsdp
from edsdp.findings import Easing
from edsdp.results.csv import csv_text, read_csv
from edsdp.results.data import COLUMNS
from edsdp.results.display import summary_html, summary_text
from edsdp.results.folder import check_result_folder
from edsdp.scenario.part import plain
from tests.small_case import contents, write_case

STORED = Path(__file__).parent / "format1"


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return edsdp.solve(edsdp.load_scenario(write_case(tmp_path_factory.mktemp("case"))))


@pytest.fixture
def no_dispatch(result):
    rows = [
        (slot, "limits.voltage_pu.0", "0632", "a", 0.99, 0.98 - slot / 1e3, "pu")
        for slot in (1, 3, 4, 5)
    ]
    return edsdp.Result(
        result.scenario,
        "infeasible",
        "auto",
        "none",
        notes=("Too low.",),
        easings=(
            Easing(
                "Lower the floor.",
                {"limits.voltage_pu.0": 0.97, "generators.*.pf_min": [0.5, 1, 1]},
            ),
        ),
        violations=pd.DataFrame(rows, columns=list(COLUMNS["violations"])),
    )


def assert_same(loaded, result):
    for field in dataclasses.fields(result):
        ours, theirs = getattr(result, field.name), getattr(loaded, field.name)
        if field.name in COLUMNS:
            pd.testing.assert_frame_equal(
                theirs,
                ours,
                check_exact=True,
                check_dtype=len(ours) > 0,
                check_index_type=len(ours) > 0,
            )
        elif field.name == "scenario":
            assert plain(theirs) | {"feeder": None} == plain(ours) | {"feeder": None}
            assert theirs.feeder.script == ours.feeder.script
        else:
            np.testing.assert_equal(theirs, ours, err_msg=field.name)


def test_a_moved_folder_loads_back_equal_and_solves_again(result, tmp_path):
    result.save(tmp_path / "a" / "b")
    shutil.move(tmp_path / "a" / "b", tmp_path / "moved")
    loaded = edsdp.load_result(tmp_path / "moved")
    assert_same(loaded, result)
    assert {"0632", "na"} < set(loaded.voltages.bus) and "NA" in set(loaded.dispatch.device)
    assert edsdp.solve(loaded.scenario).cost == pytest.approx(result.cost, rel=1e-12)


def test_a_result_with_no_dispatch_replaces_one_that_had(result, no_dispatch, tmp_path):
    result.save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "inputs" / "prices.csv").write_text("mine too")
    no_dispatch.save(tmp_path)
    assert set(contents(tmp_path)) == {
        *("summary.json", "violations.csv", "inputs", "inputs/scenario.yaml", "inputs/feeder.dss"),
        *("notes.txt", "inputs/prices.csv"),
    }
    assert_same(edsdp.load_result(tmp_path), no_dispatch)


def test_the_summary_is_strict_json_with_the_details_at_its_top(result, tmp_path):
    details = {"pcc_kw": np.float64(1.5), "exact": np.bool_(True), "value": -np.inf, "cost": 0}
    dataclasses.replace(result, details=details).save(tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert [summary[key] for key in ("format", "pcc_kw", "exact", "value")] == [3, 1.5, True, None]
    assert summary["cost"] == result.cost and summary["versions"]["numpy"] == np.__version__


@pytest.mark.parametrize(
    "folder",
    [
        *(f"format1/{name}" for name in ("small", "timed", "wiring", "conflict")),
        *(f"format2/{name}" for name in ("following", "taps", "switched", "conflict")),
    ],
)
def test_results_of_earlier_formats_load_and_verify_by_their_own_rules(folder, tmp_path):
    """These stand for the folders that users have kept, so a change of the code never remakes them.

    Format 1 was written at commit 5e11563, and format 2 at 099dc0d.
    """
    path = Path(__file__).parent / folder
    has_dispatch = path.name != "conflict"
    stored = edsdp.load_result(path)
    assert stored.status == ("optimal" if has_dispatch else "infeasible") and stored.certificate
    assert edsdp.verify(path).ok
    stored.save(tmp_path)
    assert edsdp.verify(tmp_path).ok
    before, after = (json.loads((each / "summary.json").read_text()) for each in (path, tmp_path))
    assert after["format"] == before["format"] and after.keys() == before.keys()
    if has_dispatch:
        assert_replays(stored)
        assert not edsdp.verify(dataclasses.replace(stored, cost=stored.cost * 0.999)).ok


@pytest.mark.parametrize("name", ["following", "taps", "switched"])
def test_a_result_of_format_2_is_solved_again_to_the_same_cost_and_bound(name):
    stored = edsdp.load_result(Path(__file__).parent / "format2" / name)
    again = edsdp.solve(stored.scenario)
    assert again.scenario.feeder.rules.format == 3
    assert again.cost == pytest.approx(stored.cost, rel=1e-6)
    assert again.lower_bound == pytest.approx(stored.lower_bound, rel=1e-6)


@pytest.mark.parametrize("name", ["small", "timed", "wiring", "conflict"])
def test_the_scenario_of_an_old_result_is_solved_by_todays_rules(name):
    stored = edsdp.load_result(STORED / name)
    again, fresh = (
        edsdp.solve(stored.scenario),
        edsdp.solve(edsdp.load_scenario(STORED / name / "inputs")),
    )
    assert again.cost == fresh.cost is not None
    assert (again.cost == pytest.approx(stored.cost or 0, rel=1e-6)) == (name == "small")


@pytest.mark.parametrize("name", ["voltages.csv", "summary.json", "inputs/scenario.yaml", "inputs"])
def test_a_users_file_with_one_of_our_names_is_kept(result, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text('{"format": 1, "files": ["summary.json"]}')
    before = contents(tmp_path)
    for attempt in (check_result_folder, result.save):
        with pytest.raises(edsdp.InputError, match=f"your own {name}"):
            attempt(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["inputs/scenario.yaml", "dispatch.csv"])
def test_what_a_user_edits_or_adds_in_a_result_is_kept(result, no_dispatch, tmp_path, name):
    no_dispatch.save(tmp_path)
    with (tmp_path / name).open("a") as file:
        file.write("# an afternoon's work\n")
    before = contents(tmp_path)
    with pytest.raises(edsdp.InputError, match=name):
        result.save(tmp_path)
    assert contents(tmp_path) == before


def test_the_working_directory_can_take_a_result(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.csv").write_text("1")
    result.save(".")
    result.save(".")
    assert Path("mine.csv").read_text() == "1" and edsdp.load_result(".").cost == result.cost


@pytest.mark.parametrize("place", ["file", "file/below", "x" * 300])
def test_a_place_that_cannot_be_a_folder_is_refused(tmp_path, place):
    (tmp_path / "file").write_text("")
    with pytest.raises(edsdp.InputError, match="Choose another"):
        check_result_folder(tmp_path / place)


def disk_full():
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize(
    "fault", [disk_full, lambda: signal.raise_signal(signal.SIGINT)], ids=["full", "ctrl-c"]
)
@pytest.mark.parametrize("existing", [False, True])
def test_a_fault_at_any_step_leaves_the_old_folder_or_the_new(
    result, no_dispatch, tmp_path, monkeypatch, fault, existing
):
    def prepare(name):
        (tmp_path / name).mkdir()
        if existing:
            result.save(tmp_path / name / "runs" / "out")
        return tmp_path / name

    def failing(function):
        def call(*arguments):
            nonlocal countdown
            countdown -= 1
            if countdown == 0:
                fault()
            return function(*arguments)

        return call

    before = contents(prepare("reference"))
    no_dispatch.save(tmp_path / "reference" / "runs" / "out")
    after = contents(tmp_path / "reference")
    countdown = 0
    monkeypatch.setattr(Path, "write_bytes", failing(Path.write_bytes))
    monkeypatch.setattr(shutil, "move", failing(shutil.move))
    for step in range(1, 100):
        folder = prepare(str(step))
        countdown = step
        try:
            no_dispatch.save(folder / "runs" / "out")
        except (edsdp.InputError, KeyboardInterrupt):
            assert contents(folder) in ([before] if fault is disk_full else [before, after])
        else:
            break
    assert countdown > 0, "a fault was swallowed"
    assert step > (15 if existing else 4) and contents(folder) == after


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", lambda text: text[:40], "summary.json: this is not as edsdp wrote it"),
        ("summary.json", lambda text: text.replace('"format": 3', '"format": 4'), "newer edsdp"),
        ("summary.json", lambda text: text.replace('"optimal"', '"fine"'), "status"),
        ("voltages.csv", lambda text: text.replace("\n2,", "\ntwo,", 1), "row 11: slot is 'two'"),
        ("voltages.csv", lambda text: text.replace("vm_pu", "v"), "no column vm_pu"),
        ("voltages.csv", lambda text: "", "voltages.csv"),
        ("dispatch.csv", None, "lost dispatch.csv"),
        ("summary.json", None, "no summary.json"),
    ],
)
def test_damage_is_named(result, tmp_path, name, change, message):
    result.save(tmp_path)
    path = tmp_path / name
    path.write_text(change(path.read_text())) if change else path.unlink()
    with pytest.raises(edsdp.InputError, match=message):
        edsdp.load_result(tmp_path)


def test_any_name_and_any_float_survive_csv_and_no_cell_is_a_formula(tmp_path):
    rng = np.random.default_rng(0)
    letters = list("=+-@'\",; \t\r\na1é\\")
    names = ["".join(rng.choice(letters, rng.integers(5))) for _ in range(3000)]
    numbers = rng.integers(2**64, size=3000, dtype=np.uint64).view(float)
    numbers[:5] = np.nan, np.inf, -np.inf, 5e-324, 2
    table = pd.DataFrame({"bus": names, "value": numbers, "slot": range(3000)})
    path = tmp_path / "table.csv"
    path.write_bytes(csv_text(table).encode())
    pd.testing.assert_frame_equal(read_csv(path, ["bus"]), table, check_exact=True)
    with path.open(newline="", encoding="utf-8") as file:
        cells = [row["bus"] for row in csv.DictReader(file)]
    assert len(cells) == 3000 and not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)


def test_ordinary_names_and_negative_numbers_are_written_as_they_are():
    table = pd.DataFrame(
        {"bus": ["0632", "NA", "dg-1", "o'neil", "'s-hertogenbosch"], "p_kw": -1.5}
    )
    assert csv_text(table).split() == ["bus,p_kw", *(f"{bus},-1.5" for bus in table.bus)]


def test_names_stay_text_in_the_notebook_view(result):
    name = "<img src=x onerror=alert(1)>"
    changed = dataclasses.replace(
        result,
        scenario=result.scenario.replace({"name": name}),
        notes=(name,),
        dispatch=result.dispatch.assign(device=name),
    )
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(changed._repr_html_())
    assert "img" not in tags and "table" in tags and sum(name in text for text in texts) > 2


def test_the_summary_says_where_and_when_and_what_to_set(result, no_dispatch):
    broken = summary_text(dataclasses.replace(result, violations=no_dispatch.violations))
    assert (
        "limits.voltage_pu.0 at 0632.a in slots 1, 3 to 5: reaches 0.975 pu against 0.99" in broken
    )
    text = summary_text(no_dispatch)
    assert "--set limits.voltage_pu.0=0.97 --set 'generators.*.pf_min=[0.5, 1, 1]'" in text
    assert "Too low." in text and "Too low." in summary_html(no_dispatch)
    assert f"scenario.replace({no_dispatch.easings[0].overrides})" in unescape(
        summary_html(no_dispatch)
    )
