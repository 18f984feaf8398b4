"""Turn wall times into instants in UTC, through the changes of the clocks.

When the clocks go forward they skip an hour, and when they go back they repeat one. `times` is the
DataFrame that the module `times` describes. `are_ends` says that each time ends its interval.
"""

from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from edsdp.readers.series.stamps import DAY, HOUR
from edsdp.readers.series.times import wall_times
from edsdp.readers.series.zones import utc_offsets

_LIKELY_ZONES = (
    "America/New_York",
    "Europe/Brussels",
    "Europe/London",
    "Europe/Athens",
    "Australia/Sydney",
)
"""Between them, these have the clock changes that a table with no stated zone may show."""


def to_instants(times: pd.DataFrame, zone: tzinfo, are_ends: bool) -> np.ndarray:
    """Each time in seconds since 1970 in UTC: its wall time less the offset of the clock.

    A time that states no offset takes the one that the zone has a day before or a day after,
    whichever fits. In the repeated hour both fit. An end that falls on a change of the clocks may
    be written on the clock before it, or on that after it.
    """
    # A time that counts the seconds since midnight takes the offset of that midnight.
    elapsed = times.time.where(times.is_elapsed, 0).to_numpy()
    wall = wall_times(times).to_numpy() - elapsed

    offset_before = utc_offsets(zone, wall - DAY)
    offset_after = utc_offsets(zone, wall + DAY)
    instant_if_before = wall - offset_before
    if are_ends:
        instant_if_before -= 1  # The last second of the interval.
    fits_before = utc_offsets(zone, instant_if_before) == offset_before
    fits_after = utc_offsets(zone, wall - offset_after) == offset_after

    is_after = fits_after & ~fits_before
    is_repeated = fits_before & fits_after & (offset_before != offset_after)
    for day in np.unique(wall[is_repeated] // DAY):
        is_on_day = wall // DAY == day
        steps = np.diff(wall[is_on_day])
        steps_back = np.sum(steps < 0)
        steps_forward = np.sum(steps > 0)
        rows = np.flatnonzero(is_repeated & is_on_day)
        if steps_back > steps_forward:  # The file has its latest rows first.
            rows = rows[::-1]

        is_marked = times.fold.to_numpy()[rows] > 0
        if is_marked.any():
            is_after[rows] = is_marked
        elif min(steps_back, steps_forward) <= 1:
            # With no marks, only rows that are in order tell the second pass from the first.
            is_after[rows] = _is_second_pass(pd.Series(wall[rows]))

    zone_offset = np.where(is_after, offset_after, offset_before)
    offset = np.where(times.offset.isna(), zone_offset, times.offset)
    return wall + elapsed - offset


def _is_second_pass(wall: pd.Series) -> pd.Series:
    """Which wall times of a repeated hour are in its second pass, if they are in order of time.

    Those are the times that have come before, and any that come only once after such a time.
    """
    has_come_before = wall.duplicated()
    follows_a_repeat = has_come_before.cummax()
    comes_once = ~wall.duplicated(keep=False)
    return has_come_before | (follows_a_repeat & comes_once)


def best_zones(times: pd.DataFrame, are_ends: bool) -> list[tzinfo]:
    """The zones that fit some times best. UTC is the first if no change of the clocks shows."""
    zones = (UTC, *map(ZoneInfo, _LIKELY_ZONES))
    misfits = {zone: _misfit(times, zone, are_ends) for zone in zones}
    least = min(misfits.values())
    return [zone for zone, misfit in misfits.items() if misfit == least]


def _misfit(times: pd.DataFrame, zone: tzinfo, are_ends: bool) -> float:
    """How badly a zone fits some times.

    Each uneven step counts 1, and so does each start that the zone's clocks skip. A last day that
    does not end at midnight counts a half.
    """
    instants = to_instants(times, zone, are_ends)
    steps = np.diff(np.sort(instants))
    usual_step = np.median(steps) if len(steps) else HOUR
    misfit = float(np.sum(steps != usual_step))

    last_end = instants.max(keepdims=True)
    if not are_ends:
        last_end = last_end + usual_step
        is_skipped = instants + utc_offsets(zone, instants) != wall_times(times)
        misfit += np.sum(is_skipped & ~times.is_elapsed)
    local_end = last_end + utc_offsets(zone, last_end)
    if local_end[0] % DAY > 0:
        misfit += 0.5
    return misfit
