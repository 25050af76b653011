"""A quadratic polynomial as a sparse Hermitian form, and its LDL factorization."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from polyopf.model import Kind, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import SumOfSquares


@dataclass(frozen=True, eq=False)
class Form:
    """A polynomial as `v^H matrix v + rest`, where `v` is the variables, then 1."""

    letters: np.ndarray
    matrix: sparse.csr_array
    rest: Polynomials

    @staticmethod
    def of(polynomial: Polynomials, problem: Problem) -> Form:
        variables = problem.variables
        terms = mono.stack([polynomial.monomials, np.zeros((0, 2), np.int32)])
        degree, pair = mono.degrees(terms), terms[:, -2:]
        node = mono.variables_of(pair) % (len(variables) + 1)
        linear = np.append(variables.kind == Kind.LINEAR, False)[node].any(axis=1)
        fits = (degree >= 1) & (degree <= 2) & (mono.charges(terms) == 0) & ~linear
        node, data, barred = node[fits], polynomial.coefficients[fits], pair[fits, 0] & 1
        places = np.where(barred, node[:, 0], node[:, 1]), np.where(barred, node[:, 1], node[:, 0])
        matrix = sparse.csr_array((data, places), (len(variables) + 1,) * 2)
        hermitian = (matrix + matrix.conj().T).tocsr() / 2
        return Form(
            np.append(variables.letters, np.int32(0)), hermitian, polynomial.filtered(~fits)
        )

    def quadratic(self, matrix: sparse.sparray) -> Polynomials:
        """`v^H matrix v`."""
        entries = sparse.coo_array(matrix)
        barred = mono.conjugate_letters(self.letters[entries.row, None])
        terms = mono.multiply(barred, self.letters[entries.col, None])
        return Polynomials.from_terms(1, np.zeros(entries.nnz, int), terms, entries.data)

    def squares(self, factor: sparse.sparray) -> SumOfSquares:
        """`v^H factor factor^H v`."""
        entries = sparse.coo_array(factor)
        letters = self.letters[entries.row, None]
        return SumOfSquares.plain(
            Polynomials.from_terms(factor.shape[1], entries.col, letters, entries.data.conj())
        )


@dataclass(frozen=True, eq=False)
class Elimination:
    """Shifted, a matrix is `factor factor^H` outside the kept nodes, unless some are `negative`."""

    factor: sparse.csc_array
    negative: np.ndarray


def eliminate(matrix: sparse.csr_array, gone: np.ndarray, shift: float) -> Elimination:
    """A sparse LDL factorization of the part of a Hermitian matrix under the mask `gone`."""
    inner, outer = np.flatnonzero(gone), np.flatnonzero(~gone)
    if not len(inner):
        return Elimination(sparse.csc_array((len(gone), 0)), inner)
    block = (matrix[inner][:, inner] + shift * sparse.eye_array(len(inner))).tocsc()
    try:
        lu = splu(block, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return Elimination(sparse.csc_array((len(gone), 0)), inner)
    inner, pivots = inner[np.argsort(lu.perm_c)], lu.U.diagonal().real
    if not (pivots > 0).all():
        return Elimination(sparse.csc_array((len(gone), 0)), inner[~(pivots > 0)])
    root = sparse.csc_array(lu.L @ sparse.diags_array(np.sqrt(pivots)))
    coupling = matrix[outer][:, inner]
    border = np.flatnonzero(np.diff(coupling.indptr))
    parts = [root]
    if len(border):
        solved = spsolve_triangular(root, coupling[border].conj().T.toarray())
        parts.append(sparse.csc_array(solved.conj().T))
    stacked = sparse.vstack(parts, format="coo")
    places = np.append(inner, outer[border])[stacked.row], stacked.col
    return Elimination(sparse.csc_array((stacked.data, places), (len(gone), len(inner))), inner[:0])
