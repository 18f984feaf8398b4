"""Newton's equations for one iteration of the interior-point method.

In the symbols of `quadratic_program`, a direction meets the constraints and an `aim` for s:

    H dx - E' dy - G' dz = -dual
    E dx = -(E x + e)
    s + ds = g + G dx
    s + ds + (s / z) dz = aim

The third gives ds. The last is then ``G dx + (s / z) dz = k``, with ``k = aim - g``, and gives dz
of the bounds. What is left is symmetric:

    [ matrix + barrier   E'    A'     C'   roots' ] [ dx           ]   [ pull - dual   ]
    [ E                  0                        ] [ -dy          ]   [ -(E x + e)    ]
    [ A                       -s / z              ] [ -dz, signs   ] = [ k, signs      ]
    [ C                               -D          ] [ -dz, p and q ]   [ k, reduced    ]
    [ roots                                 -I    ] [ roots @ dx   ]   [ 0             ]

`barrier` is z / s, summed over a variable's two bounds. `pull` is ``k z / s`` of its lower bound,
less that of its upper. C has the rows p and q of the circles. D, which has a 2 by 2 block for each,
and the reduced k are those of `NesterovToddScaling`. The last block row brings in the Hessian's
``roots' roots`` without forming it. The Hessian's remainder is left to conjugate gradients.
"""

import numpy as np
import qdldl
from scipy import sparse

from edsdp.engine.local.circles import NesterovToddScaling
from edsdp.engine.local.quadratic_program import Iterate, Product, QuadraticProgram, Residuals

_ROUNDING = 1e-14
"""A residual of the linear equations that is below this is not worth refining."""
_REFINEMENT_GAIN = 5
"""Refinement goes on only while each round divides the residual by more than this."""
_CONJUGATE_GRADIENTS = 12
"""The most rounds of conjugate gradients for one direction."""


