"""From a continuous solution to one that keeps the discrete rules: complementary pairs, and whole steps.

A pair is such as charging and discharging, and a step is such as a tap's. For each, a small mixed-integer
linear programme on the problem's linearisation proposes a choice, and a local solve with that choice held
sets the other variables. The programmes only propose: no result rests on their word.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import PENALTY, LocalSolution
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import TOLERANCE, Problem
from edsdp.engine.search.milp import MAGNIFIED, solve_milp
from edsdp.engine.search.thresholds import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_ZERO = TOLERANCE / 2
_NO_DEARER = 1e-7
"""The share of the cost by which keeping the pairs may raise it before another choice is sought."""
_ROWS_A_SLOT = 40
"""So many limit rows, those nearest to binding, enter the programme that chooses among pairs."""


def keep_complementary(
    problem: Problem, relaxed: LocalSolution, timer: Timer
) -> LocalSolution | None:
    """Hold one variable of each pair at zero and solve again. None if no dispatch is found that way.

    The `relaxed` solution says which. If that costs more and devices are few, a mixed-integer step has a say.
    """
    if not _clashes(problem, relaxed.point).any():
        return relaxed
    timer.say("choosing when to charge and when to discharge")
    costs = problem.objective(relaxed.point)

    def rise(local: LocalSolution | None) -> float:
        """What a solution costs beyond the relaxed one."""
        return np.inf if local is None else problem.objective(local.point).sum() - costs.sum()

    found = _guided(problem, relaxed.point, relaxed.point.variables, timer)
    if rise(found) <= _NO_DEARER * abs(costs).sum() or not tactics_for(problem).reconsiders_pairs:
        return found
    guide = _mixed_integer_step(problem, relaxed.point)
    return (
        found
        if guide is None
        else min(_guided(problem, relaxed.point, guide, timer), found, key=rise)
    )


def _guided(
    problem: Problem, relaxed: Point, guide: np.ndarray, timer: Timer
) -> LocalSolution | None:
    """Hold the pairs that are in use as `guide` has them, and then the others if they come to clash."""
    chosen = _clashes(problem, relaxed) | (guide[problem.complementary].max(axis=1) > _ZERO)
    narrowed = problem
    with suppress(SubproblemError, PowerFlowError):
        for which in (chosen, ~chosen):
            narrowed = held_complementary(narrowed, guide, which)
            found = local_solver(narrowed, timer).solve(first_point(narrowed, guide))
            guide = found.point.variables
            if found.feasible and not _clashes(problem, found.point).any():
                return found
    return None


def held_complementary(
    problem: Problem, guide: np.ndarray, which: np.ndarray | slice = slice(None)
) -> Problem:
    """The problem with one variable held at zero in each of `which` pairs: the one that `guide` uses less."""
    pairs, high = problem.complementary[which], problem.high.copy()
    high[pairs[np.arange(len(pairs)), guide[pairs].argmin(axis=1)]] = 0
    return replace(problem, high=high)


def _clashes(problem: Problem, point: Point) -> np.ndarray:
    """Whether both variables of each complementary pair are above zero."""
    return point.variables[problem.complementary].min(axis=1) > _ZERO


def _mixed_integer_step(problem: Problem, point: Point) -> np.ndarray | None:
    """The best variables for the problem linearised at `point`, with a binary b for each pair.

    The unknowns are the variables, b and the worst violation of a limit. Each pair has ``first <= high * b``
    and ``second <= high * (1 - b)``.
    """
    model, start, cones = Linearised(problem, point), point.variables, problem.devices
    values = point.value(problem.limits)
    near = np.argsort(-values)[: _ROWS_A_SLOT * problem.slot_count]
    limits = model.limit_jacobian(near)
    flat = cones.rows.take(np.arange(cones.first_circle))
    first, second = problem.complementary.T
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
    room = limits @ start - values[near]
    ceiling = np.concatenate([on_devices, room, np.zeros(pairs), problem.high[second]])
    in_circle = abs(cones.rows.linear[len(flat) :]).sum(axis=0) > 0  # these stay where they are
    low, high = (np.where(in_circle, start, bound) for bound in (problem.low, problem.high))
    cost = np.concatenate([model.objective_gradient(), np.zeros(pairs), [PENALTY]]) * MAGNIFIED
    bounds = np.append(low, np.zeros(pairs + 1)), np.concatenate([high, np.ones(pairs), [np.inf]])
    found = solve_milp(
        cost, matrix, (floor, ceiling), bounds, np.repeat([0, 1, 0], [len(start), pairs, 1])
    )
    return None if found is None else found[: len(start)]
