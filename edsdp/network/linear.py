"""The linear part of a feeder, in per unit: the paper's i = Y v (its Section III).

The state is the node voltages, with one change. Across a *stiff* conductor, such as a closed switch or an
ideal source, the state holds the voltage drop instead of the far end's voltage. The same equations then
give that conductor's current to full precision, where a difference of two voltages would give noise.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.network.sparse import scatter
from edsdp.network.taps import with_ideal_ratio
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Element, Load, Node, Source
from edsdp.scenario.operation import Operation

STIFF = 1e5
"""The per-unit admittance above which a conductor is stiff."""

_CARRIED = 1e-2
"""The share of a typical element's short-circuit power that a feeder can be expected to carry."""


@dataclass(frozen=True, eq=False)
class Branch:
    """The series part of a line, reactor or source, in volts and siemens.

    Its current from `tails` to `heads` is ``admittance @ (emf * level + v[tails] - v[heads])``.
    """

    name: str
    tails: list[int]
    heads: list[int]
    admittance: np.ndarray
    emf: np.ndarray
    conductors: range


class Network:
    """The network of a scenario, with taps and capacitors as `operation` has them in each slot.

    Nodes are numbered as in `nodes`: those of the buses, those inside transformers with a free tap, and then
    ground. `level` scales the sources in each slot.
    The matrices act on the state with that level appended. `voltage` and `current` give those of nodes and
    conductors. `common`, plus the entry of `changes` for a slot's controls, gives the currents that leave.
    """

    voltage: sparse.csr_array
    current: sparse.csr_array

    def __init__(self, scenario: Scenario, operation: Operation) -> None:
        feeder = self.feeder = scenario.feeder
        self.controls = tuple(operation.controls)
        self.nodes: list[Node] = [
            (bus.name, number) for bus in feeder.buses.values() for number in bus.numbers
        ]
        self.bus_node_count = len(self.nodes)
        bases = [feeder.buses[bus].base_volts for bus, _ in self.nodes]
        self.base_va = _power_base(scenario, operation)
        self.elements = {element.name: element for element in feeder.elements}
        for changer in operation.free_taps:
            plain = self.elements[changer.transformer]
            tapped = self.elements[plain.name] = with_ideal_ratio(plain, changer.winding)
            bus, _ = plain.nodes[(changer.winding - 1) * len(plain.nodes) // len(plain.windings)]
            volts = feeder.buses[bus].base_volts if bus in feeder.buses else 1.0
            self.nodes += tapped.nodes[len(plain.nodes) :]
            bases += [volts, self.base_va / volts] * ((len(self.nodes) - len(bases)) // 2)
        self._index = {node: k for k, node in enumerate(self.nodes)}
        self.ground, self.base_volts = len(self.nodes), np.array(bases)
        override = scenario.source.voltage_pu
        self.level = operation.levels

        self.branches: dict[str, Branch] = {}
        self.conductor_count = 0
        for source in feeder.sources:
            emf = _phasors(source, scenario.source.sequence) * (source.voltage_pu if override is None else 1)
            self._add_branch(source.name, source.returns + source.nodes, source.admittance, emf)
        self.shunts = {element.name: self._split(element) for element in self.elements.values()}
        self._assemble()
        self.derived = sparse.csr_array((0, self.size + self.conductor_count))

    def derive_currents(self, matrix: sparse.csr_array) -> None:
        """Add `matrix` times the node voltages and the series currents to `current`, as further rows.

        As a phasor of its own, a regulator's current keeps the digits that its square would lose as a sum of
        products of voltages.
        """
        self.derived = matrix
        rows = matrix @ sparse.vstack([self.voltage, self.current])
        self.current = sparse.vstack([self.current, rows], format="csr")

    def index(self, nodes: Iterable[Node]) -> list[int]:
        return [self._index[node] if node[1] else self.ground for node in nodes]

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.nodes)

    def rest(self, name: str, slot: int) -> np.ndarray:
        """The admittance of an element in one slot, less its series part if that is a branch."""
        changed = self.controls[slot].admittances.get(name)
        return (
            self.shunts[name]
            if changed is None
            else self.shunts[name] + changed - self.elements[name].admittance
        )

    def _add_branch(self, name: str, nodes: Sequence[Node], admittance: np.ndarray, emf: np.ndarray) -> None:
        index, width = self.index(nodes), len(emf)
        conductors = range(self.conductor_count, self.conductor_count + width)
        self.branches[name] = Branch(name, index[:width], index[width:], admittance, emf, conductors)
        self.conductor_count += width

    def _split(self, element: Element) -> np.ndarray:
        """Make a branch of the element's series part, if it has one, and return what is left."""
        width, odd = divmod(len(element.nodes), 2)
        if odd or element.kind not in ("line", "reactor"):
            return element.admittance
        series = -element.admittance[:width, width:]
        self._add_branch(element.name, element.nodes, series, np.zeros(width))
        rest = element.admittance.copy()
        rest[:width, :width] -= series
        rest[width:, width:] -= series
        rest[:width, width:] = 0
        rest[width:, :width] += series
        rest[abs(rest) < 1e-14 * abs(series).max()] = 0  # rounding, which would be a shunt beside a switch
        return rest

    def _assemble(self) -> None:
        branches, count = list(self.branches.values()), self.conductor_count
        self.tails = np.array([k for branch in branches for k in branch.tails])
        self.heads = np.array([k for branch in branches for k in branch.heads])
        emf = np.concatenate([branch.emf for branch in branches])
        series = scatter([b.admittance for b in branches], [b.conductors for b in branches], count)
        bases = np.append(self.base_volts, 0)
        volts = np.maximum(bases[self.tails], bases[self.heads]).clip(min=1)
        self.base_amps = self.base_va / volts
        self.stiffness = abs(series.diagonal()) * volts**2 / self.base_va

        to_volts = self._basis(emf, volts)
        level = sparse.csr_array(
            (emf, (np.arange(count), np.full(count, self.size))), shape=(count, self.size + 1)
        )
        drops = to_volts[self.tails] - to_volts[self.heads] + level

        def project(left: sparse.csr_array, admittance: sparse.csr_array) -> sparse.csr_array:
            return sparse.csr_array(left[:, :-1].T @ admittance @ left) / self.base_va

        def on_nodes(admittances: dict[str, np.ndarray]) -> sparse.csr_array:
            places = [self.index(self.elements[name].nodes) for name in admittances]
            return project(to_volts, scatter(list(admittances.values()), places, self.size + 1))

        self.common = project(drops, series) + on_nodes(self.shunts)
        self.voltage = sparse.csr_array(sparse.diags_array(1 / self.base_volts) @ to_volts[:-1])
        self.current = sparse.csr_array(sparse.diags_array(1 / self.base_amps) @ series @ drops)
        self.changes = {
            controls: on_nodes(
                {name: y - self.elements[name].admittance for name, y in controls.admittances.items()}
            )
            for controls in dict.fromkeys(self.controls)
        }

    def _basis(self, emf: np.ndarray, volts: np.ndarray) -> sparse.csr_array:
        """The map from the state, with the source level last, to the volts of each node and of ground."""
        neighbours = defaultdict(list)
        for k in np.flatnonzero(self.stiffness > STIFF):
            neighbours[self.tails[k]].append((self.heads[k], k, 1))
            neighbours[self.heads[k]].append((self.tails[k], k, -1))
        rows: list[dict[int, complex]] = [{k: base} for k, base in enumerate(self.base_volts)] + [{}]
        seen = set()
        for root in [self.ground, *neighbours]:
            queue = deque([] if root in seen else [root])
            seen.add(root)
            while queue:
                near = queue.popleft()
                for far, k, sign in neighbours.get(near, ()):
                    if far not in seen:
                        seen.add(far)
                        queue.append(far)
                        rows[far] = rows[near] | {far: volts[k] / np.sqrt(self.stiffness[k])}
                        if emf[k]:
                            rows[far][self.size] = rows[far].get(self.size, 0) + sign * emf[k]
        values = np.array([value for row in rows for value in row.values()], dtype=complex)
        columns = [column for row in rows for column in row]
        pointers = np.cumsum([0] + [len(row) for row in rows])
        return sparse.csr_array((values, columns, pointers), shape=(self.size + 1, self.size + 1))


def _phasors(source: Source, sequence: str | None) -> np.ndarray:
    if sequence is None or len(source.phasors) != 3:
        return source.phasors
    turn = -1 if sequence == "abc" else 1
    return source.phasors[0] * np.exp(turn * 2j * np.pi / 3 * np.arange(3))


def _power_base(scenario: Scenario, operation: Operation) -> float:
    """About the most that one phase carries, so that currents are near 1 on any size of feeder.

    That is the peak load or, if it is more, as much of the devices' ratings as the feeder could carry.
    """
    feeder = scenario.feeder
    rated = scenario.devices if feeder.format > 1 else scenario.takers
    devices = 1e3 * sum(device.rated_kw(scenario.slot_hours) for device in rated)

    def nominal(load: Load) -> float:
        return sum(len(load.ports) * abs(power) for _, power in load.terms)

    if feeder.format == 1:  # its certificates are in this base
        return (sum(map(nominal, feeder.loads)) or devices or 3e5) / 3
    sizes = [0 if load.name in operation.drawn else nominal(load) for load in scenario.fixed_loads]
    loads = np.maximum(*map(abs, scenario.load_factors())) @ sizes
    loads += sum(abs(drawn).sum(axis=1) for drawn in operation.drawn.values())
    short_circuit = sorted(
        abs(element.admittance[0, 0]) * feeder.buses[element.nodes[0][0]].base_volts ** 2
        for element in feeder.elements
        if element.kind in ("line", "transformer") and element.nodes[0][0] in feeder.buses
    )
    carried = _CARRIED * short_circuit[len(short_circuit) // 4] if short_circuit else np.inf
    return float(max(loads.max() / 3, min(devices / 3, carried)) or 1e5)
