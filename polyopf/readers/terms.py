"""Exact arithmetic on one polynomial at a time, for readers of expression trees.

A polynomial is never changed once made. Nothing is rounded until `to_polynomials`, so terms that
cancel on paper cancel here.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from fractions import Fraction
from itertools import islice
from math import comb, lcm, prod

import numpy as np

from polyopf.certify.checker import conjugate
from polyopf.errors import InputError, TooLargeError
from polyopf.model import letters
from polyopf.model.exact import Rational, Terms, WrittenSquare, has_error, rounded
from polyopf.model.letters import IMAGINARY
from polyopf.model.polynomials import Polynomials

MAX_DEGREE = 200
"""Far beyond any relaxation that double precision can solve."""

MAX_PRODUCTS = 5_000_000
"""Products of small terms in the long expansions of one problem: a few seconds of work."""

MAX_BITS = 13_000
"""Of a numerator or a denominator: about 3,900 digits."""

_SLOW_DEGREE = 20  # a product takes twice as long at this degree
_SLOW_BITS = 2000  # and with numbers of this length
_MOST_SQUARES = 100_000  # that one polynomial remembers
_SHORT = 2000  # products: an expansion that costs about as much as reading its text
_WORK_PER_TERM = 0.1  # products: what it takes to add or scale one term
_SIGNIFICANT = 2**60  # a coefficient this far above its error has all the digits of a double
_work_left: ContextVar[list[float]] = ContextVar("work_left")
ONE: Terms = {(): 1}
IMAGINARY_UNIT: Terms = {(IMAGINARY,): 1}


class Squared(dict):
    """A polynomial that remembers the squares among its summands, before they were expanded."""

    def __init__(self, terms: Terms, squares: list[WrittenSquare]) -> None:
        super().__init__(terms)
        self.squares = squares


def squares_of(terms: Terms) -> list[WrittenSquare]:
    """The squares among the summands that a polynomial was written with."""
    return terms.squares if isinstance(terms, Squared) else []


def _with_squares(terms: Terms, squares: list[WrittenSquare]) -> Terms:
    return Squared(terms, squares) if squares else terms


@contextmanager
def one_problem() -> Iterator[None]:
    """The expansions in this block share `MAX_PRODUCTS`."""
    token = _work_left.set([MAX_PRODUCTS])
    try:
        yield
    finally:
        _work_left.reset(token)


def constant(value: Rational) -> Terms:
    """The polynomial that is this number."""
    # Integers are twenty times faster than fractions.
    return {(): value.numerator if value.denominator == 1 else value} if value else {}


def variable(index: int, is_complex: bool = False) -> Terms:
    """The polynomial that is one variable, counted from 0."""
    return {(letters.of_variable(index, is_complex),): 1}


def term(value: Rational, variables: Iterable[int]) -> Terms:
    """A number times the product of some real variables."""
    return {tuple(sorted(map(letters.of_variable, variables))): value} if value else {}


def quotient(value: Rational, divisor: int) -> Rational:
    """A number divided by an integer. It is an `int` if it can be."""
    result = Fraction(value.numerator, value.denominator * divisor)
    return result.numerator if result.denominator == 1 else result


def is_constant(terms: Terms) -> bool:
    """Whether a polynomial is a real or a complex number."""
    return terms.keys() <= {(), (IMAGINARY,)}


def add(parts: Iterable[Terms]) -> Terms:
    """The sum of some polynomials, without the terms that cancel."""
    total: Terms = {}
    squares: list[WrittenSquare] = []
    for part in parts:
        if type(part) is Squared:
            squares += part.squares[: _MOST_SQUARES - len(squares)]
        _count_pass(part)
        for monomial, value in part.items():
            total[monomial] = total[monomial] + value if monomial in total else value
    return _with_squares(_without_zeros(total), squares)


def scale(terms: Terms, factor: Rational) -> Terms:
    """A polynomial times a number that is not zero."""
    if factor == 1:
        return terms
    _count_pass(terms)
    if factor == -1:  # several times quicker than a product of fractions
        scaled = {monomial: -value for monomial, value in terms.items()}
    else:
        scaled = {monomial: value * factor for monomial, value in terms.items()}
    return _with_squares(scaled, [(weight * factor, root) for weight, root in squares_of(terms)])


def subtract(left: Terms, right: Terms) -> Terms:
    """The difference of two polynomials."""
    return add([left, scale(right, -1)])


def product(factors: Sequence[Terms]) -> Terms:
    """The expanded product; `TooLargeError` before any work if that would take too long."""
    result = _product(factors)
    if not any(map(squares_of, factors)):
        return result
    squares: list[WrittenSquare] = [(1, ())]
    for factor in factors:
        own = squares_of(factor) or [
            (value, ({m[::2]: 1},))
            for m, value in islice(factor.items(), _SHORT)
            if m[::2] == m[1::2]
        ]
        pairs = ((a * b, left + right) for a, left in squares for b, right in own)
        squares = list(islice(pairs, max(len(squares), len(own), _SHORT)))
    return _with_squares(result, squares)


def _product(factors: Sequence[Terms]) -> Terms:
    """The expanded product, without the squares that it was written with."""
    if not all(factors):
        return {}
    if len(factors) == 1:
        return factors[0]
    if single := _single_term(factors):
        return single
    _check_degree(sum(map(degree, factors)))
    if prod(map(len, factors)) > _SHORT:
        width = len({letter for factor in factors for term in factor for letter in term})
        terms = 1
        reached = 0
        work = 0
        factors = sorted(factors, key=len)
        for factor in factors:
            work += terms * len(factor)
            reached += degree(factor)
            terms = min(terms * len(factor), comb(width + reached + 1, width))
        return _long_product(factors, work, reached)
    result = factors[0]
    for factor in factors[1:]:
        result = _times(result, factor)
        if len(factors) > _SLOW_DEGREE or len(result) == 1:
            _check_bits(max(map(_bits, result.values())))
    return result


def _single_term(factors: Sequence[Terms]) -> Terms | None:
    """The product of some real terms with only one number among them, which is the usual case."""
    monomial: tuple[int, ...] = ()
    value: Rational = 1
    for factor in factors:
        if len(factor) > 1:
            return None
        ((word, number),) = factor.items()
        monomial += word
        if type(number) is not int or number != 1:
            if value != 1:
                return None
            value = number
    if IMAGINARY in monomial or len(monomial) > MAX_DEGREE:
        return None
    return {tuple(sorted(monomial)): value}


def _long_product(factors: Sequence[Terms], work: int, degree: int) -> Terms:
    """A product of about `work` pairs of terms. Denominators are set aside, for speed."""
    below = [lcm(*{value.denominator for value in factor.values()}) for factor in factors]
    bits = sum(max(map(_bits, factor.values())) - 1 for factor in factors)
    _check_bits(max(bits, sum(each.bit_length() - 1 for each in below)))
    _spend(min(work, MAX_PRODUCTS + 1) * (1 + degree / _SLOW_DEGREE + bits / _SLOW_BITS))
    result = ONE
    for factor, common in zip(factors, below, strict=True):
        result = _times(result, {m: int(value * common) for m, value in factor.items()})
    return result if (common := prod(below)) == 1 else scale(result, Fraction(1, common))


def power(base: Terms, exponent: int) -> Terms:
    """An integer power. The exponent may be negative only if the base is a constant."""
    if is_constant(base):
        return _constant_power(base, exponent)
    result = _power(base, exponent)
    is_square = len(base) > 1 and exponent % 2 == 0 and exponent > 0
    return Squared(result, [(1, (base,) * (exponent // 2))]) if is_square else result


def _power(base: Terms, exponent: int) -> Terms:
    """A power of a polynomial that is no number, for an exponent that is not negative."""
    step = degree(base)
    count = len(base)
    _check_degree(step * exponent)
    _check_bits(exponent * (max(map(_bits, base.values())) - 1))
    if count**exponent > _SHORT:
        width = len({letter for monomial in base for letter in monomial})
        sizes = (
            min(comb(count + k - 1, k), comb(width + k * step + 1, width))
            for k in range(1, exponent)
        )
        return _long_product([base] * exponent, count * sum(sizes), step * exponent)
    result = base if exponent else ONE
    for _ in range(exponent - 1):
        result = _times(result, base)
    return result


def real_part(terms: Terms) -> Terms:
    """`(p + conjugate(p)) / 2`."""
    return scale(add([terms, conjugate(terms)]), Fraction(1, 2))


def imaginary_part(terms: Terms) -> Terms:
    """`(p - conjugate(p)) / 2i`."""
    return real_part(_times(terms, {(IMAGINARY,): -1}))


def cancelled(terms: Terms) -> dict[tuple[int, ...], Terms]:
    """Each monomial whose coefficient is lost in the error terms, with all its terms."""
    errors: dict[tuple[int, ...], Terms] = {}
    for word in filter(has_error, terms):
        monomial = tuple(letter for letter in word if not letters.is_error(letter))
        errors.setdefault(monomial, {})[word] = terms[word]
    return {
        monomial: _without_zeros(own | {monomial: terms.get(monomial, 0)})
        for monomial, own in errors.items()
        if _norm([terms.get(monomial, 0)]) < _SIGNIFICANT * _norm(own.values())
    }


def _norm(values: Iterable[Rational]) -> Rational:
    return sum(max(value, -value) for value in values)


def significant(terms: Terms) -> Terms:
    """A polynomial without its error terms, and without the coefficients that are `cancelled`."""
    lost = cancelled(terms)
    return {m: value for m, value in terms.items() if not has_error(m) and m not in lost}


def to_polynomials(parts: Sequence[Terms], position: np.ndarray) -> Polynomials:
    """Round to floats, and renumber variable i as `position[i]`. Overflow gives infinity."""
    if any(has_error(monomial) for part in parts for monomial in part):
        parts = [{m: value for m, value in part.items() if not has_error(m)} for part in parts]
    words = [monomial for part in parts for monomial in part]
    width = max(1, max(map(len, words), default=0))
    padded = [(0,) * (width - len(word)) + word for word in words]
    monomials = np.array(padded, np.int32).reshape(len(words), width)
    values = np.array([rounded(value) for part in parts for value in part.values()])
    imaginary = (monomials == IMAGINARY).any(axis=1)
    if imaginary.any():
        values = values.astype(complex)
        values.imag[imaginary] = values.real[imaginary]
        values.real[imaginary] = 0
    renamed = letters.with_variable(monomials, np.append(position, -1)[letters.variable(monomials)])
    monomials = np.sort(np.where(monomials == IMAGINARY, 0, renamed), axis=1).astype(np.int32)
    row = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return Polynomials.from_terms(len(parts), row, monomials, values)


def _times(left: Terms, right: Terms) -> Terms:
    """The product of two polynomials, with no check on its size."""
    result: Terms = {}
    for first, a in left.items():
        for second, b in right.items():
            monomial = tuple(sorted(first + second))
            value = a if b == 1 else a * b
            if monomial[:2] == (IMAGINARY, IMAGINARY):
                monomial = monomial[2:]
                value = -value
            result[monomial] = result[monomial] + value if monomial in result else value
    return _without_zeros(result)


def _without_zeros(terms: Terms) -> Terms:
    return terms if all(terms.values()) else {m: value for m, value in terms.items() if value}


def _constant_power(base: Terms, exponent: int) -> Terms:
    """A power of a real or a complex number, by repeated squaring."""
    if exponent < 0:
        if not base:
            raise InputError("division by zero")
        base = scale(conjugate(base), Fraction(1, sum(value**2 for value in base.values())))
        exponent = -exponent
    bits = max(map(_bits, base.values()), default=1) - 1
    _check_bits(max(bits, len(base) / 2 - 0.5, 0.01) * min(exponent, 10**9))
    result = ONE
    for bit in f"{exponent:b}":
        result = _times(_times(result, result), base if bit == "1" else ONE)
    return result


def degree(terms: Terms) -> int:
    """The highest degree of a term; 0 if there is none."""
    return max([len(monomial) - (IMAGINARY in monomial) for monomial in terms], default=0)


def _check_degree(degree: int) -> None:
    if degree > MAX_DEGREE:
        raise TooLargeError(f"the degree is above {MAX_DEGREE}, the most that is read")


def _bits(value: Rational) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def check_digits(terms: Terms) -> None:
    """Raise `TooLargeError` if a coefficient has over `MAX_BITS`."""
    _check_bits(max(map(_bits, terms.values()), default=0))


def _check_bits(bits: float) -> None:
    if bits > MAX_BITS:
        raise TooLargeError(f"a number has too many digits: the most is {int(0.3 * MAX_BITS):,}")


def _count_pass(terms: Terms) -> None:
    """Charge for one pass over a long polynomial: nested sums go over it again and again."""
    if len(terms) > _SHORT:
        _spend(len(terms) * _WORK_PER_TERM)


def _spend(products: float) -> None:
    """Charge some work to the problem that is being read; `TooLargeError` past its limit."""
    left = _work_left.get([MAX_PRODUCTS])
    left[0] -= products
    if left[0] < 0:
        raise TooLargeError(
            f"expanding takes longer than {MAX_PRODUCTS:,} products of small terms;"
            " try a new variable and an equality for each inner sum"
        )
