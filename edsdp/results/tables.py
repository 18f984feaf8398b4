"""A point of a problem as labelled tables, in users' units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from edsdp.engine.network.currents import Conductors, Terminals
from edsdp.engine.problem.algebra import Point, side_by_side
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.problem import TOLERANCE, Multipliers
from edsdp.engine.problem.stated import StatedProblem
from edsdp.results.data import COLUMNS, PRICE_PARTS
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, PHASES, Node, phase_name

BINDING = 1e-6
"""The multiplier, in the problem's own scale, above which a limit is listed as binding."""
_OVERLOADED = 1 + 1e-6
"""The share of a rating above which it is broken: beyond the tolerance to which a limit is kept."""


def point_tables(
    scenario: Scenario, problem: StatedProblem, point: Point
) -> dict[str, pd.DataFrame]:
    """The tables that follow from the power flow."""
    network, count = problem.circuit.network, scenario.slot_count
    nodes = network.nodes[: network.bus_node_count]
    voltages, bases = point.flow.phasors[:, : len(nodes)], network.base_volts[: len(nodes)]
    dispatch, loads = dispatch_table(problem, point), _loads(problem, point)
    load_kw = loads.groupby("slot").p_kw.sum().to_numpy()
    slots = slot_table(scenario).assign(
        cost=problem.slot_costs(point),
        load_kw=load_kw,
        loss_kw=dispatch.groupby("slot").p_kw.sum().to_numpy() - load_kw,
    )
    energies = [point.evaluate(energy).sum(axis=1) for energy in problem.stores.values()]
    settings = []
    for slot, controls in enumerate(problem.controls(point), start=1):
        settings += [(slot, *winding, tap) for winding, tap in controls.taps.items()]
        for name, steps in controls.capacitors.items():
            settings += [(slot, name, k, float(on)) for k, on in enumerate(steps, start=1)]
    return {
        "slots": slots,
        "dispatch": dispatch,
        "loads": loads,
        "voltages": _long(
            count,
            **_node_labels(nodes),
            vm_pu=abs(voltages) * (bases / list(map(scenario.feeder.node_base, nodes))),
            vm_volts=abs(voltages) * bases,
            va_deg=np.angle(voltages, deg=True),
        ),
        "lines": _lines(scenario, problem, point),
        "storage": _long(
            count, device=list(problem.stores), energy_kwh=np.reshape(energies, (-1, count)).T
        ),
        "controls": pd.DataFrame(settings, columns=list(COLUMNS["controls"])),
    } | ({"overloads": _overloads(problem, point)} if scenario.feeder.rules.has_overloads else {})


def slot_table(scenario: Scenario) -> pd.DataFrame:
    """The table of slots, with only what is known before any solve."""
    numbers = np.arange(scenario.slot_count) + 1
    known = {"slot": numbers, "start": scenario.slot_labels, "price": scenario.prices}
    return pd.DataFrame(known).reindex(columns=list(COLUMNS["slots"]))


def price_tables(
    scenario: Scenario, problem: StatedProblem, point: Point, multipliers: Multipliers
) -> dict[str, pd.DataFrame]:
    """Nodal and shadow prices: the derivatives of the objective at a local optimum."""
    network = problem.circuit.network
    nodes = [node for node in network.nodes if node[1] < NEUTRAL]
    ends = [
        network.index(scenario.feeder.device_port(bus, phase_name(number))) for bus, number in nodes
    ]
    first, second = np.array(ends).T

    def across(on_nodes: np.ndarray) -> np.ndarray:
        """From a value at each node, its difference across the port that a device there would have."""
        grounded = np.pad(on_nodes, [(0, 0), (0, 1)])
        return grounded[:, first] - grounded[:, second]

    def marginal(weights: Multipliers) -> np.ndarray:
        """Per MWh and MVArh. A load adds to the substation's power, but only its losses bear their price."""
        multiplier = Lagrangian(problem, point, weights).node_multipliers()
        with np.errstate(all="ignore"):  # a dead node has no price
            per_unit = -(across(multiplier) / across(point.flow.phasors[:, : network.size])).conj()
        per_unit -= problem.loss_price[:, None]
        return per_unit * problem.unit / (network.base_va / 1e6 * scenario.slot_hours)

    prices, parts = marginal(multipliers), {}
    if scenario.feeder.rules.has_price_parts:
        energy = np.broadcast_to(np.array(scenario.prices)[:, None], prices.shape)
        unlimited = marginal(problem.no_multipliers(1)).real
        parts = dict(
            zip(PRICE_PARTS, (energy, unlimited - energy, prices.real - unlimited), strict=True)
        )
    binding = []
    for limit, values in problem.by_limit(multipliers.limits):
        if (values > BINDING).any():
            worth = values * limit.relief(point) * problem.unit
            binding.append(_limit_rows(limit, values > BINDING, price_per_unit=worth))
    columns = {"price_per_mwh": prices.real, "price_per_mvarh": prices.imag} | parts
    nodal = _long(scenario.slot_count, **_node_labels(nodes), **columns)
    return {"nodal_prices": nodal, "shadow_prices": _joined("shadow_prices", binding)}


