"""How far a port's current can move with its voltage: the cuts that are tight at the reference point.

At a port with reference voltage u*, let e be the change of its current less ``conj(ds / u*)``, where ds is
the change of what its devices supply. Then ``|e| <= gain |du|`` whenever |u| lies in a known range.
"""

from __future__ import annotations

import numpy as np

from edsdp.network.sparse import factorise
from edsdp.problem.problem import Point, Problem

_LEAST_GAIN = 1e-9
_MOST_PORTS = 3000
_PASSES = 25
_CUSHION = 1e-4
"""Covers rounding in Z, and the reference point's own mismatch."""


def gains(problem: Problem, point: Point, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The gain of each port in each slot, for voltage magnitudes r between `low` and `high`.

    A term ``s r^n`` draws the current ``conj(s) r^(n-2) u``. From u*, that moves by at most
    ``|s| (r r*)^(n/2-1)`` for each unit of chord round the circle, and by |s| times the secant of
    ``r^(n-1)`` along the radius. Both are monotone in r, so the ends of the range decide.
    """
    circuit, here = problem.circuit, abs(point.flow.voltage)
    port, n = circuit.demand.port, circuit.demand.exponent
    start, slopes = here[:, port], []
    for end in (low[:, port], high[:, port]):
        apart = abs(end - start) > 1e-6
        secant = (end ** (n - 1) - start ** (n - 1)) / np.where(apart, end - start, 1)
        tangent = abs(n - 1) * np.maximum(end ** (n - 2), start ** (n - 2))
        slopes += [np.where(apart, abs(secant), tangent), (end * start) ** (n / 2 - 1)]
    varying = circuit.by_port(abs(circuit.demand.power) * (n != 0) * np.maximum.reduce(slopes))
    constant = np.hypot(*(abs(ends).max(axis=0) for ends in problem.constant_power_range()))
    return np.maximum(constant / (low * here) + varying, _LEAST_GAIN)


def tightened(
    problem: Problem, point: Point, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Narrower ranges that hold for every AC solution within the given ones.

    With the ports' impedance matrix Z, ``|du| <= |Z| (gain |du| + |ds| / |u*|)``. Each pass through this
    inequality shrinks the reach of u, and with it the range and the gain. Z is dense, so a feeder with
    very many ports keeps its ranges.
    """
    circuit, here = problem.circuit, abs(point.flow.voltage)
    if not 0 < circuit.port_count <= _MOST_PORTS:
        return low, high
    to_ports, impedances = circuit.port_voltage.matrix, {}
    controls = circuit.network.controls
    for state in dict.fromkeys(controls):
        slots = np.flatnonzero([other is state for other in controls])
        try:
            factors = factorise(circuit.equations.admittance(slots[:1]))
        except RuntimeError:  # some node is held by loads alone
            return low, high
        columns = (
            to_ports[k : k + 100].T.toarray().astype(complex) for k in range(0, circuit.port_count, 100)
        )
        impedances[state] = slots, np.hstack([abs(to_ports @ factors.solve(part)) for part in columns])

    now = point.flow.supplied - circuit.demand_of(0)
    p, q = problem.constant_power_range()
    pushed = np.hypot(abs(p - now.real).max(axis=0), abs(q - now.imag).max(axis=0)) / here
    reach = high + here
    for _ in range(_PASSES):
        currents = gains(problem, point, low, high) * reach + pushed
        for slots, impedance in impedances.values():
            reach[slots] = np.fmin(reach[slots], currents[slots] @ impedance.T * (1 + _CUSHION) + _CUSHION)
        # The point itself may lie outside the limits, and a range must not turn inside out.
        low, high = np.clip(here - reach, low, high), np.clip(here + reach, low, high)
    return low, high
