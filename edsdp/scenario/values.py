"""The kinds of value in a scenario: numbers, series, names and clock times."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from edsdp.scenario.clock import DAY, clock_text
from edsdp.scenario.part import Context
from edsdp.scenario.problems import advice, shown

MAX_NUMBER = 1e12
MAX_NAME = 200

Values = float | tuple[float, ...]
"""One number for every slot, or a number for each."""


def context_of(info: ValidationInfo) -> Context:
    return info.context or Context()


def to_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"expected a number, not {'an empty value' if value is None else shown(value)}.")
    try:
        number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(value)} is not a number. Write it like 1234.5, with a decimal point and no unit."
        ) from None
    if not abs(number) <= MAX_NUMBER:
        raise ValueError(f"expected a finite number of size at most {MAX_NUMBER:g}, not {shown(value)}.")
    return number


def to_values(value: Any) -> Values:
    """Take a number, or a list, array or pandas Series of numbers."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple | range):
        return to_number(value)
    if not value:
        raise ValueError("the list is empty. Give one number, or one for each slot.")
    values = []
    for position, item in enumerate(value, 1):
        try:
            values.append(to_number(item))
        except ValueError as error:
            raise ValueError(f"value {position}: {error}") from None
    return tuple(values)


def fit(values: Values, context: Context, source: str = "") -> Values:
    """Check the length of a series. One day's values follow the clock where that is beyond doubt."""
    clock = context.clock
    if clock is None or isinstance(values, float) or len(values) == len(clock.begins):
        return values
    count, minutes = len(clock.begins), clock.slot_minutes
    if len(values) in (24, DAY / minutes) and (context.starts or count * minutes == DAY):
        context.remarks.append(
            f"Series of {len(values)} values are read as one day from 00:00, and follow the clock over the "
            f"{count} slots of {minutes:g} minutes. Mark them as daily to say that you mean this."
        )
        return clock.daily(values)
    raise ValueError(
        f"{source}has {len(values)} values, but prices has {count} slots of {minutes:g} minutes. Give "
        f"{count} values "
        "or one number. If the values span one day, write {daily: [...]}, or add daily: true beside file."
    )


def to_series(value: Any, context: Context) -> Values:
    if not isinstance(value, Mapping):
        return fit(to_values(value), context)
    if set(value) == {"daily"}:
        values = to_values(value["daily"])
        if isinstance(values, float):
            return values
        if not context.whole:
            raise ValueError("a daily series needs the horizon. Give this part to Scenario as a dict.")
        return context.clock.daily(values) if context.clock else values
    if context.read is None:
        raise ValueError("expected a number, a list or {daily: [...]}. Only load_scenario reads files.")
    return context.read(value)


def _where(wrong: np.ndarray) -> tuple[int, str]:
    index = int(np.argmax(wrong))
    return index, f" in slot {index + 1}" if wrong.ndim else ""


@dataclass(frozen=True)
class Range:
    """The numbers that a key takes."""

    low: float = -np.inf
    high: float = np.inf
    open: bool = False
    """Whether `low` itself is left out."""
    hint: str = ""

    def check(self, values: Any) -> Any:
        array = np.asarray(values)
        wrong = (array <= self.low if self.open else array < self.low) | (array > self.high)
        if wrong.any():
            index, where = _where(wrong)
            needed = f"{'above' if self.open else 'at least'} {self.low:g}"
            needed += f" and at most {self.high:g}" if self.high < np.inf else ""
            raise ValueError(f"must be {needed}, not {array.flat[index]:g}{where}. {self.hint}".strip())
        return values

    def number(self, value: Any) -> float:
        return self.check(to_number(value))

    def series(self, value: Any, info: ValidationInfo) -> Values:
        return self.check(to_series(value, context_of(info)))


def check_order(low_key: str, low: Values | None, high_key: str, high: Values | None) -> None:
    """Refuse a low value above a high one, in any slot. A side that is absent or bad is not compared."""
    if low is None or high is None or (np.ndim(low) and np.ndim(high) and np.size(low) != np.size(high)):
        return
    lows, highs = np.broadcast_arrays(low, high)
    if (lows > highs).any():
        index, where = _where(lows > highs)
        raise ValueError(
            f"{low_key} ({lows.flat[index]:g}) is above {high_key} ({highs.flat[index]:g}){where}. "
            "Lower the first or raise the second."
        )


