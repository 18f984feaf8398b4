"""Products of signals as linear functions of Hermitian matrices: the paper's Lemma 1, block by block.

Each link of the tree has one block W, which stands for ``b b^H``. Here b holds the voltages that feed the
link and the currents that it delivers (Gan and Low, arXiv:1406.3054). With a single link that is the
paper's X after a change of variables, with the source's all-ones block as one entry.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import sparse

from edsdp.methods.tree import Piece, Tree, UnsupportedError
from edsdp.network.circuit import Circuit

Form = list[tuple[int, np.ndarray]]
"""A complex linear function of the real unknowns: runs of coefficients, each with its first unknown."""

_FLOATING = 1e4
"""A per-unit impedance to ground above which a bus has no usable reference."""


@cache
def hermitian_basis(size: int) -> sparse.csr_array:
    """The map from ``size**2`` real unknowns to the entries of a Hermitian matrix, row after row."""
    i, j = np.indices((size, size)).reshape(2, -1)
    upper, lower = np.minimum(i, j) * size + np.maximum(i, j), np.maximum(i, j) * size + np.minimum(i, j)
    values = np.append(np.ones(size**2), 1j * np.sign(j - i))
    return sparse.csr_array((values, (np.tile(np.arange(size**2), 2), np.append(upper, lower))))


@dataclass(eq=False)
class Block:
    """A Hermitian matrix. `voltage` has merged nodes, and `current` has signals, in terms of b."""

    first: int
    size: int
    voltage: dict[int, np.ndarray] = field(default_factory=dict)
    current: dict[int, np.ndarray] = field(default_factory=dict)

    def product(self, left: np.ndarray, right: np.ndarray) -> Form:
        return [(self.first, hermitian_basis(self.size).T @ np.outer(left, right.conj()).ravel())]

    def phasor(self, key: tuple[str, int]) -> np.ndarray:
        """A voltage ``("v", node)`` or a current ``("i", signal)``, in terms of b."""
        return (self.voltage if key[0] == "v" else self.current)[key[1]]

    def voltages(self, nodes: Iterable[int]) -> np.ndarray:
        return np.array([self.voltage[node] for node in nodes])

    def matrix(self, unknowns: np.ndarray) -> np.ndarray:
        return (hermitian_basis(self.size) @ unknowns[self.first :][: self.size**2]).reshape(self.size, -1)


@dataclass(frozen=True)
class _Link:
    block: Block
    above: list[int]
    below: list[int]
    sent: np.ndarray
    delivered: np.ndarray


class Lifting:
    """The unknowns of one slot, and the network's equations on them. Unknown 0 is the source level squared.

    With `currents`, each bus has a further block in which its currents obey Kirchhoff's law, so that the
    squared current of a port can be stated.
    """

    def __init__(self, circuit: Circuit, tree: Tree, currents: bool) -> None:
        self.circuit, self.tree = circuit, tree
        self.size = 0
        self.blocks: list[Block] = []
        self.equations: list[Form] = []
        """Each is zero, in its real part."""
        self._links: dict[int, _Link] = {}
        self._free: dict[tuple[int, int], Form] = {}
        self._outflow: dict[int, Form] = defaultdict(list)
        root = self._block(1)
        root.voltage = {node: np.array([value]) for node, value in tree.fixed.items()}
        self._owner = {tree.root: root}
        for parent, child, pieces in tree.links:
            self._add_link(parent, child, pieces)
        for group, nodes in tree.members.items():
            self._add_flows(self._owner[group], nodes, tree.between.get(frozenset([group]), []))
        self._add_injections()
        if currents:
            for group in self._links:
                self._add_bus(group)
        for node, form in self._outflow.items():
            is_inner = node not in tree.merged[: circuit.network.size]
            if not is_inner and not (currents and tree.group[node] != tree.root):
                self._equate(form)
        self._holders = defaultdict(list)
        for block in self.blocks:
            for key in [
                *(("v", node) for node in block.voltage),
                *(("i", signal) for signal in block.current),
            ]:
                self._holders[key].append(block)
        self._add_terminals()

    def product(self, left: int, right: int) -> Form | None:
        """``signal[left] * conj(signal[right])``, or None if no block holds both."""
        if (left, right) in self._free:
            return self._free[left, right]
        if (right, left) in self._free:
            return [(first, values.conj()) for first, values in self._free[right, left]]
        keys = [self._key(left), self._key(right)]
        for block in self._holders[keys[0]]:
            if block in self._holders[keys[1]]:
                return block.product(*map(block.phasor, keys))
        return None

    def matrix(self, forms: list[Form]) -> sparse.csr_array:
        runs = [(row, first, values) for row, form in enumerate(forms) for first, values in form]
        rows = np.repeat([row for row, _, _ in runs], [len(values) for _, _, values in runs]).astype(int)
        columns = np.concatenate(
            [np.empty(0, int)] + [first + np.arange(len(values)) for _, first, values in runs]
        )
        values = np.concatenate([np.empty(0, complex)] + [values for _, _, values in runs])
        used = abs(values) > 1e-15
        return sparse.csr_array((values[used], (rows[used], columns[used])), shape=(len(forms), self.size))

    def recover(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        """Proposition 1: node voltages from each link's leading eigenvector, turned to fit the link above.

        Also the largest ratio of second to first eigenvalue, on the links' matrices of voltages.
        """
        voltage = {node: value * np.sqrt(unknowns[0]) for node, value in self.tree.fixed.items()}
        ratio = 0.0
        for link in self._links.values():
            to_voltages = link.block.voltages(link.above + link.below)
            values, vectors = np.linalg.eigh(to_voltages @ link.block.matrix(unknowns) @ to_voltages.conj().T)
            above, below = np.split(vectors[:, -1] * np.sqrt(values[-1]), [len(link.above)])
            turn = np.exp(1j * np.angle(np.vdot(above, [voltage[node] for node in link.above])))
            voltage |= dict(zip(link.below, below * turn, strict=True))
            ratio = max(ratio, abs(values[-2]) / values[-1])
        return np.array([voltage[node] for node in self.tree.merged[: self.circuit.network.size]]), ratio

    def _key(self, signal: int) -> tuple[str, int]:
        return ("v", self.tree.merged[signal]) if signal < self.circuit.network.size else ("i", signal)

    def _add_terminals(self) -> None:
        """The current at a limited terminal is a sum of phasors, which its branch's block holds."""
        network = self.circuit.network
        matrix = network.derived.tolil()
        for row, (signals, weights) in enumerate(zip(matrix.rows, matrix.data, strict=True)):
            keys, signal = list(map(self._key, signals)), network.size + network.conductor_count + row
            for block in self.blocks:
                if all(block in self._holders[key] for key in keys):
                    block.current[signal] = weights @ np.reshape([*map(block.phasor, keys)], (-1, block.size))
                    self._holders["i", signal].append(block)
                    break

    def _block(self, size: int) -> Block:
        self.blocks.append(Block(self.size, size))
        self.size += size**2
        return self.blocks[-1]

    def _add_link(self, parent: int, child: int, pieces: list[Piece]) -> None:
        tree, below = self.tree, self.tree.members[child]
        above = [node for node in tree.members[parent] if any(node in piece.nodes for piece in pieces)]
        inside = tree.between.pop(frozenset([child]), []) if len(tree.links) == 1 else []
        admittance = tree.admittance(pieces + inside, above + below)
        own, across = admittance[len(above) :, len(above) :], admittance[len(above) :, : len(above)]
        if np.linalg.svd(own, compute_uv=False).min() < 1 / _FLOATING:
            raise UnsupportedError(
                f"{pieces[0].name} leaves nodes beyond it unfed, or with no reference to ground"
            )
        feeding = self._owner[parent].voltages(above) if parent == tree.root else np.eye(len(above))
        width = feeding.shape[1]
        block = self._owner[child] = self._block(width + len(below))
        upper, delivered = feeding @ np.eye(width, block.size), np.eye(len(below), block.size, width)
        voltages = np.vstack([upper, -np.linalg.solve(own, across @ upper + delivered)])
        block.voltage = dict(zip(above + below, voltages, strict=True))
        sent = admittance[: len(above)] @ voltages
        self._links[child] = _Link(block, above, below, sent, delivered)
        self._add_flows(block, above + below, pieces + inside, np.vstack([sent, -delivered]))
        source = np.eye(1) if parent == tree.root else self._owner[parent].voltages(above)
        self._agree(block, np.eye(width, block.size), self._owner[parent], source)

    def _add_flows(
        self, block: Block, nodes: list[int], pieces: list[Piece], entering: np.ndarray | None = None
    ) -> None:
        """Note the power that enters `pieces` at each node, and the currents of their branches."""
        voltages = block.voltages(nodes)
        entering = self.tree.admittance(pieces, nodes) @ voltages if entering is None else entering
        for node, voltage, current in zip(nodes, voltages, entering, strict=True):
            self._outflow[node] += block.product(voltage, current)
        for branch in (piece.branch for piece in pieces if piece.branch):
            signals = self.circuit.network.size + np.array(branch.conductors)
            block.current |= dict(
                zip(signals, self.tree.series_current(branch, nodes) @ voltages, strict=True)
            )

    def _add_injections(self) -> None:
        """The power of each port, and of each merged source, is an unknown of its own."""
        circuit, network = self.circuit, self.circuit.network
        pairs = [(node, circuit.first_port_signal + k) for k, node in enumerate(circuit.ends[:, 0])]
        for branch in self.tree.stiff:
            if branch.emf.any():
                pairs += [
                    (node, network.size + k) for node, k in zip(branch.heads, branch.conductors, strict=True)
                ]
        for node, signal in pairs:
            self._free[node, signal] = [(self.size, np.array([1, 1j]))]
            self._outflow[self.tree.merged[node]] += _negated(self._free[node, signal])
            self.size += 2

    def _add_bus(self, group: int) -> None:
        tree, link = self.tree, self._links[group]
        children = [self._links[child] for parent, child, _ in tree.links if parent == group]
        ports = [
            (k, node) for k, node in enumerate(self.circuit.ends[:, 0]) if tree.merged[node] in link.below
        ]
        block = self._block(len(link.below) + sum(len(child.above) for child in children) + len(ports))
        basis = iter(np.eye(block.size, dtype=complex))
        block.voltage = {node: next(basis) for node in link.below}
        voltages = block.voltages(link.below)
        delivered = tree.admittance(tree.between.get(frozenset([group]), []), link.below) @ voltages
        for child in children:
            sent = np.array([next(basis) for _ in child.above])
            delivered[[link.below.index(node) for node in child.above]] += sent
            mine, theirs = block.voltages(child.above), child.block.voltages(child.above)
            self._agree(
                block, np.vstack([mine, sent]), child.block, np.vstack([theirs, child.sent]), len(mine)
            )
        for k, node in ports:
            signal = self.circuit.first_port_signal + k
            current = block.current[signal] = next(basis)
            delivered[link.below.index(tree.merged[node])] -= current
            self._equate(
                block.product(block.voltage[tree.merged[node]], current) + _negated(self._free[node, signal])
            )
        theirs = np.vstack([link.block.voltages(link.below), link.delivered])
        self._agree(block, np.vstack([voltages, delivered]), link.block, theirs)

    def _agree(self, one: Block, mine: np.ndarray, other: Block, theirs: np.ndarray, known: int = 0) -> None:
        """Two blocks agree on the products of the same quantities, but for those among the first `known`."""
        for j in range(known, len(mine)):
            for i in range(j + 1):
                self._equate(
                    one.product(mine[i], mine[j]) + _negated(other.product(theirs[i], theirs[j])), i != j
                )

    def _equate(self, form: Form, imaginary: bool = True) -> None:
        self.equations += [form] + [[(first, -1j * values) for first, values in form]] * imaginary


def _negated(form: Form) -> Form:
    return [(first, -values) for first, values in form]
