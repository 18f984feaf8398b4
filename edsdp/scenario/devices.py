"""The devices that are dispatched: generators, elastic loads, storage and solar plants."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from edsdp.scenario.elements import PHASES, Unit
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.names import BusName
from edsdp.scenario.part import Context, Part, context_of, key, optional
from edsdp.scenario.values import (
    Amount,
    AmountSeries,
    ClockTime,
    Fraction,
    FractionSeries,
    Series,
    check_order,
    to_name,
)
from edsdp.wording import advice, shown

SUBSTATION = "pcc"
"""The substation's name in the results, which no device may have."""

_PENDING = object()
"""Stands for a value that only the script, or its run, can give."""
_SUPERSEDES = {
    "efficiency": ("discharge_efficiency",),
    "pf_min": ("q_min_kvar", "q_max_kvar"),
    "q_min_kvar": ("pf_min",),
    "q_max_kvar": ("pf_min",),
}
"""For a key that is given, the keys whose values in the script would work against it. Those are not
inherited."""
_ORDERED_KEYS = [
    ("p_min_kw", "p_max_kw"),
    ("q_min_kvar", "q_max_kvar"),
    ("min_kwh", "initial_kwh"),
    ("min_kwh", "final_kwh"),
    ("initial_kwh", "capacity_kwh"),
    ("final_kwh", "capacity_kwh"),
]
"""Pairs of keys of which the first may not be above the second."""


def _device_name(value: Any, info: ValidationInfo) -> str:
    """A name that no earlier device has, whatever the letter case."""
    name = to_name(value)
    names_in_use = context_of(info).device_names
    if name.casefold() == SUBSTATION:
        raise ValueError("pcc is the name of the substation in the results. Choose another.")
    if name.casefold() in names_in_use:
        raise ValueError(
            f"another device is already named {shown(name)}. Give each a name of its own."
        )
    names_in_use.add(name.casefold())
    return name


def _phases(value: Any, info: ValidationInfo) -> str:
    """Phase letters in order, each of which the device's bus has."""
    items = value if isinstance(value, list | tuple) else [value]
    written = "".join(map(str, items))
    letters = re.sub(r"[\s,]", "", written).lower()
    has_repeats = len(set(letters)) < len(letters)
    if not letters or has_repeats or not set(letters) <= set(PHASES):
        raise ValueError(
            f"{shown(value)} does not name phases. Use the letters a, b and c, each once."
        )
    if info.field_name == "phase" and len(letters) > 1:
        raise ValueError("an elastic load sits on one phase. Add a load for each phase.")
    feeder = context_of(info).feeder
    bus = info.data.get("bus")
    if feeder and bus:
        present = [phase for phase, number in PHASES.items() if number in feeder.buses[bus].numbers]
        if absent := sorted(set(letters) - set(present)):
            present_text = ", ".join(present) or "none"
            raise ValueError(
                f"bus {bus} has no phase {' or '.join(absent)}. It has {present_text}."
            )
    return "".join(sorted(letters))


Phases = Annotated[str, PlainValidator(_phases)]


class Device(Part):
    """What every device has."""

    kind: ClassVar[str]
    """Its label in the results."""
    listed_under: ClassVar[str]
    """The key of the scenario that lists devices of its kind."""

    name: Annotated[str, PlainValidator(_device_name)] = key(
        "", "A name of its own, for the results."
    )
    bus: BusName = key("", "The bus that it sits at.")

    def rated_kw(self, slot_hours: float) -> float:
        """The most real power on all its phases together, in any slot."""
        raise NotImplementedError


