"""The feeder as a graph: which nodes a source reaches, which parts have no ground, and each node's base."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np
import scipy  # It loads its parts on first use, which is in the engine's process and not in the caller's.

from edsdp.findings import Code
from edsdp.readers.opendss.elements import read_elements
from edsdp.readers.opendss.loads import FITS, is_delta, ports_of
from edsdp.readers.opendss.session import UNIT_CONTROLS, Engine, ScriptError, Snapshot, quote
from edsdp.scenario.feeder import (
    NEUTRAL,
    SHAPE_KINDS,
    UNIT_KINDS,
    WIRES,
    Bus,
    Element,
    Node,
    Port,
    Source,
    phase_name,
)

T = TypeVar("T", bound=Hashable)

_GROUND = ("", 0)
_OPEN = 1e-11
"""Siemens. The engine leaves less than this on an open conductor."""
_LEAK = 1e-2
"""The share of an element's admittance that must lead to ground for it to earth a zone. A cable's is less."""
_SAME = 0.01
"""Voltages this close are one level, as on the two sides of a regulator."""
_DEAD_VOLTS, _ROUNDING = 1e-3, 1e-9
"""What rounding may leave on a node that nothing feeds, and its share in a base that came from the list."""
_FLOATING, _EARTHED = 1e-10, 1e-3
"""Weights that draw a node to ground where nothing else decides. A reactor to ground has the greater."""
_PASSES = 4
"""Each solves for the error that is left, and so takes away the weights' pull wherever the coils decide."""


def _graph(vertices: Collection[T], links: Iterable[Sequence[T | None]]) -> scipy.sparse.csr_array:
    """The adjacency matrix. One more vertex, the last, stands for any end that is not among the others."""
    index: dict[T | None, int] = {vertex: k for k, vertex in enumerate(vertices)}
    ends = [index.get(end, len(index)) for link in links for end in link]
    pairs = np.array(ends, np.int32).reshape(-1, 2)
    return scipy.sparse.csr_array(
        (np.ones(len(pairs)), tuple(pairs.T)), shape=(len(index) + 1,) * 2
    )


def _components(vertices: Collection[T], links: Iterable[Sequence[T]]) -> dict[T, int]:
    """A label, from 0, that linked vertices share. Whatever is not a vertex has that of one more."""
    _, found = scipy.sparse.csgraph.connected_components(_graph(vertices, links), directed=False)
    *labels, other = found.tolist()
    return defaultdict(lambda: other, zip(vertices, labels, strict=True))


def reach(starts: Collection[T], links: Collection[tuple[T, T]]) -> dict[T, T]:
    """What the one-way `links` reach, nearest first, each with the vertex before it. A start has itself."""
    vertices = list(dict.fromkeys(chain(starts, *links)))
    graph = _graph(vertices, [*links, *((None, start) for start in starts)])
    found = scipy.sparse.csgraph.breadth_first_order(graph, len(vertices))
    (root, *order), before = (part.tolist() for part in found)
    return {vertices[k]: vertices[k if before[k] == root else before[k]] for k in order}


def isolate(
    engine: Snapshot, sources: list[Source], script: str
) -> tuple[list[Element], set[Node], float]:
    """Take out what no source reaches. Give the elements and nodes that stay, and the kW of load lost."""
    elements, shunts = read_elements(engine, script), dict(_shunt_ports(engine))
    live = _live_nodes(sources, elements, shunts.values())
    commands, dropped, unserved_kw = [], [], 0.0
    for element in elements:
        lost = [k for k, node in enumerate(element.nodes) if node[1] and node not in live]
        if lost and live.isdisjoint(element.nodes):
            commands.append(f"disable {quote(element.name)}")
        elif lost:
            engine.select(element.name)
            each = engine.element.NumConductors
            commands += [f"open {quote(element.name)} {k // each + 1} {k % each + 1}" for k in lost]
    for name, ports in shunts.items():
        kept = [
            port
            for port in ports
            if port[0] != port[1] and all(n in live or not n[1] for n in port)
        ]
        if len(kept) < len(ports):
            commands += [
                *(_split(engine, name, kept, len(ports)) if kept else ()),
                f"disable {quote(name)}",
            ]
            dropped.append(f"part of {name}" if kept else name)
            if name.startswith("load."):
                unserved_kw += engine.number(name, "kw") * (1 - len(kept) / len(ports))
    used = chain(*(element.nodes for element in elements), *chain(*shunts.values()))
    dead, buses = sorted({node for node in used if node[1] > 0} - live), {bus for bus, _ in live}
    engine.note(
        Code.ISOLATED_PART_DROPPED,
        "Isolated buses were dropped",
        sorted({bus for bus, _ in dead} - buses),
    )
    engine.note(
        Code.ISOLATED_PART_DROPPED,
        "Isolated nodes were dropped",
        [f"{bus}.{phase_name(k)}" for bus, k in dead if bus in buses],
    )
    engine.note(Code.ISOLATED_PART_DROPPED, "With no supply, these were dropped", dropped)
    if commands:
        engine.apply(*commands, *_disable_watchers(engine, live))
        engine.refresh()
        elements = [
            replace(
                element,
                nodes=tuple(node if node in live else (node[0], 0) for node in element.nodes),
            )
            for element in read_elements(engine, script)
        ]
    if engine.rules.earths_floating_parts:
        engine.apply(*earthing(engine, buses))
    return elements, live, unserved_kw


