"""Read the series of a scenario from their files, as a value for each slot."""

import os
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from edsdp.errors import InputError
from edsdp.readers.series.cells import WORDS
from edsdp.readers.series.choice import Choice, choose
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.layout import TableLayout
from edsdp.readers.series.raw import RawSeries
from edsdp.readers.series.slots import ADD_ZONE, PriceSlots, lay_price_slots, match_slots
from edsdp.readers.series.stamps import DAY, HOUR, MINUTE, time_text
from edsdp.readers.series.table import Table, read_tables
from edsdp.readers.series.timeline import Timeline
from edsdp.readers.text import locate
from edsdp.scenario.clock import Clock
from edsdp.scenario.keys import SLOT_MINUTES
from edsdp.scenario.part import Context, plain
from edsdp.scenario.values import Values, fit
from edsdp.wording import advice, choice_list, shown

_MAX_TABLES_NAMED = 5
"""In one error."""


def read_prices(
    file: str | os.PathLike[str], slot_minutes: float | None = None, **keys: Any
) -> dict[str, Any]:
    """Read a price file into arguments for `Scenario`.

    Use it as in ``Scenario(feeder=feeder, **read_prices(path))``. `keys` are those that a scenario
    file has beside ``file``, such as `node`, `date` or `column`.
    """
    reader = SeriesReader(Path(), Context())
    horizon = reader.horizon({"file": os.fspath(file), **plain(keys)}, slot_minutes)
    return {
        "slot_minutes": slot_minutes,
        **horizon,
        "notes": tuple(reader.context.remarks),
        "readings": reader.readings(),
    }


