"""Compile a relaxation once, and cross-check it: each answer also gets the bound that it proves."""

from typing import Any

from polyopf.backends.crosschecking import DEFAULT_TOLERANCE, Backends, Bench
from polyopf.backends.verdict import Crosscheck
from polyopf.compiler import Compiled
from polyopf.conic import ConicSolution
from polyopf.errors import InputError
from polyopf.model import Problem
from polyopf.options import PolynomialOptions
from polyopf.presolve.bounds import derive_bounds
from polyopf.proofs.remainder import proven_bound
from polyopf.search.dual.hierarchy.plans import compile_one


def crosscheck(
    problem: Problem,
    *,
    backends: Backends = None,
    tolerance: float = DEFAULT_TOLERANCE,
    **options: Any,
) -> Crosscheck:
    """As `backends.crosscheck`, for the relaxation of `order`, by default the least.

    The option `backend` names a single one.
    """
    settings = PolynomialOptions.of(options)
    if settings.backend != "auto":
        if backends is not None:
            raise InputError("give backend or backends, not both")
        backends = [settings.backend]
    bench = Bench.of(backends, tolerance, settings.time_limit, settings.threads)
    return crosscheck_compiled(compile_one(derive_bounds(problem), settings), bench)


def crosscheck_compiled(compiled: Compiled, bench: Bench) -> Crosscheck:
    """Run a bench on a relaxation, with values and certified bounds in the problem's units."""

    def prove(solution: ConicSolution) -> float:
        return proven_bound(compiled.problem, compiled.certificate(solution))

    emitted = compiled.emitted
    return bench.run(emitted.program, compiled.plan.top_order, emitted.unit, prove)
