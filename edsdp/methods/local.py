"""The local solve: sequential quadratic programming in the device variables.

Every iterate is a solved power flow that meets the device constraints. The limits are soft: each group of
rows pays for its worst violation. Only rows that are near binding, or would be broken, enter a step.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.errors import PowerFlowError
from edsdp.methods.linearised import Curvature, Linearised
from edsdp.methods.subproblem import SoftRows, Step, SubproblemError, best_step, nearest
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.watch import Watch

PENALTY = 1e4
FEASIBLE = 1e-9
"""The violation at which a limit counts as met."""

_STATIONARY = 1e-10
_ROUNDS = 80
_FEW_ROWS = 9


@dataclass(frozen=True)
class Goal:
    """Minimise `objective` times the problem's own, plus each group's `penalty` times its worst violation."""

    objective: float
    groups: np.ndarray
    penalty: np.ndarray

    @classmethod
    def by_slot(cls, problem: Problem, objective: float, penalty: float) -> Goal:
        """One group for each limit in each slot."""
        slots = problem.circuit.slot_count
        count = (len(problem.keys) + 1) * slots
        return cls(objective, problem.limit_of * slots + problem.limits.slot, np.full(count, penalty))

    def worst(self, values: np.ndarray) -> np.ndarray:
        worst, broken = np.zeros(len(self.penalty)), values > 0
        np.maximum.at(worst, self.groups[broken], values[broken])
        return worst


@dataclass(frozen=True)
class Local:
    """Where the local solve stopped. `trouble` says why, if that is short of a stationary point."""

    point: Point
    multipliers: Multipliers
    violation: float
    trouble: str | None = None

    @property
    def feasible(self) -> bool:
        return self.violation <= 10 * FEASIBLE


def first_point(problem: Problem, guess: np.ndarray | None = None) -> Point:
    """A point within the device constraints that has a power flow: near `guess`, idle, or supplying."""
    support = (problem.supply.real + problem.supply.imag).sum(axis=0)[:-1]
    guesses = [] if guess is None else [guess]
    guesses += [np.clip(share * np.sign(support), problem.low, problem.high) for share in (0, 0.5, 1)]
    for variables in guesses[:-1]:
        try:
            return problem.at(nearest(problem, variables))
        except PowerFlowError:
            continue
    return problem.at(nearest(problem, guesses[-1]))


def solve_local(problem: Problem, start: Point, watch: Watch, penalty: float = PENALTY) -> Local:
    """Find a local optimum or, failing any feasible point, a local minimum of the violation."""
    found = descend(problem, start, Goal.by_slot(problem, 1, penalty), watch)
    if found.feasible:
        return found
    repaired = descend(problem, found.point, Goal.by_slot(problem, 0, 1), watch)
    if not repaired.feasible:
        return repaired
    found = descend(problem, repaired.point, Goal.by_slot(problem, 1, 1e3 * penalty), watch)
    if found.feasible:
        return found
    return Local(
        repaired.point,
        problem.no_multipliers(1),
        repaired.violation,
        "The local solve found a dispatch but could not improve it.",
    )


def descend(problem: Problem, point: Point, goal: Goal, watch: Watch) -> Local:
    """Take steps from `point` until none promises progress towards `goal`."""
    search = _Search(problem, point, goal)
    trouble: str | None = f"The local solve had not settled after {_ROUNDS} rounds."
    try:
        for count, _ in enumerate(search.rounds(), start=1):
            watch.say(f"local solve, round {count}")
            if watch.expired and count > 1:
                trouble = "The time limit stopped the local solve."
                break
            if count == _ROUNDS:
                break
        else:
            trouble = None
    except (SubproblemError, PowerFlowError) as error:
        trouble = str(error)
    return Local(search.point, search.multipliers, float(search.values.max(initial=0)), trouble)


class _Search:
    """A trust-region method with an exact penalty as its measure of progress."""

    def __init__(self, problem: Problem, point: Point, goal: Goal) -> None:
        self.problem, self.point, self.goal = problem, point, goal
        self.values = point.value(problem.limits)
        self.multipliers = problem.no_multipliers(goal.objective)
        self.working = (
            np.bincount(problem.limit_of)[problem.limit_of] <= _FEW_ROWS * problem.circuit.slot_count
        )
        self.weights = np.minimum(goal.penalty, 1.0)
        self.radius = self.promise = np.inf

    def rounds(self) -> Iterator[None]:
        problem, goal = self.problem, self.goal
        last, before = None, np.inf
        while goal.objective or self.values.max(initial=0) > FEASIBLE:
            self.model = Linearised(problem, self.point)
            if last is None or self.promise > before / 10 or self._far_from(*last):
                last = self.point.variables, self.multipliers.limits
                lagrangian = Lagrangian(problem, self.point, self.multipliers)
                self.hessian = _convex(problem, Curvature(problem, self.point).hessian(lagrangian))
            self.gradient = goal.objective * self.model.objective_gradient()
            before = self.promise
            yield
            if not self._advance():
                return

    def _far_from(self, variables: np.ndarray, limits: np.ndarray) -> bool:
        """Whether a Hessian from those variables and multipliers is out of date."""
        moved = abs(self.point.variables - variables).max(initial=0) > 0.9
        return bool(moved or abs(self.multipliers.limits - limits).sum() > 0.1 * limits.sum())

    def _advance(self) -> bool:
        """Move to a better point, shrinking the radius as need be. False if there is none."""
        goal, costs = self.goal, self.goal.objective * self.problem.objective(self.point)
        while True:
            step, predicted = self._step(self.values)
            limits = np.zeros(len(self.values))
            limits[self.working] = step.limit_multipliers
            self.multipliers = Multipliers(goal.objective, limits, step.device_multipliers)
            needed = 2 * np.bincount(goal.groups, limits, minlength=len(goal.penalty))
            self.weights = np.minimum(goal.penalty, np.maximum(needed + 1, self.weights / 4))

            move = step.variables - self.point.variables
            length, worst = abs(move).max(initial=0), goal.worst(self.values)
            merit = costs.sum() + self.weights @ worst
            promise = self.promise = self.weights @ (worst - goal.worst(predicted)) - move @ (
                self.gradient + self.hessian @ move / 2
            )
            noise = (
                _STATIONARY * (abs(costs).sum() + 1e-3 + self.weights @ worst * 1e3)
                + FEASIBLE * limits.sum() / 10
            )
            mendable = worst.max() > FEASIBLE >= predicted.max(initial=0)
            if (promise <= noise and not mendable) or length < 1e-12:
                return False
            for corrected in (False, True):
                try:
                    trial = self.problem.at(step.variables, self.point)
                except PowerFlowError:
                    break
                values = trial.value(self.problem.limits)
                gain = (
                    merit
                    - goal.objective * self.problem.objective(trial).sum()
                    - self.weights @ goal.worst(values)
                )
                if gain >= 0.1 * promise - noise:
                    self.point, self.values = trial, values
                    self.radius = max(self.radius, 4 * length) if gain > 0.5 * promise else self.radius
                    return True
                if not corrected:  # the limits curve: aim again, allowing for what the trial showed
                    step, _ = self._step(self.values + values - predicted)
            self.radius = length / 4

    def _step(self, values: np.ndarray) -> tuple[Step, np.ndarray]:
        """The best step if the limits now have `values`, and what they would be after it."""
        problem, goal, start = self.problem, self.goal, self.point.variables
        self._admit(values)
        while True:
            rows = np.flatnonzero(self.working)
            soft = SoftRows(values[rows], self.model.limit_jacobian(rows), goal.groups[rows], goal.penalty)
            step = best_step(problem, start, self.hessian, self.gradient, soft, self.radius)
            predicted = values + self.model.limit_change(step.variables - start)
            if not self._admit(predicted):
                return step, predicted

    def _admit(self, values: np.ndarray) -> bool:
        """Add rows that are broken by more than the working rows of their group. False if there are none.

        Neighbouring nodes break together, so only the rows of rank 1, 2, 4, 8... in each group are taken.
        """
        groups = self.goal.groups
        allowed = self.goal.worst(np.where(self.working, values, 0))[groups]
        broken = np.flatnonzero(values > allowed + FEASIBLE / 10)
        broken = broken[np.lexsort((-values[broken], groups[broken]))]
        rank = np.arange(1, len(broken) + 1) - np.searchsorted(groups[broken], groups[broken])
        self.working[broken[rank & (rank - 1) == 0]] = True
        return len(broken) > 0


def _convex(problem: Problem, blocks: list[np.ndarray]) -> sparse.csr_array:
    """The Hessian from its blocks, with each slot's negative eigenvalues raised to zero."""
    entries = []
    for variables, block in zip(problem.variables_by_slot, blocks, strict=True):
        values, vectors = np.linalg.eigh(block)
        convex = (vectors * values.clip(min=0)) @ vectors.T
        entries.append(
            (convex.ravel(), np.repeat(variables, len(variables)), np.tile(variables, len(variables)))
        )
    data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((data, (rows, columns)), shape=(len(problem.low),) * 2)
