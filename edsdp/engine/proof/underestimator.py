"""Step 4: a quadratic in a slot's variables that lies below the Lagrangian on every AC solution.

About the reference point, the Lagrangian is its value, its gradient, and a quadratic form in the
changes of the states x and of the port currents i. Split the latter as ``di = e + P p``. Here p is
the current that the devices push (see `cuts`), and P places the devices' ports among all ports.
Then add each port's cut, which is never positive:

    tau (|e - a du - b conj(du)|^2 - kappa^2 |du|^2)

Minimising over all dx and e that obey Kirchhoff's law leaves a quadratic in p. The minimum is
finite when the form is positive definite on those dx and e. One sparse factorisation gives both:
the signs of its pivots show that (see `inertia`), and its Schur complement is the quadratic.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np
from scipy import sparse

from edsdp.engine.network.circuit import COLUMNS_AT_ONCE
from edsdp.engine.network.matrices import as_real, batches, dense_block, factorise, real_diagonal
from edsdp.engine.problem.lagrangian import Lagrangian
from edsdp.engine.proof.cuts import VoltageRanges, cuts
from edsdp.engine.proof.inertia import MARGIN, has_inertia, symmetric_factors
from edsdp.engine.proof.polytope import Quadratic
from edsdp.runtime import threaded

_BORDER_SHIFT = 100.0
"""Added to the border's diagonal and taken off again, so a singular Schur complement factorises."""
_SHIFT_ROUNDING = 1e-14
"""The share of that shift which taking it off may leave behind."""

# These only tune the bound, since any tau >= 0 is valid.
_FULL_STRENGTH_PRICE = 0.2
"""A port whose price is this share of the mean price, or more, gets the full strength of cut. One
whose price is near zero hardly pulls the form down, and so needs little."""
_LEAST_STRENGTH_SHARE = 0.02
"""The share of the full strength that a port gets even at a price of zero."""
_LEAST_SCALE = 1e-7
"""A floor on a slot's scale, for prices that vanish. It grows with the limits' multipliers."""
_LOSS_PRICE_SHARE = 1e-2
"""The share of a slot's price on losses that is added to that floor."""


