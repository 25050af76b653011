"""The state of a solve: the best point and the best bound so far, each checked as it is offered."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from polyopf.backends import get_backend
from polyopf.backends.resources import check_memory
from polyopf.compiler import Compiled, Plan, compile_problem
from polyopf.compiler.moments import Moments
from polyopf.conic import Cones, ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.errors import TooLargeError
from polyopf.model import Polynomials, Problem
from polyopf.model.certificate import Certificate, Tightening
from polyopf.model.reformulation import Reformulation
from polyopf.model.tolerances import FEASIBILITY, GAP_FLOOR, relative_gap
from polyopf.options import Options
from polyopf.proofs.remainder import proven_bound
from polyopf.search.primal.rank_one import RankOne, nearest_rank_one

if TYPE_CHECKING:
    from polyopf.search.primal.ipopt import LocalSolver

log = logging.getLogger("polyopf")


@dataclass(frozen=True, eq=False)
class Solved:
    """A relaxation after its solve. `bound` is what its multipliers were checked to prove."""

    compiled: Compiled
    solution: ConicSolution
    moments: Moments
    rank_one: RankOne
    bound: float

    @property
    def point(self) -> np.ndarray:
        """The nearest rank-one point, in the problem's own variables."""
        return self.compiled.reformulation.original_point(
            self.compiled.problem, self.rank_one.point
        )

    @property
    def usable(self) -> bool:
        """Whether the moments are worth reading."""
        return self.solution.status in (ConicStatus.SOLVED, ConicStatus.INACCURATE)

    def expected(self, polynomials: Polynomials) -> np.ndarray:
        """`L` of polynomials in the problem's own variables."""
        compiled = self.compiled
        reformulated = compiled.reformulation.reformulated_polynomials(
            compiled.problem, polynomials
        )
        return self.moments(reformulated, self.rank_one.point)


@dataclass(frozen=True, eq=False)
class Round:
    """One attempt at a bound. `raised` names the groups above order 1; `ratios` are by clique."""

    step: str
    bound: float
    seconds: float
    mismatch: float | None = None
    raised: tuple[str, ...] = ()
    ratios: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass
class Timings:
    """Seconds spent so far; several searches may add to one record."""

    compile: float = 0.0
    solver: float = 0.0
    local: float = 0.0


