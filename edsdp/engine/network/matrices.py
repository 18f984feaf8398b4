"""Sparse matrices that repeat one pattern in every slot: their real form, factors and graphs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import SuperLU, spilu

_UNKNOWNS_AT_ONCE = 6000
"""Small feeders factorise many slots together to save calls; large ones go slot by slot to stay in cache."""


def scatter(
    blocks: Sequence[np.ndarray], places: Sequence[Sequence[int]], size: int
) -> sparse.csr_array:
    """Sum square `blocks` into a matrix, each on the rows and columns in its entry of `places`."""
    by_width = defaultdict(list)
    for k, place in enumerate(places):
        by_width[len(place)].append(k)
    total = sparse.csr_array((size, size), dtype=complex)
    for width, members in by_width.items():
        index = np.array([places[k] for k in members])
        values = np.array([blocks[k] for k in members], dtype=complex).ravel()
        rows, columns = np.repeat(index, width, axis=1).ravel(), np.tile(index, width).ravel()
        total = total + sparse.csr_array((values, (rows, columns)), shape=(size, size))
    return total


def from_entries(
    entries: Sequence[tuple[int, int, complex]], shape: tuple[int, int]
) -> sparse.csr_array:
    """The complex matrix that sums `entries`, each a row, a column and a value."""
    rows, columns, values = np.array(entries, dtype=complex).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.real.astype(int), columns.real.astype(int))), shape)


def block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Stack matrices of one shape along the diagonal."""
    height, width = blocks[0].shape
    starts = np.cumsum([0] + [block.nnz for block in blocks])
    data = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices + k * width for k, block in enumerate(blocks)])
    pointers = np.concatenate(
        [[0]] + [block.indptr[1:] + starts[k] for k, block in enumerate(blocks)]
    )
    places = columns.astype(np.int32), pointers.astype(np.int32)
    return sparse.csr_array((data, *places), shape=(len(blocks) * height, len(blocks) * width))


def dense_block(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``matrix[rows][:, columns]`` for ascending `columns`, without SciPy's overhead on small blocks."""
    block = np.zeros((len(rows), len(columns)), dtype=matrix.dtype)
    if block.size:
        starts, counts = matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows]
        entries = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        places = np.searchsorted(columns, matrix.indices[entries]).clip(max=len(columns) - 1)
        inside = columns[places] == matrix.indices[entries]
        row = np.repeat(np.arange(len(rows)), counts)
        np.add.at(block, (row[inside], places[inside]), matrix.data[entries][inside])
    return block


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    """For ascending `groups`, how many entries of its own group come before each one."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def group_maximum(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The largest of the `values` in each of `count` groups, or 0 if that is more."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def real_blocks(direct: np.ndarray, conjugate: np.ndarray | float = 0) -> np.ndarray:
    """For each pair of numbers, the 2 by 2 real matrix of ``x -> direct x + conjugate conj(x)``."""
    plus, minus = np.ravel(direct + conjugate), np.ravel(direct - conjugate)
    return np.stack([plus.real, -minus.imag, plus.imag, minus.real], axis=1).reshape(-1, 2, 2)


def real_diagonal(direct: np.ndarray, conjugate: np.ndarray) -> sparse.csr_array:
    """The real form of ``x -> direct x + conjugate conj(x)``, entry by entry."""
    steps = np.arange(direct.size + 1, dtype=np.int32)
    blocks = real_blocks(direct, conjugate), steps[:-1], steps
    return sparse.bsr_array(blocks, shape=(2 * direct.size,) * 2).tocsr()


def as_real(matrix: sparse.csr_array) -> sparse.csc_array:
    """The real form of a matrix, which acts on real and imaginary parts in turn."""
    shape = (2 * matrix.shape[0], 2 * matrix.shape[1])
    real = sparse.bsr_array(
        (real_blocks(matrix.data), matrix.indices, matrix.indptr), shape=shape
    ).tocsc()
    real.eliminate_zeros()
    return real


def batches(slots: np.ndarray, unknowns: int) -> list[np.ndarray]:
    """Split `slots`, of so many `unknowns` each, into the groups that are factorised together."""
    step = max(1, _UNKNOWNS_AT_ONCE // max(1, unknowns))
    return [slots[k : k + step] for k in range(0, len(slots), step)]


def factorise(
    matrix: sparse.sparray, pivot_threshold: float = 0.01, order: str = "NATURAL"
) -> SuperLU:
    """Factorise a matrix whose unknowns are in an `order` that keeps the factors sparse.

    RuntimeError says that it is singular. This is SuperLU's incomplete LU with nothing dropped, so it is
    complete. Its ordinary LU reserves thirty times the matrix, which counts against ``ulimit -v``.
    """
    try:
        return spilu(
            sparse.csc_array(matrix),
            drop_tol=0,
            drop_rule="basic",
            fill_factor=2,
            permc_spec=order,
            diag_pivot_thresh=pivot_threshold,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"},
        )
    except RuntimeError as error:
        if "singular" in str(error):
            raise
        raise MemoryError(str(error)) from error


def elimination_order(matrix: sparse.csr_array) -> np.ndarray:
    """A minimum-degree order for the pattern of `matrix`."""
    pattern = sparse.csc_array(matrix != 0).astype(float)
    dominant = pattern + sparse.diags_array(pattern.sum(axis=0) + 1.0)
    return np.argsort(factorise(dominant, order="MMD_AT_PLUS_A").perm_c)


def components(size: int, edges: Iterable[Iterable[int]]) -> np.ndarray:
    """For each of `size` vertices, the number of its connected component."""
    return connected_components(_graph(size, edges), directed=False)[1]


def spanning_tree(size: int, edges: Iterable[Iterable[int]], root: int) -> dict[int, int]:
    """The parent of each vertex that `root` reaches, in breadth-first order."""
    order, parents = breadth_first_order(_graph(size, edges), root, directed=False)
    return dict(zip(order[1:].tolist(), parents[order[1:]].tolist(), strict=True))


def _graph(size: int, edges: Iterable[Iterable[int]]) -> sparse.csr_array:
    """The adjacency matrix of `edges`, each a pair of vertices."""
    first, second = np.array([tuple(edge) for edge in edges], dtype=np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
