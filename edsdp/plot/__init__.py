"""Figures of any result, in one style. Each function returns a Matplotlib figure, and opens no
window.

The figures:

- `horizon` has those with clock time across, such as supply, voltages and prices.
- `diagram` draws the feeder, and `distance` the voltage along it.

What they are made from:

- `canvas` has the shared style, and the parts of any figure: curves, legend, saving.
- `clock` marks the time axis, and `panels` stacks panels above it.
- `tables` takes the rows to draw from a result.
- `graph` reduces a feeder to a graph of buses, and `layout` gives each bus a position.
"""

from edsdp.plot.canvas import (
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
from edsdp.plot.clock import clock_axis
from edsdp.plot.diagram import feeder
from edsdp.plot.distance import voltage_against_distance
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
