"""Dates and times in the cells of a table, in the spellings of different countries.

`pandas.to_datetime` does not serve here. A time must be told from a word or a number before its
column is known. And markets write 24:00, ranges, dates with no year, and zone names that mark the
repeated hour, which is the hour that comes twice when the clocks go back.
"""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from math import isnan, nan
from typing import NamedTuple

from edsdp.wording import choice_list, runs

MINUTE = 60
HOUR = 3600
DAY = 86400
NO_YEAR = 1904
"""Stands in for a year that is left out. It is a leap year, so that 29 February can be read."""
MAX_OFFSET_HOURS = 14
"""No clock is further from UTC."""

_EPOCH = datetime(1970, 1, 1)
_SPREADSHEET_EPOCH = 25569
"""The number that spreadsheets give to 1970-01-01."""
_MINUTES_PER_DAY = 1440
_LIKELY_YEARS = range(1901, 2201)
_MAX_STAMP_LENGTH = 100
"""Characters beyond this are ignored, since the patterns would be slow on long text."""
_MAX_DAYS_WRITTEN_OUT = 4
"""In a message, a longer run of days is given as a range."""

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"""
    (?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?[ ])?
    (?:
        # Three parts, as in 2025-06-14, 14.6.25 or jun 14, 2025.
        (?P<first>\d{1,4}|[a-z]{3,9}) (?P<mark>[-/. ]) [ ]?
        (?P<second>\d{1,2}|[a-z]{3,9})
        (?:
            \.?(?=[ ]\d\d?:)  # The year may be left out before a time.
            | [-/., ] [ ]? (?P<third>\d{1,4})(?!\d)
        )
        # Or as in 20250614.
        | (?P<year>\d{4}) (?P<month>\d\d) (?P<day>\d\d) (?=$|\D|\d{4})
    )
    """,
    re.VERBOSE,
)
_TIME = re.compile(
    r"""
    (?P<hour>\d\d?)
    (?: [:.]?(?P<minute>\d\d) (?:[:.]?(?P<second>\d\d(?:\.\d+)?))? )?
    (?: [ ]?(?P<am_or_pm>[ap])\.?m\.? )?
    [ ]?
    (?:
        # An offset, as in z, +02:00 or utc-5.
        (?P<utc>z|utc|gmt)? [ ]?
        (?: (?P<sign>[-+]) (?P<offset_hours>\d\d?) :? (?P<offset_minutes>\d\d)? )?
        # Or a zone's short name, as in edt or (cet).
        | \(? (?P<zone>[a-z]{1,3}t) \)?
    )
    """,
    re.VERBOSE,
)
_RANGE = re.compile(
    r"(.+?) (?:[-\u2013]|to) (.+)"  # Any two moments, with spaces around the dash or the word.
    r"|(\d\d?(?::\d\d)?)\D?[-\u2013]\D?(\d\d?(?::\d\d)?)"  # Two clock times, as in 13:00-14:00.
)
_STANDARD_TIME = re.compile("[cew]et|[acemp]st|aest")
"""Short names of standard time. In the repeated hour, they mark the second pass."""


class Stamp(NamedTuple):
    """What a cell says of time, with NaN for what it leaves out."""

    day: float = nan
    """Days since 1970."""
    time: float = nan
    """Seconds since midnight, up to 24:00."""
    offset: float = nan
    """Seconds by which the clock is ahead of UTC."""
    fold: float = 0
    """As in `datetime`: 1 for the second pass of the repeated hour."""
    until: float = nan
    """The time at which a range ends."""


def as_stamp(text: str, day_first: bool = False) -> Stamp:
    """Read a date, a time, both, or a range of these. Other text gives a stamp with no facts."""
    text = " ".join(text[:_MAX_STAMP_LENGTH].lower().split())
    range_match = _RANGE.fullmatch(text)
    try:
        if not range_match:
            return _moment(text, day_first)
        start_text, end_text = filter(None, range_match.groups())
        start = _moment(start_text, day_first)
        end = _moment(end_text, day_first)
    except ValueError:
        return Stamp()
    return start._replace(until=end.time)


