"""A polyopf backend that writes an SDPA file, runs `csdp` on it and reads the solution back."""

import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from polyopf.backends import read_solution, sdpa_text
from polyopf.conic import Cones, ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import InputError

POLL_SECONDS = 0.05

# By exit code. What csdp calls the primal program is polyopf's dual. With the codes 3 to 8 it has
# stopped short of the tolerance, but its last iterate is often good to many digits.
STATUSES = {
    0: ConicStatus.SOLVED,
    1: ConicStatus.UNBOUNDED,
    2: ConicStatus.INFEASIBLE,
    **dict.fromkeys(range(3, 9), ConicStatus.INACCURATE),
}


class Csdp:
    name = "csdp"

    def __init__(self) -> None:
        if shutil.which("csdp") is None:
            raise FileNotFoundError("csdp is not on the PATH; Debian has it in coinor-csdp")

    def memory(self, cones: Cones) -> float:
        """A dense matrix over the variables, of which there are seldom more than rows."""
        return 8.0 * cones.rows**2

    def program_memory(self, program: ConicProgram) -> float:
        """That matrix, and about a dozen copies of the blocks."""
        return 8.0 * len(program.c) ** 2 + 200.0 * program.cones.rows

    def solve(
        self, program: ConicProgram, deadline: Deadline, tolerance: float = 1e-8
    ) -> ConicSolution:
        start = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "program").write_text(sdpa_text(program))
            settings = [f"{name}={tolerance}\n" for name in ("axtol", "atytol", "objtol")]
            Path(folder, "param.csdp").write_text("".join(settings))
            status = run(folder, deadline)
            try:
                solution = read_solution(Path(folder, "solution"), program, check=False)
            except InputError:  # it wrote no file, or one with NaN
                status = ConicStatus.FAILED if status in STATUSES.values() else status
                solution = ConicSolution(status, 0 * program.c, np.zeros(len(program.b)), 0.0)
        return replace(solution, status=status, seconds=time.perf_counter() - start)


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
