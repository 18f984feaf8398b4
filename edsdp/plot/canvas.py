"""The style that all figures share, and the parts from which they are made."""

from __future__ import annotations

import io
import math
import textwrap
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike

from edsdp.results.csv import csv_text
from edsdp.scenario import Scenario

# The hues are from Okabe and Ito's palette, which survives colour blindness, with a violet and a
# brown added. Line styles carry the same meaning in print.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PINK = "#CC79A7"
SKY_BLUE = "#56B4E9"
YELLOW = "#F0E442"
VIOLET = "#7B5AA6"
BROWN = "#8C6D31"
BLACK = "#222222"
GREY = "#666666"
LIGHT_GREY = "#AAAAAA"
_SHADING = "#F3EFE2"

_PHASE_LINES = {"a": (BLUE, "-"), "b": (VERMILION, "--"), "c": (GREEN, "-.")}
_SERIES_COLOURS = (BLACK, ORANGE, PINK, SKY_BLUE, VIOLET, BROWN)
_SERIES_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))

_CURVE_ZORDER = 2
"""Matplotlib's default for lines. Limits and bands lie behind the curves."""
_LIMIT_ZORDER = 1.8
_BAND_ZORDER = 1.7

WIDTH_INCHES = 6.5
_LABEL_WIDTH = 45
"""The most characters on a line of a legend. This many of the widest letters still fit."""
_NOTEBOOK_DPI = 120

STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=_SERIES_COLOURS),
    "grid.color": "#E6E6E6",
    "grid.linewidth": 0.6,
    "lines.linewidth": 1.6,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1.4,
    "figure.facecolor": "white",
    "savefig.dpi": 220,
    "pdf.fonttype": 42,
    "text.usetex": False,
}


def style() -> AbstractContextManager[None]:
    """The shared style, for a ``with`` block. Matplotlib's settings are restored after it."""
    return matplotlib.rc_context(STYLE)


