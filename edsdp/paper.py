"""The paper as code, in its own symbols, and with the numbers of its equations.

E. Dall'Anese, G. B. Giannakis and B. F. Wollenberg, "Economic Dispatch in Unbalanced Distribution Networks
via Semidefinite Relaxation" (2012). Its problem (P1) is, over the slots t and each phase of each node,

    minimise    sum_t Delta (kappa_t P_0,t + sum_s c_s,t P_G,s,t)                 (2a)
    such that   V conj(I) = P_G - P_L - sum_d P_d + j (Q_G - Q_L + y_C |V|^2)     (2b), (2c)
                sum_t P_d Delta = E_d,   0 <= P_d <= P_d^max                      (2d), (2e)
                V^min <= |V| <= V^max                                             (2f)
                P_G^min <= P_G <= P_G^max,   Q_G^min <= Q_G <= Q_G^max            (2g), (2h)

with i = Y v, and with the voltages v_0 given at the point of common coupling (PCC). One index k stands for
the paper's pair of node and phase, and values are in per unit. "Corrected" marks an erratum of the print.

This module shares only the scenario with `edsdp.solve`, so each checks the other: ``p3(System(scenario))``.
"""
# ruff: noqa: SIM300  (it takes the paper's capital letters for constants)

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from edsdp.errors import InputError
from edsdp.scenario import Element, Node, Scenario, Series

RANK_ONE = 1e-5
"""The ratio of second to first eigenvalue below which a matrix has rank one: 100 times a solver's error."""
ACCURACY = 1e-5
"""The most by which a solver's answer may break a constraint, in per unit."""
SOLVER_OPTIONS: dict[str, dict[str, float]] = {
    "SCS": {"eps": 1e-7, "max_iters": 20_000},
    "CLARABEL": {"tol_feas": 1e-7, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7},
}
"""By default SCS gives too few digits for the rank test, and Clarabel asks for more than it can reach."""
TYPICAL_LOSS = 0.04
"""About the share of the power base that a feeder loses. It only scales the unknowns."""


class System:
    """Section II: a scenario in the paper's symbols. `nodes` has the PCC's three phases first.

    `Y` has the lines and transformers, and `y_C` the capacitors. `S_L` is ``P_L + j Q_L``, slots by nodes.
    `D` has ``D_0,t = diag(v_0,t, 1, ..., 1)`` for each slot, so that ``v_t = D_0,t x_t``.
    """

    def __init__(self, scenario: Scenario) -> None:
        """Raise `InputError`, with every reason, if the paper's model does not cover the scenario."""
        feeder, loads, source = scenario.feeder, scenario.fixed_loads, scenario.feeder.sources[0]
        p, q = scenario.load_factors()
        rated = np.array([sum(power for _, power in load.terms) / 1e3 for load in loads])
        kva = p * rated.real + 1j * q * rated.imag  # on each phase of each load
        self.scenario, self.base_kva = (
            scenario,
            (abs(kva) @ [len(x.ports) for x in loads]).max() / 3 or 1e3,
        )
        every = [(bus.name, number) for bus in feeder.buses.values() for number in bus.numbers]
        self.nodes = list(dict.fromkeys([*source.nodes, *every]))
        self.volts = np.array([feeder.buses[bus].base_volts for bus, _ in self.nodes])
        if faults := [*foreign_keys(scenario), *foreign_equipment(self)]:
            raise InputError(
                *(f"{scenario.name}: {fault}, or use edsdp.solve." for fault in faults)
            )

        self.Y = self.admittance(e for e in feeder.elements if e.kind != "capacitor")
        self.y_C = (
            self.admittance(e for e in feeder.elements if e.kind == "capacitor").diagonal().imag
        )
        places = [self.pick(node for node, _ in load.ports).sum(axis=0) for load in loads]
        self.S_L = kva @ np.reshape(places, (-1, len(self.nodes))) / self.base_kva
        v_0 = source.phasors / self.volts[:3]
        if sequence := scenario.source.sequence:
            v_0 = v_0[0] * np.exp({"abc": -2j, "acb": 2j}[sequence] * np.pi / 3 * np.arange(3))
        levels = scenario.series(scenario.source.voltage_pu or source.voltage_pu)
        self.D = [np.diag(np.append(level * v_0, np.ones(len(self.nodes) - 3))) for level in levels]

    def pick(self, nodes: Iterable[Node]) -> np.ndarray:
        """The row ``e_k^T`` of each of `nodes`. That of ground is zero."""
        return np.array([[node == other for other in self.nodes] for node in nodes], dtype=float)

    def column(self, value: Series) -> np.ndarray:
        """A number or a series, with a row for each slot."""
        return self.scenario.series(value)[:, None]

    def admittance(self, elements: Iterable[Element]) -> np.ndarray:
        """Y of (1) and (11): the sum of the elements' admittances, each padded with zeros to all nodes.

        A line's has ``Z^-1 + Y_s / 2`` at each end and ``-Z^-1`` between. Corrected: invert, and then pad.
        """
        Y = np.zeros((len(self.nodes), len(self.nodes)), dtype=complex)
        for element in elements:
            to_volts = self.pick(element.nodes) * self.volts
            siemens = self.scenario.feeder.controls.admittances.get(
                element.name, element.admittance
            )
            Y += to_volts.T @ siemens @ to_volts
        return Y / (1e3 * self.base_kva)


