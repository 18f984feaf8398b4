"""From continuous taps to real positions.

A tap is a variable that has a `Problem.step`. Rounding each to its nearest position may break a
limit. So a mixed-integer programme on the problem's linearisation proposes the positions, and a
local solve with those held sets the other variables. The two take turns for a few rounds.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import FEASIBLE, PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.local.working_set import WorkingSet
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.search.milp import MAGNIFICATION, Milp
from edsdp.engine.search.tactics import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_ROUNDS = 8
"""The most proposals."""
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""
_FIRST_TAP_REACH = 3
"""In the first round, the linearisation is trusted for so many steps of a tap each way."""
_LATER_TAP_REACH = 1
"""The same in later rounds."""
_DEVICE_REACH = 0.2
"""The same for a device's power, as a share of its size."""
_BOUND_DECIMALS = 9
"""Bounds are rounded to so many decimals, so that rounding error shuts out no position of a tap."""


def with_real_positions(problem: Problem, relaxed: LocalSolution, timer: Timer) -> LocalSolution:
    """The best local solution found with taps at real positions, or else the least infeasible.

    Each round proposes positions about the last solution, and solves with them held.
    """
    solutions: dict[bytes, LocalSolution] = {}  # by their positions, in the order found
    point = relaxed.point
    margin = np.zeros(len(problem.limits))
    for round_index in range(_ROUNDS):
        timer.say("choosing the taps' positions")
        tap_reach = _FIRST_TAP_REACH if round_index == 0 else _LATER_TAP_REACH
        guide = problem.rounded(_proposal(problem, point, margin, tap_reach))
        positions = (guide[problem.step > 0] + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
        if positions in solutions and solutions[positions].feasible:
            break
        with suppress(PowerFlowError, SubproblemError):
            if positions not in solutions:
                solutions[positions] = solve_with_taps_held(problem, guide, timer)
            point = solutions[positions].point
            if not solutions[positions].feasible:
                margin += _extra_margin(problem, point)
        if _has_settled(problem, list(solutions.values())) or (solutions and timer.expired):
            break
    if not solutions:
        raise PowerFlowError("No power flow was found with the taps at their real positions.")
    return min(solutions.values(), key=lambda local: local.rank(problem))


def solve_with_taps_held(problem: Problem, guide: np.ndarray, timer: Timer) -> LocalSolution:
    """A local solve from `guide`, with each tap held at the position nearest to its value there."""
    held = problem.held(guide)
    return local_solver(held, timer).solve(first_point(held, problem.rounded(guide)))


def _extra_margin(problem: Problem, point: Point) -> np.ndarray:
    """How much wider a berth to give each limit row that curved beyond its tangent at `point`.

    That is its violation, up to an amount of the second order in a tap's step.
    """
    most = problem.step.max() ** 2 / 10
    return point.value(problem.limits).clip(0, most)


def _has_settled(problem: Problem, solutions: list[LocalSolution]) -> bool:
    """Whether the latest feasible solution saved too little on those before it."""
    costs = [float(problem.objective(local.point).sum()) for local in solutions if local.feasible]
    if len(costs) < 2:
        return False
    *earlier, latest = costs
    return latest > min(earlier) - _WORTHWHILE * abs(latest)


@dataclass(frozen=True)
class _MoveBox:
    """Some variables: their values at the `start`, how far they may go, and what that costs."""

    start: np.ndarray
    low: np.ndarray
    high: np.ndarray
    step: np.ndarray
    gradient: np.ndarray

    def take(self, variables: np.ndarray) -> _MoveBox:
        """Only these variables."""
        return _MoveBox(
            self.start[variables],
            self.low[variables],
            self.high[variables],
            self.step[variables],
            self.gradient[variables],
        )


@dataclass(frozen=True)
class _LimitTangents:
    """Limit rows as ``jacobian @ move <= room``. Each of their `groups` pays for its worst."""

    jacobian: sparse.csr_array
    room: np.ndarray
    groups: np.ndarray


@dataclass(frozen=True)
class _DeviceTangents:
    """The devices' constraints as ``floor <= matrix @ move <= ceiling``."""

    matrix: sparse.csr_array
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def at(cls, problem: Problem, start: np.ndarray) -> _DeviceTangents:
        """For a move from `start`. Equations and signs are exact.

        A circle gives its tangent in the direction of the start's (p, q), whose length is l:

            -(p dp + q dq) / l >= l - 1
        """
        devices = problem.devices
        linear = devices.rows.linear
        first_circle = devices.first_circle
        values = devices.rows.linear_value(start)

        _, p, q = values[first_circle:].reshape(-1, 3).T
        p_rows = linear[first_circle + 1 :: 3]
        q_rows = linear[first_circle + 2 :: 3]
        length = np.hypot(p, q).clip(min=FEASIBLE)
        tangents = -p_rows * (p / length)[:, None] - q_rows * (q / length)[:, None]

        matrix = sparse.vstack([linear[:first_circle], tangents], format="csr")
        floor = np.append(-values[:first_circle], length - 1)
        is_equation = np.arange(len(floor)) < devices.zeros
        return cls(matrix, floor, np.where(is_equation, floor, np.inf))

    def on(self, variables: np.ndarray) -> _DeviceTangents:
        """For a move of only these variables. Rows that have none of them are left out."""
        is_involved = np.diff(self.matrix[:, variables].indptr) > 0
        matrix = self.matrix[is_involved][:, variables]
        return _DeviceTangents(matrix, self.floor[is_involved], self.ceiling[is_involved])


def _proposal(problem: Problem, point: Point, margin: np.ndarray, tap_reach: int) -> np.ndarray:
    """The best variables for the problem linearised at `point`, with taps at real positions.

    Each limit row is raised by its `margin`. The horizon is split into parts, and each is solved
    alone with the others as they stand. Limit rows enter as proposals break them, and the parts
    that gain rows are solved again.
    """
    linearised = Linearised(problem, point)
    start = point.variables
    values = point.value(problem.limits) + margin
    groups = Merit.by_slot(problem, objective=1, penalty=PENALTY).groups
    box = _trusted_box(problem, start, linearised.objective_gradient(), tap_reach)
    devices = _DeviceTangents.at(problem, start)

    part_of_slot = _parts_of_horizon(problem)
    part_of_variable = part_of_slot[problem.slot_of]
    can_move = box.low < box.high

    # Begin with the rows that one step of all taps, up or down, would break.
    is_generous = tactics_for(problem).inexact_steps
    working_set = WorkingSet(problem, groups, FEASIBLE, is_generous=is_generous)
    working_set.admit(values + abs(linearised.limit_change(problem.step)))

    best = start.copy()
    parts_to_solve = np.unique(part_of_slot)
    while len(parts_to_solve):
        rows = working_set.rows
        jacobian = linearised.limit_jacobian(rows)
        part_of_row = part_of_slot[problem.limits.slot[rows]]
        for part in parts_to_solve:
            variables = np.flatnonzero((part_of_variable == part) & can_move)
            in_part = part_of_row == part
            limits = _LimitTangents(
                jacobian=jacobian[in_part][:, variables],
                room=-values[rows[in_part]],
                groups=groups[rows[in_part]],
            )
            best[variables] = _best_in_box(box.take(variables), limits, devices.on(variables))
        working_set.admit(values + linearised.limit_change(best - start))
        new_rows = np.setdiff1d(working_set.rows, rows)
        parts_to_solve = np.unique(part_of_slot[problem.limits.slot[new_rows]])
    return best


def _trusted_box(
    problem: Problem, start: np.ndarray, gradient: np.ndarray, tap_reach: int
) -> _MoveBox:
    """The box about `start` in which the linearisation is trusted.

    A variable that supplies no power, such as stored energy, may go anywhere within its bounds.
    """
    is_tap = problem.step > 0
    supplies_power = problem.power_per_variable > 0
    device_reach = _DEVICE_REACH if tactics_for(problem).moves_devices_with_taps else 0.0
    reach = np.where(supplies_power, device_reach, np.inf)
    reach[is_tap] = tap_reach * problem.step[is_tap]
    low = np.clip(start - reach, problem.low, problem.high)
    high = np.clip(start + reach, problem.low, problem.high)
    return _MoveBox(start, low, high, problem.step, gradient)


def _parts_of_horizon(problem: Problem) -> np.ndarray:
    """The part of each slot: its own, or one for all if a cost on moves ties their taps."""
    devices = problem.devices
    in_rows_across_slots = abs(devices.rows.linear[devices.coupling]).sum(axis=0)
    if in_rows_across_slots[problem.step > 0].any():
        return np.zeros(problem.slot_count, dtype=int)
    return np.arange(problem.slot_count)


def _best_in_box(box: _MoveBox, limits: _LimitTangents, devices: _DeviceTangents) -> np.ndarray:
    """The variables in the `box` that minimise its gradient plus the penalised violations.

    The unknowns are ``n = variables / unit``, in which a tap is counted in its steps, and each
    group's worst violation v, times the `MAGNIFICATION` m. With J for the limits' Jacobian and A
    for the devices' matrix, it minimises ``m (gradient unit) @ n + PENALTY sum(v)``:

                        n              v
        limits      [ m J unit    -membership ]  <= m (room + J start)
        devices     [ A unit                  ]  between floor + A start and ceiling + A start

    `membership` has a 1 in the column of each row's group. If HiGHS finds no solution, the
    variables stay at the start.
    """
    is_tap = box.step > 0
    unit = np.where(is_tap, box.step, 1)
    row_count = len(limits.room)
    groups, group_of_row = np.unique(limits.groups, return_inverse=True)
    group_count = len(groups)
    membership = sparse.csr_array(
        (np.ones(row_count), (np.arange(row_count), group_of_row)), shape=(row_count, group_count)
    )
    matrix = sparse.block_array(
        [
            [MAGNIFICATION * limits.jacobian * unit, -membership],
            [devices.matrix * unit, None],
        ]
    )
    limit_ceiling = MAGNIFICATION * (limits.room + limits.jacobian @ box.start)
    devices_at_start = devices.matrix @ box.start
    programme = Milp(
        cost=np.append(MAGNIFICATION * box.gradient * unit, np.full(group_count, PENALTY)),
        matrix=matrix,
        floor=np.append(np.full(row_count, -np.inf), devices.floor + devices_at_start),
        ceiling=np.append(limit_ceiling, devices.ceiling + devices_at_start),
        low=np.append((box.low / unit).round(_BOUND_DECIMALS), np.zeros(group_count)),
        high=np.append((box.high / unit).round(_BOUND_DECIMALS), np.full(group_count, np.inf)),
        is_integer=np.append(is_tap, np.zeros(group_count, dtype=bool)),
    )
    solution = programme.solve()
    if solution is None:
        return box.start
    return solution[: len(box.start)] * unit
