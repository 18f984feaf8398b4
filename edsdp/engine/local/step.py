"""One step of the local solve: its `Subproblem`, solved to full accuracy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.engine.local.interior import iterates
from edsdp.engine.local.quadratic_program import Hessian, Iterate, Residuals
from edsdp.engine.local.subproblem import ScaledStep, SoftRows, Subproblem
from edsdp.engine.problem.problem import Problem

# Distances from the solution, as `StepSolver` measures them.
ACCURATE = 1e-12
"""The distance at which a subproblem is solved."""
GOOD = 1e-9
"""Where rounding stalls the iterations short of that, this is near enough to try no other start."""
_ACCEPTABLE = 1e-7
"""After the last start, this is near enough."""

_ITERATIONS = 100
"""The most interior-point iterations from one start."""
_PATIENCE = 6
"""A start has stalled when so many iterations do not halve the distance."""
_SAFE_PRICE = 100
"""The multipliers of the last start are at least so many times those of the one before it."""

_ON_BOUND = 1e-9
"""A variable that ends so near a bound is put on it."""
_ON_ZERO = _ON_BOUND / 100
"""A variable that ends so near zero is put there."""
_MULTIPLIER_NOISE = 1e-9
"""A multiplier up to this is the trace that an interior-point method leaves on a slack row."""
_LARGE_MULTIPLIER = 10
"""Only rows with a multiplier above this are searched for opposite pairs."""
_OPPOSITE_SLOPES = 1e-9
"""Two rows are opposite if their slopes cancel to this share of their size..."""
_OPPOSITE_VALUES = 1e-12
"""...and their values cancel to this."""

_POWERLESS_WEIGHT = 1e-8
"""In `nearest`, the weight of a variable that supplies no power, where one that does has 1."""
_STICKINESS = 1e-3
"""In `nearest`, the cost of leaving a bound. With none, an interior-point method would end a trace
away from it."""


class SubproblemError(RuntimeError):
    """A step was not solved. `multipliers` prove that the devices conflict, if that is why."""

    def __init__(self, text: str, multipliers: np.ndarray | None) -> None:
        """`multipliers` are those of the device rows at the last iterate."""
        super().__init__(text)
        self.multipliers = multipliers


@dataclass(frozen=True)
class Step:
    """The variables after a step, and the multipliers of its soft rows and of the device rows.

    A step that is not `exact` stopped early, and may lie a little outside the devices' constraints.
    """

    variables: np.ndarray
    limit_multipliers: np.ndarray
    device_multipliers: np.ndarray
    exact: bool = True


def best_step(subproblem: Subproblem) -> Step:
    """The solution of the subproblem. SubproblemError says that none was found."""
    if subproblem.is_empty:
        device_row_count = len(subproblem.problem.devices.rows)
        return Step(subproblem.start, np.empty(0), np.zeros(device_row_count))
    return StepSolver(ScaledStep(subproblem)).solve()


def nearest_allowed(problem: Problem, variables: np.ndarray) -> np.ndarray:
    """The variables within the devices' convex constraints whose powers are nearest to these.

    Variables that supply no power, such as stored energy, hardly count. So an idle battery stays
    idle.
    """
    count = len(variables)
    weights = np.where(problem.power_per_variable > 0, 1, _POWERLESS_WEIGHT)
    hessian = Hessian.of(sparse.diags_array(weights, shape=(count, count), format="csr"))
    inwards = np.zeros(count)
    inwards[variables <= problem.low] += 1
    inwards[variables >= problem.high] -= 1
    gradient = _STICKINESS * weights * inwards
    projection = Subproblem(problem, variables, hessian, gradient, SoftRows.empty(count))
    return best_step(projection).variables


class StepSolver:
    """Runs the interior-point method on a step: where it starts, and when it has gone far enough.

    An iterate's *distance* from the solution is the larger of its violation and its error. The
    error is in the unit of the problem's objective, or a share of the value if that is above 1.
    """

    def __init__(self, scaled: ScaledStep, accuracy: float = ACCURATE) -> None:
        """`accuracy` is the distance to aim for."""
        self._scaled = scaled
        self._accuracy = accuracy

    def solve(self) -> Step:
        """The step, in the problem's own scale."""
        # Iterates at the limit of precision may overflow. Such a one is never the best.
        with np.errstate(all="ignore"):
            point, is_exact = self._final_iterate()
        scaled = self._scaled
        return Step(
            variables=_snapped(scaled.problem, scaled.start + point.x[scaled.steps]),
            limit_multipliers=_cleaned(scaled.soft, scaled.limit_multipliers(point)),
            device_multipliers=scaled.device_multipliers(point),
            exact=is_exact,
        )

    def _final_iterate(self) -> tuple[Iterate, bool]:
        """The first iterate that is accurate enough, and whether it counts as exact.

        If the distance stalls short of the aim, the next start is tried. The best iterate of all
        then counts as exact if it is `_ACCEPTABLE`, and SubproblemError says that none is.
        """
        best: Iterate | None = None
        best_distance = _ACCEPTABLE
        starts = self._starts()
        for start in starts:
            is_last_start = start is starts[-1]
            distances: list[float] = []
            for here in self._iterates(start):
                if self._stops_early(here, iteration=len(distances)):
                    return here.point, False
                distance = self._distance(here)
                distances.append(distance)
                if distance < best_distance:
                    best = here.point
                    best_distance = distance
                if best_distance <= self._accuracy or len(distances) > _ITERATIONS:
                    break
                is_last_hope = is_last_start and best is None
                if _has_stalled(distances) and not is_last_hope:
                    break
            if best is not None and (is_last_start or best_distance <= GOOD):
                return best, True
        raise SubproblemError(
            "A step of the local solve did not converge.",
            self._scaled.device_multipliers(here.point),
        )

    def _distance(self, here: Residuals) -> float:
        """See the class."""
        unit = self._scaled.unit
        error = here.error * unit / max(1, abs(here.value) * unit)
        return max(error, here.violation)

    def _cold_starts(self, price: float) -> list[Iterate]:
        """The centre with multipliers near `price`, and then with ones as large as the penalties.

        The second is the safer start.
        """
        scaled = self._scaled
        dearest_penalty = scaled.program.gradient[scaled.violations].max(initial=1)
        safe_price = max(dearest_penalty, _SAFE_PRICE * price)
        return [scaled.centre(price), scaled.centre(safe_price)]

    # `RoughStepSolver` overrides these three.

    def _starts(self) -> list[Iterate]:
        """The iterates to start from, in turn."""
        return self._cold_starts(price=1)

    def _iterates(self, start: Iterate) -> Iterator[Residuals]:
        """The run of the interior-point method from one start."""
        return iterates(self._scaled.program, start)

    def _stops_early(self, here: Residuals, iteration: int) -> bool:
        """Whether to end at this iterate although it is no solution. An exact step never does."""
        return False


