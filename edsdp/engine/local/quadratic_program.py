"""A convex quadratic program with circles, and how far a point is from solving it.

    minimise    gradient @ x + x @ H @ x / 2
    subject to  low <= x <= high        the bounds
                E x + e = 0             the equations
                A x + a >= 0            the signs
                hypot(p, q) <= 1        the circles, whose p and q are affine in x

The inequalities are gathered in one vector, in which a circle is a second-order cone (r, p, q)
whose radius r is the constant 1:

    g(x) = (x - low,  high - x,  A x + a,  every r,  every p,  every q)

Each entry of g has a slack s and a multiplier z, and each equation has a multiplier y. With G for
the Jacobian of g, the optimality (KKT) conditions are

    gradient + H x - E' y - G' z = 0,     E x + e = 0,     g(x) = s,     s @ z = 0,

with s and z in their cones: not negative, or ``r >= hypot(p, q)`` for a circle.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

Product = Callable[[np.ndarray], np.ndarray]
"""A matrix that is known only by its product with a vector."""


@dataclass(frozen=True)
class Hessian:
    """``H = matrix + roots' roots + remainder``.

    The first two terms are the *sparse part*, which is convex and gets factorised. The `remainder`,
    if there is one, is known only by its products.
    """

    matrix: sparse.csr_array
    roots: sparse.csr_array
    remainder: Product | None = None

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> Hessian:
        """The Hessian that is `matrix` alone."""
        return cls(matrix, sparse.csr_array((0, matrix.shape[1])))

    def diagonal(self) -> np.ndarray:
        """The diagonal of the sparse part."""
        return self.matrix.diagonal() + self.roots.power(2).sum(axis=0)

    def sparse_product(self, vector: np.ndarray) -> np.ndarray:
        """The sparse part times a vector."""
        product = self.matrix @ vector
        if self.roots.nnz:
            return product + (self.roots @ vector) @ self.roots
        return product

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        """All of H times a vector."""
        product = self.sparse_product(vector)
        if self.remainder:
            return product + self.remainder(vector)
        return product


class InequalityBlocks(NamedTuple):
    """Views of a vector that is laid out like g. Writing into them changes that vector."""

    bounds: np.ndarray
    """Shape (2, variables): the lower bounds, and then the upper."""
    signs: np.ndarray
    circles: np.ndarray
    """Shape (3, circles): r, p and q."""

    @property
    def lower(self) -> np.ndarray:
        """The entries of the lower bounds."""
        return self.bounds[0]

    @property
    def upper(self) -> np.ndarray:
        """The entries of the upper bounds."""
        return self.bounds[1]


class Iterate(NamedTuple):
    """A primal-dual point, or a direction from one, in the symbols of the module."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    remainder: np.ndarray
    """The Hessian's remainder times x. It is carried along, since each such product is dear."""

    def moved(self, direction: Iterate, length: float) -> Iterate:
        """``self + length * direction``."""
        pairs = zip(self, direction, strict=True)
        return Iterate(*(part + length * change for part, change in pairs))

    def towards(self, other: Iterate, share: float) -> Iterate:
        """``self + share * (other - self)``."""
        pairs = zip(self, other, strict=True)
        return Iterate(*(part + share * (end - part) for part, end in pairs))


@dataclass(frozen=True)
class Residuals:
    """How far a `point` is from the KKT conditions."""

    point: Iterate
    equations: np.ndarray
    """``E x + e``."""
    g: np.ndarray
    dual: np.ndarray
    """``gradient + H x - E' y - G' z``."""
    value: float
    """The objective at x."""
    gap: float
    """The duality gap, ``s @ z``."""
    error: float
    """An estimate of how far the value is from the least."""
    violation: float
    """The worst violation of a constraint by x."""


