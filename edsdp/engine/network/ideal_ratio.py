"""A transformer whose tap is a variable, stated so that the network stays linear and fixed."""

from dataclasses import replace

import numpy as np

from edsdp.scenario.elements import Element

_FIRST_INNER_NODE = 1000
"""The number of the first node inside a transformer. It is above that of any phase or neutral."""


def with_ideal_ratio(element: Element, winding: int) -> Element:
    """The same transformer at a fixed tap, with an ideal ratio before each coil of `winding`.

    With v the voltages of its terminals, the transformer's admittance is

        R + (A - N)' y (A - N)

    A v are the voltages of the winding's coils, and N v is what the other windings induce in them.
    The diagonal y is the coils' leakage admittance, and R does not depend on the tap.

    Moving the tap by the factor 1 + rho puts an ideal transformer before each coil. The coil then
    has the voltage p, and takes the current m from the terminals:

        A v - p = rho p
        y (p - N v) - m = rho m

    p and m become two further nodes for each coil, where one volt at m means one ampere. So the
    left sides are linear and fixed. Each right side is a *tap port*: a current into one of these
    nodes, rho times the "voltage" of the other.

    The new nodes follow the terminals, as p and m of each coil in turn. If P and M pick them out,
    the admittance on all nodes is

        R + (P - N)' y (P - N) + (A - P)' M + M' (A - P)
    """
    coils, induced, leakage = _winding_model(element, winding)
    terminal_count = len(element.nodes)
    inner_count = 2 * len(leakage)

    # A, N, P and M: a row for each coil, and a column for each terminal and each new node.
    new_columns = [(0, 0), (0, inner_count)]
    coils = np.pad(coils, new_columns)
    induced = np.pad(induced, new_columns)
    identity = np.eye(terminal_count + inner_count)
    at_p = identity[terminal_count::2]
    at_m = identity[terminal_count + 1 :: 2]

    def leakage_across(drop: np.ndarray) -> np.ndarray:
        """``drop' y drop``."""
        return drop.T @ (drop * leakage[:, None])

    untapped = np.pad(element.admittance, (0, inner_count)) - leakage_across(coils - induced)  # R
    ideal = (coils - at_p).T @ at_m
    inner_nodes = tuple((element.name, _FIRST_INNER_NODE + k) for k in range(inner_count))
    return replace(
        element,
        nodes=element.nodes + inner_nodes,
        admittance=untapped + leakage_across(at_p - induced) + ideal + ideal.T,
    )


def _winding_model(element: Element, winding: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A and N, both coils by terminals, and the diagonal of y, read off the element's admittance.

    A coil joins two terminals of the winding, and the entry between those is -y. The block from
    the other windings' terminals to this one's is ``-A' y N``.
    """
    admittance = element.admittance
    terminal_count = len(element.nodes)
    terminals_per_winding = terminal_count // len(element.windings)
    in_winding = np.arange(terminal_count) // terminals_per_winding == winding - 1
    within = np.where(np.outer(in_winding, in_winding), admittance, 0)
    mutual = np.where(np.outer(in_winding, ~in_winding), admittance, 0)

    starts, ends = np.nonzero(np.triu(within, 1))
    leakage = -admittance[starts, ends]
    identity = np.eye(terminal_count)
    coils = identity[starts] - identity[ends]
    induced = -np.linalg.pinv(coils.T) @ mutual / leakage[:, None]
    return coils, induced, leakage
