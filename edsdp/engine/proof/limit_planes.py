"""A slot's variables cut into parts, by the planes on which its binding limits do not change."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from edsdp.engine.network.matrices import rank_in_group
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem

PLANES = 3
"""The most planes that cut one slot, into 2^3 parts."""
CHANGE = 0.5
"""The share by which a limit's multiplier is raised on one side of its plane, and lowered on the other."""


class LimitBranching:
    """Cuts each slot's variables into parts, by the planes on which its binding limits do not change.

    The two limits of largest multiplier have a plane each, and the others share a third. Bit k of a part's
    number says on which side of plane k it lies. Where a limit rises its multiplier is raised, and where it
    falls, lowered, so that in every part the Lagrangian slopes up from the point.
    """

    def __init__(self, problem: Problem, point: Point, multipliers: Multipliers) -> None:
        """`planes` is then the number of planes in each slot."""
        self._problem, self._point, self._limits = problem, point, multipliers.limits.clip(min=0)
        rows = np.flatnonzero(self._limits)
        rows = rows[np.lexsort((-self._limits[rows], problem.limits.slot[rows]))]
        slots = problem.limits.slot[rows]
        self._plane = np.zeros(len(self._limits), dtype=int)
        self._plane[rows] = np.minimum(rank_in_group(slots), PLANES - 1)
        self.planes = np.minimum(np.bincount(slots, minlength=problem.slot_count), PLANES)

    def multipliers(self, part: int) -> np.ndarray:
        """The limits' multipliers in a part."""
        return self._limits * (1 + CHANGE * _sides(part)[self._plane])

    def normals(self, part: int, slot: int) -> np.ndarray:
        """Rows a with ``a @ d >= 0`` throughout the part."""
        inwards = _sides(part)[:, None] * self._gradients[:, self._problem.variables_by_slot[slot]]
        return inwards[: self.planes[slot]]

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Planes by variables: the gradient of each plane's limits, weighted by their multipliers."""
        none = self._problem.no_multipliers(0)
        weighted = (replace(none, limits=self._limits * (self._plane == k)) for k in range(PLANES))
        return np.array(
            [Lagrangian(self._problem, self._point, each).gradient for each in weighted]
        )


def _sides(part: int) -> np.ndarray:
    """For each plane, 1 if its limits rise in this part, and -1 if they fall."""
    return np.array([-1 if part >> k & 1 else 1 for k in range(PLANES)])
