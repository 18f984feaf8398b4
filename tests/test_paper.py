"""The paper as code, against plain algebra, the package's own methods, and OpenDSS."""

import ast
import re
from operator import attrgetter
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from opendss_oracle import node_voltages, plain_opendss

import edsdp
from edsdp import _paper_scope, paper
from edsdp.readers.opendss import read_script

DATA = Path(__file__).resolve().parent.parent / "data"
OHMS = np.array(
    [
        [0.35 + 1.02j, 0.16 + 0.5j, 0.16 + 0.42j],
        [0.16 + 0.5j, 0.34 + 1.05j, 0.15 + 0.38j],
        [0.16 + 0.42j, 0.15 + 0.38j, 0.34 + 1.03j],
    ]
)
SCRIPT = """\
new circuit.small bus1=source basekv=4.16 pu=1.02 r1=0 x1=1e-6 r0=0 x0=1e-6
new line.main bus1=source bus2=town r1=0.2 x1=0.4 r0=0.4 x0=1 c1=0 c0=0
new line.spur phases=2 bus1=town.3.1 bus2=farm.3.1 r1=0.3 x1=0.3 r0=0.5 x0=0.6 c1=0 c0=0
new load.town bus1=town kv=4.16 kw=600 kvar=240
new load.farm bus1=farm.3 phases=1 kv=2.4 kw=100 kvar=70
new load.yard bus1=source.2 phases=1 kv=2.4 kw=20 kvar=5
new capacitor.town bus1=town kv=4.16 kvar=150
{}
set voltagebases=[4.16]
calcvoltagebases
"""
UNIT = {"name": "unit", "bus": "town", "phases": "abc", "p_max_kw": 150, "cost_per_mwh": 40}
VAN = {
    "name": "van",
    "bus": "town",
    "phase": "a",
    "energy_kwh": 50,
    "start": "00:00",
    "end": "02:00",
}


def small(changes=None, lines=""):
    feeder = read_script(SCRIPT.format(lines))
    return edsdp.Scenario(feeder=feeder, prices=[20, 60], generators=[UNIT]).replace(changes or {})


def study(hours, changes=None):
    """Some hours of the study's day without noise, with the elastic loads whose energy fits."""
    day = edsdp.load_scenario("ieee13-study")
    prices, homes, shop = (
        np.take(x, hours) for x in (day.prices, day.loads.profile, day.loads.by_bus["652"])
    )
    cut = {
        "prices": prices,
        "starts": [f"2011-07-16 {hour:02}:00" for hour in hours],
        "loads": {"profile": homes, "by_bus": {"652": shop}},
        "elastic_loads": [x for x in day.elastic_loads if x.p_max_kw is None],
    }
    return day.replace(cut).replace(changes or {})


def phasors(system, table):
    """A table of one slot's voltages, in the system's order."""
    found = {
        (x.bus, x.phase): x.vm_pu * np.exp(1j * np.radians(x.va_deg)) for x in table.itertuples()
    }
    return np.array([found[bus, "abc"[number - 1]] for bus, number in system.nodes])


def point_of(system, result):
    """A result's voltages and device powers, as (P2) takes them."""
    v = np.array([phasors(system, table) for _, table in result.voltages.groupby("slot")])
    kva = {
        name: (rows.p_kw + 1j * rows.q_kvar).to_numpy().reshape(len(v), -1)
        for name, rows in result.dispatch.groupby("device", observed=True)
    }
    return v, kva


def solved_alike(scenario):
    """Check that (P3) has rank one, the cost that `auto` proves, and a point that meets (P2)."""
    system = paper.System(scenario)
    result = edsdp.solve(scenario)
    solution = paper.p3(system)
    assert result.status == "optimal" and solution.is_rank_one
    assert solution.value == pytest.approx(result.cost, rel=1e-5)
    cost, violations = paper.p2(system, solution.v, solution.kva)
    assert cost == pytest.approx(solution.value, rel=1e-5) and max(violations.values()) < 1e-5
    return solution, result


