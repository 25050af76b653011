"""Local solves of one problem after another, where each is much like the last."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.search.primal.nlp import Nlp
from polyopf.search.task import LocalSolution

if TYPE_CHECKING:
    from polyopf.search.primal.nlpsol import Nlpsol


class RepeatedIpopt:
    """Ipopt in polar coordinates. It keeps its functions and its last solution between problems."""

    def __init__(self) -> None:
        self._solver: Nlpsol | None = None
        self._names: tuple[str, ...] = ()
        self._point = np.zeros(0)

    def solve(self, problem: Problem, start: np.ndarray, deadline: Deadline) -> LocalSolution:
        """Solve from the last solution if the problem has its variables, and else from `start`.

        If only the constants of rows have changed, nothing is built, and the multipliers are kept.
        """
        from polyopf.search.primal.nlpsol import Nlpsol  # CasADi is slow to import

        end = self._solver.resume(problem, deadline) if self._solver else None
        if end is None:
            near = problem.variables.names == self._names
            self._solver = Nlpsol(Nlp(problem, polar=True), polar=True, careful=False)
            end = self._solver(self._point if near else start, near, deadline)
        if end.converged:
            self._names = problem.variables.names
            self._point = end.point
        return end
