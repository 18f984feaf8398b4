"""The problems that a scenario poses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from edsdp.errors import PowerFlowError
from edsdp.problem.costs import costs_of
from edsdp.problem.devices import DEVICES
from edsdp.problem.limits import limits_of
from edsdp.problem.model import Extra, Model
from edsdp.problem.problem import Point, Problem
from edsdp.problem.settings import no_worse
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls
from edsdp.scenario.operation import Operation


@dataclass(frozen=True)
class Profile:
    """The weight on cost, and the reference voltage, of the paper's (P4)."""

    weight: float
    reference_pu: float


@dataclass(frozen=True)
class Study:
    """All that defines a problem but the states of the switched capacitors.

    It is (P1), or (P4) where there is a `profile`. `shrunk` has a factor on the size of each variable, which
    changes the scale of the problem and nothing else. A study that `sheds` has the same dispatches too, but
    states the full load as a limit.
    """

    scenario: Scenario
    operation: Operation
    extras: Sequence[Extra] = ()
    profile: Profile | None = None
    shrunk: np.ndarray | None = None
    sheds: bool = False

    def problem(self, configurations: np.ndarray | int = 0) -> Problem:
        """Build it. Bit k of each slot's configuration says whether switched capacitor k is on."""
        controls = self._switched(np.broadcast_to(configurations, self.scenario.slot_count))
        model = Model(self.scenario, replace(self.operation, controls=controls), self.eased, self.shrunk)
        devices = (DEVICES[device.kind](device) for device in self.scenario.devices)
        for part in (*devices, *self.extras, *costs_of(self.scenario)):
            part.add_to(model)
        if self.sheds:
            model.limit_shedding()
        if self.profile is None:
            for limit in limits_of(self.scenario.limits):
                limit.add_to(model)
            return model.finish()
        deviation = (
            model.judged_voltage(self.scenario.feeder.buses)[0].squared() - self.profile.reference_pu**2
        )
        problem = model.finish(self.profile.weight, deviation * np.sqrt(1 - self.profile.weight))
        return problem.with_limits(())  # (P4) has no limit on the network, an extra's included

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
        pairs = list(zip(self.operation.controls, map(int, configurations), strict=True))
        made = {pair: self._switch(*pair) for pair in set(pairs)}
        return [made[pair] for pair in pairs]

    def _switch(self, controls: Controls, configuration: int) -> Controls:
        states, admittances = dict(controls.capacitors), dict(controls.admittances)
        for k, label in enumerate(self.scenario.switched_capacitors):
            name, on = f"capacitor.{label}", bool(configuration >> k & 1)
            states[name] = (on,) * len(states.get(name, (on,)))
            siemens = self.scenario.feeder.capacitors_on[name]
            # As in OpenDSS, a trace of admittance holds the star point of an open bank.
            admittances[name] = siemens if on else 1e-12 * np.eye(len(siemens))
        return replace(controls, capacitors=states, admittances=admittances)
