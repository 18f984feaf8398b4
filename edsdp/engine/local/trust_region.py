"""Trust-region sequential quadratic programming (SQP), in the devices' variables alone.

Every iterate is a solved power flow, so the network's state is a function of the variables y. The
limits are soft, in the manner of Fletcher's exact-penalty SQP. The `Merit` function is minimised:

    minimise    objective(y) + sum over groups of limit rows of weight * (its worst violation)
    subject to  the devices' convex constraints

One *round* makes one move:

1. Make a convex quadratic model of the merit function at the point.
2. Propose the step that minimises the model within a box, the trust region. Only the limit rows of
   a `WorkingSet` enter it.
3. Run the power flow there, and take the step if the merit function fell by a fair share of what
   the model predicted. If not, try a second-order correction. Failing that, shrink the box and go
   back to 2.
"""

from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.derivatives import Linearised
from edsdp.engine.local.hessian import ReducedHessian
from edsdp.engine.local.merit import ACCEPTED_VIOLATION, FEASIBLE, LocalSolution, Merit
from edsdp.engine.local.quadratic_program import Hessian
from edsdp.engine.local.step import Step, SubproblemError, best_step
from edsdp.engine.local.subproblem import SoftRows, Subproblem
from edsdp.engine.local.working_set import WorkingSet
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

# The trust region.
_FIRST_RADIUS = 2.0
"""The first step may cross the whole range of any variable but one with a far bound."""
_ACCEPTED = 0.1
"""The actual over the predicted reduction at which a step is taken."""
_TRUSTED = 0.5
"""The actual over the predicted reduction above which the radius grows."""
RESIZE = 4
"""The radius grows to at least this times the step's length, or shrinks to its length over this."""

# The model.
ROW_TOLERANCE = FEASIBLE / 10
"""How far a step may break a limit row that is not in the working set."""
_WEIGHT_DECAY = 4
"""A group's weight falls by at most this factor from one proposal to the next."""
_FAST_CONVERGENCE = 10
"""A Hessian may be kept only while each round divides the predicted reduction by at least this."""
_STALE = 0.15
"""The relative error at which a Hessian is renewed. Each round leaves about the square of that
error undone, as a share of its reduction."""

# The end.
_ROUNDS = 80
"""The round at whose start the descent gives up."""
_STATIONARY = 1e-10
"""The reduction, as a share of the merit function, that is lost in the power flow's rounding."""
_VIOLATION_ROUNDING = 1e3
"""In that share, the weighted violations count so many times as much as the objective."""
_LEAST_SIZE = 1e-3
"""Added to the objective's size, in its unit, so that a descent also ends at a cost of zero."""
_NO_MOVE = 1e-12
"""A step that is shorter than this ends the descent, whatever it predicts."""

# The end, with `coarse_stop`.
_NEGLIGIBLE = 3e-8
"""The share of the merit function that is not worth another round. It is well below the gap at
which a proof stops."""
_BRISK_ROUNDS = 8
"""After so many rounds, the negligible share starts to grow, so that a slow descent ends."""
_LEEWAY = 1.6
"""The factor by which it then grows in each round."""
_LAST_STEP = 100
"""A step can be known as the last only if it predicted less than so many negligible reductions."""


@dataclass(frozen=True)
class Proposal:
    """A `step`, and what the model says of it."""

    step: Step
    length: float
    """The largest move of any variable."""
    linear_values: np.ndarray
    """Every limit row after the step, to first order."""
    predicted: float
    """The reduction of the merit function that the model predicts."""
    noise: float
    """A reduction below this cannot be told from none."""


