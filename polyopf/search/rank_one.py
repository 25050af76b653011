"""The rank test, and the point whose moments are nearest to a relaxation's."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from polyopf.compiler import Compiled
from polyopf.compiler.moments import Moments
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread

RANK_ONE_RATIO = 1e4
"""A block counts as rank one when its two largest eigenvalues are this far apart."""

_LARGEST_RATIO = 1e16  # beyond it the second eigenvalue is rounding


@dataclass(frozen=True, eq=False)
class RankOne:
    """`point` is in the reformulated variables. `ratios` has one entry per row of `cliques`."""

    point: np.ndarray
    ratios: np.ndarray
    cliques: sparse.csr_array


def nearest_rank_one(compiled: Compiled, moments: Moments) -> RankOne:
    """Take the leading eigenvector of each clique's first-order blocks, and join them.

    A variable that no symmetry moves is its own first moment. The others are known up to a sign
    or phase in each block, which is chosen to agree with the blocks before it.
    """
    variables, cliques = compiled.reformulated.variables, compiled.cliques
    point = np.nan_to_num(moments.of(variables.letters[:, None]))
    point = point.astype(complex if variables.is_complex.any() else float)
    members = cliques.members[: cliques.chordal]
    clique = np.append(np.arange(cliques.chordal), spread(np.diff(members.indptr))[0])
    letters = np.append(np.zeros(cliques.chordal, np.int32), variables.letters[members.indices])
    charge, signature = compiled.symmetry.characters(letters[:, None])
    ranks = np.unique(signature, return_inverse=True)[1]
    place, block = mono.number(np.column_stack([charge, ranks]), clique)
    letters = letters[np.argsort(block, kind="stable")]
    sides = np.bincount(block)
    starts = offsets(sides)
    leading, block_ratios = _leading_vectors(moments, letters, sides)
    ratios = np.full(cliques.chordal, _LARGEST_RATIO)
    np.minimum.at(ratios, clique[place], block_ratios)

    known = np.zeros(len(point), bool)
    held = mono.variables_of(letters)
    turning = np.flatnonzero(letters[starts[:-1]] > 0)
    if compiled.plan.pairs:  # cliques come in the order of a tree, and pairs do not
        reached = np.minimum.reduceat(_breadth_first(members)[held], starts[:-1])
        turning = turning[np.argsort(reached[turning], kind="stable")]
    for j in turning:
        index, vector = held[starts[j] : starts[j + 1]], leading[starts[j] : starts[j + 1]]
        seen = known[index]
        turn = np.vdot(vector[seen], point[index[seen]])
        point[index[~seen]] = vector[~seen] * (turn / abs(turn) if turn else 1)
        known[index] = True
    return RankOne(np.where(variables.is_complex, point, point.real), ratios, members)


def _breadth_first(members: sparse.csr_array) -> np.ndarray:
    """Each variable's place in an order that grows each connected part from one variable."""
    graph = sparse.csr_array(members.T @ members)
    return np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True)[::-1])


def _leading_vectors(
    moments: Moments, letters: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For the matrices `L(v v^H)`: the nearest `v`, end to end, and each one's eigenvalue ratio."""
    block, place = spread(sides**2)
    starts, corners = offsets(sides), offsets(sides**2)
    row, column = starts[block] + np.divmod(place, sides[block])
    pairs = mono.multiply(letters[row, None], mono.conjugate_letters(letters[column, None]))
    entries = np.nan_to_num(moments.of(pairs))
    leading, ratios = np.zeros(len(letters), entries.dtype), np.full(len(sides), _LARGEST_RATIO)
    for side in np.unique(sides):
        chosen = np.flatnonzero(sides == side)
        matrices = entries[corners[chosen, None] + np.arange(side**2)].reshape(-1, side, side)
        values, vectors = np.linalg.eigh(matrices)
        top = np.maximum(values[:, -1], 0)
        leading[starts[chosen, None] + np.arange(side)] = vectors[:, :, -1] * np.sqrt(top)[:, None]
        if side > 1:
            second = np.maximum(np.abs(values[:, -2]), top / _LARGEST_RATIO)
            ratios[chosen] = np.divide(top, second, out=np.ones(len(top)), where=second > 0)
    return leading, ratios
