"""All that a search knows, and the records by which that changes.

A change is a plain record, which can be pickled. `Search` makes one from each offer that it has
checked. A worker process applies it to its own copy of the store, and sends it on to the original.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polyopf.conic import ConicStatus
from polyopf.model.certificate import Certificate, Lemma, Tightening
from polyopf.proofs.boxes import Combination, Cut
from polyopf.proofs.files import Lemmas
from polyopf.search.incumbent import Found, Incumbent
from polyopf.search.solved import Solved
from polyopf.search.task import Task
from polyopf.search.tree import Tree

# What a plug-in has gained counts for this much less after each of its turns.
_DECAY = 0.9


@dataclass(frozen=True, eq=False)
class Round:
    """One attempt at a bound. `raised` names the groups above order 1; `ratios` are by clique.

    If it was one conic solve, it has that solver's status, and the bound that the solver may have
    lost by its failure or inaccuracy.
    """

    step: str
    bound: float
    mismatch: float | None = None
    raised: tuple[str, ...] = ()
    ratios: np.ndarray = field(default_factory=lambda: np.zeros(0))
    seconds: float = 0.0
    solver_status: ConicStatus | None = None
    solver_loss: float = 0.0


@dataclass
class Timings:
    """Seconds spent so far, summed over workers; several searches may add to one record."""

    compile: float = 0.0
    solver: float = 0.0
    local: float = 0.0


@dataclass(frozen=True, eq=False)
class Findings:
    """What steps have seen, and not proved."""

    obstacle: str | None = None
    """Why the last relaxation was not solved."""

    guide: Solved | None = None
    """The latest relaxation with usable moments."""

    unbounded: bool = False
    """The cost kept falling far from the origin."""

    refuted: bool = False
    """A solver called a relaxation infeasible."""

    flat: bool = False
    """A flat moment matrix, or a strictly convex Lagrangian, left no room for other minimizers."""

    listed: bool = False
    """The tree, or several orders, have been searched for other minimizers in vain."""

    estimate: tuple[float, Certificate] | None = None
    """The best bound that holds only near the solution."""

    uncertified: bool = False
    """Unbounded variables kept a relaxation from its bound, or left it without one."""

    confirmed: bool = False
    """A search far off found nothing under the `estimate`."""

    settled: bool = False
    """No further step can be expected to help."""


class Store:
    """The points, the tree with its lemmas and bounds, and the record of the work so far."""

    def __init__(self, task: Task, timings: Timings) -> None:
        self.task = task
        self.timings = timings
        self.incumbent = Incumbent(task)
        self.findings = Findings()
        self.tree = Tree(task)
        self.plain = self.tree.plain
        self.root = self.tree.root
        self.exact = Lemmas([], -np.inf)
        """The best bound that has been derived in exact arithmetic."""
        self.rounds: list[Round] = []
        self.work = 0.0
        """Estimated seconds so far. Choices rest on these and not on the clock, so runs repeat."""
        self.last_round_time = time.perf_counter()


@dataclass(frozen=True, eq=False)
class NewPoint:
    """A point that the task's judge has found feasible."""

    found: Found

    def apply(self, store: Store) -> None:
        store.incumbent.add(self.found)


@dataclass(frozen=True, eq=False)
class NewFloor:
    """Points that cost less than `floor` live off the feasibility tolerance, and are dropped."""

    floor: float

    def apply(self, store: Store) -> None:
        store.incumbent.discard_below(self.floor)


@dataclass(frozen=True, eq=False)
class NewBound:
    """A certificate that proves `bound` for a node. It is to replace the bound `replaced`."""

    path: str
    bound: float
    certificate: Certificate | Combination
    replaced: float
    lemmas: int = 0
    """How many of the node's lemmas the certificate cites."""

    def apply(self, store: Store) -> None:
        node = store.tree.nodes[self.path]
        certificate = self.certificate
        if isinstance(certificate, Certificate):
            node.cite_limits()
            certificate = replace(certificate, narrowing=node.after(self.lemmas))
        if self.bound > node.bound or node.bound == self.replaced:
            node.set_bound(self.bound, certificate)


