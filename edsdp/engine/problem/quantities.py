"""The network's voltages, currents and powers, as phasors and expressions in users' units."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.circuit import Circuit, Demand, Ports
from edsdp.engine.network.currents import Conductors, Terminals
from edsdp.engine.network.powerflow import rough_state
from edsdp.engine.problem.algebra import PRODUCT, Expression, Phasor, side_by_side, terms
from edsdp.errors import InputError
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, PHASES, Controls, Node, Port, phase_name
from edsdp.scenario.operation import Operation

Power = tuple[Expression, Expression]


class NetworkQuantities:
    """Voltages, currents and powers of a scenario's network, in every slot."""

    def __init__(
        self,
        scenario: Scenario,
        operation: Operation | Sequence[Controls],
        watched: Collection[str] = (),
    ) -> None:
        """Currents can be measured at the terminals of the elements that have a limit or are `watched`."""
        if not isinstance(operation, Operation):
            operation = replace(Operation.of_snapshot(scenario), controls=operation)
        self.scenario, self.operation = scenario, operation
        self.network = Network(scenario, operation)
        metered = {element.name for element in scenario.limits.limited(scenario.feeder)} | set(
            watched
        )
        self.terminals = Terminals(
            self.network, [e for e in scenario.feeder.elements if e.name in metered]
        )
        self.network.derive_currents(self.terminals.matrix)
        self.ports = Ports(self.network)
        self.demand = Demand(scenario, operation, self.network, self.ports)
        self.base_kva = self.network.base_kva
        self._first_terminal = self.network.size + self.network.conductor_count

    def nodes(self, bus: str, phases: str | None = None) -> list[Node]:
        """The nodes of some `phases` of a bus, or of all that it has."""
        found = self.scenario.feeder.buses.get(str(bus).lower())
        if found is None:
            raise InputError(
                f"The feeder has no bus {bus!r}. Use one of the names in feeder.buses."
            )
        present = "".join(phase_name(number) for number in found.numbers if number < NEUTRAL)
        if not set((phases or "").lower()) <= set(present):
            raise InputError(f"Bus {bus} has no phases {phases!r}. Choose among {present!r}.")
        return [(found.name, PHASES[phase]) for phase in (phases or present).lower()]

    def voltage(self, nodes: Sequence[Node]) -> Phasor:
        """The voltage of each node to ground, in per unit."""
        index = np.array(self.network.index(nodes), dtype=int)
        live = index != self.network.ground
        return self._phasor(np.where(live, index, 0)[:, None], live[:, None])

    def judged_voltage(self, buses: Collection[str]) -> tuple[Phasor, list[Port], np.ndarray]:
        """The voltages that limits apply to, over their nominal values; their ports; and those values."""
        judged = self.scenario.feeder.voltage_ports(self.scenario.limits.voltage_between)
        ports = [((bus, first), (bus, second)) for bus in buses for first, second, _ in judged[bus]]
        nominal = np.array([size for bus in buses for _, _, size in judged[bus]])
        ends = np.array([self.network.index(port) for port in ports], dtype=int).reshape(-1, 2)
        return self._across(ends, nominal[:, None]), ports, nominal

    def squared_loading(self, terminals: np.ndarray) -> Expression:
        """The square of the amperes or kVA at some of the `terminals` that have a limit."""
        index = self._first_terminal + self.terminals.row[:, terminals]
        cells = np.arange(index.size).reshape(index.shape)
        weights, slots = self.terminals.size[terminals] ** 2, cells // len(terminals)
        return Expression(
            np.zeros(cells.shape), products=terms(PRODUCT, cells, weights, index, index, slots)
        )

    def terminal_current(self, element: str, conductor: int) -> Phasor:
        """The amperes into one conductor of an element that is metered."""
        terminals = self.terminals
        own = np.flatnonzero(
            terminals.owner == [each.name for each in terminals.elements].index(element)
        )
        # A line with no charging is metered at its first end alone.
        sign = 1 if conductor in terminals.conductor[own] else -1
        (k,) = own[terminals.conductor[own] == (conductor if sign > 0 else conductor - len(own))]
        rows = np.unique(terminals.row[:, k])
        weights = (terminals.row[:, k, None, None] == rows) * (sign * terminals.base_amps[k] + 0j)
        return Phasor(self._first_terminal + rows[None], weights)

    def idle_voltages(self) -> np.ndarray:
        """Roughly, the voltage of each node in the first slot with every device idle."""
        circuit = Circuit(self.network, self.ports, self.demand)
        return circuit.voltage(rough_state(circuit), self.network.level)[0]

    def current(self, line: str) -> Phasor:
        """The series current in each conductor of a line, in amperes: its own, then its reduced neutrals."""
        if f"line.{line.lower()}" not in self.network.branches:
            raise InputError(
                f"The feeder has no line {line!r}. Use a name from the result's table of lines."
            )
        series = self.network.branches[f"line.{line.lower()}"].conductors
        amps = Conductors(self.scenario, self.network, [line.lower()]).amps
        return self._series(series).combine(amps[:, series.start : series.stop].toarray())

    def substation_nodes(self) -> list[Node]:
        """The nodes that the sources feed, in the order of the columns of `substation_power`."""
        return [node for source in self.scenario.feeder.sources for node in source.nodes]

    def substation_power(self) -> Power:
        """The kW and kvar that enter the feeder on each phase of each source."""
        powers = []
        for source in self.scenario.feeder.sources:
            difference = np.kron([1, -1], np.eye(len(source.nodes)))
            across = self.voltage(source.nodes + source.returns).combine(difference)
            powers.append(
                across.times_conjugate(self._series(self.network.branches[source.name].conductors))
            )
        p, q = (side_by_side(parts) * self.base_kva for parts in zip(*powers, strict=True))
        return p, q

    def port_current(self, ports: np.ndarray) -> Phasor:
        """The current that each port injects, in per unit."""
        first = self.network.size + self.network.current.shape[0]
        return self._phasor(first + ports[:, None], np.ones((len(ports), 1)))

    def loss_kw(self) -> Expression:
        """What the sources and the ports so far put into the network, and so what it loses."""
        ends = self.ports.ends
        ports = np.flatnonzero(ends[:, 0] < self.network.bus_node_count)
        injected, _ = self._across(ends[ports], 1).times_conjugate(self.port_current(ports))
        return injected.sum() * self.base_kva + self.substation_power()[0].sum()

    def port_power(self, node: Node) -> Power:
        """The kW and kvar that the ports on a phase node inject there."""
        p = q = Expression(np.zeros((self.scenario.slot_count, 1)))
        (here,), nodes = self.network.index([node]), [*self.network.nodes, (node[0], 0)]
        for ends, port in self.ports.numbers.items():
            if here in ends:
                other = nodes[sum(ends) - here]
                between_phases = (
                    0 < other[1] < NEUTRAL
                )  # then each phase has its own terminal's power
                across = self.voltage([node, other]).combine(
                    np.array([[1, 0 if between_phases else -1]])
                )
                real, reactive = across.times_conjugate(self.port_current(np.array([port])))
                sign = self.base_kva if here == ends[0] else -self.base_kva
                p, q = p + real * sign, q + reactive * sign
        return p, q

    def capacitor_kvar(self, node: Node) -> Expression:
        """The reactive power that shunt capacitors supply at a node."""
        slots = range(self.scenario.slot_count)
        total = Expression(np.zeros((len(slots), 1)))
        for element in self.scenario.feeder.elements:
            shunt = (
                element.kind == "capacitor"
                and len({bus for bus, number in element.nodes if number}) == 1
            )
            if shunt and node in element.nodes:
                rows = [k for k, other in enumerate(element.nodes) if other == node]
                siemens = [self.network.shunt(element.name, t)[rows].sum(axis=0) for t in slots]
                kilo = self.scenario.feeder.buses[node[0]].base_volts ** 2 / 1e3
                current = self.voltage(element.nodes).combine(np.array(siemens)[:, None] * kilo)
                total -= self.voltage([node]).times_conjugate(current)[1]
        return total

    def _across(self, ends: np.ndarray, nominal: np.ndarray | float) -> Phasor:
        """The voltage between each pair of numbered nodes, over its `nominal` value."""
        live = ends != self.network.ground
        weights, width = live * [1, -1] / nominal, 1 + live[:, 1].any()
        return self._phasor(np.where(live, ends, 0)[:, :width], weights[:, :width])

    def _series(self, numbers: range) -> Phasor:
        """The per-unit series currents of the conductors with these numbers."""
        return self._phasor(
            self.network.size + np.array(numbers)[:, None], np.ones((len(numbers), 1))
        )

    def _phasor(self, index: np.ndarray, weights: np.ndarray) -> Phasor:
        """A `Phasor` with the same `weights` in every slot."""
        shape = (self.scenario.slot_count, *index.shape)
        return Phasor(index, np.broadcast_to(weights.astype(complex), shape))
