import pickle

import numpy as np
import pandas as pd
import pytest
from input_files import FEEDER

from edsdp.errors import InputError
from edsdp.readers.opendss import read_script
from edsdp.scenario import ElasticLoad, Generator, Limits, Scenario

UNIT = {"name": "Unit", "bus": "0632", "phases": "abc", "p_max_kw": 100, "cost_per_mwh": 30}


@pytest.fixture(scope="module")
def day():
    return Scenario(
        feeder=read_script(FEEDER), prices=[30] * 24, generators=[UNIT, UNIT | {"name": "v1.2"}]
    )


def test_parts_are_built_in_python_and_checked_against_the_feeder(day):
    unit = Generator(**UNIT | {"bus": 650, "phases": "CA", "cost_per_mwh": pd.Series([1, 2])})
    scenario = Scenario(feeder=day.feeder, prices=np.array([30, 40]), generators=[unit])
    assert (unit.bus, unit.phases, unit.cost_per_mwh, scenario.prices) == (
        "650",
        "ac",
        (1, 2),
        (30, 40),
    )
    with pytest.raises(
        InputError, match=r"generators.0.cost_per_mwh: has 2 values, but prices has 3"
    ):
        Scenario(feeder=day.feeder, prices=[1, 2, 3], generators=[unit])
    with pytest.raises(InputError, match="no bus 'nowhere'"):
        Scenario(feeder=day.feeder, prices=1, limits=Limits(bus_pf_min={"Nowhere": 0.9}))
    with pytest.raises(InputError, match=r"pfmin: unknown key. Did you mean pf_min"):
        Generator(**UNIT, pfmin=0.9)


def test_parts_may_be_made_while_the_scenario_reads_them(day):
    units = (Generator(**UNIT | {"name": name}) for name in "ab")
    assert [
        unit.name for unit in Scenario(feeder=day.feeder, prices=30, generators=units).devices
    ] == [
        "a",
        "b",
    ]


def test_a_scenario_is_frozen_and_survives_pickling(day):
    with pytest.raises(ValueError, match="frozen"):
        day.prices = (1,)
    assert pickle.loads(pickle.dumps(day)).generators == day.generators
    with pytest.raises(InputError) as caught:
        day.replace({"prices": "dear"})
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("written", ["18:00", "18:00:00", 18, "6 PM", "6:00pm"])
def test_clock_times(written):
    load = ElasticLoad(name="car", bus=1, phase="a", energy_kwh=1, start=written, end="24:00")
    assert (load.start, load.end) == ("18:00", "00:00")


