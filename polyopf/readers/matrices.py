"""Quadratic problems from NumPy arrays and SciPy's sparse matrices.

A float stands for the shortest decimal that rounds to it, as in SymPy expressions: 0.1 is a tenth.
"""

import math
import numbers
from collections import defaultdict
from collections.abc import Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from polyopf.errors import InputError, excerpt
from polyopf.model.exact import Rational, Terms
from polyopf.readers import terms as exact
from polyopf.readers.assembly import check_count, check_variables
from polyopf.readers.conditions import Limits, between
from polyopf.readers.declared import Declared, limits_of
from polyopf.readers.file_text import number_or_infinity, placed


def read_matrices(
    Q: Any, c: Any, bounds: Any, linear: Any, quadratic: Any, integers: Any, maximize: bool
) -> Declared:
    """The problem of the arguments of `minimize_quadratic`, in variables `x[0]`, `x[1]`, ..."""
    if Q is None and c is None:
        raise InputError("Q and c are both None: give one, to say how many variables there are")
    with placed("c" if Q is None else "Q"):
        count = len(_vector(c)) if Q is None else _matrix(Q).shape[0]
    check_variables(count)
    model = Declared([f"x[{j}]" for j in range(count)], _function(Q, c, count), maximize)
    with placed("bounds"):
        lower, upper = (None, None) if bounds is None else _items(bounds, "(low, high)")
        model.bounds = dict(enumerate(_limits(lower, upper, count)))
    with placed("linear"):
        if linear is not None:
            A, lower, upper = _items(linear, "(A, lower, upper)")
            matrix = _matrix(A, count)
            rows: dict[int, list[Terms]] = defaultdict(list)
            for i, j, value in _entries(matrix):
                rows[i].append(exact.term(value, [j]))
            for i, limits in enumerate(_limits(lower, upper, matrix.shape[0])):
                model.constraints.append(between(f"linear[{i}]", exact.add(rows[i]), limits))
    for i, each in enumerate(() if quadratic is None else quadratic):
        with placed(label := f"quadratic[{i}]"):
            curvature, slopes, lower, upper = _items(each, "(Q, c, lower, upper)")
            terms = _function(curvature, slopes, count)
            model.constraints.append(between(label, terms, *_limits(lower, upper, 1)))
    with placed("integers"):
        model.integers = _indices(integers, count)
    return model


def _items(given: Any, form: str) -> tuple:
    """The items of a tuple that must have this form, such as "(low, high)"."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != form.count(",") + 1:
        raise InputError(f"expected {form}, found {excerpt(repr(given))}")
    return tuple(given)


def _function(Q: Any, c: Any, count: int) -> Terms:
    """`x'Qx/2 + c'x`. Either part may be None."""
    parts = []
    with placed("Q"):
        if Q is not None:
            matrix = _matrix(Q, count)
            if matrix.shape[0] != count:
                raise InputError(f"it has the shape {matrix.shape}, and must be square")
            parts.append(_half_form(matrix))
    with placed("c"):
        if c is not None:
            if len(slopes := _vector(c)) != count:
                raise InputError(f"it has {len(slopes)} entries, for {count} variables")
            parts += [exact.term(_number(slopes[j], f"[{j}]"), [j]) for j in range(count)]
    return exact.add(parts)


def _half_form(matrix: Any) -> Terms:
    """`x'Qx/2`. Two equal entries that mirror each other need no arithmetic."""
    entries: dict[tuple[int, int], list[Rational]] = defaultdict(list)
    for i, j, value in _entries(matrix):
        entries[(i, j) if i < j else (j, i)].append(value)
    terms: Terms = {}
    for pair, (first, *rest) in entries.items():
        terms |= exact.term(first if rest == [first] else exact.quotient(sum(rest, first), 2), pair)
    return terms


def _array(given: Any) -> np.ndarray:
    """An array of the numbers as they are: a list's integers do not become floats."""
    if np.ma.is_masked(given):
        raise InputError("it has masked entries")
    if sparse.issparse(given):
        return given.toarray()
    return np.asarray(given, object if isinstance(given, list | tuple) else None)


def _vector(given: Any) -> np.ndarray:
    """A one-dimensional array, also from one row or one column."""
    array = _array(given)
    if array.size != max(array.shape, default=1):
        raise InputError(f"it has the shape {array.shape}, and must be a vector")
    return array.ravel()


def _matrix(given: Any, columns: int | None = None) -> Any:
    """A sparse or a dense matrix. A vector is one row."""
    matrix = given if sparse.issparse(given) and given.ndim == 2 else np.atleast_2d(_array(given))
    if matrix.ndim != 2 or columns not in (None, matrix.shape[1]):
        wanted = "two dimensions" if columns is None else f"{columns} columns"
        raise InputError(f"the matrix has the shape {matrix.shape}, and must have {wanted}")
    check_count(matrix.shape[0], "rows")
    return matrix


def _entries(matrix: Any) -> Iterator[tuple[int, int, Rational]]:
    """The row, the column and the exact value of each entry that is not zero."""
    if sparse.issparse(matrix):
        listed = matrix.tocoo()
        rows = listed.row
        columns = listed.col
        values = listed.data
    else:
        rows, columns = np.nonzero(matrix != 0)
        values = matrix[rows, columns]
    check_count(len(values) // 2, "terms")  # two entries of Q are one term
    for i, j, value in zip(rows.tolist(), columns.tolist(), values, strict=True):
        yield i, j, _number(value, (i, j))


def _number(value: Any, place: object) -> Rational:
    if isinstance(found := _limit(value, place), float):
        raise InputError(f"the entry {place} is infinite")
    return found


def _limit(value: Any, place: object) -> Rational | float:
    """A number exactly, or an infinity. `place` is its index, for an error."""
    if isinstance(value, float) and math.isfinite(value):
        return exact.quotient(*Decimal(str(value)).as_integer_ratio())
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator))
    if isinstance(value, numbers.Real | Decimal) and value == value:
        return number_or_infinity(str(value))
    raise InputError(f"the entry {place} is {excerpt(str(value))}, which is no real number")


def _limits(lower: Any, upper: Any, count: int) -> list[Limits]:
    """`count` pairs of limits, from vectors or single numbers. None or an infinity is no limit."""
    sides = []
    for given, none in ((lower, -math.inf), (upper, math.inf)):
        vector = _vector(given)
        if len(vector) not in (1, count):
            raise InputError(f"there are {len(vector)} limits on one side, and must be {count}")
        values = [none if x is None else _limit(x, f"[{k}]") for k, x in enumerate(vector)]
        sides.append(values if len(values) == count else values * count)
    return [limits_of(*pair) for pair in zip(*sides, strict=True)]


def _indices(given: Any, count: int) -> set[int]:
    """Indices from 0, or those where a mask of booleans is true."""
    array = np.ravel(sorted(given) if isinstance(given, set) else [] if given is None else given)
    if array.dtype == bool and len(array) == count:
        array = np.flatnonzero(array)
    if len(array) and (array.dtype.kind not in "iu" or array.min() < 0 or array.max() >= count):
        raise InputError(f"expected indices from 0 to {count - 1}, found {excerpt(str(given))}")
    return set(array.tolist())
