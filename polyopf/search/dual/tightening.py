"""Bound tightening: prove narrower ranges where that should raise the bound, and cut with them.

A round compiles one relaxation under the cutoff, and solves it for the ends of several ranges.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from polyopf.compiler import Compiled
from polyopf.conic import Hints
from polyopf.presolve.tightening import Tightened
from polyopf.search.core import Search, log
from polyopf.search.dual.lagrangian import Lagrangian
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

# A round takes on so many identities, or as many as fit this share of the time left.
_FEWEST, _MOST, _TIME_SHARE = 2, 6, 0.15
_LEMMA_SHARE = 0.5  # of a whole solve's time
_TOLERANCE = 1e-2  # of a range, at first: it needs few digits
_LARGEST_COST = 30.0  # a lemma's coefficients are scaled to this, or more where its range is narrow
_AT_LIMIT = 0.15  # of a range: an end this near a point of the relaxation cannot move enough
_PROGRESS, _STALLS = 0.02, 4  # give up after this many rounds that close less of the gap than this
_SHRINKING = 0.7  # of the room that two ranges leave: what solving for them again may keep
_LEAST_HOPE = 0.02  # for an identity whose ranges leave it far more room than it uses
_FORGETTING = 0.8  # of an identity's failures, with each round
_MOST_LEMMAS = 2000  # the certificate holds them all
_PROSPECT = 0.25  # the share of the gap that a first round is expected to close
# A relaxation this many times cheaper than the strongest gets a trial of a few rounds. It goes on
# while, at this many times its rate in the last few, it would halve the gap in the time left.
_CHEAPER, _TRIAL_ROUNDS, _OPTIMISM = 7.0, 3, 2.0


@dataclass(frozen=True, eq=False)
class _Progress:
    """Rounds in a row that gained little, and how often each identity has lately not shrunk."""

    stalls: int = 0
    failures: np.ndarray | float = 0.0


@dataclass(frozen=True, eq=False)
class _Trial:
    """The cheap relaxation as it was last solved, and its `bounds` before each round."""

    last: Solved
    failures: np.ndarray | float = 0.0
    bounds: tuple[float, ...] = ()


class _Size(NamedTuple):
    identities: int
    seconds: float


def tighten_bounds(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """A round proves a few dozen lemmas, and ends with the node's relaxation under their cuts."""
    last, now = node.relaxation, progress or _Progress()
    if last is None or not (size := _round_size(search, node, last)):
        return None
    reached = last.bound

    def run() -> _Progress | None:
        nonlocal reached
        solved, failures = _round(search, node, last, now.failures, size.identities)
        if solved is None:
            return None
        search.build_on(node, solved)
        reached = solved.bound
        gained = solved.bound - last.bound >= _PROGRESS * (search.value - last.bound)
        stalls = 0 if gained else now.stalls + 1
        return _Progress(stalls, failures) if stalls < _STALLS else None

    return _job(search, run, size.seconds, lambda: reached)


def tighten_cheaply(search: Search, node: Node, trial: _Trial | None) -> Job | None:
    """The same rounds on the cheapest relaxation, for as long as that may overtake the other."""
    first, strong = node.cheapest, node.relaxation
    if first is None or strong is None:
        return None
    now = trial or _Trial(first)
    size = _round_size(search, node, now.last)
    if not size or _seconds(search, strong) < _CHEAPER * _seconds(search, first):
        return None
    reached = now.last.bound

    def run() -> _Trial | None:
        nonlocal reached
        solved, failures = _round(search, node, now.last, now.failures, size.identities)
        if solved is None or search.done:
            return None
        reached, bounds = solved.bound, (*now.bounds, now.last.bound)
        earlier, gap = search.value - bounds[-_TRIAL_ROUNDS:][0], search.value - solved.bound
        if 0 < gap < earlier < np.inf:
            rounds = affordable_seconds(search, like=strong) / size.seconds
            reach = _OPTIMISM * np.log(earlier / gap) / _TRIAL_ROUNDS * rounds
            needed = np.log(2 * gap / (search.value - strong.bound))
            if len(bounds) < _TRIAL_ROUNDS or reach > needed:
                return _Trial(solved, failures, bounds)
        if gap < (search.value - first.bound) / 2:
            note = f"{len(node.tightening.lemmas)} ranges"
            if (both := relax(search, node, strong.plan, note)) and both.usable:
                search.build_on(node, both)
        return None

    return _job(search, run, size.seconds, lambda: reached)


def _job(search: Search, run: Callable, seconds: float, bound: Callable[[], float]) -> Job:
    """It gains what its own relaxation does: a stronger one gains in about the same proportion."""
    return replace(conic_job(search, run, seconds), parallel=True, bound=bound, prospect=_PROSPECT)


def _seconds(search: Search, solved: Solved) -> float:
    return solved.seconds + 2 * search.task.pass_seconds


