"""Kirchhoff's current law on the states that matter, in an order that keeps its factors sparse.

On a large feeder most buses only pass current along. Kron reduction removes their states exactly, and their
voltages and currents stay available as linear maps of the states that are kept.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from edsdp.network.linear import Network
from edsdp.network.sparse import block_diagonal, elimination_order, factorise

WORTH_REMOVING = 50
"""Fewer states than this are left in."""


@dataclass(frozen=True)
class Affine:
    """A map from the state and the source level of each slot."""

    matrix: sparse.csr_array
    offset: np.ndarray

    def __call__(self, state: np.ndarray, level: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((self.matrix @ state.T).T) + level[:, None] * self.offset


class Equations:
    """The network's equations, given the nodes that have ports. `size` is the length of the state."""

    def __init__(self, network: Network, port_nodes: np.ndarray) -> None:
        self.network, common = network, network.common
        needed = [
            network.voltage[port_nodes].indices,
            *(change.indices for change in network.changes.values()),
        ]
        self._removed = _passing(network, np.concatenate(needed))
        self._factors: SuperLU | None = None
        if len(self._removed) >= WORTH_REMOVING:
            with suppress(RuntimeError):  # singular: the power flow will say so
                self._factors = factorise(common[self._removed][:, self._removed], 1, "COLAMD")
        if self._factors is None:
            self._removed = self._removed[:0]
        kept = np.setdiff1d(np.arange(network.size + 1), self._removed)
        expand = self._expansion(kept)
        order = elimination_order((common[kept[:-1]] @ expand)[:, :-1])
        # Once the nodes inside a tapped transformer are gone, in their own order, it is an ordinary one.
        order = np.append(
            np.arange(len(order))[kept[:-1] >= network.bus_node_count],
            order[kept[order] < network.bus_node_count],
        )
        self._kept, self.size = kept[order], len(order)

        def affine(matrix: sparse.csr_array) -> Affine:
            matrix = matrix @ expand
            return Affine(matrix[:, order], matrix[:, [-1]].toarray().ravel())

        self.voltage, self.current = affine(network.voltage), affine(network.current)
        self._by_controls = {
            key: affine((common + change)[self._kept]) for key, change in network.changes.items()
        }

    def admittance(self, slots: np.ndarray, beside: sparse.sparray | None = None) -> sparse.csr_array:
        """The equations of `slots` along the diagonal, each with any columns `beside` it."""
        controls = [self.network.controls[t] for t in slots]
        blocks = {key: self._by_controls[key].matrix for key in set(controls)}
        if beside is not None:
            blocks = {key: sparse.hstack([block, beside], format="csr") for key, block in blocks.items()}
        return block_diagonal([blocks[key] for key in controls])

    def outflow(self, state: np.ndarray) -> np.ndarray:
        """The current that leaves into the network, which the ports must supply, in each slot."""
        result = np.empty_like(state)
        for controls in dict.fromkeys(self.network.controls):
            slots = [t for t, other in enumerate(self.network.controls) if other is controls]
            result[slots] = self._by_controls[controls](state[slots], self.network.level[slots])
        return result

    def on_nodes(self, multiplier: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The `multiplier` of these equations for every node, given the `gradient` by the signals."""
        network = self.network
        full = np.zeros((network.size, len(multiplier)), dtype=complex)
        full[self._kept] = multiplier.T
        if self._factors is not None:
            signals = sparse.vstack([network.voltage, network.current], format="csr")[:, self._removed]
            direct = signals.conj().T @ gradient[:, : signals.shape[0]].T
            full[self._removed] = self._factors.solve(
                direct - network.common[:, self._removed].conj().T @ full, "H"
            )
        return (network.voltage[:, :-1] @ full).T

    def _expansion(self, kept: np.ndarray) -> sparse.csr_array:
        """The map from the `kept` states, with the source level last, to all of them."""
        rows, columns, values = [kept], [np.arange(len(kept))], [np.ones(len(kept))]
        if self._factors is not None:
            # Each island of removed states borders on few kept ones, so all islands share a few solves.
            inside = self.network.common[self._removed]
            count, island = connected_components(inside[:, self._removed] != 0, directed=False)
            border = inside[:, kept].tocoo()
            pairs, pair = np.unique(
                island[border.row] * np.int64(len(kept)) + border.col, return_inverse=True
            )
            owner, column = np.divmod(pairs, len(kept))
            rank = np.arange(len(pairs)) - np.searchsorted(owner, owner)
            right = np.zeros((len(self._removed), rank.max(initial=0) + 1), dtype=complex)
            right[border.row, rank[pair]] = -border.data
            column_of = np.full((count, right.shape[1]), -1)
            column_of[owner, rank] = column
            used = np.nonzero(column_of[island] >= 0)
            rows.append(self._removed[used[0]])
            columns.append(column_of[island][used])
            values.append(self._factors.solve(right)[used])
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array((np.concatenate(values), places), shape=(self.network.size + 1, len(kept)))


def _passing(network: Network, needed: np.ndarray) -> np.ndarray:
    """The states that can go without fill, none of them `needed`.

    They are those of buses with at most two neighbours and no needed state, and then any at a feeder's end.
    """
    _, bus = np.unique([name for name, _ in network.nodes], return_inverse=True)
    entries = network.common[:, :-1].tocoo()
    neighbours: list[set[int]] = [set() for _ in range(bus.max() + 1)]
    for a, b in set(zip(bus[entries.row].tolist(), bus[entries.col].tolist(), strict=True)):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    free = np.ones(len(neighbours), dtype=bool)
    free[bus[needed[needed < network.size]]] = False
    free[bus[0]] = False  # so that some state is left
    gone, waiting = np.zeros(len(neighbours), dtype=bool), np.flatnonzero(free).tolist()
    while waiting:
        here = waiting.pop()
        if free[here] and not gone[here] and len(neighbours[here]) <= 2:
            gone[here] = True
            for other in neighbours[here]:
                neighbours[other] = (neighbours[other] | neighbours[here]) - {here, other}
                waiting.append(other)
    at_end = np.array([len(others) == 1 for others in neighbours]) & (np.arange(len(gone)) != bus[0])
    return np.setdiff1d(np.flatnonzero((gone | at_end)[bus]), needed)
