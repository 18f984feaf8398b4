"""A saved certificate proves the same of its problem, stated in any order and in any scale."""

import copy
import json
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import edsdp
from edsdp.engine.problem import builder as building
from edsdp.engine.problem.algebra import Expression
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.cost_terms import CostTerms
from edsdp.engine.problem.model import Model
from edsdp.engine.problem.variables import Variables
from edsdp.engine.proof.certificate import Certificate
from edsdp.engine.proof.stages import PARTS
from edsdp.results.replay import operation_of
from tests import hand_case, test_branching, test_following, test_taps, test_verify
from tests.test_many_devices import street


@dataclass
class Twins:
    """An extra in which every name comes twice, or not at all."""

    cap_kw: float

    def add_to(self, model):
        for price in (5, 15):
            p = model.variable(0, 40, 2)
            model.inject("twin", "end", "ab", p)
            model.add_cost(p * (price / 1e3))
            model.require_at_most("twin", p.sum(), 70 - price)
            model.require_at_most("twin", p.total(), 60)
        p_kw, _ = model.substation_power()
        for columns in ([0, 1], [1, 2]):
            model.limit("cap", self.cap_kw, lambda cap, k=columns: p_kw[k] - cap, "kW")


def hard_day():
    """A day of the study with an hour in which several limits bind, and one bound falls short."""
    return edsdp.load_scenario("ieee13-study", {"loads.noise.seed": 70})


def solve_within(work, scenario):
    """With only so much work on trees. Any certificate will do here, closed or not."""
    with patch("edsdp.engine.search.branching._MOST_WORK", (work, work)):
        return edsdp.solve(scenario)


EXTRAS = {"extras": (Twins(340), Twins(900))}
TARIFF = {"prices": [20, 60], "export_prices": 5, "demand_charge_per_kw": 0.02}
INVERTER = {"name": "roof", "bus": "mid", "phases": "ab", "kva": 100, "available": [1, 0.5]}
UNIT = {"name": "g", "bus": "m", "phases": "abc", "p_max_kw": 100, "cost_per_mwh": 45}
SOLVES = {
    "storage": lambda: test_verify.honest("auto"),
    "tariff": lambda: edsdp.solve(hand_case.scenario(TARIFF | {"solar": [INVERTER]})),
    "profile": lambda: test_verify.honest("profile"),
    "sparse form": lambda: edsdp.solve(street(buses=12), gap_tolerance=1e-3),
    "limit planes": lambda: solve_within(-1, hard_day()),
    "tree": lambda: solve_within(0.5, hard_day()),
    "chosen taps": lambda: edsdp.solve(
        test_taps.case("ganged", [-20], {"limits.transformers.t": 1010})
    ),
    "taps that cost": lambda: solve_within(
        0.2, test_taps.case("ganged", (40, -20), {"tap_move_cost": 0.1, "generators": [UNIT]})
    ),
    "followed controls": lambda: edsdp.solve(test_following.case("remote")),
    "capacitors by slot": lambda: test_verify.honest("switched by slot"),
    "conflict": lambda: test_verify.honest("infeasible"),
    "device conflict": lambda: test_verify.honest("infeasible ramp"),
    "size factors": lambda: test_branching.one_line(100, 1e8),
    "extras": lambda: edsdp.solve(hand_case.scenario(), extras=EXTRAS["extras"]),
}


@cache
def solved(kind):
    result = SOLVES[kind]()
    return replace(result, certificate=json.loads(json.dumps(result.certificate)))


@contextmanager
def reordered():
    """Devices, extras, taps, costs, limits, their buses and constraints all come in reverse."""
    parts_of = ProblemBuilder._devices_and_costs
    limits_of = building.limits_of
    judged_voltage = Model.judged_voltage
    finish = Model.finish

    def parts(builder):
        backwards = list(parts_of(builder))[::-1]
        return sorted(backwards, key=lambda part: part[0] == "costs")  # they count the devices

    def finish_backwards(model, *arguments):
        for rows in (model._equations, model._inequalities, model._circles, model._helper_rows):
            rows.reverse()
        return finish(model, *arguments)

    with (
        patch.object(ProblemBuilder, "_devices_and_costs", parts),
        patch.object(building, "limits_of", lambda limits: list(limits_of(limits))[::-1]),
        patch.object(Model, "judged_voltage", lambda m, at: judged_voltage(m, list(at)[::-1])),
        patch.object(Model, "finish", finish_backwards),
    ):
        yield


