"""The order of all attempts. `tactics` has the sizes that choose among them.

For a scenario (`search`):

1. Do the devices contradict themselves, whatever the network does? Then stop.
2. Rescale any variable that is so dear that it would drown the other costs.
3. If the script's controls can move, find a state in which they rest, take step 4 there, and have
   OpenDSS confirm it. Failing that, fall back on a state that it has (`_search_with_controls`).
4. Try each configuration of the switched capacitors (`_search_configurations`).
5. With no dispatch, try to prove that there is none, and then find what would restore one.

For each configuration that step 4 solves over the whole horizon (`solve_one`):

a. Solve the relaxation, if the user asked for it.
b. Solve locally, make a dispatch of that, and prove a bound or a conflict.
c. If that proof is partial, solve from starts beyond it. While a wide gap is left, try others.
d. If the limits are met only between the taps' steps, branch for steps that meet them.
e. Branch and bound in the slots that are still open.
f. With no dispatch yet, and none ruled out, see whether idle devices are one.

An attempt may make several tries of its own, as `bounding` does with its stages. Whenever one finds
a better solution, it makes a dispatch of it and proves from there, as in step b.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from edsdp.engine.problem.builder import ControlState, ProblemBuilder
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.certificate import Certificate
from edsdp.engine.search import attempts, capacitors, controls, devices, easing, shedding, starts
from edsdp.engine.search.candidate import Candidate, Outcome, Refutation
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import MOST_FREED_CAPACITORS
from edsdp.errors import PowerFlowError
from edsdp.findings import Code

_MOST_BRANCHINGS = 4
"""How often the branching may start afresh from a better dispatch that it came across."""
_WORTH_BRANCHING_AGAIN = 0.01
"""The share of the gap that such a dispatch must close."""
_GAP_OF_A_TRIAL = 1e-3
"""Enough to choose among the capacitors' configurations in a trial of the controls."""


def search(builder: ProblemBuilder, first: StatedProblem, options: Options) -> Outcome:
    """Steps 1 to 5. `first` is the builder's problem with every switched capacitor on."""
    if outcome := devices.contradiction(builder, first, options):
        return outcome
    builder, first = devices.rescaled(builder, first, options)

    is_following = controls.can_move(builder, first)
    if is_following:
        outcome = _search_with_controls(builder, first, options)
    else:
        outcome = _search_configurations(builder, first, options)
    if options.timer.expired:
        outcome = outcome.noting(Code.TIME_LIMIT.says("The time limit was reached."))
    if outcome.best.dispatch:
        return outcome

    if is_following:
        outcome = _refute_under_any_controls(outcome, options)
    else:
        outcome = _refute(outcome, options)
    with options.timer.stage("report"):
        return easing.explained(outcome, options.timer)


def _search_with_controls(
    builder: ProblemBuilder, first: StatedProblem, options: Options
) -> Outcome:
    """Step 3, around step 4. Any dispatch that this returns leaves the controls at rest."""
    trial_options = replace(options.without_relaxation, gap_tolerance=_GAP_OF_A_TRIAL)
    follower = controls.Follower(builder, first, options.timer, partial(_try_state, trial_options))
    guess = None
    with suppress(PowerFlowError):  # If any trial has no power flow, start from the idle state.
        trial = follower.cheapest()
        if not trial.is_dispatch:
            trial = follower.with_other_taps(trial, trial_options)
        trial = follower.as_in_a_run(trial)
        builder = builder.at(trial.state)
        guess = trial.point.variables

    outcome = _search_configurations(builder, builder.problem(builder.all_on), options, guess)
    if outcome.best.dispatch:
        state = builder.control_state or ControlState(builder.operation.controls)
        rests, doubts = follower.confirm(state, outcome.best)
        outcome = outcome.noting(*doubts)
        if rests:
            return replace(outcome, builder=builder.at(state))

    # Fall back on the best trial under which OpenDSS did see them rest, and bound that state.
    fallback = follower.cheapest_seen_at_rest()
    if fallback is None:
        return replace(outcome, best=replace(outcome.best, dispatch=None))
    builder = builder.at(fallback.state)
    problem = builder.problem(builder.all_on)
    outcome = _search_configurations(builder, problem, options, fallback.point.variables)
    return replace(outcome, best=fallback.as_stand_in())


