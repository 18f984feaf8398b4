"""Cases that need more than one bound a slot reach their verdict, by proofs that none can forge."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import edsdp
from book.tools import gaps
from edsdp import study
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.certificate import Certificate, as_saved
from edsdp.engine.proof.cuts import within_short_circuit
from edsdp.engine.search.bounding import prove
from edsdp.engine.search.branching import branched
from edsdp.readers.opendss import read_script
from edsdp.results.replay import operation_of
from edsdp.runtime import Timer
from tests.dispatch_oracle import Oracle
from tests.opendss_oracle import assert_replays, replayed

SOURCE = "new circuit.small basekv=12.47 pu=1.02 bus1=source mvasc3=200 mvasc1=200\n"
LINE = "r1=0.3 x1=0.6 r0=0.7 x0=1.7 c1=0 c0=0"
CABLE = "r1=0.02 x1=0.012 r0=0.05 x0=0.03 c1=0 c0=0"
BASES = "set voltagebases=[12.47 0.48 0.208]\ncalcvoltagebases"

SMALL = {
    "exponential loads": (
        f"""
        new line.first bus1=source bus2=mill {LINE} length=5
        new line.second bus1=mill bus2=town {LINE} length=4
        new load.mill bus1=mill kv=12.47 kw=1500 kvar=700 model=4 cvrwatts=0.4 cvrvars=4
        new load.town bus1=town kv=12.47 kw=1200 kvar=400 model=4 cvrwatts=1.4 cvrvars=2.5
        new load.farm bus1=town.2 phases=1 kv=7.2 kw=200 kvar=80 model=5
        """,
        {"bus": "town", "phases": "abc", "kva": 400},
    ),
    "meshed secondary": (
        f"""
        new line.feed bus1=source bus2=far {LINE} length=2
        new transformer.west buses=[source west] conns=[delta wye]
        ~ kvs=[12.47 0.48] kvas=[500 500] xhl=5
        new transformer.east buses=[far east] conns=[delta wye]
        ~ kvs=[12.47 0.48] kvas=[300 300] xhl=4
        new line.tie bus1=west bus2=east {CABLE} length=1
        new line.north bus1=west bus2=shop {CABLE} length=0.7
        new line.south bus1=east bus2=shop {CABLE} length=1.2
        new load.shop bus1=shop kv=0.48 kw=330 kvar=130
        new load.flat bus1=east.3 phases=1 kv=0.277 kw=60 kvar=15
        """,
        {"bus": "shop", "phases": "abc", "kva": 80},
    ),
    "split-phase service": (
        """
        new transformer.pole phases=1 windings=3 buses=[source.1.0 pole.1.0 pole.0.2]
        ~ kvs=[7.2 0.12 0.12] kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
        new line.drop phases=2 bus1=pole.1.2 bus2=house.1.2 length=1 cmatrix=[0 | 0 0]
        ~ rmatrix=[0.04 | 0.012 0.04] xmatrix=[0.016 | 0.007 0.016]
        new load.lights bus1=house.1 phases=1 kv=0.12 kw=3 kvar=1
        new load.kitchen bus1=house.2 phases=1 kv=0.12 kw=1.5 kvar=0.3
        new load.heater bus1=house.1.2 phases=1 kv=0.24 kw=7 kvar=1
        """,
        {"bus": "house", "phases": "a", "kva": 6},
    ),
    "ungrounded inverter": (
        f"""
        new transformer.plant buses=[source low] conns=[delta delta]
        ~ kvs=[12.47 0.48] kvas=[750 750] xhl=5
        new line.yard bus1=low bus2=yard {CABLE} length=1
        new load.motors bus1=yard conn=delta kv=0.48 kw=300 kvar=140
        new load.welder bus1=yard.1.2 phases=1 conn=delta kv=0.48 kw=50 kvar=30
        """,
        {"bus": "yard", "phases": "abc", "kva": 100},
    ),
}


@cache
def small(name):
    """In the first slot losses earn money, so the cost is concave in the inverter's kvar."""
    script, inverter = SMALL[name]
    feeder = read_script(SOURCE + "\n".join(map(str.strip, script.split("\n"))) + BASES)
    solar = {"name": "roof", "available": [0.6, 0.3], **inverter}
    return edsdp.solve(edsdp.Scenario(feeder=feeder, prices=[-25, 40], solar=[solar]))


@cache
def day(seed):
    return edsdp.solve(edsdp.load_scenario("ieee13-study", {"loads.noise.seed": seed}))


