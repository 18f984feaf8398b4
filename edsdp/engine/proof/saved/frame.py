"""The way between a problem's own order and scale, and a certificate's order and users' units.

If a variable or a row is its value in users' units over a `size`, and the Lagrangian is in
multiples of `money`, then in users' units

    a value, or an end of its range,  is the problem's times  size,
    a multiplier                      is the problem's times  money / size,
    a weight nu                       is the problem's times  money / size^2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from edsdp.engine.problem.names import Block, Layout
from edsdp.engine.proof.saved.values import distinct, finite, indices
from edsdp.engine.proof.slots import PolytopeRows

UNLISTED = -1
"""The entry of a variable or a row that the certificate does not name."""


@dataclass(frozen=True, eq=False)
class Listing:
    """Some of a problem's variables or rows, and where a certificate's table has them."""

    entries: np.ndarray
    """For each, in the problem's order, the number of its entry in the table, or `UNLISTED`."""
    sizes: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, positions: np.ndarray, blocks: Sequence[Block], slots: np.ndarray) -> Listing:
        """All those of some `blocks`, given the position of each entry of their table."""
        entries = np.full(len(slots), UNLISTED)
        entries[positions] = np.arange(len(positions))
        return cls(entries, _sizes(blocks), slots)

    def __len__(self) -> int:
        """How many the problem has."""
        return len(self.entries)

    @cached_property
    def positions(self) -> np.ndarray:
        """The positions of those that are listed, in the table's order."""
        listed = np.flatnonzero(self.entries != UNLISTED)
        return listed[np.argsort(self.entries[listed])]

    def take(self, chosen: np.ndarray) -> Listing:
        """Only those that a mask or ascending positions choose."""
        return Listing(self.entries[chosen], self.sizes[chosen], self.slots[chosen])

    def followed_by(self, count: int, size: float) -> Listing:
        """With further rows of one size, which come last in both orders."""
        entries = self.entries.max(initial=UNLISTED) + 1 + np.arange(count)
        sizes = np.append(self.sizes, np.full(count, size))
        return Listing(np.append(self.entries, entries), sizes, np.pad(self.slots, (0, count)))

    def write(self, values: np.ndarray) -> list[Any]:
        """The listed ones of `values`, along the last axis, in the table's order."""
        return values[..., self.positions].tolist()

    def read(self, saved: Any) -> np.ndarray:
        """The inverse of `write` for one list, with zero for all that is not listed."""
        listed = finite(saved)
        if listed.shape != self.positions.shape:
            raise ValueError(f"it has {listed.size} values where it names {len(self.positions)}")
        values = np.zeros(len(self))
        values[self.positions] = listed
        return values

    def write_choice(self, positions: np.ndarray | int) -> Any:
        """For some listed `positions`, their numbers in the lists that `write` gives."""
        return np.searchsorted(self.entries[self.positions], self.entries[positions]).tolist()

    def read_choice(self, saved: Any) -> np.ndarray:
        """The inverse of `write_choice`, for a list in which no number comes twice."""
        return distinct(self.positions[indices(saved, len(self.positions))])


@dataclass(frozen=True, eq=False)
class Frame:
    """The listings of one problem, and the `unit` of its objective. The masks are a `Layout`'s."""

    variables: Listing
    constraints: Listing
    limits: Listing
    unit: float
    is_coupling: np.ndarray
    is_slot_inequality: np.ndarray

    def sized(self, layout: Layout) -> Frame:
        """The frame of the same problem in another configuration, whose sizes may differ."""
        return replace(
            self,
            variables=replace(self.variables, sizes=_sizes(layout.variables)),
            constraints=replace(self.constraints, sizes=_sizes(layout.constraints)),
            limits=replace(self.limits, sizes=_sizes(layout.limits)),
            unit=layout.unit,
        )

    def money(self, objective: float) -> float:
        """The unit of a Lagrangian with this factor on the objective. A violation has none."""
        return self.unit if objective else 1.0

    def decoupled(self) -> Frame:
        """The frame of `Problem.decoupled`."""
        return self._with_constraints(~self.is_coupling)

    def in_slot(self, slot: int) -> Frame:
        """The frame of one slot of the decoupled problem, as from `Problem.in_slot`."""
        return replace(
            self._with_constraints(~self.is_coupling & (self.constraints.slots == slot)),
            variables=self.variables.take(self.variables.slots == slot),
            limits=self.limits.take(self.limits.slots == slot),
        )

    def polytope(self, slot: int) -> Listing:
        """The rows of a slot's polytope. A certificate lists variables first, then constraints."""
        order, every_row = self._polytopes
        return every_row.take(order.of(slot))

    @cached_property
    def _polytopes(self) -> tuple[PolytopeRows, Listing]:
        """The order of the rows of all slots' polytopes, and their listing."""
        variables = self.variables
        constraints = self.constraints
        order = PolytopeRows(variables.slots, constraints.slots, self.is_slot_inequality)
        after_variables = constraints.entries + variables.entries.max(initial=UNLISTED) + 1
        later_entries = np.where(constraints.entries == UNLISTED, UNLISTED, after_variables)
        every_row = Listing(
            order.joined(variables.entries, later_entries),
            order.joined(variables.sizes, constraints.sizes),
            order.joined(variables.slots, constraints.slots),
        )
        return order, every_row

    def _with_constraints(self, is_kept: np.ndarray) -> Frame:
        """The frame with only some of the constraints."""
        return replace(
            self,
            constraints=self.constraints.take(is_kept),
            is_coupling=self.is_coupling[is_kept],
            is_slot_inequality=self.is_slot_inequality[is_kept],
        )


def region_weight_units(rows: Listing, quadratic_count: int, money: float) -> np.ndarray:
    """A region's nu in users' units, over its own, when they bound something of size 1.

    They weigh the products of the polytope's `rows`, and then quadratics in multiples of `money`.
    """
    return np.append(1 / rows.sizes**2, np.full(quadratic_count, 1 / money))


def _sizes(blocks: Sequence[Block]) -> np.ndarray:
    """The size of each variable or row of some blocks."""
    return np.concatenate([np.empty(0), *(block.sizes() for block in blocks)])
