"""Each inequality of the proof on random samples, and Lemma 1.

An inequality with room to spare would hide an error, so the samples must also come near to each.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import minimize

import edsdp
from edsdp.engine.network.matrices import as_real
from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.problem.problem import Multipliers
from edsdp.engine.problem.quantities import NetworkQuantities
from edsdp.engine.problem.rows import Rows
from edsdp.engine.proof import underestimator
from edsdp.engine.proof.cuts import NEAR_REACH, VoltageRanges, cuts, tightened
from edsdp.engine.proof.polytope import Polytope, Quadratic
from edsdp.engine.proof.regions import RootSlot
from edsdp.engine.proof.underestimator import Underestimator
from edsdp.engine.search.narrowing import narrowed, spread_strength
from edsdp.engine.search.shor import shor_multipliers
from edsdp.errors import PowerFlowError
from edsdp.formats import RULES
from edsdp.readers.opendss import operate
from edsdp.readers.opendss.reader import read_script, under_rules
from tests import hand_case
from tests.dispatch_oracle import Oracle
from tests.random_cases import random_scenario

RANDOM = 25
ONE_LINE = [
    *(("r1=1 x1=0.01", f"kw=400 kvar=0 model=4 cvrwatts={n}", {}) for n in (0.5, 3, 4, 5)),
    ("r1=1 x1=0.01", "kw=400 kvar=0", {}),
    (
        "r1=0.01 x1=2",
        "kw=0 kvar=-500 model=2",
        {"p_max_kw": 0, "q_min_kvar": -20, "q_max_kvar": 20},
    ),
]
"""A line, its load and its generator. One term, all in phase, makes triangle inequalities tight."""
SEEDS = range(RANDOM + len(ONE_LINE))


def one_line(ohms, load, generator):
    feeder = read_script(
        "new circuit.one basekv=4.16 bus1=source mvasc3=1e9 mvasc1=1e9\n"
        "new line.one phases=1 bus1=source.1 bus2=end.1 "
        f"{ohms} {ohms.replace('1=', '0=')} c1=0 c0=0\n"
        f"new load.one phases=1 bus1=end.1 kv=2.4 {load}\n"
        "set voltagebases=[4.16]\ncalcvoltagebases"
    )
    unit = {
        "name": "unit",
        "bus": "end",
        "phases": "a",
        "p_max_kw": 100,
        "cost_per_mwh": 0,
    } | generator
    return edsdp.Scenario(feeder=feeder, prices=[-50, 50], generators=[unit])


@cache
def lagrangian_of(seed, saved_format=2):
    """At a random point, with a few random multipliers."""
    scenario = random_scenario(seed) if seed < RANDOM else one_line(*ONE_LINE[seed - RANDOM])
    random = np.random.default_rng(seed)
    if saved_format != scenario.feeder.rules.format:
        scenario = scenario.replace({"feeder": under_rules(scenario.feeder, RULES[saved_format])})
    problem = ProblemBuilder(scenario, operate(scenario)).problem()
    point = problem.at(random.uniform(problem.low, problem.high) / 2)
    limits = random.exponential(0.3, len(problem.limits))
    limits[random.random(len(problem.limits)) >= 0.2] = 0
    return Lagrangian(problem, point, Multipliers(1, limits, np.zeros(len(problem.devices.rows))))


@cache
def first_slot_of(seed):
    whole = lagrangian_of(seed)
    problem = whole.problem.decoupled(whole.multipliers.devices).in_slot(0)
    point = problem.at(whole.point.variables[whole.problem.variables_by_slot[0]])
    return Lagrangian(problem, point, whole.multipliers.in_slot(whole.problem, 0))


def corner(problem, random):
    return np.where(random.random(len(problem.low)) < 0.5, problem.low, problem.high)


def in_box(problem, *variables):
    """The problem with the narrowest bounds that hold all of `variables`."""
    return replace(problem, low=np.min(variables, axis=0), high=np.max(variables, axis=0))


def flows(lagrangian, random):
    """Power flows at a corner of the bounds, and at points from far off to close by."""
    problem = lagrangian.problem
    origin = lagrangian.point
    ends = [corner(problem, random), *(random.uniform(problem.low, problem.high) for _ in range(3))]
    for share, end in zip((1, 1, 0.3, 0.01), ends, strict=True):
        with suppress(PowerFlowError):
            yield problem.at(origin.variables + share * (end - origin.variables), origin)


def moves(lagrangian, random, has_reach):
    """Ranges, which may leave out the reference, and port voltages in them, many on an edge."""
    u = lagrangian.point.flow.voltage
    size = 10 ** random.uniform(-2.5, -0.05, u.shape) if has_reach else 0.9
    low = 1 + size * random.uniform(-0.99, 0.2, u.shape)
    high = low + (1 + size - low) * random.uniform(0, 0.99, u.shape)
    radii = low + (high - low) * random.uniform(-0.3, 1.3, (200, *u.shape)).clip(0, 1)
    widest = np.arccos((1 + radii**2 - size**2) / (2 * radii)) if has_reach else np.pi
    signs = random.choice([-1, 1], radii.shape)
    shares = signs * (10 ** random.uniform(-3, 1, radii.shape)).clip(max=1)
    ranges = VoltageRanges(low * abs(u), high * abs(u), size * abs(u) if has_reach else np.inf)
    return ranges, u * radii * np.exp(1j * widest * shares)


def ports_with(circuit, is_chosen):
    """Where a port has a load whose exponent `is_chosen`."""
    return circuit.by_port(abs(circuit.demand.power) * is_chosen(circuit.demand.exponent)) > 0


@pytest.mark.parametrize(("saved_format", "has_reach"), [(1, False), (2, False), (2, True)])
def test_a_ports_current_keeps_to_its_cut(saved_format, has_reach):
    ratios = {"constant power": [], "exponential": [], "device": []}
    for seed, is_narrow in product(SEEDS, (False, True)):
        lagrangian = lagrangian_of(seed, saved_format)
        random = np.random.default_rng([seed, is_narrow])
        problem = lagrangian.problem
        flow = lagrangian.point.flow
        if is_narrow:  # as after branching, when the reference may lie outside the bounds
            problem = in_box(
                problem, *random.uniform(problem.low, problem.high, (2, len(problem.low)))
            )
        ranges, u = moves(lagrangian, random, has_reach)
        cut = cuts(problem, lagrangian.point, ranges)
        du = u - flow.voltage
        supplied = np.array([problem.supplied(corner(problem, random)) for _ in u])
        current = ((supplied - [problem.circuit.drawn(each)[0] for each in abs(u)]) / u).conj()
        error = current - flow.current - ((supplied - flow.supplied) / flow.voltage).conj()
        beyond_linear = abs(error - cut.direct * du - cut.conjugate * du.conj())
        ratio = (beyond_linear / abs(du) / cut.lipschitz).max(axis=0)
        assert ratio.max() < 1 + 1e-8, seed
        counts = ranges.reach < NEAR_REACH * abs(flow.voltage) if has_reach else True
        is_device = np.isin(np.arange(problem.circuit.port_count), problem.device_ports)
        is_exponential = ports_with(problem.circuit, lambda n: (n != 0) & (n != 2))
        kinds = ~is_device & ~is_exponential, ~is_device & is_exponential, is_device
        for found, is_kind in zip(ratios.values(), kinds, strict=True):
            found.extend(ratio[np.broadcast_to(is_kind & counts, ratio.shape)])
    largest = {kind: max(found) for kind, found in ratios.items()}
    assert largest == pytest.approx(dict.fromkeys(ratios, 1), abs=0.05)


@pytest.mark.parametrize("has_reach", [False, True])
def test_a_loads_priced_power_lies_above_its_tangent_and_curvature(has_reach):
    spare = []
    for seed, sign in product(SEEDS, (1, -1)):
        first = lagrangian_of(seed)
        multipliers = replace(
            first.multipliers, objective=sign, limits=sign * first.multipliers.limits
        )
        lagrangian = Lagrangian(first.problem, first.point, multipliers)
        here = first.point.flow.voltage
        ranges, samples = moves(lagrangian, np.random.default_rng([seed, sign + 1]), has_reach)
        b, c = lagrangian.load_curvature(ranges.low, ranges.high, ranges.reach)
        circuit = lagrangian.problem.circuit
        prices = lagrangian.prices.conj()
        du = samples - here

        def priced(voltages, circuit=circuit, prices=prices):
            return (prices * [circuit.drawn(each)[0] for each in abs(voltages)]).real

        # Fourth-order differences, in steps of one length, keep rounding far below the shortest
        # move's terms.
        ends = [priced(here + k * 1e-3 * du / abs(du)) for k in (-2, -1, 1, 2)]
        tangent = np.tensordot([1, -8, 8, -1], ends, 1) / 12e-3 * abs(du)
        above = (
            priced(samples)
            - priced(here[None])
            - tangent
            - b * abs(du) ** 2
            - (c * du.conj() ** 2).real
        )
        size = abs(prices) * circuit.by_port(abs(circuit.demand.power))
        assert (above >= -1e-10 * size).all(), seed
        counts = (
            ports_with(circuit, lambda n: (n != 0) & (n != 2)) & (b != 0) & ((c != 0) == has_reach)
        )
        spare.extend((above / abs(du) ** 2).min(axis=0)[counts] / (abs(b) + abs(c))[counts])
    assert len(spare) > 30 and np.quantile(spare, 0.2) < 0.01


def rise(lagrangian, point):
    """What each slot's objective and priced limits gain from the reference to the `point`."""
    problem = lagrangian.problem
    limits = lagrangian.problem.limits

    def value(at):
        priced = lagrangian.multipliers.limits * at.value(limits)
        return problem.objective(at) + np.bincount(limits.slot, priced, problem.circuit.slot_count)

    return value(point) - value(lagrangian.point)


