"""Products of phasors as linear functions of Hermitian matrices: the paper's Lemma 1, block by block.

The `Tree` has groups of nodes, and the links that feed them. For `sdp` a group is a bus. For `dense` every
node but the source's is in one group. The two ends of a conductor of near-zero impedance are merged into one
node first, since it would leave a matrix entry that nothing determines.

Each link has one block W, which stands for ``b b^H``. Here b holds the voltages that feed the
link and the currents that it delivers (Gan and Low, arXiv:1406.3054). Every other voltage and current of the
link is ``f @ b`` for a known row f, so a product of two is ``f W g^H``, which is linear in W. Dropping the
rank of W leaves the relaxation. With a single link, W is the paper's X after a change of variables, with the
source's all-ones block as one entry.

Every port is from a node to ground, as `program` has checked.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.relaxation.tree import MergedElement, Tree, UnsupportedError

LinearForm = list[tuple[int, np.ndarray]]
"""A complex linear function of the real unknowns: runs of coefficients, each with its first unknown."""
_FLOATING = 1e4
"""A per-unit impedance to ground above which a bus has no usable reference."""


@cache
def hermitian_basis(size: int) -> sparse.csr_array:
    """The map from ``size**2`` real unknowns to the entries of a Hermitian matrix, row after row."""
    i, j = np.indices((size, size)).reshape(2, -1)
    upper, lower = (
        np.minimum(i, j) * size + np.maximum(i, j),
        np.maximum(i, j) * size + np.minimum(i, j),
    )
    values = np.append(np.ones(size**2), 1j * np.sign(j - i))
    return sparse.csr_array((values, (np.tile(np.arange(size**2), 2), np.append(upper, lower))))


@dataclass(eq=False)
class Block:
    """A Hermitian matrix W of some `size`, whose real unknowns begin at `first`.

    `voltage` has the row f of each merged node that it holds, and `current` that of each current, by its
    number among the circuit's phasors.
    """

    first: int
    size: int
    voltage: dict[int, np.ndarray] = field(default_factory=dict)
    current: dict[int, np.ndarray] = field(default_factory=dict)

    def product(self, left: np.ndarray, right: np.ndarray) -> LinearForm:
        """``(left @ b) conj(right @ b)``, as a function of the unknowns."""
        return [(self.first, hermitian_basis(self.size).T @ np.outer(left, right.conj()).ravel())]

    def phasor(self, key: tuple[str, int]) -> np.ndarray:
        """The row of a voltage ``("v", merged node)`` or of a current ``("i", phasor)``."""
        return (self.voltage if key[0] == "v" else self.current)[key[1]]

    def voltages(self, nodes: Iterable[int]) -> np.ndarray:
        """The rows of some merged nodes."""
        return np.array([self.voltage[node] for node in nodes])

    def matrix(self, unknowns: np.ndarray) -> np.ndarray:
        """W, at these values of a slot's unknowns."""
        return (hermitian_basis(self.size) @ unknowns[self.first :][: self.size**2]).reshape(
            self.size, -1
        )


@dataclass(frozen=True)
class _Link:
    """A link's block, and its merged nodes at the parent (`above`) and at the child (`below`).

    `sent` has the rows of the currents that enter it above, and `delivered` of those that leave it below.
    """

    block: Block
    above: list[int]
    below: list[int]
    sent: np.ndarray
    delivered: np.ndarray


