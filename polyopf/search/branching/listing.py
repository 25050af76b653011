"""With the gap closed, go on for a while with the boxes that may hold other minimizers."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from polyopf.errors import TooLargeError
from polyopf.options import PolynomialOptions
from polyopf.search.branching.heuristics import is_known
from polyopf.search.branching.selection import Selection
from polyopf.search.branching.step import linear_plugins, linear_turn
from polyopf.search.branching.visit import Plugin, Visit, cutoff
from polyopf.search.core import Search
from polyopf.search.primal.reflections import ties_are_likely
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# Listing takes this share of the work so far, and as long again after each minimizer that it finds.
_WORK_SHARE = 0.15
# Where ties are likely, it takes these seconds more; twice as many with discrete variables.
_TIE_SECONDS = 0.2
# On a small problem, new minimizers prolong it by at most these seconds. On others the list seldom
# has an end, and they only double the share.
_MAX_SECONDS = 2.0
# The time is multiplied by this where the minimizers are not isolated, since their list has no end.
_CONNECTED_FACTOR = 0.1
# A problem is small up to these variables, or twice as many if all are discrete. Where other steps
# closed the gap, a tree on more would get nowhere in that time.
_MAX_VARIABLES = 12


def list_minimizers(search: Search, root: Node, _: None) -> Job | None:
    """Look for ties if the tree closed the gap, or some variables are discrete."""
    if not _is_listable(search):
        return None
    top = search.tree.top
    discrete = top.box.given.discrete.any() if top else len(search.task.problem.integers)
    closed = top is not None and top.proven >= search.enough
    affordable = _WORK_SHARE * search.work > search.tree.work / max(search.tree.visits, 1)
    wanted = (closed or discrete) and (affordable or ties_are_likely(search))
    return Job(partial(_list, search), 0.0) if wanted else None


def list_more_minimizers(search: Search, root: Node, _: None) -> Job | None:
    """Look for ties where other steps closed the gap, if the problem has few variables."""
    known = search.incumbent.minimizers
    if search.findings.listed or known.connected or not _is_listable(search):
        return None
    small = len(search.task.problem.variables) <= _MAX_VARIABLES
    return Job(partial(_list, search), 0.0) if small and ties_are_likely(search) else None


def _is_listable(search: Search) -> bool:
    """Whether the gap is closed, and other minimizers are both wanted and possible."""
    wanted = cast(PolynomialOptions, search.options).max_minimizers > 1
    return wanted and search.point is not None and search.closed and not search.findings.flat


class _KnownMinimizers(Plugin):
    """A branching rule that drops a node which holds nothing but a known minimizer."""

    def run(self, visit: Visit) -> None:
        visit.dropped = is_known(visit, visit.node.box.lower, visit.node.box.upper)


def _list(search: Search) -> None:
    """Visit the boxes that may tie with the best point, and note if none is left."""
    tree = search.tree
    try:
        plugins = linear_plugins(search)
    except TooLargeError:
        return
    if tree.top is None or tree.top.proven == -np.inf or tree.cutoff < search.enough:
        search.offer_tree(counts=False)  # the proof that is there says more to a reader
    rules = _KnownMinimizers(), *plugins.branching_rules
    stronger = plugins.stronger if ties_are_likely(search) else ()
    selection = Selection(replace(plugins, stronger=stronger, branching_rules=rules), listing=True)
    most = cast(PolynomialOptions, search.options).max_minimizers
    tie_seconds = _TIE_SECONDS * (1 + search.task.inequalities.discrete.any())
    work_share = _WORK_SHARE * search.work
    most_variables = _MAX_VARIABLES * (1 + search.task.inequalities.discrete.all())
    small = len(search.task.problem.variables) <= most_variables
    end = tree.work + (work_share + _MAX_SECONDS if small else 2 * work_share + _TIE_SECONDS / 2)
    work_when_found: dict[int, float] = {}

    def go_on() -> bool:
        known = search.incumbent.minimizers
        since = work_when_found.setdefault(len(known), tree.work)
        allowed = work_share + tie_seconds * ties_are_likely(search)
        allowed *= _CONNECTED_FACTOR if known.connected else 1
        return len(known) < most and tree.work <= min(since + allowed, end)

    with linear_turn(search):
        finished = selection.grow(search, tree.open_leaves(cutoff(search)), go_on)
    complete = finished and tree.weakest_stuck_leaf(cutoff(search)) is None
    search.note(listed=True, flat=complete and not search.incumbent.minimizers.connected)
