"""Best-first search over boxes."""

from __future__ import annotations

import heapq
from itertools import count

import numpy as np

from polyopf.compiler.chordal import maximal_cliques
from polyopf.presolve.rlt.columns import interactions
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Box
from polyopf.search.core import Search
from polyopf.search.dual.spatial.linear import Start
from polyopf.search.dual.spatial.rungs import Ladder

_DEEPEST = 150  # an exact proof takes a few frames of the stack for each level
_DIVING = 0.3  # of the nodes, once there is a point

_Entry = tuple[float, int, Box, Start | None]
"""An open box, after the bound that it inherits and a number that breaks ties."""


class Tree:
    """`stuck` is the least bound of a box that cannot be split, and `width` the largest clique.

    `work` is in estimated seconds, and `rate` is the share of the gap that one has lately closed.
    """

    def __init__(self, search: Search) -> None:
        given = Inequalities(search.task.problem)
        rows, width = given.rows, len(given.lower)
        graph = interactions(rows, width, given.signed & (rows.degrees == 1))
        cliques = maximal_cliques(graph, np.unique(graph.indices))
        self.rows, self.width = Linearization(given, cliques), max(map(len, cliques), default=0)
        self.root, self._search = Box(self.rows), search
        self._ladder, self._numbers = Ladder(search, self.rows), count()
        self._open: list[_Entry] = [(-np.inf, 0, self.root, None)]
        self._dive: _Entry | None = None
        self._dived, self._last_dived = 0, self.root
        self.stuck, self.rate, self._had_point = np.inf, 0.0, search.point is not None

    @property
    def nodes(self) -> int:
        return self._ladder.nodes

    @property
    def work(self) -> float:
        return self._ladder.work

    @property
    def exhausted(self) -> bool:
        return self._dive is None and (not self._open or self._open[0][0] >= self._ladder.enough)

    @property
    def is_listed(self) -> bool:
        """Whether no box is left that may hold another minimizer."""
        return self._ladder.listing and self.exhausted and self.stuck > self._ladder.cutoff

    @property
    def has_first_order(self) -> bool:
        """Whether the root has had all that order 1 could give to a quadratic problem."""
        boxed = np.isfinite(self.root.upper - self.root.lower).all()
        return self._ladder.has_moments and bool(boxed)

    @property
    def is_outdated(self) -> bool:
        """Whether the cutoff's point was given up, or a first one could bound the variables."""
        search, root = self._search, self.root
        wanted = not self._had_point and np.isinf(root.upper - root.lower).any()
        first = search.point is not None and wanted and root.proven == -np.inf
        return bool(first or root.cutoff < search.enough)

    def list_minimizers(self) -> None:
        """From now on, a box is done only if none of its points ties with the best, or if tiny."""
        self._ladder.listing = True

    def advance(self) -> None:
        """Work on the box of least bound; or, in a dive for a point, on a child of the last."""
        if self._dive is None:
            inherited, _, box, start = heapq.heappop(self._open)
        else:
            (inherited, _, box, start), self._dive = self._dive, None
        ladder = self._ladder
        y = ladder.climb(box, start, inherited)
        bound = max(box.bound, inherited)
        if bound < ladder.enough and y is not None:
            ladder.visit(box, y)
        if bound < ladder.enough and not self._search.deadline.expired:
            self._split(box, y, bound)
        elif bound < ladder.cutoff:  # it may hold another minimizer
            heapq.heappush(self._open, (bound, -next(self._numbers), box, start))
        ladder.finish(box)

    def _split(self, box: Box, y: np.ndarray | None, bound: float) -> None:
        ladder = self._ladder
        if ladder.listing and ladder.heuristics.is_known(box):
            return
        choice = ladder.brancher.choose(ladder.linear, y) if box.depth < _DEEPEST else None
        if choice is None and len(box.cuts) > ladder.relaxed_cuts:
            heapq.heappush(self._open, (bound, -next(self._numbers), box, None))
            return
        if choice is None:
            self.stuck = min(self.stuck, bound)
            return
        start = ladder.linear.start()
        children = (
            box.split_at_ends(choice[0]) if box.has_concave(choice[0]) else box.split(*choice)
        )
        for child in children:
            if not child.empty:
                order = next(self._numbers) * (1 if bound == -np.inf else -1)
                if y is not None and self._dives(child, choice[0], ladder.point(y)[choice[0]]):
                    self._dive, self._dived = (bound, order, child, start), self._dived + 1
                else:
                    heapq.heappush(self._open, (bound, order, child, start))

    def _dives(self, child: Box, variable: int, value: float) -> bool:
        """Whether to follow the rounding of a discrete variable, which leads to points soonest."""
        if self._ladder.listing or self._dive or not self.rows.given.discrete[variable]:
            return False
        share = _DIVING if self._search.point is not None else 1.0
        going_on = child.parent is self._last_dived
        near = child.lower[variable] - 0.5 <= value <= child.upper[variable] + 0.5
        if dives := bool(near and (going_on or self._dived < share * self.nodes)):
            self._last_dived = child
        return dives
