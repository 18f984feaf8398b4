"""Taps as decisions, against trying every tap in plain OpenDSS.

EDSDP_RANDOM_CASES sets the number of random feeders, for a longer hunt.
"""

import os
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from opendss_oracle import assert_replays, plain_opendss
from random_cases import Dice

import edsdp
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.proof.certificate import Certificate, as_saved
from edsdp.readers.opendss import operate, read_script

CASES = int(os.environ.get("EDSDP_RANDOM_CASES", 32)) // 4
WIRE = "r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=8 c0=4 units=km"
STIFF = "xhl=0.01 %loadloss=0.001"
REGULATORS = {
    "ganged": {"t": (2, f"buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] {STIFF}")},
    "on the primary": {
        "t": (1, "buses=[a b] conns=[delta wye] kvs=[12.47 12.47] kvas=[3000 3000] xhl=5")
    },
    "with a tertiary": {
        "t": (
            2,
            "windings=3 buses=[a b z] conns=[wye wye delta] kvs=[12.47 12.47 4.16] "
            "%imag=2 %noloadloss=1",
        )
    },
    "off neutral": {
        "t": (2, f"buses=[a b] kvs=[12.47 12.47] kvas=[5000 5000] taps=[0.98 1.0371] {STIFF}")
    },
    "cascaded": {
        "t": (2, f"buses=[a y] kvs=[12.47 12.47] kvas=[5000 5000] {STIFF}"),
        "u": (2, "buses=[y b] kvs=[12.47 12.47] kvas=[3000 3000] xhl=3"),
    },
    "in parallel": {
        name: (2, "buses=[a b] kvs=[12.47 12.47] kvas=[2000 2000] xhl=7 %loadloss=1")
        for name in "tu"
    },
    "on two phases": {
        name: (2, f"phases=1 buses=[a.{k} b.{k}] kvs=[7.2 7.2] kvas=[2000 2000] {STIFF}")
        for name, k in (("t", 1), ("u", 3))
    },
}


def script(kind, steps=8, loads=((2, 900),), km=6):
    lines = ["new circuit.c bus1=s basekv=12.47 pu=1 mvasc3=300 mvasc1=300"]
    lines += [
        f"new line.up bus1=s bus2=a {WIRE} length=1",
        f"new line.down bus1=b bus2=m {WIRE} length={km}",
    ]
    for name, (winding, text) in REGULATORS[kind].items():
        lines += [
            f"new transformer.{name} {text} wdg={winding} numtaps={steps} mintap=0.92 maxtap=1.08"
        ]
        lines += [f"new regcontrol.{name} transformer={name} winding={winding} enabled=no"]
    if kind == "on two phases":
        lines += ["new line.plain phases=1 bus1=a.2 bus2=b.2 r1=0.01 x1=0.01 r0=0.01 x0=0.01"]
    for k, (model, kw) in enumerate(loads):
        where = "bus1=m kv=12.47" if k == 0 else f"bus1=m.{k} phases=1 kv=7.2"
        lines += [f"new load.l{k} {where} kw={kw} pf=0.9 model={model} vminpu=0.5 vmaxpu=2"]
    return "\n".join([*lines, "set voltagebases=[12.47 4.16]", "calcvoltagebases", ""])


def case(kind, prices=(40,), changes=None, **options):
    keys = {
        "feeder": read_script(script(kind, **options)),
        "prices": prices,
        "controls": "dispatch",
    }
    return edsdp.Scenario(**keys).replace(changes or {})


