"""Kron reduction: on a large feeder most buses only pass current along, and their states can go."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.matrices import elimination_order, factorise, rank_in_group

WORTH_REMOVING = 50
"""Kron reduction is left out if it would remove fewer states than this."""


@dataclass(frozen=True)
class Affine:
    """``matrix @ x + offset * level``, for the state x and the source level of a slot."""

    matrix: sparse.csr_array
    offset: np.ndarray

    def __call__(self, state: np.ndarray, level: np.ndarray) -> np.ndarray:
        """A row for each slot, from a `state` with a row for each."""
        return np.ascontiguousarray((self.matrix @ state.T).T) + level[:, None] * self.offset


class KronReduction:
    """Removes states exactly. Their voltages and currents remain, as linear maps of the others.

    With r removed and k kept, ``x_r = -Y_rr^-1 Y_rk x_k``. The states that are `kept` come in an order that
    keeps the factors of Y sparse.
    """

    def __init__(self, network: Network, port_nodes: np.ndarray) -> None:
        """States stay that have a port, or that a tap or a capacitor touches."""
        self._network, common = network, network.common
        needed = [
            network.voltage[port_nodes].indices,
            *(each.indices for each in network.changes.values()),
        ]
        self._removed = _passing(network, np.concatenate(needed))
        self._factors: SuperLU | None = None
        if len(self._removed) >= WORTH_REMOVING:
            with suppress(RuntimeError):  # singular: the power flow will say so
                self._factors = factorise(common[self._removed][:, self._removed], 1, "COLAMD")
        if self._factors is None:
            self._removed = self._removed[:0]
        kept = np.setdiff1d(np.arange(network.size + 1), self._removed)
        self._expand = self._expansion(kept)
        order = elimination_order((common[kept[:-1]] @ self._expand)[:, :-1])
        # Once the nodes inside a tapped transformer are gone, in their own order, it is an ordinary one.
        is_inner = kept[:-1] >= network.bus_node_count
        self._order = np.append(np.flatnonzero(is_inner), order[~is_inner[order]])
        self.kept = kept[self._order]

    def reduced(self, matrix: sparse.csr_array) -> Affine:
        """A map from all of the network's states and the source level, as one from those that are kept."""
        matrix = matrix @ self._expand
        return Affine(matrix[:, self._order], matrix[:, [-1]].toarray().ravel())

    def node_multipliers(self, multiplier: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The multiplier m of Kirchhoff's law at every node, from that of the kept equations, by slot.

        A function with this `gradient` g by the phasors is stationary in the removed states as well, so
        ``Y_rr^H m_r = g_r - Y_kr^H m_k``.
        """
        network, removed = self._network, self._removed
        full = np.zeros((network.size, len(multiplier)), dtype=complex)
        full[self.kept] = multiplier.T
        if self._factors is not None:
            phasors = sparse.vstack([network.voltage, network.current], format="csr")[:, removed]
            direct = phasors.conj().T @ gradient[:, : phasors.shape[0]].T
            full[removed] = self._factors.solve(
                direct - network.common[:, removed].conj().T @ full, "H"
            )
        return (network.voltage[:, :-1] @ full).T

    def _expansion(self, kept: np.ndarray) -> sparse.csr_array:
        """The map from the `kept` states, with the source level last, to all of them.

        Each island of removed states borders on few kept ones, and islands do not interact. So one solve
        gives a column of ``-Y_rr^-1 Y_rk`` for every island at once.
        """
        rows, columns, values = [kept], [np.arange(len(kept))], [np.ones(len(kept))]
        if self._factors is not None:
            inside = self._network.common[self._removed]
            count, island = connected_components(inside[:, self._removed] != 0, directed=False)
            border = inside[:, kept].tocoo()
            touching = island[border.row] * np.int64(len(kept)) + border.col
            pairs, pair = np.unique(touching, return_inverse=True)
            owner, column = np.divmod(pairs, len(kept))
            rank = rank_in_group(owner)
            right = np.zeros((len(self._removed), rank.max(initial=0) + 1), dtype=complex)
            right[border.row, rank[pair]] = -border.data
            column_of = np.full((count, right.shape[1]), -1)
            column_of[owner, rank] = column
            used = np.nonzero(column_of[island] >= 0)
            rows.append(self._removed[used[0]])
            columns.append(column_of[island][used])
            values.append(self._factors.solve(right)[used])
        places = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_array(
            (np.concatenate(values), places), shape=(self._network.size + 1, len(kept))
        )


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
    at_end = np.array([len(others) == 1 for others in neighbours]) & (
        np.arange(len(gone)) != bus[0]
    )
    return np.setdiff1d(np.flatnonzero((gone | at_end)[bus]), needed)
