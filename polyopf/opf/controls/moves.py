"""A step that improves the best dispatch by moving one or two controls at a time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np

from polyopf.opf.controls.exchanges import low_loss_configurations
from polyopf.opf.controls.solver import OperatedSolver
from polyopf.opf.formulation import Formulation
from polyopf.opf.grid import Dispatch, Grid, components
from polyopf.opf.grid.controls import Positions
from polyopf.opf.grid.operation import Forest
from polyopf.search import progress
from polyopf.search.core import Search
from polyopf.search.primal.local_solve import iteration_seconds
from polyopf.search.scheduler import Job
from polyopf.search.task import LocalSolution
from polyopf.search.tree import Node

Move = tuple[tuple[str, int, float], ...]
"""New values for some fields of `Positions`, each with its row."""

_MOVES_PER_JOB = 12
_PROPOSALS = 12  # the estimate of the loss ranks the best configuration among about so many
# From a neighbour's solution, a solve that has not ended after these iterations is infeasible.
_MOST_ITERATIONS = 40
_USUAL_ITERATIONS = 25  # with the set-up of each network
# A move must gain this share of the allowed gap.
_LEAST_GAIN = 1e-3
# The share of the gap that moves are expected to close: any that are left of the first kind, which
# are few, and those of two controls, which are many.
_EXPECTED_GAINS = 0.2, 0.005


@dataclass(frozen=True, eq=False)
class _Progress:
    """The moves that have `failed` since the cost was `value`, and those that did before."""

    value: float = np.inf
    failed: frozenset[Move] = frozenset()
    earlier: frozenset[Move] = frozenset()
    proposed: tuple[Move, ...] | None = None
    """On a feeder: the moves to configurations of low loss that are left; None if not sought."""


class Moves:
    """Tries each move from the best positions, and goes on from any that gains.

    Moves that have failed before come last, and moves of two controls after those of one.
    """

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._solver = OperatedSolver(formulation)

    def __call__(self, search: Search, node: Node, now: _Progress | None) -> Job | None:
        start = now or _Progress()
        if search.point is None or (first := self._next(search, start)[1]) is None:
            return None
        best = self._formulation.dispatch(search.point)
        is_single = bool(start.proposed) or first in single_moves(self._formulation.grid, best)

        def run() -> _Progress:
            state = start
            before = search.value
            if state.proposed is None:
                state = replace(state, proposed=self._proposed(search))
            for _ in range(_MOVES_PER_JOB):
                state, move = self._next(search, state)
                if move is None or search.done:
                    break
                self._try(search, move)
                state = replace(
                    state, failed=state.failed | {move}, proposed=(state.proposed or ())[1:]
                )
            if search.value < before:
                progress.show_standing(search.task, "moves", search.value, search.bound)
            return state

        seconds = _MOVES_PER_JOB * iteration_seconds(search, _USUAL_ITERATIONS)
        return Job(run, seconds, if_ended=start, expected_gain=_EXPECTED_GAINS[not is_single])

    def _next(self, search: Search, state: _Progress) -> tuple[_Progress, Move | None]:
        """The progress at the best dispatch, and the next move to try from that, if any."""
        assert search.point is not None
        if search.value < state.value - _LEAST_GAIN * search.slack(search.value):
            state = _Progress(
                search.value, frozenset(), state.earlier | state.failed, state.proposed
            )
        if state.proposed:
            return state, state.proposed[0]
        grid = self._formulation.grid
        dispatch = self._formulation.dispatch(search.point)
        for moves in (single_moves(grid, dispatch), double_moves(grid, dispatch)):
            repeated = None
            for move in moves:
                if move not in state.failed and move not in state.earlier:
                    return state, move
                repeated = repeated or (move if move not in state.failed else None)
            if repeated:
                return state, repeated
        return state, None

    def _proposed(self, search: Search) -> tuple[Move, ...]:
        """On a feeder, the moves to the configurations that an estimate of the loss favours."""
        grid = self._formulation.grid
        if not grid.controls.radial or search.point is None:
            return ()
        rows = grid.branches.row.tolist()
        found = low_loss_configurations(grid, self._formulation.dispatch(search.point), _PROPOSALS)
        return tuple(
            tuple(("closed", row, float(k not in opened)) for k, row in enumerate(rows))
            for opened in found
        )

    def _try(self, search: Search, move: Move) -> None:
        assert search.point is not None
        formulation = self._formulation
        problem = formulation.problem
        best = formulation.dispatch(search.point)
        start = replace(best, positions=formulation.grid.positions(best).moved(*move))
        held = [problem.variables.names[k] for k in problem.integers]
        end, solve = self._solver.solve(
            start, True, search.deadline, held, iterations=_MOST_ITERATIONS
        )
        search.spend(
            "local", 0.0, iteration_seconds(search, solve.iterations + _USUAL_ITERATIONS // 2)
        )
        if formulation.stated.judge(end)[0] < search.value:
            search.offer_point(LocalSolution(formulation.point(end), converged=True))


def single_moves(grid: Grid, dispatch: Dispatch) -> Iterator[Move]:
    """A step up or down, a unit on or off, a branch opened or closed; or an exchange of two."""
    controls = grid.controls
    positions = grid.positions(dispatch)
    for (name, row), each in controls.ranges.items():
        value = getattr(positions, name)[row]
        for other in {each.nearest(value + step) for step in (-each.step, each.step) if step}:
            if abs(other - value) > each.step / 2:
                yield ((name, row, other),)
    for row in sorted(controls.committed):
        yield (("running", row, 1 - round(positions.running[row])),)
    if controls.radial:
        yield from _exchanges(grid, positions, 1)
    else:
        yield from filter(lambda move: _stays_whole(grid, positions, move), _flips(grid, positions))


def double_moves(grid: Grid, dispatch: Dispatch) -> Iterator[Move]:
    """One unit for another, or one open branch for another."""
    controls = grid.controls
    positions = grid.positions(dispatch)
    running = [row for row in sorted(controls.committed) if positions.running[row] > 0.5]
    for row in sorted(controls.committed.difference(running)):
        yield from ((("running", row, 1), ("running", other, 0)) for other in running)
    if controls.radial:
        yield from _exchanges(grid, positions, len(grid.buses))
        return
    flips = list(_flips(grid, positions))
    for (closing,) in (move for move in flips if move[0][2]):
        swaps = ((closing, opening) for (opening,) in flips if not opening[2])
        yield from filter(lambda move: _stays_whole(grid, positions, move), swaps)


def _flips(grid: Grid, positions: Positions) -> Iterator[Move]:
    rows = sorted(grid.controls.switched)
    return ((("closed", row, 1 - round(positions.closed[row])),) for row in rows)


def _stays_whole(grid: Grid, positions: Positions, move: Move) -> bool:
    """Whether a move makes no new island."""
    closed = positions.moved(*move).closed[grid.branches.row] > 0.5
    return bool(components(len(grid.buses), grid.branches.ends[closed]).max() <= grid.island.max())


def _exchanges(grid: Grid, positions: Positions, reach: int) -> Iterator[Move]:
    """Close an open branch, and open one of the `reach` nearest switches on either side."""
    lines = grid.branches
    closed = positions.closed[lines.row]
    forest = Forest.heaviest(grid, closed)
    for branch in np.flatnonzero(closed < 0.5).tolist():
        first, second = (forest.path_up(bus) for bus in lines.ends[branch])
        shared = set(first) & set(second)
        sides = (
            [
                row
                for k in path
                if k not in shared and (row := int(lines.row[k])) in grid.controls.switched
            ]
            for path in (first, second)
        )
        for pair in zip_longest(*(side[:reach] for side in sides)):
            for row in (row for row in pair if row is not None):
                yield ("closed", int(lines.row[branch]), 1), ("closed", row, 0)
