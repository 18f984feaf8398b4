"""How far a port's current can move with its voltage: the cuts that are tight at the reference point.

At a port with reference voltage u*, let e be the change of its current less ``conj(ds / u*)``, where ds is
the change of what its devices supply. Then ``|e - a du - b conj(du)| <= gain |du|`` whenever u lies in a
known range. The narrower that range, the smaller the gain.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from edsdp.problem.problem import Point, Problem

_LEAST_GAIN, _LEAST_SHARE = 1e-9, 1e-3
"""The gain is no less than the first, nor than this share of a and b. A cut's weight goes by its inverse."""
NEAR = 0.5
"""The reach, over the voltage, within which a cut about the whole linearisation is the better one."""
_MOST_PORTS = 3000
_PASSES = 25
_CUSHION = 1e-4
"""Covers rounding in Z, and the reference point's own mismatch."""


@dataclass(frozen=True)
class Ranges:
    """What is known of each port's voltage, slots by ports: ``low <= |u| <= high`` and ``|du| <= reach``."""

    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray | float = np.inf

    def within(self, point: Point, reach: np.ndarray) -> Ranges:
        """Given a new `reach`. The point may lie outside the limits, and a range must not turn inside out."""
        here = abs(point.flow.voltage)
        low, high = np.clip([here - reach, here + reach], self.low, self.high)
        return Ranges(low, high, np.minimum(self.reach, reach))


@dataclass(frozen=True)
class Cuts:
    """``|e - direct du - conjugate conj(du)| <= gain |du|``, slots by ports."""

    direct: np.ndarray
    conjugate: np.ndarray
    gain: np.ndarray


def cuts(problem: Problem, point: Point, ranges: Ranges) -> Cuts:
    """The cuts that hold within `ranges`, for any variables within their bounds.

    Write z = du / u*, r = |1 + z| and w = conj(z / (1 + z)). A load that draws S at the reference, and goes
    by ``|u|^(2m + 2)``, changes its current by ``conj(S / u*)`` times

        (1 + m) z + m w + (phi - m) (z + w),     phi = (r^2m - 1) / (1 - r^-2).

    phi is monotone in r and equals m at 1, so the ends of the range bound the last term. What devices supply
    counts as a load with m = -1. Where |z| is known to be small, w is conj(z) to within ``|z|^2 / r``.
    Elsewhere only ``|w| = |z| / r`` is used.

    At a tap port ``e = d du`` exactly, so the cut is about the middle of the range of d, at any voltage.
    """
    circuit, u = problem.circuit, point.flow.voltage
    if circuit.network.feeder.format == 1:
        return Cuts(0 * u, 0 * u, _format_1_gains(problem, point, ranges))
    here, port, m = abs(u), circuit.demand.port, circuit.demand.exponent / 2 - 1
    drawn = circuit.demand.power * here[:, port] ** circuit.demand.exponent
    logs = (2 * np.log(end / here)[:, port] for end in (ranges.low, ranges.high))
    phis = (np.divide(np.expm1(m * x), -np.expm1(-x), out=m + 0 * x, where=x != 0) for x in logs)
    varying = circuit.by_port(abs(drawn) * np.maximum(*(abs(phi - m) for phi in phis)))

    p, q = problem.constant_power_range()
    middle = p.mean(axis=0) + 1j * q.mean(axis=0) + circuit.by_port(drawn * m * (m != -1))
    corner = (p[1] - p[0] + 1j * (q[1] - q[0])) / 2
    shift = np.minimum(ranges.reach / here, 1)
    is_near = shift < NEAR
    on_w = np.where(
        is_near, abs(corner) + abs(middle) * shift, abs(abs(middle.real) + 1j * abs(middle.imag) + corner)
    )
    direct = -circuit.by_port(drawn * (1 + m)).conj() / here**2
    conjugate = -(is_near * middle / u**2).conj()
    gain = (on_w + varying) / (ranges.low * here) + varying / here**2
    is_tap = circuit.is_tap
    direct, conjugate, gain = (
        np.where(is_tap, middle, direct),
        conjugate * ~is_tap,
        np.where(is_tap, abs(corner), gain),
    )
    least = _LEAST_GAIN + _LEAST_SHARE * (abs(direct) + abs(conjugate))
    return Cuts(direct, conjugate, np.maximum(gain, least))


