"""The local solve: trust-region sequential quadratic programming (SQP), in the devices' variables alone.

Every iterate is a solved power flow, so the network's state is a function of the variables y. The limits are
soft, in the manner of Fletcher's exact-penalty SQP:

    minimise    objective(y) + sum over groups of limit rows of weight * (the group's worst violation)
    subject to  the devices' convex constraints

Each `step` minimises a convex quadratic model of this merit function, made from its `derivatives`, within a
box, by an `interior`-point method. Only rows that are near binding, or would be broken, enter it. `discrete`
then settles complementary pairs and whole steps.

With many devices, early steps stop short of their solution, and each resumes where the last one stopped. The
whole search then takes about as many interior-point iterations as two exact steps would.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.hessian import ReducedHessian
from edsdp.engine.local.interior import Hessian
from edsdp.engine.local.merit import FEASIBLE, PENALTY, LocalSolution, Merit
from edsdp.engine.local.step import EarlyStop, SoftRows, Step, SubproblemError, WarmStart, best_step
from edsdp.engine.local.working_set import WorkingSet
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_STATIONARY = 1e-10
"""The predicted reduction, as a share of the merit function, that is lost in the power flow's rounding."""
_NEGLIGIBLE = 3e-8
"""On a large problem, the share that is not worth more work: well below the gap at which a proof stops."""
_REMAINING = (1e-3, 0.03)
"""With many devices, the share of a lasting violation that is not worth more work: where it is minimised, to
show a conflict, and where the objective is, which then gives way to that."""
_BRISK_ROUNDS, _LEEWAY = 8, 1.6
"""After so many rounds, the negligible share grows by this factor in each, so that a slow search ends."""
_ROUNDS = 80
_ACCEPTED, _TRUSTED, _RESIZE = 0.1, 0.5, 4
"""The actual over the predicted reduction at which a step is taken, and at which the radius grows. It then
becomes at least `_RESIZE` times the step's length. After a refusal it is that length over `_RESIZE`."""
_LEAST_SIZE = 1e-3
"""Added to the objective's size, in its unit, so that a search also ends where the cost is zero."""
_NO_MOVE = 1e-12
_FIRST_RADIUS = 2.0
"""The first step may cross the whole range of any variable but one with a far bound."""
_STALE = 0.15
"""The error at which a Hessian is renewed. Each round leaves about its square of the reduction undone."""


@dataclass(frozen=True)
class Sqp:
    """The local method for one `problem`. The search sets its flags by the problem's size."""

    problem: Problem
    timer: Timer
    inexact_steps: bool = False
    """Take rough steps on a low-rank Hessian, and exact ones only at the end."""
    coarse_stop: bool = False
    """Start on a diagonal Hessian, and end once a round would gain very little."""
    shares_jacobians: bool = False
    """In the Hessian, let slots share a few Jacobians of the power flow."""

    def solve(self, start: Point) -> LocalSolution:
        """Find a local optimum or, failing any feasible point, a local minimum of the violation.

        If the penalty was too low to meet the limits, minimise the violation alone, and go on with
        a higher one.
        """
        problem = self.problem
        found = self.descend(start, Merit.by_slot(problem, 1, PENALTY))
        if found.feasible or (self.timer.expired and self.inexact_steps):
            return found
        repaired = self.descend(found.point, Merit.by_slot(problem, 0, 1))
        if not repaired.feasible:
            return repaired
        found = self.descend(repaired.point, Merit.by_slot(problem, 1, 1e3 * PENALTY))
        if found.feasible:
            return found
        trouble = "The local solve found a dispatch but could not improve it."
        return LocalSolution(repaired.point, problem.no_multipliers(1), repaired.violation, trouble)

    def descend(self, start: Point, merit: Merit) -> LocalSolution:
        """Take steps from `start` until none predicts progress towards `merit`."""
        search = _TrustRegion(self, start, merit)
        trouble: str | None = f"The local solve had not settled after {_ROUNDS} rounds."
        try:
            for count, _ in enumerate(search.rounds(), start=1):
                self.timer.say(f"local solve, round {count}: {search.progress()}")
                if self.timer.expired and (count > 1 or self.inexact_steps):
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
            violation = max(violation, self.problem.devices.violation(search.point.variables))
        return LocalSolution(search.point, search.multipliers, float(violation), trouble)


@dataclass(frozen=True)
class _Proposal:
    """A `step` of some `length`, the limit rows after it to first order, and its `predicted` reduction.

    A reduction below `noise` cannot be told from none. One below `small` is not worth another round, and that
    is 0 unless `Problem.is_large`. `negligible` is the same with many devices, where it goes into the step's
    `EarlyStop`, and is 0 otherwise.
    """

    step: Step
    length: float
    linear: np.ndarray
    predicted: float
    noise: float
    small: float
    negligible: float


