"""Run a script in the engine, solve one more snapshot, and read the feeder that this leaves."""

from __future__ import annotations

import codecs
import hashlib
import math
import os
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from edsdp.errors import InputError
from edsdp.findings import Code, distinct
from edsdp.formats import CURRENT, Rules
from edsdp.readers import child
from edsdp.readers.opendss import elements, loads, script, topology
from edsdp.readers.opendss.script import MODE, NOTE, PLACE, Line
from edsdp.readers.opendss.session import (
    LOOSE,
    OFF,
    STATIC,
    UNIT_CONTROLS,
    Engine,
    ScriptError,
    Snapshot,
    allow_for,
    at,
    comment,
    quote,
)
from edsdp.scenario.feeder import SHAPE_KINDS, UNIT_KINDS, Bus, Feeder, Node, Unit
from edsdp.wording import listing

MAX_NODES = 200_000

_TIGHT = 1e-10
"""The tolerance of the power flow that measures the units' output, in per unit."""
_PATIENCE = 100
"""Iterations of the power flow and of the controls. The default of 15 is too few for a large feeder."""
_REFUSED = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
_PROTECTION = ("relay", "recloser", "fuse")
_DEFINITIONS = (
    "!",
    "~",
    "new ",
    "edit ",
    "batchedit ",
    "select ",
    "enable ",
    "disable ",
    "open ",
    "close ",
)
"""The lines at which the engine does not list the buses."""
_KEPT = 4
_recent: dict[str, Feeder] = {}
"""The last few feeders, by the digest of their scripts, since the runs of a sweep read the same one."""


def read_feeder(
    path: str | os.PathLike[str], frequency_hz: float = 60, encoding: str | None = None
) -> Feeder:
    """Read an OpenDSS script, as the engine leaves it after one more snapshot solve.

    `frequency_hz` is for a script that states none. `encoding`, such as ``"cp1251"``, is for files that are
    neither Unicode nor Windows-1252. The engine runs in a process of its own. It runs no program of the
    script's, and writes no file.
    """
    file = script.ignoring_case(Path(), os.path.expanduser(path))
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


def under_rules(feeder: Feeder, rules: Rules) -> Feeder:
    """The same script, read under these rules."""
    return (
        feeder if feeder.rules == rules else _read(feeder.script, feeder.frequency_hz, None, rules)
    )


def _read(
    source: Path | str, frequency_hz: float, encoding: str | None = None, rules: Rules = CURRENT
) -> Feeder:
    """Have the child read a file or a text, and meanwhile import pandas, which is needed next and is slow."""
    if not 0 < frequency_hz < math.inf:
        raise InputError(
            f"the frequency is {frequency_hz} Hz: give a positive number, such as 50 or 60"
        )
    known = dict(_recent)
    meanwhile = ["scipy.sparse.csgraph", "pandas"]
    digest, found = child.call(
        _load, source, frequency_hz, encoding, rules, set(known), imports=meanwhile
    )
    _recent.pop(digest, None)
    feeder = _recent[digest] = found or known[digest]
    for old in list(_recent)[:-_KEPT]:
        _recent.pop(old, None)
    return feeder


def _load(
    source: Path | str,
    frequency_hz: float,
    encoding: str | None,
    rules: Rules,
    known: Collection[str],
) -> tuple[str, Feeder | None]:
    """In the child: the script's digest and, unless that is `known`, its feeder."""
    name = str(source) if isinstance(source, Path) else "script"
    with at(name):
        lines = script.flatten(source, frequency_hz, encoding)
        text = script.text_of(lines)
        digest = hashlib.sha256(f"{rules.format} {text}".encode(errors="replace")).hexdigest()
        if digest in known:
            return digest, None
        allow_for(text)
        engine = Snapshot(rules)
        lines = _run(engine, lines)
        stated = engine.number("vsource.source", "frequency")
        if stated != engine.solution.Frequency:  # Else the source would give nothing, in silence.
            lines = _run(engine, script.with_frequency(lines, stated))
        child.reach(f"{name}, in the solve that follows its last line")
        _check(engine)
        return digest, _feeder(engine, script.text_of(lines))


def _run(engine: Engine, lines: list[Line]) -> list[Line]:
    """Run a script, and give it back with what had to be changed for it to run.

    Like EPRI's own OpenDSS, this takes a second definition of an element as a change to the first.
    """
    done, notes = [], []
    for text, origin in lines:
        if not text.startswith("!"):
            with at(origin):
                done += [] if text.startswith(_DEFINITIONS) else _disable_idle_meters(engine)
                try:
                    engine.run(text)
                except ScriptError as error:
                    if "Duplicate new element" not in str(error):
                        raise
                    text, name = "edit" + text.removeprefix("new"), text.split()[1].lower()
                    engine.run(text)
                    notes.append(
                        f"{NOTE[2:]}{name} is defined twice: the second definition edits the first."
                    )
        done.append(Line(text, origin))
    if not engine.context.NumCircuits:
        raise ScriptError(
            "it defines no circuit: give the master script, the one with `new circuit.NAME`"
        )
    return [*done, *(Line(comment(note)) for note in notes), *_disable_idle_meters(engine)]


