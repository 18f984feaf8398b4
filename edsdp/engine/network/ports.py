"""The ports, where loads and devices meet the network, and what the loads draw at them.

A *port* is a pair of nodes. It has a voltage u and injects a current i, with ``u conj(i)`` equal
to what its devices supply less what its loads draw.

The first ports are the tap ports of `with_ideal_ratio`, if there are any. Such a port injects
``i = rho u``, where rho counts as what is supplied, and u is the voltage of its partner.
"""

import numpy as np

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.matrices import from_entries
from edsdp.scenario import Scenario
from edsdp.scenario.elements import Port, Unit
from edsdp.scenario.operation import Operation


class Ports:
    """Numbers the ports as they are first used. A pair of nodes is one port, whatever is on it."""

    def __init__(self, network: Network) -> None:
        """Start with the tap ports, one for each node inside a transformer."""
        self._network = network
        inner_nodes = range(network.bus_node_count, network.size)
        self.numbers = {(node, network.ground): k for k, node in enumerate(inner_nodes)}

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
    """What the loads draw, in per unit, as a sum of *terms*: one for each port and exponent.

    In slot t, term k draws ``power[t, k] * abs(u[port[k]]) ** exponent[k]``.
    """

    def __init__(
        self, scenario: Scenario, operation: Operation, network: Network, ports: Ports
    ) -> None:
        """Number the loads' ports, and find the power of each term in each slot.

        That is the product of `factors`, slots by columns, and `nominal`, terms by columns, taken
        apart for real and for reactive power. A load has one column, with the factors of its
        shape. A unit of the script has one for each port, with the power that it draws there.
        """
        real_factor, reactive_factor = scenario.load_factors()
        factor_blocks = [real_factor + 1j * reactive_factor]
        column_count = real_factor.shape[1]
        terms: dict[tuple[int, float], int] = {}
        entries = []
        for load_column, load in enumerate(scenario.fixed_loads):
            if isinstance(load, Unit):
                columns = list(range(column_count, column_count + len(load.ports)))
                column_count += len(columns)
                factor_blocks.append(operation.drawn[load.name])
                powers = tuple(zip(load.exponents, (1, 1j), strict=True))
            else:
                columns = [load_column] * len(load.ports)
                powers = load.terms

            base_over_rated = scenario.feeder.buses[load.bus].base_volts / load.rated_volts
            for port, column in zip(load.ports, columns, strict=True):
                first, second = network.index(port)
                if first == second:
                    continue
                for exponent, power in powers:
                    term = terms.setdefault((ports.number(port), exponent), len(terms))
                    per_unit = power / network.base_va * base_over_rated**exponent
                    entries.append((term, column, per_unit))

        nominal = from_entries(entries, (len(terms), column_count))
        factors = np.hstack(factor_blocks)
        self.port = np.array([port for port, _ in terms], dtype=int)
        self.exponent = np.array([exponent for _, exponent in terms], dtype=float)
        self.power = (nominal.real @ factors.real.T + 1j * (nominal.imag @ factors.imag.T)).T
