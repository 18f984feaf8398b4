"""When each value holds: `TimeColumns` reads the times as written, and a `Timeline` makes intervals of them.

Between the two, times are a DataFrame with a row for each value, the fields of a `Stamp`, and these columns:

- `heading`: that of the column from which the time was read;
- `edge`: where the time stands in its interval (start, end or inside), if the file says;
- `zone`: that of the time, if a heading names it;
- `elapsed`: whether `time` counts the seconds that have passed since midnight, whatever the clock shows;
- `local`: the offset of the local clock, where the file gives it beside times in UTC;
- `count`: the number of the hour or period, in a table with no dates.

The first three are the same in every row of a table, and are read as ``times.edge[0]``.
"""

import re
from collections.abc import Iterable, Sequence
from datetime import UTC, timedelta, timezone, tzinfo
from functools import partial
from math import nan
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import (
    DAY,
    HOUR,
    MAX_OFFSET_HOURS,
    NO_YEAR,
    Stamp,
    as_number,
    as_stamp,
    days_in,
    each,
    folded,
    is_date,
    time_text,
)
from edsdp.readers.series.keys import Publisher, SeriesFile, to_zone, zone_in
from edsdp.readers.series.table import Choice
from edsdp.scenario.clock import Clock
from edsdp.wording import listed, runs, shown

EPSILON = 1e-3  # Seconds: more than the rounding of an instant, and less than any slot.
_EDGES = {
    "end": "end(?!ar|er)|^he$|bis$|^(valid|date)?(to|fin)$",
    "start": "start|begin|from|von$|anfang",
}
# Between them, these have the clock changes that a table with no stated zone may show.
_LIKELY_ZONES = (
    "America/New_York",
    "Europe/Brussels",
    "Europe/London",
    "Europe/Athens",
    "Australia/Sydney",
)


