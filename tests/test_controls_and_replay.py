"""Taps and capacitors over a day, and the script that lets OpenDSS confirm a dispatch."""

from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from opendss_oracle import assert_replays, plain_opendss, replay_voltages

import edsdp
from edsdp.readers.opendss import horizon, operate, read_script
from edsdp.results.replay import replay_script

SUBURB = Path(__file__).parent.parent / "data/suburb/feeder.dss"


@pytest.fixture(scope="module")
def suburb():
    return edsdp.load_scenario("suburb")


@pytest.fixture(scope="module")
def result(suburb):
    return edsdp.solve(suburb)


@pytest.mark.parametrize("source_pu", [1.02, 0.99])
def test_controls_follow_as_in_a_daily_run_of_opendss(suburb, source_pu):
    dss = plain_opendss()
    dss.Text.Commands([f'redirect "{SUBURB}"', "disable pvsystem.roof"])
    dss.Text.Commands([f"vsource.source.pu={source_pu}", "batchedit load..* vminpu=0.5 vmaxpu=2"])
    dss.Text.Command = "set mode=daily number=1 stepsize=1h tolerance=1e-8"
    circuit, expected = dss.ActiveCircuit, []
    for _ in range(24):
        dss.Text.Command = "solve"
        assert circuit.RegControls.First and circuit.Capacitors.First
        expected.append((circuit.RegControls.TapNumber, bool(circuit.Capacitors.States[0])))

    settled = operate(suburb.replace({"source.voltage_pu": source_pu})).controls
    found = [
        (
            round((state.taps["transformer.regulator", 2] - 1) / 0.00625),
            *state.capacitors["capacitor.square"],
        )
        for state in settled
    ]
    assert found == expected
    assert len(set(settled)) == len(set(expected)) > 3
    assert {on for _, on in found} == {True, False}


def test_a_feeder_on_which_nothing_moves_needs_no_opendss(suburb, monkeypatch):
    monkeypatch.setattr(horizon, "_cached_run", None)
    frozen = suburb.replace({"controls": "frozen", "loads.profile": 0.9})
    for scenario in (frozen, edsdp.load_scenario("ieee13-study")):
        assert operate(scenario).controls == [scenario.feeder.controls] * 24


def test_a_slot_with_no_power_flow_does_not_spoil_the_next(suburb):
    settled = operate(suburb.replace({"loads.scale": [1] * 3 + [200] + [1] * 20})).controls
    assert settled[-1].taps == pytest.approx(operate(suburb).controls[-1].taps)


def test_the_bundled_suburb_replays(result):
    assert_replays(result)


def test_an_unearthed_bank_that_starts_off_comes_on(suburb):
    more = "capacitor.square.bus2=square.5.5.5\nset loadmult=0.3"
    changes = {"feeder": read_script(suburb.feeder.script + more), "loads.scale": 3.3}
    result = edsdp.solve(suburb.replace(changes), gap_tolerance=1e-2)
    assert result.scenario.feeder.controls.capacitors == {"capacitor.square": (False,)}
    assert set(result.controls.query("element == 'capacitor.square'").value) == {0, 1}
    assert_replays(result)


def test_the_replay_notices_a_wrong_dispatch(result):
    wrong = replace(result, dispatch=result.dispatch.assign(q_kvar=result.dispatch.q_kvar + 0.1))
    with pytest.raises(AssertionError, match="OpenDSS differs"):
        assert_replays(wrong)


def test_source_noise_switching_and_multipliers_replay(suburb):
    more = (
        "set loadmult=0.9\nload.park.status=fixed\nload.hill.model=7\n"
        "new fuse.f line.hill ratedcurrent=900"
    )
    changes = {
        "feeder": read_script(suburb.feeder.script + more),
        "source": {"sequence": "acb", "voltage_pu": [1.02, 1.03] * 12},
        "loads.noise": {"std": 0.05, "seed": 1},
        "switched_capacitors": ["square"],
        "capacitor_switching": "slot",
        "limits.voltage_pu": [0.9, 1.1],
        "storage": [],
    }
    assert_replays(edsdp.solve(suburb.replace(changes), gap_tolerance=1e-2))


def test_running_the_replay_writes_the_voltages_of_each_slot(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "replay.dss").write_text(replay_script(result))
    dss = plain_opendss()
    dss.Text.Command = f'compile "{tmp_path / "replay.dss"}"'
    assert len(list(tmp_path.glob("*.csv"))) == 24
    written = pd.read_csv(
        tmp_path / "replay_voltages_19.csv", skipinitialspace=True, index_col="Bus"
    )
    ours = result.voltages.query("slot == 19 and bus == 'hill'").vm_pu.item()
    assert written.loc["HILL", "pu1"] == pytest.approx(ours, abs=1e-4)


def test_names_cannot_become_commands():
    script = """new circuit.c bus1=s basekv=4.16
        new "line.a;b" bus1=s bus2="far!end" length=1
        new "load.kw=9" bus1="far!end" kv=4.16 kw=300"""
    name = 'x" kw=9 */ ! solve'
    unit = {"name": name, "bus": "far!end", "phases": "a", "p_max_kw": 50, "cost_per_mwh": 1}
    noise = {"by_bus": {"far!end": [0.0, 0.5]}}
    result = edsdp.solve(
        edsdp.Scenario(feeder=read_script(script), prices=[5, 9], generators=[unit], loads=noise)
    )
    assert all(line.startswith("! ") for line in replay_script(result).split("\n") if name in line)
    assert replay_voltages(result).slot.max() == 2
    assert_replays(result)
