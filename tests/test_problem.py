"""A problem over other slots is whole: it agrees with its original, and holds nothing stale."""

from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest

import edsdp
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.problem import Problem
from edsdp.readers.opendss import operate


@pytest.fixture(scope="module")
def stated():
    """With a tap, a battery in a circle, a demand charge and a price on losses."""
    changes = {
        "controls": "dispatch",
        "switched_capacitors": [],
        "capacitor_switching": None,
        "storage.shed.kva": 120,
        "loss_price_floor": [70, 90],
        "limits.voltage_pu": [[0.9, 0.91], 1.1],
    }
    scenario = edsdp.load_scenario(Path(__file__).parent / "format2/switched/inputs", changes)
    stated = ProblemBuilder(scenario, operate(scenario)).problem()
    assert stated.step.any() and len(stated.complementary) and stated.devices.circles
    return stated


@pytest.fixture(scope="module")
def problem(stated):
    return stated.decoupled(np.random.default_rng(0).normal(size=len(stated.devices.rows)))


def random_point(problem, seed):
    shares = np.random.default_rng(seed).uniform(0.4, 0.6, len(problem.low))
    return problem.at(problem.low + shares * (problem.high - problem.low))


@pytest.mark.parametrize("slot", [0, 1])
def test_a_slot_has_that_slots_values(problem, slot):
    point = random_point(problem, slot)
    one = problem.in_slot(slot)
    own = one.at(point.variables[problem.variables_by_slot[slot]])
    assert one.objective(own) == pytest.approx(problem.objective(point)[[slot]])
    limits = point.value(problem.limits)[problem.limits.slot == slot]
    assert own.value(one.limits) == pytest.approx(limits, abs=1e-9)
    assert one.loss_price == problem.loss_price[slot]


def test_each_copy_of_a_slot_has_its_values(problem):
    one = problem.in_slot(1)
    rows = np.array([0, 3, len(one.limits) - 1])
    copies, device_rows = one.repeated(3, rows)
    points = [random_point(one, seed) for seed in range(3)]
    together = copies.at(np.concatenate([point.variables for point in points]))
    for copy, point in enumerate(points):
        assert copies.objective(together)[copy] == pytest.approx(one.objective(point)[0])
        limits = together.value(copies.limits)[copies.limits.slot == copy]
        assert limits == pytest.approx(point.value(one.limits)[rows], abs=1e-9)
        is_own = copies.devices.rows.slot == copy
        devices = together.value(copies.devices.rows)[is_own]
        assert devices == pytest.approx(point.value(one.devices.rows)[device_rows[is_own]])
        assert (copies.devices.owner[is_own] == one.devices.owner[device_rows[is_own]]).all()
        assert (copies.voltage_range[:, copy] == one.voltage_range[:, 0]).all()
    pairs = np.vstack([point.variables[one.complementary] for point in points])
    assert (together.variables[copies.complementary] == pairs).all()


def test_nothing_of_the_whole_horizon_can_be_read_from_a_slot(stated, problem):
    of_horizon = {each.name for each in fields(stated)} - {each.name for each in fields(Problem)}
    assert {"named_limits", "bill", "injections"} <= of_horizon
    one = problem.in_slot(0)
    for part in (problem, one, one.repeated(2, np.arange(2))[0]):
        assert [name for name in of_horizon if hasattr(part, name)] == []


@pytest.mark.parametrize(
    "name", ["step", "supply", "objective", "loss_price", "limit_of", "devices", "voltage_range"]
)
def test_a_field_from_another_horizon_is_refused(problem, name):
    with pytest.raises(ValueError, match="has the shape"):
        replace(problem.in_slot(0), **{name: getattr(problem, name)})
