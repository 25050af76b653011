"""Sums and products of doubles with about twice their precision, the same on every platform.

A number is kept as a pair of doubles, `high + low`. The sums follow Rump, Ogita and Oishi
("Accurate floating-point summation", 2008), and the products Dekker (1971).
"""

import numpy as np

# Multiplying by this splits a double into two halves of 26 bits, whose products are exact.
_SPLITTER = 2.0**27 + 1


def sums(values: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum of each group's values, real or complex, as `(high, low)` of shape (groups,).

    For a group of `n` values, the error is at most `(2 n eps)^2` times the sum of their moduli.
    Within a factor of 4 of overflow, the sum is an ordinary one.
    """
    if np.iscomplexobj(values):
        pair = np.empty((2, groups), complex)
        pair.real = sums(values.real, group, groups)
        pair.imag = sums(values.imag, group, groups)
        return pair[0], pair[1]
    with np.errstate(over="ignore", invalid="ignore"):
        # Adding a power of two above a group's sums, and taking it away, rounds the values to
        # multiples of one unit. Those add up exactly, and what is rounded off is tiny.
        power = np.ldexp(2.0, np.frexp(np.bincount(group, np.abs(values), groups))[1])[group]
        rounded = (values + power) - power
        rounded = np.where(np.isfinite(rounded), rounded, values)
        rest = np.where(rounded == values, 0, values - rounded)
    return np.bincount(group, rounded, groups), np.bincount(group, rest, groups)


def products(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`left * right` as `(high, low)`, where `right` is real.

    The pair is exact, except near the ends of the range of doubles.
    """
    high = left * right
    with np.errstate(over="ignore", invalid="ignore"):
        a, b = _halves(left)
        c, d = _halves(right)
        low = b * d - (((high - a * c) - b * c) - a * d)
    return high, np.where(np.isfinite(low), low, 0)


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The leading 26 bits of each value, and the rest."""
    stretched = _SPLITTER * values
    leading = stretched - (stretched - values)
    return leading, values - leading
