"""Slots with many devices: rough steps, Hessians by products, and the bound in sparse form."""

import copy
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import edsdp
from benchmarks import generated
from edsdp.cli import main
from edsdp.cli.commands import COMMANDS
from edsdp.engine.local.hessian import ReducedHessian
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.proof.cuts import VoltageRanges
from edsdp.engine.proof.slots import Slots
from edsdp.engine.proof.sparse_form import SparseForm
from edsdp.engine.search import tactics
from edsdp.runtime import Timer, one_thread
from tests.opendss_oracle import assert_replays
from tests.small_case import write_case
from tests.test_proof_steps import lagrangian_of
from tests.test_random_bounds import CASES, Trial

linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


def street(seed=0, buses=40, **changes):
    """Solar on every roof, enough to reach the upper voltage limit, with batteries and cars."""
    random = np.random.default_rng(seed)
    places = [(f"b{bus}", "abc"[random.integers(3)]) for bus in random.integers(1, buses + 1, 40)]
    sun = [0, 0.3, 1, 0.8, 0.1, 0]
    battery = {"p_max_kw": 60, "capacity_kwh": 500, "initial_kwh": 200, "efficiency": 0.95}
    car = {"energy_kwh": 300, "p_max_kw": 50, "start": "12:00", "end": "24:00"}
    keys = {
        "feeder": generated.feeder(buses),
        "slot_minutes": 240,
        "prices": [20, 35, 10, 25, 70, 40],
        "loads": {"profile": [0.5, 0.7, 0.4, 0.6, 1, 0.8]},
        "limits": {"voltage_pu": [0.94, 1.04]},
        "solar": [
            {
                "name": f"roof{k}",
                "bus": bus,
                "phases": phase,
                "kva": random.uniform(50, 300),
                "available": sun,
            }
            for k, (bus, phase) in enumerate(places)
        ],
        "storage": [
            {"name": f"battery{k}", "bus": bus, "phases": phase, **battery}
            for k, (bus, phase) in enumerate(places[:8])
        ],
        "elastic_loads": [
            {"name": f"car{k}", "bus": bus, "phase": phase, **car}
            for k, (bus, phase) in enumerate(places[-8:])
        ],
    }
    return edsdp.Scenario.model_validate(keys).replace(changes)


@cache
def solved(seed=0):
    return edsdp.solve(street(seed))


def pieces(result):
    return [piece for found in result.certificate["cases"][0]["pieces"].values() for piece in found]


@pytest.mark.parametrize("seed", range(3))
def test_many_devices_cost_what_exact_steps_find_and_replay_in_opendss(seed, monkeypatch):
    result = solved(seed)
    assert result.status == "optimal" and result.gap <= 1e-6 and len(result.shadow_prices)
    assert all(piece["is_sparse"] for piece in pieces(result))
    assert_replays(result)
    monkeypatch.setattr(tactics, "MANY_VARIABLES", np.inf)
    exact = edsdp.solve(street(seed))
    assert not any(piece["is_sparse"] for piece in pieces(exact))
    assert result.cost == pytest.approx(exact.cost, abs=1e-7 * exact.slots.cost.abs().sum())
    assert result.lower_bound <= exact.cost
    assert result.nodal_prices.price_per_mwh.tolist() == pytest.approx(
        exact.nodal_prices.price_per_mwh, abs=0.02
    )


def test_a_saved_result_verifies_and_its_weights_matter(tmp_path):
    result = solved()
    result.save(tmp_path / "day")
    assert edsdp.verify(tmp_path / "day")
    for change in (lambda w: 0 * w, lambda w: -w, lambda w: w + 1, lambda w: w[1:]):
        forged = replace(result, certificate=copy.deepcopy(result.certificate))
        piece = pieces(forged)[2]
        piece["weights"] = change(np.array(piece["weights"])).tolist()
        assert not edsdp.verify(forged)


def test_threads_change_no_figure(monkeypatch):
    monkeypatch.setattr("edsdp.engine.network.matrices._UNKNOWNS_AT_ONCE", 1)
    monkeypatch.setattr("edsdp.runtime.cores", lambda: 3)
    with one_thread():
        alone = edsdp.solve(street())
    assert edsdp.solve(street()).certificate == alone.certificate


def test_a_conflict_is_proved_and_its_easing_works():
    scenario = street(**{"limits.voltage_pu": [0.94, 1.029]})
    result = edsdp.solve(scenario)
    assert result.status == "infeasible" and edsdp.verify(result)
    assert (
        edsdp.solve(scenario.replace(result.easings[0].overrides), gap_tolerance=1).cost is not None
    )


def test_negative_prices_give_a_dispatch_and_a_bound_that_verifies():
    result = edsdp.solve(street(prices=[20, 35, -10, 25, 70, 40]))
    assert result.cost is not None and 0 <= result.gap < 0.1 and edsdp.verify(result)


