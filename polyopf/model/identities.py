"""Identities `w * product = p^2 + q^2` among quadratics, and the cuts that ranges give them.

A first-order relaxation has only `>=`. With `w`, `p` and `q` in known ranges, each square is under
its secant, and the products of bounds `(w - min w)(product - min product) >= 0` and
`(max w - w)(max product - product) >= 0` turn the other direction into two quadratic inequalities.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from polyopf.model.polynomials import Polynomials

# Each cut is eased by this share of its terms' sizes, which is far more than their rounding.
_EASING = 1e-14


@dataclass(frozen=True, eq=False)
class Identities:
    """Some identities. Row i of `members` has the places of its `w`, `p` and `q` in `factors`.

    At every feasible point the factors are between `low` and `high`, each `w` is positive, and
    `p^2 + q^2` is at most `most`. `products[i]` is the squared modulus of `roots[i]`.
    """

    factors: Polynomials = field(default_factory=lambda: Polynomials.constants([]))
    low: np.ndarray = field(default_factory=lambda: np.zeros(0))
    high: np.ndarray = field(default_factory=lambda: np.zeros(0))
    products: Polynomials = field(default_factory=lambda: Polynomials.constants([]))
    members: np.ndarray = field(default_factory=lambda: np.zeros((0, 3), int))
    most: np.ndarray = field(default_factory=lambda: np.zeros(0))
    roots: Polynomials = field(default_factory=lambda: Polynomials.constants([]))

    def limits(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """What the ranges say of `p^2 + q^2`, for some identities.

        Returns its least and its largest value; its largest in the box of `p` and `q` alone; and
        whether the secants of `p^2` and `q^2` are a better ceiling than that largest value.
        """
        lows = self.low[self.members[chosen, 1:].T]
        highs = self.high[self.members[chosen, 1:].T]
        corners = np.maximum(np.square(lows), np.square(highs)).sum(axis=0)
        least = np.square(np.clip(0, lows, highs)).sum(axis=0)
        # Where the box holds the whole disc, the disc is the better limit.
        boxed = ((highs - lows) ** 2).sum(axis=0) < 4 * self.most[chosen]
        return least, np.minimum(corners, self.most[chosen]), corners, boxed

    def cuts(self, chosen: np.ndarray, reach: np.ndarray) -> tuple[Polynomials, Polynomials]:
        """The non-negative polynomials at the high and at the low end of `w`, for some identities.

        `reach` bounds the modulus of each variable.
        """
        members = self.members[chosen].T
        product = self.products[chosen]
        w_low, *lows = self.low[members]
        w_high, *highs = self.high[members]
        w, *parts = (self.factors[index] for index in members)
        least, most, corners, boxed = self.limits(chosen)
        ceiling = Polynomials.constants(np.where(boxed, 0, most))
        sizes = (abs(product)(reach) + most / w_low) * w_high + corners
        for part, low, high in zip(parts, lows, highs, strict=True):
            slope = np.where(low < high, low + high, 0)
            ceiling += (part * slope + np.where(low < high, -low * high, low**2)) * boxed
            sizes += abs(part)(reach) * (np.abs(low) + np.abs(high))
        ceiling += _EASING * sizes
        return (
            ceiling - product * w_high + (w_high - w) * (most / w_low),
            ceiling - product * w_low - (w - w_low) * (least / w_high),
        )
