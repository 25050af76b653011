"""Bounds on variables and monomials that hold at every feasible point.

Certified lower bounds rest on these, so all rounding is outwards, and allows for the rounding of
the user's numbers to doubles.
"""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import letters
from polyopf.model import monomials as mono
from polyopf.model.intervals import EPSILON, Interval, eased, exponents, is_real_valued, ranges
from polyopf.model.problem import Problem, Variables
from polyopf.presolve.consequences import Consequences, consequences
from polyopf.presolve.propagation import Propagator

__all__ = ["Step", "derive_bounds", "monomial_ranges"]

_MAX_ROUNDS = 200
"""A round carries a bound across one constraint, so this is the longest chain followed."""

# Rounds that bound no new variable can shrink the box for ever. They end after this many...
_TIGHTENING_ROUNDS = 10
# ...or once each range keeps this share of its width.
_WORTHWHILE_SHRINK = 0.99
# An ellipsoid's box takes a dense eigendecomposition.
_MAX_ELLIPSOID_VARIABLES = 1000


def monomial_ranges(monomials: np.ndarray, variables: Variables) -> Interval:
    """The least and the largest real part of each monomial within the variables' bounds.

    A monomial that is not real-valued gets plus and minus its largest modulus, which also
    holds its imaginary part.
    """
    words = mono.variables_of(monomials)
    low, high = ranges(words, exponents(words), _ends(variables))
    modulus = np.maximum(-low, high)
    real = is_real_valued(monomials)
    return np.where(real, low, -modulus), np.where(real, high, modulus)


@dataclass(frozen=True, eq=False)
class Step:
    """Bounds that tightened the box: `sources[i]` gave `lower[i]` and `upper[i]` for `variable[i]`.

    An end that gained nothing is infinite. The sources are those of `Consequences`.
    """

    sources: np.ndarray
    variable: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    is_ellipsoid: bool


def derive_bounds(
    problem: Problem, again: bool = False, steps: list[Step] | None = None
) -> Problem:
    """The problem with the bounds that its constraints imply; if all are finite, only `again`.

    How they were found is appended to `steps`, for an exact proof to follow.
    """
    variables = problem.variables
    constraints = problem.constraints
    if (np.isfinite(_ends(variables)).all() and not again) or not len(constraints):
        return problem
    box = _Box(variables, steps)
    total = constraints.polynomials.count
    found, squared_norms = consequences(constraints, cosine=len(variables))
    rows = np.fromiter(problem.written, int) - 1 - problem.squares.count
    inexact = np.isin(found.sources[:, 0], constraints.owner[rows[(rows >= 0) & (rows < total)]])
    found = _apply_simple_bounds(found, box, inexact)
    if found.rows.count:
        for ellipsoids in (found, squared_norms):
            _apply_ellipsoids(ellipsoids, box)
        _propagate(found, box)
    lower, upper = box.ends[:, :-1] + 0.0
    return replace(problem, variables=replace(variables, lower=lower, upper=upper))


def _ends(variables: Variables) -> Interval:
    floor = np.where(variables.is_complex, 0.0, -np.inf)
    return np.maximum(variables.lower, floor), variables.upper.astype(float)


class _Box:
    """`ends` has one more variable, in [-1, 1], for the cosine of any complex term's angle."""

    def __init__(self, variables: Variables, steps: list[Step] | None) -> None:
        self.ends = np.column_stack([np.array(_ends(variables)), [-1, 1]])
        self._steps = steps

    def intersect(
        self, sources: np.ndarray, variable: np.ndarray, found: Interval, is_ellipsoid: bool = False
    ) -> bool:
        """Take in an interval for each listed variable; and say if bounds crossed.

        Bounds that cross prove that no point is feasible, so any bounds are valid. The earlier ones
        stay if they are finite, since a certificate of infeasibility needs finite ones.
        """
        lower, upper = ends = self.ends.copy()
        np.maximum.at(lower, variable, found[0])
        np.minimum.at(upper, variable, found[1])
        lower[-1] = -1
        upper[-1] = 1  # each term has a cosine of its own
        if self._steps is not None:
            gained = (np.array(found) == ends[:, variable]) & (ends != self.ends)[:, variable]
            kept = gained.any(axis=0)
            low, high = np.where(gained, found, [[-np.inf], [np.inf]])[:, kept]
            self._steps.append(Step(sources[kept], variable[kept], low, high, is_ellipsoid))
        crossed = lower > upper
        self.ends = np.where(crossed, np.where(np.isfinite(self.ends), self.ends, ends[::-1]), ends)
        return bool(crossed.any())


