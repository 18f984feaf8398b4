"""Seeded random feeders and scenarios, small enough to search and meant to be awkward."""

import re

import numpy as np

from edsdp import Scenario
from edsdp.readers.opendss import read_script
from tests.dispatch_oracle import Oracle

KV = 4.16
LOW_KV = 0.48


class Dice:
    def __init__(self, seed):
        self.random = np.random.default_rng(seed)

    def chance(self, share):
        return self.random.random() < share

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def between(self, low, high, count=None):
        return np.round(self.random.uniform(low, high, count), 5).tolist()

    def some(self, phases):
        shuffled = self.random.permutation(list(phases))
        count = self.random.integers(len(phases)) + 1
        return "".join(sorted(shuffled[:count]))


def random_scenario(seed, plain=False, hard=False):
    """A random scenario, with limits near what some dispatch needs.

    A `plain` one is within reach of the paper's relaxation: radial, with wye loads of two kinds.

    A `hard` one is far from convex, so that its proof often branches: losses earn money in some
    slot, a large inverter can cause them, and most loads are exponential. Half of those with
    several slots have a battery.
    """
    dice = Dice(seed)
    feeder = read_script(random_script(dice, plain, hard))
    count = dice.pick(1, 1, 2, 3)
    prices = [dice.pick(0.0, dice.between(-60, 0), *dice.between(5, 80, 2)) for _ in range(count)]
    if hard:
        prices[dice.pick(*range(count))] = dice.between(-60, -5)
    keys = {
        "prices": prices,
        "slot_minutes": dice.pick(60, 60, 15, 120),
        "loads": {"profile": dice.between(0.3, 1.2, count), "scale": dice.pick(1, 1, 1, 0.2, 2)},
        "limits": {"voltage_pu": dice.pick((0.9, 1.1), (0.8, 1.15), (0.6, 1.3))},
    }
    if dice.chance(0.25):
        keys["export_prices"] = [price - dice.between(0, 40) for price in prices]
    if dice.chance(0.2):
        keys["source"] = {"voltage_pu": dice.between(0.98, 1.05, count)}
    capacitors = [element.label for element in feeder.elements if element.kind == "capacitor"]
    if capacitors and dice.chance(0.6):
        by_slot = dice.chance(0.5) and len(capacitors) * count <= 4
        keys |= {
            "switched_capacitors": capacitors,
            "capacitor_switching": "slot" if by_slot else "horizon",
        }
    if hard:
        kinds = ["solar", dice.pick("storage", None) if count > 1 else None]
    else:
        kinds = [None] * dice.pick(1, 2, 2, 3)
    for k, wanted in enumerate(kinds):
        kind, device = _device(dice, feeder, count, keys["slot_minutes"], wanted)
        keys.setdefault(kind, []).append({"name": f"unit{k}", **device})
    lines = [element for element in feeder.elements if element.kind == "line"]
    keys["neutral_matrices"] = {
        line.label: [[complex(dice.between(-0.5, -0.3), -0.13) for _ in line.nodes[::2]]]
        for line in lines
        if all(number < 4 for _, number in line.nodes)
    }
    loose = Scenario(name=f"random {seed}", feeder=feeder, controls="frozen", **keys)
    return loose.replace(_tight_limits(dice, loose, [line.label for line in lines]))


def on_the_edge(seed):
    """A case whose low voltage limit is near the most that a search reaches.

    It may have no dispatch.
    """
    dice = Dice([seed, 2])
    scenario = random_scenario(seed)
    oracle = Oracle(scenario)
    unknowns, _ = oracle.flow(oracle.grid_points(100, dice.random), oracle.schedules()[-1])
    magnitudes = _phase_voltages(oracle, unknowns)
    low = np.nan_to_num(magnitudes.min(axis=(1, 2)), nan=0.5).max() + dice.between(-0.004, 0.002)
    return scenario.replace({"limits.voltage_pu": (low, 1.3)})


def oddly_scaled(seed):
    """An ordinary scenario, a badly scaled one, and the ratio of the second's costs to the first's.

    Every dispatch of the first is one of the second. The second has some of these oddities: its
    load in the profile (l), other money (m), generators that are rated for a city (r), and a very
    dear generator (d).
    """
    dice = Dice([seed, 1])
    ordinary = random_scenario(seed)
    oddities = dice.some("lmrd")
    money = dice.pick(1e-6, 1e-3, 1e4, 1e7) if "m" in oddities else 1
    changes = {}
    if "l" in oddities:
        factor = dice.pick(1e-3, 300, 1e5)
        script = re.sub(
            r"(?m)^(new load.*) kw=(\S+) kvar=(\S+)",
            lambda found: (
                f"{found[1]} kw={float(found[2]) / factor!r} kvar={float(found[3]) / factor!r}"
            ),
            random_script(Dice(seed), plain=False),
        )
        changes |= {
            "feeder": read_script(script),
            "loads.profile": factor * np.array(ordinary.loads.profile),
        }
    odd = ordinary.replace(changes)
    if "r" in oddities:
        for unit in ordinary.generators:
            rating = unit.p_max_kw * dice.pick(30, 1e3, 1e5)
            odd = odd.replace({f"generators.{unit.name}.p_max_kw": rating})
    if "d" in oddities:
        bus = dice.pick(*ordinary.feeder.buses.values())
        dear = {
            "p_max_kw": dice.pick(10, 1e3, 1e6),
            "cost_per_mwh": min(dice.pick(1e4, 1e6, 1e9), 1e11 / money),
        }
        dear |= {"name": "dear", "bus": bus.name, "phases": "abc"[bus.numbers[0] - 1]}
        odd = odd.replace({"generators": [*odd.generators, dear]})
    return ordinary, in_other_money(odd, money), money


