"""Dispatch, voltage profile and power flow: from a scenario to a checked result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from edsdp.engine.problem.builder import ProblemBuilder, Profile
from edsdp.engine.problem.model import Extra
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.relaxation.solvers import DEFAULT, available_solver
from edsdp.engine.search.candidate import Options, find_candidate
from edsdp.engine.search.following import can_move, followed
from edsdp.engine.search.switching import Search, search
from edsdp.engine.search.thresholds import MOST_FREED_CAPACITORS
from edsdp.errors import InputError, PowerFlowError
from edsdp.findings import texts
from edsdp.formats import CURRENT
from edsdp.readers.opendss import operate
from edsdp.readers.opendss.reader import under_rules
from edsdp.results import claims
from edsdp.results.claims import against_opendss
from edsdp.results.data import Easing
from edsdp.results.result import Result
from edsdp.results.tables import point_tables, slot_table
from edsdp.run.outcome import dispatched, explained, overloaded, plain_cause, refused
from edsdp.runtime import Timer
from edsdp.scenario import Feeder, Loads, Scenario
from edsdp.scenario.operation import Operation
from edsdp.scenario.values import plain

METHODS = ("auto", "sdp", "dense")

_DEAR = 100
"""A variable is very dear if it costs so many times what the power base does."""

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
        cuts: Add the current cuts to ``sdp``. The method ``auto`` always has cuts of its own.
        gap_tolerance: Work on the bound stops once the gap is this small.
        time_limit: Seconds after which the best dispatch and bound so far are returned. With few devices,
            the step in hand is finished, and a dispatch is always given one try at a bound.
        progress: Called with a line of text as the work goes on.
        extras: Devices and limits of one's own, each with a method ``add_to(model)``.
    """
    options = checked_options(method, solver, cuts, gap_tolerance, Timer(time_limit, progress))
    return _run(scenario, extras, None, options)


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
        raise InputError(
            f"The weight is {weight}. Give one from 0 (voltage alone) to 1 (cost alone)."
        )
    if not 0 < reference_pu < 2:
        raise InputError(
            f"The reference voltage is {reference_pu}. Give it in per unit, such as 1.0."
        )
    options = checked_options(method, solver, False, gap_tolerance, Timer(time_limit, progress))
    return _run(scenario, extras, Profile(float(weight), float(reference_pu)), options)


def power_flow(feeder: Feeder) -> Result:
    """One AC power flow at nominal load, with taps and capacitors where OpenDSS leaves them."""
    timer, feeder = Timer(), under_rules(feeder, CURRENT)
    nominal = Loads(profile=1.0)
    scenario = Scenario(
        name=feeder.name, feeder=feeder, controls="frozen", prices=(0.0,), loads=nominal
    )
    builder = ProblemBuilder(scenario, Operation.of_snapshot(scenario))
    problem, details = builder.problem(), claims.feeder_details(builder)
    result = Result(scenario, "unknown", "powerflow", "Newton", notes=feeder.notes, details=details)
    try:
        tables: dict[str, Any] = point_tables(scenario, problem, problem.at(np.empty(0)))
    except PowerFlowError as error:
        notes = (*feeder.notes, str(error))
        return replace(result, notes=notes, slots=slot_table(scenario), times=timer.times)
    details = claims.power_flow_details(tables) | details
    return replace(result, status="feasible", details=details, times=timer.times, **tables)


def checked_options(
    method: str, solver: str | None, cuts: bool, gap_tolerance: float, timer: Timer
) -> Options:
    """The options of a run, after checking each."""
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose among {', '.join(METHODS)}.")
    if cuts and method == "dense":
        raise InputError(
            "The method dense is the paper's relaxation, with no cuts. Use sdp for them."
        )
    if not gap_tolerance >= 0:
        raise InputError(
            f"The gap tolerance is {gap_tolerance}. Give a share of the cost, such as 1e-4."
        )
    return Options(method, available_solver(solver), cuts, gap_tolerance, timer)


