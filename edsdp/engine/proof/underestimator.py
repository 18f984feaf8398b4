"""Step 4: a quadratic in the devices' variables, below the Lagrangian on every AC solution of a slot.

About the reference point, the Lagrangian is its value, its gradient and a quadratic form in the change of the
states x and of the port currents i. Split the latter as ``di = e + P p``, where p is what the devices push
(see `cuts`), and P places the devices' ports among all. Add the cuts, which are never positive:

    tau (|e - a du - b conj(du)|^2 - kappa^2 |du|^2)

Minimising over all dx and e that obey Kirchhoff's law leaves a quadratic in p. The minimum is finite when the
form is positive definite on those states. The signs of the pivots of one sparse factorisation decide that,
and its Schur complement is the quadratic.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.engine.network.circuit import COLUMNS_AT_ONCE
from edsdp.engine.network.matrices import as_real, batches, dense_block, factorise, real_diagonal
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.proof.cuts import VoltageRanges, cuts
from edsdp.engine.proof.polytope import Quadratic
from edsdp.runtime import threaded

MARGIN = 1e-3
"""The share of each cut's curvature held back as a cushion, and so about the error allowed in a pivot."""
_ONE_DIGIT = 0.1
"""The estimated error of a pivot, as a share of it, beyond which not even its sign is trusted."""

_SHIFT = 100.0
"""Added to the border's diagonal, and taken off again, so that a singular Schur complement factorises."""
_SHIFT_ROUNDING = 1e-14
"""The share of the shift that taking it off may leave behind."""
_FULL_PRICE, _LEAST_SHARE = 0.2, 0.02
"""A port gets the full strength of cut from this share of the mean price on, and never less than the second
share of it. One whose price is near zero hardly pulls the form down, and so needs little cut."""


