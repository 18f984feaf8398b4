"""The linear part of a feeder, in per unit: the paper's i = Y v (its Section III).

The *state* is the node voltages, with one change. Across a conductor of near-zero impedance, such
as a closed switch or an ideal source, it holds the voltage drop instead of the far end's voltage.
The same equations then give that conductor's current to full precision, where a difference of two
voltages would give noise.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.engine.network.ideal_ratio import with_ideal_ratio
from edsdp.engine.network.matrices import components, scatter, spanning_tree
from edsdp.engine.network.power_base import power_base
from edsdp.scenario import Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.elements import Element, Node, Source
from edsdp.scenario.operation import Operation

_NEAR_ZERO_IMPEDANCE = 1e5
"""The per-unit admittance above which a conductor's impedance counts as near zero."""
_ROUNDING = 1e-14
"""A shunt below this share of its element's series admittance is rounding, and is dropped. Beside
a switch, whose admittance is huge, it would be large enough to draw a current."""


@dataclass(frozen=True, eq=False)
class Branch:
    """The series part of a line, reactor or source, in volts and siemens.

    Its current from `tails` to `heads` is ``admittance @ (emf * level + v[tails] - v[heads])``.
    `conductors` are its places among the network's series currents.
    """

    name: str
    tails: list[int]
    heads: list[int]
    admittance: np.ndarray
    emf: np.ndarray
    conductors: range