def to_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise ValueError(f"expected a name, not {shown(value)}. Put it in quotes.")
    name = str(value).strip()
    if not name or len(name) > MAX_NAME or not name.isprintable():
        raise ValueError(f"a name is 1 to {MAX_NAME} printable characters on one line, not {shown(name)}.")
    return name


def _feeder_name(kind: str, *alike: str) -> Callable[[Any, ValidationInfo], str]:
    def check(value: Any, info: ValidationInfo) -> str:
        name, feeder = to_name(value).lower().removeprefix(f"{kind}."), context_of(info).feeder
        if feeder is None:
            return name
        known = (
            feeder.buses if kind == "bus" else [e.label for e in feeder.elements if e.kind in (kind, *alike)]
        )
        if name in known:
            return name
        if kind == "bus" and name.partition(".")[0] in known:
            raise ValueError(f"write the bus {name.partition('.')[0]} without node numbers.")
        raise ValueError(f"the feeder has no {kind} {shown(name)}. {advice(name, known)}")

    return check


def _clock_time(value: Any) -> str:
    text = value.isoformat() if isinstance(value, datetime.time) else str(value).strip().lower()
    match = re.fullmatch(r"(\d{1,2})(?::([0-5]\d)(?::00)?)? ?(?:([ap])\.?m\.?)?", text)
    if match:
        hour, minute = int(match[1]), int(match[2] or 0)
        if match[3] and 1 <= hour <= 12:
            return clock_text(60 * (hour % 12 + 12 * (match[3] == "p")) + minute)
        if not match[3] and 60 * hour + minute <= DAY:
            return clock_text(60 * hour + minute)
    raise ValueError(f"{shown(value)} is not a clock time. Write it as HH:MM, such as 18:00.")


def repeated(names: Iterable[Any]) -> list[str]:
    """The names that come more than once, whatever their letter case."""
    seen: dict[str, int] = {}
    for name in names:
        seen[str(name).casefold()] = seen.get(str(name).casefold(), 0) + 1
    return [name for name, count in seen.items() if count > 1]


def by_name(value: Any) -> Any:
    """Prepare a mapping from names: an empty entry is no entry, and no name comes twice."""
    if not isinstance(value, Mapping):
        return value
    if twice := repeated(value):
        raise ValueError(f"{shown(twice[0])} is given twice, since names ignore letter case. Keep one.")
    return {name: item for name, item in value.items() if item is not None}


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


_FRACTION = Range(0, 1, open=True, hint="Write a fraction, such as 0.9 for 90%.")
_PER_UNIT = "Voltages are in per unit, such as 0.95."
VOLTAGE_LIMIT = Range(0, 10, hint=_PER_UNIT)

Item = TypeVar("Item")
ByName = Annotated[Item, BeforeValidator(by_name)]
AnyCase = Annotated[Item, BeforeValidator(_lower)]

Amount = Annotated[float, PlainValidator(Range(0).number)]
Fraction = Annotated[float, PlainValidator(_FRACTION.number)]
Series = Annotated[Values, PlainValidator(Range().series)]
AmountSeries = Annotated[Values, PlainValidator(Range(0).series)]
FractionSeries = Annotated[Values, PlainValidator(_FRACTION.series)]
VoltageSeries = Annotated[Values, PlainValidator(Range(0, 2, open=True, hint=_PER_UNIT).series)]
BusName = Annotated[str, PlainValidator(_feeder_name("bus"))]
line_name = _feeder_name("line")
LineName = Annotated[str, PlainValidator(line_name)]
TransformerName = Annotated[str, PlainValidator(_feeder_name("transformer", "autotrans"))]
CapacitorName = Annotated[str, PlainValidator(_feeder_name("capacitor"))]
ClockTime = Annotated[str, PlainValidator(_clock_time)]
