"""Which relaxation to try next: raise the groups that miss most, and escalate on a stall."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np
from scipy import sparse

from polyopf.backends.resources import iteration_work
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment, incidence
from polyopf.conic import Cones

# A group is not worth raising while its mismatch is under this share of the worst one.
_WORTH_RAISING = 0.02
# A round may add at least this much work, in seconds an iteration, however cheap the last one was.
_SMALL_WORK = 0.03
_TOP_ORDER = 4


@dataclass(frozen=True, eq=False)
class Ladder:
    """One rung: the `orders` of the groups, whose variables are the rows of `support`.

    No group goes above `top`, and none that is `barred` goes up. `count` groups are raised in a
    round, and more where they are cheap unless it is `exact`. A `fixed` hierarchy stays.
    """

    base: Plan
    support: sparse.csr_array
    orders: np.ndarray
    barred: np.ndarray
    top: int
    count: int
    exact: bool
    fixed: bool

    @staticmethod
    def first(base: Plan, support: sparse.csr_array, count: int | None, fixed: bool) -> "Ladder":
        orders, barred = np.full(support.shape[0], base.order), np.diff(support.indptr) == 0
        sets = incidence([variables for variables, _ in base.raised], support.shape[1])
        orders[containment(support, sets)[0]] = base.top_order
        return Ladder(base, support, orders, barred, base.order + 1, count or 2, bool(count), fixed)

    @property
    def raised(self) -> np.ndarray:
        return np.flatnonzero(self.orders > self.base.order)

    @property
    def plan(self) -> Plan:
        sets = np.split(self.support.indices, self.support.indptr[1:-1])
        raised = tuple((tuple(sets[g].tolist()), int(self.orders[g])) for g in self.raised)
        return replace(self.base, raised=self.base.raised + raised)

    def next(self, mismatch: np.ndarray, least: float, stalls: int, work: float) -> "Ladder | None":
        """The next rung, or None at the top.

        Mismatches under `least` count as none. `stalls` rounds in a row have gained little, and
        this one may add about `work` seconds an iteration.
        """
        ladder = replace(self, count=self.count * 2) if stalls and not self.exact else self
        stuck = stalls >= 2 and self.orders[mismatch.argmax()] == self.top
        if stuck and (stronger := ladder._stronger()):
            return stronger
        worth = max(least, _WORTH_RAISING * mismatch.max())
        return (
            ladder._raise(mismatch, worth, work)
            or ladder._stronger()
            or ladder._raise(mismatch, least, work)
            or ladder._higher(mismatch, least, work)
        )

    def without(self, failed: "Ladder") -> "Ladder | None":
        """This rung, with the costliest step to a rung that could not be solved ruled out."""
        if failed.base != self.base:
            return replace(self, fixed=True, base=self.base) if not self.fixed else None
        new = np.flatnonzero(failed.orders > self.orders)
        sizes = np.diff(self.support.indptr)
        too_large = (sizes >= sizes[new].max()) & (self.orders >= self.orders[new].min())
        return replace(self, barred=self.barred | too_large)

    def _raise(self, mismatch: np.ndarray, least: float, work: float) -> "Ladder | None":
        open_ = np.flatnonzero((self.orders < self.top) & ~self.barred & (mismatch > least))
        if not len(open_):
            return None
        cost = np.array([self._work(group) for group in open_.tolist()])
        allowance = max(work, _SMALL_WORK)
        ranking = np.argsort(-mismatch[open_] / (1 + (not self.exact) * cost / allowance))
        cheap = 0 if self.exact else int((np.cumsum(cost[ranking]) <= allowance).sum())
        orders = self.orders.copy()
        orders[open_[ranking[: max(self.count, cheap)]]] += 1
        return replace(self, orders=orders)

    def _stronger(self) -> "Ladder | None":
        """The same groups in a stronger relaxation."""
        if not len(self.raised):
            return None
        if self.base.hierarchy == "complex" and not self.fixed:
            return replace(self, base=replace(self.base, hierarchy="phase"))
        if not self.base.enclosing and not self.base.dense:
            return replace(self, base=replace(self.base, enclosing=True))
        return None

    def _higher(self, mismatch: np.ndarray, least: float, work: float) -> "Ladder | None":
        if self.top >= _TOP_ORDER:
            return None
        count = self.count if self.exact else 2
        return replace(self, top=self.top + 1, count=count)._raise(mismatch, least, work)

    def _work(self, group: int) -> float:
        """Seconds an iteration for the group's blocks at its next order, roughly."""
        size, order = int(np.diff(self.support.indptr)[group]), int(self.orders[group]) + 1
        sides = [comb(size + order - 1, order)] * (1 if self.base.hierarchy == "complex" else 2)
        sides += [comb(size + order - 2, order - 1)] * (3 * size)
        embedded = tuple(2 * side - 1 for side in sides)
        return iteration_work(Cones(semidefinite=embedded, hermitian=tuple(range(len(sides)))))
