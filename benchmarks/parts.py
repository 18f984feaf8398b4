"""The parts of the benchmark.

Each returns its measures and its runs. Its docstring is its method, and goes into the results.
"""

from __future__ import annotations

import csv
import json
import math
import os
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from benchmarks import fleets
from benchmarks.measure import ROOT, BenchmarkError, Measure, Row, job, median_run, reported, run

Outcome = tuple[list[Measure], dict[str, Row]]

EXACT = ("base", "no_pf", "variable_pf")
MASTERS = (
    "EPRITestCircuits/J1/Master_noPV.dss",
    "EPRITestCircuits/J1/Master_withPV.dss",
    "EPRITestCircuits/ckt5/Master_ckt5.dss",
    "EPRITestCircuits/ckt7/Master_ckt7.dss",
    "IEEETestCases/123Bus/IEEE123Master.dss",
    "IEEETestCases/123Bus/IEEE123Switches.dss",
    "IEEETestCases/13Bus/IEEE13Nodeckt.dss",
    "IEEETestCases/34Bus/ieee34Mod1.dss",
    "IEEETestCases/34Bus/ieee34Mod2.dss",
    "IEEETestCases/37Bus/ieee37.dss",
    "IEEETestCases/4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "IEEETestCases/4Bus-GrdYD-Bal/4Bus-GrdYD-Bal.DSS",
    "IEEETestCases/4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "IEEETestCases/4Bus-YY-Bal/4Bus-YY-Bal.DSS",
    "IEEETestCases/8500-Node/Master-unbal.dss",
    "IEEETestCases/8500-Node/Master.dss",
    "IEEETestCases/LVTestCase/Master.dss",
    "IEEETestCases/NEVTestCase/NEVMASTER.DSS",
)
SHIPPED = (
    "9500-primary-network/Master.dss",
    "ieee9500_dss/Master-bal-initial-config.dss",
    "ieee9500_dss/Master-unbal-initial-config.dss",
    "ieee9500_wye/Master-bal-initial-config.dss",
    "ieee9500_wye/Master-unbal-initial-config.dss",
    "minimal_triplex/minimal_triplex.dss",
    "smartds_small/opendss/Master.dss",
    "triplex_3ph/triplex_3ph.dss",
    "triplex_pv/triplex_pv.dss",
)
ROOFS = {
    "roofs_ieee123_quarters": (None, 0.25, 0.1),
    "roofs_european_lv": ("IEEETestCases/LVTestCase/Master.dss", 40, 15),
    "roofs_epri_ckt5": ("EPRITestCircuits/ckt5/Master_ckt5.dss", 100, 30),
    "roofs_ieee8500": ("IEEETestCases/8500-Node/Master-unbal.dss", 150, 40),
}
"""The master script that OpenDSS runs, or None for Ipopt, and the target and the aim against it."""
REGULATED = {
    "roofs_ieee123_operator": (1e-5, None),
    "regulated123": (1e-5, None),
    "taps13": (5e-3, 1e-4),
    "taps123": (5e-3, 1e-4),
}
"""The target and the harder aim for each gap."""
NEGATIVE = {"roofs_ieee123_negative": 0.005, "roofs_european_lv_negative": 0.1}
"""The target for each gap."""
_ADDRESS_KB = 4_000_000

# How a measure is printed.
_SMALL = "{:.1e}"
_TIMES = "{:,.2f}"
_MB = "{:,.0f} MB"
_COUNT = "{:,.0f}"


@dataclass(frozen=True)
class Size:
    repeats: int = 3
    study_slots: int | None = None
    """None for the whole day."""
    cases: str = "*"
    """The reference scenarios whose gap is measured, as a pattern."""
    buses: int = 1000
    """The buses of the smaller generated feeder. With fewer, the cost of the devices hides that of
    the nodes."""
    days: int = 1000
    scripts: str = "*"
    """The public scripts that are tried, as a pattern."""
    roofs: str = "*"
    """The scenarios with many devices, as a pattern."""
    week: int = 7
    fleets: tuple[int, ...] = (10, 30, 100, 300, 1000)


