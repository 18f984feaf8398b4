"""The Hessian of the Lagrangian by the variables, and convex approximations of it."""

import numpy as np
from scipy import sparse

from edsdp.engine.local.quadratic_program import Hessian
from edsdp.engine.problem.lagrangian import Lagrangian

_MODES = 10
"""The eigenvectors kept of a large block. More would save products, but fill the factors."""
_DIAGONAL_PROBES = 4
"""The random vectors from which a diagonal is estimated."""
_CONCAVE = 0.1
"""A block counts as concave if its least eigenvalue is below minus this share of its greatest."""
_CANCELLATION = 4
"""An eigenvalue is raised to at least the length of its image over this. One that is far below that
length comes of positive and negative curvature cancelling, and dividing by it would blow up."""
_SHARED_JACOBIANS = 3
"""The number of slots whose Jacobians of the power flow stand in for all, where slots share."""


class ReducedHessian:
    """The Hessian H of the Lagrangian by the variables, with the power flow kept solved.

    Slots are independent, so H has one dense block for each. It is known through `product`, and one
    product probes every block at once. Three methods turn products into a step's `Hessian`:

        dense_blocks    every block in full, for as many products as the largest has columns
        diagonal        a rough diagonal, for a few products
        low_rank        the leading eigenvectors and a diagonal, with the rest left to products
    """

    def __init__(self, lagrangian: Lagrangian, shares_jacobians: bool = False) -> None:
        """Collect the factors of `product`.

        With `shares_jacobians`, slots share a few Jacobians of the power flow. That is faster on a
        large feeder, and makes the products approximate.
        """
        problem = lagrangian.problem
        flow = lagrangian.point.flow
        self._flow = flow
        self._slot_of = problem.slot_of
        self._blocks = problem.variables_by_slot
        self._size = len(problem.low)
        self._supply = problem.supply[:, :-1]
        self._hermitian = lagrangian.hermitian
        self._load_direct, self._load_conjugate = lagrangian.load_hessian()
        self._on_taps = lagrangian.on_taps

        squares = problem.objective.squares
        square_count = len(squares) if lagrangian.multipliers.objective else 0
        self._squares = squares.take(np.arange(square_count))
        self._squares_by_unknowns = self._squares.jacobian(flow.phasors) @ flow.circuit.to_phasors
        self._shared = flow.shared_jacobian(_SHARED_JACOBIANS) if shares_jacobians else None

    def product(self, vector: np.ndarray) -> np.ndarray:
        """H v, by one solve with the power flow's Jacobian and one with its transpose.

        In the symbols of `Lagrangian`, a move v of the variables causes, to first order,

            ds = supply @ v         in the power at each port, or in rho at a tap port
            dxi = M ds              in the unknowns, where M is the power flow's response
            du = U dxi              in the port voltages
            dr = Re(R dxi) + S v    in the rows r whose squares are in the objective.

        The Lagrangian's second-order term, v' H v / 2, is then

            dxi^H F dxi                         the products of phasors: `Lagrangian.hermitian`
            + b |du|^2 + Re(c conj(du)^2)       the loads: `Lagrangian.load_hessian`
            - Re(conj(n) ds du)                 the free taps: `Lagrangian.on_taps`
            + |dr|^2                            the objective's squares.

        H v is its gradient by v. Half its gradients by dxi, by ds and by v, with the others held,

            by_unknowns = F dxi + U' (b du + c conj(du) - n ds / 2) + R^H dr
            by_power = -n conj(du) / 2
            by_variables = S' dr,

        give ``H v = 2 (by_variables + Re(supply^H (M^H by_unknowns + by_power)))``. The adjoint
        solve yields the price of power *drawn*, so `prices` below is minus the inner bracket.
        """
        flow = self._flow
        circuit = flow.circuit
        states = slice(circuit.size)

        # Forwards, through the power flow. Arrays have a row for each slot.
        ds = (self._supply @ vector).reshape(flow.supplied.shape)
        dxi = flow.response(ds, self._shared)
        du = circuit.at_ports(dxi[:, states])

        # Half the gradients of the second-order term.
        by_unknowns = (self._hermitian @ dxi.ravel()).reshape(dxi.shape)
        from_loads = self._load_direct * du + self._load_conjugate * du.conj()
        from_taps = self._on_taps * ds / 2
        by_unknowns[:, states] += circuit.from_ports(from_loads - from_taps)
        by_variables: np.ndarray | float = 0.0
        if len(self._squares):
            dr = (self._squares_by_unknowns @ dxi.ravel()).real + self._squares.linear @ vector
            by_unknowns += (dr @ self._squares_by_unknowns).conj().reshape(dxi.shape)
            by_variables = dr @ self._squares.linear

        # Backwards, through the power flow's adjoint.
        prices, _ = flow.adjoint(by_unknowns, self._shared)
        prices += self._on_taps.conj() * du / 2
        return 2 * (by_variables - (self._supply.T @ prices.conj().ravel()).real)

    def dense_blocks(self) -> Hessian:
        """Every block in full, with its negative eigenvalues raised to zero.

        Variables that supply no power and are in no square, such as stored energy, have no
        curvature and are left out.
        """
        is_curved = abs(self._supply).sum(axis=0) + abs(self._squares.linear).sum(axis=0) > 0
        blocks = [block[is_curved[block]] for block in self._blocks]

        # Probe k is the k-th unit vector of every block at once.
        probes = np.zeros((self._size, max(map(len, blocks))))
        for block in blocks:
            probes[block, np.arange(len(block))] = 1
        images = self._products(probes)

        entries = []
        for block in blocks:
            eigenvalues, eigenvectors = np.linalg.eigh(images[block, : len(block)])
            convex = (eigenvectors * eigenvalues.clip(min=0)) @ eigenvectors.T
            entries.append(convex.ravel())
        rows = np.concatenate([np.repeat(block, len(block)) for block in blocks])
        columns = np.concatenate([np.tile(block, len(block)) for block in blocks])
        shape = (self._size, self._size)
        return Hessian.of(sparse.csr_array((np.concatenate(entries), (rows, columns)), shape=shape))

    def diagonal(self) -> Hessian:
        """A diagonal matrix that has, for each row of H, an estimate of its length."""
        no_roots = sparse.csr_array((0, self._size))
        return Hessian(self._row_lengths(no_roots), no_roots)

    def low_rank(self) -> Hessian:
        """H as a low-rank part, a diagonal, and a remainder that is known by its products.

        Each block is split as

            H = roots' roots + D + remainder.

        `roots` has `_MODES` rows, from `_nystrom_roots`. D is diagonal, and has estimates of the
        lengths of the rows of ``H - roots' roots``. The remainder is whatever makes the sum exact.

        Only the first two parts are factorised, and they are always convex. A block counts as
        *concave* if its Ritz values, the eigenvalues of ``Q' H Q`` on the `_leading_subspace` Q,
        show marked negative curvature. It gets no remainder, and keeps its modes of positive
        curvature and D times the `_convex_share` of those values. Any other block keeps H exactly,
        and so may be slightly indefinite.
        """
        basis = self._leading_subspace()
        images = self._products(basis)

        modes = np.zeros_like(images)
        share_by_slot = np.ones(len(self._blocks))
        for slot, block in enumerate(self._blocks):
            eigenvalues, eigenvectors = np.linalg.eigh(basis[block].T @ images[block])
            modes[block] = _nystrom_roots(eigenvalues, images[block] @ eigenvectors)
            share_by_slot[slot] = _convex_share(eigenvalues)
        share = share_by_slot[self._slot_of]

        roots = self._stacked_by_slot(modes)
        diagonal = sparse.csr_array(self._row_lengths(roots) * share)
        sparse_part = Hessian(diagonal, roots)
        in_convex_block = share == 1

        def remainder(vector: np.ndarray) -> np.ndarray:
            """``(H - roots' roots - D) @ vector`` in the convex blocks, and 0 in the others."""
            masked = np.where(in_convex_block, vector, 0)
            return self.product(masked) - sparse_part.sparse_product(masked)

        return Hessian(diagonal, roots, remainder)

    def _leading_subspace(self) -> np.ndarray:
        """Q: in each block, an orthonormal basis of H times random vectors. Variables by `_MODES`.

        Those products lean towards the leading eigenvectors. A block with fewer variables than
        `_MODES` has zeros in the columns that it cannot fill.
        """
        probes = np.random.default_rng(0).normal(size=(self._size, _MODES))
        basis = self._products(probes)
        for block in self._blocks:
            orthonormal, _ = np.linalg.qr(basis[block])
            basis[block, : len(block)] = orthonormal
            basis[block, len(block) :] = 0
        return basis

    def _stacked_by_slot(self, modes: np.ndarray) -> sparse.csr_array:
        """From `modes`, variables by `_MODES`, a matrix with a row for each mode of each slot."""
        variable, mode = np.nonzero(modes)
        row = self._slot_of[variable] * _MODES + mode
        shape = (len(self._blocks) * _MODES, self._size)
        return sparse.csr_array((modes[variable, mode], (row, variable)), shape=shape)

    def _row_lengths(self, roots: sparse.csr_array) -> sparse.csr_array:
        """A diagonal matrix with estimates of the lengths of the rows of ``H - roots' roots``.

        For a vector p of random signs, the mean of ``(row @ p)^2`` is the row's squared length.
        """
        probes = np.random.default_rng(1).choice([-1.0, 1.0], size=(self._size, _DIAGONAL_PROBES))
        images = self._products(probes) - roots.T @ (roots @ probes)
        lengths = np.sqrt((images**2).mean(axis=1))
        return sparse.diags_array(lengths, format="csr")

    def _products(self, vectors: np.ndarray) -> np.ndarray:
        """H times each column of `vectors`."""
        by_row = np.array([self.product(vector) for vector in vectors.T])
        return by_row.reshape(vectors.T.shape).T  # the shape is lost if there are no columns


