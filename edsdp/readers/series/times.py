"""Read the time of each value of a series, as the table writes it.

Here `times` is a DataFrame with a row for each value. It has the fields of a `Stamp` (`day`,
`time`, `offset`, `fold` and `until`), and these columns:

- `heading`: that of the column from which the time was read;
- `edge`: where the time stands in its interval (start, end or inside), if the file says;
- `zone`: that of the time, if a heading names it;
- `is_elapsed`: whether `time` counts the seconds that have passed since midnight, whatever the
  clock shows. The two differ on a day when the clocks change;
- `local_offset`: the offset of the local clock, where the file gives it beside times in UTC;
- `serial`: the number of the hour or period, in a table with no dates.

`heading`, `edge` and `zone` are the same in every row of a table, and are read from the first, as
in ``times.edge[0]``.
"""

import re
from collections.abc import Sequence
from datetime import UTC
from functools import partial
from math import nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import as_number, folded, map_cells
from edsdp.readers.series.choice import Choice
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.stamps import (
    DAY,
    HOUR,
    MAX_OFFSET_HOURS,
    MINUTE,
    NO_YEAR,
    Stamp,
    as_stamp,
    days_in,
    is_date,
)
from edsdp.readers.series.zones import zone_in
from edsdp.wording import choice_list, shown

_END_HEADING = re.compile("end(?!ar|er)|^he$|bis$|^(valid|date)?(to|fin)$")
_START_HEADING = re.compile("start|begin|from|von$|anfang")
_PUBLICATION_HEADING = re.compile("creat|publish|updat")
"""Headings of dates that say when a row was written, and not when its value holds."""
_SECOND_PASS_MARK = re.compile(r"[bx*]|dst", re.IGNORECASE)
"""What follows the number of the repeated hour on its second pass, as in 2b or 02X."""
_SET_FLAG = re.compile("y|true", re.IGNORECASE)

_MAX_TIME_PART = 1e9
"""A number this large is no part of a date or a time."""
_PERIOD_LENGTHS = (HOUR, 30 * MINUTE, 15 * MINUTE, 5 * MINUTE)
_DAY_LENGTHS = (DAY - HOUR, DAY, DAY + HOUR)
_MAX_PERIODS_PER_HOUR = 12


class _TimeColumn(NamedTuple):
    """A column that tells time: its role (see `TableLayout.roles`), heading and chosen cells."""

    role: str
    heading: str
    texts: np.ndarray


