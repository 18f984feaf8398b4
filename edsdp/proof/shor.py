"""Shor's relaxation of a small quadratic program, for many objectives at once.

With y = (d, 1), a quadratic is ``y' A y`` and a slab is ``(c' y)^2 <= 1``. Under slabs c_i and constraints
``y' A_k y <= 0``, any weights w that are not negative bound the objective ``y' A y`` by ``t - sum of w_i`` if

    S = A + sum of w_i c_i c_i' + sum of w_k A_k - t e e'   is positive semidefinite,   e = (0, ..., 0, 1).

An interior-point method seeks the best bound. Its weights need not be exact, since `Slabs` computes it anew.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from edsdp.network.threads import threaded
from edsdp.proof.envelope import Quadratic
from edsdp.proof.slabs import Slabs

_ITERATIONS = 40
_WORTH_THREADS = 500
"""Variables times objectives."""
_THINNEST = 1e-9
"""The least half-width of a slab, so that one of no width can still be scaled to [-1, 1]."""
_TO_BOUNDARY = 0.9
"""The share of the way to the edge of its cone that an iterate may go in one step."""


def best_weights(
    objectives: Sequence[Quadratic],
    slabs: Slabs,
    others: Sequence[Quadratic],
    enough: np.ndarray,
    tolerance: np.ndarray,
) -> np.ndarray:
    """For each objective, the weights on the `slabs` and then on the `others`, which are at most zero.

    Work on an objective ends when its bound is `enough`, or within its `tolerance` of the best.
    """
    count, half, middle = len(objectives[0].slope), (slabs.high - slabs.low) / 2, (slabs.high + slabs.low) / 2
    # In this frame the box is [-1, 1] in every variable. Each matrix is then scaled to a norm of 1.
    frame = np.diag(np.append(half[:count], 1))
    frame[:-1, -1], half = middle[:count], half.clip(min=_THINNEST)
    matrices = frame.T @ np.array([_matrix(each) for each in (*objectives, *others)]) @ frame
    offsets = matrices[: len(objectives), -1, -1].copy()
    matrices[: len(objectives), -1, -1] = 0
    norms = np.linalg.norm(matrices, axis=(1, 2)).clip(min=1e-100)
    goals, limits = np.split(matrices / norms[:, None, None], [len(objectives)])
    of_goals, of_limits = np.split(norms, [len(objectives)])
    edges = np.column_stack([slabs.normals, -middle]) @ frame / half[:, None]
    enough, tolerance = (enough - offsets) / of_goals, tolerance / of_goals
    parts = np.array_split(np.arange(len(goals)), 2 if count * len(goals) > _WORTH_THREADS else 1)
    weights = np.vstack(threaded(lambda k: _ascend(goals[k], edges, limits, enough[k], tolerance[k]), parts))
    return weights * of_goals[:, None] / np.append(half**2, of_limits)


def _matrix(quadratic: Quadratic) -> np.ndarray:
    half = quadratic.slope / 2
    return np.block([[quadratic.curvature, half[:, None]], [half, quadratic.constant]])


def _ascend(
    goals: np.ndarray, edges: np.ndarray, limits: np.ndarray, enough: np.ndarray, tolerance: np.ndarray
) -> np.ndarray:
    """The weights for each A in `goals`, by a primal-dual method with the HKM direction.

    `edges` are the c_i, with the box's first, and `limits` the A_k. A row of x holds -t and then the weights,
    and keeps S definite throughout. X is the relaxed ``y y'``, and z is the slack of each constraint at X.
    """
    size = goals.shape[1]
    vectors, flat = np.vstack([np.eye(size)[-1], edges]), limits.reshape(len(limits), size**2)
    first, count = len(vectors), len(edges) + len(limits)
    gain = -np.append(np.ones(first), np.zeros(len(limits)))

    def combined(x: np.ndarray) -> np.ndarray:
        return (vectors.T * x[:, None, :first]) @ vectors + (x[:, first:] @ flat).reshape(-1, size, size)

    def traces(matrices: np.ndarray) -> np.ndarray:
        """The inner products of matrices with each term of S."""
        on_limits = matrices.reshape(*matrices.shape[:-2], size**2) @ flat.T
        return np.concatenate([((vectors @ matrices) * vectors).sum(axis=-1), on_limits], axis=-1)

    start = np.append(0.1 / (vectors**2).sum(axis=1), np.full(len(limits), 0.5 / max(1, len(limits))))
    start[:size] = 2
    x, X = np.tile(start, (len(goals), 1)), np.tile(np.eye(size), (len(goals), 1, 1))
    z, found, live, centring = 1 / x[:, 1:], x.copy(), np.arange(len(goals)), np.full(len(goals), 0.3)
    with suppress(np.linalg.LinAlgError):  # at the limit of precision: the weights so far will do
        for _ in range(_ITERATIONS):
            S, w = goals[live] + combined(x), x[:, 1:]
            whiten = np.linalg.inv(np.linalg.cholesky(np.stack([S, X])))
            inverse, gap = whiten[0].mT @ whiten[0], (S * X).sum(axis=(1, 2)) + (w * z).sum(axis=1)
            found[live] = x
            if not (going := (x @ gain < enough[live]) & (gap > tolerance[live])).any():
                break
            schur, target = np.empty((*x.shape, count + 1)), (centring * gap / (count + size))[:, None]
            schur[:, :first, :first] = (vectors @ X @ vectors.T) * (vectors @ inverse @ vectors.T)
            schur[:, first:] = traces(X[:, None] @ limits @ inverse[:, None])
            schur[:, :first, first:] = schur[:, first:, :first].mT
            schur[:, range(1, count + 1), range(1, count + 1)] += z / w
            right = target * (traces(inverse) + np.pad(1 / w, [(0, 0), (1, 0)])) + gain
            dx = np.linalg.solve(schur, right[..., None])[..., 0]
            dS, dz = combined(dx), (target - z * dx[:, 1:]) / w - z
            dX = target[..., None] * inverse - X - X @ dS @ inverse
            dX = (dX + dX.mT) / 2
            on_cones = np.linalg.eigvalsh(whiten @ np.stack([dS, dX]) @ whiten.mT)[..., 0]
            fastest = np.minimum(on_cones, np.stack([dx[:, 1:] / w, dz / z]).min(axis=2))
            dual, primal = _TO_BOUNDARY / (-fastest[..., None]).clip(min=_TO_BOUNDARY)
            centring = (1 - np.minimum(dual, primal)[:, 0]).clip(0.1, 0.9)
            moved = x + dual * dx, X + primal[..., None] * dX, z + primal * dz, centring, live
            x, X, z, centring, live = (part[going] for part in moved)
    return found[:, 1:]