# Section III: the relaxation


def y_node(Y: np.ndarray, k: int) -> np.ndarray:
    """(3): ``e_k e_k^T Y``, which keeps row k of Y alone."""
    e = np.eye(len(Y))[k]
    return np.outer(e, e @ Y)


def phi_p(Y: np.ndarray, D: np.ndarray, k: int) -> np.ndarray:
    """(4a). By Lemma 1, (5a), ``Tr(Phi X)`` is the real power injected at k."""
    Y_k = y_node(Y, k)
    return D.conj().T @ (Y_k + Y_k.conj().T) @ D / 2


def phi_q(Y: np.ndarray, D: np.ndarray, k: int) -> np.ndarray:
    """(4b). By Lemma 1, (5b), ``Tr(Phi X)`` is the reactive power injected at k."""
    Y_k = y_node(Y, k)
    return 1j * D.conj().T @ (Y_k - Y_k.conj().T) @ D / 2


def phi_v(D: np.ndarray, k: int) -> np.ndarray:
    """(4c). By Lemma 1, (5c), ``Tr(Phi X)`` is the squared voltage at k."""
    e = np.eye(len(D))[k]
    return D.conj().T @ np.outer(e, e) @ D


class Program:
    """What (P2), (P3) and (P5) share, on the matrices ``X_t = T_t Z_t T_t^H``: (6a) to (6h), but for (6f).

    `W` is ``|V|^2``, slots by nodes. `S` has each device's ``P + j Q``, and `S_0` the PCC's, slots by phases.
    Corrected: the cost has the slot's length and is on generation, and a generator's node keeps its y_C.
    """

    def __init__(self, system: System, T: list[np.ndarray], Z: list[Any]) -> None:
        """State the balance of power, (6b) and (6c), and the cost, (6a)."""
        self.system, self.T, self.Z = system, T, Z
        self.constraints: list[tuple[str, cp.Constraint]] = []
        self.S: dict[str, cp.Variable] = {}
        scenario, count = system.scenario, len(system.nodes)
        P, Q = (self.trace(partial(phi, system.Y), count) for phi in (phi_p, phi_q))
        self.W = self.trace(phi_v, count)
        self.Q_C = self.W @ np.diag(system.y_C)
        lacking = (
            P + 1j * (Q - self.Q_C) + system.S_L - sum(generation(self)) - sum(elastic_demand(self))
        )
        self.require("6b", cp.real(lacking[:, 3:]) == 0)
        self.require("6c", cp.imag(lacking[:, 3:]) == 0)
        self.S_0 = lacking[:, :3]
        paid = cp.sum(scenario.series(scenario.prices) @ self.S_0)
        paid += sum(
            cp.sum(scenario.series(s.cost_per_mwh) @ self.S[s.name]) for s in scenario.generators
        )
        self.cost = cp.real(paid) * scenario.slot_hours * system.base_kva / 1e3

    def trace(self, phi: Callable[[np.ndarray, int], np.ndarray], count: int) -> cp.Expression:
        """``Tr(phi(D_t, k) X_t)``, slots by k, computed as ``Tr(T^H phi T Z)``."""
        traces = []
        for D, T, Z in zip(self.system.D, self.T, self.Z, strict=True):
            rows = np.array([(T.conj().T @ phi(D, k) @ T).ravel() for k in range(count)])
            traces.append(cp.real(rows @ cp.vec(Z, order="F")))
        return cp.vstack(traces)

    def require(self, equation: str, *constraints: cp.Constraint) -> None:
        """Add constraints under the number of their equation."""
        self.constraints += [(equation, constraint) for constraint in constraints]

    def violations(self) -> dict[str, float]:
        """By how much the variables' present values break each equation at worst."""
        worst: dict[str, float] = {}
        for equation, constraint in self.constraints:
            worst[equation] = float(np.max(constraint.violation(), initial=worst.get(equation, 0)))
        return worst


