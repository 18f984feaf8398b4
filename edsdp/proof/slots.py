"""The Lagrangian slot by slot: for each, a lower quadratic in its variables and the slabs that hold them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.network.sparse import dense_block
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.cuts import Ranges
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

    With a `split`, only its `part` is covered.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        ranges: Ranges,
        split: Split | None = None,
        part: int = 0,
    ) -> None:
        devices, count = problem.devices, problem.circuit.slot_count
        self.problem, self._split, self._part = problem, split, part
        limits = split.tilted(part) if split else multipliers.limits.clip(min=0)
        self._multipliers = Multipliers(multipliers.objective, limits, devices.valid(multipliers.devices))
        order = np.arange(len(devices.rows))
        is_slab = ~devices.coupling & (order >= devices.zeros) & (order < devices.zeros + devices.signs)
        prices, rows = np.where(is_slab, 0, self._multipliers.devices), point.value(devices.rows)
        objective = multipliers.objective * problem.objective(point)
        self.values = (
            objective
            + np.bincount(problem.limits.slot, limits * point.value(problem.limits), minlength=count)
            - np.bincount(devices.rows.slot, prices * rows, minlength=count)
        )
        """The Lagrangian of each slot at the point."""
        sizes = abs(objective) + np.bincount(problem.limits.slot, limits, minlength=count)
        allowance = ROUNDING * (sizes + np.bincount(devices.rows.slot, abs(prices), minlength=count))
        self.roots, self._root_slot, offsets = self._roots(rows)
        """The variables add ``constants + slope @ d + |roots @ d|^2`` to the envelope."""
        self.constants = self.values - allowance + np.bincount(self._root_slot, offsets**2, minlength=count)
        self.slope = 2 * offsets @ self.roots - prices @ devices.rows.linear

        own, below, above = (
            devices.rows.linear[is_slab],
            problem.low - point.variables,
            problem.high - point.variables,
        )
        self.normals = sparse.vstack([sparse.eye_array(len(below)), own], format="csr")
        """The slabs ``low <= normals @ d <= high`` of all slots: each variable's bounds, then device rows."""
        self.low = np.append(below, -rows[is_slab])
        high = np.append(above, own.maximum(0) @ above + own.minimum(0) @ below)
        self.high = np.maximum(high, self.low + 1e-9)
        self.slab_multipliers = np.append(0 * below, self._multipliers.devices[is_slab])
        self.envelope = Envelope(Lagrangian(problem, point, self._multipliers), ranges)
        self._slab_slot = np.append(problem.slot_of, devices.rows.slot[is_slab])

    def _roots(self, rows: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
        """Affine functions of d whose squares may be added: their slopes, their slots and their offsets.

        A square of the objective that is free of the network need not give way to its tangent. Nor need a
        circle: priced by z, its tangent plus ``|z| / 2 |v + z / |z||^2`` is ``|z| (|v|^2 - 1) / 2 <= 0``.
        """
        squares, devices = self.problem.objective.squares, self.problem.devices
        exact = np.flatnonzero(np.bincount(squares.row, minlength=len(squares)) == 0)
        sides = np.arange(devices.zeros + devices.signs, len(rows)).reshape(-1, 3)[:, 1:]
        z = self._multipliers.devices[sides]
        length = np.hypot(*z.T).clip(min=1e-300)[:, None]
        factors = np.append(np.full(len(exact), self._multipliers.objective), np.repeat(length / 2, 2)) ** 0.5
        slopes = sparse.vstack([squares.linear[exact], devices.rows.linear[sides.ravel()]], format="csr")
        offsets = np.append(np.zeros(len(exact)), rows[sides] + z / length)
        slots = np.append(squares.slot[exact], devices.rows.slot[sides])
        return sparse.csr_array(slopes * factors[:, None]), slots, offsets * factors

    def quadratics(self, slots: np.ndarray, strengths: np.ndarray) -> Iterator[tuple[int, Quadratic]]:
        """The lower quadratic of each of `slots` that has one with cuts of its strength."""
        for t, lower in self.envelope.quadratics(slots, strengths) if len(slots) else ():
            variables = self.problem.variables_by_slot[t]
            roots = dense_block(self.roots, np.flatnonzero(self._root_slot == t), variables)
            slope, curvature = lower.slope + self.slope[variables], lower.curvature + roots.T @ roots
            yield t, Quadratic(self.constants[t] + lower.constant, slope, curvature)

    def slabs_of(self, slot: int) -> np.ndarray:
        """The rows of `normals` that belong to a slot."""
        return np.flatnonzero(self._slab_slot == slot)

    def slabs(self, slot: int) -> tuple[Slabs, np.ndarray]:
        """The slabs of a slot, with the multipliers of those that follow the variables' own bounds."""
        variables, own = self.problem.variables_by_slot[slot], self.slabs_of(slot)
        normals, low, high = dense_block(self.normals, own, variables), self.low[own], self.high[own]
        duals = self.slab_multipliers[own[len(variables) :]]
        if self._split:
            planes = self._split.normals(self._part, slot)
            furthest = np.maximum(planes * self.low[variables], planes * self.high[variables]).sum(axis=1)
            normals, low = np.vstack([normals, planes]), np.append(low, [0] * len(planes))
            high, duals = np.append(high, furthest.clip(min=1e-9)), np.append(duals, [TILT] * len(planes))
        return Slabs(normals, low, high), duals
