"""What a result says: its gap, figures, conditions and notes. Solving and verifying share this."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from edsdp.engine.network.powerflow import solve_flow
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.builder import ProblemBuilder, Profile
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import OPTIMAL_GAP, Certificate, Dispatch
from edsdp.errors import PowerFlowError
from edsdp.readers.opendss.loads import BEYOND_RANGE
from edsdp.results.data import Status
from edsdp.results.tables import eased_table, point_tables, price_tables, violation_table
from edsdp.results.voltages import judged_voltages
from edsdp.scenario.devices import held
from edsdp.scenario.operation import Operation
from edsdp.wording import listing, slot_list

_LEAST_SHARE = 1e-3
"""Of what one phase of the loads and the devices' output would cost in the busiest slot."""
AGREEMENT = 1e-5
"""The share of the substation's power by which our power flow may differ from OpenDSS's without a note."""
_NO_FLOW = 1e-3
"""The share of the power base that a smaller flow at the substation counts as."""
_WASTE = 0.01
"""The share by which losses must rise to count as waste."""


def gap(
    problem: StatedProblem, point: Point, builder: ProblemBuilder, bound: float | None
) -> float | None:
    """The objective less its bound, over the sum of the slots' absolute values."""
    if bound is None:
        return None
    values = builder.objective(problem, point)
    return float((values.sum() - bound) / max(abs(values).sum(), least_size(problem, point)))


def least_size(problem: StatedProblem, point: Point) -> float:
    """What a gap is measured against where next to nothing is bought. No idle device counts in it."""
    if not problem.circuit.network.feeder.rules.floors_gap_by_power:
        return _LEAST_SHARE * problem.unit
    power = (abs(point.flow.supplied) + abs(point.flow.demand[0])).sum(axis=1).max() / 3
    return float(_LEAST_SHARE * problem.base_cost * (power if power > TOLERANCE else 1))


def status(relative_gap: float | None) -> Status:
    """The status of a confirmed dispatch with this gap."""
    return "optimal" if relative_gap is not None and relative_gap <= OPTIMAL_GAP else "feasible"


def tables(
    builder: ProblemBuilder, problem: StatedProblem, point: Point, dispatch: Dispatch
) -> dict[str, Any]:
    """Every table of a dispatch. A voltage profile has the limits that it breaks, and no prices."""
    made = point_tables(builder.scenario, problem, point)
    if builder.profile is None:
        made |= {"violations": eased_table(builder)} if builder.scenario.limits.no_worse else {}
        return made | price_tables(builder.scenario, problem, point, dispatch.multipliers)
    limited = replace(builder, profile=None).problem(dispatch.configurations)
    return made | {
        "violations": violation_table(limited, point, point.value(limited.limits) > TOLERANCE)
    }


def feeder_details(builder: ProblemBuilder) -> dict[str, float]:
    """The figures of the feeder itself: any load that it leaves unserved."""
    unserved_kw = builder.scenario.feeder.unserved_kw
    return (
        {"unserved_kw": unserved_kw}
        if unserved_kw and builder.scenario.feeder.rules.has_unserved_load
        else {}
    )


def power_flow_details(made: dict[str, Any]) -> dict[str, float]:
    """The figures of a power flow, from its tables."""
    return {
        "pcc_kw": float(made["dispatch"].p_kw.sum()),
        "pcc_kvar": float(made["dispatch"].q_kvar.sum()),
        "loss_kw": float(made["slots"].loss_kw.sum()),
    }


def profile_details(
    builder: ProblemBuilder, profile: Profile, made: dict[str, Any], value: float
) -> dict[str, float]:
    """The figures of a voltage profile: its settings, its objective, and the sum of squares in that."""
    phases = judged_voltages(builder.scenario, made["voltages"]).vm_pu
    return vars(profile) | {
        "objective": value,
        "deviation": float(((phases**2 - profile.reference_pu**2) ** 2).sum()),
    }


