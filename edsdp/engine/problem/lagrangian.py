"""The Lagrangian of a problem at a point, which the local solve, the prices and the bound share.

Take one slot, with the variables y, and the `Circuit`'s state x, port voltages u and currents i:

    L = objective + mu @ limits
        + sum over the ports of Re(conj(lambda) (u conj(i) + loads(|u|) - supplied(y)))

The multipliers mu are given, and so is a factor of 1 or 0 on the objective. The prices lambda, and
the multipliers of Kirchhoff's current law, are computed so that L is stationary in the *unknowns*
``xi = (x, i)``. Every term but the loads' is a product of two phasors. So for a change that obeys
Kirchhoff's law,

    L = L* + gradient @ dy + Re(residual^H dxi) + dxi^H H dxi
        + what the loads add beyond their tangents.

A free tap adds the terms of `Lagrangian._price_taps`, and with them one product of dy and dxi.

The gradient g of a real function by a complex vector means that ``df = Re(conj(g) dx)``.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.engine.network.matrices import block_diagonal
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point

_SHORT_MOVE = 0.25
"""A port's move counts as short up to this share of its voltage. Beyond that, the bound on its
loads' curvature that holds for any move is the better one."""


class Lagrangian:
    """See the module. Arrays are slots by ports, unless they say otherwise.

    Attributes:
        prices: lambda, which is 0 at a tap port.
        kirchhoff: The multipliers of Kirchhoff's law, slots by states.
        on_taps: The multiplier n of a tap port's law, which adds ``Re(conj(n) (i - rho u))`` to L.
        gradient: The derivative by every variable, with the power flow kept solved.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        """Each square of the objective gives way to its tangent at the point, which is below it."""
        self.problem = problem
        self.point = point
        self.multipliers = multipliers
        objective = problem.objective
        circuit = problem.circuit
        phasors = point.flow.phasors

        # The objective and the limits are z^H Phi z in the phasors z, plus terms linear in y.
        weighted_rows = [
            (objective.plain, np.full(len(objective.plain), multipliers.objective)),
            (objective.squares, 2 * multipliers.objective * point.value(objective.squares)),
            (problem.limits, multipliers.limits),
        ]
        self._phi = sum(rows.hermitian(weights) for rows, weights in weighted_rows)
        # Their gradients.
        self._by_phasors = 2 * (self._phi @ phasors.ravel()).reshape(phasors.shape)
        by_unknowns = circuit.by_unknowns(self._by_phasors)
        by_variables = sum(rows.linear.T @ weights for rows, weights in weighted_rows)

        supply_prices, self.kirchhoff = point.flow.adjoint(by_unknowns)
        value_of_supply = (supply_prices.conj().ravel() @ problem.supply).real[:-1]
        self.gradient = by_variables - value_of_supply
        # What a tap port supplies is rho, so its price is no price of power.
        self.prices = supply_prices * ~circuit.is_tap

        # The multiplier of each port's u conj(i). It differs from the price only at a tap port.
        self._on_power = self.prices.copy()
        self.on_taps = np.zeros_like(supply_prices)
        if circuit.is_tap.any():
            through_kirchhoff = circuit.swapped(circuit.at_ports(self.kirchhoff))
            by_currents = by_unknowns[:, circuit.size :] + through_kirchhoff
            self._price_taps(-by_currents)

    def _price_taps(self, needed: np.ndarray) -> None:
        """Choose the tap ports' multipliers so that their gradient by the currents is as `needed`.

        A tap that moves by the factor 1 + rho gives each coil two further nodes (see
        `with_ideal_ratio`). The voltage of node p is the coil's, and that of node m stands for the
        coil's current. Their ports inject

            i_p = rho u_m,     i_m = rho u_p,     and so     u_p conj(i_p) = i_m conj(u_m).

        The last says that the power which the ratio adds by current, it takes by voltage. Any two
        of the three will do as constraints. L prices the second, by `on_taps`, and the third. The
        third is a product of phasors with no rho in it, as at any other port, and so keeps H much
        as it is without a tap.
        """
        flow = self.point.flow
        at_p, at_m = np.flatnonzero(flow.circuit.is_tap).reshape(-1, 2).T
        price = (needed[:, at_p] / flow.sensed[:, at_m]).conj()
        self._on_power[:, at_p] = price
        self._on_power[:, at_m] = -price.conj()
        self.on_taps[:, at_m] = needed[:, at_m] + price * flow.sensed[:, at_p]

    @cached_property
    def hermitian(self) -> sparse.csr_array:
        """H, on each slot's unknowns in turn: Phi, plus ``Re(conj(lambda) u conj(i))`` by port."""
        circuit = self.problem.circuit
        port_count = circuit.port_count
        # The maps from dxi to each port's di, and to the change of the voltage across its own
        # nodes. At a tap port that is the partner's du.
        in_one_slot = sparse.eye_array(
            port_count, circuit.size + port_count, k=circuit.size, format="csr"
        )
        current = block_diagonal([in_one_slot] * circuit.slot_count)
        partners = np.arange(circuit.slot_count)[:, None] * port_count + circuit.partner
        voltage = self.port_voltage[partners.ravel()]

        half_of_ports = current.T @ (voltage * (self._on_power.conj().reshape(-1, 1) / 2))
        # T^H Phi T, where T maps the unknowns to the phasors.
        phi = (circuit.to_phasors.T @ (self._phi @ circuit.to_phasors).conj()).conj()
        return sparse.csr_array(phi + half_of_ports + half_of_ports.conj().T)

    @cached_property
    def port_voltage(self) -> sparse.csr_array:
        """The map from dxi to du, for each slot in turn."""
        circuit = self.problem.circuit
        on_currents = sparse.csr_array((circuit.port_count, circuit.port_count))
        in_one_slot = sparse.hstack([circuit.port_voltage.matrix, on_currents], format="csr")
        return block_diagonal([in_one_slot] * circuit.slot_count)

    def node_multipliers(self) -> np.ndarray:
        """The multiplier of Kirchhoff's current law, slots by all nodes, removed ones included."""
        return self.problem.circuit.kron.node_multipliers(self.kirchhoff, self._by_phasors)

    def residual(self) -> np.ndarray:
        """The gradient by xi, slots by unknowns, with Kirchhoff's law priced in.

        It would be zero but for rounding. It is summed here term by term, so that a bound which
        keeps it does not rest on the adjoint solve.
        """
        circuit = self.problem.circuit
        flow = self.point.flow
        u = flow.voltage
        # The ports' terms: the power u conj(i), the law of a tap, and the loads.
        by_voltage = circuit.swapped(self._on_power * flow.current) - self.on_taps * flow.supplied
        _, demand_slope = flow.demand  # |u| times the derivative of the loads' power by |u|
        by_voltage += (self.prices.conj() * demand_slope).real * u / abs(u) ** 2
        by_current = self._on_power.conj() * circuit.swapped(flow.sensed) + self.on_taps

        gradient = circuit.by_unknowns(self._by_phasors)
        gradient[:, : circuit.size] += by_voltage @ circuit.port_voltage.matrix
        gradient[:, circuit.size :] += by_current
        kirchhoffs_law = circuit.kirchhoff(np.arange(circuit.slot_count))
        of_kirchhoff = self.kirchhoff.ravel() @ kirchhoffs_law.conj()
        return gradient - of_kirchhoff.reshape(gradient.shape)

    @property
    def _load_factors(self) -> np.ndarray:
        """Slots by demand terms: ``k = a n / 2``, where the term adds ``a |u|^n`` to L."""
        demand = self.problem.circuit.demand
        a = (self.prices[:, demand.port].conj() * demand.power).real
        return a * demand.exponent / 2

    def load_hessian(self) -> tuple[np.ndarray, np.ndarray]:
        """b and c in the second-order term of each port's loads, ``b |du|^2 + Re(c conj(du)^2)``.

        In the symbols of `load_curvature`, a demand term adds its tangential curvature times n / 2
        to b, and times ``(n - 2) / 2 * u* / conj(u*)`` to c.
        """
        circuit = self.problem.circuit
        u = self.point.flow.voltage
        n = circuit.demand.exponent
        tangential = self._load_factors * abs(u[:, circuit.demand.port]) ** (n - 2)
        b = circuit.by_port(tangential * n / 2)
        real_c = circuit.by_port(tangential * (n - 2) / 2)
        return b, real_c * u / u.conj()

    def load_curvature(
        self, low: np.ndarray, high: np.ndarray, reach: np.ndarray | float = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """A lower bound on how far each port's loads exceed their tangent, as b and c.

        The excess is at least ``b |du|^2 + Re(c conj(du)^2)`` after any move of at most `reach`
        that ends with ``r = |u|`` between `low` and `high`. Take one demand term with the power
        ``S r^n``. It adds ``a r^n`` to L, where ``a = Re(conj(lambda) S)`` may have either sign.
        Write ``k = a n / 2``. "The least" is over r from min(low, r*) to max(high, r*).

        Any move. One through the angle theta has a radial and a tangential part:

            |du|^2 = (r - r*)^2 + 2 r r* (1 - cos theta).

        The term exceeds its tangent by the second part times exactly ``k r*^(n-2)``, which is the
        *tangential* curvature. It adds the first part times the *radial* curvature, which is at
        least the least of ``k (n-1) r^(n-2)``. So the lesser of the two will do as b, with c = 0.

        A short move, of less than `_SHORT_MOVE` times r*, keeps the two directions apart. With
        ``z = du / u*`` and ``t = 2 Re z + |z|^2``, the term is ``a r*^n (1 + t)^(n/2)``. By
        Taylor's theorem in t, it exceeds its tangent by at least

            tangential |du|^2 + q r*^2 t^2,      q = the least of k (n-2) r*^2 r^(n-4) / 4.

        And t^2 is ``2 |z|^2 + 2 Re z^2`` to within ``(4 + |z|) |z|^3``. With |z| at its greatest,
        ``reach / r*``, that gives

            b = tangential + 2 q - |q| |z| (4 + |z|),      c = 2 q u* / conj(u*).
        """
        circuit = self.problem.circuit
        u = self.point.flow.voltage
        port = circuit.demand.port
        n = circuit.demand.exponent
        # From here on, arrays are slots by demand terms.
        k = self._load_factors
        r_star = abs(u)[:, port]
        # A power of r is monotone, so between r* and the range it is least at one of these.
        radii = (low[:, port], r_star, high[:, port])

        tangential = k * r_star ** (n - 2)
        radial = [k * (n - 1) * r ** (n - 2) for r in radii]
        b_of_any_move = np.minimum.reduce([tangential, *radial])

        q = np.minimum.reduce([k * (n - 2) / 4 * r_star**2 * r ** (n - 4) for r in radii])
        most_z = np.minimum(reach / abs(u), 1)[:, port]
        b_of_short_move = tangential + 2 * q - abs(q) * most_z * (4 + most_z)

        is_short = most_z < _SHORT_MOVE
        b = circuit.by_port(np.where(is_short, b_of_short_move, b_of_any_move))
        real_c = circuit.by_port(np.where(is_short, 2 * q, 0))
        return b, real_c * u / u.conj()