def _run(
    scenario: Scenario, extras: Sequence[Extra], profile: Profile | None, options: Options
) -> Result:
    """Solve (P1), or (P4) if there is a `profile`."""
    if not isinstance(scenario, Scenario):
        raise InputError(
            f"{scenario!r} is not a scenario. Read a file or an example with edsdp.load_scenario first."
        )
    if scenario.free_taps and options.method != "auto":
        raise InputError(
            f"The method {options.method} takes taps as given. Use auto, or set controls to follow."
        )
    timer = options.timer
    if (
        scenario.feeder.rules != CURRENT
    ):  # It comes from an old result, and is solved by today's rules.
        scenario = scenario.replace({"feeder": under_rules(scenario.feeder, CURRENT)})
    with _threads().limit(
        limits=1, user_api="blas"
    ):  # the dense blocks are too small for threads to pay
        with timer.stage("build"):
            builder = ProblemBuilder(scenario, operate(scenario), tuple(extras), profile)
            problem = builder.problem(builder.all_on)
        blank = Result(scenario, "unknown", options.method, "local SQP", slots=slot_table(scenario))
        result = plain_cause(blank, builder, problem, options)
        result = result or _searched(blank, *_in_scale(builder, problem, options), options)
        notes = [*texts(scenario.input_findings), *result.notes]
        notes += [*texts(builder.operation.findings), *against_opendss(builder)]
    if options.method == "auto" and options.solver != DEFAULT:
        notes.append(
            f"{options.solver} was not needed: the method auto does not solve the relaxation."
        )
    details = {**result.details, **claims.feeder_details(builder)}
    return replace(result, notes=tuple(dict.fromkeys(notes)), details=details, times=timer.times)


def _in_scale(
    builder: ProblemBuilder, problem: StatedProblem, options: Options
) -> tuple[ProblemBuilder, StatedProblem]:
    """Shrink each very dear variable to what a first solve uses of it, or it would drown the other costs."""
    weights = abs(problem.objective.plain.linear).sum(axis=0) * problem.unit / problem.base_cost
    if weights.max(initial=0) <= _DEAR:
        return builder, problem
    first = find_candidate(problem, options.local_only).local
    if first is None:
        return builder, problem
    size_factors = np.maximum(abs(first.point.variables), 1 / weights.clip(min=1))
    builder = replace(builder, size_factors=np.where(weights > _DEAR, size_factors.clip(max=1), 1))
    return builder, builder.problem(builder.all_on)


def _searched(
    blank: Result, builder: ProblemBuilder, problem: StatedProblem, options: Options
) -> Result:
    """Search for a dispatch, and fill in the `blank` result with it, or with the reason why there is none."""
    timer = options.timer
    if is_following := can_move(builder, problem):
        builder, found = followed(builder, problem, options)
    else:
        found = search(builder, problem, options)
    notes = (
        (*found.best.notes, "The time limit was reached.")
        if timer.expired
        else tuple(found.best.notes)
    )
    blank = replace(
        blank, notes=notes, solver=options.solver if found.best.relaxed else blank.solver
    )
    if found.best.dispatch:
        with timer.stage("report"):
            return dispatched(blank, builder, found)
    if is_following:
        verdict = _under_any_controls(blank, builder, options)
    else:
        verdict = _verdict(blank, builder, found, options)
    with timer.stage("report"):
        return explained(verdict, builder, found.best, timer)


def _verdict(blank: Result, builder: ProblemBuilder, found: Search, options: Options) -> Result:
    """Whether a search that found no dispatch has ruled one out."""
    has_no_flow = not (found.best.local or builder.profile or options.timer.expired)
    return (has_no_flow and overloaded(blank, builder, options)) or refused(blank, builder, found)


def _under_any_controls(blank: Result, builder: ProblemBuilder, options: Options) -> Result:
    """The script's controls answer the dispatch, so a proof that there is none must cover every state."""
    note = "No dispatch was found at which the feeder's controls rest. Not all their states are ruled out."
    if (
        not options.timer.expired
        and (loosened := builder.with_controls_freed())
        and (
            loosened.scenario.switched_capacitors == builder.scenario.switched_capacitors
            or len(loosened.scenario.switched_capacitors) <= MOST_FREED_CAPACITORS
        )
    ):
        options = replace(options, method="auto", gap_tolerance=1)
        found = search(loosened, loosened.problem(loosened.all_on), options)
        if found.best.dispatch:
            keys = ("controls", "switched_capacitors", "capacitor_switching")
            changes = {key: getattr(loosened.scenario, key) for key in keys}
            changes = {
                key: plain(to)
                for key, to in changes.items()
                if to != getattr(builder.scenario, key)
            }
            blank = replace(
                blank, easings=(Easing("Choose their states along with the dispatch.", changes),)
            )
        elif (verdict := _verdict(blank, loosened, found, options)).status == "infeasible":
            return verdict
    return replace(blank, notes=(*blank.notes, note))
