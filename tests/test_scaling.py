"""One problem in other units, or with parts that cannot matter, has the same status and cost."""

from functools import cache

import numpy as np
import pytest

import edsdp
from tests import hand_case
from tests.dispatch_oracle import Oracle

SEEDS = range(3)
AGREEMENT = 2e-6
"""Of the cost's size: each of two solves may be the default gap away from the optimum."""


@pytest.fixture(autouse=True)
def no_easings(monkeypatch):
    """The advice that comes with a refusal is slow to find, and has no part in the verdict."""
    monkeypatch.setattr("edsdp.engine.search.easing._easings", lambda *_: [])


def scenario(seed, power=1.0, volts=1.0, money=1.0, in_profile=1.0, in_scale=1.0):
    """Each keyword is a factor on its quantities. The last two move load out of the feeder.

    The generator is dearer than the grid, and runs only to hold the voltage in the last slot. The
    last of the `SEEDS` has too small a generator for that.
    """
    random, ohms = np.random.default_rng(seed), volts**2 / power
    feeder = edsdp.build_feeder(
        4.16 * volts,
        source_ohms=0.01j * ohms,
        lines=[
            {
                "from_bus": tail,
                "to_bus": head,
                "ohms": hand_case.MILE * random.uniform(0.7, 0.9) * ohms,
            }
            for tail, head in [("source", "mid"), ("mid", "end")]
        ],
        loads=[
            {"bus": bus, "phases": phase, "kw": kw, "kvar": kw / 2, "model": model}
            for bus, model in [("mid", "current"), ("end", "power")]
            for phase, kw in zip(
                "abc", random.uniform(250, 300, 3) * power / in_profile / in_scale, strict=True
            )
        ],
    )
    generator = {
        "p_max_kw": (20 if seed == SEEDS[-1] else 400) * power,
        "pf_min": 0.9,
        "cost_per_mwh": 90 * money,
    }
    battery = {
        "p_max_kw": 40 * power,
        "capacity_kwh": 60 * power,
        "initial_kwh": 10 * power,
        "efficiency": 0.9,
    }
    return edsdp.Scenario(
        feeder=feeder,
        prices=np.sort(random.uniform(10, 70, 2)) * money,
        loads={"profile": np.array([0.5, 1]) * in_profile, "scale": in_scale},
        generators=[{"name": "unit", "bus": "end", "phases": "abc", "balanced": True, **generator}],
        storage=[{"name": "battery", "bus": "mid", "phases": "b", **battery}],
        solar=[
            {
                "name": "roof",
                "bus": "mid",
                "phases": "a",
                "kva": 50 * power,
                "available": [0.9, 0.2],
            }
        ],
        limits={"voltage_pu": (0.96, 1.05)},
    )


@cache
def ordinary(seed):
    return edsdp.solve(scenario(seed))


def assert_unchanged(seed, changed, factor=1.0):
    before, after = ordinary(seed), edsdp.solve(changed)
    assert after.status == before.status
    if before.cost is not None:
        assert after.cost / factor == pytest.approx(before.cost, rel=AGREEMENT)
        assert after.lower_bound / factor <= before.cost * (1 + 1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_ordinary_cases_bind_and_are_solved_as_the_oracle_solves_them(seed):
    result, oracle = ordinary(seed), Oracle(scenario(seed))
    best = oracle.search(
        np.random.default_rng(seed), 1, None if result.cost is None else oracle.read(result)
    )
    if seed == SEEDS[-1]:
        assert (result.status, best) == ("infeasible", np.inf)
    else:
        assert result.status == "optimal" and result.cost == pytest.approx(best, rel=AGREEMENT)
        assert result.voltages.vm_pu.min() == pytest.approx(0.96, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(
    ("name", "decades"),
    [("power", 3), ("volts", 1.5), ("money", 7), ("in_profile", 5), ("in_scale", 5)],
)
def test_other_units_change_nothing(name, decades, seed):
    factor = 10 ** (decades * (-1) ** seed * np.random.default_rng(seed).uniform(0.7, 1))
    assert_unchanged(
        seed, scenario(seed, **{name: factor}), factor if name in ("power", "money") else 1
    )


@pytest.mark.parametrize(
    ("seed", "bus", "kw", "price"),
    [(0, "end", 100, 1e9), (0, "mid", 1e7, 500), (1, "source", 1e6, 1e7)],
)
def test_a_unit_that_is_too_dear_to_run_changes_nothing(seed, bus, kw, price):
    given = scenario(seed)
    spare = {"name": "spare", "bus": bus, "phases": "abc"}
    spare |= {"p_max_kw": kw, "cost_per_mwh": price}
    assert_unchanged(seed, given.replace({"generators": [*given.generators, spare]}))


@pytest.mark.parametrize(
    "slack",
    [
        {"limits.lines.source_mid.current_a": 1e9},
        {"limits.lines.mid_end.loss_kw": 1e10},
        {"generators.unit.ramp_kw_per_hour": 1e11},
        {"storage.battery.capacity_kwh": 1e9},
        {"export_prices": [-1e6, -1e6]},
    ],
    ids=lambda slack: next(iter(slack)),
)
def test_a_limit_that_is_never_reached_changes_nothing(slack):
    """In one slot the battery cannot fill even its usual capacity, and nothing is exported."""
    assert_unchanged(1, scenario(1).replace(slack))


OHMS, VOLTS = 0.3 + 0.15j, 400 / 3**0.5


def one_line(rating, cost, load_kw=0, **limits):
    feeder = edsdp.build_feeder(
        0.4,
        source_ohms=1e-9j,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": OHMS, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": load_kw}] * bool(load_kw),
    )
    unit = {"name": "unit", "bus": "end", "phases": "a", "p_max_kw": rating, "cost_per_mwh": cost}
    return edsdp.solve(edsdp.Scenario(feeder=feeder, prices=[0], generators=[unit], limits=limits))


