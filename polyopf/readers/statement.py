"""A problem as a reader finds it, in exact terms, and its way into arrays."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from fractions import Fraction
from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np

from polyopf.errors import InputError, TooLargeError
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.exact import FIRST_ERROR, Terms, WrittenSquare, has_error, rounded
from polyopf.model.lifts import Lifts
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables
from polyopf.readers.terms import (
    ONE,
    add,
    check_digits,
    product,
    scale,
    squares_of,
    subtract,
    to_polynomials,
    variable,
)

MAX_VARIABLES = 200_000
MAX_TERMS = 2_000_000
MAX_LETTERS = 50_000_000
"""Terms times the highest degree: every monomial is stored at that width."""

_SMALLEST = np.finfo(float).tiny
_DIGITS = re.compile(r"([0-9]{1,100})")
_EXCERPT = 60
_LARGEST_BINARY = 2**20  # so that the equation of two neighbouring values is exact in doubles


class Condition(NamedTuple):
    """One constraint, with its polynomials in the order that `Relation` describes."""

    label: str
    relation: Relation
    polynomials: Sequence[Terms]


class Lift(NamedTuple):
    """A variable that stands for a polynomial, or for its reciprocal."""

    variable: int
    value: Terms
    inverted: bool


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


def integer_indices(
    names: Sequence[str], integers: Sequence[str], lifts: Sequence[Lift] = ()
) -> set[int]:
    lifted = {lift.variable for lift in lifts}
    place = {name: i for i, name in enumerate(names) if i not in lifted}
    for name in integers:
        if name not in place:
            raise InputError(f"the integer variable '{excerpt(name)}' is not in the problem")
    return {place[name] for name in integers}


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
    integers: Collection[int] = (),
    lifts: Sequence[Lift] = (),
) -> Problem:
    """The problem with the variables that the terms number `order`, but with the `lifts` last."""
    count, last = len(names), dict.fromkeys(lift.variable for lift in lifts)
    order = [*(i for i in order if i not in last), *last]
    implied = [*_binaries(names, integers, conditions), *_signs(names, lifts, conditions)]
    conditions = [*conditions, *implied, *(_definition(names, lift) for lift in lifts)]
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
    first = len(conditions) - len(lifts)
    values = to_polynomials([lift.value for lift in lifts], position)
    return Problem(
        variables,
        cost,
        Polynomials.constants([]),
        constraints,
        written=written,
        written_squares=_squares(objective, position),
        integers=np.sort(position[list(integers)]),
        lifts=Lifts(
            values,
            np.array([lift.inverted for lift in lifts], bool),
            first,
            tuple(_renumbered([lift.value for lift in lifts], position)),
        ),
    )


def _squares(objective: Terms, position: np.ndarray) -> tuple[WrittenSquare, ...]:
    """Those with a positive weight and real, rational roots."""
    return tuple(
        (weight, tuple(_renumbered(list(factors), position)))
        for weight, factors in squares_of(objective)
        if weight > 0 and not any(x & 3 or x >= FIRST_ERROR for p in factors for m in p for x in m)
    )


def _definition(names: Sequence[str], lift: Lift) -> Condition:
    own = variable(lift.variable)
    zero = subtract(product([own, lift.value]), ONE) if lift.inverted else subtract(own, lift.value)
    return Condition(f"definition of {names[lift.variable]}", Relation.ZERO, [zero])


def _signs(
    names: Sequence[str], lifts: Sequence[Lift], conditions: Sequence[Condition]
) -> list[Condition]:
    """What the form of a denominator says of its sign, and expanding or rounding would blur.

    It may be a multiple of a constraint, or be written with squares. Its reciprocal has its sign.
    """

    def shape(terms: Terms) -> tuple[frozenset, int]:
        lead = Fraction(terms[max(terms)])
        return frozenset(scale(terms, 1 / lead).items()), 1 if lead > 0 else -1

    known: dict[frozenset, set[int]] = defaultdict(set)
    for _, relation, (terms, *_) in conditions if lifts else ():
        if terms and relation <= Relation.NONNEGATIVE:
            key, sign = shape(terms)
            known[key] |= {sign, -sign} if relation == Relation.ZERO else {sign}
    found = []
    for lift in lifts:
        key, sign = shape(lift.value)
        for each in sorted(known[key]):
            own = scale(variable(lift.variable), sign * each)
            found.append(Condition(f"sign of {names[lift.variable]}", Relation.NONNEGATIVE, [own]))
            known[shape(own)[0]].add(sign * each)
        for sign in () if lift.inverted else (1, -1):
            squares = _squares(scale(lift.value, sign), np.arange(len(names)))
            parts = (scale(product(factors * 2), weight) for weight, factors in squares)
            excess = add([scale(subtract(variable(lift.variable), lift.value), sign), *parts])
            label = f"squares in {names[lift.variable]}"
            found += [Condition(label, Relation.NONNEGATIVE, [excess])] * bool(squares)
    return found


def _binaries(
    names: Sequence[str], integers: Collection[int], conditions: Sequence[Condition]
) -> list[Condition]:
    """`(x - k)(x - k - 1) = 0` where bounds leave an integer two values: relaxations can use it."""
    ends: dict[tuple[int, ...], list] = {(4 * (i + 1),): [-inf, inf] for i in sorted(integers)}
    for _, relation, (terms, *_) in conditions if ends else ():
        if relation == Relation.NONNEGATIVE and len(terms) - (() in terms) == 1:
            monomial = max(terms)
            if (known := ends.get(monomial)) is not None:
                end = Fraction(-terms.get((), 0), terms[monomial])
                if terms[monomial] > 0:
                    known[0] = max(known[0], ceil(end))
                else:
                    known[1] = min(known[1], floor(end))
    return [
        Condition(
            f"two values of {names[x[0] // 4 - 1]}",
            Relation.ZERO,
            [add([{x + x: 1, x: -low - high, (): low * high}])],
        )
        for x, (low, high) in ends.items()
        if high == low + 1 < _LARGEST_BINARY and low > -_LARGEST_BINARY
    ]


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
