"""All that a solve sets up from the matrix and the cones, whatever the costs and constants."""

import numpy as np
from scipy import sparse

from polyopf.backends.schur.cholesky import Cholesky
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.newton import Newton
from polyopf.backends.schur.ordering import Elimination
from polyopf.backends.schur.space import Space
from polyopf.backends.schur.team import Team
from polyopf.conic import ConicProgram


class Workspace:
    """Serves one solve at a time. `matrix` has the solver's rows."""

    def __init__(
        self, program: ConicProgram, kernels: Kernels, threads: int, known: Elimination | None
    ) -> None:
        self._cones, self._given = program.cones, sparse.csc_array(program.A, copy=True)
        self.team = Team(threads)
        self.space = Space(program.cones, kernels, self.team)
        self.matrix = program.A.tocsr()[self.space.source].tocsc().astype(float, copy=False)
        self.matrix.sum_duplicates()
        cholesky = Cholesky(kernels, self.team, self.space, self.matrix, known)
        self.newton = Newton(self.space, self.matrix, cholesky)

    def fits(self, program: ConicProgram, threads: int) -> bool:
        old, new = self._given, sparse.csc_array(program.A)
        return (self._cones, self.team.threads) == (program.cones, max(threads, 1)) and all(
            np.array_equal(getattr(old, part), getattr(new, part))
            for part in ("indptr", "indices", "data")
        )
