"""The paper's IEEE 13-node study: its scenario, its three runs, and a test of each claim.

The claims are those of its Section VI. PF stands for power factor.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import edsdp
from edsdp import Result, Scenario
from edsdp.plot.horizon import substation_power_factor
from edsdp.scenario.clock import clock_text

__all__ = ["scenario", "three_runs", "verdicts"]

EXAMPLE = "ieee13-study"
MINNEAPOLIS = "MINN.HUB"
"""The node of MISO's price files that stands for the paper's "Minneapolis area"."""

# The names of the three runs.
LIMIT = "With the limit"
NO_LIMIT = "Without the limit"
VARIABLE = "Variable generator PF"

# The verdicts on a claim.
HOLDS = "holds"
PARTLY = "partly"
FAILS = "fails"
UNPROVED = "not proved"
UNTESTED = "not tested"

RANK_ONE = 1e-5
"""A matrix counts as rank one when its second eigenvalue is below this share of its first."""
SLIGHT = 0.01
"""Less than this share of a rating, or of an energy, counts as none."""
TIGHT = 1e-3
"""A PF this close to its limit meets it tightly."""
NEAR_UNITY = 0.95
"""A PF of at least this is near one."""
MARKED = 0.1
"""A fall in PF by more than this is marked."""

Runs = Mapping[str, Result]
ClaimVerdict = tuple[str, str]
"""A verdict, and the figures behind it."""
_UNLIMITED = (UNTESTED, "This run has no PF limit.")
_IDLE = (UNTESTED, "The generators never run.")


# The scenario and its runs.


class NoDispatch(RuntimeError):
    """The parameters leave no dispatch to show."""

    def _render_traceback_(self) -> list[str]:
        """In a notebook, show the message alone."""
        return [str(self)]


def scenario(
    *,
    pf_limit: float | None = 0.8,
    generator_pf: float = 1.0,
    generator_cost: float = 30.0,
    seed: int = 0,
    noise: float = 0.1,
    price_file: str | None = None,
    price_node: str | None = None,
    price_date: str | None = None,
    sequence: str = "acb",
) -> edsdp.Scenario:
    """The IEEE 13-node study. Its load shapes follow the clock, whatever slots the prices have."""
    no_limit = str(pf_limit).lower() in ("none", "null")  # Papermill passes these on as text.
    changes: dict[str, Any] = {
        "limits.pcc_pf_min": None if no_limit else pf_limit,
        "generators.*.pf_min": generator_pf,
        "generators.*.cost_per_mwh": generator_cost,
        "loads.noise": {"std": noise, "seed": seed},
        "source.sequence": sequence,
    }
    if price_file:
        loads = edsdp.load_scenario(EXAMPLE).loads
        choice = {"file": price_file, "node": price_node, "date": price_date}
        changes["prices"] = {key: str(value) for key, value in choice.items() if value}
        changes["loads.profile"] = {"daily": loads.profile}
        changes["loads.by_bus"] = {bus: {"daily": shape} for bus, shape in loads.by_bus.items()}
        if not price_node:
            # This fails if the file has no such node, or has a fault that is reported below.
            with suppress(edsdp.InputError):
                return edsdp.load_scenario(EXAMPLE, changes | {"prices.node": MINNEAPOLIS})
    elif price_node or price_date:
        raise edsdp.InputError(
            "price_node and price_date choose from a price file. Give price_file too."
        )
    return edsdp.load_scenario(EXAMPLE, changes)


def dispatched(result: edsdp.Result, run: str = "") -> edsdp.Result:
    """The result, if it has a dispatch. Else :class:`NoDispatch` names the run, cause and cures."""
    if result.cost is not None:
        return result
    headline = f"These parameters leave no dispatch (status {result.status})."
    if run:
        headline = f"{run}: {headline}"
    cures = [f"One cure: {easing.description}" for easing in result.easings]
    raise NoDispatch("\n".join([headline, *result.notes, *cures]))


def solve(
    scenario: edsdp.Scenario, method: str = "sdp", solver: str | None = None, **options: Any
) -> edsdp.Result:
    """Solve, by the paper's relaxation unless told otherwise, and insist on a dispatch."""
    return dispatched(edsdp.solve(scenario, method, solver, **options))


