"""Local solves at any scale, with matrix inequalities and discrete variables."""

import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from polyopf.compiler.sparsity import two_valued
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.search.core import Search
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.moves import Moves
from polyopf.search.primal.sqp import Sqp
from polyopf.search.scales import Scales
from polyopf.search.task import NONE_FIXED, LocalSolution, LocalSolver

# A factor with a zero column is a saddle point, so starts keep eigenvalues this far above zero.
_EIGENVALUE_MARGIN = 1e-8
# SLSQP is dense. It is quicker than Ipopt up to these variables...
_MAX_SQP_VARIABLES = 70
# ...and up to these variables times rows.
_MAX_SQP_ENTRIES = 12_000
# Estimated seconds, fitted to measured times.
_SQP_SECONDS = 1e-4  # an iteration of SLSQP
_TERM_SECONDS = 1e-7  # each term, in that or in a step of `Moves`
_FLOP_SECONDS = 2.5e-9  # each flop of its dense algebra
_MOVE_SECONDS = 1e-4  # a step of `Moves`
_IPOPT_SECONDS = 6e-4  # an iteration of Ipopt
_IPOPT_TERM_SECONDS = 4.5e-7  # each term in that
# Setting up a solve takes as long as this many iterations.
_SET_UP_ITERATIONS = 8


class LocalSearch:
    """SLSQP or Ipopt on the scaled problem, after steps in its discrete variables.

    If `careful`, it is always Ipopt. If `costless`, that seeks the smallest feasible point.
    """

    def __init__(self, scales: Scales, careful: bool = False, costless: bool = False) -> None:
        problem = scales.problem
        self._scales = scales
        self._costless = costless
        self._problem = problem
        self._steps = Reformulation.plain(scales.scaled, rectangular=True)
        self._binary, self._values = two_values(problem)
        self._discrete = problem.is_integer
        self._discrete[self._binary] = True
        count = len(problem.variables)
        constraints = problem.constraints
        plain = not (problem.variables.is_complex.any() or problem.squares.count)
        self._plain = plain and bool((constraints.relation <= Relation.NONNEGATIVE).all())
        free = count - int(self._discrete.sum())
        terms = len(problem.polynomials.row)
        small = free <= _MAX_SQP_VARIABLES and count * len(
            constraints
        ) <= _MAX_SQP_ENTRIES * count / (free + 1)
        self.is_small = (
            self._plain and small and count <= 4 * _MAX_SQP_VARIABLES and not (careful or costless)
        )
        """Whether Ipopt is not needed."""
        letters = problem.polynomials.monomials.size * problem.polynomials.monomials.shape[1] / 4
        self._move_seconds = _MOVE_SECONDS + _TERM_SECONDS * terms
        self._seconds = _IPOPT_SECONDS + _IPOPT_TERM_SECONDS * terms
        if self.is_small:
            self._seconds = (
                _SQP_SECONDS
                + _TERM_SECONDS * letters
                + _FLOP_SECONDS * free**2 * (len(constraints) + free)
            )

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        if not len(fixed):
            return self.solve(start, near, deadline)[0]
        held = np.isin(np.arange(len(start)), fixed)
        end = self._continuous(start, held, near, deadline, polish=True)
        return replace(end, point=self._problem.lifts.completed(end.point))

    def solve(
        self, start: np.ndarray, near: bool, deadline: Deadline, polish: bool = True
    ) -> tuple[LocalSolution, float]:
        """The end, and the estimated seconds. Without `polish`, it may be good to fewer digits."""
        held = np.isin(np.arange(len(start)), self._binary)
        work = 0.0
        affordable = not self.is_small or (~held).sum() <= _MAX_SQP_VARIABLES
        if not near and affordable and (self._discrete & ~held).any():  # first as real numbers
            end = self._continuous(self._rounded_pairs(start), held, False, deadline, False)
            start = end.point
            work = self.seconds(end.iterations)
        start = self.rounded(start) if self._discrete.any() or len(self._problem.lifts) else start
        if self._plain and self._discrete.any() and np.isfinite(start).all():
            start, steps = self._moves(start)
            start = self.rounded(start)
            work = work + steps * self._move_seconds
        if self._discrete[: len(start) - len(self._problem.lifts)].all():
            return LocalSolution(start), work
        end = self._continuous(start, self._discrete, near, deadline, polish)
        return replace(end, point=self.rounded(end.point)), work + self.seconds(end.iterations)

    def seconds(self, iterations: int) -> float:
        return (iterations + _SET_UP_ITERATIONS) * self._seconds

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """The nearest point whose discrete and lifted variables are as they must be."""
        point = self._rounded_pairs(point)
        integers = self._problem.integers
        point[integers] = np.round(point[integers].real) + 0.0
        return self._problem.lifts.completed(point)

    def _rounded_pairs(self, point: np.ndarray) -> np.ndarray:
        point = point.copy()
        low, high = self._values
        point[self._binary] = np.where(point[self._binary].real < (low + high) / 2, low, high)
        return point

    def _continuous(
        self, start: np.ndarray, held: np.ndarray, near: bool, deadline: Deadline, polish: bool
    ) -> LocalSolution:
        scales = self._scales
        start = np.nan_to_num(start / scales.scale, posinf=1.0, neginf=-1.0)
        if self.is_small:
            lower = np.where(held, start, -np.inf)
            upper = np.where(held, start, np.inf)
            end = self._sqp(start, lower, upper, polish)
            return replace(end, point=end.point * scales.scale)
        real = self._steps.reformulated_point(scales.scaled, start).real
        factors = _factors(self._real, real)
        # A two-valued variable's own equation holds it, and has a multiplier that proofs can use.
        has_equation = np.isin(np.arange(len(start)), self._binary) & ~self._problem.is_integer
        fixed = np.flatnonzero(held & ~has_equation)
        end = self._ipopt(np.append(real, factors), near, deadline, fixed)
        point = self._steps.original_point(scales.scaled, end.point[: len(real)]) * scales.scale
        own = end.weights is not None and not (self._costless or len(factors) or len(fixed))
        weights = end.weights * scales.factors * scales.unit if own else None
        return replace(end, point=point, weights=weights)

    @cached_property
    def _moves(self) -> Moves:
        return Moves(self._problem, self._binary, self._values)

    @cached_property
    def _sqp(self) -> Sqp:
        return Sqp(self._scales.scaled)

    @cached_property
    def _real(self) -> Problem:
        return reformulate(self._scales.scaled, self._steps)

    @cached_property
    def _ipopt(self) -> LocalSolver:
        problem = self._real
        if self._costless:
            zero = Polynomials.constants([0.0])
            problem = replace(problem, objective=zero, squares=problem.variables.polynomials)
        return Ipopt(without_matrices(problem))


