"""The claims of the paper's section VI, each tested on the three runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from edsdp.plot.tables import substation_power_factor
from edsdp.results.result import Result
from edsdp.study import measures
from edsdp.study.inputs import LIMIT, NO_LIMIT, VARIABLE, NoDispatch, solve
from edsdp.study.measures import SLIGHT, dear, hours, power, rating, running

Runs = Mapping[str, Result]
Finding = tuple[str, str]
"""A verdict, and the figures behind it."""

HOLDS, PARTLY, FAILS, UNTESTED = "holds", "partly", "fails", "not tested"
_NO_LIMIT = UNTESTED, "This run has no PF limit."
_IDLE = UNTESTED, "The generators never run."


def _verdict(share: float, enough: float = 1.0) -> str:
    """A claim holds if it is true throughout, and partly if it is true more often than not."""
    return HOLDS if share >= enough else PARTLY if share > 0.5 else FAILS


def _rank_one(runs: Runs) -> Finding:
    ratios = np.concatenate([run.slots.eigenvalue_ratio.to_numpy(dtype=float) for run in runs.values()])
    if np.isnan(ratios).any():
        return UNTESTED, "This method does not solve for the matrices."
    low = ratios < measures.RANK_ONE
    found = f"{low.sum()} of {low.size} slots do. The worst eigenvalue ratio is {ratios.max():.1g}."
    return HOLDS if low.all() else FAILS, found


def _optimal(runs: Runs) -> Finding:
    if runs[LIMIT].method == "auto":
        return UNTESTED, "This method does not solve the plain relaxation."
    proved = [run.status == "optimal" for run in runs.values()]
    gaps = [run.gap for run in runs.values() if run.gap is not None]
    largest = f" The largest gap is {100 * max(gaps):.2g}%." if len(gaps) == len(runs) else ""
    # A gap that stays open leaves the claim unproved, not false.
    return HOLDS if all(proved) else "not proved", f"Proved in {sum(proved)} of {len(runs)} runs.{largest}"


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    return float((first == second)[first | second].mean()) if (first | second).any() else 1.0


def _run_when_dear(runs: Runs) -> Finding:
    run = runs[LIMIT]
    on, high = running(run), dear(run.scenario)
    found = f"They run in {(on & high).sum()} of {high.sum()} such slots, and in {(on & ~high).sum()} others."
    return _verdict(_overlap(on, high)), found


def _running_hours(runs: Runs) -> Finding:
    run = runs[LIMIT]
    stated = run.scenario.window("08:00", "23:00") > 0.5
    return _verdict(_overlap(running(run), stated)), f"Their hours are {hours(run.scenario, running(run))}."


def _peak_shaved(runs: Runs) -> Finding:
    grid = power(runs[LIMIT], "pcc")
    total = (grid + power(runs[LIMIT], "generator")).max()
    found = f"The grid's peak is {grid.max():,.0f} kW. That of demand and losses is {total:,.0f} kW."
    return HOLDS if grid.max() < (1 - SLIGHT) * total else FAILS, found


def _held_back(runs: Runs) -> Finding:
    run, on = runs[LIMIT], running(runs[LIMIT])
    if run.scenario.limits.pcc_pf_min is None:
        return _NO_LIMIT
    if not on.any():
        return _IDLE
    held, free = power(run, "generator")[on], power(runs[NO_LIMIT], "generator")[on]
    most = rating(run.scenario)[on]
    used, wanted = held.sum() / most.sum(), free.sum() / most.sum()
    found = f"They give {used:.0%} of their rating while they run, and {wanted:.0%} without the limit."
    return _verdict((held < free - SLIGHT * most).mean()), found


def _limit_tight(runs: Runs) -> Finding:
    run, on = runs[LIMIT], running(runs[LIMIT])
    if run.scenario.limits.pcc_pf_min is None:
        return _NO_LIMIT
    if not on.any():
        return _IDLE
    tight = measures.at_pf_limit(run)[on]
    counts = measures.listed(f"{count} on phase {phase}" for phase, count in tight.sum().items())
    return _verdict(tight.to_numpy().mean()), f"Of {on.sum()} such slots, it is met in {counts}."


def _drawn_within(name: str, start: str, end: str) -> Callable[[Runs], Finding]:
    """A test of when the elastic loads draw, at the bus of the one named."""

    def test(runs: Runs) -> Finding:
        run = runs[LIMIT]
        bus = next(load.bus for load in run.scenario.elastic_loads if load.name == name)
        demand = -power(run, "elastic_load", bus)
        share = float(demand @ run.scenario.window(start, end) / demand.sum())
        when = hours(run.scenario, measures.drawing(run, bus))
        return _verdict(share, 1 - SLIGHT), f"{abs(share):.0%} of the energy does. The hours are {when}."

    return test


def _majority(runs: Runs) -> Finding:
    run, on = runs[NO_LIMIT], running(runs[NO_LIMIT])
    if not on.any():
        return _IDLE
    own, grid = power(run, "generator"), power(run, "pcc")
    share, overall = own[on].sum() / (own + grid)[on].sum(), own.sum() / (own + grid).sum()
    found = f"They supply {share:.0%} of the energy while they run, and {overall:.0%} in all."
    return HOLDS if share > 0.5 else FAILS, found


def _pf_drops(runs: Runs) -> Finding:
    if runs[LIMIT].scenario.limits.pcc_pf_min is None:
        return _NO_LIMIT
    held, free = (substation_power_factor(runs[name]) for name in (LIMIT, NO_LIMIT))
    lowest, limited = free.abs().min().min(), held.abs().min().min()
    found = f"Its least size is {lowest:.2f}, against {limited:.2f} with the limit."
    return HOLDS if lowest < limited - measures.MARKED else FAILS, found


def _near_unity(runs: Runs) -> Finding:
    factors = substation_power_factor(runs[VARIABLE]).to_numpy()
    near, idle = (factors >= measures.NEAR_UNITY).sum(), np.isnan(factors).sum()
    found = f"At least {measures.NEAR_UNITY} in {near} of {factors.size} phase-slots; no flow in {idle}."
    return HOLDS if near > factors.size / 2 else PARTLY if near > (factors.size - idle) / 2 else FAILS, found


_CLAIMS: dict[str, Callable[[Runs], Finding]] = {
    "Every matrix has rank one": _rank_one,
    "The relaxation attains the global optimum": _optimal,
    "Generators run while the price is above their cost": _run_when_dear,
    "Generators run from 08:00 to 23:00": _running_hours,
    "Generators shave the peak": _peak_shaved,
    "The PF limit holds generators below their maximum": _held_back,
    "The PF limit is met tightly while generators run": _limit_tight,
    "Vehicles charge from 02:00 to 05:00": _drawn_within("phev1", "02:00", "05:00"),
    "Node 9 takes its elastic energy from 08:00 to 09:00": _drawn_within("process1", "08:00", "09:00"),
    "Without the limit, generators supply most of the power": _majority,
    "Without the limit, the PF drops markedly": _pf_drops,
    "With variable generator PF, the PF is mostly near one": _near_unity,
}


def verdicts(runs: Runs) -> pd.DataFrame:
    """A row for each claim, with its ``verdict`` and what was ``found``, from :func:`three_runs`."""
    rows = [(claim, *test(runs)) for claim, test in _CLAIMS.items()]
    return pd.DataFrame(rows, columns=["claim", "verdict", "found"])


def verdicts_without_noise(runs: Runs, method: str, solver: str | None) -> list[str]:
    """Each claim's verdict when the same runs are solved with no load noise."""
    calm = {name: run.scenario.replace({"loads.noise": None}) for name, run in runs.items()}
    try:
        return list(verdicts({name: solve(calm[name], method, solver) for name in runs}).verdict)
    except NoDispatch:
        return ["no dispatch"] * len(_CLAIMS)
