"""The search for a dispatch under which the script's own regulators and capacitor controls rest.

Solve with taps and capacitors where they stand, let OpenDSS settle them under that dispatch, and repeat. That
alone may circle, or drive a tap ever further as the dispatch works against its regulator. So each state that
comes up is also solved with the controls' thresholds as limits, and each slot takes its cheapest state.
OpenDSS has the last word on whether the controls rest.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from edsdp.engine.local.merit import PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.network.powerflow import solve_flow
from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.builder import ControlState, ProblemBuilder
from edsdp.engine.problem.parts.limits import RESTING
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.search.candidate import Candidate, Options, find_candidate
from edsdp.engine.search.switching import Search, search
from edsdp.engine.search.thresholds import tactics_for
from edsdp.errors import PowerFlowError
from edsdp.readers.opendss.under_dispatch import settled
from edsdp.results.claims import unconfirmed
from edsdp.scenario.feeder import Controls, Feeder, Threshold
from edsdp.scenario.operation import Operation
from edsdp.wording import listing, slot_list

_ROUNDS = 8
"""Of each kind: those that look for cheaper states, and those that follow OpenDSS's run to its end."""
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""


@dataclass(frozen=True)
class _Trial:
    """A `point` of a `problem`, with the controls as in `state` and the switched capacitors as configured."""

    state: ControlState
    problem: StatedProblem
    configurations: np.ndarray
    point: Point
    coupling: np.ndarray
    """The multipliers of the devices' constraints."""

    @property
    def cost(self) -> float:
        """The objective, or infinity if the point is no dispatch."""
        is_dispatch = self.problem.violation(self.point) <= TOLERANCE
        return (
            float(self.problem.objective(self.point).sum()) * self.problem.unit
            if is_dispatch
            else np.inf
        )

    def merits(self, coupling: np.ndarray) -> np.ndarray:
        """Each slot's objective with what ties it to the others priced by `coupling`, and its violations."""
        problem, point = self.problem, self.point
        broken = Merit.by_slot(problem, 1, 1).worst(point.value(problem.limits) - TOLERANCE)
        priced = problem.decoupled(coupling).objective(point)
        return priced + PENALTY * broken.reshape(-1, len(priced)).sum(axis=0)


def can_move(builder: ProblemBuilder, problem: StatedProblem) -> bool:
    """Whether the script's controls may stand otherwise under a dispatch than with the devices idle."""
    return bool(builder.scenario.automatic and (problem.injections or builder.scenario.decided))


def followed(
    builder: ProblemBuilder, first: StatedProblem, options: Options
) -> tuple[ProblemBuilder, Search]:
    """The builder at the state where the controls rest, and its search. Any dispatch there leaves them so."""
    follower, guess = _Follower(builder, first, options), None
    with suppress(PowerFlowError):
        trial = follower.as_in_a_run(follower.with_other_taps(follower.cheapest()))
        builder, guess = builder.at(trial.state), trial.point.variables
    found = search(builder, builder.problem(builder.all_on), options, guess)
    state = builder.control_state or ControlState(builder.operation.controls)
    if found.best.dispatch and follower.rests(state, found.best):
        return builder.at(state), found
    fallback = follower.fallback()
    if fallback is None:
        return builder, replace(found, best=replace(found.best, dispatch=None))
    builder = builder.at(fallback.state)
    trouble = "The feeder's controls would move under the cheapest dispatch, so this one stands in for it."
    dispatch = LocalSolution(fallback.point, fallback.problem.no_multipliers(1), 0.0, trouble)
    found = search(builder, builder.problem(builder.all_on), options, fallback.point.variables)
    best = Candidate(fallback.problem, fallback.configurations, dispatch=dispatch)
    return builder, replace(found, best=best)


