"""Figures over the horizon. Each has clock time across, and holds a slot's value for the whole slot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from edsdp.errors import InputError
from edsdp.plot import canvas
from edsdp.plot.canvas import limit_style, phase_style, plain, series_style, steps
from edsdp.results.data import ResultData
from edsdp.results.voltages import judged_voltages
from edsdp.scenario import Scenario

MOST_CURVES = 6
"""Beyond so many devices, a figure adds them up."""
NO_FLOW = 1e-3
"""Below this share of its peak apparent power, the substation's flow counts as zero."""


def rows_of(result: ResultData, table: str) -> pd.DataFrame:
    """One of the result's tables, or an error that says why it is empty."""
    rows: pd.DataFrame = getattr(result, table)
    if rows.empty:
        why = f"its status is {result.status}" if result.voltages.empty else "that table is empty"
        raise InputError(f"The result has no {table.replace('_', ' ')} to draw: {why}.")
    return rows


def _phase_rows(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows of the phases, without those of neutrals and other conductors."""
    return rows[rows.phase.isin(["a", "b", "c"])]


def _select(rows: pd.DataFrame, column: str, name: object) -> pd.DataFrame:
    """The rows of one bus or line."""
    found = rows[rows[column] == str(name).lower().removeprefix(f"{column}.")]
    if found.empty:
        known = list(rows[column].unique())
        choices = ", ".join(known[:12]) + (", ..." if len(known) > 12 else "")
        raise InputError(f"The result has no {column} {name}. It has {choices}.")
    return found


def _by_slot(rows: pd.DataFrame, columns: str, values: str, how: str = "sum") -> pd.DataFrame:
    """A row for each slot, and a column for each value of `columns`, in the order that they appear."""
    wide = rows.groupby(["slot", columns])[values].agg(how).unstack().astype(float)
    return wide[sorted(map(str, wide)) if columns == "phase" else list(rows[columns].unique())]


def _nominal_loads(scenario: Scenario) -> pd.DataFrame:
    """Real load on each phase at rated voltage, in kW. A load between two phases counts half on each."""
    shares = np.zeros((len(scenario.fixed_loads), 3))
    for row, load in zip(shares, scenario.fixed_loads, strict=True):
        for port in load.ports:
            phases = [number - 1 for _, number in port if 1 <= number <= 3]
            row[phases] += sum(power.real for _, power in load.terms) / 1e3 / max(len(phases), 1)
    slots = pd.RangeIndex(1, scenario.slot_count + 1, name="slot")
    table = pd.DataFrame(scenario.load_factors()[0] @ shares, index=slots, columns=list("abc"))
    return table[[phase for phase, share in zip(table, shares.T, strict=True) if share.any()]]


def substation_power_factor(result: ResultData) -> pd.DataFrame:
    """P / |S| on each phase at the substation: negative on export, and missing where nothing flows."""
    rows = _phase_rows(rows_of(result, "dispatch"))
    rows = rows[rows.kind == "pcc"]
    real = _by_slot(rows, "phase", "p_kw")
    apparent = (real**2 + _by_slot(rows, "phase", "q_kvar") ** 2) ** 0.5
    return real / apparent.where(apparent > NO_FLOW * apparent.max().max())


@contextmanager
def _panels(
    scenario: Scenario,
    columns: Iterable[tuple[str, object]],
    heights: Sequence[float],
    sharey: bool = False,
) -> Iterator[tuple[Figure, list[Axes]]]:
    """Panels of these heights in inches, above one clock axis and below one legend.

    The figure's table has each slot's number and start, then the named `columns`.
    """
    times = {"slot": np.arange(1, scenario.slot_count + 1), "start": scenario.slot_labels}
    data = pd.DataFrame(times | {name: np.asarray(values) for name, values in columns})
    layout: dict[str, Any] = {
        "sharex": True,
        "sharey": sharey,
        "squeeze": False,
        "height_ratios": heights,
    }
    with canvas.style():
        chart, grid = canvas.figure(len(heights), height=sum(heights) + 0.9, data=data, **layout)
        for axes, height in zip(grid[:, 0], heights, strict=True):
            axes.locator_params(axis="y", nbins=round(2 + 2 * height))
        yield chart, list(grid[:, 0])
        canvas.clock_axis(grid[-1, 0], scenario)
        canvas.legend(chart, columns=5)
        chart.align_ylabels()


def _heights(count: int) -> list[float]:
    """Inches for each of so many like panels. One that stands alone is taller."""
    return [2.5] if count == 1 else [1.55] * count


def _phases(axes: Axes, scenario: Scenario, table: pd.DataFrame) -> None:
    """Draw each column of a table in the style of the phase that names it."""
    for phase in table:
        steps(axes, scenario, table[phase], **phase_style(str(phase)))


def _named(table: pd.DataFrame, pattern: str, prefix: str = "") -> list[tuple[str, object]]:
    """A table's columns, each under its name as put into `pattern`."""
    return [(prefix + pattern.format(column), table[column]) for column in table]


def _prices(axes: Axes, scenario: Scenario, label: str = "grid price") -> None:
    """Fill a panel with the price at the substation."""
    steps(axes, scenario, scenario.prices, **series_style(0, label))
    axes.set_ylabel("Price (per MWh)")


def loads(subject: ResultData | Scenario) -> Figure:
    """Real load on each phase, above the prices. A scenario's loads are taken at rated voltage."""
    if isinstance(subject, ResultData):
        scenario, load = (
            subject.scenario,
            _by_slot(_phase_rows(rows_of(subject, "loads")), "phase", "p_kw"),
        )
    else:
        scenario, load = subject, _nominal_loads(subject)
    columns = [*_named(load, "load_{}_kw"), ("price_per_mwh", scenario.prices)]
    with _panels(scenario, columns, [2.0, 1.5]) as (chart, (upper, lower)):
        _phases(upper, scenario, load)
        upper.axhline(0, color=canvas.GREY, linewidth=0.6)
        upper.set_ylabel("Real load (kW)")
        _prices(lower, scenario)
        for unit in scenario.generators:
            steps(lower, scenario, unit.cost_per_mwh, **limit_style("generator cost"))
    return chart


def supply(result: ResultData, by_phase: bool = False, prices: bool = False) -> Figure:
    """Real power from the grid and from each device, in all or on each phase.

    Dotted lines are the generators' ratings. Shading marks the slots in which the price is above a
    generator's cost. Many devices are added up by kind. With `prices`, a last panel shows those.
    """
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    rows = rows[rows.kind != "elastic_load"]
    key = "device" if rows.device.nunique() <= MOST_CURVES else "kind"
    names = list(
        rows.sort_values("kind", key=lambda kind: kind != "pcc", kind="stable")[key].unique()
    )
    parts = dict(list(_phase_rows(rows).groupby("phase"))) if by_phase else {"": rows}
    powers = {str(phase): _by_slot(part, key, "p_kw") for phase, part in parts.items()}
    patterns = {phase: f"{{}}_{phase}_kw" if phase else "{}_kw" for phase in powers}
    columns = [
        column for phase, power in powers.items() for column in _named(power, patterns[phase])
    ]
    columns += [("price_per_mwh", scenario.prices)] * prices
    looks = {
        name: series_style(k, "grid" if name == "pcc" else name) for k, name in enumerate(names)
    }
    dear = np.zeros(scenario.slot_count, dtype=bool)
    for unit in scenario.generators:
        dear |= scenario.series(scenario.prices) > scenario.series(unit.cost_per_mwh)

    with _panels(scenario, columns, _heights(len(parts)) + [1.1] * prices) as (chart, panels):
        for axes, (phase, power) in zip(panels, powers.items(), strict=False):
            axes.sharey(panels[0])
            for name in (name for name in names if name in power):
                steps(axes, scenario, power[name], **looks[name])
            for unit in scenario.generators:
                if key == "device" and unit.name in power:
                    rating = scenario.series(unit.p_max_kw) * (1 if phase else len(unit.phases))
                    steps(
                        axes,
                        scenario,
                        rating,
                        **limit_style("") | {"color": looks[unit.name]["color"]},
                    )
                    axes.plot([], **limit_style("rating"))
            if dear.any():
                canvas.shade(axes, scenario, dear, "price above cost")
            axes.set(ylabel="Real power (kW)", title=f"Phase {phase}" if phase else "")
        if prices:
            _prices(panels[-1], scenario, label="")
    return chart


def elastic_demand(result: ResultData) -> Figure:
    """Power that the elastic loads draw from each phase, above the prices."""
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    if not scenario.elastic_loads:
        raise InputError("The scenario has no elastic loads to draw.")
    demand = -_by_slot(rows[rows.kind == "elastic_load"], "phase", "p_kw")
    columns = [*_named(demand, "elastic_{}_kw"), ("price_per_mwh", scenario.prices)]
    with _panels(scenario, columns, [1.15] * demand.shape[1] + [1.3]) as (chart, panels):
        top = 1.1 * demand.to_numpy().max(initial=1e-3)
        for axes, phase in zip(panels, demand, strict=False):
            line = steps(axes, scenario, demand[phase], **phase_style(str(phase)))
            axes.fill_between(*line.get_data(), color=line.get_color(), alpha=0.2, linewidth=0)
            axes.set(ylabel=f"Phase {phase} (kW)", ylim=(-0.03 * top, top))
        _prices(panels[-1], scenario)
    return chart


def power_factor(runs: ResultData | Mapping[str, ResultData]) -> Figure:
    """Power factor of each phase at the substation, with a panel for each named run.

    It is negative while the phase exports. Where nothing flows it is undefined, and the curve has a gap.
    """
    runs = {"": runs} if isinstance(runs, ResultData) else runs
    if len({(run.scenario.slot_count, run.scenario.slot_minutes) for run in runs.values()}) != 1:
        raise InputError("Give one or more runs with the same slots.")
    scenario = next(iter(runs.values())).scenario
    factors = {name: substation_power_factor(run) for name, run in runs.items()}
    columns = [
        c for name, pf in factors.items() for c in _named(pf, "pf_{}", f"{name}: " if name else "")
    ]
    with _panels(scenario, columns, _heights(len(runs))) as (chart, panels):
        for axes, (name, run) in zip(panels, runs.items(), strict=True):
            _phases(axes, scenario, factors[name])
            if (limit := run.scenario.limits.pcc_pf_min) is not None:
                steps(axes, scenario, limit, **limit_style())
            if (factors[name] < 0).to_numpy().any():
                axes.axhline(0, color=canvas.GREY, linewidth=0.6, zorder=1.5)
            low = min(axes.dataLim.y0, 0.95)
            axes.set(
                title=plain(name),
                ylabel="Power factor",
                ylim=(low - 0.08 * (1 - low), 1 + 0.08 * (1 - low)),
            )
    return chart


def _at_buses(
    scenario: Scenario,
    rows: pd.DataFrame,
    column: str,
    label: str,
    buses: Sequence[str] | str | None,
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each bus, or one with the highest and lowest value of each phase over all buses."""
    rows = _phase_rows(rows)
    if buses:
        names = [str(bus) for bus in ([buses] if isinstance(buses, str | int) else buses)]
        parts = {bus: {bus: _by_slot(_select(rows, "bus", bus), "phase", column)} for bus in names}
    else:
        parts = {"": {how: _by_slot(rows, "phase", column, how) for how in ("max", "min")}}
    named = [(name, table) for part in parts.values() for name, table in part.items()]
    columns = [c for name, t in named for c in _named(t, "_{}", f"{column}_{name}")]
    with _panels(scenario, columns, _heights(len(parts)), sharey=True) as (chart, panels):
        for axes, (bus, part) in zip(panels, parts.items(), strict=True):
            for table in part.values():
                _phases(axes, scenario, table)
            axes.set(
                ylabel=label,
                title=plain(f"Bus {bus}") if bus else "Highest and lowest on the feeder",
            )
    return chart, dict(zip(parts, panels, strict=True))


def voltages(result: ResultData, buses: Sequence[str] | str | None = None) -> Figure:
    """Voltage of each phase with its limits: at the given buses, or the highest and lowest on the feeder."""
    scenario = result.scenario
    rows = judged_voltages(scenario, rows_of(result, "voltages"))
    chart, panels = _at_buses(scenario, rows, "vm_pu", "Voltage (pu)", buses)
    for bus, axes in panels.items():
        for limit in scenario.limits.voltage_pu_by_bus.get(bus.lower(), scenario.limits.voltage_pu):
            steps(axes, scenario, limit, **limit_style("limits"))
    canvas.legend(chart)
    return chart


def taps(result: ResultData) -> Figure:
    """The tap of each regulator, above the highest and the lowest voltage on the feeder."""
    scenario, rows = result.scenario, rows_of(result, "controls")
    rows = rows[~rows.element.str.startswith("capacitor.")]
    if rows.empty:
        raise InputError("The feeder has no regulator, so there are no taps to draw.")
    winding = ("." + rows["index"].astype(str)).where(
        rows.duplicated(["slot", "element"], keep=False), ""
    )
    positions = _by_slot(
        rows.assign(name=rows.element.str.partition(".")[2] + winding), "name", "value"
    )
    band = judged_voltages(scenario, result.voltages).groupby("slot").vm_pu.agg(["min", "max"])
    columns = [*_named(positions, "tap_{}"), *_named(band, "vm_pu_{}")]
    with _panels(scenario, columns, [1.6, 1.6]) as (chart, (upper, lower)):
        for index, name in enumerate(positions):
            steps(upper, scenario, positions[name], **series_style(index, name))
        upper.set_ylabel("Tap (pu)")
        look = {"facecolor": "#CFE6F5", "edgecolor": "#0072B2", "label": "all voltages"}
        canvas.band(lower, scenario, band["min"], band["max"], **look)
        for limit in scenario.limits.voltage_pu:
            steps(lower, scenario, limit, **limit_style("limits"))
        lower.set_ylabel("Voltage (pu)")
    return chart


def nodal_prices(
    result: ResultData, buses: Sequence[str] | str | None = None, reactive: bool = False
) -> Figure:
    """Price of real or reactive power on each phase: at the given buses, or the highest and lowest."""
    column, unit = ("price_per_mvarh", "MVArh") if reactive else ("price_per_mwh", "MWh")
    rows = rows_of(result, "nodal_prices")
    chart, panels = _at_buses(result.scenario, rows, column, f"Price (per {unit})", buses)
    for axes in () if reactive else panels.values():
        steps(axes, result.scenario, result.scenario.prices, **limit_style("grid price"))
    canvas.legend(chart)
    return chart


def line_currents(result: ResultData, line: str | None = None) -> Figure:
    """Current in each conductor of a line, with its limits.

    The default line is the first that has a limit, or else the one with the largest current.
    """
    scenario, rows = result.scenario, rows_of(result, "lines")
    line = line or next(iter(scenario.limits.lines), rows.line.iloc[rows.current_a.argmax()])
    rows = _select(rows, "line", line)
    name, current = rows.line.iloc[0], _by_slot(rows, "phase", "current_a")
    with _panels(scenario, _named(current, "current_{}_a"), [2.5]) as (chart, (axes,)):
        _phases(axes, scenario, current)
        if limits := scenario.limits.lines.get(name):
            if limits.current_a is not None:
                steps(
                    axes,
                    scenario,
                    limits.current_a,
                    **limit_style("phase limit") | {"color": "#222222"},
                )
            if limits.neutral_a is not None:
                steps(
                    axes,
                    scenario,
                    limits.neutral_a,
                    **limit_style("neutral limit") | {"color": "#CC79A7"},
                )
        axes.set(ylabel="Current (A)", ylim=(0, None), title=plain(f"Line {name}"))
    return chart


def storage(result: ResultData) -> Figure:
    """Power from each storage unit and the energy that it holds, above the prices. Many are added up."""
    scenario, rows = result.scenario, rows_of(result, "dispatch")
    energy = _by_slot(rows_of(result, "storage"), "device", "energy_kwh")
    power = _by_slot(rows[rows.kind == "storage"], "device", "p_kw")
    columns = [
        *_named(power, "{}_kw"),
        *_named(energy, "{}_kwh"),
        ("price_per_mwh", scenario.prices),
    ]
    groups = {unit.name: [unit] for unit in scenario.storage}
    if len(groups) > MOST_CURVES:
        groups = {f"all {len(groups):,} units": list(scenario.storage)}
    with _panels(scenario, columns, [1.4, 1.4, 1.2]) as (chart, (upper, middle, lower)):
        for index, (label, units) in enumerate(groups.items()):
            names, initial = [unit.name for unit in units], sum(unit.initial_kwh for unit in units)
            look = series_style(index + 1, label) | {
                "linestyle": series_style(index, "")["linestyle"]
            }
            steps(upper, scenario, power[names].sum(axis=1), **look)
            middle.plot(canvas.slot_edges(scenario), [initial, *energy[names].sum(axis=1)], **look)
            middle.axhline(sum(unit.capacity_kwh for unit in units), **limit_style("capacity"))
        upper.set_ylabel("Discharge (kW)")
        middle.set(ylabel="Energy (kWh)", ylim=(0, None))
        _prices(lower, scenario)
    return chart
