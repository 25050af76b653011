"""Follow the cost far out, in many digits, to catch a slow fall that floating point hides.

`(y - x^2)^2 - 1e-9 x` has no lower bound, yet it is within rounding of a sum of squares. So each
variable in turn is held at ever larger values while Newton's method settles the others.
"""

from collections import Counter
from decimal import Context, Decimal, localcontext
from fractions import Fraction
from functools import partial

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.exact import Terms
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.search.primal.local_search import without_matrices

# Enough digits for terms of degree 12 to cancel at the largest distance.
_DIGITS = 400
# The values at which a variable is held. Each is the square of the one before.
_DISTANCES = 1e3, 1e6, 1e12, 1e24
# From up to this far, the held variable is also let go, to find wells on the way back.
_MAX_RELEASED = 1e6
_MAX_NEWTON_STEPS = 60
# A step or a violation this small is zero.
_TOLERANCE = Decimal("1e-60")
# This keeps Newton's equations regular, and coordinates off zero.
_TINY = Decimal("1e-150")
# A double is taken for a fraction with at most this denominator, if one rounds to it...
_SIMPLE_DENOMINATOR = 10**6
# ...or else for a decimal, which is exact if it has at most these digits.
_SIMPLE_DIGITS = 12

MAX_VARIABLES = 30
"""Larger problems are not followed: the dense solves are in Python."""

_Terms = list[tuple[Decimal, Decimal, dict[int, int]]]


def falls_below(problem: Problem, start: np.ndarray, level: float, deadline: Deadline) -> bool:
    """Whether a far-off feasible point was found that costs less than `level`."""
    steps = Reformulation.plain(problem, rectangular=True)
    real = without_matrices(reformulate(problem, steps))
    variables = real.variables
    constraints = real.constraints
    if len(problem.variables) > MAX_VARIABLES:
        return False
    norms = np.flatnonzero(constraints.relation == Relation.NORM)
    cost = real.objective + (real.squares * real.squares).summed()
    heads = constraints.polynomials[constraints.starts]
    equal = set(np.flatnonzero(constraints.relation == Relation.ZERO).tolist())
    origin = np.ones(len(variables))
    origin[: len(steps.scale)] = steps.reformulated_point(problem, start).real
    written = []
    if problem.written and not problem.variables.is_complex.any() and not problem.squares.count:
        own = problem.constraints
        written = problem.exact([0, *(1 + own.starts[own.relation != Relation.MATRIX])])
    with localcontext(Context(prec=_DIGITS, traps=[])):
        objective, *rows = _exact(
            Polynomials.concatenate([cost, heads, constraints.expansions(norms)]), written
        )
        settles = partial(_settles_below, objective, rows, equal, Decimal(level), deadline)
        for held in range(len(steps.scale)):
            for sign, limit in ((1, variables.upper[held]), (-1, -variables.lower[held])):
                x = np.array([Decimal(value) for value in origin])
                for distance in _DISTANCES:
                    if distance > limit or deadline.expired:
                        break
                    x[held] = Decimal(sign * distance)
                    if settles(x, held) or (distance <= _MAX_RELEASED and settles(x.copy(), -1)):
                        return True
                    # Newton's method stays on an axis, and a valley may run between the axes.
                    if distance == _MAX_RELEASED and settles(np.full(len(x), x[held]), held):
                        return True
                    x = x * abs(x)  # the next distance is this one squared
    return False


