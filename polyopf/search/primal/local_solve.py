"""Local solves: from the front end's starting points, and from the points of relaxations."""

import time
from dataclasses import dataclass
from importlib import import_module
from itertools import product

import numpy as np

from polyopf.compiler import Plan
from polyopf.model.tolerances import FEASIBILITY
from polyopf.search.core import Search
from polyopf.search.primal.ipopt import ready_kernels
from polyopf.search.primal.nlp import LARGE_VARIABLES
from polyopf.search.progress import show_standing
from polyopf.search.scheduler import Job
from polyopf.search.task import NONE_FIXED, LocalSolution, LocalSolver
from polyopf.search.tree import Node

# A local solve's iteration takes about this share of a pass over the problem.
_ITERATION_SHARE = 0.15
# On a large problem it is this share, since the method in `interior` takes it.
_LARGE_ITERATION_SHARE = 0.05
# Its set-up takes as long as this many iterations.
_SET_UP_ITERATIONS = 10
# About what Ipopt needs on an OPF.
_USUAL_ITERATIONS = 50
# Of the time left, an attempt may take this share while there are others to fall back on.
_TIME_SHARE = 0.7


def local_solve(search: Search, node: Node, _: None) -> Job | None:
    """Solve the usual form from the given start and, unless that converges, from the usual one."""
    given = search.task.given_start

    def run() -> None:
        if given is not None:
            end = solve_from(search, given)
            is_solved = end.converged and search.point is not None
            offer_given_start(search)
            if is_solved:
                return
        solve_from(search, search.task.starts[0], False)

    return None if search.closed else Job(run, local_seconds(search), _TIME_SHARE)


def offer_given_start(search: Search) -> None:
    """Offer the task's given start as it is, unless a point with multipliers is about as good."""
    given = search.task.given_start
    if given is not None:
        with np.errstate(all="ignore"):
            cost = search.task.judge(given)[0]
        if cost + FEASIBILITY * search.size(cost) < search.value:
            search.offer_point(LocalSolution(given))


def fall_back(search: Search, node: Node, tried: int | None) -> Job | None:
    """After a stall, try the other forms and starts until one converges to a feasible point."""
    task = search.task
    number = (tried or 0) + 1
    pairs = list(product(enumerate(task.starts), enumerate(task.local_solvers)))
    # A change of both form and start comes first: it is the likeliest to help.
    pairs.sort(key=lambda pair: pair[0][0] != min(pair[1][0], len(task.starts) - 1))
    converged = any(found.solution.converged for found in search.incumbent.found)
    if number >= len(pairs) or search.closed or converged or not search.accounts[local_solve].total:
        return None
    (_, start), (_, solver) = pairs[number]

    def run() -> int:
        solve_from(search, start, False, solver)
        return number

    return Job(run, local_seconds(search), _TIME_SHARE if number + 1 < len(pairs) else 1.0, number)


@dataclass(frozen=True)
class _Patience:
    """The plan and bound of the last relaxation seen, and how many of the next to pass over."""

    seen: tuple[Plan, float] | None = None
    skip: int = 0
    failures: int = 0


def polish(search: Search, node: Node, last: _Patience | None) -> Job | None:
    """Solve locally from a new relaxation's point; less and less often while that gains nothing."""
    guide = search.findings.guide
    last = last or _Patience()
    if guide is None or (seen := (guide.plan, guide.claimed)) == last.seen or search.infeasible:
        return None
    if search.point is not None and (guide.plan.pairs or last.skip):
        return Job(lambda: _Patience(seen, last.skip - (not guide.plan.pairs), last.failures), 0.0)
    # A local solve that is cheap beside the relaxation is always worth its time.
    failures = last.failures + (local_seconds(search) > max(guide.seconds / 4, 1.0))
    failed = _Patience(seen, 2**failures - 1, failures)

    def run() -> _Patience:
        before = search.enough
        solve_from(search, guide.point, near=not guide.plan.pairs)
        return _Patience(seen) if search.value < before else failed

    return Job(run, local_seconds(search), if_ended=failed)


def polish_best(search: Search, node: Node, _: None) -> Job | None:
    """Solve locally from a best point that came from elsewhere."""
    start = search.point

    def run() -> None:
        assert start is not None
        solve_from(search, start)

    return None if start is None else Job(run, local_seconds(search))


def local_seconds(search: Search) -> float:
    """About what a local solve takes. This loads its solvers, so that no worker has to."""
    if not (_is_large(search) and ready_kernels()):
        import_module("polyopf.search.primal.nlpsol")
    return iteration_seconds(search, _USUAL_ITERATIONS)


def solve_from(
    search: Search, start: np.ndarray, near: bool = True, solver: LocalSolver | None = None
) -> LocalSolution:
    """Offer the end of a local solve, and return it, feasible or not.

    If it leaves integer variables fractional, they are rounded and held for a second solve.
    """
    if search.deadline.expired or not np.isfinite(start).all():
        return LocalSolution(start)
    end = run_solver(search, start, near, solver)
    integers = search.task.problem.integers
    values = end.point[integers].real
    if np.isfinite(end.point).all() and (values != np.round(values)).any():
        variables = search.task.bounded.variables
        limits = np.ceil(variables.lower[integers]), np.floor(variables.upper[integers])
        rounded = end.point.copy()
        rounded[integers] = np.clip(np.round(values), *limits) + 0.0
        end = run_solver(search, rounded, True, solver, integers)
    search.offer_point(end)
    show_standing(search.task, "local solve", search.value, search.bound)
    return end


def run_solver(
    search: Search,
    start: np.ndarray,
    near: bool,
    solver: LocalSolver | None = None,
    fixed: np.ndarray = NONE_FIXED,
) -> LocalSolution:
    """A local solve by the task's usual solver or by another, with its time counted."""
    began = time.perf_counter()
    end = (solver or search.task.local_solvers[0])(start, near, search.deadline, fixed)
    search.spend("local", time.perf_counter() - began, iteration_seconds(search, end.iterations))
    return end


def iteration_seconds(search: Search, iterations: int) -> float:
    """The estimated seconds of a local solve that takes so many iterations."""
    share = _LARGE_ITERATION_SHARE if _is_large(search) else _ITERATION_SHARE
    return (iterations + _SET_UP_ITERATIONS) * share * search.task.pass_seconds


def _is_large(search: Search) -> bool:
    variables = search.task.problem.variables
    return len(variables) + variables.is_complex.sum() >= LARGE_VARIABLES
