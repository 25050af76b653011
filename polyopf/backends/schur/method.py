"""The `schur` backend: load the kernels, set a program up, and follow its central path."""

import time
from contextlib import suppress
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.backends.schur.embedding import Embedding
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.path import follow
from polyopf.backends.schur.team import Team
from polyopf.backends.schur.warm import Precedent
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.deadline import Deadline, Expired

# Fitted to peak memory: each block's front and factor, and work space for the largest.
_BYTES_PER_ENTRY, _WORK_BYTES_PER_ENTRY, _BYTES_PER_ROW = 13, 8, 700


class Schur:
    name = "schur"
    _precedent: Precedent | None = None

    def prepare(self, deadline: Deadline) -> None:
        with suppress(Expired):
            LOADER.wait(deadline)

    def memory(self, cones: Cones) -> float:
        """A block with m distinct real entries fills a few dense matrices of side about m."""
        dense = cones.semidefinite_entries**2
        blocks = _BYTES_PER_ENTRY * dense.sum() + _WORK_BYTES_PER_ENTRY * dense.max(initial=0)
        return float(blocks + _BYTES_PER_ROW * cones.rows)

    def solve(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float = 1e-8,
        hints: Hints = NO_HINTS,
    ) -> ConicSolution:
        with deadline.catching_interrupts():
            try:
                kernels = LOADER.wait(deadline)
            except Expired:
                return empty_solution(program, stopped(deadline))
            began = time.perf_counter()
            with _blas().limit(limits=1), np.errstate(all="ignore"), Team(hints.threads) as team:
                like = self._precedent if hints.warm else None
                known = like.elimination if like else None
                embedding = Embedding(program, tolerance, kernels, team, known)
                warm = like.start(embedding) if like else None
                end = follow(embedding, deadline, hints, warm)
                if not warm:
                    self._precedent = end.early and Precedent.of(embedding, end.early)
                z = embedding.space.outward(end.z)
        return ConicSolution(end.status, end.y, z, time.perf_counter() - began, end.steps)


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
