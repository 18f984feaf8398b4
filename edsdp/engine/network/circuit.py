"""The network with its ports and the loads on them.

A *port* is a pair of nodes where loads and devices meet the network. It has a voltage u and injects a current
i, with ``u conj(i)`` equal to what its devices supply less what its loads draw. The first ports are the tap
ports of `with_ideal_ratio`, if there are any. Such a port injects ``i = rho u``, where rho counts as what is
supplied, and u is the voltage of its partner.

Costs and limits are stated on the *phasors* z: node voltages, then conductor currents, then port currents.
All are linear in the *unknowns* of a slot, which are its state x and then its port currents i.
"""

from contextlib import suppress
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.kron import Affine, KronReduction
from edsdp.engine.network.matrices import as_real, batches, block_diagonal, factorise, from_entries
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, Port, Unit
from edsdp.scenario.operation import Operation

_LEAST_IMPEDANCE = 1e-3
"""In per unit, at a tap port. Its cut is weighted by that, and with no weight would leave a singular form."""
COLUMNS_AT_ONCE = 100
"""So many right-hand sides are solved together, which keeps dense arrays small on a large feeder."""


class Ports:
    """Numbers the ports as they are first used. One pair of nodes is one port, whatever sits on it."""

    def __init__(self, network: Network) -> None:
        """Start with the tap ports, one for each node inside a transformer."""
        self._network = network
        inside = range(network.bus_node_count, network.size)
        self.numbers = {(node, network.ground): k for k, node in enumerate(inside)}

    @property
    def ends(self) -> np.ndarray:
        """Ports by their two nodes, the lower number first. So ground is always second."""
        return np.array(list(self.numbers), dtype=int).reshape(-1, 2)

    def number(self, port: Port) -> int:
        """The number of a port, which is new if nothing sits on it yet."""
        first, second = sorted(self._network.index(port))
        return self.numbers.setdefault((first, second), len(self.numbers))

    def find(self, port: Port) -> int:
        """The number of a port, or -1 if nothing sits on it."""
        first, second = sorted(self._network.index(port))
        return self.numbers.get((first, second), -1)


class Demand:
    """What the loads draw: a sum of terms ``power[t, k] * abs(u[port[k]]) ** exponent[k]`` in slot t."""

    def __init__(
        self, scenario: Scenario, operation: Operation, network: Network, ports: Ports
    ) -> None:
        """A load has one column of factors on its terms. A unit has one for each port, with its power."""
        p, q = scenario.load_factors()
        factors, column = [p + 1j * q], p.shape[1]
        terms: dict[tuple[int, float], int] = {}
        entries = []
        for own, load in enumerate(scenario.fixed_loads):
            ratio = scenario.feeder.buses[load.bus].base_volts / load.rated_volts
            columns, powers = [own] * len(load.ports), load.terms
            if isinstance(load, Unit):
                columns = list(range(column, column + len(columns)))
                powers = tuple(zip(load.exponents, (1, 1j), strict=True))
                factors.append(operation.drawn[load.name])
                column += len(columns)
            entries += [
                (
                    terms.setdefault((ports.number(port), n), len(terms)),
                    k,
                    power / network.base_va * ratio**n,
                )
                for port, k in zip(load.ports, columns, strict=True)
                if len(set(network.index(port))) == 2
                for n, power in powers
            ]
        nominal, factor = from_entries(entries, (len(terms), column)), np.hstack(factors)
        self.port = np.array([port for port, _ in terms], dtype=int)
        self.exponent = np.array([exponent for _, exponent in terms], dtype=float)
        self.power = (nominal.real @ factor.real.T + 1j * (nominal.imag @ factor.imag.T)).T


