"""The tree of branch and bound: its nodes, their lemmas and their bounds.

Only the methods of `Store` alter it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from polyopf.model import Problem
from polyopf.model.certificate import Certificate, Tightening
from polyopf.presolve.tightening import Tightened
from polyopf.proofs.boxes import Box, Combination, Cut
from polyopf.proofs.tree import Limit, Subtree, TreeProof, limits_of, within
from polyopf.search.accounts import Account
from polyopf.search.solved import Solved
from polyopf.search.task import Task

_Record = TypeVar("_Record")
_TOP = "top "  # the path of the first box; each split adds a 0 for below or a 1 for above
_NO_LEMMAS = Tightening()


@dataclass(eq=False)
class Division:
    """How a node is covered by its `children`, which are given by their paths.

    They have the lemmas of `tightening`, and speak only of points that cost at most `cutoff`. A
    box is cut into its `halves` at `variable` and `value`. The root has one child, the first box.
    """

    children: tuple[str, ...]
    tightening: Tightening
    cutoff: float
    variable: int = -1
    value: float | None = None


class Node:
    """The whole feasible set, or the part of it in a `box`.

    `bound` is what the node's own `certificate` proves, `proven` what it proves with its
    descendants, and `inherited` the best bound of the boxes above it. `relaxation` is the solved
    one that later steps build on.
    """

    box: Box

    def __init__(
        self, tree: Tree, path: str, outer: Callable[[], Problem], parent: Node | None = None
    ) -> None:
        self.tree = tree  # comes first, so that pickling goes through the nodes without recursion
        self.path = path
        self.outer = outer
        """Gives the problem with the ancestors' lemmas."""
        self.parent = parent
        self.number = len(tree.nodes)
        self.bound = self.proven = self.inherited = -np.inf
        self.certificate: Certificate | Combination | None = None
        self.tightening = _NO_LEMMAS
        self.division: Division | None = None
        self.relaxation: Solved | None = None
        self.warm_start: Any = None
        """What the parent's relaxator has left for this node's."""
        self.stuck = False
        """Whether the node has been visited, and no split would help it."""
        self.records: dict[type, Any] = {}
        self._cited_limits: tuple[Limit, ...] | None = None
        self._states: dict[int, Tightened] = {}

    @property
    def depth(self) -> int:
        """The number of splits above a box."""
        return len(self.path) - len(_TOP)

    @property
    def children(self) -> list[Node]:
        return [self.tree.nodes[path] for path in self.division.children] if self.division else []

    @property
    def known_bound(self) -> float:
        """The best bound of this box and of those that hold it."""
        return max(self.bound, self.inherited)

    def published(self, kind: type[_Record]) -> _Record | None:
        """The last record of this type that a step has published here."""
        return self.records.get(kind)

    @property
    def limits(self) -> tuple[Limit, ...]:
        """The ranges that `base` has. They follow the box until a proof cites them."""
        if self._cited_limits is not None:
            return self._cited_limits
        return limits_of(self.box) if self.parent else ()

    @cached_property
    def base(self) -> Problem:
        """The problem with the ancestors' lemmas, and with rows for the `limits` at its end."""
        return within(self.outer(), self.limits)

    @property
    def problem(self) -> Problem:
        """`base` with the cuts of this node's own lemmas."""
        return self.tightened().problem if self.tightening.lemmas else self.base

    def tightened(self, lemmas: int | None = None) -> Tightened:
        """The ranges after this many of the node's lemmas, or after all. It needs a cutoff."""
        count = len(self.tightening.lemmas) if lemmas is None else lemmas
        if not self._states:
            self._states = {0: Tightened.of(self.base, self.tightening)}
        if count not in self._states:
            start = max(known for known in self._states if known < count)
            state = self._states[start]
            for lemma in self.tightening.lemmas[start:count]:
                state = state.given(lemma.factor, lemma.upper, lemma.bound)
            self._states = {0: self._states[0], start: self._states[start], count: state}
        return self._states[count]

    def after(self, lemmas: int) -> Tightening:
        """What a certificate cites if it was found after this many lemmas."""
        known = self.tightening
        return replace(known, lemmas=known.lemmas[:lemmas]) if lemmas else _NO_LEMMAS

    def cite_limits(self) -> None:
        """Keep `limits` as they are now, whatever cuts follow: a proof is about them."""
        self._cited_limits = self.limits

    def narrow(self, cuts: list[Cut]) -> None:
        """Add cuts to the box."""
        self.box.take(cuts)
        vars(self).pop("base", None)
        if self.box.empty:
            self.set_bound(np.inf, None)

    def leave(self, stuck: bool, finished: bool) -> None:
        """End a visit, and free what it needed. All but the warm start can be made again."""
        self.stuck = stuck
        self.box.frame = None
        vars(self).pop("base", None)
        if finished:
            self.warm_start = None

    def set_bound(self, bound: float, certificate: Certificate | Combination | None) -> None:
        """Replace the node's own bound. With no certificate, it is that of an empty box."""
        self.bound = bound
        self.certificate = certificate
        if bound == np.inf:
            self.tree.leaves.pop(self.path, None)
        self.update_proven()

    def update_proven(self) -> None:
        """Carry a change of this node's bound or division up to the root."""
        node: Node | None = self
        while node is not None and (proven := max(node.bound, node._by_children)) != node.proven:
            node.proven = proven
            node = node.parent

    @property
    def _by_children(self) -> float:
        if self.division is None:
            return -np.inf
        return min(self.division.cutoff, *[child.proven for child in self.children])

    @property
    def proof(self) -> Certificate | TreeProof | None:
        """What proves `proven` for the whole problem, without the splits that add nothing."""
        if self.division is None or self.bound >= self._by_children:
            assert not isinstance(self.certificate, Combination)
            return self.certificate
        division = self.division
        top = self.children[0]._subtree()
        return TreeProof(self.base, division.tightening, self.tree.cutoff, top)

    def _subtree(self) -> Subtree:
        division = self.division
        if division is None or self.bound >= self._by_children:
            cited = self.limits if isinstance(self.certificate, Certificate) else ()
            return Subtree(self.box, cited, self.certificate)
        cited = self.limits if division.tightening.lemmas else ()
        children = tuple(child._subtree() for child in self.children)
        split = division.variable, division.value
        return Subtree(self.box, cited, None, division.tightening, *split, children)


