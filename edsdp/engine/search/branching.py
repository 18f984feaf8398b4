"""Spatial branch and bound in the slots whose bound falls short: which region to refine next, and how.

`edsdp.engine.proof.regions` says what a region proves. The choices here only decide how soon the gap closes.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import PENALTY, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.proof.certificate import OPTIMAL_GAP, Case
from edsdp.engine.proof.cuts import NEAR, VoltageRanges, tightened
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.regions import (
    SIDES,
    Narrowing,
    Region,
    RegionBound,
    RegionTree,
    RootSlot,
    off_step,
)
from edsdp.engine.proof.slots import Slots
from edsdp.engine.proof.stages import Proof
from edsdp.engine.search.bounding import LEAST_TOLERANCE, shortfall
from edsdp.engine.search.shor import shor_multipliers
from edsdp.engine.search.thresholds import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_MOST_WORK = (20, 300)
"""Roughly in seconds, but counted so that a result does not depend on the machine: the most work once the
status is settled, and until then. Taps get only the first: the search for them has no end in sight."""
_PATIENCE = 16
"""A slot is given up when so much work on it has not halved its shortfall."""
_MOST_GIVEN_UP = 2
_WORTHWHILE = 0.2
"""The search ends when the slots that it could still close hold less than this share of the shortfall."""

_STRENGTHS = np.array([0.1, 0.4, 1.2, 4, 15])
"""The strengths of cut that a region tries."""
_MOST_LIMITS = 8
"""So many binding limits get a row along their gradient, and quadratics at 0 and 2 times their multiplier."""
_PARALLEL = 0.999
"""The cosine beyond which a gradient gets no row, since an earlier one serves."""
_PASSES, _MOST_ENDS = 6, 30
"""The most narrowings of one region, and the most ends that one tries: each end costs a small SDP."""
_ROOM = 1e-5
"""What a narrowed end gives back, beside that share of its width, so that it holds on another machine too."""
_GOOD_PASS, _GOOD_REGION = 1, 3
"""The fall in the logarithm of the volume that is worth another pass, and another region with no split."""


def branched(
    problem: Problem,
    case: Case,
    aims: np.ndarray,
    known: np.ndarray,
    tolerance: float,
    timer: Timer,
) -> tuple[Case, np.ndarray | None]:
    """Raise the bounds of a `case` towards `aims`, until they are short by `tolerance` at most in all.

    Both are in the objective's units. An aim of infinity asks for a proof that the slot has no dispatch, and
    one such proof will do. If some slot turns out to do better than its aim, a guess at a better dispatch is
    returned too: the variables that are `known`, with those of that slot replaced.
    """
    if not tactics_for(problem).branches or shortfall(aims, case.bounds).sum() <= tolerance:
        return case, None
    proof, decoupled, unit = case.proof, case.proof.decoupled(case.covered(problem)), problem.unit
    bounds, guess, aims, has_steps = (
        case.bounds.copy(),
        known.copy(),
        aims.copy(),
        problem.step.any(),
    )
    share = max(tolerance / len(aims) / unit, LEAST_TOLERANCE)
    size = abs(problem.objective(problem.at(proof.variables))).sum() * unit
    searches: dict[int, _SlotSearch] = {}
    live = (aims > bounds) & (np.bincount(problem.slot_of, minlength=len(aims)) > 0)
    while live.any() and not timer.expired and bounds.max() < np.inf:
        short = shortfall(aims, bounds)
        is_status_open = bool(short.sum() > OPTIMAL_GAP * size / 2 and not has_steps)
        if (
            short.sum() <= tolerance
            or short[live].sum() < _WORTHWHILE * short.sum()
            or sum(each.work for each in searches.values()) > _MOST_WORK[is_status_open]
            or sum(each.is_stuck for each in searches.values()) >= _MOST_GIVEN_UP
        ):
            break
        t, gap = int(np.where(live, short, -1).argmax()), short.sum() / (size or 1)
        timer.say(f"branching in slot {t + 1}" + (f", gap {gap:.1e}" if gap < np.inf else ""))
        if t in searches:
            searches[t].refine()
        else:
            variables, multipliers = (
                proof.variables[problem.variables_by_slot[t]],
                proof.multipliers,
            )
            start = Proof(variables, multipliers.in_slot(problem, t), proof.assumed, {})
            own = decoupled.in_slot(t)
            searches[t] = _SlotSearch(own, start, aims[t] / unit, bounds[t] / unit, share, timer)
        bounds[t], live[t] = max(bounds[t], searches[t].bound * unit), searches[t].is_live
        if searches[t].variables is not None:
            guess[problem.variables_by_slot[t]] = searches[t].variables
            if (
                has_steps and aims[t] < np.inf
            ):  # better steps need no new multipliers: go on from them
                aims[t] = searches[t].value * unit
    trees = {t: each.tree for t, each in searches.items() if bounds[t] > case.bounds[t]}
    return replace(case, bounds=bounds, trees={**case.trees, **trees}), None if (
        guess == known
    ).all() else guess


@dataclass(frozen=True)
class Leaf:
    """A `region` with no parts yet, the `polytope` left of it, and where to `split` that, if at all."""

    region: Region
    polytope: Polytope
    point: Point
    bound: float
    split: int | None


class _SlotSearch:
    """The search in a problem of one slot for a bound within `tolerance` of the `value`, all in its unit.

    The value is the incumbent: it falls, and `variables` follow, whenever a local solve in some region does
    better. If it is infinite at first, the search is for a proof that the slot has no dispatch.
    """

    def __init__(
        self,
        problem: Problem,
        start: Proof,
        value: float,
        bound: float,
        tolerance: float,
        timer: Timer,
    ) -> None:
        """The root region has the reference point and multipliers of `start`, and its `bound` already."""
        self.value, self._tolerance, self._timer = value, tolerance, timer
        self.variables: np.ndarray | None = None
        self._is_refuting, point = value == np.inf, problem.at(start.variables)
        strength = spread_strength(problem, point, start.multipliers, start.assumed)
        self._slot = RootSlot(problem, point, start.multipliers, start.assumed, strength)
        self._leaves, self.work = list[Leaf](), 0.0
        self._halved = 0.0, np.inf  # the work so far, and the shortfall, when that last halved
        root = self._add(self._slot.polytope, point, start.multipliers, bound)
        self.tree = RegionTree(strength, root.region)

    @property
    def _cutoff(self) -> float:
        """The bound that would do."""
        return self.value - self._tolerance

    @property
    def bound(self) -> float:
        """The least bound of any leaf."""
        return min(self._cutoff, *(leaf.bound for leaf in self._leaves))

    @property
    def is_stuck(self) -> bool:
        """Whether the slot is still open, and patience with it has run out."""
        return self.bound < self._cutoff and self.work > self._halved[0] + _PATIENCE

    @property
    def is_live(self) -> bool:
        """Whether the slot is still open, and more work may close it."""
        is_disproved = self._is_refuting and self.value < np.inf
        return self.bound < self._cutoff and not (self.is_stuck or is_disproved)

    def refine(self) -> None:
        """Go on with the leaf of least bound: narrow it again or, if that gained little, split it."""
        self._leaves.sort(key=lambda leaf: -leaf.bound)
        leaf = self._leaves.pop()
        leaf.region.split = leaf.split
        for half in self._slot.halves(leaf.polytope, leaf.region):
            leaf.region.parts.append(
                self._add(half, *self._reference(half, leaf), leaf.bound).region
            )
        if self.bound < self.value and (short := self.value - self.bound) < self._halved[1] / 2:
            self._halved = self.work, short

    def _reference(self, polytope: Polytope, leaf: Leaf) -> tuple[Point, Multipliers]:
        """The point and multipliers of the `leaf` above, or of a local solve if it is outside `polytope`."""
        problem, variables = self._slot.within(polytope), leaf.point.variables
        merit = (
            Merit.by_slot(problem, 0, 1)
            if self._is_refuting
            else Merit.by_slot(problem, 1, PENALTY)
        )
        if ((variables < problem.low) | (variables > problem.high)).any():
            with suppress(PowerFlowError, SubproblemError):
                local = local_solver(problem, self._timer).descend(
                    first_point(problem, variables), merit
                )
                value = float(problem.objective(local.point).sum())
                is_whole = not off_step(local.point.variables, problem.step).any()
                if local.feasible and is_whole and value < self._cutoff:
                    self.value, self.variables = value, local.point.variables
                return problem.at(local.point.variables), local.multipliers
        return leaf.point, leaf.region.multipliers

    def _add(
        self, polytope: Polytope, point: Point, multipliers: Multipliers, bound: float
    ) -> Leaf:
        """A new leaf, which knows the `bound` of the region above it."""
        problem, rows = self._slot.problem, np.flatnonzero(multipliers.limits)
        gradients = Linearised(problem, point).limit_jacobian(rows).toarray()
        cutoff = np.inf if self._is_refuting else self._cutoff
        leaf = narrowed(
            self._slot, polytope, point, multipliers, gradients, cutoff, bound, self._tolerance
        )
        # A fit to measured times: the factorisations go by the states, and the SDPs by the variables.
        states = problem.circuit.size
        on_network = 0.03 + states / 1500 if problem.step.any() else 0.3 + states / 2000
        self.work += on_network + (len(problem.low) / 25) ** 2
        self._leaves.append(leaf)
        return leaf


def spread_strength(
    problem: Problem, point: Point, multipliers: Multipliers, assumed: tuple[float, float]
) -> float:
    """The least strength that gives a `RootSlot` an underestimator, or 0 if impedances alone confine it."""
    ranges = VoltageRanges(*problem.port_range(assumed))
    if (tightened(problem, point, ranges).reach < NEAR * abs(point.flow.voltage)).all():
        return 0
    slots = Slots(problem, point, multipliers, ranges)
    return next(
        (each for each in _STRENGTHS if any(slots.quadratics(np.arange(1), np.full(1, each)))), 0
    )


def narrowed(
    slot: RootSlot,
    polytope: Polytope,
    point: Point,
    multipliers: Multipliers,
    gradients: np.ndarray,
    cutoff: float,
    known: float,
    tolerance: float,
) -> Leaf:
    """Narrow `polytope` for as long as that pays, or until its bound reaches the cutoff.

    `gradients` are those of the limits that have a multiplier, by the variables. `known` is a bound already.
    Each of the region's quadratics lies below the value less the cutoff or, with no objective, below the
    weighted violation. So all are at most zero where a dispatch matters, and a bound of `tolerance` above
    zero on the first, under the others, closes the region. Short of that, the polytope's ends are moved in.
    Progress is measured by its volume, with each variable weighted by how much it matters.
    """
    count, binding = len(point.variables), multipliers.limits[multipliers.limits != 0]
    normals, factors = _by_limits(gradients, binding, polytope.normals[count:])
    region = Region(point.variables, multipliers, cutoff, normals, factors, np.zeros(len(factors)))
    work = RegionBound(slot, polytope, point, region)
    _choose_quadratics(work, not tactics_for(slot.problem).tries_every_strength)
    importance = slot.problem.power_per_variable
    if work.quadratics:  # a variable matters by its curvature, and only failing that by its power
        importance = 1e-9 * importance + np.sqrt(abs(work.quadratics[0].curvature).max(axis=0))
    of_rows = np.sqrt(work.polytope.normals**2 @ importance**2)
    thinnest = 1e-2 * (importance * polytope.width[:count]).max(initial=0) + 1e-100

    def log_volume() -> float:
        """To narrow a row that is thin already gains nothing."""
        return np.log((work.polytope.width * of_rows).clip(min=thinnest)).sum()

    volumes, priority = [np.inf, log_volume()], np.ones((2, len(of_rows)))
    precision = max(tolerance, (cutoff - known) / 1e3) if np.isfinite(cutoff - known) else tolerance
    while work.quadratics and not work.polytope.is_empty:
        first, *others = work.quadratics
        (nu,) = shor_multipliers(
            [first], work.relative, others, enough=tolerance, tolerance=precision
        )
        region.nu = np.insert(nu, len(of_rows), 0)  # the first quadratic is no constraint on itself
        has_stalled = len(region.narrowings) == _PASSES or volumes[-1] > volumes[-2] - _GOOD_PASS
        if work.bound() >= cutoff or has_stalled:
            break
        region.narrowings.append(_narrowing(work, priority))
        work.narrow(region.narrowings[-1])
        volumes.append(log_volume())
    is_narrowing = volumes[-1] < volumes[1] - _GOOD_REGION
    split = (
        None
        if is_narrowing
        else _to_split(work, slot.problem.step, importance, binding @ abs(gradients))
    )
    return Leaf(region, work.polytope, point, max(known, min(cutoff, work.bound())), split)


def _to_split(
    work: RegionBound, step: np.ndarray, importance: np.ndarray, prices: np.ndarray
) -> int:
    """The variable whose rounding costs most at the limits' `prices`, or else the widest by `importance`.

    Variables with steps come first, for as long as any has more than one step left.
    """
    low, high = work.polytope.low[: len(step)], work.polytope.high[: len(step)]
    undecided = (high - low > step / 2) & (step > 0)
    rounding = off_step(work.point.variables.clip(low, high), step) * step * prices * undecided
    widths = (high - low) * importance * (undecided if undecided.any() else step == 0)
    return int((rounding if rounding.any() else widths).argmax())


def _by_limits(
    gradients: np.ndarray, multipliers: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the limits that press most: the normals that are not `known` yet, and the `Region.limit_factors`.

    The factors are all 1, then all 0, and then 0 and 2 on each of those limits in turn.
    """
    lengths, one = np.linalg.norm(gradients, axis=1), np.ones((1, len(multipliers)))
    pressure = lengths * multipliers
    chosen = np.argsort(-pressure)[
        : min(_MOST_LIMITS, (pressure > 1e-4 * pressure.max(initial=0)).sum())
    ]
    normals, own = gradients[chosen] / lengths[chosen, None], np.eye(len(multipliers))[chosen]
    is_new = (abs(normals @ known.T) <= _PARALLEL * np.linalg.norm(known, axis=1)).all(axis=1)
    none = [0 * one] if len(chosen) > 1 else []
    return normals[is_new], np.vstack([one, *none, 1 - own, 1 + own])


