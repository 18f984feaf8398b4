"""Check a result again from its inputs and certificate, with linear algebra alone: no optimiser is called."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.model import Extra
from edsdp.engine.problem.problem import TOLERANCE, Multipliers
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Certificate, Dispatch, as_saved
from edsdp.errors import InputError, PowerFlowError
from edsdp.readers.opendss.under_dispatch import settled
from edsdp.results import claims
from edsdp.results.data import COLUMNS, PRICE_PARTS
from edsdp.results.replay import operation_of, powers_of, replay_script, same_script
from edsdp.results.result import REPLAY, Result, load_result
from edsdp.results.tables import point_tables
from edsdp.scenario.feeder import Controls
from edsdp.wording import slot_list

Check = tuple[bool, str, str] | str
"""Whether it passed, what to say if so, and what to say if not. A plain sentence names what is unchecked."""

_AGREEMENT = 1e-7
"""How far a figure may be from its recomputed value, for its size: the power flow's rounding lies below."""
_SAME_COST = 1e-8
"""The same for the cost and the gap, as a share of the cost."""
_KKT_ERROR = 1e-4
"""The error up to which prices count as confirmed. Most solves leave less than a tenth of it."""
_ROUGH_KKT_ERROR = 1e-2
"""The error beyond which they count as wrong. A solve stops when the cost has settled, which leaves a slope
of about the square root of that precision: up to 1e-3 with many devices and losses that curve steeply."""
_RESCALINGS = (0.5, 0.8, 0.95, 1.05, 1.25, 2)
"""The error is convex in the multipliers' scale, so a few factors show whether another scale fits better."""
_SET_UP = re.compile(r"\A.*?^(?=! Device |! Slot 1, )", re.DOTALL | re.MULTILINE)
"""The part of a replay script before its first device or slot."""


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


def verify(result: Result | str | PathLike[str], extras: Sequence[Extra] = ()) -> Verdict:
    """Confirm that a result, or a result folder, is feasible and that its bound holds for its own inputs.

    The power flow, the limits, the tables and the bound are all computed again, and so is a folder's replay
    script. The verdict lists what is not. A result that was solved with `extras` needs the same ones here.
    """
    folder = None if isinstance(result, Result) else Path(result).expanduser()
    result = result if isinstance(result, Result) else load_result(result)
    checks: list[Check] = []
    try:
        checks.extend(_checks(result, extras))
        if folder and result.status in ("optimal", "feasible"):
            checks.extend(_same_replay(result, folder / REPLAY))
    except InputError:
        raise
    except (ArithmeticError, LookupError, TypeError, ValueError, PowerFlowError) as error:
        checks.append((False, "", f"The certificate does not fit the result's inputs: {error}"))
    made = [check for check in checks if not isinstance(check, str)]
    return Verdict(
        tuple(text for ok, text, _ in made if ok),
        tuple(text for ok, _, text in made if not ok),
        tuple(check for check in checks if isinstance(check, str)),
    )


