"""Real inequalities `g >= 0` that follow from constraints of every kind, rounding included."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import letters
from polyopf.model import monomials as mono
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.intervals import EPSILON, is_real_valued
from polyopf.model.polynomials import Polynomials
from polyopf.model.ragged import spread

# A norm is not squared if that gives more products of terms, which would take seconds.
_MAX_NORM_PRODUCTS = 10**6
# Nor is a minor formed from longer entries: a matrix has many minors.
_MAX_ENTRY_TERMS = 20


@dataclass(frozen=True, eq=False)
class Consequences:
    """Each row of `sources` has the constraint that a row follows from, `i`, `j` and a `sign`.

    A scalar gives `sign p`, a norm `p0 + sign pi` and a matrix `Mii + Mjj + 2 sign Mij`; but with
    `i == j` only `p0` or `Mii`. Sign 0 stands for the squared norm, or the minor of `i` and `j`.
    """

    rows: Polynomials
    sources: np.ndarray

    def __getitem__(self, index: np.ndarray) -> Consequences:
        return Consequences(self.rows[index], self.sources[index])

    def __add__(self, other: Consequences) -> Consequences:
        rows = Polynomials.concatenate([self.rows, other.rows])
        return Consequences(rows, np.concatenate([self.sources, other.sources]))


def consequences(constraints: Constraints, cosine: int) -> tuple[Consequences, Consequences]:
    """Inequalities that hold exactly; and squared norms and minors, right to a rounding a term.

    In the first, a complex variable stands for its modulus, and variable number `cosine` for a
    number in [-1, 1] that may differ from term to term.
    """
    found = _inequalities(constraints)
    found = replace(
        found, rows=_in_moduli(found.rows, cosine, is_real_valued(found.rows.monomials))
    )
    squared = _squared_norms(constraints) + _minors(constraints)
    has_complex = squared.rows.largest(letters.is_complex(squared.rows.monomials).any(axis=1))
    if has_complex.any():
        turning = squared[has_complex]
        squared = squared[~has_complex]
        found += replace(turning, rows=_collected(turning.rows, cosine))
    return found, replace(
        squared, rows=squared.rows.with_coefficients(squared.rows.coefficients.real)
    )


def _inequalities(constraints: Constraints) -> Consequences:
    """Polynomials whose real parts are non-negative. Like terms stay apart: adding would round."""
    owner, place = spread(constraints.sizes)
    own = np.arange(len(owner))
    first = constraints.starts[owner]
    side = constraints.sides[owner]
    relation = np.where(constraints.redundant, -1, constraints.relation)[owner]
    i, j = np.divmod(place, side)
    alone = (relation >= 0) & (i == j)
    tail = (relation == Relation.NORM) & (place > 0)
    below = (relation == Relation.MATRIX) & (i > j)
    summands = np.array([own, first + i * (side + 1) * below, first + j * (side + 1) * below]).T
    recipes = [
        (alone, (1, 0, 0)),
        (relation == Relation.ZERO, (-1, 0, 0)),
        *((tail, (sign, 1, 0)) for sign in (1, -1)),
        *((below, (2 * sign, 1, 1)) for sign in (1, -1)),
    ]
    chosen = np.concatenate([np.flatnonzero(mask) for mask, _ in recipes])
    weight = np.repeat([w for _, w in recipes], [mask.sum() for mask, _ in recipes], axis=0)
    row, column = np.nonzero(weight)
    parts = constraints.polynomials[summands[chosen[row], column]] * weight[row, column]
    rows = Polynomials(len(chosen), row[parts.row], parts.monomials, parts.coefficients)
    sources = owner[chosen], i[chosen], j[chosen], np.sign(weight[:, 0])
    return Consequences(rows, np.column_stack(sources))


def _squared_norms(constraints: Constraints) -> Consequences:
    """`p0^2 - p1^2 - ... - pk^2` for norms of affine polynomials, like terms apart."""
    stack = constraints.polynomials
    cost = np.where(stack.degrees > 1, np.inf, stack.sizes**2)
    cheap = np.bincount(constraints.owner, cost, len(constraints)) <= _MAX_NORM_PRODUCTS
    norms = np.flatnonzero((constraints.relation == Relation.NORM) & ~constraints.redundant & cheap)
    owner, place = spread(constraints.sizes[norms])
    rows = constraints.rows(norms)
    squares = stack.products(rows, stack, rows) * np.where(place == 0, 1.0, -1.0)
    summed = Polynomials(len(norms), owner[squares.row], squares.monomials, squares.coefficients)
    return Consequences(summed, np.outer(norms, [1, 0, 0, 0]))


def _minors(constraints: Constraints) -> Consequences:
    """`Mii Mjj - Mij Mji` for short affine entries of matrices, like terms apart."""
    stack = constraints.polynomials
    owner, place = spread(constraints.sizes)
    side = constraints.sides[owner]
    first = constraints.starts[owner]
    i, j = np.divmod(place, side)
    below = ((constraints.relation == Relation.MATRIX) & ~constraints.redundant)[owner] & (i > j)
    corners = (first + np.array([i * side + i, place, j * side + j, j * side + i]))[:, below]
    short = (stack.degrees <= 1) & (stack.sizes <= _MAX_ENTRY_TERMS)
    corners = corners[:, short[corners].all(axis=0)]
    count = corners.shape[1]
    terms = stack.products(corners[:2].T.ravel(), stack, corners[2:].T.ravel())
    terms = terms * np.tile([1.0, -1.0], count)
    summed = Polynomials(count, terms.row // 2, terms.monomials, terms.coefficients)
    return Consequences(summed, np.column_stack([owner, i, j, 0 * i])[corners[1]])


def _collected(rows: Polynomials, cosine: int) -> Polynomials:
    """Add up like terms, as `re(z)^2 + im(z)^2` needs, and allow for that in terms of any sign."""
    sums = rows.collected()
    errors = abs(rows).collected() * (4 * EPSILON * rows.sizes)
    both = Polynomials.concatenate([sums, errors])
    both = _in_moduli(both, cosine, is_real_valued(both.monomials) & (both.row < rows.count))
    row = both.row % rows.count
    order = np.argsort(row, kind="stable")
    return Polynomials(rows.count, row[order], both.monomials[order], both.coefficients[order])


def _in_moduli(rows: Polynomials, cosine: int, real: np.ndarray) -> Polynomials:
    """Keep the real part of the `real` terms, and let the others be as large as their moduli."""
    moduli = np.nextafter(abs(rows.coefficients) * (1 + 2 * EPSILON), np.inf)
    has_sign = ~real & ((rows.monomials > 0) & ~letters.is_complex(rows.monomials)).any(axis=1)
    cosines = mono.letters(np.array([cosine])) * has_sign[:, None]
    # Moduli keep the mark of a complex letter, and lose that of a conjugate.
    monomials = mono.multiply(letters.unconjugated(rows.monomials), cosines)
    coefficients = np.where(real, rows.coefficients.real, moduli)
    return Polynomials(rows.count, rows.row, monomials, coefficients)
