"""The convex quadratic program behind each step of the local solve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.methods.interior import Hessian
from edsdp.methods.scaled import Rough, ScaledStep, SoftRows, WarmStart
from edsdp.problem.problem import Problem

_ON_BOUND = 1e-9
_HARDLY = 1e-8
"""The weight of a variable that supplies no power, where one that does has 1."""
_STICKY = 1e-3
"""The cost of leaving a bound. With none, an interior-point method would end a trace away from it."""


@dataclass(frozen=True)
class Step:
    """The new variables and multipliers. A step that is not `exact` stopped inside its constraints."""

    variables: np.ndarray
    limit_multipliers: np.ndarray
    device_multipliers: np.ndarray
    exact: bool = True
    warm: WarmStart | None = None


def best_step(
    problem: Problem,
    start: np.ndarray,
    hessian: Hessian,
    gradient: np.ndarray,
    soft: SoftRows | None = None,
    radius: float = np.inf,
    rough: Rough | None = None,
) -> Step:
    """Minimise a quadratic in the step from `start`, within the device constraints and a box of `radius`."""
    count, none = len(start), np.empty(0, int)
    soft = soft or SoftRows(none, np.empty(0), sparse.csr_array((0, count)), none, np.empty(0))
    if count + len(soft.values) == 0:
        return Step(start, np.empty(0), np.zeros(len(problem.devices.rows)))
    start = np.where(problem.low < problem.high, start, problem.low)
    scaled = ScaledStep(problem, start, hessian, gradient, soft, radius)
    with np.errstate(all="ignore"):  # at the limit of precision: such an iterate is never the best
        found, exact, warm = scaled.solve(rough)
    variables = start + found.x[:count]
    variables[abs(variables) < _ON_BOUND / 100] = 0
    for bound, distance in ((problem.low, variables - problem.low), (problem.high, problem.high - variables)):
        variables = np.where(distance < _ON_BOUND, bound, variables)
    on_limits, on_devices = scaled.multipliers(found)
    return Step(variables, _cleaned(soft, on_limits), on_devices, exact, warm)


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
    hessian = Hessian(
        sparse.diags_array(weights, shape=(len(weights),) * 2, format="csr"),
        sparse.csr_array((0, len(weights))),
    )
    inwards = 1.0 * (variables <= problem.low) - (variables >= problem.high)
    return best_step(problem, variables, hessian, _STICKY * weights * inwards).variables
