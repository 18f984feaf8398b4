"""Tables as CSV files in which numbers stay exact and names stay text."""

from __future__ import annotations

import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from pydantic_core import to_json

# A spreadsheet runs a cell that starts like this, unless an apostrophe comes first. Names that already
# start with apostrophes get one more, so that reading can always take one off.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r\n])")
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def csv_text(table: pd.DataFrame) -> str:
    """Write a table without its index. Missing values are empty cells."""
    header = ",".join(_cell(str(name)) for name in table.columns)
    if table.empty:
        return header + "\n"
    rows = map(",".join, zip(*(_cells(column) for _, column in table.items()), strict=True))
    return "\n".join([header, *rows, ""])


def read_csv(path: Path, text_columns: Collection[str]) -> pd.DataFrame:
    """Read what `csv_text` wrote. Raises ValueError if a column that is not text holds more than numbers."""
    table = pd.read_csv(path, dtype=object, na_filter=False)
    return pd.DataFrame(
        {name: _names(cells) if name in text_columns else _numbers(cells) for name, cells in table.items()}
    )


def _names(cells: pd.Series) -> pd.Series:
    marked = {cell: cell[1:] for cell in cells.unique() if cell[:1] == "'" and _FORMULA.match(cell)}
    return (cells.map(lambda cell: marked.get(cell, cell)) if marked else cells).astype(str)


def _numbers(cells: pd.Series) -> np.ndarray:
    """Convert by Python's own rules, which round exactly; some versions of pandas' parser do not."""
    texts = cells.to_numpy()
    with suppress(ValueError, OverflowError):
        return texts.astype(np.int64)
    numbers: list[float] = []
    try:
        numbers.extend(float(text or "nan") for text in texts)
    except ValueError:
        row = len(numbers)
        raise ValueError(f"row {row + 2}: {cells.name} is {texts[row]!r}, which is not a number") from None
    return np.array(numbers)


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == np.float64:
        # The shortest digits that read back exactly, several times faster than repr or DataFrame.to_csv.
        return to_json(column.tolist()).decode()[1:-1].replace("NaN", "").split(",")
    codes, values = pd.factorize(column)
    # A missing value has the code -1, and so takes the last cell.
    return np.array([*map(_cell, values), ""], dtype=object)[codes].tolist()


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return str(value)
    text = "'" + value if _FORMULA.match(value) else value
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
