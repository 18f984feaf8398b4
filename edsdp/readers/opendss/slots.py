"""The commands that take OpenDSS from the end of a feeder's script to each slot of a scenario."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from edsdp.readers.opendss.syntax import quote
from edsdp.scenario import Scenario

_SEQUENCES = {"abc": "positive", "acb": "negative"}


def opening_commands(scenario: Scenario) -> list[str]:
    """What holds in every slot: the declared models, the source's sequence, and the units taken over."""
    feeder = scenario.feeder
    kept = set(scenario.fixed_loads)
    commands = [*feeder.setup, *(f"disable {quote(load.name)}" for load in feeder.loads if load not in kept)]
    if sequence := scenario.source.sequence:
        commands += [
            f"edit {quote(source.name)} sequence={_SEQUENCES[sequence]}"
            for source in feeder.sources
            if len(source.phasors) == 3
        ]
    return commands


def slot_commands(scenario: Scenario) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the source's voltage and the loads.

    One multiplier carries what the loads have in common, so that only those that differ need a line.
    """
    fixed = scenario.fixed_loads
    columns = [k for k, load in enumerate(fixed) if load.kind == "load"]
    loads = [fixed[k] for k in columns]
    names = [quote(load.name) for load in loads]
    stated = nominal = np.array([load.nominal_kva for load in loads], dtype=complex)
    real, reactive = (factors[:, columns] for factors in scenario.load_factors())
    level = scenario.source.voltage_pu
    levels = None if level is None else scenario.series(level).tolist()
    for slot, (p, q) in enumerate(zip(real, reactive, strict=True)):
        commands = []
        if levels and (slot == 0 or levels[slot] != levels[slot - 1]):
            commands += [f"edit {quote(item.name)} pu={levels[slot]!r}" for item in scenario.feeder.sources]
        values, counts = np.unique(p[p > 0], return_counts=True)
        common = float(values[counts.argmax()]) if 2 * counts.max(initial=0) > len(p) else 1.0
        wanted = nominal.real * (p / common) + 1j * nominal.imag * (q / common)
        commands.append(f"set loadmult={common!r}")
        commands += [
            f"edit {names[k]} kw={wanted[k].real:.15g} kvar={wanted[k].imag:.15g}"
            for k in np.flatnonzero(wanted != stated)
        ]
        stated = wanted
        yield commands