class _TrustRegion:
    """A trust-region method whose merit function is the objective plus `weights` times the violations.

    `values` are the limit rows at the `point`, which is `exact` unless a step that stopped early led to it.
    """

    def __init__(self, method: Sqp, point: Point, merit: Merit) -> None:
        """Start at `point`, with weights of at most 1."""
        self.method = method
        problem = method.problem
        timer = method.timer
        self.problem, self.point, self.merit, self.timer = problem, point, merit, timer
        self.values, self.exact = point.value(problem.limits), True
        self.multipliers = problem.no_multipliers(merit.objective)
        self.remaining = method.inexact_steps * _REMAINING[bool(merit.objective)]
        self.working = WorkingSet(
            problem, merit.groups, FEASIBLE / 10, self.remaining / 3, method.inexact_steps
        )
        self.weights = np.minimum(merit.penalty, 1.0)
        self.radius, self.predicted = _FIRST_RADIUS, np.inf
        self.leeway, self.is_large = 1.0, method.coarse_stop
        self.warm: WarmStart | None = None
        self.hessian: Hessian

    def progress(self) -> str:
        """The cost at the point, and whether it breaks a limit."""
        broken = self.values.max(initial=0) > 10 * FEASIBLE
        return f"cost {self.problem.slot_costs(self.point).sum():,.2f}" + ", outside limits" * bool(
            broken
        )

    def rounds(self) -> Iterator[None]:
        """Yield before each step, until no step is left."""
        problem, merit = self.problem, self.merit
        before, move = np.inf, None
        while merit.objective or self.values.max(initial=0) > FEASIBLE or not self.exact:
            yield
            self.hessian = self._hessian(None if self.predicted > before / 10 else move)
            self.model = Linearised(problem, self.point)
            self.gradient = merit.objective * self.model.objective_gradient()
            before, start = self.predicted, self.point.variables
            if not self._advance():
                return
            move = self.point.variables - start
            if (
                not self.exact
            ):  # early iterates stray far, and leave rows behind that would fill the factors
                self.working.prune(self.values, self.model.limit_jacobian(self.working.rows), move)

    def _hessian(self, move: np.ndarray | None) -> Hessian:
        """The Hessian at the point, or the last one if that is still right along the last `move`."""
        reduced = ReducedHessian(
            Lagrangian(self.problem, self.point, self.multipliers), self.method.shares_jacobians
        )
        many = self.method.inexact_steps
        if self.predicted == np.inf and self.is_large:
            return reduced.diagonal()
        if move is not None and (self.hessian.remainder or not many):
            right = reduced.product(move)
            if np.linalg.norm(self.hessian @ move - right) <= _STALE * np.linalg.norm(right):
                return self.hessian
        return reduced.low_rank() if many else reduced.whole()

    def _advance(self) -> bool:
        """Move to a better point, shrinking the radius until a step is accepted. False if the search is over.

        It is over when no step is worth taking. It is also over after an exact step that did as predicted to
        within a `small` reduction, and predicted under a hundred of those. The next would gain about that
        error.
        """
        while True:
            proposal = self._propose()
            if self._is_stationary(proposal) or self._is_lasting(proposal):
                return False
            if (actual := self._accept(proposal)) is not None:
                break
            self.radius = proposal.length / _RESIZE
        predicted = proposal.predicted
        if actual > _TRUSTED * predicted:
            self.radius = max(self.radius, _RESIZE * proposal.length)
        if self.method.inexact_steps and self.leeway > 1 and predicted <= proposal.noise:
            # Nothing is left to gain, and only the limits to settle. Shorter steps break them less.
            self.radius = proposal.length / _RESIZE
        is_foreseen = max(abs(actual - predicted), predicted / 100) < proposal.small
        return not (is_foreseen and self.exact and self.values.max(initial=0) <= 10 * FEASIBLE)

    def _propose(self) -> _Proposal:
        """The best step within the radius. Its multipliers become ours, and the weights follow them.

        The step pays the full penalty for a violation, so it meets the linearised limits whenever it can. Any
        weights above its multipliers give that same step. Low ones refuse fewer steps where limits curve, so
        they are kept near twice the multipliers, and fall only gradually. The predicted reduction is then
        ``weights @ (worst violations now - after) - (g' s + s' H s / 2)``.
        """
        merit, worst = self.merit, self.merit.worst(self.values)
        size = merit.objective * abs(self.problem.objective(self.point)).sum() + _LEAST_SIZE
        small = self.is_large * _NEGLIGIBLE * self.leeway * (size + self.weights @ worst)
        negligible = small if self.method.inexact_steps else 0.0
        step, linear = self._step(self.values, negligible)

        on_limits = np.zeros(len(self.values))
        on_limits[self.working.rows] = step.limit_multipliers
        self.multipliers = Multipliers(merit.objective, on_limits, step.device_multipliers)
        needed = 2 * np.bincount(merit.groups, on_limits, minlength=len(self.weights))
        self.weights = np.minimum(merit.penalty, np.maximum(needed + 1, self.weights / 4))

        move = step.variables - self.point.variables
        rise = move @ (self.gradient + self.hessian @ move / 2)
        self.predicted = self.weights @ (worst - merit.worst(linear)) - rise
        # The rounding of the objective and the violations, the step's own error, and the limits' tolerance.
        noise = _STATIONARY * (size + 1e3 * self.weights @ worst) + negligible
        noise += FEASIBLE * step.limit_multipliers.sum() / 10
        return _Proposal(
            step, abs(move).max(initial=0), linear, self.predicted, noise, small, negligible
        )

    def _is_stationary(self, proposal: _Proposal) -> bool:
        """Whether the step gains nothing, and is not needed to meet the limits or to reach an exact point."""
        mends = self.values.max(initial=0) > FEASIBLE >= proposal.linear.max(initial=0)
        is_needed = mends or not (self.exact and proposal.step.exact)
        return (
            proposal.predicted <= proposal.noise and not is_needed
        ) or proposal.length < _NO_MOVE

    def _is_lasting(self, proposal: _Proposal) -> bool:
        """Whether the step halves no group's violation, and predicts little beside those that remain."""
        before, after = self.merit.worst(self.values), self.merit.worst(proposal.linear)
        is_little = abs(proposal.predicted) < self.remaining * self.weights @ after
        return bool(
            is_little and after.max() > 1e3 * FEASIBLE and (after >= before / 2 - FEASIBLE).all()
        )

    def _accept(self, proposal: _Proposal) -> float | None:
        """Take the step, or its second-order correction, if its actual reduction is enough. Return that."""
        step, before = proposal.step, self._merit_value(self.point, self.values)
        # A true minimiser never predicts a rise. If an exact step does, the point lay a trace outside the
        # devices' constraints after an early stop, and was the cheaper for it. The step may rise twice that.
        is_returning = self.method.inexact_steps and step.exact and proposal.predicted < 0
        enough = (2 if is_returning else _ACCEPTED) * proposal.predicted - proposal.noise
        for corrected in (False, True):
            try:
                trial = self.problem.at(step.variables, self.point)
            except PowerFlowError:
                break
            values = trial.value(self.problem.limits)
            if (actual := before - self._merit_value(trial, values)) >= enough:
                self.point, self.values, self.exact = trial, values, step.exact
                return actual
            if not corrected:  # the limits curve: aim again, allowing for what the trial showed
                step, _ = self._step(self.values + values - proposal.linear, proposal.negligible)
        return None

    def _merit_value(self, point: Point, values: np.ndarray) -> float:
        """The merit function at a point where the limit rows have these `values`."""
        objective = self.merit.objective * self.problem.objective(point).sum()
        return objective + self.weights @ self.merit.worst(values)

    def _step(self, values: np.ndarray, negligible: float) -> tuple[Step, np.ndarray]:
        """The best step if the limit rows now have `values`, and their linear prediction after it.

        It is solved again, with more rows in the working set, until it breaks none that was left out.
        """
        problem, merit, start = self.problem, self.merit, self.point.variables
        self.working.admit(values)
        last = None

        def outdated(variables: np.ndarray | None) -> bool:
            """Admit the rows that an iterate breaks, or that another move like its last would break."""
            nonlocal last
            if self.timer.expired:
                raise TimeoutError
            if variables is None:
                return False
            now = values + self.model.limit_change(variables - start)
            ahead, last = now if last is None else np.maximum(now, 2 * now - last), now
            return self.working.admit(ahead)

        while True:
            rows = self.working.rows
            jacobian = self.model.limit_jacobian(rows)
            soft = SoftRows(rows, values[rows], jacobian, merit.groups[rows], merit.penalty)
            stop = EarlyStop(negligible, self.remaining, self.weights, outdated, self.warm)
            early = stop if negligible else None
            step = best_step(problem, start, self.hessian, self.gradient, soft, self.radius, early)
            self.warm = step.warm
            if len(self.working.rows) == len(rows):
                linear = values + self.model.limit_change(step.variables - start)
                if not self.working.admit(linear):
                    return step, linear
