"""The feasible points that have been found, and the best of them."""

from dataclasses import dataclass

import numpy as np

from polyopf.model.tolerances import GAP_FLOOR
from polyopf.search.minimizers import Minimizers
from polyopf.search.task import LocalSolution, Task

# A point with multipliers is not given up for a smaller gain, which a violation could explain.
_MARGIN = 1e-7


@dataclass(frozen=True, eq=False)
class Found:
    """A feasible point, and its cost by the judge."""

    solution: LocalSolution
    value: float


class Incumbent:
    """Points that cost less than `floor` are known to live off the feasibility tolerance."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self.found: list[Found] = []
        self.best: Found | None = None
        self.floor = -np.inf
        self._minimizers: Minimizers | None = None
        self._sorted = 0

    def add(self, found: Found) -> None:
        if found.value < self.floor:
            return
        self.found.append(found)
        if self.best is not None:
            lacking = [each.solution.weights is None for each in (self.best, found)]
            margin = _MARGIN * max(abs(found.value), GAP_FLOOR) * (lacking[0] - lacking[1])
            if found.value >= self.best.value + margin:
                return
        self.best = found

    def discard_below(self, floor: float) -> None:
        self.floor = floor
        if any(each.value < floor for each in self.found):
            found = self.found
            self.found = []
            self.best = None
            self._minimizers = None
            self._sorted = 0
            for each in found:
                self.add(each)

    @property
    def minimizers(self) -> Minimizers:
        """The distinct points that tie for the least cost. They are sorted out only on demand."""
        if self._minimizers is None:
            self._minimizers = Minimizers(self._task.problem, self._task.scales)
        for found in self.found[self._sorted :]:
            self._minimizers.add(found.solution.point, found.value)
        self._sorted = len(self.found)
        return self._minimizers
