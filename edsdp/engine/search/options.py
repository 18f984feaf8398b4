"""How a run is to be solved."""

from dataclasses import dataclass, replace
from typing import Self

from edsdp.runtime import Timer


@dataclass(frozen=True)
class Options:
    """The arguments of `edsdp.solve` that say how to solve, after they were checked."""

    method: str
    solver: str
    cuts: bool
    gap_tolerance: float
    timer: Timer

    @property
    def without_relaxation(self) -> Self:
        """For a solve whose dispatch is only a step on the way."""
        return replace(self, method="auto")
