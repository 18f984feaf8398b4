"""The three methods against each other and against brute force, and their options and failures."""

import sys

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain

import edsdp
from edsdp.engine.local import trust_region
from edsdp.engine.local.step import SubproblemError
from edsdp.readers.opendss import read_script
from tests import hand_case
from tests.opendss_oracle import assert_replays
from tests.small_case import FEEDER

OHMS = 1.2 + 1.0j
KVA = 400 + 150j


def tiny(price, cost, most_kw, low_pu):
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": OHMS, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": KVA.real, "kvar": KVA.imag}],
    )
    unit = {"name": "unit", "bus": "end", "phases": "a", "p_max_kw": most_kw, "cost_per_mwh": cost}
    return edsdp.Scenario(
        feeder=feeder, prices=[price], generators=[unit], limits={"voltage_pu": (low_pu, 1.05)}
    )


def brute_force(price, cost, most_kw, low_pu):
    """The least cost on a fine grid, over both roots of the two-bus voltage equation."""
    output = np.linspace(0, most_kw, 400_001)
    drawn = 1e3 * (KVA - output)
    half = hand_case.VOLTS**2 / 2 - (OHMS * drawn.conj()).real
    squared = half + np.array([[1], [-1]]) * np.sqrt(half**2 - abs(OHMS * drawn) ** 2)
    bought = drawn.real + OHMS.real * abs(drawn) ** 2 / squared
    per_unit = np.sqrt(squared) / hand_case.VOLTS
    allowed = (low_pu <= per_unit) & (per_unit <= 1.05)
    return np.where(allowed, price * bought / 1e6 + cost * output / 1e3, np.inf).min()


@pytest.mark.parametrize("method", hand_case.METHODS)
@pytest.mark.parametrize(
    "case",
    [(30, 33, 500, 0.8), (20, 50, 500, 0.95), (-30, -28, 900, 0.9)],
    ids=["losses decide", "the voltage limit binds", "a negative price"],
)
def test_a_tiny_case_agrees_with_brute_force(method, case):
    result = edsdp.solve(tiny(*case), method)
    least = brute_force(*case)
    assert result.cost == pytest.approx(least, rel=1e-5)
    assert result.lower_bound <= least + 1e-6


def test_dense_and_sdp_agree_on_two_slots_of_the_study():
    scenario = edsdp.load_scenario("ieee13-study")
    short = scenario.replace(
        {"prices": [20, 45], "starts": None, "loads": {"profile": [0.5, 0.7]}, "elastic_loads": []}
    )
    dense, sdp = (edsdp.solve(short, method) for method in ("dense", "sdp"))
    assert dense.status == sdp.status == "optimal"
    assert dense.details["relaxation_value"] == pytest.approx(
        sdp.details["relaxation_value"], rel=1e-5
    )
    assert np.allclose(dense.voltages.vm_pu, sdp.voltages.vm_pu, atol=1e-5)


def test_cuts_tighten_the_relaxation_at_a_negative_price():
    case = (-30, 10, 100, 0.85)
    plain, cut = (edsdp.solve(tiny(*case), "sdp", cuts=cuts).details for cuts in (False, True))
    least = brute_force(*case)
    assert -1e-5 < least - cut["relaxation_value"] < (least - plain["relaxation_value"]) / 10


def test_cuts_prove_infeasibility_where_the_plain_relaxation_invents_a_current():
    """A must-run generator lifts the voltage too far. The plain relaxation burns the excess."""
    scenario = tiny(30, 10, 900, 0.95).replace({"generators.unit.p_min_kw": 850})
    plain, cut = (edsdp.solve(scenario, "sdp", cuts=cuts) for cuts in (False, True))
    assert plain.details["relaxation_status"] == "optimal" and plain.cost is None
    assert cut.details["relaxation_status"] == cut.status == "infeasible"
    assert edsdp.solve(scenario.replace({"limits.voltage_pu.1": 1.1})).voltages.vm_pu.max() > 1.05


def with_element(line):
    script = FEEDER.replace("set voltagebases", f"{line}\nset voltagebases")
    return edsdp.Scenario(
        feeder=read_script(script), prices=[30], limits={"voltage_pu": (0.9, 1.1)}
    )


CHAIN = "\n".join(
    f"new line.x{k} bus1={f'b{k}' if k else 'na'} bus2=b{k + 1} length=0.1" for k in range(20)
)
LOOP = "new line.tie bus1=source bus2=na length=3"


