"""Smaller blocks, from the terms that a problem has.

Each pass keeps principal submatrices of blocks and some rows of the ideal, so it gives a valid
relaxation whatever it chooses.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from polyopf.compiler.bases import Blocks, Ideal
from polyopf.compiler.chordal import maximal_cliques
from polyopf.errors import RelaxationSizeError
from polyopf.model import Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.ragged import offsets, triangles

# Listing this many terms of blocks takes some seconds and a gigabyte.
_MAX_TERMS = 10_000_000


@dataclass(frozen=True, eq=False)
class _Terms:
    """Where each of `count` moments occurs.

    Term t of the blocks has the moment `moment[t]` and the sign `sign[t]`, in the entry of the
    members `left[t]` and `right[t]`. Term t of the ideal has `ideal_moment[t]`, in `ideal_row[t]`.
    `given` marks 1 and the problem's own terms.
    """

    count: int
    given: np.ndarray
    left: np.ndarray
    right: np.ndarray
    moment: np.ndarray
    sign: np.ndarray
    ideal_row: np.ndarray
    ideal_moment: np.ndarray


def two_valued(problem: Problem) -> tuple[np.ndarray, Polynomials]:
    """The real variables that have an equation of their own like `x^2 = x`, and the equations."""
    constraints = problem.constraints
    count = len(problem.variables)
    equations = constraints.polynomials[constraints.starts[constraints.relation == Relation.ZERO]]
    support = equations.support(count)
    own = (np.diff(support.indptr) == 1) & (equations.degrees == 2)
    own &= support @ problem.variables.is_complex == 0
    return support.indices[support.indptr[:-1][own]], equations[own]


def multilinear(problem: Problem, blocks: Blocks) -> Blocks:
    """The blocks without members that have a two-valued variable's square: the rest span them."""
    words = blocks.monomials
    reducible = np.isin(mono.variables_of(words[:, 1:]), two_valued(problem)[0])
    squared = (reducible & (words[:, 1:] == words[:, :-1])).any(axis=1)
    return blocks.filtered(~squared) if squared.any() else blocks


def newton_bases(problem: Problem, blocks: Blocks, ideal: Ideal) -> tuple[Blocks, Ideal]:
    """Drop what no certificate can use, until nothing changes.

    A moment that the problem lacks must cancel. If it is only on diagonals, with one sign, those
    members have zero multipliers; if it is only in one row of the ideal, so has that row. Without
    constraints, what remains lies in half the Newton polytope (Seiler, Zheng and Balas, 2013).
    """
    if problem.variables.is_complex.any() or _size(problem, blocks) > _MAX_TERMS:
        return blocks, ideal
    terms = _list_terms(problem, blocks, ideal)
    members = np.ones(len(blocks.block), bool)
    rows = np.ones(len(ideal.clique), bool)
    diagonal = terms.left == terms.right

    def occurrences(mask: np.ndarray) -> np.ndarray:
        return np.bincount(terms.moment[mask], minlength=terms.count)

    while True:
        alive = members[terms.left] & members[terms.right]
        active = rows[terms.ideal_row]
        in_blocks = occurrences(alive)
        in_ideal = np.bincount(terms.ideal_moment[active], minlength=terms.count)
        one_sided = np.maximum(
            *(occurrences(alive & diagonal & (terms.sign == s)) for s in (1, -1))
        )
        idle = ~terms.given & (in_ideal == 0) & (one_sided == in_blocks)
        lone = ~terms.given & (in_ideal == 1) & (in_blocks == 0)
        dropped = terms.left[alive & idle[terms.moment]]
        dropped_rows = terms.ideal_row[active & lone[terms.ideal_moment]]
        if not len(dropped) and not len(dropped_rows):
            return blocks.filtered(members), ideal.filtered(rows)
        members[dropped] = False
        rows[dropped_rows] = False


