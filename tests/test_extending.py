"""A model's expressions against plain arrays, and a user's devices and limits in every method."""

from dataclasses import dataclass

import numpy as np
import pytest
from dss import DSS
from test_manual import ROOT, steps

import edsdp
from edsdp.engine.problem.algebra import side_by_side


@pytest.fixture(scope="module")
def scenario():
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "town", "ohms": 0.3 + 0.6j}],
        loads=[{"bus": "town", "kw": 300, "kvar": 100}],
    )
    unit = edsdp.Generator(name="diesel", bus="town", phases="abc", p_max_kw=150, cost_per_mwh=90)
    return edsdp.Scenario(feeder=feeder, prices=[20, 50, 30], generators=[unit])


@dataclass
class Extra:
    add_to: object


def import_cap(kw):
    def add_to(model):
        p_kw, _ = model.substation_power()
        model.limit("import cap", kw, lambda cap: p_kw - cap, unit="kW")

    return Extra(add_to)


@pytest.mark.parametrize("seed", range(5))
def test_expressions_behave_as_arrays(scenario, seed):
    random = np.random.default_rng(seed)
    model = edsdp.Model(scenario, [scenario.feeder.controls] * 3)
    x = model.variable(-random.uniform(1, 9, (3, 3)), random.uniform(1, 9, (3, 3)), 3)
    w = model.voltage(model.nodes("town")).squared()
    series, row = random.normal(size=3), random.normal(size=(1, 3))
    problem = model.finish()
    point = problem.at(random.uniform(problem.low, problem.high))
    a, b = point.evaluate(x), point.evaluate(w)

    for expression, expected in [
        (2 - series * x + w / row, 2 - series[:, None] * a + b / row),
        ((x + w).sum(), (a + b).sum(axis=1, keepdims=True)),
        (x.total() - w[1], a.sum(axis=0) - b[:, [1]]),
        ((x + 1).previous(), np.vstack([np.zeros(3), a[:-1] + 1])),
        (side_by_side([w[[2, 2, 0]], -x[1:]]), np.hstack([b[:, [2, 2, 0]], -a[:, 1:]])),
    ]:
        assert point.evaluate(expression) == pytest.approx(expected)


@pytest.mark.parametrize("method", ["auto", "sdp", "dense"])
def test_a_limit_of_ones_own_holds_in_every_method(scenario, method):
    result = edsdp.solve(scenario, method, extras=[import_cap(200)])
    assert result.status == "optimal"
    assert result.dispatch.query("device == 'pcc'").p_kw.to_numpy() == pytest.approx(200)
    eased = edsdp.solve(scenario, extras=[import_cap(200.1)])
    assert result.shadow_prices.price_per_unit.sum() == pytest.approx(
        (result.cost - eased.cost) / 0.1, rel=1e-3
    )


def test_a_limit_of_ones_own_is_named_in_a_conflict(scenario):
    result = edsdp.solve(scenario, extras=[import_cap(100)])
    assert result.status == "infeasible"
    assert "import cap" in result.notes[0]
    least = result.easings[0].overrides["import cap"]
    assert edsdp.solve(scenario, extras=[import_cap(least)]).cost is not None
    assert edsdp.solve(scenario, extras=[import_cap(least - 0.2)]).status == "infeasible"


@pytest.mark.parametrize(
    ("add_to", "message"),
    [
        (
            lambda model: model.add_squared_cost(model.variable(0, 1).previous()),
            "may not mix slots",
        ),
        (lambda model: model.add_cost(model.substation_power()[0].total()), "may not mix slots"),
        (
            lambda model: model.inject("x", "town", "a", model.variable(0, 1).previous()),
            "may not mix slots",
        ),
        (
            lambda model: model.require_at_most("x", model.substation_power()[0], 1),
            "variables only",
        ),
        (lambda model: model.variable(0, np.inf), "finite bounds"),
        (lambda model: model.inject("x", "nowhere", "a", 1), "no bus 'nowhere'"),
        (lambda model: model.current("nothing"), "no line 'nothing'"),
    ],
)
def test_what_would_spoil_the_bound_is_refused(scenario, add_to, message):
    with pytest.raises(edsdp.InputError, match=message):
        edsdp.solve(scenario, extras=[Extra(add_to)])


def test_the_voltage_profile_drops_a_limit_of_ones_own(scenario):
    capped = edsdp.voltage_profile(scenario, extras=[import_cap(100)])
    assert capped.cost == pytest.approx(edsdp.voltage_profile(scenario).cost)


def test_the_phasors_of_a_line_give_the_substations_power(scenario):
    """The line carries all that the substation supplies, so these two limits are the same."""

    def add_to(model):
        p, _ = model.voltage(model.nodes("source")).times_conjugate(model.current("source_town"))
        places = [("source_town", phase) for phase in "abc"]
        model.limit("flow", 200, lambda cap: p * 4.16 / 3**0.5 - cap, "kW", places)

    result = edsdp.solve(scenario, extras=[Extra(add_to)])
    assert result.cost == pytest.approx(edsdp.solve(scenario, extras=[import_cap(200)]).cost)
    assert set(result.shadow_prices.element + result.shadow_prices.phase) == {
        f"source_town{x}" for x in "abc"
    }


def harmonic_neutral_amps(script, result, limits, folder):
    """The largest current at each limit's order in the neutral at the substation, by OpenDSS."""
    orders, percents = (
        " ".join(str(x.order) for x in limits),
        " ".join(str(100 * x.share) for x in limits),
    )
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.DataPath = str(folder)  # The harmonic mode saves the voltages there.
    amps = []
    for _, vans in result.dispatch.query("device != 'pcc'").groupby("slot"):
        commands = [
            "clear",
            *script.splitlines(),
            f"new spectrum.charger numharm=3 harmonic=[1 {orders}] "
            f"%mag=[100 {percents}] angle=[0 30 70]",
            "edit load.homes spectrum=linear",
            *(
                f"new load.{van.device} bus1=depot.{'abc'.index(van.phase) + 1}.4 phases=1 "
                f"kv=0.231 kw={-van.p_kw} kvar=0 spectrum=charger"
                for van in vans.itertuples()
            ),
            "solve tolerance=1e-10 neglectloady=yes",
            "set mode=harmonic",
        ]
        for command in commands:
            engine.Text.Command = command
        for limit in limits:
            engine.Text.Command = f"solve harmonics=[{limit.order}]"
            engine.ActiveCircuit.SetActiveElement("line.main")
            amps.append(
                abs(np.asarray(engine.ActiveCircuit.ActiveCktElement.Currents).view(complex)[3])
            )
    return np.reshape(amps, (-1, len(limits))).max(axis=0)


def test_the_pages_harmonic_limits_hold_in_opendss(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = [(mark, code) for _, mark, _, code in steps(ROOT / "book/reference/extending.md")]
    (script,) = (code for mark, code in blocks if mark == "file: depot.dss")
    (example,) = (code for _, code in blocks if "class HarmonicNeutralLimit" in code)
    (tmp_path / "depot.dss").write_text(script)
    page = {"__name__": "__main__", "dataclass": dataclass, "edsdp": edsdp}
    exec(example, page)
    third, fifth = limits = page["harmonics"]

    limited = harmonic_neutral_amps(script, page["spread"], limits, tmp_path)
    assert limited[0] == pytest.approx(third.amps, rel=0.001)
    assert limited[1] == pytest.approx(fifth.amps, rel=0.04)
    free = harmonic_neutral_amps(script, edsdp.solve(page["depot"]), limits, tmp_path)
    assert (free > 1.5 * limited).all()
    assert edsdp.verify(page["spread"], extras=limits).ok
