"""Local solves, built from the same `Problem` as the relaxations.

They are Ipopt's. A large program first goes to the method in `interior`, which is several times
quicker but cannot recover from a jam.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.loading import LOADER, CompileError
from polyopf.deadline import Deadline
from polyopf.model import Constraints, Problem, Relation
from polyopf.search.primal.interior.method import solve_interior
from polyopf.search.primal.nlp import LARGE_VARIABLES, Nlp
from polyopf.search.task import NONE_FIXED, LocalSolution


class Ipopt:
    """A `LocalSolver` for one problem. It loads and builds nothing until it is first called.

    Complex variables are `polar` or rectangular. If `careful`, it takes no short cut. It
    gives up after so many `iterations`, if those are given.
    """

    def __init__(
        self,
        problem: Problem,
        polar: bool = False,
        careful: bool = False,
        iterations: int | None = None,
    ) -> None:
        self._problem = problem
        self._polar = polar
        self._careful = careful
        self._iterations = iterations

    def __reduce__(self) -> tuple:
        """CasADi's objects cannot be pickled, so a spawned worker builds its own."""
        return Ipopt, (self._problem, self._polar, self._careful, self._iterations)

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        if not len(fixed):
            return self._solve(start, near, deadline)
        held = _with_values(self._problem, fixed, start[fixed].real)
        end = Ipopt(held, self._polar, self._careful, self._iterations)(start, near, deadline)
        point = np.where(np.isin(np.arange(len(start)), fixed), start, end.point)
        weights = None if end.weights is None else end.weights[: -len(fixed)]
        return replace(end, point=point, weights=weights)

    def _solve(self, start: np.ndarray, near: bool, deadline: Deadline) -> LocalSolution:
        is_quick = self._nlp.count >= LARGE_VARIABLES and not self._careful
        if is_quick and (kernels := ready_kernels()):
            end = solve_interior(kernels, self._nlp, start, near, deadline, self._iterations)
            if end and (end.converged or deadline.expired):
                return end
        return self._solver(start, near, deadline)

    @cached_property
    def _nlp(self) -> Nlp:
        return Nlp(self._problem, self._polar)

    @cached_property
    def _solver(self) -> Callable[[np.ndarray, bool, Deadline], LocalSolution]:
        from polyopf.search.primal.nlpsol import Nlpsol

        return Nlpsol(self._nlp, self._polar, self._careful, self._iterations)


def ready_kernels() -> Kernels | None:
    """`schur`'s kernels, loaded. None while they are being compiled, or if they cannot be."""
    with suppress(CompileError):
        return LOADER.poll()
    return None


def _with_values(problem: Problem, fixed: np.ndarray, values: np.ndarray) -> Problem:
    """The problem with numbers in place of some variables, and a last equality for each of those.

    Bounds alone would leave rows such as `low z <= p <= high z` with no interior at `z = 0`.
    With the number put in, they become the bounds of `p`.
    """
    is_fixed = np.isin(np.arange(len(problem.variables)), fixed)
    numbers = np.zeros(len(is_fixed))
    numbers[fixed] = values
    variables = problem.variables.polynomials
    stack = problem.polynomials.substituted(variables * ~is_fixed + numbers)
    pins = Constraints.alike(variables[fixed] - values, Relation.ZERO, ["fixed"] * len(fixed))
    return problem.with_polynomials(stack).with_constraints(pins)
