"""Prove that an exactly feasible point exists, and have a lone copy of the checker confirm it.

    python benchmarks/upper_bounds.py [PATTERN] [--studies STUDIES.json]

The cases are those of PGLib-OPF up to 800 buses, case1354pegase and case2869pegase; or else the
studies of a file that `studies.py` reads. PATTERN is a regular expression for their names. Each is
solved to a gap of 100%, so that the times are those of the problem and its point, and not of a hard
lower bound. They are CPU seconds. The exit code is 1 if a certificate is not confirmed.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from baseline import published
from certificates import cpu_seconds
from commands import header, number, row
from studies import model_of

from polyopf import opf
from polyopf.certify import checker

CLOSE = 1e-6
LARGE = "case1354pegase", "case2869pegase"


def models(studies: str | None) -> Iterator[tuple[str, Callable[[], opf.Model]]]:
    if studies:
        for study in json.loads(Path(studies).read_text()):
            yield study["name"], partial(model_of, study)
        return
    cases = sorted((buses, name) for name, buses, _, _ in published() if buses <= 800)
    for name in (*(name for _, name in cases), *LARGE):
        yield name.removeprefix("pglib_opf_"), partial(opf.Model, name)


def measure(name: str, model: opf.Model, folder: Path) -> float:
    """Print a row, and return by what share of the cost the proven value is worse than that."""
    result = model.solve(gap=1, threads=1)
    times = [cpu_seconds()]
    result.save_certificate(path := folder / "x.proof")
    times.append(cpu_seconds())
    command = [sys.executable, "-I", "-S", "checker.py", path.name]
    found = json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)
    seconds = np.diff([*times, cpu_seconds()])
    if not found["verified"]:
        raise SystemExit(f"{name}: {found}")
    proven = found["proven_lower_bound" if result.maximize else "proven_upper_bound"]
    excess = np.inf
    if proven is not None:
        excess = (proven - result.cost) / abs(result.cost) * (-1 if result.maximize else 1)
    with zipfile.ZipFile(path) as archive:
        size = archive.getinfo(checker.EXISTENCE).compress_size
    figures = number(result.cost, ".10g"), found["unproven_reason"] or f"{excess:.1e}"
    row(name, *figures, *map(number, seconds), f"{size / 1e3:.0f}")
    return excess


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--studies")
    given = parser.parse_args()
    columns = "cost", "proven less cost, relative", "write, s", "check, s", "existence.json, kB"
    header("Proven upper bounds", "case", *columns)
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(checker.__file__, folder)
        excesses = [
            measure(name, model(), Path(folder))
            for name, model in models(given.studies)
            if re.search(given.pattern, name)
        ]
    print(f"\nOf {len(excesses)}, {sum(abs(x) <= CLOSE for x in excesses)} are within {CLOSE:g}.")


if __name__ == "__main__":
    main()
