"""Turn what a reader found, in exact terms, into a `Problem` in arrays."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from math import ceil, floor, inf
from typing import NamedTuple

import numpy as np

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model import letters
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.exact import Terms, WrittenSquare, has_error, rounded
from polyopf.model.lifts import Lifts
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables
from polyopf.readers import terms as exact
from polyopf.readers.division import Lift

MAX_VARIABLES = 200_000
MAX_TERMS = 2_000_000
MAX_LETTERS = 50_000_000
"""Terms times the highest degree: every monomial is stored at that width."""

_SMALLEST_DOUBLE = np.finfo(float).tiny  # with all its digits
_DIGITS = re.compile(r"([0-9]{1,100})")
_LARGEST_BINARY = 2**20  # so that the equation of two neighbouring values is exact in doubles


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


def integer_indices(
    names: Sequence[str], integers: Sequence[str], lifts: Sequence[Lift] = ()
) -> set[int]:
    """The places among `names` of the user's variables that are named in `integers`."""
    lifted = {lift.variable for lift in lifts}
    place = {name: i for i, name in enumerate(names) if i not in lifted}
    for name in integers:
        if name not in place:
            raise InputError(f"the integer variable '{excerpt(name)}' is not in the problem")
    return {place[name] for name in integers}


def assemble(
    names: Sequence[str],
    order: Sequence[int],
    objective: Terms,
    conditions: Sequence[Condition],
    is_complex: Sequence[bool] | bool = False,
    integers: Collection[int] = (),
    lifts: Sequence[Lift] = (),
) -> Problem:
    """The problem of minimizing `objective` under `conditions`, within the limits on size.

    The terms number their variables as `names` does. The problem has them in the given `order`,
    except that the `lifts` come last. Their definitions are its last constraints.
    """
    count = len(names)
    if not count:
        raise InputError("the problem has no variables")
    check_variables(count)
    lifted = dict.fromkeys(lift.variable for lift in lifts)
    order = [*(i for i in order if i not in lifted), *lifted]
    position = np.argsort(order)
    conditions = [
        *conditions,
        *_two_values(names, integers, conditions),
        *_signs(names, lifts, conditions),
        *(_definition(names, lift) for lift in lifts),
    ]
    parts = [part for each in conditions for part in each.polynomials]
    places = ["the objective", *(each.label for each in conditions for _ in each.polynomials)]
    _check_terms([objective, *parts])
    inexact = {
        row: terms
        for row, terms in enumerate([objective, *parts])
        if needs_rounding(places[row], terms)
    }
    constraints = Constraints(
        exact.to_polynomials(parts, position),
        np.array([each.relation for each in conditions], int),
        np.array([len(each.polynomials) for each in conditions], int),
        tuple(each.label for each in conditions),
        np.zeros(len(conditions), int),
        np.zeros(len(conditions), bool),
    )
    kind = np.where(np.broadcast_to(is_complex, count)[order], Kind.COMPLEX, Kind.REAL)
    variables = Variables(
        tuple(names[i] for i in order),
        kind,
        np.where(kind == Kind.COMPLEX, 0.0, -np.inf),
        np.full(count, np.inf),
        np.full(count, np.nan, complex),
    )
    denominators = [lift.value for lift in lifts]
    return Problem(
        variables,
        exact.to_polynomials([objective], position),
        Polynomials.constants([]),
        constraints,
        written=dict(zip(inexact, _renumbered(list(inexact.values()), position), strict=True)),
        written_squares=_squares(objective, position),
        integers=np.sort(position[list(integers)]),
        lifts=Lifts(
            exact.to_polynomials(denominators, position),
            np.array([lift.inverted for lift in lifts], bool),
            len(conditions) - len(lifts),
            tuple(_renumbered(denominators, position)),
        ),
    )


def _squares(terms: Terms, position: np.ndarray) -> tuple[WrittenSquare, ...]:
    """The squares that a polynomial was written with, if real, rational and of positive weight."""

    def is_plain(letter: int) -> bool:
        is_number = letter == letters.IMAGINARY or letters.is_error(letter)
        return not (is_number or letters.is_complex(letter))

    return tuple(
        (weight, tuple(_renumbered(list(factors), position)))
        for weight, factors in exact.squares_of(terms)
        if weight > 0 and all(is_plain(x) for p in factors for m in p for x in m)
    )


