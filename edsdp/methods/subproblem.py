"""The convex quadratic program behind each step of the local solve."""

from __future__ import annotations

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

from edsdp.problem.problem import Problem

_ON_BOUND = 1e-9
_HARDLY = 1e-8
"""The weight of a variable that supplies no power, where one that does has 1."""
_DENSE_ENTRIES = 20_000
"""Of the Hessian. Beyond so many, its blocks are large enough for a supernodal factorisation to pay."""


class SubproblemError(RuntimeError):
    """Clarabel did not solve a step. `multipliers` prove that the devices conflict, if that is why."""

    def __init__(self, status: str, multipliers: np.ndarray | None) -> None:
        super().__init__(f"Clarabel ended a step of the local solve with the status {status}.")
        self.multipliers = multipliers


@dataclass(frozen=True)
class SoftRows:
    """``values + jacobian @ step <= 0``. Each of the `groups` pays `penalty` times its worst violation."""

    values: np.ndarray
    jacobian: sparse.csr_array
    groups: np.ndarray
    penalty: np.ndarray


@dataclass(frozen=True)
class Step:
    variables: np.ndarray
    limit_multipliers: np.ndarray
    device_multipliers: np.ndarray


def best_step(
    problem: Problem,
    start: np.ndarray,
    hessian: sparse.sparray,
    gradient: np.ndarray,
    soft: SoftRows | None = None,
    radius: float = np.inf,
) -> Step:
    """Minimise a quadratic in the step from `start`, within the device constraints and a box of `radius`."""
    count, devices = len(start), problem.devices
    soft = soft or SoftRows(np.empty(0), sparse.csr_array((0, count)), np.empty(0, int), np.empty(0))
    groups, member = np.unique(soft.groups, return_inverse=True)
    rows, slacks = len(member), len(groups)
    if count + slacks == 0:
        return Step(start, np.empty(0), np.zeros(len(devices.rows)))
    # A row that is met and that nothing moves says nothing, but would leave its multiplier free.
    flat = (abs(soft.jacobian).sum(axis=1) < 1e-10) & (soft.values < 1e-10)
    low, high = np.maximum(problem.low - start, -radius), np.minimum(problem.high - start, radius)
    slack = sparse.csr_array((-np.ones(rows), (np.arange(rows), member)), shape=(rows, slacks))
    one = sparse.eye_array(count, format="csr")
    matrix = sparse.block_array(
        [
            [-devices.rows.linear, None],
            [soft.jacobian, slack],
            [one, None],
            [-one, None],
            [None, -sparse.eye_array(slacks)],
        ],
        format="csc",
    )
    right = [
        devices.rows.constant + devices.rows.linear @ start,
        np.where(flat, 1, -soft.values),
        high,
        -low,
        np.zeros(slacks),
    ]
    cones = [clarabel.ZeroConeT(devices.zeros), clarabel.NonnegativeConeT(devices.signs)]
    cones += [clarabel.SecondOrderConeT(3)] * devices.circles + [
        clarabel.NonnegativeConeT(rows + 2 * count + slacks)
    ]
    quadratic = sparse.csc_array(sparse.triu(hessian))
    quadratic.resize((count + slacks, count + slacks))

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.direct_solve_method = "faer" if quadratic.nnz > _DENSE_ENTRIES else "qdldl"
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    settings.equilibrate_enable = False  # the problem is scaled already, and the penalties would upset that
    linear = np.append(gradient, soft.penalty[groups])
    found = clarabel.DefaultSolver(quadratic, linear, matrix, np.concatenate(right), cones, settings).solve()
    status, duals = str(found.status), np.array(found.z)
    on_devices, on_limits = duals[: len(devices.rows)], duals[len(devices.rows) :][:rows]
    if status not in ("Solved", "AlmostSolved"):
        raise SubproblemError(status, on_devices if "PrimalInfeasible" in status else None)
    variables = start + np.array(found.x)[:count]
    variables[abs(variables) < _ON_BOUND / 100] = 0
    for bound, distance in ((problem.low, variables - problem.low), (problem.high, problem.high - variables)):
        variables = np.where(distance < _ON_BOUND, bound, variables)
    return Step(variables, _cleaned(soft, on_limits), on_devices)


def _cleaned(soft: SoftRows, multipliers: np.ndarray) -> np.ndarray:
    """Without noise, and without the common part of two opposite rows, as at a power factor of 1."""
    large = np.flatnonzero(multipliers > 10)
    prints = soft.jacobian[large] @ np.random.default_rng(0).normal(size=soft.jacobian.shape[1])
    for i, j in large[np.argwhere(np.triu(abs(prints[:, None] + prints) < 1e-9 * abs(prints), 1))]:
        if abs(soft.values[i] + soft.values[j]) < 1e-12:
            multipliers[[i, j]] -= multipliers[[i, j]].min()
    return np.where(multipliers > 1e-9, multipliers, 0)


def nearest(problem: Problem, variables: np.ndarray) -> np.ndarray:
    """The point whose powers are nearest to those of `variables`, within the devices' convex constraints.

    Variables that supply no power, such as stored energy, hardly count. So an idle battery stays idle.
    """
    weights = np.where(abs(problem.supply).sum(axis=0)[:-1] > 0, 1, _HARDLY)
    return best_step(
        problem, variables, sparse.diags_array(weights, shape=(len(weights),) * 2), 0 * weights
    ).variables
