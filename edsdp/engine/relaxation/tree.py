"""The feeder as a tree of groups of nodes, with near-zero impedances merged away.

The two ends of a conductor of near-zero impedance become one *merged node*, since the conductor
would leave an entry of the relaxation's matrix that nothing determines.

The merged nodes that the sources hold form one *group*, the root. For `sdp` each bus is another.
For `dense` all other nodes are in a single one. A *link* is all that joins two groups.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from edsdp.engine.network.admittance import Branch, Network
from edsdp.engine.network.matrices import components, spanning_tree
from edsdp.errors import InputError


class UnsupportedError(InputError):
    """The semidefinite methods cannot take this feeder."""

    def __init__(self, reason: str) -> None:
        """`reason` completes the sentence, which then names the cure."""
        super().__init__(
            f"The methods sdp and dense cannot take this feeder: {reason}. Use the method auto."
        )


@dataclass(frozen=True)
class MergedElement:
    """An element's per-unit admittance on merged `nodes`, and its series part if it has one."""

    name: str
    nodes: np.ndarray
    admittance: np.ndarray
    branch: Branch | None


class Tree:
    """The merged network of one slot.

    Before merging, the nodes are the network's, then ground, and then the inner nodes of the
    sources, which lie behind their impedance.
    """

    volts: np.ndarray
    """The base of each node."""
    merged: np.ndarray
    """The merged node of each node."""
    merged_branches: list[Branch]
    """The branches whose ends were merged."""
    fixed: dict[int, complex]
    """The voltage of each merged node that a source holds, for a source level of 1."""
    group: np.ndarray
    """The group of each merged node."""
    members: dict[int, list[int]]
    """The merged nodes of each group, without ground."""
    between: dict[frozenset[int], list[MergedElement]]
    """The elements within each group, and those between each pair of groups."""
    links: list[tuple[int, int, list[MergedElement]]]
    """The parent group, the child group and the elements between them, from the root outwards."""

    def __init__(self, network: Network, slot: int, metered: Collection[int], dense: bool) -> None:
        """Conductors that are `metered` are never merged. UnsupportedError says what is amiss."""
        self.network = network
        self.volts = np.append(network.base_volts, 0)
        self._tails = {name: list(branch.tails) for name, branch in network.branches.items()}
        emf = self._add_inner_nodes()

        self._merge(metered)
        self.ground = self.merged[network.ground]
        self.fixed = {self.merged[node]: voltage for node, voltage in emf.items()}
        if len(self.fixed) < len(emf):
            raise UnsupportedError("two sources are joined with no impedance between them")

        self.group = self._groups(dense)
        self.root = self.group[next(iter(self.fixed))]
        self.members = defaultdict(list)
        for node, group in enumerate(self.group):
            if node != self.ground:
                self.members[group].append(node)

        self.between = defaultdict(list)
        for element in self._merged_elements(slot):
            groups = frozenset(self.group[element.nodes[element.nodes != self.ground]])
            if len(groups) > 2:
                raise UnsupportedError(f"{element.name} joins more than two buses")
            self.between[groups].append(element)
        self.links = self._links()

    def within(self, group: int) -> list[MergedElement]:
        """The elements that touch no other group, such as a bus's capacitors."""
        return self.between.get(frozenset([group]), [])

    def admittance(self, elements: Iterable[MergedElement], nodes: list[int]) -> np.ndarray:
        """The summed admittance of `elements` on some merged `nodes`."""
        total = np.zeros((len(nodes), len(nodes)), dtype=complex)
        for element in elements:
            selection = _selection(element.nodes, nodes)
            total += selection.T @ element.admittance @ selection
        return total

    def series_current(self, branch: Branch, nodes: list[int]) -> np.ndarray:
        """The map from the voltages of some merged `nodes` to the per-unit currents of a branch."""

        def to_volts(ends: list[int]) -> np.ndarray:
            return self.volts[ends, None] * _selection(self.merged[ends], nodes)

        to_drops = to_volts(self._tails[branch.name]) - to_volts(branch.heads)
        return branch.admittance @ to_drops / self.network.base_amps[branch.conductors, None]

    def _add_inner_nodes(self) -> dict[int, complex]:
        """Start each source's branch at new nodes, not at ground, and return their voltages."""
        network = self.network
        emf: dict[int, complex] = {}
        for source in network.feeder.sources:
            branch = network.branches[source.name]
            if set(branch.tails) != {network.ground} or network.ground in branch.heads:
                raise UnsupportedError(f"{source.name} is not connected from its bus to ground")
            bases = self.volts[branch.heads]
            inner_nodes = list(range(len(self.volts), len(self.volts) + len(bases)))
            self._tails[source.name] = inner_nodes
            self.volts = np.append(self.volts, bases)
            emf.update(zip(inner_nodes, branch.emf / bases, strict=True))
        return emf

    def _merge(self, metered: Collection[int]) -> None:
        """Choose the branches to merge, and number the merged nodes."""
        self.merged_branches = []
        joined: list[tuple[int, int]] = []
        for branch in self.network.branches.values():
            if self._can_merge(branch, metered):
                self.merged_branches.append(branch)
                joined += zip(self._tails[branch.name], branch.heads, strict=True)
        self.merged = components(len(self.volts), joined)

    def _can_merge(self, branch: Branch, metered: Collection[int]) -> bool:
        """Whether a branch has next to no impedance, joins nodes of one base and is not metered."""
        tails = self._tails[branch.name]
        if self.network.ground in tails + branch.heads:
            return False
        has_one_base = (self.volts[tails] == self.volts[branch.heads]).all()
        has_no_impedance = self.network.has_no_impedance[branch.conductors].all()
        is_metered = any(conductor in metered for conductor in branch.conductors)
        return bool(has_one_base and has_no_impedance and not is_metered)

    def _groups(self, dense: bool) -> np.ndarray:
        """The group of each merged node: the root, or else its bus or, if `dense`, all the rest."""
        held = list(self.fixed)
        together = [(held[0], node) for node in held]
        first_node: dict[str, int] = {}
        for (bus, _), node in zip(self.network.nodes, self.merged, strict=False):
            if node not in self.fixed:
                label = "" if dense else bus
                together.append((first_node.setdefault(label, node), node))
        return components(self.merged.max() + 1, together)

    def _merged_elements(self, slot: int) -> Iterator[MergedElement]:
        """Each source and element that has an admittance left once the nodes are merged."""
        network = self.network
        for name in dict.fromkeys([*network.branches, *network.elements]):
            branch = network.branches.get(name)
            if branch:
                nodes = self._tails[name] + branch.heads
            else:
                nodes = network.index(network.elements[name].nodes)

            if name in network.elements:
                siemens = network.shunt(name, slot)
            else:
                siemens = np.zeros((len(nodes), len(nodes)))  # A source has no shunt.
            if branch in self.merged_branches:
                branch = None
            elif branch:
                siemens = siemens + np.kron([[1, -1], [-1, 1]], branch.admittance)

            if siemens.any():
                volts = self.volts[nodes]
                per_unit = siemens * np.outer(volts, volts) / network.base_va
                yield MergedElement(name, self.merged[nodes], per_unit, branch)

    def _links(self) -> list[tuple[int, int, list[MergedElement]]]:
        """The links from the root outwards, after checking that the groups form a tree."""
        pairs = [groups for groups in self.between if len(groups) == 2]
        parents = spanning_tree(self.group.max() + 1, pairs, self.root)
        for pair in pairs:
            first, second = pair
            if first != parents.get(second) and second != parents.get(first):
                name = self.between[pair][0].name
                raise UnsupportedError(f"{name} closes a loop, which only dense allows")
        if len(parents) + 1 < len(self.members):
            raise UnsupportedError("a part of it is not fed from the source")
        return [
            (parent, child, self.between[frozenset((parent, child))])
            for child, parent in parents.items()
        ]


def _selection(chosen: np.ndarray, nodes: list[int]) -> np.ndarray:
    """The matrix that picks the `chosen` out of `nodes`. One that is not among them gets zeros."""
    return (chosen[:, None] == np.array(nodes)).astype(float)
