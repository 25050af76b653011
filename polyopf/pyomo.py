"""Importing this module registers `SolverFactory("polyopf")`, which solves in this process."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from math import inf
from typing import Any

from polyopf.errors import MissingExtraError

try:
    from pyomo.common.collections import Bunch
    from pyomo.common.tempfiles import TempfileManager
    from pyomo.opt import (
        OptSolver,
        ProblemFormat,
        ResultsFormat,
        SolutionStatus,
        SolverFactory,
        SolverResults,
        SolverStatus,
        TerminationCondition,
    )
except ImportError:
    raise MissingExtraError("polyopf.pyomo", "pyomo") from None

__all__ = ["PyomoSolver"]

_ENDINGS = {
    "OPTIMAL": (TerminationCondition.optimal, SolverStatus.ok),
    "INFEASIBLE": (TerminationCondition.infeasible, SolverStatus.warning),
    "SEEMS_UNBOUNDED": (TerminationCondition.unbounded, SolverStatus.warning),
    "OPEN_GAP": (TerminationCondition.feasible, SolverStatus.ok),
    "STOPPED_WITH_POINT": (TerminationCondition.maxTimeLimit, SolverStatus.aborted),
    "STOPPED_WITHOUT_POINT": (TerminationCondition.maxTimeLimit, SolverStatus.warning),
    "NO_POINT": (TerminationCondition.noSolution, SolverStatus.warning),
}
"""By the name of a `SolveResult`. Pyomo raises if it is to load `aborted` without a point."""

log = logging.getLogger("polyopf")


@SolverFactory.register("polyopf", doc="Global optimization of polynomial problems, with proofs")
class PyomoSolver(OptSolver):
    """Pyomo writes the model as an `.nl` file, and polyopf reads that.

    After a solve, `result` is polyopf's own `Result`, with all minimizers and the certificate.
    """

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"type": "polyopf", **keywords})
        self.result: Any = None
        self._valid_problem_formats = [ProblemFormat.nl]
        self._valid_result_formats = {ProblemFormat.nl: [ResultsFormat.soln]}
        self.set_problem_format(ProblemFormat.nl)
        kinds = "linear", "integer", "quadratic_objective", "quadratic_constraint", "sos1", "sos2"
        self._capabilities = Bunch(**dict.fromkeys(kinds, True))

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("polyopf").split(".") if part.isdigit())

    def solve(self, *arguments: Any, keepfiles: bool = False, **keywords: Any) -> SolverResults:
        """As any solver's `solve`. Errors name the model's constraints and variables."""
        keywords.setdefault("symbolic_solver_labels", True)
        TempfileManager.push()
        try:
            return super().solve(*arguments, **keywords)
        finally:
            if keepfiles:
                print(f"Solver problem files: {getattr(self, '_problem_files', None)}")
            TempfileManager.pop(remove=not keepfiles)

    def _default_results_format(self, problem_format: ProblemFormat) -> ResultsFormat:
        return ResultsFormat.soln

    def _apply_solver(self) -> Bunch:
        from polyopf.polynomial import minimize_problem
        from polyopf.polynomial.ampl import keywords_of, solver_message
        from polyopf.readers.files import read_problem

        began = time.perf_counter()
        self.result = None
        options = dict(self.options)
        certificate = options.pop("certificate", None)
        options.pop("outlev", None)  # `tee` says whether progress is shown
        keywords = keywords_of(options)
        if self._timelimit:
            keywords["time_limit"] = min(self._timelimit, keywords.get("time_limit") or inf)
        with self._logging():
            self.result = minimize_problem(*read_problem(self._problem_files[0]), **keywords)
            message = solver_message(self.result)
            log.info("%s", "\n".join(message))
        if certificate is not None and (self.result.certified or self.result.minimizers):
            self.result.save_certificate(certificate)
        self.results = _results(self.result, "; ".join(message), time.perf_counter() - began)
        return Bunch(rc=0, log=None)

    @contextmanager
    def _logging(self) -> Iterator[None]:
        """Send progress to stdout if `tee` was given, and to the `logfile` if that was."""
        handlers: list[logging.Handler] = [logging.StreamHandler(sys.stdout)] if self._tee else []
        if self._log_file is not None:
            handlers.append(logging.FileHandler(self._log_file, "w", "utf-8"))
        with ExitStack() as stack:
            for handler in handlers:
                stack.callback(handler.close)
                stack.callback(log.removeHandler, handler)
                stack.callback(log.setLevel, log.level)
                log.addHandler(handler)
                log.setLevel(logging.INFO)
            yield


def _results(result: Any, message: str, seconds: float) -> SolverResults:
    """A `Result` as Pyomo's record of a solve, with the best point as its solution."""
    from polyopf.polynomial.ampl import SolveResult

    code = SolveResult.of(result)
    results = SolverResults()
    solver = results.solver
    solver.name = f"polyopf {version('polyopf')}"
    solver.termination_condition, solver.status = _ENDINGS[code.name]
    solver.id = code.value
    solver.message = message
    solver.termination_message = result.message
    solver.time = seconds
    solver.wallclock_time = seconds
    lower = result.value if result.maximize else result.lower_bound
    upper = result.upper_bound if result.maximize else result.value
    results.problem.sense = "maximize" if result.maximize else "minimize"
    results.problem.lower_bound = -inf if lower is None else lower
    results.problem.upper_bound = inf if upper is None else upper
    if result.x is not None:
        results.problem.number_of_variables = len(result.x)
        solution = results.solution.add()
        is_optimal = code == SolveResult.OPTIMAL
        solution.status = SolutionStatus.optimal if is_optimal else SolutionStatus.feasible
        solution.gap = result.gap
        for j, value in enumerate(result.x.tolist()):
            solution.variable[f"v{j}"] = {"Value": value}
    return results
