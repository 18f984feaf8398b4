"""Each bus's voltage base and nominal phasors, from the ratings of whatever feeds it.

OpenDSS gives a bus the listed base that is nearest to the voltage of its first node. That is wrong
when the list lacks the right value, when that node is dead, and on any bus whose nodes differ. So
we work out the voltages of the ideal feeder at no load, and keep a base only if it fits them.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

import numpy as np
import scipy  # It loads its parts on first use, which is in the child process.

from edsdp.findings import Code
from edsdp.readers.opendss.graph import components
from edsdp.readers.opendss.loads import KV_FIT
from edsdp.readers.opendss.session import ReadingSession
from edsdp.readers.opendss.syntax import quote
from edsdp.readers.opendss.topology import closed_conductors
from edsdp.scenario.elements import NEUTRAL, Bus, Element, Node, Source

_GROUND = ("", 0)
_SAME_LEVEL = 0.01
"""Voltages within this share of each other are one level, as on the two sides of a regulator."""
_NEGLIGIBLE_SHARE = 0.01
"""A voltage below this share of a coil's rating, or of the highest at its bus, counts as none."""
_DEAD_VOLTS = 1e-3
"""What rounding may leave on a node that nothing feeds."""
_SAME_BASE = 1e-9
"""The share by which rounding may part a bus's base from the listed one that it came from."""
_FLOATING_WEIGHT = 1e-10
"""Draws a node to ground where nothing else decides its voltage."""
_EARTHED_WEIGHT = 1e-3
"""The same for a node with a reactor to ground, which so prevails over the floating ones."""
_REFINEMENTS = 4
"""Each solves for the error that is left, which undoes the weights' pull where the coils decide."""


def with_bases(
    dss: ReadingSession,
    buses: Mapping[str, Bus],
    sources: list[Source],
    elements: list[Element],
    ungrounded: frozenset[str],
    listed_kv: Iterable[float],
) -> dict[str, Bus]:
    """Give each bus its base and nominal phasors, and add each changed base to the `setup`.

    The buses come with the base that OpenDSS gave them, or 0. `listed_kv` are the script's
    ``voltagebases``, between lines.
    """
    listed_volts = [1e3 * float(kv) / 3**0.5 for kv in listed_kv if kv > 0]
    nodes = dict.fromkeys((name, number) for name, bus in buses.items() for number in bus.numbers)
    wires = [ends for part in elements if _is_wire(part) for ends in closed_conductors(part)]
    volts = _no_load_volts(nodes, wires, sources, elements)
    phasors = {
        name: {number: volts[name, number] for number in bus.numbers} for name, bus in buses.items()
    }
    ratings = _ratings(phasors, nodes, wires, ungrounded)

    based = {}
    unlisted = []
    for name, bus in buses.items():
        rating = ratings[name] or bus.base_volts or abs(sources[0].phasors.item(0))
        if dss.rules.fits_voltage_bases:
            base = _fitting_base(rating, bus.base_volts, listed_volts)
            nominal = {number: phasor / rating for number, phasor in phasors[name].items()}
            if not base:
                unlisted.append(name)
        else:
            base = bus.base_volts
            nominal = {}
        base = base or rating
        based[name] = Bus(name, bus.numbers, base, bus.xy, nominal)
        if base != bus.base_volts:
            dss.setup.append(f"setkvbase bus={quote(name)} kvln={base / 1e3:.17g}")
    dss.note_names(
        Code.BASES_FROM_RATINGS,
        "Voltage bases come from the ratings of sources and transformers at",
        unlisted,
    )
    return based


def _is_wire(element: Element) -> bool:
    """Whether an element is a line, or another that joins two buses with no windings."""
    if element.kind == "line":
        return True
    return not element.windings and element.nodes[0][0] != element.nodes[-1][0]


def _ratings(
    phasors: Mapping[str, Mapping[int, complex]],
    nodes: Collection[Node],
    wires: list[tuple[Node, Node]],
    ungrounded: frozenset[str],
) -> dict[str, float]:
    """The rated volts to ground of each bus, or 0.

    A bus with only a neutral takes the highest rating of those that are wired to it.
    """
    ratings = {bus: _rating(volts, bus in ungrounded) for bus, volts in phasors.items()}
    links = [(start[0], end[0]) for start, end in wires if start in nodes and end in nodes]
    zone_of = components(ratings, links)
    ascending = sorted(ratings, key=ratings.__getitem__)
    highest = {zone_of[bus]: ratings[bus] for bus in ascending}
    return {bus: rating or highest[zone_of[bus]] for bus, rating in ratings.items()}


def _rating(phasors: Mapping[int, complex], is_ungrounded: bool) -> float:
    """The least voltage of a phase to ground.

    On a bus with no ground it is the largest voltage between lines, over root 3.
    """
    volts = phasors.values()
    if is_ungrounded and len(volts) > 1:
        return max(abs(one - other) for one in volts for other in volts) / 3**0.5
    magnitudes = [abs(phasor) for phasor in volts]
    floor = max(_DEAD_VOLTS, _NEGLIGIBLE_SHARE * max(magnitudes))
    return min((magnitude for magnitude in magnitudes if magnitude > floor), default=0.0)


