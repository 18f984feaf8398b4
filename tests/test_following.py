"""Under `controls: follow`, plain OpenDSS with its controls on must move nothing."""

from dataclasses import replace

import numpy as np
import pytest
from opendss_oracle import assert_replays, plain_opendss

import edsdp
from edsdp.readers.opendss import read_script
from edsdp.results.replay import replay_script

WIRE = "r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=0 c0=0 units=km"
STIFF = "xhl=0.01 %loadloss=0.0001"
GANGED = f"new transformer.t buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] {STIFF}"
CONTROL = "new regcontrol.t transformer=t winding=2 ptratio=60 vreg=121 band=2"
BANK = "new capacitor.c bus1=m kv=12.47 kvar=600"
SWITCH = "new capcontrol.c capacitor=c element=line.down"
EQUIPMENT = {
    "local": f"{GANGED}\n{CONTROL}",
    "remote": f"{GANGED}\n{CONTROL} bus=m",
    "compensated": f"{GANGED}\n{CONTROL} ctprim=100 r=5 x=9",
    "by impedance": f"{GANGED}\n{CONTROL} ctprim=100 ldc_z=5",
    "highest phase": f"{GANGED}\n{CONTROL} ctprim=100 r=5 x=9 ptphase=max vlimit=124",
    "at its end": f"{GANGED} wdg=2 mintap=0.99 maxtap=1.03 numtaps=8\n{CONTROL} bus=m",
    "on the primary": f"{GANGED}\n{CONTROL} tapwinding=1 bus=m",
    "cogeneration": f"{GANGED}\n{CONTROL} ctprim=100 r=5 x=9 cogen=yes "
    "revvreg=119 revband=2 revr=2 revx=3",
    "neutral in reverse": f"{GANGED}\n{CONTROL} ctprim=100 r=5 x=9 reversible=yes revneutral=yes",
    "reversible": f"{GANGED}\n{CONTROL} ctprim=100 r=3 x=5 reversible=yes revvreg=120 revband=6",
    "each phase": "\n".join(
        f"new transformer.t{k} phases=1 buses=[a.{k} b.{k}] kvs=[7.2 7.2] "
        f"kvas=[3000 3000] {STIFF}\n"
        f"new regcontrol.t{k} transformer=t{k} winding=2 ptratio=60 vreg=121 band=2 "
        "ctprim=100 r=5 x=9"
        for k in (1, 2, 3)
    ),
    "cascaded": f"{GANGED.replace('[a b]', '[a x]')}\n{CONTROL}\n"
    f"new line.x bus1=x bus2=y {WIRE} length=5\n"
    f"new transformer.u like=t buses=[y b]\nnew regcontrol.u like=t transformer=u bus=m delay=45",
    "bank by kvar": f"{GANGED}\n{CONTROL}\n{BANK}\n{SWITCH} type=kvar "
    "onsetting=400 offsetting=-300",
    "bank by voltage": f"{GANGED}\n{BANK}\n{SWITCH} terminal=2 type=voltage "
    "ptratio=60 on=117 off=123",
    "bank by current": f"{GANGED}\n{BANK} numsteps=2\n{SWITCH} terminal=2 type=current "
    "ct=1 on=75 off=40",
}
PLANT = {"name": "field", "bus": "m", "phases": "abc", "kva": 800, "available": [0, 0.5, 1, 0.2]}


def case(equipment, changes=None):
    script = f"""new circuit.c bus1=s basekv=12.47 pu=1 mvasc3=500 mvasc1=500
        new line.up bus1=s bus2=a {WIRE} length=2
        new line.down bus1=b bus2=m {WIRE} length=9
        new load.town bus1=m kv=12.47 kw=1300 pf=0.93
        new load.lamps bus1=m.2 phases=1 kv=7.2 kw=150 pf=0.95 model=2
        {EQUIPMENT[equipment]}
        set voltagebases=[12.47]
        calcvoltagebases"""
    keys = {
        "prices": [30, 40, 35, 60],
        "loads": {"profile": [0.6, 0.7, 0.5, 1.1]},
        "solar": [PLANT],
    }
    keys["limits"] = {"voltage_pu": [0.92, 1.08]}
    return edsdp.Scenario(feeder=read_script(script), **keys).replace(changes or {})


def moved(result):
    """The slots in which the script's controls move something that the replay has placed."""
    engine, slots = plain_opendss(), []
    decided = [
        name
        for name, target in result.scenario.feeder.automatic.items()
        if target in result.scenario.decided
    ]
    circuit = engine.ActiveCircuit
    for line in replay_script(result).split("\n"):
        if line.startswith("set controlmode=off"):
            engine.Text.Commands([f"disable {name}" for name in decided] or ["!"])
        if line and not line.startswith("export"):
            engine.Text.Command = line
        if line == "solve":
            before = circuit.AllBusVmagPu
            engine.Text.Commands(["set controlmode=static", "solve"])
            engine.Text.Command = "set controlmode=off"
            slots.append(abs(circuit.AllBusVmagPu - before).max() > 1e-6)
    return (np.flatnonzero(slots) + 1).tolist()


