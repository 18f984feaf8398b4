"""Sparse matrices that repeat one pattern in every slot: their real form, factors and graphs."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import SuperLU, spilu

_UNKNOWNS_AT_ONCE = 6000
"""The size of a batch of slots that are factorised together. So a small feeder saves calls, and a
large one goes slot by slot and stays in the processor's cache."""


# Assembly.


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
        rows = np.repeat(index, width, axis=1).ravel()
        columns = np.tile(index, width).ravel()
        total = total + sparse.csr_array((values, (rows, columns)), shape=(size, size))
    return total


def from_entries(
    entries: Sequence[tuple[int, int, complex]], shape: tuple[int, int]
) -> sparse.csr_array:
    """The complex matrix that sums `entries`, each a row, a column and a value."""
    rows, columns, values = np.array(entries, dtype=complex).reshape(-1, 3).T
    return sparse.csr_array((values, (rows.real.astype(int), columns.real.astype(int))), shape)


def block_diagonal(blocks: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Stack matrices of one shape along the diagonal, by joining their compressed rows."""
    height, width = blocks[0].shape
    entries_before = np.cumsum([0] + [block.nnz for block in blocks])
    values = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices + k * width for k, block in enumerate(blocks)])
    row_ends = [block.indptr[1:] + entries_before[k] for k, block in enumerate(blocks)]
    row_starts = np.concatenate([[0], *row_ends])
    return sparse.csr_array(
        (values, columns.astype(np.int32), row_starts.astype(np.int32)),
        shape=(len(blocks) * height, len(blocks) * width),
    )


def dense_block(matrix: sparse.csr_array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """``matrix[rows][:, columns]`` as a dense array, without SciPy's overhead on small blocks.

    `columns` must ascend.
    """
    block = np.zeros((len(rows), len(columns)), dtype=matrix.dtype)
    if not block.size:
        return block
    # The stored entries of these rows, as places in `matrix.data`.
    starts = matrix.indptr[rows]
    counts = matrix.indptr[rows + 1] - starts
    counts_before = np.cumsum(counts) - counts
    entries = np.repeat(starts - counts_before, counts) + np.arange(counts.sum())

    matrix_column = matrix.indices[entries]
    block_row = np.repeat(np.arange(len(rows)), counts)
    block_column = np.searchsorted(columns, matrix_column).clip(max=len(columns) - 1)
    inside = columns[block_column] == matrix_column
    np.add.at(block, (block_row[inside], block_column[inside]), matrix.data[entries][inside])
    return block


# Groups.


def rank_in_group(groups: np.ndarray) -> np.ndarray:
    """For ascending `groups`, how many entries of its own group come before each one."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def group_maximum(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The largest of the `values` in each of `count` groups, or 0 if that is more."""
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


# Real forms, which act on the real and the imaginary part of each entry in turn.


def real_blocks(direct: np.ndarray, conjugate: np.ndarray | float = 0) -> np.ndarray:
    """For each a in `direct` and b in `conjugate`, the real matrix of ``x -> a x + b conj(x)``.

    The result has the shape (entries, 2, 2), and each matrix is

        [Re(a + b)  -Im(a - b)]
        [Im(a + b)   Re(a - b)]
    """
    plus = np.ravel(direct + conjugate)
    minus = np.ravel(direct - conjugate)
    return np.stack([plus.real, -minus.imag, plus.imag, minus.real], axis=1).reshape(-1, 2, 2)


def real_diagonal(direct: np.ndarray, conjugate: np.ndarray) -> sparse.csr_array:
    """The real form of ``x -> direct x + conjugate conj(x)``, entry by entry."""
    blocks = real_blocks(direct, conjugate)
    row_starts = np.arange(direct.size + 1, dtype=np.int32)
    columns = row_starts[:-1]
    size = 2 * direct.size
    return sparse.bsr_array((blocks, columns, row_starts), shape=(size, size)).tocsr()


def as_real(matrix: sparse.csr_array) -> sparse.csc_array:
    """The real form of a complex matrix, with twice its rows and columns."""
    height, width = matrix.shape
    real = sparse.bsr_array(
        (real_blocks(matrix.data), matrix.indices, matrix.indptr), shape=(2 * height, 2 * width)
    ).tocsc()
    real.eliminate_zeros()
    return real


# Sparse LU factors.


def batches(slots: np.ndarray, unknowns: int) -> list[np.ndarray]:
    """Split `slots`, of so many `unknowns` each, into the batches that are factorised together."""
    length = max(1, _UNKNOWNS_AT_ONCE // max(1, unknowns))
    return [slots[first : first + length] for first in range(0, len(slots), length)]


def factorise(
    matrix: sparse.sparray, pivot_threshold: float = 0.01, order: str = "NATURAL"
) -> SuperLU:
    """The sparse LU factors of a matrix. RuntimeError says that it is singular.

    By default the unknowns must already be in an order that keeps the factors sparse. `order` may
    name one of SuperLU's orderings instead.

    This is SuperLU's incomplete LU with nothing dropped, so the factors are complete. Its ordinary
    LU reserves thirty times the matrix's memory, which counts against ``ulimit -v``.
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
        # SuperLU raises the same class of error when it runs out of memory.
        if "singular" in str(error):
            raise
        raise MemoryError(str(error)) from error


def elimination_order(matrix: sparse.csr_array) -> np.ndarray:
    """A minimum-degree order for the pattern of `matrix`.

    SuperLU gives its order only along with factors. So this factorises a matrix of the same
    pattern, which a dominant diagonal keeps from being singular.
    """
    pattern = sparse.csc_array(matrix != 0).astype(float)
    dominant = pattern + sparse.diags_array(pattern.sum(axis=0) + 1.0)
    return np.argsort(factorise(dominant, order="MMD_AT_PLUS_A").perm_c)


# Graphs.


def components(size: int, edges: Iterable[Iterable[int]]) -> np.ndarray:
    """For each of `size` vertices, the number of its connected component."""
    _, component = connected_components(_graph(size, edges), directed=False)
    return component


def spanning_tree(size: int, edges: Iterable[Iterable[int]], root: int) -> dict[int, int]:
    """The parent of each vertex that `root` reaches, in breadth-first order."""
    order, parents = breadth_first_order(_graph(size, edges), root, directed=False)
    reached = order[1:]
    return dict(zip(reached.tolist(), parents[reached].tolist(), strict=True))


def _graph(size: int, edges: Iterable[Iterable[int]]) -> sparse.csr_array:
    """The adjacency matrix of `edges`, each a pair of vertices."""
    first, second = np.array([tuple(edge) for edge in edges], dtype=np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