class Tree:
    """The nodes by their paths, and what has been learnt in visiting the boxes.

    `plain` is the problem as it was given, and `root` that with the task's cuts. The boxes start
    under the root once a step has asked for them. `leaves` are those that may hold a point and
    have not been split, and `cutoff` is the least that any box has assumed.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self.nodes: dict[str, Node] = {}
        self.plain = Node(self, "plain", lambda: task.problem)
        self.root = Node(self, "root", task.with_cuts) if task.with_cuts else self.plain
        self._clear()

    def _clear(self) -> None:
        self.nodes = {node.path: node for node in (self.plain, self.root)}
        self.leaves: dict[str, Node] = {}
        self.cutoff = np.inf
        self.visits = 0
        self.work = 0.0
        """The estimated seconds of the visits."""
        self.accounts: dict[str, Account] = defaultdict(Account)
        """What each plug-in, and splitting, has gained and cost."""
        self.split_gains = np.zeros(len(self._task.problem.variables))
        """By variable: the shares of their gaps that children have closed, summed."""
        self.split_counts = np.zeros_like(self.split_gains)

    @property
    def top(self) -> Node | None:
        """The first box, if there is one."""
        return self.nodes.get(_TOP)

    def open_leaves(self, level: float) -> list[Node]:
        """The leaves whose bound is under a level, in the order in which they were made."""
        return [leaf for leaf in self.leaves.values() if leaf.known_bound < level]

    def weakest_stuck_leaf(self, level: float) -> Node | None:
        """Of the leaves under a level that no split would help, the one of least bound."""
        stuck = (leaf for leaf in self.leaves.values() if leaf.stuck and leaf.known_bound < level)
        return min(stuck, key=lambda leaf: leaf.known_bound, default=None)

    def start(self, lemmas: int, counts: bool) -> None:
        """Drop all boxes, and give the root one for the whole problem after its first `lemmas`.

        Unless the tree `counts`, what it proves does not reach the root.
        """
        self._clear()
        self._add_children(self.root, lemmas, {_TOP: Box.whole(self._task.inequalities)})
        if not counts:
            self._limit_root(-np.inf)

    def split(self, node: Node, lemmas: int, variable: int, value: float | None) -> None:
        """Give a leaf its box's `halves` as children, with the first `lemmas` of the leaf."""
        below, above = node.box.halves(variable, value)
        self.leaves.pop(node.path, None)
        self._add_children(node, lemmas, {node.path + "0": below, node.path + "1": above})
        assert node.division is not None
        node.division.variable = variable
        node.division.value = value

    def assume_cutoff(self, cutoff: float) -> None:
        """From now on, the boxes say nothing of points that cost more than this."""
        if cutoff < self.cutoff:
            self.cutoff = cutoff
            self._limit_root(cutoff)

    def _limit_root(self, most: float) -> None:
        """Let the boxes prove no more than this for the root."""
        assert self.root.division is not None
        self.root.division.cutoff = min(self.root.division.cutoff, most)
        self.root.update_proven()

    def _add_children(self, node: Node, lemmas: int, boxes: dict[str, Box]) -> None:
        tightening = node.after(lemmas)
        cutoff = float(tightening.cutoff[0]) if lemmas else np.inf
        node.division = Division(tuple(boxes), tightening, cutoff)

        def tightened() -> Problem:
            return node.tightened(lemmas).problem if lemmas else node.base

        outer = tightened if lemmas or node.parent is None else node.outer
        for path, box in boxes.items():
            child = Node(self, path, outer, node)
            child.box = box
            child.inherited = node.known_bound if node.parent else -np.inf
            self.nodes[path] = child
            if box.empty:
                child.bound = child.proven = np.inf
            else:
                self.leaves[path] = child
        node.update_proven()
