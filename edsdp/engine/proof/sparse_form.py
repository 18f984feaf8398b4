"""Steps 4 and 5 in one sparse factorisation, for slots with many devices.

Eliminating the network first would leave a dense quadratic in the change d of the variables. Here
d stays among the unknowns, and the polytope's products are added to the matrix of step 4. That is
`Underestimator.bordered`, in real form. Call it N, and call its inner unknowns v. They are the
currents e, the states and the multipliers of Kirchhoff's law, with the last two mixed by a
rotation. Its border is for the currents p that the devices push, and for a constant 1:

        [ N_vv   N_vp   N_v1 ]
    N = [ .      N_pp   N_p1 ]        with  p = G d.
        [ .      .      N_11 ]

N is over s, the slot's `Underestimator.scale`, and its corner N_11 is zero. Besides that form, the
slot's Lagrangian has the terms ``L0 + g' d + |R d|^2``:

    L0   `Slots.constants`, plus what the power flow's mismatch adds
    g    the Lagrangian's gradient by the variables, plus `Slots.slope`
    R    `Slots.roots`

Its polytope is ``low <= A d <= high``. With nu times the products of the polytope's rows added, and
with ``w = (v, d)``, the sum of all these is

    L0 + sum(nu low high) + s (N_11 + 2 f' w + w' M w),

    M = [ N_vv   N_vp G                                    ]
        [ .      G' N_pp G + R' R / s + A' diag(nu) A / s  ]

    f = [ N_v1                                             ]
        [ G' N_p1 + (g - A' (nu (low + high))) / (2 s)     ].

The bound is its stationary value, at ``w = -M^-1 f``. That is the same bound as the dense form
gives, and it holds when M has just one negative pivot for each of Kirchhoff's real equations.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.matrices import as_real, group_maximum
from edsdp.engine.proof.inertia import has_inertia, symmetric_factors
from edsdp.engine.proof.slots import Slots

_ROUNDING_GROWTH = 100
"""A quadratic form is taken to err by so many times the machine's precision, times the sum of the
absolute values of its terms."""


class SparseForm:
    """M and f of the module's formula, for a batch of slots that are factorised together.

    Every array holds the batch's slots in turn. The *owner* of a row, a variable or an unknown is
    the place of its slot in the batch.

    Attributes:
        rows: The numbers, in `Slots`, of the rows of the batch's polytopes.
        row_counts: How many of those rows each slot has.
        normals, low, high: A and the ends of its rows.
        slope: g.
    """

    def __init__(self, slots: Slots, batch: np.ndarray, strengths: np.ndarray) -> None:
        """Assemble all that does not depend on nu, for an ascending `batch` and its `strengths`."""
        problem = slots.problem
        underestimator = slots.underestimator
        variables = np.concatenate([problem.variables_by_slot[t] for t in batch])
        self._variable_owner = np.searchsorted(batch, problem.slot_of[variables])
        self._kirchhoff_equations = 2 * problem.circuit.size

        # The polytopes.
        rows_by_slot = [slots.rows_of(t) for t in batch]
        self.rows = np.concatenate(rows_by_slot)
        self.row_counts = [len(rows) for rows in rows_by_slot]
        self._row_owner = np.repeat(np.arange(len(batch)), self.row_counts)
        self.normals = slots.normals[self.rows][:, variables]
        self.low = slots.low[self.rows]
        self.high = slots.high[self.rows]

        # s, L0, g and R / sqrt(s).
        self._scale = underestimator.scale[batch]
        self._constant = slots.constants[batch] + underestimator.constants[batch]
        self.slope = (underestimator.lagrangian.gradient + slots.slope)[variables]
        roots = slots.roots[:, variables] / np.sqrt(self._scale[self._variable_owner])

        # N, the places of v, p and 1 in it, and G. The real form has two columns for each complex
        # number. Since d and 1 are real, only the first of their two is kept.
        n, inner_owner = underestimator.bordered(batch, strengths)
        if np.iscomplexobj(n):
            n = as_real(n).tocsr()
            inner_owner = np.repeat(inner_owner, 2)
        self._inner_count = len(inner_owner)
        first_one = n.shape[0] - 2 * len(batch)
        v = slice(0, self._inner_count)
        p = slice(self._inner_count, first_one)
        one = slice(first_one, None, 2)
        pushed = as_real(underestimator.pushed(batch, variables))[:, ::2]

        # Each slot has a column for its 1. No two share a row, so their sum holds them all.
        n_1 = n[:, one] @ np.ones(len(batch))
        self._n_11 = n_1[one]
        self._f_of_network = np.append(n_1[v], n_1[p] @ pushed)

        m_vd = (n[v, p] @ pushed).tocoo()
        m_dd = pushed.T @ n[p, p] @ pushed + roots.T @ roots
        m_without_nu = sparse.block_array([[n[v, v], m_vd], [m_vd.T, m_dd]], format="coo")

        # M is factorised with its unknowns in `_order`, and `_place` is the place of each in that.
        self._order = _elimination_order(m_vd, self.normals)
        self._place = np.argsort(self._order)
        self._m_without_nu = self._in_order(m_without_nu, first=0)
        self._owner = np.append(inner_owner, self._variable_owner)[self._order]

    def bounds(self, nu_by_slot: list[np.ndarray]) -> np.ndarray:
        """The bound that these multipliers give for each slot, or minus infinity.

        Each slot has an array of nu, in the order of the rows of its `Polytope`. A negative
        multiplier, or a pivot of exactly zero, leaves the whole batch without a bound.
        """
        slot_count = len(self.row_counts)
        no_bounds = np.full(slot_count, -np.inf)
        nu = np.concatenate(nu_by_slot)
        counts = [len(of_slot) for of_slot in nu_by_slot]
        if counts != self.row_counts or not (nu >= 0).all():
            return no_bounds

        m, f = self._system(nu)
        factors = symmetric_factors(m)
        if factors is None:
            return no_bounds
        of_products = np.bincount(self._row_owner, nu * self.low * self.high, slot_count)
        stationary = np.bincount(self._owner, _terms_of_stationary_value(m, f, factors), slot_count)
        bounds = self._constant + of_products + (self._n_11 + stationary) * self._scale
        is_minimum = has_inertia(factors, self._owner, self._kirchhoff_equations)
        return np.where(is_minimum & np.isfinite(bounds), bounds, no_bounds)

    def _system(self, nu: np.ndarray) -> tuple[sparse.csc_array, np.ndarray]:
        """M and f for these multipliers, in the order of elimination."""
        scaled_nu = nu / self._scale[self._row_owner]
        curvature = self.normals.T @ (self.normals * scaled_nu[:, None])
        m = self._m_without_nu + self._in_order(sparse.coo_array(curvature), self._inner_count)

        slope = self.slope - (nu * (self.low + self.high)) @ self.normals
        half_slope = slope / self._scale[self._variable_owner] / 2
        f = self._f_of_network + np.pad(half_slope, (self._inner_count, 0))
        return m, f[self._order]

    def _in_order(self, block: sparse.coo_array, first: int) -> sparse.csc_array:
        """A `block` on the unknowns from `first` on, as a matrix in the order of elimination."""
        rows = self._place[first + block.row]
        columns = self._place[first + block.col]
        size = len(self._place)
        return sparse.csc_array((block.data, (rows, columns)), shape=(size, size))


def _terms_of_stationary_value(m: sparse.csc_array, f: np.ndarray, factors: SuperLU) -> np.ndarray:
    """For each unknown, its term of the stationary value of ``2 f' w + w' M w``, less its error.

    The computed w leaves a residual ``r = M w + f``. The value at w is ``w' (r + f)``, and the
    stationary value is that less ``r' M^-1 r``. The error covers twice this correction, and the
    rounding of the value itself.
    """
    w = -factors.solve(f)
    residual = m @ w + f
    correction = abs(residual * factors.solve(residual))
    size_of_terms = abs(w) * (abs(m) @ abs(w) + 2 * abs(f))
    error = 2 * correction + _ROUNDING_GROWTH * np.finfo(float).eps * size_of_terms
    return w * (residual + f) - error


def _elimination_order(m_vd: sparse.coo_array, normals: sparse.csr_array) -> np.ndarray:
    """An order of w: v as it comes, with each variable after the last unknown that it touches.

    `m_vd` is the block of M that is inner unknowns by variables. In this order a variable's pivot
    holds the curvature that the nearby network gives it, and the factors stay sparse. Variables
    that share a row of the polytope go together.
    """
    inner_count, variable_count = m_vd.shape
    # Inner unknown k has the rank k. One more passes the imaginary part that may follow it, and a
    # half puts the variable between two ranks.
    variable_rank = group_maximum(m_vd.col, m_vd.row + 1.5, variable_count)
    share_a_row = (normals.T @ normals).tocoo()
    np.maximum.at(variable_rank, share_a_row.row, variable_rank[share_a_row.col])
    return np.argsort(np.append(np.arange(inner_count), variable_rank), kind="stable")
