"""The best multipliers of the S-procedure, from Shor's relaxation.

With ``y = (d, 1)``, a quadratic in d is ``y' A y``. A row of the polytope is ``(c' y)^2 <= 1``:
``(c' y)^2 - 1`` is its product in `Polytope.products` over its half-width squared. Any further
constraint is ``y' A_k y <= 0``. Shor's relaxation puts a positive semidefinite X in the place of
``y y'``. With ``e = (0, ..., 0, 1)``, it and its dual are

    minimise    Tr(A X)                 maximise    t - sum of w_i
    subject to  e' X e = 1              subject to  w >= 0, and S positive semidefinite,
                c_i' X c_i + z_i = 1
                Tr(A_k X) + z_k = 0     S = A - t e e' + sum of w_i c_i c_i' + sum of w_k A_k.
                z >= 0

Any feasible point of the dual bounds the quadratic, and its w are nu in that scale.
The programmes are small, dense and many, and those of one call differ in A alone. So they are
solved side by side, by a primal-dual interior-point method with the HKM direction (after Helmberg,
Kojima and Monteiro).
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.runtime import threaded

_MOST_ITERATIONS = 40
"""Of the interior-point method, which mostly needs under twenty."""
_WORTH_THREADS = 500
"""Beyond so many variables times objectives, two threads share the objectives."""
_LEAST_HALF_WIDTH = 1e-9
"""Of a row of the polytope, so that one of no width can still be scaled to [-1, 1]."""
_LEAST_NORM = 1e-100
"""Of a matrix, so that one of zeros can still be divided by its norm."""
_TO_BOUNDARY = 0.9
"""The share of the way to the edge of its cone that an iterate may go in one step."""

# The centring is the share of the present duality gap at which a step aims.
_FIRST_CENTRING = 0.3
_LEAST_CENTRING = 0.1
_MOST_CENTRING = 0.9


def shor_multipliers(
    objectives: Sequence[Quadratic],
    polytope: Polytope,
    others: Sequence[Quadratic],
    enough: np.ndarray | float,
    tolerance: np.ndarray | float,
    known: float = -np.inf,
) -> np.ndarray:
    """Nearly the best nu for each objective, on the `polytope` and with all `others` at most zero.

    Returns a row for each objective, with nu for the polytope's rows and then for the `others`.
    The polytope's first rows are the variables' bounds, and need a positive width.

    Work on an objective ends when its bound is `enough`. It also ends when the duality gap suggests
    that the bound is within `tolerance` of the best, or will not beat one that is `known`. A
    thread's work on all its objectives ends after `_MOST_ITERATIONS`, or if a factorisation fails.
    Any nu >= 0 is valid.
    """
    objective_count = len(objectives)
    variable_count = len(objectives[0].slope)
    half_width = polytope.width / 2
    middle = (polytope.high + polytope.low) / 2

    # Change to coordinates in which each variable's bounds are [-1, 1]. `frame` maps them to y.
    frame = np.diag(np.append(half_width[:variable_count], 1))
    frame[:-1, -1] = middle[:variable_count]
    half_width = half_width.clip(min=_LEAST_HALF_WIDTH)
    c = np.column_stack([polytope.normals, -middle]) @ frame / half_width[:, None]
    matrices = np.array([_homogeneous(quadratic) for quadratic in (*objectives, *others)])
    matrices = frame.T @ matrices @ frame

    # Take the objectives' constants out, and scale each matrix to a norm of 1.
    constants = matrices[:objective_count, -1, -1].copy()
    matrices[:objective_count, -1, -1] = 0
    norms = np.linalg.norm(matrices, axis=(1, 2)).clip(min=_LEAST_NORM)
    a, a_k = np.split(matrices / norms[:, None, None], [objective_count])
    objective_norms, other_norms = np.split(norms, [objective_count])
    scaled_enough = (enough - constants) / objective_norms
    scaled_tolerance = tolerance / objective_norms
    scaled_known = (known - constants) / objective_norms

    terms = _DualTerms(c, a_k)

    def solve(chosen: np.ndarray) -> np.ndarray:
        """w for some of the objectives."""
        return _solve_sdps(
            a[chosen], terms, scaled_enough[chosen], scaled_tolerance[chosen], scaled_known[chosen]
        )

    thread_count = 2 if variable_count * objective_count > _WORTH_THREADS else 1
    w = np.vstack(threaded(solve, np.array_split(np.arange(objective_count), thread_count)))
    return w * objective_norms[:, None] / np.append(half_width**2, other_norms)


def _homogeneous(quadratic: Quadratic) -> np.ndarray:
    """The matrix A for which the quadratic is ``y' A y``, with ``y = (d, 1)``."""
    half_slope = quadratic.slope / 2
    return np.block([[quadratic.curvature, half_slope[:, None]], [half_slope, quadratic.constant]])


