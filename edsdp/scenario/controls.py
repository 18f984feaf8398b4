"""Taps and capacitors: where they stand, and what makes the script's controls move them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from edsdp.scenario.elements import Port


@dataclass(frozen=True)
class TapChanger:
    """The tap of one winding. It moves from `low` to `high`, in per unit, in equal `steps`."""

    transformer: str
    winding: int
    low: float
    high: float
    steps: int

    @property
    def key(self) -> tuple[str, int]:
        """Its entry in `Controls.taps`."""
        return self.transformer, self.winding

    @property
    def positions(self) -> np.ndarray:
        """Every tap that it can stand at, in per unit and ascending."""
        return np.linspace(self.low, self.high, self.steps + 1)


@dataclass(frozen=True)
class Reading:
    """What a control measures at some `conductors` of an `element`.

    Each conductor goes with the voltage of one of the `ports`. A power is summed over them. A
    magnitude has one conductor, and is ``|on_volts * voltage + on_amps * current|``. Powers and
    currents count into the element.
    """

    quantity: Literal["magnitude", "kw", "kvar"]
    element: str
    conductors: tuple[int, ...]
    ports: tuple[Port, ...]
    on_volts: float = 0
    on_amps: complex = 0

    @property
    def needs_current(self) -> bool:
        """Whether it depends on the element's current, and not on voltages alone."""
        return self.quantity != "magnitude" or self.on_amps != 0


@dataclass(frozen=True)
class Threshold:
    """A `control` acts on its `target` once its `reading` passes a `value`."""

    control: str
    target: tuple[str, int] | str
    """A tap, by its transformer and winding, or a capacitor."""
    reading: Reading
    value: float
    side: int
    """1 if the control acts above the value, and -1 if it acts below."""
    move: int
    """1 if it then raises the tap or adds a step, and -1 if it does the reverse. It can do neither
    beyond the end of its range. With 0 it turns a reversible regulator round, or does not,
    according to the way that the regulator faced before."""
    times_tap: bool = False
    """Whether the value is for the reading divided by the tap, as in a regulator that looks back to
    the source."""
    only_within: Threshold | None = None
    """It applies only while that other threshold is not passed."""


@dataclass(frozen=True, eq=False)
class Controls:
    """Where taps and capacitors stand. All names are full, such as ``capacitor.675``."""

    taps: Mapping[tuple[str, int], float] = field(default_factory=dict)
    """The tap of each regulated winding, in per unit, by transformer and winding number."""
    capacitors: Mapping[str, tuple[bool, ...]] = field(default_factory=dict)
    """For each capacitor, whether each of its steps is on."""
    admittances: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The admittance, in this state, of the elements that it names. It replaces their own."""

    def positions(self, ignored: Collection[str] = ()) -> Hashable:
        """A key that tells this state from another, apart from the `ignored` elements.

        Taps are rounded to ten decimals, since steps up and down need not cancel to the last bit.
        """
        taps = [round(tap, 10) for (name, _), tap in self.taps.items() if name not in ignored]
        steps = [states for name, states in self.capacitors.items() if name not in ignored]
        return tuple(taps), tuple(steps)
