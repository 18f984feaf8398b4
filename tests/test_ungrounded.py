"""Devices in a three-wire part of a feeder sit between phases: no current can return by ground."""

import pytest
from opendss_oracle import assert_replays

import edsdp
from edsdp.readers.opendss.reader import read_script


def feeder(secondary):
    return edsdp.build_feeder(
        12.47,
        transformers=[
            {
                "from_bus": "source",
                "to_bus": "low",
                "kv": 4.8,
                "kva": 3000,
                "connections": ("delta", secondary),
            }
        ],
        lines=[{"from_bus": "low", "to_bus": "town", "ohms": 0.2 + 0.3j}],
        loads=[{"bus": "town", "kw": 400, "kvar": 100, "connection": "delta"}],
    )


def test_only_a_delta_winding_leaves_its_side_ungrounded():
    assert feeder("delta").ungrounded == {"low", "town"}
    assert feeder("wye").ungrounded == set()
    assert feeder("delta").device_port("town", "c") == (("town", 3), ("town", 1))
    assert feeder("wye").device_port("town", "c") == (("town", 3), ("town", 0))


def test_unequal_devices_on_a_three_wire_feeder_are_proved_and_replay():
    scenario = edsdp.Scenario(
        feeder=feeder("delta"),
        prices=[20, 50],
        generators=[
            edsdp.Generator(name="unit", bus="town", phases="ac", p_max_kw=200, cost_per_mwh=30)
        ],
        elastic_loads=[
            edsdp.ElasticLoad(
                name="car", bus="town", phase="b", energy_kwh=50, start="00:00", end="02:00"
            )
        ],
    )
    result = edsdp.solve(scenario)
    assert result.status == "optimal"
    assert result.dispatch.query("device == 'unit'").p_kw.tolist() == pytest.approx(
        [0, 0, 200, 200]
    )
    assert "across ab, bc and ca" in " ".join(result.notes)
    assert_replays(result)
    with pytest.raises(edsdp.InputError, match="ungrounded"):
        edsdp.solve(scenario.replace({"limits.bus_pf_min.town": 0.8}))


PLANT = """
new circuit.plant basekv=12.47
new line.feed bus1=sourcebus bus2=gate r1=1 x1=2 r0=3 x0=5
new load.farm bus1=gate.1 phases=1 kv=7.2 kw=600
new transformer.step buses=[gate low] conns=[wye delta] kvs=[12.47 0.48] kvas=[750 750] xhl=6
new line.breaker bus1=low bus2=yard switch=yes r1=0.001 r0=0.001 x1=0.001 x0=0.001 c1=0 c0=0
new storage.battery bus1=yard kv=0.48 kwrated=250 kwhrated=500 %stored=50 kw=-150 conn={}
set voltagebases=[12.47 0.48]
calcvoltagebases
"""


def test_a_battery_in_grounded_wye_behind_a_delta_winding_is_put_in_delta():
    wye, delta = (edsdp.power_flow(read_script(PLANT.format(way))) for way in ("wye", "delta"))
    assert "in delta: storage.battery" in " ".join(wye.notes)
    assert "in delta" not in " ".join(delta.notes)
    assert wye.details["pcc_kw"] - wye.details["loss_kw"] == pytest.approx(750)
    assert wye.details == pytest.approx(delta.details)
    assert "only to 1e-4 pu" in " ".join(wye.notes)
    assert_replays(wye, 1e-4)
