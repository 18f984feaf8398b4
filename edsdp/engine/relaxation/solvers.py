"""The conic solvers, their settings and their answer. This module does not import cvxpy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from edsdp.errors import InputError

DEFAULT_SOLVER = "CLARABEL"

_LEAST_SECONDS = 1e-3
"""The shortest time limit that a solver is given, as one of zero can mean that there is none."""


@dataclass(frozen=True)
class Solver:
    """How a conic solver is called."""

    settings: dict[str, Any]
    time_limit: Callable[[float], dict[str, Any]]
    """Gives the setting that limits it to so many seconds."""

    def options(self, seconds: float | None) -> dict[str, Any]:
        """All its options, for a run with so many `seconds` left, or with no limit."""
        options = dict(self.settings)
        if seconds is not None:
            options |= self.time_limit(max(seconds, _LEAST_SECONDS))
        return options


SOLVERS = {
    "CLARABEL": Solver(
        # With its default regularisation it stalls on an infeasible relaxation, and does not say
        # that it is infeasible.
        settings={"chordal_decomposition_enable": False, "static_regularization_constant": 1e-7},
        time_limit=lambda seconds: {"time_limit": seconds},
    ),
    "SCS": Solver(
        settings={"eps": 1e-7, "max_iters": 20_000},
        time_limit=lambda seconds: {"time_limit_secs": seconds},
    ),
    "MOSEK": Solver(
        settings={},
        time_limit=lambda seconds: {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
    ),
}


def available_solver(name: str | None) -> str:
    """The solver's name as cvxpy has it, after checking that it can run."""
    chosen = (name or DEFAULT_SOLVER).upper()
    if chosen not in SOLVERS:
        raise InputError(f"There is no solver {name!r}. Choose among {', '.join(SOLVERS)}.")
    if chosen == "MOSEK":
        _check_mosek()
    return chosen


def _check_mosek() -> None:
    """Raise InputError unless MOSEK is installed and has a licence."""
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


@dataclass(frozen=True)
class Relaxed:
    """What the solver said. Unless it found an optimum, there is only the status."""

    status: str
    """As cvxpy names it."""
    value: float | None = None
    """The least objective, in the problem's units."""
    variables: np.ndarray | None = None
    """The devices' variables."""
    voltages: np.ndarray | None = None
    """Slots by nodes. They are physical only where the matrices have rank one."""
    eigenvalue_ratios: np.ndarray | None = None
    """In each slot, the largest ratio of a matrix's second eigenvalue to its first."""
