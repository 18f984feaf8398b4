"""Where a local solve starts."""

import numpy as np

from edsdp.engine.local.step import nearest_allowed
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Point
from edsdp.errors import PowerFlowError

_SUPPORT = (0, 1 + 0.5j, 3, 3 + 3j)
"""The complex powers that the devices together are asked for, in turn, until the power flow has a
solution. They are in per unit, in which the peak load is 3."""


def first_point(problem: Problem, guess: np.ndarray | None = None) -> Point:
    """A point that meets the devices' constraints and has a power flow.

    It is the one nearest to `guess`, if that has a power flow. Otherwise the devices are idle, or
    else they supply more and more. PowerFlowError says that none of these has one.
    """
    guesses = _supporting_guesses(problem)
    if guess is not None:
        guesses.insert(0, guess)
    for variables in guesses[:-1]:
        try:
            return problem.at(nearest_allowed(problem, variables))
        except PowerFlowError:
            continue
    return problem.at(nearest_allowed(problem, guesses[-1]))


def _supporting_guesses(problem: Problem) -> list[np.ndarray]:
    """For each power in `_SUPPORT`, variables that share it evenly among the devices' ports.

    A variable that supplies the power c for each of its units comes nearest to the share s at the
    value ``Re(conj(c) s) / |c|^2``. It is then clipped to its bounds.
    """
    power = problem.supply.sum(axis=0)[:-1]
    magnitude = abs(power).clip(min=1e-100)  # so that a variable that supplies nothing gets 0
    per_total = power / magnitude**2 / max(1, len(problem.device_ports))
    return [
        np.clip((per_total.conj() * total).real, problem.low, problem.high) for total in _SUPPORT
    ]
