"""One problem through one method: a dispatch if there is one, and the proof that goes with it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.exclusive import held_exclusive, keep_exclusive
from edsdp.methods.local import Local, first_point, solve_local
from edsdp.methods.rounding import rounded, solve_held
from edsdp.methods.scaled import SubproblemError
from edsdp.methods.subproblem import nearest
from edsdp.problem.problem import TOLERANCE, Multipliers, Point, Problem
from edsdp.proof.bound import PROVED
from edsdp.proof.certificate import Case
from edsdp.proof.cuts import near
from edsdp.proof.search import prove
from edsdp.run.branching import branched
from edsdp.watch import Watch

if TYPE_CHECKING:
    from edsdp.methods.relaxation import Relaxed

_RESTARTS = 4
_NODE_SLOTS_FOR_FALLBACKS = 2000
"""Random restarts are tried only up to this many nodes times slots."""
_VARIABLES_FOR_FALLBACKS = 40
"""Nor with more variables in a slot: a random corner is then no better a guess than the two extreme ones."""
_WORTH_BRANCHING = 0.01
"""The share of the gap that a better dispatch must close for the branching to start afresh from it."""


@dataclass(frozen=True)
class Options:
    method: str
    solver: str
    cuts: bool
    gap_tolerance: float
    watch: Watch


@dataclass
class Attempt:
    """`local` ignores exclusive pairs and steps, as the bound does. `dispatch` meets every constraint.

    Where variables have steps, `whole` is the best solution with all of them on a step.
    """

    problem: Problem
    configurations: np.ndarray
    local: Local | None = None
    whole: Local | None = None
    dispatch: Local | None = None
    relaxed: Relaxed | None = None
    cases: list[Case] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def value(self) -> float:
        """The objective of the dispatch, or infinity if there is none."""
        return (
            float(self.problem.objective(self.dispatch.point).sum()) * self.problem.unit
            if self.dispatch
            else np.inf
        )

    @property
    def refuted(self) -> bool:
        return any(case.total == np.inf for case in self.cases)


def attempt(
    problem: Problem,
    configurations: np.ndarray,
    options: Options,
    guess: np.ndarray | None = None,
    certify: bool = True,
    rival: float = np.inf,
) -> Attempt:
    """Solve `problem`. Unless `certify` is off, bound its objective or prove that its limits conflict.

    A bound above the value of a `rival` dispatch is not worth branching for.
    """
    found = Attempt(problem, configurations)
    if options.method != "auto":
        guess = _relax(found, options)
    _improve(found, options, guess, certify)
    if found.dispatch and found.cases and found.cases[0].is_near:
        # A voltage that rises with export may fall again further out, where the bound does not look.
        here, part = found.dispatch.point.variables, found.cases[0].covered(problem)
        edge = np.where(here < 0, part.low, part.high)
        for factor in (1, 2, 3):
            beyond = np.where((edge > problem.low) & (edge < problem.high), factor * edge, here)
            _improve(found, options, beyond, certify)
    small = problem.circuit.network.size * problem.circuit.slot_count <= _NODE_SLOTS_FOR_FALLBACKS
    is_crowded = max(map(len, problem.variables_by_slot)) > _VARIABLES_FOR_FALLBACKS
    if certify and small and not (is_crowded and found.dispatch):
        random = np.random.default_rng(0)
        for restart in range(_RESTARTS):
            if _settled(found, options):
                break
            options.watch.say("trying another start")
            shares = random.random(len(problem.low))
            shares = shares if restart == 0 else shares.round()  # where losses earn money, corners are best
            _improve(found, options, problem.low + shares * (problem.high - problem.low), certify)
    elif (
        is_crowded
        and found.dispatch
        and not found.whole
        and any(case.total > -np.inf for case in found.cases)
    ):
        # Where losses earn money, local optima differ most in which way the reactive power flows.
        for corner in (problem.low, problem.high):
            if not _settled(found, options):
                options.watch.say("trying another start")
                _improve(
                    found, options, np.where(abs(problem.supply.imag).sum(axis=0)[:-1], corner, 0), certify
                )
    if certify and found.whole and not found.whole.feasible and found.local and found.local.feasible:
        _between_steps(found, found.whole, options)
    for _ in range(_RESTARTS):
        before, value = found.local, found.value
        # Close to collapse, a point may not be found again from a cold start.
        with suppress(PowerFlowError, SubproblemError):
            if (guess := _branch(found, options, rival)) is not None:
                if problem.step.any():
                    _offer(found, solve_held(problem, guess, options.watch), options.watch)
                else:
                    _improve(found, options, guess, certify)
        bound = max((case.total for case in found.cases), default=-np.inf)
        if found.local is before or value - found.value < _WORTH_BRANCHING * (value - bound):
            break
    if not (found.dispatch or found.refuted):
        _fall_back_on_idle(found, options.watch.expired)
    return found


def _between_steps(found: Attempt, closest: Local, options: Options) -> None:
    """The limits were met only between steps. Branch until some steps meet them too, or none is left."""
    bounded, problem = found.cases, found.problem
    with suppress(PowerFlowError, SubproblemError):
        found.cases = [conflict_case(problem, int(found.configurations[0]), closest, options)]
        if (guess := _branch(found, options, np.inf)) is not None:
            _offer(found, solve_held(problem, guess, options.watch), options.watch)
    found.cases = found.cases if found.refuted else bounded


def _branch(found: Attempt, options: Options, rival: float) -> np.ndarray | None:
    """Branch where the case is open. Return a guess at a better dispatch, if that comes across one."""
    problem, local = found.problem, found.local
    if found.refuted or local is None or not found.cases:
        return None
    (case,) = found.cases
    point = problem.at(case.proof.variables)
    tolerance = options.gap_tolerance * abs(problem.objective(point)).sum() * problem.unit / 2
    known = found.whole.point if found.whole else point
    if case.proof.multipliers.objective:
        aims = case.proof.decoupled(problem).objective(known) * problem.unit
        aims -= max(0, aims.sum() - rival) / len(aims)
        if found.dispatch:  # No branching closes the part of the gap that is due to what ties slots together.
            reached = aims.sum() if found.whole else problem.objective(local.point).sum() * problem.unit
            lasting = min(found.value, rival if found.whole else np.inf) - reached
            tolerance = max(tolerance, lasting / 5)
    else:
        broken = problem.limits.slot[point.value(problem.limits) > TOLERANCE]
        aims = np.where(np.bincount(broken, minlength=len(case.bounds)) > 0, np.inf, -np.inf)
    with options.watch.stage("bound"):
        found.cases[0], guess = branched(problem, case, aims, known.variables, tolerance, options.watch)
    return guess


def _fall_back_on_idle(found: Attempt, interrupted: bool) -> None:
    """Devices that do next to nothing are a dispatch too, if they meet every constraint.

    A local solve that was `interrupted` is near a dispatch, so points on the way to it are tried first.
    """
    problem, trouble = found.problem, "The local solve found no dispatch better than its start."
    with suppress(PowerFlowError, SubproblemError):
        idle = first_point(problem)
        points: Iterable[Point] = []
        if interrupted and found.local:
            aim, trouble = found.local.point.variables, "The time limit stopped the local solve."
            step = nearest(held_exclusive(problem, aim), aim) - idle.variables
            points = (problem.at(idle.variables + share * step, idle) for share in (1, 0.95, 0.8, 0.5))
        for point in chain(points, [idle]):
            if problem.violation(point) <= TOLERANCE:
                found.dispatch = Local(point, problem.no_multipliers(1), 0.0, trouble)
                return


def bound_case(
    problem: Problem,
    configuration: int,
    point: Point,
    multipliers: Multipliers,
    options: Options,
    enough: np.ndarray | float = np.inf,
) -> Case:
    """Bound the objective in each slot. `enough` is in the objective's units."""
    tolerance = options.gap_tolerance * abs(problem.objective(point)).sum() / 2
    with options.watch.stage("bound"):
        return _case(problem, configuration, point, multipliers, tolerance, options, enough / problem.unit)


