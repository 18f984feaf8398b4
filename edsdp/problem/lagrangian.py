"""The Lagrangian of a problem at a point, which the local solve, the prices and the bound all share."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.network.powerflow import Flow
from edsdp.network.sparse import block_diagonal
from edsdp.problem.problem import Multipliers, Point, Problem

_SHORT = 0.25
"""The share of its voltage up to which a port's move is short: the error in t^2 is then about a quarter."""


class Lagrangian:
    """The objective and the limits, weighted by `multipliers`, plus the port balances weighted by `prices`.

    Each square of the objective is replaced by its tangent at the point, which lies below it. The prices
    are those that make the whole stationary in the network's state. A tap port adds ``Re(conj(n) (i - d u))``
    with its entry n of `on_taps`.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        self.problem, self.point, self.multipliers = problem, point, multipliers
        objective, signals = problem.objective, point.flow.signals
        weighted = [
            (objective.plain, np.full(len(objective.plain), multipliers.objective)),
            (objective.squares, 2 * multipliers.objective * point.value(objective.squares)),
            (problem.limits, multipliers.limits),
        ]
        self._phi = sum(rows.hermitian(weights) for rows, weights in weighted)
        self._signal_gradient = 2 * (self._phi @ signals.ravel()).reshape(signals.shape)
        circuit = problem.circuit
        pulled = circuit.pull_back(self._signal_gradient)
        prices, self.kirchhoff = point.flow.adjoint(pulled)
        self.prices = prices * ~circuit.is_tap
        self._on_power, self.on_taps = self.prices, np.zeros_like(prices)
        if circuit.is_tap.any():
            on_currents = pulled[:, circuit.size :] + circuit.swapped(circuit.at_ports(self.kirchhoff))
            self._on_power, self.on_taps = _at_taps(self.prices, -on_currents, point.flow)
        direct = sum(rows.linear.T @ weights for rows, weights in weighted)
        self.gradient = direct - (prices.conj().ravel() @ problem.supply).real[:-1]
        """The derivative by the variables, with the power flow kept solved."""

    @cached_property
    def hermitian(self) -> sparse.csr_array:
        """H, the sum of multiplier times Phi, on the state and port currents of each slot in turn."""
        circuit = self.problem.circuit
        slots, size, count = circuit.slot_count, circuit.size, circuit.port_count
        observe = circuit.observe_all
        current = block_diagonal([sparse.eye_array(count, size + count, k=size, format="csr")] * slots)
        own = self.port_voltage[(np.arange(slots)[:, None] * count + circuit.partner).ravel()]
        half = current.T @ (own * (self._on_power.conj().reshape(-1, 1) / 2))
        return sparse.csr_array((observe.T @ (self._phi @ observe).conj()).conj() + half + half.conj().T)

    @cached_property
    def port_voltage(self) -> sparse.csr_array:
        """The change of the port voltages, on the same unknowns as `hermitian`."""
        circuit = self.problem.circuit
        padding = sparse.csr_array((circuit.port_count,) * 2)
        one = sparse.hstack([circuit.port_voltage.matrix, padding], format="csr")
        return block_diagonal([one] * circuit.slot_count)

    def node_multipliers(self) -> np.ndarray:
        """The multiplier of Kirchhoff's current law at every node."""
        return self.problem.circuit.equations.on_nodes(self.kirchhoff, self._signal_gradient)

    def residual(self) -> np.ndarray:
        """The gradient by the state and port currents, with Kirchhoff's law priced in: only rounding."""
        circuit, flow, prices = self.problem.circuit, self.point.flow, self.prices
        u, size = flow.voltage, circuit.size
        on_voltage = circuit.swapped(self._on_power * flow.current) - self.on_taps * flow.supplied
        on_voltage += (prices.conj() * flow.demand[1]).real * u / abs(u) ** 2
        total = circuit.pull_back(self._signal_gradient)
        total[:, :size] += on_voltage @ circuit.port_voltage.matrix
        total[:, size:] += self._on_power.conj() * circuit.swapped(flow.sensed) + self.on_taps
        priced = self.kirchhoff.ravel() @ circuit.kirchhoff(np.arange(circuit.slot_count)).conj()
        return total - priced.reshape(total.shape)

    def load_hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """For each port, b and c in the second-order term ``b |du|^2 + Re(c conj(du)^2)`` of its loads."""
        circuit, u = self.problem.circuit, self.point.flow.voltage
        port, n = circuit.demand.port, circuit.demand.exponent
        around = (
            (self.prices[:, port].conj() * circuit.demand.power).real * n / 2 * abs(u[:, port]) ** (n - 2)
        )
        return circuit.by_port(around * n / 2), circuit.by_port(around * (n - 2) / 2) * u / u.conj()

    def load_curvature(
        self, low: np.ndarray, high: np.ndarray, reach: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each port, b and c that put its loads' part ``b |du|^2 + Re(c conj(du)^2)`` above its tangent.

        That holds for any move of at most `reach` that ends with r = |u| in [low, high]. A term ``a r^n``
        curves by ``a n r^(n-2)`` round the circle and by ``a n (n-1) r^(n-2)`` along the radius, and any move
        may take the lesser of the two. A short move keeps them apart. With z = du / u*, Taylor's theorem in
        ``t = 2 Re z + |z|^2`` adds a multiple of t^2 to the first, and t^2 is near ``4 Re(z)^2``.
        """
        circuit, u = self.problem.circuit, self.point.flow.voltage
        port, n = circuit.demand.port, circuit.demand.exponent
        a = (self.prices[:, port].conj() * circuit.demand.power).real * n / 2
        here, shift = abs(u)[:, port], np.minimum(reach / abs(u), 1)[:, port]
        radii, around = (low[:, port], here, high[:, port]), a * here ** (n - 2)
        lesser = np.minimum.reduce([around, *(a * (n - 1) * r ** (n - 2) for r in radii)])
        on_t = np.minimum.reduce([a * (n - 2) / 4 * here**2 * r ** (n - 4) for r in radii])
        apart, is_short = around + 2 * on_t - abs(on_t) * shift * (4 + shift), shift < _SHORT
        twist = circuit.by_port(2 * on_t * is_short) * u / u.conj()
        return circuit.by_port(np.where(is_short, apart, lesser)), twist


def _at_taps(prices: np.ndarray, on_currents: np.ndarray, flow: Flow) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers of each port's power, and of each tap port's law, that give `on_currents` as gradients.

    An ideal ratio passes on all its power: ``p conj(i_p) = i_m conj(m)``, in the terms of `taps.py`. Pricing
    that in place of the law of i_p leaves the network's losses as the curvature, as it is without a tap.
    """
    at_p, at_m = np.flatnonzero(flow.circuit.is_tap).reshape(-1, 2).T
    on_power, on_law = prices.copy(), np.zeros_like(prices)
    price = on_power[:, at_p] = (on_currents[:, at_p] / flow.sensed[:, at_m]).conj()
    on_power[:, at_m], on_law[:, at_m] = -price.conj(), on_currents[:, at_m] + price * flow.sensed[:, at_p]
    return on_power, on_law
