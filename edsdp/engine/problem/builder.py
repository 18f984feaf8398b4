"""From a scenario to its `Problem`, for any state of its taps and capacitors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from edsdp.engine.problem.idle import IdleFeeder
from edsdp.engine.problem.model import Extra, Model
from edsdp.engine.problem.names import Layout
from edsdp.engine.problem.parts.costs import costs_of
from edsdp.engine.problem.parts.devices import DEVICES
from edsdp.engine.problem.parts.limits import limits_of
from edsdp.engine.problem.parts.resting import RESTING, Resting
from edsdp.engine.problem.parts.taps import Tap
from edsdp.engine.problem.rows import Point
from edsdp.engine.problem.stated import StatedProblem
from edsdp.scenario import MAX_SWITCHES, Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.operation import Operation

_OPEN_BANK_SIEMENS = 1e-12
"""As in OpenDSS, this trace of admittance holds the star point of a bank that is switched off."""


@dataclass(frozen=True)
class Profile:
    """The weight on cost, and the reference voltage, of the paper's (P4)."""

    weight: float
    reference_pu: float


@dataclass(frozen=True)
class ControlState:
    """Where taps and capacitors stand in each slot, and which thresholds hold them there.

    `applies` is slots by the feeder's thresholds. If it is empty, nothing holds them.
    """

    controls: Sequence[Controls]
    applies: np.ndarray = field(default_factory=lambda: np.empty((0, 0), dtype=bool))


