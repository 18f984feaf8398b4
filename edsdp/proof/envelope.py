"""A quadratic in the device variables that lies below the Lagrangian on every AC solution of a slot.

About the reference point, the Lagrangian is its value, its gradient and the Hermitian form H. Adding
``tau (|e - a du - b conj(du)|^2 - gain^2 |du|^2)``, which the cuts keep from being positive, and minimising
over all states and currents e that obey Kirchhoff's laws leaves a quadratic in the devices' powers. That
minimum is finite when the form is positive definite on those states, which the signs of the pivots of one
sparse factorisation decide.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from edsdp.network.sparse import as_real, batches, dense_block, factorise, real_diagonal
from edsdp.network.threads import threaded
from edsdp.problem.lagrangian import Lagrangian
from edsdp.proof.cuts import Ranges, cuts

MARGIN = 1e-3
"""The share of each cut's curvature that is held back, as a cushion against rounding in the factorisation."""

_SHIFT = 100.0
"""Added to the border's diagonal, and taken off again, so that a singular Schur complement factorises."""


@dataclass(frozen=True)
class Quadratic:
    """``constant + slope @ d + d @ curvature @ d``, where d is the change of one slot's variables."""

    constant: float
    slope: np.ndarray
    curvature: np.ndarray

    __array_ufunc__ = None  # so that `number * quadratic` comes here

    def __add__(self, other: Quadratic) -> Quadratic:
        return Quadratic(
            self.constant + other.constant, self.slope + other.slope, self.curvature + other.curvature
        )

    def __rmul__(self, factor: float) -> Quadratic:
        return Quadratic(factor * self.constant, factor * self.slope, factor * self.curvature)