def _shunt_ports(engine: Engine) -> Iterator[tuple[str, tuple[Port, ...]]]:
    """The ports of each load and unit. An open conductor ends on node -1, which is never live.

    The engine's currents are meaningless for an opened element, but for a generator, which runs on.
    """
    loads = ((f"load.{load.Name}", load.IsDelta) for load in engine.circuit.Loads)
    units = ((name, is_delta(engine, name)) for name in engine.enabled(*UNIT_KINDS))
    for name, delta in chain(loads, units):
        nodes, is_open = engine.nodes(), engine.element.IsOpen
        if is_open(1, 0) and not name.startswith("generator."):
            nodes = tuple((bus, -1 if is_open(1, k) else n) for k, (bus, n) in enumerate(nodes, 1))
        yield name, ports_of(nodes, engine.element.NumPhases, delta)


def _closed_conductors(element: Element) -> list[tuple[Node, Node]]:
    """The two ends of each closed conductor of an element in series. Induction between them feeds nothing."""
    half = len(element.nodes) // 2
    closed = (abs(element.admittance.diagonal(half)) > _OPEN).tolist()
    return [(element.nodes[k], element.nodes[k + half]) for k in range(half) if closed[k]]


def _live_nodes(
    sources: list[Source], elements: list[Element], shunts: Iterable[Sequence[Port]]
) -> set[Node]:
    """Nodes with a path to a source, and the neutrals and earthed conductors that run beside them."""
    links, earthed = [], []
    for element in elements:
        nodes = element.nodes
        if element.kind == "line":
            pairs, stars = _closed_conductors(element), []
        else:
            joined = (abs(element.admittance) > _OPEN).tolist()
            pairs = [
                (nodes[i], nodes[k]) for i, row in enumerate(joined) for k in range(i) if row[k]
            ]
            # A live star point does not bring a transformer's or a capacitor's phases to life.
            stars = [(bus, NEUTRAL) for bus, number in nodes if 0 < number < NEUTRAL]
        for near, far in (*pairs, *(pair[::-1] for pair in pairs)):
            if near[1] and far[1] and near not in stars:
                links.append((near, far))
            elif near[1] and not far[1] and element.kind == "line":
                earthed.append(near)
        if element.kind in (
            "reactor",
            "fault",
            "capacitor",
        ):  # A bank that is off may come on later.
            earthed += [node for node in nodes if node[1] >= NEUTRAL]
    fed = reach(
        [node for source in sources for node in source.nodes + source.returns if node[1]], links
    )
    buses, neutrals = {bus for bus, _ in fed}, [node for node, _ in links if node[1] >= NEUTRAL]
    beside = reach([node for node in (*neutrals, *earthed) if node[0] in buses], links)
    # The floating star point of loads is held by the loads alone.
    held = Counter(end for start, end in chain(*shunts) if start in fed and end[1] >= NEUTRAL)
    return {*fed, *beside, *(node for node, count in held.items() if count > 1)}


def _split(engine: Engine, name: str, kept: list[Port], phases: int) -> list[str]:
    """Define a one-phase load for each port of a load that still has a supply."""
    if not name.startswith("load."):
        raise ScriptError(
            f"{name} has a supply on only some of its phases: disable it or connect them all"
        )
    load = engine.circuit.Loads
    load.Name = name.partition(".")[2]
    kv = load.kV / (1 if load.IsDelta or phases > 3 else 3**0.5)
    keys = ("model", "status", "cvrwatts", "cvrvars", "zipv", *SHAPE_KINDS)
    power = f"kv={kv!r} kw={load.kW / phases!r} kvar={load.kvar / phases!r}"
    same = " ".join(
        f"{key}={quote(text.strip('[]'))}" for key in keys if (text := engine.get(name, key))
    )
    return [
        f"new {quote(f'{name}_{start}_{end}')} phases=1 bus1={quote(f'{bus}.{start}.{end}')} {same} {power}"
        for (bus, start), (_, end) in kept
    ]


