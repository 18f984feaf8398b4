"""The semidefinite relaxation (P3) of any problem: `dense` with one matrix a slot, `sdp` with one a branch.

`lifting` writes products of phasors as entries of the matrices, and `program` states and solves the
relaxation in cvxpy. This module names the solvers, and does not import cvxpy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from edsdp.errors import InputError

DEFAULT = "CLARABEL"


@dataclass(frozen=True)
class Solver:
    """A conic solver's `settings`, and the one that sets its `time_limit` in seconds."""

    settings: dict[str, Any]
    time_limit: Callable[[float], dict[str, Any]]

    def options(self, seconds: float | None) -> dict[str, Any]:
        """All its options, for a run with so many `seconds` left."""
        return self.settings | ({} if seconds is None else self.time_limit(max(seconds, 1e-3)))


SOLVERS = {
    # With its default regularisation Clarabel stalls on infeasible relaxations instead of saying so.
    "CLARABEL": Solver(
        {"chordal_decomposition_enable": False, "static_regularization_constant": 1e-7},
        lambda seconds: {"time_limit": seconds},
    ),
    "SCS": Solver({"eps": 1e-7, "max_iters": 20_000}, lambda seconds: {"time_limit_secs": seconds}),
    "MOSEK": Solver({}, lambda seconds: {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}}),
}


def available_solver(name: str | None) -> str:
    """The solver's name as cvxpy has it, after checking that it can run."""
    chosen = (name or DEFAULT).upper()
    if chosen not in SOLVERS:
        raise InputError(f"There is no solver {name!r}. Choose among {', '.join(SOLVERS)}.")
    if chosen == "MOSEK":
        cure = "or leave the solver out to use Clarabel, which needs no licence."
        try:
            import mosek
        except ImportError:
            raise InputError(
                f"MOSEK is not installed. Run pip install mosek and get a licence, {cure}"
            ) from None
        try:
            with mosek.Env() as environment:
                environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error as error:
            raise InputError(
                f"MOSEK has no valid licence ({error}). Get one from mosek.com, {cure}"
            ) from None
    return chosen


@dataclass(frozen=True)
class Relaxed:
    """What the solver said. The value is in the problem's units, and the arrays are there if it has one."""

    status: str
    value: float | None = None
    variables: np.ndarray | None = None
    voltages: np.ndarray | None = None
    eigenvalue_ratios: np.ndarray | None = None
