"""The search for a dispatch under which the script's own regulators and capacitor controls rest.

Solve with taps and capacitors where they stand, let OpenDSS settle them under that dispatch, and
repeat. That alone may circle, or drive a tap ever further as the dispatch works against its
regulator. So each state that comes up is also solved with the controls' thresholds as limits, and
the best state of each slot is tried. OpenDSS has the last word on whether the controls rest.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from edsdp.engine.local.merit import PENALTY, LocalSolution, Merit
from edsdp.engine.local.start import first_point
from edsdp.engine.local.step import SubproblemError
from edsdp.engine.network.powerflow import solve_flow
from edsdp.engine.problem.builder import ControlState, ProblemBuilder
from edsdp.engine.problem.parts.resting import RESTING
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.engine.proof.rest import unrest
from edsdp.engine.search.attempts import solve_without_proof
from edsdp.engine.search.candidate import Candidate
from edsdp.engine.search.options import Options
from edsdp.engine.search.tactics import tactics_for
from edsdp.errors import PowerFlowError
from edsdp.findings import Code, Finding, texts
from edsdp.readers.opendss.under_dispatch import settled
from edsdp.runtime import Timer
from edsdp.scenario.controls import Controls, Threshold
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.operation import Operation
from edsdp.wording import name_list, slot_list

TryState = Callable[[ProblemBuilder, StatedProblem, np.ndarray | None], Candidate]
"""Solves a builder's first problem from a guess, with the controls where the builder has them."""

_MOST_ROUNDS = 8
"""The most turns of the dispatch and the controls, on any problem, while no dispatch is found."""
_WORTHWHILE = 1e-5
"""The share of the cost that a round must save for another to follow."""
_SAME_TAP = 1e-9
"""In per unit. Steps need not add up to the end of the range to the last bit."""


@dataclass(frozen=True)
class Trial:
    """A `point` of a `problem` that has the controls in some `state`."""

    state: ControlState
    problem: StatedProblem
    configurations: np.ndarray
    point: Point
    coupling: np.ndarray
    """The multipliers of the devices' constraints."""

    @property
    def is_dispatch(self) -> bool:
        """Whether the point meets every constraint."""
        return self.problem.violation(self.point) <= TOLERANCE

    @property
    def cost(self) -> float:
        """The objective, or infinity if the point is no dispatch."""
        if not self.is_dispatch:
            return np.inf
        return float(self.problem.objective(self.point).sum()) * self.problem.unit

    def merits(self, coupling: np.ndarray) -> np.ndarray:
        """Each slot's objective, with what ties it to the others priced, plus its violations."""
        problem = self.problem
        excess = self.point.value(problem.limits) - TOLERANCE
        by_group = Merit.by_slot(problem, 1, 1).worst(excess)
        violation = by_group.reshape(-1, problem.slot_count).sum(axis=0)
        return problem.decoupled(coupling).objective(self.point) + PENALTY * violation

    def as_stand_in(self) -> Candidate:
        """This dispatch as the answer, in place of a cheaper one. It has no prices."""
        trouble = (
            "The feeder's controls would move under the cheapest dispatch, so this one stands in "
            "for it."
        )
        dispatch = LocalSolution(self.point, self.problem.no_multipliers(1), 0.0, trouble)
        return Candidate(self.problem, self.configurations, dispatch=dispatch)


class _Answer(NamedTuple):
    """How the controls answer a trial's dispatch in OpenDSS's run."""

    trial: Trial
    """The same variables, with the controls where the run leaves them."""
    stays: bool
    """Whether that is where they stood."""


def can_move(builder: ProblemBuilder, problem: StatedProblem) -> bool:
    """Whether the script's controls may stand otherwise under a dispatch than with idle devices."""
    scenario = builder.scenario
    return bool(scenario.automatic and (problem.injections or scenario.decided))