class Envelope:
    """Lower quadratics of a Lagrangian, for port voltages within `ranges`."""

    def __init__(self, lagrangian: Lagrangian, ranges: Ranges) -> None:
        self.lagrangian = lagrangian
        problem, flow = lagrangian.problem, lagrangian.point.flow
        self._cuts = cuts(problem, lagrangian.point, ranges)
        self._curvature, self._twist = lagrangian.load_curvature(ranges.low, ranges.high, ranges.reach)
        weights = np.bincount(problem.limits.slot, lagrangian.multipliers.limits, flow.circuit.slot_count)
        mean_price = abs(lagrangian.prices).sum(axis=1) / max(1, (~flow.circuit.is_tap).sum())
        self.scale = np.maximum(mean_price, 1e-7 * (1 + weights) + 1e-2 * problem.loss_price)
        """What each slot's matrix is divided by."""
        self._on_taps = (1 + weights / self.scale)[:, None] * flow.circuit.tap_leverage
        """The factor on a tap port's cut: how far its current shifts voltages, against their limits too."""
        self.constants = -(lagrangian.kirchhoff.conj() * flow.mismatch).real.sum(axis=1)
        """What the power flow's own mismatch adds to each slot."""
        self._residual, self._hermitian = lagrangian.residual(), lagrangian.hermitian
        self._ports = problem.device_ports

    def quadratics(self, slots: np.ndarray, strengths: np.ndarray) -> Iterator[tuple[int, Quadratic]]:
        """The quadratic of each of `slots` in which cuts of its strength make the form positive definite."""
        problem, flow = self.lagrangian.problem, self.lagrangian.point.flow
        count = flow.circuit.port_count
        todo = batches(slots, flow.circuit.size)
        for forms in threaded(lambda batch: list(self._eliminate(batch, strengths[batch])), todo):
            for slot, form in forms:
                variables = problem.variables_by_slot[slot]
                supplied = dense_block(problem.supply, slot * count + self._ports, variables)
                border = np.pad((supplied / flow.voltage[slot, self._ports, None]).conj(), (0, 1))
                border[-1, -1] = 1
                if not np.iscomplexobj(form):
                    border = np.ascontiguousarray(border.T).view(float).T
                reduced = (border.conj().T @ form @ border).real
                slope = self.lagrangian.gradient[variables] + 2 * reduced[-1, :-1]
                yield slot, Quadratic(reduced[-1, -1] + self.constants[slot], slope, reduced[:-1, :-1])

    def spread(self, strength: float) -> tuple[np.ndarray, np.ndarray]:
        """R and s with ``|du - R @ (d, 1)| <= s sqrt(L - quadratic)`` at each port, in a problem of one slot.

        Where there is a quadratic, the Lagrangian L exceeds it by a definite form in the state's distance
        from the minimiser. R is that minimiser, and s^2 the diagonal of the form's inverse.
        """
        first, circuit = np.arange(1), self.lagrangian.problem.circuit
        matrix, owner = self.bordered(first, np.full(1, strength))
        inner, turn = len(owner), _rotation(circuit.size, circuit.port_count, 1)[0]
        factors = factorise(matrix[:inner, :inner], 0)
        to_ports = self.lagrangian.port_voltage @ turn[: circuit.size + circuit.port_count]
        pushed = self.pushed(first, np.arange(len(self.lagrangian.problem.low)))
        border = matrix[:inner, inner:] @ sparse.block_diag([pushed, [[1]]])
        parts = (to_ports[k : k + 100] for k in range(0, circuit.port_count, 100))
        inverse = [(part @ factors.solve(part.conj().T.toarray())).diagonal() for part in parts]
        spread = np.sqrt(abs(np.concatenate(inverse)) / self.scale) * (1 + MARGIN)
        return -(to_ports @ factors.solve(border.toarray())), spread

    def pushed(self, slots: np.ndarray, variables: np.ndarray) -> sparse.csr_array:
        """The map from `variables` to ``conj(ds / u*)`` at the devices' ports, in each of `slots` in turn."""
        problem, voltage = self.lagrangian.problem, self.lagrangian.point.flow.voltage
        rows = (slots[:, None] * voltage.shape[1] + self._ports).ravel()
        return sparse.csr_array(problem.supply[rows][:, variables] / voltage.ravel()[rows, None]).conj()

    def bordered(self, slots: np.ndarray, strengths: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The Hermitian matrix of the form with its cuts, and the place in `slots` of each inner unknown.

            [ F + cut   K^H   F P       g     ]    inner: the states and the currents e
            [ K         0     K P       m     ]    inner: the multipliers of Kirchhoff's law K
            [ .         .     P' F P    P' g  ]    the currents that devices push, which P places
            [ .         .     .         0     ]    a constant 1 for each slot

        g and m are the gradient and the mismatch that rounding leaves. The inner unknowns are rotated. Terms
        in conj(du) make no Hermitian form, so with them the matrix comes in real form, of twice the size.
        A tap port's column is for its change d instead, and F P gains its term ``-Re(conj(n) d du)``.
        """
        lagrangian, circuit = self.lagrangian, self.lagrangian.problem.circuit
        flow = lagrangian.point.flow
        size, count, copies = circuit.size, circuit.port_count, len(slots)
        scale, gain = self.scale[slots, None], self._cuts.gain[slots]
        unknowns = (slots[:, None] * (size + count) + np.arange(size + count)).ravel()
        voltage = lagrangian.port_voltage[(slots[:, None] * count + np.arange(count)).ravel()][:, unknowns]
        # A port whose price is near zero hardly pulls the form down, so it needs little cut.
        share = np.minimum(1, 5 * abs(lagrangian.prices[slots]) / scale + 0.02)
        tau = strengths[:, None] * np.where(circuit.is_tap, self._on_taps[slots], share) / gain
        on_voltage = self._curvature[slots] / scale - tau * gain**2
        form = self._hermitian[unknowns][:, unknowns] * np.repeat(1 / scale, size + count)[:, None]
        form = sparse.csr_array(form + voltage.T @ (voltage * on_voltage.reshape(-1, 1)))
        currents = np.arange(len(unknowns)).reshape(copies, -1)[:, size:]
        one, held = sparse.eye_array(len(unknowns), format="csr"), (tau * (1 - MARGIN)).reshape(-1, 1)
        off_centre = one[currents.ravel()] - voltage * self._cuts.direct[slots].reshape(-1, 1)
        cut, kirchhoff = off_centre.conj().T @ (off_centre * held), circuit.kirchhoff(slots)

        at_devices = (np.arange(copies)[:, None] * count + self._ports).ravel()
        pushed = (
            one[currents.ravel()[at_devices]].T
            * np.where(circuit.is_tap, flow.sensed[slots], 1).ravel()[at_devices]
        )
        coupling = voltage[at_devices].T * (-lagrangian.on_taps[slots] / scale / 2).ravel()[at_devices]
        gradient = _by_slot(self._residual[slots] / scale / 2)
        top = sparse.hstack([form @ pushed + coupling, gradient], format="csr")
        border = sparse.vstack([top, sparse.hstack([kirchhoff @ pushed, _by_slot(flow.mismatch[slots])])])
        corner = sparse.vstack(
            [
                pushed.conj().T @ top,
                sparse.hstack([gradient.conj().T @ pushed, sparse.csr_array((copies,) * 2)]),
            ]
        )

        turn, owner = _rotation(size, count, copies)
        system = sparse.block_array([[form + cut, kirchhoff.conj().T], [kirchhoff, None]], format="csr")
        system, border = turn.conj().T @ system @ turn, turn.conj().T @ border
        matrix = sparse.block_array([[system, border], [border.conj().T, corner]], format="csr")
        conjugate, twist = self._cuts.conjugate[slots].reshape(-1, 1), self._twist[slots] / scale
        if not (conjugate.any() or twist.any()):
            return matrix, owner
        turn.resize(len(unknowns), matrix.shape[0])
        du, error = as_real(voltage @ turn), as_real(off_centre @ turn)
        cross = error.T @ real_diagonal(0 * held, held * conjugate) @ du
        own = du.T @ real_diagonal(held * abs(conjugate) ** 2, twist.reshape(-1, 1)) @ du
        return sparse.csr_array(as_real(matrix) + own - cross - cross.T), np.repeat(owner, 2)

    def _eliminate(self, slots: np.ndarray, strengths: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each slot's Schur complement on the border, if its inner pivots show the form to be definite."""
        matrix, owner = self.bordered(slots, strengths)
        parts, copies = 1 if np.iscomplexobj(matrix) else 2, len(slots)
        size, width = parts * self.lagrangian.problem.circuit.size, parts * len(self._ports)
        shift = sparse.diags_array(_SHIFT * (np.arange(matrix.shape[0]) >= len(owner)))
        try:
            factors = factorise(sparse.csc_array(matrix + shift), 0)
        except RuntimeError:
            return
        if (factors.perm_r != factors.perm_c).any():
            return
        inner, outer = np.split(factors.perm_c, [len(owner)])
        pivots = factors.U.diagonal()[inner]
        doubtful = np.bincount(owner, doubtful_pivots(factors)[inner])
        definite = (np.bincount(owner, pivots.real < 0) == size) & (doubtful == 0)
        trailing = sparse.csr_array(factors.L[:, outer][outer] @ factors.U[:, outer][outer])
        for k in np.flatnonzero(definite):
            own = np.append(k * width + np.arange(width), copies * width + k * parts + np.arange(parts))
            schur = dense_block(trailing, own, own) - _SHIFT * np.eye(len(own))
            doubt = abs(schur - schur.conj().T).sum(axis=1) + _SHIFT * 1e-14
            if np.isfinite(doubt).all():
                yield int(slots[k]), ((schur + schur.conj().T) / 2 - np.diag(doubt)) * self.scale[slots[k]]


def doubtful_pivots(factors: SuperLU) -> np.ndarray:
    """Whether rounding may have changed each pivot by more than the `MARGIN`, in the order of elimination.

    A pivot is a sum of terms |L|^2 times earlier pivots, and must be far above their rounding. A Hermitian
    matrix has real pivots, so there the imaginary parts show what rounding really did. They can be small by
    luck, though, where the worst case leaves no digit.
    """
    pivots, lower = factors.U.diagonal(), factors.L
    squares = sparse.csc_array((abs(lower.data) ** 2, lower.indices, lower.indptr), lower.shape)
    worst = np.finfo(float).eps * (squares @ abs(pivots))
    if np.iscomplexobj(pivots):
        return ~((abs(pivots.imag) < MARGIN * abs(pivots.real)) & (worst < abs(pivots) / 10))
    return ~(worst < MARGIN * abs(pivots))


def _by_slot(values: np.ndarray) -> sparse.csr_array:
    """One column for each row of `values`, on the unknowns of that slot."""
    columns = np.repeat(np.arange(len(values)), values.shape[1])
    return sparse.csr_array((values.ravel(), columns, np.arange(values.size + 1)), (values.size, len(values)))


def _rotation(size: int, count: int, copies: int) -> tuple[sparse.csr_array, np.ndarray]:
    """A unitary change of the unknowns after which no pivoting is needed, and the slot of each new unknown.

    Port currents come first. Each state and its multiplier become their sum and difference, turned by 45
    degrees, which puts plus and minus the feeder's conductance and susceptance on the diagonal.
    """
    first = np.arange(copies)[:, None] * (size + count)
    currents, states = (first + size + np.arange(count)).ravel(), (first + np.arange(size)).ravel()
    multipliers = copies * (size + count) + np.arange(len(states))
    sums = len(currents) + 2 * np.arange(len(states))
    half, turned = np.sqrt(0.5), (1 - 1j) / 2
    rows = np.concatenate([currents, states, states, multipliers, multipliers])
    columns = np.concatenate([np.arange(len(currents)), sums, sums + 1, sums, sums + 1])
    values = np.append(np.ones(len(currents)), np.repeat([half, half, turned, -turned], len(states)))
    owner = np.append(np.repeat(np.arange(copies), count), np.repeat(np.arange(copies), 2 * size))
    return sparse.csr_array((values, (rows, columns))), owner
