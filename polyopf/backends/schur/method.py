"""The `schur` backend: load the kernels, set a program up, and follow its central path."""

import time
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.backends.schur.embedding import Embedding
from polyopf.backends.schur.native.linking import Kernels
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.path import End, follow
from polyopf.backends.schur.warm import WarmStart
from polyopf.backends.schur.workspace import Workspace
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, Hints
from polyopf.deadline import Deadline, Expired

# Fitted to peak memory, for each entry of a block's dense part of the Schur complement:
_BYTES_PER_ENTRY = 7  # its factor
_WORK_BYTES_PER_ENTRY = 14  # its front and work space, for the largest block alone
_BYTES_PER_ROW = 1000


class Schur:
    """The `schur` backend. Between solves it keeps a warm start and, in a series, workspaces."""

    name = "schur"

    def __init__(self) -> None:
        self._warm: WarmStart | None = None
        self._warm_matrix: weakref.ref | None = None  # the `A` that the warm start came from
        self._idle: list[Workspace] = []

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process has the warm start, but nothing that holds an address."""
        return {**vars(self), "_warm_matrix": None, "_idle": []}

    def prepare(self, deadline: Deadline) -> None:
        """Load the kernels, or wait until they are compiled or the deadline comes."""
        _blas()
        with suppress(Expired):
            LOADER.wait(deadline)

    def memory(self, cones: Cones) -> float:
        """Bytes: a block with m distinct real entries fills a few dense matrices of side m."""
        return _memory(cones, np.inf)

    def program_memory(self, program: ConicProgram) -> float:
        """As `memory`. Those matrices are smaller if the program has fewer variables than m."""
        return _memory(program.cones, len(program.c))

    def solve(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float = 1e-8,
        hints: Hints = NO_HINTS,
    ) -> ConicSolution:
        """Solve the program. A matrix that was solved before, or the hint `warm`, starts warm."""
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
        same_matrix = self._warm_matrix is not None and self._warm_matrix() is program.A
        warm = self._warm if hints.warm or same_matrix else None
        workspace = self._take_workspace(program, hints.threads) or Workspace(
            program, kernels, hints.threads, warm.elimination if warm else None
        )
        embedding = Embedding(program, tolerance, workspace)
        first = warm.point_for(embedding) if warm else None
        with workspace.team:
            end = follow(embedding, deadline, hints, first)
            z = embedding.space.outward(end.z)
        if end.early and not first:
            self._warm = WarmStart.of(embedding, end.early)
            self._warm_matrix = weakref.ref(program.A)
        if warm:  # more of the kind may follow; a single solve frees its factor
            self._idle.append(workspace)
        return end, z

    def _take_workspace(self, program: ConicProgram, threads: int) -> Workspace | None:
        """An idle workspace that fits the program, or None. Those that do not fit are dropped."""
        with suppress(IndexError):
            while not (workspace := self._idle.pop()).fits(program, threads):
                pass
            return workspace
        return None


def _memory(cones: Cones, variables: float) -> float:
    dense = np.minimum(cones.semidefinite_entries, variables) ** 2
    blocks = _BYTES_PER_ENTRY * dense.sum() + _WORK_BYTES_PER_ENTRY * dense.max(initial=0)
    return float(blocks + _BYTES_PER_ROW * cones.rows)


@cache
def _blas() -> ThreadpoolController:
    """The loaded BLAS libraries. Finding them takes longer than a small solve."""
    return ThreadpoolController().select(user_api="blas")
