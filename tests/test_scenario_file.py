import re

import pytest
from input_files import Folder

from edsdp.errors import InputError
from edsdp.readers.examples import example_names
from edsdp.readers.scenario_file import MAX_SCENARIO_MB, dump_scenario, load_scenario
from edsdp.readers.yaml_document import parse_value
from edsdp.scenario.keys import MAX_SLOTS, MAX_SWITCHES

EVERYTHING = """\
name: "null"
prices: [30, -0.1, 1e2]
export_prices: -1
slot_minutes: 7.5
starts: [2024-06-05 23:45, 2024-06-05 23:52, 2024-06-06 00:00]
controls: Frozen
source: {voltage_pu: [1, 1.01, 1.0000000000000002], sequence: ACB}
loads: {scale: 0.9, profile: [1, 0.5, 0.25], by_bus: {0632: 0.5}, noise: {std: 0.1, seed: 7}}
generators:
  - &unit {name: 007, bus: 650, phases: abc, p_max_kw: 90, cost_per_mwh: 30, balanced: yes}
  - {<<: *unit, name: "Zoë: #1", bus: 1e3, phases: [b, c], q_min_kvar: -5, ramp_kw_per_hour: 9}
elastic_loads:
  - {name: no, bus: TOWN, phase: A, energy_kwh: 1000, p_max_kw: 4, start: 18:00, end: 6:00}
storage:
  - {name: 1.50, bus: 0632, phases: a, p_max_kw: 5, capacity_kwh: 20, initial_kwh: 0, efficiency: 1}
solar:
  - {name: true, bus: "0632", phases: a, kva: 5, available: {daily: [0, 1]}}
switched_capacitors: [Capacitor.Bank]
capacitor_switching: slot
neutral_matrices: {spur: [-0.4-0.1j, 0.2i]}
limits:
  voltage_pu: {default: [0.9, [1.1, 1.1, 1.2]], 1e3: {low: 0.97}}
  bus_pf_min: {0632: 0.9}
  lines: {Line.Spur: {neutral_a: 50}, four: {neutral_a: 40, loss_kw: 3}}
"""


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path)


def test_names_stay_text_whatever_yaml_would_make_of_them(folder):
    scenario = folder.load(EVERYTHING)
    assert [device.name for device in scenario.devices] == ["007", "Zoë: #1", "no", "1.50", "true"]
    assert [device.bus for device in scenario.devices] == ["650", "1e3", "town", "0632", "0632"]
    assert (scenario.elastic_loads[0].start, scenario.elastic_loads[0].end) == ("18:00", "06:00")
    assert scenario.generators[1].p_max_kw == 90
    assert scenario.limits.voltage_pu_by_bus == {"1e3": (0.97, (1.1, 1.1, 1.2))}
    assert scenario.neutral_matrices == {"spur": ((-0.4 - 0.1j, 0.2j),)}
    assert scenario.switched_capacitors == ("bank",)


def test_a_dump_loads_back_to_the_same_scenario(folder):
    scenario = folder.load(EVERYTHING)
    again = load_scenario(folder.write("again.yaml", dump_scenario(scenario, "feeder.dss")))
    assert again.feeder.script == scenario.feeder.script
    assert dict(again) | {"feeder": None} == dict(scenario) | {"feeder": None}


