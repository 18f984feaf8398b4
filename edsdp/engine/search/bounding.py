"""The search for the strengths and the multipliers nu: cheap tries in every slot, then dearer ones.

Nothing here needs to be right. `Polytope.bound` and `SparseForm.bounds` say what each try proves.
"""

from collections.abc import Sequence
from itertools import chain

import numpy as np

from edsdp.engine.network.matrices import batches
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.sparse_form import SparseForm
from edsdp.engine.proof.stages import PARTS, PROVED, STAGES, Proof, SlotBound, Stages
from edsdp.engine.search.shor import shor_multipliers
from edsdp.engine.search.thresholds import tactics_for
from edsdp.runtime import Timer, threaded

_MOST_WORK = 1e9
"""Shor's relaxation is no longer solved beyond this sum of the cubes of its sizes, which its time goes by."""
LEAST_TOLERANCE = 1e-9
"""In a slot, and in the objective's unit. Less is lost in the allowances for rounding."""
_FAR = 100
"""Only a slot that is short by so many tolerances can gain from multipliers that are raised evenly."""


def prove(
    problem: Problem,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    timer: Timer,
    enough: np.ndarray | float = np.inf,
    using: Sequence[str] = tuple(STAGES),
) -> tuple[Proof, np.ndarray]:
    """Find a proof, and its bound for each slot.

    Slots pay for more only while the bounds lose more than `tolerance` in all, against the Lagrangian's
    value at the point or against what would be `enough` in each slot. `using` names the stages to try.
    """
    assumed, count = _assumed_range(problem, point), problem.slot_count
    stages = Stages(problem, point, multipliers, assumed)
    aims = np.minimum(stages.slots("plain").values, enough)
    search = _BoundSearch(stages, aims, max(tolerance / count, LEAST_TOLERANCE), timer)
    tries = [(stage, strength) for stage in using for strength in STAGES[stage]]
    plan = []
    tactics = tactics_for(problem)
    if tactics.sparse_bounds:
        # A least violation is found only roughly, so its multipliers are not those of a stationary point.
        ways = [search.stationary, search.shifted] if multipliers.objective else [search.shifted]
        plan += [
            (way, stage, strength)
            for way in ways
            for stage, strength in tries
            if stage not in PARTS
        ]
    if tactics.dense_bounds:
        plan += [(search.dense, *each) for each in tries]
    for way, stage, strength in plan:
        if search.is_over():
            break
        if len(open_slots := search.open_slots(stage)):
            timer.say(f"bound, {len(open_slots)} of {count} slots open: {search.progress()}")
            way(stage, strength, open_slots)
    best = stages.best
    needed = {
        stage: [each for t, each in found.items() if stages.bounds[stage][t] >= best[t]]
        for stage, found in search.found.items()
    }
    return Proof(point.variables, multipliers, assumed, needed), best


