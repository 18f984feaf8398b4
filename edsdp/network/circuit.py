"""The network with its ports: the places where loads and devices meet it.

A port has a voltage u and injects a current i, with ``u conj(i)`` equal to what its devices supply less
what its loads draw. Costs and limits are stated on *signals*: node voltages, then conductor currents, then
port currents. All are linear in the state and the port currents.

The first ports are the *tap ports* of `taps.py`, if there are any. Such a port injects ``i = d u``, where d
counts as what is supplied, and u is the voltage of its partner.
"""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from edsdp.network.equations import Affine, Equations
from edsdp.network.linear import Network
from edsdp.network.sparse import as_real, batches, block_diagonal, factorise
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, Port, Unit
from edsdp.scenario.operation import Operation

_LEAST_LEVERAGE = 1e-3
"""The least impedance, in per unit, that counts. A cut with no weight at all would leave a singular form."""


class Ports:
    """Numbers the ports as they are first used. One pair of nodes is one port, whatever sits on it."""

    def __init__(self, network: Network) -> None:
        self._network = network
        inside = range(network.bus_node_count, network.size)
        self.ends = {(node, network.ground): k for k, node in enumerate(inside)}

    def number(self, port: Port) -> int:
        first, second = sorted(self._network.index(port))
        return self.ends.setdefault((first, second), len(self.ends))

    def find(self, port: Port) -> int:
        """The number of a port, or -1 if nothing sits on it."""
        first, second = sorted(self._network.index(port))
        return self.ends.get((first, second), -1)


class Demand:
    """What the loads draw: a sum of terms ``power * abs(u) ** exponent``, each on one port."""

    def __init__(self, scenario: Scenario, operation: Operation, network: Network, ports: Ports) -> None:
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
                (terms.setdefault((ports.number(port), n), len(terms)), k, power / network.base_va * ratio**n)
                for port, k in zip(load.ports, columns, strict=True)
                if len(set(network.index(port))) == 2
                for n, power in powers
            ]
        rows, places, values = zip(*entries, strict=True) if entries else ((), (), ())
        nominal = sparse.csr_array(
            (np.array(values, complex), (np.array(rows, int), np.array(places, int))), (len(terms), column)
        )
        factor = np.hstack(factors)
        self.port = np.array([port for port, _ in terms], dtype=int)
        self.exponent = np.array([exponent for _, exponent in terms], dtype=float)
        self.power = (nominal.real @ factor.real.T + 1j * (nominal.imag @ factor.imag.T)).T