class TimeColumns:
    """Reads the time of each value: from stamps, dates with hours or periods, or a column for each part."""

    def __init__(
        self, choice: Choice, wanted: SeriesFile, days: Sequence[int], slot: float
    ) -> None:
        """`days` are the wanted ones, and `slot` is a slot's length or 0. They only settle doubts."""
        self.wanted, self.days, self.slot, self.remarks = wanted, days, slot, list[str]()
        layout, roles = choice.layout, choice.layout.roles
        self.layout, self.rows = layout, choice.rows
        if named := [*map(layout.column, wanted.time or ())]:
            roles = {
                n: roles.get(n) or ("date" if is_date(layout.body[0, n]) else "hour") for n in named
            }
        self.columns = [
            (role, layout.headings[n], layout.body[self.rows, n]) for n, role in roles.items()
        ]
        if layout.hours:
            labels = np.array([layout.hours[n] for n in choice.columns], object)
            self.columns.append(("clock" if re.search("[-:]", labels[0]) else "hour", "", labels))

    def read(self) -> pd.DataFrame:
        """The times, with NaN for what the table does not tell."""
        dates, has_zone = self._dates(), self.wanted.zone or self.layout.publisher.zone
        clocks = [
            clock
            for clock in self._having("clock")
            if len(set(clock[1])) > 1 or len(self.rows) == 1
        ]
        found = [times for times in dates if times.time.gt(0).any()]
        days = [times for times in dates if not times.time.gt(0).any()]
        for n, clock in enumerate(clocks if days else ()):
            found.append(self._with_clock(days[n if len(days) == len(clocks) else 0], *clock))
        # Numbered hours serve if nothing else tells the local time, unless each day has only one row.
        needs_local = all(map(_is_utc, found)) and not (found and has_zone)
        is_daily = days and len(self.rows) == days[0].day.nunique() > 1
        if days and needs_local and not is_daily and self._having("hour") + self._having("period"):
            found = [self._counted(days[0])]
        return self._with_offsets(self._merged(found or dates))

    def _having(self, role: str) -> list[tuple[str, np.ndarray]]:
        """The heading and the cells of each column that has this role."""
        return [(heading, texts) for own, heading, texts in self.columns if own == role]

    def _checked(self, values: np.ndarray, texts: np.ndarray) -> pd.Series:
        """The `values` that were read from `texts`, if all could be read and none is absurdly large."""
        if len(bad := np.flatnonzero(~(abs(values) < 1e9))):
            fault = f"{shown(texts[bad[0]])} is not a date or time. Write it as in the other rows."
            raise InputError(f"{self.layout.place(self.rows[bad[0]])}: {fault}")
        return pd.Series(values)

    def _numbers(self, texts: np.ndarray) -> pd.Series:
        """A column that counts years, months, days, hours, minutes or periods."""
        return self._checked(each(_count, texts, float), texts)

    def _blank(self, heading: str) -> pd.DataFrame:
        """Times that say only what a heading does. Beside a local time, a plain one is in UTC."""
        edge = next(
            (e for e in _EDGES if re.search(_EDGES[e], folded(heading))),
            self.layout.publisher.stamp,
        )
        is_plain = folded(heading) == "time" and self.layout.matching("localtime")
        zone: Any = UTC if is_plain else zone_in(heading)
        times = pd.DataFrame(Stamp()._asdict(), range(len(self.rows)))
        return times.assign(
            heading=heading, edge=edge, zone=zone, elapsed=False, local=nan, count=nan
        )

    def _dates(self) -> list[pd.DataFrame]:
        """Each column of dates but those of publication, else the date in parts, else times with no date."""
        if found := self._having("date"):
            own = [
                column
                for column in found
                if not re.search("creat|publish|updat", column[0].lower())
            ]
            return [self._stamps(*column) for column in own or found]
        parts = {role: texts for role, _, texts in self.columns if role in ("year", "month", "day")}
        if "month" not in parts or "day" not in parts:
            return [self._blank("")]
        numbers = pd.DataFrame(
            {role: self._numbers(texts).astype(int) for role, texts in parts.items()}
        )
        dates = numbers.reindex(columns=["year", "month", "day"], fill_value=NO_YEAR).to_numpy()
        return [self._stamps("", np.array(["{}-{}-{}".format(*date) for date in dates], object))]

    def _stamps(self, heading: str, texts: np.ndarray, needed: str = "day") -> pd.DataFrame:
        """A column of dates, of clock times or of both. A date alone may stand once for the rows below."""
        read = partial(as_stamp, day_first=needed == "day" and self._day_first(texts))
        times = pd.DataFrame(each(read, texts, float), columns=Stamp._fields)
        if needed == "day" and not times.time.gt(0).any():
            times = times.mask(pd.Series(texts == ""), times.ffill(), axis=0)
        self._checked(times[needed].to_numpy(), texts)
        return self._blank(heading).assign(**times)

    def _day_first(self, texts: np.ndarray) -> bool:
        """The order that reads more dates, then has the wanted days, then puts the dates closer together."""
        dates = {re.sub(r"(?<=\d)[ T]+\d\d?:.*", " 0:00", text) for text in texts}
        orders = [days_in(dates, day_first) for day_first in (False, True)]
        if self.wanted.day_first is not None or orders[0] == orders[1]:
            return bool(self.wanted.day_first)
        if self.layout.publisher.name and len(orders[0]) == len(orders[1]):
            return self.layout.publisher.day_first
        scores = [(len(d), set(self.days) <= d, min(d) - max(d)) if d else (0,) for d in orders]
        if scores[0] == scores[1]:
            self.remarks.append(
                f"has {texts[0]}, read as month, then day. Add day_first: true if it is not."
            )
        return scores[1] > scores[0]

    def _with_clock(self, day: pd.DataFrame, heading: str, texts: np.ndarray) -> pd.DataFrame:
        """A clock time, with the date of another column."""
        times = _on(day, self._stamps(heading, texts, "time"))
        # The interval that ends at midnight may end at 00:00 of its own date.
        marks, late = _wall_time(times), DAY * (times.time == 0)
        is_end = (self.wanted.stamp or times.edge[0]) == "end" and late[marks == marks.min()].any()
        if is_end or ((marks + late).is_monotonic_increasing and not marks.is_monotonic_increasing):
            times["time"] += late
        return times

    def _counted(self, day: pd.DataFrame) -> pd.DataFrame:
        """Numbered hours or periods, perhaps with minutes, with the date of another column."""
        hours, minutes = self._having("hour"), self._having("minute")
        heading, texts = (hours + self._having("period"))[0]
        number, times = self._numbers(texts), _on(day, self._blank(heading))
        number /= (
            100 if 300 < number.max() <= 2500 and not (number % 100).any() else 1
        )  # 100 for 01:00.
        if number.is_unique and day.day.nunique() > 1:  # The numbers run on from day to day.
            number = number.groupby(day.day).rank()
        times["fold"] = each(re.compile(r"(?i)[bx*]|dst").search, texts, bool)
        is_clock = (
            hours and number.max() <= 24 and ((number % 1).any() or minutes or number.min() > 1)
        )
        if (
            day.day.isna().all() and not is_clock
        ):  # Whole hours with no date may only number the slots.
            return times.assign(count=number, time=HOUR * number if hours else nan)
        if hours and minutes:
            return times.assign(time=HOUR * number + 60 * self._numbers(minutes[0][1]))
        return (
            self._hours(times, number)
            if hours and number.max() <= 25
            else self._periods(times, number)
        )

    def _hours(self, times: pd.DataFrame, hour: pd.Series) -> pd.DataFrame:
        """Hours 1 to 24 are ends, and 0 to 23 are starts. Another column may number the parts of each."""
        first, last, edge = hour.min(), hour.max(), self.wanted.stamp or times.edge[0]
        if not edge and first == 1 and last < 23:
            self.remarks.append(
                "has hours from 1, taken as 01:00. Add stamp: end if they end there."
            )
        edge = edge or (
            "end" if first > 0 and (last >= 24 or (first, last) == (1, 23)) else "start"
        )
        # The 23 or 25 hours of a day on which the clocks change may be numbered straight through.
        by_day = (hour + (edge != "end")).groupby(times.day.fillna(0))
        elapsed = by_day.transform("nunique").eq(count := by_day.transform("max")) & count.isin(
            [23, 25]
        )
        times = times.assign(time=(HOUR * hour).round(), edge=edge, elapsed=elapsed)
        if (periods := self._having("period")) and (
            part := self._numbers(periods[0][1])
        ).max() <= 12:
            length = HOUR / max(
                part.max(), 4 if first == last else 1
            )  # Less than an hour is in quarters.
            times["time"] += part * length - (HOUR if edge == "end" else length)
            times["until"] = times.time + length
        return times

    def _periods(self, times: pd.DataFrame, number: pd.Series) -> pd.DataFrame:
        """Periods that are counted from 0 or 1 at midnight. How many make a day tells their length."""
        index = number - (number.min() > 0)
        lengths = [1800] if self.layout.publisher.name == "Elexon" else []
        lengths += [
            n for n in (HOUR, 1800, 900, 300) if (index.max() + 1) * n - DAY in (-HOUR, 0, HOUR)
        ]
        if not (lengths or self.slot):
            self.remarks.append("has periods of unknown length, taken as hours. Give slot_minutes.")
        length = lengths[0] if lengths else self.slot or HOUR
        return times.assign(
            time=length * index, until=length * (index + 1), elapsed=True, edge="start"
        )

    def _merged(self, found: list[pd.DataFrame]) -> pd.DataFrame:
        """One time from several columns: a start and an end, in UTC and on the local clock."""
        ends = [times for times in found if times.edge[0] == "end"]
        starts = [times for times in found if times.edge[0] != "end"]
        first, *others = sorted(
            starts or ends, key=lambda times: (not _is_utc(times), not times.edge[0])
        )
        for other in others:
            ahead = _wall_time(other) - _wall_time(first)
            if (
                _is_utc(first)
                and not _is_utc(other)
                and ahead.abs().max() <= MAX_OFFSET_HOURS * HOUR
            ):
                first["local"], first["edge"] = ahead, first.edge[0] or other.edge[0]
            elif ahead.any() and _wall_time(other).nunique() > 1:
                names = listed(times.heading[0] for times in found)
                raise InputError(
                    f"{self.layout.source} has times that differ: {names}. Name one as time."
                )
        for end in (times for times in ends if starts and _is_utc(times) == _is_utc(first)):
            first["until"] = end.time
        return first

    def _with_offsets(self, times: pd.DataFrame) -> pd.DataFrame:
        """Add what a column of zones or of flags says, and the offsets above a weather file's header."""
        for _, texts in self._having("zone"):
            _, _, offset, times["fold"], _ = each(
                lambda text: as_stamp(f"0:00 {text}"), texts, float
            ).T
            times["offset"] = times.offset.fillna(pd.Series(offset))
        for _, texts in self._having("fold"):
            times["fold"] = each(re.compile("(?i)y|true").match, texts, bool)
        top, publisher = self.layout.top, self.layout.publisher.name
        site = (
            dict(zip(map(folded, top[0]), top[:2][-1], strict=True)) if publisher == "NSRDB" else {}
        )
        site |= {"timezone": "".join(top[0, 3:4])} if publisher == "TMY3" else {}
        for part, name in (("offset", "timezone"), ("local", "localtimezone")):
            if abs(hours := _count(site.get(name, ""))) <= MAX_OFFSET_HOURS:
                times[part] = HOUR * hours
        return times


