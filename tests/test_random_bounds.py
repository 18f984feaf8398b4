"""No feasible point may lie below a bound, or exist in a case that is called infeasible.

EDSDP_RANDOM_CASES sets the number of cases, for a longer hunt.
"""

import os
from collections import Counter
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

import edsdp
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.problem import Multipliers
from edsdp.engine.proof import underestimator
from edsdp.engine.proof.case import Case
from edsdp.engine.proof.certificate import Certificate, as_saved
from edsdp.engine.proof.cuts import cuts
from edsdp.engine.proof.regions import RegionBound
from edsdp.engine.proof.stages import Proof
from edsdp.engine.search.bounding import prove
from edsdp.engine.search.branching import branched
from edsdp.errors import PowerFlowError
from edsdp.readers.opendss import operate
from edsdp.runtime import Timer
from tests.dispatch_oracle import Oracle
from tests.opendss_oracle import replay_voltages
from tests.random_cases import oddly_scaled, on_the_edge, random_scenario

CASES = int(os.environ.get("EDSDP_RANDOM_CASES", 32))
ROUNDING = 1e-7
"""Of the cost's size: what the oracle may gain from its rounding and its tolerance on limits."""
KINDS = ("ordinary", "hard", "on the edge", "badly scaled")

briefly = patch("edsdp.engine.search.branching._MOST_WORK", (1, 1))
"""Branching stops after a few regions, since a case that cannot close takes long. All else runs
in full."""
solve = briefly(edsdp.solve)


def recomputed(result):
    """The study of a result, and its certificate with each bound computed anew."""
    study = ProblemBuilder(result.scenario, operate(result.scenario))
    saved = result.certificate
    study = as_saved(study, saved) if saved else study
    return study, Certificate.recomputed(saved, study) if saved else Certificate()


class Trial:
    """A scenario, what the package says of it, and the cheapest feasible point the oracle finds.

    The seeds go through the `KINDS` in turn. The oracle searches a badly scaled case in its
    ordinary form too, where its own solver is at ease. Its rivals keep to the assumed range of
    voltage. They count even against a bound that is claimed only near the dispatch, since the
    oracle finds only normal power flows.
    """

    def __init__(self, seed, method="auto", with_cuts=False):
        self.kind = KINDS[seed % len(KINDS)] if method == "auto" else "plain"
        if self.kind == "badly scaled":
            ordinary, scenario, money = oddly_scaled(seed)
        elif self.kind == "on the edge":
            scenario = on_the_edge(seed)
            money = 1
        else:
            scenario = random_scenario(seed, self.kind == "plain", self.kind == "hard")
            money = 1
        self.result = solve(scenario, method, cuts=with_cuts)
        self.oracle = Oracle(scenario)
        self.study, self.certificate = recomputed(self.result)
        self.money = money
        self.has_trees = any(case.trees for case in self.certificate.cases)
        self.dispatch = None if self.result.cost is None else self.oracle.read(self.result)
        self.rival = self.oracle.search(np.random.default_rng(seed), 2, self.dispatch)
        if self.kind == "badly scaled":
            self.rival = min(
                self.rival, money * Oracle(ordinary).search(np.random.default_rng(seed), 2)
            )
        self.size = (
            self.result.slots.cost.abs().sum()
            + 1e-3 * self.oracle.kva * scenario.slot_hours * money
        )

    def check(self):
        result = self.result
        oracle = self.oracle
        if result.status == "infeasible":
            assert self.rival == np.inf, "a case that was called infeasible has a feasible point"
        if self.dispatch is None:
            assert result.status in ("infeasible", "unknown") and result.notes
            return
        point, states = self.dispatch
        costs, margins, errors = oracle.judge(point[None], states, assume=False)
        assert tuple(states) in oracle.schedules()
        assert min(margins.min(), *(point - oracle.low), *(oracle.high - point)) > -1e-6
        assert abs(errors).max(initial=0) < 1e-6
        assert costs.sum() == pytest.approx(result.cost, abs=ROUNDING * self.size)
        # The result clips its bound at the cost, which would hide a false one.
        for bound in (self.certificate.bound(self.study), result.lower_bound or -np.inf):
            assert bound <= min(self.rival, result.cost) + ROUNDING * self.size


trial = cache(Trial)


@pytest.mark.parametrize("seed", range(CASES))
def test_no_feasible_point_beats_the_bound(seed):
    trial(seed).check()


