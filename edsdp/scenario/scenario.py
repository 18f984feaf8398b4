"""The scenario: a feeder, a horizon with its prices, the devices to dispatch, and the limits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sized
from functools import cached_property
from typing import Any, Self

import numpy as np

from edsdp.findings import Code, Finding, distinct, texts
from edsdp.scenario.clock import Clock, clock_text
from edsdp.scenario.controls import TapChanger
from edsdp.scenario.devices import (
    DEVICE_LISTS,
    Device,
    Taker,
)
from edsdp.scenario.elements import Load, Port, Unit
from edsdp.scenario.faults import Fault, ScenarioError
from edsdp.scenario.keys import REPORTING_FIELDS, ScenarioKeys
from edsdp.scenario.overrides import override
from edsdp.scenario.part import Context, plain
from edsdp.scenario.plausibility import (
    limit_warnings,
    load_warnings,
    price_warnings,
    size_warnings,
    slot_warnings,
    sunshine_warnings,
)
from edsdp.scenario.shapes import Followed
from edsdp.scenario.takeover import (
    device_ports,
    devices_from_script,
    sunlit_units,
    takeover_findings,
)
from edsdp.scenario.values import Values
from edsdp.wording import name_list


class Scenario(ScenarioKeys):
    """Everything that a dispatch depends on, checked, in users' units, with all files read."""

    @classmethod
    def checked(cls, data: Mapping[str, Any], context: Context) -> Self:
        """Check all the keys, then add the devices of `from_script` and the warnings."""
        scenario = super().checked(data, context)
        lists = scenario._device_lists()
        taken = scenario._taken_units()
        for device in devices_from_script(scenario.from_script, scenario.feeder, taken, context):
            lists[device.listed_under] += (device,)
        findings = [
            *scenario.findings,
            *(Code.SERIES_ASSUMED.says(remark) for remark in context.remarks),
            *(Code.UNIT_IN_DOUBT.says(str(fault)) for fault in scenario.unit_warnings()),
        ]
        return scenario.model_copy(update={**lists, "findings": distinct(findings)})

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again.

        They leave out the findings and readings, and the devices that `from_script` made.
        """
        data = {
            name: value for name, value in super().given().items() if name not in REPORTING_FIELDS
        }
        for name in DEVICE_LISTS:
            if name in data:
                data[name] = [device for device in data[name] if device.model_fields_set]
        return {name: value for name, value in data.items() if value != []}

    def replace(self, changes: Mapping[str, Any]) -> Scenario:
        """A checked copy with changes by dotted key, such as ``{"generators.dg680.pf_min": 0.5}``.

        A list's items go by name, by position from 0, or all at once by ``*``. None gives the
        default.
        """
        data = plain(self)
        # The old start times do not fit slots of another length, or another number of slots.
        if "slot_minutes" in changes and changes["slot_minutes"] != self.slot_minutes:
            data.pop("starts", None)
        _, faults = override(data, changes)
        prices = data.get("prices")
        has_as_many_slots = isinstance(prices, Sized) and len(prices) == self.slot_count
        if not has_as_many_slots and "starts" not in changes:
            data.pop("starts", None)
        try:
            scenario = Scenario(**data)
        except ScenarioError as error:
            faults += error.faults
        if faults:
            raise ScenarioError(*faults)
        return scenario

    def __repr__(self) -> str:
        """Its name and size, in place of every series."""
        return (
            f"<Scenario {self.name!r}: feeder {self.feeder.name!r}, {self.slot_count} slots of "
            f"{self.slot_minutes:g} minutes, {len(self.devices)} devices>"
        )

    __str__ = __repr__

    def __eq__(self, other: object) -> bool:
        """Scenarios are equal whichever files their series came from."""
        if not isinstance(other, Scenario):
            return False
        names = set(Scenario.model_fields) - {"readings"}
        return all(getattr(self, name) == getattr(other, name) for name in names)

    # The horizon.

    @property
    def slot_count(self) -> int:
        """The number of slots, which is that of the prices."""
        return len(self.prices)

    @property
    def slot_hours(self) -> float:
        """The length of a slot in hours."""
        return self.slot_minutes / 60

    @property
    def clock(self) -> Clock:
        """The local time at which each slot begins."""
        return Clock.of(self.slot_count, self.slot_minutes, self.starts)

    @property
    def slot_labels(self) -> tuple[str, ...]:
        """When each slot starts, for tables."""
        return self.starts or tuple(map(clock_text, self.clock.begins))

    def series(self, value: Values) -> np.ndarray:
        """A series as an array with a number for each slot."""
        return np.full(self.slot_count, value, dtype=float)

    def window(self, start: str, end: str) -> np.ndarray:
        """The share of each slot inside a daily window, which may wrap midnight."""
        return np.sum(self.windows(start, end), axis=0)

    def windows(self, start: str, end: str) -> list[np.ndarray]:
        """The shares of `window`, split into one array for each day's delivery of energy."""
        return self.clock.windows(start, end)

    # The devices, and the script's units that they take over.

    @property
    def devices(self) -> tuple[Device, ...]:
        """All that is dispatched, in the order of `DEVICE_LISTS`."""
        return tuple(device for name in DEVICE_LISTS for device in getattr(self, name))

    def _device_lists(self) -> dict[str, tuple[Device, ...]]:
        """The devices, by the key that lists them."""
        return {name: getattr(self, name) for name in DEVICE_LISTS}

    @property
    def takers(self) -> tuple[Taker, ...]:
        """The devices that can take over a unit of the script."""
        return tuple(device for device in self.devices if isinstance(device, Taker))

    def _taken_units(self) -> set[str]:
        """The full names of the script's units that devices take over."""
        return {unit.name for device in self.takers for unit in device.units(self.feeder)}

    def sunlit_units(self) -> dict[str, Unit]:
        """For each solar device that takes its sunshine from the script, the script's unit."""
        return sunlit_units(self.takers, self.feeder)

    def ports(self, device: Taker) -> list[Port]:
        """The port of each of a device's phases."""
        return device_ports(device, self.feeder)

    # The script's loads and shapes.

    @property
    def fixed_loads(self) -> tuple[Load, ...]:
        """The script's loads, and its units that no device takes over."""
        taken = self._taken_units()
        return tuple(load for load in self.feeder.loads if load.name not in taken)

    @property
    def fixed_units(self) -> tuple[Unit, ...]:
        """The units among `fixed_loads`."""
        taken = self._taken_units()
        return tuple(unit for name, unit in self.feeder.units.items() if name not in taken)

    def load_factors(self) -> tuple[np.ndarray, np.ndarray]:
        """Factors on the real and on the reactive power of `fixed_loads`, by slot and load."""
        return self.loads.factors(self.fixed_loads, self.followed)

    @property
    def followed(self) -> Followed:
        """The script's shapes that count: those that the scenario does not put aside."""
        return self._followed

    @cached_property
    def _followed(self) -> Followed:
        """`followed`, worked out once. The underscore keeps it out of ``dict(scenario)``."""
        feeder = self.feeder
        put_aside = self._with_shapes_put_aside()
        offered = {name: shapes for name, shapes in feeder.shapes.items() if name not in put_aside}
        mode = feeder.mode if feeder.rules.follows_every_shape else "daily"
        return self.shapes.follow(offered, mode, self.clock, self.starts)

    def _with_shapes_put_aside(self) -> set[str]:
        """The full names of the units, sources and loads whose course the scenario itself sets."""
        sunlit = {unit.name for unit in self.sunlit_units().values()}
        names = self._taken_units() - sunlit
        if self.source.voltage_pu is not None:
            names.update(source.name for source in self.feeder.sources)
        for load in self.feeder.loads:
            has_profile = self.loads.profile is not None or load.bus in self.loads.by_bus
            if has_profile and load.kind == "load":
                names.add(load.name)
        return names

    # Taps and capacitors.

    @property
    def free_taps(self) -> tuple[TapChanger, ...]:
        """The taps that are decisions."""
        return self.feeder.free_taps if self.controls == "dispatch" else ()

    @property
    def decided(self) -> set[str]:
        """The full names of the transformers and capacitors whose state is a decision."""
        capacitors = {f"capacitor.{name}" for name in self.switched_capacitors}
        return capacitors | {changer.transformer for changer in self.free_taps}

    @property
    def automatic(self) -> set[str]:
        """The full names of the transformers and capacitors that the script's own controls move."""
        if self.controls == "frozen" or not self.feeder.has_controls:
            return set()
        return set(self.feeder.automatic.values()) - self.decided

    # What the user is told of the input.

    @property
    def notes(self) -> tuple[str, ...]:
        """The texts of the `findings`."""
        return texts(self.findings)

    @property
    def input_notes(self) -> tuple[str, ...]:
        """The texts of the `input_findings`."""
        return texts(self.input_findings)

    @property
    def input_findings(self) -> tuple[Finding, ...]:
        """The findings of the feeder and the scenario, and on how the one treats the other."""
        findings = [*self.feeder.findings, *self.findings]
        if self.feeder.rules.runs_in_time:
            findings += self.followed.findings
            findings += takeover_findings(self.feeder, self.takers, self.fixed_units)
            findings += self._three_wire_findings()
        if self.controls == "dispatch":
            findings += self._tap_findings()
        return distinct(findings)

    def _three_wire_findings(self) -> Iterator[Finding]:
        """Say what voltages and phases mean, if a device or a load is in a three-wire part."""
        buses = {device.bus for device in self.devices} | {load.bus for load in self.feeder.loads}
        if three_wire := [bus for bus in buses if self.feeder.is_three_wire(bus)]:
            yield Code.THREE_WIRE.says(
                f"Bus {min(three_wire)} is in a three-wire part of the feeder. There voltages are "
                "judged between the lines, and a device's phases a, b and c sit across ab, bc and "
                "ca."
            )

    def _tap_findings(self) -> Iterator[Finding]:
        """Say which taps cannot be chosen, although the scenario asks for that."""
        regulated = {name for name, _ in self.feeder.tap_changers}
        if not_chosen := sorted(regulated - self.decided):
            yield Code.TAPS_NOT_CHOSEN.says(
                "These taps are not chosen, as they are on an autotransformer, share a transformer "
                f"or have no steps: {name_list(not_chosen)}."
            )
        elif not self.free_taps:
            yield Code.TAPS_NOT_CHOSEN.says(
                "There is no tap to choose: the script has no RegControl."
            )

    def unit_warnings(self) -> Iterator[Fault]:
        """Values that are allowed, and used as written, but look to be in another unit."""
        other_prices = {
            "export_prices": self.export_prices,
            "loss_price_floor": self.loss_price_floor,
        }
        yield from price_warnings(self.prices, other_prices, self.storage, self.generators)
        yield from size_warnings(self._device_lists(), self.storage, self.feeder)
        yield from load_warnings(self.loads, self.feeder)
        yield from sunshine_warnings(self.solar)
        yield from limit_warnings(self.limits)
        yield from slot_warnings(self.slot_minutes, self.slot_count)
