"""The values that a sweep gives a key: lists, and ranges of numbers or dates."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.scenario_file import parse_value

MAX_RUNS = 1_000_000

_NUMBER = r"[+-]?(?:\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})(?:[eE][+-]?\d{1,2})?"
_DATE = r"\d{4}-\d\d-\d\d"
_NUMBERS = re.compile(rf"({_NUMBER})\s*\.\.\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?")
_DATES = re.compile(rf"({_DATE})\s*\.\.\s*({_DATE})(?:\s*:\s*(\d{{1,6}}))?")
_LIKE_A_RANGE = re.compile(r"[+-]?\d[\d.\-]*\s*\.\.[^/\\]*")
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def expand(key: str, values: object) -> list[Any]:
    """List a key's values as plain data. Text is read as on the command line, such as ``0..9,20``."""
    try:
        if isinstance(values, str):
            values = (value for item in _split(values) for value in _read(item.strip()))
        elif isinstance(values, Mapping | set | frozenset) or not isinstance(values, Iterable):
            raise ValueError("give its values as a list, or as text such as 0..9")
        listed = [_plain(value) for value in islice(values, MAX_RUNS + 1)]
        if not listed:
            raise ValueError("it has no values")
        if len(listed) > MAX_RUNS:
            raise ValueError(f"a sweep has at most {MAX_RUNS:,} runs. Split it into several")
    except ValueError as error:
        raise InputError(f"Cannot vary {key}: {str(error).rstrip('.')}.") from None
    return listed


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("[", "{")) - (token in ("]", "}"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return items


def _read(item: str) -> Iterable[Any]:
    if match := _DATES.fullmatch(item):
        first, last = date.fromisoformat(match[1]), date.fromisoformat(match[2])
        days = _steps(item, Decimal(0), Decimal((last - first).days), Decimal(match[3] or 1))
        return (first + timedelta(days=int(day)) for day in days)
    if match := _NUMBERS.fullmatch(item):
        whole = all(part.lstrip("+-").isdecimal() for part in match.groups() if part)
        if not whole and match[3] is None:
            raise ValueError(f"{item} needs a step, as in {item}:0.1")
        return map(int if whole else float, _steps(item, *(Decimal(part or 1) for part in match.groups())))
    if _LIKE_A_RANGE.fullmatch(item):
        raise ValueError(f"{item} is not a range. Write 0..9, 0.5..1.5:0.25 or 2024-03-01..2024-03-31")
    if not item:
        raise ValueError("a value is empty. Write null for a key's default")
    return [parse_value(item)]


def _steps(item: str, first: Decimal, last: Decimal, step: Decimal) -> Iterable[Decimal]:
    """Count in decimals, so that 0.1..0.3:0.1 ends at exactly 0.3."""
    if step == 0 or (last - first) / step < 0:
        raise ValueError(f"{item} never reaches its end. Put the lower end first, with a step above 0")
    return (first + index * step for index in range(int((last - first) / step) + 1))


def _plain(value: Any) -> Any:
    if isinstance(value, datetime) and value.time() == time():
        value = value.date()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if hasattr(value, "tolist"):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    if hasattr(value, "model_dump"):
        return _plain(value.model_dump())
    raise ValueError(f"a {type(value).__name__} is not a number, text, a date, a list or a mapping")
