"""Step 1: the Lagrangian slot by slot, each with a quadratic below it and the polytope of its variables.

`Slots` gives these two, for steps 4 and 5 to be taken in turn. `SparseForm` takes both steps at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.network.matrices import as_real, dense_block, group_maximum, rank_in_group
from edsdp.problem import Multipliers, Problem
from edsdp.problem.algebra import Point
from edsdp.problem.lagrangian import Lagrangian
from edsdp.proof.cuts import VoltageRanges
from edsdp.proof.polytope import Polytope, Quadratic
from edsdp.proof.underestimator import Underestimator, has_inertia, symmetric_factors

ROUNDING = 1e-11
"""What each slot's bound gives up for rounding, relative to the sizes of its terms."""

PLANES = 3
"""The most planes that cut one slot, into 2^3 parts."""
_CHANGE = 0.5
"""The share by which a limit's multiplier is raised on one side of its plane, and lowered on the other."""
_LEAST_WIDTH = 1e-9
"""Multipliers are divided by the width of a polytope's row, so none may be zero."""
_SHIFTS = 10.0 ** np.arange(-8, 2.1, 0.25)
"""What may be added to each variable's curvature, in the objective's unit, to make a slot convex."""
_GROWTH = 100
"""The rounding of a quadratic form, over the machine's precision times the sum of its absolute terms."""


class LimitBranching:
    """Cuts each slot's variables into parts, by the planes on which its binding limits do not change.

    The two limits of largest multiplier have a plane each, and the others share a third. Bit k of a part's
    number says on which side of plane k it lies. Where a limit rises its multiplier is raised, and where it
    falls, lowered, so that in every part the Lagrangian slopes up from the point.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        """`planes` is then the number of planes in each slot."""
        self._problem, self._point, self._limits = problem, point, multipliers.limits.clip(min=0)
        rows = np.flatnonzero(self._limits)
        rows = rows[np.lexsort((-self._limits[rows], problem.limits.slot[rows]))]
        slots = problem.limits.slot[rows]
        self._plane = np.zeros(len(self._limits), dtype=int)
        self._plane[rows] = np.minimum(rank_in_group(slots), PLANES - 1)
        self.planes = np.minimum(np.bincount(slots, minlength=problem.slot_count), PLANES)

    def multipliers(self, part: int) -> np.ndarray:
        """The limits' multipliers in a part."""
        return self._limits * (1 + _CHANGE * _sides(part)[self._plane])

    def normals(self, part: int, slot: int) -> np.ndarray:
        """Rows a with ``a @ d >= 0`` throughout the part."""
        inwards = _sides(part)[:, None] * self._gradients[:, self._problem.variables_by_slot[slot]]
        return inwards[: self.planes[slot]]

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Planes by variables: the gradient of each plane's limits, weighted by their multipliers."""
        none = self._problem.no_multipliers(0)
        weighted = (replace(none, limits=self._limits * (self._plane == k)) for k in range(PLANES))
        return np.array([Lagrangian(self._problem, self._point, each).gradient for each in weighted])


def _sides(part: int) -> np.ndarray:
    """For each plane, 1 if its limits rise in this part, and -1 if they fall."""
    return np.array([-1 if part >> k & 1 else 1 for k in range(PLANES)])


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
        sizes = abs(objective) + limits.by_slot(mu, count) + devices.rows.by_slot(abs(prices), count)
        self.roots, offsets, self._root_slot = _squares(problem, multipliers, rows)
        self.constants = self.values - ROUNDING * sizes + np.bincount(self._root_slot, offsets**2, count)
        self.slope = 2 * offsets @ self.roots - prices @ devices.rows.linear

        kept = devices.rows.linear[is_kept]
        below, above = problem.low - point.variables, problem.high - point.variables
        self.normals = sparse.vstack([sparse.eye_array(len(below)), kept], format="csr")
        self.low = np.append(below, -rows[is_kept])
        high = np.append(above, kept.maximum(0) @ above + kept.minimum(0) @ below)  # as far as the bounds go
        self.high = np.maximum(high, self.low + _LEAST_WIDTH)
        self.kkt = np.append(0 * below, multipliers.devices[is_kept])
        self._row_slot = np.append(problem.slot_of, devices.rows.slot[is_kept])

    def quadratics(self, slots: np.ndarray, strengths: np.ndarray) -> Iterator[tuple[int, Quadratic]]:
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
        normals, low, high = dense_block(self.normals, own, variables), self.low[own], self.high[own]
        kkt = self.kkt[own[len(variables) :]]
        if self._branching:
            planes = self._branching.normals(self._part, slot)
            furthest = np.maximum(planes * self.low[variables], planes * self.high[variables]).sum(axis=1)
            normals, low = np.vstack([normals, planes]), np.append(low, [0] * len(planes))
            high = np.append(high, furthest.clip(min=_LEAST_WIDTH))
            kkt = np.append(kkt, [_CHANGE] * len(planes))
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
    slopes = sparse.vstack([squares.linear[exact], devices.rows.linear[sides.ravel()]], format="csr")
    offsets = np.append(np.zeros(len(exact)), rows[sides] + z / length)
    slots = np.append(squares.slot[exact], devices.rows.slot[sides])
    return sparse.csr_array(slopes * factors[:, None]), offsets * factors, slots