def _disable_idle_meters(engine: Engine) -> list[Line]:
    """A meter on a disabled element crashes the engine as it lists the buses. So disable the meter too."""
    commands = [
        f"disable {quote(name)}"
        for name in (engine.enabled("energymeter") if engine.context.NumCircuits else ())
        if engine.select(engine.get(name, "element")) and not engine.element.Enabled
    ][::-1]
    engine.run(*commands)
    return list(map(Line, commands))


def _check(engine: Engine) -> None:
    """Refuse a circuit that a feeder cannot represent."""
    if refused := list(engine.enabled(*_REFUSED)):
        raise ScriptError(
            f"{listing(refused)} cannot be represented: disable, or replace by a load or generator"
        )
    if engine.circuit.Settings.CktModel:
        raise ScriptError(
            "cktmodel=positive is a one-phase equivalent: give the feeder with all its phases"
        )
    frequency = engine.solution.Frequency
    for name in engine.enabled("vsource"):
        if not math.isclose(engine.number(name, "frequency"), frequency):
            raise ScriptError(
                f"{name} is not at the circuit's {frequency:g} Hz: give them one frequency"
            )
    for load in engine.circuit.Loads:  # The engine objects to this too, but does not name the load.
        if load.Model == 8 and not load.ZIPV[:6].any():
            raise ScriptError(
                f"load.{load.Name} has model=8 but no coefficients: give zipv its seven values"
            )
    engine.run("makebuslist")
    if (count := engine.circuit.NumNodes) > MAX_NODES:
        raise ScriptError(f"it has {count} nodes, above the limit of {MAX_NODES}: reduce it")


def _feeder(engine: Snapshot, text: str) -> Feeder:
    """The feeder of the script `text`, which the engine has run. Steps edit the circuit, so order counts."""
    engine.findings += distinct(map(Code.SCRIPT_ADAPTED.says, _remarks(text, NOTE)))
    protection = _active(engine, *_PROTECTION)
    _settle(engine)
    sources = elements.read_sources(engine)
    linear, live, unserved_kw = topology.isolate(engine, sources, text)
    linear = elements.with_neutrals(engine, linear)
    changers = elements.read_tap_changers(engine)
    controls = elements.read_controls(engine, changers)
    automatic = {
        name: elements.moved_by(engine, name)
        for name in _active(engine, "regcontrol", "capcontrol")
    }
    thresholds = tuple(elements.read_thresholds(engine, automatic, linear, changers))
    reacting = (*_active(engine, *UNIT_CONTROLS), *protection, *loads.reacting_units(engine))
    buses = _buses(engine, live, text)
    # A capacitor in grounded wye steadies a part's voltage to ground, but cannot carry a load's return.
    earthing = [
        element
        for element in linear
        if element.kind != "capacitor" or not engine.rules.ignores_capacitor_grounds
    ]
    ungrounded = topology.ungrounded_buses(buses, sources, earthing)
    shapes, first = loads.Shapes(engine), len(engine.setup)
    fixed = loads.read_loads(engine, shapes)
    shapes.add_others()
    units, tolerance = _measure_units(engine, [*engine.setup[first:], *engine.pinning], ungrounded)
    # Without a list of the script's own, the engine has one of American levels.
    listed = engine.circuit.Settings.VoltageBases if "\nset voltagebases" in text else []
    buses = topology.with_bases(engine, buses, sources, linear, ungrounded, listed)
    loads.note_misfits(engine, [*fixed, *units], buses)
    return Feeder(
        name=engine.circuit.Name,
        buses=buses,
        sources=tuple(sources),
        elements=tuple(linear),
        loads=(*fixed, *units),
        controls=controls,
        capacitors_on=elements.switch_capacitors_on(engine, controls),
        frequency_hz=engine.solution.Frequency,
        script=text,
        findings=tuple(engine.findings),
        setup=tuple(engine.setup),
        pinning=tuple(engine.pinning),
        tolerance=tolerance,
        has_controls=bool(automatic),
        reacting=reacting,
        shapes=shapes.found,
        mode=next((mode for mode in reversed(_remarks(text, MODE)) if mode in SHAPE_KINDS), None),
        ungrounded=ungrounded,
        unserved_kw=unserved_kw,
        rules=engine.rules,
        automatic=automatic,
        tap_changers=changers,
        thresholds=thresholds,
    )


def _remarks(text: str, mark: str) -> list[str]:
    """What follows NOTE, PLACE or MODE on each line that begins with it."""
    return [rest.partition("\n")[0] for rest in text.split("\n" + mark)[1:]]


def _active(engine: Engine, *kinds: str) -> list[str]:
    """The controls of these classes that may act."""
    return [] if engine.solution.ControlMode == OFF else list(engine.enabled(*kinds))


