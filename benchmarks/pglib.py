"""The default method on the typical and congested cases of PGLib-OPF v23.07 up to 800 buses.

    python benchmarks/pglib.py [SECONDS [--moment] [CASE ...]]

pglib.csv has the library's published costs, and the gap of the first-order relaxation.
`--moment` adds the gap and the time of `--method moment`, and the time of a plain Ipopt solve.
"""

import csv
import sys
from pathlib import Path

from commands import MOMENT_COLUMNS, check_bound, header, moment, number, percent, row, solve
from local_solve import ipopt

if __name__ == "__main__":
    seconds, *chosen = [word for word in sys.argv[1:] if word != "--moment"] or ["300"]
    beside = "--moment" in sys.argv
    with Path(__file__).with_name("pglib.csv").open() as file:
        cases = [r for r in csv.DictReader(file) if not chosen or r["case"] in chosen]
    header(
        f"PGLib, at most {seconds} s",
        "case",
        "cost",
        "gap, %",
        "at order 1, %",
        "s",
        *(*MOMENT_COLUMNS, "Ipopt, s") * beside,
    )
    small = []
    for known in sorted(cases, key=lambda known: int(known["buses"])):
        result = solve(known["case"], "--time-limit", seconds)
        # The published costs have five digits.
        check_bound(known["case"], result["lower_bound"], float(known["published_cost"]), 5e-5)
        gaps = percent(result["gap"]), known["first_order_gap_percent"]
        name = known["case"].removeprefix("pglib_opf_")
        cells = [name, number(result["cost"]), *gaps, number(result["wall"], ".0f")]
        if beside:
            cells += [*moment(known["case"], "--time-limit", seconds), number(ipopt(known["case"]))]
        row(*cells)
        if int(known["buses"]) <= 300:
            small.append(1.0 if result["gap"] is None else result["gap"])
    within = [sum(gap <= limit for gap in small) for limit in (1e-2, 1e-4)]
    print(
        f"\nOf {len(small)} up to 300 buses, {within[0]} are within 1%, {within[1]} within 0.01%."
    )