def three_cases(scenario: edsdp.Scenario, variable_pf: float = 0.5) -> dict[str, edsdp.Scenario]:
    """The scenario of each of :func:`three_runs`, by the run's name."""
    return {
        LIMIT: scenario,
        NO_LIMIT: scenario.replace({"limits.pcc_pf_min": None}),
        VARIABLE: scenario.replace({"generators.*.pf_min": variable_pf}),
    }


def three_runs(
    scenario: edsdp.Scenario,
    variable_pf: float = 0.5,
    method: str = "sdp",
    solver: str | None = None,
) -> dict[str, edsdp.Result]:
    """The paper's three runs, by name.

    They are the scenario as given, with no PF limit, and with the generators' PF free from
    `variable_pf` to 1.
    """
    cases = three_cases(scenario, variable_pf)
    return {
        name: dispatched(edsdp.solve(case, method, solver), name) for name, case in cases.items()
    }


# What the claims measure, and how it is put in words.


def listed(items: Iterable[str]) -> str:
    """The items as ``a, b and c``."""
    *most, last = list(items) or ["none"]
    return f"{', '.join(most)} and {last}" if most else last


def hours(scenario: Scenario, slots: Iterable[bool]) -> str:
    """The slots for which `slots` is true, in words such as ``09:00 to 22:00``."""
    starts = [label[-len("00:00") :] for label in scenario.slot_labels]
    end = clock_text(scenario.clock.begins[-1] + scenario.slot_minutes).replace("00:00", "24:00")
    edges = [*starts, end]
    # A span opens at an edge where `slots` turns true, and closes where it turns false again.
    spans = np.flatnonzero(np.diff([0, *slots, 0])).reshape(-1, 2)
    if not len(spans):
        return "no slot"
    return listed(f"{edges[opens]} to {edges[closes]}" for opens, closes in spans)


def power(result: Result, kind: str, bus: str | None = None) -> np.ndarray:
    """The kW into the feeder in each slot, from all devices of a kind or from those at one bus."""
    rows = result.dispatch[result.dispatch.kind == kind]
    if bus is not None:
        rows = rows[rows.bus == bus]
    return np.bincount(rows.slot - 1, weights=rows.p_kw, minlength=len(result.slots))


def rating(scenario: Scenario) -> np.ndarray:
    """What all generators could give, in kW for each slot."""
    ratings = [scenario.series(unit.p_max_kw) * len(unit.phases) for unit in scenario.generators]
    return np.sum(ratings, axis=0)


def dear(scenario: Scenario) -> np.ndarray:
    """The slots in which the grid's price is above the cheapest generator's cost."""
    costs = [scenario.series(unit.cost_per_mwh) for unit in scenario.generators]
    return scenario.series(scenario.prices) > np.min(costs, axis=0)


def running(result: Result) -> np.ndarray:
    """The slots in which the generators run."""
    return power(result, "generator") > SLIGHT * rating(result.scenario)


def at_pf_limit(result: Result) -> pd.DataFrame:
    """Whether each phase of the substation is at its PF limit, in each slot."""
    limit = result.scenario.limits.pcc_pf_min
    floor = result.scenario.series(np.nan if limit is None else limit)
    return substation_power_factor(result).sub(floor, axis=0).abs() <= TIGHT


# The claims.


