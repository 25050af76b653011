"""Compile a relaxation once, solve it on every backend, and compare."""

from __future__ import annotations

import logging
import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from polyopf.backends import backend_names, get_backend
from polyopf.backends.protocol import stopped
from polyopf.backends.resources import check_memory
from polyopf.compiler import Compiled
from polyopf.conic import Cones, ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import PolyopfError
from polyopf.model import Problem
from polyopf.model.tolerances import GAP_FLOOR
from polyopf.options import PolynomialOptions
from polyopf.presolve.bounds import derive_bounds
from polyopf.proofs.remainder import proven_bound
from polyopf.search.dual.hierarchy.plans import compile_one
from polyopf.workers import isolated

SCHEMA = "polyopf.crosscheck/1"

AGREEMENT = 1e-3
"""Values agree within this share: a first-order solver gives about three digits of a bound."""

log = logging.getLogger("polyopf")


@dataclass(frozen=True)
class BackendRun:
    """`status` and `value` are the solver's word; `lower_bound` is what its multipliers prove.

    The residuals are the largest errors in `A y + b in K` and in `A'z = c`, relative to the data.
    """

    name: str
    status: str
    lower_bound: float | None = None
    value: float | None = None
    primal_residual: float | None = None
    dual_residual: float | None = None
    seconds: float = 0.0
    iterations: int = 0
    message: str = ""


@dataclass(frozen=True)
class Crosscheck:
    """They `agree` if all backends found about the same value, or all found that there is none."""

    order: int
    agree: bool
    backends: list[BackendRun]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return {"schema": SCHEMA, **asdict(self)}


def crosscheck(problem: Problem, **options: Any) -> Crosscheck:
    """Solve the relaxation of `order`, by default the least. Each backend gets the time limit."""
    settings = PolynomialOptions.of(options)
    compiled = compile_one(derive_bounds(problem), settings)
    runs = []
    with Deadline().catching_interrupts() as deadline, np.errstate(all="ignore"):
        for name in backend_names():
            try:
                runs.append(_run(name, compiled, deadline.within(settings.time_limit or np.inf)))
            except PolyopfError as error:
                runs.append(BackendRun(name, ConicStatus.FAILED.value, message=str(error)))
            log.info("%s: %s", name, runs[-1].status)
    return Crosscheck(compiled.plan.top_order, _agree(runs), runs)


def _run(name: str, compiled: Compiled, deadline: Deadline) -> BackendRun:
    backend, program = get_backend(name), compiled.emitted.program
    check_memory(program.cones, backend)
    backend.prepare(deadline)
    began = time.perf_counter()
    solution = isolated(lambda: backend.solve(program, deadline), deadline)
    if solution is None:
        status = stopped(deadline) if deadline.expired else ConicStatus.FAILED
        return BackendRun(name, status.value, seconds=time.perf_counter() - began)
    bound = proven_bound(compiled.problem, compiled.certificate(solution))
    run = BackendRun(
        name,
        solution.status.value,
        bound if np.isfinite(bound) else None,
        seconds=solution.seconds,
        iterations=solution.iterations,
        message="infeasibility is proved" if bound == np.inf else "",
    )
    if solution.status not in (ConicStatus.SOLVED, ConicStatus.INACCURATE):
        return run
    outside = _outside(program.A @ solution.y + program.b, program.cones)
    unbalanced = np.abs(program.A.T @ solution.z - program.c).max(initial=0)
    return replace(
        run,
        value=float((program.offset - program.b @ solution.z) * compiled.emitted.unit),
        primal_residual=float(outside / np.abs(program.b).max(initial=1)),
        dual_residual=float(unbalanced / np.abs(program.c).max(initial=1)),
    )


def _outside(rows: np.ndarray, cones: Cones) -> float:
    """The most by which these rows miss one of the cones."""
    triangles = [side * (side + 1) // 2 for side in cones.semidefinite]
    ends = np.cumsum([cones.zero, cones.nonnegative, *cones.second_order, *triangles])
    zero, signed, *others = np.split(rows, ends[:-1])
    misses = [np.abs(zero).max(initial=0), -signed.min(initial=0)]
    misses += [np.linalg.norm(cone[1:]) - cone[0] for cone in others[: len(cones.second_order)]]
    for side, entries in zip(cones.semidefinite, others[len(cones.second_order) :], strict=True):
        matrix = np.zeros((side, side))
        matrix[np.tril_indices(side)] = entries / np.sqrt(2)
        matrix[np.diag_indices(side)] *= np.sqrt(2)
        misses.append(-np.linalg.eigvalsh(matrix)[0])
    return float(max(misses))


def _agree(runs: list[BackendRun]) -> bool:
    values = [run.value for run in runs if run.value is not None]
    if len(values) < len(runs):
        return {run.status for run in runs} in ({"infeasible"}, {"unbounded"})
    return max(values) - min(values) <= AGREEMENT * max(*map(abs, values), GAP_FLOOR)
