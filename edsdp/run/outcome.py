"""From what a search found to a result: a dispatch with its bound, or the reason why there is none."""

from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.local.merit import Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError, nearest
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Certificate, Dispatch
from edsdp.engine.proof.stages import devices_conflict
from edsdp.engine.search.candidate import Candidate, Options, conflict_case, find_candidate
from edsdp.engine.search.switching import Search
from edsdp.engine.search.thresholds import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.results import claims
from edsdp.results.claims import beyond_their_models, out_of_limits, wasted
from edsdp.results.data import Easing
from edsdp.results.result import Result
from edsdp.run.explain import explain
from edsdp.runtime import Timer
from edsdp.wording import slot_list

_EXACT_VOLTAGE_PU = 1e-4
"""A relaxation counts as exact only if its recovered voltages are so near those of the power flow."""
_INVOLVED = 1e-4
"""The share of the largest multiplier above which a device's constraint is named in a conflict."""


def plain_cause(
    blank: Result, builder: ProblemBuilder, problem: StatedProblem, options: Options
) -> Result | None:
    """The result if the devices cannot meet their own constraints, whatever the network does."""
    if problem.causes:
        notes, easings = (
            tuple(cause.text for cause in problem.causes),
            _cures(builder, problem, options),
        )
        certificate = Certificate().to_json(builder)
        return replace(
            blank, status="infeasible", notes=notes, easings=easings, certificate=certificate
        )
    try:
        nearest(problem, np.zeros(len(problem.low)))
    except SubproblemError as error:
        if error.multipliers is None or not devices_conflict(problem, error.multipliers):
            return replace(blank, notes=(str(error),))
        involved = abs(error.multipliers) > _INVOLVED * abs(error.multipliers).max()
        names, slots = (
            dict.fromkeys(problem.devices.owner[involved]),
            problem.devices.rows.slot[involved] + 1,
        )
        note = (
            f"The constraints of {', '.join(names)} contradict each other in {slot_list(slots)}, whatever "
            "the network does. Widen the limits on power, ramp or energy."
        )
        certificate = Certificate(device_conflict=error.multipliers).to_json(builder)
        return replace(blank, status="infeasible", notes=(note,), certificate=certificate)
    return None


def _cures(builder: ProblemBuilder, problem: StatedProblem, options: Options) -> tuple[Easing, ...]:
    """The first cure of every cause together, and the last, where each then gives a dispatch."""
    easings = {}
    for choice in (0, -1):
        chosen = [cause.cures[choice] for cause in problem.causes if cause.cures]
        changes = {key: float(value) for cure in chosen for key, value in cure.items()}
        eased = replace(builder, scenario=builder.scenario.replace(changes)).problem(builder.all_on)
        if not eased.causes and find_candidate(eased, options.local_only).dispatch:
            text = f"Set {' and '.join(f'{key} to {value:g}' for key, value in changes.items())}."
            easings[text] = Easing(text, changes)
    return tuple(easings.values())


def dispatched(blank: Result, builder: ProblemBuilder, found: Search) -> Result:
    """The result of a search that found a dispatch: its tables, its bound and its gap."""
    best, notes = found.best, list(blank.notes)
    assert best.dispatch is not None
    problem, point = best.problem, best.dispatch.point
    dispatch = Dispatch(best.configurations, point.variables, best.dispatch.multipliers)
    certificate = Certificate(dispatch, found.cases, found.coupling)
    tables, details = (
        claims.tables(builder, problem, point, dispatch),
        _relaxation_details(best, builder),
    )
    value = float(builder.objective(problem, point).sum())
    bound = _checked_bound(certificate.bound(builder), builder, problem, point, notes)
    if best.relaxed and best.relaxed.value is not None:
        tables["slots"]["eigenvalue_ratio"] = best.relaxed.eigenvalue_ratios
        bound = None if bound is None else min(bound, details["relaxation_value"])
        if not details["relaxation_exact"]:
            notes.append(
                "The relaxation is not exact here, so the dispatch comes from a local solve."
            )
    if best.dispatch.trouble:
        notes.append(
            f"{best.dispatch.trouble} The dispatch is confirmed, but its prices may be off."
        )
    if builder.scenario.switched_capacitors:
        details |= {
            "configurations": builder.configuration_count,
            "configurations_pruned": found.pruned,
        }
    if builder.profile:
        details |= claims.profile_details(builder, builder.profile, tables, value)
        details["objective_bound"] = bound
    gap = claims.gap(problem, point, builder, bound)
    notes += [*wasted(builder, problem, point), *beyond_their_models(builder, point)]
    return replace(
        blank,
        status=claims.status(gap),
        cost=float(problem.slot_costs(point).sum()),
        lower_bound=None if builder.profile else bound,
        gap=gap,
        conditions=claims.conditions(builder, problem, certificate),
        notes=tuple(notes),
        details=details,
        certificate=certificate.to_json(builder),
        **tables,
    )


