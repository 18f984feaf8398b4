"""Each limit binds in each method, by Ohm's law on voltages that OpenDSS confirms."""

from functools import cache

import numpy as np
import pytest
from hand_case import (
    LINES,
    METHODS,
    MILE,
    TO_NEUTRAL,
    amps,
    end_kva,
    generated_kva,
    per_unit,
    power_factor,
    scenario,
    study,
    substation_kva,
    volts,
)
from opendss_oracle import assert_replays

import edsdp

DEAR = {"prices": [40, 50]}
REACTIVE = {"generators.unit.q_min_kvar": -300, "generators.unit.q_max_kvar": 300}
FLOOR, CEILING = np.min, np.max


def voltage(result):
    return np.hstack([per_unit(result, "mid"), per_unit(result, "end")])


def by_bus(bus):
    return lambda result: per_unit(result, bus)


def current(result):
    return abs(amps(result, "mid_end"))


def dissipation(result):
    return current(result) ** 2 * LINES["mid_end"].diagonal().real / 1e3


def neutral_current(result):
    return abs(amps(result, "source_mid") @ TO_NEUTRAL)[:, None]


def substation_pf(result):
    return power_factor(substation_kva(result))


def bus_pf(result):
    return power_factor(end_kva(result))


def generator_pf(result):
    return power_factor(generated_kva(result))


# The case, the limit's key, its setting in each slot, what it confines, and from which side.
LIMITS = {
    "lower voltage": ({}, "limits.voltage_pu.0", [0.966, 0.97], voltage, FLOOR),
    "upper voltage": (DEAR | REACTIVE, "limits.voltage_pu.1", [1.001, 1.003], voltage, CEILING),
    "voltage of one bus": (
        {"limits.voltage_pu_by_bus.mid": [0.85, 1.1]},
        "limits.voltage_pu_by_bus.mid.0",
        [0.978, 0.98],
        by_bus("mid"),
        FLOOR,
    ),
    "current": ({}, "limits.lines.mid_end.current_a", [130, 100], current, CEILING),
    "conductor loss": ({}, "limits.lines.mid_end.loss_kw", [2.5, 1.5], dissipation, CEILING),
    "neutral current": (
        {},
        "limits.lines.source_mid.neutral_a",
        [20, 10],
        neutral_current,
        CEILING,
    ),
    "substation PF": (DEAR, "limits.pcc_pf_min", [0.8, 0.85], substation_pf, FLOOR),
    "bus PF": (REACTIVE, "limits.bus_pf_min.end", [0.896, 0.8965], bus_pf, FLOOR),
    "generator PF": (DEAR | REACTIVE, "generators.unit.pf_min", [0.95, 0.98], generator_pf, FLOOR),
}