def _format_1_gains(problem: Problem, point: Point, ranges: Ranges) -> np.ndarray:
    """The gains of cuts about e = 0, on which the certificates of format 1 rest.

    A term ``s r^n`` draws the current ``conj(s) r^(n-2) u``. From u*, that moves by at most
    ``|s| (r r*)^(n/2-1)`` for each unit of chord round the circle, and by |s| times the secant of
    ``r^(n-1)`` along the radius. Both are monotone in r, so the ends of the range decide.
    """
    circuit, here = problem.circuit, abs(point.flow.voltage)
    port, n = circuit.demand.port, circuit.demand.exponent
    start, slopes = here[:, port], []
    for end in (ranges.low[:, port], ranges.high[:, port]):
        apart = abs(end - start) > 1e-6
        secant = (end ** (n - 1) - start ** (n - 1)) / np.where(apart, end - start, 1)
        tangent = abs(n - 1) * np.maximum(end ** (n - 2), start ** (n - 2))
        slopes += [np.where(apart, abs(secant), tangent), (end * start) ** (n / 2 - 1)]
    varying = circuit.by_port(abs(circuit.demand.power) * (n != 0) * np.maximum.reduce(slopes))
    constant = np.hypot(*(abs(ends).max(axis=0) for ends in problem.constant_power_range()))
    return np.maximum(constant / (ranges.low * here) + varying, _LEAST_GAIN)


def tightened(problem: Problem, point: Point, ranges: Ranges) -> Ranges:
    """Narrower ranges that hold for every AC solution within the given ones.

    With the ports' impedance matrix Z, ``|du| <= |Z| (|e| + |ds| / |u*|)``, and the cuts bound |e| by |du|.
    Each pass through this inequality shrinks the reach of u, and with it the range and the gain. Z is dense,
    so a feeder with very many ports keeps its ranges.
    """
    circuit, here = problem.circuit, abs(point.flow.voltage)
    if not 0 < circuit.port_count <= _MOST_PORTS:
        return ranges
    controls = circuit.network.controls
    try:
        states = [np.flatnonzero([other is state for other in controls]) for state in dict.fromkeys(controls)]
        impedances = [(slots, circuit.impedance(slots[0], np.arange(circuit.port_count))) for slots in states]
    except RuntimeError:  # some node is held by loads alone
        return ranges

    now = point.flow.supplied - circuit.demand_of(0)
    p, q = problem.constant_power_range()
    pushed = np.hypot(abs(p - now.real).max(axis=0), abs(q - now.imag).max(axis=0)) * abs(
        point.flow.per_supply
    )
    reach, taps = np.minimum(ranges.high + here, ranges.reach), np.flatnonzero(circuit.is_tap)
    for _ in range(_PASSES):
        cut = cuts(problem, point, replace(ranges, reach=np.inf))
        slopes = abs(cut.direct) + cut.gain
        currents = slopes * reach * ~circuit.is_tap + pushed
        for slots, z in impedances:
            if len(taps):  # No limit confines a tap port, so its reach solves the inequality itself.
                loop = z[np.ix_(taps, taps)] * slopes[np.ix_(slots, taps)][:, None] * (1 + _CUSHION)
                if abs(np.linalg.eigvals(loop)).max() > 1 - _CUSHION:
                    return ranges
                fed = currents[slots] @ z[taps].T * (1 + _CUSHION) + _CUSHION
                own = np.linalg.solve(np.eye(len(taps)) - loop, fed[..., None])[..., 0]
                currents[np.ix_(slots, taps)] += slopes[np.ix_(slots, taps)] * own
            reach[slots] = np.fmin(reach[slots], currents[slots] @ z.T * (1 + _CUSHION) + _CUSHION)
        ranges = ranges.within(point, reach)
    return replace(ranges, reach=np.inf) if circuit.network.feeder.format == 1 else ranges


def near(problem: Problem, variables: np.ndarray) -> Problem:
    """The problem with each bound drawn in that lies beyond half the short-circuit power of its bus.

    That power is the least for any pattern of currents on the phases. Beyond it the AC equations may have
    solutions with normal magnitudes and huge currents, which no feeder can hold and no cut rules out.
    It is counted from idle or from `variables`, whichever leaves more.
    """
    circuit, ports = problem.circuit, problem.device_ports[~problem.circuit.is_tap[problem.device_ports]]
    try:
        impedance = circuit.impedance(0, ports) / circuit.nominal_voltage[ports] ** 2
    except (RuntimeError, ValueError):  # some node is held by loads alone, or there is no device
        return problem
    buses = np.array([circuit.network.nodes[k][0] for k in circuit.ends[ports].min(axis=1)])
    own = (impedance * (buses == buses[:, None])).sum(axis=1)
    by_port = np.tile(np.bincount(ports, own, circuit.port_count), circuit.slot_count)
    share = (abs(problem.supply[:, :-1]) * by_port[:, None]).max(axis=0).toarray()
    reach = 1 / 2 / share.clip(min=1e-100)
    start = np.sort(np.clip([0 * variables, variables], problem.low, problem.high), axis=0)
    low, high = np.clip([start[0] - reach, start[1] + reach], problem.low, problem.high)
    is_same = (low == problem.low).all() and (high == problem.high).all()
    return problem if is_same else replace(problem, low=low, high=high)
