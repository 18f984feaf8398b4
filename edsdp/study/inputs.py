"""The study's scenario from a notebook's parameters, and its runs."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import edsdp
from edsdp.errors import InputError
from edsdp.readers.scenario_file import load_scenario
from edsdp.results.result import Result
from edsdp.scenario import Scenario

EXAMPLE = "ieee13-study"
MINNEAPOLIS = "MINN.HUB"

PAPER_NODES = {
    "650": "0",
    "646": "1",
    "645": "2",
    "632": "3",
    "633": "4",
    "634": "5\N{PRIME}",
    "684": "6",
    "671": "7",
    "652": "9",
    "680": "10",
    "675": "5",
    "611": "8",
}
"""The paper's number for each IEEE bus that has one."""

LIMIT, NO_LIMIT, VARIABLE = "With the limit", "Without the limit", "Variable generator PF"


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
) -> Scenario:
    """The IEEE 13-node study. The load shapes follow the clock, whatever slots `price_file` has."""
    no_limit = str(pf_limit).lower() in ("none", "null")  # Papermill passes these on as text.
    changes: dict[str, Any] = {
        "limits.pcc_pf_min": None if no_limit else pf_limit,
        "generators.*.pf_min": generator_pf,
        "generators.*.cost_per_mwh": generator_cost,
        "loads.noise": {"std": noise, "seed": seed},
        "source.sequence": sequence,
    }
    if not price_file:
        if price_node or price_date:
            raise InputError("price_node and price_date choose from a price file. Give price_file too.")
        return load_scenario(EXAMPLE, changes)

    shapes = load_scenario(EXAMPLE).loads
    choice = {"file": price_file, "node": price_node, "date": price_date}
    changes["prices"] = {key: str(value) for key, value in choice.items() if value}
    changes["loads.profile"] = {"daily": shapes.profile}
    changes["loads.by_bus"] = {bus: {"daily": shape} for bus, shape in shapes.by_bus.items()}
    if not price_node:
        with suppress(InputError):  # The file has no such node, or has a fault that is reported below.
            return load_scenario(EXAMPLE, changes | {"prices.node": MINNEAPOLIS})
    return load_scenario(EXAMPLE, changes)


def solve(scenario: Scenario, method: str = "sdp", solver: str | None = None, **options: Any) -> Result:
    """Solve, and raise :class:`NoDispatch` with the cause and the cures if there is no dispatch."""
    result = edsdp.solve(scenario, method=method, solver=solver, **options)
    if result.cost is None:
        lines = [f"These parameters leave no dispatch (status {result.status}).", *result.notes]
        lines += [f"One cure: {easing.description}" for easing in result.easings]
        raise NoDispatch("\n".join(lines))
    return result


def three_runs(
    scenario: Scenario, variable_pf: float = 0.5, method: str = "sdp", solver: str | None = None
) -> dict[str, Result]:
    """The paper's runs: as given, with no PF limit, and with generators free from `variable_pf` to 1."""
    changes: dict[str, dict[str, Any]] = {
        LIMIT: {},
        NO_LIMIT: {"limits.pcc_pf_min": None},
        VARIABLE: {"generators.*.pf_min": variable_pf},
    }
    runs = {}
    for name, change in changes.items():
        try:
            runs[name] = solve(scenario.replace(change), method, solver)
        except NoDispatch as error:
            raise NoDispatch(f"{name}: {error}") from None
    return runs
