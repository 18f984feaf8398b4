"""The AC power flow of all slots, by Newton's method, and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.errors import PowerFlowError
from edsdp.network.circuit import Circuit
from edsdp.network.sparse import factorise, real_blocks

MISMATCH = 1e-8
"""The largest error in Kirchhoff's current law, in per unit, of an accepted power flow."""

_STEP = 1e-12
_ITERATIONS = 60


class Jacobian:
    """Factors of ``dx -> Y dx - U' (direct du + conjugate conj(du))`` with ``du = U dx``, in each slot.

    It shares the factors of an `earlier` one where the slopes are the same, as in slots that have not moved.
    """

    def __init__(
        self, circuit: Circuit, direct: np.ndarray, conjugate: np.ndarray, earlier: Jacobian | None = None
    ) -> None:
        self.parts: list[tuple[np.ndarray, SuperLU]] = []
        self._slopes = np.hstack([direct, conjugate])
        for k, (slots, admittance, ports) in enumerate(circuit.real_batches):
            if earlier and np.array_equal(self._slopes[slots], earlier._slopes[slots]):
                self.parts.append(earlier.parts[k])
                continue
            steps = np.arange(len(slots) * circuit.port_count + 1, dtype=np.int32)
            blocks = real_blocks(direct[slots], conjugate[slots])
            slopes = sparse.bsr_array((blocks, steps[:-1], steps), shape=(ports.shape[0],) * 2).tocsr()
            try:
                self.parts.append((slots, factorise(admittance - ports.T @ (slopes @ ports))))
            except RuntimeError as error:
                raise PowerFlowError(
                    "The network equations are singular: a part of the feeder has no path to ground."
                ) from error

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for a complex right-hand side in each slot."""
        result = np.zeros(right.shape, dtype=complex)
        for slots, factors in self.parts:
            if (part := np.ascontiguousarray(right[slots], dtype=complex)).any():
                solved = factors.solve(part.view(float).ravel(), trans="T" if transposed else "N")
                result[slots] = solved.view(complex).reshape(part.shape)
        return result


@dataclass(frozen=True, eq=False)
class Flow:
    """The circuit at one `state`, with devices injecting the complex power `supplied` at each port."""

    circuit: Circuit
    supplied: np.ndarray
    state: np.ndarray
    earlier: Jacobian | None = None

    @cached_property
    def voltage(self) -> np.ndarray:
        """The voltage of each port."""
        return self.circuit.port_voltage(self.state, self.circuit.network.level)

    @cached_property
    def demand(self) -> tuple[np.ndarray, np.ndarray]:
        return self.circuit.drawn(abs(self.voltage))

    @cached_property
    def current(self) -> np.ndarray:
        """The current that each port injects."""
        return ((self.supplied - self.demand[0]) / self.voltage).conj()

    @cached_property
    def mismatch(self) -> np.ndarray:
        return self.circuit.mismatch(self.state, self.current)

    @cached_property
    def signals(self) -> np.ndarray:
        return self.circuit.signals(self.state, self.current)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """a and b in ``di = a du + b conj(du)``."""
        u, half = self.voltage, self.demand[1].conj() / 2
        return -half / abs(u) ** 2, -half / u.conj() ** 2 - self.current / u.conj()

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.circuit, *self._slopes, self.earlier)

    def response(self, supplied: np.ndarray) -> np.ndarray:
        """The change of the signals, to first order, for a change of the power `supplied`."""
        to_ports, (direct, conjugate) = self.circuit.port_voltage.matrix, self._slopes
        pushed = (supplied / self.voltage).conj()
        state = self.jacobian.solve(pushed @ to_ports)
        du = state @ to_ports.T
        return np.hstack([state, direct * du + conjugate * du.conj() + pushed]) @ self.circuit.observe.T

    def sensitivities(
        self, ports: np.ndarray, directions: np.ndarray, wanted: np.ndarray
    ) -> dict[int, np.ndarray]:
        """By `wanted` slot, how state and port currents move with power at `ports` in `directions`."""
        to_ports, (direct, conjugate) = self.circuit.port_voltage.matrix, self._slopes
        size, pushed = self.circuit.size, (directions / self.voltage[:, ports]).conj()
        entries, result = to_ports[ports].tocoo(), {}
        for slots, factors in self.jacobian.parts:
            if not np.isin(slots, wanted).any():
                continue
            right = np.zeros((len(ports), len(slots), size), dtype=complex)
            right[entries.row, :, entries.col] = (pushed[slots][:, entries.row] * entries.data).T
            solved = factors.solve(right.view(float).reshape(-1, factors.shape[0]).T)
            moved = np.ascontiguousarray(solved.T).view(complex).reshape(right.shape)
            for k, t in enumerate(slots):
                block = result[t] = np.empty((size + self.circuit.port_count, len(ports)), dtype=complex)
                block[:size] = moved[:, k].T
                du = to_ports @ block[:size]
                block[size:] = direct[t, :, None] * du + conjugate[t, :, None] * du.conj()
                block[size + ports, np.arange(len(ports))] += pushed[t]
        return result

    def adjoint(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Multipliers that make a function stationary, given its `gradient` g: ``df = Re(conj(g) dx)``.

        x is the state and the port currents. Returns the price of each port, such that drawing ds more there
        adds ``Re(conj(price) ds)`` to the function, and the multiplier of Kirchhoff's current law.
        """
        to_ports, (direct, conjugate) = self.circuit.port_voltage.matrix, self._slopes
        on_state, on_current = np.hsplit(gradient, [self.circuit.size])
        through_ports = direct.conj() * on_current + conjugate * on_current.conj()
        multiplier = self.jacobian.solve(on_state + through_ports @ to_ports, transposed=True)
        return -((on_current + multiplier @ to_ports.T) / self.voltage).conj(), multiplier


