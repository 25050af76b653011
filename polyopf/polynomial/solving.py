"""Minimize or maximize a polynomial."""

import time
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from polyopf.model import Problem
from polyopf.options import PolynomialOptions
from polyopf.polynomial.result import Result
from polyopf.polynomial.running import solve
from polyopf.readers.matrices import read_matrices


def minimize(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    complex_variables: Iterable[Any] = (),
    integer_variables: Iterable[Any] = (),
    **options: Any,
) -> Result:
    """The global minimum of a SymPy polynomial, its minimizers, and a lower bound.

    A constraint is `<=`, `>=`, `Eq`, `Abs(p) <= q`, `PSD` or `ForAll`. Symbols are real unless they
    are in `complex_variables`, and whole if they are in `integer_variables` or assume so.
    Expressions may divide, and hold `sqrt`, `Abs`, `Min`, `Max` and rational powers. The keywords
    are the fields of `PolynomialOptions`.
    """
    return _optimize(objective, constraints, complex_variables, integer_variables, False, options)


def maximize(
    objective: Any,
    constraints: Iterable[Any] = (),
    *,
    complex_variables: Iterable[Any] = (),
    integer_variables: Iterable[Any] = (),
    **options: Any,
) -> Result:
    """As `minimize`, with an `upper_bound`. The best points are still called `minimizers`."""
    return _optimize(objective, constraints, complex_variables, integer_variables, True, options)


def minimize_quadratic(
    Q: Any,
    c: Any = None,
    *,
    bounds: Any = None,
    linear: Any = None,
    quadratic: Iterable[Any] = (),
    integers: Any = (),
    maximize: bool = False,
    **options: Any,
) -> Result:
    """The global minimum of `x'Qx/2 + c'x`, from dense or sparse matrices, without SymPy.

    `bounds` is `(low, high)`. `linear` is `(A, lower, upper)`, for `lower <= A x <= upper`. Each
    item of `quadratic` is `(Q, c, lower, upper)`, and limits a function of the objective's form.
    A limit is a vector or one number, and None or infinite where there is none. `integers` lists
    indices from 0. The result's `x` is the best point, and its `minimizers` have indices as keys.
    """
    began = time.perf_counter()
    settings = PolynomialOptions.of(options)
    problem = read_matrices(Q, c, bounds, linear, quadratic, integers, maximize).assembled()
    result = solve(problem, settings, maximize, None, began)
    return replace(result, minimizers=[dict(enumerate(x.values())) for x in result.minimizers])


def minimize_problem(problem: Problem, maximize: bool = False, **options: Any) -> Result:
    """Minimize a `Problem`. With `maximize`, it holds the negative of what is to be reported."""
    return solve(problem, PolynomialOptions.of(options), maximize, None, time.perf_counter())


def _optimize(
    objective: Any,
    constraints: Any,
    complex_variables: Any,
    integer_variables: Any,
    maximize: bool,
    options: dict[str, Any],
) -> Result:
    """Read a problem in SymPy, and solve it by the method for its kind."""
    from polyopf.readers.symbolic import read_sympy

    began = time.perf_counter()
    settings = PolynomialOptions.of(options)
    read = read_sympy(
        objective,
        constraints,
        complex_variables=complex_variables,
        integer_variables=integer_variables,
        maximize=maximize,
    )
    if read.families:
        from polyopf.polynomial.quantified.exchange import solve_quantified

        return solve_quantified(
            read.problem, read.families, settings, maximize, read.symbols, began
        )
    return solve(read.problem, settings, maximize, read.symbols, began)
