"""The semidefinite relaxation (P3) in cvxpy: `dense` with one matrix a slot, or `sdp` with one a branch."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from edsdp.methods.lifted import Lifted
from edsdp.methods.solvers import SOLVERS
from edsdp.problem.problem import Problem
from edsdp.watch import Watch

_SCS_INTERRUPTED = -5


@dataclass(frozen=True)
class Relaxed:
    """What the solver said. The value is in the problem's units, and the arrays are there if it has one."""

    status: str
    value: float | None = None
    variables: np.ndarray | None = None
    voltages: np.ndarray | None = None
    eigenvalue_ratios: np.ndarray | None = None


def solve_relaxation(problem: Problem, method: str, solver: str, cuts: bool, watch: Watch) -> Relaxed:
    """Drop the rank constraint, and the rule of the exclusive pairs, and solve what is left."""
    lifted = Lifted(problem, method, cuts, np.ones(problem.circuit.slot_count, dtype=bool))
    objective = cp.sum(lifted.rows(problem.objective.plain))
    if len(problem.objective.squares):
        objective += cp.sum_squares(lifted.rows(problem.objective.squares))
    status, value = _minimise(objective, lifted.constraints() + lifted.limits(0), solver, watch)
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Relaxed(status)
    unknowns = np.asarray(lifted.unknowns.value)
    voltages, ratios = zip(*(part.recover(unknowns[first:]) for part, first in lifted.slots), strict=True)
    return Relaxed(status, value, unknowns[lifted.size : -1], np.array(voltages), np.array(ratios))


def _minimise(
    goal: cp.Expression, constraints: list[cp.Constraint], solver: str, watch: Watch
) -> tuple[str, float]:
    from edsdp.methods.mosek_interface import Mosek

    program, options = cp.Problem(cp.Minimize(goal), constraints), SOLVERS[solver].options(watch.remaining)
    interface = Mosek() if solver == "MOSEK" else solver
    try:
        data, chain, inverse = program.get_problem_data(interface, canon_backend="SCIPY", solver_opts=options)
        raw = chain.solve_via_data(program, data, solver_opts=options)
        if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:  # it swallows Ctrl-C
            raise KeyboardInterrupt
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            program.unpack_results(raw, chain, inverse)
    except cp.SolverError:
        return cp.SOLVER_ERROR, np.nan
    return program.status, program.value
