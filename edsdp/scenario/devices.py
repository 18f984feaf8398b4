"""The devices that are dispatched."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from edsdp.scenario.feeder import PHASES
from edsdp.scenario.part import Context, Part, key
from edsdp.scenario.problems import advice, shown
from edsdp.scenario.values import (
    Amount,
    AmountSeries,
    BusName,
    ClockTime,
    Fraction,
    FractionSeries,
    Series,
    check_order,
    context_of,
    to_name,
)

_LATER = object()
"""Stands for a value that only the script, or its run, can give."""
_REACTIVE = {"q_min_kvar", "q_max_kvar", "pf_min"}
_TOGETHER = [({"efficiency"}, {"discharge_efficiency"}), ({"pf_min"}, _REACTIVE), (_REACTIVE, {"pf_min"})]
"""If any of the first keys is given, the script's values for the second would work against it."""


def _device_name(value: Any, info: ValidationInfo) -> str:
    name, taken = to_name(value), context_of(info).device_names
    if name.casefold() == "pcc":
        raise ValueError("pcc is the name of the substation in the results. Choose another.")
    if name.casefold() in taken:
        raise ValueError(f"another device is already named {shown(name)}. Give each a name of its own.")
    taken.add(name.casefold())
    return name


def _phases(value: Any, info: ValidationInfo) -> str:
    items = value if isinstance(value, list | tuple) else [value]
    letters = re.sub(r"[\s,]", "", "".join(map(str, items))).lower()
    if not letters or not set(letters) <= set(PHASES) or len(set(letters)) < len(letters):
        raise ValueError(f"{shown(value)} does not name phases. Use the letters a, b and c, each once.")
    if info.field_name == "phase" and len(letters) > 1:
        raise ValueError("an elastic load sits on one phase. Add a load for each phase.")
    feeder, bus = context_of(info).feeder, info.data.get("bus")
    if feeder and bus:
        present = [phase for phase, number in PHASES.items() if number in feeder.buses[bus].numbers]
        if absent := sorted(set(letters) - set(present)):
            raise ValueError(
                f"bus {bus} has no phase {' or '.join(absent)}. It has {', '.join(present) or 'none'}."
            )
    return "".join(sorted(letters))


Phases = Annotated[str, PlainValidator(_phases)]


class Device(Part):
    """What every device has. `kind` labels it in results, and `listed_under` is its key in a scenario."""

    kind: ClassVar[str]
    listed_under: ClassVar[str]
    name: Annotated[str, PlainValidator(_device_name)] = key("", "A name of its own, for the results.")
    bus: BusName = key("", "The bus that it sits at.")

    def rated_kw(self, slot_hours: float) -> float:
        """The most real power on all its phases together, in any slot."""
        raise NotImplementedError


class Taker(Device):
    """A device that can take the keys that it lacks from the script's unit of its name.

    Those keys are left out of `model_fields_set`. Until it is part of a scenario, they are None.
    """

    script_kind: ClassVar[str]
    rating: ClassVar[str] = "p_max_kw"
    """The key that bounds its real power on a phase."""
    phases: Phases = key("", "Its phases, such as abc or b.")

    def rated_kw(self, slot_hours: float) -> float:
        return float(np.max(getattr(self, self.rating))) * len(self.phases)

    @property
    def needs_sunshine(self) -> bool:
        """Whether the script's run must say what it can deliver in each slot."""
        return False

    @property
    def is_by_name(self) -> bool:
        """Whether it relies on the script for a key that it would otherwise need."""
        return any(name not in self.model_fields_set for name in self._needed())

    def given(self) -> dict[str, Any]:
        if not self.is_by_name:
            return super().given()
        return {name: item for name, item in self if name == "name" or name in self.model_fields_set}

    @classmethod
    def _needed(cls) -> list[str]:
        required = (name for name, field in cls.model_fields.items() if field.is_required())
        return [name for name in required if name not in ("name", "cost_per_mwh")]

    @classmethod
    def _inherited(cls, data: Mapping[str, Any], context: Context) -> dict[str, Any]:
        """The keys that the script adds to `data`."""
        lacking = dict.fromkeys((name for name in cls._needed() if name not in data), _LATER)
        if not lacking or context.feeder is None:
            return {} if "bus" in data and "phases" in data and not context.whole else lacking
        labels = [unit.label for unit in context.feeder.units.values() if unit.kind == cls.script_kind]
        name = str(data.get("name")).strip()
        unit = next((unit for unit in context.feeder.units_named(name) if unit.kind == cls.script_kind), None)
        if unit is None:
            if "name" in data and not {"bus", "phases"} & set(data) and set(data) <= set(cls.model_fields):
                raise ValueError(
                    f"the script has no {cls.script_kind} {shown(name)} to take over. "
                    f"{advice(name, labels)} For a new device, add {', '.join(lacking)}."
                )
            return {}
        known = {"bus": unit.bus, "phases": unit.phases, "balanced": True, **unit.nameplate}
        replaced = {name for group in _TOGETHER if group[0] & set(data) for name in group[1]}
        return {name: item for name, item in (lacking | known).items() if name not in {*data, *replaced}}

    @model_validator(mode="wrap")
    @classmethod
    def _complete(cls, data: Any, handler: Callable[[Any], Taker], info: ValidationInfo) -> Taker:
        data = data.given() if isinstance(data, cls) else data
        if not isinstance(data, Mapping):
            return handler(data)
        data = {name: item for name, item in data.items() if item is not None or name not in cls.model_fields}
        inherited = cls._inherited(data, context_of(info))
        device = handler(data | inherited)
        device.model_fields_set.difference_update(inherited)
        return device

    @field_validator("*", mode="wrap")
    @classmethod
    def _later(cls, value: Any, handler: Callable[[Any], Any]) -> Any:
        return None if value is _LATER else handler(value)

    @field_validator("q_max_kvar", check_fields=False)
    @classmethod
    def _reactive_range(cls, value: Any, info: ValidationInfo) -> Any:
        check_order("q_min_kvar", info.data.get("q_min_kvar"), "q_max_kvar", value)
        return value


