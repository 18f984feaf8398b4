"""A problem's rows, ports and cuts as cvxpy expressions on the lifted unknowns of every slot."""

from __future__ import annotations

from collections import defaultdict
from itertools import compress

import cvxpy as cp
import numpy as np
from scipy import sparse

from edsdp.methods.lifting import Lifting, hermitian_basis
from edsdp.methods.tree import Tree, UnsupportedError
from edsdp.network.circuit import Circuit
from edsdp.problem.problem import Problem
from edsdp.problem.rows import Rows

MOST_NODES = {"dense": 45, "sdp": 1000}


def _check(circuit: Circuit, method: str) -> None:
    network = circuit.network
    if network.size > MOST_NODES[method]:
        raise UnsupportedError(
            f"it has {network.size} nodes, and {method} takes at most {MOST_NODES[method]}"
        )
    for load in network.feeder.loads:
        if any(exponent not in (0, 2) for exponent, _ in load.terms):
            raise UnsupportedError(f"{load.name} is neither of constant power nor of constant impedance")
    for first, second in circuit.ends[circuit.ends[:, 1] != network.ground]:
        (bus, one), (_, other) = network.nodes[first], network.nodes[second]
        raise UnsupportedError(
            f"a load or device at bus {bus} sits between nodes {one} and {other}, not to ground"
        )