@dataclass(frozen=True)
class QuadraticProgram:
    """See the module.

    ``rows @ x + constant`` has the `equation_count` equations, then the `sign_count` signs, then p
    of every circle, and then q of every circle. All bounds are finite.
    """

    gradient: np.ndarray
    hessian: Hessian
    low: np.ndarray
    high: np.ndarray
    rows: sparse.csr_array
    constant: np.ndarray
    equation_count: int
    sign_count: int

    @property
    def first_circle(self) -> int:
        """The number of `rows` before those of the circles."""
        return self.equation_count + self.sign_count

    @property
    def circle_count(self) -> int:
        """The number of circles."""
        return (len(self.constant) - self.first_circle) // 2

    @property
    def scalar_count(self) -> int:
        """The number of entries of g before those of the circles: the bounds and the signs."""
        return 2 * len(self.low) + self.sign_count

    @property
    def slack_count(self) -> int:
        """The number of entries of g."""
        return self.scalar_count + 3 * self.circle_count

    def blocks(self, values: np.ndarray) -> InequalityBlocks:
        """Split a vector that is laid out like g, such as s or z."""
        first_sign = 2 * len(self.low)
        first_radius = first_sign + self.sign_count
        bounds = values[:first_sign].reshape(2, -1)
        circles = values[first_radius:].reshape(3, -1)
        return InequalityBlocks(bounds, values[first_sign:first_radius], circles)

    def constraints(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``E x + e``, and g(x)."""
        row_values = self.rows @ x + self.constant
        g = self._like_g(x - self.low, self.high - x, row_values, radius=1.0)
        return row_values[: self.equation_count], g

    def inequality_change(self, dx: np.ndarray) -> np.ndarray:
        """``G dx``, the change of g for a step dx."""
        return self._like_g(dx, -dx, self.rows @ dx, radius=0.0)

    def residuals(self, point: Iterate) -> Residuals:
        """How far `point` is from the KKT conditions.

        The error is the duality gap, plus the infeasibilities priced at their multipliers, plus
        what each variable could gain from its dual residual against its own curvature:

            s @ z + |y @ (E x + e)| + |z @ (g - s)| + sum of dual^2 / (curvature + |dual|)

        That curvature is the Hessian's diagonal, plus z / s of the variable's two bounds.
        """
        equations, g = self.constraints(point.x)
        s = self.blocks(point.s)
        z = self.blocks(point.z)

        hessian_x = self.hessian.sparse_product(point.x) + point.remainder
        value = point.x @ (self.gradient + hessian_x / 2)
        row_multipliers = np.concatenate([point.y, z.signs, z.circles[1:].ravel()])
        from_rows = self._transposed_rows @ row_multipliers
        dual = self.gradient + hessian_x - z.lower + z.upper - from_rows

        gap = point.s @ point.z
        curvature = self._hessian_diagonal + (z.bounds / s.bounds).sum(axis=0)
        error = gap + abs(point.y @ equations) + abs(point.z @ (g - point.s))
        error += (dual**2 / (curvature + abs(dual))).sum()

        r, p, q = self.blocks(g).circles
        violations = np.concatenate([abs(equations), -g[: self.scalar_count], np.hypot(p, q) - r])
        return Residuals(point, equations, g, dual, value, gap, error, violations.max(initial=0))

    def _like_g(
        self, lower: np.ndarray, upper: np.ndarray, row_values: np.ndarray, radius: float
    ) -> np.ndarray:
        """Lay out values for the two bounds, the `rows` and the circles' radius as g has them."""
        signs = row_values[self.equation_count : self.first_circle]
        radii = np.full(self.circle_count, radius)
        return np.concatenate([lower, upper, signs, radii, row_values[self.first_circle :]])

    @cached_property
    def _transposed_rows(self) -> sparse.csc_array:
        """The transpose of `rows`, which every iteration needs."""
        return self.rows.T

    @cached_property
    def _hessian_diagonal(self) -> np.ndarray:
        """The diagonal of the Hessian's sparse part, which every iteration needs."""
        return self.hessian.diagonal()
