"""Expressions in a model's quantities, and comparisons of them. `verify` trusts this file."""

from __future__ import annotations

import cmath
import operator
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from numbers import Complex, Rational, Real
from typing import Any, NoReturn

import numpy as np

from polyopf.certify.checker import total
from polyopf.errors import InputError, excerpt
from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.model.exact_polynomials import conjugate, constant, imaginary_part, real_part, times
from polyopf.opf.study.atoms import Atoms
from polyopf.opf.study.printing import latex, text

# A factor of more terms than this gets a variable of its own. Multiplied out, it would tie all its
# quantities into one clique, whose cost grows with the sixth power of its size.
_MOST_TERMS_IN_FACTOR = 4
_LARGEST_EXPONENT = 32
_NOT_POLYNOMIAL = (
    "write it with + - * / and whole powers, such as a polynomial that approximates it"
)
_OPERATORS: dict[str, Callable] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "less_equal": operator.le,
    "greater_equal": operator.ge,
    "equal": operator.eq,
    "less": operator.lt,
    "greater": operator.gt,
    "negative": operator.neg,
    "absolute": abs,
    "square": lambda x: x * x,
    "conjugate": lambda x: x.conjugate(),
}


class Expression:
    """A polynomial in a model's quantities, in the user's units.

    Expressions combine by `+ - * / **`, with numbers and by `sum`, and compare by `<=`, `>=` and
    `==`. A number counts as the shortest decimal that gives it.
    """

    __slots__ = ("_atoms", "_earlier", "_own", "_size")
    _op_priority = 100.0  # so that SymPy's numbers leave the arithmetic to this class

    def __init__(self, atoms: Atoms, terms: Terms, earlier: Expression | None = None) -> None:
        """The sum of `terms` and `earlier`. Adding them up waits, so that a long sum is quick."""
        self._atoms = atoms
        self._own = terms
        self._earlier = earlier
        self._size: int = len(terms) + (0 if earlier is None else earlier._size)

    @property
    def _terms(self) -> Terms:
        if self._earlier is not None:
            parts = []
            link: Expression | None = self
            while link is not None:
                parts.append(link._own)
                link = link._earlier
            self._own = total(reversed(parts))
            self._earlier = None
            self._size = len(self._own)
        return self._own

    def __reduce__(self) -> tuple:
        return Expression, (self._atoms, self._terms)

    def _new(self, terms: Terms) -> Expression:
        return Expression(self._atoms, terms)

    def __add__(self, other: Any) -> Expression:
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = expression_of(other, self._atoms)
        short, long = (self, other) if self._size < other._size else (other, self)
        return Expression(self._atoms, short._terms, long)

    __radd__ = __add__

    def __neg__(self) -> Expression:
        return self._new({monomial: -value for monomial, value in self._terms.items()})

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self + -expression_of(other, self._atoms)

    def __rsub__(self, other: Any) -> Expression:
        return -self + other

    def __mul__(self, other: Any) -> Expression:
        if isinstance(other, np.ndarray):
            return NotImplemented
        factors = [self._terms, expression_of(other, self._atoms)._terms]
        if all(map(_varies, factors)):
            most = _MOST_TERMS_IN_FACTOR
            factors = [self._atoms.defined(x) if len(x) > most else x for x in factors]
        return self._new(times(*sorted(factors, key=len, reverse=True)))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Expression:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self * expression_of(other, self._atoms)._reciprocal()

    def __rtruediv__(self, other: Any) -> Expression:
        return self._reciprocal() * other

    def _reciprocal(self) -> Expression:
        if not self._terms:
            raise InputError("division by zero")
        if imaginary_part(self._terms):
            return self.conjugate() * (self * self.conjugate())._reciprocal()
        if not _varies(self._terms):
            return self._new({(): 1 / Fraction(self._terms[()])})
        return self._new(self._atoms.reciprocal(self._terms))

    def __pow__(self, other: Any) -> Expression:
        terms = expression_of(other, self._atoms)._terms
        exponent = Fraction(terms.get((), 0))
        if terms.keys() - {()} or exponent != int(exponent):
            raise InputError(
                f"({excerpt(str(self))})**{other} is no whole power: {_NOT_POLYNOMIAL}"
            )
        if abs(exponent) > _LARGEST_EXPONENT:
            raise InputError(f"the exponent {exponent} is over the limit of {_LARGEST_EXPONENT}")
        base = self._reciprocal() if exponent < 0 else self
        result = base if exponent else self._new({(): 1})
        for _ in range(abs(int(exponent)) - 1):
            result *= base
        return result

    def __rpow__(self, other: Any) -> Expression:
        return expression_of(other, self._atoms) ** self

    def conjugate(self) -> Expression:
        """The complex conjugate."""
        return self._new(conjugate(self._terms))

    @property
    def real(self) -> Expression:
        """The real part."""
        return self._new(real_part(self._terms))

    @property
    def imag(self) -> Expression:
        """The imaginary part."""
        return self._new(imaginary_part(self._terms))

    def __abs__(self) -> Expression:
        """Only a voltage has a modulus among the quantities, which is its `vm`."""
        held = self._atoms.of([self._terms])
        if len(held) == 1 and self._terms == {(self._atoms.letter(held[0]),): 1}:
            if held[0].quantity in ("v", "vm"):
                return self._new({(self._atoms.letter(held[0]._replace(quantity="vm")),): 1})
        elif self._terms.keys() <= {()}:
            return self._new({m: max(value, -value) for m, value in self._terms.items()})
        raise InputError(
            f"abs({excerpt(str(self))}) is no polynomial: for abs(x) <= c, require x <= c and "
            "x >= -c; to minimize abs(x), minimize a variable t with t >= x and t >= -x"
        )

    def __le__(self, other: Any) -> Comparison:
        return Comparison.of(self, "<=", other)

    def __ge__(self, other: Any) -> Comparison:
        return Comparison.of(self, ">=", other)

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        if other is None or isinstance(other, str):
            return NotImplemented
        return Comparison.of(self, "==", other)

    def __hash__(self) -> int:
        return id(self)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("< and > are strict, so an optimum may not exist: write <= or >=")

    __gt__ = __lt__

    def __ne__(self, other: Any) -> NoReturn:  # type: ignore[override]
        raise InputError("!= cannot be required: write <=, >= or ==")

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"{excerpt(str(self))} has no value before a solve: use result.value(...) afterwards"
        )

    def __float__(self) -> float:
        if self._terms.keys() <= {()}:
            return rounded(self._terms.get((), 0))
        raise InputError(
            f"{excerpt(str(self))} is not a number, and a function such as sin of it is no "
            f"polynomial: {_NOT_POLYNOMIAL}. For its value after a solve, use result.value(...)"
        )

    def _sympy_(self) -> NoReturn:
        raise InputError(
            f"SymPy's functions do not take {excerpt(str(self))}: {_NOT_POLYNOMIAL}. "
            "For the whole model in SymPy, use model.polynomials()"
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **keywords: Any) -> Any:
        """Arithmetic with NumPy's numbers and arrays, entry by entry."""
        if ufunc.__name__ not in _OPERATORS or method != "__call__" or keywords:
            name = f"{ufunc.__name__}({excerpt(str(self))})"
            raise InputError(f"{name} is no polynomial: {_NOT_POLYNOMIAL}")
        arrays = [
            np.array(x if isinstance(x, Expression) else np.asarray(x), object) for x in inputs
        ]
        return np.frompyfunc(_OPERATORS[ufunc.__name__], len(inputs), 1)(*arrays)

    def __repr__(self) -> str:
        return text(self._atoms, self._terms)

    def _repr_latex_(self) -> str:
        return f"${latex(self._atoms, self._terms)}$"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Two real expressions and a `sense`, which is "<=", ">=" or "==". `Model.require` takes it."""

    left: Expression
    sense: str
    right: Expression

    @staticmethod
    def of(left: Expression, sense: str, other: Any) -> Comparison:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if isinstance(other, Real) and abs(other) == np.inf:
            raise InputError(f"{excerpt(str(left))} {sense} {other}: leave out a row with no limit")
        right = expression_of(other, left._atoms)
        for side in (left, right):
            real_terms(side)
        return Comparison(left, sense, right)

    def __bool__(self) -> NoReturn:
        raise InputError(
            f"{excerpt(str(self))} is a constraint, and is neither true nor false. For a range "
            "such as 1 <= x <= 2, require x >= 1 and x <= 2 apart. In place of `if`, pass it to "
            "require(), or compare result.value(x) after a solve"
        )

    def __repr__(self) -> str:
        return f"{self.left} {self.sense} {self.right}"

    def _repr_latex_(self) -> str:
        sense = {"<=": r"\le", ">=": r"\ge", "==": "="}[self.sense]
        left, right = (latex(side._atoms, side._terms) for side in (self.left, self.right))
        return f"${left} {sense} {right}$"


def expression_of(value: Any, atoms: Atoms) -> Expression:
    """A finite number, or an expression of the model with these atoms, as an expression."""
    if isinstance(value, Expression):
        if value._atoms is not atoms:
            raise InputError(
                f"{excerpt(str(value))} belongs to another model: take it from this model's tables"
            )
        return value
    if isinstance(value, Rational):
        number: Any = Fraction(int(value.numerator), int(value.denominator))
    elif isinstance(value, Decimal) and value.is_finite():
        number = Fraction(value)
    elif isinstance(value, Complex | Decimal) or getattr(value, "is_number", False):
        number = complex(value)
        if not cmath.isfinite(number):
            raise InputError(f"{value} is not a finite number")
    elif isinstance(value, Comparison):
        raise InputError(f"{excerpt(str(value))} is a constraint, where an expression is needed")
    else:
        raise InputError(
            f"{excerpt(repr(value))} is neither a number nor an expression of this model; "
            "for a new unknown, use model.variable(name)"
        )
    return Expression(atoms, constant(number))


def real_terms(expression: Expression) -> Terms:
    """The polynomial of an expression, which must be real-valued."""
    terms = expression._terms
    may_be_complex = any(x == letters.IMAGINARY or letters.is_complex(x) for m in terms for x in m)
    if may_be_complex and imaginary_part(terms):
        raise InputError(f"{excerpt(str(expression))} is complex: take its .real or its .imag")
    if any(abs(rounded(value)) == np.inf for value in terms.values()):
        raise InputError("a coefficient is too large for a double")
    return terms


def _varies(terms: Terms) -> bool:
    return any(monomial not in ((), (letters.IMAGINARY,)) for monomial in terms)