class _DualTerms:
    """The matrices T_j in ``S = A + sum of x_j T_j``, where ``x = (-t, w)`` is the dual unknown.

    They are e e', each c_i c_i', and each A_k. Those of rank one are held as their vectors.

    Attributes:
        size: The length of y.
        inequality_count: The length of w.
        to_bound: The vector whose product with x is the bound, ``t - sum of w_i``.
    """

    def __init__(self, c: np.ndarray, a_k: np.ndarray) -> None:
        """`c` has a row for each c_i, and `a_k` has the A_k along its first axis."""
        self.size = c.shape[1]
        self.inequality_count = len(c) + len(a_k)
        e = np.eye(self.size)[-1]
        self._vectors = np.vstack([e, c])
        self._a_k = a_k
        self._flat_a_k = a_k.reshape(len(a_k), self.size**2)
        self._rank_one = slice(0, len(self._vectors))
        self._others = slice(len(self._vectors), None)
        self.to_bound = -np.append(np.ones(len(self._vectors)), np.zeros(len(a_k)))

    def start(self) -> np.ndarray:
        """An x at which S is positive definite, for any A of norm 1.

        With 2 on e and on the variables' bounds, those terms add up to 2 I. A and the A_k take at
        most 1.5 from that, and the other rows of the polytope only add to it.
        """
        other_count = len(self._a_k)
        on_rank_one = 0.1 / (self._vectors**2).sum(axis=1)
        on_others = np.full(other_count, 0.5 / max(1, other_count))
        x = np.append(on_rank_one, on_others)
        x[: self.size] = 2
        return x

    def combined(self, x: np.ndarray) -> np.ndarray:
        """``sum of x_j T_j``, for each row of `x`."""
        of_rank_one = (self._vectors.T * x[:, None, self._rank_one]) @ self._vectors
        of_others = x[:, self._others] @ self._flat_a_k
        return of_rank_one + of_others.reshape(-1, self.size, self.size)

    def traces(self, matrices: np.ndarray) -> np.ndarray:
        """``Tr(T_j M)`` along a last axis j, for each matrix M. It is the adjoint of `combined`."""
        with_rank_one = ((self._vectors @ matrices) * self._vectors).sum(axis=-1)
        with_others = matrices.reshape(*matrices.shape[:-2], self.size**2) @ self._flat_a_k.T
        return np.concatenate([with_rank_one, with_others], axis=-1)

    def schur_complement(self, X: np.ndarray, inverse_S: np.ndarray) -> np.ndarray:
        """For each objective, the symmetric matrix whose entry (i, j) is ``Tr(T_i X T_j S^-1)``."""
        vectors = self._vectors
        rank_one = self._rank_one
        others = self._others
        term_count = self.inequality_count + 1
        schur = np.empty((len(X), term_count, term_count))
        schur[:, rank_one, rank_one] = (vectors @ X @ vectors.T) * (vectors @ inverse_S @ vectors.T)
        schur[:, others] = self.traces(X[:, None] @ self._a_k @ inverse_S[:, None])
        schur[:, rank_one, others] = schur[:, others, rank_one].mT
        return schur


class _SdpVariables(NamedTuple):
    """An iterate, or a step from one. The first axis of each array is for the objectives."""

    x: np.ndarray
    S: np.ndarray
    X: np.ndarray
    z: np.ndarray

    @property
    def w(self) -> np.ndarray:
        """The multipliers of the inequalities."""
        return self.x[:, 1:]


