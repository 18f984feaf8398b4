"""The commands that take OpenDSS from the end of a feeder's script to each slot of a scenario."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from edsdp.readers.opendss.syntax import quote
from edsdp.scenario import Scenario

_SEQUENCES = {"abc": "positive", "acb": "negative"}


def opening_commands(scenario: Scenario, disabled: Iterable[str], snapshot: bool) -> list[str]:
    """What holds in every slot: the network, the declared models, the sequence, and the units `disabled`.

    With `snapshot`, the controls first act once at nominal load, as they did when the feeder was read.
    """
    feeder = scenario.feeder
    patience, *setup = feeder.setup
    commands = [patience, *["solve"] * snapshot, *setup, *(f"disable {quote(name)}" for name in disabled)]
    if sequence := scenario.source.sequence:
        commands += [
            f"edit {quote(source.name)} sequence={_SEQUENCES[sequence]}"
            for source in feeder.sources
            if len(source.phasors) == 3
        ]
    return commands


def source_commands(scenario: Scenario, levels: np.ndarray) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the sources' voltage. `levels` are as in an `Operation`."""
    scale = scenario.source.voltage_pu is None
    before = 1.0 if scale else None
    for level in levels.tolist():
        yield [
            f"edit {quote(source.name)} pu={level * (source.voltage_pu if scale else 1)!r}"
            for source in scenario.feeder.sources
            if level != before
        ]
        before = level


def load_commands(scenario: Scenario, multiplier: bool = True) -> Iterator[list[str]]:
    """For each slot in turn, what changes in the loads, once the feeder's `pinning` has run.

    A `multiplier` carries what the loads have in common, so that only those that differ need a line.
    """
    fixed = scenario.fixed_loads
    columns = [k for k, load in enumerate(fixed) if load.kind == "load"]
    loads = [fixed[k] for k in columns]
    names = [quote(load.name) for load in loads]
    stated = nominal = np.array([load.nominal_kva for load in loads], dtype=complex)
    real, reactive = (factors[:, columns] for factors in scenario.load_factors())
    for p, q in zip(real, reactive, strict=True):
        values, counts = np.unique(p[p > 0], return_counts=True)
        common = float(values[counts.argmax()]) if multiplier and 2 * counts.max(initial=0) > len(p) else 1.0
        wanted = nominal.real * (p / common) + 1j * nominal.imag * (q / common)
        commands = [f"set loadmult={common!r}"]
        commands += [
            f"edit {names[k]} kw={wanted[k].real:.15g} kvar={wanted[k].imag:.15g}"
            for k in np.flatnonzero(wanted != stated)
        ]
        stated = wanted
        yield commands
