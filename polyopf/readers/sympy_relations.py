"""One SymPy objective or constraint, as polynomials in exact terms."""

from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import sympy as sp

from polyopf.errors import InputError
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms
from polyopf.model.letters import IMAGINARY
from polyopf.readers import terms as exact
from polyopf.readers.conditions import Row
from polyopf.readers.sympy_numbers import is_positive, shown
from polyopf.readers.sympy_terms import (
    MATRICES,
    Expander,
    NotPolynomialError,
    as_sympy,
    entries,
    evaluated,
)

HERMITIAN_TOLERANCE = Fraction(1, 10**12)
"""Relative to each coefficient: data computed in floats is Hermitian only up to rounding."""

_ALWAYS: Row = Relation.NONNEGATIVE, [exact.ONE]
_STRICT = sp.StrictLessThan, sp.StrictGreaterThan
_INEQUALITIES = sp.LessThan, sp.GreaterThan, *_STRICT


@dataclass(frozen=True, eq=False)
class PSD:
    """The constraint that a symmetric (or Hermitian) matrix is positive semidefinite."""

    matrix: Any


def objective_terms(objective: Any, expand: Expander) -> Terms:
    """The terms of an objective, which must be real-valued."""
    return expand.irrationals.resolved(_real(expand(as_sympy(objective)), objective, expand))


def relations(constraint: Any, expand: Expander) -> list[Row]:
    """The rows that one written constraint stands for: at least one."""
    rows = _rows(constraint, expand) or [_ALWAYS]
    return [(relation, list(map(expand.irrationals.resolved, parts))) for relation, parts in rows]


def _rows(constraint: Any, expand: Expander) -> list[Row]:
    """The rows of a constraint, before irrational numbers that cancel are resolved."""
    if isinstance(constraint, sp.Rel) and any(isinstance(x, MATRICES) for x in constraint.args):
        return [row for each in _entry_by_entry(constraint) for row in _rows(each, expand)]
    if isinstance(constraint, _INEQUALITIES) and _has_no_limit(constraint, expand):
        return [_ALWAYS]
    if isinstance(constraint, sp.LessThan | sp.GreaterThan):
        return [_inequality(constraint, expand)]
    if isinstance(constraint, sp.Equality):
        difference = exact.subtract(expand(constraint.lhs), expand(constraint.rhs))
        return [(Relation.ZERO, [part]) for part in _components(difference, expand)]
    if isinstance(constraint, sp.And):
        return [row for each in constraint.args for row in _rows(each, expand)]
    if isinstance(constraint, PSD):
        return [(Relation.MATRIX, _hermitian(constraint.matrix, expand))]
    # SymPy decides from numbers, or from assumptions, which are imposed.
    if constraint is sp.true or constraint is True or constraint is np.True_:
        return [_ALWAYS]
    raise InputError(_refusal(constraint))


def _inequality(constraint: sp.Rel, expand: Expander) -> Row:
    """An inequality as it stands if it is polynomial or bounds one norm, and else with lifts."""

    def plain() -> Row:
        difference = exact.subtract(expand(constraint.gts), expand(constraint.lts))
        return Relation.NONNEGATIVE, [_real(difference, constraint, expand)]

    algebraic = expand.algebraic
    expand.algebraic = False
    try:
        return plain()
    except NotPolynomialError:
        with suppress(*[InputError] * algebraic):
            if norm := _norm(constraint, expand):
                return Relation.NORM, norm
    finally:
        expand.algebraic = algebraic
    return plain()


def _refusal(constraint: Any) -> str:
    """Why something is not a constraint, and what to write."""
    text = shown(constraint)
    if constraint is False:
        return (
            "Python has already turned it into the bool False: write Eq(a, b), not a == b."
            " If it compares two numbers, no point is feasible"
        )
    if constraint is sp.false or constraint is np.False_:
        finder = "SymPy" if constraint is sp.false else "NumPy"
        return (
            f"{finder} has already found it False, from its numbers, shapes or assumptions:"
            " as it is written, no point is feasible"
        )
    if isinstance(constraint, _STRICT):
        return f"{text} is strict, so a minimum may not exist: write <= or >="
    if isinstance(constraint, sp.Unequality):
        return f"{text} is not a closed set: use <=, >= or Eq"
    if isinstance(constraint, sp.MatrixBase | sp.MatrixExpr):
        return f"{text} is a bare matrix: write PSD(matrix)"
    if isinstance(constraint, sp.Expr):
        return f"{text} is a bare expression: write p >= 0, p <= 0 or Eq(p, 0)"
    return f"{text} is a {type(constraint).__name__}, not a SymPy <=, >=, Eq or And, or a PSD"


def _entry_by_entry(constraint: sp.Rel) -> list[sp.Rel]:
    """The relations between the entries of two matrices, or between each entry and a scalar."""
    left, right = map(entries, constraint.args)
    if left.ndim and right.ndim and left.shape != right.shape:
        raise InputError(f"it compares matrices of the shapes {left.shape} and {right.shape}")
    return [constraint.func(a, b, evaluate=False) for a, b in np.broadcast(left, right)]


