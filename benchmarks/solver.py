"""The `schur` backend beside Clarabel, and beside another checkout such as the last release.

    python benchmarks/solver.py [kinds] [threads] [large OTHER] [tightening OTHER]

Times are CPU seconds, and the least of a few runs if short. Those of `threads` are by the clock.
"""

import os
import pickle
import subprocess
import sys
import time
import timeit
from dataclasses import replace
from pathlib import Path

import numpy as np
from commands import header, number, row
from threadpoolctl import threadpool_limits

from polyopf.backends import get_backend
from polyopf.backends.resources import solve_seconds
from polyopf.backends.schur.native.loading import LOADER
from polyopf.backends.schur.workspace import Workspace
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.conic import ConicProgram, ConicSolution, Hints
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
KINDS = (
    ("case57_ieee__sad", "order 1"),
    ("case118_ieee__api", "order 1"),
    ("case588_sdet", "order 1"),
    ("case1354_pegase", "order 1"),
    ("case793_goc__api", "SOC"),
    ("case1803_snem", "SOC"),
    ("case1888_rte", "SOC"),
    ("case197_snem", "branch cuts"),
    ("case500_goc__sad", "branch cuts"),
    ("case588_sdet__api", "branch cuts"),
    ("case118_ieee__api", "all cuts"),
    ("case179_goc__sad", "all cuts"),
    ("case9", "order 2"),
)
LARGE = (
    ("case162_ieee_dtc", "all cuts"),
    ("case793_goc", "all cuts"),
    ("case1888_rte", "branch cuts"),
    ("case2312_goc", "branch cuts"),
    ("case2742_goc__api", "branch cuts"),
    ("case4020_goc__api", "SOC"),
    ("case6495_rte", "branch cuts"),
    ("case8387_pegase", "branch cuts"),
)
LARGE_TOLERANCE = 1e-6  # that of a round that leaves a gap
SERIES = """
import pickle, sys, time
from polyopf.backends import get_backend
from polyopf.deadline import Deadline
backend, (programs, tolerance) = get_backend("schur"), pickle.load(sys.stdin.buffer)
backend.prepare(Deadline())
began = time.process_time()
ends = [backend.solve(program, Deadline(), tolerance) for program in programs]
print(time.process_time() - began, sum(end.iterations for end in ends))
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


def named(case: str, kind: str) -> Compiled:
    return relaxation("pglib_opf_" * ("_" in case) + case, kind)


def timed(compiled: Compiled, name: str) -> tuple[ConicSolution, float]:
    """The quickest solution, each from a new backend so that none starts warm; and its bound."""
    runs: list[ConicSolution] = []
    while len(runs) < 5 and sum(each.seconds for each in runs) < 1:
        began = time.process_time()
        solution = get_backend(name).solve(compiled.emitted.program, Deadline(), TOLERANCE)
        runs.append(replace(solution, seconds=time.process_time() - began))
    best = min(runs, key=lambda each: each.seconds)
    return best, proven_bound(compiled.problem, compiled.certificate(best))


def series(checkout: Path, programs: list[ConicProgram], tolerance: float) -> tuple[float, int]:
    """The seconds and iterations that one backend of a checkout takes for these programs."""
    seconds, iterations = subprocess.check_output(
        [sys.executable, "-c", SERIES],
        input=pickle.dumps((programs, tolerance)),
        cwd=checkout,
        env=os.environ | {"PYTHONPATH": str(checkout)},
    ).split()
    return float(seconds), int(iterations)


def estimate(program: ConicProgram) -> str:
    return number(solve_seconds(program.cones, get_backend("schur")), ".2g")


def kinds() -> None:
    compared = "iterations (Clarabel)", "bound over Clarabel's", "Clarabel, s", "schur, s", "ratio"
    header("Beside Clarabel", "case", "relaxation", *compared, "estimate, s")
    for case, kind in KINDS:
        compiled = named(case, kind)
        (ours, bound), (theirs, other) = timed(compiled, "schur"), timed(compiled, "clarabel")
        cells = f"{ours.iterations} ({theirs.iterations})", f"{(bound - other) / abs(other):+.0e}"
        times = (number(each.seconds, ".3g") for each in (theirs, ours))
        ratio = number(theirs.seconds / ours.seconds, ".1f")
        row(case, kind, *cells, *times, ratio, estimate(compiled.emitted.program))


def large(other: Path) -> None:
    square = np.ones((1000, 1000))
    with threadpool_limits(1):
        runs = timeit.repeat(lambda: square @ square.copy(), timer=time.process_time, number=1)
    rate = 2e9 / min(runs)
    columns = "iterations (other)", "other, s", "this, s", "estimate, s", "GFlop a factor"
    title = f"Large relaxations, with dgemm at {rate / 1e9:.0f} GFlop/s"
    header(title, "case", "relaxation", *columns, "iteration over its flops")
    for case, kind in LARGE:
        program = named(case, kind).emitted.program
        flops = Workspace(program, LOADER.wait(Deadline()), 1, None).newton.cholesky.flops
        before, theirs = series(other, [program], LARGE_TOLERANCE)
        seconds, ours = series(HERE, [program], LARGE_TOLERANCE)
        times = number(before, ".1f"), number(seconds, ".1f"), estimate(program)
        ratio = number(seconds / ours / (flops / rate), ".1f")
        row(case, kind, f"{ours} ({theirs})", *times, number(flops / 1e9), ratio)


def threads() -> None:
    header("Two threads", "case", "relaxation", "one, s", "two, s", "ratio")
    for case, kind in LARGE[3], LARGE[4], LARGE[6]:
        program = named(case, kind).emitted.program
        one, two = (
            get_backend("schur").solve(program, Deadline(), LARGE_TOLERANCE, Hints(count)).seconds
            for count in (1, 2)
        )
        row(case, kind, number(one, ".1f"), number(two, ".1f"), number(one / two))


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
        seconds, iterations = series(checkout, programs, 1e-3)
        row(name, number(seconds, ".1f"), iterations)


if __name__ == "__main__":
    words = iter(sys.argv[1:] or ["kinds"])
    for word in words:
        if word in ("large", "tightening"):
            {"large": large, "tightening": tightening}[word](Path(next(words)).resolve())
        else:
            {"threads": threads, "kinds": kinds}[word]()
