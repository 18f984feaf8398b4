"""The feeder as a tree of branches, with near-zero impedances merged away."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from itertools import chain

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

    Nodes are the network's, then ground, then the inner nodes of the sources. `merged` maps them to merged
    nodes, and `group` those to groups, whose nodes are in `members`. The nodes that the sources hold have a
    voltage in `fixed`, for a source level of 1, and form the group `root`. `between` has the elements within
    each group and between each pair. `links` lists parent, child and those between them, from the root on.
    """

    def __init__(self, network: Network, slot: int, metered: Collection[int], dense: bool) -> None:
        """The conductors that are `metered` are never merged away. UnsupportedError says what is amiss."""
        self.network = network
        self._tails = {name: list(branch.tails) for name, branch in network.branches.items()}
        self.volts = np.append(network.base_volts, 0)
        emf: dict[int, complex] = {}
        for source in network.feeder.sources:
            branch = network.branches[source.name]
            if set(branch.tails) != {network.ground} or network.ground in branch.heads:
                raise UnsupportedError(f"{source.name} is not connected from its bus to ground")
            self._tails[source.name] = list(
                range(len(self.volts), len(self.volts) + len(branch.heads))
            )
            emf |= dict(
                zip(self._tails[source.name], branch.emf / self.volts[branch.heads], strict=True)
            )
            self.volts = np.append(self.volts, self.volts[branch.heads])

        self.merged_branches = [b for b in network.branches.values() if self._can_merge(b, metered)]
        joined = chain(
            *(zip(self._tails[b.name], b.heads, strict=True) for b in self.merged_branches)
        )
        self.merged = components(len(self.volts), joined)
        self.ground = self.merged[network.ground]
        self.fixed = {self.merged[node]: value for node, value in emf.items()}
        if len(self.fixed) < len(emf):
            raise UnsupportedError("two sources are joined with no impedance between them")

        self.group = self._groups(dense)
        self.root = self.group[next(iter(self.fixed))]
        self.members: dict[int, list[int]] = defaultdict(list)
        for node, group in enumerate(self.group):
            if node != self.ground:
                self.members[group].append(node)
        self.between: dict[frozenset[int], list[MergedElement]] = defaultdict(list)
        for element in self._merged_elements(slot):
            groups = frozenset(self.group[element.nodes[element.nodes != self.ground]])
            if len(groups) > 2:
                raise UnsupportedError(f"{element.name} joins more than two buses")
            self.between[groups].append(element)
        self.links = self._links()

    def admittance(self, elements: Iterable[MergedElement], nodes: list[int]) -> np.ndarray:
        """The summed admittance of `elements` on `nodes`."""
        total = np.zeros((len(nodes), len(nodes)), dtype=complex)
        for element in elements:
            place = (element.nodes[:, None] == np.array(nodes)).astype(float)
            total += place.T @ element.admittance @ place
        return total

    def series_current(self, branch: Branch, nodes: list[int]) -> np.ndarray:
        """The map from the voltages of `nodes` to the per-unit currents of a branch."""
        tails, heads = (
            self.volts[ends, None] * (self.merged[ends, None] == np.array(nodes))
            for ends in (self._tails[branch.name], branch.heads)
        )
        return branch.admittance @ (tails - heads) / self.network.base_amps[branch.conductors, None]

    def _can_merge(self, branch: Branch, metered: Collection[int]) -> bool:
        """Whether a branch has next to no impedance, joins nodes of one base and has no `metered` current."""
        tails, heads = self._tails[branch.name], branch.heads
        is_alike = (
            self.network.ground not in tails + heads
            and (self.volts[tails] == self.volts[heads]).all()
        )
        is_short = self.network.has_no_impedance[branch.conductors].all()
        return bool(is_alike and is_short and not any(k in metered for k in branch.conductors))

    def _groups(self, dense: bool) -> np.ndarray:
        """The group of each merged node: the root, and then its bus or, if `dense`, all the rest."""
        first: dict[str, int] = {}
        held = list(self.fixed)
        pairs = [(held[0], node) for node in held]
        for (bus, _), node in zip(self.network.nodes, self.merged, strict=False):
            if node not in self.fixed:
                pairs.append((first.setdefault("" if dense else bus, node), node))
        return components(self.merged.max() + 1, pairs)

    def _merged_elements(self, slot: int) -> Iterable[MergedElement]:
        """Each source and element that has an admittance left once the nodes are merged."""
        network, elements = self.network, self.network.elements
        for name in dict.fromkeys([*network.branches, *elements]):
            branch = network.branches.get(name)
            nodes = (
                self._tails[name] + branch.heads if branch else network.index(elements[name].nodes)
            )
            siemens = network.shunt(name, slot) if name in elements else np.zeros((len(nodes),) * 2)
            if branch in self.merged_branches:
                branch = None
            elif branch:
                siemens = siemens + np.kron([[1, -1], [-1, 1]], branch.admittance)
            if siemens.any():
                per_unit = (
                    siemens * np.outer(self.volts[nodes], self.volts[nodes]) / network.base_va
                )
                yield MergedElement(name, self.merged[nodes], per_unit, branch)

    def _links(self) -> list[tuple[int, int, list[MergedElement]]]:
        """The links from the root outwards, after checking that the groups form a tree."""
        pairs = [groups for groups in self.between if len(groups) == 2]
        parents = spanning_tree(self.group.max() + 1, pairs, self.root)
        for a, b in pairs:
            if a != parents.get(b) and b != parents.get(a):
                name = self.between[frozenset((a, b))][0].name
                raise UnsupportedError(f"{name} closes a loop, which only dense allows")
        if len(parents) + 1 < len(self.members):
            raise UnsupportedError("a part of it is not fed from the source")
        return [(up, down, self.between[frozenset((up, down))]) for down, up in parents.items()]
