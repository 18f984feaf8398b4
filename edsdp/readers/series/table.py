"""Read a CSV, xlsx or zip file into tables, whose cells are all text."""

import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import map_cells
from edsdp.readers.text import MEGABYTE, decode, normal, read_bytes

MAX_TABLE_MB = 200
"""The limit on a file, and also on what an archive or a workbook unpacks to."""
MAX_CSV_CELLS = 100_000_000
MAX_XLSX_CELLS = 5_000_000
HEAD_ROWS = 100
"""How many rows at the top of a table are used to tell its separator and its layout."""

_HEAD_CHARACTERS = 50_000
"""How much of a file's text is searched for those rows, to tell the separator."""
_ZIP_SIGNATURE = b"PK\3\4"
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_COMMENT_LINE = re.compile(r'(?m)^(#( .*)?|"?sep=.*)$')
_ONE_NUMBER = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")
"""A line with only a whole number, or a number with a decimal comma."""
_SPACED_NUMBERS = re.compile(r"\s*[^\s,]+( +[-+.\d]+)+\s*")
"""A line with a first cell and then numbers, with spaces between them."""


class Table:
    """A CSV file or a sheet.

    `cells` has the trimmed text of the rows that hold something, and `lines` their numbers in the
    file, from 1. A sheet has no `separator`, and a CSV file has no `sheet` name.
    """

    def __init__(
        self, source: str, frame: pd.DataFrame, separator: str = "", sheet: str = ""
    ) -> None:
        """`frame` has a row for each line, and `source` names the table in messages."""
        self.source = source
        self.separator = separator
        self.sheet = sheet
        cells = map_cells(normal, frame.to_numpy(object, na_value=""))
        filled_rows = np.flatnonzero((cells != "").any(axis=1))
        self.cells = cells[filled_rows]
        self.lines = filled_rows + 1


def read_tables(path: Path) -> list[Table]:
    """The tables in a file that are not empty. The file's content tells its type, not its name."""
    data = read_bytes(path, MAX_TABLE_MB)
    try:
        if data.startswith(_ZIP_SIGNATURE):
            tables = _archive_tables(data, str(path))
        else:
            tables = [_csv_table(data, str(path))]
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # A damaged archive fails in the zip, zlib or XML layer, each with errors of its own.
        raise InputError(
            f"{path} is damaged ({type(error).__name__}). Save or download it again."
        ) from None
    tables = [table for table in tables if len(table.lines)]
    if not tables:
        raise InputError(f"{path} is empty.")
    return tables


def _csv_table(data: bytes, source: str) -> Table:
    """Split text into cells. Rows may differ in length, and a comment stays in one cell."""
    if data.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError(f"{source} is an old or protected Excel file. Save it as xlsx or CSV.")
    text = decode(data, source)
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is XML or a web page, not a table. Download it as CSV.")

    separator = _separator(text)
    text = _COMMENT_LINE.sub(_without_separators, text)
    most_separators = max(line.count(separator) for line in text.split("\n"))
    if most_separators * text.count("\n") > MAX_CSV_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MAX_CSV_CELLS} cells. Keep what you need."
        )

    # pandas takes the width from the first line, so a line as wide as the widest is put first.
    widest_line = separator.join(["x"] * (most_separators + 1))
    stream = io.BytesIO(f"{widest_line}\n{text}".encode())
    try:
        frame = pd.read_csv(
            stream,
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        row = "".join(re.findall(r" row \d+", str(error)))
        raise InputError(
            f"{source},{row}: a cell does not end. Close its quotation mark."
        ) from None
    return Table(source, frame[1:], separator)


def _without_separators(comment: re.Match[str]) -> str:
    """A comment line without the marks that would split it into cells or open a quotation."""
    return re.sub('[",;\t|]', "", comment[0])


def _separator(text: str) -> str:
    """The mark that splits most rows. A comma comes last, since it may be a decimal comma."""
    declared = re.match(r'"?sep=([,;|\t])', text, re.IGNORECASE)
    if declared:
        return declared[1]

    lines = [line for line in text[:_HEAD_CHARACTERS].split("\n") if line.strip()]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines[:HEAD_ROWS]]  # Hide quoted marks.
    body = lines[len(lines) // 2 :]  # The first half may be titles and headings.
    for mark in "\t;|":
        if sum(mark in line for line in body) > len(body) / 2:
            return mark

    is_one_number = [bool(_ONE_NUMBER.fullmatch(line)) for line in lines]
    if sum(is_one_number[-len(body) :]) > len(body) / 2:
        first_number = is_one_number.index(True)
        heading = lines[first_number - 1] if first_number > 0 else ""
        if "," not in heading:
            return ";"  # There is one column, so any commas in it are decimal commas.

    if all(_SPACED_NUMBERS.fullmatch(line) for line in body):
        return " "
    return ","


def _archive_tables(data: bytes, source: str) -> list[Table]:
    """The CSV files of a zip archive, or the sheets if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked_size = sum(member.file_size for member in archive.infolist())
        if unpacked_size > MAX_TABLE_MB * MEGABYTE:
            raise InputError(f"{source} unpacks to more than the limit of {MAX_TABLE_MB} MB.")
        names = sorted(archive.namelist())
        if "[Content_Types].xml" in names:
            return _workbook_tables(data, source)
        csv_names = [
            name
            for name in names
            if name.lower().endswith(".csv") and not name.startswith("__MACOSX")
        ]
        if not csv_names:
            raise InputError(f"{source} holds no CSV file. Save the table as CSV or xlsx.")
        return [_csv_table(archive.read(name), f"{source}, {name}") for name in csv_names]


def _workbook_tables(data: bytes, source: str) -> list[Table]:
    """The sheets of an xlsx workbook."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        return [_sheet_table(sheet, source) for sheet in workbook.worksheets]


def _sheet_table(sheet: Any, source: str) -> Table:
    """Read one of openpyxl's sheets, row by row.

    With `pandas.read_excel`, one stray cell far out would exhaust the memory.
    """
    sheet.reset_dimensions()  # Some programs state them wrongly.
    rows = []
    width = 1
    for values in sheet.iter_rows(values_only=True):
        rows.append([_cell_text(value) for value in values])
        width = max(width, len(values))
        if len(rows) * width > MAX_XLSX_CELLS:
            raise InputError(
                f"{source} has over the limit of {MAX_XLSX_CELLS} cells. Save it as CSV."
            )
    return Table(f"{source}, sheet {sheet.title}", pd.DataFrame(rows), sheet=sheet.title)


def _cell_text(value: Any) -> str:
    """A workbook's cell as a CSV file would have it."""
    if value is None:
        return ""
    if not isinstance(value, float):
        # A spreadsheet keeps 24:00 as one day.
        return re.sub("^(1900-01-01 00|1 day, 0):", "24:", str(value))
    if value.is_integer():
        return str(int(value))
    # A fourth decimal keeps 1.234 from looking like a thousand.
    return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
