"""The gap that each way of bounding leaves, on cases where the paper's relaxation is not exact."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

import edsdp
from edsdp import plot
from edsdp.engine.local.start import first_point
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.proof.certificate import OPTIMAL_GAP
from edsdp.engine.proof.stages import STAGES
from edsdp.engine.search.bounding import prove
from edsdp.engine.search.tactics import local_solver
from edsdp.readers.opendss import operate
from edsdp.runtime import Timer
from edsdp.scenario import Scenario

_FLOOR = 1e-9


def one_slot(scenario: Scenario, slot: int, price: float | None = None) -> Scenario:
    """One slot of the study alone, with no elastic loads, and at `price` if that is given."""
    loads = scenario.loads
    t = slot - 1
    by_bus = {bus: scenario.series(factors)[t] for bus, factors in loads.by_bus.items()}
    alone = {
        "scale": loads.scale,
        "profile": scenario.series(loads.profile or 1.0)[t],
        "by_bus": by_bus,
    }
    prices = [scenario.prices[t] if price is None else price]
    return scenario.replace({"prices": prices, "loads": alone, "elastic_loads": []})


def by_method(scenario: Scenario, solver: str | None = None) -> pd.Series:
    """The gap of the relaxation, without and with cuts, and of each stage of the certificate."""
    gaps = {
        name: edsdp.solve(scenario, "sdp", solver, cuts=cuts).details.get("relaxation_gap")
        for name, cuts in (
            ("the paper's relaxation", False),
            ("relaxation with current cuts", True),
        )
    }
    problem = ProblemBuilder(scenario, operate(scenario)).problem()
    local = local_solver(problem, Timer()).solve(first_point(problem))
    costs = problem.objective(local.point)
    for name, count in (
        ("certificate", 1),
        ("and tighter voltage ranges", 2),
        ("and branching on limits", len(STAGES)),
    ):
        _, bounds = prove(
            problem, local.point, local.multipliers, 0, Timer(), using=list(STAGES)[:count]
        )
        gaps[name] = (costs.sum() - bounds.sum()) / abs(costs).sum() if local.feasible else None
    return pd.Series(gaps, dtype=float)


def figure(gaps: pd.DataFrame) -> Figure:
    """Gaps with a row for each method and a column for each case, on a logarithmic axis."""
    with plot.style():
        drawn, axes = plot.figure(data=gaps.rename_axis("method").reset_index())
        for k, (case, values) in enumerate(gaps.items()):
            look = plot.series_style(k, str(case)) | {"linestyle": "none", "marker": "osD^"[k % 4]}
            axes.plot(
                values.clip(lower=_FLOOR),
                [row + 0.24 * (k - 0.5) for row in range(len(gaps))],
                **look,
            )
        axes.axvline(OPTIMAL_GAP, **plot.limit_style("counts as optimal"))
        axes.set_yticks(range(len(gaps)), list(gaps.index))
        axes.set(
            xscale="log", xlabel=f"Gap, as a share of the cost (drawn no lower than {_FLOOR:g})"
        )
        axes.set_ylim(len(gaps) - 0.5, -0.5)
        plot.legend(drawn)
    return drawn
