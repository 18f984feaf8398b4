"""Whether a dispatch's multipliers meet the KKT conditions, and so are marginal costs."""

from typing import NamedTuple

import numpy as np

from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import TOLERANCE, Multipliers, Problem
from edsdp.engine.problem.rows import Point

_LONGEST_STEP = 2
"""A step across a variable's whole range, as sizes are near 1. A far bound counts no further."""


class KktErrors(NamedTuple):
    """How far multipliers are from the KKT conditions, in the objective's unit."""

    stationarity: float
    """What the linearised Lagrangian could gain in one step within the variables' bounds."""
    complementarity: float
    """Each multiplier times its row's slack, plus what lies outside the multipliers' cones."""


def kkt_errors(problem: Problem, point: Point, multipliers: Multipliers) -> KktErrors:
    """Both are zero at a local optimum with its own multipliers. Taps are taken as they stand."""
    devices = problem.devices
    y = point.variables
    on_devices = devices.valid(multipliers.devices)
    slope = Lagrangian(problem, point, multipliers).gradient - devices.rows.linear.T @ on_devices

    held = problem.held(y)
    to_bounds = (y - np.stack([held.low, held.high])).clip(-_LONGEST_STEP, _LONGEST_STEP)
    gains = (slope * to_bounds).max(axis=0).clip(min=0)
    # One variable of each complementary pair may have been held at zero, whatever it would gain.
    pairs = problem.complementary
    barred = np.where(y[pairs] <= TOLERANCE, gains[pairs], 0).max(axis=1)

    slack = abs(multipliers.limits) @ abs(point.value(problem.limits))
    slack += abs(on_devices @ point.value(devices.rows))
    outside = abs(on_devices - multipliers.devices).sum() - multipliers.limits.clip(max=0).sum()
    return KktErrors(gains.sum() - barred.sum(), slack + outside)