class _Follower:
    """Solves at one state of the controls after another. PowerFlowError says that none has a power flow."""

    def __init__(self, builder: ProblemBuilder, first: StatedProblem, options: Options) -> None:
        """`first` is the problem with the controls as they stand with the devices idle."""
        self._builder, self._first, self._timer = builder, first, options.timer
        self._options = replace(options, method="auto", gap_tolerance=1e-3)
        self._rounds = tactics_for(first).control_rounds
        self._seen: list[_Trial] = []
        """Each point that OpenDSS has run, with the controls where that left them."""

    def cheapest(self) -> _Trial:
        """Slot by slot, the best state that the controls reach as they and the dispatch take turns.

        A `free` trial ignores the thresholds, and leads the controls to their next state. Each of `trials`
        keeps to them. At last every slot takes the state in which it did best.
        """
        free = self._solve(ControlState(self._builder.operation.controls), None, self._first)
        after, stays = self._run(free)
        if stays or self._timer.expired:
            return after
        trials = [self._solve(self._at_idle(), free)]
        for _ in range(_ROUNDS):
            trials.append(self._solve(after.state, after))
            best = min(trials, key=lambda trial: trial.cost)
            coupling, is_spent = best.coupling, len(trials) > self._rounds and best.cost < np.inf
            merits = np.array([trial.merits(coupling) for trial in trials])
            gain = (merits[:-1].min(axis=0) - merits[-1]).clip(min=0).sum()
            size = abs(free.problem.objective(free.point)).sum()
            if stays or gain < _WORTHWHILE * size or self._timer.expired or is_spent:
                break
            free = self._solve(ControlState(after.state.controls), after)
            after, stays = self._run(free)
        choice = merits.argmin(axis=0)
        if len(set(choice)) > 1 and not self._timer.expired:
            states = [trials[k].state for k in choice]
            controls = [state.controls[t] for t, state in enumerate(states)]
            applies = np.array([state.applies[t] for t, state in enumerate(states)])
            trials.append(self._solve(ControlState(controls, applies), free))
        return min(trials, key=lambda trial: (trial.cost, trial.merits(coupling).sum()))

    def with_other_taps(self, trial: _Trial) -> _Trial:
        """If the trial is no dispatch, look for one with the taps as decisions that must leave them at rest.

        That finds a dispatch which steers a regulator, as by relieving its line-drop compensation.
        """
        scenario, builder = self._builder.scenario, self._builder
        if (
            trial.cost < np.inf
            or scenario.free_taps
            or not scenario.feeder.free_taps
            or self._timer.expired
        ):
            return trial
        applies = trial.state.applies & [not each.times_tap for each in scenario.feeder.thresholds]
        chosen = replace(
            builder, scenario=scenario.replace({"controls": "dispatch"}), size_factors=None
        )
        problem = chosen.at(ControlState(trial.state.controls, applies)).problem(
            trial.configurations
        )
        found = find_candidate(problem, self._options.local_only, trial.configurations).dispatch
        if found is None:
            return trial
        controls = self._engine(problem, found.point, is_trial=True).controls
        return self._solve(ControlState(controls, trial.state.applies), None)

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
            if stays or self._timer.expired or count == self._rounds:
                break
            trial = self._solve(after.state, after)
        return min(costs, key=lambda entry: entry[:3])[3]

    def rests(self, state: ControlState, found: Candidate) -> bool:
        """Whether the controls rest under the dispatch that was `found`. Any doubt goes into its notes."""
        assert found.dispatch is not None
        problem, point = found.problem, found.dispatch.point
        if not (elsewhere := self._elsewhere(state, self._engine(problem, point))):
            return True
        moved, doubtful = unconfirmed(self._builder, self._engine(problem, point, is_trial=True))
        if doubtful:
            found.notes.append(
                f"OpenDSS cannot confirm that the controls rest in {slot_list(doubtful)}."
            )
        if not moved and (others := sorted({t + 1 for t in elsewhere} - set(doubtful))):
            outcome = "find no power flow"
            with suppress(PowerFlowError):
                after, _ = self._run(
                    _Trial(state, problem, found.configurations, point, np.empty(0))
                )
                broken = after.problem.limit_of[after.point.value(after.problem.limits) > TOLERANCE]
                keys = [
                    key
                    for k, key in enumerate(after.problem.keys)
                    if k in broken and key != RESTING
                ]
                outcome = f"break {listing(keys)}" if keys else "keep every limit"
                outcome += f", at a cost of {after.problem.slot_costs(after.point).sum():,.6g}"
            found.notes.append(
                f"The controls rest where controls.csv has them. But a run in time would stop them elsewhere "
                f"in their bands in {slot_list(others)}, and the dispatch would then {outcome}."
            )
        return not moved

    def fallback(self) -> _Trial | None:
        """The cheapest dispatch, an idle one included, under which OpenDSS has seen the controls rest."""
        with suppress(PowerFlowError, SubproblemError):
            problem, all_on = (
                self._first,
                np.full(self._first.circuit.slot_count, self._builder.all_on),
            )
            state = ControlState(self._builder.operation.controls)
            coupling = problem.no_multipliers(1).devices
            self._run(_Trial(state, problem, all_on, first_point(problem), coupling))
        dispatches = (each for each in self._seen if each.cost < np.inf)
        return min(dispatches, key=lambda each: each.cost, default=None)

    def _solve(
        self, state: ControlState, near: _Trial | None, problem: StatedProblem | None = None
    ) -> _Trial:
        """A dispatch with no proof or, failing that, the least violation."""
        self._timer.say("letting the feeder's controls settle")
        builder, guess = self._builder.at(state), near.point.variables if near else None
        problem = problem or builder.problem(builder.all_on)
        if builder.configuration_count > 1:
            found = search(builder, problem, self._options, guess).best
        else:
            found = find_candidate(problem, self._options.local_only, guess=guess)
        if (local := found.dispatch or found.whole or found.local) is None:
            raise PowerFlowError(*found.notes[:1])
        return _Trial(
            state, found.problem, found.configurations, local.point, local.multipliers.devices
        )

    def _engine(self, problem: StatedProblem, point: Point, is_trial: bool = False) -> Operation:
        """Where OpenDSS's controls come to rest under the dispatch at `point`.

        A run in time starts each slot where the last ended. A trial starts it from the problem's own
        controls.
        """
        builder, dispatch = self._builder, problem.powers(point)
        with self._timer.stage("controls"):
            return settled(
                builder.scenario, builder.operation, dispatch, problem.controls(point), is_trial
            )

    def _elsewhere(self, state: ControlState, run: Operation) -> set[int]:
        """The slots, from 0, in which a `run` does not leave the controls as in `state`."""
        decided = self._builder.scenario.decided
        pairs = enumerate(zip(state.controls, run.controls, strict=True))
        return {
            t for t, (a, b) in pairs if a.positions(decided) != b.positions(decided)
        } | run.restless

    def _run(self, trial: _Trial) -> tuple[_Trial, bool]:
        """The trial's point with the controls where OpenDSS's run leaves them, and whether they stay put.

        Where they come to no rest, they stand and are held as with the devices idle.
        """
        run = self._engine(trial.problem, trial.point)
        idle = self._builder.operation
        controls = [
            (idle if t in run.restless else run).controls[t] for t in range(len(run.controls))
        ]
        problem = self._with_thresholds(controls, trial.configurations)
        point = problem.at(trial.point.variables)
        applies = self._holding(controls, problem, point)
        if restless := sorted(run.restless - idle.restless):
            applies[restless] = self._at_idle().applies[restless]
        state = ControlState(controls, applies)
        problem = self._builder.at(state).problem(trial.configurations)
        after = replace(trial, state=state, problem=problem, point=problem.at(point.variables))
        self._seen += [] if restless else [after]
        return after, self._elsewhere(trial.state, run) <= idle.restless

    def _at_idle(self) -> ControlState:
        """The controls as they stand with the devices idle, and the thresholds that hold them there."""
        controls = self._builder.operation.controls
        problem = self._with_thresholds(controls, self._builder.all_on)
        flow = solve_flow(problem.circuit, 0 * problem.supplied(problem.low))
        return ControlState(
            controls, self._holding(controls, problem, Point(0 * problem.low, flow))
        )

    def _with_thresholds(
        self, controls: Sequence[Controls], configurations: np.ndarray | int
    ) -> StatedProblem:
        """The problem under these controls, with every threshold as a limit, to read them."""
        every = np.ones((len(controls), len(self._builder.scenario.feeder.thresholds)), dtype=bool)
        return self._builder.at(ControlState(controls, every)).problem(configurations)

    def _holding(
        self, controls: Sequence[Controls], problem: StatedProblem, point: Point
    ) -> np.ndarray:
        """Slots by thresholds: those that a control could act on, and that `point` does not pass."""
        scenario, values = self._builder.scenario, problem.by_limit(point.value(problem.limits))
        thresholds, automatic = scenario.feeder.thresholds, scenario.automatic
        excess = next(
            (own for limit, own in values if limit.key == RESTING), np.empty((len(controls), 0))
        )
        kept = excess <= TOLERANCE
        applies = kept.copy()
        for k, threshold in enumerate(thresholds):
            applies[:, k] &= scenario.feeder.automatic[threshold.control] in automatic
            applies[:, k] &= [_can_act(threshold, each, scenario.feeder) for each in controls]
            if threshold.only_within:
                applies[:, k] &= kept[:, thresholds.index(threshold.only_within)]
        applies[sorted(self._builder.operation.restless)] = False
        return applies


def _can_act(threshold: Threshold, controls: Controls, feeder: Feeder) -> bool:
    """Whether the threshold's target is short of the end to which it would move."""
    if isinstance(threshold.target, str):
        return (threshold.move < 0) in controls.capacitors.get(threshold.target, ())
    changer = feeder.tap_changers[threshold.target]
    end = changer.high if threshold.move > 0 else changer.low
    return not threshold.move or not np.isclose(controls.taps[threshold.target], end, 0, 1e-9)
