"""Bounds on the variables of the points that matter, beyond those that intervals can derive.

Any `Enclosure` whatever must give true bounds.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from polyopf.errors import InputError
from polyopf.model import letters
from polyopf.model import monomials as mono
from polyopf.model.certificate import Enclosure
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.intervals import EPSILON, eased
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Problem
from polyopf.presolve.bounds import Step, derive_bounds


def enclose(problem: Problem, enclosure: Enclosure) -> Problem:
    """The problem with bounds that hold at each feasible point that costs at most the cutoff."""
    if not len(enclosure.cutoff) and not len(enclosure.variables):
        return problem
    below = sublevel(problem, enclosure.cutoff)
    if len(enclosure.variables):
        below = derive_bounds(within_faces(below, enclosure), again=True)
    return replace(problem, variables=below.variables)


def sublevel(problem: Problem, cutoff: np.ndarray, steps: list[Step] | None = None) -> Problem:
    """The problem with the constraint `objective <= cutoff`, if there is one, and its bounds."""
    if cutoff.shape not in ((0,), (1,)) or np.iscomplexobj(cutoff) or not np.isfinite(cutoff).all():
        raise InputError("the cutoff is not one finite number")
    if not len(cutoff):
        return derive_bounds(problem, steps=steps)
    objective = problem.objective
    constant = mono.degrees(objective.monomials) == 0
    limit = np.nextafter(cutoff + eased(-objective.coefficients[constant].real.sum()), np.inf)
    row = Constraints.alike(limit - objective.filtered(~constant), Relation.NONNEGATIVE, ["cutoff"])
    return derive_bounds(problem.with_constraints(row), again=True, steps=steps)


def linear_constraints(constraints: Constraints) -> np.ndarray:
    """A mask of the real linear equalities and inequalities that are not redundant."""
    heads = constraints.polynomials[constraints.starts]
    linear = (heads.degrees == 1) & ~heads.largest(letters.is_complex(heads.monomials).any(axis=1))
    return linear & ~constraints.redundant & (constraints.relation <= Relation.NONNEGATIVE)


def half_spaces(problem: Problem) -> sparse.csr_array:
    """The rows `G (1, x) >= 0`: linear constraints, negated equalities, lower and upper bounds."""
    constraints = problem.constraints
    variables = problem.variables
    heads = constraints.polynomials[constraints.starts]
    linear = linear_constraints(constraints)
    x = variables.polynomials
    real = ~variables.is_complex
    above = real & np.isfinite(variables.lower)
    below = real & np.isfinite(variables.upper)
    rows = Polynomials.concatenate(
        [
            heads[linear],
            -heads[linear & (constraints.relation == Relation.ZERO)],
            x[above] - variables.lower[above],
            variables.upper[below] - x[below],
        ]
    )
    column = 1 + mono.variables_of(rows.monomials.max(axis=1, initial=0))
    shape = rows.count, 1 + len(variables)
    return sparse.csr_array((rows.coefficients.real, (rows.row, column)), shape)


def within_faces(problem: Problem, enclosure: Enclosure) -> Problem:
    """Each sum says `+-x <= reach + slant * m`, with `m` the largest `|x|`; so `m` is bounded."""
    rows = half_spaces(problem)
    chosen = enclosure.variables
    variables = problem.variables
    weights = enclosure.weights
    count = len(chosen)
    if (
        weights.shape != (2 * count, rows.shape[0])
        or not (np.isrealobj(weights) and np.isfinite(weights).all() and (weights >= 0).all())
        or not np.isin(chosen, np.flatnonzero(~variables.is_complex)).all()
    ):
        raise InputError("the enclosure does not fit this problem")
    sums = weights @ rows
    sizes = weights @ abs(rows)
    error = 2 * (rows.shape[0] + 2) * EPSILON * sizes
    sums[np.arange(2 * count), 1 + np.tile(chosen, 2)] += np.repeat([1.0, -1.0], count)
    slant = 2 * (abs(sums) + error)[:, 1:].sum(axis=1)
    reach = sums[:, 0] + error[:, 0]
    others = np.delete(sizes[:, 1:], chosen, axis=1)
    if others.any() or not (slant.max() <= 0.5 and np.isfinite(reach).all()):
        return problem
    reach += 4 * (slant + EPSILON) * abs(reach).max()
    lower = variables.lower.copy()
    upper = variables.upper.copy()
    np.minimum.at(upper, chosen, reach[:count])
    np.maximum.at(lower, chosen, -reach[count:])
    if (lower > upper).any():
        return problem
    return replace(problem, variables=replace(variables, lower=lower, upper=upper))
