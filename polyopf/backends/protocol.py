"""What a backend must do, and the checks that spare each one the same corner cases."""

import inspect
from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import sparse

from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, ConicStatus, Hints
from polyopf.deadline import Deadline
from polyopf.errors import InputError, PolyopfError


@runtime_checkable
class Backend(Protocol):
    """A conic solver.

    It may also have `prepare(deadline)` and `program_memory(program)`, and take `hints` in `solve`.
    """

    name: str

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        """Work until the relative residuals and gap are within `tolerance`, or the deadline."""

    def memory(self, cones: Cones) -> float:
        """An estimate of the bytes that a program over these cones needs."""


class Guarded:
    """A backend that is given only sound, non-empty programs, and returns only finite arrays."""

    def __init__(self, name: str, solver: Backend) -> None:
        self.name = name
        self._solver = solver
        self._takes_hints = "hints" in inspect.signature(solver.solve).parameters

    def prepare(self, deadline: Deadline) -> None:
        """Load what the solver needs, so that processes forked from this one need not."""
        if hasattr(self._solver, "prepare"):
            self._solver.prepare(deadline)

    def memory(self, cones: Cones) -> float:
        return float(self._solver.memory(cones))

    def program_memory(self, program: ConicProgram) -> float:
        """The solver's estimate of bytes from the whole program, if it has one, or its cones."""
        if hasattr(self._solver, "program_memory"):
            return float(self._solver.program_memory(program))
        return self.memory(program.cones)

    def solve(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float = 1e-8,
        hints: Hints = NO_HINTS,
    ) -> ConicSolution:
        """Answer a trivial program here. For any other, ask the solver and check its arrays."""
        check_program(program)
        if not 0 < tolerance < 1:
            raise InputError(f"the solver's tolerance must be between 0 and 1, not {tolerance}")
        if deadline.expired:
            return empty_solution(program, stopped(deadline))
        if not len(program.b):
            status = ConicStatus.UNBOUNDED if program.c.any() else ConicStatus.SOLVED
            return ConicSolution(status, -program.c, np.zeros(0), 0.0)
        if (ray := _false_equalities(program, tolerance)).any():
            return ConicSolution(ConicStatus.INFEASIBLE, np.zeros(len(program.c)), ray, 0.0)
        if not len(program.c):
            padded = self.solve(_with_one_variable(program), deadline, tolerance)
            return replace(padded, y=padded.y[1:], z=padded.z[1:])
        more = {"hints": hints} if self._takes_hints else {}
        solution = self._solver.solve(program, deadline, tolerance, **more)
        y = np.asarray(solution.y, float)
        z = np.asarray(solution.z, float)
        if (y.shape, z.shape) != (program.c.shape, program.b.shape):
            raise PolyopfError(
                f"backend {self.name} returned y and z of shapes {y.shape} and {z.shape},"
                f" not {program.c.shape} and {program.b.shape}"
            )
        status = ConicStatus(solution.status)
        if status == ConicStatus.SOLVED and not (np.isfinite(y).all() and np.isfinite(z).all()):
            status = ConicStatus.FAILED
        y, z = (part if np.isfinite(part).all() else np.zeros_like(part) for part in (y, z))
        return replace(solution, status=status, y=y, z=z)


def check_program(program: ConicProgram) -> None:
    """Refuse data that solvers misread: Clarabel calls a program with a NaN infeasible."""
    shape = program.cones.rows, len(program.c)
    if program.A.shape != shape or len(program.b) != shape[0]:
        raise InputError(
            f"the conic program has {shape[0]} cone rows and {shape[1]} costs,"
            f" but A has shape {program.A.shape} and b has {len(program.b)} entries"
        )
    if min(program.cones.second_order + program.cones.semidefinite, default=1) < 1:
        raise InputError("the conic program has a cone of size less than 1")
    parts = {"c": program.c, "A": program.A.data, "b": program.b, "offset": program.offset}
    for name, values in parts.items():
        if np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(f"the conic program's {name} is NaN, infinite or complex")


def stopped(deadline: Deadline) -> ConicStatus:
    """The status of a solve that its deadline ended."""
    return ConicStatus.INTERRUPTED if deadline.interrupt.is_set() else ConicStatus.TIME_LIMIT


def empty_solution(
    program: ConicProgram, status: ConicStatus, seconds: float = 0.0
) -> ConicSolution:
    """The answer of a solver that has no iterate to give."""
    return ConicSolution(status, np.zeros(len(program.c)), np.zeros(len(program.b)), seconds)


def _false_equalities(program: ConicProgram, tolerance: float) -> np.ndarray:
    """The ray of the equalities that set a constant to zero, on which elimination has no pivot."""
    empty = abs(program.A) @ np.ones(len(program.c)) == 0
    equal = np.arange(len(program.b)) < program.cones.zero
    return -np.sign(program.b) * (empty & equal & (np.abs(program.b) > tolerance))


def _with_one_variable(program: ConicProgram) -> ConicProgram:
    """A program without variables, given one that a new first row holds at zero."""
    column = sparse.csc_array(([1.0], ([0], [0])), (len(program.b) + 1, 1))
    cones = replace(program.cones, zero=program.cones.zero + 1)
    return ConicProgram(np.zeros(1), column, np.append(0.0, program.b), cones, program.offset)
