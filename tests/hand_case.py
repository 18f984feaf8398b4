"""A three-bus feeder whose flows follow from its voltages by Ohm's law, and hours of the study."""

from functools import cache

import numpy as np

import edsdp

METHODS = ["auto", "sdp", "dense"]
VOLTS = 4160 / 3**0.5
MILE = np.array(
    [
        [0.3465 + 1.0179j, 0.1560 + 0.5017j, 0.1580 + 0.4236j],
        [0.1560 + 0.5017j, 0.3375 + 1.0478j, 0.1535 + 0.3849j],
        [0.1580 + 0.4236j, 0.1535 + 0.3849j, 0.3414 + 1.0348j],
    ]
)
"""Ohms in a mile of IEEE configuration 601."""
TO_NEUTRAL = np.array([-0.4476 - 0.1373j, -0.4292 - 0.1291j, -0.4373 - 0.1327j])
LINES = {"source_mid": 0.5 * MILE, "mid_end": 0.4 * MILE}
LOADS = {
    "mid": np.array([200 + 90j, 150 + 70j, 180 + 80j]),
    "end": np.array([320 + 200j, 220 + 170j, 260 + 180j]),
}
CAPACITOR_KVAR = 60


@cache
def feeder(nanofarads=0):
    return edsdp.build_feeder(
        4.16,
        lines=[
            {
                "from_bus": name.split("_")[0],
                "to_bus": name.split("_")[1],
                "ohms": z,
                "nanofarads": nanofarads,
            }
            for name, z in LINES.items()
        ],
        loads=[
            {"bus": bus, "phases": phase, "kw": s.real, "kvar": s.imag}
            for bus, powers in LOADS.items()
            for phase, s in zip("abc", powers, strict=True)
        ],
        capacitors=[{"bus": "end", "kvar": CAPACITOR_KVAR}],
    )


def scenario(changes=None):
    """Two slots in which the generator is dearer than the grid, and no limit binds."""
    return edsdp.Scenario(
        feeder=feeder(),
        prices=[20, 25],
        generators=[
            {"name": "unit", "bus": "end", "phases": "abc", "p_max_kw": 400, "cost_per_mwh": 30}
        ],
        neutral_matrices={"source_mid": [list(TO_NEUTRAL)]},
        limits={"voltage_pu": (0.85, 1.1)},
    ).replace(changes or {})


def study(changes=None, slots=None):
    """The study without noise: the whole day, or some slots of it without the elastic loads."""
    day = edsdp.load_scenario("ieee13-study", {"loads.noise": None})
    if slots:
        series = {"prices": day.prices, "loads.profile": day.loads.profile}
        series["loads.by_bus.652"] = day.loads.by_bus["652"]
        chosen = {key: [values[slot - 1] for slot in slots] for key, values in series.items()}
        day = day.replace(chosen | {"elastic_loads": []})
    return day.replace(changes or {})


def volts(result, bus):
    """The complex voltages of a bus, by slot and phase."""
    rows = result.voltages[result.voltages.bus == bus].sort_values(["slot", "phase"])
    phasors = rows.vm_volts * np.exp(1j * np.radians(rows.va_deg))
    return phasors.to_numpy().reshape(result.scenario.slot_count, -1)


def per_unit(result, bus):
    return abs(volts(result, bus)) / VOLTS


def amps(result, line, ohms=None):
    """The series currents of a line, from the voltages at its ends."""
    start, end = line.split("_")
    impedance = LINES[line] if ohms is None else ohms
    drop = volts(result, start) - volts(result, end)
    return np.linalg.solve(impedance, drop.T).T


def substation_kva(result):
    return volts(result, "source") * amps(result, "source_mid").conj() / 1e3


def end_kva(result):
    """What the loads at the end draw, less what its capacitor gives."""
    return LOADS["end"] - 1j * CAPACITOR_KVAR * per_unit(result, "end") ** 2


def generated_kva(result):
    """What the balance at the end leaves for its generator to supply."""
    return end_kva(result) - volts(result, "end") * amps(result, "mid_end").conj() / 1e3


def power_factor(kva):
    return kva.real / abs(kva)
