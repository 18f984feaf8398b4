"""The reduced network with its ports and the loads on them, over all slots.

The *unknowns* of a slot are its state x and then its port currents i. Costs and limits are stated
on the *phasors* z: node voltages, then conductor currents, then port currents. All of those are
linear in the unknowns.
"""

from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.kron import Affine, KronReduction
from edsdp.engine.network.matrices import as_real, batches, block_diagonal, factorise
from edsdp.engine.network.ports import Demand, Ports
from edsdp.scenario.elements import NEUTRAL

COLUMNS_AT_ONCE = 100
"""So many right-hand sides are solved together. That keeps dense arrays small on a large feeder."""

_LEAST_TAP_IMPEDANCE = 1e-3
"""In per unit. A tap port's cut is weighted by its impedance, and with no weight the proof's
quadratic form would be singular."""
_CACHED_FOR_ALL_SLOTS = ("real_batches", "to_phasors", "_all_port_voltages")
"""The cached properties of a `Circuit` that depend on which slots it has."""


class RealMatrices(NamedTuple):
    """Y, B and U of some slots, along the diagonal, on real and imaginary parts in turn."""

    admittance: sparse.csc_array
    injection: sparse.csr_array
    port_voltage: sparse.csr_array


class Circuit:
    """A network, its ports and the loads on them. Arrays have a row for each slot.

    Apart from the sources' part, each slot has

        Y x = B' i      Kirchhoff's current law
        u = U x         the voltages on which the ports' currents depend

    B and U are ports by states. They are the same but for the tap ports, each of which depends on
    its partner's voltage.
    """

    size: int
    """The number of states that Kron reduction leaves."""
    ends: np.ndarray
    """The two nodes of each port."""
    is_tap: np.ndarray
    """For each port, whether it is a tap port. Those come first, as p and m of each coil."""
    partner: np.ndarray
    """Of each pair of tap ports, the other one. Any other port is its own partner."""
    nominal_voltage: np.ndarray
    """Of each port: the square root of 3 between two phases, and otherwise 1."""
    voltage: Affine
    """Gives the voltage of each of the network's nodes."""
    current: Affine
    """Gives the network's conductor currents."""
    injection: sparse.csr_array
    """B."""
    port_voltage: Affine
    """U, with the sources' part."""

    def __init__(self, network: Network, ports: Ports, demand: Demand) -> None:
        """Reduce the network to what these ports need."""
        self.network = network
        self.demand = demand
        self.ends = ports.ends
        self.slot_count = len(network.level)
        self.port_count = len(self.ends)
        self.first_port_current = network.size + network.current.shape[0]
        self.phasor_count = self.first_port_current + self.port_count

        numbers = np.arange(self.port_count)
        self.is_tap = numbers < network.size - network.bus_node_count
        self.partner = np.where(self.is_tap, numbers ^ 1, numbers)  # 0 with 1, 2 with 3, ...
        is_phase = np.array([number < NEUTRAL for _, number in network.nodes] + [False])
        self.nominal_voltage = np.where(is_phase[self.ends].all(axis=1), np.sqrt(3), 1.0)

        self.kron = KronReduction(network, port_nodes=self.ends[self.ends != network.ground])
        self.size = len(self.kron.kept)
        self.voltage = self.kron.reduced(network.voltage)
        self.current = self.kron.reduced(network.current)
        self._outflow = {
            controls: self.kron.reduced((network.common + change)[self.kron.kept])
            for controls, change in network.changes.items()
        }

        incidence = self._incidence()
        self.injection = (incidence @ self.voltage.matrix).real
        from_sources = incidence @ self.voltage.offset
        self.port_voltage = Affine(self.injection[self.partner], from_sources[self.partner])

        from_state = sparse.vstack([self.voltage.matrix, self.current.matrix])
        from_currents = sparse.eye_array(self.port_count)
        self._slot_to_phasors = sparse.csr_array(sparse.block_diag([from_state, from_currents]))

        term_count = len(demand.port)
        self._terms_to_ports = sparse.csr_array(
            (np.ones(term_count), (demand.port, np.arange(term_count))),
            shape=(self.port_count, term_count),
        )

    def _incidence(self) -> sparse.csr_array:
        """Ports by nodes, without ground: 1 at a port's first node, and -1 at its second."""
        signs = np.tile([1.0, -1.0], self.port_count)
        rows = np.repeat(np.arange(self.port_count), 2)
        shape = (self.port_count, self.network.size + 1)
        return sparse.csr_array((signs, (rows, self.ends.ravel())), shape)[:, :-1]

    def in_slots(self, slots: list[int]) -> Self:
        """The circuit of these slots alone, which may repeat. It shares each slot's matrices."""
        circuit = copy(self)
        for name in _CACHED_FOR_ALL_SLOTS:
            vars(circuit).pop(name, None)
        circuit.slot_count = len(slots)
        circuit.demand = copy(self.demand)
        circuit.demand.power = self.demand.power[slots]
        circuit.network = copy(self.network)
        circuit.network.controls = tuple(self.network.controls[t] for t in slots)
        circuit.network.level = self.network.level[slots]
        return circuit

    # The phasors.

    def phasors(self, state: np.ndarray, current: np.ndarray) -> np.ndarray:
        """z, from the state and the port currents."""
        level = self.network.level
        return np.hstack([self.voltage(state, level), self.current(state, level), current])

    @cached_property
    def to_phasors(self) -> sparse.csr_array:
        """The change of z for a change of the unknowns, for every slot in turn."""
        return block_diagonal([self._slot_to_phasors] * self.slot_count)

    def by_unknowns(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient g by the phasors, as one by the unknowns: ``to_phasors^H g``."""
        return (self.to_phasors.T @ gradient.conj().ravel()).conj().reshape(self.slot_count, -1)

    # Kirchhoff's current law.

    def mismatch(self, state: np.ndarray, current: np.ndarray) -> np.ndarray:
        """The error in Kirchhoff's current law, ``Y x - B' i``."""
        outflow = np.empty_like(state)
        for controls, slots in self.network.slots_by_controls().items():
            outflow[slots] = self._outflow[controls](state[slots], self.network.level[slots])
        return outflow - self.injected(current)

    def admittance(self, slots: np.ndarray) -> sparse.csr_array:
        """Y for each of `slots`, along the diagonal."""
        return block_diagonal([self._outflow[self.network.controls[t]].matrix for t in slots])

    def kirchhoff(self, slots: np.ndarray) -> sparse.csr_array:
        """``K = [Y, -B']`` for each of `slots`, along the diagonal.

        That is the derivative of `mismatch` by the unknowns.
        """
        slot_controls = [self.network.controls[t] for t in slots]
        by_currents = -self.injection.T
        blocks = {
            controls: sparse.hstack([self._outflow[controls].matrix, by_currents], format="csr")
            for controls in set(slot_controls)
        }
        return block_diagonal([blocks[controls] for controls in slot_controls])

    def in_real_form(self, slots: np.ndarray) -> RealMatrices:
        """Y, B and U of these slots, on real and imaginary parts in turn."""
        injection = as_real(block_diagonal([self.injection] * len(slots))).tocsr()
        if self.is_tap.any():
            port_voltage = as_real(block_diagonal([self.port_voltage.matrix] * len(slots))).tocsr()
        else:
            port_voltage = injection
        return RealMatrices(as_real(self.admittance(slots)), injection, port_voltage)

    @cached_property
    def real_batches(self) -> list[tuple[np.ndarray, RealMatrices]]:
        """The batches of slots that are factorised together, each with its matrices.

        Batches with the same taps and capacitors share those.
        """
        by_controls = {}
        result = []
        for slots in batches(np.arange(self.slot_count), self.size):
            controls = tuple(self.network.controls[t] for t in slots)
            if controls not in by_controls:
                by_controls[controls] = self.in_real_form(slots)
            result.append((slots, by_controls[controls]))
        return result

    # The ports.

    def at_ports(self, state: np.ndarray) -> np.ndarray:
        """``U dx``: the change of the port voltages for a change of the state."""
        matrix, _ = self._all_port_voltages
        return (matrix @ state.ravel()).reshape(len(state), -1)

    def from_ports(self, gradient: np.ndarray) -> np.ndarray:
        """``U' g``: a gradient by the port voltages, as one by the state."""
        _, transpose = self._all_port_voltages
        return (transpose @ gradient.ravel()).reshape(len(gradient), -1)

    def injected(self, current: np.ndarray) -> np.ndarray:
        """``B' i``: what port currents feed into the equation of each state."""
        return self.from_ports(self.swapped(current))

    def swapped(self, values: np.ndarray) -> np.ndarray:
        """Values by slot and port, with each moved to its port's partner. That turns U into B."""
        return values[:, self.partner] if self.is_tap.any() else values

    @cached_property
    def _all_port_voltages(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        """U and its transpose, for every slot in turn."""
        matrix = block_diagonal([self.port_voltage.matrix.astype(complex)] * self.slot_count)
        return matrix, matrix.T

    def impedance_magnitudes(self, slot: int, ports: np.ndarray) -> np.ndarray:
        """``|Z| = |U Y^-1 B'|`` among `ports`: the voltage at each for a unit current into each.

        RuntimeError says that Y is singular, because some node is held by loads alone.
        """
        factors = factorise(self.admittance(np.array([slot])))
        to_voltages = self.port_voltage.matrix[ports]
        columns = []
        for first in range(0, len(ports), COLUMNS_AT_ONCE):
            fed_ports = ports[first : first + COLUMNS_AT_ONCE]
            unit_currents = self.injection[fed_ports].T.toarray().astype(complex)
            columns.append(abs(to_voltages @ factors.solve(unit_currents)))
        return np.hstack(columns)

    @cached_property
    def tap_impedance(self) -> np.ndarray:
        """For each tap port, about the voltage that a unit of its current causes.

        That is an impedance at a coil's node p, and 1 at its node m. Other ports have 1, and so
        have all if Y is singular.
        """
        impedance = np.ones(self.port_count)
        taps = np.flatnonzero(self.is_tap)
        if len(taps):
            at_p = slice(0, None, 2)
            at_m = slice(1, None, 2)
            with suppress(RuntimeError):
                # Port m senses the voltage of node p.
                at_coils = self.impedance_magnitudes(0, taps)[at_m, at_p].diagonal()
                impedance[taps[at_p]] = at_coils.clip(_LEAST_TAP_IMPEDANCE, 1)
        return impedance

    # The loads.

    def by_port(self, terms: np.ndarray) -> np.ndarray:
        """Sum a value for each slot and demand term over the terms of each port."""
        return (self._terms_to_ports @ terms.T).T

    def demand_of(self, exponent: float) -> np.ndarray:
        """What the terms of one exponent draw at each port, at a voltage of 1."""
        return self.by_port(np.where(self.demand.exponent == exponent, self.demand.power, 0))

    def drawn(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power s that the loads draw at port voltages of `magnitude` r, and ``r ds/dr``."""
        demand = self.demand
        terms = demand.power * magnitude[:, demand.port] ** demand.exponent
        return self.by_port(terms), self.by_port(terms * demand.exponent)
