"""Bound tightening: prove narrower ranges where that should raise the bound, and cut with them.

A round chooses some deviations (see `presolve.tightening`), compiles one relaxation of the points
that cost no more than the best, and solves it for both ends of the ranges of their `p` and `q`.
Each end is a lemma. The round ends by solving the relaxation again under the lemmas' cuts.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.presolve.tightening import Tightened
from polyopf.search.core import Search
from polyopf.search.dual.all_cuts import (
    AllCuts,
    all_cuts,
    all_cuts_seconds,
    can_scale_dually,
    solve_all_cuts,
)
from polyopf.search.dual.lagrangian import pair_weights
from polyopf.search.dual.range_ends import LEMMA_EFFORT, ConicEnds, ProbedEnds, prove_ends
from polyopf.search.relaxation import (
    affordable_seconds,
    compile_relaxation,
    conic_job,
    gap_tolerance,
    relax,
)
from polyopf.search.scheduler import Job, side_by_side
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# A round takes this share of the time left, since later rounds profit from its cuts...
_TIME_SHARE = 0.15
# ...but at least and at most so many deviations: each round also pays for one whole solve.
_DEVIATIONS_PER_ROUND = (2, 6)
# Lemmas leave so many times the estimate of the solve that ends their round.
_RESERVE = 1.3
# The search keeps the multipliers of every lemma.
_MAX_LEMMAS = 2000
# The share of the gap that a first round is expected to close.
_EXPECTED_GAIN = 0.25
_EXPECTED_LARGE_GAIN = 0.04  # on a network that is large enough for `all_cuts`
# Tightening ends after so many rounds in a row that close less than this share of the gap.
_MAX_STALLS = 4
_MIN_GAIN = 0.02
# Dual scaling takes over where a conic solve is this many times dearer, since it is less exact.
_MIN_COST_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class _Progress:
    """How the rounds so far have gone.

    `failures` adds up, for each deviation, the shares of their widths that its ranges kept when
    they were last solved for. `stalls` counts the rounds in a row that have gained little.
    """

    failures: np.ndarray | float = 0.0
    stalls: int = 0


def tighten_bounds(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """One round as a parallel job, or None if none is possible in the time left.

    It works on the relaxation that the node builds on, or by dual scaling on that with all cuts.
    The scheduler rates it by that relaxation: a stronger one gains in the same proportion.
    """
    now = progress or _Progress()
    variables = node.base.variables
    lemmas = len(node.tightening.lemmas)
    if search.point is None or not node.base.identities.products.count or lemmas >= _MAX_LEMMAS:
        return None
    if not np.isfinite(variables.upper - variables.lower).all():
        return None
    published = node.published(AllCuts)
    is_probed = published.solved is not None if published else _prefers_dual_scaling(search, node)
    last = (published and published.solved) or node.relaxation
    if last is None:
        return None
    solve = all_cuts_seconds(search) if is_probed else last.seconds
    whole = solve + 2 * search.task.pass_seconds
    seconds_left = affordable_seconds(search, like=last)
    each = 4 * LEMMA_EFFORT * whole / min(search.threads, 4)  # a deviation has four ends
    count = int(np.clip(_TIME_SHARE * seconds_left / each, *_DEVIATIONS_PER_ROUND))
    if (_RESERVE + LEMMA_EFFORT) * whole > seconds_left:
        return None
    reached = last.bound

    def run() -> _Progress | None:
        nonlocal reached
        failures, solved = _round(search, node, last, now.failures, count, is_probed, whole)
        if solved is not None and solved.usable:
            reached = solved.bound
            if not is_probed:
                search.build_on(node, solved)
            gained = solved.bound - last.bound >= _MIN_GAIN * (search.value - last.bound)
            if (stalls := 0 if gained else now.stalls + 1) < _MAX_STALLS:
                return replace(now, failures=failures, stalls=stalls)
        if not is_probed:
            return None
        search.publish(node, AllCuts())
        return _Progress(failures)

    job = conic_job(search, run, count * each + whole)
    expected = _EXPECTED_LARGE_GAIN if search.accounts[all_cuts].total else _EXPECTED_GAIN
    return replace(job, parallel=True, bound=lambda: reached, expected_gain=expected)


def _prefers_dual_scaling(search: Search, node: Node) -> bool:
    """Whether it would take far less time than the conic solver has."""
    conic = node.relaxation
    is_dear = conic is not None and conic.seconds > _MIN_COST_RATIO * all_cuts_seconds(search)
    return is_dear and can_scale_dually(search)


def _round(
    search: Search,
    node: Node,
    last: Solved,
    failures: np.ndarray | float,
    count: int,
    is_probed: bool,
    seconds: float,
) -> tuple[np.ndarray | float, Solved | None]:
    """Tighten up to `count` deviations, and solve again in about these `seconds`.

    Returns the new `failures`, and that solve if it had a result.
    """
    search.assume_cutoff(node)
    before = node.tightened()
    lemmas = len(node.tightening.lemmas)
    values = last.expected(before.base, before.identities.factors).real
    if is_probed:  # those moments may lie outside the ranges, and the best point does not
        values = before.identities.factors(node.tightening.point).real
    variances = np.maximum(last.determinants(before.base, before.pairs), 0)
    score = _scores(search, before, variances, values) / (1 + failures) ** 2
    chosen = np.argsort(-score)[: min(count, (score > 0).sum())]
    factors = before.identities.members[before.deviations[chosen], 1:]
    if not len(chosen) or (ends := _ends(search, node, before, last, is_probed)) is None:
        return failures, None
    reserve = _RESERVE * seconds * last.pace
    prove = partial(prove_ends, search, node, ends, lemmas, values, reserve)
    spreads = np.repeat(np.sqrt(variances[chosen]), 2)
    side_by_side(search, prove, list(zip(factors.ravel().tolist(), spreads, strict=True)))
    old, new = ((each.high - each.low)[factors].sum(axis=1) for each in (before, node.tightened()))
    failures = 0.8 * failures + np.zeros(len(score))  # others' cuts may help it next time
    failures[chosen] += np.divide(new, old, np.ones(len(chosen)), where=old > 0)
    if (proven := len(node.tightening.lemmas)) == lemmas:
        return failures, last
    if is_probed:
        return failures, solve_all_cuts(search, node, f"{proven} ranges")
    tolerance = gap_tolerance(search, last.bound) / 10
    return failures, relax(search, node, last.plan, f"{proven} ranges", tolerance=tolerance)


def _ends(
    search: Search, node: Node, state: Tightened, last: Solved, is_probed: bool
) -> ConicEnds | ProbedEnds | None:
    """What proves the ends of ranges under the cutoff; None if it cannot be had."""
    if is_probed:
        return ProbedEnds.of(search, state, last.bound, (node.published(AllCuts) or AllCuts()).warm)
    compiled = compile_relaxation(search, state.lemma(0, False), last.plan)
    return None if compiled is None else ConicEnds(compiled)


def _scores(
    search: Search, state: Tightened, variances: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For each deviation, roughly what the bound would gain if its identity held in some moments.

    They break it by the `variances`, which are the determinants for its two variables; `values`
    are the factors' there. Once tightened, a deviation counts by what narrower ranges may yet cut
    off: solving again leaves about 0.7 of the secants' slack. It keeps a fiftieth of its score.
    """
    excess = variances.copy()
    factors = state.identities.members[state.deviations, 1:]
    slack = ((state.high - values) * (values - state.low))[factors].sum(axis=1)
    tried = np.isin(state.deviations, state.chosen)
    excess[tried] = np.maximum(excess - 0.7 * slack, excess / 50)[tried]
    return excess * pair_weights(search, state.pairs)
