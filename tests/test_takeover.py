"""The script's own PV systems, storage units and generators, dispatched by name."""

import pickle

import numpy as np
import pytest
from opendss_oracle import amperes, assert_replays, own_run, replayed

import edsdp
from edsdp.readers.opendss import read_script

SCRIPT = """new circuit.t basekv=12.47 bus1=s
new line.a bus1=s bus2=m r1=0.3 x1=0.6 r0=0.6 x0=1.5 length=4
new load.town bus1=m kv=12.47 kw=900 pf=0.9
new load.farm bus1=m.1 phases=1 kv=7.2 kw=500 pf=0.9
new transformer.pole phases=1 windings=3 buses=[m.1 home.1.0 home.0.2] \
kvs=[7.2 .12 .12] kvas=[25 25 25] xhl=2
new load.leg bus1=home.1 phases=1 kv=0.12 kw=6 pf=0.9
new loadshape.sun npts=4 interval=6 mult=[0 0.1 0.95 0.5]
new xycurve.eff npts=2 xarray=[0 1] yarray=[0.8 0.95]
{}
set voltagebases=[12.47 0.208]
calcvoltagebases
"""
BANK = """new storage.bank bus1=m kv=12.47 kwrated=300 kva=330 kvarmax=90 \
kwhrated=1200 %stored=50 %reserve=20
~ %effcharge=95 %effdischarge=85"""
ROOF = "new pvsystem.roof bus1=m kv=12.47 kva=500 pmpp=600 daily=sun effcurve=eff"
PRICES = [90, 10, 20, 100]


def scenario(units, **keys):
    feeder = read_script(SCRIPT.format(units))
    limits = {"voltage_pu": [0.85, 1.1]}
    return edsdp.Scenario(feeder=feeder, prices=PRICES, slot_minutes=360, limits=limits, **keys)


def powers(result, name, column="p_kw"):
    return (
        result.dispatch.query("device == @name")
        .pivot(index="slot", columns="phase", values=column)
        .to_numpy()
    )


def test_a_battery_keeps_its_charge_reserve_efficiencies_and_ratings():
    result = edsdp.solve(scenario(BANK, storage=[edsdp.Storage(name="bank")]))
    assert result.status == "optimal" and edsdp.verify(result).ok
    assert result.storage.energy_kwh.tolist()[::3] == pytest.approx([240, 600])
    assert result.storage.energy_kwh.max() == pytest.approx(1200)
    p = powers(result, "bank")
    assert np.ptp(p, axis=1).max() == 0
    assert 6 * p.sum(axis=1)[[0, 3]] == pytest.approx([0.85 * 360, 0.85 * 600])
    assert 6 * p[1:3].sum() == pytest.approx(-960 / 0.95)
    assert powers(result, "bank", "q_kvar") == pytest.approx(30)
    assert_replays(result)


def test_given_keys_override_the_script_and_survive_saving(tmp_path):
    given = scenario(
        BANK, storage=[{"name": "bank", "balanced": False, "efficiency": 0.9, "min_kwh": 0}]
    )
    edsdp.solve(given).save(tmp_path / "day")
    for same in (
        given,
        given.replace({"prices": [1] * 4}),
        pickle.loads(pickle.dumps(given)),
        edsdp.load_result(tmp_path / "day").scenario,
    ):
        (bank,) = same.storage
        assert (bank.balanced, bank.min_kwh, bank.discharge_efficiency, bank.kva) == (
            False,
            0,
            None,
            110,
        )
    assert edsdp.verify(tmp_path / "day").ok
    larger = given.replace({"feeder": read_script(SCRIPT.format(BANK + " kwhrated=5000"))})
    assert larger.storage[0].capacity_kwh == 5000


@pytest.mark.parametrize("more", ["", "%pmpp=60", "%cutin=1 %cutout=1", "irradiance=0.5"])
def test_sunshine_is_what_the_unit_gives_in_opendss(more):
    def output(circuit):
        circuit.SetActiveElement("pvsystem.roof")
        return -circuit.ActiveCktElement.TotalPowers[0]

    expected = own_run(SCRIPT.format(f"{ROOF} {more}"), 4, 360, watch=output)
    units = f"{ROOF} {more} pf=0.7"
    result = edsdp.solve(
        scenario(units, solar=[{"name": "roof", "q_min_kvar": 0, "q_max_kvar": 0}])
    )
    assert powers(result, "roof").sum(axis=1) == pytest.approx(expected, abs=1e-3)
    assert result.slots.load_kw.min() > 1400


