"""A problem near one point, in its variables alone: the network is eliminated through the power flow."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from edsdp.network.sparse import block_diagonal
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Point, Problem
from edsdp.problem.rows import Rows


class Linearised:
    """First derivatives of any rows, and the Hessian of a Lagrangian, by the variables.

    They pass through the *controls*: the real or reactive power of each port that some variable moves.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        self.problem, self.point = problem, point
        circuit = problem.circuit
        supply = problem.supply[:, :-1].tocoo()
        slot, port = np.divmod(supply.row, max(1, circuit.port_count))
        reactive = supply.data.imag != 0
        controls, place = np.unique(2 * port + reactive, return_inverse=True)
        self._width = len(controls)
        shape = (circuit.slot_count * self._width, len(problem.low))
        values = np.where(reactive, supply.data.imag, supply.data.real)
        self._controls = sparse.csr_array((values, (slot * self._width + place, supply.col)), shape=shape)
        self._moves = point.flow.sensitivities(controls // 2, np.where(controls % 2, 1j, 1))
        self._flat = self._moves.reshape(circuit.slot_count * self._moves.shape[1], self._width)
        self._observe = block_diagonal([circuit.observe] * circuit.slot_count)

    def change(self, rows: Rows, step: np.ndarray) -> np.ndarray:
        """The change of `rows` for a `step` of the variables."""
        moved = self._moves @ (self._controls @ step).reshape(len(self._moves), self._width, 1).astype(
            complex
        )
        return rows.change(self.point.flow.signals, self._observe @ moved.ravel(), step)

    def jacobian(self, rows: Rows) -> sparse.csr_array:
        dense = ((rows.jacobian(self.point.flow.signals) @ self._observe) @ self._flat).real
        columns = rows.slot[:, None] * self._width + np.arange(self._width)
        pointers = np.arange(len(rows) + 1) * self._width
        by_control = sparse.csr_array(
            (dense.ravel(), columns.ravel(), pointers), (len(rows), self._controls.shape[0])
        )
        return by_control @ self._controls + rows.linear

    def objective_gradient(self) -> np.ndarray:
        objective = self.problem.objective
        squares = 2 * self.point.value(objective.squares) @ self.jacobian(objective.squares)
        return self.jacobian(objective.plain).sum(axis=0) + squares

    def hessian(self, lagrangian: Lagrangian) -> sparse.csr_array:
        """The Hessian, with the tangents of the objective's squares made squares again."""
        here, ports = abs(self.point.flow.voltage), lagrangian.port_voltage
        form = lagrangian.hermitian + ports.T @ (ports * lagrangian.load_curvature(here, here).reshape(-1, 1))
        height = self._moves.shape[1]
        blocks = np.empty((len(self._moves), self._width, self._width))
        for t, moves in enumerate(self._moves):
            part = form[t * height : (t + 1) * height, t * height : (t + 1) * height]
            used = np.flatnonzero(np.diff(part.indptr))
            left, right = moves[used], part[used] @ moves
            blocks[t] = 2 * (np.vstack([left.real, left.imag]).T @ np.vstack([right.real, right.imag]))
        squares = self.jacobian(self.problem.objective.squares)
        by_control = sparse.block_diag(list(blocks), format="csr")
        network = self._controls.T @ by_control @ self._controls
        return sparse.csr_array(network + 2 * lagrangian.multipliers.objective * squares.T @ squares)
