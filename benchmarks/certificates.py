"""Solve, write the certificate, and run a copy of the checker that cannot import polyopf.

    python benchmarks/certificates.py SECONDS [PATTERN ...] [--threads N] > certificates.csv
    python benchmarks/certificates.py --summary certificates.csv

SECONDS is each solve's time limit. The rows are the 63 cases of PGLib-OPF with up to 800 buses, and
then those of `OTHERS`. A PATTERN is a regular expression for their names; one that matches none is
taken as a case. `missed` lists the targets that a row does not meet, and the exit code is then 1.
"""

import argparse
import csv
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from baseline import published
from commands import cpu_seconds, header, number, row

import polyopf
from polyopf import opf
from polyopf.certify import checker

STAGES = "solve", "write", "check"
AGREEMENT = 1e-9  # of the solve's bound and the checker's
TIGHTNESS = 1e-6  # of the cost and the proven upper bound
MOST_MEGABYTES = 5.0
LEAST_SECONDS = 10.0  # writing and checking may each take this long, or half the solve


def camel(**options: Any) -> polyopf.Result:
    x, y = sp.symbols("x y")
    cost = 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4
    return polyopf.minimize(cost, **options)


def bilinear(**options: Any) -> polyopf.Result:
    """A dense form in integers from -2 to 3."""
    x, random = sp.symbols("x:6", integer=True), np.random.default_rng(0)
    cost = sp.Add(*(int(random.integers(-9, 10)) * a * b for a, b in combinations((1, *x), 2)))
    limits = [limit for v in x for limit in (v >= -2, v <= 3)]
    return polyopf.minimize(cost, [*limits, sum(v**2 for v in x) <= 20], **options)


def overloaded(**options: Any) -> opf.OpfResult:
    return opf.solve(opf.load_network("case118").scale_load(2.2), **options)


OTHERS: dict[str, Callable[..., Any]] = {
    "case1354pegase": partial(opf.solve, "case1354pegase"),
    "case2869pegase": partial(opf.solve, "case2869pegase"),
    "case9 at order 2": partial(opf.solve, "case9", order=2),
    "case2383wp at order 1": partial(opf.solve, "case2383wp", order=1),
    "case118 at 2.2 times its load": overloaded,
    "the six-hump camel": camel,
    "a bilinear form in 6 integers": bilinear,
}


def chosen(patterns: list[str]) -> dict[str, Callable[..., Any]]:
    """The solves that the patterns name, or all."""
    cases = [name for name, buses, *_ in sorted(published(), key=lambda x: x[1]) if buses <= 800]
    known = {name: partial(opf.solve, name) for name in cases} | OTHERS
    solves = {}
    for pattern in patterns or [""]:
        matching = {name: solve for name, solve in known.items() if re.search(pattern, name)}
        solves |= matching or {pattern: partial(opf.solve, pattern)}
    return solves


def timed(work: Callable[[], Any], stage: str, figures: dict[str, Any]) -> Any:
    """The result of some work. Its seconds by the clock and on the processors go into `figures`."""
    clock = time.perf_counter()
    cpu = cpu_seconds()
    result = work()
    figures[f"{stage}_s"] = round(time.perf_counter() - clock, 2)
    figures[f"{stage}_cpu_s"] = round(cpu_seconds() - cpu, 2)
    return result


def measure(name: str, solve: Callable[[], Any], folder: Path, threads: int | None) -> dict:
    """One row of the table."""
    path = folder / "x.proof"
    command = [sys.executable, "-I", "-S", "checker.py", path.name, *[str(threads)] * bool(threads)]
    times: dict[str, Any] = {}
    result = timed(solve, "solve", times)
    timed(partial(result.save_certificate, path), "write", times)
    done = timed(partial(subprocess.run, command, cwd=folder, capture_output=True), "check", times)
    found = json.loads(done.stdout)
    cost = result.cost if isinstance(result, opf.OpfResult) else result.value
    bound = result.lower_bound
    proven = found["lower_bound"]
    megabytes = path.stat().st_size / 1e6
    allowed = max(LEAST_SECONDS, times["solve_s"] / 2)
    met = {
        "status": found["verified"] and found["status"] == result.status,
        "bound": bound is None or (proven is not None and is_near(proven, bound, AGREEMENT)),
        "size": megabytes < MOST_MEGABYTES,
        "write": times["write_s"] <= (times["solve_s"] if name == "case2869pegase" else allowed),
        "check": times["check_s"] <= allowed,
    }
    return {
        "case": name.removeprefix("pglib_opf_"),
        "status": result.status,
        "gap": result.gap and f"{result.gap:.2e}",
        **times,
        "megabytes": round(megabytes, 3),
        "checker_status": found["status"],
        "cost": cost,
        "lower_bound": proven,
        "proven_upper_bound": found.get("proven_upper_bound"),
        "missed": " ".join(target for target, is_met in met.items() if not is_met),
    }


def is_near(value: float, other: float, share: float) -> bool:
    return abs(value - other) <= share * max(abs(other), 1)


def summarize(path: str) -> None:
    """Print the rows that took over 3 s to write or to check, and the counts of all."""
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    header("Certificates", "case", "status", *(f"{x}, s" for x in STAGES), "MB", "missed")
    for each in rows:
        seconds = [float(each[f"{stage}_s"]) for stage in STAGES]
        if max(seconds[1:]) > 3 or each["missed"]:
            figures = *(number(x, ".1f") for x in seconds), number(float(each["megabytes"]))
            row(each["case"], each["checker_status"], *figures, each["missed"])
    met = sum(not each["missed"] for each in rows)
    pairs = [(each["proven_upper_bound"], each["cost"]) for each in rows]
    tight = sum(is_near(float(upper), float(cost), TIGHTNESS) for upper, cost in pairs if upper)
    print(f"\nOf {len(rows)}, {met} meet all targets, and {tight} have a tight upper bound.")


def main(seconds: float, patterns: list[str], threads: int | None) -> int:
    opf.solve("case9", order=2, threads=1)  # loads the solvers
    table = csv.writer(sys.stdout, lineterminator="\n")
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(checker.__file__, folder)
        for k, (name, solve) in enumerate(chosen(patterns).items()):
            limited = partial(solve, time_limit=seconds, threads=threads)
            figures = measure(name, limited, Path(folder), threads)
            table.writerows([figures.values()] if k else [figures, figures.values()])
            sys.stdout.flush()
            missed |= bool(figures["missed"])
    return int(missed)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--summary"]:
        sys.exit(summarize(sys.argv[2]))
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("seconds", type=float)
    parser.add_argument("patterns", nargs="*")
    parser.add_argument("--threads", type=int)
    sys.exit(main(**vars(parser.parse_intermixed_args())))
