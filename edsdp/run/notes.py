"""What a user should know of a result beyond its numbers. Each function yields its findings."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from edsdp.engine.network.powerflow import solve_flow
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.search.easing import first_limit, with_unit
from edsdp.errors import PowerFlowError
from edsdp.findings import Code, Finding
from edsdp.readers.opendss.loads import BEYOND_RANGE
from edsdp.results.tables import eased_table
from edsdp.wording import name_list, slot_list

_AGREEMENT = 1e-5
"""The share of the substation's power by which our power flow may differ from OpenDSS's."""
_NO_FLOW = 1e-3
"""The share of the power base that a smaller flow at the substation counts as."""
_WASTE = 0.01
"""The share by which losses must rise to count as waste."""
_AT_SETTING = 1e-6
"""The share of its setting within which a limit binds, and is not broken."""
_MOST_PLACES = 6


def difference_from_opendss(builder: ProblemBuilder) -> Iterator[Finding]:
    """Compare our power flow, with the devices idle, with OpenDSS's own run."""
    theirs = builder.operation.supplied_kva
    if theirs is None or builder.idle is None:
        return
    problem, point = builder.idle
    p_kw = point.evaluate(problem.substation.p_kw).sum(axis=1)
    q_kvar = point.evaluate(problem.substation.q_kvar).sum(axis=1)
    difference = abs(p_kw + 1j * q_kvar - theirs)
    size = np.maximum(abs(theirs), _NO_FLOW * problem.circuit.network.base_kva)
    differs = difference > _AGREEMENT * size
    if differs.any():
        yield Code.OPENDSS_DIFFERS.says(
            "With the devices idle, the substation's power differs from OpenDSS's own run by up "
            f"to {difference[differs].max():.3g} kVA, in {slot_list(np.flatnonzero(differs) + 1)}."
        )


def loads_beyond_their_models(builder: ProblemBuilder, point: Point) -> Iterator[Finding]:
    """Name the loads that plain OpenDSS would turn into impedances, unless the reader has."""
    scenario = builder.scenario
    ports = [(load, port) for load in scenario.fixed_loads for port in load.ports]
    if not ports or Code.LOADS_BEYOND_RANGE.is_among(scenario.feeder.findings):
        return
    network = point.flow.circuit.network
    node_volts = point.flow.phasors[:, : network.size] * network.base_volts
    volts = np.pad(node_volts, [(0, 0), (0, 1)])  # The last column is the ground.
    first, second = np.array([network.index(port) for _, port in ports]).T
    levels = abs(volts[:, first] - volts[:, second]) / [load.rated_volts for load, _ in ports]
    low, high = np.array([load.model_range for load, _ in ports]).T
    is_beyond = (levels.min(axis=0) < low) | (levels.max(axis=0) > high)
    names = dict.fromkeys(ports[k][0].name for k in np.flatnonzero(is_beyond))
    if names:
        yield Code.LOADS_DRIVEN_BEYOND_RANGE.says(f"{BEYOND_RANGE}: {name_list(list(names))}.")


def wasted_energy(
    builder: ProblemBuilder, problem: StatedProblem, point: Point
) -> Iterator[Finding]:
    """Say what a dispatch burns where losses earn money: its losses beyond a plain dispatch's.

    The plain one has no reactive power, and each device's real power spread evenly over its phases.
    """
    scenario = builder.scenario
    floor = -np.inf if scenario.loss_price_floor is None else scenario.loss_price_floor
    losses_earn = np.maximum(scenario.prices, floor) < 0
    if not losses_earn.any():
        return
    flow = point.flow
    base_kva = problem.circuit.network.base_kva
    supplied = np.where(flow.circuit.is_tap, flow.supplied, 0)
    for device in problem.injections:
        each_phase = point.evaluate(device.p_kw).mean(axis=1, keepdims=True) / base_kva
        np.add.at(supplied.T, list(device.ports), each_phase.T)
    try:
        plain = Point(point.variables, solve_flow(flow.circuit, supplied, flow))
    except PowerFlowError:
        return

    loss_kw = _loss_kw(problem, point)
    plain_loss_kw = _loss_kw(problem, plain)
    is_wasteful = losses_earn & (loss_kw > (1 + _WASTE) * plain_loss_kw + TOLERANCE * base_kva)
    if is_wasteful.any():
        kwh = (loss_kw - plain_loss_kw)[is_wasteful].sum() * scenario.slot_hours
        yield Code.ENERGY_WASTED.says(
            f"At negative prices losses earn money, so this dispatch wastes {kwh:,.4g} kWh in the "
            f"network, in {slot_list(np.flatnonzero(is_wasteful) + 1)}. To stop that, set "
            "loss_price_floor above 0."
        )


def _loss_kw(problem: StatedProblem, point: Point) -> np.ndarray:
    """In each slot, all that the substation and the ports put into the network."""
    flow = point.flow
    at_ports = (flow.supplied - flow.demand[0]).real @ ~flow.circuit.is_tap
    at_substation = point.evaluate(problem.substation.p_kw).sum(axis=1)
    return at_substation + at_ports * problem.circuit.network.base_kva


def idle_out_of_limits(builder: ProblemBuilder) -> Iterator[Finding]:
    """For a scenario with no dispatch: suggest `no_worse` if the feeder breaks limits by itself."""
    if builder.scenario.limits.no_worse:
        if builder.idle is None:
            yield Code.IDLE_HAS_NO_FLOW.says(
                "limits.no_worse eases nothing, since the feeder has no power flow with the "
                "devices idle."
            )
    elif keys := list(eased_table(builder)["limit"].unique()):
        yield Code.IDLE_BREAKS_LIMITS.says(
            f"With the devices idle the feeder already breaks {name_list(keys)}. To dispatch it "
            "without making that worse, set limits.no_worse=true."
        )


def limits_in_conflict(problem: StatedProblem, violations: pd.DataFrame) -> list[Finding]:
    """A finding on each limit in a table of violations: those that are broken come first."""
    findings = []
    for key in problem.keys:
        rows = violations[violations.limit == key]
        if len(rows):
            findings.append(_limit_in_conflict(first_limit(problem, key), rows))
    return sorted(findings, key=lambda finding: finding.code == Code.LIMIT_BINDS.key)


def _limit_in_conflict(limit: Limit, rows: pd.DataFrame) -> Finding:
    """Say where and when a limit binds or is broken, with the worst place first."""
    excess = (rows.value - rows.setting).abs()
    worst_first = rows.iloc[np.argsort(-excess.fillna(np.inf).to_numpy(), kind="stable")]
    worst = worst_first.iloc[0]
    places = [
        f"{element} phase {phase}" if phase else element
        for element, phase in zip(worst_first.element, worst_first.phase, strict=True)
    ]
    subject = f"The {limit.title} of {with_unit(worst.setting, limit)} ({limit.key})"
    extent = f"in {slot_list(rows.slot)}"
    if where := name_list(list(dict.fromkeys(places)), most=_MOST_PLACES):
        extent = f"at {where}, {extent}"

    if (excess <= _AT_SETTING * rows.setting.abs()).all():
        return Code.LIMIT_BINDS.says(f"{subject} binds {extent}, and so is part of the conflict.")
    reading = "no setting would do" if np.isnan(worst.value) else with_unit(worst.value, limit)
    worst_place = f"{places[0]} in slot {worst.slot}".strip()
    return Code.LIMIT_BROKEN.says(
        f"{subject} is broken {extent}. The worst is {worst_place}: {reading}."
    )
