"""Sources and linear elements as the engine's primitive admittances, and the controls that move them.

The engine alone decides where controls come to rest. Their thresholds only keep a dispatch from moving them,
so one that is no quadratic, such as a power factor or a regulator's ``ldc_z``, may be left out.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from edsdp.findings import Code
from edsdp.readers.opendss.session import Engine, ScriptError, Snapshot, quote, unquote
from edsdp.scenario import geometry
from edsdp.scenario.feeder import (
    TRANSFORMERS,
    Controls,
    Element,
    Node,
    Port,
    Reading,
    Source,
    TapChanger,
    Threshold,
    Winding,
)

TapChangers = Mapping[tuple[str, int], TapChanger]

_UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
_KILOMETRES = (1.0, 1.609344, 0.3048, 1.0, 1e-3, 0.3048e-3, 0.0254e-3, 1e-5, 1e-6)
_METRES = (1.0, *(1e3 * size for size in _KILOMETRES[1:]))
"""In each of the engine's units. With none, a line's length is taken as km, and any other as metres."""
_DEFAULT_AMPS = {"no": 400.0, "em": 600.0}
"""The `normamps` and `emergamps` of a line or line code that states none, by their shortest spelling."""
_DEFINITION = re.compile(
    r"^(new|edit|batchedit) (\W?line(?:code)?\.\S+)(.*(?:\n~.*)*)", re.MULTILINE
)
_SAME_IMPEDANCE = 0.02
"""How near a namesake geometry's impedance must come to a line's own. Published ones are rounded."""


def read_sources(engine: Engine) -> list[Source]:
    """Each voltage source, whose phasors stand at the corners of a regular polygon with sides of `basekv`."""
    sources = []
    for name in engine.enabled("vsource"):
        nodes, admittance, source = engine.nodes(), engine.admittance(), engine.circuit.Vsources
        count, source.Name = len(nodes) // 2, name.partition(".")[2]
        volts = 1e3 * source.BasekV / (2 * np.sin(np.pi / count) if count > 1 else 1)
        turn = {"p": -1, "n": 1, "z": 0}[engine.get(name, "sequence")[0].lower()]
        angles = np.radians(source.AngleDeg) + turn * 2 * np.pi * np.arange(count) / count
        own, phasors = admittance[:count, :count], volts * np.exp(1j * angles)
        sources.append(Source(name, nodes[:count], nodes[count:], own, phasors, source.pu))
    if not sources:
        raise ScriptError("no voltage source is enabled: enable vsource.source")
    return sources


def read_elements(engine: Engine, script: str) -> list[Element]:
    """Every enabled element that only has an admittance. `script` is the text that defined them."""
    elements = list(_lines(engine, script))
    elements += [
        _transformer(engine, name, engine.nodes()) for name in engine.enabled("transformer")
    ]
    for name in engine.enabled("capacitor", "reactor", "fault", "gictransformer"):
        elements.append(Element(name, engine.nodes(), engine.admittance()))
    for name in engine.enabled("autotrans"):  # Its series winding ends on another terminal's bus.
        order = [node.lower().rpartition(".") for node in engine.circuit.YNodeOrder]
        ends = zip(engine.nodes(), engine.element.NodeRef, strict=True)
        nodes = tuple((order[k - 1][0] if k else bus, number) for (bus, number), k in ends)
        elements.append(_transformer(engine, name, nodes))
    seen = set()
    for element in elements:
        if element.name in seen:
            raise ScriptError(f"{element.name} is defined twice: give each its own name")
        if (
            element.admittance.shape[0] != len(element.nodes)
            or not np.isfinite(element.admittance).all()
        ):
            raise ScriptError(
                f"{element.name} has no finite admittance: check its ratings and impedance"
            )
        seen.add(element.name)
    return elements


def _lines(engine: Engine, script: str) -> Iterator[Element]:
    """Each line, with only the ratings that the script states."""
    codes = {code.Name: code.Units for code in engine.circuit.LineCodes}
    defaults = [(amps, _stating(engine, script, key, amps)) for key, amps in _DEFAULT_AMPS.items()]
    for line in engine.circuit.Lines:
        name, code, is_switch = f"line.{line.Name}", line.LineCode, line.IsSwitch
        km = 0.0 if is_switch else line.Length * _KILOMETRES[line.Units or codes.get(code, 0)]
        by_wires = not code and (line.Geometry or line.Spacing)  # Wires have no default rating.
        normal, emergency = (
            max(amps, 0.0)
            * bool(amps != default or by_wires or name in own or f"linecode.{code}" in own)
            for amps, (default, own) in zip((line.NormAmps, line.EmergAmps), defaults, strict=True)
        )
        yield Element(
            name, engine.nodes(), engine.admittance(), km, is_switch, ratings=(normal, emergency)
        )


def _stating(engine: Engine, script: str, key: str, amps: float) -> set[str]:
    """The lines and line codes whose text gives this rating. The engine cannot tell it from its default."""
    text, pattern, found = script.lower(), re.compile(rf"{key}\w*\s*=\W*{amps:g}\b"), set()
    for command, target, properties in _DEFINITION.findall(text) if pattern.search(text) else ():
        kind, _, label = unquote(target).partition(".")
        like = re.search(r"\blike\s*=\W*([^\s\"']+)", properties)
        if pattern.search(properties) or (like and f"{kind}.{like[1]}" in found):
            names = engine.names(kind) if command == "batchedit" else [f"{kind}.{label}"]
            with suppress(re.error):
                found |= {
                    n
                    for n in names
                    if command != "batchedit" or re.search(label, n.partition(".")[2])
                }
    return found


def _transformer(engine: Engine, name: str, nodes: tuple[Node, ...]) -> Element:
    """The active transformer or autotransformer, with the ratings of its windings."""
    admittance, phases = engine.admittance(), engine.element.NumPhases
    deltas = [
        word.strip() == "delta" for word in engine.get(name, "conns").strip("[], ").split(",")
    ]
    kvas = engine.numbers(name, "kvas")  # The engine needs only the first.
    windings = tuple(
        map(Winding, engine.numbers(name, "kvs"), [kva or kvas[0] for kva in kvas], deltas)
    )
    ratings = engine.number(name, "normhkva"), engine.number(name, "emerghkva")
    return Element(name, nodes, admittance, ratings=ratings, windings=windings, phases=phases)


def with_neutrals(engine: Snapshot, elements: list[Element]) -> list[Element]:
    """Give each line the matrix for the neutrals that Kron reduction removed, where a geometry is known.

    A line that is defined by impedances takes the geometry that bears its name, or its line code's.
    """
    geometries = {name.partition(".")[2] for name in engine.names("linegeometry")}
    if not geometries and not engine.names("linespacing"):
        return elements
    line, reduce, found, unlike = engine.circuit.Lines, cache(partial(_reduce, engine)), {}, []
    for element in (element for element in elements if element.kind == "line"):
        line.Name, kept = element.label, len(element.nodes) // 2
        own, spacing, rho = line.Geometry, line.Spacing, line.Rho
        if own or spacing:
            wires = "" if own else engine.get(element.name, "wires")
            reduced = reduce(
                own or spacing, wires, kept, rho, engine.get(element.name, "earthmodel").lower()
            )
        else:
            namesake = next(
                (name for name in (element.label, line.LineCode) if name in geometries), None
            )
            reduced = reduce(namesake, "", kept, rho, "carson") if namesake else None
            if reduced and not element.is_switch and not _has_impedance(element, reduced[0]):
                unlike.append(element.name)
                continue
        if reduced:
            found[element.name] = replace(element, neutral_matrix=reduced[1])
    engine.note(
        Code.GEOMETRY_UNUSED,
        "A geometry of the same name has another impedance, and was not used",
        unlike,
    )
    return [found.get(element.name, element) for element in elements]


def _has_impedance(line: Element, ohms_a_metre: np.ndarray) -> bool:
    """Whether this is the inverse of the line's series admittance. An open line has none to compare."""
    half = len(ohms_a_metre)
    series = -line.admittance[:half, half:]
    error = series @ ohms_a_metre * 1e3 * line.length_km - np.eye(half)
    return bool(not series.any() or abs(error).max() <= _SAME_IMPEDANCE)


