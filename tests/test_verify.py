"""`edsdp.verify` accepts what is honest, with no optimiser, and rejects what has been changed."""

import copy
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import edsdp
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.proof.certificate import Certificate
from edsdp.results import claims
from edsdp.results.data import COLUMNS
from edsdp.results.replay import operation_of
from edsdp.run.verify import Verdict
from tests import hand_case
from tests.random_cases import random_scenario
from tests.test_many_devices import street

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
libraries = ["cvxpy", "clarabel", "scs", "qdldl", "highspy", "scipy.optimize"]
sys.modules.update(dict.fromkeys(libraries))
import edsdp
from edsdp.engine.proof.polytope import Polytope
del Polytope.initial_multipliers
assert all(edsdp.verify(folder) for folder in Path(sys.argv[1]).iterdir())
optimisers = ("edsdp.engine.local", "edsdp.engine.relaxation", "edsdp.engine.search")
assert not [name for name in sys.modules if name.startswith(optimisers)]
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
        (
            "profile",
            lambda r: {"details": r.details | {"objective_bound": r.details["objective"] + 1}},
        ),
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


@pytest.mark.parametrize(
    "name", [name for name in COLUMNS if name not in ("violations", "overloads")]
)
def test_a_change_to_any_column_of_a_table_is_rejected(name):
    result = honest("auto")
    table = getattr(result, name)
    assert len(table) and rejected(replace(result, **{name: table[:-1]}))
    for column in table.columns.drop("eigenvalue_ratio", errors="ignore"):
        values = table[column].tolist()
        values[0] = (
            "other" if isinstance(values[0], str) else values[0] + 0.01 * (1 + abs(values[0]))
        )
        assert rejected(replace(result, **{name: table.assign(**{column: values})})), column


def _scale(entry, key, factor):
    entry[key] = np.multiply(entry[key], factor).tolist()


def _each_case(change):
    return lambda certificate: [change(case) for case in certificate["cases"]]


def _each_piece(key, factor):
    return _each_case(
        lambda case: [
            _scale(piece, key, factor) for stage in case["pieces"].values() for piece in stage
        ]
    )


