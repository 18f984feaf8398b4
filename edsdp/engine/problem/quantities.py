"""The network's voltages, currents and powers, as phasors and expressions in users' units.

A `Phasor` refers to the circuit's phasors z by number. They are, in this order: the node voltages,
the conductors' series currents, the currents at metered terminals, and the port currents.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.currents import Conductors, Terminals
from edsdp.engine.network.ports import Demand, Ports
from edsdp.engine.network.powerflow import rough_state
from edsdp.engine.problem.algebra import PRODUCT, Expression, Phasor, side_by_side, terms
from edsdp.errors import InputError
from edsdp.scenario import Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import NEUTRAL, PHASES, Element, Node, Port, phase_name
from edsdp.scenario.operation import Operation

Power = tuple[Expression, Expression]
"""Real and reactive power."""


class NetworkQuantities:
    """Voltages, currents and powers of a scenario's network, in every slot."""

    def __init__(
        self,
        scenario: Scenario,
        operation: Operation | Sequence[Controls],
        watched: Collection[str] = (),
    ) -> None:
        """Elements that have a limit or are `watched` are *metered*: their currents are phasors."""
        if not isinstance(operation, Operation):
            operation = replace(Operation.of_snapshot(scenario), controls=operation)
        self.scenario = scenario
        self.operation = operation
        self.network = Network(scenario, operation)

        metered_names = {element.name for element in scenario.limits.limited(scenario.feeder)}
        metered_names.update(watched)
        metered = [element for element in scenario.feeder.elements if element.name in metered_names]
        self.terminals = Terminals(self.network, metered)
        self.network.derive_currents(self.terminals.matrix)
        self._first_terminal = self.network.size + self.network.conductor_count

        self.ports = Ports(self.network)
        self.demand = Demand(scenario, operation, self.network, self.ports)
        self.base_kva = self.network.base_kva

    def nodes(self, bus: str, phases: str | None = None) -> list[Node]:
        """The nodes of some `phases` of a bus, or of all that it has."""
        feeder_bus = self.scenario.feeder.buses.get(str(bus).lower())
        if feeder_bus is None:
            raise InputError(
                f"The feeder has no bus {bus!r}. Use one of the names in feeder.buses."
            )
        present = "".join(phase_name(number) for number in feeder_bus.numbers if number < NEUTRAL)
        wanted = (phases or present).lower()
        if not set(wanted) <= set(present):
            raise InputError(f"Bus {bus} has no phases {phases!r}. Choose among {present!r}.")
        return [(feeder_bus.name, PHASES[phase]) for phase in wanted]

    def voltage(self, nodes: Sequence[Node]) -> Phasor:
        """The voltage of each node to ground, in per unit."""
        numbers = np.array(self.network.index(nodes), dtype=int)
        # Ground has no phasor. It takes that of node 0, with a weight of zero.
        is_live = numbers != self.network.ground
        return self._phasor(np.where(is_live, numbers, 0)[:, None], is_live[:, None])

    def judged_voltage(self, buses: Collection[str]) -> tuple[Phasor, list[Port], np.ndarray]:
        """The voltages of `buses` to which limits apply, each over its nominal value.

        Returns those voltages, the pair of nodes that each is across, and the nominal values.
        """
        judged = self.scenario.feeder.voltage_ports(self.scenario.limits.voltage_between)
        ports = [((bus, first), (bus, second)) for bus in buses for first, second, _ in judged[bus]]
        nominal = np.array([value for bus in buses for _, _, value in judged[bus]])
        ends = np.array([self.network.index(port) for port in ports], dtype=int).reshape(-1, 2)
        return self._across(ends, nominal[:, None]), ports, nominal

    def squared_loading(self, terminals: np.ndarray) -> Expression:
        """The square of the amperes or kVA at some of the `terminals` that have a limit."""
        currents = self._first_terminal + self.terminals.row[:, terminals]
        cells = np.arange(currents.size).reshape(currents.shape)
        weights = self.terminals.size[terminals] ** 2
        slots = cells // len(terminals)
        squares = terms(PRODUCT, cells, weights, currents, currents, slots)
        return Expression(np.zeros(cells.shape), products=squares)

    def terminal_current(self, element: str, conductor: int) -> Phasor:
        """The amperes into one conductor of an element that is metered."""
        terminals = self.terminals
        names = [metered.name for metered in terminals.elements]
        of_element = np.flatnonzero(terminals.owner == names.index(element))
        metered_conductors = terminals.conductor[of_element]
        sign = 1
        if conductor not in metered_conductors:
            # A line with no charging is metered at its first end alone. What enters it at the
            # second end leaves it at the first.
            conductor = conductor - len(of_element)
            sign = -1
        (terminal,) = of_element[metered_conductors == conductor]

        # A regulator's terminal has a phasor for each position of its tap, and a slot uses one.
        rows = np.unique(terminals.row[:, terminal])
        is_used = terminals.row[:, terminal, None, None] == rows
        weights = np.where(is_used, sign * terminals.base_amps[terminal], 0j)
        return Phasor(self._first_terminal + rows[None], weights)

    def idle_voltages(self) -> np.ndarray:
        """Roughly, the voltage of each node in the first slot with every device idle."""
        circuit = Circuit(self.network, self.ports, self.demand)
        return circuit.voltage(rough_state(circuit), self.network.level)[0]

    def current(self, line: str) -> Phasor:
        """The series current in each conductor of a line, in amperes.

        The line's own conductors come first, and then any neutrals that were reduced away.
        """
        name = line.lower()
        if f"line.{name}" not in self.network.branches:
            raise InputError(
                f"The feeder has no line {line!r}. Use a name from the result's table of lines."
            )
        conductors = self.network.branches[f"line.{name}"].conductors
        to_amperes = Conductors(self.scenario, self.network, [name]).amps
        of_line = to_amperes[:, conductors.start : conductors.stop].toarray()
        return self._series(conductors).combine(of_line)

    def substation_nodes(self) -> list[Node]:
        """The nodes that the sources feed, in the order of the columns of `substation_power`."""
        return [node for source in self.scenario.feeder.sources for node in source.nodes]

    def substation_power(self) -> Power:
        """The kW and kvar that enter the feeder on each phase of each source."""
        real_parts = []
        reactive_parts = []
        for source in self.scenario.feeder.sources:
            node_less_return = np.kron([1, -1], np.eye(len(source.nodes)))
            voltage = self.voltage(source.nodes + source.returns).combine(node_less_return)
            current = self._series(self.network.branches[source.name].conductors)
            real, reactive = voltage.times_conjugate(current)
            real_parts.append(real)
            reactive_parts.append(reactive)
        kw = side_by_side(real_parts) * self.base_kva
        kvar = side_by_side(reactive_parts) * self.base_kva
        return kw, kvar

    def port_current(self, ports: np.ndarray) -> Phasor:
        """The current that each port injects, in per unit."""
        first_port = self.network.size + self.network.current.shape[0]
        return self._phasor(first_port + ports[:, None], np.ones((len(ports), 1)))

    def loss_kw(self) -> Expression:
        """What the sources and the ports so far put into the network, and so what it loses."""
        ends = self.ports.ends
        ports = np.flatnonzero(ends[:, 0] < self.network.bus_node_count)  # all but the tap ports
        injected, _ = self._across(ends[ports], 1).times_conjugate(self.port_current(ports))
        imported_kw, _ = self.substation_power()
        return injected.sum() * self.base_kva + imported_kw.sum()

    def port_power(self, node: Node) -> Power:
        """The kW and kvar that the ports on a phase node inject there.

        A port to ground or to a neutral counts whole. Of a port between two phases, each phase has
        the power of its own terminal.
        """
        kw = Expression(np.zeros((self.scenario.slot_count, 1)))
        kvar = kw
        (number,) = self.network.index([node])
        ground = (node[0], 0)
        nodes_by_number = [*self.network.nodes, ground]
        for (first, second), port in self.ports.numbers.items():
            if number == first:
                other = nodes_by_number[second]
                signed_kva = self.base_kva
            elif number == second:
                other = nodes_by_number[first]
                signed_kva = -self.base_kva
            else:
                continue
            is_between_phases = 0 < other[1] < NEUTRAL
            weights = [1, 0] if is_between_phases else [1, -1]
            voltage = self.voltage([node, other]).combine(np.array([weights]))
            real, reactive = voltage.times_conjugate(self.port_current(np.array([port])))
            kw = kw + real * signed_kva
            kvar = kvar + reactive * signed_kva
        return kw, kvar

    def capacitor_kvar(self, node: Node) -> Expression:
        """The reactive power that shunt capacitors supply at a node."""
        slots = range(self.scenario.slot_count)
        supplied = Expression(np.zeros((len(slots), 1)))
        for element in self.scenario.feeder.elements:
            if not (_is_shunt_capacitor(element) and node in element.nodes):
                continue
            rows = [k for k, other in enumerate(element.nodes) if other == node]
            siemens = np.array(
                [self.network.shunt(element.name, t)[rows].sum(axis=0) for t in slots]
            )
            kva_per_siemens = self.scenario.feeder.buses[node[0]].base_volts ** 2 / 1e3
            current = self.voltage(element.nodes).combine(siemens[:, None] * kva_per_siemens)
            _, drawn = self.voltage([node]).times_conjugate(current)
            supplied = supplied - drawn
        return supplied

    def _across(self, ends: np.ndarray, nominal: np.ndarray | float) -> Phasor:
        """The voltage between each pair of numbered nodes, over its `nominal` value."""
        is_live = ends != self.network.ground
        index = np.where(is_live, ends, 0)
        weights = np.where(is_live, [1, -1], 0) / nominal
        # If every second node is ground, one phasor for each pair will do.
        width = 2 if is_live[:, 1].any() else 1
        return self._phasor(index[:, :width], weights[:, :width])

    def _series(self, numbers: range) -> Phasor:
        """The per-unit series currents of the conductors with these numbers."""
        index = self.network.size + np.array(numbers)[:, None]
        return self._phasor(index, np.ones((len(numbers), 1)))

    def _phasor(self, index: np.ndarray, weights: np.ndarray) -> Phasor:
        """A `Phasor` with the same `weights` in every slot."""
        shape = (self.scenario.slot_count, *index.shape)
        return Phasor(index, np.broadcast_to(weights.astype(complex), shape))


def _is_shunt_capacitor(element: Element) -> bool:
    """Whether an element is a capacitor whose nodes, but for ground, are all on one bus."""
    if element.kind != "capacitor":
        return False
    return len({bus for bus, number in element.nodes if number != 0}) == 1
