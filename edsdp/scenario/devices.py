"""The devices that are dispatched, and how they take over the script's own units."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from edsdp.findings import Code, Finding
from edsdp.scenario.faults import Fault, ScenarioError
from edsdp.scenario.feeder import PHASES, Feeder, Unit
from edsdp.scenario.values import (
    Amount,
    AmountSeries,
    BusName,
    ClockTime,
    Context,
    Fraction,
    FractionSeries,
    Part,
    Series,
    check_order,
    context_of,
    key,
    optional,
    peak,
    to_name,
)
from edsdp.wording import advice, listing, shown

_LATER = object()
"""Stands for a value that only the script, or its run, can give."""
_REACTIVE = {"q_min_kvar", "q_max_kvar", "pf_min"}
_TOGETHER = [
    ({"efficiency"}, {"discharge_efficiency"}),
    ({"pf_min"}, _REACTIVE),
    (_REACTIVE, {"pf_min"}),
]
"""If any of the first keys is given, the script's values for the second would work against it."""
_ORDERED = [
    ("p_min_kw", "p_max_kw"),
    ("q_min_kvar", "q_max_kvar"),
    ("min_kwh", "initial_kwh"),
    ("min_kwh", "final_kwh"),
    ("initial_kwh", "capacity_kwh"),
    ("final_kwh", "capacity_kwh"),
]
"""Pairs of keys of which the first may not be above the second."""
_CONTROLLED = {
    "storagecontroller": {"storage"},
    "gendispatcher": {"generator"},
    "expcontrol": {"pvsystem"},
}
_CONTROLLED["invcontrol"] = _CONTROLLED["espvlcontrol"] = {"pvsystem", "storage"}
"""The kinds of unit that each control of the script can move."""
_LIKELY = {
    ("generators", "p_max_kw"): ("kW", 10, 20),
    ("storage", "p_max_kw"): ("kW", 1.5, 20),
    ("solar", "kva"): ("kVA", 1.5, 20),
    ("elastic_loads", "energy_kwh"): ("kWh", 0.5, 20 * 24),
    ("elastic_loads", "p_max_kw"): ("kW", 0.5, 1000),
}
"""For each rating: its unit, the smallest likely size, and the largest as a multiple of the feeder's load."""
_LISTED = 3
"""More odd ratings of one kind than this get one warning between them."""


def _device_name(value: Any, info: ValidationInfo) -> str:
    """A name that no earlier device has, whatever the letter case."""
    name, taken = to_name(value), context_of(info).device_names
    if name.casefold() == "pcc":
        raise ValueError("pcc is the name of the substation in the results. Choose another.")
    if name.casefold() in taken:
        raise ValueError(
            f"another device is already named {shown(name)}. Give each a name of its own."
        )
    taken.add(name.casefold())
    return name


def _phases(value: Any, info: ValidationInfo) -> str:
    """Phase letters in order, each of which the device's bus has."""
    items = value if isinstance(value, list | tuple) else [value]
    letters = re.sub(r"[\s,]", "", "".join(map(str, items))).lower()
    if not letters or not set(letters) <= set(PHASES) or len(set(letters)) < len(letters):
        raise ValueError(
            f"{shown(value)} does not name phases. Use the letters a, b and c, each once."
        )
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
    name: Annotated[str, PlainValidator(_device_name)] = key(
        "", "A name of its own, for the results."
    )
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
        """The peak of its `rating`, times its phases."""
        return float(np.max(getattr(self, self.rating))) * len(self.phases)

    def units(self, feeder: Feeder) -> list[Unit]:
        """The script's unit of its name. Where several classes share the name, that of its own class."""
        named = feeder.units_named(self.name)
        takes_any = len(named) == 1 or not feeder.rules.matches_units_by_class
        return [unit for unit in named if takes_any or unit.kind == self.script_kind]

    @property
    def is_by_name(self) -> bool:
        """Whether it relies on the script for a key that it would otherwise need."""
        return any(name not in self.model_fields_set for name in self._needed())

    def given(self) -> dict[str, Any]:
        """A device that goes by name keeps just the keys that it was given, to follow a change of script."""
        if not self.is_by_name:
            return super().given()
        return {
            name: item for name, item in self if name == "name" or name in self.model_fields_set
        }

    @classmethod
    def _needed(cls) -> list[str]:
        """The required keys that a unit of the script can supply."""
        required = (name for name, field in cls.model_fields.items() if field.is_required())
        return [name for name in required if name not in ("name", "cost_per_mwh")]

    @classmethod
    def _inherited(cls, data: Mapping[str, Any], context: Context) -> dict[str, Any]:
        """The keys that the script adds to `data`."""
        lacking = dict.fromkeys((name for name in cls._needed() if name not in data), _LATER)
        if not lacking or context.feeder is None:
            return {} if "bus" in data and "phases" in data and not context.whole else lacking
        labels = [
            unit.label for unit in context.feeder.units.values() if unit.kind == cls.script_kind
        ]
        name = str(data.get("name")).strip()
        unit = next(
            (unit for unit in context.feeder.units_named(name) if unit.kind == cls.script_kind),
            None,
        )
        if unit is None:
            if (
                "name" in data
                and not {"bus", "phases"} & set(data)
                and set(data) <= set(cls.model_fields)
            ):
                raise ValueError(
                    f"the script has no {cls.script_kind} {shown(name)} to take over. "
                    f"{advice(name, labels)} For a new device, add {', '.join(lacking)}."
                )
            return {}
        known = {"bus": unit.bus, "phases": unit.phases, "balanced": True, **unit.nameplate}
        replaced = {name for group in _TOGETHER if group[0] & set(data) for name in group[1]}
        return {
            name: item for name, item in (lacking | known).items() if name not in {*data, *replaced}
        }

    @model_validator(mode="wrap")
    @classmethod
    def _complete(cls, data: Any, handler: Callable[[Any], Taker], info: ValidationInfo) -> Taker:
        """Check the given keys together with the script's, and remember which were given."""
        data = data.given() if isinstance(data, cls) else data
        if not isinstance(data, Mapping):
            return handler(data)
        data = {
            name: item
            for name, item in data.items()
            if item is not None or name not in cls.model_fields
        }
        inherited = cls._inherited(data, context_of(info))
        device = handler(data | inherited)
        return cls.model_construct(set(data), **dict(device)) if inherited else device

    @field_validator("*", mode="wrap")
    @classmethod
    def _in_order(cls, value: Any, handler: Callable[[Any], Any], info: ValidationInfo) -> Any:
        """Check a key, also against the earlier keys that bound it. A value yet to come is None."""
        value = None if value is _LATER else handler(value)
        known = info.data | {str(info.field_name): value}
        for low, high in _ORDERED:
            if info.field_name in (low, high):
                check_order(low, known.get(low), high, known.get(high))
        return value


