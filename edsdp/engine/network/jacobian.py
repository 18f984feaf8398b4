"""The sparse LU factors of the power flow's Jacobian, in the symbols of `Circuit`.

A port's current is not analytic in its voltage, so its change has two slopes:

    di = a du + b conj(du)

The code calls a `direct` and b `conjugate`, and both are slots by ports. The Jacobian of the
mismatch ``Y x - B' i`` is then the map

    J dx = Y dx - B' (a du + b conj(du)),   du = U dx

It is linear over the real numbers only, so it is factorised on real and imaginary parts in turn.
That is also how NumPy stores a complex array, and ``view(float)`` converts without a copy.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.circuit import Circuit, RealMatrices
from edsdp.engine.network.matrices import factorise, real_diagonal
from edsdp.errors import PowerFlowError


class Jacobian:
    """The factors of J in every slot."""

    def __init__(
        self,
        circuit: Circuit,
        direct: np.ndarray,
        conjugate: np.ndarray,
        earlier: Jacobian | None = None,
    ) -> None:
        """Factorise each batch of slots. PowerFlowError says that one is singular.

        Where the slopes are those of an `earlier` Jacobian, as in slots that have converged, its
        factors are used again.
        """
        self._batches: list[tuple[np.ndarray, SuperLU]] = []
        self._slopes = np.hstack([direct, conjugate])
        for k, (slots, matrices) in enumerate(circuit.real_batches):
            if earlier and np.array_equal(self._slopes[slots], earlier._slopes[slots]):
                self._batches.append(earlier._batches[k])
                continue
            matrix = _jacobian_matrix(matrices, direct[slots], conjugate[slots])
            try:
                self._batches.append((slots, factorise(matrix)))
            except RuntimeError as error:
                raise PowerFlowError(
                    "The network equations are singular: a part of the feeder has no path to "
                    "ground."
                ) from error

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with J, or with its transpose, for a complex right-hand side: slots by states."""
        solution = np.zeros(right.shape, dtype=complex)
        for slots, factors in self._batches:
            batch = np.ascontiguousarray(right[slots], dtype=complex)
            if batch.any():
                solved = factors.solve(batch.view(float).ravel(), trans="T" if transposed else "N")
                solution[slots] = solved.view(complex).reshape(batch.shape)
        return solution


class SharedJacobian:
    """Stands in for a `Jacobian` where that need not be exact: many slots share the J of one.

    SuperLU solves for many right-hand sides in little more time than for one, unless it must
    transpose. So the transpose has factors of its own.
    """

    def __init__(
        self,
        circuit: Circuit,
        direct: np.ndarray,
        conjugate: np.ndarray,
        representative: np.ndarray,
    ) -> None:
        """`representative` has, for each slot, the slot whose J it takes."""
        self._groups: list[tuple[np.ndarray, SuperLU, SuperLU]] = []
        for slot in np.unique(representative):
            alone = np.array([slot])
            matrix = _jacobian_matrix(circuit.in_real_form(alone), direct[alone], conjugate[alone])
            self._groups.append((representative == slot, factorise(matrix), factorise(matrix.T)))

    def solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        """As `Jacobian.solve`."""
        solution = np.empty(right.shape, dtype=complex)
        for slots, of_matrix, of_transpose in self._groups:
            factors = of_transpose if transposed else of_matrix
            columns = right[slots].view(float).T
            solution.view(float)[slots] = factors.solve(columns).T
        return solution


def _jacobian_matrix(
    matrices: RealMatrices, direct: np.ndarray, conjugate: np.ndarray
) -> sparse.sparray:
    """``J = Y - B' S U`` in real form, where S has each port's two slopes as a 2 by 2 block."""
    slopes = real_diagonal(direct, conjugate)
    return matrices.admittance - matrices.injection.T @ (slopes @ matrices.port_voltage)
