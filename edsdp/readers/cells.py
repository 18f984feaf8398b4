"""Numbers, dates and times in the cells of a table, in the spellings of different countries."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta, timezone

_GROUPED = {
    ".": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][-+]?\d+)?"),
}
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?:(\d{1,4}|[a-z]{3,9})([-/. ]) ?(\d{1,2}|[a-z]{3,9})[-/., ] ?(\d{1,4})|(\d{4})(\d\d)(\d\d))(?!\d)"
)
_TIME = re.compile(
    r"(\d{1,2})(?:[:.](\d\d)(?:[:.](\d\d)(?:\.\d+)?)?|(?= ?[ap]))(?: ?([ap])\.?m\.?)?"
    r" ?(?:(z|utc|gmt)?(?:([-+])(\d\d):?(\d\d)?)?|\(?[a-z]{1,3}t\)?)"
)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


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


def _tidy(text: str) -> str:
    return " ".join(text[:80].lower().split())


def time_of_day(text: str) -> tuple[timedelta, timezone | None] | None:
    """The time since midnight, up to 24:00, and the offset from UTC if it is stated."""
    match = _TIME.fullmatch(_tidy(text))
    if not match:
        return None
    hour, minute, second, _, _, _, offset_hours, offset_minutes = (
        int(part) if part and part.isdigit() else 0 for part in match.groups()
    )
    if match[4] and hour <= 12:
        hour = hour % 12 + 12 * (match[4] == "p")
    time = timedelta(hours=hour, minutes=minute, seconds=second)
    if time > timedelta(days=1) or max(minute, second, offset_minutes) > 59 or offset_hours > 14:
        return None
    offset = timedelta(hours=offset_hours, minutes=offset_minutes) * (-1 if match[6] == "-" else 1)
    return time, timezone(offset) if match[5] or match[6] else None


def _date(match: re.Match[str], day_first: bool) -> date:
    first, second, third = (match[1], match[3], match[4]) if match[1] else match.groups()[4:]
    if first.isdigit() and len(first) == 4:
        year, month, day = first, second, third
    elif second.isalpha() or (first.isdigit() and (day_first or match[2] == ".")):
        day, month, year = first, second, third
    else:
        month, day, year = first, second, third
    full_year = int(year) + (0 if len(year) > 2 else 2000 if int(year) < 70 else 1900)
    if not 1901 <= full_year <= 2999:
        raise ValueError(year)
    return date(full_year, int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1, int(day))


def moment(text: str, day_first: bool = False, serial: bool = False) -> datetime | None:
    """A date, with its time if it has one. `serial` also takes a spreadsheet's count of days."""
    text = _tidy(text)
    if serial and re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):
        return _SPREADSHEET_EPOCH + timedelta(minutes=round(1440 * float(text.replace(",", "."))))
    match = _DATE.match(text)
    if not match:
        return None
    rest = text[match.end() :].lstrip("t, ")
    time = time_of_day(rest or "00:00")
    try:
        day = _date(match, day_first)
    except ValueError:
        return None
    return time and datetime(day.year, day.month, day.day, tzinfo=time[1]) + time[0]


def is_date(text: str, serial: bool = False) -> bool:
    return any(moment(text, day_first, serial) for day_first in (False, True))


def has_day_first(texts: Iterable[str]) -> bool | None:
    """Whether 01/02/2025 is in February: the order that reads more dates, or puts them closer together.

    It is None if the dates fit either order and the order matters.
    """
    matches = filter(None, (_DATE.match(_tidy(text)) for text in set(texts)))
    dates = {match[0] for match in matches}
    month_first, day_first = (
        {day for text in dates if (day := moment(text, order))} for order in (False, True)
    )
    if month_first == day_first:
        return False
    scores = [(len(days), min(days) - max(days)) if days else (0,) for days in (month_first, day_first)]
    return None if scores[0] == scores[1] else scores[1] > scores[0]