def test_a_delta_unit_stays_in_delta():
    result = edsdp.solve(scenario(f"{ROOF} conn=delta", from_script="roof"))
    assert [
        first[1] * second[1] for first, second in result.scenario.ports(result.scenario.solar[0])
    ] == [
        2,
        6,
        3,
    ]
    assert_replays(result)


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "bus": "home",
            "phases": "ab",
            "p_max_kw": 2.5,
            "capacity_kwh": 20,
            "initial_kwh": 20,
            "efficiency": 0.9,
        },
    ],
)
def test_a_unit_across_two_legs_carries_one_current(keys):
    wall = (
        "new storage.wall bus1=home.1.2 phases=1 kv=0.24 kwrated=5 kva=5 kwhrated=20\n"
        "disable load.leg"
    )
    result = edsdp.solve(scenario(wall, storage=[{"name": "wall", **keys}]))
    legs = replayed(result, "transformer.pole", amperes)[:, [2, 5]]
    assert legs[:, 0] == pytest.approx(legs[:, 1], abs=1e-3) and legs.max() > 5
    assert_replays(result)


def test_from_script_takes_all_and_tells_shared_names_apart():
    units = "\n".join(
        [BANK, ROOF, ROOF.replace("roof", "bank"), "new generator.g bus1=m kv=12.47 kw=9"]
    )
    every = scenario(units, from_script="all", solar=[{"name": "roof", "kva": 10}])
    assert [device.name for device in every.devices] == ["storage.bank", "roof", "pvsystem.bank"]
    assert [unit.name for unit in every.fixed_units] == ["generator.g"]
    assert [device.name for device in every.replace({"from_script": None}).devices] == ["roof"]
    assert [device.name for device in every.replace({"from_script": ["storage.bank"]}).storage] == [
        "storage.bank"
    ]
    assert scenario("", from_script="all").devices == ()
    assert_replays(edsdp.solve(every))


def test_a_device_in_full_takes_only_its_class_where_the_name_is_shared():
    full = {"name": "bank", "bus": "m", "phases": "abc", "kva": 5, "available": 1}
    shared = scenario(f"{BANK}\n{ROOF.replace('roof', 'bank')}", solar=[full])
    assert [unit.name for unit in shared.fixed_units] == ["storage.bank"]
    assert scenario(BANK, solar=[full]).fixed_units == ()
    assert not shared.solar[0].balanced


def test_a_generator_needs_only_its_cost():
    unit = "new generator.g bus1=m kv=12.47 kw=300 pf=0.8"
    result = edsdp.solve(scenario(unit, generators=[{"name": "g", "cost_per_mwh": 40}]))
    assert powers(result, "g").sum(axis=1) == pytest.approx([300, 0, 0, 300], abs=1e-4)
    assert powers(result, "g", "q_kvar")[0].sum() == pytest.approx(225, rel=1e-5)


def test_a_battery_of_ones_own_may_be_balanced_with_a_reserve_and_an_inverter():
    battery = {"name": "new", "bus": "m", "phases": "abc", "p_max_kw": 100, "capacity_kwh": 9000}
    battery |= {"initial_kwh": 4000, "efficiency": 1, "balanced": True, "min_kwh": 3500, "kva": 60}
    result = edsdp.solve(scenario("", storage=[battery]))
    p = powers(result, "new")
    q = powers(result, "new", "q_kvar")
    assert np.hypot(p, q) == pytest.approx(60, rel=1e-6) and np.ptp(p, axis=1).max() == 0
    assert result.storage.energy_kwh.min() == pytest.approx(3500)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"storage": [{"name": "bnk"}]}, "no storage 'bnk' to take over. Did you mean bank"),
        ({"solar": [{"name": "bank"}]}, "no pvsystem 'bank' to take over"),
        ({"generators": [{"name": "g"}]}, "cost_per_mwh: missing"),
        ({"from_script": ["g"]}, "needs a cost"),
        ({"from_script": ["rof"]}, "Did you mean roof"),
        ({"from_script": True}, "expected all"),
        ({"storage": [{"name": "bank", "min_kwh": 700}]}, r"min_kwh \(700\) is above initial_kwh"),
    ],
)
def test_mistakes_name_their_cure(keys, message):
    with pytest.raises(edsdp.InputError, match=message):
        scenario(f"{BANK}\n{ROOF}\nnew generator.g bus1=m kv=12.47", **keys)
