"""What the script's own equipment does over a scenario's horizon, by OpenDSS's own run in time.

OpenDSS decides what shapes, stored energy, clocks and controllers mean. This module plans the run,
and so chooses which units and controls are on in it. `time_run` carries the plan out.
"""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from edsdp.errors import InputError
from edsdp.readers import child
from edsdp.readers.opendss.session import LOOSE, NETWORK_CONTROLS, UNIT_CONTROLS
from edsdp.readers.opendss.slot_commands import load_commands, opening_commands, source_commands
from edsdp.readers.opendss.syntax import quote
from edsdp.readers.opendss.time_run import TAP_TOLERANCE, UNIT_TOLERANCE, RunPlan, run_in_time
from edsdp.scenario import Loads, Scenario
from edsdp.scenario.elements import SHAPE_KINDS
from edsdp.scenario.feeder import Feeder
from edsdp.scenario.operation import Operation

_LOAD_SHAPE = "edsdp_flat"
"""The shape of loads that the scenario sets. OpenDSS can replace a shape, but not take it away."""
_SOURCE_SHAPE = "edsdp_level"
"""The same for sources."""
_SAME_LEVEL = 1e-9
"""The share by which rounding may part two sources that follow one shape."""


def operate(scenario: Scenario) -> Operation:
    """What the script's own equipment does in each slot. OpenDSS runs only if any can change."""
    feeder = scenario.feeder
    held = Operation.of_snapshot(scenario)
    controls_move = scenario.controls != "frozen" and feeder.has_controls
    has_more_to_follow = scenario.fixed_units or scenario.sunlit_units() or scenario.followed.shapes
    if not controls_move and not (has_more_to_follow and feeder.rules.runs_in_time):
        return held

    levels = _source_levels(scenario, held.levels)
    operation = _cached_run(pickle.dumps(_plan(scenario)))
    if not feeder.rules.runs_in_time:  # Only taps and capacitors move.
        return replace(held, controls=operation.controls)
    controls = operation.controls if controls_move else held.controls
    return replace(operation, controls=controls, levels=levels)


def settle(
    scenario: Scenario,
    opening: list[str],
    commands: Sequence[list[str]],
    starts_in_place: bool = False,
) -> Operation:
    """Where the script's controls come to rest under a dispatch, each slot starting from the last.

    `opening` defines what stands in for the devices and the script's units. `commands` set that in
    each slot, along with the taps and capacitors that are decisions.

    If it `starts_in_place`, `commands` set all taps and capacitors. The result then has them as
    they were set, and the slots in which any moved are `restless`.
    """
    plan = _plan(scenario, has_units=False)
    overruled = [
        f"disable {quote(control)}"
        for control, target in scenario.feeder.automatic.items()
        if target in scenario.decided
    ]
    plan = replace(
        plan,
        opening=[*opening, *plan.opening, *overruled],
        commands=_joined(plan.commands, commands),
        starts_in_place=starts_in_place,
    )
    return _cached_run(pickle.dumps(plan))


@lru_cache(maxsize=4)
def _cached_run(pickled_plan: bytes) -> Operation:
    """Solving, saving and verifying ask for the same run, and so may the runs of a sweep."""
    return child.call(run_in_time, pickle.loads(pickled_plan))


def _source_levels(scenario: Scenario, without_shape: np.ndarray) -> np.ndarray:
    """The factor on the sources' voltage in each slot, which must be the same for all of them.

    A source's shape replaces its `pu` or, if the shape is actual, its kV to ground.
    """
    followed = scenario.followed
    levels = []
    for source in scenario.feeder.sources:
        if shape := followed.shapes.get(source.name):
            means = followed.clock.means(60 * shape.hours, shape.p)
            to_per_unit = 1e3 / abs(source.phasors[0]) if shape.actual else 1
            levels.append(means * to_per_unit / source.voltage_pu)
        else:
            levels.append(without_shape)
    if not np.allclose(levels, levels[0], rtol=_SAME_LEVEL, atol=0):
        raise InputError(
            f"the sources of {scenario.feeder.name} follow different shapes, which cannot be "
            "represented: give them one shape, or set source.voltage_pu"
        )
    return levels[0]