def violation_table(problem: StatedProblem, point: Point, chosen: np.ndarray) -> pd.DataFrame:
    """The `chosen` limit rows, each with the setting that `point` would just meet."""
    limits = problem.by_limit(chosen)
    parts = [
        _limit_rows(limit, rows, value=limit.needed(point)) for limit, rows in limits if rows.any()
    ]
    return _joined("violations", parts)


def eased_table(builder: ProblemBuilder) -> pd.DataFrame:
    """The limits that the feeder breaks with the devices idle, and what it reaches there."""
    if builder.idle is None:
        return _joined("violations", [])
    problem, point = builder.idle
    return violation_table(problem, point, point.value(problem.limits) > TOLERANCE)


def _overloads(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """Each element's most loaded terminal, in the slots in which that is above the normal rating."""
    network = problem.circuit.network
    rated = [element for element in network.feeder.elements if element.ratings[0] > 0]
    terminals, ratings = (
        Terminals(network, rated),
        np.array([element.ratings[0] for element in rated]),
    )
    firsts = np.searchsorted(terminals.owner, np.arange(len(rated)))
    loading = np.maximum.reduceat(terminals.loading(point.flow.phasors), firsts, axis=1)
    slots, over = np.nonzero(loading > _OVERLOADED * ratings)
    names, units = (
        [rated[k].name for k in over],
        ["kVA" if rated[k].windings else "A" for k in over],
    )
    columns = slots + 1, names, loading[slots, over], ratings[over], units
    return pd.DataFrame(dict(zip(COLUMNS["overloads"], columns, strict=True)))


def dispatch_table(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The power of the substation and of each device, on each of its phases."""
    devices = [problem.substation, *problem.injections]
    labels = [(device, node) for device in devices for node in device.nodes]
    return _long(
        problem.slot_count,
        device=[device.name for device, _ in labels],
        **_node_labels([node for _, node in labels]),
        p_kw=point.evaluate(side_by_side([device.p_kw for device in devices])),
        q_kvar=point.evaluate(side_by_side([device.q_kvar for device in devices])),
        kind=[device.kind for device, _ in labels],
    )


def _loads(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """What the loads draw from each phase. One between two counts on each with that terminal's power."""
    circuit, flow = problem.circuit, point.flow
    first, second = circuit.ends.T
    numbers = np.array([number for _, number in circuit.network.nodes] + [NEUTRAL])
    drawn = flow.demand[0] * circuit.network.base_kva
    second_share = -flow.phasors[:, second] / flow.voltage * (numbers[second] < NEUTRAL)
    phases = np.array(list(PHASES.values()))
    power = (drawn * (1 - second_share)) @ (numbers[first, None].clip(max=3) == phases)
    power += (drawn * second_share) @ (numbers[second, None] == phases)
    return _long(circuit.slot_count, phase=list(PHASES), p_kw=power.real, q_kvar=power.imag)


def _lines(scenario: Scenario, problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The series current in each conductor of each line, and the power that it dissipates."""
    network = problem.circuit.network
    found = Conductors(
        scenario, network, [e.label for e in scenario.feeder.elements if e.kind == "line"]
    )
    current = abs(
        point.flow.phasors[:, network.size :][:, : network.conductor_count] @ found.amps.T
    )
    labels = {
        "line": [line for line, _ in found.places],
        "phase": [phase for _, phase in found.places],
    }
    return _long(
        scenario.slot_count, **labels, current_a=current, loss_kw=current**2 * found.ohms / 1e3
    )


def _node_labels(nodes: Sequence[Node]) -> dict[str, Any]:
    """The columns that name some nodes."""
    return {"bus": [bus for bus, _ in nodes], "phase": [phase_name(number) for _, number in nodes]}


def _long(slots: int, **columns: Any) -> pd.DataFrame:
    """One row for each slot and label, from lists of labels and arrays of slots by labels."""
    width = next(len(column) for column in columns.values() if isinstance(column, list))
    tiled = np.tile(np.arange(width), slots)
    data = {
        name: pd.Series(column, dtype=str).array.take(tiled)
        if isinstance(column, list)
        else column.ravel() + 0.0
        for name, column in columns.items()
    }
    return pd.DataFrame({"slot": np.repeat(np.arange(slots) + 1, width)} | data)


def _limit_rows(limit: Limit, chosen: np.ndarray, **values: np.ndarray) -> pd.DataFrame:
    """One row for each `chosen` slot and place of a limit, with these `values` as further columns."""
    slots, columns = np.nonzero(chosen)
    return pd.DataFrame(
        {
            "slot": slots + 1,
            "limit": limit.key,
            "element": [limit.places[k][0] for k in columns.tolist()],
            "phase": [limit.places[k][1] for k in columns.tolist()],
            "setting": np.broadcast_to(limit.in_force, chosen.shape)[chosen],
            "unit": limit.unit,
        }
        | {name: column[chosen] for name, column in values.items()}
    )


def _joined(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The table `name` from its parts, in the order of the slots."""
    table = pd.concat(parts).sort_values("slot", kind="stable") if parts else pd.DataFrame()
    return table.reindex(columns=list(COLUMNS[name])).reset_index(drop=True)
