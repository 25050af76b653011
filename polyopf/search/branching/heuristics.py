"""Plug-ins that look for feasible points near the point of a node's relaxation."""

from collections import Counter

import numpy as np

from polyopf.search.branching.visit import Plugin, Visit
from polyopf.search.primal.local_search import local_search_of, solve_locally
from polyopf.search.primal.local_solve import run_solver
from polyopf.search.primal.multistart import keep
from polyopf.search.task import LocalSolution

# Local solves may take this share of the tree's work; more while there is no point, and this many
# times as much while ties are sought.
_WORK_SHARE = 0.07
_WORK_SHARE_WITHOUT_POINT = 0.4
_LISTING_FACTOR = 5
# A local solve is likely to remove a violation under this.
_NEARLY_FEASIBLE = 1e-5
# A point must gain this share of the allowed gap to be worth a solve of its own.
_MIN_GAIN = 0.01
# The estimated seconds of judging a point.
_JUDGE_SECONDS = 1e-4
# Points that differ by less than this share of a variable's size and range are one minimizer.
_SAME_POINT = 1e-2
# The share for a variable without a range, and the distance for a discrete one.
_SAME_UNBOUNDED = 1e-3
# A second solve for the same whole values may start from a stronger relaxation's point.
_MAX_TRIES = 2


class LocalSearches(Plugin):
    """For a real problem: the point as it is, rounded, or after the task's `LocalSearch`."""

    def __init__(self) -> None:
        self._tried: set[bytes] = set()

    def run(self, visit: Visit) -> None:
        assert visit.point is not None
        search = visit.search
        solver = local_search_of(search)
        start = solver.rounded(np.clip(visit.point, visit.node.box.lower, visit.node.box.upper))
        value, violation = search.task.judge(start)
        search.spend("local", 0.0, _JUDGE_SECONDS)
        wanted = np.inf
        if search.point is not None:
            wanted = search.value + (1 if visit.listing else -_MIN_GAIN) * search.slack(
                search.value
            )
        promising = violation < _NEARLY_FEASIBLE and value < wanted
        key = np.round(start / search.task.scales.scale, 5).tobytes()
        if key in self._tried or not (promising or _has_time(visit, self)):
            return
        if visit.listing and is_known(visit, start, start):
            return
        self._tried.add(key)
        began = search.work
        end = solve_locally(search, start, True, polish=False)
        value, violation = search.task.judge(end.point)
        ties = value < search.value + search.slack(value)
        if violation < _NEARLY_FEASIBLE and (
            value < wanted or (ties and not is_known(visit, end.point, end.point))
        ):
            polished = solve_locally(search, end.point, True) if solver.is_small else end
            if keep(search, polished) is None:
                keep(search, end)
        elif promising:
            search.offer_point(LocalSolution(start))
        search.credit(self.name, 0.0, search.work - began)


class RoundAndSolve(Plugin):
    """Rounds the integer variables, holds them, and solves for the rest by the task's solver."""

    def __init__(self) -> None:
        self._tries: Counter[bytes] = Counter()

    def run(self, visit: Visit) -> None:
        assert visit.relaxed is not None
        assert visit.point is not None
        search = visit.search
        box = visit.node.box
        integers = search.task.problem.integers
        values = visit.point[integers].real
        whole = np.clip(np.round(values), box.lower[integers], box.upper[integers]) + 0.0
        errors = visit.relaxed.errors().sum()
        is_whole = np.abs(whole - values).max(initial=0) < _NEARLY_FEASIBLE
        promising = is_whole and errors <= search.slack(visit.node.known_bound)
        # Where continuous variables are split too, each node is a start of its own.
        key = whole.tobytes() + visit.node.path.encode() * bool(errors)
        if self._tries[key] >= _MAX_TRIES or not (promising or _has_time(visit, self)):
            return
        start = visit.point.copy()
        start[integers] = whole
        began = search.work
        found = search.offer_point(run_solver(search, start, bool(is_whole), fixed=integers))
        self._tries[key] += _MAX_TRIES if found or errors else 1
        search.credit(self.name, 0.0, search.work - began)


def _has_time(visit: Visit, heuristic: Plugin) -> bool:
    """Whether a heuristic is within its share of the tree's work."""
    search = visit.search
    share = _WORK_SHARE if search.point is not None else _WORK_SHARE_WITHOUT_POINT
    share *= _LISTING_FACTOR if visit.listing else 1
    return search.tree.accounts[heuristic.name].total <= share * visit.tree_work


def is_known(visit: Visit, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether all from `lower` to `upper` is one of the minimizers that have been found."""
    given = visit.node.box.given
    points = visit.search.incumbent.minimizers.points
    size = np.maximum(np.abs(points), visit.search.task.scales.scale)
    width = given.upper - given.lower + _SAME_UNBOUNDED**2 * size
    bounded = _SAME_POINT * np.minimum(size, width)
    radius = np.where(np.isfinite(width), bounded, _SAME_UNBOUNDED * size)
    radius = np.where(given.discrete, np.minimum(radius, _SAME_UNBOUNDED), radius)
    return bool(((lower >= points - radius) & (upper <= points + radius)).all(axis=1).any())
