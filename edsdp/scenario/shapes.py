"""The scenario's section ``shapes``: which of the script's shapes are followed, from which day."""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from edsdp.findings import Code, Finding
from edsdp.scenario.clock import DAY, ROUNDING, Clock
from edsdp.scenario.elements import SHAPE_KINDS, Shape
from edsdp.scenario.part import Part, optional
from edsdp.scenario.values import AnyCase, Range
from edsdp.wording import name_list

_Offered = Mapping[str, Mapping[str, Shape]]
"""For each element that has any, its shapes by kind."""


def _day(value: Any) -> int:
    """A whole day of the year, from 1."""
    day = Range(1, 366).number(value)
    if day != int(day):
        raise ValueError(f"expected a whole day of the year, not {day:g}.")
    return int(day)


@dataclass(frozen=True, eq=False)
class Followed:
    """The shapes that a scenario follows."""

    kind: str
    """Daily, yearly or duty."""
    shapes: Mapping[str, Shape]
    """The shape of each element that has one, by the element's full name."""
    clock: Clock
    """When each slot starts, counted from the start of the shapes."""
    averaged: Sequence[str]
    """The names of the shapes whose points are not the slots."""
    findings: Sequence[Finding]


class Shapes(Part):
    """The choice among the script's shapes."""

    kind: AnyCase[Literal["daily", "yearly", "duty"]] | None = optional(
        "",
        "Follow the daily, yearly or duty shapes. Left out, it is the script's own mode, or else "
        "the first of these that the most elements have.",
    )
    day: Annotated[int, PlainValidator(_day)] | None = optional(
        "",
        "The day of the year, from 1, on which the horizon starts. Left out, yearly shapes go by "
        "the dates of the prices, and all else starts on day 1.",
    )

    def follow(
        self, offered: _Offered, mode: str | None, clock: Clock, starts: Sequence[str] | None
    ) -> Followed:
        """Choose among the shapes `offered` by each element. `mode` is the script's own choice."""
        by_kind = {kind: _shapes_of_kind(offered, kind) for kind in SHAPE_KINDS}
        commonest = max(SHAPE_KINDS, key=lambda kind: len(by_kind[kind]))
        kind = self.kind or mode or commonest
        shapes = by_kind[kind]
        shape_clock = self._shape_clock(kind, clock, starts)
        averaged = _averaged(shapes.values(), shape_clock)
        findings = [
            *self._findings_on_kind(kind, shapes, offered),
            *self._findings_on_day(kind, shapes, shape_clock),
        ]
        if averaged:
            text = (
                "Each slot takes the mean of these shapes, whose steps are not the slots, where "
                f"OpenDSS would take one point: {name_list(averaged)}."
            )
            findings.append(Code.SHAPES_AVERAGED.says(text))
        return Followed(kind, shapes, shape_clock, averaged, findings)

    def _shape_clock(self, kind: str, clock: Clock, starts: Sequence[str] | None) -> Clock:
        """The horizon's clock, moved to the days of the year on which the shapes are read."""
        if kind == "yearly" and starts is not None and self.day is None:
            dates = [datetime.date.fromisoformat(start[:10]) for start in starts]
            days = np.array([date.timetuple().tm_yday for date in dates])
            begins = clock.begins % DAY + DAY * (days - 1)
        else:
            first_day = self.day or 1
            begins = clock.begins + DAY * (first_day - 1)
        return Clock(begins, clock.slot_minutes)

    def _findings_on_kind(
        self, kind: str, shapes: Mapping[str, Shape], offered: _Offered
    ) -> Iterator[Finding]:
        """Tell of the elements with no shape of this kind, and of other kinds that would differ."""
        if constant := [name for name in offered if name not in shapes]:
            yield Code.SHAPE_MISSING.says(
                f"These have no {kind} shape, so they stay constant (see shapes.kind): "
                f"{name_list(constant)}."
            )
        other_kinds = {
            other_kind
            for name, chosen in shapes.items()
            for other_kind, other in offered[name].items()
            if other.name != chosen.name
        }
        if other_kinds and not self.kind:
            yield Code.SHAPES_CHOSEN.says(
                f"The script's {kind} shapes are followed. For its "
                f"{' or '.join(sorted(other_kinds))} ones, set shapes.kind."
            )

    def _findings_on_day(
        self, kind: str, shapes: Mapping[str, Shape], shape_clock: Clock
    ) -> Iterator[Finding]:
        """Tell from which day yearly shapes are read, if that matters and the user did not say."""
        if kind != "yearly" or self.day is not None:
            return
        if any(shape.hours[-1] > 24 for shape in shapes.values()):
            day = int(shape_clock.begins[0] // DAY) + 1
            yield Code.SHAPES_CHOSEN.says(
                f"The script's yearly shapes are read from day {day}. For another, set shapes.day."
            )


def _shapes_of_kind(offered: _Offered, kind: str) -> dict[str, Shape]:
    """Each element's shape of that kind, or else its daily one. One with neither is left out."""
    shapes = {}
    for name, by_kind in offered.items():
        shape = by_kind.get(kind, by_kind.get("daily"))
        if shape is not None:
            shapes[name] = shape
    return shapes


def _averaged(shapes: Iterable[Shape], clock: Clock) -> list[str]:
    """The sorted names of the shapes that vary, and whose steps do not coincide with the slots."""
    is_offset = (clock.begins % clock.slot_minutes > ROUNDING).any()
    step_minutes = {shape.name: shape.step_minutes for shape in shapes if len(shape.p) > 1}
    return sorted(
        name
        for name, step in step_minutes.items()
        if is_offset or abs(step - clock.slot_minutes) >= ROUNDING
    )
