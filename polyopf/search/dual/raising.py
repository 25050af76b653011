"""Selective orders: solve, find where the nearest rank-one point misses most, and raise there."""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model.reformulation import Reformulation
from polyopf.search.core import Search
from polyopf.search.dual.ladder import Ladder
from polyopf.search.dual.small_cliques import raise_small_cliques, uses_small_cliques
from polyopf.search.relaxation import NO_TIME, affordable_seconds, conic_job, in_time, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# A round has stalled when it closes less than this share of the gap or, with no feasible point
# to measure a gap by, takes less than this share off the mismatches.
_PROGRESS = 0.25
# Mismatches under this share of the tolerance are the solver's noise.
_NOISE = 1e-3


@dataclass(frozen=True, eq=False)
class _Climb:
    """The last rung that was solved, its relaxation, and the rounds so far; `stalls` in a row."""

    ladder: Ladder
    last: Solved
    stalls: int = 0
    rounds: int = 0


def raise_orders(search: Search, node: Node, climb: _Climb | None) -> Job | None:
    """Raise the groups that miss most, for as long as any misses at all.

    This goes on from the small cliques, once those are used up.
    """
    if climb is None and uses_small_cliques(search):
        cover = node.memory.get(raise_small_cliques)
        if cover is None or not cover.finished or cover.last.mismatch is None:
            return None
        climb = _Climb(_first_ladder(search, node, cover.last), cover.last)
    return _round(search, node, climb, _NOISE * search.task.mismatch)


def raise_to_rank_one(
    search: Search, node: Node, climb: _Climb | None, rounds: float = np.inf
) -> Job | None:
    """The paper's loop: raise until every mismatch is within the tolerance."""
    last = climb.last if climb else node.relaxation
    if (
        last is None
        or (last.worst or 0) < search.task.mismatch
        or (climb and climb.rounds >= rounds)
    ):
        return None
    return _round(search, node, climb, search.task.mismatch)


def _round(search: Search, node: Node, climb: _Climb | None, least: float) -> Job | None:
    first = node.relaxation
    if first is None or first.mismatch is None:
        return None
    climb = climb or _Climb(_first_ladder(search, node, first), first)
    ladder, last, mismatch = climb.ladder, climb.last, climb.last.mismatch
    assert mismatch is not None
    spare = affordable_seconds(search) / last.seconds - 1
    rung = ladder.next(mismatch, least, climb.stalls, last.work * min(1, max(spare, 0) / 3))
    if rung is None:
        return None
    if spare < 0:
        return Job(lambda: search.note(obstacle=NO_TIME), 0.0)
    lower = ladder.without(rung)
    retreat = replace(climb, ladder=lower, rounds=climb.rounds + 1) if lower else None

    def run() -> _Climb | None:
        before = search.bound
        solved = relax(search, node, rung.plan, raised=rung.raised, admit=in_time(search))
        if solved is None or solved.mismatch is None:
            return retreat
        if search.point is not None:
            gained = solved.bound - last.bound >= _PROGRESS * (search.value - before)
        else:
            gained = solved.mismatch.sum() <= (1 - _PROGRESS) * mismatch.sum()
        stalls = 0 if gained else 1 if rung.base != ladder.base else climb.stalls + 1
        return _Climb(rung, solved, stalls, climb.rounds + 1)

    # A rung can be far larger than the last, so only the smallest stay in this process.
    seconds = 2 * last.seconds + 4 * search.task.pass_seconds
    small = rung.plan.top_order == 2 and np.diff(rung.support.indptr).max() <= 5
    return conic_job(search, run, max(seconds, SHORT * (not small)), if_ended=retreat)


def _first_ladder(search: Search, node: Node, first: Solved) -> Ladder:
    groups = search.task.groups
    assert groups is not None
    steps = Reformulation.plain(node.problem, rectangular=first.plan.hierarchy == "real")
    watched = steps.reformulated_polynomials(node.problem, groups.polynomials)
    support = replace(groups, polynomials=watched).support(len(steps.scale))
    fixed = search.options.hierarchy != "auto"
    return Ladder.first(first.plan, support, search.task.raise_count, fixed)
