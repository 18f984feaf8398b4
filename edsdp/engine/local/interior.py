"""A primal-dual interior-point method for convex quadratic programs with circles.

    minimise    gradient @ x + x @ H @ x / 2
    subject to  low <= x <= high,   E x + e = 0,   A x + a >= 0,   hypot(p, q) <= 1

p and q are affine in x. Each inequality g(x) >= 0 has a slack s and a multiplier z, and Mehrotra's predictor
and corrector drive every product s z to zero (Nocedal and Wright, Numerical Optimization, section 16.6).
Only an approximation of H is factorised. Conjugate gradients make up the difference. A circle is a
second-order cone, with the formulas of Vandenberghe, The CVXOPT linear and quadratic cone program solvers
(2010), sections 4 and 5.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import qdldl
from scipy import sparse

Product = Callable[[np.ndarray], np.ndarray]

_REGULARISATIONS = (1e-9, 1e-7, 1e-5)
"""Each in turn, until rounding defeats it, makes the KKT matrix quasi-definite, so that it factorises in any
order. Refinement takes it out again."""
_REFINEMENTS = 3
_JAMMED = 1e-2
"""A shorter step suggests that rounding has spoilt the factors."""
_CONJUGATE_GRADIENTS = 12
_CORRECTED, _SHORT = (1e-3, 1e-5), 0.25
"""They stop when what is left is the first share of the error. What they leave can block the next step, so
after a short step they go on to the second."""
_TO_BOUNDARY = 0.99
"""The share of the way to zero that a slack or a multiplier may go in one step."""
_J = np.array([[1.0], [-1.0], [-1.0]])
"""J = diag(1, -1, -1), for arrays with the rows r, p and q and a column for each circle."""


@dataclass(frozen=True)
class Hessian:
    """``matrix + roots' roots``, which is sparse and convex, plus any `remainder`, known by its products."""

    matrix: sparse.csr_array
    roots: sparse.csr_array
    remainder: Product | None = None

    def diagonal(self) -> np.ndarray:
        """The diagonal of the sparse part."""
        return self.matrix.diagonal() + self.roots.power(2).sum(axis=0)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        """The whole Hessian times a vector."""
        return self.sparse_product(vector) + (self.remainder(vector) if self.remainder else 0)

    def sparse_product(self, vector: np.ndarray) -> np.ndarray:
        """The same without the remainder."""
        product = self.matrix @ vector
        return product + (self.roots @ vector) @ self.roots if self.roots.nnz else product


