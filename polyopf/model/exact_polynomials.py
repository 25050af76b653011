"""A stack of polynomials in exact numbers, with the arithmetic of `Polynomials`.

Code that uses only what the two classes share runs in doubles or exactly, as it is given. `verify`
trusts this file.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any

import numpy as np

from polyopf.certify.checker import folded, mirror, product, scaled, total
from polyopf.model import letters
from polyopf.model.exact import Terms, value_at


@lru_cache(2**16)
def decimal(value: float) -> Fraction:
    """The shortest decimal that gives a finite double: what was typed, up to 15 digits."""
    return Fraction(repr(float(value)))


def constant(value: Any) -> Terms:
    """A real or complex number as a polynomial. A double counts as its shortest decimal."""
    parts = {(): value.real, (letters.IMAGINARY,): value.imag}
    return {m: decimal(c) if isinstance(c, float) else Fraction(c) for m, c in parts.items() if c}


def times(first: Terms, second: Terms) -> Terms:
    """The product of two polynomials."""
    if second.keys() == {()}:
        return scaled(first, second[()])
    return product(first, second)


def conjugate(terms: Terms) -> Terms:
    """The complex conjugate of a polynomial."""
    mirrored = zip(map(mirror, terms), terms.values(), strict=True)
    return {monomial: value if sign > 0 else -value for (monomial, sign), value in mirrored}


def real_part(terms: Terms) -> Terms:
    """The real part of a polynomial, with both of every two conjugate terms."""
    result: Terms = {}
    for monomial, value in folded(terms).items():
        other, sign = mirror(monomial)
        if other == monomial:
            result[monomial] = value
        else:
            result[monomial] = half = Fraction(value.numerator, 2 * value.denominator)
            result[other] = half if sign > 0 else -half
    return result


def imaginary_part(terms: Terms) -> Terms:
    """The imaginary part of a polynomial, with both of every two conjugate terms."""
    unit = letters.IMAGINARY
    turned = {m[1:] if unit in m else (unit, *m): c if unit in m else -c for m, c in terms.items()}
    return real_part(turned)


@dataclass(frozen=True, eq=False)
class ExactPolynomials:
    """Arithmetic acts polynomial by polynomial, and accepts numbers and arrays of them."""

    terms: Sequence[Terms]

    __array_ufunc__ = None  # so that `array * polynomials` comes here

    @staticmethod
    def constants(values: np.ndarray | Sequence[Any]) -> ExactPolynomials:
        """A constant polynomial for each number."""
        return ExactPolynomials([constant(value) for value in np.asarray(values).tolist()])

    @staticmethod
    def of_monomials(monomials: np.ndarray) -> ExactPolynomials:
        """A polynomial for each row of letters."""
        return ExactPolynomials([{tuple(filter(None, row)): 1} for row in monomials.tolist()])

    @staticmethod
    def concatenate(parts: Iterable[ExactPolynomials]) -> ExactPolynomials:
        """The polynomials of all parts, in their order."""
        return ExactPolynomials([terms for part in parts for terms in part.terms])

    @property
    def count(self) -> int:
        return len(self.terms)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The values at a finite point, each rounded once."""
        return np.array([value_at(terms, point) for terms in self.terms], complex)

    def __getitem__(self, index: np.ndarray | slice | Sequence[int]) -> ExactPolynomials:
        """The polynomials at some positions, with repeats, or under a mask."""
        return ExactPolynomials([self.terms[i] for i in np.arange(self.count)[index].tolist()])

    def summed(self, into: np.ndarray | None = None, count: int = 1) -> ExactPolynomials:
        """Add polynomial i to result `into[i]` of `count`; by default, add them all."""
        groups: list[list[Terms]] = [[] for _ in range(count)]
        for i, terms in enumerate(self.terms):
            groups[0 if into is None else into[i]].append(terms)
        return ExactPolynomials([total(group) for group in groups])

    def substituted(self, images: ExactPolynomials) -> ExactPolynomials:
        """Replace variable i by `images[i]`, and its conjugate by the conjugate of that."""

        def image(letter: int) -> Terms:
            if letter == letters.IMAGINARY:
                return {(letter,): 1}
            terms = images.terms[letters.variable(letter)]
            return conjugate(terms) if letters.is_conjugate(letter) else terms

        def expanded(terms: Terms) -> Terms:
            return total(reduce(product, map(image, m), {(): c}) for m, c in terms.items())

        return ExactPolynomials([expanded(terms) for terms in self.terms])

    def conj(self) -> ExactPolynomials:
        return ExactPolynomials([conjugate(terms) for terms in self.terms])

    @property
    def real(self) -> ExactPolynomials:
        return ExactPolynomials([real_part(terms) for terms in self.terms])

    @property
    def imag(self) -> ExactPolynomials:
        return ExactPolynomials([imaginary_part(terms) for terms in self.terms])

    def __mul__(self, other: Any) -> ExactPolynomials:
        return ExactPolynomials([times(*pair) for pair in self._paired(other)])

    def __add__(self, other: Any) -> ExactPolynomials:
        return ExactPolynomials([total(pair) for pair in self._paired(other)])

    def __neg__(self) -> ExactPolynomials:
        return ExactPolynomials([{m: -c for m, c in terms.items()} for terms in self.terms])

    def __sub__(self, other: Any) -> ExactPolynomials:
        return self + -other

    def __rsub__(self, other: Any) -> ExactPolynomials:
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def _paired(self, other: Any) -> Iterable[tuple[Terms, Terms]]:
        if not isinstance(other, ExactPolynomials):
            other = ExactPolynomials.constants(np.broadcast_to(other, self.count))
        return zip(self.terms, other.terms, strict=True)