def conditions(
    builder: ProblemBuilder, problem: StatedProblem, certificate: Certificate
) -> tuple[str, ...]:
    """What a bound, or a proof that there is no dispatch, takes as given."""
    scenario, said = builder.scenario, list(_on_controls(builder))
    if fixed := held(scenario.feeder, scenario.fixed_units):
        said.append(f"These do what they do with the devices idle: {listing(fixed)}.")
    if scenario.limits.no_worse and builder.profile is None and builder.eased:
        said.append(
            "Limits that the feeder breaks with the devices idle are eased to what it reaches then."
        )
    if certificate.cases and problem.unconfined.any():
        low, high = certificate.assumed
        said.append(
            f"Each load or device that no voltage limit confines, such as one between two phases, sees from "
            f"{low:g} to {high:g} of its bus's base voltage, line to line where it sits between phases."
        )
    said += problem.assumptions
    if covered := _covered_powers(builder, certificate):
        said.append(
            "Ratings near the short-circuit power of a bus are covered only in part. On each phase, in kW or "
            f"kvar: {', '.join(f'{name} up to {most:,.10g}' for name, most in covered.items())}."
        )
    return tuple(said)


def _on_controls(builder: ProblemBuilder) -> Iterator[str]:
    """The conditions on taps and capacitors that are not decisions."""
    scenario, controls = builder.scenario, builder.scenario.feeder.controls
    taps = {name for name, _ in controls.taps} - scenario.decided
    capacitors = controls.capacitors.keys() - scenario.decided
    if not (taps or capacitors):
        return
    what = " and ".join(["regulator taps"] * bool(taps) + ["capacitors"] * bool(capacitors))
    if builder.control_state:
        yield (
            f"The {what} stand as in controls.csv, where the feeder's controls rest under this dispatch. The "
            "bound covers the dispatches that leave them at rest there, and no other of their states."
        )
    elif builder.has_freed_controls or scenario.free_taps:
        yield f"The {what} that no control moves stay where the script leaves them."
    else:
        but = ", but for the switched capacitors," if scenario.switched_capacitors else ""
        yield f"The {what}{but} stay where `controls: {scenario.controls}` puts them before dispatch."


