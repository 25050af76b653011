"""The cases with local optima of Bukhsh, Grothey, McKinnon and Trodden (2013).

    python benchmarks/local_optima.py FOLDER [SECONDS]

FOLDER holds the case files, as in the repository aoustry/SDP-MILP4OPF.
"""

import sys
from pathlib import Path

from commands import check_bound, header, number, percent, row, solve

BEST_KNOWN = {
    **{"WB2": 877.78, "WB3": 417.25, "WB5": 946.58, "WB5mod": 1482.22, "LMBM3": 5694.54},
    **{"case9mod": 3087.84, "case22loop": 4538.80, "case39mod1": 11221.00, "case39mod2": 941.74},
    **{"case39mod3": 1888.76, "case39mod4": 557.15, "case118mod": 129625.03},
    "case300mod": 378540.50,
}
# The reactive penalty that the paper gives each case, in $/MVArh.
PENALIZED = {"case9mod": 0.0, "case39mod1": 0.0, "case39mod3": 0.1}
TWO_PARAMETERS = [(reactive, line) for reactive in (0.1, 1, 10) for line in (0, 1, 100)]
MINORS = ("case9mod", "case39mod2", "case118", "case300")


def default_method(folder: Path, limit: tuple[str, str]) -> None:
    header("Local optima", "case", "best known", "cost", "gap, %", "last step", "s")
    for case, best in BEST_KNOWN.items():
        result = solve(str(folder / f"{case}.m"), *limit)
        check_bound(case, result["lower_bound"], best + 0.005)
        figures = number(best), number(result["cost"]), percent(result["gap"])
        step = result["relaxation"]["rounds"][-1]["step"]
        row(case, *figures, step, number(result["wall"], ".1f"))


def penalties(folder: Path, limit: tuple[str, str]) -> None:
    columns = "method", "reactive, line penalty", "mismatch, MVA", "cost", "above best, %", "s"
    header("One penalty and higher orders, or two at order 1", "case", *columns)
    for case, penalty in PENALIZED.items():
        path = str(folder / f"{case}.m")
        ours = solve(path, "--penalty", str(penalty), *limit)
        tried = {
            f"{a}, {b}": solve(path, "--penalty", str(a), "--line-penalty", str(b), *limit)
            for a, b in TWO_PARAMETERS
        }
        # The best of the grid: rank one if any is, and then the cheapest.
        best = min(tried, key=lambda key: _rank(tried[key]["relaxation"]))
        for method, key, result in (("moments", f"{penalty}", ours), ("two", best, tried[best])):
            mismatch, cost = (result["relaxation"][name] for name in ("max_mismatch_mva", "cost"))
            above = percent(None if cost is None else max(cost / BEST_KNOWN[case] - 1, 0))
            row(case, method, key, number(mismatch), number(cost), above, f"{result['wall']:.0f}")


def _rank(relaxation: dict) -> tuple[float, float]:
    mismatch, cost = relaxation["max_mismatch_mva"], relaxation["cost"]
    return max(1e9 if mismatch is None else mismatch, 1.0), cost or 1e99


def minors(folder: Path, limit: tuple[str, str]) -> None:
    header("Whole blocks or their 2x2 minors", "case", "blocks", "gap, %", "mismatch, MVA", "s")
    for case in MINORS:
        path = str(folder / f"{case}.m") if case in BEST_KNOWN else case
        for name, flags in (("whole", ()), ("minors", ("--minors",))):
            result = solve(path, "--method", "moment", *flags, *limit)
            mismatch = number(result["relaxation"]["max_mismatch_mva"])
            row(case, name, percent(result["gap"]), mismatch, number(result["wall"], ".1f"))


if __name__ == "__main__":
    seconds = sys.argv[2] if len(sys.argv) > 2 else "120"
    for table in (default_method, penalties, minors):
        table(Path(sys.argv[1]), ("--time-limit", seconds))
