"""Solve one more snapshot of a circuit that OpenDSS holds, and read the `Feeder` that it leaves."""

from __future__ import annotations

import math
from contextlib import suppress

from edsdp.findings import Code, distinct
from edsdp.readers.opendss.bases import with_bases
from edsdp.readers.opendss.controls import (
    active_controls,
    moved_by,
    read_controls,
    read_tap_changers,
    switch_capacitors_on,
)
from edsdp.readers.opendss.elements import read_sources
from edsdp.readers.opendss.loads import (
    BEYOND_RANGE,
    WIDE_RANGE,
    check_zip_loads,
    note_misfits,
    out_of_range,
    read_loads,
)
from edsdp.readers.opendss.neutrals import with_neutrals
from edsdp.readers.opendss.script import MODE, NOTE, PLACE, remarks
from edsdp.readers.opendss.session import (
    LOOSE,
    NETWORK_CONTROLS,
    OFF,
    STATIC,
    UNIT_CONTROLS,
    ReadingSession,
    Session,
)
from edsdp.readers.opendss.shapes import ShapeCollector
from edsdp.readers.opendss.syntax import ScriptError, quote
from edsdp.readers.opendss.thresholds import read_thresholds
from edsdp.readers.opendss.topology import isolate, ungrounded_buses
from edsdp.readers.opendss.units import damping_commands, reacting_units, read_unit
from edsdp.scenario.elements import SHAPE_KINDS, UNIT_KINDS, Bus, Node, Unit
from edsdp.scenario.feeder import Feeder
from edsdp.wording import name_list

MAX_NODES = 200_000

_REFUSED_KINDS = ("isource", "vccs", "upfc", "indmach012", "vsconverter", "gicline", "gicsource")
"""The classes that a feeder cannot represent."""
_PROTECTION = ("relay", "recloser", "fuse")
_SWITCH_CONTROLS = (*_PROTECTION, "swtcontrol")
"""The classes that open and close the terminals of other elements."""
_TIGHT = 1e-10
"""The tolerance of the power flow that measures the units' output, in per unit."""
_ITERATIONS = 100
"""The least that the power flow and the controls get. The default is too few for a large feeder."""


def read_snapshot(dss: ReadingSession, script: str) -> Feeder:
    """The feeder of a flattened `script` that OpenDSS has run.

    The steps edit the circuit as they go, so their order matters.
    """
    _check(dss)
    dss.findings += distinct(Code.SCRIPT_ADAPTED.says(text) for text in remarks(script, NOTE))
    protection = active_controls(dss, *_PROTECTION)
    _settle_controls(dss)
    _hold_switches(dss)

    # The network.
    sources = read_sources(dss)
    elements, live, unserved_kw = isolate(dss, sources, script)
    elements = with_neutrals(dss, elements)

    # The controls.
    tap_changers = read_tap_changers(dss)
    controls = read_controls(dss, tap_changers)
    automatic = {name: moved_by(dss, name) for name in active_controls(dss, *NETWORK_CONTROLS)}
    thresholds = tuple(read_thresholds(dss, automatic, elements, tap_changers))
    reacting = (*active_controls(dss, *UNIT_CONTROLS), *protection, *reacting_units(dss))

    # The buses, and which of them have no ground.
    buses = _read_buses(dss, live, script)
    grounding = elements
    if dss.rules.ignores_capacitor_grounds:
        # One in grounded wye steadies a part's voltage to ground, but carries no load's return.
        grounding = [element for element in elements if element.kind != "capacitor"]
    ungrounded = ungrounded_buses(buses, sources, grounding)

    # Loads and units.
    shapes = ShapeCollector(dss)
    setup_already_run = len(dss.setup)
    loads = read_loads(dss, shapes)
    shapes.add_others()
    nominal_loads = [*dss.setup[setup_already_run:], *dss.pinning]
    units, tolerance = _measure_units(dss, nominal_loads, ungrounded)

    # Voltage bases. Without a list of the script's own, OpenDSS has one of American levels.
    listed_kv = dss.circuit.Settings.VoltageBases if "\nset voltagebases" in script else []
    buses = with_bases(dss, buses, sources, elements, ungrounded, listed_kv)
    note_misfits(dss, [*loads, *units], buses)

    modes = [mode for mode in remarks(script, MODE) if mode in SHAPE_KINDS]
    return Feeder(
        name=dss.circuit.Name,
        buses=buses,
        sources=tuple(sources),
        elements=tuple(elements),
        loads=(*loads, *units),
        controls=controls,
        capacitors_on=switch_capacitors_on(dss, controls),
        frequency_hz=dss.solution.Frequency,
        script=script,
        findings=tuple(dss.findings),
        setup=tuple(dss.setup),
        pinning=tuple(dss.pinning),
        tolerance=tolerance,
        has_controls=bool(automatic),
        reacting=reacting,
        shapes=shapes.by_element,
        mode=modes[-1] if modes else None,
        ungrounded=ungrounded,
        unserved_kw=unserved_kw,
        rules=dss.rules,
        automatic=automatic,
        tap_changers=tap_changers,
        thresholds=thresholds,
    )