class Circuit:
    """A network, its ports and the loads on them, over all slots."""

    def __init__(self, network: Network, ports: Ports, demand: Demand) -> None:
        self.network, self.demand = network, demand
        self.slot_count = len(network.level)
        self.ends = np.array(list(ports.ends), dtype=int).reshape(-1, 2)
        count = self.port_count = len(self.ends)
        self.first_port_signal = network.size + network.current.shape[0]
        self.signal_count = self.first_port_signal + count

        signs, rows = np.tile([1.0, -1.0], count), np.repeat(np.arange(count), 2)
        incidence = sparse.csr_array((signs, (rows, self.ends.ravel())), (count, network.size + 1))[:, :-1]
        equations = self.equations = Equations(network, self.ends[self.ends != network.ground])
        self.size = equations.size
        self.is_tap = np.arange(count) < network.size - network.bus_node_count
        self.partner = np.arange(count) ^ self.is_tap
        """Of each pair of tap ports, the other one. Any other port is its own partner."""
        own = (incidence @ equations.voltage.matrix).real
        self.port_voltage = Affine(own[self.partner], (incidence @ equations.voltage.offset)[self.partner])
        self.injection = own
        """Its transpose places the port currents in Kirchhoff's law. Without taps, it is `port_voltage`."""
        on_state = sparse.vstack([equations.voltage.matrix, equations.current.matrix])
        self.observe = sparse.csr_array(sparse.block_diag([on_state, sparse.eye_array(count)]))
        """The change of the signals for a change of the state and the port currents."""
        is_phase = np.array([number < NEUTRAL for _, number in network.nodes] + [False])
        self.nominal_voltage = np.where(is_phase[self.ends].all(axis=1), np.sqrt(3), 1.0)
        terms = np.arange(len(demand.port))
        self._to_ports = sparse.csr_array((np.ones(len(terms)), (demand.port, terms)), (count, len(terms)))

    def in_slots(self, slots: list[int]) -> Circuit:
        """The circuit of these slots alone, which may repeat. It shares the matrices of a single slot."""
        own = copy(self)
        for name in ("real_batches", "observe_all", "_incidence"):
            vars(own).pop(name, None)
        own.network, own.demand, own.equations = copy(self.network), copy(self.demand), copy(self.equations)
        own.slot_count, own.demand.power = len(slots), self.demand.power[slots]
        own.network.controls = tuple(self.network.controls[t] for t in slots)
        own.network.level, own.equations.network = self.network.level[slots], own.network
        return own

    @cached_property
    def real_batches(self) -> list[tuple[np.ndarray, sparse.csc_array, sparse.csr_array, sparse.csr_array]]:
        """The slots that are factorised together, each group with its matrices `in_real_form`."""
        made, result = {}, []
        for slots in batches(np.arange(self.slot_count), self.size):
            key = tuple(self.network.controls[t] for t in slots)
            if key not in made:
                made[key] = self.in_real_form(slots)
            result.append((slots, *made[key]))
        return result

    def in_real_form(self, slots: np.ndarray) -> tuple[sparse.csc_array, sparse.csr_array, sparse.csr_array]:
        """Y, `injection` and `port_voltage` of these slots, on real and imaginary parts in turn."""
        into = across = as_real(block_diagonal([self.injection] * len(slots))).tocsr()
        if self.is_tap.any():
            across = as_real(block_diagonal([self.port_voltage.matrix] * len(slots))).tocsr()
        return as_real(self.equations.admittance(slots)), into, across

    @cached_property
    def observe_all(self) -> sparse.csr_array:
        """`observe` for every slot in turn."""
        return block_diagonal([self.observe] * self.slot_count)

    def impedance(self, slot: int, ports: np.ndarray) -> np.ndarray:
        """|Z| in one slot, among some `ports`: the voltage at each for a unit of current into each.

        RuntimeError says that some node is held by loads alone.
        """
        factors, to_ports = (
            factorise(self.equations.admittance(np.array([slot]))),
            self.port_voltage.matrix[ports],
        )
        columns = (
            self.injection[ports[k : k + 100]].T.toarray().astype(complex) for k in range(0, len(ports), 100)
        )
        return np.hstack([abs(to_ports @ factors.solve(part)) for part in columns])

    @cached_property
    def tap_leverage(self) -> np.ndarray:
        """About the voltage that a unit of each tap port's current causes: 1 at m, and an impedance at p."""
        leverage, taps = np.ones(self.port_count), np.flatnonzero(self.is_tap)
        if len(taps):
            with suppress(RuntimeError):
                leverage[taps[::2]] = self.impedance(0, taps)[1::2, ::2].diagonal().clip(_LEAST_LEVERAGE, 1)
        return leverage

    def pull_back(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by the signals, as one by the state and the port currents."""
        return (self.observe_all.T @ gradient.conj().ravel()).conj().reshape(self.slot_count, -1)

    def at_ports(self, state: np.ndarray) -> np.ndarray:
        """The change of the port voltages for a change of the state, in each slot."""
        return (self._incidence[0] @ state.ravel()).reshape(len(state), -1)

    def from_ports(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `at_ports`: a gradient by the port voltages, as one by the state."""
        return (self._incidence[1] @ gradient.ravel()).reshape(len(gradient), -1)

    def injected(self, current: np.ndarray) -> np.ndarray:
        """What port currents feed into the equation of each state, in each slot."""
        return self.from_ports(self.swapped(current))

    def swapped(self, values: np.ndarray) -> np.ndarray:
        """Values by slot and port, with each moved to its port's partner."""
        return values[:, self.partner] if self.is_tap.any() else values

    @cached_property
    def _incidence(self) -> tuple[sparse.csr_array, sparse.csc_array]:
        matrix = block_diagonal([self.port_voltage.matrix.astype(complex)] * self.slot_count)
        return matrix, matrix.T

    def by_port(self, terms: np.ndarray) -> np.ndarray:
        """Sum a value for each slot and demand term over the terms of each port."""
        return (self._to_ports @ terms.T).T

    def demand_of(self, exponent: float) -> np.ndarray:
        """What the terms of one exponent draw at each port, at a voltage of 1."""
        return self.by_port(self.demand.power * (self.demand.exponent == exponent))

    def drawn(self, magnitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The power s that the loads draw at port voltages of `magnitude` r, and r ds/dr."""
        terms = self.demand.power * magnitude[:, self.demand.port] ** self.demand.exponent
        return self.by_port(terms), self.by_port(terms * self.demand.exponent)

    def mismatch(self, state: np.ndarray, current: np.ndarray) -> np.ndarray:
        """The error in Kirchhoff's current law."""
        return self.equations.outflow(state) - self.injected(current)

    def kirchhoff(self, slots: np.ndarray) -> sparse.csr_array:
        """The derivative of `mismatch` by the state and port currents, for each of `slots` in turn."""
        return self.equations.admittance(slots, beside=-self.injection.T)

    def signals(self, state: np.ndarray, current: np.ndarray) -> np.ndarray:
        equations, level = self.equations, self.network.level
        return np.hstack([equations.voltage(state, level), equations.current(state, level), current])
