"""The values of one varied key: from a list, or from text such as ``0..9,20``."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from edsdp.errors import InputError
from edsdp.readers.yaml_document import parse_value

MAX_RUNS = 1_000_000
"""The most runs in a sweep, and so the most values of a key."""

_NUMBER = r"[+-]?(?:\d{1,20}(?:\.\d{1,20})?|\.\d{1,20})(?:[eE][+-]?\d{1,2})?"
_DATE = r"\d{4}-\d\d-\d\d"
# A range is FIRST..LAST or FIRST..LAST:STEP. Between dates, the step is in days.
_NUMBER_RANGE = re.compile(rf"({_NUMBER})\s*\.\.\s*({_NUMBER})(?:\s*:\s*({_NUMBER}))?")
_DATE_RANGE = re.compile(rf"({_DATE})\s*\.\.\s*({_DATE})(?:\s*:\s*(\d{{1,6}}))?")
_MISTYPED_RANGE = re.compile(r"[+-]?\d[\d.\-]*\s*\.\.[^/\\]*")
"""Begins like a range, and has no slash that would make it a path."""
_QUOTED_TEXT_OR_CHARACTER = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)


def expand(key: str, values: object) -> list[Any]:
    """List a key's values as data that JSON can hold. Text is read as on the command line."""
    try:
        return _list_values(values)
    except (ValueError, TypeError) as error:
        reason = str(error).rstrip(".")
        raise InputError(f"Cannot vary {key}: {reason}.") from None


def _list_values(values: object) -> list[Any]:
    """The work of `expand`. An error says what is wrong, but not with which key."""
    if isinstance(values, str):
        values = _read_text(values)
    elif isinstance(values, Mapping | set | frozenset) or not isinstance(values, Iterable):
        raise ValueError("give its values as a list, or as text such as 0..9")
    # One more than the limit shows that there are too many, even if the values never end.
    taken = list(islice(values, MAX_RUNS + 1))
    listed = json.loads(json.dumps(taken, default=_as_json_data))
    if not listed:
        raise ValueError("it has no values")
    if len(listed) > MAX_RUNS:
        raise ValueError(f"a sweep has at most {MAX_RUNS:,} runs. Split it into several")
    return listed


def _as_json_data(value: Any) -> Any:
    """What stands in JSON for a date or time, a path, an array, a scenario's part or a mapping."""
    if isinstance(value, datetime) and value.time() == time():
        return value.date()
    for method in ("isoformat", "__fspath__", "tolist", "model_dump"):
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, Mapping):
        return dict(value)
    raise ValueError(f"a {type(value).__name__} is not a number, text, a date, a list or a mapping")


def _read_text(text: str) -> Iterator[Any]:
    """The values of a text in which commas separate single values and ranges."""
    for item in _split_at_commas(text):
        yield from _read_item(item.strip())


def _split_at_commas(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items = [""]
    depth = 0
    for token in _QUOTED_TEXT_OR_CHARACTER.findall(text):
        if token in ("[", "{"):
            depth += 1
        elif token in ("]", "}"):
            depth -= 1
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    return items


def _read_item(item: str) -> Iterable[Any]:
    """The values of a range of dates or of numbers, or else the item's one value, read as YAML."""
    if match := _DATE_RANGE.fullmatch(item):
        return _date_range(item, *match.groups())
    if match := _NUMBER_RANGE.fullmatch(item):
        return _number_range(item, *match.groups())
    if _MISTYPED_RANGE.fullmatch(item):
        raise ValueError(
            f"{item} is not a range. Write 0..9, 0.5..1.5:0.25 or 2024-03-01..2024-03-31"
        )
    if not item:
        raise ValueError("a value is empty. Write null for a key's default")
    return [parse_value(item)]


def _date_range(item: str, first: str, last: str, step: str | None) -> Iterable[date]:
    """The dates from `first` to `last`, `step` days apart."""
    start = date.fromisoformat(first)
    span = date.fromisoformat(last) - start
    offsets = _count(item, Decimal(0), Decimal(span.days), Decimal(step or 1))
    return (start + timedelta(days=int(offset)) for offset in offsets)


def _number_range(item: str, first: str, last: str, step: str | None) -> Iterable[int | float]:
    """The numbers from `first` to `last`. They are integers if all three are written as such."""
    written = [part for part in (first, last, step) if part]
    are_integers = all(part.lstrip("+-").isdecimal() for part in written)
    if step is None and not are_integers:
        raise ValueError(f"{item} needs a step, as in {item}:0.1")
    numbers = _count(item, Decimal(first), Decimal(last), Decimal(step or 1))
    return map(int if are_integers else float, numbers)


def _count(item: str, first: Decimal, last: Decimal, step: Decimal) -> Iterable[Decimal]:
    """Count in decimals, so that 0.1..0.3:0.1 ends at exactly 0.3."""
    if step == 0 or (last - first) / step < 0:
        raise ValueError(
            f"{item} never reaches its end. Put the lower end first, with a step above 0"
        )
    step_count = int((last - first) / step)
    return (first + index * step for index in range(step_count + 1))