class Follower:
    """Solves at one state of the controls after another, and remembers what OpenDSS has run.

    Its methods raise PowerFlowError if a state has no power flow.
    """

    def __init__(
        self, builder: ProblemBuilder, first: StatedProblem, timer: Timer, try_state: TryState
    ) -> None:
        """`first` is the problem with the controls as they stand with the devices idle."""
        self._builder = builder
        self._first = first
        self._timer = timer
        self._try_state = try_state
        self._rounds = tactics_for(first).control_rounds
        self._seen_at_rest: list[Trial] = []

    def cheapest(self) -> Trial:
        """The best trial among the states reached as the controls and the dispatch take turns.

        A *leading* trial ignores the controls' thresholds, and so leads them to their next state.
        If the first leaves them in place, it is the answer. Otherwise each of `trials` keeps to the
        thresholds of one state that was reached. One more mixes the states, giving each slot that
        in which it had the least merit. The turns end when the controls stay, when one lowers the
        slots' best merits by less than `_WORTHWHILE` of the cost, or when time or rounds run out.

        Returns the cheapest of those that is a dispatch, or else that of least merit. OpenDSS has
        yet to confirm that the controls rest under it.
        """
        leading = self._solve(ControlState(self._builder.operation.controls), None, self._first)
        answer = self._answer(leading)
        if answer.stays or self._timer.expired:
            return answer.trial
        trials = [self._solve(self._idle_state(), leading)]
        for _ in range(_MOST_ROUNDS):
            trials.append(self._solve(answer.trial.state, answer.trial))
            best = min(trials, key=lambda trial: trial.cost)
            merits = np.array([trial.merits(best.coupling) for trial in trials])
            gain = (merits[:-1].min(axis=0) - merits[-1]).clip(min=0).sum()
            size = abs(leading.problem.objective(leading.point)).sum()
            is_spent = self._timer.expired or (len(trials) > self._rounds and best.is_dispatch)
            if answer.stays or gain < _WORTHWHILE * size or is_spent:
                break
            leading = self._solve(ControlState(answer.trial.state.controls), answer.trial)
            answer = self._answer(leading)

        choice = merits.argmin(axis=0)
        if len(set(choice)) > 1 and not self._timer.expired:
            states = [trials[number].state for number in choice]
            controls = [state.controls[slot] for slot, state in enumerate(states)]
            applies = np.array([state.applies[slot] for slot, state in enumerate(states)])
            trials.append(self._solve(ControlState(controls, applies), leading))
        return min(trials, key=lambda trial: (trial.cost, trial.merits(best.coupling).sum()))

    def with_other_taps(self, trial: Trial, options: Options) -> Trial:
        """Look for a dispatch with the taps as decisions that must leave their controls at rest.

        That finds one which steers a regulator, as by relieving its line-drop compensation.
        """
        scenario = self._builder.scenario
        if scenario.free_taps or not scenario.feeder.free_taps or self._timer.expired:
            return trial
        # A threshold on the reading over the tap is no quadratic once the tap is a variable.
        is_quadratic = [not threshold.times_tap for threshold in scenario.feeder.thresholds]
        state = ControlState(trial.state.controls, trial.state.applies & is_quadratic)
        with_free_taps = scenario.replace({"controls": "dispatch"})
        builder = replace(self._builder, scenario=with_free_taps, size_factors=None)
        problem = builder.at(state).problem(trial.configurations)
        dispatch = solve_without_proof(problem, options, trial.configurations).dispatch
        if dispatch is None:
            return trial
        controls = self._run_opendss(problem, dispatch.point, starts_in_place=True).controls
        return self._solve(ControlState(controls, trial.state.applies), None)

    def as_in_a_run(self, trial: Trial) -> Trial:
        """Solve again where a run in time leaves the controls, until it leaves them in place.

        A band holds several taps, and such a run stops at the first. If it never agrees, take the
        dispatch that does best with the controls where the run leaves them.
        """
        ranked = []
        for count in range(self._rounds + 1):
            answer = self._answer(trial)
            if answer.stays and trial.is_dispatch:
                return trial
            rank = (not trial.is_dispatch, answer.trial.cost, trial.cost)
            ranked.append((rank, trial))
            if answer.stays or self._timer.expired or count == self._rounds:
                break
            trial = self._solve(answer.trial.state, answer.trial)
        _, best = min(ranked, key=lambda entry: entry[0])
        return best

    def confirm(self, state: ControlState, best: Candidate) -> tuple[bool, list[Finding]]:
        """Whether the controls rest in this state under the best dispatch, and any doubts."""
        assert best.dispatch is not None
        problem = best.problem
        point = best.dispatch.point
        elsewhere = self._slots_elsewhere(state, self._run_opendss(problem, point))
        if not elsewhere:
            return True, []
        in_place = self._run_opendss(problem, point, starts_in_place=True)
        moved, doubtful = unrest(in_place, self._builder.operation)
        doubts = []
        if doubtful:
            text = f"OpenDSS cannot confirm that the controls rest in {slot_list(doubtful)}."
            doubts.append(Code.CONTROLS_UNCONFIRMED.says(text))
        in_band = sorted({slot + 1 for slot in elsewhere} - set(doubtful))
        if in_band and not moved:
            trial = Trial(state, problem, best.configurations, point, np.empty(0))
            text = (
                "The controls rest where controls.csv has them. But a run in time would stop them "
                f"elsewhere in their bands in {slot_list(in_band)}, and the dispatch would then "
                f"{self._fate_in_a_run(trial)}."
            )
            doubts.append(Code.CONTROLS_STOP_ELSEWHERE.says(text))
        return not moved, doubts

    def cheapest_seen_at_rest(self) -> Trial | None:
        """The cheapest dispatch, perhaps an idle one, at which OpenDSS saw the controls rest."""
        with suppress(PowerFlowError, SubproblemError):
            problem = self._first
            idle = Trial(
                ControlState(self._builder.operation.controls),
                problem,
                np.full(problem.slot_count, self._builder.all_on),
                first_point(problem),
                problem.no_multipliers(1).devices,
            )
            self._answer(idle)
        dispatches = [trial for trial in self._seen_at_rest if trial.is_dispatch]
        return min(dispatches, key=lambda trial: trial.cost, default=None)

    def _fate_in_a_run(self, trial: Trial) -> str:
        """What the trial's dispatch would do with the controls where a run in time leaves them."""
        try:
            after = self._answer(trial).trial
        except PowerFlowError:
            return "find no power flow"
        problem = after.problem
        broken = problem.limit_of[after.point.value(problem.limits) > TOLERANCE]
        keys = [key for k, key in enumerate(problem.keys) if k in broken and key != RESTING]
        limits = f"break {name_list(keys)}" if keys else "keep every limit"
        return f"{limits}, at a cost of {problem.slot_costs(after.point).sum():,.6g}"

    def _solve(
        self, state: ControlState, start: Trial | None, problem: StatedProblem | None = None
    ) -> Trial:
        """A dispatch or, failing that, the least violation. The state's `problem` may be given."""
        self._timer.say("letting the feeder's controls settle")
        builder = self._builder.at(state)
        guess = start.point.variables if start else None
        best = self._try_state(builder, problem or builder.problem(builder.all_on), guess)
        solution = best.dispatch or best.nearest
        if solution is None:
            raise PowerFlowError(*texts(best.findings[:1]))
        coupling = solution.multipliers.devices
        return Trial(state, best.problem, best.configurations, solution.point, coupling)

    def _run_opendss(
        self, problem: StatedProblem, point: Point, starts_in_place: bool = False
    ) -> Operation:
        """Where OpenDSS's controls come to rest under the dispatch at `point`.

        A run in time starts each slot where the last one ended. One that `starts_in_place`
        starts it from the problem's own controls.
        """
        builder = self._builder
        powers = problem.powers(point)
        controls = problem.controls(point)
        with self._timer.stage("controls"):
            return settled(builder.scenario, builder.operation, powers, controls, starts_in_place)

    def _slots_elsewhere(self, state: ControlState, run: Operation) -> set[int]:
        """The slots, from 0, in which a `run` does not leave the controls as in `state`."""
        decided = self._builder.scenario.decided
        slots = set(run.restless)
        for slot, (ours, theirs) in enumerate(zip(state.controls, run.controls, strict=True)):
            if ours.positions(decided) != theirs.positions(decided):
                slots.add(slot)
        return slots

    def _answer(self, trial: Trial) -> _Answer:
        """Run OpenDSS in time under a trial's dispatch.

        Where the controls come to no rest, they stand and are held as with the devices idle.
        """
        run = self._run_opendss(trial.problem, trial.point)
        idle = self._builder.operation
        controls = list(run.controls)
        for slot in run.restless:
            controls[slot] = idle.controls[slot]
        metered = self._with_every_threshold(controls, trial.configurations)
        point = metered.at(trial.point.variables)
        applies = self._holding(controls, metered, point)
        newly_restless = sorted(run.restless - idle.restless)
        if newly_restless:
            applies[newly_restless] = self._idle_state().applies[newly_restless]

        state = ControlState(controls, applies)
        problem = self._builder.at(state).problem(trial.configurations)
        after = replace(trial, state=state, problem=problem, point=problem.at(point.variables))
        if not newly_restless:
            self._seen_at_rest.append(after)
        return _Answer(after, self._slots_elsewhere(trial.state, run) <= idle.restless)

    def _idle_state(self) -> ControlState:
        """The controls as they stand with the devices idle, and the thresholds that hold them."""
        controls = self._builder.operation.controls
        metered = self._with_every_threshold(controls, self._builder.all_on)
        nothing = np.zeros((metered.slot_count, metered.circuit.port_count), complex)
        point = Point(np.zeros(len(metered.low)), solve_flow(metered.circuit, nothing))
        return ControlState(controls, self._holding(controls, metered, point))

    def _with_every_threshold(
        self, controls: Sequence[Controls], configurations: np.ndarray | int
    ) -> StatedProblem:
        """The problem under these controls with every threshold as a limit, so as to read them."""
        thresholds = self._builder.scenario.feeder.thresholds
        applies = np.ones((len(controls), len(thresholds)), dtype=bool)
        return self._builder.at(ControlState(controls, applies)).problem(configurations)

    def _holding(
        self, controls: Sequence[Controls], metered: StatedProblem, point: Point
    ) -> np.ndarray:
        """Slots by thresholds: those that a control could act on, and `point` does not pass."""
        scenario = self._builder.scenario
        feeder = scenario.feeder
        automatic = scenario.automatic
        excess = np.empty((len(controls), 0))
        for limit, values in metered.by_limit(point.value(metered.limits)):
            if limit.key == RESTING:
                excess = values
                break
        is_within = excess <= TOLERANCE
        applies = is_within.copy()
        for k, threshold in enumerate(feeder.thresholds):
            applies[:, k] &= feeder.automatic[threshold.control] in automatic
            applies[:, k] &= [_can_act(threshold, in_slot, feeder) for in_slot in controls]
            if threshold.only_within:
                applies[:, k] &= is_within[:, feeder.thresholds.index(threshold.only_within)]
        applies[sorted(self._builder.operation.restless)] = False
        return applies


def _can_act(threshold: Threshold, controls: Controls, feeder: Feeder) -> bool:
    """Whether the threshold's target is short of the end to which it would move."""
    if isinstance(threshold.target, str):
        # To take a step off, one must be on. To add a step, one must be off.
        needed_state = threshold.move < 0
        return needed_state in controls.capacitors.get(threshold.target, ())
    if threshold.move == 0:
        return True
    changer = feeder.tap_changers[threshold.target]
    end = changer.high if threshold.move > 0 else changer.low
    return abs(controls.taps[threshold.target] - end) > _SAME_TAP
