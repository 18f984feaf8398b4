"""The search over the states of switched capacitors, with a bound that holds over all of them."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.local.merit import PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Case
from edsdp.engine.search.branching import branched
from edsdp.engine.search.candidate import (
    Candidate,
    Options,
    bound_case,
    conflict_case,
    find_candidate,
)
from edsdp.engine.search.thresholds import local_solver
from edsdp.errors import PowerFlowError

_ROUNDS = 4
"""The most times that what couples the slots is priced anew."""


@dataclass(frozen=True)
class Search:
    """The best candidate, and the cases and coupling of the certificate.

    `pruned` counts configurations ruled out by a bound alone.
    """

    best: Candidate
    cases: list[Case]
    coupling: np.ndarray | None = None
    pruned: int = 0


def search(
    builder: ProblemBuilder, first: StatedProblem, options: Options, guess: np.ndarray | None = None
) -> Search:
    """The best over all configurations. `first` is the problem with every capacitor on, where it begins."""
    found = _over_horizon(builder, first, options, guess)
    if builder.switches_by_slot:
        found = _by_slot(builder, found.best, options)
    options.timer.heading = ""
    return found


def _configurations(builder: ProblemBuilder, options: Options) -> Iterator[int]:
    """Each configuration, from all on to all off, for as long as there is time. Progress names it."""
    count = builder.configuration_count
    for done, configuration in enumerate(reversed(range(count))):
        if done and options.timer.expired:
            return
        options.timer.heading = (
            f"capacitors, configuration {done + 1} of {count}" if count > 1 else ""
        )
        yield configuration


def _rank(found: Candidate) -> tuple[float, float]:
    """The less, the better: the value of the dispatch first, and then the violation."""
    return found.value, found.local.violation if found.local else np.inf


def _over_horizon(
    builder: ProblemBuilder, first: StatedProblem, options: Options, guess: np.ndarray | None
) -> Search:
    """The best configuration that holds for the whole horizon. Each is pruned, or else solved."""
    best: Candidate | None = None
    cases, pruned = [], 0
    for configuration in _configurations(builder, options):
        problem = builder.problem(configuration) if best else first
        if best and (case := _prune(problem, configuration, best, options)):
            cases.append(case)
            pruned += 1
            continue
        guess = best.local.point.variables if best and best.local else guess
        found = find_candidate(
            problem, options, configuration, guess, best.value if best else np.inf
        )
        cases += found.cases
        best = min(best or found, found, key=_rank)
    assert best is not None
    return Search(best, cases, None, pruned)


def _prune(
    problem: StatedProblem, configuration: int, best: Candidate, options: Options
) -> Case | None:
    """A bound from the best dispatch's own multipliers, if it rules the configuration out unsolved."""
    if best.dispatch is None or best.local is None:
        return None
    try:
        point, multipliers = problem.at(best.local.point.variables), best.local.multipliers
    except PowerFlowError:
        return None
    value = (
        problem.objective(point).sum() + multipliers.limits @ point.value(problem.limits)
    ) * problem.unit
    if value <= best.value:
        return None
    lead = (value - best.value) / (abs(problem.objective(point)).sum() * problem.unit + 1e-12)
    case = bound_case(
        problem, configuration, point, multipliers, replace(options, gap_tolerance=lead)
    )
    return case if case.total >= best.value else None


def _by_slot(builder: ProblemBuilder, best: Candidate, options: Options) -> Search:
    """Lagrangian relaxation: price what couples the slots, and let each take its best configuration.

    That choice is then solved whole, which gives new prices. The round whose slots' least values have the
    highest sum gives the bound.
    """
    count, slots = builder.configuration_count, builder.scenario.slot_count
    rounds: list[tuple[float, np.ndarray, np.ndarray, dict[int, LocalSolution]]] = []
    latest, tried = best, {tuple(best.configurations)}
    for _ in range(_ROUNDS):
        last, none = latest.local, best.problem.no_multipliers(1)
        coupling = (last.multipliers if last and last.feasible else none).devices
        guess = last.point.variables if last else None
        values, solutions = np.full((count, slots), np.inf), {}
        for configuration in _configurations(builder, options):
            problem = builder.problem(configuration).decoupled(coupling)
            merit = Merit.by_slot(problem, 1, PENALTY)
            with suppress(PowerFlowError), options.timer.stage("local"):
                start = first_point(problem, guess)
                local = solutions[configuration] = local_solver(problem, options.timer).descend(
                    start, merit
                )
                broken = (
                    merit.worst(local.point.value(problem.limits)).reshape(-1, slots).sum(axis=0)
                )
                values[configuration] = (
                    problem.objective(local.point) + PENALTY * broken
                ) * problem.unit
        least = values.min(axis=0)
        rounds.append((least.sum(), coupling, least, solutions))
        choice = values.argmin(axis=0)
        if tuple(choice) in tried or options.timer.expired:
            break
        tried.add(tuple(choice))
        options.timer.heading = "capacitors, slot by slot"
        latest = find_candidate(
            builder.problem(choice), replace(options, certify=False), choice, guess
        )
        best = min(best, latest, key=_rank)

    _, coupling, least, solutions = max(rounds, key=lambda entry: entry[0])
    cases = []
    for configuration, local in solutions.items():
        problem = builder.problem(configuration).decoupled(coupling)
        with suppress(PowerFlowError):  # close to collapse: this configuration then has no bound
            cases += _slot_cases(problem, configuration, local, least, bool(best.dispatch), options)
    return Search(best, cases, coupling)


def _refuted_in(problem: StatedProblem, case: Case, aims: np.ndarray, options: Options) -> Case:
    """The `case` of a conflict, with branching in the slot whose aim is infinite, whatever others show."""
    with options.timer.stage("bound"):
        alone = replace(case, bounds=np.where(aims > 0, case.bounds, -np.inf))
        found, _ = branched(problem, alone, aims, case.proof.variables, 0, options.timer)
    return replace(found, bounds=np.maximum(found.bounds, case.bounds))


def _slot_cases(
    problem: StatedProblem,
    configuration: int,
    local: LocalSolution,
    least: np.ndarray,
    has_dispatch: bool,
    options: Options,
) -> list[Case]:
    """Show that no slot of one configuration does better than `least`.

    If no dispatch was found, show instead that some slots have none, and above all the worst one.
    """
    cases, point = [], problem.at(local.point.variables)
    if not local.feasible:
        closest = local_solver(problem, options.timer).descend(point, Merit.by_slot(problem, 0, 1))
        cases.append(conflict_case(problem, configuration, closest, options))
    if not has_dispatch:
        aims = np.where(np.arange(len(least)) == least.argmax(), np.inf, -np.inf)
        return [_refuted_in(problem, case, aims, options) for case in cases]
    # Where the limits can nearly be met, mild penalties give better bounds than steep ones.
    for penalty in (PENALTY,) if local.feasible else (PENALTY, 100, 10, 1):
        known = np.max([np.full(len(least), -np.inf), *(case.bounds for case in cases)], axis=0)
        short = known < least - options.gap_tolerance * abs(least)
        if short.any() and not (options.timer.expired and penalty < PENALTY):
            if penalty < PENALTY:
                local = local_solver(problem, options.timer).descend(
                    point, Merit.by_slot(problem, 1, penalty)
                )
                point = local.point
            enough = np.where(short, least, -np.inf) / problem.unit
            cases.append(
                bound_case(problem, configuration, point, local.multipliers, options, enough)
            )
    return cases
