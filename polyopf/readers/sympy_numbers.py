"""SymPy's numbers in exact terms. No decision about a number is made on a double.

An irrational number is read as its first digits, plus a small multiple of an error letter. It is
zero only if SymPy proves so, and one whose digits cannot be found is refused.
"""

import math
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache

import sympy as sp
from mpmath.libmp import from_float

from polyopf.errors import InputError, excerpt
from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.readers import terms as exact

# Working digits. The first leave so little of `sqrt(2)**2 - 2` in an expansion that it rounds to
# a zero double. The second are for a number in which those cancel.
_PRECISIONS = 400, 4000
_GUARD_DIGITS = 50  # more, in a second evaluation that must agree
_ERROR_BITS = 1200  # under a number's leading bit: about 360 digits are taken to be right
_DOUBLE_BITS = 53
_LARGEST_SIMPLIFIED = 10**4


def shown(expression: object) -> str:
    """An expression, cut to fit in a one-line message."""
    try:
        return excerpt(str(expression))
    except (ValueError, RecursionError):  # thousands of digits, or of levels
        return "an expression too long to print"


def decimal_value(number: sp.Float) -> Fraction:
    """A float as it was written: 0.1 is a tenth, and not the double next to that."""
    double = float(number)
    if math.isinf(double) or (double == 0 and not number.is_zero):
        raise InputError(f"{shown(number)} is outside the range of floating point")
    is_double = number._prec <= _DOUBLE_BITS and from_float(double) == number._mpf_
    return Fraction(Decimal(str(double if is_double else number)))


def is_positive(number: sp.Expr) -> bool:
    """Whether a number is real and above zero. SymPy's own test can be wrong where terms cancel."""
    real, imaginary = _digits(number)
    return bool(real > 0 and not imaginary)


class Irrationals:
    """The irrational numbers of one problem, each with its error letters."""

    def __init__(self) -> None:
        self._letters: dict[tuple[sp.Expr, int], int] = {}
        self._errors: dict[int, sp.Expr] = {}  # the number in [-1, 1] that each letter stands for

    def parts(self, number: sp.Expr) -> list[Terms]:
        """The real and the imaginary part of a number."""
        return [self._part(number, k, digits) for k, digits in enumerate(_digits(number))]

    def _part(self, number: sp.Expr, which: int, digits: sp.Expr) -> Terms:
        if not digits:
            return {}
        radius = Fraction(2) ** (_exponent(digits, number) - _ERROR_BITS)
        value = sp.Rational(digits)
        letter = self._letters.setdefault((number, which), letters.of_error(len(self._letters)))
        if letter not in self._errors:
            part = number.as_real_imag()[which] if _digits(number)[1] else number
            self._errors[letter] = sp.Add(part, -value, evaluate=False) / sp.Rational(radius)
        return {(): Fraction(value.p, value.q), (letter,): radius}

    def resolved(self, terms: Terms) -> Terms:
        """A polynomial in which each coefficient has correct digits, or is proven to be zero.

        Where the digits of irrational numbers have cancelled, the coefficient is put together
        again in SymPy and is read as one number.
        """
        if not self._letters:
            return terms
        result = terms
        for monomial, own in exact.cancelled(terms).items():
            errors = (sp.Mul(c, *(self._errors.get(x, 1) for x in m)) for m, c in own.items())
            number = sp.expand(sp.Add(*errors), power_base=False, power_exp=False, log=False)
            if number.is_Rational:
                value = exact.constant(Fraction(number.p, number.q))
            else:
                value = self.parts(number)[0]
            # What is left of a zero stays, as in stored certificates, unless doubles would see it.
            if value or rounded(own.get(monomial, 0)):
                result = exact.add(
                    [exact.subtract(result, own), exact.product([value, {monomial: 1}])]
                )
        return result


@lru_cache(2**12)
def _digits(number: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The real and the imaginary part of a number, each as a long float or as an exact zero."""
    if (number.is_Number and not number.is_finite) or number is sp.zoo:
        raise InputError(f"{shown(number)} is not a finite number (NaN or infinite)")
    # SymPy takes an inner value that it has rounded to zero for exact, as in log(1 + tiny).
    for inner in number.args:
        if inner.args and isinstance(inner, sp.Expr) and inner.is_number:
            _digits(inner)
    found: list[sp.Expr | None] = [None, None]
    for precision in _PRECISIONS:
        first = _evaluated(number, precision)
        second = _evaluated(number, precision + _GUARD_DIGITS)
        for k in (k for k in (0, 1) if found[k] is None):
            difference = abs(first[k] - second[k])
            is_real = k == 1 and first[0] and not (first[1] or second[1] or number.has(sp.I))
            if difference * 2 ** (_ERROR_BITS + 1) < abs(first[k]):
                found[k] = sp.Float(first[k], _PRECISIONS[0])
            elif is_real or (precision == _PRECISIONS[-1] and _is_zero(number, k)):
                found[k] = sp.S.Zero
        if None not in found:
            return found[0], found[1]
    raise InputError(
        f"the number {shown(number)} cannot be told from zero or infinity with"
        f" {_PRECISIONS[-1]:,} digits: simplify it, or give it as a fraction"
    )


def _evaluated(number: sp.Expr, precision: int) -> tuple[sp.Expr, sp.Expr]:
    """SymPy's digits of the two parts, which may be wrong. Zeros if it has none."""
    try:
        parts = number.evalf(precision).as_real_imag()
    except (ArithmeticError, ValueError):
        return sp.S.Zero, sp.S.Zero
    return parts if all(x.is_Number and x.is_finite for x in parts) else (sp.S.Zero, sp.S.Zero)


def _is_zero(number: sp.Expr, which: int) -> bool:
    """Whether algebra shows that the real (0) or the imaginary (1) part of a number is zero."""
    try:
        # SymPy believes that log(1 + tiny) is zero, and would simplify on that belief.
        if any(x.is_Function and x.is_zero for x in sp.preorder_traversal(number)):
            return False
        if (part := sp.expand(number.as_real_imag()[which])) == 0:
            return True
        part = part.primitive()[1]
        # `simplify` turns `c log(a)` into `log(a**c)`, which would not end for a large `c`.
        is_small = all(abs(x.p * x.q) <= _LARGEST_SIMPLIFIED for x in part.atoms(sp.Rational))
        part = sp.simplify(part) if is_small else sp.trigsimp(part)
        return part == 0 or (part.is_algebraic and sp.minimal_polynomial(part).is_Symbol)
    except (sp.polys.polyerrors.NotAlgebraic, NotImplementedError, ValueError):
        return False


def _exponent(digits: sp.Float, number: sp.Expr) -> int:
    """The power of two that is next above a float. Refused if fractions could not hold it."""
    _, _, exponent, bits = sp.Float(digits, precision=_DOUBLE_BITS)._mpf_
    if abs(exponent) > exact.MAX_BITS:
        raise InputError(f"{shown(number)} is outside the range of floating point")
    return exponent + bits
