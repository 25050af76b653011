"""Run `polyopf solve` as a whole command, and print Markdown tables a row at a time."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from typing import Any

MOMENT_COLUMNS = "moment gap, %", "moment, s"


def solve(case: str, *flags: str) -> dict[str, Any]:
    """The result JSON, with the command's `wall` seconds and peak `gigabytes` added."""
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        command = [sys.executable, "-m", "polyopf", "solve", case, *flags, "--json", "-"]
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        wall = time.perf_counter() - began
        output.seek(0)
        text = output.read()
    if not text:
        raise SystemExit(f"{' '.join(command[2:])} gave no result: exit code {process.returncode}")
    result = json.loads(text) | {"wall": wall, "gigabytes": usage.ru_maxrss / 1e6}
    for warning in result["warnings"]:
        if "bound is above" in warning:
            raise SystemExit(f"{case}: {warning}")
    return result


def moment(case: str, *flags: str) -> tuple[str, str]:
    """The cells under `MOMENT_COLUMNS`."""
    result = solve(case, "--method", "moment", *flags)
    return percent(result["gap"]), number(result["wall"], ".1f")


def check_bound(case: str, bound: float | None, feasible: float | None, digits: float = 0) -> None:
    """Stop if a bound is above a feasible cost, which may be rounded by `digits` of itself."""
    if bound is not None and feasible is not None and bound > feasible + digits * abs(feasible):
        raise SystemExit(f"{case}: the bound {bound} is above the feasible cost {feasible}")


def cpu_seconds() -> float:
    """Of this process, and of its children that have ended."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def header(title: str, *columns: str) -> None:
    print(f"\n### {title}\n")
    row(*columns)
    print("|---" * len(columns) + "|", flush=True)


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def number(value: float | None, form: str = ".2f") -> str:
    return "none" if value is None else format(value, form)


def percent(gap: float | None) -> str:
    return "none" if gap is None else f"{100 * gap:.3f}"
