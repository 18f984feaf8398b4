"""Step 3: how far a port's current can move with its voltage, as cuts that are tight at the reference point.

At a port with reference voltage u*, a change ds of what its devices supply pushes the current
``p = conj(ds / u*)``. Let e be the rest of the change of its current. Whenever u lies in a known range,

    |e - a du - b conj(du)| <= kappa |du|.

kappa is a Lipschitz constant of what the linear part leaves. The narrower the range, the smaller it is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Problem

_LEAST_KAPPA, _LEAST_SHARE = 1e-9, 1e-3
"""kappa is no less than the first, nor than this share of a and b, since tau goes by its inverse."""
NEAR = 0.5
"""The reach, over the voltage, within which a cut about the whole linearisation is the better one."""
_MOST_PORTS = 3000
"""The impedance matrix among the ports is dense, so beyond so many the ranges are not tightened."""
_PASSES = 25
_CUSHION = 1e-4
"""A share of each reach, for rounding in Z, and an amount, far above what a power flow's mismatch moves."""


@dataclass(frozen=True)
class VoltageRanges:
    """What is known of each port's voltage, slots by ports: ``low <= |u| <= high`` and ``|du| <= reach``."""

    low: np.ndarray
    high: np.ndarray
    reach: np.ndarray | float = np.inf

    def within(self, point: Point, reach: np.ndarray) -> VoltageRanges:
        """Given a new `reach`. The point may lie outside the limits, and a range must not turn inside out."""
        here = abs(point.flow.voltage)
        low, high = np.clip([here - reach, here + reach], self.low, self.high)
        return VoltageRanges(low, high, np.minimum(self.reach, reach))


@dataclass(frozen=True)
class Cuts:
    """a, b and kappa in ``|e - a du - b conj(du)| <= kappa |du|``, each slots by ports."""

    direct: np.ndarray
    conjugate: np.ndarray
    lipschitz: np.ndarray


def cuts(problem: Problem, point: Point, ranges: VoltageRanges) -> Cuts:
    """The cuts that hold within `ranges`, for any variables within their bounds.

    Write z = du / u*, r = |1 + z| and w = conj(z / (1 + z)). A load that draws S at the reference, and goes
    by ``|u|^(2m + 2)``, changes its current by ``conj(S / u*)`` times

        (1 + m) z + m w + (phi - m) (z + w),     phi = (r^2m - 1) / (1 - r^-2).

    phi is monotone in r and equals m at 1, so the ends of the range bound the last term. What devices supply
    counts as a load with m = -1. Where |z| is known to be small, w is conj(z) to within ``|z|^2 / r``.
    Elsewhere only ``|w| = |z| / r`` is used.

    A tap port has the law ``i = rho u``, so ``e = rho du`` exactly, with the new value of rho. Its cut is
    about the middle of the range of rho, which stands in `constant_power_range`, and holds at any voltage.
    """
    circuit, u = problem.circuit, point.flow.voltage
    if not circuit.network.feeder.rules.linearises_cuts:
        return Cuts(0 * u, 0 * u, _format_1_lipschitz(problem, point, ranges))
    here, port, m = abs(u), circuit.demand.port, circuit.demand.exponent / 2 - 1
    drawn = circuit.demand.power * here[:, port] ** circuit.demand.exponent
    logs = (2 * np.log(end / here)[:, port] for end in (ranges.low, ranges.high))
    phis = (np.divide(np.expm1(m * x), -np.expm1(-x), out=m + 0 * x, where=x != 0) for x in logs)
    on_last = circuit.by_port(abs(drawn) * np.maximum(*(abs(phi - m) for phi in phis)))

    # The sum of m S over a port lies in a rectangle, since devices have ranges of P and of Q.
    real, reactive = problem.constant_power_range()  # these hold all terms with m = -1
    middle = real.mean(axis=0) + 1j * reactive.mean(axis=0) + circuit.by_port(drawn * m * (m != -1))
    corner = (real[1] - real[0] + 1j * (reactive[1] - reactive[0])) / 2
    furthest = abs(abs(middle.real) + 1j * abs(middle.imag) + corner)
    most_z = np.minimum(ranges.reach / here, 1)
    on_w = np.where(most_z < NEAR, abs(corner) + abs(middle) * most_z, furthest)

    a = np.where(circuit.is_tap, middle, -circuit.by_port(drawn * (1 + m)).conj() / here**2)
    b = -((most_z < NEAR) * middle / u**2).conj() * ~circuit.is_tap
    kappa = np.where(
        circuit.is_tap, abs(corner), (on_w + on_last) / (ranges.low * here) + on_last / here**2
    )
    return Cuts(a, b, np.maximum(kappa, _LEAST_KAPPA + _LEAST_SHARE * (abs(a) + abs(b))))


