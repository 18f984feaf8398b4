"""Each device and limit where it matters: replayed in OpenDSS, and judged by the oracle."""

import numpy as np
import pytest

import edsdp
from tests import hand_case
from tests.dispatch_oracle import Oracle
from tests.opendss_oracle import assert_replays, replay_voltages

every_method = pytest.mark.parametrize("method", hand_case.METHODS)


def two_buses(ohms=0.3 + 0.6j, phases="a", **keys):
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": ohms, "phases": phases}],
        loads=[{"bus": "end", "phases": phases[0], "kw": 300, "kvar": 100}],
    )
    return edsdp.Scenario(feeder=feeder, **{"limits": {"voltage_pu": (0.9, 1.1)}} | keys)


def lossless(**keys):
    return two_buses(0.5j, **keys)


def unit(**keys):
    return [{"name": "unit", "bus": "end", "phases": "a", **keys}]


def battery(**keys):
    return unit(**{"p_max_kw": 100, "capacity_kwh": 60, "initial_kwh": 0, "efficiency": 0.9} | keys)


def solved(scenario, method, gap=1e-6):
    """A result that OpenDSS confirms, and that the oracle finds feasible and cannot beat."""
    result, oracle = edsdp.solve(scenario, method), Oracle(scenario)
    assert_replays(result)
    point, states = oracle.read(result)
    costs, margins, errors = oracle.judge(point[None], states)
    assert margins.min() > -1e-6 and abs(errors).max(initial=0) < 1e-6
    assert costs.sum() == pytest.approx(result.cost, abs=1e-6)
    rival = oracle.search(np.random.default_rng(0), 1, (point, states))
    assert result.lower_bound - 1e-6 <= rival == pytest.approx(result.cost, abs=1e-4)
    assert result.gap <= gap
    if method != "auto":
        assert result.details["relaxation_value"] <= result.cost + 1e-4
    return result


def output(result, column="p_kw", device="unit"):
    """By slot and phase."""
    rows = result.dispatch[result.dispatch.device == device]
    return rows.pivot(index="slot", columns="phase", values=column).to_numpy()


@every_method
@pytest.mark.parametrize("minutes", [15, 60])
def test_a_battery_on_a_lossless_feeder_matches_the_closed_form(method, minutes):
    """It buys what its power or capacity allows, and sells that times the efficiency squared."""
    hours = minutes / 60
    result = solved(lossless(prices=[20, 60], slot_minutes=minutes, storage=battery()), method)
    bought = min(100 * hours, 60 / 0.9)
    assert result.cost == pytest.approx(
        (300 * hours * 80 + bought * (20 - 60 * 0.9**2)) / 1e3, rel=1e-6
    )
    assert output(result)[:, 0] * hours == pytest.approx([-bought, bought * 0.9**2], abs=1e-3)
    assert list(result.storage.energy_kwh) == pytest.approx([0.9 * bought, 0], abs=1e-3)


@every_method
def test_a_battery_rests_when_the_spread_does_not_pay_for_its_losses(method):
    result = solved(lossless(prices=[50, 60], storage=battery()), method)
    assert abs(output(result)).max() < 1e-3


@every_method
def test_a_battery_reaches_its_final_energy_in_the_cheapest_slot(method):
    result = solved(lossless(prices=[31, 30, 32], storage=battery(final_kwh=45)), method)
    assert output(result)[:, 0] == pytest.approx([0, -50, 0], abs=1e-3)


@every_method
def test_a_battery_never_charges_and_discharges_at_once_to_burn_energy(method):
    """Full, at negative prices, it does best to make room in one slot and fill it in the next."""
    store = battery(initial_kwh=60, efficiency=0.8)
    result = solved(lossless(prices=[-30, -40], storage=store), method, gap=0.1)
    assert output(result)[:, 0] == pytest.approx([60 * 0.8, -60 / 0.8], abs=1e-3)
    assert list(result.storage.energy_kwh) == pytest.approx([0, 60], abs=1e-3)
    assert result.cost == pytest.approx((-30 * (300 - 48) - 40 * (300 + 75)) / 1e3, rel=1e-6)


