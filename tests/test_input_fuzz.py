"""Damage good inputs at random. A reader must give a sound scenario or raise InputError."""

import os
import random
import re
from collections import Counter

import numpy as np
import pytest
from input_files import FEEDER, LAYOUTS, Folder, intervals
from test_plain_series import SAVED
from test_publishers import DATED
from test_scenario_file import EVERYTHING

from edsdp.errors import InputError
from edsdp.readers.opendss import read_script
from edsdp.readers.scenario_file import dump_scenario, load_scenario
from edsdp.readers.yaml_document import parse_value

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
    *[
        "-1",
        "1e999",
        "1e-320",
        "nan",
        "9" * 5000,
        "0",
        "24:00",
        "99:99",
        "true",
        "default",
        "low",
        "all",
    ],
    *[
        "0001-01-01",
        "9999-12-31 23:59",
        "1901-01-01",
        "2999-12-31",
        "31/02/2024",
        "+14:00",
        "Z",
        '"\\ud800"',
    ],
]


def damage(text, chance):
    pieces = (
        re.findall(r"[\w.]+|\n|.", text)
        if chance.random() < 0.7
        else re.split(r"([,;\n]|: )", text)
    )
    for _ in range(chance.choice([1, 1, 2, 5])):
        at = chance.randrange(len(pieces))
        pieces[at : at + chance.choice([0, 1, 1, 1, 9])] = [
            chance.choice(chance.choice([SCRAPS, pieces]))
        ]
    return "".join(pieces)


def damage_bytes(data, chance):
    at = chance.randrange(len(data))
    return (
        data[:at]
        + chance.randbytes(chance.randrange(3))
        + data[at + chance.choice([0, 1, 1, 10**6]) :]
    )


@pytest.fixture(scope="module")
def feeder():
    return read_script(FEEDER)


def use(path, overrides):
    """The scenario, which must be usable and load back as it is. None if refused with a reason."""
    try:
        scenario = load_scenario(path, overrides)
    except InputError as error:
        assert error.problems and all(len(problem.split()) > 3 for problem in error.problems)
        return None
    assert np.isfinite(scenario.prices).all() and np.isfinite(scenario.load_factors()).all()
    assert (
        len(scenario.slot_labels) == len(scenario.window("18:00", "06:00")) == scenario.slot_count
    )
    dumped = dump_scenario(scenario, "feeder.dss")
    (copy := path.with_name("copy.yaml")).write_bytes(dumped.encode())
    again = load_scenario(copy, {"feeder": scenario.feeder})
    assert dump_scenario(again, "feeder.dss") == dumped
    assert again.prices == scenario.prices and again.devices == scenario.devices
    return scenario


def assert_both_happen(scenarios):
    """A reader that refuses everything, or nothing, would otherwise pass."""
    counts = Counter(scenario is None for scenario in scenarios)
    assert min(counts[True], counts[False]) >= len(scenarios) / 50, counts


NO_NUMBERS = [
    "nan",
    ".nan",
    ".inf",
    "1e999",
    "9" * 5000,
    "true",
    "low",
    "5x",
    "[[1]]",
    "{a: b}",
    "1,5,x",
    "-",
]


@pytest.mark.parametrize(
    "place",
    [
        "1e2",
        "export_prices: -1",
        "7.5",
        "1.01",
        "0.25",
        "p_max_kw: 90",
        "cost_per_mwh: 30",
        "1000",
        "0.97",
    ],
)
def test_no_scrap_passes_for_a_number(tmp_path, feeder, place):
    folder, key = Folder(tmp_path), place[: place.rfind(" ") + 1]
    assert EVERYTHING.count(place) == 1 and use(
        folder.write("case.yaml", EVERYTHING), {"feeder": feeder}
    )
    for scrap in NO_NUMBERS:
        path = folder.write("case.yaml", EVERYTHING.replace(place, key + scrap))
        assert use(path, {"feeder": feeder}) is None, scrap


