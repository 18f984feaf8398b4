"""A slot's variables cut into parts, by the planes on which its binding limits do not change."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from edsdp.engine.network.matrices import rank_in_group
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point

PLANES = 3
"""The most planes that cut one slot, into 2^3 parts."""
NO_PLANE = -1
"""The plane of a limit row that belongs to none."""
CHANGE = 0.5
"""The share by which a multiplier is raised on one side of its plane, and lowered on the other."""


def ranked_planes(multipliers: np.ndarray, slot_of_row: np.ndarray) -> np.ndarray:
    """A plane for each limit row whose multiplier is positive.

    In each slot, the two rows of largest multiplier have a plane each, and the others share the
    third. The ranking goes by the scale of the rows, so a certificate stores its outcome.
    """
    binding = np.flatnonzero(multipliers > 0)
    binding = binding[np.lexsort((-multipliers[binding], slot_of_row[binding]))]
    plane_of = np.full(len(multipliers), NO_PLANE)
    plane_of[binding] = np.minimum(rank_in_group(slot_of_row[binding]), PLANES - 1)
    return plane_of


class LimitBranching:
    """Cuts each slot's variables into parts, by planes on which its binding limits do not change.

    Bit k of a part's number says on which side of plane k it lies. Where a limit rises its
    multiplier is raised, and where it falls, lowered, so that in every part the Lagrangian slopes
    up from the point. The parts cover the slot whichever rows make up each plane.

    Attributes:
        plane_counts: The number of planes in each slot.
    """

    def __init__(
        self,
        problem: Problem,
        point: Point,
        multipliers: Multipliers,
        plane_of: np.ndarray | None = None,
    ) -> None:
        """`plane_of` has the plane of each limit row, if that is not by `ranked_planes`."""
        self._problem = problem
        self._point = point
        self._on_limits = multipliers.limits.clip(min=0)
        if plane_of is None:
            plane_of = ranked_planes(self._on_limits, problem.limits.slot)
        self._plane_of = plane_of
        self._rows = np.flatnonzero(plane_of != NO_PLANE)
        self.plane_counts = np.zeros(problem.slot_count, dtype=int)
        np.maximum.at(self.plane_counts, problem.limits.slot[self._rows], plane_of[self._rows] + 1)

    def multipliers(self, part: int) -> np.ndarray:
        """The limits' multipliers in a part."""
        on_limits = self._on_limits.copy()
        on_limits[self._rows] *= 1 + CHANGE * _sides(part)[self._plane_of[self._rows]]
        return on_limits

    def normals(self, part: int, slot: int) -> np.ndarray:
        """Rows a with ``a @ d >= 0`` throughout the part: planes by the slot's variables."""
        gradients = self._gradients[:, self._problem.variables_by_slot[slot]]
        inwards = _sides(part)[:, None] * gradients
        return inwards[: self.plane_counts[slot]]

    @cached_property
    def _gradients(self) -> np.ndarray:
        """Planes by variables: the gradient of each plane's rows, weighted by their multipliers."""
        gradients = []
        for plane in range(PLANES):
            on_limits = np.where(self._plane_of == plane, self._on_limits, 0)
            multipliers = replace(self._problem.no_multipliers(0), limits=on_limits)
            gradients.append(Lagrangian(self._problem, self._point, multipliers).gradient)
        return np.array(gradients)


def _sides(part: int) -> np.ndarray:
    """For each plane, 1 if its limits rise in this part, and -1 if they fall."""
    return np.array([-1 if part >> plane & 1 else 1 for plane in range(PLANES)])
