"""Interval arithmetic on arrays, rounded outwards.

Only upper bounds are computed: a lower bound is the negated upper bound of the negation, which
also makes every result exactly symmetric under changes of sign.
"""

import numpy as np

from polyopf.model import monomials as mono

EPSILON = float(np.finfo(float).eps)
Interval = tuple[np.ndarray, np.ndarray]


def product_above(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """At least `a * b`, and exact for factors 0 and 1. Zero times infinity is zero."""
    with np.errstate(all="ignore"):
        product = a * b
        above = np.where((abs(a) == 1) | (abs(b) == 1), product, np.nextafter(product, np.inf))
    return np.where((a == 0) | (b == 0), 0.0, above)


def eased(values: np.ndarray) -> np.ndarray:
    """At least what these upper bounds would be, had two factors of each not been rounded."""
    return values * (1 + 2 * EPSILON * np.sign(values))


def scaled_above(factors: np.ndarray, interval: Interval) -> np.ndarray:
    """At least `factors * x` for every x in the interval."""
    return product_above(factors, np.where(factors > 0, interval[1], interval[0]))


def sums_above(group: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """At least the sum of each of `count` groups of values, whatever their order."""
    order = np.argsort(values)
    group, values = group[order], values[order]
    additions = np.bincount(group, values != 0, count) - 1
    with np.errstate(all="ignore"):
        margin = 2 * EPSILON * additions * np.bincount(group, abs(values), count)
        total = np.bincount(group, values, count) + margin
    return np.where(np.isnan(total), np.inf, total)


def exponents(words: np.ndarray) -> np.ndarray:
    """For sorted rows of variables (-1 pads): each one's power at its last place, else 0."""
    runs = (words >= 0).astype(int)
    for j in range(1, words.shape[1]):
        repeated = words[:, j] == words[:, j - 1]
        runs[:, j] += runs[:, j - 1] * repeated
        runs[repeated, j - 1] = 0
    return runs


def ranges(words: np.ndarray, powers: np.ndarray, box: Interval) -> Interval:
    """The range over a box of each row's product of `x[words] ** powers`, of distinct variables."""
    least, most = _powers(box, int(powers.max(initial=0)))
    low, high = np.ones(len(words)), np.ones(len(words))
    for word, power in zip(words.T, powers.T, strict=True):
        rows = np.flatnonzero(power)
        factor = least[power[rows], word[rows]], most[power[rows], word[rows]]
        ends = np.array([low[rows], high[rows]])
        low[rows] = -scaled_above(-ends, factor).max(axis=0)
        high[rows] = scaled_above(ends, factor).max(axis=0)
    return low, high


def is_real_valued(monomials: np.ndarray) -> np.ndarray:
    return (monomials == mono.conjugate(monomials)).all(axis=1)


def _powers(box: Interval, degree: int) -> Interval:
    """The range of `x ** k` for k up to `degree`: shape (degree + 1, variables)."""
    lower, upper = box
    nearest = np.maximum(np.maximum(lower, -upper), 0)
    reach = np.maximum([-lower, upper], 0)
    inner, outer = np.ones_like(nearest), np.ones_like(reach)
    low, high = np.ones((2, degree + 1, len(lower)))
    for k in range(1, degree + 1):
        inner = np.maximum(-product_above(-inner, nearest), 0)
        outer = product_above(outer, reach)
        if k % 2:
            low[k] = np.where(lower < 0, -outer[0], inner)
            high[k] = np.where(upper > 0, outer[1], -inner)
        else:
            low[k], high[k] = inner, outer.max(axis=0)
    return low, high
