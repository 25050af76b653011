"""A `Problem` as a smooth program: rows of real functions, and variables, between limits.

Complex variables are written in rectangular or in polar coordinates. A constraint on one variable
or modulus becomes that variable's bound, one on an angle difference becomes linear, and two that
limit one polynomial from both sides share a row. Each makes Ipopt's linear systems smaller.
"""

from copy import copy
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from polyopf.model import Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.ragged import spread
from polyopf.model.reformulation import Reformulation, phase_anchors
from polyopf.presolve.reformulation import reformulate

LARGE_VARIABLES = 1000
"""From so many variables on, a local solve's time goes to its linear systems."""


class Nlp:
    """The rows are `linear @ p + quadratic @ p^2`, for the real parts `p` of `stack`.

    The first row is the objective. Redundant, constant and matrix constraints are not imposed.
    """

    def __init__(self, problem: Problem, polar: bool) -> None:
        constraints = problem.constraints
        first = 1 + problem.squares.count
        varies = np.bincount(constraints.owner, constraints.polynomials.degrees) > 0
        needed = np.flatnonzero(
            varies & ~constraints.redundant & (constraints.relation != Relation.MATRIX)
        )
        self._kept = np.append(np.arange(first), first + constraints.rows(needed))
        self._polynomials = problem.polynomials.count
        self._source = problem
        problem = replace(problem, constraints=constraints[needed])
        self._given = problem
        self._steps = Reformulation.plain(problem, rectangular=not polar)
        problem = reformulate(problem, self._steps)
        self._problem = problem
        variables = problem.variables
        constraints = problem.constraints
        self._turning = np.flatnonzero(variables.is_complex)
        self._angle = len(variables) + np.cumsum(variables.is_complex) - 1
        self.count = len(variables) + len(self._turning)

        # A norm with a varying limit, `p0^2 >= |p|^2`, needs `p0 >= 0` beside it.
        heads = first + constraints.starts
        is_norm = constraints.relation == Relation.NORM
        scalar = ~is_norm | (problem.polynomials.degrees[heads] > 0)
        self._heads = heads[scalar]
        self._equal = constraints.relation[scalar] == Relation.ZERO
        rows = self._scalar_rows(problem.polynomials[self._heads])
        self.stack = Polynomials.concatenate([self._in_polar(problem.polynomials), rows])
        norms = np.flatnonzero(is_norm)
        self._norms = self.count + rows.count + np.arange(len(norms))
        shape = 1 + rows.count + len(norms), self.stack.count
        each = np.arange(rows.count)
        places = np.append(0, 1 + each), np.append(0, problem.polynomials.count + each)
        self.linear = sparse.csr_array((np.ones(1 + rows.count), places), shape)
        self.quadratic = self._squared_rows(norms, shape)
        self._by_square = self.quadratic.T
        anchors = phase_anchors(problem)
        self._anchor_angles = self._angle[np.unique(anchors[anchors >= 0])]

    def with_constants(self, problem: Problem) -> "Nlp | None":
        """This program for a problem that differs only in the constants that are its `limits`.

        None if the problem differs in more.
        """
        old = self._source
        constraints = problem.constraints
        old_terms, old_constants = _split(old.polynomials)
        terms, constants = _split(problem.polynomials)
        pairs: list[tuple[ArrayLike, ArrayLike]] = [
            (old.variables.kind, problem.variables.kind),
            (old.constraints.relation, constraints.relation),
            (old.constraints.sizes, constraints.sizes),
            (old.constraints.redundant, constraints.redundant),
            (old_terms.count, terms.count),
            (old_terms.row, terms.row),
            (old_terms.monomials, terms.monomials),
            (old_terms.coefficients, terms.coefficients),
        ]
        if not all(np.array_equal(*pair) for pair in pairs):
            return None
        heads = self._kept[self._heads]
        is_limit = np.zeros(terms.count, bool)
        is_limit[heads[~self._wedges]] = True
        is_limit[1 + problem.squares.count + constraints.starts[constraints.sizes > 1]] = False
        if (constants != old_constants)[~is_limit].any():
            return None
        changed = copy(self)
        changed._set_levels(constants[heads].real)
        return changed

    def coordinates(self, point: np.ndarray) -> np.ndarray:
        """A point of the problem, in this program's variables."""
        point = self._steps.reformulated_point(self._given, point)
        sizes = np.where(self._problem.variables.is_complex, np.abs(point), point.real)
        return np.append(sizes, np.angle(point[self._turning]))

    def point(self, x: np.ndarray) -> np.ndarray:
        return self._steps.original_point(self._given, self._own_point(x))

    def limits(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the variables, then of the rows but the objective."""
        lower, upper = np.full((2, self.count + self.linear.shape[0] - 1), [[-np.inf], [np.inf]])
        lower[self._turning] = lower[self._norms] = 0
        low, high = self._ranges(start)
        np.maximum.at(lower, self._target, low)
        np.minimum.at(upper, self._target, high)
        fixed = self._anchor_angles
        lower[fixed] = upper[fixed] = start[fixed]
        return lower, upper

    def weights(self, start: np.ndarray, x: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian as weights on the problem's polynomials, from those of the `limits`."""
        point = self._own_point(x)
        stack = self._problem.polynomials
        squared = self._by_square @ np.append(1.0, multipliers[self.count :])
        weights = 2 * stack(point).real * squared[: stack.count]
        weights[0] = 1
        # A limit's multiplier goes to the first constraint that sets it.
        multiplier = multipliers[self._target]
        low, high = self._ranges(start)
        tightness = np.where(multiplier > 0, high, -low)
        order = np.lexsort([tightness, self._target])
        chosen = order[np.unique(self._target[order], return_index=True)[1]]
        chosen = chosen[np.isfinite(tightness[chosen])]
        slope = self._slope.copy()
        slope[self._moduli] *= 2 * x[self._target[self._moduli]]
        if self._wedges.any():
            sizes = abs(stack[self._heads[self._wedges]])(np.abs(point))
            slope[self._wedges] = -np.sign(multiplier[self._wedges]) * sizes
        chosen = chosen[slope[chosen] != 0]
        weights[self._heads[chosen]] += multiplier[chosen] / slope[chosen]
        result = np.zeros(self._polynomials)
        result[self._kept] = weights
        return result

    def _own_point(self, x: np.ndarray) -> np.ndarray:
        point, angles = np.split(x, [len(self._problem.variables)])
        if len(angles):
            point = point.astype(complex)
            point[self._turning] *= np.exp(1j * angles)
        return point

    def _in_polar(self, stack: Polynomials) -> Polynomials:
        if not len(self._turning):
            return stack
        words = stack.monomials
        variable = mono.variables_of(words)
        turns = mono.charges(words.reshape(-1, 1))
        turns = turns.reshape(words.shape) * (mono.orientation(words)[1] != 0)[:, None]
        phases = mono.letters(self._angle[variable], True)
        phases = np.where(turns < 0, mono.conjugate_letters(phases), phases) * (turns != 0)
        return replace(stack, monomials=mono.multiply(mono.letters(variable), phases))

    def _scalar_rows(self, heads: Polynomials) -> Polynomials:
        """Give each scalar constraint a `_target` and a range for it; return the rows it takes."""
        constant = heads.total(heads.coefficients.real * (mono.degrees(heads.monomials) == 0))
        varying = heads.filtered(mono.degrees(heads.monomials) > 0)
        lead = np.minimum(varying.starts[:-1], len(varying.row))
        words = mono.stack([varying.monomials, np.zeros((1, 2), np.int32)])[lead]
        factor = np.append(varying.coefficients, 0)[lead]
        i, j = mono.variables_of(words[:, -2:]).T
        degree = varying.degrees
        turns = mono.charges(words[:, -1:])
        crossed = (degree == 2) & (turns != 0) & (mono.charges(words) == 0)
        single = (varying.sizes == 1) & (degree == 1) & (turns == 0)
        self._moduli = (varying.sizes == 1) & crossed & (i == j)
        self._wedges = (varying.sizes == 2) & crossed & (i != j) & (constant == 0) & ~self._equal
        own = single | self._moduli

        # A wedge is `Re(factor zi conj(zj)) >= 0`, or its conjugate.
        self._ends = self._angle[i[self._wedges]], self._angle[j[self._wedges]]
        self._centre = (np.angle(factor) * turns)[self._wedges]
        first, second = (Polynomials.of_monomials(mono.letters(e)[:, None]) for e in self._ends)
        others = ~own & ~self._wedges
        self._slope = np.where(self._wedges, 1.0, factor.real)
        sign = np.where(np.where(factor.real != 0, factor.real, factor.imag) < 0, -1.0, 1.0)
        self._slope[others] = sign[others]
        rows = Polynomials.concatenate([self._in_polar((varying * sign)[others]), first - second])
        # Rows are the same if they agree to the last bit at a random point.
        probe = np.random.default_rng(0).uniform(0.5, 1.5, (self.count, 2)) @ [1, 1j]
        _, place, row = np.unique(rows(probe), return_index=True, return_inverse=True)
        self._target = np.where(own, j, 0)
        self._target[np.append(np.flatnonzero(others), np.flatnonzero(self._wedges))] = (
            self.count + np.argsort(np.argsort(place))[row]
        )
        self._set_levels(constant)
        return rows[np.sort(place)]

    def _set_levels(self, constants: np.ndarray) -> None:
        """From the constants of the scalar constraints: the value of each target on its limit."""
        self._level = -constants / self._slope
        self._level[self._moduli] = np.sqrt(np.maximum(self._level[self._moduli], 0))

    def _ranges(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each scalar constraint allows its target. Of a wedge's turns, that at `start`."""
        low = np.where(self._equal | (self._slope > 0), self._level, -np.inf)
        high = np.where(self._equal | (self._slope < 0), self._level, np.inf)
        _, place, row = np.unique(self._target[self._wedges], True, True)
        inside = np.zeros(len(place), complex)
        np.add.at(inside, row, np.exp(1j * self._centre))
        middle = _nearest_turn(np.angle(inside)[row], start[self._ends[0]] - start[self._ends[1]])
        centre = _nearest_turn(self._centre, middle)
        low[self._wedges] = centre - np.pi / 2
        high[self._wedges] = centre + np.pi / 2
        return low, high

    def _squared_rows(self, norms: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
        """The objective's squares, and `p0^2 - |p|^2` of each norm in the last rows."""
        constraints = self._problem.constraints
        first = 1 + self._problem.squares.count
        heads = constraints.polynomials[constraints.starts[norms]]
        # Dividing by twice a constant limit keeps the row in the units of the norm.
        limit = np.where(heads.degrees > 0, 0.5, heads.largest(np.abs(heads.coefficients)))
        owner, place = spread(constraints.sizes[norms])
        factor = np.where(place == 0, 0.5, -0.5) / np.where(limit > 0, limit, 1e-6)[owner]
        row = np.append(np.zeros(first - 1, int), shape[0] - len(norms) + owner)
        column = np.append(np.arange(1, first), first + constraints.rows(norms))
        return sparse.csr_array((np.append(np.ones(first - 1), factor), (row, column)), shape)


def _split(stack: Polynomials) -> tuple[Polynomials, np.ndarray]:
    """The polynomials without their constants, and those constants."""
    varies = mono.degrees(stack.monomials) > 0
    return stack.filtered(varies), stack.total(stack.coefficients * ~varies)


def _nearest_turn(angles: np.ndarray, near: np.ndarray) -> np.ndarray:
    return angles + 2 * np.pi * np.round((near - angles) / (2 * np.pi))
