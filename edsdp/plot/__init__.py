"""Figures of any result, in one style. Each function returns a Matplotlib figure and opens no window."""

from edsdp.plot.canvas import (
    clock_axis,
    figure,
    legend,
    limit_style,
    phase_style,
    plain,
    save,
    series_style,
    shade,
    slot_edges,
    steps,
    style,
)
from edsdp.plot.horizon import (
    elastic_demand,
    line_currents,
    loads,
    nodal_prices,
    power_factor,
    storage,
    supply,
    taps,
    voltages,
)
from edsdp.plot.network import feeder, voltage_against_distance

__all__ = [
    "clock_axis",
    "elastic_demand",
    "feeder",
    "figure",
    "legend",
    "limit_style",
    "line_currents",
    "loads",
    "nodal_prices",
    "phase_style",
    "plain",
    "power_factor",
    "save",
    "series_style",
    "shade",
    "slot_edges",
    "steps",
    "storage",
    "style",
    "supply",
    "taps",
    "voltage_against_distance",
    "voltages",
]
