"""Take parameters out of a `Problem`."""

from dataclasses import replace

import numpy as np

from polyopf.model import Problem, Variables
from polyopf.model import monomials as mono

__all__ = ["without_parameters"]

# A constraint without variables that is met to within this was met before its sum was rounded.
CONSTANT_ROUNDING = 1e-12


def without_parameters(problem: Problem, count: int) -> Problem:
    """Set the last `count` variables, which occur only by themselves in a term, to zero.

    Constraints that are left as true statements about constants are dropped.
    """
    stack, old = problem.polynomials, problem.variables
    kept = len(old) - count
    parameter = mono.variables_of(stack.monomials[:, -1]) - kept
    held = parameter >= 0
    problem = problem.with_polynomials(stack.filtered(~held))
    variables = Variables(
        old.names[:kept], old.kind[:kept], old.lower[:kept], old.upper[:kept], old.nominal[:kept]
    )

    constraints = problem.constraints
    polynomials = constraints.polynomials
    varies = np.bincount(constraints.owner, polynomials.degrees, len(constraints)) > 0
    slack = constraints.slacks(polynomials.total(polynomials.coefficients))
    needed = np.flatnonzero(varies | (slack < -CONSTANT_ROUNDING))
    return replace(problem, variables=variables, constraints=constraints[needed])
