"""The feeder as a graph of buses, and where to draw each bus."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edsdp.scenario.feeder import Feeder, phase_name

Point = tuple[float, float]


@dataclass
class Branch:
    """All that joins two buses. `phases` are those that reach `end`.

    The legs of a centre-tapped secondary are numbered 1 and 2 whichever phase feeds them. From such a
    transformer on, `secondary_of` is that phase.
    """

    start: str
    end: str
    phases: set[str]
    length_km: float
    kind: str
    secondary_of: str | None = None


def branches(feeder: Feeder) -> tuple[list[Branch], list[Branch]]:
    """A spanning tree, outward from the sources with parents first, and the branches that close loops."""
    links: dict[str, dict[str, Branch]] = defaultdict(dict)
    for element in feeder.elements:
        live: dict[str, set[str]] = defaultdict(set)
        for bus, number in element.nodes:
            if number:
                live[bus].add(phase_name(number))
        if len(live) < 2:
            continue
        first, *others = live
        kind = "switch" if element.is_switch else element.kind
        for start, end in (pair for other in others for pair in ((first, other), (other, first))):
            branch = links[start].setdefault(end, Branch(start, end, set(), element.length_km, kind))
            branch.phases |= live[end] & set("abc")

    tree: list[Branch] = []
    loops: list[Branch] = []
    reached, done = set(), set()
    secondaries: dict[str, str | None] = {}
    for root in (*(source.nodes[0][0] for source in feeder.sources), *feeder.buses):
        queue = [] if root in reached else [root]
        reached.add(root)
        for bus in queue:
            done.add(bus)
            for end, branch in links[bus].items():
                if end not in reached:
                    reached.add(end)
                    queue.append(end)
                    tree.append(branch)
                    primary = links[end][bus].phases
                    tapped = branch.kind == "transformer" and len(primary) == 1 < len(branch.phases)
                    secondaries[end] = branch.secondary_of = min(primary) if tapped else secondaries.get(bus)
                elif end not in done:
                    loops.append(branch)
    return tree, loops


def tree_layout(feeder: Feeder, tree: list[Branch]) -> dict[str, Point]:
    """The longest path runs straight to the right. Each lateral hangs below, in the first free row."""
    children: dict[str, list[str]] = defaultdict(list)
    reach = dict.fromkeys(feeder.buses, 0)
    for branch in reversed(tree):
        children[branch.start].append(branch.end)
        reach[branch.start] = max(reach[branch.start], reach[branch.end] + 1)
    fed = {branch.end for branch in tree}
    free_row = np.zeros(max(reach.values()) + 2)
    places: dict[str, Point] = {}
    pending = [(bus, 0) for bus in reversed(list(feeder.buses)) if bus not in fed]
    while pending:
        bus, first = pending.pop()
        columns = slice(max(first - 1, 0), first + reach[bus] + 1)
        row = free_row[columns].max()
        free_row[columns] = row + 1
        for column in range(first, columns.stop):
            places[bus] = (column, -row)
            if children[bus]:
                bus, *laterals = sorted(children[bus], key=lambda child: -reach[child])
                pending += [(lateral, column + 1) for lateral in laterals]
    return places


def map_layout(feeder: Feeder, tree: list[Branch], given: Mapping[str, Point]) -> dict[str, Point] | None:
    """The given coordinates, with a bus that has none put on its neighbour. None if they will not do."""
    places = {bus: given[bus] for bus in feeder.buses if bus in given}
    if len(set(places.values())) < max(2, len(feeder.buses) / 4):
        return None
    for branch in reversed(tree):
        if branch.end in places:
            places.setdefault(branch.start, places[branch.end])
    for branch in tree:
        if branch.start in places:
            places.setdefault(branch.end, places[branch.start])
    return places if len(places) == len(feeder.buses) else None
