"""The values that keys take: numbers, series and clock times, and the ranges that bound them.

A check returns the value in its one stored form, or raises a `ValueError` that says how to mend it.
The annotated types at the end attach those checks to the keys of a `Part`.
"""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import (
    BeforeValidator,
    PlainValidator,
    ValidationInfo,
)

from edsdp.scenario.clock import DAY, clock_text
from edsdp.scenario.part import Context, context_of
from edsdp.wording import shown

MAX_NUMBER = 1e12
"""The largest magnitude of any number in a scenario."""
MAX_NAME = 200
"""The most characters in a name."""

_CLOCK_TIME = re.compile(
    r"(?P<hour>\d{1,2})(?::(?P<minute>[0-5]\d)(?::00)?)? ?(?:(?P<half>[ap])\.?m\.?)?"
)

Values = float | tuple[float, ...]
"""One number for every slot, or a number for each."""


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


def to_number(value: Any) -> float:
    """A finite number, from a number or its text. True and false are not numbers."""
    if value is None:
        raise ValueError("expected a number, not an empty value.")
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        raise ValueError(f"expected a number, not {shown(value)}.")
    readable = value.replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else value
    try:
        number = float(readable)
    except (ValueError, OverflowError):
        raise ValueError(
            f"{shown(value)} is not a number. Write it like 1234.5, with a decimal point and no "
            "unit."
        ) from None
    if not abs(number) <= MAX_NUMBER:  # Written so, the test refuses NaN too.
        raise ValueError(
            f"expected a finite number of size at most {MAX_NUMBER:g}, not {shown(value)}."
        )
    return number


def to_values(value: Any) -> Values:
    """Take a number, or a list, array or pandas Series of numbers."""
    if hasattr(value, "tolist"):
        value = value.tolist()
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
    """Fit a series to the horizon, or refuse its length. `source` opens the error's message.

    A series of the wrong length is read as one day's values where that is beyond doubt: it has a
    value for each hour or slot of a day, and the horizon either has dates or is one day long.
    """
    clock = context.clock
    if clock is None or isinstance(values, float) or len(values) == len(clock.begins):
        return values
    count = len(clock.begins)
    minutes = clock.slot_minutes
    spans_a_day = len(values) in (24, DAY / minutes)
    knows_time_of_day = bool(context.starts) or count * minutes == DAY
    if not (spans_a_day and knows_time_of_day):
        raise ValueError(
            f"{source}has {len(values)} values, but prices has {count} slots of {minutes:g} "
            f"minutes. Give {count} values or one number. If the values span one day, write "
            "{daily: [...]}, or add daily: true beside file."
        )
    context.remarks.append(
        f"Series of {len(values)} values are read as one day from 00:00, and follow the clock over "
        f"the {count} slots of {minutes:g} minutes. Mark them as daily to say that you mean this."
    )
    return clock.daily(values)


def _to_series(value: Any, context: Context) -> Values:
    """A series, from a number, a list, ``{daily: [...]}`` or ``{file: ...}``."""
    if not isinstance(value, Mapping):
        return fit(to_values(value), context)
    if set(value) == {"daily"}:
        return _daily_series(to_values(value["daily"]), context)
    if context.read is None:
        raise ValueError(
            "expected a number, a list or {daily: [...]}. Only load_scenario reads files."
        )
    return context.read(value)


def _daily_series(values: Values, context: Context) -> Values:
    """Lay one day's values over the slots."""
    if isinstance(values, float):
        return values
    if not context.in_scenario:
        raise ValueError("a daily series needs the horizon. Give this part to Scenario as a dict.")
    if context.clock is None:  # The horizon has a fault, which is reported at its own key.
        return values
    return context.clock.daily(values)


def _first_wrong(is_wrong: np.ndarray) -> tuple[int, str]:
    """The index of the first wrong value, and words that name its slot if it is in a series."""
    index = int(np.argmax(is_wrong))
    in_slot = f" in slot {index + 1}" if is_wrong.ndim else ""
    return index, in_slot