def test_a_damaged_key_is_never_ignored(tmp_path, feeder):
    for key in re.finditer(r"\w+(?=: [^#])", EVERYTHING):
        path = Folder(tmp_path).write(
            "case.yaml", f"{EVERYTHING[: key.end()]}x{EVERYTHING[key.end() :]}"
        )
        assert use(path, {"feeder": feeder}) is None, key


def test_a_repeated_key_or_a_misplaced_override_is_never_ignored(tmp_path, feeder):
    folder = Folder(tmp_path)
    for line in re.findall(r"^\w+: .+\n", EVERYTHING, re.MULTILINE):
        assert use(folder.write("case.yaml", EVERYTHING + line), {"feeder": feeder}) is None, line
    for key in ("prices.3", "generators.nobody.p_max_kw", "slot_minutes.0"):
        assert use(folder.write("case.yaml", EVERYTHING), {"feeder": feeder, key: 1}) is None, key


def test_a_damaged_price_is_never_guessed(tmp_path, feeder):
    folder = Folder(tmp_path)
    path = folder.write("case.yaml", "loads: {}")
    for cell in ["7", "", *NO_NUMBERS]:
        file = folder.write("x.csv", f'time,price\n0:00,5\n1:00,"{cell}"\n2:00,6')
        scenario = use(path, {"feeder": feeder, "prices": {"file": file}})
        assert (scenario and scenario.prices) == ((5, 7, 6) if cell == "7" else None), cell


def test_scenarios(tmp_path, feeder):
    folder, chance = Folder(tmp_path), random.Random(1)
    read = []
    for _ in range(ROUNDS):
        text = damage(EVERYTHING, chance).encode()
        path = folder.write(
            "case.yaml", damage_bytes(text, chance) if chance.random() < 0.1 else text
        )
        read.append(use(path, {"feeder": feeder}))
    assert_both_happen(read)


def test_overrides(tmp_path, feeder):
    path, chance = Folder(tmp_path).write("case.yaml", EVERYTHING), random.Random(2)
    keys = [
        *[
            "prices.0",
            "prices.file",
            "starts.1",
            "slot_minutes",
            "generators.*.phases",
            "generators.007.bus",
        ],
        *[
            "limits.voltage_pu.1e3.0",
            "limits.voltage_pu.1.2",
            "limits.lines.four.loss_kw",
            "loads.noise.seed",
        ],
        *[
            "neutral_matrices.spur.0",
            "solar.0.available.daily",
            "limits.load_voltage_pu.low",
            "frequency_hz",
        ],
    ]
    read = []
    for _ in range(ROUNDS):
        steps = chance.choice(keys).split(".")
        key = ".".join(steps[: chance.randint(1, len(steps))])
        try:
            value = parse_value(chance.choice(SCRAPS))
        except InputError:
            continue
        read.append(
            use(
                path,
                {"feeder": feeder, damage(key, chance) if chance.random() < 0.3 else key: value},
            )
        )
    assert_both_happen(read)


def test_series(tmp_path, feeder):
    folder, chance = Folder(tmp_path), random.Random(3)
    markets = ["\n".join(layout(intervals("2024-10-27", zone))) for layout, zone in LAYOUTS.items()]
    dated = [
        "date,hour,price\n2024-11-03,1,5\n2024-11-03,2,6\n2024-11-03,2,7",
        "time,price\n0:00,5\n0:15,6",
    ]
    samples = [(text, {"node": "NORTH"}) for text in markets]
    for layout, zone, steps, keys in DATED:
        content = layout(intervals("2024-10-27", zone, steps[0])[:60])
        text = content.decode("cp1252") if isinstance(content, bytes) else "\n".join(content)
        samples.append((text, parse_value(f"{{{keys}}}")))
    samples += [
        (text, keys) for text in [*SAVED.values(), *dated] for keys in ({}, {"column": "price"})
    ]
    path = folder.write("case.yaml", "loads: {}")
    read = []
    for _ in range(3 * ROUNDS):
        sample, keys = chance.choice(samples)
        file = folder.write(
            "x.csv", (damage if isinstance(sample, str) else damage_bytes)(sample, chance)
        )
        source = {"file": file, **keys}
        read.append(use(path, {"feeder": feeder, "prices": source, "export_prices": source}))
    assert_both_happen(read)
