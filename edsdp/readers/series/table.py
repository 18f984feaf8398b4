"""Tables of text from CSV files, workbooks and zip archives, as people and markets save them."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import each
from edsdp.readers.text import MEGABYTE, decode, normal, read_bytes

MAX_TABLE_MB = 200
"""Also for what an archive or a workbook unpacks to."""
MAX_CELLS = 5_000_000
"""In a workbook. A CSV file may have twenty times as many."""
HEAD_ROWS = 100
"""The header is among this many rows."""


class Table:
    """A CSV file or a sheet: the trimmed `cells` of the rows that hold something, and their `lines`."""

    def __init__(self, source: str, frame: pd.DataFrame, separator: str = "", sheet: str | None = None):
        self.source, self.separator, self.sheet = source, separator, sheet
        cells = each(normal, frame.to_numpy(object, na_value=""))
        self.lines = np.flatnonzero((cells != "").any(axis=1)) + 1
        self.cells = cells[self.lines - 1]


def _separator(text: str) -> str:
    """The mark that splits most rows. A comma comes last, since it may be a decimal comma."""
    if declared := re.match(r'"?sep=([,;|\t])', text, re.IGNORECASE):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text[:50_000].split("\n") if line.strip()][:HEAD_ROWS]
    body = lines[len(lines) // 2 :]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    numbers = [bool(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line)) for line in lines]
    if any(numbers) and 2 * sum(numbers[-len(body) :]) > len(body):
        heading = lines[: numbers.index(True)][-1:]
        if "," not in "".join(heading):
            return ";"  # One column, with decimal commas.
    return " " if all(re.fullmatch(r"\s*[^\s,]+( +[-+.\d]+)+\s*", line) for line in body) else ","


def _csv_table(data: bytes, source: str) -> Table:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or protected Excel file. Save it as xlsx or CSV.")
    text = decode(data, source)
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is XML or a web page, not a table. Download it as CSV.")
    separator = _separator(text)
    text = re.sub(r'(?m)^(#( .*)?|"?sep=.*)$', lambda match: re.sub('[",;\t|]', "", match[0]), text)
    marks = max(line.count(separator) for line in text.split("\n"))
    if marks * text.count("\n") > 20 * MAX_CELLS:
        raise InputError(f"{source} has more than the limit of {20 * MAX_CELLS} cells. Keep what you need.")
    # The first line tells pandas the width of the widest row.
    stream = io.BytesIO((separator.join("x" * (marks + 1)) + "\n" + text).encode())
    as_text: dict[str, Any] = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "header": None}
    try:
        frame = pd.read_csv(stream, sep=separator, skipinitialspace=True, **as_text)
    except pd.errors.ParserError as error:
        row = "".join(re.findall(r" row \d+", str(error)))
        raise InputError(f"{source},{row}: a cell does not end. Close its quotation mark.") from None
    return Table(source, frame[1:], separator)


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a thousand.
        return str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    # A spreadsheet keeps 24:00 as one day.
    return "" if value is None else re.sub("^(1900-01-01 00|1 day, 0):", "24:", str(value))


def _sheets(data: bytes, source: str) -> list[Table]:
    import openpyxl

    tables = []
    with warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            rows, width = [], 1
            for values in sheet.iter_rows(values_only=True):
                rows.append(list(map(_cell_text, values)))
                if len(rows) * (width := max(width, len(values))) > MAX_CELLS:
                    raise InputError(f"{source} has over the limit of {MAX_CELLS} cells. Save it as CSV.")
            tables.append(Table(f"{source}, sheet {sheet.title}", pd.DataFrame(rows), sheet=sheet.title))
    return tables


def _unpacked(data: bytes, source: str) -> list[Table]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_MB * MEGABYTE:
            raise InputError(f"{source} unpacks to more than the limit of {MAX_TABLE_MB} MB.")
        names = sorted(archive.namelist())
        if "[Content_Types].xml" in names:
            return _sheets(data, source)
        names = [name for name in names if name.lower().endswith(".csv") and not name.startswith("__MACOSX")]
        if not names:
            raise InputError(f"{source} holds no CSV file. Save the table as CSV or xlsx.")
        return [_csv_table(archive.read(name), f"{source}, {name}") for name in names]


def read_tables(path: Path) -> list[Table]:
    """The tables in a file that are not empty. Its content says what it is, and its name does not."""
    data = read_bytes(path, MAX_TABLE_MB)
    try:
        tables = _unpacked(data, str(path)) if data.startswith(b"PK\3\4") else [_csv_table(data, str(path))]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged archive fails in the zip, zlib or XML layer, each in its way.
        raise InputError(f"{path} is damaged ({type(error).__name__}). Save or download it again.") from None
    if tables := [table for table in tables if len(table.lines)]:
        return tables
    raise InputError(f"{path} is empty.")
