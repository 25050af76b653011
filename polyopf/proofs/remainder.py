"""The bound that a certificate proves, in floating point. It trusts no number in the certificate.

From the objective it subtracts terms that are non-negative at every feasible point, and bounds
what remains, monomial by monomial, over the variables' bounds. The same sums are also done on
moduli, where nothing cancels; a small multiple of that result covers all rounding, that of the
user's numbers included. So the exact checker confirms what is found here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from scipy import sparse

from polyopf.errors import InputError
from polyopf.model import (
    Constraints,
    Polynomials,
    Problem,
    Relation,
    Variables,
    compensated,
    letters,
)
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares, Tightening
from polyopf.model.exact import FIRST_ERROR, Terms
from polyopf.model.intervals import Interval
from polyopf.presolve.bounds import derive_bounds, monomial_ranges
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.reformulation import reformulate
from polyopf.presolve.tightening import Tightened

_EPS = np.finfo(float).eps
_MIN_EXPONENT = -960  # of 2: a product above this, and its rounding error, are normal doubles
_MAX_DENSE_SIDE = 48  # up to here a dense product takes less time than setting up a sparse one
_MAX_EXACT_TERMS = 10_000  # past this, exact sums are done only where the bound may need them


@dataclass(frozen=True, eq=False)
class Remainder:
    """At every feasible point, the objective is at least the real part of one polynomial.

    Its coefficients are within `error` of `coefficients`; `variables` are its reformulated ones.
    `sizes` are the sums of the moduli of the terms that make up each coefficient.
    """

    variables: Variables
    monomials: np.ndarray
    coefficients: np.ndarray
    error: np.ndarray
    sizes: np.ndarray

    def term_bounds(self) -> np.ndarray:
        """The least value of each term; minus infinity where a variable lacks the bound for it."""
        low, high = monomial_ranges(self.monomials, self.variables)
        turning = mono.orientation(self.monomials)[1] != 0
        centre = np.where(turning, 0, self.coefficients.real)
        radius = self.error + np.where(turning, np.abs(self.coefficients), 0)
        return least_terms((centre - radius, centre + radius), (low, high))

    def charged(self, left: np.ndarray, right: np.ndarray) -> Remainder:
        """Pay for terms `c m l r` by `|l r| <= (|l|^2 + |r|^2) / 2`, with `m` at its largest."""
        if not len(left):
            return self
        products = letters.unconjugated(mono.multiply(left, right))
        plain = letters.unconjugated(self.monomials)
        inside = np.isin(plain, products)
        pair = mono.find(products, np.sort(plain * inside, axis=1))
        rest = np.sort(self.monomials * ~inside, axis=1)
        squares = [
            mono.find(self.monomials, mono.multiply(m, mono.conjugate(m))) for m in (left, right)
        ]
        payers = np.array(squares)[:, pair]
        paid = (pair >= 0) & (payers >= 0).all(axis=0) & (self.term_bounds() < 0)
        paid &= (self.monomials * inside).any(axis=1)
        largest = np.abs(monomial_ranges(rest[paid], self.variables)).max(axis=0)
        halves = (np.abs(self.coefficients) + self.error)[paid] * largest / 2
        charges = np.bincount(payers[:, paid].ravel(), np.tile(halves, 2), len(paid))
        error = (self.error * ~paid + charges) * (1 + (2 * len(halves) + 8) * _EPS)
        return replace(self, coefficients=self.coefficients * ~paid, error=error)


def least_terms(coefficients: Interval, monomials: Interval) -> np.ndarray:
    """The least product of each coefficient and monomial in their ranges. Zero times inf is 0."""
    slopes = np.array(coefficients)[:, None]
    ends = np.array(monomials)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where((slopes == 0) | (ends == 0), 0, slopes * ends).min(axis=(0, 1))


def least_sum(terms: np.ndarray) -> float:
    """At most the sum of terms that have each been rounded a few times."""
    if not np.isfinite(terms).all():
        return -np.inf
    return float(terms.sum() - (np.log2(len(terms) + 1) + 32) * _EPS * np.abs(terms).sum())


def proven_bound(problem: Problem, certificate: Certificate) -> float:
    """The lower bound that a certificate proves: plus infinity if no point is feasible."""
    if (tightened := _tightened(problem, certificate.narrowing)) is None:
        return -np.inf
    rest = remainder(tightened, certificate)
    charged = rest.charged(certificate.left.monomials, certificate.right.monomials)
    bound = least_sum(charged.term_bounds())
    bound -= _underflow(tightened, certificate, rest.variables)
    if certificate.infeasible:
        bound = np.inf if bound > 0 else -np.inf
    # Points above a cutoff cost more than it.
    cutoffs = np.append(certificate.enclosure.cutoff, certificate.narrowing.cutoff)
    return float(cutoffs.min(initial=bound))


def _tightened(problem: Problem, tightening: Tightening) -> Problem | None:
    """The problem with the lemmas' cuts; None if a lemma falls short."""
    if not len(tightening.cutoff):
        return problem
    state = Tightened.of(problem, tightening)
    cited = {lemma.after for lemma in tightening.lemmas}
    states = {}
    for number, lemma in enumerate(tightening.lemmas):
        states[-1] = states[number if number in cited else -1] = state
        if lemma.after not in states or not 0 <= lemma.factor < len(state.low):
            return None
        problem = states[lemma.after].lemma(lemma.factor, lemma.upper)
        if not proven_bound(problem, lemma.certificate) >= lemma.bound:
            return None
        state = state.given(lemma.factor, lemma.upper, lemma.bound)
    return state.problem


