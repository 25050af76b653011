"""Run the search on a polynomial problem, and say what it found."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from threadpoolctl import ThreadpoolController

from polyopf import wording
from polyopf.backends import get_backend
from polyopf.backends.resources import check_memory
from polyopf.compiler import Compiled
from polyopf.deadline import Deadline
from polyopf.model import Groups, Problem
from polyopf.model.tolerances import FEASIBILITY, relative_gap
from polyopf.options import PolynomialOptions
from polyopf.polynomial.result import Attempt, Result
from polyopf.polynomial.strategy import SQUARES_ONLY, choose_strategy, is_large_quadratic
from polyopf.proofs.files import Evidence
from polyopf.search.core import Search
from polyopf.search.dual.hierarchy.plans import base_plan
from polyopf.search.dual.hierarchy.step import hierarchy
from polyopf.search.dual.hierarchy.uncertified import best_estimate
from polyopf.search.primal.local_search import LocalSearch
from polyopf.search.scales import Scales
from polyopf.search.scheduler import run
from polyopf.search.solver_trouble import solver_trouble
from polyopf.search.task import Task

_BASE_SECONDS = 60.0  # of the default time limit
_SECONDS_PER_VARIABLE = 0.2  # that the default adds
_SQUARES_SECONDS = 10.0  # to find `Result.certificate` after a proof of another kind


def solve(
    problem: Problem,
    options: PolynomialOptions,
    maximize: bool,
    symbols: tuple[Any, ...] | None,
    began: float,
    compiled: Compiled | None = None,
) -> Result:
    """Search until the gap closes or the deadline; given a relaxation, with that one only."""
    with running(problem, options, began) as deadline:
        return solve_until(task_of(problem, maximize), options, symbols, began, deadline, compiled)


@contextmanager
def running(problem: Problem, options: PolynomialOptions, began: float) -> Iterator[Deadline]:
    """The deadline of a run, which Ctrl-C also ends."""
    limit = options.time_limit or _BASE_SECONDS + _SECONDS_PER_VARIABLE * len(problem.variables)
    deadline = Deadline().within(limit - (time.perf_counter() - began))
    # Overflow is expected of unbounded problems, and everything that is kept is checked.
    one_thread = _thread_pools(len(sys.modules)).limit(limits=1, user_api="blas")
    with one_thread, deadline.catching_interrupts(), np.errstate(all="ignore"):
        yield deadline


@lru_cache(1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only the import of more `modules` can add one."""
    return ThreadpoolController()


def task_of(problem: Problem, maximize: bool) -> Task:
    """A problem as the search takes it, with its judge of points and its local solver."""
    scales = Scales.of(problem)
    sign = -1 if maximize else 1
    return Task(problem, scales.judge, [LocalSearch(scales)], known_scales=scales, sign=sign)


def solve_until(
    task: Task,
    options: PolynomialOptions,
    symbols: tuple[Any, ...] | None,
    began: float,
    deadline: Deadline,
    compiled: Compiled | None = None,
) -> Result:
    """As `solve`, within a deadline that is running already."""
    base_plan(task.problem, options)  # wrong options are refused before any work
    strategy = choose_strategy(task.problem, options)
    if compiled is not None:
        check_memory(compiled.emitted.program.cones, get_backend(options.backend))
        strategy = replace(strategy, rounds=(partial(hierarchy, only=compiled.plan),))
    if is_large_quadratic(task.problem, options):
        task = replace(task, groups=Groups.of_variables(task.problem))
    search = Search(task, options, deadline)
    stopped = run(search, strategy)
    return _result(search, stopped, symbols, began)


def signed(search: Search, cost: float) -> float | None:
    """A cost as the user's objective has it, if it is finite."""
    return float(search.task.sign * cost + 0.0) if np.isfinite(cost) else None


def claims_of(search: Search, value: float, bound: float) -> dict[str, Any]:
    """The fields of a `Result` that follow from its cost and bound, as those are minimized."""
    bound = min(bound, value)
    maximize = search.task.sign < 0
    gap = float(relative_gap(value, bound)) if np.isfinite(value - bound) else None
    if value < np.inf:
        status = "optimal" if gap is not None and gap <= search.options.gap else "feasible"
    else:
        status = {np.inf: "infeasible", -np.inf: "failed"}.get(bound, "bound_only")
    return {
        "status": status,
        "value": signed(search, value),
        "lower_bound": None if maximize else signed(search, bound),
        "upper_bound": signed(search, bound) if maximize else None,
        "gap": gap,
    }


