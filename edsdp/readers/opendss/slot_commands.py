"""The commands that give OpenDSS a scenario: those that hold throughout, and those of each slot.

The run in time and a result's replay script are both made of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from edsdp.readers.opendss.syntax import quote
from edsdp.scenario import Scenario

_SEQUENCES = {"abc": "positive", "acb": "negative"}


def opening_commands(scenario: Scenario, disabled: Iterable[str], snapshot: bool) -> list[str]:
    """What holds in every slot: the network, declared models, sequence and `disabled` units.

    With `snapshot`, the controls first act once at nominal load, as when the feeder was read.
    """
    iteration_limits, *setup = scenario.feeder.setup
    commands = [iteration_limits]
    if snapshot:
        commands.append("solve")
    commands += setup
    commands += [f"disable {quote(name)}" for name in disabled]
    if sequence := scenario.source.sequence:
        for source in scenario.feeder.sources:
            if len(source.phasors) == 3:
                commands.append(f"edit {quote(source.name)} sequence={_SEQUENCES[sequence]}")
    return commands


def source_commands(scenario: Scenario, levels: np.ndarray) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the sources' voltage.

    As in an `Operation`, `levels` are factors on the script's voltage, unless the scenario sets the
    voltage. Then they are in per unit.
    """
    are_factors = scenario.source.voltage_pu is None
    previous = 1.0 if are_factors else None
    for level in levels.tolist():
        commands = []
        if level != previous:
            for source in scenario.feeder.sources:
                voltage_pu = level * source.voltage_pu if are_factors else level
                commands.append(f"edit {quote(source.name)} pu={voltage_pu!r}")
        yield commands
        previous = level


def load_commands(scenario: Scenario, multiplier: bool = True) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the loads, once the feeder's `pinning` has run.

    With `multiplier`, OpenDSS's ``loadmult`` carries the factor that most loads have in common, so
    that only those that differ need a line.
    """
    loads = {k: load for k, load in enumerate(scenario.fixed_loads) if load.kind == "load"}
    columns = list(loads)
    names = [quote(load.name) for load in loads.values()]
    nominal = np.array([load.nominal_kva for load in loads.values()], dtype=complex)
    real_factors, reactive_factors = scenario.load_factors()
    previous = nominal
    for p, q in zip(real_factors[:, columns], reactive_factors[:, columns], strict=True):
        common = _majority_factor(p) if multiplier else 1.0
        kva = nominal.real * (p / common) + 1j * nominal.imag * (q / common)
        commands = [f"set loadmult={common!r}"]
        for k in np.flatnonzero(kva != previous):
            commands.append(f"edit {names[k]} kw={kva[k].real:.15g} kvar={kva[k].imag:.15g}")
        yield commands
        previous = kva


def _majority_factor(factors: np.ndarray) -> float:
    """The positive factor that more than half of the loads have, or 1 if there is none."""
    values, counts = np.unique(factors[factors > 0], return_counts=True)
    if 2 * counts.max(initial=0) > len(factors):
        return float(values[counts.argmax()])
    return 1.0