def term_sparse(problem: Problem, blocks: Blocks, ideal: Ideal, step: int) -> tuple[Blocks, Ideal]:
    """Split blocks by term sparsity, as in CS-TSSOS (Wang, Magron, Lasserre and Mai, 2022).

    The support starts as the problem's terms and the squares of the moment bases. In each step,
    two members are joined if their entry meets the support; the graph is made chordal; and all
    terms of its cliques join the support. The last step's cliques are the new blocks.
    """
    if (size := _size(problem, blocks)) > _MAX_TERMS:
        raise RelaxationSizeError(
            f"the relaxation is too large to build: its blocks have {size:,} terms, and the largest"
            f" has side {blocks.sides.max():,}",
            "smaller constraints",
        )
    terms = _list_terms(problem, blocks, ideal)
    count = len(blocks.block)
    support = terms.given.copy()
    plain = blocks.constraint[blocks.block[terms.left]] < 0
    support[terms.moment[plain & (terms.left == terms.right)]] = True
    joined = np.zeros(len(terms.moment), bool)
    for _ in range(step):
        joined |= support[terms.moment]
        edges = sparse.csr_array(
            (np.ones(joined.sum()), (terms.left[joined], terms.right[joined])), (count, count)
        )
        cliques = maximal_cliques((edges + edges.T).tocsr(), np.arange(count))
        members = np.array([member for clique in cliques for member in clique], int)
        group = np.repeat(np.arange(len(cliques)), [len(clique) for clique in cliques])
        rows = np.bincount(terms.ideal_row, support[terms.ideal_moment], len(ideal.clique)) > 0
        held = sparse.csr_array((np.ones(len(members)), (group, members)), (len(cliques), count))
        pairs = (held.T @ held).tocoo()
        joined = np.isin(terms.left * count + terms.right, pairs.row * np.int64(count) + pairs.col)
        before = support.sum()
        support[terms.moment[joined]] = True
        support[terms.ideal_moment[rows[terms.ideal_row]]] = True
        if support.sum() == before:
            break
    return blocks.regrouped(members, group), ideal.filtered(rows)


def _size(problem: Problem, blocks: Blocks) -> int:
    """About how many terms the blocks' entries have."""
    table, start = problem.constraints.localizers(blocks.constraint)
    entries = blocks.sides * (blocks.sides + 1) // 2
    return int((entries * np.maximum(table.sizes[start[blocks.constraint]], 1)).sum())


def _list_terms(problem: Problem, blocks: Blocks, ideal: Ideal) -> _Terms:
    """List every term of the blocks' entries and of the ideal's rows, with its moment."""
    constraints = problem.constraints
    table, start = problem.constraints.localizers(blocks.constraint)
    block, row, column = triangles(blocks.sides)
    first = offsets(blocks.sides)[block]
    left = first + row
    right = first + column
    side = np.append(constraints.sides, 1)[blocks.constraint[block]]
    which = (
        start[blocks.constraint[block]] + side * blocks.component[left] + blocks.component[right]
    )
    pairs = mono.multiply(blocks.monomials[left], mono.conjugate(blocks.monomials)[right])
    entries = Polynomials.of_monomials(pairs).products(np.arange(len(left)), table, which)
    multiples = Polynomials.of_monomials(ideal.monomials).products(
        np.arange(len(ideal.clique)), constraints.polynomials, constraints.starts[ideal.constraint]
    )
    own = [
        np.zeros((1, 0), np.int32),
        problem.polynomials.monomials,
        (problem.squares * problem.squares).monomials,
    ]
    everything = mono.stack([entries.monomials, multiples.monomials, *own])
    place, index = mono.number(mono.orientation(everything)[0])
    moment, ideal_moment, given = np.split(index, np.cumsum([len(entries.row), len(multiples.row)]))
    return _Terms(
        len(place),
        np.bincount(given, minlength=len(place)) > 0,
        left[entries.row],
        right[entries.row],
        moment,
        np.sign(entries.coefficients.real),
        multiples.row,
        ideal_moment,
    )
