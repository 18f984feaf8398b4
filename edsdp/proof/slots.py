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
"""The share by which a limit's multiplier rises on one side of its plane, and falls on the other."""

PLANES = 3


class Split:
    """Cuts each slot's variables into parts, by the planes on which its binding limits do not change.

    The two limits of largest multiplier have a plane each, and the others share a third. Bit k of a part's
    number says on which side of plane k it lies. Where a limit rises its multiplier is raised, and where it
    falls, lowered, so that in every part the Lagrangian slopes up from the point.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        self._problem, self._point, self._limits = problem, point, multipliers.limits.clip(min=0)
        rows = np.flatnonzero(self._limits)
        rows = rows[np.lexsort((-self._limits[rows], problem.limits.slot[rows]))]
        slots = problem.limits.slot[rows]
        self._plane = np.zeros(len(self._limits), dtype=int)
        self._plane[rows] = np.minimum(np.arange(len(rows)) - np.searchsorted(slots, slots), PLANES - 1)
        self.planes = np.minimum(np.bincount(slots, minlength=problem.circuit.slot_count), PLANES)
        """The number of planes in each slot."""

    def tilted(self, part: int) -> np.ndarray:
        return self._limits * (1 + TILT * _sides(part)[self._plane])

    def normals(self, part: int, slot: int) -> np.ndarray:
        """Rows a with ``a @ d >= 0`` throughout the part."""
        inwards = _sides(part)[:, None] * self._rises[:, self._problem.variables_by_slot[slot]]
        return inwards[: self.planes[slot]]

    @cached_property
    def _rises(self) -> np.ndarray:
        weighted = (
            replace(self._problem.no_multipliers(0), limits=self._limits * (self._plane == k))
            for k in range(PLANES)
        )
        return np.array([Lagrangian(self._problem, self._point, each).gradient for each in weighted])


def _sides(part: int) -> np.ndarray:
    return np.array([-1 if part >> k & 1 else 1 for k in range(PLANES)])


class Slots:
    """Inequalities on one slot's variables become slabs, and the other device constraints are priced.

    `ranges` are the least and greatest voltage of each port. With a `split`, only its `part` is covered.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        ranges: tuple[np.ndarray, np.ndarray],
        split: Split | None = None,
        part: int = 0,
    ) -> None:
        devices, count = problem.devices, problem.circuit.slot_count
        self.problem, self.point, self._ranges, self._split, self._part = problem, point, ranges, split, part
        limits = split.tilted(part) if split else multipliers.limits.clip(min=0)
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
        if self._split:
            planes = self._split.normals(self._part, slot)
            normals = np.vstack([normals, planes])
            floors, duals = np.append(floors, [0] * len(planes)), np.append(duals, [TILT] * len(planes))
        low = np.append(below, floors)
        high = np.append(above, np.maximum(normals * below, normals * above).sum(axis=1))
        return Slabs(np.vstack([np.eye(len(variables)), normals]), low, np.maximum(high, low + 1e-9)), duals

    @cached_property
    def _envelope(self) -> Envelope:
        return Envelope(Lagrangian(self.problem, self.point, self._multipliers), *self._ranges)