def _disable_watchers(engine: Engine, live: set[Node]) -> Iterator[str]:
    """A meter, or a control on a dead bus, keeps its nodes in the engine's matrix, which is then singular."""
    for name in engine.enabled("regcontrol", "capcontrol"):
        if live.isdisjoint((engine.buses()[0], phase) for phase in (1, 2, 3)):
            yield f"disable {quote(name)}"
    yield from (
        f"disable {quote(name)}" for name in engine.enabled("monitor", "energymeter", "sensor")
    )


def earthing(engine: Engine, buses: Collection[str]) -> list[str]:
    """Commands that earth the nodes of any control of units that sits on none of the live `buses`.

    A control is left there if one of its units is cut off, or it has none. It may still have work to do,
    but a bare node makes the engine's matrix singular.
    """
    if not any(engine.enabled(*UNIT_CONTROLS)):
        return []
    engine.run("makebuslist")
    nodes = dict.fromkeys(node for _ in engine.enabled(*UNIT_CONTROLS) for node in engine.nodes())
    done = set(engine.names("reactor"))
    return [
        f"new {quote(name)} phases=1 bus1={quote(f'{bus}.{number}')} r=1 x=0"
        for bus, number in nodes
        if number and bus not in buses and (name := f"reactor.edsdp_{bus}_{number}") not in done
    ]


def ungrounded_buses(
    buses: Collection[str], sources: list[Source], elements: list[Element]
) -> frozenset[str]:
    """The buses of each zone, joined by wires, that neither a source nor any of `elements` ties to ground."""
    wires = (
        [bus for bus, number in wire.nodes if number] for wire in elements if wire.kind in WIRES
    )
    zone = _components(buses, [(ends[0], ends[-1]) for ends in wires if ends])
    grounded = {zone[bus] for source in sources for bus, number in source.nodes if number}
    for element in elements:
        zones = [zone[bus] if number else -1 for bus, number in element.nodes]
        for label in set(zones) - grounded - {-1}:
            # Raising a whole zone draws current only through a path to ground.
            raised = [k for k, other in enumerate(zones) if other == label]
            own = element.admittance.take(raised, 0).take(raised, 1)
            if abs(own.sum(axis=1)).max() > _LEAK * abs(own).max():
                grounded.add(label)
    return frozenset(name for name in buses if zone[name] not in grounded)


def with_bases(
    engine: Snapshot,
    buses: Mapping[str, Bus],
    sources: list[Source],
    elements: list[Element],
    ungrounded: frozenset[str],
    listed_kv: Iterable[float],
) -> dict[str, Bus]:
    """Give each bus its base and nominal phasors, from the ratings of the source and windings that feed it.

    The buses come with the base that the engine gave them, or 0. That is the listed base nearest to the
    voltage of the first node, which is wrong when the list lacks the right value, when that node is dead,
    and on any bus whose nodes differ.
    """
    listed = [1e3 * float(kv) / 3**0.5 for kv in listed_kv if kv > 0]
    nodes = dict.fromkeys((name, number) for name, bus in buses.items() for number in bus.numbers)
    series = (
        e
        for e in elements
        if e.kind == "line" or (not e.windings and e.nodes[0][0] != e.nodes[-1][0])
    )
    wires = [ends for element in series for ends in _closed_conductors(element)]
    volts = _at_no_load(nodes, wires, sources, elements)
    nominal = {
        name: {number: volts[name, number] for number in bus.numbers} for name, bus in buses.items()
    }
    rated = {name: _rating(phasors, name in ungrounded) for name, phasors in nominal.items()}
    # A bus with only a neutral takes the highest rating of those wired to it.
    zone = _components(
        buses, [(one[0], other[0]) for one, other in wires if one in nodes and other in nodes]
    )
    highest = {zone[name]: rated[name] for name in sorted(rated, key=rated.__getitem__)}
    based, unlisted = {}, []
    for name, bus in buses.items():
        rating = (
            rated[name] or highest[zone[name]] or bus.base_volts or abs(sources[0].phasors.item(0))
        )
        if not engine.rules.fits_voltage_bases:
            base, shares = bus.base_volts, {}
        else:
            base = _fitting_base(rating, bus.base_volts, listed)
            shares = {number: phasor / rating for number, phasor in nominal[name].items()}
            unlisted += [] if base else [name]
        based[name] = Bus(name, bus.numbers, base or rating, bus.xy, shares)
        if based[name].base_volts != bus.base_volts:
            engine.setup.append(
                f"setkvbase bus={quote(name)} kvln={based[name].base_volts / 1e3:.17g}"
            )
    engine.note(
        Code.BASES_FROM_RATINGS,
        "Voltage bases come from the ratings of sources and transformers at",
        unlisted,
    )
    return based


