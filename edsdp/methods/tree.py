"""The network as the semidefinite methods see it: groups of nodes, and the links that feed them.

Stiff conductors are merged away first, since they would leave a matrix entry that nothing determines.
For `sdp` a group is a bus. For `dense` every node but the source's is in one group.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from edsdp.errors import InputError
from edsdp.network.linear import STIFF, Branch, Network


class UnsupportedError(InputError):
    """The semidefinite methods cannot take this feeder."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"The methods sdp and dense cannot take this feeder: {reason}. Use the method auto.")


@dataclass(frozen=True)
class Piece:
    """An element's per-unit admittance on merged `nodes`, and its series part if it has one."""

    name: str
    nodes: np.ndarray
    admittance: np.ndarray
    branch: Branch | None


class Tree:
    """The merged network of one slot.

    Nodes are the network's, then ground, then the inner nodes of the sources. `merged` maps them to merged
    nodes. Those that the sources hold have a voltage in `fixed`, for a source level of 1, and form the
    group `root`. `links` lists parent, child and the pieces between them, from the root outwards.
    """

    def __init__(self, network: Network, slot: int, metered: Collection[int], dense: bool) -> None:
        self.network = network
        self._tails = {name: list(branch.tails) for name, branch in network.branches.items()}
        self.volts = np.append(network.base_volts, 0)
        emf: dict[int, complex] = {}
        for source in network.feeder.sources:
            branch = network.branches[source.name]
            if set(branch.tails) != {network.ground} or network.ground in branch.heads:
                raise UnsupportedError(f"{source.name} is not connected from its bus to ground")
            self._tails[source.name] = list(range(len(self.volts), len(self.volts) + len(branch.heads)))
            emf |= dict(zip(self._tails[source.name], branch.emf / self.volts[branch.heads], strict=True))
            self.volts = np.append(self.volts, self.volts[branch.heads])

        self.stiff = [b for b in network.branches.values() if self._is_stiff(b, metered)]
        joined = [pair for b in self.stiff for pair in zip(self._tails[b.name], b.heads, strict=True)]
        self.merged = _components(len(self.volts), joined)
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
        self.between: dict[frozenset[int], list[Piece]] = defaultdict(list)
        for piece in self._pieces(slot):
            groups = frozenset(self.group[piece.nodes[piece.nodes != self.ground]])
            if len(groups) > 2:
                raise UnsupportedError(f"{piece.name} joins more than two buses")
            self.between[groups].append(piece)
        self.links = self._links()

    def admittance(self, pieces: Iterable[Piece], nodes: list[int]) -> np.ndarray:
        """The summed admittance of `pieces` on `nodes`."""
        total = np.zeros((len(nodes), len(nodes)), dtype=complex)
        for piece in pieces:
            place = (piece.nodes[:, None] == np.array(nodes)).astype(float)
            total += place.T @ piece.admittance @ place
        return total

    def series_current(self, branch: Branch, nodes: list[int]) -> np.ndarray:
        """The map from the voltages of `nodes` to the per-unit currents of a branch."""
        tails, heads = (
            self.volts[ends, None] * (self.merged[ends, None] == np.array(nodes))
            for ends in (self._tails[branch.name], branch.heads)
        )
        return branch.admittance @ (tails - heads) / self.network.base_amps[branch.conductors, None]

    def _is_stiff(self, branch: Branch, metered: Collection[int]) -> bool:
        tails = self._tails[branch.name]
        alike = (
            self.network.ground not in tails + branch.heads
            and (self.volts[tails] == self.volts[branch.heads]).all()
        )
        stiff = (self.network.stiffness[branch.conductors] > STIFF).all()
        return bool(alike and stiff and not any(k in metered for k in branch.conductors))

    def _groups(self, dense: bool) -> np.ndarray:
        first: dict[str, int] = {}
        held = list(self.fixed)
        pairs = [(held[0], node) for node in held]
        for (bus, _), node in zip(self.network.nodes, self.merged, strict=False):
            if node not in self.fixed:
                pairs.append((first.setdefault("" if dense else bus, node), node))
        return _components(self.merged.max() + 1, pairs)

    def _pieces(self, slot: int) -> Iterable[Piece]:
        network = self.network
        for name in dict.fromkeys([*network.branches, *network.elements]):
            branch = network.branches.get(name)
            nodes = (
                self._tails[name] + branch.heads if branch else network.index(network.elements[name].nodes)
            )
            siemens = network.rest(name, slot) if name in network.elements else np.zeros((len(nodes),) * 2)
            if branch in self.stiff:
                branch = None
            elif branch:
                siemens = siemens + np.kron([[1, -1], [-1, 1]], branch.admittance)
            if siemens.any():
                per_unit = siemens * np.outer(self.volts[nodes], self.volts[nodes]) / network.base_va
                yield Piece(name, self.merged[nodes], per_unit, branch)

    def _links(self) -> list[tuple[int, int, list[Piece]]]:
        pairs = [tuple(groups) for groups in self.between if len(groups) == 2]
        order, parents = breadth_first_order(_graph(self.group.max() + 1, pairs), self.root, directed=False)
        links = [
            (parents[child], child, self.between[frozenset((parents[child], child))]) for child in order[1:]
        ]
        for a, b in pairs:
            if a != parents[b] and b != parents[a]:
                raise UnsupportedError(
                    f"{self.between[frozenset((a, b))][0].name} closes a loop, which only dense allows"
                )
        if len(order) < len(self.members):
            raise UnsupportedError("a part of it is not fed from the source")
        return links


def _graph(size: int, pairs: Iterable[tuple[int, ...]]) -> sparse.csr_array:
    first, second = np.array(list(pairs), dtype=np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))


def _components(size: int, pairs: Iterable[tuple[int, ...]]) -> np.ndarray:
    return connected_components(_graph(size, pairs), directed=False)[1]
