"""Where a local solve starts."""

from __future__ import annotations

import numpy as np

from edsdp.engine.local.step import nearest
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Problem
from edsdp.errors import PowerFlowError

_SUPPORT = (0, 1 + 0.5j, 3, 3 + 3j)
"""What all devices are asked for, in even shares, until the power flow has a solution. 3 is the peak load."""


def first_point(problem: Problem, guess: np.ndarray | None = None) -> Point:
    """A point within the device constraints that has a power flow: near `guess`, idle, or supplying."""
    supply = problem.supply.sum(axis=0)[:-1]
    each = supply / abs(supply).clip(min=1e-100) ** 2 / max(1, len(problem.device_ports))
    guesses = [] if guess is None else [guess]
    guesses += [
        np.clip((each.conj() * total).real, problem.low, problem.high) for total in _SUPPORT
    ]
    for variables in guesses[:-1]:
        try:
            return problem.at(nearest(problem, variables))
        except PowerFlowError:
            continue
    return problem.at(nearest(problem, guesses[-1]))