@pytest.mark.parametrize(
    ("method", "line", "reason"),
    [
        ("sdp", "new load.x bus1=na.1.2 phases=1 conn=delta kv=4.16 kw=50", "bus na"),
        ("dense", "new load.x bus1=na.1.2 phases=1 conn=delta kv=4.16 kw=50", "bus na"),
        ("sdp", "new load.lamp bus1=na kv=4.16 kw=50 model=5", "load.lamp"),
        ("sdp", LOOP, "loop"),
        ("dense", CHAIN, "69 nodes"),
    ],
    ids=["delta", "delta in dense", "constant current", "loop", "size"],
)
def test_a_feeder_beyond_a_relaxation_is_refused_before_any_solve(
    monkeypatch, method, line, reason
):
    monkeypatch.setattr(
        SolvingChain, "solve_via_data", lambda *_, **__: pytest.fail("a solver was called")
    )
    with pytest.raises(edsdp.InputError, match=reason) as refusal:
        edsdp.solve(with_element(line), method)
    assert "auto" in str(refusal.value)
    assert edsdp.solve(with_element(line)).status == "optimal"


def test_dense_takes_a_loop():
    result = edsdp.solve(with_element(LOOP), "dense")
    assert result.details["relaxation_value"] == pytest.approx(result.cost, rel=1e-5)
    assert_replays(result)


def test_scs_solves_the_relaxation():
    case = (30, 33, 500, 0.8)
    result = edsdp.solve(tiny(*case), "sdp", "scs")
    assert result.solver == "SCS"
    assert result.details["relaxation_value"] == pytest.approx(brute_force(*case), rel=1e-4)


def test_the_absence_of_mosek_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(edsdp.InputError, match=r"MOSEK is not installed.*Clarabel"):
        edsdp.solve(hand_case.scenario(), "sdp", "MOSEK")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "fast"},
        {"solver": "gurobi"},
        {"gap_tolerance": -1},
        {"gap_tolerance": float("nan")},
        {"method": "dense", "cuts": True},
    ],
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(edsdp.InputError):
        edsdp.solve(hand_case.scenario(), **options)


HARD = {"prices": [-40, -20], "limits.voltage_pu": (0.97, 1.05)}


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_a_time_limit_is_reported_and_claims_nothing_false(method):
    scenario = hand_case.scenario(HARD)
    hurried = edsdp.solve(scenario, method, time_limit=0)
    full = edsdp.solve(scenario)
    assert any("time limit" in note for note in hurried.notes)
    assert hurried.status in ("feasible", "unknown")
    assert hurried.lower_bound is None or hurried.lower_bound <= full.cost
    assert hurried.cost is None or edsdp.verify(hurried)


def test_a_loose_gap_tolerance_saves_work_and_progress_shows_it():
    said = {0.1: [], 1e-6: []}
    loose, tight = (
        edsdp.solve(hand_case.scenario(HARD), gap_tolerance=gap, progress=lines.append)
        for gap, lines in said.items()
    )
    assert tight.gap < loose.gap <= 0.1
    assert 0 < len(said[0.1]) < len(said[1e-6])
    assert any("local solve" in line for line in said[0.1])
    assert any("bound" in line for line in said[0.1])


@pytest.mark.parametrize("method", ["auto", "sdp"])
@pytest.mark.parametrize("parts", [2, 12])
def test_shorter_slots_at_the_same_prices_cost_the_same(method, parts):
    car = {"name": "car", "bus": "end", "phase": "a", "energy_kwh": 60, "p_max_kw": 40}
    hourly = tiny(30, 33, 500, 0.8).replace(
        {"prices": [30, 40], "elastic_loads": [car | {"start": "00:00", "end": "02:00"}]}
    )
    split = hourly.replace({"prices": np.repeat(hourly.prices, parts), "slot_minutes": 60 / parts})
    result = edsdp.solve(split, method)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(edsdp.solve(hourly).cost, rel=1e-6)
    assert result.dispatch.query("device == 'car'").p_kw.sum() / parts == pytest.approx(-60)


def test_a_failed_conic_solver_is_named_and_gives_no_value(monkeypatch):
    def fail(*_, **__):
        raise cp.SolverError

    monkeypatch.setattr(SolvingChain, "solve_via_data", fail)
    result = edsdp.solve(hand_case.scenario(), "sdp")
    assert result.details["relaxation_status"] == "solver_error"
    assert "relaxation_value" not in result.details
    assert "solver_error" in " ".join(result.notes) and "solver_error" in repr(result)
    assert edsdp.verify(result)


def test_a_conic_solver_that_wrongly_says_infeasible_is_overruled(monkeypatch):
    monkeypatch.setattr(cp.Problem, "status", cp.INFEASIBLE)
    result = edsdp.solve(hand_case.scenario(), "sdp")
    assert result.cost is not None and "infeasible" in " ".join(result.notes)


@pytest.mark.parametrize("low_pu", [0.85, 0.97])
def test_a_failed_local_solve_is_named_and_proves_nothing_false(monkeypatch, low_pu):
    scenario = hand_case.scenario({"prices": [50, 60], "limits.voltage_pu.0": low_pu})
    least = edsdp.solve(scenario).cost

    def fail(*_, **__):
        raise SubproblemError("The step failed.", None)

    monkeypatch.setattr(trust_region, "best_step", fail)
    result = edsdp.solve(scenario)
    assert result.status != "infeasible" and "The step failed." in " ".join(result.notes)
    assert result.lower_bound is None or result.lower_bound <= least + 1e-6
