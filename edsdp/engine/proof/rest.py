"""What a run of OpenDSS shows of whether the script's controls rest under a dispatch."""

from typing import NamedTuple

import numpy as np

from edsdp.scenario.operation import Operation


class Unrest(NamedTuple):
    """The slots, from 1, in which the controls were not seen to rest."""

    moved: list[int]
    doubtful: list[int]
    """OpenDSS cannot tell where it finds no power flow, or where its controls do not rest even with
    the devices idle."""


def unrest(run: Operation, idle: Operation) -> Unrest:
    """Read a `run` in which each slot started from the state that the controls should keep."""
    assert run.supplied_kva is not None
    moved = []
    doubtful = []
    for slot in sorted(run.restless):
        if np.isnan(run.supplied_kva[slot]) or slot in idle.restless:
            doubtful.append(slot + 1)
        else:
            moved.append(slot + 1)
    return Unrest(moved, doubtful)
