"""A proof that the feeder cannot carry its full load within its limits.

With no power flow there is no point at which to prove anything. So a share of the load may be shed,
under a limit of zero. That problem has the same dispatches, and also has power flows.
"""

from dataclasses import replace

import numpy as np

from edsdp.engine.local.merit import Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.certificate import Certificate
from edsdp.engine.search.candidate import Outcome, Refutation
from edsdp.engine.search.cases import conflict_case
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.findings import Code
from edsdp.wording import slot_list


def refuted(outcome: Outcome, options: Options) -> Outcome:
    """The outcome with such a proof, if one is found for every configuration. Else as it was."""
    builder = replace(outcome.builder, size_factors=None, sheds=True)
    if builder.switches_by_slot:
        return outcome
    cases = []
    for configuration in range(builder.configuration_count):
        problem = builder.problem(configuration)
        case = _full_load_conflict(problem, configuration, options)
        if case is None:
            return outcome
        cases.append(case)

    is_refuted = np.any([case.bounds > 0 for case in cases], axis=0)
    cause = Code.FEEDER_OVERLOADED.says(
        "The feeder cannot carry its load within its limits in "
        f"{slot_list(np.flatnonzero(is_refuted) + 1)}. "
        "Check the loads' units, their profile and loads.scale."
    )
    return replace(
        outcome,
        best=replace(outcome.best, findings=(cause, *outcome.best.findings)),
        refutation=Refutation(builder, problem, Certificate(None, cases)),
    )


def _full_load_conflict(
    problem: StatedProblem, configuration: int, options: Options
) -> Case | None:
    """The case that rules out one configuration, if it can be proved."""
    if not tactics_for(problem).can_shed or options.timer.expired:
        return None
    try:
        solver = local_solver(problem, options.timer)
        closest = solver.descend(first_point(problem), Merit.by_slot(problem, 0, 1))
        problem.at(closest.point.variables)  # A check must find the point again, from a cold start.
    except (PowerFlowError, SubproblemError):
        return None
    case = conflict_case(problem, configuration, closest, options)
    # A partial case draws in the bounds of the variables, which would leave the full load out.
    return case if case.total > 0 and not case.is_partial else None
