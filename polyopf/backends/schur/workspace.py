"""All that a solve sets up from the matrix and the cones, whatever the costs and constants."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from polyopf.backends.schur.cholesky import Cholesky
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.newton import Newton
from polyopf.backends.schur.ordering import Elimination, Pattern
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import Team
from polyopf.conic import ConicProgram

_ROUNDING = 1e-14  # an entry under this share of its terms' sizes is what they left in cancelling


class Workspace:
    """The cones' algebra, the matrix and the Newton system, for one solve at a time.

    `matrix` has the solver's rows. Its columns are the solver's unknowns, which differ from the
    program's if that has a `basis`.
    """

    def __init__(
        self, program: ConicProgram, kernels: Kernels, threads: int, known: Elimination | None
    ) -> None:
        self._cones = program.cones
        self._given = sparse.csc_array(program.A, copy=True)
        self.team = Team(threads)
        self.space = Space(program.cones, kernels, self.team)
        rows = program.A.tocsr()[self.space.source]
        cliques, self.basis = _structure(program)
        pattern = Pattern(cliques, None if self.basis is None else rows[: self.space.equalities])
        if self.basis is not None:
            self._inverse = splu(self.basis.T.tocsc(), "NATURAL")
            changed = rows @ self.basis
            rows = changed * (abs(changed) > _ROUNDING * (abs(rows) @ abs(self.basis)))
        self.matrix = rows.tocsc().astype(float, copy=False)
        self.matrix.sum_duplicates()
        if max(self.matrix.nnz, *self.matrix.shape) < 2**31:  # products then read less memory
            indices = (part.astype(np.int32) for part in (self.matrix.indices, self.matrix.indptr))
            self.matrix = sparse.csc_array((self.matrix.data, *indices), self.matrix.shape)
        cholesky = Cholesky(kernels, self.team, self.space, self.matrix, known, pattern)
        self.newton = Newton(self.space, self.matrix, cholesky)

    def costs(self, given: np.ndarray) -> np.ndarray:
        """The program's costs, as costs of the solver's unknowns."""
        return given.astype(float) if self.basis is None else self.basis.T @ given

    def given_costs(self, costs: np.ndarray) -> np.ndarray:
        """Costs of the solver's unknowns, as costs of the program's."""
        return costs if self.basis is None else self._inverse.solve(costs)

    def given_point(self, point: np.ndarray) -> np.ndarray:
        """A point in the solver's unknowns, as one in the program's."""
        return point if self.basis is None else self.basis @ point

    def fits(self, program: ConicProgram, threads: int) -> bool:
        """Whether this was set up for the same matrix, cones, basis and number of threads."""
        old = self._given
        new = sparse.csc_array(program.A)
        alike = (self._cones, self.team.threads) == (program.cones, max(threads, 1))
        alike = alike and self.basis is _structure(program)[1]
        parts = "indptr", "indices", "data"
        return alike and all(np.array_equal(getattr(old, x), getattr(new, x)) for x in parts)


def _structure(program: ConicProgram) -> list[sparse.csr_array | None]:
    """The program's cliques and basis; None for one that no longer matches its columns."""
    parts = program.cliques, program.basis
    return [None if x is None or x.shape[1] != len(program.c) else x for x in parts]