def _exact(stack: Polynomials, known: list[Terms]) -> list[_Terms]:
    """Each term's coefficient as it was most likely written, its uncertainty, and its powers.

    The first rows are `known` in the user's numbers, which count where a double cannot hold them.
    """
    rows: list[_Terms] = [[] for _ in range(stack.count)]
    words = mono.variables_of(stack.monomials).tolist()
    columns = stack.row, words, stack.monomials.tolist(), stack.coefficients.real.tolist()
    for row, word, letters, value in zip(*columns, strict=True):
        given = known[row].get(tuple(filter(None, letters)), value) if row < len(known) else value
        simple = Fraction(value).limit_denominator(_SIMPLE_DENOMINATOR)
        written = Decimal(repr(value))
        doubt = Decimal(0)
        if given not in (value, Fraction(written)):
            written = Decimal(given.numerator) / given.denominator  # type: ignore[union-attr]
        elif float(simple) == value and abs(simple.numerator) < 10**_SIMPLE_DIGITS:
            written = Decimal(simple.numerator) / simple.denominator
        elif len(written.normalize().as_tuple().digits) > _SIMPLE_DIGITS:
            doubt = abs(written) * Decimal(4 * np.finfo(float).eps)
        rows[row].append((written, doubt, Counter(v for v in word if v >= 0)))
    return rows


def _settles_below(
    objective: _Terms,
    rows: list[_Terms],
    equal: set[int],
    level: Decimal,
    deadline: Deadline,
    x: np.ndarray,
    held: int,
) -> bool:
    """Newton's method on `x`, in place. An inequality that is once broken is then held at zero."""
    count = len(x)
    multipliers = dict.fromkeys(equal, Decimal(0))
    free = np.flatnonzero(np.arange(count) != held)
    for _ in range(_MAX_NEWTON_STEPS):
        x[x == 0] = _TINY
        value, doubt, gradient, hessian = _expansion(objective, x)
        parts = [_expansion(row, x) for row in rows]
        broken = [
            i for i, p in enumerate(parts) if (abs(p[0]) if i in equal else -p[0]) > _TOLERANCE
        ]
        if not broken and value + doubt < level:
            return True
        multipliers = dict.fromkeys(broken, Decimal(0)) | multipliers
        size = len(free) + len(multipliers)
        system = np.full((size, size + 1), Decimal(0))
        for k, (i, multiplier) in enumerate(multipliers.items(), len(free)):
            hessian = hessian + multiplier * parts[i][3]
            system[k, : len(free)] = system[: len(free), k] = parts[i][2][free]
            system[k, k] = -_TINY
            system[k, -1] = -parts[i][0]
        system[: len(free), : len(free)] = hessian[np.ix_(free, free)]
        system[range(len(free)), range(len(free))] += _TINY
        system[: len(free), -1] = -gradient[free]
        step = _solved(system)
        if deadline.expired or not all(entry.is_finite() for entry in step):
            break
        x[free] += step[: len(free)]
        multipliers = dict(zip(multipliers, step[len(free) :], strict=True))
        if all(abs(entry) < _TOLERANCE for entry in step[: len(free)]):
            break
    return False


def _expansion(terms: _Terms, x: np.ndarray) -> tuple[Decimal, Decimal, np.ndarray, np.ndarray]:
    """The value, its uncertainty, the gradient and the Hessian."""
    value = doubt = Decimal(0)
    gradient = np.full(len(x), value)
    hessian = np.full((len(x), len(x)), value)
    for coefficient, uncertainty, powers in terms:
        monomial = Decimal(1)
        for i, power in powers.items():
            monomial *= x[i] ** power
        term = coefficient * monomial
        value += term
        doubt += uncertainty * abs(monomial) + abs(term).scaleb(10 - _DIGITS)
        for i, power in powers.items():
            slope = term * power / x[i]
            gradient[i] += slope
            for j, other in powers.items():
                hessian[i, j] += slope * (other - (i == j)) / x[j]
    return value, doubt, gradient, hessian


def _solved(system: np.ndarray) -> np.ndarray:
    """Gauss-Jordan elimination of a square matrix with its right side as a last column."""
    for k in range(len(system)):
        pivot = k + int(np.argmax(abs(system[k:, k])))
        system[[k, pivot]] = system[[pivot, k]]
        row = system[k] / system[k, k]
        system -= np.outer(system[:, k], row)
        system[k] = row
    return system[:, -1]
