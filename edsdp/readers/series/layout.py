"""The layout of a table: its header, its rows of data, and the columns that tell time.

The *pattern* of a row is a string with the `kind` of each cell, such as "twn" for a time, a name
and a number. The rows of data are told by the pattern that they share.

Most tables have a row for each time. Some have a row for each day, and a column for each hour or
period of it. These are said to have their hours *across the page*.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import (
    EMPTY,
    NUMBER,
    TIME,
    WORDS,
    as_number,
    decimal_mark,
    folded,
    folded_without_unit,
    kind,
    map_cells,
)
from edsdp.readers.series.publishers import publisher_of
from edsdp.readers.series.stamps import as_stamp, is_date
from edsdp.readers.series.table import HEAD_ROWS, Table
from edsdp.wording import choice_list, shown

_HEAD_COLUMNS = 60
"""How many columns at the left of a table are used to tell its layout."""
_SAMPLE_ROWS = 9
"""The rows of data that tell the kind of each column: enough to outvote a stray cell."""
_METADATA_DISCOUNT = 20
"""A row of one word and one number is likely metadata, and counts this many times less as data."""
_FEWEST_HOURS = 23
"""In a day, when the clocks go forward."""
_NO_HEADER = -1

_ROLE_HEADINGS = {
    "year": "year|yr",
    "month": "month|mo",
    "day": "day",
    "minute": "minutes?",
    "hour": (
        "(delivery|trading)?(hours?|hr|hora|heure|stunde)(ending|end|beginning|start|ofday)?|he|hb"
    ),
    "period": (
        "(settlement|delivery|trading)?(periodo?|interval)|slot|step|index|t|time|date|timestamp"
    ),
}
"""What a column of numbers counts, by its folded heading."""
_DATE_HEADING = re.compile(
    "date(?!d)|datum|(?<!real)(?<!day)time|day$|^hour(?!ly)|epoch|unix|utc$|^utc|^ts$"
)
"""Folded headings under which a number such as 45456 is a date."""
_HOUR_LABEL = re.compile(
    r"(?:he|h|hour|hr) ?(\d\d?(?:\D.*)?)"  # As in HE 1 or H2Q1.
    r"|(\d{1,4}(?:[-: ]+\d\d)*\W*(?:[abx]|dst\W?)?)",  # As in 1, 0100, 00:00-01:00 or 2b.
    re.IGNORECASE,
)
_COMMENT = re.compile("#( |$)|sep=")
_TOTAL_LABEL = re.compile(r"(grand)?(total|sum|mean|average|avg|min|max|(off)?peak\d?)s?")
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*/(.?wh|m[2²])|p\.?u\.?|[%$€£]|usd|eur|gbp|[km]?(w|va|var)h?|string|number"
)


class TableLayout:
    """A table taken apart. Columns are known by their position, from 0.

    - `top`: the rows down to the header, and `publisher`: what they show of the file's origin;
    - `headings`: one for each column. With no header, they are the positions from 1;
    - `body`: the rows of data, and `lines`: their numbers in the file;
    - `decimal`: the decimal mark, if the first rows show it;
    - `kinds`: the usual `kind` of each column's cells;
    - `roles`: for each column that tells time, what it tells (see `_role`);
    - `hours_across`: for each column that is an hour across the page, its label.
    """

    def __init__(self, table: Table, column: str | None = None) -> None:
        """If a `column` is given, a row that has this heading is preferred as the header."""
        self.source = table.source
        self.separator = table.separator
        cells = table.cells
        lines = table.lines
        if len(cells) == 1 and column is None:
            values = cells[cells != ""]
            if all(map(as_number, values)):  # The whole series is on one line.
                cells = values[:, None]
                lines = lines.repeat(len(values))

        head = cells[:HEAD_ROWS]
        header, data_pattern = _find_header(head, column)
        header, self.hours_across = _find_hours_across(head, header)
        self.top = head[: header + 1]
        self.decimal = decimal_mark(head[:, :_HEAD_COLUMNS].ravel())
        self.publisher = publisher_of(set(map(folded, self.top.ravel())))
        self.headings = self._find_headings(width=cells.shape[1])

        is_data = self._find_data(cells, data_pattern)
        if not is_data.any():
            raise InputError(
                f"{self.source}, row {lines[header]}: there are no values under this header."
            )
        self.body = cells[is_data]
        self.lines = lines[is_data]
        self._check_width()

        samples = [list(filter(None, texts)) for texts in self.body[:_SAMPLE_ROWS].T]
        self.kinds = [_usual_kind(sample) for sample in samples]
        self.roles: dict[int, str] = {}
        for position, sample in enumerate(samples):  # A role may depend on the one to its left.
            role = self._role(position, sample)
            if role:
                self.roles[position] = role

        if self.hours_across and self._has_times_down_the_page(samples):
            self.hours_across = {}  # The numbers across the page are nodes.
        if self.hours_across and not self.roles:
            self._add_title_dates(cells, is_data)

    def place(self, row: int) -> str:
        """Where a row of the body stands, for a message."""
        return f"{self.source}, row {self.lines[row]}"

    def columns_matching(self, expression: str) -> list[int]:
        """The columns whose folded headings match a regular expression."""
        return [
            position
            for position, heading in enumerate(map(folded, self.headings))
            if heading and re.fullmatch(expression, heading)
        ]

    def columns_named(self, name: str) -> list[int]:
        """The columns that a user may mean by a name, by the first of these ways that finds any.

        The name is the heading; the heading but for punctuation; the heading but for a unit; the
        column's position from 1; or the heading's first words.
        """
        for spelling in (str.casefold, folded, folded_without_unit):
            spelt_name = spelling(name)
            positions = [
                position
                for position, heading in enumerate(self.headings)
                if spelling(heading) == spelt_name
            ]
            if spelt_name and positions:
                return positions
        if re.fullmatch(r"\d{1,4}", name) and 0 < int(name) <= len(self.headings):
            return [int(name) - 1]
        return [
            position
            for position, heading in enumerate(self.headings)
            if heading.lower().startswith(f"{name.lower()} ")
        ]

    def column(self, name: str) -> int:
        """The one column of this name."""
        positions = self.columns_named(name)
        if not positions:
            names = choice_list(filter(None, self.headings))
            raise InputError(f"{self.source} has no column {shown(name)}. Its columns are {names}.")
        if len(positions) > 1:
            numbers = choice_list(position + 1 for position in positions)
            raise InputError(
                f"{self.source}: columns {numbers} are all headed {shown(name)}. "
                "Give column as one of these positions."
            )
        return positions[0]

    def _find_headings(self, width: int) -> list[str]:
        """A heading for each column: the publisher's, else the header's, else its position."""
        if self.publisher.headings:
            headings = list(self.publisher.headings[:width])
            return headings + [""] * (width - len(headings))
        if len(self.top):
            return list(self.top[-1])
        return [str(position + 1) for position in range(width)]

    def _find_data(self, cells: np.ndarray, data_pattern: str) -> np.ndarray:
        """Which rows hold data: those under the header that do not repeat it and are no remarks."""
        is_under_header = np.arange(len(cells)) >= len(self.top)
        differs_from_header = (cells != self.headings).any(axis=1)
        value_cells = cells[:, list(self.hours_across)] if self.hours_across else cells
        is_data = is_under_header & differs_from_header & (value_cells != "").any(axis=1)

        # A row that starts with a digit is surely data. The others are judged from the bottom up,
        # so that it is known whether any data follows them.
        starts_with_digit = map_cells(lambda text: text[:1].isdecimal(), cells[:, 0], bool)
        for row in np.flatnonzero(is_data & ~starts_with_digit)[::-1]:
            is_last = not is_data[row + 1 :].any()
            is_data[row] = not _is_remark(cells[row, :_HEAD_COLUMNS], data_pattern, is_last)
        return is_data

    def _check_width(self) -> None:
        """Refuse cells beyond the last heading, if they may be numbers split at a decimal comma."""
        width = np.flatnonzero(self.headings)[-1] + 1
        if self.separator != ",":
            return
        cells_beyond = np.argwhere(self.body[:, width:] != "")
        if len(cells_beyond):
            row, columns_beyond = cells_beyond[0]
            raise InputError(
                f"{self.place(row)} has {width + columns_beyond + 1} cells under {width} headings. "
                "Give each column a heading, and put numbers with decimal commas in quotes."
            )

    def _role(self, position: int, sample: list[str]) -> str:
        """What a column tells of time, by its heading and a `sample` of its first cells.

        - date: a date, perhaps with a time;
        - clock: a time of day;
        - year, month, day, hour, minute or period: the number of one;
        - zone: the name or the offset of the time's zone;
        - fold: a flag on the second pass of the repeated hour;
        - index: a number in a first column with no heading;
        - an empty string: nothing.
        """
        heading = folded_without_unit(self.headings[position])
        if heading == "timezone":
            return "zone"
        if self.publisher.name and heading in ("dstflag", "repeatedhourflag"):
            return "fold"
        if self.kinds[position] == TIME:
            return "date" if any(map(is_date, sample)) else "clock"
        if self.kinds[position] != NUMBER:
            return ""

        is_first_of_several = position == 0 and len(self.headings) > 1
        may_be_compact_date = is_first_of_several and len(sample[0]) == len("20250614")
        if (may_be_compact_date or _DATE_HEADING.search(heading)) and is_date(sample[0]):
            return "date"
        for role, expression in _ROLE_HEADINGS.items():
            if re.fullmatch(expression, heading):
                return role
        if position == 0 and not heading:
            return "index"
        return "hour" if self._numbers_the_hours(position) else ""

    def _numbers_the_hours(self, position: int) -> bool:
        """Whether a column numbers the hours or periods of the day, whatever it is called.

        It must follow a date that has no time, count up from 0 or 1, and have values to its right.
        """
        if self.roles.get(position - 1) != "date":
            return False
        numbers = set(self.body[:, position])
        from_one = numbers - {"0"}
        counts_up = from_one == set(map(str, range(1, len(from_one) + 1)))
        if len(numbers) < _FEWEST_HOURS or not counts_up:
            return False
        date_has_time = ":" in self.body[1, position - 1]
        return NUMBER in self.kinds[position + 1 :] and not date_has_time

    def _has_times_down_the_page(self, samples: list[list[str]]) -> bool:
        """Whether some column gives each row a time of day."""
        if {"hour", "period"} & set(self.roles.values()):
            return True
        return any(as_stamp(text).time > 0 for position in self.roles for text in samples[position])

    def _add_title_dates(self, cells: np.ndarray, is_data: np.ndarray) -> None:
        """Give each row the last date that stands in a title above it, as a further column."""
        date_by_title_row = {
            row: next(filter(is_date, cells[row]), None) for row in np.flatnonzero(~is_data)
        }
        title_dates = pd.Series(date_by_title_row, dtype=object).dropna()
        dates = title_dates.reindex(np.flatnonzero(is_data), method="ffill")
        if dates.notna().all():
            self.roles[len(self.headings)] = "date"
            self.body = np.column_stack([self.body, dates])
            self.headings = [*self.headings, ""]


def _usual_kind(sample: list[str]) -> str:
    """The commonest kind of some filled cells. A tie goes to numbers, and then to times."""
    if not sample:
        return EMPTY
    kinds = [kind(text) for text in sample]
    return max((NUMBER, TIME, WORDS), key=kinds.count)


def _data_cells(pattern: str) -> int:
    """How many numbers and times a row has."""
    return pattern.count(NUMBER) + pattern.count(TIME)


def _filled_cells(pattern: str) -> int:
    """How many cells of a row hold something."""
    return len(pattern) - pattern.count(EMPTY)


def _find_data_pattern(patterns: list[str]) -> str | None:
    """The pattern whose rows together hold the most numbers and times. A tie goes to the later."""
    row_counts = Counter(pattern for pattern in reversed(patterns) if _data_cells(pattern))

    def weight(pattern: str) -> float:
        cell_count = row_counts[pattern] * _data_cells(pattern)
        return cell_count / _METADATA_DISCOUNT if pattern == WORDS + NUMBER else cell_count

    return max(row_counts, key=weight, default=None)


def _find_header(head: np.ndarray, column: str | None) -> tuple[int, str]:
    """The row of the header, or `_NO_HEADER`, and the pattern of the rows of data.

    The header is the fuller of the two rows above the first row of data, unless another row has
    the wanted `column` as a heading.
    """
    patterns = ["".join(row).rstrip() for row in map_cells(kind, head[:, :_HEAD_COLUMNS])]
    data_pattern = _find_data_pattern(patterns)
    if data_pattern is None:
        return 0, NUMBER
    width = _filled_cells(data_pattern)
    first_data_column = len(data_pattern) - len(data_pattern.lstrip(WORDS + EMPTY))

    def may_be_header(row: int) -> bool:
        kind_above_data = patterns[row][first_data_column : first_data_column + 1]
        return kind_above_data not in (NUMBER, TIME) and not _COMMENT.match(head[row, 0])

    def fullness(row: int) -> int:
        return min(_filled_cells(patterns[row]), width)

    def has_wanted_heading(row: int) -> bool:
        if not column or fullness(row) <= width / 2:
            return False
        return folded_without_unit(column) in map(folded_without_unit, head[row])

    def merit(row: int) -> tuple[bool, int, bool, int]:
        """Not a row of units, then fuller, then free of numbers, then further down."""
        return not _is_units(head[row]), fullness(row), NUMBER not in patterns[row], row

    rows_above = [row for row in range(patterns.index(data_pattern)) if may_be_header(row)]
    candidates = [row for row in rows_above if has_wanted_heading(row)] or rows_above[-2:]
    return max(candidates, key=merit, default=_NO_HEADER), data_pattern


def _find_hours_across(head: np.ndarray, header: int) -> tuple[int, dict[int, str]]:
    """The row of the header, and the labels of any hours across the page, by column.

    Labels such as 1 to 24 pass for a row of data. So the row under the header is searched too, and
    becomes the header unless that already has a heading over each of the labels.
    """
    labels_by_row = [_hour_labels(row) for row in head[: header + 2]]
    labels = max(labels_by_row, key=len)
    if not labels or labels_by_row.index(labels) <= header:
        return header, labels
    if header != _NO_HEADER and head[header, list(labels)].all():
        return header, {}
    return header + 1, labels


def _hour_labels(row: np.ndarray) -> dict[int, str]:
    """The labels of the hours or periods of one day, by column, if a row has such labels.

    Only the hours 4 to 23 are required: hours may count from 0 or 1, and a change of the clocks
    takes away an early one.
    """
    labels = {}
    for position, text in enumerate(row):
        match = _HOUR_LABEL.fullmatch(text)
        if match:
            labels[position] = match[1] or match[2]
    numbers = {int(re.split(r"\D", label)[0]) for label in labels.values()}
    spans_a_day = numbers >= set(range(4, 24)) or numbers >= set(range(400, 2400, 100))
    if not spans_a_day:
        return {}
    is_row_of_data = any(map(is_date, row[: min(labels)]))
    return {} if is_row_of_data else labels


def _is_units(row: np.ndarray) -> bool:
    """Whether most of what a row holds is units."""
    texts = [text.lower() for text in row if text not in ("", "-")]
    units = [text for text in texts if _UNIT.fullmatch(text)]
    return len(units) > len(texts) / 2


def _is_remark(row: np.ndarray, data_pattern: str, is_last: bool) -> bool:
    """Whether a row among the data is a comment, a total, units or part of a legend.

    `is_last` says that no row of data follows it.
    """
    texts = [text for text in row if text]
    first = texts[0] if texts else ""
    if _COMMENT.match(first):
        return True
    if len(row) > 1 and _TOTAL_LABEL.fullmatch(folded(first)):
        return True
    if any(map(as_number, row)):
        return False
    if TIME in data_pattern:
        return kind(row[data_pattern.index(TIME)]) != TIME
    if data_pattern.count(NUMBER) > 2:
        return True

    # In a bare list of values, a word or two may be a slip for a value, and must be reported.
    most_words_in_a_slip = 2 if len(row) == 1 else 1
    is_legend = is_last and len(texts) <= 1 and len(first.split()) > most_words_in_a_slip
    return is_legend or _is_units(row)
