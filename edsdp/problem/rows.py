"""Expressions flattened into rows, with their values and derivatives at a point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from edsdp.network.circuit import Circuit
from edsdp.network.sparse import block_diagonal
from edsdp.problem.algebra import LINEAR, PRODUCT, Expression, joined


@dataclass(frozen=True, eq=False)
class Rows:
    """Row r is ``constant[r] + linear[r] @ variables`` plus its terms ``Re(weight z[left] conj(z[right]))``.

    z is the signals of all slots, flattened, and has `signal_count` entries.
    """

    constant: np.ndarray
    slot: np.ndarray
    linear: sparse.csr_array
    row: np.ndarray
    weight: np.ndarray
    left: np.ndarray
    right: np.ndarray
    signal_count: int

    @classmethod
    def stack(cls, parts: Sequence[Expression], circuit: Circuit, variable_count: int) -> Rows:
        starts = np.cumsum([0] + [part.constant.size for part in parts])
        linear = joined(LINEAR, [part.linear for part in parts])
        products = joined(PRODUCT, [part.products for part in parts])
        linear["cell"] += np.repeat(starts[:-1], [len(part.linear) for part in parts])
        products["cell"] += np.repeat(starts[:-1], [len(part.products) for part in parts])
        first = products["slot"] * circuit.signal_count
        return cls(
            np.concatenate([np.empty(0)] + [part.constant.ravel() for part in parts]),
            np.concatenate([np.empty(0, int)] + [np.indices(part.shape)[0].ravel() for part in parts]),
            sparse.csr_array(
                (linear["weight"].copy(), (linear["cell"].copy(), linear["variable"].copy())),
                shape=(starts[-1], variable_count),
            ),
            products["cell"].copy(),
            products["weight"].copy(),
            first + products["left"],
            first + products["right"],
            circuit.slot_count * circuit.signal_count,
        )

    def __len__(self) -> int:
        return len(self.constant)

    def __call__(self, signals: np.ndarray, variables: np.ndarray) -> np.ndarray:
        z = signals.ravel()
        products = (self.weight * z[self.left] * z[self.right].conj()).real
        return self.constant + self.linear @ variables + np.bincount(self.row, products, minlength=len(self))

    def jacobian(self, signals: np.ndarray) -> sparse.csr_array:
        """The matrix J for which the rows change by ``Re(J @ dz)``."""
        z = signals.ravel()
        values = np.append(self.weight * z[self.right].conj(), (self.weight * z[self.left]).conj())
        places = (np.tile(self.row, 2), np.append(self.left, self.right))
        return sparse.csr_array((values, places), shape=(len(self), self.signal_count))

    def hermitian(self, multipliers: np.ndarray) -> sparse.csr_array:
        """The sum of multiplier times Phi: the H for which the weighted terms add up to ``z^H H z``."""
        used = np.flatnonzero(multipliers[self.row])
        half = multipliers[self.row[used]] * self.weight[used] / 2
        left, right = self.left[used], self.right[used]
        places = (np.append(right, left), np.append(left, right))
        return sparse.csr_array((np.append(half, half.conj()), places), shape=(self.signal_count,) * 2)

    def take(self, rows: np.ndarray) -> Rows:
        """Only the given rows, which must be distinct."""
        position = np.full(len(self), -1)
        position[rows] = np.arange(len(rows))
        kept = np.flatnonzero(position[self.row] >= 0)
        terms = position[self.row[kept]], self.weight[kept], self.left[kept], self.right[kept]
        return Rows(self.constant[rows], self.slot[rows], self.linear[rows], *terms, self.signal_count)

    def above(self, other: Rows) -> Rows:
        """These rows, and then the `other` ones."""
        if not len(other):
            return self
        below = replace(other, row=other.row + len(self))
        names = ("constant", "slot", "row", "weight", "left", "right")
        arrays: dict[str, Any] = {
            name: np.append(getattr(self, name), getattr(below, name)) for name in names
        }
        return replace(self, linear=sparse.vstack([self.linear, other.linear], format="csr"), **arrays)

    def in_slot(self, slot: int, variables: np.ndarray, signal_count: int) -> Rows:
        """The rows of one slot, on its own `variables` and its own signals."""
        own, first = self.take(np.flatnonzero(self.slot == slot)), slot * signal_count
        terms = own.row, own.weight, own.left - first, own.right - first
        return Rows(own.constant, 0 * own.slot, own.linear[:, variables], *terms, signal_count)

    def repeated(self, count: int) -> Rows:
        """The rows of a single slot, in each of `count` slots."""
        copies = np.arange(count)[:, None]
        row = (self.row + copies * len(self)).ravel()
        left, right = ((side + copies * self.signal_count).ravel() for side in (self.left, self.right))
        terms = row, np.tile(self.weight, count), left, right, count * self.signal_count
        linear = block_diagonal([self.linear] * count)
        return Rows(np.tile(self.constant, count), np.repeat(copies, len(self)), linear, *terms)
