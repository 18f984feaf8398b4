"""Figures over the horizon. Each has clock time across, and holds a value for the whole slot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas
from edsdp.plot.canvas import limit_style, phase_style, plain, series_style, steps
from edsdp.plot.panels import (
    draw_grid_price,
    draw_limit,
    draw_phases,
    equal_heights,
    stacked_panels,
)
from edsdp.plot.tables import by_slot, named_columns, phase_rows, rows_named, rows_of
from edsdp.results.data import ResultData
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Scenario

MOST_CURVES = 6
"""If there are more devices than this, a figure adds them up."""
NO_FLOW = 1e-3
"""Below this share of its peak apparent power, the substation's flow counts as zero."""


# Power: loads, supply and devices.


def loads(subject: ResultData | Scenario) -> Figure:
    """Real load on each phase, above the prices. A scenario's loads are taken at rated voltage."""
    if isinstance(subject, ResultData):
        scenario = subject.scenario
        load = by_slot(phase_rows(rows_of(subject, "loads")), "phase", "p_kw")
    else:
        scenario = subject
        load = _nominal_loads(scenario)
    columns = {**named_columns(load, "load_", "_kw"), "price_per_mwh": scenario.prices}
    with stacked_panels(scenario, columns, [2.0, 1.5]) as (chart, (load_axes, price_axes)):
        draw_phases(load_axes, scenario, load)
        load_axes.axhline(0, color=canvas.GREY, linewidth=0.6)
        load_axes.set_ylabel("Real load (kW)")
        draw_grid_price(price_axes, scenario)
        for generator in scenario.generators:
            draw_limit(price_axes, scenario, generator.cost_per_mwh, "generator cost")
    return chart


def _nominal_loads(scenario: Scenario) -> pd.DataFrame:
    """Real load at rated voltage in kW, by slot and loaded phase.

    A load between two phases counts half on each.
    """
    rated_kw = np.zeros((len(scenario.fixed_loads), 3))  # By load and phase.
    for index, load in enumerate(scenario.fixed_loads):
        port_kw = sum(power.real for _, power in load.terms) / 1e3
        for port in load.ports:
            phases = [number - 1 for _, number in port if 1 <= number <= 3]
            rated_kw[index, phases] += port_kw / max(len(phases), 1)
    real_factors = scenario.load_factors()[0]
    slots = pd.RangeIndex(1, scenario.slot_count + 1, name="slot")
    table = pd.DataFrame(real_factors @ rated_kw, index=slots, columns=list("abc"))
    loaded_phases = [phase for phase, kw in zip("abc", rated_kw.T, strict=True) if kw.any()]
    return table[loaded_phases]


def supply(result: ResultData, by_phase: bool = False, prices: bool = False) -> Figure:
    """Real power from the grid and from each device, in all or on each phase.

    Dotted lines are the generators' ratings. Shading marks the slots in which the price is above a
    generator's cost. Many devices are added up by kind. With `prices`, a last panel shows those.
    """
    scenario = result.scenario
    rows = rows_of(result, "dispatch")
    rows = rows[rows.kind != "elastic_load"]
    curve_key = "device" if rows.device.nunique() <= MOST_CURVES else "kind"
    curve_styles = _supply_styles(rows, curve_key)
    price_above_cost = _price_above_cost(scenario)

    # A table for each panel, by its phase. The sum over the phases has the empty name.
    powers = {}
    if by_phase:
        for phase, rows_of_phase in phase_rows(rows).groupby("phase"):
            powers[str(phase)] = by_slot(rows_of_phase, curve_key, "p_kw")
    else:
        powers[""] = by_slot(rows, curve_key, "p_kw")

    columns: dict[str, object] = {}
    for phase, power in powers.items():
        columns |= named_columns(power, suffix=f"_{phase}_kw" if phase else "_kw")
    heights = equal_heights(len(powers))
    if prices:
        columns["price_per_mwh"] = scenario.prices
        heights.append(1.1)

    with stacked_panels(scenario, columns, heights) as (chart, panels):
        for axes, (phase, power) in zip(panels, powers.items(), strict=False):
            axes.sharey(panels[0])
            drawn = {name: style for name, style in curve_styles.items() if name in power}
            for name, curve_style in drawn.items():
                steps(axes, scenario, power[name], **curve_style)
            if curve_key == "device":
                _draw_ratings(axes, scenario, drawn, per_phase=bool(phase))
            if price_above_cost.any():
                canvas.shade(axes, scenario, price_above_cost, "price above cost")
            axes.set(ylabel="Real power (kW)", title=f"Phase {phase}" if phase else "")
        if prices:
            draw_grid_price(panels[-1], scenario, label="")
    return chart


