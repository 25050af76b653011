"""The linear relaxation of a box: a warm-started simplex method, and rows added as they break."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from polyopf.deadline import Deadline
from polyopf.model.ragged import offsets
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Box, Multipliers, Remainder

DENSE_CUT = 12
"""The side of the largest block whose eigenvectors are rows."""

_FAR = 1e6  # a column without an end stops here, so that there is always a point to go by
_BROKEN = 1e-6  # of a row's largest entry
_NOISE = 1e-6  # of the terms in an entry: rows are not magnified until rounding breaks them
_NEGATIVE = 1e-5  # an eigenvalue of a moment matrix that is worth a cut
_MARGIN_TRIES, _LEAST_MARGIN, _LARGEST_SHORTFALL = 3, 1e-8, 1e-6
_SETTINGS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "threads": 1,
    "simplex_scale_strategy": 0,
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-8,
    "dual_feasibility_tolerance": 1e-9,
}
_LONGEST = 2.0  # estimated seconds of one solve
_DUAL, _PRIMAL = 1, 4
# Estimated seconds: a solve with its check, a row or column that it passes, a pivot, and an entry
# in a pivot.
_SOLVE, _LINE, _PIVOT, _ENTRY = 3e-4, 1e-6, 6e-6, 3.5e-9

Square = tuple[int, np.ndarray]
"""A block's number, and one vector."""


