"""The two kinds of constraint: convex `Cones` on the devices' variables, and a `Limit` on the network."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from edsdp.problem.algebra import Expression, Point, Rows

_BISECTIONS = 36
"""They find a setting to about 1e-11 of the way to its loosest."""
_SLIGHT = 1e-7
"""The share of that way over which a limit is differentiated by its setting."""


@dataclass(frozen=True)
class Cones:
    """The devices' constraints: the `rows`, which are linear in the variables, lie in a product of cones.

    First come `zeros` equations, then `signs` rows that are not negative, and then for each circle a triple
    (r, p, q) with ``r >= hypot(p, q)``. `owner` names the device of each row, and `coupling` marks the rows
    that span slots.
    """

    rows: Rows
    zeros: int
    signs: int
    owner: np.ndarray
    coupling: np.ndarray

    @property
    def first_circle(self) -> int:
        """The number of rows before the circles: the equations and the signs."""
        return self.zeros + self.signs

    @property
    def circles(self) -> int:
        """The number of second-order cones."""
        return (len(self.rows) - self.first_circle) // 3

    def violation(self, variables: np.ndarray) -> float:
        """How far the worst row is outside its cone."""
        zero, sign, circle = self._split(self.rows.linear_value(variables))
        outside = np.hypot(circle[1], circle[2]) - circle[0]
        return float(np.concatenate([abs(zero), -sign, outside]).max(initial=0))

    def valid(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers, raised into the dual cone: their product with feasible rows is not negative."""
        zero, sign, circle = self._split(multipliers.copy())
        circle[0] = np.maximum(circle[0], np.hypot(circle[1], circle[2]))
        return np.concatenate([zero, sign.clip(min=0), circle.T.ravel()])

    def take(self, rows: np.ndarray) -> Cones:
        """Only the given rows, in ascending order and with each circle whole."""
        zeros, both = map(int, np.searchsorted(rows, [self.zeros, self.first_circle]))
        return Cones(self.rows.take(rows), zeros, both - zeros, self.owner[rows], self.coupling[rows])

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A value for each row, as those of the equations, of the signs, and of the circles' r, p and q."""
        zero, sign, circle = np.split(values, [self.zeros, self.first_circle])
        return zero, sign, circle.reshape(-1, 3).T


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
