"""The relaxation's expressions and constraints in cvxpy, on the lifted unknowns of every slot."""

from collections import defaultdict

import cvxpy as cp
import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.problem.problem import Problem
from edsdp.engine.problem.rows import Rows
from edsdp.engine.relaxation.blocks import form_matrix, hermitian_basis
from edsdp.engine.relaxation.lifting import Lifting
from edsdp.engine.relaxation.tree import Tree, UnsupportedError

MOST_NODES = {"dense": 45, "sdp": 1000}
"""Beyond these, a conic solver would take hours."""

# The exponents of the voltage for which a load's power is linear in the blocks.
_CONSTANT_POWER = 0
_CONSTANT_IMPEDANCE = 2


class Lifted:
    """The problem on one real vector of `unknowns`, which is

        (w_1, ..., w_T, y, 1)

    w_t are the unknowns of slot t's `Lifting`, and y the devices' variables. The final 1 carries
    the constants, so that every affine expression is a sparse matrix times `unknowns`.
    """

    slots: list[tuple[Lifting, int]]
    """The lifting of each slot, and the place of its first unknown."""
    size: int
    """The number of unknowns in all w_t together."""

    def __init__(self, problem: Problem, method: str, cuts: bool) -> None:
        """Lift each slot. Slots with the same taps and capacitors share one `Lifting`."""
        _check_supported(problem.circuit, method)
        self.problem = problem
        self.circuit = problem.circuit
        self._cuts = cuts

        network = self.circuit.network
        metered = _metered_conductors(problem)
        by_controls = {}
        for controls, slots in network.slots_by_controls().items():
            tree = Tree(network, slots[0], metered, dense=method == "dense")
            by_controls[controls] = Lifting(self.circuit, tree, bus_blocks=cuts)
        self._liftings = list(by_controls.values())

        self.slots = []
        self.size = 0
        for controls in network.controls:
            self.slots.append((by_controls[controls], self.size))
            self.size += by_controls[controls].size
        self.unknowns = cp.Variable(self.size + len(problem.low) + 1)

    def rows(self, rows: Rows) -> cp.Expression:
        """Rows of the problem as an affine expression: each product becomes Tr(Phi W)."""
        term_count = len(rows.row)
        terms_to_rows = sparse.csr_array(
            (rows.weight, (rows.row, np.arange(term_count))), shape=(len(rows), term_count)
        )
        products = self._products(rows.left, rows.right)[:, : self.size]
        on_blocks = (terms_to_rows @ products).real
        matrix = sparse.hstack([on_blocks, rows.linear, rows.constant[:, None]], format="csr")
        return matrix @ self.unknowns

    def constraints(self) -> list[cp.Constraint]:
        """All that (P3) requires, and the current cuts if they were asked for."""
        constraints = self._network() + self._semidefinite() + self._devices() + self._ports()
        if self._cuts:
            constraints += self._current_cuts()
        if len(self.problem.limits):
            constraints.append(self.rows(self.problem.limits) <= 0)
        return constraints

    def _network(self) -> list[cp.Constraint]:
        """Kirchhoff's laws, each slot's squared source level, and the final 1."""
        equations = {
            lifting: form_matrix(lifting.equations, lifting.size).real for lifting in self._liftings
        }
        kirchhoff = self._in_every_slot(equations)
        squared_levels = self.unknowns[[first for _, first in self.slots]]
        return [
            kirchhoff @ self.unknowns[: self.size] == 0,
            squared_levels == self.circuit.network.level**2,
            self.unknowns[-1] == 1,
        ]

    def _semidefinite(self) -> list[cp.Constraint]:
        """Each block but the root's is positive semidefinite. Blocks of one size go together."""
        firsts_by_size = defaultdict(list)
        for lifting, first in self.slots:
            for block in lifting.blocks[1:]:
                firsts_by_size[block.size].append(first + block.first)

        constraints: list[cp.Constraint] = []
        for size, firsts in firsts_by_size.items():
            places = np.array(firsts)[:, None] + np.arange(size**2)
            to_real = sparse.kron(sparse.eye_array(len(firsts)), _real_embedding(size), "csr")
            entries = to_real @ self.unknowns[places.ravel()]
            matrices = cp.reshape(entries, (len(firsts), 2 * size, 2 * size), order="C")
            constraints.append(cp.PSD(matrices))
        return constraints

    def _devices(self) -> list[cp.Constraint]:
        """The variables' bounds, and the devices' cones."""
        problem = self.problem
        constraints: list[cp.Constraint] = []
        if len(problem.low):
            variables = self.unknowns[self.size : -1]
            constraints += [variables >= problem.low, variables <= problem.high]

        cones = problem.devices
        numbers = np.arange(len(cones.rows))
        zero, nonnegative, circles = np.split(numbers, [cones.zeros, cones.first_circle])
        if len(zero):
            constraints.append(self.rows(cones.rows.take(zero)) == 0)
        if len(nonnegative):
            constraints.append(self.rows(cones.rows.take(nonnegative)) >= 0)
        if len(circles):
            radius, p, q = (self.rows(cones.rows.take(circles[k::3])) for k in range(3))
            constraints.append(cp.SOC(radius, cp.vstack([p, q])))
        return constraints

    def _ports(self) -> list[cp.Constraint]:
        """Each port injects what its devices supply less what its loads draw.

        With d what its loads of constant impedance draw at a voltage of 1, and s as in
        `_constant_power`, that is ``u conj(i) + d |u|^2 - s = 0``.
        """
        if not self.circuit.port_count:
            return []
        u, i = self._port_phasors()
        drawn = self._products(u, u) * self._demand(_CONSTANT_IMPEDANCE)[:, None]
        balance = self._products(u, i) + drawn - self._constant_power()
        return [sparse.vstack([balance.real, balance.imag], format="csr") @ self.unknowns == 0]

    def _current_cuts(self) -> list[cp.Constraint]:
        """Upper limits on the squared current of each port whose voltage a limit confines.

        In the symbols of `_ports`, and with ``w = |u|^2``, the current without the impedance's
        part has the square

            |i + conj(d) u|^2 = |i|^2 + 2 Re(conj(d) u conj(i)) + |d|^2 w = |s|^2 / w

        Over their ranges, ``|s|^2`` lies below its secant S, and ``1 / w`` below its secant R.
        Their product lies below both of its McCormick planes:

            S R <= S_most R + (S - S_most) / w_high
            S R <= S_least R + (S - S_least) / w_low
        """
        problem = self.problem
        tree = self._liftings[0].tree
        is_at_source = np.isin(tree.merged[self.circuit.ends[:, 0]], list(tree.fixed))
        ports = np.flatnonzero(~(problem.unconfined | is_at_source))
        if not len(ports):
            return []

        u, i = (phasors[ports] for phasors in self._port_phasors())
        d = self._demand(_CONSTANT_IMPEDANCE)[ports, None]
        w = self._products(u, u).real
        cross_term = self._products(u, i) * (2 * d.conj())
        squared_current = (self._products(i, i) + cross_term + w * abs(d) ** 2).real @ self.unknowns

        w_low, w_high = (bound.ravel()[ports] ** 2 for bound in problem.voltage_range)
        inverse_secant = cp.multiply(1 / (w_low * w_high), w_low + w_high - w @ self.unknowns)
        power_secant, least, most = self._squared_power_secant(ports)
        planes = [
            cp.multiply(most, inverse_secant) + cp.multiply(1 / w_high, power_secant - most),
            cp.multiply(least, inverse_secant) + cp.multiply(1 / w_low, power_secant - least),
        ]
        return [squared_current <= plane for plane in planes]

    def _squared_power_secant(
        self, ports: np.ndarray
    ) -> tuple[cp.Expression, np.ndarray, np.ndarray]:
        """The secant of ``|s|^2 = P^2 + Q^2`` at some ports, and its least and greatest value.

        Between `low` and `high`, the secant of x^2 is ``(low + high) x - low high``.
        """
        power = self._constant_power()[ports]
        ranges = self.problem.constant_power_range()
        secant: cp.Expression = cp.Constant(0.0)
        least = np.zeros(len(ports))
        most = np.zeros(len(ports))
        for part, part_range in zip((power.real, power.imag), ranges, strict=True):
            low, high = part_range.reshape(2, -1)[:, ports]
            secant = secant + cp.multiply(low + high, part @ self.unknowns) - low * high
            least += np.minimum(low**2, high**2)
            most += np.maximum(low**2, high**2)
        return secant, least, most

    def _port_phasors(self) -> tuple[np.ndarray, np.ndarray]:
        """The places in z, over all slots, of each port's voltage and of its current."""
        circuit = self.circuit
        slot_starts = np.arange(circuit.slot_count)[:, None] * circuit.phasor_count
        voltages = slot_starts + circuit.ends[:, 0]
        currents = slot_starts + circuit.first_port_current + np.arange(circuit.port_count)
        return voltages.ravel(), currents.ravel()

    def _demand(self, exponent: int) -> np.ndarray:
        """What the loads of one exponent draw at a voltage of 1, at each port of each slot."""
        return self.circuit.demand_of(exponent).ravel()

    def _constant_power(self) -> sparse.csr_array:
        """s: what devices supply less what constant-power loads draw, as rows on the unknowns."""
        supply = self.problem.supply
        on_blocks = sparse.csr_array((supply.shape[0], self.size))
        on_variables = supply[:, :-1]
        constant = supply[:, [-1]].toarray() - self._demand(_CONSTANT_POWER)[:, None]
        return sparse.hstack([on_blocks, on_variables, constant], format="csr")

    def _products(self, left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
        """Each ``z[left] conj(z[right])`` as a row on the unknowns. z runs over all slots.

        The same pairs of phasors recur in every slot, so each lifting expresses each pair once.
        """
        count = self.circuit.phasor_count
        slot, left_in_slot = np.divmod(left, count)
        codes = left_in_slot * count + right % count
        distinct_codes, pair_of_product = np.unique(codes, return_inverse=True)
        pairs = [divmod(code, count) for code in distinct_codes]

        matrices = {lifting: _product_matrix(lifting, pairs) for lifting in self._liftings}
        by_slot_and_pair = sparse.csr_array(self._in_every_slot(matrices))
        products = by_slot_and_pair[slot * len(pairs) + pair_of_product]
        products.resize((len(left), self.unknowns.size))
        return products

    def _in_every_slot(self, matrices: dict[Lifting, sparse.csr_array]) -> sparse.csr_array:
        """The matrix of each slot's lifting, along the diagonal."""
        return sparse.block_diag([matrices[lifting] for lifting, _ in self.slots], format="csr")


def _product_matrix(lifting: Lifting, pairs: list[tuple[int, int]]) -> sparse.csr_array:
    """The product of each pair of phasors, as a row on one slot's unknowns."""
    forms = []
    for left, right in pairs:
        form = lifting.product(left, right)
        if form is None:
            raise UnsupportedError(
                "a limit or cost multiplies quantities that share no branch, "
                "which only dense allows"
            )
        forms.append(form)
    return form_matrix(forms, lifting.size)


def _real_embedding(size: int) -> sparse.csr_array:
    """The map from the unknowns of a block ``A + jB`` to the entries of ``[[A, -B], [B, A]]``.

    The Hermitian block is positive semidefinite just when that real matrix is.
    """
    basis = hermitian_basis(size)
    stacked = sparse.vstack([basis.real, basis.imag, -basis.imag], format="csr")
    a, b, minus_b = np.arange(3 * size**2).reshape(3, size, size)  # their rows in the stack
    return stacked[np.block([[a, minus_b], [b, a]]).ravel()]


def _check_supported(circuit: Circuit, method: str) -> None:
    """Raise UnsupportedError if the feeder is too large, or a port's power is not linear in W."""
    network = circuit.network
    most = MOST_NODES[method]
    if network.size > most:
        raise UnsupportedError(f"it has {network.size} nodes, and {method} takes at most {most}")
    for load in network.feeder.loads:
        exponents = {exponent for exponent, _ in load.terms}
        if not exponents <= {_CONSTANT_POWER, _CONSTANT_IMPEDANCE}:
            raise UnsupportedError(
                f"{load.name} is neither of constant power nor of constant impedance"
            )
    for first, second in circuit.ends:
        if second != network.ground:
            bus, number = network.nodes[first]
            _, other_number = network.nodes[second]
            raise UnsupportedError(
                f"a load or device at bus {bus} sits between nodes {number} and {other_number}, "
                "not to ground"
            )


def _metered_conductors(problem: Problem) -> set[int]:
    """The conductors whose current a cost or a limit needs.

    A source's power does not count, since it is known without the source's current.
    """
    network = problem.circuit.network
    count = problem.circuit.phasor_count
    pairs: set[tuple[int, int]] = set()
    for rows in (problem.objective.plain, problem.objective.squares, problem.limits):
        pairs.update(zip(rows.left % count, rows.right % count, strict=True))
    for source in network.feeder.sources:
        branch = network.branches[source.name]
        for node, conductor in zip(branch.heads, branch.conductors, strict=True):
            pairs.discard((node, network.size + conductor))

    phasors = {phasor for pair in pairs for phasor in pair}
    phasors.update(network.derived.indices)
    return {k for k in range(network.conductor_count) if network.size + k in phasors}
