"""The search for a dispatch under which the script's own regulators and capacitor controls rest.

Solve with taps and capacitors where they stand, let OpenDSS settle them under that dispatch, and repeat. That
alone may circle, or drive a tap ever further as the dispatch works against its regulator. So each state that
comes up is also solved with the controls' thresholds as limits, and each slot takes its cheapest state.
OpenDSS has the last word on whether the controls rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.methods.local import PENALTY, Goal, Local, first_point
from edsdp.methods.scaled import SubproblemError
from edsdp.network.powerflow import solve_flow
from edsdp.problem.build import Rest, Study
from edsdp.problem.controls import RESTING
from edsdp.problem.problem import TOLERANCE, Point, Problem
from edsdp.results.replay import settled
from edsdp.results.tables import dispatch_table
from edsdp.run.attempt import Attempt, Options, attempt
from edsdp.run.notes import unconfirmed
from edsdp.run.switching import Search, search
from edsdp.scenario.clock import slot_list
from edsdp.scenario.controllers import Threshold
from edsdp.scenario.feeder import Controls, Feeder
from edsdp.scenario.operation import Operation
from edsdp.scenario.problems import listing

_ROUNDS, _ROUNDS_IF_LARGE = 8, 1
"""Of each kind: those that look for cheaper states, and those that follow OpenDSS's run to its end."""
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""


@dataclass(frozen=True)
class _Trial:
    """A `point` of a `problem`, with the controls as at `rest` and the switched capacitors as configured."""

    rest: Rest
    problem: Problem
    configurations: np.ndarray
    point: Point
    coupling: np.ndarray
    """The multipliers of the devices' constraints."""

    @property
    def cost(self) -> float:
        """The objective, or infinity if the point is no dispatch."""
        is_dispatch = self.problem.violation(self.point) <= TOLERANCE
        return float(self.problem.objective(self.point).sum()) * self.problem.unit if is_dispatch else np.inf

    def merits(self, coupling: np.ndarray) -> np.ndarray:
        """Each slot's objective with what ties it to the others priced by `coupling`, and its violations."""
        problem, point = self.problem, self.point
        broken = Goal.by_slot(problem, 1, 1).worst(point.value(problem.limits) - TOLERANCE)
        priced = problem.decoupled(coupling).objective(point)
        return priced + PENALTY * broken.reshape(-1, len(priced)).sum(axis=0)


def can_move(study: Study, problem: Problem) -> bool:
    """Whether the script's controls may stand otherwise under a dispatch than with the devices idle."""
    return bool(study.scenario.automatic and (problem.injections or study.scenario.decided))


def followed(study: Study, first: Problem, options: Options) -> tuple[Study, Search]:
    """The study at the state where the controls rest, and its search. Any dispatch there leaves them so."""
    follower, guess = _Follower(study, first, options), None
    with suppress(PowerFlowError):
        trial = follower.as_in_a_run(follower.with_other_taps(follower.cheapest()))
        study, guess = study.at(trial.rest), trial.point.variables
    found = search(study, study.problem(study.all_on), options, guess)
    rest = study.rest or Rest(study.operation.controls)
    if found.best.dispatch and follower.rests(rest, found.best):
        return study.at(rest), found
    spare = follower.spare()
    if spare is None:
        return study, replace(found, best=replace(found.best, dispatch=None))
    study = study.at(spare.rest)
    trouble = "The feeder's controls would move under the cheapest dispatch, so this one stands in for it."
    dispatch = Local(spare.point, spare.problem.no_multipliers(1), 0.0, trouble)
    found = search(study, study.problem(study.all_on), options, spare.point.variables)
    return study, replace(found, best=Attempt(spare.problem, spare.configurations, dispatch=dispatch))


