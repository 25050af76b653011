"""One round of interval propagation through real inequalities `g(x) >= 0`.

Take one variable of one inequality, write it as `t` or `-t` with `t >= 0`, and replace each
coefficient of a power of `t` by its largest value over the box. That gives a polynomial
`U(t) >= g`, the envelope, and the variable can only be where `U(t) >= 0`.
"""

import numpy as np

from polyopf.model import monomials as mono
from polyopf.model.intervals import (
    EPSILON,
    Interval,
    eased,
    exponents,
    product_above,
    ranges,
    scaled_above,
    sums_above,
)
from polyopf.model.polynomials import Polynomials

_FORMULA_ERROR = 8 * EPSILON
"""Relative: more than the few roundings in the formula for a parabola's roots or top."""

_ROOT_ERROR = 2048 * EPSILON
"""Relative: the rounding of the exponent in `x ** (1 / k)` grows by `|log x|`, at most 745."""

_TINY = float(np.finfo(float).tiny)  # more than underflow can lose


class Propagator:
    """The index arrays of some inequalities, whose like terms need not be added up.

    A *pair* is an inequality and one of its variables; an *entry* is a term and one of its own.
    """

    def __init__(self, rows: Polynomials) -> None:
        self.rows = rows
        self.words = mono.variables_of(rows.monomials)
        self.powers = exponents(self.words)
        self.term, column = np.nonzero(self.powers)
        self.power = self.powers[self.term, column]
        self.cofactor = self.powers[self.term]
        self.cofactor[np.arange(len(column)), column] = 0
        variable = self.words[self.term, column]
        place, self.pair = mono.number(variable[:, None], rows.row[self.term])
        self.row = rows.row[self.term[place]]
        self.variable = variable[place]
        self.univariate = np.count_nonzero(self.powers, axis=1) == 1

    def __call__(self, box: Interval) -> Interval:
        """Bounds for the variable of each pair. They cross if the box has no feasible point."""
        lower = box[0][self.variable]
        upper = box[1][self.variable]
        signs = np.array([np.ones(len(self.power)), (-1.0) ** self.power])
        cofactors = ranges(self.words[self.term], self.cofactor, box)
        slopes = eased(scaled_above(signs * self.rows.coefficients[self.term], cofactors))
        with np.errstate(all="ignore"):
            envelopes = self._by_power(slopes)
            envelopes[..., 0] = self._rest(box, self._by_power(slopes, univariate_only=True))
            near, far = _where_nonnegative(envelopes)
        near = np.maximum(near, [lower, -upper])
        far = np.minimum(far, [upper, -lower])
        possible = near <= far
        near += ~possible.any(axis=0)  # neither sign is possible: make sure that they cross
        upper, negated_lower = np.where(possible, far, -near[::-1])
        return -negated_lower, upper

    def _by_power(self, slopes: np.ndarray, univariate_only: bool = False) -> np.ndarray:
        """Add up the entries' coefficients: shape (2 signs, pairs, powers from 0 to 2 or more)."""
        width = max(int(self.power.max(initial=0)), 2) + 1
        slopes = np.where(self.univariate[self.term], slopes, 0) if univariate_only else slopes
        slots = self.pair * width + self.power
        count = len(self.row) * width
        return np.array([sums_above(slots, side, count) for side in slopes]).reshape(2, -1, width)

    def _rest(self, box: Interval, univariate_parts: np.ndarray) -> np.ndarray:
        """For each pair, at least the sum of the terms that do not hold its variable.

        Terms in one variable are bounded together, so that `2y - y^2` has a top for any `y`.
        """
        pairs = len(self.row)
        alone = self.univariate[self.term]
        terms = eased(scaled_above(self.rows.coefficients, ranges(self.words, self.powers, box)))
        tops = sums_above(self.pair[alone], terms[self.term[alone]], pairs)
        tops = np.minimum(tops, envelope_top(univariate_parts).max(axis=0))
        row = np.concatenate([self.row, self.rows.row[~self.univariate]])
        everything = np.concatenate([tops, terms[~self.univariate]])
        pair = np.concatenate([np.arange(pairs), self.pair[~alone]])
        own = np.concatenate([tops, terms[self.term[~alone]]])
        # The whole row less the pair's own share, with infinities counted apart.
        infinite = np.bincount(row, np.isinf(everything))[self.row]
        total = sums_above(row, np.where(np.isinf(everything), 0, everything), self.rows.count)
        values = np.concatenate([total[self.row], np.where(np.isinf(own), 0, -own)])
        rest = sums_above(np.concatenate([np.arange(pairs), pair]), values, pairs)
        return np.where(infinite > np.bincount(pair, np.isinf(own), pairs), np.inf, rest)


def _leading(envelopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Degrees and leading coefficients."""
    degree = ((envelopes != 0) * np.arange(envelopes.shape[-1])).max(axis=-1)
    return degree, np.take_along_axis(envelopes, degree[..., None], -1)[..., 0]


def envelope_reach(envelopes: np.ndarray) -> np.ndarray:
    """A `t` beyond which `U < 0`: the sum of `(U_k / -U_d) ** (1 / (d - k))` over `U_k > 0`."""
    degree, lead = _leading(envelopes)
    gaps = np.maximum(degree[..., None] - np.arange(envelopes.shape[-1]), 1)
    roots = (envelopes / -lead[..., None] + _TINY) ** (1 / gaps)
    reach = np.where(envelopes > 0, roots, 0).sum(axis=-1) * (1 + _ROOT_ERROR)
    return np.where((lead < 0) & ~np.isnan(reach), reach, np.inf)


def envelope_top(envelopes: np.ndarray) -> np.ndarray:
    """At least `U(t)` for all `t >= 0`, where `U(0) = 0`."""
    degree, lead = _leading(envelopes)
    reach = envelope_reach(envelopes)
    top = np.zeros(lead.shape)
    for k in range(envelopes.shape[-1] - 1, 0, -1):
        top = product_above((top + np.maximum(envelopes[..., k], 0)) * (1 + _FORMULA_ERROR), reach)
    slope = np.maximum(envelopes[..., 1], 0)
    vertex = product_above(slope, slope / -lead / 4 * (1 + _FORMULA_ERROR) + _TINY)
    return np.where((degree == 2) & (lead < 0), np.fmin(top, vertex), top)


def _where_nonnegative(envelopes: np.ndarray) -> Interval:
    """An interval that holds every `t >= 0` with `U(t) >= 0`."""
    degree, lead = _leading(envelopes)
    constant = envelopes[..., 0]
    rising = (envelopes > 0).sum(axis=-1)
    far = np.where((rising == 0) & (constant < 0), -np.inf, envelope_reach(envelopes))

    # Where only the leading term is positive, it must outweigh the constant.
    near = (-constant / lead - _TINY) ** (1 / np.maximum(degree, 1)) * (1 - _ROOT_ERROR)
    near = np.where((lead > 0) & (rising == 1) & (constant < 0), near, 0)

    centre = envelopes[..., 1] / -lead / 2
    shift = constant / -lead
    square = centre**2 + shift + _FORMULA_ERROR * (centre**2 + abs(shift)) + _TINY
    radius = np.sqrt(np.maximum(square, 0))
    radius += _FORMULA_ERROR * (abs(centre) + radius)
    is_parabola = (degree == 2) & (lead < 0) & np.isfinite(radius)
    far = np.where(is_parabola, np.minimum(far, centre + radius), far)
    near = np.where(is_parabola, centre - radius, near)
    return np.where(np.isfinite(near) & (near > 0), near, 0), far
