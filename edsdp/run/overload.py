"""The proof that a feeder cannot carry its load, where no start has a power flow to prove anything at."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.local import Goal, descend, first_point
from edsdp.methods.scaled import SubproblemError
from edsdp.problem.build import Study
from edsdp.proof.certificate import Certificate
from edsdp.results.result import Result
from edsdp.run import report
from edsdp.run.attempt import Options, conflict_case
from edsdp.scenario.clock import slot_list

_MOST_PORTS = 1000
"""Shedding makes every port a device's, and the proof holds a dense matrix over those."""


def overloaded(blank: Result, study: Study, options: Options) -> Result | None:
    """The result if the full load is proved to conflict with the limits, or else None."""
    study, cases = replace(study, shrunk=None, sheds=True), []
    for configuration in range(study.configuration_count):
        problem = study.problem(configuration)
        if problem.circuit.port_count > _MOST_PORTS or study.switches_by_slot or options.watch.expired:
            return None
        try:
            local = descend(problem, first_point(problem), Goal.by_slot(problem, 0, 1), options.watch)
            problem.at(local.point.variables)  # a check must find the point again, from a cold start
        except (PowerFlowError, SubproblemError):
            return None
        cases.append(conflict_case(problem, configuration, local, options))
        if not cases[-1].total > 0 or cases[-1].is_near:  # bounds that are drawn in leave the full load out
            return None
    certificate, refuted = Certificate(None, cases), np.any([case.bounds > 0 for case in cases], axis=0)
    note = (
        f"The feeder cannot carry its load within its limits in {slot_list(np.flatnonzero(refuted) + 1)}. "
        "Check the loads' units, their profile and loads.scale."
    )
    return replace(
        blank,
        status="infeasible",
        notes=(note, *blank.notes),
        conditions=report.conditions(study, problem, certificate),
        certificate=certificate.to_json(study),
    )
