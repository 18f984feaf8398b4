"""The AC power flow of all slots, by Newton's method, and its derivatives.

It solves ``Y x = B' i(u)`` with ``u = U x``, in the symbols of `Circuit`. A port's current is not analytic in
its voltage, so its change has two slopes: ``di = a du + b conj(du)``, called `direct` and `conjugate`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.matrices import factorise, real_diagonal
from edsdp.errors import PowerFlowError

MISMATCH = 1e-8
"""The largest error in Kirchhoff's current law, in per unit, of an accepted power flow."""

_SETTLED = 1e-12
"""The step of a port voltage, in per unit, that is lost in rounding."""
_LONGEST_STEP = 0.3
"""In per unit. A longer step of Newton's method can land on the lower branch of the nose curve."""
_CONTRACTION = 0.25
"""A Jacobian is kept for as long as each step is shorter than this share of the last."""
_ITERATIONS = 60
_HEAVY, _SAGGING = 2, 0.7
"""Collapse is looked for only where devices supply over twice the load, or a voltage is below 0.7 pu."""
_NOSE = 0.95
"""The loop gain that counts as collapse. On one line, that is within 0.1% of the most power."""
_POWER_ITERATIONS = 20
_SAME_VOLTAGE = 1e-6
"""In per unit: far above the power flow's rounding, and far below the distance between two solutions."""


class Jacobian:
    """Factors of ``dx -> Y dx - B' (a du + b conj(du))`` with ``du = U dx``, in each slot."""

    def __init__(
        self,
        circuit: Circuit,
        direct: np.ndarray,
        conjugate: np.ndarray,
        earlier: Jacobian | None = None,
    ) -> None:
        """It shares the factors of an `earlier` one where the slopes are the same, as in slots at rest."""
        self.parts: list[tuple[np.ndarray, SuperLU]] = []
        self._slopes = np.hstack([direct, conjugate])
        for k, (slots, *matrices) in enumerate(circuit.real_batches):
            if earlier and np.array_equal(self._slopes[slots], earlier._slopes[slots]):
                self.parts.append(earlier.parts[k])
                continue
            try:
                matrix = _linearised(matrices, direct[slots], conjugate[slots])
                self.parts.append((slots, factorise(matrix)))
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


class SharedJacobian:
    """Stands in for a `Jacobian` where it need not be exact: each slot takes that of its `representative`.

    SuperLU solves for many right-hand sides in little more time than for one, unless it must transpose.
    """

    def __init__(
        self,
        circuit: Circuit,
        direct: np.ndarray,
        conjugate: np.ndarray,
        representative: np.ndarray,
    ) -> None:
        """Factorise each representative's matrix, and its transpose too."""
        self._parts = []
        for t in np.unique(representative)[:, None]:
            matrix = _linearised(circuit.in_real_form(t), direct[t], conjugate[t])
            self._parts.append((representative == t, factorise(matrix), factorise(matrix.T)))

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """As `Jacobian.solve`."""
        result = np.empty(right.shape, dtype=complex)
        for slots, *factors in self._parts:
            result.view(float)[slots] = factors[transposed].solve(right[slots].view(float).T).T
        return result


def _linearised(
    matrices: Sequence[sparse.sparray], direct: np.ndarray, conjugate: np.ndarray
) -> sparse.sparray:
    """The matrix of a `Jacobian`, from Y, B and U in real form."""
    admittance, into, across = matrices
    return admittance - into.T @ (real_diagonal(direct, conjugate) @ across)


