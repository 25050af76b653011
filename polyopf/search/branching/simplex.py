"""A box's linearization as a program for HiGHS, to which rows are added as they break."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from polyopf.model.ragged import offsets
from polyopf.presolve.rlt.linearization import Linearization
from polyopf.proofs.boxes import Multipliers
from polyopf.search.core import Search
from polyopf.search.tree import Node

MAX_CUT_SIDE = 12
"""The side of the largest block whose eigenvectors become rows. Larger ones make dense rows."""

# A column without an end stops here, so that there is always a point to go by.
_FAR = 1e6
# A row is broken if it fails by this share of its largest entry: well above HiGHS's tolerance.
_BROKEN = 1e-6
# An entry counts as at least this share of its terms, so that rounding alone breaks no row.
_MIN_ENTRY = 1e-6
# An eigenvalue under this share of the largest, negated, is worth a cut.
_NEGATIVE = 1e-5
# A proof for unbounded columns is tried again this often, with their costs lowered by at least the
# margin. A shortfall above the last figure is real, and no rounding.
_MARGIN_TRIES = 3
_MIN_MARGIN = 1e-8
_MAX_SHORTFALL = 1e-6
# One solve stops after about these estimated seconds: a weak bound and a split are cheaper.
_MAX_SECONDS = 2.0
# A trial of a split stops after these pivots. The dual simplex method has a bound at any time.
_TRIAL_PIVOTS = 30
# Estimated seconds, fitted to measured times.
_SOLVE_SECONDS = 3e-4  # a solve with its check
_LINE_SECONDS = 1e-6  # each row or column that is passed to HiGHS
_PIVOT_SECONDS = 6e-6
_ENTRY_SECONDS = 3.5e-9  # each entry of the matrix, in a pivot

_DUAL_SIMPLEX = 1
_PRIMAL_SIMPLEX = 4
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

Square = tuple[int, np.ndarray]
"""A block's number, and one vector `v`. They give the row `v' M v >= 0`."""


@contextmanager
def own_highs_threads() -> Iterator[None]:
    """HiGHS refuses a thread count other than the last one, which may be the calling program's."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


@dataclass(frozen=True, eq=False)
class WarmStart:
    """The rows that a box's children start with, and their basis.

    The vectors of `squares` are about the frame with this `centre` and `scale`.
    """

    rows: np.ndarray
    squares: list[Square]
    centre: np.ndarray
    scale: np.ndarray
    basis: Any

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"basis": None}  # HiGHS's own type cannot be pickled


class LinearProgram:
    """The program of the node that was last loaded, with the cost `offset + unit * cost @ y`.

    `active` names its rows: a row of the linearization by its number, square k by `~k`, and the
    cutoff by 0. After a solve, `y` has the columns and `value` their cost. `multipliers` are
    those that were last offered.
    """

    def __init__(self, rows: Linearization) -> None:
        self.rows = rows
        self._highs = highspy.Highs()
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

    def load(self, search: Search, node: Node, start: WarmStart | None) -> None:
        """Set up a node's program, with the rows of `start` or else with the given ones."""
        rows = self.rows
        self._search = search
        self._node = node
        self.frame = frame = node.box.reframe(rows)
        self._matrix.data = frame.values
        shifted = np.flatnonzero(rows.sizes[: rows.shifted])
        moduli = np.abs(frame.values[: rows.starts[rows.shifted]])
        moduli = np.maximum(moduli, _MIN_ENTRY * frame.sizes[: len(moduli)])
        self._norms = np.ones(len(rows.sizes))
        self._norms[shifted] = np.maximum.reduceat(moduli, rows.starts[shifted]) + 1e-100
        cost = self._dense(np.arange(rows.sizes[0]), 1.0)
        self.offset = cost[0]
        cost[0] = 0
        self.unit = float(np.abs(cost).max()) or 1.0
        self.cost = cost / self.unit
        self._highs.clearModel()
        self._highs.addVars(self._count, np.maximum(frame.low, -_FAR), np.minimum(frame.high, _FAR))
        self.active = np.zeros(0, int)
        self.squares: list[Square] = []
        self.y = np.zeros(0)
        self._scales = np.zeros(0)
        self._entries = 0
        self._cutoff = np.inf
        self._spend(_SOLVE_SECONDS + _ENTRY_SECONDS * (5 * moduli.size + len(frame.values) / 2))
        if start is None:
            self.add_rows(np.flatnonzero(frame.usable[: rows.given.rows.count]))
            return
        self.add_rows(start.rows)
        self.add_squares([(k, self._moved(k, v, start)) for k, v in start.squares])
        if start.basis is not None:
            self._highs.setBasis(start.basis)

    def warm_start(self) -> WarmStart:
        """The rows that bind now and the given ones, with their basis."""
        basis = self._highs.getBasis()
        status = basis.row_status
        active = self.active
        loose = np.array([int(each) for each in status]) == int(highspy.HighsBasisStatus.kBasic)
        rows = np.flatnonzero((active > 0) & (~loose | (active < self.rows.given.rows.count)))
        squares = np.flatnonzero((active < 0) & ~loose)
        basis.row_status = [status[i] for i in (*rows.tolist(), *squares.tolist())]
        basis.alien = True
        kept = [self.squares[~k] for k in active[squares].tolist()]
        self._spend(_LINE_SECONDS * (len(active) + self._count))
        valid = basis if basis.valid else None
        return WarmStart(active[rows], kept, self.frame.centre, self.frame.scale, valid)

    def add_rows(self, chosen: np.ndarray) -> None:
        """Add some rows of the linearization."""
        if not len(chosen):
            return
        owner, entry = self.rows.entries(chosen)
        scales = 1 / self._norms[chosen]
        values = self.frame.values[entry] * (scales * self.frame.usable[chosen])[owner]
        starts = offsets(self.rows.sizes[chosen])[:-1]
        self._add(chosen, scales, self.rows.equal[chosen], starts, self.rows.column[entry], values)

    def add_squares(self, squares: list[Square]) -> None:
        """Add the row of each square."""
        if not squares:
            return
        dense = np.zeros((len(squares), self._count))
        for i, (k, v) in enumerate(squares):
            owner, entry = self._block_entries[k]
            dense[i] = self._dense(entry, np.multiply.outer(v, v).ravel()[owner])
        self._add_dense(~(len(self.squares) + np.arange(len(squares))), dense)
        self.squares += squares
        self._spend(20 * _LINE_SECONDS * len(squares))

    def add_cutoff(self, cutoff: float) -> None:
        """Add the row that keeps the cost under a cutoff, unless there is one."""
        if np.isfinite(cutoff) and self._cutoff == np.inf:
            row = -self.cost * self.unit
            row[0] = cutoff - self.offset
            self._cutoff = cutoff
            self._cutoff_row = len(self.active)
            self._add_dense(np.zeros(1, int), row[None])

    def broken_rows(self, y: np.ndarray, most: int, tolerance: float = _BROKEN) -> np.ndarray:
        """The rows that a point breaks most. Triangle inequalities wait for the others."""
        values = self._matrix @ y / self._norms
        missed = np.where(self.rows.equal, np.abs(values), -values) * self.frame.usable
        missed[self.active[self.active >= 0]] = 0
        broken = np.flatnonzero(missed > tolerance)
        if (plain := broken[broken < self.rows.triangles]).size > most // 4:
            broken = plain
        self._spend(_SOLVE_SECONDS / 5 + _ENTRY_SECONDS / 3 * len(self.frame.values))
        return broken[np.argsort(-missed[broken], kind="stable")[:most]]

    def broken_squares(self) -> list[Square]:
        """Eigenvectors of the small blocks that `y` leaves indefinite, and tangents of squares."""
        values = self._matrix @ self.y
        found = []
        for numbers, stack in zip(self._by_side, self._stacks, strict=True):
            matrices = values[stack]
            if len(stack[0]) <= MAX_CUT_SIDE:
                least, vectors = np.linalg.eigh(matrices)
                broken = np.nonzero(least[:, :2] < -_NEGATIVE * np.abs(least[:, -1:]))
                found += [(numbers[b], vectors[b, :, i]) for b, i in zip(*broken, strict=True)]
            if len(stack[0]) > 2:
                mean = matrices[:, 0]
                square = np.diagonal(matrices, 0, 1, 2)
                broken = np.nonzero(square * mean[:, :1] - mean**2 < -10 * _NEGATIVE)
                first = np.unique(stack[broken[0], broken[1], broken[1]], return_index=True)[1]
                for b, i in zip(broken[0][first], broken[1][first], strict=True):
                    vector = np.zeros(len(stack[0]))
                    vector[[0, i]] = -mean[b, i], mean[b, 0]
                    found.append((numbers[b], vector))
            self._spend(_SOLVE_SECONDS / 4)
        return found

    def minimize(self) -> bool:
        """Solve for the cost; say if there is a point."""
        if solved := self._run(self.cost, _DUAL_SIMPLEX):
            self.value = self.offset + self.unit * float(self.cost @ self.y)
        return solved

    def prove(self, cutoff: float) -> None:
        """Offer the multipliers of `minimize`."""
        self._offer(self.cost, self.unit, cutoff)

    def refute(self) -> None:
        """With no point: offer a proof that the column of the number 1 cannot reach 1."""
        self._highs.changeColBounds(0, 0.0, 1.0)
        cost = -1.0 * (self._every == 0)
        if self._run(cost, _DUAL_SIMPLEX):
            self._offer(cost, 0.0, self._cutoff)
        self._highs.changeColBounds(0, 1.0, 1.0)
        if self._node.bound < np.inf:  # the ranges alone still give a bound
            none = Multipliers(True, np.zeros(0, int), np.zeros(0))
            self._search.offer_multipliers(self._node, none, np.inf)

    def push(self, variable: int, sign: float, cutoff: float) -> bool:
        """Minimize `sign * t` and offer the range that follows; say if there is a point."""
        cost = sign * (self._every == variable + 1)
        if not self._run(cost, _PRIMAL_SIMPLEX):
            self.refute()
            return False
        if self.y[variable + 1] * sign > min(sign, 0) * _FAR:
            self._offer(cost, 0.0, cutoff)
        return True

    def rise(self, variable: int, end: float, above: bool) -> float:
        """About how much `value` rises with a variable kept `above` an end, or below it."""
        frame = self.frame
        highs = self._highs
        column = variable + 1
        low = max(frame.low[column], -_FAR)
        high = min(frame.high[column], _FAR)
        t = min(max((end - frame.centre[variable]) / frame.scale[variable], low), high)
        rising = above == (frame.scale[variable] > 0)
        highs.changeColBounds(column, *((t, high) if rising else (low, t)))
        self._solve(self.cost, _DUAL_SIMPLEX, _TRIAL_PIVOTS)
        infeasible = highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible
        value = np.inf if infeasible else self.offset + self.unit * highs.getObjectiveValue()
        highs.changeColBounds(column, low, high)
        return value - self.value

    def _spend(self, seconds: float) -> None:
        self._search.spend("solver", 0.0, seconds)

    def _run(self, cost: np.ndarray, strategy: int) -> bool:
        """Minimize a cost, and keep the solution; say if there is one."""
        most = 1000 + 10 * len(self.active)
        self._solve(cost, strategy, most)
        if self._highs.getModelStatus() == highspy.HighsModelStatus.kUnknown:
            self._highs.clearSolver()  # the basis has become too ill-conditioned to go on from
            self._solve(cost, _DUAL_SIMPLEX, most)
        if self._highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return False
        self._solution = self._highs.getSolution()
        self.y = np.array(self._solution.col_value)
        return True

    def _solve(self, cost: np.ndarray, strategy: int, most: int) -> None:
        """Run at most `most` pivots, and count their time."""
        highs = self._highs
        lines = len(self.active)
        pivot_seconds = _PIVOT_SECONDS + _ENTRY_SECONDS * self._entries + _LINE_SECONDS * lines / 20
        most = min(most, int(_MAX_SECONDS / pivot_seconds))
        seconds_left = max(self._search.deadline.remaining, 1e-3)
        highs.changeColsCost(self._count, self._every, cost)
        highs.setOptionValue("simplex_strategy", strategy)
        highs.setOptionValue("time_limit", highs.getRunTime() + seconds_left)
        highs.setOptionValue("simplex_iteration_limit", most)
        highs.run()
        pivots = highs.getInfoValue("simplex_iteration_count")[1]
        pivots = (pivots if 0 <= pivots <= most else 0) + 5
        self._spend(_SOLVE_SECONDS + _LINE_SECONDS * (lines + self._count) + pivots * pivot_seconds)

    def _offer(self, cost: np.ndarray, unit: float, cutoff: float) -> None:
        """Offer the last solve's multipliers. `unit` is the cost's, or 0 for another objective.

        Rounding leaves an unbounded column's coefficient on either side of zero. So then its cost
        is lowered by a margin, which stays in the remainder, and the program is solved again.
        """
        margin = np.zeros(self._count)
        y = self.y
        for attempt in range(_MARGIN_TRIES + 1):
            duals = np.array(self._solution.row_dual) * self._scales
            cost_weight = unit or (duals[self._cutoff_row] if self._cutoff < np.inf else 0.0)
            costed = cost_weight > 1e-100
            factor = unit or (1 / cost_weight if costed else 1.0)
            self.multipliers = self._multipliers(duals * factor, costed)
            rest = self._search.offer_multipliers(self._node, self.multipliers, cutoff)
            short = np.isinf(rest.terms)
            shortfall = -rest.low[short] / factor
            if not short.any() or attempt == _MARGIN_TRIES or shortfall.max() > _MAX_SHORTFALL:
                break
            if np.isinf(self.frame.low[short]).any():
                break
            margin[short] += 4 * np.maximum(shortfall, _MIN_MARGIN)
            if not self._run(cost - margin, _PRIMAL_SIMPLEX):
                break
        self.y = y

    def _multipliers(self, duals: np.ndarray, costed: bool) -> Multipliers:
        """The duals of the program's rows, with the squares gathered by their blocks."""
        rows = (self.active > 0) & (duals != 0)
        cuts = (self.active < 0) & (duals > 0)
        blocks: dict[int, list[np.ndarray]] = {}
        for name, dual in zip(self.active[cuts].tolist(), duals[cuts], strict=True):
            k, vector = self.squares[~name]
            blocks.setdefault(int(k), []).append(np.sqrt(dual) * vector)
        squares = tuple((k, np.array(vectors)) for k, vectors in blocks.items())
        return Multipliers(costed, self.active[rows], duals[rows], squares)

    def _moved(self, k: int, vector: np.ndarray, start: WarmStart) -> np.ndarray:
        """The same affine function in this frame. Other vectors stay, and are valid anyway."""
        basis = self.rows.blocks[k].basis
        frame = self.frame
        if basis is None or basis[-1] > len(frame.scale):
            return vector
        j = basis[1:] - 1
        slopes = vector[1:] / start.scale[j]
        constant = vector[0] + slopes @ (frame.centre - start.centre)[j]
        moved = np.append(constant, slopes * frame.scale[j])
        return moved / (np.abs(moved).max() or 1)

    def _dense(self, entry: np.ndarray, weights: np.ndarray | float) -> np.ndarray:
        """The weighted sum of some entries of the linearization, by column."""
        values = self.frame.values[entry] * weights
        return np.bincount(self.rows.column[entry], values, self._count).astype(float)

    def _add_dense(self, names: np.ndarray, dense: np.ndarray) -> None:
        scales = 1 / (np.abs(dense).max(axis=1) + 1e-100)
        row, column = np.nonzero(dense)
        starts = np.searchsorted(row, np.arange(len(dense)))
        values = dense[row, column] * scales[row]
        self._add(names, scales, np.zeros(len(dense), bool), starts, column, values)

    def _add(self, names: np.ndarray, scales: np.ndarray, equal: np.ndarray, *matrix: Any) -> None:
        starts, column, values = matrix
        ends = np.zeros(len(names)), np.where(equal, 0, np.inf)
        values = values if np.isfinite(values).all() else np.nan_to_num(values)
        self._highs.addRows(len(names), *ends, len(values), starts, column, values)
        self.active = np.append(self.active, names)
        self._scales = np.append(self._scales, scales)
        self._entries += len(values)
        self._spend(_SOLVE_SECONDS / 4 + 10 * _ENTRY_SECONDS * len(values))
