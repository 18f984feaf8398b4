"""`edsdp.verify` accepts what is honest, with no optimiser, and rejects what has been changed."""

import copy
import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import edsdp
from edsdp.results.result import COLUMNS
from tests import hand_case

BATTERY = {
    "name": "battery",
    "bus": "mid",
    "phases": "ab",
    "p_max_kw": 50,
    "capacity_kwh": 80,
    "initial_kwh": 20,
    "efficiency": 0.9,
}
BINDING = {"prices": [-20, 25], "storage": [BATTERY], "limits.voltage_pu": (0.97, 1.05)}
OUT_OF_REACH = {"limits.voltage_pu": (0.999, 1.05), "generators.unit.p_max_kw": 20}
HUNGRY = {"name": "car", "bus": "mid", "phase": "a", "energy_kwh": 50, "p_max_kw": 5}
SWITCHED = {"switched_capacitors": ["end"], "limits.voltage_pu": (0.96, 1.05)}
KINDS = {
    "auto": (BINDING, {}),
    "sdp": (BINDING, {"method": "sdp"}),
    "cuts": (BINDING, {"method": "sdp", "cuts": True}),
    "dense": ({}, {"method": "dense"}),
    "no devices": ({"generators": []}, {}),
    "switched": (SWITCHED, {}),
    "switched by slot": (SWITCHED | {"capacitor_switching": "slot", "storage": [BATTERY]}, {}),
    "infeasible": (OUT_OF_REACH, {}),
    "infeasible in every configuration": (SWITCHED | OUT_OF_REACH, {}),
    "infeasible window": ({"elastic_loads": [HUNGRY | {"start": "00:00", "end": "02:00"}]}, {}),
    "infeasible ramp": (
        {
            "generators.unit.p_min_kw": [0, 300],
            "generators.unit.p_max_kw": [10, 400],
            "generators.unit.ramp_kw_per_hour": 50,
        },
        {},
    ),
}
EVERY_KIND = [*KINDS, "profile", "power flow"]


@cache
def honest(kind):
    if kind == "profile":
        return edsdp.voltage_profile(hand_case.scenario(OUT_OF_REACH))
    if kind == "power flow":
        return edsdp.power_flow(hand_case.feeder())
    changes, options = KINDS[kind]
    result = edsdp.solve(hand_case.scenario(changes), **options)
    assert (result.status == "infeasible") == kind.startswith("infeasible")
    return result


def rejected(result):
    verdict = edsdp.verify(result)
    return not verdict.ok and all(verdict.failures)


def with_certificate(result, change):
    certificate = copy.deepcopy(result.certificate)
    change(certificate)
    return replace(result, certificate=certificate)


@pytest.mark.parametrize("kind", EVERY_KIND)
def test_an_honest_result_is_accepted_before_and_after_saving(kind, tmp_path):
    honest(kind).save(tmp_path / "result")
    for result in (honest(kind), tmp_path / "result"):
        verdict = edsdp.verify(result)
        assert verdict.ok and verdict.checks, verdict.failures


