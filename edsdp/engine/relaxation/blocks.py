"""Products of phasors as linear functions of a Hermitian matrix: the paper's Lemma 1.

A *block* W stands for ``b b^H``, where b is some vector of voltages and currents. Any other phasor
that the block holds is ``f @ b`` for a known *row* f. So a product of two phasors is

    (f @ b) conj(g @ b) = f W g^H

which is linear in W. A block of size n has n^2 real unknowns.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Literal

import numpy as np
from scipy import sparse

LinearForm = list[tuple[int, np.ndarray]]
"""A complex linear function of the real unknowns: runs of coefficients, each with its first
unknown. Two forms are added by joining their lists."""

PhasorKey = tuple[Literal["voltage", "current"], int]
"""A voltage by its merged node, or a current by its number among the circuit's phasors."""

_NEGLIGIBLE = 1e-15
"""A coefficient no larger than this is rounding, and is left out of the sparse matrices."""


@cache
def hermitian_basis(size: int) -> sparse.csr_array:
    """The map from ``size**2`` real unknowns to the entries of a Hermitian matrix, row after row.

    Laid out as a square w, the unknowns have the real parts on and above the diagonal, and the
    imaginary parts below it: ``W[i, j] = w[i, j] + 1j w[j, i]`` for i < j.
    """
    i, j = np.indices((size, size)).reshape(2, -1)
    real_part = np.minimum(i, j) * size + np.maximum(i, j)
    imaginary_part = np.maximum(i, j) * size + np.minimum(i, j)
    rows = np.tile(np.arange(size**2), 2)
    columns = np.append(real_part, imaginary_part)
    values = np.append(np.ones(size**2), 1j * np.sign(j - i))
    return sparse.csr_array((values, (rows, columns)))


@dataclass(eq=False)
class MatrixBlock:
    """A Hermitian matrix W of some `size`, whose real unknowns begin at `first`."""

    first: int
    size: int
    voltage: dict[int, np.ndarray] = field(default_factory=dict)
    """The row of each merged node that it holds."""
    current: dict[int, np.ndarray] = field(default_factory=dict)
    """The row of each current that it holds, by its number among the circuit's phasors."""

    def row(self, key: PhasorKey) -> np.ndarray:
        """The row of a voltage or a current."""
        kind, number = key
        return self.voltage[number] if kind == "voltage" else self.current[number]

    def voltages(self, nodes: Iterable[int]) -> np.ndarray:
        """The rows of some merged nodes."""
        return np.array([self.voltage[node] for node in nodes])

    def product(self, left: np.ndarray, right: np.ndarray) -> LinearForm:
        """``(left @ b) conj(right @ b)``, as a function of the unknowns."""
        on_entries = np.outer(left, right.conj()).ravel()
        return [(self.first, hermitian_basis(self.size).T @ on_entries)]

    def matrix(self, unknowns: np.ndarray) -> np.ndarray:
        """W, at these values of a slot's unknowns."""
        values = unknowns[self.first : self.first + self.size**2]
        return (hermitian_basis(self.size) @ values).reshape(self.size, self.size)


def negated(form: LinearForm) -> LinearForm:
    """Minus a form."""
    return [(first, -values) for first, values in form]


def conjugated(form: LinearForm) -> LinearForm:
    """The complex conjugate of a form."""
    return [(first, values.conj()) for first, values in form]


def form_matrix(forms: list[LinearForm], unknown_count: int) -> sparse.csr_array:
    """A complex matrix with one row for each form."""
    run_rows = [row for row, form in enumerate(forms) for _ in form]
    runs = [run for form in forms for run in form]
    run_lengths = [len(values) for _, values in runs]
    run_columns = [first + np.arange(len(values)) for first, values in runs]

    rows = np.repeat(run_rows, run_lengths).astype(int)
    # Each starts with an empty array, as there may be no runs.
    columns = np.concatenate([np.empty(0, int), *run_columns])
    values = np.concatenate([np.empty(0, complex), *(values for _, values in runs)])
    keep = abs(values) > _NEGLIGIBLE
    shape = (len(forms), unknown_count)
    return sparse.csr_array((values[keep], (rows[keep], columns[keep])), shape=shape)
