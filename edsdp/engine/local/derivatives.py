"""A problem's first derivatives by its variables, with the power flow kept solved."""

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import rank_in_group
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point


class Linearised:
    """Exact first derivatives at a point, each from one solve with the power flow's Jacobian.

    A limit row depends on the variables y directly, and through the phasors z:

        d(row) = linear @ dy + Re(by_phasors @ dz),     dz = the flow's response to supply @ dy

    `limit_change` evaluates this forwards, for one dy and all rows. `limit_jacobian` evaluates it
    backwards, by adjoints, for a few rows and all variables.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        """Rows of the limits' Jacobian are computed when first asked for, and kept."""
        self.problem = problem
        self.point = point
        self._by_phasors = problem.limits.jacobian(point.flow.phasors)
        self._known_rows = np.empty(0, dtype=int)
        self._known_jacobian = sparse.csr_array((0, len(problem.low)))

    def objective_gradient(self) -> np.ndarray:
        """The derivative of the objective by each variable."""
        objective_alone = self.problem.no_multipliers(1)
        return Lagrangian(self.problem, self.point, objective_alone).gradient

    def limit_change(self, step: np.ndarray) -> np.ndarray:
        """The change of every limit row, to first order, for a `step` of the variables."""
        flow = self.point.flow
        power_change = self.problem.supply @ np.append(step, 0)
        unknowns_change = flow.response(power_change.reshape(flow.supplied.shape))
        phasors_change = flow.circuit.to_phasors @ unknowns_change.ravel()
        return self.problem.limits.linear @ step + (self._by_phasors @ phasors_change).real

    def limit_jacobian(self, chosen: np.ndarray) -> sparse.csr_array:
        """The derivatives of the `chosen` limit rows: those rows by all variables."""
        new_rows = np.setdiff1d(chosen, self._known_rows)
        if len(new_rows):
            new_jacobian = self._by_adjoints(new_rows)
            self._known_jacobian = sparse.vstack([self._known_jacobian, new_jacobian], "csr")
            self._known_rows = np.append(self._known_rows, new_rows)
        order = np.argsort(self._known_rows)
        places = order[np.searchsorted(self._known_rows, chosen, sorter=order)]
        return self._known_jacobian[places]

    def _by_adjoints(self, rows: np.ndarray) -> sparse.csr_array:
        """The derivatives of some limit rows: ``linear - Re(conj(prices) @ supply)``.

        A row's *prices* say how it changes when more power is drawn at each port of its slot, and
        come from an adjoint solve. Slots are independent, so one solve serves one row of every
        slot: the first rows of all slots form the first layer, the second rows the next, and so on.
        """
        problem = self.problem
        flow = self.point.flow
        ports = problem.device_ports
        slots = problem.limits.slot[rows]
        order = np.argsort(slots, kind="stable")
        layer_of = np.empty(len(rows), dtype=int)
        layer_of[order] = rank_in_group(slots[order])

        gradients = (self._by_phasors[rows] @ flow.circuit.to_phasors).conj().T  # unknowns by rows
        prices = np.empty((len(rows), len(ports)), dtype=complex)
        for layer in range(layer_of.max() + 1):
            in_layer = layer_of == layer
            summed_gradient = gradients @ in_layer
            port_prices, _ = flow.adjoint(summed_gradient.reshape(flow.circuit.slot_count, -1))
            prices[in_layer] = port_prices[np.ix_(slots[in_layer], ports)]

        by_port = _spread_over_slots(prices.conj(), slots, ports, flow.supplied.shape)
        return problem.limits.linear[rows] - (by_port @ problem.supply).real[:, :-1]


def _spread_over_slots(
    values: np.ndarray, slots: np.ndarray, ports: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """A matrix whose row k has ``values[k]`` at the `ports` of the slot ``slots[k]``.

    Its columns are all ports of each slot in turn, and `shape` is slots by ports.
    """
    slot_count, port_count = shape
    columns = slots[:, None] * port_count + ports
    row_starts = np.arange(len(slots) + 1) * len(ports)
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), row_starts), shape=(len(slots), slot_count * port_count)
    )
