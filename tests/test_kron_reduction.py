"""Removing the buses that only pass current along changes no result."""

import numpy as np
import pytest

import edsdp
from edsdp.engine.network import kron
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.readers.opendss import operate


@pytest.mark.parametrize("seed", range(4))
def test_results_are_the_same_with_and_without_the_reduction(seed, monkeypatch):
    random = np.random.default_rng(seed)
    buses = ["source", *(f"n{k}" for k in range(24))]
    ohms = np.full((3, 3), 0.01 + 0.03j) + np.eye(3) * (0.02 + 0.04j)
    lines = [
        {
            "from_bus": buses[max(k > 1, k - random.integers(1, 3))],
            "to_bus": buses[k],
            "ohms": ohms * random.choice([1, 1, 1e-6]),
        }
        for k in range(1, len(buses))
    ]
    loads = [
        {"bus": bus, "phases": phases, "kw": 250, "kvar": 80}
        for bus, phases in [("n9", "ab"), ("n23", "abc")]
    ]
    unit = edsdp.Generator(
        name="unit", bus="n23", phases="abc", p_max_kw=400, cost_per_mwh=80, pf_min=0.9
    )
    scenario = edsdp.Scenario(
        feeder=edsdp.build_feeder(4.16, lines, loads), prices=[20, 40], generators=[unit]
    )
    unlimited = edsdp.solve(scenario)
    most = unlimited.lines.query("line == 'source_n0'").current_a.max()
    scenario = scenario.replace({"limits.lines": {"source_n0": {"current_a": 0.8 * most}}})

    results = []
    sizes = []
    for threshold in (0, 10**9):
        monkeypatch.setattr(kron, "WORTH_REMOVING", threshold)
        sizes.append(ProblemBuilder(scenario, operate(scenario)).problem().circuit.size)
        results.append(edsdp.solve(scenario))
    reduced, full = results

    assert sizes[0] < sizes[1] / 2
    assert reduced.status == full.status == "optimal"
    assert reduced.cost == pytest.approx(full.cost, rel=1e-8)
    assert reduced.cost > unlimited.cost
    for table, column in [
        ("voltages", "vm_pu"),
        ("lines", "current_a"),
        ("nodal_prices", "price_per_mwh"),
    ]:
        expected = getattr(full, table)[column].to_numpy()
        assert getattr(reduced, table)[column].to_numpy() == pytest.approx(
            expected, rel=1e-4, abs=1e-4
        )
