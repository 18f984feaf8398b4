"""A series as its files have it: the values and their times, before they are fitted to slots."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import as_number, decimal_mark, map_cells
from edsdp.readers.series.choice import Choice
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.stamps import DAY, NO_YEAR
from edsdp.readers.series.timeline import Timeline
from edsdp.readers.series.times import TimeColumns
from edsdp.scenario.values import MAX_NUMBER
from edsdp.wording import choice_list, shown

MAX_ROWS = 600_000
"""In one series: more than a year of minutes."""
_MAX_ROWS_NAMED = 10
"""In one error."""

# Where a typical year is put when no days are wanted.
_LEAP_YEAR = 2000
_COMMON_YEAR = 2001


class RawSeries:
    """One series, joined from all the tables that hold it.

    - `rows`: a row for each value, with its `text`, `line` and `place`, whether it `is_filled`,
      and the columns that the module `times` describes;
    - `timeline`: the intervals of the values, or None if the times do not say when they hold;
    - `has_dates`: whether every row has a date;
    - `is_typical_year`: whether the years of those dates mean nothing;
    - `choice`: that in the first table, and `source`: the name of the files in messages;
    - `remarks`: warnings, each worded to follow that name.
    """

    def __init__(
        self,
        choices: list[Choice],
        wanted: SeriesFile,
        wanted_days: Sequence[int],
        slot_length: float,
    ) -> None:
        """Join the `choices`, of which each table has one. `slot_length` is 0 if it is unknown."""
        self.wanted = wanted
        self.choice = choices[0]
        self.remarks: list[str] = []
        self.source = self.choice.layout.source
        if len(choices) > 1:
            self.source += f" with {len(choices) - 1} more"
        self._check_choices(choices)

        parts = [self._read_rows(choice, wanted_days, slot_length) for choice in choices]
        self.rows = pd.concat(parts, ignore_index=True)
        self.rows["is_filled"] = self.rows.text.str.contains(r"\d")
        if self.rows.zone.nunique() > 1 or self.rows.day.isna().nunique() > 1:
            raise self.error("has files that tell time in different ways. Keep to one kind.")

        publisher = choices[-1].layout.publisher
        self.has_dates = bool(self.rows.day.notna().all())
        self.is_typical_year = _is_typical_year(self.rows) or publisher.is_typical_year
        timed_rows = self._timed_rows(wanted_days)
        self.timeline: Timeline | None = None
        if timed_rows is not None:
            self.timeline = Timeline(timed_rows, publisher, wanted, self.source)

    def error(self, text: str) -> InputError:
        """An error whose `text` follows the name of the file."""
        return InputError(f"{self.source} {text}")

    def _check_choices(self, choices: list[Choice]) -> None:
        """Refuse tables that are for different nodes, or that have no values or too many."""
        nodes = dict.fromkeys(choice.node for choice in choices)
        if len(nodes) > 1:
            raise self.error(
                f"has {len(nodes)} nodes to choose from: {choice_list(nodes)}. Give node."
            )
        row_counts = [len(choice.rows) for choice in choices]
        if min(row_counts) == 0 or sum(row_counts) > MAX_ROWS:
            raise self.error(f"needs from 1 to {MAX_ROWS} values in the series.")

    def _read_rows(
        self, choice: Choice, wanted_days: Sequence[int], slot_length: float
    ) -> pd.DataFrame:
        """The part of `rows` that one table gives."""
        time_columns = TimeColumns(choice, self.wanted, wanted_days, slot_length)
        times = time_columns.read()
        self.remarks += time_columns.remarks
        layout = choice.layout
        return times.assign(
            text=layout.body[choice.rows, choice.columns],
            line=layout.lines[choice.rows],
            place=[layout.place(row) for row in choice.rows],
        )

    def _timed_rows(self, wanted_days: Sequence[int]) -> pd.DataFrame | None:
        """The rows with the days that a timeline needs, or None if they can be given none.

        Clock times with no dates also become the `serial` of `rows`, by which those can be sorted.
        """
        rows = self.rows
        if self.has_dates and (rows.time.gt(0).any() or rows.day.is_unique):
            return _on_wanted_years(rows, wanted_days) if self.is_typical_year else rows
        if self.wanted.date:
            raise self.error("has no dates and times to choose by. Leave date out.")
        has_clock_times = rows.serial.isna().all() and rows.time.notna().all()
        if self.has_dates or not has_clock_times:
            return None

        # Times that run evenly through midnight go on to the next day. But if they fill just one
        # day, they are that day's pattern, written from some other hour than midnight.
        steps = rows.time.diff()
        forward_steps = steps % DAY
        step = forward_steps.max()
        is_even = forward_steps.nunique() == 1 and step <= DAY / 2
        runs_on = is_even and step != DAY / len(rows)
        starts_a_day = steps.lt(0) & runs_on
        timed_rows = rows.assign(day=starts_a_day.cumsum())
        self.rows["serial"] = rows.time
        return timed_rows if runs_on or rows.time.is_unique else None

    def rows_in_order(self) -> pd.DataFrame:
        """The rows of a series with no timeline, sorted by their serial numbers if they have any.

        Numbers that start again are those of several days, and such rows keep their order.
        """
        serial = self.rows.serial
        if serial.isna().any() or not serial.is_unique:
            restarts = serial.diff().lt(0).sum()
            day_count = len(serial) / max(serial.nunique(), 1)
            if restarts > day_count:
                raise self.error("repeats its hours out of order. Give each row its date.")
            return self.rows

        rows = self.rows.sort_values("serial")
        steps = rows.serial.diff()
        follows_gap = steps > steps.min()
        if follows_gap.any():
            after_gap = follows_gap.argmax()
            raise InputError(
                f"{rows.place.iloc[after_gap]}: a row is missing between row "
                f"{rows.line.iloc[after_gap - 1]} and this one. Add it, or give each row its date."
            )
        return rows

    def values_of(self, rows: pd.DataFrame) -> np.ndarray:
        """The values of some rows, with the keys `per` and `scale` applied.

        Where 1,234 could mean two things, the other cells of the series or the table decide.
        """
        layout = self.choice.layout
        mark = self.wanted.decimal or decimal_mark(rows.text.unique()) or layout.decimal
        read_value = partial(_as_value, mark=mark, separator=layout.separator)
        values = map_cells(read_value, rows.text.to_numpy(), float)
        _refuse_unusable(rows, values)

        divisor = self.wanted.per
        if divisor == "peak":
            divisor = np.nanmax(map_cells(read_value, self.rows.text.to_numpy(), float))
            if divisor <= 0:
                raise self.error("has no value above 0 to take as its peak. Give per as a number.")
        if divisor:
            values = np.maximum(values / divisor, 0)
        return self.wanted.scale * values


def _as_value(text: str, mark: str | None, separator: str) -> float:
    """A cell's value, or NaN if it has none or is in doubt.

    If the decimal `mark` is not known, a point is taken as decimal. A comma is taken so only in a
    file that is split by semicolons.
    """
    value_by_mark = as_number(text)
    if len(value_by_mark) == 1:
        return next(iter(value_by_mark.values()))
    if mark:
        return value_by_mark.get(mark, np.nan)
    if "," not in text:
        return value_by_mark.get(".", np.nan)
    if separator == ";":
        return value_by_mark.get(",", np.nan)
    return np.nan


def _refuse_unusable(rows: pd.DataFrame, values: np.ndarray) -> None:
    """Refuse the rows whose value is missing, in doubt or too large, and name the first few."""
    unusable = np.flatnonzero(~(abs(values) <= MAX_NUMBER))
    if not len(unusable):
        return
    messages = []
    for index in unusable[:_MAX_ROWS_NAMED]:
        place = rows.place.iloc[index]
        text = rows.text.iloc[index]
        value_by_mark = as_number(text)
        if value_by_mark and np.isnan(values[index]):
            raise InputError(
                f"{place}: {text} could be {value_by_mark[',']:g} or {value_by_mark['.']:g}. "
                'Add decimal: "," or decimal: "." beside file.'
            )
        fault = f"{shown(text)} is not a usable number" if text else "the value is missing"
        messages.append(f"{place}: {fault}. Put the value in its place.")
    if len(unusable) > _MAX_ROWS_NAMED:
        messages.append(f"{len(unusable) - _MAX_ROWS_NAMED} more rows have no number.")
    raise InputError(*messages)


def _is_typical_year(rows: pd.DataFrame) -> bool:
    """Whether the dates have no year, or take each month from a year of its own."""
    dates = pd.to_datetime(rows.day, unit="D").dt
    years = dates.year
    mixes_years = years.nunique() > 2 and years.groupby(dates.month).nunique().max() == 1
    return bool(years.min() == NO_YEAR or mixes_years)


def _on_wanted_years(rows: pd.DataFrame, wanted_days: Sequence[int]) -> pd.DataFrame:
    """The rows of a typical year, put on each year that has a wanted day."""
    dates = pd.DatetimeIndex(pd.to_datetime(rows.day, unit="D"))
    # In another zone a wanted day reaches into the day before or after, and so into another year.
    spans_new_year = {1, 12} <= set(dates.month)
    margins = (-1, 1) if spans_new_year else (0,)
    needed_days = [day + margin for day in wanted_days for margin in margins]
    years = sorted(set(pd.to_datetime(needed_days, unit="D").year))
    if not years:
        has_leap_day = ((dates.month == 2) & (dates.day == 29)).any()
        years = [_LEAP_YEAR if has_leap_day else _COMMON_YEAR]

    parts = []
    for year in years:
        # In a common year, 29 February gets no date, and its rows are dropped.
        moved_dates = pd.to_datetime(
            {"year": year, "month": dates.month, "day": dates.day}, errors="coerce"
        )
        moved_days = (moved_dates - pd.Timestamp(0)).dt.days
        parts.append(rows.assign(day=moved_days).dropna(subset="day"))
    return pd.concat(parts, ignore_index=True) if len(parts[0]) else rows
