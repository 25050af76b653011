"""Points from the relaxations of boxes: as they are, rounded, or after a local solve."""

import numpy as np

from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.proofs.boxes import Box
from polyopf.search.core import Search
from polyopf.search.primal.local_search import local_search_of, solve_locally
from polyopf.search.primal.multistart import keep
from polyopf.search.task import LocalSolution

_SHARE, _SHARE_WITHOUT_POINT = 0.12, 0.4  # of the tree's work, which local solves may take
_NEARLY = 1e-5  # a violation that a local solve is likely to remove
_JUDGING = 1e-4  # seconds
# A box so small, or a point so near, adds no minimizer: shares of a variable's size, and at most of
# the range that it was given. The second is for a variable without one, or with whole values.
_SAME, _CLOSER = 1e-2, 1e-3


class NodeHeuristics:
    def __init__(self, search: Search, given: Inequalities) -> None:
        self._search, self._given, self._work = search, given, 0.0
        self._tried: set[tuple[bytes, bool]] = set()

    def visit(self, box: Box, point: np.ndarray, work: float, listing: bool) -> None:
        """Offer what a box's point leads to. `work` is the tree's so far."""
        search, solver = self._search, local_search_of(self._search)
        start = solver.rounded(np.clip(point, box.lower, box.upper))
        value, violation = search.task.judge(start)
        search.spend("local", 0.0, _JUDGING)
        level = search.value + (1 if listing else -0.01) * search.slack(search.value)
        level = level if search.point is not None else np.inf
        promising = violation < _NEARLY and value < level
        share = _SHARE if search.point is not None else _SHARE_WITHOUT_POINT
        due = self._work <= share * work * (3 if listing else 1)
        if listing and self._is_near(start, start):
            return
        key = np.round(start / search.task.scales.scale, 5).tobytes(), listing
        if not (promising or due) or key in self._tried:
            return
        self._tried.add(key)
        before = search.work
        end = solve_locally(search, start, True, polish=False)
        value, violation = search.task.judge(end.point)
        tie = value < search.value + search.slack(value) and not self._is_near(end.point, end.point)
        if (value < level or tie) and violation < _NEARLY:
            polished = solve_locally(search, end.point, True) if solver.is_small else end
            if keep(search, polished) is None:
                keep(search, end)
        elif promising:
            search.offer_point(LocalSolution(start))
        self._work += search.work - before

    def is_known(self, box: Box) -> bool:
        """Whether a box is no more than a minimizer that has been found."""
        return self._is_near(box.lower, box.upper)

    def _is_near(self, lower: np.ndarray, upper: np.ndarray) -> bool:
        points = self._search.incumbent.minimizers.points
        size = np.maximum(np.abs(points), self._search.task.scales.scale)
        width = self._given.upper - self._given.lower + _CLOSER**2 * size
        room = np.where(np.isfinite(width), _SAME * np.minimum(size, width), _CLOSER * size)
        room = np.where(self._given.discrete, np.minimum(room, _CLOSER), room)
        return bool(((lower >= points - room) & (upper <= points + room)).all(axis=1).any())
