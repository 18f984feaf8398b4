"""Change a scenario's data by dotted keys, such as ``generators.dg680.pf_min``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from edsdp.scenario.devices import DEVICE_LISTS
from edsdp.scenario.faults import Fault, KeyPath
from edsdp.scenario.settings import (
    DEFAULT_BAND,
    DEFAULT_LOAD_BAND,
    SIDES,
    as_pair,
    with_plain_bands,
)
from edsdp.scenario.values import plain
from edsdp.wording import advice, shown

_MAX_STEPS = 20


def override(data: dict[str, Any], changes: Mapping[str, Any]) -> tuple[list[KeyPath], list[Fault]]:
    """Apply the changes to `data` in place. Return the paths that were set, and the keys that lead nowhere.

    A step into a list is a device's name, a position from 0, or * for all. None removes a device, and
    returns any other key to its default.
    """
    changed, problems = [], []
    for dotted, value in changes.items():
        steps = [step.strip() for step in str(dotted).split(".")]
        try:
            if not all(steps) or len(steps) > _MAX_STEPS:
                raise LookupError(
                    "not a key. Join names with single dots, as in limits.pcc_pf_min."
                )
            changed += _set(data, _through_bands(data, steps), value, ())
        except LookupError as error:
            problems.append(Fault((str(dotted),), str(error)))
    return changed, problems


def _through_bands(data: dict[str, Any], steps: list[str]) -> list[str]:
    """Write out the voltage band that the steps lead into, so that one side of it can be set."""
    limits = data.get("limits") or {}
    if len(steps) < 3 or steps[0] != "limits" or not isinstance(limits, dict):
        return steps
    data["limits"] = limits = with_plain_bands(limits)
    name, rest = steps[1], steps[2:]
    if name == "load_voltage_pu":
        limits[name] = as_pair(limits.get(name), DEFAULT_LOAD_BAND)
    elif name == "voltage_pu" and rest[0] == "default":
        rest = rest[1:]
    elif name == "voltage_pu" and rest[0] not in ("0", "1", "*", *SIDES):
        name = "voltage_pu_by_bus"
    if name == "voltage_pu_by_bus" and len(rest) > 1 and isinstance(by_bus := limits[name], dict):
        by_bus.setdefault(_spelt(by_bus, rest[0]), plain(limits["voltage_pu"] or DEFAULT_BAND))
    return ["limits", name, *rest]


def _spelt(mapping: Mapping[Any, Any], step: str) -> Any:
    """The mapping's own spelling of a key, as names ignore letter case."""
    return next((name for name in mapping if str(name).casefold() == step.casefold()), step)


def _positions(items: list[Any], steps: list[str]) -> tuple[list[int], list[str]]:
    """The items that the first steps pick, and the steps left. A device's name may hold dots."""
    names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in items]
    for count in range(len(steps), 0, -1):
        wanted = ".".join(steps[:count]).casefold()
        if found := [index for index, name in enumerate(names) if name.casefold() == wanted]:
            return found, steps[count:]
    step = str(SIDES.index(steps[0])) if steps[0] in SIDES and not any(names) else steps[0]
    if not items:
        raise LookupError("the list is empty, so there is nothing to change. Set the whole list.")
    if step == "*":
        return list(range(len(items))), steps[1:]
    if step.isdecimal() and len(step) < 10 and int(step) < len(items):
        return [int(step)], steps[1:]
    by_name = f" {advice(step, filter(None, names))}" if any(names) else ""
    raise LookupError(
        f"the list has no item {shown(step)}. Positions run from 0 to {len(items) - 1}.{by_name}"
    )


def _set(holder: Any, steps: list[str], value: Any, path: KeyPath) -> list[KeyPath]:
    """Put the value wherever the steps lead from `holder`, which is at `path`. Return those paths."""
    places: list[Any]
    if isinstance(holder, list):
        places, rest = _positions(holder, steps)
    else:
        places, rest = list(holder) if steps[0] == "*" else [_spelt(holder, steps[0])], steps[1:]
        if not places:
            raise LookupError("* matches nothing here. Name the entry.")
    changed: list[KeyPath] = []
    for place in reversed(places):
        if rest:
            holder[place] = _opened(holder, place, rest[0], path)
            changed += _set(holder[place], rest, value, (*path, place))
        elif (
            value is None
            and isinstance(holder, list)
            and len(path) == 1
            and path[0] in DEVICE_LISTS
        ):
            del holder[place]
        else:
            holder[place] = plain(value)
            changed.append((*path, place))
    return changed


def _opened(holder: Any, place: Any, step: str, path: KeyPath) -> Any:
    """The list or mapping at `place`, made if it is not there."""
    inner = holder[place] if isinstance(holder, list) else holder.get(place)
    if not path and place in DEVICE_LISTS:
        return inner if isinstance(inner, list) else []
    if isinstance(inner, dict):
        return inner
    if inner is None or step in ("file", "daily"):
        return {}
    if not isinstance(inner, list):
        raise LookupError(
            f"{place} is a single value, with no part {shown(step)}. Set {place} itself."
        )
    return inner
