"""Regulators and capacitor controls in the model: taps as decisions, and controls that must not move."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.problem.algebra import Expression, side_by_side
from edsdp.problem.model import Model
from edsdp.scenario.controllers import Reading, TapChanger, Threshold

RESTING = "controls"
"""The key of the limit that keeps controls at rest."""
MARGIN = 2e-5
"""How far, for its size, a reading stays short of its threshold: enough for OpenDSS to agree that it does."""


@dataclass(frozen=True)
class Tap:
    """A tap that is chosen in each slot among its real positions, at a cost for each step that it moves."""

    changer: TapChanger
    move_cost: float | None

    def add_to(self, model: Model) -> None:
        changer, positions = self.changer, self.changer.positions
        start = int(abs(positions - model.scenario.feeder.controls.taps[changer.key]).argmin())
        steps = model.whole_number(-start, changer.steps - start)
        model.set_tap(changer.key, positions[start] + steps * (positions[1] - positions[0]))
        if self.move_cost:
            is_later = np.arange(model.scenario.slot_count) > 0
            moved, rise = model.variable(0, changer.steps * is_later), (steps - steps.previous()) * is_later
            for change in (rise, -rise):
                model.require_at_most(changer.transformer, change, moved)
            model.add_cost(moved * self.move_cost)


@dataclass(frozen=True)
class Resting:
    """No reading passes its threshold, wherever that `applies`: a mask of slots by `thresholds`.

    The setting is the margin that each reading keeps, as a share of its size.
    """

    thresholds: Sequence[Threshold]
    applies: np.ndarray

    @property
    def watched(self) -> set[str]:
        """The elements whose currents it measures."""
        return {each.reading.element for each in self.thresholds if each.reading.needs_current}

    def add_to(self, model: Model) -> None:
        excess = side_by_side([_excess(model, threshold) for threshold in self.thresholds])
        model.limit(
            RESTING,
            100 * MARGIN,
            lambda margin: (excess + margin / 100) * self.applies - ~self.applies * 1.0,
            "%",
            [(threshold.control, "") for threshold in self.thresholds],
            loosest=-np.inf,
            scale=1,
            title="margin that keeps the feeder's controls at rest",
        )


def _excess(model: Model, threshold: Threshold) -> Expression:
    """How far the reading is past the threshold, over its size: the threshold's own, or the power base."""
    value = model.scenario.series(threshold.value)
    if threshold.times_tap and isinstance(threshold.target, tuple):
        value *= [controls.taps[threshold.target] for controls in model.network.controls]
    reading = _measured(model, threshold.reading)
    if threshold.reading.quantity != "magnitude":
        return (reading - value) * threshold.side / model.base_kva
    return (reading - value * abs(value)) * threshold.side / (2 * value**2).clip(min=1)


def _measured(model: Model, reading: Reading) -> Expression:
    """A power, or the square of a magnitude."""
    network, parts = model.network, []
    for conductor, port in zip(reading.conductors, reading.ports, strict=True):
        bases = np.append(network.base_volts, 0)[network.index(port)]
        volts = model.voltage(port).combine(bases[None] * [1, -1])
        if not reading.needs_current:
            return volts.squared() * reading.on_volts**2
        amps = model.terminal_current(reading.element, conductor)
        if reading.quantity == "magnitude":
            return (
                volts.combine(np.array([[reading.on_volts]])) + amps.combine(np.array([[reading.on_amps]]))
            ).squared()
        parts.append(volts.times_conjugate(amps)[reading.quantity == "kvar"])
    return side_by_side(parts).sum() / 1e3
