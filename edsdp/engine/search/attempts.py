"""The attempts on one problem. Each takes the best `Candidate` so far, and returns one no worse.

`policy.solve_one` says in which order they are made.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from edsdp.engine.local.merit import LocalSolution
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError, nearest_allowed
from edsdp.engine.problem.problem import TOLERANCE, Problem
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.search.branching import branched
from edsdp.engine.search.candidate import Candidate
from edsdp.engine.search.cases import bound_case, conflict_case
from edsdp.engine.search.complementarity import held_complementary, keep_complementary
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import local_solver, tactics_for
from edsdp.engine.search.taps import solve_with_taps_held, with_real_positions
from edsdp.errors import PowerFlowError
from edsdp.findings import Code
from edsdp.runtime import Timer

_SAME_VALUE = 1e-8
"""How far two solves of one optimum differ, in the objective's unit."""
_LESS_VIOLATION = 0.99
"""The share of the old violation that a new solution must get below to count as better."""
_SHARE_OF_LASTING_GAP = 5
"""Branching stops within one part in so many of the gap that it cannot close in any case."""
_SHARES_OF_THE_WAY = (1, 0.95, 0.8, 0.5)
"""The points that are tried between idle devices and an interrupted solve."""


def first_solve(
    problem: StatedProblem,
    options: Options,
    configurations: np.ndarray | int,
    guess: np.ndarray | None,
) -> Candidate:
    """A local solve from the relaxation, if that is the method, or else from `guess`."""
    best = Candidate(problem, np.broadcast_to(configurations, problem.slot_count))
    if options.method != "auto":
        best = _with_relaxation(best, options)
        guess = best.relaxed.variables if best.relaxed else None
    return _solved_from(best, guess, options.timer)


def solve_without_proof(
    problem: StatedProblem,
    options: Options,
    configurations: np.ndarray | int = 0,
    guess: np.ndarray | None = None,
) -> Candidate:
    """A dispatch with no bound, for a solve that is only a step on the way."""
    return with_idle_fallback(first_solve(problem, options, configurations, guess), options)


def restarted(best: Candidate, start: np.ndarray, options: Options) -> Candidate:
    """Solve from another start and, if that does better, prove from there."""
    options.timer.say("trying another start")
    solved = _solved_from(best, start, options.timer)
    return solved if solved.local is best.local else with_proof(solved, options)


def with_proof(best: Candidate, options: Options) -> Candidate:
    """Prove a bound at the local solution or, if that breaks limits, a conflict."""
    problem = best.problem
    local = best.local
    if local is None or (options.timer.expired and tactics_for(problem).stops_at_once):
        return best
    configuration = int(best.configurations[0])
    if not local.feasible:
        return replace(best, case=conflict_case(problem, configuration, local, options))

    case = bound_case(problem, configuration, local.point, local.multipliers, options)
    # An earlier bound still holds, unless it was partial: it may leave out the better point.
    if best.case and not best.case.is_partial and best.case.total > case.total:
        case = best.case
    if case.is_partial and local.trouble:
        # The point is no optimum, so better ones may lie beyond the part that is covered.
        return replace(best, case=None)
    return replace(best, case=case)


def branched_for_feasible_steps(best: Candidate, options: Options) -> Candidate:
    """If the limits were met only between steps, branch to meet them on steps or rule that out."""
    if not (best.local and best.local.feasible and best.stepped and not best.stepped.feasible):
        return best
    searched = best
    with suppress(PowerFlowError, SubproblemError):
        configuration = int(best.configurations[0])
        conflict = conflict_case(best.problem, configuration, best.stepped, options)
        searched = branched_once(replace(best, case=conflict), options, np.inf)
    return searched if searched.bound == np.inf else replace(searched, case=best.case)


