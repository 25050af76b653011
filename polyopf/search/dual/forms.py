"""A quadratic polynomial as a sparse Hermitian form, and its LDL factorization."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu, spsolve_triangular

from polyopf.model import Kind, Polynomials, Variables, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import SumOfSquares


@dataclass(frozen=True, eq=False)
class Form:
    """A real-valued polynomial as `v^H matrix v + rest`, where `v` is the variables and then 1.

    `basis` has the letters of `v`. The constant, the terms in linear variables, those of degree
    over 2, and products such as `z w` of two complex variables with no conjugate are the `rest`.
    """

    basis: np.ndarray
    matrix: sparse.csr_array
    rest: Polynomials

    @staticmethod
    def of(polynomial: Polynomials, variables: Variables) -> Form:
        side = len(variables) + 1
        terms = mono.stack([polynomial.monomials, np.zeros((0, 2), np.int32)])
        pairs = terms[:, -2:]
        places = letters.variable(pairs) % side
        linear = np.append(variables.kind == Kind.LINEAR, False)[places].any(axis=1)
        fits = np.isin(mono.degrees(terms), (1, 2)) & (abs(mono.charges(terms)) < 2) & ~linear
        # The row is the factor that is conjugated. A real factor, or 1, can be either.
        conjugate = letters.is_conjugate(pairs)
        swapped = conjugate[:, 1] | (letters.is_complex(pairs[:, 0]) & ~conjugate[:, 0])
        rows, columns = np.where(swapped[:, None], places[:, ::-1], places)[fits].T
        halves = polynomial.coefficients[fits] / 2
        entries = (
            np.append(halves, halves.conj()),
            (np.append(rows, columns), np.append(columns, rows)),
        )
        hermitian = sparse.csr_array(entries, (side, side))
        hermitian.eliminate_zeros()
        basis = np.append(variables.letters, np.int32(0))
        return Form(basis, hermitian, polynomial.filtered(~fits))

    def quadratic(self, matrix: sparse.sparray) -> Polynomials:
        """The polynomial `v^H matrix v`."""
        entries = sparse.coo_array(matrix)
        conjugates = letters.conjugate(self.basis[entries.row, None])
        terms = mono.multiply(conjugates, self.basis[entries.col, None])
        return Polynomials.from_terms(1, np.zeros(entries.nnz, int), terms, entries.data)

    def squares(self, factor: sparse.sparray) -> SumOfSquares:
        """`v^H factor factor^H v`, as one square for each column of the factor."""
        entries = sparse.coo_array(factor)
        terms = self.basis[entries.row, None]
        return SumOfSquares.plain(
            Polynomials.from_terms(factor.shape[1], entries.col, terms, entries.data.conj())
        )


@dataclass(frozen=True, eq=False)
class Elimination:
    """`factor factor^H` equals a shifted matrix in the rows and columns that were eliminated.

    If some pivots are not positive, `negative` has their rows, and the factor is empty.
    """

    factor: sparse.csc_array
    negative: np.ndarray


def eliminate(matrix: sparse.csr_array, eliminated: np.ndarray, shift: float) -> Elimination:
    """Factor the rows under a mask of a Hermitian matrix, with `shift` added to their diagonal."""
    count = len(eliminated)
    inner = np.flatnonzero(eliminated)
    size = len(inner)

    def failed(negative: np.ndarray) -> Elimination:
        return Elimination(sparse.csc_array((count, 0)), negative)

    if not size:
        return failed(inner)
    # On small matrices SciPy's indexing takes longer than the factorization, so entries are used.
    rows = np.repeat(np.arange(count), np.diff(matrix.indptr))
    columns = matrix.indices
    place = np.cumsum(eliminated) - 1
    inside = eliminated[rows] & eliminated[columns]
    each = np.arange(size)
    places = np.append(place[rows[inside]], each), np.append(place[columns[inside]], each)
    block = sparse.csc_array((np.append(matrix.data[inside], np.full(size, shift)), places))
    try:
        lu = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return failed(inner)
    inner = inner[np.argsort(lu.perm_c)]
    pivots = lu.U.diagonal().real
    if not (pivots > 0).all():
        return failed(inner[~(pivots > 0)])
    root = lu.L
    root.data *= np.repeat(np.sqrt(pivots), np.diff(root.indptr))
    factor = sparse.csc_array((root.data.copy(), inner[root.indices], root.indptr), (count, size))
    border = np.unique(rows[~eliminated[rows] & eliminated[columns]])
    if len(border):
        solved = _solved(sparse.csc_array(root), matrix[border][:, inner].conj().T).conj().T
        factor = factor + sparse.csc_array(
            (solved.data, (border[solved.row], solved.col)), factor.shape
        )
    return Elimination(factor, inner[:0])


def _solved(lower: sparse.csc_array, right: sparse.sparray) -> sparse.coo_array:
    """Solve a lower triangular system with sparse right sides.

    Parts of the system that do not touch share the columns of one dense right side. So many islands
    cost in proportion to their number, and not to its square.
    """
    entries = sparse.coo_array(right)
    count, part = connected_components(abs(lower), directed=False)
    keys, pair = np.unique(part[entries.row] * np.int64(right.shape[1]) + entries.col, False, True)
    owner, column = np.divmod(keys, right.shape[1])
    slot = np.arange(len(keys)) - np.searchsorted(owner, owner)
    packed = np.zeros((len(part), slot.max(initial=0) + 1), np.result_type(entries.data, float))
    packed[entries.row, slot[pair]] = entries.data
    columns = np.zeros((count, packed.shape[1]), int)
    columns[owner, slot] = column
    found = sparse.coo_array(spsolve_triangular(lower, packed))
    places = found.row, columns[part[found.row], found.col]
    return sparse.coo_array((found.data, places), right.shape)