def remainder(problem: Problem, certificate: Certificate) -> Remainder:
    """What a certificate's terms leave of the objective, with the error of each coefficient."""
    problem = derive_bounds(enclose(problem, certificate.enclosure))
    reformulated = reformulate(problem, certificate.restatement)
    check_shape(reformulated, certificate)
    values, _ = difference(reformulated, certificate, magnitudes=False)
    sizes, additions = difference(
        reformulate(problem, certificate.restatement, True), certificate, magnitudes=True
    )
    monomials, sign = mono.orientation(mono.stack([values.monomials, sizes.monomials]))
    place, index = mono.number(monomials)
    split = len(values.row)
    folded = np.where(sign[:split] < 0, values.coefficients.conj(), values.coefficients)
    coefficients = np.add(*compensated.sums(folded, index[:split], len(place)))
    # Each coefficient comes from a few products per letter, from the ordinary sums in a Gram
    # matrix, and from compensated sums: over its terms, and within a substitution.
    roots = certificate.sums.roots
    summed = np.bincount(index) + monomials.shape[1] * reformulated.polynomials.sizes.max()
    roundings = (32 + 16 * monomials.shape[1]) * _EPS + (4 * summed * _EPS) ** 2
    total = np.bincount(index[split:], sizes.coefficients, len(place))
    in_grams = np.bincount(index[split:], sizes.coefficients * additions[sizes.row], len(place))
    error = roundings * total + _EPS * in_grams
    if (
        reformulated is problem
        and not len(roots.row) + len(certificate.ideal.row) + problem.squares.count
    ):
        cancelled = mono.find(_cancelled(problem, certificate), monomials[place]) >= 0
        coefficients[cancelled] = error[cancelled] = 0
    return Remainder(
        reformulated.variables, monomials[place], coefficients.astype(complex), error, total
    )


def _cancelled(problem: Problem, certificate: Certificate) -> np.ndarray:
    """The real monomials that weights alone remove from the objective as the user wrote it."""
    weights = -in_dual_cone(problem.constraints, certificate.weights)
    weights = np.append(not certificate.infeasible, weights)
    stack = problem.polynomials
    bounded = np.isfinite(problem.variables.upper - problem.variables.lower).all()
    if (
        stack.coefficients.imag.any()
        or letters.is_complex(stack.monomials).any()
        or np.isinf(weights).any()
    ):
        return stack.monomials[:0]
    used = np.flatnonzero(weights)
    if bounded and stack.sizes[used].sum() > _MAX_EXACT_TERMS:
        return stack.monomials[:0]
    sums: Terms = {}
    for weight, terms in zip(weights[used].tolist(), problem.exact(used), strict=True):
        for monomial, value in terms.items():
            sums[monomial] = sums.get(monomial, 0) + Fraction(weight) * value
    left = {tuple(x for x in m if x < FIRST_ERROR) for m, value in sums.items() if value}
    gone = [tuple(word[word.count(0) :]) not in left for word in stack.monomials.tolist()]
    return np.unique(stack.monomials[np.array(gone, bool)], axis=0)


def _underflow(problem: Problem, certificate: Certificate, variables: Variables) -> float:
    """What the bound may owe to products under the range of doubles, which no allowance sees."""
    steps = certificate.restatement
    stack = problem.polynomials
    degree = max(stack.monomials.shape[1], 1)

    def extremes(*arrays: np.ndarray) -> np.ndarray:
        sizes = np.abs(np.concatenate([[1.0], *arrays]))
        return np.log2([sizes[sizes > 0].min(), sizes.max()])

    roots = certificate.sums.roots
    ideal = certificate.ideal
    factors = extremes(certificate.weights, ideal.coefficients)
    factors += 2 * extremes(roots.coefficients, certificate.tangents)
    rows = extremes(stack.coefficients) + degree * extremes(steps.scale, steps.centre)
    least, most = factors + rows * (2 if len(steps.products) or problem.squares.count else 1)
    if least > _MIN_EXPONENT:
        return 0.0
    degree = 2 * (degree + max(roots.monomials.shape[1], ideal.monomials.shape[1]))
    reach = extremes(variables.lower, variables.upper)[1]
    with np.errstate(over="ignore"):
        return float(np.exp2(_MIN_EXPONENT + most + degree * reach))


