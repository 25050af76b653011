"""Recognize a polynomial as a weighted sum of squares, whose square root is then a norm."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from math import isqrt

from polyopf.model import letters
from polyopf.model.constraints import Relation
from polyopf.model.exact import Rational, Terms, WrittenSquare
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Row, at_least, equal
from polyopf.readers.powers import rational_root

Square = tuple[Rational, Terms]
"""A positive weight, and the polynomial whose square it multiplies."""

_MOST_ELIMINATED = 30  # variables: exact elimination gains the digits of an entry with each one
_ROOT_BITS = 52  # so that a rounded root is a double


def written_squares(terms: Terms) -> list[WrittenSquare]:
    """The squares that a polynomial was written with, if real, rational and of positive weight."""

    def is_plain(letter: int) -> bool:
        is_number = letter == letters.IMAGINARY or letters.is_error(letter)
        return not (is_number or letters.is_complex(letter))

    return [
        (weight, factors)
        for weight, factors in exact.squares_of(terms)
        if weight > 0 and all(is_plain(x) for p in factors for m in p for x in m)
    ]


def as_squares(terms: Terms) -> list[Square] | None:
    """Squares of real-valued polynomials that add up to `terms`; None if none are found.

    They are those that it was written with and its even monomials; or, if it is quadratic, those
    that completing the square gives. An irrational weight is replaced by a fraction under it.
    """
    squares = [
        (weight, root)
        for weight, factors in exact.squares_of(terms)
        if weight > 0 and exact.conjugate(root := exact.product(factors or [exact.ONE])) == root
    ]
    weights: dict[tuple[int, ...], Rational] = defaultdict(int)
    for word, value in exact.subtract(terms, total(squares)).items():
        monomial = tuple(x for x in word if not letters.is_error(x))
        weights[monomial] += value if monomial == word else min(value, -value)
    if all(value > 0 and m[::2] == m[1::2] and _is_real(m) for m, value in weights.items()):
        return squares + [(value, {m[::2]: 1}) for m, value in weights.items()]
    return _completed_squares(terms)


def total(squares: Sequence[Square]) -> Terms:
    """The expanded sum of some squares."""
    return exact.add(exact.scale(exact.product([root, root]), weight) for weight, root in squares)


def _is_real(monomial: tuple[int, ...]) -> bool:
    return not any(map(letters.is_complex, monomial))


def _completed_squares(terms: Terms) -> list[Square] | None:
    """The LDL factorization of a real quadratic, as squares; None if it takes negative values."""
    held = sorted({x for monomial in terms for x in monomial})
    if exact.degree(terms) != 2 or len(held) > _MOST_ELIMINATED or not _is_real(tuple(held)):
        return None
    squares: list[Square] = []
    for x in held:
        pivot = Fraction(terms.get((x, x), 0))
        beside = {tuple(y for y in m if y != x): c for m, c in terms.items() if m.count(x) == 1}
        if pivot < 0 or (beside and not pivot):
            return None
        if pivot:
            squares.append((pivot, {(x,): 1, **exact.scale(beside, 1 / (2 * pivot))}))
            terms = exact.subtract(terms, total(squares[-1:]))
    constant = terms.get((), 0)
    return None if constant < 0 else squares + [(constant, exact.ONE)] * (constant > 0)


def norm_rows(
    limit: Terms, radicand: Terms, squares: Sequence[Square], with_equality: bool
) -> Iterator[Row]:
    """`limit >= sqrt(radicand)` as a cone, and if asked for, `limit^2 = radicand`.

    The cone has the radicand's `squares`, with the irrational roots of their weights rounded down.
    The squared inequality then closes that gap.
    """
    parts = [exact.scale(root, _root_below(weight)) for weight, root in squares]
    yield Relation.NORM, [limit, *parts]
    varying = [part for part in parts if not exact.is_constant(part)]
    if len(varying) == 1:  # a hyperbola: its asymptotes let linear programs bound free variables
        yield at_least(limit, varying[0])
        yield at_least(limit, exact.scale(varying[0], -1))
    if with_equality:
        yield equal(exact.power(limit, 2), radicand)
    elif total([(1, part) for part in parts]) != radicand:
        yield at_least(exact.power(limit, 2), radicand)


def _root_below(value: Rational) -> Rational:
    """The square root of a positive number if that is rational, and else a double just under it."""
    if (root := rational_root(value, 2)) is not None:
        return root
    size = value.numerator.bit_length() - value.denominator.bit_length()
    unit = Fraction(2) ** (size // 2 - _ROOT_BITS + 1)
    return isqrt(int(value / unit**2)) * unit
