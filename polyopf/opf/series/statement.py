"""A grid's problem as it is stated, which takes other loads without being built again.

The usual formulation puts the loads into most of its rows. Here each is the constant of a balance.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from polyopf.model import Constraints, Problem
from polyopf.model import monomials as mono
from polyopf.opf.components.buses import BALANCES
from polyopf.opf.components.stated import Stated
from polyopf.opf.formulation import Formulation
from polyopf.opf.formulation.cuts import CurrentCuts
from polyopf.opf.grid import Grid
from polyopf.opf.grid.equipment import Buses
from polyopf.opf.network import Network
from polyopf.opf.network.columns import Bus
from polyopf.opf.network.origin import Origin
from polyopf.reductions.ranges import bound_variables
from polyopf.reductions.reduction import Chain

_LOADS = [Bus.PD, Bus.QD]
_TABLES = "gen", "branch", "gencost", "dcline", "dclinecost"
_SETTINGS = "base_mva", "current_limits", "uses_dclines"


@dataclass(frozen=True, eq=False)
class CaseProblem:
    """A `formulation` that eliminates nothing, and `cuts`: no current enters at an idle bus.

    An idle bus has neither a load nor a unit.
    """

    formulation: Formulation
    cuts: Constraints

    @staticmethod
    def of(grid: Grid) -> CaseProblem:
        formulation = _unreduced(Stated.of(grid))
        return CaseProblem(formulation, CurrentCuts(formulation, _is_idle(grid)).cuts)

    @property
    def problem(self) -> Problem:
        """The formulation's problem with the cuts. A certificate is about this one."""
        return self.formulation.problem.with_constraints(self.cuts)

    def for_grid(self, grid: Grid) -> CaseProblem:
        """What `of` gives for another grid; sooner, if only the loads differ."""
        stated = self.formulation.stated
        known = stated.state.grid
        if (
            differ_in_loads(known.network, grid.network)
            and (_is_idle(known) == _is_idle(grid)).all()
        ):
            return CaseProblem(_unreduced(_with_loads(stated, grid)), self.cuts)
        return CaseProblem.of(grid)


def proof_chain(grid: Grid) -> Chain:
    """The reductions that lead to `CaseProblem.of(grid).problem`, for an exact certificate."""
    formulation = _unreduced(Stated.of(grid))
    return formulation.chain.then(lambda _: CurrentCuts(formulation, _is_idle(grid)))


def differ_in_loads(first: Network, second: Network) -> bool:
    """Whether two networks state the same problem, but for their fixed loads."""
    return (
        all(getattr(first, name) == getattr(second, name) for name in _SETTINGS)
        and _are_equal(np.delete(first.bus, _LOADS, 1), np.delete(second.bus, _LOADS, 1))
        and all(_are_equal(getattr(first, name), getattr(second, name)) for name in _TABLES)
    )


def grid_with_loads(grid: Grid, network: Network) -> Grid:
    """The grid of a network that differs in its loads from that of `grid`."""
    own = grid.warnings[len(grid.network.warnings) :]
    changed = replace(
        grid,
        network=network,
        name=network.source or network.name,
        buses=Buses.of(network),
        warnings=network.warnings + own,
        origin=network.origin or Origin(),
    )
    vars(changed).update(island=grid.island, anchors=grid.anchors)  # as if it had found them
    return changed


def _are_equal(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and first.tobytes() == second.tobytes()


def _is_idle(grid: Grid) -> np.ndarray:
    idle = grid.buses.load == 0
    idle[grid.units.bus] = False
    return idle


def _unreduced(stated: Stated) -> Formulation:
    """The stated problem, with the bounds that a proof needs for outputs that have none."""
    return Formulation(stated, Chain(stated.problem), Chain(stated.problem).then(bound_variables))


def _with_loads(stated: Stated, grid: Grid) -> Stated:
    """The stated problem with the loads of a grid that is otherwise the same.

    Of the state, only the grid changes: its `supply` and its rows of balance are not read again.
    """
    state = copy(stated.state)
    state.grid = grid
    constraints = stated.problem.constraints
    stack = constraints.polynomials
    balances = constraints.find([i for name in BALANCES for i in state.buses.ids(name)])
    rows = constraints.starts[balances]
    loads = np.zeros(stack.count)
    loads[rows] = state.per_unit(grid.buses.table[:, _LOADS].T).ravel()
    is_load = np.isin(stack.row, rows) & (mono.degrees(stack.monomials) == 0)
    constraints = replace(constraints, polynomials=stack.filtered(~is_load) + loads)
    return Stated(state, replace(stated.problem, constraints=constraints), ())
