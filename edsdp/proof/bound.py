"""A lower bound for each slot of a problem, from a reference point and multipliers.

Any reference point with a power flow and any multipliers of the right sign give a valid bound: a local
optimum and its multipliers give a good one. `check` computes the bound of a stored `Proof` again.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from edsdp.network.sparse import batches
from edsdp.network.threads import threaded
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.cuts import Ranges, tightened
from edsdp.proof.slots import PLANES, ROUNDING, Slots, Split
from edsdp.proof.undivided import Undivided

PROVED = 1e-8
"""The weighted violation above which a bound on it proves that the limits conflict."""

PARTS = tuple(f"part {part}" for part in range(2**PLANES))
STAGES: dict[str, tuple[float, ...]] = {
    "plain": (0.1, 0.5),
    "tightened": (0.1, 0.01, 0.4, 1.2, 4, 1e-3, 1e-5, 15),
}
STAGES |= dict.fromkeys(PARTS, (0.3, 0.07, 1.5))
"""The strengths of cut that each stage tries in the slots still open.

All but the first stage use tightened voltage ranges. The parts of a split cover a slot only together.
"""


@dataclass(frozen=True)
class Piece:
    """One slot's bound in one stage: the strength of its cuts, and the weights of its slabs.

    Either form of the slot gives the same bound but for rounding, so a check takes the one that was used.
    """

    slot: int
    strength: float
    weights: np.ndarray
    is_sparse: bool = False


@dataclass(frozen=True)
class Proof:
    """All that a bound is computed from.

    `assumed` is the range of voltage, over nominal, taken for ports that no limit confines.
    """

    variables: np.ndarray
    multipliers: Multipliers
    assumed: tuple[float, float]
    pieces: Mapping[str, Sequence[Piece]]

    def decoupled(self, problem: Problem) -> Problem:
        """The problem whose slots, each alone, have the bounds of this proof."""
        return problem.decoupled(self.multipliers.devices, self.variables)


def check(problem: Problem, proof: Proof) -> np.ndarray:
    """The bound that `proof` gives for each slot, with no search."""
    stages = Stages(problem, problem.at(proof.variables), proof.multipliers, proof.assumed)
    for stage, pieces in proof.pieces.items():
        strengths, weights = (
            np.zeros((2, problem.circuit.slot_count)),
            {piece.slot: piece.weights for piece in pieces},
        )
        for piece in pieces:
            strengths[int(piece.is_sparse), piece.slot] = piece.strength
        if pieces:
            slots, bounds = stages.slots(stage), stages.bounds[stage]
            for t, quadratic in slots.quadratics(np.flatnonzero(strengths[0] > 0), strengths[0]):
                bounds[t] = slots.slabs(t)[0].bound(quadratic, weights[t])
            for t, bound in _sparse_bounds(slots, strengths[1], weights):
                bounds[t] = bound
    return stages.best


def _sparse_bounds(
    slots: Slots, strengths: np.ndarray, weights: Mapping[int, np.ndarray]
) -> Iterator[tuple[int, float]]:
    """Each slot that has a strength, with the bound that its `weights` give in sparse form."""

    def bounds(batch: np.ndarray) -> Iterator[tuple[int, float]]:
        found = Undivided(slots, batch, strengths[batch]).bounds([weights[t] for t in batch])
        return zip(batch, found, strict=True)

    return chain(*threaded(bounds, batches(np.flatnonzero(strengths > 0), slots.problem.circuit.size)))


def devices_conflict(problem: Problem, multipliers: np.ndarray) -> bool:
    """Whether `multipliers` prove that no variables within their bounds meet the device constraints."""
    rows, valid = problem.devices.rows, problem.devices.valid(multipliers)
    slope = rows.linear.T @ valid
    most = valid @ rows.constant + np.maximum(slope * problem.low, slope * problem.high).sum()
    return bool(most < -ROUNDING * abs(valid).sum())


class Stages:
    """The slots as each stage sees them, and the bounds that the stages have given so far."""

    def __init__(
        self, problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
    ) -> None:
        self.problem, self.point, self.multipliers = problem, point, multipliers
        self._ranges = Ranges(*problem.port_range(assumed))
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
            self._slots = {stage: Slots(self.problem, self.point, self.multipliers, ranges, *part)}
        return self._slots[stage]

    @cached_property
    def _tightened(self) -> Ranges:
        return tightened(self.problem, self.point, self._ranges)
