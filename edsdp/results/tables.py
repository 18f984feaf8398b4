"""A point of a problem as labelled tables, in users' units."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from edsdp.engine.network.currents import Conductors, Terminals
from edsdp.engine.problem.algebra import side_by_side
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.limit import Limit
from edsdp.engine.problem.problem import TOLERANCE, Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.results.data import COLUMNS
from edsdp.scenario import Scenario
from edsdp.scenario.elements import NEUTRAL, PHASES, Node, phase_name

_BINDING = 1e-6
"""The multiplier, in the problem's own scale, above which a limit is listed as binding."""
_OVERLOADED = 1 + 1e-6
"""The share of a rating above which it is broken: beyond the tolerance to which a limit is kept."""


def point_tables(
    scenario: Scenario, problem: StatedProblem, point: Point
) -> dict[str, pd.DataFrame]:
    """The tables that follow from the power flow, by name."""
    dispatch = _dispatch(problem, point)
    loads = _loads(problem, point)
    supplied_kw = dispatch.groupby("slot").p_kw.sum().to_numpy()
    load_kw = loads.groupby("slot").p_kw.sum().to_numpy()
    slots = slot_table(scenario).assign(
        cost=problem.slot_costs(point), load_kw=load_kw, loss_kw=supplied_kw - load_kw
    )
    tables = {
        "slots": slots,
        "dispatch": dispatch,
        "loads": loads,
        "voltages": _voltages(problem, point),
        "lines": _lines(scenario, problem, point),
        "storage": _storage(problem, point),
        "controls": _controls(problem, point),
    }
    if scenario.feeder.rules.has_overloads:
        tables["overloads"] = _overloads(problem, point)
    return tables


def slot_table(scenario: Scenario) -> pd.DataFrame:
    """The table of slots, with only what is known before any solve."""
    numbers = np.arange(scenario.slot_count) + 1
    known = {"slot": numbers, "start": scenario.slot_labels, "price": scenario.prices}
    return pd.DataFrame(known).reindex(columns=list(COLUMNS["slots"]))


def price_tables(
    scenario: Scenario, problem: StatedProblem, point: Point, multipliers: Multipliers
) -> dict[str, pd.DataFrame]:
    """Nodal and shadow prices: the derivatives of the objective at a local optimum."""
    return {
        "nodal_prices": _nodal_prices(scenario, problem, point, multipliers),
        "shadow_prices": _shadow_prices(problem, point, multipliers),
    }


def violation_table(problem: StatedProblem, point: Point, chosen: np.ndarray) -> pd.DataFrame:
    """The `chosen` limit rows, each with the setting that `point` would just meet."""
    parts = [
        _limit_rows(limit, rows, value=limit.needed(point))
        for limit, rows in problem.by_limit(chosen)
        if rows.any()
    ]
    return _in_slot_order("violations", parts)


