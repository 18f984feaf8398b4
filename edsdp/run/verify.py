"""Check a result again from its inputs and its certificate, with linear algebra alone.

Nothing that this module imports is an optimiser, or part of the search. A test holds it to that.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.model import Extra
from edsdp.engine.problem.problem import TOLERANCE, Multipliers
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Dispatch
from edsdp.engine.proof.certificate import Certificate, as_saved
from edsdp.engine.proof.prices import kkt_errors
from edsdp.engine.proof.rest import unrest
from edsdp.errors import InputError, PowerFlowError
from edsdp.findings import Code
from edsdp.readers.opendss.under_dispatch import settled
from edsdp.results import claims
from edsdp.results.comparison import same_figure, same_script, same_table, without_set_up
from edsdp.results.conditions import conditions_of
from edsdp.results.data import COLUMNS
from edsdp.results.folder import REPLAY
from edsdp.results.replay import controls_of, operation_of, powers_of, replay_script
from edsdp.results.result import Result, load_result
from edsdp.results.tables import point_tables
from edsdp.wording import slot_list

_SAME_COST = 1e-8
"""How far the cost and the gap may be from their recomputed values, as a share of the cost."""
_KKT_ERROR = 1e-4
"""The error up to which prices count as confirmed. Most solves leave less than a tenth of it."""
_ROUGH_KKT_ERROR = 1e-2
"""The error beyond which they count as wrong. A solve stops when the cost has settled, which leaves
a slope of about the square root of that precision: up to 1e-3 with many devices and losses that
curve steeply."""
_RESCALINGS = (0.5, 0.8, 0.95, 1.05, 1.25, 2)
"""The error is convex in the multipliers' scale, so a few factors show if another is better."""


@dataclass(frozen=True)
class Verdict:
    """What :func:`verify` confirmed, what it found wrong, and what it took as it stands."""

    checks: tuple[str, ...]
    failures: tuple[str, ...]
    unchecked: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether nothing was found wrong."""
        return not self.failures

    def __bool__(self) -> bool:
        """The same as `ok`."""
        return self.ok


class _Check(NamedTuple):
    """One line of a verdict."""

    state: Literal["passed", "failed", "unchecked"]
    text: str


def _check(holds: bool, if_so: str, if_not: str) -> _Check:
    """The line for a claim that was put to the test."""
    return _Check("passed", if_so) if holds else _Check("failed", if_not)


def verify(result: Result | str | PathLike[str], extras: Sequence[Extra] = ()) -> Verdict:
    """Confirm that a result, or its folder, is feasible and that its bound holds for its inputs.

    The power flow, the limits, the tables and the bound are all computed again, and so is a
    folder's replay script. The verdict lists what is not. A result that was solved with `extras`
    needs the same ones here.
    """
    folder = None
    if not isinstance(result, Result):
        folder = Path(result).expanduser()
        result = load_result(result)
    checks: list[_Check] = []
    try:
        checks.extend(_result_checks(result, extras))
        if folder and result.status in ("optimal", "feasible"):
            checks.extend(_replay_checks(result, folder / REPLAY))
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError, PowerFlowError) as error:
        text = f"The certificate does not fit the result's inputs: {error}"
        checks.append(_Check("failed", text))
    return Verdict(
        checks=tuple(check.text for check in checks if check.state == "passed"),
        failures=tuple(check.text for check in checks if check.state == "failed"),
        unchecked=tuple(check.text for check in checks if check.state == "unchecked"),
    )


def _result_checks(result: Result, extras: Sequence[Extra]) -> Iterator[_Check]:
    """Build the problem that the certificate is about, bound it anew, and check all against it."""
    scenario = result.scenario
    saved = result.certificate
    if result.method == "powerflow" and result.status == "feasible" and result.cost is None:
        yield from _power_flow_checks(result)
        return
    if saved is None:
        text = f"This result, of status {result.status}, has no certificate to check."
        yield _Check("failed", text)
        return
    if saved["extras"] != len(extras):
        raise InputError(
            f"This result was solved with {saved['extras']} extras. Pass the same ones to "
            "edsdp.verify."
        )

    builder = as_saved(ProblemBuilder(scenario, operation_of(result), tuple(extras)), saved)
    if builder.control_state:
        idle = builder.operation
        run = settled(scenario, idle, powers_of(result), controls_of(result), starts_in_place=True)
        state = replace(builder.control_state, controls=run.controls)
        builder = replace(builder, control_state=state)
        yield from _rest_checks(*unrest(run, idle), has_dispatch=saved["dispatch"] is not None)

    certificate = Certificate.recomputed(saved, builder)
    bound = certificate.bound(builder)
    dispatch = certificate.dispatch
    problem = builder.problem(dispatch.configurations if dispatch else 0)
    yield from _detail_checks(result, claims.feeder_details(scenario.feeder))
    stated = [finding for finding in result.findings if finding.level == "condition"]
    if stated != conditions_of(builder, problem, certificate):
        yield _Check("failed", "The stated conditions are not those of the certificate.")
    if dispatch:
        point = problem.at(dispatch.variables)
        yield from _dispatch_checks(result, builder, problem, point, dispatch)
        yield from _bound_checks(result, builder, problem, point, bound)
    else:
        yield from _refutation_checks(result, bound == np.inf or bool(problem.causes))


def _rest_checks(moved: list[int], doubtful: list[int], has_dispatch: bool) -> Iterator[_Check]:
    """The script's controls stay where the result has them. Only a dispatch can hold them there."""
    if moved:
        yield _Check("failed", f"The feeder's controls would move in {slot_list(moved)}.")
    else:
        yield _check(
            has_dispatch,
            "The feeder's controls rest under the dispatch, in OpenDSS.",
            "The certificate holds the feeder's controls in one state, but has no dispatch.",
        )
    if doubtful:
        text = f"Whether they rest in {slot_list(doubtful)}: OpenDSS cannot tell."
        yield _Check("unchecked", text)


