"""Detect the sign flips and the common phase that leave every polynomial as it is.

Symmetry splits a block into principal submatrices. That is a valid relaxation in any case; the
symmetry is the reason why it is no weaker.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from polyopf.model import Kind, Problem
from polyopf.model import monomials as mono


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The symmetries of a problem. With `phase`, all complex variables can turn together.

    `signature` has an integer for each variable. The sign symmetries act alike on two monomials if
    the XORs of their variables' signatures are equal.
    """

    phase: bool
    signature: np.ndarray

    def characters(self, monomials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The charge and the signature of each monomial; both are zero if it is invariant."""
        signatures = np.append(self.signature, 0)[mono.variables_of(monomials)]
        return mono.charges(monomials) * self.phase, np.bitwise_xor.reduce(signatures, axis=1)


def find_symmetry(problem: Problem, signs: bool = True) -> Symmetry:
    """The problem's phase symmetry and, with `signs`, its sign symmetries."""
    terms = problem.polynomials.monomials
    variables = problem.variables
    phase = bool(variables.is_complex.any() and not mono.charges(terms).any())
    flippable = (variables.kind == Kind.REAL) | (variables.is_complex & (not phase))
    if not (signs and flippable.any()):
        return Symmetry(phase, np.zeros(len(variables), np.int64))
    term, column = np.nonzero(np.append(flippable, False)[mono.variables_of(terms)])
    places = term, mono.variables_of(terms[term, column])
    odd = sparse.csr_array((np.ones(len(term), int), places), (len(terms), len(variables)))
    return Symmetry(phase, _null_space(_modulo_two(odd)) * flippable)


def _modulo_two(matrix: sparse.csr_array) -> sparse.csr_array:
    matrix.data %= 2
    matrix.eliminate_zeros()
    return matrix


def _null_space(odd: sparse.csr_array) -> np.ndarray:
    """62 random solutions of `odd @ s = 0` modulo 2, as the bits of one integer per variable."""
    # A row with two entries ties two variables, and a row with one ties it to a last, fixed one.
    count = odd.shape[1]
    sizes = np.diff(odd.indptr)
    short = np.flatnonzero((sizes == 1) | (sizes == 2))
    ends = (
        odd.indices[odd.indptr[short]],
        np.where(sizes[short] == 1, count, odd.indices[odd.indptr[short + 1] - 1]),
    )
    ties = sparse.csr_array((np.ones(len(short)), ends), (count + 1, count + 1))
    classes, member = connected_components(ties, directed=False)
    values = np.random.default_rng(0).integers(1, 2**62, classes)
    values[member[-1]] = 0
    if classes == 1 or not (sizes > 2).any():
        return values[member[:-1]]
    free = np.flatnonzero(member != member[-1])
    merge = sparse.csr_array((np.ones(len(free), int), (free, member[free])), (count, classes))
    rest = _modulo_two(odd[np.flatnonzero(sizes > 2)] @ merge)
    pivots: dict[int, set[int]] = {}
    for indices in np.split(rest.indices, rest.indptr[1:-1]):
        row = set(indices.tolist())
        while row and max(row) in pivots:
            row ^= pivots[max(row)]
        if row:
            pivots[max(row)] = row
    for pivot in sorted(pivots):
        values[pivot] = np.bitwise_xor.reduce(values[list(pivots[pivot] - {pivot})])
    return values[member[:-1]]
