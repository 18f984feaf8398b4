"""A problem near one point, in its variables alone: the network is eliminated through the power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from edsdp.network.powerflow import Flow
from edsdp.network.sparse import batches, dense_block
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Point, Problem
from edsdp.problem.rows import Rows

_STATES_FOR_CURVATURE = 20_000


class Linearised:
    """Exact first derivatives at a point, each from one solve with the power flow's Jacobian."""

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        self._known = np.empty(0, dtype=int)
        self._jacobian = sparse.csr_array((0, len(problem.low)))

    def objective_gradient(self) -> np.ndarray:
        return Lagrangian(self.problem, self.point, self.problem.no_multipliers(1)).gradient

    def limit_change(self, step: np.ndarray) -> np.ndarray:
        """The change of every limit row for a `step` of the variables."""
        flow = self.point.flow
        moved = flow.response((self.problem.supply @ np.append(step, 0)).reshape(flow.supplied.shape))
        return self.problem.limits.change(flow.signals, moved, step)

    def limit_jacobian(self, chosen: np.ndarray) -> sparse.csr_array:
        """The derivatives of the `chosen` limit rows."""
        new = np.setdiff1d(chosen, self._known)
        if len(new):
            self._jacobian = sparse.vstack(
                [self._jacobian, self._by_adjoints(self.problem.limits.take(new))], "csr"
            )
            self._known = np.append(self._known, new)
        order = np.argsort(self._known)
        return self._jacobian[order[np.searchsorted(self._known, chosen, sorter=order)]]

    def _by_adjoints(self, rows: Rows) -> sparse.csr_array:
        """Slots are independent, so one adjoint serves one row of every slot."""
        flow, ports = self.point.flow, self.problem.device_ports
        order = np.argsort(rows.slot, kind="stable")
        rank = np.empty(len(rows), dtype=int)
        rank[order] = np.arange(len(rows)) - np.searchsorted(rows.slot[order], rows.slot[order])
        gradients = (rows.jacobian(flow.signals) @ flow.circuit.observe_all).conj().T
        prices = np.empty((len(rows), len(ports)), dtype=complex)
        for layer in (rank == k for k in range(rank.max() + 1)):
            on_ports, _ = flow.adjoint((gradients @ layer).reshape(flow.circuit.slot_count, -1))
            prices[layer] = on_ports[np.ix_(rows.slot[layer], ports)]
        by_port = _in_slots(prices.conj(), rows.slot, ports, flow.supplied.shape)
        return rows.linear - (by_port @ self.problem.supply).real[:, :-1]


class Curvature:
    """Hessians by the variables, from how the network moves with the devices' powers at one point.

    That takes a solve for each *control*, the real or reactive power of a port with a device. A Hessian need
    not be exact, so on a large feeder similar slots share those solves, and single precision will do.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem = problem
        supply = problem.supply[:, :-1].tocoo()
        slot, port = np.divmod(supply.row, max(1, problem.circuit.port_count))
        reactive = supply.data.imag != 0
        controls, place = np.unique(2 * port + reactive, return_inverse=True)
        shape = (problem.circuit.slot_count * len(controls), len(problem.low))
        values = np.where(reactive, supply.data.imag, supply.data.real)
        to_controls = sparse.csr_array((values, (slot * len(controls) + place, supply.col)), shape=shape)
        self._controls = [
            dense_block(to_controls, t * len(controls) + np.arange(len(controls)), variables)
            for t, variables in enumerate(problem.variables_by_slot)
        ]
        chosen, nearest = _representatives(point.flow)
        moves = point.flow.sensitivities(controls // 2, np.where(controls % 2, 1j, 1), chosen)
        if len(chosen) < len(nearest):
            moves = {t: block.astype(np.complex64) for t, block in moves.items()}
        self._moves = [moves[t] for t in nearest]

    def hessian(self, lagrangian: Lagrangian) -> list[np.ndarray]:
        """One block for each slot's variables, with the objective's squares in place of their tangents."""
        problem, flow = self.problem, lagrangian.point.flow
        here, ports, squares = abs(flow.voltage), lagrangian.port_voltage, problem.objective.squares
        form = lagrangian.hermitian + ports.T @ (ports * lagrangian.load_curvature(here, here).reshape(-1, 1))
        form, (height, width) = sparse.csr_array(form, dtype=self._moves[0].dtype), self._moves[0].shape
        by_control = np.empty((len(self._moves), width, width))
        for slots in batches(np.arange(len(self._moves)), height):
            span = slice(slots[0] * height, (slots[-1] + 1) * height)
            moves = np.vstack([self._moves[t] for t in slots]) if len(slots) > 1 else self._moves[slots[0]]
            # On real views, even and odd entries add up to the real part of moves^H form moves.
            left, right = (
                part.view(part.real.dtype).reshape(len(slots), height, 2 * width)
                for part in (moves, form[span, span] @ moves)
            )
            both = left.transpose(0, 2, 1) @ right
            by_control[slots] = both[:, ::2, ::2] + both[:, 1::2, 1::2]
        blocks = [
            2 * controls.T @ block @ controls
            for controls, block in zip(self._controls, by_control, strict=True)
        ]
        if len(squares) and lagrangian.multipliers.objective:
            roots = squares.jacobian(flow.signals) @ flow.circuit.observe_all
            for t, variables in enumerate(problem.variables_by_slot):
                rows = np.flatnonzero(squares.slot == t)
                through_network = (roots[rows][:, t * height : (t + 1) * height] @ self._moves[t]).real
                slopes = through_network @ self._controls[t] + dense_block(squares.linear, rows, variables)
                blocks[t] += 2 * slopes.T @ slopes
        return blocks


def _representatives(flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """Slots far apart that stand for all on a large feeder, and the nearest of them to each slot."""
    slots = np.arange(flow.circuit.slot_count)
    most = max(4, _STATES_FOR_CURVATURE // flow.circuit.size)
    if len(slots) <= most:
        return slots, slots
    nearest, distance, next_slot = slots.copy(), np.full(len(slots), np.inf), 0
    for _ in range(most):
        apart = abs(flow.voltage - flow.voltage[next_slot]).sum(axis=1)
        nearest, distance = np.where(apart < distance, next_slot, nearest), np.minimum(apart, distance)
        next_slot = int(distance.argmax())
    return np.unique(nearest), nearest


def _in_slots(
    values: np.ndarray, slots: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Spread each row of `values` onto the `columns` of its slot, in a flattened array of `shape`."""
    places = slots[:, None] * shape[1] + columns
    pointers = np.arange(len(slots) + 1) * len(columns)
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), (len(slots), shape[0] * shape[1]))
