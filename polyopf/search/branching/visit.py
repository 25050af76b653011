"""The work on one node: which plug-ins run, in what order, and what they pass to each other."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from polyopf.search.core import Search
from polyopf.search.tree import Node

SPLITTING = "splitting"
"""The name of the account against which the plug-ins that must pay are measured."""

# The cutoff is this share above the best cost, so that it keeps every point that ties with it.
_CUTOFF_MARGIN = 2e-7
# An exact proof takes a few frames of Python's stack for each level.
_MAX_DEPTH = 150
# The plug-ins that must pay run again on a node whose gap they have shrunk by this share.
_MIN_GAIN_TO_REPEAT = 0.25
# Where splitting gains nothing either, a plug-in must have lately gained this to be ahead.
_MIN_ACCOUNT_GAIN = 0.01
# Whatever it has gained, each of those gets this share of the tree's work: deeper nodes may differ.
_MIN_WORK_SHARE = 0.06
# The gain of a turn that closes a node. Others gain the logarithm of the gap's ratio, up to this.
_MAX_GAIN = 2.0
# The estimated seconds of a visit, beside those that its plug-ins count.
_VISIT_SECONDS = 6e-4


class Plugin:
    """A propagator, relaxator, heuristic or branching rule. It acts by making offers."""

    stops_itself = False
    """Whether it gives up early when it gains nothing, so that `seconds` only orders it."""

    @property
    def name(self) -> str:
        """The name of its account in the tree."""
        return type(self).__name__

    def seconds(self, visit: Visit) -> float:
        """About how long `run` would take; infinite if it is of no use on this node."""
        return 0.0

    def run(self, visit: Visit) -> None:
        raise NotImplementedError


@dataclass(frozen=True)
class Plugins:
    """The plug-ins of a tree, by their roles."""

    propagators: Sequence[Plugin]
    """They narrow each node's box before each run of the `relaxator`."""

    relaxator: Plugin
    """It bounds every node."""

    stronger: Sequence[Plugin] = ()
    """Propagators and relaxators that run, quickest first, while they gain more than splitting."""

    heuristics: Sequence[Plugin] = ()
    """They look for feasible points near the relaxation's."""

    branching_rules: Sequence[Plugin] = ()
    """They are asked in their order, until one has split the node."""


@dataclass(frozen=True, eq=False)
class Relaxed:
    """What a relaxator reports of a node, for the other plug-ins."""

    point: np.ndarray | None
    """The values of the variables; None if the solve gave none."""

    errors: Callable[[], np.ndarray]
    """For each variable, about how much of the gap its terms cause by missing their monomials."""

    splittable: np.ndarray
    """A mask of the variables whose ranges shape the relaxation."""

    lower: np.ndarray
    upper: np.ndarray
    """The ranges of the variables."""

    unit: float = 1.0
    """About how much the cost varies over the node."""

    warm_start: Callable[[], Any] = lambda: None
    """Gives what the relaxator needs to start from this solution."""

    rise: Callable[[int, float, bool], float] | None = None
    """Given a variable, an end and whether to keep above it: about how much the bound rises."""


