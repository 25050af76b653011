"""A polyopf backend that writes an SDPA file, runs `csdp` on it and reads the solution back."""

import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from polyopf.backends import sdpa_text
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline

POLL_SECONDS = 0.05

# By exit code. What csdp calls the primal program is polyopf's dual.
STATUSES = {
    0: ConicStatus.SOLVED,
    1: ConicStatus.UNBOUNDED,
    2: ConicStatus.INFEASIBLE,
    3: ConicStatus.INACCURATE,
    4: ConicStatus.INACCURATE,
}


class Csdp:
    name = "csdp"

    def __init__(self) -> None:
        if shutil.which("csdp") is None:
            raise FileNotFoundError("csdp is not on the PATH; Debian has it in coinor-csdp")

    def memory(self, cones: Cones) -> float:
        """A dense matrix over the variables, of which there are seldom more than rows."""
        return 8.0 * cones.rows**2

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        start = time.perf_counter()
        y, z = np.zeros(len(program.c)), np.zeros(len(program.b))
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "program").write_text(sdpa_text(program))
            settings = [f"{name}={tolerance}\n" for name in ("axtol", "atytol", "objtol")]
            Path(folder, "param.csdp").write_text("".join(settings))
            status = run(folder, deadline)
            solution = Path(folder, "solution")
            if status in STATUSES.values():
                first, *entries = solution.read_text().splitlines()
                y = np.array(first.split(), float)[: len(y)]
                z = multipliers(np.loadtxt(entries, ndmin=2), program.cones)
        return ConicSolution(status, y, z, time.perf_counter() - start)


def run(folder: str, deadline: Deadline) -> ConicStatus:
    command = ["csdp", "program", "solution"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process:
        try:
            while not deadline.expired:
                with suppress(subprocess.TimeoutExpired):
                    return STATUSES.get(process.wait(POLL_SECONDS), ConicStatus.FAILED)
        finally:
            process.kill()
    return ConicStatus.INTERRUPTED if deadline.interrupt.is_set() else ConicStatus.TIME_LIMIT


def multipliers(entries: np.ndarray, cones: Cones) -> np.ndarray:
    """`z` from the lines `2 block i j value`, which hold the blocks of csdp's matrix X."""
    diagonal = np.zeros(2 * cones.zero + cones.nonnegative)
    blocks = [np.zeros((side, side)) for side in cones.second_order + cones.semidefinite]
    for _, block, i, j, value in entries[entries[:, 0] == 2]:
        if block > 1:
            blocks[int(block) - 2][int(j) - 1, int(i) - 1] = value
        elif i <= len(diagonal):
            diagonal[int(i) - 1] = value
    above, below, signs = np.split(diagonal, [cones.zero, 2 * cones.zero])
    parts = [above - below, signs]
    for arrow in blocks[: len(cones.second_order)]:
        parts.append(np.append(arrow.trace(), 2 * arrow[1:, 0]))
    for matrix in blocks[len(cones.second_order) :]:
        i, j = np.tril_indices(len(matrix))
        parts.append(matrix[i, j] * np.where(i == j, 1, np.sqrt(2)))
    return np.concatenate(parts)
