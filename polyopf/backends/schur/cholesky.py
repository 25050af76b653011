"""Multifrontal factorization of `[[G'G, E'], [E, 0]]`, where `E` is the first rows of `G`.

`G` is the scaled matrix. `G'G` leaves out the rows of `E` that are `unsquared`. The result is the
same, to the last bit, on any number of threads.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from polyopf.backends.schur.columns import by_cone, long_rows, spanning_equalities
from polyopf.backends.schur.forming import Forming
from polyopf.backends.schur.native.linking import Kernels, has_wide_vectors
from polyopf.backends.schur.native.records import PANEL, Factor, aligned
from polyopf.backends.schur.ordering import Elimination, Pattern, eliminate
from polyopf.backends.schur.planning import padded, plan_tree
from polyopf.backends.schur.schedule import divided, waves
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import Team
from polyopf.deadline import Deadline
from polyopf.model.ragged import offsets

_SHIFT = 1e-16  # the share of the diagonal that is added to it at first
_SHIFT_GROWTH = 4.0  # after each breakdown
_MAX_SHIFT = 1e-6  # beyond this, the factor would be too poor a preconditioner
_SPARE = 32  # numbers that a product may read past the factor's end
_HEAVY = 2e8  # flops of a front that all threads may work on together,
_STRIPE = 256  # each on so many columns at a time


class Cholesky:
    """The factor of the Newton system, which takes `flops` to find and has `entries` numbers."""

    def __init__(
        self,
        kernels: Kernels,
        team: Team,
        space: Space,
        matrix: sparse.csc_array,
        known: Elimination | None,
        pattern: Pattern,
    ) -> None:
        self._kernels = kernels
        self._team = team
        self._space = space
        self._long = long_rows(matrix, space)
        if len(self._long):
            self._long_rows = matrix[self._long].toarray()
        self.unsquared = spanning_equalities(matrix, space, pattern.cliques)
        columns = by_cone(matrix, space, self.unsquared, self._long)
        shape = len(space.heights), matrix.shape[1]
        self.elimination = eliminate(kernels, columns, shape, known, pattern.cliques)
        tree = plan_tree(kernels, columns, space, self.elimination, pattern.equalities)
        self._forming = Forming(columns, space, tree)
        offset = offsets(padded(tree.size) * tree.pivots)
        self._tree = tree
        self._largest = int(tree.size.max())
        self._factor = Factor(
            has_wide_vectors(),
            offset,
            lower=aligned(offset[-1] + _SPARE),
            reciprocal=aligned(tree.start[-1]),
            carried=aligned(tree.start[-1]),
            update=np.zeros(len(tree.size), int),
            shift=np.array([_SHIFT]),
            as_squares=np.zeros(1, int),
            broken=np.zeros(1, int),
        )

        size = tree.size.astype(float)
        rest = (tree.size - tree.pivots).astype(float)
        flops = (size**3 - rest**3) / 3
        self.flops = float(flops.sum())
        self.entries = int(offset[-1])
        forming = offsets(3 * np.diff(self._forming.entries.first_column) ** 2 + 50)
        cycles = flops / 16 + 2 * size**2 + 1000 + np.diff(forming[tree.first_cone])
        self._heavy = flops > _HEAVY
        self._waves = [
            divided(wave, cycles, self._heavy, team.threads)
            for wave in waves(tree, cycles, self._heavy, team.threads)
        ]
        self._passes = waves(tree, 2 * size * tree.pivots + 100, size < 0, team.threads)

    def restart(self) -> None:
        """Forget the breakdowns of an earlier solve."""
        self._factor.shift[0] = _SHIFT
        self._factor.as_squares[0] = 0

    def factor(self, deadline: Deadline) -> None:
        """Form the matrix at the current scaling, and factor it.

        After a breakdown it is formed as a sum of squares from then on, or else shifted more.
        """
        factor = self._factor
        for dense in self._forming.dense:
            dense.update(deadline)
        while not self._try(deadline):
            if factor.as_squares[0] or not self._space.has_blocks:
                factor.shift[0] *= _SHIFT_GROWTH
            factor.as_squares[0] = 1
            if factor.shift[0] > _MAX_SHIFT:
                factor.shift[0] = _SHIFT
                raise np.linalg.LinAlgError("the Newton system is not quasi-definite")
        if len(self._long):  # by the Sherman-Morrison-Woodbury formula
            rows = self._long_rows * self._space.scaling.weight[self._long, None]
            rows = np.hstack([rows, np.zeros((len(rows), self._space.equalities))])
            self._solved = np.array([self._substitute(row) for row in rows])
            self._mixed = np.linalg.solve(np.eye(len(rows)) + rows @ self._solved.T, rows)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The solution of the factored system for one right-hand side."""
        x = self._substitute(right)
        return x - self._mixed @ x @ self._solved if len(self._long) else x

    def _try(self, deadline: Deadline) -> bool:
        """Form and factor the matrix once, and say whether no pivot broke down."""
        self._factor.broken[0] = 0
        try:
            for wave in self._waves:
                self._team.map(partial(self._factor_fronts, deadline), wave.apart)
                for front in wave.together:
                    self._factor_in_stripes(self._team, deadline, front)
                if self._factor.broken[0]:
                    return False
        finally:
            self._kernels.release_updates(self._factor, len(self._heavy))
        return True

    def _assemble(self, kernel: Callable, *fronts: int) -> None:
        """Call a kernel that forms fronts, with work space of its own for this thread."""
        records = self._tree, self._factor, self._forming.entries, self._space.scaling
        work = np.empty(self._largest, int), aligned(self._forming.work_size + self._largest)
        if not kernel(*records, *fronts, *work):
            raise MemoryError

    def _factor_fronts(self, deadline: Deadline, begin: int, end: int) -> None:
        deadline.check()
        if self._heavy[begin]:
            self._factor_in_stripes(Team(1), deadline, begin)
        else:
            self._assemble(self._kernels.factor_fronts, begin, end)

    def _factor_in_stripes(self, team: Team, deadline: Deadline, front: int) -> None:
        """Factor one large front, with its columns shared among the team's threads."""
        self._assemble(self._kernels.assemble_front, front)
        place = (self._tree, self._factor, front)
        pivots = self._tree.pivots[front]

        def update(first: int, last: int, end: int) -> None:
            def stripe(*columns: int) -> None:
                deadline.check()
                self._kernels.update_columns(*place, first, last, *columns)

            team.map(stripe, [(j, min(j + _STRIPE, end)) for j in range(last, end, _STRIPE)])

        for first in range(0, pivots, PANEL):
            last = min(first + PANEL, pivots)
            self._kernels.eliminate_panel(*place, first, last)
            update(first, last, pivots)
        update(0, pivots, self._tree.size[front])

    def _substitute(self, right: np.ndarray) -> np.ndarray:
        """Solve with the factor, by forward and then backward substitution."""
        out = np.empty(len(right))
        kernels = self._kernels
        records = (self._tree, self._factor)
        for wave in self._passes:
            self._team.map(lambda *span: kernels.forward(*records, *span, right), wave)
        for wave in reversed(self._passes):
            self._team.map(lambda *span: kernels.backward(*records, *span, out), wave)
        return out