@dataclass(frozen=True)
class ProblemBuilder:
    """All that defines a problem but the *configuration*: which switched capacitors are on.

    It builds (P1), or (P4) where there is a `profile`. Taps and capacitors stand as in the
    `operation`, unless a `control_state` has them elsewhere.
    """

    scenario: Scenario
    operation: Operation
    extras: Sequence[Extra] = ()
    profile: Profile | None = None
    size_factors: np.ndarray | None = None
    """A factor on the size of each variable, which changes the problem's scale and nothing else."""
    sheds: bool = False
    """Whether load may be shed, under a limit of zero. That leaves the dispatches as they are."""
    control_state: ControlState | None = None
    has_freed_controls: bool = False
    """Whether all that the script's controls would move has become a decision."""
    shared_idle: IdleFeeder | None = field(default=None, repr=False, compare=False)
    """The idle feeder of another builder. It is used only if scenario and operation are its own."""

    def problem(self, configurations: np.ndarray | int = 0) -> StatedProblem:
        """Build it. Bit k of each slot's configuration says whether switched capacitor k is on."""
        by_slot = self._by_slot(configurations)
        model = self._model(by_slot)
        problem = model.finish() if self.profile is None else _voltage_profile(model, self.profile)
        self._layouts[by_slot.tobytes()] = problem.layout
        return problem

    def layout(self, configurations: np.ndarray | int = 0) -> Layout:
        """The names and sizes of that `problem`, which is built only if it never has been."""
        known = self._layouts.get(self._by_slot(configurations).tobytes())
        return known or self.problem(configurations).layout

    def at(self, state: ControlState) -> ProblemBuilder:
        """The builder with the controls in another state. The idle feeder is not solved again."""
        return replace(self, control_state=state, shared_idle=self._idle_feeder)

    def with_controls_freed(self) -> ProblemBuilder | None:
        """The builder whose problem holds every dispatch under any state of the controls.

        Taps become decisions, and each bank of one step is switched by slot. It is None if that
        makes too many switches, or still leaves something to the script's controls.
        """
        scenario = self.scenario
        capacitors = scenario.feeder.controls.capacitors
        one_step_banks = [name for name, steps in capacitors.items() if len(steps) == 1]
        freed = [name.partition(".")[2] for name in one_step_banks if name in scenario.automatic]

        changes: dict[str, object] = {}
        if scenario.automatic - set(one_step_banks):
            changes["controls"] = "dispatch"
        if freed:
            switched = [*scenario.switched_capacitors, *freed]
            if len(switched) > MAX_SWITCHES:
                return None
            changes["switched_capacitors"] = switched
            changes["capacitor_switching"] = "slot"
        scenario = scenario.replace(changes)
        if scenario.automatic:
            return None
        return replace(
            self, scenario=scenario, size_factors=None, control_state=None, has_freed_controls=True
        )

    @property
    def idle(self) -> tuple[StatedProblem, Point] | None:
        """The feeder under its limits with no device, and its power flow. None if it has none."""
        return self._idle_feeder.solution

    @property
    def no_worse_settings(self) -> dict[str, np.ndarray]:
        """Under `no_worse`, for each key that the idle feeder breaks, a setting that it meets."""
        return self._idle_feeder.no_worse_settings

    def objective(self, problem: StatedProblem, point: Point) -> np.ndarray:
        """What is minimised in each slot, in users' units: the cost, or the sum in (P4)."""
        if self.profile:
            return problem.objective(point) * problem.unit
        return problem.slot_costs(point)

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

    @cached_property
    def _idle_feeder(self) -> IdleFeeder:
        """The shared idle feeder if it fits, or else a new one."""
        shared = self.shared_idle
        if shared and shared.scenario is self.scenario and shared.operation is self.operation:
            return shared
        return IdleFeeder(self.scenario, self.operation)

    @cached_property
    def _layouts(self) -> dict[bytes, Layout]:
        """Those of the problems built so far, so that saving a certificate builds none again."""
        return {}

    def _by_slot(self, configurations: np.ndarray | int) -> np.ndarray:
        """A configuration for each slot."""
        return np.broadcast_to(configurations, self.scenario.slot_count).astype(int)

    def _model(self, configurations: np.ndarray) -> Model:
        """The model with every part added."""
        scenario = self.scenario
        controls = self._switched(configurations)
        operation = replace(self.operation, controls=controls, free_taps=scenario.free_taps)
        resting = None
        if self.control_state and self.control_state.applies.any():
            resting = Resting(scenario.feeder.thresholds, self.control_state.applies)
        watched = resting.watched if resting else set()

        model = Model(scenario, operation, self.no_worse_settings, self.size_factors, watched)
        for owner, part in self._devices_and_costs():
            model.add(owner, part)
        if self.sheds:
            model.limit_shedding()
        if self.profile is None:
            for limit in limits_of(scenario.limits):
                model.add("limits", limit)
        if resting:
            model.add("limits", resting)
        return model

    def _devices_and_costs(self) -> Iterator[tuple[str, Extra]]:
        """Each of these parts, after the name of the owner that a certificate knows it by."""
        scenario = self.scenario
        for device in scenario.devices:
            yield f"{device.kind} {device.name}", DEVICES[device.kind](device)
        for position, extra in enumerate(self.extras, start=1):
            yield f"extra {position}", extra
        for changer in scenario.free_taps:
            transformer, winding = changer.key
            yield f"{transformer} winding {winding}", Tap(changer, scenario.tap_move_cost)
        for cost in costs_of(scenario):
            yield "costs", cost

    def _switched(self, configurations: np.ndarray) -> list[Controls]:
        """The controls of each slot, in which equal states are the same object."""
        given = (self.control_state or self.operation).controls
        pairs = list(zip(given, map(int, configurations), strict=True))
        switched = {pair: self._switch(*pair) for pair in dict.fromkeys(pairs)}
        distinct = {controls.positions(): controls for controls in switched.values()}
        return [distinct[switched[pair].positions()] for pair in pairs]

    def _switch(self, controls: Controls, configuration: int) -> Controls:
        """`controls` with switched capacitors as configured, and free taps as in the script."""
        feeder = self.scenario.feeder
        capacitors = dict(controls.capacitors)
        admittances = dict(controls.admittances)
        for bit, label in enumerate(self.scenario.switched_capacitors):
            name = f"capacitor.{label}"
            is_on = bool(configuration >> bit & 1)
            step_count = len(capacitors[name]) if name in capacitors else 1
            capacitors[name] = (is_on,) * step_count
            siemens = feeder.capacitors_on[name]
            admittances[name] = siemens if is_on else _OPEN_BANK_SIEMENS * np.eye(len(siemens))
        taps = dict(controls.taps)
        for changer in self.scenario.free_taps:
            taps[changer.key] = feeder.controls.taps[changer.key]
            admittances.pop(changer.transformer, None)
        return Controls(taps, capacitors, admittances)


def _voltage_profile(model: Model, profile: Profile) -> StatedProblem:
    """Finish the model as (P4), with ``(|v|^2 - reference^2)^2`` at each judged voltage."""
    voltage, _, _ = model.judged_voltage(model.scenario.feeder.buses)
    deviation = voltage.squared() - profile.reference_pu**2
    problem = model.finish(profile.weight, deviation * np.sqrt(1 - profile.weight))
    # (P4) has no limit on the network, an extra's included. Controls must rest all the same.
    return problem.with_limits([limit for limit in problem.named_limits if limit.key == RESTING])
