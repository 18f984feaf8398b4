"""The variables of a model: their bounds, their sizes, and the slot to which each belongs."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from edsdp.engine.problem.algebra import LINEAR, Expression, table, terms
from edsdp.engine.problem.names import Block, BlockName
from edsdp.errors import InputError


class Variables:
    """The variables so far. The methods see each one divided by its size.

    Attributes:
        bounds: The lower and the upper bounds, over the sizes: shape (2, variables).
        slot_of: The slot of each variable.
        blocks: Their names and sizes.
    """

    def __init__(self, slot_count: int, size_factors: np.ndarray | None) -> None:
        """`size_factors`, if given, has a factor on the size of each variable that will come."""
        self._slot_count = slot_count
        self._size_factors = size_factors
        self.bounds = np.empty((2, 0))
        self.slot_of = np.empty(0, dtype=np.int32)
        self.blocks: list[Block] = []

    def __len__(self) -> int:
        """The number of variables."""
        return len(self.slot_of)

    def add(
        self, name: BlockName, low: ArrayLike, high: ArrayLike, columns: int, most_size: ArrayLike
    ) -> Expression:
        """New variables, slots by columns, as an expression in users' units.

        A variable's size is its larger bound in magnitude, up to `most_size`. A cell whose bounds
        are equal gets a constant, and no variable.
        """
        shape = (self._slot_count, columns)
        low = np.broadcast_to(table(low), shape)
        high = np.broadcast_to(table(high), shape)
        if not (np.isfinite(low) & np.isfinite(high) & (low <= high)).all():
            raise InputError(
                "A variable needs finite bounds, with the lower one not above the upper one."
            )
        is_free = low < high
        cells = np.flatnonzero(is_free)
        numbers = len(self) + np.arange(len(cells))
        size = np.maximum(abs(low), abs(high)).clip(max=most_size).ravel()[cells]
        if self._size_factors is not None:
            size *= self._size_factors[numbers]

        scaled_bounds = [low.ravel()[cells] / size, high.ravel()[cells] / size]
        self.bounds = np.hstack([self.bounds, scaled_bounds])
        self.slot_of = np.append(self.slot_of, (cells // columns).astype(np.int32))
        self.blocks.append(Block(name, shape, size, cells))
        return Expression(np.where(is_free, 0, low), terms(LINEAR, cells, size, numbers))

    def reach(self, value: Expression) -> np.ndarray:
        """The most that the variables can add to each cell of `value`, or take from it."""
        linear = value.linear
        furthest = abs(self.bounds[:, linear["variable"]]).max(axis=0)
        reach = np.bincount(linear["cell"], abs(linear["weight"]) * furthest, value.constant.size)
        return reach.reshape(value.shape)

    def spans_slots(self, value: Expression) -> np.ndarray:
        """Whether each cell, counted row by row, has a term from a slot other than its own."""
        cells = np.append(value.linear["cell"], value.products["cell"])
        slot_of_term = np.append(self.slot_of[value.linear["variable"]], value.products["slot"])
        slot_of_cell = cells // max(1, value.shape[1])
        return np.bincount(cells, slot_of_term != slot_of_cell, minlength=value.constant.size) > 0

    def are_plain_from_zero(self, value: Expression) -> bool:
        """Whether each cell is zero, or a positive multiple of one variable that starts at zero."""
        linear = value.linear
        if value.constant.any() or len(value.products):
            return False
        if len(set(linear["cell"])) < len(linear):
            return False
        lower_bounds = self.bounds[0, linear["variable"]]
        return not ((linear["weight"] < 0).any() or lower_bounds.any())
