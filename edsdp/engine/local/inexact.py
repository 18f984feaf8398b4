"""The trust-region method with inexact steps, for problems with many devices in a slot.

Dense Hessian blocks cost the cube of the number of devices, and an exact step costs a whole run of
the interior-point method. This variant avoids both:

- Only a low-rank approximation of the Hessian is factorised (`ReducedHessian.low_rank`).
- Early steps stop far short of their solution, and each resumes where the last one stopped
  (`rough_step`). Only the final ones are exact. The whole descent then takes about as many
  interior-point iterations as two exact steps would.

The rest follows from those two. A rough step may end a little outside the devices' constraints, so
the descent must not end on one. Its iterates stray far, so the working set must be tended.
"""

import numpy as np

from edsdp.engine.local.hessian import ReducedHessian
from edsdp.engine.local.merit import FEASIBLE
from edsdp.engine.local.quadratic_program import Hessian
from edsdp.engine.local.rough_step import EarlyStop, rough_step
from edsdp.engine.local.step import Step
from edsdp.engine.local.trust_region import RESIZE, ROW_TOLERANCE, Proposal, TrustRegion
from edsdp.engine.local.warm_start import WarmStart
from edsdp.engine.local.working_set import WorkingSet
from edsdp.engine.problem.rows import Point

_LASTING_SHARE_ALONE = 1e-3
"""The share of a lasting violation that is not worth more work, where the violation alone is
minimised, to show a conflict."""
_LASTING_SHARE_WITH_OBJECTIVE = 0.03
"""The same where the objective is minimised too. That descent then gives way to the other kind."""
_CLEAR_VIOLATION = 1e3 * FEASIBLE
"""Only a violation above this can count as lasting."""
_RETURN_COST = 2
"""A step back into the devices' constraints may cost so many times the rise that it predicts."""


