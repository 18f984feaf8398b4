"""Figures over the horizon. Each has clock time across, and holds a slot's value for the whole slot."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas, tables
from edsdp.plot.canvas import limit_style, phase_style, plain, series_style, steps
from edsdp.plot.tables import by_slot, phase_rows, rows_of, select, with_times
from edsdp.results.result import Result
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Scenario

MOST_CURVES = 6


@contextmanager
def _panels(
    scenario: Scenario, data: pd.DataFrame, heights: Sequence[float], **options: Any
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Panels of these heights in inches, above one clock axis and below one legend."""
    with canvas.style():
        chart, grid = canvas.figure(
            len(heights),
            height=sum(heights) + 0.9,
            data=data,
            sharex=True,
            squeeze=False,
            height_ratios=heights,
            **options,
        )
        for axes, height in zip(grid[:, 0], heights, strict=True):
            axes.locator_params(axis="y", nbins=round(2 + 2 * height))
        yield chart, list(grid[:, 0])
        canvas.clock_axis(grid[-1, 0], scenario)
        canvas.legend(chart, columns=5)
        chart.align_ylabels()


def _heights(count: int) -> list[float]:
    return [2.5] if count == 1 else [1.55] * count


def _phases(axes: Axes, scenario: Scenario, table: pd.DataFrame) -> None:
    for phase in table:
        steps(axes, scenario, table[phase], **phase_style(str(phase)))


def _named(table: pd.DataFrame, pattern: str, prefix: str = "") -> list[tuple[str, pd.Series]]:
    return [(prefix + pattern.format(column), table[column]) for column in table]


def _prices(axes: Axes, scenario: Scenario) -> None:
    steps(axes, scenario, scenario.prices, **series_style(0, "grid price"))
    axes.set_ylabel("Price (per MWh)")


def loads(subject: Result | Scenario) -> Figure:
    """Real load on each phase, above the prices. A scenario's loads are taken at rated voltage."""
    if isinstance(subject, Result):
        scenario, load = subject.scenario, by_slot(phase_rows(rows_of(subject, "loads")), "phase", "p_kw")
    else:
        scenario, load = subject, tables.nominal_loads(subject)
    data = with_times(scenario, [*_named(load, "load_{}_kw"), ("price_per_mwh", scenario.prices)])
    with _panels(scenario, data, [2.0, 1.5]) as (chart, (upper, lower)):
        _phases(upper, scenario, load)
        upper.axhline(0, color=canvas.GREY, linewidth=0.6)
        upper.set_ylabel("Real load (kW)")
        _prices(lower, scenario)
        for unit in scenario.generators:
            steps(lower, scenario, unit.cost_per_mwh, **limit_style("generator cost"))
    return chart


def supply(result: Result, by_phase: bool = False) -> Figure:
    """Real power from the grid and from each device, in all or on each phase.

    Dotted lines are the generators' ratings. Shading marks the slots in which the price is above a
    generator's cost. Many devices are added up by kind.
    """
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    rows = rows[rows.kind != "elastic_load"]
    key = "device" if rows.device.nunique() <= MOST_CURVES else "kind"
    names = list(rows.sort_values("kind", key=lambda kind: kind != "pcc", kind="stable")[key].unique())
    parts = dict(list(phase_rows(rows).groupby("phase"))) if by_phase else {"": rows}
    powers = {str(phase): by_slot(part, key, "p_kw") for phase, part in parts.items()}
    columns = [
        c for phase, power in powers.items() for c in _named(power, f"{{}}_{phase}".strip("_") + "_kw")
    ]
    dear = np.zeros(scenario.slot_count, dtype=bool)
    for unit in scenario.generators:
        dear |= scenario.series(scenario.prices) > scenario.series(unit.cost_per_mwh)

    with _panels(scenario, with_times(scenario, columns), _heights(len(parts)), sharey=True) as (
        chart,
        panels,
    ):
        for axes, (phase, power) in zip(panels, powers.items(), strict=True):
            for index, name in enumerate(names):
                if name in power:
                    steps(
                        axes, scenario, power[name], **series_style(index, "grid" if name == "pcc" else name)
                    )
            for unit in scenario.generators:
                if key == "device" and unit.name in power:
                    rating = scenario.series(unit.p_max_kw) * (1 if phase else len(unit.phases))
                    colour = series_style(names.index(unit.name), "")["color"]
                    steps(axes, scenario, rating, **limit_style("") | {"color": colour})
                    axes.plot([], **limit_style("rating"))
            if dear.any():
                canvas.shade(axes, scenario, dear, "price above cost")
            axes.set(ylabel="Real power (kW)", title=f"Phase {phase}" if phase else "")
    return chart


