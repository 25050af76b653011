"""Exact arithmetic on one polynomial at a time, for readers of expression trees.

A polynomial is a dict from monomials (sorted tuples of letters, as in `monomials`) to non-zero
rational numbers, and is never changed once made. The imaginary unit is one more letter. Nothing
is rounded until `to_polynomials`, so terms that cancel on paper cancel here.
"""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from math import comb, prod

import numpy as np

from polyopf.errors import InputError, TooLargeError
from polyopf.model import monomials as mono
from polyopf.model.polynomials import Polynomials

Rational = int | Fraction
Terms = dict[tuple[int, ...], Rational]

MAX_DEGREE = 200
"""Far beyond any relaxation that double precision can solve."""

MAX_PRODUCTS = 5_000_000
"""Products of terms in one expansion: seconds of work, and about a gigabyte."""

_MAX_BITS = 1_000_000
_I = 1
ONE: Terms = {(): 1}
IMAGINARY_UNIT: Terms = {(_I,): 1}


def constant(value: Rational) -> Terms:
    # Integers are twenty times faster than fractions.
    return {(): value.numerator if value.denominator == 1 else value} if value else {}


def variable(index: int, is_complex: bool = False) -> Terms:
    return {(4 * (index + 1) + 2 * is_complex,): 1}


def is_constant(terms: Terms) -> bool:
    return terms.keys() <= {(), (_I,)}


def add(parts: Iterable[Terms]) -> Terms:
    total: Terms = {}
    for part in parts:
        for monomial, value in part.items():
            total[monomial] = total[monomial] + value if monomial in total else value
    return _without_zeros(total)


def scale(terms: Terms, factor: Rational) -> Terms:
    return {monomial: value * factor for monomial, value in terms.items()}


def subtract(left: Terms, right: Terms) -> Terms:
    return add([left, scale(right, -1)])


def product(factors: Sequence[Terms]) -> Terms:
    """The expanded product; `TooLargeError` before any work if that would take too long."""
    if not all(factors):
        return {}
    degrees = list(map(_degree, factors))
    _check_degree(sum(degrees))
    if prod(map(len, factors)) > MAX_PRODUCTS:
        letters = len({letter for factor in factors for term in factor for letter in term})
        terms, degree, work = 1, 0, 0
        for factor, more in zip(factors, degrees, strict=True):
            work += terms * len(factor)
            degree += more
            terms = min(terms * len(factor), comb(letters + degree + 1, letters))
        _check_work(work)
    result = factors[0]
    for factor in factors[1:]:
        result = _times(result, factor)
    return result


def power(base: Terms, exponent: int) -> Terms:
    """An integer power. The exponent may be negative if the base is a constant."""
    if is_constant(base):
        return _constant_power(base, exponent)
    if exponent < 0:
        raise InputError("division by a variable is not polynomial")
    degree, count = _degree(base), len(base)
    _check_degree(degree * exponent)
    if count**exponent > MAX_PRODUCTS:
        letters = len({letter for monomial in base for letter in monomial})
        sizes = (
            min(comb(count + k - 1, k), comb(letters + k * degree + 1, letters))
            for k in range(exponent)
        )
        _check_work(count * sum(sizes))
    result = base if exponent else ONE
    for _ in range(exponent - 1):
        result = _times(result, base)
    return result


def conjugate(terms: Terms) -> Terms:
    return {
        tuple(sorted(letter ^ (letter >> 1 & 1) for letter in monomial)): (
            -value if _I in monomial else value
        )
        for monomial, value in terms.items()
    }


def real_part(terms: Terms) -> Terms:
    return scale(add([terms, conjugate(terms)]), Fraction(1, 2))


def imaginary_part(terms: Terms) -> Terms:
    return real_part(_times(terms, {(_I,): -1}))


def to_polynomials(parts: Sequence[Terms], position: np.ndarray) -> Polynomials:
    """Round to floats, and renumber variable i as `position[i]`. Overflow gives infinity."""
    words = [monomial for part in parts for monomial in part]
    width = max(1, max(map(len, words), default=0))
    padded = [(0,) * (width - len(word)) + word for word in words]
    letters = np.array(padded, np.int32).reshape(len(words), width)
    values = np.array([_rounded(value) for part in parts for value in part.values()])
    imaginary = (letters == _I).any(axis=1)
    if imaginary.any():
        values = values.astype(complex)
        values.imag[imaginary], values.real[imaginary] = values.real[imaginary], 0
    renamed = mono.letters(np.append(position, 0))[mono.variables_of(letters)] + (letters & 3)
    letters = np.sort(np.where(letters > _I, renamed, 0), axis=1)
    row = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return Polynomials.from_terms(len(parts), row, letters, values)


def _rounded(value: Rational) -> float:
    try:
        return float(value)
    except OverflowError:
        return np.inf


def _times(left: Terms, right: Terms) -> Terms:
    result: Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            monomial, value = tuple(sorted(first + second)), a if b == 1 else a * b
            if monomial[:2] == (_I, _I):
                monomial, value = monomial[2:], -value
            result[monomial] = result[monomial] + value if monomial in result else value
    return _without_zeros(result)


def _without_zeros(terms: Terms) -> Terms:
    return terms if all(terms.values()) else {m: value for m, value in terms.items() if value}


def _constant_power(base: Terms, exponent: int) -> Terms:
    if exponent < 0:
        if not base:
            raise InputError("division by zero")
        base = scale(conjugate(base), Fraction(1, sum(value**2 for value in base.values())))
        exponent = -exponent
    bits = sum(v.numerator.bit_length() + v.denominator.bit_length() for v in base.values())
    if max(bits, 1) * exponent > _MAX_BITS:
        raise TooLargeError("this power of a number has too many digits")
    result = ONE
    for bit in f"{exponent:b}":
        result = _times(_times(result, result), base if bit == "1" else ONE)
    return result


def _degree(terms: Terms) -> int:
    return max([len(monomial) - (_I in monomial) for monomial in terms])


def _check_degree(degree: int) -> None:
    if degree > MAX_DEGREE:
        raise TooLargeError(f"the degree is above {MAX_DEGREE}, the most that is read")


def _check_work(products: int) -> None:
    if products > MAX_PRODUCTS:
        raise TooLargeError(
            f"expanding takes more than {MAX_PRODUCTS:,} products of terms;"
            " try a new variable and an equality for each inner sum"
        )
