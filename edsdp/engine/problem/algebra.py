"""The expressions in which devices, costs and limits are stated, and their values at a point.

A `Phasor` is linear in the circuit's phasors z. The product of two is one of the paper's Tr(Phi X), with
``X = z z^H``. An `Expression` is a sum of such products, of device variables and of a constant. Both are
arrays with a row for each slot. In arithmetic, a one-dimensional array is a series over the slots.
`Rows` is the flat, sparse form in which the methods take them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.network.matrices import block_diagonal, group_maximum
from edsdp.engine.network.powerflow import Flow

PRODUCT = np.dtype(
    [("cell", int), ("weight", complex), ("left", int), ("right", int), ("slot", int)]
)
"""The term ``Re(weight * z[slot, left] * conj(z[slot, right]))`` of one cell of an expression."""

LINEAR = np.dtype([("cell", int), ("weight", float), ("variable", int)])
"""The term ``weight * variables[variable]`` of one cell."""


def table(values: ArrayLike) -> np.ndarray:
    """A number, a series or a table as an array of slots by columns, ready to broadcast."""
    array = np.asarray(values, dtype=float)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def terms(kind: np.dtype, *columns: ArrayLike) -> np.ndarray:
    """Terms of one `kind` from their fields, which are broadcast. Terms of weight zero are left out."""
    arrays = np.broadcast_arrays(*columns)
    used = arrays[1] != 0
    result = np.empty(np.count_nonzero(used), dtype=kind)
    for name, array in zip(kind.names or (), arrays, strict=True):
        result[name] = array[used]
    return result


def joined(kind: np.dtype, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Terms of one `kind`, end to end. They are copied as bytes, since NumPy would go field by field."""
    return np.concatenate([np.empty(0, np.uint8)] + [part.view(np.uint8) for part in parts]).view(
        kind
    )


@dataclass(frozen=True, eq=False)
class Expression:
    """Real values, slots by columns. Add, subtract and scale them as arrays, and index them by column."""

    constant: np.ndarray
    linear: np.ndarray = field(default_factory=lambda: np.empty(0, LINEAR))
    products: np.ndarray = field(default_factory=lambda: np.empty(0, PRODUCT))

    __array_ufunc__ = None  # so that `array * expression` comes here

    @property
    def shape(self) -> tuple[int, ...]:
        """Slots by columns."""
        return self.constant.shape

    def __add__(self, other: Expression | ArrayLike) -> Expression:
        """The sum, broadcast as for arrays."""
        other = as_expression(other)
        constant = self.constant + other.constant
        return _with_terms_of(
            constant, [self.broadcast(constant.shape), other.broadcast(constant.shape)]
        )

    def __mul__(self, factor: ArrayLike) -> Expression:
        """The product with numbers, broadcast as for arrays."""
        if isinstance(factor, Expression):
            raise TypeError("Expressions cannot be multiplied together: only phasors can.")
        constant = self.constant * table(factor)
        factors = np.broadcast_to(table(factor), constant.shape).ravel()
        wide = self.broadcast(constant.shape)
        parts = [part.compress(factors[part["cell"]] != 0) for part in (wide.linear, wide.products)]
        for part in parts:
            part["weight"] *= factors[part["cell"]]
        return Expression(constant, *parts)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Expression:
        """Minus this."""
        return self * -1

    def __sub__(self, other: Expression | ArrayLike) -> Expression:
        """This less `other`."""
        return self + -as_expression(other)

    def __rsub__(self, other: ArrayLike) -> Expression:
        """`other` less this."""
        return -self + other

    def __truediv__(self, divisor: ArrayLike) -> Expression:
        """The quotient by numbers."""
        return self * (1 / table(divisor))

    def __getitem__(self, columns: int | slice | Sequence[int]) -> Expression:
        """Some columns, in every slot."""
        cells = self._cells()
        return self._gather(cells[:, [columns] if isinstance(columns, int) else columns])

    def sum(self) -> Expression:
        """The sum over the columns, in each slot."""
        return self._merge(
            self.constant.sum(axis=1, keepdims=True), self._cells() // max(1, self.shape[1])
        )

    def total(self) -> Expression:
        """The sum over the slots, of each column."""
        return self._merge(self.constant.sum(axis=0, keepdims=True), self._cells() % self.shape[1])

    def previous(self) -> Expression:
        """The value one slot earlier, and zero in the first slot."""
        later = np.arange(self.shape[0]) > 0
        return self._gather(np.roll(self._cells(), 1, axis=0)) * later

    def broadcast(self, shape: tuple[int, ...]) -> Expression:
        """Repeated to fill `shape`."""
        return self if self.shape == shape else self._gather(np.broadcast_to(self._cells(), shape))

    def sizes(self) -> np.ndarray:
        """What to divide each cell by for a size near 1: its constant if it has one, or its largest term.

        A constant counts only from a thousandth to ten times that term, so a far limit cannot hide a row.
        """
        cells = np.append(self.linear["cell"], self.products["cell"])
        weights = abs(np.append(self.linear["weight"], self.products["weight"]))
        largest = group_maximum(cells, weights, self.constant.size).reshape(self.shape)
        largest = np.where(largest > 0, largest, 1)
        return np.where(
            self.constant != 0, abs(self.constant).clip(1e-3 * largest, 10 * largest), largest
        )

    def _cells(self) -> np.ndarray:
        """The number of each cell, counted row by row, by which terms refer to it."""
        return np.arange(self.constant.size).reshape(self.shape)

    def _merge(self, constant: np.ndarray, target: np.ndarray) -> Expression:
        """Move the terms of each cell to its `target`."""
        parts = [self.linear.copy(), self.products.copy()]
        for part in parts:
            part["cell"] = target.ravel()[part["cell"]]
        return Expression(constant, *parts)

    def _gather(self, origin: np.ndarray) -> Expression:
        """The expression whose cells are copies of the cells `origin`."""
        order = np.argsort(origin, axis=None, kind="stable")
        counts = np.bincount(origin.ravel(), minlength=self.constant.size)
        parts = []
        for part in (self.linear, self.products):
            copies = counts[part["cell"]]
            copied = np.repeat(part, copies)
            rank = np.arange(len(copied)) - np.repeat(np.cumsum(copies) - copies, copies)
            copied["cell"] = order[(np.cumsum(counts) - counts)[copied["cell"]] + rank]
            parts.append(copied)
        return Expression(self.constant.ravel()[origin], *parts)