class Chart(Figure):
    """A Matplotlib figure that keeps the table it shows, as `data`."""

    data: pd.DataFrame | None = None

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        """Save in the shared style, since Matplotlib reads some settings only as it draws."""
        with style():
            super().savefig(*args, **kwargs)

    def _repr_png_(self) -> bytes:
        """The picture that a notebook shows."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=_NOTEBOOK_DPI)
        return stream.getvalue()


def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    height: float = 3.2,
    data: pd.DataFrame | None = None,
    **options: Any,
) -> tuple[Chart, Any]:
    """A figure of the standard width, and its axes.

    `height` is in inches, and `data` is the table that the figure shows. `options` go to
    Matplotlib's ``subplots``.
    """
    with style():
        chart = Chart(figsize=(WIDTH_INCHES, height), layout="constrained")
        chart.data = data
        return chart, chart.subplots(rows, columns, **options)


def plain(name: object) -> str:
    """A name that Matplotlib will print as it is: never as maths, nor left out of a legend."""
    text = str(name).replace("$", r"\$")
    if text.startswith("_"):  # A legend skips such labels.
        return " " + text
    return text


def phase_style(phase: str) -> dict[str, Any]:
    """The colour, line style and label of a phase, as keywords for ``plot`` or :func:`steps`."""
    colour, dashes = _PHASE_LINES.get(phase, (GREY, ":"))
    label = f"neutral {phase[1:]}".strip() if phase.startswith("n") else f"phase {phase}"
    return {"color": colour, "linestyle": dashes, "label": label}


def series_style(index: int, label: object) -> dict[str, Any]:
    """The keywords for a curve that is not a phase, such as a device or a run, counted from 0."""
    text = str(label)
    if len(text) > _LABEL_WIDTH:
        text = textwrap.fill(text, _LABEL_WIDTH)
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)],
        "linestyle": _SERIES_DASHES[index % len(_SERIES_DASHES)],
        "label": plain(text),
    }


def limit_style(label: str = "limit") -> dict[str, Any]:
    """The keywords for a limit: a dotted grey line behind the curves."""
    return {
        "color": GREY,
        "linestyle": (0, (1, 1.5)),
        "linewidth": 1.2,
        "label": plain(label),
        "zorder": _LIMIT_ZORDER,
    }


def slot_edges(scenario: Scenario) -> np.ndarray:
    """Where slots begin and end on the clock axis: hours from the start of the horizon."""
    return np.arange(scenario.slot_count + 1) * scenario.slot_hours


def _step_hours(scenario: Scenario) -> np.ndarray:
    """The start and the end of each slot in turn, to go with values that are each given twice."""
    return np.repeat(slot_edges(scenario), 2)[1:-1]


def steps(axes: Axes, scenario: Scenario, values: ArrayLike, **options: Any) -> Line2D:
    """Draw a value for each slot, held across the slot. A missing value leaves a gap."""
    slot_values = np.broadcast_to(np.asarray(values, dtype=float), scenario.slot_count)
    (line,) = axes.plot(_step_hours(scenario), np.repeat(slot_values, 2), **options)
    return line


def band(axes: Axes, scenario: Scenario, low: ArrayLike, high: ArrayLike, **options: Any) -> None:
    """Fill between two values for each slot, behind the curves."""
    bottom, top = np.repeat([low, high], 2, axis=1)
    axes.fill_between(_step_hours(scenario), bottom, top, zorder=_BAND_ZORDER, **options)


def shade(axes: Axes, scenario: Scenario, slots: ArrayLike, label: str) -> None:
    """Shade the slots for which `slots` is true."""
    # These are shares of the height of the axes: 1 in a shaded slot, and 0 in any other.
    heights = np.repeat(np.asarray(slots, dtype=float), 2)
    axes.fill_between(
        _step_hours(scenario),
        heights,
        transform=axes.get_xaxis_transform(),
        color=_SHADING,
        linewidth=0,
        zorder=0,
        label=plain(label),
    )


def legend(chart: Figure, columns: int = 4) -> None:
    """Put one legend for all the axes above them, where it covers no data. Limits come last."""
    handles = _legend_handles(chart)
    chart.legends.clear()
    if not handles:
        return
    # Long labels need more rows, so add rows until the legend is no wider than the figure.
    fewest_rows = math.ceil(len(handles) / columns)
    for row_count in range(fewest_rows, len(handles) + 1):
        chart.legends.clear()
        column_count = math.ceil(len(handles) / row_count)
        with style():
            box = chart.legend(
                handles.values(), handles.keys(), loc="outside upper center", ncols=column_count
            )
            if box.get_window_extent().width <= chart.bbox.width:
                return


def _legend_handles(chart: Figure) -> dict[str, Any]:
    """The first artist with each label. Those that lie behind the curves come last."""
    handles: dict[str, Any] = {}
    for axes in chart.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            handles.setdefault(label, handle)

    def is_behind_curves(label: str) -> bool:
        return getattr(handles[label], "zorder", _CURVE_ZORDER) < _CURVE_ZORDER

    return {label: handles[label] for label in sorted(handles, key=is_behind_curves)}


def save(chart: Figure, stem: str | Path, data: pd.DataFrame | None = None) -> list[Path]:
    """Write ``stem.pdf`` and ``stem.png``, and the figure's table (or `data`) as ``stem.csv``."""
    pdf = Path(f"{stem}.pdf")
    png = Path(f"{stem}.png")
    pdf.parent.mkdir(parents=True, exist_ok=True)
    with style():
        chart.savefig(pdf, metadata={"CreationDate": None})
        chart.savefig(png)

    table = getattr(chart, "data", None) if data is None else data
    if table is None:
        return [pdf, png]
    if any(table.index.names):
        table = table.reset_index()
    csv = Path(f"{stem}.csv")
    csv.write_text(csv_text(table), encoding="utf-8")
    return [pdf, png, csv]
