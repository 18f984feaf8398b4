import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import venv
from pathlib import Path

import pandas as pd
import pytest

import edsdp
from edsdp.cli import main, terminal
from edsdp.cli.arguments import make_parser
from edsdp.results.data import COLUMNS
from tests.small_case import EDSDP, contents, start, write_case

ROOT = Path(__file__).resolve().parent.parent
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command beside the small case, check its exit code, and give all that it printed."""
    monkeypatch.chdir(write_case(tmp_path).parent)

    def command(line, code=0):
        try:
            ended = main(shlex.split(line))
        except SystemExit as stop:
            ended = stop.code
        printed = "".join(capsys.readouterr())
        assert ended == code, printed
        return printed

    return command


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_help_imports_nothing_heavy():
    process = start(sys.executable, "-X", "importtime", *EDSDP[1:], "--help")
    text, imports = process.communicate()
    assert process.returncode == 0 and "voltage-profile" in text and "edsdp.cli" in imports
    assert not re.search(r"\b(numpy|pandas|pydantic|scipy|dss)\b", imports)


def test_solve_prints_and_saves_what_the_api_finds(run):
    printed = run(
        "solve small.yaml --set loads.scale=0.8 --set generators.na.p_max_kw=40 "
        "--method SDP --out out"
    )
    scenario = edsdp.load_scenario("small.yaml", {"loads.scale": 0.8, "generators.NA.p_max_kw": 40})
    cost = edsdp.solve(scenario).cost
    assert summary("out")["method"] == "sdp" and summary("out")["cost"] == pytest.approx(
        cost, rel=1e-6
    )
    assert "optimal" in printed and f"{summary('out')['cost']:,.4f}" in printed


def test_solve_writes_nothing_unless_asked(run, tmp_path):
    before = contents(tmp_path)
    run("solve small.yaml")
    assert contents(tmp_path) == before


def test_no_dispatch_exits_3_and_each_printed_easing_restores_one(run):
    command = "solve small.yaml --set loads.scale=3.5 --out out"
    printed = run(command, 3)
    assert "limits.voltage_pu.0" in printed and not Path("out/dispatch.csv").exists()
    easings = re.findall(r"^ +(--set .*)$", printed, re.MULTILINE)
    assert easings
    for easing in easings:
        run(f"{command} {easing}")


def test_voltage_profile_says_where_limits_would_break(run):
    printed = run(
        "voltage-profile small.yaml --set loads.scale=3.5 --weight 0.7 --reference 1.01 --out out"
    )
    low = pd.read_csv("out/voltages.csv", dtype={"bus": str}, keep_default_na=False).query(
        "vm_pu < 0.95"
    )
    assert len(low) and all(
        f"at {node.bus}.{node.phase} in slot" in printed for node in low.itertuples()
    )


def test_powerflow(run):
    printed = run("powerflow feeder.dss --frequency 50 --out out")
    figures = summary("out")
    assert figures["pcc_kw"] - figures["loss_kw"] == pytest.approx(420)
    assert f"{figures['pcc_kw']:.3f}" in printed
    assert edsdp.load_result("out").scenario.feeder.frequency_hz == 50


def test_verify_confirms_a_result_and_rejects_a_changed_one(run):
    run("solve small.yaml --out out")
    printed = run("verify out")
    assert (
        "confirmed" in printed and "not checked  These are taken as they stand: method" in printed
    )
    Path("out/summary.json").write_text(
        json.dumps(summary("out") | {"cost": summary("out")["cost"] - 1})
    )
    assert "FAILED" in run("verify out", 4)
    Path("out/voltages.csv").unlink()
    assert "voltages.csv" in run("verify out", 4)


def test_a_report_leaves_the_result_confirmed_and_goes_with_it(run):
    run("solve small.yaml --out out")
    assert "report.html" in run("report out")
    run("verify out")
    run("solve small.yaml --set loads.scale=3.5 --out out", 3)
    assert not Path("out/report.html").exists()
    run("report out")
    assert "No dispatch exists." in Path("out/report.html").read_text("utf-8")


def test_sweep(run):
    printed = run(
        "sweep small.yaml --vary loads.scale=1,-1 --vary loads.noise.seed=0..1 --jobs 1 --out out"
    )
    table = pd.read_csv("out/runs.csv")
    assert table[["loads.scale", "loads.noise.seed"]].values.tolist() == [
        [1, 0],
        [1, 1],
        [-1, 0],
        [-1, 1],
    ]
    assert table.gap[:2].max() <= 1e-6 and "2 optimal" in printed and "2 error" in printed


def test_an_example_is_listed_and_copied_but_never_over_an_edit(run):
    assert "ieee13-study" in run("example")
    run("example ieee13-study mine")
    assert (
        edsdp.load_scenario("mine/scenario.yaml").prices
        == edsdp.load_scenario("ieee13-study").prices
    )
    Path("mine/scenario.yaml").write_text("edited")
    run("example ieee13-study mine", 2)
    assert Path("mine/scenario.yaml").read_text() == "edited"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "usage"),
        ("solve ieee13-stud", "ieee13-study"),
        ("solve missing.yaml --out out", "missing.yaml"),
        ("solve feeder.dss", "OpenDSS script"),
        ("solve small.yaml --set limits.pcc_pf_mim=0.9 --out out", "pcc_pf_min"),
        ("solve small.yaml --set loads.scale", "needs a key, = and a value"),
        ("solve small.yaml --set loads.scale=[1,", "--set loads.scale"),
        ("solve small.yaml --method sdp --solver nonesuch", "nonesuch"),
        ("solve small.yaml --gap nan", "not a number"),
        ("solve small.yaml --out ''", "empty"),
        ("voltage-profile small.yaml --weight 2", "from 0 to 1"),
        ("powerflow missing.dss", "missing.dss"),
        ("verify .", "no summary.json"),
        ("report .", "no summary.json"),
        ("sweep small.yaml --vary loads.scale=1 --vary loads.scale=2 --out out", "twice"),
        ("sweep small.yaml --vary loads.scale=2..1 --out out", "never reaches"),
        ("example nonesuch out", "ieee13-study"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, line, message):
    before = contents(tmp_path)
    assert message in run(line, 2)
    assert contents(tmp_path) == before


def test_a_bad_folder_is_refused_before_the_solve(run, monkeypatch):
    monkeypatch.setattr(edsdp, "solve", lambda *_, **__: pytest.fail("solved first"))
    assert "not a folder" in run("solve small.yaml --out feeder.dss", 2)


def test_a_fault_of_ours_has_a_traceback_only_on_request(run, monkeypatch):
    monkeypatch.setattr(edsdp, "solve", lambda *_, **__: 1 / 0)
    monkeypatch.delenv("EDSDP_DEBUG", raising=False)
    assert "ZeroDivisionError" in run("solve small.yaml", 1)
    monkeypatch.setenv("EDSDP_DEBUG", "1")
    with pytest.raises(ZeroDivisionError):
        run("solve small.yaml")


def test_progress_shows_only_on_a_long_run(monkeypatch, capsys):
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 600)
    with terminal.progress_line("short") as progress:
        progress("still short")
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(terminal, "_QUIET_SECONDS", 0)
    with terminal.progress_line("long"):
        for _ in range(3000):
            time.sleep(0.01)
            if any(printed := capsys.readouterr()):
                break
    assert "long" in printed.err and not printed.out


# A solver that stays in compiled code for minutes, where Python cannot raise KeyboardInterrupt.
STUCK = """
import hashlib, sys
import edsdp, edsdp.cli
def solve(*_, **__):
    print("solving", flush=True)
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
edsdp.solve = solve
sys.exit(edsdp.cli.main())
"""


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGTERM"])
def test_ctrl_c_stops_even_a_compiled_solver(tmp_path, stop):
    process = start(
        sys.executable, "-c", STUCK, "solve", write_case(tmp_path), "--out", tmp_path / "out"
    )
    try:
        assert process.stdout.readline() == "solving\n"
        process.send_signal(getattr(signal, stop))
        errors = process.communicate(timeout=60)[1]
    finally:
        process.kill()
    assert process.returncode == 130 and "stopped" in errors and "Traceback" not in errors
    assert not (tmp_path / "out").exists()


@posix
def test_the_result_is_saved_when_nobody_reads_the_summary(tmp_path):
    process = start(*EDSDP, "solve", write_case(tmp_path), "--out", tmp_path / "out")
    process.stdout.close()
    with process.stderr:
        assert "Error" not in process.stderr.read()
    assert process.wait() == 0 and summary(tmp_path / "out")["status"] == "optimal"


def test_the_reference_names_every_command_option_table_and_column():
    commands = (ROOT / "book/reference/commands.md").read_text("utf-8")
    for name, parser in make_parser()._subparsers._group_actions[0].choices.items():
        options = {option for action in parser._actions for option in action.option_strings}
        options -= {"-h", "--help"}
        assert [word for word in (f"edsdp {name}", *options) if word not in commands] == []
    results = (ROOT / "book/reference/results.md").read_text("utf-8")
    for table, columns in COLUMNS.items():
        section = results.split(f"### {table}.csv")[1].split("\n#")[0]
        assert [column for column in columns if f"`{column}`" not in section] == []


def check(*command, **options):
    done = subprocess.run(
        [str(part) for part in command], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@posix
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_solves_the_study_outside_the_checkout(tmp_path, source):
    """The new environment borrows this one's libraries, but not its edsdp, so nothing is
    downloaded."""
    project, environment = tmp_path / "project", tmp_path / "environment"
    for name in ("edsdp", "data"):
        shutil.copytree(ROOT / name, project / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, project)
    venv.create(environment, symlinks=True)
    python = environment / "bin" / "python"
    site = check(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip()
    Path(site, "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    clean = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "GIT_"))
    }
    if source == "wheel":
        check(
            sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=project
        )
        requirement = next(tmp_path.glob("*.whl"))
    else:
        git = [
            "git",
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.org",
            "-c",
            "commit.gpgsign=false",
        ]
        for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
            check(*git, *step, cwd=project, env=clean)
        requirement = f"git+{project.as_uri()}"
    options = [
        "--no-index",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        "--no-cache-dir",
    ]
    check(python, "-m", "pip", "install", *options, requirement, cwd=tmp_path, env=clean)
    shutil.rmtree(project)
    where = check(python, "-c", "import edsdp; print(edsdp.__file__)", cwd=tmp_path, env=clean)
    assert where.startswith(site)
    check(
        environment / "bin" / "edsdp",
        "solve",
        "ieee13-study",
        "--out",
        "out",
        cwd=tmp_path,
        env=clean,
    )
    check(environment / "bin" / "edsdp", "report", "out", cwd=tmp_path, env=clean)
    assert "This is the cheapest dispatch." in (tmp_path / "out" / "report.html").read_text("utf-8")
    expected = edsdp.solve(edsdp.load_scenario("ieee13-study"))
    assert summary(tmp_path / "out")["cost"] == pytest.approx(expected.cost)