class SeriesReader:
    """Reads the series of one scenario: first the prices with `horizon`, then any with `values`."""

    def __init__(self, folder: Path, context: Context) -> None:
        """Paths are relative to `folder`.

        `context` takes the warnings. It comes to know the slots as the scenario is checked.
        """
        self.folder = folder
        self.context = context
        # A thousand devices may name one file, or one series.
        self._cached_tables = cache(read_tables)
        self._cached_layout = cache(TableLayout)
        self._cached_values = cache(self._read_values)
        # Stays None if the prices have no times.
        self._price_slots: PriceSlots | None = None
        # The names of the series that were read, by their file and a description of their times.
        self._names_read: dict[tuple[str, str], dict[str, None]] = {}

    def horizon(self, source: Mapping[str, Any], slot_minutes: Any) -> dict[str, Any]:
        """Read the prices, as the keys `prices`, `slot_minutes` and `starts` that they settle."""
        wanted = SeriesFile.checked(source, Context())
        if wanted.daily:
            raise InputError("prices set the horizon, so they cannot be daily. Leave daily out.")
        try:
            slot_length = MINUTE * SLOT_MINUTES.number(slot_minutes)
        except ValueError:
            slot_length = 0  # It is absent, or its fault is reported under its own key.
        raw = self._read_raw(wanted, (), slot_length)
        if "kwh" in raw.choice.heading.lower() and wanted.scale == 1:
            raw.remarks.append(f"says kWh in {shown(raw.choice.heading)}, but prices are per MWh.")
        timeline = raw.timeline
        if timeline is None:
            return {"prices": self._values_in_order(raw)}

        slots = lay_price_slots(raw, timeline, slot_length)
        self._price_slots = slots
        keys: dict[str, Any] = {}
        if slot_minutes is None:
            keys["slot_minutes"] = slots.length / MINUTE
        local_begins = timeline.to_local(slots.begins)
        if raw.has_dates and (wanted.date or not raw.is_typical_year):
            keys["starts"] = tuple(map(time_text, local_begins))
        elif local_begins[0] % DAY:
            raw.remarks.append("has times but no dates, so its first row is taken as 00:00.")
        keys["prices"] = self._slot_means(raw, timeline, slots.begins, slots.length)
        return keys

    def values(self, source: Mapping[str, Any]) -> Values:
        """Read any other series than the prices, as a value for each slot."""
        return self._cached_values(SeriesFile.checked(source, Context()))

    def readings(self) -> tuple[str, ...]:
        """What was understood, in a line for each file."""
        return tuple(
            f"{file}: {choice_list(names)}; {times}"
            for (file, times), names in self._names_read.items()
        )

    # From a raw series to a value for each slot.

    def _read_values(self, wanted: SeriesFile) -> Values:
        """A series matched to the slots, by its times if it has any."""
        clock = self.context.clock
        slot_length = MINUTE * clock.slot_minutes if clock else 0
        dated_begins = np.array(self.context.starts or (), "datetime64[s]").astype(float)
        slot_days = np.unique(dated_begins // DAY).tolist()
        raw = self._read_raw(wanted, slot_days, slot_length)

        if clock is None:  # The prices are bad, so only the file itself can be checked.
            return 0.0 if raw.timeline else self._values_in_order(raw)
        if raw.timeline is None:
            return self._fit_without_times(raw, clock)
        begins = match_slots(
            raw,
            raw.timeline,
            dated_begins if len(dated_begins) else MINUTE * clock.begins,
            slot_length,
            are_slots_dated=self.context.starts is not None,
            prices=self._price_slots,
        )
        return self._slot_means(raw, raw.timeline, begins, slot_length)

    def _fit_without_times(self, raw: RawSeries, clock: Clock) -> Values:
        """Match a series with no timeline: by the clock if it is one day, and else in order."""
        values = self._values_in_order(raw)
        rows = raw.rows
        slot_length = MINUTE * clock.slot_minutes
        if raw.wanted.daily:
            # Hours that go on past one day are more days, unless they only number one day's slots.
            runs_past_a_day = rows.time.max() > 25 * HOUR and len(rows) * slot_length != DAY
            repeats_every_hour = rows.serial.dropna().value_counts().min() > 1
            if runs_past_a_day or repeats_every_hour or rows.day.nunique() > 1:
                raise raw.error(
                    "is marked daily, but has several days. Date each row, and choose with date."
                )
            return clock.daily(values)

        # Numbered hours follow the clock over 24 dated hours, at whatever hour those start.
        has_24_dated_hours = len(self.context.starts or ()) == 24 and DAY / slot_length == 24
        if has_24_dated_hours and len(rows) == 24 and rows.time.notna().all():
            return clock.daily(values)
        place = f"{raw.source}, in rows {rows.line.min()} to {rows.line.max()}, "
        return fit(values, self.context, place)

    def _slot_means(
        self, raw: RawSeries, timeline: Timeline, begins: np.ndarray, slot_length: float
    ) -> Values:
        """The mean over each slot of a series with times."""
        rows = timeline.rows_in_slots(begins, slot_length)
        values = raw.values_of(rows)
        means = timeline.slot_means(begins, slot_length, rows.interval.to_numpy(), values)
        if timeline.is_guessed:
            raw.remarks.append(
                f"seems to change its clocks as {timeline.zone} does. {ADD_ZONE}, to be sure."
            )
        description = timeline.description(begins, slot_length)
        if raw.is_typical_year:
            description += " (a typical year)"
        self._record(raw, description)
        return tuple(means.tolist())

    def _values_in_order(self, raw: RawSeries) -> tuple[float, ...]:
        """The values of a series with no times."""
        values = raw.values_of(raw.rows_in_order())
        layout = raw.choice.layout

        # In a single column, a blank row may be a missing value. Many are only double spacing.
        lines = raw.rows.line
        blank_lines = lines[lines.diff(-1) < -1] + 1
        if len(layout.headings) == 1 and 0 < len(blank_lines) < len(lines) / 2:
            raw.remarks.append(
                f"may lack a value in row {blank_lines.iloc[0]}: the blank row is skipped."
            )
        headed_as_times = layout.columns_matching("date.*|time.*")
        if not raw.has_dates and any(layout.kinds[column] == WORDS for column in headed_as_times):
            raw.remarks.append("has times that cannot be read, so its rows are taken in order.")

        self._record(raw, f"{len(values)} rows in order, with no times")
        return tuple(values.tolist())

    def _record(self, raw: RawSeries, times_description: str) -> None:
        """Keep what was read for the summary, and pass on the warnings."""
        choice = raw.choice
        file = os.path.basename(raw.source)
        if choice.layout.publisher.name:
            file += f" ({choice.layout.publisher.name})"
        name = f"{choice.heading} at {choice.node}" if choice.node else choice.heading
        names = self._names_read.setdefault((file, times_description), {})
        names[name] = None  # The dict serves as a set that keeps its order.
        self.context.remarks += [f"{raw.source} {remark}" for remark in raw.remarks]

    # From the keys to a raw series.

    def _read_raw(
        self, wanted: SeriesFile, slot_days: Sequence[int], slot_length: float
    ) -> RawSeries:
        """The series in all its files. `slot_days` is empty and `slot_length` 0 if not known."""
        choices = []
        for name in wanted.file:
            choices += self._choices_in(locate(name, self.folder), wanted)
        return RawSeries(choices, wanted, wanted.date or slot_days, slot_length)

    def _choices_in(self, path: Path, wanted: SeriesFile) -> list[Choice]:
        """The series in each table of one file that has it.

        Only a publisher's tables are taken to follow each other. Of any others, one must be named.
        """
        tables = _on_sheet(self._cached_tables(path), wanted.sheet, path)
        choices = {}
        messages: list[str] = []
        for table in tables:
            try:
                layout = self._layout_with(table, wanted.column)
                choices[table.sheet or table.source] = choose(layout, wanted)
            except InputError as error:
                messages += error.problems
        if not choices:
            raise InputError(*messages[:_MAX_TABLES_NAMED])

        are_published = all(choice.layout.publisher.name for choice in choices.values())
        if len(choices) > 1 and not are_published:
            cure = "Name one as sheet." if tables[0].sheet else "Unpack it and name the files."
            raise InputError(
                f"{path} has several tables with the series: {choice_list(choices)}. {cure}"
            )
        return list(choices.values())

    def _layout_with(self, table: Table, column: str | None) -> TableLayout:
        """A table's layout. If its header lacks the column, a header that has it is sought."""
        layout = self._cached_layout(table, None)
        if column and not layout.columns_named(column):
            return self._cached_layout(table, column)
        return layout


def _on_sheet(tables: list[Table], sheet: str | None, path: Path) -> list[Table]:
    """The tables on the sheet that is named, or all if none is named or the file has no sheets."""
    sheet_names = [table.sheet for table in tables if table.sheet]
    if sheet is None or not sheet_names:
        return tables
    on_sheet = [table for table in tables if table.sheet.strip().casefold() == sheet.casefold()]
    if not on_sheet:
        raise InputError(f"{path} has no sheet {shown(sheet)}. {advice(sheet, sheet_names)}")
    return on_sheet
