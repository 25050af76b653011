"""Remove the null space that equalities force on blocks, since solvers need an interior."""

import numpy as np
from scipy import linalg

from polyopf.compiler.bases import Blocks, Ideal, clique_monomials
from polyopf.compiler.cliques import Cliques, containment
from polyopf.model import Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets

# Equalities count as dependent below this share of the largest pivot.
_RANK_TOLERANCE = 1e-9
# Each degree makes a member this much likelier to be the one dropped, so that 1 and x stay.
_DEGREE_PREFERENCE = 4.0


def independent_members(
    problem: Problem, cliques: Cliques, blocks: Blocks, basis: Polynomials, ideal: Ideal
) -> np.ndarray:
    """A mask that drops one member of a basis for each multiple of an equality in its span."""
    kept = np.ones(len(blocks.block), bool)
    if not len(ideal.clique):
        return kept
    constraints = problem.constraints
    used = np.unique(ideal.constraint)
    held, clique = containment(constraints.support(len(problem.variables))[used], cliques.members)
    constraint = used[held]
    equalities = constraints.polynomials[constraints.starts[constraint]]
    spare = cliques.order[clique] - equalities.degrees
    fits = np.flatnonzero(spare >= 0)
    request, factors = clique_monomials(problem, cliques, clique[fits], spare[fits], True)
    multiples = equalities[fits[request]] * Polynomials.of_monomials(factors)
    home = clique[fits[request]]
    starts = offsets(blocks.sides)
    scalar = np.append(constraints.sides, 1)[blocks.constraint] == 1
    for j in np.flatnonzero(np.isin(blocks.clique, home) & scalar):
        members = np.arange(starts[j], starts[j + 1])
        weight = _DEGREE_PREFERENCE ** mono.degrees(blocks.monomials[members])
        null = _coordinates(basis[members], multiples[home == blocks.clique[j]]) * weight
        if len(null):
            null /= np.abs(null).max(axis=1, keepdims=True)
            triangle, pivots = linalg.qr(null, mode="r", pivoting=True)
            sizes = np.abs(np.diag(triangle))
            kept[members[pivots[: (sizes > _RANK_TOLERANCE * sizes[0]).sum()]]] = False
    return kept


def _coordinates(basis: Polynomials, candidates: Polynomials) -> np.ndarray:
    """In the basis, the coordinates of the candidates that it spans: shape (those, basis)."""
    place, column = mono.number(basis.monomials)
    found = mono.find(basis.monomials[place], candidates.monomials)
    inside = candidates.total(found < 0) == 0
    if len(place) != basis.count or not inside.any():
        return np.zeros((0, basis.count))
    change = np.zeros((basis.count, basis.count), basis.coefficients.dtype)
    np.add.at(change, (column, basis.row), basis.coefficients)
    vectors = np.zeros((basis.count, candidates.count), candidates.coefficients.dtype)
    vectors[found, candidates.row] = candidates.coefficients
    return np.linalg.solve(change, vectors[:, inside]).T
