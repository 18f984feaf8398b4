"""The local clock over a horizon: daily windows and daily patterns, slot by slot."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

DAY = 1440
"""Minutes."""


def clock_text(minutes: float) -> str:
    return "{:02d}:{:02d}".format(*divmod(int(minutes + 1e-6) % DAY, 60))


def clock_minutes(text: str) -> int:
    hours, minutes = text.split(":")
    return 60 * int(hours) + int(minutes)


def runs(numbers: Iterable[float]) -> list[np.ndarray]:
    """Whole numbers in order, split into runs of consecutive ones."""
    ordered = np.unique(list(numbers))
    return np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)


def slot_list(slots: Iterable[int]) -> str:
    """Such as ``slots 3, 17 to 21``."""
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs(slots)]
    listed = ", ".join(texts)
    return f"slot {listed}" if listed.isdigit() else f"slots {listed}"


@dataclass(frozen=True, eq=False)
class Clock:
    """`begins` is the clock's reading as each slot starts, in minutes from the first midnight.

    It repeats an hour or skips one on the days when the clocks change.
    """

    begins: np.ndarray
    slot_minutes: float

    @classmethod
    def of(cls, count: int, slot_minutes: float, starts: Sequence[str] | None) -> Clock:
        if starts is None:
            return cls(slot_minutes * np.arange(count), slot_minutes)
        days = {day: index for index, day in enumerate(dict.fromkeys(start[:10] for start in starts))}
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
        means = np.where(first + self.slot_minutes <= ends[step], values[step], total / self.slot_minutes)
        return np.clip(means, values.min(), values.max())

    def daily(self, values: Sequence[float]) -> tuple[float, ...]:
        """Lay values that divide a day evenly over the slots."""
        ends = DAY * np.arange(1, len(values) + 1) / len(values)
        return tuple(self.means(ends, np.array(values)).tolist())
