"""Series from files: the prices, which set the slots, and the others, which are matched to them.

`keys` says what is wanted, `table` finds its cells, `cells` reads each of them, and `times` says when each
value holds. Times are in seconds. Those since 1970 are instants in UTC, unless they are called local.
"""

import os
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, NO_YEAR, as_number, decimal_mark, each, time_text
from edsdp.readers.series.keys import MARKETS, SeriesFile
from edsdp.readers.series.table import Choice, Layout, choose, read_tables
from edsdp.readers.series.times import EPSILON, TimeColumns, Timeline, dates, offsets
from edsdp.readers.text import locate
from edsdp.scenario.scenario import MAX_SLOTS, SLOT_MINUTES
from edsdp.scenario.values import MAX_NUMBER, Context, Values, fit, plain
from edsdp.wording import advice, listed, shown

MAX_ROWS = 600_000  # In one series: more than a year of minutes.
_ROWS_NAMED, _TABLES_NAMED = 10, 5  # At most, in one error.
_ADD_ZONE = "Add a zone, such as zone: Europe/Rome"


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


class RawSeries:
    """A series as its files have it, before it is fitted to slots.

    `rows` has the `text`, `line` and `place` of each value, and its times. `timeline` is None if the times do
    not say when the values hold. `remarks` are warnings, each to follow the name of the file.
    """

    def __init__(
        self, choices: list[Choice], wanted: SeriesFile, days: Sequence[int], slot: float
    ) -> None:
        """Join the `choices`, one a table. `days` are the wanted ones, and `slot` is a slot's length or 0."""
        self.wanted, self.choice, self.remarks = wanted, choices[0], list[str]()
        self.source = self.choice.layout.source + (
            f" with {len(choices) - 1} more" if choices[1:] else ""
        )
        if len(nodes := dict.fromkeys(choice.node for choice in choices)) > 1:
            raise self.error(f"has {len(nodes)} nodes to choose from: {listed(nodes)}. Give node.")
        if not all(len(c.rows) for c in choices) or sum(len(c.rows) for c in choices) > MAX_ROWS:
            raise self.error(f"needs from 1 to {MAX_ROWS} values in the series.")
        parts = []
        for choice in choices:
            reader, layout = TimeColumns(choice, wanted, days, slot), choice.layout
            cells = {
                "text": layout.body[choice.rows, choice.columns],
                "line": layout.lines[choice.rows],
            }
            parts.append(reader.read().assign(**cells, place=[*map(layout.place, choice.rows)]))
            self.remarks += reader.remarks
        self.rows = rows = pd.concat(parts, ignore_index=True)
        rows["is_filled"] = rows.text.str.contains(r"\d")
        if rows.zone.nunique() > 1 or rows.day.isna().nunique() > 1:
            raise self.error("has files that tell time in different ways. Keep to one kind.")

        self.has_dates, date = rows.day.notna().all(), pd.to_datetime(rows.day, unit="D").dt
        # A typical year has no year, or takes each month from another.
        is_mixed = date.year.nunique() > 2 and date.year.groupby(date.month).nunique().max() == 1
        self.is_typical = bool(date.year.min() == NO_YEAR or is_mixed or layout.publisher.typical)
        is_timed = self.has_dates and (rows.time.gt(0).any() or rows.day.is_unique)
        if wanted.date and not is_timed:
            raise self.error("has no dates and times to choose by. Leave date out.")
        if is_timed and self.is_typical:
            rows = _on_years(rows, days)
        elif not self.has_dates and rows["count"].isna().all() and rows.time.notna().all():
            # Clock times that run evenly through midnight go on to the next day, unless they are just one.
            steps = rows.time.diff()
            is_even = (steps % DAY).nunique() == 1 and DAY / 2 >= (steps % DAY).max() != DAY / len(
                rows
            )
            rows = rows.assign(day=(steps.lt(0) & is_even).cumsum())
            is_timed, self.rows["count"] = is_even or rows.time.is_unique, rows.time
        self.timeline = Timeline(rows, layout.publisher, wanted, self.source) if is_timed else None

    def error(self, text: str) -> InputError:
        """An error whose `text` follows the name of the file."""
        return InputError(f"{self.source} {text}")

    def in_order(self) -> pd.DataFrame:
        """Rows with no times, sorted by their numbers. Numbers that start again are those of several days."""
        rows, count = self.rows, self.rows["count"]
        if count.isna().any() or not count.is_unique:
            if count.diff().lt(0).sum() > len(rows) / max(count.nunique(), 1):
                raise self.error("repeats its hours out of order. Give each row its date.")
            return rows
        rows = rows.sort_values("count")
        if n := (rows["count"].diff() > rows["count"].diff().min()).argmax():
            missing = f"a row is missing between row {rows.line.iloc[n - 1]} and this one"
            raise InputError(f"{rows.place.iloc[n]}: {missing}. Add it, or give each row its date.")
        return rows

    def numbers(self, rows: pd.DataFrame) -> np.ndarray:
        """The scaled values of some rows. Where 1,234 could mean two things, its neighbours decide."""
        layout, per = self.choice.layout, self.wanted.per
        mark = self.wanted.decimal or decimal_mark(rows.text.unique()) or layout.decimal

        def number(text: str) -> float:
            """A cell's value, or NaN if it has none or is in doubt. Semicolons go with decimal commas."""
            found, usual = (
                as_number(text),
                "." if "," not in text else "," if layout.separator == ";" else "",
            )
            return (
                next(iter(found.values())) if len(found) == 1 else found.get(mark or usual, np.nan)
            )

        values, problems = each(number, rows.text.to_numpy(), float), []
        bad = rows[~(abs(values) <= MAX_NUMBER)]
        for place, text in bad[["place", "text"]].to_numpy()[:_ROWS_NAMED]:
            if (found := as_number(text)) and np.isnan(number(text)):
                cure = 'Add decimal: "," or decimal: "." beside file.'
                raise InputError(
                    f"{place}: {text} could be {found[',']:g} or {found['.']:g}. {cure}"
                )
            fault = f"{shown(text)} is not a usable number" if text else "the value is missing"
            problems.append(f"{place}: {fault}. Put the value in its place.")
        if problems:
            more = len(bad) - len(problems)
            raise InputError(*problems, *([f"{more} more rows have no number."] if more else []))
        if (
            per == "peak"
            and (per := np.nanmax(each(number, self.rows.text.to_numpy(), float))) <= 0
        ):
            raise self.error("has no value above 0 to take as its peak. Give per as a number.")
        return self.wanted.scale * (np.maximum(values / per, 0) if per else values)