class Search:
    """Strategies offer it points and certificates, and ask it whether they are `done`.

    `judge` gives a point's value and its largest violation. A front end passes one that does not
    use the polynomials.
    """

    sign = 1
    """Progress shows values times this: -1 where the user's problem is a maximization."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        deadline: Deadline,
        judge: Callable[[np.ndarray], tuple[float, float]] | None = None,
        timings: Timings | None = None,
    ) -> None:
        self.problem, self.options, self.deadline = problem, options, deadline
        self.backend = get_backend(options.backend)
        self.timings = timings or Timings()
        self._judge = judge or (lambda point: (problem.value(point), problem.violation(point)))
        self._plain, self._narrowing = problem, Tightening()
        self._local: LocalSolver | None = None
        self._clock = time.perf_counter()
        self.point: np.ndarray | None = None
        self.weights: np.ndarray | None = None
        """The Lagrangian at `point`, as in `LocalSolution`, if a local solve found it."""
        self.value = np.inf
        self.bound = -np.inf
        self.certificate: Certificate | None = None
        self.rounds: list[Round] = []
        self.obstacle: str | None = None
        """Why the last relaxation was not solved."""

    @property
    def gap(self) -> float:
        return np.inf if self.point is None else relative_gap(self.value, self.bound)

    @property
    def tolerance(self) -> float:
        """The backend's accuracy: what it leaves of the bound is a small part of the gap."""
        return float(np.clip(self.options.gap / 1000, 1e-9, 1e-7))

    @property
    def infeasible(self) -> bool:
        return self.bound == np.inf and self.point is None

    @property
    def closed(self) -> bool:
        return self.infeasible or self.gap <= self.options.gap

    @property
    def done(self) -> bool:
        return self.closed or self.deadline.expired

    @contextmanager
    def within(self, seconds: float) -> Iterator[None]:
        """Give a step no more than these seconds."""
        whole, self.deadline = self.deadline, self.deadline.within(seconds)
        try:
            yield
        finally:
            self.deadline = whole

    def strengthen(self, problem: Problem, narrowing: Tightening | None = None) -> None:
        """Relax the same problem with cuts from now on. `narrowing` proves those that need it."""
        self.problem, self._narrowing = problem, narrowing or Tightening()

    def offer_point(self, point: np.ndarray, weights: np.ndarray | None = None) -> bool:
        """Keep a point if it is feasible and the best; say whether it is feasible."""
        with np.errstate(all="ignore"):
            value, violation = self._judge(point)
        if not (violation <= FEASIBILITY and np.isfinite(value)):
            return False
        # A point with multipliers is not given up for a gain that its violation could explain.
        margin = 1e-7 * max(abs(value), GAP_FLOOR) * (int(self.weights is None) - (weights is None))
        if value < self.value + margin:
            self.point, self.value, self.weights = point, value, weights
        return True

    def offer_certificate(self, certificate: Certificate) -> float:
        """Keep a certificate if it proves the best bound; return what it proves."""
        with np.errstate(all="ignore"):
            bound = float(
                self._narrowing.cutoff.min(initial=proven_bound(self.problem, certificate))
            )
        if bound > self.bound:
            self.bound, self.certificate = bound, replace(certificate, narrowing=self._narrowing)
        return bound

    def refine(
        self, start: np.ndarray, near: bool = True, deadline: Deadline | None = None
    ) -> np.ndarray:
        """Offer the end of a local solve from `start`, and return it, feasible or not."""
        from polyopf.search.primal.ipopt import LocalSolver  # CasADi is slow to import

        deadline = deadline or self.deadline
        if deadline.expired or not np.isfinite(start).all():
            return start
        began = time.perf_counter()
        self._local = self._local or LocalSolver(self._plain, self.deadline)
        solution = self._local.solve(start, near, deadline)
        weights = solution.weights if np.isfinite(solution.weights).all() else None
        feasible = self.offer_point(solution.point, weights)
        self.timings.local += time.perf_counter() - began
        log.info(
            "local solve: %s", f"best cost {self.value:.8g}" if feasible else "no feasible point"
        )
        return solution.point

    def relax(
        self,
        plan: Plan,
        reformulation: Reformulation | None = None,
        admit: Callable[[Cones], None] = lambda cones: None,
    ) -> Solved | None:
        """Solve a relaxation and offer its certificate. None if it was not started."""
        compiled = self.compile(self.problem, plan, reformulation, admit)
        if compiled is None:
            return None
        return self.solve(compiled, lambda certificate: certificate)

    def compile(
        self,
        problem: Problem,
        plan: Plan,
        reformulation: Reformulation | None = None,
        admit: Callable[[Cones], None] = lambda cones: None,
    ) -> Compiled | None:
        """A relaxation that the backend has the memory for; if not, `obstacle` says so."""

        def check(cones: Cones) -> None:
            check_memory(cones, self.backend)
            admit(cones)

        if self.deadline.expired:
            return None
        began = time.perf_counter()
        try:
            return compile_problem(problem, plan, check, reformulation)
        except TooLargeError as error:
            self.obstacle = str(error)
            log.info("not started: %s", error)
            return None
        finally:
            self.timings.compile += time.perf_counter() - began

    def solve(self, compiled: Compiled, complete: Callable[[Certificate], Certificate]) -> Solved:
        """Solve a compiled relaxation. `complete` makes its certificate one for this problem."""
        program = compiled.emitted.program
        side = max(program.cones.semidefinite, default=2)
        log.debug("solving: %d moments, largest block %d", len(program.c), side)
        self.obstacle = None
        solution = self.backend.solve(program, self.deadline, self.tolerance)
        self.timings.solver += solution.seconds
        bound = self.offer_certificate(complete(compiled.certificate(solution)))
        moments = compiled.emitted.numbering.moments(solution.y)
        return Solved(compiled, solution, moments, nearest_rank_one(compiled, moments), bound)

    def record(
        self,
        step: str,
        bound: float,
        solved: Solved | None = None,
        mismatch: float | None = None,
        raised: tuple[str, ...] = (),
    ) -> None:
        """Add a round, which took the time since the one before."""
        now = time.perf_counter()
        ratios = solved.rank_one.ratios if solved and solved.usable else np.zeros(0)
        self.rounds.append(Round(step, bound, now - self._clock, mismatch, raised, ratios))
        self._clock = now
        found = {np.inf: "infeasible", -np.inf: "no bound"}.get(
            bound, f"bound {self.sign * bound:.8g}"
        )
        gap = f", gap {self.gap:.2e}" if np.isfinite(self.gap) else ""
        log.info("%s: %s%s", step + (f", {len(raised)} raised" if raised else ""), found, gap)

    @property
    def status(self) -> str:
        if self.point is not None:
            return "optimal" if self.closed else "feasible"
        return {np.inf: "infeasible", -np.inf: "failed"}.get(self.bound, "bound_only")

    @property
    def lower_bound(self) -> float | None:
        """The bound to report. A point that uses its tolerance can be cheaper than the optimum."""
        bound = min(self.bound, self.value)
        return float(bound) if np.isfinite(bound) else None

    @property
    def excess(self) -> float:
        """By how much of the point's value the proven bound was lowered for that reason."""
        return (
            0.0
            if self.point is None
            else max(self.bound - self.value, 0) / max(abs(self.value), GAP_FLOOR)
        )

    @property
    def stop_reason(self) -> str | None:
        """What cut the work short, if anything did."""
        return self.deadline.reason or self.obstacle