@dataclass(frozen=True, eq=False)
class Flow:
    """The circuit at one `state`, with devices injecting the complex power `supplied` at each port."""

    circuit: Circuit
    supplied: np.ndarray
    state: np.ndarray
    earlier: Jacobian | None = None

    @cached_property
    def sensed(self) -> np.ndarray:
        """The voltage that each port's current depends on."""
        return self.circuit.port_voltage(self.state, self.circuit.network.level)

    @cached_property
    def voltage(self) -> np.ndarray:
        """The voltage of each port. A tap port has no power to divide by it, and counts as at 1."""
        return np.where(self.circuit.is_tap, 1, self.sensed)

    @cached_property
    def per_supply(self) -> np.ndarray:
        """g in ``i = g conj(s)``: the current that each port injects for a unit of what is supplied."""
        return np.where(self.circuit.is_tap, self.sensed, 1 / self.voltage.conj())

    @cached_property
    def demand(self) -> tuple[np.ndarray, np.ndarray]:
        """The power s that the loads draw at each port, and ``r ds/dr`` with r = |u|."""
        return self.circuit.drawn(abs(self.voltage))

    @cached_property
    def current(self) -> np.ndarray:
        """The current that each port injects."""
        return (self.supplied - self.demand[0]).conj() * self.per_supply

    @cached_property
    def mismatch(self) -> np.ndarray:
        """The error in Kirchhoff's current law."""
        return self.circuit.mismatch(self.state, self.current)

    @cached_property
    def phasors(self) -> np.ndarray:
        """z: the node voltages, conductor currents and port currents."""
        return self.circuit.phasors(self.state, self.current)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """a and b in ``di = a du + b conj(du)``."""
        u, half = self.voltage, self.demand[1].conj() / 2
        is_tap, conjugate = self.circuit.is_tap, -half / u.conj() ** 2 - self.current / u.conj()
        return np.where(is_tap, self.supplied, -half / abs(u) ** 2), conjugate * ~is_tap

    @cached_property
    def jacobian(self) -> Jacobian:
        """The derivative of the mismatch by the state."""
        return Jacobian(self.circuit, *self._slopes, self.earlier)

    def is_beyond_collapse(self) -> bool:
        """Whether this solves the AC equations on a lower branch of the nose curve, which no feeder can hold.

        A change du of the voltages changes the currents by ``b conj(du)``, and those change the voltages
        again. That loop has a gain of 0 with no load and 1 at the nose. Power iteration finds it. A flow
        that a cold start does not find again is too close to the nose to tell, and counts as beyond it.
        """
        circuit, (direct, conjugate) = self.circuit, self._slopes
        supplied, drawn = (
            abs(power).sum(axis=1).max() for power in (self.supplied, self.demand[0])
        )
        if (
            supplied <= _HEAVY * drawn
            and (abs(self.voltage) > _SAGGING * circuit.nominal_voltage).all()
        ):
            return False
        try:
            network, cold = (
                Jacobian(circuit, direct, 0 * conjugate),
                solve_flow(circuit, self.supplied),
            )
        except PowerFlowError:
            return True
        du, gains = np.exp(1j * np.arange(circuit.port_count)) * np.ones_like(direct), []
        for _ in range(_POWER_ITERATIONS):
            du = circuit.at_ports(network.solve(circuit.injected(conjugate * du.conj())))
            gains.append(np.linalg.norm(du, axis=1))
            du /= gains[-1][:, None].clip(min=1e-300)
        is_same = np.allclose(cold.voltage, self.voltage, 0, _SAME_VOLTAGE)
        return not is_same or bool(
            (gains[-1] * gains[-2] > _NOSE**2).any()
        )  # two steps, as du is conjugated

    def shared_jacobian(self, count: int) -> SharedJacobian:
        """With `count` representatives, each as far as can be from those before it in its voltages."""
        nearest, distance, slot = (
            np.zeros(len(self.state), int),
            np.full(len(self.state), np.inf),
            0,
        )
        for _ in range(count):
            apart = abs(self.voltage - self.voltage[slot]).sum(axis=1)
            nearest, distance = (
                np.where(apart < distance, slot, nearest),
                np.minimum(apart, distance),
            )
            slot = int(distance.argmax())
        return SharedJacobian(self.circuit, *self._slopes, nearest)

    def response(self, supplied: np.ndarray, shared: SharedJacobian | None = None) -> np.ndarray:
        """The change of the unknowns, to first order, for a change of the power `supplied` at the ports."""
        (direct, conjugate), forced = self._slopes, supplied.conj() * self.per_supply
        state = (shared or self.jacobian).solve(self.circuit.injected(forced))
        du = self.circuit.at_ports(state)
        return np.hstack([state, direct * du + conjugate * du.conj() + forced])

    def adjoint(
        self, gradient: np.ndarray, shared: SharedJacobian | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Multipliers that make a function stationary, given its `gradient` g: ``df = Re(conj(g) dx)``.

        x is the unknowns. Returns the price of each port, such that drawing ds more there adds
        ``Re(conj(price) ds)`` to the function, and the multiplier of Kirchhoff's current law.
        """
        circuit, (direct, conjugate) = self.circuit, self._slopes
        on_state, on_current = gradient[:, : circuit.size], gradient[:, circuit.size :]
        total = on_state + circuit.from_ports(
            direct.conj() * on_current + conjugate * on_current.conj()
        )
        multiplier = (shared or self.jacobian).solve(total, transposed=True)
        per_current = on_current + circuit.swapped(circuit.at_ports(multiplier))
        return -per_current.conj() * self.per_supply, multiplier


def solve_flow(circuit: Circuit, supplied: np.ndarray, near: Flow | None = None) -> Flow:
    """Solve the power flow, from the solution `near` it if one is given. Slots that are solved stay put."""
    flow = Flow(circuit, supplied, near.state if near else rough_state(circuit))
    with np.errstate(all="ignore"):
        jacobian, last = (near or flow).jacobian, np.inf
        moving = (
            (supplied != near.supplied).any(axis=1)
            if near
            else np.ones(circuit.slot_count, dtype=bool)
        )
        for _ in range(_ITERATIONS):
            step = jacobian.solve(flow.mismatch * moving[:, None])
            lengths = abs(circuit.at_ports(step)).max(axis=1, initial=0)
            if not np.isfinite(length := lengths.max()):
                break
            damping = min(1, _LONGEST_STEP / max(length, _SETTLED))
            flow = Flow(circuit, supplied, flow.state - step * damping, jacobian)
            slow = length > _CONTRACTION * last
            still = (lengths < _SETTLED) | (slow and length < MISMATCH)  # the latter is rounding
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
