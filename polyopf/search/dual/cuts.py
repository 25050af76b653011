"""Add the cuts that enlarge cliques, where the moments are far from rank one."""

from dataclasses import replace

import numpy as np

from polyopf.backends.resources import solve_seconds
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment
from polyopf.compiler.driver import outline
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model import Problem
from polyopf.search.core import Search
from polyopf.search.dual.all_cuts import AllCuts
from polyopf.search.relaxation import affordable_seconds, conic_job, relax
from polyopf.search.scheduler import Job
from polyopf.search.solved import Solved
from polyopf.search.tree import Node

# A round may multiply the solver's time by this: so all rounds cost little more than the last.
_MAX_GROWTH = 3.0
# A round may always take these seconds, in which a few hundred buses get all their cuts at once.
_FREE_SECONDS = 4.0
# It may take this share of the time left, so that small cliques still get their turn.
_MAX_TIME_SHARE = 0.4
# If it closes less than this share of the gap, later steps are better off without its cuts.
_MIN_GAIN = 0.15


def wide_cuts(search: Search, node: Node, _: bool | None) -> Job | None:
    """Solve order 1 again with the most needed of the omitted cuts; go on while that pays."""
    last = node.relaxation
    if last is None or not last.plan.omitted:
        return None
    weights = (node.published(AllCuts) or AllCuts()).weights

    def run() -> bool | None:
        if (plan := _with_more_cuts(search, node.problem, last, weights)) is None:
            return None
        note = f"{node.problem.constraints.redundant.sum() - len(plan.omitted)} cuts"
        solved = relax(search, node, plan, note)
        if solved is None or not solved.usable:
            return None
        if solved.bound - last.bound < _MIN_GAIN * (search.value - last.bound) < np.inf:
            return None
        search.build_on(node, solved)
        can_grow = _MAX_GROWTH * solved.seconds < affordable_seconds(search, _MAX_TIME_SHARE)
        return True if search.point is not None and can_grow else None

    return conic_job(search, run, _MAX_GROWTH * last.seconds + 10 * search.task.pass_seconds)


def _with_more_cuts(
    search: Search, problem: Problem, last: Solved, weights: np.ndarray | None
) -> Plan | None:
    """The plan of `last` with as many more cuts as fit a round; None if not one does.

    A cut is needed as much as the groups that hold it miss rank one, times its multiplier among all
    cuts if those `weights` are known. It costs its size squared.
    """
    groups = search.task.groups
    if groups is None or last.mismatch is None:
        return None
    omitted = np.array(last.plan.omitted)
    support = problem.constraints.support(len(problem.variables))[omitted]
    cut, group = containment(support, groups.support(len(problem.variables)))
    need = np.zeros(len(omitted))
    np.maximum.at(need, cut, last.mismatch[group])
    need *= 1.0 if weights is None else weights[omitted]
    omitted = omitted[np.argsort(-need / np.maximum(np.diff(support.indptr), 1) ** 2)]
    seconds = max(_MAX_GROWTH * last.seconds, _FREE_SECONDS)
    seconds = min(seconds, affordable_seconds(search, _MAX_TIME_SHARE))
    steps = choose_reformulation(problem, last.plan)
    taken = len(omitted)
    while taken and seconds > last.seconds and not search.deadline.expired:
        plan = replace(last.plan, omitted=tuple(np.sort(omitted[taken:]).tolist()))
        if solve_seconds(outline(problem, plan, steps), search.backend) <= seconds:
            return plan
        taken = taken * 2 // 3
    return None
