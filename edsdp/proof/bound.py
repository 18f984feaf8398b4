"""A lower bound for each slot of a problem, from a reference point and multipliers, and the search for it.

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
from edsdp.proof.cuts import tightened
from edsdp.proof.slots import PLANES, ROUNDING, Slots, Split
from edsdp.proof.undivided import Undivided
from edsdp.watch import Watch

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

_MOST_WORK = 1e9
"""The search for weights stops at this sum of the cubes of their counts, which its time goes by."""
_MOST_DENSE = 300
"""A slot with more variables than this is bounded in its sparse form alone."""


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
    search = _Search(
        stages, np.minimum(stages.slots("plain").values, enough), max(tolerance / count, 1e-9), watch
    )
    tries = [(stage, strength) for stage in using for strength in STAGES[stage]]
    # A least violation is found only roughly, and need not be proved closely.
    ways = ([search.stationary] * bool(multipliers.objective) + [search.shifted]) * problem.has_many_devices
    plan = [(way, stage, strength) for way in ways for stage, strength in tries if stage not in PARTS]
    if max(map(len, problem.variables_by_slot)) <= _MOST_DENSE:
        plan += [(search.dense, *each) for each in tries]
    for way, stage, strength in plan:
        if search.is_over():
            break
        if len(open_slots := search.open_slots(stage)):
            watch.say(f"bound, {len(open_slots)} of {count} slots open: {search.progress()}")
            way(stage, strength, open_slots)
    best = stages.best
    needed = {
        stage: [piece for t, piece in found.items() if stages.bounds[stage][t] >= best[t]]
        for stage, found in search.pieces.items()
    }
    return Proof(point.variables, multipliers, assumed, needed), best


def check(problem: Problem, proof: Proof) -> np.ndarray:
    """The bound that `proof` gives for each slot, with no search."""
    stages = _Stages(problem, problem.at(proof.variables), proof.multipliers, proof.assumed)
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


class _Search:
    """Three ways to bound open slots: those whose bound is more than a `share` below their aim."""

    def __init__(self, stages: _Stages, aims: np.ndarray, share: float, watch: Watch) -> None:
        self._stages, self._aims, self._share, self._watch = stages, aims, share, watch
        self._problem, self._work = stages.problem, 0
        # A conflict that is sought in each slot alone is proved by any one of them.
        alone = (
            not stages.multipliers.objective
            and not stages.multipliers.devices[self._problem.devices.coupling].any()
        )
        self._one_will_do = alone and self._problem.has_many_devices
        self.pieces: dict[str, dict[int, Piece]] = {stage: {} for stage in STAGES}

    @property
    def _losses(self) -> np.ndarray:
        best = self._stages.best
        return np.subtract(self._aims, best, out=np.zeros(len(best)), where=self._aims > best)

    def is_over(self) -> bool:
        """Whether the bound is close enough, or time or work has run out. Few devices always get one try."""
        tried = self._problem.has_many_devices or np.isfinite(self._stages.best).any()
        spent = self._watch.expired or self._work > _MOST_WORK
        if self._one_will_do and (self._stages.best > PROVED).any():
            return True
        return bool(self._losses.mean() <= self._share or (spent and tried))

    def open_slots(self, stage: str) -> np.ndarray:
        short = self._stages.bounds[stage] < self._aims - self._share
        return np.flatnonzero((self._losses > self._share) & short & self._stages.can_gain(stage))

    def progress(self) -> str:
        problem, point = self._problem, self._stages.point
        gap = self._losses.sum() / max(abs(problem.objective(point)).sum(), 1e-3)
        return f"cost {problem.slot_costs(point).sum():,.2f}" + f", gap {gap:.1e}" * bool(np.isfinite(gap))

    def stationary(self, stage: str, strength: float, open_slots: np.ndarray, shift: bool = False) -> None:
        """In sparse form, with the weights that the multipliers give. They close a slot that is convex."""
        slots = self._stages.slots(stage)

        def pieces(batch: np.ndarray) -> list[tuple[Piece, float]]:
            if self._watch.expired:
                return []
            form = Undivided(slots, batch, np.full(len(batch), strength))
            weights = form.stationary_weights(self._share / 2)
            weights = form.convex_weights(weights) if shift else weights
            found = zip(batch.tolist(), weights, form.bounds(weights), strict=True)
            return [(Piece(t, strength, own, is_sparse=True), bound) for t, own, bound in found]

        for piece, bound in chain(*threaded(pieces, batches(open_slots, self._problem.circuit.size))):
            self._keep(stage, piece, bound)

    def shifted(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """The same with the weights raised evenly, which gives a weaker bound where a slot is not convex."""
        far = self._losses[open_slots] > 100 * self._share
        self.stationary(stage, strength, open_slots[far], shift=True)

    def dense(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """In dense form, which allows a search for the best weights."""
        slots, best, share = self._stages.slots(stage), self._stages.best, self._share
        for t, quadratic in slots.quadratics(open_slots, np.full(len(best), strength)):
            (slabs, duals), aim = slots.slabs(t), self._aims[t] - share
            tried = [slabs.quick_weights(quadratic, duals)]
            if (
                slabs.bound(quadratic, tried[0]) < aim
                and not self._watch.expired
                and self._work <= _MOST_WORK
            ):
                self._work += len(tried[0]) ** 3
                known = max(best[t], self._stages.bounds[stage][t])
                tried.append(slabs.best_weights(quadratic, tried[0], known, aim, share))
            for weights in (slabs.cushioned(quadratic, each) for each in tried):
                self._keep(stage, Piece(t, strength, weights), slabs.bound(quadratic, weights))

    def _keep(self, stage: str, piece: Piece, bound: float) -> None:
        bounds = self._stages.bounds[stage]
        if bound > bounds[piece.slot]:
            bounds[piece.slot], self.pieces[stage][piece.slot] = bound, piece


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
        self.problem, self.point, self.multipliers = problem, point, multipliers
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
            self._slots = {stage: Slots(self.problem, self.point, self.multipliers, ranges, *part)}
        return self._slots[stage]

    @cached_property
    def _tightened(self) -> tuple[np.ndarray, np.ndarray]:
        return tightened(self.problem, self.point, *self._ranges)
