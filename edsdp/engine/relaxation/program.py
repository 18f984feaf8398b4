"""The relaxation as a conic program in cvxpy, on the lifted unknowns of every slot."""

import warnings
from collections import defaultdict
from itertools import chain

import cvxpy as cp
import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.problem.algebra import Rows
from edsdp.engine.problem.problem import Problem
from edsdp.engine.relaxation.lifting import Lifting, hermitian_basis
from edsdp.engine.relaxation.mosek_interface import Mosek
from edsdp.engine.relaxation.solvers import SOLVERS, Relaxed
from edsdp.engine.relaxation.tree import Tree, UnsupportedError
from edsdp.runtime import Timer

MOST_NODES = {"dense": 45, "sdp": 1000}
"""Beyond these, a conic solver would take hours."""
_SCS_INTERRUPTED = -5


def solve_relaxation(
    problem: Problem, method: str, solver: str, cuts: bool, timer: Timer
) -> Relaxed:
    """Drop the rank constraint, and the complementarity of pairs, and solve what is left."""
    lifted = Lifted(problem, method, cuts)
    objective = cp.sum(lifted.rows(problem.objective.plain))
    if len(problem.objective.squares):
        objective += cp.sum_squares(lifted.rows(problem.objective.squares))
    status, value = _minimise(objective, lifted.constraints(), solver, timer)
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Relaxed(status)
    unknowns = np.asarray(lifted.unknowns.value)
    voltages, ratios = zip(
        *(part.recover(unknowns[first:]) for part, first in lifted.slots), strict=True
    )
    return Relaxed(status, value, unknowns[lifted.size : -1], np.array(voltages), np.array(ratios))


def _minimise(
    goal: cp.Expression, constraints: list[cp.Constraint], solver: str, timer: Timer
) -> tuple[str, float]:
    """The solver's status and value. cvxpy's steps are taken one by one, to see an interrupt."""
    program, options = (
        cp.Problem(cp.Minimize(goal), constraints),
        SOLVERS[solver].options(timer.remaining),
    )
    interface = Mosek() if solver == "MOSEK" else solver
    try:
        data, chain, inverse = program.get_problem_data(
            interface, canon_backend="SCIPY", solver_opts=options
        )
        raw = chain.solve_via_data(program, data, solver_opts=options)
        if solver == "SCS" and raw["info"]["status_val"] == _SCS_INTERRUPTED:  # it swallows Ctrl-C
            raise KeyboardInterrupt
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
            program.unpack_results(raw, chain, inverse)
    except cp.SolverError:
        return cp.SOLVER_ERROR, np.nan
    return program.status, program.value


def _check(circuit: Circuit, method: str) -> None:
    """Raise UnsupportedError unless every port is to ground, with a power that is linear in the matrices."""
    network = circuit.network
    if network.size > (most := MOST_NODES[method]):
        raise UnsupportedError(f"it has {network.size} nodes, and {method} takes at most {most}")
    for load in network.feeder.loads:
        if any(exponent not in (0, 2) for exponent, _ in load.terms):
            raise UnsupportedError(
                f"{load.name} is neither of constant power nor of constant impedance"
            )
    for first, second in circuit.ends[circuit.ends[:, 1] != network.ground]:
        (bus, one), (_, other) = network.nodes[first], network.nodes[second]
        raise UnsupportedError(
            f"a load or device at bus {bus} sits between nodes {one} and {other}, not to ground"
        )


def _metered(problem: Problem) -> set[int]:
    """The conductors whose current a cost or a limit needs. A source's power is known without its current."""
    network, count = problem.circuit.network, problem.circuit.phasor_count
    every = (problem.objective.plain, problem.objective.squares, problem.limits)
    pairs = {
        pair for rows in every for pair in zip(rows.left % count, rows.right % count, strict=True)
    }
    for branch in (network.branches[source.name] for source in network.feeder.sources):
        pairs -= set(zip(branch.heads, (network.size + k for k in branch.conductors), strict=True))
    return {k - network.size for k in chain(*pairs, network.derived.indices)}


