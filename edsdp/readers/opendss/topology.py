"""Which nodes of a feeder a source reaches, and which of its parts have no ground.

A node is a bus and a number. Number 0 is ground, 1 to 3 are phases, and from 4 on are neutrals.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain

from edsdp.findings import Code
from edsdp.readers.opendss.elements import read_elements
from edsdp.readers.opendss.graph import components, reach
from edsdp.readers.opendss.loads import ports_of
from edsdp.readers.opendss.session import NETWORK_CONTROLS, UNIT_CONTROLS, ReadingSession, Session
from edsdp.readers.opendss.syntax import ScriptError, label_of, quote
from edsdp.readers.opendss.units import is_in_delta
from edsdp.scenario.elements import (
    NEUTRAL,
    SHAPE_KINDS,
    UNIT_KINDS,
    WIRES,
    Element,
    Node,
    Port,
    Source,
    phase_name,
)

_OPEN_SIEMENS = 1e-11
"""OpenDSS leaves less admittance than this on an open conductor."""
_OPEN_NODE = -1
"""The number on which we let an open conductor of a load or a unit end. It is never live."""
_GROUNDING_SHARE = 1e-2
"""The share of an element's admittance that must lead to ground for it to ground a zone.

That of a cable's capacitance is less.
"""
_NO_ZONE = -1
"""The label of ground among those of zones."""
_INHERITED = ("model", "status", "cvrwatts", "cvrvars", "zipv", *SHAPE_KINDS)
"""The properties that the parts of a split load take from it."""


# What a source reaches.


def isolate(
    dss: ReadingSession, sources: list[Source], script: str
) -> tuple[list[Element], set[Node], float]:
    """Take out what no source reaches.

    Give the elements that stay, the live nodes, and the kW of load that is lost.
    """
    elements = read_elements(dss, script)
    shunts = _shunt_ports(dss)
    live = _live_nodes(sources, elements, shunts.values())
    live_buses = {bus for bus, _ in live}

    element_commands = _cut_off_elements(dss, elements, live)
    shunt_commands, dropped_shunts, unserved_kw = _cut_off_shunts(dss, shunts, live)
    _note_dead_nodes(dss, elements, shunts.values(), live, live_buses)
    dss.note_names(Code.ISOLATED_PART_DROPPED, "With no supply, these were dropped", dropped_shunts)

    if element_commands or shunt_commands:
        dss.apply(*element_commands, *shunt_commands, *_disable_watchers(dss, live))
        dss.refresh()
        elements = [_with_dead_as_ground(element, live) for element in read_elements(dss, script)]
    if dss.rules.earths_floating_parts:
        dss.apply(*earthing_commands(dss, live_buses))
    return elements, live, unserved_kw


def _shunt_ports(dss: Session) -> dict[str, tuple[Port, ...]]:
    """The ports of each load and unit."""
    ports = {}
    for load in dss.circuit.Loads:
        name = f"load.{load.Name}"
        ports[name] = _active_ports(dss, name, load.IsDelta)
    for name in dss.enabled(*UNIT_KINDS):
        ports[name] = _active_ports(dss, name, is_in_delta(dss, name))
    return ports


def _active_ports(dss: Session, name: str, is_delta: bool) -> tuple[Port, ...]:
    """The ports of the active load or unit, with any open conductor ending on `_OPEN_NODE`.

    OpenDSS's currents are meaningless for an opened element, except for a generator, which runs on.
    """
    nodes = dss.nodes()
    is_open = dss.element.IsOpen
    has_open_conductor = is_open(1, 0)
    if has_open_conductor and not name.startswith("generator."):
        nodes = tuple(
            (bus, _OPEN_NODE if is_open(1, conductor) else number)
            for conductor, (bus, number) in enumerate(nodes, 1)
        )
    return ports_of(nodes, dss.element.NumPhases, is_delta)


def closed_conductors(element: Element) -> list[tuple[Node, Node]]:
    """The two ends of each closed conductor of a series element.

    Induction between conductors feeds nothing, so only the admittance along each one counts.
    """
    count = len(element.nodes) // 2
    is_closed = (abs(element.admittance.diagonal(count)) > _OPEN_SIEMENS).tolist()
    return [(element.nodes[k], element.nodes[k + count]) for k in range(count) if is_closed[k]]


def _coupled_nodes(element: Element) -> list[tuple[Node, Node]]:
    """Each pair of an element's nodes that has any admittance between them."""
    nodes = element.nodes
    is_coupled = (abs(element.admittance) > _OPEN_SIEMENS).tolist()
    return [(nodes[i], nodes[k]) for i, row in enumerate(is_coupled) for k in range(i) if row[k]]