@every_method
def test_solar_runs_at_what_the_sun_offers_and_is_curtailed_at_a_negative_price(method):
    result = solved(lossless(prices=[40, -10], solar=unit(kva=200, available=[0.6, 0.9])), method)
    assert output(result)[:, 0] == pytest.approx([120, 0], abs=1e-3)


@every_method
def test_solar_gives_up_real_power_within_its_rating_to_hold_the_voltage(method):
    free = two_buses(1 + 1j, prices=[40], solar=unit(kva=900, available=1))
    assert solved(free, method).voltages.vm_pu.max() > 1.05
    result = solved(free.replace({"limits.voltage_pu.1": 1.03}), method)
    p, q = output(result).item(), output(result, "q_kvar").item()
    assert p < 899 and q < -50 and np.hypot(p, q) == pytest.approx(900, rel=1e-6)
    assert replay_voltages(result).vm_pu.max() == pytest.approx(1.03, abs=1e-6)


@every_method
def test_a_balanced_generator_gives_the_same_on_every_phase(method):
    generator = unit(phases="abc", p_max_kw=400, cost_per_mwh=39.5, pf_min=0.9)
    scenario = two_buses(phases="abc", prices=[40], generators=generator)
    free, balanced = (
        solved(scenario.replace({"generators.unit.balanced": b}), method) for b in (False, True)
    )
    assert np.ptp(output(free)) > 100
    assert np.ptp(output(balanced)) < 1e-6 and np.ptp(output(balanced, "q_kvar")) < 1e-6
    assert balanced.cost > free.cost + 0.01


@every_method
def test_a_ramp_limit_makes_a_generator_start_early(method):
    generator = unit(p_max_kw=200, cost_per_mwh=30, ramp_kw_per_hour=160)
    result = solved(lossless(prices=[25, 25, 90], slot_minutes=30, generators=generator), method)
    assert output(result)[:, 0] == pytest.approx([40, 120, 200], abs=1e-3)


@every_method
def test_a_quadratic_cost_stops_a_generator_where_its_marginal_cost_is_the_price(method):
    generator = unit(phases="abc", p_max_kw=200, cost_per_mwh=20, quadratic_cost_per_mw2h=50)
    result = solved(
        lossless(phases="abc", prices=[40, 30], slot_minutes=30, generators=generator), method
    )
    megawatts = (np.array([40, 30]) - 20) / (2 * 50)
    assert output(result).sum(axis=1) == pytest.approx(1e3 * megawatts, abs=0.05)
    assert result.cost == pytest.approx((0.3 * 70 - 50 * megawatts @ megawatts) / 2, rel=1e-6)


@every_method
def test_a_generator_exports_only_when_the_export_price_covers_its_cost(method):
    generator = unit(p_max_kw=500, cost_per_mwh=30)
    result = solved(lossless(prices=[50, 50], export_prices=[10, 40], generators=generator), method)
    assert output(result)[:, 0] == pytest.approx([300, 500], abs=1e-3)
    assert list(result.slots.cost) == pytest.approx([0.3 * 30, 0.5 * 30 - 0.2 * 40], rel=1e-6)


def unbalance_in_opendss(result):
    end = replay_voltages(result).query("bus == 'end'")
    volts = (end.vm_pu * np.exp(1j * np.radians(end.va_deg))).to_numpy()
    _, positive, negative = abs(np.fft.ifft(volts))
    return 100 * negative / positive


@every_method
def test_an_unbalance_limit_calls_on_a_dear_generator(method):
    free = two_buses(phases="abc", prices=[20], generators=unit(p_max_kw=300, cost_per_mwh=50))
    before = solved(free, method)
    after = solved(
        free.replace({"limits.unbalance_percent": 0.8}), method, gap=1e-6 if method == "auto" else 1
    )
    assert unbalance_in_opendss(before) > 1 and abs(output(before)).max() < 1e-3
    assert unbalance_in_opendss(after) == pytest.approx(0.8, abs=1e-4) and output(after).item() > 50
