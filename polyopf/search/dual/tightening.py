"""Bound tightening: prove narrower ranges where that should raise the bound, and cut with them.

A round chooses some deviations (see `presolve.tightening`), compiles one relaxation of the points
that cost no more than the best, and solves it for both ends of the ranges of their `p` and `q`.
Each end is a lemma. The round ends by solving the relaxation again under the lemmas' cuts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.compiler import Compiled
from polyopf.conic import Hints
from polyopf.presolve.tightening import Tightened
from polyopf.search.core import Search, log
from polyopf.search.dual.lagrangian import pair_weights
from polyopf.search.relaxation import (
    affordable_seconds,
    compile_relaxation,
    conic_job,
    gap_tolerance,
    relax,
    solve_program,
)
from polyopf.search.scheduler import Job, side_by_side
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# A round takes this share of the time left, since later rounds profit from its cuts...
_TIME_SHARE = 0.15
# ...but at least and at most so many deviations: each round also pays for one whole solve.
_DEVIATIONS_PER_ROUND = (2, 6)
# With its warm start and few digits, a lemma takes this share of a whole solve's time.
_LEMMA_EFFORT = 0.5
# Lemmas are first solved to this share of their range's width.
_FIRST_TOLERANCE = 1e-2
# A lemma's objective is scaled to coefficients of this size, or more where its range is narrow.
_OBJECTIVE_SIZE = 30.0
# An end is passed over if a point of the relaxation is within this share of the range from it.
_MIN_SHRINKAGE = 0.15
# The certificate holds every lemma, and each takes about 0.1 s to check.
_MAX_LEMMAS = 2000
# The share of the gap that a first round is expected to close.
_EXPECTED_GAIN = 0.25
# Tightening ends after four rounds in a row that close less than this share of the gap.
_MIN_GAIN = 0.02
# Where wide cuts make a solve this many times dearer, rounds are also tried without them. On
# densely meshed networks, such as PGLib's of 162 buses, those rounds close the gap.
_MIN_COST_RATIO = 7.0
# Those rounds are judged by their mean rate over so many, since a single one may gain nothing.
_TRIAL_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class _Progress:
    """The relaxation as `last` solved, and its `bounds` before each round.

    `failures` adds up, for each deviation, the shares of their widths that its ranges kept when
    they were last solved for. `stalls` counts the rounds in a row that have gained little.
    """

    last: Solved
    bounds: tuple[float, ...] = ()
    failures: np.ndarray | float = 0.0
    stalls: int = 0


def tighten_bounds(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """Tighten in the relaxation that the node builds on, until the rounds stop gaining."""
    if node.relaxation is None:
        return None

    def goes_on(now: _Progress, seconds: float) -> bool:
        search.build_on(node, now.last)
        return now.stalls < 4

    start = replace(progress, last=node.relaxation) if progress else _Progress(node.relaxation)
    return _job(search, node, start, goes_on)


def tighten_cheaply(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """Tighten in the node's cheapest relaxation, for as long as that may overtake the strongest."""
    cheap = node.cheapest
    strong = node.relaxation
    if cheap is None or strong is None:
        return None
    if _seconds(search, strong) < _MIN_COST_RATIO * _seconds(search, cheap):
        return None

    def goes_on(now: _Progress, seconds: float) -> bool:
        gap = search.value - now.last.bound
        earlier = search.value - now.bounds[-_TRIAL_ROUNDS:][0]
        if 0 < gap < earlier < np.inf:
            # Go on if, at twice the recent rate, the time left would halve the other's gap.
            rate = 2 * np.log(earlier / gap) / (_TRIAL_ROUNDS * seconds)
            needed = np.log(2 * gap / (search.value - strong.bound))
            hopeful = rate * affordable_seconds(search, like=strong) > needed
            if hopeful or len(now.bounds) < _TRIAL_ROUNDS:
                return True
        if gap < (search.value - cheap.bound) / 2:  # the ranges are worth a solve with all cuts
            both = relax(search, node, strong.plan, f"{len(node.tightening.lemmas)} ranges")
            if both and both.usable:
                search.build_on(node, both)
        return False

    return _job(search, node, progress or _Progress(cheap), goes_on)


def _job(
    search: Search, node: Node, start: _Progress, goes_on: Callable[[_Progress, float], bool]
) -> Job | None:
    """One round as a parallel job, or None if none is possible in the time left.

    `goes_on` gets the round's outcome and estimated seconds, and says whether another may follow.
    The scheduler rates the job by its own relaxation: a stronger one gains in the same proportion.
    """
    variables = node.base.variables
    lemmas = len(node.tightening.lemmas)
    if search.point is None or not node.base.identities.products.count or lemmas >= _MAX_LEMMAS:
        return None
    if not np.isfinite(variables.upper - variables.lower).all():
        return None
    whole = _seconds(search, start.last)
    seconds_left = affordable_seconds(search, like=start.last)
    each = 4 * _LEMMA_EFFORT * whole / min(search.threads, 4)  # a deviation has four ends
    count = int(np.clip(_TIME_SHARE * seconds_left / each, *_DEVIATIONS_PER_ROUND))
    if 3 * whole + (0 if lemmas else count * each) > seconds_left:
        return None
    seconds = count * each + whole
    reached = start.last.bound

    def run() -> _Progress | None:
        nonlocal reached
        if (now := _round(search, node, start, count)) is None:
            return None
        reached = now.last.bound
        return now if not search.done and goes_on(now, seconds) else None

    job = conic_job(search, run, seconds)
    return replace(job, parallel=True, bound=lambda: reached, expected_gain=_EXPECTED_GAIN)


