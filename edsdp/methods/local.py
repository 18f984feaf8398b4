"""The local solve: sequential quadratic programming in the device variables, with a trust region.

Every iterate is a solved power flow. The limits are soft: in the merit function, each group of rows pays for
its worst violation. Only rows that are near binding, or would be broken, enter a step.

With many devices, early steps are solved only roughly, and each resumes where the last one stopped. The
whole search then takes about as many interior-point iterations as two exact steps would.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.hessian import Blocks
from edsdp.methods.interior import Hessian
from edsdp.methods.linearised import Linearised, WorkingSet
from edsdp.methods.scaled import Rough, SoftRows, SubproblemError, WarmStart
from edsdp.methods.subproblem import Step, best_step, nearest
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.problem import Multipliers, Point, Problem
from edsdp.watch import Watch

PENALTY = 1e4
FEASIBLE = 1e-9
"""The violation at which a limit counts as met."""

_STATIONARY = 1e-10
"""The predicted reduction, as a share of the merit function, that is lost in the power flow's rounding."""
_NEGLIGIBLE = 3e-8
"""On a large problem, the share that is not worth more work: well below the gap at which a proof stops."""
_REMAINING = (1e-3, 0.03)
"""With many devices, the share of a lasting violation that is not worth more work: where it is minimised, to
show a conflict, and where the objective is, which then gives way to that."""
_BRISK_ROUNDS, _LEEWAY = 8, 1.6
"""After so many rounds, the negligible share grows by this factor in each, so that a slow search ends."""
_SUPPORT = (0, 1 + 0.5j, 3, 3 + 3j)
"""What all devices are asked for, in even shares, until the power flow has a solution. 3 is the peak load."""
_ROUNDS = 80
_FIRST_RADIUS = 2.0
"""The first step may cross the whole range of any variable but one with a far bound."""
_STALE = 0.15
"""The error at which a Hessian is renewed. Each round leaves about its square of the reduction undone."""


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

    def rank(self, problem: Problem) -> tuple[float, float]:
        """The less, the better: the violation first, and then the objective."""
        return 0 if self.feasible else self.violation, float(problem.objective(self.point).sum())


def first_point(problem: Problem, guess: np.ndarray | None = None) -> Point:
    """A point within the device constraints that has a power flow: near `guess`, idle, or supplying."""
    supply = problem.supply.sum(axis=0)[:-1]
    each = supply / abs(supply).clip(min=1e-100) ** 2 / max(1, len(problem.device_ports))
    guesses = [] if guess is None else [guess]
    guesses += [np.clip((each.conj() * total).real, problem.low, problem.high) for total in _SUPPORT]
    for variables in guesses[:-1]:
        try:
            return problem.at(nearest(problem, variables))
        except PowerFlowError:
            continue
    return problem.at(nearest(problem, guesses[-1]))


def solve_local(problem: Problem, start: Point, watch: Watch, penalty: float = PENALTY) -> Local:
    """Find a local optimum or, failing any feasible point, a local minimum of the violation."""
    found = descend(problem, start, Goal.by_slot(problem, 1, penalty), watch)
    if found.feasible or (watch.expired and problem.has_many_devices):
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
    """Take steps from `point` until none predicts progress towards `goal`."""
    search = _Search(problem, point, goal, watch)
    trouble: str | None = f"The local solve had not settled after {_ROUNDS} rounds."
    try:
        for count, _ in enumerate(search.rounds(), start=1):
            watch.say(f"local solve, round {count}: {search.progress()}")
            if watch.expired and (count > 1 or problem.has_many_devices):
                raise TimeoutError
            search.leeway = _LEEWAY ** max(0, count - _BRISK_ROUNDS)
            if count == _ROUNDS:
                break
        else:
            trouble = None
    except TimeoutError:
        trouble = "The time limit stopped the local solve."
    except (SubproblemError, PowerFlowError) as error:
        trouble = str(error)
    violation = search.values.max(initial=0)
    if not search.exact:
        violation = max(violation, problem.devices.violation(search.point.variables))
    return Local(search.point, search.multipliers, float(violation), trouble)


