"""From a scenario to its `Problem`, for any state of its taps and capacitors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edsdp.engine.problem.algebra import Point
from edsdp.engine.problem.model import Extra, Model
from edsdp.engine.problem.parts.costs import costs_of
from edsdp.engine.problem.parts.devices import DEVICES
from edsdp.engine.problem.parts.limits import RESTING, Resting, limits_of
from edsdp.engine.problem.parts.taps import Tap
from edsdp.engine.problem.stated import StatedProblem
from edsdp.errors import PowerFlowError
from edsdp.scenario import MAX_SWITCHES, Scenario
from edsdp.scenario.feeder import Controls
from edsdp.scenario.operation import Operation

_ROOM = 1e-5
"""The share by which `no_worse` eases a limit beyond what the idle feeder reaches, to leave some room."""


@dataclass(frozen=True)
class Profile:
    """The weight on cost, and the reference voltage, of the paper's (P4)."""

    weight: float
    reference_pu: float


@dataclass(frozen=True)
class ControlState:
    """Where taps and capacitors stand in each slot, and which of the feeder's thresholds hold them there.

    `applies` is slots by thresholds. If it is empty, nothing holds them.
    """

    controls: Sequence[Controls]
    applies: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=bool))


@dataclass(frozen=True)
class ProblemBuilder:
    """All that defines a problem but the *configuration*: which of the switched capacitors are on.

    It builds (P1), or (P4) where there is a `profile`. Taps and capacitors stand as in the `operation`,
    unless a `control_state` has them elsewhere.
    """

    scenario: Scenario
    operation: Operation
    extras: Sequence[Extra] = ()
    profile: Profile | None = None
    size_factors: np.ndarray | None = None
    """A factor on the size of each variable, which changes the scale of the problem and nothing else."""
    sheds: bool = False
    """Whether load may be shed, under a limit of zero. That leaves the dispatches as they are."""
    control_state: ControlState | None = None
    has_freed_controls: bool = False
    """Whether all that the script's controls would move has become a decision."""

    def problem(self, configurations: np.ndarray | int = 0) -> StatedProblem:
        """Build it. Bit k of each slot's configuration says whether switched capacitor k is on."""
        scenario, state = self.scenario, self.control_state
        controls = self._switched(np.broadcast_to(configurations, scenario.slot_count))
        operation = replace(self.operation, controls=controls, free_taps=scenario.free_taps)
        thresholds = scenario.feeder.thresholds
        resting = [Resting(thresholds, state.applies)] if state and state.applies.any() else []
        watched = {name for each in resting for name in each.watched}
        model = Model(scenario, operation, self.eased, self.size_factors, watched)
        devices = (DEVICES[device.kind](device) for device in scenario.devices)
        taps = (Tap(changer, scenario.tap_move_cost) for changer in scenario.free_taps)
        for part in (*devices, *self.extras, *taps, *costs_of(scenario)):
            part.add_to(model)
        if self.sheds:
            model.limit_shedding()
        for limit in (*(() if self.profile else limits_of(scenario.limits)), *resting):
            limit.add_to(model)
        if self.profile is None:
            return model.finish()
        deviation = (
            model.judged_voltage(scenario.feeder.buses)[0].squared() - self.profile.reference_pu**2
        )
        problem = model.finish(self.profile.weight, deviation * np.sqrt(1 - self.profile.weight))
        # (P4) has no limit on the network, an extra's included. Controls must rest all the same.
        return problem.with_limits(
            [limit for limit in problem.named_limits if limit.key == RESTING]
        )

    def at(self, state: ControlState) -> ProblemBuilder:
        """The builder with the controls in another state. The idle feeder is not solved again."""
        moved = replace(self, control_state=state)
        vars(moved).update(
            {name: value for name, value in vars(self).items() if name in ("idle", "eased")}
        )
        return moved

    def with_controls_freed(self) -> ProblemBuilder | None:
        """The builder whose problem holds every dispatch under any state of the controls, if there is one."""
        scenario, feeder = self.scenario, self.scenario.feeder
        single = [name for name, steps in feeder.controls.capacitors.items() if len(steps) == 1]
        banks = [name.partition(".")[2] for name in single if name in scenario.automatic]
        changes: dict[str, object] = (
            {"controls": "dispatch"} if scenario.automatic - set(single) else {}
        )
        if banks:
            banks = [*scenario.switched_capacitors, *banks]
            changes |= {"switched_capacitors": banks, "capacitor_switching": "slot"}
        if len(banks) > MAX_SWITCHES or (scenario := scenario.replace(changes)).automatic:
            return None
        return replace(
            self, scenario=scenario, size_factors=None, control_state=None, has_freed_controls=True
        )

    @cached_property
    def idle(self) -> tuple[StatedProblem, Point] | None:
        """The feeder under its limits with no device at all, and its power flow. None if it has none."""
        model = Model(self.scenario, self.operation)
        for limit in limits_of(self.scenario.limits):
            limit.add_to(model)
        problem = model.finish()
        try:
            return problem, problem.at(np.empty(0))
        except PowerFlowError:
            return None

    @cached_property
    def eased(self) -> dict[str, np.ndarray]:
        """Under `no_worse`, for each key that the idle feeder breaks, the `Limit.eased` that it meets."""
        eased: dict[str, np.ndarray] = {}
        if not (self.scenario.limits.no_worse and self.idle):
            return eased
        problem, point = self.idle
        for limit, values in problem.by_limit(point.value(problem.limits)):
            if (values > 0).any():
                sign, reached = (
                    np.sign(limit.loosest - limit.setting.max()) or -1,
                    limit.needed(point),
                )
                loose = np.where(
                    np.isnan(reached), sign * np.inf, reached + sign * _ROOM * abs(reached)
                )
                looser = np.fmax if sign > 0 else np.fmin
                eased[limit.key] = looser(
                    eased.get(limit.key, np.nan), np.where(values > 0, loose, np.nan)
                )
        return eased

    def objective(self, problem: StatedProblem, point: Point) -> np.ndarray:
        """What is minimised in each slot, in users' units: the cost, or the weighted sum of (P4)."""
        return (
            problem.objective(point) * problem.unit if self.profile else problem.slot_costs(point)
        )

    @property
    def configuration_count(self) -> int:
        """The number of configurations, which is 1 if no capacitor is switched."""
        return 2 ** len(self.scenario.switched_capacitors)

    @property
    def all_on(self) -> int:
        """The configuration with every switched capacitor on."""
        return self.configuration_count - 1

    @property
    def switches_by_slot(self) -> bool:
        """Whether each slot has a configuration of its own."""
        return self.configuration_count > 1 and self.scenario.capacitor_switching == "slot"

    def _switched(self, configurations: np.ndarray) -> list[Controls]:
        """The controls of each slot, in which equal states are the same object."""
        controls = (self.control_state or self.operation).controls
        pairs = list(zip(controls, map(int, configurations), strict=True))
        made = {pair: self._switch(*pair) for pair in dict.fromkeys(pairs)}
        distinct = {each.positions(): each for each in made.values()}
        return [distinct[made[pair].positions()] for pair in pairs]

    def _switch(self, controls: Controls, configuration: int) -> Controls:
        """`controls` with the switched capacitors as configured, and each free tap as in the script."""
        states, admittances = dict(controls.capacitors), dict(controls.admittances)
        for k, label in enumerate(self.scenario.switched_capacitors):
            name, on = f"capacitor.{label}", bool(configuration >> k & 1)
            states[name] = (on,) * len(states.get(name, (on,)))
            siemens = self.scenario.feeder.capacitors_on[name]
            # As in OpenDSS, a trace of admittance holds the star point of an open bank.
            admittances[name] = siemens if on else 1e-12 * np.eye(len(siemens))
        taps = dict(controls.taps)
        for changer in self.scenario.free_taps:
            taps[changer.key] = self.scenario.feeder.controls.taps[changer.key]
            admittances.pop(changer.transformer, None)
        return Controls(taps, states, admittances)