def _definition(names: Sequence[str], lift: Lift) -> Condition:
    """The equality that ties a lifted variable `w` to its value `q`: `w q = 1`, or `w = q`."""
    own = exact.variable(lift.variable)
    if lift.inverted:
        zero = exact.subtract(exact.product([own, lift.value]), exact.ONE)
    else:
        zero = exact.subtract(own, lift.value)
    return Condition(f"definition of {names[lift.variable]}", Relation.ZERO, [zero])


def _signs(
    names: Sequence[str], lifts: Sequence[Lift], conditions: Sequence[Condition]
) -> Iterator[Condition]:
    """What the form of a denominator says of its sign, and expanding or rounding would blur.

    It may be a multiple of a constraint, or be written with squares. Its reciprocal has its sign.
    """

    def normalized(terms: Terms) -> tuple[frozenset, int]:
        """The multiple of a polynomial that has the leading coefficient 1, and the old sign."""
        lead = Fraction(terms[max(terms)])
        return frozenset(exact.scale(terms, 1 / lead).items()), 1 if lead > 0 else -1

    known: dict[frozenset, set[int]] = defaultdict(set)
    for _, relation, (terms, *_) in conditions if lifts else ():
        if terms and relation <= Relation.NONNEGATIVE:
            key, sign = normalized(terms)
            known[key] |= {sign, -sign} if relation == Relation.ZERO else {sign}
    for lift in lifts:
        name = names[lift.variable]
        own = exact.variable(lift.variable)
        key, sign = normalized(lift.value)
        for each in sorted(known[key]):
            yield Condition(
                f"sign of {name}", Relation.NONNEGATIVE, [exact.scale(own, sign * each)]
            )
            known[normalized(own)[0]].add(sign * each)
        for sign in () if lift.inverted else (1, -1):
            if squares := _squares(exact.scale(lift.value, sign), np.arange(len(names))):
                parts = (exact.scale(exact.product(roots * 2), weight) for weight, roots in squares)
                excess = exact.add([exact.scale(exact.subtract(own, lift.value), sign), *parts])
                yield Condition(f"squares in {name}", Relation.NONNEGATIVE, [excess])


def _two_values(
    names: Sequence[str], integers: Collection[int], conditions: Sequence[Condition]
) -> Iterator[Condition]:
    """`(x - k)(x - k - 1) = 0` where bounds leave an integer two values: relaxations can use it."""
    ranges: dict[tuple, list] = {(letters.of_variable(i),): [-inf, inf] for i in sorted(integers)}
    for _, relation, (terms, *_) in conditions if ranges else ():
        is_bound = relation == Relation.NONNEGATIVE and len(terms) - (() in terms) == 1
        if is_bound and (x := max(terms)) in ranges:
            end = Fraction(-terms.get((), 0), terms[x])
            if terms[x] > 0:
                ranges[x][0] = max(ranges[x][0], ceil(end))
            else:
                ranges[x][1] = min(ranges[x][1], floor(end))
    for x, (low, high) in ranges.items():
        if high == low + 1 < _LARGEST_BINARY and low > -_LARGEST_BINARY:
            zero = exact.add([{x + x: 1, x: -low - high, (): low * high}])
            yield Condition(f"two values of {names[letters.variable(x[0])]}", Relation.ZERO, [zero])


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


def needs_rounding(place: str, terms: Terms) -> bool:
    """Whether some coefficient is not a double. One that is outside their range is refused.

    Bounds in floating point allow for a relative error in each coefficient, and so would not
    hold if one were rounded to zero.
    """
    found = any(map(has_error, terms))
    for value in (exact.significant(terms) if found else terms).values():
        if type(value) is int and abs(value) <= 2**53:
            continue
        nearest = rounded(value)
        if abs(nearest) == np.inf:
            raise InputError(f"{place} has a coefficient too large for floating point's range")
        if abs(nearest) < _SMALLEST_DOUBLE:
            raise InputError(f"{place} has a coefficient under the range of floating point")
        found = found or nearest.as_integer_ratio() != (value.numerator, value.denominator)
    try:
        exact.check_digits(terms if found else {})
    except TooLargeError as error:
        raise TooLargeError(f"{place}: {error}") from None
    return found


def _renumbered(parts: list[Terms], position: np.ndarray) -> list[Terms]:
    """Polynomials with variable i renamed as variable `position[i]`."""
    if not parts or (position == np.arange(len(position))).all():
        return parts
    new = [*position.tolist(), -1]  # the imaginary unit has the variable -1

    def renamed(x: int) -> int:
        return x if letters.is_error(x) else letters.with_variable(x, new[letters.variable(x)])

    return [{tuple(sorted(map(renamed, m))): c for m, c in terms.items()} for terms in parts]