@pytest.mark.parametrize("seed", range(CASES // 12))
def test_no_feasible_point_beats_the_relaxation(seed):
    case = Trial(seed, "sdp", with_cuts=bool(seed % 2))
    case.check()
    if (
        case.result.details.get("relaxation_status") == "optimal"
        and case.study.configuration_count == 1
    ):
        assert case.result.details.get("relaxation_value", -np.inf) <= case.rival + 1e-4 * case.size


def test_the_trials_are_searching():
    """Bounds that are far off, or an oracle that finds nothing, would pass the tests above."""
    cases = [trial(seed) for seed in range(CASES)]
    statuses = [case.result.status for case in cases]
    for kind in dict.fromkeys(KINDS):  # `pytest -rP` shows this
        own = [case for case in cases if case.kind == kind]
        print(
            kind,
            dict(Counter(case.result.status for case in own)),
            sum(case.has_trees for case in own),
            "branched",
        )
    dispatched = [case for case in cases if case.dispatch]
    matched = [abs(case.rival - case.result.cost) < 1e-5 * case.size for case in dispatched]
    assert np.mean(matched) > 0.9
    # One kind in four is built not to close in a few regions.
    assert statuses.count("optimal") > CASES / 3
    assert statuses.count("infeasible") > CASES / 20
    assert statuses.count("unknown") < CASES / 20
    assert sum(case.has_trees for case in cases) > CASES / 8


@pytest.mark.parametrize("seed", range(CASES // 5))
def test_the_oracle_agrees_with_opendss(seed):
    case = trial(seed)
    if case.dispatch:
        point, states = case.dispatch
        ours = case.oracle.voltages(case.oracle.flow(point[None], states)[0][0])
        table = replay_voltages(case.result).set_index(["slot", "bus", "phase"])
        rows = [
            (t + 1, bus, "abcn"[k - 1])
            for t in range(len(ours))
            for bus, k in case.oracle.grid.nodes
        ]
        theirs = (table.vm_pu * np.exp(1j * np.radians(table.va_deg))).loc[rows].to_numpy()
        assert abs(ours.ravel() - theirs).max() < 1e-6


def poor_bounds(case, random):
    """Bounds on the dispatch's own configuration, from random points with unsuitable multipliers.

    The first is over a small box round the dispatch, where no slack in the search can hide a false
    cut.
    """
    saved = case.certificate.dispatch
    problem = case.study.problem(saved.configurations)
    best = saved.multipliers

    def shaken(values):
        return values * random.uniform(0, 2, len(values)) + random.normal(0, 0.01, len(values))

    low, high = (
        saved.variables + (end - saved.variables) / 1e4 for end in (problem.low, problem.high)
    )
    for part, multipliers in [
        (replace(problem, low=low, high=high), best),
        (problem, problem.no_multipliers(1)),
        (problem, best),
        (problem, Multipliers(1, shaken(best.limits), shaken(best.devices))),
        (
            problem,
            Multipliers(0, random.exponential(1, len(best.limits)) ** 4, shaken(best.devices)),
        ),
    ]:
        try:
            point = problem.at(random.uniform(problem.low, problem.high))
        except PowerFlowError:
            continue
        tolerance = (1e-3 if part is problem else 1e-6) * case.size / problem.unit
        yield Case.of(0, part, *prove(part, point, multipliers, tolerance, Timer())).total


def beaten(seed):
    case = trial(seed)
    if case.dispatch is None:
        return False
    most = case.result.cost + ROUNDING * case.size
    return any(not bound <= most for bound in poor_bounds(case, np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(CASES // 5))
def test_poor_points_and_multipliers_give_valid_bounds(seed):
    assert not beaten(seed)


def branching_overshoots(seed):
    """How far the bounds of trees are above the dispatch's value in their slots, over case size.

    A solve sets its cutoff just below its own dispatch, which is nearly always the best. Nothing is
    then left to lose, and no narrowing could make the bound false. So these trees start from a
    random point and aim well above the dispatch, or at a proof that there is none.
    """
    case = trial(seed)
    random = np.random.default_rng(seed)
    if case.dispatch is None or case.kind == "badly scaled":
        return
    saved = case.certificate.dispatch
    problem = case.study.problem(saved.configurations).decoupled(saved.multipliers.devices)
    values = problem.objective(problem.at(saved.variables)) * problem.unit
    t = random.integers(len(values))
    own = problem.in_slot(t)
    best = saved.multipliers.in_slot(case.study.problem(saved.configurations), t)
    aims = [(best, values[t] + case.size * 10 ** random.uniform(-4, -1))]
    if best.limits.any():
        aims.append((replace(best, objective=0), np.inf))
    for multipliers, aim in aims:
        try:
            point = own.at(random.uniform(own.low, own.high))
        except PowerFlowError:
            continue
        start = Case(
            0, Proof(point.variables, multipliers, own.assumed_range, {}), np.full(1, -np.inf)
        )
        found = briefly(branched)(
            own, start, np.full(1, aim), start.proof.variables, 1e-6 * case.size, Timer()
        )[0]
        for tree in found.trees.values():
            again = tree.bound(own, own.assumed_range) * own.unit
            yield (max(found.total, again) - values[t]) / case.size


@cache
def honest_overshoots(seed):
    return list(branching_overshoots(seed))


@pytest.mark.parametrize("seed", range(CASES // 3))
def test_branching_from_a_poor_point_never_loses_the_dispatch(seed):
    assert all(overshoot <= ROUNDING for overshoot in honest_overshoots(seed))


def test_branching_from_a_poor_point_comes_near_to_the_dispatch():
    near = [max(honest_overshoots(seed), default=-1) > -1e-3 for seed in range(CASES // 3)]
    assert np.mean(near) > 0.25


def test_a_narrowing_that_takes_too_much_is_caught(monkeypatch):
    seeds = [seed for seed in range(CASES // 3) if honest_overshoots(seed)]
    honest = RegionBound.ends

    def raised(box, chosen):
        widths = box.polytope.width[np.nonzero(chosen)[1]]
        for end, width in zip(honest(box, chosen), widths, strict=True):
            yield replace(end, constant=end.constant + width / 10)

    monkeypatch.setattr(RegionBound, "ends", raised)
    assert any(overshoot > ROUNDING for seed in seeds for overshoot in branching_overshoots(seed))


def sharp_overshoot():
    """From the worst point, at a negative price on a resistive line, the cuts are nearly tight."""
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": 1.0, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": 500}],
    )
    generator = {"name": "unit", "bus": "end", "phases": "a", "p_max_kw": 100, "cost_per_mwh": -50}
    scenario = edsdp.Scenario(
        feeder=feeder, prices=[-50], generators=[generator], limits={"voltage_pu": (0.9, 1.1)}
    )
    problem = ProblemBuilder(scenario, operate(scenario)).problem()
    bounds = prove(problem, problem.at(problem.high), problem.no_multipliers(1), 0, Timer())[1]
    return bounds.sum() * problem.unit - Oracle(scenario).search(np.random.default_rng(0), 1)


def shrink_the_gains(monkeypatch, factor):
    def smaller(*arguments):
        honest = cuts(*arguments)
        return replace(honest, lipschitz=honest.lipschitz / factor)

    monkeypatch.setattr(underestimator, "cuts", smaller)


def test_cuts_that_claim_too_much_are_caught(monkeypatch):
    assert sharp_overshoot() <= 0
    shrink_the_gains(monkeypatch, 2)
    assert sharp_overshoot() > 1e-4


def test_the_random_cases_catch_a_bound_that_forgets_the_cuts_price(monkeypatch):
    seeds = [seed for seed in range(CASES // 5) if trial(seed).dispatch]
    shrink_the_gains(monkeypatch, 100)
    assert any(beaten(seed) for seed in seeds)


@pytest.mark.parametrize("seed", range(CASES // 16))
def test_limits_that_leave_barely_one_dispatch_are_not_called_infeasible(seed):
    """Each bus's limits close in on a known dispatch, and the prices turn against it."""
    case = trial(seed)
    if case.dispatch is None:
        return
    point, states = case.dispatch
    magnitudes = abs(case.oracle.voltages(case.oracle.flow(point[None], states)[0][0]))
    scenario = case.result.scenario
    bands = {}
    for bus in scenario.feeder.buses:
        own = magnitudes[:, [node[0] == bus and node[1] < 4 for node in case.oracle.grid.nodes]]
        bands[bus] = (own.min(axis=1) - 1e-7, own.max(axis=1) + 1e-7)
    prices = 40 * case.money - np.array(scenario.prices)
    snug = scenario.replace(
        {"limits.voltage_pu_by_bus": bands, "prices": prices, "export_prices": None}
    )
    result = solve(snug)
    study, certificate = recomputed(result)
    assert result.status != "infeasible"
    if result.certificate:
        known = Oracle(snug).judge(point[None], states)[0].sum()
        assert certificate.bound(study) <= known + 1e-5 * case.size


@pytest.mark.parametrize("seed", [283, 675, 743, 763, 933])
def test_a_solution_beyond_voltage_collapse_is_not_a_dispatch(seed):
    """Here the cheapest solution of the AC equations is one that the oracle's flow cannot reach."""
    case = trial(seed)
    case.check()
    assert case.result.status == "feasible" and edsdp.verify(case.result)
