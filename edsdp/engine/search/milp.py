"""Small mixed-integer linear programmes, solved by HiGHS.

The search uses them for its discrete choices. A programme on the problem's linearisation proposes
a choice, and a local solve with that choice held sets the other variables. The programmes only
propose: no result rests on their word.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

MAGNIFICATION = 1e3
"""A factor for costs and rows whose small values matter, since HiGHS's tolerances are absolute."""

_OPTIONS = {
    "output_flag": False,
    # A count of nodes, unlike a time, gives the same result on every machine.
    "mip_max_nodes": 200,
    "mip_rel_gap": 1e-6,
    # On these programmes, this heuristic only costs time.
    "mip_heuristic_run_feasibility_jump": False,
}
_COLUMN_WISE = 1
"""HiGHS's code for a matrix that is stored by columns."""
_MINIMISE = 1
"""HiGHS's code for the sense of the objective."""


@dataclass(frozen=True, kw_only=True)
class Milp:
    """A mixed-integer linear programme.

    minimise    cost @ x
    subject to  floor <= matrix @ x <= ceiling
                low <= x <= high
                x is a whole number where `is_integer`
    """

    cost: np.ndarray
    matrix: sparse.sparray
    floor: np.ndarray
    ceiling: np.ndarray
    low: np.ndarray
    high: np.ndarray
    is_integer: np.ndarray

    def solve(self) -> np.ndarray | None:
        """The best x that HiGHS finds within its count of nodes, or None if it finds none."""
        # SciPy's own copy of HiGHS would do, but it prints to the terminal.
        import highspy

        solver = highspy.Highs()
        for name, value in _OPTIONS.items():
            solver.setOptionValue(name, value)
        matrix = sparse.csc_array(self.matrix)
        column_count = len(self.cost)
        row_count = matrix.shape[0]
        cost_offset = 0.0
        solver.passModel(
            column_count,
            row_count,
            matrix.nnz,
            _COLUMN_WISE,
            _MINIMISE,
            cost_offset,
            self.cost,
            self.low,
            self.high,
            self.floor,
            self.ceiling,
            matrix.indptr.astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
            self.is_integer.astype(np.int32),
        )
        solver.run()
        solution = solver.getSolution()
        return np.array(solution.col_value) if solution.value_valid else None
