"""Bounds that cannot be certified, and the reasons for which they are withheld.

Where the cost does not grow in every direction, as `(x - y)^2`, no certificate in floating point
holds far from the origin. Its remainder is then bounded near the solution only. That is believed
if the remainder is negligible, at every scale or beside every term, and no far-off point
is found to cost less.
"""

import numpy as np

from polyopf.compiler import Compiled
from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.model.tolerances import FEASIBILITY
from polyopf.proofs.remainder import Remainder, remainder
from polyopf.search.core import Search
from polyopf.search.primal.multistart import search_far
from polyopf.search.primal.unboundedness import MAX_VARIABLES, falls_below
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# The remainder may be this share of the terms that cancel in it, at points of any size. A term
# that nothing cancels, however tiny, is all of that where it leads.
_BACKWARD_ERROR = 1e-6
# It may be this many times more beside a constraint's terms, which only multipliers bring into it.
_CONSTRAINT_FACTOR = 100.0
# The remainder is compared with those terms at this many random points...
_TRIAL_POINTS = 256
# ...whose coordinates are up to `exp` of this times the solution's.
_LOG_RANGE = 200.0
# Far from the origin, a fall is looked for during this share of the time left...
_FAR_SHARE = 0.1
# ...and at least these seconds.
_FAR_SECONDS = 0.5


def confirm_estimate(search: Search, node: Node, _: None) -> Job | None:
    """The step that looks far off before an uncertified bound is given out."""
    if search.findings.confirmed or best_estimate(search) is None:
        return None
    return Job(lambda: confirm(search), 1.0)


def settle_for_estimate(search: Search, node: Node, tried: float | None) -> Job | None:
    """The step that ends the search at an uncertified bound, if that closes the gap."""
    estimate = best_estimate(search)
    if estimate is None or estimate[0] == tried or not search.near(estimate[0]):
        return None

    def run() -> float:
        confirm(search)
        seen = search.findings
        search.note(settled=seen.unbounded or (seen.confirmed and search.near(best_bound(search))))
        return estimate[0]

    return Job(run, 1.0, if_ended=estimate[0])


def confirm(search: Search) -> None:
    """Keep the estimate, as `confirmed`, only if no far-off point is found under it."""
    search_far(search)
    if (estimate := best_estimate(search)) is not None:
        look_for_fall(search, estimate[0] - FEASIBILITY * search.size(estimate[0]))
    if search.deadline.expired or best_estimate(search) is None:
        real = search.bound == -np.inf and not len(search.task.problem.integers)
        search.note(estimate=None, unbounded=search.findings.unbounded and real)
    else:
        search.note(confirmed=True)


def look_for_fall(search: Search, level: float) -> None:
    """Note whether the cost falls under `level` far from the origin."""
    problem = search.task.bounded
    start = np.ones(len(problem.variables)) if search.point is None else search.point
    if np.isfinite(level):
        patience = search.deadline.within(max(_FAR_SHARE * search.deadline.remaining, _FAR_SECONDS))
        search.note(unbounded=falls_below(problem, start, level, patience))


def best_estimate(search: Search) -> tuple[float, Certificate] | None:
    """The best uncertified bound, if no point undercuts it and no certified one is as good."""
    best = search.findings.estimate
    if best is None or search.findings.unbounded or search.near(search.bound):
        return None
    if best[0] > search.value + FEASIBILITY * search.size(search.value):
        return None
    return best if search.near(best[0]) or best[0] - search.slack(best[0]) > search.bound else None


def best_bound(search: Search) -> float:
    """Certified or not."""
    return (best_estimate(search) or (search.bound,))[0]


def estimated_bound(
    compiled: Compiled, problem: Problem, certificate: Certificate, reach: np.ndarray, slack: float
) -> float:
    """The bound for reformulated variables up to `reach` in size; minus infinity if it is withheld.

    The remainder may cost at most `slack` there.
    """
    rest = remainder(problem, certificate)
    varying = mono.degrees(rest.monomials) > 0
    # A term that cannot be negative does no harm.
    residual = np.abs(rest.coefficients) * (varying & ~(rest.term_bounds() >= 0))
    loss = residual @ mono.evaluate(rest.monomials, reach)
    if not loss <= slack:
        return -np.inf
    if not (
        _hides_no_term(compiled.reformulated, residual) or _is_negligible(rest, residual, reach)
    ):
        return -np.inf
    constant = rest.coefficients[~varying].real.sum()
    return float(certificate.enclosure.cutoff.min(initial=constant - loss))


def _hides_no_term(problem: Problem, residual: np.ndarray) -> bool:
    """Whether the residual is far under every term, in a problem that `falls_below` can test."""
    stack = problem.polynomials
    stack = stack.filtered((stack.row > 0) | (mono.degrees(stack.monomials) > 0))
    sizes = np.abs(stack.coefficients)
    largest = stack.largest(sizes)
    spread = np.where(stack.row > 0, _CONSTRAINT_FACTOR, 1) * sizes / largest[stack.row]
    finest = largest[0] * spread.min(initial=1)
    return len(problem.variables) <= MAX_VARIABLES and residual.max() <= _BACKWARD_ERROR * finest


def _is_negligible(rest: Remainder, residual: np.ndarray, reach: np.ndarray) -> bool:
    """Whether the residual is a tiny share of the terms that cancel, at points of any size."""
    variables = rest.variables
    random = np.random.default_rng(0)
    farthest = np.log(np.maximum(-variables.lower, variables.upper) / reach)
    log_sizes = np.log(rest.sizes * (mono.degrees(rest.monomials) > 0))
    log_residual = np.log(residual)
    for _ in range(_TRIAL_POINTS if residual.any() else 0):
        growth = random.random(len(reach)) * (random.random(len(reach)) < random.random())
        logs = np.log(reach) + np.clip(farthest, 0, _LOG_RANGE) * growth * random.random()
        powers = np.append(logs, 0)[mono.variables_of(rest.monomials)].sum(axis=1)
        share = np.logaddexp.reduce(log_residual + powers) - np.logaddexp.reduce(log_sizes + powers)
        if share > np.log(_BACKWARD_ERROR):
            return False
    return True
