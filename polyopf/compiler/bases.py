"""Choose the monomials of each moment and localizing block, and of each equality's multiplier."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations_with_replacement
from math import comb

import numpy as np

from polyopf.compiler.cliques import Cliques, constraint_orders, containment, one_sided_degrees
from polyopf.compiler.plan import Plan
from polyopf.compiler.symmetry import Symmetry
from polyopf.errors import RelaxationSizeError
from polyopf.model import Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, spread, triangles

# Listing this many monomials takes a second, and no machine could solve their relaxation.
_MAX_MONOMIALS = 3_000_000
_MAX_BASIS = 200_000
# Powers above this overflow, or vanish, for all but a thin range of values.
_MAX_DEGREE = 200


@dataclass(frozen=True, eq=False)
class Blocks:
    """Block j is the matrix `L(G b b^H)` for `G` of `constraint[j]` (1 for -1) on `clique[j]`.

    The members of all bases `b` are stored end to end: member i is in `block[i]`, is made from
    `monomials[i]`, and meets row `component[i]` of `G`. A `real` block is symmetric, and its
    conjugate pairs of monomials stand for their real and imaginary parts.
    """

    constraint: np.ndarray
    clique: np.ndarray
    real: np.ndarray
    block: np.ndarray
    monomials: np.ndarray
    component: np.ndarray

    @property
    def sides(self) -> np.ndarray:
        return np.bincount(self.block, minlength=len(self.clique))

    def regrouped(self, members: np.ndarray, group: np.ndarray) -> Blocks:
        """New blocks of these `members`, which may repeat: one for each old block and `group`."""
        place, block = mono.number(group[:, None], self.block[members])
        parent = self.block[members[place]]
        order = np.argsort(block, kind="stable")
        members = members[order]
        return Blocks(
            self.constraint[parent],
            self.clique[parent],
            self.real[parent],
            block[order],
            self.monomials[members],
            self.component[members],
        )

    def filtered(self, kept: np.ndarray) -> Blocks:
        """The blocks with only the members under a mask."""
        return self.regrouped(np.flatnonzero(kept), np.zeros(kept.sum(), int))


@dataclass(frozen=True, eq=False)
class Ideal:
    """The rows `L(h m) = 0`: equality `constraint[i]` times `monomials[i]`, on `clique[i]`."""

    constraint: np.ndarray
    clique: np.ndarray
    monomials: np.ndarray

    def filtered(self, kept: np.ndarray) -> Ideal:
        """Only the rows under a mask."""
        return Ideal(*(column[kept] for column in vars(self).values()))


def choose_bases(
    problem: Problem, plan: Plan, cliques: Cliques, symmetry: Symmetry
) -> tuple[Blocks, Ideal]:
    """The moment and localizing blocks, and the multiples of the equalities.

    A constraint is localized on every clique that holds it and has a higher order than it needs.
    """
    constraints = problem.constraints
    held, holder = containment(constraints.support(len(problem.variables)), cliques.members)
    spare = cliques.order[holder] - constraint_orders(problem, plan)[held]
    relation = constraints.relation[held]
    equal = constraints.equalities[held] & (spare >= 0)
    ideal = _ideal(problem, plan, cliques, symmetry, held[equal], holder[equal], spare[equal])

    wanted = ~constraints.equalities[held] & (spare > 0)
    # With no order to spare, a block does not depend on the clique: one copy is enough.
    once = np.union1d(
        held[(relation == Relation.NORM) & (spare >= 0)],
        np.flatnonzero(constraints.relation == Relation.MATRIX),
    )
    constraint = np.concatenate([np.full(len(cliques.order), -1), held[wanted], once])
    clique = np.concatenate([np.arange(len(cliques.order)), holder[wanted], np.full(len(once), -1)])
    degree = np.concatenate([cliques.order, spare[wanted], np.zeros(len(once), int)])
    blocks = _split(problem, plan, cliques, symmetry, constraint, clique, degree)

    # Leave out what is there already: constants, scalar rows, and parts of a chordal clique.
    top = np.zeros(len(blocks.clique), int)
    np.maximum.at(top, blocks.block, mono.degrees(blocks.monomials))
    repeated = (blocks.constraint < 0) & (blocks.clique >= cliques.chordal) & (top <= plan.order)
    repeated |= (top == 0) & (blocks.clique >= 0)
    return blocks.filtered(~repeated[blocks.block]), ideal


def minors(blocks: Blocks) -> Blocks:
    """Replace each block that has a monomial above degree one by its 2x2 principal minors."""
    high = np.bincount(blocks.block, mono.degrees(blocks.monomials) > 1, len(blocks.clique)) > 0
    high &= blocks.sides > 2
    block, row, column = triangles(blocks.sides * high)
    pairs = (offsets(blocks.sides)[block, None] + np.column_stack([column, row]))[row > column]
    whole = np.flatnonzero(~high[blocks.block])
    group = np.concatenate([np.zeros(len(whole), int), np.arange(pairs.size) // 2])
    return blocks.regrouped(np.concatenate([whole, pairs.ravel()]), group)


def clique_monomials(
    problem: Problem, cliques: Cliques, clique: np.ndarray, degree: np.ndarray, conjugates: bool
) -> tuple[np.ndarray, np.ndarray]:
    """All monomials of `clique[i]` up to `degree[i]`, with or without conjugates, in graded order.

    Returns the `i` of each monomial, and the monomials.
    """
    if degree.max(initial=0) > _MAX_DEGREE:
        raise RelaxationSizeError(
            f"the relaxation is too large to build: a basis has degree {degree.max():,}",
            "new variables for high powers",
        )
    members = cliques.members
    owner = spread(np.diff(members.indptr))[0]
    held = problem.variables.letters[members.indices]
    if conjugates:
        source, is_second = spread(1 + letters.is_complex(held))
        owner = owner[source]
        held = np.where(is_second, letters.conjugate(held[source]), held[source])
    counts = np.append(np.bincount(owner, minlength=members.shape[0]), 0)
    starts = offsets(counts)
    # Bases with as many letters and the same degree have one pattern.
    degrees = _MAX_DEGREE + 1
    shapes, shape = np.unique(counts[clique] * degrees + degree, return_inverse=True)
    widths, tops = (part.tolist() for part in np.divmod(shapes, degrees))
    sizes = [comb(width + top, top) for width, top in zip(widths, tops, strict=True)]
    total = sum(n * int(k) for n, k in zip(sizes, np.bincount(shape), strict=True))
    if total > _MAX_MONOMIALS or max(sizes, default=0) > _MAX_BASIS:
        raise RelaxationSizeError(
            f"the relaxation is too large to build: a basis has {max(sizes):,} monomials",
            "fewer variables in each term and constraint",
        )
    requests = [np.zeros(0, int)]
    parts = [np.zeros((0, 0), np.int32)]
    for index, (width, top) in enumerate(zip(widths, tops, strict=True)):
        chosen = np.flatnonzero(shape == index)
        alphabet = np.zeros((len(chosen), width + 1), np.int32)
        alphabet[:, 1:] = held[starts[clique[chosen], None] + np.arange(width)]
        pattern = graded_words(width, top)
        requests.append(np.repeat(chosen, len(pattern)))
        parts.append(alphabet[:, pattern].reshape(len(requests[-1]), top))
    return np.concatenate(requests), mono.stack(parts)


@lru_cache(maxsize=64)
def graded_words(count: int, degree: int) -> np.ndarray:
    """All monomials up to a degree in the letters 1 to `count`, a row each, in graded order."""
    words = combinations_with_replacement(range(count + 1), degree)
    flat = np.fromiter(chain.from_iterable(words), np.int32)
    return flat.reshape(comb(count + degree, degree), degree)


def _split(
    problem: Problem,
    plan: Plan,
    cliques: Cliques,
    symmetry: Symmetry,
    constraint: np.ndarray,
    clique: np.ndarray,
    degree: np.ndarray,
) -> Blocks:
    """The bases of `constraint[i]` on `clique[i]` up to `degree[i]`, split by the symmetry.

    Each character gets a block. One of negative charge is the conjugate of another, and is dropped.
    """
    constraints = problem.constraints
    conjugates = plan.hierarchy != "complex"
    request, monomials = clique_monomials(problem, cliques, clique, degree, conjugates)
    source, component = spread(np.append(constraints.sides, 1)[constraint[request]])
    whole = Blocks(constraint, clique, clique < 0, request[source], monomials[source], component)
    charge, signature = symmetry.characters(whole.monomials)
    kept = np.flatnonzero(charge >= 0)
    character = mono.number(charge[:, None] - charge.min(initial=0), _ranks(signature))[1]
    blocks = whole.regrouped(kept, character[kept])

    turning = symmetry.characters(blocks.monomials)[0] != 0
    unpaired = turning if conjugates else letters.is_complex(blocks.monomials).any(axis=1)
    real = np.bincount(blocks.block, unpaired, len(blocks.clique)) == 0
    matrices = np.flatnonzero(constraints.relation == Relation.MATRIX)
    if len(matrices):
        rows = constraints.rows(matrices)
        hermitian = constraints.owner[rows[constraints.polynomials[rows].imag.sizes > 0]]
        real &= ~np.isin(blocks.constraint, hermitian)
    return Blocks(
        blocks.constraint, blocks.clique, real, blocks.block, blocks.monomials, blocks.component
    )


def _ranks(values: np.ndarray) -> np.ndarray:
    """The place of each value among the distinct values, in ascending order."""
    return np.unique(values, return_inverse=True)[1]


def _ideal(
    problem: Problem,
    plan: Plan,
    cliques: Cliques,
    symmetry: Symmetry,
    constraint: np.ndarray,
    clique: np.ndarray,
    spare: np.ndarray,
) -> Ideal:
    """The monomials `m` other than 1 for which `h m` is invariant and within the clique's order."""
    constraints = problem.constraints
    stack = constraints.polynomials
    heads = constraints.starts[constraint]
    degree = 2 * cliques.order[clique] - stack.degrees[heads]
    request, monomials = clique_monomials(problem, cliques, clique, degree, conjugates=True)
    charge, signature = symmetry.characters(monomials)
    kept = (charge == 0) & (signature == 0) & (mono.degrees(monomials) > 0)
    if plan.hierarchy == "complex":
        kept &= one_sided_degrees(monomials) <= spare[request]
    return Ideal(constraint[request[kept]], clique[request[kept]], monomials[kept])
