"""Recover the neutrals that Kron reduction took out of a line, from the geometry of its wires."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from edsdp.findings import Code
from edsdp.readers.opendss.elements import KILOMETRES, LENGTH_UNITS
from edsdp.readers.opendss.session import ReadingSession, Session
from edsdp.readers.opendss.syntax import ScriptError, label_of
from edsdp.scenario import geometry
from edsdp.scenario.elements import Element

_METRES = {unit: 1e3 * size for unit, size in KILOMETRES.items()} | {"none": 1.0}
"""The size of each unit of length. A dimension of a geometry with no unit is in metres."""
_SAME_IMPEDANCE = 0.02
"""How near a namesake geometry's impedance must come to a line's, which is often rounded."""


class _ReducedGeometry(NamedTuple):
    """The impedance of the conductors that are kept, and the map to the neutrals' currents."""

    ohms_a_metre: np.ndarray
    neutral_matrix: np.ndarray


def with_neutrals(dss: ReadingSession, elements: list[Element]) -> list[Element]:
    """Give each line whose geometry is known its `neutral_matrix`.

    A line that is defined by impedances takes its namesake: the geometry that bears its name, or
    that of its line code. The two must agree in impedance.
    """
    geometries = {label_of(name) for name in dss.names("linegeometry")}
    if not geometries and not dss.names("linespacing"):
        return elements
    reduce = cache(partial(_reduce, dss))
    line = dss.circuit.Lines
    completed = {}
    unlike_namesake = []
    for element in elements:
        if element.kind != "line":
            continue
        line.Name = element.label
        kept = len(element.nodes) // 2
        stated_geometry = line.Geometry
        spacing = line.Spacing
        rho = line.Rho
        if stated_geometry or spacing:
            wires = "" if stated_geometry else dss.get(element.name, "wires")
            earth_model = dss.get(element.name, "earthmodel").lower()
            reduced = reduce(stated_geometry or spacing, wires, kept, rho, earth_model)
        else:
            namesakes = [name for name in (element.label, line.LineCode) if name in geometries]
            if not any(namesakes):
                continue
            reduced = reduce(namesakes[0], "", kept, rho, "carson")
            if reduced and not _has_impedance(element, reduced.ohms_a_metre):
                unlike_namesake.append(element.name)
                continue
        if reduced:
            completed[element.name] = replace(element, neutral_matrix=reduced.neutral_matrix)
    dss.note_names(
        Code.GEOMETRY_UNUSED,
        "A geometry of the same name has another impedance, and was not used",
        unlike_namesake,
    )
    return [completed.get(element.name, element) for element in elements]


def _has_impedance(line: Element, ohms_a_metre: np.ndarray) -> bool:
    """Whether Y z l = I, nearly, for the line's series admittance Y and its length l.

    A switch and an open line have no impedance to compare, and pass.
    """
    if line.is_switch:
        return True
    count = len(ohms_a_metre)
    series = -line.admittance[:count, count:]
    error = series @ ohms_a_metre * 1e3 * line.length_km - np.eye(count)
    return bool(not series.any() or abs(error).max() <= _SAME_IMPEDANCE)


def _reduce(
    dss: Session, name: str, wires: str, kept: int, rho: float, earth_model: str
) -> _ReducedGeometry | None:
    """Kron-reduce a geometry, or a spacing with these `wires`, to its first `kept` conductors.

    `rho` is the earth's resistivity. The result is None if there is no neutral, or if the geometry
    is unfinished, as one that no line uses may be.
    """
    full_names = {label_of(full): full for full in dss.names("wiredata", "tsdata", "cndata")}
    layout = dss.circuit.LineSpacings if wires else dss.circuit.LineGeometries
    layout.Name = name
    with suppress(KeyError, ValueError, ZeroDivisionError, ScriptError):
        if wires:
            labels = [label.strip() for label in wires.strip("[]").split(",")]
            units = [layout.Units] * len(labels)
        else:
            labels = layout.Conductors
            units = layout.Units
        conductors = []
        places = zip(labels, layout.Xcoords, layout.Ycoords, units, strict=False)
        for label, x, height, unit in places:
            metres = _METRES[LENGTH_UNITS[unit]]
            wire = full_names[label]
            conductors.append(_conductor(dss, wire, x * metres, height * metres, earth_model))
        primitive = geometry.primitive_impedance(
            conductors, dss.solution.Frequency, rho, earth_model == "deri"
        )
        if len(conductors) >= kept and len(primitive) > kept:
            return _ReducedGeometry(*geometry.kron_reduce(primitive, kept))
    return None


def _conductor(
    dss: Session, name: str, x: float, height: float, earth_model: str
) -> geometry.Conductor:
    """A wire or a cable of the script at this place, in metres and ohms a metre."""
    number = partial(dss.number, name)
    length_unit = _METRES[dss.get(name, "runits").lower()]
    gmr_unit = _METRES[dss.get(name, "gmrunits").lower()]
    size_unit = _METRES[dss.get(name, "radunits").lower()]

    resistance = number("rac") / length_unit
    if earth_model == "deri":  # With this model OpenDSS works from the DC resistance.
        resistance = geometry.skin_resistance(number("rdc") / length_unit, dss.solution.Frequency)

    screen = None
    if name.startswith("cndata."):
        strand_diameter = number("diastrand") * size_unit
        strand_gmr = number("gmrstrand") * gmr_unit
        strand_resistance = number("rstrand") / length_unit
        cable_diameter = number("diacable") * size_unit
        screen = geometry.concentric_neutral(
            cable_diameter, int(number("k")), strand_diameter, strand_gmr, strand_resistance
        )
    elif name.startswith("tsdata."):
        shield_diameter = number("diashield") * size_unit
        thickness = number("tapelayer") * size_unit
        overlap = number("tapelap") / 100
        screen = geometry.tape_shield(shield_diameter, thickness, overlap)
    return geometry.Conductor(x, height, resistance, number("gmrac") * gmr_unit, screen)
