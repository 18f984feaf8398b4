"""How far a port's current can move with its voltage: the cuts that are tight at the reference point.

At a port with reference voltage u*, let e be the change of its current less ``conj(ds / u*)``, where ds is
the change of what its devices supply. Then ``|e| <= gain |du|`` whenever |u| lies in a known range.
"""

from __future__ import annotations

import numpy as np

from edsdp.problem.problem import Point, Problem

_LEAST_GAIN = 1e-9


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
