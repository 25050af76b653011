"""Find unknowns and Gram matrices that meet some identities exactly.

Rounding needs definite matrices. So the least eigenvalue is maximized; where it is zero, the common
kernel is taken out of the bases (facial reduction), and the program is solved again.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.model.exact import rounded
from polyopf.search.dual.exact.identity import Identity, Square
from polyopf.search.dual.exact.rounding import Equation, as_squares, solved_near, without_kernel

TOLERANCE = 1e-10
"""For the conic solver. It must be far under the margins that rounding relies on."""

# Where the mean eigenvalue is 1: a least one above this shows that no kernel is left to take out,
_CLEAR_MARGIN = 1e-6
# one above this is still worth an attempt at rounding,
_MIN_MARGIN = 1e-10
# and only those under this may belong to a kernel.
_MAX_NULL_EIGENVALUE = 1e-3
# Each facial reduction loses digits, so that after this many none are left.
_MAX_REDUCTIONS = 8
# The square of a larger coefficient is no double.
_MAX_COEFFICIENT = 1e150


@dataclass(frozen=True, eq=False)
class Exact:
    """A solution: the `unknowns`; and by identity, its blocks' `squares` and ideal's `weights`."""

    unknowns: list[Fraction]
    squares: list[list[list[Square]]]
    weights: list[list[Fraction]]


@dataclass(frozen=True, eq=False)
class _Point:
    """A solution in doubles, by column. Eigenvalues of its `grams` are at least `margin`."""

    values: np.ndarray
    margin: float
    grams: list[np.ndarray]


class Program:
    """The semidefinite program of some identities that share the unknowns `u`.

    Those must also meet `limits @ (1, u) >= 0`, with equality in the rows under the mask `equal`.
    Its columns are the unknowns, the ideals' weights, and the blocks' lower triangles.
    """

    def __init__(
        self,
        identities: Sequence[Identity],
        limits: np.ndarray,
        equal: np.ndarray,
        solve: Callable[[ConicProgram], ConicSolution],
    ) -> None:
        self._identities = identities
        self._limits = limits
        self._equal = equal
        self._solver = solve
        self._count = limits.shape[1] - 1
        self._index()

    def _index(self) -> None:
        """List one equation for each monomial of each identity, exactly and in doubles."""
        rows: dict[tuple, Equation] = defaultdict(dict)
        columns = []
        for k, identity in enumerate(self._identities):
            for column, target in enumerate(identity.targets, -1):
                for m, c in target.items():
                    rows[k, m][column] = -Fraction(c)
            columns += [(k, terms, 1) for _, _, terms in identity.ideal]
        self._free = self._count + len(columns)
        blocks = [(k, b) for k, each in enumerate(self._identities) for b in each.blocks]
        self._blocks = sorted(blocks, key=lambda pair: len(pair[1].basis) > 1)
        for k, block in self._blocks:
            twice = 2 - np.equal(*np.tril_indices(len(block.basis)))
            columns += zip([k] * len(twice), block.entries(), twice.tolist(), strict=True)
        for column, (k, terms, times) in enumerate(columns, self._count):
            for m, c in terms.items():
                rows[k, m][column] = Fraction(times * c)
        self._equations = list(rows.values())
        self._matrix = sparse.lil_array((len(rows), 1 + self._count + len(columns)))
        for i, equation in enumerate(self._equations):
            self._matrix[i, [k + 1 for k in equation]] = [*map(rounded, equation.values())]
        self._twice = np.array([1] * self._count + [times for _, _, times in columns])

    def interior(self) -> Exact | None:
        """Reduce the bases until there is a solution with definite matrices, and return one."""
        if not abs(self._matrix.tocsr()).max() < _MAX_COEFFICIENT:
            return None
        for _ in range(_MAX_REDUCTIONS):
            point = self._solve(self._limits, None)
            if point is None or point.margin < -_CLEAR_MARGIN:
                return None
            if point.margin > _MIN_MARGIN and (found := self._rounded(point)):
                return found
            if point.margin > _CLEAR_MARGIN or not self._reduce(point.grams):
                return None
        return None

    def least(self, cost: np.ndarray) -> float:
        """About the least of `cost @ u`: minus infinity if there is none, and NaN on a failure."""
        point = self._solve(self._limits, cost)
        return np.nan if point is None else point.margin

    def under(self, cost: np.ndarray, ceiling: float) -> Exact | None:
        """A solution with `cost @ u <= ceiling`, but for rounding."""
        point = self._solve(np.vstack([self._limits, np.append(ceiling, -cost)]), None)
        return self._rounded(point) if point and point.margin > 0 else None

    def _solve(self, limits: np.ndarray, cost: np.ndarray | None) -> _Point | None:
        """The widest margin `t`, with the constants times some `s` and the mean eigenvalue 1.

        Given a cost, `t = 0` and `s = 1`, and the least cost is returned in place of the margin.
        The solver's dual variables are `t`, the free columns, `s - t`, slacks, and `Q - t I`.
        """
        free = self._free
        sides = [len(block.basis) for _, block in self._blocks]
        diagonal = (self._twice == 1) & (np.arange(len(self._twice)) >= free)
        stretch = self._twice**-0.5
        sizes = np.abs(self._matrix[:, 1 : 1 + self._count].toarray()).max(axis=0, initial=0)
        stretch[: self._count] = units = 1 / np.where(sizes > 0, sizes, 1)
        limits = limits / (np.abs(limits[:, 1:] * units).max(axis=1, keepdims=True) + 1e-300)
        extra = sparse.csr_array((len(limits), len(stretch) - self._count))
        trace = np.append(1.0, diagonal * (cost is None))[None]
        rows = sparse.vstack([self._matrix, sparse.hstack([limits, extra]), trace], "csc")
        loose = np.setdiff1d(np.arange(len(limits)), np.flatnonzero(self._equal))
        slacks = -sparse.eye_array(rows.shape[0], format="csc")[:, self._matrix.shape[0] + loose]
        margin = (rows @ np.append(1.0, diagonal))[:, None] * (cost is None)
        own = rows[:, 1:] @ sparse.diags_array(stretch)
        first = int(cost is None)
        parts = [
            sparse.csc_array(margin)[:, :first],
            own[:, :free],
            rows[:, :1],
            slacks,
            own[:, free:],
        ]
        matrix = _independent(sparse.hstack(parts, "csr"))
        right = np.append(np.zeros(matrix.shape[0] - 1), trace.sum())
        prices = np.zeros(matrix.shape[1])
        if cost is None:
            prices[0] = -1
        else:
            prices[: self._count] = cost * units / np.abs(cost * units).max()
        scalars = 1 + len(loose) + sides.count(1)
        cones = Cones(first + free, scalars, (), tuple(side for side in sides if side > 1))
        solution = self._solver(ConicProgram(right, sparse.csc_array(matrix.T), prices, cones))
        if cost is not None and solution.status == ConicStatus.INFEASIBLE:
            return _Point(np.zeros(0), -np.inf, [])
        z = solution.z
        if solution.status not in (ConicStatus.SOLVED, ConicStatus.INACCURATE):
            return None
        t = z[0] * first
        values = np.append(z[first : first + free], z[first + free + 1 + len(loose) :]) * stretch
        values += t * diagonal
        unit = z[first + free] + t
        if cost is not None:
            return _Point(values, float(cost @ values[: self._count]), [])
        grams = []
        for side, entries in zip(sides, self._triangles(values), strict=True):
            grams.append(np.zeros((side, side)))
            grams[-1][np.tril_indices(side)] = entries
        return _Point(values / unit, t, grams) if unit > _MIN_MARGIN else None

    def _triangles(self, values: Sequence | np.ndarray) -> list:
        """Each block's part of the values of all columns."""
        sides = np.array([len(block.basis) for _, block in self._blocks], int)
        ends = self._free + np.append(0, np.cumsum(sides * (sides + 1) // 2))
        return [values[start:end] for start, end in pairwise(ends.tolist())]

    def _reduce(self, grams: list[np.ndarray]) -> bool:
        """Take out the eigenvectors under the widest gap among the small eigenvalues, if any."""
        pairs = [np.linalg.eigh(gram) for gram in grams]
        values = np.sort(np.concatenate([[1.0], *(values for values, _ in pairs)]))
        values = np.maximum(values, max(abs(values[0]), _MIN_MARGIN))
        gaps = values[1:] / values[:-1] * (values[:-1] < _MAX_NULL_EIGENVALUE)
        if not gaps.any():
            return False
        level = values[gaps.argmax()]
        bases = {
            block: without_kernel(block.basis, vectors[:, own <= level])
            for (_, block), (own, vectors) in zip(self._blocks, pairs, strict=True)
        }
        for identity in self._identities:
            identity.blocks = [replace(b, basis=bases[b]) for b in identity.blocks if bases[b]]
        self._index()
        return True

    def _rounded(self, point: _Point) -> Exact | None:
        """An exact solution near the point; None if rounding loses the definiteness."""
        if not np.isfinite(point.values).all():
            return None
        if (values := solved_near(self._equations, point.values, self._count)) is None:
            return None
        squares = {}
        for (_, block), triangle in zip(self._blocks, self._triangles(values), strict=True):
            if (found := as_squares(triangle, block.basis)) is None:
                return None
            squares[block] = found
        weights = iter(values[self._count :])
        return Exact(
            values[: self._count],
            [[squares[block] for block in each.blocks] for each in self._identities],
            [[next(weights) for _ in each.ideal] for each in self._identities],
        )


def _independent(rows: sparse.csr_array) -> sparse.csr_array:
    """The matrix without the rows that others span. The last one stays."""
    gram = (rows[:-1] @ rows[:-1].T).toarray()
    sizes = np.sqrt(gram.diagonal()) + 1e-300
    _, order, rank, _ = linalg.lapack.dpstrf(gram / sizes / sizes[:, None], 1e-13)
    return rows[np.append(np.sort(order[:rank] - 1), len(gram))]