class Network:
    """The network of a scenario, with taps and capacitors as an `Operation` has them in each slot.

    The matrices act on ``(x, level)``: the state, with the level of the sources appended. Two maps
    give volts from that:

        T                               the volts of each node, and of ground
        D = T[tails] - T[heads] + emf   the volts across each conductor's series impedance

    With the branches' admittance Y_series and all the rest Y_shunt, both in siemens,

        voltage = T / base_volts
        current = Y_series D / base_amps
        common  = (D' Y_series D + T' Y_shunt T) / base_va

    where D' and T' leave out the level, which has no equation. In a slot with some `controls`, the
    current that leaves the nodes is Y = ``common + changes[controls]``.
    """

    nodes: list[Node]
    """Those of the buses, and then those inside transformers with a free tap."""
    bus_node_count: int
    size: int
    """The number of nodes, which is also that of states."""
    ground: int
    """The number of ground, which follows the last node."""
    level: np.ndarray
    """The factor on the sources' voltage in each slot."""
    base_volts: np.ndarray
    """Of each node."""
    base_amps: np.ndarray
    """Of each conductor."""
    is_open: np.ndarray
    """For each conductor, whether it has no admittance."""
    has_no_impedance: np.ndarray
    """For each conductor, whether its impedance is near zero."""
    voltage: sparse.csr_array
    """Gives the voltage of each node."""
    current: sparse.csr_array
    """Gives the series current of each conductor, and then any `derived` currents."""
    derived: sparse.csr_array
    """Gives further currents from the node voltages and series currents. See `derive_currents`."""
    common: sparse.csr_array
    """Y with the admittance that each element has in the feeder."""
    changes: dict[Controls, sparse.csr_array]
    """What each state of the taps and capacitors adds to `common`."""

    def __init__(self, scenario: Scenario, operation: Operation) -> None:
        """Number the nodes and conductors, and assemble the matrices."""
        self.feeder = scenario.feeder
        self.controls = tuple(operation.controls)
        self.level = operation.levels
        self.base_va = power_base(scenario, operation)
        self.base_kva = self.base_va / 1e3
        self.elements = {element.name: element for element in self.feeder.elements}
        self._number_nodes(operation)

        self.branches: dict[str, Branch] = {}
        self.conductor_count = 0
        for source in self.feeder.sources:
            ends = source.returns + source.nodes
            self._add_branch(source.name, ends, source.admittance, _emf(source, scenario))
        self.shunts = {name: self._split(element) for name, element in self.elements.items()}

        self._assemble()
        self.derived = sparse.csr_array((0, self.size + self.conductor_count))

    def derive_currents(self, matrix: sparse.csr_array) -> None:
        """Give `current` further rows: `matrix` times the node voltages and the series currents.

        As a phasor of its own, a regulator's current keeps the digits that its square would lose
        as a sum of products of voltages.
        """
        self.derived = matrix
        rows = matrix @ sparse.vstack([self.voltage, self.current])
        self.current = sparse.vstack([self.current, rows], format="csr")

    def index(self, nodes: Iterable[Node]) -> list[int]:
        """The number of each node. Node 0 of any bus is ground."""
        return [self._index[node] if node[1] else self.ground for node in nodes]

    def slots_by_controls(self) -> dict[Controls, list[int]]:
        """Each state of the taps and capacitors, with the slots that have it and so share one Y."""
        slots: dict[Controls, list[int]] = {}
        for slot, controls in enumerate(self.controls):
            slots.setdefault(controls, []).append(slot)
        return slots

    def shunt(self, name: str, slot: int) -> np.ndarray:
        """The admittance of an element in one slot, less its series part if that is a branch."""
        changed = self.controls[slot].admittances.get(name)
        if changed is None:
            return self.shunts[name]
        return self.shunts[name] + changed - self.elements[name].admittance

    def _number_nodes(self, operation: Operation) -> None:
        """List the nodes and their bases. A transformer with a free tap gets its ideal ratio."""
        buses = self.feeder.buses
        self.nodes = [(bus.name, number) for bus in buses.values() for number in bus.numbers]
        self.bus_node_count = len(self.nodes)
        bases = [buses[bus].base_volts for bus, _ in self.nodes]

        for changer in operation.free_taps:
            plain = self.elements[changer.transformer]
            tapped = with_ideal_ratio(plain, changer.winding)
            self.elements[plain.name] = tapped
            inner_nodes = tapped.nodes[len(plain.nodes) :]
            self.nodes += inner_nodes

            first_terminal = (changer.winding - 1) * len(plain.nodes) // len(plain.windings)
            bus, _ = plain.nodes[first_terminal]
            volts = buses[bus].base_volts if bus in buses else 1.0
            amps = self.base_va / volts
            # Of each coil's two nodes, the first stands for a voltage and the second for a current.
            bases += [volts, amps] * (len(inner_nodes) // 2)

        self._index = {node: k for k, node in enumerate(self.nodes)}
        self.size = len(self.nodes)
        self.ground = self.size
        self.base_volts = np.array(bases)

    def _add_branch(
        self, name: str, nodes: Sequence[Node], admittance: np.ndarray, emf: np.ndarray
    ) -> None:
        """Add a branch from the first half of `nodes` to the second."""
        ends = self.index(nodes)
        width = len(emf)
        conductors = range(self.conductor_count, self.conductor_count + width)
        self.branches[name] = Branch(name, ends[:width], ends[width:], admittance, emf, conductors)
        self.conductor_count += width

    def _split(self, element: Element) -> np.ndarray:
        """Make a branch of the element's series part, if it has one, and return what is left.

        A series admittance y adds ``[[y, -y], [-y, y]]`` to that of the element.
        """
        width, is_odd = divmod(len(element.nodes), 2)
        if is_odd or element.kind not in ("line", "reactor"):
            return element.admittance
        series = -element.admittance[:width, width:]
        self._add_branch(element.name, element.nodes, series, emf=np.zeros(width))

        shunt = element.admittance.copy()
        shunt[:width, :width] -= series
        shunt[width:, width:] -= series
        shunt[:width, width:] = 0
        shunt[width:, :width] += series
        shunt[abs(shunt) < _ROUNDING * abs(series).max()] = 0
        return shunt

    def _assemble(self) -> None:
        """Make the matrices, by the formulas in the class's docstring."""
        branches = list(self.branches.values())
        count = self.conductor_count
        tails = np.array([node for branch in branches for node in branch.tails])
        heads = np.array([node for branch in branches for node in branch.heads])
        emf = np.concatenate([branch.emf for branch in branches])
        series = scatter(
            [branch.admittance for branch in branches],
            [branch.conductors for branch in branches],
            count,
        )

        # A conductor has the base of its higher end, or one volt if both ends are grounded.
        node_volts = np.append(self.base_volts, 0)
        conductor_volts = np.maximum(node_volts[tails], node_volts[heads]).clip(min=1)
        self.base_amps = self.base_va / conductor_volts
        per_unit_admittance = abs(series.diagonal()) * conductor_volts**2 / self.base_va
        self.is_open = per_unit_admittance == 0
        self.has_no_impedance = per_unit_admittance > _NEAR_ZERO_IMPEDANCE

        # In this unit of its drop, a conductor of near-zero impedance adds 1 to Y's diagonal.
        short = self.has_no_impedance
        drop_unit = conductor_volts[short] / np.sqrt(per_unit_admittance[short])
        short_ends = list(zip(tails[short], heads[short], strict=True))
        to_volts = self._state_to_volts(short_ends, emf[short], drop_unit)  # T

        level_column = (np.arange(count), np.full(count, self.size))
        to_emf = sparse.csr_array((emf, level_column), (count, self.size + 1))
        to_drops = to_volts[tails] - to_volts[heads] + to_emf  # D

        per_base_volts = sparse.diags_array(1 / self.base_volts)
        per_base_amps = sparse.diags_array(1 / self.base_amps)
        self.voltage = sparse.csr_array(per_base_volts @ to_volts[:-1])
        self.current = sparse.csr_array(per_base_amps @ series @ to_drops)

        shunts = self._summed(self.shunts)
        self.common = self._on_state(series, to_drops) + self._on_state(shunts, to_volts)
        self.changes = {}
        for controls in self.slots_by_controls():
            differences = {
                name: admittance - self.elements[name].admittance
                for name, admittance in controls.admittances.items()
            }
            self.changes[controls] = self._on_state(self._summed(differences), to_volts)

    def _summed(self, admittances: Mapping[str, np.ndarray]) -> sparse.csr_array:
        """The sum of admittances, given by their element's name, on all nodes and ground."""
        places = [self.index(self.elements[name].nodes) for name in admittances]
        return scatter(list(admittances.values()), places, self.size + 1)

    def _on_state(self, siemens: sparse.csr_array, to_volts: sparse.csr_array) -> sparse.csr_array:
        """``T' Y T / base_va``: an admittance Y on the volts that a map T gives, on the state."""
        return sparse.csr_array(to_volts[:, :-1].T @ siemens @ to_volts) / self.base_va

    def _state_to_volts(
        self, ends: list[tuple[int, int]], emf: np.ndarray, drop_unit: np.ndarray
    ) -> sparse.csr_array:
        """T: the map from ``(x, level)`` to the volts of each node and of ground.

        The arguments describe the conductors of near-zero impedance. Along a spanning forest of
        those, a node k has

            volts[k] = volts[parent] + emf level + drop_unit x[k]

        Any other node has ``volts[k] = base_volts[k] x[k]``.
        """
        level_column = self.size
        # Of several conductors in parallel, the first counts.
        conductor_between: dict[frozenset[int], int] = {}
        for conductor, pair in enumerate(ends):
            conductor_between.setdefault(frozenset(pair), conductor)

        rows: list[dict[int, complex]] = [{k: base} for k, base in enumerate(self.base_volts)]
        rows.append({})  # ground
        for node, parent in self._spanning_forest(ends).items():
            conductor = conductor_between[frozenset((node, parent))]
            row = rows[parent] | {node: drop_unit[conductor]}
            if emf[conductor]:
                _, head = ends[conductor]
                rise = emf[conductor] if node == head else -emf[conductor]
                row[level_column] = row.get(level_column, 0) + rise
            rows[node] = row

        values = np.array([value for row in rows for value in row.values()], dtype=complex)
        columns = [column for row in rows for column in row]
        row_starts = np.cumsum([0, *map(len, rows)])
        return sparse.csr_array((values, columns, row_starts), shape=(len(rows), len(rows)))

    def _spanning_forest(self, edges: list[tuple[int, int]]) -> dict[int, int]:
        """The parent of each node that has one in a spanning forest of `edges`, parents first.

        A tree's root is ground if it reaches ground, and otherwise the first node that is listed.
        """
        count = self.size + 1
        listed = np.append(self.ground, np.array(edges, dtype=int))
        _, first_listed = np.unique(components(count, edges)[listed], return_index=True)
        # One search covers the whole forest, from an extra vertex that is joined to every root.
        apex = count
        to_roots = [(apex, root) for root in listed[first_listed]]
        parents = spanning_tree(count + 1, edges + to_roots, apex)
        return {node: parent for node, parent in parents.items() if parent != apex}


def _emf(source: Source, scenario: Scenario) -> np.ndarray:
    """A source's volts at a level of 1, in the scenario's phase sequence.

    If the scenario sets the source's voltage, that is in the level, and replaces the script's.
    """
    phasors = source.phasors
    sequence = scenario.source.sequence
    if sequence is not None and len(phasors) == 3:
        rotation = -1 if sequence == "abc" else 1
        phasors = phasors[0] * np.exp(rotation * 2j * np.pi / 3 * np.arange(3))
    voltage_pu = source.voltage_pu if scenario.source.voltage_pu is None else 1
    return phasors * voltage_pu