def _covered_powers(builder: ProblemBuilder, certificate: Certificate) -> dict[str, float]:
    """For each device with a bound that some case draws in, the least such bound, cut to two digits."""
    least: dict[str, float] = {}
    for case in (case for case in certificate.cases if case.is_partial):
        whole = builder.problem(case.configuration)
        part = case.covered(whole)
        ends = np.stack([part.low, part.high])
        drawn = np.where(ends != [whole.low, whole.high], abs(ends), np.inf).min(axis=0)
        for device in whole.injections:
            terms = np.append(device.p_kw.linear, device.q_kvar.linear)
            terms = terms[terms["weight"] != 0]
            most = (abs(terms["weight"]) * drawn[terms["variable"]]).min(initial=np.inf)
            least[device.name] = min(most, least.get(device.name, np.inf))
    steps = {
        name: 10 ** (np.floor(np.log10(most)) - 1) for name, most in least.items() if most < np.inf
    }
    return {name: least[name] // step * step for name, step in steps.items()}


def against_opendss(builder: ProblemBuilder) -> Iterator[str]:
    """Compare our power flow, with the devices idle, with OpenDSS's own run."""
    theirs = builder.operation.supplied_kva
    if theirs is None or builder.idle is None:
        return
    problem, point = builder.idle
    p, q = (
        point.evaluate(part).sum(axis=1)
        for part in (problem.substation.p_kw, problem.substation.q_kvar)
    )
    apart = abs(p + 1j * q - theirs)
    differs = apart > AGREEMENT * np.maximum(
        abs(theirs), _NO_FLOW * problem.circuit.network.base_kva
    )
    if differs.any():
        yield (
            f"With the devices idle, the substation's power differs from OpenDSS's own run by up to "
            f"{apart[differs].max():.3g} kVA, in {slot_list(np.flatnonzero(differs) + 1)}."
        )


def beyond_their_models(builder: ProblemBuilder, point: Point) -> Iterator[str]:
    """Name the loads that plain OpenDSS would turn into impedances, unless the feeder's notes do."""
    network, feeder = point.flow.circuit.network, builder.scenario.feeder
    ports = [(load, port) for load in builder.scenario.fixed_loads for port in load.ports]
    if not ports or any(note.startswith(BEYOND_RANGE) for note in feeder.notes):
        return
    volts = np.pad(point.flow.phasors[:, : network.size] * network.base_volts, [(0, 0), (0, 1)])
    first, second = np.array([network.index(port) for _, port in ports]).T
    levels = abs(volts[:, first] - volts[:, second]) / [load.rated_volts for load, _ in ports]
    low, high = np.array([load.model_range for load, _ in ports]).T
    beyond = np.flatnonzero((levels.min(axis=0) < low) | (levels.max(axis=0) > high))
    if len(beyond):
        yield f"{BEYOND_RANGE}: {listing(list(dict.fromkeys(ports[k][0].name for k in beyond)))}."


def wasted(builder: ProblemBuilder, problem: StatedProblem, point: Point) -> Iterator[str]:
    """Say what a dispatch burns where losses earn money: its losses beyond those of a plain way to run it.

    That way has no reactive power, and each device's real power spread evenly over its phases.
    """
    scenario, flow = builder.scenario, point.flow
    floor = -np.inf if scenario.loss_price_floor is None else scenario.loss_price_floor
    is_paid = np.maximum(scenario.prices, floor) < 0
    if not is_paid.any():
        return
    plain, base_kva = flow.supplied * flow.circuit.is_tap, problem.circuit.network.base_kva
    for device in problem.injections:
        each = point.evaluate(device.p_kw).mean(axis=1, keepdims=True) / base_kva
        np.add.at(plain.T, list(device.ports), each.T)
    with suppress(PowerFlowError):
        other = Point(point.variables, solve_flow(flow.circuit, plain, flow))
        ours, least = (
            each.evaluate(problem.substation.p_kw).sum(axis=1)
            + (each.flow.supplied - each.flow.demand[0]).real @ ~flow.circuit.is_tap * base_kva
            for each in (point, other)
        )
        if (is_wasteful := is_paid & (ours > (1 + _WASTE) * least + TOLERANCE * base_kva)).any():
            yield (
                f"At negative prices losses earn money, so this dispatch wastes "
                f"{(ours - least)[is_wasteful].sum() * scenario.slot_hours:,.4g} kWh in the network, in "
                f"{slot_list(np.flatnonzero(is_wasteful) + 1)}. To stop that, set loss_price_floor above 0."
            )


def unconfirmed(builder: ProblemBuilder, run: Operation) -> tuple[list[int], list[int]]:
    """The slots, from 1, in which controls moved in a trial `run`, and those in which OpenDSS cannot tell.

    It cannot where it finds no power flow, or where its controls do not rest even with the devices idle.
    """
    assert run.supplied_kva is not None
    doubtful = {
        t for t in run.restless if np.isnan(run.supplied_kva[t]) or t in builder.operation.restless
    }
    return [t + 1 for t in sorted(run.restless - doubtful)], [t + 1 for t in sorted(doubtful)]


def out_of_limits(builder: ProblemBuilder) -> Iterator[str]:
    """For a scenario with no dispatch: suggest `no_worse` if the feeder breaks limits by itself."""
    if builder.scenario.limits.no_worse:
        if builder.idle is None:
            yield "limits.no_worse eases nothing, since the feeder has no power flow with the devices idle."
    elif keys := list(eased_table(builder)["limit"].unique()):
        yield (
            f"With the devices idle the feeder already breaks {listing(keys)}. To dispatch it without making "
            "that worse, set limits.no_worse=true."
        )
