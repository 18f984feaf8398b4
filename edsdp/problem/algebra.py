"""The expressions in which devices, costs and limits are stated.

A `Phasor` is linear in the signals of the circuit. The product of two phasors is one of the paper's
Tr(Phi X), and an `Expression` is a sum of such products, of device variables and of a constant. Both are
arrays with a row for each slot. In arithmetic, a one-dimensional array is a series over the slots.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

PRODUCT = np.dtype([("cell", int), ("weight", complex), ("left", int), ("right", int), ("slot", int)])
"""The term ``Re(weight * signal[slot, left] * conj(signal[slot, right]))`` of one cell of an expression."""

LINEAR = np.dtype([("cell", int), ("weight", float), ("variable", int)])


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
    return np.concatenate([np.empty(0, np.uint8)] + [part.view(np.uint8) for part in parts]).view(kind)


@dataclass(frozen=True, eq=False)
class Expression:
    """Real values, slots by columns. Add, subtract and scale them as arrays, and index them by column."""

    constant: np.ndarray
    linear: np.ndarray = field(default_factory=lambda: np.empty(0, LINEAR))
    products: np.ndarray = field(default_factory=lambda: np.empty(0, PRODUCT))

    __array_ufunc__ = None  # so that `array * expression` comes here

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def __add__(self, other: Expression | ArrayLike) -> Expression:
        other = as_expression(other)
        constant = self.constant + other.constant
        a, b = self.broadcast(constant.shape), other.broadcast(constant.shape)
        return Expression(
            constant, joined(LINEAR, [a.linear, b.linear]), joined(PRODUCT, [a.products, b.products])
        )

    def __mul__(self, factor: ArrayLike) -> Expression:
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
        return self * -1

    def __sub__(self, other: Expression | ArrayLike) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: ArrayLike) -> Expression:
        return -self + other

    def __truediv__(self, divisor: ArrayLike) -> Expression:
        return self * (1 / table(divisor))

    def __getitem__(self, columns: int | slice | Sequence[int]) -> Expression:
        cells = self._cells()
        return self._gather(cells[:, [columns] if isinstance(columns, int) else columns])

    def sum(self) -> Expression:
        """The sum over the columns, in each slot."""
        return self._merge(self.constant.sum(axis=1, keepdims=True), self._cells() // max(1, self.shape[1]))

    def total(self) -> Expression:
        """The sum over the slots, of each column."""
        return self._merge(self.constant.sum(axis=0, keepdims=True), self._cells() % self.shape[1])

    def previous(self) -> Expression:
        """The value one slot earlier, and zero in the first slot."""
        later = np.arange(self.shape[0]) > 0
        return self._gather(np.roll(self._cells(), 1, axis=0)) * later

    def broadcast(self, shape: tuple[int, ...]) -> Expression:
        return self if self.shape == shape else self._gather(np.broadcast_to(self._cells(), shape))

    def _cells(self) -> np.ndarray:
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


def as_expression(value: Expression | ArrayLike) -> Expression:
    return value if isinstance(value, Expression) else Expression(table(value))


def side_by_side(parts: Sequence[Expression]) -> Expression:
    """Join expressions column after column."""
    constant = np.hstack([part.constant for part in parts])
    cells = np.arange(constant.size).reshape(constant.shape)
    places = np.hsplit(cells, np.cumsum([part.shape[1] for part in parts])[:-1])
    moved = [part._merge(constant, place) for part, place in zip(parts, places, strict=True)]
    return Expression(
        constant, joined(LINEAR, [m.linear for m in moved]), joined(PRODUCT, [m.products for m in moved])
    )


@dataclass(frozen=True, eq=False)
class Phasor:
    """Complex values, slots by columns. Column k in slot t is ``weights[t, k] @ signal[t, signals[k]]``."""

    signals: np.ndarray
    weights: np.ndarray

    def __add__(self, other: Phasor) -> Phasor:
        return Phasor(np.hstack([self.signals, other.signals]), np.dstack([self.weights, other.weights]))

    def combine(self, matrix: np.ndarray) -> Phasor:
        """Apply a complex matrix to the columns. It may have a leading axis of slots."""
        weights = np.asarray(matrix)[..., None] * self.weights[:, None]
        slots, count = weights.shape[:2]
        return Phasor(np.tile(self.signals.ravel(), (count, 1)), weights.reshape(slots, count, -1))

    def sum_in_groups(self, weights: np.ndarray) -> Phasor:
        """One column for each row of `weights`: the weighted sum of so many adjacent columns."""
        slots, groups = len(self.weights), len(weights)
        weighted = self.weights * weights.reshape(-1, 1)
        return Phasor(self.signals.reshape(groups, -1), weighted.reshape(slots, groups, -1))

    def times_conjugate(self, other: Phasor) -> tuple[Expression, Expression]:
        """The real and imaginary parts of ``self * conj(other)``: P and Q for a voltage and a current."""
        return self._real(other, 1), self._real(other, -1j)

    def squared(self) -> Expression:
        """The squared magnitude."""
        return self._real(self, 1)

    def _real(self, other: Phasor, factor: complex) -> Expression:
        slots, count, _ = self.weights.shape
        weights = factor * self.weights[..., :, None] * other.weights[..., None, :].conj()
        cells = np.arange(slots * count).reshape(slots, count, 1, 1)
        left, right = self.signals[:, :, None], other.signals[:, None, :]
        products = terms(PRODUCT, cells, weights, left, right, cells // max(1, count))
        return Expression(np.zeros((slots, count)), products=products)
