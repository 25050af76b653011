"""Shorten a certificate as far as a bound that it must still prove allows.

An interior-point solver gives every constraint a multiplier of 16 digits, and a dense factor to
every clique. Here the multipliers are rounded to a few decimal digits, which makes most of them
zero. The factors in the complex variables are left out: the checker finds its own, if it is given a
diagonal that the remainder's Hermitian form is above. Dropping the multiplier of a slack constraint
raises the bound, and that pays for the rounding.

All of this is in floating point and proves nothing. The exact checker has the last word.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.model import Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.intervals import EPSILON
from polyopf.presolve.bounds import monomial_ranges
from polyopf.presolve.reformulation import reformulate
from polyopf.proofs.remainder import check_shape, difference, in_dual_cone, least_terms

# A certificate with fewer numbers is written as it is.
_MIN_NUMBERS = 200
# The steps that are tried, as shares of the largest term. Finer ones would round nothing.
_STEPS = 10.0 ** -np.arange(0, 15.5, 0.5)
# Rounding the diagonal may cost this share of a step. As much is kept for the squares that stay.
_STEP_SHARE = 0.03
# The exact rows differ from those in doubles by about so many roundings of each coefficient.
_ROUNDINGS = 16


@dataclass(frozen=True, eq=False)
class Shortened:
    """`certificate` proves `bound` once its remainder's Hermitian form is lowered to a diagonal.

    That has the entries `diagonal` for the complex `variables`, which are in a good order for
    Gaussian elimination. Rounding the certificate's squares may cost `spare`.
    """

    certificate: Certificate
    bound: float
    variables: np.ndarray
    diagonal: np.ndarray
    spare: float


@np.errstate(all="ignore")
def shortened(problem: Problem, certificate: Certificate, needed: float) -> Shortened | None:
    """About the shortest form that proves the `needed` bound, or None if none is found.

    The problem must have its derived bounds. A certificate of infeasibility keeps half its margin.
    """
    numbers = np.count_nonzero(certificate.weights) + len(certificate.sums.roots.row)
    if numbers < _MIN_NUMBERS or not (np.isfinite(needed) or certificate.infeasible):
        return None
    reformulated = reformulate(problem, certificate.restatement)
    check_shape(reformulated, certificate)
    rounding = _Rounding(reformulated, certificate)
    if certificate.infeasible:
        needed = rounding.unrounded_bound() / 2
    if not rounding.is_bounded or (certificate.infeasible and not needed > 0):
        return None
    found = None
    steps = rounding.largest_term * _STEPS
    while len(steps):
        middle = len(steps) // 2
        attempt = rounding.attempt(steps[middle], needed)
        steps = steps[:middle] if attempt else steps[middle + 1 :]
        found = attempt or found
    return found


def decimals(values: np.ndarray, quantum: np.ndarray | float, up: bool = False) -> np.ndarray:
    """Round to the power of ten that is nearest to `quantum`, so that JSON has few digits."""
    exponent = np.clip(np.round(np.log10(quantum)), -100, 100)
    multiplier = 10.0 ** np.maximum(exponent, 0)
    divisor = 10.0 ** np.maximum(-exponent, 0)
    whole = (np.ceil if up else np.round)(values * divisor / multiplier)
    return whole * multiplier / divisor + 0.0


class _Rounding:
    """A certificate's remainder as a function of its weights: `fixed - rows @ weights`.

    That vector has a coefficient for each monomial, of which only one of two conjugates is listed.
    """

    def __init__(self, problem: Problem, certificate: Certificate) -> None:
        constraints = self._constraints = problem.constraints
        variables = problem.variables
        factor, others = _split_squares(certificate.sums, len(variables))
        self._certificate = replace(certificate, sums=others)
        unweighted = replace(self._certificate, weights=np.zeros(len(certificate.weights)))
        fixed = difference(problem, unweighted, magnitudes=False)[0]
        stack = Polynomials.concatenate([constraints.polynomials, fixed])
        oriented, sign = mono.orientation(stack.monomials)
        place, index = mono.number(oriented)
        monomials = mono.stack([oriented[place], np.zeros((0, 2), int)])
        values = np.where(sign < 0, stack.coefficients.conj(), stack.coefficients)
        count = constraints.polynomials.count
        shape = len(place), count + 1
        places = index, np.minimum(stack.row, count)
        self._table = sparse.csr_array((values, places), shape)
        self._moduli = sparse.csr_array((np.abs(values), places), shape)
        self._ranges = np.array(monomial_ranges(monomials, variables))
        self._is_turning = sign[place] != 0

        first, second = monomials[:, -2:].T
        in_form = letters.is_complex(first) & letters.is_complex(second)
        in_form &= letters.is_conjugate(first) != letters.is_conjugate(second)
        self._in_form = in_form = in_form & (mono.degrees(monomials) == 2)
        self._variables = np.flatnonzero(variables.is_complex)
        pairs = np.where(letters.is_conjugate(first), [second, first], [first, second])
        self._entries = np.searchsorted(self._variables, letters.variable(pairs[:, in_form]))
        self._squared = np.array([variables.lower, variables.upper])[:, self._variables] ** 2

        reach = np.abs(self._ranges).max(axis=0, initial=0)
        self.is_bounded = bool(np.isfinite(reach).all() and np.isfinite(self._squared).all())
        sizes = (reach @ self._moduli)[:count]
        self._sizes = np.maximum.reduceat(sizes, constraints.starts)[constraints.owner]
        weights = in_dual_cone(constraints, certificate.weights)
        self._weights = np.where(self._only_bounds(index), 0, weights)
        self.largest_term = (np.abs(weights) * self._sizes).max(initial=0)

        # What the factor leaves of the form is above this diagonal, by Gershgorin's theorem.
        factor = factor[:, self._variables]
        rest = self._form(self._coefficients(self._weights)[0]) - factor.T @ factor.conj()
        middle = rest.diagonal().real
        self._diagonal = middle - (abs(rest).sum(axis=1) - abs(middle))

    def unrounded_bound(self) -> float:
        """What the weights prove as they are."""
        return self._others(*self._coefficients(self._weights)) + self._least(self._diagonal)

    def attempt(self, step: float, needed: float) -> Shortened | None:
        """The form in which each term is rounded by about `step`, if that proves the bound."""
        weights = self._rounded(step)
        coefficients, error = self._coefficients(weights)
        spare = _STEP_SHARE * step
        wanted = needed + spare - self._others(coefficients, error)
        certificate = replace(self._certificate, weights=weights)
        if not (count := len(self._variables)):
            empty = self._variables
            return Shortened(certificate, needed, empty, empty, spare) if wanted <= 0 else None
        diagonal = decimals(self._shifted(wanted), _STEP_SHARE * step / count, up=True)
        margin = self._form(error).sum(axis=1).real
        order = _definite_order(self._form(coefficients) - sparse.diags_array(diagonal + margin))
        if order is None:
            return None
        return Shortened(certificate, needed, self._variables[order], diagonal[order], spare)

    def _only_bounds(self, index: np.ndarray) -> np.ndarray:
        """A mask of the rows that only repeat a monomial's range, which needs no multiplier.

        `index` has the number of each term's monomial.
        """
        constraints = self._constraints
        stack = constraints.polynomials
        terms = (self._ranges[:, index[: len(stack.row)]] * stack.coefficients.real).min(axis=0)
        holds = stack.total(terms) >= -_ROUNDINGS * EPSILON * stack.total(np.abs(terms))
        is_single = stack.total(mono.degrees(stack.monomials) > 0) == 1
        return holds & is_single & (constraints.relation == Relation.NONNEGATIVE)[constraints.owner]

    def _rounded(self, step: float) -> np.ndarray:
        """The weights in few digits. That of a norm's first entry goes up, to stay in its cone."""
        quantum = step / self._sizes
        weights = decimals(self._weights, quantum)
        inside = in_dual_cone(self._constraints, weights)
        return np.where(
            inside > weights, decimals(inside * (1 + 4 * EPSILON), quantum, True), weights
        )

    def _coefficients(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The remainder's coefficients, and how far the exact ones may be from them."""
        factors = np.append(-weights, 1.0)
        return self._table @ factors, _ROUNDINGS * EPSILON * (self._moduli @ np.abs(factors))

    def _others(self, coefficients: np.ndarray, error: np.ndarray) -> float:
        """The least sum of the terms that are not in the form."""
        centre = np.where(self._is_turning, 0, coefficients.real)
        radius = error + np.where(self._is_turning, np.abs(coefficients), 0)
        low, high = self._ranges
        return least_terms((centre - radius, centre + radius), (low, high))[~self._in_form].sum()

    def _form(self, coefficients: np.ndarray) -> sparse.csr_array:
        """The Hermitian matrix whose entry (i, j) multiplies `z_i conj(z_j)`."""
        shape = (len(self._variables),) * 2
        half = coefficients[self._in_form] / 2
        places = np.hstack([self._entries, self._entries[::-1]])
        return sparse.csr_array((np.append(half, half.conj()), tuple(places)), shape)

    def _least(self, diagonal: np.ndarray) -> float:
        """The least value of the sum of `diagonal |z|^2`."""
        return (diagonal * self._squared).min(axis=0).sum()

    def _shifted(self, wanted: float) -> np.ndarray:
        """The factor's diagonal plus the constant for which its least value is `wanted`."""
        low, high = self._squared
        order = np.argsort(-self._diagonal)
        entries = self._diagonal[order]
        # The least value is the lowest of these lines: on line k, the k largest are positive.
        slopes = high.sum() + np.append(0, np.cumsum((low - high)[order]))
        offsets = high @ self._diagonal + np.append(0, np.cumsum((low - high)[order] * entries))
        return self._diagonal + ((wanted - offsets) / np.maximum(slopes, 0)).max()


def _split_squares(sums: SumOfSquares, count: int) -> tuple[sparse.csr_array, SumOfSquares]:
    """The plain squares `|f . z|^2` of complex variables, with a row `f` for each; and the rest."""
    roots = sums.roots
    last = roots.monomials.max(axis=1, initial=0)
    is_linear = letters.is_complex(last) & (mono.degrees(roots.monomials) == 1)
    is_conjugate = letters.is_conjugate(last)
    is_mixed = roots.largest(is_conjugate) & roots.largest(~is_conjugate)
    taken = (sums.constraint < 0) & ~is_mixed & ~roots.largest(~is_linear)
    values = np.where(is_conjugate, roots.coefficients.conj(), roots.coefficients)
    own = taken[roots.row]
    places = roots.row[own], letters.variable(last[own])
    factor = sparse.csr_array((values[own], places), (roots.count, count))
    rest = roots[~taken], sums.constraint[~taken], sums.component[~taken], sums.square[~taken]
    return factor, SumOfSquares(*rest)


def _definite_order(matrix: sparse.csr_array) -> np.ndarray | None:
    """An order of elimination with little fill, if a Hermitian matrix is positive definite."""
    if not (np.isfinite(matrix.data).all() and (matrix.diagonal().real > 0).all()):
        return None
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:  # it is singular
        return None
    is_definite = (factors.perm_r == factors.perm_c).all() and (factors.U.diagonal().real > 0).all()
    return np.argsort(factors.perm_c) if is_definite else None
