"""The Lagrangian slot by slot: for each, a lower quadratic in its variables and the slabs that hold them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from edsdp.network.sparse import dense_block
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.envelope import Envelope, Quadratic
from edsdp.proof.slabs import Slabs

ROUNDING = 1e-11
"""What each slot's bound gives up for rounding, relative to the sizes of its terms."""

TILT = 0.5
"""The share by which the limits' multipliers rise on one side of a split, and fall on the other."""


class Slots:
    """Inequalities on one slot's variables become slabs, and the other device constraints are priced.

    `ranges` are the least and greatest voltage of each port. With a `side` of 1, only the half of each slot
    is covered in which the weighted limits rise to first order, and their multipliers are raised. With -1
    it is the other half, and they are lowered. Either way the Lagrangian then slopes up from the point.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        ranges: tuple[np.ndarray, np.ndarray],
        side: int,
    ) -> None:
        devices, count = problem.devices, problem.circuit.slot_count
        self.problem, self.point, self._ranges, self._side = problem, point, ranges, side
        self._untilted = replace(multipliers, objective=0, limits=multipliers.limits.clip(min=0))
        limits = self._untilted.limits * (1 + side * TILT)
        self._multipliers = Multipliers(multipliers.objective, limits, devices.valid(multipliers.devices))
        order = np.arange(len(devices.rows))
        self._is_slab = ~devices.coupling & (order >= devices.zeros) & (order < devices.zeros + devices.signs)
        prices = np.where(self._is_slab, 0, self._multipliers.devices)
        self._rows = point.value(devices.rows)
        self._slope = -devices.rows.linear.T @ prices
        objective = multipliers.objective * problem.objective(point)
        self.values = (
            objective
            + np.bincount(problem.limits.slot, limits * point.value(problem.limits), minlength=count)
            - np.bincount(devices.rows.slot, prices * self._rows, minlength=count)
        )
        sizes = abs(objective) + np.bincount(problem.limits.slot, limits, minlength=count)
        self._allowance = ROUNDING * (sizes + np.bincount(devices.rows.slot, abs(prices), minlength=count))

    def quadratics(self, slots: np.ndarray, strengths: np.ndarray) -> Iterator[tuple[int, Quadratic]]:
        """The lower quadratic of each of `slots` that has one with cuts of its strength."""
        squares = self.problem.objective.squares
        exact = np.bincount(squares.row, minlength=len(squares)) == 0  # these need not give way to a tangent
        for t, lower in self._envelope.quadratics(slots, strengths) if len(slots) else ():
            variables = self.problem.variables_by_slot[t]
            roots = dense_block(squares.linear, np.flatnonzero(exact & (squares.slot == t)), variables)
            curvature = lower.curvature + self._multipliers.objective * roots.T @ roots
            constant = self.values[t] + lower.constant - self._allowance[t]
            yield t, Quadratic(constant, lower.slope + self._slope[variables], curvature)

    def slabs(self, slot: int) -> tuple[Slabs, np.ndarray]:
        """The slabs of a slot, with the multipliers of those that follow the variables' own bounds."""
        problem, variables = self.problem, self.problem.variables_by_slot[slot]
        here = self.point.variables[variables]
        below, above = problem.low[variables] - here, problem.high[variables] - here
        chosen = np.flatnonzero(self._is_slab & (problem.devices.rows.slot == slot))
        normals = dense_block(problem.devices.rows.linear, chosen, variables)
        floors, duals = -self._rows[chosen], self._multipliers.devices[chosen]
        if self._side:
            normals = np.vstack([normals, self._side * self._rise[variables]])
            floors, duals = np.append(floors, 0), np.append(duals, TILT)
        low = np.append(below, floors)
        high = np.append(above, np.maximum(normals * below, normals * above).sum(axis=1))
        return Slabs(np.vstack([np.eye(len(variables)), normals]), low, np.maximum(high, low + 1e-9)), duals

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(Lagrangian(self.problem, self.point, self._multipliers), *self._ranges)

    @cached_property
    def _rise(self) -> np.ndarray:
        """The gradient of the weighted limits, the same on both sides."""
        return Lagrangian(self.problem, self.point, self._untilted).gradient
