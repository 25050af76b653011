"""Bound tightening: prove narrower ranges where that should raise the bound, and cut with them.

A round compiles one relaxation under the cutoff, and solves it for the ends of several ranges.
"""

from dataclasses import dataclass, replace
from functools import partial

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


@dataclass(frozen=True, eq=False)
class _Progress:
    """Rounds in a row that gained little, and how often each identity has lately not shrunk."""

    stalls: int = 0
    failures: np.ndarray | float = 0.0


def tighten_bounds(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """A round proves a few dozen lemmas, and ends with the node's relaxation under their cuts."""
    last, now = node.relaxation, progress or _Progress()
    if search.point is None or last is None or not node.base.identities.products.count:
        return None
    variables, lemmas = node.base.variables, len(node.tightening.lemmas)
    if not np.isfinite(variables.upper - variables.lower).all() or lemmas >= _MOST_LEMMAS:
        return None
    whole = last.seconds + 2 * search.task.pass_seconds
    each = 4 * _LEMMA_SHARE * whole / min(search.threads, 4)
    count = int(np.clip(affordable_seconds(search, _TIME_SHARE) / each, _FEWEST, _MOST))
    if 3 * whole + (0 if lemmas else count * each) > affordable_seconds(search):
        return None

    def run() -> _Progress | None:
        search.assume_cutoff(node)
        before = node.tightened()
        chosen = _chosen(search, before, last, now.failures)[:count]
        _prove_lemmas(search, node, last, chosen, reserve=2 * whole * last.pace)
        after, failures = node.tightened(), np.zeros(len(before.identities.members))
        parts = before.identities.members[chosen, 1:]
        widths = [(state.high - state.low)[parts].sum(axis=1) for state in (before, after)]
        failures[chosen] = np.divide(
            widths[1], widths[0], np.ones(len(chosen)), where=widths[0] > 0
        )
        gain = 0.0
        if (proven := len(node.tightening.lemmas)) > lemmas:
            solved = relax(search, node, last.plan, f"{proven} ranges")
            if solved is None or not solved.usable:
                return None
            search.build_on(node, solved)
            gain = (solved.bound - last.bound) / (after.cutoff - last.bound)
        stalls = now.stalls + 1 if gain < _PROGRESS else 0
        return (
            _Progress(stalls, _FORGETTING * now.failures + failures) if stalls < _STALLS else None
        )

    return replace(conic_job(search, run, count * each + whole), parallel=True)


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
        solution, warm = solve_program(search, emitted.program, tolerance, hints), True
        certificate = replace(compiled, emitted=emitted).certificate(solution)
        bound = search.offer_lemma(node, factor, upper, certificate, after)
        values = emitted.numbering.moments(solution.y)(stack, np.zeros(len(state.base.variables)))
        least = np.minimum(least, [values.real, -values.real])
        # Where the residuals take a visible part of the range, the next solves are finer.
        if (-1 if upper else 1) * values[factor].real - max(bound, known) > 0.3 * widths[factor]:
            tolerance = max(tolerance / 10, _TOLERANCE**3)
