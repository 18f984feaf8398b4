"""Lay slots over the prices, and find the same slots on the timeline of any other series.

What had to be assumed on the way is added to the remarks of the series.
"""

from datetime import datetime
from typing import NamedTuple

import numpy as np

from edsdp.errors import InputError
from edsdp.readers.series.raw import RawSeries
from edsdp.readers.series.stamps import DAY, MINUTE, days_text, time_text
from edsdp.readers.series.timeline import TIME_TOLERANCE, Timeline
from edsdp.readers.series.zones import utc_offsets
from edsdp.scenario.keys import MAX_SLOTS

ADD_ZONE = "Add a zone, such as zone: Europe/Rome"
"""The start of the cure for any doubt about a clock."""


class PriceSlots(NamedTuple):
    """The timeline of the prices, the instants on it at which the slots begin, and their length."""

    timeline: Timeline
    begins: np.ndarray
    length: float


def lay_price_slots(raw: RawSeries, timeline: Timeline, slot_length: float) -> PriceSlots:
    """The slots of the chosen days. If `slot_length` is 0, they take the prices' shortest step."""
    days = timeline.chosen_days(raw.wanted.date)
    leaves_days_open = raw.wanted.date is None and len(days) > 1 and len(raw.wanted.file) == 1
    if leaves_days_open and raw.choice.layout.publisher.needs_date:
        raise raw.error(
            f"has {len(days)} days: {days_text(timeline.day)}. "
            "Choose with date: one day, a range FIRST..LAST, a list, or all."
        )

    shortest_step = float(timeline.step[np.isin(timeline.day, days)].min())
    length = slot_length or shortest_step
    if length != shortest_step:
        raw.remarks.append(
            f"has intervals of {shortest_step / MINUTE:g} minutes. Each slot takes their mean."
        )

    extents = timeline.extents(days)
    slot_counts = np.diff(extents) / length
    if slot_counts.sum() > MAX_SLOTS:
        raise raw.error(f"gives over the limit of {MAX_SLOTS} slots. Choose fewer days with date.")
    if not np.allclose(slot_counts, slot_counts.round(), rtol=0):
        raise raw.error(
            f"fills no whole number of slots of {length / MINUTE:g} minutes. Set slot_minutes."
        )

    if timeline.is_published:
        for extent in extents:
            if (timeline.to_local(extent) % DAY).any():
                raw.remarks.append(f"has part of a day only: {timeline.span_text(*extent)}.")
    if timeline.is_utc:
        raw.remarks.append(f"is in UTC, and so are the slots. {ADD_ZONE}, for a local clock.")
    return PriceSlots(timeline, _slot_begins(extents, length), length)


