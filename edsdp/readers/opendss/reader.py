"""Run a script in the engine, and read the feeder that it leaves."""

from __future__ import annotations

import codecs
import hashlib
import math
import os
from collections import defaultdict
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from edsdp.errors import InputError
from edsdp.readers import child
from edsdp.readers.opendss import elements as linear
from edsdp.readers.opendss import topology, units
from edsdp.readers.opendss.controllers import controlled_by, read_tap_changers, read_thresholds
from edsdp.readers.opendss.engine import Engine, allow_for, open_engine
from edsdp.readers.opendss.files import ignoring_case
from edsdp.readers.opendss.loads import (
    BEYOND_RANGE,
    WIDE,
    Shapes,
    check_loads,
    loads_out_of_range,
    read_loads,
)
from edsdp.readers.opendss.neutrals import add_neutrals
from edsdp.readers.opendss.script import MODE, NOTE, PLACE, Script, flatten
from edsdp.readers.opendss.syntax import ScriptError, comment, quote
from edsdp.scenario.feeder import SHAPE_KINDS, Bus, Element, Feeder, Node, Source, Unit
from edsdp.scenario.problems import listing

MAX_NODES = 200_000
UNIT_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
STATIC, OFF = 0, -1
"""Two of the engine's control modes."""
LOOSE = 1e-4
"""The engine's default tolerance, which is all that it reaches on some feeders."""

_REFUSED = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
_PROTECTION = ("relay", "recloser", "fuse", "swtcontrol")
_DEFINITIONS = ("!", "~", "new ", "edit ", "batchedit ", "select ", "enable ", "disable ", "open ", "close ")
_NEXT = ("edsdp.readers.opendss.bases", "pandas")
"""What is needed after a script has been read, and is slow to import."""
_KEPT = 4
_recent: dict[str, Feeder] = {}


def read_feeder(
    path: str | os.PathLike[str], frequency_hz: float = 60, encoding: str | None = None
) -> Feeder:
    """Read an OpenDSS script, as the engine leaves it after one more snapshot solve.

    `frequency_hz` is for a script that states none. `encoding`, such as ``"cp1251"``, is for files that are
    neither Unicode nor Windows-1252. The engine runs in a process of its own. It runs no program of the
    script's, and writes no file.
    """
    file = ignoring_case(Path(), os.path.expanduser(path))
    if not os.path.isfile(file):
        raise InputError(f"{path}: there is no such file: give the path of an OpenDSS script")
    try:
        b"a".decode(codecs.lookup(encoding or "utf-8").name, "replace")
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"{encoding!r} is not an encoding: give one such as cp1251, gbk or shift_jis"
        ) from None
    return _read(file, frequency_hz, encoding)


def read_script(text: str, frequency_hz: float = 60) -> Feeder:
    """Read an OpenDSS script given as text. It cannot name other files."""
    return _read(text, frequency_hz)


def in_format(feeder: Feeder, format: int) -> Feeder:
    """The same script, under the rules of that format of results."""
    return feeder if feeder.format == format else _read(feeder.script, feeder.frequency_hz, None, format)


def _read(source: Path | str, frequency_hz: float, encoding: str | None = None, format: int = 2) -> Feeder:
    if not 0 < frequency_hz < math.inf:
        raise InputError(f"the frequency is {frequency_hz} Hz: give a positive number, such as 50 or 60")
    known = dict(_recent)
    digest, found = child.call(_load, source, frequency_hz, encoding, format, set(known), imports=_NEXT)
    from edsdp.readers.opendss.bases import with_bases  # The child has no need of SciPy.

    _recent.pop(digest, None)
    feeder = _recent[digest] = with_bases(*found) if found else known[digest]
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return feeder


def _load(
    source: Path | str, frequency_hz: float, encoding: str | None, format: int, known: Collection[str]
) -> tuple[str, tuple[Feeder, list[float]] | None]:
    """In the child: the script's digest and, unless that is `known`, its feeder and its listed bases."""
    name = source if isinstance(source, Path) else "script"
    child.reach(str(name))
    script = flatten(source, frequency_hz, encoding)
    text = script.text
    digest = hashlib.sha256(f"{format} {text}".encode(errors="replace")).hexdigest()
    if digest in known:
        return digest, None
    allow_for(text)
    try:
        with open_engine() as engine:
            _run(engine, script)
            stated = engine.number("vsource.source", "frequency")
            if stated != engine.circuit.Solution.Frequency:  # Else the source would give nothing, in silence.
                script = script.with_frequency(stated)
                _run(engine, script)
            child.reach(f"{name}, in the solve that follows its last line")
            _check(engine)
            # Without a list of the script's own, the engine has one of American levels.
            listed = engine.circuit.Settings.VoltageBases if "\nset voltagebases" in text else []
            return digest, (
                _Reading(engine, script, format).feeder(),
                [1e3 * float(kv) / 3**0.5 for kv in listed if kv > 0],
            )
    except ScriptError as error:
        raise InputError(f"{name}: {error}") from None


