"""Mistakes in a script that would crash OpenDSS. Each is read rightly, or refused at its line."""

import numpy as np
import pytest

from edsdp.errors import InputError
from edsdp.readers.opendss import read_script

CIRCUIT = """new circuit.tiny bus1=s basekv=12.47
new wiredata.w rac=1.12 gmrac=0.00446 diam=0.398 runits=mi gmrunits=ft radunits=in
new line.main bus1=s bus2=b length=2
new transformer.t buses=[b c] kvs=[12.47 0.48]
new capacitor.bank bus1=b
"""
WIRES = "cond=1 wire=w x=0 h=9 units=m cond=2 wire=w x=1 h=8"
LATERAL = "new line.lateral bus1=b.1 bus2=d.1 geometry=g"

# Whether OpenDSS complains or dies depends on where its arrays lie. Either way the line is named.
REFUSED = {
    f"new linegeometry.g nphases=1 {WIRES}": "line 6: OpenDSS",
    "new linegeometry.g nphases=1\n~ wires=[w w]": "line 7: OpenDSS",
    "new linegeometry.g nconds=0 units=m": "line 6: OpenDSS",
    f"new linegeometry.g nconds=3 nphases=1 {WIRES}\n{LATERAL}": "LineGeometry.g: WireData is not",
    "new transformer.u windings=1 buses=[b d]": "line 6: OpenDSS",
    "new regcontrol.r transformer=t winding=0": "line 6: OpenDSS",
    "new capcontrol.c capacitor=bank element=line.main term=-1": "line 6: OpenDSS",
    "new fuse.f monitoredobj=line.main 0": "line 6: OpenDSS",
    "new linegeometry.g nconds=3 wires=[w, w]": "line 6: OpenDSS",
    "new xycurve.e npts=2 points=[0 1 2]": "line 6: xycurve.e has 3 values in points",
    "new xycurve.e xarray=[0 1] yarray=[1 1]": "line 6: OpenDSS",
}


@pytest.mark.parametrize("lines", REFUSED)
def test_a_mistake_is_refused_with_its_line(lines):
    with pytest.raises(InputError, match=REFUSED[lines]):
        read_script(CIRCUIT + lines)


@pytest.mark.parametrize(
    "unused",
    [
        "new linegeometry.spare",
        f"new linegeometry.spare nconds=3 nphases=2 {WIRES}",
        "new cndata.cable rac=0.4 gmrac=0.02 diam=0.5 diacable=1.3 k=13 "
        "diastrand=2 gmrstrand=0.1 rstrand=9\n"
        "new linegeometry.spare nconds=1 nphases=1 cond=1 cncable=cable x=0 h=-1 units=m",
    ],
)
def test_an_unfinished_geometry_that_no_line_uses_does_no_harm(unused):
    feeder = read_script(f"{CIRCUIT}{unused}\nnew line.spare phases=1 bus1=b.1 bus2=d.1")
    assert "d" in feeder.buses
    assert all(element.neutral_matrix is None for element in feeder.elements)


@pytest.mark.parametrize(
    "geometry",
    [
        f"new linegeometry.g\n~ nconds=2 nphases=1 reduce=yes\n~ {WIRES}",
        f"new linegeometry.f nconds=2 nphases=1 {WIRES}\n"
        "new linegeometry.g like=f cond=2 x=1 reduce=yes",
        f"new linegeometry.g 2 1 {WIRES} reduce=yes\nbatchedit linegeometry..* cond=2 h=8",
    ],
)
def test_every_way_to_size_a_geometry_is_read(geometry):
    plain = f"new linegeometry.g nconds=2 nphases=1 {WIRES} reduce=yes"
    ours, expected = (read_script(f"{CIRCUIT}{text}\n{LATERAL}") for text in (geometry, plain))
    for one, other in zip(ours.elements, expected.elements, strict=True):
        assert np.allclose(one.admittance, other.admittance)


def test_a_conductor_without_units_is_read_but_its_neutral_is_unknown():
    geometry = (
        "new linegeometry.g nconds=2 nphases=1 reduce=yes wire=w x=0 h=9 cond=2 "
        "wire=w x=1 h=8 units=m"
    )
    feeder = read_script(f"{CIRCUIT}{geometry}\n{LATERAL}")
    assert (
        next(line for line in feeder.elements if line.name == "line.lateral").neutral_matrix is None
    )


def test_spaces_around_a_bus_name_are_dropped():
    feeder = read_script(
        CIRCUIT + 'new line.x phases=1 bus1=b.1 bus2=" d.1"\nnew load.x phases=1 bus1=d.1'
    )
    assert feeder.loads[0].bus == "d"
    assert {bus for element in feeder.elements for bus, _ in element.nodes} == set(feeder.buses)


def test_a_padded_bus_name_that_nothing_else_uses_is_read():
    assert "d" in read_script(CIRCUIT + 'new line.x bus1=b bus2=" d"').buses


@pytest.mark.parametrize("conn", ["wye", "delta"])
@pytest.mark.parametrize(
    "lines",
    [
        "new load.x bus1=b kw=9 phases=1 conn={} phases=3 // conn=ll",
        "new load.x bus1=b kw=9 phases=1 con={}\nsolve\nload.x.phases=3",
        "new load.a bus1=b kw=9 phases=1 conn={}\nnew load.x like=A bus1=b phases=3",
        "new load.x bus1=b kw=9 phases=1 conn=ll\nbatchedit load..* conn={0}\n"
        "edit load.x phases=3 conn={0}",
    ],
)
def test_a_load_may_gain_phases(lines, conn):
    feeder = read_script(CIRCUIT + lines.format(conn))
    expected = read_script(CIRCUIT + f"new load.x bus1=b kw=9 phases=3 conn={conn}")
    assert vars(feeder.loads[-1]) == vars(expected.loads[-1])
    assert read_script(feeder.script).script == feeder.script


@pytest.mark.parametrize(
    "ending", ["", "solve", "set voltagebases=[12.47 0.48]\ncalcv\nload.x.kw=5"]
)
def test_a_metered_feeder_may_be_switched_out(ending):
    lines = "new load.x bus1=b kw=5\nnew line.other bus1=s bus2=d\nnew energymeter.m line.other\n"
    feeder = read_script(f"{CIRCUIT}{lines}disable line.other\n{ending}")
    assert set(feeder.buses) == {"s", "b", "c"}
    assert read_script(feeder.script).script == feeder.script


@pytest.mark.parametrize("curve", ["npts=2 points=[0, 0.8  1, 0.9]", "points=(0 0.8 1 0.9)"])
def test_a_curve_may_be_given_by_its_points(curve):
    solar = "new pvsystem.p bus1=b kva=100 pmpp=100 irradiance=0.5 effcurve=e"
    feeder = read_script(f"{CIRCUIT}new xycurve.e {curve}\n{solar}")
    assert feeder.loads[0].nominal_kva.real == pytest.approx(-50 * 0.85, rel=1e-6)