def _settle(engine: Snapshot) -> None:
    """Let every control act once. Switches that protection or a switch control moves then stay put."""
    solution, switching = engine.solution, (*_PROTECTION, "swtcontrol")
    patience = max(solution.MaxIterations, _PATIENCE), max(solution.MaxControlIterations, _PATIENCE)
    engine.apply("set maxiterations={} maxcontroliter={}".format(*patience))
    converged = engine.solve()
    if not converged and engine.rules.damps_power_flow and (commands := loads.damping(engine)):
        engine.apply(*commands)
        converged = engine.solve()
    if converged and engine.controls_settled:
        engine.note(Code.LOADS_BEYOND_RANGE, loads.BEYOND_RANGE, loads.out_of_range(engine))
    else:
        engine.refresh()
        if _active(engine, "regcontrol", "capcontrol"):
            engine.findings.append(
                Code.SNAPSHOT_UNSETTLED.says(
                    "OpenDSS's snapshot did not settle: taps and capacitors are where it stopped."
                )
            )
    if solution.ControlMode not in (STATIC, OFF):
        engine.findings.append(
            Code.CONTROL_DELAYS_IGNORED.says(
                "Controls settle fully in each slot, whatever the script's controlmode and delays."
            )
        )
    states = [
        command for name in _active(engine, *switching) for command in _switch_state(engine, name)
    ]
    engine.apply(*(f"batchedit {kind}..* enabled=no" for kind in switching if engine.names(kind)))
    engine.setup += states


def _switch_state(engine: Engine, control: str) -> list[str]:
    """Commands that put the conductors that a control switches where they now stand."""
    name, terminal = (
        engine.get(control, "switchedobj").lower(),
        int(engine.get(control, "switchedterm")),
    )
    if not engine.select(name) or not 0 < terminal <= engine.element.NumTerminals:
        return []
    return [
        f"{'open' if engine.element.IsOpen(terminal, phase) else 'close'} {quote(name)} {terminal} {phase}"
        for phase in range(1, engine.element.NumPhases + 1)
    ]


def _buses(engine: Engine, live: set[Node], text: str) -> dict[str, Bus]:
    """The live buses, each with its place and with the base that the script gave it, or 0."""
    numbers: dict[str, list[int]] = {}
    for name, number in sorted(live):
        numbers.setdefault(name, []).append(number)
    places = {}
    for remark in _remarks(text, PLACE):
        with suppress(ValueError):  # A row of titles.
            x, y, name = remark.split(" ", 2)
            if math.isfinite(float(x) + float(y)):
                places[name] = float(x), float(y)
    stated = "\nset voltagebases" in text or "\nsetkvbase" in text
    return {
        name: Bus(name, tuple(numbers[name]), max(1e3 * bus.kVBase, 0.0) * stated, places.get(name))
        for bus in engine.circuit.ActiveBus
        if (name := bus.Name.strip().lower()) in numbers
    }


def _measure_units(
    engine: Snapshot, nominal: list[str], ungrounded: frozenset[str]
) -> tuple[list[Unit], float]:
    """The units with their output in a close power flow, and the tolerance that this reached.

    Every control is held, and the commands `nominal` put the loads at their declared models and powers.
    """
    names, tolerance = list(engine.enabled(*UNIT_KINDS)), _TIGHT
    if not names:
        return [], tolerance
    engine.run(*nominal)
    ranges = {
        name: (engine.number(name, "vminpu"), engine.number(name, "vmaxpu")) for name in names
    }
    if not engine.rules.runs_in_time:  # This undoes what a storage controller ordered.
        engine.apply(*(f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS))
    engine.apply(*(f"edit {quote(name)} {loads.WIDE}" for name in names))
    engine.run(f"set tolerance={tolerance} maxiterations=5000 controlmode=off")
    if not engine.solve():
        tolerance = LOOSE
        if not _solve_loosely(engine, ungrounded):
            raise ScriptError(
                f"OpenDSS finds no power flow, so the output of {listing(names)} is unknown: "
                "lower the load or the output in the script"
            )
    return [loads.read_unit(engine, name, ranges[name]) for name in names], tolerance


def _solve_loosely(engine: Snapshot, ungrounded: frozenset[str]) -> bool:
    """Try again, allowing for parts with no ground, where only stray admittance fixes the voltage to it.

    There a unit in grounded wye drives that voltage away, and beside a switch it keeps trembling.
    """
    wired = {name: engine.nodes() for name in engine.enabled(*UNIT_KINDS)}
    wyes = [
        name
        for name, ends in wired.items()
        if len(ends) == 4 and ends[0][0] in ungrounded and not ends[3][1]
    ]
    engine.apply(*(f"edit {quote(name)} conn=delta" for name in wyes))
    engine.run(f"set tolerance={LOOSE} miniterations=200", "init")
    engine.note(
        Code.UNITS_PUT_IN_DELTA,
        "No current can return by ground from these, so they are in delta",
        wyes,
    )
    engine.findings.append(
        Code.LOOSE_CONVERGENCE.says(
            "OpenDSS converges here only to 1e-4 pu, so replay.dss confirms the voltages no closer."
        )
    )
    return engine.solve()
