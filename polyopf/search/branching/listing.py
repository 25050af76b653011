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
from polyopf.search.scheduler import Job
from polyopf.search.tree import Node

# The search goes on for these seconds and this share of the tree's work so far, and as long again
# after each minimizer that it finds, up to the last figure. So an easy problem stays quick.
_PATIENCE_SECONDS = 0.2
_PATIENCE_SHARE = 0.3
_MAX_SECONDS = 2.0
# Patience is multiplied by this with discrete variables, where ties are common.
_DISCRETE_FACTOR = 2.0
# And by this where the minimizers are not isolated, since their list has no end.
_CONNECTED_FACTOR = 0.1
# Where other steps closed the gap, a tree is grown only up to these numbers of variables: with one
# minimizer known, and with several. On more, it would get nowhere within its patience.
_MAX_VARIABLES_FOR_ONE = 3
_MAX_VARIABLES_FOR_SEVERAL = 12


def list_minimizers(search: Search, root: Node, _: None) -> Job | None:
    """Look for ties if the tree closed the gap, or some variables are discrete."""
    if not _is_listable(search):
        return None
    top = search.tree.top
    discrete = top.box.given.discrete.any() if top else len(search.task.problem.integers)
    closed = top is not None and top.proven >= search.enough
    return Job(partial(_list, search), 0.0) if closed or discrete else None


def list_more_minimizers(search: Search, root: Node, _: None) -> Job | None:
    """Look for ties where other steps closed the gap, if the problem has few variables."""
    known = search.incumbent.minimizers
    if search.findings.listed or known.connected or not _is_listable(search):
        return None
    most = _MAX_VARIABLES_FOR_ONE if len(known) == 1 else _MAX_VARIABLES_FOR_SEVERAL
    return Job(partial(_list, search), 0.0) if len(search.task.problem.variables) <= most else None


def _is_listable(search: Search) -> bool:
    return search.point is not None and search.closed and not search.findings.flat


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
    rules = _KnownMinimizers(), *plugins.branching_rules
    selection = Selection(replace(plugins, branching_rules=rules), listing=True)
    if tree.top is None or tree.top.proven == -np.inf or tree.cutoff < search.enough:
        search.offer_tree(counts=False)  # the proof that is there says more to a reader
    most = cast(PolynomialOptions, search.options).max_minimizers
    discrete = search.task.inequalities.discrete.any()
    patience = _PATIENCE_SECONDS + _PATIENCE_SHARE * tree.work
    patience *= _DISCRETE_FACTOR if discrete else 1
    end = tree.work + max(_MAX_SECONDS, patience)
    if not discrete and tree.work > patience * max(tree.visits, 1):
        end = 0.0  # not even one box would fit
    work_when_found: dict[int, float] = {}

    def go_on() -> bool:
        known = search.incumbent.minimizers
        since = work_when_found.setdefault(len(known), tree.work)
        allowed = patience * (_CONNECTED_FACTOR if known.connected else 1)
        return len(known) < most and tree.work < end and tree.work <= since + allowed

    with linear_turn(search):
        finished = selection.grow(search, tree.open_leaves(cutoff(search)), go_on)
    complete = finished and tree.weakest_stuck_leaf(cutoff(search)) is None
    search.note(listed=True, flat=complete and not search.incumbent.minimizers.connected)
