"""The default backend: the fastest one, and Clarabel where that one fails or is not ready."""

import logging
from contextlib import suppress
from dataclasses import replace
from functools import cache

from polyopf.backends.protocol import Guarded
from polyopf.backends.registry import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.backends.schur import Schur
from polyopf.backends.schur.native.loading import COMPILE_SECONDS, LOADER, CompileError
from polyopf.conic import NO_HINTS, ConicProgram, ConicSolution, ConicStatus, Hints
from polyopf.deadline import Deadline
from polyopf.machine import free_memory

# Clarabel is asked for a second opinion only where its memory needs no planning.
_SMALL_BYTES = 2e8

log = logging.getLogger("polyopf")


class Auto(Schur):
    """`schur`, with Clarabel standing in while it compiles, if it cannot, or if it fails."""

    name = "auto"

    def prepare(self, deadline: Deadline) -> None:
        """Load `schur`'s kernels, or start compiling them, without waiting for that."""
        with suppress(CompileError):
            LOADER.poll()

    def solve(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float = 1e-8,
        hints: Hints = NO_HINTS,
    ) -> ConicSolution:
        """`schur`'s solution, or Clarabel's in the cases that the class names."""
        task = program, deadline, tolerance, hints
        try:
            if LOADER.poll() is None and (early := _while_compiling(*task)):
                return early
            first = super().solve(*task)
        except CompileError as error:
            _warn_once(str(error))
            if not _fits(program):
                raise
            return _clarabel().solve(*task)
        if first.status != ConicStatus.FAILED or _clarabel().memory(program.cones) > _SMALL_BYTES:
            return first
        second = _clarabel().solve(*task)
        better = first if second.status == ConicStatus.FAILED else second
        return replace(better, seconds=first.seconds + second.seconds)


def _while_compiling(
    program: ConicProgram, deadline: Deadline, tolerance: float, hints: Hints
) -> ConicSolution | None:
    """Clarabel's answer, unless there is time to wait for a quicker or a more accurate one."""
    can_wait = deadline.remaining > 3 * COMPILE_SECONDS
    slow = solve_seconds(program.cones, _clarabel()) > COMPILE_SECONDS / 2
    if (slow and deadline.remaining > COMPILE_SECONDS) or not _fits(program):
        return None
    solution = _clarabel().solve(program, deadline, tolerance, hints)
    unsure = solution.status in (ConicStatus.INACCURATE, ConicStatus.FAILED)
    return None if unsure and can_wait else solution


def _clarabel() -> Guarded:
    return get_backend("clarabel")


def _fits(program: ConicProgram) -> bool:
    """Whether Clarabel would leave half of the free memory."""
    return _clarabel().memory(program.cones) < free_memory() / 2


@cache
def _warn_once(cause: str) -> None:
    log.warning("%s; using Clarabel, which is slower", cause)
