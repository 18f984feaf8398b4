"""The search over the states of switched capacitors, with a bound that holds over all of them."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.local.merit import PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.case import Case
from edsdp.engine.search.attempts import solve_without_proof
from edsdp.engine.search.branching import branched
from edsdp.engine.search.candidate import Candidate, Outcome
from edsdp.engine.search.cases import bound_case, conflict_case
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import local_solver
from edsdp.errors import PowerFlowError

SolveOne = Callable[[StatedProblem, Options, int, np.ndarray | None, float], Candidate]
"""Solves and bounds a problem, given its configuration, a guess, and the value of a rival."""

_MOST_PRICINGS = 4
"""The most times that what couples the slots is priced anew."""
_MILD_PENALTIES = (100, 10, 1)
"""Where the limits can nearly be met, these give better bounds than the steep `PENALTY`."""
_LEAST_SIZE = 1e-12
"""Keeps a share of an objective that is zero finite."""


def over_horizon(
    builder: ProblemBuilder,
    first: StatedProblem,
    options: Options,
    guess: np.ndarray | None,
    solve_one: SolveOne,
) -> Outcome:
    """The best configuration that holds for the whole horizon. Each is pruned, or else solved.

    `first` is the problem with every capacitor on, where the search begins.
    """
    configurations = _configurations(builder, options)
    best = solve_one(first, options, next(configurations), guess, np.inf)
    cases = [best.case]
    pruned = 0
    for configuration in configurations:
        problem = builder.problem(configuration)
        if case := _pruning_case(problem, configuration, best, options):
            cases.append(case)
            pruned += 1
            continue
        if best.local:
            guess = best.local.point.variables
        candidate = solve_one(problem, options, configuration, guess, best.value)
        cases.append(candidate.case)
        best = min(best, candidate, key=_rank)
    return Outcome(builder, best, tuple(case for case in cases if case), pruned=pruned)


def _configurations(builder: ProblemBuilder, options: Options) -> Iterator[int]:
    """Each configuration, from all on to all off, while there is time. Progress names it."""
    count = builder.configuration_count
    for done, configuration in enumerate(reversed(range(count))):
        if done and options.timer.expired:
            return
        heading = f"capacitors, configuration {done + 1} of {count}"
        options.timer.heading = heading if count > 1 else ""
        yield configuration


def _rank(candidate: Candidate) -> tuple[float, float]:
    """The less, the better: the value of the dispatch first, and then the violation."""
    violation = candidate.local.violation if candidate.local else np.inf
    return candidate.value, violation


def _pruning_case(
    problem: Problem, configuration: int, best: Candidate, options: Options
) -> Case | None:
    """A bound from the best dispatch's own multipliers, if it rules the configuration out."""
    if best.dispatch is None or best.local is None:
        return None
    try:
        point = problem.at(best.local.point.variables)
    except PowerFlowError:
        return None
    multipliers = best.local.multipliers
    objective = problem.objective(point)
    # No bound from these multipliers can be above the Lagrangian's value at the point.
    lagrangian = (objective.sum() + multipliers.limits @ point.value(problem.limits)) * problem.unit
    if lagrangian <= best.value:
        return None
    lead = (lagrangian - best.value) / (abs(objective).sum() * problem.unit + _LEAST_SIZE)
    just_enough = replace(options, gap_tolerance=lead)
    case = bound_case(problem, configuration, point, multipliers, just_enough)
    return case if case.total >= best.value else None


@dataclass(frozen=True)
class _Pricing:
    """Every configuration, solved with the device rows that span slots priced at `coupling`."""

    coupling: np.ndarray
    solutions: dict[int, LocalSolution]
    values: np.ndarray
    """Configurations by slots: the priced objective plus the penalised violation."""

    @property
    def least(self) -> np.ndarray:
        """Each slot's value under its best configuration."""
        return self.values.min(axis=0)


