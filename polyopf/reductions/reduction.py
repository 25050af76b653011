"""What every reduction offers, and a chain of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.model import Polynomials, Problem
from polyopf.model.exact import terms_of
from polyopf.proofs.lemmas.derivation import Derivation
from polyopf.proofs.lemmas.prover import Row, Term


class Reduction:
    """`problem` has the optimum of the `given` one, and its squares in their order.

    Constraint i of `problem` comes from the given constraint `source[i]`, and keeps its identity;
    a new one has the source -1. As it stands, this class is for a reduction that only drops and
    adds constraints; one that changes variables overrides the ways between them.

    Multipliers are `weights` on a problem's `polynomials`, whose sum is the Lagrangian.
    """

    def __init__(self, given: Problem, problem: Problem, source: np.ndarray) -> None:
        self.given = given
        self.problem = problem
        self.source = source

    def point(self, point: np.ndarray) -> np.ndarray:
        """A point of the given problem, as one of the reduced problem."""
        return point

    def original_point(self, point: np.ndarray) -> np.ndarray:
        """A point of the reduced problem, as one of the given problem."""
        return point

    def polynomials(self, stack: Polynomials) -> Polynomials:
        """Polynomials in the given variables, written in the reduced problem's."""
        return stack

    def weights(self, weights: np.ndarray) -> np.ndarray:
        """Multipliers of the given problem, as those of the reduced problem."""
        return carried(weights, self.given, self.problem, self.source)

    def original_weights(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The multipliers at a point of the reduced problem, as those of the given problem."""
        target = np.full(len(self.given.constraints), -1)
        kept = np.flatnonzero(self.source >= 0)
        target[self.source[kept]] = kept
        return carried(weights, self.problem, self.given, target)

    def derivation(self, known: Derivation) -> Derivation:
        """How the reduced problem follows from a statement, if the given one does as `known`."""
        rows = [
            known.rows[source] if source >= 0 else self._once(known, partial(self._new_row, i=i))
            for i, source in enumerate(self.source.tolist())
        ]
        return replace(known, problem=self.problem, rows=rows)

    def _new_row(self, known: Derivation, i: int) -> Row:
        """Prove the new inequality i from its `_reasons` and from the variables' ranges."""
        constraints = self.problem.constraints
        claim = known.renamed(constraints.polynomials[[constraints.starts[i]]])
        return known.prover.derive(terms_of(claim, 0), self._reasons(known, i), as_stated=True)

    def _reasons(self, known: Derivation, i: int) -> list[Term]:
        """The multiples of lines from which the new inequality i follows."""
        return []

    @staticmethod
    def _once(known: Derivation, derive: Callable[[Derivation], Row]) -> Callable[[], Row]:
        """A row that is derived when a proof first cites it."""
        return partial(known.prover.once, object(), partial(derive, known))


def carried(weights: np.ndarray, old: Problem, new: Problem, source: np.ndarray) -> np.ndarray:
    """Multipliers of `old` for `new`, whose constraint i has those of `source[i]`; 0 for -1."""
    first = 1 + old.squares.count
    kept = np.flatnonzero(source >= 0)
    result = np.zeros(new.polynomials.count)
    result[:first] = weights[:first]
    result[first + new.constraints.rows(kept)] = weights[first + old.constraints.rows(source[kept])]
    return result


@dataclass(frozen=True, eq=False)
class Chain:
    """Reductions of the `given` problem, one after the other. Its methods are a `Reduction`'s."""

    given: Problem
    links: Sequence[Reduction] = ()

    def then(self, *reductions: Callable[[Problem], Reduction | None]) -> Chain:
        """The chain with more links. A function that finds nothing to change gives None."""
        chain = self
        for reduce in reductions:
            if link := reduce(chain.problem):
                chain = Chain(chain.given, (*chain.links, link))
        return chain

    @property
    def problem(self) -> Problem:
        return self.links[-1].problem if self.links else self.given

    def point(self, point: np.ndarray) -> np.ndarray:
        for link in self.links:
            point = link.point(point)
        return point

    def original_point(self, point: np.ndarray) -> np.ndarray:
        for link in reversed(self.links):
            point = link.original_point(point)
        return point

    def polynomials(self, stack: Polynomials) -> Polynomials:
        for link in self.links:
            stack = link.polynomials(stack)
        return stack

    def weights(self, weights: np.ndarray) -> np.ndarray:
        for link in self.links:
            weights = link.weights(weights)
        return weights

    def original_weights(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        for link in reversed(self.links):
            weights = link.original_weights(point, weights)
            point = link.original_point(point)
        return weights

    def derivation(self, known: Derivation) -> Derivation:
        for link in self.links:
            known = link.derivation(known)
        return known
