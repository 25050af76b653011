"""Bounds that cannot be certified, and the reasons for which they are withheld.

Where the cost does not grow in every direction, as `(x - y)^2`, no certificate in floating point
holds far from the origin. Its remainder is then bounded near the solution only. That is believed
if the remainder is negligible at every scale, and no far-off point is found to cost less.
"""

import numpy as np

from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate
from polyopf.solve.checker import remainder

# The remainder may be this share of the terms that cancel in it, at points of any size. A term
# that nothing cancels, however tiny, is all of that where it leads.
_BACKWARD_ERROR = 1e-6
_TRIAL_POINTS = 256
_LOG_RANGE = 200.0


def estimated_bound(
    problem: Problem, certificate: Certificate, reach: np.ndarray, allowed_loss: float
) -> float:
    """The bound for restated variables up to `reach` in size; minus infinity if it is withheld."""
    rest = remainder(problem, certificate)
    varying = mono.degrees(rest.monomials) > 0
    monomials, residual = rest.monomials[varying], np.abs(rest.coefficients[varying])
    # A term that cannot be negative does no harm.
    residual = np.where(rest.term_bounds()[varying] >= 0, 0, residual)
    loss = residual @ mono.evaluate(monomials, reach)
    if not loss <= allowed_loss:
        return -np.inf

    variables, random = rest.variables, np.random.default_rng(0)
    farthest = np.minimum(np.log(np.maximum(-variables.lower, variables.upper) / reach), _LOG_RANGE)
    log_sizes, log_residual = np.log(rest.sizes[varying]), np.log(residual)
    for _ in range(_TRIAL_POINTS if residual.any() else 0):
        growth = random.random(len(reach)) * (random.random(len(reach)) < random.random())
        logs = np.log(reach) + np.maximum(farthest, 0) * growth * random.random()
        powers = np.append(logs, 0)[mono.variables_of(monomials)].sum(axis=1)
        share = np.logaddexp.reduce(log_residual + powers) - np.logaddexp.reduce(log_sizes + powers)
        if share > np.log(_BACKWARD_ERROR):
            return -np.inf
    constant = rest.coefficients[~varying].real.sum()
    return float(certificate.enclosure.cutoff.min(initial=constant - loss))
