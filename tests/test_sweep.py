import multiprocessing
import os
import re
import signal
import socket
import sys
import threading
import time
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import edsdp
from edsdp.sweeps import pools
from edsdp.sweeps.values import expand
from tests.small_case import contents, start, write_case

# A scale of -1 is refused, and at 8 no dispatch holds the voltage up.
VARY = {"loads.scale": [-1, 1, 8], "loads.noise.seed": "0..2"}
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def lowest_voltage(kill_seed=None, once=None):
    """A function for extra columns that can kill its worker: always, or only until the file `once`
    exists."""

    def columns(result):
        scenario = result.scenario
        if (scenario.loads.scale, scenario.loads.noise.seed) == (1, kill_seed) and not (
            once and once.exists()
        ):
            if once:
                once.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return {"lowest_pu": result.voltages.vm_pu.min()}

    return columns


@pytest.fixture
def case(tmp_path):
    return write_case(tmp_path / "case")


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    path = write_case(tmp_path_factory.mktemp("case"))
    return edsdp.sweep(path, VARY, jobs=1, columns=lowest_voltage())


def assert_same(table, expected):
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ("0..3, 10", [0, 1, 2, 3, 10]),
        ("-2..3:2", [-2, 0, 2]),
        ("3..1:-1", [3, 2, 1]),
        ("0.1..0.3:0.1", [0.1, 0.2, 0.3]),
        ("1..2:.5", [1.0, 1.5, 2.0]),
        ("2024-02-28..2024-03-01", ["2024-02-28", "2024-02-29", "2024-03-01"]),
        ("2024-01-01..2024-01-09:7,2025-01-01", ["2024-01-01", "2024-01-08", "2025-01-01"]),
        (
            "[0.95, 1.05],null,'a,b',18:00,../x.dss",
            [[0.95, 1.05], None, "a,b", "18:00", "../x.dss"],
        ),
        (np.arange(2), [0, 1]),
        ([Path("a.dss"), (np.float64(0.5), {1: np.array([2])})], ["a.dss", [0.5, {"1": [2]}]]),
        ([date(2024, 1, 1), *pd.date_range("2024-01-02", periods=1)], ["2024-01-01", "2024-01-02"]),
    ],
)
def test_lists_and_ranges(values, expected):
    assert repr(expand("key", values)) == repr(expected)


@pytest.mark.parametrize(
    "values",
    [
        "3..1",
        "0..1:0",
        "0.5..1.5",
        "1..",
        "1...5",
        "1,,2",
        "[1,2",
        "2024-02-30..2024-03-01",
        [],
        5,
        {1, 2},
    ],
)
def test_bad_values_are_refused_by_key(values):
    with pytest.raises(edsdp.InputError, match="Cannot vary key"):
        expand("key", values)


def test_each_row_is_what_a_solve_gives(serial, case):
    assert list(serial.status) == 3 * ["error"] + 3 * ["optimal"] + 3 * ["infeasible"]
    assert list(serial.cause != "") == list(serial.status != "optimal")
    assert "loads.scale" in serial.cause[0]
    for row in serial[serial.status == "optimal"].to_dict("records"):
        result = edsdp.solve(edsdp.load_scenario(case, {key: row[key] for key in VARY}))
        assert (row["cost"], row["lowest_pu"]) == pytest.approx(
            (result.cost, result.voltages.vm_pu.min())
        )
    assert serial.cost.nunique() == 3


def test_a_scenario_from_python_with_options_and_failing_columns(case):
    table = edsdp.sweep(
        edsdp.load_scenario(case),
        {"limits.voltage_pu": [(0.9, 1.1)], "generators.NA.p_max_kw": [-5, 0, 60]},
        overrides={"loads.noise": None},
        method="sdp",
        jobs=1,
        columns=lambda result: {"inverse": 1 / result.scenario.generators[0].p_max_kw},
    )
    assert list(table.status) == ["error", "optimal", "optimal"] and table.cost[2] < table.cost[1]
    assert "ZeroDivisionError" in table.cause[1] and table.inverse[2] == 1 / 60
    assert list(table[table.relaxation_exact].index) == [1, 2]
    assert table["limits.voltage_pu"][0] == "[0.9, 1.1]"


