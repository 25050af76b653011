"""The Newton system of one iterate, reduced to the normal equations on the moments."""

from functools import partial

import numpy as np
from scipy import sparse

from polyopf.backends.schur.cholesky import Cholesky
from polyopf.backends.schur.space import Space
from polyopf.deadline import Deadline

_REFINEMENTS = 8
_MISSES = 2  # steps that fail to halve the residual before refinement gives up


class Newton:
    """For `S = space.scale`, solves `A' S' w = p` and `S A y + w = q` (no `w` in equalities)."""

    def __init__(
        self, space: Space, matrix: sparse.csr_array, equalities: int, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        self._space, self._matrix, self._transposed = space, matrix, matrix.T.tocsr()
        batches = space.batches
        counts = [batch.count for batch in batches]
        widths = np.repeat([batch.width for batch in batches], counts)
        entries = matrix.tocoo()
        cone = np.repeat(np.arange(len(widths)), widths)[entries.row]
        shape = len(widths), matrix.shape[1]
        touched = sparse.csr_array((np.ones(len(cone)), (cone, entries.col)), shape).sign()
        self._cholesky = Cholesky(
            touched, np.repeat([batch.height for batch in batches], counts), equalities, deadline
        )
        self._equalities = equalities
        for batch, part, first in zip(batches, space.parts, np.cumsum([0, *counts]), strict=False):
            deadline.check()
            batch.prepare(matrix[part], partial(self._places, first))

    def _places(self, first: int, cone: np.ndarray, column: np.ndarray) -> np.ndarray:
        return self._cholesky.places(first + cone, column)

    def factor(self, s: np.ndarray, z: np.ndarray, mu: float) -> None:
        for batch, slack, multiplier in self._space.split(s, z):
            self._deadline.check()
            batch.update(slack, multiplier, mu)
            batch.write(self._cholesky.buffer)
        self._cholesky.factor()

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
