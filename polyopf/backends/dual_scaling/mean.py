"""The rows near a matrix `v v^H` of rank one: what preconditions the Newton system."""

import numpy as np
from scipy import sparse

from polyopf.backends.dual_scaling.program import Program
from polyopf.backends.schur.indefinite import Indefinite


class MeanSystem:
    """Linearizes a program's rows in `v` and in its reals, and factors `H + J' E J`.

    The unknowns are the real and the imaginary part of each entry of `v`, and then the reals. `J`
    is the rows' Jacobian, `H` the Lagrangian's Hessian, and `E` has a block for each cone.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        pattern = program.pattern
        self._width = 2 * pattern.side + program.of_reals.shape[1]
        places = np.append(program.of_matrix.indices // 2, pattern.diagonal)
        self._used = used = np.union1d(places, np.flatnonzero(program.form(0 * program.sizes, 0)))
        self._rows = pattern.row[used]
        self._columns = pattern.column[used]
        parts = (2 * used[:, None] + np.arange(2)).ravel()
        self._coefficients = sparse.hstack([program.of_matrix[:, parts], program.of_reals], "csr")
        ends = np.repeat(np.column_stack([self._rows, self._columns]), 2, axis=1)
        unknowns = np.repeat(2 * ends + [0, 1, 0, 1], 2, axis=0)
        reals = np.arange(2 * pattern.side, self._width)
        self._indices = np.append(unknowns, reals)
        self._starts = np.append(
            4 * np.arange(len(parts)), unknowns.size + np.arange(len(reals) + 1)
        )

        held = abs(self._coefficients) @ self._chain(np.ones(len(self._indices)))
        blocks = np.ones((*program.cones.norms.shape, program.cones.norms.shape[1]))
        joined = program.cones.block_diagonal(np.ones(len(program.sizes)), blocks)
        self._squared = sparse.tril(held.T @ (joined @ held), format="csr").nonzero()
        rows = np.append(self._squared[0], 2 * self._rows + [[0], [0], [1], [1]])
        columns = np.append(self._squared[1], 2 * self._columns + [[0], [1], [0], [1]])
        group = np.append(np.arange(2 * pattern.side) // 2, reals - pattern.side)
        self._factor = Indefinite(program.kernels, rows, columns, group)
        self._centred = _Centred(program)

    def _chain(self, values: np.ndarray) -> sparse.csr_array:
        shape = len(self._starts) - 1, self._width
        return sparse.csr_array((values, self._indices, self._starts), shape)

    def jacobian(self, v: np.ndarray) -> sparse.csr_array:
        """The rows' derivatives by the unknowns."""
        a = v[self._rows]
        b = v[self._columns]
        slopes = np.column_stack([b.real, b.imag, a.real, a.imag, -b.imag, b.real, a.imag, -a.real])
        reals = np.ones(len(self._indices) - slopes.size)
        return self._coefficients @ self._chain(np.append(slopes, reals))

    def gradient(self, matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
        """That of `v^H matrix v`, by the parts of `v`."""
        places = self._rows, self._columns
        lower = sparse.coo_array((matrix[self._used], places), (len(v), len(v)))
        diagonal = matrix[self._program.pattern.diagonal]
        return 2 * (lower @ v + (lower.T @ v.conj()).conj() - diagonal * v).view(float)

    def variances(self, covariance: np.ndarray, v: np.ndarray) -> np.ndarray:
        """What a covariance adds to each row, without the part that only turns and scales `v`."""
        return self._centred(covariance, v)

    def factor(self, form: np.ndarray, squares: sparse.sparray) -> None:
        """Factor the Hessian of `v^H form v`, plus `J' E J` as `squares`; or `LinAlgError`."""
        entries = 2 * form[self._used]
        imaginary = entries.imag * (self._rows != self._columns)
        hessian = [entries.real, -imaginary, imaginary, entries.real]
        squares = sparse.csr_array(squares)
        squares.sum_duplicates()
        if self._factor.factor(np.append(squares[self._squared], hessian)) is None:
            raise np.linalg.LinAlgError("the Newton system is singular")

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The unknowns for which the factored matrix gives `right`."""
        return self._factor.solve(right)


class _Centred:
    """Evaluates each row on the covariance of `v_a - (v_a / v_c) v_c`, for its own centre `c`.

    That is the variable in most of the row's terms. Terms that hold it drop out.
    """

    def __init__(self, program: Program) -> None:
        self._pattern = pattern = program.pattern
        self._count = len(program.sizes)
        terms = program.of_matrix.tocoo()
        place = terms.col // 2
        left = pattern.row[place]
        right = pattern.column[place]
        ends = np.tile(terms.row, 2), np.append(left, right)
        uses = sparse.csr_array(
            (np.ones(2 * len(place)), ends), (self._count, pattern.side)
        ).tocoo()
        most = np.zeros(self._count, int)
        np.maximum.at(most, uses.row, uses.data.astype(int) * pattern.side + uses.col)
        centre = most[terms.row] % pattern.side
        found = pattern.find(left, centre), pattern.find(centre, right)
        kept = (left != centre) & (right != centre) & (found[0][0] >= 0) & (found[1][0] >= 0)
        self._row = terms.row[kept]
        self._coefficients = (terms.data * np.where(terms.col % 2, -1j, 1))[kept]
        self._own = place[kept]
        self._across = [(at + len(pattern.row) * is_mirrored)[kept] for at, is_mirrored in found]
        self._centre = pattern.diagonal[centre[kept]]

    def __call__(self, covariance: np.ndarray, v: np.ndarray) -> np.ndarray:
        outer = self._pattern.outer(v)
        relative = covariance / outer
        relative = np.append(relative, relative.conj())
        centred = relative[self._own] + relative[self._centre]
        centred -= relative[self._across[0]] + relative[self._across[1]]
        terms = self._coefficients * outer[self._own] * centred
        return np.bincount(self._row, terms.real, self._count)
