"""From a file to the cells of one series: read a `Table`, find its `Layout`, and `choose` from that.

Every cell stays text here, and keeps the number of its row, so that any later error can name the place.
"""

import io
import re
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import (
    as_number,
    as_stamp,
    bare,
    decimal_mark,
    each,
    folded,
    is_date,
    kind,
)
from edsdp.readers.series.keys import TOTALS, SeriesFile, publisher_of
from edsdp.readers.text import MEGABYTE, decode, normal, read_bytes
from edsdp.wording import advice, listed, shown

MAX_TABLE_MB = 200  # Also for what an archive or a workbook unpacks to.
MAX_CSV_CELLS, MAX_XLSX_CELLS = 100_000_000, 5_000_000
HEAD_ROWS, HEAD_COLUMNS = 100, 60  # The corner of a table from which its shape is told.

# What a column of numbers counts, by its heading.
_ROLES = {
    "year": "year|yr",
    "month": "month|mo",
    "day": "day",
    "minute": "minutes?",
    "hour": "(delivery|trading)?(hours?|hr|hora|heure|stunde)(ending|end|beginning|start|ofday)?|he|hb",
    "period": "(settlement|delivery|trading)?(periodo?|interval)|slot|step|index|t|time|date|timestamp",
}
# Headings under which a number such as 45456 is a date.
_DATED = re.compile(
    "date(?!d)|datum|(?<!real)(?<!day)time|day$|^hour(?!ly)|epoch|unix|utc$|^utc|^ts$"
)
_COMMENT = re.compile("#( |$)|sep=")
_HOUR = re.compile(
    r"(?i)(?:he|h|hour|hr) ?(\d\d?(?:\D.*)?)|(\d{1,4}(?:[-: ]+\d\d)*\W*(?:[abx]|dst\W?)?)"
)
_SUMS = re.compile(r"(grand)?(total|sum|mean|average|avg|min|max|(off)?peak\d?)s?")
_UNIT = r"[(\[].*[)\]]|.*/(.?wh|m[2²])|p\.?u\.?|[%$€£]|usd|eur|gbp|[km]?(w|va|var)h?|string|number"
# Headings of columns that surely hold nodes, whose numbers are nodes, and that may name a node.
_NODE = "node|location|zone|area"
_NUMBERED_NODE = f"{_NODE}|p?node|bus|(p?node|location|bus|meter|site|station|pt)?id"
_NAMED_NODE = f".*({_NODE}|name|point|region)(id)?"


class Table:
    """A CSV file or a sheet: the trimmed `cells` of the rows that hold something, and their `lines`."""

    def __init__(
        self, source: str, frame: pd.DataFrame, separator: str = "", sheet: str = ""
    ) -> None:
        """`frame` has a row for each line, and `source` names the table in messages."""
        self.source, self.separator, self.sheet = source, separator, sheet
        cells = each(normal, frame.to_numpy(object, na_value=""))
        self.lines = np.flatnonzero((cells != "").any(axis=1)) + 1
        self.cells = cells[self.lines - 1]


def read_tables(path: Path) -> list[Table]:
    """The tables in a file that are not empty. Its content says what it is, and its name does not."""
    data = read_bytes(path, MAX_TABLE_MB)
    try:
        tables = (
            _unpacked(data, str(path))
            if data.startswith(b"PK\3\4")
            else [_csv_table(data, str(path))]
        )
    except (InputError, MemoryError):
        raise
    except (
        Exception
    ) as error:  # A damaged archive fails in the zip, zlib or XML layer, each in its way.
        raise InputError(
            f"{path} is damaged ({type(error).__name__}). Save or download it again."
        ) from None
    if tables := [table for table in tables if len(table.lines)]:
        return tables
    raise InputError(f"{path} is empty.")


