"""Small mixed-integer linear programmes, solved by HiGHS."""

import numpy as np
from scipy import sparse

MAGNIFIED = 1e3
"""The factor on a programme's costs and limit rows, since HiGHS's tolerances are absolute."""
_OPTIONS = {
    "output_flag": False,
    "mip_max_nodes": 200,
    "mip_rel_gap": 1e-6,
    "mip_heuristic_run_feasibility_jump": False,
}
"""A count of nodes, unlike a time, gives the same result on every machine. That heuristic only costs time."""


def solve_milp(
    cost: np.ndarray,
    matrix: sparse.sparray,
    rows: tuple[np.ndarray, np.ndarray],
    bounds: tuple[np.ndarray, np.ndarray],
    is_whole: np.ndarray,
) -> np.ndarray | None:
    """The best x found for ``min cost @ x``, with ``matrix @ x`` within `rows` and x within `bounds`.

    SciPy's own copy of HiGHS would do, but it prints to the terminal.
    """
    import highspy

    solver, by_column = highspy.Highs(), sparse.csc_array(matrix)
    for name, value in _OPTIONS.items():
        solver.setOptionValue(name, value)
    sizes, columns_and_least = (len(cost), by_column.shape[0], by_column.nnz), (1, 1, 0.0)
    entries = by_column.indptr.astype(np.int32), by_column.indices.astype(np.int32), by_column.data
    solver.passModel(
        *sizes, *columns_and_least, cost, *bounds, *rows, *entries, is_whole.astype(np.int32)
    )
    solver.run()
    solution = solver.getSolution()
    return np.array(solution.col_value) if solution.value_valid else None
