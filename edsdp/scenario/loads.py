"""The scenario's section ``loads``: how the script's loads vary from slot to slot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from edsdp.scenario.clock import Clock
from edsdp.scenario.elements import Load, Shape
from edsdp.scenario.names import BusName, ByName
from edsdp.scenario.part import Part, key, optional
from edsdp.scenario.shapes import Followed
from edsdp.scenario.values import AmountSeries, Range, Series
from edsdp.wording import shown

_DEVIATION = Range(0, 1, hint="Write a fraction, such as 0.1 for 10%.")
_MAX_SEED_DIGITS = 40


def _seed(value: Any) -> int:
    """A whole number from 0 up, read as text so that a long one keeps every digit."""
    text = str(value).strip().removesuffix(".0")
    if not text.isdecimal() or len(text) > _MAX_SEED_DIGITS:
        raise ValueError(f"expected a whole number from 0 up, not {shown(value)}.")
    return int(text)


class Noise(Part):
    """A random factor for each bus and slot, normal with mean 1 and never below 0."""

    std: Annotated[float, PlainValidator(_DEVIATION.number)] = key(
        "", "The standard deviation, such as 0.1."
    )
    seed: Annotated[int, PlainValidator(_seed)] = key(
        "", "The seed of NumPy's default generator.", default=0
    )


class Loads(Part):
    """Factors on the nominal loads of the script."""

    scale: AmountSeries = key("", "A factor on every load, on top of its profile.", default=1.0)
    profile: Series | None = optional(
        "", "Factors on nominal load. Left out, loads follow the script's shapes."
    )
    by_bus: ByName[dict[BusName, Series]] = key("", "Bus to a profile of its own.", default={})
    noise: Noise | None = optional("", "Random variation of the loads.")

    def factors(self, loads: Sequence[Load], followed: Followed) -> tuple[np.ndarray, np.ndarray]:
        """The factors on real and on reactive power, each of shape (slots, loads).

        A load's factor is ``pattern * scale * noise``. Its pattern is the first that it has of its
        bus's profile, the common profile and its shape in the script. The script's units keep 1.
        """
        slot_count = len(followed.clock.begins)
        levels = self._levels_by_bus(loads, slot_count)
        factors = np.ones((2, slot_count, len(loads)))
        slot_means: dict[Shape, np.ndarray] = {}
        for column, load in enumerate(loads):
            if load.kind != "load":
                continue
            profile = self.by_bus.get(load.bus, self.profile)
            shape = followed.shapes.get(load.name)
            if profile is not None:
                factors[:, :, column] = profile
            else:
                if shape is not None:
                    if shape not in slot_means:
                        slot_means[shape] = _slot_means(shape, followed.clock)
                    factors[:, :, column] = _as_factors(slot_means[shape], shape, load)
                is_in_kw = shape is not None and shape.actual
                if followed.kind == "yearly" and not is_in_kw:
                    factors[:, :, column] *= np.reshape(load.in_yearly_mode, (2, 1))
            factors[:, :, column] *= levels[load.bus]
        return factors[0], factors[1]

    def _levels_by_bus(self, loads: Sequence[Load], slot_count: int) -> dict[str, np.ndarray]:
        """For each bus with a load, the scale times the noise in each slot.

        The buses are sorted, so that the noise does not depend on the order of the script.
        """
        buses = sorted({load.bus for load in loads if load.kind == "load"})
        levels = np.ones((slot_count, len(buses))) * np.reshape(self.scale, (-1, 1))
        if self.noise:
            random = np.random.default_rng(self.noise.seed)
            levels *= random.normal(1, self.noise.std, levels.shape).clip(0)
        return dict(zip(buses, levels.T, strict=True))


def _slot_means(shape: Shape, clock: Clock) -> np.ndarray:
    """The mean of a shape's real and of its reactive values in each slot, as two rows."""
    ends = 60 * shape.hours
    return np.array([clock.means(ends, shape.p), clock.means(ends, shape.q)])


def _as_factors(slot_means: np.ndarray, shape: Shape, load: Load) -> np.ndarray:
    """A shape's two rows as factors on a load's nominal power, also if they are kW and kvar."""
    if not shape.actual:
        return slot_means
    nominal_kw = load.nominal_kva.real or 1
    nominal_kvar = load.nominal_kva.imag or 1
    return slot_means / [[nominal_kw], [nominal_kvar]]
