"""Problems written in SymPy."""

import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy as sp

from polyopf.errors import InputError
from polyopf.model import letters
from polyopf.model.constraints import Relation
from polyopf.model.exact import Terms
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem
from polyopf.readers import terms as exact
from polyopf.readers.assembly import assemble, natural_order
from polyopf.readers.conditions import Condition, firsts_then_rest
from polyopf.readers.quantified import Family, family
from polyopf.readers.sympy_numbers import shown
from polyopf.readers.sympy_relations import PSD, objective_terms, relations
from polyopf.readers.sympy_terms import Expander, entries, is_variable, name_of

__all__ = ["PSD", "ForAll", "SymbolicProblem", "read_sympy", "to_sympy"]

_SIGNS = {"positive": 1, "nonnegative": 1, "negative": -1, "nonpositive": -1}
_Read = TypeVar("_Read")

log = logging.getLogger("polyopf")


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
    """A problem, with the symbol of each variable. If `maximize`, its objective is negated.

    The problem's `lifts` have dummy symbols. It lacks the `ForAll` constraints: the `families`.
    """

    problem: Problem
    symbols: tuple[sp.Expr, ...]
    maximize: bool
    families: tuple[Family, ...] = ()


@exact.one_problem()
def read_sympy(
    objective: Any,
    constraints: Any = (),
    *,
    variables: Iterable[sp.Expr] | None = None,
    complex_variables: Iterable[sp.Expr] = (),
    integer_variables: Iterable[sp.Expr] = (),
    maximize: bool = False,
) -> SymbolicProblem:
    """Read a problem. Symbols are real unless listed in `complex_variables`.

    They are whole if they are listed in `integer_variables`, or assume `integer=True`.

    A constraint is `<=`, `>=`, `Eq`, `Abs(p) <= q`, `sqrt(sum of squares) <= q`, an `And` of
    those, `PSD` or `ForAll`. They are numbered in order, through any nested collections. After the
    last come the further rows of each (of an `And`, a matrix or a complex equality), the signs that
    symbols assume (`positive=True` is `>= 0`), and the definitions of lifts. Strict
    inequalities are refused: a minimum on the boundary that they exclude would count as feasible.
    """
    expand = Expander(_symbols(complex_variables, "complex_variables"))
    whole = _symbols(integer_variables, "integer_variables")
    listed = None if variables is None else _symbols(variables, "variables")
    for symbol in listed or ():
        expand(symbol)
    cost = _at("the objective", objective_terms, objective, expand)
    groups = []
    quantified = []
    for number, constraint in enumerate(_at("the list of constraints", _listed, constraints), 1):
        label = f"constraint {number}"
        if isinstance(constraint, ForAll):
            quantified.append((label, _at(label, _quantified, constraint, expand)))
        else:
            rows = _at(label, relations, constraint, expand)
            groups.append([Condition(label, *row) for row in rows])
    conditions = firsts_then_rest(groups)

    symbols = list(expand.symbols)
    names = list(map(name_of, symbols))
    lifts = expand.lifting.lifts
    lifted = [lift.variable for lift in lifts]
    own = sorted(set(range(len(names))) - set(lifted))
    _check_distinct([names[i] for i in own])
    if listed is not None and len(own) > len(listed):
        missing = shown(symbols[own[len(listed)]])
        raise InputError(f"{missing} is in the problem but not in variables")
    for symbol in whole:
        if symbol not in expand.symbols:
            raise InputError(f"{shown(symbol)} is in integer_variables but not in the problem")
        if symbol in expand.complex_symbols:
            raise InputError(f"{shown(symbol)} is in both integer_variables and complex_variables")
    if quantified and not names:
        raise InputError("ForAll has no unknowns: to test p >= 0, minimize p")

    order = [own[k] for k in natural_order([names[i] for i in own])] if listed is None else own
    is_complex = [symbol in expand.complex_symbols for symbol in symbols]
    chosen = set(whole)
    integers = {i for i in own if symbols[i] in chosen or symbols[i].assumptions0.get("integer")}
    for i in order:
        if sign := _assumed_sign(symbols[i], is_complex[i]):
            strict = i in integers and symbols[i].assumptions0.get("nonzero", False)
            signed = exact.add([exact.scale(expand(symbols[i]), sign), exact.constant(-strict)])
            conditions.append(Condition(f"sign of {names[i]}", Relation.NONNEGATIVE, [signed]))
    cost = exact.scale(cost, -1) if maximize else cost
    problem = assemble(names, order, cost, conditions, is_complex, integers, lifts)
    added = map(sp.Dummy, problem.variables.names[len(symbols) :])
    ordered = (*(symbols[i] for i in (*order, *lifted)), *added)
    families = [each for label, read in quantified for each in _families(label, read, ordered)]
    if families and any(is_complex):
        raise InputError("ForAll takes real unknowns: write complex variables in their two parts")
    return SymbolicProblem(problem, ordered, maximize, tuple(families))