def test_windows_agree_with_counting_minutes(day):
    random = np.random.default_rng(0)
    for _ in range(60):
        minutes = int(random.choice([5, 15, 60, 90, 480]))
        days = int(random.integers(1, 4))
        start, end = random.integers(0, 1440, 2)
        scenario = day.replace({"slot_minutes": minutes, "prices": [30] * (days * 1440 // minutes)})
        inside = (np.arange(days * 1440) - start) % 1440 < (end - start) % 1440
        times = [f"{minute // 60:02d}:{minute % 60:02d}" for minute in (start, end)]
        assert scenario.window(*times) == pytest.approx(inside.reshape(-1, minutes).mean(axis=1))
        lengths = [window.sum() * minutes for window in scenario.windows(*times)]
        assert lengths == pytest.approx([(end - start) % 1440] * days)


def test_a_night_window_joins_each_evening_to_the_next_morning(day):
    first, last = day.replace({"prices": [30] * 48}).windows("22:00", "02:00")
    assert np.flatnonzero(first).tolist() == [22, 23, 24, 25]
    assert np.flatnonzero(last).tolist() == [0, 1, 46, 47]
    assert day.window("07:00", "07:00").tolist() == [1] * 24
    assert [
        window.tolist() for window in day.replace({"prices": [30]}).windows("08:00", "09:00")
    ] == [[0]]


def factors(scenario):
    names = [load.label for load in scenario.fixed_loads]
    return [pd.DataFrame(part, columns=names) for part in scenario.load_factors()]


def test_loads_follow_the_script_unless_the_scenario_has_a_profile(day):
    p, q = factors(day.replace({"loads.scale": 2}))
    assert (p.big.tolist(), q.big.tolist()) == ([1] * 12 + [2] * 12, [0.5] * 12 + [2] * 12)
    assert (set(p.side), set(p.mill)) == ({2}, {1})
    p, q = factors(day.replace({"loads": {"scale": 2, "profile": 0.3, "by_bus": {"1E3": 0.1}}}))
    assert (set(p.big), set(q.big), set(p.side), set(p.mill)) == ({0.6}, {0.6}, {0.2}, {1})


def test_noise_is_one_seeded_factor_for_each_bus_and_slot(day):
    noisy = day.replace({"prices": [30] * 4000, "loads.profile": 1, "loads.noise.std": 0.1})
    p, q = factors(noisy)
    assert p.equals(q) and p.side.equals(p.next) and p.equals(factors(noisy)[0])
    assert (p.big.mean(), p.big.std(), p.big.corr(p.side)) == pytest.approx((1, 0.1, 0), abs=0.05)
    assert p.big.std() == pytest.approx(0.1, rel=0.05)
    assert not p.equals(factors(noisy.replace({"loads.noise.seed": 1}))[0])


def test_a_device_takes_over_the_scripts_generator_of_its_name(day):
    taken = day.replace({"generators.0.name": "MILL", "generators.1.name": "big"})
    assert {load.label for load in taken.fixed_loads} == {"big", "side", "next"}


def test_replace_finds_items_by_name_position_or_star(day):
    def costs(changes):
        return [unit.cost_per_mwh for unit in day.replace(changes).generators]

    assert costs({"generators.UNIT.cost_per_mwh": 5}) == [5, 30]
    assert (
        costs({"generators.v1.2.cost_per_mwh": 5})
        == costs({"generators.1.cost_per_mwh": 5})
        == [30, 5]
    )
    assert costs({"generators.*.cost_per_mwh": 5}) == [5, 5]
    assert costs({"generators.unit": None}) == [30]
    assert costs({}) == [30, 30]


def test_replace_reaches_keys_that_stand_at_their_defaults(day):
    limits = day.replace({"limits.voltage_pu.0": 0.9, "limits.voltage_pu.town.high": 1.1}).limits
    assert (limits.voltage_pu, limits.voltage_pu_by_bus) == ((0.9, 1.05), {"town": (0.9, 1.1)})
    assert day.replace({"limits.load_voltage_pu.1": 1.2}).limits.load_voltage_pu == (0.7, 1.2)
    assert day.replace({"limits.pcc_pf_min": 0}).limits.pcc_pf_min == 0
    limited = day.replace({"limits.lines.main.current_a": 200, "limits.pcc_pf_min": 0.8})
    assert (
        limited.replace({"limits.lines.main": None, "limits.pcc_pf_min": None}).limits == Limits()
    )


@pytest.mark.parametrize(
    ("dotted", "message"),
    [
        ("generators.unti.pf_min", "no item 'unti'.*Did you mean Unit"),
        ("generators.2.pf_min", "Positions run from 0 to 1"),
        ("storage.*.efficiency", "the list is empty"),
        ("limits.pcc_pf", "unknown key. Did you mean pcc_pf_min"),
        ("limits..x", "not a key"),
        ("generators.0.bus.x", "bus is a single value"),
    ],
)
def test_replace_refuses_a_key_that_leads_nowhere(day, dotted, message):
    with pytest.raises(InputError, match=message):
        day.replace({dotted: 0.5})


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"prices": [0.03, 0.05]}, "prices: at most 0.05 looks like a price per kWh"),
        (
            {"generators.0.cost_per_mwh": 0.03},
            "cost_per_mwh: at most 0.03 looks like a price per kWh",
        ),
        ({"generators.0.p_max_kw": 0.3}, "Is it in MW?"),
        ({"generators.0.p_max_kw": 300_000}, "Is it in W?"),
        ({"loads.profile": 85}, "looks like kW or per cent"),
        ({"loads.by_bus.650": 1}, "has no load"),
        ({"limits.unbalance_percent": 0.02}, "Write 2 for 2%"),
        ({"limits.lines.main.current_a": 0.4}, "looks like kA"),
        ({"limits.voltage_pu": [3.9, 4.4]}, "looks like kV"),
        ({"slot_minutes": 0.25}, "looks like hours"),
        (
            {"solar": [{"name": "s", "bus": 650, "phases": "a", "kva": 50, "available": 45}]},
            "share of kva",
        ),
    ],
)
def test_a_value_that_looks_like_another_unit_gets_a_warning(day, changes, warning):
    assert day.notes == ()
    (note,) = day.replace(changes).notes
    assert warning in note


@pytest.mark.parametrize(("tiny", "warnings"), [(0, 0), (2, 2), (6, 0), (14, 1), (20, 1)])
def test_the_small_end_of_a_fleet_gets_no_warning_but_a_few_or_most_do(day, tiny, warnings):
    roofs = [{"name": f"roof{k}", "bus": 650, "phases": "a", "available": 0.5} for k in range(20)]
    fleet = [roof | {"kva": 0.1 if k < tiny else 5} for k, roof in enumerate(roofs)]
    assert sum("Is it in MVA?" in note for note in day.replace({"solar": fleet}).notes) == warnings
