"""A lower bound on a quadratic, convex or not, over slabs ``low <= a @ d <= high``.

On a slab, ``(a @ d - low) (a @ d - high)`` is never positive. Adding any non-negative multiples of these
products and minimising without constraints gives a bound. The best multiples solve a small semidefinite
program: Shor's relaxation of the slot, in its device variables.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky

from edsdp.proof.envelope import Quadratic

_ROUNDING = 1e-13
_FLAT = 1e-10
"""The least cushion. Where nothing is at stake, as at a price of zero, all the curvature is rounding."""
_TOUCHING = 1e-7
"""Ends that cross by no more than this may do so by rounding, and still hold a point."""


@dataclass(frozen=True)
class Slabs:
    """The first rows of `normals` are the identity: the bounds of the variables."""

    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low

    @property
    def is_empty(self) -> bool:
        return bool((self.width < -_TOUCHING).any())

    def moved(self, step: np.ndarray) -> Slabs:
        """The slabs on ``d + step``."""
        return Slabs(self.normals, self.low + self.normals @ step, self.high + self.normals @ step)

    def with_normals(self, normals: np.ndarray) -> Slabs:
        """With further slabs along `normals`, and each slab no wider than the variables' bounds make it."""
        normals, count = np.vstack([self.normals, normals]), self.normals.shape[1]
        ends = np.sort(normals * np.stack([self.low, self.high])[:, None, :count], axis=0).sum(axis=2)
        known, ends = len(self.low), ends + _TOUCHING * np.array([[-1], [1]])
        ends[:, :known] = np.maximum(ends[0, :known], self.low), np.minimum(ends[1, :known], self.high)
        return Slabs(normals, *ends)

    def bound(self, quadratic: Quadratic, weights: np.ndarray) -> float:
        """The bound that `weights` give, or minus infinity if they leave the quadratic unbounded."""
        try:
            least = self._minimum(quadratic, weights)[0]
        except LinAlgError:
            return -np.inf
        return least if np.isfinite(least) else -np.inf

    def quick_weights(self, quadratic: Quadratic, multipliers: np.ndarray) -> np.ndarray:
        """Weights that cancel the slope at a stationary point, raised evenly until the sum is convex.

        `multipliers` are those of the slabs that follow the variables' bounds.
        """
        count, width = len(quadratic.slope), self.width
        reduced = quadratic.slope - multipliers @ self.normals[count:]
        weights = np.append(abs(reduced), multipliers) / width
        _, slope, curvature = self._sum(quadratic, weights)
        least = np.linalg.eigvalsh(curvature * np.outer(width[:count], width[:count])).min(initial=0)
        weights[:count] += (abs(slope * width[:count]).max(initial=0) - 1.01 * least + 1e-11) / width[
            :count
        ] ** 2
        return weights

    def cushioned(self, quadratic: Quadratic, weights: np.ndarray) -> np.ndarray:
        """Weights that still hold when another machine computes the quadratic a little differently."""
        width = self.width[: len(quadratic.slope)]
        sizes = abs(quadratic.slope) / width + abs(quadratic.curvature) @ width / width
        return weights + np.pad(
            1e-9 * sizes + _FLAT / np.maximum(width, 1) ** 2, (0, len(weights) - len(width))
        )

    def best_weights(
        self, quadratic: Quadratic, weights: np.ndarray, known: float, aim: float, tolerance: float
    ) -> np.ndarray:
        """Improve `weights` by a barrier method.

        It stops when their bound reaches `aim`, cannot beat the bound that is `known`, or is within
        `tolerance` or a hundredth of its shortfall of the best.
        """
        terms = len(weights) + len(quadratic.slope)
        barrier = max(quadratic.constant - self.bound(quadratic, weights), tolerance) / max(1, terms)
        if not np.isfinite(barrier) or not terms:
            return weights
        weights = weights + barrier / self.width**2
        try:
            for _ in range(200):
                weights, centred = self._newton(quadratic, weights, barrier)
                if centred:
                    bound, room = self.bound(quadratic, weights), barrier * terms
                    if (
                        bound >= aim
                        or bound + room < known
                        or room < max(tolerance / 10, (aim - bound) / 100)
                    ):
                        break
                    barrier /= 10
        except LinAlgError:
            pass  # at the limit of precision: the weights so far still give a valid bound
        return weights

    def _newton(self, quadratic: Quadratic, weights: np.ndarray, barrier: float) -> tuple[np.ndarray, bool]:
        def merit(trial: np.ndarray) -> float:
            try:
                value, _, factor = self._minimum(quadratic, trial)
            except LinAlgError:
                return -np.inf
            return value / barrier + 2 * np.log(factor.diagonal()).sum() + np.log(trial).sum()

        _, point, factor = self._minimum(quadratic, weights)
        along, inverse = self.normals @ point, self.normals @ cho_solve((factor, True), self.normals.T)
        offset = along - (self.low + self.high) / 2
        gradient = weights * ((along - self.low) * (along - self.high) / barrier + inverse.diagonal()) + 1
        hessian = (2 * np.outer(offset, offset) / barrier + inverse) * inverse * np.outer(weights, weights)
        relative = np.linalg.solve(hessian + np.eye(len(weights)), gradient)
        decrement, before = gradient @ relative, merit(weights)
        length = min(1, 0.95 / max(1e-9, -relative.min()))
        while not merit(weights * (1 + length * relative)) >= before + 0.1 * length * decrement:
            length /= 2
            if length < 1e-6:
                return weights, True
        return weights * (1 + length * relative), decrement < 1

    def _sum(self, quadratic: Quadratic, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        return (
            quadratic.constant + weights @ (self.low * self.high),
            quadratic.slope - (weights * (self.low + self.high)) @ self.normals,
            quadratic.curvature + (self.normals.T * weights) @ self.normals,
        )

    def _minimum(self, quadratic: Quadratic, weights: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The least value of the sum less an allowance for rounding, where that is, and a Cholesky factor."""
        constant, slope, curvature = self._sum(quadratic, weights)
        if not (np.isfinite(curvature).all() and (weights >= 0).all()):
            raise LinAlgError("The weights must be finite and not negative.")
        # Cholesky's error in each entry is a small share of the diagonal entries of its row and column.
        curvature -= np.diag(_ROUNDING * abs(curvature.diagonal()))
        factor = cholesky(curvature, lower=True, check_finite=False)
        point = -cho_solve((factor, True), slope, check_finite=False) / 2
        sizes = abs(constant) + abs(point) @ (abs(quadratic.slope) + abs(slope))
        return constant + slope @ point / 2 - _ROUNDING * sizes, point, factor
