"""Run a script in the engine, and read the feeder that it leaves."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from dss import DSSException

from edsdp.errors import InputError
from edsdp.readers.opendss import elements as linear
from edsdp.readers.opendss import topology
from edsdp.readers.opendss.engine import Engine, open_engine
from edsdp.readers.opendss.files import ignoring_case
from edsdp.readers.opendss.loads import check_loads, listing, read_injections, read_loads
from edsdp.readers.opendss.neutrals import add_neutrals
from edsdp.readers.opendss.script import NOTE, PLACE, Script, flatten
from edsdp.readers.opendss.syntax import ScriptError, comment, quote
from edsdp.scenario.feeder import Bus, Feeder, Node

MAX_NODES = 200_000

_REFUSED = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
_HELD = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
_PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
_KEPT = 4
_recent: dict[str, Feeder] = {}


def read_feeder(path: str | os.PathLike[str], frequency_hz: float = 60) -> Feeder:
    """Read an OpenDSS script, as the engine leaves it after one more snapshot solve.

    `frequency_hz` is for a script that states none. Reading runs no program and writes no file.
    """
    file = ignoring_case(Path(), os.path.expanduser(path))
    if not os.path.isfile(file):
        raise InputError(f"{path}: there is no such file: give the path of an OpenDSS script")
    return _read(file, frequency_hz)


def read_script(text: str, frequency_hz: float = 60) -> Feeder:
    """Read an OpenDSS script given as text. It cannot name other files."""
    return _read(text, frequency_hz)


def _read(source: Path | str, frequency_hz: float) -> Feeder:
    if not 0 < frequency_hz < math.inf:
        raise InputError(f"the frequency is {frequency_hz} Hz: give a positive number, such as 50 or 60")
    script = flatten(source, frequency_hz)
    text = script.text
    feeder = _recent.pop(text, None)
    if feeder is None:
        try:
            feeder = _load(script)
        except (ScriptError, DSSException) as error:
            raise InputError(f"{source if isinstance(source, Path) else 'script'}: {error}") from None
    _recent[text] = feeder
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return feeder


def _load(script: Script) -> Feeder:
    with open_engine() as engine:
        _run(engine, script)
        stated = float(engine.get("vsource.source", "frequency"))
        if stated != engine.circuit.Solution.Frequency:  # Else the source would give nothing, in silence.
            script = script.with_frequency(stated)
            _run(engine, script)
        _check(engine)
        return _describe(engine, script)


def _run(engine: Engine, script: Script) -> None:
    for index, (file, number) in enumerate(list(script.origins)):
        try:
            if not script.lines[index].startswith("!"):
                _run_line(engine, script, index)
        except ScriptError as error:
            raise InputError(f"{file}, line {number}: {error}") from None
    if not engine.context.NumCircuits:
        raise ScriptError("it defines no circuit: give the master script, the one with `new circuit.NAME`")


def _run_line(engine: Engine, script: Script, index: int) -> None:
    """Like EPRI's own OpenDSS, take a second definition of an element as a change to the first."""
    try:
        engine.run(script.lines[index])
    except ScriptError as error:
        if "Duplicate new element" not in str(error):
            raise
        script.lines[index] = "edit" + script.lines[index].removeprefix("new")
        engine.run(script.lines[index])
        name = script.lines[index].split()[1].lower()
        script.lines.append(
            comment(f"{NOTE[2:]}{name} is defined twice: the second definition edits the first.")
        )
        script.origins.append(script.origins[index])


def _check(engine: Engine) -> None:
    refused = [name for kind in _REFUSED for name in engine.enabled(kind)]
    if refused:
        raise ScriptError(
            f"{listing(refused)} cannot be represented: disable, or replace by a load or generator"
        )
    if engine.circuit.Settings.CktModel:
        raise ScriptError("cktmodel=positive is a one-phase equivalent: give the feeder with all its phases")
    frequency = engine.circuit.Solution.Frequency
    for name in list(engine.enabled("vsource")):
        if not math.isclose(float(engine.get(name, "frequency")), frequency):
            raise ScriptError(f"{name} is not at the circuit's {frequency:g} Hz: give them one frequency")
    check_loads(engine)
    engine.run("makebuslist")
    if engine.circuit.NumNodes > MAX_NODES:
        raise ScriptError(
            f"it has {engine.circuit.NumNodes} nodes, above the limit of {MAX_NODES}: reduce it"
        )