class SeriesReader:
    """Reads the series of one scenario: first the prices with `horizon`, then any other with `values`."""

    def __init__(self, folder: Path, context: Context) -> None:
        """Paths are relative to `folder`. `context` takes the warnings, and comes to know the slots."""
        self.folder, self.context = folder, context
        # A thousand devices may name one file, or one series.
        self._tables, self._layout, self._values = (
            cache(read_tables),
            cache(Layout),
            cache(self._fitted),
        )
        self._prices: Timeline | None = None  # If they have times.
        self._begins = np.zeros(0)  # Of the slots, on the prices' timeline.
        self._read: dict[
            tuple[str, str], dict[str, None]
        ] = {}  # The names of series, by file and times.

    def readings(self) -> tuple[str, ...]:
        """What was understood, in a line for each file."""
        return tuple(
            f"{file}: {listed(names)}; {times}" for (file, times), names in self._read.items()
        )

    def horizon(self, source: Mapping[str, Any], slot_minutes: Any) -> dict[str, Any]:
        """Read the prices, as the keys `prices`, `slot_minutes` and `starts` that they settle."""
        if (wanted := SeriesFile.checked(source, Context())).daily:
            raise InputError("prices set the horizon, so they cannot be daily. Leave daily out.")
        try:
            slot = 60 * SLOT_MINUTES.number(slot_minutes)
        except ValueError:
            slot = 0  # Absent, or reported under its own key.
        raw = self._find(wanted, (), slot)
        if "kwh" in raw.choice.heading.lower() and wanted.scale == 1:
            raw.remarks.append(f"says kWh in {shown(raw.choice.heading)}, but prices are per MWh.")
        if not (timeline := raw.timeline):
            return {"prices": self._in_order(raw)}
        self._prices, (self._begins, slot) = timeline, _price_slots(raw, timeline, slot)
        keys: dict[str, Any] = {"slot_minutes": slot / 60} if slot_minutes is None else {}
        if raw.has_dates and (wanted.date or not raw.is_typical):
            keys["starts"] = tuple(map(time_text, timeline.local(self._begins)))
        elif timeline.local(self._begins)[0] % DAY:
            raw.remarks.append("has times but no dates, so its first row is taken as 00:00.")
        return keys | {"prices": self._means(raw, timeline, self._begins, slot)}

    def values(self, source: Mapping[str, Any]) -> Values:
        """Read any other series, as a value for each slot."""
        return self._values(SeriesFile.checked(source, Context()))

    def _fitted(self, wanted: SeriesFile) -> Values:
        """A series matched to the slots: by its times, else by the clock if it is one day, else in order."""
        clock, starts = (
            self.context.clock,
            np.array(self.context.starts or (), "datetime64[s]").astype(float),
        )
        slot = 60 * clock.slot_minutes if clock else 0
        raw = self._find(wanted, np.unique(starts // DAY).tolist(), slot)
        if clock is None:  # The prices are bad, so only the file itself can be checked.
            return 0.0 if raw.timeline else self._in_order(raw)
        if raw.timeline:
            begins = self._matched(
                raw, raw.timeline, starts if len(starts) else 60 * clock.begins, slot
            )
            return self._means(raw, raw.timeline, begins, slot)
        values, rows = self._in_order(raw), raw.rows
        # Hours that go on past one day are more days, unless they only number one day's slots.
        is_long = rows.time.max() > 25 * HOUR and len(rows) * slot != DAY
        is_repeated = rows.day.nunique() > 1 or rows["count"].dropna().value_counts().min() > 1
        if wanted.daily and (is_long or is_repeated):
            raise raw.error(
                "is marked daily, but has several days. Date each row, and choose with date."
            )
        if wanted.daily or (
            len(starts) == len(rows) == DAY / slot == 24 and rows.time.notna().all()
        ):
            return clock.daily(values)
        return fit(
            values, self.context, f"{raw.source}, in rows {rows.line.min()} to {rows.line.max()}, "
        )

    def _matched(
        self, raw: RawSeries, timeline: Timeline, local: np.ndarray, slot: float
    ) -> np.ndarray:
        """The instant on a series' timeline that goes with each slot, which begins at a `local` time."""
        wanted, is_dated = raw.wanted, self.context.starts is not None
        prices = self._prices if is_dated and self._prices and self._prices.is_aware else None
        if timeline.is_utc and is_dated and not prices:
            raise raw.error(
                f"is in UTC, but the prices state no zone. {_ADD_ZONE}, beside either file."
            )
        if prices and prices.is_utc and not timeline.is_aware and raw.has_dates:
            raise raw.error(
                f"states no zone, but the prices are in UTC. {_ADD_ZONE}, beside either file."
            )
        if timeline.is_utc and not is_dated:
            raw.remarks.append(
                f"is in UTC, which is taken as the slots' clock. {_ADD_ZONE}, if it is not."
            )
        extents = timeline.extents(days := timeline.days(wanted.date))
        if not (is_dated or wanted.daily) and np.diff(extents).sum() == len(local) * slot:
            if first := timeline.local(extents[0])[0] % DAY:
                raw.remarks.append(
                    f"starts at {time_text(first)}, which is taken as the first slot."
                )
            return _slots(extents, slot)

        own, day_of = np.unique(local // DAY, return_inverse=True)
        wraps = (
            wanted.daily and timeline.end[-1] - timeline.begin[0] == DAY
        )  # One day, from whatever hour.
        shift = DAY * (_days_for(raw, days[:1] if wraps else days, own, is_dated) - own)[day_of]
        # On another day, sunshine in UTC or on standard time keeps to the sun, and the rest to the clock.
        keeps_to_sun = timeline.is_utc or (timeline.is_published and not np.ptp(timeline.offset))
        if prices and timeline.is_aware and (keeps_to_sun or prices.is_utc or not shift.any()):
            begins = self._begins + shift
        elif prices and prices.zone and timeline.is_standard:
            summer = [datetime.fromtimestamp(begin, prices.zone).dst() for begin in self._begins]
            begins = local + shift - np.array(summer, "timedelta64[s]").astype(float)
        else:
            begins = timeline.instants(local, shift)
            is_even = raw.has_dates and not timeline.is_aware and not np.ptp(timeline.offset)
            if is_even and prices and prices.zone and np.ptp(offsets(prices.zone, timeline.begin)):
                raw.remarks.append(
                    f"ignores the prices' clock changes. {_ADD_ZONE} or UTC-5, to be sure."
                )
        return timeline.begin[0] + (begins - timeline.begin[0]) % DAY if wraps else begins

    def _means(self, raw: RawSeries, timeline: Timeline, begins: np.ndarray, slot: float) -> Values:
        """The mean of a series with times over each slot."""
        rows = timeline.rows_of(begins, slot)
        values = timeline.means(begins, slot, rows.interval.to_numpy(), raw.numbers(rows))
        if timeline.is_guessed:
            guess = f"seems to change its clocks as {timeline.zone} does."
            raw.remarks.append(f"{guess} {_ADD_ZONE}, to be sure.")
        self._record(
            raw, timeline.described(begins, slot) + (" (a typical year)" if raw.is_typical else "")
        )
        return tuple(values.tolist())

    def _in_order(self, raw: RawSeries) -> tuple[float, ...]:
        """The values of a series with no times."""
        values, lines, layout = raw.numbers(raw.in_order()), raw.rows.line, raw.choice.layout
        blanks = lines[lines.diff(-1) < -1] + 1
        if (
            len(layout.headings) == 1 and 0 < len(blanks) < len(lines) / 2
        ):  # More are only double spacing.
            raw.remarks.append(
                f"may lack a value in row {blanks.iloc[0]}: the blank row is skipped."
            )
        if not raw.has_dates and "w" in (layout.kinds[n] for n in layout.matching("date.*|time.*")):
            raw.remarks.append("has times that cannot be read, so its rows are taken in order.")
        self._record(raw, f"{len(values)} rows in order, with no times")
        return tuple(values.tolist())

    def _record(self, raw: RawSeries, times: str) -> None:
        """Keep what was read for the summary, and pass on the warnings."""
        layout, _, _, heading, node = raw.choice
        file = os.path.basename(raw.source) + (
            f" ({layout.publisher.name})" if layout.publisher.name else ""
        )
        self._read.setdefault((file, times), {})[f"{heading} at {node}" if node else heading] = None
        self.context.remarks += [f"{raw.source} {remark}" for remark in raw.remarks]

    def _find(self, wanted: SeriesFile, days: Sequence[int], slot: float) -> RawSeries:
        """The series in all its files. `days` are those of the slots, if they are known."""
        choices = [
            one for name in wanted.file for one in self._choices(locate(name, self.folder), wanted)
        ]
        return RawSeries(choices, wanted, wanted.date or days, slot)

    def _choices(self, path: Path, wanted: SeriesFile) -> list[Choice]:
        """The series in the tables of one file. Only a publisher's tables follow each other."""
        tables, sheet, column = self._tables(path), wanted.sheet, wanted.column
        if sheet is not None and (names := [table.sheet for table in tables if table.sheet]):
            tables = [
                table for table in tables if table.sheet.strip().casefold() == sheet.casefold()
            ]
            if not tables:
                raise InputError(f"{path} has no sheet {shown(sheet)}. {advice(sheet, names)}")
        choices, errors = {}, list[str]()
        for table in tables:
            try:
                layout = self._layout(table, None)  # Its header will serve, if it has the column.
                layout = (
                    self._layout(table, column) if column and not layout.named(column) else layout
                )
                choices[table.sheet or table.source] = choose(layout, wanted)
            except InputError as error:
                errors += error.problems
        if not choices:
            raise InputError(*errors[:_TABLES_NAMED])
        if len(choices) > 1 and not all(
            choice.layout.publisher.name for choice in choices.values()
        ):
            cure = "Name one as sheet." if tables[0].sheet else "Unpack it and name the files."
            raise InputError(
                f"{path} has several tables with the series: {listed(choices)}. {cure}"
            )
        return list(choices.values())


def _slots(extents: np.ndarray, length: float) -> np.ndarray:
    """The beginnings of the slots that cover some stretches of time."""
    return np.concatenate([np.arange(first, last - EPSILON, length) for first, last in extents])


def _price_slots(raw: RawSeries, timeline: Timeline, slot: float) -> tuple[np.ndarray, float]:
    """The beginnings of the slots on the chosen days, and their length: `slot`, or else the shortest step."""
    days, is_market = timeline.days(raw.wanted.date), raw.choice.layout.publisher in MARKETS
    if is_market and raw.wanted.date is None and len(days) > 1 and len(raw.wanted.file) == 1:
        cure = "Choose with date: one day, a range FIRST..LAST, a list, or all."
        raise raw.error(f"has {len(days)} days: {dates(timeline.day)}. {cure}")
    step, extents = float(timeline.step[np.isin(timeline.day, days)].min()), timeline.extents(days)
    if (slot := slot or step) != step:
        raw.remarks.append(f"has intervals of {step / 60:g} minutes. Each slot takes their mean.")
    if (counts := np.diff(extents) / slot).sum() > MAX_SLOTS:
        raise raw.error(f"gives over the limit of {MAX_SLOTS} slots. Choose fewer days with date.")
    if not np.allclose(counts, counts.round(), rtol=0):
        raise raw.error(
            f"fills no whole number of slots of {slot / 60:g} minutes. Set slot_minutes."
        )
    for extent in (
        ends for ends in extents if timeline.is_published and (timeline.local(ends) % DAY).any()
    ):
        raw.remarks.append(f"has part of a day only: {timeline.span(*extent)}.")
    if timeline.is_utc:
        raw.remarks.append(f"is in UTC, and so are the slots. {_ADD_ZONE}, for a local clock.")
    return _slots(extents, slot), slot


def _days_for(raw: RawSeries, days: np.ndarray, own: np.ndarray, is_dated: bool) -> np.ndarray:
    """Which of a series' `days` goes with each of the slots' `own` days, which are dates if `is_dated`."""
    wanted, overlap = raw.wanted, np.isin(own, days)
    if len(days) == 1 and (wanted.daily or (is_dated and len(own) > 1)):
        if not wanted.daily:
            raw.remarks.append("has one day, which is repeated. Mark it as daily if you mean this.")
        return days.repeat(len(own))
    if is_dated and not wanted.daily and (overlap.all() or (overlap.any() and not wanted.date)):
        return own
    if len(days) != len(own) or wanted.daily:
        needed = (
            "one, as it is daily" if wanted.daily else f"{len(own)}, or one and mark it as daily"
        )
        raise raw.error(f"has {len(days)} days: {dates(days)}. With date, choose {needed}.")
    if is_dated and raw.has_dates and not wanted.date:
        raw.remarks.append(f"is for {dates(days)}, not the prices' days. Give date if you mean it.")
    return days


def _on_years(rows: pd.DataFrame, days: Sequence[int]) -> pd.DataFrame:
    """A typical year, put on the years of the wanted days. Another zone may need the day before or after."""
    date = pd.DatetimeIndex(pd.to_datetime(rows.day, unit="D"))
    margin = (-1, 1) if {1, 12} <= set(date.month) else (0,)
    years = set(pd.to_datetime([day + side for day in days for side in margin], unit="D").year)
    parts = []
    for year in sorted(years) or [2000 if ((date.month == 2) & (date.day == 29)).any() else 2001]:
        moved = pd.to_datetime(
            {"year": year, "month": date.month, "day": date.day}, errors="coerce"
        )
        parts.append(rows.assign(day=(moved - pd.Timestamp(0)).dt.days).dropna(subset="day"))
    return pd.concat(parts, ignore_index=True) if len(parts[0]) else rows