def _supply_links(elements: list[Element]) -> tuple[list[tuple[Node, Node]], list[Node]]:
    """The one-way links by which a node supplies another, and the nodes that are tied to ground."""
    links = []
    earthed = []
    for element in elements:
        is_line = element.kind == "line"
        if is_line:
            pairs = closed_conductors(element)
            star_points = []
        else:
            pairs = _coupled_nodes(element)
            # A live star point does not bring a transformer's or a capacitor's phases to life.
            star_points = [(bus, NEUTRAL) for bus, number in element.nodes if 0 < number < NEUTRAL]
        for start, end in (*pairs, *(pair[::-1] for pair in pairs)):
            if _is_ground(start):
                continue
            if _is_ground(end):
                if is_line:
                    earthed.append(start)
            elif start not in star_points:
                links.append((start, end))
        if element.kind in ("reactor", "fault", "capacitor"):  # A bank that is off may come on.
            earthed += [node for node in element.nodes if _is_neutral(node)]
    return links, earthed


def _live_nodes(
    sources: list[Source], elements: list[Element], shunts: Iterable[Sequence[Port]]
) -> set[Node]:
    """The nodes with a path to a source, and the neutrals and earthed conductors beside them."""
    links, earthed = _supply_links(elements)
    source_nodes = [node for source in sources for node in source.nodes + source.returns]
    fed = reach([node for node in source_nodes if not _is_ground(node)], links)

    fed_buses = {bus for bus, _ in fed}
    neutrals = [start for start, _ in links if _is_neutral(start)]
    beside = reach([node for node in (*neutrals, *earthed) if node[0] in fed_buses], links)

    # The floating star point of loads is held by the loads alone, if two or more ports end on it.
    port_counts = Counter(end for start, end in chain(*shunts) if start in fed and _is_neutral(end))
    star_points = [node for node, count in port_counts.items() if count > 1]
    return {*fed, *beside, *star_points}


def _is_ground(node: Node) -> bool:
    """Whether a node is its bus's ground."""
    return node[1] == 0


def _is_neutral(node: Node) -> bool:
    """Whether a node is numbered beyond the three phases."""
    return node[1] >= NEUTRAL


# Taking out the rest.


def _cut_off_elements(dss: Session, elements: list[Element], live: set[Node]) -> list[str]:
    """Commands that disable each dead element, and open the dead conductors of the others."""
    commands = []
    for element in elements:
        dead = [k for k, node in enumerate(element.nodes) if node not in live and node[1] != 0]
        if not dead:
            continue
        if live.isdisjoint(element.nodes):
            commands.append(f"disable {quote(element.name)}")
            continue
        dss.select(element.name)
        per_terminal = dss.element.NumConductors
        for index in dead:
            terminal, conductor = divmod(index, per_terminal)
            commands.append(f"open {quote(element.name)} {terminal + 1} {conductor + 1}")
    return commands


def _cut_off_shunts(
    dss: Session, shunts: Mapping[str, Sequence[Port]], live: set[Node]
) -> tuple[list[str], list[str], float]:
    """Commands that take out dead ports of loads and units, what they drop, and its kW of load."""
    commands = []
    dropped = []
    unserved_kw = 0.0
    for name, ports in shunts.items():
        supplied = [port for port in ports if _is_supplied(port, live)]
        if len(supplied) == len(ports):
            continue
        if supplied:
            commands += _split_load(dss, name, supplied, len(ports))
            dropped.append(f"part of {name}")
        else:
            dropped.append(name)
        commands.append(f"disable {quote(name)}")
        if name.startswith("load."):
            unserved_kw += dss.number(name, "kw") * (1 - len(supplied) / len(ports))
    return commands, dropped, unserved_kw


def _is_supplied(port: Port, live: set[Node]) -> bool:
    """Whether a port lies between two different nodes, each of them live or ground."""
    start, end = port
    return start != end and all(node in live or _is_ground(node) for node in port)


