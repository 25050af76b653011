"""The factor `L D L^H` of a sparse Hermitian matrix, its inverse on the factor's pattern, and
that inverse's derivative (Andersen, Dahl and Vandenberghe, 2013).

A matrix is the lower triangle of a `Filled` pattern, with real and imaginary parts in turn. A
factor has `D` on its diagonal.
"""

from polyopf.backends.schur.native.declaring import exported, kernel
from polyopf.backends.schur.native.records import Doubles, Filled, Ints


@kernel
def _get(matrix: Doubles, place: int) -> complex:
    return complex(matrix[2 * place], matrix[2 * place + 1])


@kernel
def _mirrored(matrix: Doubles, place: int) -> complex:
    return complex(matrix[2 * place], -matrix[2 * place + 1])


@kernel
def _put(matrix: Doubles, place: int, value: complex) -> None:
    matrix[2 * place] = value.real
    matrix[2 * place + 1] = value.imag


@kernel
def _add(matrix: Doubles, place: int, value: complex) -> None:
    matrix[2 * place] += value.real
    matrix[2 * place + 1] += value.imag


@kernel
def _times(value: complex, factor: float) -> complex:
    return complex(value.real * factor, value.imag * factor)


@exported
def list_pairs(pattern: Filled, column: int, row: Ints) -> None:
    """Fill in one column's `pairs`, given the row of each entry."""
    end = pattern.start[column + 1]
    pair = pattern.first_pair[column]
    for b in range(pattern.start[column] + 1, end):
        place = pattern.start[row[b]]
        for a in range(b, end):
            while row[place] != row[a]:
                place += 1
            pattern.pairs[pair] = place
            pair += 1


@exported
def factor_hermitian(pattern: Filled, matrix: Doubles) -> int:
    """Overwrite a matrix with its factor. Returns zero if it is not positive definite."""
    for j in range(pattern.side):
        top = pattern.start[j]
        end = pattern.start[j + 1]
        if not matrix[2 * top] > 0:
            return 0
        reciprocal = 1 / matrix[2 * top]
        pair = pattern.first_pair[j]
        for b in range(top + 1, end):
            multiplier = _times(_mirrored(matrix, b), -reciprocal)
            places = pattern.pairs + (pair - b)
            for a in range(b, end):
                _add(matrix, places[a], _get(matrix, a) * multiplier)
            pair += end - b
        for a in range(2 * top + 2, 2 * end):
            matrix[a] *= reciprocal
    return 1


@exported
def invert_hermitian(pattern: Filled, factor: Doubles, inverse: Doubles) -> None:
    """Fill zeros with the entries of the factored matrix's inverse."""
    for j in range(pattern.side - 1, -1, -1):
        top = pattern.start[j]
        end = pattern.start[j + 1]
        pair = pattern.first_pair[j]
        diagonal = 1 / factor[2 * top]
        for b in range(top + 1, end):
            places = pattern.pairs + (pair - b)
            multiplier = _times(_get(factor, b), -1.0)
            total = _get(inverse, b) + _times(multiplier, inverse[2 * places[b]])
            for a in range(b + 1, end):
                total -= _mirrored(inverse, places[a]) * _get(factor, a)
                _add(inverse, a, _get(inverse, places[a]) * multiplier)
            _put(inverse, b, total)
            diagonal -= (total * _mirrored(factor, b)).real
            pair += end - b
        inverse[2 * top] = diagonal


@kernel
def _vary_factor(pattern: Filled, factor: Doubles, change: Doubles, work: Doubles) -> None:
    """Overwrite a change of the matrix with that of `D`, and with that of `L` times `D`."""
    for j in range(pattern.side):
        top = pattern.start[j]
        end = pattern.start[j + 1]
        pair = pattern.first_pair[j]
        for a in range(top + 1, end):
            _put(work, a - top, _get(change, a) - _times(_get(factor, a), change[2 * top]))
        for b in range(top + 1, end):
            places = pattern.pairs + (pair - b)
            of_factor = _times(_mirrored(factor, b), -1.0)
            of_change = _times(_mirrored(change, b), -1.0)
            for a in range(b, end):
                update = _get(work, a - top) * of_factor + _get(factor, a) * of_change
                _add(change, places[a], update)
            _put(change, b, _get(work, b - top))
            pair += end - b


@exported
def vary_inverse(
    pattern: Filled, factor: Doubles, inverse: Doubles, change: Doubles, work: Doubles
) -> None:
    """Overwrite a matrix `C` with `Z C Z`, where `Z` is the inverse. `work` holds one column."""
    _vary_factor(pattern, factor, change, work)
    for j in range(pattern.side - 1, -1, -1):
        top = pattern.start[j]
        end = pattern.start[j + 1]
        pair = pattern.first_pair[j]
        reciprocal = 1 / factor[2 * top]
        diagonal = change[2 * top] * reciprocal * reciprocal
        for a in range(top + 1, end):
            _put(work, a - top, _times(_get(change, a), reciprocal))
            _put(change, a, 0j)
            diagonal += (_mirrored(inverse, a) * _get(work, a - top)).real
        for b in range(top + 1, end):
            places = pattern.pairs + (pair - b)
            varied = _get(work, b - top)
            multiplier = _get(factor, b)
            total = _get(change, b) + _times(varied, inverse[2 * places[b]])
            total -= _times(multiplier, change[2 * places[b]])
            for a in range(b + 1, end):
                place = places[a]
                total += _mirrored(inverse, place) * _get(work, a - top)
                total -= _mirrored(change, place) * _get(factor, a)
                _add(change, a, _get(inverse, place) * varied - _get(change, place) * multiplier)
            _put(change, b, total)
            diagonal -= (total * _mirrored(factor, b)).real
            pair += end - b
        _put(change, top, complex(diagonal, 0.0))
