"""The paper as code, in its own symbols, and with the numbers of its equations.

E. Dall'Anese, G. B. Giannakis and B. F. Wollenberg, "Economic Dispatch in Unbalanced
Distribution Networks via Semidefinite Relaxation" (2012). Its problem (P1) is, over the
slots t and each phase of each node,

    minimise   sum_t Delta (kappa_t P_0,t + sum_s c_s,t P_G,s,t)              (2a)
    such that  V conj(I) = P_G - P_L - sum_d P_d + j (Q_G - Q_L + y_C |V|^2)  (2b), (2c)
               sum_t P_d Delta = E_d,   0 <= P_d <= P_d^max                   (2d), (2e)
               V^min <= |V| <= V^max                                          (2f)
               P_G^min <= P_G <= P_G^max,   Q_G^min <= Q_G <= Q_G^max         (2g), (2h)

with i = Y v, and with the voltages v_0 given at the point of common coupling (PCC). One
index k stands for the paper's pair of node and phase, and values are in per unit.
"Corrected" marks an erratum of the print.

This module shares only the scenario with `edsdp.solve`, so each checks the other. To
solve a scenario, call ``p3(System(scenario))``.
"""
# The book prints this code, so its lines keep within 88 columns.
# ruff: noqa: SIM300  (it takes the paper's capital letters for constants)

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from edsdp._paper_scope import ACCURACY, foreign_equipment, foreign_keys
from edsdp._paper_scope import KEYS as KEYS
from edsdp._paper_scope import MOST_ENTRIES as MOST_ENTRIES
from edsdp.errors import InputError
from edsdp.scenario import Element, Node, Scenario, Series

RANK_ONE = 1e-5
"""A matrix has rank one if its second eigenvalue is below this share of its first. That
is 100 times a solver's error."""
SOLVER_OPTIONS: dict[str, dict[str, float]] = {
    "SCS": {"eps": 1e-7, "max_iters": 20_000},
    "CLARABEL": {"tol_feas": 1e-7, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7},
}
"""By default SCS gives too few digits for the rank test, and Clarabel asks for more
than it can reach."""
TYPICAL_LOSS = 0.04
"""About the share of the power base that a feeder loses. It only scales unknowns."""


