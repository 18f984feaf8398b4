"""Other points from which a local solve may find a better optimum than the one in hand."""

import numpy as np

from edsdp.engine.search.candidate import Candidate
from edsdp.engine.search.cases import ROUNDING_GAP
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import tactics_for

_RANDOM_STARTS = 4
_WORTH_RESTARTING = 1e-3
"""A smaller gap than this is left to the branching."""


def beyond_a_partial_proof(best: Candidate) -> list[np.ndarray]:
    """Starts at and past the edge of what a partial bound covers.

    A voltage that rises with export may fall again further out, where that bound does not look.
    """
    if best.dispatch is None or best.case is None or not best.case.is_partial:
        return []
    problem = best.problem
    here = best.dispatch.point.variables
    covered = best.case.covered(problem)
    edge = np.where(here < 0, covered.low, covered.high)
    is_drawn_in = (edge > problem.low) & (edge < problem.high)
    return [np.where(is_drawn_in, factor * edge, here) for factor in (1, 2, 3)]


def spread_out(best: Candidate) -> list[np.ndarray]:
    """Starts over the whole range of the variables, as many as the problem's size affords.

    Local optima differ where losses earn money. The best are then at corners, and differ most in
    which way the reactive power flows.
    """
    problem = best.problem
    tactics = tactics_for(problem)
    if tactics.is_crowded and best.dispatch is not None:
        if best.stepped or best.bound == -np.inf:
            return []
        is_reactive = abs(problem.supply.imag).sum(axis=0)[:-1] > 0
        return [np.where(is_reactive, corner, 0) for corner in (problem.low, problem.high)]
    if not tactics.random_starts:
        return []
    shares = np.random.default_rng(0).random((_RANDOM_STARTS, len(problem.low)))
    shares[1:] = shares[1:].round()  # All but the first are corners.
    return list(problem.low + shares * (problem.high - problem.low))


def is_settled(best: Candidate, options: Options) -> bool:
    """Whether another start could make no difference that matters."""
    problem = best.problem
    if best.bound == np.inf or options.timer.expired or not len(problem.low):
        return True
    if best.dispatch is None or best.local is None:
        return False
    costs = problem.objective(best.local.point) * problem.unit
    share = max(options.gap_tolerance, _WORTH_RESTARTING)
    allowed = share * abs(costs).sum() + ROUNDING_GAP * problem.unit
    return bool(costs.sum() - best.bound <= allowed)
