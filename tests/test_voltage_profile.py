"""The paper's (P4) and (P5)."""

from itertools import pairwise

import numpy as np
import pytest
from hand_case import METHODS, generated_kva, per_unit, scenario, substation_kva
from opendss_oracle import assert_replays
from scipy.optimize import minimize_scalar

import edsdp


def deviation(result, reference_pu=1.0):
    return sum(
        ((per_unit(result, bus) ** 2 - reference_pu**2) ** 2).sum()
        for bus in ("source", "mid", "end")
    )


def cost(result):
    bought = substation_kva(result).real.sum(axis=1)
    made = generated_kva(result).real.sum()
    return (bought @ result.scenario.prices + 30 * made) / 1e3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("weight", "reference_pu"), [(0.001, 1.0), (0.0012, 1.01)])
def test_the_profile_agrees_with_a_search_along_one_generator(method, weight, reference_pu):
    case = scenario({"prices": [22], "generators.unit.balanced": True})

    def objective(p_kw):
        run = edsdp.solve(
            case.replace({"generators.unit.p_min_kw": p_kw, "generators.unit.p_max_kw": p_kw})
        )
        return weight * cost(run) + (1 - weight) * deviation(run, reference_pu)

    best = minimize_scalar(objective, bounds=(0, 400), options={"xatol": 0.2})
    assert 10 < best.x < 390
    result = edsdp.voltage_profile(case, weight, reference_pu, method)
    assert generated_kva(result).real == pytest.approx(np.full((1, 3), best.x), abs=1)
    assert result.details["objective"] == pytest.approx(best.fun, rel=1e-5)
    assert result.details["objective_bound"] <= best.fun * (1 + 1e-6)
    assert result.details["deviation"] == pytest.approx(deviation(result, reference_pu), rel=1e-5)
    assert result.cost == pytest.approx(cost(result), rel=1e-6)
    assert_replays(result)


def test_more_weight_buys_a_lower_cost_with_worse_voltages():
    runs = [edsdp.voltage_profile(scenario(), weight) for weight in (0, 0.001, 1)]
    for flatter, cheaper in pairwise(runs):
        assert deviation(flatter) < deviation(cheaper)
        assert flatter.cost > cheaper.cost
    assert runs[-1].cost == pytest.approx(edsdp.solve(scenario()).cost, rel=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_the_violations_are_just_the_nodes_and_slots_outside_their_limits(method):
    case = scenario({"loads.profile": [0.02, 1], "limits.voltage_pu": [0.97, 1.005]})
    result = edsdp.voltage_profile(case, method=method)
    expected = {
        (slot + 1, f"limits.voltage_pu.{int(value > 1)}", bus, "abc"[phase]): value
        for bus in ("source", "mid", "end")
        for (slot, phase), value in np.ndenumerate(per_unit(result, bus))
        if not 0.97 <= value <= 1.005
    }
    assert {place[:2] for place in expected} == {
        (1, "limits.voltage_pu.1"),
        (2, "limits.voltage_pu.0"),
    }
    listed = result.violations.set_index(["slot", "limit", "element", "phase"]).value
    assert listed.to_dict() == pytest.approx(expected, abs=1e-6)


def test_a_profile_keeps_the_devices_constraints():
    car = {"name": "car", "bus": "end", "phase": "a", "energy_kwh": 30, "p_max_kw": 20}
    result = edsdp.voltage_profile(
        scenario({"elastic_loads": [car | {"start": "00:00", "end": "02:00"}]})
    )
    assert -generated_kva(result).real[:, 0] == pytest.approx([20, 10], abs=0.01)
    assert result.violations.empty


@pytest.mark.parametrize(
    "options", [{"weight": -0.1}, {"weight": 50}, {"weight": np.nan}, {"reference_pu": 2400}]
)
def test_a_bad_option_is_refused(options):
    with pytest.raises(edsdp.InputError, match=next(iter(options)).removesuffix("_pu")):
        edsdp.voltage_profile(scenario(), **options)