def solve_flow(circuit: Circuit, supplied: np.ndarray, near: Flow | None = None) -> Flow:
    """Solve the power flow, from the solution `near` it if one is given.

    A Jacobian is kept for as long as each step is much shorter than the last. Slots that are solved stay put.
    """
    flow = Flow(circuit, supplied, near.state if near else rough_state(circuit))
    with np.errstate(all="ignore"):
        jacobian, last = (near or flow).jacobian, np.inf
        moving = (supplied != near.supplied).any(axis=1) if near else np.ones(circuit.slot_count, dtype=bool)
        for _ in range(_ITERATIONS):
            step = jacobian.solve(flow.mismatch * moving[:, None])
            lengths = abs(step @ circuit.port_voltage.matrix.T).max(axis=1, initial=0)
            if not np.isfinite(length := lengths.max()):
                break
            flow = Flow(circuit, supplied, flow.state - step * min(1, 0.3 / max(length, _STEP)), jacobian)
            slow = length > 0.25 * last
            still = (lengths < _STEP) | (slow and length < MISMATCH)  # the latter is rounding
            moving = ~(still & (abs(flow.mismatch).max(axis=1) < MISMATCH))
            if not moving.any():
                return flow
            jacobian, last = (flow.jacobian, np.inf) if slow else (jacobian, length)
        failed = np.flatnonzero(~(abs(flow.mismatch).max(axis=1) < MISMATCH)) + 1
    raise PowerFlowError(
        f"The power flow did not converge in slot {', '.join(map(str, failed[:12])) or 'any'}: "
        "the load may be more than the feeder can carry."
    )


def rough_state(circuit: Circuit) -> np.ndarray:
    """The state with each load replaced by an admittance that draws about the same power."""
    nominal = np.tile(circuit.nominal_voltage, (circuit.slot_count, 1))
    admittance = circuit.drawn(nominal)[0].conj() / nominal**2
    zero = np.zeros((circuit.slot_count, circuit.size), dtype=complex)
    current = -admittance * circuit.port_voltage(zero, circuit.network.level)
    return -Jacobian(circuit, -admittance, 0 * admittance).solve(circuit.mismatch(zero, current))
