"""A certificate as Gram matrices and SymPy expressions, in the user's own variables."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import sympy as sp

from polyopf.model import Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.reformulation import reformulate
from polyopf.proofs.remainder import remainder
from polyopf.readers.symbolic import to_sympy

# A multiplier with more monomials than this is given in several Gram matrices, one per block.
_LARGEST_GRAM = 200


@dataclass(frozen=True, eq=False)
class GramTerm:
    """`constraint * (basis^H gram basis)`, where `constraint >= 0` and `gram` is semidefinite.

    `squares` are polynomials `q` whose `|q|^2` add up to the bracket. For a matrix constraint `G`,
    each `q` is a vector, the term is the sum of `q^H G q`, and `gram` has one block of rows for
    each row of `G`.
    """

    label: str
    constraint: sp.Expr | sp.Matrix
    basis: list[sp.Expr]
    gram: np.ndarray
    squares: list[sp.Expr | sp.Matrix] = field(repr=False)
    expression: sp.Expr = field(repr=False)


@dataclass(frozen=True, eq=False)
class ProductTerm:
    """`multiplier * polynomial`, for an equality; or for the parts of a norm, with numbers."""

    label: str
    polynomial: sp.Expr
    multiplier: sp.Expr

    @property
    def expression(self) -> sp.Expr:
        return self.multiplier * self.polynomial


@dataclass(frozen=True, eq=False)
class SosCertificate:
    """`target = expression + remainder`, and neither part is negative where it is feasible.

    The target is `objective - lower_bound`, or `upper_bound - objective`, or -1 for an infeasible
    problem.
    """

    target: sp.Expr
    grams: list[GramTerm]
    products: list[ProductTerm]

    @property
    def expression(self) -> sp.Expr:
        return sp.Add(*(t.expression for t in self.grams), *(t.expression for t in self.products))

    @property
    def remainder(self) -> sp.Expr:
        """As a rule, only the solver's residuals. The checker bounds it term by term."""
        return sp.expand(self.target - self.expression)


def sos_certificate(
    problem: Problem,
    certificate: Certificate,
    bound: float | None,
    symbols: Sequence[sp.Expr] | None,
) -> SosCertificate:
    """Undo a certificate's scaling. `bound` is for the problem as it is minimized."""
    factor = 1.0
    if bound is None:
        rest = remainder(problem, certificate)
        factor = 1 / rest.coefficients[mono.degrees(rest.monomials) == 0].real.sum()
    problem = derive_bounds(enclose(problem, certificate.enclosure))
    steps = certificate.restatement
    reformulated = reformulate(problem, steps)
    images = (reformulated.variables.polynomials - steps.centre) * (1 / steps.scale)
    shown = _symbols(problem, steps, symbols)

    def expressions(stack: Polynomials) -> list[sp.Expr]:
        return to_sympy(stack.substituted(images), shown)

    constraints = reformulated.constraints
    weights = certificate.weights * factor
    sides = expressions(constraints.polynomials)
    relation = constraints.relation[constraints.owner]

    positive = np.flatnonzero((relation == Relation.NONNEGATIVE) & (weights > 0))
    scalars = SumOfSquares.plain(Polynomials.constants(np.sqrt(weights[positive])))
    sums = replace(certificate.sums, roots=certificate.sums.roots * np.sqrt(factor))
    sums += replace(scalars, constraint=constraints.owner[positive])
    roots = sums.roots.substituted(images)
    grams = []
    for i, chosen in _groups(sums):
        if i < 0:
            label = "sum of squares"
            constraint = sp.Integer(1)
        else:
            label = constraints.labels[i]
            constraint = sides[constraints.starts[i]]
            if constraints.relation[i] == Relation.NORM:
                constraint = expressions(constraints.expansions(np.array([i])))[0]
            elif constraints.relation[i] == Relation.MATRIX:
                side = int(constraints.sides[i])
                first = constraints.starts[i]
                constraint = sp.Matrix(side, side, sides[first : first + side**2])
        parts = roots[chosen], sums.square[chosen], sums.component[chosen]
        grams.append(_gram_term(label, constraint, *parts, shown))

    rows = constraints.starts[certificate.ideal_constraint]
    multipliers = (certificate.ideal.real * factor).summed(rows, len(weights)) + weights
    used = np.flatnonzero(
        np.isin(relation, (Relation.ZERO, Relation.NORM)) & (multipliers.sizes > 0)
    )
    products = [
        ProductTerm(constraints.labels[constraints.owner[row]], sides[row], multiplier)
        for row, multiplier in zip(used, expressions(multipliers[used]), strict=True)
    ]
    if bound is None:
        return SosCertificate(sp.Integer(-1), grams, products)
    return SosCertificate(expressions(reformulated.objective - bound)[0], grams, products)


