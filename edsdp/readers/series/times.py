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

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, NO_YEAR, Stamp, each, is_date, readings, stamp
from edsdp.readers.series.choice import Choice
from edsdp.readers.series.keys import SeriesFile, zone_in
from edsdp.readers.series.layout import folded
from edsdp.scenario.problems import listed, shown

_EDGES = {"end": "end(?!ar|er)|^he$|bis$|^(valid|date)?(to|fin)$", "start": "start|begin|from|von$|anfang"}
_PERIODS = {HOUR: (23, 24, 25), 1800: (46, 48, 50), 900: (92, 96, 100), 300: (276, 288, 300)}
"""The lengths of period, and how many make a day."""


def written(times: pd.DataFrame) -> pd.Series:
    """Seconds since 1970, by the clock on which the times are written."""
    return DAY * times.day.fillna(0) + times.time


def _is_utc(times: pd.DataFrame) -> bool:
    return bool(times.offset.fillna(0 if times.zone[0] == UTC else 1).eq(0).all())


def _number(text: str) -> float:
    """The number of an hour or period. H2Q1 is quarter 5, and 02X or 2* is the second hour 2."""
    text = re.sub(r"(?i)^(\d\d?)q(\d)", lambda match: str(4 * int(match[1]) + int(match[2]) - 4), text)
    return min(readings(re.sub(r"(?i)\W*(dst\W?|[abx*])$", "", text)).values(), default=nan)


