"""Reformulate a problem with the same optimum: other variables, and constraints that follow.

A certificate is written in the reformulated problem's terms, so any `Reformulation` whatever must
give a problem whose optimum is no higher.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from polyopf.errors import InputError
from polyopf.model import letters
from polyopf.model.constraints import Constraints, Relation
from polyopf.model.polynomials import Polynomials
from polyopf.model.problem import Kind, Problem, Variables
from polyopf.model.reformulation import Reformulation, rectangular_images
from polyopf.presolve.bounds import monomial_ranges


def reformulate(problem: Problem, steps: Reformulation, magnitudes: bool = False) -> Problem:
    """Apply the steps. With `magnitudes`, nothing cancels: coefficients bound all their parts."""
    stack = abs(problem.polynomials) if magnitudes else problem.polynomials
    variables = problem.variables
    if steps.rectangular:
        images, imaginary = rectangular_images(problem)
        stack = stack.substituted(abs(images) if magnitudes else images)
        variables = _rectangular_variables(variables, imaginary)
    _check(steps, variables)
    if steps.centre.any() or (steps.scale != 1).any():
        if not steps.centre.any() and (np.frexp(steps.scale)[0] == 0.5).all():
            stack = _scaled(stack, steps.scale)
        elif steps.centre[variables.kind == Kind.REAL].any() and not magnitudes:
            stack = stack.shifted(steps.centre.real, steps.scale)
        else:
            images = variables.polynomials * steps.scale + steps.centre
            stack = stack.substituted(abs(images) if magnitudes else images)
        variables = _scaled_variables(variables, steps.centre, steps.scale)
    if stack is not problem.polynomials:
        integers = np.flatnonzero(variables.is_integer)
        problem = replace(problem.with_polynomials(stack), variables=variables, integers=integers)
    if len(steps.boxes):
        problem = problem.with_constraints(_boxes(variables, steps.boxes, magnitudes))
    if len(steps.products):
        problem = problem.with_constraints(_products(problem.constraints, steps.products))
    if len(steps.projections):
        problem = problem.with_constraints(projections(problem, steps.projections, magnitudes))
    return problem


def _scaled(stack: Polynomials, scale: np.ndarray) -> Polynomials:
    """Replace each variable `x` by `scale * x`, for powers of two, which round nothing."""
    factors = np.append(scale, 1.0)[letters.variable(stack.monomials)].prod(axis=1)
    return stack.with_coefficients(stack.coefficients * factors).collected()


def projections(problem: Problem, rows: np.ndarray, magnitudes: bool = False) -> Constraints:
    """The constraints that `Reformulation.projections` asks for."""
    constraints = problem.constraints
    count = len(problem.variables)
    source = rows[:, 0]
    sign = rows[:, 1]
    relation = constraints.relation[source]
    allowed = (relation == Relation.ZERO) | ((relation == Relation.NONNEGATIVE) & (sign == 1))
    used, row = np.unique(2 * source + (sign < 0), return_inverse=True)
    signs = 1.0 if magnitudes else 1.0 - 2 * (used % 2)
    stack = constraints.polynomials[constraints.starts[used // 2]] * signs
    ranges = np.array(monomial_ranges(stack.monomials, problem.variables))
    if (
        not (allowed.all() and np.isfinite(ranges).all())
        or letters.is_complex(stack.monomials).any()
    ):
        raise InputError("a projection is asked for a constraint that is not real and bounded")
    tops = (stack.coefficients.real * (np.abs(ranges) if magnitudes else ranges)).max(axis=0)
    kept, column = np.nonzero(rows[:, 2:] >= 0)
    sets = sparse.csr_array(
        (np.ones(len(kept)), (kept, rows[kept, 2 + column])), (len(rows), count)
    )
    terms = Polynomials.of_monomials(stack.monomials)
    shared = (sets.sign() @ terms.support(count).T).tocoo()
    inside = shared.data == terms.support(count).sum(axis=1)[shared.col]
    inside &= stack.row[shared.col] == row[shared.row]
    term = shared.col[inside]
    owner = shared.row[inside]
    # All terms at their largest, and then the difference that each kept term makes.
    changes = terms[term] * stack.coefficients.real[term] - tops[term] * (-1 if magnitudes else 1)
    totals = Polynomials.constants(tops).summed(stack.row, stack.count)[row]
    labels = [f"part of {constraints.labels[i]}" for i in source]
    cuts = changes.summed(owner, len(rows)) + totals
    return Constraints.alike(cuts, Relation.NONNEGATIVE, labels, redundant=True)


def _rectangular_variables(variables: Variables, imaginary: np.ndarray) -> Variables:
    """The variables with a real and an imaginary part for each complex one."""
    is_complex = variables.is_complex
    nominal = variables.nominal
    source = np.concatenate([np.arange(len(variables)), imaginary])
    names = [f"Re {n}" if c else n for n, c in zip(variables.names, is_complex, strict=True)]
    return Variables(
        (*names, *(f"Im {variables.names[i]}" for i in imaginary)),
        np.where(is_complex, Kind.REAL, variables.kind)[source],
        np.where(is_complex, -variables.upper, variables.lower)[source],
        variables.upper[source],
        np.concatenate([nominal.real, (nominal.imag + 0 * nominal.real)[imaginary]]),
        variables.is_integer[source],
    )


def _scaled_variables(variables: Variables, centre: np.ndarray, scale: np.ndarray) -> Variables:
    """The variables `(x - centre) / scale`. One that this moves need not be whole any more."""
    lower = (variables.lower - centre) / scale
    upper = (variables.upper - centre) / scale
    # Two roundings each, so the bounds move outward by more than two.
    widening = 4 * np.finfo(float).eps
    return replace(
        variables,
        lower=lower * (1 - widening * np.sign(lower)),
        upper=upper * (1 + widening * np.sign(upper)),
        nominal=(variables.nominal - centre) / scale,
        is_integer=variables.is_integer & (centre == 0) & (scale == 1),
    )


def _check(steps: Reformulation, variables: Variables) -> None:
    """Raise `InputError` unless the steps fit the variables."""
    centre = steps.centre
    scale = steps.scale
    if centre.shape != (len(variables),) or scale.shape != centre.shape:
        raise InputError("the scaling is for another number of variables")
    if not (np.isfinite(centre + scale).all() and np.isreal(centre).all() and (scale > 0).all()):
        raise InputError("the scaling is not finite, real and positive")
    if centre[variables.is_complex].any():
        raise InputError("the scaling moves a complex variable's centre")


def _boxes(variables: Variables, boxed: np.ndarray, magnitudes: bool) -> Constraints:
    """The constraints `(upper - x)(x - lower) >= 0` of some variables."""
    lower = variables.lower[boxed]
    upper = variables.upper[boxed]
    if (variables.kind[boxed] != Kind.REAL).any() or not np.isfinite(upper - lower).all():
        raise InputError("a box is asked for a variable that is not real and bounded")
    u = variables.polynomials[boxed]
    box = abs(upper - u) * abs(u - lower) if magnitudes else (upper - u) * (u - lower)
    labels = [f"box of {variables.names[i]}" for i in boxed]
    return Constraints.alike(box, Relation.NONNEGATIVE, labels, redundant=True)


def _products(constraints: Constraints, pairs: np.ndarray) -> Constraints:
    """The products of some pairs of inequalities."""
    if (constraints.relation[pairs] != Relation.NONNEGATIVE).any():
        raise InputError("a product is asked for a constraint that is not an inequality")
    left, right = (constraints.polynomials[constraints.starts[side]] for side in pairs.T)
    labels = [f"{constraints.labels[i]} times {constraints.labels[j]}" for i, j in pairs]
    return Constraints.alike(left * right, Relation.NONNEGATIVE, labels, redundant=True)
