"""How the feeder's fixed loads vary over the horizon."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from edsdp.scenario.feeder import Load, Shape
from edsdp.scenario.part import Part, key
from edsdp.scenario.problems import shown
from edsdp.scenario.shapes import Followed
from edsdp.scenario.values import AmountSeries, BusName, ByName, Range, Series

_SPREAD = Range(0, 1, hint="Write a fraction, such as 0.1 for 10%.")


def _seed(value: Any) -> int:
    text = str(value).strip().removesuffix(".0")
    if not (text.isdecimal() and len(text) <= 40):
        raise ValueError(f"expected a whole number from 0 up, not {shown(value)}.")
    return int(text)


class Noise(Part):
    """A random factor for each bus and slot, normal with mean 1 and never below 0."""

    std: Annotated[float, PlainValidator(_SPREAD.number)] = key("", "The standard deviation, such as 0.1.")
    seed: Annotated[int, PlainValidator(_seed)] = key("", "The seed of NumPy's default generator.", default=0)


class Loads(Part):
    """Factors on the nominal loads of the script."""

    scale: AmountSeries = key("", "A factor on every load, on top of its profile.", default=1.0)
    profile: Series | None = key(
        "", "Factors on nominal load. Left out, loads follow the script's shapes.", default=None
    )
    by_bus: ByName[dict[BusName, Series]] = key("", "Bus to a profile of its own.", default={})
    noise: Noise | None = key("", "Random variation of the loads.", default=None)

    def factors(self, loads: Sequence[Load], followed: Followed) -> tuple[np.ndarray, np.ndarray]:
        """Factors on real and on reactive power, by slot and load. The script's units keep 1."""
        clock = followed.clock
        count = len(clock.begins)
        buses = {bus: k for k, bus in enumerate(sorted({load.bus for load in loads if load.kind == "load"}))}
        level = np.ones((count, len(buses))) * np.reshape(self.scale, (-1, 1))
        if self.noise:
            level *= np.random.default_rng(self.noise.seed).normal(1, self.noise.std, level.shape).clip(0)

        factors = np.ones((2, count, len(loads)))
        shapes: dict[Shape, list[np.ndarray]] = {}
        for column, load in enumerate(loads):
            if load.kind != "load":
                continue
            profile, shape = self.by_bus.get(load.bus, self.profile), followed.shapes.get(load.name)
            if profile is not None:
                factors[:, :, column] = profile
            elif shape is not None:
                if shape not in shapes:
                    shapes[shape] = [clock.means(60 * shape.hours, values) for values in (shape.p, shape.q)]
                nominal = [[load.nominal_kva.real or 1], [load.nominal_kva.imag or 1]] if shape.actual else 1
                factors[:, :, column] = np.divide(shapes[shape], nominal)
            if followed.kind == "yearly" and profile is None and not (shape and shape.actual):
                factors[:, :, column] *= np.reshape(load.in_yearly_mode, (2, 1))
            factors[:, :, column] *= level[:, buses[load.bus]]
        return factors[0], factors[1]
