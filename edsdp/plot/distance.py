"""The figure of voltage against distance from the substation."""

from __future__ import annotations

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas
from edsdp.plot.diagram import MOST_DETAILED_BUSES
from edsdp.plot.graph import BusLink, spanning_tree
from edsdp.plot.tables import rows_of
from edsdp.results.data import ResultData
from edsdp.results.voltages import judged_voltages


def voltage_against_distance(result: ResultData, slot: int | None = None) -> Figure:
    """Voltage of each phase along the feeder in one slot.

    The default slot is the one with the lowest voltage.
    """
    scenario = result.scenario
    rows = judged_voltages(scenario, rows_of(result, "voltages"))
    if slot is None:
        slot = int(rows.slot.iloc[rows.vm_pu.argmin()])
    if slot not in range(1, scenario.slot_count + 1):
        raise InputError(f"There is no slot {slot}. Slots run from 1 to {scenario.slot_count}.")

    # If the script gives no lengths, distance is counted in branches.
    tree, loops = spanning_tree(scenario.feeder)
    has_lengths = any(link.length_km for link in tree)
    distance = dict.fromkeys(scenario.feeder.buses, 0.0)
    for link in tree:
        length = link.length_km if has_lengths else 1
        distance[link.end] = distance[link.start] + length
    if has_lengths:
        distance_column = "distance_km"
        axis_label = "Distance from the substation (km)"
    else:
        distance_column = "branches"
        axis_label = "Branches from the substation"
    data = rows.loc[rows.slot == slot, ["slot", "bus", "phase", "vm_pu"]]
    data = data.assign(**{distance_column: data.bus.map(distance)})

    secondary_buses = {link.end for link in tree if link.secondary_of}
    groups = data.groupby([data.bus.isin(secondary_buses), "phase"])
    with canvas.style():
        chart, axes = canvas.figure(data=data)
        for (is_secondary, phase), nodes in groups:
            _draw_phase(axes, str(phase), nodes, tree + loops, distance, bool(is_secondary))
        if result.method != "powerflow":
            for limit in scenario.limits.voltage_pu:
                axes.axhline(scenario.series(limit)[slot - 1], **canvas.limit_style("limits"))
        axes.set(xlabel=axis_label, ylabel="Voltage (pu)")
        if scenario.slot_count > 1:
            axes.set_title(f"Slot {slot}, from {scenario.slot_labels[slot - 1]}")
        canvas.legend(chart, columns=5)
    return chart


def _draw_phase(
    axes: Axes,
    phase: str,
    nodes: pd.DataFrame,
    links: list[BusLink],
    distance: dict[str, float],
    is_secondary: bool,
) -> None:
    """Draw a dot for each of these nodes of one phase, and a line for each link between two.

    The legs of centre-tapped secondaries are not phases of the feeder, so they are drawn in grey.
    """
    points = {
        bus: (distance[bus], voltage) for bus, voltage in zip(nodes.bus, nodes.vm_pu, strict=True)
    }
    segments = [
        (points[link.start], points[link.end])
        for link in links
        if phase in link.phases and link.start in points and link.end in points
    ]
    detailed = len(distance) <= MOST_DETAILED_BUSES
    line_style = canvas.phase_style(phase)
    if is_secondary:
        line_style.update(
            color=canvas.LIGHT_GREY, linestyle="-", label="centre-tapped secondaries", zorder=1.9
        )
    if not detailed:
        line_style.update(linestyle="-", linewidth=0.5 if is_secondary else 1.0)
    axes.add_collection(LineCollection(segments, **line_style))
    axes.scatter(
        nodes.bus.map(distance),
        nodes.vm_pu,
        s=12 if detailed else 1,
        color=line_style["color"],
        linewidths=0,
    )
