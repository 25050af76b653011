"""The default method on the Polish and PEGASE networks as they are, beside a plain Ipopt solve.

    python benchmarks/unmerged.py SECONDS cost|loss [--moment] [CASE ...]

`--moment` adds the gap and the time of `--method moment`, under the same time limit.
"""

import csv
import sys
from pathlib import Path

from commands import MOMENT_COLUMNS, check_bound, header, moment, number, percent, row, solve
from local_solve import ipopt

CASES = (
    *("case89pegase", "case1354pegase", "case2383wp", "case2736sp", "case2737sop", "case2746wop"),
    *("case2746wp", "case2869pegase", "case3012wp", "case3120sp", "case3375wp"),
)
REFERENCE = Path(__file__).parents[1] / "tests" / "data" / "matpower.csv"

if __name__ == "__main__":
    seconds, objective, *cases = (word for word in sys.argv[1:] if word != "--moment")
    beside = "--moment" in sys.argv
    with REFERENCE.open() as file:
        costs = {r["case"]: float(r["runopf_cost"] or "inf") for r in csv.DictReader(file)}
    columns = "case", "status", "cost", "gap, %", "last step", "s", "Ipopt, s", "GB"
    header(
        f"Unmerged, objective {objective}, at most {seconds} s", *columns, *MOMENT_COLUMNS * beside
    )
    for case in cases or CASES:
        flags = "--objective", objective, "--time-limit", seconds
        result = solve(case, *flags)
        if objective == "cost":
            check_bound(case, result["lower_bound"], costs.get(case), digits=1e-7)
        step = result["relaxation"]["rounds"][-1]["step"]
        times = number(result["wall"], ".1f"), number(ipopt(case, objective), ".1f")
        figures = result["status"], number(result["cost"]), percent(result["gap"]), step
        row(
            case,
            *figures,
            *times,
            number(result["gigabytes"]),
            *(moment(case, *flags) if beside else ()),
        )
