"""A sparse symmetric indefinite factorization that gives the inertia, for local solves."""

import numpy as np

from polyopf.backends.schur.columns import grouped_by
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.records import Pivoted, aligned
from polyopf.backends.schur.planning import padded, plan_symmetric
from polyopf.model.ragged import offsets, spread


class Indefinite:
    """Factors matrices whose entries lie at `row` and `column`, and at their mirror images.

    Pivots are never put off to a later front. So an unknown whose diagonal may vanish needs
    another in its `group` that it is coupled with, and solutions need iterative refinement.
    """

    def __init__(
        self, kernels: Kernels, row: np.ndarray, column: np.ndarray, group: np.ndarray
    ) -> None:
        self._kernels = kernels
        self._tree = tree = plan_symmetric(kernels, row, column, group)
        self._fronts = len(tree.size)
        count = len(group)
        front, place = spread(tree.size)
        unknown = tree.unknowns[tree.start[front] + place]
        is_pivot = place < tree.pivots[front]
        stage = np.empty(count, int)
        stage[unknown[is_pivot]] = front[is_pivot]
        keys = front * count + unknown
        by_key = np.argsort(keys)
        home = np.minimum(stage[row], stage[column])
        entry, first_entry = grouped_by(home, self._fronts)
        home = home[entry]
        i, j = (
            place[by_key[np.searchsorted(keys[by_key], home * count + side[entry])]]
            for side in (row, column)
        )
        heights = padded(tree.size)
        offset = offsets(heights * tree.pivots)
        steps = tree.start[-1]
        self._factor = Pivoted(
            first_entry,
            entry,
            np.minimum(i, j) * heights[home] + np.maximum(i, j),
            offset,
            lower=aligned(offset[-1]),
            reciprocal=np.zeros(steps),
            order=np.zeros(steps, int),
            partner=np.zeros(steps, int),
            sign=np.zeros(steps),
            update=np.zeros(self._fronts, int),
        )
        self._work = aligned(heights.max() ** 2), aligned(np.diff(offset).max())

    def factor(self, values: np.ndarray) -> int | None:
        """Factor the matrix of these entries. Count its negative eigenvalues; None if singular."""
        records = self._tree, self._factor, self._fronts
        negative = self._kernels.factor_indefinite(*records, values, *self._work)
        if negative == -2:
            raise MemoryError
        return None if negative < 0 else negative

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution of the factored system for one right-hand side."""
        x = right.astype(float)
        self._kernels.solve_indefinite(self._tree, self._factor, self._fronts, x, self._work[0])
        return x
