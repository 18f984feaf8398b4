"""From a continuous solution to one that keeps the discrete rules: complementary pairs, and whole steps.

A pair is such as charging and discharging, and a step is such as a tap's. For each, a small mixed-integer
linear programme on the problem's linearisation proposes a choice, and a local solve with that choice held
sets the other variables. The programmes only propose: no result rests on their word.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from edsdp.errors import PowerFlowError
from edsdp.local import FEASIBLE, PENALTY, LocalSolution, Merit, first_point, solve_local
from edsdp.local.derivatives import Linearised, WorkingSet
from edsdp.local.step import SubproblemError
from edsdp.problem import TOLERANCE, Problem
from edsdp.problem.algebra import Point
from edsdp.runtime import Timer

_ZERO = TOLERANCE / 2
_NO_DEARER = 1e-7
"""The share of the cost by which keeping the pairs may raise it before another choice is sought."""
_ROWS_A_SLOT = 40
"""So many limit rows, those nearest to binding, enter the programme that chooses among pairs."""
_MAGNIFIED = 1e3
"""The factor on a programme's costs and limit rows, since HiGHS's tolerances are absolute."""
_ROUNDS = 8
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""
_STEPS, _REACH = (3, 1), 0.2
"""How far the linearisation is trusted: in steps of a tap, at first and later, and in a device's own size."""
_OPTIONS = {
    "output_flag": False,
    "mip_max_nodes": 200,
    "mip_rel_gap": 1e-6,
    "mip_heuristic_run_feasibility_jump": False,
}
"""A count of nodes, unlike a time, gives the same result on every machine. That heuristic only costs time."""


def keep_complementary(problem: Problem, relaxed: LocalSolution, timer: Timer) -> LocalSolution | None:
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
    if rise(found) <= _NO_DEARER * abs(costs).sum() or problem.has_many_devices:
        return found
    guide = _mixed_integer_step(problem, relaxed.point)
    return found if guide is None else min(_guided(problem, relaxed.point, guide, timer), found, key=rise)


def _guided(problem: Problem, relaxed: Point, guide: np.ndarray, timer: Timer) -> LocalSolution | None:
    """Hold the pairs that are in use as `guide` has them, and then the others if they come to clash."""
    chosen = _clashes(problem, relaxed) | (guide[problem.complementary].max(axis=1) > _ZERO)
    narrowed = problem
    with suppress(SubproblemError, PowerFlowError):
        for which in (chosen, ~chosen):
            narrowed = held_complementary(narrowed, guide, which)
            found = solve_local(narrowed, first_point(narrowed, guide), timer)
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
    cost = np.concatenate([model.objective_gradient(), np.zeros(pairs), [PENALTY]]) * _MAGNIFIED
    bounds = np.append(low, np.zeros(pairs + 1)), np.concatenate([high, np.ones(pairs), [np.inf]])
    found = _solve_milp(cost, matrix, (floor, ceiling), bounds, np.repeat([0, 1, 0], [len(start), pairs, 1]))
    return None if found is None else found[: len(start)]


def rounded(problem: Problem, relaxed: LocalSolution, timer: Timer) -> LocalSolution:
    """The best local solution found with whole steps, or else the one that breaks the limits least.

    Each round proposes steps about the last solution, and solves with them held.
    """
    found: dict[bytes, LocalSolution] = {}
    point, margin = relaxed.point, np.zeros(len(problem.limits))
    for count in range(_ROUNDS):
        timer.say("choosing the taps' positions")
        guide = problem.rounded(_proposal(problem, point, margin, _STEPS[count > 0]))
        key = (guide[problem.step > 0] + 0.0).tobytes()
        if key in found and found[key].feasible:
            break
        with suppress(PowerFlowError, SubproblemError):
            found[key] = found.get(key) or solve_held(problem, guide, timer)
            point = found[key].point
            if not found[key].feasible:  # a limit that curved beyond its tangent is given a wider berth
                margin += point.value(problem.limits).clip(0, problem.step.max() ** 2 / 10)
        costs = [local.rank(problem)[1] for local in found.values() if local.feasible]
        is_settled = len(costs) > 1 and costs[-1] > min(costs[:-1]) - _WORTHWHILE * abs(costs[-1])
        if is_settled or (found and timer.expired):
            break
    if not found:
        raise PowerFlowError("No power flow was found with the taps at their real positions.")
    return min(found.values(), key=lambda local: local.rank(problem))


def solve_held(problem: Problem, guide: np.ndarray, timer: Timer) -> LocalSolution:
    """A local solve with the steps held as in `guide`."""
    held = problem.held(guide)
    return solve_local(held, first_point(held, problem.rounded(guide)), timer)