def _checked_bound(
    bound: float, builder: ProblemBuilder, problem: StatedProblem, point: Point, notes: list[str]
) -> float | None:
    """The bound to report, or None with a note that says why.

    A dispatch meets its limits only to a tolerance, so it may cost a trace less than the bound, but no more.
    """
    if bound == -np.inf:
        notes.append(
            "No bound was found: in some slot or configuration, no certificate could be completed."
        )
        return None
    if (claims.gap(problem, point, builder, bound) or 0) < -claims.OPTIMAL_GAP:
        notes.append(
            f"The bound came out as {bound:.10g}, above the dispatch itself, and was discarded."
        )
        return None
    return min(bound, float(builder.objective(problem, point).sum()))


def _relaxation_details(best: Candidate, builder: ProblemBuilder) -> dict[str, Any]:
    """The relaxation's value, and how far its recovered voltages are from the confirmed ones."""
    if best.relaxed is None:
        return {}
    details: dict[str, Any] = {"relaxation_status": best.relaxed.status}
    if best.relaxed.value is None or best.dispatch is None:
        return details
    problem, point = best.problem, best.dispatch.point
    value = float(best.relaxed.value * problem.unit)
    gap = claims.gap(problem, point, builder, value)
    try:  # devices that tie may settle elsewhere, so compare at the relaxation's own dispatch
        confirmed = problem.at(np.asarray(best.relaxed.variables), point)
    except PowerFlowError:
        confirmed = point
    voltages = confirmed.flow.phasors[:, : problem.circuit.network.size]
    error = float(abs(voltages - best.relaxed.voltages).max())
    return details | {
        "relaxation_value": value,
        "relaxation_gap": gap,
        "recovery_error_pu": error,
        "relaxation_exact": abs(gap or 0) <= claims.OPTIMAL_GAP and error <= _EXACT_VOLTAGE_PU,
    }


def refused(blank: Result, builder: ProblemBuilder, found: Search) -> Result:
    """The status of a search that found no dispatch, with its certificate if it has ruled one out."""
    certificate = Certificate(None, found.cases, found.coupling)
    if certificate.bound(builder) < np.inf:
        return replace(
            blank, notes=(*blank.notes, "No dispatch was found, and no proof that there is none.")
        )
    return _proved_infeasible(blank, builder, found.best.problem, certificate)


def _proved_infeasible(
    blank: Result, builder: ProblemBuilder, problem: StatedProblem, certificate: Certificate
) -> Result:
    """The result for a certificate whose bound is infinite."""
    conditions = claims.conditions(builder, problem, certificate)
    saved = certificate.to_json(builder)
    return replace(blank, status="infeasible", conditions=conditions, certificate=saved)


def explained(verdict: Result, builder: ProblemBuilder, best: Candidate, timer: Timer) -> Result:
    """A result with no dispatch, given the limits in conflict and the easings that restore one."""
    result, local = (
        replace(verdict, details=_relaxation_details(best, builder)),
        best.whole or best.local,
    )
    if local is not None and not local.feasible:
        violations, sentences, easings = explain(
            best.problem.held(local.point.variables), local, timer
        )
        notes = (*sentences, *filter(None, [local.trouble]), *result.notes)
        result = replace(
            result, notes=notes, violations=violations, easings=(*easings, *result.easings)
        )
    return replace(result, notes=(*result.notes, *out_of_limits(builder)))


def overloaded(blank: Result, builder: ProblemBuilder, options: Options) -> Result | None:
    """The result if the feeder is proved unable to carry its full load within its limits, or else None.

    With no power flow there is no point to prove anything at. So load may be shed, under a limit of zero.
    """
    builder, cases = replace(builder, size_factors=None, sheds=True), []
    for configuration in range(builder.configuration_count):
        problem = builder.problem(configuration)
        if not tactics_for(problem).can_shed or builder.switches_by_slot or options.timer.expired:
            return None
        try:
            local = local_solver(problem, options.timer).descend(
                first_point(problem), Merit.by_slot(problem, 0, 1)
            )
            problem.at(
                local.point.variables
            )  # a check must find the point again, from a cold start
        except (PowerFlowError, SubproblemError):
            return None
        cases.append(conflict_case(problem, configuration, local, options))
        if (
            not cases[-1].total > 0 or cases[-1].is_partial
        ):  # bounds that are drawn in leave the full load out
            return None
    certificate, refuted = (
        Certificate(None, cases),
        np.any([case.bounds > 0 for case in cases], axis=0),
    )
    note = (
        f"The feeder cannot carry its load within its limits in {slot_list(np.flatnonzero(refuted) + 1)}. "
        "Check the loads' units, their profile and loads.scale."
    )
    return _proved_infeasible(
        replace(blank, notes=(note, *blank.notes)), builder, problem, certificate
    )
