"""Spatial branch and bound in the slots whose bound falls short: which region to refine next.

`narrowing` does the work on one region, and `edsdp.engine.proof.regions` says what that proves. The
choices here only decide how soon the gap closes.
"""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace

import numpy as np

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.merit import PENALTY, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.certificate import OPTIMAL_GAP
from edsdp.engine.proof.polytope import Polytope
from edsdp.engine.proof.regions import RegionTree, RootSlot, off_step
from edsdp.engine.proof.stages import Proof
from edsdp.engine.search.bounding import LEAST_TOLERANCE, shortfall
from edsdp.engine.search.narrowing import Leaf, narrowed, spread_strength
from edsdp.engine.search.tactics import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_MOST_WORK = (20, 300)
"""The most work once the status is settled, and until then. Work is roughly in seconds, but it is
counted, so that a result does not depend on the machine. Taps get only the first amount, since the
search for them has no end in sight."""
_PATIENCE = 16
"""A slot is given up when so much work on it has not halved its shortfall."""
_MOST_GIVEN_UP = 2
"""The search ends when so many slots have been given up."""
_WORTHWHILE = 0.2
"""It also ends when the slots that it could still close hold less than this share of the gap."""


def branched(
    problem: Problem,
    case: Case,
    aims: np.ndarray,
    known: np.ndarray,
    tolerance: float,
    timer: Timer,
) -> tuple[Case, np.ndarray | None]:
    """Raise the bounds of a `case` towards `aims`, until they are short by `tolerance` in all.

    Both are in the objective's units. An aim of infinity asks for a proof that the slot has no
    dispatch, and one such proof will do. If some slot turns out to do better than its aim, a guess
    at a better dispatch is returned too: the `known` variables, with those of that slot replaced.
    """
    if not tactics_for(problem).branches or shortfall(aims, case.bounds).sum() <= tolerance:
        return case, None
    proof = case.proof
    unit = problem.unit
    decoupled = proof.decoupled(case.covered(problem))
    has_steps = problem.step.any()
    slot_tolerance = max(tolerance / len(aims) / unit, LEAST_TOLERANCE)
    cost_size = abs(problem.objective(problem.at(proof.variables))).sum() * unit

    aims = aims.copy()
    bounds = case.bounds.copy()
    guess = known.copy()
    searches: dict[int, _SlotSearch] = {}
    has_variables = np.bincount(problem.slot_of, minlength=len(aims)) > 0
    is_live = (aims > bounds) & has_variables
    while is_live.any() and not timer.expired and bounds.max() < np.inf:
        shortfalls = shortfall(aims, bounds)
        total = shortfalls.sum()
        if total <= tolerance or shortfalls[is_live].sum() < _WORTHWHILE * total:
            break
        is_status_open = total > OPTIMAL_GAP * cost_size / 2 and not has_steps
        if _is_spent(searches.values(), is_status_open):
            break

        slot = int(np.where(is_live, shortfalls, -1).argmax())
        timer.say(_progress(slot, total / (cost_size or 1)))
        variables = problem.variables_by_slot[slot]
        if slot in searches:
            searches[slot].refine()
        else:
            multipliers = proof.multipliers.in_slot(problem, slot)
            start = Proof(proof.variables[variables], multipliers, proof.assumed, {})
            value = aims[slot] / unit
            bound = bounds[slot] / unit
            alone = decoupled.in_slot(slot)
            searches[slot] = _SlotSearch(alone, start, value, bound, slot_tolerance, timer)

        search = searches[slot]
        bounds[slot] = max(bounds[slot], search.bound * unit)
        is_live[slot] = search.is_live
        if search.variables is not None:
            guess[variables] = search.variables
            if has_steps and aims[slot] < np.inf:
                # Better steps need no new multipliers, so the search goes on from them.
                aims[slot] = search.value * unit

    trees = dict(case.trees)
    for slot, search in searches.items():
        if bounds[slot] > case.bounds[slot]:
            trees[slot] = search.tree
    better = None if (guess == known).all() else guess
    return replace(case, bounds=bounds, trees=trees), better


def _is_spent(searches: Collection[_SlotSearch], is_status_open: bool) -> bool:
    """Whether the searches have used all the work allowed, or too many of them are stuck."""
    most_once_settled, most_while_open = _MOST_WORK
    most_work = most_while_open if is_status_open else most_once_settled
    work = sum(search.work for search in searches)
    given_up = [search for search in searches if search.is_stuck]
    return work > most_work or len(given_up) >= _MOST_GIVEN_UP