def _proposal(problem: Problem, point: Point, margin: np.ndarray, steps: int) -> np.ndarray:
    """The best variables for the problem linearised at `point`, with each limit row raised by `margin`.

    Each slot is solved alone, with the others as they stand, unless a cost on moves ties their taps together.
    Limit rows enter as proposals break them.
    """
    model, start, merit = Linearised(problem, point), point.variables, Merit.by_slot(problem, 1, PENALTY)
    values, gradient = point.value(problem.limits) + margin, model.objective_gradient()
    cones, floors, ceilings = _device_rows(problem, start)
    is_whole, is_device = problem.step > 0, problem.power_per_variable > 0
    reach = np.where(is_whole, steps * problem.step, np.where(is_device, _REACH, np.inf))
    reach[is_device & ~is_whole] *= not problem.has_many_devices
    box = np.clip([start - reach, start + reach], problem.low, problem.high)
    is_tied = abs(problem.devices.rows.linear[problem.devices.coupling]).sum(axis=0)[is_whole].any()
    part_of = np.arange(problem.slot_count) * (not is_tied)

    working, best = WorkingSet(problem, merit.groups, FEASIBLE, 0), start.copy()
    working.admit(values + abs(model.limit_change(problem.step)))
    stale = np.unique(part_of)
    while len(stale):
        rows, jacobian = working.rows, model.limit_jacobian(working.rows)
        for part in stale:
            own = np.flatnonzero((part_of[problem.slot_of] == part) & (box[0] < box[1]))
            soft, hard = part_of[problem.limits.slot[rows]] == part, np.diff(cones[:, own].indptr) > 0
            limits = jacobian[soft][:, own], -values[rows[soft]], merit.groups[rows[soft]]
            devices = cones[hard][:, own], floors[hard], ceilings[hard]
            best[own] = _best_move(gradient[own], start[own], box[:, own], problem.step[own], limits, devices)
        working.admit(values + model.limit_change(best - start))
        stale = np.unique(part_of[problem.limits.slot[np.setdiff1d(working.rows, rows)]])
    return best


def _device_rows(problem: Problem, start: np.ndarray) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The devices' constraints as ``floors <= matrix @ move <= ceilings``. A circle gives its tangent."""
    devices = problem.devices
    flat, now = devices.first_circle, devices.rows.linear_value(start)
    (_, p, q), linear = now[flat:].reshape(-1, 3).T, devices.rows.linear
    length = np.hypot(p, q).clip(min=FEASIBLE)
    tangents = -linear[flat + 1 :: 3] * (p / length)[:, None] - linear[flat + 2 :: 3] * (q / length)[:, None]
    floors = np.append(-now[:flat], length - 1)
    ceilings = np.where(np.arange(len(floors)) < devices.zeros, floors, np.inf)
    return sparse.vstack([linear[:flat], tangents], format="csr"), floors, ceilings


def _best_move(
    gradient: np.ndarray,
    start: np.ndarray,
    box: np.ndarray,
    step: np.ndarray,
    limits: tuple[sparse.csr_array, np.ndarray, np.ndarray],
    devices: tuple[sparse.csr_array, np.ndarray, np.ndarray],
) -> np.ndarray:
    """The variables in the `box` that minimise the gradient plus each group's worst violation, penalised.

    `limits` are a matrix on the move from `start`, the room of each row, and its group. `devices` are as from
    `_device_rows`. In the programme, a variable that has a `step` is counted in those.
    """
    (jacobian, room, groups), (cones, floors, ceilings) = limits, devices
    unit, (_, group) = np.where(step > 0, step, 1), np.unique(groups, return_inverse=True)
    count = group.max(initial=-1) + 1
    slack = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)), (len(group), count))
    matrix = sparse.block_array([[_MAGNIFIED * jacobian * unit, -slack], [cones * unit, None]])
    rows = (
        np.append(np.full(len(room), -np.inf), floors + cones @ start),
        np.append(_MAGNIFIED * (room + jacobian @ start), ceilings + cones @ start),
    )
    low, high = (box / unit).round(9)
    bounds = np.pad(low, (0, count)), np.append(high, np.full(count, np.inf))
    cost = np.append(_MAGNIFIED * gradient * unit, np.full(count, PENALTY))
    found = _solve_milp(cost, matrix, rows, bounds, np.pad(step > 0, (0, count)))
    return start if found is None else found[: len(start)] * unit


def _solve_milp(
    cost: np.ndarray,
    matrix: sparse.sparray,
    rows: tuple[np.ndarray, np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    is_whole: np.ndarray,
) -> np.ndarray | None:
    """The best x found for ``min cost @ x``, with ``matrix @ x`` within `rows` and x within `bounds`.

    SciPy's own copy of HiGHS would do, but it prints to the terminal.
    """
    import highspy

    solver, by_column = highspy.Highs(), sparse.csc_array(matrix)
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    sizes, columns_and_least = (len(cost), by_column.shape[0], by_column.nnz), (1, 1, 0.0)
    entries = by_column.indptr.astype(np.int32), by_column.indices.astype(np.int32), by_column.data
    solver.passModel(*sizes, *columns_and_least, cost, *bounds, *rows, *entries, is_whole.astype(np.int32))
    solver.run()
    solution = solver.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None
