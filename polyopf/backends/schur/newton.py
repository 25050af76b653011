"""The Newton system of one iterate, reduced to the normal equations on the moments.

Near the end, rounding in the Schur complement hides its small eigenvalues. Its factor is then only
a preconditioner for conjugate gradients, which apply the scaling itself. The directions that they
find are kept, and serve the iterate's later solves too.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.schur.cholesky import Cholesky
from polyopf.backends.schur.space import Space
from polyopf.deadline import Deadline

_DIRECTION_BYTES = 2e8  # the most that kept directions may take
_MAX_MISSES = 20  # refinements in a row that may fail to lower the residual
# A direction with less than this share of its energy outside the kept ones is rounding noise.
_MIN_NEW_ENERGY = 1e-12


class _Change(NamedTuple):
    """A change of the point `y`, of `A y`, and of the multipliers, scaled as `w` and plain."""

    y: np.ndarray
    rows: np.ndarray
    w: np.ndarray
    z: np.ndarray


class Newton:
    """For `S = space.scale`, solves `A' S' w = p` and `S A y + w = q` (no `w` in equalities)."""

    def __init__(self, space: Space, matrix: sparse.csc_array, cholesky: Cholesky) -> None:
        self._space = space
        self._equalities = space.equalities
        self.cholesky = cholesky
        self._matrix = matrix
        self._transposed = matrix.T
        self._width = matrix.shape[1]
        # Rows of unit energy, conjugate to each other; and the Schur complement times each.
        self._products = np.empty((0, 0))
        self._directions = np.empty((0, 0))
        self.directions_found = 0
        self._max_directions = 0

    def factor(
        self, s: np.ndarray, z: np.ndarray, mu: float, refinements: int, deadline: Deadline
    ) -> None:
        """Scale and factor at an iterate. Its solves may find `refinements` directions in all."""
        self._space.update(s, z, mu)
        self.cholesky.factor(deadline)
        room = int(_DIRECTION_BYTES / 16 / (self._width + self._equalities)) + 1
        self._max_directions = min(refinements, room)
        self.directions_found = 0

    def solve(
        self, p: np.ndarray, q: np.ndarray, accuracy: float, deadline: Deadline
    ) -> tuple[np.ndarray, ...]:
        """`y`, `A y`, `w` and `S' w`, refined until `p` is met to `accuracy` in the 1-norm.

        The first step meets the equalities. Refinements stay in their null space.
        """
        w = q.copy()
        w[self.cholesky.unsquared] = 0
        latest = _Change(np.zeros(self._width), np.zeros(len(w)), w, self._space.unscale(w))
        right = np.append(self._transposed @ latest.z - p, q[: self._equalities])
        change: _Change | None = self._image(self.cholesky.solve(right))
        best = latest
        least = np.inf
        misses = 0
        while change and misses < _MAX_MISSES:
            y, rows, w, z = change
            y += latest.y
            rows += latest.rows
            latest = _Change(y, rows, np.subtract(latest.w, w, w), np.subtract(latest.z, z, z))
            residual = self._transposed @ latest.z - p
            size = np.abs(residual).sum()
            if not np.isfinite(size):
                raise np.linalg.LinAlgError("the step is not finite")
            misses = 0 if size < 0.9 * least else misses + 1
            if size < least:
                best = latest
                least = size
            if size <= accuracy:
                break
            deadline.check()
            change = self._along_kept(residual, not misses) or self._along_new(residual)
        return best

    def _image(self, direction: np.ndarray) -> _Change:
        """The change that a direction makes. It lists moments, then equalities' multipliers."""
        y = direction[: self._width]
        rows = self._matrix @ y
        w = self._space.scale(rows)
        w[self.cholesky.unsquared] = 0
        w[: self._equalities] += direction[self._width :]
        return _Change(y, rows, w, self._space.unscale(w))

    def _along_kept(self, residual: np.ndarray, gaining: bool) -> _Change | None:
        """The best change in the span of the kept directions, if the residual lies much in that."""
        if not self.directions_found:
            return None
        directions = self._directions[: self.directions_found]
        lengths = directions[:, : self._width] @ residual
        explained = np.abs(lengths @ self._products[: self.directions_found]).sum()
        if explained < (0.1 if gaining else 0.5) * np.abs(residual).sum():
            return None
        return self._image(lengths @ directions)

    def _along_new(self, residual: np.ndarray) -> _Change | None:
        """A step of conjugate gradients, whose direction is kept. None if there can be no more."""
        kept = self.directions_found
        width = self._width
        if kept >= self._max_directions:
            return None
        if len(self._directions) < self._max_directions:
            self._directions = np.empty((self._max_directions, width + self._equalities))
            self._products = np.empty((self._max_directions, width))
        direction = self.cholesky.solve(np.append(residual, np.zeros(self._equalities)))
        known = self._products[:kept] @ direction[:width]
        direction -= known @ self._directions[:kept]
        y, rows, w, z = self._image(direction)
        energy = w @ w - w[: self._equalities] @ direction[width:]
        if not energy > _MIN_NEW_ENERGY * (known @ known):
            return None
        self._directions[kept] = direction / np.sqrt(energy)
        self._products[kept] = self._transposed @ z / np.sqrt(energy)
        self.directions_found += 1
        length = y @ residual / energy
        return _Change(length * y, length * rows, length * w, length * z)
