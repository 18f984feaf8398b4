"""A result's tables, turned to have a row for each slot."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.results.result import Result
from edsdp.scenario import Scenario

NO_FLOW = 1e-3
"""Below this share of its peak apparent power, the substation's flow counts as zero."""


def rows_of(result: Result, table: str) -> pd.DataFrame:
    """One of the result's tables, or an error that says why it is empty."""
    rows: pd.DataFrame = getattr(result, table)
    if rows.empty:
        why = f"its status is {result.status}" if result.voltages.empty else "that table is empty"
        raise InputError(f"The result has no {table.replace('_', ' ')} to draw: {why}.")
    return rows


def phase_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[rows.phase.isin(["a", "b", "c"])]


def select(rows: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    """The rows of one bus or line."""
    found = rows[rows[column] == str(name).lower().removeprefix(f"{column}.")]
    if found.empty:
        known = list(rows[column].unique())
        choices = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
        raise InputError(f"The result has no {column} {name}. It has {choices}.")
    return found


def by_slot(rows: pd.DataFrame, columns: str, values: str, how: str = "sum") -> pd.DataFrame:
    """A row for each slot, and a column for each value of `columns`, in the order that they appear."""
    wide = rows.groupby(["slot", columns])[values].agg(how).unstack().astype(float)
    return wide[sorted(map(str, wide)) if columns == "phase" else list(rows[columns].unique())]


def with_times(scenario: Scenario, columns: Iterable[tuple[str, object]]) -> pd.DataFrame:
    """The table of a figure: each slot's number and start, then the named columns."""
    times = {"slot": np.arange(1, scenario.slot_count + 1), "start": scenario.slot_labels}
    return pd.DataFrame(times | {name: np.asarray(values) for name, values in columns})


def nominal_loads(scenario: Scenario) -> pd.DataFrame:
    """Real load on each phase at rated voltage, in kW. A load between two phases counts half on each."""
    shares = np.zeros((len(scenario.fixed_loads), 3))
    for row, load in zip(shares, scenario.fixed_loads, strict=True):
        for port in load.ports:
            phases = [number - 1 for _, number in port if 1 <= number <= 3]
            row[phases] += sum(power.real for _, power in load.terms) / 1e3 / max(len(phases), 1)
    slots = pd.RangeIndex(1, scenario.slot_count + 1, name="slot")
    table = pd.DataFrame(scenario.load_factors()[0] @ shares, index=slots, columns=list("abc"))
    return table[[phase for phase, share in zip(table, shares.T, strict=True) if share.any()]]


def substation_power_factor(result: Result) -> pd.DataFrame:
    """P / |S| on each phase at the substation: negative on export, and missing where nothing flows."""
    rows = phase_rows(rows_of(result, "dispatch"))
    rows = rows[rows.kind == "pcc"]
    real = by_slot(rows, "phase", "p_kw")
    apparent = (real**2 + by_slot(rows, "phase", "q_kvar") ** 2) ** 0.5
    return real / apparent.where(apparent > NO_FLOW * apparent.max().max())
