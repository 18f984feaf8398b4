import doctest

import numpy as np
import pytest

import edsdp
from edsdp.readers.opendss import build_feeder, builder

LINE = {"from_bus": "source", "to_bus": "town", "ohms": 0.3 + 0.9j}


def test_the_documented_example():
    assert doctest.testmod(builder) == (0, 1)


def test_a_line_has_the_impedance_and_capacitance_given():
    ohms = np.array([[0.4 + 1j, 0.1 + 0.3j], [0.1 + 0.3j, 0.5 + 0.9j]])
    given = LINE | {"phases": "ca", "ohms": ohms, "nanofarads": 20, "length_km": 2.5}
    (line,) = build_feeder(11, [given], frequency_hz=50).elements
    assert line.nodes == (("source", 3), ("source", 1), ("town", 3), ("town", 1))
    assert line.length_km == 2.5
    np.testing.assert_allclose(np.linalg.inv(-line.admittance[:2, 2:]), ohms)
    shunt = line.admittance[:2, :2] + line.admittance[:2, 2:]
    np.testing.assert_allclose(shunt, 1j * np.pi * 50 * 20e-9 * np.eye(2), atol=1e-12)


def test_impedance_loads_behind_a_transformer_divide_the_voltage():
    feeder = build_feeder(
        11,
        [LINE],
        loads=[
            {"bus": "street", "kw": 100, "kvar": 50, "model": "impedance", "connection": "delta"}
        ],
        capacitors=[{"bus": "street", "kvar": 20}],
        transformers=[
            {"from_bus": "town", "to_bus": "street", "kv": 0.4, "kva": 500, "percent": 1 + 4j}
        ],
    )
    series = LINE["ohms"] * 0.5 / 11**2 + 0.01 + 0.04j
    shunt = 500 / (300 - 90j)
    voltages = edsdp.power_flow(feeder).voltages
    assert voltages[voltages.bus == "street"].vm_pu.tolist() == pytest.approx(
        [abs(shunt / (series + shunt))] * 3
    )


def test_powers_are_for_each_phase():
    loads = [{"bus": "town", "kw": 10, "phases": phases} for phases in ("a", "a", "bc", "abc")]
    feeder = build_feeder(4.16, [LINE], [*loads, loads[2] | {"connection": "delta"}])
    assert [len(load.ports) for load in feeder.loads] == [1, 1, 2, 3, 1]
    assert {load.terms for load in feeder.loads} == {((0, 10e3),)}


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"lines": [LINE | {"ohm": 1}]}, "lines.0.ohm: unknown key. Did you mean ohms"),
        ({"lines": [LINE | {"to_bus": "a b"}]}, "lines.0.to_bus: expected a name"),
        ({"lines": [LINE | {"ohms": [[1, 0], [0, 1]]}]}, "symmetric 3 by 3"),
        ({"lines": [LINE | {"ohms": 0}]}, "no inverse"),
        ({"loads": [{"bus": "town", "kw": 1}]}, "no branch leads from source to town"),
        ({"loads": [{"bus": "source"}]}, "loads.0.kw: missing"),
    ],
)
def test_bad_descriptions(parts, message):
    with pytest.raises(edsdp.InputError, match=message):
        build_feeder(4.16, **parts)
