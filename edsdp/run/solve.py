"""Dispatch, voltage profile and power flow: from a scenario to a checked result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from edsdp.errors import InputError, PowerFlowError
from edsdp.methods.solvers import DEFAULT, available_solver
from edsdp.methods.subproblem import SubproblemError, nearest
from edsdp.problem.build import Profile, Study
from edsdp.problem.model import Extra
from edsdp.problem.problem import Problem
from edsdp.proof.bound import devices_conflict
from edsdp.proof.certificate import Certificate, Dispatch
from edsdp.readers.opendss import settle_controls
from edsdp.results.display import slot_list
from edsdp.results.result import Easing, Result
from edsdp.results.tables import point_tables, slot_table
from edsdp.run import report
from edsdp.run.attempt import Attempt, Options, attempt
from edsdp.run.explain import explain
from edsdp.run.switching import Search, search
from edsdp.scenario import Feeder, Loads, Scenario
from edsdp.watch import Watch

METHODS = ("auto", "sdp", "dense")

_EXACT_VOLTAGE_PU = 1e-4
_threads = cache(ThreadpoolController)


def solve(
    scenario: Scenario,
    method: str = "auto",
    solver: str | None = None,
    *,
    cuts: bool = False,
    gap_tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    extras: Sequence[Extra] = (),
) -> Result:
    """Find the cheapest dispatch, confirm it by an AC power flow, and bound how far it is from the best.

    Args:
        scenario: What to dispatch, from :func:`load_scenario` or built in Python.
        method: ``auto`` solves locally and then proves. ``sdp`` and ``dense`` solve the paper's relaxation
            first, with one matrix a branch or one a slot, and recover the dispatch from it.
        solver: The relaxation's solver: ``CLARABEL`` (the default), ``SCS`` or ``MOSEK``.
        cuts: Add the current cuts to ``sdp``.
        gap_tolerance: Work on the bound stops once the gap is this small.
        time_limit: Seconds after which the best dispatch and bound so far are returned. The step in hand is
            finished, and a dispatch is always given one try at a bound.
        progress: Called with a line of text as the work goes on.
        extras: Devices and limits of one's own, each with a method ``add_to(model)``.
    """
    return _run(
        scenario,
        extras,
        None,
        checked_options(method, solver, cuts, gap_tolerance, Watch(time_limit, progress)),
    )


def voltage_profile(
    scenario: Scenario,
    weight: float = 0.5,
    reference_pu: float = 1.0,
    method: str = "auto",
    solver: str | None = None,
    *,
    gap_tolerance: float = 1e-6,
    time_limit: float | None = None,
    progress: Callable[[str], None] | None = None,
    extras: Sequence[Extra] = (),
) -> Result:
    """The paper's (P4), or its relaxation (P5) with ``sdp``: drop the limits and penalise voltage deviation.

    It minimises `weight` times the cost plus ``1 - weight`` times the sum of ``(|v|^2 - reference_pu^2)^2``.
    The result's `violations` are the limits that the profile breaks, and its `gap` is that of this
    objective, whose value and bound are in `details`. The other arguments are as for :func:`solve`.
    """
    if not 0 <= weight <= 1:
        raise InputError(f"The weight is {weight}. Give one from 0 (voltage alone) to 1 (cost alone).")
    if not 0 < reference_pu < 2:
        raise InputError(f"The reference voltage is {reference_pu}. Give it in per unit, such as 1.0.")
    options = checked_options(method, solver, False, gap_tolerance, Watch(time_limit, progress))
    return _run(scenario, extras, Profile(float(weight), float(reference_pu)), options)


def power_flow(feeder: Feeder) -> Result:
    """One AC power flow at nominal load, with taps and capacitors where OpenDSS leaves them. No limit applies."""
    watch = Watch()
    scenario = Scenario(
        name=feeder.name, feeder=feeder, controls="frozen", prices=(0.0,), loads=Loads(profile=1.0)
    )
    result = Result(
        scenario, "unknown", "powerflow", "Newton", notes=feeder.notes, slots=slot_table(scenario)
    )
    problem = Study(scenario, [feeder.controls]).problem()
    try:
        tables: dict[str, Any] = point_tables(scenario, problem, problem.at(np.empty(0)))
    except PowerFlowError as error:
        return replace(result, notes=(*feeder.notes, str(error)), times=watch.times)
    details = report.power_flow_details(tables)
    return replace(result, status="feasible", details=details, times=watch.times, **tables)


def checked_options(
    method: str, solver: str | None, cuts: bool, gap_tolerance: float, watch: Watch
) -> Options:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose among {', '.join(METHODS)}.")
    if cuts and method == "dense":
        raise InputError(
            "The method dense is the paper's relaxation as printed, with no cuts. Use sdp for them."
        )
    if not gap_tolerance >= 0:
        raise InputError(f"The gap tolerance is {gap_tolerance}. Give a share of the cost, such as 1e-4.")
    return Options(method, available_solver(solver), cuts, gap_tolerance, watch)


def _run(scenario: Scenario, extras: Sequence[Extra], profile: Profile | None, options: Options) -> Result:
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"{scenario!r} is not a scenario. Read a file or an example with edsdp.load_scenario first."
        )
    watch = options.watch
    with _threads().limit(limits=1, user_api="blas"):  # the dense blocks are too small for threads to pay
        with watch.stage("build"):
            study = Study(scenario, settle_controls(scenario), tuple(extras), profile)
            problem = study.problem(study.configuration_count - 1)
        blank = Result(scenario, "unknown", options.method, "local SQP", slots=slot_table(scenario))
        result = _plain_cause(blank, study, problem, options)
        if result is None:
            found = search(study, problem, options)
            notes = [*found.best.notes, *(["The time limit was reached."] if watch.expired else [])]
            blank = replace(
                blank, notes=tuple(notes), solver=options.solver if found.best.relaxed else blank.solver
            )
            with watch.stage("report"):
                result = (
                    _dispatched(blank, study, found)
                    if found.best.dispatch
                    else _refused(blank, study, found, watch)
                )
    notes = [*scenario.feeder.notes, *scenario.notes, *result.notes]
    if options.method == "auto" and options.solver != DEFAULT and "relaxation" not in watch.times:
        notes.append(
            f"{options.solver} was not needed: the method auto solves the relaxation only as a last resort."
        )
    return replace(result, notes=tuple(dict.fromkeys(notes)), times=watch.times)


def _plain_cause(blank: Result, study: Study, problem: Problem, options: Options) -> Result | None:
    """The result if the devices cannot meet their own constraints, whatever the network does."""
    infeasible = partial(replace, blank, status="infeasible")
    if problem.causes:
        easings = []
        for choice in (0, -1):
            cure = {
                key: float(value)
                for cause in problem.causes
                if cause.cures
                for key, value in cause.cures[choice].items()
            }
            eased = replace(study, scenario=study.scenario.replace(cure)).problem(
                study.configuration_count - 1
            )
            quick = replace(options, method="auto")
            if not eased.causes and attempt(eased, np.zeros(1), quick, certify=False).dispatch:
                easings.append(
                    Easing(f"Set {' and '.join(f'{key} to {value:g}' for key, value in cure.items())}.", cure)
                )
        return infeasible(
            notes=tuple(cause.text for cause in problem.causes),
            easings=tuple({easing.description: easing for easing in easings}.values()),
            certificate=Certificate().to_json(study),
        )
    try:
        nearest(problem, np.zeros(len(problem.low)))
    except SubproblemError as error:
        if error.multipliers is None or not devices_conflict(problem, error.multipliers):
            return replace(blank, notes=(str(error),))
        involved = abs(error.multipliers) > 1e-4 * abs(error.multipliers).max()
        names = ", ".join(dict.fromkeys(problem.devices.owner[involved]))
        note = (
            f"The constraints of {names} contradict each other in {slot_list(problem.devices.rows.slot[involved] + 1)}, "
            "whatever the network does. Widen the limits on power, ramp or energy."
        )
        return infeasible(
            notes=(note,), certificate=Certificate(device_conflict=error.multipliers).to_json(study)
        )
    return None


def _dispatched(blank: Result, study: Study, found: Search) -> Result:
    best, notes = found.best, list(blank.notes)
    assert best.dispatch is not None
    problem, point = best.problem, best.dispatch.point
    dispatch = Dispatch(best.configurations, point.variables, best.dispatch.multipliers)
    certificate = Certificate(dispatch, found.cases, found.coupling)
    tables = report.tables(study, problem, point, dispatch)
    value = float(report.objective(problem, point, study).sum())
    bound, details = min(certificate.bound(study), value), _relaxation_details(best, study)
    if best.relaxed and best.relaxed.value is not None:
        tables["slots"]["eigenvalue_ratio"] = best.relaxed.eigenvalue_ratios
        bound = min(bound, details["relaxation_value"]) if blank.method != "auto" else bound
        if not details["relaxation_exact"]:
            notes.append(
                "The relaxation is not exact here, so the dispatch comes from a local solve that starts from it."
            )
    if best.dispatch.trouble:
        notes.append(f"{best.dispatch.trouble} The dispatch is confirmed, but its prices may be off.")
    if not np.isfinite(bound):
        notes.append("No bound was found: in some slot or configuration, no certificate could be completed.")
    known = bound if np.isfinite(bound) else None
    gap = report.gap(problem, point, study, known)
    if study.scenario.switched_capacitors:
        details |= {"configurations": study.configuration_count, "configurations_pruned": found.pruned}
    if study.profile:
        details |= report.profile_details(study.profile, tables, value) | {"objective_bound": known}
    return replace(
        blank,
        status=report.status(gap),
        cost=float(problem.slot_costs(point).sum()),
        lower_bound=None if study.profile else known,
        gap=gap,
        conditions=report.conditions(study, problem, certificate),
        notes=tuple(notes),
        details=details,
        certificate=certificate.to_json(study),
        **tables,
    )


def _relaxation_details(best: Attempt, study: Study) -> dict[str, Any]:
    """The relaxation's value, and how far its recovered voltages are from the confirmed ones."""
    if best.relaxed is None:
        return {}
    details: dict[str, Any] = {"relaxation_status": best.relaxed.status}
    if best.relaxed.value is not None and best.dispatch is not None:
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
        exact = abs(gap or 0) <= report.OPTIMAL_GAP and error <= _EXACT_VOLTAGE_PU
        details |= {
            "relaxation_value": value,
            "relaxation_gap": gap,
            "recovery_error_pu": error,
            "relaxation_exact": exact,
        }
    return details


def _refused(blank: Result, study: Study, found: Search, watch: Watch) -> Result:
    best, notes = found.best, list(blank.notes)
    certificate = Certificate(None, found.cases, found.coupling)
    proved = certificate.bound(study) == np.inf
    result = replace(blank, details=_relaxation_details(best, study))
    if proved or found.rejected:
        conditions = report.conditions(study, best.problem, certificate)
        result = replace(
            result,
            status="infeasible",
            conditions=conditions,
            certificate=certificate.to_json(study) if proved else None,
        )
    if not proved:
        notes.append(
            "The proof is the conic solver's, that the relaxation is infeasible. There is no certificate to verify."
            if found.rejected
            else "No dispatch was found, and no proof that there is none."
        )
    if best.local is not None and not best.local.feasible:
        violations, sentences, easings = explain(best.problem, best.local, watch)
        notes = [*sentences, *filter(None, [best.local.trouble]), *notes]
        result = replace(result, violations=violations, easings=tuple(easings))
    return replace(result, notes=tuple(notes))
