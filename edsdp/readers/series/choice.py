"""Choose one series in a table: its column, and the rows of its node."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from edsdp.errors import InputError
from edsdp.readers.series.cells import each
from edsdp.readers.series.keys import SeriesFile
from edsdp.readers.series.layout import Layout, bare, folded
from edsdp.readers.series.publishers import TOTALS
from edsdp.scenario.problems import advice, listed, shown

_NODE = "node|location|zone|area"
_NUMBERED_NODE = f"{_NODE}|p?node|bus|(p?node|location|bus|meter|site|station|pt)?id"
_NAMED_NODE = f".*({_NODE}|name|point|region)(id)?"


class Choice(NamedTuple):
    """The cells of a series are ``layout.body[rows, columns]``."""

    layout: Layout
    rows: np.ndarray
    columns: np.ndarray
    heading: str
    node: str | None


def _holding(layout: Layout, rows: np.ndarray, columns: list[int], name: str) -> np.ndarray:
    """The rows that hold a name, in the column where it is rarest: a zone's own rows, not its members'."""
    for spelling in (lambda text: text.casefold().removesuffix(".0"), bare):
        found = [rows[each(spelling, layout.body[rows, n]) == (spelling(name) or None)] for n in columns]
        if any(map(len, found)):
            return min(filter(len, found), key=len)
    return rows[:0]


def _nodes(layout: Layout, rows: np.ndarray, labels: list[int]) -> list[str]:
    """The nodes that some rows hold, if they are several: by a column of nodes, or by times that repeat."""
    times = [n for n, role in layout.roles.items() if role not in ("again", "index")]
    sure = layout.matching(_NODE)
    frame = pd.DataFrame(each(str.casefold, layout.body[:, times + labels][rows]), None, times + labels)
    distinct = len(frame[times].drop_duplicates()) if times else 1 if layout.hours else len(rows)
    splits = {n: len(frame[[*times, n]].drop_duplicates()) for n in labels if frame[n].nunique() > 1}
    splits = {n: count for n, count in splits.items() if n in sure or count >= 1.5 * distinct > 0}
    return [*pd.unique(layout.body[rows, max(splits, key=splits.__getitem__)])] if splits else []


def _value_column(layout: Layout, name: str | None, numbers: list[int]) -> int:
    usual = layout.matching(layout.publisher.value)
    if usual and (name is None or (folded(name) in ("price", "lmp") and not layout.matching(folded(name)))):
        return usual[0]
    if name is None and len(numbers) != 1:
        names = listed(layout.headings[n] for n in numbers)
        fault = f"several columns of numbers: {names}" if numbers else "no column of numbers"
        raise InputError(f"{layout.source} has {fault}. Name one as column.")
    return numbers[0] if name is None else layout.column(name)


def _across(layout: Layout, rows: np.ndarray, name: str | None) -> tuple[np.ndarray, np.ndarray, str]:
    """The rows, columns and heading of the filled cells, where hours run across the page."""
    columns, heading = list(layout.hours), "hours"
    if not any(map(str.isdigit, layout.headings[columns[0]])):  # Each hour has headings under it.
        found = layout.named(name) if name else []
        heading = layout.headings[found[0] if found else _value_column(layout, name, columns[:3])]
        columns = [n for n in columns if layout.headings[n] == heading]
    elif name and folded(name) not in ("price", "lmp", "value"):
        raise InputError(f"{layout.source} has hours across the page, and no column {shown(name)}. Use node.")
    row, index = np.nonzero(layout.body[rows][:, columns] != "")
    return rows[row], np.array(columns, int)[index], heading


def choose(layout: Layout, wanted: SeriesFile) -> Choice:
    """Find the series that the keys name. A choice that they leave open is an error that lists it."""
    source, column, node, rows = layout.source, wanted.column, wanted.node, np.arange(len(layout.body))
    taken = {*layout.roles, *layout.hours, *map(layout.column, wanted.time or ())}
    free = {kind: [n for n, k in enumerate(layout.kinds) if k == kind and n not in taken] for kind in "wn"}
    labels = free["w"] + [n for n in layout.matching(_NUMBERED_NODE) if n in free["n"]]
    numbers = [n for n in free["n"] if n not in labels]
    for heading, total in TOTALS.items() if layout.publisher.name else ():
        for n in set(layout.matching(heading)) - set(numbers if heading.startswith("value") else ()):
            if not len(rows := rows[each(re.compile(f"(?i){total}").fullmatch, layout.body[rows, n], bool)]):
                raise InputError(f"{source} has no rows with a total price. Download it with the full price.")
    if layout.hours and column and not node and len(_holding(layout, rows, labels, column)):
        column, node = None, column  # Across the page, each series is a row.

    others = [n for n in numbers if n not in layout.named(column)] if column and node else []
    is_whole = node and len(_holding(layout, rows, labels, node))
    for name in [] if node is None else [node] if is_whole else node.split(" / "):
        if found := [held for where in (labels, others) if len(held := _holding(layout, rows, where, name))]:
            rows = found[0]
        elif not column and set(layout.named(name)) & set(numbers):
            column, node = name, None
        elif layout.publisher.value and not layout.matching(_NAMED_NODE):
            node = None  # A market's file for one area.
        else:
            names = _nodes(layout, rows, labels) or layout.body[0, labels].tolist()
            names = names or [layout.headings[n] for n in numbers]
            raise InputError(f"{source} has no node {shown(name)}. {advice(name, names)}")
    if names := [f"{node} / {name}" if node else name for name in _nodes(layout, rows, labels)]:
        raise InputError(f"{source} has {len(names)} nodes to choose from: {listed(names)}. Give node.")
    named = (set(layout.body[rows, n]) for n in labels if n in layout.matching(_NAMED_NODE))
    node = node or next((texts.pop() for texts in named if len(texts) == 1), None)
    if layout.hours:
        return Choice(layout, *_across(layout, rows, column), node)
    index = _value_column(layout, column, numbers)
    return Choice(layout, rows, np.full(len(rows), index), layout.headings[index], node)