FAULTS = [
    ("prices: [30, 40]", None),
    ("controls: fixed", "controls: should be 'follow', 'frozen' or 'dispatch'"),
    ("slot_minute: 30", "slot_minute: unknown key. Did you mean slot_minutes"),
    ("export_prices: [0, 41]", r"export price \(41\) is above the price \(40\) in slot 2"),
    ("generators:", None),
    ("  - name: one", r"generators.one.cost_per_mwh: missing"),
    ("    bus: twon", "no bus 'twon'. Did you mean town"),
    ("    phases: abd", "does not name phases"),
    ("    p_max: 50", "unknown key. Did you mean p_max_kw"),
    ("    pf_min: 90", "Write a fraction"),
    ("  - name: ONE", "another device is already named"),
    ("    bus: 1e3", None),
    ("    phases: ab", "bus 1e3 has no phase a. It has b, c"),
    ("    p_max_kw: 5", None),
    ("    p_min_kw: 6", r"p_min_kw \(6\) is above p_max_kw \(5\)"),
    ("    cost_per_mwh: [1, 2, 3]", "has 3 values, but prices has 2"),
    ("    bus: 1E3", "'bus' is already given on line 13"),
    ("elastic_loads:", None),
    ("  - {name: PCC, bus: 650,", "pcc is the name of the substation"),
    ("     phase: ab,", "sits on one phase"),
    ("     energy_kwh: 11 kWh,", "'11 kWh' is not a number"),
    ("     start: 25:00, end: 6}", "not a clock time"),
    ("switched_capacitors: [banc]", "no capacitor 'banc'. Did you mean bank"),
    ("neutral_matrices: {spur: [1, 2, 3]}", "each row of its matrix needs 2 numbers"),
    ("loads:", None),
    ("  profile: {file: feeder.ds}", "no such file. Did you mean feeder.dss"),
    ("  scale: .nan", "not a number"),
    ("limits:", None),
    ("  voltage_pu:", None),
    ("    default: [0.95, 1.05]", None),
    ("    town: [1.05, 0.95]", r"limits.voltage_pu.town: the low limit \(1.05\) is above"),
    ("  bus_pf_min: {0632.1: 0.9}", "write the bus 0632 without node numbers"),
    ("  lines:", None),
    ("    mian: {neutral_a: 5}", "no line 'mian'. Did you mean main"),
    ("    main: {neutral_a: 5}", "neutral current of line main is unknown"),
]


def test_every_problem_is_reported_at_once_with_its_line(folder):
    with pytest.raises(InputError) as caught:
        folder.load("\n".join(line for line, _ in FAULTS))
    expected = [
        rf"case.yaml, line {n}: .*{message}" for n, (_, message) in enumerate(FAULTS, 2) if message
    ]
    assert len(caught.value.problems) == len(expected), caught.value
    for pattern, problem in zip(expected, caught.value.problems, strict=True):
        assert re.search(pattern, problem)


def test_a_bad_feeder_and_bad_prices_do_not_hide_the_rest(folder):
    text = "feeder: absent.dss\nprices: {file: absent.csv}\nlimits: {pcc_pf_min: 2}\n"
    with pytest.raises(InputError) as caught:
        load_scenario(folder.write("case.yaml", text))
    assert [re.search(r"line \d", problem)[0] for problem in caught.value.problems] == [
        f"line {n}" for n in (1, 2, 3)
    ]


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("prices: [1, 2\nlimits: {}", "line 3: not valid YAML.*from line 2"),
        ("limits:\n  pcc_pf_min: 1\n\tlines: {}", "line 4: .*Indent with spaces"),
        ('prices: {file: "C:\\data"}', "line 2: .*forward slashes"),
        ("prices: 1\n---\nprices: 2", "second document"),
        ("prices: !!python/object/apply:os.getcwd []", "line 2: the tag"),
        ("prices: &self [*self]", r"\*self needs a complete &self"),
        ("prices: *day", "line 2: .*'day'.*needs a complete &name"),
        ("prices: " + "[" * 30 + "]" * 30, "line 2: nested deeper than the limit"),
        ("prices: " + "[" * 10_000, "nested deeper than the limit"),
        (LAUGHS, "more than the limit of 1000000 values"),
        ("prices: [" + "1," * 1_000_001, "more than the limit of 1000000 values"),
        ("#" * MAX_SCENARIO_MB * 10**6, "larger than the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_text_that_cannot_be_read(folder, text, message):
    with pytest.raises(InputError, match=message):
        folder.load(text)


def test_limits_on_slots_and_switches(folder):
    with pytest.raises(InputError, match=f"limit of {MAX_SLOTS}"):
        folder.load("", {"prices": [30] * (MAX_SLOTS + 1)})
    names = [f"c{n}" for n in range(MAX_SWITCHES + 1)]
    with (folder.path / "feeder.dss").open("a") as script:
        script.writelines(f"new capacitor.{name} bus1=0632 kv=4.16 kvar=10\n" for name in names)
    assert folder.load("prices: 30", {"switched_capacitors": names[1:]})
    with pytest.raises(InputError, match=f"limit of {MAX_SWITCHES}"):
        folder.load("prices: 30", {"switched_capacitors": names})


TEXT = "feeder: feeder.dss\nname: café\nprices: 30\nlimits:\n  pcc_pf_min: 0.8\n"


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.encode() + b"# d\xe9j\xe0 vu",
        TEXT.replace("  ", "\t").replace(": ", ":\t"),
        TEXT.replace("feeder.dss", ".\\feeder.dss"),
        f"```yaml\n---\n{TEXT}...\n```",
    ],
    ids=range(7),
)
def test_scenarios_as_people_save_them(folder, saved):
    scenario = load_scenario(folder.write("case.yaml", saved))
    assert (scenario.name, scenario.limits.pcc_pf_min) == ("café", 0.8)


