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
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.deadline import Deadline, Expired

# Fitted to peak memory: each block's scaled rows, its front, its factor and their work space.
_BYTES_PER_ENTRY, _BYTES_PER_ROW = 32, 1000


class Schur:
    name = "schur"

    def prepare(self, deadline: Deadline) -> None:
        with suppress(Expired):
            LOADER.wait(deadline)

    def memory(self, cones: Cones) -> float:
        """A block with m distinct real entries fills a few dense matrices of side about m."""
        entries = cones.semidefinite_entries
        return float(_BYTES_PER_ENTRY * (entries**2).sum() + _BYTES_PER_ROW * cones.rows)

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
                embedding = Embedding(program, tolerance, kernels, team)
                end = follow(embedding, deadline, hints)
                z = embedding.space.outward(end.z)
        return ConicSolution(end.status, end.y, z, time.perf_counter() - began, end.steps)


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
