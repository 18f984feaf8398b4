"""No feasible point may lie below a bound, or exist in a case that is called infeasible.

EDSDP_RANDOM_CASES sets the number of cases, for a longer hunt.
"""

import os
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest

import edsdp
from edsdp.errors import PowerFlowError
from edsdp.problem.build import Study
from edsdp.problem.problem import Multipliers
from edsdp.proof import envelope
from edsdp.proof.certificate import Case, Certificate
from edsdp.proof.search import prove
from edsdp.readers.opendss import operate
from edsdp.watch import Watch
from tests.dispatch_oracle import Oracle
from tests.opendss_oracle import replay_voltages
from tests.random_cases import random_scenario

CASES = int(os.environ.get("EDSDP_RANDOM_CASES", 200))
ROUNDING = 1e-7
"""Of the cost's size: what the oracle may gain from its own rounding and its tolerance on the limits."""


@patch("edsdp.run.attempt._RESTARTS", 0)
@patch("edsdp.run.explain._easings", lambda *_: [])
def solve(*arguments, **options):
    """Restarts and easings are slow, and bring no other kind of proof."""
    return edsdp.solve(*arguments, **options)


class Trial:
    """One scenario, what the package says of it, and the cheapest feasible point that the oracle finds."""

    def __init__(self, seed, method="auto", cuts=False):
        scenario = random_scenario(seed, plain=method != "auto")
        self.result, self.oracle = solve(scenario, method, cuts=cuts), Oracle(scenario)
        self.study = Study(scenario, operate(scenario))
        saved = self.result.certificate
        self.certificate = Certificate.recomputed(saved, self.study) if saved else Certificate()
        self.dispatch = None if self.result.cost is None else self.oracle.read(self.result)
        self.rival = self.oracle.search(np.random.default_rng(seed), 2, self.dispatch)
        self.size = self.result.slots.cost.abs().sum() + 1e-3 * self.oracle.kva * scenario.slot_hours

    def check(self):
        result, oracle = self.result, self.oracle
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
    case = Trial(seed, "sdp", cuts=bool(seed % 2))
    case.check()
    if case.result.details.get("relaxation_status") == "optimal" and case.study.configuration_count == 1:
        assert case.result.details.get("relaxation_value", -np.inf) <= case.rival + 1e-4 * case.size


def test_the_trials_are_searching():
    """Bounds that are far off, or an oracle that finds nothing, would pass the tests above."""
    cases = [trial(seed) for seed in range(CASES)]
    statuses = [case.result.status for case in cases]
    dispatched = [case for case in cases if case.dispatch]
    matched = [abs(case.rival - case.result.cost) < 1e-5 * case.size for case in dispatched]
    assert np.mean(matched) > 0.9
    assert statuses.count("optimal") > CASES / 2
    assert statuses.count("infeasible") > CASES / 20
    assert statuses.count("unknown") < CASES / 20


@pytest.mark.parametrize("seed", range(CASES // 5))
def test_the_oracle_agrees_with_opendss(seed):
    case = trial(seed)
    if case.dispatch:
        point, states = case.dispatch
        ours = case.oracle.voltages(case.oracle.flow(point[None], states)[0][0])
        table = replay_voltages(case.result).set_index(["slot", "bus", "phase"])
        rows = [(t + 1, bus, "abcn"[k - 1]) for t in range(len(ours)) for bus, k in case.oracle.grid.nodes]
        theirs = (table.vm_pu * np.exp(1j * np.radians(table.va_deg))).loc[rows].to_numpy()
        assert abs(ours.ravel() - theirs).max() < 1e-6


def poor_bounds(case, random):
    """Bounds on the dispatch's own configuration, from random points with unsuitable multipliers."""
    saved = case.certificate.dispatch
    problem, best = case.study.problem(saved.configurations), saved.multipliers

    def shaken(values):
        return values * random.uniform(0, 2, len(values)) + random.normal(0, 0.01, len(values))

    for multipliers in [
        problem.no_multipliers(1),
        best,
        Multipliers(1, shaken(best.limits), shaken(best.devices)),
        Multipliers(0, random.exponential(1, len(best.limits)) ** 4, shaken(best.devices)),
    ]:
        try:
            point = problem.at(random.uniform(problem.low, problem.high))
        except PowerFlowError:
            continue
        tolerance = 1e-3 * case.size / problem.unit
        yield Case.of(0, problem, *prove(problem, point, multipliers, tolerance, Watch())).total


def beaten(seed):
    case = trial(seed)
    if case.dispatch is None:
        return False
    most = case.result.cost + ROUNDING * case.size
    return any(not bound <= most for bound in poor_bounds(case, np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(CASES // 5))
def test_poor_points_and_multipliers_give_valid_bounds(seed):
    assert not beaten(seed)


def sharp_overshoot():
    """From the worst point, at a negative price on one resistive line, the cuts leave little to spare."""
    feeder = edsdp.build_feeder(
        4.16,
        lines=[{"from_bus": "source", "to_bus": "end", "ohms": 1.0, "phases": "a"}],
        loads=[{"bus": "end", "phases": "a", "kw": 500}],
    )
    generator = {"name": "unit", "bus": "end", "phases": "a", "p_max_kw": 100, "cost_per_mwh": -50}
    scenario = edsdp.Scenario(
        feeder=feeder, prices=[-50], generators=[generator], limits={"voltage_pu": (0.9, 1.1)}
    )
    problem = Study(scenario, operate(scenario)).problem()
    bounds = prove(problem, problem.at(problem.high), problem.no_multipliers(1), 0, Watch())[1]
    return bounds.sum() * problem.unit - Oracle(scenario).search(np.random.default_rng(0), 1)


def test_cuts_that_claim_too_much_are_caught(monkeypatch):
    assert sharp_overshoot() <= 0
    honest = envelope.gains
    monkeypatch.setattr(envelope, "gains", lambda *arguments: honest(*arguments) / 2)
    assert sharp_overshoot() > 1e-4


def test_the_random_cases_catch_a_bound_that_forgets_the_cuts_price(monkeypatch):
    seeds = [seed for seed in range(CASES // 5) if trial(seed).dispatch]
    honest = envelope.gains
    monkeypatch.setattr(envelope, "gains", lambda *arguments: honest(*arguments) / 100)
    assert any(beaten(seed) for seed in seeds)


@pytest.mark.parametrize("seed", range(CASES // 16))
def test_limits_that_leave_barely_one_dispatch_are_not_called_infeasible(seed):
    """Each bus's limits close in on a known dispatch, and the prices turn against it."""
    case = trial(seed)
    if case.dispatch is None:
        return
    point, states = case.dispatch
    magnitudes = abs(case.oracle.voltages(case.oracle.flow(point[None], states)[0][0]))
    scenario, bands = case.result.scenario, {}
    for bus in scenario.feeder.buses:
        own = magnitudes[:, [node[0] == bus and node[1] < 4 for node in case.oracle.grid.nodes]]
        bands[bus] = (own.min(axis=1) - 1e-7, own.max(axis=1) + 1e-7)
    prices = 40 - np.array(scenario.prices)
    snug = scenario.replace({"limits.voltage_pu_by_bus": bands, "prices": prices, "export_prices": None})
    result, study = solve(snug), Study(snug, operate(snug))
    assert result.status != "infeasible"
    if result.certificate:
        known = Oracle(snug).judge(point[None], states)[0].sum()
        assert Certificate.recomputed(result.certificate, study).bound(study) <= known + 1e-5 * case.size
