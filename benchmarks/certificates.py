"""Write a certificate of each kind, and time a copy of the checker that cannot import polyopf.

    python benchmarks/certificates.py [WORD ...]

Words choose the rows whose names hold one. Times are CPU seconds on one thread. The exit code is 1
if the checker does not confirm a solve's status and bound, or takes longer than the target.
"""

import json
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from commands import header, number, row

import polyopf
from polyopf import opf
from polyopf.certify import checker

AGREEMENT = 1e-6
LEAST_SECONDS, SOLVES = 10.0, 2.0  # the target is the greater of the two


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


SOLVES_BY_NAME: dict[str, Callable[..., Any]] = {
    "case14": partial(opf.solve, "case14"),
    "case118": partial(opf.solve, "case118"),
    "case9, order 2": partial(opf.solve, "case9", order=2),
    "pglib case73_ieee_rts__sad, small cliques": partial(
        opf.solve, "pglib_opf_case73_ieee_rts__sad"
    ),
    "pglib case179_goc, bound tightening": partial(opf.solve, "pglib_opf_case179_goc"),
    "case2869pegase": partial(opf.solve, "case2869pegase"),
    "case2383wp, order 1": partial(opf.solve, "case2383wp", order=1),
    "the six-hump camel": camel,
    "a bilinear form in 6 integers, branches": bilinear,
    "case118, 2.2 times the load": overloaded,
}


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def measure(name: str, folder: Path) -> bool:
    path, times = folder / "x.proof", [cpu_seconds()]
    result = SOLVES_BY_NAME[name](threads=1)
    times.append(cpu_seconds())
    result.save_certificate(path)
    times.append(cpu_seconds())
    command = [sys.executable, "-I", "-S", "checker.py", path.name]
    found = json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)
    solve, write, check = np.diff([*times, cpu_seconds()])
    with zipfile.ZipFile(path) as archive:
        lemmas = archive.read("lemmas.jsonl")
    bound, proven = result.lower_bound, found["lower_bound"]
    confirmed = found["verified"] and found["status"] == result.status
    if bound is not None:
        confirmed &= proven is not None and abs(proven - bound) <= AGREEMENT * max(abs(bound), 1)
    counts = lemmas.count(b"\n"), lemmas.count(b'"split"')
    bounds = (number(x, ".10g") for x in (bound, proven))
    seconds = (number(x) for x in (solve, write, check))
    row(name, found["status"], *bounds, *counts, *seconds, f"{path.stat().st_size / 1e3:,.0f}")
    return confirmed and check <= max(LEAST_SECONDS, SOLVES * solve)


def main(words: list[str]) -> int:
    opf.solve("case9", order=2, threads=1)  # loads the solvers
    columns = "status", "solve's bound", "checker's bound", "lemmas", "splits"
    header("Certificates", "proof", *columns, "solve, s", "write, s", "check, s", "kB")
    names = [name for name in SOLVES_BY_NAME if any(word in name for word in words or [""])]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(checker.__file__, folder)
        missed = [name for name in names if not measure(name, Path(folder))]
    for name in missed:
        print(f"missed: {name}", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
