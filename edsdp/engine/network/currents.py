"""The currents that limits and tables measure: in lines' conductors, and at elements' terminals."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.matrices import from_entries, scatter
from edsdp.scenario import Scenario
from edsdp.scenario.elements import NEUTRAL, PHASES, Element, phase_name

Version = tuple[Element, np.ndarray]
"""An element with the shunt admittance that it has in some slots. See `Network.shunt`."""


class Conductors:
    """The closed conductors of some lines. Each line's are followed by its Kron-reduced neutrals.

    As in the paper, a conductor's current leaves out the line's charging.
    """

    places: list[tuple[str, str]]
    """The line and the phase of each."""
    is_neutral: np.ndarray
    amps: sparse.csr_array
    """Maps the network's series currents, in per unit, to the amperes in each."""
    ohms: np.ndarray
    """The self resistance of each, which is not a number for a reduced neutral."""

    def __init__(self, scenario: Scenario, network: Network, lines: Sequence[str]) -> None:
        """`lines` are names without the prefix ``line.``."""
        self.places = []
        resistances = _self_resistances(network, lines)
        ohms = []
        entries: list[tuple[int, int, complex]] = []
        for line in lines:
            element = network.elements[f"line.{line}"]
            series = network.branches[element.name].conductors
            first_row = len(self.places)
            for k, conductor in enumerate(series):
                if not network.is_open[conductor]:
                    entries.append((len(self.places), conductor, 1))
                    self.places.append((line, _phase(element, k, len(series) + k)))
                    ohms.append(resistances[conductor])

            # Each row of this matrix gives a reduced neutral's current from the series currents.
            to_neutrals = scenario.neutral_matrices.get(line, element.neutral_matrix)
            if to_neutrals is None:
                continue
            is_only_neutral = len(to_neutrals) == 1 and (line, "n") not in self.places[first_row:]
            for k, weights in enumerate(to_neutrals):
                for conductor, weight in zip(series, weights, strict=True):
                    entries.append((len(self.places), conductor, weight))
                self.places.append((line, "n" if is_only_neutral else f"n{k + 1}"))
                ohms.append(np.nan)

        self.is_neutral = np.array([phase not in PHASES for _, phase in self.places])
        shape = (len(self.places), network.conductor_count)
        self.amps = sparse.csr_array(from_entries(entries, shape) * network.base_amps)
        self.ohms = np.array(ohms, dtype=float)


def _self_resistances(network: Network, lines: Sequence[str]) -> np.ndarray:
    """In ohms, for each of the network's conductors, or 0 if it belongs to none of `lines`."""
    branches = [network.branches[f"line.{line}"] for line in lines]
    ohms = np.zeros(network.conductor_count)
    for width in {len(branch.conductors) for branch in branches}:
        alike = [branch for branch in branches if len(branch.conductors) == width]
        conductors = np.array([list(branch.conductors) for branch in alike])
        admittances = np.array([branch.admittance for branch in alike])
        # An open conductor gets a 1 on the diagonal, or the matrix would have no inverse.
        padding = np.where(network.is_open[conductors][:, None], np.eye(width), 0)
        impedances = np.linalg.inv(admittances + padding)
        ohms[conductors] = impedances.diagonal(axis1=1, axis2=2).real
    return ohms


def _phase(element: Element, end: int, other_end: int) -> str:
    """The name of a conductor's node at one `end` or, if that is earthed, at the other."""
    _, number = element.nodes[end]
    _, other_number = element.nodes[other_end]
    return phase_name(number or other_number or NEUTRAL)


