"""The diagram of a feeder, with its phases and devices. Its axes are in inches.

A small feeder is drawn in detail: each bus has a circle and a name, each phase a strand, and each
device a symbol beside its bus. A large one has a line for each link, and symbols on the buses.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas
from edsdp.plot.layout import FeederLayout, FreeSpace, Position, lay_out
from edsdp.results.data import ResultData
from edsdp.scenario import Scenario
from edsdp.scenario.devices import DEVICE_LISTS, Taker
from edsdp.scenario.feeder import Feeder

MOST_DETAILED_BUSES = 45
"""A feeder of up to this many buses is drawn in detail."""

_SYMBOLS = {
    "substation": ("s", canvas.BLACK),
    "generator": ("o", canvas.ORANGE),
    "solar": ("*", canvas.YELLOW),
    "storage": ("P", canvas.VIOLET),
    "capacitor": ("D", canvas.SKY_BLUE),
    "elastic load": ("v", canvas.PINK),
    "transformer": ("H", canvas.LIGHT_GREY),
    "switch": ("X", "white"),
}
"""The marker and colour of each kind of device or link that has a symbol, in the legend's order."""
_MANY_SYMBOLS = 40
"""On a large feeder, a kind with this many symbols has tiny ones."""
_MOST_LARGE_NAMES = 20
"""A feeder of more buses has their names in a smaller font."""

_STRAND_SPACING = 0.04
"""In inches, as are the next three."""
_SYMBOL_HALF_SIZE = (0.08, 0.08)
_SYMBOL_GAP = 0.15
_NAME_GAP = 0.08

_DeviceCounts = dict[str, Counter[str]]
"""How many devices there are, by bus and then by kind."""


def feeder(
    subject: Feeder | Scenario | ResultData,
    names: Mapping[str, str] | None = None,
    coordinates: Mapping[str, Position] | bool = True,
) -> Figure:
    """The feeder, with its phases and devices.

    `names` gives buses a second name, in brackets. `coordinates` is True for the feeder's own where
    it has them, False for a tree layout, or a point for each bus. On a large feeder, only the buses
    in `names` are named.
    """
    network, scenario = _feeder_and_scenario(subject)
    second_names = {str(bus).lower(): name for bus, name in (names or {}).items()}
    unknown = sorted(set(second_names) - set(network.buses))
    if unknown:
        raise InputError(f"names: the feeder has no bus {', '.join(unknown)}.")

    layout = lay_out(network, _bus_coordinates(network, coordinates))
    devices = _count_devices(network, scenario)
    data = _bus_table(network, layout, devices, second_names)
    bus_points = list(layout.inches.values())
    detailed = len(bus_points) <= MOST_DETAILED_BUSES
    routes_to_avoid = [route for _, route in layout.routes] if detailed else []
    space = FreeSpace(routes_to_avoid, bus_points)

    with canvas.style():
        width, height = np.max(bus_points, axis=0)
        chart, axes = canvas.figure(height=height + 1.6, data=data)
        if detailed:
            _draw_strands(axes, layout)
            x, y = np.transpose(bus_points)
            axes.scatter(x, y, s=60, c="white", edgecolors=canvas.BLACK, zorder=3)
        else:
            _draw_single_lines(axes, layout)
        symbol_points = _place_symbols(axes, layout, devices, space, detailed)
        _draw_symbols(axes, symbol_points, detailed)
        _draw_names(axes, layout, second_names, space, detailed)

        middle = width / 2
        axes.set(xlim=(middle - 3.2, middle + 3.2), ylim=(-0.45, height + 0.45), aspect="equal")
        axes.set_axis_off()
        canvas.legend(chart, columns=5)
    return chart


def _feeder_and_scenario(subject: Feeder | Scenario | ResultData) -> tuple[Feeder, Scenario | None]:
    """The feeder to draw, and the scenario that gives it devices, if there is one."""
    if isinstance(subject, ResultData):
        subject = subject.scenario
    if isinstance(subject, Scenario):
        return subject.feeder, subject
    return subject, None


def _bus_coordinates(
    network: Feeder, coordinates: Mapping[str, Position] | bool
) -> dict[str, Position]:
    """The coordinates that the argument of `feeder` stands for, by the buses' own names."""
    if coordinates is False:
        return {}
    if coordinates is True:
        coordinates = {name: bus.xy for name, bus in network.buses.items() if bus.xy}
    return {str(bus).lower(): (x, y) for bus, (x, y) in coordinates.items()}


def _count_devices(network: Feeder, scenario: Scenario | None) -> _DeviceCounts:
    """Count the sources, the capacitors, the script's own units and the scenario's devices."""
    counts: _DeviceCounts = defaultdict(Counter)
    for source in network.sources:
        bus, _ = source.nodes[0]
        counts[bus]["substation"] += 1
    for element in network.elements:
        if element.kind == "capacitor":
            bus, _ = element.nodes[0]
            counts[bus]["capacitor"] += 1

    # A unit of the script that no device has taken over is among the loads, under OpenDSS's name
    # for its kind.
    kind_of_unit = {
        device_class.script_kind: device_class.kind
        for device_class in DEVICE_LISTS.values()
        if issubclass(device_class, Taker)
    }
    loads = network.loads if scenario is None else scenario.fixed_loads
    for load in loads:
        if load.kind in kind_of_unit:
            counts[load.bus][kind_of_unit[load.kind]] += 1

    if scenario is not None:
        for device in scenario.devices:
            counts[device.bus][device.kind.replace("_", " ")] += 1
    return counts