class System:
    """Section II: a scenario in the paper's symbols."""

    nodes: list[Node]
    """The PCC's three phases come first."""
    volts: np.ndarray
    """The base voltage of each node."""
    base_kva: float
    """One phase's share of the peak load."""
    Y: np.ndarray
    """The admittance of the lines and transformers."""
    y_C: np.ndarray
    """The capacitors' susceptance at each node."""
    S_L: np.ndarray
    """``P_L + j Q_L``, slots by nodes."""
    D: list[np.ndarray]
    """``D_0,t = diag(v_0,t, 1, ..., 1)`` for each slot, so that ``v_t = D_0,t x_t``."""

    def __init__(self, scenario: Scenario) -> None:
        """Raise `InputError`, with every reason, if the paper's model lacks a part."""
        self.scenario = scenario
        feeder = scenario.feeder
        source = feeder.sources[0]
        buses = feeder.buses.values()
        bus_nodes = [(bus.name, number) for bus in buses for number in bus.numbers]
        self.nodes = list(dict.fromkeys([*source.nodes, *bus_nodes]))
        self.volts = np.array([feeder.buses[bus].base_volts for bus, _ in self.nodes])

        loads = scenario.fixed_loads
        rated = np.array([sum(va for _, va in load.terms) / 1e3 for load in loads])
        p, q = scenario.load_factors()
        kva = p * rated.real + 1j * q * rated.imag  # on each phase, slots by loads
        total_kva = abs(kva) @ [len(load.ports) for load in loads]
        self.base_kva = total_kva.max() / 3 or 1e3

        faults = [*foreign_keys(scenario), *foreign_equipment(self)]
        if faults:
            cure = "or use edsdp.solve."
            raise InputError(*(f"{scenario.name}: {fault}, {cure}" for fault in faults))

        capacitors = [e for e in feeder.elements if e.kind == "capacitor"]
        self.Y = self.admittance(e for e in feeder.elements if e.kind != "capacitor")
        self.y_C = self.admittance(capacitors).diagonal().imag

        at_nodes = np.zeros((len(loads), len(self.nodes)))
        for row, load in enumerate(loads):
            at_nodes[row] = self.pick(node for node, _ in load.ports).sum(axis=0)
        self.S_L = kva @ at_nodes / self.base_kva

        v_0 = source.phasors / self.volts[:3]
        if scenario.source.sequence:
            turn = {"abc": -2j, "acb": 2j}[scenario.source.sequence] * np.pi / 3
            v_0 = v_0[0] * np.exp(turn * np.arange(3))
        levels = scenario.series(scenario.source.voltage_pu or source.voltage_pu)
        ones = np.ones(len(self.nodes) - 3)
        self.D = [np.diag(np.append(level * v_0, ones)) for level in levels]

    def pick(self, nodes: Iterable[Node]) -> np.ndarray:
        """The row ``e_k^T`` of each of `nodes`. That of ground is zero."""
        rows = [[node == other for other in self.nodes] for node in nodes]
        return np.array(rows, dtype=float)

    def column(self, value: Series) -> np.ndarray:
        """A number or a series, with a row for each slot."""
        return self.scenario.series(value)[:, None]

    def admittance(self, elements: Iterable[Element]) -> np.ndarray:
        """Y of (1) and (11): the sum of the elements' admittances, padded to all nodes.

        A line's has ``Z^-1 + Y_s / 2`` at each end and ``-Z^-1`` between.
        Corrected: invert first, and then pad with zeros.
        """
        as_controlled = self.scenario.feeder.controls.admittances
        Y = np.zeros((len(self.nodes), len(self.nodes)), dtype=complex)
        for element in elements:
            to_volts = self.pick(element.nodes) * self.volts
            siemens = as_controlled.get(element.name, element.admittance)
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
    """What (P2), (P3) and (P5) share: (6a) to (6h), but for (6f).

    It is stated on the matrices ``X_t = T_t Z_t T_t^H``. `W` is ``|V|^2``, slots by
    nodes. `S` has each device's ``P + j Q``, and `S_0` the PCC's, slots by phases.

    Corrected: the cost has the slot's length and is on generation, and a generator's
    node keeps its y_C.
    """

    def __init__(self, system: System, T: list[np.ndarray], Z: list[Any]) -> None:
        """State the balance of power, (6b) and (6c), and the cost, (6a)."""
        self.system = system
        self.T = T
        self.Z = Z
        self.constraints: list[tuple[str, cp.Constraint]] = []
        self.S: dict[str, cp.Variable] = {}

        count = len(system.nodes)
        P = self.trace(partial(phi_p, system.Y), count)
        Q = self.trace(partial(phi_q, system.Y), count)
        self.W = self.trace(phi_v, count)
        self.Q_C = self.W @ np.diag(system.y_C)
        S_G = sum(generation(self))
        S_d = sum(elastic_demand(self))  # an injection, and so -P_d
        lacking = P + 1j * (Q - self.Q_C) + system.S_L - S_G - S_d
        self.require("6b", cp.real(lacking[:, 3:]) == 0)
        self.require("6c", cp.imag(lacking[:, 3:]) == 0)
        self.S_0 = lacking[:, :3]

        scenario = system.scenario
        bought = cp.sum(scenario.series(scenario.prices) @ self.S_0)
        generated = 0
        for s in scenario.generators:
            generated += cp.sum(scenario.series(s.cost_per_mwh) @ self.S[s.name])
        Delta = scenario.slot_hours
        self.cost = cp.real(bought + generated) * Delta * system.base_kva / 1e3

    def trace(
        self,
        phi: Callable[[np.ndarray, int], np.ndarray],
        count: int,
    ) -> cp.Expression:
        """``Tr(phi(D_t, k) X_t)``, slots by k, computed as ``Tr(T^H phi T Z)``."""
        traces = []
        for D, T, Z in zip(self.system.D, self.T, self.Z, strict=True):
            rows = [(T.conj().T @ phi(D, k) @ T).ravel() for k in range(count)]
            traces.append(cp.real(np.array(rows) @ cp.vec(Z, order="F")))
        return cp.vstack(traces)

    def require(self, equation: str, *constraints: cp.Constraint) -> None:
        """Add constraints under the number of their equation."""
        self.constraints += [(equation, constraint) for constraint in constraints]

    def violations(self) -> dict[str, float]:
        """By how much the variables' present values break each equation at worst."""
        worst: dict[str, float] = {}
        for equation, constraint in self.constraints:
            so_far = worst.get(equation, 0)
            worst[equation] = float(np.max(constraint.violation(), initial=so_far))
        return worst


