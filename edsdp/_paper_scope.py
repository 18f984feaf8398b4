"""What the paper's model leaves out, so that `edsdp.paper` can refuse it by name.

Like that module, this shares nothing with the engine.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from edsdp.scenario import Node, Scenario
from edsdp.scenario.elements import Port, Source

ACCURACY = 1e-5
"""The most by which a solver's answer may break a constraint, in per unit. A source counts as
ideal if its voltage drops by no more than that."""
KEYS = {
    "Scenario": (
        "name findings readings feeder prices slot_minutes starts controls source shapes "
        "loads generators elastic_loads neutral_matrices limits"
    ),
    "Generator": "name bus phases cost_per_mwh p_min_kw p_max_kw q_min_kvar q_max_kvar pf_min",
    "ElasticLoad": "name bus phase energy_kwh start end p_max_kw",
    "Limits": "voltage_pu voltage_pu_by_bus pcc_pf_min bus_pf_min lines",
}
"""The keys that the model has, by the class that holds them. Any other must be at its default."""
MOST_ENTRIES = 3_000_000
"""The most that the slots times the cube of the nodes may be. Each such entry takes about a
kilobyte, as every Phi is dense in Z."""


class NumberedScenario(Protocol):
    """What `paper.System` knows by the time that it asks for these checks."""

    scenario: Scenario
    nodes: list[Node]
    volts: np.ndarray
    base_kva: float


def foreign_keys(scenario: Scenario) -> Iterator[str]:
    """A fault for each key that is set and is not among `KEYS`."""
    parts: dict[str, Any] = {"": scenario, "limits.": scenario.limits}
    for device in (*scenario.generators, *scenario.elastic_loads):
        parts[f"{device.listed_under}.{device.name}."] = device
    for prefix, part in parts.items():
        accepted = KEYS[type(part).__name__].split()
        for key, field in type(part).model_fields.items():
            if key not in accepted and getattr(part, key) != field.default:
                yield f"the paper's model has no {prefix}{key}. Leave it at its default"


def foreign_equipment(system: NumberedScenario) -> Iterator[str]:
    """A fault for each assumption of Section II that is broken, naming its first offender."""
    scenario = system.scenario
    offenders = {
        "one source, with no shape": _further_or_shaped_sources(scenario),
        "a grounded three-phase source with next to no impedance": _imperfect_sources(system),
        "grounded buses with phases a, b and c alone": _unusual_buses(system),
        "lines with Kron-reduced neutrals and no open conductor": _lines_to_ground(scenario),
        "loads, generators and capacitors from a phase to ground": _not_in_grounded_wye(scenario),
        "capacitors with no resistance": _lossy_capacitors(scenario),
        "loads of constant power, and no undispatched unit": _not_of_constant_power(scenario),
        "windows of whole slots": _with_partial_slots(scenario),
        "taps and capacitors that stand still, as with controls: frozen": _moving(scenario),
    }
    for assumption, names in offenders.items():
        if names:
            yield f"the paper's model has {assumption}. Change {names[0]}"

    node_count = len(system.nodes)
    if scenario.slot_count * node_count**3 > MOST_ENTRIES:
        yield f"dense matrices are too large for {node_count} nodes. Take fewer slots or nodes"


def _further_or_shaped_sources(scenario: Scenario) -> list[str]:
    """Every source but the first, and then those whose voltage follows a shape."""
    names = [source.name for source in scenario.feeder.sources]
    return names[1:] + [name for name in names if name in scenario.followed.shapes]


def _imperfect_sources(system: NumberedScenario) -> list[str]:
    """The sources that are not in three-phase grounded wye, or do not hold v_0 to `ACCURACY`."""
    least_siemens = 1e3 * system.base_kva / system.volts[0] ** 2 / ACCURACY

    def is_imperfect(source: Source) -> bool:
        if [number for _, number in source.returns] != [0, 0, 0]:
            return True
        least_singular_value = np.linalg.norm(source.admittance, -2)
        return bool(least_singular_value < least_siemens)

    return [source.name for source in system.scenario.feeder.sources if is_imperfect(source)]


def _unusual_buses(system: NumberedScenario) -> list[str]:
    """The buses that are ungrounded, or have a node that is not a phase at 1 pu to ground."""
    feeder = system.scenario.feeder
    return [
        f"bus {bus}"
        for bus, number in system.nodes
        if bus in feeder.ungrounded or number > 3 or feeder.buses[bus].across(number, 0) != 1
    ]


def _lines_to_ground(scenario: Scenario) -> list[str]:
    """The lines with a conductor that ends at node 0, as an explicit neutral or an open one may."""
    return [
        element.name
        for element in scenario.feeder.elements
        if element.kind == "line" and any(number == 0 for _, number in element.nodes)
    ]


def _not_in_grounded_wye(scenario: Scenario) -> list[str]:
    """The loads, generators and capacitors with a port that is not from a node to ground."""
    return [
        name
        for name, ports in _ports_by_name(scenario).items()
        if any(first == 0 or second != 0 for (_, first), (_, second) in ports)
    ]


def _ports_by_name(scenario: Scenario) -> Mapping[str, Sequence[Port]]:
    """The ports of each load, generator and capacitor."""
    ports: dict[str, Sequence[Port]] = {load.name: load.ports for load in scenario.fixed_loads}
    for generator in scenario.generators:
        ports[generator.name] = tuple(scenario.ports(generator))
    for element in scenario.feeder.elements:
        if element.kind == "capacitor":
            far_ends = element.nodes[len(element.nodes) // 2 :]
            ports[element.name] = tuple(zip(element.nodes, far_ends, strict=False))
    return ports


def _lossy_capacitors(scenario: Scenario) -> list[str]:
    """The capacitors whose admittance has a real part."""
    return [
        element.name
        for element in scenario.feeder.elements
        if element.kind == "capacitor" and element.admittance.real.any()
    ]


def _not_of_constant_power(scenario: Scenario) -> list[str]:
    """The loads whose power depends on their voltage, and the script's own units."""
    return [
        load.name
        for load in scenario.fixed_loads
        if load.kind != "load" or any(exponent != 0 for exponent, _ in load.terms)
    ]


def _with_partial_slots(scenario: Scenario) -> list[str]:
    """The elastic loads whose window opens or closes within a slot."""
    names = []
    for load in scenario.elastic_loads:
        shares = np.array(scenario.windows(load.start, load.end))
        if not np.allclose(shares, shares.round()):
            names.append(load.name)
    return names


def _moving(scenario: Scenario) -> list[str]:
    """The taps and capacitors that a control moves, or that the solve decides."""
    return sorted(scenario.automatic | scenario.decided)
