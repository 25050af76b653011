"""The constraints that tie each lifted variable to the function that it stands for.

A convex function that the problem only gains by lowering needs no equality: its epigraph, `w >= f`,
has the same optimum and is convex. So has the hypograph of a concave function that it only gains
by raising. Either way the constraints hold where `w = f`, so a bound never rests on that analysis.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction

from polyopf.model import letters
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms
from polyopf.model.lifts import Lift
from polyopf.readers import powers
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Condition, Row, at_least, equal
from polyopf.readers.lifting import power_name
from polyopf.readers.squares import as_squares, norm_rows, written_squares

LOWER = -1
HIGHER = 1
_HALF = Fraction(1, 2)


class Definitions:
    """The `conditions` that define the lifts of roots and maxima.

    They may take further variables, which are added to `names` and to `lifts`.
    """

    def __init__(
        self,
        names: Sequence[str],
        lifts: Sequence[Lift],
        objective: Terms,
        conditions: Sequence[Condition],
    ) -> None:
        self.names = list(names)
        self.lifts = list(lifts)
        self.conditions: list[Condition] = []
        self._taken = set(names)
        self._nonnegative = {lift.variable for lift in lifts if _is_nonnegative(lift)}
        self._wanted: dict[int, set[int]] = defaultdict(set)
        """For each variable, whether some row gains by a `LOWER` value, or by a `HIGHER` one."""
        self._equalities: dict[frozenset, powers.Equalities] = {}
        if all(lift.is_rational for lift in lifts):
            return
        self._note(objective, LOWER)
        for _, relation, parts in conditions:
            self._note_row((relation, list(parts)))
        for lift in reversed(lifts):  # the uses of a lift all come after it
            if lift.is_rational:
                self._note(lift.arguments[0], LOWER, HIGHER)
                continue
            rows = self._maximum(lift) if len(lift.arguments) > 1 else self._power(lift)
            for part, row in enumerate(rows, 1):
                label = f"definition of {names[lift.variable]}" + f", part {part}" * (part > 1)
                self.conditions.append(Condition(label, *row))

    def _note_row(self, row: Row) -> None:
        relation, (head, *tail) = row
        is_inequality = relation in (Relation.NONNEGATIVE, Relation.NORM)
        self._note(head, *([HIGHER] if is_inequality else [LOWER, HIGHER]))
        for terms in tail:
            self._note(terms, LOWER, HIGHER)

    def _note(self, terms: Terms, *directions: int) -> None:
        """Record that the problem gains if a polynomial moves in these directions.

        A variable in a product with another counts as wanted both ways. Only an equality bounds
        it on both sides, which the relaxation of a product needs.
        """
        for monomial, value in exact.significant(terms).items():
            held = set(map(letters.variable, monomial))
            for j in held:
                is_monotone = len(held) == 1 and (len(monomial) % 2 or j in self._nonnegative)
                signed = (each if value > 0 else -each for each in directions)
                self._wanted[j].update(signed if is_monotone else (LOWER, HIGHER))

    def _new(self, name: str, lift: Lift) -> Terms:
        """Add a variable that is the function of `lift`, and return it."""
        while name in self._taken:
            name += "'"
        self._taken.add(name)
        self.lifts.append(lift._replace(variable=len(self.names)))
        self.names.append(name)
        return exact.variable(len(self.names) - 1)

    def _maximum(self, lift: Lift) -> Iterator[Row]:
        """`w >= p` for each argument; where needed, binaries choose one that `w` equals."""
        own = exact.variable(lift.variable)
        is_convex = HIGHER not in self._wanted[lift.variable]
        for terms in lift.arguments:
            self._note(terms, *([LOWER] if is_convex else [LOWER, HIGHER]))
            yield at_least(own, terms)
        if lift.variable in self._nonnegative and all(lift.arguments):
            yield at_least(own, {})
        if is_convex:
            return
        *others, last = lift.arguments
        chosen = []
        parts = [last]
        for k, terms in enumerate(others):
            name = f"{self.names[lift.variable]} is argument {k + 1}"
            binary = self._new(name, lift._replace(choice=k))
            chosen.append(binary)
            parts.append(exact.product([binary, exact.subtract(terms, last)]))
            yield at_least(binary, {})
            yield at_least(exact.ONE, binary)
        if len(chosen) > 1:
            yield at_least(exact.ONE, exact.add(chosen))
        yield equal(own, exact.add(parts))

    def _power(self, lift: Lift) -> Iterator[Row]:
        """The rows of a fractional power: its domain, and a convex form or else equalities."""
        (base,) = lift.arguments
        own = exact.variable(lift.variable)
        wanted = self._wanted[lift.variable]
        squares = as_squares(base)
        yield at_least(own, {})
        if squares is None and not self._is_nonnegative_sum(base):
            self._note(base, HIGHER)
            yield at_least(base, {})
        if lift.exponent == _HALF and squares:
            is_convex = HIGHER not in wanted
            for _, root in squares:
                if is_convex and len(root) == 1:
                    self._note(exact.power(root, 2), LOWER)
                else:
                    self._note(root, LOWER, HIGHER)
            yield from norm_rows(own, base, squares, with_equality=not is_convex)
        elif (LOWER if 0 < lift.exponent < 1 else HIGHER) not in wanted:
            yield from self._convex_power(lift)
        else:
            self._note(base, LOWER, HIGHER)
            yield from self._exact_power(lift)

    def _convex_power(self, lift: Lift) -> Iterator[Row]:
        """The hypograph of a concave power, or the epigraph of a convex one, as cones."""
        (base,) = lift.arguments
        direction = LOWER if lift.exponent > 1 else HIGHER
        self._note(base, direction)
        inner = base
        if exact.degree(base) > 1 and lift.exponent != _HALF:  # so that the cones are linear
            inner = self._new(f"base of {self.names[lift.variable]}", Lift(-1, (base,)))
            yield at_least(inner, base) if direction == LOWER else at_least(base, inner)
            yield at_least(inner, {})
        own = exact.variable(lift.variable)
        yield from powers.cones(inner, own, lift.exponent, self._powers_of(lift))

    def _exact_power(self, lift: Lift) -> Iterator[Row]:
        """Equalities that fix a power. The powers of one base share their roots."""
        (base,) = lift.arguments
        own = exact.variable(lift.variable)
        key = frozenset(base.items())
        if key not in self._equalities:
            if len(base) > 1 or exact.degree(base) > 1:
                if lift.exponent == _HALF:
                    yield equal(exact.power(own, 2), base)
                    return
                inner = self._new(f"base of {self.names[lift.variable]}", Lift(-1, (base,)))
                yield equal(inner, base)
                yield at_least(inner, {})
                base = inner
            self._equalities[key] = powers.Equalities(base, self._powers_of(lift))
        yield from self._equalities[key].rows(own, Fraction(lift.exponent))

    def _powers_of(self, lift: Lift) -> powers.Declare:
        """A function that adds a variable for another power of a lift's base."""

        base = f"base of {self.names[lift.variable]}"
        for letter in max(lift.arguments[0], default=()):
            if lift.arguments[0] == {(letter,): 1}:
                base = self.names[letters.variable(letter)]
        return lambda power: self._new(power_name(base, power), lift._replace(exponent=power))

    def _is_nonnegative_sum(self, terms: Terms) -> bool:
        """Whether each term is a positive multiple of lifts that cannot be negative."""
        return all(
            value > 0 and self._nonnegative.issuperset(map(letters.variable, monomial))
            for monomial, value in terms.items()
        )


