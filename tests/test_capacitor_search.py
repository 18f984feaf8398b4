"""The search over capacitors against enumeration, with a feeder for each configuration."""

from itertools import product

import numpy as np
import pytest
from hand_case import METHODS, scenario, study
from opendss_oracle import assert_replays

import edsdp
from edsdp.readers.opendss import read_script

BANKS = ["675", "611"]
NO_PF_LIMIT = {"limits.pcc_pf_min": None}


def fixed(case, states):
    """The case with the capacitors that are off struck out of its script."""
    off = "".join(f"\ndisable capacitor.{name}" for name, on in states.items() if not on)
    return case.replace({"feeder": read_script(case.feeder.script + off)})


def enumerated(case, names):
    """The cost of each configuration, which is infinite where there is no dispatch."""
    runs = {
        states: edsdp.solve(fixed(case, dict(zip(names, states, strict=True))), gap_tolerance=1)
        for states in product([0, 1], repeat=len(names))
    }
    return {states: np.inf if run.cost is None else run.cost for states, run in runs.items()}


def chosen(result, names):
    states = result.controls.pivot(index="slot", columns="element", values="value")
    return [tuple(row) for row in states[[f"capacitor.{name}" for name in names]].to_numpy()]


def assert_is_least(result, least):
    assert result.cost == pytest.approx(least, rel=1e-6)
    assert result.lower_bound <= least * (1 + 1e-8)
    assert_replays(result)
    assert edsdp.verify(result).ok


def test_one_state_for_the_studys_day():
    day, lines = study({"generators.*.pf_min": 0.5}), []
    costs = enumerated(day, BANKS)
    result = edsdp.solve(day.replace({"switched_capacitors": BANKS}), progress=lines.append)
    assert_is_least(result, min(costs.values()))
    assert set(chosen(result, BANKS)) == {min(costs, key=costs.get)}
    assert result.status == "optimal"
    assert result.details["configurations"] == 4
    assert result.details["configurations_pruned"] > 0
    assert any("configuration 1 of 4" in line for line in lines)


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_one_state_for_a_light_night_switches_a_bank_off(method):
    night = study(NO_PF_LIMIT | {"loads.scale": 0.3}, slots=[2, 5])
    costs = enumerated(night, BANKS)
    best = min(costs, key=costs.get)
    assert best != (1, 1)
    result = edsdp.solve(night.replace({"switched_capacitors": BANKS}), method)
    assert_is_least(result, costs[best])
    assert set(chosen(result, BANKS)) == {best}


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_a_state_for_each_slot_of_the_study(method):
    scales = {2: 0.3, 7: 0.6, 12: 1.0}
    costs = [
        enumerated(study(NO_PF_LIMIT | {"loads.scale": scale}, [slot]), BANKS)
        for slot, scale in scales.items()
    ]
    best = [min(slot, key=slot.get) for slot in costs]
    assert len(set(best)) > 1
    changes = {
        "loads.scale": list(scales.values()),
        "switched_capacitors": BANKS,
        "capacitor_switching": "slot",
    }
    result = edsdp.solve(study(NO_PF_LIMIT | changes, list(scales)), method)
    assert_is_least(result, sum(min(slot.values()) for slot in costs))
    assert chosen(result, BANKS) == best
    assert result.gap <= 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_state_for_each_slot_when_an_elastic_load_ties_the_slots(method):
    """The load takes its energy where it is cheapest, so enumerate that slot with the states."""
    prices, scales = [20, 25], [0.05, 1.0]
    load = {
        "name": "car",
        "bus": "end",
        "phase": "b",
        "energy_kwh": 20,
        "start": "00:00",
        "end": "02:00",
    }

    def least(slot, charging):
        case = scenario({"prices": [prices[slot]], "loads.scale": scales[slot]})
        return min(enumerated(case.replace({"elastic_loads": [load] * charging}), ["end"]).values())

    changes = {"loads.scale": scales, "elastic_loads": [load], "switched_capacitors": ["end"]}
    result = edsdp.solve(scenario(changes | {"capacitor_switching": "slot"}), method)
    assert_is_least(result, min(least(0, early) + least(1, not early) for early in (True, False)))
    assert chosen(result, ["end"]) == [(0,), (1,)]
    assert result.status == "optimal"


@pytest.mark.parametrize("method", METHODS)
def test_a_bus_power_factor_that_only_switching_by_slot_can_meet(method):
    """The bus leads too far at light load with the bank on, and lags at full load with it off."""
    case = scenario(
        {
            "loads.scale": [0.1, 0.5],
            "switched_capacitors": ["end"],
            "limits.bus_pf_min.end": [0.75, 0.9],
        }
    )
    assert edsdp.solve(case, method).status == "infeasible"
    result = edsdp.solve(case.replace({"capacitor_switching": "slot"}), method)
    assert chosen(result, ["end"]) == [(0,), (1,)]
    assert_replays(result)


def test_too_many_switches_are_refused_before_solving():
    names = [f"bank{k}" for k in range(9)]
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": 0.3 + 0.9j}],
        capacitors=[{"name": name, "bus": "end", "kvar": 10} for name in names],
    )
    with pytest.raises(edsdp.InputError, match=r"(?s)switched_capacitors.*\b8\b"):
        edsdp.Scenario(feeder=feeder, prices=[20], switched_capacitors=names)
