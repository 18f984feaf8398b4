"""The AC power flow of all slots, by Newton's method, and its derivatives.

In the symbols of `Circuit`, it solves ``Y x = B' i`` for the state x, where ``u = U x`` and

    i = g conj(supplied - drawn(|u|))

At an ordinary port g is ``1 / conj(u)``. At a tap port g is u itself, and no load draws.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.jacobian import Jacobian, SharedJacobian
from edsdp.errors import PowerFlowError

# Newton's method.
MISMATCH = 1e-8
"""The largest error in Kirchhoff's current law, in per unit, of an accepted power flow."""
_SETTLED_STEP = 1e-12
"""The step of a port voltage, in per unit, that is lost in rounding."""
_LONGEST_STEP = 0.3
"""In per unit. A longer step can land on the lower branch of the nose curve."""
_CONTRACTION = 0.25
"""A Jacobian is kept for as long as each step is shorter than this share of the last."""
_MOST_NEWTON_STEPS = 60
_MOST_SLOTS_NAMED = 12
"""In the message about a power flow that does not converge."""

# Voltage collapse.
_HEAVY_SUPPLY = 2
"""Collapse is looked for only if devices supply over so many times the load, or a voltage sags."""
_SAGGING_VOLTAGE = 0.7
"""A voltage sags if it is below this share of its nominal value."""
_COLLAPSE_GAIN = 0.95
"""The loop gain that counts as collapse. On one line, that is within 0.1% of the most power."""
_POWER_ITERATIONS = 20
_LEAST_NORM = 1e-300
"""Keeps power iteration from dividing by zero in a slot with no load."""
_SAME_VOLTAGE = 1e-6
"""In per unit: far above the power flow's rounding, and far below the distance of two solutions."""


