"""Lemmas for the bounds that one inequality gives its variables, within the others' ranges.

Beyond the bound, the inequality is under a polynomial in that variable alone, its envelope. That
is negative if all its Taylor coefficients at the bound are. A complex variable is taken by the
square of its modulus.
"""

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from math import comb, inf
from typing import NamedTuple

import numpy as np

from polyopf.certify import checker as exact
from polyopf.certify.checker import UNIT, Coordinates, Monomial
from polyopf.model import letters
from polyopf.model.exact import IMAGINARY, Terms, rounded
from polyopf.presolve.propagation import envelope_reach, envelope_top
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.prover import (
    Prover,
    Row,
    Term,
    Unproven,
    by_monomial,
    cancelling,
    power_base,
    squared,
)

# A row with more terms is halved, so that n bounds cost n log n terms and not n^2.
_MAX_TERMS = 16
# A gain of this share of a bound is rounding, and not worth a lemma.
_MIN_GAIN = 1e-15
# The shares by which a bound moves out until it can be proven.
_WIDENINGS = 0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2
# An envelope that cannot be refuted whole is refuted on so many pieces.
_PIECES = 8
# The size that a bound of zero is taken to have.
_MIN_SIZE = 1e-30


class Bound(NamedTuple):
    """One end of the range of a real variable, or of the modulus of a complex one."""

    letter: int
    upper: bool
    end: float

    @property
    def monomial(self) -> Monomial:
        return power_base(self.letter)

    @property
    def limit(self) -> Fraction:
        """The end for `monomial`."""
        return Fraction(self.end) * (
            Fraction(abs(self.end)) if letters.is_complex(self.letter) else 1
        )


def is_known(prover: Prover, bound: Bound) -> bool:
    """Whether the prover has a bound that is as good, but for rounding."""
    if (found := prover.bound(bound.monomial, bound.upper)) is None:
        return False
    gain = found[1] - bound.limit if bound.upper else bound.limit - found[1]
    return gain <= Fraction(_MIN_GAIN) * abs(bound.limit)


def propagate(prover: Prover, row: Row, bounds: Sequence[Bound]) -> None:
    """Prove these bounds from a row, or others that are next to them."""
    held = sorted({bound.letter for bound in bounds})
    is_long = len(prover.terms(row)) > _MAX_TERMS and len(held) > 1
    half = len(held) // 2
    for part in (held[:half], held[half:]) if is_long else ([x] for x in held):
        with suppress(Unproven):
            own = _isolated(prover, row, {letters.number(letter) for letter in part})
            chosen = set(part)
            wanted = [bound for bound in bounds if bound.letter in chosen]
            if len(part) > 1:
                propagate(prover, own, wanted)
                continue
            for bound in wanted:
                with suppress(Unproven):
                    _prove(prover, own, bound)
                prover.check_ranges(bound.monomial)


def _isolated(prover: Prover, row: Row, variables: set[int]) -> Row:
    """The row with each term that has none of these variables at its largest."""
    kept: Terms = {}
    parts: dict[int, Terms] = {}
    terms = prover.terms(row)
    for monomial, value in terms.items():
        own = prover.without_errors(monomial)
        held = {letters.number(letter) for letter in own if letter != IMAGINARY}
        if held & variables:
            kept[monomial] = value
        elif len(held) == 1:
            parts.setdefault(letters.unconjugated(own[-1]), {})[monomial] = value
    tops = [term for x, part in parts.items() if len(part) > 1 for term in _top(prover, x, part)]
    if not tops and (len(kept) >= len(terms) - 1 or len(terms) <= _MAX_TERMS):
        return row
    return prover.derive(kept, [row.times(1), *tops])


def _top(prover: Prover, letter: int, part: Terms) -> list[Term]:
    """`top - part`, for the terms in one variable, if that is less than they give one by one."""
    least = Coordinates(prover.checker.ranges, {}).least(exact.scaled(part, -1))
    apart = inf if least == -inf else Fraction(-least, UNIT)
    plain = {m: c for m, c in part.items() if prover.without_errors(m) == m}
    if plain.keys() == {(letter,), (letter, letter)} and not letters.is_complex(letter):
        slope = part[letter,]
        curvature = -Fraction(part[letter, letter])
        curvature *= (
            1 if plain == part else 1 - Fraction(_MIN_GAIN)
        )  # the rest outweighs the errors
        if curvature <= 0 or slope**2 / curvature / 4 >= apart:
            return []
        return [[written(curvature), squared({(letter,): 1, (): -slope / curvature / 2})]]
    envelopes = np.zeros((2, max(3, 1 + max(map(len, part)))))
    for monomial, (real, imaginary) in by_monomial(plain).items():
        is_real = exact.mirror(monomial)[0] == monomial
        size = rounded(real) if is_real else abs(complex(rounded(real), rounded(imaginary)))
        envelopes[:, len(monomial)] += (
            size,
            size * (1 if letters.is_complex(letter) else (-1) ** len(monomial)),
        )
    with np.errstate(all="ignore"):
        top = envelope_top(envelopes).max() + _MIN_SIZE
        above, below = envelope_reach(envelopes).tolist()
    if not top < apart:
        return []
    breaks = [Fraction(-below), Fraction(above)]
    if letters.is_complex(letter):
        breaks = [Fraction(above) ** 2]
        slope, curvature, *higher = envelopes[0, 1:].tolist()
        if curvature < 0 and not any(higher):  # the top is a parabola's, and is tight at its vertex
            breaks.insert(0, Fraction(slope / curvature / 2) ** 2)
            top *= 1 + _WIDENINGS[2]

    def derive(points: list[Fraction]) -> Row:
        excess = part | {(): Fraction(-top)}
        return prover.cases(excess, partial(_refute, prover, letter, points), lambda row: row)

    finer = [end * k / _PIECES for end in breaks for k in range(1, _PIECES + 1)]
    for points in breaks, finer:
        with suppress(Unproven):
            return [prover.once(("top", *part.items()), partial(derive, points)).times(1)]
    return []