def value_of(quadratic, d):
    return quadratic.constant + d @ quadratic.slope + (d @ quadratic.curvature * d).sum(axis=-1)


def overshoots(seed, has_reach):
    """How far each quadratic is above the Lagrangian at a flow that just fits ranges and bounds.

    Each comes with the size of the Lagrangian's own departure from its tangent.
    """
    lagrangian = lagrangian_of(seed)
    random = np.random.default_rng(seed)
    problem = lagrangian.problem
    origin = lagrangian.point
    count = lagrangian.problem.circuit.slot_count
    for point in flows(lagrangian, random):
        step = point.variables - origin.variables
        magnitude = abs(point.flow.voltage)
        reach = abs(point.flow.voltage - origin.flow.voltage) if has_reach else np.inf
        boxed = Lagrangian(in_box(problem, point.variables), origin, lagrangian.multipliers)
        lower = Underestimator(boxed, VoltageRanges(magnitude, magnitude, reach))
        risen = rise(lagrangian, point)
        assert np.iscomplexobj(lower.bordered(np.arange(count), np.ones(count))[0]) != has_reach
        for strength in (0.05, 1, 4, 10 ** random.uniform(-14, 14)):
            for t, quadratic in lower.quadratics(np.arange(count), np.full(count, strength)):
                own = problem.variables_by_slot[t]
                bend = abs(risen[t] - lagrangian.gradient[own] @ step[own])
                yield value_of(quadratic, step[own]) - risen[t], bend


