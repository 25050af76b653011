"""A problem's relaxation of order 1, as rows that are linear in `W = v v^H` and in some reals."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from polyopf.backends.dual_scaling.cones import Cones
from polyopf.backends.dual_scaling.pattern import Pattern
from polyopf.backends.schur.native.linking import Kernels
from polyopf.model import Kind, Problem, Relation, letters
from polyopf.model import monomials as mono

# A row on more variables than this would make the Newton system dense.
_MAX_ROW_VARIABLES = 200
# Inequalities are eased by this share of their coefficients. Some hold with equality everywhere,
# and their multipliers would otherwise grow until the allowance for rounding took the bound.
_EASING = 1e-13
_KINDS = Relation.ZERO, Relation.NONNEGATIVE, Relation.NORM


class Iterate(NamedTuple):
    """A point with the rows' slacks and multipliers, the barrier parameter and the shift.

    `factor` is that of the multipliers' `form`, with `shift` on its diagonal.
    """

    v: np.ndarray
    reals: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    mu: float
    shift: float
    form: np.ndarray
    factor: np.ndarray


class WarmStart(NamedTuple):
    """An iterate, for programs whose first constraints have these `slacks` and `multipliers`.

    `roots` are the tangent points of the objective's squares.
    """

    v: np.ndarray
    reals: np.ndarray
    roots: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    mu: float
    shift: float

    @staticmethod
    def of(program: "Program", at: Iterate) -> "WarmStart":
        first = len(program.cones.squares)
        rows = at.slacks[first:], at.multipliers[first:]
        return WarmStart(at.v, at.reals, -at.multipliers[:first] / 2, *rows, at.mu, at.shift)

    def cut_to(self, rows: int) -> "WarmStart":
        """The same for so many of the constraints' polynomials."""
        return self._replace(slacks=self.slacks[:rows], multipliers=self.multipliers[:rows])


def is_supported(problem: Problem) -> bool:
    """Whether a problem is a sparse one in terms `x conj(y)` and bounded linear variables.

    Its constraints must be equalities, inequalities, and norms of one size.
    """
    variables = problem.variables
    constraints = problem.constraints
    terms = problem.polynomials.monomials
    degrees = mono.degrees(terms)
    complex_letters = letters.is_complex(terms).sum(axis=1)
    is_product = (degrees == 2) & (complex_letters == 2) & (mono.charges(terms) == 0)
    return bool(
        is_product.any()
        and (is_product | ((degrees < 2) & (complex_letters == 0))).all()
        and Kind.REAL not in variables.kind
        and np.isfinite(variables.upper - variables.lower).all()
        and np.isin(constraints.relation, _KINDS).all()
        and len(np.unique(constraints.sizes[constraints.relation == Relation.NORM])) < 2
        and np.diff(problem.polynomials[1:].support(len(variables)).indptr).max(initial=0)
        <= _MAX_ROW_VARIABLES
    )


class Program:
    """The rows are the roots of the objective's squares, and then the constraints' polynomials.

    Their values are `of_matrix @ W + of_reals @ x + constants`, where `W` has the real and the
    imaginary part of each entry of `pattern`. Multipliers are subtracted from the objective.
    """

    def __init__(self, kernels: Kernels, problem: Problem) -> None:
        self.kernels = kernels
        variables = problem.variables
        stack = problem.polynomials
        self.is_complex = is_complex = variables.is_complex
        self._reach = float(np.square(variables.upper[is_complex]).sum())
        self._ends = variables.lower[~is_complex], variables.upper[~is_complex]
        number = np.where(is_complex, np.cumsum(is_complex), np.cumsum(~is_complex)) - 1
        degrees = mono.degrees(stack.monomials)

        products = stack.filtered(degrees == 2)
        first, second = number[letters.variable(products.monomials)].T
        is_swapped = letters.is_conjugate(products.monomials[:, 0])
        plain, conjugated = np.where(is_swapped, (second, first), (first, second))
        self.pattern = Pattern(kernels, plain, conjugated, int(is_complex.sum()))
        place, is_mirrored = self.pattern.find(plain, conjugated)
        imaginary = products.coefficients.imag * np.where(is_mirrored, 1, -1)
        values = np.append(products.coefficients.real, imaginary * (plain != conjugated))
        places = np.tile(products.row, 2), np.append(2 * place, 2 * place + 1)
        of_matrix = sparse.csr_array((values, places), (stack.count, 2 * len(self.pattern.row)))
        of_matrix.eliminate_zeros()

        linear = stack.filtered(degrees == 1)
        places = linear.row, number[letters.variable(linear.monomials.max(axis=1, initial=0))]
        shape = stack.count, len(self._ends[0])
        of_reals = sparse.csr_array((linear.coefficients.real, places), shape)
        constants = stack.total(stack.coefficients.real * (degrees == 0))

        self.of_matrix = of_matrix[1:]
        self.of_reals = of_reals[1:]
        self.constants = constants[1:]
        self._cost_of_matrix = of_matrix[[0]].toarray()[0]
        self._cost_of_reals = of_reals[[0]].toarray()[0]
        self._cost_constant = constants[0]
        self._by_entry = self.of_matrix.T.tocsr()
        self._halves = np.where(self.pattern.row == self.pattern.column, 1.0, 0.5)
        self.sizes = abs(self.of_matrix).sum(axis=1) + abs(self.of_reals).sum(axis=1)
        """The sum of each row's coefficients, but for its constant."""
        self.cones = Cones(problem, self._hashes())
        self.constants[self.cones.signs] += _EASING * self.sizes[self.cones.signs]

    def _hashes(self) -> np.ndarray:
        """A number for each row, whose negative only the opposite row is likely to have."""
        parts = self.of_matrix, self.of_reals
        of_matrix, of_reals = (part @ np.sin(np.arange(1.0, part.shape[1] + 1)) for part in parts)
        return of_matrix + np.pi * of_reals

    def values(self, matrix: np.ndarray, reals: np.ndarray) -> np.ndarray:
        """The rows at a `W` and at some reals."""
        return self.of_matrix @ matrix.view(float) + self.of_reals @ reals + self.constants

    def moments(self, at: Iterate) -> np.ndarray:
        """The `W` of an iterate: the mean's, and a covariance."""
        return self.pattern.outer(at.v) + at.mu * self.pattern.inverse(at.factor)

    def weighted(self, multipliers: np.ndarray) -> np.ndarray:
        """The Hermitian matrix of the sum of the rows times their multipliers."""
        return (self._by_entry @ multipliers).view(complex) * self._halves

    def form(self, multipliers: np.ndarray, shift: float) -> np.ndarray:
        """The Hermitian matrix of the Lagrangian, with a shift on its diagonal."""
        form = (self._cost_of_matrix - self._by_entry @ multipliers).view(complex) * self._halves
        form[self.pattern.diagonal] += shift
        return form

    def slopes(self, multipliers: np.ndarray) -> np.ndarray:
        """The Lagrangian's coefficient of each real."""
        return self._cost_of_reals - multipliers @ self.of_reals

    def bound(self, multipliers: np.ndarray, shift: float) -> float:
        """About what multipliers prove, if their `form` with this shift is definite."""
        slopes = self.slopes(multipliers)
        of_reals = np.minimum(*(slopes * end for end in self._ends)).sum()
        of_squares = np.square(multipliers[self.cones.squares]).sum() / 4
        constant = self._cost_constant - self.constants @ multipliers
        return float(constant + of_reals - of_squares - shift * self._reach)
