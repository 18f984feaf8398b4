"""From written times to intervals: follow the clock changes, find gaps, and take means over slots."""

from collections.abc import Iterable
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, time_text
from edsdp.readers.series.keys import SeriesFile, to_zone
from edsdp.readers.series.publishers import MARKETS, Publisher
from edsdp.readers.series.times import written
from edsdp.scenario.clock import Clock
from edsdp.scenario.problems import listed

_TRIALS = ("America/New_York", "Europe/Brussels", "Europe/London", "Europe/Athens", "Australia/Sydney")
"""Between them, these have the clock changes that a table with no stated zone may show."""


def runs(days: Iterable[float]) -> list[np.ndarray]:
    numbers = np.unique(list(days))
    return np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)


def day_list(days: Iterable[float]) -> str:
    """Days since 1970 as dates, with long runs as ranges."""
    dates = ([time_text(DAY * day)[:10] for day in run] for run in runs(days))
    return listed(", ".join(run) if len(run) <= 4 else f"{run[0]}..{run[-1]}" for run in dates)


def offsets(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    """How far a zone's clock is ahead of UTC at each instant."""
    times = pd.DatetimeIndex(instants.astype("datetime64[s]"))
    return (times.tz_localize(UTC).tz_convert(zone).tz_localize(None) - times).total_seconds().to_numpy()


def _instants(times: pd.DataFrame, zone: tzinfo, is_end: bool) -> np.ndarray:
    """Seconds since 1970 in UTC. An end may be written on the clock before a change, or on that after it."""
    passed = times.time.where(times.elapsed, 0).to_numpy()
    clock = written(times).to_numpy() - passed
    before, after = (offsets(zone, clock + shift) for shift in (-DAY, DAY))
    fits_before, fits_after = (
        offsets(zone, clock - before - is_end) == before,
        offsets(zone, clock - after) == after,
    )
    is_after, twice = fits_after & ~fits_before, fits_before & fits_after & (before != after)
    for day in np.unique(clock[twice] // DAY):
        steps = np.diff(clock[clock // DAY == day])
        falls, rises = np.sum(steps < 0), np.sum(steps > 0)
        rows = np.flatnonzero(twice & (clock // DAY == day))[:: -1 if falls > rises else 1]
        night, marks = pd.Series(clock[rows]), times.again.to_numpy()[rows] > 0
        by_order = night.duplicated() | (night.duplicated().cummax() & ~night.duplicated(keep=False))
        # With no marks, only rows that are in order tell the second pass from the first.
        is_after[rows] = marks if marks.any() else by_order & (min(falls, rises) <= 1)
    return clock + passed - np.where(times.offset.isna(), np.where(is_after, after, before), times.offset)


def _unevenness(zone: tzinfo, instants: np.ndarray, is_end: bool) -> float:
    """The number of uneven steps, and a half if the last day is not whole."""
    steps = np.diff(np.sort(instants))
    step = np.median(steps) if len(steps) else HOUR
    last = instants.max(keepdims=True) + step * (not is_end)
    return np.sum(steps != step) + bool((last + offsets(zone, last))[0] % DAY) / 2


def _edge(clock: np.ndarray, source: str, is_local: bool) -> str:
    """Where times stand in their intervals, by how they meet midnight, when nothing else says."""
    times = np.unique(clock)
    step, first, last = np.median(np.diff(times)) if len(times) > 2 else DAY, times[0], times[-1]
    is_long = is_local and step <= HOUR and last - first >= DAY - step
    if first % DAY == step and last % DAY != 0 and is_long:
        raise InputError(f"{source} starts one step after midnight. Add stamp: end, or stamp: start.")
    return (
        "end" if (first % DAY, last % DAY) == (step, 0) else "inside" if is_long and first % step else "start"
    )


class Timeline:
    """The intervals of a series in order of time: `begin` and `end` in seconds since 1970, in UTC.

    `offset` leads to the local clock, which is that of `zone` if one is known. Unless the series `is_placed`
    in a zone, its instants are only those of a clock that runs evenly. One that `is_utc` has no local clock.
    """

    def __init__(self, times: pd.DataFrame, publisher: Publisher, wanted: SeriesFile, source: str) -> None:
        self.times, self.source, self.is_published = times, source, bool(publisher.name)
        known = to_zone(publisher.zone) if publisher.zone not in ("", "standard") else None
        own = times.zone[0] or (UTC if known == UTC else wanted.zone or known or wanted.local_zone)
        is_stated, clock = bool(times.offset.notna().all()), written(times).to_numpy()
        self.is_placed = own is not None or is_stated
        self.edge = wanted.stamp or times.edge[0] or ("start" if times.until.notna().any() else "")
        if self.edge == "end below an hour":
            self.edge = "end" if (clock % HOUR).any() else "start"
        is_local = self.is_published or not (is_stated or own == UTC)
        self.edge = self.edge or ("start" if publisher in MARKETS else _edge(clock, source, is_local))

        is_end = self.edge == "end"
        zones: list[tzinfo] = [own or UTC] if self.is_placed else [UTC, *map(ZoneInfo, _TRIALS)]
        trials = ((zone, _instants(times, zone, is_end)) for zone in zones)
        own, instants = min(trials, key=lambda trial: _unevenness(*trial, is_end))
        marks, self.first_row, self.interval_of = np.unique(instants, return_index=True, return_inverse=True)
        times = times.iloc[self.first_row]
        self._set_lengths(marks, ((times.until - times.time) % DAY).to_numpy(), clock[self.first_row])

        stated = times.local.fillna(times.offset).to_numpy()
        fits = known not in (None, UTC) and stated[0] in (0, offsets(known, marks[:1])[0])
        is_local = wanted.zone != UTC or not np.nansum(abs(stated))
        self.zone = wanted.local_zone or (wanted.zone if is_local else None) or (known if fits else None)
        self.zone = self.zone or (own if np.isnan(stated).any() else None)
        # An end has the offset of the interval that follows.
        stated = np.concatenate([stated[:1], stated[:-1]]) if is_end else stated
        self.offset = offsets(self.zone, self.begin) if self.zone else stated
        is_told = wanted.local_zone or times.local.notna().all() or self.zone not in (None, UTC)
        self.is_utc = self.is_placed and not self.offset.any() and not is_told
        self.day = (self.begin + self.offset) // DAY

    def _set_lengths(self, marks: np.ndarray, stated: np.ndarray, clock: np.ndarray) -> None:
        """An interval lasts as long as the file says, or else as is usual on its day."""
        is_end = self.edge == "end"
        gaps = pd.Series(marks).diff(1 if is_end else -1).abs()
        longest = HOUR if self.is_published else max([HOUR, *gaps.mode()[:1]])
        by_day = gaps.where(gaps <= longest).groupby((clock - is_end) // DAY)
        usual = by_day.transform(lambda day: day.mode().min()).ffill().bfill().fillna(longest).to_numpy()
        # Real-time markets now and then run early or late. Such an interval lasts until the next.
        lengths = np.where(gaps < (2 if self.is_published else 1.1) * usual, gaps, usual)
        stated = stated + 60 * (stated % 300 == 240)  # From 00:00 to 00:59.
        is_stated = (stated > 0) & (stated <= DAY / 2)  # A change of the clocks can hide a length.
        self.step = np.where(is_stated, stated, usual)
        lengths = np.where(is_stated, np.fmin(stated, gaps.to_numpy()), lengths)
        self.begin = marks - (lengths if is_end else clock % usual if self.edge == "inside" else 0)
        self.end = self.begin + lengths

    def _at(self, instants: np.ndarray) -> np.ndarray:
        return np.maximum(np.searchsorted(self.begin, instants, side="right") - 1, 0)

    def local(self, instants: np.ndarray) -> np.ndarray:
        """What the local clock shows at some instants."""
        return instants + (offsets(self.zone, instants) if self.zone else self.offset[self._at(instants)])

    def instants(self, local: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """When the clock shows `shift` past some times. One that is listed again is in the second pass."""
        guess = local + shift - np.where(pd.Series(local).duplicated(), self.offset.min(), self.offset.max())
        return local + shift - (self.local(guess) - guess)

    def span(self, first: float, last: float) -> str:
        return " to ".join(map(time_text, self.local(np.array([first, last]))))

    def days(self, chosen: tuple[int, ...] | None) -> np.ndarray:
        """The days that are chosen, or else all from the first to the last."""
        if len(absent := np.setdiff1d(chosen or (), self.day)):
            raise InputError(
                f"{self.source} has nothing for {day_list(absent)}. It has {day_list(self.day)}."
            )
        return np.array(chosen) if chosen else np.arange(self.day[0], self.day[-1] + 1)

    def extents(self, days: np.ndarray) -> np.ndarray:
        """The first and the last instant of each run of consecutive days."""
        inside = (np.isin(self.day, run) for run in runs(days))
        return np.array([(self.begin[rows][0], self.end[rows][-1]) for rows in inside])

    def rows_of(self, begins: np.ndarray, length: float) -> pd.DataFrame:
        """The row of each interval that some slots touch. A gap, or two rows for one time, is an error."""
        first, stops = self._at(begins), self.end[np.append(self.begin[1:] > self.end[:-1], True)]
        reach = np.where(begins < self.begin[0], begins, stops[np.searchsorted(stops, self.end[first])])
        for gap in reach[reach < begins + length - 1e-3][:1]:
            cure = "Add what is missing, or choose other days with date."
            if not self.begin[0] < gap < self.end[-1]:
                has, needs = (
                    self.span(self.begin[0], self.end[-1]),
                    self.span(min(begins), max(begins) + length),
                )
                raise InputError(f"{self.source} covers {has}, but the slots need {needs}. {cure}")
            after = np.searchsorted(self.begin, gap)
            place, missing = self.times.place[self.first_row[after]], self.span(gap, self.begin[after])
            raise InputError(f"{place}: no row covers {missing}, just before it. {cure}")
        used = np.unique(np.concatenate([*map(np.arange, first, self._at(begins + length - 1e-3) + 1)]))
        rows = self.times.assign(interval=self.interval_of)[np.isin(self.interval_of, used)]
        # A row for the hour that the clocks skip is blank, and a publisher's files may overlap.
        is_filled = rows.text.str.contains(r"\d")
        rows = rows[is_filled | ~rows.interval.isin(rows.interval[is_filled])].sort_values(
            "interval", kind="stable"
        )
        rows = rows.drop_duplicates(["interval", "text"]) if self.is_published else rows
        for n in np.flatnonzero(rows.interval.duplicated())[:1]:
            twice = f"{time_text(written(rows).iloc[n])} is also in row {rows.line.iloc[n - 1]}"
            cure = (
                "Keep one, or choose with node. If the clocks go back there, put the rows in order of time."
            )
            raise InputError(f"{rows.place.iloc[n]}: {twice}. {cure}")
        return rows

    def means(self, begins: np.ndarray, length: float, used: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each slot's mean of the values of the `used` intervals, which are laid end to end for this."""
        ends, first = np.cumsum((self.end - self.begin)[used]), self._at(begins)
        since = ends[np.searchsorted(used, first)] - (self.end[first] - begins)
        return Clock(since / 60, length / 60).means(ends / 60, values)

    def described(self, begins: np.ndarray, length: float) -> str:
        """The step, the first and the last time, and the zone of the part that some slots take."""
        zones = (str(timezone(timedelta(seconds=s))) for s in pd.unique(self.local(begins) - begins))
        step, span = self.step[self._at(begins)].min() / 60, self.span(min(begins), max(begins) + length)
        zone = " and ".join(zones) if self.is_placed else "no zone stated"
        return f"steps of {step:g} minutes (stamp: {self.edge}); {span}; {zone}"