def _supply_styles(rows: pd.DataFrame, curve_key: str) -> dict[str, dict[str, Any]]:
    """The style of the curve for each value in the column `curve_key`, with the grid's first."""
    grid_first = rows.sort_values("kind", key=lambda kind: kind != "pcc", kind="stable")
    styles = {}
    for index, name in enumerate(grid_first[curve_key].unique()):
        styles[name] = series_style(index, "grid" if name == "pcc" else name)
    return styles


def _price_above_cost(scenario: Scenario) -> np.ndarray:
    """Whether the grid is dearer than some generator, in each slot."""
    is_dearer = np.zeros(scenario.slot_count, dtype=bool)
    for generator in scenario.generators:
        is_dearer |= scenario.series(scenario.prices) > scenario.series(generator.cost_per_mwh)
    return is_dearer


def _draw_ratings(
    axes: Axes, scenario: Scenario, curve_styles: Mapping[str, dict[str, Any]], per_phase: bool
) -> None:
    """Draw the rating of each generator that has a curve in the panel, in that curve's colour."""
    for generator in scenario.generators:
        if generator.name not in curve_styles:
            continue
        phase_count = 1 if per_phase else len(generator.phases)
        rating = scenario.series(generator.p_max_kw) * phase_count
        draw_limit(axes, scenario, rating, "", curve_styles[generator.name]["color"])
        # An empty grey line stands for all the ratings in the legend.
        axes.plot([], **limit_style("rating"))


def elastic_demand(result: ResultData) -> Figure:
    """Power that the elastic loads draw from each phase, above the prices."""
    scenario = result.scenario
    rows = rows_of(result, "dispatch")
    if not scenario.elastic_loads:
        raise InputError("The scenario has no elastic loads to draw.")
    demand = -by_slot(rows[rows.kind == "elastic_load"], "phase", "p_kw")
    columns = {**named_columns(demand, "elastic_", "_kw"), "price_per_mwh": scenario.prices}
    heights = [1.15] * len(demand.columns) + [1.3]
    with stacked_panels(scenario, columns, heights) as (chart, (*phase_panels, price_axes)):
        # All phases have one scale, which keeps some height even if there is no demand.
        top = 1.1 * demand.to_numpy().max(initial=1e-3)
        for axes, phase in zip(phase_panels, demand, strict=True):
            line = steps(axes, scenario, demand[phase], **phase_style(str(phase)))
            axes.fill_between(*line.get_data(), color=line.get_color(), alpha=0.2, linewidth=0)
            axes.set(ylabel=f"Phase {phase} (kW)", ylim=(-0.03 * top, top))
        draw_grid_price(price_axes, scenario)
    return chart


def storage(result: ResultData) -> Figure:
    """Power from each storage unit and the energy that it holds, above the prices.

    Many units are added up.
    """
    scenario = result.scenario
    rows = rows_of(result, "dispatch")
    energy = by_slot(rows_of(result, "storage"), "device", "energy_kwh")
    power = by_slot(rows[rows.kind == "storage"], "device", "p_kw")
    columns = {
        **named_columns(power, suffix="_kw"),
        **named_columns(energy, suffix="_kwh"),
        "price_per_mwh": scenario.prices,
    }
    units_by_label = {unit.name: [unit] for unit in scenario.storage}
    if len(units_by_label) > MOST_CURVES:
        units_by_label = {f"all {len(units_by_label):,} units": list(scenario.storage)}

    with stacked_panels(scenario, columns, [1.4, 1.4, 1.2]) as (chart, panels):
        power_axes, energy_axes, price_axes = panels
        for index, (label, units) in enumerate(units_by_label.items()):
            # The price has the first colour. The first unit still gets the solid line.
            curve_style = series_style(index + 1, label)
            curve_style["linestyle"] = series_style(index, label)["linestyle"]
            names = [unit.name for unit in units]
            steps(power_axes, scenario, power[names].sum(axis=1), **curve_style)

            initial_kwh = sum(unit.initial_kwh for unit in units)
            kwh_at_edges = [initial_kwh, *energy[names].sum(axis=1)]
            energy_axes.plot(canvas.slot_edges(scenario), kwh_at_edges, **curve_style)
            capacity_kwh = sum(unit.capacity_kwh for unit in units)
            energy_axes.axhline(capacity_kwh, **limit_style("capacity"))
        power_axes.set_ylabel("Discharge (kW)")
        energy_axes.set(ylabel="Energy (kWh)", ylim=(0, None))
        draw_grid_price(price_axes, scenario)
    return chart


