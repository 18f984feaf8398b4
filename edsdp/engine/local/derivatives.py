"""A problem's first and second derivatives by its variables, with the power flow kept solved."""

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import rank_in_group
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Problem


class Linearised:
    """Exact first derivatives at a point, each from one solve with the power flow's Jacobian."""

    def __init__(self, problem: Problem, point: Point) -> None:
        """Rows of the limits' Jacobian are computed when first asked for, and kept."""
        self.problem, self.point = problem, point
        self._by_phasors = problem.limits.jacobian(point.flow.phasors)
        self._known = np.empty(0, dtype=int)
        self._jacobian = sparse.csr_array((0, len(problem.low)))

    def objective_gradient(self) -> np.ndarray:
        """One entry for each variable."""
        return Lagrangian(self.problem, self.point, self.problem.no_multipliers(1)).gradient

    def limit_change(self, step: np.ndarray) -> np.ndarray:
        """The change of every limit row for a `step` of the variables."""
        flow = self.point.flow
        moved = flow.response(
            (self.problem.supply @ np.append(step, 0)).reshape(flow.supplied.shape)
        )
        phasors = flow.circuit.to_phasors @ moved.ravel()
        return self.problem.limits.linear @ step + (self._by_phasors @ phasors).real

    def limit_jacobian(self, chosen: np.ndarray) -> sparse.csr_array:
        """The derivatives of the `chosen` limit rows."""
        new = np.setdiff1d(chosen, self._known)
        if len(new):
            self._jacobian = sparse.vstack([self._jacobian, self._by_adjoints(new)], "csr")
            self._known = np.append(self._known, new)
        order = np.argsort(self._known)
        return self._jacobian[order[np.searchsorted(self._known, chosen, sorter=order)]]

    def _by_adjoints(self, rows: np.ndarray) -> sparse.csr_array:
        """The derivatives of some limit rows: the direct ones, less the ports' prices times the supply.

        Slots are independent, so one adjoint solve serves one row of every slot.
        """
        flow, ports, slots = (
            self.point.flow,
            self.problem.device_ports,
            self.problem.limits.slot[rows],
        )
        order = np.argsort(slots, kind="stable")
        rank = np.empty(len(rows), dtype=int)
        rank[order] = rank_in_group(slots[order])
        gradients = (self._by_phasors[rows] @ flow.circuit.to_phasors).conj().T
        prices = np.empty((len(rows), len(ports)), dtype=complex)
        for layer in (rank == k for k in range(rank.max() + 1)):
            on_ports, _ = flow.adjoint((gradients @ layer).reshape(flow.circuit.slot_count, -1))
            prices[layer] = on_ports[np.ix_(slots[layer], ports)]
        by_port = _in_slots(prices.conj(), slots, ports, flow.supplied.shape)
        return self.problem.limits.linear[rows] - (by_port @ self.problem.supply).real[:, :-1]


def _in_slots(
    values: np.ndarray, slots: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Spread each row of `values` onto the `columns` of its slot, in a flattened array of `shape`."""
    places = slots[:, None] * shape[1] + columns
    pointers = np.arange(len(slots) + 1) * len(columns)
    return sparse.csr_array(
        (values.ravel(), places.ravel(), pointers), (len(slots), shape[0] * shape[1])
    )