def every_tap(scenario, kind, steps=8, output_kw=(0,), allowed=lambda circuit: True):
    """OpenDSS's least cost by slot and setting, over outputs of a unit at m. And the settings."""
    engine, regulators = plain_opendss(), REGULATORS[kind]
    engine.Text.Commands(scenario.feeder.script.split("\n"))
    engine.Text.Command = "new generator.g bus1=m kv=12.47 kw=0 pf=1 vminpu=0.5 vmaxpu=2"
    engine.Text.Command = "set controlmode=off tolerance=1e-11 maxiterations=500"
    circuit, (low, high) = engine.ActiveCircuit, scenario.limits.voltage_pu
    settings = np.array(list(product(range(steps + 1), repeat=len(regulators))))
    costs, profile = (
        np.full((scenario.slot_count, len(settings)), np.inf),
        scenario.loads.profile or 1,
    )
    for (k, setting), t, kw in product(enumerate(settings), range(scenario.slot_count), output_kw):
        for (name, (winding, _)), step in zip(regulators.items(), setting, strict=True):
            engine.Text.Command = (
                f"edit transformer.{name} wdg={winding} tap={0.92 + 0.16 * step / steps}"
            )
        engine.Text.Commands(
            [f"set loadmult={scenario.series(profile)[t]}", f"generator.g.kw={kw}", "solve"]
        )
        levels = circuit.AllBusVmagPu[[not name.startswith("z.") for name in circuit.AllNodeNames]]
        if (
            circuit.Solution.Converged
            and low <= levels.min()
            and levels.max() <= high
            and allowed(circuit)
        ):
            own = scenario.generators[0].cost_per_mwh * kw if kw else 0
            costs[t, k] = min(costs[t, k], (own - scenario.prices[t] * circuit.TotalPower[0]) / 1e3)
    return costs, settings


def unclipped_bound(result):
    study = as_saved(ProblemBuilder(result.scenario, operate(result.scenario)), result.certificate)
    return Certificate.recomputed(result.certificate, study).bound(study)


FREE_TERTIARY = {"limits.voltage_pu_by_bus.z": [0.5, 1.5]}


@pytest.mark.parametrize("kind", REGULATORS)
def test_the_answer_and_the_bound_agree_with_trying_every_tap(kind):
    changes = {"loads.profile": [1, 0.3]} | (FREE_TERTIARY if kind == "with a tertiary" else {})
    scenario = case(kind, [40, -15], changes)
    result, best = edsdp.solve(scenario), every_tap(scenario, kind)[0].min(axis=1)
    assert result.status == "optimal"
    assert result.slots.cost.to_numpy() == pytest.approx(best, rel=1e-7)
    assert unclipped_bound(result) <= best.sum() + 1e-7 * abs(best).sum()
    steps = (result.controls.value - 0.92) / 0.02
    assert steps.to_numpy() == pytest.approx(steps.round(), abs=1e-9)
    assert_replays(result)
    assert edsdp.verify(result).ok


@pytest.mark.parametrize("seed", range(CASES))
def test_no_setting_beats_the_bound_on_a_random_feeder(seed):
    dice = Dice([seed, 3])
    kind = dice.pick(*REGULATORS)
    loads = [
        (dice.pick(1, 2, 4, 5), dice.between(50, 600 if k else 1500))
        for k in range(dice.pick(1, 2, 4))
    ]
    low, steps = dice.between(0.9, 0.97), dice.pick(4, 8)
    changes = {"limits.voltage_pu": [low, dice.between(1.01, 1.1)]}
    changes |= FREE_TERTIARY if kind == "with a tertiary" else {}
    if has_unit := dice.chance(0.5):
        unit = {"name": "g", "bus": "m", "phases": "abc", "balanced": True, "p_max_kw": 800}
        changes["generators"] = [unit | {"cost_per_mwh": dice.between(-20, 70)}]
    scenario = case(
        kind, [dice.between(-30, 80)], changes, steps=steps, loads=loads, km=dice.between(1, 10)
    )
    best = every_tap(scenario, kind, steps, np.linspace(0, 2400, 25) if has_unit else (0,))[0].min()
    result = edsdp.solve(scenario)
    assert edsdp.verify(result).ok
    if result.status == "infeasible":
        assert best == np.inf
    else:
        assert unclipped_bound(result) <= min(best, result.cost) + 1e-6 * abs(result.cost)
        assert result.cost <= best + 1e-5 * abs(best)
        assert_replays(result)