class Lifting:
    """The real unknowns of one slot, and the network's `equations` on them, each zero in its real part.

    The unknowns are the entries of the `blocks`, and P and Q of each port. Unknown 0 is the source level
    squared. The equations make neighbouring blocks agree on what they share, and balance the power at each
    node.
    """

    def __init__(self, circuit: Circuit, tree: Tree, currents: bool) -> None:
        """With `currents`, each bus but the root has a further block, in which Kirchhoff's current law holds.

        That implies the balance of its power, and lets the squared current of a port be stated.
        """
        self.circuit, self.tree = circuit, tree
        self.size = 0
        self.blocks: list[Block] = []
        self.equations: list[LinearForm] = []
        self._links: dict[int, _Link] = {}
        self._power_unknowns: dict[tuple[int, int], LinearForm] = {}
        self._outflow: dict[int, LinearForm] = defaultdict(list)  # the power that leaves each node
        root = self._block(1)
        root.voltage = {node: np.array([value]) for node, value in tree.fixed.items()}
        self._block_of = {tree.root: root}
        for parent, child, elements in tree.links:
            self._add_link(parent, child, elements)
        for group, nodes in tree.members.items():
            self._add_flows(self._block_of[group], nodes, tree.between.get(frozenset([group]), []))
        self._add_injections()
        if currents:
            for group in self._links:
                self._add_bus(group)
        for node, form in self._outflow.items():
            is_inner = node not in tree.merged[: circuit.network.size]
            if not is_inner and not (currents and tree.group[node] != tree.root):
                self._equate(form)
        self._holders = defaultdict(list)  # the blocks that hold each phasor
        for block in self.blocks:
            for key in [("v", node) for node in block.voltage] + [("i", k) for k in block.current]:
                self._holders[key].append(block)
        self._add_terminals()

    def product(self, left: int, right: int) -> LinearForm | None:
        """``z[left] * conj(z[right])`` for two of the circuit's phasors, or None if no block holds both."""
        if (left, right) in self._power_unknowns:
            return self._power_unknowns[left, right]
        if (right, left) in self._power_unknowns:
            return [(first, values.conj()) for first, values in self._power_unknowns[right, left]]
        keys = [self._key(left), self._key(right)]
        for block in self._holders[keys[0]]:
            if block in self._holders[keys[1]]:
                return block.product(*map(block.phasor, keys))
        return None

    def matrix(self, forms: list[LinearForm]) -> sparse.csr_array:
        """One complex row for each form, on the slot's unknowns."""
        runs = [(row, first, values) for row, form in enumerate(forms) for first, values in form]
        rows = np.repeat(
            [row for row, _, _ in runs], [len(values) for _, _, values in runs]
        ).astype(int)
        columns = np.concatenate(
            [np.empty(0, int)] + [first + np.arange(len(run)) for _, first, run in runs]
        )
        values = np.concatenate([np.empty(0, complex)] + [values for _, _, values in runs])
        used = abs(values) > 1e-15
        return sparse.csr_array(
            (values[used], (rows[used], columns[used])), shape=(len(forms), self.size)
        )

    def recover(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        """Proposition 1: node voltages from each link's leading eigenvector, turned to fit the link above.

        Also the largest ratio of second to first eigenvalue, on the links' matrices of voltages.
        """
        voltage = {node: value * np.sqrt(unknowns[0]) for node, value in self.tree.fixed.items()}
        ratio = 0.0
        for link in self._links.values():
            to_voltages = link.block.voltages(link.above + link.below)
            values, vectors = np.linalg.eigh(
                to_voltages @ link.block.matrix(unknowns) @ to_voltages.conj().T
            )
            above, below = np.split(vectors[:, -1] * np.sqrt(values[-1]), [len(link.above)])
            turn = np.exp(1j * np.angle(np.vdot(above, [voltage[node] for node in link.above])))
            voltage |= dict(zip(link.below, below * turn, strict=True))
            ratio = max(ratio, abs(values[-2]) / values[-1])
        return np.array(
            [voltage[node] for node in self.tree.merged[: self.circuit.network.size]]
        ), ratio

    def _key(self, phasor: int) -> tuple[str, int]:
        """One of the circuit's phasors, as `Block.phasor` takes it."""
        return (
            ("v", self.tree.merged[phasor]) if phasor < self.circuit.network.size else ("i", phasor)
        )

    def _add_terminals(self) -> None:
        """The current at a limited terminal is a sum of phasors, which its branch's block holds."""
        network = self.circuit.network
        matrix = network.derived.tolil()
        for row, (phasors, weights) in enumerate(zip(matrix.rows, matrix.data, strict=True)):
            keys, phasor = (
                list(map(self._key, phasors)),
                network.size + network.conductor_count + row,
            )
            for block in self.blocks:
                if all(block in self._holders[key] for key in keys):
                    block.current[phasor] = weights @ np.reshape(
                        [*map(block.phasor, keys)], (-1, block.size)
                    )
                    self._holders["i", phasor].append(block)
                    break

    def _block(self, size: int) -> Block:
        """A new block, on new unknowns."""
        self.blocks.append(Block(self.size, size))
        self.size += size**2
        return self.blocks[-1]

    def _add_link(self, parent: int, child: int, elements: list[MergedElement]) -> None:
        """Give a link its block, which agrees with the parent's on the voltages above.

        With the link's admittance split by the nodes above (1) and below (2), and i the currents delivered,

            v_2 = -Y_22^-1 (Y_21 v_1 + i),     sent = Y_11 v_1 + Y_12 v_2.

        At the root, v_1 is fixed but for the source's level, which then stands for it in b.
        """
        tree, below = self.tree, self.tree.members[child]
        above = [
            node
            for node in tree.members[parent]
            if any(node in element.nodes for element in elements)
        ]
        # A single link, as for `dense`, takes the child's own elements out of the tree and into its Y.
        inside = tree.between.pop(frozenset([child]), []) if len(tree.links) == 1 else []
        admittance = tree.admittance(elements + inside, above + below)
        own, across = admittance[len(above) :, len(above) :], admittance[len(above) :, : len(above)]
        if np.linalg.svd(own, compute_uv=False).min() < 1 / _FLOATING:
            name = elements[0].name
            raise UnsupportedError(
                f"{name} leaves nodes beyond it unfed, or with no reference to ground"
            )
        feeding = (
            self._block_of[parent].voltages(above) if parent == tree.root else np.eye(len(above))
        )
        width = feeding.shape[1]
        block = self._block_of[child] = self._block(width + len(below))
        upper, delivered = (
            feeding @ np.eye(width, block.size),
            np.eye(len(below), block.size, width),
        )
        voltages = np.vstack([upper, -np.linalg.solve(own, across @ upper + delivered)])
        block.voltage = dict(zip(above + below, voltages, strict=True))
        sent = admittance[: len(above)] @ voltages
        self._links[child] = _Link(block, above, below, sent, delivered)
        self._add_flows(block, above + below, elements + inside, np.vstack([sent, -delivered]))
        source = np.eye(1) if parent == tree.root else self._block_of[parent].voltages(above)
        self._agree(block, np.eye(width, block.size), self._block_of[parent], source)

    def _add_flows(
        self,
        block: Block,
        nodes: list[int],
        elements: list[MergedElement],
        entering: np.ndarray | None = None,
    ) -> None:
        """Note the power that enters `elements` at each node, and the currents of their branches."""
        voltages = block.voltages(nodes)
        entering = (
            self.tree.admittance(elements, nodes) @ voltages if entering is None else entering
        )
        for node, voltage, current in zip(nodes, voltages, entering, strict=True):
            self._outflow[node] += block.product(voltage, current)
        for branch in (element.branch for element in elements if element.branch):
            phasors = self.circuit.network.size + np.array(branch.conductors)
            currents = self.tree.series_current(branch, nodes) @ voltages
            block.current |= dict(zip(phasors, currents, strict=True))

    def _add_injections(self) -> None:
        """The power of each port, and of each merged source, is an unknown of its own."""
        circuit, network = self.circuit, self.circuit.network
        pairs = [
            (node, circuit.first_port_current + k) for k, node in enumerate(circuit.ends[:, 0])
        ]
        for branch in self.tree.merged_branches:
            if branch.emf.any():
                pairs += zip(
                    branch.heads, (network.size + k for k in branch.conductors), strict=True
                )
        for node, phasor in pairs:
            self._power_unknowns[node, phasor] = [(self.size, np.array([1, 1j]))]
            self._outflow[self.tree.merged[node]] += _negated(self._power_unknowns[node, phasor])
            self.size += 2

    def _add_bus(self, group: int) -> None:
        """Give a bus a block on its voltages, the currents sent to each child, and its ports' currents.

        By Kirchhoff's law, those and its shunts give the currents that its own link delivers. The block
        agrees with that link's on (v, delivered), with each child's on (v, sent), and with each port's power.
        """
        tree, link = self.tree, self._links[group]
        children = [self._links[child] for parent, child, _ in tree.links if parent == group]
        ports = [
            (k, at) for k, at in enumerate(self.circuit.ends[:, 0]) if tree.merged[at] in link.below
        ]
        block = self._block(
            len(link.below) + sum(len(child.above) for child in children) + len(ports)
        )
        basis = iter(np.eye(block.size, dtype=complex))
        block.voltage = {node: next(basis) for node in link.below}
        voltages = block.voltages(link.below)
        delivered = tree.admittance(tree.between.get(frozenset([group]), []), link.below) @ voltages
        for child in children:
            sent = np.array([next(basis) for _ in child.above])
            delivered[[link.below.index(node) for node in child.above]] += sent
            mine = np.vstack([block.voltages(child.above), sent])
            theirs = np.vstack([child.block.voltages(child.above), child.sent])
            self._agree(block, mine, child.block, theirs, known=len(child.above))
        for k, node in ports:
            phasor = self.circuit.first_port_current + k
            current = block.current[phasor] = next(basis)
            delivered[link.below.index(tree.merged[node])] -= current
            power = block.product(block.voltage[tree.merged[node]], current)
            self._equate(power + _negated(self._power_unknowns[node, phasor]))
        theirs = np.vstack([link.block.voltages(link.below), link.delivered])
        self._agree(block, np.vstack([voltages, delivered]), link.block, theirs)

    def _agree(
        self, one: Block, mine: np.ndarray, other: Block, theirs: np.ndarray, known: int = 0
    ) -> None:
        """Make two blocks agree on all products of the same quantities, whose rows are `mine` and `theirs`.

        Products among the first `known` of them are left out, since they agree already.
        """
        for j in range(known, len(mine)):
            for i in range(j + 1):
                difference = one.product(mine[i], mine[j]) + _negated(
                    other.product(theirs[i], theirs[j])
                )
                self._equate(difference, imaginary=i != j)

    def _equate(self, form: LinearForm, imaginary: bool = True) -> None:
        """Require a form to be zero: its real part and, unless it is real anyway, its `imaginary` part."""
        self.equations.append(form)
        if imaginary:
            self.equations.append([(first, -1j * values) for first, values in form])


def _negated(form: LinearForm) -> LinearForm:
    """Minus a form. Forms are added by joining their lists."""
    return [(first, -values) for first, values in form]
