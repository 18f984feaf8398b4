"""Where each bus of a feeder goes in its diagram. Nothing is drawn here."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from edsdp.plot.graph import BusLink, spanning_tree
from edsdp.scenario.feeder import Feeder

Position = tuple[float, float]

_PAGE_INCHES = (5.0, 4.4)
"""The most width and height that the buses may span."""
_MOST_CELL_INCHES = (1.3, 0.8)
"""The most width of a column, and height of a row, in a tree layout."""
_LEAST_SPAN = 1e-12
"""Stands for the width or height of a layout that has none, so that it can be divided by."""
_LEAST_MAPPED_SHARE = 0.25
"""Coordinates make a map only if there are distinct ones for this share of the buses."""


@dataclass(frozen=True)
class FeederLayout:
    """The positions of a feeder's buses, and the routes of the links between them."""

    tree: list[BusLink]
    positions: dict[str, Position]
    """By bus: its coordinates on a map, or its column and minus its row in a tree layout."""
    inches: dict[str, np.ndarray]
    """The same on the page, where offsets and clearances can be stated in inches."""
    routes: list[tuple[BusLink, np.ndarray]]
    """Each link, with the two or three points in inches through which it runs."""


def lay_out(feeder: Feeder, coordinates: Mapping[str, Position]) -> FeederLayout:
    """A map of the feeder by `coordinates` if there are enough of them, and else a tree layout."""
    tree, loops = spanning_tree(feeder)
    map_positions = map_layout(feeder, tree, coordinates)
    is_map = map_positions is not None
    positions = map_positions or tree_layout(feeder, tree)
    inches = _fit_to_page(positions, keep_shape=is_map)

    routes = []
    for link in tree:
        start = inches[link.start]
        end = inches[link.end]
        if is_map or start[1] == end[1]:
            routes.append((link, np.array([start, end])))
        else:  # A lateral drops to its row, and then turns right.
            corner = (start[0], end[1])
            routes.append((link, np.array([start, corner, end])))
    for link in loops:
        routes.append((link, np.array([inches[link.start], inches[link.end]])))
    return FeederLayout(tree, positions, inches, routes)


def tree_layout(feeder: Feeder, tree: list[BusLink]) -> dict[str, Position]:
    """Put the buses on a grid, each one column to the right of the bus that feeds it.

    The longest path runs straight to the right. Each lateral hangs below, in the first row that is
    free along its whole length.
    """
    children: dict[str, list[str]] = defaultdict(list)
    reach = dict.fromkeys(feeder.buses, 0)  # The links on the longest path outward from each bus.
    for link in reversed(tree):
        children[link.start].append(link.end)
        reach[link.start] = max(reach[link.start], reach[link.end] + 1)
    fed = {link.end for link in tree}
    roots = [bus for bus in feeder.buses if bus not in fed]

    first_free_row = np.zeros(max(reach.values()) + 2)  # By column.
    positions: dict[str, Position] = {}
    # A stack of the paths that are still to be placed, each as its first bus and column.
    pending = [(root, 0) for root in reversed(roots)]
    while pending:
        bus, first_column = pending.pop()
        end_column = first_column + reach[bus] + 1
        # The link to the path's parent takes room in the column before the first.
        occupied = slice(max(first_column - 1, 0), end_column)
        row = first_free_row[occupied].max()
        first_free_row[occupied] = row + 1
        for column in range(first_column, end_column):
            positions[bus] = (column, -row)
            if children[bus]:
                # The path goes on through the child that reaches furthest.
                bus, *laterals = sorted(children[bus], key=lambda child: -reach[child])
                pending += [(lateral, column + 1) for lateral in laterals]
    return positions


def map_layout(
    feeder: Feeder, tree: list[BusLink], coordinates: Mapping[str, Position]
) -> dict[str, Position] | None:
    """Put the buses at their coordinates, and a bus that has none on a neighbour.

    The result is None if too few buses have coordinates, or if some part of the feeder has none.
    """
    positions = {bus: coordinates[bus] for bus in feeder.buses if bus in coordinates}
    distinct_count = len(set(positions.values()))
    if distinct_count < max(2, _LEAST_MAPPED_SHARE * len(feeder.buses)):
        return None
    for link in reversed(tree):  # Inward, a bus takes the position of one that it feeds.
        if link.end in positions:
            positions.setdefault(link.start, positions[link.end])
    for link in tree:  # Outward, it takes that of the bus that feeds it.
        if link.start in positions:
            positions.setdefault(link.end, positions[link.start])
    return positions if len(positions) == len(feeder.buses) else None


def _fit_to_page(positions: Mapping[str, Position], keep_shape: bool) -> dict[str, np.ndarray]:
    """The positions in inches from the lower left. With `keep_shape`, both axes have one scale."""
    points = np.array(list(positions.values()), dtype=float)
    points -= points.min(axis=0)
    span = np.maximum(points.max(axis=0), _LEAST_SPAN)
    largest_scale = np.array(_PAGE_INCHES) / span
    scale = largest_scale.min() if keep_shape else np.minimum(largest_scale, _MOST_CELL_INCHES)
    return dict(zip(positions, points * scale, strict=True))


_DIRECTIONS = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1), (0, 1), (0, -1), (1, 0), (-1, 0)])
"""The sides of a bus on which a name or a symbol may go, in order of preference."""
_POINTS_PER_SEGMENT = 25
"""A straight part of a route is an obstacle of this many points."""
_CLEARANCE_INCHES = 0.06
"""An obstacle's weight falls by a factor of e over this distance."""
_BOX_WEIGHT = 3
"""The points of a placed box count this many times, since they are few beside those of a route."""


class FreeSpace:
    """Finds room in a diagram for names and symbols, clear of all that is already there."""

    def __init__(self, routes: list[np.ndarray], buses: list[np.ndarray]) -> None:
        """The first obstacles are points along each route, and the buses. All are in inches."""
        along_routes = [
            np.linspace(start, end, _POINTS_PER_SEGMENT)
            for route in routes
            for start, end in pairwise(route)
        ]
        self._obstacles = np.vstack([*along_routes, *buses])

    def place_box(self, beside: np.ndarray, half_size: Position, gap: float) -> np.ndarray:
        """Put a box on the least crowded side of a point, `gap` from it, and return its centre.

        A side's crowding is the sum of exp(-distance / clearance) over all obstacles. The box is
        an obstacle from then on.
        """
        centres = beside + _DIRECTIONS * np.add(half_size, gap)
        # How far each obstacle is outside each box, with the shape (directions, obstacles, 2).
        outside = np.maximum(np.abs(self._obstacles - centres[:, None]) - half_size, 0)
        distance = np.linalg.norm(outside, axis=2)
        crowding = np.exp(-distance / _CLEARANCE_INCHES).sum(axis=1)
        # Rounding lets the order of preference decide between sides that are about as clear.
        centre = centres[np.argmin(crowding.round(2))]

        outline = centre + _DIRECTIONS * half_size
        self._obstacles = np.vstack([self._obstacles, np.tile(outline, (_BOX_WEIGHT, 1))])
        return centre
