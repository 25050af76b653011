"""The Newton system of one iterate, reduced to the normal equations on the moments."""

import numpy as np
from scipy import sparse

from polyopf.backends.schur.cholesky import Cholesky
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.ordering import arrange, plan_tree
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import Team
from polyopf.deadline import Deadline

_REFINEMENTS = 8
_MISSES = 2  # steps that fail to halve the residual before refinement gives up


class Newton:
    """For `S = space.scale`, solves `A' S' w = p` and `S A y + w = q` (no `w` in equalities)."""

    def __init__(
        self, kernels: Kernels, team: Team, space: Space, matrix: sparse.csc_array
    ) -> None:
        self._space, self._equalities = space, space.equalities
        self._matrix, self._transposed = matrix, matrix.T
        entries, unknown = arrange(matrix, space.heights, space.equalities)
        tree = plan_tree(kernels, entries.first_column, unknown, matrix.shape[1], space.equalities)
        self._cholesky = Cholesky(kernels, team, space, entries, tree)

    def factor(self, s: np.ndarray, z: np.ndarray, mu: float, deadline: Deadline) -> None:
        self._space.update(s, z, mu)
        self._cholesky.factor(deadline)

    def solve(self, p: np.ndarray, q: np.ndarray, accuracy: float) -> tuple[np.ndarray, ...]:
        """`y`, `w` and `S' w`, refined until `p` is met to `accuracy` in the 1-norm.

        The first step meets the equalities. Conjugate gradients then stay in their null space.
        """
        space, count, equalities = self._space, len(p), self._equalities
        y, w, z = np.zeros(count), q, space.unscale(q)
        residual = np.append(self._transposed @ z - p, q[:equalities])
        best, least, misses = (y, w, z), np.inf, 0
        direction, previous = residual, 1.0
        for step in range(_REFINEMENTS):
            guess = self._cholesky.solve(residual)
            energy = guess @ residual
            direction = guess + direction * (energy / previous) if step > 1 else guess
            scaled = space.scale(self._matrix @ direction[:count])
            curvature = scaled @ scaled + scaled[:equalities] @ direction[count:]
            scaled[:equalities] += direction[count:]
            length = energy / curvature if step and energy > 0 and curvature > 0 else 1.0
            previous = energy if energy > 0 else np.inf
            y, w = y + length * direction[:count], w - length * scaled
            z = z - length * space.unscale(scaled)
            residual = np.append(self._transposed @ z - p, np.zeros(equalities))
            size = np.abs(residual).sum()
            misses += not size < least / 2
            if size < least:
                best, least = (y, w, z), size
            if size <= accuracy or misses == _MISSES:
                break
        return best
