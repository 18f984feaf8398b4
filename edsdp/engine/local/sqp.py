"""The interface of the local solve, which is trust-region sequential quadratic programming (SQP).

A *descent* minimises one merit function, in which the limits are soft. `trust_region` has the
method, and `inexact` its variant for many devices. A *solve* is up to three descents, which
together make the limits hard.
"""

from dataclasses import dataclass

from edsdp.engine.local.inexact import InexactTrustRegion
from edsdp.engine.local.merit import PENALTY, LocalSolution, Merit
from edsdp.engine.local.trust_region import TrustRegion
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point
from edsdp.runtime import Timer

_HIGH_PENALTY = 1e3 * PENALTY
"""For limits that can be met, but whose multipliers are above the usual penalty."""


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

        If the first descent does not meet the limits, its penalty may have been too low. The second
        minimises the violation alone. If that meets them, the third goes on with a higher penalty.
        """
        problem = self.problem
        first = self.descend(start, Merit.by_slot(problem, objective=1, penalty=PENALTY))
        if first.feasible or (self.timer.expired and self._variant.stops_at_once):
            return first

        repaired = self.descend(first.point, Merit.by_slot(problem, objective=0, penalty=1))
        if not repaired.feasible:
            return repaired

        strict_merit = Merit.by_slot(problem, objective=1, penalty=_HIGH_PENALTY)
        improved = self.descend(repaired.point, strict_merit)
        if improved.feasible:
            return improved
        trouble = "The local solve found a dispatch but could not improve it."
        return LocalSolution(repaired.point, problem.no_multipliers(1), repaired.violation, trouble)

    def descend(self, start: Point, merit: Merit) -> LocalSolution:
        """Take steps from `start` until none predicts a reduction of the `merit` function."""
        descent = self._variant(
            self.problem,
            self.timer,
            start,
            merit,
            coarse_stop=self.coarse_stop,
            shares_jacobians=self.shares_jacobians,
        )
        return descent.descend()

    @property
    def _variant(self) -> type[TrustRegion]:
        """The class that makes a descent."""
        return InexactTrustRegion if self.inexact_steps else TrustRegion
