"""The script's units that a scenario takes over, and what the user is told of how they are treated.

A device takes over the unit that has its name, and `Taker` fills in its keys from there. The key
``from_script`` makes such devices without their being listed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Annotated, Any

from pydantic import PlainValidator, ValidationInfo

from edsdp.findings import Code, Finding
from edsdp.scenario.devices import SUBSTATION, Solar, Storage, Taker, held_equipment
from edsdp.scenario.elements import Port, Unit
from edsdp.scenario.faults import Fault, ScenarioError
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.part import Context, context_of
from edsdp.scenario.values import to_name
from edsdp.wording import advice, name_list, shown

_DEVICE_FOR_UNIT: dict[str, type[Taker]] = {kind.script_kind: kind for kind in (Storage, Solar)}
"""The classes of device that need nothing but a unit of the script, by the kind of that unit.
A generator is not among them, since the script does not give its cost."""


def _unit_names(value: Any, info: ValidationInfo) -> str | tuple[str, ...]:
    """Check the key `from_script`: the word all, or names of PV systems and storage units."""
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if isinstance(value, bool | dict):
        raise ValueError(f"expected all, or a list of names, not {shown(value)}.")
    items = value if isinstance(value, list | tuple) else [value]
    names = tuple(to_name(item).lower() for item in items)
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
            labels = [unit.label for unit in feeder.units.values() if unit.kind in _DEVICE_FOR_UNIT]
            raise ValueError(
                f"the script has no PV system or storage unit {shown(name)}. {advice(name, labels)}"
            )
    return names


UnitNames = Annotated[str | tuple[str, ...], PlainValidator(_unit_names)]


def devices_from_script(
    wanted: str | Sequence[str], feeder: Feeder, taken: set[str], context: Context
) -> Iterator[Taker]:
    """A device for each unit that `from_script` asks for, unless a listed device has `taken` it."""
    for unit in feeder.units.values():
        if unit.kind not in _DEVICE_FOR_UNIT or unit.name in taken:
            continue
        if wanted == "all":
            is_wanted = bool(unit.phases)
        else:
            is_wanted = unit.name in wanted or unit.label in wanted
        if is_wanted:
            yield _device_for(unit, feeder, context)


def _device_for(unit: Unit, feeder: Feeder, context: Context) -> Taker:
    """The device that takes a unit over. It goes by the unit's full name if the label is in use.

    None of its keys counts as given, which tells it from a device that the scenario lists.
    """
    is_label_in_use = (
        len(feeder.units_named(unit.label)) > 1
        or unit.label == SUBSTATION
        or unit.label in context.device_names
    )
    name = unit.name if is_label_in_use else unit.label
    try:
        device = _DEVICE_FOR_UNIT[unit.kind].checked({"name": name}, context)
    except ScenarioError as error:
        faults = [Fault(("from_script",), f"{unit.name}: {fault}") for fault in error.faults]
        raise ScenarioError(*faults) from None
    return device.model_construct(set(), **dict(device))


def device_ports(device: Taker, feeder: Feeder) -> list[Port]:
    """The port of each of a device's phases: as its unit is wired, or else as usual at its bus."""
    if feeder.rules.keeps_unit_wiring:
        for unit in device.units(feeder):
            if _keeps_wiring(device, unit, feeder):
                return [unit.port_of[phase] for phase in device.phases]
    return [feeder.device_port(device.bus, phase) for phase in device.phases]


def _keeps_wiring(device: Taker, unit: Unit, feeder: Feeder) -> bool:
    """A device keeps its unit's wiring if it goes by name, or if one port spans two phases.

    It cannot if it sits elsewhere, or if the unit is wired to ground in a three-wire part.
    """
    if unit.bus != device.bus or not set(device.phases) <= set(unit.phases):
        return False
    is_grounded = any(number == 0 for port in unit.ports for _, number in port)
    if is_grounded and feeder.is_three_wire(unit.bus):
        return False
    spans_two_phases = len(unit.ports) < len(unit.phases)
    return spans_two_phases or device.is_by_name


def sunlit_units(devices: Sequence[Taker], feeder: Feeder) -> dict[str, Unit]:
    """The script's unit for each solar device that states no `available`, by the device's name."""
    return {
        device.name: device.units(feeder)[0]
        for device in devices
        if isinstance(device, Solar) and device.available is None
    }


def takeover_findings(
    feeder: Feeder, devices: Sequence[Taker], fixed_units: Sequence[Unit]
) -> Iterator[Finding]:
    """What the user should know of how the script's units and controls are treated."""
    run_by_script = [*sunlit_units(devices, feeder).values(), *fixed_units]
    always_sunny = [
        unit.name
        for unit in run_by_script
        if unit.kind == "pvsystem" and unit.name not in feeder.shapes
    ]
    if always_sunny:
        yield Code.SHAPE_MISSING.says(
            "These have no shape in the script, so their sun shines day and night: "
            f"{name_list(always_sunny)}."
        )

    if not_reacting := held_equipment(feeder, fixed_units):
        yield Code.EQUIPMENT_NOT_REACTING.says(
            "These do what they do with the devices idle, and do not react to the dispatch: "
            f"{name_list(not_reacting)}."
        )

    by_name = [device for device in devices if device.is_by_name]
    if batteries := [device.name for device in by_name if isinstance(device, Storage)]:
        yield Code.TAKEOVER_SIMPLIFIED.says(
            "Once dispatched, storage of the script has no idling loss and no inverter curve: "
            f"{name_list(batteries)}."
        )

    shaped_generators = [
        unit.name
        for device in by_name
        for unit in device.units(feeder)
        if unit.kind == "generator" and unit.name in feeder.shapes
    ]
    if shaped_generators:
        yield Code.TAKEOVER_SIMPLIFIED.says(
            "Once dispatched, these may give their kw in any slot, whatever their shapes: "
            f"{name_list(shaped_generators)}."
        )