def _checks(result: Result, extras: Sequence[Extra]) -> Iterator[Check]:
    """Build the problem that the certificate is about, compute its bound anew, and check all against it."""
    scenario, saved = result.scenario, result.certificate
    if result.method == "powerflow" and result.status == "feasible" and result.cost is None:
        yield from _power_flow_checks(result)
        return
    if saved is None:
        yield False, "", f"This result, of status {result.status}, has no certificate to check."
        return
    if (count := saved["extras"]) != len(extras):
        raise InputError(
            f"This result was solved with {count} extras. Pass the same ones to edsdp.verify."
        )
    builder = as_saved(ProblemBuilder(scenario, operation_of(result), tuple(extras)), saved)
    if state := builder.control_state:
        run = settled(
            scenario, builder.operation, powers_of(result), _stated(result), is_trial=True
        )
        builder = replace(builder, control_state=replace(state, controls=run.controls))
        moved, doubtful = claims.unconfirmed(builder, run)
        yield (
            not moved and saved["dispatch"] is not None,
            "The feeder's controls rest under the dispatch, in OpenDSS.",
            f"The feeder's controls would move in {moved and slot_list(moved)}.",
        )
        yield from (
            [f"Whether they rest in {slot_list(doubtful)}: OpenDSS cannot tell."]
            if doubtful
            else ()
        )
    certificate = Certificate.recomputed(saved, builder)
    bound, dispatch = certificate.bound(builder), certificate.dispatch
    problem = builder.problem(dispatch.configurations if dispatch else 0)
    details = claims.feeder_details(builder)
    yield from _same_details(result, details)
    stated = (
        claims.conditions(builder, problem, certificate) if dispatch or certificate.cases else ()
    )
    if tuple(result.conditions) != stated:
        yield False, "", "The stated conditions are not those of the certificate."
    if dispatch:
        point = problem.at(dispatch.variables)
        yield from _dispatch_checks(result, builder, problem, point, dispatch)
        yield from _bound_checks(result, builder, problem, point, bound)
        return
    has_no_figures = (result.cost, result.lower_bound, result.gap) == (None,) * 3
    is_bare = has_no_figures and result.dispatch.empty and result.voltages.empty
    proved = result.status == "infeasible" and is_bare and (bound == np.inf or bool(problem.causes))
    yield (
        proved,
        "No dispatch exists.",
        f"The certificate does not support the status {result.status}.",
    )
    yield _unchecked(result, {*details, "conditions"})


def _power_flow_checks(result: Result) -> Iterator[Check]:
    """A power flow has no certificate: it is simply run again."""
    builder = ProblemBuilder(result.scenario, operation_of(result))
    problem = builder.problem()
    tables = point_tables(result.scenario, problem, problem.at(np.empty(0)))
    yield _same_tables(result, tables)
    details = claims.power_flow_details(tables) | claims.feeder_details(builder)
    yield from _same_details(result, details)
    yield _unchecked(result, {*tables, *details})
    if (result.lower_bound, result.gap) != (None, None):
        yield False, "", "A power flow has no bound and no gap."


def _dispatch_checks(
    result: Result,
    builder: ProblemBuilder,
    problem: StatedProblem,
    point: Point,
    dispatch: Dispatch,
) -> Iterator[Check]:
    """The `point` of the dispatch meets every constraint, and gives the result's tables and cost."""
    violation = problem.violation(point)
    error = max(violation, abs(point.flow.mismatch).max())
    allowed = builder.switches_by_slot or len(set(dispatch.configurations)) == 1
    met = "the devices' constraints" if builder.profile else "every constraint"
    dropped = " A voltage profile is not held to the network's limits." if builder.profile else ""
    yield (
        violation <= TOLERANCE and allowed and not problem.causes,
        f"The dispatch meets the AC equations and {met}, to {error:.0e}.{dropped}",
        f"The dispatch breaks a constraint, by {violation:.1e} of its size.",
    )
    tables = claims.tables(builder, problem, point, dispatch)
    yield _same_tables(result, tables)
    checked = {*tables, *claims.feeder_details(builder), "conditions"}
    if builder.profile:
        value = float(builder.objective(problem, point).sum())
        figures = claims.profile_details(builder, builder.profile, tables, value)
        yield from _same_details(result, figures)
        checked |= {*figures, "objective_bound"}
    else:
        yield _prices(result, problem, point, dispatch.multipliers)
    yield _unchecked(result, checked)
    costs = problem.slot_costs(point)
    size, said = (
        abs(costs).sum() + claims.least_size(problem, point),
        f"The cost is {costs.sum():.10g}",
    )
    is_same = result.cost is not None and abs(result.cost - costs.sum()) <= _SAME_COST * size
    yield is_same, f"{said}.", f"{said}, not {result.cost}."