FORGERIES = {
    "another dispatch": ("auto", lambda c: _scale(c["dispatch"], "variables", 0.99)),
    "a short dispatch": ("auto", lambda c: c["dispatch"]["variables"].pop()),
    "no dispatch": ("auto", lambda c: c.update(dispatch=None)),
    "no cases": ("auto", lambda c: c.update(cases=[])),
    "a missing field": ("auto", lambda c: c.pop("coupling")),
    "a false conflict": (
        "auto",
        lambda c: c.update(device_conflict=c["dispatch"]["multipliers"]["devices"]),
    ),
    "no limits": ("auto", lambda c: c.update(profile={"weight": 1.0, "reference_pu": 1.0})),
    "no strength": ("auto", _each_piece("strength", 0)),
    "a negative strength": ("auto", _each_piece("strength", -1)),
    "an absurd strength": ("auto", _each_piece("strength", 1e30)),
    "not a number": ("auto", _each_case(lambda case: _scale(case, "variables", float("nan")))),
    "negative weights": ("auto", _each_piece("weights", -1)),
    "another slot": ("auto", _each_piece("slot", 0)),
    "negative multipliers": (
        "auto",
        _each_case(lambda case: _scale(case["multipliers"], "limits", -1)),
    ),
    "absurd multipliers": (
        "auto",
        _each_case(lambda case: _scale(case["multipliers"], "devices", 1e18)),
    ),
    "a doubled objective": (
        "auto",
        _each_case(lambda case: case["multipliers"].update(objective=2)),
    ),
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
    "no conflict": (
        "infeasible",
        _each_case(lambda case: _scale(case["multipliers"], "limits", 0)),
    ),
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


def _first(pattern, replacement):
    return lambda text: re.sub(pattern, replacement, text, count=1)


def _times(factor):
    return lambda found: f"{found[1]}{float(found[2]) * factor!r}"


POWER = r"(edit generator\S+ kw=)(\S+)"
REPLAY_EDITS = {
    "a power": _first(POWER, _times(1.0001)),
    "a power that is no number": _first(POWER, r"\1nan"),
    "a dropped power": _first(r"edit generator.*\n", ""),
    "a unit switched off": _first(r"(edit generator\S+) .*\n", r"\g<0>\1 kw=0 kvar=0\n"),
    "a device's bus": _first(r"(new generator.dispatch_1 phases=1 bus1=)\w+", r"\1other"),
    "the loads": _first(r"(loadmult=)(\S+)(?=(?s:.*)\nexport)(?!(?s:.*)! Slot 1,)", _times(1.01)),
    "one more command": lambda text: text + "solve\n",
    "half of it": lambda text: text[: len(text) // 2],
    "nothing": lambda text: "",
}


@pytest.fixture(params=["today", "small", "timed", "wiring"])
def replay(request, tmp_path):
    """The replay script in a folder of today's, or in one of format 1."""
    if request.param == "today":
        honest("auto").save(tmp_path)
    else:
        shutil.copytree(
            Path(__file__).parent / "format1" / request.param, tmp_path, dirs_exist_ok=True
        )
    return tmp_path / "replay.dss"


def test_an_edited_or_missing_replay_is_rejected(replay):
    text = replay.read_text()
    for name, change in REPLAY_EDITS.items():
        assert change(text) != text, name
        replay.write_text(change(text))
        (failure,) = edsdp.verify(replay.parent).failures
        assert "replay.dss" in failure, name
    replay.unlink()
    (failure,) = edsdp.verify(replay.parent).failures
    assert "replay.dss" in failure


def test_line_endings_and_rounding_are_no_edit_of_the_replay(replay):
    text = re.sub(POWER, _times(1 + 1e-12), replay.read_text())
    text = _first(r"edit generator.*\n", r"\g<0>\g<0>")(
        text
    )  # a power that moved in its last digit
    replay.write_bytes(text.replace("\n", "\r\n").encode())
    verdict = edsdp.verify(replay.parent)
    assert verdict.ok and any("replay.dss" in check for check in verdict.checks)


def test_the_feeder_in_a_replay_is_checked_or_said_not_to_be(replay):
    replay.write_text(replay.read_text().replace("vminpu=0.001", "vminpu=0.95"))
    verdict = edsdp.verify(replay.parent)
    is_old = edsdp.load_result(replay.parent).scenario.feeder.rules.format == 1
    assert verdict.ok == any("replay.dss" in text for text in verdict.unchecked) == is_old


def repriced(result, change):
    """The result with other multipliers for its dispatch, and the price tables that follow."""
    forged = with_certificate(
        result, lambda certificate: change(certificate["dispatch"]["multipliers"])
    )
    study = ProblemBuilder(result.scenario, operation_of(result))
    dispatch = Certificate.recomputed(forged.certificate, study).dispatch
    problem = study.problem(dispatch.configurations)
    return replace(
        forged, **claims.tables(study, problem, problem.at(dispatch.variables), dispatch)
    )


def _naming_lower_limit(result, bus, phase, slot):
    """The result with one row of the lower voltage limit as all that its certificate names."""
    table = [["limits", "limits.voltage_pu.0", 0, [bus, phase, 0], [slot, slot + 1]]]
    return with_certificate(result, lambda certificate: certificate["names"].update(limits=table))


def _scaled(factor, *keys):
    return lambda multipliers: [_scale(multipliers, key, factor) for key in keys]


@pytest.mark.parametrize("keys", [["limits"], ["limits", "devices"]])
@pytest.mark.parametrize("factor", [2, 1.05, 0.95, 0, -1])
def test_prices_from_scaled_multipliers_are_rejected(factor, keys):
    assert len(honest("auto").shadow_prices) and edsdp.verify(
        repriced(honest("auto"), _scaled(1, *keys))
    )
    (failure,) = edsdp.verify(repriced(honest("auto"), _scaled(factor, *keys))).failures
    assert "multipliers" in failure


@pytest.mark.parametrize(
    "change",
    [
        {"limit_rows": [0], "limits": [100.0]},
        {"objective": 0},
    ],
)
def test_prices_are_checked_where_no_device_can_move(change):
    """Stationarity says nothing here: only that the limit is slack, or the cost has no weight."""
    result = _naming_lower_limit(honest("no devices"), "source", "a", slot=0)
    (failure,) = edsdp.verify(repriced(result, lambda saved: saved.update(change))).failures
    assert "multipliers" in failure


def test_a_binding_limit_cannot_have_a_negative_price():
    lowest = honest("no devices").voltages.vm_pu.min()
    result = edsdp.solve(hand_case.scenario({"generators": [], "limits.voltage_pu.0": lowest}))
    node = result.voltages.loc[result.voltages.vm_pu.idxmin()]
    result = _naming_lower_limit(result, node.bus, node.phase, int(node.slot) - 1)
    for value in (100.0, -100.0):
        forged = repriced(
            result, lambda saved, value=value: saved.update(limit_rows=[0], limits=[value])
        )
        assert edsdp.verify(forged).ok == (value > 0)


def test_prices_of_many_devices_are_confirmed_and_cannot_be_scaled():
    result = edsdp.solve(street(), gap_tolerance=1)
    assert any("multipliers" in text for text in edsdp.verify(result).checks)
    for keys in (["limits"], ["limits", "devices"]):
        assert rejected(repriced(result, _scaled(1.05, *keys)))


@pytest.mark.parametrize("seed", [15, 75, 129, 133, 161, 181])
def test_honest_prices_of_random_cases_are_confirmed(seed):
    """Among the first 200 seeds, these leave the largest errors."""
    verdict = edsdp.verify(edsdp.solve(random_scenario(seed), gap_tolerance=1))
    assert verdict.ok and any("multipliers" in text for text in verdict.checks)


def test_prices_of_a_solve_that_stopped_early_are_neither_confirmed_nor_rejected(monkeypatch):
    free = {"generators.unit.q_min_kvar": -2000, "generators.unit.q_max_kvar": 2000}
    case, verdicts = hand_case.scenario(free | {"limits.voltage_pu": (0.8, 1.2)}), []
    for precision in (1e-7, 1e-6, 1e-5, 1e-4):
        monkeypatch.setattr("edsdp.engine.local.trust_region._STATIONARY", precision)
        verdicts.append(edsdp.verify(edsdp.solve(case, gap_tolerance=1e-3)))
    assert all(verdicts)
    assert any(
        "fit the dispatch only" in text for verdict in verdicts for text in verdict.unchecked
    )


def test_prices_that_may_be_off_are_said_not_to_be_checked():
    hurried = edsdp.solve(hand_case.scenario(BINDING | {"prices": [-50, -50]}), time_limit=0)
    forged = repriced(honest("auto"), _scaled(2, "limits"))
    findings = (*hurried.findings, *forged.findings)
    forged = replace(forged, notes=hurried.notes, findings=findings)
    for result in (hurried, forged, honest("auto")):
        verdict, is_sure = edsdp.verify(result), result is honest("auto")
        assert verdict.ok and any("multipliers" in text for text in verdict.checks) == is_sure
        assert any("shadow prices" in text for text in verdict.unchecked) != is_sure


def test_a_voltage_profile_is_not_said_to_meet_the_limits_that_it_breaks():
    assert len(honest("profile").violations)
    profile, dispatch = (
        " ".join(edsdp.verify(honest(kind)).checks) for kind in ("profile", "auto")
    )
    assert "every constraint" in dispatch and "every constraint" not in profile
    assert "not held to the network's limits" in profile


@pytest.mark.parametrize(
    ("kind", "named", "checked"),
    [
        (
            "auto",
            {"times", "method"},
            {"nodal_prices", "conditions", "eigenvalue_ratio", "easings"},
        ),
        ("sdp", {"eigenvalue_ratio", "relaxation_value", "relaxation_exact"}, {"slots"}),
        ("switched", {"configurations_pruned"}, {"controls"}),
        ("infeasible", {"notes", "easings", "violations"}, {"dispatch"}),
        ("profile", {"times"}, {"violations", "objective", "objective_bound"}),
        ("power flow", {"method"}, {"loss_kw", "voltages"}),
    ],
)
def test_what_is_not_checked_is_named(kind, named, checked):
    words = set(re.findall(r"\w+", " ".join(edsdp.verify(honest(kind)).unchecked)))
    assert named <= words and not checked & words


def test_a_verdict_needs_no_list_of_what_is_unchecked():
    assert Verdict(("fine",), ()).ok
