"""With no dispatch, the cause is named, and each easing is both enough and close to the least."""

from dataclasses import replace

import numpy as np
import pytest
from hand_case import METHODS, per_unit, scenario
from opendss_oracle import assert_replays

import edsdp
from edsdp.cli import main

SMALL = {"generators.unit.p_max_kw": 50}
CAR = {
    "name": "car",
    "bus": "end",
    "phase": "a",
    "energy_kwh": 11,
    "start": "00:00",
    "end": "02:00",
}
BATTERY = {
    "name": "cell",
    "bus": "end",
    "phases": "a",
    "p_max_kw": 10,
    "capacity_kwh": 100,
    "efficiency": 0.9,
}

# The case, a setting that it cannot meet, and the place that must be named.
CONFLICTS = {
    "limits.voltage_pu.0": ({}, 0.975, "end phase a"),
    "limits.voltage_pu.1": ({"loads.scale": 0.02, "source.voltage_pu": 1.045}, 1.05, "end phase"),
    "limits.voltage_pu_by_bus.mid.0": (
        {"limits.voltage_pu_by_bus.mid": [0.85, 1.1]},
        0.99,
        "mid phase",
    ),
    "limits.lines.mid_end.current_a": ({}, 120, "mid_end phase a"),
    "limits.lines.mid_end.loss_kw": ({}, 2, "mid_end phase a"),
    "limits.lines.source_mid.neutral_a": ({}, 5, "source_mid phase n"),
    "limits.pcc_pf_min": ({}, 0.95, "source phase b"),
    "limits.bus_pf_min.end": ({}, 0.95, "end phase b"),
}


def has_dispatch(case):
    return edsdp.solve(case, gap_tolerance=1).cost is not None


def assert_no_dispatch(result):
    assert result.status == "infeasible"
    assert result.cost is None
    assert result.dispatch.empty
    assert result.voltages.empty


@pytest.mark.parametrize("key", CONFLICTS)
def test_a_limit_out_of_reach_is_named_with_its_least_easing(key):
    changes, setting, place = CONFLICTS[key]
    case = scenario(SMALL | changes).replace({key: setting})
    result = edsdp.solve(case)
    assert_no_dispatch(result)
    assert edsdp.verify(result).ok
    assert set(result.violations.limit) == {key}
    assert all(words in result.notes[0] for words in (key, place, "slots 1 to 2"))

    (easing,) = result.easings
    assert set(easing.overrides) == {key}
    eased = easing.overrides[key]
    assert f"{eased:g}" in easing.description
    assert_replays(edsdp.solve(case.replace(easing.overrides)))
    assert not has_dispatch(case.replace({key: eased + 0.05 * (setting - eased)}))


@pytest.mark.parametrize("method", METHODS)
def test_only_the_slot_at_fault_is_named(method):
    case = scenario({"generators": [], "loads.profile": [0.5, 1], "limits.voltage_pu.0": 0.97})
    lowest = per_unit(edsdp.solve(case.replace({"limits.voltage_pu.0": 0.85})), "end")[1]
    result = edsdp.solve(case, method)
    assert result.cost is None
    rows = result.violations.sort_values("phase")
    assert rows[["slot", "element", "phase"]].to_numpy().tolist() == [
        [2, "end", "a"],
        [2, "end", "c"],
    ]
    assert rows.value.to_numpy() == pytest.approx(lowest[[0, 2]], abs=1e-6)
    assert 0 < lowest.min() - result.easings[0].overrides["limits.voltage_pu.0"] < 2e-4


def test_a_limit_that_varies_is_eased_only_where_it_must_be():
    key = "limits.lines.mid_end.current_a"
    case = scenario(SMALL | {key: [145, 120]})
    (easing,) = edsdp.solve(case).easings
    first, second = easing.overrides[key]
    assert first == 145
    assert "slot 2" in easing.description
    assert has_dispatch(case.replace(easing.overrides))
    assert not has_dispatch(case.replace({key: [first, second - 0.5]}))


def test_two_limits_in_conflict_each_get_an_easing():
    """Generation relieves the line, and lowers the power factor at the substation."""
    settings = {"limits.lines.mid_end.current_a": 100, "limits.pcc_pf_min": 0.87}
    assert all(has_dispatch(scenario({key: setting})) for key, setting in settings.items())
    case = scenario(settings)
    result = edsdp.solve(case)
    assert_no_dispatch(result)
    assert set(result.violations.limit) == set(settings)
    eased = {key: value for easing in result.easings for key, value in easing.overrides.items()}
    assert len(result.easings) == len(eased) == 2
    for key, value in eased.items():
        assert has_dispatch(case.replace({key: value}))
        assert not has_dispatch(case.replace({key: value + 0.05 * (settings[key] - value)}))


