"""Raise the order or branch: the hierarchy's share of the time, beside the tree of boxes.

A relaxation cannot be taken in small pieces. So it waits until the tree has worked for about as
long as it will take, and less long if the hierarchy has lately closed the gap faster, or the
tree has stalled.
"""

from dataclasses import dataclass, replace

import numpy as np

from polyopf.search.core import Search
from polyopf.search.dual.exact.step import exact_squares
from polyopf.search.dual.hierarchy import plans
from polyopf.search.dual.hierarchy.step import Progress, hierarchy, next_seconds
from polyopf.search.dual.hierarchy.uncertified import settle_for_estimate
from polyopf.search.dual.spatial.step import spatial_branching
from polyopf.search.dual.spatial.tree import Tree
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node
from polyopf.workers import SHORT

# The first relaxation comes before the tree if it takes these seconds on so few variables; or on so
# many that a tree would get nowhere, which is sooner so at high degree with few constraints.
_AT_ONCE, _FEW, _MANY, _LARGE = 0.02, 3, 15, 300
_STALLED = 0.1  # of the gap: the tree would close less by working as long again
_LEVEL_SECONDS = 0.02
_BEHIND, _AHEAD = 0.4, 3.0  # the hierarchy's work for each second of the tree's


@dataclass(frozen=True)
class _Record:
    """The hierarchy's work so far, and the share of the gap that its last round closed a second."""

    progress: Progress | None = None
    work: float = 0.0
    rate: float = 0.0


def hierarchy_in_turn(search: Search, node: Node, record: _Record | None) -> Job | None:
    """The hierarchy's next job, once it is due."""
    record = record or _Record()
    tree, alone = _tree(node)
    quadratic = search.task.problem.polynomials.degrees.max() <= 2
    if record.progress is None and tree and quadratic and tree.has_first_order and not alone:
        record = _Record(Progress(stage=2, rounds=1))  # the tree has had order 1, and more
    if not (alone or (_is_due(search, record, tree) if tree else _goes_first(search, record))):
        return None
    job = hierarchy(search, node, record.progress, wary=tree is not None and not alone)
    if job is None:
        return None

    def run() -> _Record | None:
        work, gap = search.work, search.value - search.bound
        progress = job.run()
        if progress is None:
            return None
        work, left = search.work - work + 3 * search.task.pass_seconds, search.value - search.bound
        share = 1 - left / gap if 0 < gap < np.inf else float(left < gap)
        solved = progress.rounds > (record.progress or Progress()).rounds
        return _Record(progress, record.work + work, share / work if solved else record.rate)

    ended = job.if_ended and _Record(job.if_ended, record.work + job.seconds)
    return replace(job, run=run, if_ended=ended, due=not alone)


def exact_squares_in_turn(search: Search, node: Node, level: int | None) -> Job | None:
    """Each further level waits for the tree too. So does the first, where that can split a pole."""
    (tree, alone), job = _tree(node), exact_squares(search, node, level)
    if job is None or alone:
        return job
    waits = (level or 0) + 2 * bool(len(search.task.problem.lifts))
    seconds = waits * (waits * _LEVEL_SECONDS + job.seconds)
    return job if (tree.work if tree else 0.0) >= seconds else None


def settle_in_turn(search: Search, node: Node, tried: float | None) -> Job | None:
    """An uncertified bound ends the search only after the exact squares have had their turns."""
    level = node.memory.get(exact_squares_in_turn, 0)
    waiting = level is not None and exact_squares(search, node, level) is not None
    return None if waiting else settle_for_estimate(search, node, tried)


def _tree(node: Node) -> tuple[Tree | None, bool]:
    """The tree, and whether it has nothing more to do."""
    tree: Tree | None = node.memory.get(spatial_branching)
    return tree, tree.exhausted if tree else spatial_branching in node.memory


def _goes_first(search: Search, record: _Record) -> bool:
    problem = search.task.problem
    if record.progress is not None or len(problem.integers) or len(problem.lifts):
        return False
    degrees, count = problem.polynomials.degrees, len(problem.variables)
    polytope = len(degrees) > count + 1 and degrees[1:].max() <= 1 and degrees[0] <= 2
    quick = plans.dense_seconds(problem, (max(int(degrees.max()), 1) + 1) // 2) <= _AT_ONCE
    loose = degrees.max() > 2 and len(problem.constraints) < count / 2
    return count > (_MANY if loose else _LARGE) or (count <= _FEW and quick and not polytope)


def _is_due(search: Search, record: _Record, tree: Tree) -> bool:
    seconds = next_seconds(search, record.progress, tree.width)
    if search.threads > 1 and seconds >= SHORT and tree.work > SHORT:
        return True  # it runs beside the tree
    problem = search.task.problem
    if tree.root.proven == -np.inf and len(problem.integers) and len(problem.lifts):
        return False  # a pole between whole values leaves no relaxation a bound
    stalled = tree.work > SHORT and tree.rate * tree.work < _STALLED
    ahead = record.rate > tree.rate or stalled or tree.root.proven == -np.inf
    return record.work + seconds <= (_AHEAD if ahead else _BEHIND) * tree.work
