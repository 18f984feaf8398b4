"""A series from a file: the prices, which set the horizon, and the others, which must fit it."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.columns import Column, find_column
from edsdp.readers.markets import as_market, market_timeline
from edsdp.readers.source import SeriesFile
from edsdp.readers.table import Table, read_tables
from edsdp.readers.text import locate
from edsdp.readers.timeline import Slots, Timeline
from edsdp.scenario.model import SLOT_MINUTES
from edsdp.scenario.part import Context, plain
from edsdp.scenario.problems import advice, shown
from edsdp.scenario.values import Values, fit


@dataclass
class _Found:
    """A series that has been found in its files, but not yet read."""

    wanted: SeriesFile
    source: str
    tables: list[Table]
    timeline: Timeline | None
    columns: list[Column]

    def slots(self, minutes: float | None = None, dates: tuple[date, ...] | None = None) -> Slots:
        numbers = partial(self.wanted.numbers, tables=self.tables)
        if self.timeline:
            return self.timeline.slots(self.wanted.date or dates, minutes, numbers)
        if self.wanted.date not in (None, "all"):
            raise InputError(f"{self.source} has no dates and times to choose by. Leave date out.")
        steps = [column.put_in_order() for column in self.columns]
        values = numbers([cell for column in self.columns for cell in column.cells])
        return Slots(tuple(values), steps[0])

    @property
    def extent(self) -> str:
        if self.timeline or len(self.columns) > 1:
            return self.source
        lines = [row.line for row in self.columns[0].rows]
        return f"{self.columns[0].header.source}, in rows {min(lines)} to {max(lines)},"


@dataclass
class SeriesReader:
    """Reads the series of one scenario, whose paths are relative to `folder`."""

    folder: Path
    context: Context
    tables: dict[Path, list[Table]] = field(default_factory=dict)

    def horizon(self, source: Mapping[str, Any], slot_minutes: Any) -> dict[str, Any]:
        """Read the prices, as the keys `prices`, `slot_minutes` and `starts` that they settle."""
        found = self._find(source)
        if found.wanted.daily:
            raise InputError("prices set the horizon, so they cannot be daily. Leave daily out.")
        try:
            minutes = SLOT_MINUTES.number(slot_minutes)
        except ValueError:
            minutes = None  # Absent, or reported under its own key.
        slots = found.slots(minutes)
        self.context.remarks += [*slots.remarks, *self._doubts(found)]
        if minutes and slots.minutes not in (None, minutes):
            raise InputError(
                f"{found.source} has times {slots.minutes:g} minutes apart, but slot_minutes is {minutes:g}. "
                "Leave slot_minutes out, or give each row its date to have the prices averaged."
            )
        keys: dict[str, Any] = {"prices": slots.values, "starts": slots.starts}
        keys |= {"slot_minutes": slots.minutes} if slot_minutes is None else {}
        return {name: value for name, value in keys.items() if value is not None}

    def values(self, source: Mapping[str, Any]) -> Values:
        """Read any other series. One with dates is matched to the prices by time, if it has their days."""
        found, clock, starts = self._find(source), self.context.clock, self.context.starts
        days = tuple(sorted({date.fromisoformat(start[:10]) for start in starts or ()}))
        if clock is None:  # The prices are bad, so only the file itself can be checked.
            return found.slots(dates=(min(found.timeline.days()),) if found.timeline else None).values
        if found.wanted.daily:
            return clock.daily(found.slots().values)
        count = len(clock.begins)
        if starts and found.timeline and not found.wanted.date and set(days) <= found.timeline.days():
            slots = found.slots(clock.slot_minutes, days)
            own = slots.starts or ()
            if starts[0] in own and own[(first := own.index(starts[0])) : first + count] == starts:
                return slots.values[first : first + count]
        slots = found.slots()
        if slots.starts and len(slots.values) != count and slots.minutes != clock.slot_minutes:
            slots = found.slots(clock.slot_minutes)
        self.context.remarks += slots.remarks
        if slots.starts and slots.starts[0][11:] != (first_time := starts[0][11:] if starts else "00:00"):
            self.context.remarks.append(
                f"{found.source} starts at {slots.starts[0][11:]} and the prices at "
                f"{first_time}. Its rows are "
                "taken in order."
            )
        return fit(slots.values, self.context, f"{found.extent} ")

    def _find(self, source: Mapping[str, Any]) -> _Found:
        wanted = SeriesFile.checked(source, Context())
        paths = [locate(name, self.folder) for name in wanted.file]
        files = [self._sheets(path, wanted.sheet) for path in paths]
        tables = [table for file in files for table in file]
        name = str(paths[0]) + (f" with {len(paths) - 1} more" if len(paths) > 1 else "")

        markets = [list(filter(None, map(as_market, file))) for file in files]
        if all(markets):
            timeline = market_timeline([market for file in markets for market in file], wanted, name)
            if len(paths) > 1 and wanted.date is None:
                wanted = wanted.model_copy(update={"date": "all"})
            return _Found(wanted, name, tables, timeline, [])
        columns = [find_column(file, wanted) for file in files]
        timelines = list(filter(None, (column.timeline(wanted, name) for column in columns)))
        if len(timelines) < len(columns):
            return _Found(wanted, name, tables, None, columns)
        timelines[0].entries = [entry for timeline in timelines for entry in timeline.entries]
        return _Found(wanted, name, tables, timelines[0], columns)

    def _sheets(self, path: Path, sheet: str | None) -> list[Table]:
        if path not in self.tables:
            self.tables[path] = read_tables(path)
        tables = self.tables[path]
        if sheet is None or tables[0].sheet is None:
            return tables
        if named := [table for table in tables if str(table.sheet).strip().casefold() == sheet.casefold()]:
            return named
        raise InputError(
            f"{path} has no sheet {shown(sheet)}. {advice(sheet, [str(t.sheet) for t in tables])}"
        )

    def _doubts(self, found: _Found) -> list[str]:
        """What could make a plain column of prices mean something else than it is taken for."""
        doubts = []
        for column in found.columns[:1]:
            heading = column.header.cell(column.index)
            if "kwh" in heading.lower() and found.wanted.scale == 1:
                doubts.append(
                    f"{found.source}: the heading {shown(heading)} says kWh, but prices are per MWh."
                )
            if column.late:
                doubts.append(f"{found.source} has times but no dates, so its first row is taken as 00:00.")
            blanks = [one.line + 1 for one, other in pairwise(column.rows) if other.line > one.line + 1]
            if len(column.header.cells) == 1 and 0 < len(blanks) < len(column.rows) / 2:
                doubts.append(
                    f"{found.source}, row {blanks[0]}: the blank row is skipped. Is a price missing?"
                )
        return doubts


def read_prices(
    file: str | os.PathLike[str], slot_minutes: float | None = None, **keys: Any
) -> dict[str, Any]:
    """Read a price file into arguments for `Scenario`, as in ``Scenario(feeder=f, **read_prices(path))``.

    `keys` are those that a scenario file has beside ``file``, such as `node`, `date` or `column`.
    """
    context = Context()
    horizon = SeriesReader(Path(), context).horizon({"file": os.fspath(file), **plain(keys)}, slot_minutes)
    return {"slot_minutes": slot_minutes, **horizon, "notes": tuple(context.remarks)}
