"""What is kept of a solved relaxation: small enough to pass between processes."""

from dataclasses import dataclass

import numpy as np

from polyopf.compiler import Plan
from polyopf.compiler.moments import Moments
from polyopf.conic import ConicStatus
from polyopf.model import Groups, Polynomials, Problem
from polyopf.model.reformulation import Reformulation
from polyopf.search.rank_one import RankOne


@dataclass(frozen=True, eq=False)
class Solved:
    """A solved relaxation. `bound` is what it was checked to prove; `claimed` the solver's word.

    `point` is the nearest rank-one point, in the problem's own variables. `seconds` and `work`
    are estimated times of the solve and of one iteration; `pace` is the true time over `seconds`.
    """

    plan: Plan
    reformulation: Reformulation
    status: ConicStatus
    moments: Moments
    rank_one: RankOne
    point: np.ndarray
    bound: float
    claimed: float
    seconds: float
    work: float
    pace: float
    mismatch: np.ndarray | None = None
    """Of each group, if the moments are usable and the task has groups."""
    solver_loss: float = 0.0
    """How much more it might have proved, had the solver not failed or been inaccurate."""

    @property
    def usable(self) -> bool:
        """Whether the moments are worth reading."""
        return self.status in (ConicStatus.SOLVED, ConicStatus.INACCURATE)

    @property
    def worst(self) -> float | None:
        """The largest mismatch."""
        return None if self.mismatch is None else float(self.mismatch.max(initial=0))

    def expected(self, problem: Problem, polynomials: Polynomials) -> np.ndarray:
        """The values that the moments give polynomials in the variables of the relaxed problem."""
        reformulated = self.reformulation.reformulated_polynomials(problem, polynomials)
        return self.moments(reformulated, self.rank_one.point)

    def determinants(self, problem: Problem, pairs: np.ndarray) -> np.ndarray:
        """`L(|x|^2) L(|y|^2) - |L(x conj(y))|^2` for each row `x, y` of `pairs`: 0 at rank one."""
        x, y = (problem.variables.polynomials[column] for column in pairs.T)
        squares = self.expected(problem, x * x.conj()) * self.expected(problem, y * y.conj())
        return squares.real - np.abs(self.expected(problem, x * y.conj())) ** 2

    def mismatches(self, problem: Problem, groups: Groups) -> np.ndarray:
        """For each group, how far its polynomials' moments are from their values at `point`."""
        missed = self.expected(problem, groups.polynomials) - groups.polynomials(self.point)
        return np.sqrt(np.bincount(groups.owner, np.abs(missed) ** 2, len(groups)))
