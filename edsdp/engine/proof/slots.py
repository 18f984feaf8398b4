"""Step 1: the Lagrangian slot by slot, each with a quadratic below it and the polytope of its variables.

`Slots` gives these two, for steps 4 and 5 to be taken in turn. `SparseForm` takes both steps at once.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import dense_block
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.cuts import VoltageRanges
from edsdp.engine.proof.limit_planes import CHANGE, LimitBranching
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.underestimator import Underestimator

ROUNDING = 1e-11
"""What each slot's bound gives up for rounding, relative to the sizes of its terms."""

_LEAST_WIDTH = 1e-9
"""Multipliers are divided by the width of a polytope's row, so none may be zero."""


class Slots:
    """The Lagrangian of each slot, in the change d of its variables from the `point`.

    A device's inequality within one slot is a row of that slot's polytope. The other device constraints are
    priced. With the network's part, which the `underestimator` bounds,

        L >= constants + slope @ d + |roots @ d|^2 + the underestimator's quadratic.

    Attributes:
        values: L at the point, in each slot.
        normals, low, high: The polytopes of all slots: every variable's bounds, then the device rows.
        kkt: The KKT multiplier of each of those device rows, after a zero for each bound.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        ranges: VoltageRanges,
        branching: LimitBranching | None = None,
        part: int = 0,
    ) -> None:
        """With a `branching`, only its `part` of each slot is covered."""
        devices, limits, count = problem.devices, problem.limits, problem.slot_count
        self.problem, self._branching, self._part = problem, branching, part
        mu = branching.multipliers(part) if branching else multipliers.limits.clip(min=0)
        multipliers = Multipliers(multipliers.objective, mu, devices.valid(multipliers.devices))
        self.underestimator = Underestimator(Lagrangian(problem, point, multipliers), ranges)

        number, rows = np.arange(len(devices.rows)), point.value(devices.rows)
        is_kept = ~devices.coupling & (number >= devices.zeros) & (number < devices.first_circle)
        prices = np.where(is_kept, 0, multipliers.devices)
        objective = multipliers.objective * problem.objective(point)
        on_limits = limits.by_slot(mu * point.value(limits), count)
        self.values = objective + on_limits - devices.rows.by_slot(prices * rows, count)
        sizes = (
            abs(objective) + limits.by_slot(mu, count) + devices.rows.by_slot(abs(prices), count)
        )
        self.roots, offsets, self._root_slot = _squares(problem, multipliers, rows)
        self.constants = (
            self.values - ROUNDING * sizes + np.bincount(self._root_slot, offsets**2, count)
        )
        self.slope = 2 * offsets @ self.roots - prices @ devices.rows.linear

        kept = devices.rows.linear[is_kept]
        below, above = problem.low - point.variables, problem.high - point.variables
        self.normals = sparse.vstack([sparse.eye_array(len(below)), kept], format="csr")
        self.low = np.append(below, -rows[is_kept])
        high = np.append(
            above, kept.maximum(0) @ above + kept.minimum(0) @ below
        )  # as far as the bounds go
        self.high = np.maximum(high, self.low + _LEAST_WIDTH)
        self.kkt = np.append(0 * below, multipliers.devices[is_kept])
        self._row_slot = np.append(problem.slot_of, devices.rows.slot[is_kept])

    def quadratics(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, Quadratic]]:
        """Each of `slots` that has a quadratic below L with cuts of its strength, and that quadratic."""
        for t, network in self.underestimator.quadratics(slots, strengths):
            variables = self.problem.variables_by_slot[t]
            roots = dense_block(self.roots, np.flatnonzero(self._root_slot == t), variables)
            yield t, network + Quadratic(self.constants[t], self.slope[variables], roots.T @ roots)

    def rows_of(self, slot: int) -> np.ndarray:
        """The rows of `normals` that belong to a slot."""
        return np.flatnonzero(self._row_slot == slot)

    def polytope(self, slot: int) -> tuple[Polytope, np.ndarray]:
        """The polytope of a slot, and the KKT multipliers of its rows that follow the variables' bounds."""
        variables, own = self.problem.variables_by_slot[slot], self.rows_of(slot)
        normals, low, high = (
            dense_block(self.normals, own, variables),
            self.low[own],
            self.high[own],
        )
        kkt = self.kkt[own[len(variables) :]]
        if self._branching:
            planes = self._branching.normals(self._part, slot)
            furthest = np.maximum(planes * self.low[variables], planes * self.high[variables]).sum(
                axis=1
            )
            normals, low = np.vstack([normals, planes]), np.append(low, [0] * len(planes))
            high = np.append(high, furthest.clip(min=_LEAST_WIDTH))
            kkt = np.append(kkt, [CHANGE] * len(planes))
        return Polytope(normals, low, high), kkt


def _squares(
    problem: Problem, multipliers: Multipliers, rows: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Affine functions of d whose squares may be added to L: their slopes, their offsets and their slots.

    A square of the objective that is free of the network need not give way to its tangent. Nor need a circle
    ``|v| <= 1``: priced by z, its tangent plus ``|z| / 2 |v + z / |z||^2`` is ``|z| (|v|^2 - 1) / 2 <= 0``.
    `rows` are the values of the device rows at the point.
    """
    squares, devices = problem.objective.squares, problem.devices
    exact = np.flatnonzero(np.bincount(squares.row, minlength=len(squares)) == 0)
    sides = np.arange(devices.first_circle, len(rows)).reshape(-1, 3)[:, 1:]
    z = multipliers.devices[sides]
    length = np.hypot(*z.T).clip(min=1e-300)[:, None]
    factors = np.append(np.full(len(exact), multipliers.objective), np.repeat(length / 2, 2)) ** 0.5
    slopes = sparse.vstack(
        [squares.linear[exact], devices.rows.linear[sides.ravel()]], format="csr"
    )
    offsets = np.append(np.zeros(len(exact)), rows[sides] + z / length)
    slots = np.append(squares.slot[exact], devices.rows.slot[sides])
    return sparse.csr_array(slopes * factors[:, None]), offsets * factors, slots
