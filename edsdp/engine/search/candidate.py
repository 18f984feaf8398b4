"""One problem through one method: a dispatch if there is one, and the proof that goes with it."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Self

import numpy as np

from edsdp.engine.local.merit import LocalSolution
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError, nearest
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.problem import TOLERANCE, Multipliers, Problem
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Case
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.proof.stages import PROVED
from edsdp.engine.relaxation.solvers import Relaxed
from edsdp.engine.search.bounding import prove
from edsdp.engine.search.branching import branched
from edsdp.engine.search.complementarity import held_complementary, keep_complementary
from edsdp.engine.search.taps import rounded, solve_held
from edsdp.engine.search.thresholds import local_solver, tactics_for
from edsdp.errors import PowerFlowError
from edsdp.runtime import Timer

_RESTARTS = 4
_WORTH_RESTARTING = 1e-3
"""A smaller gap than this is left to the branching."""
_WORTH_BRANCHING = 0.01
"""The share of the gap that a better dispatch must close for the branching to start afresh from it."""
_SAME_VALUE, _NO_GAP = 1e-8, 1e-7
"""In the objective's unit: how far two solves of one optimum differ, and the gap that rounding leaves."""


@dataclass(frozen=True)
class Options:
    """The arguments of `solve` that say how to solve. With `certify` off, no proof is sought."""

    method: str
    solver: str
    cuts: bool
    gap_tolerance: float
    timer: Timer
    certify: bool = True

    @property
    def local_only(self) -> Self:
        """For a solve whose dispatch is only a step on the way: with no relaxation and no proof."""
        return replace(self, method="auto", certify=False)


@dataclass
class Candidate:
    """The best that is known of one `problem`, with its switched capacitors in these `configurations`.

    `local` ignores complementary pairs and steps, as the bound does. Where variables have steps, `whole` is
    the best solution with all of them on a step. `dispatch` meets every constraint. `cases` holds the proof.
    """

    problem: StatedProblem
    configurations: np.ndarray
    local: LocalSolution | None = None
    whole: LocalSolution | None = None
    dispatch: LocalSolution | None = None
    relaxed: Relaxed | None = None
    cases: list[Case] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def value(self) -> float:
        """The objective of the dispatch, or infinity if there is none."""
        problem = self.problem
        return (
            float(problem.objective(self.dispatch.point).sum()) * problem.unit
            if self.dispatch
            else np.inf
        )

    @property
    def bound(self) -> float:
        """The lower bound on the objective, which is infinite if there can be no dispatch."""
        return max((case.total for case in self.cases), default=-np.inf)


def find_candidate(
    problem: StatedProblem,
    options: Options,
    configurations: np.ndarray | int = 0,
    guess: np.ndarray | None = None,
    rival: float = np.inf,
) -> Candidate:
    """Solve `problem`, and bound its objective or prove that its limits conflict.

    A local solve starts from the relaxation, or else from `guess`. While a gap is left, other starts follow,
    and then branching. A bound above the value of a `rival` dispatch is not worth branching for.
    """
    found = Candidate(problem, np.broadcast_to(configurations, problem.slot_count))
    _improve(found, options, guess if options.method == "auto" else _relax(found, options))
    for start in _other_starts(found, options):
        options.timer.say("trying another start")
        _improve(found, options, start)
    if (
        options.certify
        and found.whole
        and not found.whole.feasible
        and found.local
        and found.local.feasible
    ):
        _between_steps(found, found.whole, options)
    for _ in range(_RESTARTS):
        before, value = found.local, found.value
        with suppress(
            PowerFlowError, SubproblemError
        ):  # near collapse, a cold start may not find a point
            _branch(found, options, rival)
        if found.local is before or value - found.value < _WORTH_BRANCHING * (value - found.bound):
            break
    if not found.dispatch and found.bound < np.inf:
        _fall_back_on_idle(found, options.timer.expired)
    return found


def _other_starts(found: Candidate, options: Options) -> Iterator[np.ndarray]:
    """Guesses from which a local solve may do better. Each is made after the last has been tried."""
    problem = found.problem
    if found.dispatch and found.cases and found.cases[0].is_partial:
        # A voltage that rises with export may fall again further out, where the bound does not look.
        here, part = found.dispatch.point.variables, found.cases[0].covered(problem)
        edge = np.where(here < 0, part.low, part.high)
        is_drawn_in = (edge > problem.low) & (edge < problem.high)
        yield from (np.where(is_drawn_in, factor * edge, here) for factor in (1, 2, 3))
    is_small = tactics_for(problem).random_starts
    is_crowded = tactics_for(problem).is_crowded and found.dispatch is not None
    starts = []
    if options.certify and is_small and not is_crowded:
        shares = np.random.default_rng(0).random((_RESTARTS, len(problem.low)))
        shares[1:] = shares[1:].round()  # where losses earn money, corners are best
        starts = list(problem.low + shares * (problem.high - problem.low))
    elif is_crowded and not found.whole and found.bound > -np.inf:
        # Where losses earn money, local optima differ most in which way the reactive power flows.
        is_reactive = abs(problem.supply.imag).sum(axis=0)[:-1] > 0
        starts = [np.where(is_reactive, corner, 0) for corner in (problem.low, problem.high)]
    yield from (start for start in starts if not _is_settled(found, options))


