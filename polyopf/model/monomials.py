"""Monomials as rows of integer arrays.

A monomial is the sorted list of its letters, with repeats, padded on the left with zeros. The
letter of variable `i` is `4(i + 1)` if it is real; if it is complex, that plus 2, or plus 3 for
its conjugate. So a row says by itself how to conjugate it, and its width is a degree, whatever
the number of variables.
"""

import numpy as np

_KEY_LIMIT = 2**62


def letters(variables: np.ndarray, is_complex: np.ndarray | bool = False) -> np.ndarray:
    """The letters of variables, not conjugated."""
    return (4 * (np.asarray(variables) + 1) + 2 * np.asarray(is_complex)).astype(np.int32)


def variables_of(monomials: np.ndarray) -> np.ndarray:
    """The variable of each letter; -1 for padding."""
    return (monomials >> 2) - 1


def degrees(monomials: np.ndarray) -> np.ndarray:
    return np.count_nonzero(monomials, axis=1)


def charges(monomials: np.ndarray) -> np.ndarray:
    """`|a| - |b|` of `z^a conj(z)^b`: how fast the monomial turns with a common phase."""
    return ((monomials & 3) == 2).sum(axis=1) - ((monomials & 3) == 3).sum(axis=1)


def conjugate_letters(monomials: np.ndarray) -> np.ndarray:
    return monomials ^ ((monomials >> 1) & 1)


def conjugate(monomials: np.ndarray) -> np.ndarray:
    return np.sort(conjugate_letters(monomials), axis=1)


def multiply(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row-by-row products."""
    product = np.concatenate([left, right], axis=1)
    product.sort(axis=1)
    return trim(product)


def trim(monomials: np.ndarray) -> np.ndarray:
    """Drop columns that hold only padding."""
    first = 0
    while first < monomials.shape[1] and not monomials[:, first].any():
        first += 1
    return monomials[:, first:]


def stack(parts: list[np.ndarray]) -> np.ndarray:
    """All rows of arrays of any widths."""
    width = max(part.shape[1] for part in parts)
    stacked = np.zeros((sum(len(part) for part in parts), width), np.int32)
    start = 0
    for part in parts:
        stacked[start : start + len(part), width - part.shape[1] :] = part
        start += len(part)
    return stacked


def keys(rows: np.ndarray, prefix: np.ndarray | None = None) -> np.ndarray:
    """One integer per row of non-negative integers, ordered like `(prefix, row)`."""
    key = np.zeros(len(rows), np.int64) if prefix is None else prefix.astype(np.int64)
    span = int(key.max(initial=0)) + 1
    base = int(rows.max(initial=0)) + 1
    for column in rows.T:
        if span * base >= _KEY_LIMIT:
            distinct, key = np.unique(key, return_inverse=True)
            span = len(distinct)
        key = key * base + column
        span *= base
    return key


def number(rows: np.ndarray, prefix: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct `(prefix, row)` in graded order: a place of each, and each row's number."""
    distinct, index = np.unique(keys(rows, prefix), return_inverse=True)
    place = np.empty(len(distinct), np.int64)
    place[index] = np.arange(len(index))
    return place, index


def find(table: np.ndarray, monomials: np.ndarray) -> np.ndarray:
    """The row of each monomial in a table of distinct ones; -1 where it is absent."""
    place, index = number(stack([table, monomials]))
    row = np.full(len(place), -1)
    row[index[: len(table)]] = np.arange(len(table))
    return row[index[len(table) :]]


def orientation(monomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Choose one of each pair of conjugates.

    Returns the chosen monomials and a sign: 1 where that is the given one, -1 where it is its
    conjugate, 0 where the two are equal.
    """
    if not (monomials & 2).any():
        return monomials, np.zeros(len(monomials), np.int8)
    mirrored = conjugate(monomials)
    difference = mirrored - monomials
    sign = np.sign(difference[np.arange(len(monomials)), (difference != 0).argmax(axis=1)])
    return np.where(sign[:, None] < 0, mirrored, monomials), sign


def evaluate(monomials: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The value of each monomial at a point of shape (variables,)."""
    table = np.ones((len(point) + 1, 4), np.result_type(point, float))
    table[1:] = point[:, None]
    table[1:, 3] = np.conj(point)
    return table.ravel()[monomials].prod(axis=1)
