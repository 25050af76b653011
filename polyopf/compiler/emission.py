"""Emit the conic program, with the way back from its multipliers to a certificate."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from polyopf.compiler.bases import Blocks
from polyopf.compiler.cliques import Cliques, containment
from polyopf.compiler.differences import difference_basis
from polyopf.compiler.layout import Layout
from polyopf.compiler.moments import Numbering, linearize
from polyopf.compiler.scaling import largest_coefficients, row_scales
from polyopf.conic import ConicProgram
from polyopf.model import Constraints, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, SumOfSquares
from polyopf.model.ragged import offsets, triangles
from polyopf.model.reformulation import Reformulation

# A sum of squares loses its directions below this share of the largest: they are rounding noise.
_NEGLIGIBLE_EIGENVALUE = 1e-15
# The objective is scaled until a typical coefficient is about this. Much smaller, and the solver's
# residuals take a visible part of the bound.
_TYPICAL_COST = 4.0
_LARGEST_COST_RANGE = (30.0, 1000.0)  # in which the largest coefficient must stay


@dataclass(frozen=True, eq=False)
class Contents:
    """What goes into a program beside the problem's own polynomials.

    `basis` has one polynomial per member of `blocks`. `ideal[i]` multiplies the equality
    `ideal_constraint[i]`. The objective's squares `expanded` are also held as polynomials.
    """

    blocks: Blocks
    basis: Polynomials
    ideal: Polynomials
    ideal_constraint: np.ndarray
    expanded: np.ndarray


@dataclass(frozen=True, eq=False)
class Emitted:
    """A program whose value times `unit` is the relaxation's.

    Its columns are the moments, then one for each square `q^2` of the objective, which bounds
    `q^2 / unit`. Its rows are the real part of `layout` times some values, whose kinds start at
    `sections`: the problem's polynomials, the ideal, the expanded squares, the blocks' entries,
    the constant 1, and those last columns.
    """

    program: ConicProgram
    numbering: Numbering
    unit: float
    contents: Contents
    layout: sparse.csr_array
    sections: np.ndarray

    def minimizing(self, objective: Polynomials, unit: float) -> "Emitted":
        """The program with another objective, in the same moments and with no squares."""
        moments = Polynomials.of_monomials(self.numbering.monomials)
        cost = linearize(Polynomials.concatenate([objective, moments]))[1][[0]].toarray()[0].real
        program = replace(self.program, c=cost[1:] / unit, offset=cost[0] / unit)
        return replace(self, program=program, unit=unit)

    def certificate(
        self, z: np.ndarray, reformulation: Reformulation, infeasible: bool
    ) -> Certificate:
        """Read the cones' multipliers as a certificate. Nothing here needs to be trusted."""
        contents = self.contents
        weights = self.layout.T @ z * (1.0 if infeasible else self.unit)
        own, ideal, expanded, entries, _, tops = np.split(weights, self.sections[1:-1])
        roots, scalars = np.split(own.real[1:], [len(tops)])
        shares = np.zeros(len(tops))
        shares[contents.expanded] = np.clip(-expanded.real, 0, 1)
        return Certificate(
            reformulation,
            scalars,
            -roots / 2 / np.maximum(1 - shares, np.finfo(float).eps),
            shares,
            _sum_of_squares(contents.blocks, contents.basis, entries),
            (contents.ideal * ideal.real).summed(
                contents.ideal_constraint, contents.ideal_constraint.max(initial=-1) + 1
            )[np.unique(contents.ideal_constraint)],
            np.unique(contents.ideal_constraint),
            infeasible,
        )


def emit(problem: Problem, cliques: Cliques, contents: Contents) -> Emitted:
    """Replace each monomial by a moment, scale the rows, and place them in their cones."""
    constraints = problem.constraints
    squares = problem.squares
    blocks = contents.blocks
    index = np.arange(contents.ideal.count)
    entries, largest_in_block = _entries(constraints, blocks, contents.basis)
    parts = [
        problem.polynomials,
        contents.ideal.products(
            index, constraints.polynomials, constraints.starts[contents.ideal_constraint]
        ),
        squares.products(contents.expanded, squares, contents.expanded),
        entries,
        Polynomials.constants([1.0]),
    ]
    sections = offsets(np.array([*(part.count for part in parts), squares.count]))
    numbering, linear = linearize(Polynomials.concatenate(parts))
    if squares.count:
        linear = sparse.block_diag([linear, sparse.eye_array(squares.count)], format="csr")

    largest = largest_coefficients(problem.polynomials)
    first = 1 + squares.count
    unit = _unit(Polynomials.concatenate([problem.objective, squares]))
    scale = row_scales(np.maximum.reduceat(largest[first:], constraints.starts))
    layout = Layout()
    _add_constraints(layout, constraints, first, scale)
    layout.add_scalars("zero", sections[1] + index, scale[contents.ideal_constraint])
    _add_squares(layout, squares.count, contents.expanded, sections, unit)
    layout.add_blocks(sections[3], blocks.sides, blocks.real, row_scales(largest_in_block))
    cones, matrix = layout.finish(sections[-1])

    rows = (matrix @ linear).real.tocsc()
    rows.eliminate_zeros()
    cost = linear[[0]].toarray()[0].real / unit
    cost[1 + numbering.size :] = 1.0
    program = ConicProgram(cost[1:], rows[:, 1:], rows[:, [0]].toarray()[:, 0], cones, cost[0])
    if (basis := difference_basis(problem.variables, numbering, len(cost) - 1)) is not None:
        program = replace(program, basis=basis, cliques=_columns(cliques, numbering, len(cost) - 1))
    return Emitted(program, numbering, unit, contents, matrix, sections)


