"""One SymPy objective or constraint, as polynomials in exact terms."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from polyopf.errors import InputError
from polyopf.model import monomials as mono
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms, has_error
from polyopf.readers import terms as exact
from polyopf.readers.sympy_terms import Expander, shown

HERMITIAN_TOLERANCE = 1e-12
"""Relative to each coefficient: data computed in floats is Hermitian only up to rounding."""


@dataclass(frozen=True, eq=False)
class PSD:
    """The constraint that a symmetric (or Hermitian) matrix is positive semidefinite."""

    matrix: Any


def _expression(item: Any) -> sp.Basic:
    """A SymPy object from one or from a number. Text is never evaluated."""
    if isinstance(item, sp.Basic):
        return item
    if isinstance(item, int | float | complex | Fraction | np.number):
        return sp.sympify(item, strict=True)
    raise InputError(f"{shown(repr(item))} is a {type(item).__name__}, not a SymPy expression")


def objective_terms(objective: Any, expand: Expander) -> Terms:
    if isinstance(objective, sp.MatrixBase) and objective.shape == (1, 1):
        objective = objective[0, 0]
    return _real(expand(_expression(objective)), objective, expand)


def relations(constraint: Any, expand: Expander) -> list[tuple[Relation, list[Terms]]]:
    """The relations that one written constraint stands for."""
    if isinstance(constraint, sp.LessThan | sp.GreaterThan):
        try:
            difference = exact.subtract(expand(constraint.gts), expand(constraint.lts))
        except InputError:
            if (norm := _norm(constraint, expand)) is None:
                raise
            return [(Relation.NORM, norm)]
        return [(Relation.NONNEGATIVE, [_real(difference, constraint, expand)])]
    if isinstance(constraint, sp.Equality):
        difference = exact.subtract(expand(constraint.lhs), expand(constraint.rhs))
        return [(Relation.ZERO, [part]) for part in _components(difference, expand)]
    if isinstance(constraint, sp.And):
        return [part for each in constraint.args for part in relations(each, expand)]
    if isinstance(constraint, PSD):
        return [(Relation.MATRIX, _hermitian(constraint.matrix, expand))]
    if constraint is sp.true:  # decided from assumptions, which are imposed
        return [(Relation.NONNEGATIVE, [exact.ONE])]
    raise InputError(_refusal(constraint))


def _refusal(constraint: Any) -> str:
    text = shown(constraint)
    if isinstance(constraint, bool | np.bool_):
        return f"Python has already turned it into the bool {text}: write Eq(a, b), not a == b"
    if constraint is sp.false:
        return "SymPy has already found it False, from its numbers or its symbols' assumptions"
    if isinstance(constraint, sp.StrictLessThan | sp.StrictGreaterThan):
        return f"{text} is strict, so a minimum may not exist: write <= or >="
    if isinstance(constraint, sp.Unequality):
        return f"{text} is not a closed set: use <=, >= or Eq"
    if isinstance(constraint, sp.MatrixBase):
        return f"{text} is a bare matrix: write PSD(matrix)"
    if isinstance(constraint, sp.Expr):
        return f"{text} is a bare expression: write p >= 0, p <= 0 or Eq(p, 0)"
    return f"{text} is a {type(constraint).__name__}, not a SymPy <=, >=, Eq or And, or a PSD"


def _agree(left: Terms, right: Terms) -> bool:
    """Whether two polynomials differ only by rounding."""
    if left == right:
        return True
    terms = [term for term in (*left, *right) if not has_error(term)]
    position = sorted({letter // 4 - 1 for term in terms for letter in term})
    both = exact.to_polynomials([left, right], np.arange(max(position, default=0) + 1))
    _, monomial = mono.number(both.monomials)
    values = np.zeros((2, len(monomial)), complex)
    values[both.row, monomial] = both.coefficients
    return np.allclose(values[0], values[1], rtol=HERMITIAN_TOLERANCE, atol=0)


def _components(terms: Terms, expand: Expander) -> list[Terms]:
    """The real and the imaginary part, without one that vanishes."""
    if expand.all_real:
        return [terms]
    mirrored = exact.conjugate(terms)
    if _agree(terms, mirrored):
        return [exact.real_part(terms)]
    return [part for part in (exact.real_part(terms), exact.imaginary_part(terms)) if part]


def _real(terms: Terms, source: sp.Basic, expand: Expander) -> Terms:
    if expand.all_real:
        return terms
    if not _agree(terms, exact.conjugate(terms)):
        raise InputError(f"{shown(source)} is not real-valued: use re, im or Abs(z)**2")
    return exact.real_part(terms)


def _norm(constraint: sp.Rel, expand: Expander) -> list[Terms] | None:
    """`p0, ..., pk`, if the inequality is a polynomial less one multiple of a norm."""
    summands = sp.Add.make_args(constraint.gts - constraint.lts)
    for i, summand in enumerate(summands):
        numbers, others = sp.sift(sp.Mul.make_args(summand), lambda f: f.is_number, binary=True)
        weight = -sp.Mul(*numbers)
        if len(others) != 1 or not weight.is_positive:
            continue
        if isinstance(norm := others[0], sp.Abs):
            roots = [expand(norm.args[0])]
        elif norm.is_Pow and (2 * norm.exp - 1).is_zero:
            roots = [_root(square, norm, expand) for square in sp.Add.make_args(norm.base)]
        else:
            continue
        limit = exact.add(map(expand, summands[:i] + summands[i + 1 :]))
        weighted = [exact.product([expand(weight), root]) for root in roots]
        parts = [part for root in weighted for part in _components(root, expand)]
        return [_real(limit, constraint, expand), *parts]
    return None


def _root(square: sp.Expr, norm: sp.Expr, expand: Expander) -> Terms:
    """A polynomial `p` with `|p|^2` equal to this term under a square root."""
    factors = []
    for factor in sp.Mul.make_args(square):
        base, exponent = factor.as_base_exp()
        if factor.is_number and factor.is_positive:
            factors.append(expand(sp.sqrt(factor)))
        elif exponent.is_Integer and exponent.is_even and exponent > 0:
            is_modulus = isinstance(base, sp.Abs)
            terms = expand(base.args[0]) if is_modulus else _real(expand(base), base, expand)
            factors.append(exact.power(terms, int(exponent) // 2))
        else:
            raise InputError(f"{shown(norm)} is not a norm: {shown(square)} is not a square")
    return exact.product(factors)


def _hermitian(matrix: Any, expand: Expander) -> list[Terms]:
    if isinstance(matrix, sp.MatrixExpr):
        matrix = matrix.as_explicit()
    table = np.array(matrix.tolist() if isinstance(matrix, sp.MatrixBase) else matrix, object)
    if table.ndim != 2 or not table.shape[0] == table.shape[1] > 0:
        raise InputError(f"PSD needs a square matrix, not one of shape {table.shape}")
    rows = [[expand(_expression(entry)) for entry in row] for row in table]
    entries = []
    for i, j in np.ndindex(table.shape):
        mirrored = exact.conjugate(rows[j][i])
        if not _agree(rows[i][j], mirrored):
            raise InputError(
                f"the matrix is not {'symmetric' if expand.all_real else 'Hermitian'}:"
                f" [{i}, {j}] is {shown(table[i, j])} and [{j}, {i}] is {shown(table[j, i])}"
            )
        entries.append(exact.scale(exact.add([rows[i][j], mirrored]), Fraction(1, 2)))
    return entries
