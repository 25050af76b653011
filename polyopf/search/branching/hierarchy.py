"""When the steps of the moment hierarchy are ready, on a problem that the tree works on too.

A relaxation cannot be taken in small pieces. So it waits until the tree has worked for about as
long as it will take, and less long if the hierarchy has lately closed the gap faster.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.model import Problem
from polyopf.search.branching.selection import Selection
from polyopf.search.branching.step import (
    MomentNodes,
    TreeStatus,
    conic_branching,
    conic_plugins,
    linear_branching,
)
from polyopf.search.core import Search
from polyopf.search.dual.exact.step import exact_squares
from polyopf.search.dual.hierarchy import plans
from polyopf.search.dual.hierarchy.step import Progress, hierarchy, next_seconds
from polyopf.search.dual.hierarchy.uncertified import settle_for_estimate
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# The first relaxation comes before the tree if it is this quick, on at most this many variables.
_QUICK_SECONDS = 0.02
_FEW_VARIABLES = 3
# It also does on so many variables that a tree would get nowhere. That is sooner so at a degree
# over 2 with few constraints.
_MANY_VARIABLES = 300
_MANY_LOOSE_VARIABLES = 15
# The hierarchy's seconds for each second of the tree, while it gains less than the tree, and more.
_SHARE_WHEN_BEHIND = 0.7
_SHARE_WHEN_AHEAD = 3.0
# The same once it has worked in vain; and with discrete variables, which no order makes whole.
_SHARE_WHEN_IN_VAIN = 0.05
# A tree with a bound first works these seconds alone, in which it closes most easy problems.
_MIN_TREE_SECONDS = 0.1
# The tree has stalled if it would close less than this share of the gap by working as long again.
# The hierarchy has worked in vain if it has lately closed less.
_MIN_GAIN = 0.1
# The tree takes over a relaxation of the hierarchy if its own gap is this many times as wide...
_MIN_LEAD = 20.0
# ...and there is time for this many nodes.
_MIN_NODES = 5
# The seconds of rounding and exact checking in a level of exact squares, beside its solve.
_LEVEL_SECONDS = 0.02


def hierarchy_in_turn(search: Search, node: Node, progress: Progress | None) -> Job | None:
    """The hierarchy's next job, once it is due."""
    problem = search.task.problem
    status = node.published(TreeStatus)
    if status is None:
        first = progress is None and _goes_first(problem)
        job = hierarchy(search, node, None) if first else None
    elif status.idle:
        return hierarchy(search, node, progress)
    else:
        if progress is None and status.has_first_order and problem.polynomials.degrees.max() <= 2:
            progress = Progress(stage=2, rounds=1)
        job = (
            hierarchy(search, node, progress, plan_first=True)
            if _is_due(search, progress)
            else None
        )
    return job and replace(job, urgent=True)


def moments_in_turn(search: Search, node: Node, selection: Selection | None) -> Job | None:
    """Where a relaxation of the hierarchy is far ahead of the tree, start anew with it as nodes.

    If that tree gets stuck, linear nodes start again.
    """
    like = search.findings.guide
    top = search.tree.top
    if node.published(MomentNodes):
        job = conic_branching(search, node, selection)
        return job or Job(partial(search.publish, node, MomentNodes(active=False)), 0.0)
    if like is None or top is None or not top.box.is_bounded or search.tree.work < SHORT:
        return None
    far_ahead = _MIN_LEAD * (search.value - like.bound) < search.value - top.proven < np.inf
    if not far_ahead or _MIN_NODES * like.seconds > search.deadline.remaining:
        return None

    def run() -> Selection:
        search.publish(node, MomentNodes(active=True))
        search.build_on(node, like)
        search.offer_tree()
        return Selection(conic_plugins(search, like))

    return Job(run, 0.0, urgent=True)


@dataclass(frozen=True)
class _NextLevel:
    """The level at which the exact squares go on; None if they do not."""

    level: int | None


def exact_squares_in_turn(search: Search, node: Node, level: int | None) -> Job | None:
    """Each further level waits for the tree too. So does the first, where that can split a pole."""
    if (job := exact_squares(search, node, level)) is None:
        return None
    status = node.published(TreeStatus)
    waits = (level or 0) + 2 * bool(len(search.task.problem.lifts))
    if not (status and status.idle) and search.tree.work < waits * (
        waits * _LEVEL_SECONDS + job.seconds
    ):
        return None

    def run() -> int | None:
        search.publish(node, _NextLevel(None))  # this stands if the worker is ended
        search.publish(node, following := _NextLevel(job.run()))
        return following.level

    return replace(job, run=run)


def settle_in_turn(search: Search, node: Node, tried: float | None) -> Job | None:
    """An uncertified bound ends the search only after the exact squares have had their turns."""
    level = (node.published(_NextLevel) or _NextLevel(0)).level
    waiting = level is not None and exact_squares(search, node, level) is not None
    return None if waiting else settle_for_estimate(search, node, tried)


def _goes_first(problem: Problem) -> bool:
    """Whether the first relaxation is a better start than the tree."""
    if len(problem.integers) or len(problem.lifts):
        return False
    degrees = problem.polynomials.degrees
    count = len(problem.variables)
    polytope = len(degrees) > count + 1 and degrees[1:].max() <= 1 and degrees[0] <= 2
    quick = plans.dense_seconds(problem, (max(int(degrees.max()), 1) + 1) // 2) <= _QUICK_SECONDS
    loose = degrees.max() > 2 and len(problem.constraints) < count / 2
    many = count > (_MANY_LOOSE_VARIABLES if loose else _MANY_VARIABLES)
    return many or (count <= _FEW_VARIABLES and quick and not polytope)


def _is_due(search: Search, progress: Progress | None) -> bool:
    """Whether the hierarchy has earned its next job, by the scheduler's accounts."""
    problem = search.task.problem
    own = search.accounts[hierarchy_in_turn]
    tree = search.accounts[linear_branching]
    seconds = next_seconds(search, progress, search.task.linearization.largest_clique)
    if search.threads > 1 and seconds >= SHORT and tree.total > SHORT:
        return True  # it runs beside the tree
    no_bound = search.root.children[0].proven == -np.inf
    if no_bound and len(problem.integers) and len(problem.lifts):
        return False  # a pole between whole values leaves no relaxation a bound
    if (moments := search.root.published(MomentNodes)) and moments.active:
        tree = search.accounts[moments_in_turn]
        return own.total + seconds <= tree.total
    if tree.total < _MIN_TREE_SECONDS and not no_bound:
        return False
    expected = tree.rate * tree.total  # the share of the gap that as much work again would close
    in_vain = own.total > SHORT and own.gain < _MIN_GAIN
    if not no_bound and (in_vain or search.task.inequalities.discrete.any()):
        share = _SHARE_WHEN_IN_VAIN
    elif no_bound or own.rate > tree.rate or (tree.total > SHORT and expected < _MIN_GAIN):
        share = _SHARE_WHEN_AHEAD
    else:
        share = _SHARE_WHEN_BEHIND / max(expected, 1)
    return own.total + seconds <= share * tree.total