def _verdict(share: float, enough: float = 1.0) -> str:
    """A claim holds if it is true throughout, and partly if it is true more often than not."""
    if share >= enough:
        return HOLDS
    return PARTLY if share > 0.5 else FAILS


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Of the slots in either set, the share that is in both."""
    in_either = first | second
    if not in_either.any():
        return 1.0
    return float((first & second)[in_either].mean())


def _has_pf_limit(runs: Runs) -> bool:
    """Whether the run that should have a PF limit has one."""
    return runs[LIMIT].scenario.limits.pcc_pf_min is not None


def _rank_one(runs: Runs) -> ClaimVerdict:
    """Whether the matrix of every slot of every run has rank one."""
    by_run = [run.slots.eigenvalue_ratio.to_numpy(dtype=float) for run in runs.values()]
    ratios = np.concatenate(by_run)
    if np.isnan(ratios).any():
        return UNTESTED, "This method does not solve for the matrices."
    is_rank_one = ratios < RANK_ONE
    verdict = HOLDS if is_rank_one.all() else FAILS
    figures = (
        f"{is_rank_one.sum()} of {is_rank_one.size} slots do. "
        f"The worst eigenvalue ratio is {ratios.max():.1g}."
    )
    return verdict, figures


def _optimal(runs: Runs) -> ClaimVerdict:
    """Whether the relaxation proves every run optimal. An open gap is not a disproof."""
    if all(run.method == "auto" for run in runs.values()):
        return UNTESTED, "This method does not solve the plain relaxation."
    proved = [run.status == "optimal" for run in runs.values()]
    verdict = HOLDS if all(proved) else UNPROVED
    figures = f"Proved in {sum(proved)} of {len(runs)} runs."
    gaps = [run.gap for run in runs.values() if run.gap is not None]
    if len(gaps) == len(runs):
        figures += f" The largest gap is {100 * max(gaps):.2g}%."
    return verdict, figures


def _run_when_dear(runs: Runs) -> ClaimVerdict:
    """Whether the generators run in just those slots in which they are cheaper than the grid."""
    is_running = running(runs[LIMIT])
    is_dear = dear(runs[LIMIT].scenario)
    figures = (
        f"They run in {(is_running & is_dear).sum()} of {is_dear.sum()} such slots, "
        f"and in {(is_running & ~is_dear).sum()} others."
    )
    return _verdict(_overlap(is_running, is_dear)), figures


def _running_hours(runs: Runs) -> ClaimVerdict:
    """Whether the generators run in just the hours that the paper gives."""
    day = runs[LIMIT].scenario
    is_running = running(runs[LIMIT])
    in_papers_hours = day.window("08:00", "23:00") > 0.5
    figures = f"Their hours are {hours(day, is_running)}."
    return _verdict(_overlap(is_running, in_papers_hours)), figures


def _peak_shaved(runs: Runs) -> ClaimVerdict:
    """Whether the peak drawn from the grid is below the peak of all that is supplied."""
    from_grid = power(runs[LIMIT], "pcc")
    grid_peak = from_grid.max()
    total_peak = (from_grid + power(runs[LIMIT], "generator")).max()
    verdict = HOLDS if grid_peak < (1 - SLIGHT) * total_peak else FAILS
    figures = (
        f"The grid's peak is {grid_peak:,.0f} kW. "
        f"That of demand and losses is {total_peak:,.0f} kW."
    )
    return verdict, figures


def _held_back(runs: Runs) -> ClaimVerdict:
    """Whether the generators give less with the PF limit than without, whenever they run."""
    if not _has_pf_limit(runs):
        return _UNLIMITED
    is_running = running(runs[LIMIT])
    if not is_running.any():
        return _IDLE
    limited = power(runs[LIMIT], "generator")[is_running]
    unlimited = power(runs[NO_LIMIT], "generator")[is_running]
    rated = rating(runs[LIMIT].scenario)[is_running]
    is_held_back = limited < unlimited - SLIGHT * rated
    figures = (
        f"They give {limited.sum() / rated.sum():.0%} of their rating while they run, "
        f"and {unlimited.sum() / rated.sum():.0%} without the limit."
    )
    return _verdict(is_held_back.mean()), figures


def _limit_tight(runs: Runs) -> ClaimVerdict:
    """Whether each phase is at its PF limit in each slot that the generators run."""
    if not _has_pf_limit(runs):
        return _UNLIMITED
    is_running = running(runs[LIMIT])
    if not is_running.any():
        return _IDLE
    is_tight = at_pf_limit(runs[LIMIT])[is_running]
    counts = listed(f"{count} on phase {phase}" for phase, count in is_tight.sum().items())
    figures = f"Of {is_running.sum()} such slots, it is met in {counts}."
    return _verdict(is_tight.to_numpy().mean()), figures


def _draws(name: str, start: str, end: str, runs: Runs) -> ClaimVerdict:
    """Whether the elastic loads at the named one's bus take all their energy in these hours."""
    day = runs[LIMIT].scenario
    bus = next(load.bus for load in day.elastic_loads if load.name == name)
    demand = -power(runs[LIMIT], "elastic_load", bus)
    share = float(demand @ day.window(start, end) / demand.sum())
    when = hours(day, demand > SLIGHT * demand.max())
    figures = f"{abs(share):.0%} of the energy does. The hours are {when}."
    return _verdict(share, enough=1 - SLIGHT), figures