def _choose_quadratics(work: RegionBound, is_large: bool) -> None:
    """Give each row of limit factors the strength whose quadratic curves down least. Drop any with none."""
    region, best, count = work.region, dict[int, Quadratic](), len(work.region.limit_factors)
    width = work.polytope.width[: len(region.variables)]

    def try_all(rows: Sequence[int], strengths: np.ndarray) -> None:
        """Try each of these rows at each of these strengths. The best comes last, and stays."""
        row, strength = np.repeat(rows, len(strengths)).astype(int), np.tile(strengths, len(rows))
        found = work.candidates(region.limit_factors[row], strength)
        scale = np.outer(width, width)
        least = {k: np.linalg.eigvalsh(each.curvature * scale)[0] for k, each in found.items()}
        for k in sorted(found, key=least.__getitem__):
            best[row[k]], region.strengths[row[k]] = found[k], strength[k]

    try_all(range(1 if is_large else count), _STRENGTHS)
    for factor in (1, 4) if is_large else ():
        left = [k for k in range(1, count) if k not in best]
        try_all(left, np.full(1, factor * (region.strengths[0] or 1)))
    kept = sorted(best)
    work.quadratics = [best[k] for k in kept]
    region.limit_factors, region.strengths = region.limit_factors[kept], region.strengths[kept]