def _moment(text: str, day_first: bool) -> Stamp:
    """A date, a time or both, but no range. Other text raises ValueError."""
    if text.isdecimal() and len(text) in (10, 13):
        # Seconds or milliseconds since 1970, in UTC.
        day, time = divmod(int(text[:10]), DAY)
        return Stamp(day, time, offset=0)

    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        # A spreadsheet's count of days, taken to the nearest minute.
        days = float(text.replace(",", ".")) - _SPREADSHEET_EPOCH
        day, time = divmod(MINUTE * round(_MINUTES_PER_DAY * days), DAY)
        return Stamp(day, time)

    date_match = _DATE.match(text)
    if not date_match:
        return Stamp(nan, *_clock_time(text))
    time_part = text[date_match.end() :].lstrip("t,:_ ")
    return Stamp(_day(date_match, day_first), *_clock_time(time_part or "0"))


@lru_cache(maxsize=4096)
def _clock_time(text: str) -> tuple[float, float, float]:
    """The `time`, `offset` and `fold` of a clock time. Other text raises ValueError."""
    match = _TIME.fullmatch(text)
    if not match:
        raise ValueError(text)
    hour = float(match["hour"])
    minute = float(match["minute"] or 0)
    second = float(match["second"] or 0)
    offset_hours = float(match["offset_hours"] or 0)
    offset_minutes = float(match["offset_minutes"] or 0)

    if match["am_or_pm"] and hour <= 12:
        hour %= 12
        if match["am_or_pm"] == "p":
            hour += 12
    time = HOUR * hour + MINUTE * minute + round(second)
    if time > DAY or max(minute, second, offset_minutes) >= 60 or offset_hours > MAX_OFFSET_HOURS:
        raise ValueError(text)

    offset = HOUR * offset_hours + MINUTE * offset_minutes
    if match["sign"] == "-":
        offset = -offset
    elif not (match["sign"] or match["utc"]):
        offset = nan
    is_standard_time = bool(_STANDARD_TIME.fullmatch(match["zone"] or ""))
    return time, offset, is_standard_time


def _day(match: re.Match[str], day_first: bool) -> float:
    """The days since 1970 of a match of `_DATE`, or NaN in an unlikely year.

    A date with dots has the day first, whatever `day_first` says.
    """
    if match["first"]:
        first, second, third = match.group("first", "second", "third")
    else:
        first, second, third = match.group("year", "month", "day")

    if first.isdigit() and len(first) == 4:
        year, month = first, second
        day = third or "0"
    else:
        is_dotted = match["mark"] == "."
        if second.isalpha() or (first.isdigit() and (day_first or is_dotted)):
            day, month = first, second
        else:
            month, day = first, second
        year = third or str(NO_YEAR)

    year_number = int(year)
    if len(year) <= 2:
        year_number += 2000 if year_number < 70 else 1900
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    if year_number not in _LIKELY_YEARS:
        return nan
    return (datetime(year_number, month_number, int(day)) - _EPOCH).days


def days_in(texts: Iterable[str], day_first: bool) -> set[float]:
    """The days that some cells name, of those that can be read in this order of day and month."""
    days = (as_stamp(text, day_first).day for text in texts)
    return {day for day in days if not isnan(day)}


def is_date(text: str) -> bool:
    """Whether a cell names a day, in either order of day and month."""
    return bool(days_in([text], day_first=False) or days_in([text], day_first=True))


def time_text(seconds: float) -> str:
    """Seconds since 1970 as a date and a time.

    Times that have no date count from 1970-01-01, so that date is left out.
    """
    moment = _EPOCH + timedelta(seconds=round(seconds))
    return f"{moment:%Y-%m-%d %H:%M}".removeprefix("1970-01-01 ")


def days_text(days: Iterable[float]) -> str:
    """Days since 1970 as dates for a message, with long runs as ranges."""
    run_texts = []
    for run in runs(days):
        dates = [time_text(DAY * day)[: len("2025-06-14")] for day in run]
        if len(dates) <= _MAX_DAYS_WRITTEN_OUT:
            run_texts.append(", ".join(dates))
        else:
            run_texts.append(f"{dates[0]}..{dates[-1]}")
    return choice_list(run_texts)
