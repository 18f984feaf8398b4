"""A transformer whose tap is a variable: the same one at a fixed tap, behind an ideal ratio.

The admittance of a transformer is ``R + y (A - N)' (A - N)``. A v are the voltages of the tapped coils, N v
is what the other windings induce in them, y is their leakage admittance, and R does not depend on the tap.
Moving the tap by the factor 1 + d puts an ideal transformer before each coil, which then has the voltage p
and takes the current m from the terminals:

    A v - p = d p        y (p - N v) - m = d m

p and m become two further nodes, so the left sides are linear and fixed. Each right side is a *tap port*: a
current into one of these nodes, d times the "voltage" of the other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from edsdp.scenario.feeder import Element

FIRST_NUMBER = 1000
"""Of the further nodes, which have the transformer's name for a bus: p, then m, for each coil in turn."""


def with_ideal_ratio(element: Element, winding: int) -> Element:
    """The transformer with the nodes p and m for each coil of a winding. One volt at m means one ampere."""
    admittance, size = element.admittance, len(element.nodes)
    own = np.arange(size) // (size // len(element.windings)) == winding - 1
    starts, ends = np.nonzero(np.triu(admittance * np.outer(own, own), 1))
    leakage, count = -admittance[starts, ends], len(starts)
    coils = np.eye(size)[starts] - np.eye(size)[ends]
    induced = -np.linalg.pinv(coils.T) @ (admittance * np.outer(own, ~own)) / leakage[:, None]

    p, m = (np.eye(size + 2 * count)[size + k :: 2] for k in range(2))
    coils, induced = (np.pad(matrix, [(0, 0), (0, 2 * count)]) for matrix in (coils, induced))
    before, after = (drop.T @ (drop * leakage[:, None]) for drop in (coils - induced, p - induced))
    ideal = (coils - p).T @ m
    return replace(
        element,
        nodes=element.nodes + tuple((element.name, FIRST_NUMBER + k) for k in range(2 * count)),
        admittance=np.pad(admittance, (0, 2 * count)) - before + after + ideal + ideal.T,
    )