class _Search:
    """A trust-region method whose merit function is the objective plus `weights` times the violations.

    `values` are the limit rows at the `point`, which is `exact` unless a rough step led to it.
    """

    def __init__(self, problem: Problem, point: Point, goal: Goal, watch: Watch) -> None:
        self.problem, self.point, self.goal, self.watch = problem, point, goal, watch
        self.values, self.exact = point.value(problem.limits), True
        self.multipliers = problem.no_multipliers(goal.objective)
        self.remaining = problem.has_many_devices * _REMAINING[bool(goal.objective)]
        self.working = WorkingSet(problem, goal.groups, FEASIBLE / 10, self.remaining / 3)
        self.weights = np.minimum(goal.penalty, 1.0)
        self.radius, self.predicted = _FIRST_RADIUS, np.inf
        self.leeway, self.is_large = 1.0, problem.is_large
        self.warm: WarmStart | None = None
        self.hessian: Hessian

    def progress(self) -> str:
        broken = self.values.max(initial=0) > 10 * FEASIBLE
        return f"cost {self.problem.slot_costs(self.point).sum():,.2f}" + ", outside limits" * bool(broken)

    def rounds(self) -> Iterator[None]:
        """Yield before each step, until no step is left."""
        problem, goal = self.problem, self.goal
        before, move = np.inf, None
        while goal.objective or self.values.max(initial=0) > FEASIBLE or not self.exact:
            yield
            self.hessian = self._hessian(None if self.predicted > before / 10 else move)
            self.model = Linearised(problem, self.point)
            self.gradient = goal.objective * self.model.objective_gradient()
            before, start = self.predicted, self.point.variables
            if not self._advance():
                return
            move = self.point.variables - start
            if not self.exact:  # early iterates stray far, and leave rows behind that would fill the factors
                self.working.prune(self.values, self.model.limit_jacobian(self.working.rows), move)

    def _hessian(self, move: np.ndarray | None) -> Hessian:
        """The Hessian at the point, or the last one if that is still right along the last `move`."""
        blocks = Blocks(Lagrangian(self.problem, self.point, self.multipliers))
        many = self.problem.has_many_devices
        if self.predicted == np.inf and self.is_large:
            return blocks.diagonal()
        if move is not None and (self.hessian.remainder or not many):
            right = blocks.product(move)
            if np.linalg.norm(self.hessian @ move - right) <= _STALE * np.linalg.norm(right):
                return self.hessian
        return blocks.low_rank() if many else blocks.whole()

    def _advance(self) -> bool:
        """Move to a better point, shrinking the radius as need be. False if the search is over.

        It is over when the predicted reduction is lost in the noise. On a large problem it is also over after
        a small, exact step that did as predicted, since another would only confirm that.
        """
        goal, many = self.goal, self.problem.has_many_devices
        size = goal.objective * abs(self.problem.objective(self.point)).sum() + 1e-3
        worst = goal.worst(self.values)
        while True:
            small = self.is_large * _NEGLIGIBLE * self.leeway * (size + self.weights @ worst)
            negligible = many * small
            step, linear = self._step(self.values, negligible)
            self._price(step)
            move = step.variables - self.point.variables
            length, rise = abs(move).max(initial=0), move @ (self.gradient + self.hessian @ move / 2)
            predicted = self.predicted = self.weights @ (worst - goal.worst(linear)) - rise
            noise = _STATIONARY * (size + 1e3 * self.weights @ worst) + negligible
            noise += FEASIBLE * step.limit_multipliers.sum() / 10
            if self._is_lasting(worst, goal.worst(linear)):
                return False
            unfinished = worst.max() > FEASIBLE >= linear.max(initial=0) or not (self.exact and step.exact)
            if (predicted <= noise and not unfinished) or length < 1e-12:
                return False
            # A rough point may lie a trace outside the devices' constraints, and be the cheaper for it.
            enough = (2 if many and step.exact and predicted < 0 else 0.1) * predicted - noise
            if (actual := self._try(step, linear, enough, negligible)) is not None:
                self.radius = max(self.radius, 4 * length) if actual > 0.5 * predicted else self.radius
                if many and self.leeway > 1 and predicted <= noise:  # only the limits are left to settle
                    self.radius = length / 4
                foreseen = max(abs(actual - predicted), predicted / 100) < small
                return not (foreseen and self.exact and self.values.max(initial=0) <= 10 * FEASIBLE)
            self.radius = length / 4

    def _is_lasting(self, before: np.ndarray, after: np.ndarray) -> bool:
        """Whether a step mends no group, and predicts little beside the violations that remain after it."""
        small = abs(self.predicted) < self.remaining * self.weights @ after
        return bool(small and after.max() > 1e3 * FEASIBLE and (after >= before / 2 - FEASIBLE).all())

    def _price(self, step: Step) -> None:
        """Take the step's multipliers, and keep the merit function's weights above them."""
        limits = np.zeros(len(self.values))
        limits[self.working.rows] = step.limit_multipliers
        self.multipliers = Multipliers(self.goal.objective, limits, step.device_multipliers)
        needed = 2 * np.bincount(self.goal.groups, limits, minlength=len(self.weights))
        self.weights = np.minimum(self.goal.penalty, np.maximum(needed + 1, self.weights / 4))

    def _try(self, step: Step, linear: np.ndarray, enough: float, negligible: float) -> float | None:
        """Take `step`, or its second-order correction, if the actual reduction is `enough`. Return that."""
        merit = self._merit(self.point, self.values)
        for corrected in (False, True):
            try:
                trial = self.problem.at(step.variables, self.point)
            except PowerFlowError:
                break
            values = trial.value(self.problem.limits)
            if (actual := merit - self._merit(trial, values)) >= enough:
                self.point, self.values, self.exact = trial, values, step.exact
                return actual
            if not corrected:  # the limits curve: aim again, allowing for what the trial showed
                step, _ = self._step(self.values + values - linear, negligible)
        return None

    def _merit(self, point: Point, values: np.ndarray) -> float:
        objective = self.goal.objective * self.problem.objective(point).sum()
        return objective + self.weights @ self.goal.worst(values)

    def _step(self, values: np.ndarray, negligible: float) -> tuple[Step, np.ndarray]:
        """The best step if the limits now have `values`, and their linear prediction after it."""
        problem, goal, start = self.problem, self.goal, self.point.variables
        self.working.admit(values)
        last = None

        def outdated(variables: np.ndarray | None) -> bool:
            """Admit the rows that an iterate breaks, or that another move like its last would break."""
            nonlocal last
            if self.watch.expired:
                raise TimeoutError
            if variables is None:
                return False
            now = values + self.model.limit_change(variables - start)
            ahead, last = now if last is None else np.maximum(now, 2 * now - last), now
            return self.working.admit(ahead)

        while True:
            rows = self.working.rows
            jacobian = self.model.limit_jacobian(rows)
            soft = SoftRows(rows, values[rows], jacobian, goal.groups[rows], goal.penalty)
            rough = Rough(negligible, self.remaining, self.weights, outdated, self.warm)
            step = best_step(
                problem, start, self.hessian, self.gradient, soft, self.radius, rough if negligible else None
            )
            self.warm = step.warm
            if len(self.working.rows) == len(rows):
                linear = values + self.model.limit_change(step.variables - start)
                if not self.working.admit(linear):
                    return step, linear
