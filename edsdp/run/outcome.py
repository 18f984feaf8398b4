"""From what the search found to a result: a dispatch with its bound, or why there is none."""

from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.local.merit import LocalSolution
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Dispatch
from edsdp.engine.proof.certificate import OPTIMAL_GAP, Certificate
from edsdp.engine.search.candidate import Outcome
from edsdp.engine.search.options import Options
from edsdp.errors import PowerFlowError
from edsdp.findings import Code, Finding
from edsdp.results import claims
from edsdp.results.conditions import conditions_of
from edsdp.results.result import Result
from edsdp.results.tables import slot_table, violation_table
from edsdp.run import notes

_EXACT_VOLTAGE_PU = 1e-4
"""A relaxation counts as exact only if its recovered voltages are so near the power flow's."""


def as_result(outcome: Outcome, options: Options) -> Result:
    """The result, with the findings of the run itself but not yet those about its input."""
    scenario = outcome.builder.scenario
    solver = options.solver if outcome.best.relaxed else "local SQP"
    blank = Result(
        scenario, "unknown", options.method, solver, details=_relaxation_details(outcome)
    )
    if outcome.best.dispatch:
        return _with_dispatch(blank, outcome, outcome.best.dispatch)
    return _without_dispatch(blank, outcome)


def _with_dispatch(blank: Result, outcome: Outcome, solution: LocalSolution) -> Result:
    """Fill in the tables, the bound and the gap of a dispatch."""
    builder = outcome.builder
    problem = outcome.best.problem
    relaxed = outcome.best.relaxed
    point = solution.point
    dispatch = Dispatch(outcome.best.configurations, point.variables, solution.multipliers)
    certificate = Certificate(dispatch, outcome.cases, outcome.coupling)
    tables = claims.tables(builder, problem, point, dispatch)
    details = dict(blank.details)
    findings = list(outcome.best.findings)
    value = float(builder.objective(problem, point).sum())

    bound: float | None = None
    proved = certificate.bound(builder)
    if objection := _objection_to(proved, builder, problem, point):
        findings.append(objection)
    else:
        bound = min(proved, value)
    if relaxed and relaxed.value is not None:
        tables["slots"]["eigenvalue_ratio"] = relaxed.eigenvalue_ratios
        if bound is not None:
            bound = min(bound, details["relaxation_value"])
        if not details["relaxation_exact"]:
            text = "The relaxation is not exact here, so the dispatch comes from a local solve."
            findings.append(Code.RELAXATION_INEXACT.says(text))
    if solution.trouble:
        text = f"{solution.trouble} The dispatch is confirmed, but its prices may be off."
        findings.append(Code.PRICES_IN_DOUBT.says(text))
    findings += notes.wasted_energy(builder, problem, point)
    findings += notes.loads_beyond_their_models(builder, point)
    findings += conditions_of(builder, problem, certificate)

    if builder.scenario.switched_capacitors:
        details["configurations"] = builder.configuration_count
        details["configurations_pruned"] = outcome.pruned
    if builder.profile:
        details |= claims.profile_details(builder.scenario, builder.profile, tables, value)
        details["objective_bound"] = bound
    gap = claims.gap(problem, point, builder, bound)
    return replace(
        blank.with_findings(*findings),
        status=claims.status(gap),
        cost=float(problem.slot_costs(point).sum()),
        lower_bound=None if builder.profile else bound,
        gap=gap,
        details=details,
        certificate=certificate.to_json(builder),
        **tables,
    )


def _objection_to(
    bound: float, builder: ProblemBuilder, problem: StatedProblem, point: Point
) -> Finding | None:
    """Why this bound cannot be reported, if it cannot.

    A dispatch meets its limits only to a tolerance, so it may cost a trace less than the bound,
    but no more.
    """
    if bound == -np.inf:
        return Code.NO_BOUND.says(
            "No bound was found: in some slot or configuration, no certificate could be completed."
        )
    gap = claims.gap(problem, point, builder, bound)
    if gap is not None and gap < -OPTIMAL_GAP:
        return Code.NO_BOUND.says(
            f"The bound came out as {bound:.10g}, above the dispatch itself, and was discarded."
        )
    return None


def _relaxation_details(outcome: Outcome) -> dict[str, Any]:
    """The relaxation's value, and how far its recovered voltages are from the confirmed ones."""
    best = outcome.best
    relaxed = best.relaxed
    if relaxed is None:
        return {}
    if relaxed.value is None or best.dispatch is None:
        return {"relaxation_status": relaxed.status}
    problem = best.problem
    point = best.dispatch.point
    value = float(relaxed.value * problem.unit)
    gap = claims.gap(problem, point, outcome.builder, value)
    try:
        # Devices that tie may settle elsewhere, so compare at the relaxation's own dispatch.
        confirmed = problem.at(np.asarray(relaxed.variables), point)
    except PowerFlowError:
        confirmed = point
    voltages = confirmed.flow.phasors[:, : problem.circuit.network.size]
    error = float(abs(voltages - relaxed.voltages).max())
    return {
        "relaxation_status": relaxed.status,
        "relaxation_value": value,
        "relaxation_gap": gap,
        "recovery_error_pu": error,
        "relaxation_exact": abs(gap or 0) <= OPTIMAL_GAP and error <= _EXACT_VOLTAGE_PU,
    }


def _without_dispatch(blank: Result, outcome: Outcome) -> Result:
    """Fill in the cause, the easings, and the proof if there is one."""
    result = replace(blank, slots=slot_table(blank.scenario), easings=outcome.easings)
    findings = []
    if conflict := outcome.conflict:
        violations = violation_table(conflict.problem, conflict.solution.point, conflict.rows)
        result = replace(result, violations=violations)
        findings += notes.limits_in_conflict(conflict.problem, violations)
        if conflict.solution.trouble:
            findings.append(Code.LOCAL_SOLVE_FAILED.says(conflict.solution.trouble))
    findings += outcome.best.findings
    if not outcome.blames_devices:
        findings += notes.idle_out_of_limits(outcome.builder)

    if refutation := outcome.refutation:
        findings += conditions_of(refutation.builder, refutation.problem, refutation.certificate)
        certificate = refutation.certificate.to_json(refutation.builder)
        result = replace(result, status="infeasible", certificate=certificate)
    return result.with_findings(*findings)
