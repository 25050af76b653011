"""The Newton system of a local solve, with the inequalities condensed into the Hessian.

    [ W + D + A' S A   E' ] [ dx ]
    [ E                C  ] [ dy ]

`W` is the Lagrangian's Hessian, `E` and `A` are the Jacobians of the equalities and of the
inequalities, and the diagonal `D` and `S` come from the barrier. The diagonal `C` is zero, or
negative where the equalities are only penalized.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from polyopf.backends.schur.indefinite import Indefinite
from polyopf.backends.schur.native.linking import Kernels
from polyopf.search.primal.interior.functions import Functions, Squares

# Pivots cannot leave their front. These keep them off zero, and refinement takes them out again.
_PRIMAL_SHIFT = 1e-10
_DUAL_SHIFT = 1e-13
_MAX_REFINEMENTS = 6
_RESIDUAL = 1e-10  # the share of the right-hand side at which refinement ends


class Kkt:
    """The system for one pattern. `LinAlgError` if the equalities' Jacobian cannot have full rank.

    `equal` says which rows, after the objective, are equalities. `jacobian` is a typical one.
    """

    def __init__(
        self, kernels: Kernels, functions: Functions, equal: np.ndarray, jacobian: sparse.csr_array
    ) -> None:
        self._width = width = jacobian.shape[1]
        self._equalities = int(equal.sum())
        size = width + self._equalities
        row = np.repeat(np.arange(len(equal)), np.diff(jacobian.indptr))
        self._held = np.flatnonzero(equal[row])
        self._squares = Squares(jacobian, np.flatnonzero(~equal))
        held = jacobian.indices[self._held], width + (np.cumsum(equal) - 1)[row[self._held]]
        each = np.arange(size)
        low, high = np.hstack([functions.pairs, self._squares.pairs, held, (each, each)])
        places, self._target = np.unique(high * size + low, return_inverse=True)
        high, low = np.divmod(places, size)
        starts = np.searchsorted(high, np.arange(size + 1))
        self._lower = sparse.csr_array((np.zeros(len(places)), low, starts), (size, size))
        self._diagonal = self._target[-size:]
        self._shift = np.where(each < width, _PRIMAL_SHIFT, -_DUAL_SHIFT)
        group = np.append(np.arange(width), _matched(jacobian[equal]))
        self._factor = Indefinite(kernels, high, low, group)

    def factor(
        self, hessian: np.ndarray, jacobian: np.ndarray, diagonal: np.ndarray, weights: np.ndarray
    ) -> bool:
        """Factor with these entries, `D` and `C`, and `S`; say if the inertia is a minimum's."""
        squares = self._squares.terms(jacobian, weights)
        terms = hessian, squares, jacobian[self._held], diagonal
        self._lower.data[:] = np.bincount(self._target, np.concatenate(terms))
        values = self._lower.data.copy()
        values[self._diagonal] += self._shift
        return self._factor.factor(values) == self._equalities

    def solve(self, right: np.ndarray) -> np.ndarray:
        """`dx` and then `dy`, refined for as long as that halves the residual."""
        x = self._factor.solve(right)
        residual = self._residual(x, right)
        for _ in range(_MAX_REFINEMENTS):
            error = np.abs(residual).max()
            if error <= _RESIDUAL * np.abs(right).max():
                break
            refined = x + self._factor.solve(residual)
            residual = self._residual(refined, right)
            if not np.abs(residual).max() < error / 2:
                break
            x = refined
        return x

    def _residual(self, x: np.ndarray, right: np.ndarray) -> np.ndarray:
        lower = self._lower
        return right - lower @ x - lower.T @ x + lower.data[self._diagonal] * x


def _matched(jacobian: sparse.csr_array) -> np.ndarray:
    """A different variable for each equality, such that the product of their entries is large."""
    if jacobian.shape[0] > jacobian.shape[1]:
        raise np.linalg.LinAlgError("there are more equalities than variables")
    costs = jacobian.copy()
    # Whole numbers, on which the matching is quick and sure to end.
    exponents = np.round(2 * np.log2(np.maximum(np.abs(costs.data), 1e-8)))
    costs.data = 1 + exponents.max(initial=0) - exponents
    try:
        return min_weight_full_bipartite_matching(costs)[1]
    except ValueError as error:
        raise np.linalg.LinAlgError("some equalities have too few variables") from error