def _describe(engine: Engine, script: Script) -> Feeder:
    notes = list(dict.fromkeys(line.removeprefix(NOTE) for line in script.lines if line.startswith(NOTE)))
    setup: list[str] = []

    def apply(commands: list[str]) -> None:
        engine.run_all(commands)
        setup.extend(commands)

    # The engine gives up after 15 iterations, before its controls have acted, which large feeders exceed.
    solution = engine.circuit.Solution
    patience = max(solution.MaxIterations, 100), max(solution.MaxControlIterations, 100)
    apply(["set maxiterations={} maxcontroliter={}".format(*patience)])
    converged = engine.solve()
    setup.append("solve")
    windings = linear.regulated_windings(engine)
    if not engine.controls_settled:
        notes.append("The script's controls did not settle: taps and capacitors are where OpenDSS stopped.")
    elif not converged and (windings or engine.names("capcontrol")):
        notes.append("OpenDSS's snapshot did not converge: taps and capacitors are where it stopped.")
    if not engine.controls_settled or not converged:
        engine.refresh()
    if held := [name for kind in _HELD for name in engine.enabled(kind)]:
        notes.append(f"Outputs stay where these controls leave them in the snapshot: {listing(held)}.")
    sources, elements = linear.read_sources(engine), linear.read_elements(engine)
    apply([f"batchedit {kind}..* enabled=no" for kind in _HELD + _PROTECTION if engine.names(kind)])

    shunts = topology.shunt_ports(engine)
    live = topology.live_nodes(sources, elements, shunts)
    commands, dropped = topology.isolate(engine, live, elements, shunts)
    notes += dropped
    if commands:
        apply(commands)
        engine.refresh()
        elements = [
            replace(element, nodes=tuple(node if node in live else (node[0], 0) for node in element.nodes))
            for element in linear.read_elements(engine)
        ]
        windings = linear.regulated_windings(engine)
    elements = add_neutrals(engine, elements, notes)
    controls = linear.read_controls(engine, windings)

    numbers = _numbers(live)
    bases = {bus.Name.lower(): 1e3 * bus.kVBase for bus in engine.circuit.ActiveBus}
    # Without a list of its own, calcvoltagebases would pick from American levels whatever the feeder.
    stated = any(line.startswith(("set voltagebases", "setkvbase")) for line in script.lines)
    bases = {bus: volts * stated for bus, volts in bases.items() if bus in numbers}
    if found := topology.missing_bases(engine, bases, sources, elements):
        notes.append(
            f"Voltage bases come from the ratings of sources and transformers at: {listing(list(found))}."
        )
        apply([f"setkvbase bus={quote(bus)} kvln={volts / 1e3!r}" for bus, volts in found.items()])
    places = _places(script)
    buses = {bus: Bus(bus, numbers[bus], volts, places.get(bus)) for bus, volts in (bases | found).items()}

    commands = []
    loads = read_loads(engine, commands, notes)
    apply([*commands, "set tolerance=1e-10 maxiterations=5000"])
    has_controls = engine.circuit.Solution.ControlMode != -1 and any(
        next(engine.enabled(kind), None) for kind in ("regcontrol", "capcontrol")
    )
    engine.run("set controlmode=off")
    loads += read_injections(engine, setup, notes)
    steady = [item.name for item in (*sources, *loads) if not item.name.startswith("load.")]
    if shaped := [name for name in steady if engine.get(name, "daily")]:
        notes.append(f"Only loads follow daily shapes, so these stay constant: {listing(shaped)}.")
    return Feeder(
        name=engine.circuit.Name,
        buses=buses,
        sources=tuple(sources),
        elements=tuple(elements),
        loads=tuple(loads),
        controls=controls,
        capacitors_on=linear.switch_capacitors_on(engine, controls),
        frequency_hz=engine.circuit.Solution.Frequency,
        script=script.text,
        notes=tuple(notes),
        setup=tuple(setup),
        has_controls=has_controls,
    )


def _numbers(live: set[Node]) -> dict[str, tuple[int, ...]]:
    numbers = defaultdict(list)
    for bus, number in live:
        numbers[bus].append(number)
    return {bus: tuple(sorted(found)) for bus, found in numbers.items()}


def _places(script: Script) -> dict[str, tuple[float, float]]:
    places = {}
    for line in script.lines:
        if line.startswith(PLACE):
            try:
                x, y, bus = line.removeprefix(PLACE).split(" ", 2)
                if math.isfinite(float(x) + float(y)):
                    places[bus] = float(x), float(y)
            except ValueError:  # A row of titles.
                continue
    return places
