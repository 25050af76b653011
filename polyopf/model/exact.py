"""Polynomials in exact numbers, for where rounding must not decide.

`Terms` maps monomials (sorted tuples of letters, as in `monomials`) to non-zero rational numbers.
The imaginary unit is one more letter. An irrational number is a rational one plus a small multiple
of an *error letter*, which stands for some number between -1 and 1.
"""

from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np

from polyopf.model.letters import FIRST_ERROR, IMAGINARY
from polyopf.model.polynomials import Polynomials

Rational = int | Fraction
Terms = dict[tuple[int, ...], Rational]

WrittenSquare = tuple[Rational, tuple[Terms, ...]]
"""A weight, and the factors of the polynomial whose square it multiplies."""


def has_error(monomial: tuple[int, ...]) -> bool:
    return bool(monomial) and monomial[-1] >= FIRST_ERROR


def rounded(value: Rational) -> float:
    """The nearest double, or infinity."""
    try:
        return float(value)
    except OverflowError:
        return np.inf if value > 0 else -np.inf


def terms_of(stack: Polynomials, row: int) -> Terms:
    """One polynomial, with the exact values of its doubles."""
    own = slice(stack.starts[row], stack.starts[row + 1])
    terms: Terms = {}
    for word, value in zip(
        stack.monomials[own].tolist(), stack.coefficients[own].tolist(), strict=True
    ):
        monomial = tuple(word[word.count(0) :])
        for key, part in ((monomial, value.real), ((IMAGINARY, *monomial), value.imag)):
            if part:
                terms[key] = terms[key] + Fraction(part) if key in terms else Fraction(part)
    return terms


def exact_rows(
    stack: Polynomials, written: Mapping[int, Terms], rows: Iterable[int]
) -> list[Terms]:
    """Some polynomials as they were `written`; as their doubles, if they have changed since."""
    found = []
    for row in rows:
        doubles = terms_of(stack, row)
        given = written.get(row, {})
        nearest = {m: x for m, c in given.items() if not has_error(m) and (x := rounded(c))}
        found.append(given if given and nearest == doubles else doubles)
    return found


def value_at(terms: Terms, point: np.ndarray) -> complex:
    """The value at a finite point, with one rounding at the end."""
    real = imaginary = Fraction(0)
    for monomial, coefficient in terms.items():
        x, y = Fraction(0 if has_error(monomial) else coefficient), Fraction(0)
        for letter in monomial if x else ():
            factor = 1j if letter == IMAGINARY else complex(point[(letter >> 2) - 1])
            a, b = Fraction(factor.real), Fraction(-factor.imag if letter & 3 == 3 else factor.imag)
            x, y = (x * a - y * b, x * b + y * a) if y or b else (x * a, y)
        real, imaginary = real + x, imaginary + y
    return complex(rounded(real), rounded(imaginary))
