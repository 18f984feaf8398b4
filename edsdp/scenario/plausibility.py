"""Warnings about values that are allowed, and used as written, but look to be in another unit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from edsdp.scenario.devices import Device, Generator, Solar, Storage
from edsdp.scenario.faults import Fault, KeyPath
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.limits import Limits
from edsdp.scenario.loads import Loads
from edsdp.scenario.values import Values


class _LikelySize(NamedTuple):
    """The sizes between which a device's rating gets no warning."""

    unit: str
    smallest: float
    """In that unit."""
    most_times_load: float
    """As a multiple of the feeder's nominal load in kVA."""


_LIKELY_SIZES = {
    ("generators", "p_max_kw"): _LikelySize("kW", 10, 20),
    ("storage", "p_max_kw"): _LikelySize("kW", 1.5, 20),
    ("solar", "kva"): _LikelySize("kVA", 1.5, 20),
    ("elastic_loads", "energy_kwh"): _LikelySize("kWh", 0.5, 20 * 24),
    ("elastic_loads", "p_max_kw"): _LikelySize("kW", 0.5, 1000),
}
"""By the list of devices and the key of the rating."""
_MOST_WARNINGS = 3
"""More odd ratings of one kind than this get one warning between them."""
_LEAST_BATTERY_HOURS = 0.02
"""At full power. A battery of some hours lasts less if its capacity is written in MWh."""
_MOST_BATTERY_HOURS = 200
"""It lasts longer if its power is written in MW."""
_MOST_LOAD_FACTOR = 10
"""A larger factor on nominal load is likely to be in kW or per cent."""
_MOST_SUNSHINE = 2
"""A larger share of an inverter's rating is likely to be in kW or per cent."""
_MOST_LOW_VOLTAGE = 1.5
"""A higher low limit, in per unit, is likely to be in kV."""
_LEAST_UNBALANCE = 0.06
"""A lower limit on unbalance, in per cent, is likely to be a fraction."""
_LEAST_CURRENT = 1
"""A lower limit on a current, in amperes, is likely to be in kA."""


def price_warnings(
    prices: Values,
    other_prices: Mapping[str, Values | None],
    storage: Sequence[Storage],
    generators: Sequence[Generator],
) -> Iterator[Fault]:
    """Prices that look to be per kWh, and costs that are out of scale with the grid's price.

    `other_prices` are the scenario's further prices, by key. They and the devices' costs are judged
    only if the grid's price reaches 1, and so looks to be per MWh itself.
    """
    highest_price = _peak(prices)
    if highest_price < 1:
        yield from _looks_per_kwh(("prices",), prices)
        return
    for name, values in other_prices.items():
        yield from _looks_per_kwh((name,), values)
    for index, battery in enumerate(storage):
        yield from _looks_per_kwh(
            ("storage", index, "wear_cost_per_mwh"), battery.wear_cost_per_mwh
        )
    for index, generator in enumerate(generators):
        path = ("generators", index, "cost_per_mwh")
        yield from _looks_per_kwh(path, generator.cost_per_mwh)
        cost = _peak(generator.cost_per_mwh)
        if cost > 1000 * highest_price:
            yield Fault(path, f"{cost:g} is over 1000 times the highest price. Both are per MWh.")


def _looks_per_kwh(path: KeyPath, values: Values | None) -> Iterator[Fault]:
    """A warning if a price stays below 1, without being 0."""
    size = _peak(values)
    if 0 < size < 1:
        text = f"at most {size:g} looks like a price per kWh. The unit is per MWh: 1000 times that."
        yield Fault(path, text)


def size_warnings(
    lists: Mapping[str, Sequence[Device]], storage: Sequence[Storage], feeder: Feeder
) -> Iterator[Fault]:
    """Devices' ratings that are out of scale. `lists` has the devices by their key in a scenario.

    Powers and energies are judged against the feeder's own load, since 1 kW is a fair generator on
    a street and a mistake on a town. Ratings that come from the script are not judged.
    """
    loads = [load for load in feeder.loads if load.kind == "load"]
    load_kva = sum(abs(power) * len(load.ports) for load in loads for _, power in load.terms) / 1000
    if not load_kva:
        return
    for list_key, rating_key in _LIKELY_SIZES:
        yield from _rating_warnings(lists[list_key], list_key, rating_key, load_kva)
    yield from _duration_warnings(storage)


