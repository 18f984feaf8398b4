"""A column of a plain table, under whatever titles, and the times beside it if there are any."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import islice, pairwise, takewhile
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.cells import has_day_first, is_date, moment, readings, time_of_day
from edsdp.readers.markets import of_node
from edsdp.readers.source import SeriesFile
from edsdp.readers.table import MAX_ROWS, Row, Table, bare, folded
from edsdp.readers.timeline import Entry, Timeline
from edsdp.scenario.clock import DAY
from edsdp.scenario.problems import listed, shown

ZONES = ("UTC", "America/New_York", "Europe/Brussels", "Europe/London", "Europe/Athens", "Australia/Sydney")
"""Between them, these have the clock changes that a table with no stated zone may show."""

_HOURS = re.compile(r"(hour|hr)(ending|end|beginning|start|ofday)?|he|hb")
_TIMES = ("date", "time", "datetime", "timestamp")
_COUNTERS = re.compile("|".join([_HOURS.pattern, *_TIMES, "slot|period|interval|step|index|t|"]))
_ENDING = re.compile(r"he|(hour|hr|interval|period|time|slot)?end(ing|time)?")
_NODES = ("node", "location", "zone", "area")
_SUMS = re.compile(r"(grand)?(total|sum|mean|average|avg|min|max)s?")
_UNIT = re.compile(r"[(\[].*[)\]]|.*/[km]?wh|p\.?u\.?|[%$€£]|usd|eur|gbp|[km](w|va|var)h?", re.IGNORECASE)


def _is_data(text: str) -> bool:
    return bool(readings(text) or time_of_day(text) or is_date(text))


def _is_units(row: Row) -> bool:
    marks = [text for text in row.cells if text not in ("", "-")]
    return 2 * sum(bool(_UNIT.fullmatch(text)) for text in marks) > len(marks) and not any(
        map(_is_data, marks)
    )


def _minutes(text: str, is_hour: bool) -> float | None:
    if ":" in text:
        return time[0].total_seconds() / 60 if (time := time_of_day(text)) else None
    hours = min(readings(text).values(), default=-1) if is_hour else -1
    return round(60 * hours) if 0 <= hours <= 24 else None


def _counts_slots(clock: tuple[str, list[float]]) -> bool:
    """Whole hours, one after another, may only number the slots. So they leave slot_minutes free."""
    heading, minutes = clock
    return bool(_HOURS.fullmatch(heading)) and 60 in {abs(b - a) for a, b in pairwise(minutes)}


def _header(table: Table) -> Row:
    """The last row of words above the numbers. A table with none gets the headings 1, 2, 3 and so on."""
    rows = [row for row in table.head if not re.match("#( |$)|sep=", row.cells[0])] or table.head
    width = len(rows[len(rows) // 2].cells)
    header = Row(table.source, 0, [str(n + 1) for n in range(max(len(row.cells) for row in rows))])
    for row in rows:
        words = [text for text in row.cells if text]
        if not any(map(_is_data, words)):
            if not (header.line and _is_units(row)):
                header = row
        elif len(row.cells) >= width and (_is_data(words[0]) or (header.line and len(header.cells) >= width)):
            break
    return header


@dataclass
class Column:
    header: Row
    index: int
    rows: list[Row]
    late: bool = False
    """Whether its clock times, with no dates, start after midnight."""

    @property
    def cells(self) -> list[tuple[Row, str]]:
        return [(row, row.cell(self.index)) for row in self.rows]

    def _others(self) -> list[tuple[str, list[str]]]:
        """The folded heading and the cells of each other column."""
        return [
            (bare(heading), [row.cell(index) for row in self.rows])
            for index, heading in enumerate(self.header.cells[:50])
            if index != self.index
        ]

    def timeline(self, wanted: SeriesFile, source: str) -> Timeline | None:
        """The values with their dates and times, if the table has these in one column or in two."""
        others = sorted(self._others(), key=lambda other: bool(_ENDING.fullmatch(other[0])))
        dated = [(name, texts) for name, texts in others if is_date(texts[0], name in _TIMES)]
        if not dated:
            return None
        heading, texts = max(dated, key=lambda other: ":" in other[1][-1])
        order = has_day_first(texts) if wanted.day_first is None else wanted.day_first
        if order is None and isinstance(wanted.date, tuple):
            # Where the file leaves the order open, a date that is in it only one way settles it.
            found = [{t.date() for text in texts if (t := moment(text, first))} for first in (False, True)]
            fits = [set(wanted.date) <= days for days in found]
            order = fits[1] if fits[0] != fits[1] else None
        times = []
        for row, text in zip(self.rows, texts, strict=True):
            if (time := moment(text, bool(order), serial=True)) is None:
                raise InputError(f"{row.place}: {shown(text)} is not a date. Write it like 2025-11-02 18:00.")
            times.append(time)
        ending = _is_ending(heading, times)
        if not any(time.hour or time.minute for time in times):
            if clock := self._clock():
                times = [day + timedelta(minutes=n) for day, n in zip(times, clock[1], strict=True)]
                ending = _is_ending(clock[0], times)
                if ending and _HOURS.fullmatch(clock[0]) and not any(time.minute for time in times):
                    # The hour that comes twice is called hour ending 2, though the clock then shows 01:00.
                    times, ending = [time - timedelta(hours=1) for time in times], False
            elif len(set(times)) < len(times):
                return None
        entries = [Entry(row, text, time) for (row, text), time in zip(self.cells, times, strict=True)]
        remarks = []
        if order is None:
            remarks.append(
                f"{source}: {texts[0]} is read as month, then day. Add day_first: true if it is not."
            )
        return Timeline(source, entries, ZONES, ending, remarks=remarks)

    def _clock(self) -> tuple[str, list[float]] | None:
        """The heading and the minutes of a column of clock times, or of hours from 0 to 24."""
        for heading, texts in self._others():
            found = (_minutes(text, bool(_HOURS.fullmatch(heading))) for text in texts)
            minutes: list[Any] = list(takewhile(lambda minute: minute is not None, found))
            if len(minutes) == len(texts):
                # The interval that ends at midnight often ends at 00:00.
                if len(minutes) > 1 and minutes[-1] == 0 < minutes[0] < minutes[-2] == DAY - minutes[0]:
                    minutes[-1] = DAY
                return heading, minutes
        return None

    def put_in_order(self) -> float | None:
        """Sort rows with no dates by their times or numbers, and find gaps. Return the step of the times."""
        clock = self._clock()
        counters = (
            list(map(float, texts))
            for heading, texts in self._others()
            if heading
            and _COUNTERS.fullmatch(heading)
            and all(re.fullmatch(r"\d{1,9}", text) for text in texts)
        )
        marks = clock[1] if clock else next(counters, [])
        steps = {(later - earlier) % DAY for earlier, later in pairwise(marks)}
        if clock and len(steps) == 1 and 0 < (step := steps.pop()) <= DAY / 2 and step * len(marks) != DAY:
            self.late = marks[0] > step
            return None if _counts_slots(clock) else step
        if len(marks) < 2 or len(set(marks)) < len(marks):  # Several days, or an hour that comes twice.
            return None
        pairs = sorted(zip(marks, self.rows, strict=True))
        step = min(later[0] - earlier[0] for earlier, later in pairwise(pairs))
        for (earlier, last), (later, row) in pairwise(pairs):
            if later - earlier > step:
                raise InputError(
                    f"{row.place}: a row is missing between row {last.line} and this one. Add it. If the "
                    "clocks change there, give each row its date."
                )
        self.rows = [row for _, row in pairs]
        self.late = bool(clock) and pairs[0][0] > step
        return step if clock and not _counts_slots(clock) else None


def _is_ending(heading: str, times: list[datetime]) -> bool:
    """Times are ends if the heading says so, or if they run from one step after midnight to midnight."""
    if _ENDING.fullmatch(heading):
        return True
    ordered = sorted({time.replace(tzinfo=None) for time in times})
    if len(ordered) < 3 or re.search("start|begin", heading):
        return False
    before = ordered[0] - (ordered[1] - ordered[0])
    return ordered[0].time() != before.time() == ordered[-1].time() == datetime.min.time()


def _named(table: Table, name: str) -> tuple[Row, int] | None:
    """The header and position of the column with this heading, or else with it before a unit."""
    for spelling in (str.casefold, folded, bare):
        wanted = spelling(name)
        rows = [row for row in table.head if wanted and wanted in map(spelling, row.cells)]
        if readings(name):  # A heading such as 652 must not be taken for a value.
            rows = [row for row in rows if row is table.head[0] or not all(map(_is_data, row.cells))]
        if rows:
            header = max(rows, key=lambda row: len(row.cells))
            positions = [n for n, text in enumerate(header.cells) if spelling(text) == wanted]
            if len(positions) > 1:
                raise InputError(
                    f"{header.place}: columns {listed(n + 1 for n in positions)} are all headed "
                    f"{shown(name)}. "
                    "Give column as one of these positions."
                )
            return header, positions[0]
    return None


def _locate(table: Table, name: str | None) -> tuple[Row, int]:
    if name is not None and (found := _named(table, name)):
        return found
    header = _header(table)
    if name is not None:
        if re.fullmatch(r"\d{1,4}", name) and 1 <= int(name) <= len(header.cells):
            return header, int(name) - 1
        raise InputError(
            f"{table.source} has no column {shown(name)}. Its columns are {listed(header.cells)}."
        )
    rows = [row for row in table.head if row.line > header.line]
    choices = [
        index
        for index, heading in enumerate(header.cells)
        if not _COUNTERS.fullmatch(bare(heading)) and any(readings(row.cell(index)) for row in rows)
    ]
    if not choices:
        raise InputError(
            f"{table.source} has no column of numbers, and is in no market's layout that we know."
        )
    if len(choices) > 1:
        names = listed(header.cells[index] for index in choices)
        raise InputError(f"{table.source} has several columns of numbers: {names}. Name one as column.")
    return header, choices[0]


def _is_footnote(row: Row, header: Row) -> bool:
    first = next(text for text in row.cells if text)
    if len(header.cells) == 1:
        return len(first.split()) > 2
    return bool(_SUMS.fullmatch(folded(first))) or (
        len(row.cells) == 1 and len(first.split()) > 1 and not _is_data(first)
    )


def _column(table: Table, wanted: SeriesFile) -> Column:
    first = table.head[0]
    if len(table.head) == 1 and wanted.column is None and all(map(readings, first.cells)):
        # The whole series is on one line.
        return Column(Row(table.source, 0, ["1"]), 0, [first._replace(cells=[text]) for text in first.cells])
    has_nodes = wanted.node and any(bare(text) in _NODES for row in table.head for text in row.cells)
    header, index = _locate(table, wanted.column or (None if has_nodes else wanted.node))
    rows = list(islice(table.below(header), MAX_ROWS + 1))
    if len(rows) > MAX_ROWS:
        raise InputError(f"{table.source} has more than the limit of {MAX_ROWS} rows.")
    if rows and _is_units(rows[0]):
        rows.pop(0)
    while rows and _is_footnote(rows[-1], header):
        rows.pop()
    if not rows:
        raise InputError(f"{header.place}: there are no values under this header.")
    for row in rows:
        table.check_width(row, header)
    nodes = [n for n, text in enumerate(header.cells) if bare(text) in _NODES and n != index]
    if nodes:
        rows = of_node((((row.cell(nodes[0]),), row) for row in rows), wanted.node, table.source)
    elif wanted.node and wanted.column:
        raise InputError(f"{table.source} has no column of nodes. Leave node out.")
    return Column(header, index, rows)


def find_column(tables: list[Table], wanted: SeriesFile) -> Column:
    """The wanted column of one file, which only one of its sheets may have."""
    found = []
    errors: list[str] = []
    for table in tables:
        try:
            found.append((table, _column(table, wanted)))
        except InputError as error:
            errors += error.problems
    if not found:
        raise InputError(*errors[:5])
    if len(found) > 1:
        names = listed(table.sheet or table.source for table, _ in found)
        cure = "Name one as sheet." if tables[0].sheet else "Unpack it and name the files."
        raise InputError(f"{found[0][0].source} is one of several tables with the series: {names}. {cure}")
    return found[0][1]
