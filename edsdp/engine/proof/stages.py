"""A lower bound on the objective, as a sum of one bound for each slot, which linear algebra alone can check.

The five steps, with the words and symbols of the book's chapter on the proof:

1. On any dispatch the objective is at least the Lagrangian L, which is a sum over the slots (`slots`).
2. L is a quadratic in the changes from a reference point (`edsdp.engine.problem.lagrangian`).
3. A port's current follows its voltage, which gives a quadratic inequality (`cuts`).
4. With tau times the cuts added, minimising over the network leaves a quadratic in the devices' variables
   that lies below L (`underestimator`).
5. With nu times the products of the variables' bounds added, that quadratic has a minimum (`polytope`).

Any reference point with a power flow, and any multipliers, give a bound on the dispatches whose voltages lie
in the stated ranges. Multipliers of the wrong sign count as zero. A local optimum gives a good bound.
`search` finds tau and nu, `regions` does all this in parts of a slot, and `certificate` saves it. This module
computes the bound of a stored `Proof` again. A *stage* is one choice of voltage ranges and multipliers, tried
after the cheaper ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np

from edsdp.engine.network.matrices import batches
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.cuts import VoltageRanges, tightened
from edsdp.engine.proof.limit_planes import PLANES, LimitBranching
from edsdp.engine.proof.slots import ROUNDING, Slots
from edsdp.engine.proof.sparse_form import SparseForm
from edsdp.runtime import threaded

PROVED = 1e-8
"""The weighted violation above which a bound on it proves that the limits conflict."""

PARTS = tuple(f"part {part}" for part in range(2**PLANES))
STAGES: dict[str, tuple[float, ...]] = {
    "plain": (0.1, 0.5),
    "tightened": (0.1, 0.01, 0.4, 1.2, 4, 1e-3, 1e-5, 15),
}
STAGES |= dict.fromkeys(PARTS, (0.3, 0.07, 1.5))
"""The strengths of cut that each stage tries in the slots still open. Any would be valid.

All but the first stage use tightened voltage ranges. The parts of a `LimitBranching` cover a slot together.
"""


@dataclass(frozen=True)
class SlotBound:
    """What one slot's bound in one stage is computed from: the `strength` of its cuts, and `nu`.

    The dense and the sparse form give the same bound but for rounding, so a check takes the one used.
    """

    slot: int
    strength: float
    nu: np.ndarray
    is_sparse: bool = False


@dataclass(frozen=True)
class Proof:
    """All that a bound is computed from: the reference `variables`, their multipliers, and `stages`.

    `assumed` is the range of voltage, over nominal, taken for ports that no limit confines.
    """

    variables: np.ndarray
    multipliers: Multipliers
    assumed: tuple[float, float]
    stages: Mapping[str, Sequence[SlotBound]]

    def decoupled(self, problem: Problem) -> Problem:
        """The problem whose slots, each alone, have the bounds of this proof."""
        return problem.decoupled(self.multipliers.devices, self.variables)


def check(problem: Problem, proof: Proof) -> np.ndarray:
    """The bound that `proof` gives on each slot's Lagrangian, in the problem's unit, with no search.

    Their sum bounds the objective or, if its multiplier is 0 and not 1, the weighted violation.
    """
    stages = Stages(problem, problem.at(proof.variables), proof.multipliers, proof.assumed)
    for stage, saved in proof.stages.items():
        if saved:
            stages.bounds[stage][[each.slot for each in saved]] = _slot_bounds(
                stages.slots(stage), saved
            )
    return stages.best


def _slot_bounds(slots: Slots, saved: Sequence[SlotBound]) -> list[float]:
    """The bound that each of the `saved` gives, or minus infinity."""
    nu, (dense, in_sparse_form) = (
        {each.slot: each.nu for each in saved},
        np.zeros((2, len(slots.values))),
    )
    for each in saved:
        (in_sparse_form if each.is_sparse else dense)[each.slot] = each.strength
    quadratics = slots.quadratics(np.flatnonzero(dense > 0), dense)
    bounds = {t: slots.polytope(t)[0].bound(quadratic, nu[t]) for t, quadratic in quadratics}
    groups = batches(np.flatnonzero(in_sparse_form > 0), slots.problem.circuit.size)
    found = threaded(
        lambda ts: SparseForm(slots, ts, in_sparse_form[ts]).bounds([nu[t] for t in ts]), groups
    )
    bounds |= dict(zip(chain(*groups), chain(*found), strict=True))
    return [bounds.get(each.slot, -np.inf) for each in saved]


def devices_conflict(problem: Problem, multipliers: np.ndarray) -> bool:
    """Whether `multipliers` prove that no variables within their bounds meet the device constraints.

    This is Farkas's lemma: ``multipliers @ rows`` is not negative where they are met, yet negative
    throughout.
    """
    rows, valid = problem.devices.rows, problem.devices.valid(multipliers)
    slope = rows.linear.T @ valid
    most = valid @ rows.constant + np.maximum(slope * problem.low, slope * problem.high).sum()
    return bool(most < -ROUNDING * abs(valid).sum())


class Stages:
    """The slots as each stage sees them, and the `bounds` that each stage has given them so far."""

    def __init__(
        self, problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
    ) -> None:
        """No slot has a bound yet."""
        self.problem, self.point, self.multipliers = problem, point, multipliers
        self._ranges = VoltageRanges(*problem.port_range(assumed))
        self._slots: dict[str, Slots] = {}
        self.bounds = {stage: np.full(problem.slot_count, -np.inf) for stage in STAGES}
        self._branching = LimitBranching(problem, point, multipliers)
        for part, stage in enumerate(PARTS):  # a part that does not exist holds no dispatch
            self.bounds[stage][part >= 2**self._branching.planes] = np.inf

    @property
    def best(self) -> np.ndarray:
        """Each slot's best bound. Its parts count by the least of theirs."""
        parts = np.minimum.reduce([self.bounds[stage] for stage in PARTS])
        return np.maximum.reduce([self.bounds["plain"], self.bounds["tightened"], parts])

    def can_gain(self, stage: str) -> np.ndarray | bool:
        """A part is worth bounding only in a slot that has parts, and whose earlier ones beat its bound."""
        if stage not in PARTS:
            return True
        earlier = [self.bounds[part] > self.best for part in PARTS[: PARTS.index(stage)]]
        return np.all([self._branching.planes > 0, *earlier], axis=0)

    def slots(self, stage: str) -> Slots:
        """The slots under the ranges and multipliers of a stage. Only the latest are kept, to save memory."""
        if stage not in self._slots:
            ranges = self._ranges if stage == "plain" else self._tightened
            part = (self._branching, PARTS.index(stage)) if stage in PARTS else ()
            self._slots = {stage: Slots(self.problem, self.point, self.multipliers, ranges, *part)}
        return self._slots[stage]

    @cached_property
    def _tightened(self) -> VoltageRanges:
        """The ranges of every stage but the first."""
        return tightened(self.problem, self.point, self._ranges)