class SparseForm:
    """Steps 4 and 5 in one sparse factorisation, for a `batch` of slots with many devices.

    Eliminating the network first would leave a dense quadratic in d. Here the polytope's products are added
    to the underestimator's matrix instead, and the bound is the stationary value of

        corner + 2 b' w + w' M w,     w = (currents e, states, Kirchhoff's multipliers, d).

    It is the same bound, and is finite when M has one negative pivot for each of Kirchhoff's equations. w is
    held in the `bordered` matrix's rotated, real form, and in an order of elimination.
    nu come as a list with an array for each slot, in the order of the rows of its `Polytope`.
    """

    def __init__(self, slots: Slots, batch: np.ndarray, strengths: np.ndarray) -> None:
        """Assemble the network's part of M, b and the corner, over each slot's scale. `batch` is ascending.

        `bounds` adds the products, and the slope and constant of the variables.
        """
        problem, network = slots.problem, slots.underestimator
        variables = np.concatenate([problem.variables_by_slot[t] for t in batch])
        by_slot = [slots.rows_of(t) for t in batch]
        rows, self._counts = np.concatenate(by_slot), list(map(len, by_slot))
        self._normals = slots.normals[rows][:, variables]
        self._low, self._high = slots.low[rows], slots.high[rows]
        self._kkt, self._is_bound = slots.kkt[rows], rows < len(problem.low)
        self._row_owner = np.repeat(np.arange(len(batch)), self._counts)
        self._variable_owner = np.searchsorted(batch, problem.slot_of[variables])
        self._slope = (network.lagrangian.gradient + slots.slope)[variables]
        self._constant, self._scale = slots.constants[batch] + network.constants[batch], network.scale[batch]
        self._equations = 2 * problem.circuit.size

        bordered, owner = network.bordered(batch, strengths)
        if np.iscomplexobj(bordered):
            bordered, owner = as_real(bordered).tocsr(), np.repeat(owner, 2)
        # The border holds p, which is `pushed` times d, and then the constants. Both d and 1 are real.
        inner, first_one = len(owner), bordered.shape[0] - 2 * len(batch)
        pushed = as_real(network.pushed(batch, variables))[:, ::2]
        on_ones = bordered[:, first_one::2] @ np.ones(len(batch))  # each slot's column has rows of its own
        self._b = np.append(on_ones[:inner], on_ones[inner:first_one] @ pushed)
        self._corner = on_ones[first_one::2]
        roots = slots.roots[:, variables] / np.sqrt(self._scale[self._variable_owner])
        across = (bordered[:inner, inner:first_one] @ pushed).tocoo()
        on_d = pushed.T @ bordered[inner:first_one, inner:first_one] @ pushed + roots.T @ roots
        matrix = sparse.block_array([[bordered[:inner, :inner], across], [across.T, on_d]], format="coo")
        self._order = _elimination_order(across, self._normals)
        self._place = np.argsort(self._order)
        self._matrix = self._ordered(matrix, 0)
        self._owner = np.append(owner, self._variable_owner)[self._order]

    def stationary_multipliers(self, budget: float) -> list[np.ndarray]:
        """nu that cancel the slope at the ends that are reached, and cost each slot about `budget`.

        A product's slope at an end is its row's width. So nu is the KKT multiplier over the width, and what
        it costs is that multiplier times the distance to the end. Each row has an even share of the budget:
        nu is cut back to that, and a variable's bounds spend it again on curvature.
        """
        kkt = self._kkt.copy()
        kkt[self._is_bound] = self._slope - kkt @ self._normals
        width, share = self._high - self._low, budget / np.repeat(self._counts, self._counts)
        cost = abs(kkt * np.where(kkt > 0, self._low, self._high))
        nu = abs(kkt) * share / np.maximum(cost, share) / width + self._is_bound * share / width**2
        return self._split(nu)

    def convex_multipliers(self, nu: list[np.ndarray]) -> list[np.ndarray]:
        """`nu`, raised evenly on the bounds by about the least of `_SHIFTS` that gives a finite bound."""
        even = self._split(self._is_bound / (self._high - self._low) ** 2)

        def shifted(choice: np.ndarray) -> list[np.ndarray]:
            """nu with the chosen shift in each slot."""
            return [own + _SHIFTS[k] * part for own, part, k in zip(nu, even, choice, strict=True)]

        low, high = np.full(len(nu), -1), np.full(len(nu), len(_SHIFTS) - 2)
        if np.isfinite(self.bounds(shifted(high))).any():
            while (high - low > 1).any():
                middle = (low + high + 1) // 2
                works = np.isfinite(self.bounds(shifted(middle)))
                low, high = np.where(works, low, middle), np.where(works, middle, high)
        return shifted(high + 1)  # at the very edge of convexity the minimum lies far away

    def bounds(self, nu_by_slot: list[np.ndarray]) -> np.ndarray:
        """The bound that these multipliers give for each slot, or minus infinity.

        A negative multiplier, or a pivot of exactly zero, leaves the whole batch without a bound.
        """
        nothing, nu = np.full(len(self._counts), -np.inf), np.concatenate(nu_by_slot)
        if list(map(len, nu_by_slot)) != self._counts or not (nu >= 0).all():
            return nothing
        inner = len(self._order) - len(self._slope)
        curvature = self._normals.T @ (self._normals * (nu / self._scale[self._row_owner])[:, None])
        slope = self._slope - (nu * (self._low + self._high)) @ self._normals
        constant = self._constant + np.bincount(self._row_owner, nu * self._low * self._high, len(nothing))
        matrix = self._matrix + self._ordered(sparse.coo_array(curvature), inner)
        b = (self._b + np.pad(slope / self._scale[self._variable_owner] / 2, (inner, 0)))[self._order]
        if (factors := symmetric_factors(matrix)) is None:
            return nothing
        # With the residual r at the computed w, the stationary value is the value at w less r' M^-1 r.
        w = -factors.solve(b)
        residual = matrix @ w + b
        sizes = abs(w) * (abs(matrix) @ abs(w) + 2 * abs(b))
        error = 2 * abs(residual * factors.solve(residual)) + _GROWTH * np.finfo(float).eps * sizes
        least = self._corner + np.bincount(self._owner, w * (residual + b) - error, len(nothing))
        bounds = constant + least * self._scale
        is_valid = has_inertia(factors, self._owner, self._equations) & np.isfinite(bounds)
        return np.where(is_valid, bounds, nothing)

    def _split(self, nu: np.ndarray) -> list[np.ndarray]:
        """A value for each row of the polytopes, as an array for each slot."""
        return np.split(nu, np.cumsum(self._counts)[:-1])

    def _ordered(self, block: sparse.coo_array, first: int) -> sparse.csc_array:
        """A `block` on the unknowns from `first` on, as a matrix in the order of elimination."""
        places = self._place[first + block.row], self._place[first + block.col]
        return sparse.csc_array((block.data, places), shape=(len(self._place),) * 2)


def _elimination_order(across: sparse.coo_array, normals: sparse.csr_array) -> np.ndarray:
    """The inner unknowns in their own order, with each variable after the last complex one that it touches.

    `across` is inner unknowns by variables. A variable's pivot then holds the curvature that the nearby
    network gives it, and the factors stay sparse. Variables that share a row of the polytope go together.
    """
    last, shared = group_maximum(across.col, across.row + 1.5, across.shape[1]), (normals.T @ normals).tocoo()
    np.maximum.at(last, shared.row, last[shared.col])
    return np.argsort(np.append(np.arange(across.shape[0]), last), kind="stable")
