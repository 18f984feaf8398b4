"""The search for the strengths of cut and the multipliers nu: cheap tries first, then dearer ones.

A slot's *aim* is the bound that it should reach. The slot is *open* while its bound is more than
the tolerance below that. A *try* bounds the open slots by one method, in one stage of the proof and
at one strength. `_order_of_tries` lists the tries, and `prove` goes through them.

Nothing here needs to be right. `Polytope.bound` and `SparseForm.bounds` say what each try proves.
"""

from collections.abc import Callable, Sequence
from itertools import chain

import numpy as np

from edsdp.engine.network.matrices import batches
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.sparse_form import SparseForm
from edsdp.engine.proof.stages import PARTS, PROVED, STAGES, Proof, SlotBound, Stages
from edsdp.engine.search.quick_multipliers import (
    convex_multipliers,
    portable_multipliers,
    stationary_multipliers,
)
from edsdp.engine.search.shor import shor_multipliers
from edsdp.engine.search.tactics import tactics_for
from edsdp.runtime import Timer, threaded

LEAST_TOLERANCE = 1e-9
"""In one slot, and in the objective's unit. Less is lost in the allowances for rounding."""
_MOST_SHOR_WORK = 1e9
"""The time of Shor's relaxation goes by the cube of its size. The search ends once the sum of
those cubes is beyond this."""
_FAR_SHORT = 100
"""Only a slot that is short by so many tolerances can gain from nu that are raised evenly."""
_LEAST_OBJECTIVE = 1e-3
"""The line of progress measures the gap against no less than this, in the objective's unit."""
_RANGE_STEPS_PER_UNIT = 20
"""The assumed range of voltage is widened in steps of 0.05."""
_LOWEST_ASSUMED_VOLTAGE = 0.01
"""Over nominal. The cuts divide by the lower end of the range, so it must stay above zero."""

_Method = Callable[[str, float, np.ndarray], None]
"""A way to bound slots. It takes a stage, a strength and the numbers of the open slots."""


def prove(
    problem: Problem,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    timer: Timer,
    enough: np.ndarray | float = np.inf,
    using: Sequence[str] = tuple(STAGES),
) -> tuple[Proof, np.ndarray]:
    """Find a proof, and the bound that it gives for each slot.

    A slot's aim is the Lagrangian's value at the `point`, or what is `enough` there if that is
    less. The search goes on only while the bounds fall short of their aims by more than `tolerance`
    in all. `using` names the stages to try.
    """
    slot_count = problem.slot_count
    assumed = _assumed_range(problem, point)
    stages = Stages(problem, point, multipliers, assumed)
    aims = np.minimum(stages.slots("plain").values, enough)
    search = _BoundSearch(stages, aims, max(tolerance / slot_count, LEAST_TOLERANCE), timer)
    for method, stage, strength in _order_of_tries(search, using):
        if search.is_over():
            break
        open_slots = search.open_slots(stage)
        if len(open_slots):
            timer.say(f"bound, {len(open_slots)} of {slot_count} slots open: {search.progress()}")
            method(stage, strength, open_slots)
    return Proof(point.variables, multipliers, assumed, search.needed_tries()), stages.best