def _prove(prover: Prover, row: Row, bound: Bound) -> None:
    """Derive one bound from a row: by a tangent if it is concave, or else by a refutation."""
    base = bound.monomial
    sign = -1 if bound.upper else 1
    terms = prover.terms(row)
    variable = letters.number(bound.letter)
    own = {
        m: c for m, c in terms.items() if any(letters.number(letter) == variable for letter in m)
    }
    slope = Fraction(own.get(base, 0))
    curvature = Fraction(own.get(base * 2, 0))
    if own.keys() <= {base, base * 2} and ((curvature < 0 and len(base) == 1) or not curvature):
        # A concave row is under its tangent at the bound.
        slope = sign * (slope + 2 * curvature * bound.limit)
        if slope > 0:
            tangent = [written(-curvature / slope), squared({base: 1, (): -bound.limit})]
            prover.derive({base: sign}, [row.times(1 / slope), *[tangent] * bool(curvature)])
            return
    for share in _WIDENINGS:
        limit = bound.limit - sign * Fraction(share) * (abs(bound.limit) + Fraction(_MIN_SIZE))
        if abs(rounded(limit)) == inf:
            return
        with suppress(Unproven):
            beyond: Terms = {base: -sign, (): sign * Fraction(rounded(limit))}
            prover.cases(beyond, lambda _: _refute(prover, bound.letter, [], row), lambda x: x)
            return


def _refute(prover: Prover, letter: int, breaks: list[Fraction], row: Row) -> Row:
    """Raise `Contradiction` if the row fails all over a variable's range, and else `Unproven`."""

    def piece(_: Row) -> Row:
        return _refute(prover, letter, breaks, row)

    base = power_base(letter)
    prover.check_ranges(base)
    low = prover.bound(base, False)
    high = prover.bound(base, True)
    for point in breaks if letters.is_complex(letter) else [Fraction(0), *breaks]:
        if (low is None or low[1] < point) and (high is None or point < high[1]):
            return prover.cases({base: 1, (): -point}, piece, piece)
    with suppress(Unproven):
        prover.derive({}, [row.times(1)])
    negative = not letters.is_complex(letter) and high is not None and high[1] <= 0
    for end, direction in ((low, 1), (high, -1)):
        if end is not None:
            with suppress(Unproven):
                envelope = _envelope(prover, row, letter, negative, end[1])
                _taylor(prover, envelope, base, *end, direction)
    raise Unproven


def _envelope(prover: Prover, row: Row, letter: int, negative: bool, near: Fraction) -> Row:
    """A row in one variable of known sign, or in `|z|^2`; then it is tight where that is `near`."""
    variable = letters.number(letter)
    coordinates = Coordinates(prover.checker.ranges, {"outer": [variable]})
    terms = [row.times(1)]
    for monomial, coefficient in by_monomial(prover.terms(row)).items():
        own = tuple(x for x in monomial if letters.number(x) == variable)
        if exact.mirror(own)[0] != own:
            others = tuple(x for x in monomial if letters.number(x) != variable)
            low, high = coordinates.range(others)
            size = inf if max(-low, high) == inf else rounded(Fraction(max(-low, high), UNIT))
            ratio = size * (max(rounded(near), 0) ** 0.5 if len(own) % 2 else 1)
            left = own[: len(own) // 2]
            right = tuple(sorted(own[len(own) // 2 :] + others))
            terms.append(cancelling((-coefficient[0], -coefficient[1]), left, right, ratio))
    claim: Terms = {}
    for monomial, ends in coordinates.grouped(prover.total(terms)).items():
        end = ends[0] if negative and len(monomial) % 2 else ends[1]
        if abs(end) == inf:
            raise Unproven
        claim[monomial] = Fraction(end, UNIT)
    return prover.derive(claim, terms, {"outer": [variable]})


def _taylor(
    prover: Prover, envelope: Row, base: Monomial, distance: Row, at: Fraction, direction: int
) -> None:
    """Cancel the falling terms of an envelope by powers of the `distance` from one end."""
    powers = {len(m) // len(base): c for m, c in prover.terms(envelope).items()}
    terms = [envelope.times(1)]
    for k in range(1, max(powers, default=0) + 1):
        derivative = sum(c * comb(n, k) * at ** (n - k) for n, c in powers.items() if n >= k)
        if (falling := -derivative * direction**k) > 0:
            terms.append([written(falling * Fraction(distance.scale) ** k), *[distance.line] * k])
    prover.derive({}, terms)
