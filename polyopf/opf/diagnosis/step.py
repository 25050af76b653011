"""The diagnosis as a step of the search, which holds it to the time limit."""

from dataclasses import dataclass, replace

from polyopf.opf.controls.rounding import rounded
from polyopf.opf.diagnosis.method import Diagnosis, diagnose
from polyopf.opf.formulation import Formulation
from polyopf.opf.grid import Grid
from polyopf.opf.grid.operation import on_whole_grid, operated
from polyopf.search.core import Search, log
from polyopf.search.primal.local_solve import fall_back, local_seconds, solve_from
from polyopf.search.scheduler import Job, Strategy, run
from polyopf.search.task import LocalSolution
from polyopf.search.tree import Node

_LOCAL_SOLVES = 4  # about what it costs
_EARLY_SHARE = 0.5  # of the time left, while a proof is still to be looked for


@dataclass(frozen=True)
class _Outcome:
    """Published once a diagnosis has run to its end."""

    diagnosis: Diagnosis | None


class DiagnosisStep:
    """If no limit has to give, its dispatch is offered as a point of the `formulation`, if any."""

    def __init__(self, grid: Grid, formulation: Formulation | None) -> None:
        self._whole = grid
        # Controls stand still in a diagnosis, as near to the case's positions as is allowed.
        self._positions = rounded(grid, grid.start_positions) if grid.controls else None
        self._grid = operated(grid, replace(grid.start, positions=self._positions))[0]
        self._formulation = formulation

    def added_to(self, strategy: Strategy) -> Strategy:
        """It runs once all local solves have failed: a search for a proof may leave no time."""
        if fall_back not in strategy.first:
            return strategy
        after = strategy.first.index(fall_back) + 1
        first = (*strategy.first[:after], self._early, *strategy.first[after:])
        return replace(strategy, first=first)

    def finish(self, search: Search) -> Diagnosis | None:
        """The diagnosis, made now unless it was made during the search."""
        if search.root.published(_Outcome) is None:
            run(search, Strategy(last=(self._late,)))
        return (search.root.published(_Outcome) or _Outcome(None)).diagnosis

    def _early(self, search: Search, node: Node, _: None) -> Job | None:
        is_due = search.point is None and not search.closed
        return self._job(search, _EARLY_SHARE) if is_due else None

    def _late(self, search: Search, node: Node, _: None) -> Job | None:
        return self._job(search, 1.0)

    def _job(self, search: Search, share: float) -> Job:
        def work() -> None:
            added = self._formulation.stated.added if self._formulation else ()
            found = diagnose(self._grid, search.deadline, added)
            if found is not None or not search.deadline.expired:
                search.publish(search.root, _Outcome(found))
            if found is None:
                return
            log.info("diagnosis: limits that must give: %d", len(found.entries))
            if not found.changes and self._formulation and not search.infeasible:
                dispatch = on_whole_grid(self._whole, self._grid, found.dispatch)
                point = self._formulation.point(replace(dispatch, positions=self._positions))
                search.offer_point(LocalSolution(point))
                solve_from(search, point)

        return Job(work, _LOCAL_SOLVES * local_seconds(search), share)