def imported_parts(module):
    """The modules and folders at the top of the package that a module imports."""
    tree = ast.parse(Path(module.__file__).read_text(encoding="utf-8"))
    names = {node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)}
    names |= {
        alias.name
        for node in ast.walk(tree)
        if isinstance(node, ast.Import)
        for alias in node.names
    }
    return {".".join(name.split(".")[:2]) for name in names if name.startswith("edsdp")}


def test_it_imports_only_the_scenario_and_the_errors():
    assert imported_parts(paper) == {"edsdp._paper_scope", "edsdp.errors", "edsdp.scenario"}
    assert imported_parts(_paper_scope) == {"edsdp.scenario"}


def test_its_lines_fit_the_books_column():
    lines = Path(paper.__file__).read_text(encoding="utf-8").splitlines()
    assert [line for line in lines if len(line) > 88] == []


def test_the_admittance_matrix_gives_the_currents_of_equation_1():
    farads = 1e-9 * np.array([[900, -200, -100], [-200, 800, -150], [-100, -150, 850]])
    lines = [
        {"from_bus": "source", "to_bus": "town", "ohms": OHMS, "nanofarads": 1e9 * farads},
        {"from_bus": "town", "to_bus": "farm", "phases": "bc", "ohms": OHMS[1:, 1:]},
    ]
    system = paper.System(edsdp.Scenario(feeder=edsdp.build_feeder(4.16, lines), prices=[1]))
    v = np.random.default_rng(0).normal(size=(len(system.nodes), 2)) @ [1, 1j]
    source, town, farm = (
        system.pick(n for n in system.nodes if n[0] == bus) for bus in ("source", "town", "farm")
    )
    expected = np.linalg.solve(OHMS, (town - source) @ v) + 1j * np.pi * 60 * farads @ town @ v
    expected[1:] += np.linalg.solve(OHMS[1:, 1:], (town[1:] - farm) @ v)
    base_ohms = system.volts[0] ** 2 / (1e3 * system.base_kva)
    assert town @ system.Y @ v / base_ohms == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_lemmas_1_and_2_hold_for_random_voltages(seed):
    system = paper.System(study([12]))
    random = np.random.default_rng(seed)
    Y = system.Y
    count = len(system.nodes)
    v = random.normal(size=(count, 2)) @ [1, 1j]
    B = random.normal(size=(count, count, 2)) @ [1, 1j]
    D = np.diag(np.append(v[:3], np.ones(count - 3)))
    x = np.append(np.ones(3), v[3:])
    X = np.outer(x, x.conj())
    S = v * (Y @ v).conj()
    for k in range(count):
        for phi, expected in [
            (paper.phi_p(Y, D, k), S[k].real),
            (paper.phi_q(Y, D, k), S[k].imag),
            (paper.phi_v(D, k), abs(v[k]) ** 2),
            (paper.phi_i(B, D, k), abs(B[k] @ v) ** 2),
        ]:
            assert np.allclose(phi, phi.conj().T)
            assert np.trace(phi @ X) == pytest.approx(expected, rel=1e-9)
    assert paper.recover(D, X) == pytest.approx(v)
    assert paper.rank_test(X) < 1e-12 < paper.RANK_ONE < paper.rank_test(X + 1e-2 * np.eye(count))


def test_the_change_of_variables_reaches_every_point_once():
    system = paper.System(study([12]))
    T = paper.scaled_voltage_drops(system.Y, system.D[0])
    x = np.append(np.ones(3), np.random.default_rng(0).normal(size=(len(T) - 3, 2)) @ [1, 1j])
    z, _, rank, _ = np.linalg.lstsq(T, x)
    assert rank == T.shape[1] and z[0] == pytest.approx(1) and T @ z == pytest.approx(x)


@pytest.fixture(scope="module")
def day():
    scenario = edsdp.load_scenario("ieee13-study", {"loads.noise": None})
    return scenario, edsdp.solve(scenario)


def test_p2_accepts_the_whole_days_dispatch_at_its_cost(day):
    scenario, result = day
    system = paper.System(scenario)
    cost, violations = paper.p2(system, *point_of(system, result))
    assert cost == pytest.approx(result.cost, rel=1e-8)
    assert set(violations) == {"6b", "6c", "6d", "6e", "6f", "6g", "6h", "6j", "25"}
    assert max(violations.values()) < 1e-6


