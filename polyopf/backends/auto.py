"""The default backend: the fastest one, with a second opinion where that one fails."""

from dataclasses import replace

from polyopf.backends.schur import Schur
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline

# Clarabel is asked only where it is quick, and where its memory needs no planning.
_SMALL_BYTES = 2e8


class Auto(Schur):
    name = "auto"

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        first = super().solve(program, deadline, tolerance)
        if first.status != ConicStatus.FAILED:
            return first
        from polyopf.backends.clarabel import Clarabel  # seldom needed, and slow to import

        if Clarabel().memory(program.cones) > _SMALL_BYTES:
            return first
        second = Clarabel().solve(program, deadline, tolerance)
        return replace(second, seconds=first.seconds + second.seconds)