class Terminals:
    """Where ratings are judged: each closed conductor of a line, and each phase of a winding.

    Terminal k is conductor ``conductor[k]`` of element ``owner[k]``. Its current in slot t, in per
    unit, is row ``row[t, k]`` of `matrix` times the node voltages and series currents. A regulator
    has other rows for each position of its tap.

    ``size[k]`` turns that current into the unit of the rating. That is amperes or, for a
    transformer, the kVA of its first winding if all its phases were so loaded at rated voltage.
    """

    def __init__(self, network: Network, elements: Sequence[Element]) -> None:
        """List the terminals of `elements`, and make the rows of their currents."""
        self.elements = elements
        judged = [
            (owner, conductor, factor)
            for owner, element in enumerate(elements)
            for conductor, factor in _judged_conductors(element, network)
        ]
        self.owner = np.array([owner for owner, _, _ in judged], dtype=int)
        self.conductor = np.array([conductor for _, conductor, _ in judged], dtype=int)

        # Each conductor of each version has a row, but `matrix` keeps only those that are used.
        versions, version_of = _versions(network, elements)
        first_rows = np.cumsum([0] + [len(element.nodes) for element, _ in versions])
        rows = first_rows[version_of[:, self.owner]] + self.conductor  # slots by terminals
        used_rows, place_among_used = np.unique(rows, return_inverse=True)
        self.row = place_among_used.reshape(rows.shape)

        buses = network.feeder.buses
        bus_amps = {name: network.base_va / bus.base_volts for name, bus in buses.items()}
        row_amps = np.array(
            [bus_amps.get(bus, 1) for element, _ in versions for bus, _ in element.nodes]
        )
        to_amperes = _amperes(network, versions, first_rows)[used_rows]
        count = len(used_rows)
        to_per_unit = sparse.diags_array(1 / row_amps[used_rows], shape=(count, count))
        self.matrix = sparse.csr_array(to_per_unit @ to_amperes)
        self.base_amps = row_amps[rows[0]]
        self.size = self.base_amps * [factor for _, _, factor in judged]

    def loading(self, phasors: np.ndarray) -> np.ndarray:
        """Slots by terminals, in the unit of the rating."""
        currents = abs(phasors[:, : self.matrix.shape[1]] @ self.matrix.T)
        return np.take_along_axis(currents, self.row, axis=1) * self.size

    def phases(self, terminals: np.ndarray) -> list[str]:
        """The name of each terminal's node."""
        owners = self.owner[terminals].tolist()
        conductors = self.conductor[terminals].tolist()
        names = []
        for owner, conductor in zip(owners, conductors, strict=True):
            element = self.elements[owner]
            if element.windings:
                other_end = conductor + 1
            else:
                count = len(element.nodes)
                other_end = (conductor + count // 2) % count
            names.append(_phase(element, conductor, other_end))
        return names


def _versions(network: Network, elements: Sequence[Element]) -> tuple[list[Version], np.ndarray]:
    """The versions of `elements`, and the number of the one that applies, slots by elements.

    Each element has one version with its usual admittance, and one more for each change of that.
    """
    versions = [
        (network.elements[element.name], network.shunts[element.name]) for element in elements
    ]
    position = {element.name: k for k, element in enumerate(elements)}
    version_of = np.tile(np.arange(len(elements)), (len(network.controls), 1))
    for controls, slots in network.slots_by_controls().items():
        for name in sorted(controls.admittances.keys() & position.keys()):
            version_of[slots, position[name]] = len(versions)
            versions.append((elements[position[name]], controls.admittances[name]))
    return versions, version_of


def _amperes(
    network: Network, versions: Sequence[Version], first_rows: np.ndarray
) -> sparse.csr_array:
    """Maps node voltages and series currents to the amperes into each conductor of each version.

    That is its shunt admittance times its volts, plus the series current at a branch's first end,
    and less that at its second. A version's rows begin at its entry of `first_rows`.
    """
    row_count = first_rows[-1]
    row_ranges = [range(first, last) for first, last in pairwise(first_rows.tolist())]

    nodes = network.index(node for element, _ in versions for node in element.nodes)
    node_volts = sparse.diags_array(np.append(network.base_volts, 0), format="csr")
    to_volts = node_volts[np.array(nodes, dtype=int)][:, :-1]
    shunts = scatter([admittance for _, admittance in versions], row_ranges, row_count)

    entries = []
    for rows, (element, _) in zip(row_ranges, versions, strict=True):
        if element.name in network.branches:
            conductors = network.branches[element.name].conductors
            ends = [(conductor, sign) for sign in (1, -1) for conductor in conductors]
            for row, (conductor, sign) in zip(rows, ends, strict=True):
                entries.append((row, conductor, sign * network.base_amps[conductor]))
    from_series = from_entries(entries, (row_count, network.conductor_count))
    return sparse.hstack([shunts @ to_volts, from_series], format="csr")


def _judged_conductors(element: Element, network: Network) -> list[tuple[int, float]]:
    """The conductors that count, each with the factor from amperes to the unit of the rating."""
    count = len(element.nodes)
    if not element.windings:
        # With no charging, both ends carry the same current, and one will do.
        has_charging = network.shunts[element.name].any()
        return [(conductor, 1.0) for conductor in range(count if has_charging else count // 2)]

    # The kVA of a winding are its amperes times its kV, times the root of 3 if it has 3 phases.
    phase_factor = element.phases / 3**0.5 if element.phases > 1 else 1
    factor = phase_factor * element.windings[0].kva
    conductors_per_winding = count // len(element.windings)
    return [
        (k * conductors_per_winding + phase, factor * winding.kv / winding.kva)
        for k, winding in enumerate(element.windings)
        for phase in range(element.phases)
    ]
