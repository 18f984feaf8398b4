"""Branch and bound in the slots whose bound falls short: which slot and which region to refine next."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.linearised import Linearised
from edsdp.methods.local import PENALTY, Goal, descend, first_point
from edsdp.methods.scaled import SubproblemError
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.proof.certificate import Case
from edsdp.proof.narrowing import Leaf, narrowed, spread_strength
from edsdp.proof.regions import Slot, Tree, off_step
from edsdp.proof.slabs import Slabs
from edsdp.run.report import OPTIMAL_GAP
from edsdp.watch import Watch

_MOST_WORK = (20, 300)
"""Roughly in seconds, but counted so that a result does not depend on the machine: the most work once the
status is settled, and until then. Taps get only the first: the search for them has no end in sight."""
_PATIENCE = 16
"""A slot is given up when so much work on it has not halved its shortfall."""
_MOST_GIVEN_UP = 2
_WORTHWHILE = 0.2
"""The search ends when the slots that it could still close hold less than this share of the shortfall."""


def branched(
    problem: Problem, case: Case, aims: np.ndarray, known: np.ndarray, tolerance: float, watch: Watch
) -> tuple[Case, np.ndarray | None]:
    """Raise the bounds of a `case` towards `aims`, until they are short by `tolerance` at most in all.

    Both are in the objective's units. An aim of infinity asks for a proof that the slot has no dispatch, and
    one such proof will do. If some slot turns out to do better than its aim, a guess at a better dispatch is
    returned too: the variables that are `known`, with those of that slot replaced.
    """
    if problem.has_many_devices:
        return case, None
    proof, decoupled = case.proof, case.proof.decoupled(case.covered(problem))
    bounds, guess = case.bounds.copy(), known.copy()
    share = max(tolerance / len(aims) / problem.unit, 1e-9)
    size = abs(problem.objective(problem.at(proof.variables))).sum() * problem.unit
    searches: dict[int, _Search] = {}
    has_steps, aims = problem.step.any(), aims.copy()
    live = (aims > bounds) & (np.bincount(problem.slot_of, minlength=len(aims)) > 0)
    while live.any() and not watch.expired and bounds.max() < np.inf:
        short = np.subtract(aims, bounds, out=np.zeros(len(aims)), where=aims > bounds)
        if (
            short.sum() <= tolerance
            or short[live].sum() < _WORTHWHILE * short.sum()
            or sum(each.work for each in searches.values())
            > _MOST_WORK[bool(short.sum() > OPTIMAL_GAP * size / 2 and not has_steps)]
            or sum(each.is_stuck for each in searches.values()) >= _MOST_GIVEN_UP
        ):
            break
        t = int(np.where(live, short, -1).argmax())
        watch.say(
            f"branching in slot {t + 1}"
            + f", gap {short.sum() / (size or 1):.1e}" * bool(short.sum() < np.inf)
        )
        if t in searches:
            searches[t].refine()
        else:
            own = proof.multipliers.in_slot(problem, t)
            start = proof.variables[problem.variables_by_slot[t]], own, proof.assumed
            searches[t] = _Search(
                decoupled.in_slot(t), *start, aims[t] / problem.unit, bounds[t] / problem.unit, share, watch
            )
        bounds[t], live[t] = max(bounds[t], searches[t].bound * problem.unit), searches[t].is_live
        if searches[t].variables is not None:
            guess[problem.variables_by_slot[t]] = searches[t].variables
            # Better steps need no new multipliers, so the search can go on from them.
            aims[t] = searches[t].value * problem.unit if has_steps and aims[t] < np.inf else aims[t]
    trees = {t: each.tree for t, each in searches.items() if bounds[t] > case.bounds[t]}
    return replace(case, bounds=bounds, trees=trees), None if (guess == known).all() else guess


class _Search:
    """The search in a problem of one slot for a bound within `share` of the `value`, all in its unit.

    The value falls, and `variables` follow, whenever a local solve in some region does better.
    """

    def __init__(
        self,
        problem: Problem,
        variables: np.ndarray,
        multipliers: Multipliers,
        assumed: tuple[float, float],
        value: float,
        bound: float,
        share: float,
        watch: Watch,
    ) -> None:
        self.value, self._share, self._watch = value, share, watch
        self.variables: np.ndarray | None = None
        self._is_refuting, point = value == np.inf, problem.at(variables)
        strength = spread_strength(problem, point, multipliers, assumed)
        self._slot, self._leaves, self.work = (
            Slot(problem, point, multipliers, assumed, strength),
            list[Leaf](),
            0.0,
        )
        self._halved = 0.0, np.inf  # the work so far, and the shortfall, when that last halved
        self.tree = Tree(strength, self._add(self._slot.slabs, point, multipliers, bound).region)

    @property
    def bound(self) -> float:
        return min(self.value - self._share, *(leaf.bound for leaf in self._leaves))

    @property
    def is_stuck(self) -> bool:
        return self.bound < self.value - self._share and self.work > self._halved[0] + _PATIENCE

    @property
    def is_live(self) -> bool:
        is_disproved = self._is_refuting and self.value < np.inf
        return self.bound < self.value - self._share and not (self.is_stuck or is_disproved)

    def refine(self) -> None:
        """Go on with the leaf of least bound: narrow it again or, if that gained little, split it."""
        self._leaves.sort(key=lambda leaf: -leaf.bound)
        leaf = self._leaves.pop()
        leaf.region.split = leaf.split
        for half in self._slot.halves(leaf.slabs, leaf.region):
            leaf.region.parts.append(self._add(half, *self._reference(half, leaf), leaf.bound).region)
        if self.bound < self.value and (short := self.value - self.bound) < self._halved[1] / 2:
            self._halved = self.work, short

    def _reference(self, slabs: Slabs, leaf: Leaf) -> tuple[Point, Multipliers]:
        """The point and multipliers of the `leaf` above, or of a local solve if it lies outside `slabs`."""
        problem, variables = self._slot.within(slabs), leaf.point.variables
        goal = Goal.by_slot(problem, 0, 1) if self._is_refuting else Goal.by_slot(problem, 1, PENALTY)
        if ((variables < problem.low) | (variables > problem.high)).any():
            with suppress(PowerFlowError, SubproblemError):
                local = descend(problem, first_point(problem, variables), goal, self._watch)
                value = float(problem.objective(local.point).sum())
                is_whole = not off_step(local.point.variables, problem.step).any()
                if local.feasible and is_whole and value < self.value - self._share:
                    self.value, self.variables = value, local.point.variables
                return problem.at(local.point.variables), local.multipliers
        return leaf.point, leaf.region.multipliers

    def _add(self, slabs: Slabs, point: Point, multipliers: Multipliers, bound: float) -> Leaf:
        """A new leaf, which knows the `bound` of the region above it."""
        problem, rows = self._slot.problem, np.flatnonzero(multipliers.limits)
        gradients = Linearised(problem, point).limit_jacobian(rows).toarray()
        cutoff = np.inf if self._is_refuting else self.value - self._share
        leaf = narrowed(self._slot, slabs, point, multipliers, gradients, cutoff, bound, self._share)
        size = problem.circuit.size
        self.work += (0.03 + size / 1500 if problem.step.any() else 0.3 + size / 2000) + (
            len(problem.low) / 25
        ) ** 2
        self._leaves.append(leaf)
        return leaf