def _run(engine: Engine, script: Script) -> None:
    index = 0
    while index < len(script.lines):
        file, number = script.origins[index]
        try:
            if not script.lines[index].startswith(_DEFINITIONS):
                _idle_meters(engine, script, index)
            if not script.lines[index].startswith("!"):
                child.reach(f"{file}, line {number}")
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
        if not math.isclose(engine.number(name, "frequency"), frequency):
            raise ScriptError(f"{name} is not at the circuit's {frequency:g} Hz: give them one frequency")
    check_loads(engine)
    engine.run("makebuslist")
    if engine.circuit.NumNodes > MAX_NODES:
        raise ScriptError(
            f"it has {engine.circuit.NumNodes} nodes, above the limit of {MAX_NODES}: reduce it"
        )


class _Reading:
    """The steps from a circuit in the engine to a feeder. What they change in the engine goes in `setup`."""

    def __init__(self, engine: Engine, script: Script, format: int) -> None:
        self.engine, self.script, self.text, self.format = engine, script, script.text, format
        self.notes = list(dict.fromkeys(line[len(NOTE) :] for line in script.lines if line.startswith(NOTE)))
        self.setup: list[str] = []
        self.protection: list[str] = []
        self.tolerance = 1e-10

    def feeder(self) -> Feeder:
        engine = self.engine
        self._snapshot()
        sources = linear.read_sources(engine)
        elements, live, unserved_kw = self._supplied(sources)
        elements = add_neutrals(engine, elements, self.notes)
        controls = linear.read_controls(engine, linear.regulated_windings(engine))
        active = self._active(("regcontrol", "capcontrol"))
        changers = read_tap_changers(engine, list(controls.taps))
        thresholds = tuple(read_thresholds(engine, active, elements, changers))
        automatic = {control: controlled_by(engine, control) for control in active}
        reacting = self._active(UNIT_CONTROLS) + self.protection
        reacting += [name for name in units.unit_names(engine) if units.reacts(engine, name)]
        buses, shapes, pinning = self._buses(live), Shapes(engine, self.format), list[str]()
        # A capacitor in grounded wye steadies a part's voltage to ground, but cannot carry a load's return.
        earthing = [element for element in elements if element.kind != "capacitor" or self.format == 1]
        ungrounded = topology.ungrounded_buses(buses, sources, earthing)
        first = len(self.setup)
        loads = read_loads(engine, shapes, self.setup, pinning, self.notes)
        shapes.add_others()
        if names := units.unit_names(engine):
            engine.run_all([*self.setup[first:], *pinning])
            loads += self._units(names, ungrounded)
        modes = [line[len(MODE) :] for line in self.script.lines if line.startswith(MODE)]
        return Feeder(
            name=engine.circuit.Name,
            buses=buses,
            sources=tuple(sources),
            elements=tuple(elements),
            loads=tuple(loads),
            controls=controls,
            capacitors_on=linear.switch_capacitors_on(engine, controls),
            frequency_hz=engine.circuit.Solution.Frequency,
            script=self.text,
            notes=tuple(self.notes),
            setup=tuple(self.setup),
            pinning=tuple(pinning),
            tolerance=self.tolerance,
            has_controls=bool(active),
            automatic=automatic,
            tap_changers=changers,
            thresholds=thresholds,
            reacting=tuple(reacting),
            shapes=shapes.found,
            mode=next((mode for mode in reversed(modes) if mode in SHAPE_KINDS), None),
            ungrounded=ungrounded,
            unserved_kw=unserved_kw,
            format=self.format,
        )

    def _apply(self, commands: list[str]) -> None:
        self.engine.run_all(commands)
        self.setup += commands

    def _note(self, text: str, names: list[str]) -> None:
        if names:
            self.notes.append(f"{text}: {listing(names)}.")

    def _active(self, kinds: tuple[str, ...]) -> list[str]:
        """The controls of these kinds that may act."""
        is_on = self.engine.circuit.Solution.ControlMode != OFF
        return [name for kind in kinds if is_on for name in self.engine.enabled(kind)]

    def _snapshot(self) -> None:
        """Let every control act once. Switches that protection or a switch control moves then stay put."""
        engine, solution = self.engine, self.engine.circuit.Solution
        # By default the engine gives up after 15 iterations, before a large feeder's controls have settled.
        patience = max(solution.MaxIterations, 100), max(solution.MaxControlIterations, 100)
        self._apply(["set maxiterations={} maxcontroliter={}".format(*patience)])
        converged = engine.solve()
        if not converged and self.format > 1 and (commands := units.damping(engine)):
            self._apply(commands)
            converged = engine.solve()
        if not converged or not engine.controls_settled:
            engine.refresh()
            if self._active(("regcontrol", "capcontrol")):
                self.notes.append(
                    "OpenDSS's snapshot did not settle: taps and capacitors are where it stopped."
                )
        else:
            self._note(BEYOND_RANGE, loads_out_of_range(engine))
        if solution.ControlMode not in (STATIC, OFF):
            self.notes.append(
                "Controls settle fully in each slot, whatever the script's controlmode and delays."
            )
        self.protection = self._active(_PROTECTION[:-1])
        states = [command for name in self._active(_PROTECTION) for command in _switch_state(engine, name)]
        self._apply([f"batchedit {kind}..* enabled=no" for kind in _PROTECTION if engine.names(kind)])
        self.setup += states

    def _supplied(self, sources: list[Source]) -> tuple[list[Element], set[Node], float]:
        """The elements and nodes that a source reaches, and the kW of the loads that none does."""
        engine = self.engine
        elements, shunts = linear.read_elements(engine, self.text), topology.shunt_ports(engine)
        live = topology.live_nodes(sources, elements, shunts)
        commands, notes, unserved_kw = topology.isolate(engine, live, elements, shunts)
        self.notes += notes
        if commands:
            self._apply(commands)
            engine.refresh()
            elements = [
                replace(
                    element, nodes=tuple(node if node in live else (node[0], 0) for node in element.nodes)
                )
                for element in linear.read_elements(engine, self.text)
            ]
        if self.format > 1:
            self._apply(topology.earthing(engine, {bus for bus, _ in live}, UNIT_CONTROLS))
        return elements, live, unserved_kw

    def _buses(self, live: set[Node]) -> dict[str, Bus]:
        """The live buses, each with the base that the script gave it, or 0."""
        numbers = defaultdict(list)
        for bus, number in sorted(live):
            numbers[bus].append(number)
        stated = any(line.startswith(("set voltagebases", "setkvbase")) for line in self.script.lines)
        places = _places(self.script)
        return {
            name: Bus(name, tuple(numbers[name]), max(1e3 * bus.kVBase, 0.0) * stated, places.get(name))
            for bus in self.engine.circuit.ActiveBus
            if (name := bus.Name.strip().lower()) in numbers
        }

    def _units(self, names: list[str], ungrounded: frozenset[str]) -> list[Unit]:
        """Measure each unit's output in a close power flow, with every control held."""
        engine = self.engine
        ranges = [(engine.number(name, "vminpu"), engine.number(name, "vmaxpu")) for name in names]
        if self.format == 1:  # This undoes what a storage controller ordered.
            self._apply([f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS])
        self._apply([f"edit {quote(name)} {WIDE}" for name in names])
        engine.run(f"set tolerance={self.tolerance} maxiterations=5000 controlmode=off")
        if not engine.solve() and not self._solve_loosely(names, ungrounded):
            raise ScriptError(
                f"OpenDSS finds no power flow, so the output of {listing(names)} is unknown: "
                "lower the load or the output in the script"
            )
        return [units.read_unit(engine, *pair) for pair in zip(names, ranges, strict=True)]

    def _solve_loosely(self, names: list[str], ungrounded: frozenset[str]) -> bool:
        """Try again, allowing for parts with no ground, where only stray admittance fixes the voltage to it.

        There a unit in grounded wye drives that voltage away, and beside a switch it keeps trembling.
        """
        engine, wyes = self.engine, []
        for name in names:
            engine.select(name)
            nodes = engine.nodes()
            if len(nodes) == 4 and nodes[0][0] in ungrounded and not nodes[-1][1]:
                wyes.append(name)
        self._apply([f"edit {quote(name)} conn=delta" for name in wyes])
        self.tolerance = LOOSE
        engine.run_all([f"set tolerance={LOOSE} miniterations=200", "init"])
        self._note("No current can return by ground from these, so they are in delta", wyes)
        self.notes.append(
            "OpenDSS converges here only to 1e-4 pu, so replay.dss confirms the voltages no closer."
        )
        return engine.solve()


def _switch_state(engine: Engine, control: str) -> list[str]:
    """Commands that put the conductors that a control switches where they now stand."""
    name, terminal = engine.get(control, "switchedobj").lower(), int(engine.get(control, "switchedterm"))
    if (
        not name
        or engine.circuit.SetActiveElement(name) < 0
        or not 0 < terminal <= engine.element.NumTerminals
    ):
        return []
    return [
        f"{'open' if engine.element.IsOpen(terminal, phase) else 'close'} {quote(name)} {terminal} {phase}"
        for phase in range(1, engine.element.NumPhases + 1)
    ]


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