def _bus_table(
    network: Feeder, layout: FeederLayout, devices: _DeviceCounts, second_names: Mapping[str, str]
) -> pd.DataFrame:
    """The figure's table, with a row for each bus."""
    parents = {link.end: link.start for link in layout.tree}
    rows = []
    for name, bus in network.buses.items():
        phases = ["abc"[number - 1] for number in bus.numbers if number <= 3]
        device_counts = [f"{count} {kind}" for kind, count in devices.get(name, {}).items()]
        x, y = layout.positions[name]
        rows.append(
            {
                "bus": name,
                "other_name": second_names.get(name),
                "fed_from": parents.get(name),
                "phases": "".join(phases),
                "devices": "; ".join(device_counts),
                "x": x,
                "y": y,
            }
        )
    return pd.DataFrame(rows)


def _draw_strands(axes: Axes, layout: FeederLayout) -> None:
    """Draw a strand for each phase of each link, with phase b in the middle."""
    strands: dict[str, list[np.ndarray]] = defaultdict(list)
    for link, route in layout.routes:
        sideways = _sideways(route)
        for phase in sorted(link.secondary_of or link.phases):
            offset = _STRAND_SPACING * (1 - "abc".index(phase))
            strands[phase].append(route + offset * sideways)
    for phase, lines in sorted(strands.items()):
        line_style = canvas.phase_style(phase) | {"linewidth": 1.4}
        axes.add_collection(LineCollection(lines, **line_style))


def _sideways(route: np.ndarray) -> np.ndarray:
    """The shift that moves a route one unit to its side."""
    if len(route) > 2:  # The diagonal moves both legs of a right angle.
        return np.array([1, 1])
    dx, dy = route[-1] - route[0]
    length = max(np.hypot(dx, dy), 1e-9)  # On a map, two buses may be in one place.
    return np.array([-dy, dx]) / length


def _draw_single_lines(axes: Axes, layout: FeederLayout) -> None:
    """Draw one line for each link: in its phase's colour if it has one phase, and else black."""
    routes: dict[str, list[np.ndarray]] = defaultdict(list)
    for link, route in layout.routes:
        phases = sorted(link.secondary_of or link.phases)
        routes[phases[0] if len(phases) == 1 else "several"].append(route)
    for phase, lines in sorted(routes.items()):
        line_style: dict[str, Any]
        if phase == "several":
            line_style = {"color": canvas.BLACK, "linewidth": 1.1, "label": "two or three phases"}
        else:
            line_style = canvas.phase_style(phase) | {"linewidth": 0.8}
        line_style["linestyle"] = "-"  # Dashes do not show on such short lines.
        axes.add_collection(LineCollection(lines, **line_style))


def _place_symbols(
    axes: Axes, layout: FeederLayout, devices: _DeviceCounts, space: FreeSpace, detailed: bool
) -> dict[str, list[np.ndarray]]:
    """The points at which symbols go, by kind. This also draws each device's lead from its bus."""
    points: dict[str, list[np.ndarray]] = defaultdict(list)
    if detailed:
        for link, route in layout.routes:
            middle_of_last_leg = route[-2:].mean(axis=0)
            points[link.kind].append(middle_of_last_leg)
    for bus, kinds in devices.items():
        bus_point = layout.inches[bus]
        for kind in kinds:
            if detailed and kind != "substation":
                point = space.place_box(bus_point, _SYMBOL_HALF_SIZE, _SYMBOL_GAP)
            else:
                point = bus_point
            axes.plot(*np.transpose([bus_point, point]), color=canvas.BLACK, linewidth=0.8)
            points[kind].append(point)
    return points


def _draw_symbols(axes: Axes, points: Mapping[str, list[np.ndarray]], detailed: bool) -> None:
    """Draw a marker at each point of each kind, smaller where there are many."""
    for kind, (marker, colour) in _SYMBOLS.items():
        if kind not in points:
            continue
        area, edge_width = _marker_size(len(points[kind]), detailed)
        if marker == "*":  # A star looks smaller than the other markers.
            area *= 1.6
        x, y = np.transpose(points[kind])
        axes.scatter(
            x,
            y,
            s=area,
            marker=marker,
            c=colour,
            edgecolors=canvas.BLACK,
            linewidths=edge_width,
            zorder=4,
            label=kind,
        )


def _marker_size(count: int, detailed: bool) -> tuple[float, float]:
    """The area and the width of the edge, in points, for a kind that has `count` symbols."""
    if detailed:
        return 90, 0.8
    if count < _MANY_SYMBOLS:
        return 45, 0.8
    return 10, 0.2


def _draw_names(
    axes: Axes,
    layout: FeederLayout,
    second_names: Mapping[str, str],
    space: FreeSpace,
    detailed: bool,
) -> None:
    """Name every bus of a detailed diagram, and else only those that have a second name."""
    font_size = 9 if len(layout.inches) <= _MOST_LARGE_NAMES else 7
    buses = list(layout.inches) if detailed else list(second_names)
    for bus in buses:
        bus_point = layout.inches[bus]
        text = f"{bus} ({second_names[bus]})" if bus in second_names else bus
        # There are 72 points to the inch, and a letter is about 0.6 times as wide as it is high.
        half_size = (len(text) * font_size / 240, font_size / 140)
        x, y = space.place_box(bus_point, half_size, _NAME_GAP)
        label = axes.text(
            x, y, canvas.plain(text), size=font_size, ha="center", va="center", zorder=5
        )
        if not detailed:  # Among thousands of lines, a name needs a background and a pointer.
            label.set_bbox({"facecolor": "white", "linewidth": 0.5, "pad": 2})
            pointer = np.transpose([bus_point, (x, y)])
            axes.plot(*pointer, "o-", color=canvas.BLACK, markersize=4, zorder=4.5)