def _format_1_lipschitz(problem: Problem, point: Point, ranges: VoltageRanges) -> np.ndarray:
    """kappa for cuts with a = b = 0, on which the certificates of format 1 rest.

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
    return np.maximum(constant / (ranges.low * here) + varying, _LEAST_KAPPA)


def tightened(problem: Problem, point: Point, ranges: VoltageRanges) -> VoltageRanges:
    """Narrower ranges that hold for every AC solution within the given ones.

    With the ports' impedance matrix Z, ``|du| <= |Z| (|e| + |p|)``, and the cuts bound |e| by a multiple of
    |du|. Each pass through this inequality shrinks the reach of u, and with it the range and kappa. The
    ranges stay as they are if there are very many ports, if Z does not exist, or if the tap ports' own loop
    gain reaches 1.
    """
    circuit, flow = problem.circuit, point.flow
    if not 0 < circuit.port_count <= _MOST_PORTS:
        return ranges
    every, taps = np.arange(circuit.port_count), np.flatnonzero(circuit.is_tap)
    try:
        alike = map(np.array, circuit.network.slots_by_controls().values())
        impedances = [(slots, circuit.impedance_magnitudes(slots[0], every)) for slots in alike]
    except RuntimeError:  # Y is singular: only loads tie some node to ground
        return ranges

    now, (real, reactive) = (
        flow.supplied - circuit.demand_of(exponent=0),
        problem.constant_power_range(),
    )
    pushed = np.hypot(abs(real - now.real).max(axis=0), abs(reactive - now.imag).max(axis=0))
    pushed *= abs(flow.per_supply)
    reach = np.minimum(ranges.high + abs(flow.voltage), ranges.reach)
    for _ in range(_PASSES):
        cut = cuts(problem, point, replace(ranges, reach=np.inf))  # these have b = 0
        slopes = abs(cut.direct) + cut.lipschitz
        currents = slopes * reach * ~circuit.is_tap + pushed
        for slots, abs_z in impedances:
            if len(
                taps
            ):  # No limit confines a tap port, so its reach solves the inequality itself.
                loop = (
                    abs_z[np.ix_(taps, taps)]
                    * slopes[np.ix_(slots, taps)][:, None]
                    * (1 + _CUSHION)
                )
                if abs(np.linalg.eigvals(loop)).max() > 1 - _CUSHION:
                    return ranges
                from_others = currents[slots] @ abs_z[taps].T * (1 + _CUSHION) + _CUSHION
                at_taps = np.linalg.solve(np.eye(len(taps)) - loop, from_others[..., None])[..., 0]
                currents[np.ix_(slots, taps)] += slopes[np.ix_(slots, taps)] * at_taps
            reach[slots] = np.fmin(
                reach[slots], currents[slots] @ abs_z.T * (1 + _CUSHION) + _CUSHION
            )
        ranges = ranges.within(point, reach)
    return (
        replace(ranges, reach=np.inf)
        if not circuit.network.feeder.rules.linearises_cuts
        else ranges
    )


def within_short_circuit(problem: Problem, variables: np.ndarray) -> Problem:
    """The problem with each bound drawn in that lies beyond half the short-circuit power of its bus.

    That power is the least for any pattern of currents on the phases. Beyond it the AC equations may have
    solutions with normal magnitudes and huge currents, which no feeder can hold and no cut rules out.
    It is counted from idle or from `variables`, whichever leaves more.
    """
    circuit, ports = (
        problem.circuit,
        problem.device_ports[~problem.circuit.is_tap[problem.device_ports]],
    )
    try:
        impedance = circuit.impedance_magnitudes(0, ports) / circuit.nominal_voltage[ports] ** 2
    except (RuntimeError, ValueError):  # Y is singular, or there is no device
        return problem
    buses = np.array([circuit.network.nodes[k][0] for k in circuit.ends[ports].min(axis=1)])
    inverse_power = (impedance * (buses == buses[:, None])).sum(axis=1)
    by_port = np.tile(np.bincount(ports, inverse_power, circuit.port_count), circuit.slot_count)
    # The share of its bus's short-circuit power that a unit of each variable is.
    share = (abs(problem.supply[:, :-1]) * by_port[:, None]).max(axis=0).toarray()
    reach = 1 / 2 / share.clip(min=1e-100)
    start = np.sort(np.clip([0 * variables, variables], problem.low, problem.high), axis=0)
    low, high = np.clip([start[0] - reach, start[1] + reach], problem.low, problem.high)
    is_same = (low == problem.low).all() and (high == problem.high).all()
    return problem if is_same else replace(problem, low=low, high=high)
