"""From rows with timestamps to slots: choose the days, sort, follow the clock changes, and find gaps."""

from __future__ import annotations

import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from edsdp.errors import InputError
from edsdp.readers.source import Dates
from edsdp.readers.table import Row
from edsdp.scenario.clock import Clock
from edsdp.scenario.model import MAX_SLOTS
from edsdp.scenario.problems import listed


class Entry(NamedTuple):
    """A value and its local time, which may carry its offset from UTC."""

    row: Row
    text: str
    time: datetime
    minutes: float | None = None
    """The length of its interval, if the file says."""
    repeat: bool = False
    """Whether the file marks it as the second pass of the hour that comes twice."""


class _Span(NamedTuple):
    """An entry's interval, in minutes since 1970 in UTC."""

    begin: float
    end: float
    zone: tzinfo | None
    entry: Entry

    def local(self, minute: float) -> datetime:
        return datetime.fromtimestamp(round(60 * minute), self.zone)


class Slots(NamedTuple):
    values: tuple[float, ...]
    minutes: float | None = None
    starts: tuple[str, ...] | None = None
    remarks: tuple[str, ...] = ()


def _zoned(entries: Sequence[Entry], zone: tzinfo) -> list[tuple[datetime, Entry]]:
    """Put a zone on times that have none. The hour that comes twice goes by the order of the rows."""
    if entries[0].time.replace(tzinfo=None) > entries[-1].time.replace(tzinfo=None):
        entries = entries[::-1]
    counts = Counter(entry.time for entry in entries)
    marked = any(entry.repeat for entry in entries)
    seen: set[datetime] = set()
    turned: set[date] = set()
    times = []
    for entry in entries:
        time = entry.time
        if time.tzinfo is None:
            again = time in seen or (counts[time] == 1 and time.date() in turned)
            if time in seen:
                turned.add(time.date())
            seen.add(time)
            early, late = (time.replace(tzinfo=zone, fold=fold) for fold in (0, 1))
            if early.timestamp() > late.timestamp():  # The clocks skip this time.
                if not any(map(str.isdigit, entry.text)):
                    continue
                time = early
            else:
                time = late if (entry.repeat if marked else again) else early
        times.append((time, entry))
    return sorted(times, key=lambda pair: pair[0].timestamp())


def _day_list(days: Iterable[date]) -> str:
    runs: list[list[date]] = []
    for day in sorted(days):
        if runs and (day - runs[-1][-1]).days == 1:
            runs[-1].append(day)
        else:
            runs.append([day])
    return listed(", ".join(map(str, run)) if len(run) <= 4 else f"{run[0]}..{run[-1]}" for run in runs)


