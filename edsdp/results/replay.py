"""A script with which plain OpenDSS, and nothing of ours, reproduces a result's voltages."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from edsdp.readers.opendss.controls import capacitor_commands
from edsdp.readers.opendss.horizon import operate
from edsdp.readers.opendss.script import PLACE
from edsdp.readers.opendss.session import LOOSE, UNIT_CONTROLS
from edsdp.readers.opendss.slot_commands import load_commands, opening_commands, source_commands
from edsdp.readers.opendss.syntax import comment, quote
from edsdp.readers.opendss.under_dispatch import Powers, injection_commands
from edsdp.results.data import ResultData
from edsdp.scenario import Scenario
from edsdp.scenario.controls import Controls
from edsdp.scenario.operation import Operation

_REMEMBERS = re.compile(
    r"^(allocateloads|reduce|remove|open \W?capacitor)", re.IGNORECASE | re.MULTILINE
)
"""With these commands, a script's own solves leave more behind than taps, switches and outputs,
which are set anew. So its solves must be kept."""
_HEADING = (
    "! Run this script in OpenDSS. It writes the voltages of each slot to "
    "replay_voltages_<slot>.csv.",
    "! First comes the feeder, then what holds its loads to their declared models at every "
    "voltage.",
)


def operation_of(result: ResultData) -> Operation:
    """How the script's own equipment ran under a result."""
    if result.method == "powerflow":
        return Operation.of_snapshot(result.scenario)
    return operate(result.scenario)


def powers_of(result: ResultData) -> Powers:
    """What each device of a result gives on each of its phases, the substation aside."""
    rows = result.dispatch[result.dispatch["kind"] != "pcc"]
    powers: dict[tuple[str, str, str], list[complex]]
    powers = defaultdict(lambda: [0j] * result.scenario.slot_count)
    columns = (rows[key].tolist() for key in ("device", "bus", "phase", "slot", "p_kw", "q_kvar"))
    for device, bus, phase, slot, p_kw, q_kvar in zip(*columns, strict=True):
        powers[device, bus, phase][slot - 1] += complex(p_kw, q_kvar)
    return dict(powers)


def controls_of(result: ResultData) -> list[Controls]:
    """Where the result's table has the taps and capacitors in each slot."""
    settings = _settings(result)
    snapshot = result.scenario.feeder.controls
    controls = []
    for slot in range(1, result.scenario.slot_count + 1):
        taps = {(name, k): float(settings[slot, name][k]) for name, k in snapshot.taps}
        capacitors = {
            name: tuple(bool(settings[slot, name][k + 1]) for k in range(len(steps)))
            for name, steps in snapshot.capacitors.items()
        }
        controls.append(Controls(taps, capacitors))
    return controls


def replay_script(result: ResultData, units: bool = True) -> str:
    """One script that needs no other file. Each slot ends with a line ``solve`` and an export.

    Without `units`, no generators stand in for the script's own solar and storage.
    """
    scenario = result.scenario
    lines = [*_HEADING, *_set_up(scenario)]
    if result.voltages.empty:
        return "\n".join([*lines, "", "! There is no dispatch to replay.", ""])

    operation = operation_of(result)
    injections = injection_commands(scenario, powers_of(result), operation if units else None)
    changes: dict[int, list[str]] = defaultdict(list)
    for slot, command in (*injections, *_control_commands(result)):
        changes[slot].append(command)
    lines += changes[0]  # Slot 0 defines the generators.

    digits = len(str(scenario.slot_count))
    by_slot = zip(
        scenario.slot_labels,
        source_commands(scenario, operation.levels),
        load_commands(scenario),
        strict=True,
    )
    for slot, (start, sources, loads) in enumerate(by_slot, 1):
        lines += ["", comment(f"Slot {slot}, from {start}"), *sources, *loads, *changes[slot]]
        lines += ["solve", f"export voltages replay_voltages_{slot:0{digits}}.csv"]
    return "\n".join([*lines, ""])


def _set_up(scenario: Scenario) -> Iterator[str]:
    """The feeder's script, and what holds its loads to their models and turns its controls off."""
    feeder = scenario.feeder
    in_place_of_solve = "solve mode=snapshot" if _REMEMBERS.search(feeder.script) else "makebuslist"
    opening = opening_commands(scenario, feeder.units, snapshot=True)
    for line in [*feeder.script.split("\n"), *opening]:
        if line == "solve":
            yield in_place_of_solve
        elif not line.startswith(PLACE):
            yield line
    yield from feeder.pinning
    if feeder.units:
        yield from (f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS)
    # A loose tolerance would stop OpenDSS early, so it is made to iterate on.
    least_iterations = 200 if feeder.tolerance == LOOSE else 2
    yield (
        f"set controlmode=off tolerance={feeder.tolerance} miniterations={least_iterations} "
        "maxiterations=5000"
    )


def _settings(result: ResultData) -> dict[tuple[int, str], dict[int, float]]:
    """The table of controls by slot and element: the value of each winding or step, in order."""
    settings: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    table = result.controls.sort_values(["slot", "index"], kind="stable")
    columns = (table[key] for key in ("slot", "element", "index", "value"))
    for slot, name, index, value in zip(*columns, strict=True):
        settings[slot, name][index] = value
    return dict(settings)


def _control_commands(result: ResultData) -> Iterator[tuple[int, str]]:
    """The slot and the command that set each tap and capacitor, at first and whenever it moves."""
    snapshot = result.scenario.feeder.controls
    before: dict[str, dict[int, float]] = {}
    for (slot, name), values in _settings(result).items():
        if values == before.get(name):
            continue
        if name in snapshot.capacitors:
            was_on = any(before[name].values() if name in before else snapshot.capacitors[name])
            states = tuple(bool(value) for value in values.values())
            for command in capacitor_commands(name, states, was_on):
                yield slot, command
        else:
            taps = " ".join(f"wdg={winding} tap={tap:.15g}" for winding, tap in values.items())
            yield slot, f"edit {quote(name)} {taps}"
        before[name] = values
