"""Time zones, as headings and keys name them, and their offsets from UTC."""

import re
from datetime import UTC, timedelta, timezone, tzinfo
from functools import cache
from math import isnan
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from edsdp.readers.series.stamps import as_stamp
from edsdp.wording import shown

_SHORT_NAMES = {
    "cet": "Europe/Brussels",
    "eet": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "ept": "America/New_York",
}
"""Short names that mean one clock, with its summer time.

EST and its like are not here, since they may mean the clock with or without summer time.
"""
_iana_names = cache(available_timezones)


def zone_in(heading: str) -> tzinfo | None:
    """The zone that a heading names, as in ``Date (GMT+2)`` or ``HourUTC``."""
    text = heading.lower()
    # Not after o or m, as in "outcome" or "mgmt".
    match = re.search(r"(?<![om])(utc|gmt)( ?[-+][\d:]+)?", text)
    if match:
        offset = as_stamp(f"0:00{match[0]}").offset
        return None if isnan(offset) else timezone(timedelta(seconds=offset))
    for word in re.findall("[a-z]+", text):
        if word in _SHORT_NAMES:
            return ZoneInfo(_SHORT_NAMES[word])
    return None


def to_zone(value: Any) -> tzinfo:
    """The zone that a key gives: by its IANA name, as a heading would, or in hours from UTC."""
    text = f"{value:+d}" if isinstance(value, int) else str(value).strip()
    if text.startswith(("-", "+")):
        text = f"UTC{text}"
    if "/" in text and text in _iana_names():
        return ZoneInfo(text)
    zone = zone_in(text)
    if zone is None:
        raise ValueError(
            f"{shown(value)} is not a zone. Write it like America/New_York, UTC or UTC-5."
        )
    return zone


def utc_offsets(zone: tzinfo, instants: np.ndarray) -> np.ndarray:
    """The seconds by which a zone's clock is ahead of UTC at each instant."""
    in_utc = pd.DatetimeIndex(instants.astype("datetime64[s]"))
    on_clock = in_utc.tz_localize(UTC).tz_convert(zone).tz_localize(None)
    return (on_clock - in_utc).total_seconds().to_numpy()
