"""Bounds on variables and monomials that hold at every feasible point.

Certified lower bounds rest on these, so all rounding is outwards.
"""

from dataclasses import replace

import numpy as np

from polyopf.model import monomials as mono
from polyopf.model.intervals import EPSILON, Interval, exponents, is_real_valued, ranges
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem, Variables
from polyopf.presolve.consequences import consequences
from polyopf.presolve.propagation import Propagator

__all__ = ["derive_bounds", "monomial_ranges"]

_MAX_ROUNDS = 200
"""A round carries a bound across one constraint, so this is the longest chain followed."""

_TIGHTENING_ROUNDS = 10
_WORTHWHILE_SHRINK = 0.99
_MAX_ELLIPSOID_VARIABLES = 1000


def monomial_ranges(monomials: np.ndarray, variables: Variables) -> Interval:
    """The least and the largest real part of each monomial within the variables' bounds.

    A monomial that is not real-valued gets plus and minus its largest modulus, which also
    holds its imaginary part.
    """
    words = mono.variables_of(monomials)
    low, high = ranges(words, exponents(words), _box(variables))
    modulus, real = np.maximum(-low, high), is_real_valued(monomials)
    return np.where(real, low, -modulus), np.where(real, high, modulus)


def derive_bounds(problem: Problem, again: bool = False) -> Problem:
    """The problem with the bounds that its constraints imply; if all are finite, only `again`."""
    variables, constraints = problem.variables, problem.constraints
    box = _box(variables)
    if (np.isfinite(box).all() and not again) or not len(constraints):
        return problem
    # One more variable, in [-1, 1], stands for the cosine of any complex term's angle.
    box = np.append(box[0], -1.0), np.append(box[1], 1.0)
    rows, squared_norms = consequences(constraints, cosine=len(variables))
    box, rows = _simple_bounds(rows, box)
    if rows.count:
        for ellipsoids in (rows, squared_norms):
            box = _ellipsoid_bounds(ellipsoids, box)
        box = _propagated(rows, box)
    lower, upper = box[0][:-1] + 0.0, box[1][:-1] + 0.0
    return replace(problem, variables=replace(variables, lower=lower, upper=upper))


def _box(variables: Variables) -> Interval:
    floor = np.where(variables.is_complex, 0.0, -np.inf)
    return np.maximum(variables.lower, floor), variables.upper.astype(float)


def _simple_bounds(rows: Polynomials, box: Interval) -> tuple[Interval, Polynomials]:
    """Apply each `a x + b >= 0`, exactly if `a` is 1 or -1; and return the other rows."""
    degrees = mono.degrees(rows.monomials)
    simple = (rows.total(degrees) == 1) & (rows.total(degrees == 0) <= 1)
    linear = simple[rows.row] & (degrees == 1)
    a, b = rows.coefficients[linear], rows.total(rows.coefficients * (degrees == 0))[simple]
    with np.errstate(all="ignore"):
        reach = np.where((abs(a) == 1) | (b == 0), b / abs(a), np.nextafter(b / abs(a), np.inf))
    variable = mono.variables_of(rows.monomials[linear].max(axis=1, initial=0))
    found = np.where(a > 0, -reach, -np.inf), np.where(a < 0, reach, np.inf)
    return _narrowed(box, variable, found)[0], rows[~simple]


def _propagated(rows: Polynomials, box: Interval) -> Interval:
    propagate, tightenings, earliest = Propagator(rows), 0, np.array(box)
    for _ in range(_MAX_ROUNDS if len(propagate.variable) else 0):
        before = box
        box, crossed = _narrowed(box, propagate.variable, propagate(box))
        earliest = np.where(np.isfinite(earliest), earliest, box)
        if np.isfinite(box).sum() > np.isfinite(before).sum():
            continue
        if crossed:  # on its way to being empty, the box has shrunk to a useless scale
            return earliest[0], earliest[1]
        tightenings += 1
        shrunk = box[1] / 2 - box[0] / 2 < _WORTHWHILE_SHRINK * (before[1] / 2 - before[0] / 2)
        if tightenings == _TIGHTENING_ROUNDS or not shrunk.any():
            break
    return box


