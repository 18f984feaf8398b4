"""A script with which plain OpenDSS, and nothing of ours, reproduces a result's voltages."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

from edsdp.readers.opendss.elements import capacitor_commands
from edsdp.readers.opendss.script import PLACE
from edsdp.readers.opendss.slots import opening_commands, slot_commands
from edsdp.readers.opendss.syntax import comment, quote
from edsdp.results.result import Result

_REMEMBERS = re.compile(
    r"^(allocateloads|reduce|remove|open \W?capacitor|new \W?"
    r"(invcontrol|expcontrol|storagecontroller|gendispatcher|espvlcontrol|relay|recloser|fuse|swtcontrol))",
    re.IGNORECASE | re.MULTILINE,
)
"""With these a script's own solves leave more behind than taps and capacitor states, which are set anew."""


def replay_script(result: Result) -> str:
    """One script that needs no other file. Each slot ends with a line ``solve`` and an export."""
    scenario = result.scenario
    keep_solves = _REMEMBERS.search(scenario.feeder.script)
    lines = [
        "! Run this script in OpenDSS. It writes the voltages of each slot to replay_voltages_<slot>.csv.",
        "! First comes the feeder, then what holds its loads to their declared models at every voltage.",
    ]
    for line in [*scenario.feeder.script.split("\n"), *opening_commands(scenario)]:
        if line != "solve" and not line.startswith(PLACE):
            lines.append(line)
        elif line == "solve":
            lines.append("solve mode=snapshot" if keep_solves else "makebuslist")
    if result.voltages.empty:
        return "\n".join([*lines, "", "! There is no dispatch to replay.", ""])

    changes: dict[int, list[str]] = defaultdict(list)
    for slot, command in (*_devices(result), *_controls(result)):
        changes[slot].append(command)
    lines += changes[0]
    digits = len(str(scenario.slot_count))
    for slot, commands in enumerate(slot_commands(scenario), 1):
        lines += [
            "",
            comment(f"Slot {slot}, from {scenario.slot_labels[slot - 1]}"),
            *commands,
            *changes[slot],
        ]
        lines += ["solve", f"export voltages replay_voltages_{slot:0{digits}}.csv"]
    return "\n".join([*lines, ""])


def _devices(result: Result) -> Iterator[tuple[int, str]]:
    """A generator for each phase of each device, defined in slot 0. Users' names stay in comments."""
    feeder = result.scenario.feeder
    prefix = "generator.dispatch_"
    while prefix in feeder.script.lower():
        prefix += "_"
    rows = result.dispatch[result.dispatch["kind"] != "pcc"].sort_values("slot", kind="stable")
    units = rows.groupby(["device", "bus", "phase"], sort=False, observed=True)
    for number, ((device, bus, phase), unit) in enumerate(units, 1):
        (_, node), (_, back) = feeder.device_port(str(bus), str(phase))
        yield 0, comment(f"Device {device}, phase {phase}")
        yield (
            0,
            f"new {prefix}{number} phases=1 bus1={quote(f'{bus}.{node}.{back}')} kw=0 kvar=0 model=1 "
            f"kv={feeder.buses[str(bus)].base_volts / 1e3:.15g} status=fixed vminpu=0 vmaxpu=1000",
        )
        before = (0.0, 0.0)
        for slot, p, q in zip(unit["slot"], unit["p_kw"], unit["q_kvar"], strict=True):
            if (p, q) != before:
                yield slot, f"edit {prefix}{number} kw={p:.15g} kvar={q:.15g}"
            before = p, q


def _controls(result: Result) -> Iterator[tuple[int, str]]:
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
                f"edit {quote(name)} " + " ".join(f"wdg={k} tap={tap:.15g}" for k, tap in values.items()),
            )
        before[name] = values