@pytest.mark.parametrize(
    ("changes", "equations"),
    [
        ({}, set()),
        ({"loads.scale": 1.01}, {"6b", "6c"}),
        ({"generators.unit.p_max_kw": 149}, {"6d"}),
        ({"generators.unit.p_min_kw": 1}, {"6d"}),
        ({"generators.unit.q_min_kvar": 1}, {"6e"}),
        ({"limits.voltage_pu_by_bus.farm": [1.02, 1.05]}, {"6f"}),
        ({"elastic_loads.van.energy_kwh": 51}, {"6g"}),
        ({"elastic_loads.van.p_max_kw": 49}, {"6h"}),
        ({"elastic_loads.van.start": "01:00"}, {"6g", "6h"}),
        ({"source.voltage_pu": 1.03}, {"6j"}),
        ({"limits.lines.spur.current_a": 40}, {"19"}),
        ({"limits.lines.spur.loss_kw": 0.1}, {"20"}),
        ({"neutral_matrices.spur": [[-0.4, -0.4]], "limits.lines.spur.neutral_a": 10}, {"22"}),
        ({"limits.pcc_pf_min": 0.95}, {"25"}),
        ({"limits.bus_pf_min.farm": 0.9}, {"26"}),
    ],
)
def test_p2_names_the_equations_that_a_point_breaks(changes, equations):
    scenario = small({"elastic_loads": [VAN]})
    system = paper.System(scenario.replace(changes))
    _, violations = paper.p2(system, *point_of(system, edsdp.solve(scenario)))
    assert {number for number, size in violations.items() if size > 1e-5} == equations


@pytest.mark.parametrize("changes", [{}, {"limits.pcc_pf_min": None}, {"generators.*.pf_min": 0.5}])
def test_the_studys_runs_agree_with_sdp_auto_and_opendss(changes):
    scenario = study([8, 12, 19], changes)
    solution, _ = solved_alike(scenario)
    relaxed = edsdp.solve(scenario, "sdp").details["relaxation_value"]
    assert solution.value == pytest.approx(relaxed, rel=1e-5)

    system = paper.System(scenario)
    for t, v in enumerate(solution.v):
        opendss = plain_opendss()
        opendss.Text.Command = f'redirect "{DATA / "ieee13-study/feeder.dss"}"'
        for load in opendss.ActiveCircuit.Loads:
            factor = scenario.loads.by_bus.get(load.Name[:3], scenario.loads.profile)[t]
            load.kW, load.kvar = load.kW * factor, load.kvar * factor
        for device in scenario.devices:
            for phase, kva in zip(
                getattr(device, "phases", "a"), solution.kva[device.name][t], strict=True
            ):
                node = "abc".index(phase) + 1
                opendss.Text.Command = (
                    f"new load.{device.name}{phase} bus1={device.bus}.{node} phases=1 "
                    f"kv=2.4 kw={-kva.real} kvar={-kva.imag} vminpu=0.5 vmaxpu=1.5"
                )
        opendss.Text.Command = "solve tolerance=1e-10"
        assert v == pytest.approx(phasors(system, node_voltages(opendss)), abs=1e-6)


@pytest.mark.parametrize(
    ("key", "setting"),
    [("671_680.current_a", 120), ("671_680.loss_kw", 1.0), ("632_645.neutral_a", 50)],
)
def test_each_thermal_limit_binds_as_in_auto(key, setting):
    free = study([12], {"limits.pcc_pf_min": None})
    solution, result = solved_alike(free.replace({f"limits.lines.{key}": setting}))
    assert f"limits.lines.{key}" in set(result.shadow_prices.limit)
    assert solution.value > 1.001 * edsdp.solve(free).cost


