"""A line's impedance and neutral currents from the positions of its conductors.

The modified Carson equations give the impedance of all conductors with an earth return. Kron
reduction then removes the neutrals, which are at earth potential at both ends (Kersting,
Distribution System Modeling and Analysis, chapter 4). Lengths are in metres, and resistances in
ohms a metre.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np

MU_0 = 4e-7 * pi
"""The permeability of free space, in henries a metre."""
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
    """The screen of k strands in parallel, on a circle just inside the cable's outer diameter.

    With R the radius of that circle, its geometric mean radius is ``(gmr k R^(k - 1))^(1 / k)``.
    """
    radius = (cable_diameter - strand_diameter) / 2
    if not (radius > 0 and strand_gmr > 0):
        raise ValueError("the strands have no radius, or are thicker than the cable")
    gmr = radius * (strand_gmr * strands / radius) ** (1 / strands)
    return Screen(strand_resistance / strands, gmr, radius, strands)


def tape_shield(diameter: float, thickness: float, overlap: float = 0.5) -> Screen:
    """The screen of a copper tape with this outer diameter.

    Each turn covers the share `overlap` of the one before. A tape that is half lapped conducts like
    a tube. Other laps scale its cross-section as OpenDSS does.
    """
    section = pi * diameter * thickness * sqrt(0.5 / (1 - overlap))
    radius = (diameter - thickness) / 2
    return Screen(TAPE_RESISTIVITY / section, radius, radius)


def skin_resistance(dc_resistance: float, frequency_hz: float) -> float:
    """The AC resistance of a solid round wire, from its DC resistance r.

    It is the real part of ``r x I_0(x) / (2 I_1(x))``, where I_n are the modified Bessel functions
    and ``x = (1 + j) sqrt(f mu / r)``.
    """
    from scipy.special import ive  # Scaled against overflow, by a factor that cancels here.

    x = (1 + 1j) * sqrt(frequency_hz * MU_0 / dc_resistance)
    impedance = dc_resistance * x / 2 * ive(0, x) / ive(1, x)
    return float(impedance.real)


def primitive_impedance(
    conductors: Sequence[Conductor],
    frequency_hz: float = 60,
    earth_resistivity: float = 100,
    complex_depth: bool = False,
) -> np.ndarray:
    """The impedance matrix, in ohms a metre, of the conductors and, after them, their screens.

        z_ik = r_i [i = k] + w mu / 8 + j (w mu / 2 pi) ln(D_e / D_ik)

    D_ik is the distance between two of them, D_ii the geometric mean radius, and D_e the depth of
    the equivalent earth return. With `complex_depth` the earth is instead a mirror at a complex
    depth. That is Deri's model, the default of OpenDSS.
    """
    screens = {k: conductor.screen for k, conductor in enumerate(conductors) if conductor.screen}
    conductors_and_screens: list[Conductor | Screen] = [*conductors, *screens.values()]
    centres = np.array([complex(conductor.x, conductor.height) for conductor in conductors])
    centres = np.append(centres, [centres[core] for core in screens])
    distance = _mean_distances(centres, screens)
    np.fill_diagonal(distance, [item.gmr for item in conductors_and_screens])
    if not (distance > 0).all():
        raise ValueError("two conductors are in the same place, or one has no radius")

    omega_mu = 2 * pi * frequency_hz * MU_0
    # The skin depth's angle of -45 degrees gives the term w mu / 8, through the logarithm.
    skin_depth = np.sqrt(earth_resistivity / (1j * omega_mu))
    if complex_depth:
        horizontal = centres.real[:, None] - centres.real
        height = abs(centres.imag)
        down_to_image = height[:, None] + height + 2 * skin_depth
        return_depth = np.sqrt(down_to_image**2 + horizontal**2)
    else:
        return_depth = 2 * np.exp(0.5 - np.euler_gamma) * skin_depth
    through_earth = 1j * omega_mu / (2 * pi) * np.log(return_depth / distance)
    return np.diag([item.resistance for item in conductors_and_screens]) + through_earth


def _mean_distances(centres: np.ndarray, screens: Mapping[int, Screen]) -> np.ndarray:
    """The geometric mean distances among the conductors and their screens, but for the diagonal.

    `centres` has ``x + j height`` of each conductor and then of each screen. `screens` goes by the
    index of the core. A screen of radius R is at the distance R from its own core. One of k strands
    is at ``(D^k - R^k)^(1 / k)`` from another conductor whose centre is D away.
    """
    conductor_count = len(centres) - len(screens)
    distance = abs(centres[:, None] - centres)
    for row, (core, screen) in enumerate(screens.items(), conductor_count):
        for column in range(conductor_count):
            apart = distance[row, column]
            if column == core:
                apart = screen.radius
            elif screen.strands and apart > screen.radius:
                apart *= (1 - (screen.radius / apart) ** screen.strands) ** (1 / screen.strands)
            distance[row, column] = apart
            distance[column, row] = apart
    return distance


def kron_reduce(primitive: np.ndarray, kept: int) -> tuple[np.ndarray, np.ndarray]:
    """Remove the neutrals, which are all conductors after the first `kept`, from an impedance.

    With blocks p for the kept conductors and n for the neutrals, no voltage along the neutrals
    means ``i_n = t i_p``, where ``t = -z_nn^-1 z_np``. Return the reduced impedance
    ``z_pp + z_pn t``, of shape (kept, kept), and t, of shape (neutrals, kept).
    """
    to_neutrals = -np.linalg.solve(primitive[kept:, kept:], primitive[kept:, :kept])
    reduced = primitive[:kept, :kept] + primitive[:kept, kept:] @ to_neutrals
    return reduced, to_neutrals