def difference(
    problem: Problem, certificate: Certificate, magnitudes: bool
) -> tuple[Polynomials, np.ndarray]:
    """Polynomials whose sum is the objective less the certificate's terms.

    With them comes the number of terms that were added in ordinary doubles to make each.
    """
    constraints = problem.constraints
    squares = problem.squares
    share = np.clip(certificate.shares, 0, 1)
    tangent = certificate.tangents
    held = np.flatnonzero(share)
    expanded, additions = _sum_of_squares(constraints, certificate.sums, magnitudes)
    parts = [
        -expanded,
        constraints.polynomials * -in_dual_cone(constraints, certificate.weights),
        -(abs(certificate.ideal) if magnitudes else certificate.ideal).products(
            np.arange(certificate.ideal.count),
            constraints.polynomials,
            constraints.starts[certificate.ideal_constraint],
        ),
    ]
    if not certificate.infeasible:
        parts += [
            problem.objective,
            squares.products(held, squares, held) * share[held],
            squares * (2 * (1 - share) * tangent),
            Polynomials.constants(-(1 - share) * tangent**2),
        ]
    stack = Polynomials.concatenate(parts)
    return abs(stack) if magnitudes else stack, np.pad(additions, (0, stack.count - len(additions)))


def in_dual_cone(constraints: Constraints, weights: np.ndarray) -> np.ndarray:
    """Move weights to where their sum with the constraints' values cannot be negative."""
    relation = constraints.relation
    heads = constraints.starts
    weights = np.where(relation[constraints.owner] == Relation.MATRIX, 0.0, weights)
    tails = np.abs(weights)
    tails[heads] = 0
    least = np.hypot.reduceat(tails, heads) * (1 + 2 * constraints.sizes * _EPS)
    weights[heads] = np.maximum(weights[heads], np.where(relation == Relation.ZERO, -np.inf, least))
    return weights


def _sum_of_squares(
    constraints: Constraints, sums: SumOfSquares, magnitudes: bool
) -> tuple[Polynomials, np.ndarray]:
    """Expand the terms `q^H G q` through the Gram matrix of the roots' coefficients.

    Returns a polynomial for each entry of that matrix, and the most terms that the entry adds up.
    """
    if not len(sums.roots.row):
        return Polynomials.constants([]), np.zeros(0, int)
    roots = abs(sums.roots) if magnitudes else sums.roots
    constraint = sums.constraint[roots.row]
    component = sums.component[roots.row]
    place, row = mono.number(np.column_stack([component, roots.monomials]), constraint + 1)
    columns, column = mono.number(constraint[:, None] + 1, sums.square[roots.row])
    first, second, gram = _gram(roots.coefficients, row, column, (len(place), len(columns)))
    lengths = np.bincount(row, minlength=len(place))
    a = place[first]
    b = place[second]
    pairs = mono.multiply(mono.conjugate(roots.monomials[a]), roots.monomials[b])

    entries = Polynomials.of_monomials(pairs) * gram
    additions = np.minimum(lengths[first], lengths[second])
    if (constraint < 0).all() and not component.any():  # plain squares multiply nothing
        return entries, additions

    table, start = constraints.localizers(constraint, tail_sign=1.0 if magnitudes else -1.0)
    side = np.append(constraints.sides, 1)[constraint[a]]
    which = start[constraint[a]] + side * component[a] + component[b]
    return entries.products(np.arange(len(a)), table, which), additions


def _gram(
    values: np.ndarray, row: np.ndarray, column: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the non-zeros in `conj(F) F^T`, for the entries of `F`."""
    if max(shape) > _MAX_DENSE_SIDE:
        factor = sparse.csr_array((values, (row, column)), shape)
        gram = (factor.conj() @ factor.T).tocoo()
        return gram.row, gram.col, gram.data
    dense = np.zeros(shape, values.dtype)
    np.add.at(dense, (row, column), values)
    product = dense.conj() @ dense.T
    first, second = np.nonzero(product)
    return first, second, product[first, second]


def check_shape(problem: Problem, certificate: Certificate) -> None:
    """Refuse a certificate that speaks of what the problem does not have."""
    constraints = problem.constraints
    sums = certificate.sums
    ideal = certificate.ideal
    own = problem.variables.letters
    alphabet = np.concatenate([[0], own, letters.conjugate(own)])
    stacks = sums.roots, ideal, certificate.left, certificate.right
    scalars = certificate.weights, certificate.tangents, certificate.shares
    counts = constraints.polynomials.count, problem.squares.count, problem.squares.count
    equalities = np.flatnonzero(constraints.equalities)
    if not (
        all(x.shape == (n,) and np.isrealobj(x) for x, n in zip(scalars, counts, strict=True))
        and all(np.isfinite(x).all() for x in scalars)
        and all(np.isin(p.monomials, alphabet).all() for p in stacks)
        and len(certificate.left.monomials) == len(certificate.right.monomials)
        and all(np.isfinite(p.coefficients).all() for p in (sums.roots, ideal))
        and np.isin(certificate.ideal_constraint, equalities).all()
        and ((sums.constraint >= -1) & (sums.constraint < len(constraints))).all()
        and ((sums.component >= 0) & (sums.square >= 0)).all()
        and (sums.component < np.append(constraints.sides, 1)[sums.constraint]).all()
    ):
        raise InputError("the certificate does not fit this problem")