@pytest.mark.parametrize(
    "changes",
    [
        # The van shares a node with a generator and a capacitor.
        {"elastic_loads": [VAN | {"p_max_kw": 30}]},
        {
            "elastic_loads": [VAN | {"end": "00:00"}],
            "slot_minutes": 720,
            "prices": [20, 60, 50, 30],
        },
        {
            "slot_minutes": 15,
            "generators.unit.cost_per_mwh": [10, 70],
            "generators.unit.p_min_kw": 20,
        },
        {"generators": [UNIT, UNIT | {"name": "other", "phases": "b", "cost_per_mwh": 10}]},
        {"generators.unit.q_max_kvar": 20},
        {"generators.unit.q_max_kvar": -20},
        {"generators.unit.q_min_kvar": 60},
        {"generators.unit.q_min_kvar": -50, "generators.unit.q_max_kvar": [5, 90]},
        {"generators.unit.pf_min": 0.9, "generators.unit.q_max_kvar": 10},
        {"limits.pcc_pf_min": 0.8},
        {"limits.bus_pf_min.town": 0.98},
        {"source": {"voltage_pu": [1.0, 1.04], "sequence": "acb"}},
        {"loads.noise": {"std": 0.2}, "generators": []},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_each_key_means_what_it_does_to_auto(changes):
    solved_alike(small(changes))


# cvxpy warns of a Hermitian matrix of one entry.
@pytest.mark.filterwarnings("ignore:Initializing a Constant")
def test_a_loop_no_load_and_a_lone_bus_are_no_trouble():
    solved_alike(small(lines="new line.tie bus1=source bus2=town r1=1 x1=1 r0=2 x0=2"))
    solved_alike(small({"loads.scale": 0}))
    solved_alike(
        edsdp.Scenario(
            feeder=edsdp.build_feeder(4.16, loads=[{"bus": "source", "kw": 5}]), prices=[30]
        )
    )


def test_a_regulator_stands_where_it_is_frozen():
    lines = (
        "new transformer.reg phases=1 buses=[farm.3 far.3] kvs=[2.4 2.4] kvas=[500 500] xhl=1\n"
        "new regcontrol.reg transformer=reg winding=2 vreg=124 ptratio=20\n"
        "new load.far bus1=far.3 phases=1 kv=2.4 kw=50"
    )
    solution, result = solved_alike(small({"controls": "frozen"}, lines))
    assert solution.v == pytest.approx(point_of(paper.System(result.scenario), result)[0], abs=1e-5)
    with pytest.raises(edsdp.InputError, match=r"controls: frozen\. Change transformer\.reg"):
        paper.System(small(lines=lines))


@pytest.mark.parametrize(
    ("changes", "solver"),
    [
        ({"prices": [-20, 60]}, "CLARABEL"),
        ({"limits.voltage_pu_by_bus.town": [0.9, [1.05, 1.015]]}, "SCS"),
        ({"limits.voltage_pu_by_bus.farm": [[0.995, 0.9], 1.05]}, "SCS"),
        (
            {
                "neutral_matrices.main": [[-0.45 - 0.14j, -0.43, -0.44]],
                "limits.lines.main.neutral_a": 10,
            },
            "SCS",
        ),
    ],
)
def test_where_the_rank_is_higher_the_value_is_that_of_sdp_and_only_a_bound(changes, solver):
    system = paper.System(small(changes))
    result = edsdp.solve(small(changes), "sdp")
    solution = paper.p3(system, solver)
    assert not solution.is_rank_one and solution.eigenvalue_ratios.max() > 0.01
    assert solution.value == pytest.approx(result.details["relaxation_value"], rel=1e-5)
    assert solution.value < result.cost - 0.01
    assert max(paper.p2(system, solution.v, solution.kva)[1].values()) > 1e-3


@pytest.mark.parametrize(("weight", "reference"), [(0.5, 1.0), (0.001, 1.01)])
def test_p5_drops_the_limits_and_agrees_with_the_voltage_profile(weight, reference):
    scenario = small({"limits.voltage_pu": [1.04, 1.05], "generators.unit.pf_min": 0.8})
    solution = paper.p5(paper.System(scenario), weight, reference)
    profile = edsdp.voltage_profile(scenario, weight, reference)
    deviation = ((profile.voltages.query("bus != 'source'").vm_pu ** 2 - reference**2) ** 2).sum()
    assert solution.is_rank_one
    assert solution.value == pytest.approx(
        (1 - weight) * deviation + weight * profile.cost, rel=1e-5
    )
    with pytest.raises(edsdp.InputError, match="weight"):
        paper.p5(paper.System(scenario), 1.5)


def test_clarabel_agrees_with_scs():
    system = paper.System(small())
    assert paper.p3(system, "clarabel").value == pytest.approx(paper.p3(system).value, rel=1e-6)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"limits.lines.spur.current_a": 10}, {}, "ended as infeasible"),
        ({"elastic_loads": [VAN | {"p_max_kw": 10}]}, {}, "ended as infeasible"),
        ({}, {"max_iters": 25}, "ended as optimal_inaccurate"),
        ({}, {"eps": 1e-2}, "breaks these equations"),
    ],
)
def test_a_failed_or_rough_solve_is_an_error(changes, options, message):
    with pytest.raises(cp.SolverError, match=message):
        paper.p3(paper.System(small(changes)), **options)


