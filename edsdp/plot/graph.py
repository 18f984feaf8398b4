"""A feeder as a graph of buses, which is all that a drawing needs of it."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass

from edsdp.scenario.elements import phase_name
from edsdp.scenario.feeder import Feeder


@dataclass
class BusLink:
    """All the elements that join two buses, seen from `start`."""

    start: str
    end: str
    phases: set[str]
    """The phases that reach `end`."""
    length_km: float
    kind: str
    """The kind of the first of the elements, such as ``line``, ``switch`` or ``transformer``."""
    secondary_of: str | None = None
    """From a centre-tapped transformer on, the phase that feeds it. `phases` does not tell, since
    the legs of such a secondary are numbered 1 and 2 whichever phase that is."""


def spanning_tree(feeder: Feeder) -> tuple[list[BusLink], list[BusLink]]:
    """The links of a spanning tree, and the remaining links, which close loops.

    The search is breadth first from each source, and then from each bus that no source reaches. So
    the links of the tree point outward, and each comes after the one that feeds it.
    """
    links = _links_by_bus(feeder)
    source_buses = [source.nodes[0][0] for source in feeder.sources]
    tree: list[BusLink] = []
    loops: list[BusLink] = []
    reached: set[str] = set()
    expanded: set[str] = set()
    secondary_of: dict[str, str | None] = {}

    for root in (*source_buses, *feeder.buses):
        if root in reached:
            continue
        reached.add(root)
        queue = deque([root])
        while queue:
            bus = queue.popleft()
            expanded.add(bus)
            for neighbour, link in links[bus].items():
                if neighbour not in reached:
                    reached.add(neighbour)
                    queue.append(neighbour)
                    tree.append(link)
                    primary_phases = links[neighbour][bus].phases
                    if _is_centre_tapped(link, primary_phases):
                        (link.secondary_of,) = primary_phases
                    else:
                        link.secondary_of = secondary_of.get(bus)
                    secondary_of[neighbour] = link.secondary_of
                elif neighbour not in expanded:  # Else it has been listed from its other end.
                    loops.append(link)
    return tree, loops


def _links_by_bus(feeder: Feeder) -> dict[str, dict[str, BusLink]]:
    """Every link in both directions, by its start and then by its end.

    An element with more than two buses links its first bus to each of the others.
    """
    links: dict[str, dict[str, BusLink]] = defaultdict(dict)
    for element in feeder.elements:
        conductors: dict[str, set[str]] = defaultdict(set)  # By bus.
        for bus, number in element.nodes:
            if number:  # Node 0 is the ground.
                conductors[bus].add(phase_name(number))
        if len(conductors) < 2:
            continue
        kind = "switch" if element.is_switch else element.kind
        first, *others = conductors
        for other in others:
            for start, end in ((first, other), (other, first)):
                if end not in links[start]:
                    links[start][end] = BusLink(start, end, set(), element.length_km, kind)
                links[start][end].phases |= conductors[end] & set("abc")
    return links


def _is_centre_tapped(link: BusLink, primary_phases: set[str]) -> bool:
    """Whether a link is a transformer that makes several legs out of one phase."""
    return link.kind == "transformer" and len(primary_phases) == 1 and len(link.phases) > 1
