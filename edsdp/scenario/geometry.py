"""A line's impedance and neutral currents from the positions of its conductors.

The modified Carson equations give the impedance of all conductors with an earth return. Kron reduction
then removes the neutrals, which are at earth potential at both ends (Kersting, Distribution System
Modeling and Analysis, chapter 4). Lengths are in metres and resistances in ohms a metre.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

MU_0 = 4e-7 * pi
TAPE_RESISTIVITY = 2.3715e-8
"""Of copper tape at 50 degrees Celsius, in ohm metres."""


@dataclass(frozen=True)
class Screen:
    """The earthed sheath of a cable, as one conductor on a circle. A tape has no `strands`."""

    resistance: float
    gmr: float
    radius: float
    strands: int | None = None


@dataclass(frozen=True)
class Conductor:
    """A bare wire, or a cable if it has a `screen`. `gmr` is its geometric mean radius."""

    x: float
    height: float
    resistance: float
    gmr: float
    screen: Screen | None = None


def concentric_neutral(
    cable_diameter: float,
    strands: int,
    strand_diameter: float,
    strand_gmr: float,
    strand_resistance: float,
) -> Screen:
    """Strands in parallel, just inside the cable's outer diameter."""
    radius = (cable_diameter - strand_diameter) / 2
    if not (radius > 0 and strand_gmr > 0):
        raise ValueError("the strands have no radius, or are thicker than the cable")
    gmr = radius * (strand_gmr * strands / radius) ** (1 / strands)
    return Screen(strand_resistance / strands, gmr, radius, strands)


def tape_shield(diameter: float, thickness: float, overlap: float = 0.5) -> Screen:
    """A copper tape of this outer diameter, each turn covering the share `overlap` of the one before.

    A tape that is half lapped conducts like a tube. Other laps scale its section as OpenDSS does.
    """
    section = pi * diameter * thickness * sqrt(0.5 / (1 - overlap))
    radius = (diameter - thickness) / 2
    return Screen(TAPE_RESISTIVITY / section, radius, radius)


def skin_resistance(dc_resistance: float, frequency_hz: float) -> float:
    """The AC resistance of a solid round wire."""
    from scipy.special import ive

    size = (1 + 1j) * sqrt(frequency_hz * MU_0 / dc_resistance)
    return float((dc_resistance * size / 2 * ive(0, size) / ive(1, size)).real)


def primitive_impedance(
    conductors: Sequence[Conductor],
    frequency_hz: float = 60,
    earth_resistivity: float = 100,
    complex_depth: bool = False,
) -> np.ndarray:
    """Ohms a metre among the conductors and, after them, their screens.

    ``z_ik = r_i [i = k] + w mu / 8 + j (w mu / 2 pi) ln(D_e / D_ik)``, where ``D_ii`` is the geometric mean
    radius and ``D_e`` is the depth of the equivalent earth return. With `complex_depth` the earth is
    instead a mirror at a complex depth. That is Deri's model, the default of OpenDSS.
    """
    screens = [(k, conductor.screen) for k, conductor in enumerate(conductors) if conductor.screen]
    parts: list[Conductor | Screen] = [*conductors, *(screen for _, screen in screens)]
    places = np.array([complex(conductor.x, conductor.height) for conductor in conductors])
    places = np.append(places, [places[k] for k, _ in screens])
    distance = abs(places[:, None] - places)
    for row, (core, screen) in enumerate(screens, len(conductors)):
        for k in range(len(conductors)):
            apart = distance[row, k]
            if k == core:
                apart = screen.radius
            elif screen.strands and apart > screen.radius:
                apart *= (1 - (screen.radius / apart) ** screen.strands) ** (1 / screen.strands)
            distance[row, k] = distance[k, row] = apart
    np.fill_diagonal(distance, [part.gmr for part in parts])
    if not (distance > 0).all():
        raise ValueError("two conductors are in the same place, or one has no radius")
    omega_mu = 2 * pi * frequency_hz * MU_0
    skin = np.sqrt(
        earth_resistivity / (1j * omega_mu)
    )  # Its angle of -45 degrees gives the term w mu / 8.
    depth = 2 * np.exp(0.5 - np.euler_gamma) * skin
    if complex_depth:
        across, height = places.real[:, None] - places.real, abs(places.imag)
        depth = np.sqrt((height[:, None] + height + 2 * skin) ** 2 + across**2)
    earth = 1j * omega_mu / (2 * pi) * np.log(depth / distance)
    return np.diag([part.resistance for part in parts]) + earth


def kron_reduce(primitive: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """The impedance of the first `kept` conductors, and the matrix t with ``i_neutrals = t @ i_kept``."""
    neutral = -np.linalg.solve(primitive[kept:, kept:], primitive[kept:, :kept])
    return primitive[:kept, :kept] + primitive[:kept, kept:] @ neutral, neutral
