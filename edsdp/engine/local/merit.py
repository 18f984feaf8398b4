"""What a local solve minimises, and where it stopped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.engine.network.matrices import group_maximum
from edsdp.engine.problem.problem import Multipliers, Problem
from edsdp.engine.problem.rows import Point

PENALTY = 1e4
"""The most weight on a violation. A limit whose multiplier would be higher counts as not met."""
FEASIBLE = 1e-9
"""The violation below which the local solve aims to bring every limit."""
ACCEPTED_VIOLATION = 10 * FEASIBLE
"""The violation up to which the point where it stopped counts as meeting the limits."""


@dataclass(frozen=True)
class Merit:
    """An exact-penalty merit function, in which the limit rows are gathered into groups:

        objective * (the problem's objective) + sum over groups of weight * (its worst violation)

    Attributes:
        objective: 1, or 0 to minimise the violations alone.
        groups: The group of each limit row.
        penalty: For each group, the most that its weight may be. The iteration sets the weights.
    """

    objective: float
    groups: np.ndarray
    penalty: np.ndarray

    @classmethod
    def by_slot(cls, problem: Problem, objective: float, penalty: float) -> Merit:
        """One group for each limit in each slot, all with the same `penalty`."""
        slots = problem.slot_count
        limit_count = len(problem.keys) + 1  # the last is for the rows of helper variables
        groups = problem.limit_of * slots + problem.limits.slot
        return cls(objective, groups, np.full(limit_count * slots, penalty))

    def worst(self, values: np.ndarray) -> np.ndarray:
        """Each group's worst violation, where the limit rows have these `values`."""
        broken = values > 0
        return group_maximum(self.groups[broken], values[broken], len(self.penalty))


@dataclass(frozen=True)
class LocalSolution:
    """Where the local solve stopped. `trouble` says why, if that is short of a stationary point."""

    point: Point
    multipliers: Multipliers
    violation: float
    trouble: str | None = None

    @property
    def feasible(self) -> bool:
        """Whether it meets the limits."""
        return self.violation <= ACCEPTED_VIOLATION

    def rank(self, problem: Problem) -> tuple[float, float]:
        """A key that sorts better solutions first: by the violation, and then by the objective."""
        violation = 0 if self.feasible else self.violation
        return violation, float(problem.objective(self.point).sum())