def _check(dss: Session) -> None:
    """Refuse a circuit that a feeder cannot represent."""
    if refused := list(dss.enabled(*_REFUSED_KINDS)):
        raise ScriptError(
            f"{name_list(refused)} cannot be represented: disable, or replace by a load or "
            "generator"
        )
    if dss.circuit.Settings.CktModel:
        raise ScriptError(
            "cktmodel=positive is a one-phase equivalent: give the feeder with all its phases"
        )
    frequency = dss.solution.Frequency
    for name in dss.enabled("vsource"):
        if not math.isclose(dss.number(name, "frequency"), frequency):
            raise ScriptError(
                f"{name} is not at the circuit's {frequency:g} Hz: give them one frequency"
            )
    check_zip_loads(dss)
    dss.run("makebuslist")
    node_count = dss.circuit.NumNodes
    if node_count > MAX_NODES:
        raise ScriptError(f"it has {node_count} nodes, above the limit of {MAX_NODES}: reduce it")


def _settle_controls(dss: ReadingSession) -> None:
    """Solve a snapshot in which every control may act."""
    flow_iterations = max(dss.solution.MaxIterations, _ITERATIONS)
    control_iterations = max(dss.solution.MaxControlIterations, _ITERATIONS)
    # This is the first command of the feeder's `setup`, which `opening_commands` relies on.
    dss.apply(f"set maxiterations={flow_iterations} maxcontroliter={control_iterations}")

    converged = dss.solve()
    if not converged and dss.rules.damps_power_flow:
        damping = damping_commands(dss)
        if damping:
            dss.apply(*damping)
            converged = dss.solve()

    if converged and dss.controls_settled:
        dss.note_names(Code.LOADS_BEYOND_RANGE, BEYOND_RANGE, out_of_range(dss))
    else:
        dss.refresh()
        if active_controls(dss, *NETWORK_CONTROLS):
            dss.note(
                Code.SNAPSHOT_UNSETTLED,
                "OpenDSS's snapshot did not settle: taps and capacitors are where it stopped.",
            )
    if dss.solution.ControlMode not in (STATIC, OFF):
        dss.note(
            Code.CONTROL_DELAYS_IGNORED,
            "Controls settle fully in each slot, whatever the script's controlmode and delays.",
        )


def _hold_switches(dss: ReadingSession) -> None:
    """Keep the switches that protection or a switch control moves where they stand."""
    positions = []
    for control in active_controls(dss, *_SWITCH_CONTROLS):
        positions += _switch_commands(dss, control)
    present_kinds = [kind for kind in _SWITCH_CONTROLS if dss.names(kind)]
    dss.apply(*(f"batchedit {kind}..* enabled=no" for kind in present_kinds))
    dss.setup += positions


