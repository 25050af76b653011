"""The rank test, and the point whose moments are nearest to a relaxation's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from polyopf.compiler import Compiled
from polyopf.compiler.moments import Moments
from polyopf.compiler.symmetry import Symmetry
from polyopf.model import letters
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread

RANK_ONE_RATIO = 1e4
"""A block counts as rank one when its two largest eigenvalues are this far apart."""

_MAX_RATIO = 1e16  # beyond it the second eigenvalue is rounding


@dataclass(frozen=True, eq=False)
class RankOne:
    """The nearest rank-one `point`, in the reformulated variables, and how near it is.

    `ratios` has, for each row of `cliques`, the largest eigenvalue of its moments over the second.
    """

    point: np.ndarray
    ratios: np.ndarray
    cliques: sparse.csr_array


def nearest_rank_one(compiled: Compiled, moments: Moments) -> RankOne:
    """Take the leading eigenvector of each clique's first-order blocks, and join them.

    A real variable that no symmetry moves is its own first moment. The others are known up to a
    sign or phase in each block, which is chosen to agree with the blocks before it.
    """
    variables = compiled.reformulated.variables
    cliques = compiled.cliques.members[: compiled.cliques.chordal]
    point = np.nan_to_num(moments.of(variables.letters[:, None]))
    point = point.astype(complex if variables.is_complex.any() else float)
    ratios, blocks = _blocks(cliques, variables.letters, compiled.symmetry, moments)
    if variables.is_complex.any() and not compiled.symmetry.phase:
        # A few rows that fix the phase leave the first moments free to shrink toward zero. So
        # those give only the phase, and the second moments give the rest.
        turning = replace(compiled.symmetry, phase=True)
        blocks = _blocks(cliques, variables.letters, turning, moments)[1]
    known = np.zeros(len(point), bool)
    for held, vector in blocks:
        seen = known[held]
        turn = np.vdot(vector[seen], point[held[seen]]) or np.vdot(vector, point[held])
        point[held[~seen]] = vector[~seen] * (turn / abs(turn) if turn else 1)
        known[held] = True
    return RankOne(np.where(variables.is_complex, point, point.real), ratios, cliques)


def _blocks(
    cliques: sparse.csr_array, variable_letters: np.ndarray, symmetry: Symmetry, moments: Moments
) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """Split each clique's matrix `L(v v^H)`, with `v` being 1 and its variables, by a symmetry.

    Returns each clique's least eigenvalue ratio; and for each block that does not hold 1, its
    variables and the `v` that is nearest to it.
    """
    count = cliques.shape[0]
    clique = np.append(np.arange(count), spread(np.diff(cliques.indptr))[0])
    basis = np.append(np.zeros(count, np.int32), variable_letters[cliques.indices])
    charge, signature = symmetry.characters(basis[:, None])
    signature = np.unique(signature, return_inverse=True)[1]
    place, block = mono.number(np.column_stack([charge, signature]), clique)
    basis = basis[np.argsort(block, kind="stable")]
    sides = np.bincount(block)
    starts = offsets(sides)
    corners = offsets(sides**2)
    block, entry = spread(sides**2)
    row, column = starts[block] + np.divmod(entry, sides[block])
    products = mono.multiply(basis[row, None], letters.conjugate(basis[column, None]))
    entries = np.nan_to_num(moments.of(products))
    leading = np.zeros(len(basis), entries.dtype)
    ratios = np.full(count, _MAX_RATIO)
    for side in np.unique(sides):
        chosen = np.flatnonzero(sides == side)
        matrices = entries[corners[chosen, None] + np.arange(side**2)].reshape(-1, side, side)
        values, vectors = np.linalg.eigh(matrices)
        top = np.maximum(values[:, -1], 0)
        leading[starts[chosen, None] + np.arange(side)] = vectors[:, :, -1] * np.sqrt(top)[:, None]
        if side > 1:
            second = np.maximum(np.abs(values[:, -2]), top / _MAX_RATIO)
            own = np.divide(top, second, out=np.ones(len(top)), where=second > 0)
            np.minimum.at(ratios, clique[place[chosen]], own)
    held = letters.variable(basis)
    spans = (slice(starts[j], starts[j + 1]) for j in np.flatnonzero(basis[starts[:-1]]))
    return ratios, [(held[span], leading[span]) for span in spans]