def test_warnings_give_the_line(folder):
    blank, unit = folder.load("prices: 0.03\nlimits:\n  pcc_pf_min:\n").notes
    assert "line 4: limits.pcc_pf_min: has no value" in blank
    assert "line 2: prices: at most 0.03" in unit
    assert "add slot_minutes: 15" in folder.load(f"prices: {[30] * 96}").notes[0]


def test_a_fault_under_an_anchor_is_reported_once_where_it_is_written(folder):
    roof = "{name: a, bus: 650, phases: a, kva: 9, kva: 8, available: 1}"
    with pytest.raises(InputError) as caught:
        folder.load(f"prices: 30\nsolar:\n- &roof {roof}\n- {{<<: *roof, name: b}}")
    (problem,) = caught.value.problems
    assert "line 4: 'kva' is already given" in problem


def test_a_path_in_an_override_is_relative_to_the_working_directory(folder, monkeypatch):
    (folder.path / "here").mkdir()
    monkeypatch.chdir(folder.path / "here")
    folder.write("day.csv", "price\n30\n")
    folder.write("here/day.csv", "price\n40\n")
    text = "prices: {file: day.csv}"
    assert folder.load(text).prices == (30,)
    assert folder.load(text, {"prices.file": "day.csv"}).prices == (40,)
    assert folder.load(
        text, {"prices": parse_value("{file: day.csv}"), "feeder": "../feeder.dss"}
    ).prices == (40,)
    with pytest.raises(InputError, match=r"as overridden: limits.pcc_pf_min: must be"):
        folder.load(text, {"limits.pcc_pf_min": 2})


def test_an_override_of_one_use_of_an_anchor_leaves_the_others(folder):
    scenario = folder.load("prices: &day [30, 40]\nexport_prices: *day", {"export_prices.0": 5})
    assert (scenario.prices, scenario.export_prices) == ((30, 40), (5, 40))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("0.80", 0.8),
        ("-3", -3),
        ("1e-3", 0.001),
        ("null", None),
        ("False", False),
        ("'7'", "7"),
        ("[0.9, 1]", [0.9, 1]),
        ("{std: 0.1}", {"std": 0.1}),
        *(
            (text, text)
            for text in ("0632", "1e3", "18:00", "2024-06-05", "C:\\a #1.csv", "no", "*")
        ),
    ],
)
def test_values_typed_on_the_command_line(text, value):
    assert repr(parse_value(text)) == repr(value)


def test_bundled_examples_load_by_name_with_no_warning():
    assert "ieee13-study" in example_names()
    for name in example_names():
        assert load_scenario(name).notes == ()
    with pytest.raises(InputError, match="Did you mean ieee13-study"):
        load_scenario("ieee13")


def test_reference_cases_load_with_no_warning(shared):
    paths = sorted((shared / "cases").rglob("*.yaml"))
    assert paths
    for path in paths:
        scenario = load_scenario(path)
        assert (scenario.slot_count, scenario.notes) == (24, ())
