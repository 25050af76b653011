"""A relaxator for convex quadratic problems: the problem itself, with no variable discrete.

A linear program needs many rounds of tangents for a dense convex form. One second-order cone
program gives the tangents that bind, and their multipliers are checked like any others.
"""

from functools import partial

import numpy as np
from scipy import sparse

from polyopf.backends import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.presolve.rlt.convexity import ConvexRows
from polyopf.presolve.rlt.inequalities import Inequalities
from polyopf.presolve.rlt.linearization import Frame, Linearization
from polyopf.proofs.boxes import Multipliers
from polyopf.search.branching.visit import Plugin, Relaxed, Visit
from polyopf.search.core import Search
from polyopf.search.relaxation import solve_program

# The bound loses the residuals times the ranges, which are often far wider than the solution.
_TOLERANCE = 1e-9
# The scaled cost of a variable with one end is lowered by this, to outweigh the residuals.
_MARGIN = 1e-8
# A range under this share of its size is a value. Rows scaled to it would get huge multipliers.
_MIN_WIDTH = 1e-9
# A cone is scaled for squares of at least this share of the largest that its box allows.
_MIN_SQUARES = 1e-4
# The estimated seconds of building and checking a node's program.
_SET_UP_SECONDS = 1e-3


class ConvexRelaxator(Plugin):
    """Solves a node's continuous problem, in the coordinates of its frame."""

    def __init__(self, given: Inequalities, convex: ConvexRows) -> None:
        self._convex = convex
        self._rows = Linearization(given, convex.cliques, products=False)
        self._equal = given.equal[convex.rows]

    def run(self, visit: Visit) -> None:
        search = visit.search
        node = visit.node
        box = node.box
        frame = box.reframe(self._rows)
        guess = np.clip(0.0 if node.warm_start is None else node.warm_start, box.lower, box.upper)
        free = box.upper - box.lower > _MIN_WIDTH * (np.abs(frame.centre) + 1)
        program = _Program(self._convex, self._equal, frame, free, guess)
        solution = _solve(search, program.conic)
        search.spend("solver", 0.0, _SET_UP_SECONDS)
        refuted = solution.status == ConicStatus.INFEASIBLE
        search.offer_multipliers(node, program.multipliers(solution.z, refuted), visit.cutoff)
        point = None
        if solution.status in (ConicStatus.SOLVED, ConicStatus.INACCURATE):
            point = frame.centre.copy()
            point[program.free] += frame.scale[program.free] * solution.y[:-1]
        visit.relaxed = Relaxed(
            point,
            partial(np.zeros, len(guess)),
            box.given.discrete | (point is None),
            box.lower,
            box.upper,
            program.sizes[0],
            lambda: point,
        )


def _solve(search: Search, program: ConicProgram) -> ConicSolution:
    """For `auto`, Clarabel solves what it is quicker at: it takes far less time to set up."""
    backend = search.backend
    if backend.name == "auto":
        backend = min(backend, get_backend("clarabel"), key=partial(solve_seconds, program.cones))
    return solve_program(search, program, _TOLERANCE, backend=backend)


class _Program:
    """The rows in the columns `(1, t of the free variables, cost)`, each divided by its `sizes`.

    A cone is best conditioned where its squares are about 1, so it is scaled by a `guess` of `x`.
    """

    def __init__(
        self,
        convex: ConvexRows,
        equal: np.ndarray,
        frame: Frame,
        free: np.ndarray,
        guess: np.ndarray,
    ) -> None:
        self._convex = convex
        self._frame = frame
        self.free = free
        self._linear = self._in_frame(convex.linear[:, 1:])
        self._linear[:, 0] += convex.linear[:, 0]
        self._roots = self._in_frame(convex.roots)
        count = len(convex.rows)
        squares = np.bincount(convex.owner, (convex.roots @ guess) ** 2, count)
        largest = np.bincount(convex.owner, np.abs(self._roots).max(axis=1) ** 2, count)
        sizes = np.where(largest > 0, np.maximum(squares, _MIN_SQUARES * largest), 0)
        self.sizes = np.where(sizes > 0, sizes, np.abs(self._linear).max(axis=1))
        self.sizes[self.sizes == 0] = 1
        curved = np.bincount(convex.owner, minlength=count) > 0
        curved[0] = True  # the cost is bounded by a last variable, in a cone of its own
        flat = ~curved & self._linear[:, 1:].any(axis=1)
        self._flat = np.append(np.flatnonzero(flat & equal), np.flatnonzero(flat & ~equal))
        self._cones = np.flatnonzero(curved)
        self.conic = self._conic(int((flat & equal).sum()))

    def _in_frame(self, slopes: np.ndarray) -> np.ndarray:
        """Linear functions of `x`, in the columns `(1, t of the free variables)`."""
        frame = self._frame
        return np.column_stack([slopes @ frame.centre, (slopes * frame.scale)[:, self.free]])

    def _conic(self, zero: int) -> ConicProgram:
        """Equalities, inequalities, ranges, and `|(u - 1, 2 L t)| <= u + 1` for each curved row."""
        owner = self._convex.owner
        count = int(self.free.sum())
        linear = np.pad(self._linear / self.sizes[:, None], ((0, 0), (0, 1)))
        linear[0] *= -1
        linear[0, -1] = 1
        roots = np.pad(2 * self._roots / np.sqrt(self.sizes[owner, None]), ((0, 0), (0, 1)))
        unit = np.eye(count + 2)
        has_low = (self._frame.low[1 : len(self.free) + 1] == 0)[self.free]
        has_high = np.isfinite(self._frame.high[1 : len(self.free) + 1])[self.free]
        parts = [linear[self._flat], unit[1:-1][has_low], unit[0] - unit[1:-1][has_high]]
        scalars = sum(map(len, parts))
        sides = 2 + np.bincount(owner, minlength=len(linear))[self._cones]
        self._heads = scalars + np.cumsum(sides) - sides
        for row in self._cones.tolist():
            parts += [linear[row] + unit[0], linear[row] - unit[0], roots[owner == row]]
        matrix = np.vstack(parts)
        cones = Cones(zero, scalars - zero, tuple(sides.tolist()))
        cost = np.append(-_MARGIN * (has_low & ~has_high), 1.0)
        return ConicProgram(cost, sparse.csc_array(matrix[:, 1:]), matrix[:, 0].copy(), cones)

    def multipliers(self, z: np.ndarray, refuted: bool) -> Multipliers:
        """The weights of the rows, and a square `w (L t - tangent)^2` for each root."""
        convex = self._convex
        owner = convex.owner
        scaled = np.zeros(len(convex.rows))
        scaled[self._flat] = z[: len(self._flat)]
        scaled[self._cones] = z[self._heads] + z[self._heads + 1]
        tails = np.ones(len(z), bool)
        tails[: self._heads[0]] = tails[self._heads] = tails[self._heads + 1] = False
        root_sizes = np.sqrt(self.sizes[owner])
        tangents = -z[tails] / np.maximum(scaled[owner], 1e-100) * root_sizes
        weights = scaled * self.sizes[0] / self.sizes
        weights[0] = not refuted  # exactly, so that the cost's own terms cancel
        frame = self._frame
        vectors = np.column_stack(
            [convex.roots @ frame.centre - tangents, convex.roots * frame.scale]
        )
        vectors *= np.sqrt(np.maximum(weights[owner], 0))[:, None]
        squares = tuple(
            (k, vectors[convex.clique == k][:, block.basis])
            for k, block in enumerate(frame.rows.blocks)
        )
        return Multipliers(not refuted, convex.rows[1:], weights[1:], squares)
