"""The values and gradients of a system's rows, in doubles and in real coordinates.

Variable k, counted from 0, has the coordinates 2k and 2k + 1. A real one uses only the first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from math import isqrt

import numpy as np
from scipy import sparse

from polyopf.model import letters
from polyopf.model.exact import Terms, rounded
from polyopf.model.intervals import EPSILON
from polyopf.proofs.existence.least_squares import LeastSquares
from polyopf.proofs.existence.system import Key, NoProof, System

LARGEST = 1e70
"""The most that a number may be, so that sums of squares of scaled ones are doubles."""

_NOISE = 64 * EPSILON  # of the sum of its terms' moduli
_CANCELLED = 1e-12  # of its terms: a shorter gradient is only their rounding


@dataclass(frozen=True, eq=False)
class Linearization:
    """Real functions that must be zero or, where they are no equations, positive.

    Function i belongs to the row `keys[owner[i]]`. Its gradient is by coordinates in units of
    `scales`, and has the length `lengths[i]`. `noise[i]` is well above the rounding of its value.
    """

    values: np.ndarray
    gradients: sparse.csr_array
    scales: np.ndarray
    lengths: np.ndarray
    noise: np.ndarray
    is_equation: np.ndarray
    owner: np.ndarray
    keys: list[Key]

    def rows(self, functions: np.ndarray) -> set[Key]:
        """The rows of the functions at some positions, or under a mask."""
        return {self.keys[row] for row in self.owner[functions].tolist()}

    def dependent(self, mask: np.ndarray, tolerance: float = 0) -> set[Key]:
        """The rows of those functions under a mask whose gradients are linearly dependent."""
        chosen = np.flatnonzero(mask)
        return self.rows(chosen[LeastSquares(self.gradients[chosen], tolerance).dependent])


class Stack:
    """Exact polynomials, rounded for evaluation. The `errors` are variables that stay at zero."""

    def __init__(self, polynomials: Sequence[Terms], errors: set[int]) -> None:
        self._count = len(polynomials)
        self._row = np.repeat(np.arange(self._count), [len(p) for p in polynomials])
        self._coefficients = np.array([rounded(c) for p in polynomials for c in p.values()], float)
        monomials = list(chain.from_iterable(polynomials))
        degrees = np.fromiter(map(len, monomials), int, len(monomials))
        self._letters = np.zeros((len(monomials), degrees.max(initial=1)), int)
        is_letter = np.arange(self._letters.shape[1]) < degrees[:, None]
        self._letters[is_letter] = np.fromiter(chain.from_iterable(monomials), int)
        self._moves = ~np.isin(letters.variable(self._letters), [-1, *errors])

    def at(self, point: np.ndarray) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
        """Complex values, complex gradients by the coordinates, and the sums of terms' moduli."""
        factors = point[letters.variable(self._letters)]
        is_conjugate = letters.is_conjugate(self._letters)
        factors = np.where(is_conjugate, factors.conj(), factors)
        factors[self._letters == 0] = 1
        factors[self._letters == letters.IMAGINARY] = 1j
        before = np.cumprod(np.column_stack([self._coefficients, factors]), axis=1)
        after = np.cumprod(np.column_stack([factors, np.ones(len(factors))])[:, ::-1], axis=1)
        terms = before[:, -1]
        slopes = (before[:, :-1] * after[:, -2::-1])[self._moves]
        rows = self._row[np.nonzero(self._moves)[0]]
        columns = 2 * letters.variable(self._letters[self._moves])
        turns = letters.is_complex(self._letters[self._moves])
        turned = (slopes * np.where(is_conjugate[self._moves], -1j, 1j))[turns]
        places = np.append(rows, rows[turns]), np.append(columns, columns[turns] + 1)
        shape = self._count, 2 * len(point)
        gradients = sparse.csr_array((np.append(slopes, turned), places), shape)
        real, imaginary, sizes = (
            np.bincount(self._row, each, self._count)
            for each in (terms.real, terms.imag, np.abs(terms))
        )
        return real + 1j * imaginary, gradients, sizes


class Functions:
    """The open rows as real functions: a norm is its slack, and a matrix has its eigenvalues."""

    def __init__(self, system: System) -> None:
        rows = system.open_rows()
        self._scales = np.repeat(system.scales, 2)
        self.keys = list(rows)
        self._stack = Stack([p for row in rows.values() for p in row.polynomials], system.errors)
        self._relation = np.array([row.relation for row in rows.values()], str)
        self._counts = np.array([len(row.polynomials) for row in rows.values()], int)
        self._starts = np.cumsum(self._counts) - self._counts
        self._owner = np.repeat(np.arange(len(rows)), self._counts)

    def at(self, point: np.ndarray) -> Linearization:
        """The linearization at a point, which has a complex entry for each variable."""
        values, gradients, sizes = self._stack.at(point)
        if not (np.append(sizes, np.abs(gradients.data)) < LARGEST).all():
            raise NoProof("the constraints are too large for floating point at the point")
        # Each function is the real part of a weighted sum of its row's polynomials.
        is_tail = np.arange(len(values)) > self._starts[self._owner]
        norms = np.sqrt(np.bincount(self._owner, is_tail * values.real**2, len(self.keys)))
        weights = np.where(is_tail, -values.real / np.where(norms, norms, 1)[self._owner], 1)
        places = self._owner, np.arange(len(values))
        plain = np.flatnonzero(self._relation != "matrix")
        blocks = [sparse.csr_array((weights, places), (len(self.keys), len(values)))[plain]]
        owners = [plain]
        for row in np.flatnonzero(self._relation == "matrix").tolist():
            blocks.append(self._eigenvalue_weights(row, values))
            owners.append(np.full(blocks[-1].shape[0], row))
        sums = sparse.vstack(blocks, format="csr")
        owner = np.concatenate(owners)
        gradients = (sums @ gradients).real @ sparse.diags_array(self._scales)
        lengths = np.sqrt((gradients * gradients).sum(axis=1))
        sizes = abs(sums) @ sizes
        is_kept = lengths > _CANCELLED * sizes
        gradients = sparse.diags_array(1.0 * is_kept) @ gradients
        is_equation = self._relation[owner] == "zero"
        figures = (sums @ values).real, gradients, self._scales, lengths * is_kept, _NOISE * sizes
        return Linearization(*figures, is_equation, owner, self.keys)

    def _eigenvalue_weights(self, row: int, values: np.ndarray) -> sparse.csr_array:
        """For each eigenvector `v` of a matrix, the weights of its entries in `v^H M v`."""
        own = self._starts[row] + np.arange(self._counts[row])
        side = isqrt(len(own))
        vectors = np.linalg.eigh(values[own].reshape(side, side))[1].T
        weights = vectors.conj()[:, :, None] * vectors[:, None, :]
        places = np.repeat(np.arange(side), len(own)), np.tile(own, side)
        return sparse.csr_array((weights.ravel(), places), (side, len(values)))
