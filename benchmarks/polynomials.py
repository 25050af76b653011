"""Solve general polynomial problems with default options, and print one row for each.

python benchmarks/polynomials.py [known] [hard] [rosenbrock] [FILE.json ...]
"""

import json
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import sympy as sp

import polyopf
from polyopf.polynomial import Result, minimize_problem
from polyopf.readers.files import read_problem

DATA = Path(__file__).parents[1] / "tests" / "data"
Runs = Iterator[tuple[str, Callable[[], Result]]]


def listed(name: str) -> Runs:
    """The problems of a file in tests/data."""
    read = partial(sp.sympify, locals={"PSD": polyopf.PSD})
    for label, entry in json.loads((DATA / f"{name}.json").read_text()).items():
        if "error" not in entry:
            problem = read(entry["minimize"]), [read(text) for text in entry["subject_to"]]
            symbols = [sp.Symbol(text) for text in entry.get("complex", [])]
            yield label, partial(polyopf.minimize, *problem, complex_variables=symbols)


def rosenbrock() -> Runs:
    """The generalized Rosenbrock function of the CS-TSSOS paper, with a ball on each 20."""
    for count in (100, 1000):
        x = sp.symbols(f"x:{count}")
        terms = (100 * (x[i] - x[i - 1] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(1, count))
        balls = [sp.Add(*(v**2 for v in x[i : i + 20])) <= 1 for i in range(0, count, 20)]
        solve = partial(polyopf.minimize, sp.Add(1, *terms), balls)
        yield f"rosenbrock {count}, order 2", partial(solve, order=2)
        yield f"rosenbrock {count}", solve


def runs(argument: str) -> Runs:
    if argument in ("known", "hard"):
        yield from listed(argument)
    elif argument == "rosenbrock":
        yield from rosenbrock()
    else:
        yield Path(argument).stem, partial(minimize_problem, *read_problem(argument))


def main(arguments: list[str]) -> None:
    print("| problem | status | value | bound | certified | minimizers | seconds |")
    print("|---|---|---|---|---|---|---|")
    for argument in arguments or ["known", "rosenbrock"]:
        for name, solve in runs(argument):
            began = time.perf_counter()
            result = solve()
            bound = result.upper_bound if result.maximize else result.lower_bound
            numbers = ("" if x is None else f"{x:.8g}" for x in (result.value, bound))
            cells = name, result.status, *numbers, result.certified, len(result.minimizers)
            print(
                "|",
                *(f"{cell} |" for cell in cells),
                f"{time.perf_counter() - began:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
