"""Expand SymPy expressions by walking their trees, which is far faster than `expand` or `Poly`."""

import math
from collections.abc import Collection
from fractions import Fraction

import sympy as sp

from polyopf.errors import InputError
from polyopf.model.exact import FIRST_ERROR, Terms, has_error
from polyopf.readers import terms as exact
from polyopf.readers.division import Division
from polyopf.readers.statement import excerpt

_IRRATIONAL_DIGITS = 400
"""So many that what is left of `sqrt(2)**2 - 2` in an expansion rounds to a float zero."""

_FLOAT_BITS = 53

_PARTS = {sp.conjugate: exact.conjugate, sp.re: exact.real_part, sp.im: exact.imaginary_part}


def shown(expression: object) -> str:
    try:
        return excerpt(str(expression))
    except (ValueError, RecursionError):  # thousands of digits, or of levels
        return "an expression too long to print"


def is_variable(node: object) -> bool:
    if isinstance(node, sp.Indexed):
        return all(index.is_Integer for index in node.indices)
    return isinstance(node, sp.Symbol)


class Expander:
    """Turns expressions into terms, and numbers their symbols as it meets them."""

    def __init__(self, complex_symbols: Collection[sp.Expr]) -> None:
        self.complex_symbols = frozenset(complex_symbols)
        self.symbols: dict[sp.Expr, Terms] = {}
        self.all_real = not complex_symbols
        self.division = Division(lambda name: self._symbol(sp.Dummy(name)))
        self._errors: dict[tuple[sp.Expr, int], int] = {}
        # Sums are shared between branches, so a small graph can be a huge tree.
        self._sums: dict[int, tuple[sp.Expr, Terms]] = {}

    def __call__(self, node: sp.Basic) -> Terms:
        if node.is_Symbol:
            return self.symbols.get(node) or self._symbol(node)
        if node.is_Rational:
            return exact.constant(node.p if node.q == 1 else Fraction(node.p, node.q))
        if node.is_Matrix:
            raise InputError(f"{shown(node)} is a matrix: give its entries, or PSD(matrix)")
        if node.is_Add:
            if id(node) not in self._sums:
                self._sums[id(node)] = node, exact.add(map(self, node.args))
            return self._sums[id(node)][1]
        if node.is_Mul:
            factors = list(map(self, node.args))
            try:
                return exact.product(factors)
            except InputError as error:
                raise type(error)(f"{shown(node)}: {error}") from None
        if node.is_Pow:
            return self._power(node)
        if type(node) in _PARTS:
            return _PARTS[type(node)](self(node.args[0]))
        if isinstance(node, sp.Poly):
            return self(node.as_expr())
        if is_variable(node):
            return self.symbols.get(node) or self._symbol(node)
        if isinstance(node, sp.Expr) and node.is_number:
            return self._number(node)
        raise InputError(f"{shown(node)} is not a polynomial")

    def _symbol(self, symbol: sp.Expr) -> Terms:
        if not symbol.is_commutative:
            raise InputError(f"{shown(symbol)} is a non-commutative symbol")
        self.symbols[symbol] = exact.variable(len(self.symbols), symbol in self.complex_symbols)
        return self.symbols[symbol]

    def _power(self, node: sp.Pow) -> Terms:
        base, exponent = node.args
        if not (exponent.is_Integer or (exponent.is_Float and (exponent % 1).is_zero)):
            if node.is_number:
                return self._number(node)
            cause = "a fractional power" if exponent.is_number else "a variable exponent"
            raise InputError(f"{shown(node)} is not a polynomial: it has {cause}")
        count = int(exponent)
        is_modulus = type(base) is sp.Abs and count % 2 == 0
        terms = self(base.args[0] if is_modulus else base)
        if node.is_number and any(map(has_error, terms)):
            return self._number(node)
        try:
            if is_modulus:
                square = exact.product([terms, exact.conjugate(terms)])
                return self.division.power(square, count // 2, lambda: shown(base**2))
            return self.division.power(terms, count, lambda: shown(base))
        except InputError as error:
            raise type(error)(f"{shown(node)}: {error}") from None

    def _number(self, node: sp.Expr) -> Terms:
        if node.is_Float:
            rounded = float(node)
            if not math.isfinite(rounded) or (rounded == 0 and not node.is_zero):
                raise InputError(f"{shown(node)} is outside the range of floating point")
            # The number as it was written: 0.1 is a tenth, and not the double next to that.
            return exact.constant(Fraction(str(node if node._prec > _FLOAT_BITS else rounded)))
        if node is sp.I:
            self.all_real = False
            return exact.IMAGINARY_UNIT
        parts = node.evalf(_IRRATIONAL_DIGITS).as_real_imag()
        if not all(part.is_Number and math.isfinite(part) for part in parts):
            raise InputError(f"{shown(node)} is not a finite number (NaN or infinite)")
        real, imaginary = (self._irrational(node, k, part) for k, part in enumerate(parts))
        return exact.add([real, exact.product([self(sp.I), imaginary])]) if imaginary else real

    def _irrational(self, node: sp.Expr, which: int, digits: sp.Expr) -> Terms:
        """The real or the imaginary part of a number: its digits, and their error as a letter."""
        if not float(digits):
            return {}
        letter = self._errors.setdefault((node, which), FIRST_ERROR + 4 * len(self._errors))
        value = sp.Rational(digits)
        radius = Fraction(2) ** (math.frexp(digits)[1] - 3 * _IRRATIONAL_DIGITS)
        return {(): Fraction(value.p, value.q), (letter,): radius}