# The substation.


def substation_power_factor(result: ResultData) -> pd.DataFrame:
    """P / |S| at the substation, by slot and phase.

    It is negative on export, and missing where nothing flows.
    """
    rows = phase_rows(rows_of(result, "dispatch"))
    rows = rows[rows.kind == "pcc"]
    real = by_slot(rows, "phase", "p_kw")
    reactive = by_slot(rows, "phase", "q_kvar")
    apparent = (real**2 + reactive**2) ** 0.5
    has_flow = apparent > NO_FLOW * apparent.max().max()
    return real / apparent.where(has_flow)


def power_factor(runs: ResultData | Mapping[str, ResultData]) -> Figure:
    """Power factor of each phase at the substation, with a panel for each named run.

    It is negative while the phase exports. Where nothing flows it is undefined, and the curve has
    a gap.
    """
    if isinstance(runs, ResultData):
        runs = {"": runs}
    horizons = {(run.scenario.slot_count, run.scenario.slot_minutes) for run in runs.values()}
    if len(horizons) != 1:
        raise InputError("Give one or more runs with the same slots.")
    scenario = next(iter(runs.values())).scenario
    factors = {name: substation_power_factor(run) for name, run in runs.items()}
    columns: dict[str, object] = {}
    for name, table in factors.items():
        columns |= named_columns(table, f"{name}: pf_" if name else "pf_")

    with stacked_panels(scenario, columns, equal_heights(len(runs))) as (chart, panels):
        for axes, (name, run) in zip(panels, runs.items(), strict=True):
            draw_phases(axes, scenario, factors[name])
            limit = run.scenario.limits.pcc_pf_min
            if limit is not None:
                draw_limit(axes, scenario, limit, "limit")
            exports = (factors[name] < 0).to_numpy().any()
            if exports:
                axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=1.5)
            # The scale spans at least 0.95 to 1, so that noise around unity is not magnified.
            lowest = min(axes.dataLim.y0, 0.95)
            margin = 0.08 * (1 - lowest)
            axes.set(title=plain(name), ylabel="Power factor", ylim=(lowest - margin, 1 + margin))
    return chart


# The network: buses, regulators and lines.


def voltages(result: ResultData, buses: Sequence[str] | str | None = None) -> Figure:
    """Voltage of each phase with its limits.

    It is drawn at the given buses, or else as the highest and the lowest on the feeder.
    """
    scenario = result.scenario
    limits = scenario.limits
    rows = judged_voltages(scenario, rows_of(result, "voltages"))
    chart, panels = _bus_panels(scenario, rows, "vm_pu", "Voltage (pu)", buses)
    for bus, axes in panels.items():
        for limit in limits.voltage_pu_by_bus.get(bus.lower(), limits.voltage_pu):
            draw_limit(axes, scenario, limit, "limits")
    canvas.legend(chart)
    return chart


def nodal_prices(
    result: ResultData, buses: Sequence[str] | str | None = None, reactive: bool = False
) -> Figure:
    """Price of real or reactive power on each phase.

    It is drawn at the given buses, or else as the highest and the lowest on the feeder.
    """
    scenario = result.scenario
    rows = rows_of(result, "nodal_prices")
    if reactive:
        chart, _ = _bus_panels(scenario, rows, "price_per_mvarh", "Price (per MVArh)", buses)
    else:
        chart, panels = _bus_panels(scenario, rows, "price_per_mwh", "Price (per MWh)", buses)
        for axes in panels.values():
            draw_limit(axes, scenario, scenario.prices, "grid price")
    canvas.legend(chart)
    return chart


