"""Which of the script's units a scenario's devices take over, and what stays with the script."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationInfo

from edsdp.scenario.devices import DEVICE_LISTS, Storage, Taker
from edsdp.scenario.feeder import Feeder, Unit
from edsdp.scenario.part import Context
from edsdp.scenario.problems import Problem, ScenarioError, advice, listing, shown
from edsdp.scenario.values import context_of, to_name

_CLASSES = {
    kind.script_kind: kind
    for kind in DEVICE_LISTS.values()
    if issubclass(kind, Taker) and "cost_per_mwh" not in kind.model_fields
}
"""The classes of device that need nothing but a unit of the script, by the kind of that unit."""
_CONTROLLED = {"storagecontroller": {"storage"}, "gendispatcher": {"generator"}, "expcontrol": {"pvsystem"}}
_CONTROLLED["invcontrol"] = _CONTROLLED["espvlcontrol"] = {"pvsystem", "storage"}
"""The kinds of unit that each control of the script can move."""


def script_names(value: Any, info: ValidationInfo) -> str | tuple[str, ...]:
    """Check the key `from_script`."""
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    if isinstance(value, bool | dict):
        raise ValueError(f"expected all, or a list of names, not {shown(value)}.")
    names = tuple(to_name(name).lower() for name in (value if isinstance(value, list | tuple) else [value]))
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
            known = [unit.label for unit in feeder.units.values() if unit.kind in _CLASSES]
            raise ValueError(
                f"the script has no PV system or storage unit {shown(name)}. {advice(name, known)}"
            )
    return names


def taken_by(device: Taker, feeder: Feeder) -> list[Unit]:
    """The unit of the device's name. Where several classes share the name, that of its own class."""
    units = feeder.units_named(device.name)
    return [
        unit for unit in units if len(units) == 1 or unit.kind == device.script_kind or feeder.format == 1
    ]


def sunlit_units(devices: Sequence[Taker], feeder: Feeder) -> dict[str, Unit]:
    """The script's unit for each device that takes its sunshine from there, by the device's name."""
    return {device.name: taken_by(device, feeder)[0] for device in devices if device.needs_sunshine}


def from_script(
    wanted: str | Sequence[str], feeder: Feeder, taken: set[str], context: Context
) -> Iterator[Taker]:
    """A device for each `wanted` unit that is not `taken`. It has its class in its name if that is in use."""
    for unit in feeder.units.values():
        if unit.kind not in _CLASSES or unit.name in taken:
            continue
        if (wanted == "all" and unit.phases) or (wanted != "all" and {unit.name, unit.label} & set(wanted)):
            in_use = len(feeder.units_named(unit.label)) > 1 or unit.label in {"pcc", *context.device_names}
            try:
                device = _CLASSES[unit.kind].checked({"name": unit.name if in_use else unit.label}, context)
            except ScenarioError as error:
                found = (Problem(("from_script",), f"{unit.name}: {problem}") for problem in error.found)
                raise ScenarioError(*found) from None
            device.model_fields_set.clear()
            yield device


def held(feeder: Feeder, kept: Sequence[Unit]) -> list[str]:
    """What would react to a dispatch, and is held instead, while the units `kept` stay with the script."""
    names, kinds = {unit.name for unit in kept}, {unit.kind for unit in kept}
    idle = {control for control, moved in _CONTROLLED.items() if not moved & kinds}
    return [
        name
        for name in feeder.reacting * (feeder.format > 1)
        if name.partition(".")[0] not in idle and (name in names or name not in feeder.units)
    ]


def notes(feeder: Feeder, devices: Sequence[Taker], kept: Sequence[Unit]) -> Iterator[str]:
    """What the user should know of how the script's units and controls are treated."""
    by_name = [device for device in devices if device.is_by_name]
    lists = {
        "These have no shape in the script, so their sun shines day and night": [
            unit.name
            for unit in (*sunlit_units(devices, feeder).values(), *kept)
            if unit.kind == "pvsystem" and unit.name not in feeder.shapes
        ],
        "These do what they do with the devices idle, and do not react to the dispatch": held(feeder, kept),
        "Once dispatched, storage of the script has no idling loss and no inverter curve": [
            device.name for device in by_name if isinstance(device, Storage)
        ],
        "Once dispatched, these may give their kw in any slot, whatever their shapes": [
            unit.name
            for device in by_name
            for unit in taken_by(device, feeder)
            if unit.kind == "generator" and unit.name in feeder.shapes
        ],
    }
    yield from (f"{text}: {listing(names)}." for text, names in lists.items() if names)
