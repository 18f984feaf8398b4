"""The best multipliers of the S-procedure, from Shor's relaxation."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.runtime import threaded

_ITERATIONS = 40
"""Of the interior-point method, which mostly needs under twenty."""
_WORTH_THREADS = 500
"""Variables times objectives."""
_THINNEST = 1e-9
"""The least half-width of a row, so that one of no width can still be scaled to [-1, 1]."""
_TO_BOUNDARY = 0.9
"""The share of the way to the edge of its cone that an iterate may go in one step."""


def shor_multipliers(
    objectives: Sequence[Quadratic],
    polytope: Polytope,
    others: Sequence[Quadratic],
    enough: np.ndarray | float,
    tolerance: np.ndarray | float,
    known: float = -np.inf,
) -> np.ndarray:
    """For each objective, the best nu: on the `polytope`'s rows, then on `others`, which are at most zero.

    They are the dual solution of Shor's relaxation. With y = (d, 1), a quadratic is ``y' A y``, and a row of
    the polytope is ``(c' y)^2 <= 1``, which is its product in `Polytope.products` over its half-width
    squared. Multipliers w >= 0 bound the objective by ``t - sum of w_i`` if

        S = A + sum of w_i c_i c_i' + sum of w_k A_k - t e e'  is positive semidefinite,  e = (0, ..., 0, 1).

    Work on an objective ends when its bound is `enough`. It also ends when the duality gap suggests that the
    bound is within `tolerance` of the best, or will not beat one that is `known`.
    """
    count, half, middle = (
        len(objectives[0].slope),
        polytope.width / 2,
        (polytope.high + polytope.low) / 2,
    )
    # In this frame the box is [-1, 1] in every variable. Each matrix is then scaled to a norm of 1.
    frame = np.diag(np.append(half[:count], 1))
    frame[:-1, -1], half = middle[:count], half.clip(min=_THINNEST)
    matrices = frame.T @ np.array([_homogeneous(each) for each in (*objectives, *others)]) @ frame
    offsets = matrices[: len(objectives), -1, -1].copy()
    matrices[: len(objectives), -1, -1] = 0
    norms = np.linalg.norm(matrices, axis=(1, 2)).clip(min=1e-100)
    a, a_k = np.split(matrices / norms[:, None, None], [len(objectives)])
    norm, norm_k = np.split(norms, [len(objectives)])
    c = np.column_stack([polytope.normals, -middle]) @ frame / half[:, None]
    stops = np.stack([enough - offsets, tolerance + 0 * offsets, known - offsets]) / norm
    parts = np.array_split(np.arange(len(a)), 2 if count * len(a) > _WORTH_THREADS else 1)
    w = np.vstack(threaded(lambda k: _solve_sdps(a[k], c, a_k, stops[:, k]), parts))
    return w * norm[:, None] / np.append(half**2, norm_k)


def _homogeneous(quadratic: Quadratic) -> np.ndarray:
    """The matrix A for which the quadratic is ``y' A y``, with y = (d, 1)."""
    half = quadratic.slope / 2
    return np.block([[quadratic.curvature, half[:, None]], [half, quadratic.constant]])


def _solve_sdps(a: np.ndarray, c: np.ndarray, a_k: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """w for each matrix in `a`, by a primal-dual interior-point method with the HKM direction.

    The symbols are those of `shor_multipliers`. The rows of `stops` are its enough, tolerance and known, in
    the scale of `a`. Every array has a first axis for the objectives still at work. The dual unknown x holds
    -t and then w, and keeps S definite, so any iterate gives a bound. The primal X is the relaxed ``y y'``,
    with the slack z in each constraint. Each step aims at ``S X = target I`` and ``w z = target``. X starts
    infeasible, so `gap` only estimates what is left to gain, and is doubled before an objective is given up.
    """
    size = a.shape[1]
    vectors, flat = (
        np.vstack([np.eye(size)[-1], c]),
        a_k.reshape(len(a_k), size**2),
    )  # e, then the c_i
    first, count = len(vectors), len(c) + len(a_k)
    to_bound = -np.append(np.ones(first), np.zeros(len(a_k)))

    def combined(x: np.ndarray) -> np.ndarray:
        """S less A."""
        return (vectors.T * x[:, None, :first]) @ vectors + (x[:, first:] @ flat).reshape(
            -1, size, size
        )

    def traces(matrices: np.ndarray) -> np.ndarray:
        """The inner products of matrices with each term of S. This is the adjoint of `combined`."""
        on_others = matrices.reshape(*matrices.shape[:-2], size**2) @ flat.T
        return np.concatenate([((vectors @ matrices) * vectors).sum(axis=-1), on_others], axis=-1)

    # With 2 on e and on the box's rows, S starts as 2 I. A and the A_k take at most 1.5 from that.
    start = np.append(0.1 / (vectors**2).sum(axis=1), np.full(len(a_k), 0.5 / max(1, len(a_k))))
    start[:size] = 2
    x, X = np.tile(start, (len(a), 1)), np.tile(np.eye(size), (len(a), 1, 1))
    z, found, live, centring = 1 / x[:, 1:], x.copy(), np.arange(len(a)), np.full(len(a), 0.3)
    with suppress(
        np.linalg.LinAlgError
    ):  # at the limit of precision: the multipliers so far will do
        for _ in range(_ITERATIONS):
            S, w = a[live] + combined(x), x[:, 1:]
            whiten = np.linalg.inv(np.linalg.cholesky(np.stack([S, X])))
            inverse, gap = whiten[0].mT @ whiten[0], (S * X).sum(axis=(1, 2)) + (w * z).sum(axis=1)
            found[live], bound, (enough, tolerance, known) = x, x @ to_bound, stops[:, live]
            if not (
                going := (bound < enough) & (gap > tolerance) & (bound + 2 * gap > known)
            ).any():
                break
            # Newton's equations, reduced to dx. Entry (i, j) is Tr(T_i X T_j S^-1) for terms T of S.
            schur, target = (
                np.empty((*x.shape, count + 1)),
                (centring * gap / (count + size))[:, None],
            )
            schur[:, :first, :first] = (vectors @ X @ vectors.T) * (vectors @ inverse @ vectors.T)
            schur[:, first:] = traces(X[:, None] @ a_k @ inverse[:, None])
            schur[:, :first, first:] = schur[:, first:, :first].mT
            schur[:, range(1, count + 1), range(1, count + 1)] += z / w
            right = target * (traces(inverse) + np.pad(1 / w, [(0, 0), (1, 0)])) + to_bound
            dx = np.linalg.solve(schur, right[..., None])[..., 0]
            dS, dz = combined(dx), (target - z * dx[:, 1:]) / w - z
            dX = target[..., None] * inverse - X - X @ dS @ inverse
            dX = (dX + dX.mT) / 2
            # The longest dual and primal steps that stay inside the cones. After short ones, centre more.
            on_cones = np.linalg.eigvalsh(whiten @ np.stack([dS, dX]) @ whiten.mT)[..., 0]
            fastest = np.minimum(on_cones, np.stack([dx[:, 1:] / w, dz / z]).min(axis=2))
            dual, primal = _TO_BOUNDARY / (-fastest[..., None]).clip(min=_TO_BOUNDARY)
            centring = (1 - np.minimum(dual, primal)[:, 0]).clip(0.1, 0.9)
            moved = x + dual * dx, X + primal[..., None] * dX, z + primal * dz, centring, live
            x, X, z, centring, live = (part[going] for part in moved)
    return found[:, 1:]