def _majority(runs: Runs) -> ClaimVerdict:
    """Whether, with no PF limit, the generators supply over half of the energy while they run."""
    run = runs[NO_LIMIT]
    is_running = running(run)
    if not is_running.any():
        return _IDLE
    generated = power(run, "generator")
    supplied = generated + power(run, "pcc")
    share = generated[is_running].sum() / supplied[is_running].sum()
    overall = generated.sum() / supplied.sum()
    verdict = HOLDS if share > 0.5 else FAILS
    figures = f"They supply {share:.0%} of the energy while they run, and {overall:.0%} in all."
    return verdict, figures


def _pf_drops(runs: Runs) -> ClaimVerdict:
    """Whether the least size of the PF is markedly lower without the limit."""
    if not _has_pf_limit(runs):
        return _UNLIMITED
    limited = substation_power_factor(runs[LIMIT]).abs().min().min()
    unlimited = substation_power_factor(runs[NO_LIMIT]).abs().min().min()
    verdict = HOLDS if unlimited < limited - MARKED else FAILS
    figures = f"Its least size is {unlimited:.2f}, against {limited:.2f} with the limit."
    return verdict, figures


def _near_unity(runs: Runs) -> ClaimVerdict:
    """Whether the PF is near one in most phase-slots, or partly: in most of those with a flow."""
    factors = substation_power_factor(runs[VARIABLE]).to_numpy()
    near_unity = (factors >= NEAR_UNITY).sum()
    no_flow = np.isnan(factors).sum()
    if near_unity > factors.size / 2:
        verdict = HOLDS
    elif near_unity > (factors.size - no_flow) / 2:
        verdict = PARTLY
    else:
        verdict = FAILS
    figures = (
        f"At least {NEAR_UNITY} in {near_unity} of {factors.size} phase-slots; "
        f"no flow in {no_flow}."
    )
    return verdict, figures


CLAIMS: dict[str, Callable[[Runs], ClaimVerdict]] = {
    "Every matrix has rank one": _rank_one,
    "The relaxation attains the global optimum": _optimal,
    "Generators run while the price is above their cost": _run_when_dear,
    "Generators run from 08:00 to 23:00": _running_hours,
    "Generators shave the peak": _peak_shaved,
    "The PF limit holds generators below their maximum": _held_back,
    "The PF limit is met tightly while generators run": _limit_tight,
    "Vehicles charge from 02:00 to 05:00": partial(_draws, "phev1", "02:00", "05:00"),
    "Node 9 takes its elastic energy from 08:00 to 09:00": partial(
        _draws, "process1", "08:00", "09:00"
    ),
    "Without the limit, generators supply most of the power": _majority,
    "Without the limit, the PF drops markedly": _pf_drops,
    "With variable generator PF, the PF is mostly near one": _near_unity,
}


def verdicts(runs: Runs) -> pd.DataFrame:
    """A row for each claim, with its ``verdict`` and what was ``found`` in :func:`three_runs`."""
    rows = [(claim, *test(runs)) for claim, test in CLAIMS.items()]
    return pd.DataFrame(rows, columns=["claim", "verdict", "found"])