def _csv_table(data: bytes, source: str) -> Table:
    """Split text into cells. Rows may differ in length, and a comment stays in one cell."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an old or protected Excel file. Save it as xlsx or CSV.")
    text = decode(data, source)
    if re.match(r"\s*<(\?xml|!doctype|html)", text[:200], re.IGNORECASE):
        raise InputError(f"{source} is XML or a web page, not a table. Download it as CSV.")
    separator = _separator(text)
    text = re.sub(r'(?m)^(#( .*)?|"?sep=.*)$', lambda match: re.sub('[",;\t|]', "", match[0]), text)
    marks = max(line.count(separator) for line in text.split("\n"))
    if marks * text.count("\n") > MAX_CSV_CELLS:
        raise InputError(
            f"{source} has more than the limit of {MAX_CSV_CELLS} cells. Keep what you need."
        )
    # The first line tells pandas the width of the widest row.
    stream = io.BytesIO((separator.join("x" * (marks + 1)) + "\n" + text).encode())
    as_text: dict[str, Any] = {
        "dtype": object,
        "na_filter": False,
        "skip_blank_lines": False,
        "header": None,
    }
    try:
        frame = pd.read_csv(stream, sep=separator, skipinitialspace=True, **as_text)
    except pd.errors.ParserError as error:
        row = "".join(re.findall(r" row \d+", str(error)))
        raise InputError(
            f"{source},{row}: a cell does not end. Close its quotation mark."
        ) from None
    return Table(source, frame[1:], separator)


def _separator(text: str) -> str:
    """The mark that splits most rows. A comma comes last, since it may be a decimal comma."""
    if declared := re.match(r'"?sep=([,;|\t])', text, re.IGNORECASE):
        return declared[1]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in text[:50_000].split("\n") if line.strip()][
        :HEAD_ROWS
    ]
    body = lines[len(lines) // 2 :]
    for mark in "\t;|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    numbers = [bool(re.fullmatch(r"\s*[-+]?\d+(,\d+)?\s*", line)) for line in lines]
    if 2 * sum(numbers[-len(body) :]) > len(body) and "," not in "".join(
        lines[: numbers.index(True)][-1:]
    ):
        return ";"  # One column with decimal commas, since its heading has no comma.
    return " " if all(re.fullmatch(r"\s*[^\s,]+( +[-+.\d]+)+\s*", line) for line in body) else ","


def _unpacked(data: bytes, source: str) -> list[Table]:
    """The CSV files of a zip archive, or the sheets if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_MB * MEGABYTE:
            raise InputError(f"{source} unpacks to more than the limit of {MAX_TABLE_MB} MB.")
        if "[Content_Types].xml" in (names := sorted(archive.namelist())):
            return _sheets(data, source)
        names = [
            name
            for name in names
            if name.lower().endswith(".csv") and not name.startswith("__MACOSX")
        ]
        if not names:
            raise InputError(f"{source} holds no CSV file. Save the table as CSV or xlsx.")
        return [_csv_table(archive.read(name), f"{source}, {name}") for name in names]


def _sheets(data: bytes, source: str) -> list[Table]:
    """Read a workbook by rows. In `pandas.read_excel`, one stray cell far out would exhaust the memory."""
    import openpyxl

    tables = []
    with warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=True
        ).worksheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
            rows, width = [], 1
            for values in sheet.iter_rows(values_only=True):
                rows.append(list(map(_cell_text, values)))
                if len(rows) * (width := max(width, len(values))) > MAX_XLSX_CELLS:
                    fault = f"{source} has over the limit of {MAX_XLSX_CELLS} cells."
                    raise InputError(f"{fault} Save it as CSV.")
            tables.append(
                Table(f"{source}, sheet {sheet.title}", pd.DataFrame(rows), sheet=sheet.title)
            )
    return tables


def _cell_text(value: Any) -> str:
    """A workbook's cell as a CSV file would have it."""
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from looking like a thousand.
        return (
            str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
        )
    # A spreadsheet keeps 24:00 as one day.
    return "" if value is None else re.sub("^(1900-01-01 00|1 day, 0):", "24:", str(value))


