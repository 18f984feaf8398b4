"""Series from files: the prices, which set the slots, and the others, which are matched to them."""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, time_text
from edsdp.readers.series.choice import Choice, choose
from edsdp.readers.series.found import Found
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.layout import Layout
from edsdp.readers.series.publishers import MARKETS
from edsdp.readers.series.table import read_tables
from edsdp.readers.series.timeline import HAIR, Timeline, dates, offsets
from edsdp.readers.text import locate
from edsdp.scenario.model import MAX_SLOTS, SLOT_MINUTES
from edsdp.scenario.part import Context, plain
from edsdp.scenario.problems import advice, listed, shown
from edsdp.scenario.values import Values, fit

_ZONE = "Add a zone, such as zone: Europe/Rome"


def _slots(extents: np.ndarray, length: float) -> np.ndarray:
    """The beginnings of the slots that cover some stretches of time."""
    return np.concatenate([np.arange(first, last - HAIR, length) for first, last in extents])


class SeriesReader:
    """Reads the series of one scenario, whose paths are relative to `folder`."""

    def __init__(self, folder: Path, context: Context) -> None:
        self.folder, self.context = folder, context
        self._tables, self._layout, self._values = cache(read_tables), cache(Layout), cache(self._fitted)
        self._prices: Timeline | None = None  # If they have times.
        self._begins = np.zeros(0)  # Of the slots, on the prices' timeline.
        self._read: dict[tuple[str, str], dict[str, None]] = {}

    def readings(self) -> tuple[str, ...]:
        """What was understood, in a line for each file."""
        return tuple(f"{file}: {listed(names)}; {times}" for (file, times), names in self._read.items())

    def horizon(self, source: Mapping[str, Any], slot_minutes: Any) -> dict[str, Any]:
        """Read the prices, as the keys `prices`, `slot_minutes` and `starts` that they settle."""
        wanted = SeriesFile.checked(source, Context())
        if wanted.daily:
            raise InputError("prices set the horizon, so they cannot be daily. Leave daily out.")
        try:
            slot = 60 * SLOT_MINUTES.number(slot_minutes)
        except ValueError:
            slot = 0  # Absent, or reported under its own key.
        found = self._find(wanted, (), slot)
        if "kwh" in found.choice.heading.lower() and wanted.scale == 1:
            found.remarks.append(f"says kWh in {shown(found.choice.heading)}, but prices are per MWh.")
        if not (line := found.timeline):
            return {"prices": self._in_order(found)}
        days, is_market = line.days(wanted.date), found.choice.layout.publisher in MARKETS
        if is_market and wanted.date is None and len(days) > 1 and len(wanted.file) == 1:
            cure = "Choose with date: one day, a range FIRST..LAST, a list, or all."
            raise found.error(f"has {len(days)} days: {dates(line.day)}. {cure}")
        step, extents = float(line.step[np.isin(line.day, days)].min()), line.extents(days)
        if (slot := slot or step) != step:
            found.remarks.append(f"has intervals of {step / 60:g} minutes. Each slot takes their mean.")
        if (counts := np.diff(extents) / slot).sum() > MAX_SLOTS:
            raise found.error(f"gives over the limit of {MAX_SLOTS} slots. Choose fewer days with date.")
        if not np.allclose(counts, counts.round(), rtol=0):
            raise found.error(f"fills no whole number of slots of {slot / 60:g} minutes. Set slot_minutes.")
        for extent in (ends for ends in extents if line.is_published and (line.local(ends) % DAY).any()):
            found.remarks.append(f"has part of a day only: {line.span(*extent)}.")
        if line.is_utc:
            found.remarks.append(f"is in UTC, and so are the slots. {_ZONE}, for a local clock.")
        self._prices, self._begins = line, _slots(extents, slot)
        keys: dict[str, Any] = {"slot_minutes": slot / 60} if slot_minutes is None else {}
        if found.has_dates and (wanted.date or not found.is_typical):
            keys["starts"] = tuple(map(time_text, line.local(self._begins)))
        elif line.local(self._begins)[0] % DAY:
            found.remarks.append("has times but no dates, so its first row is taken as 00:00.")
        return keys | {"prices": self._means(found, line, self._begins, slot)}

    def values(self, source: Mapping[str, Any]) -> Values:
        """Read any other series, as a value for each slot."""
        return self._values(SeriesFile.checked(source, Context()))

    def _fitted(self, wanted: SeriesFile) -> Values:
        clock, starts = self.context.clock, np.array(self.context.starts or (), "datetime64[s]").astype(float)
        slot = 60 * clock.slot_minutes if clock else 0
        found = self._find(wanted, np.unique(starts // DAY).tolist(), slot)
        if clock is None:  # The prices are bad, so only the file itself can be checked.
            return 0.0 if found.timeline else self._in_order(found)
        if found.timeline:
            return self._by_time(found, found.timeline, starts if len(starts) else 60 * clock.begins, slot)
        values, rows = self._in_order(found), found.rows
        # Hours that go on past one day are more days, unless they only number one day's slots.
        is_long = rows.time.max() > 25 * HOUR and len(rows) * slot != DAY
        is_repeated = rows.day.nunique() > 1 or rows["count"].dropna().value_counts().min() > 1
        if wanted.daily and (is_long or is_repeated):
            raise found.error("is marked daily, but has several days. Date each row, and choose with date.")
        if wanted.daily or (len(starts) == len(rows) == DAY / slot == 24 and rows.time.notna().all()):
            return clock.daily(values)
        return fit(values, self.context, f"{found.source}, in rows {rows.line.min()} to {rows.line.max()}, ")

    def _by_time(self, found: Found, line: Timeline, local: np.ndarray, slot: float) -> Values:
        """Match a series to the slots, which begin at the `local` times."""
        wanted, is_dated = found.wanted, self.context.starts is not None
        prices = self._prices if is_dated and self._prices and self._prices.is_placed else None
        if line.is_utc and is_dated and not prices:
            raise found.error(f"is in UTC, but the prices state no zone. {_ZONE}, beside either file.")
        if prices and prices.is_utc and not line.is_placed and found.has_dates:
            raise found.error(f"states no zone, but the prices are in UTC. {_ZONE}, beside either file.")
        if line.is_utc and not is_dated:
            found.remarks.append(f"is in UTC, which is taken as the slots' clock. {_ZONE}, if it is not.")
        extents = line.extents(days := line.days(wanted.date))
        if not (is_dated or wanted.daily) and np.diff(extents).sum() == len(local) * slot:
            if first := line.local(extents[0])[0] % DAY:
                found.remarks.append(f"starts at {time_text(first)}, which is taken as the first slot.")
            return self._means(found, line, _slots(extents, slot), slot)

        own, day_of = np.unique(local // DAY, return_inverse=True)
        is_round = wanted.daily and line.end[-1] - line.begin[0] == DAY  # One day, from whatever hour.
        shift = DAY * (self._days_for(found, days[:1] if is_round else days, own) - own)[day_of]
        # On another day, sunshine in UTC or on standard time keeps to the sun, and the rest to the clock.
        keeps_to_sun = line.is_utc or (line.is_published and not np.ptp(line.offset))
        if prices and line.is_placed and (keeps_to_sun or prices.is_utc or not shift.any()):
            begins = self._begins + shift
        elif prices and prices.zone and line.is_standard:
            summer = [datetime.fromtimestamp(begin, prices.zone).dst() for begin in self._begins]
            begins = local + shift - np.array(summer, "timedelta64[s]").astype(float)
        else:
            begins = line.instants(local, shift)
            is_even = found.has_dates and not line.is_placed and not np.ptp(line.offset)
            if is_even and prices and prices.zone and np.ptp(offsets(prices.zone, line.begin)):
                found.remarks.append(f"ignores the prices' clock changes. {_ZONE} or UTC-5, to be sure.")
        begins = line.begin[0] + (begins - line.begin[0]) % DAY if is_round else begins
        return self._means(found, line, begins, slot)

    def _days_for(self, found: Found, days: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Which of a series' days goes with each of the slots' `own` days."""
        wanted, is_dated, overlap = found.wanted, self.context.starts is not None, np.isin(own, days)
        if len(days) == 1 and (wanted.daily or (is_dated and len(own) > 1)):
            if not wanted.daily:
                found.remarks.append("has one day, which is repeated. Mark it as daily if you mean this.")
            return days.repeat(len(own))
        if is_dated and not wanted.daily and (overlap.all() or (overlap.any() and not wanted.date)):
            return own
        if len(days) != len(own) or wanted.daily:
            needed = "one, as it is daily" if wanted.daily else f"{len(own)}, or one and mark it as daily"
            raise found.error(f"has {len(days)} days: {dates(days)}. With date, choose {needed}.")
        if is_dated and found.has_dates and not wanted.date:
            found.remarks.append(f"is for {dates(days)}, not the prices' days. Give date if you mean it.")
        return days

    def _means(self, found: Found, line: Timeline, begins: np.ndarray, slot: float) -> tuple[float, ...]:
        rows = line.rows_of(begins, slot)
        values = line.means(begins, slot, rows.interval.to_numpy(), found.numbers(rows))
        if line.is_guessed:
            found.remarks.append(f"seems to change its clocks as {line.zone} does. {_ZONE}, to be sure.")
        self._record(found, line.described(begins, slot) + " (a typical year)" * found.is_typical)
        return tuple(values.tolist())

    def _in_order(self, found: Found) -> tuple[float, ...]:
        values, lines, layout = found.numbers(found.in_order()), found.rows.line, found.choice.layout
        blanks = lines[lines.diff(-1) < -1] + 1
        if len(layout.headings) == 1 and 0 < len(blanks) < len(lines) / 2:
            found.remarks.append(f"may lack a value in row {blanks.iloc[0]}: the blank row is skipped.")
        if not found.has_dates and "w" in (layout.kinds[n] for n in layout.matching("date.*|time.*")):
            found.remarks.append("has times that cannot be read, so its rows are taken in order.")
        self._record(found, f"{len(values)} rows in order, with no times")
        return tuple(values.tolist())

    def _record(self, found: Found, times: str) -> None:
        layout, _, _, heading, node = found.choice
        file = os.path.basename(found.source) + f" ({layout.publisher.name})" * bool(layout.publisher.name)
        self._read.setdefault((file, times), {})[heading + f" at {node}" * bool(node)] = None
        self.context.remarks += [f"{found.source} {remark}" for remark in found.remarks]

    def _find(self, wanted: SeriesFile, days: Sequence[int], slot: float) -> Found:
        choices = [one for name in wanted.file for one in self._choices(locate(name, self.folder), wanted)]
        return Found(choices, wanted, wanted.date or days, slot)

    def _choices(self, path: Path, wanted: SeriesFile) -> list[Choice]:
        """The series in the tables of one file. Only a publisher's tables follow each other."""
        tables, sheet, column = self._tables(path), wanted.sheet, wanted.column
        if sheet is not None and (names := [table.sheet for table in tables if table.sheet]):
            tables = [table for table in tables if str(table.sheet).strip().casefold() == sheet.casefold()]
            if not tables:
                raise InputError(f"{path} has no sheet {shown(sheet)}. {advice(sheet, names)}")
        choices, errors = {}, list[str]()
        for table in tables:
            try:
                layout = self._layout(table, None)  # Its header will serve, if it has the column.
                layout = self._layout(table, column) if column and not layout.named(column) else layout
                choices[table.sheet or table.source] = choose(layout, wanted)
            except InputError as error:
                errors += error.problems
        if not choices:
            raise InputError(*errors[:5])
        if len(choices) > 1 and not all(choice.layout.publisher.name for choice in choices.values()):
            cure = "Name one as sheet." if tables[0].sheet else "Unpack it and name the files."
            raise InputError(f"{path} has several tables with the series: {listed(choices)}. {cure}")
        return list(choices.values())


def read_prices(
    file: str | os.PathLike[str], slot_minutes: float | None = None, **keys: Any
) -> dict[str, Any]:
    """Read a price file into arguments for `Scenario`, as in ``Scenario(feeder=f, **read_prices(path))``.

    `keys` are those that a scenario file has beside ``file``, such as `node`, `date` or `column`.
    """
    reader = SeriesReader(Path(), Context())
    horizon = reader.horizon({"file": os.fspath(file), **plain(keys)}, slot_minutes)
    told = {"notes": tuple(reader.context.remarks), "readings": reader.readings()}
    return {"slot_minutes": slot_minutes, **horizon, **told}
