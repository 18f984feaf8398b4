"""How a scenario's keys are checked: numbers, series, names and clock times, and the parts that hold them.

A check returns the value in its one stored form, or raises a `ValueError` that says how to mend it.
"""

from __future__ import annotations

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Annotated, Any, Self, TypeVar, cast

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from edsdp.scenario.clock import DAY, Clock, clock_text
from edsdp.scenario.faults import Fault, KeyPath, ScenarioError, explain
from edsdp.scenario.feeder import TRANSFORMERS, Feeder
from edsdp.wording import advice, shown

MAX_NUMBER = 1e12
MAX_NAME = 200

Values = float | tuple[float, ...]
"""One number for every slot, or a number for each."""


@dataclass
class Context:
    """What the checks know so far.

    A scenario's first keys fill it in and the later ones are checked against it. So one pass finds every
    problem, also those that need the feeder or the horizon.
    """

    read: Callable[[Mapping[str, Any]], Values] | None = None
    """Reads a series that names a file."""
    whole: bool = False
    """Whether a whole scenario is being checked, and not a part by itself."""
    feeder: Feeder | None = None
    clock: Clock | None = None
    starts: tuple[str, ...] | None = None
    device_names: set[str] = field(default_factory=set)
    neutral_lines: set[str] = field(default_factory=set)
    line: str = ""
    """The line whose limits are being checked."""
    remarks: list[str] = field(default_factory=list)


def context_of(info: ValidationInfo) -> Context:
    """What the checks of earlier keys have found out."""
    return info.context or Context()


def key(unit: str, description: str, **options: Any) -> Any:
    """Declare a key, with the unit and description that the reference page shows."""
    return Field(description=description, json_schema_extra={"unit": unit}, **options)


optional = partial(key, default=None)


class _CheckedCall(type(BaseModel)):  # type: ignore[misc]
    """The metaclass of parts, which sends ``Generator(...)`` and the like through `Part.checked`.

    An `__init__` of our own would not do, as pydantic would call it for nested parts too, with no context.
    """

    def __call__(cls, /, **data: Any) -> Any:
        """Make a part from keywords, so that bad values raise `InputError` and not pydantic's error."""
        return cls.checked(data, Context())


class Part(BaseModel, metaclass=cast(Any, _CheckedCall)):  # type: ignore[metaclass]
    """A frozen piece of a scenario. Bad values raise `InputError`, and None stands for the default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", revalidate_instances="always", defer_build=True
    )

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        """Make a part from its keys, or raise `ScenarioError` with every problem."""
        try:
            return cls.model_validate(data, context=context)
        except ValidationError as error:
            raise ScenarioError(*explain(error, cls)) from None

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again: those that do not stand at their defaults."""
        fields = type(self).model_fields
        return {name: item for name, item in self if item != fields[name].default}

    @classmethod
    def file_keys(cls) -> list[str]:
        """The keys that a file may give, from which a misspelt one is corrected."""
        return list(cls.model_fields)

    @model_validator(mode="before")
    @classmethod
    def _drop_nulls(cls, data: Any) -> Any:
        """Leave out the known keys that are None, so that they take their defaults."""
        if not isinstance(data, Mapping):
            return data
        return {
            name: item
            for name, item in data.items()
            if item is not None or name not in cls.model_fields
        }


