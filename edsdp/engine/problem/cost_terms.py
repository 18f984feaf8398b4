"""The costs of a model, and the objective and the bill that they make."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.problem import Objective
from edsdp.engine.problem.rows import Rows
from edsdp.engine.problem.stated import Bill

Stacker = Callable[[Sequence[Expression]], Rows]
"""Turns expressions into the rows of one problem."""

_TYPICAL_DEVIATION = 0.01
"""The square of ``|v|^2 - 1`` at 5% off nominal, which gives a voltage penalty its size."""


class ScaledObjective(NamedTuple):
    """The fields of these names in a `StatedProblem`."""

    objective: Objective
    unit: float
    base_cost: float


class CostTerms:
    """The costs so far, in the currency of the prices. Each expression has a row for each slot.

    A surcharge or a peak is not smooth. In the objective, a *helper* variable stands in for it,
    which a row keeps at or above the cost. The bill has the cost itself.

    Attributes:
        smooth: The sum of the costs that count as they stand.
        squares: Expressions whose squares are costs.
        surcharges: Costs that count only where they are positive.
        peaks: Costs of which only the largest counts, in every slot.
        on_helpers: The sum of the costs of the helper variables.
        loss_price_per_mwh: What losses cost on top of the price.
    """

    def __init__(self, slot_count: int) -> None:
        """Nothing costs anything yet."""
        self.smooth = Expression(np.zeros((slot_count, 1)))
        self.squares: list[Expression] = []
        self.surcharges: list[Expression] = []
        self.peaks: list[Expression] = []
        self.on_helpers = self.smooth
        self.loss_price_per_mwh = np.zeros(slot_count)

    def objective(
        self,
        smooth: Expression,
        cost_weight: float,
        penalty: Expression | None,
        supply: sparse.csr_array,
        stack: Stacker,
    ) -> ScaledObjective:
        """``cost_weight * cost`` plus the squares of `penalty`, over its largest coefficient.

        `smooth` is the attribute of that name with the cost of the losses added.
        """
        plain = (smooth + self.on_helpers) * cost_weight
        roots = [root * np.sqrt(cost_weight) for root in self.squares]
        penalty_size = 0.0
        if penalty is not None:
            roots.append(penalty)
            penalty_size = _TYPICAL_DEVIATION * float((penalty.sizes() ** 2).sum(axis=1).max())

        largest, base_cost = self._sizes(smooth, supply)
        unit = (largest * cost_weight + penalty_size) or 1.0
        base_cost = (base_cost * cost_weight + penalty_size) or unit
        scaled_roots = [root / np.sqrt(unit) for root in roots]
        objective = Objective(stack([plain / unit]), stack(scaled_roots))
        return ScaledObjective(objective, unit, base_cost)

    def bill(self, smooth: Expression, stack: Stacker) -> Bill:
        """The cost with no helper variables. `smooth` is as for `objective`."""
        return Bill(
            Objective(stack([smooth]), stack(self.squares)),
            stack(self.surcharges),
            [stack([peak]) for peak in self.peaks],
        )

    def _sizes(self, smooth: Expression, supply: sparse.csr_array) -> tuple[float, float]:
        """The largest coefficient in the cost, and what the power base costs for a slot.

        The latter is at the grid's top price or, if the grid is free, from the cheapest device.
        """
        on_grid = np.concatenate([abs(cost.products["weight"]) for cost in (smooth, *self.peaks)])
        on_devices = abs(smooth.linear["weight"])
        largest = np.append(on_grid, on_devices).max(initial=0)

        power = abs(supply).sum(axis=0)[smooth.linear["variable"]]
        per_power = on_devices / np.where(power > 0, power, 1)
        cheapest_device = per_power.min(initial=per_power.max(initial=0))
        base_cost = on_grid.max(initial=0) or cheapest_device
        return float(largest), float(base_cost)
