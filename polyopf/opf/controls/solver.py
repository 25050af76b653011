"""Local solves of a grid with controls, on the network as it is operated at whole positions."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.stated import Stated
from polyopf.opf.controls.rounding import rounded
from polyopf.opf.formulation.problem import Formulation, local_chain
from polyopf.opf.grid import Dispatch
from polyopf.opf.grid.operation import on_whole_grid, operated
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.task import NONE_FIXED, LocalSolution

# A dive rounds the settings in this many turns, so that later ones make up for the earlier.
_DIVING_TURNS = 4
# A relaxation runs a unit in part if its binary variable is above this, which is more than noise.
_LEAST_RUNNING = 1e-2


class OperatedSolver:
    """A `LocalSolver` of a formulation whose grid has discrete controls, or has no angles.

    Its ends have allowed positions, and no weights. If `careful`, flows get variables.
    """

    def __init__(self, formulation: Formulation, careful: bool = False) -> None:
        self._formulation = formulation
        self._careful = careful

    def __call__(
        self, start: np.ndarray, near: bool, deadline: Deadline, fixed: np.ndarray = NONE_FIXED
    ) -> LocalSolution:
        """Unless some variables are `fixed`, it dives: settings in steps first move freely.

        If the nearest commitment is not feasible, every unit that partly runs is switched on.
        """
        formulation = self._formulation
        with np.errstate(all="ignore"):
            dispatch = formulation.dispatch(np.nan_to_num(start))
        end = self._dive(dispatch, near, deadline, fixed)
        positions = formulation.grid.positions(dispatch)
        is_partly_on = (positions.running > _LEAST_RUNNING) & (positions.running <= 0.5)
        if deadline.expired or not is_partly_on.any():
            return end
        with np.errstate(all="ignore"):
            if formulation.stated.judge(formulation.dispatch(end.point))[1] <= FEASIBILITY:
                return end
        positions = replace(positions, running=np.where(is_partly_on, 1, positions.running))
        other = self._dive(replace(dispatch, positions=positions), near, deadline, fixed)
        return replace(other, iterations=end.iterations + other.iterations)

    def _dive(
        self, dispatch: Dispatch, near: bool, deadline: Deadline, fixed: np.ndarray
    ) -> LocalSolution:
        """Round a dispatch's positions, and solve from there."""
        formulation = self._formulation
        grid = formulation.grid
        positions = rounded(grid, grid.positions(dispatch))
        for repair in formulation.stated.state.repairs:
            repair(positions)
        dispatch = replace(dispatch, positions=positions)
        if not near:
            dispatch = replace(dispatch, output=grid.start.output)
        held = [formulation.problem.variables.names[k] for k in fixed]
        ranges = grid.controls.ranges
        loose = [key for key, each in ranges.items() if each.step and not len(fixed)]
        if formulation.stated.added:  # a row may hold a shift, which only steps make a polynomial
            loose = [key for key in loose if key[0] != "shift"]
        each_turn = -(-len(loose) // _DIVING_TURNS)
        dispatch, end = self.solve(dispatch, near, deadline, held, frozenset(loose))
        iterations = end.iterations
        while loose and not deadline.expired and np.isfinite(end.point).all():
            positions = grid.positions(dispatch)
            values = {key: getattr(positions, key[0])[key[1]] for key in loose}
            loose.sort(key=lambda k: abs(ranges[k].nearest(values[k]) - values[k]) / ranges[k].step)
            # A setting often rests where a voltage is at its limit, so that only the step on one
            # side is feasible. If the nearest steps are not, each side of one setting is tried.
            first = loose[0]
            nearest = ranges[first].nearest(values[first])
            beyond = nearest + np.copysign(ranges[first].step, values[first] - nearest)
            tries = [{key: ranges[key].nearest(values[key]) for key in loose[:each_turn]}]
            tries += [{first: nearest}] * (len(tries[0]) > 1)
            tries += [{first: ranges[first].nearest(beyond)}]
            for chosen in tries if end.converged else tries[:1]:
                rest = [key for key in loose if key not in chosen]
                moved = positions.moved(*((*key, value) for key, value in chosen.items()))
                start = replace(dispatch, positions=moved)
                found, end = self.solve(start, True, deadline, held, frozenset(rest))
                iterations += end.iterations
                if end.converged:
                    break
            dispatch = found
            loose = rest
        return LocalSolution(formulation.point(dispatch), None, end.converged, iterations)

    def solve(
        self,
        dispatch: Dispatch,
        near: bool,
        deadline: Deadline,
        held: Collection[str] = (),
        loose: frozenset[tuple[str, int]] = frozenset(),
        iterations: int | None = None,
    ) -> tuple[Dispatch, LocalSolution]:
        """The dispatch that a solve at another's positions ends in, and that solve's own record.

        Settings without steps move, and so do the `loose` ones. The variables that are named in
        `held` keep their values. It gives up after so many `iterations`, if those are given.
        """
        grid = self._formulation.grid
        fixed, start = operated(grid, dispatch, grid.controls.continuous(loose))
        stated = Stated.of(fixed, self._formulation.stated.added, flows=self._careful)
        chain = local_chain(stated)
        kept = np.flatnonzero([name in held for name in chain.problem.variables.names])
        solver = Ipopt(chain.problem, True, self._careful, iterations)
        with np.errstate(all="ignore"):
            end = solver(chain.point(stated.state.point(start)), near, deadline, kept)
            found = stated.dispatch(chain.original_point(end.point))
        positions = found.positions or grid.positions(dispatch)
        return replace(on_whole_grid(grid, fixed, found), positions=positions), end