def in_other_money(scenario, factor):
    values = {"prices": scenario.prices, "export_prices": scenario.export_prices}
    for unit in scenario.generators:
        for key in ("cost_per_mwh", "quadratic_cost_per_mw2h"):
            values[f"generators.{unit.name}.{key}"] = getattr(unit, key)
    return scenario.replace(
        {key: factor * scenario.series(value) for key, value in values.items() if value is not None}
    )


def random_script(dice, plain, hard=False):
    neutral = not plain and dice.chance(0.2)
    strength = dice.pick(50, 2000, 1e9)
    script = [
        f"new circuit.random basekv={KV} pu={dice.between(0.99, 1.04)} bus1=n0 "
        f"mvasc3={strength} mvasc1={strength}"
    ]
    buses = {"n0": ("123", KV)}
    for k in range(1, dice.pick(2, 3, 3, 4, 5)):
        parent = dice.pick(*list(buses)[-2:])
        phases, kv = buses[parent]
        if phases == "123" and kv == KV and not neutral and dice.chance(0.2):
            script.append(
                f"new transformer.t{k} phases=3 windings=2 buses=[{parent} n{k}] "
                f"kvs=[{KV} {LOW_KV}] "
                f"conns=[{'wye' if plain else dice.pick('wye', 'delta')} wye] kvas=[1500 1500] "
                f"xhl={dice.between(2, 6)} %rs=[0.6 0.6] taps=[1 {dice.pick(1, 1.025)}]"
            )
            kv = LOW_KV
        else:
            phases = phases if dice.chance(0.6) else dice.some(phases)
            script.append(_line(dice, f"l{k}", parent, f"n{k}", phases, kv, neutral))
        buses[f"n{k}"] = phases, kv
    ends = [bus for bus, (_, kv) in buses.items() if kv == KV]
    if not plain and len(ends) > 2 and dice.chance(0.4):
        script.append(_line(dice, "loop", "n0", ends[-1], buses[ends[-1]][0], KV, neutral))
    del buses["n0"]
    for bus, (phases, kv) in buses.items():
        for phase in dice.some(phases):
            script.append(_load(dice, bus, phase, phases, kv, neutral, plain, hard))
        if neutral and dice.chance(0.5):
            script.append(
                f"new reactor.earth{bus} phases=1 bus1={bus}.4 bus2={bus}.0 "
                f"r={dice.between(1, 25)} x=0"
            )
    for bus, (phases, kv) in list(buses.items())[-2:]:
        if dice.chance(0.2):
            script.append(
                f"new capacitor.c{bus} bus1={bus}.{'.'.join(phases)} phases={len(phases)} "
                f"kv={kv if len(phases) > 1 else kv / 3**0.5} "
                f"kvar={dice.between(30, 200) * len(phases)}"
            )
    return "\n".join([*script, f"set voltagebases=[{KV} {LOW_KV}]", "calcvoltagebases"])


def _line(dice, name, tail, head, phases, kv, neutral):
    width = len(phases) + 1 if neutral else len(phases)
    nodes = ".".join(phases)
    near, far = (f".{0 if tail == 'n0' else 4}", ".4") if neutral else ("", "")
    is_switch = dice.chance(0.15)
    size = dice.pick(1e-4, 1e-6) if is_switch else dice.between(0.3, 1.6) * (kv / KV) ** 2
    resistance = dice.between(0.15, 0.7)
    reactance = dice.between(0.15, 0.9)

    def matrix(own, mutual):
        rows = [[mutual * dice.between(0.8, 1.1) for _ in range(k)] + [own] for k in range(width)]
        return "[" + " | ".join(" ".join(f"{value:.8g}" for value in row) for row in rows) + "]"

    return (
        f"new line.{name} phases={width} bus1={tail}.{nodes}{near} bus2={head}.{nodes}{far} "
        f"length=1 rmatrix={matrix(size * resistance, size * resistance / 3)} "
        f"xmatrix={matrix(size * reactance, size * reactance / 2.5)} "
        f"cmatrix={matrix(0 if is_switch else dice.pick(0, 300), 0)}"
    )


