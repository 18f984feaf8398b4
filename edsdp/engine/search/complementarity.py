"""From a continuous solution to one with at most one variable of each complementary pair in use.

A pair is such as a battery's charging and discharging. The local solve lets both be above zero,
which is called a *clash* here. A *guide* is a vector of variables that says which one of each pair
to keep: the larger. The other is then held at zero, and the problem is solved again.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import PENALTY, LocalSolution
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.problem.problem import TOLERANCE, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.search.milp import MAGNIFICATION, Milp
from edsdp.engine.search.tactics import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_IN_USE = TOLERANCE / 2
"""A variable of a pair counts as in use above this, which is safely within what a check allows."""
_NO_DEARER = 1e-7
"""The share of the cost by which keeping the pairs may raise it before another choice is sought."""
_ROWS_A_SLOT = 40
"""So many limit rows for each slot, those nearest to binding, enter the mixed-integer programme."""


def keep_complementary(
    problem: Problem, relaxed: LocalSolution, timer: Timer
) -> LocalSolution | None:
    """Hold one variable of each pair at zero and solve again. None if that finds no dispatch.

    The `relaxed` solution is the first guide. If its choice raises the cost, and the tactics allow
    it, a mixed-integer programme proposes another, and the cheaper of the two stands.
    """
    if not _clashes(problem, relaxed.point).any():
        return relaxed
    timer.say("choosing when to charge and when to discharge")
    relaxed_costs = problem.objective(relaxed.point)

    def extra_cost(local: LocalSolution | None) -> float:
        """What a solution costs beyond the relaxed one."""
        if local is None:
            return np.inf
        return problem.objective(local.point).sum() - relaxed_costs.sum()

    first_choice = _solve_guided(problem, relaxed.point, relaxed.point.variables, timer)
    is_no_dearer = extra_cost(first_choice) <= _NO_DEARER * abs(relaxed_costs).sum()
    if is_no_dearer or not tactics_for(problem).reconsiders_pairs:
        return first_choice

    solution = _pair_programme(problem, relaxed.point).solve()
    if solution is None:
        return first_choice
    guide = solution[: len(problem.low)]
    second_choice = _solve_guided(problem, relaxed.point, guide, timer)
    return min(second_choice, first_choice, key=extra_cost)


def held_complementary(
    problem: Problem, guide: np.ndarray, which: np.ndarray | slice = slice(None)
) -> Problem:
    """The problem with one variable of each pair held at zero: the one that `guide` uses less.

    `which` selects the pairs, and is all of them by default.
    """
    pairs = problem.complementary[which]
    less_used = pairs[np.arange(len(pairs)), guide[pairs].argmin(axis=1)]
    high = problem.high.copy()
    high[less_used] = 0
    return replace(problem, high=high)


def _solve_guided(
    problem: Problem, relaxed: Point, guide: np.ndarray, timer: Timer
) -> LocalSolution | None:
    """A dispatch with no clash whose pairs are held as `guide` has them, or None.

    The first solve holds only the pairs that clash in `relaxed` or that the guide uses, and leaves
    idle ones free to go either way. If that fails, a second holds the rest too, as the first left
    them.
    """
    is_used_by_guide = guide[problem.complementary].max(axis=1) > _IN_USE
    is_active = _clashes(problem, relaxed) | is_used_by_guide
    held = problem
    with suppress(SubproblemError, PowerFlowError):
        for which in (is_active, ~is_active):
            held = held_complementary(held, guide, which)
            local = local_solver(held, timer).solve(first_point(held, guide))
            if local.feasible and not _clashes(problem, local.point).any():
                return local
            guide = local.point.variables
    return None


def _clashes(problem: Problem, point: Point) -> np.ndarray:
    """For each complementary pair, whether both of its variables are in use."""
    return point.variables[problem.complementary].min(axis=1) > _IN_USE


def _pair_programme(problem: Problem, point: Point) -> Milp:
    """The problem linearised at `point`, with a binary for each pair that says which may be used.

    The unknowns are the variables y, the binaries b, and the worst violation v of any limit. With
    the limits' values c and Jacobian J at the point y0, it minimises ``gradient @ y + PENALTY v``:

                        y        b            v
        devices     [   A                        ]  = -a for an equation, >= -a for a sign
        limits      [   J                    -1  ]  <= J y0 - c
        firsts      [ first   -high[first]       ]  <= 0
        seconds     [ second   high[second]      ]  <= high[second]

    The last two say ``first <= high b`` and ``second <= high (1 - b)``. A circle is not linear, so
    the variables in one stay where they are.
    """
    linearised = Linearised(problem, point)
    start = point.variables
    devices = problem.devices
    first, second = problem.complementary.T
    pair_count = len(first)

    flat_rows = devices.rows.take(np.arange(devices.first_circle))
    is_equation = np.arange(len(flat_rows)) < devices.zeros
    device_floor = -flat_rows.constant
    device_ceiling = np.where(is_equation, device_floor, np.inf)

    values = point.value(problem.limits)
    tightest = np.argsort(-values)[: _ROWS_A_SLOT * problem.slot_count]
    jacobian = linearised.limit_jacobian(tightest)
    limit_ceiling = jacobian @ start - values[tightest]

    identity = sparse.eye_array(len(start), format="csr")
    matrix = sparse.block_array(
        [
            [flat_rows.linear, None, None],
            [jacobian, None, -np.ones((len(tightest), 1))],
            [identity[first], -sparse.diags_array(problem.high[first]), None],
            [identity[second], sparse.diags_array(problem.high[second]), None],
        ]
    )
    no_floor = np.full(len(tightest) + 2 * pair_count, -np.inf)
    ceilings = [device_ceiling, limit_ceiling, np.zeros(pair_count), problem.high[second]]

    is_in_circle = abs(devices.rows.linear[devices.first_circle :]).sum(axis=0) > 0
    low = np.where(is_in_circle, start, problem.low)
    high = np.where(is_in_circle, start, problem.high)
    cost = np.concatenate([linearised.objective_gradient(), np.zeros(pair_count), [PENALTY]])
    return Milp(
        cost=cost * MAGNIFICATION,
        matrix=matrix,
        floor=np.append(device_floor, no_floor),
        ceiling=np.concatenate(ceilings),
        low=np.concatenate([low, np.zeros(pair_count), [0]]),
        high=np.concatenate([high, np.ones(pair_count), [np.inf]]),
        is_integer=np.repeat([False, True, False], [len(start), pair_count, 1]),
    )
