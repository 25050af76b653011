"""Solve one program on several backends, each in a process of its own, and measure the answers."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real

import numpy as np
from threadpoolctl import threadpool_limits

from polyopf import workers
from polyopf.backends import judging
from polyopf.backends.protocol import Backend, check_program, stopped
from polyopf.backends.registry import backend_names, check_name, get_backend
from polyopf.backends.resources import check_program_memory, solve_seconds
from polyopf.backends.verdict import BackendRun, Crosscheck, judge
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus, Hints
from polyopf.deadline import Deadline
from polyopf.errors import InputError, PolyopfError
from polyopf.options import BackendObject, Options

DEFAULT_TOLERANCE = 1e-8

# The default time limit of each backend: these seconds, and this many times Clarabel's estimate,
_BASE_SECONDS = 60.0
_ESTIMATES = 10
_MAX_SECONDS = 3600.0  # up to this, since the estimate is far too high for one large sparse block.
_THREAD_SETTINGS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"

Backends = str | Backend | Iterable[str | Backend] | None
"""Names or objects; one of either; names with commas between; or None for all installed."""

log = logging.getLogger("polyopf")


def crosscheck(
    program: ConicProgram,
    backends: Backends = None,
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    time_limit: float | None = None,
    threads: int | None = None,
) -> Crosscheck:
    """Solve a program on these backends, names or objects, and judge each from its `y` and `z`.

    The default is all that are installed. Each gets the whole `time_limit`, and one thread unless
    `threads` is given. One that crashes, hangs or lacks memory has a row that says so.
    """
    return Bench.of(backends, tolerance, time_limit, threads).run(program)


@dataclass(frozen=True, eq=False)
class Bench:
    """The checked settings of a cross-check. `backends` maps each row's name to its backend."""

    backends: dict[str, str | Backend]
    tolerance: float
    time_limit: float | None
    threads: int
    deadline: Deadline = field(default_factory=Deadline)  # which only Ctrl-C ends

    @staticmethod
    def of(
        backends: Backends, tolerance: float, time_limit: float | None, threads: int | None
    ) -> "Bench":
        """Raises `InputError` for a wrong setting, before any backend has run."""
        Options(time_limit=time_limit, threads=threads)
        if not isinstance(tolerance, Real) or not 0 < float(tolerance) < 1:
            raise InputError(f"tolerance must be a number between 0 and 1, not {tolerance!r}")
        return Bench(_named(backends), float(tolerance), time_limit, threads or 1)

    def run(
        self,
        program: ConicProgram,
        order: int | None = None,
        unit: float = 1.0,
        prove: Callable[[ConicSolution], float] | None = None,
    ) -> Crosscheck:
        """Check a program. For a relaxation of some `order`, values are shown times `unit`.

        `prove` gives the bound that a solution proves: infinite for infeasibility.
        """
        if not isinstance(program, ConicProgram):
            raise InputError(
                f"a cross-check takes a ConicProgram, not a {type(program).__name__}:"
                " pass read_sdpa(path), or a relaxation's program"
            )
        check_program(program)
        runs = []
        with self.deadline.catching_interrupts(), np.errstate(all="ignore"):
            for name, backend in self.backends.items():
                began = time.perf_counter()
                answer = self._isolated(backend, program)
                if isinstance(answer, ConicSolution):
                    bound = prove(answer) if prove else -np.inf
                    run = _measured(name, program, answer, unit, bound)
                else:
                    status, cause = answer
                    seconds = time.perf_counter() - began
                    run = BackendRun(name, status.value, seconds=seconds, message=cause)
                log.info("%s: %s", name, run.status)
                runs.append(run)
        return judge(runs, self.tolerance, order)

    def _isolated(
        self, backend: str | Backend, program: ConicProgram
    ) -> ConicSolution | tuple[ConicStatus, str]:
        """A backend's solution from a worker process; or else a status, and what went wrong."""
        if isinstance(backend, str) and backend in ("auto", "schur"):
            _load_schur(self.deadline)
        estimate = solve_seconds(program.cones, get_backend("clarabel"))
        default = min(_BASE_SECONDS + _ESTIMATES * estimate, _MAX_SECONDS)
        deadline = self.deadline.within(self.time_limit or default)
        if deadline.expired:
            return stopped(deadline), ""
        work = partial(self._solve, backend, program, deadline)
        if not workers.ENABLED:
            return work(None)
        worker = workers.Worker(work, lambda _: None, deadline)
        try:
            while not worker.done:
                workers.attend([worker])
        finally:
            worker.end()
        if worker.result is not None:
            return worker.result
        return stopped(deadline) if deadline.expired else ConicStatus.FAILED, worker.failure

    def _solve(
        self,
        named: str | Backend,
        program: ConicProgram,
        deadline: Deadline,
        send: workers.Send | None,
    ) -> ConicSolution | tuple[ConicStatus, str]:
        """Load a backend and time its solve. `send` is None outside a worker process."""
        if send is not None:
            os.environ.update(dict.fromkeys(_THREAD_SETTINGS, str(self.threads)))
            _send_prints_to_stderr()
        try:
            backend = get_backend(named)
            check_program_memory(program, backend)
            backend.prepare(deadline)
            with threadpool_limits(self.threads):
                began = time.perf_counter()
                found = backend.solve(program, deadline, self.tolerance, Hints(self.threads))
                seconds = time.perf_counter() - began
            return ConicSolution(found.status, found.y, found.z, seconds, int(found.iterations))
        except PolyopfError as error:
            return ConicStatus.FAILED, str(error)
        except MemoryError:
            return ConicStatus.FAILED, "it ran out of memory"
        except (Exception, SystemExit) as error:  # another package's code may raise anything
            return ConicStatus.FAILED, " ".join(f"{type(error).__name__}: {error}".split())