def _apply_simple_bounds(found: Consequences, box: _Box, inexact: np.ndarray) -> Consequences:
    """Apply each `a x + b >= 0`, and return the other rows. Exact data lose nothing if |a| = 1."""
    rows = found.rows
    degrees = mono.degrees(rows.monomials)
    simple = (rows.total(degrees) == 1) & (rows.total(degrees == 0) <= 1)
    linear = simple[rows.row] & (degrees == 1)
    a = rows.coefficients[linear]
    b = rows.total(rows.coefficients * (degrees == 0))[simple]
    with np.errstate(all="ignore"):
        reach = np.where((abs(a) == 1) | (b == 0), b / abs(a), np.nextafter(b / abs(a), np.inf))
        reach = np.where(inexact[simple], eased(reach), reach)
    variable = mono.variables_of(rows.monomials[linear].max(axis=1, initial=0))
    ends = np.where(a > 0, -reach, -np.inf), np.where(a < 0, reach, np.inf)
    box.intersect(found.sources[simple], variable, ends)
    return found[~simple]


def _propagate(found: Consequences, box: _Box) -> None:
    """Shrink the box by rounds of interval propagation, while they gain."""
    propagate = Propagator(found.rows)
    tightenings = 0
    earliest = box.ends
    sources = found.sources[propagate.row]
    for _ in range(_MAX_ROUNDS if len(propagate.variable) else 0):
        before = box.ends
        crossed = box.intersect(sources, propagate.variable, propagate((before[0], before[1])))
        earliest = np.where(np.isfinite(earliest), earliest, box.ends)
        if np.isfinite(box.ends).sum() > np.isfinite(before).sum():
            continue
        if crossed:  # on its way to being empty, the box has shrunk to a useless scale
            box.ends = earliest
            return
        tightenings += 1
        width, earlier = (ends[1] / 2 - ends[0] / 2 for ends in (box.ends, before))
        if tightenings == _TIGHTENING_ROUNDS or not (width < _WORTHWHILE_SHRINK * earlier).any():
            return


def _apply_ellipsoids(found: Consequences, box: _Box) -> None:
    """Apply the real quadratics with cross terms, through which intervals do not pass."""
    rows = found.rows
    words = mono.variables_of(np.pad(rows.monomials, ((0, 0), (2, 0)))[:, -2:])
    unbounded = np.isinf(box.ends).any(axis=0)
    crossed = (words[:, 0] >= 0) & (words[:, 0] != words[:, 1]) & unbounded[words].any(axis=1)
    has_complex = rows.largest(letters.is_complex(rows.monomials).any(axis=1))
    for row in np.flatnonzero(rows.largest(crossed) & (rows.degrees == 2) & ~has_complex):
        terms = slice(rows.starts[row], rows.starts[row + 1])
        variable, local = np.unique(np.append(words[terms], -1), return_inverse=True)
        if len(variable) > _MAX_ELLIPSOID_VARIABLES:
            continue
        ends = _ellipsoid(local[:-1].reshape(-1, 2), rows.coefficients[terms], len(variable))
        if ends is not None:
            sources = found.sources[np.full(len(variable) - 1, row)]
            box.intersect(sources, variable[1:], ends, is_ellipsoid=True)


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