def branched_once(best: Candidate, options: Options, rival: float) -> Candidate:
    """Branch in the slots that are open, and take up any better dispatch that this comes across."""
    problem = best.problem
    timer = options.timer
    case = best.case
    local = best.local
    if case is None or local is None or best.bound == np.inf:
        return best
    # Near voltage collapse a cold start may find no power flow. What was gained by then is kept.
    with suppress(PowerFlowError, SubproblemError):
        is_at_local = case.proof.variables is local.point.variables
        reference = local.point if is_at_local else problem.at(case.proof.variables)
        known = best.stepped.point if best.stepped else reference
        size = abs(problem.objective(reference)).sum()
        tolerance = options.gap_tolerance * size * problem.unit / 2
        if case.proof.multipliers.objective:
            aims = _shares_of_value(problem, case, known, rival)
            lasting_gap = _lasting_gap(best, local, aims, rival)
            tolerance = max(tolerance, lasting_gap / _SHARE_OF_LASTING_GAP)
        else:
            is_broken = reference.value(problem.limits) > TOLERANCE
            broken_rows = problem.limits.by_slot(is_broken, problem.slot_count)
            aims = np.where(broken_rows > 0, np.inf, -np.inf)

        with timer.stage("bound"):
            case, guess = branched(problem, case, aims, known.variables, tolerance, timer)
        best = replace(best, case=case)
        if guess is None:
            return best
        if problem.step.any():
            return _with_dispatch_from(best, solve_with_taps_held(problem, guess, timer), timer)
        best = _solved_from(best, guess, timer)
        if best.local is not local:
            return with_proof(best, options)
    return best


def _shares_of_value(problem: Problem, case: Case, known: Point, rival: float) -> np.ndarray:
    """The bound at which each slot aims: its share of the value at `known`, or of `rival`."""
    aims = case.proof.decoupled(problem).objective(known) * problem.unit
    return aims - max(0, aims.sum() - rival) / len(aims)


def _lasting_gap(best: Candidate, local: LocalSolution, aims: np.ndarray, rival: float) -> float:
    """The part of the gap that is due to what ties slots together, which no branching closes."""
    if best.dispatch is None:
        return -np.inf
    if best.stepped:
        return min(best.value, rival) - aims.sum()
    return best.value - best.problem.objective(local.point).sum() * best.problem.unit


def with_idle_fallback(best: Candidate, options: Options) -> Candidate:
    """Devices that do next to nothing are a dispatch too, if they meet every constraint.

    A local solve that the time limit stopped is near a dispatch, so points on the way to it are
    tried first.
    """
    if best.dispatch or best.bound == np.inf:
        return best
    problem = best.problem
    interrupted = best.local if options.timer.expired else None
    with suppress(PowerFlowError, SubproblemError):
        idle = first_point(problem)
        if interrupted is None:
            trouble = "The local solve found no dispatch better than its start."
            point = idle
        else:
            trouble = "The time limit stopped the local solve."
            point = _furthest_dispatch_towards(problem, idle, interrupted.point.variables)
        if problem.violation(point) <= TOLERANCE:
            dispatch = LocalSolution(point, problem.no_multipliers(1), 0.0, trouble)
            return replace(best, dispatch=dispatch)
    return best


def _furthest_dispatch_towards(problem: Problem, idle: Point, aim: np.ndarray) -> Point:
    """The furthest of a few points from `idle` towards `aim` that is a dispatch, or else `idle`."""
    way = nearest_allowed(held_complementary(problem, aim), aim) - idle.variables
    for share in _SHARES_OF_THE_WAY:
        point = problem.at(idle.variables + share * way, idle)
        if problem.violation(point) <= TOLERANCE:
            return point
    return idle


