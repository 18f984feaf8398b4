"""Numbers, dates and times in the cells of a table, in the spellings of different countries.

`pandas.to_datetime` does not serve here. A cell must be told from a word or a number before its column is
known, and markets write 24:00, ranges, dates with no year, and zone names that mark the repeated hour.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from functools import lru_cache
from math import isnan, nan
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

HOUR, DAY = 3600, 86400  # All times are counted in seconds.
EPOCH = datetime(1970, 1, 1)
NO_YEAR = 1904  # Stands in for a year that is left out. It is a leap year.
MAX_OFFSET_HOURS = 14  # No clock is further from UTC.
_SPREADSHEET_EPOCH = 25569  # The number that spreadsheets give to 1970-01-01.

# By its decimal mark, a number whose thousands may be grouped by the other mark.
_NUMBER = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    # Three parts and the mark after the first. The year may be left out before a time.
    r"(?:(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})(?:\.?(?= \d\d?:)|[-/., ] ?(\d{1,4})(?!\d))"
    r"|(\d{4})(\d\d)(\d\d)(?=$|\D|\d{4}))"  # Or as in 20250614.
)
_TIME = re.compile(
    r"(?P<h>\d\d?)(?:[:.]?(?P<m>\d\d)(?:[:.]?(?P<s>\d\d(?:\.\d+)?))?)?(?: ?(?P<half>[ap])\.?m\.?)?"
    r" ?(?:(?P<utc>z|utc|gmt)? ?(?:(?P<sign>[-+])(?P<dh>\d\d?):?(?P<dm>\d\d)?)?|\(?(?P<zone>[a-z]{1,3}t)\)?)"
)
_RANGE = re.compile(
    r"(.+?) (?:[-\u2013]|to) (.+)|(\d\d?(?::\d\d)?)\D?[-\u2013]\D?(\d\d?(?::\d\d)?)"
)
_STANDARD_TIME = re.compile(
    "[cew]et|[acemp]st|aest"
)  # In the repeated hour, these mark the second pass.


class Stamp(NamedTuple):
    """What a cell says of time, with NaN for what it leaves out."""

    day: float = nan  # Since 1970.
    time: float = nan  # Since midnight, up to 24:00.
    offset: float = nan  # From UTC.
    fold: float = 0  # As in `datetime`: 1 for the second pass of the hour that comes twice.
    until: float = nan  # The time at which a range ends.


def each(function: Callable[[str], Any], cells: np.ndarray, dtype: type = object) -> np.ndarray:
    """A function of every cell, worked out once for each distinct text."""
    codes, texts = pd.factorize(cells.ravel())
    return np.array([function(text) for text in texts], dtype)[codes.reshape(cells.shape)]


@lru_cache(maxsize=8192)
def folded(heading: str) -> str:
    """A heading without its letter case, spaces and punctuation, and with m² as m2."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", heading).casefold())


def bare(heading: str) -> str:
    """A folded heading without the unit in brackets at its end."""
    return folded(re.split(r"[(\[]", heading)[0])


def as_number(text: str) -> dict[str, float]:
    """A cell's value by each decimal mark with which it is a number: 1,234 has two, and a word has none."""
    if len(text) > 60:  # No number is so long, and the patterns would be slow.
        return {}
    text = re.sub(r"[$€£¥\u200b]|^=|\b(?:USD|EUR|GBP)\b|[\"']$|^=?[\"']", "", text).strip()
    text = re.sub("[\u2212\u2013]", "-", text)
    text = re.sub(
        r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|(?<=[-(])\s+|\s+(?=[%)])", "", text
    )  # As in 1 234.
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)  # Accountants write (3) or 3- for -3.
    digits, divisor = (text[:-1], 100) if text.endswith("%") else (text, 1)
    if not re.match(r"[-+]?[.,]?\d", digits):
        return {}
    fitting = [(mark, other) for mark, other in (".,", ",.") if _NUMBER[mark].fullmatch(digits)]
    return {
        mark: float(digits.replace(other, "").replace(mark, ".")) / divisor
        for mark, other in fitting
    }


def decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark of the cells that can be read only one way, if they agree."""
    marks = {next(iter(found)) for found in map(as_number, texts) if len(found) == 1}
    return marks.pop() if len(marks) == 1 else None


@lru_cache(maxsize=4096)
def _time(text: str) -> tuple[float, float, float]:
    """The `time`, `offset` and `fold` of a clock time. Other text raises ValueError."""
    if not (match := _TIME.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second, hours, minutes = (
        float(n or 0) for n in match.group("h", "m", "s", "dh", "dm")
    )
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] == "p")
    time, offset = HOUR * hour + 60 * minute + round(second), HOUR * hours + 60 * minutes
    if time > DAY or max(minute, second, minutes) >= 60 or hours > MAX_OFFSET_HOURS:
        raise ValueError(text)
    sign = -1 if match["sign"] == "-" else 1 if match["utc"] or match["sign"] else nan
    return time, sign * offset, bool(_STANDARD_TIME.fullmatch(match["zone"] or ""))


def _day(match: re.Match[str], day_first: bool) -> float:
    """The days since 1970 of a match of `_DATE`, or NaN in an unlikely year. Dots put the day first."""
    first, second, third = match.group(1, 3, 4) if match[1] else match.group(5, 6, 7)
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third or "0"
    elif second.isalpha() or (first.isdigit() and (day_first or match[2] == ".")):
        day, month, year = first, second, third or str(NO_YEAR)
    else:
        month, day, year = first, second, third or str(NO_YEAR)
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
    return (
        (datetime(full_year, number, int(day)) - EPOCH).days if 1901 <= full_year <= 2200 else nan
    )


def _moment(text: str, day_first: bool) -> Stamp:
    """A date, a time or both, but no range. Other text raises ValueError."""
    if text.isdecimal() and len(text) in (10, 13):  # Seconds or milliseconds since 1970, in UTC.
        return Stamp(*divmod(int(text[:10]), DAY), offset=0)
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):  # A spreadsheet's days, taken to the minute.
        return Stamp(
            *divmod(60 * round(1440 * (float(text.replace(",", ".")) - _SPREADSHEET_EPOCH)), DAY)
        )
    if not (match := _DATE.match(text)):
        return Stamp(nan, *_time(text))
    return Stamp(_day(match, day_first), *_time(text[match.end() :].lstrip("t,:_ ") or "0"))


def as_stamp(text: str, day_first: bool = False) -> Stamp:
    """Read a date, a time, both, or a range of these. Any other text gives a stamp that says nothing."""
    text = " ".join(text[:100].lower().split())
    parts = filter(None, match.groups()) if (match := _RANGE.fullmatch(text)) else [text]
    try:
        start, *ends = (_moment(part, day_first) for part in parts)
    except ValueError:
        return Stamp()
    return start._replace(until=ends[0].time) if ends else start


def days_in(texts: Iterable[str], day_first: bool) -> set[float]:
    """The days that some cells name, of those that can be read in this order of day and month."""
    return {day for text in texts if not isnan(day := as_stamp(text, day_first).day)}


def is_date(text: str) -> bool:
    """Whether a cell names a day, in either order of day and month."""
    return bool(days_in([text], False) or days_in([text], True))


def kind(text: str) -> str:
    """A letter for what a cell is meant to be: n for a number, t for a time, w for words, a space if empty.

    N/A and 20² are meant as numbers. So their rows count as data, and are reported instead of skipped.
    """
    text = unicodedata.normalize("NFKC", text)
    if as_number(text) or re.fullmatch("#?n/?[ae]n?|null", text, re.IGNORECASE):
        return "n"
    return " " if not text else "t" if as_stamp(text).time >= 0 or is_date(text) else "w"


def time_text(seconds: float) -> str:
    """Seconds since 1970 as a date and a time. Times with no date count from then, and are shown without."""
    return f"{EPOCH + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M}".removeprefix("1970-01-01 ")