class Layout:
    """A table taken apart into `headings`, and a `body` whose rows stand on `lines`.

    `top` has the rows down to the header, and `kinds` the usual `kind` of each column. `roles` gives the
    columns that tell time, and `hours` the labels of those that are hours across the page.
    """

    def __init__(self, table: Table, column: str | None = None) -> None:
        """If a `column` is given, a row that has this heading is preferred as the header."""
        self.source, self.separator, cells, lines = (
            table.source,
            table.separator,
            table.cells,
            table.lines,
        )
        if len(cells) == 1 and column is None and all(map(as_number, values := cells[cells != ""])):
            cells, lines = (
                values[:, None],
                lines.repeat(len(values)),
            )  # The whole series is on one line.
        head, width = cells[:HEAD_ROWS], cells.shape[1]
        header, pattern = _find_header(head, column)
        header, self.hours = _find_hours(head, header)
        self.top, self.decimal = head[: header + 1], decimal_mark(head[:, :HEAD_COLUMNS].ravel())
        self.publisher = publisher_of(set(map(folded, self.top.ravel())))
        given = head[header] if header >= 0 else map(str, range(1, width + 1))
        self.headings = [*(self.publisher.headings.split() or given), *[""] * width][:width]

        if not (is_data := self._find_data(cells, pattern)).any():
            raise InputError(
                f"{self.source}, row {lines[header]}: there are no values under this header."
            )
        self.body, self.lines = cells[is_data], lines[is_data]
        width = np.flatnonzero(self.headings)[-1] + 1
        if self.separator == "," and len(beyond := np.argwhere(self.body[:, width:] != "")):
            fault = f"{self.place(beyond[0, 0])} has {width + beyond[0, 1] + 1} cells under {width} headings."
            cure = "Give each column a heading, and put numbers with decimal commas in quotes."
            raise InputError(f"{fault} {cure}")

        samples = [
            [*filter(None, texts)] for texts in self.body[:9].T
        ]  # Enough to outvote a stray cell.
        self.kinds = [
            max("ntw", key=[*map(kind, texts)].count) if texts else " " for texts in samples
        ]
        self.roles: dict[
            int, str
        ] = {}  # Filled in order, since a role may depend on the one to its left.
        self.roles.update(
            (n, role) for n, texts in enumerate(samples) if (role := self._role(n, texts))
        )
        times = (as_stamp(text).time for n in self.roles for text in samples[n])
        if self.hours and (
            {"hour", "period"} & set(self.roles.values()) or any(time > 0 for time in times)
        ):
            self.hours = {}  # The times run down the page, so the numbers across it are nodes.
        if self.hours and not self.roles:
            self._add_title_dates(cells, is_data)

    def _find_data(self, cells: np.ndarray, pattern: str) -> np.ndarray:
        """Which rows hold data: those under the header that do not repeat it, and are no remarks."""
        is_data = (np.arange(len(cells)) >= len(self.top)) & (cells != self.headings).any(axis=1)
        is_data &= (cells[:, [*self.hours] or slice(None)] != "").any(axis=1)
        is_sure = each(lambda text: text[:1].isdecimal(), cells[:, 0], bool)
        for row in np.flatnonzero(is_data & ~is_sure)[::-1]:
            is_data[row] = not _is_remark(
                cells[row, :HEAD_COLUMNS], pattern, not is_data[row + 1 :].any()
            )
        return is_data

    def _role(self, n: int, texts: list[str]) -> str:
        """What column `n` tells of time, by its heading and its first `texts`.

        That is date, clock, zone, fold (a flag on the repeated hour), index, a key of `_ROLES`, or nothing.
        """
        heading = bare(self.headings[n])
        if heading == "timezone" or (
            self.publisher.name and heading in ("dstflag", "repeatedhourflag")
        ):
            return "zone" if heading == "timezone" else "fold"
        if self.kinds[n] != "n":
            return "" if self.kinds[n] != "t" else "date" if any(map(is_date, texts)) else "clock"
        is_compact = n == 0 < len(self.headings) - 1 and len(texts[0]) == len("20250614")
        if (is_compact or _DATED.search(heading)) and is_date(texts[0]):
            return "date"
        # Whatever it is called, a column beside a date may number the day's hours or periods.
        numbers = set(self.body[:, n]) if n and self.roles.get(n - 1) == "date" else set()
        is_count = len(numbers) >= 23 and numbers - {"0"} == set(
            map(str, range(1, len(numbers - {"0"}) + 1))
        )
        usual = (
            "hour"
            if is_count and "n" in self.kinds[n + 1 :] and ":" not in self.body[1, n - 1]
            else ""
        )
        roles = (role for role, names in _ROLES.items() if re.fullmatch(names, heading))
        return next(
            roles, usual if heading or n else "index"
        )  # The first column may be a nameless index.

    def _add_title_dates(self, cells: np.ndarray, is_data: np.ndarray) -> None:
        """Give each row the last date that stands in a title above it, as a further column."""
        titles = {row: next(filter(is_date, cells[row]), None) for row in np.flatnonzero(~is_data)}
        dates = (
            pd.Series(titles, dtype=object)
            .dropna()
            .reindex(np.flatnonzero(is_data), method="ffill")
        )
        if dates.notna().all():
            self.roles[len(self.headings)] = "date"
            self.body, self.headings = np.column_stack([self.body, dates]), [*self.headings, ""]

    def place(self, row: int) -> str:
        """Where a row of the body stands, for a message."""
        return f"{self.source}, row {self.lines[row]}"

    def matching(self, pattern: str) -> list[int]:
        """The columns whose folded headings fit a pattern."""
        return [
            n
            for n, own in enumerate(map(folded, self.headings))
            if own and re.fullmatch(pattern, own)
        ]

    def named(self, name: str) -> list[int]:
        """The columns with this heading, else with it before a unit, at this position, or before words."""
        for spelling in (str.casefold, folded, bare):
            if found := [
                n for n, text in enumerate(self.headings) if "" != spelling(text) == spelling(name)
            ]:
                return found
        if re.fullmatch(r"\d{1,4}", name) and 0 < int(name) <= len(self.headings):
            return [int(name) - 1]
        return [
            n for n, text in enumerate(self.headings) if text.lower().startswith(f"{name.lower()} ")
        ]

    def column(self, name: str) -> int:
        """The one column of this name."""
        if not (found := self.named(name)):
            names = listed(filter(None, self.headings))
            raise InputError(f"{self.source} has no column {shown(name)}. Its columns are {names}.")
        if len(found) > 1:
            twins = f"columns {listed(n + 1 for n in found)} are all headed {shown(name)}"
            raise InputError(f"{self.source}: {twins}. Give column as one of these positions.")
        return found[0]


