"""A stranger's first try: a script as it comes, a day of prices, and two batteries."""

from __future__ import annotations

import edsdp

PRICES = (
    28,
    25,
    24,
    23,
    24,
    29,
    38,
    52,
    48,
    40,
    35,
    31,
    29,
    28,
    30,
    36,
    48,
    75,
    95,
    82,
    60,
    45,
    36,
    30,
)
"""Invented, with a morning and an evening peak."""
SHARE = 0.1
"""Each battery's power, as a share of the feeder's nominal load. It lasts four hours."""


def scenario(path: str) -> edsdp.Scenario:
    """The buses of the two batteries.

    They sit half way and at the end of the list of buses with most phases on the main level.
    """
    feeder = edsdp.read_feeder(path)
    phases = {
        name: "".join("abc"[n - 1] for n in bus.numbers if n <= 3)
        for name, bus in feeder.buses.items()
    }
    levels = [(len(phases[name]), round(bus.base_volts)) for name, bus in feeder.buses.items()]
    main = max(
        set(levels), key=lambda level: (level[0], level[1] > 1000, levels.count(level), level[1])
    )
    buses = [name for name, level in zip(feeder.buses, levels, strict=True) if level == main]
    kw = SHARE * (
        sum(load.nominal_kva.real for load in feeder.loads if load.kind == "load") or 1000
    )
    batteries = [
        {
            "name": f"added{k}",
            "bus": bus,
            "phases": phases[bus],
            "p_max_kw": kw / len(phases[bus]),
            "capacity_kwh": 4 * kw,
            "initial_kwh": 2 * kw,
            "efficiency": 0.95,
        }
        for k, bus in enumerate((buses[len(buses) // 2], buses[-1]), 1)
    ]
    return edsdp.Scenario(
        feeder=feeder,
        prices=PRICES,
        storage=batteries,
        from_script="all",
        limits={"no_worse": True},
    )
