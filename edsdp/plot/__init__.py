"""Figures of any result, in one style. Each function returns a Matplotlib figure, and none opens a window."""

from edsdp.plot.canvas import (
    clock_axis,
    figure,
    legend,
    limit_style,
    phase_style,
    plain,
    save,
    series_style,
    slot_edges,
    steps,
    style,
)

__all__ = [
    "clock_axis",
    "figure",
    "legend",
    "limit_style",
    "phase_style",
    "plain",
    "save",
    "series_style",
    "slot_edges",
    "steps",
    "style",
]
