"""Assemble a `Problem`, many variables or constraints at a time."""

from collections.abc import Sequence

import numpy as np

from polyopf.errors import InputError
from polyopf.model import monomials as mono
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables

Numbers = np.ndarray | float


class ProblemBuilder:
    """Collects variables, objective terms and constraints, and keeps their order."""

    def __init__(self) -> None:
        self._names: list[str] = []
        self._columns: list[np.ndarray] = [np.zeros((4, 0), complex)]
        self._objective: list[Polynomials] = []
        self._squares: list[Polynomials] = []
        self._constraints: list[Constraints] = []

    def variables(
        self,
        names: Sequence[str],
        kind: Kind | np.ndarray = Kind.REAL,
        lower: Numbers = -np.inf,
        upper: Numbers = np.inf,
        nominal: np.ndarray | complex = np.nan,
    ) -> Polynomials:
        """Add variables, and constraints for their bounds (on the modulus, if complex)."""
        count, first = len(names), len(self._names)
        is_complex = np.broadcast_to(kind == Kind.COMPLEX, count)
        lower = np.where(is_complex, np.maximum(lower, 0), lower)
        upper = np.broadcast_to(upper, count)
        self._names += names
        self._columns.append(np.array(np.broadcast_arrays(kind, lower, upper, nominal), complex))
        new = Polynomials.of_monomials(mono.letters(first + np.arange(count), is_complex)[:, None])
        if np.isfinite(upper).any() or (lower > np.where(is_complex, 0, -np.inf)).any():
            self.between(
                new * (new.conj() * is_complex + ~is_complex),
                np.where(is_complex, np.where(lower > 0, lower**2, -np.inf), lower),
                np.where(is_complex, upper * np.abs(upper), upper),
                names,
            )
        return new

    def minimize(self, terms: Polynomials) -> None:
        """Add all these polynomials to the objective."""
        self._objective.append(terms)

    def minimize_squares(self, roots: Polynomials) -> None:
        """Add the squares of all these real-valued polynomials to the objective."""
        self._squares.append(roots)

    def add(self, constraints: Constraints) -> None:
        self._constraints.append(constraints)

    def zero(self, left: Polynomials, labels: Sequence[str], redundant: bool = False) -> None:
        self.add(Constraints.alike(left, Relation.ZERO, labels, redundant=redundant))

    def nonnegative(
        self, left: Polynomials, labels: Sequence[str], redundant: bool = False
    ) -> None:
        self.add(Constraints.alike(left, Relation.NONNEGATIVE, labels, redundant=redundant))

    def between(
        self,
        middle: Polynomials,
        lower: Numbers,
        upper: Numbers,
        labels: Sequence[str],
        redundant: bool = False,
    ) -> None:
        """`lower <= middle <= upper`. Infinite limits say nothing; equal ones are an equality."""
        lower, upper = np.broadcast_to(lower, middle.count), np.broadcast_to(upper, middle.count)
        equal = lower == upper
        for relation, mask, limit, sign, suffix in (
            (Relation.ZERO, equal, lower, 1.0, ""),
            (Relation.NONNEGATIVE, ~equal & (lower > -np.inf), lower, 1.0, " min"),
            (Relation.NONNEGATIVE, ~equal & (upper < np.inf), upper, -1.0, " max"),
        ):
            named = [labels[i] + suffix for i in np.flatnonzero(mask).tolist()]
            left = (middle[mask] - limit[mask]) * sign
            self.add(Constraints.alike(left, relation, named, redundant=redundant))

    def norm(self, parts: Sequence[Polynomials], limit: Polynomials, labels: Sequence[str]) -> None:
        """`|(parts[0][i], parts[1][i], ...)| <= limit[i]` for each i."""
        stack = Polynomials.concatenate([limit, *parts])
        interleaved = np.arange(stack.count).reshape(len(parts) + 1, limit.count).T.ravel()
        self.add(Constraints.alike(stack[interleaved], Relation.NORM, labels))

    def semidefinite(self, entries: Polynomials, label: str) -> None:
        """The Hermitian matrix with these entries, row by row, is positive semidefinite."""
        self.add(Constraints.alike(entries, Relation.MATRIX, [label]))

    def build(self) -> Problem:
        kind, lower, upper, nominal = np.concatenate(self._columns, axis=1)
        problem = Problem(
            Variables(tuple(self._names), kind.real.astype(int), lower.real, upper.real, nominal),
            Polynomials.concatenate(self._objective).summed(),
            Polynomials.concatenate(self._squares),
            Constraints.concatenate(self._constraints),
        )
        _check(problem)
        return problem


def _check(problem: Problem) -> None:
    stack = problem.polynomials
    is_linear = np.append(problem.variables.kind == Kind.LINEAR, False)
    holds_linear = is_linear[mono.variables_of(stack.monomials)].any(axis=1)
    for wrong, cause in (
        (~np.isfinite(stack.coefficients), "a coefficient that is NaN or infinite"),
        (holds_linear & (mono.degrees(stack.monomials) > 1), "a product with a linear variable"),
    ):
        if wrong.any():
            row = stack.row[wrong.argmax()] - 1 - problem.squares.count
            constraints = problem.constraints
            place = "the objective" if row < 0 else constraints.labels[constraints.owner[row]]
            raise InputError(f"{place} has {cause}")
