"""Choose constraints that follow from the others, and that tighten a relaxation."""

import numpy as np
from scipy import sparse

from polyopf.compiler.cliques import containment, find_cliques
from polyopf.compiler.plan import Plan
from polyopf.model import Problem, Relation
from polyopf.model.ragged import spread
from polyopf.presolve.bounds import monomial_ranges
from polyopf.presolve.reformulation import projections

# The products of all pairs of this many inequalities are about 2,000.
_FEW_INEQUALITIES = 64
# A projection is kept if it cuts off more of the box than rounding does.
_MIN_CUT = 1e-9


def chosen_projections(problem: Problem, plan: Plan) -> np.ndarray:
    """The rows of `Reformulation.projections`: wide constraints, projected on the raised cliques.

    A constraint is wide if no such clique holds it. A ball on many variables so gives a small ball
    to every clique that it meets.
    """
    constraints = problem.constraints
    variables = problem.variables
    cliques = find_cliques(problem, plan)
    held = constraints.support(len(variables))
    raised = cliques.members[cliques.chordal :]
    unusable = variables.is_complex | ~np.isfinite(variables.upper - variables.lower)
    wide = (constraints.relation <= Relation.NONNEGATIVE) & (held @ unusable == 0)
    wide[containment(held, raised)[0]] = False
    meeting = (held @ raised.T).tocoo()
    chosen = wide[meeting.row] & (meeting.data > 1)
    constraint = meeting.row[chosen]
    clique = meeting.col[chosen]
    shared = held[constraint].multiply(raised[clique]).tocsr()
    owner, place = spread(np.diff(shared.indptr))
    rows = np.full((len(constraint), 3 + place.max(initial=0)), -1)
    rows[:, 0] = constraint
    rows[:, 1] = 1
    rows[owner, 2 + place] = shared.indices
    negated = rows[constraints.relation[constraint] == Relation.ZERO]
    negated[:, 1] = -1
    rows = np.unique(np.vstack([rows, negated]), axis=0)
    cuts = projections(problem, rows).polynomials
    ends = cuts.coefficients.real * monomial_ranges(cuts.monomials, variables)
    return rows[cuts.total(ends.min(axis=0)) < -_MIN_CUT * cuts.total(np.abs(ends).max(axis=0))]


def in_a_ball(problem: Problem) -> np.ndarray:
    """A mask of the variables in constraints like `1 - x^2 - 2 y^2 + y >= 0`.

    Those bound all of their moments, so they need no box.
    """
    constraints = problem.constraints
    count = len(problem.variables)
    heads = constraints.polynomials[constraints.starts]
    words = np.pad(heads.monomials, ((0, 0), (2, 0)))[:, -2:]
    quadratic = words[:, 0] > 0
    squares = quadratic & (words[:, 0] == words[:, 1])
    falling, rising = (heads.total(squares & (s * heads.coefficients.real < 0)) for s in (1, -1))
    held = heads.support(count)
    sizes = np.diff(held.indptr)
    equal = constraints.relation == Relation.ZERO
    balls = (heads.degrees == 2) & (heads.total(quadratic) == sizes)
    balls &= (falling == sizes) | (equal & (rising == sizes))
    balls &= constraints.relation <= Relation.NONNEGATIVE
    return held.T @ balls > 0


def linear_pairs(problem: Problem) -> np.ndarray:
    """All pairs of linear inequalities if they are few; else those that share a variable."""
    constraints = problem.constraints
    heads = constraints.polynomials[constraints.starts]
    linear = np.flatnonzero((heads.degrees == 1) & (constraints.relation == Relation.NONNEGATIVE))
    if len(linear) <= _FEW_INEQUALITIES:
        return linear[np.column_stack(np.triu_indices(len(linear), 1))]
    held = heads[linear].support(len(problem.variables))
    return linear[_overlapping(held)[: _FEW_INEQUALITIES * len(linear)]]


def _overlapping(rows: sparse.csr_array) -> np.ndarray:
    """The pairs of rows that share a column."""
    shared = sparse.triu(rows @ rows.T, 1).tocoo()
    return np.column_stack([shared.row, shared.col])
