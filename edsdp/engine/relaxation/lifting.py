"""One slot's network on Hermitian blocks, and the equations that tie those together.

Each link of the `Tree` has one `MatrixBlock` W, which stands for ``b b^H``. Here b holds the
voltages that feed the link and the currents that it delivers (Gan and Low, arXiv:1406.3054). Every
other voltage and current of the link is linear in b. Dropping the rank of W leaves the relaxation.

With a single link, W is the paper's X after a change of variables, with the source's all-ones
block as one entry.

Every port is from a node to ground, as `Lifted` has checked.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from edsdp.engine.network.circuit import Circuit
from edsdp.engine.relaxation.blocks import LinearForm, MatrixBlock, PhasorKey, conjugated, negated
from edsdp.engine.relaxation.tree import MergedElement, Tree, UnsupportedError

_FLOATING_IMPEDANCE = 1e4
"""A per-unit impedance to ground above which a bus has no usable reference."""


@dataclass(frozen=True)
class _Link:
    """A link's block, and its merged nodes at the parent (`above`) and at the child (`below`)."""

    block: MatrixBlock
    above: list[int]
    below: list[int]
    sent: np.ndarray
    """The rows of the currents that enter it above."""
    delivered: np.ndarray
    """The rows of the currents that leave it below."""


class Lifting:
    """The real unknowns of one slot, and the network's equations on them.

    The unknowns are, in order:

        the root's block     b = (level), so unknown 0 is the source level squared
        each link's block    b = (voltages above, currents delivered below)
        P and Q              of each port, and of each conductor of a source that was merged away
        each bus's block     b = (its voltages, currents sent to its children, its ports' currents)

    The equations say that

        blocks which hold the same phasors agree on all their products
        the powers that leave each node sum to zero

    The buses' blocks are optional. Kirchhoff's current law holds within them, which implies the
    balance of power, and lets the squared current of a port be stated.
    """

    size: int
    """The number of unknowns."""
    blocks: list[MatrixBlock]
    """The root's comes first."""
    equations: list[LinearForm]
    """The real part of each is zero."""

    def __init__(self, circuit: Circuit, tree: Tree, bus_blocks: bool) -> None:
        """With `bus_blocks`, each group but the root has a block of its own."""
        self.circuit = circuit
        self.tree = tree
        self.size = 0
        self.blocks = []
        self.equations = []
        self._links: dict[int, _Link] = {}  # by the group that it feeds
        self._power_unknowns: dict[tuple[int, int], LinearForm] = {}  # by node and current
        self._outflow: dict[int, LinearForm] = defaultdict(list)  # the power that leaves each node
        self._holders: dict[PhasorKey, list[MatrixBlock]] = defaultdict(list)

        root = self._new_block(1)
        root.voltage = {node: np.array([voltage]) for node, voltage in tree.fixed.items()}
        self._voltage_block = {tree.root: root}  # the block that gives each group's voltages
        for parent, child, elements in tree.links:
            self._add_link(parent, child, elements)
        for group, nodes in tree.members.items():
            block = self._voltage_block[group]
            elements = tree.within(group)
            entering = tree.admittance(elements, nodes) @ block.voltages(nodes)
            self._add_flows(block, nodes, elements, entering)
        self._add_injections()
        if bus_blocks:
            for group in self._links:
                self._add_bus(group)
        self._balance_power(bus_blocks)

        for block in self.blocks:
            for node in block.voltage:
                self._holders["voltage", node].append(block)
            for phasor in block.current:
                self._holders["current", phasor].append(block)
        self._add_derived_currents()

    def product(self, left: int, right: int) -> LinearForm | None:
        """``z[left] conj(z[right])`` of the circuit's phasors, or None if no block holds both."""
        if (left, right) in self._power_unknowns:
            return self._power_unknowns[left, right]
        if (right, left) in self._power_unknowns:
            return conjugated(self._power_unknowns[right, left])
        left_key = self._key(left)
        right_key = self._key(right)
        for block in self._holders[left_key]:
            if block in self._holders[right_key]:
                return block.product(block.row(left_key), block.row(right_key))
        return None

    def recover(self, unknowns: np.ndarray) -> tuple[np.ndarray, float]:
        """Proposition 1: the voltage of each of the network's nodes, and how far from rank one.

        With F the rows of a link's voltages, ``F W F^H`` stands for ``v v^H``. Its leading
        eigenvector gives v up to an angle, which is chosen to fit the voltages found above. The
        second result is the largest ratio of second to first eigenvalue among those matrices.
        """
        level = np.sqrt(unknowns[0])
        voltage = {node: at_level_1 * level for node, at_level_1 in self.tree.fixed.items()}
        worst_ratio = 0.0
        for link in self._links.values():
            rows = link.block.voltages(link.above + link.below)
            products = rows @ link.block.matrix(unknowns) @ rows.conj().T
            eigenvalues, eigenvectors = np.linalg.eigh(products)
            worst_ratio = max(worst_ratio, abs(eigenvalues[-2]) / eigenvalues[-1])

            leading = eigenvectors[:, -1] * np.sqrt(eigenvalues[-1])
            above, below = np.split(leading, [len(link.above)])
            known_above = [voltage[node] for node in link.above]
            rotation = np.exp(1j * np.angle(np.vdot(above, known_above)))
            voltage.update(zip(link.below, below * rotation, strict=True))
        return np.array([voltage[node] for node in self._network_nodes()]), worst_ratio

    def _network_nodes(self) -> np.ndarray:
        """The merged node of each of the network's nodes."""
        return self.tree.merged[: self.circuit.network.size]

    def _key(self, phasor: int) -> PhasorKey:
        """One of the circuit's phasors, as a block knows it."""
        if phasor < self.circuit.network.size:
            return "voltage", self.tree.merged[phasor]
        return "current", phasor

    def _new_block(self, size: int) -> MatrixBlock:
        """A new block, on new unknowns."""
        block = MatrixBlock(first=self.size, size=size)
        self.blocks.append(block)
        self.size += size**2
        return block

    def _add_link(self, parent: int, child: int, elements: list[MergedElement]) -> None:
        """Give a link its block, which agrees with the parent's on the voltages above.

        With the link's admittance split by the nodes above (1) and below (2),

            [   sent   ]   [Y_11  Y_12] [v_1]
            [-delivered] = [Y_21  Y_22] [v_2]

        The block's b is (v_1, delivered), so ``v_2 = -Y_22^-1 (Y_21 v_1 + delivered)``. At the
        root, v_1 is fixed but for the source's level, which then stands for it in b.
        """
        tree = self.tree
        below = tree.members[child]
        touched = {node for element in elements for node in element.nodes}
        above = [node for node in tree.members[parent] if node in touched]
        if len(tree.links) == 1:
            # A single link, as for `dense`, takes the child's elements out of the tree, into its Y.
            elements = elements + tree.between.pop(frozenset([child]), [])

        admittance = tree.admittance(elements, above + below)
        y_21 = admittance[len(above) :, : len(above)]
        y_22 = admittance[len(above) :, len(above) :]
        if np.linalg.svd(y_22, compute_uv=False).min() < 1 / _FLOATING_IMPEDANCE:
            raise UnsupportedError(
                f"{elements[0].name} leaves nodes beyond it unfed, or with no reference to ground"
            )

        # The first entries of b are shared with the parent's block, and they give v_1.
        parent_block = self._voltage_block[parent]
        if parent == tree.root:
            shared_in_parent = np.eye(1)
            shared_to_v_1 = parent_block.voltages(above)
        else:
            shared_in_parent = parent_block.voltages(above)
            shared_to_v_1 = np.eye(len(above))
        shared_count = len(shared_in_parent)
        block = self._new_block(shared_count + len(below))
        self._voltage_block[child] = block

        # Each of these has a row on b for each of its phasors.
        shared = np.eye(shared_count, block.size)
        delivered = np.eye(len(below), block.size, k=shared_count)
        v_1 = shared_to_v_1 @ shared
        v_2 = -np.linalg.solve(y_22, y_21 @ v_1 + delivered)
        voltages = np.vstack([v_1, v_2])
        sent = admittance[: len(above)] @ voltages

        block.voltage = dict(zip(above + below, voltages, strict=True))
        self._links[child] = _Link(block, above, below, sent, delivered)
        self._add_flows(block, above + below, elements, entering=np.vstack([sent, -delivered]))
        self._agree(block, shared, parent_block, shared_in_parent)

    def _add_flows(
        self,
        block: MatrixBlock,
        nodes: list[int],
        elements: list[MergedElement],
        entering: np.ndarray,
    ) -> None:
        """Note the power that enters `elements` at each node, and the currents of their branches.

        `entering` has the row of the current that enters them at each of `nodes`.
        """
        voltages = block.voltages(nodes)
        for node, voltage, current in zip(nodes, voltages, entering, strict=True):
            self._outflow[node] += block.product(voltage, current)
        for element in elements:
            if element.branch:
                phasors = self.circuit.network.size + np.array(element.branch.conductors)
                currents = self.tree.series_current(element.branch, nodes) @ voltages
                block.current.update(zip(phasors, currents, strict=True))

    def _add_injections(self) -> None:
        """The power of each port, and of each merged source, is a pair of unknowns of its own."""
        circuit = self.circuit
        for port, node in enumerate(circuit.ends[:, 0]):
            self._add_injection(node, circuit.first_port_current + port)
        for branch in self.tree.merged_branches:
            if branch.emf.any():
                for node, conductor in zip(branch.heads, branch.conductors, strict=True):
                    self._add_injection(node, circuit.network.size + conductor)

    def _add_injection(self, node: int, current: int) -> None:
        """New unknowns P and Q for ``z[node] conj(z[current])``, which flows into the node."""
        power = [(self.size, np.array([1, 1j]))]
        self.size += 2
        self._power_unknowns[node, current] = power
        self._outflow[self.tree.merged[node]] += negated(power)

    def _add_bus(self, group: int) -> None:
        """Give a bus a block on its voltages v, the currents sent to each child, and its ports'.

        By Kirchhoff's current law, the link that feeds it has

            delivered = Y_shunt v + sum(sent) - sum(port currents)

        The block agrees with that link's on (v, delivered), with each child's on (v, sent), and
        with each port's power.
        """
        tree = self.tree
        link = self._links[group]
        nodes = link.below
        children = [self._links[child] for parent, child, _ in tree.links if parent == group]
        port_nodes = self.circuit.ends[:, 0]
        ports = [port for port, node in enumerate(port_nodes) if tree.merged[node] in nodes]
        sent_count = sum(len(child.above) for child in children)
        block = self._new_block(len(nodes) + sent_count + len(ports))

        unit_rows = iter(np.eye(block.size, dtype=complex))  # one for each entry of b in turn
        block.voltage = {node: next(unit_rows) for node in nodes}
        voltages = block.voltages(nodes)
        delivered = tree.admittance(tree.within(group), nodes) @ voltages

        for child in children:
            sent = np.array([next(unit_rows) for _ in child.above])
            delivered[[nodes.index(node) for node in child.above]] += sent
            in_bus = np.vstack([block.voltages(child.above), sent])
            in_child = np.vstack([child.block.voltages(child.above), child.sent])
            self._agree(block, in_bus, child.block, in_child, agreed=len(child.above))

        for port in ports:
            node = port_nodes[port]
            phasor = self.circuit.first_port_current + port
            current = next(unit_rows)
            block.current[phasor] = current
            delivered[nodes.index(tree.merged[node])] -= current
            power = block.product(block.voltage[tree.merged[node]], current)
            self._equate(power + negated(self._power_unknowns[node, phasor]))

        in_bus = np.vstack([voltages, delivered])
        in_link = np.vstack([link.block.voltages(nodes), link.delivered])
        self._agree(block, in_bus, link.block, in_link)

    def _balance_power(self, bus_blocks: bool) -> None:
        """Make the powers that leave each node sum to zero, unless its bus's block implies that.

        A source's inner node supplies whatever is needed, and has no such equation.
        """
        network_nodes = self._network_nodes()
        for node, outflow in self._outflow.items():
            is_implied = bus_blocks and self.tree.group[node] != self.tree.root
            if node in network_nodes and not is_implied:
                self._equate(outflow)

    def _add_derived_currents(self) -> None:
        """Give each of the network's derived currents a row, in the first block that can hold it.

        The current at a limited terminal is a weighted sum of phasors, all in its branch's block.
        """
        network = self.circuit.network
        first_derived = network.size + network.conductor_count
        derived = network.derived.tolil()
        for k, (phasors, weights) in enumerate(zip(derived.rows, derived.data, strict=True)):
            keys = [self._key(phasor) for phasor in phasors]
            for block in self.blocks:
                if all(block in self._holders[key] for key in keys):
                    rows = np.reshape([block.row(key) for key in keys], (-1, block.size))
                    block.current[first_derived + k] = weights @ rows
                    self._holders["current", first_derived + k].append(block)
                    break

    def _agree(
        self,
        block: MatrixBlock,
        rows: np.ndarray,
        other_block: MatrixBlock,
        other_rows: np.ndarray,
        agreed: int = 0,
    ) -> None:
        """Make two blocks agree on all products of some phasors, given by their rows in each.

        Products among the first `agreed` phasors are left out, since other equations imply them.
        """
        for j in range(agreed, len(rows)):
            for i in range(j + 1):
                product = block.product(rows[i], rows[j])
                other_product = other_block.product(other_rows[i], other_rows[j])
                self._equate(product + negated(other_product), is_real=i == j)

    def _equate(self, form: LinearForm, is_real: bool = False) -> None:
        """Require a form to be zero: its real part and, unless it `is_real`, its imaginary part."""
        self.equations.append(form)
        if not is_real:
            self.equations.append([(first, -1j * values) for first, values in form])
