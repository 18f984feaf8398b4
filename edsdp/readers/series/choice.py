"""Choose the cells of one series from a table, by the node and the column that the keys name.

The columns that tell no time are *label columns*, which may hold nodes, or *number columns*, which
may hold values. A node may be a label, several labels joined by slashes, or a column's heading.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import NUMBER, WORDS, folded, folded_without_unit, map_cells
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.layout import TableLayout
from edsdp.wording import advice, choice_list, shown

_NODE_HEADING = "node|location|zone|area"
"""Folded headings of columns that surely hold nodes."""
_NODE_NUMBER_HEADING = f"{_NODE_HEADING}|p?node|bus|(p?node|location|bus|meter|site|station|pt)?id"
"""Folded headings of columns whose numbers are nodes, and not values."""
_NODE_NAME_HEADING = f".*({_NODE_HEADING}|name|point|region)(id)?"
"""Folded headings of columns that may name a node."""
_MIN_LABELS_PER_TIME = 1.5
"""A column under any other heading holds nodes if the average time has this many of its labels."""

# A publisher's file may have rows for the parts of a price, and for prices that it has replaced.
_PRICE_PART_HEADING = "value|lmptype|pricingtype"
_TOTAL_PRICE = re.compile("(total)?lmp", re.IGNORECASE)
_IS_CURRENT_HEADING = "rowiscurrent"
_TRUE = re.compile("true|1|yes|y|wahr|vrai", re.IGNORECASE)


class Choice(NamedTuple):
    """The cells of a series, which are ``layout.body[rows, columns]``, and what it is called."""

    layout: TableLayout
    rows: np.ndarray
    columns: np.ndarray
    heading: str
    node: str | None


def choose(layout: TableLayout, wanted: SeriesFile) -> Choice:
    """Find the series that the keys name. If they leave a choice open, the error lists it."""
    label_columns, number_columns = _label_and_number_columns(layout, wanted)
    rows = _total_price_rows(layout, number_columns)

    column = wanted.column
    node = wanted.node
    # With hours across the page, each series is a row. So the column asked for may be a label.
    may_be_label = layout.hours_across and not node
    if may_be_label and column and len(_rows_holding(layout, rows, label_columns, column)):
        node = column
        column = None
    if node is not None:
        rows, column, node = _find_node(layout, rows, label_columns, number_columns, column, node)

    open_nodes = _several_nodes(layout, rows, label_columns)
    if open_nodes:
        names = [f"{node} / {name}" if node else name for name in open_nodes]
        raise InputError(
            f"{layout.source} has {len(names)} nodes to choose from: {choice_list(names)}. "
            "Give node."
        )
    node = node or _only_node(layout, rows, label_columns)

    if layout.hours_across:
        return _choose_across(layout, rows, column, node)
    position = _value_column(layout, column, number_columns)
    return Choice(layout, rows, np.full(len(rows), position), layout.headings[position], node)


def _label_and_number_columns(
    layout: TableLayout, wanted: SeriesFile
) -> tuple[list[int], list[int]]:
    """The columns that tell no time: those that may hold nodes, and those that may hold values."""
    time_columns = {*layout.roles, *layout.hours_across}
    time_columns.update(layout.column(name) for name in wanted.time or ())

    def columns_of(wanted_kind: str) -> list[int]:
        return [
            position
            for position, kind in enumerate(layout.kinds)
            if kind == wanted_kind and position not in time_columns
        ]

    numeric = columns_of(NUMBER)
    headed_as_nodes = layout.columns_matching(_NODE_NUMBER_HEADING)
    node_numbers = [position for position in headed_as_nodes if position in numeric]
    number_columns = [position for position in numeric if position not in node_numbers]
    return columns_of(WORDS) + node_numbers, number_columns


def _total_price_rows(layout: TableLayout, number_columns: list[int]) -> np.ndarray:
    """All rows but those in which a publisher gives a part of the price, or a replaced price."""
    rows = np.arange(len(layout.body))
    if layout.publisher.name:
        for position in layout.columns_matching(_PRICE_PART_HEADING):
            if position not in number_columns:  # A column headed Value may hold the prices.
                rows = rows[map_cells(_TOTAL_PRICE.fullmatch, layout.body[rows, position], bool)]
        for position in layout.columns_matching(_IS_CURRENT_HEADING):
            rows = rows[map_cells(_TRUE.fullmatch, layout.body[rows, position], bool)]
    if not len(rows):
        raise InputError(
            f"{layout.source} has no rows with a total price. Download it with the full price."
        )
    return rows


def _find_node(
    layout: TableLayout,
    rows: np.ndarray,
    label_columns: list[int],
    number_columns: list[int],
    column: str | None,
    node: str,
) -> tuple[np.ndarray, str | None, str | None]:
    """Narrow the rows to those of a node. Returns them, with the column and the node that remain.

    No node remains if its name turns out to be a heading, which is then the column, or if the file
    has no nodes at all.
    """
    # Once the column of values is known, the other columns of numbers may hold the node.
    other_number_columns = []
    if column and node:
        value_columns = layout.columns_named(column)
        other_number_columns = [
            position for position in number_columns if position not in value_columns
        ]
    is_one_label = node and len(_rows_holding(layout, rows, label_columns, node))
    names = [node] if is_one_label else node.split(" / ")

    remaining_node: str | None = node
    for name in names:
        node_rows = _rows_holding(layout, rows, label_columns, name)
        if not len(node_rows):
            node_rows = _rows_holding(layout, rows, other_number_columns, name)

        if len(node_rows):
            rows = node_rows
        elif not column and set(layout.columns_named(name)) & set(number_columns):
            column = name
            remaining_node = None
        elif layout.publisher.value_column and not layout.columns_matching(_NODE_NAME_HEADING):
            remaining_node = None  # It is a market's file for one area.
        else:
            choices = (
                _several_nodes(layout, rows, label_columns)
                or layout.body[0, label_columns].tolist()
                or [layout.headings[position] for position in number_columns]
            )
            raise InputError(f"{layout.source} has no node {shown(name)}. {advice(name, choices)}")
    return rows, column, remaining_node


def _as_label(text: str) -> str:
    """A label without its letter case, or the .0 that a spreadsheet may add to a node's number."""
    return text.casefold().removesuffix(".0")


