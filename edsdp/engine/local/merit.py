"""What a local solve minimises, and where it stopped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.engine.network.matrices import group_maximum
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import Multipliers, Problem

PENALTY = 1e4
"""The most weight on a violation. A limit whose multiplier would be higher counts as not met."""
FEASIBLE = 1e-9
"""The violation at which a limit counts as met."""


@dataclass(frozen=True)
class Merit:
    """The merit function: `objective` times the problem's own, plus each group's worst violation, weighted.

    `groups` has the group of each limit row, and `penalty` the most that a group's weight may be.
    """

    objective: float
    groups: np.ndarray
    penalty: np.ndarray

    @classmethod
    def by_slot(cls, problem: Problem, objective: float, penalty: float) -> Merit:
        """One group for each limit in each slot."""
        slots = problem.slot_count
        count = (len(problem.keys) + 1) * slots
        return cls(
            objective, problem.limit_of * slots + problem.limits.slot, np.full(count, penalty)
        )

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
        return self.violation <= 10 * FEASIBLE

    def rank(self, problem: Problem) -> tuple[float, float]:
        """The less, the better: the violation first, and then the objective."""
        return 0 if self.feasible else self.violation, float(problem.objective(self.point).sum())