def _with_relaxation(best: Candidate, options: Options) -> Candidate:
    """Solve the relaxation, and note any trouble."""
    from edsdp.engine.relaxation.program import solve_relaxation  # cvxpy is slow to import.

    solver = options.solver
    timer = options.timer
    timer.say("solving the relaxation")
    with timer.stage("relaxation"):
        relaxed = solve_relaxation(best.problem, options.method, solver, options.cuts, timer)
    best = replace(best, relaxed=relaxed)
    if relaxed.status == "optimal":
        return best
    if relaxed.status == "infeasible":
        what = "the relaxation with cuts" if options.cuts else "the relaxation"
        return best.noting(Code.RELAXATION_INFEASIBLE.says(f"{solver} found {what} infeasible."))
    if relaxed.value is None:
        consequence = "The local solve went on without it."
    else:
        consequence = "No bound rests on it alone."
    text = f"{solver} ended the relaxation with the status {relaxed.status}. {consequence}"
    return best.noting(Code.RELAXATION_FAILED.says(text))


def _solved_from(best: Candidate, guess: np.ndarray | None, timer: Timer) -> Candidate:
    """Solve locally from `guess`. If that is the best so far, make a dispatch of it."""
    problem = best.problem
    try:
        with timer.stage("local"):
            local = local_solver(problem, timer).solve(first_point(problem, guess))
            if local.feasible and local.point.flow.is_beyond_collapse():
                local = _short_of_collapse(problem, timer)
    except PowerFlowError as error:
        return best.noting(Code.NO_POWER_FLOW.says(str(error)))
    except SubproblemError as error:
        return best.noting(Code.LOCAL_SOLVE_FAILED.says(str(error)))
    if best.local is not None and not _is_better(problem, local, best.local):
        return best

    best = replace(best, local=local)
    try:
        with timer.stage("local"):
            on_steps = with_real_positions(problem, local, timer) if problem.step.any() else local
        return _with_dispatch_from(best, on_steps, timer)
    except PowerFlowError as error:
        return best.noting(Code.NO_POWER_FLOW.says(str(error)))


def _is_better(problem: Problem, new: LocalSolution, old: LocalSolution) -> bool:
    """Whether `new` breaks the limits clearly less or, where both meet them, clearly costs less."""
    violation, value = new.rank(problem)
    old_violation, old_value = old.rank(problem)
    if violation > _LESS_VIOLATION * old_violation:
        return False
    return old_violation > 0 or value <= old_value - _SAME_VALUE


def _short_of_collapse(problem: Problem, timer: Timer) -> LocalSolution:
    """A local solve with each device well within the short-circuit power of its bus."""
    part = within_short_circuit(problem, np.zeros(len(problem.low)))
    local = local_solver(part, timer).solve(first_point(part))
    if not local.feasible or local.point.flow.is_beyond_collapse():
        raise PowerFlowError(
            "A local solve ended beyond voltage collapse, in a state that no feeder can hold."
        )
    ends = np.stack([part.low, part.high])
    is_drawn_in = ends != np.stack([problem.low, problem.high])
    is_reached = abs(ends - local.point.variables) < TOLERANCE
    if not (is_drawn_in & is_reached).any():
        return local
    trouble = (
        "The cheapest solution lay beyond voltage collapse, so large devices were held well short "
        "of that."
    )
    return replace(local, trouble=trouble)


def _with_dispatch_from(best: Candidate, solution: LocalSolution, timer: Timer) -> Candidate:
    """Settle the complementary pairs of a solution on whole steps, and keep the best dispatch."""
    problem = best.problem
    if problem.step.any() and (
        best.stepped is None or solution.rank(problem) <= best.stepped.rank(problem)
    ):
        best = replace(best, stepped=solution)
    if not solution.feasible:
        return best
    with timer.stage("local"):
        dispatch = keep_complementary(problem.held(solution.point.variables), solution, timer)
    if dispatch is None:
        text = "A dispatch was found only with storage charging and discharging in the same slot."
        return best.noting(Code.LOCAL_SOLVE_FAILED.says(text))
    if problem.violation(dispatch.point) > TOLERANCE:
        text = "The local solve ended outside the devices' constraints."
        return best.noting(Code.LOCAL_SOLVE_FAILED.says(text))
    if best.dispatch is None or dispatch.rank(problem) < best.dispatch.rank(problem):
        return replace(best, dispatch=dispatch)
    return best