class TimeColumns:
    """Reads the time of each value of one `Choice`.

    A table may give whole stamps, dates beside hours or periods, or a column for each part of the
    time. `remarks` collects warnings about what had to be guessed.
    """

    def __init__(
        self, choice: Choice, wanted: SeriesFile, wanted_days: Sequence[int], slot_length: float
    ) -> None:
        """`wanted_days` and `slot_length`, which is 0 if unknown, serve only to settle doubts."""
        layout = choice.layout
        self.layout = layout
        self.rows = choice.rows
        self.wanted = wanted
        self.wanted_days = wanted_days
        self.slot_length = slot_length
        self.remarks: list[str] = []

        roles = layout.roles
        if wanted.time:
            roles = {}
            for position in map(layout.column, wanted.time):
                likely_role = "date" if is_date(layout.body[0, position]) else "hour"
                roles[position] = layout.roles.get(position, likely_role)
        self.columns = [
            _TimeColumn(role, layout.headings[position], layout.body[self.rows, position])
            for position, role in roles.items()
        ]
        if layout.hours_across:
            labels = [layout.hours_across[position] for position in choice.columns]
            role = "clock" if re.search("[-:]", labels[0]) else "hour"
            self.columns.append(_TimeColumn(role, "", np.array(labels, object)))

    def read(self) -> pd.DataFrame:
        """The times, with NaN for what the table does not tell."""
        dates = self._read_dates()
        complete = [times for times in dates if _has_time_of_day(times)]
        dates_alone = [times for times in dates if not _has_time_of_day(times)]
        if dates_alone:
            complete += self._read_clocks(dates_alone)
            if self._needs_numbered_hours(complete, dates_alone[0]):
                complete = [self._read_numbered(dates_alone[0])]
        times = self._merge(complete or dates)
        self._add_zone_columns(times)
        self._add_site_offsets(times)
        return times

    # Single columns.

    def _columns_with(self, role: str) -> list[_TimeColumn]:
        """The columns that have this role."""
        return [column for column in self.columns if column.role == role]

    def _check(self, values: np.ndarray, texts: np.ndarray) -> None:
        """Refuse the first of the `texts` that gave no value, or an absurdly large one."""
        unreadable = np.flatnonzero(~(abs(values) < _MAX_TIME_PART))
        if len(unreadable):
            first = unreadable[0]
            raise InputError(
                f"{self.layout.place(self.rows[first])}: {shown(texts[first])} is not a date or "
                "time. Write it as in the other rows."
            )

    def _read_numbers(self, texts: np.ndarray) -> pd.Series:
        """A column that counts years, months, days, hours, minutes or periods."""
        numbers = map_cells(_as_count, texts, float)
        self._check(numbers, texts)
        return pd.Series(numbers)

    def _blank_times(self, heading: str) -> pd.DataFrame:
        """Times that say only what a heading does."""
        if _END_HEADING.search(folded(heading)):
            edge = "end"
        elif _START_HEADING.search(folded(heading)):
            edge = "start"
        else:
            edge = self.layout.publisher.stamp
        # Beside a column headed local time, one that is headed just time is in UTC.
        is_beside_local = folded(heading) == "time" and self.layout.columns_matching("localtime")
        zone: Any = UTC if is_beside_local else zone_in(heading)
        times = pd.DataFrame(Stamp()._asdict(), index=range(len(self.rows)))
        return times.assign(
            heading=heading, edge=edge, zone=zone, is_elapsed=False, local_offset=nan, serial=nan
        )

    # Dates.

    def _read_dates(self) -> list[pd.DataFrame]:
        """The times of each column of dates, else of a date in parts, else blank times."""
        date_columns = self._columns_with("date")
        if date_columns:
            value_dates = [
                column
                for column in date_columns
                if not _PUBLICATION_HEADING.search(column.heading.lower())
            ]
            return [
                self._read_date_column(column.heading, column.texts)
                for column in value_dates or date_columns
            ]

        part_roles = ["year", "month", "day"]
        parts = {column.role: column.texts for column in self.columns if column.role in part_roles}
        if "month" not in parts or "day" not in parts:
            return [self._blank_times("")]
        numbers = pd.DataFrame(
            {role: self._read_numbers(texts).astype(int) for role, texts in parts.items()}
        )
        dates = numbers.reindex(columns=part_roles, fill_value=NO_YEAR).to_numpy()
        texts = np.array([f"{year}-{month}-{day}" for year, month, day in dates], object)
        return [self._read_date_column("", texts)]

    def _read_date_column(self, heading: str, texts: np.ndarray) -> pd.DataFrame:
        """A column of dates, perhaps with times. A date alone may stand once for the rows below."""
        stamps = _stamps(texts, self._is_day_first(texts))
        if not _has_time_of_day(stamps):
            stamps = stamps.mask(pd.Series(texts == ""), stamps.ffill(), axis=0)
        self._check(stamps.day.to_numpy(), texts)
        return self._blank_times(heading).assign(**stamps)

    def _is_day_first(self, texts: np.ndarray) -> bool:
        """Whether a column of dates has the day before the month.

        If neither a key nor the publisher says, the better order is the one that reads more dates,
        then the one that has the wanted days, then the one that puts the dates closer together.
        """
        if self.wanted.day_first is not None:
            return self.wanted.day_first
        # With every time set to midnight, each date is read only once.
        dates = {re.sub(r"(?<=\d)[ T]+\d\d?:.*", " 0:00", text) for text in texts}
        if_month_first = days_in(dates, day_first=False)
        if_day_first = days_in(dates, day_first=True)
        if if_month_first == if_day_first:
            return False
        if self.layout.publisher.name and len(if_month_first) == len(if_day_first):
            return self.layout.publisher.day_first

        def merit(days: set[float]) -> tuple[float, ...]:
            if not days:
                return (0,)
            spread = max(days) - min(days)
            return len(days), set(self.wanted_days) <= days, -spread

        if merit(if_month_first) == merit(if_day_first):
            self.remarks.append(
                f"has {texts[0]}, read as month, then day. Add day_first: true if it is not."
            )
        return merit(if_day_first) > merit(if_month_first)

    # Clock times beside dates.

    def _read_clocks(self, dates_alone: list[pd.DataFrame]) -> list[pd.DataFrame]:
        """The times of each column of clock times, unless it has the same in all of many rows.

        If there are as many columns of dates, each goes with its own. Else all go with the first.
        """
        clocks = [
            column
            for column in self._columns_with("clock")
            if len(set(column.texts)) > 1 or len(self.rows) == 1
        ]
        if len(dates_alone) == len(clocks):
            return list(map(self._read_clock, clocks, dates_alone))
        return [self._read_clock(clock, dates_alone[0]) for clock in clocks]

    def _read_clock(self, clock: _TimeColumn, dates: pd.DataFrame) -> pd.DataFrame:
        """A column of clock times, with the dates of another column."""
        stamps = _stamps(clock.texts, day_first=False)
        self._check(stamps.time.to_numpy(), clock.texts)
        times = _on_dates(self._blank_times(clock.heading).assign(**stamps), dates)

        # The interval that ends at midnight may be written to end at 00:00 of its own date, which
        # then means 24:00. Either the earliest end is at 00:00, or only 24:00 puts rows in order.
        as_written = wall_times(times)
        is_midnight = times.time == 0
        to_end_of_day = np.where(is_midnight, DAY, 0)
        are_ends = (self.wanted.stamp or times.edge[0]) == "end"
        first_ends_at_midnight = are_ends and is_midnight[as_written == as_written.min()].any()
        restores_order = (
            not as_written.is_monotonic_increasing
            and (as_written + to_end_of_day).is_monotonic_increasing
        )
        if first_ends_at_midnight or restores_order:
            times["time"] += to_end_of_day
        return times

    # Numbered hours and periods beside dates.

    def _needs_numbered_hours(self, complete: list[pd.DataFrame], dates: pd.DataFrame) -> bool:
        """Whether to take the time from numbered hours or periods.

        They serve if none of the `complete` times tells the local clock, unless each of the
        `dates` has only one row.
        """
        if not (self._columns_with("hour") or self._columns_with("period")):
            return False
        has_zone = self.wanted.zone or self.layout.publisher.zone
        if complete and (has_zone or not all(map(_is_utc, complete))):
            return False
        has_one_row_a_day = len(self.rows) > 1 and len(self.rows) == dates.day.nunique()
        return not has_one_row_a_day

    def _read_numbered(self, dates: pd.DataFrame) -> pd.DataFrame:
        """Numbered hours or periods, perhaps with minutes, with the dates of another column."""
        hour_columns = self._columns_with("hour")
        minute_columns = self._columns_with("minute")
        column = (hour_columns or self._columns_with("period"))[0]

        numbers = self._read_numbers(column.texts)
        if 300 < numbers.max() <= 2500 and not (numbers % 100).any():  # As in 100 for 01:00.
            numbers = numbers / 100
        if numbers.is_unique and dates.day.nunique() > 1:  # The numbers run on from day to day.
            numbers = numbers.groupby(dates.day).rank()
        times = _on_dates(self._blank_times(column.heading), dates)
        times["fold"] = map_cells(_SECOND_PASS_MARK.search, column.texts, bool)

        # With no dates, whole hours from 0 or 1 may only number the slots.
        is_more_than_a_count = (numbers % 1).any() or minute_columns or numbers.min() > 1
        is_clock_time = hour_columns and numbers.max() <= 24 and is_more_than_a_count
        if dates.day.isna().all() and not is_clock_time:
            return times.assign(serial=numbers, time=HOUR * numbers if hour_columns else nan)

        if hour_columns and minute_columns:
            minutes = self._read_numbers(minute_columns[0].texts)
            return times.assign(time=HOUR * numbers + MINUTE * minutes)
        if hour_columns and numbers.max() <= 25:
            return self._with_hours(times, numbers)
        return self._with_periods(times, numbers)

    def _edge_of_hours(self, hours: pd.Series) -> str:
        """Hours 1 to 24 are ends, as are 1 to 23 on a short day. Hours 0 to 23 are starts."""
        first = hours.min()
        last = hours.max()
        if first == 1 and last < 23:
            self.remarks.append(
                "has hours from 1, taken as 01:00. Add stamp: end if they end there."
            )
        is_short_day = first == 1 and last == 23
        return "end" if is_short_day or (first > 0 and last >= 24) else "start"

    def _with_hours(self, times: pd.DataFrame, hours: pd.Series) -> pd.DataFrame:
        """Times from numbered hours. Another column may number the periods within each hour."""
        edge = self.wanted.stamp or times.edge[0] or self._edge_of_hours(hours)

        # The 23 or 25 hours of a day on which the clocks change may be numbered straight through.
        hours_from_one = hours if edge == "end" else hours + 1
        by_day = hours_from_one.groupby(times.day.fillna(0))
        last_hour = by_day.transform("max")
        is_elapsed = by_day.transform("nunique").eq(last_hour) & last_hour.isin([23, 25])
        times = times.assign(time=(HOUR * hours).round(), edge=edge, is_elapsed=is_elapsed)

        period_columns = self._columns_with("period")
        if not period_columns:
            return times
        periods = self._read_numbers(period_columns[0].texts)
        if periods.max() <= _MAX_PERIODS_PER_HOUR:
            # A table of one hour may stop before that ends. Its periods are quarters or shorter.
            fewest_periods = 4 if hours.min() == hours.max() else 1
            length = HOUR / max(periods.max(), fewest_periods)
            # Period k ends k lengths after the start of its hour, and starts one length earlier.
            times["time"] += periods * length - (HOUR if edge == "end" else length)
            times["until"] = times.time + length
        return times

    def _with_periods(self, times: pd.DataFrame, numbers: pd.Series) -> pd.DataFrame:
        """Times from periods that are counted from 0 or 1 at midnight."""
        from_zero = numbers - 1 if numbers.min() > 0 else numbers
        length = self._period_length(periods_per_day=from_zero.max() + 1)
        return times.assign(
            time=length * from_zero, until=length * (from_zero + 1), is_elapsed=True, edge="start"
        )

    def _period_length(self, periods_per_day: float) -> float:
        """The length with which so many periods make a day, else that of a slot, else an hour."""
        if self.layout.publisher.name == "Elexon":
            return 30 * MINUTE
        for length in _PERIOD_LENGTHS:
            if periods_per_day * length in _DAY_LENGTHS:
                return length
        if self.slot_length:
            return self.slot_length
        self.remarks.append("has periods of unknown length, taken as hours. Give slot_minutes.")
        return HOUR

    # All columns together.

    def _merge(self, candidates: list[pd.DataFrame]) -> pd.DataFrame:
        """One time from several columns: a start and an end, in UTC and on the local clock.

        The leading column is a start if there is one, in UTC if possible. The others add the local
        clock's offset and the interval's end, or else must agree with it.
        """
        ends = [times for times in candidates if times.edge[0] == "end"]
        starts = [times for times in candidates if times.edge[0] != "end"]
        leading, *others = sorted(
            starts or ends, key=lambda times: (not _is_utc(times), not times.edge[0])
        )
        for other in others:
            ahead = wall_times(other) - wall_times(leading)
            may_be_offset = ahead.abs().max() <= MAX_OFFSET_HOURS * HOUR
            if _is_utc(leading) and not _is_utc(other) and may_be_offset:
                leading["local_offset"] = ahead
                leading["edge"] = leading.edge[0] or other.edge[0]
            elif ahead.any() and wall_times(other).nunique() > 1:
                names = choice_list(times.heading[0] for times in candidates)
                raise InputError(
                    f"{self.layout.source} has times that differ: {names}. Name one as time."
                )
        if starts:
            for end in ends:
                if _is_utc(end) == _is_utc(leading):
                    leading["until"] = end.time
        return leading

    def _add_zone_columns(self, times: pd.DataFrame) -> None:
        """Add what a column of zones says, or one of flags on the repeated hour."""
        for column in self._columns_with("zone"):
            midnights = map_cells(lambda zone: as_stamp(f"0:00 {zone}"), column.texts, float)
            stamps = pd.DataFrame(midnights, columns=Stamp._fields)
            times["fold"] = stamps.fold
            times["offset"] = times.offset.fillna(stamps.offset)
        for column in self._columns_with("fold"):
            times["fold"] = map_cells(_SET_FLAG.match, column.texts, bool)

    def _add_site_offsets(self, times: pd.DataFrame) -> None:
        """Add the offsets from UTC, in hours, that a weather file gives above its header."""
        top = self.layout.top
        site = {}
        if self.layout.publisher.name == "NSRDB":
            # The first row names the facts about the site, and the second gives them.
            values = top[1] if len(top) > 1 else top[0]
            site = dict(zip(map(folded, top[0]), values, strict=True))
        elif self.layout.publisher.name == "TMY3" and top.shape[1] > 3:
            site = {"timezone": top[0, 3]}
        for column, fact in (("offset", "timezone"), ("local_offset", "localtimezone")):
            hours = _as_count(site.get(fact, ""))
            if abs(hours) <= MAX_OFFSET_HOURS:
                times[column] = HOUR * hours