def _bus_panels(
    scenario: Scenario,
    rows: pd.DataFrame,
    quantity: str,
    axis_label: str,
    buses: Sequence[str] | str | None,
) -> tuple[Figure, dict[str, Axes]]:
    """A figure of the column `quantity` with a panel for each bus, and those panels by bus.

    With no `buses` there is one panel, under the empty name. It has the highest and the lowest
    value of each phase over all buses.
    """
    rows = phase_rows(rows)
    # For each panel, the tables that it draws, by the names that they have in the figure's table.
    tables_by_panel: dict[str, dict[str, pd.DataFrame]] = {}
    if buses:
        if isinstance(buses, str | int):
            buses = [buses]
        for bus in map(str, buses):
            table = by_slot(rows_named(rows, "bus", bus), "phase", quantity)
            tables_by_panel[bus] = {bus: table}
    else:
        tables_by_panel[""] = {
            "max": by_slot(rows, "phase", quantity, "max"),
            "min": by_slot(rows, "phase", quantity, "min"),
        }
    columns: dict[str, object] = {}
    for tables in tables_by_panel.values():
        for name, table in tables.items():
            columns |= named_columns(table, f"{quantity}_{name}_")

    heights = equal_heights(len(tables_by_panel))
    with stacked_panels(scenario, columns, heights, sharey=True) as (chart, panels):
        panel_by_bus = dict(zip(tables_by_panel, panels, strict=True))
        for bus, axes in panel_by_bus.items():
            for table in tables_by_panel[bus].values():
                draw_phases(axes, scenario, table)
            title = plain(f"Bus {bus}") if bus else "Highest and lowest on the feeder"
            axes.set(ylabel=axis_label, title=title)
    return chart, panel_by_bus


def taps(result: ResultData) -> Figure:
    """The tap of each regulator, above the highest and the lowest voltage on the feeder."""
    scenario = result.scenario
    positions = _tap_positions(result)
    voltage_rows = judged_voltages(scenario, result.voltages)
    extremes = voltage_rows.groupby("slot").vm_pu.agg(["min", "max"])
    columns = named_columns(positions, "tap_") | named_columns(extremes, "vm_pu_")
    with stacked_panels(scenario, columns, [1.6, 1.6]) as (chart, (tap_axes, voltage_axes)):
        for index, name in enumerate(positions):
            steps(tap_axes, scenario, positions[name], **series_style(index, name))
        tap_axes.set_ylabel("Tap (pu)")
        canvas.band(
            voltage_axes,
            scenario,
            extremes["min"],
            extremes["max"],
            facecolor="#CFE6F5",
            edgecolor=canvas.BLUE,
            label="all voltages",
        )
        for limit in scenario.limits.voltage_pu:
            draw_limit(voltage_axes, scenario, limit, "limits")
        voltage_axes.set_ylabel("Voltage (pu)")
    return chart


def _tap_positions(result: ResultData) -> pd.DataFrame:
    """The taps by slot, with a column for each.

    A tap is named after its transformer, and after its winding too if the transformer has several.
    """
    rows = rows_of(result, "controls")
    rows = rows[~rows.element.str.startswith("capacitor.")]
    if rows.empty:
        raise InputError("The feeder has no regulator, so there are no taps to draw.")
    transformer = rows.element.str.partition(".")[2]
    has_several_taps = rows.duplicated(["slot", "element"], keep=False)
    winding = ("." + rows["index"].astype(str)).where(has_several_taps, "")
    return by_slot(rows.assign(name=transformer + winding), "name", "value")


def line_currents(result: ResultData, line: str | None = None) -> Figure:
    """Current in each conductor of a line, with its limits.

    The default line is the first that has a limit, or else the one with the largest current.
    """
    scenario = result.scenario
    rows = rows_of(result, "lines")
    if not line:
        most_loaded = rows.line.iloc[rows.current_a.argmax()]
        line = next(iter(scenario.limits.lines), most_loaded)
    rows = rows_named(rows, "line", line)
    name = rows.line.iloc[0]
    current = by_slot(rows, "phase", "current_a")
    limits = scenario.limits.lines.get(name)

    columns = named_columns(current, "current_", "_a")
    with stacked_panels(scenario, columns, equal_heights(1)) as (chart, (axes,)):
        draw_phases(axes, scenario, current)
        if limits and limits.current_a is not None:
            draw_limit(axes, scenario, limits.current_a, "phase limit", canvas.BLACK)
        if limits and limits.neutral_a is not None:
            draw_limit(axes, scenario, limits.neutral_a, "neutral limit", canvas.PINK)
        axes.set(ylabel="Current (A)", ylim=(0, None), title=plain(f"Line {name}"))
    return chart
