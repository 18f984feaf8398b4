"""What limits and tables both need to know of the conductors of lines."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from edsdp.network.linear import Network
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, phase_name


@dataclass(frozen=True)
class Conductors:
    """The conductors of some lines. Each line has its own, then any neutrals that Kron reduction removed.

    `places` names their line and phase. `amps` maps the network's series currents, in per unit, to theirs.
    As in the paper, the current ignores charging, and `ohms` is a conductor's self resistance (not a number
    for a reduced neutral).
    """

    places: list[tuple[str, str]]
    is_neutral: np.ndarray
    amps: sparse.csr_array
    ohms: np.ndarray


def conductors(scenario: Scenario, network: Network, lines: Sequence[str]) -> Conductors:
    places: list[tuple[str, str]] = []
    neutral, own = [], []
    entries: list[tuple[int, int, complex]] = []
    for line in lines:
        element, series = network.elements[f"line.{line}"], network.branches[f"line.{line}"].conductors
        first = len(places)
        for k, conductor in enumerate(series):
            if network.stiffness[conductor]:  # else it is open
                number = element.nodes[k][1] or element.nodes[len(series) + k][1] or NEUTRAL
                entries.append((len(places), conductor, 1))
                places.append((line, phase_name(number)))
                neutral.append(number >= NEUTRAL)
                own.append(conductor)
        reduced = scenario.neutral_matrices.get(line, element.neutral_matrix)
        reduced = () if reduced is None else reduced
        for k, row in enumerate(reduced):
            entries += [(len(places), *entry) for entry in zip(series, row, strict=True)]
            plain = len(reduced) == 1 and (line, "n") not in places[first:]
            places.append((line, "n" if plain else f"n{k + 1}"))
            neutral.append(True)
            own.append(-1)
    rows, columns, weights = np.array(entries, dtype=complex).reshape(-1, 3).T
    shape = (len(places), network.conductor_count)
    amps = (
        sparse.csr_array((weights, (rows.real.astype(int), columns.real.astype(int))), shape)
        * network.base_amps
    )
    return Conductors(
        places, np.array(neutral), sparse.csr_array(amps), np.append(_ohms(network, lines), np.nan)[own]
    )


def _ohms(network: Network, lines: Sequence[str]) -> np.ndarray:
    """The self resistance of every series conductor of `lines`."""
    branches, ohms = [network.branches[f"line.{line}"] for line in lines], np.zeros(network.conductor_count)
    for width in {len(branch.conductors) for branch in branches}:
        alike = [branch for branch in branches if len(branch.conductors) == width]
        index = np.array([list(branch.conductors) for branch in alike])
        opened = (network.stiffness[index] == 0)[:, None] * np.eye(width)
        ohms[index] = np.linalg.inv([branch.admittance for branch in alike] + opened).diagonal(0, 1, 2).real
    return ohms
