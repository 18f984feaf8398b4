"""A regulator's tap as a decision."""

from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.model import Model
from edsdp.scenario.controls import TapChanger


@dataclass(frozen=True)
class Tap:
    """A tap that is chosen in each slot among its real positions, at a cost for each step moved."""

    changer: TapChanger
    move_cost: float | None

    def add_to(self, model: Model) -> None:
        """The variable counts steps from the script's tap: ``moved >= |steps[t] - steps[t-1]|``."""
        changer = self.changer
        positions = changer.positions
        script_tap = model.scenario.feeder.controls.taps[changer.key]
        start = int(abs(positions - script_tap).argmin())
        steps = model.whole_number(-start, changer.steps - start, label="steps")
        step_pu = positions[1] - positions[0]
        model.set_tap(changer.key, positions[start] + steps * step_pu)
        if not self.move_cost:
            return

        is_later = np.arange(model.scenario.slot_count) > 0
        moved = model.variable(0, np.where(is_later, changer.steps, 0), label="steps moved")
        rise = (steps - steps.previous()) * is_later
        model.require_at_most(changer.transformer, rise, moved, label="moved up")
        model.require_at_most(changer.transformer, -rise, moved, label="moved down")
        model.add_cost(moved * self.move_cost)