class Underestimator:
    """Quadratics below a Lagrangian, which hold for port voltages within `ranges`.

    A slot's *strength* sets tau at each of its ports: ``tau = strength * share * scale / kappa``. The share
    is near 1 at an ordinary port. Any tau >= 0 is valid, so the constants in share and scale only tune the
    bound.

    Attributes:
        scale: What each slot's matrix is divided by: its mean price or, if that vanishes, a floor.
        constants: What the power flow's own mismatch adds to each slot.
    """

    def __init__(self, lagrangian: Lagrangian, ranges: VoltageRanges) -> None:
        """Compute all that does not depend on the strengths."""
        self.lagrangian = lagrangian
        problem, flow, circuit = (
            lagrangian.problem,
            lagrangian.point.flow,
            lagrangian.problem.circuit,
        )
        self._circuit, self._ports = circuit, problem.device_ports
        self._cuts = cuts(problem, lagrangian.point, ranges)
        self._load_b, self._load_c = lagrangian.load_curvature(
            ranges.low, ranges.high, ranges.reach
        )
        self._residual, self._hermitian = lagrangian.residual(), lagrangian.hermitian
        self.constants = -(lagrangian.kirchhoff.conj() * flow.mismatch).real.sum(axis=1)

        prices = abs(lagrangian.prices)
        on_limits = problem.limits.by_slot(lagrangian.multipliers.limits, problem.slot_count)
        mean_price = prices.sum(axis=1) / max(1, (~circuit.is_tap).sum())
        self.scale = np.maximum(mean_price, 1e-7 * (1 + on_limits) + 1e-2 * problem.loss_price)
        # A tap port has no price. It counts by how far its current shifts voltages, against their limits too.
        at_taps = (1 + on_limits / self.scale)[:, None] * circuit.tap_impedance
        elsewhere = np.minimum(1, prices / self.scale[:, None] / _FULL_PRICE + _LEAST_SHARE)
        self._strength_share = np.where(circuit.is_tap, at_taps, elsewhere)

    def quadratics(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, Quadratic]]:
        """Each of `slots` whose form is positive definite at its strength, with a quadratic below L - L*.

        The Schur complement is a form in (p, 1), and p is linear in the change d of the slot's variables.
        """
        problem, voltage = self.lagrangian.problem, self.lagrangian.point.flow.voltage
        groups = batches(slots, self._circuit.size)
        for slot, form in chain(
            *threaded(lambda ts: list(self._eliminate(ts, strengths[ts])), groups)
        ):
            variables = problem.variables_by_slot[slot]
            supplied = dense_block(problem.supply, slot * voltage.shape[1] + self._ports, variables)
            from_d = np.pad(
                (supplied / voltage[slot, self._ports, None]).conj(), (0, 1)
            )  # (d, 1) to (p, 1)
            from_d[-1, -1] = 1
            if not np.iscomplexobj(form):  # the real form takes real and imaginary parts in turn
                from_d = np.ascontiguousarray(from_d.T).view(float).T
            reduced = (from_d.conj().T @ form @ from_d).real
            slope = self.lagrangian.gradient[variables] + 2 * reduced[-1, :-1]
            yield slot, Quadratic(reduced[-1, -1] + self.constants[slot], slope, reduced[:-1, :-1])

    def _eliminate(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Minimise over the network: each slot whose minimum is shown finite, with that as a form in (p, 1).

        Assemble the bordered KKT matrix, check the inertia of its inner part, and take the Schur complement.
        A pivot of exactly zero ends the factorisation, and then none of these slots has a form at this
        strength.
        """
        matrix, owner = self.bordered(slots, strengths)
        parts, copies = (
            1 if np.iscomplexobj(matrix) else 2,
            len(slots),
        )  # real numbers for a complex one
        shift = sparse.diags_array(_SHIFT * (np.arange(matrix.shape[0]) >= len(owner)))
        if (factors := symmetric_factors(matrix + shift)) is None:
            return
        is_definite = has_inertia(factors, owner, parts * self._circuit.size)
        # The border was eliminated last, so the product of the trailing factors is the Schur complement.
        border = factors.perm_c[len(owner) :]
        schur = sparse.csr_array(factors.L[:, border][border] @ factors.U[:, border][border])
        width = parts * len(self._ports)
        for k in np.flatnonzero(is_definite):
            own = np.append(
                k * width + np.arange(width), copies * width + k * parts + np.arange(parts)
            )
            form = dense_block(schur, own, own) - _SHIFT * np.eye(len(own))
            # Its asymmetry is a sample of its rounding. Row sums cover an error of that size (Gershgorin).
            error = abs(form - form.conj().T).sum(axis=1) + _SHIFT * _SHIFT_ROUNDING
            if np.isfinite(error).all():
                yield (
                    int(slots[k]),
                    ((form + form.conj().T) / 2 - np.diag(error)) * self.scale[slots[k]],
                )

    def bordered(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The bordered KKT matrix of some `slots`, and for each inner unknown the place of its slot in them.

            [ F + C^H tau C   K^H   F P       g     ]    inner: (dx, e)
            [ K               0     K P       m     ]    inner: the multipliers of Kirchhoff's law K
            [ .               .     P^H F P   P^H g ]    border: p at the devices' ports, slot after slot
            [ .               .     .         0     ]    border: a constant 1 for each slot

        F is the Lagrangian's H with the terms in ``|du|^2`` of its loads and cuts, and ``C = e - a du``. The
        tau on C has the `MARGIN` taken off. g is half the Lagrangian's residual, and m the power flow's
        mismatch. F, tau and g are over the slot's scale. The inner unknowns are changed by `_rotation`. Terms
        in conj(du) make no Hermitian form, so if there are any, the matrix comes in real form, of twice the
        size.
        """
        size, count, scale = self._circuit.size, self._circuit.port_count, self.scale[slots, None]
        unknowns = (slots[:, None] * (size + count) + np.arange(size + count)).ravel()
        du = self.lagrangian.port_voltage[(slots[:, None] * count + np.arange(count)).ravel()][
            :, unknowns
        ]
        e = sparse.eye_array(len(unknowns), format="csr")[
            np.arange(len(unknowns)) % (size + count) >= size
        ]

        kappa = self._cuts.lipschitz[slots]
        tau = strengths[:, None] * self._strength_share[slots] / kappa
        on_du = (self._load_b[slots] / scale - tau * kappa**2).reshape(-1, 1)
        form = self._hermitian[unknowns][:, unknowns] * np.repeat(1 / scale, size + count)[:, None]
        form = sparse.csr_array(form + du.T @ (du * on_du))
        cut, on_cut = (
            e - du * self._cuts.direct[slots].reshape(-1, 1),
            (tau * (1 - MARGIN)).reshape(-1, 1),
        )
        kirchhoff = self._circuit.kirchhoff(slots)
        blocks = [[form + cut.conj().T @ (cut * on_cut), kirchhoff.conj().T], [kirchhoff, None]]

        rotation, owner = _rotation(size, count, len(slots))
        inner = rotation.conj().T @ sparse.block_array(blocks, format="csr") @ rotation
        border, corner = self._border(slots, form, kirchhoff, du, e)
        border = rotation.conj().T @ border
        matrix = sparse.block_array([[inner, border], [border.conj().T, corner]], format="csr")

        b, load_c = (
            self._cuts.conjugate[slots].reshape(-1, 1),
            (self._load_c[slots] / scale).reshape(-1, 1),
        )
        if not (b.any() or load_c.any()):
            return matrix, owner
        # Add the loads' Re(c conj(du)^2), and the rest of tau |C - b conj(du)|^2.
        rotation.resize(
            len(unknowns), matrix.shape[0]
        )  # now from all of the matrix's unknowns to (dx, e)
        du, cut = as_real(du @ rotation), as_real(cut @ rotation)
        cross = cut.T @ real_diagonal(0 * on_cut, on_cut * b) @ du
        square = du.T @ real_diagonal(on_cut * abs(b) ** 2, load_c) @ du
        return sparse.csr_array(as_real(matrix) + square - cross - cross.T), np.repeat(owner, 2)

    def _border(
        self,
        slots: np.ndarray,
        form: sparse.csr_array,
        kirchhoff: sparse.csr_array,
        du: sparse.csr_array,
        e: sparse.csr_array,
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The last two columns of the `bordered` matrix: their inner rows, and their corner.

        `du` and `e` are the real maps from the unknowns to those. A tap port has the law ``i = rho u`` (see
        `with_ideal_ratio`). There p is the change of rho, so P holds the port's u*, which is `Flow.sensed`,
        and F P gains the law's term ``-Re(conj(n) p du)``.
        """
        flow, scale = self.lagrangian.point.flow, self.scale[slots, None]
        at_devices = (
            np.arange(len(slots))[:, None] * self._circuit.port_count + self._ports
        ).ravel()
        placed = (
            e[at_devices].T
            * np.where(self._circuit.is_tap, flow.sensed[slots], 1).ravel()[at_devices]
        )
        tap_law = (
            du[at_devices].T * (-self.lagrangian.on_taps[slots] / scale / 2).ravel()[at_devices]
        )
        gradient = _column_by_slot(self._residual[slots] / scale / 2)
        top = sparse.hstack([form @ placed + tap_law, gradient], format="csr")
        below = sparse.hstack([kirchhoff @ placed, _column_by_slot(flow.mismatch[slots])])
        last = sparse.hstack([gradient.conj().T @ placed, sparse.csr_array((len(slots),) * 2)])
        return sparse.vstack([top, below]), sparse.vstack([placed.conj().T @ top, last])

    def pushed(self, slots: np.ndarray, variables: np.ndarray) -> sparse.csr_array:
        """The map from `variables` to ``p = conj(ds / u*)`` at the devices' ports, for `slots` in turn.

        At a tap port, `Flow.voltage` is 1 and ds is the change of rho.
        """
        problem, voltage = self.lagrangian.problem, self.lagrangian.point.flow.voltage
        rows = (slots[:, None] * voltage.shape[1] + self._ports).ravel()
        return sparse.csr_array(
            problem.supply[rows][:, variables] / voltage.ravel()[rows, None]
        ).conj()

    def spread(self, strength: float) -> tuple[np.ndarray, np.ndarray]:
        """R and s with ``|du - R @ (d, 1)| <= s sqrt(L - quadratic)`` at each port, in a problem of one slot.

        Where there is a quadratic, the Lagrangian L exceeds it by a definite form in the state's distance
        from the minimiser. R is that minimiser, and s^2 the diagonal of the form's inverse.
        """
        first, size, count = np.arange(1), self._circuit.size, self._circuit.port_count
        matrix, owner = self.bordered(first, np.full(1, strength))
        inner = len(owner)
        factors = factorise(matrix[:inner, :inner], 0)
        du = self.lagrangian.port_voltage @ _rotation(size, count, 1)[0][: size + count]
        pushed = self.pushed(first, np.arange(len(self.lagrangian.problem.low)))
        border = matrix[:inner, inner:] @ sparse.block_diag([pushed, [[1]]])
        parts = (du[k : k + COLUMNS_AT_ONCE] for k in range(0, count, COLUMNS_AT_ONCE))
        inverse = [(part @ factors.solve(part.conj().T.toarray())).diagonal() for part in parts]
        spread = np.sqrt(abs(np.concatenate(inverse)) / self.scale) * (1 + MARGIN)
        return -(du @ factors.solve(border.toarray())), spread


def symmetric_factors(matrix: sparse.sparray) -> SuperLU | None:
    """``L D L^H`` of a Hermitian matrix, as L and ``U = D L^H``. None if a diagonal pivot is zero.

    Unknowns are eliminated in their own order. SuperLU only swaps those that do not depend on each other,
    which changes no pivot, and `perm_c` has the place of each.
    """
    try:
        factors = factorise(matrix, pivot_threshold=0)
    except RuntimeError:
        return None
    return factors if (factors.perm_r == factors.perm_c).all() else None


def has_inertia(factors: SuperLU, owner: np.ndarray, negative_count: int) -> np.ndarray:
    """For each slot, whether it has just `negative_count` negative pivots, and rounding leaves none in doubt.

    `owner` has the slot of each of the first unknowns. By Sylvester's law of inertia, a KKT matrix has one
    negative pivot for each constraint just when its form is positive definite on their null space.

    A pivot is a sum of terms |L|^2 times earlier pivots. The machine's precision times their sizes estimates
    its rounding, which must be within the `MARGIN`. A Hermitian matrix has real pivots, so there the
    imaginary parts show what rounding really did, and take the estimate's place. They can be small by luck,
    so the estimate must still leave one digit.
    """
    pivots, lower = factors.U.diagonal(), factors.L
    squares = sparse.csc_array((abs(lower.data) ** 2, lower.indices, lower.indptr), lower.shape)
    estimate = np.finfo(float).eps * (squares @ abs(pivots))
    is_sure = estimate < MARGIN * abs(pivots)
    if np.iscomplexobj(pivots):
        is_sure = (abs(pivots.imag) < MARGIN * abs(pivots.real)) & (
            estimate < _ONE_DIGIT * abs(pivots)
        )
    own = factors.perm_c[: len(owner)]
    return (np.bincount(owner, pivots.real[own] < 0) == negative_count) & (
        np.bincount(owner, ~is_sure[own]) == 0
    )


def _column_by_slot(values: np.ndarray) -> sparse.csr_array:
    """One column for each row of `values`, on the unknowns of that slot."""
    columns = np.repeat(np.arange(len(values)), values.shape[1])
    return sparse.csr_array(
        (values.ravel(), columns, np.arange(values.size + 1)), (values.size, len(values))
    )


def _rotation(size: int, count: int, copies: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A unitary change of the inner unknowns that fills their diagonal, and the slot of each new one.

    Each of `copies` slots has `size` states and `count` port currents. The currents come first. Each state
    and its multiplier become their sum and difference, with the multiplier turned by 45 degrees. With
    ``Y = G + jB`` at that state, its two diagonal entries gain plus and minus ``(G - B) / sqrt(2)``. That is
    far from zero for a resistance or an inductance alike, so the factorisation can do without pivoting.
    """
    first = np.arange(copies)[:, None] * (size + count)
    currents, states = (first + size + np.arange(count)).ravel(), (first + np.arange(size)).ravel()
    multipliers = copies * (size + count) + np.arange(len(states))
    sums = len(currents) + 2 * np.arange(len(states))
    half, turned = np.sqrt(0.5), (1 - 1j) / 2
    rows = np.concatenate([currents, states, states, multipliers, multipliers])
    columns = np.concatenate([np.arange(len(currents)), sums, sums + 1, sums, sums + 1])
    values = np.append(
        np.ones(len(currents)), np.repeat([half, half, turned, -turned], len(states))
    )
    owner = np.append(np.repeat(np.arange(copies), count), np.repeat(np.arange(copies), 2 * size))
    return sparse.csr_array((values, (rows, columns))), owner
