"""From continuous taps to real positions."""

from contextlib import suppress

import numpy as np
from scipy import sparse

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import FEASIBLE, PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.local.working_set import WorkingSet
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Problem
from edsdp.engine.search.milp import MAGNIFIED, solve_milp
from edsdp.engine.search.thresholds import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_ROUNDS = 8
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""
_STEPS, _REACH = (3, 1), 0.2
"""How far the linearisation is trusted: in steps of a tap, at first and later, and in a device's own size."""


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
            if not found[
                key
            ].feasible:  # a limit that curved beyond its tangent is given a wider berth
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
    return local_solver(held, timer).solve(first_point(held, problem.rounded(guide)))


def _proposal(problem: Problem, point: Point, margin: np.ndarray, steps: int) -> np.ndarray:
    """The best variables for the problem linearised at `point`, with each limit row raised by `margin`.

    Each slot is solved alone, with the others as they stand, unless a cost on moves ties their taps together.
    Limit rows enter as proposals break them.
    """
    model, start, merit = (
        Linearised(problem, point),
        point.variables,
        Merit.by_slot(problem, 1, PENALTY),
    )
    values, gradient = point.value(problem.limits) + margin, model.objective_gradient()
    cones, floors, ceilings = _device_rows(problem, start)
    is_whole, is_device = problem.step > 0, problem.power_per_variable > 0
    reach = np.where(is_whole, steps * problem.step, np.where(is_device, _REACH, np.inf))
    reach[is_device & ~is_whole] *= tactics_for(problem).moves_devices_with_taps
    box = np.clip([start - reach, start + reach], problem.low, problem.high)
    is_tied = abs(problem.devices.rows.linear[problem.devices.coupling]).sum(axis=0)[is_whole].any()
    part_of = np.arange(problem.slot_count) * (not is_tied)

    working, best = (
        WorkingSet(problem, merit.groups, FEASIBLE, 0, tactics_for(problem).inexact_steps),
        start.copy(),
    )
    working.admit(values + abs(model.limit_change(problem.step)))
    stale = np.unique(part_of)
    while len(stale):
        rows, jacobian = working.rows, model.limit_jacobian(working.rows)
        for part in stale:
            own = np.flatnonzero((part_of[problem.slot_of] == part) & (box[0] < box[1]))
            soft, hard = (
                part_of[problem.limits.slot[rows]] == part,
                np.diff(cones[:, own].indptr) > 0,
            )
            limits = jacobian[soft][:, own], -values[rows[soft]], merit.groups[rows[soft]]
            devices = cones[hard][:, own], floors[hard], ceilings[hard]
            best[own] = _best_move(
                gradient[own], start[own], box[:, own], problem.step[own], limits, devices
            )
        working.admit(values + model.limit_change(best - start))
        stale = np.unique(part_of[problem.limits.slot[np.setdiff1d(working.rows, rows)]])
    return best


def _device_rows(
    problem: Problem, start: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The devices' constraints as ``floors <= matrix @ move <= ceilings``. A circle gives its tangent."""
    devices = problem.devices
    flat, now = devices.first_circle, devices.rows.linear_value(start)
    (_, p, q), linear = now[flat:].reshape(-1, 3).T, devices.rows.linear
    length = np.hypot(p, q).clip(min=FEASIBLE)
    tangents = (
        -linear[flat + 1 :: 3] * (p / length)[:, None]
        - linear[flat + 2 :: 3] * (q / length)[:, None]
    )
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
    slack = sparse.csr_array(
        (np.ones(len(group)), (np.arange(len(group)), group)), (len(group), count)
    )
    matrix = sparse.block_array([[MAGNIFIED * jacobian * unit, -slack], [cones * unit, None]])
    rows = (
        np.append(np.full(len(room), -np.inf), floors + cones @ start),
        np.append(MAGNIFIED * (room + jacobian @ start), ceilings + cones @ start),
    )
    low, high = (box / unit).round(9)
    bounds = np.pad(low, (0, count)), np.append(high, np.full(count, np.inf))
    cost = np.append(MAGNIFIED * gradient * unit, np.full(count, PENALTY))
    found = solve_milp(cost, matrix, rows, bounds, np.pad(step > 0, (0, count)))
    return start if found is None else found[: len(start)] * unit
