"""The Hessian of the Lagrangian by the variables, and convex approximations of it."""

import numpy as np
from scipy import sparse

from edsdp.engine.local.interior import Hessian
from edsdp.engine.problem.lagrangian import Lagrangian

_MODES = 10
"""The eigenvectors kept of a large block. More would save products, but fill the factors."""
_DIAGONAL_PROBES = 4
_CONCAVE = 0.1
"""A block counts as concave if its least eigenvalue is below minus this share of its greatest."""
_REPRESENTATIVES = 3


class ReducedHessian:
    """The Hessian of the Lagrangian by the variables, and convex approximations of it.

    It has one dense block a slot, ``2 Re(M^H F M) + 2 S' S``. M is how the states and the port currents move
    with the variables, F is the Lagrangian's H with its loads' terms, and S holds the slopes of the
    objective's squares. Small blocks are computed whole. Large ones are known by their products and leading
    eigenvectors.
    """

    def __init__(self, lagrangian: Lagrangian, shares_jacobians: bool = False) -> None:
        """Collect the factors of the product. On a large feeder, slots share Jacobians."""
        problem, flow = self.problem, self.flow = lagrangian.problem, lagrangian.point.flow
        self.variables, self.count = problem.variables_by_slot, len(problem.low)
        self.form, self.loads = lagrangian.hermitian, lagrangian.load_hessian()
        self.on_taps, squares = lagrangian.on_taps, problem.objective.squares
        self.squares = squares.take(
            np.arange(len(squares) if lagrangian.multipliers.objective else 0)
        )
        self.roots = self.squares.jacobian(flow.phasors) @ flow.circuit.to_phasors
        self.supply = problem.supply[:, :-1]
        self.shared = flow.shared_jacobian(_REPRESENTATIVES) if shares_jacobians else None

    def product(self, vector: np.ndarray) -> np.ndarray:
        """The Hessian times `vector`, by one solve with the power flow's Jacobian and one adjoint."""
        # Forward: M v. Then F M v and the squares' part. Back: M^H of that, by the adjoint.
        supplied = (self.supply @ vector).reshape(self.flow.supplied.shape)
        moved = self.flow.response(supplied, self.shared)
        circuit, gradient, direct = (
            self.flow.circuit,
            (self.form @ moved.ravel()).reshape(moved.shape),
            0,
        )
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
        return Hessian(
            known.matrix, roots, lambda v: self.product(v * kept) - known.sparse_product(v * kept)
        )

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