def export_kw(pu):
    """Both powers at unity power factor that put the end at `pu`, the normal one first.

    They are the roots of ``|Z|^2 P^2 - 2 R V^2 P + V^2 (V^2 - V0^2)``.
    """
    squared = (pu * VOLTS) ** 2
    return (
        np.sort(
            np.roots([abs(OHMS) ** 2, -2 * OHMS.real * squared, squared * (squared - VOLTS**2)])
        )
        / 1e3
    )


@pytest.mark.parametrize("rating", [20, 100, 1e3, 1e5, 1e8])
def test_the_voltage_limit_sets_the_hosting_capacity_whatever_the_rating(rating):
    result, (most, beyond_the_nose) = (
        one_line(rating, -1000, voltage_pu=(0.9, 1.05)),
        export_kw(1.05),
    )
    assert result.status == "optimal" and -result.cost == pytest.approx(most, rel=1e-5)
    if (
        rating > beyond_the_nose
    ):  # the equations allow more out there, so the bound needs its condition
        assert "short-circuit power" in " ".join(result.conditions)


@pytest.mark.parametrize("rating", [20, 1e3, 1e5, 1e8])
def test_the_current_limit_sets_the_hosting_capacity_whatever_the_rating(rating):
    result = one_line(rating, -1000, voltage_pu=(0.9, 1.1), lines={"source_end": {"current_a": 25}})
    volts = OHMS.real * 25 + np.sqrt(VOLTS**2 - (OHMS.imag * 25) ** 2)
    assert result.status == "optimal" and -result.cost == pytest.approx(volts * 25 / 1e3, rel=1e-5)


@pytest.mark.parametrize("rating", [100, 1e3, 1e5, 1e8])
def test_a_load_that_the_line_cannot_carry_alone_gets_the_least_support_whatever_the_rating(rating):
    """With the unit idle there is no power flow at all."""
    result = one_line(rating, 1000, load_kw=60, voltage_pu=(0.95, 1.05))
    assert result.status == "optimal" and result.cost == pytest.approx(
        60 + export_kw(0.95)[0], rel=1e-5
    )


class TwoWays:
    """A device that is paid both to supply and to draw, but may do only one at a time."""

    def __init__(self, pair):
        self.pair = pair

    def add_to(self, model):
        out, back = model.variable(0, 50, 2), model.variable(0, 30, 2)
        model.inject("both", "end", "ab", out - back)
        model.add_cost((out + back) * -0.1)
        model.require_exclusive(*self.pair(model, out, back))


def test_an_exclusive_pair_runs_one_way_at_a_time():
    result = edsdp.solve(
        hand_case.scenario(), extras=[TwoWays(lambda model, out, back: (out, back))]
    )
    assert result.dispatch.query("device == 'both'").p_kw.tolist() == pytest.approx([50] * 4)


WRONG_PAIRS = {
    "fewer columns": (lambda model, out, back: (out, back[0]), "one to one"),
    "a negative bound": (lambda model, out, back: (out, model.variable(-5, 5, 2)), "bound of zero"),
    "a positive bound": (lambda model, out, back: (model.variable(1, 5, 2), back), "bound of zero"),
    "a fixed value": (lambda model, out, back: (out, model.variable(5, 5, 2)), "bound of zero"),
    "a sum": (lambda model, out, back: (out.sum(), back.sum()), "as Model.variable returns"),
    "an offset": (lambda model, out, back: (out - 1, back), "as Model.variable returns"),
    "a negation": (lambda model, out, back: (out, -back), "as Model.variable returns"),
    "a number": (lambda model, out, back: (out, 3), "as Model.variable returns"),
    "a flow": (
        lambda model, out, back: (out[0], model.substation_power()[0][0]),
        "as Model.variable returns",
    ),
    "another slot": (lambda model, out, back: (out, back.previous()), "mix slots"),
}


@pytest.mark.parametrize(("pair", "message"), WRONG_PAIRS.values(), ids=WRONG_PAIRS)
def test_an_exclusive_pair_of_anything_but_plain_variables_is_refused(pair, message):
    with pytest.raises(edsdp.InputError, match=message):
        edsdp.solve(hand_case.scenario(), extras=[TwoWays(pair)])
