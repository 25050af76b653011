"""Problems written in SymPy."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from polyopf.errors import InputError
from polyopf.model import monomials as mono
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem
from polyopf.readers import terms as exact
from polyopf.readers.quantified import Family, family
from polyopf.readers.statement import Condition, assemble, firsts_then_rest, natural_order
from polyopf.readers.sympy_relations import PSD, objective_terms, relations
from polyopf.readers.sympy_terms import Expander, is_variable, shown

__all__ = ["PSD", "ForAll", "SymbolicProblem", "read_sympy", "to_sympy"]

_SIGNS = {"positive": 1, "nonnegative": 1, "negative": -1, "nonpositive": -1}
_Read = TypeVar("_Read")


@dataclass(frozen=True, eq=False)
class ForAll:
    """The constraint that `inequality` holds for all real values of `variables` that meet `where`.

    The inequality is affine in its other symbols, the unknowns. `where` holds none of those.
    """

    variables: Any
    inequality: Any
    where: Any = ()


@dataclass(frozen=True, eq=False)
class SymbolicProblem:
    """`symbols[i]` is variable i. If `maximize`, the problem minimizes the negated objective.

    The problem's `lifts` have dummy symbols. It lacks the `ForAll` constraints: the `families`.
    """

    problem: Problem
    symbols: tuple[sp.Expr, ...]
    maximize: bool
    families: tuple[Family, ...] = ()


@exact.one_problem()
def read_sympy(
    objective: sp.Expr | float,
    constraints: Iterable[sp.Basic | PSD | ForAll] = (),
    *,
    variables: Iterable[sp.Expr] | None = None,
    complex_variables: Iterable[sp.Expr] = (),
    integer_variables: Iterable[sp.Expr] = (),
    maximize: bool = False,
) -> SymbolicProblem:
    """Read a problem. Symbols are real unless listed in `complex_variables`.

    They are whole if they are listed in `integer_variables`, or assume `integer=True`.

    A constraint is `<=`, `>=`, `Eq`, `Abs(p) <= q`, `sqrt(sum of squares) <= q`, an `And` of
    those, `PSD` or `ForAll`. Constraint i stays constraint i. After the last come the further
    parts of each `And`, the imaginary parts of equalities, and the signs that symbols assume
    (`positive=True` is `>= 0`), and the definitions of denominators. Strict inequalities are
    refused: a minimum on the boundary that they exclude would be reported as feasible.
    """
    complex_symbols = _symbols(complex_variables, "complex_variables")
    whole = _symbols(integer_variables, "integer_variables")
    listed = None if variables is None else _symbols(variables, "variables")
    expand = Expander(complex_symbols)
    for symbol in listed or ():
        expand(symbol)
    cost = _at("the objective", objective_terms, objective, expand)
    groups, quantified = [], []
    for number, constraint in enumerate(_listed(constraints), 1):
        label = f"constraint {number}"
        if isinstance(constraint, ForAll):
            quantified.append((label, _at(label, _quantified, constraint, expand)))
            continue
        groups.append(
            [Condition(label, *part) for part in _at(label, relations, constraint, expand)]
        )

    symbols, lifts = list(expand.symbols), expand.division.lifts
    names, lifted = [symbol.name for symbol in symbols], [lift.variable for lift in lifts]
    own = sorted(set(range(len(names))) - set(lifted))
    if len({names[i] for i in own}) < len(own):
        name = shown(Counter(names[i] for i in own).most_common(1)[0][0])
        raise InputError(f"two different symbols are named {name}: create it once")
    if listed is not None and len(own) > len(listed):
        missing = shown(symbols[own[len(listed)]])
        raise InputError(f"{missing} is in the problem but not in variables")
    for symbol in whole:
        if symbol not in expand.symbols:
            raise InputError(f"{shown(symbol)} is in integer_variables but not in the problem")
        if symbol in expand.complex_symbols:
            raise InputError(f"{shown(symbol)} is in both integer_variables and complex_variables")
    order = [own[k] for k in natural_order([names[i] for i in own])] if listed is None else own
    is_complex = [symbol in expand.complex_symbols for symbol in symbols]
    conditions = firsts_then_rest(groups)
    chosen = set(whole)
    integers = {i for i in own if symbols[i] in chosen or symbols[i].assumptions0.get("integer")}
    for i in order:
        if sign := _assumed_sign(symbols[i], is_complex[i]):
            strict = i in integers and symbols[i].assumptions0.get("nonzero", False)
            signed = exact.add([exact.scale(expand(symbols[i]), sign), exact.constant(-strict)])
            conditions.append(Condition(f"sign of {names[i]}", Relation.NONNEGATIVE, [signed]))
    if quantified and not names:
        raise InputError("ForAll has no unknowns: to test p >= 0, minimize p")
    cost = exact.scale(cost, -1) if maximize else cost
    problem = assemble(names, order, cost, conditions, is_complex, integers, lifts)
    ordered = tuple(symbols[i] for i in (*order, *lifted))
    families = [each for label, read in quantified for each in _families(label, read, ordered)]
    if families and any(is_complex):
        raise InputError("ForAll takes real unknowns: write complex variables in their two parts")
    return SymbolicProblem(problem, ordered, maximize, tuple(families))


class _Quantified(NamedTuple):
    """Terms in the letters of `expand`, whose first `own` symbols are quantified."""

    expand: Expander
    own: int
    inequalities: list[Terms]
    where: list[Condition]

    @property
    def unknowns(self) -> dict[int, sp.Expr]:
        lifted = {lift.variable for lift in self.expand.division.lifts}
        symbols = enumerate(self.expand.symbols)
        return {i: symbol for i, symbol in symbols if i >= self.own and i not in lifted}


def _quantified(constraint: ForAll, outer: Expander) -> _Quantified:
    """Read it with letters of its own, and make its unknowns known to the whole problem."""
    variables, expand = _symbols(constraint.variables, "the variables of ForAll"), Expander(())
    if not variables:
        raise InputError("ForAll needs at least one variable")
    where = []
    for symbol in variables:
        if symbol.assumptions0.get("integer") or symbol in outer.complex_symbols:
            raise InputError(f"ForAll ranges over real numbers, and {shown(symbol)} does not")
        signed = exact.scale(expand(symbol), sign := _assumed_sign(symbol, False))
        where += [Condition("where", Relation.NONNEGATIVE, [signed])] * abs(sign)
    inequalities = []
    for relation, (terms, *rest) in relations(constraint.inequality, expand):
        if relation == Relation.NORM and len(rest) == 1:
            inequalities += [exact.subtract(terms, rest[0]), exact.add([terms, rest[0]])]
        elif relation > Relation.NONNEGATIVE:
            raise InputError("ForAll takes <=, >=, Eq or Abs(p) <= q, and no other norm or matrix")
        else:
            inequalities += [terms, exact.scale(terms, -1)][: 1 + (relation == Relation.ZERO)]
    for each in _listed(constraint.where):
        where += [Condition("where", *part) for part in _at("where", relations, each, expand)]
    if not expand.all_real or any(each.relation == Relation.MATRIX for each in where):
        raise InputError("ForAll takes no imaginary numbers, and no matrix in where")
    read = _Quantified(expand, len(variables), inequalities, where)
    for symbol in read.unknowns.values():
        outer(symbol)
    return read


def _families(label: str, read: _Quantified, symbols: Sequence[sp.Expr]) -> list[Family]:
    place, own = {symbol: j for j, symbol in enumerate(symbols)}, list(read.expand.symbols)
    for symbol in own[: read.own]:
        if symbol in place:
            raise InputError(
                f"{label}: {shown(symbol)} is a variable of ForAll, and also an unknown"
            )
    unknowns = {i: place[symbol] for i, symbol in read.unknowns.items()}
    names, lifts = [symbol.name for symbol in own], read.expand.division.lifts
    if len(set(names)) < len(names):
        name = shown(Counter(names).most_common(1)[0][0])
        raise InputError(f"{label}: two different symbols are named {name}: create it once")
    return [
        family(label + f", part {k}" * (k > 1), names, unknowns, terms, read.where, lifts)
        for k, terms in enumerate(read.inequalities, 1)
    ]


def _listed(constraints: Any) -> Iterable:
    if isinstance(constraints, str | sp.Basic) or not isinstance(constraints, Iterable):
        return constraints if isinstance(constraints, sp.Tuple | sp.FiniteSet) else [constraints]
    return constraints


def to_sympy(polynomials: Polynomials, symbols: Sequence[sp.Expr]) -> list[sp.Expr]:
    """One expression per polynomial. Whole coefficients become integers, the others floats."""
    sums: list[list[sp.Expr]] = [[] for _ in range(polynomials.count)]
    letters = np.unique(polynomials.monomials[polynomials.monomials > 0])
    factors = {
        letter: sp.conjugate(symbols[i]) if letter & 3 == 3 else symbols[i]
        for letter, i in zip(letters.tolist(), mono.variables_of(letters), strict=True)
    }
    columns = polynomials.row, polynomials.monomials, polynomials.coefficients
    for row, monomial, value in zip(*(column.tolist() for column in columns), strict=True):
        real, imaginary = (
            sp.Integer(int(part)) if part.is_integer() and abs(part) <= 2**53 else sp.Float(part)
            for part in (float(value.real), float(value.imag))
        )
        sums[row].append(sp.Mul(real + sp.I * imaginary, *(factors[k] for k in monomial if k)))
    return [sp.Add(*terms) for terms in sums]


def _at(place: str, read: Callable[[Any, Expander], _Read], item: Any, expand: Expander) -> _Read:
    """Read one item, and name its place in any error."""
    try:
        return read(item, expand)
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place} is nested too deeply") from None


def _symbols(given: Any, keyword: str) -> list[sp.Expr]:
    is_many = isinstance(given, Iterable | sp.MatrixBase) and not isinstance(given, str)
    symbols = list(given) if is_many else [given]
    for symbol in symbols:
        if not is_variable(symbol):
            raise InputError(f"{keyword} must hold SymPy symbols, not {shown(repr(symbol))}")
    if len(set(symbols)) < len(symbols):
        raise InputError(f"{keyword} lists {shown(Counter(symbols).most_common(1)[0][0])} twice")
    return symbols


@cache
def _known_assumptions() -> dict[frozenset, str]:
    """The full set of facts that SymPy derives from each assumption that can be honoured."""
    names = "commutative", "finite", "complex", "real", *_SIGNS
    facts = [{name: True, **more} for name in names for more in ({"integer": True}, {})]
    return {frozenset(sp.Dummy(**each).assumptions0.items()): next(iter(each)) for each in facts}


def _assumed_sign(symbol: sp.Expr, is_complex: bool) -> int:
    """1 or -1 if the symbol assumes a sign, else 0. SymPy may have used it, so it must hold."""
    facts = {"commutative": True} | symbol.assumptions0
    assumed = _known_assumptions().get(frozenset(facts.items()))
    if assumed is None:
        culprits = "zero", "prime", "even", "odd", "irrational", "imaginary", "nonzero", "rational"
        fact = next((name for name in culprits if facts.get(name)), "more than a sign")
        raise InputError(
            f"{shown(symbol)} is assumed {fact}, which cannot be imposed: use a plain symbol and"
            " constraints, such as Eq(x**2, x) for 0 or 1"
        )
    if is_complex and facts.get("real"):
        assumed = "integer" if facts.get("integer") else assumed
        raise InputError(f"{shown(symbol)} is assumed {assumed}, but is in complex_variables")
    if facts.get("complex") and not (facts.get("real") or is_complex):
        raise InputError(f"{shown(symbol)} is assumed complex, but is not in complex_variables")
    return _SIGNS.get(assumed, 0)
