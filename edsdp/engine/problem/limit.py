"""A limit on the network, with the key and the setting by which users know it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.algebra import Expression, Point

_BISECTIONS = 36
"""They find a setting to about 1e-11 of the way to its loosest."""
_SLIGHT = 1e-7
"""The share of that way over which a limit is differentiated by its setting."""


@dataclass(frozen=True, eq=False)
class Limit:
    """One limit of the scenario. It holds where ``excess(setting)``, slots by `places`, is at most zero.

    `loosest` is the setting at which it says least. Where `eased` is a number, the setting is at least that
    loose, and where it is infinite the limit does not apply.
    """

    key: str
    title: str
    unit: str
    places: Sequence[tuple[str, str]]
    setting: np.ndarray
    loosest: float
    excess: Callable[[np.ndarray], Expression]
    scale: np.ndarray
    eased: np.ndarray | None = None
    squared: Expression | None = None
    """The square of the limited quantity, if that is a magnitude in the unit of the setting."""
    is_adjustable: bool = True
    """Whether its key takes another number."""

    @property
    def in_force(self) -> np.ndarray:
        """The setting of each slot and, if it is eased, of each place."""
        if self.eased is None:
            return self.setting
        looser = np.fmax if self.loosest > self.setting.max() else np.fmin
        return looser(self.setting, np.where(np.isinf(self.eased), np.nan, self.eased))

    def rows(self, setting: np.ndarray) -> Expression:
        """The excess at `setting`, which is -1 where the limit does not apply."""
        if self.eased is None or not (lifted := np.isinf(self.eased)).any():
            return self.excess(setting)
        return self.excess(setting) * ~lifted - lifted

    def needed(self, point: Point) -> np.ndarray:
        """For each slot and place, the nearest setting, no tighter than the present one, that `point` meets.

        It is not a number where none will do, as for a power-factor limit on a phase that exports.
        """
        if self.squared is not None:
            reached = np.sqrt(point.evaluate(self.squared).clip(min=0))
            return (np.maximum if self.loosest else np.minimum)(self.in_force, reached)

        def is_met(share: np.ndarray) -> np.ndarray:
            """Whether the point meets the limit, eased by this share."""
            return point.evaluate(self.rows(self._towards_loosest(share))) <= 0

        low = np.zeros((len(self.setting), len(self.places)))
        high = np.where(is_met(low), 0, 1 - 1e-9)
        possible = is_met(high)
        for _ in range(_BISECTIONS if high.any() else 0):
            middle = (low + high) / 2
            low, high = np.where(is_met(middle), [low, middle], [middle, high])
        return np.where(possible, self._towards_loosest(high), np.nan)

    def relief(self, point: Point) -> np.ndarray:
        """How much each scaled row falls for each unit by which the setting is eased."""
        eased = self._towards_loosest(_SLIGHT)
        before, after = (point.evaluate(self.rows(setting)) for setting in (self.in_force, eased))
        return (before - after) / self.scale / abs(eased - self.in_force).clip(min=1e-300)

    def _towards_loosest(self, share: np.ndarray | float) -> np.ndarray:
        """The setting moved towards its loosest, which it nears as `share` goes from 0 to 1."""
        setting = self.in_force
        if np.isfinite(self.loosest):
            return setting + share * (self.loosest - setting)
        return setting + np.sign(self.loosest) * abs(setting).clip(min=1) * share / (1 - share)
