"""Impedances against the IEEE 13-node tables, and neutral currents against those of OpenDSS."""

from pathlib import Path

import numpy as np
import pytest
from opendss_oracle import plain_opendss, snapshot_opendss

from edsdp.readers.opendss import read_feeder, read_script
from edsdp.scenario.geometry import (
    Conductor,
    concentric_neutral,
    kron_reduce,
    primitive_impedance,
    tape_shield,
)

STUDY = Path(__file__).parent.parent / "data/ieee13-study/feeder.dss"
INCH = 0.0254
FOOT = 0.3048
MILE = 1609.344


def wires(ohms_a_mile, gmr_feet, *places, screen=None):
    return [
        Conductor(x * FOOT, h * FOOT, ohms_a_mile / MILE, gmr_feet * FOOT, screen)
        for x, h in places
    ]


STRANDS = concentric_neutral(1.29 * INCH, 13, 0.0641 * INCH, 0.00208 * FOOT, 14.8722 / MILE)
TAPE = tape_shield(0.88 * INCH, 0.005 * INCH)
CONFIGURATIONS = {
    "601": wires(0.1859, 0.0313, (-1.5, 28), (-4, 28), (3, 28)) + wires(0.592, 0.00814, (0, 24)),
    "602": wires(0.592, 0.00814, (-1.5, 28), (3, 28), (-4, 28), (0, 24)),
    "603": wires(1.12, 0.00446, (3, 28), (-4, 28), (0, 24)),
    "604": wires(1.12, 0.00446, (-4, 28), (3, 28), (0, 24)),
    "605": wires(1.12, 0.00446, (0.5, 29), (0, 24)),
    "606": wires(0.41, 0.0171, (-0.5, -4), (0, -4), (0.5, -4), screen=STRANDS),
    "607": wires(0.97, 0.0111, (0, -4), screen=TAPE) + wires(0.607, 0.01113, (1 / 12, -4)),
}


@pytest.mark.parametrize("name", CONFIGURATIONS)
def test_published_impedances(name):
    engine = plain_opendss()
    engine.Text.Command = f'redirect "{STUDY}"'
    code = engine.ActiveCircuit.LineCodes
    code.Name = name
    published = (code.Rmatrix + 1j * code.Xmatrix).reshape(code.Phases, -1)
    impedance, neutral = kron_reduce(primitive_impedance(CONFIGURATIONS[name]), code.Phases)
    assert abs(impedance * MILE - published).max() < 1e-3

    line = next(line.Name for line in engine.ActiveCircuit.Lines if line.LineCode == name)
    read = next(
        element for element in read_feeder(STUDY).elements if element.name == f"line.{line}"
    )
    np.testing.assert_allclose(read.neutral_matrix, neutral, atol=1e-12)


def test_every_line_of_the_study_has_its_neutrals():
    lines = {
        element.label: element for element in read_feeder(STUDY).elements if element.kind == "line"
    }
    assert all(line.neutral_matrix is not None for line in lines.values())
    expected = [[-0.4476 - 0.1373j, -0.4292 - 0.1291j, -0.4373 - 0.1327j]]
    np.testing.assert_allclose(lines["650_632"].neutral_matrix, expected, atol=1e-4)


CIRCUIT = """new circuit.c bus1=s basekv=12.47
set earthmodel={earth}
new wiredata.big rac=0.19 gmrac=9.5 radius=12 runits=km gmrunits=mm radunits=mm
new wiredata.small rdc=0.11 gmrac=0.00814 diam=0.563 runits=kft gmrunits=ft radunits=in
new linespacing.pole nconds=4 nphases=3 units=ft x=[-4 -1.5 3 0] h=[28 28 28 24]
new linegeometry.reduced nconds=4 nphases=3 spacing=pole wires=[big big big small] reduce=yes
new linegeometry.full nconds=4 nphases=4 reduce=no
~ cond=1 wire=big x=-4 h=28 units=ft cond=2 wire=big x=-1.5 h=28 units=ft
~ cond=3 wire=big x=3 h=28 units=ft cond=4 wire=small x=0 h=288 units=in
new line.main rho=300 {line} length=0.2 units=km
new load.a bus1=m.1 phases=1 kv=7.2 kw=900
new load.c bus1=m.3 phases=1 kv=7.2 kw=200
"""


@pytest.mark.parametrize(
    ("earth", "error"), [("carson", 1e-4), ("deri", 1e-5), ("fullcarson", 2e-3)]
)
@pytest.mark.parametrize("form", ["geometry=reduced", "spacing=pole wires=[big big big small]"])
def test_neutral_current_matches_an_explicit_earthed_neutral(earth, error, form):
    engine = snapshot_opendss(
        CIRCUIT.format(earth=earth, line="bus1=s.1.2.3.0 bus2=m.1.2.3.0 geometry=full")
    )
    engine.ActiveCircuit.SetActiveElement("line.main")
    near, far = engine.ActiveCircuit.ActiveCktElement.Currents.view(complex).reshape(2, 4)
    series = (near - far) / 2
    line = read_script(CIRCUIT.format(earth=earth, line=f"bus1=s bus2=m {form}")).elements[0]
    assert abs(series[3]) > 30
    assert line.neutral_matrix @ series[:3] == pytest.approx(series[3], rel=error)


def test_a_namesake_geometry_with_another_impedance_is_not_used():
    feeder = read_script(STUDY.read_text().replace("rmatrix=[1.3292]", "rmatrix=[2]"))
    assert (
        next(item for item in feeder.elements if item.name == "line.684_611").neutral_matrix is None
    )
    assert "line.684_611" in feeder.notes[0]
