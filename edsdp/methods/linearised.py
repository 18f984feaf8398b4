"""A problem near one point, in its variables alone: the network is eliminated through the power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Point, Problem

_FEW_ROWS = 9
"""A limit with no more rows than this in a slot is in the working set from the start."""
_FIRST_AT_PORTS, _ROWS_A_SLOT = (2, 32), 16
"""The least and most rows at ports that a group gains at once, and the most over all, for each slot."""
_LITTLE = 0.3
"""The share of the last move within which a row counts as near binding. Each step is much shorter."""


class Linearised:
    """Exact first derivatives at a point, each from one solve with the power flow's Jacobian."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self._by_signals = problem.limits.jacobian(point.flow.signals)
        self._known = np.empty(0, dtype=int)
        self._jacobian = sparse.csr_array((0, len(problem.low)))

    def objective_gradient(self) -> np.ndarray:
        return Lagrangian(self.problem, self.point, self.problem.no_multipliers(1)).gradient

    def limit_change(self, step: np.ndarray) -> np.ndarray:
        """The change of every limit row for a `step` of the variables."""
        flow = self.point.flow
        moved = flow.response((self.problem.supply @ np.append(step, 0)).reshape(flow.supplied.shape))
        signals = flow.circuit.observe_all @ moved.ravel()
        return self.problem.limits.linear @ step + (self._by_signals @ signals).real

    def limit_jacobian(self, chosen: np.ndarray) -> sparse.csr_array:
        """The derivatives of the `chosen` limit rows."""
        new = np.setdiff1d(chosen, self._known)
        if len(new):
            self._jacobian = sparse.vstack([self._jacobian, self._by_adjoints(new)], "csr")
            self._known = np.append(self._known, new)
        order = np.argsort(self._known)
        return self._jacobian[order[np.searchsorted(self._known, chosen, sorter=order)]]

    def _by_adjoints(self, rows: np.ndarray) -> sparse.csr_array:
        """Slots are independent, so one adjoint serves one row of every slot."""
        flow, ports, slots = self.point.flow, self.problem.device_ports, self.problem.limits.slot[rows]
        order = np.argsort(slots, kind="stable")
        rank = np.empty(len(rows), dtype=int)
        rank[order] = np.arange(len(rows)) - np.searchsorted(slots[order], slots[order])
        gradients = (self._by_signals[rows] @ flow.circuit.observe_all).conj().T
        prices = np.empty((len(rows), len(ports)), dtype=complex)
        for layer in (rank == k for k in range(rank.max() + 1)):
            on_ports, _ = flow.adjoint((gradients @ layer).reshape(flow.circuit.slot_count, -1))
            prices[layer] = on_ports[np.ix_(slots[layer], ports)]
        by_port = _in_slots(prices.conj(), slots, ports, flow.supplied.shape)
        return self.problem.limits.linear[rows] - (by_port @ self.problem.supply).real[:, :-1]


class WorkingSet:
    """The limit `rows` that enter a step. They come in `groups`, each of which pays for its worst violation.

    A row is broken when it is beyond that by more than `tolerance` and a `share` of it.
    """

    def __init__(self, problem: Problem, groups: np.ndarray, tolerance: float, share: float) -> None:
        limits, circuit, limit_of = problem.limits, problem.circuit, problem.limit_of
        self._groups, self._tolerance, self._share = groups, tolerance, share
        self._budget = _ROWS_A_SLOT * circuit.slot_count * problem.has_many_devices  # few bind few rows
        self.rows = np.flatnonzero(np.bincount(limit_of)[limit_of] <= _FEW_ROWS * circuit.slot_count)
        has_port = np.isin(
            np.arange(circuit.signal_count), circuit.ends[circuit.ends < circuit.network.ground]
        )
        self._at_port = (
            np.bincount(limits.row, np.tile(has_port, circuit.slot_count)[limits.left], len(limits)) > 0
        )

    def prune(self, values: np.ndarray, jacobian: sparse.csr_array, move: np.ndarray) -> None:
        """Drop the rows that no move of a share of the last could break. `jacobian` is that of `rows`."""
        reach = values[self.rows] + _LITTLE * (abs(jacobian) @ abs(move))
        self.rows = self.rows[reach >= self._worst(values)[self._groups[self.rows]]]

    def _worst(self, values: np.ndarray) -> np.ndarray:
        """The worst violation among the `rows` of each group."""
        worst = np.zeros(self._groups.max(initial=0) + 1)
        np.maximum.at(worst, self._groups[self.rows], values[self.rows])
        return worst

    def admit(self, values: np.ndarray) -> bool:
        """Add rows that `values` break. False if there are none.

        Neighbouring nodes break together, so in each group only the rows of rank 1, 4, 16... are taken.
        Voltages peak where power enters or leaves, so rows at ports are ranked apart, and more are taken.
        """
        allowed = self._worst(values) * (1 + self._share)
        broken = np.flatnonzero(values > self._tolerance)
        broken = broken[values[broken] > allowed[self._groups[broken]] + self._tolerance]
        kinds = 2 * self._groups[broken] + self._at_port[broken]
        order = np.lexsort((-values[broken], kinds))
        broken, kinds = broken[order], kinds[order]
        rank = np.arange(1, len(broken) + 1) - np.searchsorted(kinds, kinds)
        first = np.clip(self._budget // max(1, len(np.unique(kinds // 2))), *_FIRST_AT_PORTS)
        taken = (np.log2(rank) % 2 == 0) | (self._at_port[broken] & (rank <= first))
        self.rows = np.union1d(self.rows, broken[taken])
        return len(broken) > 0


def _in_slots(
    values: np.ndarray, slots: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Spread each row of `values` onto the `columns` of its slot, in a flattened array of `shape`."""
    places = slots[:, None] * shape[1] + columns
    pointers = np.arange(len(slots) + 1) * len(columns)
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), (len(slots), shape[0] * shape[1]))
