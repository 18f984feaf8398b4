"""The report's figures, each as the data address of an image."""

import base64
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from edsdp import plot
from edsdp.plot.canvas import GREY, band
from edsdp.results.data import ResultData
from edsdp.results.display import KINDS
from edsdp.results.voltages import judged_voltages

_LARGEST_SVG = 300_000
"""Bytes. A drawing that needs more becomes a PNG, whose size does not grow with the feeder or the
horizon."""
_SVG_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "edsdp"}
"""Text stays text, in any script, and the same figure gives the same file each time."""

Named = Iterator[tuple[str, Figure]]
"""Figures, each with the name of its caption in the template."""


def pictures_of(result: ResultData, idle: ResultData | None) -> dict[str, str]:
    """The figures that say something of this result, by the names of their captions."""
    with warnings.catch_warnings(), plot.style():
        # The reader's browser has more fonts than we do.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        return {name: _image_address(chart) for name, chart in _figures(result, idle)}


def _figures(result: ResultData, idle: ResultData | None) -> Named:
    """Those of the dispatch or, if there is none, of the idle feeder."""
    scenario = result.scenario
    has_dispatch = len(result.voltages) > 0
    shown = result if has_dispatch else idle
    if scenario.slot_count == 1:
        if shown:
            yield "phases", _phase_bars(shown)
            yield "spread", _voltage_spread(shown)
    elif has_dispatch:
        yield from _dispatch_over_time(result, idle)
    else:
        yield from _conflict_over_time(result, idle)

    marks = {}
    if shown:
        yield "profile", plot.voltage_against_distance(shown)
        nodes = judged_voltages(scenario, shown.voltages)
        marks[nodes.bus.iloc[nodes.vm_pu.argmin()]] = "lowest"
    yield "feeder", plot.feeder(result, names=marks)


def _dispatch_over_time(result: ResultData, idle: ResultData | None) -> Named:
    """A dispatch slot by slot. Its supply and voltages have the idle feeder's behind them."""
    scenario = result.scenario
    supply = plot.supply(result, prices=True)
    voltages = plot.voltages(result)
    if idle and (scenario.devices or scenario.decided):
        grid = idle.dispatch[idle.dispatch.kind == "pcc"].groupby("slot").p_kw.sum()
        label = "grid, devices idle"
        plot.steps(supply.axes[0], scenario, grid, color=GREY, lw=0.8, zorder=1.9, label=label)
        plot.legend(supply)
        levels = judged_voltages(scenario, idle.voltages).groupby("slot").vm_pu
        low = levels.min()
        high = levels.max()
        band(voltages.axes[0], scenario, low, high, color="#DDDDDD", label="devices idle")
        plot.legend(voltages, columns=5)
    yield "supply", supply
    yield "voltages", voltages
    if scenario.limits.pcc_pf_min is not None:
        yield "power_factor", plot.power_factor(result)
    if scenario.storage:
        yield "storage", plot.storage(result)
    if scenario.elastic_loads:
        yield "elastic", plot.elastic_demand(result)
    if scenario.feeder.controls.taps:
        yield "taps", plot.taps(result)


def _conflict_over_time(result: ResultData, idle: ResultData | None) -> Named:
    """The idle feeder's load and voltages, with the slots of the conflict shaded."""
    scenario = result.scenario
    charts = {"loads": plot.loads(idle or scenario)}
    if idle:
        charts["voltages"] = plot.voltages(idle)
    in_conflict = np.isin(np.arange(scenario.slot_count) + 1, result.violations.slot)
    if in_conflict.any():
        for chart in charts.values():
            plot.shade(chart.axes[0], scenario, in_conflict, "conflict")
            plot.legend(chart, columns=5)
    yield from charts.items()


def _phase_bars(result: ResultData) -> Figure:
    """Real power on each phase in a single slot, from the substation and each kind of device."""
    power = result.dispatch.pivot_table("p_kw", "kind", "phase", "sum", fill_value=0, sort=False)
    chart, axes = plot.figure(height=2.6)
    middle = (len(power.columns) - 1) / 2
    for k, phase in enumerate(sorted(power.columns)):
        places = np.arange(len(power)) + (k - middle) / 4
        axes.bar(places, power[phase], width=0.22, **plot.phase_style(str(phase)))
    axes.set_xticks(range(len(power)), [KINDS.get(kind, plot.plain(kind)) for kind in power.index])
    axes.set(ylabel="Real power (kW)", xlim=(-1, len(power)))
    plot.legend(chart)
    return chart


def _voltage_spread(result: ResultData) -> Figure:
    """The share of each phase's nodes at or below each voltage, in a single slot."""
    nodes = judged_voltages(result.scenario, result.voltages)
    chart, axes = plot.figure(height=2.6)
    for phase, levels in nodes.groupby("phase").vm_pu:
        axes.ecdf(levels, **plot.phase_style(str(phase)))
    axes.set(xlabel="Voltage (pu)", ylabel="Share of nodes")
    plot.legend(chart)
    return chart


def _image_address(chart: Figure) -> str:
    """A figure as an SVG or, if that is too large, as a PNG."""
    kind = "svg+xml"
    image = io.BytesIO()
    with matplotlib.rc_context(_SVG_SETTINGS):
        chart.savefig(image, format="svg", metadata={"Date": None})
    if image.tell() > _LARGEST_SVG:
        kind = "png"
        image = io.BytesIO()
        chart.savefig(image, format="png", dpi=180)
    return f"data:image/{kind};base64,{base64.b64encode(image.getvalue()).decode()}"