def _try_state(
    options: Options, builder: ProblemBuilder, problem: StatedProblem, guess: np.ndarray | None
) -> Candidate:
    """Solve at one state of the controls. Bounds are sought only to prune configurations."""
    if builder.configuration_count > 1:
        return _search_configurations(builder, problem, options, guess).best
    return attempts.solve_without_proof(problem, options, guess=guess)


def _search_configurations(
    builder: ProblemBuilder,
    first: StatedProblem,
    options: Options,
    guess: np.ndarray | None = None,
) -> Outcome:
    """Step 4. With no switched capacitor there is one configuration, and so one problem."""
    outcome = capacitors.over_horizon(builder, first, options, guess, solve_one)
    if builder.switches_by_slot:
        outcome = capacitors.by_slot(builder, outcome.best, options)
    options.timer.heading = ""
    return outcome


def solve_one(
    problem: StatedProblem,
    options: Options,
    configuration: int = 0,
    guess: np.ndarray | None = None,
    rival: float = np.inf,
) -> Candidate:
    """Steps a to f. A bound above the value of a `rival` dispatch is not worth branching for."""
    best = attempts.first_solve(problem, options, configuration, guess)
    best = attempts.with_proof(best, options)

    for start in starts.beyond_a_partial_proof(best):
        best = attempts.restarted(best, start, options)
    for start in starts.spread_out(best):
        if starts.is_settled(best, options):
            break
        best = attempts.restarted(best, start, options)

    best = attempts.branched_for_feasible_steps(best, options)
    for _ in range(_MOST_BRANCHINGS):
        before = best
        best = attempts.branched_once(best, options, rival)
        gain = before.value - best.value
        if best.local is before.local or gain < _WORTH_BRANCHING_AGAIN * (
            before.value - best.bound
        ):
            break

    return attempts.with_idle_fallback(best, options)


def _refute(outcome: Outcome, options: Options) -> Outcome:
    """Step 5, where no control moves: by shedding if there was no power flow, else by the cases."""
    builder = outcome.builder
    had_no_flow = outcome.best.local is None
    if had_no_flow and builder.profile is None and not options.timer.expired:
        overloaded = shedding.refuted(outcome, options)
        if overloaded.refutation:
            return overloaded
    certificate = Certificate(None, outcome.cases, outcome.coupling)
    if certificate.bound(builder) == np.inf:
        return replace(outcome, refutation=Refutation(builder, outcome.best.problem, certificate))
    return outcome.noting(
        Code.NOT_RULED_OUT.says("No dispatch was found, and no proof that there is none.")
    )


def _refute_under_any_controls(outcome: Outcome, options: Options) -> Outcome:
    """Step 5, where controls answer the dispatch: the proof must cover every state of theirs.

    So they are freed to be decisions. If that gives a dispatch instead, freeing them is an easing.
    """
    unproved = outcome.noting(
        Code.NOT_RULED_OUT.says(
            "No dispatch was found at which the feeder's controls rest. Not all their states are "
            "ruled out."
        )
    )
    builder = outcome.builder
    freed = None if options.timer.expired else builder.with_controls_freed()
    if freed is None:
        return unproved
    switched = freed.scenario.switched_capacitors
    if switched != builder.scenario.switched_capacitors and len(switched) > MOST_FREED_CAPACITORS:
        return unproved

    options = replace(options.without_relaxation, gap_tolerance=1)  # Any dispatch will do.
    wider = _search_configurations(freed, freed.problem(freed.all_on), options)
    if wider.best.dispatch:
        return replace(unproved, easings=(easing.freeing_controls(builder, freed),))
    # The findings stay those of the scenario as it was given.
    wider = _refute(
        replace(wider, best=replace(wider.best, findings=outcome.best.findings)), options
    )
    if wider.refutation is None:
        return unproved
    best = replace(outcome.best, findings=wider.best.findings)
    return replace(outcome, best=best, refutation=wider.refutation)