def regions(certificate):
    """Every region of every tree of a saved certificate, each before its parts."""
    found = [tree["root"] for case in certificate["cases"] for tree in case["trees"]]
    for region in found:
        found += region["parts"]
    return found


def forged(result, change):
    """The result with a certificate that `change` has edited."""
    certificate = copy.deepcopy(result.certificate)
    change(certificate)
    assert certificate != result.certificate
    return replace(result, certificate=certificate)


def bound_of(result):
    """What the certificate proves, which is nothing if it is rejected."""
    try:
        study = as_saved(ProblemBuilder(result.scenario, operation_of(result)), result.certificate)
        return Certificate.recomputed(result.certificate, study).bound(study)
    except (ValueError, LookupError):
        return -np.inf


@pytest.mark.parametrize(
    ("seed", "status"), [(33, "optimal"), (70, "optimal"), (308, "infeasible")]
)
def test_hard_days_of_the_study_reach_a_verdict_that_verifies_after_saving(seed, status, tmp_path):
    result = day(seed)
    assert result.status == status
    result.save(tmp_path / "day")
    assert edsdp.verify(tmp_path / "day").failures == ()
    if status == "optimal":
        assert result.gap <= 1e-6
        assert_replays(result)


@pytest.mark.parametrize("seed", [33, 70])
def test_those_days_do_not_close_without_their_trees(seed):
    bare = forged(day(seed), lambda certificate: certificate["cases"][0].update(trees=[]))
    assert -np.inf < bound_of(bare) < bare.cost * (1 - 1e-6)
    assert "The certificate gives the bound" in " ".join(edsdp.verify(bare).failures)


def test_branching_again_keeps_the_trees_that_earlier_bounds_rest_on():
    result = day(33)
    builder = as_saved(ProblemBuilder(result.scenario, operation_of(result)), result.certificate)
    (case,) = Certificate.recomputed(result.certificate, builder).cases
    aims = case.bounds + [0 if t in case.trees else 1 for t in range(len(case.bounds))]
    again, _ = branched(builder.problem(), case, aims, case.proof.variables, 0, Timer(limit=0))
    assert case.trees and again.trees == case.trees


@pytest.mark.parametrize("name", SMALL)
def test_awkward_feeders_close_at_a_cost_that_opendss_confirms(name):
    result = small(name)
    assert result.status == "optimal" and result.gap <= 1e-6
    assert edsdp.verify(result).failures == ()
    kw = replayed(result, "vsource.source", lambda source: -np.asarray(source.Powers)[::2].sum())
    costs = np.ravel(kw) * result.scenario.prices / 1e3
    assert result.cost == pytest.approx(costs.sum(), abs=1e-6 * abs(costs).sum())
    if name != "ungrounded inverter":  # the oracle has no devices between phases
        oracle = Oracle(result.scenario)
        best = oracle.search(np.random.default_rng(0), 3, oracle.read(result))
        assert (
            result.lower_bound - 1e-7 * abs(costs).sum()
            <= best
            <= result.cost + 1e-6 * abs(costs).sum()
        )


def with_a_split():
    return next(
        result
        for result in map(small, SMALL)
        if any(region["split"] is not None for region in regions(result.certificate))
    )


@pytest.mark.parametrize(("side", "inwards"), [("low", 1), ("high", -1)])
def test_ends_that_are_narrower_than_their_weights_prove_are_rejected(side, inwards):
    def narrow(certificate):
        moved = regions(certificate)[0]["narrowings"][1][side]
        moved["ends"] = [end + inwards * abs(end) / 100 for end in moved["ends"]]

    assert "by more than it proves" in " ".join(edsdp.verify(forged(day(70), narrow)).failures)


@pytest.mark.parametrize("kept", [0, 1])
@pytest.mark.parametrize("stays_split", [True, False])
def test_a_tree_with_a_part_dropped_is_rejected(kept, stays_split):
    def drop(certificate):
        region = next(region for region in regions(certificate) if region["split"] is not None)
        region.update(parts=[region["parts"][kept]], split=region["split"] if stays_split else None)

    assert not edsdp.verify(forged(with_a_split(), drop))


@pytest.mark.parametrize("rise", [1e-4, 1e3])
@pytest.mark.parametrize("source", [lambda: day(70), with_a_split], ids=["narrowed", "split"])
def test_a_raised_cutoff_gains_no_bound_above_the_dispatch(source, rise):
    def lift(certificate):
        for region in regions(certificate):
            if region["cutoff"] is not None:
                region["cutoff"] += rise * certificate["cases"][0]["scale"]["objective"]

    assert bound_of(forged(source(), lift)) <= source().cost


