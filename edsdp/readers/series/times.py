"""The time of each row, as it is written: from stamps, dates with hours or periods, or columns of numbers.

Times are a table with a row for each value, the fields of a `Stamp`, and these columns:

- `edge`: where the time stands in its interval, if the file says;
- `zone`: that of the time, if a heading names it;
- `elapsed`: whether `time` counts the seconds that have passed since midnight, whatever the clock shows;
- `local`: the offset of the local clock, where the file gives it beside times in UTC;
- `count`: the number of the hour or period, in a table with no dates.
"""

import re
from collections.abc import Sequence
from datetime import UTC
from functools import partial
from math import nan
from typing import Any

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, NO_YEAR, Stamp, days_in, each, is_date, readings, stamp
from edsdp.readers.series.choice import Choice
from edsdp.readers.series.keys import SeriesFile, zone_in
from edsdp.readers.series.layout import folded
from edsdp.scenario.problems import listed, shown

_EDGES = {"end": "end(?!ar|er)|^he$|bis$|^(valid|date)?(to|fin)$", "start": "start|begin|from|von$|anfang"}


def written(times: pd.DataFrame) -> pd.Series:
    """Seconds since 1970, by the clock on which the times are written."""
    return DAY * times.day.fillna(0) + times.time


def _is_utc(times: pd.DataFrame) -> bool:
    return bool(times.offset.fillna(0 if times.zone[0] == UTC else 1).eq(0).all())


def _on(day: pd.DataFrame, times: pd.DataFrame) -> pd.DataFrame:
    return times.assign(day=day.day, zone=times.zone[0] or day.zone[0])


def _number(text: str) -> float:
    """The number of an hour or period. H2Q1 is quarter 5, and 02X or 2* is the second hour 2."""
    text = re.sub(r"(?i)^(\d\d?)q(\d)", lambda match: str(4 * int(match[1]) + int(match[2]) - 4), text)
    return min(readings(re.sub(r"(?i)\W*(dst\W?|[abx*])$", "", text)).values(), default=nan)


