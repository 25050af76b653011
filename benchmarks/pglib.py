"""The default method on the 63 cases of PGLib-OPF v23.07 with up to 800 buses.

    python benchmarks/pglib.py SECONDS [PATTERN] [FLAG ...]

PATTERN is a regular expression for the cases' names; the flags go to `polyopf solve`.
"""

import re
import sys

from baseline import ROUNDING, published
from commands import check_bound, header, number, percent, row, solve

# The least gaps in percent that Oustry and others, Wang, Magron and Lasserre, or Sun report.
BEST_PUBLISHED = {
    **{"case73_ieee_rts__sad": 0.006, "case118_ieee__sad": 0.005, "case162_ieee_dtc": 0.53},
    **{"case162_ieee_dtc__sad": 0.48, "case179_goc": 0.018, "case179_goc__sad": 0.42},
    **{"case240_pserc": 0.64, "case240_pserc__sad": 2.61, "case500_goc__sad": 5.18},
    **{"case793_goc": 0.34, "case793_goc__sad": 2.98},
}

if __name__ == "__main__":
    seconds, *rest = sys.argv[1:]
    pattern, *flags = rest or [""]
    columns = "case", "cost", "gap, %", "best published, %", "last step", "s"
    header(f"PGLib, at most {seconds} s", *columns)
    gaps = []
    for name, buses, cost, _ in sorted(published(), key=lambda case: case[1]):
        if buses > 800 or not re.search(pattern, name):
            continue
        result, case = solve(name, "--time-limit", seconds, *flags), name.removeprefix("pglib_opf_")
        check_bound(name, result["lower_bound"], cost, ROUNDING)
        figures = number(result["cost"]), percent(result["gap"]), BEST_PUBLISHED.get(case, "")
        row(case, *figures, result["relaxation"]["rounds"][-1]["step"], f"{result['wall']:.0f}")
        gaps.append(1.0 if result["gap"] is None else result["gap"])
    within = [sum(gap <= limit for gap in gaps) for limit in (1e-2, 1e-4)]
    print(f"\nOf {len(gaps)}, {within[0]} are within 1% and {within[1]} within 0.01%.")