class Generator(Taker):
    """A dispatchable generator. Each phase is dispatched alone unless it is `balanced`."""

    kind, listed_under, script_kind = "generator", "generators", "generator"
    p_max_kw: AmountSeries = key("kW a phase", "The most real power.")
    cost_per_mwh: Series = key("per MWh", "The cost of its energy.")
    p_min_kw: AmountSeries = key("kW a phase", "The least real power.", default=0.0)
    q_min_kvar: Series | None = optional("kvar a phase", "The least reactive power.")
    q_max_kvar: Series | None = optional("kvar a phase", "The most reactive power.")
    pf_min: FractionSeries | None = optional(
        "",
        "The lowest power factor. Left out, it is 1 (no reactive power) unless a reactive limit is given.",
    )
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)
    ramp_kw_per_hour: Amount | None = optional(
        "kW an hour, a phase", "The fastest change of real power between slots."
    )
    quadratic_cost_per_mw2h: AmountSeries = key(
        "per MW² and hour", "A further cost on the square of its total output.", default=0.0
    )


class ElasticLoad(Device):
    """A load that must take a given energy inside a daily window, at times of the dispatcher's choosing."""

    kind, listed_under = "elastic_load", "elastic_loads"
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

    kind, listed_under, script_kind = "storage", "storage", "storage"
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
    """Solar panels that may be curtailed, behind an inverter that gives reactive power within its rating."""

    kind, listed_under, script_kind, rating = "solar", "solar", "pvsystem", "kva"
    kva: Amount = key("kVA a phase", "The inverter's rating.")
    available: AmountSeries | None = key("share of kva", "The real power that the sun offers.")
    q_min_kvar: Series | None = optional("kvar a phase", "The least reactive power, within kva.")
    q_max_kvar: Series | None = optional("kvar a phase", "The most reactive power, within kva.")
    balanced: bool = key("", "Whether every phase gives the same output.", default=False)


DEVICE_LISTS: dict[str, type[Device]] = {
    kind.listed_under: kind for kind in (Generator, ElasticLoad, Storage, Solar)
}
"""The keys of a scenario that list devices, in the order in which those enter the model."""
_COSTLESS: dict[str, type[Taker]] = {kind.script_kind: kind for kind in (Storage, Solar)}
"""The classes of device that need nothing but a unit of the script, by the kind of that unit."""


def script_names(value: Any, info: ValidationInfo) -> str | tuple[str, ...]:
    """Check the key `from_script`."""
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if isinstance(value, bool | dict):
        raise ValueError(f"expected all, or a list of names, not {shown(value)}.")
    names = tuple(
        to_name(name).lower() for name in (value if isinstance(value, list | tuple) else [value])
    )
    feeder = context_of(info).feeder
    if feeder is None:
        return names
    for name in names:
        kinds = {unit.kind for unit in feeder.units_named(name)}
        if kinds == {"generator"}:
            raise ValueError(
                f"the generator {name} needs a cost. List it under generators, with cost_per_mwh."
            )
        if not kinds:
            known = [unit.label for unit in feeder.units.values() if unit.kind in _COSTLESS]
            raise ValueError(
                f"the script has no PV system or storage unit {shown(name)}. {advice(name, known)}"
            )
    return names


