"""The multipliers that prove a lower bound, in a form that needs no compiler to be read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from polyopf.model.constraints import Constraints
from polyopf.model.polynomials import Polynomials
from polyopf.model.reformulation import Reformulation


def _no_polynomials() -> Polynomials:
    return Polynomials.constants([])


def _no_indices() -> np.ndarray:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """A sum of terms `q^H G q`, each non-negative at every feasible point.

    `roots[i]` is entry `component[i]` of the vector `q` of term `square[i]`, and `G` belongs to
    `constraint[i]`: 1 for -1, `p` for an inequality, `p0^2 - p1^2 - ...` for a norm, or the
    matrix. Only for a matrix has `q` more than one entry.
    """

    roots: Polynomials = field(default_factory=_no_polynomials)
    constraint: np.ndarray = field(default_factory=_no_indices)
    component: np.ndarray = field(default_factory=_no_indices)
    square: np.ndarray = field(default_factory=_no_indices)

    @staticmethod
    def plain(roots: Polynomials) -> SumOfSquares:
        """The sum of `|roots|^2`."""
        count = roots.count
        return SumOfSquares(roots, np.full(count, -1), np.zeros(count, int), np.arange(count))

    def __add__(self, other: SumOfSquares) -> SumOfSquares:
        return SumOfSquares(
            Polynomials.concatenate([self.roots, other.roots]),
            np.concatenate([self.constraint, other.constraint]),
            np.concatenate([self.component, other.component]),
            np.concatenate([self.square, other.square + self.square.max(initial=-1) + 1]),
        )


@dataclass(frozen=True, eq=False)
class Enclosure:
    """`cutoff` has no entry or one: then only points of at most that cost are looked at.

    `weights` has shape (2 x `variables`, rows of `half_spaces`). It adds half-spaces up to about
    `upper - x >= 0` for each of those variables, and then to `x - lower >= 0` for each.
    """

    cutoff: np.ndarray = field(default_factory=lambda: np.zeros(0))
    variables: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    weights: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))


@dataclass(frozen=True, eq=False)
class Lemma:
    """`certificate` proves `bound` for `Tightened.lemma(factor, upper)`.

    That problem has the ranges of the first `after` lemmas; by default, of all earlier ones.
    """

    factor: int
    upper: bool
    bound: float
    certificate: Certificate
    after: int = -1


@dataclass(frozen=True, eq=False)
class Tightening:
    """With a `cutoff`, a certificate is about the problem as these lemmas have tightened it.

    With a `point`, the lemmas may also use the identities of the deviations from it.
    """

    cutoff: np.ndarray = field(default_factory=lambda: np.zeros(0))
    tangents: np.ndarray = field(default_factory=lambda: np.zeros(0))
    lemmas: tuple[Lemma, ...] = ()
    point: np.ndarray = field(default_factory=lambda: np.zeros(0, complex))


@dataclass(frozen=True, eq=False)
class Certificate:
    """Says that the objective, less terms that are non-negative where feasible, is near constant.

    All of it is about the problem as reformulated by `restatement`. The terms are: `weights` times
    the constraints' polynomials; `sums`; and the real parts of `ideal` times the equalities
    `ideal_constraint`. Each square `q^2` of the objective is first lowered to
    `share q^2 + (1 - share)(2 tangent q - tangent^2)`. If `infeasible`, the objective counts as
    zero, and a positive constant is a contradiction.

    What remains is bounded term by term, within `enclosure`. But a term with a factor
    `left[i] * right[i]` (of monomials) is charged to the terms `|left[i]|^2` and `|right[i]|^2`,
    which needs no bounds on their variables.

    The names of these fields are public, and are those of the arrays in files of version 1.
    """

    restatement: Reformulation
    weights: np.ndarray
    tangents: np.ndarray
    shares: np.ndarray
    sums: SumOfSquares = field(default_factory=SumOfSquares)
    ideal: Polynomials = field(default_factory=_no_polynomials)
    ideal_constraint: np.ndarray = field(default_factory=_no_indices)
    infeasible: bool = False
    enclosure: Enclosure = field(default_factory=Enclosure)
    left: Polynomials = field(default_factory=_no_polynomials)
    right: Polynomials = field(default_factory=_no_polynomials)
    narrowing: Tightening = field(default_factory=Tightening)

    def within(self, constraints: Constraints, kept: np.ndarray) -> Certificate:
        """This certificate of `constraints[kept]`, for all of `constraints`."""
        weights = np.zeros(constraints.polynomials.count)
        weights[constraints.rows(kept)] = self.weights
        sums = replace(self.sums, constraint=np.append(kept, -1)[self.sums.constraint])
        return replace(
            self, weights=weights, sums=sums, ideal_constraint=kept[self.ideal_constraint]
        )
