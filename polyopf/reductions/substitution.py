"""Take real variables out of a problem: fix them, or solve an equality for each."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial

import numpy as np

from polyopf.certify import checker as exact
from polyopf.model import Kind, Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.exact import Terms
from polyopf.proofs.lemmas.derivation import Derivation, Goal
from polyopf.proofs.lemmas.prover import Prover, Row, Term, polynomial
from polyopf.reductions.ranges import bound_rows
from polyopf.reductions.reduction import Reduction

Pivots = Mapping[int, Callable[[], Row]]
"""For some exact letters, how to get an equality that holds the letter by itself in one term."""


class Substitution(Reduction):
    """Replaces the variables under the mask `changed` by polynomials in the `kept` variables.

    `images` has a polynomial in the given letters for each given variable. The constraints under
    the mask `dropped` go.
    """

    def __init__(
        self,
        given: Problem,
        images: Polynomials,
        changed: np.ndarray,
        kept: np.ndarray,
        dropped: np.ndarray,
    ) -> None:
        self._images = images
        self._changed = np.append(changed, False)  # the last is for padding
        self._kept = kept
        self._position = np.append(np.cumsum(kept) - 1, -1)
        constraints = given.constraints[~dropped]
        stack = constraints.polynomials
        self._rewritten = np.bincount(constraints.owner, self._holds(stack), len(constraints)) > 0
        problem = Problem(
            given.variables[kept],
            self.polynomials(given.objective),
            self.polynomials(given.squares),
            replace(constraints, polynomials=self.polynomials(stack)),
        )
        super().__init__(given, problem, np.flatnonzero(~dropped))

    def _holds(self, stack: Polynomials) -> np.ndarray:
        """A mask of the polynomials that hold a changed variable."""
        return stack.largest(self._changed[letters.variable(stack.monomials)].any(axis=1))

    def polynomials(self, stack: Polynomials) -> Polynomials:
        if (touched := self._holds(stack)).any():
            parts = [stack[~touched], stack[touched].substituted(self._images)]
            stack = Polynomials.concatenate(parts)[np.argsort(np.argsort(touched, kind="stable"))]
        moved = self._position[letters.variable(stack.monomials)]
        renamed = letters.with_variable(stack.monomials, moved)
        return replace(stack, monomials=renamed.astype(np.int32))

    def point(self, point: np.ndarray) -> np.ndarray:
        return point[self._kept]

    def original_point(self, point: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(self._kept), point.dtype)
        whole[self._kept] = point
        return np.where(self._changed[:-1], self._images(whole).real, whole)

    def _substituted(self, known: Derivation, pivots: Pivots, variables: np.ndarray) -> Derivation:
        """The derivation in which multiples of the `pivots` cancel their letters in all rows."""

        def cancelled(row: Row) -> Row:
            return _cancelled(known.prover, pivots, [row.times(1)])

        def rewritten(known: Derivation, source: int) -> Row:
            return cancelled(known.rows[source]())

        sources = self.source[self.source >= 0].tolist()
        rows = [
            self._once(known, partial(rewritten, source=source)) if changes else known.rows[source]
            for source, changes in zip(sources, self._rewritten.tolist(), strict=True)
        ]
        goal = Goal(
            known.goal.target,
            [_cancelled(known.prover, pivots, list(known.goal.terms)).times(1)],
            [(letter, cancelled(equality)) for letter, equality in known.goal.squares],
        )
        return replace(known, problem=self.problem, variables=variables, rows=rows, goal=goal)


def _cancelled(prover: Prover, pivots: Pivots, terms: list[Term]) -> Row:
    """The sum of the terms, and of the multiples of the pivots that take their letters out."""
    summed = prover.total(terms)
    while True:
        cofactors: dict[int, Terms] = {}
        for monomial, value in summed.items():
            for k, letter in enumerate(monomial):
                if letter in pivots:
                    cofactors.setdefault(letter, {})[monomial[:k] + monomial[k + 1 :]] = value
                    break
        if not cofactors:
            break
        more = []
        for letter, cofactor in cofactors.items():
            row = pivots[letter]()
            weight = -1 / Fraction(prover.terms(row)[letter,])
            if cofactor.keys() == {()}:
                more.append(row.times(weight * cofactor[()]))
            else:
                more.append(row.times(weight, polynomial(cofactor)))
        terms = terms + more
        summed = exact.total([summed, prover.total(more)])
    if len(terms) == 1 and len(terms[0]) == 2:
        weight, line = terms[0]
        return Row(line, exact.number(weight))
    return prover.summed(terms)


class Elimination(Substitution):
    """Solves the constraint `equalities[i]` for `variables[i]`.

    Each holds its variable by itself in one term, and none of the others.
    """

    def __init__(self, given: Problem, variables: np.ndarray, equalities: np.ndarray) -> None:
        self._variables = variables
        self._equalities = equalities
        count = len(given.variables)
        rows = given.constraints.polynomials[given.constraints.starts[equalities]]
        is_own = (letters.variable(rows.monomials) == variables[rows.row, None]).any(axis=1)
        self._slopes = rows.total(rows.coefficients.real * is_own)
        solved = rows.filtered(~is_own) * (-1 / self._slopes)
        place = np.arange(count)
        place[variables] = count + np.arange(len(variables))
        images = Polynomials.concatenate([given.variables.polynomials, solved])[place]
        dropped = np.isin(np.arange(len(given.constraints)), equalities)
        super().__init__(given, images, place >= count, place < count, dropped)

    def original_weights(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each equality gets the multiplier that makes the Lagrangian flat in its variable."""
        weights = super().original_weights(point, weights)
        stack = self.given.polynomials
        term, column = np.nonzero(self._changed[letters.variable(stack.monomials)])
        others = stack.monomials[term]
        others[np.arange(len(term)), column] = 0
        values = stack.coefficients[term] * mono.evaluate(others, self.original_point(point))
        variable = letters.variable(stack.monomials[term, column])
        gradient = np.bincount(variable, weights[stack.row[term]] * values.real, len(self._kept))
        rows = 1 + self.given.squares.count + self.given.constraints.starts[self._equalities]
        weights[rows] = -gradient[self._variables] / self._slopes
        return weights

    def derivation(self, known: Derivation) -> Derivation:
        pairs = zip(self._variables.tolist(), self._equalities.tolist(), strict=True)
        pivots = {known.letter(variable): known.rows[equality] for variable, equality in pairs}
        return self._substituted(known, pivots, known.variables[self._kept])


