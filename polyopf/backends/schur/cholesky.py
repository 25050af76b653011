"""Multifrontal factorization of `[[G'G, E'], [E, 0]]`, where `E` is the first rows of `G`.

An equality's multiplier is eliminated right after the last of its columns. Its pivot is then
negative, and zero only if the row depends on others.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from polyopf.backends.schur.ordering import Front, plan_fronts
from polyopf.deadline import Deadline

# Added to the diagonal, relatively: next to nothing, and more where a front needs it.
_SHIFTS = (1e-16, 1e-15, 1e-14, 1e-12, 1e-9, 1e-5, 1.0)
# The pivots of dependent equalities are rounding noise. With a smaller shift than this, steps
# amplify that noise; what this one leaves of an equality's residual, later steps remove.
_EQUALITY_SHIFT = 1e-4


@dataclass(frozen=True, eq=False)
class _Plan:
    """A front holds the unknowns `held`: `columns` pivots, `multipliers` pivots, then the rest.

    `own` are the places of the multipliers whose rows it has, and `children` those of each
    child's update.
    """

    held: np.ndarray
    columns: int
    multipliers: int
    own: np.ndarray
    children: list[tuple[int, np.ndarray]]


class Cholesky:
    """The cones write their scaled rows into `buffer`; `factor` and `solve` do the rest.

    A cone's rows go to one front. There, its entries for one column are adjacent, and begin at
    `places(cone, column)`.
    """

    def __init__(
        self, touched: sparse.csr_array, heights: np.ndarray, equalities: int, deadline: Deadline
    ) -> None:
        self._deadline = deadline
        fronts, width = plan_fronts(touched, heights, deadline), touched.shape[1]
        number = {front: j for j, front in enumerate(fronts)}
        self._home, self._first_row = np.zeros((2, len(heights)), int)
        stage = np.zeros(width + equalities, int)
        for j, front in enumerate(fronts):
            stage[front.pivots] = self._home[front.cones] = j
            self._first_row[front.cones] = np.cumsum(heights[front.cones]) - heights[front.cones]
        entries = touched[:equalities].tocoo()
        np.maximum.at(stage, width + entries.row, stage[entries.col])
        self._order = np.argsort(stage, kind="stable")
        self._rank, self._is_multiplier = np.argsort(self._order), self._order >= width
        self._plans: list[_Plan] = []
        for j, front in enumerate(fronts):
            own = width + np.array([cone for cone in front.cones if cone < equalities], int)
            self._plans.append(self._plan(front, self._rank[own], number, stage[self._order], j))
        self._rows = np.array([front.rows for front in fronts])
        self._starts = np.cumsum([0, *(self._rows * [len(plan.held) for plan in self._plans])])
        self._keys = np.concatenate([j * len(stage) + p.held for j, p in enumerate(self._plans)])
        self._factors: list[tuple[slice, np.ndarray, np.ndarray, np.ndarray, float]] = []
        self.buffer = np.zeros(self._starts[-1])
        # A 1 in the multiplier's own column makes the product G'G hold E as well.
        filled = np.unique(entries.row)
        self.buffer[self.places(filled, width + filled)] = 1.0

    def _plan(
        self, front: Front, own: np.ndarray, number: dict[Front, int], stage: np.ndarray, j: int
    ) -> _Plan:
        below = [self._plans[number[child]] for child in front.children]
        passed = [plan.held[plan.columns + plan.multipliers :] for plan in below]
        held = np.unique(np.concatenate([self._rank[front.pivots + front.rest], own, *passed]))
        multipliers = int((stage[held] == j).sum()) - len(front.pivots)
        children = [
            (number[child], np.searchsorted(held, rest))
            for child, rest in zip(front.children, passed, strict=True)
        ]
        return _Plan(held, len(front.pivots), multipliers, np.searchsorted(held, own), children)

    def places(self, cone: np.ndarray, column: np.ndarray) -> np.ndarray:
        front = self._home[cone]
        first = front * len(self._rank)
        position = np.searchsorted(self._keys, first + self._rank[column])
        position -= np.searchsorted(self._keys, first)
        return self._starts[front] + position * self._rows[front] + self._first_row[cone]

    def factor(self) -> None:
        self._factors.clear()
        updates: dict[int, np.ndarray] = {}
        sizes = np.zeros(len(self._rank))  # of each diagonal entry, before anything cancels
        for j, plan in enumerate(self._plans):
            self._deadline.check()
            held, size = plan.held, len(plan.held)
            rows = self.buffer[self._starts[j] : self._starts[j + 1]].reshape(size, -1).T
            front = (
                blas.dsyrk(1.0, rows, trans=1, lower=1) if len(rows) else np.zeros((size, size)).T
            )
            front[plan.own, plan.own] = 0.0
            sizes[held] += front.diagonal()
            for child, index in plan.children:
                places = (index[:, None] * size + index).ravel()
                np.add.at(front.T.reshape(-1), places, updates.pop(child).T.ravel())
            for count, sign in ((plan.columns, 1.0), (plan.multipliers, -1.0)):
                if not count:
                    continue
                pivot = _shifted_factor(front[:count, :count], sign, sizes[held[:count]])
                pivots, held, below = (
                    slice(held[0], held[0] + count),
                    held[count:],
                    front[count:, :count],
                )
                if len(held):
                    below = blas.dtrsm(sign, pivot, below, side=1, lower=1, trans_a=1)
                    front = blas.dsyrk(-sign, below, 1.0, front[count:, count:], lower=1)
                    waiting = self._is_multiplier[held]
                    sizes[held[waiting]] += np.square(below[waiting]).sum(axis=1)
                self._factors.append((pivots, held, pivot, below, sign))
            if len(held):
                updates[j] = front

    def solve(self, right: np.ndarray) -> np.ndarray:
        x = right[self._order]
        for pivots, rest, pivot, below, sign in self._factors:
            part = blas.dtrsv(pivot, x[pivots], lower=1)
            x[pivots] = sign * part
            x[rest] -= below @ part
        for pivots, rest, pivot, below, _ in reversed(self._factors):
            x[pivots] = blas.dtrsv(pivot, x[pivots] - x[rest] @ below, lower=1, trans=1)
        return x[self._rank]


def _shifted_factor(matrix: np.ndarray, sign: float, sizes: np.ndarray) -> np.ndarray:
    index = np.arange(len(sizes))
    for shift in _SHIFTS:
        shifted = np.multiply(matrix, sign, order="F")
        share = shift + _EQUALITY_SHIFT * (sign < 0)
        shifted[index, index] += np.where(sizes > 0, share * sizes, 1e-8)
        factor, failed = lapack.dpotrf(shifted, lower=1, overwrite_a=1, clean=0)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the Newton system is not quasi-definite")
