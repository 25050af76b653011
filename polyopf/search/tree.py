"""The tree of branch and bound, and the proof that it holds."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from polyopf.model import Problem
from polyopf.model.certificate import Certificate, Lemma, Split, Tightening
from polyopf.presolve.branching import branch
from polyopf.presolve.tightening import Tightened
from polyopf.search.solved import Solved

_Record = TypeVar("_Record")


@dataclass(frozen=True, eq=False)
class _Division:
    variable: int
    value: float
    tightening: Tightening
    children: tuple[Node, Node]


class Node:
    """A part of the feasible set. `path` has a 0 or a 1 for each split above it: below or above.

    `bound` is what the node's own `certificate` proves, and `proven` what it proves with its
    descendants. `relaxation` is the one that later steps build on, `cheapest` the first that was,
    and `memory` has what each step's last round here returned.
    """

    def __init__(self, given: Callable[[], Problem], parent: Node | None, path: str) -> None:
        self._given, self.parent, self.path = given, parent, path
        self.bound = self.proven = -np.inf
        self.certificate: Certificate | None = None
        self.tightening = Tightening()
        self.division: _Division | None = None
        self.relaxation: Solved | None = None
        self.cheapest: Solved | None = None
        self.memory: dict[Any, Any] = {}
        self.records: dict[type, Any] = {}
        self._states: dict[int, Tightened] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"memory": {}}

    def published(self, kind: type[_Record]) -> _Record | None:
        """The last record of this type that a step has published here."""
        return self.records.get(kind)

    @cached_property
    def base(self) -> Problem:
        """The problem with the ancestors' lemmas and splits."""
        return self._given()

    def tightened(self, lemmas: int | None = None) -> Tightened:
        """The ranges after this many of the node's lemmas, or after all. It needs a cutoff."""
        count = len(self.tightening.lemmas) if lemmas is None else lemmas
        if count not in self._states:
            start = max(known for known in self._states if known < count)
            state = self._states[start]
            for lemma in self.tightening.lemmas[start:count]:
                state = state.given(lemma.factor, lemma.upper, lemma.bound)
            self._states = {0: self._states[0], start: self._states[start], count: state}
        return self._states[count]

    @property
    def problem(self) -> Problem:
        """`base` with the cuts of this node's own lemmas."""
        return self.tightened().problem if self.tightening.lemmas else self.base

    def assume(self, tightening: Tightening) -> None:
        self.tightening, self._states = tightening, {0: Tightened.of(self.base, tightening)}

    def add_lemma(self, lemma: Lemma) -> None:
        self.tightening = replace(self.tightening, lemmas=(*self.tightening.lemmas, lemma))

    def after(self, lemmas: int) -> Tightening:
        """What a certificate cites if it was found after this many lemmas."""
        known = self.tightening
        return replace(known, lemmas=known.lemmas[:lemmas]) if lemmas else _NONE

    def set_bound(self, bound: float, certificate: Certificate) -> None:
        self.bound, self.certificate = bound, certificate
        node: Node | None = self
        while node is not None:
            node.proven, node = max(node.bound, node._by_children), node.parent

    def divide(self, variable: int, value: float) -> tuple[Node, Node]:
        # Lemmas that come later are not the children's.
        frozen = self.problem if self.tightening.lemmas else None

        def child(above: bool) -> Node:
            def given() -> Problem:
                return branch(frozen or self.base, variable, value, above)

            return Node(given, self, self.path + "01"[above])

        lemmas = self.after(len(self.tightening.lemmas))
        self.division = _Division(variable, value, lemmas, (child(False), child(True)))
        return self.division.children

    @property
    def _by_children(self) -> float:
        if self.division is None:
            return -np.inf
        least = min(child.proven for child in self.division.children)
        return float(self.division.tightening.cutoff.min(initial=least))

    @property
    def proof(self) -> Certificate | Split | None:
        """What proves `proven`, without the splits that add nothing."""
        if self.division is None or self.bound >= self._by_children:
            return self.certificate
        split = self.division
        below, above = (child.proof for child in split.children)
        return Split(split.tightening, split.variable, split.value, below, above)

    def lowest(self, enough: float, taken: Collection[str] = ()) -> Node | None:
        """The leaf of least bound under this node, if that is under `enough`.

        Subtrees whose paths are `taken` are passed over.
        """
        heap = [(self.proven, -len(self.path), self.path, self)]
        while heap and heap[0][0] < enough:
            node = heapq.heappop(heap)[-1]
            if node.path in taken:
                continue
            if node.division is None:
                return node
            for child in node.division.children:
                heapq.heappush(heap, (child.proven, -len(child.path), child.path, child))
        return None


_NONE = Tightening()
