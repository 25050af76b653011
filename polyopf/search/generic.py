"""The search for all minimizers of a general problem, and for a bound that proves them."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from polyopf.compiler import Compiled, Plan
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.certificate import Certificate, Enclosure
from polyopf.model.reformulation import Reformulation
from polyopf.model.tolerances import FEASIBILITY
from polyopf.options import PolynomialOptions
from polyopf.presolve.bounds import derive_bounds
from polyopf.presolve.enclosure import enclose
from polyopf.search.core import Solved
from polyopf.search.dual.margins import Margin, rationalized, tidied, wide_variables
from polyopf.search.dual.plans import QUICK, affordable, is_quick, ladder, top_order, whole_plans
from polyopf.search.dual.scaling import choose_enclosure, local_frames, standard_frame
from polyopf.search.dual.uncertified import estimated_bound
from polyopf.search.primal.multistart import PointSearch
from polyopf.search.primal.rank_one import nearest_rank_one
from polyopf.search.primal.unboundedness import falls_below

# Small programs are solved to this, since the bound loses the residuals times the coefficients.
_FINE_TOLERANCE = 1e-10
# Scaled multipliers under these are tried as zeros.
_NEGLIGIBLE = 0.0, 1e-9, 1e-6
# The shares of the gap that a margin may use up. A solver that stalls on one often solves the next.
_MARGIN_SHARES = 0.02, 0.1, 0.4
_LARGEST_MARGIN = 5e-3  # of which those are shares at most, in the scaled program
_SAME_BOUND = 0.02  # bounds within this share of the gap say the same
# The cutoff is this share above the best cost, so that it leaves room around the minimizers.
_HEADROOM = 0.25
# A far-off cost this many times the best one's size below it suggests that there is no bound.
_ABYSS = 1e6
_VALLEY_SECONDS, _ENUMERATION_SECONDS = 5.0, 10.0

log = logging.getLogger("polyopf")


class PolynomialSearch(PointSearch):
    """`bound` is certified. An estimate is not, and counts only where it says more."""

    def __init__(self, problem: Problem, options: PolynomialOptions, deadline: Deadline) -> None:
        super().__init__(problem, options, deadline)
        self.flat = False
        """Whether a flat moment matrix showed that there are no other minimizers."""
        self.refuted = False
        """Whether the solver has called a relaxation infeasible, proved or not."""
        self._estimates: list[tuple[float, Certificate]] = []
        self._enclosure = Enclosure()

    def run(self, only: list[Plan] | None = None) -> None:
        """Climb the ladder of relaxations, or `only` some, until the gap closes."""
        plans = iter(only or ladder(self.bounded, self.options))
        plans = chain([next(plans)], plans)  # wrong options are refused before any work
        weights = np.zeros(self.problem.constraints.polynomials.count)
        self.offer_certificate(rationalized(self.problem, weights, infeasible=False))
        self.explore()
        self.drop_impostors()
        solved = None
        for plan in plans:
            first = solved is None
            solved = self._attempt(plan, only is not None) or solved
            if self.drop_impostors():  # they had set the cutoff
                solved = self._attempt(plan, only is not None) or solved
            if first and solved and self.best_bound == -np.inf and not self.runaway:
                self._follow_valleys(self.value - _ABYSS * self.size(self.value))
            if self.near(self.best_bound) and self._confirm_estimate():
                if solved and only is None:
                    self._enumerate(solved)
                return
            hopeless = self.runaway or (self.refuted and self.point is None and plan.order > 1)
            if self.deadline.expired or self.infeasible or hopeless:
                break
        self._confirm_estimate()

    def offer_certificate(self, certificate: Certificate) -> float:
        """Of two that prove the same, keep the one with squares: it says more to a reader."""
        bound = super().offer_certificate(certificate)
        bare = self.certificate is not None and not self.certificate.sums.roots.count
        if bare and np.isfinite(bound) and bound >= self.bound - _SAME_BOUND * self.slack(bound):
            self.bound, self.certificate = bound, certificate
        return bound

    @property
    def estimate(self) -> tuple[float, Certificate] | None:
        """The best uncertified bound, if no point undercuts it and no certified one is as good."""
        if self.runaway or self.near(self.bound) or not self._estimates:
            return None
        best = max(self._estimates, key=lambda entry: entry[0])
        if best[0] > self.value + FEASIBILITY * self.size(self.value):
            return None
        return best if self.near(best[0]) or best[0] - self.slack(best[0]) > self.bound else None

    @property
    def best_bound(self) -> float:
        return self.bound if self.estimate is None else self.estimate[0]

    def _attempt(self, plan: Plan, only: bool) -> Solved | None:
        """Solve a relaxation; again in other variables while lost digits keep the gap open."""
        variables = self.bounded.variables
        boxed = only and np.isfinite(variables.upper - variables.lower).all()
        cutoff = self.value + _HEADROOM * self.size(self.value)
        useless = boxed or self.point is None or self.runaway
        self._enclosure = choose_enclosure(self.problem, None if useless else cutoff)
        problem = derive_bounds(enclose(self.problem, self._enclosure))
        # After several relaxations without any bound, a slow one is not worth waiting for.
        stuck = self.best_bound == -np.inf and len(self.rounds) > 3
        seconds = QUICK if stuck else self.deadline.remaining
        seconds = np.inf if only and not self.rounds else seconds
        best = None
        for frame in self._frames(problem, plan, only):
            compiled = self.compile(problem, plan, frame, affordable(seconds, self.backend))
            if compiled is None or not _is_finite(compiled.emitted.program):
                self.obstacle = None if stuck else self.obstacle
                break
            self.obstacle = None
            solved = self._solve(compiled)
            claimed, status = _claimed(solved), solved.solution.status
            self.refuted |= status == ConicStatus.INFEASIBLE
            if solved.usable:
                self.flat = self.harvest(solved) and self.near(claimed)
            proven = self._certify(solved)
            self.record(
                _describe(plan)
                + ", uncertified" * bool(proven > self.bound + _SAME_BOUND * self.slack(proven)),
                proven,
                solved,
            )
            best = solved if best is None or self.near(proven) else best
            # The relaxation itself is loose if its value is confirmed, and still far off.
            loose = not self.near(claimed) and abs(claimed - proven) <= self.slack(claimed)
            if self.infeasible or self.near(self.bound) or loose or not is_quick(compiled):
                break
            if status == ConicStatus.UNBOUNDED and self.bound == -np.inf:
                break
        return best

    def _frames(self, problem: Problem, plan: Plan, only: bool) -> Iterator[Reformulation]:
        """Ways to scale one relaxation, each chosen when its turn comes."""

        def frames() -> Iterator[Reformulation]:
            yield standard_frame(problem, plan, None if self.runaway else self.minimizers.points)
            if self.point is not None and not self.runaway:
                yield from local_frames(
                    problem, plan, self.minimizers.points, self.size(self.value)
                )

        # One relaxation that is asked for gets no more boxes from the cutoff.
        allowed = standard_frame(self.bounded if only else problem, plan).boxes
        seen = set()
        for frame in frames():
            if (key := (frame.centre.tobytes(), frame.scale.tobytes())) not in seen:
                seen.add(key)
                yield replace(frame, boxes=np.intersect1d(frame.boxes, allowed))

    def _run_backend(self, compiled: Compiled, program: ConicProgram) -> ConicSolution:
        tolerance = (_FINE_TOLERANCE,) if is_quick(compiled) else ()
        solution = self.backend.solve(program, self.deadline, *tolerance)
        self.timings.solver += solution.seconds
        return solution

    def _solve(self, compiled: Compiled) -> Solved:
        program = compiled.emitted.program
        solution = self._run_backend(compiled, program)
        settled = solution.status in (ConicStatus.SOLVED, ConicStatus.INFEASIBLE)
        if self.point is None and not settled and is_quick(compiled):
            # A program can have both a falling direction and no feasible point.
            costless = self.backend.solve(replace(program, c=0 * program.c), self.deadline)
            solution = costless if costless.status == ConicStatus.INFEASIBLE else solution
        bound = self.offer_certificate(self._read(compiled, solution))
        moments = compiled.emitted.numbering.moments(solution.y)
        return Solved(compiled, solution, moments, nearest_rank_one(compiled, moments), bound)

    def _read(self, compiled: Compiled, solution: ConicSolution) -> Certificate:
        return replace(compiled.certificate(solution), enclosure=self._enclosure)

    def _certify(self, solved: Solved) -> float:
        """Get the most out of a solution whose variables have no tight bounds."""
        compiled, proven = solved.compiled, solved.bound
        refuted = solved.solution.status == ConicStatus.INFEASIBLE and self.point is None
        claimed = np.inf if refuted else _claimed(solved)
        if claimed == -np.inf or not wide_variables(compiled).any():
            return proven
        enough = claimed if refuted else claimed - self.slack(claimed) / 2
        if proven < enough:
            for certificate in self._sturdier(solved, refuted):
                proven = max(proven, self.offer_certificate(certificate))
                if proven >= enough:
                    break
        if refuted or proven >= enough or self.near(proven):
            return proven
        return max(proven, self._estimate(solved, claimed))

    def _sturdier(self, solved: Solved, refuted: bool) -> Iterator[Certificate]:
        """Certificates that may hold everywhere: exact ones, and ones with a margin."""
        compiled, margin = solved.compiled, Margin.of(solved.compiled)
        program, unit = compiled.emitted.program, compiled.emitted.unit
        if is_quick(compiled):
            yield rationalized(self.problem, compiled.certificate(solved.solution).weights, refuted)
        if not margin.direction.any():
            return
        if refuted:
            solution = self._run_backend(compiled, margin.refuting(program))
            certificate = self._read(compiled, replace(solution, status=ConicStatus.INFEASIBLE))
            yield from (tidied(margin.spent(certificate), small) for small in _NEGLIGIBLE)
            return
        room = self.slack(_claimed(solved)) / unit / (1 + abs(margin.direction @ solved.solution.y))
        for share in _MARGIN_SHARES:
            size = share * min(room, _LARGEST_MARGIN)
            solution = self._run_backend(compiled, margin.lowered(program, size))
            certificate = margin.spent(self._read(compiled, solution))
            yield from (tidied(certificate, small * unit) for small in _NEGLIGIBLE)
            if solution.status == ConicStatus.UNBOUNDED or not is_quick(compiled):
                return

    def _estimate(self, solved: Solved, claimed: float) -> float:
        compiled, steps = solved.compiled, solved.compiled.reformulation
        letters = compiled.reformulated.variables.letters[:, None]
        squares = solved.moments.of(mono.multiply(letters, mono.conjugate(letters)))
        reach = np.sqrt(np.fmax(np.abs(squares), 1))
        for point in self.minimizers.points:
            reach = np.maximum(reach, np.abs(steps.reformulated_point(self.problem, point)))
        doubt = 0.0 if self.point is None else self.descent.noise(self.point)
        whole = self._read(compiled, solved.solution)
        for threshold in _NEGLIGIBLE:
            certificate = tidied(whole, threshold * compiled.emitted.unit)
            bound = (
                estimated_bound(compiled, self.problem, certificate, reach, self.slack(claimed))
                - doubt
            )
            if np.isfinite(bound):
                self._estimates.append((bound, certificate))
                return bound
        return -np.inf

    def _confirm_estimate(self) -> bool:
        """Before an uncertified bound is given out, look far off for a point under it."""
        if self.estimate is None:
            return True
        self.explore_far()
        if self.estimate is not None:
            self._follow_valleys(self.estimate[0] - FEASIBILITY * self.size(self.estimate[0]))
        if self.deadline.expired or self.estimate is None:
            self._estimates.clear()
            self.runaway &= self.bound == -np.inf
        return self.estimate is not None

    def _follow_valleys(self, level: float) -> None:
        start = np.ones(len(self.problem.variables)) if self.point is None else self.point
        if np.isfinite(level):
            patience = self.deadline.within(_VALLEY_SECONDS)
            self.runaway = falls_below(self.bounded, start, level, patience)

    def _enumerate(self, solved: Solved) -> None:
        """With the gap closed, solve whole relaxations, while they are quick, until one is flat."""
        problem, frame = solved.compiled.problem, solved.compiled.reformulation
        if self.flat:
            return
        patience = self.deadline.within(_ENUMERATION_SECONDS)
        for plan in whole_plans(problem, solved.compiled.plan):
            if self.flat or patience.expired or len(self.minimizers) >= self.options.max_minimizers:
                break
            if frame.rectangular != problem.variables.is_complex.any():
                frame = standard_frame(problem, plan, self.minimizers.points)
            compiled = self.compile(problem, plan, frame)
            if compiled is None or not _is_finite(compiled.emitted.program):
                break
            whole = self._solve(compiled)
            if whole.usable:
                flat = self.harvest(
                    whole, sampling=top_order(plan) == top_order(solved.compiled.plan)
                )
                self.flat = flat and self.near(_claimed(whole))
            log.info("%s: %d minimizers", _describe(plan), len(self.minimizers))
        self.obstacle = None
        self.drop_impostors()


def _claimed(solved: Solved) -> float:
    """The solver's own word for the relaxation's value."""
    emitted = solved.compiled.emitted
    value = (emitted.program.offset - emitted.program.b @ solved.solution.z) * emitted.unit
    return float(value) if solved.usable else -np.inf


def _is_finite(program: ConicProgram) -> bool:
    return bool(
        np.isfinite(program.A.data.sum() + program.b.sum() + program.c.sum() + program.offset)
    )


def _describe(plan: Plan) -> str:
    notes = {
        "narrow cliques": plan.projections,
        f"term sparsity {plan.term_step}": plan.term_step,
        "dense": plan.dense,
        "with products": plan.products,
    }
    return ", ".join([f"order {top_order(plan)}", *(note for note in notes if notes[note])])
