"""Rows of text from CSV files, workbooks and zip archives, as people and markets save them."""

from __future__ import annotations

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from edsdp.errors import InputError
from edsdp.readers.text import MEGABYTE, decode, normal, read_bytes

MAX_TABLE_MB = 200
"""Also for what an archive or a workbook unpacks to."""
MAX_CELLS = 5_000_000
"""In a workbook."""
MAX_ROWS = 600_000
"""In one series: more than a year of minutes."""
MAX_LINE = 1_000_000
HEAD_ROWS = 100
"""The header is among this many rows."""


class Row(NamedTuple):
    source: str
    line: int
    cells: list[str]

    @property
    def place(self) -> str:
        return f"{self.source}, row {self.line}"

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    """A CSV file or a sheet. Rows are read as they are needed, since a market's file can be very long."""

    source: str
    lines: Callable[[], Iterable[tuple[int, list[str]]]]
    separator: str = ""
    sheet: str | None = None

    def rows(self) -> Iterator[Row]:
        """The rows that hold something, trimmed."""
        for line, raw in self.lines():
            cells = list(map(normal, raw))
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(self.source, line, cells)

    @cached_property
    def head(self) -> list[Row]:
        return list(islice(self.rows(), HEAD_ROWS))

    def below(self, header: Row) -> Iterator[Row]:
        """The rows under a header, less comments and repeats of the header."""
        for row in self.head if len(self.head) < HEAD_ROWS else self.rows():
            if row.line > header.line and row.cells != header.cells and not re.match("#( |$)", row.cells[0]):
                yield row

    def check_width(self, row: Row, header: Row) -> None:
        if self.separator == "," and len(row.cells) > len(header.cells):
            raise InputError(
                f"{row.place} has {len(row.cells)} cells under {len(header.cells)} headings. "
                "Give each column "
                "a heading, and put numbers with decimal commas in quotes."
            )


def folded(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", heading.casefold())


def bare(heading: str) -> str:
    """The same, and without the unit in brackets at its end."""
    return folded(re.split(r"[(\[]", heading)[0])


def _csv_lines(text: str, separator: str, source: str) -> Iterator[tuple[int, list[str]]]:
    lines = (match[0] for match in re.finditer(r".*\n|.+", text))
    reader = csv.reader(map(partial(_short, source), lines), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if len(cells) == 1 and cells[0].count("\n") > 2:
                raise csv.Error
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise InputError(f"{source}, row {line}: a cell does not end. Close its quotation mark.") from None


def _short(source: str, line: str) -> str:
    if len(line) > MAX_LINE:
        raise InputError(f"{source} has a line longer than the limit of {MAX_LINE} characters.")
    return line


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
    if not any("," in line for line in body) and all(
        re.fullmatch(r"\s*\S+( +[-+.\d]+)+\s*", s) for s in body
    ):
        return " "
    return ","


def _csv_table(data: bytes, source: str) -> Table:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or protected Excel file. Save it as xlsx or CSV.")
    text = decode(data, source)
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is XML or a web page, not a table. Download it as CSV.")
    separator = _separator(text)
    return Table(source, partial(_csv_lines, text, separator, source), separator)


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a thousand.
        return str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    if isinstance(value, datetime.datetime):
        if value.year > 1900:
            return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
        value = value - datetime.datetime(1899, 12, 31)  # A time of 24:00 or more.
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return "{:02d}:{:02d}".format(*divmod(round(value.total_seconds() / 60), 60))
    return "" if value is None else str(value)


def _sheets(data: bytes, source: str) -> list[Table]:
    import openpyxl

    tables, cells = [], 0
    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            lines = []
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                cells += len(values) + 1
                if cells > MAX_CELLS:
                    raise InputError(
                        f"{source} has more than the limit of {MAX_CELLS} cells. Save it as CSV."
                    )
                lines.append((line, list(map(_cell_text, values))))
            tables.append(Table(f"{source}, sheet {sheet.title}", lines.copy, sheet=sheet.title))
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
    if not data.startswith(b"PK\x03\x04"):
        tables = [_csv_table(data, str(path))]
    else:
        try:
            tables = _unpacked(data, str(path))
        except InputError:
            raise
        except Exception as error:  # A damaged archive fails in the zip, zlib or XML layer, each in its way.
            raise InputError(
                f"{path} is damaged ({type(error).__name__}). Save or download it again."
            ) from None
    if tables := [table for table in tables if table.head]:
        return tables
    raise InputError(f"{path} is empty.")