def _find_header(head: np.ndarray, column: str | None) -> tuple[int, str]:
    """The row of the header, or -1, and the pattern of the rows of data: the `kind` of each cell.

    That pattern is the one with the most data; but a word with one number is more likely metadata. The header
    is the fuller of the two rows above the pattern's first row, unless another has the wanted heading.
    """
    patterns = ["".join(row).rstrip() for row in each(kind, head[:, :HEAD_COLUMNS])]
    if not (
        counts := Counter(pattern for pattern in reversed(patterns) if re.search("[nt]", pattern))
    ):
        return 0, "n"
    usual = max(
        counts, key=lambda p: counts[p] * len(re.findall("[nt]", p)) / (20 if p == "wn" else 1)
    )
    first_data, width = len(usual) - len(usual.lstrip("w ")), len(usual.replace(" ", ""))
    above = [
        n for n in range(patterns.index(usual)) if patterns[n][first_data:][:1] not in ("n", "t")
    ]
    above = [n for n in above if not _COMMENT.match(head[n, 0])]
    filled = {n: min(len(patterns[n].replace(" ", "")), width) for n in above}
    named = [
        n for n in above if column and 2 * filled[n] > width and bare(column) in map(bare, head[n])
    ]
    merits = {n: (not _is_units(head[n]), filled[n], "n" not in patterns[n], n) for n in above}
    return max(named or above[-2:], key=merits.__getitem__, default=-1), usual


