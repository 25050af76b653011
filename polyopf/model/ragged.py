"""Index arithmetic for lists of lists that are stored end to end."""

import numpy as np


def offsets(sizes: np.ndarray) -> np.ndarray:
    """Where each list starts, and where the last one ends: shape (lists + 1,)."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def spread(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For every item of every list: the list that it is in, and its place there."""
    owner = np.repeat(np.arange(len(sizes)), sizes)
    return owner, np.arange(len(owner)) - offsets(sizes)[owner]


def triangles(sides: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Matrix, row and column of the lower triangles of matrices, in `np.tril_indices` order."""
    owner, place = spread(sides * (sides + 1) // 2)
    rows, columns = np.tril_indices(int(sides.max(initial=0)))
    return owner, rows[place], columns[place]