class _Quantified(NamedTuple):
    """A `ForAll` in the letters of `expand`, whose first `own` symbols are its variables."""

    expand: Expander
    own: int
    inequalities: list[Terms]
    where: list[Condition]

    @property
    def unknowns(self) -> dict[int, sp.Expr]:
        """The symbols that are neither quantified nor lifted, by their numbers."""
        lifted = {lift.variable for lift in self.expand.lifting.lifts}
        symbols = enumerate(self.expand.symbols)
        return {i: symbol for i, symbol in symbols if i >= self.own and i not in lifted}


def _quantified(constraint: ForAll, outer: Expander) -> _Quantified:
    """Read a `ForAll` with letters of its own, and make its unknowns known to the whole problem."""
    variables = _symbols(constraint.variables, "the variables of ForAll")
    if not variables:
        raise InputError("ForAll needs at least one variable")
    expand = Expander((), algebraic=False)
    where = []
    for symbol in variables:
        if symbol.assumptions0.get("integer") or symbol in outer.complex_symbols:
            raise InputError(f"ForAll ranges over real numbers, and {shown(symbol)} does not")
        terms = expand(symbol)
        if sign := _assumed_sign(symbol, False):
            where.append(Condition("where", Relation.NONNEGATIVE, [exact.scale(terms, sign)]))
    inequalities = []
    for each in _listed(constraint.inequality):
        for relation, (terms, *rest) in relations(each, expand):
            if relation == Relation.NONNEGATIVE:
                inequalities.append(terms)
            elif relation == Relation.ZERO:
                inequalities += [terms, exact.scale(terms, -1)]
            elif relation == Relation.NORM and len(rest) == 1:
                sides = exact.subtract(terms, rest[0]), exact.add([terms, rest[0]])
                inequalities += map(expand.irrationals.resolved, sides)
            else:
                raise InputError("ForAll takes <=, >=, Eq or Abs(p) <= q, and no other norm or PSD")
    for each in _listed(constraint.where):
        where += [Condition("where", *row) for row in _at("where", relations, each, expand)]
    if not expand.all_real or any(each.relation == Relation.MATRIX for each in where):
        raise InputError("ForAll takes no imaginary numbers, and no matrix in where")
    read = _Quantified(expand, len(variables), inequalities, where)
    for symbol in read.unknowns.values():
        outer(symbol)
    return read


def _families(label: str, read: _Quantified, symbols: Sequence[sp.Expr]) -> list[Family]:
    """One family for each inequality of a `ForAll`, with its unknowns numbered as in `symbols`."""
    place = {symbol: j for j, symbol in enumerate(symbols)}
    own = list(read.expand.symbols)
    for symbol in own[: read.own]:
        if symbol in place:
            raise InputError(
                f"{label}: {shown(symbol)} is a variable of ForAll, and also an unknown"
            )
    unknowns = {i: place[symbol] for i, symbol in read.unknowns.items()}
    names = list(map(name_of, own))
    _at(label, _check_distinct, names)
    lifts = read.expand.lifting.lifts
    return [
        family(label + f", part {k}" * (k > 1), names, unknowns, terms, read.where, lifts)
        for k, terms in enumerate(read.inequalities, 1)
    ]


