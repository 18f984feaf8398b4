"""What a trial run of OpenDSS shows of whether the script's controls rest under a dispatch."""

from typing import NamedTuple

import numpy as np

from edsdp.scenario.operation import Operation


class Unrest(NamedTuple):
    """The slots, from 1, in which the controls were not seen to rest."""

    moved: list[int]
    doubtful: list[int]
    """OpenDSS cannot tell where it finds no power flow, or where its controls do not rest even with
    the devices idle."""


def unrest(trial: Operation, idle: Operation) -> Unrest:
    """Read a `trial`, in which each slot started from the state that the controls should keep."""
    assert trial.supplied_kva is not None
    moved = []
    doubtful = []
    for slot in sorted(trial.restless):
        if np.isnan(trial.supplied_kva[slot]) or slot in idle.restless:
            doubtful.append(slot + 1)
        else:
            moved.append(slot + 1)
    return Unrest(moved, doubtful)