class Generator(Taker):
    """A dispatchable generator. Each phase is dispatched alone unless it is `balanced`."""

    kind, listed_under, script_kind = "generator", "generators", "generator"
    p_max_kw: AmountSeries = key("kW a phase", "The most real power.")
    cost_per_mwh: Series = key("per MWh", "The cost of its energy.")
    p_min_kw: AmountSeries = key("kW a phase", "The least real power.", default=0.0)
    q_min_kvar: Series | None = key("kvar a phase", "The least reactive power.", default=None)
    q_max_kvar: Series | None = key("kvar a phase", "The most reactive power.", default=None)
    pf_min: FractionSeries | None = key(
        "",
        "The lowest power factor. Left out, it is 1 (no reactive power) unless a reactive limit is given.",
        default=None,
    )
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    ramp_kw_per_hour: Amount | None = key(
        "kW an hour, a phase", "The fastest change of real power between slots.", default=None
    )
    quadratic_cost_per_mw2h: AmountSeries = key(
        "per MW² and hour", "A further cost on the square of its total output.", default=0.0
    )

    @field_validator("p_min_kw")
    @classmethod
    def _real_range(cls, value: Any, info: ValidationInfo) -> Any:
        check_order("p_min_kw", value, "p_max_kw", info.data.get("p_max_kw"))
        return value


class ElasticLoad(Device):
    """A load that must take a given energy inside a daily window, at times of the dispatcher's choosing."""

    kind, listed_under = "elastic_load", "elastic_loads"
    phase: Phases = key("", "Its phase: a, b or c.")
    energy_kwh: Amount = key("kWh", "The energy that it takes in each day's window.")
    start: ClockTime = key("HH:MM", "When the window opens, by the local clock.")
    end: ClockTime = key("HH:MM", "When it closes. It may wrap midnight; equal times mean all day.")
    p_max_kw: Amount | None = key("kW", "The most power that it draws.", default=None)

    def rated_kw(self, slot_hours: float) -> float:
        return self.energy_kwh / slot_hours


class Storage(Taker):
    """A battery whose phases share one store of energy."""

    kind, listed_under, script_kind = "storage", "storage", "storage"
    p_max_kw: Amount = key("kW a phase", "The most power, charging or discharging.")
    capacity_kwh: Amount = key("kWh", "The most energy that it holds.")
    initial_kwh: Amount = key("kWh", "The energy that it holds at the start.")
    efficiency: Fraction = key("", "The efficiency each way, such as 0.95.")
    final_kwh: Amount | None = key(
        "kWh", "The energy at the end. Left out, it ends as it began.", default=None
    )
    min_kwh: Amount = key("kWh", "The reserve, below which it never falls.", default=0.0)
    discharge_efficiency: Fraction | None = key(
        "", "The efficiency on the way out, if that differs.", default=None
    )
    kva: Amount | None = key(
        "kVA a phase", "The inverter's rating. Left out, it gives no reactive power.", default=None
    )
    q_min_kvar: Series | None = key("kvar a phase", "The least reactive power, within kva.", default=None)
    q_max_kvar: Series | None = key("kvar a phase", "The most reactive power, within kva.", default=None)
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    wear_cost_per_mwh: AmountSeries = key("per MWh", "A cost on the energy that it delivers.", default=0.0)

    @field_validator("min_kwh")
    @classmethod
    def _reserve_is_met(cls, value: Any, info: ValidationInfo) -> Any:
        for name in ("initial_kwh", "final_kwh"):
            check_order("min_kwh", value, name, info.data.get(name))
        return value

    @field_validator("initial_kwh", "final_kwh")
    @classmethod
    def _fits(cls, value: Any, info: ValidationInfo) -> Any:
        check_order(str(info.field_name), value, "capacity_kwh", info.data.get("capacity_kwh"))
        return value


class Solar(Taker):
    """Solar panels that may be curtailed, behind an inverter that gives reactive power within its rating."""

    kind, listed_under, script_kind, rating = "solar", "solar", "pvsystem", "kva"
    kva: Amount = key("kVA a phase", "The inverter's rating.")
    available: AmountSeries | None = key("share of kva", "The real power that the sun offers.")
    q_min_kvar: Series | None = key("kvar a phase", "The least reactive power, within kva.", default=None)
    q_max_kvar: Series | None = key("kvar a phase", "The most reactive power, within kva.", default=None)
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)

    @property
    def needs_sunshine(self) -> bool:
        return self.available is None


DEVICE_LISTS: dict[str, type[Device]] = {
    kind.listed_under: kind for kind in (Generator, ElasticLoad, Storage, Solar)
}
"""The keys of a scenario that list devices, in the order in which those enter the model."""
