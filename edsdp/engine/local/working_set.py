"""The limit rows that enter a step.

A feeder has far more limit rows than can bind at once, and each row in a step costs an adjoint
solve and fills the step's factors. So rows enter only when a point or a proposed step breaks them.
"""

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import group_maximum, rank_in_group
from edsdp.engine.problem.problem import Problem

_FEW_ROWS = 9
"""A limit with no more rows than this in a slot is in the working set from the start."""
_LEAST_PORT_ROWS = 2
"""Of a group's broken rows at ports, at least so many of the worst are admitted at once."""
_MOST_PORT_ROWS = 32
"""A generous set raises that number, up to this."""
_PORT_ROWS_A_SLOT = 16
"""It has a budget of so many rows for each slot, which the groups with broken rows share evenly."""
_NEXT_MOVE = 0.3
"""The share of the last move within which a row counts as near binding. Each step is much shorter
than the one before."""


class WorkingSet:
    """The limit `rows` that enter a step, in ascending order.

    Each group of rows pays only for its worst violation. So a row outside the set matters, and is
    called *broken*, only if it is worse than all rows of its group that are inside:

        value > (1 + relative_tolerance) * (their worst violation) + tolerance
    """

    def __init__(
        self,
        problem: Problem,
        groups: np.ndarray,
        tolerance: float,
        relative_tolerance: float = 0,
        is_generous: bool = False,
    ) -> None:
        """Start with the rows of the limits that have only a few.

        `groups` has the group of every limit row. A generous set admits more rows at once.
        """
        self._groups = groups
        self._tolerance = tolerance
        self._relative_tolerance = relative_tolerance
        self._port_row_budget = _PORT_ROWS_A_SLOT * problem.slot_count if is_generous else 0
        self._is_at_port = _is_at_port(problem)
        rows_of_same_limit = np.bincount(problem.limit_of)[problem.limit_of]
        self.rows = np.flatnonzero(rows_of_same_limit <= _FEW_ROWS * problem.slot_count)

    def admit(self, values: np.ndarray) -> bool:
        """Add some of the rows that are broken at these `values`. False if none is broken.

        Neighbouring nodes break together, and mending one mends the others. So each group's broken
        rows are ranked from the worst, and only those of rank 1, 4, 16... are taken. Voltages peak
        where power enters or leaves, so rows at ports are ranked apart, and more of them are taken.
        """
        allowed = self._worst(values) * (1 + self._relative_tolerance)
        violated = np.flatnonzero(values > self._tolerance)
        broken = violated[values[violated] > allowed[self._groups[violated]] + self._tolerance]

        # Each group has two rankings: an even one away from ports, and an odd one at them.
        ranking = 2 * self._groups[broken] + self._is_at_port[broken]
        order = np.lexsort((-values[broken], ranking))
        broken = broken[order]
        rank = rank_in_group(ranking[order]) + 1

        group_count = max(1, len(np.unique(self._groups[broken])))
        port_rows = np.clip(self._port_row_budget // group_count, _LEAST_PORT_ROWS, _MOST_PORT_ROWS)
        is_power_of_four = np.log2(rank) % 2 == 0
        is_leading_at_port = self._is_at_port[broken] & (rank <= port_rows)
        self.rows = np.union1d(self.rows, broken[is_power_of_four | is_leading_at_port])
        return len(broken) > 0

    def prune(self, values: np.ndarray, jacobian: sparse.csr_array, move: np.ndarray) -> None:
        """Drop the rows that a share of the last `move` could not make their group's worst.

        `values` are those of all limit rows, and `jacobian` is that of `rows` alone.
        """
        highest = values[self.rows] + _NEXT_MOVE * (abs(jacobian) @ abs(move))
        worst_of_group = self._worst(values)[self._groups[self.rows]]
        self.rows = self.rows[highest >= worst_of_group]

    def _worst(self, values: np.ndarray) -> np.ndarray:
        """For each group, the worst violation among its rows in the set."""
        group_count = self._groups.max(initial=0) + 1
        return group_maximum(self._groups[self.rows], values[self.rows], group_count)


def _is_at_port(problem: Problem) -> np.ndarray:
    """For each limit row, whether it involves the voltage of a node that has a port."""
    circuit = problem.circuit
    limits = problem.limits
    port_nodes = circuit.ends[circuit.ends < circuit.network.ground]
    phasor_has_port = np.isin(np.arange(circuit.phasor_count), port_nodes)
    term_has_port = np.tile(phasor_has_port, circuit.slot_count)[limits.left]
    return np.bincount(limits.row, term_has_port, len(limits)) > 0
