"""Tables that name variables or rows, and the way from such a table back to their positions.

A table has one line for each column of a block:

    [owner, label, repeat, column, runs]

The first three are the block's `BlockName`. `column` is the column's number or, if it has a place,
the words of that place followed by how many earlier columns have the same words. `runs` are the
slots, from 0, as ``[first, stop, first, stop, ...]``, where each stop is one past the last slot.

The *entries* of a table are its cells, line by line and slot by slot.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from edsdp.engine.problem.builder import ProblemBuilder
from edsdp.engine.problem.names import Block, BlockName
from edsdp.engine.problem.parts.resting import threshold_name
from edsdp.engine.proof.saved.values import distinct, indices

Table = list[list[Any]]
ColumnName = tuple[str | int, ...] | int


class Catalogue:
    """The names of a problem's variables, or of its constraints, or of its limit rows.

    A *position* is the problem's own number for one of them. Cells are numbered through all the
    blocks in turn, filled or not, and so are columns.
    """

    def __init__(self, blocks: Sequence[Block]) -> None:
        """Nothing is named until a table is written or read."""
        self._blocks = blocks
        self._heights = np.array([block.shape[0] for block in blocks], dtype=int)
        self._widths = np.array([block.shape[1] for block in blocks], dtype=int)
        self._first_cells = _starts(self._heights * self._widths)
        self._first_columns = _starts(self._widths)
        self._column_names: dict[int, dict[ColumnName, int]] = {}

    def __len__(self) -> int:
        """The number of positions."""
        return len(self._cells)

    @property
    def slots(self) -> np.ndarray:
        """The slot of each position."""
        _, slots, _ = self._located(self._cells)
        return slots

    def table(self, positions: np.ndarray) -> tuple[Table, np.ndarray]:
        """The table that names some distinct `positions`, and the position of each entry."""
        if not len(positions):
            return [], positions
        blocks, slots, columns = self._located(self._cells[positions])
        lines = self._first_columns[blocks] + columns
        order = np.lexsort((slots, lines))
        slots = slots[order]

        starts_line = np.diff(lines[order], prepend=-1) != 0
        starts_run = starts_line | (np.diff(slots, prepend=0) != 1)
        ends_run = np.append(starts_run[1:], True)
        runs = np.column_stack([slots[starts_run], slots[ends_run] + 1]).ravel().tolist()
        run_borders = [*(2 * np.flatnonzero(starts_line[starts_run])).tolist(), len(runs)]

        heads = order[starts_line]
        names = {block: list(self._columns(block)) for block in np.unique(blocks[heads]).tolist()}
        table = []
        for line, head in enumerate(heads):
            name = names[blocks[head]][columns[head]]
            column = list(name) if isinstance(name, tuple) else name
            line_runs = runs[run_borders[line] : run_borders[line + 1]]
            table.append([*self._blocks[blocks[head]].name, column, line_runs])
        return table, positions[order]

    def positions(self, table: Table) -> np.ndarray:
        """The position of each entry. ValueError says that the problem lacks one of them."""
        located = np.array([self._find(line) for line in table], dtype=int).reshape(-1, 2)
        if any(len(line[-1]) % 2 for line in table):
            raise ValueError("it has a run of slots with no end")
        line_of_run = np.repeat(np.arange(len(table)), [len(line[-1]) // 2 for line in table])
        borders = [border for line in table for border in line[-1]]
        firsts, stops = indices(borders, self._heights.max(initial=0) + 1).reshape(-1, 2).T
        lengths = stops - firsts
        if (lengths <= 0).any() or lengths.sum() > self._heights @ self._widths:
            raise ValueError("it has runs of slots that are empty, or that overlap")

        lines = np.repeat(line_of_run, lengths)
        slots = np.arange(len(lines)) + np.repeat(firsts - _starts(lengths), lengths)
        blocks, columns = located[lines].T
        cells = self._first_cells[blocks] + slots * self._widths[blocks] + columns
        positions = np.searchsorted(self._cells, cells)
        exists = (np.append(self._cells, -1)[positions] == cells) & (slots < self._heights[blocks])
        if not exists.all():
            entry = exists.argmin()
            raise _lacking(table[lines[entry]], f" in slot {slots[entry] + 1}")
        return distinct(positions)

    @cached_property
    def _cells(self) -> np.ndarray:
        """The cell of each position. They ascend."""
        cells = [np.empty(0, dtype=int)]
        for block, first in zip(self._blocks, self._first_cells, strict=True):
            if block.cells is None:
                cells.append(first + np.arange(block.shape[0] * block.shape[1]))
            else:
                cells.append(first + block.cells)
        return np.concatenate(cells)

    @cached_property
    def _block_numbers(self) -> dict[BlockName, int]:
        """The number of each block, by its name."""
        return {block.name: number for number, block in enumerate(self._blocks)}

    def _located(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The block of each cell, its slot, and its column within that block."""
        blocks = np.searchsorted(self._first_cells, cells, side="right") - 1
        slots, columns = np.divmod(cells - self._first_cells[blocks], self._widths[blocks])
        return blocks, slots, columns

    def _columns(self, number: int) -> dict[ColumnName, int]:
        """The columns of a block by their names, in order."""
        if number not in self._column_names:
            block = self._blocks[number]
            names: Iterable[ColumnName] = range(block.shape[1])
            if len(block.places) == block.shape[1]:
                names = _numbered(block.places)
            self._column_names[number] = {name: column for column, name in enumerate(names)}
        return self._column_names[number]

    def _find(self, line: Sequence[Any]) -> tuple[int, int]:
        """The block that a line of a table names, and the column within it."""
        owner, label, repeat, column, _ = line
        block = self._block_numbers.get(BlockName(owner, label, repeat))
        name = tuple(column) if isinstance(column, list) else column
        if block is None or name not in self._columns(block):
            raise _lacking(line)
        return block, self._columns(block)[name]


def threshold_catalogue(builder: ProblemBuilder) -> Catalogue:
    """The names of the cells of `ControlState.applies`, which is slots by thresholds."""
    scenario = builder.scenario
    places = [threshold_name(threshold) for threshold in scenario.feeder.thresholds]
    shape = (scenario.slot_count, len(places))
    return Catalogue([Block(BlockName("controls", "threshold", 0), shape, 1.0, places=places)])


def _numbered(places: Sequence[Sequence[str]]) -> list[ColumnName]:
    """The words of each place, followed by how often they came before."""
    counts: Counter[tuple[str, ...]] = Counter()
    names: list[ColumnName] = []
    for place in places:
        words = tuple(map(str, place))
        names.append((*words, counts[words]))
        counts[words] += 1
    return names


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each of some stretches of these lengths starts, if they are laid end to end."""
    return np.cumsum(lengths) - lengths


def _lacking(line: Sequence[Any], where: str = "") -> ValueError:
    """The error for a line of a table that names something which is not in the problem."""
    owner, label, _, column, _ = line
    return ValueError(
        f"it names {label!r} of {owner!r}, column {column}{where}, which the problem lacks"
    )