def _narrowing(work: RegionBound, priority: np.ndarray) -> Narrowing:
    """Move ends of the polytope's rows as far in as Shor's relaxation proves.

    An end that the reference point is near can hardly move. Of the others, those of most `priority` are
    tried. That is then set to the share of its width that an end gained, and grows while it is passed over.
    """
    polytope = work.polytope
    ends, width = np.stack([polytope.low, polytope.high]) * SIDES, np.stack([polytope.width] * 2)
    is_free = polytope.normals @ work.point.variables * SIDES - ends > np.maximum(
        width / 20, 10 * _ROOM
    )
    chosen = is_free & (priority >= np.sort((priority * is_free).ravel())[-_MOST_ENDS:][0])
    if not chosen.any():
        return Narrowing(ends * SIDES, np.empty((0, 0)))
    objectives, old, width = list(work.ends(chosen)), ends[chosen], width[chosen]
    nu = shor_multipliers(objectives, work.relative, work.quadratics, old + 2 * width, width / 100)
    proved = np.array([work.least(*pair) for pair in zip(objectives, nu, strict=True)]) - _ROOM * (
        1 + width
    )
    priority += 0.05
    priority[chosen], moves = ((proved - old) / width).clip(0, 1), proved > old + width / 100
    ends[chosen] = np.where(moves, proved, old)
    return Narrowing(ends * SIDES, nu[moves])
