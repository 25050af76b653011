"""Prove the ends of ranges in one relaxation, by a conic solver or by dual scaling."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polyopf.backends import dual_scaling
from polyopf.compiler import Compiled
from polyopf.compiler.moments import Moments
from polyopf.conic import Hints
from polyopf.model import Constraints, Polynomials, Problem, Relation
from polyopf.model.certificate import Certificate
from polyopf.model.reformulation import Reformulation
from polyopf.presolve.tightening import Tightened
from polyopf.search.core import Search, log
from polyopf.search.dual.all_cuts import all_cuts_seconds, certified, moments_of, program_of, scaled
from polyopf.search.relaxation import solve_program
from polyopf.search.tree import Node

LEMMA_EFFORT = 0.5
"""With its warm start and few digits, a lemma takes this share of a whole solve's time."""

# Lemmas are first solved to this share of their range's width.
_FIRST_TOLERANCE = 1e-2
# A lemma's objective is scaled to coefficients of this size, or more where its range is narrow.
_OBJECTIVE_SIZE = 30.0
# An end is passed over if a point of the relaxation is within this share of the range from it.
_MIN_SHRINKAGE = 0.15
# A probe's limit starts this share of the spread above the objective's value.
_FIRST_SLACK = 0.05


class End(NamedTuple):
    """To minimize `objective`, whose least value is between `known` and `seen`.

    `width` is that of its range, and `spread` about its standard deviation in the relaxation.
    """

    objective: Polynomials
    known: float
    seen: float
    width: float
    spread: float


Offer = Callable[[Certificate], float]
"""Offers a lemma, and returns its bound."""


@dataclass(eq=False)
class ConicEnds:
    """Solves a `compiled` relaxation for one objective after the other, from one warm start."""

    compiled: Compiled
    tolerance: float = _FIRST_TOLERANCE
    warm: bool = False

    @property
    def reformulation(self) -> Reformulation:
        return self.compiled.reformulation

    def prove(self, search: Search, end: End, offer: Offer) -> Moments | None:
        """Offer the end's lemma, and return the moments at which it is reached."""
        unit = min(end.width, np.abs(end.objective.coefficients).max() / _OBJECTIVE_SIZE)
        emitted = self.compiled.emitted.minimizing(end.objective, unit)
        hints = Hints(futile=end.known / unit, warm=self.warm)
        solution = solve_program(search, emitted.program, self.tolerance, hints, LEMMA_EFFORT)
        self.warm = True
        bound = offer(replace(self.compiled, emitted=emitted).certificate(solution))
        reached = (emitted.program.c @ solution.y + emitted.program.offset) * unit
        # Where the residuals take a visible part of the range, the next solves are finer.
        if reached - max(bound, end.known) > 0.3 * end.width:
            self.tolerance = max(self.tolerance / 10, _FIRST_TOLERANCE**3)
        return emitted.numbering.moments(solution.y)


@dataclass(frozen=True, eq=False)
class ProbedEnds:
    """Probes by dual scaling. `problem` is a lemma's; in `costed` its cutoff is the objective."""

    problem: Problem
    reformulation: Reformulation
    costed: Problem
    cutoff: float
    gap: float
    start: dual_scaling.WarmStart
    moments: Moments

    @staticmethod
    def of(
        search: Search, state: Tightened, bound: float, warm: dual_scaling.WarmStart | None
    ) -> ProbedEnds | None:
        """For the relaxation with all cuts of these ranges, of about this `bound`. Or None."""
        problem, steps = scaled(state.lemma(0, False))
        constraints = problem.constraints
        objective = state.cutoff - constraints.polynomials[[-1]]
        costed = replace(
            problem, objective=objective, constraints=constraints[np.arange(len(constraints) - 1)]
        )
        if search.point is None or not dual_scaling.is_supported(costed):
            return None
        began = time.perf_counter()
        point = steps.reformulated_point(state.base, search.point)
        program = program_of(search, costed)
        gap = state.cutoff - bound
        found = dual_scaling.probe_start(program, warm or point, state.cutoff, gap, search.deadline)
        search.spend("solver", time.perf_counter() - began, all_cuts_seconds(search))
        if found is None:
            return None
        at, start = found
        moments = moments_of(problem, program, at)
        return ProbedEnds(problem, steps, costed, state.cutoff, gap, start, moments)

    def prove(self, search: Search, end: End, offer: Offer) -> None:
        """Offer the end's lemma. The moments at which it is reached are too rough to return."""
        began = time.perf_counter()
        seen = self.moments(end.objective, np.zeros(len(self.problem.variables))).real[0]
        slack = _FIRST_SLACK * min(end.spread, end.width)
        limit = seen + slack
        row = Constraints.alike(limit - end.objective, Relation.NONNEGATIVE, ["probe"])
        program = program_of(search, self.costed.with_constraints(row))
        at = dual_scaling.probe(program, self.start, slack, self.cutoff, self.gap, search.deadline)
        work = LEMMA_EFFORT * all_cuts_seconds(search)
        search.spend("solver", time.perf_counter() - began, work)
        if at is None:
            return
        # The cutoff takes the place of the probe's row, and the objective that of the cost.
        scale = at.multipliers[-1]
        weights = np.append(at.multipliers[:-1], 1.0) / scale
        problem = replace(self.problem, objective=end.objective)
        if certificate := certified(problem, self.reformulation, weights, at.shift / scale):
            offer(certificate)


def prove_ends(
    search: Search,
    node: Node,
    ends: ConicEnds | ProbedEnds,
    after: int,
    values: np.ndarray,
    reserve: float,
    factors: list[tuple[int, float]],
) -> None:
    """Offer a lemma for each end of the factors' ranges, until only `reserve` seconds are left.

    Each factor comes with its spread. `ends` has the cuts of the first `after` lemmas. `values` are
    those of all factors at one point of its relaxation: no end can move past such a point.
    """
    state = node.tightened(after)
    stack = ends.reformulation.reformulated_polynomials(state.base, state.identities.factors)
    # Each lemma minimizes: in row 0 a factor, and in row 1 its negative.
    least_seen = np.array([values, -values])
    known = np.array([state.low, -state.high])
    for factor, spread, side in ((*each, side) for each in factors for side in (0, 1)):
        width = state.high[factor] - state.low[factor]
        if search.deadline.remaining < reserve or search.deadline.expired:
            return
        if least_seen[side, factor] - known[side, factor] <= _MIN_SHRINKAGE * width:
            continue
        log.debug("bound tightening: lemma %d", len(node.tightening.lemmas) + 1)
        objective = stack[[factor]] * (-1.0 if side else 1.0)
        end = End(objective, known[side, factor], least_seen[side, factor], width, spread)
        offer = partial(search.offer_lemma, node, factor, bool(side), after=after)
        if moments := ends.prove(search, end, offer):
            values = moments(stack, np.zeros(len(state.base.variables))).real
            least_seen = np.minimum(least_seen, [values, -values])
