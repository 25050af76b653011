"""Shortest solutions of sparse linear equations that may be dependent."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from polyopf.proofs.existence.system import NoProof

# With rows of length 1, singular values under the damping count as zero. The normal equations allow
# no less than the root of the rounding, which a line of 1e-6 per unit reaches. The augmented system
# allows less, and takes six times as long.
_NORMAL_DAMPING = 2e-7
_AUGMENTED_DAMPING = 3e-9
_DEPENDENT = 1e-7  # the least weight of a row in a dependence, of about 1 for the largest


class LeastSquares:
    """Solves `A d = b` for a finite matrix A. `dependent` marks the rows in a linear dependence.

    With a `tolerance`, singular values under that count as zero.
    """

    def __init__(self, matrix: sparse.csr_array, tolerance: float = 0) -> None:
        lengths = np.sqrt((matrix * matrix).sum(axis=1))
        self._scales = 1 / np.where(lengths > 0, lengths, 1)
        self._matrix = sparse.diags_array(self._scales) @ matrix
        self._normal = None
        damping = max(tolerance, _NORMAL_DAMPING)
        with suppress(RuntimeError):  # a pivot of zero
            self._normal = _cholesky(self._matrix @ self._matrix.T, damping**2)
            self.dependent = self._dependent(damping)
        if self._normal is None or (self.dependent.any() and not tolerance):
            self._normal = None
            below, above = (_AUGMENTED_DAMPING * sparse.eye_array(n) for n in matrix.shape)
            blocks = [[-above, self._matrix.T], [self._matrix, below]]
            try:
                self._augmented = splu(sparse.block_array(blocks, format="csc"))
            except RuntimeError:
                raise NoProof("the constraints are singular at the point") from None
            self.dependent = self._dependent(_AUGMENTED_DAMPING)

    def _damped(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`A' y` and `y`, where `(A A' + damping^2) y = right`."""
        if self._normal is not None:
            multipliers = self._normal.solve(right)
            return self._matrix.T @ multipliers, multipliers
        width = self._matrix.shape[1]
        both = self._augmented.solve(np.append(np.zeros(width), right))
        return both[:width], both[width:] / _AUGMENTED_DAMPING

    def _dependent(self, damping: float) -> np.ndarray:
        """Inverse iteration leaves of a vector only its part in the null space of A'."""
        vector = np.random.default_rng(0).uniform(1, 2, len(self._scales))
        for _ in range(4):
            vector = damping**2 * self._damped(vector)[1]
        return ~(np.abs(vector) <= _DEPENDENT)

    def solve(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The step `d`, and the rows' multipliers: `d` is a sum of the rows with their signs."""
        step = np.zeros(self._matrix.shape[1])
        multipliers = np.zeros(len(right))
        for _ in range(4):  # refinement takes out the damping, where the rows allow it
            change, more = self._damped(right * self._scales - self._matrix @ step)
            step += change
            multipliers += more
        return step, multipliers

    def ordering(self) -> tuple[np.ndarray, int]:
        """An order of the rows that keeps the factor of `A A'` sparse, and its operations."""
        factors = self._normal or _cholesky(abs(self._matrix) @ abs(self._matrix.T), 1)
        return np.argsort(factors.perm_c), int((np.diff(factors.L.indptr) ** 2.0).sum()) // 2


def _cholesky(gram: sparse.csr_array, shift: float) -> SuperLU:
    """The factors of a semidefinite matrix with more on its diagonal, by minimum degree."""
    shifted = (gram + shift * sparse.eye_array(gram.shape[0])).tocsc()
    return splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