def _check_distinct(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        name = shown(Counter(names).most_common(1)[0][0])
        raise InputError(f"two different symbols are named {name}: create it once")


def _flattened(given: Any) -> Iterator[Any]:
    """The items of nested collections, in an order that is the same in every process."""
    if isinstance(given, Mapping | sp.Dict):
        given = given.values()
    elif isinstance(given, set | frozenset):
        given = sorted(given, key=lambda item: str(getattr(item, "__dict__", None) or item))
    elif isinstance(given, np.ndarray):
        given = given.flat
    is_single = isinstance(given, str | bytes | sp.Basic | sp.MatrixBase)
    if isinstance(given, sp.Tuple | sp.FiniteSet | sp.NDimArray) or (
        isinstance(given, Iterable) and not is_single
    ):
        for item in given:
            yield from _flattened(item)
    else:
        yield given


def _listed(constraints: Any) -> list[Any]:
    """Constraints in one flat list."""
    listed = list(_flattened(constraints))
    if count := sum(each is True for each in listed):
        log.warning(
            "warning: %d of the constraints are Python's True, and impose nothing."
            " That is what a != b gives, which is no constraint here",
            count,
        )
    return listed


def _symbols(given: Any, keyword: str) -> list[sp.Expr]:
    """The variables that an argument lists. A matrix stands for its entries."""
    symbols: list[sp.Expr] = []
    for item in _flattened(given):
        if isinstance(item, sp.IndexedBase) and item.shape and not item.shape.free_symbols:
            symbols += (item[index] for index in np.ndindex(*item.shape))
        elif isinstance(item, sp.MatrixBase | sp.MatrixExpr):
            symbols += entries(item).flat
        else:
            symbols.append(item)
    for symbol in symbols:
        if not is_variable(symbol):
            raise InputError(f"{keyword} must hold SymPy symbols, not {shown(repr(symbol))}")
    if len(set(symbols)) < len(symbols):
        raise InputError(f"{keyword} lists {shown(Counter(symbols).most_common(1)[0][0])} twice")
    return symbols


def to_sympy(polynomials: Polynomials, symbols: Sequence[sp.Expr]) -> list[sp.Expr]:
    """One expression per polynomial. Whole coefficients become integers, the others floats."""
    sums: list[list[sp.Expr]] = [[] for _ in range(polynomials.count)]
    factors = {}
    for letter in np.unique(polynomials.monomials[polynomials.monomials > 0]).tolist():
        symbol = symbols[letters.variable(letter)]
        factors[letter] = sp.conjugate(symbol) if letters.is_conjugate(letter) else symbol
    columns = polynomials.row, polynomials.monomials, polynomials.coefficients
    for row, monomial, value in zip(*(column.tolist() for column in columns), strict=True):
        real, imaginary = (
            sp.Integer(int(part)) if part.is_integer() and abs(part) <= 2**53 else sp.Float(part)
            for part in (float(value.real), float(value.imag))
        )
        sums[row].append(sp.Mul(real + sp.I * imaginary, *(factors[k] for k in monomial if k)))
    return [sp.Add(*terms) for terms in sums]


def _at(place: str, read: Callable[..., _Read], *arguments: Any) -> _Read:
    """Call a function, and name this place of the problem in any error."""
    try:
        return read(*arguments)
    except InputError as error:
        raise type(error)(f"{place}: {error}") from None
    except RecursionError:
        raise InputError(f"{place} is nested too deeply") from None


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
