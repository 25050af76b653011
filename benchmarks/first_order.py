"""The first-order relaxation on each backend, as whole commands.

python benchmarks/first_order.py
"""

from commands import header, number, row, solve

RUNS = (
    ("case118", ("auto", "clarabel", "scs")),
    ("case300", ("auto", "clarabel")),
    ("case1354pegase", ("auto", "clarabel")),
)

if __name__ == "__main__":
    columns = "case", "backend", "bound", "cost", "before the solver, s", "solver, s", "command, s"
    header("Order 1", *columns, "GB")
    for case, backends in RUNS:
        for backend in backends:
            result = solve(case, "--order", "1", "--backend", backend)
            seconds = result["seconds"]
            figures = result["lower_bound"], result["cost"], seconds["compile"], seconds["solver"]
            row(case, backend, *map(number, (*figures, result["wall"], result["gigabytes"])))
