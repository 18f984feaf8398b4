"""The voltage base of each node, from the ratings of the source and the windings that feed it.

OpenDSS gives a bus the listed base that is nearest to the voltage of its first node. That is wrong when the
list lacks the right value, when that node is dead, and on any bus whose nodes differ.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from edsdp.readers.opendss.syntax import quote
from edsdp.readers.opendss.topology import OPEN
from edsdp.scenario.feeder import NEUTRAL, Bus, Element, Feeder, Node
from edsdp.scenario.problems import listing

AGREEMENT = 0.1
"""How far a listed base, or a load's kv, may be from the rating: 400 V for 433 V, not 208 V for 240 V."""

_SAME = 0.01
"""Voltages this close are one level, as on the two sides of a regulator."""
_FLOATING, _EARTHED = 1e-10, 1e-3
"""Weights that draw a node to ground where nothing else decides. A reactor to ground has the greater."""
_PASSES = 4
"""Each solves for the error that is left, and so takes away the weights' pull wherever the coils decide."""


def with_bases(feeder: Feeder, listed: Sequence[float]) -> Feeder:
    """Give each bus its base and nominal phasors. `listed` are the script's bases, in volts to ground.

    The buses come with the base that the engine gave them, or 0.
    """
    nodes = [(bus.name, number) for bus in feeder.buses.values() for number in bus.numbers]
    phasors, zones = _at_no_load(feeder, {node: k for k, node in enumerate(nodes)})
    volts = iter(phasors.tolist())
    nominal = {bus.name: {number: next(volts) for number in bus.numbers} for bus in feeder.buses.values()}
    rated = {name: _rating(found, name in feeder.ungrounded) for name, found in nominal.items()}
    by_zone = dict(sorted(zip(zones, rated.values(), strict=True), key=lambda pair: pair[1]))

    buses, unlisted, setup = {}, [], []
    for bus, zone in zip(feeder.buses.values(), zones, strict=True):
        rating = rated[bus.name] or by_zone[zone] or bus.base_volts or abs(feeder.sources[0].phasors.item(0))
        if feeder.format == 1:
            buses[bus.name] = replace(bus, base_volts=bus.base_volts or rating)
        else:
            base = _agreeing(rating, bus.base_volts, listed)
            shares = {number: phasor / rating for number, phasor in nominal[bus.name].items()}
            buses[bus.name] = Bus(bus.name, bus.numbers, base or rating, bus.xy, shares)
            unlisted += [bus.name] * (base is None)
        if buses[bus.name].base_volts != bus.base_volts:
            setup.append(f"setkvbase bus={quote(bus.name)} kvln={buses[bus.name].base_volts / 1e3:.17g}")
    lists = {
        "Voltage bases come from the ratings of sources and transformers at": unlisted,
        "The kv of these does not fit their bus, so their power may not be what was meant": _misfits(
            feeder, buses
        ),
    }
    notes = [f"{text}: {listing(names)}." for text, names in lists.items() if names]
    return replace(feeder, buses=buses, notes=(*feeder.notes, *notes), setup=(*feeder.setup, *setup))


def _rating(nominal: dict[int, complex], ungrounded: bool) -> float:
    """The least voltage of a phase to ground or, with no ground, the largest between lines over root 3."""
    if ungrounded and len(nominal) > 1:
        return max(abs(one - other) for one in nominal.values() for other in nominal.values()) / 3**0.5
    sizes = [abs(phasor) for phasor in nominal.values()]
    return min((size for size in sizes if size > max(1e-3, _SAME * max(sizes))), default=0.0)


def _agreeing(rating: float, own: float, listed: Sequence[float]) -> float | None:
    """The base that `setkvbase` gave the bus, or else the nearest listed one, if it fits the rating."""
    nearest = min(listed, key=lambda base: abs(base - rating), default=0.0)
    if own and (abs(own - nearest) < 1e-9 * own or all(abs(own - base) > 1e-9 * own for base in listed)):
        nearest = own if abs(own / rating - 1) <= AGREEMENT else nearest
    return nearest if abs(nearest / rating - 1) <= AGREEMENT else None


def _misfits(feeder: Feeder, buses: dict[str, Bus]) -> list[str]:
    names = []
    for load in feeder.loads:
        bus, ((_, first), (_, second)) = buses[load.bus], load.ports[0]
        volts = bus.across(first, second) * bus.base_volts
        if volts and abs(load.rated_volts / volts - 1) > AGREEMENT:
            names.append(load.name)
    return names