def _find_hours(head: np.ndarray, header: int) -> tuple[int, dict[int, str]]:
    """The header's row, and the labels of any hours across the page, which may have passed for data."""
    across = [_hour_labels(row) for row in head[: header + 2]]
    if not (hours := max(across, key=len)) or across.index(hours) <= header:
        return header, hours
    return (header, {}) if header >= 0 and head[header, [*hours]].all() else (header + 1, hours)


def _hour_labels(row: np.ndarray) -> dict[int, str]:
    """The columns of a row that label the hours or periods of one day, if it has such labels.

    Only 4 to 23 are required: hours may count from 0 or 1, and a change of the clocks takes an early one.
    """
    labels = {
        n: match[1] or match[2] for n, text in enumerate(row) if (match := _HOUR.fullmatch(text))
    }
    numbers = {int(re.split(r"\D", label)[0]) for label in labels.values()}
    is_day = numbers >= set(range(4, 24)) or numbers >= set(range(400, 2400, 100))
    return labels if is_day and not any(map(is_date, row[: min(labels)])) else {}


def _is_units(row: np.ndarray) -> bool:
    """Whether most of what a row holds is units."""
    marks = [text.lower() for text in row if text not in ("", "-")]
    return 2 * sum(bool(re.fullmatch(_UNIT, text)) for text in marks) > len(marks)


def _is_remark(row: np.ndarray, pattern: str, is_last: bool) -> bool:
    """Whether a row among data of some `pattern` is a comment, a total, units or part of a legend."""
    first, *others = [*filter(None, row)] or [""]
    if _COMMENT.match(first) or (len(row) > 1 and _SUMS.fullmatch(folded(first))):
        return True
    if any(map(as_number, row)) or ("t" in pattern and kind(row[pattern.index("t")]) == "t"):
        return False
    # In a bare list of values, a word or two may be a slip for a value, and must be reported.
    is_legend = is_last and not others and len(first.split()) > 1 + (len(row) == 1)
    return "t" in pattern or pattern.count("n") > 2 or is_legend or _is_units(row)


class Choice(NamedTuple):
    """The cells of a series are ``layout.body[rows, columns]``."""

    layout: Layout
    rows: np.ndarray
    columns: np.ndarray
    heading: str
    node: str | None


def choose(layout: Layout, wanted: SeriesFile) -> Choice:
    """Find the series that the keys name. A choice that they leave open is an error that lists it.

    The columns that tell no time are `labels`, which may hold nodes, or `numbers`, which may hold values.
    A node may be a label, several joined by slashes, or the heading of a column.
    """
    source, column, node = layout.source, wanted.column, wanted.node
    taken = {*layout.roles, *layout.hours, *map(layout.column, wanted.time or ())}
    free = {
        kind: [n for n, k in enumerate(layout.kinds) if k == kind and n not in taken]
        for kind in "wn"
    }
    labels = free["w"] + [n for n in layout.matching(_NUMBERED_NODE) if n in free["n"]]
    numbers = [n for n in free["n"] if n not in labels]
    rows = _total_rows(layout, numbers)
    if layout.hours and column and not node and len(_holding(layout, rows, labels, column)):
        column, node = None, column  # Across the page, each series is a row.

    others = [n for n in numbers if n not in layout.named(column)] if column and node else []
    is_whole = node and len(_holding(layout, rows, labels, node))
    for name in [] if node is None else [node] if is_whole else node.split(" / "):
        if found := [
            held for where in (labels, others) if len(held := _holding(layout, rows, where, name))
        ]:
            rows = found[0]
        elif not column and set(layout.named(name)) & set(numbers):
            column, node = name, None
        elif layout.publisher.value and not layout.matching(_NAMED_NODE):
            node = None  # A market's file for one area.
        else:
            names = _nodes(layout, rows, labels) or layout.body[0, labels].tolist()
            names = names or [layout.headings[n] for n in numbers]
            raise InputError(f"{source} has no node {shown(name)}. {advice(name, names)}")
    if names := [f"{node} / {name}" if node else name for name in _nodes(layout, rows, labels)]:
        raise InputError(
            f"{source} has {len(names)} nodes to choose from: {listed(names)}. Give node."
        )
    named = (set(layout.body[rows, n]) for n in labels if n in layout.matching(_NAMED_NODE))
    node = node or next((texts.pop() for texts in named if len(texts) == 1), None)
    if layout.hours:
        return Choice(layout, *_across(layout, rows, column), node)
    index = _value_column(layout, column, numbers)
    return Choice(layout, rows, np.full(len(rows), index), layout.headings[index], node)


