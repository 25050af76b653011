"""A relaxator that adds the moment matrices to a box's linear rows, for the conic backend."""

from functools import partial

import numpy as np
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.model.ragged import triangles
from polyopf.proofs.boxes import Multipliers
from polyopf.search.branching.linear import report
from polyopf.search.branching.simplex import MAX_CUT_SIDE, LinearProgram
from polyopf.search.branching.visit import Plugin, Visit
from polyopf.search.core import Search
from polyopf.search.relaxation import solve_program
from polyopf.workers import isolated

# Up to this many entries, all rows but the triangle inequalities are there from the start.
_MAX_ENTRIES_FOR_ALL_ROWS = 60_000
# Rounds of added rows. One that closes less than the share of the gap is the last.
_MAX_ROUNDS = 6
_MIN_GAIN = 0.1
# The estimated seconds of building a program.
_SET_UP_SECONDS = 6e-3
# A program that takes longer is left to the hierarchy, which needs no box.
_MAX_SECONDS = 10.0
# After a solve that is quicker than this, the linear program takes over its binding rows.
_QUICK_SECONDS = 0.1
# A call to Clarabel cannot be stopped, so a longer one gets a process of its own.
_MAX_UNBROKEN_SECONDS = 1.0
_TOLERANCE = 1e-8
_SCS_TOLERANCE = 1e-4  # a first-order method takes too long for more digits
# The scaled cost of a column with no upper end is lowered by this, to outweigh the residuals.
_MARGIN = 1e-7
# A row binds if its multiplier is at least this share of the cost's scale.
_BINDING = 1e-5