@dataclass(frozen=True, eq=False)
class NewRanges:
    """Cuts of a leaf's box, which hold for the points that cost at most `cutoff`."""

    path: str
    cuts: list[Cut]
    cutoff: float

    def apply(self, store: Store) -> None:
        store.tree.assume_cutoff(self.cutoff)
        store.tree.nodes[self.path].narrow(self.cuts)


@dataclass(frozen=True, eq=False)
class NewExactBound:
    """Lemmas about the whole problem, which the exact checker has accepted."""

    lemmas: Lemmas

    def apply(self, store: Store) -> None:
        if self.lemmas.bound > store.exact.bound:
            store.exact = self.lemmas


@dataclass(frozen=True, eq=False)
class NewCutoff:
    """The cutoff under which a node's lemmas will hold."""

    path: str
    tightening: Tightening

    def apply(self, store: Store) -> None:
        node = store.tree.nodes[self.path]
        node.cite_limits()
        node.tightening = self.tightening


@dataclass(frozen=True, eq=False)
class NewLemma:
    """A proven range of one of the factors in the problem's identities."""

    path: str
    lemma: Lemma

    def apply(self, store: Store) -> None:
        node = store.tree.nodes[self.path]
        node.tightening = replace(node.tightening, lemmas=(*node.tightening.lemmas, self.lemma))


@dataclass(frozen=True, eq=False)
class NewTree:
    """Branch and bound starts afresh from one box, with the root's first `lemmas`."""

    lemmas: int
    counts: bool

    def apply(self, store: Store) -> None:
        store.tree.start(self.lemmas, self.counts)


@dataclass(frozen=True, eq=False)
class NewSplit:
    """A leaf gets two children, with its first `lemmas` and a `warm_start` for their relaxator."""

    path: str
    lemmas: int
    variable: int
    value: float | None
    warm_start: Any

    def apply(self, store: Store) -> None:
        node = store.tree.nodes[self.path]
        store.tree.split(node, self.lemmas, self.variable, self.value)
        for child in node.children:
            child.warm_start = self.warm_start


@dataclass(frozen=True, eq=False)
class NewVisit:
    """The end of a visit to a node. If it is `finished`, there will be no other."""

    path: str
    seconds: float
    stuck: bool
    finished: bool

    def apply(self, store: Store) -> None:
        store.tree.visits += 1
        store.tree.work += self.seconds
        store.tree.nodes[self.path].leave(self.stuck, self.finished)


@dataclass(frozen=True, eq=False)
class NewGain:
    """A turn for an account of the tree; for that of splitting, with the split's `variable`."""

    account: str
    gain: float
    seconds: float
    variable: int | None

    def apply(self, store: Store) -> None:
        store.tree.accounts[self.account].add(self.gain, self.seconds, _DECAY)
        if self.variable is not None:
            store.tree.split_gains[self.variable] += self.gain
            store.tree.split_counts[self.variable] += 1


@dataclass(frozen=True, eq=False)
class NewRelaxation:
    """The solved relaxation of a node that later steps build on."""

    path: str
    solved: Solved

    def apply(self, store: Store) -> None:
        node = store.tree.nodes[self.path]
        node.relaxation = self.solved
        node.cheapest = node.cheapest or self.solved


@dataclass(frozen=True, eq=False)
class NewRecord:
    """What a step publishes at a node for other steps. It replaces the last record of its type."""

    path: str
    record: Any

    def apply(self, store: Store) -> None:
        store.tree.nodes[self.path].records[type(self.record)] = self.record


@dataclass(frozen=True, eq=False)
class NewFindings:
    """New values for some fields of `Findings`."""

    fields: dict[str, Any]

    def apply(self, store: Store) -> None:
        store.findings = replace(store.findings, **self.fields)


@dataclass(frozen=True, eq=False)
class NewRound:
    """A line of the search's history. It took the time since the one before."""

    round: Round

    def apply(self, store: Store) -> None:
        now = time.perf_counter()
        store.rounds.append(replace(self.round, seconds=now - store.last_round_time))
        store.last_round_time = now


@dataclass(frozen=True, eq=False)
class NewWork:
    """Measured `seconds` for the field `kind` of `Timings`, and their estimate `work`."""

    kind: str
    seconds: float
    work: float

    def apply(self, store: Store) -> None:
        setattr(store.timings, self.kind, getattr(store.timings, self.kind) + self.seconds)
        store.work += self.work
