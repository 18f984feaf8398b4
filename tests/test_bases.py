"""Each node's voltage base, where its voltage is judged, and the note on loads that do not fit."""

import json

import numpy as np
import pytest
from opendss_oracle import replayed, volts

import edsdp
from edsdp.readers.opendss import read_script

HEAD = "new circuit.t basekv=12.47 bus1=s\nnew line.a bus1=s bus2=m\n"
ROOT3 = 3**0.5
CENTRE = (
    "new transformer.c phases=1 windings=3 buses=[m.1 x.1.0 x.0.2] "
    "kvs=[7.2 .12 .12] kvas=[50 50 50]\n"
)
STEP = "new transformer.t buses=[m x] kvs=[12.47 {}] conns=[delta {}] {}\n"
LISTS = "set voltagebases=[12.47 {}]\ncalcvoltagebases"

BASES = {
    "a wrong list": (CENTRE + LISTS.format(0.24), [120, 120]),
    "a list that agrees": (CENTRE + LISTS.format(0.208), [208 / ROOT3] * 2),
    "a list never calculated": (
        STEP.format(0.433, "wye", "") + "set voltagebases=[12.47 .4]",
        [400 / ROOT3] * 3,
    ),
    "no list": (STEP.format(0.433, "wye", ""), [433 / ROOT3] * 3),
    "a tap that nears another level": (
        STEP.format(12.47, "wye", "taps=[1 1.06]") + LISTS.format(13.2),
        [12470 / ROOT3] * 3,
    ),
    "setkvbase": (
        STEP.format(0.433, "wye", "") + LISTS.format(0.433) + "\nsetkvbase x kvln=.24",
        [240] * 3,
    ),
    "setkvbase off by root 3": (
        STEP.format(0.48, "wye", "") + "makebuslist\nsetkvbase x kvln=.48",
        [480 / ROOT3] * 3,
    ),
    "a high leg": (
        CENTRE
        + "new transformer.p phases=1 buses=[m.2 x.2.3] kvs=[7.2 .24]\n"
        + LISTS.format(0.24),
        [120, 120, 120 * ROOT3],
    ),
    "an earthed corner": (
        STEP.format(0.48, "delta", "wdg=2 bus=x.1.2.0") + LISTS.format(0.48),
        [480, 480],
    ),
    "a dead first node": (
        "new line.t phases=1 bus1=m.2 bus2=x.2\nnew line.u phases=1 bus1=m.1 bus2=x.1\n"
        "open line.t 2\n" + LISTS.format(69),
        [12470 / ROOT3],
    ),
    "a step up, defined backwards": (
        "new transformer.t buses=[x m] kvs=[34.5 12.47]",
        [34500 / ROOT3] * 3,
    ),
    "a winding earthed by a reactor": (
        "new transformer.t phases=1 buses=[m.1 x.1.2] kvs=[7.2 .23]\n"
        "new reactor.e phases=1 bus1=x.2 r=1 x=0",
        [230, 230],
    ),
}


@pytest.mark.parametrize("case", BASES)
def test_bases_come_from_the_ratings_unless_a_listed_one_agrees(case):
    lines, expected = BASES[case]
    rows = edsdp.power_flow(read_script(HEAD + lines)).voltages.query("bus == 'x'")
    assert (rows.vm_volts / rows.vm_pu).tolist() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "case", [case for case in BASES if "tap" not in case and "never" not in case]
)
def test_an_unloaded_feeder_is_within_the_default_limits(case):
    result = edsdp.solve(edsdp.Scenario(feeder=read_script(HEAD + BASES[case][0]), prices=[30]))
    assert result.status == "optimal"


OPEN_DELTA = """new transformer.a phases=1 buses=[m.1 x.1.2] kvs=[7.2 0.48] kvas=[50 50] xhl=4
new transformer.b phases=1 buses=[m.2 x.2.3] kvs=[7.2 0.48] kvas=[50 50] xhl=4
new load.x bus1=x conn=delta kv=0.48 kw=60 pf=0.8 vminpu=0.8
"""
FOUR_WIRE = """new transformer.t buses=[m low] kvs=[12.47 0.4] conns=[delta wye] xhl=2
new line.four phases=4 bus1=low.1.2.3.0 bus2=x.1.2.3.4 r1=0.1 r0=0.1 x1=0.02 x0=0.02 c1=0 c0=0
new load.x phases=1 bus1=x.1.4 kv=0.23 kw=20 pf=1 vminpu=0.8
"""


@pytest.mark.parametrize(
    ("lines", "keys", "pairs", "nominal"),
    [
        (OPEN_DELTA, {}, [(0, 1), (1, 2), (2, 0)], 480),
        (
            OPEN_DELTA + "new capacitor.stabiliser bus1=x kv=0.48 kvar=0.1",
            {},
            [(0, 1), (1, 2), (2, 0)],
            480,
        ),
        (FOUR_WIRE, {"voltage_between": "neutral"}, [(0, 1)], 400 / ROOT3),
    ],
)
def test_a_voltage_limit_binds_where_it_is_judged(lines, keys, pairs, nominal):
    dear = {
        "name": "g",
        "bus": "x",
        "phases": "abc",
        "p_max_kw": 30,
        "cost_per_mwh": 90,
        "pf_min": 0.8,
    }
    limits = {"voltage_pu": [0.975, 1.1], **keys}
    result = edsdp.solve(
        edsdp.Scenario(
            feeder=read_script(HEAD + lines), prices=[30], generators=[dear], limits=limits
        )
    )
    (at_load,) = replayed(result, "load.x", volts)
    assert min(abs(at_load[a] - at_load[b]) for a, b in pairs) == pytest.approx(
        0.975 * nominal, rel=1e-6
    )
    assert result.status == "optimal" and edsdp.verify(result).ok
    assert (
        "voltages      0.9750 pu" in repr(result) and len(result.shadow_prices.phase.iloc[0]) == 2
    )
    assert np.nanmin(edsdp.plot.voltages(result).data.filter(like="vm_pu")) == pytest.approx(0.975)


def test_load_that_is_cut_off_shows_as_unserved(tmp_path):
    lines = """new line.b bus1=m bus2=x
        new load.x bus1=x kv=12.47 kw=900
        new load.y bus1=y kv=12.47 kw=50
        new load.off bus1=m kv=12.47 kw=7 enabled=no
        open line.b 1 2"""
    feeder = read_script(HEAD + lines)
    for result in (
        edsdp.power_flow(feeder),
        edsdp.solve(edsdp.Scenario(feeder=feeder, prices=[30])),
    ):
        assert "unserved" in repr(result) and "350.0 kW" in repr(result)
        result.save(tmp_path)
        assert json.loads((tmp_path / "summary.json").read_text())["unserved_kw"] == pytest.approx(
            350
        )
        assert edsdp.verify(tmp_path).ok
    assert "unserved" not in repr(edsdp.power_flow(read_script(HEAD)))


@pytest.mark.parametrize(
    ("load", "fits"),
    [
        ("bus1=m.1 phases=1 kv=7.2", True),
        ("bus1=m.1 phases=1 kv=12.47", False),
        ("bus1=m.1.2 phases=1 kv=12.47", True),
        ("bus1=x.1.2 phases=1 kv=0.24", True),
        ("bus1=x.1.2 phases=1 kv=0.12", False),
        ("bus1=x.1 phases=1", False),
    ],
)
def test_a_load_whose_kv_does_not_fit_gets_a_note(load, fits):
    notes = read_script(f"{HEAD}{CENTRE}new load.z kw=1 {load}").notes
    assert any("does not fit" in note and "load.z" in note for note in notes) != fits
