"""The default method on the PGLib-OPF cases of over 1,000 buses.

    python benchmarks/large.py SECONDS [PATTERN] [--threads N] [--first-steps] > large.csv
    python benchmarks/large.py --summary large.csv

Without a PATTERN, which is a regular expression, the cases are the 81 of up to 5,000 buses. With
`--first-steps` a solve ends after dual scaling, so its gap is at least that of a whole run. Each
solve has a process of its own.
"""

import argparse
import csv
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path
from unittest.mock import patch

from baseline import ROUNDING, published
from commands import check_bound, header, number, percent, row

from polyopf import opf
from polyopf.search import strategies
from polyopf.search.dual.all_cuts import all_cuts
from polyopf.search.scheduler import Strategy

COLUMNS = "case buses cost gap_percent soc_gap_percent certified step seconds cpu_seconds gigabytes"


def measure(name: str, seconds: float, threads: int | None, first_steps: bool) -> dict:
    """The figures of one solve. Workers count in its CPU seconds and in its peak memory."""
    steps = strategies.CHEAPEST_FIRST.first
    brief = Strategy(first=steps[: steps.index(all_cuts) + 1])
    began = time.perf_counter()
    with patch.object(strategies, "CHEAPEST_FIRST", brief) if first_steps else nullcontext():
        result = opf.solve(name, time_limit=seconds, threads=threads)
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    return {
        "bound": result.lower_bound,
        "cost": number(result.cost),
        "gap_percent": "none" if result.gap is None else f"{100 * result.gap:.4f}",
        "certified": result.certified,
        "step": max(result.relaxation.rounds, key=lambda each: each.lower_bound or 0).step,
        "seconds": round(time.perf_counter() - began),
        "cpu_seconds": round(sum(each.ru_utime + each.ru_stime for each in usage)),
        "gigabytes": round(max(each.ru_maxrss for each in usage) / 1e6, 2),
    }


def summary(path: str) -> None:
    """Count the cases within each gap, by their kind."""
    with Path(path).open() as file:
        rows = list(csv.DictReader(file))
    limits = 1e-4, 1e-3, 1e-2
    header("Cases within a gap", "kind", "cases", *(f"{percent(x)}%" for x in limits), "most s")
    for kind, pattern in ("typical", "^(?!.*__)"), ("api", "__api"), ("sad", "__sad"), ("all", ""):
        own = [each for each in rows if re.search(pattern, each["case"])]
        gaps = [float(each["gap_percent"].replace("none", "inf")) / 100 for each in own]
        counts = [sum(gap <= limit for gap in gaps) for limit in limits]
        row(kind, len(own), *counts, max((int(each["seconds"]) for each in own), default=0))


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("seconds", type=float, nargs="?")
    parser.add_argument("pattern", nargs="?")
    parser.add_argument("--threads", type=int)
    parser.add_argument("--first-steps", action="store_true")
    parser.add_argument("--summary")
    given = parser.parse_args()
    if given.summary:
        summary(given.summary)
        sys.exit()
    table = csv.DictWriter(sys.stdout, COLUMNS.split(), extrasaction="ignore", lineterminator="\n")
    table.writeheader()
    for name, buses, cost, soc_gap in sorted(published(), key=lambda case: case[1]):
        if not (re.search(given.pattern, name) if given.pattern else 1000 < buses <= 5000):
            continue
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            arguments = name, given.seconds, given.threads, given.first_steps
            found = pool.submit(measure, *arguments).result()
        check_bound(name, found["bound"], cost, ROUNDING)
        case = name.removeprefix("pglib_opf_")
        table.writerow(found | {"case": case, "buses": buses, "soc_gap_percent": soc_gap})
        sys.stdout.flush()
