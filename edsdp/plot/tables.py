"""Take the rows to draw from a result's tables, and arrange them by slot."""

from __future__ import annotations

import pandas as pd

from edsdp.errors import InputError
from edsdp.results.data import ResultData

_MOST_CHOICES = 12
"""How many names an error lists, when the one that was asked for is not among them."""


def rows_of(result: ResultData, table: str) -> pd.DataFrame:
    """One of the result's tables, or an error that says why it is empty."""
    rows: pd.DataFrame = getattr(result, table)
    if rows.empty:
        reason = (
            f"its status is {result.status}" if result.voltages.empty else "that table is empty"
        )
        raise InputError(f"The result has no {table.replace('_', ' ')} to draw: {reason}.")
    return rows


def phase_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the phases, without those of neutrals and other conductors."""
    return rows[rows.phase.isin(["a", "b", "c"])]


def rows_named(rows: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    """The rows of one bus or line. Its name may be in any case, and may begin as in ``line.``."""
    bare_name = str(name).lower().removeprefix(f"{column}.")
    selected = rows[rows[column] == bare_name]
    if selected.empty:
        known = list(rows[column].unique())
        choices = ", ".join(known[:_MOST_CHOICES])
        if len(known) > _MOST_CHOICES:
            choices += ", ..."
        raise InputError(f"The result has no {column} {name}. It has {choices}.")
    return selected


def by_slot(rows: pd.DataFrame, key: str, quantity: str, aggregate: str = "sum") -> pd.DataFrame:
    """A table of `quantity`, with a row for each slot and a column for each value of `key`.

    Phases are sorted. Any other columns come in the order in which they first appear.
    """
    table = rows.groupby(["slot", key])[quantity].agg(aggregate).unstack().astype(float)
    if key == "phase":
        return table[sorted(map(str, table))]
    return table[list(rows[key].unique())]


def named_columns(table: pd.DataFrame, prefix: str = "", suffix: str = "") -> dict[str, pd.Series]:
    """A table's columns, under the names that they take in a figure's table."""
    return {f"{prefix}{column}{suffix}": table[column] for column in table}
