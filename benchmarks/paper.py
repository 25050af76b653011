"""Tables I and II of Molzahn, Josz, Hiskens and Panciatici (CDC 2015), beside their figures.

    python benchmarks/paper.py [1] [2] [first] [laplacian]

Table I also has the default method and a plain Ipopt solve of the same merged network. `first`
is the cases that the paper says need only order 1. `laplacian` is from the same authors' paper
on that objective.
"""

import sys

from commands import header, number, percent, row, solve
from local_solve import ipopt

# Case, merging threshold, and the paper's iterations, objective, mismatch and solver seconds.
TABLE_ONE = (
    ("case2383wp", 1e-3, 3, 24990, 0.25, 583),
    ("case2746wop", 1e-3, 2, 19210, 0.39, 2662),
    ("case3012wp", 1e-3, 5, 27642, 1.00, 319),
    ("case3120sp", 1e-3, 7, 21512, 0.77, 387),
    ("case1354pegase", 3e-3, 5, 74043, 0.85, 407),
    ("case2869pegase", 3e-3, 6, 133944, 0.63, 921),
)
# Case, penalty, and the paper's iterations, gap in percent, mismatch and solver seconds.
TABLE_TWO = (
    ("case2383wp", 50, 2, 0.74, 0.13, 152.2),
    ("case3012wp", 50, 7, 0.49, 0.20, 1056.3),
    ("case3120sp", 100, 6, 0.92, 0.08, 1164.4),
)
# Case, and the seconds published for the Laplacian objective.
LAPLACIAN = ("case2383wp", 79), ("case3012wp", 108), ("case3120sp", 84)
FIRST_ORDER = "case89pegase", "case2736sp", "case2737sop", "case2746wp"
MOMENT = "--method", "moment", "--time-limit", "1200"


def merged(case: str, threshold: float, *flags: str) -> tuple[dict, dict]:
    result = solve(case, "--merge", str(threshold), *flags)
    return result, result["relaxation"]


def relaxed_seconds(result: dict) -> float:
    """From the end of formulation to the last bound, which leaves out the full network's solve."""
    return sum(round_["seconds"] for round_ in result["relaxation"]["rounds"])


def table_one() -> None:
    columns = "rounds (paper)", "cost (paper)", "bound", "mismatch, MVA (paper)", "s (paper)", "GB"
    header("Table I: losses", "case", *columns)
    moment = {}
    for case, threshold, rounds, value, mismatch, seconds in TABLE_ONE:
        result, ours = merged(case, threshold, "--objective", "loss", *MOMENT)
        moment[case] = relaxed_seconds(result)
        row(
            case,
            f"{len(ours['rounds'])} ({rounds})",
            f"{number(ours['cost'])} ({value})",
            number(ours["lower_bound"]),
            f"{number(ours['max_mismatch_mva'])} ({mismatch:.2f})",
            f"{result['wall']:.0f} ({seconds})",
            number(result["gigabytes"]),
        )
    columns = "gap", "last step", "proof, s", "Ipopt, s", "moment, s", "over Ipopt", "over moment"
    header("The default method on the same merged networks", "case", *columns)
    for case, threshold, *_ in TABLE_ONE:
        result, ours = merged(case, threshold, "--objective", "loss")
        proof, local = relaxed_seconds(result), ipopt(case, "loss", threshold)
        times = (number(seconds, ".1f") for seconds in (proof, local, moment[case]))
        ratios = number(proof / local, ".1f"), number(proof / moment[case])
        row(case, number(ours["gap"], ".0e"), ours["rounds"][-1]["step"], *times, *ratios)


def table_two() -> None:
    columns = "penalty", "rounds (paper)", "gap, % (paper)", "mismatch, MVA (paper)", "s (paper)"
    header("Table II: costs with a reactive penalty", "case", *columns, "GB")
    for case, penalty, rounds, gap, mismatch, seconds in TABLE_TWO:
        result, ours = merged(case, 1e-3, "--penalty", str(penalty), *MOMENT)
        row(
            case,
            penalty,
            f"{len(ours['rounds']) - 1} ({rounds})",
            f"{percent(ours['gap'])} ({gap})",
            f"{number(ours['max_mismatch_mva'])} ({mismatch:.2f})",
            f"{result['wall']:.0f} ({seconds:.0f})",
            number(result["gigabytes"]),
        )


def first_order() -> None:
    header("Losses at order 1", "case", "rounds", "gap", "mismatch, MVA", "s")
    for case in FIRST_ORDER:
        result, ours = merged(case, 1e-3, "--objective", "loss", *MOMENT)
        figures = number(ours["gap"], ".0e"), number(ours["max_mismatch_mva"])
        row(case, len(ours["rounds"]), *figures, number(result["wall"], ".0f"))


def laplacian() -> None:
    columns = "rounds", "above the bound, %", "mismatch, MVA", "s (published)"
    header("The Laplacian objective", "case", *columns)
    for case, seconds in LAPLACIAN:
        result, ours = merged(case, 1e-3, "--method", "laplacian")
        figures = percent(ours["cost"] / ours["lower_bound"] - 1), number(ours["max_mismatch_mva"])
        row(case, len(ours["rounds"]) - 1, *figures, f"{result['wall']:.0f} ({seconds})")


if __name__ == "__main__":
    tables = {"1": table_one, "2": table_two, "first": first_order, "laplacian": laplacian}
    for name in sys.argv[1:] or tables:
        tables[name]()