def _switch_commands(dss: Session, control: str) -> list[str]:
    """Commands that put the conductors that a control switches where they stand at present."""
    name = dss.get(control, "switchedobj").lower()
    terminal = int(dss.get(control, "switchedterm"))
    if not dss.select(name) or not 0 < terminal <= dss.element.NumTerminals:
        return []
    commands = []
    for phase in range(1, dss.element.NumPhases + 1):
        action = "open" if dss.element.IsOpen(terminal, phase) else "close"
        commands.append(f"{action} {quote(name)} {terminal} {phase}")
    return commands


def _read_buses(dss: Session, live: set[Node], script: str) -> dict[str, Bus]:
    """The live buses, each with its coordinates and with the base that the script gave it, or 0."""
    numbers: dict[str, list[int]] = {}
    for name, number in sorted(live):
        numbers.setdefault(name, []).append(number)
    coordinates = _coordinates(script)
    states_bases = "\nset voltagebases" in script or "\nsetkvbase" in script
    buses = {}
    for bus in dss.circuit.ActiveBus:
        name = bus.Name.strip().lower()
        if name in numbers:
            base_volts = max(1e3 * bus.kVBase, 0.0) if states_bases else 0.0
            buses[name] = Bus(name, tuple(numbers[name]), base_volts, coordinates.get(name))
    return buses


def _coordinates(script: str) -> dict[str, tuple[float, float]]:
    """The x and y of each bus that the script places."""
    coordinates = {}
    for place in remarks(script, PLACE):
        with suppress(ValueError):  # A row of titles.
            x, y, name = place.split(" ", 2)
            if math.isfinite(float(x) + float(y)):
                coordinates[name] = (float(x), float(y))
    return coordinates


def _measure_units(
    dss: ReadingSession, nominal_loads: list[str], ungrounded: frozenset[str]
) -> tuple[list[Unit], float]:
    """The units with their output in a precise power flow, and the tolerance that it reached.

    Every control is held, and the commands `nominal_loads` put the loads at their declared models
    and powers.
    """
    names = list(dss.enabled(*UNIT_KINDS))
    if not names:
        return [], _TIGHT
    dss.run(*nominal_loads)
    ranges = {name: (dss.number(name, "vminpu"), dss.number(name, "vmaxpu")) for name in names}
    if not dss.rules.runs_in_time:  # This undoes what a storage controller ordered.
        dss.apply(*(f"batchedit {kind}..* enabled=no" for kind in UNIT_CONTROLS))
    dss.apply(*(f"edit {quote(name)} {WIDE_RANGE}" for name in names))
    dss.run(f"set tolerance={_TIGHT} maxiterations=5000 controlmode=off")
    if dss.solve():
        tolerance = _TIGHT
    elif _solve_loosely(dss, ungrounded):
        tolerance = LOOSE
    else:
        raise ScriptError(
            f"OpenDSS finds no power flow, so the output of {name_list(names)} is unknown: "
            "lower the load or the output in the script"
        )
    return [read_unit(dss, name, ranges[name]) for name in names], tolerance


def _solve_loosely(dss: ReadingSession, ungrounded: frozenset[str]) -> bool:
    """Try again, allowing for parts with no ground. Tell whether that converged.

    In such a part only stray admittance fixes the voltage to ground. A unit in grounded wye drives
    that voltage away, and beside a switch rounding keeps it moving.
    """
    grounded_wyes = []
    for name in dss.enabled(*UNIT_KINDS):
        nodes = dss.nodes()
        bus, last_number = nodes[-1]
        if len(nodes) == 4 and last_number == 0 and bus in ungrounded:
            grounded_wyes.append(name)
    dss.apply(*(f"edit {quote(name)} conn=delta" for name in grounded_wyes))
    dss.run(f"set tolerance={LOOSE} miniterations=200", "init")
    dss.note_names(
        Code.UNITS_PUT_IN_DELTA,
        "No current can return by ground from these, so they are in delta",
        grounded_wyes,
    )
    dss.note(
        Code.LOOSE_CONVERGENCE,
        "OpenDSS converges here only to 1e-4 pu, so replay.dss confirms the voltages no closer.",
    )
    return dss.solve()