@contextmanager
def own_scheduler() -> Iterator[None]:
    """HiGHS refuses a thread count other than the last one, which may be the calling program's."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@dataclass(frozen=True, eq=False)
class Start:
    """The rows that a box's children start with, and their basis.

    The vectors of `squares` are about the frame with this `centre` and `scale`.
    """

    rows: np.ndarray
    squares: list[Square]
    centre: np.ndarray
    scale: np.ndarray
    basis: Any


class LinearRelaxation:
    """Each row of the program is a row of the linearization, or `~k` for square k.

    After a solve, `y` has the columns, `value` their cost, and
    `multipliers` and `rest` what was offered to the box.
    """

    def __init__(self, rows: Linearization) -> None:
        self.rows, self._highs, self.work = rows, highspy.Highs(), 0.0
        for name, value in _SETTINGS.items():
            self._highs.setOptionValue(name, value)
        self._count = len(rows.columns)
        self._every = np.arange(self._count, dtype=np.int32)
        self._block_entries = [rows.entries(block.rows.ravel()) for block in rows.blocks]
        self._matrix = sparse.csr_array(
            (np.zeros(len(rows.column)), rows.column, rows.starts), (len(rows.sizes), self._count)
        )
        sides = np.array([len(block.rows) for block in rows.blocks], int)
        self._by_side = [np.flatnonzero(sides == side) for side in np.unique(sides)]
        self._stacks = [np.array([rows.blocks[k].rows for k in ks]) for ks in self._by_side]

    def load(self, box: Box, start: Start | None, deadline: Deadline) -> None:
        rows, highs, frame = self.rows, self._highs, box.reframe()
        self.box, self.frame, self._deadline = box, frame, deadline
        self._matrix.data = frame.values
        self._norms = np.ones(len(rows.sizes))
        shifted = np.flatnonzero(rows.sizes[: rows.shifted])
        moduli = np.abs(frame.values[: rows.starts[rows.shifted]])
        moduli = np.maximum(moduli, _NOISE * frame.sizes[: len(moduli)])
        self._norms[shifted] = np.maximum.reduceat(moduli, rows.starts[shifted]) + 1e-100
        cost = self._dense(np.arange(rows.sizes[0]), 1.0)
        self.offset, cost[0] = cost[0], 0
        self.unit = float(np.abs(cost).max()) or 1.0
        self.cost = cost / self.unit
        self._low, self._high = np.maximum(frame.low, -_FAR), np.minimum(frame.high, _FAR)
        highs.clearModel()
        highs.addVars(self._count, self._low, self._high)
        self.active, self._scales, self._entries = np.zeros(0, int), np.zeros(0), 0
        self.squares: list[Square] = []
        self.y = np.zeros(0)
        self._cutoff_row = -1
        self.work += _SOLVE + 5 * _ENTRY * moduli.size + _ENTRY / 2 * len(frame.values)
        if start is None:
            self.add_rows(np.flatnonzero(frame.usable[: rows.given.rows.count]))
            return
        self.add_rows(start.rows)
        self.add_squares([(k, self._moved(k, v, start)) for k, v in start.squares])
        if start.basis is not None:
            highs.setBasis(start.basis)

    def start(self) -> Start:
        """What binds now, and the given rows."""
        basis, active = self._highs.getBasis(), self.active
        status = basis.row_status
        loose = np.array([int(each) for each in status]) == int(highspy.HighsBasisStatus.kBasic)
        rows = np.flatnonzero((active > 0) & (~loose | (active < self.rows.given.rows.count)))
        squares = np.flatnonzero((active < 0) & ~loose)
        basis.row_status = [status[i] for i in (*rows.tolist(), *squares.tolist())]
        basis.alien = True
        kept = [self.squares[~k] for k in active[squares].tolist()]
        self.work += _LINE * (len(active) + self._count)
        frame = self.frame
        return Start(active[rows], kept, frame.centre, frame.scale, basis if basis.valid else None)

    def add_rows(self, chosen: np.ndarray) -> None:
        owner, entry = self.rows.entries(chosen)
        scales = 1 / self._norms[chosen]
        values = self.frame.values[entry] * (scales * self.frame.usable[chosen])[owner]
        starts, equal = offsets(self.rows.sizes[chosen])[:-1], self.rows.equal[chosen]
        self._add(chosen, scales, equal, starts, self.rows.column[entry], values)

    def add_squares(self, squares: list[Square]) -> None:
        if not squares:
            return
        dense = np.zeros((len(squares), self._count))
        for i, (k, v) in enumerate(squares):
            owner, entry = self._block_entries[k]
            dense[i] = self._dense(entry, np.multiply.outer(v, v).ravel()[owner])
        self._add_dense(~(len(self.squares) + np.arange(len(squares))), dense)
        self.squares += squares
        self.work += 20 * _LINE * len(squares)

    def broken_rows(self, y: np.ndarray, most: int, tolerance: float = _BROKEN) -> np.ndarray:
        """The rows that a point breaks most. Triangles wait for the others."""
        values = self._matrix @ y / self._norms
        missed = np.where(self.rows.equal, np.abs(values), -values) * self.frame.usable
        missed[self.active[self.active >= 0]] = 0
        broken = np.flatnonzero(missed > tolerance)
        if (plain := broken[broken < self.rows.triangles]).size > most // 4:
            broken = plain
        self.work += _SOLVE / 5 + _ENTRY / 3 * len(self.frame.values)
        return broken[np.argsort(-missed[broken], kind="stable")[:most]]

    def broken_squares(self) -> list[Square]:
        """Eigenvectors of the small blocks that `y` leaves indefinite, and tangents."""
        values, found = self._matrix @ self.y, []
        for numbers, stack in zip(self._by_side, self._stacks, strict=True):
            matrices = values[stack]
            if len(stack[0]) <= DENSE_CUT:
                least, vectors = np.linalg.eigh(matrices)
                broken = np.nonzero(least[:, :2] < -_NEGATIVE * np.abs(least[:, -1:]))
                found += [(numbers[b], vectors[b, :, i]) for b, i in zip(*broken, strict=True)]
            if len(stack[0]) > 2:
                mean, square = matrices[:, 0], np.diagonal(matrices, 0, 1, 2)
                broken = np.nonzero(square * mean[:, :1] - mean**2 < -10 * _NEGATIVE)
                first = np.unique(stack[broken[0], broken[1], broken[1]], return_index=True)[1]
                for b, i in zip(broken[0][first], broken[1][first], strict=True):
                    vector = np.zeros(len(stack[0]))
                    vector[0], vector[i] = -mean[b, i], mean[b, 0]
                    found.append((numbers[b], vector))
            self.work += _SOLVE / 4
        return found

    def minimize(self) -> bool:
        """Solve for the cost; say if there is a point."""
        if solved := self._run(self.cost, _DUAL):
            self.value = self.offset + self.unit * float(self.cost @ self.y)
        return solved

    def prove(self, cutoff: float) -> None:
        """Offer the box the multipliers of `minimize`."""
        self._offer(self.cost, self.unit, cutoff)

    def refute(self) -> None:
        """With no point: show that the column of the number 1 cannot reach 1."""
        self._highs.changeColBounds(0, 0.0, 1.0)
        cost = -1.0 * (self._every == 0)
        if self._run(cost, _DUAL):
            self._offer(cost, 0.0, self._limit if self._cutoff_row >= 0 else np.inf)
        self._highs.changeColBounds(0, 1.0, 1.0)
        if not self.box.empty:  # the ranges alone still give a bound
            self.box.deduce(Multipliers(True, np.zeros(0, int), np.zeros(0)), np.inf)

    def limit_cost(self, cutoff: float) -> None:
        if np.isfinite(cutoff) and self._cutoff_row < 0:
            row = -self.cost * self.unit
            row[0], self._cutoff_row, self._limit = cutoff - self.offset, len(self.active), cutoff
            self._add_dense(np.zeros(1, int), row[None])

    def push(self, variable: int, sign: float, cutoff: float) -> bool:
        """Minimize `sign * t` and offer the range that follows; say if there is a point."""
        cost = sign * (self._every == variable + 1)
        if not self._run(cost, _PRIMAL):
            self.refute()
            return False
        if self.y[variable + 1] * sign > min(sign, 0) * _FAR:
            self._offer(cost, 0.0, cutoff)
        return True

    def _run(self, cost: np.ndarray, strategy: int) -> bool:
        highs = self._highs
        highs.changeColsCost(self._count, self._every, cost)
        highs.setOptionValue("simplex_strategy", strategy)
        highs.setOptionValue("time_limit", highs.getRunTime() + max(self._deadline.remaining, 1e-3))
        lines = len(self.active)
        pivot = _PIVOT + _ENTRY * self._entries + _LINE * lines / 20
        most = min(1000 + 10 * lines, int(_LONGEST / pivot))
        highs.setOptionValue("simplex_iteration_limit", most)
        highs.run()
        pivots = highs.getInfoValue("simplex_iteration_count")[1]
        self.work += _SOLVE + _LINE * (lines + self._count)
        self.work += ((pivots if 0 <= pivots <= most else 0) + 5) * pivot
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return False
        self._solution = highs.getSolution()
        self.y = np.array(self._solution.col_value)
        return True

    def _offer(self, cost: np.ndarray, unit: float, cutoff: float) -> None:
        """`unit` is the cost's, or 0 for another objective.

        Rounding leaves an unbounded column's coefficient on either side of zero. So then its cost
        is lowered by a margin, which stays in the remainder.
        """
        margin, y = np.zeros(self._count), self.y
        for attempt in range(_MARGIN_TRIES + 1):
            duals = np.array(self._solution.row_dual) * self._scales
            weight = unit or max(duals[self._cutoff_row] if self._cutoff_row >= 0 else 0.0, 0.0)
            factor = unit or (1 / weight if weight > 1e-100 else 1.0)
            rows, cuts = (self.active > 0) & (duals != 0), (self.active < 0) & (duals > 0)
            pairs = zip(self.active[cuts].tolist(), np.sqrt(duals[cuts] * factor), strict=True)
            squares = tuple(
                (self.squares[~k][0], root * self.squares[~k][1][None]) for k, root in pairs
            )
            self.multipliers = Multipliers(
                weight > 1e-100, self.active[rows], duals[rows] * factor, _merged(squares)
            )
            self.rest: Remainder = self.box.deduce(self.multipliers, cutoff)
            short = np.isinf(self.rest.terms)
            shortfall = -self.rest.low[short] / factor
            if not short.any() or attempt == _MARGIN_TRIES or shortfall.max() > _LARGEST_SHORTFALL:
                break
            if np.isinf(self.frame.low[short]).any():
                break
            margin[short] += 4 * np.maximum(shortfall, _LEAST_MARGIN)
            if not self._run(cost - margin, _PRIMAL):
                break
        self.y = y

    def _moved(self, k: int, vector: np.ndarray, start: Start) -> np.ndarray:
        """The same affine function in this frame. Other vectors stay, and are valid anyway."""
        basis, frame = self.rows.blocks[k].basis, self.frame
        if basis is None or basis[-1] > len(frame.scale):
            return vector
        j = basis[1:] - 1
        slopes = vector[1:] / start.scale[j]
        moved = np.append(
            vector[0] + slopes @ (frame.centre - start.centre)[j], slopes * frame.scale[j]
        )
        return moved / (np.abs(moved).max() or 1)

    def _dense(self, entry: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        values = self.frame.values[entry] * weights
        return np.bincount(self.rows.column[entry], values, self._count).astype(float)

    def _add_dense(self, names: np.ndarray, dense: np.ndarray) -> None:
        scales = 1 / (np.abs(dense).max(axis=1) + 1e-100)
        row, column = np.nonzero(dense)
        starts, values = (
            np.searchsorted(row, np.arange(len(dense))),
            dense[row, column] * scales[row],
        )
        self._add(names, scales, np.zeros(len(dense), bool), starts, column, values)

    def _add(self, names: np.ndarray, scales: np.ndarray, equal: np.ndarray, *matrix: Any) -> None:
        starts, column, values = matrix
        ends = np.zeros(len(names)), np.where(equal, 0, np.inf)
        self._highs.addRows(len(names), *ends, len(values), starts, column, np.nan_to_num(values))
        self.active, self._scales = np.append(self.active, names), np.append(self._scales, scales)
        self._entries += len(values)
        self.work += _SOLVE / 4 + 10 * _ENTRY * len(values)


def _merged(squares: tuple[Square, ...]) -> tuple[Square, ...]:
    blocks: dict[int, list[np.ndarray]] = {}
    for k, vectors in squares:
        blocks.setdefault(int(k), []).append(vectors)
    return tuple((k, np.concatenate(parts)) for k, parts in blocks.items())
