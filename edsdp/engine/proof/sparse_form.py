"""Steps 4 and 5 at once, in one sparse factorisation."""

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import as_real, group_maximum
from edsdp.engine.proof.slots import Slots
from edsdp.engine.proof.underestimator import has_inertia, symmetric_factors

_SHIFTS = 10.0 ** np.arange(-8, 2.1, 0.25)
"""What may be added to each variable's curvature, in the objective's unit, to make a slot convex."""
_GROWTH = 100
"""The rounding of a quadratic form, over the machine's precision times the sum of its absolute terms."""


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
        self._constant, self._scale = (
            slots.constants[batch] + network.constants[batch],
            network.scale[batch],
        )
        self._equations = 2 * problem.circuit.size

        bordered, owner = network.bordered(batch, strengths)
        if np.iscomplexobj(bordered):
            bordered, owner = as_real(bordered).tocsr(), np.repeat(owner, 2)
        # The border holds p, which is `pushed` times d, and then the constants. Both d and 1 are real.
        inner, first_one = len(owner), bordered.shape[0] - 2 * len(batch)
        pushed = as_real(network.pushed(batch, variables))[:, ::2]
        on_ones = bordered[:, first_one::2] @ np.ones(
            len(batch)
        )  # each slot's column has rows of its own
        self._b = np.append(on_ones[:inner], on_ones[inner:first_one] @ pushed)
        self._corner = on_ones[first_one::2]
        roots = slots.roots[:, variables] / np.sqrt(self._scale[self._variable_owner])
        across = (bordered[:inner, inner:first_one] @ pushed).tocoo()
        on_d = pushed.T @ bordered[inner:first_one, inner:first_one] @ pushed + roots.T @ roots
        matrix = sparse.block_array(
            [[bordered[:inner, :inner], across], [across.T, on_d]], format="coo"
        )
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
        constant = self._constant + np.bincount(
            self._row_owner, nu * self._low * self._high, len(nothing)
        )
        matrix = self._matrix + self._ordered(sparse.coo_array(curvature), inner)
        b = (self._b + np.pad(slope / self._scale[self._variable_owner] / 2, (inner, 0)))[
            self._order
        ]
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
    last, shared = (
        group_maximum(across.col, across.row + 1.5, across.shape[1]),
        (normals.T @ normals).tocoo(),
    )
    np.maximum.at(last, shared.row, last[shared.col])
    return np.argsort(np.append(np.arange(across.shape[0]), last), kind="stable")
