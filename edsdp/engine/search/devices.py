"""What the devices alone decide before the search: whether they can be met, and their scale."""

from dataclasses import replace

import numpy as np

from edsdp.engine.local.step import SubproblemError, nearest_allowed
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Certificate
from edsdp.engine.proof.stages import devices_conflict
from edsdp.engine.search.attempts import solve_without_proof
from edsdp.engine.search.candidate import Candidate, Outcome, Refutation
from edsdp.engine.search.options import Options
from edsdp.findings import Code, Easing, Finding
from edsdp.wording import slot_list

_INVOLVED = 1e-4
"""The share of the largest multiplier above which a device's constraint is named in a conflict."""
_DEAR = 100
"""A variable is very dear if it costs so many times what the power base does."""


def contradiction(
    builder: ProblemBuilder, problem: StatedProblem, options: Options
) -> Outcome | None:
    """The outcome if the devices cannot meet their own constraints, whatever the network does."""
    unsolved = Candidate(problem, np.full(problem.slot_count, builder.all_on))
    outcome = Outcome(builder, unsolved, blames_devices=True)
    if problem.causes:
        causes = [Code.DEVICE_CONFLICT.says(cause.text) for cause in problem.causes]
        return replace(
            outcome.noting(*causes),
            refutation=Refutation(builder, problem, Certificate()),
            easings=_cures(builder, problem, options),
        )
    try:
        nearest_allowed(problem, np.zeros(len(problem.low)))
    except SubproblemError as error:
        if error.multipliers is None or not devices_conflict(problem, error.multipliers):
            return outcome.noting(Code.LOCAL_SOLVE_FAILED.says(str(error)))
        certificate = Certificate(device_conflict=error.multipliers)
        outcome = outcome.noting(_name_the_devices(problem, error.multipliers))
        return replace(outcome, refutation=Refutation(builder, problem, certificate))
    return None


def _name_the_devices(problem: StatedProblem, multipliers: np.ndarray) -> Finding:
    """Say whose constraints conflict, and when, from the multipliers that prove it."""
    is_involved = abs(multipliers) > _INVOLVED * abs(multipliers).max()
    names = dict.fromkeys(problem.devices.owner[is_involved])
    slots = problem.devices.rows.slot[is_involved] + 1
    return Code.DEVICE_CONFLICT.says(
        f"The constraints of {', '.join(names)} contradict each other in {slot_list(slots)}, "
        "whatever the network does. Widen the limits on power, ramp or energy."
    )


def _cures(builder: ProblemBuilder, problem: StatedProblem, options: Options) -> tuple[Easing, ...]:
    """The first cure of every cause together, and the last, where each then gives a dispatch."""
    easings = {}
    for choice in (0, -1):
        cures = [cause.cures[choice] for cause in problem.causes if cause.cures]
        changes = {key: float(value) for cure in cures for key, value in cure.items()}
        changed = replace(builder, scenario=builder.scenario.replace(changes))
        cured = changed.problem(builder.all_on)
        if not cured.causes and solve_without_proof(cured, options.without_relaxation).dispatch:
            settings = " and ".join(f"{key} to {value:g}" for key, value in changes.items())
            easings[settings] = Easing(f"Set {settings}.", changes)
    return tuple(easings.values())


def rescaled(
    builder: ProblemBuilder, problem: StatedProblem, options: Options
) -> tuple[ProblemBuilder, StatedProblem]:
    """Measure each very dear variable by what a first solve uses of it, and not by its rating.

    Otherwise its cost would set the objective's unit, and all others would vanish beside it.
    """
    slopes = abs(problem.objective.plain.linear).sum(axis=0)
    dearness = slopes * problem.unit / problem.base_cost
    if dearness.max(initial=0) <= _DEAR:
        return builder, problem
    solution = solve_without_proof(problem, options.without_relaxation).local
    if solution is None:
        return builder, problem
    # One that is not used gets the size at which it costs as much as the power base.
    used = np.maximum(abs(solution.point.variables), 1 / dearness.clip(min=1))
    builder = replace(builder, size_factors=np.where(dearness > _DEAR, used.clip(max=1), 1))
    return builder, builder.problem(builder.all_on)
