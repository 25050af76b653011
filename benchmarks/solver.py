"""The `schur` backend beside Clarabel, and beside another checkout such as the last release.

    python benchmarks/solver.py [order1] [kinds] [largest OTHER] [tightening OTHER]

Times are what a result counts under `seconds.solver`, and the least of a few runs if short.
"""

import os
import pickle
import subprocess
import sys
import timeit
from contextlib import chdir
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
from commands import header, number, row, solve
from threadpoolctl import threadpool_limits

from polyopf.backends import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.workspace import Workspace
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.conic import ConicSolution, Hints
from polyopf.deadline import Deadline
from polyopf.opf.files import load_network
from polyopf.opf.formulation import formulate
from polyopf.opf.grid import Grid
from polyopf.opf.task import grid_task
from polyopf.options import OpfOptions
from polyopf.proofs.remainder import proven_bound
from polyopf.search import strategies
from polyopf.search.core import Search
from polyopf.search.dual.first_order import narrow_plan
from polyopf.search.scheduler import run

HERE = Path(__file__).resolve().parents[1]
TOLERANCE = 1e-7  # that of a solve with the default gap
ORDER_ONE = (
    "pglib_opf_case57_ieee__sad",
    "pglib_opf_case118_ieee__api",
    "pglib_opf_case588_sdet",
    "case1354pegase",
    "case2383wp",
)
KINDS = (
    ("case793_goc__api", "SOC"),
    ("case1803_snem", "SOC"),
    ("case1888_rte", "SOC"),
    ("case5658_epigrids", "SOC"),
    ("case197_snem", "branch cuts"),
    ("case500_goc__sad", "branch cuts"),
    ("case588_sdet__api", "branch cuts"),
    ("case118_ieee__api", "all cuts"),
    ("case179_goc__sad", "all cuts"),
    ("case9", "order 2"),
)
SERIES = """
import pickle, sys
from polyopf.backends import get_backend
from polyopf.deadline import Deadline
backend, programs = get_backend("schur"), pickle.load(sys.stdin.buffer)
ends = [backend.solve(program, Deadline(), 1e-3) for program in programs]
print(sum(end.seconds for end in ends), sum(end.iterations for end in ends))
"""


def search_of(case: str) -> Search:
    options, formulation = OpfOptions(threads=1), formulate(Grid.of(load_network(case)))
    return Search(grid_task(formulation, options, cuts=True), options, Deadline())


def relaxation(case: str, kind: str) -> Compiled:
    search = search_of(case)
    if kind.startswith("order"):
        plan = Plan(order=2) if kind == "order 2" else Plan(hierarchy="complex")
        return compile_problem(search.task.problem, plan)
    plan = replace(narrow_plan(search.options, search.root.base), pairs=kind == "SOC")
    omitted = () if kind == "all cuts" else plan.omitted
    return compile_problem(search.root.base, replace(plan, omitted=omitted))


def timed(compiled: Compiled, name: str, threads: int = 1) -> tuple[ConicSolution, float]:
    """The quickest solution, each from a new backend so that none starts warm; and its bound."""
    program, hints, runs = compiled.emitted.program, Hints(threads), list[ConicSolution]()
    while len(runs) < 9 and sum(each.seconds for each in runs) < 4:
        runs.append(get_backend(name).solve(program, Deadline(), TOLERANCE, hints))
    best = min(runs, key=lambda each: each.seconds)
    return best, proven_bound(compiled.problem, compiled.certificate(best))


def beside_clarabel(compiled: Compiled) -> tuple[ConicSolution, list[str]]:
    (ours, bound), (theirs, other) = timed(compiled, "schur"), timed(compiled, "clarabel")
    cells = [f"{ours.iterations} ({theirs.iterations})", f"{(bound - other) / abs(other):+.0e}"]
    times = (number(each.seconds, ".3g") for each in (theirs, ours))
    return ours, [*cells, *times, number(theirs.seconds / ours.seconds, ".1f")]


COMPARED = "iterations (Clarabel)", "bound over Clarabel's", "Clarabel, s", "schur, s", "ratio"


def order_one() -> None:
    square = np.ones((1000, 1000))
    with threadpool_limits(1):
        rate = 2e9 / min(timeit.repeat(lambda: square @ square.copy(), number=1, repeat=9))
    more = "two threads, s", "ms an iteration", "Cholesky's flops, ms"
    header(f"Order 1, with dgemm at {rate / 1e9:.0f} GFlop/s", "case", *COMPARED, *more)
    for case in ORDER_ONE:
        compiled = relaxation(case, "order 1")
        ours, cells = beside_clarabel(compiled)
        workspace = Workspace(compiled.emitted.program, LOADER.wait(Deadline()), 1, None)
        each = 1e3 * ours.seconds / ours.iterations, 1e3 * workspace.newton.cholesky.flops / rate
        figures = timed(compiled, "schur", 2)[0].seconds, *each
        row(case.removeprefix("pglib_opf_"), *cells, *(number(x, ".3g") for x in figures))


def kinds() -> None:
    header("Other relaxations", "case", "relaxation", *COMPARED, "estimate, s")
    for case, kind in KINDS:
        compiled = relaxation("pglib_opf_" * ("_" in case) + case, kind)
        estimate = solve_seconds(compiled.emitted.program.cones, get_backend("schur"))
        row(case, kind, *beside_clarabel(compiled)[1], number(estimate, ".2g"))


def largest(other: Path) -> None:
    header("case9241pegase at order 1", "checkout", "bound", "solver, s", "GB")
    for name, checkout, flags in ("other", other, ()), ("this", HERE, ("--threads", "1")):
        with chdir(checkout), patch.dict(os.environ, PYTHONPATH=str(checkout)):
            result = solve("case9241pegase", "--order", "1", *flags)
        figures = result["lower_bound"], result["seconds"]["solver"], result["gigabytes"]
        row(name, *map(number, figures))


def tightening(other: Path) -> None:
    """Both ends of 50 ranges, with all cuts and under the local solution's cost."""
    search = search_of("pglib_opf_case118_ieee__sad")
    run(search, strategies.LOCAL_ONLY)
    search.assume_cutoff(search.root)
    state = search.root.tightened()
    compiled = compile_problem(state.lemma(0, False), Plan(hierarchy="complex"))
    stack = compiled.reformulation.reformulated_polynomials(state.base, state.identities.factors)
    units = stack.largest(np.abs(stack.coefficients)) / 30
    factors = np.random.default_rng(0).choice(state.identities.members[:, 1:].ravel(), 50, False)
    programs = [
        compiled.emitted.minimizing(stack[[factor]] * sign, units[factor]).program
        for factor in factors
        for sign in (1.0, -1.0)
    ]
    header("100 solves that tighten bounds", "checkout", "solver, s", "iterations")
    for name, checkout in ("other", other), ("this", HERE):
        seconds, iterations = subprocess.check_output(
            [sys.executable, "-c", SERIES],
            input=pickle.dumps(programs),
            cwd=checkout,
            env=os.environ | {"PYTHONPATH": str(checkout)},
        ).split()
        row(name, number(float(seconds), ".1f"), int(iterations))


if __name__ == "__main__":
    words = iter(sys.argv[1:] or ["order1", "kinds"])
    for word in words:
        if word in ("largest", "tightening"):
            {"largest": largest, "tightening": tightening}[word](Path(next(words)).resolve())
        else:
            {"order1": order_one, "kinds": kinds}[word]()
