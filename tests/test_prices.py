"""Nodal and shadow prices against central differences of the cost."""

import numpy as np
import pytest
from hand_case import scenario, study
from pandas.testing import assert_frame_equal
from test_limits import LIMITS

import edsdp

STEP_KW = 0.5


def cost(case):
    return edsdp.solve(case, gap_tolerance=1).cost


def marginal_cost(case, slot, bus, phase, reactive):
    """Per MWh or MVArh, from a small extra demand, and a small free supply, in one slot."""
    step = STEP_KW * (np.arange(case.slot_count) + 1 == slot)
    place = {"name": "probe", "bus": bus}

    def supplied(p=0, q=0):
        held = {"p_min_kw": p, "p_max_kw": p, "q_min_kvar": q, "q_max_kvar": q}
        probe = place | held | {"phases": phase, "cost_per_mwh": 0}
        return cost(case.replace({"generators": [*case.generators, probe]}))

    if reactive:
        more, less = supplied(q=-step), supplied(q=step)
    else:
        start, end = (label[-5:] for label in case.slot_labels[slot - 1 : slot + 1])
        load = place | {
            "phase": phase,
            "energy_kwh": STEP_KW * case.slot_hours,
            "start": start,
            "end": end,
        }
        more, less = (
            cost(case.replace({"elastic_loads": [*case.elastic_loads, load]})),
            supplied(p=step),
        )
    return (more - less) / (2 * STEP_KW / 1e3 * case.slot_hours)


def assert_prices(result, places):
    prices = result.nodal_prices.set_index(["slot", "bus", "phase"])
    for place in places:
        for column, reactive in [("price_per_mwh", False), ("price_per_mvarh", True)]:
            expected = marginal_cost(result.scenario, *place, reactive)
            assert prices[column][place] == pytest.approx(expected, abs=2e-3), (place, column)


def test_nodal_prices_of_each_method_behind_a_current_limit_in_short_slots():
    case = scenario({"limits.lines.mid_end.current_a": [130, 200], "slot_minutes": 15})
    result = edsdp.solve(case)
    assert_prices(result, [(1, "end", "a"), (1, "mid", "c")])
    assert len(result.nodal_prices) == 2 * 3 * 3
    for method in ("sdp", "dense"):
        assert_frame_equal(edsdp.solve(case, method).nodal_prices, result.nodal_prices, atol=1e-3)


def test_nodal_prices_of_the_study():
    """Losses alone at night, the PF limit at noon, and the voltage limit as well in the evening."""
    result = edsdp.solve(study(slots=[3, 12, 20, 24]))
    assert set(result.shadow_prices.query("slot == 3").limit) == {
        "limits.pcc_pf_min",
        "limits.voltage_pu.0",
    }
    assert_prices(result, [(1, "634", "b"), (2, "650", "c"), (3, "652", "a")])


def test_nodal_prices_with_voltage_dependent_loads_and_a_regulator():
    case = edsdp.load_scenario("suburb")
    assert_prices(edsdp.solve(case, gap_tolerance=1), [(19, "house", "b")])


def test_a_generator_between_its_limits_sets_the_price_of_its_node():
    result = edsdp.solve(study())
    rows = result.dispatch.query("device == 'dg680' and 1 < p_kw < 499").merge(result.nodal_prices)
    assert len(rows) > 10
    assert rows.price_per_mwh.to_numpy() == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize(
    "name", [name for name, limit in LIMITS.items() if limit[1].startswith("limits")]
)
def test_a_shadow_price_is_what_easing_the_limit_saves(name):
    changes, key, setting, _, worst = LIMITS[name]
    case = scenario(changes | {"slot_minutes": 30})
    table = edsdp.solve(case.replace({key: setting})).shadow_prices
    assert set(table.limit) == {key}
    for slot, value in enumerate(setting):
        step = (1e-5 if value < 1.1 else 1e-3) * value
        easing = step * (np.arange(2) == slot) * (1 if worst is np.max else -1)
        tighter, looser = (cost(case.replace({key: setting + sign * easing})) for sign in (-1, 1))
        rows = table[table.slot == slot + 1]
        assert rows.price_per_unit.sum() == pytest.approx((tighter - looser) / (2 * step), rel=2e-3)
        assert set(rows.setting) == {value}


def test_no_limit_has_a_shadow_price_when_none_binds():
    assert edsdp.solve(scenario({"limits.lines.mid_end.current_a": 200})).shadow_prices.empty
