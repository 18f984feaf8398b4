"""A problem's first and second derivatives by its variables, with the power flow kept solved."""

import numpy as np
from scipy import sparse

from edsdp.local.interior import Hessian
from edsdp.network.matrices import group_maximum, rank_in_group
from edsdp.problem import Problem
from edsdp.problem.algebra import Point
from edsdp.problem.lagrangian import Lagrangian

_FEW_ROWS = 9
"""A limit with no more rows than this in a slot is in the working set from the start."""
_FIRST_AT_PORTS, _ROWS_A_SLOT = (2, 32), 16
"""The least and most rows at ports that a group gains at once, and the most over all, for each slot."""
_LITTLE = 0.3
"""The share of the last move within which a row counts as near binding. Each step is much shorter."""
_MODES = 10
"""The eigenvectors kept of a large block. More would save products, but fill the factors."""
_DIAGONAL_PROBES = 4
_CONCAVE = 0.1
"""A block counts as concave if its least eigenvalue is below minus this share of its greatest."""
_EXACT_UP_TO = 5000
"""States times slots. Beyond so many, the slots share a few Jacobians, which costs a few per cent."""
_REPRESENTATIVES = 3


class Linearised:
    """Exact first derivatives at a point, each from one solve with the power flow's Jacobian."""

    def __init__(self, problem: Problem, point: Point) -> None:
        """Rows of the limits' Jacobian are computed when first asked for, and kept."""
        self.problem, self.point = problem, point
        self._by_phasors = problem.limits.jacobian(point.flow.phasors)
        self._known = np.empty(0, dtype=int)
        self._jacobian = sparse.csr_array((0, len(problem.low)))

    def objective_gradient(self) -> np.ndarray:
        """One entry for each variable."""
        return Lagrangian(self.problem, self.point, self.problem.no_multipliers(1)).gradient

    def limit_change(self, step: np.ndarray) -> np.ndarray:
        """The change of every limit row for a `step` of the variables."""
        flow = self.point.flow
        moved = flow.response((self.problem.supply @ np.append(step, 0)).reshape(flow.supplied.shape))
        phasors = flow.circuit.to_phasors @ moved.ravel()
        return self.problem.limits.linear @ step + (self._by_phasors @ phasors).real

    def limit_jacobian(self, chosen: np.ndarray) -> sparse.csr_array:
        """The derivatives of the `chosen` limit rows."""
        new = np.setdiff1d(chosen, self._known)
        if len(new):
            self._jacobian = sparse.vstack([self._jacobian, self._by_adjoints(new)], "csr")
            self._known = np.append(self._known, new)
        order = np.argsort(self._known)
        return self._jacobian[order[np.searchsorted(self._known, chosen, sorter=order)]]

    def _by_adjoints(self, rows: np.ndarray) -> sparse.csr_array:
        """The derivatives of some limit rows: the direct ones, less the ports' prices times the supply.

        Slots are independent, so one adjoint solve serves one row of every slot.
        """
        flow, ports, slots = self.point.flow, self.problem.device_ports, self.problem.limits.slot[rows]
        order = np.argsort(slots, kind="stable")
        rank = np.empty(len(rows), dtype=int)
        rank[order] = rank_in_group(slots[order])
        gradients = (self._by_phasors[rows] @ flow.circuit.to_phasors).conj().T
        prices = np.empty((len(rows), len(ports)), dtype=complex)
        for layer in (rank == k for k in range(rank.max() + 1)):
            on_ports, _ = flow.adjoint((gradients @ layer).reshape(flow.circuit.slot_count, -1))
            prices[layer] = on_ports[np.ix_(slots[layer], ports)]
        by_port = _in_slots(prices.conj(), slots, ports, flow.supplied.shape)
        return self.problem.limits.linear[rows] - (by_port @ self.problem.supply).real[:, :-1]