def _plan(scenario: Scenario, has_units: bool = True) -> RunPlan:
    """The run of a scenario, in which loads follow their own shapes unless it changes them.

    Without `has_units`, the script's units are all disabled. Unless the rules say `runs_in_time`,
    each slot is a snapshot in which only taps and capacitors move.
    """
    feeder = scenario.feeder
    followed = scenario.followed
    in_time = feeder.rules.runs_in_time
    is_frozen = scenario.controls == "frozen"

    # Which units and controls are on.
    running = scenario.fixed_units if has_units else ()
    measured = running if in_time else ()
    disabled_units = sorted(set(feeder.units) - {unit.name for unit in running})
    starts_from_snapshot = (is_frozen and feeder.has_controls) or not in_time
    opening = opening_commands(scenario, disabled_units, snapshot=starts_from_snapshot)
    if is_frozen:
        opening += _disabling(NETWORK_CONTROLS)
    if not measured:
        opening += _disabling(UNIT_CONTROLS)

    # The sources.
    levels = Operation.of_snapshot(scenario).levels
    commands = list(source_commands(scenario, levels))
    if scenario.source.voltage_pu is not None:
        opening += _imposing(_SOURCE_SHAPE, "vsource")
        for of_slot, level in zip(commands, levels.tolist(), strict=True):
            of_slot.append(f"edit loadshape.{_SOURCE_SHAPE} mult=[{level!r}]")

    # The loads.
    if scenario.loads != Loads() or not in_time:
        opening += [*feeder.pinning, *_imposing(_LOAD_SHAPE, "load")]
        # Generators and storage can be set to start by the multiplier, so beside them it stays.
        commands = _joined(commands, list(load_commands(scenario, multiplier=not measured)))

    # The solves.
    if in_time:
        step_seconds = 60 * scenario.slot_minutes
        opening.append(f"set mode={followed.kind} number=1 stepsize={step_seconds!r}s")
    opening.append(f"set miniterations=2 maxiterations={500 if measured else 100}")

    sunlit = scenario.sunlit_units() if has_units else {}
    return RunPlan(
        name=feeder.name,
        script=feeder.script,
        buses=list(feeder.buses),
        start=feeder.controls,
        clock=followed.clock,
        opening=opening,
        commands=commands,
        averaged=followed.averaged if in_time else [],
        measured=measured,
        sunlit={device: unit.name for device, unit in sunlit.items()},
        tolerances=_tolerances(feeder, measures_units=bool(measured)),
    )


def _tolerances(feeder: Feeder, measures_units: bool) -> list[float]:
    """The tolerances of the power flow to try, tightest first."""
    if not feeder.rules.runs_in_time:
        return [max(feeder.tolerance, TAP_TOLERANCE)]
    if measures_units:
        return [UNIT_TOLERANCE, TAP_TOLERANCE, LOOSE]
    return [TAP_TOLERANCE]


def _joined(first: Sequence[list[str]], second: Sequence[list[str]]) -> list[list[str]]:
    """For each slot, its commands in `first` and then those in `second`."""
    return [before + after for before, after in zip(first, second, strict=True)]


def _disabling(kinds: Sequence[str]) -> list[str]:
    """Commands that disable every element of these classes."""
    return [f"batchedit {kind}..* enabled=no" for kind in kinds]


def _imposing(shape: str, kind: str) -> list[str]:
    """Commands that give every element of a class a new shape of one point, in every mode."""
    in_every_mode = " ".join(f"{key}={shape}" for key in SHAPE_KINDS)
    return [f"new loadshape.{shape} npts=1 mult=[1]", f"batchedit {kind}..* {in_every_mode}"]