def _named(backends: Backends) -> dict[str, str | Backend]:
    """Each backend under its name, with `#2` and so on after a name that has come before."""
    if backends is None:
        backends = backend_names()
    elif isinstance(backends, str):
        backends = [name.strip() for name in backends.split(",") if name.strip()]
    elif not isinstance(backends, Iterable):
        backends = [backends]
    named: dict[str, str | Backend] = {}
    for backend in backends:
        if isinstance(backend, BackendObject):
            backend = backend.backend
        name = check_name(backend) if isinstance(backend, str) else get_backend(backend).name
        label = name
        count = 1
        while label in named:
            count += 1
            label = f"{name}#{count}"
        named[label] = backend
    if not named:
        raise InputError(f"no backend is named: choose from {', '.join(backend_names())}")
    return named


def _load_schur(deadline: Deadline) -> None:
    """Compile or load the kernels before the clock starts. A failure shows again in the worker."""
    try:
        get_backend("schur").prepare(deadline)
    except PolyopfError as error:
        log.debug("%s", error)


def _send_prints_to_stderr() -> None:
    """In a worker: keep what a solver prints out of the JSON on stdout."""
    sys.stdout = sys.stderr
    if sys.__stderr__ is not None:
        os.dup2(2, 1)


def _measured(
    name: str, program: ConicProgram, solution: ConicSolution, unit: float, bound: float
) -> BackendRun:
    """A solution's row, with the errors of its ray or of its iterate, if it has one."""
    status = solution.status
    y = solution.y
    z = solution.z
    run = BackendRun(
        name,
        status.value,
        float(bound) if np.isfinite(bound) else None,
        seconds=solution.seconds,
        iterations=solution.iterations,
        message="infeasibility is proved" if bound == np.inf else "",
    )
    if status == ConicStatus.INFEASIBLE:
        error = judging.infeasibility_error(program, z)
        return replace(run, ray_error=_finite(error) if z.any() else None)
    if status == ConicStatus.UNBOUNDED:
        error = judging.unboundedness_error(program, y)
        return replace(run, ray_error=_finite(error) if y.any() else None)
    if status != ConicStatus.SOLVED and not (y.any() or z.any()):
        return run
    dimacs = [_finite(error) for error in judging.dimacs_errors(program, y, z)]
    return replace(
        run,
        primal_value=_finite(unit * (program.offset + program.c @ y)),
        value=_finite(unit * (program.offset - program.b @ z)),
        dimacs=dimacs,
        dual_residual=max(dimacs[:2]),
        primal_residual=max(dimacs[2:4]),
    )


def _finite(value: float) -> float:
    """A number that JSON can hold: the largest double stands for one that overflowed."""
    return float(np.nan_to_num(value, nan=sys.float_info.max))
