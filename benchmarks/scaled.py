"""The default method on hard PGLib cases, with each load scaled by its own factor from 0.98 to 1.

python benchmarks/scaled.py SECONDS [SEED]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from commands import header, number, percent, row, solve

from polyopf import opf

CASES = (
    *("case73_ieee_rts__sad", "case89_pegase__api", "case118_ieee__sad", "case118_ieee__api"),
    *("case162_ieee_dtc", "case588_sdet"),
)

if __name__ == "__main__":
    seconds, seed = (*sys.argv[1:], "0")[:2]
    header(f"Scaled loads, at most {seconds} s", "case", "cost", "gap, %", "last step", "s")
    random = np.random.default_rng(int(seed))
    for case in CASES:
        network = opf.load_network(f"pglib_opf_{case}")
        for bus in network.bus[:, 0].astype(int).tolist():
            network = network.scale_load(random.uniform(0.98, 1), bus)
        with tempfile.TemporaryDirectory() as folder:
            opf.save_case(network, path := Path(folder) / "scaled.m")
            result = solve(str(path), "--time-limit", seconds)
        figures = number(result["cost"]), percent(result["gap"])
        row(case, *figures, result["relaxation"]["rounds"][-1]["step"], f"{result['wall']:.0f}")