def _refutation_checks(result: Result, is_refuted: bool) -> Iterator[_Check]:
    """A certificate with no dispatch must rule one out, and its result must show none."""
    has_figures = any(value is not None for value in (result.cost, result.lower_bound, result.gap))
    has_tables = not (result.dispatch.empty and result.voltages.empty)
    yield _check(
        is_refuted and result.status == "infeasible" and not has_figures and not has_tables,
        "No dispatch exists.",
        f"The certificate does not support the status {result.status}.",
    )
    yield _all_but(result, {*claims.feeder_details(result.scenario.feeder), "conditions"})


def _power_flow_checks(result: Result) -> Iterator[_Check]:
    """A power flow has no certificate: it is simply run again."""
    problem = ProblemBuilder(result.scenario, operation_of(result)).problem()
    tables = point_tables(result.scenario, problem, problem.at(np.empty(0)))
    details = claims.power_flow_details(tables) | claims.feeder_details(result.scenario.feeder)
    yield _table_check(result, tables)
    yield from _detail_checks(result, details)
    yield _all_but(result, {*tables, *details})
    if result.lower_bound is not None or result.gap is not None:
        yield _Check("failed", "A power flow has no bound and no gap.")


def _dispatch_checks(
    result: Result,
    builder: ProblemBuilder,
    problem: StatedProblem,
    point: Point,
    dispatch: Dispatch,
) -> Iterator[_Check]:
    """The dispatch's `point` meets every constraint, and gives the result's tables and cost."""
    violation = problem.violation(point)
    error = max(violation, abs(point.flow.mismatch).max())
    switches_as_allowed = builder.switches_by_slot or len(set(dispatch.configurations)) == 1
    if builder.profile:
        met = (
            f"The dispatch meets the AC equations and the devices' constraints, to {error:.0e}. "
            "A voltage profile is not held to the network's limits."
        )
    else:
        met = f"The dispatch meets the AC equations and every constraint, to {error:.0e}."
    yield _check(
        violation <= TOLERANCE and switches_as_allowed and not problem.causes,
        met,
        f"The dispatch breaks a constraint, by {violation:.1e} of its size.",
    )

    tables = claims.tables(builder, problem, point, dispatch)
    yield _table_check(result, tables)
    checked = {*tables, *claims.feeder_details(result.scenario.feeder), "conditions"}
    if builder.profile:
        value = float(builder.objective(problem, point).sum())
        details = claims.profile_details(builder.scenario, builder.profile, tables, value)
        yield from _detail_checks(result, details)
        checked |= {*details, "objective_bound"}
    else:
        yield _price_check(result, problem, point, dispatch.multipliers)
    yield _all_but(result, checked)

    costs = problem.slot_costs(point)
    cost = costs.sum()
    size = abs(costs).sum() + claims.least_size(problem, point)
    yield _check(
        result.cost is not None and abs(result.cost - cost) <= _SAME_COST * size,
        f"The cost is {cost:.10g}.",
        f"The cost is {cost:.10g}, not {result.cost}.",
    )


