"""Choose where to look, and the variables in which to relax, from the points found so far."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from polyopf.compiler import Plan
from polyopf.compiler.scaling import balanced_scales, choose_reformulation, power_of_two
from polyopf.model import Kind, Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Enclosure
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.enclosure import half_spaces, sublevel
from polyopf.presolve.reformulation import reformulate

# Each variable of a polytope costs two linear programs.
_MAX_FACES = 200
# Bounds this many times wider than the scale are no longer worth a box.
_LOOSE_BOX = 8.0
# A monomial of scales stays within 2 to this power of 1, so that it does not overflow.
_MAX_EXPONENT = 250
# Centres are multiples of the scale over this, so that shifting rounds little.
_CENTRE_GRID = 16
# A constraint binds if its value is under this share of its largest coefficient.
_BINDING = 1e-5


def choose_enclosure(problem: Problem, cutoff: float | None) -> Enclosure:
    """A cutoff, and multipliers that bound a polytope which intervals leave unbounded."""
    enclosure = Enclosure(np.array([] if cutoff is None else [cutoff], float))
    below = sublevel(problem, enclosure.cutoff)
    unbounded = ~np.isfinite(below.variables.upper - below.variables.lower)
    if not unbounded.any():
        return enclosure
    rows = half_spaces(below)
    coupled = rows[np.flatnonzero(np.diff(rows[:, 1:].indptr) > 1), 1:]
    held = np.unique(coupled.indices)
    if not unbounded[held].any() or len(held) > _MAX_FACES:
        return enclosure
    from scipy.optimize import linprog  # slow to import, and seldom needed

    found = []
    weights = []
    for variable in held:
        target = 1.0 * (np.arange(len(unbounded)) == variable)
        constants = rows[:, [0]].toarray()[:, 0]
        ends = [linprog(constants, A_eq=rows[:, 1:].T, b_eq=sign * target) for sign in (-1, 1)]
        if all(end.success for end in ends):
            found.append(variable)
            weights.append([np.maximum(end.x, 0) for end in ends])
    if not found:
        return enclosure
    return replace(
        enclosure, variables=np.array(found), weights=np.concatenate(np.swapaxes(weights, 0, 1))
    )


def standard_scaling(
    problem: Problem, plan: Plan, points: np.ndarray | None = None
) -> Reformulation:
    """Bounded variables fill [-1, 1]; the others are scaled by the coefficients and the points."""
    steps = choose_reformulation(problem, plan)
    variables = problem.variables
    if np.isfinite(variables.upper - variables.lower).all():
        return steps
    reformulated = reformulate(problem, steps)
    variables = reformulated.variables
    free = ~np.isfinite(variables.upper - variables.lower) & (variables.kind != Kind.LINEAR)
    sizes = balanced_scales(reformulated, free)
    for point in () if points is None else points:
        sizes = np.maximum(sizes, np.abs(steps.reformulated_point(problem, point)))
    return replace(steps, scale=np.where(free, _usable(sizes, problem), steps.scale))


def local_scalings(
    problem: Problem, plan: Plan, points: np.ndarray, rise: float
) -> Iterator[Reformulation]:
    """Scalings around the points, for when the standard one loses too many digits.

    In the first, the shifted coefficients are balanced. In the second, the cost rises by about
    `rise` along each axis. The last has the size of the points, and keeps their symmetry.
    """
    steps = standard_scaling(problem, plan, points)
    plain = Reformulation.plain(problem, steps.rectangular)
    spots = np.array([plain.reformulated_point(problem, point) for point in points])
    variables = reformulate(problem, plain).variables
    middle = (spots.real.max(axis=0) + spots.real.min(axis=0)) / 2 * (variables.kind == Kind.REAL)
    spread = np.abs(spots - middle).max(axis=0)
    around = reformulate(
        problem, replace(plain, centre=spots[0].real * (variables.kind == Kind.REAL))
    )
    cost = around.objective
    count = len(variables)
    words = mono.variables_of(cost.monomials)
    last = words.max(axis=1, initial=-1)
    degree = mono.degrees(cost.monomials)
    pure = (degree > 0) & ((words == last[:, None]).sum(axis=1) == degree)
    reach = np.full(count, np.inf)
    np.minimum.at(reach, last[pure], (rise / np.abs(cost.coefficients[pure])) ** (1 / degree[pure]))
    # At a minimizer, the cost's slopes and the values of binding constraints say nothing of scale.
    stack = replace(around, objective=cost.filtered(degree > 1)).polynomials
    moduli = np.abs(stack.coefficients)
    binding = (mono.degrees(stack.monomials) == 0) & (
        moduli < _BINDING * stack.largest(moduli)[stack.row]
    )
    curved = around.with_polynomials(stack.filtered(~binding))
    balanced = balanced_scales(curved, np.ones(count, bool))
    for centre, sizes in (
        (middle, np.maximum(balanced, spread)),
        (middle, np.maximum(reach, spread)),
        (0 * middle, np.maximum(np.abs(spots).max(axis=0), reach)),
    ):
        scale = _usable(np.minimum(sizes, steps.scale + np.abs(middle - centre)), problem)
        centre = np.round(centre / scale * _CENTRE_GRID) / _CENTRE_GRID * scale
        tight = (variables.upper - variables.lower)[steps.boxes] <= _LOOSE_BOX * scale[steps.boxes]
        yield replace(steps, centre=centre, scale=scale, boxes=steps.boxes[tight])


def _usable(sizes: np.ndarray, problem: Problem) -> np.ndarray:
    """The nearest powers of two at which no monomial overflows."""
    limit = 2.0 ** (_MAX_EXPONENT // max(problem.polynomials.monomials.shape[1], 1))
    return power_of_two(np.clip(sizes, 1 / limit, limit))
