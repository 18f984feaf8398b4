"""What the study's pages measure in a run, beside the measures on which the claims are judged."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from edsdp import Result
from edsdp.study import (
    MARKED,
    NEAR_UNITY,
    RANK_ONE,
    SLIGHT,
    TIGHT,
    at_pf_limit,
    dear,
    power,
    rating,
    running,
    substation_power_factor,
)

__all__ = [
    "MARKED",
    "NEAR_UNITY",
    "PAPER_NODES",
    "RANK_ONE",
    "SLIGHT",
    "TIGHT",
    "above_rank_one",
    "at_pf_limit",
    "at_rating",
    "at_voltage_floor",
    "dear",
    "drawing",
    "power",
    "rating",
    "run_table",
    "running",
    "substation_power_factor",
]

PAPER_NODES = {
    "650": "0",
    "646": "1",
    "645": "2",
    "632": "3",
    "633": "4",
    "634": "5\N{PRIME}",
    "684": "6",
    "671": "7",
    "652": "9",
    "680": "10",
    "675": "5",
    "611": "8",
}
"""The paper's number for each IEEE bus that has one."""


def drawing(result: Result, bus: str) -> np.ndarray:
    """The slots in which the elastic loads at a bus draw power."""
    demand = -power(result, "elastic_load", bus)
    return demand > SLIGHT * demand.max()


def above_rank_one(result: Result) -> np.ndarray:
    """The slots in which a matrix was solved for, and does not have rank one."""
    return result.slots.eigenvalue_ratio.to_numpy(dtype=float) >= RANK_ONE


def at_voltage_floor(result: Result, bus: str | None = None) -> np.ndarray:
    """The slots in which the lower voltage limit binds: anywhere, or at one bus."""
    rows = result.shadow_prices[result.shadow_prices.limit == "limits.voltage_pu.0"]
    return result.slots.slot.isin(
        rows.slot if bus is None else rows.slot[rows.element == bus]
    ).to_numpy()


def at_rating(result: Result) -> pd.DataFrame:
    """Whether the generators on each phase together give all that they can, in each slot."""
    scenario = result.scenario
    rows = result.dispatch.query("kind == 'generator'")
    output = rows.groupby(["slot", "phase"]).p_kw.sum().unstack()
    most = {
        phase: sum(
            scenario.series(unit.p_max_kw) for unit in scenario.generators if phase in unit.phases
        )
        for phase in output
    }
    return output >= (1 - SLIGHT) * pd.DataFrame(most, index=output.index)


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