def _is_settled(found: Candidate, options: Options) -> bool:
    """Whether another start could make no difference that matters."""
    problem = found.problem
    if found.bound == np.inf or options.timer.expired or not len(problem.low):
        return True
    if not (found.dispatch and found.local):
        return False
    costs = problem.objective(found.local.point) * problem.unit
    allowed = (
        max(options.gap_tolerance, _WORTH_RESTARTING) * abs(costs).sum() + _NO_GAP * problem.unit
    )
    return bool(costs.sum() - found.bound <= allowed)


def _relax(found: Candidate, options: Options) -> np.ndarray | None:
    """Solve the relaxation, note any trouble, and return its variables if it has any."""
    from edsdp.engine.relaxation.program import solve_relaxation

    method, solver, cuts, timer = options.method, options.solver, options.cuts, options.timer
    timer.say("solving the relaxation")
    with timer.stage("relaxation"):
        relaxed = found.relaxed = solve_relaxation(found.problem, method, solver, cuts, timer)
    if relaxed.status == "infeasible":
        found.notes.append(
            f"{solver} found the relaxation{' with cuts' if cuts else ''} infeasible."
        )
    elif relaxed.status != "optimal":
        then = (
            "The local solve went on without it"
            if relaxed.value is None
            else "No bound rests on it alone"
        )
        found.notes.append(
            f"{solver} ended the relaxation with the status {relaxed.status}. {then}."
        )
    return relaxed.variables


def _improve(found: Candidate, options: Options, guess: np.ndarray | None) -> None:
    """Solve locally from `guess`. If that is the best so far, make a dispatch of it, and prove from it."""
    problem, timer = found.problem, options.timer
    try:
        with timer.stage("local"):
            local = local_solver(problem, timer).solve(first_point(problem, guess))
            if local.feasible and local.point.flow.is_beyond_collapse():
                local = _short_of_collapse(problem, timer)
    except (PowerFlowError, SubproblemError) as error:
        found.notes.append(str(error))
        return
    if found.local is not None:
        (violation, value), (old_violation, old_value) = (
            local.rank(problem),
            found.local.rank(problem),
        )
        if violation > 0.99 * old_violation or (
            not old_violation and value > old_value - _SAME_VALUE
        ):
            return
    found.local, configuration = local, int(found.configurations[0])
    try:
        with timer.stage("local"):
            whole = rounded(problem, local, timer) if problem.step.any() else local
        _offer(found, whole, timer)
    except PowerFlowError as error:
        found.notes.append(str(error))
    if not options.certify or (timer.expired and tactics_for(problem).stops_at_once):
        return
    if not local.feasible:
        found.cases = [conflict_case(problem, configuration, local, options)]
        return
    case = bound_case(problem, configuration, local.point, local.multipliers, options)
    earlier = [
        old for old in found.cases if not old.is_partial
    ]  # those may leave out the better point
    best = max([case, *earlier], key=lambda case: case.total)
    # If the point is no optimum, better ones may lie beyond the part that is covered.
    found.cases = [] if best.is_partial and local.trouble else [best]


def _short_of_collapse(problem: StatedProblem, timer: Timer) -> LocalSolution:
    """A local solve with each device well within the short-circuit power of its bus."""
    part = within_short_circuit(problem, np.zeros(len(problem.low)))
    local = local_solver(part, timer).solve(first_point(part))
    if not local.feasible or local.point.flow.is_beyond_collapse():
        raise PowerFlowError(
            "A local solve ended beyond voltage collapse, in a state that no feeder can hold."
        )
    trouble = "The cheapest solution lay beyond voltage collapse, so large devices were held well short of that."
    ends, whole = np.stack([part.low, part.high]), np.stack([problem.low, problem.high])
    is_held = (abs(ends - local.point.variables) < TOLERANCE) & (ends != whole)
    return replace(local, trouble=trouble) if is_held.any() else local


def _offer(found: Candidate, local: LocalSolution, timer: Timer) -> None:
    """Make a dispatch of a solution with whole steps, and keep it if it is the best so far."""
    problem = found.problem
    if problem.step.any():
        found.whole = min(local, found.whole or local, key=lambda each: each.rank(problem))
    if not local.feasible:
        return
    with timer.stage("local"):
        dispatch = keep_complementary(problem.held(local.point.variables), local, timer)
    if dispatch is None:
        found.notes.append(
            "A dispatch was found only with storage charging and discharging in the same slot."
        )
    elif problem.violation(dispatch.point) > TOLERANCE:
        found.notes.append("The local solve ended outside the devices' constraints.")
    elif found.dispatch is None or dispatch.rank(problem) < found.dispatch.rank(problem):
        found.dispatch = dispatch