@pytest.mark.parametrize("method", METHODS)
def test_energy_that_cannot_fit_its_window_is_caught_before_solving(method):
    case = scenario({"elastic_loads": [CAR | {"p_max_kw": 4}]})
    result = edsdp.solve(case, method)
    assert_no_dispatch(result)
    assert all(words in result.notes[0] for words in ("car", "11 kWh", "8 kWh", "00:00 to 02:00"))
    assert "relaxation_status" not in result.details
    cap = "elastic_loads.car.p_max_kw"
    energy = "elastic_loads.car.energy_kwh"
    assert [easing.overrides for easing in result.easings] == [{cap: 11 / 2}, {energy: 4 * 2}]
    assert all(has_dispatch(case.replace(easing.overrides)) for easing in result.easings)
    assert not any(has_dispatch(case.replace(less)) for less in ({cap: 5.49}, {energy: 8.01}))


def test_a_window_outside_the_horizon_is_named():
    result = edsdp.solve(scenario({"elastic_loads": [CAR | {"start": "08:00", "end": "16:00"}]}))
    assert_no_dispatch(result)
    assert "08:00 to 16:00" in result.notes[0]


def test_storage_that_cannot_fill_in_time_is_named():
    case = scenario({"storage": [BATTERY | {"initial_kwh": 0, "final_kwh": 50}]})
    result = edsdp.solve(case)
    assert_no_dispatch(result)
    assert "cell" in result.notes[0]
    assert result.easings[0].overrides == {"storage.cell.final_kwh": pytest.approx(10 * 2 * 0.9)}
    assert has_dispatch(case.replace(result.easings[0].overrides))


@pytest.mark.parametrize(
    "settings",
    [
        {"p_min_kw": [0, 300], "p_max_kw": [0, 400], "ramp_kw_per_hour": 100},
        {"q_min_kvar": 300, "pf_min": 0.9},
    ],
)
def test_a_generator_at_odds_with_itself_is_named(settings):
    result = edsdp.solve(
        scenario({f"generators.unit.{key}": value for key, value in settings.items()})
    )
    assert_no_dispatch(result)
    assert "unit" in result.notes[0]
    assert "slot" in result.notes[0]


def test_a_load_that_no_voltage_can_carry_has_a_stated_cause():
    result = edsdp.solve(scenario({"loads.scale": 30}))
    assert result.cost is None
    assert any("power flow" in note for note in result.notes)


def one_line(kw, **keys):
    """One ohm carries at most V^2 / 4 R = 1,442 kW, and 519 kW at 0.9 pu."""
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": 1.0, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": kw}],
    )
    return edsdp.Scenario(feeder=feeder, prices=[20, 20], limits={"voltage_pu": (0.9, 1.1)}, **keys)


def test_a_load_with_no_power_flow_is_proved_too_large(tmp_path):
    result = edsdp.solve(one_line(2000, loads={"profile": [0.2, 1]}))
    assert_no_dispatch(result)
    assert "cannot carry its load within its limits in slot 2." in " ".join(result.notes)
    result.save(tmp_path / "none")
    assert edsdp.verify(tmp_path / "none")
    light = one_line(2000, loads={"profile": [0.2, 0.25]})
    assert not edsdp.verify(replace(result, scenario=light))


def test_a_dispatch_that_sheds_load_does_not_verify():
    result = edsdp.solve(one_line(500, loads={"profile": 1}))
    forged = edsdp.verify(replace(result, certificate=result.certificate | {"sheds": True}))
    assert edsdp.verify(result) and "sheds load" in forged.failures[0]


def test_the_infeasible_case_from_the_command_line(shared, tmp_path, capsys):
    file = shared / "cases/study13/infeasible.yaml"
    assert main(["solve", str(file), "--out", str(tmp_path / "none")]) == 3
    text = " ".join(capsys.readouterr().out.split())
    result = edsdp.load_result(tmp_path / "none")
    assert_no_dispatch(result)
    low = result.violations[result.violations.limit == "limits.voltage_pu.0"]
    worst = low.loc[low.value.idxmin()]
    assert "lower voltage limit of 0.95 pu" in text
    assert f"{worst.element} phase {worst.phase} in slot {worst.slot}" in text
    assert worst.slot == np.argmax(result.scenario.loads.profile) + 1

    (easing,) = result.easings
    case = result.scenario.replace(easing.overrides)
    assert all(f"--set {key}={value}" in text for key, value in easing.overrides.items())
    eased = edsdp.solve(case, gap_tolerance=1)
    assert eased.voltages.vm_pu.min() == pytest.approx(worst.value, abs=1e-3)
    assert_replays(eased)

    profile = edsdp.voltage_profile(result.scenario, method="sdp")
    assert set(low.slot) <= set(profile.violations.query("limit == 'limits.voltage_pu.0'").slot)
    assert profile.voltages.slot[profile.voltages.vm_pu.idxmin()] == worst.slot
