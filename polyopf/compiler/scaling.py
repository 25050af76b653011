"""Choose the variables in which a problem is relaxed, and the scales of its rows."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from polyopf.compiler.plan import Plan
from polyopf.compiler.redundancy import chosen_projections, in_a_ball, linear_pairs
from polyopf.model import Kind, Polynomials, Problem
from polyopf.model import monomials as mono
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate

# Rows are divided by the square root of their largest coefficient, but none stays above this.
_LARGEST_COEFFICIENT = 100.0
# A box this narrow, relative to its centre, is a point that outward rounding has widened.
_FIXED_WIDTH = 1e-12
# Centres are multiples of the scale over this, so that rounded bounds do not hide a symmetry.
_CENTRE_GRID = 1024
# Holds a scale at 1 where the coefficients say nothing about it.
_DAMPING = 1e-3
# Up to this many unknowns, the normal equations are quicker than iterations in Python.
_MAX_DENSE_SIDE = 250
# No monomial is scaled by more than 2 to this power, so nothing overflows.
_LARGEST_EXPONENT = 300


def choose_reformulation(problem: Problem, plan: Plan) -> Reformulation:
    """Map bounded real variables to about [-1, 1], and box them so that all moments are bounded."""
    steps = Reformulation.plain(problem, rectangular=plan.hierarchy == "real")
    was_real = np.zeros(len(steps.scale), bool)
    was_real[: len(problem.variables)] = problem.variables.kind == Kind.REAL
    plain = reformulate(problem, steps)
    variables = plain.variables
    if plan.projections:
        steps = replace(steps, projections=chosen_projections(plain, plan))
    bounded = np.isfinite(variables.lower) & np.isfinite(variables.upper)
    lower = np.where(bounded, variables.lower, -1)
    upper = np.where(bounded, variables.upper, 1)
    real = variables.kind == Kind.REAL
    centre = np.where(real, lower / 2 + upper / 2, 0)
    radius = np.maximum(upper - centre, centre - lower)
    fixed = radius <= _FIXED_WIDTH * np.maximum(np.abs(centre), _FIXED_WIDTH**2)
    scale = power_of_two(np.where(fixed, 1, radius))
    centre = np.where(fixed, centre, np.round(centre / scale * _CENTRE_GRID) / _CENTRE_GRID * scale)
    boxed = was_real & bounded
    if boxed.any() and not plan.projections:
        boxed[: len(problem.variables)] &= ~in_a_ball(problem)
    products = linear_pairs(problem) if plan.products else steps.products
    return replace(
        steps, centre=centre, scale=scale, boxes=np.flatnonzero(boxed), products=products
    )


def power_of_two(sizes: np.ndarray) -> np.ndarray:
    """The nearest powers of two, by which a double is scaled exactly."""
    return 2.0 ** np.round(np.log2(sizes))


def balanced_scales(problem: Problem, free: np.ndarray) -> np.ndarray:
    """Scales of the `free` variables that bring each polynomial's coefficients closest together.

    This is least squares on their logarithms. The objective's constant says nothing about scale.
    """
    stack = problem.polynomials
    count = len(problem.variables)
    stack = stack.filtered((stack.row > 0) | (mono.degrees(stack.monomials) > 0))
    term, column = np.nonzero(np.append(free, False)[mono.variables_of(stack.monomials)])
    if not len(term):
        return np.ones(count)
    each = np.arange(len(stack.row))
    columns = np.append(mono.variables_of(stack.monomials[term, column]), count + stack.row)
    powers = sparse.csr_array((np.ones(len(columns)), (np.append(term, each), columns)))
    logs = np.log2(np.abs(stack.coefficients))
    logs -= (stack.total(logs) / np.maximum(stack.sizes, 1))[stack.row]
    if (side := powers.shape[1]) <= _MAX_DENSE_SIDE:
        normal = (powers.T @ powers).toarray() + _DAMPING**2 * np.eye(side)
        fit = np.linalg.solve(normal, powers.T @ -logs)[:count]
    else:
        fit = lsqr(powers, -logs, damp=_DAMPING, iter_lim=200)[0][:count]
    limit = _LARGEST_EXPONENT / max(stack.monomials.shape[1], 1)
    return 2.0 ** np.round(np.clip(fit, -limit, limit))


def largest_coefficients(polynomials: Polynomials) -> np.ndarray:
    """The largest magnitude of a coefficient in each polynomial, but for its constant term."""
    varying = mono.degrees(polynomials.monomials) > 0
    return polynomials.largest(np.abs(polynomials.coefficients) * varying)


def row_scales(largest: np.ndarray) -> np.ndarray:
    """The factors for rows with these largest coefficients."""
    largest = np.where(largest > 0, largest, 1.0)
    return np.clip(np.sqrt(largest), 1.0, _LARGEST_COEFFICIENT) / largest
