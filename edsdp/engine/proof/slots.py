"""Step 1: the Lagrangian slot by slot, each with a quadratic below it and a polytope.

`Slots` gives these two, for steps 4 and 5 to be taken in turn. `SparseForm` takes both at once.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import dense_block
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.cuts import VoltageRanges
from edsdp.engine.proof.limit_planes import CHANGE, LimitBranching
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.underestimator import Underestimator

ROUNDING = 1e-11
"""What each slot's bound gives up for rounding, relative to the sizes of its terms."""

_LEAST_WIDTH = 1e-9
"""Multipliers are divided by the width of a polytope's row, so none may be zero."""
_LEAST_LENGTH = 1e-300
"""Keeps a circle whose multipliers are zero from dividing by zero."""


class PolytopeRows:
    """The order of the rows of all slots' polytopes, and so of the multipliers nu.

    First comes the range of every variable, and then every device row that is an inequality within
    one slot. A slot's polytope has those of its own in the same order. Any planes or normals that
    cut it further follow them.
    """

    def __init__(
        self, variable_slots: np.ndarray, device_slots: np.ndarray, is_inequality: np.ndarray
    ) -> None:
        """The slot of each variable and of each device row, and `Cones.is_slot_inequality`."""
        self.inequalities = np.flatnonzero(is_inequality)
        self._slots = self.joined(variable_slots, device_slots)

    def joined(self, of_variables: np.ndarray, of_device_rows: np.ndarray) -> np.ndarray:
        """A value for each row, from one for each variable and one for each device row."""
        return np.append(of_variables, of_device_rows[self.inequalities])

    def normals(self, device_rows: sparse.csr_array) -> sparse.csr_array:
        """The rows as a matrix on the variables, from that of the device rows."""
        identity = sparse.eye_array(device_rows.shape[1])
        return sparse.vstack([identity, device_rows[self.inequalities]], format="csr")

    def of(self, slot: int) -> np.ndarray:
        """The ascending numbers of a slot's rows."""
        rows, their_slots = self._by_slot
        first, stop = np.searchsorted(their_slots, [slot, slot + 1])
        return rows[first:stop]

    @cached_property
    def _by_slot(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows sorted by slot, and the slot of each."""
        rows = np.argsort(self._slots, kind="stable")
        return rows, self._slots[rows]


class Slots:
    """The Lagrangian L of each slot, in the change d of its variables from the `point`.

    A device's inequality within one slot is a row of that slot's polytope. The other device
    constraints are priced. With the network's part, which the `underestimator` bounds,

        L >= constants + slope @ d + |roots @ d|^2 + the underestimator's quadratic.

    Attributes:
        values: L at the point, in each slot.
        normals, low, high: The polytopes of all slots, in the order of `PolytopeRows`.
        kkt: The KKT multiplier of each of those rows, which is zero for a variable's range.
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
        self.problem = problem
        self._branching = branching
        self._part = part
        devices = problem.devices
        on_limits = branching.multipliers(part) if branching else multipliers.limits.clip(min=0)
        valid = Multipliers(multipliers.objective, on_limits, devices.valid(multipliers.devices))
        self.underestimator = Underestimator(Lagrangian(problem, point, valid), ranges)

        is_inequality = devices.is_slot_inequality
        device_values = point.value(devices.rows)
        prices = np.where(is_inequality, 0, valid.devices)
        priced = Multipliers(valid.objective, on_limits, prices)
        self.values, term_sizes = _values(problem, point, priced, device_values)
        self.roots, offsets, self._root_slot = _squares(problem, valid, device_values)
        of_squares = np.bincount(self._root_slot, offsets**2, problem.slot_count)
        self.constants = self.values - ROUNDING * term_sizes + of_squares
        self.slope = 2 * offsets @ self.roots - prices @ devices.rows.linear

        self._rows = PolytopeRows(problem.slot_of, devices.rows.slot, is_inequality)
        below = problem.low - point.variables
        above = problem.high - point.variables
        self.normals = self._rows.normals(devices.rows.linear)
        self.low = self._rows.joined(below, -device_values)
        # An inequality has no upper end of its own, so it goes as far as the variables do.
        linear = devices.rows.linear[is_inequality]
        furthest = np.zeros(len(devices.rows))
        furthest[is_inequality] = linear.maximum(0) @ above + linear.minimum(0) @ below
        self.high = np.maximum(self._rows.joined(above, furthest), self.low + _LEAST_WIDTH)
        self.kkt = self._rows.joined(np.zeros(len(below)), valid.devices)

    def quadratics(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, Quadratic]]:
        """Each of `slots` that has a quadratic below L with cuts of its strength, and that one."""
        for slot, of_network in self.underestimator.quadratics(slots, strengths):
            variables = self.problem.variables_by_slot[slot]
            roots = dense_block(self.roots, np.flatnonzero(self._root_slot == slot), variables)
            of_devices = Quadratic(self.constants[slot], self.slope[variables], roots.T @ roots)
            yield slot, of_network + of_devices

    def rows_of(self, slot: int) -> np.ndarray:
        """The rows of `normals` that belong to a slot."""
        return self._rows.of(slot)

    def polytope(self, slot: int) -> tuple[Polytope, np.ndarray]:
        """A slot's polytope, and the KKT multipliers of its rows after the variables' ranges."""
        variables = self.problem.variables_by_slot[slot]
        rows = self.rows_of(slot)
        normals = dense_block(self.normals, rows, variables)
        low = self.low[rows]
        high = self.high[rows]
        kkt = self.kkt[rows[len(variables) :]]
        if self._branching:
            planes = self._branching.normals(self._part, slot)
            by_variable = np.maximum(planes * self.low[variables], planes * self.high[variables])
            normals = np.vstack([normals, planes])
            low = np.append(low, np.zeros(len(planes)))
            high = np.append(high, by_variable.sum(axis=1).clip(min=_LEAST_WIDTH))
            kkt = np.append(kkt, np.full(len(planes), CHANGE))
        return Polytope(normals, low, high), kkt


