"""Multifrontal factorization of `[[G'G, E'], [E, 0]]`, where `E` is the first rows of `G`.

`G` is the scaled matrix. The result is the same, to the last bit, on any number of threads.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import LANES, PANEL, Entries, Factor, Tree, aligned
from polyopf.backends.schur.ordering import padded
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import GRAIN, Span, Team, cut
from polyopf.deadline import Deadline
from polyopf.model.ragged import offsets

TUNE = np.array([1e-16, 1e-16, 1e-12, 1e-6])

_LONGEST = 3e8  # cycles between two looks at the deadline
_HEAVY = 5e7  # cycles of a front that all threads work on together,
_STRIPE = 256  # each on so many columns at a time
_TASKS_PER_THREAD = 6


class Cholesky:
    def __init__(
        self, kernels: Kernels, team: Team, space: Space, entries: Entries, tree: Tree
    ) -> None:
        self._kernels, self._team, self._tree, self._space = kernels, team, tree, space
        offset = offsets(padded(tree.size) * tree.pivots)
        vectors = aligned(tree.start[-1]), aligned(tree.start[-1])
        updates = np.zeros(len(tree.size), int)
        self._factor = Factor(offset, aligned(offset[-1] + LANES), *vectors, updates, TUNE)
        self._records = tree, self._factor, entries, space.scaling
        self._largest = int(tree.size.max())

        size, rest = tree.size.astype(float), (tree.size - tree.pivots).astype(float)
        flops = (size**3 - rest**3) / 3
        self.flops, self.entries = float(flops.sum()), int(offset[-1])
        forming = offsets(3 * np.diff(entries.first_column)[tree.cones] ** 2 + 50)
        cycles = flops / 8 + 2 * size**2 + 1000 + np.diff(forming[tree.first_cone])
        self._heavy = flops / 8 > _HEAVY
        self._waves = _waves(tree, cycles, self._heavy, team.threads)
        self._passes = _waves(tree, 2 * size * tree.pivots + 100, None, team.threads)

    def factor(self, deadline: Deadline) -> None:
        try:
            for wave in self._waves:
                light = [span for span in wave if not self._heavy[span[0]]]
                self._team.map(partial(self._factor_fronts, deadline), light)
                for front in (begin for begin, _ in wave if self._heavy[begin]):
                    self._factor_together(deadline, front)
        finally:
            self._kernels.release_updates(self._factor, len(self._heavy))

    def _work(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(self._largest, int), aligned(self._space.work_size)

    def _factor_fronts(self, deadline: Deadline, begin: int, end: int) -> None:
        deadline.check()
        if not self._kernels.factor_fronts(*self._records, begin, end, *self._work()):
            raise MemoryError

    def _factor_together(self, deadline: Deadline, front: int) -> None:
        if not self._kernels.assemble_front(*self._records, front, *self._work()):
            raise MemoryError
        place, pivots = (self._tree, self._factor, front), self._tree.pivots[front]

        def update(first: int, last: int, end: int) -> None:
            def stripe(*columns: int) -> None:
                deadline.check()
                self._kernels.update_columns(*place, first, last, *columns)

            self._team.map(stripe, [(j, min(j + _STRIPE, end)) for j in range(last, end, _STRIPE)])

        for first in range(0, pivots, PANEL):
            last = min(first + PANEL, pivots)
            self._kernels.eliminate_panel(*place, first, last)
            update(first, last, pivots)
        update(0, pivots, self._tree.size[front])

    def solve(self, right: np.ndarray) -> np.ndarray:
        out, kernels, records = np.empty(len(right)), self._kernels, self._records[:2]
        for wave in self._passes:
            self._team.map(lambda *span: kernels.forward(*records, *span, right), wave)
        for wave in reversed(self._passes):
            self._team.map(lambda *span: kernels.backward(*records, *span, out), wave)
        return out


def _waves(
    tree: Tree, cycles: np.ndarray, alone: np.ndarray | None, threads: int
) -> list[list[Span]]:
    """Spans of fronts, in waves. Those of one wave are independent, and need only earlier waves.

    A front that is to be `alone` is a span by itself.
    """
    count, total = len(cycles), cycles.sum()
    alone = np.zeros(count, bool) if alone is None else alone
    if threads == 1 or total < 4 * GRAIN:
        single = np.flatnonzero(alone).tolist()
        ends = {end for _, end in cut(cycles, _LONGEST)} | {*single, *(f + 1 for f in single)}
        return [[span] for span in pairwise(sorted(ends | {0}))]
    most = min(max(total / (_TASKS_PER_THREAD * threads), GRAIN), _LONGEST)
    lowest = _lowest_descendants(tree)
    sums, singles = np.append(0, np.cumsum(cycles)), offsets(alone)
    top = (sums[1:] - sums[lowest] > most) | (singles[1:] > singles[lowest])
    leaves: list[Span] = []
    for root in np.flatnonzero(~top & (top[tree.parent] | (tree.parent < 0))).tolist():
        begin = int(lowest[root])
        if leaves and leaves[-1][1] == begin and sums[root + 1] - sums[leaves[-1][0]] <= most:
            begin = leaves.pop()[0]
        leaves.append((begin, root + 1))
    waves, level = [leaves], np.zeros(count, int)
    for front in np.flatnonzero(top).tolist():
        children = tree.children[tree.first_child[front] : tree.first_child[front + 1]]
        level[front] = level[children].max(initial=0) + 1
        if level[front] == len(waves):
            waves.append([])
        waves[level[front]].append((front, front + 1))
    return [sorted(wave, key=lambda span: sums[span[0]] - sums[span[1]]) for wave in waves]


def _lowest_descendants(tree: Tree) -> np.ndarray:
    """In postorder, a front's subtree is the span from this to the front itself."""
    fronts = np.arange(len(tree.parent))
    first_child = tree.children[np.minimum(tree.first_child[:-1], len(fronts) - 1)]
    lowest = np.where(np.diff(tree.first_child) > 0, first_child, fronts)
    while (lowest != lowest[lowest]).any():
        lowest = lowest[lowest]
    return lowest
