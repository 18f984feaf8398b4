"""The limit rows that enter a step."""

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import group_maximum, rank_in_group
from edsdp.engine.problem.problem import Problem

_FEW_ROWS = 9
"""A limit with no more rows than this in a slot is in the working set from the start."""
_FIRST_AT_PORTS, _ROWS_A_SLOT = (2, 32), 16
"""The least and most rows at ports that a group gains at once, and the most over all, for each slot."""
_LITTLE = 0.3
"""The share of the last move within which a row counts as near binding. Each step is much shorter."""


class WorkingSet:
    """The limit `rows` that enter a step. They come in `groups`, each of which pays for its worst violation.

    A row is broken when it is beyond that by more than `tolerance` and a `share` of it.
    """

    def __init__(
        self,
        problem: Problem,
        groups: np.ndarray,
        tolerance: float,
        share: float,
        is_generous: bool = False,
    ) -> None:
        """Start with the rows of the limits that have only a few. A generous set admits more at once."""
        limits, circuit, limit_of = problem.limits, problem.circuit, problem.limit_of
        self._groups, self._tolerance, self._share = groups, tolerance, share
        self._budget = _ROWS_A_SLOT * circuit.slot_count * is_generous
        self.rows = np.flatnonzero(
            np.bincount(limit_of)[limit_of] <= _FEW_ROWS * circuit.slot_count
        )
        port_nodes = circuit.ends[circuit.ends < circuit.network.ground]
        has_port = np.tile(np.isin(np.arange(circuit.phasor_count), port_nodes), circuit.slot_count)
        self._at_port = np.bincount(limits.row, has_port[limits.left], len(limits)) > 0

    def prune(self, values: np.ndarray, jacobian: sparse.csr_array, move: np.ndarray) -> None:
        """Drop the rows that no move of a share of the last could break. `jacobian` is that of `rows`."""
        reach = values[self.rows] + _LITTLE * (abs(jacobian) @ abs(move))
        self.rows = self.rows[reach >= self._worst(values)[self._groups[self.rows]]]

    def _worst(self, values: np.ndarray) -> np.ndarray:
        """The worst violation among the `rows` of each group."""
        return group_maximum(
            self._groups[self.rows], values[self.rows], self._groups.max(initial=0) + 1
        )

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
        rank = rank_in_group(kinds) + 1
        first = np.clip(self._budget // max(1, len(np.unique(kinds // 2))), *_FIRST_AT_PORTS)
        taken = (np.log2(rank) % 2 == 0) | (self._at_port[broken] & (rank <= first))
        self.rows = np.union1d(self.rows, broken[taken])
        return len(broken) > 0
