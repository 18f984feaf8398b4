"""Each inequality of the proof on random samples, and Lemma 1."""

from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from scipy.linalg import null_space

import edsdp
from edsdp.errors import PowerFlowError
from edsdp.network.sparse import factorise
from edsdp.problem.build import Study
from edsdp.problem.lagrangian import Lagrangian
from edsdp.problem.meters import Meters
from edsdp.problem.problem import Multipliers
from edsdp.problem.rows import Rows
from edsdp.proof import envelope
from edsdp.proof.cuts import gains, tightened
from edsdp.proof.envelope import Envelope, Quadratic
from edsdp.proof.slabs import Slabs
from edsdp.readers.opendss import operate
from tests import hand_case
from tests.dispatch_oracle import Oracle
from tests.random_cases import random_scenario

SEEDS = range(25)


@cache
def lagrangian_of(seed):
    """At a random point, with a few random multipliers."""
    scenario, random = random_scenario(seed), np.random.default_rng(seed)
    problem = Study(scenario, operate(scenario)).problem()
    point = problem.at(random.uniform(problem.low, problem.high) / 2)
    limits = random.exponential(0.3, len(problem.limits)) * (random.random(len(problem.limits)) < 0.2)
    return Lagrangian(problem, point, Multipliers(1, limits, np.zeros(len(problem.devices.rows))))


def moves(lagrangian, random):
    """A range of voltage for each port, which may leave out the reference, and samples from within it."""
    u = lagrangian.point.flow.voltage
    low = abs(u) * random.uniform(0.5, 1.1, u.shape)
    high = low * random.uniform(1, 1.8, u.shape)
    shares = random.uniform(-0.3, 1.3, (200, *u.shape)).clip(0, 1)
    angles = random.uniform(-np.pi, np.pi, shares.shape) * 10 ** random.uniform(-4, 0, shares.shape)
    return low, high, (low + shares * (high - low)) * u / abs(u) * np.exp(1j * angles)


def test_a_ports_current_moves_by_at_most_its_gain():
    ratios = []
    for seed in SEEDS:
        lagrangian, random = lagrangian_of(seed), np.random.default_rng(seed)
        problem, flow = lagrangian.problem, lagrangian.point.flow
        low, high, samples = moves(lagrangian, random)
        gain = gains(problem, lagrangian.point, low, high)
        for u in samples:
            supplied = problem.supplied(
                np.where(random.random(len(problem.low)) < 0.5, problem.low, problem.high)
            )
            current = ((supplied - problem.circuit.drawn(abs(u))[0]) / u).conj()
            error = current - flow.current - ((supplied - flow.supplied) / flow.voltage).conj()
            ratios.append((abs(error) / abs(u - flow.voltage) / gain).max())
    assert 0.99 < max(ratios) < 1 + 1e-8


def test_a_loads_priced_power_lies_above_its_tangent_and_curvature():
    least = []
    for seed in SEEDS:
        lagrangian = lagrangian_of(seed)
        low, high, samples = moves(lagrangian, np.random.default_rng(seed))
        here, curvature = lagrangian.point.flow.voltage, lagrangian.load_curvature(low, high)

        def priced(u, lagrangian=lagrangian):
            return (lagrangian.prices.conj() * lagrangian.problem.circuit.drawn(abs(u))[0]).real

        for u in samples:
            du = u - here
            tangent = (priced(here + 1e-5 * du) - priced(here - 1e-5 * du)) / 2e-5
            above = priced(u) - priced(here) - tangent - curvature * abs(du) ** 2
            least.append((above / (abs(lagrangian.prices) + 1)).min())
    assert min(least) > -1e-9


def worst_overshoot(seed):
    """How far an envelope rises above the Lagrangian at power flows whose voltages just fit its range."""
    lagrangian, random = lagrangian_of(seed), np.random.default_rng(seed)
    problem, origin, count = lagrangian.problem, lagrangian.point, lagrangian.problem.circuit.slot_count

    def value(point):
        limits = lagrangian.multipliers.limits * point.value(problem.limits)
        return problem.objective(point) + np.bincount(problem.limits.slot, limits, minlength=count)

    worst = -np.inf
    for reach in (1, 0.3, 0.01):
        step = reach * (random.uniform(problem.low, problem.high) - origin.variables)
        try:
            point = problem.at(origin.variables + step, origin)
        except PowerFlowError:
            continue
        rise, magnitude = value(point) - value(origin), abs(point.flow.voltage)
        lower = Envelope(lagrangian, magnitude, magnitude)
        for strength in (0.05, 1, 10 ** random.uniform(-14, 14)):
            for t, quadratic in lower.quadratics(np.arange(count), np.full(count, strength)):
                d = step[problem.variables_by_slot[t]]
                below = quadratic.constant + quadratic.slope @ d + d @ quadratic.curvature @ d
                worst = max(worst, below - rise[t])
    return worst


@pytest.mark.parametrize("seed", SEEDS)
def test_the_envelope_lies_below_the_lagrangian(seed):
    assert worst_overshoot(seed) < 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_tightened_ranges_keep_every_power_flow_that_was_within_the_first(seed):
    lagrangian, random = lagrangian_of(seed), np.random.default_rng(seed)
    problem, origin = lagrangian.problem, lagrangian.point
    for _ in range(4):
        corner = np.where(random.random(len(problem.low)) < 0.5, problem.low, problem.high)
        with suppress(PowerFlowError):
            magnitude = abs(problem.at(corner, origin).flow.voltage)
            low, high = tightened(problem, origin, 0.9 * magnitude, 1.5 * magnitude)
            assert (low <= magnitude).all() and (magnitude <= high).all()