def _progress(slot: int, gap: float) -> str:
    """The line of progress, with the gap if there is one."""
    if gap < np.inf:
        return f"branching in slot {slot + 1}, gap {gap:.1e}"
    return f"branching in slot {slot + 1}"


class _SlotSearch:
    """The search in a problem of one slot for a bound within a tolerance of the `value`.

    All three are in the problem's unit. The value is the incumbent: it falls, and `variables`
    follow, whenever a local solve in some region does better. If it is infinite at first, the
    search is for a proof that the slot has no dispatch.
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
        """The root region has the point and multipliers of `start`, and its `bound` already."""
        self.value = value
        self.variables: np.ndarray | None = None
        self.work = 0.0
        self._tolerance = tolerance
        self._timer = timer
        self._is_refuting = value == np.inf
        self._leaves: list[Leaf] = []
        self._work_when_halved = 0.0
        self._shortfall_when_halved = np.inf

        point = problem.at(start.variables)
        strength = spread_strength(problem, point, start.multipliers, start.assumed)
        self._slot = RootSlot(problem, point, start.multipliers, start.assumed, strength)
        root = self._add_leaf(self._slot.polytope, point, start.multipliers, bound)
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
        return self.bound < self._cutoff and self.work > self._work_when_halved + _PATIENCE

    @property
    def is_live(self) -> bool:
        """Whether the slot is still open, and more work may close it."""
        is_disproved = self._is_refuting and self.value < np.inf
        return self.bound < self._cutoff and not (self.is_stuck or is_disproved)

    def refine(self) -> None:
        """Go on with the leaf of least bound: narrow it again or, if that gained little, split."""
        self._leaves.sort(key=lambda leaf: -leaf.bound)
        leaf = self._leaves.pop()
        leaf.region.split = leaf.split
        for half in self._slot.halves(leaf.polytope, leaf.region):
            point, multipliers = self._reference(half, leaf)
            part = self._add_leaf(half, point, multipliers, leaf.bound)
            leaf.region.parts.append(part.region)
        if self.bound < self.value and self.value - self.bound < self._shortfall_when_halved / 2:
            self._work_when_halved = self.work
            self._shortfall_when_halved = self.value - self.bound

    def _reference(self, polytope: Polytope, leaf: Leaf) -> tuple[Point, Multipliers]:
        """The point and multipliers of the `leaf` above or, if that is outside, of a new solve."""
        problem = self._slot.within(polytope)
        variables = leaf.point.variables
        if ((variables < problem.low) | (variables > problem.high)).any():
            with suppress(PowerFlowError, SubproblemError):
                return self._solve_locally(problem, variables)
        return leaf.point, leaf.region.multipliers

    def _solve_locally(self, problem: Problem, guess: np.ndarray) -> tuple[Point, Multipliers]:
        """A local solution within a region. It becomes the incumbent if it is a better dispatch."""
        if self._is_refuting:
            merit = Merit.by_slot(problem, 0, 1)
        else:
            merit = Merit.by_slot(problem, 1, PENALTY)
        local = local_solver(problem, self._timer).descend(first_point(problem, guess), merit)
        value = float(problem.objective(local.point).sum())
        is_on_steps = not off_step(local.point.variables, problem.step).any()
        if local.feasible and is_on_steps and value < self._cutoff:
            self.value = value
            self.variables = local.point.variables
        # A check finds the power flow from a cold start, so the proof takes that one too.
        return problem.at(local.point.variables), local.multipliers

    def _add_leaf(
        self, polytope: Polytope, point: Point, multipliers: Multipliers, bound: float
    ) -> Leaf:
        """A new leaf, which knows the `bound` of the region above it."""
        problem = self._slot.problem
        binding = np.flatnonzero(multipliers.limits)
        gradients = Linearised(problem, point).limit_jacobian(binding).toarray()
        cutoff = np.inf if self._is_refuting else self._cutoff
        leaf = narrowed(
            self._slot, polytope, point, multipliers, gradients, cutoff, bound, self._tolerance
        )
        self.work += _work_of_region(problem)
        self._leaves.append(leaf)
        return leaf


def _work_of_region(problem: Problem) -> float:
    """A fit to measured times: factorisations go by the states, and SDPs by the variables."""
    states = problem.circuit.size
    on_network = 0.03 + states / 1500 if problem.step.any() else 0.3 + states / 2000
    return on_network + (len(problem.low) / 25) ** 2
