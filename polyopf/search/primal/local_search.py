"""Local solves at any scale, with matrix inequalities and two-valued variables."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from polyopf.compiler.sparsity import two_valued
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation
from polyopf.model import monomials as mono
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate
from polyopf.search.scales import Scales
from polyopf.search.task import LocalSolution, LocalSolver

# A factor with a zero column is a saddle point, so starts keep eigenvalues this far above zero.
_EIGENVALUE_MARGIN = 1e-8


class LocalSearch:
    """Ipopt on the scaled problem. If `costless`, it seeks the smallest feasible point."""

    def __init__(self, scales: Scales, costless: bool = False) -> None:
        self._scales, self._costless = scales, costless
        self._steps = Reformulation.plain(scales.scaled, rectangular=True)
        self._binary, self._values = two_values(scales.problem)

    def __call__(self, start: np.ndarray, near: bool, deadline: Deadline) -> LocalSolution:
        scales, start = self._scales, self._rounded(start)
        if len(self._binary) == len(start):
            return LocalSolution(start)
        real = self._steps.reformulated_point(scales.scaled, start / scales.scale).real
        factors = _factors(self._real, real)
        end = self._solver(np.append(real, factors), near, deadline)
        point = self._steps.original_point(scales.scaled, end.point[: len(real)]) * scales.scale
        own = end.weights is not None and not (self._costless or len(factors))
        weights = end.weights * scales.factors * scales.unit if own else None
        return replace(end, point=self._rounded(point), weights=weights)

    def _rounded(self, point: np.ndarray) -> np.ndarray:
        """The point with each two-valued variable at the nearer of its values."""
        point = point.copy()
        low, high = self._values
        point[self._binary] = np.where(point[self._binary].real < (low + high) / 2, low, high)
        return point

    @cached_property
    def _real(self) -> Problem:
        return reformulate(self._scales.scaled, self._steps)

    @cached_property
    def _solver(self) -> LocalSolver:
        from polyopf.search.primal.ipopt import Ipopt  # CasADi is slow to import

        problem = self._real
        if self._costless:
            zero = Polynomials.constants([0.0])
            problem = replace(problem, objective=zero, squares=problem.variables.polynomials)
        return Ipopt(without_matrices(problem))


def without_matrices(problem: Problem) -> Problem:
    """A real problem with each matrix inequality as `G = F F'`, for a new triangle `F`."""
    constraints, variables = problem.constraints, problem.variables
    count, equations = len(variables), []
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
    entries, side = constraints.polynomials[constraints.rows(np.array([i]))], constraints.sides[i]
    real, imaginary = entries.real, entries.imag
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
    middle, square = -b / a / 2, (b / a / 2) ** 2 - c / a
    radius = np.sqrt(np.abs(square))
    variable, first = np.unique(np.where(square >= 0, variable, -1), return_index=True)
    return variable[variable >= 0], np.array([middle - radius, middle + radius])[
        :, first[variable >= 0]
    ]
