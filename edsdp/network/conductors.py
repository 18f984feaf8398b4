"""What limits and tables both need to know of a line's conductors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from edsdp.network.linear import Network
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import NEUTRAL, phase_name


@dataclass(frozen=True)
class Conductors:
    """The conductors of one line: its own, then the neutrals that Kron reduction removed, if known.

    `amps` maps the line's series currents, in per unit, to theirs. As in the paper, the current ignores
    charging, and `ohms` is a conductor's self resistance (not a number for a reduced neutral).
    """

    series: range
    names: list[str]
    is_neutral: np.ndarray
    amps: np.ndarray
    ohms: np.ndarray


def conductors(scenario: Scenario, network: Network, line: str) -> Conductors:
    element, branch = network.elements[f"line.{line}"], network.branches[f"line.{line}"]
    width = len(branch.conductors)
    live = np.flatnonzero(branch.admittance.diagonal())
    numbers = [element.nodes[k][1] or element.nodes[width + k][1] or NEUTRAL for k in live]
    names = [phase_name(number) for number in numbers]
    amps = np.eye(width)[live]
    ohms = np.linalg.inv(branch.admittance[live][:, live]).diagonal().real
    reduced = scenario.neutral_matrices.get(line, element.neutral_matrix)
    if reduced is not None:
        plain = len(reduced) == 1 and "n" not in names
        names += ["n"] if plain else [f"n{k + 1}" for k in range(len(reduced))]
        numbers += [NEUTRAL] * len(reduced)
        amps = np.vstack([amps, reduced])
        ohms = np.append(ohms, [np.nan] * len(reduced))
    scaled = amps * network.base_amps[branch.conductors.start : branch.conductors.stop]
    return Conductors(branch.conductors, names, np.array(numbers) >= NEUTRAL, scaled, ohms)
