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
from polyopf.model import Kind, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, Enclosure
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Round, Search
from polyopf.search.dual.forms import Form, eliminate
from polyopf.search.incumbent import Found
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# A shift of the diagonal is paid for through the variables' bounds. These are tried in turn, as
# shares of the allowed gap: the first covers the local solver's error, and the last a near miss.
_SHIFTS = (1e-4, 0.02, 0.8)


# A variable is at a bound if it is within this of it, in its scaled range of about [-1, 1].
_AT_BOUND = 1e-5


def lagrangian_test(search: Search, node: Node, tested: float | None) -> Job | None:
    """Offer the bound of the least shift that makes the form definite, for each better point."""
    better = tested is None or search.value < tested - search.slack(tested)
    lagrangian = Lagrangian.of(search) if better else None
    if lagrangian is None:
        return None

    def run() -> float:
        form, bound = lagrangian.form, -np.inf
        gone = np.append(lagrangian.problem.variables.kind != Kind.LINEAR, False)
        for share in _SHIFTS:
            result = eliminate(form.matrix, gone, share * lagrangian.unit_shift)
            if not len(result.negative):
                certificate = replace(lagrangian.multipliers, sums=form.squares(result.factor))
                bound = search.offer_certificate(search.plain, certificate)
                break
        if (
            search.task.known_scales
            and search.near(bound)
            and gone[:-1].all()
            and not form.rest.degrees.any()
        ):
            strict = eliminate(form.matrix, gone, -_SHIFTS[1] * lagrangian.unit_shift)
            search.note(flat=not len(strict.negative))
        search.record(Round("Lagrangian test", bound, 0.0 if search.near(bound) else None))
        return search.value

    return Job(run, search.task.pass_seconds, if_ended=search.value)


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """A reformulated problem, a local solution of it, and that solution's multipliers.

    `unit_shift` is the diagonal shift that costs the whole allowed gap. `form` is the objective,
    with its squares' tangents, less the dualized constraints.
    """

    problem: Problem
    point: np.ndarray
    multipliers: Certificate
    unit_shift: float
    form: Form

    @staticmethod
    def of(search: Search) -> Lagrangian | None:
        """At the best point. None without its multipliers, or the bounds that pay for a shift."""
        best = search.incumbent.best
        if best is None:
            return None
        if best not in _BUILT:
            _BUILT[best] = _lagrangian(search, best)
        return _BUILT[best]

    def with_cuts(self, plain: Problem, stronger: Problem) -> Lagrangian:
        """The same, in the problem with cuts appended, which get no weight."""
        if stronger is plain:
            return self
        known = self.multipliers
        problem = reformulate(derive_bounds(enclose(stronger, known.enclosure)), known.restatement)
        more = np.zeros(problem.constraints.polynomials.count - len(known.weights))
        weights = np.insert(known.weights, plain.constraints.polynomials.count, more)
        return replace(self, problem=problem, multipliers=replace(known, weights=weights))


_BUILT: WeakKeyDictionary[Found, Lagrangian | None] = WeakKeyDictionary()


def dualized(
    problem: Problem, multipliers: Certificate, squares: np.ndarray | slice = slice(None)
) -> Form:
    """The objective, with these squares' tangents, less the weighted constraints."""
    tangents = multipliers.tangents[squares]
    parts = [
        problem.objective,
        problem.squares[squares] * (2 * tangents),
        Polynomials.constants(-(tangents**2)),
        problem.constraints.polynomials * -multipliers.weights,
    ]
    return Form.of(Polynomials.concatenate(parts).summed(), problem)


def _lagrangian(search: Search, best: Found) -> Lagrangian | None:
    if best.solution.weights is None:
        return None
    original, enclosure = search.task.bounded, Enclosure()
    if not np.isfinite(original.variables.upper - original.variables.lower).all():
        enclosure = Enclosure(np.array([best.value + search.size(best.value)]))
        original = derive_bounds(enclose(search.task.problem, enclosure))
    steps = choose_reformulation(original, Plan())
    problem = reformulate(original, steps)
    point = steps.reformulated_point(original, best.solution.point)
    variables, squares = problem.variables, problem.squares
    reach = np.maximum(-variables.lower, variables.upper)[variables.kind != Kind.LINEAR]
    if not 0 < reach @ reach < np.inf:
        return None
    weights = np.append(-best.solution.weights[1 + squares.count :], np.zeros(len(steps.boxes)))
    weights = _moved_to_boxes(problem, steps.boxes, point, weights)
    tangents, shares = squares(point).real, np.zeros(squares.count)
    multipliers = Certificate(steps, weights, tangents, shares, enclosure=enclosure)
    shift = search.slack(best.value) / (reach @ reach)
    return Lagrangian(problem, point, multipliers, shift, dualized(problem, multipliers))


def _moved_to_boxes(
    problem: Problem, boxed: np.ndarray, point: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Give the weight of an active bound to `(upper - x)(x - lower)`, which adds curvature.

    Those products are the problem's last constraints.
    """
    constraints, variables = problem.constraints, problem.variables
    if not len(boxed):
        return weights
    rows = constraints.polynomials
    linear = rows.filtered(mono.degrees(rows.monomials) > 0)
    single = (linear.sizes == 1) & (rows.degrees == 1)
    single &= (constraints.relation == Relation.NONNEGATIVE)[constraints.owner]
    held = mono.variables_of(linear[single].monomials.max(axis=1, initial=0))
    pull = np.bincount(held, weights[single] * linear[single].coefficients.real, len(variables))
    pull, x = pull[boxed], point.real[boxed]
    lower, upper = variables.lower[boxed], variables.upper[boxed]
    active = (np.where(pull > 0, x - lower, upper - x) < _AT_BOUND) & (upper - lower > _AT_BOUND)
    weights = weights.copy()
    weights[np.flatnonzero(single)[np.isin(held, boxed[active])]] = 0
    weights[len(weights) - len(boxed) :][active] = np.abs(pull[active]) / (upper - lower)[active]
    return weights