@pytest.mark.parametrize("rounds", [1, 2, 3])
def test_a_time_limit_stops_the_search_at_once_with_a_real_dispatch(rounds, monkeypatch):
    best = solved()
    lines = []
    monkeypatch.setattr(Timer, "expired", property(lambda _: len(lines) >= rounds))
    result = edsdp.solve(street(), progress=lines.append)
    assert len(lines) == rounds and "cost" in lines[-1]
    assert result.status == "feasible" and "The time limit was reached." in result.notes
    assert best.lower_bound <= result.cost and edsdp.verify(result)
    idle = float(lines[0].split()[-1].replace(",", ""))
    assert rounds == 1 or result.cost < (idle + best.cost) / 2


def test_many_odd_ratings_get_one_warning():
    notes = street(**{"solar.*.kva": 0.1}).input_notes
    assert len(notes) == 1 and "39 more" in notes[0]


@pytest.mark.parametrize("seed", range(25))
def test_a_product_with_the_hessian_is_the_change_of_the_gradient(seed):
    at = lagrangian_of(seed)
    problem = at.problem
    here = at.point.variables
    move = np.random.default_rng(seed).normal(size=len(here))
    below, above = (
        Lagrangian(problem, problem.at(here + h * move), at.multipliers) for h in (-1e-4, 1e-4)
    )
    expected = (above.gradient - below.gradient) / 2e-4
    assert ReducedHessian(at).product(move) == pytest.approx(
        expected, abs=1e-5 * abs(expected).max(initial=0) + 1e-7
    )


def test_the_sparse_form_of_a_slot_gives_the_bound_of_the_dense_form():
    pairs = []
    for seed in range(25):
        lagrangian = lagrangian_of(seed)
        random = np.random.default_rng(seed)
        problem = lagrangian.problem
        every = np.arange(problem.slot_count)
        multipliers = replace(
            lagrangian.multipliers, devices=random.normal(0, 0.1, len(problem.devices.rows))
        )
        slots = Slots(
            problem, lagrangian.point, multipliers, VoltageRanges(*problem.port_range((0.7, 1.3)))
        )
        for strength, size in 10 ** random.uniform([-2, -5], [1, 0], (4, 2)):
            strengths = np.full(len(every), strength)
            dense = np.full(len(every), -np.inf)
            weights = [random.exponential(size, len(slots.rows_of(t))) for t in every]
            for t, quadratic in slots.quadratics(every, strengths):
                dense[t] = slots.polytope(t)[0].bound(quadratic, weights[t])
            pairs += zip(SparseForm(slots, every, strengths).bounds(weights), dense, strict=True)
    ours, dense = np.array(pairs).T
    assert 50 < np.isfinite(dense).sum() < len(dense) - 50
    # Each form gives up its own allowance for rounding.
    assert ours == pytest.approx(dense, rel=1e-5, abs=1e-8)


@pytest.mark.parametrize("seed", range(CASES // 2))
def test_no_feasible_point_beats_the_bound_when_every_slot_counts_as_many(seed, monkeypatch):
    monkeypatch.setattr(tactics, "MANY_VARIABLES", 0)
    monkeypatch.setattr(tactics, "MOST_DENSE_VARIABLES", -1)
    Trial(seed).check()


@pytest.mark.parametrize("name", ["roofs_ieee123", "roofs_european_lv"])
def test_a_hundred_devices_on_a_public_feeder_cost_what_is_expected(name, shared):
    expected = pd.read_csv(shared / "studies/expected.csv", index_col=0).cost[f"{name}.yaml"]
    result = edsdp.solve(edsdp.load_scenario(shared / "studies" / f"{name}.yaml"))
    assert result.status == "optimal" and result.gap <= 1e-6
    assert result.cost == pytest.approx(expected, rel=1e-6)
    assert_replays(result)


@linux
def test_factors_reserve_little_more_address_space_than_they_use():
    program = """
import resource
from scipy import sparse
from edsdp.engine.network.matrices import factorise
bands = [1.0, 1, 5, 1, 1]
matrix = sparse.diags_array(bands, offsets=range(-2, 3), shape=(20_000, 20_000), format="csc")
factorise(matrix)
now = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (now + 300_000_000,) * 2)
kept = []
try:
    while True:
        kept.append(factorise(matrix))
except MemoryError:
    print(len(kept))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert int(done.stdout.split()[-1]) > 30, done.stderr


@linux
@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("SUPERLU_MALLOC fails for work in dgstrs")]
)
@pytest.mark.parametrize("method", ["auto", "dense"])
def test_running_out_of_memory_names_the_limit_and_a_cure(
    error, method, tmp_path, monkeypatch, capsys
):
    def fail(_):
        raise error

    monkeypatch.setitem(COMMANDS, "solve", fail)
    monkeypatch.setattr("resource.getrlimit", lambda _: (4_096_000_000,) * 2)
    assert main(["solve", str(write_case(tmp_path)), "--method", method]) == 1
    message = capsys.readouterr().err
    assert "out of memory, under ulimit -v 4000000" in message
    assert ("the method auto" in message) == (method != "auto")
