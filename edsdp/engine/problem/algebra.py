"""The expressions in which devices, costs and limits are stated.

A `Phasor` is linear in the circuit's phasors z. The product of two is one of the paper's Tr(Phi X),
with ``X = z z^H``. An `Expression` is a sum of such products, of device variables and of a
constant. Both are arrays with a row for each slot. In arithmetic, a one-dimensional array is a
series over the slots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from edsdp.engine.network.matrices import group_maximum

PRODUCT = np.dtype(
    [("cell", int), ("weight", complex), ("left", int), ("right", int), ("slot", int)]
)
"""The term ``Re(weight * z[slot, left] * conj(z[slot, right]))`` of one cell of an expression."""

LINEAR = np.dtype([("cell", int), ("weight", float), ("variable", int)])
"""The term ``weight * variables[variable]`` of one cell."""

_LEAST_CONSTANT_SIZE = 1e-3
"""As the size of a cell, its constant counts for no less than this times its largest term."""
_MOST_CONSTANT_SIZE = 10
"""Nor does it count for more than this times that term, so that a far limit cannot hide a row."""


def table(values: ArrayLike) -> np.ndarray:
    """A number, a series or a table as an array of slots by columns, ready to broadcast."""
    array = np.asarray(values, dtype=float)
    return array if array.ndim == 2 else array.reshape(-1, 1)


def terms(kind: np.dtype, *columns: ArrayLike) -> np.ndarray:
    """Terms of one `kind`, `LINEAR` or `PRODUCT`, from an array for each of its fields.

    The arrays are broadcast together. Terms of weight zero are left out.
    """
    fields = dict(zip(kind.names or (), np.broadcast_arrays(*columns), strict=True))
    is_used = fields["weight"] != 0
    result = np.empty(np.count_nonzero(is_used), dtype=kind)
    for name, values in fields.items():
        result[name] = values[is_used]
    return result


def _concatenate(dtype: DTypeLike, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Arrays end to end. If there are none, the result is an empty array of this `dtype`."""
    return np.concatenate([np.empty(0, dtype), *parts])


