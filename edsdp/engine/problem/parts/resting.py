"""The limit that keeps the script's own regulators and capacitor controls at rest."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.algebra import Expression, side_by_side
from edsdp.engine.problem.model import Model
from edsdp.scenario.controls import Reading, Threshold

RESTING = "controls"
"""The key of this limit."""
MARGIN = 2e-5
"""How far, for its size, a reading stays short of its threshold: enough for OpenDSS to agree."""


@dataclass(frozen=True)
class Resting:
    """No reading passes its threshold, wherever that `applies`: a mask of slots by `thresholds`.

    The setting is the margin that each reading keeps, in per cent of its size.
    """

    thresholds: Sequence[Threshold]
    applies: np.ndarray

    @property
    def watched(self) -> set[str]:
        """The elements whose currents it measures."""
        readings = (threshold.reading for threshold in self.thresholds)
        return {reading.element for reading in readings if reading.needs_current}

    def add_to(self, model: Model) -> None:
        """``excess + margin <= 0`` where a threshold applies, and ``-1 <= 0`` elsewhere."""
        excess = side_by_side([_excess(model, threshold) for threshold in self.thresholds])

        def rows(margin_percent: np.ndarray) -> Expression:
            """The left-hand sides, slots by thresholds."""
            return (excess + margin_percent / 100) * self.applies - np.where(self.applies, 0, 1)

        model.limit(
            RESTING,
            100 * MARGIN,
            rows,
            "%",
            [(threshold.control, "") for threshold in self.thresholds],
            loosest=-np.inf,
            scale=1,
            title="margin that keeps the feeder's controls at rest",
            column_names=[threshold_name(threshold) for threshold in self.thresholds],
        )


def threshold_name(threshold: Threshold) -> tuple[str, str]:
    """What a certificate calls a threshold: its control, and what that does on which reading."""
    action = f"moves {threshold.move} when {_passing(threshold)}"
    if threshold.only_within is not None:
        action += f" unless {_passing(threshold.only_within)}"
    return threshold.control, action


def _passing(threshold: Threshold) -> str:
    """The reading and the side of a threshold, in words."""
    reading = threshold.reading
    quantity = reading.quantity
    conductors = ",".join(map(str, reading.conductors))
    side = "high" if threshold.side > 0 else "low"
    if quantity == "magnitude" and reading.needs_current:
        return f"magnitude with current at {reading.element} {conductors} is {side}"
    return f"{quantity} at {reading.element} {conductors} is {side}"


def _excess(model: Model, threshold: Threshold) -> Expression:
    """How far the reading is past the threshold, over its size.

    The size of a power is the power base, and that of a magnitude is the threshold's own value.
    """
    value = model.scenario.series(threshold.value)
    if threshold.times_tap and isinstance(threshold.target, tuple):
        value *= [controls.taps[threshold.target] for controls in model.network.controls]
    measured = _measured(model, threshold.reading)
    if threshold.reading.quantity != "magnitude":
        return (measured - value) * threshold.side / model.base_kva
    # Near the threshold, (m^2 - value^2) / (2 value^2) is the share by which m exceeds the value.
    signed_square = value * abs(value)
    return (measured - signed_square) * threshold.side / (2 * value**2).clip(min=1)


def _measured(model: Model, reading: Reading) -> Expression:
    """A power in kW or kvar, or the square of a magnitude, which has only one conductor."""
    network = model.network
    powers = []
    for conductor, port in zip(reading.conductors, reading.ports, strict=True):
        base_volts = np.append(network.base_volts, 0)[network.index(port)]
        volts = model.voltage(port).combine(base_volts[None] * [1, -1])
        if not reading.needs_current:
            return volts.squared() * reading.on_volts**2
        amps = model.terminal_current(reading.element, conductor)
        if reading.quantity == "magnitude":
            from_volts = volts.combine(np.array([[reading.on_volts]]))
            from_amps = amps.combine(np.array([[reading.on_amps]]))
            return (from_volts + from_amps).squared()
        watts, vars_ = volts.times_conjugate(amps)
        powers.append(vars_ if reading.quantity == "kvar" else watts)
    return side_by_side(powers).sum() / 1e3