def assert_real(result):
    assert result.cost is not None, result.notes
    assert moved(result) == []
    assert_replays(result)
    verdict = edsdp.verify(result)
    assert verdict.ok and any("rest" in check for check in verdict.checks)


@pytest.mark.parametrize("equipment", EQUIPMENT)
def test_the_controls_rest_under_the_dispatch(equipment):
    result = edsdp.solve(case(equipment))
    assert_real(result)
    assert result.status == "optimal" or equipment == "by impedance"
    assert any("no other of their states" in condition for condition in result.conditions)
    solar = result.dispatch.query("kind == 'solar'").groupby("slot").p_kw.sum()
    assert solar.to_numpy() == pytest.approx([0, 1200, 2400, 480], rel=0.05, abs=1e-3)


def test_taps_that_settle_before_the_dispatch_would_move():
    """The check above can fail."""
    result = edsdp.solve(case("remote", {"controls": "frozen", "limits.voltage_pu": [0.9, 1.1]}))
    assert moved(result)


def test_a_day_that_needs_other_taps_than_the_idle_ones_is_not_infeasible():
    must_run = {"name": "mill", "bus": "m", "phases": "abc", "p_min_kw": 1200, "p_max_kw": 1200}
    changes = {
        "solar": [],
        "generators": [must_run | {"cost_per_mwh": 0}],
        "limits.voltage_pu": [0.95, 1.035],
    }
    assert edsdp.solve(case("remote", changes | {"controls": "frozen"})).status == "infeasible"
    assert_real(edsdp.solve(case("remote", changes)))


def test_a_dispatch_that_must_steer_its_regulator_is_found():
    """Only kvar that relieve the compensator keep the taps from rising too far at the peak."""
    assert_real(edsdp.solve(case("each phase", {"limits.voltage_pu": [0.95, 1.05]})))


def test_infeasible_means_at_every_tap_and_every_state_of_the_banks():
    result = edsdp.solve(case("bank by kvar", {"limits.import_kw": 300}))
    assert result.status == "infeasible"
    assert not any("taps" in condition for condition in result.conditions)
    assert edsdp.verify(result).ok
    assert_real(edsdp.solve(result.scenario.replace(result.easings[0].overrides)))


def test_a_limit_that_only_the_regulators_own_setting_breaks_is_not_called_infeasible():
    result = edsdp.solve(
        case("local", {"limits.voltage_pu_by_bus.b": [1.03, 1.05], "solar.field.kva": 50})
    )
    assert result.status == "unknown"
    assert result.easings[-1].overrides == {"controls": "dispatch"}
    assert edsdp.solve(result.scenario.replace(result.easings[-1].overrides)).cost is not None


def test_capacitor_controls_follow_while_taps_are_chosen():
    assert_real(edsdp.solve(case("bank by kvar", {"controls": "dispatch"}), gap_tolerance=1e-2))


def test_regulators_follow_while_capacitors_are_chosen():
    changes = {"switched_capacitors": ["c"], "capacitor_switching": "slot"}
    assert_real(edsdp.solve(case("bank by kvar", changes)))


@pytest.mark.parametrize("method", ["sdp", "dense"])
def test_the_relaxations_keep_the_controls_at_rest_too(method):
    result = edsdp.solve(case("compensated"), method)
    assert_real(result)
    assert result.cost == pytest.approx(edsdp.solve(case("compensated")).cost, rel=1e-5)


def test_a_voltage_profile_leaves_the_controls_at_rest():
    assert_real(edsdp.voltage_profile(case("compensated")))


def test_a_result_whose_regulator_would_move_does_not_verify(tmp_path):
    result = edsdp.solve(case("remote"))
    result.save(tmp_path / "day")
    assert edsdp.verify(tmp_path / "day").ok
    script = result.scenario.feeder.script.replace("vreg=121", "vreg=125")
    edited = replace(result, scenario=result.scenario.replace({"feeder": read_script(script)}))
    assert any("would move" in failure for failure in edsdp.verify(edited).failures)


@pytest.mark.parametrize("equipment", ["each phase", "cascaded"])
def test_a_slot_whose_power_is_worth_nothing_is_proved_and_verifies(equipment):
    """Under a cap on export nodal prices vanish, and only the price of losses gives a scale."""
    result = edsdp.solve(case(equipment, {"limits.export_kw": 500, "loss_price_floor": 50}))
    assert result.status == "optimal"
    assert_real(result)
