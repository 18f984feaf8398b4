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
from edsdp.proof.envelope import MARGIN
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
        change = sparse.block_diag(
            [sparse.eye_array(2 * len(owner)), as_real(envelope.pushed(batch, variables))[:, ::2]], "csr"
        )
        real = as_real(bordered).tocsr()
        last, ones = change.shape[0], np.tile([1.0, 0.0], len(batch))
        self._corner = real.diagonal()[last::2]
        self._border = change.T @ (real[:last, last:] @ ones)
        roots = slots.roots[:, variables] / np.sqrt(self._scale[self._variable_owner])
        matrix = change.T @ real[:last, :last] @ change + self._on_variables(roots.T @ roots, 2 * len(owner))
        self._order = _order(matrix, 2 * len(owner), self._normals)
        self._matrix = sparse.csr_array(matrix)[self._order][:, self._order]
        self._owner = np.append(np.repeat(owner, 2), self._variable_owner)[self._order]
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
        matrix = sparse.csc_array(self._matrix + self._on_variables(curvature, inner)[order][:, order])
        slope = (self._slope - (w * (self._low + self._high)) @ self._normals) / self._scale[
            self._variable_owner
        ]
        border = (self._border + np.pad(slope / 2, (inner, 0)))[order]
        try:
            factors = factorise(matrix, 0)
        except RuntimeError:
            return nothing
        if (factors.perm_r != factors.perm_c).any():
            return nothing
        # A pivot is a sum of terms L^2 times earlier pivots. Its sign counts if far above their rounding.
        pivots = factors.U.diagonal()
        doubtful = ~(MARGIN * abs(pivots) > _EPSILON * (factors.L.power(2) @ abs(pivots)))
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

    @staticmethod
    def _on_variables(block: sparse.sparray, before: int) -> sparse.csr_array:
        return sparse.block_diag([sparse.csr_array((before, before)), block], "csr")


def _order(matrix: sparse.sparray, inner: int, normals: sparse.csr_array) -> np.ndarray:
    """The envelope's `inner` unknowns in their own order, with each variable after the last that it touches.

    A variable's pivot then holds the curvature that the nearby network gives it, and the factors stay sparse.
    Variables that share a slab go together.
    """
    touching, shared = (
        sparse.coo_array(sparse.csr_array(matrix)[inner:, :inner]),
        (normals.T @ normals).tocoo(),
    )
    last = np.zeros(matrix.shape[0] - inner)
    np.maximum.at(last, touching.row, touching.col + 1.5)
    np.maximum.at(last, shared.row, last[shared.col])
    return np.argsort(np.append(np.arange(inner), last), kind="stable")
