"""Timed work, each piece in a fresh process: ``python -m benchmarks.jobs NAME JSON``."""

from __future__ import annotations

import json
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

import edsdp
from benchmarks import first_try, generated
from benchmarks.measure import ROOT, Row, megabytes
from edsdp.scenario import Scenario


def _peak_mb() -> float:
    return megabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)


def _timed(read: Callable[[], Scenario], method: str) -> Row:
    """Read and solve once.

    A tiny solve comes first, so that imports count in neither time nor growth.
    """
    tiny = {
        "feeder": generated.feeder(2),
        "prices": [40.0],
        "generators": [
            {"name": "unit", "bus": "b2", "phases": "a", "p_max_kw": 50, "cost_per_mwh": 30}
        ],
    }
    edsdp.solve(Scenario.model_validate(tiny), method)
    before = _peak_mb()
    start = time.perf_counter()
    scenario = read()
    middle = time.perf_counter()
    result = edsdp.solve(scenario, method)
    end = time.perf_counter()
    return {
        "seconds": end - start,
        "solve_seconds": end - middle,
        "added_mb": _peak_mb() - before,
        "stages": dict(result.times),
        "nodes": len(result.voltages) // scenario.slot_count or None,
        "slots": scenario.slot_count,
        "devices": len(scenario.devices),
        "generators": len(scenario.generators),
        "elastic_loads": len(scenario.elastic_loads),
        "status": result.status,
        "cost": result.cost,
        "gap": result.gap,
        "relaxation_value": result.details.get("relaxation_value"),
        "relaxation_status": result.details.get("relaxation_status"),
        "verified": result.status == "infeasible" and edsdp.verify(result).ok,
    }


def _read(path: str, slots: int | None) -> Scenario:
    """A scenario file, or only its first few slots."""
    scenario = edsdp.load_scenario(path)
    if slots is None:
        return scenario
    loads = {
        "profile": scenario.series(scenario.loads.profile or 1.0)[:slots],
        "by_bus": {
            bus: scenario.series(shape)[:slots] for bus, shape in scenario.loads.by_bus.items()
        },
    }
    return scenario.replace(
        {"prices": scenario.prices[:slots], "loads": loads, "elastic_loads": []}
    )


def case(path: str, method: str = "auto", slots: int | None = None) -> Row:
    """A scenario file, by one of the methods of `edsdp.solve`."""
    return _timed(lambda: _read(path, slots), method)


def paper_case(path: str, slots: int | None = None) -> Row:
    """A scenario file by the paper's (P3), and the point that it recovers checked by (P2)."""
    from edsdp import paper  # It loads cvxpy, which must not count in the memory of other jobs.

    scenario = _read(path, slots)
    start = time.perf_counter()
    system = paper.System(scenario)
    solution = paper.p3(system)
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "slots": scenario.slot_count,
        "value": solution.value,
        "is_rank_one": solution.is_rank_one,
        "eigenvalue_ratio": solution.eigenvalue_ratios.max(),
        "violation": max(paper.p2(system, solution.v, solution.kva)[1].values()),
    }


def grown(buses: int, days: int) -> Row:
    """The generated feeder."""
    return _timed(lambda: generated.scenario(buses, days), "auto")


def script(path: str) -> Row:
    """A stranger's first try on a script."""
    return _timed(lambda: first_try.scenario(path), "auto")


def prices(nodes: int) -> Row:
    """Read one node's day from a year of hourly prices at several nodes.

    A first reading does the imports.
    """
    hours = [f"{datetime(2025, 1, 1) + timedelta(hours=k):%Y-%m-%dT%H:%M}Z" for k in range(8760)]
    rows = [
        f"{hour},N{node},{20 + k % 24}.5" for k, hour in enumerate(hours) for node in range(nodes)
    ]
    feeder = json.dumps(str(ROOT / "data/ieee13-study/feeder.dss"))
    with tempfile.TemporaryDirectory() as folder:
        for name, count in (("first", 8760), ("year", len(rows))):
            Path(folder, f"{name}.csv").write_text("\n".join(["time,node,price", *rows[:count]]))
            keys = f"feeder: {feeder}\nprices: {{file: {name}.csv, node: N0, date: 2025-01-02}}"
            (path := Path(folder, "day.yaml")).write_text(keys)
            start = time.perf_counter()
            edsdp.load_scenario(path)
        return {"seconds": time.perf_counter() - start}


if __name__ == "__main__":
    work: dict[str, Callable[..., Row]] = {
        each.__name__: each for each in (case, paper_case, grown, script, prices)
    }
    print(json.dumps(work[sys.argv[1]](**json.loads(sys.argv[2]))))