@dataclass(frozen=True)
class Range:
    """The numbers that a key takes."""

    low: float = -np.inf
    high: float = np.inf
    open: bool = False
    """Whether `low` itself is left out."""
    hint: str = ""
    """Advice that follows the complaint about a number outside the range."""

    def check(self, values: Any) -> Any:
        """Return the values if all are in range, else name the first that is not."""
        array = np.asarray(values)
        too_low = array <= self.low if self.open else array < self.low
        is_wrong = too_low | (array > self.high)
        if not is_wrong.any():
            return values
        index, in_slot = _first_wrong(is_wrong)
        allowed = f"above {self.low:g}" if self.open else f"at least {self.low:g}"
        if self.high < np.inf:
            allowed += f" and at most {self.high:g}"
        message = f"must be {allowed}, not {array.flat[index]:g}{in_slot}. {self.hint}"
        raise ValueError(message.strip())

    def number(self, value: Any) -> float:
        """One number in this range."""
        return self.check(to_number(value))

    def series(self, value: Any, info: ValidationInfo) -> Values:
        """A series whose every value is in this range."""
        return self.check(_to_series(value, context_of(info)))


def check_order(low_key: str, low: Values | None, high_key: str, high: Values | None) -> None:
    """Refuse a low value that is above a high one in any slot.

    Nothing is compared if a side is absent or the lengths differ. Either has its own fault, if any.
    """
    if low is None or high is None:
        return
    if np.ndim(low) and np.ndim(high) and np.size(low) != np.size(high):
        return
    lows, highs = np.broadcast_arrays(low, high)
    is_wrong = lows > highs
    if is_wrong.any():
        index, in_slot = _first_wrong(is_wrong)
        raise ValueError(
            f"{low_key} ({lows.flat[index]:g}) is above {high_key} ({highs.flat[index]:g})"
            f"{in_slot}. Lower the first or raise the second."
        )


def _clock_time(value: Any) -> str:
    """A time of day as HH:MM, from forms such as 18, 18:00:00 and 6 pm."""
    text = value.isoformat() if isinstance(value, datetime.time) else str(value).strip().lower()
    if match := _CLOCK_TIME.fullmatch(text):
        hour = int(match["hour"])
        minute = int(match["minute"] or 0)
        if match["half"] is None:
            if 60 * hour + minute <= DAY:
                return clock_text(60 * hour + minute)
        elif 1 <= hour <= 12:
            hour %= 12
            if match["half"] == "p":
                hour += 12
            return clock_text(60 * hour + minute)
    raise ValueError(f"{shown(value)} is not a clock time. Write it as HH:MM, such as 18:00.")


def _lower_case(value: Any) -> Any:
    """Text in lower case and without spaces round it. Anything else is left to a later check."""
    return value.strip().lower() if isinstance(value, str) else value


_FRACTION = Range(0, 1, open=True, hint="Write a fraction, such as 0.9 for 90%.")
_PER_UNIT_HINT = "Voltages are in per unit, such as 0.95."
_SOURCE_VOLTAGE = Range(0, 2, open=True, hint=_PER_UNIT_HINT)
VOLTAGE_LIMIT = Range(0, 10, hint=_PER_UNIT_HINT)

_Choice = TypeVar("_Choice")
AnyCase = Annotated[_Choice, BeforeValidator(_lower_case)]
"""One of a few words, which may be written in any letter case."""

Amount = Annotated[float, PlainValidator(Range(0).number)]
"""A number that is not negative."""
Fraction = Annotated[float, PlainValidator(_FRACTION.number)]
"""A number above 0 and at most 1."""
Series = Annotated[Values, PlainValidator(Range().series)]
AmountSeries = Annotated[Values, PlainValidator(Range(0).series)]
FractionSeries = Annotated[Values, PlainValidator(_FRACTION.series)]
VoltageSeries = Annotated[Values, PlainValidator(_SOURCE_VOLTAGE.series)]
ClockTime = Annotated[str, PlainValidator(_clock_time)]