class SemidefiniteRelaxator(Plugin):
    """Solves the rows of a loaded linear program, with its blocks as semidefinite cones."""

    def __init__(self, search: Search, program: LinearProgram) -> None:
        rows = program.rows
        self._program = program
        self._sides = np.array([len(block.rows) for block in rows.blocks], int)
        cones = Cones(0, 4 * len(rows.columns), (), tuple(self._sides.tolist()))
        seconds = _SET_UP_SECONDS + solve_seconds(cones, search.backend)
        self._seconds = seconds if rows.blocks and seconds <= _MAX_SECONDS else np.inf
        # The lower triangles of the blocks: each entry's block, row, column and factor.
        self._block, self._row, self._column = triangles(self._sides)
        self._stretch = np.where(self._row == self._column, 1, np.sqrt(2))

    def seconds(self, visit: Visit) -> float:
        return self._seconds

    def run(self, visit: Visit) -> None:
        if visit.node.bound == -np.inf or visit.point is None:
            return
        self._solve_in_rounds(visit)
        if self._seconds < _QUICK_SECONDS and not visit.done and self._program.minimize():
            self._program.prove(visit.cutoff)

    def _solve_in_rounds(self, visit: Visit) -> None:
        """Solve, and again with the rows that the solution breaks."""
        linear = self._program
        node = visit.node
        rows = linear.rows
        frame = linear.frame
        chosen = np.unique(linear.active[linear.active > 0])
        if rows.starts[rows.triangles] <= _MAX_ENTRIES_FOR_ALL_ROWS:
            chosen = np.union1d(chosen, np.flatnonzero(frame.usable[: rows.triangles]))
        matrix = sparse.csr_array((frame.values, rows.column, rows.starts), copy=True)
        norms = np.asarray(abs(matrix).max(axis=1).todense()).ravel()
        for _ in range(_MAX_ROUNDS):
            chosen = chosen[(norms[chosen] > 0) & frame.usable[chosen]]
            chosen = chosen[np.argsort(~rows.equal[chosen], kind="stable")]
            program, scales = self._conic_program(matrix, norms, chosen)
            if (solution := _solve(visit.search, program)) is None:
                return
            before = node.bound
            multipliers = self._multipliers(solution, chosen, scales)
            visit.search.offer_multipliers(node, multipliers, visit.cutoff)
            if solution.status not in (ConicStatus.SOLVED, ConicStatus.INACCURATE):
                return
            y = np.append(1.0, solution.y)
            report(visit, linear, y)
            visit.find_points()
            slow = node.bound - before < _MIN_GAIN * (visit.enough - node.bound)
            broken = np.setdiff1d(linear.broken_rows(y, 2 * len(y), 1e-5), chosen)
            if visit.done or slow or not len(broken):
                break
            chosen = np.append(chosen, broken)
        if self._seconds < _QUICK_SECONDS and not visit.done:
            self._hand_over(multipliers, norms)

    def _conic_program(
        self, matrix: sparse.csr_array, norms: np.ndarray, chosen: np.ndarray
    ) -> tuple[ConicProgram, np.ndarray]:
        """The program of the `chosen` rows and the blocks, and the factors on those rows."""
        rows = self._program.rows
        frame = self._program.frame
        inside = np.concatenate(
            [each.rows[np.tril_indices(len(each.rows))] for each in rows.blocks]
        )
        firsts = np.searchsorted(self._block, np.arange(len(self._sides)))
        largest = np.maximum.reduceat(norms[inside], firsts)
        scales = np.append(1 / norms[chosen], self._stretch / (largest[self._block] + 1e-100))
        own = sparse.diags_array(scales) @ matrix[np.append(chosen, inside)]
        # The columns' own ranges need no multipliers: the remainder is bounded on them.
        unit = sparse.eye_array(len(frame.low), format="csr")
        capped = np.flatnonzero(np.isfinite(frame.high))[1:]
        ranges = sparse.vstack([unit[frame.low == 0], unit[0 * capped] - unit[capped]], "csr")
        whole = sparse.vstack([own[: len(chosen)], ranges, own[len(chosen) :]], "csc")
        zero = int(rows.equal[chosen].sum())
        cones = Cones(zero, len(chosen) - zero + ranges.shape[0], (), tuple(self._sides.tolist()))
        cost = self._program.cost - _MARGIN * (np.isinf(frame.high) & (frame.low == 0))
        return ConicProgram(cost[1:], whole[:, 1:], whole[:, [0]].toarray()[:, 0], cones), scales

    def _multipliers(
        self, solution: ConicSolution, chosen: np.ndarray, scales: np.ndarray
    ) -> Multipliers:
        """A solution's multipliers for the linearization, with each block's as its eigenvectors."""
        refuted = solution.status == ConicStatus.INFEASIBLE
        z = solution.z * (1 if refuted else self._program.unit)
        weights = z[: len(chosen)] * scales[: len(chosen)]
        entries = z[len(z) - len(self._block) :] * scales[len(chosen) :] / self._stretch**2
        squares = []
        for k, side in enumerate(self._sides.tolist()):
            own = self._block == k
            gram = np.zeros((side, side))
            gram[self._row[own], self._column[own]] = entries[own]
            values, vectors = np.linalg.eigh(gram)
            squares.append((k, (vectors * np.sqrt(np.maximum(values, 0))).T[values > 0]))
        return Multipliers(not refuted, chosen, weights, tuple(squares))

    def _hand_over(self, multipliers: Multipliers, norms: np.ndarray) -> None:
        """Add the rows and squares that bind to the linear program, and so to the children's."""
        linear = self._program
        least = _BINDING * linear.unit
        binding = multipliers.rows[np.abs(multipliers.weights) * norms[multipliers.rows] > least]
        linear.add_rows(np.setdiff1d(binding, linear.active))
        small = [each for each in multipliers.squares if self._sides[each[0]] <= 2 * MAX_CUT_SIDE]
        vectors = [(k, v) for k, block in small for v in block if v @ v > least]
        linear.add_squares([(k, v / np.abs(v).max()) for k, v in vectors])


def _solve(search: Search, program: ConicProgram) -> ConicSolution | None:
    """Solve a program; in a worker if Clarabel, to which `auto` may turn, would be long at it."""
    search.spend("solver", 0.0, _SET_UP_SECONDS)
    tolerance = _SCS_TOLERANCE if search.backend.name == "scs" else _TOLERANCE
    if solve_seconds(program.cones, get_backend("clarabel")) < _MAX_UNBROKEN_SECONDS:
        return solve_program(search, program, tolerance)
    search.backend.prepare(search.deadline)
    work = search.work
    solution = isolated(partial(solve_program, search, program, tolerance), search.deadline)
    if search.work == work:  # it was counted in the worker's copy only
        search.spend("solver", 0.0, solve_seconds(program.cones, search.backend))
    return solution