def _load(dice, bus, phase, phases, kv, neutral, plain, hard):
    kw = dice.between(30, 300)
    models = ["1", "1", "1", "2"]
    if not plain:
        models += [
            "5",
            f"4 cvrwatts={dice.between(0.3, 1.8)} cvrvars={dice.between(1.5, 4)}",
            "8 zipv=[0.5 -0.3 0.8 1.4 -0.9 0.5 0]",
        ]
    if hard:
        models[1:4] = [f"4 cvrwatts={dice.between(0.1, 2.5)} cvrvars={dice.between(0.5, 6)}"] * 3
    place = f"bus1={bus}.{phase}.{4 if neutral else 0} kv={kv / 3**0.5}"
    if not plain and len(phases) > 1 and dice.chance(0.3):
        place = f"bus1={bus}.{phase}.{dice.pick(*phases.replace(phase, ''))} conn=delta kv={kv}"
    return (
        f"new load.{bus}_{phase} phases=1 {place} kw={kw} kvar={kw * dice.between(-0.2, 0.7):.3f} "
        f"model={dice.pick(*models)}"
    )


def _device(dice, feeder, count, minutes, wanted=None):
    bus = dice.pick(*list(feeder.buses.values())[1:])
    phases = dice.some(["abc"[k - 1] for k in bus.numbers if k < 4])
    size = dice.pick(dice.between(20, 200), dice.between(200, 900))
    hours = count * minutes / 60
    kind = dice.pick("generators", "generators", "generators", "solar", "storage", "elastic_loads")
    if wanted:
        kind = wanted
        size = dice.between(300, 1200)
    if kind == "elastic_loads":
        start = dice.pick(0, minutes // 3)
        return kind, {
            "bus": bus.name,
            "phase": phases[0],
            "energy_kwh": size * (hours - start / 60) * dice.between(0.1, 0.6),
            "p_max_kw": dice.pick(None, size),
            "start": f"00:{start:02d}",
            "end": "12:00",
        }
    device = {"bus": bus.name, "phases": phases}
    if kind == "solar":
        return kind, device | {"kva": size, "available": dice.between(0, 1, count)}
    if kind == "storage":
        capacity = size * hours * dice.between(0.2, 0.8)
        return kind, device | {
            "p_max_kw": size,
            "capacity_kwh": capacity,
            "initial_kwh": capacity * dice.pick(0, 0.5, 1),
            "final_kwh": dice.pick(None, None, capacity / 3),
            "efficiency": dice.pick(1, 0.95, 0.8),
        }
    device |= {
        "p_max_kw": size,
        "cost_per_mwh": dice.pick(dice.between(-10, 60), dice.between(0, 60, count)),
    }
    device |= dice.pick(
        {}, {"pf_min": dice.between(0.5, 0.95)}, {"q_min_kvar": -size, "q_max_kvar": size / 2}
    )
    options = {
        "p_min_kw": size / 5,
        "balanced": True,
        "ramp_kw_per_hour": size * 15 / minutes,
        "quadratic_cost_per_mw2h": dice.between(5, 200),
    }
    return kind, device | {key: value for key, value in options.items() if dice.chance(0.2)}


def _phase_voltages(oracle, unknowns):
    """The magnitudes, in per unit, at every node but the neutrals."""
    is_phase = [number < 4 for _, number in oracle.grid.nodes]
    return abs(oracle.voltages(unknowns))[..., is_phase]


def _tight_limits(dice, scenario, lines):
    """Limits near what one random dispatch needs, so that many bind and some cannot be met."""
    oracle = Oracle(scenario)
    states = dice.pick(*oracle.schedules())
    unknowns, amps = oracle.flow(dice.random.uniform(oracle.low, oracle.high)[None] * 0.7, states)
    if np.isnan(unknowns).any():
        return {}

    def ceiling(values, least):
        by_slot = np.maximum(values[0].max(axis=1) * dice.between(0.9, 1.25), least)
        return dice.pick(by_slot.tolist(), float(by_slot.max()))

    def power_factor(power):
        shares = power.real / abs(power).clip(min=1e-6) + (abs(power) < 1e-6)
        return float(np.clip(shares.min() + dice.between(-0.1, 0.03), 0.3, 0.995))

    limits = {}
    magnitudes = _phase_voltages(oracle, unknowns)
    if dice.chance(0.6):
        low = magnitudes.min() + dice.between(-0.02, 0.008)
        high = magnitudes.max() + dice.between(0, 0.02)
        limits["voltage_pu"] = [float(np.clip(low, 0.55, high - 0.005)), float(high)]
    last = list(scenario.feeder.buses)[-1]
    if dice.chance(0.1):
        limits[f"voltage_pu_by_bus.{last}"] = [dice.between(0.9, 0.98), dice.between(1, 1.05)]
    if dice.chance(0.25):
        limits["pcc_pf_min"] = power_factor(oracle.substation(unknowns))
    if dice.chance(0.1):
        limits[f"bus_pf_min.{last}"] = power_factor(oracle.bus_power(unknowns, amps, states, last))
    if dice.chance(0.2):
        limits["unbalance_percent"] = ceiling(oracle.unbalance(unknowns), 0.05)
    for key, least in [("current_a", 1), ("loss_kw", 0.01), ("neutral_a", 1)]:
        if lines and dice.chance(0.2):
            line = dice.pick(*lines)
            limits[f"lines.{line}.{key}"] = ceiling(oracle.line(unknowns, line)[key], least)
    return {f"limits.{key}": value for key, value in limits.items()}
