"""Clock times, and where a horizon's slots lie on the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

DAY = 1440
"""The length of a day, in minutes."""
ROUNDING = 1e-6
"""In minutes. Times that differ by less are the same, since a slot need not be a round number of
minutes."""
_CLOCK_CHANGE = 60
"""In minutes. A horizon that is this much longer than some whole days still counts as that many."""
_LEAST_OVERLAP = 1e-9
"""In minutes. A smaller overlap of a slot with a window is rounding, and counts as none."""


def clock_text(minutes: float) -> str:
    """Write minutes from a midnight as HH:MM."""
    hour, minute = divmod(int(minutes + ROUNDING) % DAY, 60)
    return f"{hour:02d}:{minute:02d}"


def clock_minutes(text: str) -> int:
    """Read HH:MM as minutes from midnight."""
    hours, minutes = text.split(":")
    return 60 * int(hours) + int(minutes)


@dataclass(frozen=True, eq=False)
class Clock:
    """The local time of each slot of a horizon."""

    begins: np.ndarray
    """The clock's reading as each slot starts, in minutes from the first midnight. It repeats an
    hour, or skips one, on the days when the clocks change."""
    slot_minutes: float

    @classmethod
    def of(cls, count: int, slot_minutes: float, starts: Sequence[str] | None) -> Clock:
        """The clock of `count` slots that begin at `starts`, or else run on from 00:00.

        A start is written YYYY-MM-DD HH:MM. The dates count as consecutive days, in the order in
        which they first appear.
        """
        if starts is None:
            return cls(slot_minutes * np.arange(count), slot_minutes)
        dates = dict.fromkeys(start[:10] for start in starts)
        day_of = {date: day for day, date in enumerate(dates)}
        begins = [DAY * day_of[start[:10]] + clock_minutes(start[11:]) for start in starts]
        return cls(np.array(begins, dtype=float), slot_minutes)

    def windows(self, start: str, end: str) -> list[np.ndarray]:
        """The share of each slot that is inside a daily window, as one array for each day.

        The window may span midnight, and equal times mean all day. The part that one end of the
        horizon cuts off wraps round to the other end. Days whose window meets no slot are left
        out, but there is always at least one array.
        """
        opening_time = clock_minutes(start) % DAY
        length = (clock_minutes(end) - opening_time) % DAY or DAY
        ends = self.begins + self.slot_minutes
        day_count = max(1, math.ceil((ends.max() - self.begins[0] - _CLOCK_CHANGE) / DAY))
        shares = np.zeros((day_count, len(ends)))
        # The window of the day before the horizon may reach past midnight into it.
        for day in range(-1, math.ceil(ends.max() / DAY)):
            opens = day * DAY + opening_time
            overlap = np.minimum(ends, opens + length) - np.maximum(self.begins, opens)
            overlap = np.where(overlap > _LEAST_OVERLAP, overlap, 0)
            shares[day % day_count] += overlap / self.slot_minutes
        return [share for share in shares if share.any()] or [shares[0]]

    def means(self, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each slot's mean of a step function that holds ``values[k]`` until minute ``ends[k]``.

        The function repeats with the period ``ends[-1]``. With F its integral from minute 0, the
        mean over a slot from a to b is ``(F(b) - F(a)) / (b - a)``.
        """
        edges = np.concatenate([[0], ends])
        period = edges[-1]
        integral = np.concatenate([[0], np.cumsum(values * np.diff(edges))])

        slot_start = self.begins % period
        slot_end = slot_start + self.slot_minutes
        whole_periods, remainder = np.divmod(slot_end, period)
        until_end = whole_periods * integral[-1] + np.interp(remainder, edges, integral)
        until_start = np.interp(slot_start, edges, integral)
        means = (until_end - until_start) / self.slot_minutes

        # A slot inside one step takes that step's value, free of rounding.
        step = np.searchsorted(ends, slot_start, side="right")
        means = np.where(slot_end <= ends[step], values[step], means)
        return np.clip(means, values.min(), values.max())

    def daily(self, values: Sequence[float]) -> tuple[float, ...]:
        """Each slot's mean of values that divide a day evenly, and repeat every day."""
        ends = DAY * np.arange(1, len(values) + 1) / len(values)
        return tuple(self.means(ends, np.array(values)).tolist())