def elastic_demand(result: Result) -> Figure:
    """Power that the elastic loads draw from each phase, above the prices."""
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    if not scenario.elastic_loads:
        raise InputError("The scenario has no elastic loads to draw.")
    demand = -by_slot(rows[rows.kind == "elastic_load"], "phase", "p_kw")
    data = with_times(scenario, [*_named(demand, "elastic_{}_kw"), ("price_per_mwh", scenario.prices)])
    with _panels(scenario, data, [1.15] * demand.shape[1] + [1.3]) as (chart, panels):
        top = 1.1 * demand.to_numpy().max(initial=1e-3)
        for axes, phase in zip(panels, demand, strict=False):
            line = steps(axes, scenario, demand[phase], **phase_style(str(phase)))
            axes.fill_between(*line.get_data(), color=line.get_color(), alpha=0.2, linewidth=0)
            axes.set(ylabel=f"Phase {phase} (kW)", ylim=(-0.03 * top, top))
        _prices(panels[-1], scenario)
    return chart


def power_factor(runs: Result | Mapping[str, Result]) -> Figure:
    """Power factor of each phase at the substation, with a panel for each named run.

    It is negative while the phase exports. Where nothing flows it is undefined, and the curve has a gap.
    """
    runs = {"": runs} if isinstance(runs, Result) else runs
    if len({(run.scenario.slot_count, run.scenario.slot_minutes) for run in runs.values()}) != 1:
        raise InputError("Give one or more runs with the same slots.")
    scenario = next(iter(runs.values())).scenario
    factors = {name: tables.substation_power_factor(run) for name, run in runs.items()}
    columns = [c for name, pf in factors.items() for c in _named(pf, "pf_{}", f"{name}: " if name else "")]
    with _panels(scenario, with_times(scenario, columns), _heights(len(runs))) as (chart, panels):
        for axes, (name, run) in zip(panels, runs.items(), strict=True):
            _phases(axes, scenario, factors[name])
            if (limit := run.scenario.limits.pcc_pf_min) is not None:
                steps(axes, scenario, limit, **limit_style())
            if (factors[name] < 0).to_numpy().any():
                axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=1.5)
            low = min(axes.dataLim.y0, 0.95)
            axes.set(
                title=plain(name), ylabel="Power factor", ylim=(low - 0.08 * (1 - low), 1 + 0.08 * (1 - low))
            )
    return chart