def _rating_warnings(
    devices: Sequence[Device], list_key: str, rating_key: str, load_kva: float
) -> Iterator[Fault]:
    """Warnings on one rating of one kind of device.

    No rating of a thousandth of the feeder's load or more counts as tiny.
    """
    likely = _LIKELY_SIZES[list_key, rating_key]
    sizes = {
        index: _peak(getattr(device, rating_key))
        for index, device in enumerate(devices)
        if rating_key in device.model_fields_set
    }
    smallest = min(load_kva / 1000, likely.smallest)
    largest = likely.most_times_load * load_kva
    tiny_count = sum(0 < size < smallest for size in sizes.values())
    if _MOST_WARNINGS < tiny_count < len(sizes) / 2:
        # They are the small end of a fleet, such as rooftops, in the same unit as the rest.
        smallest = 0

    odd = [index for index, size in sizes.items() if 0 < size < smallest or size > largest]
    and_others = ""
    if len(odd) > _MOST_WARNINGS:
        and_others = f" {len(odd) - 1} more are out of scale too."
        odd = odd[:1]
    base_unit = likely.unit.removeprefix("k")
    for index in odd:
        is_tiny = sizes[index] < smallest
        adjective = "tiny" if is_tiny else "huge"
        suspected_unit = f"M{base_unit}" if is_tiny else base_unit
        yield Fault(
            (list_key, index, rating_key),
            f"{sizes[index]:g} {likely.unit} is {adjective} beside the feeder's load of "
            f"{load_kva:.0f} kVA. Is it in {suspected_unit}?{and_others}",
        )


def _duration_warnings(storage: Sequence[Storage]) -> Iterator[Fault]:
    """Batteries whose capacity is out of scale with their power."""
    for index, battery in enumerate(storage):
        power_kw = battery.p_max_kw * len(battery.phases)
        if not power_kw or "capacity_kwh" not in battery.model_fields_set:
            continue
        hours = battery.capacity_kwh / power_kw
        if 0 < hours < _LEAST_BATTERY_HOURS or hours > _MOST_BATTERY_HOURS:
            text = f"it lasts {hours:.2g} hours at full power. Check that the units are kWh and kW."
            yield Fault(("storage", index, "capacity_kwh"), text)


def load_warnings(loads: Loads, feeder: Feeder) -> Iterator[Fault]:
    """Factors on load that look like kW or per cent, and profiles that apply to no load."""
    cure = "It is a factor on nominal load."
    profiles: dict[KeyPath, Values | None] = {
        ("loads", "by_bus", bus): profile for bus, profile in loads.by_bus.items()
    }
    profiles["loads", "profile"] = loads.profile
    # A small scale may be there to bring a large profile down. A large one has its own warning.
    reduction = min(_peak(loads.scale), 1)
    for path, profile in profiles.items():
        if reduction * _peak(profile) > _MOST_LOAD_FACTOR:
            yield _looks_like(path, profile, f"kW or per cent. {cure}")
    if _peak(loads.scale) > _MOST_LOAD_FACTOR:
        yield _looks_like(("loads", "scale"), loads.scale, f"per cent. {cure}")

    loaded_buses = {load.bus for load in feeder.loads if load.kind == "load"}
    for bus in loads.by_bus:
        if bus not in loaded_buses:
            text = "this bus has no load, so its profile changes nothing."
            yield Fault(("loads", "by_bus", bus), text)


def sunshine_warnings(solar: Sequence[Solar]) -> Iterator[Fault]:
    """Available solar power that looks like kW or per cent."""
    for index, plant in enumerate(solar):
        if _peak(plant.available) > _MOST_SUNSHINE:
            path = ("solar", index, "available")
            yield _looks_like(path, plant.available, "kW or per cent. It is a share of kva.")


def limit_warnings(limits: Limits) -> Iterator[Fault]:
    """Limits that look like kV, a fraction or kA."""
    low_voltage = limits.voltage_pu[0]
    if _peak(low_voltage) > _MOST_LOW_VOLTAGE:
        yield _looks_like(("limits", "voltage_pu"), low_voltage, "kV. Voltages are in per unit.")
    unbalance = limits.unbalance_percent
    if 0 < _peak(unbalance) < _LEAST_UNBALANCE:
        yield _looks_like(("limits", "unbalance_percent"), unbalance, "a fraction. Write 2 for 2%.")
    for name, line in limits.lines.items():
        if 0 < _peak(line.current_a) < _LEAST_CURRENT:
            path = ("limits", "lines", name, "current_a")
            yield _looks_like(path, line.current_a, "kA. The unit is A.")


def slot_warnings(slot_minutes: float, slot_count: int) -> Iterator[Fault]:
    """A slot's length that looks like hours: below 1, or 1 in a horizon of 24 slots."""
    if slot_minutes < 1 or (slot_minutes == 1 and slot_count == 24):
        yield _looks_like(("slot_minutes",), slot_minutes, "hours. The unit is minutes.")


def _peak(values: Values | None) -> float:
    """The largest magnitude in any slot, or 0 for a key that is left out."""
    return float(np.abs(values or 0.0).max())


def _looks_like(path: KeyPath, values: Values | None, suspicion: str) -> Fault:
    """A warning that quotes the peak of the values, and says which unit they seem to be in."""
    return Fault(path, f"{_peak(values):g} looks like {suspicion}")
