"""A lower bound for each slot of a problem, from a reference point and multipliers, and the search for it.

Any reference point with a power flow and any multipliers of the right sign give a valid bound: a local
optimum and its multipliers give a good one. `check` computes the bound of a stored `Proof` again.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.cuts import tightened
from edsdp.proof.slots import PLANES, ROUNDING, Slots, Split
from edsdp.watch import Watch

PARTS = tuple(f"part {part}" for part in range(2**PLANES))
STAGES: dict[str, tuple[float, ...]] = {
    "plain": (0.1, 0.5),
    "tightened": (0.1, 0.01, 0.4, 1.2, 4, 1e-3, 1e-5, 15),
}
STAGES |= dict.fromkeys(PARTS, (0.3, 0.07, 1.5))
"""The strengths of cut that each stage tries in the slots still open.

All but the first stage use tightened voltage ranges. The parts of a split cover a slot only together.
"""

_MOST_WORK = 1e9
"""The search for weights stops at this sum of the cubes of their counts, which its time goes by. That is
minutes, and is reached only with hundreds of variables in a slot."""


@dataclass(frozen=True)
class Piece:
    """One slot's bound in one stage: the strength of its cuts, and the weights of its slabs."""

    slot: int
    strength: float
    weights: np.ndarray


@dataclass(frozen=True)
class Proof:
    """All that a bound is computed from.

    `assumed` is the range of voltage, over nominal, taken for ports that no limit confines.
    """

    variables: np.ndarray
    multipliers: Multipliers
    assumed: tuple[float, float]
    pieces: Mapping[str, Sequence[Piece]]


def prove(
    problem: Problem,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    watch: Watch,
    enough: np.ndarray | float = np.inf,
    using: Sequence[str] = tuple(STAGES),
) -> tuple[Proof, np.ndarray]:
    """Find a proof, and its bound for each slot.

    Slots pay for more only while the bounds lose more than `tolerance` in all, against the Lagrangian's
    value at the point or against what would be `enough` in each slot. `using` names the stages to try.
    """
    assumed, count = _assumed_range(problem, point), problem.circuit.slot_count
    stages = _Stages(problem, point, multipliers, assumed)
    aims, share = np.minimum(stages.slots("plain").values, enough), max(tolerance / count, 1e-9)
    pieces: dict[str, dict[int, Piece]] = {stage: {} for stage in STAGES}
    work = 0
    for stage, strength in [(name, value) for name in using for value in STAGES[name]]:
        best, bounds = stages.best, stages.bounds[stage]
        losses = np.subtract(aims, best, out=np.zeros(count), where=aims > best)
        if losses.sum() <= share * count or (
            (watch.expired or work > _MOST_WORK) and np.isfinite(best).any()
        ):
            break
        open_slots = np.flatnonzero((losses > share) & (bounds < aims - share) & stages.can_gain(stage))
        if not len(open_slots):
            continue
        watch.say(f"bound, {len(open_slots)} of {count} slots open")
        slots = stages.slots(stage)
        for t, quadratic in slots.quadratics(open_slots, np.full(count, strength)):
            slabs, duals = slots.slabs(t)
            tried = [slabs.quick_weights(quadratic, duals)]
            if (
                slabs.bound(quadratic, tried[0]) < aims[t] - share
                and not watch.expired
                and work <= _MOST_WORK
            ):
                work += len(tried[0]) ** 3
                tried.append(
                    slabs.best_weights(quadratic, tried[0], max(best[t], bounds[t]), aims[t] - share, share)
                )
            for weights in (slabs.cushioned(quadratic, each) for each in tried):
                if (bound := slabs.bound(quadratic, weights)) > bounds[t]:
                    bounds[t], pieces[stage][t] = bound, Piece(t, strength, weights)
    best = stages.best
    needed = {
        stage: [piece for t, piece in found.items() if stages.bounds[stage][t] >= best[t]]
        for stage, found in pieces.items()
    }
    return Proof(point.variables, multipliers, assumed, needed), best


def check(problem: Problem, proof: Proof) -> np.ndarray:
    """The bound that `proof` gives for each slot, with no search."""
    stages = _Stages(problem, problem.at(proof.variables), proof.multipliers, proof.assumed)
    for stage, pieces in proof.pieces.items():
        strengths, weights = (
            np.zeros(problem.circuit.slot_count),
            {piece.slot: piece.weights for piece in pieces},
        )
        strengths[[piece.slot for piece in pieces]] = [piece.strength for piece in pieces]
        if pieces:
            slots = stages.slots(stage)
            for t, quadratic in slots.quadratics(np.flatnonzero(strengths > 0), strengths):
                stages.bounds[stage][t] = slots.slabs(t)[0].bound(quadratic, weights[t])
    return stages.best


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


class _Stages:
    """The slots as each stage sees them, and the bounds that the stages have given so far."""

    def __init__(
        self, problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
    ) -> None:
        self._problem, self._point, self._multipliers = problem, point, multipliers
        self._ranges = problem.port_range(assumed)
        self._slots: dict[str, Slots] = {}
        self.bounds = {stage: np.full(problem.circuit.slot_count, -np.inf) for stage in STAGES}
        self._split = Split(problem, point, multipliers)
        for part, stage in enumerate(PARTS):  # a part that does not exist holds no dispatch
            self.bounds[stage][part >= 2**self._split.planes] = np.inf

    @property
    def best(self) -> np.ndarray:
        parts = np.minimum.reduce([self.bounds[stage] for stage in PARTS])
        return np.maximum.reduce([self.bounds["plain"], self.bounds["tightened"], parts])

    def can_gain(self, stage: str) -> np.ndarray | bool:
        """A part is worth bounding only in a slot that is split, and whose earlier parts beat its bound."""
        if stage not in PARTS:
            return True
        earlier = [self.bounds[part] > self.best for part in PARTS[: PARTS.index(stage)]]
        return np.all([self._split.planes > 0, *earlier], axis=0)

    def slots(self, stage: str) -> Slots:
        if stage not in self._slots:
            ranges = self._ranges if stage == "plain" else self._tightened
            part = (self._split, PARTS.index(stage)) if stage in PARTS else ()
            self._slots = {stage: Slots(self._problem, self._point, self._multipliers, ranges, *part)}
        return self._slots[stage]

    @cached_property
    def _tightened(self) -> tuple[np.ndarray, np.ndarray]:
        return tightened(self._problem, self._point, *self._ranges)