def generation(program: Program) -> Iterator[cp.Expression]:
    """Each generator's injection, slots by nodes, within (6d) and (6e) or Section VI's variable PF."""
    system, column, base = program.system, program.system.column, program.system.base_kva
    for s in system.scenario.generators:
        S_G = program.S[s.name] = cp.Variable((len(system.D), len(s.phases)), complex=True)
        P_G, Q_G = cp.real(S_G), cp.imag(S_G)
        program.require("6d", column(s.p_min_kw) / base <= P_G, P_G <= column(s.p_max_kw) / base)
        for sign, bound, other in (
            (1, s.q_max_kvar, s.q_min_kvar),
            (-1, s.q_min_kvar, s.q_max_kvar),
        ):
            if bound is not None:
                program.require("6e", sign * Q_G <= sign * column(bound) / base)
            elif (
                s.pf_min is None
            ):  # A bound that is left out is 0, or the other one if that is beyond 0.
                program.require("6e", sign * Q_G <= np.maximum(sign * column(other or 0), 0) / base)
        if s.pf_min is not None:
            program.require("6e", *power_factor(S_G, column(s.pf_min)))
        yield S_G @ system.pick(node for node, _ in system.scenario.ports(s))


def elastic_demand(program: Program) -> Iterator[cp.Expression]:
    """Each elastic load's injection, slots by nodes: its energy in each day's window, (6g), within (6h)."""
    system, scenario = program.system, program.system.scenario
    for d in scenario.elastic_loads:
        S_d = program.S[d.name] = cp.Variable((len(system.D), 1), complex=True)
        P_d, windows = -cp.real(S_d), np.round(scenario.windows(d.start, d.end))
        cap = (
            d.energy_kwh / scenario.slot_hours if d.p_max_kw is None else d.p_max_kw
        ) / system.base_kva
        program.require("6g", windows @ P_d * scenario.slot_hours == d.energy_kwh / system.base_kva)
        program.require(
            "6h", 0 <= P_d, P_d <= cap * windows.sum(axis=0)[:, None], cp.imag(S_d) == 0
        )
        yield S_d @ system.pick([(d.bus, "abc".index(d.phase) + 1)])


def network_limits(program: Program) -> None:
    """(6f), each squared voltage between the squares of its limits, and the limits of Section V."""
    system, limits = program.system, program.system.scenario.limits
    bands = [limits.voltage_pu_by_bus.get(bus, limits.voltage_pu) for bus, _ in system.nodes]
    V_min, V_max = (np.hstack([system.column(band[side]) for band in bands]) for side in (0, 1))
    program.require("6f", V_min**2 <= program.W, program.W <= V_max**2)
    line_limits(program)
    power_factor_limits(program)


