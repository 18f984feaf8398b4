"""`Rows` is the flat, sparse form in which the methods take expressions. A `Point` values both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.matrices import block_diagonal
from edsdp.engine.network.powerflow import Flow
from edsdp.engine.problem.algebra import (
    LINEAR,
    PRODUCT,
    Expression,
    _concatenate,
    _concatenate_terms,
)


@dataclass(frozen=True, eq=False)
class Rows:
    """Functions of the variables y and the phasors z. Row r belongs to ``slot[r]``, and is

        constant[r] + linear[r] @ y + sum of Re(weight[k] z[left[k]] conj(z[right[k]])),

    where the sum is over the products k that have ``row[k] == r``. z is the phasors of all slots in
    turn, and has `phasor_count` entries.
    """

    constant: np.ndarray
    slot: np.ndarray
    linear: sparse.csr_array
    row: np.ndarray
    weight: np.ndarray
    left: np.ndarray
    right: np.ndarray
    phasor_count: int

    @classmethod
    def stack(cls, parts: Sequence[Expression], circuit: Circuit, variable_count: int) -> Rows:
        """One row for each cell of each part in turn, slot by slot."""
        first_rows = np.cumsum([0] + [part.constant.size for part in parts])
        linear = _concatenate_terms(LINEAR, [part.linear for part in parts])
        products = _concatenate_terms(PRODUCT, [part.products for part in parts])
        linear["cell"] += np.repeat(first_rows[:-1], [len(part.linear) for part in parts])
        products["cell"] += np.repeat(first_rows[:-1], [len(part.products) for part in parts])

        # Fields are copied, so that each is contiguous and the array of terms can be freed.
        places = (linear["cell"].copy(), linear["variable"].copy())
        shape = (first_rows[-1], variable_count)
        first_phasor = products["slot"] * circuit.phasor_count
        return cls(
            constant=_concatenate(float, [part.constant.ravel() for part in parts]),
            slot=_concatenate(int, [np.indices(part.shape)[0].ravel() for part in parts]),
            linear=sparse.csr_array((linear["weight"].copy(), places), shape=shape),
            row=products["cell"].copy(),
            weight=products["weight"].copy(),
            left=first_phasor + products["left"],
            right=first_phasor + products["right"],
            phasor_count=circuit.slot_count * circuit.phasor_count,
        )

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.constant)

    def __call__(self, phasors: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """The value of each row."""
        z = phasors.ravel()
        products = (self.weight * z[self.left] * z[self.right].conj()).real
        return self.linear_value(variables) + np.bincount(self.row, products, minlength=len(self))

    def linear_value(self, variables: np.ndarray) -> np.ndarray:
        """The value of rows that have no products, such as the devices' constraints."""
        return self.constant + self.linear @ variables

    def by_slot(self, values: np.ndarray, slot_count: int) -> np.ndarray:
        """Sum `values`, one for each row, over the rows of each slot."""
        return np.bincount(self.slot, values, minlength=slot_count)

    def jacobian(self, phasors: np.ndarray) -> sparse.csr_array:
        """The matrix J for which the rows change by ``Re(J @ dz)``."""
        z = phasors.ravel()
        # Each product's derivative by its left phasor, and then by its right one.
        values = np.append(self.weight * z[self.right].conj(), (self.weight * z[self.left]).conj())
        places = (np.tile(self.row, 2), np.append(self.left, self.right))
        return sparse.csr_array((values, places), shape=(len(self), self.phasor_count))

    def hermitian(self, multipliers: np.ndarray) -> sparse.csr_array:
        """The sum over the rows of multiplier times Phi.

        That is the Hermitian H for which the weighted products add up to ``z^H H z``. A product
        gives half its weight to the entry (right, left), and the conjugate to (left, right).
        """
        used = np.flatnonzero(multipliers[self.row])
        half = multipliers[self.row[used]] * self.weight[used] / 2
        left = self.left[used]
        right = self.right[used]
        values = np.append(half, half.conj())
        places = (np.append(right, left), np.append(left, right))
        return sparse.csr_array((values, places), shape=(self.phasor_count, self.phasor_count))

    def take(self, rows: np.ndarray) -> Rows:
        """Only the given rows, which must be distinct."""
        new_row = np.full(len(self), -1)
        new_row[rows] = np.arange(len(rows))
        kept = np.flatnonzero(new_row[self.row] >= 0)
        return Rows(
            constant=self.constant[rows],
            slot=self.slot[rows],
            linear=self.linear[rows],
            row=new_row[self.row[kept]],
            weight=self.weight[kept],
            left=self.left[kept],
            right=self.right[kept],
            phasor_count=self.phasor_count,
        )

    def above(self, other: Rows) -> Rows:
        """These rows, and then the `other` ones."""
        if not len(other):
            return self
        return Rows(
            constant=np.append(self.constant, other.constant),
            slot=np.append(self.slot, other.slot),
            linear=sparse.vstack([self.linear, other.linear], format="csr"),
            row=np.append(self.row, other.row + len(self)),
            weight=np.append(self.weight, other.weight),
            left=np.append(self.left, other.left),
            right=np.append(self.right, other.right),
            phasor_count=self.phasor_count,
        )

    def in_slot(self, slot: int, variables: np.ndarray, phasor_count: int) -> Rows:
        """The rows of one slot, on its own `variables` and its own `phasor_count` phasors."""
        rows = self.take(np.flatnonzero(self.slot == slot))
        first_phasor = slot * phasor_count
        return Rows(
            constant=rows.constant,
            slot=np.zeros_like(rows.slot),
            linear=rows.linear[:, variables],
            row=rows.row,
            weight=rows.weight,
            left=rows.left - first_phasor,
            right=rows.right - first_phasor,
            phasor_count=phasor_count,
        )

    def repeated(self, count: int) -> Rows:
        """The rows of a single slot, in each of `count` slots."""
        slots = np.arange(count)[:, None]
        return Rows(
            constant=np.tile(self.constant, count),
            slot=np.repeat(slots, len(self)),
            linear=block_diagonal([self.linear] * count),
            row=(self.row + slots * len(self)).ravel(),
            weight=np.tile(self.weight, count),
            left=(self.left + slots * self.phasor_count).ravel(),
            right=(self.right + slots * self.phasor_count).ravel(),
            phasor_count=count * self.phasor_count,
        )


@dataclass(frozen=True, eq=False)
class Point:
    """Values of the variables, and the power flow that they cause."""

    variables: np.ndarray
    flow: Flow

    def value(self, rows: Rows) -> np.ndarray:
        """The value of each row here."""
        return rows(self.flow.phasors, self.variables)

    def evaluate(self, expression: Expression) -> np.ndarray:
        """The value of an expression here, slots by columns."""
        rows = Rows.stack([expression], self.flow.circuit, len(self.variables))
        return self.value(rows).reshape(expression.shape)
