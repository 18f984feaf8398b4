"""An operator's costs and caps, against Ohm's law, closed forms and searches that use neither."""

import numpy as np
import pytest
from hand_case import LINES, METHODS, amps, scenario, substation_kva
from scipy.optimize import minimize_scalar
from test_prices import marginal_cost

import edsdp

BATTERY = {"name": "bank", "bus": "end", "phases": "abc", "p_max_kw": 100, "capacity_kwh": 900}
BATTERY |= {"initial_kwh": 400, "efficiency": 0.9}
INVERTER = {
    "name": "roof",
    "bus": "end",
    "phases": "abc",
    "kva": 400,
    "available": 0,
    "balanced": True,
}


def import_kw(result):
    return substation_kva(result).real.sum(axis=1)


def loss_kw(result):
    currents = {line: amps(result, line) for line in LINES}
    return (
        sum(np.einsum("tj,jk,tk->t", i.conj(), LINES[line], i).real for line, i in currents.items())
        / 1e3
    )


def generated_kw(result):
    return result.dispatch.query("device == 'unit'").groupby("slot").p_kw.sum().to_numpy()


def proved(case, method="auto"):
    result = edsdp.solve(case, method)
    assert result.status == "optimal"
    assert edsdp.verify(result).ok
    return result


@pytest.mark.parametrize("method", METHODS)
def test_a_floor_charges_for_losses_only_where_the_price_is_below_it(method):
    result = proved(scenario({"prices": [8, 25], "loss_price_floor": 20}), method)
    expected = (
        import_kw(result) @ [8, 25] + loss_kw(result) @ [12, 0] + 30 * generated_kw(result).sum()
    )
    assert result.cost == pytest.approx(expected / 1e3, rel=1e-7)


def test_a_floor_at_a_price_of_zero_minimises_losses():
    def lost(kvar):
        held = INVERTER | {"q_min_kvar": kvar, "q_max_kvar": kvar}
        return loss_kw(edsdp.solve(scenario({"prices": [1], "generators": [], "solar": [held]})))[0]

    result = proved(
        scenario({"prices": [0], "loss_price_floor": 10, "generators": [], "solar": [INVERTER]})
    )
    least = minimize_scalar(lost, bounds=(0, 400), options={"xatol": 0.1}).fun
    assert result.cost == pytest.approx(least * 10 / 1e3, rel=1e-6)


def test_waste_at_negative_prices_is_named_and_a_floor_ends_it():
    case = scenario({"prices": [-20, 25], "generators": [], "solar": [INVERTER]})
    idle, burning = (edsdp.solve(each) for each in (case.replace({"solar": []}), case))
    (note,) = (note for note in burning.notes if "loss_price_floor" in note)
    assert (
        f"wastes {loss_kw(burning)[0] - loss_kw(idle)[0]:.4g} kWh in the network, in slot 1."
        in note
    )
    assert note in str(burning)
    thrifty = proved(case.replace({"loss_price_floor": 5}))
    assert loss_kw(thrifty)[0] < loss_kw(idle)[0]
    for result in (idle, thrifty, edsdp.solve(case.replace({"solar": [], "storage": [BATTERY]}))):
        assert "loss_price_floor" not in str(result)


@pytest.mark.parametrize(("wear", "cycles"), [(0, True), (30, True), (45, False)])
def test_a_battery_cycles_only_while_the_spread_pays_for_its_wear(wear, cycles):
    """A MWh delivered earns 60, and takes 1 / 0.81 MWh at 20: that leaves 35."""
    changes = {
        "prices": [20, 60],
        "generators": [],
        "storage": [BATTERY | {"wear_cost_per_mwh": wear}],
    }
    result = proved(scenario(changes | {"slot_minutes": 30}))
    delivered = result.dispatch.query("device == 'bank'").p_kw.clip(lower=0).sum()
    assert delivered == pytest.approx(300 * 0.81 * cycles, abs=1e-3)
    assert result.cost == pytest.approx(
        (import_kw(result) @ [20, 60] + wear * delivered) / 2e3, rel=1e-7
    )


@pytest.mark.parametrize("method", METHODS)
def test_caps_on_import_and_export_bind_on_the_sum_of_the_phases(method):
    changes = {"prices": [20, 50], "loads.profile": [1, 0.5], "limits.import_kw": [900, 2000]}
    result = proved(scenario(changes | {"limits.export_kw": 100}), method)
    assert import_kw(result) == pytest.approx([900, -100], abs=1e-3)
    assert list(result.shadow_prices.limit) == ["limits.import_kw", "limits.export_kw"]


