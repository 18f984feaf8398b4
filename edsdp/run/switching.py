"""The search over the states of switched capacitors, with a bound that holds over all of them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.local import PENALTY, Goal, Local, descend, first_point
from edsdp.problem.build import Study
from edsdp.problem.problem import Problem
from edsdp.proof.certificate import Case
from edsdp.run.attempt import Attempt, Options, attempt, bound_case, conflict_case
from edsdp.run.branching import branched

_ROUNDS = 4


@dataclass(frozen=True)
class Search:
    """The best attempt, and the cases and coupling of the certificate.

    `pruned` counts configurations ruled out by a bound alone.
    """

    best: Attempt
    cases: list[Case]
    coupling: np.ndarray | None = None
    pruned: int = 0


def search(study: Study, first: Problem, options: Options, guess: np.ndarray | None = None) -> Search:
    """`first` is the problem with every capacitor on, where the search begins."""
    found = _over_horizon(study, first, options, guess)
    if study.switches_by_slot:
        found = _by_slot(study, found.best, options)
    options.watch.heading = ""
    return found


def _configurations(study: Study, options: Options) -> Iterator[int]:
    count = study.configuration_count
    for done, configuration in enumerate(reversed(range(count))):
        if done and options.watch.expired:
            return
        options.watch.heading = f"capacitors, configuration {done + 1} of {count}" if count > 1 else ""
        yield configuration


def _rank(found: Attempt) -> tuple[float, float]:
    return found.value, found.local.violation if found.local else np.inf


def _over_horizon(study: Study, first: Problem, options: Options, guess: np.ndarray | None) -> Search:
    best: Attempt | None = None
    cases, pruned = [], 0
    for configuration in _configurations(study, options):
        problem = study.problem(configuration) if best else first
        if best and (case := _prune(problem, configuration, best, options)):
            cases.append(case)
            pruned += 1
            continue
        guess = best.local.point.variables if best and best.local else guess
        choice = np.full(study.scenario.slot_count, configuration)
        found = attempt(problem, choice, options, guess, rival=best.value if best else np.inf)
        cases += found.cases
        best = min(best or found, found, key=_rank)
    assert best is not None
    return Search(best, cases, None, pruned)


def _prune(problem: Problem, configuration: int, best: Attempt, options: Options) -> Case | None:
    """A bound from the best dispatch's own multipliers, if it rules the configuration out unsolved."""
    if best.dispatch is None or best.local is None:
        return None
    try:
        point, multipliers = problem.at(best.local.point.variables), best.local.multipliers
    except PowerFlowError:
        return None
    value = (problem.objective(point).sum() + multipliers.limits @ point.value(problem.limits)) * problem.unit
    if value <= best.value:
        return None
    lead = (value - best.value) / (abs(problem.objective(point)).sum() * problem.unit + 1e-12)
    case = bound_case(problem, configuration, point, multipliers, replace(options, gap_tolerance=lead))
    return case if case.total >= best.value else None


def _by_slot(study: Study, best: Attempt, options: Options) -> Search:
    """Price what couples the slots, let each take its best configuration, and solve that choice whole."""
    count, slots = study.configuration_count, study.scenario.slot_count
    rounds: list[tuple[float, np.ndarray, np.ndarray, dict[int, Local]]] = []
    latest, tried = best, {tuple(best.configurations)}
    for _ in range(_ROUNDS):
        coupling = (
            latest.local.multipliers
            if latest.local and latest.local.feasible
            else best.problem.no_multipliers(1)
        ).devices
        guess = latest.local.point.variables if latest.local else None
        values, locals_ = np.full((count, slots), np.inf), {}
        for configuration in _configurations(study, options):
            problem = study.problem(configuration).decoupled(coupling)
            goal = Goal.by_slot(problem, 1, PENALTY)
            with suppress(PowerFlowError), options.watch.stage("local"):
                local = locals_[configuration] = descend(
                    problem, first_point(problem, guess), goal, options.watch
                )
                broken = goal.worst(local.point.value(problem.limits)).reshape(-1, slots).sum(axis=0)
                values[configuration] = (problem.objective(local.point) + PENALTY * broken) * problem.unit
        least = values.min(axis=0)
        rounds.append((least.sum(), coupling, least, locals_))
        choice = values.argmin(axis=0)
        if tuple(choice) in tried or options.watch.expired:
            break
        tried.add(tuple(choice))
        options.watch.heading = "capacitors, slot by slot"
        latest = attempt(study.problem(choice), choice, options, guess, certify=False)
        best = min(best, latest, key=_rank)

    _, coupling, least, locals_ = max(rounds, key=lambda entry: entry[0])
    cases = []
    for configuration, local in locals_.items():
        problem = study.problem(configuration).decoupled(coupling)
        with suppress(PowerFlowError):  # close to collapse: this configuration then has no bound
            cases += _slot_cases(problem, configuration, local, least, bool(best.dispatch), options)
    return Search(best, cases, coupling)


def _refuted_in(problem: Problem, case: Case, aims: np.ndarray, options: Options) -> Case:
    """The `case` of a conflict, with branching in the slot whose aim is infinite, whatever others show."""
    with options.watch.stage("bound"):
        alone = replace(case, bounds=np.where(aims > 0, case.bounds, -np.inf))
        found, _ = branched(problem, alone, aims, case.proof.variables, 0, options.watch)
    return replace(found, bounds=np.maximum(found.bounds, case.bounds))


def _slot_cases(
    problem: Problem,
    configuration: int,
    local: Local,
    least: np.ndarray,
    has_dispatch: bool,
    options: Options,
) -> list[Case]:
    """Show that no slot of one configuration does better than `least`.

    If no dispatch was found, show instead that some slots have none, and above all the worst one.
    """
    cases, point = [], problem.at(local.point.variables)
    if not local.feasible:
        closest = descend(problem, point, Goal.by_slot(problem, 0, 1), options.watch)
        cases.append(conflict_case(problem, configuration, closest, options))
    if not has_dispatch:
        aims = np.where(np.arange(len(least)) == least.argmax(), np.inf, -np.inf)
        return [_refuted_in(problem, case, aims, options) for case in cases]
    # Where the limits can nearly be met, mild penalties give better bounds than steep ones.
    for penalty in (PENALTY,) if local.feasible else (PENALTY, 100, 10, 1):
        known = np.max([np.full(len(least), -np.inf), *(case.bounds for case in cases)], axis=0)
        short = known < least - options.gap_tolerance * abs(least)
        if short.any() and not (options.watch.expired and penalty < PENALTY):
            if penalty < PENALTY:
                local = descend(problem, point, Goal.by_slot(problem, 1, penalty), options.watch)
                point = local.point
            cases.append(
                bound_case(
                    problem, configuration, point, local.multipliers, options, np.where(short, least, -np.inf)
                )
            )
    return cases