def test_every_key_that_the_model_lacks_is_named():
    battery = {"name": "cell", "bus": "town", "phases": "a", "p_max_kw": 5, "capacity_kwh": 9}
    changes = {
        "storage": [battery | {"initial_kwh": 0, "efficiency": 0.9}],
        "solar": [{"name": "roof", "bus": "town", "phases": "a", "kva": 5, "available": 0.5}],
        "export_prices": 0,
        "loss_price_floor": 0,
        "demand_charge_per_kw": 1,
        "switched_capacitors": ["town"],
        "generators.unit.balanced": True,
        "generators.unit.ramp_kw_per_hour": 0,
        "generators.unit.quadratic_cost_per_mw2h": 1,
        "limits.no_worse": True,
        "limits.import_kw": 900,
        "limits.export_kw": 0,
        "limits.ratings": "normal",
        "limits.unbalance_percent": 2,
    }
    with pytest.raises(edsdp.InputError) as caught:
        paper.System(small(changes))
    assert set(re.findall(r"has no (\S+)\. Leave", str(caught.value))) == set(changes)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("new vsource.second bus1=town basekv=4.16", "one source"),
        (
            "new loadshape.s npts=2 interval=1 mult=[1 1.01]\nedit vsource.source daily=s",
            "no shape",
        ),
        ("edit vsource.source x1=0.1 x0=0.1", "next to no impedance"),
        ("edit load.town conn=delta", "to ground. Change load.town"),
        ("edit load.farm model=2", "constant power"),
        ("edit capacitor.town conn=delta", "to ground. Change capacitor.town"),
        ("edit capacitor.town bus2=town.4.4.4", "phases a, b and c alone"),
        ("edit capacitor.town r=1", "no resistance"),
        (
            "new capacitor.series bus1=town bus2=far kv=4.16 kvar=9000",
            "to ground. Change capacitor.series",
        ),
        ("new pvsystem.roof bus1=town kv=4.16 kva=50 pmpp=50", "Change pvsystem.roof"),
        ("new transformer.t buses=[town far] conns=[wye delta] kvs=[4.16 4.16]", "grounded buses"),
        ("new line.wired phases=2 bus1=town.1.0 bus2=far.1.0", "Kron-reduced"),
        ("\n".join(f"new line.l{k} bus1=town bus2=b{k}" for k in range(40)), "dense matrices"),
    ],
    ids=lambda text: text[:25],
)
def test_equipment_that_the_model_lacks_is_refused(lines, message):
    with pytest.raises(edsdp.InputError, match=message):
        paper.System(small(lines=lines))


def test_a_window_must_have_whole_slots():
    with pytest.raises(edsdp.InputError, match=r"whole slots\. Change van"):
        paper.System(small({"elastic_loads": [VAN | {"start": "00:30"}]}))


def test_the_books_table_has_every_equation_and_names_what_exists():
    text = (DATA.parent / "book/study/model.ipynb").read_text(encoding="utf-8")
    rows = re.findall(r'"\| (\(\d.*?) \|.*\| (.*) \|', text)
    assert {int(n) for numbers, _ in rows for n in re.findall(r"\d+", numbers)} == set(range(1, 28))
    for name in re.findall(r"`(.*?)`", " ".join(names for _, names in rows)):
        assert callable(attrgetter(name)(paper)), name
