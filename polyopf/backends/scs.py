"""SCS, a first-order solver: little memory, and fewer digits."""

import io
import threading
import time
from contextlib import nullcontext, redirect_stdout

import numpy as np
import scs
from scipy import sparse

from polyopf.backends.protocol import empty_solution, stopped
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline

FINEST_TOLERANCE = 1e-6
"""Each further digit costs a first-order method more than all those before it."""

_SHORTEST_SECONDS = 1e-6  # SCS reads a time limit of zero as none
_BYTES_PER_ROW = 2000

_STATUSES = {
    scs.SOLVED: ConicStatus.SOLVED,
    scs.INFEASIBLE: ConicStatus.INFEASIBLE,
    scs.UNBOUNDED: ConicStatus.UNBOUNDED,
}
_GUESSES_AT_A_LIMIT = {
    scs.SOLVED_INACCURATE: ConicStatus.INACCURATE,
    scs.INFEASIBLE_INACCURATE: ConicStatus.INFEASIBLE,
    scs.UNBOUNDED_INACCURATE: ConicStatus.UNBOUNDED,
}


class Scs:
    """The `scs` backend."""

    name = "scs"

    def memory(self, cones: Cones) -> float:
        """Bytes for the iterates, their history and a sparse factor: about linear in the rows."""
        return _BYTES_PER_ROW * cones.rows

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        """Solve to the tolerance, or to `FINEST_TOLERANCE` if that is larger."""
        start = time.perf_counter()
        order = _row_order(program.cones)
        # SCS prints failures even when told to be quiet, which would spoil JSON on stdout.
        # Swapping stdout is safe in one thread only.
        is_main = threading.current_thread() is threading.main_thread()
        with redirect_stdout(io.StringIO()) if is_main else nullcontext():
            try:
                solver = _solver(program, order, deadline, max(tolerance, FINEST_TOLERANCE))
            except ValueError:  # its factorization failed
                return empty_solution(program, ConicStatus.FAILED, time.perf_counter() - start)
            if deadline.expired:
                return empty_solution(program, stopped(deadline), time.perf_counter() - start)
            result = solver.solve()
        code = result["info"]["status_val"]
        if code == scs.SIGINT:  # SCS takes the signal for itself, and does not raise
            deadline.interrupt.set()
        if code in _STATUSES:
            status = _STATUSES[code]
        elif deadline.expired:
            status = stopped(deadline)
        else:
            status = _GUESSES_AT_A_LIMIT.get(code, ConicStatus.FAILED)
        z = np.empty(len(order))
        z[order] = result["y"]
        seconds = time.perf_counter() - start
        return ConicSolution(status, result["x"], z, seconds, max(result["info"]["iter"], 0))


def _solver(
    program: ConicProgram, order: np.ndarray, deadline: Deadline, tolerance: float
) -> scs.SCS:
    """SCS's form is: minimize `c'y` subject to `b - A y` in the cones."""
    cones = program.cones
    matrix = sparse.csc_array(-program.A.tocsr()[order], dtype=float)
    matrix.sum_duplicates()
    seconds = deadline.remaining
    return scs.SCS(
        {"A": matrix, "b": program.b[order].astype(float), "c": program.c.astype(float)},
        {
            "z": int(cones.zero),
            "l": int(cones.nonnegative),
            "q": list(map(int, cones.second_order)),
            "s": list(map(int, cones.semidefinite)),
        },
        verbose=False,
        eps_abs=tolerance,
        eps_rel=tolerance,
        time_limit_secs=max(seconds, _SHORTEST_SECONDS) if np.isfinite(seconds) else 0.0,
    )


def _row_order(cones: Cones) -> np.ndarray:
    """Our row for each of SCS's, which lists a matrix in the order of `np.triu_indices`."""
    start = cones.zero + cones.nonnegative + sum(cones.second_order)
    parts = [np.arange(start)]
    patterns = {}
    for side in set(cones.semidefinite):
        column, row = np.triu_indices(side)
        patterns[side] = row * (row + 1) // 2 + column
    for side in cones.semidefinite:
        parts.append(start + patterns[side])
        start += len(patterns[side])
    return np.concatenate(parts)
