"""The state of a search. Steps offer it points, bounds, lemmas and splits, and it checks each.

A step in a worker process has a copy of this state. That copy does the checking, and passes each
change that it accepts on to the original.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np

from polyopf.backends import get_backend
from polyopf.deadline import Deadline
from polyopf.machine import available_cores
from polyopf.model.certificate import Certificate, Lemma, Tightening
from polyopf.model.tolerances import FEASIBILITY, GAP_FLOOR, relative_gap
from polyopf.options import Options
from polyopf.proofs.boxes import Box
from polyopf.proofs.files import Evidence, Lemmas
from polyopf.proofs.lemmas.prover import Prover
from polyopf.proofs.remainder import proven_bound
from polyopf.proofs.writing import checked_lemmas
from polyopf.search.incumbent import Found, Incumbent
from polyopf.search.solved import Solved
from polyopf.search.task import LocalSolution, Task
from polyopf.search.tree import Node

_LEMMA_MARGIN = 1e-7  # of a proven range, so that it is proven on another machine too
_SAME_BOUND = 0.02  # bounds within this share of the allowed gap say the same

log = logging.getLogger("polyopf")
_Method = TypeVar("_Method", bound=Callable[..., None])


@dataclass(frozen=True, eq=False)
class Round:
    """One attempt at a bound. `raised` names the groups above order 1; `ratios` are by clique."""

    step: str
    bound: float
    mismatch: float | None = None
    raised: tuple[str, ...] = ()
    ratios: np.ndarray = field(default_factory=lambda: np.zeros(0))
    seconds: float = 0.0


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

    indivisible: bool = False
    """An open leaf of the tree would gain nothing by a split."""

    settled: bool = False
    """No further step can be expected to help."""


def _shared(method: _Method) -> _Method:
    """A change of state. In a worker, the parent process makes it too."""

    @wraps(method)
    def both(self: Search, *given: Any) -> None:
        method(self, *given)
        if self.send is not None:
            self.send((method.__name__, given))

    return cast(_Method, both)


class Search:
    """The incumbent, the tree and the clock. `deadline` is that of the step that is running."""

    def __init__(
        self, task: Task, options: Options, deadline: Deadline, timings: Timings | None = None
    ) -> None:
        self.task, self.options, self.deadline = task, options, deadline
        self.backend = get_backend(options.backend)
        self.threads = options.threads or available_cores()
        self.timings = timings or Timings()
        self.incumbent, self.findings = Incumbent(task), Findings()
        self.plain = Node(lambda: task.problem, None, "plain")
        """The problem as it was given, for the steps that need no cuts."""
        self.root = Node(task.with_cuts, None, "") if task.with_cuts else self.plain
        self._nodes = {node.path: node for node in (self.plain, self.root)}
        self.boxes: Box | None = None
        """The root of spatial branch and bound."""
        self._exact = Lemmas([], -np.inf)
        self.rounds: list[Round] = []
        self.work = 0.0
        """Estimated seconds so far. Choices rest on these and not on the clock, so runs repeat."""
        self.send: Callable[[tuple[str, tuple]], None] | None = None
        self.spare_threads: Callable[[], int] = lambda: 0
        self._clock = time.perf_counter()

    @property
    def solution(self) -> LocalSolution | None:
        return self.incumbent.best.solution if self.incumbent.best else None

    @property
    def point(self) -> np.ndarray | None:
        return None if self.solution is None else self.solution.point

    @property
    def value(self) -> float:
        return self.incumbent.best.value if self.incumbent.best else np.inf

    @property
    def bound(self) -> float:
        by_boxes = min(self.boxes.proven, self.boxes.cutoff) if self.boxes else -np.inf
        return max(self.plain.proven, self.root.proven, by_boxes, self._exact.bound)

    @property
    def proof(self) -> Evidence | None:
        node = self.plain if self.plain.proven >= self.root.proven else self.root
        if node.proven == self.bound:
            return node.proof
        return self._exact if self._exact.bound == self.bound else self.boxes

    @property
    def nodes(self) -> int:
        """The size of the tree."""
        return len(self._nodes) - (self.root is not self.plain)

    @property
    def gap(self) -> float:
        return np.inf if self.point is None else relative_gap(self.value, self.bound)

    def size(self, cost: float) -> float:
        """What a gap is relative to."""
        return max(abs(cost), GAP_FLOOR * self.task.unit)

    def slack(self, cost: float) -> float:
        """The gap that is allowed at a cost."""
        return self.options.gap * self.size(cost)

    @property
    def enough(self) -> float:
        """The least bound that closes the gap."""
        return np.inf if self.point is None else self.value - self.slack(self.value)

    def near(self, bound: float) -> bool:
        return self.point is not None and bound >= self.enough

    @property
    def infeasible(self) -> bool:
        return self.bound == np.inf and self.point is None

    @property
    def closed(self) -> bool:
        return self.bound >= self.enough

    @property
    def done(self) -> bool:
        return self.closed or self.findings.settled or self.deadline.expired

    @property
    def status(self) -> str:
        if self.point is not None:
            return "optimal" if self.closed else "feasible"
        return {np.inf: "infeasible", -np.inf: "failed"}.get(self.bound, "bound_only")

    @property
    def lower_bound(self) -> float | None:
        """The bound to report. A point that uses its tolerance can be cheaper than the optimum."""
        bound = min(self.bound, self.value)
        return float(bound) if np.isfinite(bound) else None

    @property
    def stop_reason(self) -> str | None:
        """What cut the work short, if anything did."""
        return self.deadline.reason or self.findings.obstacle

    def random(self, *purpose: int) -> np.random.Generator:
        """Random numbers that depend on the seed, and on how far the search has come."""
        return np.random.default_rng([self.options.seed, len(self.incumbent.found), *purpose])

    def offer_point(self, solution: LocalSolution) -> bool:
        """Keep a point if it is feasible, and say whether it is."""
        with np.errstate(all="ignore"):
            value, violation = self.task.judge(solution.point)
        feasible = violation <= FEASIBILITY and self.incumbent.floor <= value < np.inf
        if feasible and np.isfinite(value):
            self._add_point(Found(solution, value))
        return bool(feasible and np.isfinite(value))

    def offer_certificate(self, node: Node, certificate: Certificate) -> float:
        """Keep a certificate of `node.problem` if it is the node's best; return what it proves."""
        lemmas = len(node.tightening.lemmas)
        with np.errstate(all="ignore"):
            bound = proven_bound(node.problem, certificate)
        bound = float(node.after(lemmas).cutoff.min(initial=bound))
        # Of two that prove the same, one with squares says more to a reader.
        bare = node.certificate is not None and not node.certificate.sums.roots.count
        bare = bare and np.isfinite(bound) and not self.near(node.bound) > self.near(bound)
        if bound > node.bound - (_SAME_BOUND * self.slack(bound) if bare else 0):
            self._add_bound(node.path, bound, certificate, lemmas, node.bound)
        return bound

    def offer_lemma(
        self, node: Node, factor: int, upper: bool, certificate: Certificate, after: int
    ) -> float:
        """Keep a certificate of `node.tightened(after).lemma` if it helps; return its bound."""
        ranges = node.tightened(after)
        with np.errstate(all="ignore"):
            bound = proven_bound(ranges.lemma(factor, upper), certificate)
            bound -= _LEMMA_MARGIN * max(abs(bound), 1)
        if np.isfinite(bound) and bound > (-ranges.high if upper else ranges.low)[factor]:
            self._add_lemma(node.path, Lemma(factor, upper, bound, certificate, after))
        return bound

    def offer_split(self, node: Node, variable: int, value: float) -> None:
        """Give a leaf two children, which cover it whatever the value is."""
        if node.division is None and np.isfinite(value):
            self._divide(node.path, variable, float(value))

    def offer_boxes(self, root: Box) -> None:
        """Count what a tree of boxes proves, now and as it grows. It checks its own steps."""
        if root.rows.given.problem is self.task.problem and root.parent is None:
            self.boxes = root

    def offer_exact(self, derive: Callable[[Prover], Any]) -> float:
        """Keep the lemmas that a function derives if they are the best; return what they prove."""
        lemmas = checked_lemmas(self.task.problem, derive)
        self._add_exact(lemmas)
        return lemmas.bound

    def assume_cutoff(self, node: Node) -> None:
        """From now on, the node's lemmas are about the points that cost no more than the best."""
        if self.point is not None and not len(node.tightening.cutoff):
            tangents = self.task.problem.squares(self.point).real
            self._assume(node.path, Tightening(np.array([self.value]), tangents, (), self.point))

    def note(self, **findings: Any) -> None:
        self._note(findings)

    def build_on(self, node: Node, solved: Solved) -> None:
        self._build_on(node.path, solved)

    @_shared
    def discard_points(self, floor: float) -> None:
        """Forget the points that cost less than `floor`, and refuse such points from now on."""
        self.incumbent.discard_below(floor)

    @_shared
    def spend(self, kind: str, seconds: float, work: float) -> None:
        """Count measured seconds under a field of `Timings`, and their estimate as `work`."""
        setattr(self.timings, kind, getattr(self.timings, kind) + seconds)
        self.work += work

    @_shared
    def record(self, round_: Round) -> None:
        """Add a round, which took the time since the one before, and show it."""
        now, bound = time.perf_counter(), round_.bound
        self.rounds.append(replace(round_, seconds=now - self._clock))
        self._clock = now
        if self.send is None:
            words = {np.inf: "infeasible", -np.inf: "no bound"}
            found = words.get(bound, f"bound {self.task.sign * bound:.8g}")
            raised = f", {len(round_.raised)} raised" if round_.raised else ""
            gap = f", gap {self.gap:.2e}" if np.isfinite(self.gap) else ""
            log.info("%s%s: %s%s", round_.step, raised, found, gap)

    def receive(self, change: tuple[str, tuple]) -> None:
        """Make a change that a worker's copy has accepted."""
        getattr(self, change[0])(*change[1])

    @_shared
    def _add_point(self, found: Found) -> None:
        self.incumbent.add(found)

    @_shared
    def _add_bound(
        self, path: str, bound: float, certificate: Certificate, lemmas: int, replaced: float
    ) -> None:
        node = self._nodes[path]
        if bound > node.bound or node.bound == replaced:
            node.set_bound(bound, replace(certificate, narrowing=node.after(lemmas)))

    @_shared
    def _add_exact(self, lemmas: Lemmas) -> None:
        if lemmas.bound > self._exact.bound:
            self._exact = lemmas

    @_shared
    def _add_lemma(self, path: str, lemma: Lemma) -> None:
        self._nodes[path].add_lemma(lemma)

    @_shared
    def _assume(self, path: str, tightening: Tightening) -> None:
        self._nodes[path].assume(tightening)

    @_shared
    def _divide(self, path: str, variable: int, value: float) -> None:
        self._nodes |= {child.path: child for child in self._nodes[path].divide(variable, value)}

    @_shared
    def _note(self, findings: dict[str, Any]) -> None:
        self.findings = replace(self.findings, **findings)

    @_shared
    def _build_on(self, path: str, solved: Solved) -> None:
        node = self._nodes[path]
        node.relaxation, node.cheapest = solved, node.cheapest or solved
