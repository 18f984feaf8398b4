"""What a run tells of the feeder itself: where it departs from OpenDSS, wastes energy or breaks limits."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.network.powerflow import solve_flow
from edsdp.problem.build import Study
from edsdp.problem.problem import TOLERANCE, Point, Problem
from edsdp.readers.opendss.loads import BEYOND_RANGE
from edsdp.results.tables import eased_table
from edsdp.scenario.clock import slot_list
from edsdp.scenario.operation import Operation
from edsdp.scenario.problems import listing

AGREEMENT = 1e-5
"""The share of the substation's power by which our power flow may differ from OpenDSS's without a note."""
_NO_FLOW = 1e-3
"""The share of the power base that a smaller flow at the substation counts as."""
_WASTE = 0.01
"""The share by which losses must rise to count as waste."""


def against_opendss(study: Study) -> Iterator[str]:
    """Compare our power flow, with the devices idle, with OpenDSS's own run."""
    theirs = study.operation.supplied_kva
    if theirs is None or study.idle is None:
        return
    problem, point = study.idle
    p, q = (
        problem.evaluate(part, point).sum(axis=1)
        for part in (problem.substation.p_kw, problem.substation.q_kvar)
    )
    apart = abs(p + 1j * q - theirs)
    differs = apart > AGREEMENT * np.maximum(abs(theirs), _NO_FLOW * problem.circuit.network.base_va / 1e3)
    if differs.any():
        yield (
            f"With the devices idle, the substation's power differs from OpenDSS's own run by up to "
            f"{apart[differs].max():.3g} kVA, in {slot_list(np.flatnonzero(differs) + 1)}."
        )


def beyond_their_models(study: Study, point: Point) -> Iterator[str]:
    """Name the loads that plain OpenDSS would turn into impedances, unless the feeder's notes do."""
    network, feeder = point.flow.circuit.network, study.scenario.feeder
    ports = [(load, port) for load in study.scenario.fixed_loads for port in load.ports]
    if not ports or any(note.startswith(BEYOND_RANGE) for note in feeder.notes):
        return
    volts = np.pad(point.flow.signals[:, : network.size] * network.base_volts, [(0, 0), (0, 1)])
    first, second = np.array([network.index(port) for _, port in ports]).T
    levels = abs(volts[:, first] - volts[:, second]) / [load.rated_volts for load, _ in ports]
    low, high = np.array([load.model_range for load, _ in ports]).T
    beyond = np.flatnonzero((levels.min(axis=0) < low) | (levels.max(axis=0) > high))
    if len(beyond):
        yield f"{BEYOND_RANGE}: {listing(list(dict.fromkeys(ports[k][0].name for k in beyond)))}."


def wasted(study: Study, problem: Problem, point: Point) -> Iterator[str]:
    """Say what a dispatch burns where losses earn money: its losses beyond those of a plain way to run it.

    That way has no reactive power, and each device's real power spread evenly over its phases.
    """
    scenario, flow = study.scenario, point.flow
    floor = -np.inf if scenario.loss_price_floor is None else scenario.loss_price_floor
    is_paid = np.maximum(scenario.prices, floor) < 0
    if not is_paid.any():
        return
    plain, base_kva = flow.supplied * flow.circuit.is_tap, problem.circuit.network.base_va / 1e3
    for device in problem.injections:
        each = problem.evaluate(device.p_kw, point).mean(axis=1, keepdims=True) / base_kva
        np.add.at(plain.T, list(device.ports), each.T)
    with suppress(PowerFlowError):
        other = Point(point.variables, solve_flow(flow.circuit, plain, flow))
        ours, least = (
            problem.evaluate(problem.substation.p_kw, each).sum(axis=1)
            + (each.flow.supplied - each.flow.demand[0]).real @ ~flow.circuit.is_tap * base_kva
            for each in (point, other)
        )
        if (is_wasteful := is_paid & (ours > (1 + _WASTE) * least + TOLERANCE * base_kva)).any():
            yield (
                f"At negative prices losses earn money, so this dispatch wastes "
                f"{(ours - least)[is_wasteful].sum() * scenario.slot_hours:,.4g} kWh in the network, in "
                f"{slot_list(np.flatnonzero(is_wasteful) + 1)}. To stop that, set loss_price_floor above 0."
            )


def unconfirmed(study: Study, run: Operation) -> tuple[list[int], list[int]]:
    """The slots, from 1, in which controls moved in a trial `run`, and those in which OpenDSS cannot tell.

    It cannot where it finds no power flow, or where its controls do not rest even with the devices idle.
    """
    assert run.supplied_kva is not None
    doubtful = {t for t in run.restless if np.isnan(run.supplied_kva[t]) or t in study.operation.restless}
    return [t + 1 for t in sorted(run.restless - doubtful)], [t + 1 for t in sorted(doubtful)]


def out_of_limits(study: Study) -> Iterator[str]:
    """For a scenario with no dispatch: suggest `no_worse` if the feeder breaks limits by itself."""
    if study.scenario.limits.no_worse:
        if study.idle is None:
            yield "limits.no_worse eases nothing, since the feeder has no power flow with the devices idle."
    elif keys := list(eased_table(study)["limit"].unique()):
        yield (
            f"With the devices idle the feeder already breaks {listing(keys)}. To dispatch it without making "
            "that worse, set limits.no_worse=true."
        )
