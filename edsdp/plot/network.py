"""Figures of the feeder in space: its graph of buses, its diagram, and voltage against distance."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas
from edsdp.plot.horizon import rows_of
from edsdp.results.data import ResultData
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Scenario
from edsdp.scenario.devices import DEVICE_LISTS, Taker
from edsdp.scenario.feeder import Feeder, phase_name

Point = tuple[float, float]

MOST_NAMED = 45
"""Up to this many buses, the diagram names each and draws each phase."""

_SYMBOLS = {
    "substation": ("s", "#222222"),
    "generator": ("o", "#E69F00"),
    "solar": ("*", "#F0E442"),
    "storage": ("P", "#7B5AA6"),
    "capacitor": ("D", "#56B4E9"),
    "elastic load": ("v", "#CC79A7"),
    "transformer": ("H", "#AAAAAA"),
    "switch": ("X", "white"),
}
_DIRECTIONS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])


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
            branch = links[start].setdefault(
                end, Branch(start, end, set(), element.length_km, kind)
            )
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
                    secondaries[end] = branch.secondary_of = (
                        min(primary) if tapped else secondaries.get(bus)
                    )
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


def map_layout(
    feeder: Feeder, tree: list[Branch], given: Mapping[str, Point]
) -> dict[str, Point] | None:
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


def _devices(network: Feeder, scenario: Scenario | None) -> dict[str, Counter[str]]:
    """How many devices of each kind each bus has."""
    found = [(source.nodes[0][0], "substation") for source in network.sources]
    found += [
        (part.nodes[0][0], "capacitor") for part in network.elements if part.kind == "capacitor"
    ]
    kinds = {
        kind.script_kind: kind.kind for kind in DEVICE_LISTS.values() if issubclass(kind, Taker)
    }
    loads = scenario.fixed_loads if scenario else network.loads
    found += [(load.bus, kinds[load.kind]) for load in loads if load.kind in kinds]
    found += [
        (unit.bus, unit.kind.replace("_", " ")) for unit in (scenario.devices if scenario else ())
    ]
    devices: dict[str, Counter[str]] = defaultdict(Counter)
    for bus, kind in found:
        devices[bus][kind] += 1
    return devices


def _in_inches(places: Mapping[str, Point], stretch: bool) -> dict[str, np.ndarray]:
    """Fit the places to the page, so that offsets and clearances can be stated in inches."""
    points = np.array(list(places.values()), dtype=float)
    points -= points.min(axis=0)
    scale = np.array([5.0, 4.4]) / np.maximum(points.max(axis=0), 1e-12)
    return dict(
        zip(
            places,
            points * (np.minimum(scale, (1.3, 0.8)) if stretch else scale.min()),
            strict=True,
        )
    )


def _draw_branches(axes: Axes, routes: list[tuple[Branch, np.ndarray]], detailed: bool) -> None:
    """A strand for each phase of each branch if `detailed`, and else one line a branch."""
    strands: dict[str, list[np.ndarray]] = defaultdict(list)
    for branch, route in routes:
        phases = sorted(branch.secondary_of or branch.phases)
        if not detailed:
            strands[phases[0] if len(phases) == 1 else "several"].append(route)
            continue
        dx, dy = route[-1] - route[0]
        across = (
            np.array([1, 1])
            if len(route) > 2
            else np.array([-dy, dx]) / max(np.hypot(dx, dy), 1e-9)
        )
        for phase in phases:
            strands[phase].append(route + 0.04 * (1 - "abc".index(phase)) * across)
    for phase, lines in sorted(strands.items()):
        look = canvas.phase_style(phase) | {"linewidth": 1.4 if detailed else 0.8}
        if not detailed:
            look["linestyle"] = "-"  # Dashes do not show on such short branches.
        if phase == "several":
            look |= {"color": "#222222", "linewidth": 1.1, "label": "two or three phases"}
        axes.add_collection(LineCollection(lines, **look))


class _Space:
    """The points that a diagram has used, so that names and symbols can keep clear of them."""

    def __init__(self, routes: list[np.ndarray], buses: list[np.ndarray]) -> None:
        """Start with the points along each route, and the buses."""
        lines = [np.linspace(start, end, 25) for route in routes for start, end in pairwise(route)]
        self.used = np.vstack([*lines, *buses])

    def take(self, beside: np.ndarray, half_size: Point, gap: float) -> np.ndarray:
        """The centre of the clearest box of this size beside a point."""
        centres = beside + _DIRECTIONS * np.add(half_size, gap)
        apart = np.maximum(np.abs(self.used - centres[:, None]) - half_size, 0)
        distance = np.linalg.norm(apart, axis=2)
        centre = centres[np.argmin(np.exp(-distance / 0.06).sum(axis=1).round(2))]
        self.used = np.vstack([self.used, *[centre + _DIRECTIONS * half_size] * 3])
        return centre


def _draw_symbols(axes: Axes, symbols: Mapping[str, list[np.ndarray]], detailed: bool) -> None:
    """A marker at each point of each kind, smaller where there are many."""
    for kind, (marker, colour) in _SYMBOLS.items():
        if kind in symbols:
            size, edge = (
                (90, 0.8) if detailed else (45, 0.8) if len(symbols[kind]) < 40 else (10, 0.2)
            )
            look: dict[str, Any] = {
                "marker": marker,
                "c": colour,
                "edgecolors": "#222222",
                "label": kind,
            }
            x, y = np.transpose(symbols[kind])
            axes.scatter(
                x, y, s=size * (1.6 if marker == "*" else 1), linewidths=edge, zorder=4, **look
            )


def feeder(
    subject: Feeder | Scenario | ResultData,
    names: Mapping[str, str] | None = None,
    coordinates: Mapping[str, Point] | bool = True,
) -> Figure:
    """The feeder, with its phases and devices.

    `names` gives buses a second name, in brackets. `coordinates` is True for the feeder's own where it
    has them, False for a tree layout, or a point for each bus. On a large feeder, only the buses in
    `names` are named.
    """
    subject = subject.scenario if isinstance(subject, ResultData) else subject
    network, scenario = (
        (subject.feeder, subject) if isinstance(subject, Scenario) else (subject, None)
    )
    second = {str(bus).lower(): name for bus, name in (names or {}).items()}
    if unknown := sorted(set(second) - set(network.buses)):
        raise InputError(f"names: the feeder has no bus {', '.join(unknown)}.")
    if isinstance(coordinates, bool):
        coordinates = {
            name: bus.xy for name, bus in network.buses.items() if bus.xy and coordinates
        }
    tree, loops = branches(network)
    mapped = map_layout(
        network, tree, {str(bus).lower(): (x, y) for bus, (x, y) in coordinates.items()}
    )
    places = mapped or tree_layout(network, tree)
    at = _in_inches(places, stretch=not mapped)
    devices = _devices(network, scenario)
    detailed = len(at) <= MOST_NAMED

    routes = []
    for index, branch in enumerate(tree + loops):
        start, end = at[branch.start], at[branch.end]
        bent = not mapped and index < len(tree) and start[1] != end[1]
        routes.append(
            (branch, np.array([start, (start[0], end[1]), end] if bent else [start, end]))
        )
    parents = {branch.end: branch.start for branch in tree}
    data = pd.DataFrame(
        {
            "bus": name,
            "other_name": second.get(name),
            "fed_from": parents.get(name),
            "phases": "".join("abc"[number - 1] for number in bus.numbers if number <= 3),
            "devices": "; ".join(
                f"{count} {kind}" for kind, count in devices.get(name, {}).items()
            ),
            "x": places[name][0],
            "y": places[name][1],
        }
        for name, bus in network.buses.items()
    )

    with canvas.style():
        width, height = np.max(list(at.values()), axis=0)
        chart, axes = canvas.figure(height=height + 1.6, data=data)
        _draw_branches(axes, routes, detailed)
        symbols: dict[str, list[np.ndarray]] = defaultdict(list)
        space = _Space([route for _, route in routes] if detailed else [], list(at.values()))
        if detailed:
            axes.scatter(
                *np.transpose(list(at.values())), s=60, c="white", edgecolors="#222222", zorder=3
            )
            for branch, route in routes:
                symbols[branch.kind].append(route[-2:].mean(axis=0))
        for bus, kinds in devices.items():
            for kind in kinds:
                place = (
                    space.take(at[bus], (0.08, 0.08), 0.15)
                    if detailed and kind != "substation"
                    else at[bus]
                )
                axes.plot(*np.transpose([at[bus], place]), color="#222222", linewidth=0.8)
                symbols[kind].append(place)
        _draw_symbols(axes, symbols, detailed)
        for bus in at if detailed else second:
            text = f"{bus} ({second[bus]})" if bus in second else bus
            points = 9 if len(at) <= 20 else 7
            x, y = space.take(at[bus], (len(text) * points / 240, points / 140), 0.08)
            label = axes.text(
                x, y, canvas.plain(text), size=points, ha="center", va="center", zorder=5
            )
            if not detailed:  # Among thousands of branches, a name needs a ground and a pointer.
                label.set_bbox({"facecolor": "white", "linewidth": 0.5, "pad": 2})
                axes.plot(*np.transpose([at[bus], (x, y)]), "o-", color="#222222", ms=4, zorder=4.5)
        axes.set(
            xlim=(width / 2 - 3.2, width / 2 + 3.2), ylim=(-0.45, height + 0.45), aspect="equal"
        )
        axes.set_axis_off()
        canvas.legend(chart, columns=5)
    return chart


def voltage_against_distance(result: ResultData, slot: int | None = None) -> Figure:
    """Voltage of each phase along the feeder in one slot: by default, the slot with the lowest voltage."""
    scenario, rows = result.scenario, judged_voltages(result.scenario, rows_of(result, "voltages"))
    slot = int(rows.slot.iloc[rows.vm_pu.argmin()]) if slot is None else slot
    if slot not in range(1, scenario.slot_count + 1):
        raise InputError(f"There is no slot {slot}. Slots run from 1 to {scenario.slot_count}.")
    tree, loops = branches(scenario.feeder)
    measured = any(branch.length_km for branch in tree)
    distance = dict.fromkeys(scenario.feeder.buses, 0.0)
    for branch in tree:
        distance[branch.end] = distance[branch.start] + (branch.length_km if measured else 1)
    column = "distance_km" if measured else "branches"
    data = rows.loc[rows.slot == slot, ["slot", "bus", "phase", "vm_pu"]]
    data = data.assign(**{column: data.bus.map(distance)})

    with canvas.style():
        chart, axes = canvas.figure(data=data)
        small = len(distance) <= MOST_NAMED
        legs = {branch.end for branch in tree if branch.secondary_of}
        for (secondary, phase), nodes in data.groupby([data.bus.isin(legs), "phase"]):
            at = {bus: (distance[bus], vm) for bus, vm in zip(nodes.bus, nodes.vm_pu, strict=True)}
            joined = [
                b for b in tree + loops if phase in b.phases and b.start in at and b.end in at
            ]
            look = canvas.phase_style(str(phase))
            if secondary:
                look.update(
                    color="#AAAAAA", linestyle="-", label="centre-tapped secondaries", zorder=1.9
                )
            if not small:
                look.update(linestyle="-", linewidth=0.5 if secondary else 1.0)
            axes.add_collection(LineCollection([(at[b.start], at[b.end]) for b in joined], **look))
            axes.scatter(
                nodes[column], nodes.vm_pu, s=12 if small else 1, color=look["color"], linewidths=0
            )
        for limit in scenario.limits.voltage_pu if result.method != "powerflow" else ():
            axes.axhline(scenario.series(limit)[slot - 1], **canvas.limit_style("limits"))
        axes.set(
            xlabel="Distance from the substation (km)"
            if measured
            else "Branches from the substation"
        )
        axes.set(ylabel="Voltage (pu)")
        if scenario.slot_count > 1:
            axes.set_title(f"Slot {slot}, from {scenario.slot_labels[slot - 1]}")
        canvas.legend(chart, columns=5)
    return chart
