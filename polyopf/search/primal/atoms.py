"""Points from moments: the atoms of a flat moment matrix, or samples where there is none.

If `M_t` has the rank of `M_(t-1)`, the moments are those of as many points (Curto and Fialkow).
Multiplying by a variable is then a symmetric operator on the range of `M_(t-1)`, and the points
are the common eigenvalues of those operators (Henrion and Lasserre, 2005).
"""

from dataclasses import dataclass

import numpy as np

from polyopf.compiler import Compiled
from polyopf.compiler.bases import clique_monomials, graded_words
from polyopf.compiler.cliques import containment
from polyopf.compiler.moments import Moments
from polyopf.model import Kind
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread

# Eigenvalues under these shares of the largest count as zero. Only the first decides flatness; the
# second finds points where the cost is so level that the solver leaves them blurred.
_RANK_TOLERANCES = 1e-6, 1e-3
# Atoms of two cliques are parts of one point if they agree this well, in scaled variables.
_AGREEMENT = 1e-2
# Larger moment matrices are not formed: no solver's time would have allowed them whole.
_MAX_SIDE = 500


@dataclass(frozen=True, eq=False)
class Atoms:
    """`points` has shape (points, reformulated variables). If `flat`, there are no others."""

    points: np.ndarray
    flat: bool


def extract(compiled: Compiled, moments: Moments, most: int) -> Atoms:
    """Join the cliques' atoms where they agree, up to `most` points. Real variables only."""
    cliques = compiled.cliques
    count = len(compiled.reformulated.variables)
    nothing = Atoms(np.zeros((0, count)), False)
    if compiled.reformulated.variables.is_complex.any():
        return nothing
    variables = compiled.reformulated.variables
    points = np.nan_to_num(moments.of(variables.letters[:, None]))[None]
    known = variables.kind == Kind.LINEAR
    flat = True
    orders = np.ones_like(cliques.order)
    if not compiled.plan.term_step:
        inner, outer = containment(cliques.members, cliques.members)
        np.maximum.at(orders, inner, cliques.order[outer])
    for clique, (matrix, degrees) in enumerate(_matrices(compiled, moments, orders)):
        held = cliques.variables(clique)
        atoms = _clique_atoms(matrix, degrees, len(held))
        shared = known[held]
        distance = np.abs(points[:, None, held[shared]] - atoms.points[:, shared])
        old, new = np.nonzero(distance.max(axis=2, initial=0) <= _AGREEMENT)
        if not len(old):
            return nothing
        flat &= atoms.flat and len(old) <= most and len(np.unique(new)) == len(atoms.points)
        if not np.array_equal(old, np.arange(len(points))):
            points = points[old[:most]]
        points[:, held] = atoms.points[new[:most]]
        known[held] = True
    return Atoms(points, flat and bool(known.all()))


def sample(
    compiled: Compiled, moments: Moments, count: int, random: np.random.Generator
) -> np.ndarray:
    """Gaussian points with these first and second moments, each clique given those before it."""
    cliques = compiled.cliques
    variables = compiled.reformulated.variables
    points = np.zeros((count, len(variables)), complex if variables.is_complex.any() else float)
    known = np.zeros(len(variables), bool)
    for clique, (matrix, _) in enumerate(_matrices(compiled, moments, np.ones_like(cliques.order))):
        held = cliques.variables(clique)
        mean = np.nan_to_num(matrix[1:, 0])
        covariance = np.nan_to_num(matrix[1:, 1:] - np.outer(mean, mean.conj()))
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        noise = random.standard_normal((len(held), count))
        if np.iscomplexobj(points):
            noise = (noise + 1j * random.standard_normal(noise.shape)) / np.sqrt(2)
        seen = known[held]
        miss = points[:, held[seen]].T - mean[seen, None] - root[seen] @ noise
        noise = noise + np.linalg.pinv(root[seen], _RANK_TOLERANCES[1]) @ miss
        points[:, held[~seen]] = (mean[:, None] + root @ noise)[~seen].T
        known[held] = True
    return np.where(variables.is_complex, points, points.real)


def _matrices(
    compiled: Compiled, moments: Moments, orders: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each chordal clique's moment matrix, with NaN for absent moments, and its basis' degrees."""
    cliques = compiled.cliques
    clique = np.arange(cliques.chordal)
    owner, basis = clique_monomials(compiled.reformulated, cliques, clique, orders[clique], False)
    small = np.bincount(owner, minlength=len(clique)) <= _MAX_SIDE
    wanted = np.flatnonzero(small[owner] | (mono.degrees(basis) <= 1))
    wanted = wanted[np.argsort(owner[wanted], kind="stable")]
    basis = basis[wanted]
    sides = np.bincount(owner[wanted], minlength=len(clique))
    block, place = spread(sides**2)
    row, column = offsets(sides)[block] + np.divmod(place, sides[block])
    products = mono.multiply(basis[row], mono.conjugate(basis)[column])
    charge, signature = compiled.symmetry.characters(products)
    values = np.where((charge == 0) & (signature == 0), moments.of(products), 0)
    entries = np.split(values, offsets(sides**2)[1:-1])
    degrees = np.split(mono.degrees(basis), offsets(sides)[1:-1])
    return [(entries[j].reshape(side, side), degrees[j]) for j, side in enumerate(sides)]


def _clique_atoms(matrix: np.ndarray, degrees: np.ndarray, count: int) -> Atoms:
    """The atoms of the first flat truncation; failing that, a guess from the last whole one."""
    sizes = np.cumsum(np.bincount(degrees))
    whole = [size for size in sizes if not np.isnan(matrix[:size, :size]).any()]
    spectra = [np.linalg.eigvalsh(matrix[:size, :size]) for size in whole]
    for tolerance in _RANK_TOLERANCES:
        ranks = [int((values > tolerance * values[-1]).sum()) for values in spectra]
        for t in range(1, len(whole)):
            if ranks[t] == ranks[t - 1]:
                points = _eigenpoints(matrix, count, t, ranks[t])
                return Atoms(points, tolerance == _RANK_TOLERANCES[0])
    if len(whole) < 2:
        return Atoms(np.zeros((0, count)), False)
    return Atoms(_eigenpoints(matrix, count, len(whole) - 1, ranks[-2]), False)


def _eigenpoints(matrix: np.ndarray, count: int, degree: int, rank: int) -> np.ndarray:
    """The common eigenvalues of the multiplication operators: shape (rank, variables)."""
    basis = graded_words(count, degree)
    low = basis[mono.degrees(basis) < degree]
    variable, member = np.divmod(np.arange(count * len(low)), len(low))
    shifted = mono.find(basis, mono.multiply(variable[:, None].astype(np.int32) + 1, low[member]))
    values, vectors = np.linalg.eigh(matrix[: len(low), : len(low)])
    whitening = vectors[:, -rank:] / np.sqrt(values[-rank:])
    operators = whitening.T @ matrix[shifted.reshape(count, -1), : len(low)] @ whitening
    mixture = np.tensordot(np.random.default_rng(0).standard_normal(count), operators, 1)
    common = np.linalg.eigh(mixture)[1]
    return np.einsum("ja,ijk,ka->ai", common, operators, common, optimize=True)
