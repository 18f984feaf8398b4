"""The relaxation as MOSEK takes it."""

from itertools import pairwise
from typing import Any

import numpy as np
from cvxpy import settings
from cvxpy.reductions.cone2cone.affine2direct import PSD, Dualize
from cvxpy.reductions.solvers.conic_solvers.mosek_conif import MOSEK
from scipy import sparse


class Mosek(MOSEK):
    """cvxpy's interface to MOSEK, with a quicker way to the same data.

    MOSEK takes one sparse matrix for each pair of an unknown and a semidefinite block that holds it. cvxpy
    slices a sparse matrix for every pair, and a relaxation has thousands of each. Here only the nonzeros are
    visited. The blocks must be the last cones, as they are without exponential or power cones.
    """

    def name(self) -> str:
        """cvxpy refuses a subclass under the name of one of its own solvers."""
        return "EDSDP_MOSEK"

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """The data for MOSEK, and what cvxpy needs to read its answer."""
        if not problem.formatted:
            problem = self.format_constraints(problem, self.EXP_CONE_ORDER)
        data, inverse = Dualize.apply(problem)
        matrix, costs, orders = (
            sparse.csc_array(data[settings.A]),
            data[settings.C],
            data["K_dir"][PSD],
        )
        ends = np.cumsum([0] + [order * (order + 1) // 2 for order in orders])
        ends += len(costs) - ends[-1]
        triangles = {order: np.triu_indices(order) for order in set(orders)}
        in_rows, in_costs = [], []
        for block, (first, last) in enumerate(pairwise(ends)):
            columns, rows = triangles[orders[block]]  # the lower triangle, column by column
            in_costs.append((block, (rows.tolist(), columns.tolist(), costs[first:last].tolist())))
            part = matrix[:, first:last].tocoo()
            by_unknown = np.argsort(part.row, kind="stable")
            unknowns, starts = np.unique(part.row[by_unknown], return_index=True)
            i, j, values = (
                each[by_unknown].tolist() for each in (rows[part.col], columns[part.col], part.data)
            )
            for unknown, (a, b) in zip(
                unknowns.tolist(), pairwise([*starts, part.nnz]), strict=True
            ):
                in_rows.append((unknown, block, (i[a:b], j[a:b], values[a:b])))
        scalars = {
            settings.A: matrix[:, : ends[0]],
            settings.C: costs[: ends[0]],
            settings.PARAM_PROB: problem,
        }
        return data | scalars | {"A_bar_data": in_rows, "c_bar_data": in_costs}, inverse
