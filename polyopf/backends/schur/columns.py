"""Cut the matrix into its cones, and choose the rows whose squares are not to be formed."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.schur.space import Space

# An inequality on more columns than this, and than any other cone, would join them in one front.
_LONG_ROW = 200
_MAX_LONG_ROWS = 20  # each costs one more solve with the factor


class Columns(NamedTuple):
    """The cone, unknown and length of each column of each cone; then each entry's row and value.

    The unknowns are the matrix's columns, and then a multiplier for each equality. After the
    space's cones come the links, with two columns each: an entry of the equality that `linked`
    names, and its multiplier.
    """

    cone: np.ndarray
    unknown: np.ndarray
    lengths: np.ndarray
    row: np.ndarray
    value: np.ndarray
    linked: np.ndarray


def by_cone(
    matrix: sparse.csc_array, space: Space, unsquared: np.ndarray, omitted: np.ndarray
) -> Columns:
    """The matrix without the `omitted` rows, and with the `unsquared` equalities as links."""
    width = matrix.shape[1]
    cones = len(space.heights)
    equalities = np.arange(space.equalities)
    row = matrix.indices.astype(np.int64)
    unknown = np.repeat(np.arange(width), np.diff(matrix.indptr))
    is_link = np.isin(row, unsquared)
    linked = row[is_link]
    links = cones + np.arange(len(linked))
    cone = np.repeat(np.arange(cones), space.heights)[row]
    row -= space.scaling.first_row[cone]
    kept = np.flatnonzero(~np.isin(matrix.indices, omitted))
    cone[is_link] = links
    cone = np.concatenate([cone[kept], equalities, links])
    order, _ = grouped_by(cone, cones + len(links))
    cone = cone[order]
    unknown = np.concatenate([unknown[kept], width + equalities, width + linked])[order]
    added = len(equalities) + len(links)
    first = np.flatnonzero(np.diff(cone, prepend=-1) | np.diff(unknown, prepend=-1))
    return Columns(
        cone[first],
        unknown[first],
        np.diff(first, append=len(cone)),
        np.append(row[kept], np.zeros(added, int))[order],
        np.append(matrix.data[kept], np.ones(added))[order],
        linked,
    )


def long_rows(matrix: sparse.csc_array, space: Space) -> np.ndarray:
    """The few inequalities to leave out of the factor. Their columns must be in other rows too."""
    lengths = np.bincount(matrix.indices, minlength=matrix.shape[0])
    least = max(_LONG_ROW, space.heights.max())
    long = space.equalities + np.flatnonzero(lengths[space.signs] > least)
    if not 0 < len(long) <= _MAX_LONG_ROWS:
        return long[:0]
    uses = np.diff(matrix[long].indptr)
    return long if (np.diff(matrix.indptr) > uses)[uses > 0].all() else long[:0]


def spanning_equalities(
    matrix: sparse.csc_array, space: Space, cliques: sparse.csr_array | None
) -> np.ndarray:
    """The equalities that lie in no one clique, though each column lies in one and in a cone.

    The square of such a row, as of a bus's balance, would add fill between the cliques: up to
    eight times the flops. The cliques' blocks keep the system definite without it.
    """
    if cliques is None:
        return np.zeros(0, int)
    rows = (matrix[: space.equalities] != 0).astype(int).tocsr()
    members = (cliques != 0).astype(int)
    shared = (rows @ members.T).tocoo()
    is_loose = (members.sum(axis=0) == 0) | (rows.sum(axis=0) == np.diff(matrix.indptr))
    spans = (rows @ is_loose == 0) & (np.diff(rows.indptr) > 0)
    spans[shared.row[shared.data == np.diff(rows.indptr)[shared.row]]] = False
    return np.flatnonzero(spans)


def grouped_by(keys: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A stable sort of keys below `count`, in linear time; and where each key begins in it."""
    ones = np.ones(len(keys), bool)
    length = len(keys)
    table = sparse.csc_array((ones, keys, np.arange(length + 1)), (count, length)).tocsr()
    return table.indices.astype(np.int64), table.indptr.astype(np.int64)
