"""The two sides of a case split on one variable."""

from dataclasses import replace

import numpy as np

from polyopf.model import Constraints, Problem, Relation


def branch_label(variable: int, above: bool) -> str:
    return f"branch on variable {variable}, {'above' if above else 'below'}"


def branch(problem: Problem, variable: int, value: float, above: bool) -> Problem:
    """The problem where a real variable is at least `value`; or else at most, or under if whole.

    The new constraint comes last. It takes the place of an earlier one on that side of the
    variable, which must be no tighter.
    """
    variables, constraints = problem.variables, problem.constraints
    if variable in problem.integers:
        value = float(np.ceil(value)) - (not above)
    excess = variables.polynomials[[variable]] - value
    label = branch_label(variable, above)
    limit = Constraints.alike(excess if above else -excess, Relation.NONNEGATIVE, [label])
    lower, upper = variables.lower.copy(), variables.upper.copy()
    if above:
        lower[variable] = max(lower[variable], value)
    else:
        upper[variable] = min(upper[variable], value)
    if label in constraints.labels:
        constraints = constraints[np.arange(len(constraints)) != constraints.labels.index(label)]
    variables = replace(variables, lower=lower, upper=upper)
    return replace(problem, variables=variables, constraints=constraints).with_constraints(limit)