class NewtonSystem:
    """The matrix K that the module draws, with its sparse LDL' factors.

    Only its diagonal and the blocks D change from one iteration to the next, so the ordering and
    the pattern of the factors are found once. Call `factorise` at each point, and then `direction`.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        """Lay out the upper triangle of K, and note where the entries that change are stored."""
        self._program = program
        variable_count = len(program.low)
        circle_count = program.circle_count
        hessian = sparse.triu(program.hessian.matrix, 1)
        border = sparse.vstack([program.rows, program.hessian.roots], format="coo")
        size = variable_count + border.shape[0]
        at_p = variable_count + program.first_circle + np.arange(circle_count)
        at_q = at_p + circle_count
        diagonal = np.arange(size)

        # Ones hold the places of the entries that `factorise` fills in.
        rows = np.concatenate([hessian.row, border.col, at_p, diagonal])
        columns = np.concatenate([hessian.col, variable_count + border.row, at_q, diagonal])
        values = np.concatenate([hessian.data, border.data, np.ones(circle_count + size)])
        self._upper = sparse.csc_array((values, (rows, columns)), shape=(size, size))
        self._lower = self._upper.T  # a transpose shares its entries, and so follows their changes

        # A column's last entry is on the diagonal. In a column q, the one before it is in row p.
        self._diagonal_entries = self._upper.indptr[1:] - 1
        self._circle_entries = self._diagonal_entries[at_q] - 1
        self._pivot_signs = np.where(diagonal < variable_count, 1.0, -1.0)
        self._matrix_diagonal = program.hessian.matrix.diagonal()
        self._root_count = program.hessian.roots.shape[0]
        self._factors: qdldl.Solver | None = None

    def factorise(self, point: Iterate, regularisation: float) -> bool:
        """Factorise K at `point`. False if a pivot is zero.

        The `regularisation` is added to the diagonal of the first block, and taken from that of the
        others. That makes K quasi-definite, so that it can be factorised in any order.
        """
        program = self._program
        s = program.blocks(point.s)
        z = program.blocks(point.z)
        self._z_over_s_of_bounds = z.bounds / s.bounds
        self._s_over_z_of_signs = s.signs / z.signs
        self.scaling = NesterovToddScaling(s.circles, z.circles)
        self._diagonal = np.concatenate(
            [
                self._matrix_diagonal + self._z_over_s_of_bounds.sum(axis=0),
                np.zeros(program.equation_count),
                -self._s_over_z_of_signs,
                -self.scaling.diagonal.ravel(),
                np.full(self._root_count, -1.0),
            ]
        )

        entries = self._upper.data
        entries[self._diagonal_entries] = self._diagonal + regularisation * self._pivot_signs
        entries[self._circle_entries] = -self.scaling.off_diagonal
        try:
            if self._factors is None:
                self._factors = qdldl.Solver(self._upper, upper=True)
            else:
                self._factors.update(self._upper, upper=True)
        except RuntimeError:
            return False
        # From here on, K without the regularisation is `_upper` + `_lower` + `_diagonal`.
        self._upper.data[self._diagonal_entries] = 0
        return True

    def direction(
        self,
        here: Residuals,
        aim: np.ndarray,
        refinements: int,
        remainder: Product | None = None,
        tolerance: float = 0,
    ) -> Iterate:
        """Solve Newton's equations for this `aim`, at the point that was last factorised.

        If the Hessian's `remainder` is given, the direction allows for it to within `tolerance`.
        """
        program = self._program
        variable_count = len(program.low)
        k = program.blocks(aim - here.g)
        pulls = self._z_over_s_of_bounds * k.bounds
        right_side = np.concatenate(
            [
                pulls[0] - pulls[1] - here.dual,
                -here.equations,
                k.signs,
                self.scaling.reduced(k.circles).ravel(),
                np.zeros(self._root_count),
            ]
        )
        solution = self._solve(right_side, refinements)
        if remainder:
            solution, remainder_dx = self._corrected(solution, remainder, tolerance)
        else:
            remainder_dx = np.zeros(variable_count)

        dx = solution[:variable_count]
        on_rows = -solution[variable_count : variable_count + len(program.constant)]
        dy = on_rows[: program.equation_count]
        dz_signs = on_rows[program.equation_count : program.first_circle]
        dz_pq = on_rows[program.first_circle :].reshape(2, -1)

        # Recover what was eliminated.
        dg = program.inequality_change(dx)
        dz_bounds = pulls - self._z_over_s_of_bounds * program.blocks(dg).bounds
        dz_circles = self.scaling.completed(k.circles, dz_pq)
        dz = np.concatenate([dz_bounds.ravel(), dz_signs, dz_circles.ravel()])
        ds = here.g + dg - here.point.s
        # A sign's ds comes from the last of Newton's equations instead of the third. A slack near
        # zero then keeps the digits that the regularisation would take.
        to_aim = program.blocks(aim - here.point.s).signs
        program.blocks(ds).signs[:] = to_aim - self._s_over_z_of_signs * dz_signs
        return Iterate(dx, dy, ds, dz, remainder_dx)

    def _solve(self, right_side: np.ndarray, refinements: int) -> np.ndarray:
        """Solve with K. Up to so many iterative `refinements` take the regularisation out again."""
        assert self._factors is not None
        solution = self._factors.solve(right_side)
        last_size = np.inf
        for _ in range(refinements):
            residual = right_side - self._upper @ solution
            residual -= self._lower @ solution
            residual -= self._diagonal * solution
            size = abs(residual).max()
            if not _ROUNDING < size < last_size / _REFINEMENT_GAIN:
                break
            solution = solution + self._factors.solve(residual)
            last_size = size
        return solution

    def _corrected(
        self, solution: np.ndarray, remainder: Product, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """From a `solution` with K, that with K + R, for the Hessian's remainder R. Also ``R dx``.

        This is the conjugate gradient method, with K as a constraint preconditioner. R acts on dx
        alone, so the residual is zero outside the first block row. K times the search direction
        follows by the same recurrence as the direction itself, so each round takes one solve with K
        and one product with R. It stops when the *energy* ``residual @ K^-1 residual``, which
        measures what the objective could still gain, is within the `tolerance`.
        """
        variable_count = len(self._program.low)
        first_block = slice(variable_count)
        padding = (0, len(solution) - variable_count)

        remainder_dx = remainder(solution[first_block])
        residual = -remainder_dx
        search = np.zeros(len(solution))
        k_search = np.zeros(variable_count)
        last_energy = np.inf
        for _ in range(_CONJUGATE_GRADIENTS):
            preconditioned = self._solve(np.pad(residual, padding), refinements=0)
            energy = residual @ preconditioned[first_block]
            if energy <= tolerance:
                break
            beta = energy / last_energy
            search = preconditioned + beta * search
            k_search = residual + beta * k_search
            r_search = remainder(search[first_block])
            image = k_search + r_search
            curvature = search[first_block] @ image
            if curvature <= 0:
                break
            length = energy / curvature
            solution = solution + length * search
            remainder_dx = remainder_dx + length * r_search
            residual = residual - length * image
            last_energy = energy
        return solution, remainder_dx
