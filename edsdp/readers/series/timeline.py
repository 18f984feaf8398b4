"""From written times to intervals: follow the clock changes, find gaps, and take means over slots."""

from collections.abc import Iterable
from datetime import UTC, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import DAY, HOUR, time_text
from edsdp.readers.series.keys import SeriesFile, to_zone
from edsdp.readers.series.publishers import Publisher
from edsdp.readers.series.times import written
from edsdp.scenario.clock import Clock, runs
from edsdp.scenario.problems import listed

HAIR = 1e-3
"""Seconds: more than the rounding of an instant, and less than any slot."""
_TRIALS = ("America/New_York", "Europe/Brussels", "Europe/London", "Europe/Athens", "Australia/Sydney")
"""Between them, these have the clock changes that a table with no stated zone may show."""


def dates(days: Iterable[float]) -> str:
    """Days since 1970 as dates, with long runs as ranges."""
    texts = ([time_text(DAY * day)[:10] for day in run] for run in runs(days))
    return listed(", ".join(run) if len(run) <= 4 else f"{run[0]}..{run[-1]}" for run in texts)


def offsets(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    """How far a zone's clock is ahead of UTC at each instant."""
    times = pd.DatetimeIndex(instants.astype("datetime64[s]"))
    return (times.tz_localize(UTC).tz_convert(zone).tz_localize(None) - times).total_seconds().to_numpy()


def _instants(times: pd.DataFrame, zone: tzinfo, is_end: bool) -> np.ndarray:
    """Seconds since 1970 in UTC. An end may be written on the clock before a change, or on that after it."""
    passed = times.time.where(times.elapsed, 0).to_numpy()
    clock = written(times).to_numpy() - passed
    before, after = (offsets(zone, clock + shift) for shift in (-DAY, DAY))
    fits_before = offsets(zone, clock - before - is_end) == before
    fits_after = offsets(zone, clock - after) == after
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


def _faults(times: pd.DataFrame, zone: tzinfo, is_end: bool) -> float:
    """How ill a zone fits: uneven steps, starts that its clocks skip, and a half for a last day cut short."""
    instants = _instants(times, zone, is_end)
    steps, skipped = np.diff(np.sort(instants)), instants + offsets(zone, instants) != written(times)
    step = np.median(steps) if len(steps) else HOUR
    last = instants.max(keepdims=True) + step * (not is_end)
    is_cut = (last + offsets(zone, last))[0] % DAY > 0
    return np.sum(steps != step) + np.sum(skipped & ~times.elapsed) * (not is_end) + is_cut / 2


def _edge(clock: np.ndarray, source: str, is_local: bool) -> str:
    """Where times stand in their intervals, by how they meet midnight, when nothing else says."""
    times = np.unique(clock)
    step, first, last = np.median(np.diff(times)) if len(times) > 2 else DAY, times[0], times[-1]
    is_long = is_local and step <= HOUR and last - first >= DAY - step
    if first % DAY == step and last % DAY == 0:
        return "end"
    if first % DAY == step and is_long:
        raise InputError(f"{source} starts one step after midnight. Add stamp: end, or stamp: start.")
    return "inside" if is_long and first % step else "start"


class Timeline:
    """The intervals of a series in order of time: `begin` and `end` in seconds since 1970, in UTC.

    `offset` leads to the local clock, which is that of `zone` if one is known. Unless the series `is_placed`
    in a zone, its instants are only those of a clock that runs evenly. One that `is_utc` has no local clock.
    """

    def __init__(self, times: pd.DataFrame, publisher: Publisher, wanted: SeriesFile, source: str) -> None:
        self.source, self.is_published = source, bool(publisher.name)
        is_known = publisher.zone not in ("", "standard") and "local" not in times.heading[0].lower()
        known = to_zone(publisher.zone) if is_known else None
        own = times.zone[0] or (UTC if known == UTC else wanted.zone or known or wanted.local_zone)
        is_stated, clock = bool(times.offset.notna().all()), written(times).to_numpy()
        self.is_placed = own is not None or is_stated
        self.is_standard = publisher.zone == "standard" and not self.is_placed
        edge = wanted.stamp or times.edge[0] or ("start" if times.until.notna().any() else "")
        if edge == "end below an hour":
            edge = "end" if (clock % HOUR).any() else "start"
        self.edge = edge or _edge(clock, source, is_local=self.is_published or not (is_stated or own == UTC))

        is_end = self.edge == "end"
        own, filled, rivals = own or UTC, times[times.is_filled], list[tzinfo]()
        if not self.is_placed and len(filled):
            faults = {zone: _faults(filled, zone, is_end) for zone in (UTC, *map(ZoneInfo, _TRIALS))}
            own, *rivals = (zone for zone in faults if faults[zone] == min(faults.values()))
        self.is_guessed, instants = own != UTC and bool(rivals), _instants(times, own, is_end)
        marks, first, interval = np.unique(instants, return_index=True, return_inverse=True)
        self.times, times = times.assign(interval=interval), times.iloc[first]
        self._set_lengths(marks, ((times.until - times.time) % DAY).to_numpy(), clock[first])

        # The local clock: that of a key, else the publisher's if the file agrees, else the file's own.
        stated = times.local.fillna(times.offset).to_numpy()
        fits = known not in (None, UTC) and stated[0] in (0, offsets(known, marks[:1])[0])
        self.zone = wanted.local_zone or wanted.zone or (known if fits else None)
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
            raise InputError(f"{self.source} has nothing for {dates(absent)}. It has {dates(self.day)}.")
        return np.array(chosen) if chosen else np.arange(self.day[0], self.day[-1] + 1)

    def extents(self, days: np.ndarray) -> np.ndarray:
        """The first and the last instant of each run of consecutive days."""
        inside = (np.isin(self.day, run) for run in runs(days))
        return np.array([(self.begin[rows][0], self.end[rows][-1]) for rows in inside])

    def rows_of(self, begins: np.ndarray, length: float) -> pd.DataFrame:
        """The row of each interval that some slots touch. A gap, or two rows for one time, is an error."""
        first, ends = self._at(begins), begins + length
        used = np.unique(np.concatenate([*map(np.arange, first, self._at(ends - HAIR) + 1)]))
        rows = self.times[self.times.interval.isin(used)].sort_values("interval", kind="stable")
        # A row for the hour that the clocks skip is blank, and a publisher's files may overlap.
        rows = rows[rows.is_filled | ~rows.interval.isin(rows.interval[rows.is_filled])]
        rows = rows.drop_duplicates(["interval", "text"]) if self.is_published else rows
        for n in np.flatnonzero(rows.interval.duplicated())[:1]:
            twice = f"{time_text(written(rows).iloc[n])} is also in row {rows.line.iloc[n - 1]}"
            cure = "Keep one, or give node. If the clocks go back there, put the rows in order of time."
            raise InputError(f"{rows.place.iloc[n]}: {twice}. {cure}")
        stops = self.end[np.append(self.begin[1:] > self.end[:-1], True)]
        reach = np.where(begins < self.begin[0], begins, stops[np.searchsorted(stops, self.end[first])])
        for gap in reach[reach < ends - HAIR][:1]:
            cure = "Add what is missing, or choose other days with date."
            if not self.begin[0] < gap < self.end[-1]:
                has, needs = self.span(self.begin[0], self.end[-1]), self.span(min(begins), max(ends))
                raise InputError(f"{self.source} covers {has}, but the slots need {needs}. {cure}")
            after = np.searchsorted(self.begin, gap)
            place = self.times.place[self.times.interval == after].iloc[0]
            raise InputError(f"{place}: no row covers {self.span(gap, self.begin[after])}, before it. {cure}")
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