class TimeColumns:
    """Reads the times of a chosen series. `days` are the wanted ones, and `slot` a slot's length or 0."""

    def __init__(self, choice: Choice, wanted: SeriesFile, days: Sequence[int], slot: float) -> None:
        self.wanted, self.days, self.slot, self.remarks = wanted, days, slot, list[str]()
        layout, roles = choice.layout, choice.layout.roles
        self.layout, self.rows = layout, choice.rows
        if named := [*map(layout.column, wanted.time or ())]:
            roles = {n: roles.get(n) or ("date" if is_date(layout.body[0, n]) else "hour") for n in named}
        self.columns = [(role, layout.headings[n], layout.body[self.rows, n]) for n, role in roles.items()]
        if layout.hours:
            labels = np.array([layout.hours[n] for n in choice.columns], object)
            self.columns.append(("clock" if re.search("[-:]", labels[0]) else "hour", "", labels))

    def _having(self, role: str) -> list[tuple[str, np.ndarray]]:
        return [(heading, texts) for own, heading, texts in self.columns if own == role]

    def _checked(self, values: np.ndarray, texts: np.ndarray) -> pd.Series:
        for n in np.flatnonzero(~(abs(values) < 1e9))[:1]:
            fault = f"{shown(texts[n])} is not a date or time. Write it as in the other rows."
            raise InputError(f"{self.layout.place(self.rows[n])}: {fault}")
        return pd.Series(values)

    def _numbers(self, texts: np.ndarray) -> pd.Series:
        return self._checked(each(_number, texts, float), texts)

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
            self.remarks.append(f"has {texts[0]}, read as month, then day. Add day_first: true if it is not.")
        return scores[1] > scores[0]

    def _stamps(self, heading: str, texts: np.ndarray, needed: str = "day") -> pd.DataFrame:
        """A column of dates, of clock times or of both. A date alone may stand once for the rows below."""
        read = partial(stamp, day_first=needed == "day" and self._day_first(texts))
        times = pd.DataFrame(each(read, texts, float), columns=Stamp._fields)
        if needed == "day" and not times.time.gt(0).any():
            times = times.mask(pd.Series(texts == ""), times.ffill(), axis=0)
        self._checked(times[needed].to_numpy(), texts)
        return self._blank(heading).assign(**times)

    def _blank(self, heading: str) -> pd.DataFrame:
        """Times that say only what a heading does. Beside a local time, a plain one is in UTC."""
        edge = next((e for e in _EDGES if re.search(_EDGES[e], folded(heading))), self.layout.publisher.stamp)
        is_plain = folded(heading) == "time" and self.layout.matching("localtime")
        zone: Any = UTC if is_plain else zone_in(heading)
        times = pd.DataFrame(Stamp()._asdict(), range(len(self.rows)))
        return times.assign(heading=heading, edge=edge, zone=zone, elapsed=False, local=nan, count=nan)

    def _dates(self) -> list[pd.DataFrame]:
        if found := self._having("date"):
            own = [column for column in found if not re.search("creat|publish|updat", column[0].lower())]
            return [self._stamps(*column) for column in own or found]
        parts = {role: texts for role, _, texts in self.columns if role in ("year", "month", "day")}
        if "month" not in parts or "day" not in parts:
            return [self._blank("")]
        numbers = pd.DataFrame({role: self._numbers(texts).astype(int) for role, texts in parts.items()})
        dates = numbers.reindex(columns=["year", "month", "day"], fill_value=NO_YEAR).to_numpy()
        return [self._stamps("", np.array(["{}-{}-{}".format(*date) for date in dates], object))]

    def _counted(self, day: pd.DataFrame) -> pd.DataFrame:
        """Numbered hours or periods, perhaps with minutes or with parts of an hour."""
        hours, periods = self._having("hour"), self._having("period")
        heading, texts = (hours + periods)[0]
        number, times = self._numbers(texts), _on(day, self._blank(heading))
        number /= 100 if 300 < number.max() <= 2500 and not (number % 100).any() else 1  # 100 for 01:00.
        if number.is_unique and day.day.nunique() > 1:  # The numbers run on from day to day.
            number = number.groupby(day.day).rank()
        first, last, edge = number.min(), number.max(), self.wanted.stamp or times.edge[0]
        times["again"] = each(re.compile(r"(?i)[bx*]|dst").search, texts, bool)
        is_clock = hours and last <= 24 and ((number % 1).any() or self._having("minute") or first > 1)
        if day.day.isna().all() and not is_clock:  # Whole hours with no date may only number the slots.
            return times.assign(count=number, time=HOUR * number if hours else nan)
        for _, texts in self._having("minute") if hours else ():
            return times.assign(time=HOUR * number + 60 * self._numbers(texts))
        if not hours or last > 25:
            return self._periods(times, number - (first > 0))
        if not edge and first == 1 and last < 23:
            self.remarks.append("has hours from 1, taken as 01:00. Add stamp: end if they end there.")
        edge = edge or ("end" if first > 0 and (last >= 24 or (first, last) == (1, 23)) else "start")
        # The 23 or 25 hours of a day on which the clocks change may be numbered straight through.
        by_day = (number + (edge != "end")).groupby(times.day.fillna(0))
        elapsed = by_day.transform("nunique").eq(count := by_day.transform("max")) & count.isin([23, 25])
        times = times.assign(time=(HOUR * number).round(), edge=edge, elapsed=elapsed)
        for part in (part for _, texts in periods[:1] if (part := self._numbers(texts)).max() <= 12):
            length = HOUR / max(part.max(), 4 if first == last else 1)
            times["time"] += part * length - (HOUR if edge == "end" else length)
            times["until"] = times.time + length
        return times

    def _periods(self, times: pd.DataFrame, index: pd.Series) -> pd.DataFrame:
        """Periods that are counted from 0 at midnight. How many make a day tells their length."""
        lengths = [1800] if self.layout.publisher.name == "Elexon" else []
        lengths += [n for n in (HOUR, 1800, 900, 300) if (index.max() + 1) * n - DAY in (-HOUR, 0, HOUR)]
        if not (lengths or self.slot):
            self.remarks.append("has periods of unknown length, taken as hours. Give slot_minutes.")
        length = lengths[0] if lengths else self.slot or HOUR
        return times.assign(time=length * index, until=length * (index + 1), elapsed=True, edge="start")

    def _with_clock(self, day: pd.DataFrame, heading: str, texts: np.ndarray) -> pd.DataFrame:
        """A clock time, with the date of another column."""
        times = _on(day, self._stamps(heading, texts, "time"))
        # The interval that ends at midnight may end at 00:00 of its own date.
        marks, late = written(times), DAY * (times.time == 0)
        is_end = (self.wanted.stamp or times.edge[0]) == "end" and late[marks == marks.min()].any()
        if is_end or (marks + late).is_monotonic_increasing > marks.is_monotonic_increasing:
            times["time"] += late
        return times

    def _settled(self, found: list[pd.DataFrame]) -> pd.DataFrame:
        """One time from several columns: a start and an end, in UTC and on the local clock."""
        ends = [times for times in found if times.edge[0] == "end"]
        starts = [times for times in found if times.edge[0] != "end"]
        first, *others = sorted(starts or ends, key=lambda times: (not _is_utc(times), not times.edge[0]))
        for other in others:
            difference = written(other) - written(first)
            if _is_utc(first) and not _is_utc(other) and difference.abs().max() <= 14 * HOUR:
                first["local"], first["edge"] = difference, first.edge[0] or other.edge[0]
            elif difference.any() and written(other).nunique() > 1:
                names = listed(times.heading[0] for times in found)
                raise InputError(f"{self.layout.source} has times that differ: {names}. Name one as time.")
        for end in (times for times in ends if starts and _is_utc(times) == _is_utc(first)):
            first["until"] = end.time
        return first

    def read(self) -> pd.DataFrame:
        """The times, with NaN for what the table does not tell."""
        dates, publisher = self._dates(), self.layout.publisher
        clocks = [clock for clock in self._having("clock") if len(set(clock[1])) > 1 or len(self.rows) == 1]
        found = [times for times in dates if times.time.gt(0).any()]
        days = [times for times in dates if not times.time.gt(0).any()]
        for n, clock in enumerate(clocks if days else ()):
            found.append(self._with_clock(days[n if len(days) == len(clocks) else 0], *clock))
        needs_local = all(map(_is_utc, found)) and not (found and (self.wanted.zone or publisher.zone))
        is_daily = days and len(self.rows) == days[0].day.nunique() > 1
        if days and needs_local and not is_daily and self._having("hour") + self._having("period"):
            found = [self._counted(days[0])]
        times = self._settled(found or dates)
        for _, texts in self._having("zone"):
            _, _, offset, times["again"], _ = each(lambda text: stamp(f"0:00 {text}"), texts, float).T
            times["offset"] = times.offset.fillna(pd.Series(offset))
        for _, texts in self._having("again"):
            times["again"] = each(re.compile("(?i)y|true").match, texts, bool)
        # Weather files state their offsets, in hours, above the header.
        top = self.layout.top
        site = dict(zip(map(folded, top[0]), top[:2][-1], strict=True)) if publisher.name == "NSRDB" else {}
        site |= {"timezone": "".join(top[0, 3:4])} if publisher.name == "TMY3" else {}
        for part, name in (("offset", "timezone"), ("local", "localtimezone")):
            if abs(hours := _number(site.get(name, ""))) <= 14:
                times[part] = HOUR * hours
        return times
