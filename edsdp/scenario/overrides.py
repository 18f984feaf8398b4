"""Change a scenario's data by dotted keys, such as ``generators.dg680.pf_min``.

The data are plain dicts and lists, not yet checked. Each name between the dots is a *step*. A step
that leads nowhere raises `LookupError`, which `override` turns into a fault.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from edsdp.scenario.bands import DEFAULT_BAND, DEFAULT_LOAD_BAND, SIDES, as_pair, with_plain_bands
from edsdp.scenario.devices import DEVICE_LISTS
from edsdp.scenario.faults import Fault, KeyPath
from edsdp.scenario.part import plain
from edsdp.wording import advice, shown

_MAX_STEPS = 20
"""More than any real key has. It bounds the depth of the recursion."""
_MAX_POSITION_DIGITS = 9
"""No list is longer, and Python refuses to read a very long number."""
_STEPS_INTO_BAND = ("0", "1", "*", *SIDES)
"""After ``voltage_pu``, any other step but ``default`` names a bus."""


def override(data: dict[str, Any], changes: Mapping[str, Any]) -> tuple[list[KeyPath], list[Fault]]:
    """Apply the changes to `data` in place.

    Return the paths that were set, and a fault for each key that leads nowhere. A step into a list
    is a device's name, a position from 0, or * for all. None removes a device, and returns any
    other key to its default.
    """
    changed = []
    faults = []
    for dotted, value in changes.items():
        try:
            steps = _through_bands(data, _steps(str(dotted)))
            changed += _set(data, steps, value, ())
        except LookupError as error:
            faults.append(Fault((str(dotted),), str(error)))
    return changed, faults


def _steps(dotted: str) -> list[str]:
    """Split a key at its dots."""
    steps = [step.strip() for step in dotted.split(".")]
    if not all(steps) or len(steps) > _MAX_STEPS:
        raise LookupError("not a key. Join names with single dots, as in limits.pcc_pf_min.")
    return steps


def _through_bands(data: dict[str, Any], steps: list[str]) -> list[str]:
    """Write out the voltage band that the steps lead into, so that one side of it can be set.

    Return the steps that lead to the same place in the rewritten `data`.
    """
    limits = data.get("limits") or {}
    if len(steps) < 3 or steps[0] != "limits" or not isinstance(limits, dict):
        return steps
    limits = with_plain_bands(limits)
    data["limits"] = limits
    _, name, *rest = steps
    if name == "load_voltage_pu":
        limits[name] = as_pair(limits.get(name), DEFAULT_LOAD_BAND)
    elif name == "voltage_pu" and rest[0] == "default":
        rest = rest[1:]
    elif name == "voltage_pu" and rest[0] not in _STEPS_INTO_BAND:
        name = "voltage_pu_by_bus"

    by_bus = limits["voltage_pu_by_bus"]
    if name == "voltage_pu_by_bus" and len(rest) > 1 and isinstance(by_bus, dict):
        # A bus that has no band of its own starts from a copy of the general one.
        general = plain(limits["voltage_pu"] or DEFAULT_BAND)
        by_bus.setdefault(_as_spelt_in(by_bus, rest[0]), general)
    return ["limits", name, *rest]


def _set(container: Any, steps: list[str], value: Any, path: KeyPath) -> list[KeyPath]:
    """Put the value wherever the steps lead from `container`, a list or dict that is at `path`.

    Return the paths that were set.
    """
    is_list = isinstance(container, list)
    places: list[Any]
    if is_list:
        places, rest = _picked_positions(container, steps)
    else:
        places = _picked_keys(container, steps[0])
        rest = steps[1:]
    is_device_list = is_list and len(path) == 1 and path[0] in DEVICE_LISTS

    changed: list[KeyPath] = []
    for place in reversed(places):  # From the end, so that a removal shifts no place still to come.
        if rest:
            container[place] = _inner_container(container, place, rest[0], path)
            changed += _set(container[place], rest, value, (*path, place))
        elif value is None and is_device_list:
            del container[place]
        else:
            container[place] = plain(value)
            changed.append((*path, place))
    return changed


def _picked_keys(mapping: Mapping[Any, Any], step: str) -> list[Any]:
    """The keys of a mapping that a step picks: one, which may be new, or all of them for *."""
    if step != "*":
        return [_as_spelt_in(mapping, step)]
    if not mapping:
        raise LookupError("* matches nothing here. Name the entry.")
    return list(mapping)


def _as_spelt_in(mapping: Mapping[Any, Any], step: str) -> Any:
    """The mapping's own spelling of a key, as names ignore letter case."""
    return next((name for name in mapping if str(name).casefold() == step.casefold()), step)


def _picked_positions(items: list[Any], steps: list[str]) -> tuple[list[int], list[str]]:
    """The positions in a list that the first steps pick, and the steps that are left."""
    if not items:
        raise LookupError("the list is empty, so there is nothing to change. Set the whole list.")
    names = [str(item.get("name", "")) if isinstance(item, dict) else "" for item in items]

    # A device's name may hold dots, so it may take several steps. The longest match wins.
    for count in range(len(steps), 0, -1):
        wanted = ".".join(steps[:count]).casefold()
        positions = [index for index, name in enumerate(names) if name.casefold() == wanted]
        if positions:
            return positions, steps[count:]

    step, *rest = steps
    if step in SIDES and not any(names):
        step = str(SIDES.index(step))
    if step == "*":
        return list(range(len(items))), rest
    if step.isdecimal() and len(step) <= _MAX_POSITION_DIGITS and int(step) < len(items):
        return [int(step)], rest
    message = f"the list has no item {shown(step)}. Positions run from 0 to {len(items) - 1}."
    if any(names):
        message += f" {advice(step, filter(None, names))}"
    raise LookupError(message)


def _inner_container(container: Any, place: Any, next_step: str, path: KeyPath) -> Any:
    """The list or dict at `place`, into which `next_step` leads. It is made if it is not there.

    A step ``file`` or ``daily`` turns a series that was a number or a list into a dict.
    """
    inner = container[place] if isinstance(container, list) else container.get(place)
    if not path and place in DEVICE_LISTS:
        return inner if isinstance(inner, list) else []
    if isinstance(inner, dict):
        return inner
    if inner is None or next_step in ("file", "daily"):
        return {}
    if not isinstance(inner, list):
        raise LookupError(
            f"{place} is a single value, with no part {shown(next_step)}. Set {place} itself."
        )
    return inner
