"""From what a search found to a result: a dispatch with its bound, or the reason why there is none."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.scaled import SubproblemError
from edsdp.methods.subproblem import nearest
from edsdp.problem.build import Study
from edsdp.problem.problem import Point, Problem
from edsdp.proof.bound import devices_conflict
from edsdp.proof.certificate import Certificate, Dispatch
from edsdp.results.result import Easing, Result
from edsdp.run import report
from edsdp.run.attempt import Attempt, Options, attempt
from edsdp.run.explain import explain
from edsdp.run.notes import beyond_their_models, out_of_limits, wasted
from edsdp.run.switching import Search
from edsdp.scenario.clock import slot_list
from edsdp.watch import Watch

_EXACT_VOLTAGE_PU = 1e-4


def plain_cause(blank: Result, study: Study, problem: Problem, options: Options) -> Result | None:
    """The result if the devices cannot meet their own constraints, whatever the network does."""
    if problem.causes:
        notes, easings = tuple(cause.text for cause in problem.causes), _cures(study, problem, options)
        return replace(
            blank, status="infeasible", notes=notes, easings=easings, certificate=Certificate().to_json(study)
        )
    try:
        nearest(problem, np.zeros(len(problem.low)))
    except SubproblemError as error:
        if error.multipliers is None or not devices_conflict(problem, error.multipliers):
            return replace(blank, notes=(str(error),))
        involved = abs(error.multipliers) > 1e-4 * abs(error.multipliers).max()
        names, slots = dict.fromkeys(problem.devices.owner[involved]), problem.devices.rows.slot[involved] + 1
        note = (
            f"The constraints of {', '.join(names)} contradict each other in {slot_list(slots)}, whatever "
            "the network does. Widen the limits on power, ramp or energy."
        )
        certificate = Certificate(device_conflict=error.multipliers).to_json(study)
        return replace(blank, status="infeasible", notes=(note,), certificate=certificate)
    return None


def _cures(study: Study, problem: Problem, options: Options) -> tuple[Easing, ...]:
    """The first cure of every cause together, and the last, where each then gives a dispatch."""
    easings = {}
    for choice in (0, -1):
        chosen = [cause.cures[choice] for cause in problem.causes if cause.cures]
        changes = {key: float(value) for cure in chosen for key, value in cure.items()}
        eased = replace(study, scenario=study.scenario.replace(changes)).problem(study.all_on)
        if (
            not eased.causes
            and attempt(eased, np.zeros(1), replace(options, method="auto"), certify=False).dispatch
        ):
            text = f"Set {' and '.join(f'{key} to {value:g}' for key, value in changes.items())}."
            easings[text] = Easing(text, changes)
    return tuple(easings.values())


def dispatched(blank: Result, study: Study, found: Search) -> Result:
    best, notes = found.best, list(blank.notes)
    assert best.dispatch is not None
    problem, point = best.problem, best.dispatch.point
    dispatch = Dispatch(best.configurations, point.variables, best.dispatch.multipliers)
    certificate = Certificate(dispatch, found.cases, found.coupling)
    tables, details = report.tables(study, problem, point, dispatch), _relaxation_details(best, study)
    value = float(report.objective(problem, point, study).sum())
    bound = _checked_bound(certificate.bound(study), study, problem, point, notes)
    if best.relaxed and best.relaxed.value is not None:
        tables["slots"]["eigenvalue_ratio"] = best.relaxed.eigenvalue_ratios
        bound = None if bound is None else min(bound, details["relaxation_value"])
        if not details["relaxation_exact"]:
            notes.append("The relaxation is not exact here, so the dispatch comes from a local solve.")
    if best.dispatch.trouble:
        notes.append(f"{best.dispatch.trouble} The dispatch is confirmed, but its prices may be off.")
    if study.scenario.switched_capacitors:
        details |= {"configurations": study.configuration_count, "configurations_pruned": found.pruned}
    if study.profile:
        details |= report.profile_details(study, study.profile, tables, value) | {"objective_bound": bound}
    gap = report.gap(problem, point, study, bound)
    notes += [*wasted(study, problem, point), *beyond_their_models(study, point)]
    return replace(
        blank,
        status=report.status(gap),
        cost=float(problem.slot_costs(point).sum()),
        lower_bound=None if study.profile else bound,
        gap=gap,
        conditions=report.conditions(study, problem, certificate),
        notes=tuple(notes),
        details=details,
        certificate=certificate.to_json(study),
        **tables,
    )


def _checked_bound(
    bound: float, study: Study, problem: Problem, point: Point, notes: list[str]
) -> float | None:
    """A dispatch meets its limits to a tolerance, so it may cost a trace less than the bound: no more."""
    if bound == -np.inf:
        notes.append("No bound was found: in some slot or configuration, no certificate could be completed.")
        return None
    if (report.gap(problem, point, study, bound) or 0) < -report.OPTIMAL_GAP:
        notes.append(f"The bound came out as {bound:.10g}, above the dispatch itself, and was discarded.")
        return None
    return min(bound, float(report.objective(problem, point, study).sum()))


def _relaxation_details(best: Attempt, study: Study) -> dict[str, Any]:
    """The relaxation's value, and how far its recovered voltages are from the confirmed ones."""
    if best.relaxed is None:
        return {}
    details: dict[str, Any] = {"relaxation_status": best.relaxed.status}
    if best.relaxed.value is None or best.dispatch is None:
        return details
    problem, point = best.problem, best.dispatch.point
    value = float(best.relaxed.value * problem.unit)
    gap = report.gap(problem, point, study, value)
    try:  # devices that tie may settle elsewhere, so compare at the relaxation's own dispatch
        confirmed = problem.at(np.asarray(best.relaxed.variables), point)
    except PowerFlowError:
        confirmed = point
    error = float(
        abs(confirmed.flow.signals[:, : problem.circuit.network.size] - best.relaxed.voltages).max()
    )
    return details | {
        "relaxation_value": value,
        "relaxation_gap": gap,
        "recovery_error_pu": error,
        "relaxation_exact": abs(gap or 0) <= report.OPTIMAL_GAP and error <= _EXACT_VOLTAGE_PU,
    }


def refused(blank: Result, study: Study, found: Search) -> Result:
    """The status of a search that found no dispatch, with its certificate if it has ruled one out."""
    certificate = Certificate(None, found.cases, found.coupling)
    if certificate.bound(study) < np.inf:
        return replace(blank, notes=(*blank.notes, "No dispatch was found, and no proof that there is none."))
    conditions = report.conditions(study, found.best.problem, certificate)
    return replace(blank, status="infeasible", conditions=conditions, certificate=certificate.to_json(study))


def explained(verdict: Result, study: Study, best: Attempt, watch: Watch) -> Result:
    """A result with no dispatch, given the limits in conflict and the easings that restore one."""
    result, local = replace(verdict, details=_relaxation_details(best, study)), best.whole or best.local
    if local is not None and not local.feasible:
        violations, sentences, easings = explain(best.problem.held(local.point.variables), local, watch)
        notes = (*sentences, *filter(None, [local.trouble]), *result.notes)
        result = replace(result, notes=notes, violations=violations, easings=(*easings, *result.easings))
    return replace(result, notes=(*result.notes, *out_of_limits(study)))