@cache
def solved(name, method="auto", limited=True):
    changes, key, setting, *_ = LIMITS[name]
    return edsdp.solve(scenario(changes).replace({key: setting} if limited else {}), method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_that_varies_by_slot_binds(name, method):
    *_, setting, measure, worst = LIMITS[name]
    free, held = solved(name, limited=False), solved(name, method)

    outwards = 1 if worst is CEILING else -1
    assert (outwards * (worst(measure(free), axis=1) - setting) > 1e-4).all(), (
        "the limit would not matter"
    )
    assert worst(measure(held), axis=1) == pytest.approx(setting, rel=1e-6)
    assert free.cost < held.cost
    assert free.cost * (1 - 1e-6) <= held.lower_bound <= held.cost
    assert held.cost == pytest.approx(solved(name).cost, rel=1e-6)
    assert_replays(held)
    assert edsdp.verify(held).ok


@pytest.mark.parametrize("method", METHODS)
def test_a_limit_of_one_bus_replaces_the_general_one(method):
    limits = {"voltage_pu": [0.978, 1.1], "voltage_pu_by_bus": {"end": [0.85, 1.1]}}
    result = edsdp.solve(scenario({"limits": limits}), method)
    assert per_unit(result, "mid").min() == pytest.approx(0.978, rel=1e-6)
    assert per_unit(result, "end").min() < 0.975


@pytest.mark.parametrize("method", METHODS)
def test_the_source_voltage_varies_by_slot(method):
    result = edsdp.solve(
        scenario({"source.voltage_pu": [1.03, 1.0], "limits.voltage_pu.0": 0.97}), method
    )
    assert per_unit(result, "source") == pytest.approx(
        np.repeat([[1.03], [1.0]], 3, axis=1), rel=1e-6
    )
    high, low = generated_kva(result).real.sum(axis=1)
    assert high == pytest.approx(0, abs=0.01)
    assert low > 50
    assert per_unit(result, "end")[1].min() == pytest.approx(0.97, rel=1e-6)
    assert_replays(result)


@pytest.mark.parametrize("method", METHODS)
def test_the_generator_follows_its_cost_in_each_slot(method):
    costs = np.array([10.0, 60.0])
    result = edsdp.solve(
        scenario({"generators.unit.cost_per_mwh": costs, "slot_minutes": 20}), method
    )
    made, bought = generated_kva(result).real.sum(axis=1), substation_kva(result).real.sum(axis=1)
    assert made == pytest.approx([1200, 0], abs=0.01)
    assert result.cost == pytest.approx((costs @ made + bought @ [20, 25]) / 1e3 / 3, rel=1e-6)
    assert result.status == "optimal"


def test_the_line_table_follows_from_the_voltages():
    result = edsdp.solve(scenario({"loads.profile": [1, 0.6]}))
    table = result.lines.pivot(index="slot", columns=["line", "phase"])
    assert table.current_a["mid_end"].to_numpy() == pytest.approx(current(result), rel=1e-6)
    assert table.loss_kw["mid_end"].to_numpy() == pytest.approx(dissipation(result), rel=1e-6)
    assert table.current_a["source_mid"][["n"]].to_numpy() == pytest.approx(
        neutral_current(result), rel=1e-6
    )


def test_a_neutral_limit_needs_the_lines_matrix():
    with pytest.raises(edsdp.InputError, match=r"(?s)mid_end.*neutral_matrices"):
        scenario({"limits.lines.mid_end.neutral_a": 20})


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_the_studys_neutral_limit_binds_by_the_published_matrix(method):
    hours = study(slots=[3, 12])
    result = edsdp.solve(hours.replace({"limits.lines.650_632.neutral_a": 10}), method)

    def neutral(run):
        return abs(amps(run, "650_632", MILE * 2000 / 5280) @ TO_NEUTRAL)

    assert (neutral(edsdp.solve(hours)) > 10.5).all()
    assert neutral(result) == pytest.approx(10, abs=0.05)  # the matrix has four decimals
    assert_replays(result)


@pytest.mark.parametrize("method", ["auto", "sdp"])
def test_the_ampacity_case_has_its_expected_cost(shared, method):
    rows = (line.split(",") for line in (shared / "cases/expected.csv").read_text().splitlines())
    expected = next(float(row[1]) for row in rows if row[0] == "study13/ampacity.yaml")
    result = edsdp.solve(edsdp.load_scenario(shared / "cases/study13/ampacity.yaml"), method)
    assert result.cost == pytest.approx(expected, rel=1e-5)
    assert abs(amps(result, "671_680", MILE * 1000 / 5280)).max() == pytest.approx(170, rel=1e-6)
    assert_replays(result)


@pytest.mark.parametrize("method", ["sdp", "dense"])
def test_a_dispatch_is_recovered_when_the_rank_is_above_one(method):
    """At a negative price the relaxation burns power in currents that no load draws."""
    result = edsdp.solve(scenario({"prices": [-20, 25]}), method)
    first, second = result.slots.eigenvalue_ratio
    assert first > 1e-4 > 100 * second
    assert not result.details["relaxation_exact"]
    assert result.details["relaxation_value"] < result.cost - 1
    assert generated_kva(result) == pytest.approx(np.zeros((2, 3)), abs=0.01)
    assert result.cost == pytest.approx(
        substation_kva(result).real.sum(axis=1) @ [-20, 25] / 1e3, rel=1e-6
    )
    assert abs(volts(result, "end")[0]) == pytest.approx(abs(volts(result, "end")[1]), rel=1e-6)
    assert_replays(result)