def is_substitutable(problem: Problem) -> np.ndarray:
    """A mask of the real variables that no norm or matrix holds: a proof cannot rewrite those."""
    constraints = problem.constraints
    cones = constraints.polynomials[(constraints.sizes > 1)[constraints.owner]]
    held = np.isin(np.arange(len(problem.variables)), letters.variable(cones.monomials))
    return ~problem.variables.is_complex & ~held


def fix_variables(problem: Problem) -> Elimination | None:
    """Put its value in place of each variable whose bounds are equal."""
    rows, variables, _ = bound_rows(problem, Relation.ZERO)
    value = problem.variables.lower[variables]
    allowed = ~problem.is_integer[variables] | (value == np.round(value))
    chosen = np.flatnonzero(is_substitutable(problem)[variables] & allowed)
    chosen = chosen[np.unique(variables[chosen], return_index=True)[1]]
    return Elimination(problem, variables[chosen], rows[chosen]) if len(chosen) else None


def eliminate_variables(
    problem: Problem, candidates: np.ndarray, equalities: np.ndarray
) -> Elimination | None:
    """Solve each of some equalities for a linear variable, if it holds just one of the candidates.

    `candidates` is a mask of the variables, and `equalities` has the numbers of constraints. A
    variable that is in several of those stays.
    """
    constraints = problem.constraints
    rows = constraints.polynomials[constraints.starts[equalities]]
    held = rows.support(len(candidates)).tocoo()
    row = held.row[candidates[held.col]]
    variable = held.col[candidates[held.col]]
    is_alone = (np.bincount(row)[row] == 1) & (np.bincount(variable)[variable] == 1)
    is_linear = (problem.variables.kind == Kind.LINEAR) & is_substitutable(problem)
    chosen = is_alone & is_linear[variable]
    return Elimination(problem, variable[chosen], equalities[row[chosen]]) if chosen.any() else None
