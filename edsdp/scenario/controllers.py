"""A feeder's regulators and capacitor controls: where a tap can stand, and what makes a control act."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class TapChanger:
    """The tap of one winding, which moves from `low` to `high` per unit in so many equal `steps`."""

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
        return np.linspace(self.low, self.high, self.steps + 1)


@dataclass(frozen=True)
class Reading:
    """What a control measures at some `conductors` of an `element`, each with the voltage of one port.

    A power is summed over them, and counts into the element. A magnitude has one conductor, and is
    ``|on_volts * voltage + on_amps * current|``, with the current into the element.
    """

    quantity: Literal["magnitude", "kw", "kvar"]
    element: str
    conductors: tuple[int, ...]
    ports: tuple[tuple[tuple[str, int], tuple[str, int]], ...]
    on_volts: float = 0
    on_amps: complex = 0

    @property
    def needs_current(self) -> bool:
        return self.quantity != "magnitude" or self.on_amps != 0


@dataclass(frozen=True)
class Threshold:
    """A `control` acts on its `target`, a tap or a capacitor, once its `reading` passes a `value`.

    `side` is 1 if it acts above the value, and -1 if below. `move` is 1 if it then raises the tap or adds a
    step, and -1 if it does the reverse, which it cannot at the end of its range. With a `move` of 0 it turns
    a reversible regulator round, or does not, according to the way that this faced before.
    """

    control: str
    target: tuple[str, int] | str
    reading: Reading
    value: float
    side: int
    move: int
    times_tap: bool = False
    """Whether the value is for the reading over the tap, as in a regulator that looks back to the source."""
    only_within: Threshold | None = None
    """It applies only while that other threshold is not passed."""
