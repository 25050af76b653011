"""The first-order relaxation on each backend and at each size, as whole commands.

python benchmarks/first_order.py [backends] [growth]
"""

import sys

from commands import header, number, percent, row, solve

RUNS = (
    ("case118", ("auto", "clarabel", "scs")),
    ("case300", ("auto", "clarabel")),
    ("case1354pegase", ("auto", "clarabel")),
)
GROWTH = "case300", "case1354pegase", "case2869pegase", "case9241pegase", "case13659pegase"


def backends() -> None:
    columns = "case", "backend", "bound", "cost", "before the solver, s", "solver, s", "command, s"
    header("Order 1", *columns, "GB")
    for case, names in RUNS:
        for backend in names:
            result = solve(case, "--order", "1", "--backend", backend)
            seconds = result["seconds"]
            figures = result["lower_bound"], result["cost"], seconds["compile"], seconds["solver"]
            row(case, backend, *map(number, (*figures, result["wall"], result["gigabytes"])))


def growth() -> None:
    header("Growth", "buses", "cost", "gap, %", "solver, s", "Ipopt, s", "command, s", "GB")
    for case in GROWTH:
        result = solve(case, "--order", "1")
        times = result["seconds"]["solver"], result["seconds"]["local"], result["wall"]
        figures = result["relaxation"]["buses"], number(result["cost"]), percent(result["gap"])
        row(*figures, *(number(time, ".1f") for time in times), number(result["gigabytes"]))


if __name__ == "__main__":
    tables = {"backends": backends, "growth": growth}
    for name in sys.argv[1:] or tables:
        tables[name]()