@dataclass
class Timeline:
    """The entries of one series, in the order of the file."""

    source: str
    entries: list[Entry]
    zones: Sequence[str]
    """Where the clock may be. The first zone in which the times run evenly is taken."""
    ending: bool = False
    """Whether a time is the end of its interval."""
    is_market: bool = False
    remarks: list[str] = field(default_factory=list)

    def days(self) -> set[date]:
        before = timedelta(seconds=self.ending)
        return {(entry.time - before).date() for entry in self.entries}

    def slots(
        self,
        dates: Dates | None,
        minutes: float | None,
        numbers: Callable[[list[tuple[Row, str]]], list[float]],
    ) -> Slots:
        """The values on `dates`, as means over slots of `minutes` or of the file's own length."""
        days = self._chosen(dates)
        errors = []
        for zone in self.zones:
            try:
                runs = self._runs(self._spans(UTC if zone == "UTC" else ZoneInfo(zone), days), days)
                values = iter(numbers([(span.entry.row, span.entry.text) for run in runs for span in run]))
                break
            except InputError as error:
                errors.append(error)
        else:
            raise errors[0]

        own = min(span.end - span.begin for run in runs for span in run)
        if self.ending:
            own = statistics.mode(span.end - span.begin for run in runs for span in run)
        remarks, minutes = list(self.remarks), minutes or own
        if minutes != own:
            remarks.append(f"{self.source} has intervals of {own:g} minutes. Each slot takes their mean.")
        if (count := sum(run[-1].end - run[0].begin for run in runs) / minutes) > MAX_SLOTS:
            raise InputError(
                f"{self.source} gives {count:.0f} slots, more than the limit of {MAX_SLOTS}. "
                "Choose fewer days with date, or a larger slot_minutes."
            )
        means: list[float] = []
        starts: list[str] = []
        for run in runs:
            ends = np.array([span.end for span in run]) - run[0].begin
            if abs(ends[-1] / minutes - round(ends[-1] / minutes)) > 1e-6:
                raise InputError(
                    f"{self.source} covers {ends[-1]:g} minutes, which is no whole number of slots of "
                    f"{minutes:g} minutes. Change slot_minutes."
                )
            begins = minutes * np.arange(round(ends[-1] / minutes))
            means += Clock(begins, minutes).means(ends, np.array([next(values) for _ in run])).tolist()
            for begin, index in zip(begins, np.searchsorted(ends, begins, side="right"), strict=True):
                starts.append(f"{run[index].local(run[0].begin + begin):%Y-%m-%d %H:%M}")
            first, last = run[0].local(run[0].begin), run[-1].local(run[-1].end)
            if self.is_market and (first.hour or first.minute or last.hour or last.minute):
                remarks.append(
                    f"{self.source} has part of a day only: {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M}."
                )
        return Slots(tuple(means), minutes, tuple(starts), tuple(remarks))

    def _chosen(self, dates: Dates | None) -> set[date]:
        present = self.days()
        if dates is None and self.is_market and len(present) > 1:
            raise InputError(
                f"{self.source} has {len(present)} days: {_day_list(present)}. Choose with date: one day, a "
                "range FIRST..LAST, a list, or all."
            )
        if dates is None or dates == "all":
            return {min(present) + timedelta(n) for n in range((max(present) - min(present)).days + 1)}
        if absent := set(dates) - present:
            raise InputError(
                f"{self.source} has nothing for {_day_list(absent)}. It has {_day_list(present)}."
            )
        return set(dates)

    def _spans(self, zone: tzinfo, days: set[date]) -> list[_Span]:
        before = timedelta(seconds=self.ending)
        entries = [entry for entry in self.entries if (entry.time - before).date() in days]
        times: list[tuple[float, datetime, Entry]] = []
        for time, entry in _zoned(entries, zone):
            if not times or time.timestamp() / 60 != times[-1][0]:
                times.append((time.timestamp() / 60, time, entry))
            elif not self.is_market or entry.text != times[-1][2].text:
                raise InputError(
                    f"{entry.row.place}: {time:%Y-%m-%d %H:%M} is also in row "
                    f"{times[-1][2].row.line}. Keep one."
                )
        if not times:
            raise InputError(f"{self.source} has no value on {_day_list(days)}.")
        gaps = [round(later[0] - earlier[0], 6) for earlier, later in pairwise(times)]
        step = min(statistics.multimode(gaps), default=60.0)
        step = min(step, 60.0) if self.is_market else step
        spans = []
        for (minute, time, entry), gap in zip(times, [step, *gaps], strict=True):
            # Real-time markets now and then run early or late: such an interval starts where the last ended.
            length = entry.minutes or (gap if self.ending and self.is_market and gap < 2 * step else step)
            begin = minute - length if self.ending else minute
            spans.append(_Span(begin, begin + length, time.tzinfo, entry))
        return spans

    def _runs(self, spans: list[_Span], days: set[date]) -> list[list[_Span]]:
        """Split where the chosen days leave a gap. Any other gap is a missing row."""
        runs = [spans[:1]]
        for last, span in pairwise(spans):
            ended, begun = last.local(last.end), span.local(span.begin)
            if abs(span.begin - last.end) < 1e-6:
                runs[-1].append(span)
            elif span.begin < last.end:
                raise InputError(
                    f"{span.entry.row.place}: its interval overlaps that of row {last.entry.row.line}. "
                    "Space the times evenly."
                )
            elif ended.date() not in days and not (begun.hour or begun.minute):
                runs.append([span])
            else:
                raise InputError(
                    f"{span.entry.row.place}: no row covers {ended:%Y-%m-%d %H:%M} to "
                    f"{begun:%Y-%m-%d %H:%M}, "
                    "just before it. Add what is missing, or choose other days with date."
                )
        return runs
