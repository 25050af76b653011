"""From a solution in floating point to an exact one, after Peyrl and Parrilo."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from math import lcm

import numpy as np
from scipy import linalg

from polyopf.certify import checker as exact
from polyopf.model.exact import Terms
from polyopf.search.dual.exact.identity import Square

# Numbers are rounded to multiples of one over this: finer than the solver, and short to write.
_GRID = 2**44
# Unknowns are rounded to multiples of an odd number up to this, if others then come out as doubles.
_MAX_ODD_MULTIPLE = 2**10
# The denominators that an entry of a kernel may have, each with how near it must be.
_DENOMINATORS = (1, 2e-3), (12, 5e-4), (100, 2e-5), (2000, 1e-7)

Equation = dict[int, Fraction]
"""Coefficients by column, which add up to zero. Column -1 is the number 1."""


def solved_near(
    equations: Sequence[Equation], near: np.ndarray, late: int
) -> list[Fraction] | None:
    """An exact solution that differs from `near` only in rounding and in one column an equation.

    The first `late` columns are solved for only where no other is left. None if there is none.
    """
    counts = Counter(column for equation in equations for column in equation)
    pivots: dict[int, tuple[int, Equation]] = {}
    for equation in equations:
        row = dict(equation)
        while held := [(pivots[column][0], column) for column in row if column in pivots]:
            earliest = min(held)[1]
            factor = row[earliest]
            for column, value in pivots[earliest][1].items():
                row[column] = row.get(column, 0) - factor * value
            row = {column: value for column, value in row.items() if value}
        if not row:
            continue
        if max(row) < 0:
            return None
        options = [c for c in row if c >= late] or [c for c in row if c >= 0]
        least = max(abs(row[column]) for column in options) / 4
        pivot = min((c for c in options if abs(row[c]) >= least), key=lambda c: (counts[c], -c))
        pivots[pivot] = len(pivots), {c: value / row[pivot] for c, value in row.items()}
    odd = lcm(*(x.denominator for c, (_, row) in pivots.items() if c < late for x in row.values()))
    odd = odd // (odd & -odd) if odd // (odd & -odd) <= _MAX_ODD_MULTIPLE else 1
    top = 2 ** int(np.log2(np.abs(near[:late]).max(initial=1)))
    steps = [Fraction(odd * top, _GRID)] * late + [Fraction(1, _GRID)] * (len(near) - late)
    values = [
        round(Fraction(x) / step) * step for x, step in zip(near.tolist(), steps, strict=True)
    ]
    values.append(Fraction(1))
    for pivot, (_, row) in reversed(pivots.items()):
        values[pivot] -= sum(values[column] * value for column, value in row.items())
    return values[:-1]


def as_squares(triangle: Sequence[Fraction], basis: Sequence[Terms]) -> list[Square] | None:
    """`v' Q v` as weighted squares, given the lower triangle of `Q`. None unless safely definite.

    A rounded Cholesky factor leaves a diagonally dominant matrix, which is a sum of binomials.
    """
    side = len(basis)
    gram = np.zeros((side, side), object)
    gram[np.tril_indices(side)] = gram.T[np.tril_indices(side)] = triangle
    if side == 1:
        return [(triangle[0], basis[0])] if triangle[0] >= 0 else None
    close = gram.astype(float)
    try:
        factor = np.linalg.cholesky(close - np.linalg.eigvalsh(close)[0] / 2 * np.eye(side))
    except np.linalg.LinAlgError:
        return None
    whole = np.vectorize(round, [object])(factor * _GRID)
    rest = gram - (whole @ whole.T) * Fraction(1, _GRID**2)
    spare = 2 * rest.diagonal() - np.abs(rest).sum(axis=1)
    if (spare < 0).any():
        return None
    squares = [(Fraction(1, _GRID**2), _combined(basis, column)) for column in whole.T]
    for i, j in zip(*np.nonzero(np.tril(rest, -1)), strict=True):
        root = exact.total([basis[i], exact.scaled(basis[j], 1 if rest[i, j] > 0 else -1)])
        squares.append((abs(rest[i, j]), root))
    return [*squares, *zip(spare, basis, strict=True)]


def without_kernel(basis: Sequence[Terms], kernel: np.ndarray) -> list[Terms]:
    """A basis for the matrices with these null vectors, taken as simple fractions."""
    count = kernel.shape[1]
    if not count:
        return list(basis)
    order = linalg.qr(kernel.T, mode="r", pivoting=True)[1]
    pivots = order[:count]
    others = np.sort(order[count:])
    reduced = np.linalg.solve(kernel[pivots].T, kernel[others].T)
    return [
        _combined([basis[j], *(basis[p] for p in pivots)], [1, *(-_simple(x) for x in column)])
        for j, column in zip(others.tolist(), reduced.T.tolist(), strict=True)
    ]


def _combined(basis: Sequence[Terms], weights: Sequence) -> Terms:
    return exact.total(exact.scaled(v, w) for v, w in zip(basis, weights, strict=True) if w)


def _simple(value: float) -> Fraction:
    """The fraction of least denominator that is plausibly what a value stands for."""
    for denominator, distance in _DENOMINATORS:
        if abs((near := Fraction(value).limit_denominator(denominator)) - value) <= distance:
            break
    return near
