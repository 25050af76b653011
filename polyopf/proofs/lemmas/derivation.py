"""How a problem in floating point follows from the exact statement that a certificate holds."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, partial
from math import inf, nextafter, sqrt

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Polynomials, Problem, letters
from polyopf.model.exact import Rational, Terms, terms_of
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven, polynomial, squared
from polyopf.proofs.statement import Statement


@dataclass(frozen=True, eq=False)
class Goal:
    """The polynomial that a proof bounds from below, and how it stands to a problem's objective.

    Each square `q^2` of that objective has a variable `s`: an entry of `squares` is its letter, and
    the equality `s - q`. `terms` add up to `target`, less the objective with `s^2` for each square.
    They are multiples of lines, and so mean the same in any coordinates. If the bound that is
    `needed` is known, multipliers are shortened until they prove just that.
    """

    target: Terms
    terms: Sequence[Term] = ()
    squares: Sequence[tuple[int, Row]] = ()
    needed: float = inf

    def lowered(self, tangents: np.ndarray, shares: np.ndarray, roots: Polynomials) -> list[Term]:
        """`terms`, and those that lower each square to `share q^2 + (1 - share)(2 t q - t^2)`.

        `t` is its entry in `tangents`, and `q` that in `roots`.
        """
        terms = list(self.terms)
        for i, (letter, equality) in enumerate(self.squares):
            tangent = Fraction(tangents[i])
            share = Fraction(shares[i])
            terms.append([written(1 - share), squared({(letter,): 1, (): -tangent})])
            terms.append(equality.times(2 * tangent * (1 - share)))
            if share:
                multiplier = exact.total([terms_of(roots, i), {(letter,): 1}])
                terms.append(equality.times(share, polynomial(multiplier)))
        return terms


def _no_limit(factor: int, upper: bool) -> list[Term]:
    return []


@dataclass(frozen=True, eq=False)
class Derivation:
    """The way from a statement, which the `prover` holds, to a `problem` in floating point."""

    prover: Prover
    problem: Problem

    variables: np.ndarray
    """The exact variable of each of the problem's; both are counted from 0."""

    rows: Sequence[Callable[[], Row]]
    """`rows[i]()` derives what is, but for rounding, the problem's constraint i."""

    cost: Row
    """The equality that defines the goal's target as the statement's objective."""

    goal: Goal

    stated: Mapping[Hashable, int] = field(default_factory=dict)
    """The line of each of the statement's constraints, by its identity."""

    limit: Callable[[int, bool], list[Term]] = _no_limit
    """`limit(factor, upper)` has the terms that bound a factor of the problem's identities."""

    discs: Sequence[int | None] = ()
    """For each of those identities, the line of a norm that bounds its `p^2 + q^2`."""

    @staticmethod
    def of_own(problem: Problem, prover: Prover) -> Derivation:
        """For the problem from which `Statement.of` made the prover's."""
        roots = problem.exact(range(1, 1 + problem.squares.count))
        cost, goal = _goal(prover, [(1, root) for root in roots])
        rows = [partial(Row, line) for line in range(len(problem.constraints))]
        return Derivation(prover, problem, np.arange(len(problem.variables)), rows, cost, goal)

    @staticmethod
    def of_rounded(problem: Problem, statement: Statement, prover: Prover) -> Derivation:
        """For a problem with some of the statement's variables and constraints, rounded.

        The variables are known by their names, and the constraints by their identities.
        """
        number = {name: k for k, (name, _) in enumerate(statement.variables)}
        variables = np.array([number[name] for name in problem.variables.names], int)
        stated = {identity: line for line, identity in enumerate(statement.ids)}
        rows = [partial(Row, stated[identity]) for identity in problem.constraints.ids]
        cost, goal = _goal(prover, statement.squares)
        derivation = Derivation(prover, problem, variables, rows, cost, goal, stated)
        derivation.bound_squares()
        return derivation

    def renamed(self, stack: Polynomials) -> Polynomials:
        """Polynomials of the problem, in the exact variables' letters."""
        return with_letters(stack, letters.of_variable(self.variables))

    def letter(self, variable: int) -> int:
        """The exact letter of one of the problem's variables."""
        return self._letters[variable]

    @cached_property
    def _letters(self) -> list[int]:
        return letters.of_variable(self.variables, self.problem.variables.is_complex).tolist()

    def bound_squares(self) -> None:
        """Give the variables of the goal's squares the ranges of their roots, if they have none."""
        for letter, equality in self.goal.squares:
            for sign in (1, -1):
                if self.prover.bound((letter,), sign < 0) is None:
                    with suppress(Unproven):
                        self.prover.derive({(letter,): sign}, [equality.times(sign)])

    def changed(self, problem: Problem, more: Sequence[Callable[[], Row]]) -> Derivation:
        """The derivation of a problem that has this one's constraints, and then `more`."""
        return replace(self, problem=problem, rows=[*self.rows, *more])


def _goal(prover: Prover, squares: Sequence[tuple[Rational, Terms]]) -> tuple[Row, Goal]:
    """Define a variable as the objective, which holds `weight * root^2` for each of the squares.

    Each square gets a variable `s = r * root`, with a rational `r` whose square is just under the
    weight. Returns the objective's definition, and the goal of bounding it.
    """
    cost, definition = prover.define(prover.checker.objective)
    terms = [definition.times(-1)]
    defined = []
    for weight, root in squares:
        factor = Fraction(sqrt(weight))
        while factor * factor > weight:
            factor = Fraction(nextafter(factor, 0))
        scaled = exact.scaled(root, factor)
        letter, equality = prover.define(scaled)
        defined.append((letter, Row(equality.line, -1)))
        terms.append(equality.times(weight / factor**2, polynomial(scaled | {(letter,): 1})))
    if defined:
        terms = [prover.summed(terms).times(1)]
    return definition, Goal({(cost,): 1}, terms, defined)


def with_letters(stack: Polynomials, real_letters: np.ndarray) -> Polynomials:
    """The polynomials with `real_letters[i]` for variable i, marked if it is complex."""
    marks = letters.with_variable(stack.monomials, -1)
    monomials = np.append(0, real_letters)[letters.number(stack.monomials)] + marks
    return replace(stack, monomials=np.sort(monomials, axis=1))
