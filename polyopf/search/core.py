"""A search. Steps offer it points, bounds, lemmas and splits, and it checks each before it counts.

A step in a worker process has a copy of the search. That copy does the checking, and sends each
change that it accepts on to the original.
"""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from polyopf.backends import get_backend
from polyopf.deadline import Deadline
from polyopf.machine import available_cores
from polyopf.model.certificate import Certificate, Lemma, Tightening
from polyopf.model.tolerances import FEASIBILITY, GAP_FLOOR, relative_gap
from polyopf.options import Options
from polyopf.presolve.rlt.inequalities import HUGE, outward
from polyopf.proofs.boxes import Box, LinearRemainder, Multipliers
from polyopf.proofs.files import Evidence
from polyopf.proofs.lemmas.prover import Prover
from polyopf.proofs.remainder import proven_bound
from polyopf.proofs.writing import checked_lemmas
from polyopf.search import progress
from polyopf.search.accounts import Account
from polyopf.search.incumbent import Found
from polyopf.search.store import Change, Round, Store, Timings
from polyopf.search.task import LocalSolution, Task
from polyopf.search.tree import Node

__all__ = ["Change", "Round", "Search", "Timings", "log"]

# A lemma claims this share less than was proven, so that it is proven on another machine too.
_LEMMA_MARGIN = 1e-7
# Bounds that differ by less than this share of the allowed gap say the same to a user.
_SAME_BOUND = 0.02

log = logging.getLogger("polyopf")
_Result = TypeVar("_Result")


class Search(Store):
    """A store with its options and its backend. Steps read it freely, and change it by its methods.

    `deadline` and `job_threads` are those of the job that is running.
    """

    def __init__(
        self, task: Task, options: Options, deadline: Deadline, timings: Timings | None = None
    ) -> None:
        super().__init__(task, timings or Timings())
        self.options = options
        self.deadline = deadline
        self.backend = get_backend(options.backend)
        self.threads = options.threads or available_cores()
        self.job_threads = 1
        self.accounts: dict[Hashable, Account] = defaultdict(Account)
        """What each step has gained and cost. The scheduler keeps it, for steps to read."""

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker loads the backend itself. Accounts are read before a job, not in it."""
        return vars(self) | {"backend": None, "accounts": defaultdict(Account), "send": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, backend=get_backend(state["options"].backend))

    def spare_threads(self) -> int:
        """The threads that the running job may use beside its own."""
        return self.job_threads - 1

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
        """The best proven lower bound; infinite if there is no feasible point."""
        return max(self.plain.proven, self.root.proven, self.exact.bound)

    @property
    def proof(self) -> Evidence | None:
        node = self.plain if self.plain.proven >= self.root.proven else self.root
        return node.proof if node.proven == self.bound else self.exact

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
            whole = solution.point[self.task.problem.integers].real
            violation = np.abs(whole - np.round(whole)).max(initial=violation)
        feasible = violation <= FEASIBILITY and np.isfinite(value) and value >= self.incumbent.floor
        if feasible:
            self._add_point(Found(solution, value))
        return bool(feasible)

    def offer_certificate(self, node: Node, certificate: Certificate) -> float:
        """Keep a certificate of `node.problem` if it is the node's best; return what it proves."""
        if node.parent is not None and node.box.at_ends:
            return -np.inf  # its exact proof has another cost, in which a variable is a number
        lemmas = len(node.tightening.lemmas)
        with np.errstate(all="ignore"):
            bound = proven_bound(node.problem, certificate)
        bound = float(node.after(lemmas).cutoff.min(initial=bound))
        # Of two that prove the same, one with squares says more to a reader.
        bare = isinstance(node.certificate, Certificate) and not node.certificate.sums.roots.count
        bare = bare and np.isfinite(bound) and not self.near(node.bound) > self.near(bound)
        if bound > node.bound - (_SAME_BOUND * self.slack(bound) if bare else 0):
            self._set_bound(node, bound, certificate, node.bound, lemmas)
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
            self._add_lemma(node, Lemma(factor, upper, bound, certificate, after))
        return bound

    def offer_multipliers(
        self, node: Node, multipliers: Multipliers, cutoff: float
    ) -> LinearRemainder:
        """Keep the bound and the ranges that multipliers of a box's latest frame prove."""
        frame = node.box.frame
        assert frame is not None
        rest = LinearRemainder(frame, multipliers)
        if rest.bound > node.bound:
            self._set_bound(node, rest.bound, rest.combination, node.bound)
        self.offer_ranges(node, lambda box: box.fix_by_reduced_costs(frame, rest, cutoff))
        return rest

    def offer_ranges(self, node: Node, narrow: Callable[[Box], _Result]) -> _Result:
        """Keep the cuts that a function makes, by a box's own rules, in a copy of a leaf's box."""
        box = node.box.copy()
        result = narrow(box)
        if box.cuts and node.division is None and node.bound < np.inf:
            self._narrow(node, box.cuts, box.cutoff)
        return result

    def offer_tree(self, counts: bool = True) -> None:
        """Start branch and bound afresh. Unless the tree `counts`, it only looks for points."""
        self._start_tree(len(self.root.tightening.lemmas), counts)

    def offer_split(
        self, node: Node, variable: int, value: float | None, warm_start: Any = None
    ) -> None:
        """Split a leaf's box at any value of a real variable; for None, at a concave one's ends."""
        lemmas = len(node.tightening.lemmas)
        if node.parent is None or node.division is not None:
            return
        if value is None:
            valid = node.box.is_concave_in(variable) and not lemmas
        else:
            valid = np.isfinite(value) and not self.task.problem.variables.is_complex[variable]
            value = outward(min(value, HUGE), upper=True)
        if valid:
            self._split(node, lemmas, variable, value, warm_start)

    def offer_exact(self, derive: Callable[[Prover], Any]) -> float:
        """Keep the lemmas that a function derives if they are the best; return what they prove."""
        lemmas = checked_lemmas(self.task.problem, derive)
        self._set_exact_bound(lemmas)
        return lemmas.bound

    def assume_cutoff(self, node: Node) -> None:
        """From now on, the node's lemmas are about the points that cost no more than the best."""
        if self.point is not None and not len(node.tightening.cutoff):
            tangents = self.task.problem.squares(self.point).real
            tightening = Tightening(np.array([self.value]), tangents, (), self.point)
            self._set_cutoff(node, tightening)

    def record(self, round_: Round) -> None:
        """Add a round to the history, and show it."""
        super().record(round_)
        if self.send is None:
            progress.show_round(self.task, round_, self.value, self.bound)
