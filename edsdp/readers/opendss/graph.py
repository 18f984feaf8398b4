"""Two searches of a graph whose vertices are any keys, such as buses or nodes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Sequence
from itertools import chain
from typing import TypeVar

import numpy as np
import scipy  # It loads its parts on first use, which is mostly in the child process.

T = TypeVar("T", bound=Hashable)


def components(vertices: Collection[T], links: Iterable[Sequence[T]]) -> dict[T, int]:
    """A label, from 0, that linked vertices share.

    Every key that is not among the `vertices` counts as one further vertex, and has its label.
    """
    graph = _adjacency(vertices, links)
    _, labels = scipy.sparse.csgraph.connected_components(graph, directed=False)
    *inside, outside = labels.tolist()
    return defaultdict(lambda: outside, zip(vertices, inside, strict=True))


def reach(starts: Collection[T], links: Collection[tuple[T, T]]) -> dict[T, T]:
    """The vertices that the one-way `links` reach from the `starts`, nearest first.

    Each maps to the vertex before it on the way, and a start maps to itself.
    """
    vertices = list(dict.fromkeys(chain(starts, *links)))
    root = len(vertices)  # The further vertex, which is linked to every start.
    graph = _adjacency(vertices, [*links, *((None, start) for start in starts)])
    order, predecessors = scipy.sparse.csgraph.breadth_first_order(graph, root)
    before = predecessors.tolist()
    reached = {}
    for index in order.tolist()[1:]:
        previous = index if before[index] == root else before[index]
        reached[vertices[index]] = vertices[previous]
    return reached


def _adjacency(
    vertices: Collection[T], links: Iterable[Sequence[T | None]]
) -> scipy.sparse.csr_array:
    """The adjacency matrix. A further, last vertex stands for any end that is not a vertex."""
    index: dict[T | None, int] = {vertex: k for k, vertex in enumerate(vertices)}
    outside = len(index)
    ends = [index.get(end, outside) for link in links for end in link]
    rows, columns = np.array(ends, np.int32).reshape(-1, 2).T
    size = outside + 1
    return scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
