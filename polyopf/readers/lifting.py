"""Quotients, rational powers, absolute values, maxima and minima, each as a new variable.

`p / q` is `p w`, where `w` stands for `1 / q`. `definitions.py` has the constraints that say so.
"""

from collections.abc import Callable, Sequence
from fractions import Fraction

from polyopf.errors import InputError, TooLargeError, excerpt
from polyopf.model import letters
from polyopf.model.exact import Rational, Terms
from polyopf.model.lifts import Lift
from polyopf.readers import terms as exact
from polyopf.readers.powers import rational_root

Text = Callable[[], str]
"""Gives an expression as the user wrote it. It is called only to name a new variable."""

FUNCTIONS = "sqrt, abs, min, max and rational powers"

# 1/3 in a program is 0.3333333333333333 when it gets here, or has 15 digits in a file.
_LARGEST_ROUNDED_DENOMINATOR = 1000
_ROUNDING = Fraction(5, 10**15)
_LARGEST_DENOMINATOR = 10**18  # all decimals that a double prints; each digit takes 4 variables


class Lifting:
    """The `lifts` of one problem. `declare` adds a real variable by name, and returns it."""

    def __init__(self, declare: Callable[[str], Terms]) -> None:
        self._declare = declare
        self._known: dict[tuple, Terms] = {}
        self.lifts: list[Lift] = []

    def power(self, base: Terms, exponent: Rational, text: Text) -> Terms:
        """`base ** exponent`. If the exponent is no integer, the base must be real and >= 0."""
        if exponent.denominator != 1:
            return self._fractional_power(base, Fraction(exponent), text)
        count = int(exponent)
        if count >= 0 or exact.is_constant(base):
            return exact.power(base, count)
        mirrored = exact.conjugate(base)
        if mirrored == base:
            return exact.power(self._reciprocal(base, text()), -count)
        scale = self._reciprocal(exact.product([base, mirrored]), f"|{text()}|^2")
        return exact.power(exact.product([mirrored, scale]), -count)

    def absolute(self, argument: Terms, text: Text) -> Terms:
        """The absolute value of a real polynomial, or the modulus of a complex one."""
        if exact.conjugate(argument) != argument:
            parts = exact.real_part(argument), exact.imaginary_part(argument)
            square = exact.add(exact.power(part, 2) for part in parts)
            return self._fractional_power(square, Fraction(1, 2), lambda: f"|{text()}|^2")
        if argument and argument[max(argument)] < 0:  # so that |x - y| and |y - x| are one
            argument = exact.scale(argument, -1)
        return self._largest([argument, exact.scale(argument, -1)], lambda: f"|{text()}|")

    def maximum(self, arguments: Sequence[Terms], text: Text) -> Terms:
        """The largest of some real polynomials. `text` gives their list."""
        return self._largest(arguments, lambda: f"max({text()})")

    def minimum(self, arguments: Sequence[Terms], text: Text) -> Terms:
        """The least of some real polynomials. `text` gives their list."""
        negated = [exact.scale(terms, -1) for terms in arguments]
        return exact.scale(self._largest(negated, lambda: f"-min({text()})"), -1)

    def _largest(self, arguments: Sequence[Terms], name: Text) -> Terms:
        """The maximum. Of arguments that differ only in their constants, the largest is enough."""
        distinct: dict[frozenset, Terms] = {}
        for terms in arguments:
            if exact.conjugate(terms) != terms:
                raise InputError("an argument is not real-valued")
            varying = frozenset(item for item in terms.items() if item[0])
            if varying not in distinct or terms.get((), 0) > distinct[varying].get((), 0):
                distinct[varying] = terms
        kept = tuple(distinct.values())
        return kept[0] if len(kept) == 1 else self._lifted(kept, 1, name)

    def _fractional_power(self, base: Terms, exponent: Fraction, text: Text) -> Terms:
        """A number if the power is a rational one, and else the variable of its lift."""
        if exact.conjugate(base) != base:
            raise InputError("the base of a fractional power is not real-valued")
        if abs(exponent) > exact.MAX_DEGREE:
            raise TooLargeError(f"the exponent is above {exact.MAX_DEGREE}, the most that is read")
        if exponent.denominator > _LARGEST_DENOMINATOR:
            raise TooLargeError("the exponent has over 18 decimals: round it, or give a fraction")
        if exact.is_constant(base):
            if base.get((), 0) < 0:
                raise InputError("a fractional power of a negative number is not real")
            if (root := rational_root(base.get((), 0), exponent.denominator)) is not None:
                return exact.power(exact.constant(root), exponent.numerator)
        return self._lifted((base,), exponent, lambda: power_name(text(), exponent))

    def _reciprocal(self, denominator: Terms, text: str) -> Terms:
        # Intervals pass from a sum to its reciprocal only if the sum has a variable of its own.
        if len(denominator) > 1:
            text = f"({text})"
            denominator = self._lifted((denominator,), 1, lambda: text)
        return self._lifted((denominator,), -1, lambda: f"1/{text}")

    def _lifted(self, arguments: tuple[Terms, ...], exponent: Rational, name: Text) -> Terms:
        """The variable of a `Lift`, which is declared only once."""
        key = frozenset(frozenset(terms.items()) for terms in arguments), exponent
        if key not in self._known:
            self._known[key] = self._declare(name())
            ((letter,),) = self._known[key]
            self.lifts.append(Lift(letters.variable(letter), arguments, exponent))
        return self._known[key]


def power_name(base: str, exponent: Rational) -> str:
    """The name of the variable for a power of `base`, which is the text of an expression."""
    base = excerpt(base)
    if exponent == Fraction(1, 2):
        return f"sqrt({base})"
    return f"{base}^({exponent})" if base.isidentifier() else f"({base})^({exponent})"


def intended_exponent(decimal: Rational) -> Rational:
    """An exponent that was given in decimals; or the simple fraction that rounds to 15 of them."""
    simple = Fraction(decimal).limit_denominator(_LARGEST_ROUNDED_DENOMINATOR)
    is_rounded = simple.denominator > 1 and abs(simple - decimal) <= _ROUNDING * abs(simple)
    return simple if is_rounded else decimal