class Lifted:
    """The problem on one vector of `unknowns`: each slot's `Lifting`, then the variables, then a 1."""

    def __init__(self, problem: Problem, method: str, cuts: bool) -> None:
        """`slots` will hold the lifting of each slot, with the place of its first unknown."""
        _check(problem.circuit, method)
        self.problem, self.circuit, self._cuts = problem, problem.circuit, cuts
        network = self.circuit.network
        metered, liftings = _metered(problem), {}
        for controls, slots in network.slots_by_controls().items():
            tree = Tree(network, slots[0], metered, dense=method == "dense")
            liftings[controls] = Lifting(self.circuit, tree, cuts)
        parts = [liftings[controls] for controls in network.controls]
        starts = np.cumsum([0] + [part.size for part in parts])
        self.slots, self.size = list(zip(parts, starts, strict=False)), starts[-1]
        self.unknowns = cp.Variable(self.size + len(problem.low) + 1)

    def rows(self, rows: Rows) -> cp.Expression:
        """Rows of the problem as an affine expression: each product becomes Tr(Phi W)."""
        count = len(rows.row)
        terms = sparse.csr_array((rows.weight, (rows.row, np.arange(count))), (len(rows), count))
        products = (terms @ self._products(rows.left, rows.right)[:, : self.size]).real
        return (
            sparse.hstack([products, rows.linear, rows.constant[:, None]], format="csr")
            @ self.unknowns
        )

    def constraints(self) -> list[cp.Constraint]:
        """All that (P3) requires, and the current cuts if they were asked for."""
        cuts = self._current_cuts() if self._cuts else []
        limits = [self.rows(self.problem.limits) <= 0] if len(self.problem.limits) else []
        return self._network() + self._devices() + self._ports() + cuts + limits

    def _network(self) -> list[cp.Constraint]:
        """Kirchhoff's laws, the source, and each block positive semidefinite.

        A Hermitian ``A + jB`` is so just when the real ``[[A, -B], [B, A]]`` is. Blocks of one size go
        together.
        """
        equations = {part: part.matrix(part.equations).real for part in dict(self.slots)}
        kirchhoff = sparse.block_diag([equations[part] for part, _ in self.slots], format="csr")
        constraints: list[cp.Constraint] = [
            kirchhoff @ self.unknowns[: self.size] == 0,
            self.unknowns[[first for _, first in self.slots]] == self.circuit.network.level**2,
            self.unknowns[-1] == 1,
        ]
        by_size = defaultdict(list)
        for part, first in self.slots:
            for block in part.blocks[1:]:
                by_size[block.size].append(first + block.first)
        for size, firsts in by_size.items():
            basis, entry = hermitian_basis(size), np.arange(size**2).reshape(size, size)
            stacked = sparse.vstack([basis.real, basis.imag, -basis.imag], format="csr")
            real_form = stacked[
                np.block([[entry, entry + 2 * size**2], [entry + size**2, entry]]).ravel()
            ]
            chosen = self.unknowns[(np.array(firsts)[:, None] + entry.ravel()).ravel()]
            entries = sparse.kron(sparse.eye_array(len(firsts)), real_form, format="csr") @ chosen
            constraints.append(
                cp.PSD(cp.reshape(entries, (len(firsts), 2 * size, 2 * size), order="C"))
            )
        return constraints

    def _devices(self) -> list[cp.Constraint]:
        """The variables' bounds, and the devices' cones."""
        problem, cones = self.problem, self.problem.devices
        rows, constraints = cones.rows, list[cp.Constraint]()
        if len(problem.low):
            variables = self.unknowns[self.size : -1]
            constraints += [variables >= problem.low, variables <= problem.high]
        zero, sign, circle = np.split(np.arange(len(rows)), [cones.zeros, cones.first_circle])
        if len(zero):
            constraints.append(self.rows(rows.take(zero)) == 0)
        if len(sign):
            constraints.append(self.rows(rows.take(sign)) >= 0)
        if len(circle):
            radius, p, q = (self.rows(rows.take(circle[k::3])) for k in range(3))
            constraints.append(cp.SOC(radius, cp.vstack([p, q])))
        return constraints

    def _ports(self) -> list[cp.Constraint]:
        """Each port injects what its devices supply less what its loads draw."""
        if not self.circuit.port_count:
            return []
        voltage, current = self._port_phasors()
        drawn = self._products(voltage, voltage) * self._demand(2)[:, None]
        balance = self._products(voltage, current) + drawn - self._constant_power()
        return [sparse.vstack([balance.real, balance.imag], format="csr") @ self.unknowns == 0]

    def _current_cuts(self) -> list[cp.Constraint]:
        """Upper limits on the squared current of each port whose voltage a limit confines.

        Without its impedance's part, a port's current has ``|i|^2 = |s|^2 / w``, where s is its constant
        power and w its squared voltage. Over their ranges, both ``|s|^2`` and ``1 / w`` lie below their
        secants, and the product of the two secants lies below either of its McCormick planes.
        """
        problem, tree = self.problem, self.slots[0][0].tree
        held = np.isin(tree.merged[self.circuit.ends[:, 0]], list(tree.fixed))
        used = np.flatnonzero(~(problem.unconfined | held))
        if not len(used):
            return []
        voltage, current = (phasors[used] for phasors in self._port_phasors())
        low, high = (bound.ravel()[used] ** 2 for bound in problem.voltage_range)
        impedance, power = self._demand(2)[used, None], self._constant_power()[used]
        w = self._products(voltage, voltage).real
        cross = self._products(voltage, current) * (2 * impedance.conj())
        squared = (
            self._products(current, current) + cross + w * abs(impedance) ** 2
        ).real @ self.unknowns
        inverse = cp.multiply(1 / (low * high), low + high - w @ self.unknowns)
        secant, least, most = 0.0, 0.0, 0.0
        for part, ends in zip(
            (power.real, power.imag), problem.constant_power_range(), strict=True
        ):
            a, b = ends.reshape(2, -1)[:, used]
            secant = secant + cp.multiply(a + b, part @ self.unknowns) - a * b
            least, most = least + np.minimum(a**2, b**2), most + np.maximum(a**2, b**2)
        return [
            squared <= cp.multiply(most, inverse) + cp.multiply(1 / high, secant - most),
            squared <= cp.multiply(least, inverse) + cp.multiply(1 / low, secant - least),
        ]

    def _port_phasors(self) -> tuple[np.ndarray, np.ndarray]:
        """The places in z, over all slots, of each port's voltage and of its current."""
        circuit = self.circuit
        first = np.arange(circuit.slot_count)[:, None] * circuit.phasor_count
        currents = first + circuit.first_port_current + np.arange(circuit.port_count)
        return (first + circuit.ends[:, 0]).ravel(), currents.ravel()

    def _demand(self, exponent: int) -> np.ndarray:
        """What the loads of one exponent draw at a voltage of 1, at each port of each slot in turn."""
        return self.circuit.demand_of(exponent).ravel()

    def _constant_power(self) -> sparse.csr_array:
        """What devices supply less what constant-power loads draw."""
        supply = self.problem.supply
        constant = supply[:, [-1]].toarray() - self._demand(0)[:, None]
        return sparse.hstack(
            [sparse.csr_array((len(constant), self.size)), supply[:, :-1], constant], "csr"
        )

    def _products(self, left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
        """Each ``z[left] conj(z[right])`` as a row on the unknowns."""
        count = self.circuit.phasor_count
        pairs, place = np.unique(left % count * count + right % count, return_inverse=True)
        matrices = {}
        for part in dict(self.slots):
            forms = [part.product(*divmod(pair, count)) for pair in pairs]
            if any(form is None for form in forms):
                raise UnsupportedError(
                    "a limit or cost multiplies quantities that share no branch, which only dense allows"
                )
            matrices[part] = part.matrix([form or [] for form in forms])
        result = sparse.block_diag([matrices[part] for part, _ in self.slots], format="csr")
        result = sparse.csr_array(result)[left // count * len(pairs) + place]
        result.resize((len(left), self.unknowns.size))
        return result