def _case(
    problem: Problem,
    configuration: int,
    point: Point,
    multipliers: Multipliers,
    tolerance: float,
    options: Options,
    enough: np.ndarray | float,
) -> Case:
    """The proof for the whole problem if that will do, or else for the part of it near the point."""

    def proved(part: Problem) -> Case:
        found = prove(part, point, multipliers, tolerance, options.watch, enough)
        return replace(Case.of(configuration, part, *found), is_near=part is not problem)

    whole, values = proved(problem), np.minimum(problem.objective(point), enough)
    aim = (values.sum() - max(4 * tolerance, 1e-7)) * problem.unit if multipliers.objective else np.inf
    if whole.total >= aim or (part := near(problem, point.variables)) is problem:
        return whole
    return proved(part)


def conflict_case(problem: Problem, configuration: int, local: Local, options: Options) -> Case:
    """Try to prove that the limits conflict: first in single slots, then over the horizon."""
    whole = replace(local.multipliers, objective=0)
    alone = replace(whole, devices=np.where(problem.devices.coupling, 0, whole.devices))
    weighted = np.bincount(
        problem.limits.slot, whole.limits * local.point.value(problem.limits), len(problem.objective.plain)
    )
    single = np.where(weighted > 10 * PROVED, 10 * PROVED, -np.inf)
    tries: list[tuple[Multipliers, float, np.ndarray | float]] = [(alone, PROVED, single)]
    tries += [(whole, share * weighted.sum(), np.inf) for share in (0.5, 0.01)]
    with options.watch.stage("bound"):
        for multipliers, tolerance, enough in tries:
            case = _case(problem, configuration, local.point, multipliers, tolerance, options, enough)
            if case.total == np.inf:
                break
    return case