FULL = Size()
QUICK = Size(
    repeats=1,
    study_slots=1,
    cases="study13/[biu]*",
    buses=20,
    days=4,
    scripts="13Bus/*",
    roofs="*_lv",
    week=2,
    fleets=(10, 30),
)


def shared(name: str) -> str:
    """A file among the reference cases and public feeders."""
    path = Path(os.environ.get("EDSDP_SHARED", ROOT.parent / "shared")).resolve() / name
    if not path.is_file():
        raise BenchmarkError(
            f"There is no {path}. Set EDSDP_SHARED to the folder that holds cases/."
        )
    return str(path)


def _peer_python() -> str:
    python = os.environ.get("EDSDP_PEER_PYTHON", str(ROOT / ".venv-peers/bin/python"))
    if not Path(python).is_file():
        raise BenchmarkError(
            f"There is no {python}. Run make bench, or set EDSDP_PEER_PYTHON to a Python that has "
            "benchmarks/requirements.txt installed."
        )
    return python


def _table(path: str | Path) -> list[Row]:
    with open(path, newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _difference(pairs: list[tuple[float | None, float | None]]) -> float | None:
    """The largest relative difference. None if a figure is missing."""
    found = [abs(ours / theirs - 1) for ours, theirs in pairs if ours is not None and theirs]
    return max(found) if len(found) == len(pairs) else None


def _ratio(top: Row, bottom: Row, key: str) -> float | None:
    """The ratio of two runs' figures. None if a run of ours has no dispatch, or no bound."""
    proved = all(row.get("gap", 0) is not None for row in (top, bottom))
    return top[key] / bottom[key] if proved and bottom[key] > 0 else None


def _command(path: str | Path, verify: bool = False) -> Row:
    """The whole of `edsdp solve` with a result folder, and perhaps `edsdp verify` of it."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "result"
        row, _ = run("-m", "edsdp", "solve", path, "--out", out, address_kb=_ADDRESS_KB)
        summary = json.loads((out / "summary.json").read_text(encoding="utf-8"))
        written = sum(file.stat().st_size for file in out.rglob("*")) / 1e6
        if verify:
            verified, _ = run("-m", "edsdp", "verify", out, address_kb=_ADDRESS_KB)
            row["verify_seconds"] = verified["process_seconds"]
    row |= {"seconds": row["process_seconds"], "written_mb": written, "stages": summary["times"]}
    return row | {key: summary[key] for key in ("status", "cost", "gap")}


def _ipopt(path: str | Path) -> Row:
    """Ipopt's own time to solve a scenario, without building the model."""
    row, output = run("-B", shared("tools/ipopt.py"), path, python=_peer_python())
    cost, _, seconds = output.splitlines()[-1].split()[:3]
    return row | {"seconds": float(seconds), "cost": float(cost)}


def _gap_target_and_aim(case: str) -> tuple[float, float | None]:
    """The target for the gap of a reference scenario, and the harder aim if there is one."""
    if case in EXACT:
        return 1e-6, None
    if case == "ieee8500":
        return 1e-2, 1e-4
    return 1e-3, 1e-5


def gaps(size: Size) -> Outcome:
    """Each reference scenario is solved once by `auto`, with default options. Its expected cost
    comes from an independent solver. The study's three runs are also solved by `sdp`. The proof
    that a scenario is infeasible is checked again by `verify`."""
    measures = []
    runs = {}
    costs = []
    agreements = []
    for entry in _table(shared("cases/expected.csv")):
        if not Path(entry["scenario"]).match(size.cases):
            continue
        name = Path(entry["scenario"]).stem
        path = shared(f"cases/{entry['scenario']}")
        row = runs[name] = job("case", path=path)
        if not entry["cost"]:
            measures.append(
                Measure(f"Verified proofs for {name}", int(row["verified"]), "at least", 1, _COUNT)
            )
            continue
        row["expected_cost"] = float(entry["cost"])
        costs.append((row["cost"], row["expected_cost"]))
        target, aim = _gap_target_and_aim(name)
        measures.append(Measure(f"Gap on {name}", row["gap"], "at most", target, _SMALL, aim))
        if name in EXACT:
            row["sdp_cost"] = job("case", path=path, method="sdp")["cost"]
            agreements.append((row["cost"], row["sdp_cost"]))
    for name, pairs, target in (
        ("the expected cost", costs, 1e-5),
        ("the cost by sdp", agreements, 1e-6),
    ):
        measures.append(
            Measure(
                f"Relative difference from {name}", _difference(pairs), "at most", target, _SMALL
            )
        )
    return measures, runs


def methods(size: Size) -> Outcome:
    """The study's day without noise, by each method, with Clarabel. The time is that of
    `edsdp.solve`, so model building, recovery, the power flow and the bound all count. `dense` is
    run once."""
    options = {"path": shared("cases/study13/base.yaml"), "slots": size.study_slots}
    runs = {
        method: median_run(job("case", method=method, **options) for _ in range(repeats))
        for method, repeats in (("auto", size.repeats), ("sdp", size.repeats), ("dense", 1))
    }
    # A dense solve that broke off is no yardstick, though the local solve then finds a dispatch.
    finished = runs["dense"]["relaxation_value"] is not None
    measures = [
        Measure(
            f"Study day: time of dense over {method}",
            _ratio(runs["dense"], runs[method], "solve_seconds") if finished else None,
            "at least",
            target,
            _TIMES,
        )
        for method, target in (("sdp", 20), ("auto", 200))
    ]
    return [
        *measures,
        Measure("Study day: peak memory of sdp", runs["sdp"]["peak_mb"], "at most", 500, _MB),
    ], runs


def paper(size: Size) -> Outcome:
    """The study's three runs without noise, each solved once by `edsdp.paper.p3` with SCS, and with
    no local solve. Its value is compared with that of the relaxation of `sdp`, and with the cost by
    `auto`. The voltages and powers that it recovers are put into (P2)."""
    runs = {}
    for name in EXACT:
        options = {"path": shared(f"cases/study13/{name}.yaml"), "slots": size.study_slots}
        runs[name] = job("paper_case", **options) | {
            "relaxation_value": job("case", method="sdp", **options)["relaxation_value"],
            "cost": job("case", **options)["cost"],
        }
    from_sdp, from_auto = (
        _difference([(row["value"], row[key]) for row in runs.values()])
        for key in ("relaxation_value", "cost")
    )
    inexact = sum(not row["is_rank_one"] for row in runs.values())
    violation = max(row["violation"] for row in runs.values())
    return [
        Measure(
            "(P3): relative difference from the value by sdp", from_sdp, "at most", 1e-5, _SMALL
        ),
        Measure(
            "(P3): relative difference from the cost by auto", from_auto, "at most", 1e-5, _SMALL
        ),
        Measure("(P3): runs that are not of rank one", inexact, "at most", 0, _COUNT),
        Measure("(P3): largest violation of (P2), in per unit", violation, "at most", 1e-5, _SMALL),
    ], runs


def distopf(size: Size) -> Outcome:
    """Each tool reads its own IEEE 123 case, builds its model, solves 24 hours and makes its
    tables. The two take turns. distopf solves `ieee123_30der_bat` through Pyomo with HiGHS, for the
    least energy from the substation."""
    python = _peer_python()
    path = shared("cases/ieee123.yaml")
    turns = [
        (job("case", path=path), reported("-m", "benchmarks.peer_distopf", python=python))
        for _ in range(size.repeats)
    ]
    ours, theirs = map(median_run, zip(*turns, strict=True))
    measure = Measure(
        "IEEE 123 day: our time over distopf's",
        _ratio(ours, theirs, "seconds"),
        "at most",
        0.5,
        _TIMES,
    )
    return [measure], {"edsdp": ours, "distopf": theirs}


def opendss(size: Size) -> Outcome:
    """Our time is the whole of `edsdp solve ieee8500.yaml --out DIR`, from the start of Python to
    the last file. That of OpenDSS leaves out the start of Python. It compiles the same feeder, lets
    the controls settle, holds them, and solves the same 24 load levels at its default tolerance. It
    dispatches nothing and writes nothing. The two take turns."""
    path = shared("cases/ieee8500.yaml")
    day = shared("cases/day.csv")
    master = shared("feeders/IEEETestCases/8500-Node/Master-unbal.dss")

    turns = [
        (_command(path), reported("-m", "benchmarks.peer_opendss", master, day, "residential"))
        for _ in range(size.repeats)
    ]
    ours, theirs = map(median_run, zip(*turns, strict=True))
    return [
        Measure(
            "IEEE 8500 day: our time over OpenDSS's",
            _ratio(ours, theirs, "seconds"),
            "at most",
            25,
            _TIMES,
            10,
        ),
        Measure("IEEE 8500 day: peak memory", ours["peak_mb"], "at most", 2000, _MB),
    ], {"edsdp": ours, "OpenDSS": theirs}


def devices(size: Size) -> Outcome:
    """Our time is the whole of `edsdp solve SCENARIO --out DIR`, with the proof, under `ulimit -v
    4000000`. Ipopt solves the same day in currents and voltages, through CasADi with exact second
    derivatives. Its time is that of the solve alone, once, and it proves nothing. OpenDSS compiles
    the feeder and solves the day's 24 load levels with no devices, and takes turns with us. The
    week repeats the day."""
    expected = {row["scenario"]: row["cost"] for row in _table(shared("studies/expected.csv"))}
    measures = []
    runs = {}
    for name, (master, target, aim) in ROOFS.items():
        if not Path(name).match(size.roofs):
            continue
        path = shared(f"studies/{name}.yaml")
        hours = shared("studies/hours.csv")
        ours = []
        theirs = []
        for turn in range(size.repeats):
            ours.append(_command(path, verify=not turn))
            if master:
                theirs.append(
                    reported(
                        "-m", "benchmarks.peer_opendss", shared(f"feeders/{master}"), hours, "load"
                    )
                )
        peer, tool = (median_run(theirs), "OpenDSS") if master else (_ipopt(path), "Ipopt")
        row = runs[name] = (
            ours[0] | median_run(ours) | {"expected_cost": float(expected[f"{name}.yaml"])}
        )
        row |= {"peer": tool, "peer_seconds": peer["seconds"]}
        ratio = _ratio(row, peer, "seconds")
        measures.append(
            Measure(f"{name}: our time over {tool}'s", ratio, "at most", target, _TIMES, aim)
        )
    costs = _difference([(row["cost"], row["expected_cost"]) for row in runs.values()])
    measures.append(
        Measure(
            "Many devices: relative difference from the expected cost",
            costs,
            "at most",
            1e-6,
            _SMALL,
        )
    )
    for name, days in (("a day of roofs_ieee123", 1), ("a week of roofs_ieee123", size.week)):
        with tempfile.TemporaryDirectory() as folder:
            path = fleets.rewritten(
                Path(shared("studies/roofs_ieee123.yaml")), Path(folder), days=days
            )
            runs[name] = median_run(_command(path) for _ in range(size.repeats))
    *_, day, week = runs.values()
    for what, key in (("time", "seconds"), ("memory", "peak_mb")):
        measures.append(
            Measure(f"A week over a day: {what}", _ratio(week, day, key), "at most", 10, _TIMES, 7)
        )
    peak = max(row["peak_mb"] for row in runs.values())
    open_runs = sum(row["status"] != "optimal" for row in runs.values())
    return [
        *measures,
        Measure("Many devices: peak memory", peak, "at most", 2000, _MB),
        Measure("Many devices: runs that are not optimal", open_runs, "at most", 0, _COUNT),
    ], runs


def fleet(size: Size) -> Outcome:
    """The day of `roofs_ieee123`, which has 100 devices, is rewritten for other numbers of them.
    Fewer are the first of each kind. More are smaller copies at the same places, so that the fleet
    keeps its size. Times are taken as above, once each."""
    runs = {}
    for count in size.fleets:
        with tempfile.TemporaryDirectory() as folder:
            path = fleets.rewritten(Path(shared("studies/roofs_ieee123.yaml")), Path(folder), count)
            ours = _command(path)
            theirs = _ipopt(path)
        runs[f"{count:,} devices"] = ours | {
            "devices": count,
            "peer_seconds": theirs["seconds"],
            "peer_cost": theirs["cost"],
        }
    costs = _difference([(row["cost"], row["peer_cost"]) for row in runs.values()])
    return [
        Measure("Fleets: relative difference from Ipopt's cost", costs, "at most", 1e-5, _SMALL)
    ], runs


def negative(size: Size) -> Outcome:
    """Two of the days with many devices, with negative prices at noon. Times are taken as above,
    once each. The expected costs are the best that independent solvers found."""
    expected = {row["scenario"]: row["cost"] for row in _table(shared("studies/expected.csv"))}
    measures = []
    runs = {}
    for name, target in NEGATIVE.items():
        if Path(name.removesuffix("_negative")).match(size.roofs):
            row = runs[name] = _command(shared(f"studies/{name}.yaml"), verify=True)
            row["expected_cost"] = float(expected[f"{name}.yaml"])
            measures.append(Measure(f"Gap on {name}", row["gap"], "at most", target, "{:.2%}"))
    excess = max((row["cost"] or math.inf) / row["expected_cost"] - 1 for row in runs.values())
    return [
        *measures,
        Measure("Negative prices: excess over the expected cost", excess, "at most", 1e-6, _SMALL),
    ], runs


def regulators(size: Size) -> Outcome:
    """Days on which regulators follow a large solar plant, taps are chosen, or an operator's costs
    count. Times are taken as above, once each. The expected costs are the best that independent
    searches found."""
    expected = {row["scenario"]: row["cost"] for row in _table(shared("studies/expected.csv"))}
    measures = []
    runs = {}
    excess = 0.0
    names = list(REGULATED)
    if size != FULL:
        names = names[:1]
    for name in names:
        target, aim = REGULATED[name]
        row = runs[name] = _command(shared(f"studies/{name}.yaml"), verify=True)
        measures.append(Measure(f"Gap on {name}", row["gap"], "at most", target, _SMALL, aim))
        if known := expected[f"{name}.yaml"]:
            row["expected_cost"] = float(known)
            excess = max(excess, (row["cost"] or math.inf) / float(known) - 1)
    measures.append(
        Measure(
            "Regulators and costs: excess over the expected cost", excess, "at most", 1e-6, _SMALL
        )
    )
    return measures, runs


def growth(size: Size) -> Outcome:
    """A generated radial feeder has a load on every node, ten generators and ten elastic loads. Its
    total load and voltage drop are the same at every size. Ten times the slots are ten days with
    different noise, solved as one horizon. So that fixed costs cannot hide the growth, the time is
    that of `edsdp.solve` alone, and the memory is what the run adds to the peak after the imports.
    The two large runs are made once. A price file is read too, with a year of hours for 10 nodes
    and then for 100."""
    shapes = {  # The factor on the buses, the days and the repeats.
        "base": (1, 1, size.repeats),
        "ten times the slots": (1, 10, 1),
        "ten times the nodes": (10, 1, 1),
    }
    runs = {
        name: median_run(job("grown", buses=factor * size.buses, days=days) for _ in range(repeats))
        for name, (factor, days, repeats) in shapes.items()
    }
    measures = [
        Measure(
            f"{name.capitalize()}: growth in {what}",
            _ratio(runs[name], runs["base"], key),
            "at most",
            15,
            _TIMES,
        )
        for name in list(shapes)[1:]
        for what, key in (("time", "solve_seconds"), ("memory", "added_mb"))
    ]
    short, long = (job("prices", nodes=max(1, size.buses // 100) * factor) for factor in (1, 10))
    growth = _ratio(long, short, "seconds")
    return [
        *measures,
        Measure("Ten times the price file: growth in time", growth, "at most", 15, _TIMES),
    ], runs


def _noisy_days(days: int, jobs: int) -> tuple[Row, list[Row]]:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder) / "sweep"
        seeds = f"loads.noise.seed=0..{days - 1}"
        row, _ = run(
            "-m", "edsdp", "sweep", "ieee13-study", "--vary", seeds, "--jobs", jobs, "--out", out
        )
        timing = {"seconds": row["process_seconds"], "days": days, "jobs": jobs}
        return timing, _table(out / "runs.csv")


def _kind_of_cause(cause: str) -> str:
    """The limits that a cause names, without the figures and places that differ from day to day."""
    return ", ".join(sorted(set(re.findall(r"limits(?:\.\w+)+", cause)))) or cause or "none stated"


def days(size: Size) -> Outcome:
    """`edsdp sweep ieee13-study` solves one day for each seed of the load noise, from 0 up, by
    `auto` on two processes, and then again on one. Each time is that of the whole command, with its
    start-up."""
    two, rows = _noisy_days(size.days, 2)
    proved = sorted(float(row["gap"]) for row in rows if row["gap"])
    causes = Counter(
        (row["status"], _kind_of_cause(row["cause"])) for row in rows if not row["cost"]
    )
    two |= {
        "statuses": dict(Counter(row["status"] for row in rows).most_common()),
        "causes": [
            {"status": status, "cause": cause, "days": n}
            for (status, cause), n in causes.most_common()
        ],
        "median_gap": proved[len(proved) // 2] if proved else None,
        "largest_gap": max(proved, default=None),
        "without_bound": sum(bool(row["cost"]) and not row["gap"] for row in rows),
        "unknown_seeds": [
            int(row["loads.noise.seed"]) for row in rows if row["status"] == "unknown"
        ],
    }
    crashed = size.days - sum(row["status"] != "error" for row in rows)
    undecided = sum(row["status"] not in ("optimal", "infeasible") for row in rows)
    one, serial = _noisy_days(size.days, 1)
    changed = sum(first != second for first, second in zip(serial, rows, strict=True))
    return [
        Measure(f"{size.days:,} noisy days: crashed", crashed, "at most", 0, _COUNT),
        Measure(
            f"{size.days:,} noisy days: neither optimal nor infeasible",
            undecided,
            "at most",
            0,
            _COUNT,
        ),
        Measure(
            "Sweep: time on one process over two",
            _ratio(one, two, "seconds"),
            "at least",
            1.6,
            _TIMES,
        ),
        Measure("Sweep: rows that differ between them", changed, "at most", 0, _COUNT),
    ], {"one process": one, "two processes": two}


def scripts(size: Size) -> Outcome:
    """Each public master script is dispatched as it comes, for a day of hourly prices, with
    `from_script: all`, `limits.no_worse` and two added batteries, each of a tenth of the load. The
    IEEE 9500-node, SMART-DS and triplex feeders are those that distopf ships. Two run at a time,
    and the times include reading."""
    chosen = [name for name in (*MASTERS, *SHIPPED) if Path(name).match(size.scripts)]
    paths = {name: shared(f"feeders/{name}") for name in chosen if name in MASTERS}
    if set(chosen) & set(SHIPPED):
        where = "import importlib.util; print(importlib.util.find_spec('distopf').origin)"
        folder = Path(run("-c", where, python=_peer_python())[1].strip()).parent / "cases/dss"
        paths |= {name: str(folder / name) for name in chosen if name in SHIPPED}
    with ThreadPoolExecutor(2) as pool:
        rows = pool.map(lambda path: job("script", path=path), paths.values())
        runs = {}
        for name, row in zip(paths, rows, strict=True):
            # The name of a public feeder's collection is left out.
            label = name.partition("/")[2] if name in MASTERS else name
            runs[label] = row
    without = sum(row["cost"] is None for row in runs.values())
    unproved = sum(row["status"] != "optimal" for row in runs.values())
    return [
        Measure(f"{len(runs)} public scripts: no dispatch", without, "at most", 0, _COUNT),
        Measure(f"{len(runs)} public scripts: not optimal", unproved, "at most", 0, _COUNT),
    ], runs


PARTS: dict[str, Callable[[Size], Outcome]] = {
    part.__name__: part
    for part in (
        gaps,
        methods,
        paper,
        distopf,
        opendss,
        devices,
        fleet,
        negative,
        regulators,
        growth,
        days,
        scripts,
    )
}
