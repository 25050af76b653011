"""Quick solves in this checkout beside another, such as the last release, taking turns.

    python benchmarks/before_after.py OTHER_CHECKOUT [small] [losses]

Each time is the least of its runs. `call` is a repeated call in one process, without the imports.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from commands import header, number, row
from paper import TABLE_ONE

SMALL = {
    "case9": (("solve", "case9"), "opf.solve('case9')"),
    "case118": (("solve", "case118"), "opf.solve('case118')"),
    "x y on a disc": (
        ("minimize", "x*y", "--st", "x^2 + y^2 <= 1"),
        "minimize(x * y, [x**2 + y**2 <= 1])",
    ),
}
CALL = """
import timeit
from sympy.abc import x, y
from polyopf import minimize, opf
print(min(timeit.repeat(lambda: {}, number=1, repeat=8)))
"""


def python(checkout: Path, *words: str) -> tuple[str, float]:
    began, environment = time.perf_counter(), os.environ | {"PYTHONPATH": str(checkout)}
    output = subprocess.check_output([sys.executable, *words], cwd=checkout, env=environment)
    return output.decode(), time.perf_counter() - began


def commands(checkouts: list[Path], runs: int, *words: str) -> list[tuple[dict, float]]:
    """For each checkout, a result and the least seconds."""
    words = "-m", "polyopf", *words, "--quiet", "--json", "-"
    turns = [[python(checkout, *words) for checkout in checkouts] for _ in range(runs)]
    best = (min(own, key=lambda run: run[1]) for own in zip(*turns, strict=True))
    return [(json.loads(output), seconds) for output, seconds in best]


def small(checkouts: list[Path]) -> None:
    header("Small solves", "problem", "command before, s", "after", "call before, ms", "after")
    for name, (words, call) in SMALL.items():
        whole = (number(seconds) for _, seconds in commands(checkouts, 5, *words))
        calls = (float(python(checkout, "-c", CALL.format(call))[0]) for checkout in checkouts)
        row(name, *whole, *(number(1000 * seconds, ".0f") for seconds in calls))


def losses(checkouts: list[Path]) -> None:
    header("Table I by the default method", "case", "gap before", "after", "s before", "after")
    for case, threshold, *_ in TABLE_ONE:
        runs = commands(
            checkouts, 2, "solve", case, "--objective", "loss", "--merge", str(threshold)
        )
        gaps = (number(result["relaxation"]["gap"], ".0e") for result, _ in runs)
        row(case, *gaps, *(number(seconds, ".1f") for _, seconds in runs))


if __name__ == "__main__":
    tables = {"small": small, "losses": losses}
    for name in sys.argv[2:] or tables:
        tables[name]([Path(sys.argv[1]).resolve(), Path(__file__).resolve().parents[1]])
