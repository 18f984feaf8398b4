"""Step 3: how far a port's current can move with its voltage.

At a port with the reference voltage u*, a change ds of what its devices supply *pushes* the current
``p = conj(ds / u*)``. Let e be the rest of the change of its current. Whenever u lies in a known
range, the port obeys the *cut*

    |e - a du - b conj(du)| <= kappa |du|,

which is tight at the reference point. kappa is a Lipschitz constant of what the linear part leaves.
The narrower the ranges, the smaller it is. So beside `cuts`, this module has two ways to narrow
them: `tightened` for the ranges of the voltages, and `within_short_circuit` for those of the
variables.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.format_1_cuts import lipschitz_of_whole_current

NEAR_REACH = 0.5
"""While a port's reach is below this share of its voltage, the better cut is the one about the
whole linearisation of its current, with the term in conj(du)."""
_LEAST_KAPPA = 1e-9
"""The multiplier tau of a cut is inversely proportional to kappa, so kappa must not be zero."""
_LEAST_KAPPA_SHARE = 1e-3
"""For the same reason, kappa is no less than this share of ``|a| + |b|``."""

_MOST_PORTS = 3000
"""The impedance matrix among the ports is dense. With more ports, the ranges are not tightened."""
_TIGHTENING_PASSES = 25
_CUSHION = 1e-4
"""Each reach is raised by this share of itself, for rounding in the impedance matrix. It is then
raised by this amount in per unit, which is far more than a power flow's mismatch moves it."""

_SHORT_CIRCUIT_SHARE = 0.5
"""The share of its bus's short-circuit power by which `within_short_circuit` lets a device move."""
_TINY = 1e-100
"""Stands in for a divisor of zero."""


@dataclass(frozen=True)
class VoltageRanges:
    """What is known of each port's voltage: ``low <= |u| <= high`` and ``|du| <= reach``.

    Each array is slots by ports.
    """

    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray | float = np.inf

    def within(self, point: Point, reach: np.ndarray) -> VoltageRanges:
        """These ranges, given also that each voltage is within `reach` of its value at the `point`.

        The point may lie outside the ranges. Both new ends are therefore clipped to the old range,
        which keeps them from crossing.
        """
        magnitude = abs(point.flow.voltage)
        low, high = np.clip([magnitude - reach, magnitude + reach], self.low, self.high)
        return VoltageRanges(low, high, np.minimum(self.reach, reach))


@dataclass(frozen=True)
class Cuts:
    """a, b and kappa in ``|e - a du - b conj(du)| <= kappa |du|``, each slots by ports."""

    direct: np.ndarray
    conjugate: np.ndarray
    lipschitz: np.ndarray


def cuts(problem: Problem, point: Point, ranges: VoltageRanges) -> Cuts:
    """The cuts that hold within `ranges`, for any variables within their bounds.

    The ranges' low ends must be positive. Results of format 1 rest on cruder cuts, with a = b = 0.
    """
    if problem.circuit.network.feeder.rules.linearises_cuts:
        return _linearised_cuts(problem, point, ranges)
    u = point.flow.voltage
    kappa = lipschitz_of_whole_current(problem, point, ranges.low, ranges.high)
    return Cuts(np.zeros_like(u), np.zeros_like(u), np.maximum(kappa, _LEAST_KAPPA))


