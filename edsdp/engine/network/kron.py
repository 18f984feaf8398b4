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

    Split the states into kept (k) and removed (r), and count the source level as kept. No port
    feeds a removed state, so Kirchhoff's law reads

        [Y_kk  Y_kr] [x_k]   [B' i]
        [Y_rk  Y_rr] [x_r] = [ 0  ]

    Hence ``x = E x_k``, with the *expansion* ``E = [I; -Y_rr^-1 Y_rk]``. Any map M on the states
    becomes M E, and the kept rows of Y become the Schur complement ``Y_kk - Y_kr Y_rr^-1 Y_rk``.
    """

    kept: np.ndarray
    """The network's states that remain, in an order that keeps the LU factors of Y sparse."""

    def __init__(self, network: Network, port_nodes: np.ndarray) -> None:
        """The states stay that have a port, or that a tap or a capacitor touches.

        So the removed rows and columns of Y, and with them E, are the same in every slot.
        """
        self._network = network
        at_ports = network.voltage[port_nodes].indices
        at_controls = [change.indices for change in network.changes.values()]
        removable = _removable_states(network, needed=np.concatenate([at_ports, *at_controls]))

        self._factors: SuperLU | None = None  # of Y_rr
        if len(removable) >= WORTH_REMOVING:
            y_rr = network.common[removable][:, removable]
            with suppress(RuntimeError):  # It is singular, and the power flow will say so.
                self._factors = factorise(y_rr, pivot_threshold=1, order="COLAMD")
        self._removed = np.empty(0, dtype=int) if self._factors is None else removable

        kept_and_level = np.setdiff1d(np.arange(network.size + 1), self._removed)
        kept = kept_and_level[:-1]
        self._expansion = self._make_expansion(kept_and_level)

        schur_complement = (network.common[kept] @ self._expansion)[:, :-1]
        order = elimination_order(schur_complement)
        # The nodes inside a tapped transformer come first, in their own order. Once they are
        # eliminated, it is an ordinary transformer.
        is_inner = kept >= network.bus_node_count
        self._order = np.append(np.flatnonzero(is_inner), order[~is_inner[order]])
        self.kept = kept[self._order]

    def reduced(self, matrix: sparse.csr_array) -> Affine:
        """M E: a map M from all states and the source level, as one from the kept states."""
        on_kept = matrix @ self._expansion
        on_level = on_kept[:, [-1]].toarray().ravel()
        return Affine(on_kept[:, self._order], on_level)

    def node_multipliers(self, multiplier: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The multiplier of Kirchhoff's law at every node, from m_k, that of the kept equations.

        `gradient` is a function's gradient by the phasors. Let g_r be that by the removed states.
        The function is stationary in those as well, so

            Y_rr^H m_r = g_r - Y_kr^H m_k

        The arguments and the result have a row for each slot.
        """
        network = self._network
        removed = self._removed
        by_state = np.zeros((network.size, len(multiplier)), dtype=complex)
        by_state[self.kept] = multiplier.T
        if self._factors is not None:
            to_phasors = sparse.vstack([network.voltage, network.current], format="csr")[:, removed]
            by_removed = to_phasors.conj().T @ gradient[:, : to_phasors.shape[0]].T
            # m_r is still zero here, so only Y_kr counts.
            from_kept = network.common[:, removed].conj().T @ by_state
            by_state[removed] = self._factors.solve(by_removed - from_kept, trans="H")
        return (network.voltage[:, :-1] @ by_state).T

    def _make_expansion(self, kept: np.ndarray) -> sparse.csr_array:
        """E: the map from the `kept` states, with the source level last, to all of them."""
        rows = kept
        columns = np.arange(len(kept))
        values = np.ones(len(kept))
        if self._factors is not None:
            more_rows, more_columns, more_values = self._removed_entries(self._factors, kept)
            rows = np.append(rows, more_rows)
            columns = np.append(columns, more_columns)
            values = np.append(values, more_values)
        shape = (self._network.size + 1, len(kept))
        return sparse.csr_array((values, (rows, columns)), shape=shape)

    def _removed_entries(
        self, factors: SuperLU, kept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of E's block ``-Y_rr^-1 Y_rk``.

        The removed states fall into islands, which do not interact. Each borders on few kept
        states. So the columns of Y_rk can be packed: right-hand side j has, for every island at
        once, the column of the j-th state on its border.
        """
        removed_rows = self._network.common[self._removed]
        y_rr = removed_rows[:, self._removed]
        y_rk = removed_rows[:, kept].tocoo()
        island_count, island = connected_components(y_rr != 0, directed=False)

        # A border is a pair of an island and a kept state that it touches, coded as one integer.
        codes = island[y_rk.row] * np.int64(len(kept)) + y_rk.col
        borders, border_of_entry = np.unique(codes, return_inverse=True)
        border_island, border_column = np.divmod(borders, len(kept))
        packed_column = rank_in_group(border_island)
        width = packed_column.max(initial=0) + 1

        right = np.zeros((len(self._removed), width), dtype=complex)
        right[y_rk.row, packed_column[border_of_entry]] = -y_rk.data
        solution = factors.solve(right)

        # The column of Y_rk for which each entry of the solution stands, or -1 for none.
        column_by_island = np.full((island_count, width), -1)
        column_by_island[border_island, packed_column] = border_column
        columns = column_by_island[island]
        rows, places = np.nonzero(columns >= 0)
        return self._removed[rows], columns[rows, places], solution[rows, places]


def _removable_states(network: Network, needed: np.ndarray) -> np.ndarray:
    """The states that can go without making Y denser, none of them `needed`.

    Buses with no needed state and at most two neighbours go one after another, and each leaves its
    neighbours joined. A bus that is then at a feeder's end keeps only its needed states.
    """
    _, bus_of = np.unique([name for name, _ in network.nodes], return_inverse=True)
    neighbours = _neighbouring_buses(network, bus_of)
    first_bus = bus_of[0]  # It stays, so that some state is left.

    may_go = np.ones(len(neighbours), dtype=bool)
    may_go[bus_of[needed[needed < network.size]]] = False
    may_go[first_bus] = False

    is_gone = np.zeros(len(neighbours), dtype=bool)
    waiting = np.flatnonzero(may_go).tolist()
    while waiting:
        bus = waiting.pop()
        if may_go[bus] and not is_gone[bus] and len(neighbours[bus]) <= 2:
            is_gone[bus] = True
            for other in neighbours[bus]:
                neighbours[other] = (neighbours[other] | neighbours[bus]) - {bus, other}
                waiting.append(other)

    is_at_end = np.array([len(others) == 1 for others in neighbours])
    is_at_end[first_bus] = False
    return np.setdiff1d(np.flatnonzero((is_gone | is_at_end)[bus_of]), needed)


def _neighbouring_buses(network: Network, bus_of: np.ndarray) -> list[set[int]]:
    """For each bus, the others to which Y joins it. `bus_of` has the bus of each state."""
    entries = network.common[:, :-1].tocoo()
    joined = set(zip(bus_of[entries.row].tolist(), bus_of[entries.col].tolist(), strict=True))
    neighbours: list[set[int]] = [set() for _ in range(bus_of.max() + 1)]
    for first, second in joined:
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)
    return neighbours