class Visit:
    """One turn of work on a leaf. While `listing`, points that tie with the best are sought too."""

    def __init__(self, search: Search, node: Node, plugins: Plugins, listing: bool) -> None:
        self.search = search
        self.node = node
        self.listing = listing
        self.relaxed: Relaxed | None = None
        """The report of the latest relaxator."""
        self.relax_seconds = 0.0
        """What the first run of the propagators and the relaxator took."""
        self.dropped = False
        """Set by a plug-in that finds nothing more of interest in the node."""
        self._plugins = plugins
        self._began = search.work
        self._relaxed_cuts = 0

    @property
    def point(self) -> np.ndarray | None:
        return self.relaxed.point if self.relaxed else None

    @property
    def cutoff(self) -> float:
        return cutoff(self.search)

    @property
    def enough(self) -> float:
        """The bound at which the node needs no more work."""
        return self.cutoff if self.listing else self.search.enough

    @property
    def done(self) -> bool:
        return self.node.known_bound >= self.enough or self.search.deadline.expired

    @property
    def tree_work(self) -> float:
        """The estimated seconds of all visits so far, with this one."""
        return self.search.tree.work + self.search.work - self._began

    def run(self) -> None:
        """Bound the node, look for points, and split it if it stays open."""
        search = self.search
        node = self.node
        self.relax()
        self.relax_seconds = search.work - self._began
        if node.parent is not None and node.parent.division is not None and node.depth:
            gain = self._gain(node.inherited)
            # A split costs the relaxations of two children.
            search.credit(SPLITTING, gain, 2 * self.relax_seconds, node.parent.division.variable)
        skipped = self._strengthen()
        self._branch()
        for plugin in skipped:  # with no split to make, they are the last resort
            if self._is_stuck() and plugin.seconds(self) < search.deadline.remaining:
                self._run_and_credit(plugin)
                self._branch()
        search.spend("solver", 0.0, _VISIT_SECONDS)
        finished = node.division is not None or node.known_bound >= self.cutoff
        search.end_visit(node, search.work - self._began, self._is_stuck(), finished)

    def relax(self) -> None:
        """Propagate, and solve the relaxation that every node gets."""
        for plugin in self._plugins.propagators:
            plugin.run(self)
        if self.node.bound == np.inf:
            self.relaxed = None
            return
        self._relaxed_cuts = len(self.node.box.cuts)
        self._plugins.relaxator.run(self)

    def find_points(self) -> None:
        """Run the heuristics, if the node is open and its relaxation has a point."""
        for plugin in self._plugins.heuristics:
            if self.point is not None and not self.done:
                plugin.run(self)

    def is_due(self, plugin: Plugin) -> bool:
        """Whether a plug-in has lately closed gaps faster than splitting, or is owed a try."""
        tree = self.search.tree
        seconds = plugin.seconds(self)
        if plugin.stops_itself and seconds < np.inf:
            seconds = 0.0
        if seconds >= self.search.deadline.remaining:
            return False
        account = tree.accounts[plugin.name]
        if not account.total:
            return seconds < self.tree_work  # so a first try at most doubles the time
        ahead = account.gain > _MIN_ACCOUNT_GAIN and account.rate > tree.accounts[SPLITTING].rate
        return ahead or account.total < _MIN_WORK_SHARE * tree.work

    def _strengthen(self) -> list[Plugin]:
        """Run the stronger plug-ins that are due, while that helps. Return those that never ran."""
        node = self.node
        skipped = list(self._plugins.stronger)
        while self.point is not None and not self.done:
            bound = node.bound
            unbounded = np.isinf(node.box.upper - node.box.lower).sum()
            if not node.depth:
                self.find_points()
            for plugin in sorted(self._plugins.stronger, key=lambda each: each.seconds(self)):
                if self.point is not None and not self.done and self.is_due(plugin):
                    self._run_and_credit(plugin)
                    skipped = [each for each in skipped if each is not plugin]
            gained_range = np.isinf(node.box.upper - node.box.lower).sum() < unbounded
            if self._gain(bound) < _MIN_GAIN_TO_REPEAT and not gained_range:
                break
        return skipped

    def _run_and_credit(self, plugin: Plugin) -> None:
        bound = self.node.bound
        began = self.search.work
        plugin.run(self)
        self.search.credit(plugin.name, self._gain(bound), self.search.work - began)

    def _branch(self) -> None:
        self.find_points()
        for rule in self._plugins.branching_rules if self.node.depth < _MAX_DEPTH else ():
            if self._is_open():
                rule.run(self)

    def _is_open(self) -> bool:
        return not (self.done or self.dropped or self.node.division)

    def _is_stuck(self) -> bool:
        """Whether the node stays open, and no later cut calls for another relaxation."""
        return self._is_open() and len(self.node.box.cuts) == self._relaxed_cuts

    def _gain(self, before: float) -> float:
        """What the node's bound has gained since it was `before`: about the share of the gap."""
        after = self.node.bound
        if after >= self.enough:
            return _MAX_GAIN
        if before == -np.inf:
            return _MAX_GAIN / 4 * (before < after)
        unit = self.relaxed.unit if self.relaxed else 1.0
        gap = self.enough - before if self.enough < np.inf else abs(before) + unit
        left = 1 - max(after - before, 0) / gap if gap > 0 else 1.0
        return float(-np.log(max(left, np.exp(-_MAX_GAIN))))


def cutoff(search: Search) -> float:
    """The cost above which points are of no interest: just above the best."""
    return search.value + min(_CUTOFF_MARGIN, search.options.gap) * search.size(search.value)
