"""A script with which plain OpenDSS, and nothing of ours, reproduces a result's voltages."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from edsdp.readers.opendss.elements import capacitor_commands
from edsdp.readers.opendss.engine import LOOSE, UNIT_CONTROLS, comment, quote
from edsdp.readers.opendss.horizon import load_commands, opening_commands, operate, settle, source_commands
from edsdp.readers.opendss.script import PLACE
from edsdp.results import ResultData
from edsdp.scenario import Scenario
from edsdp.scenario.feeder import Controls, Port
from edsdp.scenario.model import Operation

_REMEMBERS = re.compile(r"^(allocateloads|reduce|remove|open \W?capacitor)", re.IGNORECASE | re.MULTILINE)
"""With these a script's own solves leave more behind than taps, switches and outputs, which are set anew."""
_QUANTITY = re.compile(r"\b(kw|kvar|kv|pu|tap|loadmult)=(-?\d+\.?\d*(?:e[+-]?\d+)?)")
_SAME_DIGITS = 1e-7
"""How far a quantity in a script may differ between machines: too little to move a voltage by 1e-6 pu."""


def operation_of(result: ResultData) -> Operation:
    """How the script's own equipment ran under a result."""
    return (Operation.of_snapshot if result.method == "powerflow" else operate)(result.scenario)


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
    for line in [*feeder.script.split("\n"), *opening_commands(scenario, feeder.units, snapshot=True)]:
        if line != "solve" and not line.startswith(PLACE):
            lines.append(line)
        elif line == "solve":
            lines.append("solve mode=snapshot" if keep_solves else "makebuslist")
    lines += [*feeder.pinning, *(f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS if feeder.units)]
    least = 200 if feeder.tolerance == LOOSE else 2
    lines.append(f"set controlmode=off tolerance={feeder.tolerance} miniterations={least} maxiterations=5000")
    if result.voltages.empty:
        return "\n".join([*lines, "", "! There is no dispatch to replay.", ""])

    changes: dict[int, list[str]] = defaultdict(list)
    operation = operation_of(result)
    for slot, command in (
        *_injections(scenario, result.dispatch, operation if units else None),
        *_controls(result),
    ):
        changes[slot].append(command)
    lines += changes[0]
    digits, labels = len(str(scenario.slot_count)), scenario.slot_labels
    commands = zip(source_commands(scenario, operation.levels), load_commands(scenario), strict=True)
    for slot, (sources, loads) in enumerate(commands, 1):
        lines += ["", comment(f"Slot {slot}, from {labels[slot - 1]}"), *sources, *loads, *changes[slot]]
        lines += ["solve", f"export voltages replay_voltages_{slot:0{digits}}.csv"]
    return "\n".join([*lines, ""])


def settled(
    scenario: Scenario,
    operation: Operation,
    dispatch: pd.DataFrame,
    controls: Sequence[Controls],
    is_trial: bool = False,
) -> Operation:
    """OpenDSS's run over the horizon with a `dispatch` in place and the script's own controls on.

    The taps and capacitors that are decisions stand as in `controls`. In a trial all of them start there.
    """
    commands: list[list[str]] = [[] for _ in range(scenario.slot_count + 1)]
    for slot, command in _injections(scenario, dispatch, operation):
        commands[slot] += [] if command.startswith("!") else [command]
    placed = scenario.decided | (scenario.automatic if is_trial else set())
    for own, state in zip(commands[1:], controls, strict=True):
        own += [
            f"edit {quote(name)} wdg={k} tap={tap:.15g}"
            for (name, k), tap in state.taps.items()
            if name in placed
        ]
        for name in sorted(placed & state.capacitors.keys()):
            own += capacitor_commands(name, state.capacitors[name], was_on=False)
    return settle(scenario, commands[0], commands[1:], is_trial)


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
        words, values = _QUANTITY.sub(r"\1=#", line), [float(text) for _, text in _QUANTITY.findall(line)]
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


def _injections(
    scenario: Scenario, dispatch: pd.DataFrame, operation: Operation | None
) -> Iterator[tuple[int, str]]:
    """A generator for each port of each unit and device, defined in slot 0. Users' names stay in comments."""
    feeder = scenario.feeder
    prefix = "generator.dispatch_"
    while prefix in feeder.script.lower():
        prefix += "_"
    ports = (*_devices(scenario, dispatch), *(_units(scenario, operation) if operation else ()))
    for number, (title, ((bus, node), (_, back)), settings, powers) in enumerate(ports, 1):
        yield 0, comment(title)
        yield (
            0,
            f"new {prefix}{number} phases=1 bus1={quote(f'{bus}.{node}.{back}')} {settings} status=fixed "
            "vminpu=0 vmaxpu=1000",
        )
        before = 0j
        for slot, power in enumerate(powers, 1):
            if power != before:
                yield slot, f"edit {prefix}{number} kw={power.real:.15g} kvar={power.imag:.15g}"
            before = power


Injection = tuple[str, Port, str, Iterable[complex]]
"""A title, a port, the settings of its generator, and the kW and kvar that it gives in each slot."""


def _devices(scenario: Scenario, dispatch: pd.DataFrame) -> Iterator[Injection]:
    """The dispatched devices at constant power, on the ports to which they are wired."""
    feeder = scenario.feeder
    wired = {
        (device.name, phase): port
        for device in scenario.takers
        for phase, port in zip(device.phases, scenario.ports(device), strict=True)
    }
    rows = dispatch[dispatch["kind"] != "pcc"]
    powers: dict[tuple[str, ...], list[complex]] = defaultdict(lambda: [0j] * scenario.slot_count)
    columns = (rows[key].tolist() for key in ("device", "bus", "phase", "slot", "p_kw", "q_kvar"))
    for device, bus, phase, slot, p, q in zip(*columns, strict=True):
        powers[device, bus, phase][slot - 1] += complex(p, q)
    for (device, bus, phase), own in powers.items():
        port = wired.get((device, phase)) or feeder.device_port(bus, phase)
        settings = f"kw=0 kvar=0 model=1 kv={feeder.buses[bus].base_volts / 1e3:.15g}"
        yield f"Device {device}, phase {phase}", port, settings, own


def _units(scenario: Scenario, operation: Operation) -> Iterator[Injection]:
    """Real and reactive power get a generator each if they follow the voltage differently."""
    for unit in scenario.fixed_units:
        for port, drawn in zip(unit.ports, operation.drawn[unit.name].T / 1e3, strict=True):
            for exponent in set(unit.exponents):
                real, reactive = (own == exponent for own in unit.exponents)
                settings = f"kw=0 kvar=0 model={2 if exponent else 1} kv={unit.rated_volts / 1e3:.15g}"
                powers = -(real * drawn.real + 1j * reactive * drawn.imag)
                yield f"The script's {unit.name}, as it runs in OpenDSS", port, settings, powers.tolist()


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
                f"edit {quote(name)} " + " ".join(f"wdg={k} tap={tap:.15g}" for k, tap in values.items()),
            )
        before[name] = values
