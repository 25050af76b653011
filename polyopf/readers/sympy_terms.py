"""Expand SymPy expressions by walking their trees, which is far faster than `expand` or `Poly`."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from numbers import Number
from typing import Any

import numpy as np
import sympy as sp
from sympy.concrete.expr_with_intlimits import ExprWithIntLimits
from sympy.matrices.expressions.matexpr import MatrixElement

from polyopf.errors import InputError, TooLargeError
from polyopf.model.exact import Terms, has_error
from polyopf.readers import terms as exact
from polyopf.readers.assembly import MAX_TERMS
from polyopf.readers.lifting import FUNCTIONS, Lifting, intended_exponent
from polyopf.readers.sympy_numbers import Irrationals, decimal_value, shown

_PARTS = {sp.conjugate: exact.conjugate, sp.re: exact.real_part, sp.im: exact.imaginary_part}
_NAMED_ARGUMENTS = 4  # of a maximum, in the name of its variable
MATRICES = sp.MatrixBase, sp.MatrixExpr, sp.NDimArray, sp.Tuple, np.ndarray


def is_variable(node: object) -> bool:
    """Whether this is a symbol, or a numbered entry of an `IndexedBase` or a `MatrixSymbol`."""
    if isinstance(node, sp.Indexed):
        return all(index.is_Integer for index in node.indices)
    if isinstance(node, MatrixElement):
        is_numbered = all(index.is_Integer and index >= 0 for index in node.indices)
        return is_numbered and isinstance(node.parent, sp.MatrixSymbol)
    return isinstance(node, sp.Symbol)


def name_of(variable: sp.Expr) -> str:
    """The name of a symbol, or of an entry such as `A[0, 1]`."""
    if isinstance(variable, MatrixElement):
        return f"{variable.parent.name}[{variable.i}, {variable.j}]"
    return variable.name


def as_sympy(item: Any) -> sp.Basic:
    """A SymPy object from one, from a number, or from a matrix of one entry. Text is refused."""
    if isinstance(item, MATRICES):
        if (table := entries(item)).size != 1:
            raise InputError(f"{shown(item)} is a matrix, not a SymPy expression: give an entry")
        return as_sympy(table.item())
    if isinstance(item, sp.Basic):
        return item
    if isinstance(item, Decimal) and item.is_finite():
        return sp.Float(str(item), max(len(item.as_tuple().digits) + 2, 17))
    if isinstance(item, Number | np.number):
        return sp.sympify(item, strict=True)
    raise InputError(f"{shown(repr(item))} is a {type(item).__name__}, not a SymPy expression")


def entries(matrix: Any) -> np.ndarray:
    """The entries of a matrix, a matrix expression or nested lists, in an array of objects."""
    if isinstance(matrix, sp.MatrixExpr) and not isinstance(matrix, sp.MatrixBase):
        matrix = _with_explicit_matrices(matrix).doit().as_explicit()
    return np.array(matrix.tolist() if hasattr(matrix, "tolist") else matrix, object)


def _with_explicit_matrices(node: sp.Basic) -> sp.Basic:
    """An expression with each `MatrixSymbol` written out in its entries."""
    symbols = node.atoms(sp.MatrixSymbol)
    for matrix in (node, *symbols) if node.is_Matrix else symbols:
        if not all(sp.sympify(length).is_Integer for length in matrix.shape):
            raise InputError(f"the shape of {shown(matrix)} is not in numbers")
    return node.xreplace({symbol: symbol.as_explicit() for symbol in symbols})


def evaluated(node: sp.Basic) -> sp.Basic:
    """An expression with its sums, integrals, determinants and the like carried out."""
    if isinstance(node, ExprWithIntLimits):  # for these, SymPy's closed form may be no polynomial
        *inner, (index, first, last) = node.limits
        if first.is_Integer and last.is_Integer and first <= last:
            if last - first > MAX_TERMS:
                raise TooLargeError(f"{shown(node)} has over {MAX_TERMS:,} terms")
            body = node.func(node.function, *inner) if inner else node.function
            put = body.subs if body.has(ExprWithIntLimits, sp.Integral) else body.xreplace
            operation = sp.Add if isinstance(node, sp.Sum) else sp.Mul
            return operation(*(put({index: sp.Integer(k)}) for k in range(first, last + 1)))
    if isinstance(node, MatrixElement) and node.i.is_Integer and node.j.is_Integer:
        return entries(node.parent)[node.i, node.j]
    try:
        done = node.doit()
        if done == node:
            done = sp.expand_func(_with_explicit_matrices(node).doit())
    except InputError:
        raise
    except (ArithmeticError, ValueError, TypeError, NotImplementedError) as error:
        raise InputError(f"SymPy cannot evaluate {shown(node)}: {shown(error)}") from None
    return done


class NotPolynomialError(InputError):
    """An `Expander` that is not `algebraic` has met a root, a maximum or the like."""


@contextmanager
def _naming(node: sp.Basic) -> Iterator[None]:
    """Put an expression before the text of any error in the block."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{shown(node)}: {error}") from None