def from_script(
    wanted: str | Sequence[str], feeder: Feeder, taken: set[str], context: Context
) -> Iterator[Taker]:
    """A device for each `wanted` unit that is not `taken`. It has its class in its name if that is in use.

    None of its keys counts as given, which tells it from a device that the scenario lists.
    """
    for unit in feeder.units.values():
        if unit.kind not in _COSTLESS or unit.name in taken:
            continue
        if (wanted == "all" and unit.phases) or (
            wanted != "all" and {unit.name, unit.label} & set(wanted)
        ):
            in_use = len(feeder.units_named(unit.label)) > 1 or unit.label in {
                "pcc",
                *context.device_names,
            }
            try:
                device = _COSTLESS[unit.kind].checked(
                    {"name": unit.name if in_use else unit.label}, context
                )
            except ScenarioError as error:
                found = (
                    Fault(("from_script",), f"{unit.name}: {problem}") for problem in error.found
                )
                raise ScenarioError(*found) from None
            yield device.model_construct(set(), **dict(device))


def sunlit_units(devices: Sequence[Taker], feeder: Feeder) -> dict[str, Unit]:
    """The script's unit for each device that takes its sunshine from there, by the device's name."""
    plants = (
        device for device in devices if isinstance(device, Solar) and device.available is None
    )
    return {plant.name: plant.units(feeder)[0] for plant in plants}


def held(feeder: Feeder, kept: Sequence[Unit]) -> list[str]:
    """What would react to a dispatch, and is held instead, while the units `kept` stay with the script."""
    names, kinds = {unit.name for unit in kept}, {unit.kind for unit in kept}
    idle = {control for control, moved in _CONTROLLED.items() if not moved & kinds}
    return [
        name
        for name in feeder.reacting * feeder.rules.runs_in_time
        if name.partition(".")[0] not in idle and (name in names or name not in feeder.units)
    ]


def takeover_findings(
    feeder: Feeder, devices: Sequence[Taker], kept: Sequence[Unit]
) -> Iterator[Finding]:
    """What the user should know of how the script's units and controls are treated."""
    by_name = [device for device in devices if device.is_by_name]
    lists = {
        (
            Code.SHAPE_MISSING,
            "These have no shape in the script, so their sun shines day and night",
        ): [
            unit.name
            for unit in (*sunlit_units(devices, feeder).values(), *kept)
            if unit.kind == "pvsystem" and unit.name not in feeder.shapes
        ],
        (
            Code.EQUIPMENT_NOT_REACTING,
            "These do what they do with the devices idle, and do not react to the dispatch",
        ): held(feeder, kept),
        (
            Code.TAKEOVER_SIMPLIFIED,
            "Once dispatched, storage of the script has no idling loss and no inverter curve",
        ): [device.name for device in by_name if isinstance(device, Storage)],
        (
            Code.TAKEOVER_SIMPLIFIED,
            "Once dispatched, these may give their kw in any slot, whatever their shapes",
        ): [
            unit.name
            for device in by_name
            for unit in device.units(feeder)
            if unit.kind == "generator" and unit.name in feeder.shapes
        ],
    }
    yield from (
        code.says(f"{text}: {listing(names)}.") for (code, text), names in lists.items() if names
    )


def size_warnings(lists: Mapping[str, Any], feeder: Feeder) -> Iterator[Fault]:
    """Unit warnings on the ratings that the scenario gives. `lists` has the devices under `DEVICE_LISTS`.

    Powers and energies are judged against the feeder's own load, since 1 kW is a fair generator on a street
    and a mistake on a town. No rating of a thousandth of that load or more counts as tiny.
    """
    loads = [load for load in feeder.loads if load.kind == "load"]
    total = sum(abs(power) * len(load.ports) for load in loads for _, power in load.terms) / 1000
    if not total:
        return
    for (kind, name), (unit, smallest, most) in _LIKELY.items():
        small = min(total / 1000, smallest)
        given = {
            n: peak(getattr(d, name))
            for n, d in enumerate(lists[kind])
            if name in d.model_fields_set
        }
        if _LISTED < sum(0 < size < small for size in given.values()) < len(given) / 2:
            small = (
                0  # They are the small end of a fleet, such as rooftops, in the unit of the rest.
            )
        odd = [(n, size) for n, size in given.items() if 0 < size < small or size > most * total]
        others = f" {len(odd) - 1} more are out of scale too." if len(odd) > _LISTED else ""
        for n, size in odd[:1] if others else odd:
            scale, other = ("tiny", "M" + unit[1:]) if size < small else ("huge", unit[1:])
            text = f"{size:g} {unit} is {scale} beside the feeder's load of {total:.0f} kVA."
            yield Fault((kind, n, name), f"{text} Is it in {other}?{others}")
    for n, battery in enumerate(lists["storage"]):
        hours = battery.capacity_kwh / (battery.p_max_kw * len(battery.phases) or np.inf)
        if "capacity_kwh" in battery.model_fields_set and (0 < hours < 0.02 or hours > 200):
            text = f"it lasts {hours:.2g} hours at full power. Check that the units are kWh and kW."
            yield Fault(("storage", n, "capacity_kwh"), text)
