"""Whether a form is positive definite where linear constraints hold, from the signs of pivots.

By Sylvester's law of inertia, the KKT matrix of a form F and constraints K,

    [ F   K^H ]
    [ K   0   ],

has one negative pivot for each constraint just when F is positive definite on the null space of K.
One matrix holds several slots, which share no entry, and each slot is judged by its own pivots.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.matrices import factorise

MARGIN = 1e-3
"""The relative error that is allowed in a pivot. To cover it, the underestimator holds back this
share of each cut's curvature."""
_ONE_DIGIT = 0.1
"""The estimated relative error of a pivot beyond which not even its sign is trusted."""


def symmetric_factors(matrix: sparse.sparray) -> SuperLU | None:
    """``L D L^H`` of a Hermitian matrix, as L and ``U = D L^H``. None if a diagonal pivot is zero.

    The unknowns are eliminated in the order in which they come. SuperLU only swaps those that do
    not depend on each other, which changes no pivot, and `perm_c` has the new place of each.
    """
    try:
        factors = factorise(matrix, pivot_threshold=0)
    except RuntimeError:
        return None
    pivots_are_diagonal = (factors.perm_r == factors.perm_c).all()
    return factors if pivots_are_diagonal else None


def has_inertia(factors: SuperLU, owner: np.ndarray, negative_count: int) -> np.ndarray:
    """For each slot, whether it has just `negative_count` negative pivots, and none in doubt.

    `owner` has the slot of each of the first unknowns. The pivots of any later ones do not count.
    """
    pivots = factors.U.diagonal()
    is_sure = _is_sure(pivots, factors.L)
    places = factors.perm_c[: len(owner)]
    negative = np.bincount(owner, pivots.real[places] < 0)
    doubtful = np.bincount(owner, ~is_sure[places])
    return (negative == negative_count) & (doubtful == 0)


def _is_sure(pivots: np.ndarray, lower: sparse.csc_array) -> np.ndarray:
    """For each pivot, whether its rounding is within the `MARGIN`. `lower` is the factor L.

    A pivot is a sum of terms, each an entry of |L|^2 times an earlier pivot. The machine's
    precision times the sum of their sizes estimates its rounding.

    A Hermitian matrix has real pivots. So in complex arithmetic the imaginary parts show what
    rounding really did, and take the estimate's place. They can be small by luck, so the estimate
    must still leave one digit.
    """
    squares = sparse.csc_array((abs(lower.data) ** 2, lower.indices, lower.indptr), lower.shape)
    estimate = np.finfo(float).eps * (squares @ abs(pivots))
    if not np.iscomplexobj(pivots):
        return estimate < MARGIN * abs(pivots)
    is_nearly_real = abs(pivots.imag) < MARGIN * abs(pivots.real)
    return is_nearly_real & (estimate < _ONE_DIGIT * abs(pivots))