@contextmanager
def rescaled():
    """Each variable and each row has another size, and the objective has another unit."""
    new_variables = Variables.__init__
    row_sizes = Expression.sizes
    limit = Model.limit
    cost_sizes = CostTerms._sizes

    def factors(*shape):
        return 3 ** np.random.default_rng(0).uniform(-1, 1, shape)

    def variables(self, slot_count, given):
        sizes = factors(10_000) if given is None else given * factors(len(given))
        new_variables(self, slot_count, sizes)

    def scaled_limit(model, key, *arguments, scale=None, **options):
        if scale is not None:
            scale = np.multiply(scale, 7 if key.endswith(".0") else 0.3)
        limit(model, key, *arguments, scale=scale, **options)

    with (
        patch.object(Variables, "__init__", variables),
        patch.object(Expression, "sizes", lambda rows: row_sizes(rows) * factors(*rows.shape)),
        patch.object(Model, "limit", scaled_limit),
        patch.object(CostTerms, "_sizes", lambda *terms: np.multiply(cost_sizes(*terms), [9, 1])),
    ):
        yield


def proved(result, extras=()):
    """The bound that `verify` computes, the dispatch's powers and taps, and the verdict."""
    recomputed = Certificate.recomputed
    read = []

    def recorded(data, builder):
        read.append((recomputed(data, builder), builder))
        return read[-1][0]

    with patch.object(Certificate, "recomputed", recorded):
        verdict = edsdp.verify(result, extras)
    assert read, verdict.failures
    ((certificate, builder),) = read
    powers = {}
    if dispatch := certificate.dispatch:
        problem = builder.problem(dispatch.configurations)
        point = problem.at(dispatch.variables)
        powers = problem.powers(point) | {key: point.evaluate(t) for key, t in problem.taps.items()}
    return certificate.bound(builder), powers, verdict


def assert_survives(result, restated, extras=()):
    bound, powers, verdict = proved(result, extras)
    assert verdict.failures == ()
    with restated():
        other_bound, other_powers, _ = proved(result, extras)
    size = 0 if result.cost is None else result.slots.cost.abs().sum()
    assert bound > -np.inf
    assert other_bound == pytest.approx(bound, abs=1e-8 * size, rel=0)
    assert other_powers.keys() == powers.keys()
    for place, power in powers.items():
        assert other_powers[place] == pytest.approx(power, abs=1e-9)


@contextmanager
def both():
    with reordered(), rescaled():
        yield


@pytest.mark.parametrize("kind", SOLVES)
def test_a_certificate_survives_another_order_and_scale(kind):
    assert_survives(solved(kind), both, EXTRAS.get(kind, ()))


@pytest.mark.parametrize("restated", [reordered, rescaled])
def test_a_certificate_that_goes_by_position_does_not(restated):
    result = edsdp.load_result(Path(__file__).parent / "format1" / "small")
    assert edsdp.verify(result)
    with pytest.raises(AssertionError):
        assert_survives(result, restated)


def test_the_cases_have_the_proofs_that_they_are_named_for():
    def case(kind):
        return solved(kind).certificate["cases"][0]

    def regions(kind):
        return test_branching.regions(solved(kind).certificate)

    assert all(piece["is_sparse"] for piece in case("sparse form")["pieces"]["plain"])
    assert case("limit planes")["pieces"][PARTS[0]]
    assert max(case("limit planes")["planes"]["planes"]) == 2
    assert any(region["split"] is not None for region in regions("taps that cost"))
    assert any(region["normals"] and region["narrowings"] for region in regions("tree"))
    assert any(region["narrowings"] for region in regions("chosen taps"))
    assert case("chosen taps")["scale"]["limits"]
    assert solved("followed controls").certificate["thresholds"]
    for kind, key in [
        ("capacitors by slot", "coupling"),
        ("device conflict", "device_conflict"),
        ("size factors", "size_factors"),
    ]:
        assert solved(kind).certificate[key]


def test_thresholds_are_known_by_name():
    result = solved("followed controls")
    feeder = result.scenario.feeder
    backwards = replace(feeder, thresholds=feeder.thresholds[::-1])
    assert edsdp.verify(replace(result, scenario=result.scenario.replace({"feeder": backwards})))


