"""Minimize or maximize a polynomial, and say what was found."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf.backends import get_backend
from polyopf.backends.resources import check_memory
from polyopf.compiler import Compiled
from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.model.tolerances import relative_gap
from polyopf.options import PolynomialOptions
from polyopf.polynomial.result import Attempt, Result
from polyopf.presolve.bounds import derive_bounds
from polyopf.search.dual.plans import fixed_order
from polyopf.search.generic import PolynomialSearch

# The default time limit, in seconds.
_BASE_SECONDS, _SECONDS_PER_VARIABLE = 60.0, 0.2


def minimize(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    complex_variables: Iterable[Any] = (),
    **options: Any,
) -> Result:
    """The global minimum of a SymPy polynomial, its minimizers, and a lower bound.

    A constraint is `<=`, `>=`, `Eq`, `Abs(p) <= q` or `PSD(matrix)`. Symbols are real unless they
    are in `complex_variables`. The keywords are the fields of `PolynomialOptions`.
    """
    return _optimize(objective, constraints, complex_variables, False, options)


def maximize(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    complex_variables: Iterable[Any] = (),
    **options: Any,
) -> Result:
    """As `minimize`, with an `upper_bound`. The best points are still called `minimizers`."""
    return _optimize(objective, constraints, complex_variables, True, options)


def minimize_problem(problem: Problem, maximize: bool = False, **options: Any) -> Result:
    """Minimize a `Problem`. With `maximize`, it holds the negative of what is to be reported."""
    return solve(problem, PolynomialOptions.of(options), maximize, None, time.perf_counter())


def _optimize(
    objective: Any,
    constraints: Any,
    complex_variables: Any,
    maximize: bool,
    options: dict[str, Any],
) -> Result:
    from polyopf.readers.symbolic import read_sympy

    began, settings = time.perf_counter(), PolynomialOptions.of(options)
    read = read_sympy(
        objective, constraints, complex_variables=complex_variables, maximize=maximize
    )
    return solve(read.problem, settings, maximize, read.symbols, began)


def solve(
    problem: Problem,
    options: PolynomialOptions,
    maximize: bool,
    symbols: tuple[Any, ...] | None,
    began: float,
    compiled: Compiled | None = None,
) -> Result:
    """Search until the gap closes or the deadline; given a relaxation, with that one only."""
    limit = options.time_limit or _BASE_SECONDS + _SECONDS_PER_VARIABLE * len(problem.variables)
    deadline = Deadline().within(limit - (time.perf_counter() - began))
    # Overflow is expected of unbounded problems, and everything that is kept is checked.
    with deadline.catching_interrupts(), np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        if compiled is None:
            plans = fixed_order(derive_bounds(problem), options) if options.order else None
        else:
            check_memory(compiled.emitted.program.cones, get_backend(options.backend))
            plans = [compiled.plan]
        search = PolynomialSearch(problem, options, deadline)
        search.sign = -1 if maximize else 1
        search.run(plans)
        return _result(search, maximize, symbols, began)


def _result(
    search: PolynomialSearch, maximize: bool, symbols: tuple[Any, ...] | None, began: float
) -> Result:
    problem, estimate, sign = search.problem, search.estimate, -1 if maximize else 1
    points = search.minimizers.points[: search.options.max_minimizers]
    value = search.descent.value(points[0]) if len(points) else np.inf
    bound = min(search.best_bound, value)
    gap = relative_gap(value, bound) if np.isfinite(value - bound) else None
    if len(points):
        status = "optimal" if gap is not None and gap <= search.options.gap else "feasible"
    else:
        status = {np.inf: "infeasible", -np.inf: "failed"}.get(bound, "bound_only")
    points = points[np.lexsort(np.round(points.real, 4).T[::-1])]
    certified = estimate is None and bound > -np.inf

    def signed(number: float) -> float | None:
        return float(sign * number + 0.0) if np.isfinite(number) else None

    keys, is_complex = symbols or problem.variables.names, problem.variables.is_complex
    timings = search.timings
    return Result(
        status=status,
        message=_message(search, status, len(points), maximize),
        value=signed(value),
        lower_bound=None if maximize else signed(bound),
        upper_bound=signed(bound) if maximize else None,
        gap=None if gap is None else float(gap),
        certified=bool(certified),
        max_violation=max(map(problem.violation, points), default=None),
        minimizers=[
            {
                k: complex(x) if c else float(x.real)
                for k, x, c in zip(keys, point, is_complex, strict=True)
            }
            for point in points
        ],
        flat=bool(search.flat and status == "optimal"),
        seconds={
            "compile": timings.compile,
            "solver": timings.solver,
            "local": timings.local,
            "total": time.perf_counter() - began,
        },
        rounds=[
            Attempt(
                each.step,
                signed(each.bound if each.bound <= search.best_bound else np.inf),
                each.seconds,
            )
            for each in search.rounds
        ],
        maximize=maximize,
        _problem=problem,
        _certificate=search.certificate if certified else None,
        _points=points,
        _estimate=None if estimate is None else estimate[1],
        _symbols=symbols,
    )


def _message(search: PolynomialSearch, status: str, count: int, maximize: bool) -> str:
    if status == "infeasible":
        return "no point satisfies the constraints"
    doubt = "; the bound is not certified, for want of tight bounds on the variables"
    doubt = "" if search.estimate is None else doubt
    if status == "optimal":
        found = f"{count} global {'maximizer' if maximize else 'minimizer'}{'s' * (count > 1)}"
        return found + ("" if search.flat else "; there may be others") + doubt
    if search.runaway:
        side = "above" if maximize else "below"
        return f"the objective seems to be unbounded {side}, or best too far off to resolve"
    found = {
        "feasible": "the gap is open" if search.best_bound > -np.inf else "no bound was found",
        "bound_only": "no feasible point was found",
        "failed": "neither a feasible point nor a bound was found",
    }[status]
    if search.stop_reason:
        advice = search.stop_reason
    elif search.refuted and status != "feasible":
        advice = "the problem seems infeasible; bound the variables to have that proved"
    elif search.best_bound == -np.inf:
        advice = "the problem may be unbounded; try bounds on the variables"
    elif search.options.order:
        advice = "try a higher order, or none"
    else:
        advice = "higher orders did not help; try tighter bounds on the variables, or a wider gap"
    return f"{found}: {advice}{doubt}"
