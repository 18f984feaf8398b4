"""Solves the relaxation with a conic solver, through cvxpy."""

import warnings

import cvxpy as cp
import numpy as np

from edsdp.engine.problem.problem import Problem
from edsdp.engine.relaxation.lifted import Lifted
from edsdp.engine.relaxation.mosek_interface import Mosek
from edsdp.engine.relaxation.solvers import SOLVERS, Relaxed
from edsdp.runtime import Timer

_SCS_INTERRUPTED = -5
"""The status with which SCS returns after Ctrl-C, which it catches itself."""


def solve_relaxation(
    problem: Problem, method: str, solver: str, cuts: bool, timer: Timer
) -> Relaxed:
    """Drop the rank constraint, and the complementarity of pairs, and solve what is left."""
    lifted = Lifted(problem, method, cuts)
    objective = cp.sum(lifted.rows(problem.objective.plain))
    if len(problem.objective.squares):
        objective += cp.sum_squares(lifted.rows(problem.objective.squares))
    status, value = _minimise(objective, lifted.constraints(), solver, timer)
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Relaxed(status)

    unknowns = np.asarray(lifted.unknowns.value)
    recovered = [lifting.recover(unknowns[first:]) for lifting, first in lifted.slots]
    return Relaxed(
        status,
        value,
        variables=unknowns[lifted.size : -1],
        voltages=np.array([voltages for voltages, _ in recovered]),
        eigenvalue_ratios=np.array([ratio for _, ratio in recovered]),
    )


def _minimise(
    objective: cp.Expression, constraints: list[cp.Constraint], solver: str, timer: Timer
) -> tuple[str, float]:
    """The solver's status and value.

    This takes the steps of cvxpy's ``solve`` one by one, to see whether SCS was interrupted.
    """
    program = cp.Problem(cp.Minimize(objective), constraints)
    options = SOLVERS[solver].options(timer.remaining)
    interface = Mosek() if solver == "MOSEK" else solver
    try:
        data, chain, inverse = program.get_problem_data(
            interface, canon_backend="SCIPY", solver_opts=options
        )
        answer = chain.solve_via_data(program, data, solver_opts=options)
        if solver == "SCS" and answer["info"]["status_val"] == _SCS_INTERRUPTED:
            raise KeyboardInterrupt
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # The status says so.
            program.unpack_results(answer, chain, inverse)
    except cp.SolverError:
        return cp.SOLVER_ERROR, np.nan
    return program.status, program.value
