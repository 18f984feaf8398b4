"""A lower bound for each slot of a problem, from a reference point and multipliers, and the search for it.

Any reference point with a power flow and any multipliers of the right sign give a valid bound: a local
optimum and its multipliers give a good one. `check` computes the bound of a stored `Proof` again.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edsdp.network.sparse import dense_block
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.envelope import Envelope, Quadratic
from edsdp.proof.slabs import Slabs
from edsdp.watch import Watch

STRENGTHS = (0.1, 0.01, 0.5, 2.5, 1e-3, 1e-5, 15)
"""The multiples of the cuts that are tried, in this order, in slots whose bound is not yet close enough."""

ROUNDING = 1e-11
"""What each slot's bound gives up for rounding, relative to the sizes of its terms."""


@dataclass(frozen=True)
class Proof:
    """All that a bound is computed from. A slot whose `strength` is zero has no bound.

    `assumed` is the range of voltage, over nominal, taken for ports that no limit confines.
    """

    variables: np.ndarray
    multipliers: Multipliers
    assumed: tuple[float, float]
    strengths: np.ndarray
    weights: list[np.ndarray]


def prove(
    problem: Problem,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    watch: Watch,
    enough: np.ndarray | float = np.inf,
) -> tuple[Proof, np.ndarray]:
    """Find a proof, and its bound for each slot.

    Slots pay for more only while the bounds lose more than `tolerance` in all, against the Lagrangian's
    value at the point or against what would be `enough` in each slot.
    """
    assumed = _assumed_range(problem, point)
    slots = _Slots(problem, point, multipliers, assumed)
    count, aims = problem.circuit.slot_count, np.minimum(slots.values, enough)
    tolerance = max(tolerance, 1e-9 * count)
    bounds, strengths, weights = np.full(count, -np.inf), np.zeros(count), [np.empty(0)] * count
    for strength in STRENGTHS:
        losses = np.subtract(aims, bounds, out=np.zeros(count), where=aims > bounds)
        if losses.sum() <= tolerance or (watch.expired and strength != STRENGTHS[0]):
            break
        open_slots = np.flatnonzero(losses > tolerance / count)
        watch.say(f"bound, {len(open_slots)} of {count} slots open")
        for t, quadratic in slots.quadratics(open_slots, np.full(count, strength)):
            slabs, duals = slots.slabs[t]
            tried = [slabs.quick_weights(quadratic, duals)]
            if aims[t] - slabs.bound(quadratic, tried[0]) > tolerance / count and not watch.expired:
                tried.append(
                    slabs.best_weights(
                        quadratic, tried[0], bounds[t], aims[t] - tolerance / count, tolerance / count
                    )
                )
            for candidate in tried:
                if (bound := slabs.bound(quadratic, candidate)) > bounds[t]:
                    bounds[t], strengths[t], weights[t] = bound, strength, candidate
    return Proof(point.variables, multipliers, assumed, strengths, weights), bounds


def check(problem: Problem, proof: Proof, near: Point | None = None) -> np.ndarray:
    """The bound that `proof` gives for each slot, with no search."""
    slots = _Slots(problem, problem.at(proof.variables, near), proof.multipliers, proof.assumed)
    bounds = np.full(problem.circuit.slot_count, -np.inf)
    for t, quadratic in slots.quadratics(np.flatnonzero(proof.strengths > 0), proof.strengths):
        bounds[t] = slots.slabs[t][0].bound(quadratic, proof.weights[t])
    return bounds


def devices_conflict(problem: Problem, multipliers: np.ndarray) -> bool:
    """Whether `multipliers` prove that no variables within their bounds meet the device constraints."""
    rows, valid = problem.devices.rows, problem.devices.valid(multipliers)
    slope = rows.linear.T @ valid
    most = valid @ rows.constant + np.maximum(slope * problem.low, slope * problem.high).sum()
    return bool(most < -ROUNDING * abs(valid).sum())


def _assumed_range(problem: Problem, point: Point) -> tuple[float, float]:
    """The scenario's range, widened in steps of 0.05 where the point itself comes near its ends."""
    shares = (abs(point.flow.voltage) / problem.circuit.nominal_voltage)[problem.unconfined]
    low = min(problem.assumed_range[0], np.floor(shares.min(initial=1) * 20 - 1) / 20)
    high = max(problem.assumed_range[1], np.ceil(shares.max(initial=1) * 20 + 1) / 20)
    return max(float(low), 0.01), float(high)


class _Slots:
    """The Lagrangian slot by slot. Inequalities on one slot's variables become slabs; the rest are priced."""

    def __init__(
        self, problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
    ) -> None:
        devices, count = problem.devices, problem.circuit.slot_count
        limits, self._duals = multipliers.limits.clip(min=0), devices.valid(multipliers.devices)
        self.problem, self.point, self._objective = problem, point, multipliers.objective
        self._envelope = Envelope(
            Lagrangian(problem, point, Multipliers(multipliers.objective, limits, self._duals)),
            *problem.port_range(assumed),
        )
        order = np.arange(len(devices.rows))
        self._is_slab = ~devices.coupling & (order >= devices.zeros) & (order < devices.zeros + devices.signs)
        prices = np.where(self._is_slab, 0, self._duals)
        self._rows = point.value(devices.rows)
        self._slope = -devices.rows.linear.T @ prices
        objective = multipliers.objective * problem.objective(point)
        self.values = (
            objective
            + np.bincount(problem.limits.slot, limits * point.value(problem.limits), minlength=count)
            - np.bincount(devices.rows.slot, prices * self._rows, minlength=count)
        )
        sizes = abs(objective) + np.bincount(problem.limits.slot, limits, minlength=count)
        self._allowance = ROUNDING * (sizes + np.bincount(devices.rows.slot, abs(prices), minlength=count))

    def quadratics(self, slots: np.ndarray, strengths: np.ndarray) -> list[tuple[int, Quadratic]]:
        squares, result = self.problem.objective.squares, []
        exact = np.bincount(squares.row, minlength=len(squares)) == 0  # these need not give way to a tangent
        for t, lower in self._envelope.quadratics(slots, strengths):
            variables, curvature = self.problem.variables_by_slot[t], lower.curvature
            if exact.any():
                roots = dense_block(squares.linear, np.flatnonzero(exact & (squares.slot == t)), variables)
                curvature = curvature + self._objective * roots.T @ roots
            constant = self.values[t] + lower.constant - self._allowance[t]
            result.append((t, Quadratic(constant, lower.slope + self._slope[variables], curvature)))
        return result

    @cached_property
    def slabs(self) -> list[tuple[Slabs, np.ndarray]]:
        """The slabs of each slot, with the multipliers of those that are device constraints."""
        problem, rows, result = self.problem, self.problem.devices.rows, []
        below, above = problem.low - self.point.variables, problem.high - self.point.variables
        for t, variables in enumerate(problem.variables_by_slot):
            chosen = np.flatnonzero(self._is_slab & (rows.slot == t))
            normals = dense_block(rows.linear, chosen, variables)
            most = np.maximum(normals * below[variables], normals * above[variables]).sum(axis=1)
            low = np.append(below[variables], -self._rows[chosen])
            high = np.maximum(np.append(above[variables], most), low + 1e-9)
            result.append(
                (Slabs(np.vstack([np.eye(len(variables)), normals]), low, high), self._duals[chosen])
            )
        return result
