"""The currents at the terminals of lines and transformers, on which their ratings are judged."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from edsdp.network.linear import Network
from edsdp.network.sparse import scatter
from edsdp.scenario.feeder import NEUTRAL, Element, phase_name


class Terminals:
    """The terminals of some `elements`: each closed conductor of a line, and each phase of a winding.

    Terminal k is conductor ``conductor[k]`` of element ``owner[k]``. Its current in slot t, in per unit, is
    row ``row[t, k]`` of `matrix` times the node voltages and series currents. A regulator has other rows
    for each position of its tap.

    ``size[k]`` turns that current into the unit of the rating: amperes, or for a transformer the kVA of
    its first winding if all its phases were so loaded at rated voltage.
    """

    def __init__(self, network: Network, elements: Sequence[Element]) -> None:
        self.elements = elements
        parts = [(network.elements[element.name], network.shunts[element.name]) for element in elements]
        position = {element.name: k for k, element in enumerate(elements)}
        part_of = np.tile(np.arange(len(elements)), (len(network.controls), 1))
        for controls in dict.fromkeys(network.controls):
            for name in sorted(controls.admittances.keys() & position.keys()):
                part_of[[other is controls for other in network.controls], position[name]] = len(parts)
                parts.append((elements[position[name]], controls.admittances[name]))
        starts = np.cumsum([0] + [len(element.nodes) for element, _ in parts])
        amps = _amperes(network, parts, starts)

        judged = [
            (k, *pair)
            for k, element in enumerate(elements)
            for pair in _judged(element, network.shunts[element.name])
        ]
        self.owner, self.conductor = (np.array([entry[k] for entry in judged], dtype=int) for k in range(2))
        buses = network.feeder.buses
        base_amps = np.array(
            [
                network.base_va / buses[bus].base_volts if bus in buses else 1
                for part, _ in parts
                for bus, _ in part.nodes
            ]
        )
        rows = starts[part_of[:, self.owner]] + self.conductor
        used, row = np.unique(rows, return_inverse=True)
        self.row = row.reshape(rows.shape)
        self.matrix = sparse.csr_array(
            sparse.diags_array(1 / base_amps[used], shape=(len(used),) * 2) @ amps[used]
        )
        self.base_amps = base_amps[rows[0]]
        self.size = self.base_amps * [entry[2] for entry in judged]

    def loading(self, signals: np.ndarray) -> np.ndarray:
        """Slots by terminals, in the unit of the rating."""
        currents = abs(signals[:, : self.matrix.shape[1]] @ self.matrix.T)
        return np.take_along_axis(currents, self.row, axis=1) * self.size

    def phases(self, terminals: np.ndarray) -> list[str]:
        """The name of each terminal's node. At an earthed end, it is that of the conductor's other end."""
        names = []
        for owner, k in zip(self.owner[terminals].tolist(), self.conductor[terminals].tolist(), strict=True):
            element = self.elements[owner]
            other = k + 1 if element.windings else (k + len(element.nodes) // 2) % len(element.nodes)
            names.append(phase_name(element.nodes[k][1] or element.nodes[other][1] or NEUTRAL))
        return names


def _amperes(
    network: Network, parts: Sequence[tuple[Element, np.ndarray]], starts: np.ndarray
) -> sparse.csr_array:
    """The current into each conductor of each part: by its admittance, plus or minus any series current."""
    total = starts[-1]
    nodes = np.array(network.index(node for element, _ in parts for node in element.nodes), dtype=int)
    volts = sparse.diags_array(np.append(network.base_volts, 0), format="csr")[nodes][:, :-1]
    places = [range(start, end) for start, end in zip(starts[:-1].tolist(), starts[1:].tolist(), strict=True)]
    branches = [
        (place, network.branches.get(part.name)) for place, (part, _) in zip(places, parts, strict=True)
    ]
    rows = [row for place, branch in branches if branch for row in place]
    columns = [k for _, branch in branches if branch for k in [*branch.conductors] * 2]
    signs = [sign for _, branch in branches if branch for sign in (1, -1) for _ in branch.conductors]
    series = sparse.csr_array(
        (signs * network.base_amps[columns], (rows, columns)), (total, network.conductor_count)
    )
    return sparse.hstack(
        [scatter([matrix for _, matrix in parts], places, total) @ volts, series], format="csr"
    )


def _judged(element: Element, shunt: np.ndarray) -> list[tuple[int, float]]:
    """The conductors that count, each with its factor on amperes. With no charging, one end will do."""
    count = len(element.nodes)
    if not element.windings:
        return [(k, 1.0) for k in range(count if shunt.any() else count // 2)]
    phases, each = element.phases, count // len(element.windings)
    factor = (phases / 3**0.5 if phases > 1 else 1) * element.windings[0].kva
    return [
        (k * each + phase, factor * winding.kv / winding.kva)
        for k, winding in enumerate(element.windings)
        for phase in range(phases)
    ]