def test_a_region_cannot_claim_that_it_holds_no_dispatch_by_dropping_the_objective():
    def drop(certificate):
        for region in regions(certificate):
            region["multipliers"]["objective"] = 0

    assert bound_of(forged(day(70), drop)) <= day(70).cost


@cache
def one_line(rating, cost):
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": 1 + 0.3j, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": 200}],
    )
    unit = {"name": "unit", "bus": "end", "phases": "a", "p_max_kw": rating, "cost_per_mwh": cost}
    return edsdp.solve(edsdp.Scenario(feeder=feeder, prices=[50], generators=[unit]))


def test_a_bound_that_holds_only_near_the_dispatch_cannot_pass_for_a_whole_one():
    """The unit is paid so well that it would gain by burning power in the line, past the nose."""
    result = one_line(1e6, -1000)
    assert (
        result.status == "optimal"
        and result.certificate["cases"][0]["is_partial"]
        and edsdp.verify(result)
    )
    silent = replace(result, conditions=result.conditions[:-1])
    assert "stated conditions" in " ".join(edsdp.verify(silent).failures)
    whole = forged(silent, lambda certificate: certificate["cases"][0].update(is_partial=False))
    assert not edsdp.verify(whole)


@pytest.mark.parametrize("rating", [100, 1e6], ids=["outside the bounds", "within the bounds"])
def test_a_case_near_some_other_point_gains_no_bound_above_the_dispatch(rating):
    """Every step of this proof is sound, but it is centred far away, where all is dearer."""
    result = one_line(rating, 60)
    study = ProblemBuilder(result.scenario, operation_of(result))
    problem = study.problem()
    far = problem.high * 8000 / rating
    part = within_short_circuit(problem, far)
    case = Case.of(0, part, *prove(part, problem.at(far), problem.no_multipliers(1), 1e-8, Timer()))
    certificate = Certificate.recomputed(result.certificate, study)
    certificate = replace(certificate, cases=[replace(case, is_partial=True)])
    assert np.isfinite(case.total)
    assert bound_of(replace(result, certificate=certificate.to_json(study))) <= result.cost


@pytest.mark.parametrize("factor", [-1, 0, 2, 1e9, float("nan")])
def test_a_scale_that_would_loosen_the_tolerances_is_rejected(factor):
    result = one_line(100, 1e8)
    assert result.certificate["size_factors"] is not None and edsdp.verify(result)
    verdict = edsdp.verify(
        forged(result, lambda certificate: certificate.update(size_factors=[factor]))
    )
    assert "does not fit the result's inputs: it " in " ".join(verdict.failures)


@pytest.mark.parametrize("factor", [1e-30, 1e-12, 1e-3, 0.5])
@pytest.mark.parametrize(
    "source", [lambda: day(70), lambda: one_line(100, 10)], ids=["tree", "plain"]
)
def test_a_smaller_scale_gains_no_bound_above_the_dispatch(source, factor):
    def shrink(certificate):
        certificate["size_factors"] = [factor] * len(certificate["dispatch"]["variables"])

    assert bound_of(forged(source(), shrink)) <= source().cost


def test_a_rating_that_is_covered_in_part_says_how_far(tmp_path):
    """With much reactance the whole rating defeats the proof. A covered one exports the same."""
    hour = gaps.one_slot(study.scenario(noise=0, pf_limit=None), 12, price=0)
    plant = {
        "name": "plant",
        "bus": "675",
        "phases": "abc",
        "balanced": True,
        "cost_per_mwh": -1000,
    }
    whole, part = (
        edsdp.solve(hour.replace({"generators": [plant | {"p_max_kw": kw}]})) for kw in (1500, 5e4)
    )
    assert whole.status == part.status == "optimal" and part.cost == pytest.approx(
        whole.cost, rel=1e-6
    )
    (condition,) = set(part.conditions) - set(whole.conditions)
    covered_kw = float(condition.rpartition("plant up to ")[2].replace(",", "").rstrip("."))
    assert -part.cost / 3 < covered_kw < 5e4
    part.save(tmp_path / "part")
    assert edsdp.verify(tmp_path / "part")
    assert not edsdp.verify(replace(part, conditions=whole.conditions))
