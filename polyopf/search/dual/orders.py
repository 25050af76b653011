"""Which groups get which order next: raise those that miss most, and escalate on a stall."""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy import sparse

from polyopf.backends.resources import iteration_work
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment, incidence
from polyopf.conic import Cones

# A group is not worth raising while its mismatch is under this share of the worst one.
_MIN_MISMATCH_SHARE = 0.02
# A round may add this much work, in seconds an iteration, however cheap the last one was.
_FREE_WORK = 0.03
# Above this, the blocks of even a few variables are too large to solve.
_MAX_ORDER = 4
# The paper raises this many buses in a round.
_GROUPS_PER_ROUND = 2


@dataclass(frozen=True, eq=False)
class SelectiveOrders:
    """A relaxation: the plan `base`, with an order for each group, and the rules for the next.

    The rows of `support` are the groups' variables. No group goes above the order `top`, and none
    that is `barred` goes up. A round raises `count` groups; more where they are cheap, unless the
    user gave the count. The hierarchy may change, unless the user gave that.
    """

    base: Plan
    support: sparse.csr_array
    orders: np.ndarray
    barred: np.ndarray
    top: int
    count: int
    count_is_given: bool
    hierarchy_is_given: bool

    @staticmethod
    def first(
        base: Plan, support: sparse.csr_array, count: int | None, hierarchy_is_given: bool
    ) -> SelectiveOrders:
        """The orders that the groups already have in a plan."""
        orders = np.full(support.shape[0], base.order)
        cliques = incidence([variables for variables, _ in base.raised], support.shape[1])
        orders[containment(support, cliques)[0]] = base.top_order
        empty = np.diff(support.indptr) == 0
        rules = base.order + 1, count or _GROUPS_PER_ROUND, bool(count), hierarchy_is_given
        return SelectiveOrders(base, support, orders, empty, *rules)

    @property
    def raised(self) -> np.ndarray:
        """The numbers of the groups above the base order."""
        return np.flatnonzero(self.orders > self.base.order)

    @property
    def plan(self) -> Plan:
        sets = np.split(self.support.indices, self.support.indptr[1:-1])
        raised = tuple((tuple(sets[g].tolist()), int(self.orders[g])) for g in self.raised)
        return replace(self.base, raised=self.base.raised + raised)

    def next(
        self, mismatch: np.ndarray, tolerance: float, stalls: int, work: float
    ) -> SelectiveOrders | None:
        """The relaxation to solve next, or None if there is no stronger one.

        Mismatches under `tolerance` count as none. The last `stalls` rounds have gained little,
        and this one may add about `work` seconds an iteration.
        """
        now = replace(self, count=self.count * 2) if stalls and not self.count_is_given else self
        stuck = stalls >= 2 and self.orders[mismatch.argmax()] == self.top
        if stuck and (stronger := now._stronger()):
            return stronger
        count = self.count if self.count_is_given else _GROUPS_PER_ROUND
        higher = replace(self, top=min(self.top + 1, _MAX_ORDER), count=count)
        return (
            now._raise(mismatch, max(tolerance, _MIN_MISMATCH_SHARE * mismatch.max()), work)
            or now._stronger()
            or now._raise(mismatch, tolerance, work)
            or higher._raise(mismatch, tolerance, work)
        )

    def without(self, failed: SelectiveOrders) -> SelectiveOrders | None:
        """The same orders, with the costliest change that led to an unsolved relaxation barred."""
        if failed.base != self.base:
            return None if self.hierarchy_is_given else replace(self, hierarchy_is_given=True)
        new = np.flatnonzero(failed.orders > self.orders)
        sizes = np.diff(self.support.indptr)
        too_large = (sizes >= sizes[new].max()) & (self.orders >= self.orders[new].min())
        return replace(self, barred=self.barred | too_large)

    def _raise(self, mismatch: np.ndarray, tolerance: float, work: float) -> SelectiveOrders | None:
        """Raise by one order the groups that miss most; None if none can be."""
        groups = np.flatnonzero((self.orders < self.top) & ~self.barred & (mismatch > tolerance))
        if not len(groups):
            return None
        if self.count_is_given:
            chosen = np.argsort(-mismatch[groups])[: self.count]
        else:
            cost = np.array([self._work(g) for g in groups.tolist()]) / max(work, _FREE_WORK)
            ranking = np.argsort(-mismatch[groups] / (1 + cost))
            chosen = ranking[: max(self.count, (np.cumsum(cost[ranking]) <= 1).sum())]
        orders = self.orders.copy()
        orders[groups[chosen]] += 1
        return replace(self, orders=orders)

    def _stronger(self) -> SelectiveOrders | None:
        """The same orders in a stronger hierarchy, or else on the enclosing cliques."""
        if not len(self.raised):
            return None
        if self.base.hierarchy == "complex" and not self.hierarchy_is_given:
            return replace(self, base=replace(self.base, hierarchy="phase"))
        if not self.base.enclosing and not self.base.dense:
            return replace(self, base=replace(self.base, enclosing=True))
        return None

    def _work(self, group: int) -> float:
        """About the seconds an iteration of a group's moment and localizing blocks, if raised."""
        size = int(self.support.indptr[group + 1] - self.support.indptr[group])
        order = int(self.orders[group]) + 1
        sides = [comb(size + order - 1, order)] * (1 if self.base.hierarchy == "complex" else 2)
        sides += [comb(size + order - 2, order - 1)] * (3 * size)
        embedded = tuple(2 * side - 1 for side in sides)
        return iteration_work(Cones(semidefinite=embedded, hermitian=tuple(range(len(sides)))))
