"""Warnings of values that are allowed, but look like a slip of units.

Powers and energies are judged against the feeder's own load, since 1 kW is a fair generator on a street and
a slip on a town.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from edsdp.scenario.problems import KeyPath, Problem
from edsdp.scenario.values import Values

if TYPE_CHECKING:
    from edsdp.scenario.model import Scenario

_LISTED = 3
"""More odd ratings of one kind than this get one warning between them."""


def _peak(values: Values) -> float:
    return float(np.abs(values).max())


def _prices(scenario: Scenario) -> Iterator[Problem]:
    price = _peak(scenario.prices)
    costs: dict[KeyPath, Values] = {
        ("generators", n, "cost_per_mwh"): unit.cost_per_mwh for n, unit in enumerate(scenario.generators)
    }
    wear: dict[KeyPath, Values] = {
        ("storage", n, "wear_cost_per_mwh"): unit.wear_cost_per_mwh for n, unit in enumerate(scenario.storage)
    }
    grid: dict[KeyPath, Values] = {
        (name,): getattr(scenario, name) for name in ("prices", "export_prices", "loss_price_floor")
    }
    for path, values in (grid | wear | costs).items():
        peak = _peak(values or 0.0)
        if 0 < peak < 1 and (path == ("prices",) or price >= 1):
            yield Problem(
                path, f"at most {peak:g} looks like a price per kWh. The unit is per MWh: 1000 times that."
            )
        elif path in costs and peak > 1000 * price >= 1000:
            yield Problem(path, f"{peak:g} is over 1000 times the highest price. Both are per MWh.")


def _sizes(scenario: Scenario) -> Iterator[Problem]:
    loads = [load for load in scenario.feeder.loads if load.kind == "load"]
    total = sum(abs(power) * len(load.ports) for load in loads for _, power in load.terms) / 1000
    if not total:
        return
    # A rating, its unit, and the size below which no such device is likely on this feeder.
    ratings = (
        ("generators", "p_max_kw", "kW", min(total / 1000, 10)),
        ("storage", "p_max_kw", "kW", min(total / 1000, 1.5)),
        ("solar", "kva", "kVA", min(total / 1000, 1.5)),
        ("elastic_loads", "energy_kwh", "kWh", min(total / 1000, 0.5)),
        ("elastic_loads", "p_max_kw", "kW", min(total / 1000, 0.5)),
    )
    for kind, name, unit, small in ratings:
        large = total * (20 * 24 if unit == "kWh" else 20 if kind != "elastic_loads" else 1000)
        sizes = {
            n: _peak(getattr(device, name) or 0.0)
            for n, device in enumerate(getattr(scenario, kind))
            if name in device.model_fields_set
        }
        odd = [(n, size) for n, size in sizes.items() if 0 < size < small or size > large]
        others = f" {len(odd) - 1} more are out of scale too." if len(odd) > _LISTED else ""
        for n, size in odd[:1] if others else odd:
            scale, other = ("tiny", "M" + unit[1:]) if size < small else ("huge", unit[1:])
            text = (
                f"{size:g} {unit} is {scale} beside the feeder's load of {total:.0f} kVA. Is it in {other}?"
            )
            yield Problem((kind, n, name), text + others)
    for n, battery in enumerate(scenario.storage):
        hours = battery.capacity_kwh / (battery.p_max_kw * len(battery.phases) or np.inf)
        if "capacity_kwh" in battery.model_fields_set and (0 < hours < 0.02 or hours > 200):
            text = f"it lasts {hours:.2g} hours at full power. Check that the units are kWh and kW."
            yield Problem(("storage", n, "capacity_kwh"), text)


def _factors(scenario: Scenario) -> Iterator[Problem]:
    loads, scale = scenario.loads, _peak(scenario.loads.scale)
    profiles: dict[KeyPath, Values | None] = {("loads", "by_bus", bus): s for bus, s in loads.by_bus.items()}
    profiles[("loads", "profile")] = loads.profile
    for path, values in profiles.items():
        if values is not None and min(scale, 1) * _peak(values) > 10:
            yield Problem(
                path, f"{_peak(values):g} looks like kW or per cent. It is a factor on nominal load."
            )
    if scale > 10:
        yield Problem(("loads", "scale"), f"{scale:g} looks like per cent. It is a factor on nominal load.")
    for n, plant in enumerate(scenario.solar):
        if (peak := _peak(plant.available or 0.0)) > 2:
            yield Problem(
                ("solar", n, "available"), f"{peak:g} looks like kW or per cent. It is a share of kva."
            )
    loaded = {load.bus for load in scenario.feeder.loads if load.kind == "load"}
    for bus in loads.by_bus:
        if bus not in loaded:
            yield Problem(("loads", "by_bus", bus), "this bus has no load, so its profile changes nothing.")


def _limits(scenario: Scenario) -> Iterator[Problem]:
    limits = scenario.limits
    if (low := _peak(limits.voltage_pu[0])) > 1.5:
        yield Problem(("limits", "voltage_pu"), f"{low:g} looks like kV. Voltages are in per unit.")
    if 0 < (peak := _peak(limits.unbalance_percent or 0.0)) < 0.06:
        yield Problem(("limits", "unbalance_percent"), f"{peak:g} looks like a fraction. Write 2 for 2%.")
    for name, line in limits.lines.items():
        if 0 < (peak := _peak(line.current_a or 0.0)) < 1:
            yield Problem(("limits", "lines", name, "current_a"), f"{peak:g} looks like kA. The unit is A.")
    if scenario.slot_minutes < 1 or (scenario.slot_minutes == 1 and scenario.slot_count == 24):
        yield Problem(("slot_minutes",), f"{scenario.slot_minutes:g} looks like hours. The unit is minutes.")


def slips(scenario: Scenario) -> Iterator[Problem]:
    for check in (_prices, _sizes, _factors, _limits):
        yield from check(scenario)