def _has_no_limit(inequality: sp.Rel, expand: Expander) -> bool:
    """Whether an inequality has an infinite bound that every point meets."""
    greater = sp.Add.make_args(inequality.gts)
    lesser = sp.Add.make_args(inequality.lts)
    if sp.S.NegativeInfinity in greater or sp.oo in lesser:
        raise InputError(f"no point meets {shown(inequality)}: is the sign of infinity wrong?")
    if sp.oo not in greater and sp.S.NegativeInfinity not in lesser:
        return False
    finite = (sp.Add(*(x for x in side if not x.is_infinite)) for side in (greater, lesser))
    # The rest must still be a constraint, and its symbols are variables of the problem.
    _rows(sp.Ge(*finite, evaluate=False), expand)
    return True


def _agree(left: Terms, right: Terms, expand: Expander, tolerance: Fraction) -> bool:
    """Whether each coefficient of one polynomial is within a relative tolerance of the other's."""
    if left == right:
        return True

    def squared_modulus(terms: Terms, monomial: tuple[int, ...]) -> Any:
        return terms.get(monomial, 0) ** 2 + terms.get((IMAGINARY, *monomial), 0) ** 2

    difference = exact.significant(expand.irrationals.resolved(exact.subtract(left, right)))
    return all(
        squared_modulus(difference, m) <= tolerance**2 * squared_modulus(right, m)
        for m in (m[1:] if IMAGINARY in m else m for m in difference)
    )


def _components(terms: Terms, expand: Expander) -> list[Terms]:
    """The real and the imaginary part, without one that vanishes or is the rounding of floats."""
    if expand.all_real:
        return [terms]
    if _agree(terms, exact.conjugate(terms), expand, HERMITIAN_TOLERANCE * expand.has_floats):
        return [exact.real_part(terms)]
    return [part for part in (exact.real_part(terms), exact.imaginary_part(terms)) if part]


def _real(terms: Terms, source: sp.Basic, expand: Expander) -> Terms:
    """The real part of a polynomial that must have no other. An error names its `source`."""
    if expand.all_real:
        return terms
    if not _agree(terms, exact.conjugate(terms), expand, HERMITIAN_TOLERANCE):
        raise InputError(f"{shown(source)} is not real-valued: use re, im or Abs(z)**2")
    return exact.real_part(terms)


def _norm(constraint: sp.Rel, expand: Expander) -> list[Terms] | None:
    """`p0, ..., pk`, if the inequality is a polynomial less one multiple of a norm."""
    summands = sp.Add.make_args(constraint.gts - constraint.lts)
    for i, summand in enumerate(summands):
        numbers, others = sp.sift(sp.Mul.make_args(summand), lambda f: f.is_number, binary=True)
        weight = -sp.Mul(*numbers)
        if len(others) != 1 or not is_positive(weight):
            continue
        if isinstance(norm := others[0], sp.Abs):
            roots = [expand(norm.args[0])]
        elif norm.is_Pow and (2 * norm.exp - 1).is_zero:
            roots = _roots(norm.base, norm, expand)
        else:
            continue
        limit = exact.add(map(expand, summands[:i] + summands[i + 1 :]))
        weighted = [exact.product([expand(weight), root]) for root in roots]
        parts = [part for root in weighted for part in _components(root, expand)]
        return [_real(limit, constraint, expand), *parts]
    return None


def _roots(squares: sp.Expr, norm: sp.Expr, expand: Expander) -> list[Terms]:
    """Polynomials `p` whose `|p|^2` add up to the `squares` under the root of a `norm`."""
    if squares.is_Add:
        return [root for each in squares.args for root in _roots(each, norm, expand)]
    factors = []
    for factor in sp.Mul.make_args(squares):
        base, exponent = factor.as_base_exp()
        if factor.is_number and is_positive(factor):
            factors.append(expand(sp.sqrt(factor)))
        elif exponent.is_Integer and exponent.is_even and exponent > 0:
            is_modulus = isinstance(base, sp.Abs)
            terms = expand(base.args[0]) if is_modulus else _real(expand(base), base, expand)
            factors.append(exact.power(terms, int(exponent) // 2))
        elif (done := evaluated(squares)) != squares:
            return _roots(done, norm, expand)
        else:
            raise InputError(f"{shown(norm)} is not a norm: {shown(squares)} is not a square")
    return [exact.product(factors)]


def _hermitian(matrix: Any, expand: Expander) -> list[Terms]:
    """The entries of a matrix by rows, each averaged with the conjugate of its mirror image."""
    table = entries(matrix)
    if table.ndim != 2 or not table.shape[0] == table.shape[1] > 0:
        raise InputError(f"PSD needs a square matrix, not one of shape {table.shape}")
    rows = [[expand(as_sympy(entry)) for entry in row] for row in table]
    averages = []
    for i, j in np.ndindex(table.shape):
        mirrored = exact.conjugate(rows[j][i])
        if not _agree(rows[i][j], mirrored, expand, HERMITIAN_TOLERANCE):
            raise InputError(
                f"the matrix is not {'symmetric' if expand.all_real else 'Hermitian'}:"
                f" [{i}, {j}] is {shown(table[i, j])} and [{j}, {i}] is {shown(table[j, i])}"
            )
        averages.append(exact.scale(exact.add([rows[i][j], mirrored]), Fraction(1, 2)))
    return averages
