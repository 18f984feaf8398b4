"""The names and sizes of a problem's variables and rows, which outlast their order and scale.

Each call that adds variables or rows to a `Model` leaves one `Block`. That costs next to nothing.
Only saving or reading a certificate goes on to name single columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


class BlockName(NamedTuple):
    """No two blocks of variables share a name, nor do two of constraints or two of limit rows.

    Saved certificates hold these names. To change one is to change the format of results.
    """

    owner: str
    """The part that added the block, such as ``storage battery`` or ``extra 1``."""
    label: str
    """The quantity, the rule or the limit's key."""
    repeat: int
    """How many blocks the owner had added under this label before."""


@dataclass(frozen=True, eq=False)
class Block:
    """Variables or rows that fill a table of slots by columns. They are numbered slot by slot."""

    name: BlockName
    shape: tuple[int, ...]
    size: np.ndarray | float
    """What one unit of each is in users' units. It broadcasts to `shape`, or else to `cells`."""
    cells: np.ndarray | None = None
    """If only some cells are filled, their ascending numbers. A fixed value is no variable."""
    places: Sequence[Sequence[str]] = ()
    """Words for each column, which need not be distinct. Without them, columns go by number."""

    def sizes(self) -> np.ndarray:
        """The size of each variable or row."""
        shape = self.shape if self.cells is None else self.cells.shape
        return np.broadcast_to(self.size, shape).ravel()


@dataclass(frozen=True, eq=False)
class Layout:
    """The blocks of one problem, in its own order. It holds none of the problem's matrices."""

    variables: Sequence[Block]
    constraints: Sequence[Block]
    limits: Sequence[Block]
    unit: float
    """What one unit of the objective is, in the currency of the prices."""
    is_coupling: np.ndarray
    """For each row of the constraints, whether it spans slots."""
    is_slot_inequality: np.ndarray
    """For each row of the constraints, whether it is a linear inequality within one slot."""