def _nystrom_roots(eigenvalues: np.ndarray, images: np.ndarray) -> np.ndarray:
    """Columns r_k for which the sum of ``r_k r_k'`` is a convex approximation of one block of H.

    Nystrom's approximation on a basis Q is ``(H Q) (Q' H Q)^-1 (H Q)'``. Let ``Q' H Q`` have the
    `eigenvalues` lambda_k and the eigenvectors v_k, and let `images` have the columns
    ``y_k = H Q v_k``. The approximation is then the sum of ``y_k y_k' / lambda_k``. So

        r_k = y_k / sqrt(max(lambda_k, |y_k| / _CANCELLATION))   if lambda_k > 0, and else 0.
    """
    curvatures = np.maximum(eigenvalues, np.linalg.norm(images, axis=0) / _CANCELLATION)
    is_positive = eigenvalues > 0
    roots = np.zeros_like(images)
    roots[:, is_positive] = images[:, is_positive] / np.sqrt(curvatures[is_positive])
    return roots


def _convex_share(eigenvalues: np.ndarray) -> float:
    """1, or for a concave block the share of the range of its `eigenvalues` that is above zero."""
    least = eigenvalues[0]
    greatest = eigenvalues[-1]
    if least < -_CONCAVE * greatest:
        above_zero = max(greatest, 0)
        return above_zero / (above_zero - least)
    return 1.0