def _bound_checks(
    result: Result, builder: ProblemBuilder, problem: StatedProblem, point: Point, bound: float
) -> Iterator[Check]:
    """The result claims no more than the certificate's `bound`, and its gap and status follow."""
    claimed = result.details.get("objective_bound") if builder.profile else result.lower_bound
    gap, proved_gap = (claims.gap(problem, point, builder, each) for each in (claimed, bound))
    if gap is not None:
        is_proved = proved_gap is not None and proved_gap <= gap + _SAME_COST
        yield (
            is_proved and (builder.profile is None or result.lower_bound is None),
            f"No dispatch does better than {claimed:.10g}{' in the objective' if builder.profile else ''}.",
            f"The certificate gives the bound {bound:.10g}, not {claimed:.10g}.",
        )
    if (gap is None) != (result.gap is None) or not abs(
        (result.gap or 0) - (gap or 0)
    ) <= _SAME_COST:
        yield False, "", "The gap does not follow from the cost and the bound."
    else:
        yield (
            result.status == (status := claims.status(result.gap)),
            f"The gap and the status {result.status} follow.",
            f"The status is {status} at that gap, not {result.status}.",
        )


def _stated(result: Result) -> list[Controls]:
    """Where the result's table has the taps and capacitors in each slot."""
    table, start = result.controls, result.scenario.feeder.controls
    value = dict(
        zip(zip(table.slot, table.element, table["index"], strict=True), table.value, strict=True)
    )
    return [
        Controls(
            {key: float(value[slot, *key]) for key in start.taps},
            {
                name: tuple(bool(value[slot, name, k + 1]) for k in range(len(steps)))
                for name, steps in start.capacitors.items()
            },
        )
        for slot in range(1, result.scenario.slot_count + 1)
    ]


def _prices(
    result: Result, problem: StatedProblem, point: Point, multipliers: Multipliers
) -> Check:
    """Prices are derivatives of the least cost only if their multipliers meet the KKT conditions."""
    doubt = "Whether the nodal and shadow prices are marginal costs"
    if any("its prices may be off" in note for note in result.notes):
        return f"{doubt}: a note says that they may be off."
    gain, rest = _kkt_errors(problem, point, multipliers)
    error, limits, devices = gain + rest, multipliers.limits, multipliers.devices
    if multipliers.objective == 1 and rest <= _KKT_ERROR < error <= _ROUGH_KKT_ERROR:
        # An early stop leaves a slope that no rescaling of the multipliers removes.
        rescaled = (Multipliers(1, k * limits, j * devices) for k in _RESCALINGS for j in (1, k))
        if all(sum(_kkt_errors(problem, point, other)) > error - _KKT_ERROR for other in rescaled):
            return f"{doubt}: their multipliers fit the dispatch only to {error:.0e} of its cost."
    return (
        multipliers.objective == 1 and error <= _KKT_ERROR,
        f"The multipliers behind the prices fit the dispatch, to {error:.0e} of its cost.",
        "The multipliers behind the prices are not those of the dispatch.",
    )


def _kkt_errors(
    problem: StatedProblem, point: Point, multipliers: Multipliers
) -> tuple[float, float]:
    """The errors in stationarity, and in complementarity and signs, over the sum of absolute slot costs.

    The first is what the linearised Lagrangian could gain in a step of the variables' own size. The second
    is each multiplier times its row's slack, plus what lies outside the multipliers' cones.
    """
    devices, y, pairs = problem.devices, point.variables, problem.complementary
    valid = devices.valid(multipliers.devices)
    slope = Lagrangian(problem, point, multipliers).gradient - devices.rows.linear.T @ valid
    held = problem.held(y)  # prices take the taps as they stand
    gains = (slope * (y - np.stack([held.low, held.high])).clip(-2, 2)).max(axis=0).clip(min=0)
    # One variable of each complementary pair may have been held at zero, whatever it would have gained.
    barred = np.where(y[pairs] <= TOLERANCE, gains[pairs], 0).max(axis=1)
    slack = abs(multipliers.limits) @ abs(point.value(problem.limits))
    slack += abs(valid @ point.value(devices.rows))
    signs = abs(valid - multipliers.devices).sum() - multipliers.limits.clip(max=0).sum()
    size = max(
        abs(problem.objective(point)).sum(), claims.least_size(problem, point) / problem.unit
    )
    return (gains.sum() - barred.sum()) / size, (slack + signs) / size