def _concatenate_terms(kind: np.dtype, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Terms of one `kind`, end to end. They are copied as bytes: NumPy would go field by field."""
    return _concatenate(np.uint8, [part.view(np.uint8) for part in parts]).view(kind)


@dataclass(frozen=True, eq=False)
class Expression:
    """Real values, slots by columns. Add, subtract and scale them as arrays, and index by column.

    A *cell* is one column in one slot, and cells are numbered row by row. The value of a cell is
    its `constant`, plus those of the `linear` terms and of the `products` that bear its number.
    """

    constant: np.ndarray
    linear: np.ndarray = field(default_factory=lambda: np.empty(0, LINEAR))
    products: np.ndarray = field(default_factory=lambda: np.empty(0, PRODUCT))

    __array_ufunc__ = None  # so that NumPy leaves `array * expression` to `__rmul__`

    @property
    def shape(self) -> tuple[int, ...]:
        """Slots by columns."""
        return self.constant.shape

    def __add__(self, other: Expression | ArrayLike) -> Expression:
        """The sum, broadcast as for arrays."""
        other = as_expression(other)
        constant = self.constant + other.constant
        summands = [self.broadcast(constant.shape), other.broadcast(constant.shape)]
        return _with_terms_of(constant, summands)

    def __mul__(self, factor: ArrayLike) -> Expression:
        """The product with numbers, broadcast as for arrays."""
        if isinstance(factor, Expression):
            raise TypeError("Expressions cannot be multiplied together: only phasors can.")
        constant = self.constant * table(factor)
        factors = np.broadcast_to(table(factor), constant.shape).ravel()
        broadcast = self.broadcast(constant.shape)

        def scaled(cell_terms: np.ndarray) -> np.ndarray:
            """Each term times the factor of its cell, without those whose factor is zero."""
            kept = cell_terms.compress(factors[cell_terms["cell"]] != 0)
            kept["weight"] *= factors[kept["cell"]]
            return kept

        return Expression(constant, scaled(broadcast.linear), scaled(broadcast.products))

    __radd__ = __add__
    __rmul__ = __mul__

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
        if isinstance(columns, int):
            columns = [columns]
        return self._gather(self._cells()[:, columns])

    def sum(self) -> Expression:
        """The sum over the columns, in each slot."""
        slot_of_cell = self._cells() // max(1, self.shape[1])
        return self._scatter(self.constant.sum(axis=1, keepdims=True), slot_of_cell)

    def total(self) -> Expression:
        """The sum over the slots, of each column."""
        column_of_cell = self._cells() % self.shape[1]
        return self._scatter(self.constant.sum(axis=0, keepdims=True), column_of_cell)

    def previous(self) -> Expression:
        """The value one slot earlier, and zero in the first slot."""
        rolled = self._gather(np.roll(self._cells(), 1, axis=0))
        has_previous = np.arange(self.shape[0]) > 0
        return rolled * has_previous

    def broadcast(self, shape: tuple[int, ...]) -> Expression:
        """Repeated to fill `shape`."""
        if self.shape == shape:
            return self
        return self._gather(np.broadcast_to(self._cells(), shape))

    def sizes(self) -> np.ndarray:
        """What to divide each cell by, to give it a size near 1.

        That is its constant, kept within a range about the weight of its largest term. For a cell
        with no constant, it is that weight.
        """
        cells = np.append(self.linear["cell"], self.products["cell"])
        weights = abs(np.append(self.linear["weight"], self.products["weight"]))
        largest = group_maximum(cells, weights, self.constant.size).reshape(self.shape)
        largest = np.where(largest > 0, largest, 1)
        least = _LEAST_CONSTANT_SIZE * largest
        most = _MOST_CONSTANT_SIZE * largest
        return np.where(self.constant != 0, abs(self.constant).clip(least, most), largest)

    def _cells(self) -> np.ndarray:
        """The number of each cell, slots by columns."""
        return np.arange(self.constant.size).reshape(self.shape)

    def _scatter(self, constant: np.ndarray, target: np.ndarray) -> Expression:
        """The expression with this `constant`, and with each cell's terms in its `target` cell."""

        def moved(cell_terms: np.ndarray) -> np.ndarray:
            """The same terms in their new cells."""
            result = cell_terms.copy()
            result["cell"] = target.ravel()[cell_terms["cell"]]
            return result

        return Expression(constant, moved(self.linear), moved(self.products))

    def _gather(self, origin: np.ndarray) -> Expression:
        """The expression of the shape of `origin`, each of whose cells copies the one named there.

        An old cell may be copied any number of times, and each of its terms is repeated as often.
        """
        # `new_cells` lists the copies of old cell 0, then those of old cell 1, and so on.
        new_cells = np.argsort(origin, axis=None, kind="stable")
        copy_count = np.bincount(origin.ravel(), minlength=self.constant.size)
        first_copy = np.cumsum(copy_count) - copy_count

        def copied(cell_terms: np.ndarray) -> np.ndarray:
            """Each term once for each copy of its cell."""
            repeats = copy_count[cell_terms["cell"]]
            result = np.repeat(cell_terms, repeats)
            first_repeat = np.cumsum(repeats) - repeats
            which_copy = np.arange(len(result)) - np.repeat(first_repeat, repeats)
            result["cell"] = new_cells[first_copy[result["cell"]] + which_copy]
            return result

        return Expression(self.constant.ravel()[origin], copied(self.linear), copied(self.products))


def _with_terms_of(constant: np.ndarray, parts: Sequence[Expression]) -> Expression:
    """The expression with this `constant`, and with all the terms of `parts`."""
    linear = _concatenate_terms(LINEAR, [part.linear for part in parts])
    products = _concatenate_terms(PRODUCT, [part.products for part in parts])
    return Expression(constant, linear, products)


def as_expression(value: Expression | ArrayLike) -> Expression:
    """An expression as it is, or numbers as a constant one."""
    return value if isinstance(value, Expression) else Expression(table(value))


def side_by_side(parts: Sequence[Expression]) -> Expression:
    """Join expressions column after column."""
    constant = np.hstack([part.constant for part in parts])
    cells = np.arange(constant.size).reshape(constant.shape)
    column_ends = np.cumsum([part.shape[1] for part in parts])
    targets = np.hsplit(cells, column_ends[:-1])
    moved = [part._scatter(constant, target) for part, target in zip(parts, targets, strict=True)]
    return _with_terms_of(constant, moved)


@dataclass(frozen=True, eq=False)
class Phasor:
    """Complex values, slots by columns, each a weighted sum of some of the circuit's phasors.

    Column k in slot t is ``weights[t, k] @ z[t, index[k]]``. So `index` is columns by summands, and
    `weights` is slots by columns by summands.
    """

    index: np.ndarray
    weights: np.ndarray

    def __add__(self, other: Phasor) -> Phasor:
        """The sum, column by column."""
        index = np.hstack([self.index, other.index])
        weights = np.dstack([self.weights, other.weights])
        return Phasor(index, weights)

    def combine(self, matrix: np.ndarray) -> Phasor:
        """Apply a complex matrix, new columns by old ones. It may have a leading axis of slots."""
        # Slots by new columns by old columns by summands. Each new column has every old summand.
        weights = np.asarray(matrix)[..., None] * self.weights[:, None]
        slot_count, column_count = weights.shape[:2]
        index = np.tile(self.index.ravel(), (column_count, 1))
        return Phasor(index, weights.reshape(slot_count, column_count, -1))

    def sum_in_groups(self, weights: np.ndarray) -> Phasor:
        """One column for each row of `weights`: the weighted sum of so many adjacent columns."""
        slot_count = len(self.weights)
        group_count = len(weights)
        weighted = self.weights * weights.reshape(-1, 1)
        index = self.index.reshape(group_count, -1)
        return Phasor(index, weighted.reshape(slot_count, group_count, -1))

    def times_conjugate(self, other: Phasor) -> tuple[Expression, Expression]:
        """The real and the imaginary part of ``self * conj(other)``.

        For a voltage and a current, they are P and Q.
        """
        return self._real_product(other, 1), self._real_product(other, -1j)

    def squared(self) -> Expression:
        """The squared magnitude."""
        return self._real_product(self, 1)

    def _real_product(self, other: Phasor, factor: complex) -> Expression:
        """``Re(factor * self * conj(other))``, with one term for each pair of their summands."""
        slot_count, column_count, _ = self.weights.shape
        # The axes are slots, columns, the summands of this phasor, and those of the other.
        weights = factor * self.weights[..., :, None] * other.weights[..., None, :].conj()
        cells = np.arange(slot_count * column_count).reshape(slot_count, column_count, 1, 1)
        left = self.index[:, :, None]
        right = other.index[:, None, :]
        slots = cells // max(1, column_count)
        products = terms(PRODUCT, cells, weights, left, right, slots)
        return Expression(np.zeros((slot_count, column_count)), products=products)