@pytest.mark.parametrize("has_reach", [False, True], ids=["hermitian form", "real form"])
def test_the_underestimator_lies_below_the_lagrangian(has_reach):
    found = [list(overshoots(seed, has_reach)) for seed in SEEDS]
    assert sum(map(bool, found)) > 0.9 * len(SEEDS)
    overshoot, bend = np.concatenate([each for each in found if each]).T
    assert overshoot.max() < 1e-9
    assert ((bend > 1e-6) & (overshoot > -bend / (100 if has_reach else 10))).sum() > len(SEEDS)


def test_the_voltages_lie_within_their_spread_of_the_underestimators_minimiser():
    ratios = []
    for seed in SEEDS:
        lagrangian = first_slot_of(seed)
        random = np.random.default_rng(seed)
        for point, strength in product(flows(lagrangian, random), (0.1, 1.2)):
            magnitude = abs(point.flow.voltage)
            d = point.variables - lagrangian.point.variables
            lower = Underestimator(lagrangian, VoltageRanges(magnitude, magnitude))
            for _, quadratic in lower.quadratics(np.arange(1), np.full(1, strength)):
                response, spread = lower.spread(strength)
                room = rise(lagrangian, point)[0] - value_of(quadratic, d)
                away = abs(
                    point.flow.voltage - lagrangian.point.flow.voltage - response @ np.append(d, 1)
                )
                ratios.append((away / (spread * np.sqrt(room + 1e-12) + 1e-12)).max())
    assert len(ratios) > 4 * len(SEEDS)
    assert 0.7 < max(ratios) <= 1


