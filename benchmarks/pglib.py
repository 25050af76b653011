"""The default method on the typical and congested cases of PGLib-OPF v23.07 up to 800 buses.

    python benchmarks/pglib.py [SECONDS [CASE ...]]

pglib.csv has the library's published costs, and the gap of the first-order relaxation.
"""

import csv
import sys
from pathlib import Path

from commands import check_bound, header, number, percent, row, solve

if __name__ == "__main__":
    seconds, *chosen = sys.argv[1:] or ["300"]
    with Path(__file__).with_name("pglib.csv").open() as file:
        cases = [r for r in csv.DictReader(file) if not chosen or r["case"] in chosen]
    header(f"PGLib, at most {seconds} s", "case", "cost", "gap, %", "at order 1, %", "s")
    small = []
    for known in sorted(cases, key=lambda known: int(known["buses"])):
        result = solve(known["case"], "--time-limit", seconds)
        # The published costs have five digits.
        check_bound(known["case"], result["lower_bound"], float(known["published_cost"]), 5e-5)
        gaps = percent(result["gap"]), known["first_order_gap_percent"]
        name = known["case"].removeprefix("pglib_opf_")
        row(name, number(result["cost"]), *gaps, number(result["wall"], ".0f"))
        if int(known["buses"]) <= 300:
            small.append(1.0 if result["gap"] is None else result["gap"])
    within = [sum(gap <= limit for gap in small) for limit in (1e-2, 1e-4)]
    print(
        f"\nOf {len(small)} up to 300 buses, {within[0]} are within 1%, {within[1]} within 0.01%."
    )