def _columns(cliques: Cliques, numbering: Numbering, width: int) -> sparse.csr_array:
    """The moments of each clique: shape (cliques, width)."""
    monomials = np.vstack([numbering.monomials[1:], numbering.monomials[numbering.complex]])
    held = Polynomials.of_monomials(monomials).support(cliques.members.shape[1])
    column, clique = containment(held, cliques.members)
    within = mono.degrees(monomials)[column] <= 2 * cliques.order[clique]
    places = clique[within], column[within]
    return sparse.csr_array((np.ones(within.sum()), places), (len(cliques.order), width))


def _unit(terms: Polynomials) -> float:
    """What the objective, which has these terms, is divided by in the program."""
    sizes = np.abs(terms.coefficients[terms.monomials.any(axis=1) & (terms.coefficients != 0)])
    if not len(sizes):
        return 1.0
    most, least = sizes.max() / np.array(_LARGEST_COST_RANGE)
    return float(np.clip(np.exp(np.log(sizes).mean()) / _TYPICAL_COST, least, most))


def _add_constraints(
    layout: Layout, constraints: Constraints, first: int, scale: np.ndarray
) -> None:
    """Add the rows `L(p)` of the scalar and norm constraints, whose values begin at `first`."""
    for kind, relation in (("zero", Relation.ZERO), ("nonnegative", Relation.NONNEGATIVE)):
        mask = constraints.relation == relation
        layout.add_scalars(kind, first + constraints.starts[mask], scale[mask])
    norms = np.flatnonzero(constraints.relation == Relation.NORM)
    rows = constraints.rows(norms)
    part = np.arange(len(rows)), first + rows, scale[constraints.owner[rows]]
    layout.add("second_order", constraints.sizes[norms], part)


def _add_squares(
    layout: Layout, count: int, expanded: np.ndarray, sections: np.ndarray, unit: float
) -> None:
    """Add the cones that hold a variable `t` above each square `q^2` of the objective, over `unit`.

    `t >= L(q)^2` is the cone `|(t - 1, 2 L(q))| <= t + 1`. The `expanded` also get `t >= L(q^2)`.
    """
    square = np.arange(count)
    row = 3 * np.arange(count)
    one = np.full(count, sections[4])
    top = sections[5] + square
    layout.add(
        "second_order",
        np.full(count, 3),
        *((row, top, 1.0), (row, one, 1.0), (row + 1, top, 1.0), (row + 1, one, -1.0)),
        (row + 2, 1 + square, 2 / np.sqrt(unit)),
    )
    row = np.arange(len(expanded))
    parts = (row, top[expanded], 1.0), (row, sections[2] + row, -1 / unit)
    layout.add("nonnegative", np.array([len(row)]), *parts)


def _entries(
    constraints: Constraints, blocks: Blocks, basis: Polynomials
) -> tuple[Polynomials, np.ndarray]:
    """The lower triangles of `G b b^H`, and the largest coefficient of each block's `G`."""
    table, start = constraints.localizers(blocks.constraint)
    block, row, column = triangles(blocks.sides)
    first = offsets(blocks.sides)[block]
    a = first + row
    b = first + column
    constraint = blocks.constraint[block]
    side = np.append(constraints.sides, 1)[constraint]
    which = start[constraint] + side * blocks.component[a] + blocks.component[b]
    largest = np.zeros(len(blocks.clique))
    np.maximum.at(largest, block, largest_coefficients(table)[which])
    return basis.products(a, basis.conj(), b).products(np.arange(len(a)), table, which), largest


def _sum_of_squares(blocks: Blocks, basis: Polynomials, weights: np.ndarray) -> SumOfSquares:
    """Factor each block's multiplier as `F F^H`, without its negative part: `q = conj(F' b)`."""
    sides = blocks.sides
    entry = offsets(sides * (sides + 1) // 2)
    member = offsets(sides)
    squares = [np.zeros(0, int)]
    members = [np.zeros(0, int)]
    factors = [np.zeros(0)]
    for side in np.unique(sides):
        chosen = np.flatnonzero(sides == side)
        row, column = np.tril_indices(side)
        gram = np.zeros((len(chosen), side, side), weights.dtype)
        gram[:, row, column] = weights[entry[chosen, None] + np.arange(len(row))]
        values, vectors = np.linalg.eigh((gram + gram.conj().swapaxes(1, 2)) / 2)
        block, rank = np.nonzero(values > _NEGLIGIBLE_EIGENVALUE * np.abs(values[:, -1:]))
        squares.append(np.repeat(member[chosen[block]] + rank, side))
        members.append((member[chosen[block], None] + np.arange(side)).ravel())
        factors.append((vectors[block, :, rank] * np.sqrt(values[block, rank])[:, None]).ravel())
    square = np.concatenate(squares)
    index = np.concatenate(members)
    width = blocks.component.max(initial=0) + 1
    keys, root = np.unique(square * width + blocks.component[index], return_inverse=True)
    roots = (basis[index] * np.concatenate(factors)).summed(root, len(keys)).conj()
    square, component = np.divmod(keys, width)
    return SumOfSquares(roots, blocks.constraint[blocks.block[square]], component, square)