def _between_steps(found: Candidate, closest: LocalSolution, options: Options) -> None:
    """The limits were met only between steps. Branch until some steps meet them too, or none is left."""
    bounded = found.cases
    with suppress(PowerFlowError, SubproblemError):
        found.cases = [conflict_case(found.problem, int(found.configurations[0]), closest, options)]
        _branch(found, options, np.inf)
    found.cases = found.cases if found.bound == np.inf else bounded


def _branch(found: Candidate, options: Options, rival: float) -> None:
    """Branch where the case is open, and take up any better dispatch that this comes across.

    Each slot aims at its share of the best value known or, in a conflict, at infinity if it breaks a limit.
    """
    problem, local, timer = found.problem, found.local, options.timer
    if found.bound == np.inf or local is None or not found.cases:
        return
    (case,) = found.cases
    point = (
        local.point
        if case.proof.variables is local.point.variables
        else problem.at(case.proof.variables)
    )
    tolerance = options.gap_tolerance * abs(problem.objective(point)).sum() * problem.unit / 2
    known = found.whole.point if found.whole else point
    if case.proof.multipliers.objective:
        aims = case.proof.decoupled(problem).objective(known) * problem.unit
        aims -= max(0, aims.sum() - rival) / len(aims)
        if (
            found.dispatch
        ):  # No branching closes the part of the gap that is due to what ties slots together.
            reached = (
                aims.sum() if found.whole else problem.objective(local.point).sum() * problem.unit
            )
            lasting = min(found.value, rival if found.whole else np.inf) - reached
            tolerance = max(tolerance, lasting / 5)
    else:
        broken = problem.limits.by_slot(point.value(problem.limits) > TOLERANCE, problem.slot_count)
        aims = np.where(broken > 0, np.inf, -np.inf)
    with timer.stage("bound"):
        found.cases[0], guess = branched(problem, case, aims, known.variables, tolerance, timer)
    if guess is not None and problem.step.any():
        _offer(found, solve_held(problem, guess, timer), timer)
    elif guess is not None:
        _improve(found, options, guess)


def _fall_back_on_idle(found: Candidate, interrupted: bool) -> None:
    """Devices that do next to nothing are a dispatch too, if they meet every constraint.

    A local solve that was `interrupted` is near a dispatch, so points on the way to it are tried first.
    """
    problem, trouble = found.problem, "The local solve found no dispatch better than its start."
    with suppress(PowerFlowError, SubproblemError):
        idle = first_point(problem)
        points: Iterable[Point] = []
        if interrupted and found.local:
            aim, trouble = found.local.point.variables, "The time limit stopped the local solve."
            step = nearest(held_complementary(problem, aim), aim) - idle.variables
            points = (
                problem.at(idle.variables + share * step, idle) for share in (1, 0.95, 0.8, 0.5)
            )
        for point in chain(points, [idle]):
            if problem.violation(point) <= TOLERANCE:
                found.dispatch = LocalSolution(point, problem.no_multipliers(1), 0.0, trouble)
                return


def bound_case(
    problem: StatedProblem,
    configuration: int,
    point: Point,
    multipliers: Multipliers,
    options: Options,
    enough: np.ndarray | float = np.inf,
    tolerance: float | None = None,
) -> Case:
    """Prove for the whole problem if that will do, or else for the part of it `within_short_circuit`.

    `enough` is a bound that would do in each slot, and `tolerance` what the bounds may lose in all, if not
    half the gap tolerance. Both are in the problem's own unit.
    """
    values = problem.objective(point)
    allowed = options.gap_tolerance * abs(values).sum() / 2 if tolerance is None else tolerance

    def proved(part: Problem) -> Case:
        """The case for one part of the problem."""
        found = prove(part, point, multipliers, allowed, options.timer, enough)
        return replace(Case.of(configuration, part, *found), is_partial=part is not problem)

    with options.timer.stage("bound"):
        whole, aim = proved(problem), np.minimum(values, enough).sum() - max(4 * allowed, _NO_GAP)
        if whole.total >= (aim * problem.unit if multipliers.objective else np.inf):
            return whole
        part = within_short_circuit(problem, point.variables)
        return whole if part is problem else proved(part)


def conflict_case(
    problem: StatedProblem, configuration: int, local: LocalSolution, options: Options
) -> Case:
    """Try to prove that the limits conflict: first in single slots, then over the horizon, ever more closely.

    With the objective left out, the Lagrangian is a weighted violation, which no dispatch has above zero.
    """
    whole = replace(local.multipliers, objective=0)
    alone = replace(whole, devices=np.where(problem.devices.coupling, 0, whole.devices))
    weighted = problem.limits.by_slot(
        whole.limits * local.point.value(problem.limits), problem.slot_count
    )
    single = np.where(weighted > 10 * PROVED, 10 * PROVED, -np.inf)
    tries: list[tuple[Multipliers, np.ndarray | float, float]] = [(alone, single, PROVED)]
    tries += [(whole, np.inf, share * weighted.sum()) for share in (0.5, 0.01)]
    for multipliers, enough, tolerance in tries:
        case = bound_case(
            problem, configuration, local.point, multipliers, options, enough, tolerance
        )
        if case.total == np.inf:
            break
    return case
