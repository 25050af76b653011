"""Add the cuts that enlarge cliques, where the moments are far from rank one."""

import numpy as np

from polyopf.backends.resources import solve_seconds
from polyopf.compiler.cliques import containment
from polyopf.compiler.driver import outline
from polyopf.compiler.scaling import choose_reformulation
from polyopf.search.core import Search
from polyopf.search.dual.first_order import cut_sizes, with_cuts
from polyopf.search.relaxation import affordable_seconds, conic_job, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# A round may multiply the solver's time by this, and may always take this many seconds.
_GROWTH, _SMALL_SECONDS = 3.0, 4.0
_PROGRESS = 0.15  # the share of the gap that a round must close for another to follow
_TIME_SHARE = 0.4  # of the time that is left, for one round


def wide_cuts(search: Search, node: Node, _: bool | None) -> Job | None:
    """One round adds the most needed cuts. Another follows if it closed the gap fast enough."""
    last = node.relaxation
    if last is None or not last.plan.omitted:
        return None

    def run() -> bool | None:
        used, before = _chosen(search, node, last), search.bound
        if used is None:
            return None
        solved = relax(search, node, with_cuts(search, used), f"{used.sum()} cuts")
        if solved is None or not solved.usable:
            return None
        if search.bound - before < _PROGRESS * (search.value - before) < np.inf:
            return None  # later steps are better served by the cheaper relaxation
        search.build_on(node, solved)
        can_grow = _GROWTH * solved.seconds < affordable_seconds(search, _TIME_SHARE)
        return (search.point is not None and can_grow) or None

    return conic_job(search, run, _GROWTH * last.seconds + 10 * search.task.pass_seconds)


def _chosen(search: Search, node: Node, last: Solved) -> np.ndarray | None:
    """The cuts of `last` and more, as a mask. A cut is needed as much as its groups miss."""
    groups, problem, sizes = search.task.groups, node.problem, cut_sizes(search, node)
    if groups is None or last.mismatch is None:
        return None
    first, count = len(search.task.problem.constraints), len(problem.variables)
    cut, group = containment(node.base.constraints.support(count)[first:], groups.support(count))
    need = np.zeros(len(sizes))
    np.maximum.at(need, cut, last.mismatch[group])
    waiting = np.array(last.plan.omitted) - first
    waiting = waiting[np.argsort(-need[waiting] / sizes[waiting] ** 2)]
    limit = min(
        max(_GROWTH * last.seconds, _SMALL_SECONDS), affordable_seconds(search, _TIME_SHARE)
    )
    steps, taken = choose_reformulation(problem, last.plan), len(waiting)
    while taken and limit > last.seconds and not search.deadline.expired:
        used = np.ones(len(sizes), bool)
        used[waiting[taken:]] = False
        if solve_seconds(outline(problem, with_cuts(search, used), steps), search.backend) <= limit:
            return used
        taken = taken * 2 // 3
    return None
