"""Voltage sources and linear elements, each as the primitive admittance that OpenDSS gives it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from edsdp.readers.opendss.session import Session
from edsdp.readers.opendss.syntax import ScriptError, label_of, unquote
from edsdp.scenario.elements import Element, Node, Source, Winding

KILOMETRES = {
    "none": 1.0,
    "mi": 1.609344,
    "kft": 0.3048,
    "km": 1.0,
    "m": 1e-3,
    "ft": 0.3048e-3,
    "in": 0.0254e-3,
    "cm": 1e-5,
    "mm": 1e-6,
}
"""The size of each unit of length. A line whose length has no unit is taken to be in km."""
LENGTH_UNITS = tuple(KILOMETRES)
"""The units in the order in which OpenDSS numbers them."""

_PLAIN_KINDS = ("capacitor", "reactor", "fault", "gictransformer")
"""The classes of which a feeder keeps nothing but nodes and an admittance."""
_ROTATION = {"p": -1, "n": 1, "z": 0}
"""The way that the angle turns from one phase to the next, by the first letter of the sequence."""
_DEFINITION = re.compile(
    r"^(new|edit|batchedit) (\W?line(?:code)?\.\S+)(.*(?:\n~.*)*)", re.MULTILINE
)
"""A command on a line or a line code: the command, its target, and its properties."""
_LIKE = re.compile(r"\blike\s*=\W*([^\s\"']+)")


def read_sources(dss: Session) -> list[Source]:
    """Every enabled voltage source."""
    sources = [_source(dss, name) for name in dss.enabled("vsource")]
    if not sources:
        raise ScriptError("no voltage source is enabled: enable vsource.source")
    return sources


def _source(dss: Session, name: str) -> Source:
    """The active source.

    Its n phasors stand at the corners of a regular polygon with sides of `basekv`, so each has the
    magnitude basekv / (2 sin(pi / n)). A source of one phase has `basekv` itself.
    """
    nodes = dss.nodes()
    admittance = dss.admittance()
    phases = len(nodes) // 2
    source = dss.circuit.Vsources
    source.Name = label_of(name)
    volts = 1e3 * source.BasekV
    if phases > 1:
        volts /= 2 * np.sin(np.pi / phases)
    rotation = _ROTATION[dss.get(name, "sequence")[0].lower()]
    angles = np.radians(source.AngleDeg) + rotation * 2 * np.pi * np.arange(phases) / phases
    return Source(
        name=name,
        nodes=nodes[:phases],
        returns=nodes[phases:],
        admittance=admittance[:phases, :phases],
        phasors=volts * np.exp(1j * angles),
        voltage_pu=source.pu,
    )


def read_elements(dss: Session, script: str) -> list[Element]:
    """Every enabled element that only has an admittance. `script` is the text that defined them."""
    elements = list(_lines(dss, script))
    for name in dss.enabled("transformer"):
        elements.append(_transformer(dss, name, dss.nodes()))
    for name in dss.enabled(*_PLAIN_KINDS):
        elements.append(Element(name, dss.nodes(), dss.admittance()))
    for name in dss.enabled("autotrans"):
        elements.append(_transformer(dss, name, _autotransformer_nodes(dss)))
    _check(elements)
    return elements


def _check(elements: list[Element]) -> None:
    """Refuse two elements of one name, and an admittance that is of no use."""
    seen = set()
    for element in elements:
        if element.name in seen:
            raise ScriptError(f"{element.name} is defined twice: give each its own name")
        fits_nodes = element.admittance.shape[0] == len(element.nodes)
        if not fits_nodes or not np.isfinite(element.admittance).all():
            raise ScriptError(
                f"{element.name} has no finite admittance: check its ratings and impedance"
            )
        seen.add(element.name)


def _lines(dss: Session, script: str) -> Iterator[Element]:
    """Each line, with only the ratings that the script states."""
    units_of_code = {code.Name: code.Units for code in dss.circuit.LineCodes}
    normal = _DefaultRating(dss, script, "no", 400.0)  # normamps
    emergency = _DefaultRating(dss, script, "em", 600.0)  # emergamps
    for line in dss.circuit.Lines:
        name = f"line.{line.Name}"
        code = line.LineCode
        is_switch = line.IsSwitch
        length_km = 0.0
        if not is_switch:
            unit = LENGTH_UNITS[line.Units or units_of_code.get(code, 0)]
            length_km = line.Length * KILOMETRES[unit]
        ratings = (
            normal.unless_default(line.NormAmps, line, name, code),
            emergency.unless_default(line.EmergAmps, line, name, code),
        )
        yield Element(name, dss.nodes(), dss.admittance(), length_km, is_switch, ratings=ratings)


class _DefaultRating:
    """The rating that OpenDSS gives a line or a line code that states none.

    OpenDSS cannot tell that from the same number stated in the script, so the text is searched.
    """

    def __init__(self, dss: Session, script: str, key: str, amps: float) -> None:
        """Find the lines and line codes that state `amps`. `key` is the shortest spelling."""
        self._amps = amps
        self._stated_by: set[str] = set()
        text = script.lower()
        statement = re.compile(rf"{key}\w*\s*=\W*{amps:g}\b")
        if not statement.search(text):
            return
        for command, target, properties in _DEFINITION.findall(text):
            kind, _, label = unquote(target).partition(".")
            like = _LIKE.search(properties)
            is_inherited = like is not None and f"{kind}.{like[1]}" in self._stated_by
            if not (is_inherited or statement.search(properties)):
                continue
            if command == "batchedit":
                self._stated_by.update(_matching(dss, kind, label))
            else:
                self._stated_by.add(f"{kind}.{label}")

    def unless_default(self, amps: float, line: Any, name: str, code: str) -> float:
        """The `amps` of the active `line`, or 0 if they are only this default."""
        is_stated = (
            amps != self._amps
            or name in self._stated_by
            or f"linecode.{code}" in self._stated_by
            or (not code and (line.Geometry or line.Spacing))  # Wires have no default rating.
        )
        return max(amps, 0.0) if is_stated else 0.0


def _matching(dss: Session, kind: str, pattern: str) -> list[str]:
    """The objects that a ``batchedit`` reaches, or none if Python cannot read its pattern."""
    try:
        return [name for name in dss.names(kind) if re.search(pattern, label_of(name))]
    except re.error:
        return []


def _transformer(dss: Session, name: str, nodes: tuple[Node, ...]) -> Element:
    """The active transformer or autotransformer, with the ratings of its windings."""
    admittance = dss.admittance()
    phases = dss.element.NumPhases
    connections = dss.get(name, "conns").strip("[], ").split(",")
    deltas = [connection.strip() == "delta" for connection in connections]
    stated_kvas = dss.numbers(name, "kvas")
    kvas = [kva or stated_kvas[0] for kva in stated_kvas]  # OpenDSS needs only the first.
    windings = tuple(map(Winding, dss.numbers(name, "kvs"), kvas, deltas))
    ratings = (dss.number(name, "normhkva"), dss.number(name, "emerghkva"))
    return Element(name, nodes, admittance, ratings=ratings, windings=windings, phases=phases)


def _autotransformer_nodes(dss: Session) -> tuple[Node, ...]:
    """The conductors of the active autotransformer.

    Its series winding ends on the bus of another terminal. So each conductor's bus is looked up by
    its row in the system's matrix, which counts from 1 and has 0 for ground.
    """
    bus_of_row = [node.lower().rpartition(".")[0] for node in dss.circuit.YNodeOrder]
    conductors = zip(dss.nodes(), dss.element.NodeRef, strict=True)
    return tuple((bus_of_row[row - 1] if row else bus, number) for (bus, number), row in conductors)
