"""The throughput of two workers against one, on 50 load scenarios of case118.

    python benchmarks/batch.py [--case NAME] [--scenarios N] [--repeats N] > batch.csv

`seconds` is the whole call, with the cluster's start and end. `steady_jobs_per_second` leaves
those out: it runs from the end of each worker's first job to the end of the last job. The exit
code is 1 if a job is not solved, or if the speed-up of the whole call misses the target.
"""

import argparse
import csv
import statistics
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from polyopf.batch import run_batch

TARGET = 1.6


def measure(case: str, count: int, workers: int) -> tuple[int, float, float]:
    """The number of optimal jobs, the seconds, and the steady rate."""
    ticks = []
    with TemporaryDirectory() as folder:
        loads = Path(folder, "loads.csv")
        loads.write_text("scale\n" + "\n".join(map(str, np.linspace(0.8, 1.1, count))))
        start = time.perf_counter()
        result = run_batch(
            case,
            folder,
            scenarios=loads,
            workers=workers,
            progress=lambda *_: ticks.append(time.perf_counter()),
        )
        seconds = time.perf_counter() - start
    optimal = sum(job.status == "optimal" for job in result.jobs)
    return optimal, seconds, (count - workers) / (ticks[-1] - ticks[workers])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--case", default="case118")
    parser.add_argument("--scenarios", type=int, default=50)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    writer = csv.writer(sys.stdout)
    writer.writerow(["case", "jobs", "workers", "optimal", "seconds", "steady_jobs_per_second"])
    whole, steady, unsolved = [], [], 0
    for _ in range(arguments.repeats):
        runs = []
        for workers in (1, 2):
            optimal, seconds, rate = measure(arguments.case, arguments.scenarios, workers)
            row = [arguments.case, arguments.scenarios, workers, optimal]
            writer.writerow([*row, f"{seconds:.2f}", f"{rate:.2f}"])
            sys.stdout.flush()
            runs.append((seconds, rate))
            unsolved += arguments.scenarios - optimal
        whole.append(runs[0][0] / runs[1][0])
        steady.append(runs[1][1] / runs[0][1])
    speed_up = statistics.median(whole)
    print(f"speed-up {speed_up:.2f}, steady {statistics.median(steady):.2f}", file=sys.stderr)
    return int(unsolved > 0 or speed_up < TARGET)


if __name__ == "__main__":
    sys.exit(main())
