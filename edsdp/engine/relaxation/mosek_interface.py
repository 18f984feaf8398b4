"""The relaxation as MOSEK takes it."""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.reductions.cone2cone.affine2direct import PSD, Dualize
from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK
from scipy import sparse

Triplets = tuple[list[int], list[int], list[float]]
"""The rows, columns and values of the lower triangle of a symmetric matrix."""


class Mosek(MOSEK):
    """cvxpy's interface to MOSEK, with a quicker way to the same data.

    MOSEK takes one sparse matrix for each pair of an unknown and a semidefinite block that holds
    it. cvxpy slices a sparse matrix for every pair, and a relaxation has thousands of unknowns and
    of blocks. Here only the nonzeros are visited.

    The blocks must be the last cones, as they are without exponential or power cones.
    """

    def name(self) -> str:
        """cvxpy refuses a subclass under the name of one of its own solvers."""
        return "EDSDP_MOSEK"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data for MOSEK, and what cvxpy needs to read its answer.

        MOSEK is given the dual. Its matrix has a row for each of our unknowns. The columns are its
        scalars, and then the lower triangle of each block, column by column.
        """
        if not problem.formatted:
            problem = self.format_constraints(problem, self.EXP_CONE_ORDER)
        data, inverse = Dualize.apply(problem)
        matrix = sparse.csc_array(data[settings.A])
        costs = data[settings.C]
        orders = data["K_dir"][PSD]

        triangle_sizes = [order * (order + 1) // 2 for order in orders]
        scalar_count = len(costs) - sum(triangle_sizes)
        block_starts = np.cumsum([scalar_count, *triangle_sizes])
        upper_triangles = {order: np.triu_indices(order) for order in set(orders)}

        block_costs = []
        block_coefficients = []
        for block, (first, last) in enumerate(pairwise(block_starts)):
            columns, rows = upper_triangles[orders[block]]  # transposed, so the lower triangle
            triplets = (rows.tolist(), columns.tolist(), costs[first:last].tolist())
            block_costs.append((block, triplets))
            for unknown, triplets in _by_unknown(matrix[:, first:last].tocoo(), rows, columns):
                block_coefficients.append((unknown, block, triplets))

        for_mosek = {
            settings.A: matrix[:, :scalar_count],
            settings.C: costs[:scalar_count],
            settings.PARAM_PROB: problem,
            "A_bar_data": block_coefficients,
            "c_bar_data": block_costs,
        }
        return data | for_mosek, inverse


def _by_unknown(
    coefficients: sparse.coo_array, rows: np.ndarray, columns: np.ndarray
) -> Iterator[tuple[int, Triplets]]:
    """Each unknown that a block holds, with its symmetric matrix.

    `coefficients` is unknowns by entries of the block, which lie at these `rows` and `columns`.
    """
    order = np.argsort(coefficients.row, kind="stable")
    unknowns, starts = np.unique(coefficients.row[order], return_index=True)
    entries = coefficients.col[order]
    i = rows[entries].tolist()
    j = columns[entries].tolist()
    values = coefficients.data[order].tolist()
    spans = pairwise([*starts, coefficients.nnz])
    for unknown, (first, last) in zip(unknowns.tolist(), spans, strict=True):
        yield unknown, (i[first:last], j[first:last], values[first:last])