def plain(value: Any) -> Any:
    """Copy parts and arrays into dicts and lists, leaving out the keys that stand at their defaults."""
    if isinstance(value, Part):
        return plain(value.given())
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def to_number(value: Any) -> float:
    """A finite number, from a number or its text. True and false are not numbers."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(
            f"expected a number, not {'an empty value' if value is None else shown(value)}."
        )
    try:
        number = float(value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(value)} is not a number. Write it like 1234.5, with a decimal point and no unit."
        ) from None
    if not abs(number) <= MAX_NUMBER:
        raise ValueError(
            f"expected a finite number of size at most {MAX_NUMBER:g}, not {shown(value)}."
        )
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
        f"{count} values or one number. If the values span one day, write {{daily: [...]}}, or add "
        "daily: true beside file."
    )


def to_series(value: Any, context: Context) -> Values:
    """A number or one for each slot, from a number, a list, ``{daily: [...]}`` or ``{file: ...}``."""
    if not isinstance(value, Mapping):
        return fit(to_values(value), context)
    if set(value) == {"daily"}:
        values = to_values(value["daily"])
        if isinstance(values, float):
            return values
        if not context.whole:
            raise ValueError(
                "a daily series needs the horizon. Give this part to Scenario as a dict."
            )
        return context.clock.daily(values) if context.clock else values
    if context.read is None:
        raise ValueError(
            "expected a number, a list or {daily: [...]}. Only load_scenario reads files."
        )
    return context.read(value)


def _where(wrong: np.ndarray) -> tuple[int, str]:
    """The index of the first wrong value, and words that name its slot if it is in a series."""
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
        """Return the values if all are in range, else name the first that is not."""
        array = np.asarray(values)
        wrong = (array <= self.low if self.open else array < self.low) | (array > self.high)
        if wrong.any():
            index, where = _where(wrong)
            needed = f"{'above' if self.open else 'at least'} {self.low:g}"
            needed += f" and at most {self.high:g}" if self.high < np.inf else ""
            raise ValueError(
                f"must be {needed}, not {array.flat[index]:g}{where}. {self.hint}".strip()
            )
        return values

    def number(self, value: Any) -> float:
        """One number in this range."""
        return self.check(to_number(value))

    def series(self, value: Any, info: ValidationInfo) -> Values:
        """A series whose every value is in this range."""
        return self.check(to_series(value, context_of(info)))


def check_order(low_key: str, low: Values | None, high_key: str, high: Values | None) -> None:
    """Refuse a low value above a high one, in any slot. A side that is absent or bad is not compared."""
    if (
        low is None
        or high is None
        or (np.ndim(low) and np.ndim(high) and np.size(low) != np.size(high))
    ):
        return
    lows, highs = np.broadcast_arrays(low, high)
    if (lows > highs).any():
        index, where = _where(lows > highs)
        raise ValueError(
            f"{low_key} ({lows.flat[index]:g}) is above {high_key} ({highs.flat[index]:g}){where}. "
            "Lower the first or raise the second."
        )


def peak(values: Values | None) -> float:
    """The largest magnitude in any slot, or 0 for a key that is left out."""
    return float(np.abs(values or 0.0).max())


def looks_like(
    path: KeyPath, values: Values | None, low: float, high: float, text: str
) -> Iterator[Fault]:
    """A unit warning, if the peak of the values lies strictly between `low` and `high`."""
    if low < peak(values) < high:
        yield Fault(path, f"{peak(values):g} looks like {text}")


def to_name(value: Any) -> str:
    """A name as text. A whole number will do, as buses often have such names."""
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise ValueError(f"expected a name, not {shown(value)}. Put it in quotes.")
    name = str(value).strip()
    if not name or len(name) > MAX_NAME or not name.isprintable():
        raise ValueError(
            f"a name is 1 to {MAX_NAME} printable characters on one line, not {shown(name)}."
        )
    return name


def feeder_name(kinds: Sequence[str], value: Any, info: ValidationInfo) -> str:
    """The lower-case name of a bus, or of an element of one of these `kinds`, that the feeder has."""
    kind, feeder = kinds[0], context_of(info).feeder
    name = to_name(value).lower().removeprefix(f"{kind}.")
    if feeder is None:
        return name
    known = (
        feeder.buses
        if kind == "bus"
        else [item.label for item in feeder.elements if item.kind in kinds]
    )
    if name in known:
        return name
    if kind == "bus" and name.partition(".")[0] in known:
        raise ValueError(f"write the bus {name.partition('.')[0]} without node numbers.")
    raise ValueError(f"the feeder has no {kind} {shown(name)}. {advice(name, known)}")


def _clock_time(value: Any) -> str:
    """A time of day as HH:MM, from forms such as 18, 18:00:00 and 6 pm."""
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
    return [
        name for name, count in Counter(str(name).casefold() for name in names).items() if count > 1
    ]


def by_name(value: Any) -> Any:
    """Prepare a mapping from names: an empty entry is no entry, and no name comes twice."""
    if not isinstance(value, Mapping):
        return value
    if twice := repeated(value):
        raise ValueError(
            f"{shown(twice[0])} is given twice, since names ignore letter case. Keep one."
        )
    return {name: item for name, item in value.items() if item is not None}


_FRACTION = Range(0, 1, open=True, hint="Write a fraction, such as 0.9 for 90%.")
_PER_UNIT = "Voltages are in per unit, such as 0.95."
VOLTAGE_LIMIT = Range(0, 10, hint=_PER_UNIT)

Item = TypeVar("Item")
ByName = Annotated[Item, BeforeValidator(by_name)]
AnyCase = Annotated[
    Item, BeforeValidator(lambda text: text.strip().lower() if isinstance(text, str) else text)
]

Amount = Annotated[float, PlainValidator(Range(0).number)]
Fraction = Annotated[float, PlainValidator(_FRACTION.number)]
Series = Annotated[Values, PlainValidator(Range().series)]
AmountSeries = Annotated[Values, PlainValidator(Range(0).series)]
FractionSeries = Annotated[Values, PlainValidator(_FRACTION.series)]
VoltageSeries = Annotated[Values, PlainValidator(Range(0, 2, open=True, hint=_PER_UNIT).series)]
BusName = Annotated[str, PlainValidator(partial(feeder_name, ["bus"]))]
LineName = Annotated[str, PlainValidator(partial(feeder_name, ["line"]))]
TransformerName = Annotated[str, PlainValidator(partial(feeder_name, TRANSFORMERS))]
CapacitorName = Annotated[str, PlainValidator(partial(feeder_name, ["capacitor"]))]
ClockTime = Annotated[str, PlainValidator(_clock_time)]
