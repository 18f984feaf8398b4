"""The devices' convex constraints, as rows that lie in a product of cones."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.engine.problem.rows import Rows


@dataclass(frozen=True)
class Cones:
    """The devices' constraints: `rows` that are linear in the variables lie in a product of cones.

    First come `zeros` equations, then `signs` rows that are not negative, and then for each circle
    a triple (r, p, q) with ``r >= hypot(p, q)``.
    """

    rows: Rows
    zeros: int
    signs: int
    owner: np.ndarray
    """The name of each row's device."""
    coupling: np.ndarray
    """Whether each row spans slots."""

    @property
    def first_circle(self) -> int:
        """The number of rows before the circles: the equations and the signs."""
        return self.zeros + self.signs

    @property
    def circles(self) -> int:
        """The number of second-order cones."""
        return (len(self.rows) - self.first_circle) // 3

    @property
    def is_slot_inequality(self) -> np.ndarray:
        """Whether each row is a linear inequality on the variables of one slot."""
        number = np.arange(len(self.rows))
        return ~self.coupling & (number >= self.zeros) & (number < self.first_circle)

    def violation(self, variables: np.ndarray) -> float:
        """How far the worst row is outside its cone."""
        equations, signs, (radius, p, q) = self._split(self.rows.linear_value(variables))
        violations = [abs(equations), -signs, np.hypot(p, q) - radius]
        return float(np.concatenate(violations).max(initial=0))

    def valid(self, multipliers: np.ndarray) -> np.ndarray:
        """The multipliers, raised into the dual cone.

        Their product with rows that meet the constraints is then never negative.
        """
        on_equations, on_signs, (on_radius, on_p, on_q) = self._split(multipliers)
        on_radius = np.maximum(on_radius, np.hypot(on_p, on_q))
        on_circles = np.column_stack([on_radius, on_p, on_q]).ravel()
        return np.concatenate([on_equations, on_signs.clip(min=0), on_circles])

    def take(self, rows: np.ndarray) -> Cones:
        """Only the given rows, which must ascend and hold all three rows of a circle or none."""
        zeros = int(np.searchsorted(rows, self.zeros))
        signs = int(np.searchsorted(rows, self.first_circle)) - zeros
        return Cones(self.rows.take(rows), zeros, signs, self.owner[rows], self.coupling[rows])

    def repeated(self, count: int) -> tuple[Cones, np.ndarray]:
        """The cones of one slot in each of `count` slots, and the row that each new one repeats."""
        numbers = np.arange(len(self.rows))
        cone_of_row = np.searchsorted([self.zeros, self.first_circle], numbers, "right")
        by_cone = np.argsort(np.tile(cone_of_row, count), kind="stable")
        original = np.tile(numbers, count)[by_cone]
        cones = Cones(
            rows=self.rows.repeated(count).take(by_cone),
            zeros=self.zeros * count,
            signs=self.signs * count,
            owner=self.owner[original],
            coupling=self.coupling[original],
        )
        return cones, original

    def _split(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A value for each row, parted by cone. Those of the circles have shape (3, circles)."""
        equations, signs, circles = np.split(values, [self.zeros, self.first_circle])
        return equations, signs, circles.reshape(-1, 3).T