class TimeColumns:
    """Reads the times of a chosen series. `days` are those that are wanted, and `slot` is a slot's length."""

    def __init__(self, choice: Choice, wanted: SeriesFile, days: Sequence[int], slot: float | None) -> None:
        self.wanted, self.days, self.slot, self.remarks = wanted, days, slot, list[str]()
        self.layout, self.rows = layout, _ = choice.layout, choice.rows
        roles = layout.roles
        if named := [*map(layout.column, wanted.time or ())]:
            roles = {n: roles.get(n) or ("date" if is_date(layout.body[0, n]) else "hour") for n in named}
        self.columns = [(role, layout.headings[n], layout.body[self.rows, n]) for n, role in roles.items()]
        if layout.hours:
            labels = np.array([layout.hours[n] for n in choice.columns], object)
            self.columns.append(("clock" if re.search("[-:]", labels[0]) else "hour", "", labels))

    def _having(self, role: str) -> list[tuple[str, np.ndarray]]:
        return [(heading, texts) for own, heading, texts in self.columns if own == role]

    def _check(self, values: pd.Series, texts: np.ndarray, example: str) -> pd.Series:
        for n in np.flatnonzero(~(values.abs() < 1e9))[:1]:
            raise InputError(f"{self.layout.place(self.rows[n])}: {shown(texts[n])} is not a {example}.")
        return values

    def _numbers(self, texts: np.ndarray) -> pd.Series:
        return self._check(pd.Series(each(_number, texts, float)), texts, "number. Mend it")

    def _day_first(self, texts: np.ndarray) -> bool:
        """The order that reads more dates, then has the wanted days, then puts the dates closer together."""
        dates = np.array(
            [*{text[:12].rsplit(":")[0].rsplit(" ", ":" in text[:12])[0] for text in texts}], object
        )
        orders = [set(each(lambda t, o=o: stamp(t, o).day, dates, float)) for o in (False, True)]
        orders = [{day for day in days if day == day} for days in orders]
        if self.wanted.day_first is not None or orders[0] == orders[1]:
            return bool(self.wanted.day_first)
        if self.layout.publisher.name and len(orders[0]) == len(orders[1]):
            return self.layout.publisher.day_first
        scores = [
            (len(days), set(self.days) <= days, min(days) - max(days)) if days else (0,) for days in orders
        ]
        if scores[0] == scores[1]:
            self.remarks.append(f"has {texts[0]}, read as month, then day. Add day_first: true if it is not.")
        return scores[1] > scores[0]

    def _stamps(self, heading: str, texts: np.ndarray, needed: str = "day") -> pd.DataFrame:
        """A column of dates, of clock times or of both. A date alone may stand once for the rows below."""
        read = partial(stamp, day_first=needed == "day" and self._day_first(texts))
        times = pd.DataFrame(each(read, texts, float), columns=Stamp._fields)
        if needed == "day" and not times.time.gt(0).any():
            times = times.mask(pd.Series(texts == ""), times.ffill(), axis=0)
        self._check(times[needed], texts, "date or time. Write it like 2025-11-02 18:00")
        return self._blank(heading).assign(**times)

    def _blank(self, heading: str) -> pd.DataFrame:
        """Times that say only what a heading does. Beside a local time, a plain one is in UTC."""
        edges = (edge for edge, words in _EDGES.items() if re.search(words, folded(heading)))
        is_plain = folded(heading) == "time" and self.layout.matching("localtime")
        told = {
            "edge": next(edges, self.layout.publisher.stamp),
            "zone": UTC if is_plain else zone_in(heading),
        }
        unknown = Stamp()._asdict() | {"elapsed": False, "local": nan, "count": nan}
        return pd.DataFrame({"heading": heading, **told, **unknown}, range(len(self.rows)))

    def _dates(self) -> list[pd.DataFrame]:
        if found := self._having("date"):
            own = [column for column in found if not re.search("creat|publish|updat", column[0].lower())]
            return [self._stamps(*column) for column in own or found]
        parts = [[texts for _, texts in self._having(part)] for part in ("year", "month", "day")]
        if not (parts[1] and parts[2]):
            return []
        year, month, day = (
            self._numbers(p[0]).astype(int) if p else pd.Series(NO_YEAR, range(len(self.rows))) for p in parts
        )
        return [self._stamps("", np.array([*map("{}-{}-{}".format, year, month, day)], object))]

    def _counted(self, day: pd.DataFrame | None) -> pd.DataFrame:
        """Numbered hours or periods, perhaps with minutes or with parts of an hour."""
        hours, periods = self._having("hour"), self._having("period")
        heading, texts = (hours + periods)[0]
        number, times = self._numbers(texts), self._blank(heading)
        number /= 100 if 300 < number.max() <= 2500 and not (number % 100).any() else 1  # 100 for 01:00.
        first, last, edge = number.min(), number.max(), self.wanted.stamp or times.edge[0]
        times["again"] = each(re.compile(r"(?i)[bx*]|dst").search, texts, bool)
        if day is not None:
            times["day"], times["zone"] = day.day, times.zone[0] or day.zone[0]
        elif not (hours and last <= 24 and ((number % 1).any() or self._having("minute") or first > 1)):
            return times.assign(count=number, time=HOUR * number if hours else nan)
        if not hours or last > 25:
            lengths = [length for length, counts in _PERIODS.items() if last + (first == 0) in counts]
            if not (length := 1800 if self.layout.publisher.name == "Elexon" else [*lengths, self.slot][0]):
                raise InputError(f"{self.layout.source} has periods of unknown length. Give slot_minutes.")
            time = length * (number - (first > 0))
            return times.assign(time=time, until=time + length, elapsed=True, edge="start")
        for _, texts in self._having("minute"):
            return times.assign(time=HOUR * number + 60 * self._numbers(texts))
        if not edge and first == 1 and last < 23:
            raise InputError(f"{self.layout.source} has hours from 1. Add stamp: end, or stamp: start.")
        edge = edge or ("end" if first == 1 or (first > 0 and last >= 24) else "start")
        # The 23 or 25 hours of a day on which the clocks change may be numbered straight through.
        by_day = (number + (edge != "end")).groupby(times.day.fillna(0))
        count, time = by_day.transform("nunique"), (HOUR * number).round()
        times = times.assign(
            time=time, edge=edge, elapsed=count.isin([23, 25]) & count.eq(by_day.transform("max"))
        )
        for part in (part for _, texts in periods[:1] if (part := self._numbers(texts)).max() <= 12):
            length = HOUR / (12 if part.max() > 4 else 2 if part.max() == 2 < len(part) else 4)
            times["time"] += part * length - (HOUR if edge == "end" else length)
            times["until"] = times.time + length
        return times

    def _with_clock(self, day: pd.DataFrame | None, heading: str, texts: np.ndarray) -> pd.DataFrame:
        """A clock time, with the date of another column."""
        times = self._stamps(heading, texts, "time")
        if day is not None:
            times["day"], times["zone"] = day.day, times.zone[0] or day.zone[0]
        # The interval that ends at midnight may end at 00:00 of its own date.
        marks, late = written(times), DAY * (times.time == 0)
        is_end = (self.wanted.stamp or times.edge[0]) == "end" and late[marks.idxmin()]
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
        dates, clocks, publisher = self._dates(), self._having("clock"), self.layout.publisher
        found = [times for times in dates if times.time.gt(0).any()]
        days = [times for times in dates if not times.time.gt(0).any()] or [None] * (not dates)
        for n, clock in enumerate(clocks if days else ()):
            found.append(self._with_clock(days[n if len(days) == len(clocks) else 0], *clock))
        has_zone = self.wanted.local_zone or self.wanted.zone or publisher.zone
        needs_local = not found or (all(map(_is_utc, found)) and not has_zone)
        if days and needs_local and self._having("hour") + self._having("period"):
            found = [self._counted(days[0])]
        times = self._settled(found or dates or [self._blank("")])
        for _, texts in self._having("zone"):
            _, _, offset, times["again"], _ = each(lambda text: stamp(f"0:00 {text}"), texts, float).T
            times["offset"] = times.offset.fillna(pd.Series(offset))
        for _, texts in self._having("again"):
            times["again"] = each(re.compile("(?i)y|true").match, texts, bool)
        # Weather files state their offsets, in hours, above the header.
        top = self.layout.top
        site = dict(zip(map(folded, top[0]), top[1], strict=True)) if publisher.name == "NSRDB" else {}
        site |= {"timezone": "".join(top[0, 3:4])} if publisher.name == "TMY3" else {}
        for part, name in (("offset", "timezone"), ("local", "localtimezone")):
            if abs(hours := _number(site.get(name, ""))) <= 14:
                times[part] = HOUR * hours
        return times
