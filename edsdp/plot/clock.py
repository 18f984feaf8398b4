"""The clock axis. Its coordinate is hours from the start of the horizon, and its ticks are at
edges of slots."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from edsdp.plot.canvas import slot_edges
from edsdp.scenario import Scenario

_TICK_PERIODS = (5, 15, 30, 60, 120, 180, 360, 720)
"""The round numbers of minutes that may lie between ticks, short of a day."""
_MINUTES_PER_DAY = 1440
_LONGEST_DAY_HOURS = 25
"""The length of the day on which the clocks go back."""


def clock_axis(axes: Axes, scenario: Scenario) -> None:
    """Mark the horizontal axis with clock time, or with days on a long horizon."""
    edges = slot_edges(scenario)
    horizon_hours = edges[-1]
    is_one_day = horizon_hours <= _LONGEST_DAY_HOURS
    times = _clock_times(scenario, edges)
    minutes_of_day = np.array([time.hour * 60 + time.minute for time in times])

    def label(edge: int) -> str:
        """The text at a slot's edge: its time, or its day at midnight on a long horizon."""
        time = times[edge]
        is_midnight = minutes_of_day[edge] == 0
        if not is_midnight:
            return f"{time:%H:%M}"
        if is_one_day:
            return "24:00" if edge == len(edges) - 1 else "00:00"
        if scenario.starts:
            return f"{time.day} {time:%b}"
        return f"day {int(edges[edge] // 24) + 1}"

    is_wide = axes.get_position().width > 0.5
    ticks = _tick_edges(minutes_of_day, horizon_hours, most_intervals=8 if is_wide else 4)
    axes.set_xticks(edges[ticks], [label(edge) for edge in ticks.tolist()])
    axes.set(xlim=(0, horizon_hours), xlabel="Time of day" if is_one_day else "Time")


def _clock_times(scenario: Scenario, edges: np.ndarray) -> list[pd.Timestamp]:
    """The time at each edge. A horizon with no stated start begins at a midnight."""
    if not scenario.starts:
        return [pd.Timestamp(round(hours * 3600), unit="s") for hours in edges]
    starts = [pd.Timestamp(start) for start in scenario.starts]
    end = starts[-1] + pd.Timedelta(minutes=scenario.slot_minutes)
    return [*starts, end]


def _tick_edges(
    minutes_of_day: np.ndarray, horizon_hours: float, most_intervals: int
) -> np.ndarray:
    """The indices of the edges that get a tick. They are at round times, if the slots allow it."""
    periods_that_fit = [
        period for period in _TICK_PERIODS if horizon_hours * 60 / period <= most_intervals + 0.5
    ]
    period = min(periods_that_fit, default=_MINUTES_PER_DAY)
    candidates = np.flatnonzero(minutes_of_day % period == 0)
    if len(candidates) < 2:
        candidates = np.arange(len(minutes_of_day))
    stride = math.ceil(len(candidates) / (most_intervals + 1))
    return candidates[::stride]