def _is_nonnegative(lift: Lift) -> bool:
    """Whether a lift is a fractional power, an absolute value, or a maximum with a number >= 0."""
    if len(lift.arguments) == 1:
        return not lift.is_rational
    if any(exact.is_constant(terms) and terms.get((), 0) >= 0 for terms in lift.arguments):
        return True
    return not exact.add(lift.arguments)


def quotient_definition(names: Sequence[str], lift: Lift) -> Condition:
    """The equality that ties a variable `w` to its argument `q`: `w q = 1`, or `w = q`."""
    own = exact.variable(lift.variable)
    (value,) = lift.arguments
    row = equal(own, value) if lift.is_sum else equal(exact.product([own, value]), exact.ONE)
    return Condition(f"definition of {names[lift.variable]}", *row)


def quotient_signs(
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
        (value,) = lift.arguments
        key, sign = normalized(value)
        for each in sorted(known[key]):
            yield Condition(f"sign of {name}", *at_least(exact.scale(own, sign * each), {}))
            known[normalized(own)[0]].add(sign * each)
        for sign in (1, -1) if lift.is_sum else ():
            if squares := written_squares(exact.scale(value, sign)):
                parts = (exact.scale(exact.product(roots * 2), weight) for weight, roots in squares)
                excess = exact.add([exact.scale(exact.subtract(own, value), sign), *parts])
                yield Condition(f"squares in {name}", Relation.NONNEGATIVE, [excess])