def _at_no_load(feeder: Feeder, index: dict[Node, int]) -> tuple[np.ndarray, list[int]]:
    """The volts of each node in the ideal feeder, and for each bus a label of the buses wired to it.

    In the ideal feeder wires have no impedance and taps are neutral. A coil has its rated voltage, in phase
    with the coil that feeds it, but a regulator keeps the level. Level after level, the nodes on newly fed
    coils get the voltages of least norm that fit, which centres a part with no ground.
    """
    ground = len(index)
    wires = np.array([[index.get(node, ground) for node in ends] for ends in _wires(feeder)], int).reshape(
        -1, 2
    )
    group = _components(ground + 1, wires)
    volts, known = np.zeros(group.max() + 1, dtype=complex), np.ones(group.max() + 1, dtype=bool)
    known[group[[k for (_, number), k in index.items() if number < NEUTRAL]]] = (
        False  # The rest are neutrals.
    )
    known[group[ground]] = True
    for source in feeder.sources[::-1]:
        driven = group[[index.get(node, ground) for node in source.nodes]]
        volts[driven], known[driven] = source.phasors, True
    weights = np.full(len(volts), _FLOATING)
    for element in feeder.elements:
        if element.kind == "reactor" and len({bus for bus, _ in element.nodes}) == 1:
            weights[group[[index.get(node, ground) for node in element.nodes]]] = _EARTHED

    rows = [
        (index.get(start, ground), index.get(end, ground), rating, core)
        for core, coils in enumerate(coils for element in feeder.elements for coils in _cores(element))
        for start, end, rating in coils
    ]
    starts, ends, ratings, cores = np.array(rows).reshape(-1, 4).T
    starts, ends, cores = group[starts.astype(int)], group[ends.astype(int)], cores.astype(int)
    while True:
        drops, settled = volts[starts] - volts[ends], known[starts] & known[ends]
        feeding = np.flatnonzero(settled & (abs(drops) > _SAME * ratings))
        primary = np.full(len(cores), -1)
        primary[cores[feeding]] = feeding
        fed = np.flatnonzero(~settled & (primary[cores] >= 0))
        if not len(fed):
            break
        by = primary[cores[fed]]
        turns = np.where(abs(ratings[fed] / ratings[by] - 1) < _SAME, 1, ratings[fed] / abs(drops[by]))
        one = sparse.eye_array(len(volts), format="csr")
        free = np.setdiff1d([starts[fed], ends[fed]], np.flatnonzero(known))
        matrix = (one[starts[fed]] - one[ends[fed]])[:, free]
        normal = sparse.csc_array(matrix.T @ matrix + sparse.diags_array(weights[free]), dtype=complex)
        factors, known[free] = splu(normal), True
        for _ in range(_PASSES):
            errors = turns * drops[by] - (volts[starts[fed]] - volts[ends[fed]])
            volts[free] += factors.solve(matrix.T @ errors)

    bus_of = np.repeat(np.arange(len(feeder.buses)), [len(bus.numbers) for bus in feeder.buses.values()])
    zones = _components(len(feeder.buses), bus_of[wires[(wires < ground).all(axis=1)]])
    return volts[group[:ground]], zones.tolist()


def _wires(feeder: Feeder) -> Iterator[tuple[Node, Node]]:
    """The two ends of each closed conductor of a line, and of a reactor or capacitor in series."""
    for element in feeder.elements:
        nodes, half = element.nodes, len(element.nodes) // 2
        if not element.windings and (element.kind == "line" or nodes[0][0] != nodes[-1][0]):
            closed = abs(element.admittance.diagonal(half)) > OPEN
            yield from ((nodes[k], nodes[k + half]) for k in range(half) if closed[k])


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
                end = ("", 0) if is_auto else nodes[-1]
            coils.append(
                (nodes[phase], end, 1e3 * winding.kv / (1 if winding.is_delta or phases == 1 else 3**0.5))
            )
        yield coils


def _components(size: int, pairs: np.ndarray) -> np.ndarray:
    graph = sparse.csr_array((np.ones(len(pairs)), (pairs[:, 0], pairs[:, 1])), shape=(size, size))
    return connected_components(graph, directed=False)[1]
