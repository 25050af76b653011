"""Selective orders: solve, find where the nearest rank-one point misses most, raise there."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from polyopf.backends.resources import iteration_work
from polyopf.compiler import Plan
from polyopf.conic import Cones
from polyopf.errors import TooLargeError
from polyopf.model import Groups
from polyopf.model.reformulation import Reformulation
from polyopf.model.tolerances import GAP_FLOOR
from polyopf.options import Options
from polyopf.search.core import Search, Solved
from polyopf.search.dual.ladder import Ladder

# A round has stalled when it closes less than this share of the gap or, with no feasible point
# to measure a gap by, takes less than this share off the mismatches.
_PROGRESS = 0.25
# Mismatches under this share of the tolerance are the solver's noise.
_NOISE = 1e-3
# A smaller relaxation says little of the pace of large ones: assume this many iterations.
_TIMED_WORK, _ITERATIONS = 0.05, 40
_NO_TIME = "the next relaxation would not end within the time limit"


@dataclass(frozen=True, eq=False)
class Selection:
    """The `groups` to watch, the mismatch that counts as none, and how many to raise a round."""

    groups: Groups
    tolerance: float
    count: int | None = None


@dataclass(frozen=True, eq=False)
class Measured:
    """A solved relaxation and the mismatch of each group, if its moments are usable."""

    solved: Solved
    mismatch: np.ndarray | None
    rung: Ladder | None = None
    """Where a climb was when it solved this, so that a later one can go on from there."""

    @property
    def plan(self) -> Plan:
        return self.solved.compiled.plan

    @property
    def worst(self) -> float | None:
        return None if self.mismatch is None else float(self.mismatch.max(initial=0))

    @property
    def work(self) -> float:
        return iteration_work(self.solved.compiled.emitted.program.cones)

    def affordable(self, search: Search, share: float) -> float:
        """The work that would take a share of the time left, at this relaxation's pace."""
        pace = self.solved.solution.seconds / self.work if self.work > _TIMED_WORK else _ITERATIONS
        return share * search.deadline.remaining / pace


def first_plan(options: Options) -> Plan:
    """The relaxation that the options ask for, or the cheapest that they allow."""
    order = options.order or 1
    hierarchy = options.hierarchy
    if hierarchy == "auto":
        hierarchy = "complex" if order == 1 else "phase"
    return Plan(order=order, hierarchy=hierarchy, dense=options.dense, minors=options.minors)  # type: ignore[arg-type]


def mismatches(solved: Solved, groups: Groups) -> np.ndarray | None:
    if not solved.usable:
        return None
    missed = solved.expected(groups.polynomials) - groups.polynomials(solved.point)
    return np.sqrt(np.bincount(groups.owner, np.abs(missed) ** 2, len(groups)))


def measure(
    search: Search,
    plan: Plan,
    groups: Groups,
    raised: np.ndarray | None = None,
    note: str = "",
    admit: Callable[[Cones], None] = lambda cones: None,
) -> Measured | None:
    """Solve one relaxation and record its round."""
    solved = search.relax(plan, admit=admit)
    if solved is None:
        return None
    measured = Measured(solved, mismatches(solved, groups))
    if raised is None or not len(raised):
        raised = np.arange(len(groups) * (plan.order > 1))
    order = max([plan.order, *(order for _, order in plan.raised)])
    step = f"order {order}" + f" {plan.hierarchy}" * (order > 1) + " enclosing" * plan.enclosing
    step += f", {note}" * bool(note)
    search.record(
        step, solved.bound, solved, measured.worst, tuple(groups.labels[g] for g in raised)
    )
    return measured


def _in_time(most: float, cones: Cones) -> None:
    if iteration_work(cones) > most:
        raise TooLargeError(_NO_TIME)


def raise_orders(
    search: Search, selection: Selection, last: Measured, aided: bool, rounds: int = 1000
) -> Measured:
    """Climb from a solved relaxation, and return the last one with usable moments.

    If `aided`, each round's point is refined, and the climb ends when the gap closes. If not, no
    local solver runs, and it ends when every mismatch is within the tolerance.
    """
    groups, plan = selection.groups, last.plan
    steps = Reformulation.plain(search.problem, rectangular=plan.hierarchy == "real")
    reformulated = Groups(
        groups.labels,
        steps.reformulated_polynomials(search.problem, groups.polynomials),
        groups.owner,
    )
    ladder = Ladder.first(
        plan,
        reformulated.support(len(steps.scale)),
        selection.count,
        search.options.hierarchy != "auto",
    )
    if last.rung is not None:  # what was ruled out for lack of time is open again
        ladder = replace(last.rung, barred=ladder.barred, fixed=ladder.fixed)
    least, stalls = selection.tolerance * (_NOISE if aided else 1), 0
    for _ in range(rounds):
        if last.mismatch is None or search.deadline.expired or search.infeasible:
            break
        if search.closed if aided else last.mismatch.max(initial=0) < selection.tolerance:
            break
        most = last.affordable(search, 1.0)
        if most < last.work:
            search.obstacle = _NO_TIME
            break
        rung = ladder.next(last.mismatch, least, stalls, min(last.work, (most - last.work) / 3))
        if rung is None:
            break
        before, admit = search.bound, partial(_in_time, most)
        measured = measure(search, rung.plan, groups, rung.raised, admit=admit)
        if measured is None or measured.mismatch is None:
            lower = ladder.without(rung)
            if lower is None:
                break
            ladder = lower
            continue
        if aided and not search.closed:
            search.refine(measured.solved.point)
        if search.point is not None:
            progress = (search.bound - before) / max(search.value - before, 1e-12 * GAP_FLOOR)
        else:
            progress = 1 - measured.mismatch.sum() / last.mismatch.sum()
        stalls = stalls + 1 if not progress >= _PROGRESS else 0
        if rung.base != ladder.base:
            stalls = min(stalls, 1)
        ladder, last = rung, replace(measured, rung=rung)
    return last