def match_slots(
    raw: RawSeries,
    timeline: Timeline,
    local_begins: np.ndarray,
    slot_length: float,
    *,
    are_slots_dated: bool,
    prices: PriceSlots | None,
) -> np.ndarray:
    """The instant on a series' timeline at which each slot begins.

    `local_begins` are the local times at which the slots begin. They count from 1970 if
    `are_slots_dated`, and else from the first midnight. `prices` is None if those have no times.
    """
    # Only prices with dates and a zone say at which instants the slots lie.
    if not (are_slots_dated and prices and prices.timeline.is_aware):
        prices = None
    _check_zones(raw, timeline, are_slots_dated, prices)

    series_days = timeline.chosen_days(raw.wanted.date)
    extents = timeline.extents(series_days)
    is_as_long_as_horizon = np.diff(extents).sum() == len(local_begins) * slot_length
    if is_as_long_as_horizon and not (are_slots_dated or raw.wanted.daily):
        first_time = timeline.to_local(extents[0])[0] % DAY
        if first_time:
            raw.remarks.append(
                f"starts at {time_text(first_time)}, which is taken as the first slot."
            )
        return _slot_begins(extents, slot_length)

    # A daily series of just 24 hours may start at any hour, and wraps round at its end.
    wraps_round = raw.wanted.daily and timeline.end[-1] - timeline.begin[0] == DAY
    if wraps_round:
        series_days = series_days[:1]
    slot_days, day_of_slot = np.unique(local_begins // DAY, return_inverse=True)
    matched_days = _match_days(raw, series_days, slot_days, are_slots_dated)
    shift = DAY * (matched_days - slot_days)[day_of_slot]

    begins = _shifted_begins(raw, timeline, local_begins, shift, prices)
    if wraps_round:
        return timeline.begin[0] + (begins - timeline.begin[0]) % DAY
    return begins


def _slot_begins(extents: np.ndarray, length: float) -> np.ndarray:
    """The instants at which the slots begin that cover some stretches of time."""
    return np.concatenate(
        [np.arange(first, last - TIME_TOLERANCE, length) for first, last in extents]
    )


def _check_zones(
    raw: RawSeries, timeline: Timeline, are_slots_dated: bool, prices: PriceSlots | None
) -> None:
    """Refuse to match times in UTC with dated times on a clock whose zone is not known."""
    if timeline.is_utc and are_slots_dated and not prices:
        raise raw.error(f"is in UTC, but the prices state no zone. {ADD_ZONE}, beside either file.")
    if prices and prices.timeline.is_utc and not timeline.is_aware and raw.has_dates:
        raise raw.error(
            f"states no zone, but the prices are in UTC. {ADD_ZONE}, beside either file."
        )
    if timeline.is_utc and not are_slots_dated:
        raw.remarks.append(
            f"is in UTC, which is taken as the slots' clock. {ADD_ZONE}, if it is not."
        )


def _match_days(
    raw: RawSeries, series_days: np.ndarray, slot_days: np.ndarray, are_slots_dated: bool
) -> np.ndarray:
    """The day of the series that goes with each day of the slots.

    One day is repeated, the same dates are taken, or else as many days are paired in order.
    """
    wanted = raw.wanted
    if wanted.daily:
        if len(series_days) == 1:
            return series_days.repeat(len(slot_days))
        raise _wrong_day_count(raw, series_days, needed="one, as it is daily")

    if are_slots_dated:
        if len(series_days) == 1 and len(slot_days) > 1:
            raw.remarks.append("has one day, which is repeated. Mark it as daily if you mean this.")
            return series_days.repeat(len(slot_days))
        is_in_series = np.isin(slot_days, series_days)
        if is_in_series.all() or (is_in_series.any() and not wanted.date):
            return slot_days

    if len(series_days) != len(slot_days):
        needed = f"{len(slot_days)}, or one and mark it as daily"
        raise _wrong_day_count(raw, series_days, needed)
    if are_slots_dated and raw.has_dates and not wanted.date:
        raw.remarks.append(
            f"is for {days_text(series_days)}, not the prices' days. Give date if you mean it."
        )
    return series_days


def _wrong_day_count(raw: RawSeries, series_days: np.ndarray, needed: str) -> InputError:
    """The error for a series that has another number of days than is `needed`."""
    return raw.error(
        f"has {len(series_days)} days: {days_text(series_days)}. With date, choose {needed}."
    )


def _shifted_begins(
    raw: RawSeries,
    timeline: Timeline,
    local_begins: np.ndarray,
    shift: np.ndarray,
    prices: PriceSlots | None,
) -> np.ndarray:
    """The instants at which the slots begin, once each is moved by its `shift` of whole days.

    Summer time may differ between the two days. A series in UTC or on standard time, as sunshine
    is published, then keeps to the sun. Any other keeps to the local clock.
    """
    has_one_offset = not np.ptp(timeline.offset)
    if prices and timeline.is_aware:
        keeps_to_sun = timeline.is_utc or (timeline.is_published and has_one_offset)
        if keeps_to_sun or prices.timeline.is_utc or not shift.any():
            return prices.begins + shift

    if prices and prices.timeline.zone:
        price_zone = prices.timeline.zone
        if timeline.is_standard:
            summer_time = [
                datetime.fromtimestamp(begin, price_zone).dst() for begin in prices.begins
            ]
            return local_begins + shift - np.array(summer_time, "timedelta64[s]").astype(float)
        runs_evenly = raw.has_dates and not timeline.is_aware and has_one_offset
        if runs_evenly and np.ptp(utc_offsets(price_zone, timeline.begin)):
            raw.remarks.append(
                f"ignores the prices' clock changes. {ADD_ZONE} or UTC-5, to be sure."
            )
    return timeline.from_local(local_begins, shift)
