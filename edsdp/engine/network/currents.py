"""The currents that limits and tables measure: in lines' conductors, and at elements' terminals."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse

from edsdp.engine.network.admittance import Network
from edsdp.engine.network.matrices import from_entries, scatter
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, PHASES, Element, phase_name


class Conductors:
    """The closed conductors of some lines. Each has its own, then any neutrals that were reduced away.

    `places` names their line and phase. `amps` maps the network's series currents, in per unit, to theirs.
    As in the paper, the current ignores charging, and `ohms` is a conductor's self resistance (not a number
    for a reduced neutral).
    """

    def __init__(self, scenario: Scenario, network: Network, lines: Sequence[str]) -> None:
        """`lines` are names without the prefix ``line.``."""
        self.places: list[tuple[str, str]] = []
        own, entries = list[int](), list[tuple[int, int, complex]]()
        for line in lines:
            element, series = (
                network.elements[f"line.{line}"],
                network.branches[f"line.{line}"].conductors,
            )
            first = len(own)
            for k, conductor in enumerate(series):
                if not network.is_open[conductor]:
                    entries.append((len(own), conductor, 1))
                    self.places.append((line, _phase(element, k, len(series) + k)))
                    own.append(conductor)
            reduced = scenario.neutral_matrices.get(line, element.neutral_matrix)
            reduced = () if reduced is None else reduced
            for k, row in enumerate(reduced):
                entries += [(len(own), *entry) for entry in zip(series, row, strict=True)]
                is_only_one = len(reduced) == 1 and (line, "n") not in self.places[first:]
                self.places.append((line, "n" if is_only_one else f"n{k + 1}"))
                own.append(-1)
        self.is_neutral = np.array([phase not in PHASES for _, phase in self.places])
        shape = (len(own), network.conductor_count)
        self.amps = sparse.csr_array(from_entries(entries, shape) * network.base_amps)
        self.ohms = np.append(_self_resistances(network, lines), np.nan)[own]


def _self_resistances(network: Network, lines: Sequence[str]) -> np.ndarray:
    """In ohms, for each of the network's conductors that belongs to one of `lines`."""
    branches, ohms = (
        [network.branches[f"line.{line}"] for line in lines],
        np.zeros(network.conductor_count),
    )
    for width in {len(branch.conductors) for branch in branches}:
        alike = [branch for branch in branches if len(branch.conductors) == width]
        index = np.array([list(branch.conductors) for branch in alike])
        opened = network.is_open[index][:, None] * np.eye(
            width
        )  # or the matrix would have no inverse
        ohms[index] = (
            np.linalg.inv([branch.admittance for branch in alike] + opened).diagonal(0, 1, 2).real
        )
    return ohms


def _phase(element: Element, end: int, other_end: int) -> str:
    """The name of a conductor's node at one `end` or, if that is earthed, at the other."""
    return phase_name(element.nodes[end][1] or element.nodes[other_end][1] or NEUTRAL)


class Terminals:
    """Where ratings are judged: each closed conductor of a line, and each phase of a winding.

    Terminal k is conductor ``conductor[k]`` of element ``owner[k]``. Its current in slot t, in per unit, is
    row ``row[t, k]`` of `matrix` times the node voltages and series currents. A regulator has other rows
    for each position of its tap.

    ``size[k]`` turns that current into the unit of the rating: amperes, or for a transformer the kVA of
    its first winding if all its phases were so loaded at rated voltage.
    """

    def __init__(self, network: Network, elements: Sequence[Element]) -> None:
        """Each of `elements` has one version, with its admittance, and one more for each change of that."""
        self.elements = elements
        versions = [
            (network.elements[element.name], network.shunts[element.name]) for element in elements
        ]
        position = {element.name: k for k, element in enumerate(elements)}
        version_of = np.tile(np.arange(len(elements)), (len(network.controls), 1))
        for controls, slots in network.slots_by_controls().items():
            for name in sorted(controls.admittances.keys() & position.keys()):
                version_of[slots, position[name]] = len(versions)
                versions.append((elements[position[name]], controls.admittances[name]))
        starts = np.cumsum([0] + [len(element.nodes) for element, _ in versions])

        judged = [(k, *pair) for k, each in enumerate(elements) for pair in _judged(each, network)]
        self.owner, self.conductor = (
            np.array([entry[k] for entry in judged], dtype=int) for k in range(2)
        )
        rows = starts[version_of[:, self.owner]] + self.conductor
        used, row = np.unique(rows, return_inverse=True)
        self.row = row.reshape(rows.shape)
        bases = {
            name: network.base_va / bus.base_volts for name, bus in network.feeder.buses.items()
        }
        base_amps = np.array(
            [bases.get(bus, 1) for element, _ in versions for bus, _ in element.nodes]
        )
        to_per_unit = sparse.diags_array(1 / base_amps[used], shape=(len(used),) * 2)
        self.matrix = sparse.csr_array(to_per_unit @ _amperes(network, versions, starts)[used])
        self.base_amps = base_amps[rows[0]]
        self.size = self.base_amps * [entry[2] for entry in judged]

    def loading(self, phasors: np.ndarray) -> np.ndarray:
        """Slots by terminals, in the unit of the rating."""
        currents = abs(phasors[:, : self.matrix.shape[1]] @ self.matrix.T)
        return np.take_along_axis(currents, self.row, axis=1) * self.size

    def phases(self, terminals: np.ndarray) -> list[str]:
        """The name of each terminal's node."""
        names = []
        for owner, k in zip(
            self.owner[terminals].tolist(), self.conductor[terminals].tolist(), strict=True
        ):
            element = self.elements[owner]
            other = (
                k + 1 if element.windings else (k + len(element.nodes) // 2) % len(element.nodes)
            )
            names.append(_phase(element, k, other))
        return names


def _amperes(
    network: Network, versions: Sequence[tuple[Element, np.ndarray]], starts: np.ndarray
) -> sparse.csr_array:
    """The map from node voltages and series currents to the amperes into each conductor of each version.

    That is its shunt admittance times its volts, plus the series current at a branch's first end, and less
    that at its second. A version's rows begin at its entry of `starts`.
    """
    nodes = np.array(
        network.index(node for element, _ in versions for node in element.nodes), dtype=int
    )
    volts = sparse.diags_array(np.append(network.base_volts, 0), format="csr")[nodes][:, :-1]
    places = [range(*ends) for ends in pairwise(starts.tolist())]
    entries = []
    for place, (element, _) in zip(places, versions, strict=True):
        if branch := network.branches.get(element.name):
            signed = [
                (k, sign * network.base_amps[k]) for sign in (1, -1) for k in branch.conductors
            ]
            entries += [(row, *entry) for row, entry in zip(place, signed, strict=True)]
    shunt = scatter([admittance for _, admittance in versions], places, starts[-1]) @ volts
    return sparse.hstack(
        [shunt, from_entries(entries, (starts[-1], network.conductor_count))], format="csr"
    )


def _judged(element: Element, network: Network) -> list[tuple[int, float]]:
    """The conductors that count, each with its factor on amperes. With no charging, one end will do."""
    count = len(element.nodes)
    if not element.windings:
        return [
            (k, 1.0) for k in range(count if network.shunts[element.name].any() else count // 2)
        ]
    phases, each = element.phases, count // len(element.windings)
    factor = (phases / 3**0.5 if phases > 1 else 1) * element.windings[0].kva
    return [
        (k * each + phase, factor * winding.kv / winding.kva)
        for k, winding in enumerate(element.windings)
        for phase in range(phases)
    ]
