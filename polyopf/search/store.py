"""All that a search knows, and the methods by which that changes.

A worker process changes its own copy of the store, and sends each call on to the original as a
plain record, which can be pickled.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from polyopf.conic import ConicStatus
from polyopf.model.certificate import Certificate, Lemma, Tightening
from polyopf.proofs.boxes import Combination, Cut
from polyopf.proofs.files import Lemmas
from polyopf.search.incumbent import Found, Incumbent
from polyopf.search.solved import Solved
from polyopf.search.task import Task
from polyopf.search.tree import Node, Tree

# What a plug-in has gained counts for this much less after each of its turns.
_DECAY = 0.9

_Method = TypeVar("_Method", bound=Callable[..., None])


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


class Change(NamedTuple):
    """A call of one of the store's methods, with the `path` of its node if it has one."""

    method: str
    path: str | None
    arguments: tuple
    keywords: dict[str, Any]


def _recorded(method: _Method) -> _Method:
    """Make a method of the store send each call as a `Change`, once it has been applied."""

    @wraps(method)
    def recording(store: Store, *arguments: Any, **keywords: Any) -> None:
        method(store, *arguments, **keywords)
        if store.send is not None:
            path = arguments[0].path if arguments and isinstance(arguments[0], Node) else None
            store.send(Change(method.__name__, path, arguments[bool(path) :], keywords))

    return cast(_Method, recording)


class Store:
    """The points, the tree with its lemmas and bounds, and the record of the work so far.

    No bound depends on its public methods. The others are for offers that have been checked.
    """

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
        self.send: Callable[[Change], None] | None = None
        """In a worker, this passes each change to the parent process."""
        self._last_round_time = time.perf_counter()

    def commit(self, change: Change) -> None:
        """Make a change that a worker's copy has made. Not for steps."""
        node = [] if change.path is None else [self.tree.nodes[change.path]]
        getattr(self, change.method)(*node, *change.arguments, **change.keywords)

    @_recorded
    def note(self, **findings: Any) -> None:
        """Set some fields of `findings`."""
        self.findings = replace(self.findings, **findings)

    @_recorded
    def publish(self, node: Node, record: object, /) -> None:
        """Leave a record for other steps, which read it by `node.published(type(record))`."""
        node.records[type(record)] = record

    @_recorded
    def build_on(self, node: Node, solved: Solved, /) -> None:
        """Make a solved relaxation the one that later steps strengthen at this node."""
        node.relaxation = solved

    @_recorded
    def discard_points(self, floor: float) -> None:
        """Forget the points that cost less than `floor`, and refuse such points from now on."""
        self.incumbent.discard_below(floor)

    @_recorded
    def spend(self, kind: str, seconds: float, work: float) -> None:
        """Count measured seconds under a field of `Timings`, and their estimate as `work`."""
        setattr(self.timings, kind, getattr(self.timings, kind) + seconds)
        self.work += work

    @_recorded
    def credit(
        self, account: str, gain: float, seconds: float, variable: int | None = None
    ) -> None:
        """Enter a turn in one of the tree's accounts. A split's gain also goes to its variable."""
        self.tree.accounts[account].add(gain, seconds, _DECAY)
        if variable is not None:
            self.tree.split_gains[variable] += gain
            self.tree.split_counts[variable] += 1

    @_recorded
    def end_visit(self, node: Node, /, seconds: float, stuck: bool, finished: bool) -> None:
        """Count a visit to a node. It is `stuck` if no split would help it."""
        self.tree.visits += 1
        self.tree.work += seconds
        node.leave(stuck, finished)

    @_recorded
    def record(self, round_: Round) -> None:
        """Add a round to the history. It took the time since the one before."""
        now = time.perf_counter()
        self.rounds.append(replace(round_, seconds=now - self._last_round_time))
        self._last_round_time = now

    @_recorded
    def _add_point(self, found: Found) -> None:
        self.incumbent.add(found)

    @_recorded
    def _set_bound(
        self,
        node: Node,
        bound: float,
        certificate: Certificate | Combination,
        replaced: float,
        lemmas: int = 0,
    ) -> None:
        """Replace the bound `replaced`, or a lesser one. The certificate cites so many `lemmas`."""
        if isinstance(certificate, Certificate):
            node.cite_limits()
            certificate = replace(certificate, narrowing=node.after(lemmas))
        if bound > node.bound or node.bound == replaced:
            node.set_bound(bound, certificate)

    @_recorded
    def _set_exact_bound(self, lemmas: Lemmas) -> None:
        if lemmas.bound > self.exact.bound:
            self.exact = lemmas

    @_recorded
    def _narrow(self, node: Node, cuts: list[Cut], cutoff: float) -> None:
        """Add cuts to a leaf's box, which hold for the points that cost at most `cutoff`."""
        self.tree.assume_cutoff(cutoff)
        node.narrow(cuts)

    @_recorded
    def _set_cutoff(self, node: Node, tightening: Tightening) -> None:
        node.cite_limits()
        node.tightening = tightening

    @_recorded
    def _add_lemma(self, node: Node, lemma: Lemma) -> None:
        node.tightening = replace(node.tightening, lemmas=(*node.tightening.lemmas, lemma))

    @_recorded
    def _start_tree(self, lemmas: int, counts: bool) -> None:
        self.tree.start(lemmas, counts)

    @_recorded
    def _split(
        self, node: Node, lemmas: int, variable: int, value: float | None, warm_start: Any
    ) -> None:
        self.tree.split(node, lemmas, variable, value)
        for child in node.children:
            child.warm_start = warm_start
