"""A primal-dual interior-point method for a `QuadraticProgram`, in the symbols of its module.

Mehrotra's predictor and corrector drive every product s z of a slack and its multiplier to zero
(Nocedal and Wright, Numerical Optimization, section 16.6). The start need not be feasible. Each
iteration factorises one `NewtonSystem`, and solves with it twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edsdp.engine.local.circles import fastest_exit
from edsdp.engine.local.newton import NewtonSystem
from edsdp.engine.local.quadratic_program import Iterate, Product, QuadraticProgram, Residuals

_REGULARISATIONS = (1e-9, 1e-7, 1e-5)
"""For Newton's matrix. Each is tried if rounding defeats the one before it."""
_REFINEMENTS = 3
"""The most rounds of iterative refinement for the corrector. The predictor needs none."""
_JAMMED = 1e-2
"""A step length up to this suggests that rounding has spoilt the factors."""
_BLOW_UP = 10
"""A step is unsound if it leaves infeasibilities of so many times the whole error before it."""
_LOOSE_CORRECTION = 1e-3
"""Conjugate gradients stop when what they leave undone is this share of the error."""
_TIGHT_CORRECTION = 1e-5
"""What they leave can block the next step. So after a short step they go on to this share."""
_SHORT = 0.25
"""The step length below which a step is short in that sense."""
_TO_BOUNDARY = 0.99
"""The share of the way to its cone's edge that a slack or a multiplier may go in one step."""


@dataclass(frozen=True)
class _Attempt:
    """A step of some `length` between 0 and 1, and the residuals `after` it."""

    is_sound: bool
    length: float
    after: Residuals


def iterates(
    program: QuadraticProgram, start: Iterate, negligible: float = np.inf
) -> Iterator[Residuals]:
    """The residuals at `start`, and after each iteration from it.

    The caller says when it has had enough. They end by themselves only if no step can be computed.

    `negligible` matters only if the Hessian has a remainder. Once the error is down to that, x
    hardly moves, and the remainder times x is held as it is for all later iterations.
    """
    newton = NewtonSystem(program)
    remainder = program.hessian.remainder
    if remainder:
        start = start._replace(remainder=remainder(start.x))
    here = program.residuals(start)
    last_length = 1.0
    while True:
        yield here
        if not here.error > negligible:
            remainder = None
        share = _TIGHT_CORRECTION if last_length < _SHORT else _LOOSE_CORRECTION
        attempt = _best_attempt(program, newton, here, remainder, tolerance=here.error * share)
        if attempt is None:
            return
        here = attempt.after
        last_length = attempt.length


def _best_attempt(
    program: QuadraticProgram,
    newton: NewtonSystem,
    here: Residuals,
    remainder: Product | None,
    tolerance: float,
) -> _Attempt | None:
    """One iteration, tried again with more regularisation if its step is unsound or very short.

    The longest sound step is returned, or else the longest. None says that all attempts failed.
    """
    attempts = []
    for regularisation in _REGULARISATIONS:
        if not newton.factorise(here.point, regularisation):
            continue
        direction = _mehrotra_direction(program, newton, here, remainder, tolerance)
        length = _longest_step(program, here.point, direction)
        after = program.residuals(here.point.moved(direction, length))
        if not np.isfinite(after.error):
            continue
        infeasibility = after.error - after.gap
        is_sound = infeasibility < _BLOW_UP * here.error
        attempts.append(_Attempt(is_sound, length, after))
        if is_sound and length > _JAMMED:
            break
    return max(attempts, key=lambda attempt: (attempt.is_sound, attempt.length), default=None)


def _mehrotra_direction(
    program: QuadraticProgram,
    newton: NewtonSystem,
    here: Residuals,
    remainder: Product | None,
    tolerance: float,
) -> Iterate:
    """Aim at s z = 0, see how far that gets, and aim again at a target on the central path.

    If the predictor (ds, dz) can go the length alpha, the corrector aims at

        s z = sigma mu - alpha ds dz,     sigma = min(gap after the predictor / gap, 1)^3,

    where mu is the mean of s z, in which a circle counts once. The last term makes up for the
    product that Newton's linearisation drops.
    """
    point = here.point
    predictor = newton.direction(here, aim=np.zeros(len(point.s)), refinements=0)
    alpha = _longest_step(program, point, predictor)

    predicted_gap = (point.s + alpha * predictor.s) @ (point.z + alpha * predictor.z)
    sigma = min(predicted_gap / here.gap, 1) ** 3
    cone_count = program.scalar_count + program.circle_count
    target = sigma * here.gap / cone_count

    aim = (target - alpha * predictor.s * predictor.z) / point.z
    if program.circle_count:
        dz_circles = program.blocks(predictor.z).circles
        program.blocks(aim).circles[:] = newton.scaling.corrector_aim(target, dz_circles, alpha)
    return newton.direction(here, aim, _REFINEMENTS, remainder, tolerance)


def _longest_step(program: QuadraticProgram, point: Iterate, direction: Iterate) -> float:
    """The longest step, up to 1, that keeps the slacks and the multipliers inside their cones.

    An entry's *rate* is one over the step at which it would reach its cone's edge.
    """
    scalars = slice(program.scalar_count)
    fastest_rate = _TO_BOUNDARY  # which gives a full step
    for values, changes in ((point.s, direction.s), (point.z, direction.z)):
        scalar_rate = -(changes[scalars] / values[scalars]).min()
        fastest_rate = max(fastest_rate, scalar_rate)
        if program.circle_count:
            circles = program.blocks(values).circles
            circle_rate = fastest_exit(circles, program.blocks(changes).circles)
            fastest_rate = max(fastest_rate, circle_rate)
    return _TO_BOUNDARY / fastest_rate