def _result(
    search: Search, stopped: str | None, symbols: tuple[Any, ...] | None, began: float
) -> Result:
    """What a search that has ended found. `stopped` says what cut it short, if anything did."""
    problem = search.task.problem
    options = cast(PolynomialOptions, search.options)
    estimate = best_estimate(search) if search.findings.confirmed else None
    points = search.incumbent.minimizers.points[: options.max_minimizers]
    points = np.array([_reported(problem, point) for point in points]).reshape(points.shape)
    value = search.task.scales.value(points[0]) if len(points) else np.inf
    best_bound = search.bound if estimate is None else estimate[0]
    claims = claims_of(search, value, best_bound)
    points = points[np.lexsort(np.round(points.real, 4).T[::-1])]
    certified = estimate is None and best_bound > -np.inf
    keys = (symbols or problem.variables.names)[: -len(problem.lifts) or None]
    is_complex = problem.variables.is_complex
    timings = search.timings
    return Result(
        **claims,
        message=_message(search, claims, len(points), best_bound, stopped),
        certified=bool(certified),
        max_violation=max(map(problem.violation, points), default=None),
        minimizers=[
            {
                k: complex(x) if c else float(x.real) + 0.0
                for k, x, c in zip(keys, point, is_complex, strict=False)
            }
            for point in points
        ],
        flat=bool(search.findings.flat and claims["status"] == "optimal"),
        seconds={
            "compile": timings.compile,
            "solver": timings.solver,
            "local": timings.local,
            "total": time.perf_counter() - began,
        },
        rounds=[
            Attempt(
                each.step,
                signed(search, each.bound if each.bound <= best_bound else np.inf),
                each.seconds,
                each.solver_status and each.solver_status.value,
            )
            for each in search.rounds
        ],
        maximize=search.task.sign < 0,
        _problem=problem,
        _certificate=search.proof if certified else None,
        _points=points,
        _estimate=None if estimate is None else estimate[1],
        _squares=partial(_squares, problem, options),
        _symbols=symbols,
        _seems_unbounded=bool(search.findings.unbounded),
        _stopped=search.deadline.expired,
    )


def _reported(problem: Problem, point: np.ndarray) -> np.ndarray:
    """A point as the user gets it. A root of -1e-12 would be an error in their own program."""
    completed = problem.lifts.completed(point)
    moved = problem.lifts.in_domain(point)
    is_usable = (moved != completed).any() and problem.violation(moved) <= FEASIBILITY
    return moved if is_usable else completed


def _squares(
    problem: Problem, options: PolynomialOptions, bound: float
) -> tuple[Evidence | None, float]:
    """The hierarchy's certificate and its bound, if that comes within the gap of this one."""
    options = replace(options, time_limit=_SQUARES_SECONDS)
    with running(problem, options, time.perf_counter()) as deadline:
        search = Search(task_of(problem, False), options, deadline)
        run(search, SQUARES_ONLY)
    estimate = best_estimate(search) if search.findings.confirmed else None
    proven, certificate = estimate or (search.bound, search.proof)
    reached = proven >= bound or bound - proven <= search.slack(proven) < np.inf
    return certificate if reached else None, proven


def _message(
    search: Search, claims: dict[str, Any], count: int, bound: float, stopped: str | None
) -> str:
    """What was found, with `count` best points; or why the search ended, and what to try."""
    seen = search.findings
    maximize = search.task.sign < 0
    status = claims["status"]
    if status == "infeasible":
        return "no point satisfies the constraints"
    doubt = "; the bound is not certified, for want of tight bounds on the variables"
    doubt = "" if bound == search.bound else doubt
    if status == "optimal" and wording.is_wide(claims["gap"]):
        near = wording.within(claims["gap"], claims["value"])
        return f"{count} point{'s' * (count > 1)} {near}{doubt}"
    if status == "optimal":
        found = f"{count} global {'maximizer' if maximize else 'minimizer'}{'s' * (count > 1)}"
        return found + ("" if seen.flat else "; there may be others") + doubt
    if seen.unbounded:
        side = "above" if maximize else "below"
        found = f"the objective seems to be unbounded {side}, or best too far off to resolve"
        return found + _poles(search)
    found = {
        "feasible": "the gap is open" if bound > -np.inf else "no bound was found",
        "bound_only": "no feasible point was found",
        "failed": "neither a feasible point nor a bound was found",
    }[status]
    trouble = solver_trouble(search)
    if stopped := search.deadline.reason or stopped:
        advice = stopped
    elif seen.refuted and status != "feasible":
        advice = "the problem seems infeasible; bound the variables to have that proved"
    elif bound == -np.inf:
        advice = "the problem may be unbounded; try bounds on the variables"
        advice += f"; or else {trouble}" if trouble else ""
    elif trouble:
        advice = trouble
    elif search.options.order:
        advice = "try a higher order, or none"
    else:
        advice = "no relaxation closed it; try tighter bounds on the variables, or a wider gap"
    return f"{found}: {advice}{doubt}" + (_poles(search) if bound == -np.inf else "")


def _poles(search: Search) -> str:
    """Words on the first quotient whose denominator is not known to keep away from zero."""
    variables = search.task.bounded.variables
    lifts = search.task.problem.lifts
    first = len(variables) - len(lifts)
    wide = np.isinf(variables.upper - variables.lower)[first:] & lifts.inverted
    if not wide.any():
        return ""
    return f"; the denominator of {variables.names[first + wide.argmax()]} may come near zero"