def _at_buses(
    scenario: Scenario, rows: pd.DataFrame, column: str, label: str, buses: Sequence[str] | str | None
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each bus, or one with the highest and lowest value of each phase over all buses."""
    rows = phase_rows(rows)
    if buses:
        names = [str(bus) for bus in ([buses] if isinstance(buses, str | int) else buses)]
        parts = {bus: {bus: by_slot(select(rows, "bus", bus), "phase", column)} for bus in names}
    else:
        parts = {"": {how: by_slot(rows, "phase", column, how) for how in ("max", "min")}}
    named = [(name, table) for part in parts.values() for name, table in part.items()]
    data = with_times(scenario, [c for name, t in named for c in _named(t, "_{}", f"{column}_{name}")])
    with _panels(scenario, data, _heights(len(parts)), sharey=True) as (chart, panels):
        for axes, (bus, part) in zip(panels, parts.items(), strict=True):
            for table in part.values():
                _phases(axes, scenario, table)
            axes.set(ylabel=label, title=plain(f"Bus {bus}") if bus else "Highest and lowest on the feeder")
    return chart, dict(zip(parts, panels, strict=True))


def voltages(result: Result, buses: Sequence[str] | str | None = None) -> Figure:
    """Voltage of each phase with its limits: at the given buses, or the highest and lowest on the feeder."""
    scenario = result.scenario
    rows = judged_voltages(scenario, rows_of(result, "voltages"))
    chart, panels = _at_buses(scenario, rows, "vm_pu", "Voltage (pu)", buses)
    for bus, axes in panels.items():
        for limit in scenario.limits.voltage_pu_by_bus.get(bus.lower(), scenario.limits.voltage_pu):
            steps(axes, scenario, limit, **limit_style("limits"))
    canvas.legend(chart)
    return chart


def taps(result: Result) -> Figure:
    """The tap of each regulator, above the highest and the lowest voltage on the feeder."""
    scenario, rows = result.scenario, rows_of(result, "controls")
    rows = rows[~rows.element.str.startswith("capacitor.")]
    if rows.empty:
        raise InputError("The feeder has no regulator, so there are no taps to draw.")
    winding = ("." + rows["index"].astype(str)).where(rows.duplicated(["slot", "element"], keep=False), "")
    positions = by_slot(rows.assign(name=rows.element.str.partition(".")[2] + winding), "name", "value")
    band = judged_voltages(scenario, result.voltages).groupby("slot").vm_pu.agg(["min", "max"])
    data = with_times(scenario, [*_named(positions, "tap_{}"), *_named(band, "vm_pu_{}")])
    with _panels(scenario, data, [1.6, 1.6]) as (chart, (upper, lower)):
        for index, name in enumerate(positions):
            steps(upper, scenario, positions[name], **series_style(index, name))
        upper.set_ylabel("Tap (pu)")
        canvas.band(lower, scenario, band["min"], band["max"], "all voltages")
        for limit in scenario.limits.voltage_pu:
            steps(lower, scenario, limit, **limit_style("limits"))
        lower.set_ylabel("Voltage (pu)")
    return chart


def nodal_prices(result: Result, buses: Sequence[str] | str | None = None, reactive: bool = False) -> Figure:
    """Price of real or reactive power on each phase: at the given buses, or the highest and lowest."""
    column, unit = ("price_per_mvarh", "MVArh") if reactive else ("price_per_mwh", "MWh")
    rows = rows_of(result, "nodal_prices")
    chart, panels = _at_buses(result.scenario, rows, column, f"Price (per {unit})", buses)
    for axes in () if reactive else panels.values():
        steps(axes, result.scenario, result.scenario.prices, **limit_style("grid price"))
    canvas.legend(chart)
    return chart


def line_currents(result: Result, line: str | None = None) -> Figure:
    """Current in each conductor of a line, with its limits.

    The default line is the first that has a limit, or else the one with the largest current.
    """
    scenario, rows = result.scenario, rows_of(result, "lines")
    line = line or next(iter(scenario.limits.lines), rows.line.iloc[rows.current_a.argmax()])
    rows = select(rows, "line", line)
    name, current = rows.line.iloc[0], by_slot(rows, "phase", "current_a")
    with _panels(scenario, with_times(scenario, _named(current, "current_{}_a")), [2.5]) as (chart, (axes,)):
        _phases(axes, scenario, current)
        if limits := scenario.limits.lines.get(name):
            if limits.current_a is not None:
                steps(axes, scenario, limits.current_a, **limit_style("phase limit") | {"color": "#222222"})
            if limits.neutral_a is not None:
                steps(axes, scenario, limits.neutral_a, **limit_style("neutral limit") | {"color": "#CC79A7"})
        axes.set(ylabel="Current (A)", ylim=(0, None), title=plain(f"Line {name}"))
    return chart


def storage(result: Result) -> Figure:
    """Power from each storage unit and the energy that it holds, above the prices."""
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    energy = by_slot(rows_of(result, "storage"), "device", "energy_kwh")
    power = by_slot(rows[rows.kind == "storage"], "device", "p_kw")
    columns = [*_named(power, "{}_kw"), *_named(energy, "{}_kwh"), ("price_per_mwh", scenario.prices)]
    with _panels(scenario, with_times(scenario, columns), [1.4, 1.4, 1.2]) as (chart, (upper, middle, lower)):
        for index, unit in enumerate(scenario.storage, start=1):
            look = series_style(index, unit.name) | {"linestyle": series_style(index - 1, "")["linestyle"]}
            steps(upper, scenario, power[unit.name], **look)
            middle.plot(canvas.slot_edges(scenario), [unit.initial_kwh, *energy[unit.name]], **look)
            middle.axhline(unit.capacity_kwh, **limit_style("capacity"))
        upper.set_ylabel("Discharge (kW)")
        middle.set(ylabel="Energy (kWh)", ylim=(0, None))
        _prices(lower, scenario)
    return chart
