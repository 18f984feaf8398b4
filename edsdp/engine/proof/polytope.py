"""Step 5: a lower bound on a quadratic q(d), convex or not, over the polytope ``low <= A d <= high``.

For each row a of A, the product ``(a d - low) (a d - high)`` is never positive on the polytope. So for any
multipliers nu >= 0, the minimum over all d of

    q(d) + sum over k of nu_k (a_k d - low_k) (a_k d - high_k)

is a bound. This is the S-procedure. The best nu solve Shor's relaxation, which `search` does.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky

_ROUNDING = 1e-13
"""The most that Cholesky's method is taken to err, as a share of the terms that it sums."""
_PORTABLE, _FLAT = 1e-9, 1e-10
"""The curvature that saved multipliers add, for another machine's rounding: a share of the quadratic's own
size, and a least amount. Where nothing is at stake, as at a price of zero, all the curvature is rounding."""
_TOUCHING = 1e-7
"""Ends that cross by no more than this may do so by rounding, and still hold a point."""


@dataclass(frozen=True)
class Quadratic:
    """``constant + slope @ d + d @ curvature @ d``, where d is the change of one slot's variables."""

    constant: float
    slope: np.ndarray
    curvature: np.ndarray

    __array_ufunc__ = None  # so that `number * quadratic` comes here

    def __add__(self, other: Quadratic) -> Quadratic:
        """The sum, term by term."""
        curvature = self.curvature + other.curvature
        return Quadratic(self.constant + other.constant, self.slope + other.slope, curvature)

    def __rmul__(self, factor: float) -> Quadratic:
        """The multiple, term by term."""
        return Quadratic(factor * self.constant, factor * self.slope, factor * self.curvature)


@dataclass(frozen=True)
class Polytope:
    """``low <= normals @ d <= high``. The first rows of `normals` are the identity: the variables' bounds."""

    normals: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def width(self) -> np.ndarray:
        """The distance between the two ends of each row."""
        return self.high - self.low

    @property
    def is_empty(self) -> bool:
        """Whether the ends of some row have crossed."""
        return bool((self.width < -_TOUCHING).any())

    def moved(self, step: np.ndarray) -> Polytope:
        """The polytope that holds ``d + step`` for each d in this one."""
        return Polytope(
            self.normals, self.low + self.normals @ step, self.high + self.normals @ step
        )

    def with_normals(self, normals: np.ndarray) -> Polytope:
        """The same set with further rows, and each row no wider than the variables' bounds make it."""
        normals, count = np.vstack([self.normals, normals]), self.normals.shape[1]
        ends = np.sort(normals * np.stack([self.low, self.high])[:, None, :count], axis=0).sum(
            axis=2
        )
        known, ends = len(self.low), ends + _TOUCHING * np.array([[-1], [1]])
        ends[:, :known] = (
            np.maximum(ends[0, :known], self.low),
            np.minimum(ends[1, :known], self.high),
        )
        return Polytope(normals, *ends)

    def products(self, nu: np.ndarray) -> Quadratic:
        """The sum over the rows of ``nu (a d - low) (a d - high)``."""
        slope = -(nu * (self.low + self.high)) @ self.normals
        return Quadratic(nu @ (self.low * self.high), slope, (self.normals.T * nu) @ self.normals)

    def bound(self, quadratic: Quadratic, nu: np.ndarray) -> float:
        """The minimum of the quadratic plus the `products`, less an allowance for rounding.

        It is minus infinity if their sum is not strictly convex, or if some multiplier is negative.
        """
        total = quadratic + self.products(nu)
        if not (np.isfinite(total.curvature).all() and (nu >= 0).all()):
            return -np.inf
        # Cholesky's error in each entry is a small share of the diagonal entries of its row and column.
        curvature = total.curvature - np.diag(_ROUNDING * abs(total.curvature.diagonal()))
        try:
            factor = cholesky(curvature, lower=True, check_finite=False)
        except LinAlgError:
            return -np.inf
        d = -cho_solve((factor, True), total.slope, check_finite=False) / 2
        sizes = abs(total.constant) + abs(d) @ (abs(quadratic.slope) + abs(total.slope))
        least = total.constant + total.slope @ d / 2 - _ROUNDING * sizes
        return least if np.isfinite(least) else -np.inf

    def initial_multipliers(self, quadratic: Quadratic, kkt: np.ndarray) -> np.ndarray:
        """nu that cancel the slope at a stationary point d = 0, raised evenly until the sum is convex.

        At an end that is reached, a product's slope is its row's width. So the KKT multiplier over that width
        cancels the quadratic's slope. `kkt` are given for the rows that follow the variables' bounds, and
        those of the bounds are the slope that is left. Then, with each variable measured in its width, every
        bound gains the most negative curvature, and enough more to keep the minimum near the polytope.
        """
        count = len(quadratic.slope)
        width = self.width[:count]
        nu = np.append(abs(quadratic.slope - kkt @ self.normals[count:]), kkt) / self.width
        total = quadratic + self.products(nu)
        concavity = -np.linalg.eigvalsh(total.curvature * np.outer(width, width)).min(initial=0)
        nu[:count] += (
            abs(total.slope * width).max(initial=0) + 1.01 * concavity + _FLAT / 10
        ) / width**2
        return nu

    def portable(self, quadratic: Quadratic, nu: np.ndarray) -> np.ndarray:
        """`nu`, raised to still hold when another machine computes the quadratic a little differently."""
        width = self.width[: len(quadratic.slope)]
        sizes = abs(quadratic.slope) / width + abs(quadratic.curvature) @ width / width
        return nu + np.pad(
            _PORTABLE * sizes + _FLAT / np.maximum(width, 1) ** 2, (0, len(nu) - len(width))
        )