class Circuit:
    """A network, its ports and the loads on them, over all slots. Arrays have a row for each slot.

    Kirchhoff's current law is ``Y x = B' i``, and the port voltages are ``u = U x``, both but for the
    sources' part. x has `size` entries. B is `injection`, and U is `port_voltage`. Without taps they are the
    same.
    """

    def __init__(self, network: Network, ports: Ports, demand: Demand) -> None:
        """Reduce the network to what these ports need."""
        self.network, self.demand, self.ends = network, demand, ports.ends
        self.slot_count = len(network.level)
        count = self.port_count = len(self.ends)
        self.first_port_current = network.size + network.current.shape[0]
        self.phasor_count = self.first_port_current + count
        self.is_tap = np.arange(count) < network.size - network.bus_node_count
        self.partner = np.arange(count) ^ self.is_tap
        """Of each pair of tap ports, the other one. Any other port is its own partner."""

        kron = self.kron = KronReduction(network, self.ends[self.ends != network.ground])
        self.size = len(kron.kept)
        self.voltage, self.current = kron.reduced(network.voltage), kron.reduced(network.current)
        self._outflow = {
            controls: kron.reduced((network.common + change)[kron.kept])
            for controls, change in network.changes.items()
        }
        signs, rows = np.tile([1.0, -1.0], count), np.repeat(np.arange(count), 2)
        incidence = sparse.csr_array((signs, (rows, self.ends.ravel())), (count, network.size + 1))[
            :, :-1
        ]
        self.injection = (incidence @ self.voltage.matrix).real
        offset = incidence @ self.voltage.offset
        self.port_voltage = Affine(self.injection[self.partner], offset[self.partner])
        on_state = sparse.vstack([self.voltage.matrix, self.current.matrix])
        self._to_phasors = sparse.csr_array(sparse.block_diag([on_state, sparse.eye_array(count)]))
        is_phase = np.array([number < NEUTRAL for _, number in network.nodes] + [False])
        self.nominal_voltage = np.where(is_phase[self.ends].all(axis=1), np.sqrt(3), 1.0)
        terms = np.arange(len(demand.port))
        self._to_ports = sparse.csr_array(
            (np.ones(len(terms)), (demand.port, terms)), (count, len(terms))
        )

    def in_slots(self, slots: list[int]) -> Self:
        """The circuit of these slots alone, which may repeat. It shares the matrices of a single slot."""
        own = copy(self)
        for name in ("real_batches", "to_phasors", "_all_port_voltages"):
            vars(own).pop(name, None)
        own.network, own.demand = copy(self.network), copy(self.demand)
        own.slot_count, own.demand.power = len(slots), self.demand.power[slots]
        own.network.controls = tuple(self.network.controls[t] for t in slots)
        own.network.level = self.network.level[slots]
        return own

    def phasors(self, state: np.ndarray, current: np.ndarray) -> np.ndarray:
        """z, from the state and the port currents."""
        level = self.network.level
        return np.hstack([self.voltage(state, level), self.current(state, level), current])

    @cached_property
    def to_phasors(self) -> sparse.csr_array:
        """The change of z for a change of the unknowns, for every slot in turn."""
        return block_diagonal([self._to_phasors] * self.slot_count)

    def by_unknowns(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the phasors, as one by the unknowns."""
        return (self.to_phasors.T @ gradient.conj().ravel()).conj().reshape(self.slot_count, -1)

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
        """``K = [Y, -B']``, the derivative of `mismatch` by the unknowns, for each of `slots` in turn."""
        controls, beside = [self.network.controls[t] for t in slots], -self.injection.T
        blocks = {
            key: sparse.hstack([self._outflow[key].matrix, beside], "csr") for key in set(controls)
        }
        return block_diagonal([blocks[key] for key in controls])

    def in_real_form(
        self, slots: np.ndarray
    ) -> tuple[sparse.csc_array, sparse.csr_array, sparse.csr_array]:
        """Y, B and U of these slots, on real and imaginary parts in turn."""
        into = across = as_real(block_diagonal([self.injection] * len(slots))).tocsr()
        if self.is_tap.any():
            across = as_real(block_diagonal([self.port_voltage.matrix] * len(slots))).tocsr()
        return as_real(self.admittance(slots)), into, across

    @cached_property
    def real_batches(
        self,
    ) -> list[tuple[np.ndarray, sparse.csc_array, sparse.csr_array, sparse.csr_array]]:
        """The slots that are factorised together, each group with its matrices `in_real_form`."""
        made, result = {}, []
        for slots in batches(np.arange(self.slot_count), self.size):
            key = tuple(self.network.controls[t] for t in slots)
            if key not in made:
                made[key] = self.in_real_form(slots)
            result.append((slots, *made[key]))
        return result

    def impedance_magnitudes(self, slot: int, ports: np.ndarray) -> np.ndarray:
        """``|Z| = |U Y^-1 B'|`` among some `ports`: the voltage at each for a unit of current into each.

        RuntimeError says that some node is held by loads alone.
        """
        factors, across = (
            factorise(self.admittance(np.array([slot]))),
            self.port_voltage.matrix[ports],
        )
        parts = (ports[k : k + COLUMNS_AT_ONCE] for k in range(0, len(ports), COLUMNS_AT_ONCE))
        currents = (self.injection[part].T.toarray().astype(complex) for part in parts)
        return np.hstack([abs(across @ factors.solve(part)) for part in currents])

    @cached_property
    def tap_impedance(self) -> np.ndarray:
        """About the voltage that a unit of each tap port's current causes: 1 at m, and an impedance at p."""
        sizes, taps = np.ones(self.port_count), np.flatnonzero(self.is_tap)
        if len(taps):
            with suppress(RuntimeError):
                sizes[taps[::2]] = (
                    self.impedance_magnitudes(0, taps)[1::2, ::2]
                    .diagonal()
                    .clip(_LEAST_IMPEDANCE, 1)
                )
        return sizes

    def at_ports(self, state: np.ndarray) -> np.ndarray:
        """``U dx``: the change of the port voltages for a change of the state."""
        return (self._all_port_voltages[0] @ state.ravel()).reshape(len(state), -1)

    def from_ports(self, gradient: np.ndarray) -> np.ndarray:
        """``U' g``: a gradient by the port voltages, as one by the state."""
        return (self._all_port_voltages[1] @ gradient.ravel()).reshape(len(gradient), -1)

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

    def by_port(self, terms: np.ndarray) -> np.ndarray:
        """Sum a value for each slot and demand term over the terms of each port."""
        return (self._to_ports @ terms.T).T

    def demand_of(self, exponent: float) -> np.ndarray:
        """What the terms of one exponent draw at each port, at a voltage of 1."""
        return self.by_port(self.demand.power * (self.demand.exponent == exponent))

    def drawn(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power s that the loads draw at port voltages of `magnitude` r, and ``r ds/dr``."""
        terms = self.demand.power * magnitude[:, self.demand.port] ** self.demand.exponent
        return self.by_port(terms), self.by_port(terms * self.demand.exponent)