class Expander:
    """Turns expressions into terms, and numbers their symbols as it meets them.

    Roots, absolute values, maxima and minima are lifted if `algebraic`, and refused otherwise.
    """

    def __init__(self, complex_symbols: Collection[sp.Expr], algebraic: bool = True) -> None:
        self.algebraic = algebraic
        self.complex_symbols = frozenset(complex_symbols)
        self.symbols: dict[sp.Expr, Terms] = {}
        self.all_real = not complex_symbols
        self.has_floats = False
        self.lifting = Lifting(lambda name: self._symbol(sp.Dummy(name)))
        self.irrationals = Irrationals()
        # Sums are shared between branches, so a small graph can be a huge tree.
        self._sums: dict[int, tuple[sp.Expr, Terms, bool]] = {}
        self._functions = 0  # the roots, maxima and the like that have been met

    def __call__(self, node: sp.Basic) -> Terms:
        """The terms of an expression; `InputError` if it cannot be read."""
        if node.is_Symbol:
            return self.symbols.get(node) or self._symbol(node)
        if node.is_Rational:
            return exact.constant(node.p if node.q == 1 else Fraction(node.p, node.q))
        if node.is_Float:
            self.has_floats = True
            return exact.constant(decimal_value(node))
        if node.is_Matrix:
            return self(as_sympy(node))
        if node.is_Add:
            return self._sum(node)
        if node.is_Mul:
            factors = list(map(self, node.args))
            try:  # `_naming` would be slow here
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
        is_number = isinstance(node, sp.Expr) and node.is_number
        if isinstance(node, sp.Abs | sp.Max | sp.Min) and not is_number:
            return self._piecewise(node)
        is_operator = isinstance(node, sp.Expr) and not (is_number and node.is_Function)
        if is_operator and node.args and (done := evaluated(node)) != node:
            return self(done)
        if is_number:
            return self._number(node)
        hint = f", and the only functions that are read are {FUNCTIONS}" * node.is_Function
        raise InputError(f"{shown(node)} is not a polynomial{hint}")

    def _sum(self, node: sp.Add) -> Terms:
        """A sum, expanded only once. One that holds a function needs `algebraic` each time."""
        if id(node) not in self._sums:
            before = self._functions
            terms = exact.add(map(self, node.args))
            self._sums[id(node)] = node, terms, self._functions > before
        _, terms, has_functions = self._sums[id(node)]
        if has_functions:
            self._allow(node)
        return terms

    def _piecewise(self, node: sp.Abs | sp.Max | sp.Min) -> Terms:
        """An absolute value, a maximum or a minimum."""
        self._allow(node)
        arguments = [self.irrationals.resolved(self(each)) for each in node.args]
        with _naming(node):
            if isinstance(node, sp.Abs):
                return self.lifting.absolute(arguments[0], lambda: shown(node.args[0]))
            lift = self.lifting.maximum if isinstance(node, sp.Max) else self.lifting.minimum
            return lift(arguments, lambda: ", ".join(map(shown, node.args[:_NAMED_ARGUMENTS])))

    def _root(self, node: sp.Pow) -> Terms:
        """A power whose exponent is a fraction, or a float that is not whole."""
        self._allow(node)
        base, exponent = node.args
        terms = self.irrationals.resolved(self(base))
        with _naming(node):
            if exponent.is_Float:
                value = intended_exponent(decimal_value(exponent))
            else:
                value = Fraction(exponent.p, exponent.q)
            return self.lifting.power(terms, value, lambda: shown(base))

    def _allow(self, node: sp.Expr) -> None:
        """Count a function that needs a lift, or refuse it."""
        self._functions += 1
        if not self.algebraic:
            raise NotPolynomialError(f"{shown(node)} is not a polynomial, as ForAll needs")

    def _symbol(self, symbol: sp.Expr) -> Terms:
        """Give a new symbol the next variable."""
        if not symbol.is_commutative:
            raise InputError(f"{shown(symbol)} is a non-commutative symbol")
        self.symbols[symbol] = exact.variable(len(self.symbols), symbol in self.complex_symbols)
        return self.symbols[symbol]

    def _power(self, node: sp.Pow) -> Terms:
        """A power with any exponent that is a rational number, or of any number."""
        base, exponent = node.args
        if not (exponent.is_Integer or (exponent.is_Float and (exponent % 1).is_zero)):
            if node.is_number:
                return self._number(node)
            if (done := evaluated(node)) != node:
                return self(done)
            if exponent.is_Rational or exponent.is_Float:
                return self._root(node)
            cause = "an irrational exponent" if exponent.is_number else "a variable exponent"
            raise InputError(f"{shown(node)} is not a polynomial: it has {cause}")
        if abs(exponent) > 2**exact.MAX_BITS:
            raise TooLargeError(f"{shown(node)}: the exponent has too many digits")
        count = int(exponent)
        is_modulus = type(base) is sp.Abs and count % 2 == 0
        terms = self(base.args[0] if is_modulus else base)
        if node.is_number and any(map(has_error, terms)):
            return self._number(node)
        with _naming(node):
            if is_modulus:
                terms = exact.product([terms, exact.conjugate(terms)])
                count //= 2
            if count < 0:
                terms = self.irrationals.resolved(terms)
            return self.lifting.power(terms, count, lambda: shown(base**2 if is_modulus else base))

    def _number(self, node: sp.Expr) -> Terms:
        """A number that is neither a fraction nor a float."""
        if node is sp.I:
            self.all_real = False
            return exact.IMAGINARY_UNIT
        self.has_floats = self.has_floats or node.has(sp.Float)
        real, imaginary = self.irrationals.parts(node)
        return exact.add([real, exact.product([self(sp.I), imaginary])]) if imaginary else real
