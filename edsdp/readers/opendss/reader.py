"""Run a script in the engine, and read the feeder that it leaves."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from dss import ControlModes, DSSException

from edsdp.errors import InputError
from edsdp.readers.opendss import elements as linear
from edsdp.readers.opendss import topology
from edsdp.readers.opendss.engine import Engine, open_engine
from edsdp.readers.opendss.files import ignoring_case
from edsdp.readers.opendss.loads import check_loads, listing, loads_out_of_range, read_injections, read_loads
from edsdp.readers.opendss.neutrals import add_neutrals
from edsdp.readers.opendss.script import NOTE, PLACE, Script, flatten
from edsdp.readers.opendss.syntax import ScriptError, comment, quote
from edsdp.scenario.feeder import Bus, Element, Feeder, Load, Node, Source, ungrounded_buses

MAX_NODES = 200_000

_REFUSED = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
_HELD = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
_PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
_DEFINITIONS = ("!", "~", "new ", "edit ", "batchedit ", "select ", "enable ", "disable ", "open ", "close ")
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
        return _Reading(engine, script).feeder()


def _run(engine: Engine, script: Script) -> None:
    index = 0
    while index < len(script.lines):
        file, number = script.origins[index]
        try:
            if not script.lines[index].startswith(_DEFINITIONS):
                _idle_meters(engine, script, index)
            if not script.lines[index].startswith("!"):
                _run_line(engine, script, index)
        except ScriptError as error:
            raise InputError(f"{file}, line {number}: {error}") from None
        index += 1
    if not engine.context.NumCircuits:
        raise ScriptError("it defines no circuit: give the master script, the one with `new circuit.NAME`")
    _idle_meters(engine, script, index)
    engine.run_all(script.lines[index:])


def _idle_meters(engine: Engine, script: Script, index: int) -> None:
    """A meter on a disabled element crashes the engine as it lists the buses. So disable the meter too."""
    if not engine.context.NumCircuits:
        return
    for name in list(engine.enabled("energymeter")):
        metered = engine.get(name, "element")
        if metered and engine.circuit.SetActiveElement(metered) >= 0 and not engine.element.Enabled:
            script.lines.insert(index, f"disable {quote(name)}")
            script.origins.insert(index, script.origins[index - 1])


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


class _Reading:
    """The steps from a circuit in the engine to a feeder. What they change in the engine goes in `setup`."""

    def __init__(self, engine: Engine, script: Script) -> None:
        self.engine, self.script = engine, script
        self.notes = list(dict.fromkeys(line[len(NOTE) :] for line in script.lines if line.startswith(NOTE)))
        self.setup: list[str] = []

    def feeder(self) -> Feeder:
        engine = self.engine
        self._snapshot()
        sources = linear.read_sources(engine)
        elements, live = self._supplied(sources)
        elements = add_neutrals(engine, elements, self.notes)
        controls = linear.read_controls(engine, linear.regulated_windings(engine))
        has_controls = self._has_controls()
        buses = self._buses(live, sources, elements)
        loads = self._loads(sources, lambda: ungrounded_buses(buses, sources, elements))
        return Feeder(
            name=engine.circuit.Name,
            buses=buses,
            sources=tuple(sources),
            elements=tuple(elements),
            loads=tuple(loads),
            controls=controls,
            capacitors_on=linear.switch_capacitors_on(engine, controls),
            frequency_hz=engine.circuit.Solution.Frequency,
            script=self.script.text,
            notes=tuple(self.notes),
            setup=tuple(self.setup),
            has_controls=has_controls,
        )

    def _apply(self, commands: list[str]) -> None:
        self.engine.run_all(commands)
        self.setup += commands

    def _note(self, text: str, names: list[str]) -> None:
        if names:
            self.notes.append(f"{text}: {listing(names)}.")

    def _has_controls(self) -> bool:
        found = (name for kind in ("regcontrol", "capcontrol") for name in self.engine.enabled(kind))
        return self.engine.circuit.Solution.ControlMode != ControlModes.Off and any(found)

    def _snapshot(self) -> None:
        """Let every control act once. From then on only regulators and capacitor controls may move."""
        engine, solution = self.engine, self.engine.circuit.Solution
        # By default the engine gives up after 15 iterations, before a large feeder's controls have settled.
        patience = max(solution.MaxIterations, 100), max(solution.MaxControlIterations, 100)
        self._apply(["set maxiterations={} maxcontroliter={}".format(*patience)])
        self.setup.append("solve")
        if not engine.solve() or not engine.controls_settled:
            engine.refresh()
            if self._has_controls():
                self.notes.append(
                    "OpenDSS's snapshot did not settle: taps and capacitors are where it stopped."
                )
        else:
            text = "Loads beyond their vminpu or vmaxpu keep their model, where OpenDSS makes them impedances"
            self._note(text, loads_out_of_range(engine))
        held = [name for kind in _HELD for name in engine.enabled(kind)]
        self._note("Outputs stay where these controls leave them in the snapshot", held)
        self._apply([f"batchedit {kind}..* enabled=no" for kind in _HELD + _PROTECTION if engine.names(kind)])

    def _supplied(self, sources: list[Source]) -> tuple[list[Element], set[Node]]:
        """The elements and nodes that a source reaches."""
        engine = self.engine
        elements, shunts = linear.read_elements(engine), topology.shunt_ports(engine)
        live = topology.live_nodes(sources, elements, shunts)
        commands, notes = topology.isolate(engine, live, elements, shunts)
        self.notes += notes
        if commands:
            self._apply(commands)
            engine.refresh()
            elements = [
                replace(
                    element, nodes=tuple(node if node in live else (node[0], 0) for node in element.nodes)
                )
                for element in linear.read_elements(engine)
            ]
        return elements, live

    def _buses(self, live: set[Node], sources: list[Source], elements: list[Element]) -> dict[str, Bus]:
        numbers = defaultdict(list)
        for bus, number in sorted(live):
            numbers[bus].append(number)
        # Without a list of its own, calcvoltagebases would pick from American levels whatever the feeder.
        stated = any(line.startswith(("set voltagebases", "setkvbase")) for line in self.script.lines)
        bases = {
            name: 1e3 * bus.kVBase if stated else 0.0
            for bus in self.engine.circuit.ActiveBus
            if (name := bus.Name.lower()) in numbers
        }
        found = topology.missing_bases(self.engine, bases, sources, elements)
        self._note("Voltage bases come from the ratings of sources and transformers at", list(found))
        self._apply([f"setkvbase bus={quote(bus)} kvln={volts / 1e3!r}" for bus, volts in found.items()])
        places = _places(self.script)
        return {
            bus: Bus(bus, tuple(numbers[bus]), volts, places.get(bus))
            for bus, volts in (bases | found).items()
        }

    def _loads(self, sources: list[Source], ungrounded: Callable[[], frozenset[str]]) -> list[Load]:
        engine = self.engine
        commands: list[str] = []
        loads = read_loads(engine, commands, self.notes)
        self._apply([*commands, "set tolerance=1e-10 maxiterations=5000 controlmode=off"])
        units = read_injections(engine, ungrounded, self.setup, self.notes)
        steady = [source.name for source in sources] + [unit.name for unit in units]
        shaped = [name for name in steady if engine.get(name, "daily")]
        self._note("Only loads follow daily shapes, so these stay constant", shaped)
        return loads + units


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