def by_slot(builder: ProblemBuilder, best: Candidate, options: Options) -> Outcome:
    """Lagrangian relaxation: price what couples the slots, and let each choose for itself.

    That choice is then solved as one problem, which gives new prices. The bound comes from the
    prices under which the slots' least values have the highest sum.
    """
    pricings = []
    tried = {tuple(best.configurations)}
    latest = best.local
    for _ in range(_MOST_PRICINGS):
        if latest and latest.feasible:
            coupling = latest.multipliers.devices
        else:
            coupling = best.problem.no_multipliers(1).devices
        guess = latest.point.variables if latest else None
        pricings.append(_priced(builder, coupling, guess, options))
        choice = pricings[-1].values.argmin(axis=0)
        if tuple(choice) in tried or options.timer.expired:
            break
        tried.add(tuple(choice))
        options.timer.heading = "capacitors, slot by slot"
        candidate = solve_without_proof(builder.problem(choice), options, choice, guess)
        best = min(best, candidate, key=_rank)
        latest = candidate.local

    pricing = max(pricings, key=lambda each: each.least.sum())
    prove_slots = _bounding_cases if best.dispatch else _refuting_cases
    cases = []
    for configuration, solution in pricing.solutions.items():
        problem = builder.problem(configuration).decoupled(pricing.coupling)
        with suppress(PowerFlowError):  # Close to collapse. This configuration then has no bound.
            cases += prove_slots(problem, configuration, solution, pricing.least, options)
    return Outcome(builder, best, tuple(cases), pricing.coupling)


def _priced(
    builder: ProblemBuilder, coupling: np.ndarray, guess: np.ndarray | None, options: Options
) -> _Pricing:
    """Solve each configuration with its slots decoupled. One with no power flow costs infinity."""
    slots = builder.scenario.slot_count
    values = np.full((builder.configuration_count, slots), np.inf)
    solutions = {}
    for configuration in _configurations(builder, options):
        problem = builder.problem(configuration).decoupled(coupling)
        merit = Merit.by_slot(problem, 1, PENALTY)
        with suppress(PowerFlowError), options.timer.stage("local"):
            start = first_point(problem, guess)
            solution = local_solver(problem, options.timer).descend(start, merit)
            by_group = merit.worst(solution.point.value(problem.limits))
            violation = by_group.reshape(-1, slots).sum(axis=0)
            penalised = problem.objective(solution.point) + PENALTY * violation
            values[configuration] = penalised * problem.unit
            solutions[configuration] = solution
    return _Pricing(coupling, solutions, values)


def _bounding_cases(
    problem: Problem,
    configuration: int,
    solution: LocalSolution,
    least: np.ndarray,
    options: Options,
) -> list[Case]:
    """Show that no slot of one configuration has a dispatch below its value in `least`."""
    point = problem.at(solution.point.variables)
    solver = local_solver(problem, options.timer)
    cases = []
    penalties: tuple[float, ...] = (PENALTY,)
    if not solution.feasible:
        closest = solver.descend(point, Merit.by_slot(problem, 0, 1))
        cases.append(conflict_case(problem, configuration, closest, options))
        penalties += _MILD_PENALTIES

    for penalty in penalties:
        proved = np.max([np.full(len(least), -np.inf), *(case.bounds for case in cases)], axis=0)
        is_open = proved < least - options.gap_tolerance * abs(least)
        is_mild = penalty < PENALTY
        if not is_open.any() or (is_mild and options.timer.expired):
            break
        if is_mild:
            solution = solver.descend(point, Merit.by_slot(problem, 1, penalty))
            point = solution.point
        enough = np.where(is_open, least, -np.inf) / problem.unit
        cases.append(
            bound_case(problem, configuration, point, solution.multipliers, options, enough)
        )
    return cases


def _refuting_cases(
    problem: Problem,
    configuration: int,
    solution: LocalSolution,
    least: np.ndarray,
    options: Options,
) -> list[Case]:
    """Show that some slots of one configuration have no dispatch, and above all the worst slot.

    Every configuration must be refuted in one and the same slot, so all of them branch in that
    with the highest `least` value, whatever the other slots show.
    """
    if solution.feasible:
        return []
    timer = options.timer
    point = problem.at(solution.point.variables)
    closest = local_solver(problem, timer).descend(point, Merit.by_slot(problem, 0, 1))
    case = conflict_case(problem, configuration, closest, options)

    is_worst = np.arange(len(least)) == least.argmax()
    aims = np.where(is_worst, np.inf, -np.inf)
    worst_alone = replace(case, bounds=np.where(is_worst, case.bounds, -np.inf))
    with timer.stage("bound"):
        refined, _ = branched(problem, worst_alone, aims, case.proof.variables, 0, timer)
    return [replace(refined, bounds=np.maximum(refined.bounds, case.bounds))]
