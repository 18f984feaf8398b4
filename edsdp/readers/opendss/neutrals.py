"""The matrices that give the currents of the neutrals that Kron reduction removed from lines."""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from edsdp.readers.opendss.elements import KILOMETRES
from edsdp.readers.opendss.engine import Engine
from edsdp.readers.opendss.syntax import ScriptError
from edsdp.scenario import geometry
from edsdp.scenario.feeder import Element
from edsdp.scenario.problems import listing

AGREEMENT = 0.02
"""How near a namesake geometry's impedance must come to a line's own."""

_UNITS = ("none", "mi", "kft", "km", "m", "ft", "in", "cm", "mm")
_METRES = (1.0, *(1e3 * size for size in KILOMETRES[1:]))

Layout = tuple[tuple[str, float, float], ...]
"""The wire or cable, the offset and the height of each conductor, in metres."""


def add_neutrals(engine: Engine, elements: list[Element], notes: list[str]) -> list[Element]:
    """Give each line its neutral matrix, where a geometry is known.

    A line that is defined by impedances takes the geometry that bears its name, or its line code's.
    """
    circuit = engine.circuit
    geometries = {name.partition(".")[2] for name in engine.names("linegeometry")}
    if not geometries and not engine.names("linespacing"):
        return elements
    library = _Library(engine)
    found, unlike = {}, []
    for element in elements:
        if element.kind != "line":
            continue
        line = circuit.Lines
        line.Name = element.label
        own, spacing, rho, kept = line.Geometry, line.Spacing, line.Rho, len(element.nodes) // 2
        namesake = next((name for name in (element.label, line.LineCode) if name in geometries), None)
        if own or spacing:
            layout = (
                library.geometry(own) if own else library.spacing(spacing, engine.get(element.name, "wires"))
            )
            reduced = library.reduce(layout, kept, rho, engine.get(element.name, "earthmodel").lower())
        elif namesake:
            reduced = library.reduce(library.geometry(namesake), kept, rho, "carson")
            if reduced and not element.is_switch and not _agrees(element, reduced[0]):
                unlike.append(element.name)
                continue
        else:
            continue
        if reduced:
            found[element.name] = reduced[1]
    if unlike:
        notes.append(
            f"A geometry of the same name has another impedance, and was not used: {listing(unlike)}."
        )
    return [
        replace(item, neutral_matrix=found[item.name]) if item.name in found else item for item in elements
    ]


def _agrees(line: Element, ohms_a_metre: np.ndarray) -> bool:
    half = len(ohms_a_metre)
    product = -line.admittance[:half, half:] @ ohms_a_metre * 1e3 * line.length_km
    closed = line.admittance[:half, half:].any()
    return bool(not closed or abs(product - np.eye(half)).max() <= AGREEMENT)


class _Library:
    """The script's wires, cables and geometries. Each is worked out once, however many lines use it."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._frequency_hz = engine.circuit.Solution.Frequency
        self._wires = {
            n.partition(".")[2]: n for kind in ("wiredata", "tsdata", "cndata") for n in engine.names(kind)
        }
        self.geometry, self.spacing, self.reduce = (
            cache(self._geometry),
            cache(self._spacing),
            cache(self._reduce),
        )

    def _geometry(self, name: str) -> Layout:
        given = self._engine.circuit.LineGeometries
        given.Name = name
        try:
            rows = zip(given.Conductors, given.Xcoords, given.Ycoords, given.Units, strict=False)
        except ValueError:  # A conductor has no units.
            return ()
        return tuple((wire, x * _METRES[unit], height * _METRES[unit]) for wire, x, height, unit in rows)

    def _spacing(self, name: str, wires: str) -> Layout:
        given = self._engine.circuit.LineSpacings
        given.Name = name
        size = _METRES[given.Units]
        rows = zip(wires.strip("[]").split(","), given.Xcoords, given.Ycoords, strict=False)
        return tuple((wire.strip(), x * size, height * size) for wire, x, height in rows)

    def _reduce(
        self, layout: Layout, kept: int, rho: float, earth: str
    ) -> tuple[np.ndarray, np.ndarray] | None:
        if len(layout) < kept or any(wire not in self._wires for wire, _, _ in layout):
            return None
        try:
            conductors = [self._conductor(self._wires[wire], x, height, earth) for wire, x, height in layout]
            primitive = geometry.primitive_impedance(conductors, self._frequency_hz, rho, earth == "deri")
        except (
            ValueError,
            ZeroDivisionError,
            ScriptError,
        ):  # A geometry that no line uses may be unfinished.
            return None
        return geometry.kron_reduce(primitive, kept) if len(primitive) > kept else None

    def _conductor(self, name: str, x: float, height: float, earth: str) -> geometry.Conductor:
        def value(key: str) -> float:
            return self._engine.number(name, key)

        per, gmr, size = (
            _METRES[_UNITS.index(self._engine.get(name, key).lower())]
            for key in ("runits", "gmrunits", "radunits")
        )
        resistance, screen = value("rac") / per, None
        if earth == "deri":  # With this model the engine works from the DC resistance.
            resistance = geometry.skin_resistance(value("rdc") / per, self._frequency_hz)
        if name.startswith("cndata."):
            strand = value("diastrand") * size, value("gmrstrand") * gmr, value("rstrand") / per
            screen = geometry.concentric_neutral(value("diacable") * size, int(value("k")), *strand)
        elif name.startswith("tsdata."):
            screen = geometry.tape_shield(
                value("diashield") * size, value("tapelayer") * size, value("tapelap") / 100
            )
        return geometry.Conductor(x, height, resistance, value("gmrac") * gmr, screen)
