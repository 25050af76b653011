"""Selective orders: solve, find where the nearest rank-one point misses most, and raise there."""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.model.reformulation import Reformulation
from polyopf.search.core import Search
from polyopf.search.dual.orders import SelectiveOrders
from polyopf.search.dual.small_cliques import LastCliques, uses_small_cliques
from polyopf.search.relaxation import NO_TIME, affordable_seconds, conic_job, in_time, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# A round has stalled when it closes less than this share of the gap or, with no feasible point
# to measure a gap by, takes less than this share off the mismatches.
_MIN_GAIN = 0.25
# Mismatches under this share of the tolerance are the solver's noise.
_NOISE_SHARE = 1e-3


@dataclass(frozen=True, eq=False)
class _Progress:
    """The `orders` of the `last` relaxation, and the `rounds` so far; the last `stalls` stalled."""

    orders: SelectiveOrders
    last: Solved
    stalls: int = 0
    rounds: int = 0


def raise_orders(search: Search, node: Node, progress: _Progress | None) -> Job | None:
    """Raise the groups that miss most, for as long as any misses at all.

    Where small cliques are used, this waits until they are used up, and goes on from them.
    """
    if progress is None:
        first = node.relaxation
        if uses_small_cliques(search):
            cliques = node.published(LastCliques)
            first = cliques.solved if cliques else None
        progress = _start(search, node, first)
    return _round(search, node, progress, _NOISE_SHARE * search.task.mismatch) if progress else None


def raise_to_rank_one(
    search: Search, node: Node, progress: _Progress | None, rounds: float = np.inf
) -> Job | None:
    """The paper's loop: raise until all mismatches are within the tolerance, or for `rounds`."""
    now = progress or _start(search, node, node.relaxation)
    if now is None or (now.last.worst or 0) < search.task.mismatch or now.rounds >= rounds:
        return None
    return _round(search, node, now, search.task.mismatch)


def _start(search: Search, node: Node, first: Solved | None) -> _Progress | None:
    """The state before the first round; None until there is a relaxation with mismatches."""
    groups = search.task.groups
    if first is None or first.mismatch is None or groups is None:
        return None
    steps = Reformulation.plain(node.problem, rectangular=first.plan.hierarchy == "real")
    watched = steps.reformulated_polynomials(node.problem, groups.polynomials)
    support = replace(groups, polynomials=watched).support(len(steps.scale))
    given = search.options.hierarchy != "auto"
    orders = SelectiveOrders.first(first.plan, support, search.task.raise_count, given)
    return _Progress(orders, first)


def _round(search: Search, node: Node, now: _Progress, tolerance: float) -> Job | None:
    """The job that solves the next relaxation. If that fails, the step tries a smaller one."""
    last = now.last
    mismatch = last.mismatch
    assert mismatch is not None
    # A round may double the work, but takes only a third of what the time left would allow.
    spare = affordable_seconds(search) / last.seconds - 1
    orders = now.orders.next(mismatch, tolerance, now.stalls, last.work * np.clip(spare / 3, 0, 1))
    if orders is None:
        return None
    if spare < 0:
        return Job(lambda: search.note(obstacle=NO_TIME), 0.0)
    barred = now.orders.without(orders)
    retreat = replace(now, orders=barred, rounds=now.rounds + 1) if barred else None

    def run() -> _Progress | None:
        before = search.bound
        solved = relax(search, node, orders.plan, raised=orders.raised, admit=in_time(search))
        if solved is None or solved.mismatch is None:
            return retreat
        if search.point is not None:
            gained = solved.bound - last.bound >= _MIN_GAIN * (search.value - before)
        else:
            gained = solved.mismatch.sum() <= (1 - _MIN_GAIN) * mismatch.sum()
        stalls = now.stalls + 1 if orders.base == now.orders.base else 1
        return _Progress(orders, solved, 0 if gained else stalls, now.rounds + 1)

    # A relaxation can be far larger than the last, so only the smallest stay in this process.
    seconds = 2 * last.seconds + 4 * search.task.pass_seconds
    small = orders.plan.top_order == 2 and np.diff(orders.support.indptr).max() <= 5
    job = conic_job(search, run, seconds if small else max(seconds, SHORT), if_ended=retreat)
    return replace(job, urgent=not now.rounds)
