"""A result as one web page. The numbers and pictures are made here, and `page.html` has the words."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from edsdp import plot
from edsdp.engine.problem.model import Model
from edsdp.engine.problem.parts.costs import costs_of
from edsdp.engine.problem.parts.limits import limits_of
from edsdp.engine.problem.problem import TOLERANCE
from edsdp.errors import PowerFlowError
from edsdp.plot.canvas import GREY, band
from edsdp.results import display
from edsdp.results.data import ResultData
from edsdp.results.replay import operation_of
from edsdp.results.tables import point_tables, violation_table
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Scenario
from edsdp.scenario.clock import DAY, clock_text
from edsdp.wording import listing, runs, slot_list

_LIMIT_TITLES = {
    r"voltage_pu(_by_bus\..*)?\.0": "Lower voltage limit",
    r"voltage_pu(_by_bus\..*)?\.1": "Upper voltage limit",
    r"pcc_pf_min|bus_pf_min\..*": "Power factor",
    r"lines\..*\.current_a": "Line current",
    r"lines\..*\.neutral_a": "Neutral current",
    r"lines\..*\.loss_kw": "Line losses",
    r"transformers\..*": "Transformer loading",
    "ratings": "Ratings",
    "unbalance_percent": "Voltage unbalance",
    "import_kw": "Import",
    "export_kw": "Export",
    "controls": "Controls at rest",
}
"""What each limit is called, by the pattern of its key under `limits`."""
_SMALL_EASING = {"pu": 0.001, "PF": 0.01, "%": 0.1}
"""The easing whose worth is quoted, for the units of which a whole one is far beyond any margin."""
_MOST_LISTED = 25
"""With more devices than half a printed page holds, their kinds are listed, and they are folded away."""
_LARGEST_SVG = 300_000
"""Bytes. A drawing that needs more becomes a PNG, whose size does not grow with the feeder or the horizon."""


def report_page(result: ResultData) -> str:
    """The page as HTML. It holds its pictures, runs no script, and escapes all that comes from the result."""
    scenario, idle = result.scenario, None if result.method == "powerflow" else idle_run(result)
    with warnings.catch_warnings(), plot.style():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # The reader's browser has more fonts.
        pictures = {name: _image_address(chart) for name, chart in _figures(result, idle)}
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(
        number=_number, limit_title=_limit_title, when=partial(_when, scenario)
    )
    environment.filters.update(listing=listing, place=display.place, count=display.count)
    return environment.from_string(Path(__file__).with_name("page.html").read_text("utf-8")).render(
        result=result,
        scenario=scenario,
        idle=idle,
        pictures=pictures,
        facts=dict(display.key_figures(result)),
        devices=list(_energies(result, "device")),
        kinds=list(_energies(result, "kind"))
        if result.dispatch.device.nunique() > _MOST_LISTED
        else [],
        stored_kwh=_stored_kwh(result),
        binding=sorted(_binding(result.shadow_prices), key=lambda limit: -limit["worth"]),
        violations=display.worst_violations(result.violations),
        overloads=display.worst_overloads(result.overloads),
        display=display,
    )


def idle_run(result: ResultData) -> ResultData | None:
    """The same horizon with nothing dispatched: its cost, its tables and the limits that it breaks.

    Taps and capacitors stand where the script puts them. Beside a dispatch, each elastic load still takes
    its energy, evenly over its window, so that both costs buy the same. None if there is no power flow.
    """
    scenario = result.scenario
    model = Model(scenario, operation_of(result))
    for load in scenario.elastic_loads if len(result.dispatch) else ():
        shares = [
            share / share.sum() for share in scenario.windows(load.start, load.end) if share.any()
        ]
        kw = load.energy_kwh / scenario.slot_hours * sum(shares, scenario.series(0))
        model.inject(load.name, load.bus, load.phase, -kw, kind=load.kind)
    for part in (*costs_of(scenario), *limits_of(scenario.limits)):
        part.add_to(model)
    problem = model.finish()
    try:
        point = problem.at(np.zeros(len(problem.low)))
    except PowerFlowError:
        return None
    tables: dict[str, Any] = point_tables(scenario, problem, point)
    tables["violations"] = violation_table(problem, point, point.value(problem.limits) > TOLERANCE)
    return replace(result, cost=float(tables["slots"].cost.sum()), **tables)


def _figures(result: ResultData, idle: ResultData | None) -> Iterator[tuple[str, Figure]]:
    """The figures that say something of this result, by the names of their captions in the template.

    With no dispatch they show the idle feeder, with the slots of the conflict shaded.
    """
    scenario, has_dispatch = result.scenario, len(result.voltages) > 0
    shown = result if has_dispatch else idle
    if scenario.slot_count == 1:
        yield from (
            (("phases", _phase_bars(shown)), ("spread", _voltage_spread(shown))) if shown else ()
        )
    elif has_dispatch:
        yield from _over_the_horizon(result, idle)
    else:
        in_conflict = np.isin(np.arange(scenario.slot_count) + 1, result.violations.slot)
        charts = {"loads": plot.loads(idle or scenario)} | (
            {"voltages": plot.voltages(idle)} if idle else {}
        )
        for chart in charts.values() if in_conflict.any() else ():
            plot.shade(chart.axes[0], scenario, in_conflict, "conflict")
            plot.legend(chart, columns=5)
        yield from charts.items()
    marks = {}
    if shown:
        yield "profile", plot.voltage_against_distance(shown)
        nodes = judged_voltages(scenario, shown.voltages)
        marks = {nodes.bus.iloc[nodes.vm_pu.argmin()]: "lowest"}
    yield "feeder", plot.feeder(result, names=marks)


def _over_the_horizon(result: ResultData, idle: ResultData | None) -> Iterator[tuple[str, Figure]]:
    """A dispatch slot by slot. Its supply and its voltages have those of the idle feeder behind them."""
    scenario, supply, voltages = (
        result.scenario,
        plot.supply(result, prices=True),
        plot.voltages(result),
    )
    if idle and (scenario.devices or scenario.decided):
        grid = idle.dispatch[idle.dispatch.kind == "pcc"].groupby("slot").p_kw.sum()
        plot.steps(
            supply.axes[0],
            scenario,
            grid,
            color=GREY,
            lw=0.8,
            zorder=1.9,
            label="grid, devices idle",
        )
        levels = judged_voltages(scenario, idle.voltages).groupby("slot").vm_pu
        band(
            voltages.axes[0],
            scenario,
            levels.min(),
            levels.max(),
            color="#DDDDDD",
            label="devices idle",
        )
        plot.legend(supply)
        plot.legend(voltages, columns=5)
    yield from (("supply", supply), ("voltages", voltages))
    for name, is_wanted, draw in (
        ("power_factor", scenario.limits.pcc_pf_min is not None, plot.power_factor),
        ("storage", scenario.storage, plot.storage),
        ("elastic", scenario.elastic_loads, plot.elastic_demand),
        ("taps", scenario.feeder.controls.taps, plot.taps),
    ):
        if is_wanted:
            yield name, draw(result)


def _phase_bars(result: ResultData) -> Figure:
    """Real power on each phase in a single slot, from the substation and from each kind of device."""
    power = result.dispatch.pivot_table("p_kw", "kind", "phase", "sum", fill_value=0, sort=False)
    chart, axes = plot.figure(height=2.6)
    for k, phase in enumerate(sorted(power.columns)):
        places = np.arange(len(power)) + (k - (power.shape[1] - 1) / 2) / 4
        axes.bar(places, power[phase], width=0.22, **plot.phase_style(str(phase)))
    axes.set_xticks(
        range(len(power)), [display.KINDS.get(kind, plot.plain(kind)) for kind in power.index]
    )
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
    """A figure as the data address of an image. In an SVG the text stays text, in any script."""
    settings: dict[Any, Any] = {
        "svg.fonttype": "none",
        "svg.hashsalt": "edsdp",
    }  # The same file each time.
    with matplotlib.rc_context(settings):
        chart.savefig(stream := io.BytesIO(), format="svg", metadata={"Date": None})
    kind = "svg+xml" if stream.tell() <= _LARGEST_SVG else "png"
    if kind == "png":
        chart.savefig(stream := io.BytesIO(), format="png", dpi=180)
    return f"data:image/{kind};base64,{base64.b64encode(stream.getvalue()).decode()}"


def _energies(result: ResultData, by: str) -> Iterator[tuple[str, float, float, float]]:
    """For each ``device`` or each ``kind``: its name, the kWh that it gives and takes, and its largest kW."""
    hours = result.scenario.slot_hours
    for _, own in result.dispatch.groupby(by, sort=False):
        kw, names, kind = np.bincount(own.slot, own.p_kw), own.device.unique(), own.kind.iloc[0]
        several = f"{display.KINDS.get(kind, kind).capitalize()} ({len(names):,})"
        name = "Substation" if kind == "pcc" else names[0] if len(names) == 1 else several
        yield name, kw.clip(min=0).sum() * hours, -kw.clip(max=0).sum() * hours, abs(kw).max()


def _stored_kwh(result: ResultData) -> float:
    """How much more the scenario's storage holds at the end than at the start, which no cost counts."""
    final = dict(zip(result.storage.device, result.storage.energy_kwh, strict=True))
    return sum(
        final[unit.name] - unit.initial_kwh
        for unit in result.scenario.storage
        if unit.name in final
    )