def broken_table(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The same for the limit rows that `point` breaks."""
    return violation_table(problem, point, point.value(problem.limits) > TOLERANCE)


def eased_table(builder: ProblemBuilder) -> pd.DataFrame:
    """The limits that the feeder breaks with the devices idle, and what it reaches there."""
    if builder.idle is None:
        return _in_slot_order("violations", [])
    return broken_table(*builder.idle)


def _dispatch(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The power of the substation and of each device, on each of its phases."""
    devices = [problem.substation, *problem.injections]
    places = [(device, node) for device in devices for node in device.nodes]
    return _long_table(
        problem.slot_count,
        device=[device.name for device, _ in places],
        **_node_labels([node for _, node in places]),
        p_kw=point.evaluate(side_by_side([device.p_kw for device in devices])),
        q_kvar=point.evaluate(side_by_side([device.q_kvar for device in devices])),
        kind=[device.kind for device, _ in places],
    )


def _loads(problem: Problem, point: Point) -> pd.DataFrame:
    """What the loads draw from each phase.

    A load between two phases counts on each with the power of that terminal, ``v conj(i)``. So its
    second node has the share ``-v / u`` of its power, unless that is a neutral or the ground.
    """
    circuit = problem.circuit
    flow = point.flow
    first, second = circuit.ends.T
    node_numbers = np.array([number for _, number in circuit.network.nodes] + [NEUTRAL])
    phases = np.array(list(PHASES.values()))
    # Ports by phases. A load that starts at a further node counts on the last phase.
    starts_at = node_numbers[first, None].clip(max=phases.max()) == phases
    ends_at = node_numbers[second, None] == phases

    drawn = flow.demand[0] * circuit.network.base_kva
    second_share = np.where(ends_at.any(axis=1), -flow.phasors[:, second] / flow.voltage, 0)
    power = (drawn * (1 - second_share)) @ starts_at + (drawn * second_share) @ ends_at
    return _long_table(circuit.slot_count, phase=list(PHASES), p_kw=power.real, q_kvar=power.imag)


def _voltages(problem: Problem, point: Point) -> pd.DataFrame:
    """The voltage to ground of each node of a bus."""
    network = problem.circuit.network
    count = network.bus_node_count
    nodes = network.nodes[:count]
    voltages = point.flow.phasors[:, :count]
    own_bases = network.base_volts[:count]
    users_bases = [network.feeder.node_base(node) for node in nodes]
    return _long_table(
        problem.slot_count,
        **_node_labels(nodes),
        vm_pu=abs(voltages) * (own_bases / users_bases),
        vm_volts=abs(voltages) * own_bases,
        va_deg=np.angle(voltages, deg=True),
    )


def _lines(scenario: Scenario, problem: Problem, point: Point) -> pd.DataFrame:
    """The series current in each conductor of each line, and the power that it dissipates."""
    network = problem.circuit.network
    lines = [element.label for element in scenario.feeder.elements if element.kind == "line"]
    conductors = Conductors(scenario, network, lines)
    per_unit = point.flow.phasors[:, network.size : network.size + network.conductor_count]
    amps = abs(per_unit @ conductors.amps.T)
    return _long_table(
        scenario.slot_count,
        line=[line for line, _ in conductors.places],
        phase=[phase for _, phase in conductors.places],
        current_a=amps,
        loss_kw=amps**2 * conductors.ohms / 1e3,
    )


def _storage(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The energy in each store at the end of each slot."""
    energies = [point.evaluate(energy).sum(axis=1) for energy in problem.stores.values()]
    energy_kwh = np.reshape(energies, (-1, problem.slot_count)).T
    return _long_table(problem.slot_count, device=list(problem.stores), energy_kwh=energy_kwh)


def _controls(problem: StatedProblem, point: Point) -> pd.DataFrame:
    """The tap of each regulated winding, and the state of each capacitor step."""
    rows = []
    for slot, controls in enumerate(problem.controls(point), start=1):
        for (transformer, winding), tap in controls.taps.items():
            rows.append((slot, transformer, winding, tap))
        for capacitor, states in controls.capacitors.items():
            rows += [(slot, capacitor, step, float(on)) for step, on in enumerate(states, start=1)]
    return pd.DataFrame(rows, columns=list(COLUMNS["controls"]))


def _overloads(problem: Problem, point: Point) -> pd.DataFrame:
    """Each element's most loaded terminal, wherever that is above its normal rating."""
    network = problem.circuit.network
    rated = [element for element in network.feeder.elements if element.ratings[0] > 0]
    ratings = np.array([element.ratings[0] for element in rated])
    terminals = Terminals(network, rated)
    first_terminals = np.searchsorted(terminals.owner, np.arange(len(rated)))
    loading = np.maximum.reduceat(terminals.loading(point.flow.phasors), first_terminals, axis=1)
    slots, overloaded = np.nonzero(loading > _OVERLOADED * ratings)
    return pd.DataFrame(
        {
            "slot": slots + 1,
            "element": [rated[k].name for k in overloaded],
            "value": loading[slots, overloaded],
            "rating": ratings[overloaded],
            "unit": ["kVA" if rated[k].windings else "A" for k in overloaded],
        }
    )


def _nodal_prices(
    scenario: Scenario, problem: Problem, point: Point, multipliers: Multipliers
) -> pd.DataFrame:
    """What one more MWh or MVArh would cost at each phase node, and the parts of the first.

    It is drawn across the port that a device there would have. If Kirchhoff's law has the
    multipliers kappa, and that port the voltage u, the price is ``-conj(kappa / u)``.
    """
    network = problem.circuit.network
    nodes = [(bus, number) for bus, number in network.nodes if number < NEUTRAL]
    ports = [scenario.feeder.device_port(bus, phase_name(number)) for bus, number in nodes]
    first, second = np.array([network.index(port) for port in ports]).T

    def across_ports(on_nodes: np.ndarray) -> np.ndarray:
        """From a value at each node, its difference across each of those ports."""
        with_ground = np.pad(on_nodes, [(0, 0), (0, 1)])
        return with_ground[:, first] - with_ground[:, second]

    def marginal_cost(weights: Multipliers) -> np.ndarray:
        """Slots by nodes: the price per MWh, plus j times that per MVArh."""
        kappa = across_ports(Lagrangian(problem, point, weights).node_multipliers())
        voltage = across_ports(point.flow.phasors[:, : network.size])
        with np.errstate(all="ignore"):  # A dead node has no price.
            per_unit = -(kappa / voltage).conj()
        # A load adds to the substation's power, but only its losses bear the price of losses.
        per_unit -= problem.loss_price[:, None]
        return per_unit * problem.unit / (network.base_va / 1e6 * scenario.slot_hours)

    prices = marginal_cost(multipliers)
    columns = {"price_per_mwh": prices.real, "price_per_mvarh": prices.imag}
    if scenario.feeder.rules.has_price_parts:
        energy = np.broadcast_to(np.array(scenario.prices)[:, None], prices.shape)
        without_limits = marginal_cost(problem.no_multipliers(1)).real
        columns["energy_per_mwh"] = energy
        columns["loss_per_mwh"] = without_limits - energy
        columns["congestion_per_mwh"] = prices.real - without_limits
    return _long_table(scenario.slot_count, **_node_labels(nodes), **columns)


def _shadow_prices(problem: StatedProblem, point: Point, multipliers: Multipliers) -> pd.DataFrame:
    """What easing each binding limit by one unit of its setting would save."""
    parts = []
    for limit, values in problem.by_limit(multipliers.limits):
        binds = values > _BINDING
        if binds.any():
            worth = values * limit.relief(point) * problem.unit
            parts.append(_limit_rows(limit, binds, price_per_unit=worth))
    return _in_slot_order("shadow_prices", parts)


def _node_labels(nodes: Sequence[Node]) -> dict[str, Any]:
    """The columns that name some nodes."""
    return {"bus": [bus for bus, _ in nodes], "phase": [phase_name(number) for _, number in nodes]}


def _long_table(slots: int, **columns: Any) -> pd.DataFrame:
    """One row for each slot and label, from lists of labels and arrays of slots by labels."""
    width = next(len(column) for column in columns.values() if isinstance(column, list))
    label_of_row = np.tile(np.arange(width), slots)
    data: dict[str, Any] = {"slot": np.repeat(np.arange(slots) + 1, width)}
    for name, column in columns.items():
        if isinstance(column, list):
            data[name] = pd.Series(column, dtype=str).array.take(label_of_row)
        else:
            data[name] = column.ravel() + 0.0  # Adding zero turns -0.0 into 0.0.
    return pd.DataFrame(data)


def _limit_rows(limit: Limit, chosen: np.ndarray, **values: np.ndarray) -> pd.DataFrame:
    """One row for each `chosen` slot and place of a limit, with `values` as further columns."""
    slots, columns = np.nonzero(chosen)
    places = [limit.places[k] for k in columns.tolist()]
    return pd.DataFrame(
        {
            "slot": slots + 1,
            "limit": limit.key,
            "element": [element for element, _ in places],
            "phase": [phase for _, phase in places],
            "setting": np.broadcast_to(limit.in_force, chosen.shape)[chosen],
            "unit": limit.unit,
            **{name: column[chosen] for name, column in values.items()},
        }
    )


def _in_slot_order(name: str, parts: list[pd.DataFrame]) -> pd.DataFrame:
    """The table `name` from its parts, of which there may be none."""
    table = pd.concat(parts).sort_values("slot", kind="stable") if parts else pd.DataFrame()
    return table.reindex(columns=list(COLUMNS[name])).reset_index(drop=True)