def _narrowed(box: Interval, variable: np.ndarray, found: Interval) -> tuple[Interval, bool]:
    """Intersect the box with an interval for each listed variable; and say if bounds crossed.

    Bounds that cross prove that no point is feasible, so any bounds are valid. The earlier ones
    stay if they are finite, since a certificate of infeasibility needs finite ones.
    """
    lower, upper = box[0].copy(), box[1].copy()
    np.maximum.at(lower, variable, found[0])
    np.minimum.at(upper, variable, found[1])
    lower[-1], upper[-1] = -1, 1  # each term has a cosine of its own
    crossed = lower > upper
    kept = np.where(np.isfinite(box), box, [upper, lower])
    lower, upper = np.where(crossed, kept, [lower, upper])
    return (lower, upper), bool(crossed.any())


def _ellipsoid_bounds(rows: Polynomials, box: Interval) -> Interval:
    """Apply the real quadratics with cross terms, through which intervals do not pass."""
    words = mono.variables_of(np.pad(rows.monomials, ((0, 0), (2, 0)))[:, -2:])
    unbounded = np.isinf(box[0]) | np.isinf(box[1])
    crossed = (words[:, 0] >= 0) & (words[:, 0] != words[:, 1]) & unbounded[words].any(axis=1)
    has_complex = rows.largest((rows.monomials & 2).any(axis=1))
    for row in np.flatnonzero(rows.largest(crossed) & (rows.degrees == 2) & ~has_complex):
        terms = slice(rows.starts[row], rows.starts[row + 1])
        variable, local = np.unique(np.append(words[terms], -1), return_inverse=True)
        if len(variable) <= _MAX_ELLIPSOID_VARIABLES:
            found = _ellipsoid(local[:-1].reshape(-1, 2), rows.coefficients[terms], len(variable))
            box = box if found is None else _narrowed(box, variable[1:], found)[0]
    return box


@np.errstate(all="ignore")
def _ellipsoid(places: np.ndarray, coefficients: np.ndarray, side: int) -> Interval | None:
    """The box around `g(x) = (1, x)' G (1, x) >= 0`, if its quadratic part `-Q` is definite.

    For any centre m, with `d = x - m` and `s^2 = d'Qd`, `s^2 <= g(m) + |grad g(m)| s / sqrt(l)`,
    where l is the least eigenvalue; and `|d_i| <= s sqrt(inv(Q)_ii)`.
    """
    form, size = np.zeros((2, side, side))
    for i, j in (places.T, places.T[::-1]):
        np.add.at(form, (i, j), coefficients / 2)
        np.add.at(size, (i, j), abs(coefficients) / 2)
    if not np.isfinite(size.sum()) or (form.diagonal()[1:] >= 0).any():
        return None
    # Covers the sums above and below, and the backward error of the eigenvalues.
    error = 16 * EPSILON * (len(coefficients) + side)
    values, vectors = np.linalg.eigh(-form[1:, 1:])
    least = values - 2 * error * size[1:, 1:].sum(axis=1).max()
    if least[0] <= np.sqrt(np.finfo(float).tiny):
        return None
    point = np.append(1.0, vectors @ (form[0, 1:] @ vectors / values))
    spill = error * size @ abs(point)
    height = max(point @ form @ point + abs(point) @ spill, 0) + np.finfo(float).tiny
    gradient = 2 * (abs(form @ point) + spill)[1:].sum()
    radius = (np.sqrt(height) + gradient / np.sqrt(least[0])) * np.sqrt(vectors**2 @ (1 / least))
    radius += error * (radius + abs(point[1:]))
    return (point[1:] - radius, point[1:] + radius) if np.isfinite(radius).all() else None
