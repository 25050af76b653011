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
    """`bound` is what the multipliers were checked to prove, and `claimed` the solver's word.

    `point` is the nearest rank-one point, in the problem's own variables. `seconds` and `work`
    are the estimates for the solve and for one iteration; `pace` is the true time over the first.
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

    @property
    def usable(self) -> bool:
        """Whether the moments are worth reading."""
        return self.status in (ConicStatus.SOLVED, ConicStatus.INACCURATE)

    @property
    def worst(self) -> float | None:
        return None if self.mismatch is None else float(self.mismatch.max(initial=0))

    def expected(self, problem: Problem, polynomials: Polynomials) -> np.ndarray:
        """`L` of polynomials in the variables of the problem that was relaxed."""
        reformulated = self.reformulation.reformulated_polynomials(problem, polynomials)
        return self.moments(reformulated, self.rank_one.point)

    def mismatches(self, problem: Problem, groups: Groups) -> np.ndarray:
        missed = self.expected(problem, groups.polynomials) - groups.polynomials(self.point)
        return np.sqrt(np.bincount(groups.owner, np.abs(missed) ** 2, len(groups)))
