"""How a study with controls, or on a radial network, is searched."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from polyopf.deadline import Deadline
from polyopf.model.tolerances import FEASIBILITY
from polyopf.opf.components.commitment import COUNT
from polyopf.opf.components.radiality import FORWARD
from polyopf.opf.components.state import Component
from polyopf.opf.components.stated import Stated
from polyopf.opf.controls.moves import Moves
from polyopf.opf.controls.solver import OperatedSolver
from polyopf.opf.formulation import Formulation, formulate
from polyopf.opf.formulation.local import GridSolver
from polyopf.opf.formulation.problem import local_chain
from polyopf.opf.grid import Dispatch, Grid
from polyopf.opf.grid.operation import operated
from polyopf.search import strategies
from polyopf.search.branching.step import conic_branching, linear_branching
from polyopf.search.primal.ipopt import Ipopt
from polyopf.search.primal.local_solve import fall_back, local_solve
from polyopf.search.scheduler import Strategy
from polyopf.search.task import LocalSolution, Task


def is_operated(grid: Grid) -> bool:
    """Whether local solves are on the network as it is operated, and not on the formulation."""
    return grid.controls.is_discrete or grid.branch_flow


def with_controls(task: Task, formulation: Formulation) -> Task:
    """A grid's task, with what its controls need."""
    grid = formulation.grid
    if grid.controls or grid.branch_flow:  # the merit order knows only the plain network
        task = replace(task, certificates=tuple)
    if not is_operated(grid):
        return task
    names = formulation.problem.variables.names
    return replace(
        task,
        local_solvers=[OperatedSolver(formulation), OperatedSolver(formulation, careful=True)],
        with_cuts=None if grid.branch_flow else task.with_cuts,
        penalty=None,
        split_first=np.flatnonzero([COUNT in name or FORWARD in name for name in names]),
    )


def strategy_for(formulation: Formulation) -> Strategy:
    """The steps of the default method."""
    controls = formulation.grid.controls
    moves = (Moves(formulation),) if controls.is_discrete else ()
    if formulation.stated.state.is_for_linear_programs:
        return Strategy(first=(local_solve, fall_back), rounds=(linear_branching, *moves))
    if controls.is_discrete and not (controls.switched or controls.committed):
        # Steps are small, so the gap is mostly that of the same study without them.
        usual = strategies.CHEAPEST_FIRST
        return replace(usual, rounds=(*moves, *usual.rounds, conic_branching), late=())
    usual = strategies.default_strategy(formulation.problem)
    return replace(usual, rounds=(*moves, *usual.rounds))


def solved_as_operated(
    grid: Grid, added: Sequence[Component], dispatch: Dispatch, deadline: Deadline
) -> tuple[Formulation, LocalSolution]:
    """The formulation at a dispatch's discrete positions, and a local solve of it from there."""
    fixed, start = operated(grid, dispatch, grid.controls.continuous())
    formulation = formulate(fixed, added)
    solver = GridSolver(formulation, "polar")
    return formulation, solver(
        formulation.point(start), True, deadline, formulation.problem.integers
    )


def frozen_value(stated: Stated, deadline: Deadline) -> float | None:
    """What a local solve reaches with the controls where the case has them; None if no point."""
    grid = stated.state.grid
    if deadline.expired or grid.given is None:
        return None
    frozen = Stated.of(Grid.of(grid.given, grid.objective, grid.has_dclines), stated.added)
    chain = local_chain(frozen)
    start = chain.point(frozen.state.point(frozen.state.grid.start))
    with np.errstate(all="ignore"):
        end = Ipopt(chain.problem, polar=True)(start, False, deadline)
        value, violation = frozen.judge(frozen.dispatch(chain.original_point(end.point)))
    return value if end.converged and violation <= FEASIBILITY else None
