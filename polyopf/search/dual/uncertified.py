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
from polyopf.proofs.remainder import Remainder, remainder
from polyopf.search.primal.unboundedness import MOST_VARIABLES

# The remainder may be this share of the terms that cancel in it, at points of any size. A term
# that nothing cancels, however tiny, is all of that where it leads.
_BACKWARD_ERROR = 1e-6
_CONSTRAINT_LEEWAY = 100.0  # constraints' terms reach the remainder only through multipliers
_TRIAL_POINTS = 256
_LOG_RANGE = 200.0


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
    """Whether the residual is far under every term, in a problem whose valleys are followed."""
    stack = problem.polynomials
    stack = stack.filtered((stack.row > 0) | (mono.degrees(stack.monomials) > 0))
    sizes = np.abs(stack.coefficients)
    largest = stack.largest(sizes)
    spread = np.where(stack.row > 0, _CONSTRAINT_LEEWAY, 1) * sizes / largest[stack.row]
    finest = largest[0] * spread.min(initial=1)
    return len(problem.variables) <= MOST_VARIABLES and residual.max() <= _BACKWARD_ERROR * finest


def _is_negligible(rest: Remainder, residual: np.ndarray, reach: np.ndarray) -> bool:
    """Whether the residual is a tiny share of the terms that cancel, at points of any size."""
    variables, random = rest.variables, np.random.default_rng(0)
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