def generation(program: Program) -> Iterator[cp.Expression]:
    """Each generator's injection, slots by nodes, within (6d) and (6e).

    Section VI's variable power factor counts as part of (6e). Without one, a bound on
    Q_G that is left out is 0, or the other bound if that is beyond 0.
    """
    system = program.system

    def per_unit(value: Series) -> np.ndarray:
        return system.column(value) / system.base_kva

    for s in system.scenario.generators:
        S_G = cp.Variable((len(system.D), len(s.phases)), complex=True)
        program.S[s.name] = S_G
        P_G = cp.real(S_G)
        Q_G = cp.imag(S_G)
        program.require("6d", P_G >= per_unit(s.p_min_kw), P_G <= per_unit(s.p_max_kw))
        if s.q_max_kvar is not None:
            program.require("6e", Q_G <= per_unit(s.q_max_kvar))
        elif s.pf_min is None:
            program.require("6e", Q_G <= np.maximum(per_unit(s.q_min_kvar or 0), 0))
        if s.q_min_kvar is not None:
            program.require("6e", Q_G >= per_unit(s.q_min_kvar))
        elif s.pf_min is None:
            program.require("6e", Q_G >= np.minimum(per_unit(s.q_max_kvar or 0), 0))
        if s.pf_min is not None:
            program.require("6e", *power_factor(S_G, system.column(s.pf_min)))
        yield S_G @ system.pick(node for node, _ in system.scenario.ports(s))


def elastic_demand(program: Program) -> Iterator[cp.Expression]:
    """Each elastic load's injection, slots by nodes.

    It takes its energy in each day's window, (6g), and keeps within (6h).
    """
    system = program.system
    Delta = system.scenario.slot_hours
    for d in system.scenario.elastic_loads:
        S_d = cp.Variable((len(system.D), 1), complex=True)
        program.S[d.name] = S_d
        P_d = -cp.real(S_d)
        windows = np.round(system.scenario.windows(d.start, d.end))  # days by slots
        most_kw = d.energy_kwh / Delta if d.p_max_kw is None else d.p_max_kw
        P_max = most_kw / system.base_kva * windows.sum(axis=0)[:, None]
        program.require("6g", windows @ P_d * Delta == d.energy_kwh / system.base_kva)
        program.require("6h", 0 <= P_d, P_d <= P_max, cp.imag(S_d) == 0)
        yield S_d @ system.pick([(d.bus, "abc".index(d.phase) + 1)])


def network_limits(program: Program) -> None:
    """(6f), which limits each squared voltage, and the limits of Section V."""
    system = program.system
    limits = system.scenario.limits
    by_bus = limits.voltage_pu_by_bus
    bands = [by_bus.get(bus, limits.voltage_pu) for bus, _ in system.nodes]
    V_min = np.hstack([system.column(low) for low, _ in bands])
    V_max = np.hstack([system.column(high) for _, high in bands])
    program.require("6f", V_min**2 <= program.W, program.W <= V_max**2)
    line_limits(program)
    power_factor_limits(program)


def p2(
    system: System,
    v: np.ndarray,
    kva: Mapping[str, np.ndarray],
) -> tuple[float, dict[str, float]]:
    """(P2), (6), at a point: its cost, and each equation's worst violation in per unit.

    `v` and `kva` are as in a `Solution`. Whatever they are, ``X = x x^H`` has rank one,
    (6i). It is stated as T = x and Z = 1.
    """
    x = v / np.array([D.diagonal() for D in system.D])
    program = Program(system, T=list(x[:, :, None]), Z=[np.ones((1, 1))] * len(x))
    network_limits(program)
    for name, S in program.S.items():
        S.value = kva[name] / system.base_kva
    violations = program.violations()
    violations["6j"] = float(abs(x[:, :3] - 1).max())
    return float(program.cost.value), violations