class Taker(Device):
    """A device that can take over the script's unit of its name, and inherit keys from it.

    It *goes by name* if it leaves a required key to the script. Inherited keys are left out of
    `model_fields_set`, and are None until the device is part of a scenario.
    """

    script_kind: ClassVar[str]
    """The OpenDSS class of the units that it inherits from."""
    rating_key: ClassVar[str] = "p_max_kw"
    """The key that bounds its real power on a phase."""

    phases: Phases = key("", "Its phases, such as abc or b.")

    def rated_kw(self, slot_hours: float) -> float:
        """The peak of its rating on a phase, times its phases."""
        phase_kw = float(np.max(getattr(self, self.rating_key)))
        return phase_kw * len(self.phases)

    def units(self, feeder: Feeder) -> list[Unit]:
        """The script's units that it takes over.

        That is the unit of its name, if any. Where units of several classes share the name, it is
        the one of its own class.
        """
        namesakes = feeder.units_named(self.name)
        if len(namesakes) == 1 or not feeder.rules.matches_units_by_class:
            return namesakes
        return [unit for unit in namesakes if unit.kind == self.script_kind]

    @property
    def is_by_name(self) -> bool:
        """Whether it relies on the script for a key that it would otherwise need."""
        return any(name not in self.model_fields_set for name in self._required_from_unit())

    def given(self) -> dict[str, Any]:
        """The keys from which it can be made again.

        A device that goes by name keeps just those that it was given, so that it follows a change
        of script.
        """
        if not self.is_by_name:
            return super().given()
        given_keys = {"name", *self.model_fields_set}
        return {name: value for name, value in self if name in given_keys}

    @classmethod
    def _required_from_unit(cls) -> list[str]:
        """The required keys that a unit of the script can supply."""
        required = (name for name, field in cls.model_fields.items() if field.is_required())
        return [name for name in required if name not in ("name", "cost_per_mwh")]

    @classmethod
    def _inherited(cls, data: Mapping[str, Any], context: Context) -> dict[str, Any]:
        """The keys that the script adds to `data`. A value that is not yet known is `_PENDING`."""
        lacking = {name: _PENDING for name in cls._required_from_unit() if name not in data}
        if not lacking:
            return {}
        feeder = context.feeder
        if feeder is None:
            # By itself, a device with a place of its own is a new one, and must be complete.
            is_new = "bus" in data and "phases" in data and not context.in_scenario
            return {} if is_new else lacking

        unit = cls._unit_to_inherit_from(data, feeder, list(lacking))
        if unit is None:
            return {}
        offered = {
            **lacking,
            "bus": unit.bus,
            "phases": unit.phases,
            "balanced": True,
            **unit.nameplate,
        }
        settled = set(data)
        for name in data:
            settled.update(_SUPERSEDES.get(name, ()))
        return {name: value for name, value in offered.items() if name not in settled}

    @classmethod
    def _unit_to_inherit_from(
        cls, data: Mapping[str, Any], feeder: Feeder, lacking: Sequence[str]
    ) -> Unit | None:
        """The script's unit of this device's name and class, or None.

        It is an error if there is none for a device that is plainly meant to take one over: that
        has a name, but no place of its own, and no misspelt key that might be its place.
        """
        name = str(data.get("name")).strip()
        for unit in feeder.units_named(name):
            if unit.kind == cls.script_kind:
                return unit
        has_place = "bus" in data or "phases" in data
        has_unknown_keys = not set(data) <= set(cls.model_fields)
        if "name" not in data or has_place or has_unknown_keys:
            return None
        labels = [unit.label for unit in feeder.units.values() if unit.kind == cls.script_kind]
        raise ValueError(
            f"the script has no {cls.script_kind} {shown(name)} to take over. "
            f"{advice(name, labels)} For a new device, add {', '.join(lacking)}."
        )

    @model_validator(mode="wrap")
    @classmethod
    def _complete(cls, data: Any, handler: Callable[[Any], Taker], info: ValidationInfo) -> Taker:
        """Check the given keys together with the script's, and remember which were given."""
        if isinstance(data, cls):
            data = data.given()
        if not isinstance(data, Mapping):
            return handler(data)
        given = cls._without_nulls(data)
        inherited = cls._inherited(given, context_of(info))
        device = handler(given | inherited)
        if not inherited:
            return device
        return cls.model_construct(set(given), **dict(device))

    @field_validator("*", mode="wrap")
    @classmethod
    def _in_order(cls, value: Any, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Check a key, also against the earlier keys that bound it. A pending value is None."""
        value = None if value is _PENDING else handler(value)
        checked = info.data | {str(info.field_name): value}
        for low, high in _ORDERED_KEYS:
            if info.field_name in (low, high):
                check_order(low, checked.get(low), high, checked.get(high))
        return value


class Generator(Taker):
    """A dispatchable generator. Each phase is dispatched alone unless it is `balanced`."""

    kind = "generator"
    listed_under = "generators"
    script_kind = "generator"

    p_max_kw: AmountSeries = key("kW a phase", "The most real power.")
    cost_per_mwh: Series = key("per MWh", "The cost of its energy.")
    p_min_kw: AmountSeries = key("kW a phase", "The least real power.", default=0.0)
    q_min_kvar: Series | None = optional("kvar a phase", "The least reactive power.")
    q_max_kvar: Series | None = optional("kvar a phase", "The most reactive power.")
    pf_min: FractionSeries | None = optional(
        "",
        "The lowest power factor. Left out, it is 1 (no reactive power) unless a reactive limit "
        "is given.",
    )
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    ramp_kw_per_hour: Amount | None = optional(
        "kW an hour, a phase", "The fastest change of real power between slots."
    )
    quadratic_cost_per_mw2h: AmountSeries = key(
        "per MW² and hour", "A further cost on the square of its total output.", default=0.0
    )


class ElasticLoad(Device):
    """A load that must take a given energy inside a daily window. The dispatch chooses when."""

    kind = "elastic_load"
    listed_under = "elastic_loads"

    phase: Phases = key("", "Its phase: a, b or c.")
    energy_kwh: Amount = key("kWh", "The energy that it takes in each day's window.")
    start: ClockTime = key("HH:MM", "When the window opens, by the local clock.")
    end: ClockTime = key("HH:MM", "When it closes. It may wrap midnight; equal times mean all day.")
    p_max_kw: Amount | None = optional("kW", "The most power that it draws.")

    def rated_kw(self, slot_hours: float) -> float:
        """The power that would deliver all its energy in one slot."""
        return self.energy_kwh / slot_hours


class Storage(Taker):
    """A battery whose phases share one store of energy."""

    kind = "storage"
    listed_under = "storage"
    script_kind = "storage"

    p_max_kw: Amount = key("kW a phase", "The most power, charging or discharging.")
    capacity_kwh: Amount = key("kWh", "The most energy that it holds.")
    initial_kwh: Amount = key("kWh", "The energy that it holds at the start.")
    efficiency: Fraction = key("", "The efficiency each way, such as 0.95.")
    final_kwh: Amount | None = optional(
        "kWh", "The energy at the end. Left out, it ends as it began."
    )
    min_kwh: Amount = key("kWh", "The reserve, below which it never falls.", default=0.0)
    discharge_efficiency: Fraction | None = optional(
        "", "The efficiency on the way out, if that differs."
    )
    kva: Amount | None = optional(
        "kVA a phase", "The inverter's rating. Left out, it gives no reactive power."
    )
    q_min_kvar: Series | None = optional("kvar a phase", "The least reactive power, within kva.")
    q_max_kvar: Series | None = optional("kvar a phase", "The most reactive power, within kva.")
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    wear_cost_per_mwh: AmountSeries = key(
        "per MWh", "A cost on the energy that it delivers.", default=0.0
    )


class Solar(Taker):
    """Solar panels that may be curtailed. The inverter gives reactive power within its rating."""

    kind = "solar"
    listed_under = "solar"
    script_kind = "pvsystem"
    rating_key = "kva"

    kva: Amount = key("kVA a phase", "The inverter's rating.")
    available: AmountSeries | None = key("share of kva", "The real power that the sun offers.")
    q_min_kvar: Series | None = optional("kvar a phase", "The least reactive power, within kva.")
    q_max_kvar: Series | None = optional("kvar a phase", "The most reactive power, within kva.")
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)


DEVICE_LISTS: dict[str, type[Device]] = {
    kind.listed_under: kind for kind in (Generator, ElasticLoad, Storage, Solar)
}
"""The keys of a scenario that list devices, in the order in which those enter the model."""

_UNITS_MOVED_BY = {
    "storagecontroller": {"storage"},
    "gendispatcher": {"generator"},
    "expcontrol": {"pvsystem"},
    "invcontrol": {"pvsystem", "storage"},
    "espvlcontrol": {"pvsystem", "storage"},
}
"""The kinds of unit that each control of the script can move."""


def held_equipment(feeder: Feeder, fixed_units: Sequence[Unit]) -> list[str]:
    """The full names of the units and controls that would react to a dispatch, but are held.

    `fixed_units` are the units that no device takes over. The others do not count, and nor does a
    control that has no unit left to move.
    """
    if not feeder.rules.runs_in_time:
        return []
    taken_units = feeder.units.keys() - {unit.name for unit in fixed_units}
    fixed_kinds = {unit.kind for unit in fixed_units}
    idle_controls = {
        control for control, kinds in _UNITS_MOVED_BY.items() if kinds.isdisjoint(fixed_kinds)
    }
    return [
        name
        for name in feeder.reacting
        if name not in taken_units and name.partition(".")[0] not in idle_controls
    ]
