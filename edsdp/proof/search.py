"""The search for a proof: cheap tries in every slot, then dearer ones in those that stay open."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np

from edsdp.network.sparse import batches
from edsdp.network.threads import threaded
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.bound import PARTS, PROVED, STAGES, Piece, Proof, Stages
from edsdp.proof.undivided import Undivided
from edsdp.watch import Watch

_MOST_WORK = 1e9
"""The search for weights stops at this sum of the cubes of their counts, which its time goes by."""
_MOST_DENSE = 300
"""A slot with more variables than this is bounded in its sparse form alone."""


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
    stages = Stages(problem, point, multipliers, assumed)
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


class _Search:
    """Three ways to bound open slots: those whose bound is more than a `share` below their aim."""

    def __init__(self, stages: Stages, aims: np.ndarray, share: float, watch: Watch) -> None:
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


def _assumed_range(problem: Problem, point: Point) -> tuple[float, float]:
    """The scenario's range, widened in steps of 0.05 where the point itself comes near its ends."""
    shares = (abs(point.flow.voltage) / problem.circuit.nominal_voltage)[problem.unconfined]
    low = min(problem.assumed_range[0], np.floor(shares.min(initial=1) * 20 - 1) / 20)
    high = max(problem.assumed_range[1], np.ceil(shares.max(initial=1) * 20 + 1) / 20)
    return max(float(low), 0.01), float(high)