def _linearised_cuts(problem: Problem, point: Point, ranges: VoltageRanges) -> Cuts:
    """Cuts about the part of each port's current that is known to be linear in its voltage.

    Write ``z = du / u*``, ``r = |1 + z|`` and ``w = conj(z / (1 + z))``. Take a load whose power
    is proportional to ``|u|^(2m + 2)``, and is S at the reference point. The current that it draws
    changes by ``conj(S / u*)`` times

        (1 + m) z  +  m w  +  (phi - m) (z + w),      phi = (r^2m - 1) / (1 - r^-2).

    Devices count as a load with m = -1, whose S is minus their *new* supply, anywhere in its range.
    Ports inject where loads draw, so a and b take the opposite sign. Summed over a port, the three
    terms give:

    1. The first is linear in du, and gives a.
    2. The second has the factor ``sum of m S``, which lies in a rectangle. Where |z| is known to
       be below `NEAR_REACH`, w is conj(z) to within ``|z|^2 / r``. The rectangle's centre then
       gives b, and the rest goes into kappa. Elsewhere b is 0, and all goes into kappa by
       ``|w| = |z| / r``.
    3. The third goes into kappa, by ``|z + w| <= |z| / r + |z|``.

    With ``second`` and ``third`` for the greatest factors that those leave on |w| and on |z + w|,

        kappa = (second + third) / (low |u*|) + third / |u*|^2.

    It is then raised to a small floor, since tau goes by its inverse.

    A tap port has the law ``i = rho u``, so ``e = rho du`` exactly, with the new value of rho.
    There the rectangle is the range of rho. Its centre is a and its half-width is kappa, and this
    cut holds at any voltage.
    """
    circuit = problem.circuit
    demand = circuit.demand
    u = point.flow.voltage
    magnitude = abs(u)
    # Slots by demand terms: S, and the most that |phi - m| can be.
    m = demand.exponent / 2 - 1
    drawn = demand.power * magnitude[:, demand.port] ** demand.exponent
    phi_deviation = _most_phi_deviation(m, demand.port, magnitude, ranges)

    first_factor = circuit.by_port(drawn * (1 + m))
    a = -first_factor.conj() / magnitude**2

    centre, half_diagonal = _power_rectangle(problem, drawn, m)
    most_z = np.minimum(ranges.reach / magnitude, 1)
    is_near = most_z < NEAR_REACH
    b = np.where(is_near, -(centre / u**2).conj(), 0)
    furthest_corner = abs(centre.real) + 1j * abs(centre.imag) + half_diagonal
    beyond_b = abs(half_diagonal) + abs(centre) * most_z
    second_factor = np.where(is_near, beyond_b, abs(furthest_corner))

    third_factor = circuit.by_port(abs(drawn) * phi_deviation)
    kappa = (second_factor + third_factor) / (ranges.low * magnitude) + third_factor / magnitude**2

    a = np.where(circuit.is_tap, centre, a)
    b = np.where(circuit.is_tap, 0, b)
    kappa = np.where(circuit.is_tap, abs(half_diagonal), kappa)
    least_kappa = _LEAST_KAPPA + _LEAST_KAPPA_SHARE * (abs(a) + abs(b))
    return Cuts(a, b, np.maximum(kappa, least_kappa))


def _most_phi_deviation(
    m: np.ndarray, port: np.ndarray, magnitude: np.ndarray, ranges: VoltageRanges
) -> np.ndarray:
    """Slots by demand terms: the most that ``|phi - m|`` can be within the `ranges`.

    The symbols are those of `_linearised_cuts`. Each demand term has an `m` and a `port`, and
    `magnitude` is |u*|. phi is monotone in r and equals m at r = 1, so the worst r is at one end.
    """

    def deviation_at(end: np.ndarray) -> np.ndarray:
        """``|phi - m|`` where |u| is at this end of its range."""
        log_r_squared = 2 * np.log(end / magnitude)[:, port]
        numerator = np.expm1(m * log_r_squared)
        denominator = -np.expm1(-log_r_squared)
        phi = np.full(log_r_squared.shape, m)  # the limit at r = 1, where the quotient is 0 / 0
        np.divide(numerator, denominator, out=phi, where=log_r_squared != 0)
        return abs(phi - m)

    return np.maximum(deviation_at(ranges.low), deviation_at(ranges.high))


