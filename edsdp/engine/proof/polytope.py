"""Step 5: a lower bound on a quadratic q(d), convex or not, over a polytope ``low <= A d <= high``.

For each row a of A, the product ``(a d - low) (a d - high)`` is never positive on the polytope. So
for any multipliers nu >= 0, the minimum over all d of

    q(d) + sum over k of nu_k (a_k d - low_k) (a_k d - high_k)

is a bound. This is the S-procedure. The best nu solve Shor's relaxation, which is the work of
`edsdp.engine.search.shor`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky

NEGLIGIBLE_CURVATURE = 1e-10
"""In the objective's unit. Where nothing is at stake, as at a price of zero, all of a quadratic's
curvature is rounding. Multipliers then need an absolute amount like this to make it convex."""
_CHOLESKY_ERROR = 1e-13
"""The most that Cholesky's method is taken to err, as a share of the terms that it sums."""
_END_ROUNDING = 1e-7
"""The ends of a row that cross by no more than this may do so by rounding, and hold a point."""
_CONCAVITY_FACTOR = 1.01
"""Negative curvature is made up for with a little to spare, so that the sum is strictly convex."""


@dataclass(frozen=True)
class Quadratic:
    """``constant + slope @ d + d @ curvature @ d``, in the change d of one slot's variables."""

    constant: float
    slope: np.ndarray
    curvature: np.ndarray

    __array_ufunc__ = None  # so that NumPy leaves `number * quadratic` to `__rmul__`

    def __add__(self, other: Quadratic) -> Quadratic:
        """The sum, term by term."""
        curvature = self.curvature + other.curvature
        return Quadratic(self.constant + other.constant, self.slope + other.slope, curvature)

    def __rmul__(self, factor: float) -> Quadratic:
        """The multiple, term by term."""
        return Quadratic(factor * self.constant, factor * self.slope, factor * self.curvature)


@dataclass(frozen=True)
class Polytope:
    """The set ``low <= normals @ d <= high``, where `normals` is rows by variables.

    The first rows of `normals` are the identity, so the first ends are the variables' bounds.
    """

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
        return bool((self.width < -_END_ROUNDING).any())

    def moved(self, step: np.ndarray) -> Polytope:
        """The polytope that holds ``d + step`` for each d in this one."""
        shift = self.normals @ step
        return Polytope(self.normals, self.low + shift, self.high + shift)

    def with_normals(self, normals: np.ndarray) -> Polytope:
        """The same set with further rows. No row is left wider than the variables' bounds allow."""
        row_count, variable_count = self.normals.shape
        all_normals = np.vstack([self.normals, normals])
        # Over the bounds, each term of a row is least at one of them and greatest at the other.
        bounds = np.stack([self.low, self.high])[:, None, :variable_count]
        least, greatest = np.sort(all_normals * bounds, axis=0).sum(axis=2)
        low = least - _END_ROUNDING
        high = greatest + _END_ROUNDING
        low[:row_count] = np.maximum(low[:row_count], self.low)
        high[:row_count] = np.minimum(high[:row_count], self.high)
        return Polytope(all_normals, low, high)

    def products(self, nu: np.ndarray) -> Quadratic:
        """The sum over the rows a of ``nu (a d - low) (a d - high)``."""
        constant = nu @ (self.low * self.high)
        slope = -(nu * (self.low + self.high)) @ self.normals
        curvature = (self.normals.T * nu) @ self.normals
        return Quadratic(constant, slope, curvature)

    def bound(self, quadratic: Quadratic, nu: np.ndarray) -> float:
        """The minimum of the quadratic plus the `products`, less an allowance for rounding.

        If their sum is ``q0 + q1 @ d + d @ Q @ d``, it is least at ``d = -Q^-1 q1 / 2``, where it
        is ``q0 + q1 @ d / 2``. The bound is minus infinity if Q is not positive definite, or if
        some multiplier is negative.
        """
        total = quadratic + self.products(nu)
        if not (np.isfinite(total.curvature).all() and (nu >= 0).all()):
            return -np.inf
        # Cholesky's error in an entry is a small share of the diagonal entries of its row and its
        # column, so lowering the diagonal covers it.
        curvature = total.curvature - np.diag(_CHOLESKY_ERROR * abs(total.curvature.diagonal()))
        try:
            factor = cholesky(curvature, lower=True, check_finite=False)
        except LinAlgError:
            return -np.inf
        d = -cho_solve((factor, True), total.slope, check_finite=False) / 2
        size_of_terms = abs(total.constant) + abs(d) @ (abs(quadratic.slope) + abs(total.slope))
        least = total.constant + total.slope @ d / 2 - _CHOLESKY_ERROR * size_of_terms
        return least if np.isfinite(least) else -np.inf

    def initial_multipliers(self, quadratic: Quadratic, kkt: np.ndarray) -> np.ndarray:
        """nu that cancel the slope at a stationary point d = 0, raised until the sum is convex.

        At an end of its row, a product's slope is the row's width. So the row's KKT multiplier over
        that width cancels the quadratic's slope. `kkt` has those of the rows that follow the
        variables' bounds. Those of the bounds are the slope that is left.

        Then, with each variable measured in its width, the nu of all bounds are raised alike: by
        the most negative curvature, and by enough more to keep the minimum near the polytope.

        This is a formula and no search. The check of a region computes it too.
        """
        variable_count = len(quadratic.slope)
        kkt_of_bounds = abs(quadratic.slope - kkt @ self.normals[variable_count:])
        nu = np.append(kkt_of_bounds, kkt) / self.width

        total = quadratic + self.products(nu)
        width = self.width[:variable_count]
        steepest = abs(total.slope * width).max(initial=0)
        concavity = -np.linalg.eigvalsh(total.curvature * np.outer(width, width)).min(initial=0)
        added_curvature = steepest + _CONCAVITY_FACTOR * concavity + NEGLIGIBLE_CURVATURE / 10
        nu[:variable_count] += added_curvature / width**2
        return nu