def scaled_voltage_drops(Y: np.ndarray, D: np.ndarray) -> np.ndarray:
    """T of ``x = T (1, z)``, by which ``X = T Z T^H`` with ``Z[0, 0] = 1``.

    This is the one change of variables. As printed, the all-ones block of (6j) leaves X
    no interior, and each power is a tiny difference of X's entries times a large
    admittance. Open solvers fail on that.

    Here the first column of T is x at no load, and z is the drop from there along each
    singular vector of Y, scaled so that ``|z|`` is about 1. T has full column rank, so
    Z has the rank of X, and is positive semidefinite just when X is.
    """
    v_0 = D.diagonal()[:3]
    no_load = -np.linalg.solve(Y[3:, 3:], Y[3:, :3] @ v_0)
    _, singular_values, directions = np.linalg.svd(Y[3:, 3:])
    drops = directions.conj().T * np.sqrt(TYPICAL_LOSS / singular_values)
    at_pcc = [np.ones((3, 1)), np.zeros((3, len(drops)))]
    elsewhere = [no_load[:, None], drops]
    return np.block([at_pcc, elsewhere])


def relaxed(system: System) -> Program:
    """The program on semidefinite matrices, (6j), of any rank: (6i) is dropped."""
    size = len(system.nodes) - 2  # the PCC's three phases are one entry
    Z = [cp.Variable((size, size), hermitian=True) for _ in system.D]
    T = [scaled_voltage_drops(system.Y, D) for D in system.D]
    program = Program(system, T, Z)
    program.require("6j", *(Z_t >> 0 for Z_t in Z))
    program.require("6j", *(cp.real(Z_t[0, 0]) == 1 for Z_t in Z))
    return program


@dataclass(frozen=True)
class Solution:
    """A relaxation's optimum.

    If it `is_rank_one`, Proposition 1 makes it the optimum of (P1), or of (P4), too.
    """

    value: float
    is_rank_one: bool
    eigenvalue_ratios: np.ndarray
    """Of `rank_test`, for each slot."""
    v: np.ndarray
    """The voltages of (8), slots by nodes. Only slots of rank one are physical."""
    kva: dict[str, np.ndarray]
    """The power that each device injects, slots by phases: (9), (10) and ``-P_d``."""


def p3(system: System, solver: str = "SCS", **options: Any) -> Solution:
    """(P3), (7), whose value is a lower bound on the cost of (P1).

    `options` go to cvxpy's solver.
    """
    program = relaxed(system)
    network_limits(program)
    return minimise(program.cost, program, solver, options)


def minimise(
    objective: cp.Expression,
    program: Program,
    solver: str,
    options: Mapping[str, Any],
) -> Solution:
    """Solve for (8) to (10). Raise `cvxpy.SolverError` without an accurate answer."""
    constraints = [constraint for _, constraint in program.constraints]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    settings = {**SOLVER_OPTIONS.get(solver.upper(), {}), **options}
    problem.solve(solver, **settings)
    if problem.status != cp.OPTIMAL:
        cure = "Unless infeasible, try another solver."
        raise cp.SolverError(f"{solver} ended as {problem.status}. {cure}")
    violations = program.violations().items()
    broken = {number: size for number, size in violations if not size <= ACCURACY}
    if broken:
        claim = f"{solver} calls its answer optimal"
        raise cp.SolverError(f"{claim}, but it breaks these equations: {broken}.")

    system = program.system
    ratios = np.array([rank_test(Z.value) for Z in program.Z])
    is_rank_one = bool(ratios.max() < RANK_ONE)
    X = [T @ Z.value @ T.conj().T for T, Z in zip(program.T, program.Z, strict=True)]
    v = np.array([recover(D_t, X_t) for D_t, X_t in zip(system.D, X, strict=True)])
    kva = {name: np.asarray(S.value) * system.base_kva for name, S in program.S.items()}
    return Solution(float(problem.value), is_rank_one, ratios, v, kva)


def rank_test(Z: np.ndarray) -> float:
    """(6i): the second eigenvalue over the first.

    It is taken on Z, because the drop across a switch hardly shows in X.
    """
    eigenvalues = np.linalg.eigvalsh(Z)
    return float(eigenvalues[:-1].max(initial=0) / eigenvalues[-1])