@pytest.mark.parametrize("move_cost", [0.05, 0.6, 30])
def test_a_cost_on_moves_agrees_with_dynamic_programming(move_cost):
    changes = {"loads.profile": [0.3, 1.6, 0.4, 0.5, 1.2, 0.2], "tap_move_cost": move_cost}
    scenario = case("ganged", [40] * 6, changes, km=12)
    costs, settings = every_tap(scenario, "ganged")
    best = costs[0]
    for own in costs[1:]:
        best = own + (best + move_cost * abs(settings - settings.T)).min(axis=1)
    result = edsdp.solve(scenario)
    assert result.cost == pytest.approx(best.min(), rel=1e-7)
    assert 0.99 * best.min() < unclipped_bound(result) <= best.min() * (1 + 1e-7)
    assert edsdp.verify(result).ok


def test_a_band_that_falls_between_two_taps_is_proved_infeasible():
    scenario = case("ganged", changes={"limits.voltage_pu_by_bus.b": [1.004, 1.012]})
    result = edsdp.solve(scenario)
    assert result.status == "infeasible"
    assert edsdp.verify(result).ok
    assert edsdp.solve(scenario.replace(result.easings[0].overrides)).status == "optimal"
    assert (
        edsdp.solve(scenario.replace({"feeder": read_script(script("ganged", steps=32))})).cost > 0
    )


def test_a_limit_on_the_regulator_itself_holds_on_both_its_windings():
    """At a negative price the taps rise, and with them the load, until the limit stops them."""

    def within_limit(circuit):
        circuit.SetActiveElement("transformer.t")
        return (
            abs(np.asarray(circuit.ActiveCktElement.Currents).view(complex)).max() * 12.47 * 3**0.5
            < 1010
        )

    scenario = case("ganged", [-20], {"limits.transformers.t": 1010})
    result = edsdp.solve(scenario)
    assert result.cost == pytest.approx(
        every_tap(scenario, "ganged", allowed=within_limit)[0].min(), rel=1e-7
    )
    assert result.cost > 0.99 * every_tap(scenario, "ganged")[0].min()
    assert result.status == "optimal"


def test_a_tap_between_its_positions_does_not_verify():
    result = edsdp.solve(case("ganged"))
    saved = result.certificate["dispatch"]
    edited = saved | {"variables": [saved["variables"][0] + 0.01]}
    verdict = edsdp.verify(replace(result, certificate=result.certificate | {"dispatch": edited}))
    assert any("breaks a constraint" in failure for failure in verdict.failures)


def test_what_cannot_be_chosen_is_said():
    with pytest.raises(edsdp.InputError, match="Use auto"):
        edsdp.solve(case("ganged"), "sdp")
    with pytest.raises(edsdp.InputError, match="Set controls to dispatch"):
        case("ganged", changes={"controls": "follow", "tap_move_cost": 1})
    assert "no tap to choose" in str(
        edsdp.solve(edsdp.load_scenario("ieee13-study", {"controls": "dispatch"}))
    )
    twice = read_script(
        script("ganged") + "new regcontrol.other transformer=t winding=1 enabled=no"
    )
    assert "not chosen" in str(edsdp.solve(case("ganged", changes={"feeder": twice})))


def test_a_tree_verifies_when_the_ends_of_its_ranges_are_rounded_otherwise():
    result = edsdp.solve(case("cascaded"))
    regions = [tree["root"] for each in result.certificate["cases"] for tree in each["trees"]]
    for region in regions:  # the list grows as it goes
        regions += region["parts"]
    narrowings = [narrowing for region in regions for narrowing in region["narrowings"]]
    assert narrowings
    for narrowing in narrowings:
        for side, rounding in (("low", 1e-10), ("high", -1e-10)):
            narrowing[side]["ends"] = np.add(narrowing[side]["ends"], rounding).tolist()
    assert edsdp.verify(result).ok