def _power_rectangle(
    problem: Problem, drawn: np.ndarray, m: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The rectangle in the complex plane that holds each port's ``sum of m S``.

    It is a rectangle because devices have ranges of P and of Q. `drawn` is S, slots by demand
    terms. Returns the centre, and the step from there to the upper right corner, slots by ports.
    """
    real, reactive = problem.constant_power_range()  # these hold every term with m = -1
    other_terms = problem.circuit.by_port(np.where(m != -1, drawn * m, 0))
    centre = real.mean(axis=0) + 1j * reactive.mean(axis=0) + other_terms
    diagonal = real[1] - real[0] + 1j * (reactive[1] - reactive[0])
    return centre, diagonal / 2


def tightened(problem: Problem, point: Point, ranges: VoltageRanges) -> VoltageRanges:
    """Narrower ranges for every AC solution within the given ones and the variables' bounds.

    With the ports' impedance matrix Z, and a cut that has b = 0,

        |du| <= |Z| (|e| + |p|)      and      |e| <= (|a| + kappa) |du|.

    So a reach that is known gives another: ``|Z| ((|a| + kappa) reach + |p|)``. The first is
    ``high + |u*|``, or the given one if that is less. Each of a fixed number of passes keeps the
    lesser of the old reach and the new. So it shrinks only where this map contracts, and with it
    the range of |u| and the next pass's kappa.

    The ranges stay as they are if there are very many ports, if Z does not exist, or if the loop
    gain among the tap ports reaches 1. Under format 1 only the range of |u| is returned.
    """
    circuit = problem.circuit
    if not 0 < circuit.port_count <= _MOST_PORTS:
        return ranges
    try:
        impedances = _impedance_magnitudes(circuit)
    except RuntimeError:  # Y is singular: only loads tie some node to ground
        return ranges

    taps = np.flatnonzero(circuit.is_tap)
    most_pushed = _most_pushed_current(problem, point)
    reach = np.minimum(ranges.high + abs(point.flow.voltage), ranges.reach)
    for _ in range(_TIGHTENING_PASSES):
        cut = cuts(problem, point, replace(ranges, reach=np.inf))  # an unlimited reach makes b 0
        slopes = abs(cut.direct) + cut.lipschitz
        # The most that |e| + |p| can be. At the tap ports, |e| is added below.
        currents = np.where(circuit.is_tap, 0, slopes * reach) + most_pushed
        for slots, impedance in impedances:
            if len(taps):
                at_taps = np.ix_(slots, taps)
                tap_reach = _reach_of_taps(impedance, taps, slopes[at_taps], currents[slots])
                if tap_reach is None:
                    return ranges
                currents[at_taps] += slopes[at_taps] * tap_reach
            reach[slots] = np.fmin(reach[slots], _cushioned(currents[slots] @ impedance.T))
        ranges = ranges.within(point, reach)

    if circuit.network.feeder.rules.linearises_cuts:
        return ranges
    return replace(ranges, reach=np.inf)


def _impedance_magnitudes(circuit: Circuit) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each group of slots that have the same controls, with its |Z|, ports by ports."""
    ports = np.arange(circuit.port_count)
    groups = [np.array(slots) for slots in circuit.network.slots_by_controls().values()]
    return [(slots, circuit.impedance_magnitudes(slots[0], ports)) for slots in groups]


def _most_pushed_current(problem: Problem, point: Point) -> np.ndarray:
    """Slots by ports: the most that ``|p| = |ds / u*|`` can be, within the variables' bounds."""
    at_point = point.flow.supplied - problem.circuit.demand_of(exponent=0)
    real, reactive = problem.constant_power_range()
    real_change = abs(real - at_point.real).max(axis=0)
    reactive_change = abs(reactive - at_point.imag).max(axis=0)
    return np.hypot(real_change, reactive_change) * abs(point.flow.per_supply)


def _reach_of_taps(
    impedance: np.ndarray, taps: np.ndarray, slopes: np.ndarray, currents: np.ndarray
) -> np.ndarray | None:
    """Slots by tap ports: the most that |du| can be there. None if the loop gain reaches 1.

    No limit confines a tap port, so its first reach means nothing. Instead, its reach solves

        reach = loop @ reach + |Z|[taps] @ currents,      loop = |Z|[taps, taps] diag(slopes).

    `impedance` is |Z|. `slopes` is ``|a| + kappa``, slots by tap ports. `currents` is slots by all
    ports, and holds ``|e| + |p|`` but for the |e| of the tap ports.
    """
    loop = impedance[np.ix_(taps, taps)] * slopes[:, None] * (1 + _CUSHION)
    loop_gain = abs(np.linalg.eigvals(loop)).max()
    if loop_gain > 1 - _CUSHION:
        return None
    from_other_currents = _cushioned(currents @ impedance[taps].T)
    return np.linalg.solve(np.eye(len(taps)) - loop, from_other_currents[..., None])[..., 0]


def _cushioned(reach: np.ndarray) -> np.ndarray:
    """A computed reach, raised to allow for rounding and for the power flow's mismatch."""
    return reach * (1 + _CUSHION) + _CUSHION


def within_short_circuit(problem: Problem, variables: np.ndarray) -> Problem:
    """The problem with its variables' bounds drawn in to half the short-circuit power of their bus.

    Beyond that power, the AC equations may have solutions with normal voltage magnitudes and huge
    currents. No feeder can hold those, and no cut rules them out. The power is counted from idle
    or from `variables`, whichever leaves more. If no bound moves, the result is `problem` itself.
    """
    circuit = problem.circuit
    ports = problem.device_ports[~circuit.is_tap[problem.device_ports]]
    try:
        impedance = circuit.impedance_magnitudes(0, ports) / circuit.nominal_voltage[ports] ** 2
    except (RuntimeError, ValueError):  # Y is singular, or there is no device
        return problem

    # The short-circuit power is taken as the least for any pattern of currents on the bus's phases.
    buses = np.array([circuit.network.nodes[k][0] for k in circuit.ends[ports].min(axis=1)])
    on_same_bus = buses == buses[:, None]
    inverse_power = (impedance * on_same_bus).sum(axis=1)
    by_port = np.bincount(ports, inverse_power, circuit.port_count)
    by_slot_and_port = np.tile(by_port, circuit.slot_count)
    # The share of its bus's short-circuit power that a unit of each variable is.
    share = (abs(problem.supply[:, :-1]) * by_slot_and_port[:, None]).max(axis=0).toarray()
    most_move = _SHORT_CIRCUIT_SHARE / share.clip(min=_TINY)

    idle = np.zeros_like(variables)
    origins = np.clip([idle, variables], problem.low, problem.high)
    lower_origin, upper_origin = np.sort(origins, axis=0)
    ends = [lower_origin - most_move, upper_origin + most_move]
    low, high = np.clip(ends, problem.low, problem.high)
    if (low == problem.low).all() and (high == problem.high).all():
        return problem
    return replace(problem, low=low, high=high)
