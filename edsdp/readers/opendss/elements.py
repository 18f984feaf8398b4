"""Sources and linear elements, as the engine's primitive admittances, and the state of their controls."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from edsdp.readers.opendss.controllers import controlled_by
from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.syntax import ScriptError, quote, unquote
from edsdp.scenario.feeder import TRANSFORMERS, Controls, Element, Node, Source, Winding

KILOMETRES = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 0.0254e-3, 1e-5, 1e-6)
"""In each of the engine's units: none, mi, kft, km, m, ft, in, cm and mm."""

_DEFAULT_AMPS = (400.0, 600.0)
"""The normal and emergency rating that the engine gives a line or a line code that states none."""
_STATES_DEFAULT = [
    re.compile(rf"{key}\w*\s*=\W*{amps:g}\b") for key, amps in zip(("no", "em"), _DEFAULT_AMPS, strict=True)
]
_DEFINITION = re.compile(r"^(new|edit|batchedit) (\W?line(?:code)?\.\S+)(.*(?:\n~.*)*)", re.MULTILINE)


def read_sources(engine: Engine) -> list[Source]:
    sources = []
    for name in engine.enabled("vsource"):
        nodes, admittance = engine.nodes(), engine.admittance()
        count = len(nodes) // 2
        source = engine.circuit.Vsources
        source.Name = name.partition(".")[2]
        volts = 1e3 * source.BasekV / (2 * np.sin(np.pi / count) if count > 1 else 1)
        turn = {"p": -1, "n": 1, "z": 0}[engine.get(name, "sequence")[0].lower()]
        angles = np.radians(source.AngleDeg) + turn * 2 * np.pi * np.arange(count) / count
        phasors = volts * np.exp(1j * angles)
        sources.append(
            Source(name, nodes[:count], nodes[count:], admittance[:count, :count], phasors, source.pu)
        )
    if not sources:
        raise ScriptError("no voltage source is enabled: enable vsource.source")
    return sources


def read_elements(engine: Engine, script: str) -> list[Element]:
    codes = {code.Name: code.Units for code in engine.circuit.LineCodes}
    stated = [_stating(engine, script, pattern) for pattern in _STATES_DEFAULT]
    elements = []
    for line in engine.circuit.Lines:
        name, code, is_switch = f"line.{line.Name}", line.LineCode, line.IsSwitch
        length_km = 0.0 if is_switch else line.Length * KILOMETRES[line.Units or codes.get(code, 0)]
        by_wires = not code and (line.Geometry or line.Spacing)  # Wires have no default rating.
        normal, emergency = (
            max(amps, 0.0) * bool(amps != default or by_wires or name in own or f"linecode.{code}" in own)
            for amps, default, own in zip((line.NormAmps, line.EmergAmps), _DEFAULT_AMPS, stated, strict=True)
        )
        elements.append(
            Element(
                name, engine.nodes(), engine.admittance(), length_km, is_switch, None, (normal, emergency)
            )
        )
    elements += [_transformer(engine, name, engine.nodes()) for name in engine.enabled("transformer")]
    for kind in ("capacitor", "reactor", "fault", "gictransformer"):
        elements += [Element(name, engine.nodes(), engine.admittance()) for name in engine.enabled(kind)]
    for name in engine.enabled("autotrans"):  # Its series winding ends on another terminal's bus.
        order = [node.lower().rpartition(".") for node in engine.circuit.YNodeOrder]
        ends = zip(engine.nodes(), engine.element.NodeRef, strict=True)
        nodes = tuple((order[k - 1][0] if k else bus, number) for (bus, number), k in ends)
        elements.append(_transformer(engine, name, nodes))
    seen = set()
    for element in elements:
        if element.name in seen:
            raise ScriptError(f"{element.name} is defined twice: give each its own name")
        if element.admittance.shape[0] != len(element.nodes) or not np.isfinite(element.admittance).all():
            raise ScriptError(f"{element.name} has no finite admittance: check its ratings and impedance")
        seen.add(element.name)
    return elements


def _stating(engine: Engine, script: str, pattern: re.Pattern[str]) -> set[str]:
    """The lines and line codes whose text matches `pattern`, which tells a stated 400 A from the default."""
    text, found = script.lower(), set()
    for command, target, properties in _DEFINITION.findall(text) if pattern.search(text) else ():
        kind, _, label = unquote(target).partition(".")
        like = re.search(r"\blike\s*=\W*([^\s\"']+)", properties)
        if pattern.search(properties) or (like and f"{kind}.{like[1]}" in found):
            names = engine.names(kind) if command == "batchedit" else [f"{kind}.{label}"]
            with suppress(re.error):
                found |= {n for n in names if command != "batchedit" or re.search(label, n.partition(".")[2])}
    return found


def _transformer(engine: Engine, name: str, nodes: tuple[Node, ...]) -> Element:
    admittance, phases = engine.admittance(), engine.element.NumPhases
    deltas = [word.strip() == "delta" for word in engine.get(name, "conns").strip("[], ").split(",")]
    kvas = engine.numbers(name, "kvas")  # The engine needs only the first.
    windings = tuple(map(Winding, engine.numbers(name, "kvs"), [kva or kvas[0] for kva in kvas], deltas))
    ratings = engine.number(name, "normhkva"), engine.number(name, "emerghkva")
    return Element(name, nodes, admittance, ratings=ratings, windings=windings, phases=phases)


def regulated_windings(engine: Engine) -> list[tuple[str, int]]:
    """Each winding of an enabled transformer that a regulator control names, be that active or not."""
    transformers = {name for kind in TRANSFORMERS for name in engine.enabled(kind)}
    windings = [
        (controlled_by(engine, control), int(engine.get(control, "tapwinding")))
        for control in engine.names("regcontrol")
    ]
    return [key for key in dict.fromkeys(windings) if key[0] in transformers]


def read_controls(engine: Engine, windings: list[tuple[str, int]]) -> Controls:
    """Where the taps and capacitors stand, without their admittances."""
    taps = {}
    for name, winding in windings:
        if name.startswith("transformer."):
            transformer = engine.circuit.Transformers
            transformer.Name = name.partition(".")[2]
            transformer.Wdg = winding
            taps[name, winding] = float(transformer.Tap)
        else:
            taps[name, winding] = engine.numbers(name, "taps")[winding - 1]
    capacitors = {}
    for capacitor in engine.circuit.Capacitors:
        closed = not all(engine.element.IsOpen(1, phase + 1) for phase in range(engine.element.NumPhases))
        capacitors[f"capacitor.{capacitor.Name}"] = tuple(bool(on and closed) for on in capacitor.States)
    return Controls(taps, capacitors)


def capacitor_commands(name: str, states: tuple[bool, ...], was_on: bool) -> list[str]:
    """Set each step. A bank goes off by its terminal, which keeps an unearthed star point solvable."""
    if not any(states):
        return [f"open {quote(name)} 1"]
    steps = " ".join(str(int(state)) for state in states)
    return [*([] if was_on else [f"close {quote(name)} 1"]), f"edit {quote(name)} states=[{steps}]"]


def switch_capacitors_on(engine: Engine, controls: Controls) -> dict[str, np.ndarray]:
    """Switch every step on, and give each capacitor's admittance."""
    off = {name: states for name, states in controls.capacitors.items() if not all(states)}
    for name, states in off.items():
        engine.run_all(capacitor_commands(name, (True,) * len(states), any(states)))
    if off:
        engine.refresh()
    return {name: engine.admittance() for name in engine.enabled("capacitor")}
