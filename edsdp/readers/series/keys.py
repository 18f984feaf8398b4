"""The keys with which a scenario names a series in a file, and settles what that leaves open."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, PlainValidator

from edsdp.readers.series.stamps import days_in
from edsdp.readers.series.zones import to_zone
from edsdp.readers.text import normal
from edsdp.scenario.keys import MAX_DAYS
from edsdp.scenario.part import Part, key
from edsdp.scenario.values import Range, to_name, to_number
from edsdp.wording import shown

_RANGE_MARK = re.compile(r"\.\.| to |/(?=\d{4}-)")
"""What may stand between the first and the last day of a range."""


def _to_text(value: Any) -> str:
    """A name, in the one spelling that the cells of a table are given too."""
    return normal(to_name(value))


def _to_list(value: Any) -> list[Any]:
    """A list as it is, and anything else as a list of one."""
    return value if isinstance(value, list) else [value]


def _to_files(value: Any) -> tuple[str, ...]:
    """One path or a list of them, as a tuple."""
    names = _to_list(value)
    are_paths = all(isinstance(name, str) and name.isprintable() for name in names)
    if not (are_paths and 0 < len(names) <= MAX_DAYS):
        raise ValueError(f"expected the path of a file, or a list of paths, not {shown(value)}.")
    return tuple(names)


def _to_divisor(value: Any) -> Any:
    """The word peak, or a number above 0."""
    return value if value == "peak" else Range(0, open=True).number(value)


def _to_day(text: str) -> int:
    """The days since 1970 of a date that can be read only one way."""
    candidates = days_in([text], day_first=False) | days_in([text], day_first=True)
    if len(candidates) != 1:
        raise ValueError(
            f"{shown(text)} is not a plain date. Write 2025-11-02, FIRST..LAST, a list, or all."
        )
    return int(candidates.pop())


def _to_day_range(item: Any) -> range:
    """The days of one date, or of a range that is written as text or as a mapping of its ends."""
    if isinstance(item, Mapping):
        if set(item) == {"from", "to"}:
            item = f"{item['from']}..{item['to']}"
        elif set(item) == {"start", "end"}:
            item = f"{item['start']}..{item['end']}"
    ends = _RANGE_MARK.split(str(item), maxsplit=1)
    days = range(_to_day(ends[0]), _to_day(ends[-1]) + 1)
    if not days:
        raise ValueError(f"the range {shown(item)} runs backwards. Put the earlier date first.")
    return days


def _to_days(value: Any) -> tuple[int, ...]:
    """The chosen days, counted from 1970. The word all gives an empty tuple."""
    if str(value).strip().lower() == "all":
        return ()
    items = value if isinstance(value, list | tuple) and value else [value]
    days: set[int] = set()
    for item in items:
        days.update(_to_day_range(item))
        if len(days) > MAX_DAYS:
            raise ValueError(f"more than the limit of {MAX_DAYS} days. Split the horizon.")
    return tuple(sorted(days))


Text = Annotated[str, PlainValidator(_to_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(_to_list)]
Files = Annotated[tuple[str, ...], PlainValidator(_to_files)]
Days = Annotated[tuple[int, ...], PlainValidator(_to_days)]
Number = Annotated[float, PlainValidator(to_number)]
Divisor = Annotated[Any, PlainValidator(_to_divisor)]
Zone = Annotated[Any, PlainValidator(to_zone)]
_optional = partial(key, "", default=None)


class SeriesFile(Part):
    """A series in a file. The keys from `time` on settle what the file leaves in doubt."""

    file: Files = key("", "A CSV, xlsx or zip file, or a list of them that follow each other.")
    column: Text | None = _optional("The heading of the column, or its position from 1.")
    node: Text | None = _optional(
        "The node, by name or number, in whichever column or heading it stands."
    )
    date: Days | None = _optional(
        "A local day, such as 2025-11-02, a range FIRST..LAST, a list, or all."
    )
    sheet: Text | None = _optional("The sheet of a workbook.")
    scale: Number = key(
        "", "A factor on every value, such as 1000 for prices per kWh.", default=1.0
    )
    per: Divisor = _optional(
        "Makes factors, none below 0: the value that is 1, or peak for the largest."
    )
    daily: bool = key(
        "", "Whether the values span one day, to be repeated by the clock.", default=False
    )
    time: Texts | None = _optional(
        "The column of times, or a list of columns such as a date and an hour."
    )
    stamp: Literal["start", "end", "inside"] | None = _optional(
        "Times start, end or lie inside intervals."
    )
    zone: Zone = _optional("The zone of times that state none. It also stands for local_zone.")
    local_zone: Zone = _optional("The zone of the feeder's clock, such as Europe/Rome or UTC-5.")
    decimal: Literal[".", ","] | None = _optional("The decimal mark.")
    day_first: bool | None = _optional("Whether 01/02/2025 is in February.")