class _BoundSearch:
    """Three ways to bound the *open* slots: those whose bound is more than `tolerance` below their aim."""

    def __init__(self, stages: Stages, aims: np.ndarray, tolerance: float, timer: Timer) -> None:
        """`found` will hold the best try of each stage in each slot."""
        self._stages, self._aims, self._tolerance, self._timer = stages, aims, tolerance, timer
        self._problem, self._work = stages.problem, 0
        self._tactics = tactics_for(stages.problem)
        self.found: dict[str, dict[int, SlotBound]] = {stage: {} for stage in STAGES}

    @property
    def _shortfalls(self) -> np.ndarray:
        """How far each slot's bound is below its aim."""
        return shortfall(self._aims, self._stages.best)

    def is_over(self) -> bool:
        """Whether the bound is close enough, or time or work has run out. Few devices always get one try."""
        problem, multipliers, best = self._problem, self._stages.multipliers, self._stages.best
        # A conflict that is sought in each slot alone is proved by any one of them.
        is_by_slot = not (
            multipliers.objective or multipliers.devices[problem.devices.coupling].any()
        )
        if self._tactics.sparse_bounds and is_by_slot and (best > PROVED).any():
            return True
        has_tried = self._tactics.stops_at_once or np.isfinite(best).any()
        return bool(self._shortfalls.mean() <= self._tolerance or (self._is_spent and has_tried))

    @property
    def _is_spent(self) -> bool:
        """Whether the time, or the work allowed for Shor's relaxation, has run out."""
        return self._timer.expired or self._work > _MOST_WORK

    def open_slots(self, stage: str) -> np.ndarray:
        """The slots that are open, and that this stage could still improve."""
        is_short = self._stages.bounds[stage] < self._aims - self._tolerance
        return np.flatnonzero(
            (self._shortfalls > self._tolerance) & is_short & self._stages.can_gain(stage)
        )

    def progress(self) -> str:
        """The cost, and the gap if there is one yet."""
        problem, point = self._problem, self._stages.point
        gap = self._shortfalls.sum() / max(abs(problem.objective(point)).sum(), 1e-3)
        return f"cost {problem.slot_costs(point).sum():,.2f}" + (
            f", gap {gap:.1e}" if gap < np.inf else ""
        )

    def stationary(
        self, stage: str, strength: float, open_slots: np.ndarray, shift: bool = False
    ) -> None:
        """In sparse form, with the nu that the KKT multipliers give. They close a slot that is convex."""
        slots = self._stages.slots(stage)

        def tries(batch: np.ndarray) -> list[tuple[SlotBound, float]]:
            """One try in each slot of the batch, with its bound."""
            if self._timer.expired:
                return []
            form = SparseForm(slots, batch, np.full(len(batch), strength))
            nu = form.stationary_multipliers(self._tolerance / 2)
            nu = form.convex_multipliers(nu) if shift else nu
            found = zip(batch.tolist(), nu, form.bounds(nu), strict=True)
            return [(SlotBound(t, strength, own, is_sparse=True), bound) for t, own, bound in found]

        for tried, bound in chain(
            *threaded(tries, batches(open_slots, self._problem.circuit.size))
        ):
            self._keep(stage, tried, bound)

    def shifted(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """The same with nu raised evenly, which gives a weaker bound where a slot is not convex."""
        is_far = self._shortfalls[open_slots] > _FAR * self._tolerance
        self.stationary(stage, strength, open_slots[is_far], shift=True)

    def dense(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """In dense form: with the initial nu and, if those fall short, with the best."""
        slots, best, tolerance = self._stages.slots(stage), self._stages.best, self._tolerance
        for t, quadratic in slots.quadratics(open_slots, np.full(len(best), strength)):
            (polytope, kkt), aim = slots.polytope(t), self._aims[t] - tolerance
            tried = [polytope.initial_multipliers(quadratic, kkt)]
            if polytope.bound(quadratic, tried[0]) < aim and len(tried[0]) and not self._is_spent:
                self._work += len(tried[0]) ** 3
                known = max(best[t], self._stages.bounds[stage][t])
                tried.extend(
                    shor_multipliers([quadratic], polytope, [], aim, tolerance / 10, known)
                )
            for nu in (polytope.portable(quadratic, each) for each in tried):
                self._keep(stage, SlotBound(t, strength, nu), polytope.bound(quadratic, nu))

    def _keep(self, stage: str, tried: SlotBound, bound: float) -> None:
        """Keep a try if its bound is the best of its stage and slot."""
        bounds = self._stages.bounds[stage]
        if bound > bounds[tried.slot]:
            bounds[tried.slot], self.found[stage][tried.slot] = bound, tried


def shortfall(aims: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How far each bound is below its aim, and 0 if it is not. Either may be infinite."""
    return np.subtract(aims, bounds, out=np.zeros(len(aims)), where=aims > bounds)


def _assumed_range(problem: Problem, point: Point) -> tuple[float, float]:
    """The scenario's range, widened in steps of 0.05 where the point itself comes near its ends."""
    shares = (abs(point.flow.voltage) / problem.circuit.nominal_voltage)[problem.unconfined]
    low = min(problem.assumed_range[0], np.floor(shares.min(initial=1) * 20 - 1) / 20)
    high = max(problem.assumed_range[1], np.ceil(shares.max(initial=1) * 20 + 1) / 20)
    return max(float(low), 0.01), float(high)
