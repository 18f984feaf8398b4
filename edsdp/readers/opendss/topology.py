"""Which nodes a source reaches, the commands that take out the rest, and which parts have no ground."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import TypeVar

from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.loads import ports_of
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.readers.opendss.units import is_delta, unit_names
from edsdp.scenario.feeder import NEUTRAL, PHASES, SHAPE_KINDS, WIRES, Element, Node, Port, Source, phase_name
from edsdp.scenario.problems import listing

T = TypeVar("T", bound=Hashable)
Shunts = dict[str, tuple[Port, ...]]

_WATCHERS = ("regcontrol", "capcontrol", "monitor", "energymeter", "sensor")
_EARTHING = ("reactor", "fault", "capacitor")
"""These keep their neutral nodes alive. A bank that is off may come on later."""
OPEN = 1e-11
"""Siemens. The engine leaves less than this on an open conductor."""


def _reach(starts: Iterable[T], links: dict[T, list[T]]) -> set[T]:
    reached = set(starts)
    queue = list(reached)
    for item in queue:
        for other in links.get(item, ()):
            if other not in reached:
                reached.add(other)
                queue.append(other)
    return reached


def shunt_ports(engine: Engine) -> Shunts:
    """The ports of each load, generator, PV system and storage unit."""
    shunts = {}
    for load in engine.circuit.Loads:
        nodes = engine.nodes()
        if engine.element.IsOpen(1, 0):  # An open conductor leads to no node at all.
            nodes = tuple(
                (bus, -1 if engine.element.IsOpen(1, k) else n) for k, (bus, n) in enumerate(nodes, 1)
            )
        shunts[f"load.{load.Name}"] = ports_of(nodes, engine.element.NumPhases, load.IsDelta)
    for name in unit_names(engine):
        engine.select(name)
        nodes, phases = engine.nodes(), engine.element.NumPhases
        shunts[name] = ports_of(nodes, phases, is_delta(engine, name))
    return shunts


def _is_star_point(neutral: Node, element: Element) -> bool:
    """A live neutral does not bring a transformer's or a capacitor's phases to life."""
    return element.kind != "line" and any((neutral[0], phase) in element.nodes for phase in PHASES.values())


def live_nodes(sources: list[Source], elements: list[Element], shunts: Shunts) -> set[Node]:
    """Nodes with a path to a source, and the neutrals and earthed conductors that run beside them."""
    links: dict[Node, list[Node]] = defaultdict(list)
    earthed: set[Node] = set()
    for element in elements:
        nodes = element.nodes
        joined = abs(element.admittance) > OPEN
        if element.kind == "line":  # Induction between conductors feeds nothing.
            half = len(nodes) // 2
            pairs = [(k, k + half) for k in range(half) if joined[k, k + half]]
        else:
            pairs = [(i, k) for i, row in enumerate(joined.tolist()) for k in range(i) if row[k]]
        for i, k in pairs:
            for near, far in ((nodes[i], nodes[k]), (nodes[k], nodes[i])):
                if near[1] and far[1] and not (near[1] == NEUTRAL and _is_star_point(near, element)):
                    links[near].append(far)
                elif near[1] and not far[1] and element.kind == "line":
                    earthed.add(near)
        earthed.update(node for node in nodes if node[1] >= NEUTRAL and element.kind in _EARTHING)
    fed = _reach((node for source in sources for node in source.nodes + source.returns if node[1]), links)
    buses = {bus for bus, _ in fed}
    beside = [node for node in links if node[1] >= NEUTRAL and node[0] in buses]
    live = fed | _reach([*beside, *(node for node in earthed if node[0] in buses)], links)
    # The floating star point of loads is held by the loads alone.
    stars = Counter(end for ports in shunts.values() for start, end in ports if start in fed)
    return live | {node for node, count in stars.items() if count > 1 and node[1] >= NEUTRAL}


def isolate(
    engine: Engine, live: set[Node], elements: list[Element], shunts: Shunts
) -> tuple[list[str], list[str], float]:
    """Commands that take out what no source reaches, notes that say so, and the kW of load that is lost."""
    commands, dropped, unserved_kw = [], [], 0.0
    dead: set[Node] = set()
    for element in elements:
        lost = [k for k, node in enumerate(element.nodes) if node[1] and node not in live]
        dead.update(element.nodes[k] for k in lost)
        if lost and not live.intersection(element.nodes):
            commands.append(f"disable {quote(element.name)}")
        elif lost:
            engine.select(element.name)
            each = engine.element.NumConductors
            commands += [f"open {quote(element.name)} {k // each + 1} {k % each + 1}" for k in lost]
    for name, ports in shunts.items():
        dead.update(node for port in ports for node in port if node[1] > 0 and node not in live)
        kept = [port for port in ports if port[0] != port[1] and all(n in live or not n[1] for n in port)]
        if len(kept) < len(ports):
            commands += [*_split(engine, name, kept, len(ports)), f"disable {quote(name)}"]
            dropped.append(f"part of {name}" if kept else name)
            if name.startswith("load."):
                unserved_kw += engine.number(name, "kw") * (1 - len(kept) / len(ports))
    if commands:  # A control or a meter keeps its nodes in the engine's matrix, which would be singular.
        for name in (name for kind in _WATCHERS for name in engine.enabled(kind)):
            bus = engine.buses()[0]
            if not name.partition(".")[0].endswith("control") or not any((bus, k) in live for k in (1, 2, 3)):
                commands.append(f"disable {quote(name)}")
    buses = {bus for bus, _ in live}
    lists = {
        "Isolated buses were dropped": sorted({bus for bus, _ in dead} - buses),
        "Isolated nodes were dropped": [f"{bus}.{phase_name(k)}" for bus, k in sorted(dead) if bus in buses],
        "With no supply, these were dropped": dropped,
    }
    return commands, [f"{text}: {listing(names)}." for text, names in lists.items() if names], unserved_kw


def earthing(engine: Engine, buses: Collection[str], kinds: Iterable[str]) -> list[str]:
    """Commands that earth the nodes of any control of these `kinds` that sits on none of the live `buses`.

    A control is left there if one of its units is cut off, or it has none. It may still have work to do,
    but a bare node makes the engine's matrix singular.
    """
    controls = [name for kind in kinds for name in engine.enabled(kind)]
    if not controls:
        return []
    engine.run("makebuslist")
    done, commands = set(engine.names("reactor")), {}
    for control in controls:
        engine.select(control)
        for bus, number in engine.nodes():
            if number and bus not in buses and (name := f"reactor.edsdp_{bus}_{number}") not in done:
                commands[name] = f"new {quote(name)} phases=1 bus1={quote(f'{bus}.{number}')} r=1 x=0"
    return list(commands.values())


def _split(engine: Engine, name: str, kept: list[Port], phases: int) -> list[str]:
    """Define a one-phase load for each port of a load that still has a supply."""
    if not kept:
        return []
    if not name.startswith("load."):
        raise ScriptError(f"{name} has a supply on only some of its phases: disable it or connect them all")
    load = engine.circuit.Loads
    load.Name = name.partition(".")[2]
    kv = load.kV / (1 if load.IsDelta or phases > 3 else 3**0.5)
    keys = ("model", "status", "cvrwatts", "cvrvars", "zipv", *SHAPE_KINDS)
    power = f"kv={kv!r} kw={load.kW / phases!r} kvar={load.kvar / phases!r}"
    same = " ".join(f"{key}={quote(text.strip('[]'))}" for key in keys if (text := engine.get(name, key)))
    return [
        f"new {quote(f'{name}_{start}_{end}')} phases=1 bus1={quote(f'{bus}.{start}.{end}')} {same} {power}"
        for (bus, start), (_, end) in kept
    ]


def ungrounded_buses(
    buses: Iterable[str], sources: Sequence[Source], elements: Sequence[Element]
) -> frozenset[str]:
    """The buses of each zone, joined by wires, that neither a source nor any of `elements` ties to ground."""
    zone = {name: {name} for name in buses}
    for element in elements:
        if element.kind in WIRES and (ends := [zone[bus] for bus, number in element.nodes if number]):
            largest = max(ends, key=len)
            for other in ends:
                if other is not largest:
                    largest |= other
                    zone.update(dict.fromkeys(other, largest))
    grounded = {id(zone[bus]) for source in sources for bus, number in source.nodes if number}
    for element in elements:
        zones = [id(zone[bus]) if number else 0 for bus, number in element.nodes]
        for key in set(zones) - grounded - {0}:
            # Raising a whole zone draws current only through a path to ground.
            raised = [k for k, other in enumerate(zones) if other == key]
            own = element.admittance.take(raised, 0).take(raised, 1)
            if abs(own.sum(axis=1)).max() > 1e-2 * abs(own).max():
                grounded.add(key)
    return frozenset(name for name, members in zone.items() if id(members) not in grounded)
