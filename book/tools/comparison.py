"""The paper's three runs side by side, in a table and in a figure."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure

from book.tools import measures
from edsdp import Result, plot


def _column(run: Result, proof: Result) -> dict[str, str]:
    """What the table says of a run. `proof` is the same run by the method `auto`."""
    grid = measures.power(run, "pcc")
    generated = measures.power(run, "generator")
    hours = run.scenario.slot_hours
    bound = proof.lower_bound
    value = run.details.get("relaxation_value")
    above_rank_one = "" if value is None else str(measures.above_rank_one(run).sum())
    return {
        "Cost (\\$)": f"{run.cost:,.2f}",
        "Proved lower bound (\\$)": "none" if bound is None else f"{bound:,.2f}",
        "The relaxation's value (\\$)": "" if value is None else f"{value:,.2f}",
        "Its slots with a rank above one": above_rank_one,
        "Energy from the generators (MWh)": f"{generated.sum() * hours / 1e3:.1f}",
        "Energy from the grid, net (MWh)": f"{grid.sum() * hours / 1e3:.1f}",
        "Losses (kWh)": f"{run.slots.loss_kw.sum() * hours:,.0f}",
        "Peak from the grid (kW)": f"{grid.max():,.0f}",
        "Least size of the PF": f"{measures.substation_power_factor(run).abs().min().min():.2f}",
    }


def table(runs: Mapping[str, Result], proofs: Mapping[str, Result]) -> str:
    """A Markdown table with a column for each run."""
    columns = pd.DataFrame({name: _column(run, proofs[name]) for name, run in runs.items()})
    rows = [("", *runs), (":--", *["--:"] * len(runs)), *columns.itertuples()]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def figure(runs: Mapping[str, Result]) -> Figure:
    """Real and reactive power from the grid, with a row for each phase and a curve for each run."""
    scenario = next(iter(runs.values())).scenario
    flows = pd.concat(
        {name: run.dispatch.query("kind == 'pcc'") for name, run in runs.items()}, names=["run"]
    )
    flows = flows.reset_index("run")[["run", "slot", "phase", "p_kw", "q_kvar"]]
    quantities = {"p_kw": "Real power (kW)", "q_kvar": "Reactive power (kVAr)"}
    with plot.style():
        chart, panels = plot.figure(3, 2, height=5.6, data=flows, sharex=True, sharey="col")
        for row, (phase, rows) in zip(panels, flows.groupby("phase"), strict=True):
            row[0].set_ylabel(f"Phase {phase}")
            for axes, column in zip(row, quantities, strict=True):
                axes.axhline(0, color="#666666", linewidth=0.6)
                for index, name in enumerate(runs):
                    plot.steps(
                        axes,
                        scenario,
                        rows[column][rows.run == name],
                        **plot.series_style(index, name),
                    )
        for top, bottom, title in zip(panels[0], panels[-1], quantities.values(), strict=True):
            top.set_title(title)
            plot.clock_axis(bottom, scenario)
        chart.align_ylabels()
        plot.legend(chart)
    return chart