@pytest.mark.parametrize("has_reach", [False, True])
def test_tightened_ranges_keep_every_power_flow_that_was_within_the_first(has_reach):
    shares = []
    for seed in SEEDS:
        lagrangian = lagrangian_of(seed)
        random = np.random.default_rng(seed)
        problem = lagrangian.problem
        origin = lagrangian.point
        for point in flows(lagrangian, random):
            magnitude = abs(point.flow.voltage)
            moved = abs(point.flow.voltage - origin.flow.voltage)
            given = VoltageRanges(
                0.9 * magnitude, 1.5 * magnitude, 2 * moved if has_reach else np.inf
            )
            for bounded in (problem, in_box(problem, point.variables)):
                ranges = tightened(bounded, origin, given)
                assert (given.low <= ranges.low).all() and (ranges.low <= magnitude + 1e-15).all()
                assert (given.high >= ranges.high).all()
                assert (ranges.high >= magnitude - 1e-15).all()
                assert (moved <= ranges.reach).all() and (ranges.reach <= given.reach).all()
                shares.append((moved / (ranges.reach + 1e-15)).max())
    assert len(shares) > 6 * len(SEEDS) and max(shares) > 0.95


def test_narrowing_keeps_every_dispatch_that_is_below_the_cutoff():
    """The cutoff is the value of a sample, so that narrowed ends come right up to some of them."""
    spreads = 0
    kept = []
    nearest = []
    for seed in SEEDS:
        lagrangian = first_slot_of(seed)
        random = np.random.default_rng(seed)
        problem, _ = lagrangian.problem.repeated(1, limit_rows=np.empty(0, int))
        points = []
        for shares in random.uniform(-0.3, 1.3, (40, len(problem.low))).clip(0, 1):
            with suppress(PowerFlowError):
                points.append(problem.at(problem.low + shares * (problem.high - problem.low)))
        low, high = problem.port_range((0.7, 1.3))
        points = [
            point
            for point in sorted(points, key=lambda point: problem.objective(point)[0])
            if max(problem.devices.violation(point.variables), *point.value(problem.limits), 0) == 0
            and ((low <= abs(point.flow.voltage)) & (abs(point.flow.voltage) <= high)).all()
        ][:5]
        if not (points and len(problem.low)):
            continue
        best = points[0]
        cutoff = problem.objective(points[-1])[0]
        multipliers = problem.no_multipliers(1)
        no_limits = np.empty((0, len(problem.low)))
        for strength in {spread_strength(problem, best, multipliers, (0.7, 1.3)), 1.2}:
            slot = RootSlot(problem, best, multipliers, (0.7, 1.3), strength)
            leaf = narrowed(
                slot, slot.polytope, best, multipliers, no_limits, cutoff, -np.inf, 1e-9
            )
            assert leaf.bound <= problem.objective(best)[0]
            assert slot.bound(leaf.region, slot.polytope) == pytest.approx(leaf.bound, abs=1e-9)
            ranges = slot.ranges(leaf.polytope, points[-1], cutoff)
            polytope = leaf.polytope
            spreads += slot._spread is not None
            root = slot.polytope
            has_moved = np.stack([polytope.low > root.low, polytope.high < root.high])
            is_narrower = polytope.width < 0.99 * root.width
            for point in points:
                along = polytope.normals @ point.variables
                u = point.flow.voltage
                room = np.stack([along - polytope.low, polytope.high - along])
                assert room.min() > -1e-12, seed
                assert (abs(u - points[-1].flow.voltage) <= ranges.reach).all(), seed
                assert (ranges.low <= abs(u) + 1e-15).all(), seed
                assert (abs(u) - 1e-15 <= ranges.high).all(), seed
                nearest.extend(room[has_moved & is_narrower])
            kept.append((polytope.width / slot.polytope.width).min())
    assert spreads > 10 and (np.array(kept) < 0.7).sum() > 10 and min(nearest) < 0.01


