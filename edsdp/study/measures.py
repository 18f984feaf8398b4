"""What the study's pages and claims measure in a run."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from edsdp.plot.tables import substation_power_factor
from edsdp.results.result import Result
from edsdp.scenario import Scenario
from edsdp.scenario.clock import clock_text

RANK_ONE = 1e-5
"""A matrix counts as rank one when its second eigenvalue is below this share of its first."""
SLIGHT = 0.01
"""Less than this share of a rating, or of an energy, counts as none."""
TIGHT = 1e-3
"""A power factor this close to its limit meets it tightly."""
NEAR_UNITY = 0.95
MARKED = 0.1
"""A fall in power factor by more than this is marked."""


def listed(items: Iterable[str]) -> str:
    *most, last = list(items) or ["none"]
    return f"{', '.join(most)} and {last}" if most else last


def hours(scenario: Scenario, slots: ArrayLike) -> str:
    """The slots for which `slots` is true, in words such as ``09:00 to 22:00``."""
    changes = np.flatnonzero(np.diff(np.r_[0, np.asarray(slots, dtype=int), 0]))
    end = clock_text(scenario.clock.begins[-1] + scenario.slot_minutes).replace("00:00", "24:00")
    edges = [label[-5:] for label in scenario.slot_labels] + [end]
    spans = [f"{edges[first]} to {edges[last]}" for first, last in changes.reshape(-1, 2)]
    return listed(spans) if spans else "no slot"


def power(result: Result, kind: str, bus: str | None = None) -> np.ndarray:
    """Real power into the feeder from all devices of a kind, or those at one bus, in kW for each slot."""
    rows = result.dispatch[result.dispatch.kind == kind]
    rows = rows if bus is None else rows[rows.bus == bus]
    return rows.groupby("slot").p_kw.sum().reindex(result.slots.slot, fill_value=0).to_numpy(dtype=float)


def rating(scenario: Scenario) -> np.ndarray:
    """What all generators could give, in kW for each slot."""
    return np.sum([scenario.series(unit.p_max_kw) * len(unit.phases) for unit in scenario.generators], axis=0)


def dear(scenario: Scenario) -> np.ndarray:
    """The slots in which the grid's price is above the cheapest generator's cost."""
    costs = [scenario.series(unit.cost_per_mwh) for unit in scenario.generators]
    return scenario.series(scenario.prices) > np.min(costs, axis=0)


def running(result: Result) -> np.ndarray:
    """The slots in which the generators run."""
    return power(result, "generator") > SLIGHT * rating(result.scenario)


def drawing(result: Result, bus: str) -> np.ndarray:
    """The slots in which the elastic loads at a bus draw power."""
    demand = -power(result, "elastic_load", bus)
    return demand > SLIGHT * demand.max()


def at_pf_limit(result: Result) -> pd.DataFrame:
    """Whether each phase of the substation is at its PF limit, in each slot."""
    limit = result.scenario.limits.pcc_pf_min
    floor = result.scenario.series(np.nan if limit is None else limit)
    return substation_power_factor(result).sub(floor, axis=0).abs() <= TIGHT


def above_rank_one(result: Result) -> np.ndarray:
    """The slots in which a matrix was solved for, and does not have rank one."""
    return result.slots.eigenvalue_ratio.to_numpy(dtype=float) >= RANK_ONE


def at_voltage_floor(result: Result, bus: str | None = None) -> np.ndarray:
    """The slots in which the lower voltage limit binds: anywhere, or at one bus."""
    rows = result.shadow_prices[result.shadow_prices.limit == "limits.voltage_pu.0"]
    return result.slots.slot.isin(rows.slot if bus is None else rows.slot[rows.element == bus]).to_numpy()


def run_table(runs: Mapping[str, Result]) -> pd.DataFrame:
    """The cost and standing of each run."""
    return pd.DataFrame(
        {
            "run": name,
            "status": run.status,
            "cost ($)": run.cost,
            "lower bound ($)": run.lower_bound,
            "gap": run.gap,
        }
        for name, run in runs.items()
    )
