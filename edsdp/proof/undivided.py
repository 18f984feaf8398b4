"""The bound of a slot with many devices, from one sparse factorisation that keeps their variables in it.

The envelope eliminates the network first, which leaves a dense quadratic in the variables d. Here the slabs'
products are added to the envelope's matrix instead, and the minimum is taken over the network and d at once:

    min over w of  constant + 2 b' w + w' M w,     w = (currents e, states, Kirchhoff's multipliers, d)

The bound is the same. It is finite when M has one negative pivot for each of Kirchhoff's equations.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from edsdp.network.sparse import as_real, factorise
from edsdp.proof.envelope import doubtful_pivots
from edsdp.proof.slots import Slots

_EPSILON = np.finfo(float).eps
_SHIFTS = 10.0 ** np.arange(-8, 2.1, 0.25)
"""What may be added to each variable's curvature, in the objective's unit, to make a slot convex."""


class Undivided:
    """A `batch` of slots with cuts of the given `strengths`. Weights come slot by slot, as for `Slabs`."""

    def __init__(self, slots: Slots, batch: np.ndarray, strengths: np.ndarray) -> None:
        problem, envelope = slots.problem, slots.envelope
        variables = np.concatenate([problem.variables_by_slot[t] for t in batch])
        slabs = [slots.slabs_of(t) for t in batch]
        self._slabs, self._counts = np.concatenate(slabs), list(map(len, slabs))
        self._slots, self._scale = slots, envelope.scale[batch]
        self._normals = slots.normals[self._slabs][:, variables]
        self._low, self._high = slots.low[self._slabs], slots.high[self._slabs]
        self._slab_owner = np.repeat(np.arange(len(batch)), self._counts)
        self._variable_owner = np.searchsorted(batch, problem.slot_of[variables])
        self._slope = (envelope.lagrangian.gradient + slots.slope)[variables]
        self._constant = slots.constants[batch] + envelope.constants[batch]

        bordered, owner = envelope.bordered(batch, strengths)
        if np.iscomplexobj(bordered):
            bordered, owner = as_real(bordered).tocsr(), np.repeat(owner, 2)
        pushed, inner, last = as_real(envelope.pushed(batch, variables))[:, ::2], len(owner), -2 * len(batch)
        roots = slots.roots[:, variables] / np.sqrt(self._scale[self._variable_owner])
        on_border = bordered[:, last::2] @ np.ones(len(batch))
        self._corner = on_border[last::2]
        self._border = np.append(on_border[:inner], on_border[inner:last] @ pushed)
        across = (bordered[:inner, inner:last] @ pushed).tocoo()
        own = pushed.T @ bordered[inner:last, inner:last] @ pushed + roots.T @ roots
        matrix = sparse.block_array([[bordered[:inner, :inner], across], [across.T, own]], format="coo")
        self._order = _order(across, self._normals)
        self._place = np.argsort(self._order)
        self._matrix = self._ordered(matrix, 0)
        self._owner = np.append(owner, self._variable_owner)[self._order]
        self._equations = 2 * problem.circuit.size

    def stationary_weights(self, budget: float) -> list[np.ndarray]:
        """Weights that cancel the slope at bounds that are reached, and cost each slot about `budget`.

        A product's slope at the end of its slab is the slab's width. So the weight is the KKT multiplier
        over the width, and what it costs is the multiplier times the distance to that end.
        """
        multipliers, is_bound = self._slots.slab_multipliers[self._slabs], self._is_bound
        multipliers[is_bound] = self._slope - multipliers @ self._normals
        width, each = self._high - self._low, budget / np.repeat(self._counts, self._counts)
        cost = abs(multipliers * np.where(multipliers > 0, self._low, self._high))
        weights = abs(multipliers) * each / np.maximum(cost, each) / width + is_bound * each / width**2
        return self._by_slot(weights)

    def convex_weights(self, weights: list[np.ndarray]) -> list[np.ndarray]:
        """`weights` with about the least of the shifts that gives a bound, found by bisection."""
        even = self._by_slot(self._is_bound / (self._high - self._low) ** 2)

        def shifted(steps: np.ndarray) -> list[np.ndarray]:
            return [own + _SHIFTS[k] * part for own, part, k in zip(weights, even, steps, strict=True)]

        low, high = np.full(len(weights), -1), np.full(len(weights), len(_SHIFTS) - 2)
        if np.isfinite(self.bounds(shifted(high))).any():
            while (high - low > 1).any():
                middle = (low + high + 1) // 2
                works = np.isfinite(self.bounds(shifted(middle)))
                low, high = np.where(works, low, middle), np.where(works, middle, high)
        return shifted(high + 1)  # at the very edge of convexity the minimum lies far away

    def bounds(self, weights: list[np.ndarray]) -> np.ndarray:
        """The bound that `weights` give for each slot, or minus infinity."""
        nothing, w = np.full(len(weights), -np.inf), np.concatenate(weights)
        if list(map(len, weights)) != self._counts or not (w >= 0).all():
            return nothing
        inner, order = len(self._order) - len(self._slope), self._order
        curvature = self._normals.T @ (self._normals * (w / self._scale[self._slab_owner])[:, None])
        matrix = self._matrix + self._ordered(sparse.coo_array(curvature), inner)
        slope = self._slope - (w * (self._low + self._high)) @ self._normals
        slope /= self._scale[self._variable_owner]
        border = (self._border + np.pad(slope / 2, (inner, 0)))[order]
        try:
            factors = factorise(matrix, 0)
        except RuntimeError:
            return nothing
        if (factors.perm_r != factors.perm_c).any():
            return nothing
        pivots, doubtful = factors.U.diagonal(), doubtful_pivots(factors)
        definite = self._sum((pivots < 0)[factors.perm_c]) == self._equations
        # With the residual r at the computed minimiser, the minimum is the value there less r' M^-1 r.
        point = -factors.solve(border)
        residual = matrix @ point + border
        sizes = abs(point) * (abs(matrix) @ abs(point) + 2 * abs(border))
        doubt = 2 * abs(residual * factors.solve(residual)) + 100 * _EPSILON * sizes
        least = (self._corner + self._sum(point * (residual + border) - doubt)) * self._scale
        bounds = (
            self._constant + np.bincount(self._slab_owner, w * self._low * self._high, len(weights)) + least
        )
        sound = definite & (self._sum(doubtful[factors.perm_c]) == 0) & np.isfinite(bounds)
        return np.where(sound, bounds, nothing)

    @property
    def _is_bound(self) -> np.ndarray:
        return self._slabs < len(self._slots.slope)

    def _by_slot(self, weights: np.ndarray) -> list[np.ndarray]:
        return np.split(weights, np.cumsum(self._counts)[:-1])

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._owner, values, len(self._counts))

    def _ordered(self, block: sparse.coo_array, first: int) -> sparse.csc_array:
        """A `block` on the unknowns from `first` on, as a matrix in the order of elimination."""
        places = self._place[first + block.row], self._place[first + block.col]
        return sparse.csc_array((block.data, places), shape=(len(self._place),) * 2)


def _order(across: sparse.coo_array, normals: sparse.csr_array) -> np.ndarray:
    """The envelope's inner unknowns in their own order, with each variable after the last that it touches.

    `across` is inner unknowns by variables. A variable's pivot then holds the curvature that the nearby
    network gives it, and the factors stay sparse. Variables that share a slab go together.
    """
    last, shared = np.zeros(across.shape[1]), (normals.T @ normals).tocoo()
    np.maximum.at(last, across.col, across.row + 1.5)
    np.maximum.at(last, shared.row, last[shared.col])
    return np.argsort(np.append(np.arange(across.shape[0]), last), kind="stable")
