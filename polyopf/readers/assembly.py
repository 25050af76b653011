"""Turn what a reader found, in exact terms, into a `Problem` in arrays."""

import re
import sys
from collections.abc import Collection, Iterator, Sequence
from fractions import Fraction
from itertools import islice
from math import ceil, floor, inf

import numpy as np

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model import letters
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.exact import Terms, has_error, rounded
from polyopf.model.lifts import Lift, Lifts
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Condition
from polyopf.readers.definitions import Definitions, quotient_definition, quotient_signs
from polyopf.readers.squares import written_squares

MAX_VARIABLES = 200_000
MAX_TERMS = 2_000_000
MAX_LETTERS = 50_000_000
"""Terms times the highest degree: every monomial is stored at that width."""

_SMALLEST_DOUBLE = sys.float_info.min  # with all its digits
_DIGITS = re.compile(r"([0-9]{1,100})")
_LARGEST_BINARY = 2**20  # so that the equation of two neighbouring values is exact in doubles


def natural_order(names: Sequence[str]) -> list[int]:
    """The indices that sort names with numbers by value: x2 before x10."""

    def key(index: int) -> tuple[list, str]:
        pieces: list = _DIGITS.split(names[index])
        pieces[1::2] = map(int, pieces[1::2])
        return pieces, names[index]

    return sorted(range(len(names)), key=key)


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
    except that the `lifts` come last, with any that their definitions add. Those definitions are
    its last constraints.
    """
    if not names:
        raise InputError("the problem has no variables")
    complex_mask = np.broadcast_to(is_complex, len(names))
    defined = Definitions(names, lifts, objective, conditions)
    quotients = [lift for lift in lifts if lift.is_rational]
    names = defined.names
    lifts = defined.lifts
    count = len(names)
    check_variables(count)
    integers = [*integers, *(lift.variable for lift in lifts if lift.choice is not None)]
    lifted = dict.fromkeys(lift.variable for lift in lifts)
    order = [*(i for i in order if i not in lifted), *lifted]
    position = np.argsort(order)
    conditions = [*conditions, *defined.conditions]
    conditions += [
        *_two_values(names, integers, conditions),
        *quotient_signs(names, quotients, conditions),
        *(quotient_definition(names, lift) for lift in quotients),
    ]
    last = range(len(conditions) - len(quotients), len(conditions))
    definitions = dict(zip((lift.variable for lift in quotients), last, strict=True))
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
    complex_mask = np.append(complex_mask, np.zeros(count - len(complex_mask), bool))
    kind = np.where(complex_mask[order], Kind.COMPLEX, Kind.REAL)
    variables = Variables(
        tuple(names[i] for i in order),
        kind,
        np.where(kind == Kind.COMPLEX, 0.0, -np.inf),
        np.full(count, np.inf),
        np.full(count, np.nan, complex),
    )
    squares = [
        (weight, tuple(_renumbered(list(factors), position)))
        for weight, factors in written_squares(objective)
    ]
    return Problem(
        variables,
        exact.to_polynomials([objective], position),
        Polynomials.constants([]),
        constraints,
        written=dict(zip(inexact, _renumbered(list(inexact.values()), position), strict=True)),
        written_squares=tuple(squares),
        integers=np.sort(position[list(integers)]),
        lifts=_lifts(lifts, position, definitions),
    )


def _lifts(lifts: Sequence[Lift], position: np.ndarray, definitions: dict[int, int]) -> Lifts:
    """The lifts with variable i renamed as `position[i]`. `definitions` has their constraints."""
    arguments = [terms for lift in lifts for terms in lift.arguments]
    renumbered = iter(_renumbered(arguments, position))
    written = [
        lift._replace(
            variable=int(position[lift.variable]),
            arguments=tuple(islice(renumbered, len(lift.arguments))),
        )
        for lift in lifts
    ]
    rows = np.array([definitions.get(lift.variable, -1) for lift in lifts], int)
    return Lifts(written, exact.to_polynomials(arguments, position), rows)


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
    """Refuse more variables than `MAX_VARIABLES`."""
    if count > MAX_VARIABLES:
        raise TooLargeError(
            f"there are {count:,} variables, and at most {MAX_VARIABLES:,} are read"
        )


def check_count(count: int, things: str) -> None:
    """Refuse more terms, constraints or other `things` than `MAX_TERMS`."""
    if count > MAX_TERMS:
        raise TooLargeError(f"there are {count:,} {things}, and at most {MAX_TERMS:,} are read")


def _check_terms(parts: Sequence[Terms]) -> None:
    count = sum(map(len, parts))
    check_count(count, "terms")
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
        if abs(nearest) == inf:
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