def _binding(prices: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Each limit that binds, with its dearest places first, and what a small easing in all of them saves."""
    for key, rows in prices.sort_values("price_per_unit", ascending=False).groupby("limit"):
        places = [
            display.place(row) for _, row in rows.drop_duplicates(["element", "phase"]).iterrows()
        ]
        unit = rows.unit.iloc[0]
        step = _SMALL_EASING.get(unit, 1)
        worth = step * rows.price_per_unit.sum()
        yield {
            "key": key,
            "rows": rows,
            "places": places,
            "unit": unit,
            "step": step,
            "worth": worth,
        }


def _limit_title(key: str) -> str:
    """What an engineer calls the limit with this key. One that was added in Python has only its key."""
    name = key.removeprefix("limits.")
    return next(
        (title for pattern, title in _LIMIT_TITLES.items() if re.fullmatch(pattern, name)), key
    )


def _when(scenario: Scenario, slots: Iterable[int]) -> str:
    """The first few runs of slots, by the clock. Beyond a day a time is ambiguous, so they go by number."""
    begins, minutes = scenario.clock.begins, scenario.slot_minutes
    if scenario.slot_count * minutes > DAY or minutes < 1:
        return listing(slot_list(slots).split(", "), most=4)
    spans = ((begins[run[0] - 1], begins[run[-1] - 1] + minutes) for run in runs(slots))
    texts = [
        f"{clock_text(start)} to {clock_text(end).replace('00:00', '24:00')}"
        for start, end in spans
    ]
    return listing(texts, most=4)


def _number(value: float) -> str:
    """An amount of money, to two decimals, or to two digits where it is smaller than those show."""
    return f"{value:,.2f}" if abs(value) >= 0.1 or not value else f"{value:.2g}"