class InexactTrustRegion(TrustRegion):
    """All that inexact steps change in `TrustRegion`. See the module."""

    stops_at_once = True

    is_exact = True
    """Whether the point is the start or came of an exact step, and so meets the devices' rows."""
    warm: WarmStart | None = None
    """Where the interior-point method stopped in the last step."""

    @property
    def lasting_share(self) -> float:
        """The share of a violation that cannot be mended which is not worth more work."""
        return _LASTING_SHARE_WITH_OBJECTIVE if self.merit.objective else _LASTING_SHARE_ALONE

    # The Hessian is of low rank.

    def _convex_hessian(self, reduced: ReducedHessian) -> Hessian:
        """Leading modes and a diagonal to factorise, with the remainder known by its products."""
        return reduced.low_rank()

    def _may_keep_hessian(self) -> bool:
        """The diagonal Hessian of the first round, which has no remainder, is never kept."""
        return super()._may_keep_hessian() and self.hessian.remainder is not None

    # Steps are rough, and resume one another.

    def _step(self, values: np.ndarray) -> tuple[Step, np.ndarray]:
        """A rough step, which is broken off and resumed whenever it is seen to lack limit rows."""
        if not self.negligible:
            return super()._step(values)  # with no measure of what is good enough, none stops early
        self.working_set.admit(values)
        lookout = _Lookout(self, values)
        early_stop = EarlyStop(self.negligible, self.lasting_share, self.weights, lookout)
        while True:
            row_count = len(self.working_set.rows)
            step, self.warm = rough_step(self._subproblem(values), early_stop, self.warm)
            if len(self.working_set.rows) != row_count:
                continue  # the lookout admitted rows
            linear_values = self.linear_values_at(values, step.variables)
            if not self.working_set.admit(linear_values):
                return step, linear_values

    def _step_error(self) -> float:
        """Even a step solved to the end allows for the remainder only down to this error."""
        return self.negligible

    # The working set admits more rows at once, and sheds them again.

    def _new_working_set(self) -> WorkingSet:
        """A generous one, which overlooks a row that is only a little worse than its group's."""
        return WorkingSet(
            self.problem,
            self.merit.groups,
            ROW_TOLERANCE,
            relative_tolerance=self.lasting_share / 3,
            is_generous=True,
        )

    def _round(self) -> bool:
        """After a rough step, drop the rows that it left behind. They would fill the factors."""
        goes_on = super()._round()
        if goes_on and not self.is_exact:
            assert self.last_move is not None
            jacobian = self.linearised.limit_jacobian(self.working_set.rows)
            self.working_set.prune(self.values, jacobian, self.last_move)
        return goes_on

    # The point may be outside the devices' constraints, and the descent must not end there.

    def _move_to(self, point: Point, values: np.ndarray, step: Step) -> None:
        """Also note whether the step was exact."""
        super()._move_to(point, values, step)
        self.is_exact = step.exact

    def _violation(self) -> float:
        """After a rough step, the devices' constraints count too."""
        of_limits = super()._violation()
        if self.is_exact:
            return of_limits
        return max(of_limits, self.problem.devices.violation(self.point.variables))

    def _has_work(self) -> bool:
        """Reaching an exact point is work too."""
        return super()._has_work() or not self.is_exact

    def _is_needed(self, proposal: Proposal) -> bool:
        """Only an exact step from an exact point can show that nothing is left to gain."""
        return super()._is_needed(proposal) or not (self.is_exact and proposal.step.exact)

    def _was_last_step(self, proposal: Proposal, actual: float) -> bool:
        """A rough step is never the last."""
        return self.is_exact and super()._was_last_step(proposal, actual)

    def _required_reduction(self, proposal: Proposal) -> float:
        """A step back into the devices' constraints may raise the merit function.

        A true minimiser never predicts a rise. If an exact step does, the point lay a trace outside
        those constraints after an early stop, and was the cheaper for it.
        """
        if proposal.step.exact and proposal.predicted < 0:
            return _RETURN_COST * proposal.predicted - proposal.noise
        return super()._required_reduction(proposal)

    # A descent that drags on is cut short.

    def _resize_after(self, proposal: Proposal, actual: float) -> None:
        """Shrink the radius if a slow descent has nothing left to gain, and only limits to settle.

        Shorter steps break them less.
        """
        super()._resize_after(proposal, actual)
        if self.leeway > 1 and proposal.predicted <= proposal.noise:
            self.radius = proposal.length / RESIZE

    def _is_futile(self, proposal: Proposal) -> bool:
        """It is also futile to polish a point whose violations will last."""
        return super()._is_futile(proposal) or self._leaves_lasting_violation(proposal)

    def _leaves_lasting_violation(self, proposal: Proposal) -> bool:
        """Whether the step halves no group's violation, and gains little beside what it leaves."""
        before = self.merit.worst(self.values)
        after = self.merit.worst(proposal.linear_values)
        predicts_little = abs(proposal.predicted) < self.lasting_share * self.weights @ after
        halves_none = (after >= before / 2 - FEASIBLE).all()
        return bool(predicts_little and after.max() > _CLEAR_VIOLATION and halves_none)


class _Lookout:
    """Serves one step as `EarlyStop.is_outdated`: it watches the time, and looks for new rows."""

    def __init__(self, descent: InexactTrustRegion, values: np.ndarray) -> None:
        """`values` are the limit rows that the step starts from."""
        self._descent = descent
        self._values = values
        self._last_seen: np.ndarray | None = None

    def __call__(self, variables: np.ndarray | None) -> bool:
        """Admit the rows that an iterate breaks, or that another move like its last would break.

        Return whether there were any. Raise TimeoutError at the time limit.
        """
        descent = self._descent
        if descent.timer.expired:
            raise TimeoutError
        if variables is None:
            return False
        seen = descent.linear_values_at(self._values, variables)
        foreseen = seen
        if self._last_seen is not None:
            extrapolated = 2 * seen - self._last_seen
            foreseen = np.maximum(seen, extrapolated)
        self._last_seen = seen
        return descent.working_set.admit(foreseen)
