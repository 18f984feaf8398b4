"""A radial feeder of any size, with the same total load, voltage drop and devices at every size."""

from __future__ import annotations

import numpy as np

import edsdp
from edsdp.scenario import Feeder, Scenario

KV = 12.47
KW_A_PHASE = 2000.0
KVAR_PER_KW = 0.4
DROP_PU = 0.06
"""The voltage drop to the farthest bus at nominal load, to first order."""
_OHMS = np.full((3, 3), 0.16 + 0.45j) + np.eye(3) * (0.19 + 0.6j)
_REACH = 20
"""A bus hangs from one of this many before it, so the tree's depth grows with its size."""


def feeder(buses: int) -> Feeder:
    """Three-phase buses below a source, each with unequal constant-power loads on its phases."""
    random = np.random.default_rng(0)
    parents = {bus: int(random.integers(max(0, bus - _REACH), bus)) for bus in range(1, buses + 1)}
    kw = np.vstack([np.zeros(3), random.uniform(0.2, 1.8, (buses, 3))])
    kw *= 3 * KW_A_PHASE / kw.sum()
    carried = kw.mean(axis=1)
    drop = np.zeros(buses + 1)
    for bus, parent in reversed(parents.items()):
        carried[parent] += carried[bus]
    per_kw = ((_OHMS[0, 0] - _OHMS[0, 1]) * (1 - 1j * KVAR_PER_KW)).real / (1e3 * KV**2 / 3)
    for bus, parent in parents.items():
        drop[bus] = drop[parent] + per_kw * carried[bus]
    ohms = _OHMS * DROP_PU / drop.max()
    return edsdp.build_feeder(
        KV,
        lines=[
            {"from_bus": f"b{up}", "to_bus": f"b{bus}", "ohms": ohms} for bus, up in parents.items()
        ],
        loads=[
            {"bus": f"b{bus}", "phases": phase, "kw": power, "kvar": KVAR_PER_KW * power}
            for bus in parents
            for phase, power in zip("abc", kw[bus].tolist(), strict=True)
        ],
        source_bus="b0",
        voltage_pu=1.03,
    )


def scenario(buses: int, days: int) -> Scenario:
    """The study's prices and load shape on each day. Load noise makes every slot different."""
    study = edsdp.load_scenario("ieee13-study")
    places = [f"b{round(share * buses)}" for share in np.linspace(0.1, 1, 10)]
    unit = {"phases": "abc", "p_max_kw": 60, "pf_min": 0.9}
    fleet = {"energy_kwh": 150, "p_max_kw": 50, "start": "18:00", "end": "06:00"}
    return Scenario.model_validate(
        {
            "feeder": feeder(buses),
            "prices": study.prices * days,
            "loads": {
                "profile": np.tile(study.series(study.loads.profile or 1.0), days),
                "noise": {"std": 0.1, "seed": 0},
            },
            "generators": [
                {"name": f"unit{i}", "bus": bus, "cost_per_mwh": 26 + 2 * i, **unit}
                for i, bus in enumerate(places)
            ],
            "elastic_loads": [
                {"name": f"fleet{i}", "bus": bus, "phase": "abc"[i % 3], **fleet}
                for i, bus in enumerate(places)
            ],
        }
    )
