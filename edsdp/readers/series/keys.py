"""How a scenario names a series in a file."""

import datetime
import re
from collections.abc import Mapping
from functools import cache, partial
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

from pydantic import BeforeValidator, PlainValidator

from edsdp.readers.series.cells import days_in, stamp
from edsdp.readers.text import normal
from edsdp.scenario.model import MAX_DAYS
from edsdp.scenario.part import Part, key
from edsdp.scenario.problems import shown
from edsdp.scenario.values import Range, to_name, to_number

_ZONES = {"cet": "Europe/Brussels", "eet": "Europe/Athens", "wet": "Europe/Lisbon", "ept": "America/New_York"}
"""Short names that mean one clock, with its summer time. EST and its like mean two, and are not here."""
_zone_names = cache(available_timezones)


def zone_in(heading: str) -> datetime.tzinfo | None:
    """The zone that a heading names, as in ``Date (GMT+2)`` or ``HourUTC``."""
    if match := re.search(r"(?<![om])(utc|gmt)( ?[-+][\d:]+)?", text := heading.lower()):
        offset = stamp(f"0:00{match[0]}").offset
        return datetime.timezone(datetime.timedelta(seconds=offset)) if abs(offset) >= 0 else None
    return next((ZoneInfo(_ZONES[word]) for word in re.findall("[a-z]+", text) if word in _ZONES), None)


def to_zone(value: Any) -> datetime.tzinfo:
    text = f"UTC{value:+d}" if isinstance(value, int) else re.sub("^(?=[-+])", "UTC", str(value).strip())
    if zone := ZoneInfo(text) if "/" in text and text in _zone_names() else zone_in(text):
        return zone
    raise ValueError(f"{shown(value)} is not a zone. Write it like America/New_York, UTC or UTC-5.")


def _files(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [value]
    if not (0 < len(names) <= MAX_DAYS and all(isinstance(n, str) and n.isprintable() for n in names)):
        raise ValueError(f"expected the path of a file, or a list of paths, not {shown(value)}.")
    return tuple(names)


def _day(text: str) -> int:
    if len(found := days_in([text], False) | days_in([text], True)) != 1:
        raise ValueError(f"{shown(text)} is not a plain date. Write 2025-11-02, FIRST..LAST, a list, or all.")
    return int(found.pop())


def _days(value: Any) -> tuple[int, ...]:
    """The days since 1970 that are chosen; none for all."""
    if str(value).strip().lower() == "all":
        return ()
    days: set[int] = set()
    for item in value if isinstance(value, list | tuple) and value else [value]:
        if isinstance(item, Mapping) and set(item) in ({"from", "to"}, {"start", "end"}):
            item = f"{item.get('from', item.get('start'))}..{item.get('to', item.get('end'))}"
        ends = re.split(r"\.\.| to |/(?=\d{4}-)", str(item), maxsplit=1)
        if not (run := range(_day(ends[0]), _day(ends[-1]) + 1)):
            raise ValueError(f"the range {shown(item)} runs backwards. Put the earlier date first.")
        days.update(run)
        if len(days) > MAX_DAYS:
            raise ValueError(f"more than the limit of {MAX_DAYS} days. Split the horizon.")
    return tuple(sorted(days))


Text = Annotated[str, PlainValidator(lambda value: normal(to_name(value)))]
Texts = Annotated[tuple[Text, ...], BeforeValidator(lambda v: v if isinstance(v, list) else [v])]
Files = Annotated[tuple[str, ...], PlainValidator(_files)]
Days = Annotated[tuple[int, ...], PlainValidator(_days)]
Number = Annotated[float, PlainValidator(to_number)]
Divisor = Annotated[Any, PlainValidator(lambda v: v if v == "peak" else Range(0, open=True).number(v))]
Zone = Annotated[Any, PlainValidator(to_zone)]
_optional = partial(key, "", default=None)


class SeriesFile(Part):
    """A series in a file. The keys from `time` on settle what the file leaves in doubt."""

    file: Files = key("", "A CSV, xlsx or zip file, or a list of them that follow each other.")
    column: Text | None = _optional("The heading of the column, or its position from 1.")
    node: Text | None = _optional("The node, by name or number, in whichever column or heading it stands.")
    date: Days | None = _optional("A local day, such as 2025-11-02, a range FIRST..LAST, a list, or all.")
    sheet: Text | None = _optional("The sheet of a workbook.")
    scale: Number = key("", "A factor on every value, such as 1000 for prices per kWh.", default=1.0)
    per: Divisor = _optional("Makes factors, none below 0: the value that is 1, or peak for the largest.")
    daily: bool = key("", "Whether the values span one day, to be repeated by the clock.", default=False)
    time: Texts | None = _optional("The column of times, or a list of columns such as a date and an hour.")
    stamp: Literal["start", "end", "inside"] | None = _optional("Times start, end or lie inside intervals.")
    zone: Zone = _optional("The zone of times that state none. It also stands for local_zone.")
    local_zone: Zone = _optional("The zone of the feeder's clock, such as Europe/Rome or UTC-5.")
    decimal: Literal[".", ","] | None = _optional("The decimal mark.")
    day_first: bool | None = _optional("Whether 01/02/2025 is in February.")
