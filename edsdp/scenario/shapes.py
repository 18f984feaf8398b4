"""Which of the script's shapes a scenario follows, and at what times."""

from __future__ import annotations

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import PlainValidator

from edsdp.scenario.clock import DAY, Clock
from edsdp.scenario.feeder import SHAPE_KINDS, Shape
from edsdp.scenario.part import Part, key
from edsdp.scenario.problems import listing
from edsdp.scenario.values import AnyCase, Range


def _day(value: Any) -> int:
    day = Range(1, 366).number(value)
    if day != int(day):
        raise ValueError(f"expected a whole day of the year, not {day:g}.")
    return int(day)


@dataclass(frozen=True, eq=False)
class Followed:
    """The shape of each element that has one, and the `clock` by which shapes are read."""

    kind: str
    shapes: Mapping[str, Shape]
    clock: Clock
    averaged: Sequence[str]
    """The names of the shapes whose points are not the slots."""
    notes: Sequence[str]


class Shapes(Part):
    """The choice among the script's shapes."""

    kind: AnyCase[Literal["daily", "yearly", "duty"]] | None = key(
        "",
        "Follow the daily, yearly or duty shapes. Left out, it is the script's own mode, or else the first "
        "of these that the most elements have.",
        default=None,
    )
    day: Annotated[int, PlainValidator(_day)] | None = key(
        "",
        "The day of the year, from 1, on which the horizon starts. Left out, yearly shapes go by the dates "
        "of the prices, and all else starts on day 1.",
        default=None,
    )

    def follow(
        self,
        offered: Mapping[str, Mapping[str, Shape]],
        mode: str | None,
        clock: Clock,
        starts: Sequence[str] | None,
    ) -> Followed:
        """Choose among the shapes `offered` by each element. One without the kind takes its daily one."""
        by_kind = {
            kind: {name: shape for name, own in offered.items() if (shape := own.get(kind, own.get("daily")))}
            for kind in SHAPE_KINDS
        }
        kind = self.kind or mode or max(SHAPE_KINDS, key=lambda kind: len(by_kind[kind]))
        shapes, notes = by_kind[kind], []
        if flat := [name for name in offered if name not in shapes]:
            notes.append(
                f"These have no {kind} shape, so they stay constant (see shapes.kind): {listing(flat)}."
            )
        others = {
            k for name in shapes for k, shape in offered[name].items() if shape.name != shapes[name].name
        }
        if others and not self.kind:
            notes.append(
                f"The script's {kind} shapes are followed. For its {' or '.join(sorted(others))} ones, set "
                "shapes.kind."
            )

        is_dated = kind == "yearly" and starts is not None and self.day is None
        if is_dated:
            days = np.array(
                [datetime.date.fromisoformat(start[:10]).timetuple().tm_yday for start in starts or ()]
            )
            clock = Clock(clock.begins % DAY + DAY * (days - 1), clock.slot_minutes)
        else:
            clock = Clock(clock.begins + DAY * ((self.day or 1) - 1), clock.slot_minutes)
        if self.day is None and kind == "yearly" and any(shape.hours[-1] > 24 for shape in shapes.values()):
            day = int(clock.begins[0] // DAY) + 1
            notes.append(f"The script's yearly shapes are read from day {day}. For another, set shapes.day.")

        is_aligned = not (clock.begins % clock.slot_minutes > 1e-6).any()
        averaged = sorted(
            {
                shape.name
                for shape in shapes.values()
                if len(shape.p) > 1
                and not (is_aligned and abs(shape.step_minutes - clock.slot_minutes) < 1e-6)
            }
        )
        if averaged:
            notes.append(
                "Each slot takes the mean of these shapes, whose steps are not the slots, where OpenDSS "
                f"would take one point: {listing(averaged)}."
            )
        return Followed(kind, shapes, clock, averaged, notes)
