"""Tighten a first-order relaxation with cuts, where its moments are far from rank one."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from polyopf.backends.resources import iteration_work
from polyopf.compiler import Plan
from polyopf.compiler.cliques import containment
from polyopf.compiler.driver import outline
from polyopf.compiler.scaling import choose_reformulation
from polyopf.model import Groups, Problem
from polyopf.search.core import Search
from polyopf.search.dual.selective import Measured, Selection, first_plan, measure

# A round may multiply the work by this, and may always take this many seconds an iteration.
_GROWTH, _SMALL_WORK = 3.0, 0.1
_PROGRESS = 0.15  # the share of the gap that a round must close for another to follow
_TIME_SHARE = 0.4  # of the time that is left, for one round


@dataclass(frozen=True, eq=False)
class Cuts:
    """The constraints of a search's problem from number `first` on, which are redundant.

    A cut on two variables is nearly free. A wider one enlarges cliques, so it waits until a group
    that holds it has a mismatch; `held` lists those pairs of cut and group.
    """

    first: int
    sizes: np.ndarray
    held: tuple[np.ndarray, np.ndarray]

    @staticmethod
    def adopt(search: Search, stronger: Problem, groups: Groups) -> Cuts:
        """Give the search `stronger`, which is its problem with cuts appended."""
        first, count = len(search.problem.constraints), len(stronger.variables)
        support = stronger.constraints.support(count)[first:]
        search.strengthen(stronger)
        return Cuts(first, np.diff(support.indptr), containment(support, groups.support(count)))

    def first_order(self, search: Search, selection: Selection) -> Measured | None:
        """Solve the first order with the narrow cuts or, if the backend fails, with none."""
        last = self._measure(search, selection, self.sizes <= 2)
        if last is not None and last.mismatch is None and not search.done:
            return self._measure(search, selection, self.sizes < 0)
        return last

    def tighten(self, search: Search, selection: Selection, last: Measured) -> Measured:
        """Add wide cuts, the most needed first, for as long as that closes the gap fast enough."""
        used = self.sizes <= 2
        while not search.done and last.mismatch is not None:
            need = np.zeros(len(used))
            np.maximum.at(need, self.held[0], last.mismatch[self.held[1]])
            waiting = np.flatnonzero(~used)
            waiting = waiting[np.argsort(-need[waiting] / self.sizes[waiting] ** 2)]
            limit = max(min(_GROWTH * last.work, last.affordable(search, _TIME_SHARE)), _SMALL_WORK)
            while len(waiting) and self._work(search, last.plan, used, waiting) > limit:
                waiting = waiting[: len(waiting) * 2 // 3]
            if not len(waiting):
                break
            before, used[waiting] = search.bound, True
            measured = self._measure(search, selection, used)
            if measured is None or measured.mismatch is None:
                break
            last = measured
            if not search.closed:
                search.refine(last.solved.point)
            if not search.bound - before >= _PROGRESS * (search.value - before):
                break
        return last

    def _measure(self, search: Search, selection: Selection, used: np.ndarray) -> Measured | None:
        omitted = tuple((self.first + np.flatnonzero(~used)).tolist())
        plan = replace(first_plan(search.options), omitted=omitted)
        return measure(search, plan, selection.groups, note=f"{used.sum()} cuts")

    def _work(self, search: Search, plan: Plan, used: np.ndarray, more: np.ndarray) -> float:
        kept = np.append(np.ones(self.first, bool), used)
        kept[self.first + more] = True
        part = replace(search.problem, constraints=search.problem.constraints[kept])
        return iteration_work(outline(part, plan, choose_reformulation(part, plan)))
