"""How a problem in floating point stands to the exact one that a certificate holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Kind, Polynomials, Problem
from polyopf.model.exact import Terms, terms_of
from polyopf.proofs.files import written
from polyopf.proofs.lemmas.prover import Prover, Row, Term, Unproven, polynomial, squared


@dataclass(frozen=True, eq=False)
class Goal:
    """`terms` add up to `target` less the problem's objective and the squares of some variables.

    Each of `squares` is the letter `s` of one, and the equality `s - q` with the problem's root.
    The terms are multiples of lines, and so mean the same in any coordinates.
    """

    target: Terms
    terms: Sequence[Term] = ()
    squares: Sequence[tuple[int, Row]] = ()

    def lowered(self, tangents: np.ndarray, shares: np.ndarray, roots: Polynomials) -> list[Term]:
        """`terms`, with each square lowered to `share q^2 + (1 - share)(2 t q - t^2)`."""
        terms = list(self.terms)
        for i, (letter, equality) in enumerate(self.squares):
            tangent, share = Fraction(tangents[i]), Fraction(shares[i])
            terms.append([written(1 - share), squared({(letter,): 1, (): -tangent})])
            terms.append(equality.times(2 * tangent * (1 - share)))
            if share:
                multiplier = exact.total([terms_of(roots, i), {(letter,): 1}])
                terms.append(equality.times(share, polynomial(multiplier)))
        return terms


def _no_limit(factor: int, upper: bool) -> list[Term]:
    return []


@dataclass(frozen=True, eq=False)
class Counterpart:
    """`variables[i]` is the exact variable of the problem's i-th, both counted from 0.

    `rows[i]()` derives what is, but for rounding, the i-th constraint. `cost` defines a variable as
    the exact objective. For the problem's identities, `limit(factor, upper)` has the terms that
    bound a factor, and `discs[i]` is the line of the norm that bounds `p^2 + q^2`. The row of a
    complex equality is `-|h|^2`, and `roots[i]()` is that `h`.
    """

    prover: Prover
    problem: Problem
    variables: np.ndarray
    rows: Sequence[Callable[[], Row]]
    cost: Row
    goal: Goal
    limit: Callable[[int, bool], list[Term]] = _no_limit
    discs: Sequence[int | None] = ()
    roots: Mapping[int, Callable[[], Terms]] = field(default_factory=dict)

    @staticmethod
    def of_own(problem: Problem, prover: Prover) -> Counterpart:
        """For a problem that is stated as it is."""
        cost, definition = prover.define(prover.checker.objective)
        terms, squares = [definition.times(-1)], []
        for root in problem.exact(range(1, 1 + problem.squares.count)):
            letter, equality = prover.define(root)
            squares.append((letter, Row(equality.line, -1)))
            terms.append(equality.times(1, polynomial(root | {(letter,): 1})))
        rows = [partial(Row, i) for i in range(len(problem.constraints))]
        goal = Goal({(cost,): 1}, [prover.summed(terms).times(1)] if squares else terms, squares)
        return Counterpart(
            prover, problem, np.arange(len(problem.variables)), rows, definition, goal
        )

    def renamed(self, stack: Polynomials) -> Polynomials:
        """Polynomials of the problem, in the exact variables' letters."""
        return with_letters(stack, 4 * (self.variables + 1))

    def letter(self, variable: int) -> int:
        is_complex = self.problem.variables.kind[variable] == Kind.COMPLEX
        return int(4 * (self.variables[variable] + 1) + 2 * is_complex)

    def bound_squares(self) -> None:
        """Give the variables of the goal's squares the ranges of their roots."""
        for letter, equality in self.goal.squares:
            for sign in (1, -1):
                if self.prover.bound((letter,), sign < 0) is None:
                    with suppress(Unproven):
                        self.prover.derive({(letter,): sign}, [equality.times(sign)])

    def changed(self, problem: Problem, more: Sequence[Callable[[], Row]]) -> Counterpart:
        """For the problem with more constraints."""
        return replace(self, problem=problem, rows=[*self.rows, *more])


def with_letters(stack: Polynomials, letters: np.ndarray) -> Polynomials:
    """With `letters[i]` for variable i; a complex one keeps its marks."""
    monomials = np.append(0, letters)[stack.monomials >> 2] + (stack.monomials & 3)
    return replace(stack, monomials=np.sort(monomials, axis=1))
