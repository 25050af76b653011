"""The search for all minimizers of a general problem, and for a bound that proves them."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from polyopf.compiler import Compiled, Plan
from polyopf.conic import ConicProgram, ConicSolution, ConicStatus
from polyopf.deadline import Deadline
from polyopf.model import Problem
from polyopf.model import monomials as mono
from polyopf.model.bounds import derive_bounds
from polyopf.model.certificate import Certificate
from polyopf.model.enclosure import Enclosure, enclose
from polyopf.model.restatement import Restatement
from polyopf.options import PolynomialOptions
from polyopf.solve.atoms import extract, sample
from polyopf.solve.descent import Descent
from polyopf.solve.estimate import estimated_bound
from polyopf.solve.framing import choose_enclosure, local_frames, standard_frame
from polyopf.solve.margins import Margin, tidied
from polyopf.solve.minimizers import Minimizers
from polyopf.solve.plans import QUICK, affordable, is_quick, ladder, whole_plans
from polyopf.solve.recovery import nearest_rank_one
from polyopf.solve.search import FEASIBILITY, GAP_FLOOR, Search, Solved
from polyopf.solve.valleys import falls_below

# Small programs are solved to this, since the bound loses the residuals times the coefficients.
_FINE_TOLERANCE = 1e-10
# Scaled multipliers under these are tried as zeros.
_NEGLIGIBLE = 1e-9, 1e-6
# A margin may use up this share of the gap, and be at most this large in the scaled program.
_MARGIN_SHARE, _LARGEST_MARGIN = 0.05, 1e-4
# Local solves from random points: as many as have this many terms together, within these limits.
_START_TERMS, _FEWEST_STARTS, _MOST_STARTS = 4000, 2, 12
_ROUNDINGS = 200  # random points where all variables are two-valued, which cost next to nothing
# A descent that ends this many times a variable's natural size away is running to infinity.
_RUNAWAY = 1e9
_VALLEY_SECONDS = 3.0

log = logging.getLogger("polyopf")


class PolynomialSearch(Search):
    """`bound` is certified. An estimate is not, and counts only where it says more."""

    options: PolynomialOptions

    def __init__(self, problem: Problem, options: PolynomialOptions, deadline: Deadline) -> None:
        self._descent = descent = Descent(problem, deadline)
        super().__init__(problem, options, deadline, descent.judge)
        self.minimizers = Minimizers(problem, descent.judge, descent.scale, descent.unit)
        self.flat = False
        """Whether a flat moment matrix showed that there are no other minimizers."""
        self.runaway = False
        """Whether the cost was seen to keep falling far from the origin."""
        self.hint: ConicStatus | None = None
        """What the solver said of the last relaxation."""
        self._bounded = derive_bounds(problem)
        self._estimates: list[tuple[float, Certificate]] = []
        self._random = np.random.default_rng(0)
        self._enclosure = Enclosure()
        terms = len(problem.polynomials.row) + len(problem.variables)
        self._starts = int(np.clip(_START_TERMS // terms, _FEWEST_STARTS, _MOST_STARTS))
        self._starts = _ROUNDINGS if descent.discrete else self._starts

    def run(self, only: Plan | None = None) -> None:
        """Climb the ladder of relaxations until the gap closes, or solve `only` one."""
        self._offer_nothing()
        self._explore()
        solved = None
        for plan in [only] if only else ladder(self._bounded, self.options):
            if self.deadline.expired or self.infeasible or (self.runaway and solved):
                break
            solved = self._attempt(plan, only is not None) or solved
            if self._near(self.best_bound):
                break
        self._test_estimates()
        if solved and self._near(self.best_bound) and only is None:
            self._enumerate(solved)

    @property
    def estimate(self) -> tuple[float, Certificate] | None:
        """The best uncertified bound, if no point undercuts it and no certified one is as good."""
        if self.runaway or self._near(self.bound):
            return None
        ceiling = self.value + FEASIBILITY * self._size(self.value)
        standing = [entry for entry in self._estimates if entry[0] <= ceiling]
        best = max(standing, key=lambda entry: entry[0], default=None)
        if best is None or not (self._near(best[0]) or best[0] - self._slack(best[0]) > self.bound):
            return None
        return best

    @property
    def best_bound(self) -> float:
        return self.bound if self.estimate is None else self.estimate[0]

    def _size(self, cost: float) -> float:
        """What a gap is relative to. A tiny objective is held to its own scale."""
        return max(abs(cost), GAP_FLOOR * self._descent.unit)

    def _slack(self, cost: float) -> float:
        return self.options.gap * self._size(cost)

    def _near(self, bound: float) -> bool:
        return self.point is not None and self.value - bound <= self._slack(self.value)

    def _offer_nothing(self) -> None:
        """The empty certificate bounds the cost term by term."""
        problem = self.problem
        weights, squares = (
            np.zeros(problem.constraints.polynomials.count),
            np.zeros(problem.squares.count),
        )
        self.offer_certificate(Certificate(Restatement.plain(problem), weights, squares, squares))

    def _explore(self) -> None:
        """Local solves from random points give the scale, and a cutoff."""
        variables, scale = self._bounded.variables, self._descent.scale
        lower = np.where(
            np.isfinite(variables.lower),
            variables.lower,
            np.minimum(variables.upper, 0) - 2 * scale,
        )
        upper = np.where(
            np.isfinite(variables.upper), variables.upper, np.maximum(lower, 0) + 2 * scale
        )
        shares = self._random.random((self._starts, len(scale)))
        starts = lower * (1 - shares) + upper * shares
        starts[0] = np.clip(scale * shares[0] / 8, lower, upper)
        if variables.is_complex.any():
            starts = starts * np.exp(
                2j * np.pi * self._random.random(starts.shape) * variables.is_complex
            )
        self._descend(starts, near=False)
        log.info(
            "local solves: %s",
            "no feasible point" if self.point is None else f"best cost {self.value:.8g}",
        )

    def _descend(self, starts: np.ndarray, near: bool) -> list[int | None]:
        """Offer where local solves end; for each, which minimizer that is."""
        began, found = time.perf_counter(), []
        for start in starts:
            if self.deadline.expired:
                break
            end = self._descent(start, near) if np.isfinite(start).all() else start
            value, violation = self._judge(end)
            # Ipopt's tolerance is relative to the slope at the start, so a good end is solved again.
            if not near and violation <= FEASIBILITY and value <= self.value + self._size(value):
                again = self._descent(end, True)
                if self._judge(again) <= (value, np.inf) and self._judge(again)[1] <= FEASIBILITY:
                    end = again
            found.append(self._keep(end))
            if found[-1] is None and near:
                found[-1] = self._keep(start, only_better=True)
        self.timings.local += time.perf_counter() - began
        return found

    def _keep(self, point: np.ndarray, only_better: bool = False) -> int | None:
        value = self._judge(point)[0]
        if only_better and not value < self.value - self._slack(value):
            return None
        before = self.value
        if not self.offer_point(point):
            return None
        variables = self._bounded.variables
        far = np.abs(point) > _RUNAWAY * self._descent.scale
        if value < before - self._slack(value):
            far &= ~np.isfinite(variables.upper - variables.lower)
            self.runaway = bool(far.any()) and value < -_RUNAWAY * self._descent.unit
        return self.minimizers.add(point, value)

    def _frames(self, problem: Problem, plan: Plan, only: bool) -> Iterator[Restatement]:
        """Ways to scale one relaxation, each chosen when its turn comes."""

        def points() -> np.ndarray:
            return self.minimizers.points[: 0 if self.runaway else None]

        def later() -> Iterator[Restatement]:
            if len(points()):
                yield from local_frames(problem, plan, points(), self._size(self.value))

        own = standard_frame(self._bounded, plan).boxes if only else None
        seen = set()
        for frame in chain([standard_frame(problem, plan, points())], later()):
            if (key := (frame.centre.tobytes(), frame.scale.tobytes())) not in seen:
                seen.add(key)
                yield (
                    frame if own is None else replace(frame, boxes=np.intersect1d(frame.boxes, own))
                )

    def _attempt(self, plan: Plan, only: bool) -> Solved | None:
        """Solve a relaxation; again in other variables while lost digits keep the gap open."""
        unusable = self.point is None or self.runaway
        cutoff = None if unusable else self.value + self._size(self.value) / 4
        variables = self._bounded.variables
        if only and np.isfinite(variables.upper - variables.lower).all():
            cutoff = None
        self._enclosure = choose_enclosure(self.problem, cutoff)
        problem = derive_bounds(enclose(self.problem, self._enclosure))
        admit = affordable(np.inf if only else self.deadline.remaining, self.backend)
        best = None
        for frame in self._frames(problem, plan, only):
            compiled = self.compile(problem, plan, frame, admit)
            if compiled is None or not np.isfinite(compiled.emitted.program.A.data.sum()):
                break
            self.obstacle = None
            solved = self._solve(compiled)
            claimed = self._claimed(solved)
            if solved.usable:
                self._harvest(solved)
            proven = self._certify(solved)
            self.record(_describe(plan), proven, solved)
            best = solved if best is None or self._near(proven) else best
            self.hint = solved.solution.status
            if self.infeasible or self._near(self.bound) or not is_quick(compiled):
                break
            # The relaxation itself is loose if its value is confirmed, and still far off.
            loose = not self._near(claimed) and abs(claimed - proven) <= self._slack(claimed)
            if loose or self.hint == ConicStatus.UNBOUNDED:
                break
        return best

    def _run_backend(self, compiled: Compiled, program: ConicProgram) -> ConicSolution:
        tolerance = (_FINE_TOLERANCE,) if is_quick(compiled) else ()
        solution = self.backend.solve(program, self.deadline, *tolerance)
        self.timings.solver += solution.seconds
        return solution

    def _solve(self, compiled: Compiled) -> Solved:
        solution = self._run_backend(compiled, compiled.emitted.program)
        bound = self.offer_certificate(self._read(compiled, solution))
        moments = compiled.emitted.numbering.moments(solution.y)
        return Solved(compiled, solution, moments, nearest_rank_one(compiled, moments), bound)

    def _read(self, compiled: Compiled, solution: ConicSolution) -> Certificate:
        return replace(compiled.certificate(solution), enclosure=self._enclosure)

    def _claimed(self, solved: Solved) -> float:
        """The solver's own word for the relaxation's value."""
        emitted = solved.compiled.emitted
        value = (emitted.program.offset - emitted.program.b @ solved.solution.z) * emitted.unit
        return float(value) if solved.usable else -np.inf

    def _certify(self, solved: Solved) -> float:
        """Get the most out of a solution: by a margin, or failing that as an estimate."""
        compiled, proven, claimed = solved.compiled, solved.bound, self._claimed(solved)
        program, unit = compiled.emitted.program, compiled.emitted.unit
        refuted = solved.solution.status == ConicStatus.INFEASIBLE and self.point is None
        settled = self._near(proven) or proven >= claimed - self._slack(claimed) * _MARGIN_SHARE
        if self.infeasible or not (refuted or (solved.usable and not settled)):
            return proven
        margin = Margin.of(compiled)
        if not margin.direction.any():
            return proven
        if refuted:
            solution = self._run_backend(compiled, margin.refuting(program))
            solution, unit = replace(solution, status=ConicStatus.INFEASIBLE), 1.0
        else:
            room = _MARGIN_SHARE * self._slack(claimed) / unit
            size = room / (1 + abs(margin.direction @ solved.solution.y))
            solution = self._run_backend(
                compiled, margin.lowered(program, min(size, _LARGEST_MARGIN))
            )
        certificate = margin.spent(self._read(compiled, solution))
        for threshold in (0, *_NEGLIGIBLE):
            proven = max(proven, self.offer_certificate(tidied(certificate, threshold * unit)))
            if proven >= claimed - self._slack(claimed) / 2 and (self.infeasible or not refuted):
                return proven
        return proven if refuted else max(proven, self._estimate(solved, claimed))

    def _estimate(self, solved: Solved, claimed: float) -> float:
        compiled = solved.compiled
        letters = compiled.restated.variables.letters[:, None]
        squares = solved.moments.of(mono.multiply(letters, mono.conjugate(letters)))
        reach = np.sqrt(np.fmax(np.abs(squares), 1))
        for point in self.minimizers.points:
            reach = np.maximum(
                reach, np.abs(compiled.restatement.restated_point(self.problem, point))
            )
        for threshold in (0, *_NEGLIGIBLE):
            certificate = tidied(
                self._read(compiled, solved.solution), threshold * compiled.emitted.unit
            )
            bound = estimated_bound(self.problem, certificate, reach, self._slack(claimed))
            if np.isfinite(bound):
                self._estimates.append((bound, certificate))
                return bound
        return -np.inf

    def _test_estimates(self) -> None:
        """Before an uncertified bound is given out, look far off for a point under it."""
        if self.estimate is None:
            return
        scale = self._descent.scale
        centre = np.zeros(len(scale)) if self.point is None else self.point
        distances = np.geomspace(10, 1e4, self._starts)[:, None]
        self._descend(
            centre + scale * distances * self._random.standard_normal((self._starts, len(scale))),
            False,
        )
        if self.estimate is not None:
            level = self.estimate[0] - FEASIBILITY * self._size(self.estimate[0])
            patience = self.deadline.within(_VALLEY_SECONDS)
            self.runaway = falls_below(self._bounded, centre, level, patience)
        if self.deadline.expired:
            self._estimates.clear()

    def _harvest(self, solved: Solved) -> None:
        """Polish the atoms; unless they are all the minimizers, also other points of the moments."""
        compiled, most = solved.compiled, self.options.max_minimizers

        def original(points: np.ndarray) -> np.ndarray:
            return np.array([compiled.restatement.original_point(self.problem, p) for p in points])

        atoms = extract(compiled, solved.moments, most)
        found = self._descend(
            original(atoms.points[: most if atoms.flat else 4 * self._starts]), True
        )
        exact = self._near(self._claimed(solved))
        self.flat = (
            atoms.flat
            and exact
            and None not in found
            and len(atoms.points) == len(self.minimizers) == len(set(found))
        )
        if not self.flat:
            self._descend(solved.point[None], True)
            self._descend(
                original(sample(compiled, solved.moments, self._starts, self._random)), True
            )

    def _enumerate(self, solved: Solved) -> None:
        """With the gap closed, solve whole relaxations, while they are quick, until one is flat."""
        problem, frame = solved.compiled.problem, solved.compiled.restatement
        for plan in whole_plans(solved.compiled.plan):
            if self.flat or len(self.minimizers) >= self.options.max_minimizers:
                return
            if frame.rectangular != bool(problem.variables.is_complex.any()):
                frame = standard_frame(problem, plan, self.minimizers.points)
            compiled = self.compile(problem, plan, frame, affordable(QUICK, None))
            self.obstacle = None
            if compiled is None:
                return
            solution = self._run_backend(compiled, compiled.emitted.program)
            moments = compiled.emitted.numbering.moments(solution.y)
            whole = Solved(
                compiled, solution, moments, nearest_rank_one(compiled, moments), -np.inf
            )
            if whole.usable:
                self._harvest(whole)
            log.info("%s: %d minimizers", _describe(plan), len(self.minimizers))


def _describe(plan: Plan) -> str:
    sparsity = f", term sparsity {plan.term_step}" if plan.term_step else ""
    return f"order {plan.order}{sparsity}{', with products' if plan.products else ''}"