def _total_rows(layout: Layout, numbers: list[int]) -> np.ndarray:
    """All rows but those in which a publisher gives a part of the price, or a price that it has replaced."""
    rows = np.arange(len(layout.body))
    for heading, total in TOTALS.items() if layout.publisher.name else ():
        for n in set(layout.matching(heading)) - set(
            numbers if heading.startswith("value") else ()
        ):
            rows = rows[each(re.compile(f"(?i){total}").fullmatch, layout.body[rows, n], bool)]
    if not len(rows):
        raise InputError(
            f"{layout.source} has no rows with a total price. Download it with the full price."
        )
    return rows


def _holding(layout: Layout, rows: np.ndarray, columns: list[int], name: str) -> np.ndarray:
    """The rows that hold a name, in the column where it is rarest: a zone's own rows, not its members'."""
    for spelling in (lambda text: text.casefold().removesuffix(".0"), bare):
        found = [
            rows[each(spelling, layout.body[rows, n]) == (spelling(name) or None)] for n in columns
        ]
        if any(map(len, found)):
            return min(filter(len, found), key=len)
    return rows[:0]


def _nodes(layout: Layout, rows: np.ndarray, labels: list[int]) -> list[str]:
    """The nodes that some rows hold, if they are several.

    They are in a column that is headed so, or in one that splits the average time into 1.5 rows or more.
    """
    times = [n for n, role in layout.roles.items() if role not in ("fold", "index")]
    frame = pd.DataFrame(
        each(str.casefold, layout.body[:, times + labels][rows]), None, times + labels
    )
    distinct = len(frame[times].drop_duplicates()) if times else 1 if layout.hours else len(rows)
    splits = {
        n: len(frame[[*times, n]].drop_duplicates()) for n in labels if frame[n].nunique() > 1
    }
    splits = {
        n: size
        for n, size in splits.items()
        if n in layout.matching(_NODE) or size >= 1.5 * distinct
    }
    return [*pd.unique(layout.body[rows, max(splits, key=splits.__getitem__)])] if splits else []


def _value_column(layout: Layout, name: str | None, numbers: list[int]) -> int:
    """The column that is named, else the publisher's usual one, else the only one of `numbers`."""
    usual = layout.matching(layout.publisher.value)
    if usual and (
        name is None or (folded(name) in ("price", "lmp") and not layout.matching(folded(name)))
    ):
        return usual[0]
    if name is None and len(numbers) != 1:
        names = listed(layout.headings[n] for n in numbers)
        fault = f"several columns of numbers: {names}" if numbers else "no column of numbers"
        raise InputError(f"{layout.source} has {fault}. Name one as column.")
    return numbers[0] if name is None else layout.column(name)


def _across(
    layout: Layout, rows: np.ndarray, name: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """The rows, columns and heading of the filled cells, where hours run across the page."""
    columns, heading = list(layout.hours), "hours"
    if not any(map(str.isdecimal, layout.headings[columns[0]])):  # Each hour has headings under it.
        found = layout.named(name) if name else []
        heading = layout.headings[found[0] if found else _value_column(layout, name, columns[:3])]
        columns = [n for n in columns if layout.headings[n] == heading]
    elif name and folded(name) not in ("price", "lmp", "value"):
        raise InputError(
            f"{layout.source} has hours across the page, and no column {shown(name)}. Use node."
        )
    row, index = np.nonzero(layout.body[rows][:, columns] != "")
    return rows[row], np.array(columns, int)[index], heading
