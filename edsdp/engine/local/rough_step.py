"""A step that may stop short of its solution, since the next one goes on from where it stopped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.interior import iterates
from edsdp.engine.local.quadratic_program import Iterate, Residuals
from edsdp.engine.local.step import ACCURATE, GOOD, Step, StepSolver, best_step
from edsdp.engine.local.subproblem import ScaledStep, Subproblem
from edsdp.engine.local.warm_start import WarmStart

_FORCING = 0.03
"""A step may stop early when its error is this share of the reduction that it predicts."""
_BELOW_NEGLIGIBLE = 1e5
"""A step that is solved to the end aims at the negligible error over this..."""
_COARSEST = GOOD / 10
"""...but at no more than this, and at no less than an exact step does."""


@dataclass(frozen=True)
class EarlyStop:
    """When a step may stop early. Errors are in the unit of the problem's objective."""

    negligible: float
    """Once the error is below this, the step is solved to the end."""
    lasting_share: float
    """The share of a lasting violation that is not worth more work. The step may stop when its
    error is a third of that share of the weighted violations that it leaves."""
    weights: np.ndarray
    """The merit function's weight on each group."""
    is_outdated: Callable[[np.ndarray | None], bool]
    """Called after each iteration that does not stop, and stops the step by returning True. It gets
    the variables when it is time to look for limit rows that the step lacks, and otherwise None."""


def rough_step(
    subproblem: Subproblem, early_stop: EarlyStop, warm: WarmStart | None
) -> tuple[Step, WarmStart | None]:
    """A step that resumes from `warm` and may stop early, and the warm start for the next one."""
    if subproblem.is_empty:
        return best_step(subproblem), None
    solver = RoughStepSolver(ScaledStep(subproblem), early_stop, warm)
    step = solver.solve()
    return step, solver.next_warm_start()


class RoughStepSolver(StepSolver):
    """A `StepSolver` that first tries a warm start, and that may stop early."""

    def __init__(self, scaled: ScaledStep, early_stop: EarlyStop, warm: WarmStart | None) -> None:
        """`warm` is where the last step stopped, if there was one."""
        accuracy = np.clip(early_stop.negligible / _BELOW_NEGLIGIBLE, ACCURATE, _COARSEST)
        super().__init__(scaled, accuracy)
        self._early_stop = early_stop
        self._warm = warm
        self._resumed_start: Iterate | None = None
        # Of the run from the current start:
        self._is_resumed = False
        self._last_rough_point: Iterate

    def next_warm_start(self) -> WarmStart:
        """After `solve`, the last iterate whose error was not negligible.

        Later ones are too near the boundary to move from.
        """
        with np.errstate(all="ignore"):
            return WarmStart.saved(self._scaled, self._last_rough_point)

    def _starts(self) -> list[Iterate]:
        """The warm start, and then cold ones whose multipliers are as large as it has them."""
        if self._warm is None:
            return super()._starts()
        price = max(1, self._warm.price / self._scaled.unit)
        cold_starts = self._cold_starts(price)
        self._resumed_start = self._warm.resumed(self._scaled, centre=cold_starts[0])
        return [self._resumed_start, *cold_starts]

    def _iterates(self, start: Iterate) -> Iterator[Residuals]:
        """The run from one start, which allows for the Hessian's remainder while that matters."""
        self._is_resumed = start is self._resumed_start
        self._last_rough_point = start
        negligible = self._early_stop.negligible / self._scaled.unit
        return iterates(self._scaled.program, start, negligible)

    def _stops_early(self, here: Residuals, iteration: int) -> bool:
        """Whether the step is good enough for this round, or lacks some limit rows.

        New rows cost a new factorisation, so they are sought only every other iteration. After a
        cold start they are sought only once the error is below the reduction, since earlier
        iterates break rows that the solution will not.
        """
        scaled = self._scaled
        early_stop = self._early_stop
        is_rough = here.error * scaled.unit > early_stop.negligible
        if not is_rough:
            return False
        self._last_rough_point = here.point
        if iteration == 0:
            return False

        reduction, violation_left = self._prediction(here)
        if here.error < max(_FORCING * reduction, early_stop.lasting_share * violation_left / 3):
            return True
        is_telling = self._is_resumed or here.error < abs(reduction)
        if iteration % 2 == 0 and is_telling:
            return early_stop.is_outdated(scaled.start + here.point.x[scaled.steps])
        return early_stop.is_outdated(None)

    def _prediction(self, here: Residuals) -> tuple[float, float]:
        """The merit function's predicted reduction at an iterate, and the weighted violations left.

        Both are in the program's scale. For the iterate's step d, the reduction is

            weights @ (worst violations before - after) - (gradient @ d + d @ H @ d / 2).

        Each weight is first raised to twice its group's multipliers, much as the trust region will.
        """
        scaled = self._scaled
        soft = scaled.soft
        x = here.point.x
        multipliers = scaled.limit_multipliers(here.point)
        needed = 2 * np.bincount(soft.groups, multipliers, len(soft.penalty))
        weights = np.minimum(soft.penalty, np.maximum(self._early_stop.weights, needed))

        values_after = soft.values + soft.jacobian @ x[scaled.steps]
        before = weights @ soft.worst(soft.values) / scaled.unit
        after = weights @ soft.worst(values_after) / scaled.unit
        penalties_paid = scaled.program.gradient[scaled.violations] @ x[scaled.violations]
        objective_rise = here.value - penalties_paid
        return before - after - objective_rise, after
