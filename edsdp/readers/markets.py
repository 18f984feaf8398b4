"""The layouts in which markets publish prices. Each is known by its headings, and gives the total price."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from functools import cache, partial
from typing import TypeVar
from zoneinfo import ZoneInfo

from edsdp.errors import InputError
from edsdp.readers.cells import has_day_first, is_date, moment, time_of_day
from edsdp.readers.source import SeriesFile
from edsdp.readers.table import MAX_ROWS, Row, Table, bare, folded
from edsdp.readers.timeline import Entry, Timeline
from edsdp.scenario.problems import advice, listed, shown

Item = TypeVar("Item")


@dataclass(frozen=True)
class Record:
    """A row of a market's file, whose cells go by role."""

    row: Row
    columns: dict[str, int]
    title_date: str = ""

    def __getitem__(self, role: str) -> str:
        return self.row.cell(self.columns[role]) if role in self.columns else ""

    @property
    def dated(self) -> str:
        return self["time"] or self.title_date

    def entry(self, time: datetime, minutes: float | None = None, repeat: bool = False) -> Iterator[Entry]:
        yield Entry(self.row, self["price"], time, minutes, repeat)


Parse = Callable[[str], datetime]
"""Reads a date and time, or raises `ValueError` with the text."""


def _is_remark(row: Row) -> bool:
    """Whether a row is a title, a row of units, a total or a footnote."""
    if row.cells[0][:1].isdigit():
        return False
    words = not any(map(str.isdigit, "".join(row.cells)))
    return words or len(row.cells) == 1 or folded(row.cells[0]) in ("total", "average")


def _minutes(start: datetime, end: datetime) -> float | None:
    """The length of an interval, unless a change of the clocks hides it."""
    if (start.tzinfo is None) != (end.tzinfo is None):
        return None
    minutes = (end - start).total_seconds() / 60
    return minutes if 0 < minutes <= 60 else None


def _miso(record: Record, parse: Parse) -> Iterator[Entry]:
    for hour in range(24):
        text = record.row.cell(record.columns[f"he{hour + 1}"])
        row = record.row._replace(source=f"{record.row.source}, column HE {hour + 1}")
        yield Entry(row, text, parse(record.dated) + timedelta(hours=hour), 60)


def _pjm(record: Record, parse: Parse) -> Iterator[Entry]:
    local = parse(record["time"]).replace(tzinfo=None)
    if record["utc"]:
        offset = local - parse(record["utc"]).replace(tzinfo=None)
        if abs(offset) > timedelta(hours=14):
            raise ValueError(record["utc"])
        local = local.replace(tzinfo=timezone(offset))
    return record.entry(local)


def _nyiso(record: Record, parse: Parse) -> Iterator[Entry]:
    return record.entry(parse(record["time"]), repeat=record["zone"].upper() == "EST")


def _caiso(record: Record, parse: Parse) -> Iterator[Entry]:
    start, end = (
        time.replace(tzinfo=time.tzinfo or UTC) for time in map(parse, (record["time"], record["end"]))
    )
    return record.entry(start.astimezone(ZoneInfo("America/Los_Angeles")), _minutes(start, end))


