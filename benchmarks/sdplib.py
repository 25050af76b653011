"""`schur` beside CSDP and Clarabel on SDPA files, each on one thread.

    python benchmarks/sdplib.py FOLDER [--no-clarabel]

Times are CPU seconds, and the least of a few runs by turns. CSDP's is that of its whole command.
The others' cover reading the file and solving. An `expected.json` in the folder has optima by name.
"""

import json
import os
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from commands import header, number, row
from threadpoolctl import threadpool_limits

from polyopf.backends import crosscheck, get_backend, read_sdpa
from polyopf.deadline import Deadline

RUNS = 5
ENOUGH_SECONDS = 4  # no further run starts after these
CLARABEL_SECONDS = 10  # its time limit, and what a run without an answer counts as
SHIFTS = 1, 10
RAYS = {1: "unbounded", 2: "infeasible"}  # by CSDP's exit code


def children_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def schur(path: Path) -> float:
    began = time.process_time()
    get_backend("schur").solve(read_sdpa(path), Deadline())
    return time.process_time() - began


def csdp(path: Path) -> tuple[float, str]:
    """Its seconds, and the largest DIMACS error that it reports or the kind of its ray."""
    began = children_seconds()
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(["csdp", path], capture_output=True, text=True, env=one_thread)
    found = re.search(r"DIMACS error measures: (.*)", done.stdout)
    error = max(abs(float(word)) for word in found[1].split()) if found else None
    return children_seconds() - began, RAYS.get(done.returncode) or number(error, ".0e")


def clarabel(path: Path) -> float | None:
    """Its seconds, if its answer is confirmed. It runs apart, since it may exhaust the memory."""
    began = children_seconds() + time.process_time()
    report = crosscheck(read_sdpa(path), "clarabel", time_limit=CLARABEL_SECONDS)
    return children_seconds() + time.process_time() - began if report.agree else None


def main(folder: Path, with_clarabel: bool) -> None:
    known = folder / "expected.json"
    expected = json.loads(known.read_text()) if known.exists() else {}
    columns = "published", "schur's value", "its error", "CSDP's error"
    header(folder.name, "problem", *columns, "schur, s", "CSDP, s", "Clarabel, s")
    times = []
    for path in sorted(folder.glob("*.dat-s")):
        (run,) = crosscheck(read_sdpa(path), "schur").backends
        ours = []
        theirs = []
        while len(ours) < RUNS and sum(ours + theirs) < ENOUGH_SECONDS:
            ours.append(schur(path))
            seconds, error = csdp(path)
            theirs.append(seconds)
        third = clarabel(path) if with_clarabel else None
        times.append((min(ours), min(theirs), third or CLARABEL_SECONDS))
        value = run.status if run.primal_value is None else f"{run.primal_value:.7g}"
        cells = expected.get(path.stem, ""), value, number(run.error, ".0e"), error
        row(path.stem, *cells, *(number(x, ".3f") for x in (min(ours), min(theirs), third)))
    table = np.array(times)
    for shift in SHIFTS:
        means = [f"{x:.3f}" for x in np.exp(np.log(table + shift).mean(axis=0)) - shift]
        row(f"geometric mean, shifted by {shift} s", *[""] * 4, *means[: 2 + with_clarabel])
    slow = table[:, 0] > 2 * table[:, 1] + 0.1
    print(f"\nschur takes over twice CSDP's time plus 0.1 s on {slow.sum()} of {len(slow)}.")


if __name__ == "__main__":
    get_backend("schur").prepare(Deadline())
    with threadpool_limits(1):
        main(Path(sys.argv[1]), "--no-clarabel" not in sys.argv)