def test_days_of_a_price_file(case):
    hours = pd.date_range("2024-03-01", periods=48, freq="h", tz="UTC")
    prices = pd.DataFrame(
        {"Interval Start": hours, "Location": "HUB", "LMP": [10] * 24 + [20] * 24}
    )
    prices.to_csv(case.parent / "prices.csv", index=False)
    case.write_text("feeder: feeder.dss\nprices: {file: prices.csv, node: HUB}\n")
    table = edsdp.sweep(
        case, {"prices.date": "2024-02-29..2024-03-02", "loads.scale": [1, 0.5]}, jobs=1
    )
    assert list(table.status) == 2 * ["error"] + 4 * ["optimal"] and "2024-02-29" in table.cause[0]
    assert list(table.cost[4:]) == pytest.approx(list(2 * table.cost[2:4]))
    assert table.cost[3] == pytest.approx(table.cost[2] / 2, rel=0.02)


@pytest.mark.parametrize(
    ("vary", "options", "message"),
    [
        ({"loads.noise.sead": range(1000)}, {}, "seed"),
        ({"loads.scale": "1..2000", "loads.noise.seed": "1..2000"}, {}, "at most 1,000,000"),
        ({}, {}, "keys to vary"),
        (VARY, {"jobs": 0}, "at least 1"),
        (VARY, {"method": "spd"}, "spd"),
        (VARY, {"solver": "clarable"}, "(?i)clarable"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused_before_it_starts(
    case, tmp_path, vary, options, message
):
    with pytest.raises(edsdp.InputError, match=message):
        edsdp.sweep(case, vary, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@posix
def test_local_processes_give_the_same_table_after_one_is_killed(serial, case, tmp_path):
    table = edsdp.sweep(case, VARY, jobs=2, columns=lowest_voltage(1, once=tmp_path / "killed"))
    assert (tmp_path / "killed").exists()
    assert_same(table, serial)


@posix
def test_a_run_that_always_crashes_costs_only_its_own_row(serial, case):
    table = edsdp.sweep(case, VARY | {"loads.scale": [1]}, jobs=2, columns=lowest_voltage(1))
    assert list(table.status) == ["optimal", "error", "optimal"] and "died" in table.cause[1]
    assert list(table.cost[[0, 2]]) == list(serial.cost[[3, 5]])


@posix
def test_a_death_leaves_the_runs_of_other_workers_alone(case, tmp_path):
    def wait_for(name):
        while not (tmp_path / name).exists():
            time.sleep(0.02)

    def columns(result):
        """Run 0 dies while run 1 is under way, which lasts until run 2 has taken the place of run
        0."""
        seed = result.scenario.loads.noise.seed
        is_retry = (tmp_path / str(seed)).exists()
        (tmp_path / str(seed)).touch()
        if seed < 2 and not is_retry:
            wait_for(str(seed + 1))
            if seed == 0:
                os.kill(os.getpid(), signal.SIGKILL)
        return {"is_retry": is_retry}

    table = edsdp.sweep(case, {"loads.noise.seed": range(3)}, jobs=2, columns=columns)
    assert list(table.is_retry) == [True, False, False]


class FailsToLoad:
    def __reduce__(self):
        return int, ("no number",)


@pytest.mark.parametrize(
    ("held", "message"),
    [
        (threading.Lock(), "cannot be sent to another process"),
        (FailsToLoad(), r"cannot do its run \(ValueError"),
    ],
)
def test_a_function_that_cannot_reach_a_worker_is_refused(case, held, message):
    with pytest.raises(edsdp.InputError, match=message):
        edsdp.sweep(case, {"loads.scale": [1]}, jobs=2, columns=lambda result: {"held": str(held)})


def test_a_process_that_may_have_no_children_solves_the_runs_itself(case, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    table = edsdp.sweep(
        case, {"loads.scale": [1]}, jobs=2, columns=lambda result: {"pid": os.getpid()}
    )
    assert list(table.pid) == [os.getpid()]


@posix
def test_a_dask_cluster_gives_the_same_table_with_no_files_and_a_killed_worker(
    serial, case, tmp_path
):
    distributed = pytest.importorskip("distributed")

    def take_the_files_away(text):
        if text.startswith("0 of"):
            case.parent.rename(tmp_path / "gone")

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        local_directory=tmp_path / "dask",
    ) as cluster:
        columns = lowest_voltage(1, once=tmp_path / "killed")
        table = edsdp.sweep(
            case,
            VARY,
            scheduler=cluster.scheduler_address,
            columns=columns,
            progress=take_the_files_away,
        )
    assert (tmp_path / "killed").exists() and not case.exists()
    assert_same(table, serial)


def test_a_scheduler_that_does_not_answer(case, tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(pools, "_CONNECT_SECONDS", 0.2)
    with (
        socket.socket() as deaf,
        pytest.raises(edsdp.InputError, match="No Dask scheduler answers"),
    ):
        deaf.bind(("127.0.0.1", 0))
        edsdp.sweep(
            case, VARY, scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path / "out"
        )
    assert not (tmp_path / "out").exists()


# No guard on __main__. Runs from seed 4 on wait while the file `hold` is there.
SCRIPT = """
import os, time
import edsdp

def columns(result):
    seed = result.scenario.loads.noise.seed
    while seed >= 4 and os.path.exists("hold"):
        open(f"waiting-{os.getpid()}", "w").close()
        time.sleep(0.02)
    print(f"ran-{seed}")
    return {}

edsdp.sweep("small.yaml", {"loads.noise.seed": range(8)}, out="out", jobs=2, columns=columns)
"""


@posix
@pytest.mark.parametrize("stop", ["SIGINT", "SIGKILL"])
def test_an_interrupted_script_resumes_without_repeating_or_losing_a_run(case, stop):
    folder = case.parent
    (folder / "script.py").write_text(SCRIPT)
    (folder / "hold").touch()
    first = start(sys.executable, "script.py", cwd=folder)
    try:
        while len(list(folder.glob("waiting-*"))) < 2:
            assert first.poll() is None, first.communicate()
            time.sleep(0.02)
        with pytest.raises(edsdp.InputError, match="a sweep is running here"):
            edsdp.sweep(case, VARY, out=folder / "out")
    finally:
        first.send_signal(getattr(signal, stop))
    # The workers hold this pipe too, so it closes only when none of them is left.
    log = first.communicate(timeout=60)[1]
    if stop == "SIGINT":
        assert len(pd.read_csv(folder / "out" / "runs.csv")) == 4
    with (folder / "out" / "runs.jsonl").open("a") as record:
        record.write('{"run": 4, "row": {"sta')
    (folder / "hold").unlink()
    log += start(sys.executable, "script.py", cwd=folder).communicate(timeout=120)[1]
    assert sorted(re.findall(r"ran-(\d)", log)) == list("01234567")
    edsdp.sweep(case, {"loads.noise.seed": range(8)}, out=folder / "serial", jobs=1)
    assert (folder / "out" / "runs.csv").read_text() == (folder / "serial" / "runs.csv").read_text()


@posix
def test_ctrl_c_does_not_reach_a_worker_that_is_still_starting(case, monkeypatch):
    submit, interrupted = pools.LocalProcesses.submit, []

    def submit_and_interrupt(self, task):
        future = submit(self, task)
        for child in psutil.Process().children():
            if "popen_loky" in " ".join(child.cmdline()):
                child.send_signal(signal.SIGINT)
                interrupted.append(child)
        return future

    monkeypatch.setattr(pools.LocalProcesses, "submit", submit_and_interrupt)
    table = edsdp.sweep(case, {"loads.scale": [1]}, jobs=2)
    assert list(table.status) == ["optimal"] and len(interrupted) == 1


def test_only_the_same_sweep_is_resumed(case, tmp_path, monkeypatch):
    out, vary = tmp_path / "out", {"loads.scale": [1, 0.5], "loads.noise.seed": [0]}
    table = edsdp.sweep(case, vary, out=out, jobs=1)
    before = contents(out)
    monkeypatch.setattr(f"{edsdp.solve.__module__}.solve", None)
    assert_same(edsdp.sweep(write_case(tmp_path / "copy"), vary, out=out, jobs=1), table)

    def refused(difference, vary=vary, **options):
        with pytest.raises(edsdp.InputError, match=f"differs in its {difference}"):
            edsdp.sweep(case, vary, out=out, jobs=1, **options)
        assert contents(out) == before

    refused("varied values", vary | {"loads.scale": [1, 0.6]})
    refused("varied values", dict(reversed(vary.items())))
    refused("solve options", method="sdp")
    refused("scenario", overrides={"limits.pcc_pf_min": 0.5})
    refused("extra columns", columns=lowest_voltage())
    feeder = case.parent / "feeder.dss"
    feeder.write_text(feeder.read_text().replace("kw=120", "kw=121"))
    refused("scenario")


@pytest.mark.parametrize("name", ["runs.csv", "runs.jsonl"])
def test_a_users_own_table_is_kept(case, name):
    (case.parent / name).write_text("mine")
    before = contents(case.parent)
    with pytest.raises(edsdp.InputError, match=f"your own {name}"):
        edsdp.sweep(case, VARY, out=case.parent)
    assert contents(case.parent) == before