def solve_locally(
    search: Search,
    start: np.ndarray,
    near: bool,
    polish: bool = True,
    solver: LocalSearch | None = None,
) -> LocalSolution:
    """A local solve by the task's `LocalSearch` or by another, with its time counted."""
    began = time.perf_counter()
    end, work = (solver or local_search_of(search)).solve(start, near, search.deadline, polish)
    search.spend("local", time.perf_counter() - began, work)
    return end


def local_search_of(search: Search) -> LocalSearch:
    """The task's usual solver, which for a polynomial problem is a `LocalSearch`."""
    solver = search.task.local_solvers[0]
    assert isinstance(solver, LocalSearch)
    return solver


def without_matrices(problem: Problem) -> Problem:
    """A real problem with each matrix inequality as `G = F F'`, for a new triangle `F`."""
    constraints = problem.constraints
    variables = problem.variables
    count = len(variables)
    equations = []
    for i in np.flatnonzero(constraints.relation == Relation.MATRIX).tolist():
        entries = _real_entries(constraints, i)
        side = round(entries.count**0.5)
        row, column = np.tril_indices(side)
        letter = np.zeros((side, side), np.int32)
        letter[row, column] = mono.letters(count + np.arange(len(row)))
        entry, k = np.nonzero(np.arange(side) <= column[:, None])
        words = mono.multiply(letter[row[entry], k, None], letter[column[entry], k, None])
        product = Polynomials.from_terms(len(row), entry, words, np.ones(len(k)))
        labels = [constraints.labels[i]] * len(row)
        equations.append(
            Constraints.alike(entries[row * side + column] - product, Relation.ZERO, labels)
        )
        count += len(row)
    if not equations:
        return problem
    names = [f"factor {k}" for k in range(count - len(variables))]
    variables = variables.extended(names, Kind.REAL)
    scalar = constraints[constraints.relation != Relation.MATRIX]
    return replace(problem, variables=variables, constraints=scalar).with_constraints(*equations)


def _real_entries(constraints: Constraints, i: int) -> Polynomials:
    """Matrix constraint i by rows; as `[[Re, -Im], [Im, Re]]` if it is not real."""
    entries = constraints.polynomials[constraints.rows(np.array([i]))]
    side = constraints.sides[i]
    real = entries.real
    imaginary = entries.imag
    if len(imaginary.row):
        place = np.arange(side**2).reshape(side, side)
        index = np.block([[place, place + 2 * side**2], [place + side**2, place]])
        real = Polynomials.concatenate([real, imaginary, -imaginary])[index.ravel()]
    return real.with_coefficients(real.coefficients.real)


def _factors(problem: Problem, point: np.ndarray) -> np.ndarray:
    """Starting values for the new variables of `without_matrices`."""
    parts = [np.zeros(0)]
    for i in np.flatnonzero(problem.constraints.relation == Relation.MATRIX).tolist():
        entries = np.nan_to_num(_real_entries(problem.constraints, i)(point), posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(entries.reshape(round(len(entries) ** 0.5), -1))
        root = vectors * np.sqrt(np.abs(values) + _EIGENVALUE_MARGIN)
        parts.append(np.linalg.qr(root.T).R.T[np.tril_indices(len(values))])
    return np.concatenate(parts)


def two_values(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The two-valued variables whose equations have real roots, and those: shape (2, variables)."""
    variable, equations = two_valued(problem)
    degree = mono.degrees(equations.monomials)
    c, b, a = (equations.total(equations.coefficients.real * (degree == k)) for k in range(3))
    middle = -b / a / 2
    square = (b / a / 2) ** 2 - c / a
    radius = np.sqrt(np.abs(square))
    variable, first = np.unique(np.where(square >= 0, variable, -1), return_index=True)
    return variable[variable >= 0], np.array([middle - radius, middle + radius])[
        :, first[variable >= 0]
    ]
