"""The frame of every figure over the horizon: panels stacked above one clock axis."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from edsdp.plot import canvas
from edsdp.plot.clock import clock_axis
from edsdp.scenario import Scenario

_MARGIN_INCHES = 0.9
"""The height that the legend and the clock axis add to the panels."""


@contextmanager
def stacked_panels(
    scenario: Scenario,
    columns: Mapping[str, object],
    heights: Sequence[float],
    sharey: bool = False,
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yield a figure and its panels, which have these heights in inches, from the top down.

    The clock axis and the legend are added once the block has drawn in the panels. The figure's
    table has each slot's number and start, and then `columns`.
    """
    times = {"slot": np.arange(1, scenario.slot_count + 1), "start": scenario.slot_labels}
    data = pd.DataFrame(times | {name: np.asarray(values) for name, values in columns.items()})
    with canvas.style():
        chart, grid = canvas.figure(
            len(heights),
            height=sum(heights) + _MARGIN_INCHES,
            data=data,
            sharex=True,
            sharey=sharey,
            squeeze=False,
            height_ratios=heights,
        )
        panels = list(grid[:, 0])
        for axes, height in zip(panels, heights, strict=True):
            axes.locator_params(axis="y", nbins=round(2 + 2 * height))
        yield chart, panels
        clock_axis(panels[-1], scenario)
        canvas.legend(chart, columns=5)
        chart.align_ylabels()


def equal_heights(count: int) -> list[float]:
    """The heights in inches of `count` panels of one kind. One that stands alone is taller."""
    return [2.5] if count == 1 else [1.55] * count


def draw_phases(axes: Axes, scenario: Scenario, table: pd.DataFrame) -> None:
    """Draw each column of a table in the style of the phase that names it."""
    for phase in table:
        canvas.steps(axes, scenario, table[phase], **canvas.phase_style(str(phase)))


def draw_grid_price(axes: Axes, scenario: Scenario, label: str = "grid price") -> None:
    """Fill a panel with the price at the substation."""
    canvas.steps(axes, scenario, scenario.prices, **canvas.series_style(0, label))
    axes.set_ylabel("Price (per MWh)")


def draw_limit(
    axes: Axes, scenario: Scenario, limit: ArrayLike, label: str, colour: str = canvas.GREY
) -> None:
    """Draw a limit, or another line of reference, which is constant or has a value a slot."""
    line_style = canvas.limit_style(label) | {"color": colour}
    canvas.steps(axes, scenario, limit, **line_style)