def p2(
    system: System, v: np.ndarray, kva: Mapping[str, np.ndarray]
) -> tuple[float, dict[str, float]]:
    """(P2), (6), at a point: its cost, and by how much it breaks each equation at worst, in per unit.

    `v` and `kva` are as in a `Solution`. ``X = x x^H`` has rank one, (6i), whatever they are.
    """
    x = v / np.array([D.diagonal() for D in system.D])
    program = Program(system, T=list(x[:, :, None]), Z=[np.ones((1, 1))] * len(x))
    network_limits(program)
    for name, S in program.S.items():
        S.value = kva[name] / system.base_kva
    return float(program.cost.value), program.violations() | {"6j": float(abs(x[:, :3] - 1).max())}


def scaled_voltage_drops(Y: np.ndarray, D: np.ndarray) -> np.ndarray:
    """T of ``x = T (1, z)``: the one change of variables, by which ``X = T Z T^H`` with ``Z[0, 0] = 1``.

    As printed, the all-ones block of (6j) leaves X no interior, and each power is a tiny difference of X's
    entries times a large admittance. Open solvers fail on that. Here the first column of T is x at no load,
    and z is the drop from there along each singular vector of Y, scaled so that ``|z|`` is about 1. T has
    full column rank, so Z has the rank of X, and is positive semidefinite just when X is.
    """
    no_load = -np.linalg.solve(Y[3:, 3:], Y[3:, :3] @ D.diagonal()[:3])
    _, sizes, directions = np.linalg.svd(Y[3:, 3:])
    drops = directions.conj().T * np.sqrt(TYPICAL_LOSS / sizes)
    return np.block([[np.ones((3, 1)), np.zeros((3, len(sizes)))], [no_load[:, None], drops]])


def relaxed(system: System) -> Program:
    """The program on positive semidefinite matrices, (6j), of any rank: (6i) is dropped."""
    Z = [cp.Variable((len(system.nodes) - 2,) * 2, hermitian=True) for _ in system.D]
    program = Program(system, [scaled_voltage_drops(system.Y, D) for D in system.D], Z)
    program.require("6j", *(Z_t >> 0 for Z_t in Z), *(cp.real(Z_t[0, 0]) == 1 for Z_t in Z))
    return program


@dataclass(frozen=True)
class Solution:
    """A relaxation's optimum. If it `is_rank_one`, Proposition 1 makes it that of (P1), or of (P4), too."""

    value: float
    is_rank_one: bool
    eigenvalue_ratios: np.ndarray
    """Of `rank_test`, for each slot."""
    v: np.ndarray
    """The voltages of (8), slots by the system's nodes. They are physical only in slots of rank one."""
    kva: dict[str, np.ndarray]
    """The complex power that each device injects, slots by phases: (9) and (10), and ``-P_d``."""


def p3(system: System, solver: str = "SCS", **options: Any) -> Solution:
    """(P3), (7). Its value is a lower bound on the cost of (P1). `options` go to cvxpy's solver."""
    program = relaxed(system)
    network_limits(program)
    return minimise(program.cost, program, solver, options)


def minimise(
    objective: cp.Expression, program: Program, solver: str, options: Mapping[str, Any]
) -> Solution:
    """Solve for (8) to (10). Raise `cvxpy.SolverError` if there is no answer, or it is not accurate."""
    problem = cp.Problem(
        cp.Minimize(objective), [constraint for _, constraint in program.constraints]
    )
    problem.solve(solver, **{**SOLVER_OPTIONS.get(solver.upper(), {}), **options})
    if problem.status != cp.OPTIMAL:
        raise cp.SolverError(
            f"{solver} ended as {problem.status}. Unless infeasible, try another solver."
        )
    if broken := {
        number: size for number, size in program.violations().items() if not size <= ACCURACY
    }:
        raise cp.SolverError(
            f"{solver} calls its answer optimal, but it breaks these equations: {broken}."
        )
    ratios = np.array([rank_test(Z.value) for Z in program.Z])
    X = [T @ Z.value @ T.conj().T for T, Z in zip(program.T, program.Z, strict=True)]
    v = np.array(list(map(recover, program.system.D, X)))
    kva = {name: np.asarray(S.value) * program.system.base_kva for name, S in program.S.items()}
    return Solution(float(problem.value), bool(ratios.max() < RANK_ONE), ratios, v, kva)


