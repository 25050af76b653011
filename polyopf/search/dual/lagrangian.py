"""The Lagrangian at a local solution, as a sparse Hermitian form, and its test for optimality.

With squares and norms replaced by their tangents, the Lagrangian of a quadratic problem is
`v^H A v` and terms that vanish. If `A` is semidefinite, its factors prove the point optimal.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from polyopf.compiler import Plan
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model import Kind, Polynomials, Problem, Relation, letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Round, Search
from polyopf.search.dual.forms import Form, eliminate
from polyopf.search.incumbent import Found
from polyopf.search.relaxation import cutoff_enclosure, enclosed
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

SMALL_SHIFT = 0.02
"""A shift of the diagonal that is hardly missed, as the share of the allowed gap that it costs."""

# These are tried in turn: the first covers the local solver's error, and the last a near miss.
_SHIFTS = (1e-4, SMALL_SHIFT, 0.8)
# A variable is at a bound if it is within this of it, in its scaled range of about [-1, 1].
_AT_BOUND = 1e-5

_BUILT: WeakKeyDictionary[Found, Lagrangian | None] = WeakKeyDictionary()


def lagrangian_test(search: Search, node: Node, tested_cost: float | None) -> Job | None:
    """Try to prove the best point optimal by one factorization; again for each better point."""
    better = tested_cost is None or search.value < tested_cost - search.slack(tested_cost)
    lagrangian = Lagrangian.of(search) if better else None
    if lagrangian is None:
        return None

    def run() -> float:
        form = lagrangian.form
        nonlinear = lagrangian.problem.variables.kind != Kind.LINEAR
        eliminated = np.append(nonlinear, False)
        bound = -np.inf
        for share in _SHIFTS:
            result = eliminate(form.matrix, eliminated, share * lagrangian.unit_shift)
            if not len(result.negative):
                certificate = replace(lagrangian.multipliers, sums=form.squares(result.factor))
                bound = search.offer_certificate(search.plain, certificate)
                break
        # A strictly convex Lagrangian has no other minimizer.
        whole = nonlinear.all() and not form.rest.degrees.any()
        if search.task.known_scales and search.near(bound) and whole:
            strict = eliminate(form.matrix, eliminated, -SMALL_SHIFT * lagrangian.unit_shift)
            search.note(flat=not len(strict.negative))
        search.record(Round("Lagrangian test", bound, 0.0 if search.near(bound) else None))
        return search.value

    return Job(run, search.task.pass_seconds, if_ended=search.value)


def pair_weights(search: Search, pairs: np.ndarray) -> np.ndarray:
    """How much the moment of each pair of variables matters to the bound; `pairs` has two columns.

    That is the modulus of the Lagrangian's entry for the pair, or 1 if there is no Lagrangian.
    """
    lagrangian = Lagrangian.of(search)
    if lagrangian is None or not len(pairs):
        return np.ones(len(pairs))
    return np.abs(lagrangian.form.matrix[pairs[:, 0], pairs[:, 1]])


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A scaled `problem`, a local solution of it, and that solution's multipliers.

    `form` is the objective, with tangents in place of its squares, less the weighted constraints.
    Adding `unit_shift` to its diagonal costs the whole allowed gap, by the variables' bounds.
    """

    problem: Problem
    point: np.ndarray
    multipliers: Certificate
    unit_shift: float
    form: Form

    @staticmethod
    def of(search: Search, scaled: bool = True) -> Lagrangian | None:
        """That of the best point. None without its multipliers, or with unbounded variables.

        It is built once. Unless it is then to be `scaled`, as a relaxation of a part of it needs,
        variables are scaled only if some real ones are in products.
        """
        best = search.incumbent.best
        if best is not None and best not in _BUILT:
            _BUILT[best] = _build(search, best, scaled)
        return None if best is None else _BUILT[best]

    def with_cuts(self, stronger: Problem) -> Lagrangian:
        """The same Lagrangian in a problem with more redundant rows, which get no weight."""
        known = self.multipliers
        problem = reformulate(enclosed(stronger, known.enclosure), known.restatement)
        weights = np.zeros(problem.constraints.polynomials.count)
        weights[_needed_rows(problem)] = known.weights[_needed_rows(self.problem)]
        boxes = len(known.restatement.boxes)
        if boxes:
            weights[-boxes:] = known.weights[-boxes:]
        return replace(self, problem=problem, multipliers=replace(known, weights=weights))


def dualized(problem: Problem, multipliers: Certificate, squares: np.ndarray) -> Form:
    """The objective, with the tangents of the squares under a mask, less the weighted rows."""
    tangents = multipliers.tangents[squares]
    parts = [
        problem.objective,
        problem.squares[squares] * (2 * tangents),
        Polynomials.constants(-(tangents**2)),
        problem.constraints.polynomials * -multipliers.weights,
    ]
    return Form.of(Polynomials.concatenate(parts).summed(), problem.variables)


def _needed_rows(problem: Problem) -> np.ndarray:
    """A mask of the constraints' polynomials that are not redundant."""
    return ~problem.constraints.redundant[problem.constraints.owner]


def _build(search: Search, best: Found, scaled: bool) -> Lagrangian | None:
    """The Lagrangian at a point; if `scaled`, in the variables of a first-order relaxation."""
    if best.solution.weights is None:
        return None
    enclosure = cutoff_enclosure(search)
    original = enclosed(search.task.problem, enclosure)
    if scaled or Kind.REAL in original.variables.kind:
        steps = choose_reformulation(original, Plan())
    else:
        steps = Reformulation.plain(original)
    problem = reformulate(original, steps)
    variables = problem.variables
    sizes = np.maximum(-variables.lower, variables.upper)[variables.kind != Kind.LINEAR]
    if not 0 < sizes @ sizes < np.inf:
        return None
    point = steps.reformulated_point(original, best.solution.point)
    count = problem.squares.count
    weights = _with_box_weights(problem, steps.boxes, point, -best.solution.weights[1 + count :])
    tangents = problem.squares(point).real
    multipliers = Certificate(steps, weights, tangents, np.zeros(count), enclosure=enclosure)
    form = dualized(problem, multipliers, np.ones(count, bool))
    return Lagrangian(problem, point, multipliers, search.slack(best.value) / (sizes @ sizes), form)


def _with_box_weights(
    problem: Problem, boxed: np.ndarray, point: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Append a weight for each row `(upper - x)(x - lower) >= 0` that a reformulation appends.

    Where a bound is active, that row takes over its weight: the slope at the point stays the same,
    and the Lagrangian gains curvature.
    """
    if not len(boxed):
        return weights
    constraints = problem.constraints
    rows = constraints.polynomials
    varying = rows.filtered(mono.degrees(rows.monomials) > 0)
    inequality = (constraints.relation == Relation.NONNEGATIVE)[constraints.owner]
    bounds = np.flatnonzero(inequality & (varying.sizes == 1) & (rows.degrees == 1))
    terms = varying[bounds]
    variable = letters.variable(terms.monomials.max(axis=1, initial=0))
    slope = np.bincount(variable, weights[bounds] * terms.coefficients.real, len(point))[boxed]
    above = (point.real - problem.variables.lower)[boxed]
    below = (problem.variables.upper - point.real)[boxed]
    width = above + below
    active = (np.where(slope > 0, above, below) < _AT_BOUND) & (width > _AT_BOUND)
    weights = np.append(weights, np.divide(abs(slope), width, np.zeros(len(boxed)), where=active))
    weights[bounds[np.isin(variable, boxed[active])]] = 0
    return weights