@dataclass(frozen=True, eq=False)
class Flow:
    """The circuit at one state, which need not solve the power flow. Arrays have a row a slot."""

    circuit: Circuit
    supplied: np.ndarray
    """The complex power that devices inject at each port."""
    state: np.ndarray
    earlier: Jacobian | None = None
    """A Jacobian whose factors this flow's own may use again."""

    @cached_property
    def sensed(self) -> np.ndarray:
        """u: the voltage that each port's current depends on."""
        return self.circuit.port_voltage(self.state, self.circuit.network.level)

    @cached_property
    def voltage(self) -> np.ndarray:
        """The voltage of each port. A tap port has no power to divide by it, and counts as at 1."""
        return np.where(self.circuit.is_tap, 1, self.sensed)

    @cached_property
    def per_supply(self) -> np.ndarray:
        """g in ``i = g conj(s)``: the current that each port injects for a unit of supply."""
        return np.where(self.circuit.is_tap, self.sensed, 1 / self.voltage.conj())

    @cached_property
    def demand(self) -> tuple[np.ndarray, np.ndarray]:
        """The power s that the loads draw at each port, and ``r ds/dr`` with r = |u|."""
        return self.circuit.drawn(abs(self.voltage))

    @cached_property
    def current(self) -> np.ndarray:
        """i: the current that each port injects."""
        drawn, _ = self.demand
        return (self.supplied - drawn).conj() * self.per_supply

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
        """a and b in ``di = a du + b conj(du)``.

        With ``h = conj(r ds/dr) / 2`` for the loads' power s, an ordinary port has

            a = -h / |u|^2
            b = -h / conj(u)^2 - i / conj(u)

        A tap port has ``i = rho u``, so a is rho and b is 0.
        """
        u = self.voltage
        _, load_slope = self.demand
        h = load_slope.conj() / 2
        direct = -h / abs(u) ** 2
        conjugate = -h / u.conj() ** 2 - self.current / u.conj()
        is_tap = self.circuit.is_tap
        return np.where(is_tap, self.supplied, direct), np.where(is_tap, 0, conjugate)

    @cached_property
    def jacobian(self) -> Jacobian:
        """J: the derivative of the mismatch by the state."""
        direct, conjugate = self._slopes
        return Jacobian(self.circuit, direct, conjugate, self.earlier)

    def shared_jacobian(self, count: int) -> SharedJacobian:
        """J of only `count` slots, of which every slot takes the one nearest in its voltages.

        The first is slot 0, and each further one is as far as can be from those before it.
        """
        slot_count = len(self.state)
        representative = np.zeros(slot_count, dtype=int)
        least_distance = np.full(slot_count, np.inf)
        slot = 0
        for _ in range(count):
            distance = abs(self.voltage - self.voltage[slot]).sum(axis=1)
            representative[distance < least_distance] = slot
            least_distance = np.minimum(distance, least_distance)
            slot = int(least_distance.argmax())
        direct, conjugate = self._slopes
        return SharedJacobian(self.circuit, direct, conjugate, representative)

    def response(self, supplied: np.ndarray, shared: SharedJacobian | None = None) -> np.ndarray:
        """The change (dx, di) of the unknowns, to first order, for a change ds of the supply.

        `supplied` is ds, slots by ports. At fixed voltages it would change the currents by
        ``f = g conj(ds)``. So

            J dx = B' f
            di = a du + b conj(du) + f,   du = U dx
        """
        direct, conjugate = self._slopes
        jacobian = shared or self.jacobian
        forced = supplied.conj() * self.per_supply
        dx = jacobian.solve(self.circuit.injected(forced))
        du = self.circuit.at_ports(dx)
        di = direct * du + conjugate * du.conj() + forced
        return np.hstack([dx, di])

    def adjoint(
        self, gradient: np.ndarray, shared: SharedJacobian | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The multipliers that make a function of the unknowns stationary.

        Its `gradient` is slots by unknowns, with the blocks ``[c_x, c_i]`` on the state and on the
        port currents: the function changes by ``Re(conj(c_x) dx + conj(c_i) di)``. Then

            J' m = c_x + U' (conj(a) c_i + b conj(c_i))
            price = -conj(c_i + B m) g

        Returns the price of each port, such that drawing ds more there adds ``Re(conj(price) ds)``
        to the function, and the multiplier m of Kirchhoff's current law.
        """
        circuit = self.circuit
        direct, conjugate = self._slopes
        jacobian = shared or self.jacobian
        by_state = gradient[:, : circuit.size]
        by_current = gradient[:, circuit.size :]

        by_voltage = direct.conj() * by_current + conjugate * by_current.conj()
        multiplier = jacobian.solve(by_state + circuit.from_ports(by_voltage), transposed=True)
        by_forced_current = by_current + circuit.swapped(circuit.at_ports(multiplier))
        price = -by_forced_current.conj() * self.per_supply
        return price, multiplier

    def is_beyond_collapse(self) -> bool:
        """Whether this solution is on a lower branch of the nose curve, which no feeder can hold.

        A change du of the voltages changes the currents by ``b conj(du)``, and those change the
        voltages again. That loop has a gain of 0 with no load, and of 1 at the nose. A solution
        that a cold start does not find again is too close to the nose to tell, and counts as
        beyond it.
        """
        if self._is_lightly_loaded():
            return False
        direct, conjugate = self._slopes
        try:
            open_loop = Jacobian(self.circuit, direct, np.zeros_like(conjugate))
            from_cold_start = solve_flow(self.circuit, self.supplied)
        except PowerFlowError:
            return True
        if not np.allclose(from_cold_start.voltage, self.voltage, rtol=0, atol=_SAME_VOLTAGE):
            return True
        return bool((self._squared_loop_gain(open_loop) > _COLLAPSE_GAIN**2).any())

    def _is_lightly_loaded(self) -> bool:
        """Whether the supply is moderate and no voltage sags, so that collapse is not in sight."""
        drawn, _ = self.demand
        peak_supply = abs(self.supplied).sum(axis=1).max()
        peak_load = abs(drawn).sum(axis=1).max()
        holds_up = abs(self.voltage) > _SAGGING_VOLTAGE * self.circuit.nominal_voltage
        return bool(peak_supply <= _HEAVY_SUPPLY * peak_load and holds_up.all())

    def _squared_loop_gain(self, open_loop: Jacobian) -> np.ndarray:
        """In each slot, the gain of two turns of ``du -> U J0^-1 B' b conj(du)``.

        J0 is the `open_loop` Jacobian, which has b = 0. Power iteration finds the gain. It takes
        two turns, because each one conjugates du.
        """
        circuit = self.circuit
        direct, conjugate = self._slopes
        du = np.exp(1j * np.arange(circuit.port_count)) * np.ones_like(direct)
        gains = []
        for _ in range(_POWER_ITERATIONS):
            di = conjugate * du.conj()
            du = circuit.at_ports(open_loop.solve(circuit.injected(di)))
            gain = np.linalg.norm(du, axis=1)
            du /= gain[:, None].clip(min=_LEAST_NORM)
            gains.append(gain)
        return gains[-1] * gains[-2]


def solve_flow(circuit: Circuit, supplied: np.ndarray, near: Flow | None = None) -> Flow:
    """Solve the power flow, starting from the solution `near` it if one is given.

    This is Newton's method, with a Jacobian that is renewed only when the steps stop shrinking
    fast. Slots that are solved stay put. PowerFlowError says that some slot did not converge.
    """
    if near:
        flow = Flow(circuit, supplied, near.state)
        is_moving = (supplied != near.supplied).any(axis=1)
    else:
        flow = Flow(circuit, supplied, rough_state(circuit))
        is_moving = np.ones(circuit.slot_count, dtype=bool)

    with np.errstate(all="ignore"):
        jacobian = (near or flow).jacobian
        last_length = np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            step = jacobian.solve(np.where(is_moving[:, None], flow.mismatch, 0))
            slot_lengths = abs(circuit.at_ports(step)).max(axis=1, initial=0)
            length = slot_lengths.max()
            if not np.isfinite(length):
                break
            damping = min(1, _LONGEST_STEP / max(length, _SETTLED_STEP))
            flow = Flow(circuit, supplied, flow.state - step * damping, earlier=jacobian)

            is_slow = length > _CONTRACTION * last_length
            # A step that is tiny, and yet no longer shrinks, is all rounding.
            is_rounding = is_slow and length < MISMATCH
            is_settled = (slot_lengths < _SETTLED_STEP) | is_rounding
            is_moving = ~(is_settled & _is_balanced(flow))
            if not is_moving.any():
                return flow

            if is_slow:
                jacobian = flow.jacobian
                last_length = np.inf
            else:
                last_length = length
        failed = np.flatnonzero(~_is_balanced(flow)) + 1

    slots = ", ".join(map(str, failed[:_MOST_SLOTS_NAMED])) or "any"
    raise PowerFlowError(
        f"The power flow did not converge in slot {slots}: "
        "the load may be more than the feeder can carry."
    )


def _is_balanced(flow: Flow) -> np.ndarray:
    """For each slot, whether Kirchhoff's current law holds to within `MISMATCH`."""
    return abs(flow.mismatch).max(axis=1) < MISMATCH


def rough_state(circuit: Circuit) -> np.ndarray:
    """The state with each load replaced by an admittance that draws about the same power.

    Those equations are linear, so one step of Newton's method from zero solves them.
    """
    nominal = np.tile(circuit.nominal_voltage, (circuit.slot_count, 1))
    drawn, _ = circuit.drawn(nominal)
    admittance = drawn.conj() / nominal**2
    zero_state = np.zeros((circuit.slot_count, circuit.size), dtype=complex)
    current = -admittance * circuit.port_voltage(zero_state, circuit.network.level)
    jacobian = Jacobian(circuit, direct=-admittance, conjugate=np.zeros_like(admittance))
    return -jacobian.solve(circuit.mismatch(zero_state, current))