def test_the_signs_of_the_pivots_agree_with_dense_eigenvalues(monkeypatch):
    """The form, read back from the matrix that is factorised, on a basis of the flows that obey Kirchhoff."""
    verdicts, matrices = [], []
    monkeypatch.setattr(envelope, "factorise", lambda m, *rest: matrices.append(m) or factorise(m, *rest))
    for seed in SEEDS:
        lagrangian = lagrangian_of(seed)
        circuit, first = lagrangian.problem.circuit, np.arange(1)
        lower = Envelope(lagrangian, *lagrangian.problem.port_range((0.7, 1.3)))
        flows = null_space(circuit.kirchhoff(first).toarray())
        turn, owner = envelope._rotation(circuit.size, circuit.port_count, 1)
        basis = turn[: len(flows)].conj().T @ flows
        for strength in np.geomspace(1e-4, 1e3, 8):
            accepted = bool(list(lower.quadratics(first, np.full(circuit.slot_count, strength))))
            system = matrices.pop().toarray()[: len(owner), : len(owner)]
            verdicts.append((bool(np.linalg.eigvalsh(basis.conj().T @ system @ basis)[0] > 0), accepted))
    assert (False, True) not in verdicts
    assert min(verdicts.count((True, True)), verdicts.count((False, False))) > 20
    assert verdicts.count((True, False)) < len(verdicts) / 20


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_over_slabs_is_never_below_its_bound(seed):
    random, size = np.random.default_rng(seed), seed % 3 + 1
    half = random.normal(size=(size, size))
    quadratic = Quadratic(random.normal(), random.normal(size=size), half + half.T)
    normals = np.vstack([np.eye(size), random.normal(size=(1, size))])
    slabs = Slabs(normals, -random.uniform(0.1, 1, size + 1), random.uniform(0.1, 1, size + 1))
    points = random.uniform(-1, 1, (20_000, size)).clip(slabs.low[:size], slabs.high[:size])
    points = points[((slabs.low <= points @ normals.T) & (points @ normals.T <= slabs.high)).all(axis=1)]
    least = (
        quadratic.constant + points @ quadratic.slope + (points @ quadratic.curvature * points).sum(1)
    ).min()
    quick = slabs.quick_weights(quadratic, np.zeros(1))
    best = slabs.best_weights(quadratic, quick, -np.inf, least, 1e-6)
    assert -np.inf < slabs.bound(quadratic, quick) <= least
    assert -np.inf < slabs.bound(quadratic, best) <= least
    assert all(slabs.bound(quadratic, random.normal(2, 3, size + 1)) <= least for _ in range(30))


class Smoothed:
    """A generator that pays for the square of each change of its output."""

    def add_to(self, model):
        p = model.variable(0, 100)
        model.inject("smoothed", "end", "a", p)
        model.add_squared_cost((p - p.previous()) * [0, 0.1])


def test_a_cost_that_mixes_slots_is_refused_since_its_bound_would_be_false():
    with pytest.raises(edsdp.InputError, match="mix slots"):
        edsdp.solve(hand_case.scenario(), extras=[Smoothed()])


@pytest.mark.parametrize("seed", range(12))
def test_lemma_1_powers_and_squared_voltages_are_traces(seed):
    """Each is Tr(Phi X) with a Hermitian Phi, at any state, whether or not it meets the loads."""
    scenario, random = random_scenario(seed, plain=True), np.random.default_rng(seed)
    scenario = scenario.replace({"switched_capacitors": []})
    meters = Meters(scenario, operate(scenario))
    problem, oracle = Study(scenario, operate(scenario)).problem(), Oracle(scenario)
    circuit, grid = problem.circuit, oracle.grid
    node = circuit.network.nodes[circuit.ends[0, 0]]
    load = next(k for k, port in enumerate(oracle.ports) if port[0] == node)
    amps = 100 * (random.normal() + 1j * random.normal())
    unknowns = oracle.level[0] * grid.idle + amps * grid.response[load]
    volts = unknowns[grid.nodes.index(node)]

    current = np.zeros((circuit.slot_count, circuit.port_count), complex)
    current[:, 0] = amps * oracle.base[grid.nodes.index(node)] / circuit.network.base_va
    zero = np.zeros((circuit.slot_count, circuit.size), complex)
    admittance = circuit.equations.admittance(np.arange(1)).toarray()
    state = -np.linalg.solve(admittance, circuit.mismatch(zero, current).T).T
    signals = circuit.signals(state, current).ravel()
    outer = np.outer(signals, signals.conj())

    def trace(expression):
        rows = Rows.stack([expression], circuit, len(problem.low))
        phi = rows.hermitian(np.eye(len(rows))[0]).toarray()
        assert np.allclose(phi, phi.conj().T)
        return np.trace(phi @ outer)

    for (p, q), expected in [
        (meters.port_power(node), volts * np.conj(amps) / 1e3),
        (meters.substation_power(), oracle.substation(unknowns)[0]),
    ]:
        assert trace(p) + 1j * trace(q) == pytest.approx(expected, abs=1e-4)
    magnitude = abs(oracle.voltages(unknowns))[grid.nodes.index(node)]
    assert trace(meters.voltage([node]).squared()) == pytest.approx(magnitude**2, abs=1e-8)