def rank_test(Z: np.ndarray) -> float:
    """(6i): the second eigenvalue over the first. It is taken on Z, as a switch's drop hardly shows in X."""
    eigenvalues = np.linalg.eigvalsh(Z)
    return float(eigenvalues[:-1].max(initial=0) / eigenvalues[-1])


def recover(D: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Proposition 1, (8): ``v = sqrt(lambda_1) D u_1``. Corrected: u_1 is turned so that x starts with 1."""
    eigenvalues, eigenvectors = np.linalg.eigh(X)
    u = eigenvectors[:, -1]
    return np.sqrt(eigenvalues[-1]) * D @ u * abs(u[0]) / u[0]


# Section IV: the voltage profile


def p5(
    system: System, w_V: float = 0.5, V_ref: float = 1.0, solver: str = "SCS", **options: Any
) -> Solution:
    """(P5), (13), the relaxation of (P4), (12): the cost, weighed against the voltages' deviation.

    cvxpy itself states the squares as a cone, as (13b) does. Corrected: it has no `network_limits`, as (P4).
    """
    if not 0 <= w_V <= 1:
        raise InputError(
            f"The weight w_V is {w_V}. Give one from 0 (voltage alone) to 1 (cost alone)."
        )
    program = relaxed(system)
    deviation = cp.sum_squares(program.W[:, 3:] - V_ref**2)
    return minimise((1 - w_V) * deviation + w_V * program.cost, program, solver, options)


# Section V: thermal and power-factor limits


def phi_i(B: np.ndarray, D: np.ndarray, k: int) -> np.ndarray:
    """(18). By Lemma 2, ``Tr(Phi X)`` is the squared current in conductor k. With ``T_mn B`` it is (23)."""
    return D.conj().T @ np.outer(B[k].conj(), B[k]) @ D


def line_limits(program: Program) -> None:
    """(14) and (15) as (19) and (20), and the neutrals' (22). Corrected: a current's limit is squared.

    All are on the series currents ``B v`` of (16) and (17), which leave out the line's charging.
    """
    system, scenario, column = program.system, program.system.scenario, program.system.column
    for name, limit in scenario.limits.lines.items():
        line = next(e for e in scenario.feeder.elements if e.name == f"line.{name}")
        m, n = np.split(system.pick(line.nodes) * system.volts, 2)
        Z_inverse, base_amps = -line.admittance[: len(m), len(m) :], 1e3 * system.base_kva / m.max()
        B = Z_inverse @ (m - n) / base_amps
        squared = program.trace(partial(phi_i, B), len(B))
        if limit.current_a is not None:
            program.require("19", squared <= (column(limit.current_a) / base_amps) ** 2)
        if limit.loss_kw is not None:
            R = np.linalg.pinv(Z_inverse).diagonal().real * base_amps / m.max()
            program.require("20", squared @ np.diag(R) <= column(limit.loss_kw) / system.base_kva)
        if limit.neutral_a is not None:
            T_mn = np.array(scenario.neutral_matrices.get(name, line.neutral_matrix))  # of (21)
            neutral = program.trace(partial(phi_i, T_mn @ B), len(T_mn))
            program.require("22", neutral <= (column(limit.neutral_a) / base_amps) ** 2)


def power_factor(S: cp.Expression, eta: np.ndarray) -> list[cp.Constraint]:
    """(24), ``P / |S| >= eta``, as ``|Q| <= P tan(arccos eta)``, times eta so that eta may be 0."""
    P, Q = cp.real(S), cp.imag(S)
    return [cp.multiply(eta, cp.abs(Q)) <= cp.multiply(np.sqrt(1 - eta**2), P), P >= 0]


def power_factor_limits(program: Program) -> None:
    """Lemma 3, (25), at the PCC, and (26) at a bus's loads and capacitors. Corrected: (27) is not (26)."""
    system, limits = program.system, program.system.scenario.limits
    if limits.pcc_pf_min is not None:
        program.require("25", *power_factor(program.S_0, system.column(limits.pcc_pf_min)))
    for bus, eta in limits.bus_pf_min.items():
        at = system.pick(node for node in system.nodes if node[0] == bus)
        program.require(
            "26", *power_factor((system.S_L - 1j * program.Q_C) @ at.T, system.column(eta))
        )


# What the paper's model leaves out is refused

KEYS = {
    "Scenario": "name notes readings feeder prices slot_minutes starts controls source shapes loads "
    "generators elastic_loads neutral_matrices limits",
    "Generator": "name bus phases cost_per_mwh p_min_kw p_max_kw q_min_kvar q_max_kvar pf_min",
    "ElasticLoad": "name bus phase energy_kwh start end p_max_kw",
    "Limits": "voltage_pu voltage_pu_by_bus pcc_pf_min bus_pf_min lines",
}
"""The keys that the model has. Any other must stand at its default."""
MOST_ENTRIES = 3_000_000
"""Of the slots times the cube of the nodes. Each takes about a kilobyte, as every Phi is dense in Z."""


def foreign_keys(scenario: Scenario) -> Iterator[str]:
    """A fault for each key that is set and is not among `KEYS`."""
    parts: dict[str, Any] = {"": scenario, "limits.": scenario.limits}
    parts |= {
        f"{x.listed_under}.{x.name}.": x for x in (*scenario.generators, *scenario.elastic_loads)
    }
    for place, part in parts.items():
        for key, field in type(part).model_fields.items():
            if key not in KEYS[type(part).__name__].split() and getattr(part, key) != field.default:
                yield f"the paper's model has no {place}{key}. Leave it at its default"


def foreign_equipment(system: System) -> Iterator[str]:
    """A fault for each assumption of Section II that the scenario breaks, with its first offender."""
    scenario, feeder = system.scenario, system.scenario.feeder
    stiff = (
        1e3 * system.base_kva / system.volts[0] ** 2 / ACCURACY
    )  # siemens that hold v_0 as closely
    ports = {x.name: x.ports for x in scenario.fixed_loads}
    ports |= {x.name: tuple(scenario.ports(x)) for x in scenario.generators}
    capacitors = [e for e in feeder.elements if e.kind == "capacitor"]
    ports |= {
        e.name: tuple(zip(e.nodes, e.nodes[len(e.nodes) // 2 :], strict=False)) for e in capacitors
    }
    shares = {d.name: np.array(scenario.windows(d.start, d.end)) for d in scenario.elastic_loads}
    offenders = {
        "one source, with no shape": [x.name for x in feeder.sources[1:]]
        + [x.name for x in feeder.sources if x.name in scenario.followed.shapes],
        "a grounded three-phase source with next to no impedance": [
            x.name
            for x in feeder.sources
            if [n for _, n in x.returns] != [0, 0, 0] or np.linalg.norm(x.admittance, -2) < stiff
        ],
        "grounded buses with phases a, b and c alone": [
            f"bus {bus}"
            for bus, n in system.nodes
            if bus in feeder.ungrounded or n > 3 or feeder.buses[bus].across(n, 0) != 1
        ],
        "lines with Kron-reduced neutrals and no open conductor": [
            e.name for e in feeder.elements if e.kind == "line" and not all(n for _, n in e.nodes)
        ],
        "loads, generators and capacitors from a phase to ground": [
            name for name, own in ports.items() if any(not a or b for (_, a), (_, b) in own)
        ],
        "capacitors with no resistance": [e.name for e in capacitors if e.admittance.real.any()],
        "loads of constant power, and no undispatched unit": [
            x.name for x in scenario.fixed_loads if x.kind != "load" or any(n for n, _ in x.terms)
        ],
        "windows of whole slots": [
            name for name, x in shares.items() if not np.allclose(x, x.round())
        ],
        "taps and capacitors that stand still, as with controls: frozen": sorted(
            scenario.automatic | scenario.decided
        ),
    }
    yield from (
        f"the paper's model has {rule}. Change {x[0]}" for rule, x in offenders.items() if x
    )
    if scenario.slot_count * len(system.nodes) ** 3 > MOST_ENTRIES:
        yield f"dense matrices are too large for {len(system.nodes)} nodes. Take fewer slots or nodes"