def _with_terms_of(constant: np.ndarray, parts: Sequence[Expression]) -> Expression:
    """The expression with this `constant`, and with all the terms of `parts`."""
    linear, products = [part.linear for part in parts], [part.products for part in parts]
    return Expression(constant, joined(LINEAR, linear), joined(PRODUCT, products))


def as_expression(value: Expression | ArrayLike) -> Expression:
    """An expression as it is, or numbers as a constant one."""
    return value if isinstance(value, Expression) else Expression(table(value))


def side_by_side(parts: Sequence[Expression]) -> Expression:
    """Join expressions column after column."""
    constant = np.hstack([part.constant for part in parts])
    cells = np.arange(constant.size).reshape(constant.shape)
    places = np.hsplit(cells, np.cumsum([part.shape[1] for part in parts])[:-1])
    moved = [part._merge(constant, place) for part, place in zip(parts, places, strict=True)]
    return _with_terms_of(constant, moved)


@dataclass(frozen=True, eq=False)
class Phasor:
    """Complex values, slots by columns. Column k in slot t is ``weights[t, k] @ z[t, index[k]]``."""

    index: np.ndarray
    weights: np.ndarray

    def __add__(self, other: Phasor) -> Phasor:
        """The sum, column by column."""
        return Phasor(
            np.hstack([self.index, other.index]), np.dstack([self.weights, other.weights])
        )

    def combine(self, matrix: np.ndarray) -> Phasor:
        """Apply a complex matrix to the columns. It may have a leading axis of slots."""
        weights = np.asarray(matrix)[..., None] * self.weights[:, None]
        slots, count = weights.shape[:2]
        return Phasor(np.tile(self.index.ravel(), (count, 1)), weights.reshape(slots, count, -1))

    def sum_in_groups(self, weights: np.ndarray) -> Phasor:
        """One column for each row of `weights`: the weighted sum of so many adjacent columns."""
        slots, groups = len(self.weights), len(weights)
        weighted = self.weights * weights.reshape(-1, 1)
        return Phasor(self.index.reshape(groups, -1), weighted.reshape(slots, groups, -1))

    def times_conjugate(self, other: Phasor) -> tuple[Expression, Expression]:
        """The real and imaginary parts of ``self * conj(other)``: P and Q for a voltage and a current."""
        return self._real(other, 1), self._real(other, -1j)

    def squared(self) -> Expression:
        """The squared magnitude."""
        return self._real(self, 1)

    def _real(self, other: Phasor, factor: complex) -> Expression:
        """``Re(factor * self * conj(other))``, with one term for each pair of their phasors."""
        slots, count, _ = self.weights.shape
        weights = factor * self.weights[..., :, None] * other.weights[..., None, :].conj()
        cells = np.arange(slots * count).reshape(slots, count, 1, 1)
        left, right = self.index[:, :, None], other.index[:, None, :]
        products = terms(PRODUCT, cells, weights, left, right, cells // max(1, count))
        return Expression(np.zeros((slots, count)), products=products)


@dataclass(frozen=True, eq=False)
class Rows:
    """Row r is ``constant[r] + linear[r] @ variables`` plus its terms ``Re(weight z[left] conj(z[right]))``.

    z is the phasors of all slots, flattened, and has `phasor_count` entries.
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
        starts = np.cumsum([0] + [part.constant.size for part in parts])
        linear = joined(LINEAR, [part.linear for part in parts])
        products = joined(PRODUCT, [part.products for part in parts])
        linear["cell"] += np.repeat(starts[:-1], [len(part.linear) for part in parts])
        products["cell"] += np.repeat(starts[:-1], [len(part.products) for part in parts])
        first = products["slot"] * circuit.phasor_count
        return cls(
            np.concatenate([np.empty(0)] + [part.constant.ravel() for part in parts]),
            np.concatenate(
                [np.empty(0, int)] + [np.indices(part.shape)[0].ravel() for part in parts]
            ),
            sparse.csr_array(
                (linear["weight"].copy(), (linear["cell"].copy(), linear["variable"].copy())),
                shape=(starts[-1], variable_count),
            ),
            products["cell"].copy(),
            products["weight"].copy(),
            first + products["left"],
            first + products["right"],
            circuit.slot_count * circuit.phasor_count,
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
        values = np.append(self.weight * z[self.right].conj(), (self.weight * z[self.left]).conj())
        places = (np.tile(self.row, 2), np.append(self.left, self.right))
        return sparse.csr_array((values, places), shape=(len(self), self.phasor_count))

    def hermitian(self, multipliers: np.ndarray) -> sparse.csr_array:
        """The sum of multiplier times Phi: the H for which the weighted terms add up to ``z^H H z``."""
        used = np.flatnonzero(multipliers[self.row])
        half = multipliers[self.row[used]] * self.weight[used] / 2
        left, right = self.left[used], self.right[used]
        places = (np.append(right, left), np.append(left, right))
        return sparse.csr_array(
            (np.append(half, half.conj()), places), shape=(self.phasor_count,) * 2
        )

    def take(self, rows: np.ndarray) -> Rows:
        """Only the given rows, which must be distinct."""
        position = np.full(len(self), -1)
        position[rows] = np.arange(len(rows))
        kept = np.flatnonzero(position[self.row] >= 0)
        terms = position[self.row[kept]], self.weight[kept], self.left[kept], self.right[kept]
        return Rows(
            self.constant[rows], self.slot[rows], self.linear[rows], *terms, self.phasor_count
        )

    def above(self, other: Rows) -> Rows:
        """These rows, and then the `other` ones."""
        if not len(other):
            return self
        return Rows(
            np.append(self.constant, other.constant),
            np.append(self.slot, other.slot),
            sparse.vstack([self.linear, other.linear], format="csr"),
            np.append(self.row, other.row + len(self)),
            np.append(self.weight, other.weight),
            np.append(self.left, other.left),
            np.append(self.right, other.right),
            self.phasor_count,
        )

    def in_slot(self, slot: int, variables: np.ndarray, phasor_count: int) -> Rows:
        """The rows of one slot, on its own `variables` and its own phasors."""
        own, first = self.take(np.flatnonzero(self.slot == slot)), slot * phasor_count
        terms = own.row, own.weight, own.left - first, own.right - first
        return Rows(own.constant, 0 * own.slot, own.linear[:, variables], *terms, phasor_count)

    def repeated(self, count: int) -> Rows:
        """The rows of a single slot, in each of `count` slots."""
        copies = np.arange(count)[:, None]
        row = (self.row + copies * len(self)).ravel()
        left, right = (
            (side + copies * self.phasor_count).ravel() for side in (self.left, self.right)
        )
        terms = row, np.tile(self.weight, count), left, right, count * self.phasor_count
        linear = block_diagonal([self.linear] * count)
        return Rows(np.tile(self.constant, count), np.repeat(copies, len(self)), linear, *terms)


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
