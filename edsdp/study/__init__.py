"""The paper's IEEE 13-node study: its scenario, its three runs, and the verdicts on its claims."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import edsdp
from edsdp.study.claims import LIMIT, NO_LIMIT, VARIABLE, verdicts

__all__ = ["scenario", "three_runs", "verdicts"]

EXAMPLE = "ieee13-study"
MINNEAPOLIS = "MINN.HUB"
"""The node of MISO's price files that stands for the paper's "Minneapolis area"."""


class NoDispatch(RuntimeError):
    """The parameters leave no dispatch to show."""

    def _render_traceback_(self) -> list[str]:
        """In a notebook, show the message alone."""
        return [str(self)]


def scenario(
    *,
    pf_limit: float | None = 0.8,
    generator_pf: float = 1.0,
    generator_cost: float = 30.0,
    seed: int = 0,
    noise: float = 0.1,
    price_file: str | None = None,
    price_node: str | None = None,
    price_date: str | None = None,
    sequence: str = "acb",
) -> edsdp.Scenario:
    """The IEEE 13-node study. The load shapes follow the clock, whatever slots `price_file` has."""
    no_limit = str(pf_limit).lower() in ("none", "null")  # Papermill passes these on as text.
    changes: dict[str, Any] = {
        "limits.pcc_pf_min": None if no_limit else pf_limit,
        "generators.*.pf_min": generator_pf,
        "generators.*.cost_per_mwh": generator_cost,
        "loads.noise": {"std": noise, "seed": seed},
        "source.sequence": sequence,
    }
    if price_file:
        shapes = edsdp.load_scenario(EXAMPLE).loads
        choice = {"file": price_file, "node": price_node, "date": price_date}
        changes["prices"] = {key: str(value) for key, value in choice.items() if value}
        changes["loads.profile"] = {"daily": shapes.profile}
        changes["loads.by_bus"] = {bus: {"daily": shape} for bus, shape in shapes.by_bus.items()}
        if not price_node:
            with suppress(edsdp.InputError):  # The file has no such node, or a fault that is reported below.
                return edsdp.load_scenario(EXAMPLE, changes | {"prices.node": MINNEAPOLIS})
    elif price_node or price_date:
        raise edsdp.InputError("price_node and price_date choose from a price file. Give price_file too.")
    return edsdp.load_scenario(EXAMPLE, changes)


def dispatched(result: edsdp.Result, run: str = "") -> edsdp.Result:
    """The result if it has a dispatch, or else :class:`NoDispatch` with the `run`, the cause and cures."""
    if result.cost is None:
        verdict = f"These parameters leave no dispatch (status {result.status})."
        cures = [f"One cure: {easing.description}" for easing in result.easings]
        raise NoDispatch("\n".join([f"{run}: {verdict}" if run else verdict, *result.notes, *cures]))
    return result


def solve(
    scenario: edsdp.Scenario, method: str = "sdp", solver: str | None = None, **options: Any
) -> edsdp.Result:
    """Solve, by the paper's relaxation unless told otherwise, and insist on a dispatch."""
    return dispatched(edsdp.solve(scenario, method, solver, **options))


def three_cases(scenario: edsdp.Scenario, variable_pf: float = 0.5) -> dict[str, edsdp.Scenario]:
    """The scenario of each of :func:`three_runs`, by the run's name."""
    return {
        LIMIT: scenario,
        NO_LIMIT: scenario.replace({"limits.pcc_pf_min": None}),
        VARIABLE: scenario.replace({"generators.*.pf_min": variable_pf}),
    }


def three_runs(
    scenario: edsdp.Scenario, variable_pf: float = 0.5, method: str = "sdp", solver: str | None = None
) -> dict[str, edsdp.Result]:
    """The paper's runs: as given, with no PF limit, and with generators free from `variable_pf` to 1."""
    cases = three_cases(scenario, variable_pf)
    return {name: dispatched(edsdp.solve(case, method, solver), name) for name, case in cases.items()}
