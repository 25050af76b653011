"""The exact numbers for which a case's doubles stand."""

from fractions import Fraction
from math import isfinite

import numpy as np

from polyopf.model.exact_polynomials import decimal

SINE_DIGITS = 30
"""The decimal digits of an exact sine or cosine. A variable stands for the rest."""


def decimals(values: np.ndarray) -> np.ndarray:
    """An array of fractions: the shortest decimal of each double. Infinities stay as they are."""
    flat = [
        decimal(value) if isinstance(value, float) and isfinite(value) else value
        for value in values.ravel().tolist()
    ]
    return np.array([Fraction(x) if isinstance(x, int) else x for x in flat], object).reshape(
        values.shape
    )


def cosine_and_sine(degrees: Fraction) -> tuple[Fraction, Fraction]:
    """Both to `SINE_DIGITS` digits, which is exact at the multiples of 90 degrees."""
    import mpmath  # only a certificate needs it

    half_turns = degrees % 360 / 180
    unit = 10**SINE_DIGITS
    with mpmath.workdps(2 * SINE_DIGITS):
        angle = mpmath.mpf(half_turns.numerator) / half_turns.denominator
        cosine = int(mpmath.nint(mpmath.cospi(angle) * unit))
        sine = int(mpmath.nint(mpmath.sinpi(angle) * unit))
    return Fraction(cosine, unit), Fraction(sine, unit)
