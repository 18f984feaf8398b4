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


def solve(
    scenario: edsdp.Scenario, method: str = "sdp", solver: str | None = None, **options: Any
) -> edsdp.Result:
    """Solve, and raise :class:`NoDispatch` with the cause and the cures if there is no dispatch."""
    result = edsdp.solve(scenario, method, solver, **options)
    if result.cost is None:
        lines = [f"These parameters leave no dispatch (status {result.status}).", *result.notes]
        raise NoDispatch("\n".join(lines + [f"One cure: {easing.description}" for easing in result.easings]))
    return result


def three_runs(
    scenario: edsdp.Scenario, variable_pf: float = 0.5, method: str = "sdp", solver: str | None = None
) -> dict[str, edsdp.Result]:
    """The paper's runs: as given, with no PF limit, and with generators free from `variable_pf` to 1."""
    unlimited = scenario.replace({"limits.pcc_pf_min": None})
    variable = scenario.replace({"generators.*.pf_min": variable_pf})
    runs = {}
    for name, case in {LIMIT: scenario, NO_LIMIT: unlimited, VARIABLE: variable}.items():
        try:
            runs[name] = solve(case, method, solver)
        except NoDispatch as error:
            raise NoDispatch(f"{name}: {error}") from None
    return runs


def __getattr__(name: str) -> Any:
    """Moved."""
    if name in ("say", "show", "table", "literal", "listed", "hours"):
        return getattr(__import__("book.tools.page", fromlist=[name]), name)
    raise AttributeError(name)
