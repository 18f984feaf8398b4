"""Damage good inputs at random. A reader may accept the result or raise InputError, and nothing else."""

import contextlib
import os
import random
import re

import numpy as np
import pytest
from input_files import FEEDER, LAYOUTS, Folder, intervals
from test_plain_series import SAVED
from test_publishers import DATED
from test_scenario_file import EVERYTHING

from edsdp.errors import InputError
from edsdp.readers.opendss import read_script
from edsdp.readers.scenario_file import dump_scenario, load_scenario, parse_value

ROUNDS = int(os.environ.get("EDSDP_FUZZ_ROUNDS", 200))
SCRAPS = [
    *"[]{}:,;\"'#&*!|>-?%@`\\\t\n\r\0 .0/²٣é\ufeff\x85\u2028",
    *[
        "",
        "null",
        "[]",
        "{}",
        "[[1]]",
        "{a: b}",
        "{file: 1}",
        "{daily: []}",
        "{file: feeder.dss}",
        "<<",
        "*unit",
    ],
    *["-1", "1e999", "1e-320", "nan", "9" * 5000, "0", "24:00", "99:99", "true", "default", "low", "all"],
    *["0001-01-01", "9999-12-31 23:59", "1901-01-01", "2999-12-31", "31/02/2024", "+14:00", "Z", '"\\ud800"'],
]


def damage(text, chance):
    pieces = re.findall(r"[\w.]+|\n|.", text) if chance.random() < 0.7 else re.split(r"([,;\n]|: )", text)
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(len(pieces))
        pieces[at : at + chance.choice([0, 1, 1, 1, 9])] = [chance.choice(chance.choice([SCRAPS, pieces]))]
    return "".join(pieces)


def damage_bytes(data, chance):
    at = chance.randrange(len(data))
    return data[:at] + chance.randbytes(chance.randrange(3)) + data[at + chance.choice([0, 1, 1, 10**6]) :]


@pytest.fixture(scope="module")
def feeder():
    return read_script(FEEDER)


def use(path, overrides):
    """What is accepted must also be usable."""
    with contextlib.suppress(InputError):
        scenario = load_scenario(path, overrides)
        assert np.isfinite(scenario.prices).all() and np.isfinite(scenario.load_factors()).all()
        assert len(scenario.slot_labels) == len(scenario.window("18:00", "06:00")) == scenario.slot_count
        dump_scenario(scenario, "feeder.dss").encode()


def test_scenarios(tmp_path, feeder):
    folder, chance = Folder(tmp_path), random.Random(1)
    for _ in range(ROUNDS):
        text = damage(EVERYTHING, chance).encode()
        path = folder.write("case.yaml", damage_bytes(text, chance) if chance.random() < 0.1 else text)
        use(path, {"feeder": feeder})


def test_overrides(tmp_path, feeder):
    path, chance = Folder(tmp_path).write("case.yaml", EVERYTHING), random.Random(2)
    keys = [
        *["prices.0", "prices.file", "starts.1", "slot_minutes", "generators.*.phases", "generators.007.bus"],
        *[
            "limits.voltage_pu.1e3.0",
            "limits.voltage_pu.1.2",
            "limits.lines.four.loss_kw",
            "loads.noise.seed",
        ],
        *["neutral_matrices.spur.0", "solar.0.available.daily", "limits.load_voltage_pu.low", "frequency_hz"],
    ]
    for _ in range(ROUNDS):
        steps = chance.choice(keys).split(".")
        key = ".".join(steps[: chance.randint(1, len(steps))])
        with contextlib.suppress(InputError):
            value = parse_value(chance.choice(SCRAPS))
            use(path, {"feeder": feeder, damage(key, chance) if chance.random() < 0.3 else key: value})


def test_series(tmp_path, feeder):
    folder, chance = Folder(tmp_path), random.Random(3)
    markets = ["\n".join(layout(intervals("2024-10-27", zone))) for layout, zone in LAYOUTS.items()]
    dated = ["date,hour,price\n2024-11-03,1,5\n2024-11-03,2,6\n2024-11-03,2,7", "time,price\n0:00,5\n0:15,6"]
    samples = [(text, {"node": "NORTH"}) for text in markets]
    for layout, zone, steps, keys in DATED:
        content = layout(intervals("2024-10-27", zone, steps[0])[:60])
        text = content.decode("cp1252") if isinstance(content, bytes) else "\n".join(content)
        samples.append((text, parse_value(f"{{{keys}}}")))
    samples += [(text, keys) for text in [*SAVED.values(), *dated] for keys in ({}, {"column": "price"})]
    path = folder.write("case.yaml", "loads: {}")
    for _ in range(3 * ROUNDS):
        sample, keys = chance.choice(samples)
        file = folder.write("x.csv", (damage if isinstance(sample, str) else damage_bytes)(sample, chance))
        source = {"file": file, **keys}
        use(path, {"feeder": feeder, "prices": source, "export_prices": source})
