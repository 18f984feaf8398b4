"""Dispatch, voltage profile and power flow: from a scenario to a checked result."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from edsdp.engine.problem.builder import ProblemBuilder, Profile
from edsdp.engine.problem.model import Extra
from edsdp.engine.relaxation.solvers import DEFAULT_SOLVER, available_solver
from edsdp.engine.search.options import Options
from edsdp.engine.search.policy import search
from edsdp.errors import InputError, PowerFlowError
from edsdp.findings import Code
from edsdp.formats import CURRENT
from edsdp.readers.opendss import operate
from edsdp.readers.opendss.reader import under_rules
from edsdp.results import claims
from edsdp.results.result import Result
from edsdp.results.tables import point_tables, slot_table
from edsdp.run.notes import difference_from_opendss
from edsdp.run.outcome import as_result
from edsdp.runtime import Timer
from edsdp.scenario import Feeder, Loads, Scenario
from edsdp.scenario.operation import Operation

METHODS = ("auto", "sdp", "dense")

_thread_pools = cache(ThreadpoolController)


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
    """Find a dispatch, confirm it by an AC power flow, and bound how far it is from the cheapest.

    Args:
        scenario: What to dispatch, from :func:`load_scenario` or built in Python.
        method: ``auto`` solves locally and then proves. ``sdp`` and ``dense`` solve the paper's
            relaxation first, with one matrix a branch or one a slot, and recover the dispatch from
            it.
        solver: The relaxation's solver: ``CLARABEL`` (the default), ``SCS`` or ``MOSEK``.
        cuts: Add the current cuts to ``sdp``. The method ``auto`` always has cuts of its own.
        gap_tolerance: Work on the bound stops once the gap is this small.
        time_limit: Seconds after which the best dispatch and bound so far are returned. With few
            devices, the step in hand is finished, and a dispatch is always given one try at a
            bound.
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
    """The paper's (P4), or with ``sdp`` its relaxation (P5): no limits, and a cost on deviation.

    It minimises `weight` times the cost plus ``1 - weight`` times the sum of
    ``(|v|^2 - reference_pu^2)^2``. The result's `violations` are the limits that the profile
    breaks. Its `gap` is that of this objective, whose value and bound are in `details`. The other
    arguments are as for :func:`solve`.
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
    timer = Timer()
    feeder = under_rules(feeder, CURRENT)
    scenario = Scenario(
        name=feeder.name, feeder=feeder, controls="frozen", prices=(0.0,), loads=Loads(profile=1.0)
    )
    problem = ProblemBuilder(scenario, Operation.of_snapshot(scenario)).problem()
    details = claims.feeder_details(feeder)
    result = Result(scenario, "unknown", "powerflow", "Newton", details=details)
    try:
        tables: dict[str, Any] = point_tables(scenario, problem, problem.at(np.empty(0)))
    except PowerFlowError as error:
        result = result.with_findings(*feeder.findings, Code.NO_POWER_FLOW.says(str(error)))
        return replace(result, slots=slot_table(scenario), times=timer.times)
    return replace(
        result.with_findings(*feeder.findings),
        status="feasible",
        details=claims.power_flow_details(tables) | details,
        times=timer.times,
        **tables,
    )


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
            f"{scenario!r} is not a scenario. Read a file or an example with edsdp.load_scenario "
            "first."
        )
    if scenario.free_taps and options.method != "auto":
        raise InputError(
            f"The method {options.method} takes taps as given. Use auto, or set controls to follow."
        )
    if scenario.feeder.rules != CURRENT:  # It comes from a result of an earlier format.
        scenario = scenario.replace({"feeder": under_rules(scenario.feeder, CURRENT)})

    timer = options.timer
    # The dense blocks are too small for BLAS's own threads to pay.
    with _thread_pools().limit(limits=1, user_api="blas"):
        with timer.stage("build"):
            builder = ProblemBuilder(scenario, operate(scenario), tuple(extras), profile)
            first = builder.problem(builder.all_on)
        outcome = search(builder, first, options)
        with timer.stage("report"):
            result = as_result(outcome, options)
        findings = [
            *scenario.input_findings,
            *result.findings,
            *builder.operation.findings,
            *difference_from_opendss(builder),
        ]
    if options.method == "auto" and options.solver != DEFAULT_SOLVER:
        text = f"{options.solver} was not needed: the method auto does not solve the relaxation."
        findings.append(Code.SOLVER_UNUSED.says(text))
    details = {**result.details, **claims.feeder_details(scenario.feeder)}
    return replace(result.with_findings(*findings), details=details, times=timer.times)