def test_capacitors_are_known_by_name():
    result = edsdp.solve(hand_case.study({"switched_capacitors": ["675", "611"]}, slots=[3]))
    swapped = result.scenario.replace({"switched_capacitors": ["611", "675"]})
    bounds = []
    for scenario in (result.scenario, swapped):
        builder = ProblemBuilder(scenario, operation_of(result))
        cases = Certificate.recomputed(result.certificate, builder).cases
        bounds.append({case.configuration: case.total for case in cases})
    assert bounds[0][1] != bounds[0][2]
    assert [bounds[1][2], bounds[1][1]] == pytest.approx([bounds[0][1], bounds[0][2]])


def entries(table):
    """The owner, label, repeat, column and slot of each entry of a table of names."""
    return [
        (owner, label, repeat, str(column), slot)
        for owner, label, repeat, column, runs in table
        for first, stop in zip(runs[::2], runs[1::2], strict=True)
        for slot in range(first, stop)
    ]


def test_values_are_in_users_units():
    result = edsdp.solve(hand_case.scenario({"limits.import_kw": 1000}))
    names = result.certificate["names"]
    saved = result.certificate["dispatch"]
    values = dict(zip(entries(names["variables"]), saved["variables"], strict=True))
    p_kw = result.dispatch.query("device == 'unit' and phase == 'b' and slot == 2").p_kw.item()
    assert values["generator unit", "p_kw", 0, "1", 1] == pytest.approx(p_kw)
    prices = result.shadow_prices.price_per_unit.tolist()
    assert saved["multipliers"]["limits"] == pytest.approx(prices, rel=1e-5)


def test_names_that_come_twice_stay_distinct():
    names = solved("extras").certificate["names"]
    for table in (names["variables"], names["constraints"], names["limits"]):
        assert len(set(entries(table))) == len(entries(table)) > 0
    assert {("extra 1", "cap", 0), ("extra 1", "cap", 1)} <= {
        entry[:3] for entry in entries(names["limits"])
    }


def changed(kind, change):
    certificate = copy.deepcopy(solved(kind).certificate)
    change(certificate)
    return replace(solved(kind), certificate=certificate)


@pytest.mark.parametrize("table", ["variables", "constraints", "limits"])
@pytest.mark.parametrize(
    ("field", "value"), [(0, "nobody"), (1, "nothing"), (2, 9), (3, 99), (3, -1), (4, [0, 3])]
)
def test_a_name_that_the_problem_lacks_is_reported(table, field, value):
    def rename(certificate):
        certificate["names"][table][0][field] = value

    (failure,) = edsdp.verify(changed("storage", rename)).failures
    assert "lacks" in failure or "does not exist" in failure


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        ("storage", lambda c: c["names"]["variables"].pop(), "no value for 'energy_kwh'"),
        ("storage", lambda c: c["names"]["limits"].append(c["names"]["limits"][0]), "twice"),
        ("storage", lambda c: c["cases"][0]["scale"].update(objective=-1), "scale"),
        ("storage", lambda c: c["cases"][0]["scale"].update(objective=1e300), "scale"),
        ("capacitors by slot", lambda c: c["names"].update(capacitors=["other"]), "capacitors"),
        ("followed controls", lambda c: c["thresholds"][0].__setitem__(3, ["x", "", 0]), "lacks"),
        ("chosen taps", lambda c: c["cases"][0]["trees"][0].update(overhang=[0]), "rounding"),
    ],
)
def test_what_does_not_fit_is_reported(kind, change, message):
    assert message in " ".join(edsdp.verify(changed(kind, change)).failures)


def test_other_planes_gain_no_bound_above_the_dispatch():
    def move(certificate):
        planes = certificate["cases"][0]["planes"]
        planes["planes"] = [2 - plane for plane in planes["planes"]]

    assert test_branching.bound_of(changed("limit planes", move)) <= solved("limit planes").cost


def test_a_row_that_is_not_named_has_no_multiplier():
    """So a later release may add a constraint that the others imply."""
    finish = Model.finish

    def with_implied_rows(model, *arguments):
        for device in model._injections:
            model.require_at_most(device.name, device.p_kw, 1e4)
        return finish(model, *arguments)

    for kind in ("tariff", "tree"):
        assert_survives(solved(kind), lambda: patch.object(Model, "finish", with_implied_rows))
