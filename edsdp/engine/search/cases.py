"""One case of a certificate: a bound on one problem, or a proof that its limits conflict."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from edsdp.engine.local.merit import LocalSolution
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.proof.stages import PROVED
from edsdp.engine.search.bounding import prove
from edsdp.engine.search.options import Options

ROUNDING_GAP = 1e-7
"""The gap that rounding leaves, in the objective's unit."""
_CLOSE_ENOUGH = 4
"""A bound on the whole problem is kept if it falls short by at most so many tolerances."""
_CLEAR_CONFLICT = 10 * PROVED
"""The weighted violation that is aimed at in a single slot: safely above what proves a conflict."""


def bound_case(
    problem: Problem,
    configuration: int,
    point: Point,
    multipliers: Multipliers,
    options: Options,
    enough: np.ndarray | float = np.inf,
    tolerance: float | None = None,
) -> Case:
    """Prove for the whole problem if that will do, or else for the part `within_short_circuit`.

    `enough` is a bound that would do in each slot. `tolerance` is what the bounds may lose in all,
    by default half the gap tolerance. Both are in the problem's own unit.
    """
    values = problem.objective(point)
    if tolerance is None:
        tolerance = options.gap_tolerance * abs(values).sum() / 2
    if multipliers.objective:
        shortfall = max(_CLOSE_ENOUGH * tolerance, ROUNDING_GAP)
        aim = (np.minimum(values, enough).sum() - shortfall) * problem.unit
    else:
        aim = np.inf

    with options.timer.stage("bound"):
        proof, bounds = prove(problem, point, multipliers, tolerance, options.timer, enough)
        case = Case.of(configuration, problem, proof, bounds)
        if case.total >= aim:
            return case
        part = within_short_circuit(problem, point.variables)
        if part is problem:
            return case
        proof, bounds = prove(part, point, multipliers, tolerance, options.timer, enough)
        return replace(Case.of(configuration, part, proof, bounds), is_partial=True)


class _Aim(NamedTuple):
    """The arguments of `bound_case` for one try at a conflict."""

    multipliers: Multipliers
    enough: np.ndarray | float
    tolerance: float


def conflict_case(
    problem: Problem, configuration: int, closest: LocalSolution, options: Options
) -> Case:
    """Try to prove that the limits conflict, from the point that breaks them least.

    With the objective left out, the Lagrangian is a weighted violation, which no dispatch has above
    zero. So a positive bound on it is the proof. That is sought first in single slots, and then
    over the horizon, roughly and at last closely.
    """
    over_horizon = replace(closest.multipliers, objective=0)
    within_slots = np.where(problem.devices.coupling, 0, over_horizon.devices)
    in_each_slot = replace(over_horizon, devices=within_slots)
    weighted_rows = over_horizon.limits * closest.point.value(problem.limits)
    violation = problem.limits.by_slot(weighted_rows, problem.slot_count)
    aims = [
        _Aim(in_each_slot, np.where(violation > _CLEAR_CONFLICT, _CLEAR_CONFLICT, -np.inf), PROVED),
        _Aim(over_horizon, np.inf, 0.5 * violation.sum()),
        _Aim(over_horizon, np.inf, 0.01 * violation.sum()),
    ]
    for multipliers, enough, tolerance in aims:
        case = bound_case(
            problem, configuration, closest.point, multipliers, options, enough, tolerance
        )
        if case.total == np.inf:
            break
    return case
