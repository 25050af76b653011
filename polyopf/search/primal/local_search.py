"""Local solves at any scale, with matrix inequalities and two-valued variables."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polyopf.compiler.scaling import balanced_scales, largest_coefficients
from polyopf.compiler.sparsity import two_valued
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Kind, Polynomials, Problem, Relation, Variables
from polyopf.model import monomials as mono
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.reformulation import reformulate

if TYPE_CHECKING:
    from polyopf.search.primal.ipopt import LocalSolver

# A factor with a zero column is a saddle point, so starts keep eigenvalues this far above zero.
_EIGENVALUE_MARGIN = 1e-8
# A coefficient that needs more bits than this was most likely rounded when it was read.
_EXACT_BITS = 46
_EPS, _LONG_EPS = np.finfo(float).eps, 8 * float(np.finfo(np.longdouble).eps)


class LocalSearch:
    """Ipopt on a copy of the problem in which no variable, row or cost is tiny.

    `scale` is each variable's natural size, and `unit` the cost's, if that is under 1.
    """

    def __init__(self, problem: Problem, deadline: Deadline) -> None:
        self._problem, self._deadline = problem, deadline
        count = len(problem.variables)
        self.scale = balanced_scales(problem, np.ones(count, bool))
        scaled = reformulate(problem, Reformulation(np.zeros(count), self.scale))
        self.unit = min(float(largest_coefficients(scaled.objective)[0]) or 1.0, 1.0)
        constraints = scaled.constraints
        stack = constraints.polynomials
        sizes = np.maximum.reduceat(stack.largest(np.abs(stack.coefficients)), constraints.starts)
        boost = 1 / np.where((sizes > 0) & (sizes < 1), sizes, 1)
        self._scaled = replace(
            scaled,
            objective=scaled.objective * (1 / self.unit),
            squares=scaled.squares * self.unit**-0.5,
            constraints=replace(constraints, polynomials=stack * boost[constraints.owner]),
        )
        self._steps = Reformulation.plain(self._scaled, rectangular=True)
        self._real = reformulate(self._scaled, self._steps)
        self._solvers: dict[bool, LocalSolver] = {}
        self._binary, self._values = _two_values(problem)
        digits = np.frexp(np.abs(problem.objective.coefficients))[0] * 2.0**_EXACT_BITS
        self._rounded = digits != np.round(digits)

    @property
    def discrete(self) -> bool:
        """Whether every variable is two-valued, so that a descent is only a rounding."""
        return len(self._binary) == len(self.scale)

    def judge(self, point: np.ndarray) -> tuple[float, float]:
        """The cost at worst, and the violation; a tiny constraint is held to its own scale."""
        violation = self._scaled.violation(point / self.scale)
        return self.value(point) + self.noise(point), max(violation, self._problem.violation(point))

    def value(self, point: np.ndarray) -> float:
        """The cost, in extended precision: far from the origin, large terms cancel."""
        return self._problem.value(point.astype(np.result_type(point, np.longdouble)))

    def noise(self, point: np.ndarray, double: bool = False) -> float:
        """About the most that rounding adds to `value`, or to the cost in `double` precision."""
        objective = self._problem.objective
        terms = np.abs(objective.coefficients * mono.evaluate(objective.monomials, point))
        return float((terms * np.where(self._rounded | double, _EPS, _LONG_EPS)).sum())

    def rounded(self, point: np.ndarray) -> np.ndarray:
        """The point with each two-valued variable at the nearer of its values."""
        point = point.copy()
        low, high = self._values
        point[self._binary] = np.where(point[self._binary].real < (low + high) / 2, low, high)
        return point

    def __call__(self, start: np.ndarray, near: bool, costless: bool = False) -> np.ndarray:
        """Where a local solve ends, feasible or not. If `costless`, it seeks the smallest point."""
        start = self.rounded(start)
        if self.discrete:
            return start
        real = self._steps.reformulated_point(self._scaled, start / self.scale).real
        end = self._solver(costless).solve(np.append(real, _factors(self._real, real)), near).point
        return self.rounded(self._steps.original_point(self._scaled, end[: len(real)]) * self.scale)

    def _solver(self, costless: bool) -> "LocalSolver":
        from polyopf.search.primal.ipopt import LocalSolver  # CasADi is slow to import

        if costless not in self._solvers:
            problem = self._real
            if costless:
                zero = Polynomials.constants([0.0])
                problem = replace(problem, objective=zero, squares=problem.variables.polynomials)
            self._solvers[costless] = LocalSolver(without_matrices(problem), self._deadline)
        return self._solvers[costless]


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
    new = count - len(variables)
    variables = Variables(
        (*variables.names, *(f"factor {k}" for k in range(new))),
        np.append(variables.kind, np.full(new, Kind.REAL)),
        np.append(variables.lower, np.full(new, -np.inf)),
        np.append(variables.upper, np.full(new, np.inf)),
        np.append(variables.nominal, np.full(new, np.nan)),
    )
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


def _two_values(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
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
