"""The style that all figures share, and the parts from which they are made."""

from __future__ import annotations

import io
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

# Okabe and Ito's palette, which survives colour blindness. Line styles carry the same meaning in print.
_PHASES = {"a": ("#0072B2", "-"), "b": ("#D55E00", "--"), "c": ("#009E73", "-.")}
_COLOURS = ("#222222", "#E69F00", "#CC79A7", "#56B4E9", "#7B5AA6", "#8C6D31")
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
GREY = "#666666"
WIDTH_INCHES = 6.5
_LABEL_WIDTH = 45
"""The most characters on a line of a legend: so many of the widest letters still fit the figure."""

STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=_COLOURS),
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
        self.savefig(stream, format="png", dpi=120)
        return stream.getvalue()


def figure(
    rows: int = 1,
    columns: int = 1,
    *,
    height: float = 3.2,
    data: pd.DataFrame | None = None,
    **options: Any,
) -> tuple[Chart, Any]:
    """A figure of the standard width, and its axes. `height` is in inches; `options` go to ``subplots``."""
    with style():
        chart = Chart(figsize=(WIDTH_INCHES, height), layout="constrained")
        chart.data = data
        return chart, chart.subplots(rows, columns, **options)


def plain(name: object) -> str:
    """A name that Matplotlib will print as it is: never as maths, and never left out of a legend."""
    text = str(name).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def phase_style(phase: str) -> dict[str, Any]:
    """The colour, line style and label of a phase, as keywords for ``plot`` or :func:`steps`."""
    colour, dashes = _PHASES.get(phase, (GREY, ":"))
    label = f"neutral {phase[1:]}".strip() if phase.startswith("n") else f"phase {phase}"
    return {"color": colour, "linestyle": dashes, "label": label}


def series_style(index: int, label: object) -> dict[str, Any]:
    """The same for the curves that are not phases, such as devices or runs, counted from 0."""
    text = plain(
        textwrap.fill(str(label), _LABEL_WIDTH) if len(str(label)) > _LABEL_WIDTH else label
    )
    return {"color": _COLOURS[index % 6], "linestyle": _DASHES[index % 4], "label": text}


def limit_style(label: str = "limit") -> dict[str, Any]:
    """The same for a limit."""
    return {
        "color": GREY,
        "linestyle": (0, (1, 1.5)),
        "linewidth": 1.2,
        "label": plain(label),
        "zorder": 1.8,
    }


def slot_edges(scenario: Scenario) -> np.ndarray:
    """Where slots begin and end on the clock axis: hours from the start of the horizon."""
    return np.arange(scenario.slot_count + 1) * scenario.slot_hours


def steps(axes: Axes, scenario: Scenario, values: ArrayLike, **options: Any) -> Line2D:
    """Draw a value for each slot, held across the slot. A missing value leaves a gap."""
    held = np.broadcast_to(np.asarray(values, dtype=float), scenario.slot_count)
    return axes.plot(np.repeat(slot_edges(scenario), 2)[1:-1], np.repeat(held, 2), **options)[0]


def band(axes: Axes, scenario: Scenario, low: ArrayLike, high: ArrayLike, **options: Any) -> None:
    """Fill between two values for each slot, behind the curves."""
    across, ends = np.repeat(slot_edges(scenario), 2)[1:-1], np.repeat([low, high], 2, axis=1)
    axes.fill_between(across, *ends, zorder=1.7, **options)


def shade(axes: Axes, scenario: Scenario, slots: ArrayLike, label: str) -> None:
    """Shade the slots for which `slots` is true."""
    across, heights = (
        np.repeat(slot_edges(scenario), 2)[1:-1],
        np.repeat(np.asarray(slots, dtype=float), 2),
    )
    look: dict[str, Any] = {"color": "#F3EFE2", "linewidth": 0, "zorder": 0, "label": plain(label)}
    axes.fill_between(across, heights, transform=axes.get_xaxis_transform(), **look)


def clock_axis(axes: Axes, scenario: Scenario) -> None:
    """Mark the horizontal axis with clock time, or with days on a long horizon."""
    edges = slot_edges(scenario)
    hours = edges[-1]
    if scenario.starts:
        clock = [pd.Timestamp(start) for start in scenario.starts]
        clock.append(clock[-1] + pd.Timedelta(minutes=scenario.slot_minutes))
    else:
        clock = [pd.Timestamp(round(edge * 3600), unit="s") for edge in edges]
    room = 8 if axes.get_position().width > 0.5 else 4
    minutes = np.array([time.hour * 60 + time.minute for time in clock])
    period = next(
        (p for p in (5, 15, 30, 60, 120, 180, 360, 720) if hours * 60 / p <= room + 0.5), 1440
    )
    marked = np.flatnonzero(minutes % period == 0)
    if len(marked) < 2:
        marked = np.arange(len(edges))
    marked = marked[:: -(-len(marked) // (room + 1))]

    def label(edge: int) -> str:
        """The text at a slot's edge: its time, or its day at midnight on a long horizon."""
        time = clock[edge]
        if hours <= 25:
            return "24:00" if edge == len(edges) - 1 and not minutes[edge] else f"{time:%H:%M}"
        day = f"{time.day} {time:%b}" if scenario.starts else f"day {int(edges[edge] // 24) + 1}"
        return f"{time:%H:%M}" if minutes[edge] else day

    axes.set_xticks(edges[marked], [label(edge) for edge in marked.tolist()])
    axes.set(xlim=(0, hours), xlabel="Time of day" if hours <= 25 else "Time")


def legend(chart: Figure, columns: int = 4) -> None:
    """Put one legend for all the axes above them, where it covers no data. Limits come last in it."""
    entries: dict[str, Any] = {}
    for axes in chart.axes:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    entries = dict(sorted(entries.items(), key=lambda entry: getattr(entry[1], "zorder", 2) < 2))
    chart.legends.clear()
    for rows in range(-(-len(entries) // columns), len(entries) + 1) if entries else ():
        chart.legends.clear()
        with style():
            across = -(-len(entries) // rows)
            made = chart.legend(entries.values(), entries, loc="outside upper center", ncols=across)
            if made.get_window_extent().width <= chart.bbox.width:  # Long names need more rows.
                return


def save(chart: Figure, stem: str | Path, data: pd.DataFrame | None = None) -> list[Path]:
    """Write ``stem.pdf`` and ``stem.png``, and the figure's table (or `data`) as ``stem.csv``."""
    pdf, png, csv = (Path(f"{stem}.{suffix}") for suffix in ("pdf", "png", "csv"))
    pdf.parent.mkdir(parents=True, exist_ok=True)
    with style():
        chart.savefig(pdf, metadata={"CreationDate": None})
        chart.savefig(png)
    table = getattr(chart, "data", None) if data is None else data
    if table is None:
        return [pdf, png]
    csv.write_text(
        csv_text(table.reset_index() if any(table.index.names) else table), encoding="utf-8"
    )
    return [pdf, png, csv]
