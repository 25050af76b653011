"""Polynomial constraints of low degree for `y = x^(p/q)`, with `x >= 0`.

`y^q = x^p` would have degree 100 for `x^0.67`. Both forms here go through other powers of `x`.
"""

from collections.abc import Callable, Iterator
from fractions import Fraction

from polyopf.model.constraints import Relation
from polyopf.model.exact import Rational, Terms
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Row, at_least, equal

Declare = Callable[[Fraction], Terms]
"""Adds a variable for the power of `x` with this exponent, and returns it."""

# Up to this denominator, `t^q = x` itself gives the tighter linear relaxation.
_LARGEST_DIRECT_ROOT = 5


def cones(base: Terms, power: Terms, exponent: Rational, declare: Declare) -> Iterator[Row]:
    """`power <= base^exponent` for an exponent in (0, 1), and else `>=`, in rotated cones.

    Each cone is also written as a product, through which intervals pass.
    """
    for mean, left, right in _geometric_means(base, power, exponent, declare):
        yield at_least(exact.product([left, right]), exact.product([mean, mean]))
        if exact.ONE not in (left, right):
            parts = [exact.add([left, right]), exact.scale(mean, 2), exact.subtract(left, right)]
            yield Relation.NORM, parts
        if mean not in (exact.ONE, base, power):
            yield at_least(mean, {})
    if 0 < exponent < 1 and exponent.denominator.bit_count() > 1:
        yield _below_tangent(base, power, exponent)


def _below_tangent(base: Terms, power: Terms, exponent: Rational) -> Row:
    """A concave power is under its tangent at 1. That bounds means that depend on each other."""
    return at_least(exact.add([exact.scale(base, exponent), exact.constant(1 - exponent)]), power)


def _geometric_means(
    base: Terms, power: Terms, exponent: Rational, declare: Declare
) -> Iterator[tuple[Terms, Terms, Terms]]:
    """Triples of powers of the base with `mean^2 = left * right`, about log2(q) of them.

    Of 1, the base and the power, the middle one is a weighted geometric mean of the other two.
    Its own weight pads theirs to a power of two. Each step joins the two of odd weight, after
    which all weights are even and are halved.
    """
    known = {Fraction(0): exact.ONE, Fraction(1): base, Fraction(exponent): power}
    low, middle, high = sorted(known)
    share = (middle - low) / (high - low)
    padding = 2 ** (share.denominator - 1).bit_length() - share.denominator
    weights = {low: share.denominator - share.numerator, high: share.numerator, middle: padding}
    while len(odd := [each for each in weights if weights[each] % 2]) == 2:
        lighter, heavier = sorted(odd, key=weights.__getitem__)
        mean = (lighter + heavier) / 2
        if mean not in known:
            known[mean] = declare(mean)
        yield known[mean], known[lighter], known[heavier]
        joined = weights.pop(lighter)
        weights[heavier] -= joined
        weights[mean] = weights.get(mean, 0) + 2 * joined
        weights = {each: weight // 2 for each, weight in weights.items()}


class Equalities:
    """Rows that fix some powers of one base. The powers share the variables that they need."""

    def __init__(self, base: Terms, declare: Declare) -> None:
        self._base = base
        self._declare = declare
        self._known: dict[Fraction, Terms] = {}
        self._means: list[Row] = []
        self._rows: list[Row] = []

    def rows(self, power: Terms, exponent: Fraction) -> list[Row]:
        """The new rows that make the variable `power` equal to `base^exponent`."""
        self._rows = []
        if exponent in self._known:
            return [equal(power, self._known[exponent])]
        self._define(power, exponent)
        return self._rows

    def _power(self, exponent: Fraction) -> Terms:
        """A fractional power of the base, with a new variable and its rows if it has none yet."""
        if exponent not in self._known:
            self._define(self._variable(exponent), exponent)
        return self._known[exponent]

    def _variable(self, exponent: Fraction) -> Terms:
        """The variable of a power. If it is new, the caller must define it."""
        if exponent not in self._known:
            self._known[exponent] = self._declare(exponent)
            self._rows.append(at_least(self._known[exponent], {}))
        return self._known[exponent]

    def _define(self, power: Terms, exponent: Fraction) -> None:
        """Add the rows that fix a variable, by powers with simpler exponents."""
        self._known[exponent] = power
        top, bottom = exponent.as_integer_ratio()
        if exponent < 0:
            self._rows.append(equal(exact.product([power, self._power(-exponent)]), exact.ONE))
        elif exponent > 1:
            whole = exact.power(self._base, top // bottom)
            self._rows.append(equal(power, exact.product([whole, self._power(exponent % 1)])))
        elif bottom > _LARGEST_DIRECT_ROOT:
            self._define_by_means(power, exponent)
        elif top == 1:
            self._rows.append(equal(exact.power(power, bottom), self._base))
        else:
            self._rows.append(equal(power, exact.power(self._power(Fraction(1, bottom)), top)))

    def _define_by_means(self, power: Terms, exponent: Fraction) -> None:
        """Define a power with an exponent in (0, 1) by quadratic equalities.

        They depend on each other in a circle, and would also allow a power of zero. So it is held
        above `x / (1 + x)`, which is under `min(1, x)`, and below its tangent at 1.
        """
        base = self._base
        for mean, left, right in _geometric_means(base, power, exponent, self._variable):
            row = equal(exact.product([mean, mean]), exact.product([left, right]))
            if row not in self._means:
                self._means.append(row)
                self._rows.append(row)
        self._rows.append(_below_tangent(base, power, exponent))
        self._rows.append(at_least(exact.product([power, exact.add([exact.ONE, base])]), base))


def rational_root(value: Rational, index: int) -> Rational | None:
    """The `index`-th root of a number that is not negative; None if that is irrational."""
    roots = []
    for whole in (value.numerator, value.denominator):
        if whole > 1 and index >= whole.bit_length():
            return None
        root = 1 << -(-whole.bit_length() // index) if whole > 1 else whole
        while root > 1 and root**index > whole:  # Newton's method, from above
            root = ((index - 1) * root + whole // root ** (index - 1)) // index
        if root**index != whole:
            return None
        roots.append(root)
    return Fraction(*roots)
