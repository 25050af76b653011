"""The `schur` backend: load the kernels, set a program up, and follow its central path."""

import time
from contextlib import suppress
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.backends.schur.embedding import Embedding
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.path import End, follow
from polyopf.backends.schur.warm import Precedent
from polyopf.backends.schur.workspace import Workspace
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.deadline import Deadline, Expired

# Fitted to peak memory: each block's front and factor, and work space for the largest.
_BYTES_PER_ENTRY, _WORK_BYTES_PER_ENTRY, _BYTES_PER_ROW = 13, 8, 700


class Schur:
    name = "schur"

    def __init__(self) -> None:
        self._precedent: Precedent | None = None
        self._idle: list[Workspace] = []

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
            with _blas().limit(limits=1), np.errstate(all="ignore"):
                end, z = self._follow(program, deadline, tolerance, hints, kernels)
        return ConicSolution(end.status, end.y, z, time.perf_counter() - began, end.steps)

    def _follow(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float,
        hints: Hints,
        kernels: Kernels,
    ) -> tuple[End, np.ndarray]:
        """The end of the path, and its multipliers in the program's rows."""
        like = self._precedent
        if like and not (hints.warm or like.matrix() is program.A):
            like = None
        workspace = self._take_workspace(program, hints.threads) or Workspace(
            program, kernels, hints.threads, like.elimination if like else None
        )
        embedding = Embedding(program, tolerance, workspace)
        warm = like.start(embedding) if like else None
        with workspace.team:
            end = follow(embedding, deadline, hints, warm)
            z = embedding.space.outward(end.z)
        if end.early and not warm:
            self._precedent = Precedent.of(program, embedding, end.early)
        if like:  # more of the kind may follow; a single solve frees its factor
            self._idle.append(workspace)
        return end, z

    def _take_workspace(self, program: ConicProgram, threads: int) -> Workspace | None:
        """An idle one that fits. Each is taken by one thread only, and the others are dropped."""
        with suppress(IndexError):
            while not (workspace := self._idle.pop()).fits(program, threads):
                pass
            return workspace
        return None


@cache
def _blas() -> ThreadpoolController:
    """Finding the libraries takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