def _ercot(record: Record, parse: Parse) -> Iterator[Entry]:
    hour, quarter = record["hour"], record["quarter"]
    time = time_of_day(f"{hour}:00" if hour.isdigit() else hour)
    if time is None or time[0].seconds % 3600:
        raise ValueError(hour)
    if quarter not in ("", "1", "2", "3", "4"):
        raise ValueError(quarter)
    # A spreadsheet turns the hour ending 24:00 into 00:00.
    minutes = (time[0].seconds // 60 - 60) % 1440 + 15 * (int(quarter or 1) - 1)
    repeat = record["repeat"].lower() in ("y", "yes", "true")
    return record.entry(parse(record["time"]) + timedelta(minutes=minutes), 15 if quarter else 60, repeat)


def _entsoe(record: Record, parse: Parse) -> Iterator[Entry]:
    ends = re.split(r"\s[-\u2013]\s", record["time"])
    start, end = parse(ends[0]), parse(ends[-1])
    minutes = (end - start).total_seconds() / 60 % 60 or 60 if start.tzinfo == end.tzinfo else None
    repeat = bool(re.search(r"\((CET|EET|WET)\)", ends[0], re.IGNORECASE))
    return record.entry(start, minutes if len(ends) > 1 else None, repeat)


def _gridstatus(record: Record, parse: Parse) -> Iterator[Entry]:
    start = parse(record["time"])
    return record.entry(start, _minutes(start, parse(record["end"])) if record["end"] else None)


@dataclass(frozen=True)
class Layout:
    """`needs` and `takes` give the headings, in folded form and best first, of the columns for each role.

    `node`, `id` and `kind` together tell one series from another. A row counts if its `part` is in `totals`.
    """

    market: str
    entries: Callable[[Record, Parse], Iterator[Entry]]
    zone: str
    needs: dict[str, str]
    takes: dict[str, str]
    totals: tuple[str, ...] = ()
    day_first: bool = False

    def columns(self, header: Row) -> dict[str, int] | None:
        headings = list(map(bare, header.cells))
        found = {}
        for role, names in (self.needs | self.takes).items():
            if present := [name for name in names.split() if name in headings]:
                found[role] = headings.index(present[0])
            elif role in self.needs:
                return None
        return found


LAYOUTS = (
    Layout(
        "MISO",
        _miso,
        "UTC",  # Its clock stays on standard time.
        {"node": "node", "part": "value"} | {f"he{hour}": f"he{hour} he{hour:02d}" for hour in range(1, 25)},
        {"time": "marketday"},
        totals=("lmp",),
    ),
    Layout(
        "PJM",
        _pjm,
        "America/New_York",
        {"time": "datetimebeginningept", "price": "totallmpda totallmprt"},
        {"utc": "datetimebeginningutc", "node": "pnodename", "id": "pnodeid", "part": "rowiscurrent"},
        totals=("true", "1", "yes", "y", "wahr", "vrai"),
    ),
    Layout(
        "NYISO",
        _nyiso,
        "America/New_York",
        {"time": "timestamp", "node": "name", "price": "lbmp lbmpmwhr"},
        {"id": "ptid", "zone": "timezone"},
    ),
    Layout(
        "CAISO",
        _caiso,
        "America/Los_Angeles",
        {
            "time": "intervalstarttimegmt",
            "end": "intervalendtimegmt",
            "part": "lmptype",
            "price": "mw prc value",
        },
        {"node": "node nodeid", "kind": "marketrunid"},
        totals=("lmp",),
    ),
    Layout(
        "ERCOT",
        _ercot,
        "America/Chicago",
        {"time": "deliverydate", "hour": "hourending deliveryhour", "price": "settlementpointprice lmp"},
        {
            "node": "settlementpoint settlementpointname busname",
            "kind": "settlementpointtype",
            "quarter": "deliveryinterval",
            "repeat": "dstflag repeatedhourflag",
        },
    ),
    Layout(
        "ENTSO-E",
        _entsoe,
        "Europe/Brussels",
        {"time": "mtu mtucet mtucetcest", "price": "dayaheadprice dayaheadpriceeurmwh"},
        {"node": "area", "kind": "sequence"},
        day_first=True,
    ),
    Layout(
        "gridstatus",
        _gridstatus,
        "UTC",
        {"time": "intervalstart intervalstartlocal intervalstartutc", "price": "lmp spp"},
        {"end": "intervalend intervalendlocal intervalendutc", "node": "location", "kind": "market"},
    ),
)
_ENTSOE_ZONES = {"utc": "UTC", "eet": "Europe/Athens", "wet": "Europe/Lisbon"}


@dataclass(frozen=True)
class MarketTable:
    table: Table
    layout: Layout
    header: Row
    columns: dict[str, int]

    @property
    def zone(self) -> str:
        heading = folded(self.header.cell(self.columns.get("time", 0)))
        return next(
            (zone for sign, zone in _ENTSOE_ZONES.items() if f"mtu{sign}" in heading), self.layout.zone
        )

    def records(self, column: str | None) -> Iterator[tuple[tuple[str, ...], Record]]:
        """The rows of total prices, each with the names of its series."""
        columns, title_date = self._with_price(column), ""
        for row in self.table.rows():
            if len(row.cells) == 1 and "time" not in columns and is_date(row.cells[0], serial=True):
                title_date = row.cells[0]
            elif row.line > self.header.line and row.cells != self.header.cells and not _is_remark(row):
                record = Record(row, columns, title_date)
                if "part" not in columns or record["part"].lower() in self.layout.totals:
                    self.table.check_width(row, self.header)
                    yield (
                        tuple(
                            filter(None, (record["node"], record["id"].removesuffix(".0"), record["kind"]))
                        ),
                        record,
                    )

    def _with_price(self, column: str | None) -> dict[str, int]:
        headings = list(map(folded, self.header.cells))
        if column is None or (folded(column) in ("price", "lmp") and folded(column) not in headings):
            return self.columns
        if "price" in self.columns and folded(column) in headings:
            return self.columns | {"price": headings.index(folded(column))}
        raise InputError(
            f"{self.table.source} is a price file of {self.layout.market}, and has no column "
            f"{shown(column)} to "
            "take. Leave column out, and choose with node and date."
        )


def as_market(table: Table) -> MarketTable | None:
    for header in table.head:
        for layout in LAYOUTS if not header.cells[0][:1].isdigit() else ():
            if (columns := layout.columns(header)) is not None:
                return MarketTable(table, layout, header, columns)
    return None


def of_node(items: Iterable[tuple[tuple[str, ...], Item]], node: str | None, source: str) -> list[Item]:
    """The items of the one series that `node` names, or of the only series there is."""

    def label(names: Sequence[str]) -> str:
        return " / ".join(names)

    @cache
    def matches(names: tuple[str, ...]) -> bool:
        spellings = (*names, label(names))
        return node is None or not names or node.casefold() in (name.casefold() for name in spellings)

    series: dict[tuple[str, ...], None] = {}
    matched: dict[str, tuple[str, ...]] = {}
    kept = []
    for names, item in items:
        series[names] = None
        if matches(names):
            matched.setdefault(label(names).casefold(), names)
            if len(matched) == 1:
                kept.append(item)
            if len(kept) > MAX_ROWS:
                raise InputError(f"{source} has more than the limit of {MAX_ROWS} rows in one series.")
    if not series:
        raise InputError(f"{source} has no rows with a total price. Download it again with the full price.")
    if not matched:
        choices = list(dict.fromkeys(names[0] for names in series))
        hint = advice(str(node), choices)
        hint += "" if hint.startswith("Choose") else f" It has {listed(choices)}."
        raise InputError(f"{source} has no node {shown(node)}. {hint}")
    if len(matched) > 1:
        firsts = [names[0] for names in matched.values() if names]
        choices = firsts if len(set(firsts)) == len(matched) else list(map(label, matched.values()))
        raise InputError(
            f"{source} has {len(matched)} nodes to choose from: {listed(choices)}. Name one as node."
        )
    return kept


def _parse(text: str, day_first: bool) -> datetime:
    if (time := moment(text, day_first, serial=True)) is None:
        raise ValueError(text)
    return time


def market_timeline(tables: list[MarketTable], wanted: SeriesFile, source: str) -> Timeline:
    layout = tables[0].layout
    if other := next((table for table in tables if table.layout is not layout), None):
        raise InputError(f"{other.table.source} is not in the layout of {layout.market}. Keep to one market.")
    records = of_node(
        (item for table in tables for item in table.records(wanted.column)), wanted.node, source
    )
    texts = {record.dated for record in records}
    day_first = wanted.day_first
    if day_first is None:
        # The market's own order holds unless the dates deny it, as when a spreadsheet has saved them again.
        fits = all(moment(text.split(" - ")[0], layout.day_first) for text in texts)
        day_first = layout.day_first if fits or has_day_first(texts) is None else bool(has_day_first(texts))
    parse = cache(partial(_parse, day_first=day_first))

    entries: list[Entry] = []
    for record in records:
        try:
            entries += layout.entries(record, parse)
        except ValueError as error:
            fault = (
                f"{shown(str(error))} is not a date or time" if str(error) else "its date or time is missing"
            )
            raise InputError(
                f"{record.row.place}: {fault}. Use the file as {layout.market} gives it."
            ) from None
    # NYISO stamps an hour with its start, but a real-time interval with its end.
    ending = layout.market == "NYISO" and any(entry.time.minute for entry in entries)
    return Timeline(source, entries, [tables[0].zone], ending, is_market=True)