def _settled(found: Attempt, options: Options) -> bool:
    """Whether another start could make no difference that matters."""
    if found.refuted or options.watch.expired or not len(found.problem.low):
        return True
    if not (found.dispatch and found.local):
        return False
    costs = found.problem.objective(found.local.point) * found.problem.unit
    bound = max((case.total for case in found.cases), default=-np.inf)
    return bool(
        costs.sum() - bound <= max(options.gap_tolerance, 1e-3) * abs(costs).sum() + 1e-7 * found.problem.unit
    )


def _relax(found: Attempt, options: Options) -> np.ndarray | None:
    from edsdp.methods.relaxation import solve_relaxation

    options.watch.say("solving the relaxation")
    with options.watch.stage("relaxation"):
        relaxed = found.relaxed = solve_relaxation(
            found.problem, options.method, options.solver, options.cuts, options.watch
        )
    if relaxed.status == "infeasible":
        found.notes.append(f"{options.solver} found the relaxation{' with cuts' * options.cuts} infeasible.")
    elif relaxed.status != "optimal":
        then = "The local solve went on without it" if relaxed.value is None else "No bound rests on it alone"
        found.notes.append(f"{options.solver} ended the relaxation with the status {relaxed.status}. {then}.")
    return relaxed.variables


def _short_of_collapse(problem: Problem, watch: Watch) -> Local:
    """A local solve with each device well within the short-circuit power of its bus."""
    part = near(problem, np.zeros(len(problem.low)))
    local = solve_local(part, first_point(part), watch)
    if not local.feasible or local.point.flow.is_beyond_collapse():
        raise PowerFlowError(
            "A local solve ended beyond voltage collapse, in a state that no feeder can hold."
        )
    trouble = (
        "The cheapest solution lay beyond voltage collapse, so large devices were held well short of that."
    )
    ends, whole = np.stack([part.low, part.high]), np.stack([problem.low, problem.high])
    is_held = (abs(ends - local.point.variables) < TOLERANCE) & (ends != whole)
    return replace(local, trouble=trouble) if is_held.any() else local


def _offer(found: Attempt, local: Local, watch: Watch) -> None:
    """Make a dispatch of a solution with whole steps, and keep it if it is the best so far."""
    problem = found.problem
    if problem.step.any():
        found.whole = min(local, found.whole or local, key=lambda each: each.rank(problem))
    if not local.feasible:
        return
    with watch.stage("local"):
        dispatch = keep_exclusive(problem.held(local.point.variables), local, watch)
    if dispatch is None:
        found.notes.append(
            "A dispatch was found only with storage charging and discharging in the same slot."
        )
    elif problem.violation(dispatch.point) > TOLERANCE:
        found.notes.append("The local solve ended outside the devices' constraints.")
    elif found.dispatch is None or dispatch.rank(problem) < found.dispatch.rank(problem):
        found.dispatch = dispatch


def _improve(found: Attempt, options: Options, guess: np.ndarray | None, certify: bool) -> None:
    """Solve locally from `guess`, and keep the outcome if it is the best so far."""
    problem, watch = found.problem, options.watch

    try:
        with watch.stage("local"):
            local = solve_local(problem, first_point(problem, guess), watch)
            if local.feasible and local.point.flow.is_beyond_collapse():
                local = _short_of_collapse(problem, watch)
    except (PowerFlowError, SubproblemError) as error:
        found.notes.append(str(error))
        return
    if found.local is not None:
        (violation, value), (old_violation, old_value) = local.rank(problem), found.local.rank(problem)
        if violation > 0.99 * old_violation or (not old_violation and value > old_value - 1e-8):
            return
    found.local, configuration = local, int(found.configurations[0])
    try:
        with watch.stage("local"):
            whole = rounded(problem, local, watch) if problem.step.any() else local
        _offer(found, whole, watch)
    except PowerFlowError as error:
        found.notes.append(str(error))
    if watch.expired and problem.has_many_devices:
        return
    if certify and local.feasible:
        case = bound_case(problem, configuration, local.point, local.multipliers, options)
        earlier = [old for old in found.cases if not old.is_near]  # those may leave out the better point
        found.cases = [max([case, *earlier], key=lambda case: case.total)]
        if found.cases[0].is_near and local.trouble:  # the point is no optimum: better ones may lie far out
            found.cases = []
    elif certify:
        found.cases = [conflict_case(problem, configuration, local, options)]
