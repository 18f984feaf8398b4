"""The bound that a `Proof` gives in each slot: the best that any of its stages gives.

A *stage* is one choice of voltage ranges and multipliers, which is tried after the cheaper ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from edsdp.engine.network.matrices import batches
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.cuts import VoltageRanges, tightened
from edsdp.engine.proof.limit_planes import PLANES, LimitBranching
from edsdp.engine.proof.slots import ROUNDING, Slots
from edsdp.engine.proof.sparse_form import SparseForm
from edsdp.runtime import threaded

PROVED = 1e-8
"""The weighted violation above which a bound on it proves that the limits conflict."""

PARTS = tuple(f"part {part}" for part in range(2**PLANES))
"""The stages that each bound one part of a `LimitBranching`. Together they cover a slot."""
STAGES: dict[str, tuple[float, ...]] = {
    "plain": (0.1, 0.5),
    "tightened": (0.1, 0.01, 0.4, 1.2, 4, 1e-3, 1e-5, 15),
    **dict.fromkeys(PARTS, (0.3, 0.07, 1.5)),
}
"""The strengths of cut that each stage tries in the slots still open. Any would be valid.

All but the first stage use tightened voltage ranges.
"""


@dataclass(frozen=True)
class SlotBound:
    """What one slot's bound in one stage is computed from: the `strength` of its cuts, and `nu`.

    The dense and the sparse form give the same bound but for rounding, so a check takes the one
    that was used.
    """

    slot: int
    strength: float
    nu: np.ndarray
    is_sparse: bool = False


@dataclass(frozen=True)
class Proof:
    """All that a bound is computed from: the reference `variables`, multipliers, and `stages`."""

    variables: np.ndarray
    multipliers: Multipliers
    assumed: tuple[float, float]
    """The range of voltage, over nominal, that is taken for ports that no limit confines."""
    stages: Mapping[str, Sequence[SlotBound]]
    plane_of: np.ndarray | None = None
    """The plane of each limit row in the `LimitBranching`. None stands for `ranked_planes`."""

    def decoupled(self, problem: Problem) -> Problem:
        """The problem whose slots, each alone, have the bounds of this proof."""
        return problem.decoupled(self.multipliers.devices, self.variables)


def check(problem: Problem, proof: Proof) -> np.ndarray:
    """The bound that `proof` gives on each slot's Lagrangian, in the problem's unit.

    Their sum bounds the objective or, if its multiplier is 0 and not 1, the weighted violation.
    """
    point = problem.at(proof.variables)
    stages = Stages(problem, point, proof.multipliers, proof.assumed, proof.plane_of)
    for stage, pieces in proof.stages.items():
        if pieces:
            covered = [piece.slot for piece in pieces]
            stages.bounds[stage][covered] = _slot_bounds(stages.slots(stage), pieces)
    return stages.best


def _slot_bounds(slots: Slots, pieces: Sequence[SlotBound]) -> list[float]:
    """The bound that each of the `pieces` gives, or minus infinity."""
    nu = {piece.slot: piece.nu for piece in pieces}
    dense_strengths = np.zeros(slots.problem.slot_count)
    sparse_strengths = np.zeros(slots.problem.slot_count)
    for piece in pieces:
        if piece.is_sparse:
            sparse_strengths[piece.slot] = piece.strength
        else:
            dense_strengths[piece.slot] = piece.strength

    bounds = {}
    for slot, quadratic in slots.quadratics(np.flatnonzero(dense_strengths > 0), dense_strengths):
        polytope, _ = slots.polytope(slot)
        bounds[slot] = polytope.bound(quadratic, nu[slot])

    def sparse_bounds(batch: np.ndarray) -> np.ndarray:
        """The bounds of a batch of slots, in the sparse form."""
        form = SparseForm(slots, batch, sparse_strengths[batch])
        return form.bounds([nu[slot] for slot in batch])

    groups = batches(np.flatnonzero(sparse_strengths > 0), slots.problem.circuit.size)
    bounds.update(zip(chain(*groups), chain(*threaded(sparse_bounds, groups)), strict=True))
    return [bounds.get(piece.slot, -np.inf) for piece in pieces]


def devices_conflict(problem: Problem, multipliers: np.ndarray) -> bool:
    """Whether `multipliers` prove that no variables within their bounds meet the device rows.

    This is Farkas's lemma: ``multipliers @ rows`` is not negative where the constraints are met,
    yet it is negative throughout the bounds.
    """
    rows = problem.devices.rows
    valid = problem.devices.valid(multipliers)
    slope = rows.linear.T @ valid
    greatest = valid @ rows.constant + np.maximum(slope * problem.low, slope * problem.high).sum()
    return bool(greatest < -ROUNDING * abs(valid).sum())


class Stages:
    """The slots as each stage sees them, and the `bounds` that each stage has given them so far."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        assumed: tuple[float, float],
        plane_of: np.ndarray | None = None,
    ) -> None:
        """No slot has a bound yet. The last three arguments are as in a `Proof`."""
        self.problem = problem
        self.point = point
        self.multipliers = multipliers
        self._ranges = VoltageRanges(*problem.port_range(assumed))
        self._branching = LimitBranching(problem, point, multipliers, plane_of)
        self._latest: dict[str, Slots] = {}
        self.bounds = {stage: np.full(problem.slot_count, -np.inf) for stage in STAGES}
        part_counts = 2**self._branching.plane_counts
        for part, stage in enumerate(PARTS):
            # A part that does not exist holds no dispatch.
            self.bounds[stage][part >= part_counts] = np.inf

    @property
    def best(self) -> np.ndarray:
        """Each slot's best bound. Its parts count by the least of theirs."""
        of_parts = np.minimum.reduce([self.bounds[stage] for stage in PARTS])
        return np.maximum.reduce([self.bounds["plain"], self.bounds["tightened"], of_parts])

    def can_gain(self, stage: str) -> np.ndarray | bool:
        """In which slots a stage could raise the bound.

        A part can only where the slot has parts, and all the earlier ones beat its bound.
        """
        if stage not in PARTS:
            return True
        best = self.best
        can_gain = self._branching.plane_counts > 0
        for earlier in PARTS[: PARTS.index(stage)]:
            can_gain &= self.bounds[earlier] > best
        return can_gain

    def slots(self, stage: str) -> Slots:
        """The slots under a stage's ranges and multipliers. To save memory, only one is kept."""
        if stage not in self._latest:
            ranges = self._ranges if stage == "plain" else self._tightened
            common = (self.problem, self.point, self.multipliers, ranges)
            if stage in PARTS:
                self._latest = {stage: Slots(*common, self._branching, PARTS.index(stage))}
            else:
                self._latest = {stage: Slots(*common)}
        return self._latest[stage]

    @cached_property
    def _tightened(self) -> VoltageRanges:
        """The ranges of every stage but the first."""
        return tightened(self.problem, self.point, self._ranges)
