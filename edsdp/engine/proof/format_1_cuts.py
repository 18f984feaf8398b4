"""The cuts on which stored certificates of format 1 rest. No solve uses them.

They have no linear part, and so read ``|e| <= kappa |du|`` in the symbols of `cuts`. That module
comes here for a feeder whose rules have `linearises_cuts` off.
"""

import numpy as np

from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point

_SHORTEST_SECANT = 1e-6
"""In per unit. Over less, a secant's slope is lost in rounding, and a tangent's takes its place."""


def lipschitz_of_whole_current(
    problem: Problem, point: Point, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """kappa for cuts with a = b = 0, where ``low <= |u| <= high``. All are slots by ports.

    Write r = |u|. A demand term ``s r^n`` draws the current ``conj(s) r^(n-2) u``. As u moves from
    u*, that current changes

    - round the circle, by at most ``|s| (r r*)^(n/2-1)`` for each unit of chord;
    - along the radius, by |s| times the slope of the secant of ``r^(n-1)``.

    Both are monotone in r, so the ends of the range decide. For constant power, which includes
    what the devices supply, both are ``|s| / (r r*)``.
    """
    circuit = problem.circuit
    port = circuit.demand.port
    n = circuit.demand.exponent
    magnitude = abs(point.flow.voltage)

    start = magnitude[:, port]
    slopes = []
    for end in (low[:, port], high[:, port]):
        is_apart = abs(end - start) > _SHORTEST_SECANT
        secant = (end ** (n - 1) - start ** (n - 1)) / np.where(is_apart, end - start, 1)
        tangent = abs(n - 1) * np.maximum(end ** (n - 2), start ** (n - 2))
        along_radius = np.where(is_apart, abs(secant), tangent)
        round_circle = (end * start) ** (n / 2 - 1)
        slopes += [along_radius, round_circle]
    varying_power = np.where(n != 0, abs(circuit.demand.power), 0)
    of_varying_power = circuit.by_port(varying_power * np.maximum.reduce(slopes))

    real, reactive = problem.constant_power_range()
    most_constant_power = np.hypot(abs(real).max(axis=0), abs(reactive).max(axis=0))
    return most_constant_power / (low * magnitude) + of_varying_power