def _reduce(
    engine: Engine, name: str, wires: str, kept: int, rho: float, earth: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """Kron reduction of a geometry, or of a spacing with these `wires`, to its first `kept` conductors.

    It is None if there is no neutral, or if the geometry is unfinished, as one that no line uses may be.
    """
    known = {full.partition(".")[2]: full for full in engine.names("wiredata", "tsdata", "cndata")}
    given = engine.circuit.LineSpacings if wires else engine.circuit.LineGeometries
    given.Name = name
    with suppress(KeyError, ValueError, ZeroDivisionError, ScriptError):
        labels = (
            [label.strip() for label in wires.strip("[]").split(",")] if wires else given.Conductors
        )
        units = [given.Units] * len(labels) if wires else given.Units
        conductors = [
            _conductor(engine, known[label], x * _METRES[unit], height * _METRES[unit], earth)
            for label, x, height, unit in zip(
                labels, given.Xcoords, given.Ycoords, units, strict=False
            )
        ]
        primitive = geometry.primitive_impedance(
            conductors, engine.solution.Frequency, rho, earth == "deri"
        )
        if len(conductors) >= kept and len(primitive) > kept:
            return geometry.kron_reduce(primitive, kept)
    return None


def _conductor(
    engine: Engine, name: str, x: float, height: float, earth: str
) -> geometry.Conductor:
    """A wire or a cable of the script at this place, in metres and ohms a metre."""
    value, keys = partial(engine.number, name), ("runits", "gmrunits", "radunits")
    per, gmr, size = (_METRES[_UNITS.index(engine.get(name, key).lower())] for key in keys)
    resistance, screen = value("rac") / per, None
    if earth == "deri":  # With this model the engine works from the DC resistance.
        resistance = geometry.skin_resistance(value("rdc") / per, engine.solution.Frequency)
    if name.startswith("cndata."):
        strand = value("diastrand") * size, value("gmrstrand") * gmr, value("rstrand") / per
        screen = geometry.concentric_neutral(value("diacable") * size, int(value("k")), *strand)
    elif name.startswith("tsdata."):
        tape = value("diashield") * size, value("tapelayer") * size, value("tapelap") / 100
        screen = geometry.tape_shield(*tape)
    return geometry.Conductor(x, height, resistance, value("gmrac") * gmr, screen)


def moved_by(engine: Engine, control: str) -> str:
    """The full name of the transformer or the capacitor that a control moves."""
    if control.startswith("capcontrol."):
        return f"capacitor.{engine.get(control, 'capacitor').lower().removeprefix('capacitor.')}"
    label = engine.get(control, "transformer").lower()
    return next(
        (name for name in engine.names(*TRANSFORMERS) if label in (name, name.partition(".")[2])),
        label,
    )


def read_tap_changers(engine: Engine) -> TapChangers:
    """The range of each winding of an enabled transformer that a regulator control names, active or not."""
    transformers, changers = set(engine.enabled(*TRANSFORMERS)), {}
    for control in engine.names("regcontrol"):
        name, winding = moved_by(engine, control), int(engine.get(control, "tapwinding"))
        if name in transformers:
            before = engine.get(name, "wdg")
            engine.run(f"edit {quote(name)} wdg={winding}")
            low, high, steps = (engine.number(name, key) for key in ("mintap", "maxtap", "numtaps"))
            engine.run(f"edit {quote(name)} wdg={before}")
            changers[name, winding] = TapChanger(name, winding, low, high, max(int(steps), 0))
    return changers


def read_controls(engine: Engine, windings: Iterable[tuple[str, int]]) -> Controls:
    """Where the taps of these windings and all capacitors stand, without their admittances."""
    taps, capacitors, transformer = {}, {}, engine.circuit.Transformers
    for name, winding in windings:
        if name.startswith("transformer."):
            transformer.Name, transformer.Wdg = name.partition(".")[2], winding
            taps[name, winding] = float(transformer.Tap)
        else:
            taps[name, winding] = engine.numbers(name, "taps")[winding - 1]
    for capacitor in engine.circuit.Capacitors:
        closed = not all(
            engine.element.IsOpen(1, phase + 1) for phase in range(engine.element.NumPhases)
        )
        capacitors[f"capacitor.{capacitor.Name}"] = tuple(
            bool(on and closed) for on in capacitor.States
        )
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
        engine.run(*capacitor_commands(name, (True,) * len(states), any(states)))
    if off:
        engine.refresh()
    return {name: engine.admittance() for name in engine.enabled("capacitor")}


def read_thresholds(
    engine: Engine, automatic: Mapping[str, str], elements: Iterable[Element], changers: TapChangers
) -> Iterator[Threshold]:
    """Those of the `automatic` controls that watch one of the `elements`, and can move their target."""
    by_name = {element.name: element for element in elements}
    for control, target in automatic.items():
        if control.startswith("capcontrol."):
            if watched := by_name.get(engine.get(control, "element").lower()):
                yield from _of_capacitor(engine, control, target, watched)
        elif target in by_name and engine.number(control, "maxtapchange"):
            changer = changers[target, int(engine.get(control, "tapwinding"))]
            yield from _of_regulator(engine, control, by_name[target], changer)


def _phases(engine: Engine, control: str, key: str, count: int) -> Sequence[int]:
    """The one phase that a control watches, from 0, or all if it takes their greatest, least or mean."""
    phase = engine.get(control, key)
    return [int(phase) - 1] if phase.isdecimal() and 0 < int(phase) <= count else range(count)


def _ports(nodes: Sequence[Node], count: int, is_delta: bool) -> tuple[Port, ...]:
    """Across each of `count` phases of a terminal: to the next phase, or to the conductor after the last."""
    if is_delta and count > 1:
        return tuple((nodes[k], nodes[(k + 1) % count]) for k in range(count))
    return tuple(
        (node, nodes[count] if len(nodes) > count else (node[0], 0)) for node in nodes[:count]
    )


def _of_regulator(
    engine: Engine, control: str, element: Element, changer: TapChanger
) -> Iterator[Threshold]:
    """The band about the compensated voltage, in each direction of flow, and any limit on the local one."""
    text, number, count = (
        partial(engine.get, control),
        partial(engine.number, control),
        element.phases,
    )
    terminal, each = int(number("winding")) - 1, len(element.nodes) // len(element.windings)
    winding, first = element.windings[terminal], terminal * each
    nodes, conductors = element.nodes[first : first + each], tuple(range(first, first + count))
    ports = _ports(nodes, count, winding.is_delta)
    # A control does not act on less than half a step.
    step = (
        (changer.high - changer.low) / max(changer.steps, 1) * 1e3 * winding.kv / number("ptratio")
    )
    step /= 3**0.5 if count > 1 and not winding.is_delta else 1
    up = (
        1 if changer.winding == terminal + 1 else -1
    )  # The move of the tap that raises the reading.
    threshold, magnitude = (
        partial(Threshold, control, changer.key),
        partial(Reading, "magnitude", element.name),
    )

    def band(
        reading: Reading, prefix: str = "", sense: int = 1, within: Threshold | None = None
    ) -> Iterator[Threshold]:
        """Both edges of the forward band, or of the ``rev`` one. With a `sense` of -1 it looks back."""
        centre, half = number(f"{prefix}vreg"), max(number(f"{prefix}band"), step) / 2
        for side in (1, -1):
            yield threshold(
                reading, centre + side * half, side, -side * up * sense, sense < 0, within
            )

    watched = _phases(engine, control, "ptphase", count)
    local = [magnitude((first + k,), (ports[k],), 1 / number("ptratio")) for k in watched]
    if number("vlimit") > 0:
        yield from (threshold(reading, number("vlimit") + step / 2, 1, -up) for reading in local)
    if text("bus"):
        engine.select(control)
        remote = _ports(engine.nodes(), len(engine.nodes()), winding.is_delta)[:1]
        yield from band(magnitude((first,), remote, 1 / number("remoteptratio")))
        return
    modes: list[tuple[str, int, Threshold | None]] = [("", 1, None)]
    if "Yes" in (text("cogen"), text("reversible")):
        power = Reading("kw", element.name, conductors, _ports(nodes, count, False))
        forward, reverse = (
            threshold(power, side * number("revthreshold"), side, 0) for side in (1, -1)
        )
        yield from (replace(end, side=side) for end in (forward, reverse) for side in (1, -1))
        modes = [("", 1, forward)]
        if text("revneutral") != "Yes":
            modes.append(("rev", 1 if text("cogen") == "Yes" else -1, reverse))
    for prefix, sense, within in () if number("ldc_z") else modes:
        drop = complex(number(f"{prefix}r"), number(f"{prefix}x")) / number("ctprim")
        for reading in local:
            yield from band(replace(reading, on_amps=drop), prefix, sense, within)


def _of_capacitor(
    engine: Engine, control: str, capacitor: str, watched: Element
) -> Iterator[Threshold]:
    """The settings at which a step comes on and goes off, and any override by voltage."""
    text, number = partial(engine.get, control), partial(engine.number, control)
    kind, magnitude = text("type")[:1].lower(), partial(Reading, "magnitude", watched.name)
    engine.select(watched.name)
    count, each = engine.element.NumPhases, engine.element.NumConductors
    first = (int(number("terminal")) - 1) * each
    nodes, conductors = watched.nodes[first : first + each], tuple(range(first, first + count))

    def ends(
        reading: Reading, side: int, keys: Sequence[str] = ("onsetting", "offsetting")
    ) -> Iterator[Threshold]:
        """A step comes on at the first key's value, on this `side`, and goes off at the second's."""
        for key, move in zip(keys, (1, -1), strict=True):
            yield Threshold(control, capacitor, reading, number(key), side * move, move)

    if kind == "v" or (text("voltoverride") == "Yes" and not text("vbus")):
        phases = _phases(engine, control, "ptphase", count)
        ports = _ports(
            nodes[:count], count, engine.get(capacitor, "conn") == "delta" and len(phases) == 1
        )
        for k in phases:
            volts = magnitude((first + k,), (ports[k],), 1 / number("ptratio"))
            yield from ends(volts, -1) if kind == "v" else ends(volts, -1, ("vmin", "vmax"))
    ports = _ports(nodes if watched.windings else nodes[:count], count, False)
    if kind == "k":
        yield from ends(Reading("kvar", watched.name, conductors, ports), 1)
    for k in _phases(engine, control, "ctphase", count) if kind == "c" else ():
        yield from ends(magnitude((first + k,), (ports[k],), 0, 1 / number("ctratio")), 1)
