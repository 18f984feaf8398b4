"""The paper's IEEE 13-node study: its scenario, its three runs, and a test of each claim of Section VI."""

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
LIMIT, NO_LIMIT, VARIABLE = "With the limit", "Without the limit", "Variable generator PF"
HOLDS, PARTLY, FAILS, UNTESTED = "holds", "partly", "fails", "not tested"
RANK_ONE = 1e-5
"""A matrix counts as rank one when its second eigenvalue is below this share of its first."""
SLIGHT = 0.01
"""Less than this share of a rating, or of an energy, counts as none."""
TIGHT = 1e-3
"""A power factor (PF) this close to its limit meets it tightly."""
NEAR_UNITY = 0.95
"""A PF of at least this is near one."""
MARKED = 0.1
"""A fall in PF by more than this is marked."""

Runs = Mapping[str, Result]
Finding = tuple[str, str]
"""A verdict, and the figures behind it."""
_UNLIMITED = UNTESTED, "This run has no PF limit."
_IDLE = UNTESTED, "The generators never run."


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
    """The IEEE 13-node study. The load shapes follow the clock, whatever slots `price_file` has."""
    no_limit = str(pf_limit).lower() in ("none", "null")  # Papermill passes these on as text.
    changes: dict[str, Any] = {
        "limits.pcc_pf_min": None if no_limit else pf_limit,
        "generators.*.pf_min": generator_pf,
        "generators.*.cost_per_mwh": generator_cost,
        "loads.noise": {"std": noise, "seed": seed},
        "source.sequence": sequence,
    }
    if price_file:
        shapes = edsdp.load_scenario(EXAMPLE).loads
        choice = {"file": price_file, "node": price_node, "date": price_date}
        changes["prices"] = {key: str(value) for key, value in choice.items() if value}
        changes["loads.profile"] = {"daily": shapes.profile}
        changes["loads.by_bus"] = {bus: {"daily": shape} for bus, shape in shapes.by_bus.items()}
        if not price_node:
            with suppress(
                edsdp.InputError
            ):  # The file has no such node, or a fault that is reported below.
                return edsdp.load_scenario(EXAMPLE, changes | {"prices.node": MINNEAPOLIS})
    elif price_node or price_date:
        raise edsdp.InputError(
            "price_node and price_date choose from a price file. Give price_file too."
        )
    return edsdp.load_scenario(EXAMPLE, changes)


def dispatched(result: edsdp.Result, run: str = "") -> edsdp.Result:
    """The result if it has a dispatch, or else :class:`NoDispatch` with the `run`, the cause and cures."""
    if result.cost is None:
        verdict = f"These parameters leave no dispatch (status {result.status})."
        cures = [f"One cure: {easing.description}" for easing in result.easings]
        raise NoDispatch(
            "\n".join([f"{run}: {verdict}" if run else verdict, *result.notes, *cures])
        )
    return result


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
    """The paper's runs: as given, with no PF limit, and with generators free from `variable_pf` to 1."""
    cases = three_cases(scenario, variable_pf)
    return {
        name: dispatched(edsdp.solve(case, method, solver), name) for name, case in cases.items()
    }


def listed(items: Iterable[str]) -> str:
    """The items as ``a, b and c``."""
    *most, last = list(items) or ["none"]
    return f"{', '.join(most)} and {last}" if most else last


def hours(scenario: Scenario, slots: Iterable[bool]) -> str:
    """The slots for which `slots` is true, in words such as ``09:00 to 22:00``."""
    spans = np.flatnonzero(np.diff([0, *slots, 0])).reshape(-1, 2)
    end = clock_text(scenario.clock.begins[-1] + scenario.slot_minutes).replace("00:00", "24:00")
    edges = [label[-5:] for label in scenario.slot_labels] + [end]
    return listed([f"{edges[first]} to {edges[last]}" for first, last in spans] or ["no slot"])


def power(result: Result, kind: str, bus: str | None = None) -> np.ndarray:
    """Real power into the feeder from all devices of a kind, or those at one bus, in kW for each slot."""
    rows = result.dispatch
    rows = rows[(rows.kind == kind) & (bus is None or rows.bus == bus)]
    return np.bincount(rows.slot - 1, rows.p_kw, len(result.slots))


def rating(scenario: Scenario) -> np.ndarray:
    """What all generators could give, in kW for each slot."""
    return np.sum(
        [scenario.series(unit.p_max_kw) * len(unit.phases) for unit in scenario.generators], axis=0
    )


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


def _verdict(share: float, enough: float = 1.0) -> str:
    """A claim holds if it is true throughout, and partly if it is true more often than not."""
    return HOLDS if share >= enough else PARTLY if share > 0.5 else FAILS


def _overlap(first: np.ndarray, second: np.ndarray) -> float:
    """Of the slots in either set, the share that is in both."""
    return float((first == second)[first | second].mean()) if (first | second).any() else 1.0


def _rank_one(runs: Runs) -> Finding:
    """Whether the matrix of every slot of every run has rank one."""
    ratios = np.concatenate(
        [run.slots.eigenvalue_ratio.to_numpy(dtype=float) for run in runs.values()]
    )
    if np.isnan(ratios).any():
        return UNTESTED, "This method does not solve for the matrices."
    low = ratios < RANK_ONE
    found = f"{low.sum()} of {low.size} slots do. The worst eigenvalue ratio is {ratios.max():.1g}."
    return HOLDS if low.all() else FAILS, found