@dataclass(frozen=True)
class Program:
    """See the module. ``rows @ x + constant`` is the `zeros` equations, the `signs`, each p, then each q."""

    gradient: np.ndarray
    hessian: Hessian
    low: np.ndarray
    high: np.ndarray
    rows: sparse.csr_array
    constant: np.ndarray
    zeros: int
    signs: int

    @property
    def circles(self) -> int:
        """The number of circles."""
        return (len(self.constant) - self.zeros - self.signs) // 2

    def constraints(self, x: np.ndarray, offset: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """The values of the equations and of g(x). With an `offset` of 0, their changes for a step x."""
        rows, both = self.rows @ x + offset * self.constant, self.zeros + self.signs
        bounds = [x - offset * self.low, offset * self.high - x]
        g = np.concatenate(
            [*bounds, rows[self.zeros : both], np.full(self.circles, offset), rows[both:]]
        )
        return rows[: self.zeros], g

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of a value for each entry of g: rows for the two bounds, the signs, and rows r, p and q."""
        first, last = 2 * len(self.low), 2 * len(self.low) + self.signs
        return values[:first].reshape(2, -1), values[first:last], values[last:].reshape(3, -1)


class Iterate(NamedTuple):
    """A point or a direction. `y` are the multipliers of the equations, and `remainder` is the Hessian's."""

    x: np.ndarray
    y: np.ndarray
    s: np.ndarray
    z: np.ndarray
    remainder: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """How far a `point` is from the KKT conditions.

    `violation` is that of the constraints. `error` estimates how far the `value` is from the least: the
    duality `gap`, plus what each variable could gain from the `dual` residual against its own curvature.
    """

    point: Iterate
    equations: np.ndarray
    g: np.ndarray
    dual: np.ndarray
    value: float
    gap: float
    error: float
    violation: float


def iterates(program: Program, point: Iterate, negligible: float = 0) -> Iterator[Residuals]:
    """The residuals at `point`, and after each step from it. The caller says when it has had enough.

    A step is *sound* if it does not blow up the infeasibilities. One that is not, or is very short, is tried
    again with more regularisation. Once the error is `negligible`, x hardly moves, and the Hessian's
    remainder times x is held as it is.
    """
    newton, remainder = _Newton(program), program.hessian.remainder
    here, length = (
        newton.residuals(point._replace(remainder=remainder(point.x)) if remainder else point),
        1.0,
    )
    while True:
        yield here
        remainder, tries = remainder if here.error > negligible else None, []
        tolerance = here.error * _CORRECTED[bool(length < _SHORT)]
        for regularisation in _REGULARISATIONS:
            if newton.factorise(here.point, regularisation):
                length, point = _mehrotra_step(program, newton, here, remainder, tolerance)
                after = newton.residuals(point)
                if np.isfinite(after.error):
                    sound = after.error - after.gap < 10 * here.error
                    tries.append((sound, length, after))
                    if sound and length > _JAMMED:
                        break
        if not tries:
            return
        _, length, here = max(tries, key=lambda tried: tried[:2])


def _mehrotra_step(
    program: Program, newton: _Newton, here: Residuals, remainder: Product | None, tolerance: float
) -> tuple[float, Iterate]:
    """Aim at s z = 0, see how far that gets, and aim again at a target on the central path."""
    point = here.point
    predictor = newton.direction(here, np.zeros(len(point.s)), refinements=0)
    length = _longest_step(program, point, predictor)
    shrinkage = (point.s + length * predictor.s) @ (point.z + length * predictor.z) / here.gap
    target = min(shrinkage, 1) ** 3 * here.gap / (len(point.s) - 2 * program.circles)
    aim = (target - length * predictor.s * predictor.z) / point.z
    if program.circles:
        program.parts(aim)[2][:] = newton.scaling.aim(target, program.parts(predictor.z)[2], length)
    corrector = newton.direction(here, aim, _REFINEMENTS, remainder, tolerance)
    length = _longest_step(program, point, corrector)
    return length, Iterate(
        *(part + length * change for part, change in zip(point, corrector, strict=True))
    )


def _longest_step(program: Program, point: Iterate, direction: Iterate) -> float:
    """The longest step, up to 1, that keeps the slacks and the multipliers inside their cones."""
    fastest, scalars = _TO_BOUNDARY, len(point.s) - 3 * program.circles
    for v, dv in ((point.s, direction.s), (point.z, direction.z)):
        fastest = max(fastest, -(dv[:scalars] / v[:scalars]).min())
        if program.circles:
            fastest = max(fastest, fastest_exit(program.parts(v)[2], program.parts(dv)[2]))
    return _TO_BOUNDARY / fastest


class _Newton:
    """Newton's equations, with the slacks and the multipliers of the bounds eliminated:

        [ matrix + barrier   B' ] [  dx ]        B = the program's rows, then the Hessian's roots
        [ B                 -D  ] [ -dz ]        barrier = z / s of each variable's two bounds

    D is 0 for an equation, s / z for a sign, 1 for a root, and a 2 by 2 block for a circle. Only these change
    from step to step, so the order and the pattern of the factors are found once.
    """

    def __init__(self, program: Program) -> None:
        """Lay out the upper triangle, and note where the entries that change are stored."""
        self._program, n = program, len(program.low)
        border = sparse.vstack([program.rows, program.hessian.roots], format="coo")
        inner, size = sparse.triu(program.hessian.matrix, 1), n + border.shape[0]
        q = n + len(program.constant) - program.circles + np.arange(program.circles)
        rows = np.concatenate([inner.row, border.col, q - program.circles, np.arange(size)])
        columns = np.concatenate([inner.col, n + border.row, q, np.arange(size)])
        values = np.concatenate([inner.data, border.data, np.ones(len(q) + size)])
        self._upper = sparse.csc_array((values, (rows, columns)), shape=(size, size))
        self._lower, self._transposed = (
            self._upper.T,
            program.rows.T,
        )  # a transpose shares its entries
        self._on_diagonal = self._upper.indptr[1:] - 1
        self._in_circles = self._on_diagonal[q] - 1
        self._signs = np.where(np.arange(size) < n, 1.0, -1.0)
        self._matrix_diagonal, self._curvature = (
            program.hessian.matrix.diagonal(),
            program.hessian.diagonal(),
        )
        self._factors: qdldl.Solver | None = None

    def residuals(self, point: Iterate) -> Residuals:
        """How far `point` is from the KKT conditions."""
        program = self._program
        (equations, g), (bounds, signs, circles) = (
            program.constraints(point.x),
            program.parts(point.z),
        )
        product = program.hessian.sparse_product(point.x) + point.remainder
        on_rows = self._transposed @ np.concatenate([point.y, signs, circles[1:].ravel()])
        dual = program.gradient + product - bounds[0] + bounds[1] - on_rows
        curvature = self._curvature + (bounds / program.parts(point.s)[0]).sum(axis=0)
        gap, (r, p, q) = point.s @ point.z, program.parts(g)[2]
        outside = np.concatenate([abs(equations), -g[: len(g) - 3 * len(r)], np.hypot(p, q) - r])
        error = gap + abs(point.y @ equations) + abs(point.z @ (g - point.s))
        error += (dual**2 / (curvature + abs(dual))).sum()
        value = point.x @ (program.gradient + product / 2)
        return Residuals(point, equations, g, dual, value, gap, error, outside.max(initial=0))

    def factorise(self, point: Iterate, regularisation: float) -> bool:
        """Update the diagonal for `point`, and factorise. False if a pivot is zero."""
        program = self._program
        (s_bounds, s_signs, s_circles), (bounds, signs, circles) = map(
            program.parts, (point.s, point.z)
        )
        self._barrier, self.scaling = bounds / s_bounds, Scaling(s_circles, circles)
        self._ratio = s_signs / signs
        diagonal = [
            self._matrix_diagonal + self._barrier.sum(axis=0),
            np.zeros(program.zeros),
            -self._ratio,
            -self.scaling.diagonal.ravel(),
            np.full(program.hessian.roots.shape[0], -1.0),
        ]
        self._diagonal = np.concatenate(diagonal)
        self._upper.data[self._on_diagonal] = self._diagonal + regularisation * self._signs
        self._upper.data[self._in_circles] = -self.scaling.across
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except RuntimeError:
            return False
        self._upper.data[self._on_diagonal] = 0
        return True

    def direction(
        self,
        here: Residuals,
        aim: np.ndarray,
        refinements: int,
        remainder: Product | None = None,
        tolerance: float = 0,
    ) -> Iterate:
        """The step that would meet the constraints, with ``s + ds + dz s / z`` equal to `aim`."""
        program, n = self._program, len(here.dual)
        bounds, signs, circles = program.parts(aim - here.g)
        pull = self._barrier * bounds
        right = [
            pull[0] - pull[1] - here.dual,
            -here.equations,
            signs,
            self.scaling.reduced(circles).ravel(),
        ]
        right.append(np.zeros(program.hessian.roots.shape[0]))
        solution, product = self._solve(np.concatenate(right), refinements), np.zeros(n)
        if remainder:
            solution, product = self._with_remainder(solution, remainder, tolerance)
        dx, on_rows = solution[:n], -solution[n : n + len(program.constant)]
        dg, both = program.constraints(dx, offset=0)[1], program.zeros + program.signs
        dz = [
            (pull - self._barrier * program.parts(dg)[0]).ravel(),
            on_rows[program.zeros : both],
            self.scaling.completed(circles, on_rows[both:].reshape(2, -1)).ravel(),
        ]
        ds = here.g + dg - here.point.s
        # From its own product, a slack near zero keeps the digits that the regularisation would take.
        program.parts(ds)[1][:] = program.parts(aim - here.point.s)[1] - self._ratio * dz[1]
        return Iterate(dx, on_rows[: program.zeros], ds, np.concatenate(dz), product)

    def _solve(self, right: np.ndarray, refinements: int) -> np.ndarray:
        """Solve with the factors, then refine for as long as that makes the residual much smaller."""
        assert self._factors is not None
        solution, last = self._factors.solve(right), np.inf
        for _ in range(refinements):
            residual = (
                right - self._upper @ solution - self._lower @ solution - self._diagonal * solution
            )
            size = abs(residual).max()
            if not 1e-14 < size < last / 5:
                break
            solution, last = solution + self._factors.solve(residual), size
        return solution

    def _with_remainder(
        self, solution: np.ndarray, remainder: Product, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct `solution` for the Hessian's remainder R, and return it with R dx.

        This is the conjugate gradient method with a constraint preconditioner K, the factorised matrix.
        K times the search direction follows by recurrence, so each round takes one solve and one product.
        """
        n = len(self._program.low)
        product = remainder(solution[:n])
        residual, search, image, last = -product, np.zeros(len(solution)), np.zeros(n), np.inf
        for _ in range(_CONJUGATE_GRADIENTS):
            preconditioned = self._solve(np.pad(residual, (0, len(solution) - n)), 0)
            energy = residual @ preconditioned[:n]
            if energy <= tolerance:
                break
            search, image = (
                preconditioned + energy / last * search,
                residual + energy / last * image,
            )
            extra = remainder(search[:n])
            curvature = search[:n] @ (image + extra)
            if curvature <= 0:
                break
            length, last = energy / curvature, energy
            solution, product = solution + length * search, product + length * extra
            residual = residual - length * (image + extra)
        return solution, product


class Scaling:
    """The Nesterov-Todd scaling W of slacks s and multipliers z: ``W^2 = eta^2 (2 w w' - J)`` maps z to s.

    Newton's equation for a circle is ``dg + W^2 dz = k``. The radius is constant, so its row is eliminated,
    which leaves ``d(p, q) + D dz[1:] = reduced(k)``. D has the `diagonal` and the entry `across`.
    """

    def __init__(self, s: np.ndarray, z: np.ndarray) -> None:
        """Each array has the rows r, p and q, and a column for each circle."""
        s_norm, z_norm = np.sqrt(_determinant(s)), np.sqrt(_determinant(z))
        cosine = (s * z).sum(axis=0) / (s_norm * z_norm)
        w = self._w = (s / s_norm + _J * z / z_norm) / np.sqrt(2 + 2 * cosine)
        self._eta, self._inverse = np.sqrt(s_norm / z_norm), _J * z / z_norm**2
        self._scaled, self._scaled_determinant = self._times(z), s_norm * z_norm
        self._pivot = 2 * w[0] ** 2 - 1
        size = self._eta**2 / self._pivot
        self.diagonal, self.across = size * (1 + 2 * w[:0:-1] ** 2), -2 * size * w[1] * w[2]

    def aim(self, target: float, dz: np.ndarray, share: float) -> np.ndarray:
        """``target / z``, less a `share` of Mehrotra's term ``ds dz / z`` for the predictor's `dz`."""
        v, scaled_dz = self._scaled, self._times(dz)
        scaled_ds = -v - scaled_dz
        product = scaled_ds[0] * scaled_dz + scaled_dz[0] * scaled_ds
        product[0] = (scaled_ds * scaled_dz).sum(axis=0)
        first = (_J * v * product).sum(axis=0) / self._scaled_determinant
        quotient = np.vstack([first, (product[1:] - first * v[1:]) / v[0]])
        return target * self._inverse - share * self._times(quotient)

    def reduced(self, k: np.ndarray) -> np.ndarray:
        """The right side k of Newton's equation, once the radius's row is eliminated."""
        return k[1:] - 2 * self._w[0] * self._w[1:] * k[0] / self._pivot

    def completed(self, k: np.ndarray, dz: np.ndarray) -> np.ndarray:
        """All of dz, from its rows p and q."""
        w = self._w
        return np.vstack(
            [(k[0] / self._eta**2 - 2 * w[0] * (w[1:] * dz).sum(axis=0)) / self._pivot, dz]
        )

    def _times(self, v: np.ndarray) -> np.ndarray:
        """W v."""
        w = self._w
        along = (w * v).sum(axis=0)
        return self._eta * np.vstack([along, v[1:] + (v[0] + along) / (1 + w[0]) * w[1:]])


def fastest_exit(v: np.ndarray, dv: np.ndarray) -> float:
    """One over the step along `dv` at which the first column of `v` leaves its cone. Zero if none does."""
    a, b, c = _determinant(v), (_J * v * dv).sum(axis=0), _determinant(dv)
    return float(((np.sqrt(np.maximum(b**2 - a * c, 0)) - b) / a).max(initial=0))


def _determinant(v: np.ndarray) -> np.ndarray:
    """``v' J v = r^2 - p^2 - q^2``, as a product that keeps its digits near the cone's edge."""
    length = np.sqrt(v[1] ** 2 + v[2] ** 2)
    return (v[0] - length) * (v[0] + length)