def _symbols(
    problem: Problem, steps: Reformulation, symbols: Sequence[sp.Expr] | None
) -> list[sp.Expr]:
    """What stands for each reformulated variable, before scaling."""
    names = problem.variables.names
    table = dict(zip(names, symbols or map(sp.Symbol, names), strict=True))
    for name in np.array(names)[problem.variables.is_complex]:
        table[f"Re {name}"] = sp.re(table[name])
        table[f"Im {name}"] = sp.im(table[name])
    return [table[name] for name in reformulate(problem, steps).variables.names]


def _groups(sums: SumOfSquares) -> Iterator[tuple[int, np.ndarray]]:
    """The roots of each Gram matrix, with their constraint."""
    roots = sums.roots
    word = mono.number(roots.monomials)[1]
    for constraint in np.unique(sums.constraint[roots.sizes > 0]).tolist():
        chosen = np.flatnonzero((sums.constraint == constraint) & (roots.sizes > 0))
        words = [word[roots.starts[k] : roots.starts[k + 1]] for k in chosen]
        if constraint >= 0 or len(np.unique(np.concatenate(words))) <= _LARGEST_GRAM:
            yield constraint, chosen
            continue
        blocks = defaultdict(list)
        for k, held in zip(chosen, words, strict=True):
            blocks[held.tobytes()].append(k)
        yield from ((constraint, np.array(block)) for block in blocks.values())


def _gram_term(
    label: str,
    constraint: sp.Expr | sp.Matrix,
    roots: Polynomials,
    square: np.ndarray,
    component: np.ndarray,
    symbols: list[sp.Expr],
) -> GramTerm:
    """The Gram matrix of some roots. Root k is entry `component[k]` of square `square[k]`."""
    is_matrix = isinstance(constraint, sp.MatrixBase)
    side = constraint.rows if is_matrix else 1
    place, word = mono.number(roots.monomials)
    square = np.unique(square, return_inverse=True)[1]
    factor = np.zeros((square.max() + 1, side * len(place)), roots.coefficients.dtype)
    np.add.at(
        factor, (square[roots.row], component[roots.row] * len(place) + word), roots.coefficients
    )
    factor = factor if factor.imag.any() else factor.real
    basis = to_sympy(Polynomials.of_monomials(roots.monomials[place]), symbols)
    roots = roots.summed(square * side + component, len(factor) * side)
    squares = to_sympy(roots, symbols)
    mirrored = to_sympy(roots.conj(), symbols)
    if is_matrix:
        squares, mirrored = (
            [sp.Matrix(entries[k : k + side]) for k in range(0, len(entries), side)]
            for entries in (squares, mirrored)
        )
        total = sp.Add(*((p.T * constraint * q)[0] for p, q in zip(mirrored, squares, strict=True)))
    else:
        total = constraint * sp.Add(*(p * q for p, q in zip(mirrored, squares, strict=True)))
    return GramTerm(label, constraint, basis, factor.conj().T @ factor, squares, total)
