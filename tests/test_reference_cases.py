"""The reference scenarios: costs from an independent solver, proved gaps, and replay in OpenDSS."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import edsdp
from benchmarks.validation import PUBLISHED_OPTIMA, published_optimum
from tests.opendss_oracle import assert_replays, replay_voltages, voltage_error

EXACT = ["base", "no_pf", "variable_pf"]
PLAIN_SHORTFALL = {"undervoltage": (0.002, 0.01), "negative_prices": (0.15, 0.35)}
FEEDERS = ["ieee13", "ieee34", "ieee123", "european_lv", "epri_ckt5", "ieee8500"]
SLOW_GAPS = {"three-wire/network_9_feeder_5": 2e-2}
"""Closing this gap takes minutes, which only the table of the validation page spends."""
SEVEN_DIGITS = 1e-6
"""The three-wire optima are published to seven digits, which is about the gap that we prove."""
SIX_DECIMALS = 0.5e-6 * 131
"""The four-wire optima are published to six decimals, at prices up to 131 times below the
scenarios'."""


@pytest.fixture(scope="module")
def expected(shared):
    table = pd.read_csv(shared / "cases" / "expected.csv")
    return dict(zip(table.scenario.str.extract(r"(\w+)\.yaml")[0], table.cost, strict=True))


@pytest.fixture(scope="module")
def study(shared):
    @cache
    def solve(name, method):
        return edsdp.solve(
            edsdp.load_scenario(shared / "cases" / "study13" / f"{name}.yaml"), method
        )

    return solve


def assert_opendss_confirms(result):
    theirs = replay_voltages(result)
    assert voltage_error(result.voltages, theirs) <= 1e-6
    live = theirs.merge(result.voltages[["slot", "bus", "phase"]]).query("phase in ['a', 'b', 'c']")
    low, high = result.scenario.limits.voltage_pu
    assert low - 1e-6 <= live.vm_pu.min() and live.vm_pu.max() <= high + 1e-6


@pytest.mark.parametrize("name", EXACT)
def test_the_relaxation_solves_the_study(study, expected, name):
    result = study(name, "sdp")
    assert result.status == "optimal" and result.details["relaxation_exact"]
    assert result.cost == pytest.approx(expected[name], rel=1e-5)
    assert result.details["relaxation_value"] == pytest.approx(expected[name], rel=1e-5)
    assert_opendss_confirms(result)


@pytest.mark.parametrize("name", EXACT)
def test_auto_proves_the_relaxations_cost(study, name):
    result = study(name, "auto")
    assert result.status == "optimal" and result.gap <= 1e-6
    assert result.cost == pytest.approx(study(name, "sdp").cost, rel=1e-6)
    assert_replays(result)


@pytest.mark.parametrize("name", PLAIN_SHORTFALL)
def test_an_inexact_relaxation_gives_a_real_dispatch_and_an_honest_gap(study, expected, name):
    result = study(name, "sdp")
    least, most = PLAIN_SHORTFALL[name]
    assert result.cost == pytest.approx(expected[name], rel=1e-5)
    assert not result.details["relaxation_exact"]
    assert least < 1 - result.details["relaxation_value"] / expected[name] < most
    assert result.lower_bound <= expected[name]
    assert result.gap == pytest.approx(
        (result.cost - result.lower_bound) / result.slots.cost.abs().sum()
    )
    assert_opendss_confirms(result)


@pytest.mark.parametrize("name", [*PLAIN_SHORTFALL, "ampacity"])
def test_auto_closes_the_gap(study, expected, name):
    result = study(name, "auto")
    assert result.cost == pytest.approx(expected[name], rel=1e-5) and result.gap <= 1e-6
    assert edsdp.verify(result)
    assert_opendss_confirms(result)


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_the_infeasible_case_is_proved_so(study, method):
    result = study("infeasible", method)
    assert result.status == "infeasible" and result.cost is None and result.dispatch.empty
    assert edsdp.verify(result)


@pytest.mark.parametrize("name", FEEDERS)
def test_a_public_feeder_costs_no_more_than_expected(shared, expected, name):
    result = edsdp.solve(edsdp.load_scenario(shared / "cases" / f"{name}.yaml"))
    assert result.cost <= expected[name] * (1 + 1e-5)
    assert result.lower_bound <= expected[name] * (1 + 1e-6)
    assert result.gap <= 1e-6
    assert_opendss_confirms(result)
    energy = -result.dispatch.query("kind == 'elastic_load'").groupby("device").p_kw.sum()
    loads = result.scenario.elastic_loads
    assert np.allclose([energy[load.name] for load in loads], [load.energy_kwh for load in loads])


@pytest.mark.parametrize("name", PUBLISHED_OPTIMA)
def test_the_optimum_that_others_published_is_found_and_proved(shared, name):
    gap = SLOW_GAPS.get(name, 1e-6)
    result, published = published_optimum(shared / "published" / name, gap)
    rounding = SIX_DECIMALS if name.startswith("four") else SEVEN_DIGITS * abs(published)
    assert result.cost == pytest.approx(published, abs=rounding)
    assert edsdp.verify(result)
    assert result.gap <= gap and result.lower_bound <= published + rounding