@pytest.mark.parametrize("reach", [np.inf, 0.2], ids=["hermitian form", "real form"])
def test_the_signs_of_the_pivots_agree_with_dense_eigenvalues(reach):
    """The form is read back from the factorised matrix, on a basis of Kirchhoff's null space."""
    verdicts = []
    for seed in SEEDS:
        lagrangian = lagrangian_of(seed)
        circuit = lagrangian.problem.circuit
        first = np.arange(1)
        lower = Underestimator(
            lagrangian, VoltageRanges(*lagrangian.problem.port_range((0.7, 1.3)), reach)
        )
        allowed = null_space(circuit.kirchhoff(first).toarray())
        turn = underestimator._rotation(circuit.size, circuit.port_count, 1)[0]
        basis = turn[: len(allowed)].conj().T @ allowed
        is_hermitian = np.iscomplexobj(lower.bordered(first, np.ones(1))[0])
        basis = basis if is_hermitian else as_real(sparse.csr_array(basis)).toarray()
        for strength in np.geomspace(1e-4, 1e3, 8):
            accepted = bool(list(lower.quadratics(first, np.full(1, strength))))
            matrix, _ = lower.bordered(first, np.full(1, strength))
            system = matrix.toarray()[: len(basis), : len(basis)]
            is_definite = bool(np.linalg.eigvalsh(basis.conj().T @ system @ basis)[0] > 0)
            verdicts.append((is_definite, accepted))
    assert (False, True) not in verdicts
    assert min(verdicts.count((True, True)), verdicts.count((False, False))) > 20
    assert verdicts.count((True, False)) < len(verdicts) / 20


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_over_a_polytope_is_never_below_its_bound(seed):
    random = np.random.default_rng(seed)
    size = seed % 3 + 1
    half = random.normal(size=(size, size))
    quadratic = Quadratic(random.normal(), random.normal(size=size), half + half.T)
    normals = np.vstack([np.eye(size), random.normal(size=(1, size))])
    polytope = Polytope(
        normals, -random.uniform(0.1, 1, size + 1), random.uniform(0.1, 1, size + 1)
    )
    points = random.uniform(-1, 1, (20_000, size)).clip(polytope.low[:size], polytope.high[:size])
    points = points[
        ((polytope.low <= points @ normals.T) & (points @ normals.T <= polytope.high)).all(axis=1)
    ]
    least = (
        quadratic.constant
        + points @ quadratic.slope
        + (points @ quadratic.curvature * points).sum(1)
    ).min()
    quick = polytope.initial_multipliers(quadratic, np.zeros(1))
    (best,) = shor_multipliers([quadratic], polytope, [], least, 1e-7)
    assert -np.inf < polytope.bound(quadratic, quick) <= least
    assert -np.inf < polytope.bound(quadratic, best) <= least
    assert all(polytope.bound(quadratic, random.normal(2, 3, size + 1)) <= least for _ in range(30))


def random_quadratic(random, size, is_convex):
    half = random.normal(size=(size, size))
    return Quadratic(
        random.normal(), random.normal(size=size), half @ half.T if is_convex else half + half.T
    )


def least_by_search(objective, polytope, others, random):
    """The least value at random feasible points, and after local solves from the best of them."""
    size = len(objective.slope)

    def margins(d):
        along = d @ polytope.normals.T
        rest = [-value_of(other, d)[..., None] for other in others]
        return np.concatenate([along - polytope.low, polytope.high - along, *rest], axis=-1)

    shares = random.uniform(-0.2, 1.2, (20_000, size)).clip(0, 1)
    points = polytope.low[:size] + shares * polytope.width[:size]
    points = points[margins(points).min(axis=1) >= 0]
    inside = {"type": "ineq", "fun": lambda d: margins(d) - 1e-9}
    for start in points[value_of(objective, points).argsort()[:3]]:
        end = minimize(lambda d: value_of(objective, d), start, constraints=inside, tol=1e-12).x
        points = np.vstack([points, end]) if margins(end).min() >= 0 else points
    return value_of(objective, points).min()