def _seconds(search: Search, solved: Solved) -> float:
    """The estimated time to compile, solve and check a relaxation again."""
    return solved.seconds + 2 * search.task.pass_seconds


def _round(search: Search, node: Node, start: _Progress, count: int) -> _Progress | None:
    """Tighten up to `count` deviations, and solve again. None if that last solve fails."""
    search.assume_cutoff(node)
    last = start.last
    before = node.tightened()
    lemmas = len(node.tightening.lemmas)
    values = last.expected(before.base, before.identities.factors).real
    score = _scores(search, before, last, values) / (1 + start.failures) ** 2
    chosen = np.argsort(-score)[: min(count, (score > 0).sum())]
    factors = before.identities.members[before.deviations[chosen], 1:]
    if len(chosen) and (compiled := compile_relaxation(search, before.lemma(0, False), last.plan)):
        reserve = 2 * _seconds(search, last) * last.pace
        prove = partial(_prove_ends, search, node, compiled, lemmas, values, reserve)
        side_by_side(search, prove, factors.ravel().tolist())
    old, new = ((each.high - each.low)[factors].sum(axis=1) for each in (before, node.tightened()))
    failures = 0.8 * start.failures + np.zeros(len(score))  # others' cuts may help it next time
    failures[chosen] += np.divide(new, old, np.ones(len(chosen)), where=old > 0)
    solved: Solved | None = last
    if (proven := len(node.tightening.lemmas)) > lemmas:
        tolerance = gap_tolerance(search, last.bound) / 10
        solved = relax(search, node, last.plan, f"{proven} ranges", tolerance=tolerance)
    if solved is None or not solved.usable:
        return None
    gained = solved.bound - last.bound >= _MIN_GAIN * (search.value - last.bound)
    stalls = 0 if gained else start.stalls + 1
    return _Progress(solved, (*start.bounds, last.bound), failures, stalls)


def _scores(search: Search, state: Tightened, last: Solved, values: np.ndarray) -> np.ndarray:
    """For each deviation, roughly what the bound would gain if its identity held in `last`.

    The moments break the identity by the determinant for its two variables; `values` are the
    factors' there. Once tightened, a deviation counts by what narrower ranges may yet cut off:
    solving again leaves about 0.7 of the secants' slack. It always keeps a fiftieth of its score.
    """
    excess = last.determinants(state.base, state.pairs)
    factors = state.identities.members[state.deviations, 1:]
    slack = ((state.high - values) * (values - state.low))[factors].sum(axis=1)
    tried = np.isin(state.deviations, state.chosen)
    excess[tried] = np.maximum(excess - 0.7 * slack, excess / 50)[tried]
    return excess * pair_weights(search, state.pairs)


def _prove_ends(
    search: Search,
    node: Node,
    compiled: Compiled,
    after: int,
    values: np.ndarray,
    reserve: float,
    factors: list[int],
) -> None:
    """Offer a lemma for each end of the factors' ranges, until only `reserve` seconds are left.

    `compiled` has the cuts of the first `after` lemmas. `values` are those of all factors at one
    point of it: no end can move past such a point.
    """
    state = node.tightened(after)
    stack = compiled.reformulation.reformulated_polynomials(state.base, state.identities.factors)
    sizes = stack.largest(np.abs(stack.coefficients))
    # Each lemma minimizes: in row 0 a factor, and in row 1 its negative.
    least_seen = np.array([values, -values])
    known = np.array([state.low, -state.high])
    tolerance = _FIRST_TOLERANCE
    warm = False
    for factor, side in ((factor, side) for factor in factors for side in (0, 1)):
        width = state.high[factor] - state.low[factor]
        if search.deadline.remaining < reserve:
            return
        if least_seen[side, factor] - known[side, factor] <= _MIN_SHRINKAGE * width:
            continue
        log.debug("bound tightening: lemma %d", len(node.tightening.lemmas) + 1)
        unit = min(width, sizes[factor] / _OBJECTIVE_SIZE)
        emitted = compiled.emitted.minimizing(stack[[factor]] * (-1.0 if side else 1.0), unit)
        hints = Hints(futile=known[side, factor] / unit, warm=warm)
        solution = solve_program(search, emitted.program, tolerance, hints, _LEMMA_EFFORT)
        warm = True
        certificate = replace(compiled, emitted=emitted).certificate(solution)
        bound = search.offer_lemma(node, factor, bool(side), certificate, after)
        moments = emitted.numbering.moments(solution.y)
        values = moments(stack, np.zeros(len(state.base.variables))).real
        seen = np.array([values, -values])
        least_seen = np.minimum(least_seen, seen)
        # Where the residuals take a visible part of the range, the next solves are finer.
        if seen[side, factor] - max(bound, known[side, factor]) > 0.3 * width:
            tolerance = max(tolerance / 10, _FIRST_TOLERANCE**3)
