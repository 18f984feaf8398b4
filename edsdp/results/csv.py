"""Tables as CSV files that read back exactly, and that no spreadsheet runs as formulas."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pydantic_core import to_json

_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r\n])")
"""A spreadsheet runs a cell that starts like this, unless an apostrophe comes first. Names that
already start with apostrophes get one more, so that reading can always take one off."""
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
"""Older versions of pandas round exactly only on request."""


def read_csv(path: Path, text_columns: Collection[str]) -> pd.DataFrame:
    """Read what `csv_text` wrote. ValueError says that a column of numbers holds something else."""
    types = dict.fromkeys(text_columns, str)
    table = pd.read_csv(
        path, dtype=types, keep_default_na=False, na_values=[""], low_memory=False, **_EXACT
    )
    for name, cells in table.items():
        if name in text_columns:
            table[name] = _without_apostrophes(cells).fillna("")
            continue
        is_wrong = pd.to_numeric(cells, errors="coerce").isna() & cells.notna()
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise ValueError(f"row {row + 2}: {name} is {cells[row]!r}, which is not a number")
    return table


def _without_apostrophes(cells: pd.Series) -> pd.Series:
    """The texts as they were before `_cell` guarded those that look like formulas."""
    guarded = [cell for cell in cells.dropna().unique() if cell[0] == "'" and _FORMULA.match(cell)]
    return cells.replace({cell: cell[1:] for cell in guarded})


def csv_text(table: pd.DataFrame) -> str:
    """A table without its index: numbers exactly, names as text, and missing values as empty cells.

    ``DataFrame.to_csv`` takes four times as long, which is seconds on a large feeder.
    """
    header = ",".join(_cell(str(name)) for name in table.columns)
    if table.empty:
        return header + "\n"
    columns = [_cells(column) for _, column in table.items()]
    rows = map(",".join, zip(*columns, strict=True))
    return "\n".join([header, *rows, ""])


def _cells(column: pd.Series) -> list[str]:
    """A column's cells. A float has the fewest digits that read back exactly."""
    if column.dtype == np.float64:
        as_json_list = to_json(column.tolist()).decode()
        return as_json_list.strip("[]").replace("NaN", "").split(",")
    codes, values = pd.factorize(column)
    # A missing value has the code -1, and so takes the last cell.
    return np.array([*map(_cell, values), ""], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    """A value as a cell that no spreadsheet splits or runs as a formula."""
    if not isinstance(value, str):
        return str(value)
    text = "'" + value if _FORMULA.match(value) else value
    if _NEEDS_QUOTES.search(text):
        return '"' + text.replace('"', '""') + '"'
    return text
