"""One large semidefinite block: its scaling, Jordan algebra and step lengths, on LAPACK and BLAS.

`kernels.semidefinite` does the same for small blocks, several at a time, and has the layout of a
block's rows. Each method here takes whole vectors, and reads or writes only this block's rows.
"""

from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

_SPARSE_SIDE = 120  # from here on, a sparse product can repay the making of its matrix,
_SPARSE_SHARE = 0.12  # if under this share of the entries are not zero
_STRIPE = 64  # about so many rows of a Hermitian product are found at once, up to the diagonal
_LANCZOS_SIDE = 120  # from here on, Lanczos's method finds a step length sooner than LAPACK
_LANCZOS_STEPS = 20  # on SDPLIB these nearly always come within the margin,
_LANCZOS_MARGIN = 1.01  # by which a step is shortened
_MAX_SINGLE_ERROR = 2e-3  # relative; an eigenvalue that may be off by more is found in doubles


class LargeBlock:
    """A real symmetric or Hermitian block, whose `rows` hold the entries at `row` and `column`.

    `right` is the `R` for which `R^H S R` and `R^-1 Z R^-H` are one diagonal matrix, the centre.
    `metric` is `R R^H`. Both are complex and stay at their addresses, for the kernels to read.
    """

    def __init__(self, cone: int, first: int, side: int, row: np.ndarray, column: np.ndarray):
        self.cone = cone
        self.side = side
        self.rows = slice(first, first + len(row))
        self._is_hermitian = bool((row < column).any())
        self.right = np.zeros((side, side), complex)
        self.metric = np.zeros((side, side), complex)
        self._right = self.right  # in real numbers, if the block is real
        self._eigenvalues = np.ones(side)
        stripes = max(side // _STRIPE, 1)
        self._stripes = list(pairwise(side * k // stripes for k in range(stripes + 1)))
        self._pattern: sparse.csr_array | None = None
        self._in_pattern = np.zeros(len(row), bool)
        self._diagonal = first + np.flatnonzero(row == column)

        # A complex matrix is read as real numbers, with the two parts of each entry side by side.
        parts = 1 + self._is_hermitian
        is_imaginary = row < column
        high = np.maximum(row, column)
        low = np.minimum(row, column)
        self._lower = parts * (high * side + low) + is_imaginary
        upper = parts * (low * side + high) + is_imaginary
        self._weights = np.where(row == column, 1, np.sqrt(2))
        self._sources = np.zeros(parts * side * side, int)
        self._sources[self._lower] = np.arange(len(row))
        self._sources[upper] = np.arange(len(row))
        self._factors = np.zeros(parts * side * side)
        self._factors[upper] = np.where(is_imaginary, -1, 1) / self._weights
        self._factors[self._lower] = 1 / self._weights

    def matrix(self, rows: np.ndarray) -> np.ndarray:
        """The whole matrix that this block's rows stand for."""
        numbers = rows.take(self._sources) * self._factors
        return numbers.view(complex if self._is_hermitian else float).reshape(self.side, -1)

    def packed(self, matrix: np.ndarray) -> np.ndarray:
        """The block's rows, from the lower triangle of a matrix."""
        return matrix.ravel().view(float).take(self._lower) * self._weights

    def update(self, s: np.ndarray, z: np.ndarray, centre: np.ndarray) -> None:
        """With `S = P P^H`, `Z = Q Q^H` and `P^H Q = U diag(c) V^H`: `R = Q V / sqrt(c)`.

        Near the central path all `c` are alike, so `V` may come from the square of `P^H Q`.
        Raises `LinAlgError` outside the cone.
        """
        p = linalg.cholesky(self.matrix(s[self.rows]), lower=True, check_finite=False)
        q = linalg.cholesky(self.matrix(z[self.rows]), lower=True, check_finite=False)
        product = linalg.get_blas_funcs("trmm", [p])(1, p, q, lower=True, trans_a=2)
        squares, vectors = np.linalg.eigh(_adjoint(product) @ product)
        self._eigenvalues = np.sqrt(squares)
        self._right = q @ (vectors / np.sqrt(self._eigenvalues))
        self.right[:] = self._right
        self.metric[:] = self._right @ _adjoint(self._right)
        centre[self._diagonal] = self._eigenvalues

    def scaled(self, rows: np.ndarray) -> np.ndarray:
        """The rows of `R^H V R`, for this block's rows of `V`."""
        is_sparse = self.side >= _SPARSE_SIDE and (rows != 0).mean() < _SPARSE_SHARE
        matrix = self._sparse_matrix(rows) if is_sparse else self.matrix(rows)
        return self._packed_product(_adjoint(self._right), matrix @ self._right)

    def unscaled(self, rows: np.ndarray) -> np.ndarray:
        """The rows of `R V R^H`, for this block's rows of `V`."""
        return self._packed_product(self._right @ self.matrix(rows), _adjoint(self._right))

    def correct(self, u: np.ndarray, v: np.ndarray, target: float, out: np.ndarray) -> None:
        """Write the x with `centre o x = u o v - target identity`."""
        product = self._jordan(u, v)
        product.flat[:: self.side + 1] -= target
        self._divide(product, out)

    def centre(
        self, u: np.ndarray, v: np.ndarray, low: float, high: float, out: np.ndarray
    ) -> None:
        """Write the x for which `centre o x` moves the eigenvalues of `u o v` to `[low, high]`."""
        values, vectors = np.linalg.eigh(self._jordan(u, v))
        moves = np.maximum(values.clip(low, high) - values, -high)
        moved = vectors[:, moves != 0]
        self._divide(moved * moves[moves != 0] @ _adjoint(moved), out)

    def excess(self, v: np.ndarray, known: float) -> float:
        """One over the longest step from the centre along `v`, or `known` if that is more."""
        roots = self._eigenvalues**-0.5
        relative = self.matrix(v[self.rows])
        relative *= roots
        relative *= roots[:, None]
        if self.side >= _LANCZOS_SIDE:
            excess = max(known, -_LANCZOS_MARGIN * _least_ritz_value(relative))
            if _is_definite(relative, excess):
                return excess
        return max(known, -_least_eigenvalue(relative))

    def embedded(self, z: np.ndarray) -> np.ndarray:
        """The multipliers as the program's rows: those of a real matrix that acts as `Z` does.

        A Hermitian `Z = Q Q^H` gives `F F'`, where `F` is `Re Q` above `Im Q`. The first row of `Q`
        is made real, so that the row which the program's embedding omits is zero.
        """
        if not self._is_hermitian:
            return z[self.rows]
        values, vectors = np.linalg.eigh(self.matrix(z[self.rows]))
        q = vectors * (np.sqrt(values.clip(0)) * np.exp(-1j * np.angle(vectors[0])))
        factor = np.vstack([q.real, q.imag[1:]])
        i, j = np.tril_indices(len(factor))
        return (factor @ factor.T)[i, j] * np.where(i == j, 1, np.sqrt(2))

    def _sparse_matrix(self, rows: np.ndarray) -> sparse.csr_array:
        """`matrix(rows)` in sparse form. The last one's pattern is kept while it has room."""
        is_used = rows != 0
        if self._pattern is None or (is_used & ~self._in_pattern).any():
            self._in_pattern |= is_used
            marks = self.matrix(1.0 * self._in_pattern)
            self._pattern = sparse.csr_array(marks)
            parts = 1 + self._is_hermitian
            self._pattern_places = (parts * np.flatnonzero(marks)[:, None] + range(parts)).ravel()
        at = self._pattern_places
        self._pattern.data.view(float)[:] = rows[self._sources[at]] * self._factors[at]
        return self._pattern

    def _packed_product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The rows of a Hermitian `left @ right`, with little work above the diagonal."""
        product = np.empty_like(right, order="C")
        for begin, end in self._stripes:
            np.matmul(left[begin:end], right[:, :end], out=product[begin:end, :end])
        return self.packed(product)

    def _jordan(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        product = self.matrix(u[self.rows]) @ self.matrix(v[self.rows])
        return (product + _adjoint(product)) / 2

    def _divide(self, matrix: np.ndarray, out: np.ndarray) -> None:
        """Write the x with `centre o x = matrix`."""
        halves = self._eigenvalues / 2
        out[self.rows] = self.packed(matrix / (halves + halves[:, None]))


def _least_eigenvalue(matrix: np.ndarray) -> float:
    """A little under the least eigenvalue. Single precision is quicker, and enough for a step."""
    size = np.abs(matrix).max() or 1.0
    single = (matrix.T / size).astype(np.complex64 if np.iscomplexobj(matrix) else np.float32)
    solver = linalg.lapack.cheevr if np.iscomplexobj(matrix) else linalg.lapack.ssyevr
    values, *_, failed = solver(single, 0, "I", 1, il=1, iu=1, lwork=40 * len(single))
    rounding = 10 * np.finfo(np.float32).eps * np.linalg.norm(single)
    if failed or rounding > _MAX_SINGLE_ERROR * abs(values[0]):
        return linalg.eigvalsh(matrix.T, subset_by_index=(0, 0), check_finite=False)[0]
    return size * float(values[0] - rounding)


def _least_ritz_value(matrix: np.ndarray) -> float:
    """An estimate from above of the least eigenvalue, by Lanczos's method.

    ARPACK takes three times as long, most of it between its products.
    """
    vector = np.sin(np.arange(len(matrix)) + 1.0)
    previous = 0 * vector
    norms = [np.linalg.norm(vector)]
    diagonal: list[float] = []
    while len(diagonal) < _LANCZOS_STEPS and norms[-1] > 0:
        unit = vector / norms[-1]
        vector = matrix @ unit - norms[-1] * previous
        diagonal.append(np.vdot(unit, vector).real)
        vector -= diagonal[-1] * unit
        norms.append(np.vdot(vector, vector).real ** 0.5)
        previous = unit
    return np.linalg.eigvalsh(np.diag(diagonal) + np.diag(norms[1:-1], -1))[0]


def _is_definite(matrix: np.ndarray, shift: float) -> bool:
    """Whether the matrix is positive definite with `shift` added to its diagonal."""
    shifted = matrix.copy()
    shifted.flat[:: len(matrix) + 1] += shift
    factor = linalg.get_lapack_funcs("potrf", [shifted])
    return not factor(shifted.T, lower=True, clean=False, overwrite_a=True)[1]


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T if np.iscomplexobj(matrix) else matrix.T
