"""Public circuits against OpenDSS on their own files, PowerModelsDistribution and the IEEE."""

import json

import numpy as np
import pandas as pd
import pytest
from opendss_oracle import (
    PUBLIC_CIRCUITS,
    assert_replays,
    node_voltages,
    snapshot_opendss,
    voltage_error,
)

import edsdp
from edsdp.readers.examples import example_folder
from edsdp.scenario.elements import phase_name


@pytest.mark.parametrize("name", PUBLIC_CIRCUITS)
def test_matches_opendss(shared, name):
    path = shared / "feeders" / PUBLIC_CIRCUITS[name]
    result = edsdp.power_flow(edsdp.read_feeder(path))
    dss = snapshot_opendss(f'redirect "{path}"')
    expected = node_voltages(dss)
    assert len(result.voltages) == len(expected)
    assert voltage_error(result.voltages, expected) < 1e-6
    assert result.details["pcc_kw"] == pytest.approx(-dss.ActiveCircuit.TotalPower[0], rel=1e-5)
    assert_replays(result)


def test_a_run_script_gives_the_state_that_it_ends_in(shared):
    feeder = edsdp.read_feeder(shared / "feeders/IEEETestCases/34Bus/Run_IEEE34Mod1.dss")
    assert [round((tap - 1) / 0.00625) for tap in feeder.controls.taps.values()] == [
        12,
        5,
        5,
        13,
        11,
        12,
    ]
    assert not feeder.has_controls


def test_matches_the_voltages_stored_by_powermodelsdistribution(shared):
    errors = {}
    for path in sorted((shared / "peers").glob("*.json")):
        feeder = edsdp.read_feeder(path.with_suffix(".dss"), frequency_hz=50)
        stored = pd.DataFrame(
            {
                "bus": bus,
                "phase": phase_name(int(node)),
                "vm_pu": volts / feeder.buses[bus].base_volts,
                "va_deg": np.degrees(values["va"][node]),
            }
            for bus, values in json.loads(path.read_text())["bus"].items()
            for node, volts in values["vm"].items()
        )
        errors[path.stem] = voltage_error(stored, edsdp.power_flow(feeder).voltages)
    assert len(errors) >= 20
    assert {name: error for name, error in errors.items() if not error < 1e-6} == {}


def test_matches_the_published_ieee_13_node_solution(shared):
    result = edsdp.power_flow(edsdp.read_feeder(example_folder("ieee13-study") / "published.dss"))
    published = pd.read_csv(shared / "ieee/13/voltages.csv", dtype={"node": str})
    published["bus"] = published.node.str.lower()
    both = published[published.bus != "xfxfm1"].merge(result.voltages, how="left")
    assert abs(both.mag_pu - both.vm_pu).max(skipna=False) < 1e-3
    assert result.details["loss_kw"] == pytest.approx(111.063, rel=0.01)
