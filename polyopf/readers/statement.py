"""A problem as a reader finds it, in exact terms, and its way into arrays."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from polyopf.errors import InputError, TooLargeError
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.exact import FIRST_ERROR, Terms, has_error, rounded
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables
from polyopf.readers.terms import check_digits, to_polynomials

MAX_VARIABLES = 200_000
MAX_TERMS = 2_000_000
MAX_LETTERS = 50_000_000
"""Terms times the highest degree: every monomial is stored at that width."""

_SMALLEST = np.finfo(float).tiny
_DIGITS = re.compile(r"([0-9]{1,100})")
_EXCERPT = 60


class Condition(NamedTuple):
    """One constraint, with its polynomials in the order that `Relation` describes."""

    label: str
    relation: Relation
    polynomials: Sequence[Terms]


def natural_order(names: Sequence[str]) -> list[int]:
    """The indices that sort names with numbers by value: x2 before x10."""

    def key(index: int) -> tuple[list, str]:
        pieces: list = _DIGITS.split(names[index])
        pieces[1::2] = map(int, pieces[1::2])
        return pieces, names[index]

    return sorted(range(len(names)), key=key)


def firsts_then_rest(groups: Sequence[Sequence[Condition]]) -> list[Condition]:
    """Keep the user's numbering where one written constraint is several: the rest go last."""
    rest = [
        condition._replace(label=f"{condition.label}, part {part}")
        for group in groups
        for part, condition in enumerate(group[1:], 2)
    ]
    return [group[0] for group in groups] + rest


def excerpt(text: str) -> str:
    """A user's text, cut to fit in a one-line message."""
    line = " ".join(text.split())
    line = line if len(line) <= _EXCERPT else line[: _EXCERPT - 3] + "..."
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)


def assemble(
    names: Sequence[str],
    order: Sequence[int],
    objective: Terms,
    conditions: Sequence[Condition],
    is_complex: Sequence[bool] | bool = False,
) -> Problem:
    """The problem whose k-th variable is the one that the terms number `order[k]`."""
    count = len(names)
    if not count:
        raise InputError("the problem has no variables")
    check_variables(count)
    places = [("the objective", objective)]
    places += [(each.label, part) for each in conditions for part in each.polynomials]
    _check_terms([terms for _, terms in places])
    position = np.argsort(order)
    inexact = {row: terms for row, (at, terms) in enumerate(places) if _is_rounded(at, terms)}
    written = dict(zip(inexact, _renumbered(list(inexact.values()), position), strict=True))
    cost = to_polynomials([objective], position)
    constraints = Constraints(
        to_polynomials([part for each in conditions for part in each.polynomials], position),
        np.array([each.relation for each in conditions], int),
        np.array([len(each.polynomials) for each in conditions], int),
        tuple(each.label for each in conditions),
        np.zeros(len(conditions), int),
        np.zeros(len(conditions), bool),
    )
    kind = np.where(np.broadcast_to(is_complex, count)[list(order)], Kind.COMPLEX, Kind.REAL)
    variables = Variables(
        tuple(names[i] for i in order),
        kind,
        np.where(kind == Kind.COMPLEX, 0.0, -np.inf),
        np.full(count, np.inf),
        np.full(count, np.nan, complex),
    )
    return Problem(variables, cost, Polynomials.constants([]), constraints, written=written)


def check_variables(count: int) -> None:
    if count > MAX_VARIABLES:
        raise TooLargeError(
            f"there are {count:,} variables, and at most {MAX_VARIABLES:,} are read"
        )


def _check_terms(parts: Sequence[Terms]) -> None:
    if (count := sum(map(len, parts))) > MAX_TERMS:
        raise TooLargeError(f"there are {count:,} terms, and at most {MAX_TERMS:,} are read")
    degree = max(max(map(len, terms), default=0) for terms in parts)
    if count * degree > MAX_LETTERS:
        raise TooLargeError(
            f"there are {count:,} terms, and at degree {degree} at most "
            f"{MAX_LETTERS // degree:,} are read"
        )


def _is_rounded(place: str, terms: Terms) -> bool:
    """Whether a coefficient is no double. One that is outside their range is refused."""
    found = irrational = any(map(has_error, terms))
    for value in terms.values():
        if type(value) is int and abs(value) <= 2**53:
            continue
        nearest = rounded(value)
        if abs(nearest) == np.inf:
            raise InputError(f"{place} has a coefficient too large for floating point")
        # Irrational numbers that cancel on paper leave next to nothing.
        if abs(nearest) < _SMALLEST and not irrational:
            raise InputError(f"{place} has a coefficient under the range of floating point")
        found = found or nearest.as_integer_ratio() != (value.numerator, value.denominator)
    try:
        check_digits(terms if found else {})
    except TooLargeError as error:
        raise TooLargeError(f"{place}: {error}") from None
    return found


def _renumbered(parts: list[Terms], position: np.ndarray) -> list[Terms]:
    if (position == np.arange(len(position))).all():
        return parts
    moved = [0, *(4 * (position - np.arange(len(position)))).tolist()]
    return [
        {
            tuple(sorted(x + moved[x >> 2] if x < FIRST_ERROR else x for x in monomial)): value
            for monomial, value in terms.items()
        }
        for terms in parts
    ]