def wall_times(times: pd.DataFrame) -> pd.Series:
    """Seconds since 1970, by the clock on which the times are written."""
    return DAY * times.day.fillna(0) + times.time


def _stamps(texts: np.ndarray, day_first: bool) -> pd.DataFrame:
    """The `Stamp` of each cell of a column, as a row."""
    read = partial(as_stamp, day_first=day_first)
    return pd.DataFrame(map_cells(read, texts, float), columns=Stamp._fields)


def _as_count(text: str) -> float:
    """The number of an hour or period, or NaN. 2Q1 is quarter 5, and 02X or 2* is hour 2."""

    def quarter_of_day(match: re.Match[str]) -> str:
        hour, quarter = map(int, match.groups())
        return str(4 * (hour - 1) + quarter)

    text = re.sub(r"(?i)^(\d\d?)q(\d)", quarter_of_day, text)
    text = re.sub(r"(?i)\W*(dst\W?|[abx*])$", "", text)
    return min(as_number(text).values(), default=nan)


def _has_time_of_day(times: pd.DataFrame) -> bool:
    """Whether any time is after midnight. A date alone reads as midnight."""
    return bool(times.time.gt(0).any())


def _is_utc(times: pd.DataFrame) -> bool:
    """Whether every time is in UTC, by its own offset or else by its heading."""
    offsets = times.offset.fillna(0) if times.zone[0] == UTC else times.offset
    return bool(offsets.eq(0).all())


def _on_dates(times: pd.DataFrame, dates: pd.DataFrame) -> pd.DataFrame:
    """Times of day put on the dates of another column. Either's heading may name the zone."""
    return times.assign(day=dates.day, zone=times.zone[0] or dates.zone[0])