@pytest.mark.parametrize("seed", range(24))
def test_shors_multipliers_give_a_bound_which_is_tight_where_the_relaxation_is_exact(seed):
    """It is exact for convex programs, and by the S-lemma on one interval. No unit is 1."""
    random = np.random.default_rng(seed)
    size = seed % 3 + 1
    is_convex = seed % 2 == 0
    is_interval = size == 1 and seed < 12
    normals = np.vstack([np.eye(size), random.normal(size=(0 if is_interval else 1, size))])
    polytope = Polytope(
        normals, -random.uniform(0.1, 1, len(normals)), random.uniform(0.1, 1, len(normals))
    )
    others = [
        random_quadratic(random, size, is_convex) for _ in range(0 if is_interval else seed % 4 + 1)
    ]
    others = [replace(other, constant=-random.uniform(0.05, 0.5)) for other in others]
    objectives = [random_quadratic(random, size, is_convex) for _ in range(2)]
    objectives.append(Quadratic(0.0, random.normal(size=size), np.zeros((size, size))))
    least = np.array(
        [least_by_search(objective, polytope, others, random) for objective in objectives]
    )

    units = 10 ** random.uniform(-4, 4, 3)
    others = [10 ** random.uniform(-4, 4) * other for other in others]
    objectives = [unit * objective for unit, objective in zip(units, objectives, strict=True)]
    found = shor_multipliers(objectives, polytope, others, np.full(3, np.inf), 1e-7 * units)
    assert (found >= 0).all()
    bounds = []
    for objective, weights in zip(objectives, found, strict=True):
        priced = (
            weight * other for weight, other in zip(weights[len(normals) :], others, strict=True)
        )
        bounds.append(polytope.bound(sum(priced, objective), weights[: len(normals)]))
    assert np.isfinite(bounds).all() and (bounds / units <= least).all()
    if is_convex or is_interval:
        assert bounds / units == pytest.approx(least, abs=1e-5)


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
    scenario = random_scenario(seed, plain=True)
    random = np.random.default_rng(seed)
    scenario = scenario.replace({"switched_capacitors": []})
    quantities = NetworkQuantities(scenario, operate(scenario))
    problem = ProblemBuilder(scenario, operate(scenario)).problem()
    oracle = Oracle(scenario)
    circuit = problem.circuit
    grid = oracle.grid
    node = circuit.network.nodes[circuit.ends[0, 0]]
    load = next(k for k, port in enumerate(oracle.ports) if port[0] == node)
    amps = 100 * (random.normal() + 1j * random.normal())
    unknowns = oracle.level[0] * grid.idle + amps * grid.response[load]
    volts = unknowns[grid.nodes.index(node)]

    current = np.zeros((circuit.slot_count, circuit.port_count), complex)
    current[:, 0] = amps * oracle.base[grid.nodes.index(node)] / circuit.network.base_va
    zero = np.zeros((circuit.slot_count, circuit.size), complex)
    admittance = circuit.admittance(np.arange(1)).toarray()
    state = -np.linalg.solve(admittance, circuit.mismatch(zero, current).T).T
    phasors = circuit.phasors(state, current).ravel()
    outer = np.outer(phasors, phasors.conj())

    def trace(expression):
        rows = Rows.stack([expression], circuit, len(problem.low))
        phi = rows.hermitian(np.eye(len(rows))[0]).toarray()
        assert np.allclose(phi, phi.conj().T)
        return np.trace(phi @ outer)

    for (p, q), expected in [
        (quantities.port_power(node), volts * np.conj(amps) / 1e3),
        (quantities.substation_power(), oracle.substation(unknowns)[0]),
    ]:
        assert trace(p) + 1j * trace(q) == pytest.approx(expected, abs=1e-4)
    magnitude = abs(oracle.voltages(unknowns))[grid.nodes.index(node)]
    assert trace(quantities.voltage([node]).squared()) == pytest.approx(magnitude**2, abs=1e-8)