class Lifted:
    """The problem on one vector of unknowns: each slot's lifting, then the variables, then a 1.

    Only the slots marked in `checked` get their limits, cuts and semidefinite constraints. Leaving slots out
    relaxes the problem further.
    """

    def __init__(self, problem: Problem, method: str, cuts: bool, checked: np.ndarray) -> None:
        _check(problem.circuit, method)
        self._cuts, self._checked, dense = cuts, checked, method == "dense"
        self.problem, self.circuit = problem, problem.circuit
        network = self.circuit.network
        every = (problem.objective.plain, problem.objective.squares, problem.limits)
        left, right = (np.concatenate([getattr(rows, side) for rows in every]) for side in ("left", "right"))
        left, right = left % self.circuit.signal_count, right % self.circuit.signal_count
        # A source's power is known without its current, so measuring it does not stop a merge.
        sources = [network.branches[source.name] for source in network.feeder.sources]
        own = {
            (node, network.size + k) for b in sources for node, k in zip(b.heads, b.conductors, strict=True)
        }
        metered = {k - network.size for pair in set(zip(left, right, strict=True)) - own for k in pair}
        metered |= set(network.derived.indices - network.size)
        liftings = {
            controls: Lifting(
                self.circuit, Tree(network, network.controls.index(controls), metered, dense), cuts
            )
            for controls in dict.fromkeys(network.controls)
        }
        parts = [liftings[controls] for controls in network.controls]
        starts = np.cumsum([0] + [part.size for part in parts])
        self.slots, self.size = list(zip(parts, starts, strict=False)), starts[-1]
        self.unknowns = cp.Variable(self.size + len(problem.low) + 1)

    def rows(self, rows: Rows) -> cp.Expression:
        terms = sparse.csr_array(
            (rows.weight, (rows.row, np.arange(len(rows.row)))), (len(rows), len(rows.row))
        )
        products = (terms @ self._products(rows.left, rows.right)[:, : self.size]).real
        return sparse.hstack([products, rows.linear, rows.constant[:, None]], format="csr") @ self.unknowns

    def constraints(self) -> list[cp.Constraint]:
        """All but the limits."""
        return (
            self._network() + self._devices() + self._ports() + (self._current_cuts() if self._cuts else [])
        )

    def limits(self, allowed: cp.Expression | float) -> list[cp.Constraint]:
        rows = self.problem.limits.take(np.flatnonzero(self._checked[self.problem.limits.slot]))
        return [self.rows(rows) <= allowed] if len(rows) else []

    def _network(self) -> list[cp.Constraint]:
        """Kirchhoff's laws, the source, and each matrix positive semidefinite in its real form."""
        equations = {part: part.matrix(part.equations).real for part in dict(self.slots)}
        constraints: list[cp.Constraint] = [
            sparse.block_diag([equations[part] for part, _ in self.slots], format="csr")
            @ self.unknowns[: self.size]
            == 0,
            self.unknowns[[first for _, first in self.slots]] == self.circuit.network.level**2,
            self.unknowns[-1] == 1,
        ]
        by_size = defaultdict(list)
        for part, first in compress(self.slots, self._checked):
            for block in part.blocks[1:]:
                by_size[block.size].append(first + block.first)
        for size, firsts in by_size.items():
            basis, entry = hermitian_basis(size), np.arange(size**2).reshape(size, size)
            stacked = sparse.vstack([basis.real, basis.imag, -basis.imag], format="csr")
            real_form = stacked[np.block([[entry, entry + 2 * size**2], [entry + size**2, entry]]).ravel()]
            chosen = self.unknowns[(np.array(firsts)[:, None] + entry.ravel()).ravel()]
            entries = sparse.kron(sparse.eye_array(len(firsts)), real_form, format="csr") @ chosen
            constraints.append(cp.PSD(cp.reshape(entries, (len(firsts), 2 * size, 2 * size), order="C")))
        return constraints

    def _devices(self) -> list[cp.Constraint]:
        problem, cones = self.problem, self.problem.devices
        variables, rows = self.unknowns[self.size : -1] if len(problem.low) else None, cones.rows
        constraints: list[cp.Constraint] = (
            [] if variables is None else [variables >= problem.low, variables <= problem.high]
        )
        zero, sign, circle = np.split(np.arange(len(rows)), [cones.zeros, cones.zeros + cones.signs])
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
        voltage, current = self._port_signals()
        drawn = self._products(voltage, voltage) * self._demand(2)[:, None]
        balance = self._products(voltage, current) + drawn - self._constant_power()
        return [sparse.vstack([balance.real, balance.imag], format="csr") @ self.unknowns == 0]

    def _current_cuts(self) -> list[cp.Constraint]:
        """A port of constant power s has ``|i|^2 = |s|^2 / w``, where w is its squared voltage.

        Over their ranges, both ``|s|^2`` and ``1 / w`` lie below their secants, and the product of the two
        secants lies below either of its McCormick planes.
        """
        problem, tree = self.problem, self.slots[0][0].tree
        held = np.isin(tree.merged[self.circuit.ends[:, 0]], list(tree.fixed))
        used = np.flatnonzero(~(problem.unconfined | held) & self._checked[:, None])
        if not len(used):
            return []
        voltage, current = (signals[used] for signals in self._port_signals())
        low, high = (bound.ravel()[used] ** 2 for bound in problem.voltage_range)
        impedance, power = self._demand(2)[used, None], self._constant_power()[used]
        w = self._products(voltage, voltage).real
        cross = self._products(voltage, current) * (2 * impedance.conj())
        squared = (self._products(current, current) + cross + w * abs(impedance) ** 2).real @ self.unknowns
        inverse = cp.multiply(1 / (low * high), low + high - w @ self.unknowns)
        secant, least, most = 0.0, 0.0, 0.0
        for part, ends in zip((power.real, power.imag), problem.constant_power_range(), strict=True):
            a, b = ends.reshape(2, -1)[:, used]
            secant = secant + cp.multiply(a + b, part @ self.unknowns) - a * b
            least, most = least + np.minimum(a**2, b**2), most + np.maximum(a**2, b**2)
        return [
            squared <= cp.multiply(most, inverse) + cp.multiply(1 / high, secant - most),
            squared <= cp.multiply(least, inverse) + cp.multiply(1 / low, secant - least),
        ]

    def _port_signals(self) -> tuple[np.ndarray, np.ndarray]:
        circuit = self.circuit
        first = np.arange(circuit.slot_count)[:, None] * circuit.signal_count
        return (first + circuit.ends[:, 0]).ravel(), (
            first + circuit.first_port_signal + np.arange(circuit.port_count)
        ).ravel()

    def _demand(self, exponent: int) -> np.ndarray:
        return self.circuit.demand_of(exponent).ravel()

    def _constant_power(self) -> sparse.csr_array:
        """What devices supply less what constant-power loads draw."""
        supply = self.problem.supply
        constant = supply[:, [-1]].toarray() - self._demand(0)[:, None]
        return sparse.hstack(
            [sparse.csr_array((len(constant), self.size)), supply[:, :-1], constant], format="csr"
        )

    def _products(self, left: np.ndarray, right: np.ndarray) -> sparse.csr_array:
        """Each ``z[left] conj(z[right])`` as a row on the unknowns."""
        count = self.circuit.signal_count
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
