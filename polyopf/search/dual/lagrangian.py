"""The Lagrangian at a local solution, as a sparse Hermitian form, and its test for optimality.

With squares and norms replaced by their tangents, the Lagrangian of a quadratic problem is
`v^H A v` and terms that vanish. If `A` is semidefinite, its factors prove the point optimal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve_triangular

from polyopf.compiler import Plan
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model import Kind, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.tolerances import GAP_FLOOR
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Search

# A shift of the diagonal is paid for through the variables' bounds. These are tried in turn, as
# shares of the allowed gap: the first covers the local solver's error, and the last a near miss.
_SHIFTS = (1e-4, 0.02, 0.8)


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A reformulated problem, a local solution of it, and that solution's multipliers.

    `unit_shift` is the diagonal shift that costs the whole allowed gap.
    """

    problem: Problem
    point: np.ndarray
    multipliers: Certificate
    unit_shift: float

    @staticmethod
    def of(search: Search) -> Lagrangian | None:
        """None without a local solution or the bounds that pay for a shift."""
        if search.point is None or search.weights is None or search.deadline.interrupt.is_set():
            return None
        original = derive_bounds(search.problem)
        steps = choose_reformulation(original, Plan())
        problem, point = (
            reformulate(original, steps),
            steps.reformulated_point(original, search.point),
        )
        variables, squares = problem.variables, problem.squares
        reach = np.maximum(-variables.lower, variables.upper)[variables.kind != Kind.LINEAR]
        if not 0 < reach @ reach < np.inf:
            return None
        weights = np.zeros(problem.constraints.polynomials.count)
        known = -search.weights[1 + squares.count :]
        weights[: len(known)] = known
        multipliers = Certificate(steps, weights, squares(point).real, np.zeros(squares.count))
        allowed = search.options.gap * max(abs(search.value), GAP_FLOOR)
        return Lagrangian(problem, point, multipliers, allowed / (reach @ reach))

    def polynomial(
        self, multipliers: Certificate, squares: np.ndarray | slice = slice(None)
    ) -> Polynomials:
        """The objective, with these squares' tangents, less the priced constraints."""
        problem, tangents = self.problem, multipliers.tangents[squares]
        parts = [
            problem.objective,
            problem.squares[squares] * (2 * tangents),
            Polynomials.constants(-(tangents**2)),
            problem.constraints.polynomials * -multipliers.weights,
        ]
        return Polynomials.concatenate(parts).summed()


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


def lagrangian_test(search: Search) -> None:
    """Offer the bound of the least shift that makes the form definite, if there is one."""
    lagrangian = Lagrangian.of(search)
    if lagrangian is None:
        return
    form = Form.of(lagrangian.polynomial(lagrangian.multipliers), lagrangian.problem)
    gone = np.append(lagrangian.problem.variables.kind != Kind.LINEAR, False)
    for share in _SHIFTS:
        result = eliminate(form.matrix, gone, share * lagrangian.unit_shift)
        if not len(result.negative):
            certificate = replace(lagrangian.multipliers, sums=form.squares(result.factor))
            bound = search.offer_certificate(certificate)
            search.record("Lagrangian test", bound, mismatch=0.0 if search.closed else None)
            return
    search.record("Lagrangian test", -np.inf)
