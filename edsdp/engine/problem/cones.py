"""The devices' convex constraints, as rows that lie in a product of cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.algebra import Rows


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
        return Cones(
            self.rows.take(rows), zeros, both - zeros, self.owner[rows], self.coupling[rows]
        )

    def repeated(self, count: int) -> tuple[Cones, np.ndarray]:
        """The cones of one slot in each of `count` slots, and the row that each new one repeats."""
        size = len(self.rows)
        kind = np.searchsorted([self.zeros, self.first_circle], np.arange(size), "right")
        order = np.argsort(np.tile(kind, count), kind="stable")
        original = np.tile(np.arange(size), count)[order]
        rows = self.rows.repeated(count).take(order)
        cones = Cones(
            rows,
            self.zeros * count,
            self.signs * count,
            self.owner[original],
            self.coupling[original],
        )
        return cones, original

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A value for each row, as those of the equations, of the signs, and of the circles' r, p and q."""
        zero, sign, circle = np.split(values, [self.zeros, self.first_circle])
        return zero, sign, circle.reshape(-1, 3).T