class TrustRegion:
    """One descent, from a start to a stationary point of a merit function. See the module.

    Attributes:
        point: The current iterate.
        values: Every limit row at the point.
        multipliers: Those of the last proposal.
        weights: The merit function's weight on each group of limit rows.
        negligible: The reduction that is not worth another round. It is 0 without `coarse_stop`.
        leeway: The factor by which the negligible share has grown in a slow descent.
    """

    stops_at_once = False
    """Whether the time limit also stops the first round. Otherwise a descent gets one."""

    def __init__(
        self,
        problem: Problem,
        timer: Timer,
        start: Point,
        merit: Merit,
        *,
        coarse_stop: bool,
        shares_jacobians: bool,
    ) -> None:
        """Begin with weights of at most 1. The two flags are those of `Sqp`."""
        self.problem = problem
        self.timer = timer
        self.merit = merit
        self.coarse_stop = coarse_stop
        self.shares_jacobians = shares_jacobians

        self.point = start
        self.values = start.value(problem.limits)
        self.multipliers = problem.no_multipliers(merit.objective)
        self.weights = np.minimum(merit.penalty, 1.0)
        self.working_set = self._new_working_set()
        self.radius = _FIRST_RADIUS
        self.negligible = 0.0
        self.leeway = 1.0

        # The model, which each round makes anew.
        self.linearised: Linearised
        self.gradient: np.ndarray
        self.hessian: Hessian

        # What the last round did.
        self.last_move: np.ndarray | None = None
        self.last_predicted = np.inf
        self.converges_fast = False

    # The rounds.

    def descend(self) -> LocalSolution:
        """Take steps until none predicts progress, or until something stops the descent."""
        try:
            trouble = self._run_rounds()
        except TimeoutError:
            trouble = "The time limit stopped the local solve."
        except (SubproblemError, PowerFlowError) as error:
            trouble = str(error)
        return LocalSolution(self.point, self.multipliers, float(self._violation()), trouble)

    def _run_rounds(self) -> str | None:
        """Run rounds to the end. Return the trouble, if they ran out first."""
        number = 0
        while self._has_work():
            number += 1
            self.timer.say(f"local solve, round {number}: {self._progress()}")
            if self.timer.expired and (number > 1 or self.stops_at_once):
                raise TimeoutError
            if number == _ROUNDS:
                return f"The local solve had not settled after {_ROUNDS} rounds."
            self.leeway = _LEEWAY ** max(0, number - _BRISK_ROUNDS)
            if not self._round():
                break
        return None

    def _has_work(self) -> bool:
        """Whether there is anything to minimise: an objective, or a violation."""
        return bool(self.merit.objective) or self.values.max(initial=0) > FEASIBLE

    def _violation(self) -> float:
        """The worst violation at the point. Exact steps meet the devices' constraints."""
        return self.values.max(initial=0)

    def _progress(self) -> str:
        """The cost at the point, and whether it breaks a limit."""
        text = f"cost {self.problem.slot_costs(self.point).sum():,.2f}"
        if self.values.max(initial=0) > ACCEPTED_VIOLATION:
            text += ", outside limits"
        return text

    def _round(self) -> bool:
        """Move to a better point, shrinking the radius until a step is taken. False at the end."""
        self.hessian = self._next_hessian()
        self.linearised = Linearised(self.problem, self.point)
        self.gradient = self.merit.objective * self.linearised.objective_gradient()
        origin = self.point.variables

        while True:
            proposal = self._propose()
            if self._is_futile(proposal):
                return False
            actual = self._try(proposal)
            if actual is not None:
                break
            self.radius = proposal.length / RESIZE

        self._resize_after(proposal, actual)
        self.last_move = self.point.variables - origin
        self.converges_fast = proposal.predicted <= self.last_predicted / _FAST_CONVERGENCE
        self.last_predicted = proposal.predicted
        return not self._was_last_step(proposal, actual)

    def _resize_after(self, proposal: Proposal, actual: float) -> None:
        """After a step was taken, widen the trust region if the model predicted it well."""
        if actual > _TRUSTED * proposal.predicted:
            self.radius = max(self.radius, RESIZE * proposal.length)

    # The Hessian.

    def _next_hessian(self) -> Hessian:
        """The Hessian at the point, or the last one if that is still right along the last move."""
        lagrangian = Lagrangian(self.problem, self.point, self.multipliers)
        reduced = ReducedHessian(lagrangian, self.shares_jacobians)
        if self.last_move is None:
            if self.coarse_stop:
                return reduced.diagonal()
        elif self._may_keep_hessian():
            true_product = reduced.product(self.last_move)
            error = np.linalg.norm(self.hessian @ self.last_move - true_product)
            if error <= _STALE * np.linalg.norm(true_product):
                return self.hessian
        return self._convex_hessian(reduced)

    def _may_keep_hessian(self) -> bool:
        """Whether the last Hessian is worth testing for another round."""
        return self.converges_fast

    def _convex_hessian(self, reduced: ReducedHessian) -> Hessian:
        """The convex approximation that the steps use."""
        return reduced.dense_blocks()

    # Proposing a step.

    def _propose(self) -> Proposal:
        """The best step within the radius. Its multipliers are adopted, with new weights.

        With those weights, the predicted reduction for the step d is

            weights @ (worst violations now - after) - (gradient @ d + d @ H @ d / 2).
        """
        merit = self.merit
        worst = merit.worst(self.values)
        size = merit.objective * abs(self.problem.objective(self.point)).sum() + _LEAST_SIZE
        if self.coarse_stop:
            self.negligible = _NEGLIGIBLE * self.leeway * (size + self.weights @ worst)

        step, linear_values = self._step(self.values)
        self._adopt_multipliers(step)

        move = step.variables - self.point.variables
        objective_rise = move @ (self.gradient + self.hessian @ move / 2)
        predicted = self.weights @ (worst - merit.worst(linear_values)) - objective_rise

        # The noise: rounding, the step's own error, and `ROW_TOLERANCE` at the limits' prices.
        rounding = _STATIONARY * (size + _VIOLATION_ROUNDING * self.weights @ worst)
        priced_row_tolerance = FEASIBLE * step.limit_multipliers.sum() / 10
        noise = rounding + self._step_error() + priced_row_tolerance
        return Proposal(step, abs(move).max(initial=0), linear_values, predicted, noise)

    def _adopt_multipliers(self, step: Step) -> None:
        """Take the step's multipliers, and set each group's weight a little above twice its own.

        The step pays the full penalty for a violation, so it meets the linearised limits whenever
        it can. Any weights above its multipliers would give that same step. Low ones refuse fewer
        steps where limits curve, so the weights follow the multipliers down too, but gradually.
        """
        merit = self.merit
        on_limits = np.zeros(len(self.values))
        on_limits[self.working_set.rows] = step.limit_multipliers
        self.multipliers = Multipliers(merit.objective, on_limits, step.device_multipliers)
        by_group = np.bincount(merit.groups, on_limits, minlength=len(self.weights))
        wanted = np.maximum(2 * by_group + 1, self.weights / _WEIGHT_DECAY)
        self.weights = np.minimum(merit.penalty, wanted)

    def _step(self, values: np.ndarray) -> tuple[Step, np.ndarray]:
        """The best step if the limit rows have these `values`, and their linear values after it.

        It is solved again, with more rows in the working set, until it breaks none outside it.
        """
        self.working_set.admit(values)
        while True:
            step = best_step(self._subproblem(values))
            linear_values = self.linear_values_at(values, step.variables)
            if not self.working_set.admit(linear_values):
                return step, linear_values

    def _step_error(self) -> float:
        """How far a step's value may be from its subproblem's least. For an exact step, 0."""
        return 0.0

    def _new_working_set(self) -> WorkingSet:
        """The working set that the descent begins with."""
        return WorkingSet(self.problem, self.merit.groups, ROW_TOLERANCE)

    def _subproblem(self, values: np.ndarray) -> Subproblem:
        """The model on the rows of the working set, if the limit rows have these `values`."""
        rows = self.working_set.rows
        soft = SoftRows(
            rows=rows,
            values=values[rows],
            jacobian=self.linearised.limit_jacobian(rows),
            groups=self.merit.groups[rows],
            penalty=self.merit.penalty,
        )
        start = self.point.variables
        return Subproblem(self.problem, start, self.hessian, self.gradient, soft, self.radius)

    def linear_values_at(self, values: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The limit rows at other `variables`, to first order from their `values` at the point."""
        return values + self.linearised.limit_change(variables - self.point.variables)

    # Judging it.

    def _try(self, proposal: Proposal) -> float | None:
        """Take the step, or else its second-order correction, if the merit function falls enough.

        Return the actual reduction, or None if the point stays where it is.
        """
        before = self._merit_value(self.point, self.values)
        required = self._required_reduction(proposal)
        step = proposal.step
        for is_correction in (False, True):
            try:
                trial = self.problem.at(step.variables, self.point)
            except PowerFlowError:
                return None
            trial_values = trial.value(self.problem.limits)
            actual = before - self._merit_value(trial, trial_values)
            if actual >= required:
                self._move_to(trial, trial_values, step)
                return actual
            if not is_correction:
                # The limits curve. Aim again, with each row shifted by the error that it showed.
                step, _ = self._step(self.values + trial_values - proposal.linear_values)
        return None

    def _required_reduction(self, proposal: Proposal) -> float:
        """The least actual reduction at which the proposal is taken."""
        return _ACCEPTED * proposal.predicted - proposal.noise

    def _move_to(self, point: Point, values: np.ndarray, step: Step) -> None:
        """Take the `step`, which leads to this `point` and these `values` of the limit rows."""
        self.point = point
        self.values = values

    def _merit_value(self, point: Point, values: np.ndarray) -> float:
        """The merit function at a point where the limit rows have these `values`."""
        objective = self.merit.objective * self.problem.objective(point).sum()
        return objective + self.weights @ self.merit.worst(values)

    # Knowing when to stop.

    def _is_futile(self, proposal: Proposal) -> bool:
        """Whether the step is not worth trying, so that the point counts as stationary."""
        if proposal.length < _NO_MOVE:
            return True
        return proposal.predicted <= proposal.noise and not self._is_needed(proposal)

    def _is_needed(self, proposal: Proposal) -> bool:
        """Whether the step must be tried even if it gains nothing, because it meets the limits."""
        is_outside = self.values.max(initial=0) > FEASIBLE
        return is_outside and proposal.linear_values.max(initial=0) <= FEASIBLE

    def _was_last_step(self, proposal: Proposal, actual: float) -> bool:
        """Whether the step just taken shows that another round would gain a negligible amount.

        The next round would gain about as much as this one's prediction was in error. That is
        trusted only after a step that was itself small, and at a point that meets the limits.
        """
        prediction_error = abs(actual - proposal.predicted)
        next_gain = max(prediction_error, proposal.predicted / _LAST_STEP)
        return next_gain < self.negligible and self.values.max(initial=0) <= ACCEPTED_VIOLATION
