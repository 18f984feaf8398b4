"""Clock times, and where a horizon's slots lie on the clock."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

DAY = 1440
"""Minutes."""
ROUNDING = 1e-6
"""Minutes. Times that differ by less are the same, as a slot need not be a round number of minutes."""


def clock_text(minutes: float) -> str:
    """Minutes from a midnight as HH:MM."""
    return "{:02d}:{:02d}".format(*divmod(int(minutes + ROUNDING) % DAY, 60))


def clock_minutes(text: str) -> int:
    """HH:MM as minutes from midnight."""
    hours, minutes = text.split(":")
    return 60 * int(hours) + int(minutes)


@dataclass(frozen=True, eq=False)
class Clock:
    """`begins` is the clock's reading as each slot starts, in minutes from the first midnight.

    It repeats an hour or skips one on the days when the clocks change.
    """

    begins: np.ndarray
    slot_minutes: float

    @classmethod
    def of(cls, count: int, slot_minutes: float, starts: Sequence[str] | None) -> Clock:
        """The clock of `count` slots that begin at `starts`, or else run on from 00:00."""
        if starts is None:
            return cls(slot_minutes * np.arange(count), slot_minutes)
        days = {
            day: index for index, day in enumerate(dict.fromkeys(start[:10] for start in starts))
        }
        begins = [DAY * days[start[:10]] + clock_minutes(start[11:]) for start in starts]
        return cls(np.array(begins, dtype=float), slot_minutes)

    def windows(self, start: str, end: str) -> list[np.ndarray]:
        """The share of each slot inside each day's window. What the horizon cuts off wraps round."""
        opens = clock_minutes(start) % DAY
        length = (clock_minutes(end) - opens) % DAY or DAY
        ends = self.begins + self.slot_minutes
        days = max(1, math.ceil((ends.max() - self.begins[0] - 60) / DAY))
        shares = np.zeros((days, len(ends)))
        for day in range(-1, math.ceil(ends.max() / DAY)):
            first = day * DAY + opens
            inside = np.minimum(ends, first + length) - np.maximum(self.begins, first)
            shares[day % days] += np.where(inside > 1e-9, inside, 0) / self.slot_minutes
        return [share for share in shares if share.any()] or [shares[0]]

    def means(self, ends: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Each slot's mean of a repeating pattern that holds each value until its minute in `ends`."""
        edges = np.concatenate([[0], ends])
        area = np.concatenate([[0], np.cumsum(values * np.diff(edges))])
        first = self.begins % edges[-1]
        turns, last = np.divmod(first + self.slot_minutes, edges[-1])
        total = turns * area[-1] + np.interp(last, edges, area) - np.interp(first, edges, area)
        # A slot inside one step takes that step's value, free of rounding.
        step = np.searchsorted(ends, first, side="right")
        means = np.where(
            first + self.slot_minutes <= ends[step], values[step], total / self.slot_minutes
        )
        return np.clip(means, values.min(), values.max())

    def daily(self, values: Sequence[float]) -> tuple[float, ...]:
        """Lay values that divide a day evenly over the slots."""
        ends = DAY * np.arange(1, len(values) + 1) / len(values)
        return tuple(self.means(ends, np.array(values)).tolist())