class _Follower:
    """Solves at one state of the controls after another. PowerFlowError says that none has a power flow."""

    def __init__(self, study: Study, first: Problem, options: Options) -> None:
        self._study, self._first, self._watch = study, first, options.watch
        self._options = replace(options, method="auto", gap_tolerance=1e-3)
        self._rounds = _ROUNDS_IF_LARGE if first.is_large else _ROUNDS
        self._seen: list[_Trial] = []
        """Each point that OpenDSS has run, with the controls where that left them."""

    def cheapest(self) -> _Trial:
        """Slot by slot, the best state that the controls reach as they and the dispatch take turns."""
        free = self._solve(Rest(self._study.operation.controls), None, self._first)
        after, stays = self._run(free)
        if stays or self._watch.expired:
            return after
        trials = [self._solve(self._at_idle(), free)]
        for _ in range(_ROUNDS):
            trials.append(self._solve(after.rest, after))
            best = min(trials, key=lambda trial: trial.cost)
            coupling, is_spent = best.coupling, len(trials) > self._rounds and best.cost < np.inf
            merits = np.array([trial.merits(coupling) for trial in trials])
            gain = (merits[:-1].min(axis=0) - merits[-1]).clip(min=0).sum()
            size = abs(free.problem.objective(free.point)).sum()
            if stays or gain < _WORTHWHILE * size or self._watch.expired or is_spent:
                break
            free = self._solve(Rest(after.rest.controls), after)
            after, stays = self._run(free)
        choice = merits.argmin(axis=0)
        if len(set(choice)) > 1 and not self._watch.expired:
            rests = [trials[k].rest for k in choice]
            applies = np.array([rest.applies[t] for t, rest in enumerate(rests)])
            trials.append(
                self._solve(Rest([rest.controls[t] for t, rest in enumerate(rests)], applies), free)
            )
        return min(trials, key=lambda trial: (trial.cost, trial.merits(coupling).sum()))

    def with_other_taps(self, trial: _Trial) -> _Trial:
        """If the trial is no dispatch, look for one with the taps as decisions that must leave them at rest.

        That finds a dispatch which steers a regulator, as by relieving its line-drop compensation.
        """
        scenario, study = self._study.scenario, self._study
        if trial.cost < np.inf or scenario.free_taps or not scenario.feeder.free_taps or self._watch.expired:
            return trial
        applies = trial.rest.applies & [not each.times_tap for each in scenario.feeder.thresholds]
        chosen, rest = scenario.replace({"controls": "dispatch"}), Rest(trial.rest.controls, applies)
        problem = replace(study, scenario=chosen, shrunk=None, rest=rest).problem(trial.configurations)
        found = attempt(problem, trial.configurations, self._options, certify=False).dispatch
        if found is None:
            return trial
        controls = self._engine(problem, found.point, is_trial=True).controls
        return self._solve(Rest(controls, trial.rest.applies), None)

    def as_in_a_run(self, trial: _Trial) -> _Trial:
        """A band holds several taps, and a run in time stops at the first. Follow it until that holds.

        If it never does, take the dispatch that does best with the controls where the run leaves them.
        """
        costs: list[tuple[bool, float, float, _Trial]] = []
        for count in range(self._rounds + 1):
            after, stays = self._run(trial)
            if stays and trial.cost < np.inf:
                return trial
            costs.append((trial.cost == np.inf, after.cost, trial.cost, trial))
            if stays or self._watch.expired or count == self._rounds:
                break
            trial = self._solve(after.rest, after)
        return min(costs, key=lambda entry: entry[:3])[3]

    def rests(self, rest: Rest, found: Attempt) -> bool:
        """Whether the controls rest under the dispatch that was `found`. Any doubt goes into its notes."""
        assert found.dispatch is not None
        problem, point = found.problem, found.dispatch.point
        if not (elsewhere := self._elsewhere(rest, self._engine(problem, point))):
            return True
        moved, doubtful = unconfirmed(self._study, self._engine(problem, point, is_trial=True))
        if doubtful:
            found.notes.append(f"OpenDSS cannot confirm that the controls rest in {slot_list(doubtful)}.")
        if not moved and (others := sorted({t + 1 for t in elsewhere} - set(doubtful))):
            outcome = "find no power flow"
            with suppress(PowerFlowError):
                after, _ = self._run(_Trial(rest, problem, found.configurations, point, np.empty(0)))
                broken = after.problem.limit_of[after.point.value(after.problem.limits) > TOLERANCE]
                keys = [key for k, key in enumerate(after.problem.keys) if k in broken and key != RESTING]
                outcome = f"break {listing(keys)}" if keys else "keep every limit"
                outcome += f", at a cost of {after.problem.slot_costs(after.point).sum():,.6g}"
            found.notes.append(
                f"The controls rest where controls.csv has them. But a run in time would stop them elsewhere "
                f"in their bands in {slot_list(others)}, and the dispatch would then {outcome}."
            )
        return not moved

    def spare(self) -> _Trial | None:
        """The cheapest dispatch, an idle one included, under which OpenDSS has seen the controls rest."""
        with suppress(PowerFlowError, SubproblemError):
            problem, all_on = self._first, np.full(self._first.circuit.slot_count, self._study.all_on)
            rest, coupling = Rest(self._study.operation.controls), problem.no_multipliers(1).devices
            self._run(_Trial(rest, problem, all_on, first_point(problem), coupling))
        return min(
            (each for each in self._seen if each.cost < np.inf), key=lambda each: each.cost, default=None
        )

    def _solve(self, rest: Rest, near: _Trial | None, problem: Problem | None = None) -> _Trial:
        """A dispatch with no proof or, failing that, the least violation."""
        self._watch.say("letting the feeder's controls settle")
        study, guess = self._study.at(rest), near.point.variables if near else None
        problem = problem or study.problem(study.all_on)
        if study.configuration_count > 1:
            found = search(study, problem, self._options, guess).best
        else:
            found = attempt(problem, np.zeros(len(rest.controls), int), self._options, guess, certify=False)
        if (local := found.dispatch or found.whole or found.local) is None:
            raise PowerFlowError(*found.notes[:1])
        return _Trial(rest, found.problem, found.configurations, local.point, local.multipliers.devices)

    def _engine(self, problem: Problem, point: Point, is_trial: bool = False) -> Operation:
        study, dispatch = self._study, dispatch_table(problem, point)
        with self._watch.stage("controls"):
            return settled(study.scenario, study.operation, dispatch, problem.controls(point), is_trial)

    def _elsewhere(self, rest: Rest, run: Operation) -> set[int]:
        """The slots, from 0, in which a `run` does not leave the controls as at `rest`."""
        decided, pairs = (
            self._study.scenario.decided,
            enumerate(zip(rest.controls, run.controls, strict=True)),
        )
        return {t for t, (a, b) in pairs if a.positions(decided) != b.positions(decided)} | run.restless

    def _run(self, trial: _Trial) -> tuple[_Trial, bool]:
        """The trial's point with the controls where OpenDSS's run leaves them, and whether they stay put.

        Where they come to no rest, they stand and are held as with the devices idle.
        """
        run = self._engine(trial.problem, trial.point)
        controls = [
            (self._study.operation if t in run.restless else run).controls[t]
            for t in range(len(run.controls))
        ]
        problem = self._with_thresholds(controls, trial.configurations)
        point = problem.at(trial.point.variables)
        applies = self._holding(controls, problem, point)
        if restless := sorted(run.restless - self._study.operation.restless):
            applies[restless] = self._at_idle().applies[restless]
        rest = Rest(controls, applies)
        problem = self._study.at(rest).problem(trial.configurations)
        after = replace(trial, rest=rest, problem=problem, point=problem.at(point.variables))
        self._seen += [] if restless else [after]
        return after, self._elsewhere(trial.rest, run) <= self._study.operation.restless

    def _at_idle(self) -> Rest:
        """The controls as they stand with the devices idle, and the thresholds that hold them there."""
        controls = self._study.operation.controls
        problem = self._with_thresholds(controls, self._study.all_on)
        flow = solve_flow(problem.circuit, 0 * problem.supplied(problem.low))
        return Rest(controls, self._holding(controls, problem, Point(0 * problem.low, flow)))

    def _with_thresholds(self, controls: Sequence[Controls], configurations: np.ndarray | int) -> Problem:
        every = np.ones((len(controls), len(self._study.scenario.feeder.thresholds)), dtype=bool)
        return self._study.at(Rest(controls, every)).problem(configurations)

    def _holding(self, controls: Sequence[Controls], problem: Problem, point: Point) -> np.ndarray:
        """Slots by thresholds: those that a control could act on, and that `point` does not pass."""
        scenario, values = self._study.scenario, problem.by_limit(point.value(problem.limits))
        thresholds, automatic = scenario.feeder.thresholds, scenario.automatic
        kept = (
            next((own for limit, own in values if limit.key == RESTING), np.empty((len(controls), 0)))
            <= TOLERANCE
        )
        applies = kept.copy()
        for k, threshold in enumerate(thresholds):
            applies[:, k] &= scenario.feeder.automatic[threshold.control] in automatic
            applies[:, k] &= [_can_act(threshold, each, scenario.feeder) for each in controls]
            if threshold.only_within:
                applies[:, k] &= kept[:, thresholds.index(threshold.only_within)]
        applies[sorted(self._study.operation.restless)] = False
        return applies


def _can_act(threshold: Threshold, controls: Controls, feeder: Feeder) -> bool:
    """Whether the threshold's target is short of the end to which it would move."""
    if isinstance(threshold.target, str):
        return (threshold.move < 0) in controls.capacitors.get(threshold.target, ())
    changer = feeder.tap_changers[threshold.target]
    end = changer.high if threshold.move > 0 else changer.low
    return not threshold.move or not np.isclose(controls.taps[threshold.target], end, 0, 1e-9)
