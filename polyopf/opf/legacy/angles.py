"""Limits on angle differences, as constraints on W = V_f conj(V_t)."""

from collections.abc import Sequence

import numpy as np

from polyopf.model import Polynomials, ProblemBuilder

# A range of 180 degrees stays one when its ends are rounded to radians.
HALF_TURN_ROUNDING = 1e-14


def limit_angles(
    builder: ProblemBuilder,
    first: Polynomials,
    second: Polynomials,
    lower: np.ndarray,
    upper: np.ndarray,
    labels: Sequence[str],
) -> None:
    """`lower <= angle(first) - angle(second) <= upper`: exact up to 180 degrees, relaxed beyond."""
    across = first * second.conj()
    middle, half = (upper + lower) / 2, (upper - lower) / 2
    is_ray = half == 0
    is_wide = 2 * half >= np.pi - HALF_TURN_ROUNDING
    is_wedge = ~is_ray & ~is_wide

    def turned(mask: np.ndarray, angle: np.ndarray) -> Polynomials:
        return across[mask] * np.exp(-1j * angle[mask])

    def named(mask: np.ndarray, suffix: str = "") -> list[str]:
        return [labels[i] + suffix for i in np.flatnonzero(mask).tolist()]

    builder.nonnegative(turned(is_wedge, lower).imag, named(is_wedge, " min"))
    builder.nonnegative(-turned(is_wedge, upper).imag, named(is_wedge, " max"))
    builder.zero(turned(is_ray, middle).imag, named(is_ray))
    builder.nonnegative(turned(is_ray, middle).real, named(is_ray, " side"))
    # The true limit has |V_f| |V_t| for the mean square, which is no larger; the cosine is <= 0.
    first, second = first[is_wide], second[is_wide]
    mean_square = (first * first.conj() + second * second.conj()) * 0.5
    floor = mean_square * np.minimum(np.cos(half[is_wide]), 0)
    builder.nonnegative(turned(is_wide, middle).real - floor, named(is_wide))