class Underestimator:
    """Quadratics below a Lagrangian, which hold for port voltages within given ranges.

    A slot's *strength* sets tau at each of its ports: ``tau = strength * share * scale / kappa``.
    The share is near 1 at an ordinary port.

    Attributes:
        scale: What each slot's matrix is divided by: its mean price or, if that vanishes, a floor.
        constants: What the power flow's own mismatch adds to each slot.
    """

    def __init__(self, lagrangian: Lagrangian, ranges: VoltageRanges) -> None:
        """Compute all that does not depend on the strengths."""
        problem = lagrangian.problem
        self.lagrangian = lagrangian
        self._circuit = problem.circuit
        self._device_ports = problem.device_ports
        self._cuts = cuts(problem, lagrangian.point, ranges)
        self._load_direct, self._load_conjugate = lagrangian.load_curvature(
            ranges.low, ranges.high, ranges.reach
        )
        self._residual = lagrangian.residual()
        self._hermitian = lagrangian.hermitian
        mismatch = lagrangian.point.flow.mismatch
        self.constants = -(lagrangian.kirchhoff.conj() * mismatch).real.sum(axis=1)
        self.scale, self._strength_share = _scales_and_strength_shares(lagrangian)

    def quadratics(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, Quadratic]]:
        """Each of `slots` whose form is positive definite, with a quadratic below ``L - L*``.

        `strengths` has an entry for every slot of the problem. The quadratic is in the change d of
        the slot's variables.
        """

        def eliminate(batch: np.ndarray) -> list[tuple[int, np.ndarray]]:
            """The forms of slots that are factorised together."""
            return list(self._eliminate_network(batch, strengths[batch]))

        for slot, form in chain(*threaded(eliminate, batches(slots, self._circuit.size))):
            yield slot, self._in_variables(slot, form)

    def _in_variables(self, slot: int, form: np.ndarray) -> Quadratic:
        """A slot's `form` in (p, 1) as a quadratic in d, with the Lagrangian's gradient added.

        With ``(p, 1) = T (d, 1)``, the form becomes ``Re(T^H form T)``.
        """
        problem = self.lagrangian.problem
        variables = problem.variables_by_slot[slot]
        supply_rows = slot * self._circuit.port_count + self._device_ports
        supplied = dense_block(problem.supply, supply_rows, variables)
        voltage = self.lagrangian.point.flow.voltage[slot, self._device_ports, None]
        transform = np.pad((supplied / voltage).conj(), (0, 1))
        transform[-1, -1] = 1
        if not np.iscomplexobj(form):  # the real form takes real and imaginary parts in turn
            transform = np.ascontiguousarray(transform.T).view(float).T

        in_d = (transform.conj().T @ form @ transform).real
        constant = in_d[-1, -1] + self.constants[slot]
        slope = self.lagrangian.gradient[variables] + 2 * in_d[-1, :-1]
        return Quadratic(constant, slope, in_d[:-1, :-1])

    def _eliminate_network(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Each slot whose minimum over dx and e is shown finite, with that as a form in (p, 1).

        The inertia of the inner part of the `bordered` matrix shows it finite, and the form is the
        Schur complement. A pivot of exactly zero ends the factorisation, and then none of these
        slots has a form at this strength.
        """
        matrix, owner = self.bordered(slots, strengths)
        inner_count = len(owner)
        is_border = np.arange(matrix.shape[0]) >= inner_count
        shift = sparse.diags_array(np.where(is_border, _BORDER_SHIFT, 0.0))
        factors = symmetric_factors(matrix + shift)
        if factors is None:
            return
        rows_per_number = 1 if np.iscomplexobj(matrix) else 2
        is_definite = has_inertia(factors, owner, rows_per_number * self._circuit.size)

        # The border was eliminated last, so the trailing factors multiply to the Schur complement.
        border = factors.perm_c[inner_count:]
        schur = sparse.csr_array(factors.L[:, border][border] @ factors.U[:, border][border])
        p_count = rows_per_number * len(self._device_ports)
        first_one = len(slots) * p_count
        for k in np.flatnonzero(is_definite):
            rows_of_p = k * p_count + np.arange(p_count)
            rows_of_one = first_one + k * rows_per_number + np.arange(rows_per_number)
            rows = np.append(rows_of_p, rows_of_one)
            form = dense_block(schur, rows, rows) - _BORDER_SHIFT * np.eye(len(rows))
            # The form's asymmetry is a sample of its rounding. By Gershgorin's theorem, taking the
            # row sums off the diagonal covers an error of that size.
            error = abs(form - form.conj().T).sum(axis=1) + _BORDER_SHIFT * _SHIFT_ROUNDING
            if np.isfinite(error).all():
                safe_form = (form + form.conj().T) / 2 - np.diag(error)
                yield int(slots[k]), safe_form * self.scale[slots[k]]

    def bordered(
        self, slots: np.ndarray, strengths: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The Hermitian, bordered KKT matrix of some `slots`, each with one of the `strengths`.

            [ F + C^H tau C   K^H   F P + T         r     ]   inner: (dx, e)
            [ K               0     K P             m     ]   inner: Kirchhoff's multipliers
            [ .               .     P^H (F P + T)   P^H r ]   border: p at the devices' ports
            [ .               .     .               0     ]   border: a constant 1 for each slot

            F   `form`: the Lagrangian's H, with the terms in |du|^2 of its loads and of the cuts
            C   `cut`: the map from (dx, e) to ``e - a du``. Its tau is times ``1 - MARGIN``,
                while F has the full tau
            K   `current_law`: the derivative of Kirchhoff's current law by (dx, di)
            P   places p among (dx, di)
            T   the term of the tap ports' law, which is zero without taps (see `_border`)
            r   half the Lagrangian's residual
            m   the power flow's mismatch

        F, tau, T and r are over the slot's scale. `_rotation` then changes the inner unknowns.
        Terms in conj(du) make no Hermitian form. If there are any, the matrix comes in real form,
        which has twice the size.

        Returns the matrix and, for each inner unknown, its *owner*: its slot's place in `slots`.
        In real form each owner stands twice.
        """
        state_count = self._circuit.size
        port_count = self._circuit.port_count
        unknowns = _numbers_in_slots(slots, state_count + port_count)
        # The maps from these unknowns to du and to e.
        du = self.lagrangian.port_voltage[_numbers_in_slots(slots, port_count)][:, unknowns]
        is_current = np.arange(len(unknowns)) % (state_count + port_count) >= state_count
        e = sparse.eye_array(len(unknowns), format="csr")[is_current]

        tau = strengths[:, None] * self._strength_share[slots] / self._cuts.lipschitz[slots]
        form = self._form(slots, unknowns, du, tau)
        cut = e - du * _as_column(self._cuts.direct[slots])
        cut_weight = _as_column(tau * (1 - MARGIN))
        current_law = self._circuit.kirchhoff(slots)
        with_cuts = form + cut.conj().T @ (cut * cut_weight)
        blocks = [[with_cuts, current_law.conj().T], [current_law, None]]

        rotation, owner = _rotation(state_count, port_count, len(slots))
        inner = rotation.conj().T @ sparse.block_array(blocks, format="csr") @ rotation
        border, corner = self._border(slots, form, current_law, du, e)
        border = rotation.conj().T @ border
        matrix = sparse.block_array([[inner, border], [border.conj().T, corner]], format="csr")

        # The coefficients of conj(du): the cuts' b, and the c of the loads' curvature.
        of_cuts = _as_column(self._cuts.conjugate[slots])
        of_loads = _as_column(self._load_conjugate[slots] / self.scale[slots, None])
        if not (of_cuts.any() or of_loads.any()):
            return matrix, owner
        # Make the rotation the map from all of the matrix's unknowns to (dx, e).
        rotation.resize(len(unknowns), matrix.shape[0])
        real = _with_conjugate_terms(
            matrix, du @ rotation, cut @ rotation, cut_weight, of_cuts, of_loads
        )
        return real, np.repeat(owner, 2)

    def _form(
        self, slots: np.ndarray, unknowns: np.ndarray, du: sparse.csr_array, tau: np.ndarray
    ) -> sparse.csr_array:
        """F of the `bordered` matrix, on the `unknowns` of these `slots`:

            F = H / scale + du' diag(load curvature / scale - tau kappa^2) du

        `du` is the real map from the unknowns to du. `tau` is slots by ports, and over the scale.
        """
        scale = self.scale[slots, None]
        unknowns_per_slot = self._circuit.size + self._circuit.port_count
        inverse_scale = np.repeat(1 / scale, unknowns_per_slot)[:, None]
        hermitian = self._hermitian[unknowns][:, unknowns] * inverse_scale
        kappa = self._cuts.lipschitz[slots]
        du_weight = _as_column(self._load_direct[slots] / scale - tau * kappa**2)
        return sparse.csr_array(hermitian + du.T @ (du * du_weight))

    def _border(
        self,
        slots: np.ndarray,
        form: sparse.csr_array,
        current_law: sparse.csr_array,
        du: sparse.csr_array,
        e: sparse.csr_array,
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The last two block columns of the `bordered` matrix, before the rotation, in two parts:

            inner rows   [ F P + T   r ]        corner   [ P^H (F P + T)   P^H r ]
                         [ K P       m ]                 [ r^H P           0     ]

        `du` and `e` are the real maps from the unknowns to those.

        A tap port has the law ``i = rho u`` (see `with_ideal_ratio`). There p is the change of rho,
        so P holds the port's u*, which is `Flow.sensed`. T is that law's term
        ``-Re(conj(n) p du)``, where n is the law's multiplier.
        """
        flow = self.lagrangian.point.flow
        scale = self.scale[slots, None]
        first_ports = np.arange(len(slots))[:, None] * self._circuit.port_count
        at_devices = (first_ports + self._device_ports).ravel()

        current_per_p = np.where(self._circuit.is_tap, flow.sensed[slots], 1)
        placement = e[at_devices].T * current_per_p.ravel()[at_devices]
        tap_weight = -self.lagrangian.on_taps[slots] / scale / 2
        tap_law = du[at_devices].T * tap_weight.ravel()[at_devices]
        r = _column_by_slot(self._residual[slots] / scale / 2)
        m = _column_by_slot(flow.mismatch[slots])
        zero = sparse.csr_array((len(slots), len(slots)))

        rows_of_unknowns = sparse.hstack([form @ placement + tap_law, r], format="csr")
        rows_of_multipliers = sparse.hstack([current_law @ placement, m])
        rows_of_p = placement.conj().T @ rows_of_unknowns
        rows_of_ones = sparse.hstack([r.conj().T @ placement, zero])
        inner_rows = sparse.vstack([rows_of_unknowns, rows_of_multipliers])
        corner = sparse.vstack([rows_of_p, rows_of_ones])
        return inner_rows, corner

    def pushed(self, slots: np.ndarray, variables: np.ndarray) -> sparse.csr_array:
        """The map from the change of `variables` to ``p = conj(ds / u*)``.

        It has a row for each of the devices' ports, in each of `slots` in turn. At a tap port,
        `Flow.voltage` is 1 and ds is the change of rho.
        """
        rows = (slots[:, None] * self._circuit.port_count + self._device_ports).ravel()
        supply = self.lagrangian.problem.supply[rows][:, variables]
        voltage = self.lagrangian.point.flow.voltage.ravel()[rows, None]
        return sparse.csr_array(supply / voltage).conj()

    def spread(self, strength: float) -> tuple[np.ndarray, np.ndarray]:
        """R and s for which ``|du - R @ (d, 1)| <= s sqrt(L - quadratic)`` at each port.

        Where there is a quadratic, the Lagrangian L exceeds it by a positive definite form in the
        distance of (dx, e) from their minimiser. R, ports by variables and one, gives the du of
        that minimiser. s^2 is the diagonal of the form's inverse, as seen from the ports.

        The problem must have one slot, and the `bordered` matrix must not be in real form.
        """
        only_slot = np.arange(1)
        state_count = self._circuit.size
        port_count = self._circuit.port_count
        matrix, owner = self.bordered(only_slot, np.full(1, strength))
        inner_count = len(owner)
        factors = factorise(matrix[:inner_count, :inner_count], pivot_threshold=0)
        rotation, _ = _rotation(state_count, port_count, 1)
        du = self.lagrangian.port_voltage @ rotation[: state_count + port_count]

        inverse_diagonal = []
        for first in range(0, port_count, COLUMNS_AT_ONCE):
            rows = du[first : first + COLUMNS_AT_ONCE]
            inverse_diagonal.append((rows @ factors.solve(rows.conj().T.toarray())).diagonal())
        spread = np.sqrt(abs(np.concatenate(inverse_diagonal)) / self.scale) * (1 + MARGIN)

        variables = np.arange(len(self.lagrangian.problem.low))
        d_to_border = sparse.block_diag([self.pushed(only_slot, variables), [[1]]])
        border = matrix[:inner_count, inner_count:] @ d_to_border
        response = -(du @ factors.solve(border.toarray()))
        return response, spread


def _scales_and_strength_shares(lagrangian: Lagrangian) -> tuple[np.ndarray, np.ndarray]:
    """The scale of each slot and, slots by ports, the share of its strength that each port gets."""
    problem = lagrangian.problem
    circuit = problem.circuit
    prices = abs(lagrangian.prices)
    priced_port_count = max(1, (~circuit.is_tap).sum())
    mean_price = prices.sum(axis=1) / priced_port_count
    sum_of_mu = problem.limits.by_slot(lagrangian.multipliers.limits, problem.slot_count)
    floor = _LEAST_SCALE * (1 + sum_of_mu) + _LOSS_PRICE_SHARE * problem.loss_price
    scale = np.maximum(mean_price, floor)

    by_price = np.minimum(1, prices / scale[:, None] / _FULL_STRENGTH_PRICE + _LEAST_STRENGTH_SHARE)
    # A tap port has no price. It counts by how far its current shifts the voltages, which matters
    # the more where limits bind.
    by_impedance = (1 + sum_of_mu / scale)[:, None] * circuit.tap_impedance
    return scale, np.where(circuit.is_tap, by_impedance, by_price)


def _with_conjugate_terms(
    matrix: sparse.csr_array,
    du: sparse.csr_array,
    cut: sparse.csr_array,
    tau: np.ndarray,
    b: np.ndarray,
    c: np.ndarray,
) -> sparse.csr_array:
    """The real form of a bordered `matrix`, with the terms in conj(du) added.

    The matrix holds ``tau |C|^2`` at each port, where the cut has ``tau |C - b conj(du)|^2``. With
    the loads' term in c, what it lacks is

        tau |b|^2 |du|^2 + Re(c conj(du)^2)  -  2 Re(conj(C) tau b conj(du)).

    `du` and `cut` map the matrix's unknowns to du and C. `tau`, `b` and `c` are columns, with a row
    for each slot and port.
    """
    du = as_real(du)
    cut = as_real(cut)
    square = du.T @ real_diagonal(tau * abs(b) ** 2, c) @ du
    cross = cut.T @ real_diagonal(np.zeros_like(tau), tau * b) @ du
    return sparse.csr_array(as_real(matrix) + square - cross - cross.T)


def _rotation(
    state_count: int, port_count: int, slot_count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """A unitary change of the inner unknowns that fills their diagonal, and each new one's slot.

    The old unknowns are (dx, e) of each slot in turn, and then all multipliers of Kirchhoff's law.
    The new ones are all the port currents e, and then a pair (s, t) for each state:

        dx = (s + t) / sqrt(2),      its multiplier = exp(-j pi / 4) (s - t) / sqrt(2).

    With ``Y = G + jB`` at that state, the pair's diagonal entries gain plus and minus
    ``(G - B) / sqrt(2)``. That is far from zero for a resistance and an inductance alike, so the
    factorisation can do without pivoting. The matrix maps the new unknowns to the old.
    """
    unknowns_per_slot = state_count + port_count
    slots = np.arange(slot_count)
    first = slots[:, None] * unknowns_per_slot
    states = (first + np.arange(state_count)).ravel()
    currents = (first + state_count + np.arange(port_count)).ravel()
    multipliers = slot_count * unknowns_per_slot + np.arange(len(states))

    new_currents = np.arange(len(currents))
    s = len(currents) + 2 * np.arange(len(states))
    t = s + 1
    straight = np.sqrt(0.5)
    turned = (1 - 1j) / 2
    rows = np.concatenate([currents, states, states, multipliers, multipliers])
    columns = np.concatenate([new_currents, s, t, s, t])
    of_pairs = np.repeat([straight, straight, turned, -turned], len(states))
    values = np.append(np.ones(len(currents)), of_pairs)

    owner = np.append(np.repeat(slots, port_count), np.repeat(slots, 2 * state_count))
    return sparse.csr_array((values, (rows, columns))), owner


def _numbers_in_slots(slots: np.ndarray, count: int) -> np.ndarray:
    """Where each slot in turn has `count` items, the numbers of those of some `slots`."""
    return (slots[:, None] * count + np.arange(count)).ravel()


def _as_column(values: np.ndarray) -> np.ndarray:
    """Values by slot and port as one column. Times a sparse matrix, it scales each row."""
    return values.reshape(-1, 1)


def _column_by_slot(values: np.ndarray) -> sparse.csr_array:
    """A column for each slot, which holds that slot's row of `values` in the slot's own rows."""
    slot_count, count = values.shape
    columns = np.repeat(np.arange(slot_count), count)
    row_starts = np.arange(values.size + 1)
    return sparse.csr_array((values.ravel(), columns, row_starts), (values.size, slot_count))
