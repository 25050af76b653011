"""Time the compiler against ncpol2sdpa, and as a banded problem grows.

python benchmarks/compile_speed.py   (the comparison needs: pip install ncpol2sdpa)
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import sympy as sp

import polyopf


def chained_rosenbrock(x: list[sp.Symbol]) -> sp.Expr:
    return sp.Add(*(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x)))


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The least processor time of some runs."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return min(times)


def relaxation(count: int, **options: object) -> Callable[[], object]:
    """Reading and compiling the function in the box `1 - x^2 >= 0`."""
    x = sp.symbols(f"x:{count}")
    cost, box = chained_rosenbrock(x), [1 - v**2 >= 0 for v in x]
    return lambda: polyopf.relax(cost, box, **options).program


def compare() -> None:
    import ncpol2sdpa

    print("| variables | order | ncpol2sdpa s | polyopf s | ratio |\n|---|---|---|---|---|")
    for count, order in ((14, 2), (8, 3)):
        x = ncpol2sdpa.generate_variables("x", count, commutative=True)
        problem = {"objective": chained_rosenbrock(x), "inequalities": [1 - v**2 for v in x]}
        theirs = seconds(partial(ncpol2sdpa.SdpRelaxation(x).get_relaxation, order, **problem), 1)
        ours = seconds(relaxation(count, order=order, dense=True), 5)
        print(
            f"| {count} | {order} | {theirs:.2f} | {ours:.4f} | {theirs / ours:.0f} |", flush=True
        )


def grow() -> None:
    print("| variables | seconds | peak MB |\n|---|---|---|")
    for count in (100, 1000, 10000):
        work = relaxation(count, order=2)
        elapsed = seconds(work, 3)
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"| {count} | {elapsed:.3f} | {peak / 1e6:.1f} |", flush=True)


if __name__ == "__main__":
    compare()
    print()
    grow()