def _optimal(runs: Runs) -> Finding:
    """Whether the relaxation proves every run optimal. An open gap leaves that unproved, not false."""
    if all(run.method == "auto" for run in runs.values()):
        return UNTESTED, "This method does not solve the plain relaxation."
    proved = [run.status == "optimal" for run in runs.values()]
    gaps = [run.gap for run in runs.values() if run.gap is not None]
    largest = f" The largest gap is {100 * max(gaps):.2g}%." if len(gaps) == len(runs) else ""
    return HOLDS if all(
        proved
    ) else "not proved", f"Proved in {sum(proved)} of {len(runs)} runs.{largest}"


def _run_when_dear(runs: Runs) -> Finding:
    """Whether the generators run in just those slots in which they are cheaper than the grid."""
    on, high = running(runs[LIMIT]), dear(runs[LIMIT].scenario)
    found = f"They run in {(on & high).sum()} of {high.sum()} such slots, and in {(on & ~high).sum()} others."
    return _verdict(_overlap(on, high)), found


def _running_hours(runs: Runs) -> Finding:
    """Whether the generators run in just the hours that the paper gives."""
    day, on = runs[LIMIT].scenario, running(runs[LIMIT])
    return _verdict(
        _overlap(on, day.window("08:00", "23:00") > 0.5)
    ), f"Their hours are {hours(day, on)}."


def _peak_shaved(runs: Runs) -> Finding:
    """Whether the peak drawn from the grid is below the peak of all that is supplied."""
    grid = power(runs[LIMIT], "pcc")
    total = (grid + power(runs[LIMIT], "generator")).max()
    found = (
        f"The grid's peak is {grid.max():,.0f} kW. That of demand and losses is {total:,.0f} kW."
    )
    return HOLDS if grid.max() < (1 - SLIGHT) * total else FAILS, found


def _held_back(runs: Runs) -> Finding:
    """Whether the generators give less with the PF limit than without it, in each slot that they run."""
    run, on = runs[LIMIT], running(runs[LIMIT])
    if run.scenario.limits.pcc_pf_min is None or not on.any():
        return _UNLIMITED if run.scenario.limits.pcc_pf_min is None else _IDLE
    held, free = power(run, "generator")[on], power(runs[NO_LIMIT], "generator")[on]
    most = rating(run.scenario)[on]
    used, wanted = held.sum() / most.sum(), free.sum() / most.sum()
    found = (
        f"They give {used:.0%} of their rating while they run, and {wanted:.0%} without the limit."
    )
    return _verdict((held < free - SLIGHT * most).mean()), found


def _limit_tight(runs: Runs) -> Finding:
    """Whether each phase is at its PF limit in each slot that the generators run."""
    run, on = runs[LIMIT], running(runs[LIMIT])
    if run.scenario.limits.pcc_pf_min is None or not on.any():
        return _UNLIMITED if run.scenario.limits.pcc_pf_min is None else _IDLE
    tight = at_pf_limit(run)[on]
    counts = listed(f"{count} on phase {phase}" for phase, count in tight.sum().items())
    return _verdict(tight.to_numpy().mean()), f"Of {on.sum()} such slots, it is met in {counts}."


def _draws(name: str, start: str, end: str, runs: Runs) -> Finding:
    """Whether the elastic loads at the bus of the one named take all their energy from `start` to `end`."""
    day = runs[LIMIT].scenario
    bus = next(load.bus for load in day.elastic_loads if load.name == name)
    demand = -power(runs[LIMIT], "elastic_load", bus)
    share = float(demand @ day.window(start, end) / demand.sum())
    when = hours(day, demand > SLIGHT * demand.max())
    return _verdict(
        share, 1 - SLIGHT
    ), f"{abs(share):.0%} of the energy does. The hours are {when}."


def _majority(runs: Runs) -> Finding:
    """Whether, with no PF limit, the generators supply more than half of the energy while they run."""
    run, on = runs[NO_LIMIT], running(runs[NO_LIMIT])
    if not on.any():
        return _IDLE
    own, grid = power(run, "generator"), power(run, "pcc")
    share, overall = own[on].sum() / (own + grid)[on].sum(), own.sum() / (own + grid).sum()
    found = f"They supply {share:.0%} of the energy while they run, and {overall:.0%} in all."
    return HOLDS if share > 0.5 else FAILS, found


def _pf_drops(runs: Runs) -> Finding:
    """Whether the least size of the PF is markedly lower without the limit."""
    if runs[LIMIT].scenario.limits.pcc_pf_min is None:
        return _UNLIMITED
    limited, lowest = (
        substation_power_factor(runs[name]).abs().min().min() for name in (LIMIT, NO_LIMIT)
    )
    found = f"Its least size is {lowest:.2f}, against {limited:.2f} with the limit."
    return HOLDS if lowest < limited - MARKED else FAILS, found


def _near_unity(runs: Runs) -> Finding:
    """Whether the PF is near one in most phase-slots, or partly: in most of those in which power flows."""
    factors = substation_power_factor(runs[VARIABLE]).to_numpy()
    near, idle = (factors >= NEAR_UNITY).sum(), np.isnan(factors).sum()
    found = f"At least {NEAR_UNITY} in {near} of {factors.size} phase-slots; no flow in {idle}."
    return HOLDS if near > factors.size / 2 else PARTLY if near > (
        factors.size - idle
    ) / 2 else FAILS, found


CLAIMS: dict[str, Callable[[Runs], Finding]] = {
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
    """A row for each claim, with its ``verdict`` and what was ``found``, from :func:`three_runs`."""
    rows = [(claim, *test(runs)) for claim, test in CLAIMS.items()]
    return pd.DataFrame(rows, columns=["claim", "verdict", "found"])