def _values(
    problem: Problem, point: Point, multipliers: Multipliers, device_values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The Lagrangian of each slot at the point, and the sum of the sizes of its terms."""
    limits = problem.limits
    devices = problem.devices.rows
    count = problem.slot_count
    of_objective = multipliers.objective * problem.objective(point)
    of_limits = limits.by_slot(multipliers.limits * point.value(limits), count)
    of_devices = devices.by_slot(multipliers.devices * device_values, count)
    limit_sizes = limits.by_slot(multipliers.limits, count) * problem.limit_size
    device_sizes = devices.by_slot(abs(multipliers.devices), count)
    return of_objective + of_limits - of_devices, abs(of_objective) + limit_sizes + device_sizes


def _squares(
    problem: Problem, multipliers: Multipliers, device_values: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Affine functions of d whose squares may be added to L: their slopes, offsets and slots.

    A square of the objective that is free of the network need not give way to its tangent. Nor need
    a circle ``|v| <= 1``. Priced by z, its tangent plus ``|z| / 2 |v + z / |z||^2`` is
    ``|z| (|v|^2 - 1) / 2``, which is never positive.
    """
    squares = problem.objective.squares
    devices = problem.devices
    network_free = np.flatnonzero(np.bincount(squares.row, minlength=len(squares)) == 0)
    circle_rows = np.arange(devices.first_circle, len(devices.rows)).reshape(-1, 3)
    p_and_q = circle_rows[:, 1:]
    z = multipliers.devices[p_and_q]
    length = np.hypot(*z.T).clip(min=_LEAST_LENGTH)[:, None]

    weights = np.append(np.full(len(network_free), multipliers.objective), np.repeat(length / 2, 2))
    factors = weights**0.5
    slopes = sparse.vstack(
        [squares.linear[network_free], devices.rows.linear[p_and_q.ravel()]], format="csr"
    )
    offsets = np.append(np.zeros(len(network_free)), device_values[p_and_q] + z / length)
    slots = np.append(squares.slot[network_free], devices.rows.slot[p_and_q])
    return sparse.csr_array(slopes * factors[:, None]), offsets * factors, slots
