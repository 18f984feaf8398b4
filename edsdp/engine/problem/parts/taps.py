"""A regulator's tap as a decision."""

from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.model import Model
from edsdp.scenario.feeder import TapChanger


@dataclass(frozen=True)
class Tap:
    """A tap that is chosen in each slot among its real positions, at a cost for each step that it moves."""

    changer: TapChanger
    move_cost: float | None

    def add_to(self, model: Model) -> None:
        """The variable counts steps from the script's tap, and ``moved >= |steps[t] - steps[t - 1]|``."""
        changer, positions = self.changer, self.changer.positions
        start = int(abs(positions - model.scenario.feeder.controls.taps[changer.key]).argmin())
        steps = model.whole_number(-start, changer.steps - start)
        model.set_tap(changer.key, positions[start] + steps * (positions[1] - positions[0]))
        if self.move_cost:
            is_later = np.arange(model.scenario.slot_count) > 0
            moved, rise = (
                model.variable(0, changer.steps * is_later),
                (steps - steps.previous()) * is_later,
            )
            for change in (rise, -rise):
                model.require_at_most(changer.transformer, change, moved)
            model.add_cost(moved * self.move_cost)