def _rows_holding(
    layout: TableLayout, rows: np.ndarray, columns: list[int], name: str
) -> np.ndarray:
    """The rows that hold a name, in that one of the `columns` where it is rarest.

    So the name of a zone gives the zone's own rows, and not those of all the nodes in it.
    """
    for spelling in (_as_label, folded_without_unit):
        spelt_name = spelling(name)
        if not spelt_name:
            continue
        rows_by_column = [
            rows[map_cells(spelling, layout.body[rows, position]) == spelt_name]
            for position in columns
        ]
        matches = [matching_rows for matching_rows in rows_by_column if len(matching_rows)]
        if matches:
            return min(matches, key=len)
    return rows[:0]


def _several_nodes(layout: TableLayout, rows: np.ndarray, label_columns: list[int]) -> list[str]:
    """The nodes that some rows hold, if they are several, and else an empty list.

    Nodes are in a column that is headed so, or in one that has several labels for the same time.
    Of such columns, the one that tells the most rows apart is taken.
    """
    time_columns = [
        position for position, role in layout.roles.items() if role not in ("fold", "index")
    ]
    columns = time_columns + label_columns
    cells = pd.DataFrame(map_cells(str.casefold, layout.body[:, columns][rows]), columns=columns)
    if time_columns:
        time_count = len(cells[time_columns].drop_duplicates())
    elif layout.hours_across:
        time_count = 1
    else:
        time_count = len(rows)

    pair_counts = {}  # For each column of nodes, the distinct pairs of a time and a label.
    for position in label_columns:
        if cells[position].nunique() <= 1:
            continue
        pair_count = len(cells[[*time_columns, position]].drop_duplicates())
        is_headed_so = position in layout.columns_matching(_NODE_HEADING)
        if is_headed_so or pair_count >= _MIN_LABELS_PER_TIME * time_count:
            pair_counts[position] = pair_count
    if not pair_counts:
        return []
    node_column = max(pair_counts, key=pair_counts.__getitem__)
    return list(pd.unique(layout.body[rows, node_column]))


def _only_node(layout: TableLayout, rows: np.ndarray, label_columns: list[int]) -> str | None:
    """The node that all the rows name, if there is one."""
    name_columns = layout.columns_matching(_NODE_NAME_HEADING)
    for position in label_columns:
        if position in name_columns:
            names = set(layout.body[rows, position])
            if len(names) == 1:
                return names.pop()
    return None


def _value_column(layout: TableLayout, name: str | None, number_columns: list[int]) -> int:
    """The column that is named, else the publisher's usual one, else the only one of numbers.

    The names price and lmp also mean the publisher's usual column, if no column is headed so.
    """
    usual_columns = layout.columns_matching(layout.publisher.value_column)
    if name is not None:
        is_general = folded(name) in ("price", "lmp") and not layout.columns_matching(folded(name))
        return usual_columns[0] if usual_columns and is_general else layout.column(name)
    if usual_columns:
        return usual_columns[0]
    if not number_columns:
        raise InputError(f"{layout.source} has no column of numbers. Name one as column.")
    if len(number_columns) > 1:
        names = choice_list(layout.headings[position] for position in number_columns)
        raise InputError(
            f"{layout.source} has several columns of numbers: {names}. Name one as column."
        )
    return number_columns[0]


def _choose_across(
    layout: TableLayout, rows: np.ndarray, name: str | None, node: str | None
) -> Choice:
    """The filled cells of some rows, in a table whose hours run across the page."""
    columns = list(layout.hours_across)
    is_headed_by_hours = any(map(str.isdecimal, layout.headings[columns[0]]))
    if is_headed_by_hours:
        if name and folded(name) not in ("price", "lmp", "value"):
            raise InputError(
                f"{layout.source} has hours across the page, and no column {shown(name)}. Use node."
            )
        heading = "hours"
    else:
        # Each hour has several columns, whose headings stand under it and repeat for every hour.
        named_columns = layout.columns_named(name) if name else []
        position = named_columns[0] if named_columns else _value_column(layout, name, columns[:3])
        heading = layout.headings[position]
        columns = [position for position in columns if layout.headings[position] == heading]

    row_indices, column_indices = np.nonzero(layout.body[rows][:, columns] != "")
    return Choice(layout, rows[row_indices], np.array(columns, int)[column_indices], heading, node)