def _bound_checks(
    result: Result, builder: ProblemBuilder, problem: StatedProblem, point: Point, bound: float
) -> Iterator[_Check]:
    """The result claims no more than the certificate's `bound`, and its gap and status follow."""
    claimed = result.details.get("objective_bound") if builder.profile else result.lower_bound
    gap = claims.gap(problem, point, builder, claimed)
    if gap is not None:
        proved_gap = claims.gap(problem, point, builder, bound)
        is_proved = proved_gap is not None and proved_gap <= gap + _SAME_COST
        # A voltage profile bounds its own objective, which says nothing of the cost.
        overclaims = builder.profile is not None and result.lower_bound is not None
        measure = " in the objective" if builder.profile else ""
        yield _check(
            is_proved and not overclaims,
            f"No dispatch does better than {claimed:.10g}{measure}.",
            f"The certificate gives the bound {bound:.10g}, not {claimed:.10g}.",
        )

    if gap is None or result.gap is None:
        gap_follows = gap is None and result.gap is None
    else:
        gap_follows = abs(result.gap - gap) <= _SAME_COST
    if not gap_follows:
        yield _Check("failed", "The gap does not follow from the cost and the bound.")
        return
    status = claims.status(result.gap)
    yield _check(
        result.status == status,
        f"The gap and the status {result.status} follow.",
        f"The status is {status} at that gap, not {result.status}.",
    )


def _price_check(
    result: Result, problem: StatedProblem, point: Point, multipliers: Multipliers
) -> _Check:
    """Prices are marginal costs only if their multipliers meet the KKT conditions."""
    question = "Whether the nodal and shadow prices are marginal costs"
    if Code.PRICES_IN_DOUBT.is_among(result.findings):
        return _Check("unchecked", f"{question}: a note says that they may be off.")
    least_size = claims.least_size(problem, point) / problem.unit
    size = max(abs(problem.objective(point)).sum(), least_size)
    errors = kkt_errors(problem, point, multipliers)
    error = sum(errors) / size
    is_of_the_cost = multipliers.objective == 1

    is_only_rough = errors.complementarity / size <= _KKT_ERROR < error <= _ROUGH_KKT_ERROR
    if is_of_the_cost and is_only_rough:
        # An early stop leaves a slope that no rescaling of the multipliers removes.
        rescaled_errors = (
            sum(kkt_errors(problem, point, other)) / size for other in _rescaled(multipliers)
        )
        if all(other > error - _KKT_ERROR for other in rescaled_errors):
            fit = f"their multipliers fit the dispatch only to {error:.0e} of its cost"
            return _Check("unchecked", f"{question}: {fit}.")
    return _check(
        is_of_the_cost and error <= _KKT_ERROR,
        f"The multipliers behind the prices fit the dispatch, to {error:.0e} of its cost.",
        "The multipliers behind the prices are not those of the dispatch.",
    )


def _rescaled(multipliers: Multipliers) -> Iterator[Multipliers]:
    """The multipliers with those of the limits rescaled, alone and with those of the devices."""
    for factor in _RESCALINGS:
        on_limits = factor * multipliers.limits
        yield Multipliers(1, on_limits, multipliers.devices)
        yield Multipliers(1, on_limits, factor * multipliers.devices)


def _replay_checks(result: Result, file: Path) -> Iterator[_Check]:
    """The replay script in a result's folder is the one that the result gives."""
    try:
        script = file.read_bytes().decode(errors="replace")
    except OSError as error:
        yield _Check("failed", f"{REPLAY} cannot be read: {error.strerror}.")
        return
    subject = REPLAY
    is_same = same_script(script, replay_script(result))
    if not is_same and not result.scenario.feeder.rules.replays_units:
        expected = replay_script(result, units=False)
        is_same = same_script(without_set_up(script), without_set_up(expected))
        subject = f"The part of {REPLAY} with the devices and the slots"
        yield _Check(
            "unchecked",
            f"The part of {REPLAY} that sets up the feeder, which format 1 wrote in another way.",
        )
    yield _check(
        is_same,
        f"{subject} follows from the result.",
        f"{subject} does not follow from the result.",
    )


def _all_but(result: Result, checked: set[str]) -> _Check:
    """Name all that the result holds and that is not `checked`, its status and figures aside."""
    fields = ("method", "solver", "conditions", "notes", "easings", "times", *COLUMNS)
    present = [name for name in fields if len(getattr(result, name))]
    present += result.details
    if result.slots.eigenvalue_ratio.notna().any():
        present.append("eigenvalue_ratio")
    names = ", ".join(name for name in present if name not in checked)
    return _Check("unchecked", f"These are taken as they stand: {names}.")


def _detail_checks(result: Result, details: dict[str, float]) -> Iterator[_Check]:
    """A failure for each of these figures that the result's details do not have."""
    for name, value in details.items():
        if not same_figure(result.details.get(name, np.nan), value):
            yield _Check("failed", f"The {name} is {value:.10g}, not {result.details.get(name)}.")


def _table_check(result: Result, tables: dict[str, pd.DataFrame]) -> _Check:
    """The result's tables are these, which were computed anew."""
    wrong = [name for name, table in tables.items() if not same_table(getattr(result, name), table)]
    return _check(
        not wrong,
        f"The tables follow from the power flow: {', '.join(tables)}.",
        f"These tables do not follow from the power flow: {', '.join(wrong)}.",
    )
