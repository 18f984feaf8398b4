"""A script with which plain OpenDSS, and nothing of ours, reproduces a result's voltages."""

from __future__ import annotations

import math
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
from edsdp.scenario.operation import Operation

_REMEMBERS = re.compile(
    r"^(allocateloads|reduce|remove|open \W?capacitor)", re.IGNORECASE | re.MULTILINE
)
"""With these a script's own solves leave more behind than taps, switches and outputs, which are set anew."""
_QUANTITY = re.compile(r"\b(kw|kvar|kv|pu|tap|loadmult)=(-?\d+\.?\d*(?:e[+-]?\d+)?)")
_SAME_DIGITS = 1e-7
"""How far a quantity in a script may differ between machines: too little to move a voltage by 1e-6 pu."""


def operation_of(result: ResultData) -> Operation:
    """How the script's own equipment ran under a result."""
    return (Operation.of_snapshot if result.method == "powerflow" else operate)(result.scenario)


def powers_of(result: ResultData) -> Powers:
    """What each device of a result gives on each of its phases, the substation aside."""
    rows = result.dispatch[result.dispatch["kind"] != "pcc"]
    powers: dict[tuple[str, str, str], list[complex]]
    powers = defaultdict(lambda: [0j] * result.scenario.slot_count)
    columns = (rows[key].tolist() for key in ("device", "bus", "phase", "slot", "p_kw", "q_kvar"))
    for device, bus, phase, slot, p, q in zip(*columns, strict=True):
        powers[device, bus, phase][slot - 1] += complex(p, q)
    return dict(powers)


def replay_script(result: ResultData, units: bool = True) -> str:
    """One script that needs no other file. Each slot ends with a line ``solve`` and an export.

    Without `units`, no generators stand in for the script's own solar and storage.
    """
    scenario, feeder = result.scenario, result.scenario.feeder
    keep_solves = _REMEMBERS.search(feeder.script)
    lines = [
        "! Run this script in OpenDSS. It writes the voltages of each slot to replay_voltages_<slot>.csv.",
        "! First comes the feeder, then what holds its loads to their declared models at every voltage.",
    ]
    for line in [
        *feeder.script.split("\n"),
        *opening_commands(scenario, feeder.units, snapshot=True),
    ]:
        if line != "solve" and not line.startswith(PLACE):
            lines.append(line)
        elif line == "solve":
            lines.append("solve mode=snapshot" if keep_solves else "makebuslist")
    lines += [
        *feeder.pinning,
        *(f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS if feeder.units),
    ]
    least = 200 if feeder.tolerance == LOOSE else 2
    lines.append(
        f"set controlmode=off tolerance={feeder.tolerance} miniterations={least} maxiterations=5000"
    )
    if result.voltages.empty:
        return "\n".join([*lines, "", "! There is no dispatch to replay.", ""])

    changes: dict[int, list[str]] = defaultdict(list)
    operation = operation_of(result)
    for slot, command in (
        *injection_commands(scenario, powers_of(result), operation if units else None),
        *_controls(result),
    ):
        changes[slot].append(command)
    lines += changes[0]
    digits, labels = len(str(scenario.slot_count)), scenario.slot_labels
    commands = zip(
        source_commands(scenario, operation.levels), load_commands(scenario), strict=True
    )
    for slot, (sources, loads) in enumerate(commands, 1):
        lines += [
            "",
            comment(f"Slot {slot}, from {labels[slot - 1]}"),
            *sources,
            *loads,
            *changes[slot],
        ]
        lines += ["solve", f"export voltages replay_voltages_{slot:0{digits}}.csv"]
    return "\n".join([*lines, ""])


def same_script(first: str, second: str) -> bool:
    """Whether two replay scripts differ only in line endings and in the last digits of quantities."""
    ours, theirs = list(_commands(first)), list(_commands(second))
    return len(ours) == len(theirs) and all(
        a == b and _close(x, y) for (a, x), (b, y) in zip(ours, theirs, strict=True)
    )


def _commands(script: str) -> Iterator[tuple[str, list[float]]]:
    """Each line's words and its quantities, but for changes of power that only rounding brought about."""
    powers: dict[str, list[float]] = {}
    for line in script.replace("\r\n", "\n").split("\n"):
        words, values = (
            _QUANTITY.sub(r"\1=#", line),
            [float(text) for _, text in _QUANTITY.findall(line)],
        )
        if re.fullmatch(r"edit generator\.dispatch_+\d+ kw=# kvar=#", words):
            if _close(values, powers.get(words, [0, 0])):
                continue
            powers[words] = values
        yield words, values


def _close(first: list[float], second: list[float]) -> bool:
    """Whether two lists of quantities are the same but for their last digits."""
    return len(first) == len(second) and all(
        math.isclose(a, b, rel_tol=_SAME_DIGITS, abs_tol=_SAME_DIGITS)
        for a, b in zip(first, second, strict=True)
    )


def _controls(result: ResultData) -> Iterator[tuple[int, str]]:
    """Each tap and capacitor in the first slot, and whenever it moves."""
    start = result.scenario.feeder.controls
    settings: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    table = result.controls.sort_values(["slot", "index"], kind="stable")
    for slot, name, index, value in zip(
        *(table[key] for key in ("slot", "element", "index", "value")), strict=True
    ):
        settings[slot, name][index] = value
    before: dict[str, dict[int, float]] = {}
    for (slot, name), values in settings.items():
        if values == before.get(name):
            continue
        if name in start.capacitors:
            closed = any(before[name].values() if name in before else start.capacitors[name])
            for command in capacitor_commands(name, tuple(map(bool, values.values())), closed):
                yield slot, command
        else:
            yield (
                slot,
                f"edit {quote(name)} "
                + " ".join(f"wdg={k} tap={tap:.15g}" for k, tap in values.items()),
            )
        before[name] = values