def _same_replay(result: Result, file: Path) -> Iterator[Check]:
    """The replay script in a result's folder is the one that the result gives."""
    try:
        script = file.read_bytes().decode(errors="replace")
    except OSError as error:
        yield False, "", f"{REPLAY} cannot be read: {error.strerror}."
        return
    same, what = same_script(script, replay_script(result)), REPLAY
    if not same and not result.scenario.feeder.rules.replays_units:
        # Format 1 set the feeder up with other commands, and left the script's own units running.
        same = same_script(
            *(_SET_UP.sub("", text) for text in (script, replay_script(result, units=False)))
        )
        what = f"The part of {REPLAY} with the devices and the slots"
        yield f"The part of {REPLAY} that sets up the feeder, which format 1 wrote in another way."
    yield same, f"{what} follows from the result.", f"{what} does not follow from the result."


def _unchecked(result: Result, checked: set[str]) -> Check:
    """Name all that the result holds, besides its status, cost and bound, and that is not `checked`."""
    texts = ("method", "solver", "conditions", "notes", "easings", "times")
    held = [name for name in (*texts, *COLUMNS) if len(getattr(result, name))] + list(
        result.details
    )
    held += ["eigenvalue_ratio"] * bool(result.slots.eigenvalue_ratio.notna().any())
    return (
        f"These are taken as they stand: {', '.join(name for name in held if name not in checked)}."
    )


def _same_details(result: Result, details: dict[str, float]) -> Iterator[Check]:
    """A failure for each of these figures that the result's details do not have."""
    for name, value in details.items():
        if not np.isclose(result.details.get(name, np.nan), value, _AGREEMENT, _AGREEMENT):
            yield False, "", f"The {name} is {value:.10g}, not {result.details.get(name)}."


def _same_tables(result: Result, tables: dict[str, pd.DataFrame]) -> Check:
    """The result's tables are these, which were computed anew."""
    different = [name for name, table in tables.items() if not _same(getattr(result, name), table)]
    passed = f"The tables follow from the power flow: {', '.join(tables)}."
    return (
        not different,
        passed,
        f"These tables do not follow from the power flow: {', '.join(different)}.",
    )


def _same(given: pd.DataFrame, computed: pd.DataFrame) -> bool:
    """Whether two tables agree: labels exactly, and numbers to within a share of their column's largest."""
    if len(given) != len(computed):
        return False
    unchecked = ["eigenvalue_ratio", *(name for name in PRICE_PARTS if name not in given)]
    for name, column in computed.drop(columns=unchecked, errors="ignore").items():
        if not pd.api.types.is_numeric_dtype(column):
            same = list(given[name]) == list(column)
        elif name == "va_deg":  # the angle of a node with next to no voltage means nothing
            turn = np.exp(1j * np.radians(given[name].to_numpy(float) - column.to_numpy(float)))
            same = bool((abs(turn - 1) * computed.vm_pu.to_numpy() <= 10 * _AGREEMENT).all())
        else:
            values = column.to_numpy(float)
            size = abs(values[np.isfinite(values)]).max(initial=1)
            # Derivatives keep fewer digits, and so does a difference of large powers.
            loose = 100 if str(name).startswith(("price_", "loss_", "congestion_")) else 1
            allowed = loose * _AGREEMENT * size
            same = np.allclose(given[name].to_numpy(float), values, 0, allowed, equal_nan=True)
        if not same:
            return False
    return True
