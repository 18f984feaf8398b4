"""From a solution that ignores exclusive pairs, such as charging and discharging, to one that keeps them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from edsdp.errors import PowerFlowError
from edsdp.methods.linearised import Linearised
from edsdp.methods.local import PENALTY, Local, first_point, solve_local
from edsdp.methods.milp import least_whole
from edsdp.methods.scaled import SubproblemError
from edsdp.problem.problem import TOLERANCE, Point, Problem
from edsdp.watch import Watch

_ZERO = TOLERANCE / 2
_NO_DEARER = 1e-7
_ROWS_A_SLOT = 40


def keep_exclusive(problem: Problem, relaxed: Local, watch: Watch) -> Local | None:
    """Hold one variable of each pair at zero and solve again. None if no dispatch is found that way.

    The `relaxed` solution says which. If that costs more and devices are few, a mixed-integer step has a say.
    """
    if not _clashes(problem, relaxed.point).any():
        return relaxed
    watch.say("choosing when to charge and when to discharge")
    costs = problem.objective(relaxed.point)

    def rise(local: Local | None) -> float:
        return np.inf if local is None else problem.objective(local.point).sum() - costs.sum()

    found = _guided(problem, relaxed.point, relaxed.point.variables, watch)
    if rise(found) <= _NO_DEARER * abs(costs).sum() or problem.has_many_devices:
        return found
    guide = _mixed_integer_step(problem, relaxed.point)
    return found if guide is None else min(_guided(problem, relaxed.point, guide, watch), found, key=rise)


def _guided(problem: Problem, relaxed: Point, guide: np.ndarray, watch: Watch) -> Local | None:
    """Hold the pairs that are in use as `guide` has them, and then the others if they come to clash."""
    chosen, narrowed = _clashes(problem, relaxed) | (guide[problem.exclusive].max(axis=1) > _ZERO), problem
    with suppress(SubproblemError, PowerFlowError):
        for which in (chosen, ~chosen):
            narrowed = held_exclusive(narrowed, guide, which)
            found = solve_local(narrowed, first_point(narrowed, guide), watch)
            guide = found.point.variables
            if found.feasible and not _clashes(problem, found.point).any():
                return found
    return None


def held_exclusive(problem: Problem, guide: np.ndarray, which: np.ndarray | slice = slice(None)) -> Problem:
    """The problem with one variable held at zero in each of `which` pairs: the one that `guide` uses less."""
    pairs, high = problem.exclusive[which], problem.high.copy()
    high[pairs[np.arange(len(pairs)), guide[pairs].argmin(axis=1)]] = 0
    return replace(problem, high=high)


def _clashes(problem: Problem, point: Point) -> np.ndarray:
    return point.variables[problem.exclusive].min(axis=1) > _ZERO


def _mixed_integer_step(problem: Problem, point: Point) -> np.ndarray | None:
    """The best variables for the problem linearised at `point`, with a binary for each pair."""
    model, start, cones = Linearised(problem, point), point.variables, problem.devices
    values = point.value(problem.limits)
    near = np.argsort(-values)[: _ROWS_A_SLOT * problem.circuit.slot_count]
    limits = model.limit_jacobian(near)
    flat = cones.rows.take(np.arange(cones.zeros + cones.signs))
    first, second = problem.exclusive.T
    one, pairs = sparse.eye_array(len(start), format="csr"), len(first)
    matrix = sparse.block_array(
        [
            [flat.linear, None, None],
            [limits, None, -np.ones((len(near), 1))],
            [one[first], -sparse.diags_array(problem.high[first]), None],
            [one[second], sparse.diags_array(problem.high[second]), None],
        ]
    )
    floor = np.append(-flat.constant, np.full(len(near) + 2 * pairs, -np.inf))
    on_devices = np.where(np.arange(len(flat)) < cones.zeros, -flat.constant, np.inf)
    ceiling = np.concatenate(
        [on_devices, limits @ start - values[near], np.zeros(pairs), problem.high[second]]
    )
    in_circle = abs(cones.rows.linear[len(flat) :]).sum(axis=0) > 0  # these stay where they are
    low, high = (np.where(in_circle, start, bound) for bound in (problem.low, problem.high))
    cost = np.concatenate([model.objective_gradient(), np.zeros(pairs), [PENALTY]]) * 1e3
    bounds = np.append(low, np.zeros(pairs + 1)), np.concatenate([high, np.ones(pairs), [np.inf]])
    found = least_whole(cost, matrix, (floor, ceiling), bounds, np.repeat([0, 1, 0], [len(start), pairs, 1]))
    return None if found is None else found[: len(start)]
