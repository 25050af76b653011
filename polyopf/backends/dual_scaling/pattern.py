"""Hermitian matrices on the pattern of a sparse Cholesky factor."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import Filled
from polyopf.model.ragged import offsets, spread


class Pattern:
    """The entries `left`, `right` of a Hermitian matrix of side `side`, its diagonal and its fill.

    A matrix is a complex vector with an entry at each `row` and `column`: of two mirror images, the
    one whose column is eliminated first.
    """

    def __init__(self, kernels: Kernels, left: np.ndarray, right: np.ndarray, side: int) -> None:
        self._kernels = kernels
        self.side = side
        self._position = _positions(left, right, side)
        order = np.argsort(self._position)
        sizes, rows = _filled(self._position[left], self._position[right], side)
        start = offsets(sizes)
        columns = spread(sizes)[0]
        self._keys = columns * side + rows
        self.row = order[rows]
        self.column = order[columns]
        self.diagonal = start[self._position]
        pairs = sizes * (sizes - 1) // 2
        # A column that has the rows of the one before has the end of that one's pairs too.
        is_first = np.append(True, sizes[1:] != sizes[:-1] - 1)
        is_first[1:] |= rows[start[:-2] + 1] != np.arange(1, side)
        ends = np.cumsum(pairs * is_first)
        self._filled = Filled(side, start, ends - pairs, np.zeros(ends[-1] + 1, np.int64))
        for column in np.flatnonzero(is_first).tolist():
            kernels.list_pairs(self._filled, column, rows)
        self._work = np.zeros(2 * sizes.max())

    def find(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of some entries, or -1; and whether their mirror images are stored there."""
        left = self._position[left]
        right = self._position[right]
        keys = np.minimum(left, right) * self.side + np.maximum(left, right)
        places = np.searchsorted(self._keys, keys)
        return np.where(self._keys.take(places, mode="clip") == keys, places, -1), left < right

    def outer(self, vector: np.ndarray) -> np.ndarray:
        """The entries of `vector vector^H`."""
        return vector[self.row] * vector[self.column].conj()

    def factor(self, matrix: np.ndarray) -> np.ndarray | None:
        """The factor of a matrix, or None if it is not positive definite."""
        factor = matrix.copy()
        return factor if self._kernels.factor_hermitian(self._filled, factor.view(float)) else None

    def inverse(self, factor: np.ndarray) -> np.ndarray:
        """The entries of a factored matrix's inverse."""
        inverse = np.zeros_like(factor)
        self._kernels.invert_hermitian(self._filled, factor.view(float), inverse.view(float))
        return inverse

    def congruence(self, factor: np.ndarray, inverse: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The entries of `Z other Z`, where `Z` is the whole inverse of a factored matrix."""
        result = other.copy()
        matrices = factor.view(float), inverse.view(float), result.view(float)
        self._kernels.vary_inverse(self._filled, *matrices, self._work)
        return result


def _positions(left: np.ndarray, right: np.ndarray, side: int) -> np.ndarray:
    """Each row's place in SuperLU's minimum-degree order of elimination."""
    graph = sparse.csc_array((np.ones(len(left)), (left, right)), (side, side)).sign()
    dominant = sparse.csc_array(graph + graph.T + 4 * side * sparse.eye_array(side))
    factor = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    return factor.perm_c.astype(np.int64)


def _filled(left: np.ndarray, right: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
    """The number of entries in each column of the factor, and their rows end to end."""
    places = np.minimum(left, right), np.maximum(left, right)
    given = sparse.csr_array((np.ones(len(left)), places), (side, side))
    columns = [set(rows.tolist()) for rows in np.split(given.indices, given.indptr[1:-1])]
    rows: list[int] = []
    sizes = []
    for column, below in enumerate(columns):
        below.discard(column)
        if below:
            columns[min(below)] |= below
        rows += [column, *sorted(below)]
        sizes.append(1 + len(below))
    return np.array(sizes, np.int64), np.array(rows, np.int64)