def test_no_export_at_all_curtails_solar():
    sunny = INVERTER | {"kva": 900, "available": [0.3, 1]}
    result = proved(scenario({"generators": [], "solar": [sunny], "limits.export_kw": 0}))
    assert import_kw(result)[0] > 500
    assert import_kw(result)[1] == pytest.approx(0, abs=1e-3)


def test_an_import_cap_out_of_reach_is_infeasible_and_can_be_eased():
    result = edsdp.solve(scenario({"limits.import_kw": 50}))
    assert result.status == "infeasible"
    assert edsdp.verify(result).ok
    (easing,) = result.easings
    assert (
        130 < easing.overrides["limits.import_kw"] < 135
    )  # 1,330 kW of load, 1,200 generated, and losses


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("charge", [0.004, 0.013, 20])
def test_a_demand_charge_picks_the_best_cap_on_import(charge, method):
    case = scenario({"prices": [20, 25, 22], "loads.profile": [0.6, 1, 0.8]})
    result = proved(case.replace({"demand_charge_per_kw": charge}), method)
    energy = (import_kw(result) @ case.prices + 30 * generated_kw(result).sum()) / 1e3
    assert result.cost == pytest.approx(energy + charge * import_kw(result).max(), rel=1e-7)
    assert result.slots.cost.sum() == pytest.approx(result.cost, rel=1e-12)
    peak = import_kw(result).max()
    for cap in (peak - 20, peak + 1e-3, peak + 20, 500, 1000, 1400):
        capped = edsdp.solve(case.replace({"limits.import_kw": cap}), gap_tolerance=1)
        assert (
            capped.cost is None
            or capped.cost + charge * import_kw(capped).max() >= result.lower_bound
        )


def test_a_demand_charge_alone_or_with_no_import():
    flat = proved(
        scenario(
            {"prices": [0, 0], "loads.profile": [0.8, 1], "demand_charge_per_kw": 10}
            | {"generators": [], "storage": [BATTERY]}
        )
    )
    assert np.ptp(import_kw(flat)) < 1e-2
    exporting = scenario({"prices": [50, 50], "loads.profile": 0.5})
    charged = proved(exporting.replace({"demand_charge_per_kw": 10}))
    assert charged.cost == pytest.approx(proved(exporting).cost, rel=1e-6)


@pytest.mark.parametrize(
    "changes", [{}, {"loss_price_floor": 60}, {"prices": [-10, 25], "loss_price_floor": 5}]
)
def test_each_part_of_a_nodal_price_is_a_finite_difference(changes):
    """Energy and loss together are the price with the dispatch held, and no limit."""
    case = scenario({"limits.lines.mid_end.current_a": [130, 200], "slot_minutes": 30} | changes)
    result = proved(case)
    outputs = result.dispatch.query("device == 'unit'").groupby("phase").p_kw.agg(list)
    held = [
        {
            "name": phase,
            "bus": "end",
            "phases": phase,
            "cost_per_mwh": 30,
            "p_min_kw": kw,
            "p_max_kw": kw,
        }
        for phase, kw in outputs.items()
    ]
    frozen = case.replace({"generators": held, "limits.lines": None})
    prices = result.nodal_prices.set_index(["slot", "bus", "phase"])
    for place in [(1, "end", "a"), (1, "mid", "c")]:
        row, whole, unlimited = (
            prices.loc[place],
            *(marginal_cost(c, *place, False) for c in (case, frozen)),
        )
        assert row.energy_per_mwh == case.prices[0]
        assert row.loss_per_mwh == pytest.approx(unlimited - case.prices[0], abs=2e-3)
        assert row.congestion_per_mwh == pytest.approx(whole - unlimited, abs=2e-3)
        assert row.price_per_mwh == pytest.approx(row.iloc[-3:].sum(), abs=1e-9)
    assert prices.congestion_per_mwh[1, "end", "a"] > 5
    assert abs(prices.congestion_per_mwh[2]).max() < 1e-6


def test_an_edited_part_of_a_price_does_not_verify():
    result = proved(scenario({"limits.lines.mid_end.current_a": 130}))
    result.nodal_prices["congestion_per_mwh"] *= 1.01
    assert not edsdp.verify(result).ok
