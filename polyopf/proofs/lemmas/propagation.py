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
    squared,
)

_SHORT = 16  # terms; a longer row is halved, so that n bounds cost n log n terms and not n^2
_SAME = 1e-15  # of a bound: a gain that is not worth a lemma
# The shares by which a bound moves out until it can be proven.
_NUDGES = 0, 1e-15, 1e-14, 1e-13, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2
_TINY = 1e-30


class Bound(NamedTuple):
    """One end of the range of a real variable, or of the modulus of a complex one."""

    letter: int
    upper: bool
    end: float

    @property
    def monomial(self) -> Monomial:
        return _power_base(self.letter)

    @property
    def limit(self) -> Fraction:
        """The end for `monomial`."""
        return Fraction(self.end) * (Fraction(abs(self.end)) if self.letter & 2 else 1)


def _power_base(letter: int) -> Monomial:
    return (letter, letter + 1) if letter & 2 else (letter,)


def is_known(prover: Prover, bound: Bound) -> bool:
    if (found := prover.bound(bound.monomial, bound.upper)) is None:
        return False
    gain = found[1] - bound.limit if bound.upper else bound.limit - found[1]
    return gain <= Fraction(_SAME) * abs(bound.limit)


def propagate(prover: Prover, row: Row, bounds: Sequence[Bound]) -> None:
    """Prove these bounds from a row, or others that are next to them."""
    letters = sorted({bound.letter for bound in bounds})
    is_long = len(prover.terms(row)) > _SHORT and len(letters) > 1
    half = len(letters) // 2
    for part in (letters[:half], letters[half:]) if is_long else ([x] for x in letters):
        with suppress(Unproven):
            own = _isolated(prover, row, {letter >> 2 for letter in part})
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
        held = {letter >> 2 for letter in own if letter != IMAGINARY}
        if held & variables:
            kept[monomial] = value
        elif len(held) == 1:
            parts.setdefault(own[-1] & ~1, {})[monomial] = value
    tops = [term for x, part in parts.items() if len(part) > 1 for term in _top(prover, x, part)]
    if not tops and (len(kept) >= len(terms) - 1 or len(terms) <= _SHORT):
        return row
    return prover.derive(kept, [row.times(1), *tops])


def _top(prover: Prover, letter: int, part: Terms) -> list[Term]:
    """`top - part`, for the terms in one variable, if that is less than they give one by one."""
    least = Coordinates(prover.checker.ranges, {}).least(exact.scaled(part, -1))
    apart = inf if least == -inf else Fraction(-least, UNIT)
    plain = {m: c for m, c in part.items() if prover.without_errors(m) == m}
    if plain.keys() == {(letter,), (letter, letter)} and not letter & 2:
        slope, curvature = part[letter,], -Fraction(part[letter, letter])
        curvature *= 1 if plain == part else 1 - Fraction(_SAME)  # the rest outweighs the errors
        if curvature <= 0 or slope**2 / curvature / 4 >= apart:
            return []
        return [[written(curvature), squared({(letter,): 1, (): -slope / curvature / 2})]]
    envelopes = np.zeros((2, max(3, 1 + max(map(len, part)))))
    for monomial, (real, imaginary) in by_monomial(plain).items():
        is_real = exact.mirror(monomial)[0] == monomial
        size = rounded(real) if is_real else abs(complex(rounded(real), rounded(imaginary)))
        envelopes[:, len(monomial)] += size, size * (1 if letter & 2 else (-1) ** len(monomial))
    with np.errstate(all="ignore"):
        top = envelope_top(envelopes).max() + _TINY
        above, below = envelope_reach(envelopes).tolist()
    if not top < apart:
        return []
    breaks = [Fraction(above) ** 2] if letter & 2 else [Fraction(-below), Fraction(above)]

    def derive() -> Row:
        excess = part | {(): Fraction(-top)}
        return prover.cases(excess, partial(_refute, prover, letter, breaks), lambda row: row)

    with suppress(Unproven):
        return [prover.once(("top", *part.items()), derive).times(1)]
    return []


def _prove(prover: Prover, row: Row, bound: Bound) -> None:
    base, sign = bound.monomial, -1 if bound.upper else 1
    terms, variable = prover.terms(row), bound.letter >> 2
    own = {m: c for m, c in terms.items() if any(letter >> 2 == variable for letter in m)}
    slope, curvature = Fraction(own.get(base, 0)), Fraction(own.get(base * 2, 0))
    if own.keys() <= {base, base * 2} and ((curvature < 0 and len(base) == 1) or not curvature):
        # A concave row is under its tangent at the bound.
        slope = sign * (slope + 2 * curvature * bound.limit)
        if slope > 0:
            tangent = [written(-curvature / slope), squared({base: 1, (): -bound.limit})]
            prover.derive({base: sign}, [row.times(1 / slope), *[tangent] * bool(curvature)])
            return
    for nudge in _NUDGES:
        limit = bound.limit - sign * Fraction(nudge) * (abs(bound.limit) + Fraction(_TINY))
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

    base = _power_base(letter)
    prover.check_ranges(base)
    low, high = prover.bound(base, False), prover.bound(base, True)
    for point in breaks if letter & 2 else [Fraction(0), *breaks]:
        if (low is None or low[1] < point) and (high is None or point < high[1]):
            return prover.cases({base: 1, (): -point}, piece, piece)
    with suppress(Unproven):
        prover.derive({}, [row.times(1)])
    negative = not letter & 2 and high is not None and high[1] <= 0
    for end, direction in ((low, 1), (high, -1)):
        if end is not None:
            with suppress(Unproven):
                envelope = _envelope(prover, row, letter, negative, end[1])
                _taylor(prover, envelope, base, *end, direction)
    raise Unproven


def _envelope(prover: Prover, row: Row, letter: int, negative: bool, near: Fraction) -> Row:
    """A row in one variable of known sign, or in `|z|^2`; then it is tight where that is `near`."""
    variable, letters = letter >> 2, Coordinates(prover.checker.ranges, {"outer": [letter >> 2]})
    terms = [row.times(1)]
    for monomial, coefficient in by_monomial(prover.terms(row)).items():
        own = tuple(x for x in monomial if x >> 2 == variable)
        if exact.mirror(own)[0] != own:
            others = tuple(x for x in monomial if x >> 2 != variable)
            low, high = letters.range(others)
            size = inf if max(-low, high) == inf else rounded(Fraction(max(-low, high), UNIT))
            ratio = size * (max(rounded(near), 0) ** 0.5 if len(own) % 2 else 1)
            left, right = own[: len(own) // 2], tuple(sorted(own[len(own) // 2 :] + others))
            terms.append(cancelling((-coefficient[0], -coefficient[1]), left, right, ratio))
    claim: Terms = {}
    for monomial, ends in letters.grouped(prover.total(terms)).items():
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