def recover(D: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Proposition 1, (8): ``v = sqrt(lambda_1) D u_1``.

    Corrected: u_1 is turned so that x starts with 1.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(X)
    u = eigenvectors[:, -1]
    return np.sqrt(eigenvalues[-1]) * D @ u * abs(u[0]) / u[0]


# Section IV: the voltage profile


def p5(
    system: System,
    w_V: float = 0.5,
    V_ref: float = 1.0,
    solver: str = "SCS",
    **options: Any,
) -> Solution:
    """(P5), (13), which relaxes (P4), (12): the cost against the voltages' deviation.

    cvxpy itself states the squares as a cone, as (13b) does.
    Corrected: like (P4), it has no `network_limits`.
    """
    if not 0 <= w_V <= 1:
        cure = "Give one from 0 (voltage alone) to 1 (cost alone)."
        raise InputError(f"The weight w_V is {w_V}. {cure}")
    program = relaxed(system)
    deviation = cp.sum_squares(program.W[:, 3:] - V_ref**2)
    objective = (1 - w_V) * deviation + w_V * program.cost
    return minimise(objective, program, solver, options)


# Section V: thermal and power-factor limits


def phi_i(B: np.ndarray, D: np.ndarray, k: int) -> np.ndarray:
    """(18). By Lemma 2, ``Tr(Phi X)`` is the squared current in conductor k.

    With ``T_mn B`` in place of B, it is (23).
    """
    return D.conj().T @ np.outer(B[k].conj(), B[k]) @ D


def line_limits(program: Program) -> None:
    """(14) and (15) as (19) and (20), and the neutrals' (22).

    All are on the series currents ``B v`` of (16) and (17), which leave out the line's
    charging. Corrected: a current's limit is squared.
    """
    system = program.system
    scenario = system.scenario
    for name, limit in scenario.limits.lines.items():
        line = next(e for e in scenario.feeder.elements if e.name == f"line.{name}")
        m, n = np.split(system.pick(line.nodes) * system.volts, 2)  # volts at each end
        base_volts = m.max()
        base_amps = 1e3 * system.base_kva / base_volts
        Z_inverse = -line.admittance[: len(m), len(m) :]
        B = Z_inverse @ (m - n) / base_amps
        I_squared = program.trace(partial(phi_i, B), len(B))
        if limit.current_a is not None:
            I_max = system.column(limit.current_a) / base_amps
            program.require("19", I_squared <= I_max**2)
        if limit.loss_kw is not None:
            R = np.linalg.pinv(Z_inverse).diagonal().real * base_amps / base_volts
            loss_max = system.column(limit.loss_kw) / system.base_kva
            program.require("20", I_squared @ np.diag(R) <= loss_max)
        if limit.neutral_a is not None:
            # T_mn of (21) gives the neutrals' currents from those of the phases.
            T_mn = np.array(scenario.neutral_matrices.get(name, line.neutral_matrix))
            neutral_squared = program.trace(partial(phi_i, T_mn @ B), len(T_mn))
            neutral_max = system.column(limit.neutral_a) / base_amps
            program.require("22", neutral_squared <= neutral_max**2)


def power_factor(S: cp.Expression, eta: np.ndarray) -> list[cp.Constraint]:
    """(24), ``P / |S| >= eta``, as ``|Q| <= P tan(arccos eta)``.

    Both sides are multiplied by eta, so that eta may be 0.
    """
    P = cp.real(S)
    Q = cp.imag(S)
    return [cp.multiply(eta, cp.abs(Q)) <= cp.multiply(np.sqrt(1 - eta**2), P), P >= 0]


def power_factor_limits(program: Program) -> None:
    """Lemma 3, (25), at the PCC, and (26) at a bus's loads and capacitors.

    Corrected: (27) is not (26).
    """
    system = program.system
    limits = system.scenario.limits
    if limits.pcc_pf_min is not None:
        eta = system.column(limits.pcc_pf_min)
        program.require("25", *power_factor(program.S_0, eta))
    for bus, pf_min in limits.bus_pf_min.items():
        at_bus = system.pick(node for node in system.nodes if node[0] == bus)
        drawn = (system.S_L - 1j * program.Q_C) @ at_bus.T
        program.require("26", *power_factor(drawn, system.column(pf_min)))
