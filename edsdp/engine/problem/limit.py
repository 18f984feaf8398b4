"""A limit on the network, with the key and the setting by which users know it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.names import Block
from edsdp.engine.problem.rows import Point

_BISECTIONS = 36
"""They find a setting to about 1e-11 of the way to its loosest."""
_NEARLY_ALL = 1 - 1e-9
"""The greatest share of that way that is tried. At its very end a setting may be infinite."""
_SLIGHT = 1e-7
"""The share of that way over which a limit is differentiated by its setting."""
_LEAST_CHANGE = 1e-300
"""Keeps a setting that is at its loosest already, and so cannot change, from dividing by zero."""


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit of the scenario. It holds where ``excess(setting) <= 0``, slots by `places`."""

    key: str
    title: str
    unit: str
    places: Sequence[tuple[str, str]]
    """The element and the phase of each column."""
    setting: np.ndarray
    loosest: float
    """The setting at which the limit says least."""
    excess: Callable[[np.ndarray], Expression]
    scale: np.ndarray
    """What the excess is divided by to give the problem's rows."""
    block: Block
    """The name of those rows in a certificate."""
    exceptions: np.ndarray | None = None
    """By slot and place. Where this is a number, the setting is at least that loose.
    Where it is infinite the limit does not apply, and where it is NaN the setting stands."""
    squared: Expression | None = None
    """The square of the limited quantity, if that is a magnitude in the unit of the setting."""
    is_adjustable: bool = True
    """Whether its key takes another number."""

    @property
    def in_force(self) -> np.ndarray:
        """The setting of each slot and, if it has exceptions, of each place."""
        if self.exceptions is None:
            return self.setting
        looser = np.fmax if self.loosest > self.setting.max() else np.fmin
        return looser(self.setting, np.where(np.isinf(self.exceptions), np.nan, self.exceptions))

    def rows(self, setting: np.ndarray) -> Expression:
        """The excess at `setting`, which is -1 where the limit does not apply."""
        excess = self.excess(setting)
        if self.exceptions is None:
            return excess
        is_lifted = np.isinf(self.exceptions)
        if not is_lifted.any():
            return excess
        return excess * np.where(is_lifted, 0, 1) - np.where(is_lifted, 1, 0)

    def needed(self, point: Point) -> np.ndarray:
        """For each slot and place, the nearest setting that `point` meets, but none tighter.

        It is NaN where none will do, as for a power-factor limit on a phase that exports.
        """
        if self.squared is not None:
            reached = np.sqrt(point.evaluate(self.squared).clip(min=0))
            looser = np.maximum if self.loosest else np.minimum
            return looser(self.in_force, reached)

        def is_met(share: np.ndarray) -> np.ndarray:
            """Whether the point meets the limit this share of the way to its loosest."""
            return point.evaluate(self.rows(self._towards_loosest(share))) <= 0

        too_little = np.zeros((len(self.setting), len(self.places)))
        enough = np.where(is_met(too_little), 0, _NEARLY_ALL)
        is_possible = is_met(enough)
        if enough.any():
            for _ in range(_BISECTIONS):
                middle = (too_little + enough) / 2
                is_enough = is_met(middle)
                too_little = np.where(is_enough, too_little, middle)
                enough = np.where(is_enough, middle, enough)
        return np.where(is_possible, self._towards_loosest(enough), np.nan)

    def relief(self, point: Point) -> np.ndarray:
        """How much each scaled row falls for each unit by which the setting is loosened."""
        looser = self._towards_loosest(_SLIGHT)
        before = point.evaluate(self.rows(self.in_force))
        after = point.evaluate(self.rows(looser))
        change = abs(looser - self.in_force).clip(min=_LEAST_CHANGE)
        return (before - after) / self.scale / change

    def _towards_loosest(self, share: np.ndarray | float) -> np.ndarray:
        """The setting moved towards its loosest, which it nears as `share` goes from 0 to 1."""
        setting = self.in_force
        if np.isfinite(self.loosest):
            return setting + share * (self.loosest - setting)
        return setting + np.sign(self.loosest) * abs(setting).clip(min=1) * share / (1 - share)
