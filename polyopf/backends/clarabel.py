"""Clarabel, an interior-point solver.

It is given the dual program, minimize `b'z` subject to `A'z = c` and `z` in the dual cone: on
moment relaxations it stalls on the primal one. The point `y` comes back as the multipliers of
the equalities, and "infeasible" and "unbounded" change places.
"""

import os
import time

import clarabel
import numpy as np
from scipy import sparse

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.conic import NO_HINTS, Cones, ConicProgram, ConicSolution, ConicStatus, Hints
from polyopf.deadline import Deadline

REGULARIZATION = 1e-7
"""Clarabel's own 1e-8 fails on relaxations of order 2, and 1e-6 converges slowly."""

_BYTES_PER_BLOCK_ENTRY = 110
_BYTES_PER_ROW = 1000

_STATUSES = {
    "Solved": ConicStatus.SOLVED,
    "AlmostSolved": ConicStatus.INACCURATE,
    "MaxIterations": ConicStatus.INACCURATE,
    "InsufficientProgress": ConicStatus.INACCURATE,
    "PrimalInfeasible": ConicStatus.UNBOUNDED,
    "AlmostPrimalInfeasible": ConicStatus.UNBOUNDED,
    "DualInfeasible": ConicStatus.INFEASIBLE,
    "AlmostDualInfeasible": ConicStatus.INFEASIBLE,
}

_pool_owner: int | None = None


class Clarabel:
    """The `clarabel` backend."""

    name = "clarabel"

    def memory(self, cones: Cones) -> float:
        """Bytes: a semidefinite cone of t rows is a dense triangle of side t in its system."""
        entries = sum((side * (side + 1) / 2) ** 2 / 2 for side in cones.semidefinite)
        return _BYTES_PER_BLOCK_ENTRY * entries + _BYTES_PER_ROW * cones.rows

    def solve(
        self,
        program: ConicProgram,
        deadline: Deadline,
        tolerance: float = 1e-8,
        hints: Hints = NO_HINTS,
    ) -> ConicSolution:
        """Solve the dual program, and give its answer back in the terms of this one."""
        start = time.perf_counter()
        try:
            # A KeyboardInterrupt raised inside the callback would be printed and dropped.
            with deadline.catching_interrupts():
                solver = clarabel.DefaultSolver(
                    *_dual(program), _settings(tolerance, hints.threads)
                )
                solver.set_termination_callback(lambda _: deadline.expired)
                result = solver.solve()
        except BaseException as error:
            # A Rust panic is not an Exception, and its class cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            return empty_solution(program, ConicStatus.FAILED, time.perf_counter() - start)
        status = _STATUSES.get(str(result.status), ConicStatus.FAILED)
        if status in (ConicStatus.INACCURATE, ConicStatus.FAILED) and deadline.expired:
            status = stopped(deadline)
        y = np.array(result.z[: len(program.c)])
        z = np.array(result.x)
        return ConicSolution(status, y, z, time.perf_counter() - start, result.iterations)


def _dual(program: ConicProgram) -> tuple:
    """Clarabel's `(P, q, G, h, cones)`, for: minimize `q'z` subject to `h - G z` in the cones."""
    cones = program.cones
    rows = len(program.b)
    signed = rows - cones.zero  # the multipliers of equalities are free
    matrix = sparse.vstack([program.A.T, -sparse.eye_array(signed, rows, k=cones.zero)], "csc")
    matrix.sum_duplicates()
    listed = [
        clarabel.ZeroConeT(len(program.c)),
        clarabel.NonnegativeConeT(cones.nonnegative),
        *map(clarabel.SecondOrderConeT, cones.second_order),
        *map(clarabel.PSDTriangleConeT, cones.semidefinite),
    ]
    right = np.concatenate([program.c, np.zeros(signed)])
    return sparse.csc_array((rows, rows)), program.b, matrix, right, listed


def _settings(tolerance: float, threads: int) -> clarabel.DefaultSettings:
    """Clarabel's settings, as they were found to work best on moment relaxations."""
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = tolerance
    settings.tol_gap_abs = tolerance
    settings.tol_gap_rel = tolerance
    settings.static_regularization_constant = REGULARIZATION
    # Ten rounds of refinement take half the time and gain nothing over two.
    settings.iterative_refinement_max_iter = 2
    settings.max_threads = threads if _may_use_threads(threads) else 1
    settings.direct_solve_method = "faer"
    settings.chordal_decomposition_enable = False
    return settings


def _may_use_threads(threads: int) -> bool:
    """Rayon starts one pool for good. A process forked after that would wait for its threads."""
    global _pool_owner
    if threads > 1 and _pool_owner is None:
        _pool_owner = os.getpid()
    return _pool_owner == os.getpid()