def _split_load(dss: Session, name: str, supplied: list[Port], phases: int) -> list[str]:
    """Define a one-phase load for each port of a load that still has a supply."""
    if not name.startswith("load."):
        raise ScriptError(
            f"{name} has a supply on only some of its phases: disable it or connect them all"
        )
    load = dss.circuit.Loads
    load.Name = label_of(name)
    kv = load.kV if load.IsDelta or phases > 3 else load.kV / 3**0.5
    rating = f"kv={kv!r} kw={load.kW / phases!r} kvar={load.kvar / phases!r}"
    values = {key: dss.get(name, key) for key in _INHERITED}
    inherited = " ".join(f"{key}={quote(text.strip('[]'))}" for key, text in values.items() if text)
    commands = []
    for (bus, start), (_, end) in supplied:
        part = quote(f"{name}_{start}_{end}")
        terminal = quote(f"{bus}.{start}.{end}")
        commands.append(f"new {part} phases=1 bus1={terminal} {inherited} {rating}")
    return commands


def _note_dead_nodes(
    dss: ReadingSession,
    elements: list[Element],
    shunts: Iterable[Sequence[Port]],
    live: set[Node],
    live_buses: set[str],
) -> None:
    """Tell the user of the buses that are dropped, and of the dropped nodes of those that stay."""
    used = chain(*(element.nodes for element in elements), *chain(*shunts))
    dead = sorted({node for node in used if node[1] > 0} - live)
    dead_buses = sorted({bus for bus, _ in dead} - live_buses)
    dead_nodes = [f"{bus}.{phase_name(number)}" for bus, number in dead if bus in live_buses]
    dss.note_names(Code.ISOLATED_PART_DROPPED, "Isolated buses were dropped", dead_buses)
    dss.note_names(Code.ISOLATED_PART_DROPPED, "Isolated nodes were dropped", dead_nodes)


def _disable_watchers(dss: Session, live: set[Node]) -> Iterator[str]:
    """Commands that disable every meter, and each control on a dead bus.

    They would keep dead nodes in OpenDSS's matrix, which would then be singular.
    """
    for name in dss.enabled(*NETWORK_CONTROLS):
        bus = dss.buses()[0]
        if live.isdisjoint((bus, phase) for phase in (1, 2, 3)):
            yield f"disable {quote(name)}"
    for name in dss.enabled("monitor", "energymeter", "sensor"):
        yield f"disable {quote(name)}"


def _with_dead_as_ground(element: Element, live: set[Node]) -> Element:
    """The element with each dead node, which lies behind an open conductor, given as ground."""
    nodes = tuple(node if node in live else (node[0], 0) for node in element.nodes)
    return replace(element, nodes=nodes)


# Ground.


def earthing_commands(dss: Session, live_buses: Collection[str]) -> list[str]:
    """Commands that earth the nodes of any control of units that sits on a dead bus.

    A control is left there if one of its units is cut off, or if it has none. It may still have
    work to do, but a bare node makes OpenDSS's matrix singular.
    """
    if not any(dss.enabled(*UNIT_CONTROLS)):
        return []
    dss.run("makebuslist")
    nodes = dict.fromkeys(node for _ in dss.enabled(*UNIT_CONTROLS) for node in dss.nodes())
    reactors = set(dss.names("reactor"))
    commands = []
    for bus, number in nodes:
        name = f"reactor.edsdp_{bus}_{number}"
        if number != 0 and bus not in live_buses and name not in reactors:
            commands.append(f"new {quote(name)} phases=1 bus1={quote(f'{bus}.{number}')} r=1 x=0")
    return commands


def ungrounded_buses(
    buses: Collection[str], sources: list[Source], elements: list[Element]
) -> frozenset[str]:
    """The buses of each zone that neither a source nor any of the `elements` ties to ground.

    A zone is a set of buses that are joined by wires.
    """
    links = []
    for element in elements:
        if element.kind in WIRES:
            ends = [bus for bus, number in element.nodes if number != 0]
            if ends:
                links.append((ends[0], ends[-1]))
    zone_of = components(buses, links)

    grounded = {zone_of[bus] for source in sources for bus, number in source.nodes if number != 0}
    for element in elements:
        zones = [zone_of[bus] if number != 0 else _NO_ZONE for bus, number in element.nodes]
        for zone in set(zones) - grounded - {_NO_ZONE}:
            # Raising a whole zone by one volt draws current only through a path to ground.
            raised = [k for k, other in enumerate(zones) if other == zone]
            block = element.admittance.take(raised, 0).take(raised, 1)
            if abs(block.sum(axis=1)).max() > _GROUNDING_SHARE * abs(block).max():
                grounded.add(zone)
    return frozenset(name for name in buses if zone_of[name] not in grounded)