class WorkingSet:
    """The limit `rows` that enter a step. They come in `groups`, each of which pays for its worst violation.

    A row is broken when it is beyond that by more than `tolerance` and a `share` of it.
    """

    def __init__(self, problem: Problem, groups: np.ndarray, tolerance: float, share: float) -> None:
        """Start with the rows of the limits that have only a few."""
        limits, circuit, limit_of = problem.limits, problem.circuit, problem.limit_of
        self._groups, self._tolerance, self._share = groups, tolerance, share
        self._budget = _ROWS_A_SLOT * circuit.slot_count * problem.has_many_devices
        self.rows = np.flatnonzero(np.bincount(limit_of)[limit_of] <= _FEW_ROWS * circuit.slot_count)
        port_nodes = circuit.ends[circuit.ends < circuit.network.ground]
        has_port = np.tile(np.isin(np.arange(circuit.phasor_count), port_nodes), circuit.slot_count)
        self._at_port = np.bincount(limits.row, has_port[limits.left], len(limits)) > 0

    def prune(self, values: np.ndarray, jacobian: sparse.csr_array, move: np.ndarray) -> None:
        """Drop the rows that no move of a share of the last could break. `jacobian` is that of `rows`."""
        reach = values[self.rows] + _LITTLE * (abs(jacobian) @ abs(move))
        self.rows = self.rows[reach >= self._worst(values)[self._groups[self.rows]]]

    def _worst(self, values: np.ndarray) -> np.ndarray:
        """The worst violation among the `rows` of each group."""
        return group_maximum(self._groups[self.rows], values[self.rows], self._groups.max(initial=0) + 1)

    def admit(self, values: np.ndarray) -> bool:
        """Add rows that `values` break. False if there are none.

        Neighbouring nodes break together, so in each group only the rows of rank 1, 4, 16... are taken.
        Voltages peak where power enters or leaves, so rows at ports are ranked apart, and more are taken.
        """
        allowed = self._worst(values) * (1 + self._share)
        broken = np.flatnonzero(values > self._tolerance)
        broken = broken[values[broken] > allowed[self._groups[broken]] + self._tolerance]
        kinds = 2 * self._groups[broken] + self._at_port[broken]
        order = np.lexsort((-values[broken], kinds))
        broken, kinds = broken[order], kinds[order]
        rank = rank_in_group(kinds) + 1
        first = np.clip(self._budget // max(1, len(np.unique(kinds // 2))), *_FIRST_AT_PORTS)
        taken = (np.log2(rank) % 2 == 0) | (self._at_port[broken] & (rank <= first))
        self.rows = np.union1d(self.rows, broken[taken])
        return len(broken) > 0


def _in_slots(
    values: np.ndarray, slots: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> sparse.csr_array:
    """Spread each row of `values` onto the `columns` of its slot, in a flattened array of `shape`."""
    places = slots[:, None] * shape[1] + columns
    pointers = np.arange(len(slots) + 1) * len(columns)
    return sparse.csr_array((values.ravel(), places.ravel(), pointers), (len(slots), shape[0] * shape[1]))


class ReducedHessian:
    """The Hessian of the Lagrangian by the variables, and convex approximations of it.

    It has one dense block a slot, ``2 Re(M^H F M) + 2 S' S``. M is how the states and the port currents move
    with the variables, F is the Lagrangian's H with its loads' terms, and S holds the slopes of the
    objective's squares. Small blocks are computed whole. Large ones are known by their products and leading
    eigenvectors.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        """Collect the factors of the product. On a large feeder, slots share Jacobians."""
        problem, flow = self.problem, self.flow = lagrangian.problem, lagrangian.point.flow
        self.variables, self.count = problem.variables_by_slot, len(problem.low)
        self.form, self.loads = lagrangian.hermitian, lagrangian.load_hessian()
        self.on_taps, squares = lagrangian.on_taps, problem.objective.squares
        self.squares = squares.take(np.arange(len(squares) if lagrangian.multipliers.objective else 0))
        self.roots = self.squares.jacobian(flow.phasors) @ flow.circuit.to_phasors
        self.supply = problem.supply[:, :-1]
        self.shared = flow.shared_jacobian(_REPRESENTATIVES) if flow.state.size > _EXACT_UP_TO else None

    def product(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian times `vector`, by one solve with the power flow's Jacobian and one adjoint."""
        # Forward: M v. Then F M v and the squares' part. Back: M^H of that, by the adjoint.
        supplied = (self.supply @ vector).reshape(self.flow.supplied.shape)
        moved = self.flow.response(supplied, self.shared)
        circuit, gradient, direct = self.flow.circuit, (self.form @ moved.ravel()).reshape(moved.shape), 0
        du = circuit.at_ports(moved[:, : circuit.size])
        on_voltage = self.loads[0] * du + self.loads[1] * du.conj() - self.on_taps * supplied / 2
        gradient[:, : circuit.size] += circuit.from_ports(on_voltage)
        if len(self.squares):
            slopes = (self.roots @ moved.ravel()).real + self.squares.linear @ vector
            gradient += (slopes @ self.roots).conj().reshape(moved.shape)
            direct = slopes @ self.squares.linear
        prices, _ = self.flow.adjoint(gradient, self.shared)
        prices += self.on_taps.conj() * du / 2
        return 2 * (direct - (self.supply.T @ prices.conj().ravel()).real)

    def low_rank(self) -> Hessian:
        """The leading modes of each block by Nystrom's method, a diagonal for the rest, and what remains.

        Slots are independent, so one product probes every block. A concave block has no remainder. It keeps
        its modes of positive curvature, and as much of the diagonal as their share of its spectrum.
        """
        slot_of = self.problem.slot_of
        basis = self._probed(np.random.default_rng(0).normal(size=(self.count, _MODES)))
        for own in self.variables:
            basis[own, : len(own)], basis[own, len(own) :] = np.linalg.qr(basis[own])[0], 0
        modes, share = self._probed(basis), np.ones(len(self.variables))
        for t, own in enumerate(self.variables):
            values, vectors = np.linalg.eigh(basis[own].T @ modes[own])
            images = modes[own] @ vectors
            # An eigenvalue far below the length of its image comes of positive and negative ones cancelling.
            sizes = np.maximum(values, np.linalg.norm(images, axis=0) / 4)
            modes[own] = images * (values > 0) / np.sqrt(np.where(sizes > 0, sizes, 1))
            if values[0] < -_CONCAVE * values[-1]:
                share[t] = max(values[-1], 0) / (max(values[-1], 0) - values[0])
        variable, mode = np.nonzero(modes)
        places = (slot_of[variable] * _MODES + mode, variable)
        roots = sparse.csr_array((modes[variable, mode], places), (len(share) * _MODES, self.count))
        kept = share[slot_of] == 1
        known = Hessian(sparse.csr_array(self.diagonal(roots).matrix * share[slot_of]), roots)
        return Hessian(known.matrix, roots, lambda v: self.product(v * kept) - known.sparse_product(v * kept))

    def diagonal(self, roots: sparse.csr_array | None = None) -> Hessian:
        """Any `roots`, and on the diagonal the length of each row of what they leave, from random probes."""
        roots = sparse.csr_array((0, self.count)) if roots is None else roots
        probes = np.random.default_rng(1).choice([-1.0, 1.0], size=(self.count, _DIAGONAL_PROBES))
        lengths = np.sqrt(((self._probed(probes) - roots.T @ (roots @ probes)) ** 2).mean(axis=1))
        return Hessian(sparse.diags_array(lengths, format="csr"), roots)

    def whole(self) -> Hessian:
        """Every block in full, with its negative eigenvalues raised to zero."""
        curved = abs(self.supply).sum(axis=0) + abs(self.squares.linear).sum(axis=0) > 0
        variables = [own[curved[own]] for own in self.variables]
        units = np.zeros((self.count, max(map(len, variables))))
        for own in variables:
            units[own, np.arange(len(own))] = 1
        columns, entries = self._probed(units), []
        for own in variables:
            values, vectors = np.linalg.eigh(columns[own, : len(own)])
            convex = (vectors * values.clip(min=0)) @ vectors.T
            entries.append((convex.ravel(), np.repeat(own, len(own)), np.tile(own, len(own))))
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((data, tuple(places)), shape=(self.count, self.count))
        return Hessian(matrix, sparse.csr_array((0, self.count)))

    def _probed(self, vectors: np.ndarray) -> np.ndarray:
        """The Hessian times each column of `vectors`."""
        return np.array([self.product(vector) for vector in vectors.T]).reshape(vectors.T.shape).T