def test_no_optimiser_is_called(tmp_path):
    for kind in EVERY_KIND:
        honest(kind).save(tmp_path / kind)
    program = """
import sys
from pathlib import Path
sys.modules.update(dict.fromkeys(["cvxpy", "clarabel", "scs", "piqp", "highspy", "scipy.optimize"]))
import edsdp
from edsdp.proof.slabs import Slabs
del Slabs.best_weights, Slabs.quick_weights
assert all(edsdp.verify(folder) for folder in Path(sys.argv[1]).iterdir())
assert not [name for name in sys.modules if name.startswith(("edsdp.methods", "edsdp.proof.search"))]
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("auto", lambda r: {"cost": r.cost - 1e-3}),
        ("auto", lambda r: {"cost": None}),
        ("auto", lambda r: {"lower_bound": r.cost + 1e-3}),
        ("auto", lambda r: {"lower_bound": float("nan")}),
        ("auto", lambda r: {"lower_bound": None}),
        ("auto", lambda r: {"gap": r.gap + 1e-3}),
        ("auto", lambda r: {"status": "infeasible"}),
        ("auto", lambda r: {"conditions": ()}),
        ("auto", lambda r: {"certificate": None}),
        ("auto", lambda r: {"method": "powerflow", "status": "feasible", "cost": None}),
        ("infeasible", lambda r: {"status": "optimal"}),
        ("infeasible", lambda r: {"cost": 10.0}),
        ("infeasible", lambda r: {"dispatch": honest("auto").dispatch}),
        ("profile", lambda r: {"lower_bound": r.cost}),
        ("profile", lambda r: {"details": r.details | {"objective_bound": r.details["objective"] + 1}}),
        ("profile", lambda r: {"details": r.details | {"objective": r.details["objective"] - 1}}),
        ("profile", lambda r: {"violations": r.violations[:0]}),
        ("power flow", lambda r: {"details": r.details | {"loss_kw": 1.0}}),
        ("power flow", lambda r: {"lower_bound": 1e6, "gap": 0.0}),
    ],
)
def test_a_changed_summary_is_rejected(kind, change):
    assert rejected(replace(honest(kind), **change(honest(kind))))


def test_a_gap_cannot_be_closed_by_saying_so():
    result = edsdp.solve(hand_case.scenario(BINDING | {"prices": [-50, -50]}), time_limit=0)
    assert result.status == "feasible" and edsdp.verify(result)
    assert rejected(replace(result, status="optimal"))
    assert rejected(replace(result, status="optimal", gap=0.0, lower_bound=result.cost))


@pytest.mark.parametrize("name", [name for name in COLUMNS if name not in ("violations", "overloads")])
def test_a_change_to_any_column_of_a_table_is_rejected(name):
    result = honest("auto")
    table = getattr(result, name)
    assert len(table) and rejected(replace(result, **{name: table[:-1]}))
    for column in table.columns.drop("eigenvalue_ratio", errors="ignore"):
        values = table[column].tolist()
        values[0] = "other" if isinstance(values[0], str) else values[0] + 0.01 * (1 + abs(values[0]))
        assert rejected(replace(result, **{name: table.assign(**{column: values})})), column


def _scale(entry, key, factor):
    entry[key] = np.multiply(entry[key], factor).tolist()


def _each_case(change):
    return lambda certificate: [change(case) for case in certificate["cases"]]


def _each_piece(key, factor):
    return _each_case(
        lambda case: [_scale(piece, key, factor) for stage in case["pieces"].values() for piece in stage]
    )


FORGERIES = {
    "another dispatch": ("auto", lambda c: _scale(c["dispatch"], "variables", 0.99)),
    "a short dispatch": ("auto", lambda c: c["dispatch"]["variables"].pop()),
    "no dispatch": ("auto", lambda c: c.update(dispatch=None)),
    "no cases": ("auto", lambda c: c.update(cases=[])),
    "a missing field": ("auto", lambda c: c.pop("coupling")),
    "a false conflict": ("auto", lambda c: c.update(device_conflict=c["dispatch"]["multipliers"]["devices"])),
    "no limits": ("auto", lambda c: c.update(profile={"weight": 1.0, "reference_pu": 1.0})),
    "no strength": ("auto", _each_piece("strength", 0)),
    "a negative strength": ("auto", _each_piece("strength", -1)),
    "an absurd strength": ("auto", _each_piece("strength", 1e30)),
    "not a number": ("auto", _each_case(lambda case: _scale(case, "variables", float("nan")))),
    "negative weights": ("auto", _each_piece("weights", -1)),
    "another slot": ("auto", _each_piece("slot", 0)),
    "negative multipliers": ("auto", _each_case(lambda case: _scale(case["multipliers"], "limits", -1))),
    "absurd multipliers": ("auto", _each_case(lambda case: _scale(case["multipliers"], "devices", 1e18))),
    "a doubled objective": ("auto", _each_case(lambda case: case["multipliers"].update(objective=2))),
    "no objective": ("auto", _each_case(lambda case: case["multipliers"].update(objective=0))),
    "a narrow range": ("auto", _each_case(lambda case: case.update(assumed_voltage=[0.99, 1.01]))),
    "a dropped configuration": ("switched", lambda c: c["cases"].pop()),
    "one configuration twice": ("switched", _each_case(lambda case: case.update(configuration=1))),
    "an unknown configuration": ("switched", lambda c: c["cases"][0].update(configuration=-1)),
    "a switch between slots": ("switched", lambda c: c["dispatch"].update(configurations=[0, 1])),
    "no coupling": ("switched by slot", lambda c: c.update(coupling=None)),
    "a configuration dropped by slot": (
        "switched by slot",
        lambda c: c.update(cases=[case for case in c["cases"] if case["configuration"]]),
    ),
    "no conflict": ("infeasible", _each_case(lambda case: _scale(case["multipliers"], "limits", 0))),
    "an open configuration": ("infeasible in every configuration", lambda c: c["cases"].pop()),
    "no conflict of devices": ("infeasible ramp", lambda c: _scale(c, "device_conflict", 0)),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_changed_certificate_is_rejected(name):
    kind, change = FORGERIES[name]
    assert rejected(with_certificate(honest(kind), change))


@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("auto", {"prices": [-20, 26]}),
        ("auto", {"loads.scale": 1.001}),
        ("auto", {"limits.voltage_pu.0": 0.971}),
        ("auto", {"limits.voltage_pu.0": 0.95}),
        ("auto", {"limits.pcc_pf_min": 0.99}),
        ("auto", {"generators.unit.cost_per_mwh": 29}),
        ("auto", {"storage.battery.efficiency": 0.91}),
        ("auto", {"storage": []}),
        ("auto", {"switched_capacitors": ["end"]}),
        ("switched", {"capacitor_switching": "slot"}),
        ("infeasible", {"limits.voltage_pu.0": 0.85}),
        ("infeasible window", {"elastic_loads.car.p_max_kw": 30}),
        ("infeasible ramp", {"generators.unit.ramp_kw_per_hour": 500}),
    ],
)
def test_a_result_for_other_inputs_is_rejected(kind, changes):
    result = honest(kind)
    assert rejected(replace(result, scenario=result.scenario.replace(changes)))


def test_changed_files_are_rejected(tmp_path):
    def cheaper(text):
        summary = json.loads(text)
        return json.dumps(summary | {"cost": summary["cost"] - 1})

    changes = {
        "summary.json": cheaper,
        "voltages.csv": lambda text: text.replace(",0.9", ",0.8", 1),
        "inputs/scenario.yaml": lambda text: text.replace("0.97", "0.98"),
        "inputs/feeder.dss": lambda text: text.replace("320", "330"),
    }
    for k, (name, change) in enumerate(changes.items()):
        honest("auto").save(tmp_path / str(k))
        file = tmp_path / str(k) / name
        text = file.read_text()
        assert change(text) != text
        file.write_text(change(text))
        assert rejected(tmp_path / str(k)), name