class _BoundSearch:
    """Three methods to bound the open slots, and the best that each stage has given so far."""

    def __init__(self, stages: Stages, aims: np.ndarray, tolerance: float, timer: Timer) -> None:
        """`aims` has an entry for each slot, and `tolerance` is that of one slot."""
        self.stages = stages
        self.tactics = tactics_for(stages.problem)
        self._aims = aims
        self._tolerance = tolerance
        self._timer = timer
        self._shor_work = 0
        self._best_tries: dict[str, dict[int, SlotBound]] = {stage: {} for stage in STAGES}

    @property
    def _shortfalls(self) -> np.ndarray:
        """How far each slot's bound is below its aim."""
        return shortfall(self._aims, self.stages.best)

    @property
    def _is_spent(self) -> bool:
        """Whether the time, or the work allowed for Shor's relaxation, has run out."""
        return self._timer.expired or self._shor_work > _MOST_SHOR_WORK

    def is_over(self) -> bool:
        """Whether the bound is close enough, or time or work has run out.

        Unless the tactics say to stop at once, the search goes on until some slot has a bound.
        """
        if self.tactics.sparse_bounds and self._one_slot_proves_conflict():
            return True
        if self._shortfalls.mean() <= self._tolerance:
            return True
        may_stop = self.tactics.stops_at_once or np.isfinite(self.stages.best).any()
        return bool(self._is_spent and may_stop)

    def _one_slot_proves_conflict(self) -> bool:
        """Whether a conflict of limits is sought in each slot alone, and some slot has shown it."""
        multipliers = self.stages.multipliers
        across_slots = multipliers.devices[self.stages.problem.devices.coupling]
        if multipliers.objective or across_slots.any():
            return False
        return bool((self.stages.best > PROVED).any())

    def open_slots(self, stage: str) -> np.ndarray:
        """The slots that are open, and that this stage could still improve."""
        is_open = self._shortfalls > self._tolerance
        is_short_in_stage = self.stages.bounds[stage] < self._aims - self._tolerance
        return np.flatnonzero(is_open & is_short_in_stage & self.stages.can_gain(stage))

    def progress(self) -> str:
        """The cost, and the gap if there is one yet."""
        problem = self.stages.problem
        point = self.stages.point
        text = f"cost {problem.slot_costs(point).sum():,.2f}"
        gap = self._shortfalls.sum() / max(abs(problem.objective(point)).sum(), _LEAST_OBJECTIVE)
        if gap < np.inf:
            text += f", gap {gap:.1e}"
        return text

    def needed_tries(self) -> dict[str, list[SlotBound]]:
        """For each stage, the tries that a proof must hold: those on which a slot's bound rests."""
        best = self.stages.best
        needed = {}
        for stage, tries in self._best_tries.items():
            bounds = self.stages.bounds[stage]
            needed[stage] = [tried for t, tried in tries.items() if bounds[t] >= best[t]]
        return needed

    def sparse_stationary(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """In sparse form, with the nu that the KKT multipliers give. They close a convex slot."""
        self._sparse(stage, strength, open_slots, make_convex=False)

    def sparse_convex(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """The same with nu raised evenly, which gives a weaker bound where a slot is not convex."""
        is_far_short = self._shortfalls[open_slots] > _FAR_SHORT * self._tolerance
        self._sparse(stage, strength, open_slots[is_far_short], make_convex=True)

    def _sparse(
        self, stage: str, strength: float, open_slots: np.ndarray, make_convex: bool
    ) -> None:
        """Bound the slots in sparse form, with their batches shared among threads."""
        slots = self.stages.slots(stage)

        def try_batch(batch: np.ndarray) -> list[tuple[SlotBound, float]]:
            """One try in each slot of the batch, with its bound."""
            if self._timer.expired:
                return []
            form = SparseForm(slots, batch, np.full(len(batch), strength))
            nu = stationary_multipliers(slots, form, budget=self._tolerance / 2)
            if make_convex:
                nu = convex_multipliers(slots, form, nu)
            bounds = form.bounds(nu)
            return [
                (SlotBound(t, strength, nu[k], is_sparse=True), bounds[k])
                for k, t in enumerate(batch.tolist())
            ]

        open_batches = batches(open_slots, self.stages.problem.circuit.size)
        for tried, bound in chain(*threaded(try_batch, open_batches)):
            self._keep_if_best(stage, tried, bound)

    def dense(self, stage: str, strength: float, open_slots: np.ndarray) -> None:
        """In dense form: with the initial nu and, if those fall short, with Shor's relaxation."""
        slots = self.stages.slots(stage)
        best = self.stages.best
        for t, quadratic in slots.quadratics(open_slots, np.full(len(best), strength)):
            polytope, kkt = slots.polytope(t)
            enough = self._aims[t] - self._tolerance
            initial = polytope.initial_multipliers(quadratic, kkt)
            choices = [initial]
            falls_short = polytope.bound(quadratic, initial) < enough
            if falls_short and len(initial) and not self._is_spent:
                self._shor_work += len(initial) ** 3
                known = max(best[t], self.stages.bounds[stage][t])
                accuracy = self._tolerance / 10
                choices.extend(shor_multipliers([quadratic], polytope, [], enough, accuracy, known))
            for choice in choices:
                nu = portable_multipliers(polytope, quadratic, choice)
                self._keep_if_best(stage, SlotBound(t, strength, nu), polytope.bound(quadratic, nu))

    def _keep_if_best(self, stage: str, tried: SlotBound, bound: float) -> None:
        """Keep a try if its bound is the best of its stage and slot."""
        bounds = self.stages.bounds[stage]
        if bound > bounds[tried.slot]:
            bounds[tried.slot] = bound
            self._best_tries[stage][tried.slot] = tried


def _order_of_tries(search: _BoundSearch, using: Sequence[str]) -> list[tuple[_Method, str, float]]:
    """Every try, in order, as its method, its stage and its strength.

    1. The sparse form, with the nu of a stationary point.
    2. The sparse form, with nu raised until each slot is convex.
    3. The dense form, with Shor's relaxation where it is needed.

    The tactics say which forms suit the problem's size. Each method goes through all its stages,
    and each stage through all its strengths, before the next begins. Only the dense form has the
    planes that cut a slot into parts, so the sparse form leaves out those stages.
    """
    unbranched = [stage for stage in using if stage not in PARTS]
    methods: list[tuple[_Method, Sequence[str]]] = []
    if search.tactics.sparse_bounds:
        # Without an objective, the point is one of least violation. That is found only roughly, so
        # its multipliers are not those of a stationary point.
        if search.stages.multipliers.objective:
            methods.append((search.sparse_stationary, unbranched))
        methods.append((search.sparse_convex, unbranched))
    if search.tactics.dense_bounds:
        methods.append((search.dense, using))
    return [
        (method, stage, strength)
        for method, stages in methods
        for stage in stages
        for strength in STAGES[stage]
    ]


def shortfall(aims: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """How far each bound is below its aim, and 0 if it is not. Either may be infinite."""
    return np.subtract(aims, bounds, out=np.zeros(len(aims)), where=aims > bounds)


def _assumed_range(problem: Problem, point: Point) -> tuple[float, float]:
    """The range of voltage, over nominal, to assume at the ports that no limit confines.

    It is the scenario's range, widened if need be to leave a whole step beyond the point's own.
    """
    voltages = (abs(point.flow.voltage) / problem.circuit.nominal_voltage)[problem.unconfined]
    steps = _RANGE_STEPS_PER_UNIT
    below_point = np.floor(voltages.min(initial=1) * steps - 1) / steps
    above_point = np.ceil(voltages.max(initial=1) * steps + 1) / steps
    low = min(problem.assumed_range[0], below_point)
    high = max(problem.assumed_range[1], above_point)
    return max(float(low), _LOWEST_ASSUMED_VOLTAGE), float(high)