def _has_stalled(distances: list[float]) -> bool:
    """Whether the last few `distances` failed to halve the least of those before them."""
    recent = min(distances[-_PATIENCE:])
    earlier = min(distances[:-_PATIENCE], default=np.inf)
    return recent > earlier / 2


def _snapped(problem: Problem, variables: np.ndarray) -> np.ndarray:
    """The variables, with those that end a trace away from zero or from a bound put on it."""
    variables = np.where(abs(variables) < _ON_ZERO, 0, variables)
    is_at_low = variables - problem.low < _ON_BOUND
    is_at_high = problem.high - variables < _ON_BOUND
    variables = np.where(is_at_low, problem.low, variables)
    return np.where(is_at_high, problem.high, variables)


def _cleaned(soft: SoftRows, multipliers: np.ndarray) -> np.ndarray:
    """The soft rows' multipliers without noise, and without the common part of two opposite rows.

    Such rows, as at a power factor of 1, make an equation, and only the difference of their
    multipliers counts. They are found by their *fingerprints*: their products with a random vector.
    """
    large = np.flatnonzero(multipliers > _LARGE_MULTIPLIER)
    probe = np.random.default_rng(0).normal(size=soft.jacobian.shape[1])
    fingerprints = soft.jacobian[large] @ probe
    slopes_cancel = abs(fingerprints[:, None] + fingerprints) < _OPPOSITE_SLOPES * abs(fingerprints)
    for pair in large[np.argwhere(np.triu(slopes_cancel, 1))]:
        if abs(soft.values[pair].sum()) < _OPPOSITE_VALUES:
            multipliers[pair] -= multipliers[pair].min()
    return np.where(multipliers > _MULTIPLIER_NOISE, multipliers, 0)