def _round_size(search: Search, node: Node, last: Solved) -> _Size | None:
    """None if there can be no round."""
    variables, lemmas = node.base.variables, len(node.tightening.lemmas)
    if search.point is None or not node.base.identities.products.count or lemmas >= _MOST_LEMMAS:
        return None
    if not np.isfinite(variables.upper - variables.lower).all():
        return None
    whole, left = _seconds(search, last), affordable_seconds(search, like=last)
    each = 4 * _LEMMA_SHARE * whole / min(search.threads, 4)
    count = int(np.clip(_TIME_SHARE * left / each, _FEWEST, _MOST))
    if 3 * whole + (0 if lemmas else count * each) > left:
        return None
    return _Size(count, count * each + whole)


def _round(
    search: Search, node: Node, last: Solved, failures: np.ndarray | float, count: int
) -> tuple[Solved | None, np.ndarray]:
    """`last` solved again under new lemmas, unless that fails; and the identities' failures."""
    search.assume_cutoff(node)
    before, lemmas = node.tightened(), len(node.tightening.lemmas)
    chosen = _chosen(search, before, last, failures)[:count]
    reserve = 2 * _seconds(search, last) * last.pace
    _prove_lemmas(search, node, last, chosen, reserve)
    parts = before.identities.members[chosen, 1:]
    old, new = ((each.high - each.low)[parts].sum(axis=1) for each in (before, node.tightened()))
    failures = _FORGETTING * failures + np.zeros(len(before.identities.members))
    failures[chosen] += np.divide(new, old, np.ones(len(chosen)), where=old > 0)
    if (proven := len(node.tightening.lemmas)) == lemmas:
        return last, failures
    tolerance = gap_tolerance(search, last.bound) / 10
    solved = relax(search, node, last.plan, f"{proven} ranges", tolerance=tolerance)
    return solved if solved and solved.usable else None, failures


def _chosen(
    search: Search, state: Tightened, last: Solved, failures: np.ndarray | float
) -> np.ndarray:
    """The identities of the deviations, by what the moments gain in breaking them, roughly.

    That is their excess times the Lagrangian's entry for those two variables. Once tightened,
    an identity counts only by what narrower ranges may yet cut off.
    """
    base, known = state.base, state.identities
    values = last.expected(base, known.factors).real
    w, p, q = values[known.members.T]
    excess = w * last.expected(base, known.products).real - p**2 - q**2
    room = ((state.high - values) * (values - state.low))[known.members[:, 1:]].sum(axis=1)
    tried = state.chosen
    excess[tried] = np.maximum(excess - _SHRINKING * room, _LEAST_HOPE * excess)[tried]
    support = known.products.support(len(base.variables))
    pairs = np.flatnonzero(np.diff(support.indptr) == 2)
    pairs = pairs[pairs >= len(search.root.base.identities.members)]
    ends = support[pairs].indices.reshape(-1, 2)
    score = (excess / (1 + failures) ** 2)[pairs]
    if lagrangian := Lagrangian.of(search):
        score *= np.abs(lagrangian.form.matrix[ends[:, 0], ends[:, 1]])
    return pairs[np.argsort(-score)[: (score > 0).sum()]]


def _prove_lemmas(
    search: Search, node: Node, last: Solved, chosen: np.ndarray, reserve: float
) -> None:
    state, after = node.tightened(), len(node.tightening.lemmas)
    factors = state.identities.members[chosen, 1:].ravel().tolist()
    if factors and (compiled := compile_relaxation(search, state.lemma(0, False), last.plan)):
        seen = last.expected(state.base, state.identities.factors).real
        work = partial(_prove_ends, search, node, compiled, after, seen, reserve)
        side_by_side(search, work, factors)


def _prove_ends(
    search: Search,
    node: Node,
    compiled: Compiled,
    after: int,
    seen: np.ndarray,
    reserve: float,
    factors: list[int],
) -> None:
    """Solve for both ends of each range, unless a point that was `seen` is already near that."""
    state, tolerance, warm = node.tightened(after), _TOLERANCE, False
    stack = compiled.reformulation.reformulated_polynomials(state.base, state.identities.factors)
    sizes, widths = stack.largest(np.abs(stack.coefficients)), state.high - state.low
    least = np.array([seen, -seen])
    for factor, upper in ((factor, upper) for factor in factors for upper in (False, True)):
        if search.deadline.remaining < reserve:
            return
        known = -state.high[factor] if upper else state.low[factor]
        if least[int(upper), factor] - known <= _AT_LIMIT * widths[factor]:
            continue
        log.debug("bound tightening: lemma %d", len(node.tightening.lemmas) + 1)
        unit = min(widths[factor], sizes[factor] / _LARGEST_COST)
        emitted = compiled.emitted.minimizing(stack[[factor]] * (-1.0 if upper else 1.0), unit)
        hints = Hints(futile=known / unit, warm=warm)
        solution = solve_program(search, emitted.program, tolerance, hints, _LEMMA_SHARE)
        warm = True
        certificate = replace(compiled, emitted=emitted).certificate(solution)
        bound = search.offer_lemma(node, factor, upper, certificate, after)
        values = emitted.numbering.moments(solution.y)(stack, np.zeros(len(state.base.variables)))
        least = np.minimum(least, [values.real, -values.real])
        # Where the residuals take a visible part of the range, the next solves are finer.
        if (-1 if upper else 1) * values[factor].real - max(bound, known) > 0.3 * widths[factor]:
            tolerance = max(tolerance / 10, _TOLERANCE**3)
