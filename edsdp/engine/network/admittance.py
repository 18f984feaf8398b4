"""The linear part of a feeder, in per unit: the paper's i = Y v (its Section III).

The *state* is the node voltages, with one change. Across a conductor of near-zero impedance, such as a closed
switch or an ideal source, it holds the voltage drop instead of the far end's voltage. The same equations then
give that conductor's current to full precision, where a difference of two voltages would give noise.

Beside it: `kron` removes states, `circuit` adds ports and loads, `powerflow` solves the AC equations,
`currents` names what limits measure, and `matrices` holds the sparse helpers.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import components, scatter, spanning_tree
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls, Element, Load, Node, Source
from edsdp.scenario.operation import Operation

_NEAR_ZERO_IMPEDANCE = 1e5
"""The per-unit admittance above which a conductor's impedance counts as near zero."""
_CARRIED = 1e-2
"""The share of a typical element's short-circuit power that a feeder can be expected to carry."""
_INNER_NODES = 1000
"""The number of the first node inside a transformer. It is above that of any phase or neutral."""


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
    """The network of a scenario, with taps and capacitors as `operation` has them in each slot.

    Nodes are numbered as in `nodes`: those of the buses, those inside transformers with a free tap, and then
    ground. `level` scales the sources in each slot. The matrices act on the state with that level appended:

        voltage                       the voltage of each node
        current                       the series current of each conductor, then any `derived` currents
        common + changes[controls]    Y: the current that leaves each node, in a slot with those controls
    """

    def __init__(self, scenario: Scenario, operation: Operation) -> None:
        """Number the nodes and conductors, and assemble the matrices."""
        feeder = self.feeder = scenario.feeder
        self.controls, self.level = tuple(operation.controls), operation.levels
        self.nodes: list[Node] = [
            (bus.name, k) for bus in feeder.buses.values() for k in bus.numbers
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
        self.size = self.ground = len(self.nodes)
        self.base_volts, self.base_kva = np.array(bases), self.base_va / 1e3

        self.branches: dict[str, Branch] = {}
        self.conductor_count = 0
        for source in feeder.sources:
            ends = source.returns + source.nodes
            self._add_branch(source.name, ends, source.admittance, _emf(source, scenario))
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
        self.current: sparse.csr_array = sparse.vstack([self.current, rows], format="csr")

    def index(self, nodes: Iterable[Node]) -> list[int]:
        """The number of each node. Node 0 of any bus is ground."""
        return [self._index[node] if node[1] else self.ground for node in nodes]

    def slots_by_controls(self) -> dict[Controls, list[int]]:
        """Each state of the taps and capacitors, with the slots that have it and so share one Y."""
        slots: dict[Controls, list[int]] = {}
        for t, controls in enumerate(self.controls):
            slots.setdefault(controls, []).append(t)
        return slots

    def shunt(self, name: str, slot: int) -> np.ndarray:
        """The admittance of an element in one slot, less its series part if that is a branch."""
        usual, changed = self.shunts[name], self.controls[slot].admittances.get(name)
        return usual if changed is None else usual + changed - self.elements[name].admittance

    def _add_branch(
        self, name: str, nodes: Sequence[Node], admittance: np.ndarray, emf: np.ndarray
    ) -> None:
        """Add a branch from the first half of `nodes` to the second."""
        index, width = self.index(nodes), len(emf)
        conductors = range(self.conductor_count, self.conductor_count + width)
        self.branches[name] = Branch(
            name, index[:width], index[width:], admittance, emf, conductors
        )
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
        rest[abs(rest) < 1e-14 * abs(series).max()] = (
            0  # rounding, which would be a shunt beside a switch
        )
        return rest

    def _assemble(self) -> None:
        """Make the matrices. With T the map from the state to volts, an admittance Y becomes ``T' Y T``."""
        branches, count = list(self.branches.values()), self.conductor_count
        tails = np.array([k for branch in branches for k in branch.tails])
        heads = np.array([k for branch in branches for k in branch.heads])
        emf = np.concatenate([branch.emf for branch in branches])
        series = scatter([b.admittance for b in branches], [b.conductors for b in branches], count)
        bases = np.append(self.base_volts, 0)
        volts = np.maximum(bases[tails], bases[heads]).clip(min=1)
        self.base_amps = self.base_va / volts
        per_unit = abs(series.diagonal()) * volts**2 / self.base_va
        self.is_open, self.has_no_impedance = per_unit == 0, per_unit > _NEAR_ZERO_IMPEDANCE

        short = self.has_no_impedance
        ends = list(zip(tails[short], heads[short], strict=True))
        to_volts = self._state_to_volts(ends, emf[short], volts[short] / np.sqrt(per_unit[short]))
        on_level = (np.arange(count), np.full(count, self.size))
        drops = (
            to_volts[tails]
            - to_volts[heads]
            + sparse.csr_array((emf, on_level), (count, self.size + 1))
        )

        def project(left: sparse.csr_array, admittance: sparse.csr_array) -> sparse.csr_array:
            """An admittance on the volts that `left` gives, in per unit on the state."""
            return sparse.csr_array(left[:, :-1].T @ admittance @ left) / self.base_va

        def on_nodes(admittances: dict[str, np.ndarray]) -> sparse.csr_array:
            """The sum of some elements' admittances, on the state."""
            places = [self.index(self.elements[name].nodes) for name in admittances]
            return project(to_volts, scatter(list(admittances.values()), places, self.size + 1))

        self.common = project(drops, series) + on_nodes(self.shunts)
        self.voltage = sparse.csr_array(sparse.diags_array(1 / self.base_volts) @ to_volts[:-1])
        self.current = sparse.csr_array(sparse.diags_array(1 / self.base_amps) @ series @ drops)
        self.changes = {
            each: on_nodes(
                {name: y - self.elements[name].admittance for name, y in each.admittances.items()}
            )
            for each in self.slots_by_controls()
        }

    def _state_to_volts(
        self, ends: list[tuple[int, int]], emf: np.ndarray, unit: np.ndarray
    ) -> sparse.csr_array:
        """T: the map from the state, with the source level last, to the volts of each node and of ground.

        The conductors of near-zero impedance have these `ends` and `emf`. Along a spanning forest of them, a
        node has the volts of its parent, plus the emf, plus its own state in the conductor's `unit` of drop.
        """
        listed, top = np.append(self.ground, np.array(ends, dtype=int)), self.size + 1
        roots = listed[np.unique(components(top, ends)[listed], return_index=True)[1]]
        conductor = {frozenset(pair): k for k, pair in reversed(list(enumerate(ends)))}
        rows: list[dict[int, complex]] = [{k: base} for k, base in enumerate(self.base_volts)] + [
            {}
        ]
        for node, parent in spanning_tree(
            top + 1, ends + [(top, root) for root in roots], top
        ).items():
            if parent != top:
                k = conductor[frozenset((node, parent))]
                rows[node] = rows[parent] | {node: unit[k]}
                if emf[k]:
                    rise = emf[k] if node == ends[k][1] else -emf[k]
                    rows[node][self.size] = rows[node].get(self.size, 0) + rise
        values = np.array([value for row in rows for value in row.values()], dtype=complex)
        columns = [column for row in rows for column in row]
        return sparse.csr_array(
            (values, columns, np.cumsum([0, *map(len, rows)])), shape=(top, top)
        )


def with_ideal_ratio(element: Element, winding: int) -> Element:
    """A transformer whose tap is a variable: the same one at a fixed tap, behind an ideal ratio.

    Its admittance is ``R + y (A - N)' (A - N)``. A v are the voltages of the `winding`'s coils, N v is what
    the other windings induce in them, y is their leakage admittance, and R does not depend on the tap. Moving
    the tap by the factor 1 + rho puts an ideal transformer before each coil, which then has the voltage p and
    takes the current m from the terminals:

        A v - p = rho p        y (p - N v) - m = rho m

    p and m become two further nodes for each coil, where one volt at m means one ampere. So the left sides
    are linear and fixed. Each right side is a *tap port*: a current into one of these nodes, rho times the
    "voltage" of the other.
    """
    admittance, size = element.admittance, len(element.nodes)
    own = np.arange(size) // (size // len(element.windings)) == winding - 1
    starts, ends = np.nonzero(np.triu(admittance * np.outer(own, own), 1))
    leakage, count = -admittance[starts, ends], len(starts)
    coils = np.eye(size)[starts] - np.eye(size)[ends]
    induced = -np.linalg.pinv(coils.T) @ (admittance * np.outer(own, ~own)) / leakage[:, None]

    p, m = (np.eye(size + 2 * count)[size + k :: 2] for k in range(2))
    coils, induced = (np.pad(matrix, [(0, 0), (0, 2 * count)]) for matrix in (coils, induced))
    before, after = (drop.T @ (drop * leakage[:, None]) for drop in (coils - induced, p - induced))
    ideal = (coils - p).T @ m
    return replace(
        element,
        nodes=element.nodes + tuple((element.name, _INNER_NODES + k) for k in range(2 * count)),
        admittance=np.pad(admittance, (0, 2 * count)) - before + after + ideal + ideal.T,
    )


def _emf(source: Source, scenario: Scenario) -> np.ndarray:
    """A source's volts at a level of 1, in the scenario's sequence. A voltage set there is in the level."""
    phasors, sequence = source.phasors, scenario.source.sequence
    if sequence is not None and len(phasors) == 3:
        turn = -1 if sequence == "abc" else 1
        phasors = phasors[0] * np.exp(turn * 2j * np.pi / 3 * np.arange(3))
    return phasors * (source.voltage_pu if scenario.source.voltage_pu is None else 1)


def _power_base(scenario: Scenario, operation: Operation) -> float:
    """About the most that one phase carries, in VA, so that currents are near 1 on any size of feeder.

    That is the peak load or, if it is more, as much of the devices' ratings as the feeder could carry.
    """
    feeder = scenario.feeder
    rated = scenario.devices if feeder.rules.bases_power_on_peak else scenario.takers
    devices = 1e3 * sum(device.rated_kw(scenario.slot_hours) for device in rated)
    if not feeder.rules.bases_power_on_peak:
        return (sum(map(_nominal_va, feeder.loads)) or devices or 3e5) / 3
    sizes = [
        0 if load.name in operation.drawn else _nominal_va(load) for load in scenario.fixed_loads
    ]
    loads = np.maximum(*map(abs, scenario.load_factors())) @ sizes
    loads += sum(abs(drawn).sum(axis=1) for drawn in operation.drawn.values())
    short_circuit = sorted(
        abs(element.admittance[0, 0]) * feeder.buses[element.nodes[0][0]].base_volts ** 2
        for element in feeder.elements
        if element.kind in ("line", "transformer") and element.nodes[0][0] in feeder.buses
    )
    carried = _CARRIED * short_circuit[len(short_circuit) // 4] if short_circuit else np.inf
    return float(max(loads.max() / 3, min(devices / 3, carried)) or 1e5)


def _nominal_va(load: Load) -> float:
    """What a load draws at its rated voltage, over all its ports."""
    return sum(len(load.ports) * abs(power) for _, power in load.terms)