def _fitting_base(rating: float, given: float, listed: Sequence[float]) -> float:
    """The base that `setkvbase` gave a bus, or else the nearest listed one, if it fits. Else 0.

    `given` is the bus's base in OpenDSS. It does not count if it is just the wrong one of the list.
    """
    nearest = min(listed, key=lambda base: abs(base - rating), default=0.0)
    is_nearest = abs(given - nearest) < _SAME_BASE * given
    is_unlisted = all(abs(given - base) > _SAME_BASE * given for base in listed)
    candidates = [given, nearest] if is_nearest or is_unlisted else [nearest]
    return next((base for base in candidates if abs(base / rating - 1) <= KV_FIT), 0.0)


def _no_load_volts(
    nodes: Collection[Node],
    wires: list[tuple[Node, Node]],
    sources: list[Source],
    elements: list[Element],
) -> dict[Node, complex]:
    """The volts of each node in the ideal feeder, whose wires have no impedance and taps are at 1.

    So each group of wired nodes has one voltage. A coil has its rated voltage, in phase with the
    primary coil on the same core, but a regulator keeps the level. The voltages spread from the
    sources, through one level of transformers at a time.
    """
    group_of = components(nodes, wires)
    group_count = max(group_of[_GROUND], *group_of.values()) + 1

    # Ground and the neutrals are known to be at 0, and the sources at their phasors.
    volts = np.zeros(group_count, complex)
    is_known = np.ones(group_count, bool)
    is_known[[group_of[node] for node in nodes if node[1] < NEUTRAL]] = False
    is_known[group_of[_GROUND]] = True
    for source in reversed(sources):  # Where two meet, the first prevails.
        driven = [group_of[node] for node in source.nodes]
        volts[driven] = source.phasors
        is_known[driven] = True

    weights = np.full(group_count, _FLOATING_WEIGHT)
    for element in elements:
        if element.kind == "reactor" and len({bus for bus, _ in element.nodes}) == 1:
            weights[[group_of[node] for node in element.nodes]] = _EARTHED_WEIGHT

    starts, ends, cores, ratings = _coil_table(elements, group_of)
    while True:
        across = volts[starts] - volts[ends]
        is_settled = is_known[starts] & is_known[ends]
        energised = np.flatnonzero(is_settled & (abs(across) > _NEGLIGIBLE_SHARE * ratings))
        primary_of_core = np.full(len(cores), -1)
        primary_of_core[cores[energised]] = energised
        secondaries = np.flatnonzero(~is_settled & (primary_of_core[cores] >= 0))
        if not len(secondaries):
            return {node: volts.item(group_of[node]) for node in nodes}

        primaries = primary_of_core[cores[secondaries]]
        is_regulator = abs(ratings[secondaries] / ratings[primaries] - 1) < _SAME_LEVEL
        ratios = np.where(is_regulator, 1, ratings[secondaries] / abs(across[primaries]))
        free = np.setdiff1d([starts[secondaries], ends[secondaries]], np.flatnonzero(is_known))
        identity = scipy.sparse.eye_array(group_count, format="csr")
        incidence = identity[starts[secondaries]] - identity[ends[secondaries]]
        _fit(incidence, ratios * across[primaries], volts, free, weights)
        is_known[free] = True


def _fit(
    a: scipy.sparse.csr_array,
    across: np.ndarray,
    v: np.ndarray,
    free: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Set the `free` entries of v to those of least weighted norm with A v = `across`.

    A is coils by groups. With B its free columns and W their weights, each refinement adds
    (B' B + W)^-1 B' (across - A v). The least norm centres a part that has no ground.
    """
    b = a[:, free]
    normal = b.T @ b + scipy.sparse.diags_array(weights[free])
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(normal, dtype=complex))
    for _ in range(_REFINEMENTS):
        v[free] += factors.solve(b.T @ (across - a @ v))


def _coil_table(
    elements: list[Element], group_of: Mapping[Node, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For every coil: the groups at its start and end, its core's number, and its rated volts."""
    all_cores = (coils for element in elements for coils in _cores(element))
    rows = [
        (group_of[start], group_of[end], core, rating)
        for core, coils in enumerate(all_cores)
        for start, end, rating in coils
    ]
    columns = np.reshape(rows, (-1, 4)).T
    starts, ends, cores = columns[:3].astype(int)
    return starts, ends, cores, columns[3]


def _cores(element: Element) -> Iterator[list[tuple[Node, Node, float]]]:
    """For each phase of a transformer, the two ends and the rated volts of each winding's coil."""
    phases = element.phases
    is_auto = element.kind == "autotrans"
    per_terminal = len(element.nodes) // max(1, len(element.windings))
    for phase in range(phases):
        coils = []
        for terminal, winding in enumerate(element.windings):
            nodes = element.nodes[terminal * per_terminal : (terminal + 1) * per_terminal]
            if winding.is_delta or (phases == 1 and not is_auto):
                end = nodes[(phase + 1) % 3] if phases > 1 else nodes[1]
            elif is_auto:  # The rating of its series winding is that of the bus.
                end = _GROUND
            else:
                end = nodes[-1]
            volts = 1e3 * winding.kv
            if phases > 1 and not winding.is_delta:
                volts /= 3**0.5
            coils.append((nodes[phase], end, volts))
        yield coils
