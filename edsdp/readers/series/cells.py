"""Numbers, dates and times in the cells of a table, in the spellings of different countries."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HOUR, DAY = 3600, 86400
"""Seconds, in which all times are counted here."""
EPOCH = datetime(1970, 1, 1)
NO_YEAR = 1904
"""Stands in for a year that is left out. It is a leap year."""

_GROUPED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})(?:\.?(?= \d\d?:)|[-/., ] ?(\d{1,4})(?!\d))"
    r"|(\d{4})(\d\d)(\d\d)(?=$|\D|\d{4}))"
)
_TIME = re.compile(
    r"(\d\d?)(?:[:.]?(\d\d)(?:[:.]?(\d\d(?:\.\d+)?))?)?(?: ?([ap])\.?m\.?)?"
    r" ?(?:(z|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?|\(?([a-z]{1,3}t)\)?)"
)
_RANGE = re.compile(r"(.+?) (?:[-\u2013]|to) (.+)|(\d\d?(?::\d\d)?)\D?[-\u2013]\D?(\d\d?(?::\d\d)?)")
_WINTER = re.compile("[cew]et|[acemp]st|aest")
"""Names of standard time. In the hour that comes twice, they mark the second pass."""


class Stamp(NamedTuple):
    """What a cell says of time, with NaN for what it leaves out."""

    day: float = nan  # Since 1970.
    time: float = nan  # Since midnight, up to 24:00.
    offset: float = nan  # From UTC.
    again: float = 0  # 1 for the second pass of the hour that comes twice.
    until: float = nan  # The time at which a range ends.


def each(function: Callable[[str], Any], cells: np.ndarray, dtype: type = object) -> np.ndarray:
    """A function of every cell, worked out once for each distinct text."""
    codes, texts = pd.factorize(cells.ravel())
    return np.array([function(text) for text in texts], dtype)[codes.reshape(cells.shape)]


def readings(text: str) -> dict[str, float]:
    """What a cell means with a decimal point and with a decimal comma, where it means anything."""
    if len(text) > 60:
        return {}
    text = re.sub(r"[$€£¥\u200b]|^=|\b(?:USD|EUR|GBP)\b|[\"']$|^=?[\"']", "", text).strip()
    text = re.sub("[\u2212\u2013]", "-", text)
    text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|(?<=[-(])\s+|\s+(?=[%)])", "", text)
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
    digits, divisor = (text[:-1], 100) if text.endswith("%") else (text, 1)
    if not re.match(r"[-+]?[.,]?\d", digits):
        return {}
    return {
        mark: float(digits.replace(other, "").replace(mark, ".")) / divisor
        for mark, other in (".,", ",.")
        if _GROUPED[mark].fullmatch(digits)
    }


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark of the cells that can be read only one way, if they agree."""
    marks = {next(iter(found)) for found in map(readings, texts) if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[float, float, float]:
    """The `time`, `offset` and `again` of a clock time."""
    if not (match := _TIME.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second, hours, minutes = (float(part or 0) for part in match.group(1, 2, 3, 7, 8))
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4] == "p")
    time, offset = HOUR * hour + 60 * minute + round(second), HOUR * hours + 60 * minutes
    if time > DAY or max(minute, second, minutes) >= 60 or hours > 14:
        raise ValueError(text)
    sign = -1 if match[6] == "-" else 1 if match[5] or match[6] else nan
    return time, sign * offset, bool(_WINTER.fullmatch(match[9] or ""))


def _day(match: re.Match[str], day_first: bool) -> float:
    first, second, third = match.group(1, 3, 4) if match[1] else match.group(5, 6, 7)
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third or "0"
    elif second.isalpha() or (first.isdigit() and (day_first or match[2] == ".")):
        day, month, year = first, second, third or str(NO_YEAR)
    else:
        month, day, year = first, second, third or str(NO_YEAR)
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return (datetime(full_year, number, int(day)) - EPOCH).days if 1901 <= full_year <= 2200 else nan


def _stamp(text: str, day_first: bool) -> Stamp:
    if text.isdigit() and len(text) in (10, 13):  # Seconds or milliseconds since 1970, in UTC.
        return Stamp(*divmod(int(text[:10]), DAY), offset=0)
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):  # A spreadsheet's days, of which 1970 is day 25569.
        return Stamp(*divmod(60 * round(1440 * (float(text.replace(",", ".")) - 25569)), DAY))
    if not (match := _DATE.match(text)):
        return Stamp(nan, *_time(text))
    return Stamp(_day(match, day_first), *_time(text[match.end() :].lstrip("t,:_ ") or "0"))


def stamp(text: str, day_first: bool = False) -> Stamp:
    """Read a date, a time, both, or a range of these. Any other text gives a stamp that says nothing."""
    text = " ".join(text[:100].lower().split())
    parts = filter(None, match.groups()) if (match := _RANGE.fullmatch(text)) else [text]
    try:
        start, *ends = (_stamp(part, day_first) for part in parts)
    except ValueError:
        return Stamp()
    return start._replace(until=ends[0].time) if ends else start


def days_in(texts: Iterable[str], day_first: bool) -> set[float]:
    """The days that some cells name, of those that can be read in this order of day and month."""
    return {day for text in texts if not isnan(day := stamp(text, day_first).day)}


def is_date(text: str) -> bool:
    return bool(days_in([text], False) or days_in([text], True))


def kind(text: str) -> str:
    """A letter for a cell: n for a number or the mark of a missing one, t for a time, w for words."""
    if readings(text) or re.fullmatch("#?n/?[ae]n?|null", text, re.IGNORECASE):
        return "n"
    return " " if not text else "t" if stamp(text).time >= 0 or is_date(text) else "w"


def time_text(seconds: float) -> str:
    """Times with no date are counted from 1970, and are shown without it."""
    return f"{EPOCH + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M}".removeprefix("1970-01-01 ")