def _count(text: str) -> float:
    """The number of an hour or period. H2Q1 is quarter 5, and 02X or 2* is the second hour 2."""
    text = re.sub(
        r"(?i)^(\d\d?)q(\d)", lambda match: str(4 * int(match[1]) + int(match[2]) - 4), text
    )
    return min(as_number(re.sub(r"(?i)\W*(dst\W?|[abx*])$", "", text)).values(), default=nan)


def _wall_time(times: pd.DataFrame) -> pd.Series:
    """Seconds since 1970, by the clock on which the times are written."""
    return DAY * times.day.fillna(0) + times.time


def _is_utc(times: pd.DataFrame) -> bool:
    """Whether every time is in UTC, by its own offset or else by its heading."""
    return bool(times.offset.fillna(0 if times.zone[0] == UTC else 1).eq(0).all())


def _on(day: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
    """Times of day put on the dates of another column, whose heading may be the one to name the zone."""
    return times.assign(day=day.day, zone=times.zone[0] or day.zone[0])


class Timeline:
    """The intervals of a series in order of time: `begin` and `end` in seconds since 1970, in UTC.

    Each interval has a usual length, `step`, a local `day`, and the `offset` of the local clock. That is the
    clock of `zone`, if one is known. These flags say how much is known of it:

    - `is_aware`: the times have a zone or offsets. Else the instants are on some clock that runs evenly;
    - `is_utc`: they are in UTC, and nothing tells the local clock;
    - `is_standard`: they are in the standard time of a zone that is not stated;
    - `is_guessed`: the zone is only one of several whose clock changes fit the times.
    """

    def __init__(
        self, times: pd.DataFrame, publisher: Publisher, wanted: SeriesFile, source: str
    ) -> None:
        """`times` also has each value's `text`, `line` and `place`, and whether it `is_filled`."""
        self.source, self.is_published = source, bool(publisher.name)
        is_known = (
            publisher.zone not in ("", "standard") and "local" not in times.heading[0].lower()
        )
        known = to_zone(publisher.zone) if is_known else None
        written_in = times.zone[0] or (
            UTC if known == UTC else wanted.zone or known or wanted.local_zone
        )
        has_offsets, clock = bool(times.offset.notna().all()), _wall_time(times).to_numpy()
        self.is_aware = written_in is not None or has_offsets
        self.is_standard = publisher.zone == "standard" and not self.is_aware
        edge = wanted.stamp or times.edge[0] or ("start" if times.until.notna().any() else "")
        if edge == "end below an hour":
            edge = "end" if (clock % HOUR).any() else "start"
        self.edge = edge or _edge(
            clock, source, self.is_published or not (has_offsets or written_in == UTC)
        )

        is_end, filled = self.edge == "end", times[times.is_filled]
        zone, *rivals = (
            [written_in or UTC] if self.is_aware or filled.empty else _best_zones(filled, is_end)
        )
        self.is_guessed, instants = zone != UTC and bool(rivals), _instants(times, zone, is_end)
        marks, first, interval = np.unique(instants, return_index=True, return_inverse=True)
        self.times, times = times.assign(interval=interval), times.iloc[first]
        self._set_lengths(marks, ((times.until - times.time) % DAY).to_numpy(), clock[first])

        # The local clock: that of a key, else the publisher's if the file agrees, else the file's own.
        stated = times.local.fillna(times.offset).to_numpy()
        fits = known not in (None, UTC) and stated[0] in (0, offsets(known, marks[:1])[0])
        self.zone = wanted.local_zone or wanted.zone or (known if fits else None)
        self.zone = self.zone or (zone if np.isnan(stated).any() else None)
        # An end has the offset of the interval that follows.
        stated = np.concatenate([stated[:1], stated[:-1]]) if is_end else stated
        self.offset = offsets(self.zone, self.begin) if self.zone else stated
        is_told = wanted.local_zone or times.local.notna().all() or self.zone not in (None, UTC)
        self.is_utc = self.is_aware and not self.offset.any() and not is_told
        self.day = (self.begin + self.offset) // DAY

    def _set_lengths(self, marks: np.ndarray, stated: np.ndarray, clock: np.ndarray) -> None:
        """Lay an interval at each of the `marks`: as long as is `stated`, or else as is usual on its day."""
        is_end = self.edge == "end"
        gaps = pd.Series(marks).diff(1 if is_end else -1).abs()
        longest = HOUR if self.is_published else max([HOUR, *gaps.mode()[:1]])
        by_day = gaps.where(gaps <= longest).groupby((clock - is_end) // DAY)
        usual = (
            by_day.transform(lambda day: day.mode().min())
            .ffill()
            .bfill()
            .fillna(longest)
            .to_numpy()
        )
        # An interval lasts until the next, if a logger is up to a tenth late, or a market up to a step.
        lengths = np.where(gaps < (2 if self.is_published else 1.1) * usual, gaps, usual)
        stated = stated + 60 * (stated % 300 == 240)  # From 00:00 to 00:59 is an hour.
        is_stated = (stated > 0) & (stated <= DAY / 2)  # A change of the clocks can hide a length.
        self.step = np.where(is_stated, stated, usual)
        lengths = np.where(is_stated, np.fmin(stated, gaps.to_numpy()), lengths)
        self.begin = marks - (lengths if is_end else clock % usual if self.edge == "inside" else 0)
        self.end = self.begin + lengths

    def _at(self, instants: np.ndarray) -> np.ndarray:
        """The last interval that has begun at each instant, or else the first."""
        return np.maximum(np.searchsorted(self.begin, instants, side="right") - 1, 0)

    def local(self, instants: np.ndarray) -> np.ndarray:
        """What the local clock shows at some instants."""
        return instants + (
            offsets(self.zone, instants) if self.zone else self.offset[self._at(instants)]
        )

    def instants(self, local: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """When the clock shows `shift` past some times. One that is listed again is in the second pass."""
        guess = (
            local
            + shift
            - np.where(pd.Series(local).duplicated(), self.offset.min(), self.offset.max())
        )
        return local + shift - (self.local(guess) - guess)

    def span(self, first: float, last: float) -> str:
        """From one instant to another on the local clock, for a message."""
        return " to ".join(map(time_text, self.local(np.array([first, last]))))

    def days(self, chosen: tuple[int, ...] | None) -> np.ndarray:
        """The days that are chosen, or else all from the first to the last."""
        if len(absent := np.setdiff1d(chosen or (), self.day)):
            raise InputError(
                f"{self.source} has nothing for {dates(absent)}. It has {dates(self.day)}."
            )
        return np.array(chosen) if chosen else np.arange(self.day[0], self.day[-1] + 1)

    def extents(self, days: np.ndarray) -> np.ndarray:
        """The first and the last instant of each run of consecutive days."""
        inside = (np.isin(self.day, run) for run in runs(days))
        return np.array([(self.begin[rows][0], self.end[rows][-1]) for rows in inside])

    def rows_of(self, begins: np.ndarray, length: float) -> pd.DataFrame:
        """The row of each interval that some slots touch. A gap, or two rows for one time, is an error."""
        used = np.concatenate(
            [*map(np.arange, self._at(begins), self._at(begins + length - EPSILON) + 1)]
        )
        rows = self.times[self.times.interval.isin(used)].sort_values("interval", kind="stable")
        # A row for the hour that the clocks skip is blank, and a publisher's files may overlap.
        rows = rows[rows.is_filled | ~rows.interval.isin(rows.interval[rows.is_filled])]
        rows = rows.drop_duplicates(["interval", "text"]) if self.is_published else rows
        if n := rows.interval.duplicated().argmax():
            twice = f"{time_text(_wall_time(rows).iloc[n])} is also in row {rows.line.iloc[n - 1]}"
            cure = "Keep one, or give node. If the clocks go back there, put the rows in order of time."
            raise InputError(f"{rows.place.iloc[n]}: {twice}. {cure}")
        self._check_cover(begins, begins + length)
        return rows

    def _check_cover(self, begins: np.ndarray, ends: np.ndarray) -> None:
        """Refuse the first slot that the intervals do not reach to the end of without a break."""
        breaks = self.end[np.append(self.begin[1:] > self.end[:-1], True)]
        next_break = breaks[np.searchsorted(breaks, self.end[self._at(begins)])]
        reach = np.where(begins < self.begin[0], begins, next_break)
        if len(gaps := reach[reach < ends - EPSILON]):
            gap, cure = gaps[0], "Add what is missing, or choose other days with date."
            if not self.begin[0] < gap < self.end[-1]:
                has, needs = (
                    self.span(self.begin[0], self.end[-1]),
                    self.span(min(begins), max(ends)),
                )
                raise InputError(f"{self.source} covers {has}, but the slots need {needs}. {cure}")
            after = np.searchsorted(self.begin, gap)
            place = self.times.place[self.times.interval == after].iloc[0]
            raise InputError(
                f"{place}: no row covers {self.span(gap, self.begin[after])}, before it. {cure}"
            )

    def means(
        self, begins: np.ndarray, length: float, used: np.ndarray, values: np.ndarray
    ) -> np.ndarray:
        """Each slot's mean of the values of the `used` intervals, which are laid end to end for this."""
        ends, first = np.cumsum((self.end - self.begin)[used]), self._at(begins)
        since = ends[np.searchsorted(used, first)] - (self.end[first] - begins)
        return Clock(since / 60, length / 60).means(ends / 60, values)

    def described(self, begins: np.ndarray, length: float) -> str:
        """The step, the first and the last time, and the zone of the part that some slots take."""
        zones = (
            str(timezone(timedelta(seconds=s))) for s in pd.unique(self.local(begins) - begins)
        )
        step, span = (
            self.step[self._at(begins)].min() / 60,
            self.span(min(begins), max(begins) + length),
        )
        zone = " and ".join(zones) if self.is_aware else "no zone stated"
        return f"steps of {step:g} minutes (stamp: {self.edge}); {span}; {zone}"


def dates(days: Iterable[float]) -> str:
    """Days since 1970 as dates, with long runs as ranges."""
    texts = ([time_text(DAY * day)[:10] for day in run] for run in runs(days))
    return listed(", ".join(run) if len(run) <= 4 else f"{run[0]}..{run[-1]}" for run in texts)


def offsets(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    """How far a zone's clock is ahead of UTC at each instant."""
    times = pd.DatetimeIndex(instants.astype("datetime64[s]"))
    return (
        (times.tz_localize(UTC).tz_convert(zone).tz_localize(None) - times)
        .total_seconds()
        .to_numpy()
    )


def _instants(times: pd.DataFrame, zone: tzinfo, is_end: bool) -> np.ndarray:
    """Seconds since 1970 in UTC. An end may be written on the clock before a change, or on that after it.

    Each time takes the zone's offset of a day before or of a day after. In the repeated hour both fit.
    """
    passed = times.time.where(times.elapsed, 0).to_numpy()
    clock = _wall_time(times).to_numpy() - passed
    before, after = (offsets(zone, clock + shift) for shift in (-DAY, DAY))
    fits_before = offsets(zone, clock - before - is_end) == before
    fits_after = offsets(zone, clock - after) == after
    is_after, twice = fits_after & ~fits_before, fits_before & fits_after & (before != after)
    for day in np.unique(clock[twice] // DAY):
        steps = np.diff(clock[clock // DAY == day])
        falls, rises = np.sum(steps < 0), np.sum(steps > 0)
        rows = np.flatnonzero(twice & (clock // DAY == day))[:: -1 if falls > rises else 1]
        night, marks = pd.Series(clock[rows]), times.fold.to_numpy()[rows] > 0
        by_order = night.duplicated() | (
            night.duplicated().cummax() & ~night.duplicated(keep=False)
        )
        # With no marks, only rows that are in order tell the second pass from the first.
        is_after[rows] = marks if marks.any() else by_order & (min(falls, rises) <= 1)
    return (
        clock
        + passed
        - np.where(times.offset.isna(), np.where(is_after, after, before), times.offset)
    )


def _best_zones(times: pd.DataFrame, is_end: bool) -> list[tzinfo]:
    """The zones that fit some times best, beginning with UTC if no change of the clocks shows.

    A zone's faults are uneven steps, starts that its clocks skip, and a half for a last day cut short.
    """
    faults = {}
    for zone in (UTC, *map(ZoneInfo, _LIKELY_ZONES)):
        instants = _instants(times, zone, is_end)
        steps, skipped = (
            np.diff(np.sort(instants)),
            instants + offsets(zone, instants) != _wall_time(times),
        )
        step = np.median(steps) if len(steps) else HOUR
        last = instants.max(keepdims=True) + (0 if is_end else step)
        is_cut = (last + offsets(zone, last))[0] % DAY > 0
        faults[zone] = (
            np.sum(steps != step) + np.sum(skipped & ~times.elapsed & (not is_end)) + is_cut / 2
        )
    return [zone for zone in faults if faults[zone] == min(faults.values())]


def _edge(clock: np.ndarray, source: str, is_local: bool) -> str:
    """Where times stand in their intervals, by how they meet midnight, when nothing else says."""
    times = np.unique(clock)
    step, first, last = np.median(np.diff(times)) if len(times) > 2 else DAY, times[0], times[-1]
    is_long = is_local and step <= HOUR and last - first >= DAY - step
    if first % DAY == step and last % DAY == 0:
        return "end"
    if first % DAY == step and is_long:
        raise InputError(
            f"{source} starts one step after midnight. Add stamp: end, or stamp: start."
        )
    return "inside" if is_long and first % step else "start"