def _solve_sdps(
    a: np.ndarray, terms: _DualTerms, enough: np.ndarray, tolerance: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """w for each matrix A along the first axis of `a`, by the interior-point method.

    The last three arguments are those of `shor_multipliers`, in the scale of `a`. S stays positive
    definite, so every iterate gives a bound. X starts infeasible, so the duality gap only estimates
    what is left to gain. It is therefore doubled before an objective is given up as no better than
    what is known.
    """
    # The iterates have a row for each objective that is still `active`.
    active = np.arange(len(a))
    x = np.tile(terms.start(), (len(a), 1))
    X = np.tile(np.eye(terms.size), (len(a), 1, 1))
    z = 1 / x[:, 1:]
    centring = np.full(len(a), _FIRST_CENTRING)
    last_feasible_x = x.copy()

    # A factorisation fails at the limit of precision, and the multipliers so far will then do.
    with suppress(np.linalg.LinAlgError):
        for _ in range(_MOST_ITERATIONS):
            S = a[active] + terms.combined(x)
            iterate = _SdpVariables(x, S, X, z)
            inverse_factors = np.linalg.inv(np.linalg.cholesky(np.stack([S, X])))
            last_feasible_x[active] = x

            bound = x @ terms.to_bound
            gap = (S * X).sum(axis=(1, 2)) + (iterate.w * z).sum(axis=1)
            could_beat_known = bound + 2 * gap > known[active]
            goes_on = (bound < enough[active]) & (gap > tolerance[active]) & could_beat_known
            if not goes_on.any():
                break

            target = centring * gap / (terms.inequality_count + terms.size)
            inverse_S = inverse_factors[0].mT @ inverse_factors[0]
            step = _newton_step(terms, iterate, inverse_S, target[:, None])
            dual_length, primal_length = _step_lengths(iterate, step, inverse_factors)

            active = active[goes_on]
            x = (x + dual_length[:, None] * step.x)[goes_on]
            X = (X + primal_length[:, None, None] * step.X)[goes_on]
            z = (z + primal_length[:, None] * step.z)[goes_on]
            # After a short step, the next one aims more at the central path.
            length = np.minimum(dual_length, primal_length)[goes_on]
            centring = (1 - length).clip(_LEAST_CENTRING, _MOST_CENTRING)
    return last_feasible_x[:, 1:]


def _newton_step(
    terms: _DualTerms, iterate: _SdpVariables, inverse_S: np.ndarray, target: np.ndarray
) -> _SdpVariables:
    """Newton's step towards a feasible X with ``S X = target I`` and ``w z = target``.

    `target` is a column, with a row for each objective. Linearised, those two conditions are

        dX = target S^-1 - X - X dS S^-1,      dz = (target - z dw) / w - z,

    with ``dS = sum of dx_j T_j``. Put into the primal constraints, they leave equations in dx:

        (Tr(T_i X T_j S^-1) + diag(0, z / w)) dx = target (Tr(T_i S^-1) + (0, 1 / w)) + to_bound.

    The HKM direction takes the symmetric part of dX.
    """
    X = iterate.X
    w = iterate.w
    z = iterate.z
    schur = terms.schur_complement(X, inverse_S)
    of_w = range(1, terms.inequality_count + 1)
    schur[:, of_w, of_w] += z / w
    barrier_slope = terms.traces(inverse_S) + np.pad(1 / w, [(0, 0), (1, 0)])
    right_side = target * barrier_slope + terms.to_bound

    dx = np.linalg.solve(schur, right_side[..., None])[..., 0]
    dS = terms.combined(dx)
    dX = target[..., None] * inverse_S - X - X @ dS @ inverse_S
    dz = (target - z * dx[:, 1:]) / w - z
    return _SdpVariables(dx, dS, (dX + dX.mT) / 2, dz)


def _step_lengths(
    iterate: _SdpVariables, step: _SdpVariables, inverse_factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each objective, the dual and primal step lengths, up to 1, that stay in the cones.

    With ``S = L L'``, the matrix ``S + length dS`` is positive definite while length times the
    least eigenvalue of ``L^-1 dS L^-T`` is above -1. The same goes for X, and for w and z with
    dw / w and dz / z. `inverse_factors` has L^-1 of S and of X along its first axis.
    """
    relative_steps = inverse_factors @ np.stack([step.S, step.X]) @ inverse_factors.mT
    of_matrices = np.linalg.eigvalsh(relative_steps)[..., 0]
    of_vectors = np.stack([step.w / iterate.w, step.z / iterate.z]).min(axis=2)
    fastest_fall = -np.minimum(of_matrices, of_vectors)
    dual, primal = _TO_BOUNDARY / fastest_fall.clip(min=_TO_BOUNDARY)
    return dual, primal