def _rating(nominal: dict[int, complex], ungrounded: bool) -> float:
    """The least voltage of a phase to ground or, with no ground, the largest between lines over root 3."""
    if ungrounded and len(nominal) > 1:
        return (
            max(abs(one - other) for one in nominal.values() for other in nominal.values()) / 3**0.5
        )
    sizes = [abs(phasor) for phasor in nominal.values()]
    return min((size for size in sizes if size > max(_DEAD_VOLTS, _SAME * max(sizes))), default=0.0)


def _fitting_base(rating: float, own: float, listed: Sequence[float]) -> float:
    """The base that `setkvbase` gave the bus, or else the nearest listed one, if it fits. Otherwise 0."""
    nearest = min(listed, key=lambda base: abs(base - rating), default=0.0)
    is_own = abs(own - nearest) < _ROUNDING * own or all(
        abs(own - base) > _ROUNDING * own for base in listed
    )
    return next((base for base in (own * is_own, nearest) if abs(base / rating - 1) <= FITS), 0.0)


def _at_no_load(
    nodes: Collection[Node],
    wires: list[tuple[Node, Node]],
    sources: list[Source],
    elements: list[Element],
) -> dict[Node, complex]:
    """The volts of each node in the ideal feeder, in which wires have no impedance and taps are neutral.

    So each group of wired nodes has one voltage. A coil has its rated voltage, in phase with the coil that
    feeds it, but a regulator keeps the level. The voltages spread from the sources, one level at a time.
    """
    group = _components(nodes, wires)
    count = max(group[_GROUND], *group.values()) + 1
    volts, known, weights = (
        np.zeros(count, complex),
        np.ones(count, bool),
        np.full(count, _FLOATING),
    )
    known[[group[node] for node in nodes if node[1] < NEUTRAL]] = False  # Neutrals are at ground.
    known[group[_GROUND]] = True
    for source in sources[::-1]:
        driven = [group[node] for node in source.nodes]
        volts[driven], known[driven] = source.phasors, True
    for element in elements:
        if element.kind == "reactor" and len({bus for bus, _ in element.nodes}) == 1:
            weights[[group[node] for node in element.nodes]] = _EARTHED
    all_cores = enumerate(coils for element in elements for coils in _cores(element))
    rows = [
        (group[a], group[b], core, rating) for core, coils in all_cores for a, b, rating in coils
    ]
    table = np.reshape(rows, (-1, 4)).T
    (starts, ends, cores), ratings = table[:3].astype(int), table[3]
    while True:
        drops, settled = volts[starts] - volts[ends], known[starts] & known[ends]
        feeding = np.flatnonzero(settled & (abs(drops) > _SAME * ratings))
        primary = np.full(len(cores), -1)
        primary[cores[feeding]] = feeding
        fed = np.flatnonzero(~settled & (primary[cores] >= 0))
        if not len(fed):
            return {node: volts.item(group[node]) for node in nodes}
        by = primary[cores[fed]]
        turns = np.where(
            abs(ratings[fed] / ratings[by] - 1) < _SAME, 1, ratings[fed] / abs(drops[by])
        )
        free = np.setdiff1d([starts[fed], ends[fed]], np.flatnonzero(known))
        one = scipy.sparse.eye_array(count, format="csr")
        _fit(one[starts[fed]] - one[ends[fed]], turns * drops[by], volts, free, weights)
        known[free] = True


def _fit(
    a: scipy.sparse.csr_array,
    drops: np.ndarray,
    v: np.ndarray,
    free: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Set the `free` voltages to those of least weighted norm with A v = `drops`.

    The least norm centres a part that has no ground.
    """
    b = a[:, free]
    normal = b.T @ b + scipy.sparse.diags_array(weights[free])
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(normal, dtype=complex))
    for _ in range(_PASSES):
        v[free] += factors.solve(b.T @ (drops - a @ v))


def _cores(element: Element) -> Iterator[list[tuple[Node, Node, float]]]:
    """For each phase of a transformer, the two ends and the rated volts of each winding's coil."""
    phases, is_auto = element.phases, element.kind == "autotrans"
    each = len(element.nodes) // max(1, len(element.windings))
    for phase in range(phases):
        coils = []
        for k, winding in enumerate(element.windings):
            nodes = element.nodes[k * each : (k + 1) * each]
            if winding.is_delta or (phases == 1 and not is_auto):
                end = nodes[(phase + 1) % (3 if phases > 1 else 2)]
            else:  # The rating of an autotransformer's series winding is that of its bus.
                end = _GROUND if is_auto else nodes[-1]
            volts = 1e3 * winding.kv / (1 if winding.is_delta or phases == 1 else 3**0.5)
            coils.append((nodes[phase], end, volts))
        yield coils
