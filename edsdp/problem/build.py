"""The problems that a scenario poses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.problem.controls import RESTING, Resting, Tap
from edsdp.problem.costs import costs_of
from edsdp.problem.devices import DEVICES
from edsdp.problem.limits import limits_of
from edsdp.problem.model import Extra, Model
from edsdp.problem.problem import Point, Problem
from edsdp.problem.settings import no_worse
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls
from edsdp.scenario.operation import Operation

_MOST_BANKS = 4
"""The most capacitors whose every state is tried, to show that no state of them allows a dispatch."""


@dataclass(frozen=True)
class Profile:
    """The weight on cost, and the reference voltage, of the paper's (P4)."""

    weight: float
    reference_pu: float


@dataclass(frozen=True)
class Rest:
    """Where taps and capacitors stand in each slot, and which of the feeder's thresholds hold them there.

    `applies` is slots by thresholds. If it is empty, nothing holds them.
    """

    controls: Sequence[Controls]
    applies: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=bool))


@dataclass(frozen=True)
class Study:
    """All that defines a problem but the states of the switched capacitors.

    It is (P1), or (P4) where there is a `profile`. `shrunk` has a factor on the size of each variable, which
    changes the scale of the problem and nothing else. A study that `sheds` has the same dispatches too, but
    states the full load as a limit. Taps and capacitors stand as in the `operation`, unless a `rest` has them
    elsewhere. A study that `is_loosened` has made decisions of all that the script's controls would move.
    """

    scenario: Scenario
    operation: Operation
    extras: Sequence[Extra] = ()
    profile: Profile | None = None
    shrunk: np.ndarray | None = None
    sheds: bool = False
    rest: Rest | None = None
    is_loosened: bool = False

    def problem(self, configurations: np.ndarray | int = 0) -> Problem:
        """Build it. Bit k of each slot's configuration says whether switched capacitor k is on."""
        scenario, rest = self.scenario, self.rest
        controls = self._switched(np.broadcast_to(configurations, scenario.slot_count))
        operation = replace(self.operation, controls=controls, free_taps=scenario.free_taps)
        resting = [Resting(scenario.feeder.thresholds, rest.applies)] if rest and rest.applies.any() else []
        watched = {name for each in resting for name in each.watched}
        model = Model(scenario, operation, self.eased, self.shrunk, watched)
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
        deviation = model.judged_voltage(scenario.feeder.buses)[0].squared() - self.profile.reference_pu**2
        problem = model.finish(self.profile.weight, deviation * np.sqrt(1 - self.profile.weight))
        # (P4) has no limit on the network, an extra's included. Controls must rest all the same.
        return problem.with_limits([limit for limit in problem.named_limits if limit.key == RESTING])

    def at(self, rest: Rest) -> Study:
        """The study with the controls as at `rest`. The idle feeder is the same, and is not solved again."""
        moved = replace(self, rest=rest)
        vars(moved).update({name: value for name, value in vars(self).items() if name in ("idle", "eased")})
        return moved

    def loosened(self) -> Study | None:
        """The study that holds every dispatch under any state of the script's controls, if there is one."""
        scenario, feeder = self.scenario, self.scenario.feeder
        single = [name for name, steps in feeder.controls.capacitors.items() if len(steps) == 1]
        banks = [name.partition(".")[2] for name in single if name in scenario.automatic]
        changes: dict[str, object] = {"controls": "dispatch"} if scenario.automatic - set(single) else {}
        if banks:
            banks = [*scenario.switched_capacitors, *banks]
            changes |= {"switched_capacitors": banks, "capacitor_switching": "slot"}
        if len(banks) > _MOST_BANKS or (scenario := scenario.replace(changes)).automatic:
            return None
        return replace(self, scenario=scenario, shrunk=None, rest=None, is_loosened=True)

    @cached_property
    def idle(self) -> tuple[Problem, Point] | None:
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
        """How `no_worse` eases each limit that the idle feeder breaks."""
        return no_worse(*self.idle) if self.scenario.limits.no_worse and self.idle else {}

    @property
    def configuration_count(self) -> int:
        return 2 ** len(self.scenario.switched_capacitors)

    @property
    def all_on(self) -> int:
        return self.configuration_count - 1

    @property
    def switches_by_slot(self) -> bool:
        return self.configuration_count > 1 and self.scenario.capacitor_switching == "slot"

    def _switched(self, configurations: np.ndarray) -> list[Controls]:
        """The controls of each slot, in which equal states are the same object."""
        pairs = list(zip((self.rest or self.operation).controls, map(int, configurations), strict=True))
        made = {pair: self._switch(*pair) for pair in dict.fromkeys(pairs)}
        distinct = {each.positions(): each for each in made.values()}
        return [distinct[made[pair].positions()] for pair in pairs]

    def _switch(self, controls: Controls, configuration: int) -> Controls:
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
