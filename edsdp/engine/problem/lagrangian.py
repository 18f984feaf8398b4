"""The Lagrangian of a problem at a point, which the local solve, the prices and the bound all share.

In one slot, with y the variables, and the `Circuit`'s state x, port voltages u and port currents i:

    L = objective + mu @ limits + sum over ports of Re(conj(lambda) (u conj(i) + loads(|u|) - supplied(y)))

mu are given, and so is a factor of 1 or 0 on the objective. The prices lambda, and the multipliers of
Kirchhoff's current law, are computed so that L is stationary in the *unknowns* xi = (x, i). Every term but
the loads' is a product of two phasors, so for a change that obeys Kirchhoff's law

    L = L* + gradient @ dy + Re(residual^H dxi) + dxi^H H dxi + what the loads add beyond their tangents.

A free tap adds the terms of `Lagrangian._price_taps`, and with them one product of dy and dxi.

The gradient g of a real function by a complex vector means that ``df = Re(conj(g) dx)``.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import block_diagonal
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem

_SHORT = 0.25
"""The share of its voltage up to which a port's move is short. Beyond, the bound for any move is better."""


class Lagrangian:
    """See the module. Arrays are slots by ports, unless they say otherwise.

    Attributes:
        prices: lambda, which is 0 at a tap port.
        kirchhoff: The multipliers of Kirchhoff's law, slots by states.
        on_taps: The multiplier n of a tap port's law, which adds ``Re(conj(n) (i - rho u))`` to L.
        gradient: The derivative by every variable, with the power flow kept solved.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        """Each square of the objective is replaced by its tangent at the point, which lies below it."""
        self.problem, self.point, self.multipliers = problem, point, multipliers
        objective, circuit, phasors = problem.objective, problem.circuit, point.flow.phasors
        weighted = [
            (objective.plain, np.full(len(objective.plain), multipliers.objective)),
            (objective.squares, 2 * multipliers.objective * point.value(objective.squares)),
            (problem.limits, multipliers.limits),
        ]
        # The objective and the limits are ``z^H Phi z`` in the phasors z, plus terms that are linear in y.
        self._phi = sum(rows.hermitian(weights) for rows, weights in weighted)
        self._by_phasors = 2 * (self._phi @ phasors.ravel()).reshape(phasors.shape)
        by_unknowns = circuit.by_unknowns(self._by_phasors)
        by_variables = sum(rows.linear.T @ weights for rows, weights in weighted)

        prices, self.kirchhoff = point.flow.adjoint(by_unknowns)
        self.gradient = by_variables - (prices.conj().ravel() @ problem.supply).real[:-1]
        self.prices = (
            prices * ~circuit.is_tap
        )  # at a tap port, that was the price of rho, not of power
        self._on_power, self.on_taps = self.prices.copy(), np.zeros_like(prices)
        if circuit.is_tap.any():
            by_currents = by_unknowns[:, circuit.size :] + circuit.swapped(
                circuit.at_ports(self.kirchhoff)
            )
            self._price_taps(-by_currents)

    def _price_taps(self, needed: np.ndarray) -> None:
        """Choose the multipliers of the tap ports so that their gradient by the currents is as `needed`.

        A tap that moves by the factor 1 + rho gives each coil two further nodes (see `with_ideal_ratio`). The
        voltage of node p is the coil's, and that of node m stands for the coil's current. Their ports inject

            i_p = rho u_m,     i_m = rho u_p,     and so     u_p conj(i_p) = i_m conj(u_m).

        The last says that the power which the ratio adds by current, it takes by voltage. Any two of the
        three will do as constraints. L prices the second, by `on_taps`, and the third. That is a product of
        phasors with no rho in it, as at any other port, and so keeps H much as it is without a tap.
        """
        flow = self.point.flow
        at_p, at_m = np.flatnonzero(flow.circuit.is_tap).reshape(-1, 2).T
        price = (needed[:, at_p] / flow.sensed[:, at_m]).conj()
        self._on_power[:, at_p], self._on_power[:, at_m] = price, -price.conj()
        self.on_taps[:, at_m] = needed[:, at_m] + price * flow.sensed[:, at_p]

    @cached_property
    def hermitian(self) -> sparse.csr_array:
        """H, on the unknowns of each slot in turn: Phi, plus ``Re(conj(lambda) u conj(i))`` of each port."""
        circuit = self.problem.circuit
        slots, size, count = circuit.slot_count, circuit.size, circuit.port_count
        current = block_diagonal(
            [sparse.eye_array(count, size + count, k=size, format="csr")] * slots
        )
        own_voltage = self.port_voltage[
            (np.arange(slots)[:, None] * count + circuit.partner).ravel()
        ]
        half = current.T @ (own_voltage * (self._on_power.conj().reshape(-1, 1) / 2))
        phi = (circuit.to_phasors.T @ (self._phi @ circuit.to_phasors).conj()).conj()
        return sparse.csr_array(phi + half + half.conj().T)

    @cached_property
    def port_voltage(self) -> sparse.csr_array:
        """The map from dxi to du, for each slot in turn."""
        circuit = self.problem.circuit
        padding = sparse.csr_array((circuit.port_count,) * 2)
        one = sparse.hstack([circuit.port_voltage.matrix, padding], format="csr")
        return block_diagonal([one] * circuit.slot_count)

    def node_multipliers(self) -> np.ndarray:
        """The multiplier of Kirchhoff's current law, slots by all nodes, removed ones included."""
        return self.problem.circuit.kron.node_multipliers(self.kirchhoff, self._by_phasors)

    def residual(self) -> np.ndarray:
        """The gradient by xi, slots by unknowns, with Kirchhoff's law priced in. It is only rounding.

        It is summed here term by term, so a bound that keeps it does not rest on the adjoint solve.
        """
        circuit, flow = self.problem.circuit, self.point.flow
        u, size = flow.voltage, circuit.size
        by_voltage = circuit.swapped(self._on_power * flow.current) - self.on_taps * flow.supplied
        by_voltage += (self.prices.conj() * flow.demand[1]).real * u / abs(u) ** 2
        total = circuit.by_unknowns(self._by_phasors)
        total[:, :size] += by_voltage @ circuit.port_voltage.matrix
        total[:, size:] += self._on_power.conj() * circuit.swapped(flow.sensed) + self.on_taps
        priced = self.kirchhoff.ravel() @ circuit.kirchhoff(np.arange(circuit.slot_count)).conj()
        return total - priced.reshape(total.shape)

    @property
    def _load_factors(self) -> np.ndarray:
        """Slots by demand terms: ``k = a n / 2``, where the term adds ``a |u|^n`` to L."""
        demand = self.problem.circuit.demand
        return (self.prices[:, demand.port].conj() * demand.power).real * demand.exponent / 2

    def load_hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """For each port, b and c in its loads' second-order term, ``b |du|^2 + Re(c conj(du)^2)``."""
        circuit, u = self.problem.circuit, self.point.flow.voltage
        port, n = circuit.demand.port, circuit.demand.exponent
        tangential = self._load_factors * abs(u[:, port]) ** (n - 2)
        b, c = circuit.by_port(tangential * n / 2), circuit.by_port(tangential * (n - 2) / 2)
        return b, c * u / u.conj()

    def load_curvature(
        self, low: np.ndarray, high: np.ndarray, reach: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """b and c for which a port's loads exceed their tangent by at least ``b |du|^2 + Re(c conj(du)^2)``.

        That holds for any move of at most `reach` that ends with r = |u| in [low, high]. Take a term
        ``a r^n``, and ``k = a n / 2``. A move through the angle theta has
        ``|du|^2 = (r - r*)^2 + 2 r r* (1 - cos theta)``. The term exceeds its tangent by exactly
        ``k r*^(n-2)`` times the second part, the *tangential* curvature, and by at least the least of
        ``k (n-1) r^(n-2)`` times the first. So the lesser of the two is b, with c = 0.

        A short move keeps the two directions apart. With z = du / u* and ``t = 2 Re z + |z|^2``, the term is
        ``a r*^n (1 + t)^(n/2)``. By Taylor's theorem in t, it exceeds its tangent by the tangential curvature
        plus at least ``on_t r*^2 t^2``. And t^2 is ``2 |z|^2 + 2 Re z^2`` to within ``(4 + |z|) |z|^3``.
        """
        circuit, u = self.problem.circuit, self.point.flow.voltage
        port, n, k = circuit.demand.port, circuit.demand.exponent, self._load_factors
        here, most_z = abs(u)[:, port], np.minimum(reach / abs(u), 1)[:, port]
        radii = low[:, port], here, high[:, port]
        tangential = k * here ** (n - 2)
        any_move = np.minimum.reduce([tangential, *(k * (n - 1) * r ** (n - 2) for r in radii)])

        on_t = np.minimum.reduce([k * (n - 2) / 4 * here**2 * r ** (n - 4) for r in radii])
        short_move, is_short = (
            tangential + 2 * on_t - abs(on_t) * most_z * (4 + most_z),
            most_z < _SHORT,
        )
        b, c = (
            circuit.by_port(np.where(is_short, short_move, any_move)),
            circuit.by_port(2 * on_t * is_short),
        )
        return b, c * u / u.conj()
